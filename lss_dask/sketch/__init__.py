"""Linear sketches of rows, and their sums."""
