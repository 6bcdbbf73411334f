"""The levels of a category, which may be millions: they stay in Arrow arrays throughout."""
