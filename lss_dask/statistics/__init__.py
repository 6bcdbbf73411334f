"""What a pass sums for a solver. Statistics of different rows add."""
