"""A path together with the options that settle how it is read."""

import codecs
import os
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

from fwlearn.errors import DataError

_SEPARATOR_NAMES = {
    "\\t": "\t",
    "tab": "\t",
    "comma": ",",
    "semicolon": ";",
    "bar": "|",
    "space": " ",
}
_DATE_ORDERS = {"dmy": "dmy", "mdy": "mdy", "ymd": "ymd", "day": "dmy", "month": "mdy"}


@dataclass(frozen=True)
class File:
    """A data file, with options for what cannot be told from its contents.

    Parameters
    ----------
    path
        The file, or "-" for standard input.
    encoding
        A Python codec name, such as "cp1250".
    separator
        The character between cells, or "tab".
    decimal
        "." or ",".
    date_order
        "dmy", "mdy" or "ymd", for dates such as 01/02/2024.
    header_row
        The line or sheet row that holds the column names, counting from 1.
    sheet
        The name of a sheet of a workbook, or its position, counting from 1.
    missing
        Further spellings of a gap, such as "-99" or "refused".
    categorical
        Columns to take as categories, whatever they look like.
    """

    path: str | os.PathLike[str]
    _: KW_ONLY
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    header_row: int | None = None
    sheet: str | int | None = None
    missing: Sequence[str | float] = ()
    categorical: Sequence[str] = ()

    def __post_init__(self) -> None:
        if not isinstance(self.path, str | os.PathLike):
            raise DataError(f"File takes a path, but was given a {type(self.path).__name__}.")
        for field in ("missing", "categorical"):
            given = getattr(self, field)
            several = [given] if isinstance(given, str | int | float) else given
            object.__setattr__(self, field, tuple(map(str, () if several is None else several)))
        if self.separator is not None:
            separator = _SEPARATOR_NAMES.get(self.separator, self.separator)
            if len(separator) != 1 or not separator.isascii() or separator in '"\r\n\0':
                self._refuse("separator", 'one character, such as ";", or "tab"')
            object.__setattr__(self, "separator", separator)
        if self.date_order is not None:
            if self.date_order.lower() not in _DATE_ORDERS:
                self._refuse("date_order", '"dmy", "mdy" or "ymd"')
            object.__setattr__(self, "date_order", _DATE_ORDERS[self.date_order.lower()])
        if self.decimal not in (None, ".", ","):
            self._refuse("decimal", '"." or ","')
        if self.header_row is not None and (
            not isinstance(self.header_row, int) or self.header_row < 1
        ):
            self._refuse("header_row", "a row number, counting from 1")
        if self.encoding is not None:
            try:
                "a".encode(codecs.lookup(self.encoding).name)
            except (LookupError, ValueError):
                self._refuse("encoding", 'the name of an encoding, such as "utf-8" or "cp1250"')

    def _refuse(self, field: str, expected: str) -> None:
        raise DataError(f"{option(field, getattr(self, field))} is not valid. Give {expected}.")


def option(field: str, value: object) -> str:
    """Spell an option for a message, both as in Python and as on the command line."""
    python = f'"{value}"' if isinstance(value, str) else str(value)
    if field in ("missing", "categorical"):
        python = f"[{python}]"
    word = str(value)
    if not all(character.isalnum() or character in ".,-_" for character in word):
        word = f'"{word}"'
    return f"{field}={python} (--{field.replace('_', '-')} {word})"
