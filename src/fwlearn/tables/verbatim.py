"""Read columns that are only copied to the output, such as IDs, without interpreting them."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from fwlearn.tables.axis import labels_of
from fwlearn.tables.column import Column
from fwlearn.tables.read import fetch_table
from fwlearn.tables.spelling import as_text


def columns_as_written(data: Any, names: Sequence[str]) -> dict[str, NDArray[np.object_]]:
    """Read some columns as text, with None for an empty cell.

    Text is copied as it is, so "007", "1.10" and "NA" stay three different IDs. A stored number or
    date is converted to text. A code with a value label or a display format reads as it is
    displayed.
    """
    if not names:
        return {}
    # Guesses about the file's layout are only logged here. The user is told of them when the file's
    # other columns are read.
    logger = logging.getLogger("fwlearn")
    table = fetch_table(
        data,
        names,
        labels=names,  # Treat every column as an identifier.
        amounts=(),  # No column is needed as numbers.
        notify=logger.info,
        may_be_empty=True,
    )
    columns = {}
    for name, (raw, use) in table.columns.items():
        if raw.value_labels or raw.as_displayed or raw.why_unusable:
            # Convert this column in the usual way, which applies its labels or display format. If
            # the column cannot be used at all, the conversion raises the error that says why.
            one_column = replace(table, columns={name: (raw, use)})
            # `agreed_readings` is empty, since no type has been agreed with other partitions.
            typed = one_column.typed(notify=logger.warning, agreed_readings={})
            columns[name] = row_labels(typed[name])
        else:
            columns[name] = _cells_as_text(raw.cells)
    return columns


def _cells_as_text(cells: Any) -> NDArray[np.object_]:
    """Write each cell as text, whatever container holds the cells."""
    if isinstance(cells, pa.Array | pa.ChunkedArray):
        cells = cells.to_pylist()
    return np.array([None if pd.isna(cell) is True else as_text(cell) for cell in cells], object)


def row_labels(column: Column) -> NDArray[np.object_]:
    """Write each value of an already parsed column as text, with None for a missing value.

    A category gives its level, a date gives "2024-01-31", and the number 3.0 gives "3".
    """
    codes, positions = np.unique(column.values, return_inverse=True)
    # np.unique sorts NaN last, so the missing values pick out the None at the end of the list.
    labels = labels_of(column, codes[~np.isnan(codes)])
    return np.array([*labels, None], object)[positions]
