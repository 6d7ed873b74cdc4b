"""Files and frames in, typed columns out."""

from fwlearn.tables.column import Column
from fwlearn.tables.file import File
from fwlearn.tables.read import column_names, match_level, parse_dates, read_table

__all__ = ["Column", "File", "column_names", "match_level", "parse_dates", "read_table"]
