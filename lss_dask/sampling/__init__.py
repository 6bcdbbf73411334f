"""Leverage scores, sensitivities, weighted samples and bucket samplers."""
