"""Newton's method on what the driver holds."""
