"""The solvers that draw from a digest of one read."""
