"""Read JSON lines, which have one object on each line.

Arrow reads them quickly if they are flat, and each key keeps one type. Otherwise they go line by
line, which also finds the place of an error.
"""

import io
import json
import re
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import json as arrow_json

from fwlearn.errors import DataError
from fwlearn.tables.file import File
from fwlearn.tables.sources.base import RawColumn, Source
from fwlearn.tables.sources.content import Content
from fwlearn.tables.sources.encoding import to_utf8
from fwlearn.tables.spelling import LARGEST_EXACT_INTEGER, quote
from fwlearn.tables.tuning import TUNING

_KEY = re.compile(rb'"([^"\n]*)"\s*:')
_NESTED = re.compile(rb":\s*\{")


class JsonLinesSource(Source):
    """This reads a JSON lines file, in which each line is an object that holds one row.

    Arrow's fast parser is used if the lines are simple enough, and otherwise Python's.
    """

    def __init__(self, content: Content, file: File) -> None:
        super().__init__(content.title, "JSON lines", file)
        self._text, self.encoding = to_utf8(content.read(), file.encoding, self.title, self.notices)
        self._rows = sum(1 for _ in self._lines())
        is_array = re.match(rb"\s*\[", self._text)
        if is_array or self._is_one_object_of_columns():
            raise DataError(
                f"{self.title} is one JSON {'array' if is_array else 'document'}, where JSON lines "
                "have an object on each line. Pass pandas.read_json() of it, or write it with "
                'orient="records", lines=True.'
            )
        # This is the table from Arrow's fast parser, or None if the lines must be parsed one by
        # one.
        self._table = self._read_with_arrow() if self._is_safe_for_arrow() else None
        if self._table is None:
            self.set_headers(list({key: None for row in self._objects() for key in row}))
        else:
            self.set_headers(self._table.schema.names)

    def _is_one_object_of_columns(self) -> bool:
        """Return whether the text is a single object of columns, as pandas writes by default."""
        return self._rows == 1 and {*map(type, next(self._objects()).values())} == {dict}

    def _is_safe_for_arrow(self) -> bool:
        """Return whether the lines are flat and have few enough keys for Arrow to read them.

        Flat means that no line holds an array or an inner object, since deep nesting crashes Arrow.
        The keys are limited because Arrow makes a column for each, with a cell in every row. If
        every line had keys of its own, that would exhaust the memory.
        """
        if b"[" in self._text or self._text.count(b"{") != self._rows:
            return False
        keys: set[bytes] = set()
        for start in range(0, len(self._text), TUNING.read_bytes):
            keys.update(_KEY.findall(self._text[start : start + TUNING.read_bytes]))
        # Allow at most one cell for each byte of the file, so that memory grows only with its size.
        cell_count = len(keys) * self._rows
        if cell_count > len(self._text):
            return False
        # The count of braces above misses a nested object that is spread over several lines, with
        # one "{" on each. So also look for a "{" after a colon.
        return not _NESTED.search(self._text)

    def _read_with_arrow(self) -> pa.Table | None:
        """Read the text as a table with Arrow's fast parser.

        Return None if Arrow fails, or if the table does not have exactly one row for each non-blank
        line.
        """
        try:
            table = arrow_json.read_json(
                pa.BufferReader(self._text), arrow_json.ReadOptions(use_threads=False)
            )
        except pa.ArrowException:
            return None
        return table if table.num_rows == self._rows else None

    def _lines(self) -> Iterator[tuple[int, bytes]]:
        """Yield the number, from 1, and the bytes of each line that is not blank."""
        return (pair for pair in enumerate(io.BytesIO(self._text), 1) if not pair[1].isspace())

    def _objects(self) -> Iterator[dict[str, Any]]:
        """Parse the lines one at a time, and name the line in any error."""
        decoder = json.JSONDecoder(object_pairs_hook=_without_repeated_keys)
        for number, line in self._lines():
            try:
                row = decoder.decode(line.decode())
                if not isinstance(row, dict):
                    raise ValueError("it is not an object")
            except RecursionError:
                raise DataError(
                    f"Line {number} of {self.title} nests objects or arrays deeper than Python can "
                    "read. Write only the flat fields that the analysis uses."
                ) from None
            except ValueError as error:
                raise DataError(
                    f"Cannot read line {number} of {self.title} as JSON lines "
                    f"({getattr(error, 'msg', error)}): {quote(line.decode().strip())}. Each line "
                    "must be one whole object. If the file is truncated, copy it again."
                ) from None
            yield row

    def fetch(self, positions: Sequence[int]) -> list[RawColumn]:
        """Read the cells of the columns at these positions, with a null for an absent key."""
        names = [self.headers[at] for at in positions]
        # Use Arrow's reading if there is one, unless it may have lost digits of long integers.
        if self._table is not None and not any(_is_rounded(self._table[name]) for name in names):
            return [RawColumn(self._table[name]) for name in names]
        # A filled cell takes at least one byte of the file. So if there are more cells than bytes,
        # most cells stand for absent keys. Such a table gets the same size limit as a spreadsheet.
        cell_count = len(names) * self._rows
        is_mostly_empty = cell_count > len(self._text)
        if is_mostly_empty and cell_count > TUNING.max_sheet_cells:
            raise DataError(
                f"The {len(names):,} keys and {self._rows:,} lines of {self.title} make over "
                f"{TUNING.max_sheet_cells:,} cells, nearly all empty. Give every line the same "
                "keys."
            )
        rows = [[row.get(name) for name in names] for row in self._objects()]
        return [RawColumn([row[at] for row in rows]) for at in range(len(names))]

    def locate(self, row: int) -> str:
        """Say where the data row at this position is, for a message, as in "row 3 (line 5)"."""
        return f"row {row + 1} (line {next(islice(self._lines(), row, None))[0]})"


def _is_rounded(cells: pa.ChunkedArray) -> bool:
    """Return whether a column has floats so large that they may be rounded integers.

    Arrow reads an identifier that is too long for its integers as a float, which loses digits.
    """
    is_float = pa.types.is_floating(cells.type)
    return is_float and (pc.max(pc.abs(cells)).as_py() or 0) >= LARGEST_EXACT_INTEGER


def _without_repeated_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Build a JSON object's dict, and refuse a repeated key, whose first value would be lost."""
    row = dict(pairs)
    if len(row) < len(pairs):
        raise ValueError("a key is repeated")
    return row
