"""Make sure that a column is read in the same way in every partition of a table.

If each file of a table were read alone, a column might come out as numbers in one and as categories
in another. So each partition supplies example values of the column in a `Survey`. Usually these are
all its distinct values. Among very many numbers or dates, one example of each way of writing them
is enough. The examples of all partitions are pooled and read as one column. The resulting decision,
an `AgreedReading`, is then applied to every partition.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from fwlearn.tables.column import Column
from fwlearn.tables.file import File
from fwlearn.tables.sources.base import RawColumn, Source
from fwlearn.tables.spelling import tidy
from fwlearn.tables.tuning import TUNING
from fwlearn.tables.typed.cells import type_stored
from fwlearn.tables.typed.context import AgreedReading, Context, Reading, Use
from fwlearn.tables.typed.dates import looks_like_date
from fwlearn.tables.typed.durations import looks_like_duration
from fwlearn.tables.typed.missing import is_missing_code, missing_texts, without_missing_texts
from fwlearn.tables.typed.numbers import Numerals, marks_shown, plain_numbers
from fwlearn.tables.typed.spellings import Spellings, mask, matches
from fwlearn.tables.typed.stored import Stored, as_floats, as_levels, as_stored
from fwlearn.tables.typed.text import LEADING_ZERO


@dataclass(frozen=True)
class Survey:
    """This holds one partition's example values of a column, to be pooled with the others'.

    examples: the example values, as text.
    rows: for each example, the first row in which it occurs.
    places: where a user finds the first few of those rows, in words.
    partition: the partition's name, for messages.
    use: how the column will be used, such as whether it must be numbers or holds IDs.
    file, separator: the partition's file and its separator, if it has them.
    decimal_marks: the decimal marks for which the partition gives evidence.
    """

    examples: Stored
    rows: NDArray[np.intp]
    places: list[str]
    partition: str
    use: Use
    file: File | None
    separator: str | None
    decimal_marks: set[str]


def take_survey(raw: RawColumn, context: Context, partition: str) -> Survey | None:
    """Collect example values of a column from one partition, whose name is `partition`.

    The result is None if the other partitions cannot affect how the column is read. That is so for
    a column with no values, or one that is stored as dates or durations. It is also so for a column
    with value labels or a display format, as in a Stata file.
    """
    stored = as_stored(raw.cells, context)
    if stored.form == "times" or raw.value_labels or raw.as_displayed or not len(stored.cells):
        return None
    # Any distinct value of an identifier or of a categorical column may become a level.
    needs_every_value = (
        context.use.is_identifier or context.use.listed_as_categorical or stored.form == "levels"
    )
    # First choose some rows. Then choose the examples among the distinct texts of those rows.
    sample = _sample_rows(stored, needs_every_value, context)
    # In a column that is stored as categories, "NA" is a level and only "" is missing.
    spellings = Spellings.of(sample.cells, missing_texts(usual=stored.form != "levels"))
    if not len(spellings.texts):
        return None
    if needs_every_value:
        example_positions = np.arange(len(spellings.texts))
    else:
        example_positions = _of_each_shape(spellings.texts)
    # Each example records how many rows it stands for, including the rows that were not sampled.
    examples = _examples(stored, spellings, example_positions, sample.unsampled_row_count)
    first_rows = sample.rows[_first_occurrences(spellings)[example_positions]]
    # Only the first few rows are described in words, for messages.
    described_rows = first_rows[: TUNING.first_examples_kept]
    source = context.source
    return Survey(
        examples=examples,
        rows=first_rows,
        places=[source.locate(int(row)) for row in described_rows],
        partition=partition,
        use=context.use,
        file=source.file,
        separator=source.separator,
        decimal_marks=marks_shown(context.reading),
    )


class _Sample(NamedTuple):
    """This holds the cells of one column from which a partition's example values are drawn.

    cells: the cells, as text.
    rows: the row of the partition that each came from.
    unsampled_row_count: how many rows with a value are not in the sample. Only plain numbers are
        ever left out, since a few examples of them are enough.
    """

    cells: pa.Array
    rows: NDArray[np.intp]
    unsampled_row_count: int


def _sample_rows(stored: Stored, needs_every_value: bool, context: Context) -> _Sample:
    """Return the cells of a column, as text, from which to draw example values.

    Usually every row is taken. A few rows are enough if all the values are plain numbers, such as
    -12.5, with no units or thousands separators.

    needs_every_value: if true, even a column of numbers is taken in full, as for cluster IDs.
    context: the column's settings, such as the user's missing-value codes.
    """
    if stored.form == "numbers":
        values = as_floats(stored.cells)
        filled_rows = np.flatnonzero(~np.isnan(values) & ~is_missing_code(values, context))
        rows = filled_rows
        if not needs_every_value:
            first_few = filled_rows[: TUNING.first_examples_kept]
            # Another partition may have percentages, such as 15%. Mixing those with a plain number
            # is an error, unless the number is 0. Include a non-zero number to expose that error.
            first_non_zero = filled_rows[values[filled_rows] != 0][:1]
            rows = np.union1d(first_few, first_non_zero)
        cells = as_levels(stored.cells.take(rows)).cells.cast(pa.large_string())
        return _Sample(cells, rows, unsampled_row_count=len(filled_rows) - len(rows))
    cells = stored.cells.cast(pa.large_string())
    if not needs_every_value:
        numbers = plain_numbers(without_missing_texts(cells, context), context)
        if numbers is not None:  # Every value is a plain number, such as "-12.5".
            return _sample_plain_numbers(cells, context)
    return _Sample(cells, np.arange(len(cells)), unsampled_row_count=0)


def _sample_plain_numbers(cells: pa.Array, context: Context) -> _Sample:
    """Pick example rows from a text column that holds only plain numbers, such as -12.5.

    They are the first rows, and one row for each feature that could affect how all partitions are
    read, such as a leading zero, a decimal point or a minus sign.
    """
    # The user's own missing-value codes, such as -99, become null. The usual ones, such as "NA",
    # are still text.
    texts = without_missing_texts(cells, context)
    is_usual_missing_text = mask(pc.is_in(texts, missing_texts()))
    filled_rows = np.flatnonzero(~is_usual_missing_text & mask(texts.is_valid()))
    # A point is "clear" if it cannot be a thousands separator, as it could be in 1.234.
    patterns = (
        LEADING_ZERO,
        r".*[1-9].*",  # a number other than zero
        r".*\.(?:\d{0,2}|\d{4,})",  # a clear point, as in 1.25 or 1.2345
        r"\D?0?\..*",  # a clear point, as in 0.125 or .125
        r"[^.]*",  # no point
        "-.*",  # a minus sign
    )
    first_matches = [np.flatnonzero(matches(texts, pattern))[:1] for pattern in patterns]
    first_few = filled_rows[: TUNING.first_examples_kept]
    rows = np.union1d(first_few, np.concatenate(first_matches))
    return _Sample(cells.take(rows), rows, unsampled_row_count=max(0, len(filled_rows) - len(rows)))


def _examples(
    stored: Stored, spellings: Spellings, positions: NDArray[np.intp], unsampled_row_count: int
) -> Stored:
    """Build a partition's example values, each with the number of rows that it stands for.

    An example stands for the sampled rows that have its text. All the remaining rows are added to
    the count of one example that is a number, date or duration. The caller ensures that the
    remaining rows hold only numbers, dates or durations.

    stored: the whole column.
    spellings: the distinct texts in a sample of the column's rows.
    positions: which of those texts are to be the examples.
    unsampled_row_count: how many rows have a value but are not in the sample.
    """
    counts = spellings.counts[positions]
    # The column's type depends on the share of its rows that hold words, so every row must count.
    uncounted_rows = spellings.counts.sum() - counts.sum() + unsampled_row_count
    if uncounted_rows:
        is_number_or_time = _is_number_or_time(spellings.texts.take(positions))
        last_number_or_time = np.flatnonzero(is_number_or_time)[-1:]  # empty if there is none
        counts[last_number_or_time] += uncounted_rows
    texts = spellings.untrimmed.take(positions)
    # Record which examples were true numbers in the source. A "." in those is a decimal point.
    if stored.form == "numbers":
        texts_of_numbers = texts
    else:
        was_number = pc.is_in(texts, pa.array(stored.texts_of_numbers, pa.large_string()))
        texts_of_numbers = texts.filter(was_number)
    return Stored(stored.form, texts, texts_of_numbers.to_pylist(), counts)


def _first_occurrences(spellings: Spellings) -> NDArray[np.intp]:
    """Return, for each of a column's distinct texts, the position of the first cell that has it."""
    # `index` says which distinct text each cell has, and is -1 for a missing value.
    filled_cells = np.flatnonzero(spellings.index >= 0)
    _, first_among_filled = np.unique(spellings.index[filled_cells], return_index=True)
    return filled_cells[first_among_filled]


def _is_number_or_time(texts: pa.Array) -> NDArray[np.bool_]:
    """Return whether each text is a number, a date or a duration."""
    return Numerals(texts).is_number | looks_like_date(texts) | looks_like_duration(texts)


def _of_each_shape(texts: pa.Array) -> NDArray[np.intp]:
    """Choose which of a column's distinct texts to keep as examples, and return their positions.

    The first few are kept, and so is every text that is not a number, date or duration. Of the
    rest, one is kept for each pattern of digits and symbols, such as $9,999.99, and one for each
    calendar date. That is enough to reveal the decimal mark, the units and the order of day and
    month.
    """
    if len(texts) <= TUNING.first_examples_kept:
        return np.arange(len(texts))
    shapes = _shapes(texts)  # Each calendar date is a shape of its own.
    shape_codes = shapes.dictionary_encode().indices.to_numpy()
    _, first_of_each_shape = np.unique(shape_codes, return_index=True)
    first_few = np.arange(TUNING.first_examples_kept)
    words = np.flatnonzero(~_is_number_or_time(texts))
    return np.union1d(np.concatenate([first_few, first_of_each_shape]), words)


def _shapes(texts: pa.Array) -> pa.Array:
    """Summarise how each text is written, so that texts of one shape need only one example.

    A shape has two parts. The first is the text with every digit replaced by 9. The second is any
    leading zero and the first non-zero digit, which tell a code such as "007", or a zero, from
    other numbers. So "13.5" and "17.2" both give "99.9 1", and "0.25" gives "9.99 02".

    A date's shape is the date itself, without any time of day.
    """
    digit_layouts = pc.replace_substring_regex(texts, r"\d", "9")
    # The first digits are any leading zero (group 1), and the first non-zero digit (group 2).
    first_digits = pc.replace_substring_regex(texts, r"(?s)^\D*(0?)[^1-9]*([1-9]?).*", r"\1\2")
    shapes = pc.binary_join_element_wise(digit_layouts, first_digits, pa.scalar(" ", texts.type))
    # A date keeps its digits, since only they show which part is the day.
    without_time = pc.replace_substring_regex(texts, r"\d\d?:\d\d[\d:.,]*", "")
    return pc.if_else(pa.array(looks_like_date(texts)), without_time, shapes)


class _ExampleLocator(Source):
    """This stands in for a source while the pooled example values of all partitions are read.

    It holds no cells. It lets a message name the partition and row that an example came from.
    """

    def __init__(self, surveys: Sequence[Survey]) -> None:
        super().__init__("", "partitions", surveys[0].file)
        self._surveys = surveys
        separators = {survey.separator for survey in surveys}
        # The separator is evidence of the decimal mark: any semicolon suggests a decimal comma.
        self.separator = ";" if ";" in separators else "," if separators == {","} else None

    def fetch(self, positions: Sequence[int]) -> list[RawColumn]:
        """Refuse to read columns, since this source holds no cells and only locates examples."""
        raise NotImplementedError

    def locate(self, row: int) -> str:
        """Name the row and partition that an example came from, for a message.

        `row` is the example's position among the pooled examples of all the partitions.
        """
        # Find the example's partition, and its position among that partition's examples.
        position = row
        for survey in self._surveys:
            if position < len(survey.rows):
                break
            position -= len(survey.rows)
        # Only a partition's first examples have a full description, such as a line number.
        if position < TUNING.first_examples_kept:
            place = survey.places[position]
        else:
            row_in_partition = int(survey.rows[position])
            place = super().locate(row_in_partition)  # such as "row 950 (counting from 1)"
        return f"{place} of {survey.partition}"


def agree_on_reading(
    name: str, surveys: Sequence[Survey], notify: Callable[[str], None]
) -> AgreedReading | None:
    """Decide how every partition must read the column `name`, from their pooled example values.

    The result is None if no decision is needed, because all partitions store the column as numbers
    or all its values are missing. `notify` is called with a message about each guess.
    """
    if all(survey.examples.form == "numbers" for survey in surveys):
        return None
    examples = _pooled_examples(surveys)
    # Read the examples as if they were one column. Messages name the partition that an example came
    # from, and `reading` records the decimal mark and the order of day and month that are chosen.
    marks = {mark for survey in surveys for mark in survey.decimal_marks}
    reading = Reading(_ExampleLocator(surveys), notify, decimal_marks_shown=marks)
    # The column's use, such as outcome or ID, is the same in every partition.
    context = Context(name, reading, use=surveys[0].use)
    column = type_stored(examples, context)
    if np.isnan(column.values).all():
        return None
    mark_used = "," if "," in reading.decimal_marks_used else "."
    return AgreedReading(
        kind=column.kind,
        decimal=context.decimal or mark_used,  # A mark that the user gave comes first.
        date_order=reading.date_order_used,
        levels=_respelt_levels(examples.cells, column) if column.kind == "category" else {},
    )


def _pooled_examples(surveys: Sequence[Survey]) -> Stored:
    """Join the example values of all partitions into one column.

    It is treated as categories ("levels") if some partition stores the column as categories, and
    none as numbers. Otherwise it is "text", whose meaning is still to be decided.

    Every example is already text. The result keeps the number of rows that each example stands for
    (`counts`), and which examples were stored as numbers (`texts_of_numbers`).
    """
    examples = [survey.examples for survey in surveys]
    forms = {part.form for part in examples}
    is_categorical = "levels" in forms and "numbers" not in forms
    return Stored(
        form="levels" if is_categorical else "text",
        cells=pa.concat_arrays([part.cells for part in examples]),
        texts_of_numbers=[text for part in examples for text in part.texts_of_numbers],
        counts=np.concatenate([np.asarray(part.counts) for part in examples]),
    )


def _respelt_levels(texts: pa.Array, column: Column) -> dict[str, str]:
    """Map each variant spelling to the level that it was merged into, as "male" to "Male".

    `column` is the categorical column that was read from `texts`.
    """
    level_of_text = {}
    for text, position in zip(map(tidy, texts.to_pylist()), column.values.tolist(), strict=True):
        if np.isnan(position):  # a missing value
            continue
        level = column.levels[int(position)]
        if level != text:
            level_of_text[text] = level
    return level_of_text
