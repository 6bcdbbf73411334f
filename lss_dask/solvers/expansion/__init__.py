"""The default solver: the optimum from one read, by a sketch of the whole objective."""
