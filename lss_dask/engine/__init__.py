"""Passes over the data: the only code that builds Dask graphs."""
