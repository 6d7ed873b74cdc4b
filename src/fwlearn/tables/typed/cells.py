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
    """Convert a column's raw cells to numbers, categories or dates."""
    if raw.why_unusable:
        raise context.error(raw.why_unusable)
    column = _type_raw(raw, context)
    # Keep the counts of the cells that were made missing. A count of zero is kept only if the user
    # gave a missing-value code for this very column, and should learn that it matched nothing.
    made_missing = {
        cause: count
        for cause, count in context.made_missing.items()
        if count or context.use.named_in_missing
    }
    return replace(column, made_missing=made_missing, order=_declared_order(raw.cells))


def _declared_order(cells: Any) -> tuple[str, ...]:
    """Return the levels of an ordered categorical in their order, or () for any other column."""
    if not getattr(getattr(cells, "type", None), "ordered", False):
        return ()
    chunks = cells.chunks if isinstance(cells, pa.ChunkedArray) else [cells]
    levels = (as_text(level) for chunk in chunks for level in chunk.dictionary.to_pylist())
    return tuple(dict.fromkeys(levels))


def _type_raw(raw: RawColumn, context: Context) -> Column:
    """Convert raw cells to a typed column, applying any value labels or display format."""
    stored = as_stored(raw.cells, context)
    if raw.as_displayed is None and not raw.value_labels:
        return type_stored(stored, context)
    # Numbers that came as Python objects were written as text. If all are such, turn them back.
    if stored.form == "text" and len(stored.texts_of_numbers) == len(
        stored.cells.drop_null().unique()
    ):
        stored = Stored("numbers", stored.cells.cast(pa.float64()))
    if stored.form != "numbers":
        return type_stored(labelled_texts(stored, raw.value_labels, context), context)
    values = without_missing_codes(as_floats(stored.cells), context)
    if raw.as_displayed is None:
        return labelled_numbers(values, raw.value_labels, context)
    try:
        displayed = raw.as_displayed(without_non_answers(values, raw.value_labels, context))
    except ValueError as error:
        value, row = error.args
        raise context.error(
            f"has {value} in {context.source.locate(row)}. If it is a code for a gap, name it in "
            "the option missing. Otherwise give the column another display format."
        ) from None
    return type_stored(as_stored(displayed, context), context)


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
    """Build a numeric column from stored numbers, or a categorical one if they are only codes.

    They are codes if the user or the other partitions say so, or if they are identifiers that are
    too long for a float to hold exactly.
    """
    values = without_missing_codes(as_floats(stored.cells), context)
    if (
        context.use.listed_as_categorical
        or (context.agreed_reading is not None and context.agreed_reading.kind == "category")
        or (context.use.is_identifier and _too_large_for_floats(values))
    ):
        # Take the levels from the original cells, since `values` may have lost digits.
        exact = pa.array(stored.cells) if isinstance(stored.cells, np.ndarray) else stored.cells
        kept = exact.take(pa.array(np.arange(len(values)), mask=np.isnan(values)))
        return _levels(as_levels(kept), context)
    return Column(context.name, "number", values)


def _too_large_for_floats(values: NDArray[np.float64]) -> bool:
    """Return whether any finite value is so large that a float may have lost its last digits."""
    large = values[np.abs(values) >= LARGEST_EXACT_INTEGER]
    return bool(np.isfinite(large).any())


def _times(cells: pa.Array, context: Context) -> Column:
    """Build a column from stored dates or durations, in days unless it is to be categorical."""
    if context.use.listed_as_categorical:
        return _levels(as_levels(cells), context)
    days = days_from_arrow(cells)
    if pa.types.is_duration(cells.type):
        context.notice("holds durations: read in days.")
        return Column(context.name, "number", days, is_duration=True)
    for text in context.use.missing_codes:  # such as 1900-01-01 for a date that is unknown
        with suppress(pa.ArrowInvalid):
            gap = days_from_arrow(pa.array([text]).cast(pa.timestamp("us")))
            days = blank(days, days == gap[0], context)
    return Column(context.name, "date", days)
