"""Make sure that a column is read in the same way in every partition of a table.

If each file of a table were read alone, a column might come out as numbers in one and as categories
in another. So each partition supplies example values of the column, called witnesses, in a
`Survey`. Usually these are all its distinct values. Among very many numbers or dates, one example
of each way of writing them is enough. The examples of all partitions are pooled and read as one
column. The resulting decision, a `AgreedReading`, is then applied to every partition.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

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

    witnesses: the example values, as text.
    rows: the first row that has each.
    places: where a user finds the first few of those rows, in words.
    partition: the partition's name, for messages.
    use: what the analysis and the user's options say about the column.
    file, separator: the partition's file and its separator, if it has them.
    decimal_marks: the decimal marks for which the partition gives evidence.
    """

    witnesses: Stored
    rows: NDArray[np.intp]
    places: list[str]
    partition: str
    use: Use
    file: File | None
    separator: str | None
    decimal_marks: set[str]


def take_survey(raw: RawColumn, context: Context, partition: str) -> Survey | None:
    """Collect example values of a column from one partition, whose name is `partition`.

    The examples of all partitions are pooled, so that the column gets the same type in each. The
    result is None if the other partitions cannot affect how the column is read. That is so if it is
    empty, is stored as dates or durations, or has value labels or a converting display format.
    """
    stored = as_stored(raw.cells, context)
    if stored.form == "times" or raw.value_labels or raw.as_displayed or not len(stored.cells):
        return None
    needs_every_value = (
        context.use.is_identifier or context.use.listed_as_categorical or stored.form == "levels"
    )
    # First choose the rows to draw examples from. Among stored numbers, the first few and the first
    # that is not zero are enough.
    if stored.form == "numbers":
        values = as_floats(stored.cells)
        represented_rows = np.flatnonzero(~np.isnan(values) & ~is_missing_code(values, context))
        example_rows = (
            represented_rows
            if needs_every_value
            else np.union1d(
                represented_rows[: TUNING.free_witnesses],
                represented_rows[values[represented_rows] != 0][:1],
            )
        )
        cells = as_levels(stored.cells.take(example_rows)).cells.cast(pa.large_string())
    else:
        cells = stored.cells.cast(pa.large_string())
        represented_rows = example_rows = np.arange(len(cells))
        if (
            not needs_every_value
            and plain_numbers(without_missing_texts(cells, context), context) is not None
        ):
            example_rows, represented_rows = _telling_rows(cells, context)
            cells = cells.take(example_rows)
    spellings = Spellings.of(cells, missing_texts(usual=stored.form != "levels"))
    if not len(spellings.texts):
        return None
    # Then keep enough of their distinct spellings to show every form that the values take.
    kept_spellings = (
        np.arange(len(spellings.texts)) if needs_every_value else _of_each_shape(spellings.texts)
    )
    counts = spellings.counts[kept_spellings]
    # The rows that were left out hold numbers, dates or durations. Add them to the count of the
    # last such example, so that the share of words in the column stays right.
    rows_left_out = (
        spellings.counts.sum() - counts.sum() + max(0, len(represented_rows) - len(example_rows))
    )
    if rows_left_out:
        counts[np.flatnonzero(_is_figure(spellings.texts.take(kept_spellings)))[-1:]] += (
            rows_left_out
        )
    present = np.flatnonzero(spellings.index >= 0)
    # Find the first row of the partition in which each kept spelling occurs.
    first_rows = example_rows[present[np.unique(spellings.index[present], return_index=True)[1]]][
        kept_spellings
    ]
    texts = spellings.untrimmed.take(kept_spellings)
    numbers = (
        texts if stored.form == "numbers" else pa.array(stored.texts_of_numbers, pa.large_string())
    )
    source = context.source
    return Survey(
        witnesses=Stored(
            form=stored.form,
            cells=texts,
            texts_of_numbers=texts.filter(pc.is_in(texts, numbers)).to_pylist(),
            counts=counts,
        ),
        rows=first_rows,
        places=[source.locate(int(row)) for row in first_rows[: TUNING.free_witnesses]],
        partition=partition,
        use=context.use,
        file=source.file,
        separator=source.separator,
        decimal_marks=marks_shown(context.reading),
    )


def _telling_rows(cells: pa.Array, context: Context) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Pick example rows from a text column that holds only plain numbers, such as -12.5.

    They are the first rows, and one row for each feature that could affect how all partitions are
    read, such as a leading zero, a decimal point or a minus sign. Return the positions of those
    rows, and of all the rows that are not missing.
    """
    texts = without_missing_texts(cells, context)
    filled_rows = np.flatnonzero(~mask(pc.is_in(texts, missing_texts())) & mask(texts.is_valid()))
    # The patterns match: a leading zero; a digit other than 0; a point that cannot mark thousands,
    # because of what follows it or of what precedes it; no point; and a minus sign.
    patterns = (
        LEADING_ZERO,
        r".*[1-9].*",
        r".*\.(?:\d{0,2}|\d{4,})",
        r"\D?0?\..*",
        r"[^.]*",
        "-.*",
    )
    first_matches = [np.flatnonzero(matches(texts, pattern))[:1] for pattern in patterns]
    return np.union1d(
        filled_rows[: TUNING.free_witnesses], np.concatenate(first_matches)
    ), filled_rows


def _is_figure(texts: pa.Array) -> NDArray[np.bool_]:
    """Return whether each text is a number, a date or a duration."""
    return Numerals(texts).is_number | looks_like_date(texts) | looks_like_duration(texts)


def _of_each_shape(texts: pa.Array) -> NDArray[np.intp]:
    """Choose which of a column's distinct texts to keep as examples, and return their positions.

    The first few are kept, and so is every text that is not a number, date or duration. Of the
    rest, one is kept for each pattern of digits and symbols, such as $9,999.99, and one for each
    calendar date. That is enough to reveal the decimal mark, the units and the order of day and
    month.
    """
    if len(texts) <= TUNING.free_witnesses:
        return np.arange(len(texts))
    # A text's shape is the text with every digit as 9, followed by any leading zero and its first
    # other digit. Those show whether it starts with a zero, or is zero.
    shapes = pc.binary_join_element_wise(
        pc.replace_substring_regex(texts, r"\d", "9"),
        pc.replace_substring_regex(texts, r"(?s)^\D*(0?)[^1-9]*([1-9]?).*", r"\1\2"),
        pa.scalar(" ", texts.type),
    )
    # Only a date's digits show which part is the day, so its shape is the date itself.
    without_time = pc.replace_substring_regex(texts, r"\d\d?:\d\d[\d:.,]*", "")
    shapes = pc.if_else(pa.array(looks_like_date(texts)), without_time, shapes)
    first_of_each_shape = np.unique(
        shapes.dictionary_encode().indices.to_numpy(), return_index=True
    )[1]
    return np.union1d(
        np.r_[: TUNING.free_witnesses, first_of_each_shape], np.flatnonzero(~_is_figure(texts))
    )


class _Witnesses(Source):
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
        for survey in self._surveys:
            if row < len(survey.rows):
                break
            row -= len(survey.rows)
        # Only a partition's first examples have a full description, such as a line number.
        if row < TUNING.free_witnesses:
            place = survey.places[row]
        else:
            place = super().locate(int(survey.rows[row]))
        return f"{place} of {survey.partition}"


def agree_on_reading(
    name: str, surveys: Sequence[Survey], notify: Callable[[str], None]
) -> AgreedReading | None:
    """Decide how every partition must read the column `name`, from their pooled example values.

    The result is None if no decision is needed, because all partitions store the column as numbers
    or all its values are missing. `notify` is called with a message about each guess.
    """
    forms = {survey.witnesses.form for survey in surveys}
    if forms <= {"numbers"}:
        return None
    texts = pa.concat_arrays([survey.witnesses.cells for survey in surveys])
    examples = Stored(
        form="levels" if "levels" in forms and "numbers" not in forms else "text",
        cells=texts,
        texts_of_numbers=[text for survey in surveys for text in survey.witnesses.texts_of_numbers],
        counts=np.concatenate([np.asarray(survey.witnesses.counts) for survey in surveys]),
    )
    marks = {mark for survey in surveys for mark in survey.decimal_marks}
    reading = Reading(_Witnesses(surveys), notify, decimal_marks_shown=marks)
    context = Context(name, reading, surveys[0].use)
    # Read the pooled examples as if they were one column, and record the choices that this makes.
    column = type_stored(examples, context)
    if np.isnan(column.values).all():
        return None
    level_of_variant = {}
    if column.kind == "category":
        pairs = zip(map(tidy, texts.to_pylist()), column.values.tolist(), strict=True)
        text_and_level = ((text, column.levels[int(at)]) for text, at in pairs if not np.isnan(at))
        level_of_variant = {text: level for text, level in text_and_level if text != level}
    decimal = context.decimal or ("," if "," in reading.decimal_marks_used else ".")
    return AgreedReading(
        kind=column.kind,
        decimal=decimal,
        date_order=reading.date_order_used,
        levels=level_of_variant,
    )
