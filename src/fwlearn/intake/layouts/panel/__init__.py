"""A long panel, as one row for each unit."""
