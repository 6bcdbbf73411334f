"""The loops that run on the driver."""
