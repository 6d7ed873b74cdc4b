"""Type a column by the way its cells are stored."""

import datetime as dt
from collections.abc import Sequence
from dataclasses import replace
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from fwlearn.tables.column import Column
from fwlearn.tables.sources.base import RawColumn
from fwlearn.tables.spelling import quote, spell
from fwlearn.tables.typed.categories import category, labelled_numbers
from fwlearn.tables.typed.context import Context
from fwlearn.tables.typed.dates import days_from_arrow
from fwlearn.tables.typed.gaps import gap_texts, without_gap_codes
from fwlearn.tables.typed.spellings import Spellings
from fwlearn.tables.typed.text import LARGEST_EXACT_INTEGER, type_text

_SCALARS = (str, bytes, Real, Decimal, np.bool_, np.datetime64, dt.date, dt.time, pd.Interval)


def type_column(raw: RawColumn, context: Context) -> Column:
    if not raw.value_labels:
        return _type_cells(raw.cells, context)
    if isinstance(raw.cells, np.ndarray) and raw.cells.dtype.kind in "iuf":
        values = without_gap_codes(raw.cells.astype(float), context.missing)
        return labelled_numbers(values, raw.value_labels, context)
    cells = raw.cells.tolist() if isinstance(raw.cells, np.ndarray) else raw.cells.to_pylist()
    if any(isinstance(cell, str) for cell in cells):
        cells = [
            None if cell in context.missing else raw.value_labels.get(cell, cell) for cell in cells
        ]
        return _from_objects(cells, replace(context, is_categorical=True))
    column = _from_objects(cells, replace(context, is_categorical=False, is_label=False))
    if column.kind != "number":
        return column
    return labelled_numbers(column.values, raw.value_labels, context)


def _type_cells(cells: Any, context: Context) -> Column:
    if isinstance(cells, pa.ChunkedArray):
        if pa.types.is_string(cells.type):  # Joined, it could outgrow 32-bit offsets.
            cells = cells.cast(pa.large_string())
        if pa.types.is_dictionary(cells.type) and cells.num_chunks > 1:
            return _explicit_category(cells.cast(cells.type.value_type).combine_chunks(), context)
        cells = cells.chunk(0) if cells.num_chunks == 1 else cells.combine_chunks()
    if isinstance(cells, pa.Array):
        return _from_arrow(cells, context)
    if not isinstance(cells, np.ndarray):
        return _from_objects(cells, context)
    if not cells.dtype.isnative:  # Arrow refuses the other byte order.
        cells = cells.astype(cells.dtype.newbyteorder("="))
    if cells.dtype.kind in "iuf":
        return _from_numbers(cells, cells, context)
    if cells.dtype.kind in "mM" and np.datetime_data(cells.dtype)[0] not in ("s", "ms", "us", "ns"):
        cells = cells.astype(f"{cells.dtype.kind}8[us]")
    if cells.dtype.kind in "bmM":
        return _from_arrow(pa.array(cells), context)
    return _from_objects(cells.tolist(), context)


def _from_numbers(numbers: NDArray[Any], exact: Any, context: Context) -> Column:
    """`exact` holds the same cells before any rounding to floats."""
    values = without_gap_codes(np.asarray(numbers, dtype=np.float64), context.missing)
    if context.is_categorical or (context.is_label and _too_large_for_floats(values)):
        return _explicit_category(
            pa.array(exact) if isinstance(exact, np.ndarray) else exact, context
        )
    return Column(context.name, "number", values)


def _too_large_for_floats(values: NDArray[np.float64]) -> bool:
    large = values[np.abs(values) >= LARGEST_EXACT_INTEGER]
    return bool(np.isfinite(large).any())


def _from_arrow(cells: pa.Array, context: Context) -> Column:
    kind, types = cells.type, pa.types
    if types.is_integer(kind) or types.is_floating(kind):
        return _from_numbers(cells.to_numpy(zero_copy_only=False), cells, context)
    if types.is_dictionary(kind) or types.is_boolean(kind):
        return _explicit_category(cells, context)
    if types.is_string(kind) or types.is_large_string(kind) or types.is_string_view(kind):
        return type_text(cells.cast(pa.large_string()), context)
    if types.is_date(kind) or types.is_timestamp(kind) or types.is_duration(kind):
        if context.is_categorical:
            return _explicit_category(cells, context)
        if types.is_duration(kind):
            context.notice("holds durations: read in days.")
            return Column(context.name, "number", days_from_arrow(cells))
        return Column(context.name, "date", days_from_arrow(cells))
    return _from_objects(cells.to_pylist(), context)


def _explicit_category(cells: pa.Array, context: Context) -> Column:
    """Levels that their owner chose: "NA" may be Namibia, and "1" is not a number."""
    encoded = cells if pa.types.is_dictionary(cells.type) else cells.dictionary_encode()
    levels = _spell_all(encoded.dictionary.to_pylist())
    gaps = gap_texts(context.missing, usual=False)
    return category(
        Spellings.of(pa.DictionaryArray.from_arrays(encoded.indices, levels), gaps), context
    )


def _from_objects(cells: Sequence[Any], context: Context) -> Column:
    kinds = set(map(type, cells)) - {type(None), type(pd.NA), type(pd.NaT)}
    if kinds and all(issubclass(kind, dt.timedelta | np.timedelta64) for kind in kinds):
        return _type_cells(pd.to_timedelta(cells).to_numpy(), context)
    for kind in kinds:
        if not issubclass(kind, _SCALARS) and not context.is_label:
            row = next(row for row, cell in enumerate(cells) if type(cell) is kind)
            raise context.error(
                f"has the {kind.__name__} {quote(str(cells[row]))} in "
                f"{context.source.locate(row)}. Each cell must be one number, text, date or "
                "boolean: convert the column."
            )
    if kinds == {float} or kinds == {str}:
        try:
            return _from_arrow(pa.array(cells, from_pandas=True), context)
        except (pa.ArrowException, UnicodeError):
            pass  # Such as a lone surrogate, which `_spell_all` escapes.
    numeric = tuple(kind for kind in kinds if issubclass(kind, Real | Decimal) and kind is not bool)
    texts = _spell_all(cells)
    stored = texts.filter(pa.array([type(cell) in numeric for cell in cells], pa.bool_()))
    return type_text(texts, context, stored.unique().drop_null().to_pylist())


def _spell_all(cells: Sequence[Any]) -> pa.Array:
    return pa.array(
        [
            None if pd.isna(cell) is True else spell(cell).encode("utf-8", "backslashreplace")
            for cell in cells
        ],
        pa.large_string(),
    )
