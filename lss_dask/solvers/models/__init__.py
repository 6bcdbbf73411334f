"""The local models: for each route, what a pass sums and how the driver steps."""
