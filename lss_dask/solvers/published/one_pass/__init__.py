"""The solvers that draw from a sketch of one read."""
