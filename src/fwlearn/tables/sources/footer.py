"""Detect rows of totals, means or notes at the bottom of a table, so they are not read as data.

A summary row is recognised by its label, such as "Total", by its numbers being a statistic of the
rows above, or by both. If the evidence is unclear, an error asks the user to decide, since a real
row must not be dropped and a total must not be counted. Only the last few rows, called the tail,
are examined.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from fwlearn.errors import DataError
from fwlearn.tables.file import option
from fwlearn.tables.sources.base import Source
from fwlearn.tables.sources.layout import Row, first_text, has_number, is_lone
from fwlearn.tables.sources.summaries import (
    Agreement,
    Amounts,
    as_number,
    decimals,
    named_statistic,
)
from fwlearn.tables.spelling import PADDING, as_text, casefolded, quote
from fwlearn.tables.tuning import TUNING

_NOTE = re.compile(r"(data )?(sources?|notes?|footnotes?|quelle|fuente) ?[:.]|[*†‡]+ ?\w+ ", re.I)
_HEADING = re.compile(r"(summary|descriptives?)( statistics)?:?|statistics:?", re.IGNORECASE)
_USUAL_STATISTICS = ("sum", "mean", "sd")


@dataclass(frozen=True)
class RowsAbove:
    """This gives access to the upper part of a table: all its rows but the last few.

    rows: how many rows it has.
    sample: the first few of them.
    read: a function that takes the positions of some columns, and returns their cells in these
        rows.
    """

    rows: int
    sample: Sequence[Row]
    read: Callable[[Sequence[int]], Sequence[pa.ChunkedArray]]


def without_footer(tail: list[Row], upper: RowsAbove, source: Source) -> list[Row]:
    """Return the last rows of a table without the summaries and notes that end it.

    `tail` holds those rows, and `upper` gives access to the rows above, with which a suspected
    total is compared. What is dropped is reported in `source.notices`, unless the user asked for it
    with the option `footer_rows`.
    """
    declared = source.file.footer_rows if source.file else None
    if declared is not None:
        return tail[: max(0, len(tail) - declared)]
    notes_start = _start_of_notes(tail, upper, source)
    summaries_start = _Summaries(tail, notes_start, upper, source).start()
    if summaries_start < notes_start:
        label = first_text(tail[summaries_start].cells)
        which = f"row {tail[summaries_start].number}"
        if summaries_start < notes_start - 1:
            which = f"rows {tail[summaries_start].number} to {tail[notes_start - 1].number}"
        source.notices.append(
            f"Skipped {which} of {source.title}, starting {quote(label)}, as totals or other "
            f"summaries of the rows above. If that is wrong, give {option('footer_rows', 0)}."
        )
    if notes_start < len(tail):
        source.notices.append(
            f"Skipped the notes from row {tail[notes_start].number} of {source.title} to its end."
        )
    return tail[:summaries_start]


def _start_of_notes(tail: list[Row], upper: RowsAbove, source: Source) -> int:
    """Find the position in `tail` at which footnotes begin, or its length if there are none.

    `tail` holds the table's last rows, and `upper` stands for the rest. A note is a row of text at
    the end of the table. It either starts with a marker, such as "Source:" or an asterisk, or is a
    phrase that follows an empty row.
    """
    start = len(tail)
    # If the tail is the whole table, its first row is always kept as data.
    earliest = 1 if upper.rows == 0 else 0
    # Go up over the rows that could be notes, and then down to the first that clearly is one.
    while len(source.headers) > 1 and start > earliest and _may_be_note(tail[start - 1]):
        start -= 1
    for at in range(start, len(tail)):
        text = first_text(tail[at].cells)
        if _NOTE.match(text) or (
            tail[at].follows_empty_row and " " in text and not has_number([text])
        ):
            return at
    return len(tail)


def _may_be_note(row: Row) -> bool:
    """Return whether a row has only a first cell, or starts like "Source:" and has no number."""
    return is_lone(row) or bool(_NOTE.match(first_text(row.cells)) and not has_number(row.cells))


class _Summaries:
    """This class finds the first row of totals or other summaries among a table's last rows.

    Those last rows are `tail`, and `upper` gives access to all the rows above them. The rows of the
    tail from the position `end` on are already known to be footnotes. In the methods, `at` is a
    row's position in the tail, and `place` is a column's position.
    """

    def __init__(self, tail: list[Row], end: int, upper: RowsAbove, source: Source) -> None:
        self._rows, self._end, self._upper, self._source = tail, end, upper, source
        # These are the cells, as text, of the last rows (without footnotes) and of the first rows.
        self._tail = [self._texts(row) for row in tail[:end]]
        self._sample = [self._texts(row) for row in upper.sample[: upper.rows]]
        # These are caches of whole columns by position: as text, and as numbers under a decimal
        # mark.
        self._columns: dict[int, pa.ChunkedArray] = {}
        self._amounts: dict[tuple[int, str], Amounts] = {}

    def _texts(self, row: Row) -> list[str]:
        """Write a row's cells as trimmed text, with exactly one for each column of the header."""
        width = len(self._source.headers)
        texts = [as_text(cell).strip(PADDING) for cell in row.cells[:width]]
        return texts + [""] * (width - len(texts))

    def start(self) -> int:
        """Return the position in the tail of the first summary row, or `end` if there is none.

        A heading such as "Summary statistics" just above that row counts as part of the summary.
        """
        # If the tail is the whole table, skip its first row, which has nothing above to summarise.
        first_candidate = 1 if self._upper.rows == 0 else 0
        for at in range(first_candidate, self._end):
            # A row with only a word in its first cell summarises nothing.
            if is_lone(self._rows[at]) and not self._numbers(at):
                continue
            if self._is_labelled_summary(at) or self._is_bare_summary(at):
                is_headed = at > 0 and is_lone(above := self._rows[at - 1])
                return at - bool(is_headed and _HEADING.fullmatch(first_text(above.cells)))
        return self._end

    def _is_labelled_summary(self, at: int) -> bool:
        """Return whether row `at` is a summary with a label, such as "Total" or "Mean".

        The label alone is not proof, since "Max" may be a person and "Total" a firm. So the rest of
        its column and the row's numbers are weighed too. An error is raised if the evidence
        conflicts, or if the row seems to be a subtotal with data below it.
        """
        cells = self._tail[at]
        # The label is the first filled cell, apart from a row number in an unnamed column.
        filled = [k for k, cell in enumerate(cells) if cell]
        label_column = next(
            (k for k in filled if self._source.headers[k] or _is_word(cells[k])), None
        )
        if label_column is None or len(cells) == 1:
            return False
        label = cells[label_column]
        # A label that is just "Total" is stronger evidence than one such as "Total for 2020".
        statistic_named_alone = named_statistic(label, alone=True)
        if not (statistic := statistic_named_alone or named_statistic(label, alone=False)):
            return self._is_labelled_further_on(at)
        above = [cell for cell in self._cells_above(at, label_column) if cell]
        is_sum_or_mean = statistic_named_alone in ("sum", "mean")
        is_repeated = casefolded(label) in map(casefolded, above)
        number_count = sum(has_number([cell]) for cell in above)
        if number_count > TUNING.number_column_share * len(above) and statistic != "count":
            # A word in a column of numbers cannot be data, so this is a total or a subtotal.
            if is_repeated or not self._only_summaries_after(at):
                raise self._subtotal_error(at, label)
            return True
        if is_repeated:
            return False
        # A column of mostly distinct texts holds names. Any other holds categories, and a label
        # that recurs in it is just one of those.
        holds_names = len(set(above)) >= TUNING.name_column_share * len(above)
        if is_sum_or_mean and holds_names and self._only_summaries_after(at):
            return True
        if not holds_names and self._count(label_column, label) > 1:
            return False
        # The label has not settled it, so check whether each number in the row is the statistic
        # that the label names. A match is "telling" if it is too unlikely to be chance.
        matches_by_number = [
            [a for a in matches if a.statistic == statistic] for matches in self._agreements(at)
        ]
        agrees_in_several_digits = any(
            a.digits > 1 for matches in matches_by_number for a in matches
        )
        if not self._only_summaries_after(at):
            if is_sum_or_mean and any(
                a.is_telling for matches in matches_by_number for a in matches
            ):
                raise self._subtotal_error(at, label)
            return False
        is_left_out_by_next = bool(statistic_named_alone) and self._is_left_out_by_next(
            at, label_column
        )
        all_agree = bool(matches_by_number) and all(matches_by_number)
        if (is_sum_or_mean and any(matches_by_number)) or (
            all_agree and (agrees_in_several_digits or is_left_out_by_next)
        ):
            return True
        if is_sum_or_mean or is_left_out_by_next:
            raise self._doubt_error(at, f"is headed {quote(label)}, but its numbers are not that")
        return False

    def _is_labelled_further_on(self, at: int) -> bool:
        """Return whether row `at` is a summary whose label is not in its first filled cell.

        An example is the row "101, Total, 5230" below the IDs 1 to 100. A number in the row must
        equal the statistic that the label names, and only summaries may follow the row.
        """
        named_statistics = {
            named_statistic(cell, alone=True)
            for k, cell in enumerate(self._tail[at])
            if named_statistic(cell, alone=True) and not self._is_level(at, k)
        }
        agreements = (
            (a for matches in self._agreements(at) for a in matches) if named_statistics else ()
        )
        is_borne_out = any(a.is_telling and a.statistic in named_statistics for a in agreements)
        return is_borne_out and self._only_summaries_after(at)

    def _is_left_out_by_next(self, at: int, place: int) -> bool:
        """Return whether the next row is labelled as a statistic that seems to leave out row `at`.

        That suggests that row `at` is a summary too. Suppose that it is labelled "Max" in the
        column `place`, and the next row "Mean". If Max were a person, the numbers in the "Mean" row
        would be means of all the rows above, Max included. The result is True if none of them is.
        """
        label = self._tail[at + 1][place] if at + 1 < self._end else ""
        statistic = named_statistic(label, alone=True)
        agreements = (
            (a for matches in self._agreements(at + 1) for a in matches) if statistic else ()
        )
        return bool(statistic) and not any(a.statistic == statistic for a in agreements)

    def _is_bare_summary(self, at: int) -> bool:
        """Return whether row `at` is a summary without a label, judging by its arithmetic alone.

        Each of its numbers is compared with the sum, mean and SD of the column above. A match is
        "telling" if it is too unlikely to be chance. If the evidence suggests a summary but does
        not settle it, an error asks the user to decide.
        """
        cells = self._tail[at]
        # A row that repeats a category from above, such as a region's name, is data.
        if not self._numbers(at) or any(self._is_level(at, k) for k in range(len(cells))):
            return False
        # The comparison reads whole columns, so in a long table only an unusual row gets it.
        if self._upper.rows > TUNING.short_table_rows and not self._looks_odd(at):
            return False
        # The row stands apart if it follows an empty row, or lacks a cell that the others have.
        is_apart = self._rows[at].follows_empty_row or self._has_odd_gap(at)
        all_matches: list[Agreement] = []
        all_columns_agree = True
        for k in self._numbers(at):
            matches = self._matching_statistics(at, k)
            all_matches += matches
            # An unnamed column need not match: it may hold row numbers, which go on beside a total.
            if self._source.headers[k] and not any(
                a.statistic in _USUAL_STATISTICS for a in matches
            ):
                all_columns_agree = False
                if not is_apart:
                    return False
        sum_mean_or_sd = [a for a in all_matches if a.statistic in _USUAL_STATISTICS]
        telling = [a for a in sum_mean_or_sd if a.is_telling]
        # Weaker evidence, which counts only in a row that stands apart, is a match in every column
        # with one of several digits, or a large number that is close to its column's sum.
        is_likely = (all_columns_agree and any(a.digits > 1 for a in sum_mean_or_sd)) or any(
            a.statistic == "near sum" for a in all_matches
        )
        if not (telling or (is_likely and is_apart)) or not self._only_summaries_after(at):
            return False
        if (
            all_columns_agree
            and telling
            and (is_apart or len(telling) > 1 or telling[0].digits > 2)
        ):
            return True
        raise self._doubt_error(
            at, "has no label, but looks like the sum, mean or SD of the rows above"
        )

    def _only_summaries_after(self, at: int) -> bool:
        """Return whether every row below row `at`, apart from footnotes, looks like a summary.

        Totals come at the end of a table, so row `at` can start them only if no data follow it.
        """

        def is_summary(later: int) -> bool:
            label = next((cell for cell in self._tail[later] if _is_word(cell)), "")
            if named_statistic(label, alone=False) or not self._numbers(later):
                return not self._is_like_data(at, later)
            # With no such label, each number must be a statistic of the rows above row `at`.
            return all(self._matching_statistics(later, k, at) for k in self._numbers(later))

        return all(map(is_summary, range(at + 1, self._end)))

    def _is_like_data(self, at: int, later: int) -> bool:
        """Return whether the row `later` starts with a value that is also found in the data.

        The data are the rows above row `at`. A first cell that repeats one of theirs, such as a
        region's name, suggests that the row is data too.
        """
        first = self._tail[later][0]
        return bool(first) and first in self._cells_above(at, 0)

    def _cells_above(self, at: int, place: int) -> list[str]:
        """List some of the cells above row `at` in the column `place`, to show what is usual there.

        They come from the table's first rows and its last, which are at hand without reading it
        all.
        """
        return [cells[place] for cells in (*self._sample, *self._tail[:at])]

    def _numbers(self, at: int) -> list[int]:
        """List the positions of the first few columns in which row `at` has a number."""
        places = (k for k, cell in enumerate(self._tail[at]) if as_number(cell) is not None)
        return list(places)[: TUNING.checked_columns]

    def _is_level(self, at: int, place: int) -> bool:
        """Return whether a cell is a word that also occurs above it, as a category would."""
        cell = self._tail[at][place]
        return _is_word(cell) and not _is_gap(cell) and cell in self._cells_above(at, place)

    def _has_odd_gap(self, at: int) -> bool:
        """Return whether row `at` has a missing value in a column where none was seen above."""
        return any(
            _is_gap(cell) and not any(map(_is_gap, self._cells_above(at, k)))
            for k, cell in enumerate(self._tail[at])
        )

    def _looks_odd(self, at: int) -> bool:
        """Return whether row `at` is unlike the rows above, and so worth checking as a total.

        It is if one of its numbers is far larger than those seen above it, or has more decimal
        places than they do. It also is if it has an unusual missing value, or follows an empty row.
        """
        # The first row of the tail could be compared only with the top of the table, beside which
        # even a running row number would look far larger.
        if at == 0:
            return False
        for k in self._numbers(at):
            cell, cells_above = self._tail[at][k], self._cells_above(at, k)
            largest = max(abs(as_number(other) or 0) for other in cells_above)
            is_outsize = abs(as_number(cell) or 0) > TUNING.outsize_factor * largest
            if is_outsize or decimals(cell) > max(map(decimals, cells_above)):
                return True
        return self._rows[at].follows_empty_row or self._has_odd_gap(at)

    def _agreements(self, at: int) -> list[list[Agreement]]:
        """List, for each number in row `at` under a named column, the statistics that it equals."""
        return [
            self._matching_statistics(at, k) for k in self._numbers(at) if self._source.headers[k]
        ]

    def _matching_statistics(
        self, at: int, place: int, data_end: int | None = None
    ) -> list[Agreement]:
        """List the statistics of a column, such as its sum, that equal its cell in row `at`.

        A match suggests that the row is a summary, and not data. `at` counts within the tail (the
        table's last rows), and `place` is the column's position. The statistics are computed from
        all the table's rows above the tail's row `data_end`, which by default is `at` itself.
        """
        self._load([place, *self._numbers(at)])
        cell = self._tail[at][place]
        data_row_count = self._upper.rows + (at if data_end is None else data_end)
        has_commas = any("," in other for other in (cell, *self._cells_above(at, place)))
        # Also try a decimal comma if there are commas, or if a point may mark thousands (1.234).
        for decimal_mark in ".," if has_commas or decimals(cell) == 3 else ".":
            numbers = self._amounts.setdefault(
                (place, decimal_mark), Amounts(self._columns[place], decimal_mark)
            )
            if agreeing := numbers.agreements(cell, data_row_count):
                return agreeing
        return []

    def _count(self, place: int, label: str) -> int:
        """Count the cells of a whole column that equal `label`, ignoring case and padding."""
        self._load([place])
        cells = pc.utf8_lower(pc.utf8_trim(self._columns[place], PADDING))
        return pc.sum(pc.equal(cells, label.lower())).as_py()

    def _load(self, places: Sequence[int]) -> None:
        """Read these whole columns into `_columns`, unless they are there already."""
        if wanted := sorted(set(places) - set(self._columns)):
            for k, above_tail in zip(wanted, self._upper.read(wanted), strict=True):
                in_tail = pa.array([cells[k] for cells in self._tail], pa.large_string())
                self._columns[k] = pa.chunked_array([*above_tail.chunks, in_tail])

    def _doubt_error(self, at: int, reason: str) -> DataError:
        """Build the error that asks the user whether row `at` is a summary or data."""
        return DataError(
            f"Row {self._rows[at].number} of {self._source.title} {reason}. If it is a summary, "
            f"give {option('footer_rows', len(self._rows) - at)}. If it is data, give "
            f"{option('footer_rows', len(self._rows) - self._end)}."
        )

    def _subtotal_error(self, at: int, label: str) -> DataError:
        """Build the error for a summary in row `at` that seems to have more data below it."""
        return DataError(
            f"Row {self._rows[at].number} of {self._source.title}, headed {quote(label)}, is a "
            "summary among rows that look like data. Delete any subtotals or, if the data end "
            f"above it, give {option('footer_rows', len(self._rows) - at)}. To keep every row, "
            f"give {option('footer_rows', 0)}."
        )


def _is_gap(cell: str) -> bool:
    """Return whether a cell's text is one of the commonest ways to write a missing value."""
    return cell in ("", "NA", "NaN", "-")


def _is_word(cell: str) -> bool:
    """Return whether a cell is filled, and is not a number."""
    return bool(cell) and as_number(cell) is None
