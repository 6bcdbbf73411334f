"""The HTML page about a model, and the figures that it shows."""
