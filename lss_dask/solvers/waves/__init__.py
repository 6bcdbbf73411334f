"""The first read, which builds an expansion sketch wave by wave."""
