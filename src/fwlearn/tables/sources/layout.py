"""Find the table among the titles and empty rows of a text file or a sheet."""

import re
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from fwlearn.errors import DataError
from fwlearn.tables.file import option
from fwlearn.tables.spelling import PADDING, as_text, quote
from fwlearn.tables.tuning import TUNING

_NUMERIC = re.compile(r"[-+]?[.,]?\d[-+\d.,/:eE ]*")
# Qualtrics puts the questions under the names, and in its CSV files a row of identifiers too.
_QUALTRICS_ID = re.compile(r"""\{\s*["']ImportId["']""")
_QUALTRICS_NAMES = {"startdate", "enddate", "responseid", "recordeddate", "ipaddress"}


class Row(NamedTuple):
    """A row holds its cells, and its line or row number in the file, counting from 1.

    `follows_empty_row` says whether an empty row comes just before it, as one often does before a
    total.
    """

    number: int
    cells: Sequence[Any]
    follows_empty_row: bool = False


def is_filled(cell: object) -> bool:
    """Return whether a cell holds anything other than blank text."""
    return not isinstance(cell, str) or bool(cell.strip(PADDING))


def is_empty(cells: Sequence[Any]) -> bool:
    """Return whether all of a row's cells are blank."""
    return not any(map(is_filled, cells))


def is_lone(row: Row) -> bool:
    """Return whether only the row's first cell is filled, as in a note."""
    return is_empty(row.cells[1:])


def find_header(
    sample: Sequence[Row], declared: int | None, file_name: str, notices: list[str]
) -> Row:
    """Find the header, which is the row of column names, among a file's first non-empty rows.

    sample: those rows. If a header was declared, the caller has left out the rows above it.
    declared: the header's row number, if the user gave one.
    file_name: what to call the file in messages.
    notices: the list to which a message is added if rows above the header are skipped.
    """
    if declared is not None:
        if not sample or sample[0].number != declared:
            raise DataError(
                f"{option('header_row', declared)} points to an empty row of {file_name}, or past "
                "its end. Rows count from 1."
            )
        return sample[0]
    header = _likeliest_header(sample)
    if header is not sample[0]:
        notices.append(
            f"Took row {header.number} of {file_name} as the header, and skipped the title above "
            f"it ({quote(first_text(sample[0].cells))}). If that is wrong, give "
            f"{option('header_row', sample[0].number)} or another row."
        )
    return header


def count_extra_header_rows(
    header: Row, below: Sequence[Row], title: str, notices: list[str]
) -> int:
    """Count the extra header rows that a Qualtrics survey export has below its column names.

    They hold the wording of the questions and their identifiers. The count is 0 for other files.
    `below` lists the first rows under the header. If the count is not 0, a message that names the
    file by its `title` is added to `notices`.
    """
    count = 0
    # If a row of Qualtrics's identifiers is first or second below the names, count down to it.
    for rows_down, row in enumerate(below[:2], start=1):
        if _QUALTRICS_ID.match(first_text(row.cells)):
            count = rows_down
            break
    if count == 0 and below and _is_row_of_questions(below[0], header):
        count = 1
    if count:
        notices.append(
            f"Skipped {count:d} row(s) under the names of {title}, as the questions and "
            "identifiers of a Qualtrics export."
        )
    return count


def _is_row_of_questions(row: Row, header: Row) -> bool:
    """Return whether a row under the header holds the wording of a Qualtrics survey's questions.

    The row is recognised by a cell that names a standard Qualtrics column, such as "Start Date".
    The header above that cell must have the same name (StartDate) or a numbered one (V8).
    """
    for header_cell, cell in zip(header.cells, row.cells, strict=False):
        name, name_below = _lower_without_spaces(header_cell), _lower_without_spaces(cell)
        if name_below in _QUALTRICS_NAMES and re.fullmatch(rf"{name_below}|v\d+", name):
            return True
    return False


def _lower_without_spaces(cell: object) -> str:
    """Write a cell in lower case without spaces, so that "Start Date" matches "StartDate"."""
    return "".join(as_text(cell).lower().split())


def header_hint(header: Row) -> str:
    """Write the advice, for an error about a column name, that the header may be another row."""
    return (
        f" The names were taken from row {header.number}. If they are elsewhere, say where, "
        f"as in {option('header_row', header.number + 1)}."
    )


def _likeliest_header(sample: Sequence[Row]) -> Row:
    """Guess the header: the first row with a value in every column that is usually filled.

    If that row has numbers, a well-filled row above it with no numbers is preferred.
    """
    filled_by_row = [_filled_columns(row) for row in sample]
    times_filled = Counter(column for filled in filled_by_row for column in filled)
    usual_columns = {column for column, count in times_filled.items() if 2 * count >= len(sample)}
    # The first column need not have a name, since R and pandas give none to the row numbers.
    required_columns = set(usual_columns)
    if len(usual_columns) > 1:
        required_columns.remove(min(usual_columns))
    full_rows = (row for row, filled in enumerate(filled_by_row) if required_columns <= filled)
    first_full_row = next(full_rows, 0)
    if has_number(sample[first_full_row].cells):
        # That row is data, so the header must leave some columns unnamed. Take the nearest row
        # above it that has enough cells filled, and no numbers.
        for row in reversed(range(first_full_row)):
            filled_count = len(filled_by_row[row])
            fills_enough = filled_count >= 2 and 2 * filled_count >= len(usual_columns)
            if fills_enough and not has_number(sample[row].cells):
                return sample[row]
    return sample[first_full_row]


def _filled_columns(row: Row) -> set[int]:
    """Return the positions of the cells of a row that are not blank."""
    return {column for column, cell in enumerate(row.cells) if is_filled(cell)}


def has_number(cells: Sequence[Any]) -> bool:
    """Return whether any of these cells looks like a number."""
    return any(_NUMERIC.fullmatch(as_text(cell).strip(PADDING)) for cell in cells)


def first_text(cells: Sequence[Any]) -> str:
    """Return the text of a row's first filled cell, or "" if it has none."""
    return next((as_text(cell).strip(PADDING) for cell in cells if is_filled(cell)), "")


@dataclass
class Body:
    """This class separates the data below a header from the rows that may not be data.

    header: the row of column names.
    footer_rows: how many rows at the end are totals or notes, if the user said so.
    tail: the last few rows, which are held back to be checked for totals and notes.
    empty: the row numbers of the empty rows that were skipped.
    repeats: the row numbers of the rows that were skipped because they repeat the header.
    """

    header: Row
    footer_rows: int | None
    tail: deque[Row] = field(default_factory=deque)
    empty: list[int] = field(default_factory=list)
    repeats: list[int] = field(default_factory=list)

    @property
    def tail_length(self) -> int:
        """Return how many of the last rows are held back to be checked for totals and notes.

        A row with only its first cell filled may be a footnote. It is held back too, but does not
        count towards this number.
        """
        return TUNING.tail_rows + (self.footer_rows or 0)

    def counts_toward_tail(self, row: Row) -> bool:
        """Return whether a row counts toward the number of last rows that are checked for totals.

        A row with only its first cell filled does not, since it may be one of any number of
        footnotes. In a table of one column, every row counts.
        """
        return len(self.header.cells) == 1 or not is_lone(row)

    def is_spacing(self, cells: Sequence[Any]) -> bool:
        """Return whether a row is empty only for the sake of layout, and so should be skipped."""
        # In a single column, an explicitly empty cell is a missing value rather than spacing.
        return is_empty(cells) and not len(self.header.cells) == len(cells) == 1

    def is_repeat(self, cells: Sequence[Any]) -> bool:
        """Return whether a row repeats the header, as in files that were joined end to end."""
        return cells == self.header.cells and len(cells) > 1 and not has_number(cells)

    def data(self, rows: Iterable[Row]) -> Iterator[Row]:
        """Yield the rows that are neither empty nor repeats of the header.

        The numbers of the skipped rows are recorded in `empty` and `repeats`. A row that comes
        after an empty one is marked with `follows_empty_row`, since totals often do.
        """
        follows_empty_row = False
        for row in rows:
            if self.is_spacing(row.cells):
                self.empty.append(row.number)
                follows_empty_row = True
            elif self.is_repeat(row.cells):
                self.repeats.append(row.number)
            else:
                yield row._replace(follows_empty_row=True) if follows_empty_row else row
                follows_empty_row = False

    def above_tail(self, rows: Iterable[Row]) -> Iterator[Row]:
        """Yield the rows of data, but hold back the last few, which may be totals or notes.

        Once all are yielded, the rows that were held back are in `tail`.
        """
        # A row with only its first cell filled does not count toward the tail's length, so that a
        # long run of footnotes cannot push a row of totals out of the tail.
        counted_in_tail = 0
        for row in self.data(rows):
            self.tail.append(row)
            if self.counts_toward_tail(row):
                counted_in_tail += 1
            while counted_in_tail > self.tail_length:
                oldest = self.tail.popleft()
                if self.counts_toward_tail(oldest):
                    counted_in_tail -= 1
                yield oldest

    def notices(self, last_data_row: int, file_name: str) -> list[str]:
        """Write messages that count the skipped rows: repeats of the header, and empty rows.

        last_data_row: the row number at which the data end. Empty rows below it are not counted.
        file_name: what to call the file or sheet in the messages.
        """
        within = [number for number in self.empty if number < last_data_row]
        return [
            f"Skipped {len(numbers):,} {what} of {file_name}, from row {min(numbers)}."
            for what, numbers in (
                ("repeat(s) of the header", self.repeats),
                ("empty row(s)", within),
            )
            if numbers
        ]
