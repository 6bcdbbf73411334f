"""From a table's columns to a schema, and to blocks."""
