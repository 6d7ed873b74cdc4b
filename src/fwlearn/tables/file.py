"""A `File` is a path together with the options that settle how it is read."""

import codecs
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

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
    """This names a data file, with options for what cannot be told from its contents.

    Parameters
    ----------
    path : The file, or "-" for standard input.
    encoding : A Python codec name, such as "cp1250".
    separator : The character between cells, or "tab".
    decimal : "." or ",".
    date_order : "dmy", "mdy" or "ymd", for dates such as 01/02/2024.
    header_row : The line or sheet row that holds the column names, counting from 1.
    footer_rows : How many rows at the end, not counting empty ones, are totals or notes. 0 keeps
        them all.
    sheet : A sheet of a workbook or a data frame of an RData file: its name, or its position,
        counting from 1.
    missing : Further codes, spellings or value labels that mean a missing value:
        `{"age": [98, 99]}` for named columns, `["-99", "refused"]` for every column, or a list
        that holds both kinds.
    categorical : Columns to take as categories, whatever they look like.
    numeric : Columns to take as numbers, although they have value labels or leading zeros.
    """

    path: str | os.PathLike[str]
    _: KW_ONLY
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    header_row: int | None = None
    footer_rows: int | None = None
    sheet: str | int | None = None
    missing: Sequence[Any] | Mapping[str, Any] = ()
    categorical: Sequence[str] = ()
    numeric: Sequence[str] = ()

    def __post_init__(self) -> None:
        """Check the options, and bring each into one standard form."""
        if not isinstance(self.path, str | os.PathLike):
            raise DataError(f"File takes a path, but was given a {type(self.path).__name__}.")
        object.__setattr__(self, "missing", tuple(_missing_entries(self.missing)))
        for field in ("categorical", "numeric"):
            object.__setattr__(self, field, tuple(map(str, _several(getattr(self, field)))))
        if both := sorted(set(self.categorical) & set(self.numeric)):
            raise DataError(f"{both[0]!r} is named in both categorical and numeric. Choose one.")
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
        if self.footer_rows is not None and (
            not isinstance(self.footer_rows, int) or self.footer_rows < 0
        ):
            self._refuse("footer_rows", "a count of rows, or 0")
        if self.encoding is not None:
            try:
                # Encoding a letter also rejects the codecs that are not for text, such as "hex".
                "a".encode(codecs.lookup(self.encoding).name)
            except (LookupError, ValueError):
                self._refuse("encoding", 'the name of an encoding, such as "utf-8" or "cp1250"')

    def _refuse(self, field: str, expected: str) -> None:
        """Raise the error for an invalid value of the option `field`, saying what is expected."""
        raise DataError(f"{option(field, getattr(self, field))} is not valid. Give {expected}.")


def _several(given: Any) -> Iterable[Any]:
    """Return an option's values as a collection, whether it was given none, one or several."""
    if given is None:
        return ()
    return given if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def _missing_entries(given: Any) -> Iterator[str | tuple[str, str]]:
    """Yield the user's missing-value codes one at a time, from any form of the option `missing`.

    A code that applies to all columns is yielded as text, such as "-99". A code for one column is
    yielded as a pair, such as ("age", "99").
    """
    for entry in given.items() if isinstance(given, Mapping) else _several(given):
        if isinstance(entry, Mapping):
            yield from _missing_entries(entry)
        elif isinstance(entry, tuple) and len(entry) == 2 and isinstance(entry[0], str):
            yield from ((entry[0], str(text)) for text in _several(entry[1]))
        elif isinstance(entry, list | tuple | set):
            raise DataError(
                f'missing has the entry {entry!r}. Give codes, or codes by column: {{"age": [99]}}.'
            )
        else:
            yield str(entry)


def option(field: str, value: object) -> str:
    """Write an option for a message, both as in Python and as on the command line."""
    python = f'"{value}"' if isinstance(value, str) else str(value)
    if field in ("categorical", "numeric"):
        python = f"[{python}]"
    return f"{field}={python} (--{field.replace('_', '-')} {_shell_word(str(value))})"


def missing_option(column: str, text: str) -> str:
    """Write, for a message, the option that reads `text` as a missing value in one column.

    It is shown both for Python and for the command line: missing={"age": ["99"]} (--missing
    age=99).
    """
    return f'missing={{"{column}": ["{text}"]}} (--missing {_shell_word(f"{column}={text}")})'


def _shell_word(word: str) -> str:
    """Put a word in quotes if it would need them on a command line."""
    return word if all(letter.isalnum() or letter in ".,-_=" for letter in word) else f'"{word}"'
