"""A model as SQL, as an ONNX graph or as a table, for scoring without this package."""
