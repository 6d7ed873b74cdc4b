"""Read CSV and its relatives.

Arrow reads the regular part of a file quickly. The last rows, and any file that is irregular, go
row by row, which is slower but knows the line that each row came from.
"""

import re
from collections.abc import Sequence
from itertools import islice

import numpy as np
import pyarrow as pa

from fwlearn.errors import DataError
from fwlearn.tables.file import File, option
from fwlearn.tables.limits import check_columns
from fwlearn.tables.sources import layout, records
from fwlearn.tables.sources.base import RawColumn, Source
from fwlearn.tables.sources.content import Content
from fwlearn.tables.sources.encoding import to_utf8
from fwlearn.tables.sources.footer import RowsAbove, without_footer
from fwlearn.tables.sources.layout import Row
from fwlearn.tables.sources.regular import Block, offset_of, read_regular
from fwlearn.tables.spelling import quote, tidy
from fwlearn.tables.tuning import TUNING

_SEPARATOR_LINE = re.compile(rb'"?sep=([\t;|,:])"?[ \t;,]*\n', re.IGNORECASE)
# Splits nothing, so that a lone column keeps its decimal commas.
_NO_SEPARATOR = "\x1f"


class DelimitedSource(Source):
    """This reads a CSV or similar file. Opening it finds the encoding, separator and header."""

    def __init__(self, content: Content, file: File) -> None:
        super().__init__(content.title, "delimited text", file)
        text, self.encoding = to_utf8(content.read(), file.encoding, self.title, self.notices)
        self._text = text if text.endswith(b"\n") else text + b"\n"
        # `fetch` fills this with the line number on which each row of data starts.
        self._line_numbers = np.empty(0, int)
        self._has_warned_of_stray_quotes = False
        # Excel lets a first line such as "sep=;" name the separator.
        separator_line = _SEPARATOR_LINE.match(self._text)
        from_line = file.header_row or (2 if separator_line else 1)
        self._choose_separator(file.separator, separator_line, from_line, content.suffix)
        sample = records.sample_rows(self._text, self._delimiter, from_line)
        self._sample: list[Row] = []
        if not sample and file.header_row is None:  # The file is empty, so it has no columns.
            return
        check_columns(max((len(row.cells) for row in sample), default=0), self.title)
        self._header = layout.find_header(sample, file.header_row, self.title, self.notices)
        below = [row for row in sample if row.number > self._header.number]
        # A Qualtrics survey export has its questions' wording in further rows below the names.
        extra_header_rows = layout.count_extra_header_rows(
            self._header, below, self.title, self.notices
        )
        self._sample = below[extra_header_rows:]
        last_header_row = below[extra_header_rows - 1] if extra_header_rows else self._header
        # The data start after the header, whose quoted cells may span several lines.
        self._first_line = (
            last_header_row.number + 1 + sum(cell.count("\n") for cell in last_header_row.cells)
        )
        self._footer_rows = file.footer_rows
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
        """Take the separator from the user, or else from a "sep=" line, or else detect it."""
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
        """Return whether each row starts with a row name that has no header, as R writes them."""
        width_with_name = len(self._header.cells) + 1
        if not self._sample or any(len(row.cells) != width_with_name for row in self._sample):
            return False
        # If the last cell is always empty, the extra cell is only a separator that ends the line.
        if layout.is_empty([row.cells[-1] for row in self._sample]):
            return False
        # Row names are distinct.
        if len({row.cells[0] for row in self._sample}) < len(self._sample):
            return False
        if self.separator != ",":
            return True
        # Between commas, the extra cell could come from a decimal comma, as in 12,5. R quotes its
        # row names, so require the first line of data to start with a quote.
        first_line_number = self._sample[0].number
        return self._text.startswith(b'"', offset_of(self._text, first_line_number))

    def fetch(self, positions: Sequence[int]) -> list[RawColumn]:
        """Read the cells of the columns at these positions, without final totals or notes."""
        # The last few rows may not be data, so they are held back in `body.tail`. `main_rows` has
        # all the rows above them. `body` also records any skipped rows, such as empty ones.
        main_rows, body = self._read(positions)

        def read_main_rows(wanted: Sequence[int]) -> Sequence[pa.ChunkedArray]:
            """Return columns of the main rows, so that a suspected total can be checked."""
            if set(wanted) <= set(positions):
                return [main_rows.columns[positions.index(at)] for at in wanted]
            # Some wanted column has not been read, so read the file again.
            reread_rows, _ = self._read(wanted)
            return reread_rows.columns

        rows_above = RowsAbove(
            row_count=len(main_rows.lines), sample=self._sample, read=read_main_rows
        )
        data_in_tail = without_footer(list(body.tail), rows_above, self)
        last_rows = self._gather_columns(data_in_tail, positions, is_last=True)
        self._line_numbers = np.r_[main_rows.lines, last_rows.lines]
        self.notices += body.notices(self._line_numbers.max(initial=0), self.title)
        return [
            RawColumn(pa.chunked_array([*above.chunks, *below.chunks], pa.large_string()))
            for above, below in zip(main_rows.columns, last_rows.columns, strict=True)
        ]

    def release(self) -> None:
        """Free the file's text, once no more columns will be fetched."""
        self._text = b""

    def _read(self, positions: Sequence[int]) -> tuple[Block, layout.Body]:
        """Read the columns at `positions`, for all but the file's last few rows.

        Return a `Block` of those columns, and a `Body` whose `tail` holds the last rows. The last
        rows are kept apart because they may be totals or notes, and not data.
        """
        body, width = layout.Body(self._header, self._footer_rows), len(self.headers)
        quickly_read = read_regular(
            self._text, self._first_line, self._delimiter, width, positions, body
        )
        if quickly_read is not None:
            return quickly_read, body
        # The fast reader gave up, and may have partly filled `body`. Start again, row by row.
        body = layout.Body(self._header, self._footer_rows)
        rows = records.split_rows(self._text, self._delimiter, self.title)
        rows_above_tail = body.above_tail(row for row in rows if row.number >= self._first_line)
        # Start with an empty batch, so that the result has its columns even if it has no rows.
        batches = [self._gather_columns([], positions)]
        while batch := list(islice(rows_above_tail, TUNING.batch_rows)):
            batches.append(self._gather_columns(batch, positions))
        return Block.join(batches), body

    def _gather_columns(
        self, rows: list[Row], positions: Sequence[int], is_last: bool = False
    ) -> Block:
        """Gather the columns at `positions` from parsed rows, and refuse a row of the wrong width.

        `is_last` says that these rows end the file, where a short row suggests that it was cut off.
        """
        width = len(self.headers)
        # A row must reach the last column that has a name. Unnamed ones after it may be left off.
        named_width = max((at + 1 for at, name in enumerate(self.headers) if name), default=0)
        for row in rows:
            is_too_short = len(row.cells) < named_width
            is_too_long = len(row.cells) > width and not self._has_trailing_separators(row, width)
            if is_too_short or is_too_long:
                raise DataError(self._ragged(row, is_last and row is rows[-1]))
        self._warn_of_stray_quotes(rows)
        columns = (
            [row.cells[at] if at < len(row.cells) else "" for row in rows] for at in positions
        )
        return Block(
            [pa.chunked_array([cells], pa.large_string()) for cells in columns],
            np.array([row.number for row in rows], int),
        )

    def _warn_of_stray_quotes(self, rows: list[Row]) -> None:
        """Warn once if a quoted cell looks like several rows.

        A stray quote, such as a " that means "ditto", opens a quoted cell, and the next stray quote
        closes it. All the rows between them are then read as that one cell, with no error.
        """
        separators = max(1, len(self.headers) - 1)
        if self._has_warned_of_stray_quotes:
            return
        for row in rows:
            for cell in row.cells:
                if "\n" in cell and cell.count(self._delimiter) >= separators:
                    self.notices.append(
                        f"Read {quote(cell)}, which is in quotes from line {row.number} of "
                        f"{self.title}, as one cell. If it is several rows, remove the quotes."
                    )
                    self._has_warned_of_stray_quotes = True
                    return

    def _has_trailing_separators(self, row: Row, width: int) -> bool:
        """Return whether a row is longer than the header only because lines end in separators.

        `width` is the header's number of cells. The row's extra cells must be empty, as in "1,2,,".
        Two other rows must be as long as this row, since a lone long row may hold a stray comma.
        """
        # The other rows that are checked are the first and last of a sample from the file's top.
        return (
            layout.is_empty(row.cells[width:])
            and len(row.cells) == len(self._sample[0].cells)
            and len(row.cells) == len(self._sample[-1].cells)
        )

    def _ragged(self, row: Row, is_last: bool) -> str:
        """Write the error message for a row that has more or fewer cells than the header."""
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
        """Say where the data row at this position is, for a message, as in "row 3 (line 5)"."""
        return f"row {row + 1} (line {self._line_numbers[row]})"

    def sample_columns(self) -> list[list[str]]:
        """Return the first cells of every column, as evidence of the file's decimal mark."""
        rows = [row.cells for row in self._sample if len(row.cells) >= len(self.headers)]
        return [list(cells) for cells in zip(*rows, strict=False)]
