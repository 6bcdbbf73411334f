"""Checks that keep a fit from being called converged when it is not."""
