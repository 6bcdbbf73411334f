"""The lss-dask command."""
