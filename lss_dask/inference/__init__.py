"""What follows from a fitted model and its rows: errors, influence and coresets."""
