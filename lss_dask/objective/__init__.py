"""Losses and penalties: row-wise mathematics that never sees Dask or a file."""

from lss_dask.objective import losses, negative_binomial, probit

__all__ = ["losses", "negative_binomial", "probit"]  # importing a loss registers its name
