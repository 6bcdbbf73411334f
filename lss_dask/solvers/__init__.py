"""Fitting a model: the plan, the loop, and the local models that the loop minimises."""
