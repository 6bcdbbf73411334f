"""Minimisers that work on what the driver holds, and never read the data."""
