"""Sources, their schema, and the row blocks they give."""
