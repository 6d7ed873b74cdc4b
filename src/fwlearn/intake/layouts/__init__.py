"""This package holds the layouts, which are the shapes that a table can have, such as a panel.

Each layout turns the table's rows into the units that are scored, and has its own file or folder.
"""
