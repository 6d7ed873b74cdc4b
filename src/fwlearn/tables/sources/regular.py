"""Read delimited text quickly with Arrow, when each line is one row."""

import re
from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray
from pyarrow import csv as arrow_csv

from fwlearn.tables.sources import records
from fwlearn.tables.sources.layout import Body
from fwlearn.tables.tuning import TUNING


class Block(NamedTuple):
    """A block holds some columns of some rows, and the line on which each row starts."""

    columns: list[pa.ChunkedArray]
    lines: NDArray[np.int_]

    @classmethod
    def join(cls, blocks: Sequence["Block"]) -> "Block":
        """Stack blocks that have the same columns, one below another."""
        columns = [
            pa.chunked_array([chunk for part in parts for chunk in part.chunks], pa.large_string())
            for parts in zip(*(block.columns for block in blocks), strict=True)
        ]
        return cls(columns, np.concatenate([block.lines for block in blocks]))


class _DataLines(NamedTuple):
    """These are the lines of a file that hold data, apart from the tail.

    The tail is the last few rows, which are read separately since they may hold a footer.

    spans: the bytes of the lines, as slices of the file. A slice may hold many lines.
    numbers: each line's number in the file.
    first_tail_line: the number of the line on which the tail starts.
    """

    spans: list[memoryview]
    numbers: NDArray[np.int_]
    first_tail_line: int


def offset_of(text: bytes, line: int) -> int:
    """Find the byte at which a line starts. Lines count from 1."""
    offset = 0
    for _ in range(line - 1):
        offset = text.find(b"\n", offset) + 1 or len(text)
    return offset


def read_regular(
    text: bytes, first_line: int, separator: str, width: int, positions: Sequence[int], body: Body
) -> Block | None:
    """Read the columns at `positions` with Arrow's fast parser, or return None if that is unsafe.

    The data start on `first_line`, and each row should have `width` cells. The last few rows, which
    may be totals or notes, are not returned but put in `body.tail`. Empty rows and repeats of the
    header are skipped, and recorded in `body`. If the result is None, the caller must read the
    text row by row.
    """
    start = offset_of(text, first_line)
    end = _start_of_tail(text, start, separator, body)
    if end is None or end == start or _has_padded_quotes(text, start, end, separator):
        return None
    data_lines = _find_data_lines(text, start, end, first_line, separator, body)
    if data_lines is None:
        return None
    spans = data_lines.spans
    columns = _parse(b"".join(spans) if len(spans) > 1 else spans[0], separator, width, positions)
    if columns is None or len(columns[0]) != len(data_lines.numbers):
        return None
    # Strip leading spaces, as the row-by-row reader does for the tail.
    if text.find(b" ", start, end) >= 0:
        columns = [pc.utf8_ltrim(column, " ") for column in columns]
    tail_rows = records.split_rows(text[end:], separator, first_line=data_lines.first_tail_line)
    body.tail.extend(body.data(tail_rows))
    return Block(columns, data_lines.numbers)


def _find_data_lines(
    text: bytes, start: int, end: int, first_line: int, separator: str, body: Body
) -> _DataLines | None:
    """Find the lines of text[start:end] that are neither empty nor repeats of the header.

    Return those lines as slices of `text`, with their line numbers and the number of the line at
    `end`. Return None if a line that is examined leaves a quote open.

    end: the byte at which the tail starts. The tail is the last few rows, which are read later.
    first_line: the number of the line at `start`.
    body: tells which rows are empty or repeat the header. Their line numbers are recorded in it.
    """
    # Only the lines that may lack data are parsed. The text between them is kept unexamined.
    suspect_lines = sorted(_lines_that_may_lack_data(text, start, end, separator, body))
    spans, skipped_positions = [], []
    # `read_to` is the byte reached so far, and `line` is the number of the line that starts there.
    read_to, line = start, first_line
    for begin, stop in suspect_lines:
        row = records.whole_row(text[begin:stop], separator)
        if row is None:
            return None
        line += text.count(b"\n", read_to, begin)
        is_empty, is_header = body.is_spacing(row.cells), body.is_repeat(row.cells)
        if is_empty or is_header:
            (body.repeats if is_header else body.empty).append(line)
            spans.append(memoryview(text)[read_to:begin])
            skipped_positions.append(line - first_line)
        else:  # The line holds data after all, so the span includes it.
            spans.append(memoryview(text)[read_to:stop])
        read_to, line = stop, line + 1
    spans.append(memoryview(text)[read_to:end])
    first_tail_line = line + text.count(b"\n", read_to, end)
    numbers = np.delete(np.arange(first_line, first_tail_line), skipped_positions)
    return _DataLines(spans, numbers, first_tail_line)


def _start_of_tail(text: bytes, start: int, separator: str, body: Body) -> int | None:
    """Find the byte at which the tail starts: the last rows, which may hold a footer.

    The data begin at the byte `start`. The tail has `body.tail_length` rows, not counting empty
    rows and one-cell footnotes. Return None if a line that is examined leaves a quote open.
    """
    # The cache saves parsing each of a long run of empty lines.
    parse_line = cache(lambda line: records.whole_row(line, separator))
    end, counted_in_tail = len(text), 0
    # Move `end` back a line at a time, until the tail has enough rows that look like data.
    while end > start:
        begin = text.rfind(b"\n", 0, end - 1) + 1
        if (row := parse_line(text[begin:end])) is None:
            return None
        may_be_footnote = not body.counts_toward_tail(row)
        is_empty = body.is_spacing(row.cells)
        if not (may_be_footnote or is_empty):
            counted_in_tail += 1
        if counted_in_tail > body.tail_length:
            break  # The tail is already full, so this line stays out of it.
        end = begin
    return end


def _has_padded_quotes(text: bytes, start: int, end: int, separator: str) -> bool:
    """Return whether spaces may precede a cell's opening quote, which Arrow would misread."""
    padded = re.compile(rb'[\n%b] +"' % re.escape(separator.encode()))
    return separator == " " or bool(b' "' in text and padded.search(text, start - 1, end))


def _lines_that_may_lack_data(
    text: bytes, start: int, end: int, separator: str, body: Body
) -> Iterator[tuple[int, int]]:
    """Find the lines between the bytes `start` and `end` that look empty, or like the header.

    Yield a pair (begin, stop) for each, such that text[begin:stop] is the line.
    """
    # Both searches match from the line break before a line. So they begin one byte before `start`,
    # and each line begins one byte after its match does.
    search_from = start - 1
    # A line looks empty if it has only spaces, tabs, quotes, separators and no-break spaces.
    empty_line = re.compile(rb'\n(?:[ \t"%b]|\xc2\xa0)*+(?=\n)' % re.escape(separator.encode()))
    for match in empty_line.finditer(text, search_from, end):
        yield match.start() + 1, match.end() + 1
    header_start = offset_of(text, body.header.number)
    header_stop = text.index(b"\n", header_start) + 1
    break_and_header = b"\n" + text[header_start:header_stop]
    while (found := text.find(break_and_header, search_from, end)) >= 0:
        yield found + 1, found + len(break_and_header)
        search_from = found + 1


def _parse(
    text: bytes | memoryview, separator: str, width: int, positions: Sequence[int]
) -> list[pa.ChunkedArray] | None:
    """Parse the columns at `positions` as text with Arrow, or return None if Arrow refuses."""
    names = [str(at) for at in range(width)]
    wanted = [names[at] for at in positions]
    try:
        return arrow_csv.read_csv(
            pa.BufferReader(pa.py_buffer(text)),
            arrow_csv.ReadOptions(
                column_names=names, block_size=TUNING.read_bytes, use_threads=False
            ),
            # If a quoted cell does span lines, keep it whole. The caller then finds fewer rows than
            # lines, and rejects the result.
            arrow_csv.ParseOptions(delimiter=separator, newlines_in_values=True),
            arrow_csv.ConvertOptions(
                include_columns=wanted, column_types=dict.fromkeys(wanted, pa.large_string())
            ),
        ).columns
    except pa.ArrowInvalid:
        return None
