"""Decide what a column's cells mean. Knows no file format."""
