"""Read files and data frames into columns of numbers, categories or dates.

This package knows nothing of statistics, or of which column is the treatment or the outcome.
Throughout it, a "gap" is a missing value.
"""

from fwlearn.tables.column import Column
from fwlearn.tables.description import ColumnDescription, Description, describe
from fwlearn.tables.file import File
from fwlearn.tables.folder import Piece, pieces
from fwlearn.tables.read import column_names, parse_dates, read_table
from fwlearn.tables.spelling import match_level
from fwlearn.tables.typed.meanings import presumed_treated

__all__ = [
    "Column",
    "ColumnDescription",
    "Description",
    "File",
    "Piece",
    "column_names",
    "describe",
    "match_level",
    "parse_dates",
    "pieces",
    "presumed_treated",
    "read_table",
]
