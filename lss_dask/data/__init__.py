"""Files and frames as users have them, turned into one schema and blocks of rows."""
