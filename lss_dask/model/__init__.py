"""The fitted model, its files, versions, checkpoints and report."""
