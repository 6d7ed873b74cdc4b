"""Convert a column's raw cells to numbers, categories or dates, by how they are stored."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from fwlearn.tables.column import Column
from fwlearn.tables.sources.base import RawColumn
from fwlearn.tables.spelling import LARGEST_EXACT_INTEGER, as_text
from fwlearn.tables.typed.categories import category
from fwlearn.tables.typed.context import Context
from fwlearn.tables.typed.dates import days_from_arrow
from fwlearn.tables.typed.labelled import labelled_numbers, labelled_texts, without_non_answers
from fwlearn.tables.typed.missing import (
    blank,
    missing_texts,
    without_missing_codes,
    without_missing_texts,
)
from fwlearn.tables.typed.spellings import Spellings
from fwlearn.tables.typed.stored import Stored, as_floats, as_levels, as_stored
from fwlearn.tables.typed.text import type_text


def type_column(raw: RawColumn, context: Context) -> Column:
    """Convert a column's raw cells to numbers, categories or dates.

    The result also records any declared order of its levels, and how many cells were made missing
    for each reason, such as a missing-value code that the user gave.
    """
    if raw.why_unusable:
        raise context.error(raw.why_unusable)
    column = _convert_cells(raw, context)
    # The conversion has counted the cells that it made missing. A count of zero is kept only if the
    # user gave a missing-value code for this very column, and should learn that it matched nothing.
    keep_zero_counts = context.use.named_in_missing
    made_missing = {
        reason: count
        for reason, count in context.made_missing.items()
        if count > 0 or keep_zero_counts
    }
    return replace(column, made_missing=made_missing, order=_declared_order(raw.cells))


def _declared_order(cells: Any) -> tuple[str, ...]:
    """Return the levels of an ordered categorical in their order, or () for any other column."""
    if not getattr(getattr(cells, "type", None), "ordered", False):
        return ()
    chunks = cells.chunks if isinstance(cells, pa.ChunkedArray) else [cells]
    levels = (as_text(level) for chunk in chunks for level in chunk.dictionary.to_pylist())
    return tuple(dict.fromkeys(levels))


def _convert_cells(raw: RawColumn, context: Context) -> Column:
    """Convert raw cells to a typed column, applying any value labels or display format.

    Stata, SPSS and SAS files have these. A value label names a code, as in 1 = "Yes". A display
    format may show that the stored numbers are dates, durations or codes with leading zeros.
    `raw.as_displayed` is the function that applies the display format, if there is one.
    """
    stored = as_stored(raw.cells, context)
    if raw.as_displayed is None and not raw.value_labels:
        return type_stored(stored, context)
    stored = _restore_numbers(stored)
    if stored.form != "numbers":
        return type_stored(labelled_texts(stored, raw.value_labels, context), context)
    # The user's missing-value codes, such as -99, become NaN.
    values = without_missing_codes(as_floats(stored.cells), context)
    if raw.as_displayed is None:
        return labelled_numbers(values, raw.value_labels, context)
    # A code with a label such as "Refused" must become NaN too, or it would be shown as a date.
    try:
        displayed = raw.as_displayed(without_non_answers(values, raw.value_labels, context))
    except ValueError as error:
        value, row = error.args
        raise context.error(
            f"has {value} in {context.source.locate(row)}. If it is a code for a gap, name it in "
            "the option missing. Otherwise give the column another display format."
        ) from None
    return type_stored(as_stored(displayed, context), context)


def _restore_numbers(stored: Stored) -> Stored:
    """Turn text cells back into numbers, if every one of them was a number in the source.

    A column of Python integers, for example, arrives here as text. `stored.texts_of_numbers` lists
    the distinct texts that were once numbers. Any other column is returned unchanged.
    """
    if stored.form != "text":
        return stored
    distinct_texts = stored.cells.drop_null().unique()
    all_were_numbers = len(stored.texts_of_numbers) == len(distinct_texts)
    if all_were_numbers:
        return Stored("numbers", stored.cells.cast(pa.float64()))
    return stored


def type_stored(stored: Stored, context: Context) -> Column:
    """Convert cells to a typed column, by whether they are numbers, times, levels or text."""
    if stored.form == "numbers":
        return _numbers(stored, context)
    if stored.form == "times":
        return _times(stored.cells, context)
    if stored.form == "text" or context.use.listed_as_numeric:
        return type_text(stored._replace(cells=stored.cells.cast(pa.large_string())), context)
    return _levels(stored, context)


def _levels(stored: Stored, context: Context) -> Column:
    """Build a categorical column from cells that are already declared to be categories.

    The levels are not reinterpreted: "NA" may be Namibia, and "1" stays a label. Only empty cells
    and the user's own missing-value codes become missing.
    """
    cells = without_missing_texts(stored.cells, context)
    return category(Spellings.of(cells, missing_texts(usual=False), stored.counts), context)


def _numbers(stored: Stored, context: Context) -> Column:
    """Build a column from stored numbers. It is usually numeric.

    The column is categorical in three cases:

    - the user listed it in the option `categorical`;
    - it was found to be categorical when examples from all the table's partitions were pooled;
    - it holds identifiers that are too long for a float to hold exactly.

    The user's missing-value codes, such as -99, always become missing.
    """
    values = without_missing_codes(as_floats(stored.cells), context)
    agreed_kind = context.agreed_reading.kind if context.agreed_reading else None
    if (
        context.use.listed_as_categorical
        or agreed_kind == "category"
        or (context.use.is_identifier and _too_large_for_floats(values))
    ):
        # Take the levels from the original cells, since `values` may have lost digits.
        exact = pa.array(stored.cells) if isinstance(stored.cells, np.ndarray) else stored.cells
        # Taking a null position gives a null cell, so the missing values stay missing.
        rows_or_null = pa.array(np.arange(len(values)), mask=np.isnan(values))
        return _levels(as_levels(exact.take(rows_or_null)), context)
    return Column(context.name, "number", values)


def _too_large_for_floats(values: NDArray[np.float64]) -> bool:
    """Return whether any finite value is so large that a float may have lost its last digits."""
    large = values[np.abs(values) >= LARGEST_EXACT_INTEGER]
    return bool(np.isfinite(large).any())


def _times(cells: pa.Array, context: Context) -> Column:
    """Build a column from stored dates or durations.

    A date becomes the number of days since 1970-01-01, and a duration becomes a number of days. If
    the user listed the column in the option `categorical`, the values become categories instead.
    """
    if context.use.listed_as_categorical:
        return _levels(as_levels(cells), context)
    days = days_from_arrow(cells)
    if pa.types.is_duration(cells.type):
        context.notice("holds durations: read in days.")
        return Column(context.name, "number", days, is_duration=True)
    for text in context.use.missing_codes:  # such as 1900-01-01 for a date that is unknown
        with suppress(pa.ArrowInvalid):
            missing_day = days_from_arrow(pa.array([text]).cast(pa.timestamp("us")))
            days = blank(days, days == missing_day[0], context)
    return Column(context.name, "date", days)
