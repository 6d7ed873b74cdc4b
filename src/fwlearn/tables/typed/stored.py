"""Sort the cells of any array or list into one of four forms: numbers, times, levels or text."""

import datetime as dt
from collections.abc import Sequence
from decimal import Decimal
from numbers import Real
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from fwlearn.tables.spelling import as_text, quote
from fwlearn.tables.typed.context import Context

_DURATIONS_AND_TIMES = (dt.timedelta, np.timedelta64, dt.time)
_SCALARS = (
    str,
    bytes,
    Real,
    Decimal,
    np.bool_,
    np.datetime64,
    dt.date,
    pd.Interval,
    *_DURATIONS_AND_TIMES,
)


class Stored(NamedTuple):
    """This holds a column's cells in a standard form, whatever container they came in.

    form: "numbers"; "times" for dates and durations; "levels" for cells that the source declares to
        be categories; or "text", whose meaning is still to be decided.
    cells: an Arrow array, or for numbers possibly a NumPy one.
    texts_of_numbers: if a column mixes numbers with text, every cell is written as text. This then
        lists the texts that came from numbers, so that the "." in them is known to be a decimal
        point.
    counts: how many rows each cell stands for, or None if each is one row.
    """

    form: Literal["numbers", "times", "levels", "text"]
    cells: Any
    texts_of_numbers: Sequence[str] = ()
    counts: NDArray[np.intp] | None = None


def as_stored(cells: Any, context: Context) -> Stored:
    """Sort a column's cells into one of four forms: numbers, times, levels or text.

    They may come as an Arrow array, a NumPy array or a list.
    """
    if isinstance(cells, pa.ChunkedArray):
        # Join the chunks into one array. Text needs `large_string`, since `string` holds only 2 GB.
        if pa.types.is_string(cells.type):
            cells = cells.cast(pa.large_string())
        if pa.types.is_dictionary(cells.type) and cells.num_chunks > 1:
            # Each chunk has a list of levels to itself. Decode the chunks, and make a single list.
            decoded = cells.cast(cells.type.value_type)
            return as_levels(decoded.combine_chunks())
        cells = cells.chunk(0) if cells.num_chunks == 1 else cells.combine_chunks()
    if isinstance(cells, pa.Array):
        return _from_arrow(cells, context)
    if not isinstance(cells, np.ndarray):
        return _from_objects(cells, context)
    if not cells.dtype.isnative:  # Arrow refuses the other byte order.
        cells = cells.astype(cells.dtype.newbyteorder("="))
    if cells.dtype.kind in "iuf":
        return Stored("numbers", cells)
    # Durations ("m") and dates ("M") are cast to a unit that Arrow supports.
    if cells.dtype.kind in "mM" and np.datetime_data(cells.dtype)[0] not in ("s", "ms", "us", "ns"):
        cells = cells.astype(f"{cells.dtype.kind}8[us]")
    if cells.dtype.kind in "bmM":
        return _from_arrow(pa.array(cells), context)
    return _from_objects(cells.tolist(), context)


def as_floats(numbers: Any) -> NDArray[np.float64]:
    """Convert an Arrow or NumPy array of numbers to NumPy floats, with NaN for a null."""
    plain = numbers.to_numpy(zero_copy_only=False) if isinstance(numbers, pa.Array) else numbers
    return np.asarray(plain, dtype=np.float64)


def as_levels(cells: Any) -> Stored:
    """Treat cells as categories, with each distinct value written as text."""
    cells = pa.array(cells) if isinstance(cells, np.ndarray) else cells
    encoded = cells if pa.types.is_dictionary(cells.type) else cells.dictionary_encode()
    levels = _all_as_text(encoded.dictionary.to_pylist())
    return Stored("levels", pa.DictionaryArray.from_arrays(encoded.indices, levels))


def _from_arrow(cells: pa.Array, context: Context) -> Stored:
    """Sort an Arrow array by its type into one of four forms: numbers, levels, text or times."""
    kind, types = cells.type, pa.types
    if types.is_integer(kind) or types.is_floating(kind):
        return Stored("numbers", cells)
    if types.is_dictionary(kind) or types.is_boolean(kind):
        return as_levels(cells)
    if types.is_string(kind) or types.is_large_string(kind) or types.is_string_view(kind):
        return Stored("text", cells.cast(pa.large_string()))
    if types.is_date(kind) or types.is_timestamp(kind) or types.is_duration(kind):
        return Stored("times", cells)
    return _from_objects(cells.to_pylist(), context)


def _from_objects(cells: Sequence[Any], context: Context) -> Stored:
    """Convert a column of Python objects to Arrow numbers or text.

    A column of floats gives numbers. Any other column is written as text, which keeps every digit
    of a long integer. The result's `texts_of_numbers` lists the texts that were numbers. Durations
    and times of day are written in the form "01:30:00".

    A compound object, such as a list, is refused unless the column holds identifiers, such as the
    names of clusters.
    """
    kinds = set(map(type, cells)) - {type(None), type(pd.NA), type(pd.NaT)}
    if any(issubclass(kind, _DURATIONS_AND_TIMES) for kind in kinds):
        cells = [
            _clock_text(cell) if isinstance(cell, _DURATIONS_AND_TIMES) else cell for cell in cells
        ]
    for kind in kinds:
        if not issubclass(kind, _SCALARS) and not context.use.is_identifier:
            row = next(row for row, cell in enumerate(cells) if type(cell) is kind)
            raise context.error(
                f"has the {kind.__name__} {quote(str(cells[row]))} in "
                f"{context.source.locate(row)}. Each cell must be one number, text, date or "
                "boolean: convert the column."
            )
    if kinds == {float} or kinds == {str}:  # Arrow can convert these directly.
        try:
            return _from_arrow(pa.array(cells, from_pandas=True), context)
        except (pa.ArrowException, UnicodeError):
            pass  # A text may be invalid Unicode, which `_all_as_text` escapes.
    number_types = tuple(
        kind for kind in kinds if issubclass(kind, Real | Decimal) and kind is not bool
    )
    texts = _all_as_text(cells)
    number_texts = texts.filter(
        pa.array([type(cell) in number_types for cell in cells], pa.bool_())
    )
    return Stored("text", texts, texts_of_numbers=number_texts.unique().drop_null().to_pylist())


def _clock_text(span: dt.timedelta | np.timedelta64 | dt.time) -> str | None:
    """Write a duration or a time of day as text, such as "01:30:00", or give None if it is missing.

    A column that mixes such values with text can then be read as a column of text is.
    """
    if isinstance(span, dt.time):
        return span.replace(tzinfo=None).isoformat()
    if pd.isna(span):
        return None
    nanoseconds = pd.Timedelta(span).value
    seconds, fraction = divmod(abs(nanoseconds), 10**9)
    clock = f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"
    sign = "-" if nanoseconds < 0 else ""
    return sign + clock + f".{fraction:09}".rstrip("0").rstrip(".")


def _all_as_text(cells: Sequence[Any]) -> pa.Array:
    """Write each cell as Arrow text, with a null for a missing value.

    A character that is not valid Unicode is written as a backslash escape.
    """
    # `is True` is needed because `pd.isna` gives an array for a cell that holds a list.
    return pa.array(
        [
            None if pd.isna(cell) is True else as_text(cell).encode("utf-8", "backslashreplace")
            for cell in cells
        ],
        pa.large_string(),
    )
