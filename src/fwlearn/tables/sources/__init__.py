"""These modules read the raw cells of each file format and each kind of data frame.

The package `typed` then decides whether the cells are numbers, categories or dates.
"""
