"""Parameters of the loss that are updated between steps."""
