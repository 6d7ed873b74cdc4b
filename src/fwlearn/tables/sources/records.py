"""Split delimited text into rows, and find the separator that does it best."""

import csv
import io
import re
import threading
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice

from fwlearn.errors import DataError
from fwlearn.tables.sources.layout import Row, is_empty
from fwlearn.tables.tuning import TUNING

# In order of preference on a tie: commas are the likeliest to be inside cells.
_SEPARATORS = "\t;|,"
_LIFTING = threading.Lock()
_DECIMAL_COMMA = re.compile(r"\W*[\d. ]*\d,\d+\W*")


def _records(lines: Iterable[str], separator: str, strict: bool = False) -> Iterator[list[str]]:
    """Yield the cells of each row of delimited text, with no limit on the length of a cell.

    The csv module's default limit would let a long comment in an unused column stop the reading.
    That limit belongs to the whole process, so it is lifted for one row at a time.
    """
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)
    while True:
        with _LIFTING:
            limit = csv.field_size_limit(2**31 - 1)
            try:
                cells = next(reader, None)
            finally:
                csv.field_size_limit(limit)
        if cells is None:
            return
        yield cells


def split_rows(
    text: bytes, separator: str, title: str | None = None, first_line: int = 1
) -> Iterator[Row]:
    """Split delimited text into rows, and yield each with the number of the line that it starts on.

    title: the file's name, for the error about a quote that is not closed properly. If it is None,
        quotes are not checked.
    first_line: the line number at which `text` starts.
    """
    line_number = first_line
    lines_of_row: list[str] = []

    def lines() -> Iterator[str]:
        for line in io.BytesIO(text):
            lines_of_row.append(line.decode("utf-8", "replace"))
            yield lines_of_row[-1]

    for cells in _records(lines(), separator):
        # An unclosed quote swallows the following lines, or just the final line break of the text.
        swallowed_line_break = bool(cells) and cells[-1].endswith("\n")
        if title and (len(lines_of_row) > 1 or swallowed_line_break):
            _check_quotes(lines_of_row, separator, line_number, title)
        yield Row(line_number, cells)
        line_number += len(lines_of_row)
        lines_of_row.clear()


def whole_row(line: bytes, separator: str) -> Row | None:
    """Split one line into cells, or return None if the row continues on the next line.

    A row continues if the line ends inside a quoted cell. `line` must include its line break.
    """
    row = next(split_rows(line, separator))
    return None if any(cell.endswith("\n") for cell in row.cells[-1:]) else row


def _check_quotes(lines: list[str], separator: str, line_number: int, title: str) -> None:
    """Refuse a quote that is not closed properly, since it would swallow the rows after it.

    `lines` holds the text of one row, which starts on line `line_number` of the file `title`.
    """
    # Spaces after a closing quote are harmless, but the strict parser would refuse them.
    unpadded = (re.sub(f'" +(?={re.escape(separator)}|$)', '"', line) for line in lines)
    try:
        list(_records(unpadded, separator, strict=True))
    except csv.Error:
        raise DataError(
            f"A quote opens in the row on line {line_number} of {title} and is not closed "
            "properly. Close or remove it, or copy the file again if it is truncated."
        ) from None


def sample_rows(text: bytes, separator: str, from_line: int = 1) -> list[Row]:
    """Return the first few non-empty rows from the line `from_line` on."""
    end = text.find(b"\n", TUNING.sample_bytes)
    rows = split_rows(text if end < 0 else text[:end], separator)
    wanted = (row for row in rows if row.number >= from_line and not is_empty(row.cells))
    return list(islice(wanted, TUNING.sample_rows))


def usual_width(rows: Sequence[Row]) -> tuple[int, int]:
    """Return the commonest number of cells in a row, and how many rows have it."""
    counts = Counter(len(row.cells) for row in rows)
    return max(counts.items(), key=lambda item: (item[1], item[0]), default=(0, 0))


def find_separator(text: bytes, from_line: int = 1) -> str | None:
    """Find the separator that gives most rows the same width, or None for a single column.

    A row's width is its number of cells. Each possible separator is tried on the first rows, from
    the line `from_line` on.
    """
    head = text[: TUNING.sample_bytes]
    best, best_score = None, 0
    for separator in _SEPARATORS:
        if separator.encode() not in head:
            continue
        rows = sample_rows(text, separator, from_line)
        divided_rows = [row for row in rows if len(row.cells) > 1]
        if not divided_rows:
            continue
        first_row_is_whole = divided_rows[0] is not rows[0]
        if first_row_is_whole and _is_one_column(rows, divided_rows, separator):
            continue
        score = _separator_score(rows, divided_rows)
        if score > best_score:
            best, best_score = separator, score
    return best


def _separator_score(rows: list[Row], divided: list[Row]) -> int:
    """Rate a possible separator by how many rows it cuts into the commonest number of cells.

    `divided` lists those of the `rows` that the separator cuts into several cells. The rating is
    lowered for each row that stays whole between two divided rows, but is always at least 1.
    """
    width, agreeing_rows = usual_width(divided)
    # The first row counts whatever its width, since it may be a header that lacks some names.
    if divided[0] is rows[0] and len(rows[0].cells) != width:
        agreeing_rows += 1
    # A row that stays whole between divided rows suggests a wrong separator. Take the three lines
    # "Trial, 2020", "id;dose" and "1;2,5". A comma divides the title and the data, but not the
    # header.
    first, last = rows.index(divided[0]), rows.index(divided[-1])
    undivided_between = last - first + 1 - len(divided)
    return max(1, agreeing_rows - TUNING.unsplit_row_penalty * undivided_between)


def _is_one_column(rows: list[Row], divided: list[Row], separator: str) -> bool:
    """Return whether the text is a single column in which the separator occurs only by chance.

    `divided` lists those of the `rows` that the separator cuts into several cells.
    """
    # Take the first divided row as the header, since any rows above it may be a title. A true
    # separator would divide every row from the header on.
    header = divided[0]
    rows_from_header = [row for row in rows if row.number >= header.number]
    divides_at_most_half = 2 * len(divided) <= len(rows_from_header)
    if divides_at_most_half:
        return True
    # The separator is also false if every divided row is one number with a decimal comma, as 12,5.
    return all(_DECIMAL_COMMA.fullmatch(separator.join(row.cells)) for row in divided)
