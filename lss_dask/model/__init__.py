"""The fitted model, its files, versions and metrics."""
