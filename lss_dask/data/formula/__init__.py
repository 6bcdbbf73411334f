"""Model formulas: their text, what the data settles of them, and the features that they give."""
