"""Losses and penalties: row-wise mathematics that never sees Dask or a file."""
