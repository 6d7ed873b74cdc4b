"""Decide what a column's cells mean. Nothing here knows a file format."""
