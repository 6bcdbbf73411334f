"""Safeguarded passes, each of which returns a gradient and a local sample."""
