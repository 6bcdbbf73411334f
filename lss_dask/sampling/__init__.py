"""Leverage scores, sensitivities, weighted samples and held-out rows."""
