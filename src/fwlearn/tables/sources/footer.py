"""Detect rows of totals, means or notes at the bottom of a table, so they are not read as data.

A summary row is recognised by its label, such as "Total", by its numbers being a statistic of the
rows above, or by both. If the evidence is unclear, an error asks the user to decide, since a real
row must not be dropped and a total must not be counted. Only the last few rows, called the tail,
are examined.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import chain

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

    row_count: how many rows it has.
    sample: the first few of them.
    read: a function that takes the positions of some columns, and returns their cells in these
        rows.
    """

    row_count: int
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
    # In a table of one column, every row has only a first cell, so notes cannot be told from data.
    if len(source.headers) <= 1:
        return len(tail)
    start = len(tail)
    # If the tail is the whole table, its first row is always kept as data.
    earliest = 1 if upper.row_count == 0 else 0
    # Go up over the rows that could be notes, and then down to the first that clearly is one.
    while start > earliest and _may_be_note(tail[start - 1]):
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

    A column is "named" if its cell in the header is not blank.

    A number has a match if it equals a statistic of the cells above it, such as their sum. A match
    is stored as an `Agreement`, and is "telling" if it is too unlikely to be chance.
    """

    def __init__(self, tail: list[Row], end: int, upper: RowsAbove, source: Source) -> None:
        self._tail_rows = tail
        self._end = end
        self._upper = upper
        self._source = source
        # These are the cells, as text, of the table's last rows (without footnotes).
        self._tail_texts = [self._texts(row) for row in tail[:end]]
        # These are the cells, as text, of the table's first rows, which `upper.sample` holds. In a
        # short table those first rows run on into the tail, so they are cut off where it starts.
        row_count_above_tail = upper.row_count
        self._top_texts = [self._texts(row) for row in upper.sample[:row_count_above_tail]]
        # This caches whole columns as text, by their position.
        self._columns: dict[int, pa.ChunkedArray] = {}
        # This caches them as numbers, by their position and the decimal mark assumed ("." or ",").
        self._cached_numbers: dict[tuple[int, str], Amounts] = {}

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
        first_candidate = 1 if self._upper.row_count == 0 else 0
        for at in range(first_candidate, self._end):
            # A row with only a word in its first cell summarises nothing.
            if is_lone(self._tail_rows[at]) and not self._columns_with_numbers(at):
                continue
            if self._is_labelled_summary(at) or self._is_bare_summary(at):
                if at > 0 and _is_heading(self._tail_rows[at - 1]):
                    return at - 1
                return at
        return self._end

    def _is_labelled_summary(self, at: int) -> bool:
        """Return whether row `at` is a summary with a label, such as "Total" or "Mean".

        The label alone is not proof, since "Max" may be a person and "Total" a firm. So the rest of
        its column and the row's numbers are weighed too. An error is raised if the evidence
        conflicts, or if the row seems to be a subtotal with data below it.
        """
        label_column = self._label_column(at)
        if label_column is None:
            return False
        label = self._tail_texts[at][label_column]
        statistic = _statistic_if_whole_label(label) or _statistic_within_label(label)
        if not statistic:
            # The label may yet be in a later cell, as in the row "101, Total, 5230".
            return self._is_labelled_in_later_cell(at)
        verdict = self._judge_by_label_column(at, label_column, statistic)
        if verdict is not None:
            return verdict
        return self._judge_by_numbers(at, label_column, statistic)

    def _label_column(self, at: int) -> int | None:
        """Find the column of the first filled cell in row `at`, where a label would be.

        A number in an unnamed column is not counted as filled, since it may be a row number. The
        result is None if the row has no filled cell, or if the table has only one column.
        """
        cells = self._tail_texts[at]
        if len(cells) == 1:
            return None
        for place, cell in enumerate(cells):
            may_be_row_number = not self._source.headers[place] and not _is_word(cell)
            if cell and not may_be_row_number:
                return place
        return None

    def _judge_by_label_column(self, at: int, label_column: int, statistic: str) -> bool | None:
        """Decide whether row `at` is a summary, from the other cells in its label's column.

        Return True for a summary, False for data, and None if the column does not settle it. For
        example, "Total" below a column of numbers is a summary, but "Total" among categories that
        include "Total" is data. A subtotal among the data raises an error.

        `statistic` is what the label claims, such as "sum" for "Total".
        """
        label = self._tail_texts[at][label_column]
        above = [cell for cell in self._cells_above(at, label_column) if cell]
        is_repeated = casefolded(label) in map(casefolded, above)
        number_count = sum(has_number([cell]) for cell in above)
        holds_numbers = number_count > TUNING.number_column_share * len(above)
        # A word in a column of numbers cannot be data, so this is a total or a subtotal. A label
        # for a count, such as "N", is not trusted that far.
        if holds_numbers and statistic != "count":
            if is_repeated or not self._only_summaries_after(at):
                raise self._subtotal_error(at, label)
            return True
        if is_repeated:
            return False
        # Mostly distinct texts are names. A final "Total" or "Mean" is unlikely to be a name.
        holds_names = len(set(above)) >= TUNING.name_column_share * len(above)
        if holds_names and _is_plain_sum_or_mean(label) and self._only_summaries_after(at):
            return True
        # Any other column holds categories. `above` was only a sample, so search the whole column.
        # A label that recurs there is a category.
        if not holds_names and self._count(label_column, label) > 1:
            return False
        return None

    def _judge_by_numbers(self, at: int, label_column: int, statistic: str) -> bool:
        """Decide whether row `at` is a summary, by whether its numbers are what its label says.

        `statistic` is what the label claims, such as "sum" for "Total". An error is raised if the
        row is a subtotal with data below it.

        If the numbers do not match, the result is usually False. But an error asks the user to
        decide if the label is just a word like "Total" or "Mean", or if a summary in the next row
        was computed without this row.
        """
        label = self._tail_texts[at][label_column]
        says_sum_or_mean = _is_plain_sum_or_mean(label)
        # For each number in the row, keep only its matches to the claimed statistic.
        matches_by_number = [
            [match for match in found if match.statistic == statistic]
            for found in self._matches_by_number(at)
        ]
        matches = list(chain.from_iterable(matches_by_number))
        has_data_below = not self._only_summaries_after(at)
        if has_data_below:
            if says_sum_or_mean and any(match.is_telling for match in matches):
                raise self._subtotal_error(at, label)
            return False
        # If a summary in the next row was computed without this row, this row is probably not data.
        next_row_leaves_it_out = self._is_ignored_by_next_summary(at, label_column)
        # For a label such as "Total" or "Mean", one matching number is enough.
        if says_sum_or_mean and matches:
            return True
        # A label such as "Max" may be a person's name. So every number must match, and either a
        # match must have several digits or the next row must leave this row out.
        all_numbers_match = bool(matches_by_number) and all(matches_by_number)
        has_multidigit_match = any(match.digits > 1 for match in matches)
        if all_numbers_match and (has_multidigit_match or next_row_leaves_it_out):
            return True
        # The numbers do not bear the label out. Ask the user if the row still looks like a summary.
        if says_sum_or_mean or next_row_leaves_it_out:
            raise self._doubt_error(at, f"is headed {quote(label)}, but its numbers are not that")
        return False

    def _is_labelled_in_later_cell(self, at: int) -> bool:
        """Return whether row `at` is a summary whose label is not in its first filled cell.

        An example is "101, Total, 5230", where 101 is a row number and 5230 is the sum of the third
        column. The row must have a telling match to the statistic that the label claims. Only
        summaries may follow the row.
        """
        named_statistics = set()
        for place, cell in enumerate(self._tail_texts[at]):
            statistic = _statistic_if_whole_label(cell)
            # A word that also occurs higher in its column is a category, and not a label.
            if statistic and not self._repeats_word_above(at, place):
                named_statistics.add(statistic)
        if not named_statistics:
            return False
        matches = chain.from_iterable(self._matches_by_number(at))
        is_borne_out = any(
            match.is_telling and match.statistic in named_statistics for match in matches
        )
        return is_borne_out and self._only_summaries_after(at)

    def _is_ignored_by_next_summary(self, at: int, label_column: int) -> bool:
        """Return whether the next row is a summary that seems to be computed without row `at`.

        For example, let row `at` be labelled "Max" and the next row "Mean". If the "Max" row were
        data, the means would include it. So each column's mean is computed, counting the "Max" row.
        The result is True if none of these means agrees with the "Mean" row.

        The result is False unless each of the two labels is just the name of a statistic.
        """
        next_row = at + 1
        if next_row >= self._end:
            return False
        this_statistic = _statistic_if_whole_label(self._tail_texts[at][label_column])
        next_statistic = _statistic_if_whole_label(self._tail_texts[next_row][label_column])
        if not (this_statistic and next_statistic):
            return False
        # These compare the next row's numbers with all the rows above it, including row `at`.
        matches = chain.from_iterable(self._matches_by_number(next_row))
        includes_this_row = any(match.statistic == next_statistic for match in matches)
        return not includes_this_row

    def _is_bare_summary(self, at: int) -> bool:
        """Return whether row `at` is a summary without a label, judging by its arithmetic alone.

        Each of its numbers is compared with the sum, mean and SD of the column above. If the
        evidence suggests a summary but does not settle it, an error asks the user to decide.
        """
        if not self._columns_with_numbers(at):
            return False
        # A row that repeats a category from above, such as a region's name, is data.
        if any(self._repeats_word_above(at, place) for place in range(len(self._tail_texts[at]))):
            return False
        # The comparison reads whole columns. So in a long table, a row is compared only if it looks
        # odd, as it does if one of its numbers is far larger than those above.
        if self._upper.row_count > TUNING.short_table_rows and not self._looks_odd(at):
            return False
        # The row stands apart if it follows an empty row, or lacks a cell that the others have.
        is_apart = self._tail_rows[at].follows_empty_row or self._has_unusual_missing_value(at)
        all_matches: list[Agreement] = []
        all_columns_match = True
        for place in self._columns_with_numbers(at):
            matches = self._matching_statistics(at, place)
            all_matches += matches
            is_sum_mean_or_sd = any(match.statistic in _USUAL_STATISTICS for match in matches)
            # An unnamed column need not match, since it may just number the rows.
            is_named = bool(self._source.headers[place])
            if is_named and not is_sum_mean_or_sd:
                # Only a row that stands apart can be a summary in spite of a mismatch.
                if not is_apart:
                    return False
                all_columns_match = False
        return self._judge_unlabelled_row(at, all_matches, all_columns_match, is_apart)

    def _judge_unlabelled_row(
        self, at: int, matches: list[Agreement], all_columns_match: bool, is_apart: bool
    ) -> bool:
        """Decide from its numbers' matches whether row `at`, which has no label, is a summary.

        Strong evidence gives True, and little or none gives False. Anything between them raises an
        error that asks the user to decide.

        matches: each statistic, such as a column's sum, that equals the row's number in the column.
        all_columns_match: whether each number in a named column is that column's sum, mean or SD.
        is_apart: whether the row follows an empty row, or lacks a cell that the others have.
        """
        if not _suggests_summary(matches, all_columns_match, is_apart):
            return False
        if not self._only_summaries_after(at):
            return False
        if all_columns_match and _proves_summary(matches, is_apart):
            return True
        raise self._doubt_error(
            at, "has no label, but looks like the sum, mean or SD of the rows above"
        )

    def _only_summaries_after(self, at: int) -> bool:
        """Return whether every row below row `at`, apart from footnotes, looks like a summary.

        Totals come at the end of a table, so row `at` can start them only if no data follow it.
        """
        return all(self._could_be_summary(later, data_end=at) for later in range(at + 1, self._end))

    def _could_be_summary(self, at: int, data_end: int) -> bool:
        """Return whether row `at` could summarise the data, taken as the rows above `data_end`.

        A label is a text with a statistic's name in it, such as "Total for 2020". A row with a
        label, or with no numbers, could be a summary unless its first cell also occurs in the data,
        as a region's name would.

        Any other row could be a summary if each of its numbers equals a statistic of its column.
        """
        cells = self._tail_texts[at]
        first_word = next((cell for cell in cells if _is_word(cell)), "")
        has_label = bool(_statistic_within_label(first_word))
        if has_label or not self._columns_with_numbers(at):
            starts_like_data = bool(cells[0]) and cells[0] in self._cells_above(data_end, place=0)
            return not starts_like_data
        return all(
            self._matching_statistics(at, place, data_end)
            for place in self._columns_with_numbers(at)
        )

    def _cells_above(self, at: int, place: int) -> list[str]:
        """List some of the cells above row `at` in the column `place`, to show what is usual there.

        They come from the table's first rows and its last, which are at hand without reading it
        all.
        """
        return [cells[place] for cells in (*self._top_texts, *self._tail_texts[:at])]

    def _columns_with_numbers(self, at: int) -> list[int]:
        """List the positions of the first few columns in which row `at` has a number."""
        cells = self._tail_texts[at]
        places = (place for place, cell in enumerate(cells) if as_number(cell) is not None)
        return list(places)[: TUNING.checked_columns]

    def _repeats_word_above(self, at: int, place: int) -> bool:
        """Return whether a cell is a word that also occurs above it, as a category would."""
        cell = self._tail_texts[at][place]
        return _is_word(cell) and not _is_missing(cell) and cell in self._cells_above(at, place)

    def _has_unusual_missing_value(self, at: int) -> bool:
        """Return whether row `at` has a missing value in a column where none was seen above."""
        return any(
            _is_missing(cell) and not any(map(_is_missing, self._cells_above(at, place)))
            for place, cell in enumerate(self._tail_texts[at])
        )

    def _looks_odd(self, at: int) -> bool:
        """Return whether row `at` is unlike the rows above, and so worth checking as a total.

        Any one of four signs is enough: a number far larger than those above it, a number with more
        decimal places than those above it, an unusual missing value, or an empty row just above.
        """
        # The tail's first row could be compared only with the top of the table. A running ID, such
        # as 5000 against 1, 2, 3, would then always look odd.
        if at == 0:
            return False
        for place in self._columns_with_numbers(at):
            cell, cells_above = self._tail_texts[at][place], self._cells_above(at, place)
            largest = max(abs(as_number(other) or 0) for other in cells_above)
            is_outsize = abs(as_number(cell) or 0) > TUNING.outsize_factor * largest
            if is_outsize or decimals(cell) > max(map(decimals, cells_above)):
                return True
        return self._tail_rows[at].follows_empty_row or self._has_unusual_missing_value(at)

    def _matches_by_number(self, at: int) -> list[list[Agreement]]:
        """List, for each number in row `at`, the statistics of the cells above that it equals.

        A number in a column with a blank header is left out, since it may be a row number.
        """
        return [
            self._matching_statistics(at, place)
            for place in self._columns_with_numbers(at)
            if self._source.headers[place]
        ]

    def _matching_statistics(
        self, at: int, place: int, data_end: int | None = None
    ) -> list[Agreement]:
        """List the statistics of a column, such as its sum, that equal its cell in row `at`.

        at: the row's position in the tail.
        place: the column's position.
        data_end: the position in the tail at which the data are taken to end. The statistics cover
            all the table's rows before that position. The default is `at`.
        """
        # Loading columns may mean reading the whole file again. So load all the columns in which
        # this row has a number at once, since they will be compared next.
        self._load([place, *self._columns_with_numbers(at)])
        cell = self._tail_texts[at][place]
        data_row_count = self._upper.row_count + (at if data_end is None else data_end)
        has_commas = any("," in other for other in (cell, *self._cells_above(at, place)))
        # Also try a decimal comma if there are commas, or if a point may mark thousands (1.234).
        may_have_decimal_comma = has_commas or decimals(cell) == 3
        decimal_marks = [".", ","] if may_have_decimal_comma else ["."]
        for decimal_mark in decimal_marks:
            numbers = self._cached_numbers.setdefault(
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
            for place, above_tail in zip(wanted, self._upper.read(wanted), strict=True):
                in_tail = pa.array([cells[place] for cells in self._tail_texts], pa.large_string())
                self._columns[place] = pa.chunked_array([*above_tail.chunks, in_tail])

    def _doubt_error(self, at: int, reason: str) -> DataError:
        """Build the error that asks the user whether row `at` is a summary or data."""
        return DataError(
            f"Row {self._tail_rows[at].number} of {self._source.title} {reason}. If it is a "
            f"summary, give {option('footer_rows', len(self._tail_rows) - at)}. If it is data, "
            f"give {option('footer_rows', len(self._tail_rows) - self._end)}."
        )

    def _subtotal_error(self, at: int, label: str) -> DataError:
        """Build the error for a summary in row `at` that seems to have more data below it."""
        return DataError(
            f"Row {self._tail_rows[at].number} of {self._source.title}, headed {quote(label)}, "
            "is a summary among rows that look like data. Delete any subtotals or, if the data end "
            f"above it, give {option('footer_rows', len(self._tail_rows) - at)}. To keep every "
            f"row, give {option('footer_rows', 0)}."
        )


def _suggests_summary(matches: list[Agreement], all_columns_match: bool, is_apart: bool) -> bool:
    """Return whether there is reason to suspect that a row without a label is a summary.

    One "telling" match to a sum, mean or SD is enough. Telling means too unlikely to be chance.
    Weaker matches count only if `is_apart` is true.

    matches: each statistic, such as a column's sum, that equals the row's number in that column.
    all_columns_match: whether each number under a column name is that column's sum, mean or SD.
    is_apart: whether the row follows an empty row, or lacks a cell that the others have.
    """
    sum_mean_or_sd = [match for match in matches if match.statistic in _USUAL_STATISTICS]
    if any(match.is_telling for match in sum_mean_or_sd):
        return True
    # Weaker evidence counts only in a row that stands apart.
    if not is_apart:
        return False
    has_multidigit_match = any(match.digits > 1 for match in sum_mean_or_sd)
    if all_columns_match and has_multidigit_match:
        return True
    # A "near sum" is a large number that is close to its column's sum, without equalling it.
    return any(match.statistic == "near sum" for match in matches)


def _proves_summary(matches: list[Agreement], is_apart: bool) -> bool:
    """Return whether a row's matches are strong enough to call it a summary without asking.

    Only "telling" matches to a sum, mean or SD count. Telling means too unlikely to be chance. Two
    are enough. One is enough if it has at least three significant digits, or if `is_apart` is true.

    matches: each statistic, such as a column's sum, that equals the row's number in that column.
    is_apart: whether the row follows an empty row, or lacks a cell that the others have.
    """
    sum_mean_or_sd = [match for match in matches if match.statistic in _USUAL_STATISTICS]
    telling = [match for match in sum_mean_or_sd if match.is_telling]
    if len(telling) == 1:
        return telling[0].digits >= 3 or is_apart
    return len(telling) > 1


def _statistic_if_whole_label(label: str) -> str | None:
    """If a label is only the name of a statistic, return that statistic. Otherwise return None.

    A remark in brackets is allowed. So "Total" and "Total (kg)" give "sum", but "Total for 2020"
    gives None.
    """
    return named_statistic(label, alone=True)


def _statistic_within_label(label: str) -> str | None:
    """Return the statistic named anywhere in a label, as "sum" is in "Total for 2020", or None."""
    return named_statistic(label, alone=False)


def _is_plain_sum_or_mean(label: str) -> bool:
    """Return whether a label is just a word for a sum or a mean, such as "Total" or "Average"."""
    return _statistic_if_whole_label(label) in ("sum", "mean")


def _is_heading(row: Row) -> bool:
    """Return whether a row holds only a heading such as "Summary statistics"."""
    return is_lone(row) and bool(_HEADING.fullmatch(first_text(row.cells)))


def _is_missing(cell: str) -> bool:
    """Return whether a cell's text is one of the commonest ways to write a missing value."""
    return cell in ("", "NA", "NaN", "-")


def _is_word(cell: str) -> bool:
    """Return whether a cell is filled, and is not a number."""
    return bool(cell) and as_number(cell) is None
