"""CSV and its relatives.

Arrow reads a regular file quickly. Anything irregular goes row by row, which is slower
but knows the line that each row came from.
"""

import re
from collections.abc import Iterator, Sequence

import pyarrow as pa
from pyarrow import csv as arrow_csv

from fwlearn.errors import DataError
from fwlearn.tables.file import File, option
from fwlearn.tables.limits import check_columns
from fwlearn.tables.sources import layout, records
from fwlearn.tables.sources.base import RawColumn, Source
from fwlearn.tables.sources.content import Content
from fwlearn.tables.sources.encoding import to_utf8
from fwlearn.tables.sources.layout import Row
from fwlearn.tables.spelling import quote, tidy

_SEPARATOR_LINE = re.compile(rb'"?sep=([\t;|,:])"?[ \t;,]*\n', re.IGNORECASE)
# Splits nothing, so that a lone column keeps its decimal commas.
_NO_SEPARATOR = "\x1f"


class DelimitedSource(Source):
    def __init__(self, content: Content, file: File) -> None:
        super().__init__(content.title, "delimited text", file)
        text, self.encoding = to_utf8(content.read(), file.encoding, self.title, self.notices)
        self._text = text if text.endswith(b"\n") else text + b"\n"
        self._lines: list[int] | None = None
        declared = _SEPARATOR_LINE.match(self._text)
        from_line = file.header_row or (2 if declared else 1)
        self._choose_separator(file.separator, declared, from_line, content.suffix)
        sample = records.sample_rows(self._text, self._delimiter, from_line)
        self._sample: list[Row] = []
        if not sample and file.header_row is None:
            return
        check_columns(max((len(row.cells) for row in sample), default=0), self.title)
        self._header = layout.find_header(sample, file.header_row, self.title, self.notices)
        self._sample = [row for row in sample if row.number > self._header.number]
        self.header_row = self._header.number
        self.header_hint += layout.header_hint(self._header)
        names = [tidy(cell) for cell in self._header.cells]
        if self._has_row_names():
            names.insert(0, "")
            self.notices.append(
                f"Took the first cell of each row of {self.title} as a row name, as R writes "
                "them, because the header is one name short."
            )
        self.set_headers(names)

    def _choose_separator(
        self, given: str | None, declared: re.Match[bytes] | None, from_line: int, suffix: str
    ) -> None:
        self.separator = given or (
            declared[1].decode() if declared else records.find_separator(self._text, from_line)
        )
        self._delimiter = self.separator or _NO_SEPARATOR
        expected = "\t" if suffix in (".tsv", ".tab") else ","
        if self.separator is None:
            self.header_hint = (
                f" No separator was found: name it, as in {option('separator', ':')}."
            )
        elif not given and self.separator != expected:
            name = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", ":": "colons"}
            self.notices.append(f"Read {self.title} with {name[self.separator]} as the separator.")

    def _has_row_names(self) -> bool:
        width = len(self._header.cells) + 1
        if not self._sample or any(len(row.cells) != width for row in self._sample):
            return False
        if layout.is_empty([row.cells[-1] for row in self._sample]):
            return False
        if len({row.cells[0] for row in self._sample}) < len(self._sample):
            return False
        # An unquoted decimal comma also adds a cell to each row; R would quote its row names.
        first_cell = self._offset_of(self._sample[0].number)
        return self.separator != "," or self._text.startswith(b'"', first_cell)

    def _offset_of(self, line: int) -> int:
        offset = 0
        for _ in range(line - 1):
            offset = self._text.index(b"\n", offset) + 1
        return offset

    def fetch(self, positions: Sequence[int]) -> list[RawColumn]:
        columns = self._read_regular(positions) or self._read_irregular(positions)
        return [RawColumn(cells) for cells in columns]

    def _read_regular(self, positions: Sequence[int]) -> list[pa.ChunkedArray] | None:
        """The columns, if every line below the header is one full row of data."""
        if not self._sample or self._sample[0].number != self._header.number + 1:
            return None
        text, start = self._text, self._offset_of(self._sample[0].number)
        end = len(text)
        while text[end - 2 : end] == b"\n\n":
            end -= 1
        if self._needs_care(start, end):
            return None
        names = [str(at) for at in range(len(self.headers))]
        wanted = [names[at] for at in positions]
        try:
            table = arrow_csv.read_csv(
                pa.BufferReader(pa.py_buffer(text)[start:end]),
                arrow_csv.ReadOptions(column_names=names, block_size=2**24, use_threads=False),
                arrow_csv.ParseOptions(delimiter=self._delimiter, newlines_in_values=True),
                arrow_csv.ConvertOptions(
                    include_columns=wanted, column_types=dict.fromkeys(wanted, pa.large_string())
                ),
            )
        except pa.ArrowInvalid:
            return None
        return table.columns if table.num_rows == text.count(b"\n", start, end) else None

    def _needs_care(self, start: int, end: int) -> bool:
        """Whether there is something that Arrow would misread without complaint."""
        text, delimiter = self._text, self._delimiter.encode()
        header_line = text[self._offset_of(self._header.number) : start]
        separator = re.escape(delimiter)
        empty_row = re.compile(rb'\n(?:[ \t"%b]|\xc2\xa0)*+\n' % separator)
        last = next(
            records.split_rows(text[text.rfind(b"\n", 0, end - 1) + 1 : end], self._delimiter)
        )
        return bool(
            delimiter == b" "
            or text.find(b"\n" + header_line, start - 1) >= 0
            or empty_row.search(text, start - 1, end)
            or (b' "' in text and re.compile(rb'[\n%b] +"' % separator).search(text, start - 1))
            or layout.is_total(last.cells)
            or last.cells[-1].endswith("\n")
        )

    def _read_irregular(self, positions: Sequence[int]) -> list[pa.Array]:
        rows = layout.data_rows(self._rows(), self._header, self.title, self.notices)
        width = len(self.headers)
        named = max((at + 1 for at, name in enumerate(self.headers) if name), default=0)
        for row in rows:
            if len(row.cells) != width and (
                len(row.cells) < named or not self._is_trailing_separator(row, width)
            ):
                raise DataError(self._ragged(row, row is rows[-1]))
        self._notice_swallowed_rows(rows)
        self._lines = [row.number for row in rows]
        return [
            pa.array(
                [row.cells[at] if at < len(row.cells) else "" for row in rows], pa.large_string()
            )
            for at in positions
        ]

    def _notice_swallowed_rows(self, rows: list[Row]) -> None:
        """Two stray quotes, such as ditto marks, make a valid cell of the rows between them."""
        separators = max(1, len(self.headers) - 1)
        for row in rows:
            for cell in row.cells:
                if "\n" in cell and cell.count(self._delimiter) >= separators:
                    self.notices.append(
                        f"Read {quote(cell)}, which is in quotes from line {row.number} of "
                        f"{self.title}, as one cell. If it is several rows, remove the quotes."
                    )
                    return

    def _is_trailing_separator(self, row: Row, width: int) -> bool:
        # On one row alone, an extra empty cell may as well be a gap pushed along by a stray comma.
        return len(row.cells) < width or (
            layout.is_empty(row.cells[width:])
            and len(row.cells) == len(self._sample[0].cells)
            and len(row.cells) == len(self._sample[-1].cells)
        )

    def _rows(self) -> Iterator[Row]:
        return records.split_rows(self._text, self._delimiter, self.title)

    def _ragged(self, row: Row, is_last: bool) -> str:
        if len(row.cells) > len(self.headers):
            remedy = f"Put quotes around cells that contain {self._delimiter!r}."
        elif is_last:
            remedy = "The file may be truncated: copy it again, or delete that line."
        else:
            remedy = "Complete that line or delete it."
        return (
            f"The row on line {row.number} of {self.title} has {len(row.cells)} cell(s), but the "
            f"header on line {self.header_row} has {len(self.headers)}: "
            f"{quote(self._delimiter.join(row.cells))}. {remedy}"
        )

    def locate(self, row: int) -> str:
        line = self._header.number + 1 + row if self._lines is None else self._lines[row]
        return f"row {row + 1} (line {line})"

    def sample_columns(self) -> list[list[str]]:
        rows = [row.cells for row in self._sample if len(row.cells) >= len(self.headers)]
        return [list(cells) for cells in zip(*rows, strict=False)]
