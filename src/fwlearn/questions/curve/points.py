"""Read the values of `by` at which the user wants the curve, and turn them into a matrix.

The user gives them as the argument `at` of `predict` and `table`. An axis describes one `by`
column: its name and, if it is categorical, its levels.
"""

import os
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fwlearn.core.arrays import Array, looked_up
from fwlearn.errors import DataError, FitWarning
from fwlearn.store.records import Result
from fwlearn.tables import File, column_names, match_level, read_table
from fwlearn.tables.axis import Axis, name_group

UNSEEN = -1.0  # This is the code of a level that the fit never saw.


def read_points(at: Any, axes: tuple[Axis, ...], unseen_as: float | None = None) -> Array:
    """Return the points as a matrix with a column for each axis, and with levels as their codes.

    `at` is a table, a file, a dict of columns or, with one axis, a value or a list of values. With
    no axes, only the number of points is read.

    A level that the fit never saw is refused, unless `unseen_as` gives a code for it.
    """
    names = [axis.name for axis in axes]
    # A structured array has named fields, which are read as columns.
    if isinstance(at, np.ndarray) and at.dtype.names:
        at = {name: at[name] for name in at.dtype.names}
    if isinstance(at, Mapping):
        at = _with_single_values_repeated(at)
    elif not _is_table(at, axes):
        values = _as_list(at)
        if not axes or not len(values):
            return np.empty((len(values), len(axes)))
        if len(axes) > 1 or not _is_single(next(iter(values))):
            raise DataError(f"`at` must be a table or a dict with the columns {', '.join(names)}.")
        at = {names[0]: values}
    if not axes:
        return np.empty((_row_count(at), 0))
    # Categorical columns are read as text. The exception is a numeric column that was fitted as
    # groups, such as doses of 0, 10 and 50, whose axis holds those numbers in `level_values`.
    text_columns = [axis.name for axis in axes if axis.levels and not axis.level_values]
    columns = read_table(at, names, labels=text_columns, may_be_empty=True)
    return np.column_stack([axis.encode(columns[axis.name], unseen_as) for axis in axes])


def read_known_points(at: Any, result: Result, unseen: str) -> tuple[Array, Array]:
    """Read the points in `at`, and keep those at which the fit has an estimate.

    Return the matrix of the kept points, and a mask that says which of the given points they are.

    A point has no estimate if it has a level or a combination of levels that the fit never saw, or
    lacks a value that the curve needs. Such a point is left out if `unseen` is "nan". If `unseen`
    is "error", a new level or a missing value raises an error here, but a point with a new
    combination of levels is kept. `check_points` refuses that point later.
    """
    check_unseen(unseen)
    if unseen == "error":
        x = read_points(at, result.axes)
        return x, np.ones(len(x), bool)
    x, is_known = read_points_with_unseen(at, result.axes)
    is_known &= is_in_seen_group(x, result)
    return x[is_known], is_known


def is_in_seen_group(x: Array, result: Result) -> Array:
    """Mark the rows of x whose combination of levels occurred in the data that were fitted.

    Every row is marked if the basis was learned, since such a curve takes any combination.
    """
    grouped = [column for column, axis in enumerate(result.axes) if axis.levels]
    if not grouped or result.learned_basis:
        return np.ones(len(x), bool)
    seen_groups = list(map(tuple, result.support.grid[:, grouped]))
    return pd.MultiIndex.from_arrays(x[:, grouped].T).isin(seen_groups)


def read_points_with_unseen(at: Any, axes: tuple[Axis, ...]) -> tuple[Array, Array]:
    """Read the points in `at`, without raising an error for a new level or a missing value.

    Return the matrix of all the points, and a mask of the usable ones. A point is not usable if it
    has a level that the fit never saw, which is coded as `UNSEEN`, or a missing value in a column
    that does not allow them.
    """
    x = read_points(
        at, tuple(replace(axis, allows_missing=True) for axis in axes), unseen_as=UNSEEN
    )
    has_levels = np.array([bool(axis.levels) for axis in axes], bool)
    needs_value = np.array([not axis.allows_missing for axis in axes], bool)
    is_unknown = (has_levels & (x == UNSEEN)) | (needs_value & np.isnan(x))
    return x, ~is_unknown.any(axis=1)


def check_unseen(unseen: str) -> None:
    """Refuse a value of the argument `unseen` other than "error" and "nan"."""
    if unseen not in ("error", "nan"):
        raise DataError(f"unseen must be 'error' or 'nan', not {unseen!r}.")


def _is_table(at: Any, axes: tuple[Axis, ...]) -> bool:
    """Say whether `at` is a table or a file that holds one, and not just values."""
    if isinstance(at, str) and len(axes) == 1:
        # One string is a file's name or a single value, such as "north" or "2024-01-31".
        has_suffix = os.path.splitext(at)[1][1:].isalpha()
        is_level = match_level(axes[0].levels, at) is not None
        is_standard_input = at == "-"
        return not is_level and (is_standard_input or os.path.exists(at) or has_suffix)
    # A pandas or Polars frame has `columns`, and an Arrow table has `column_names`.
    is_frame = hasattr(type(at), "columns") or hasattr(type(at), "column_names")
    return is_frame or isinstance(at, str | os.PathLike | File)


def _is_single(value: Any) -> bool:
    """Say whether this is one value, and not a sequence of them."""
    return isinstance(value, str) or not hasattr(value, "__len__")


def _with_single_values_repeated(columns: Mapping[Any, Any]) -> dict[Any, Any]:
    """Repeat each column that is one value, to the length of the longest column."""
    lengths = [len(values) for values in columns.values() if not _is_single(values)]
    count = max(lengths, default=1)
    return {
        name: [values] * count if _is_single(values) else values for name, values in columns.items()
    }


def _as_list(at: Any) -> Any:
    """Turn one value, a list of them, or a one-column matrix into a flat sequence.

    An array with several columns is returned unchanged.
    """
    if isinstance(at, np.ndarray):
        is_one_value = at.ndim == 0
        is_one_column = at.shape[1:] == (1,)
        return at.reshape(-1) if is_one_value or is_one_column else at
    if isinstance(at, str) or not hasattr(at, "__iter__"):
        return [at]
    is_arrow_array = hasattr(at, "to_pylist")
    items = at.to_pylist() if is_arrow_array else list(at)
    return [
        item[0] if isinstance(item, list | tuple) and len(item) == 1 else item for item in items
    ]


def _row_count(table: Any) -> int:
    """Count a table's rows, by reading its first column alone."""
    names = column_names(table)[:1]
    columns = read_table(table, names, labels=names, may_be_empty=True)
    return len(columns[names[0]].values)


def with_numbers_restored(x: Array, axes: tuple[Axis, ...]) -> Array:
    """Turn group codes back into numbers, in the numeric columns that were fitted as groups.

    A numeric `by` column with few values, such as 0, 10 and 50, may be fitted as categorical. It is
    then held as the codes 0, 1 and 2, and this restores the original values.
    """
    columns = [
        looked_up(axis.level_values, column) if axis.level_values else column
        for axis, column in zip(axes, x.T, strict=True)
    ]
    # The empty slice keeps the number of rows where there are no axes.
    return np.column_stack([x[:, :0], *columns])


def refuse_unseen_groups(x: Array, axes: tuple[Axis, ...], grid: Array) -> None:
    """Refuse a point with a combination of levels that no fitted row had.

    For example, the data may have women and northerners, but no northern women. The `grid` has
    every combination that occurred.
    """
    grouped = [j for j, axis in enumerate(axes) if axis.levels]
    if not grouped:
        return
    seen = set(map(tuple, grid[:, grouped]))
    for codes in map(tuple, np.unique(x[:, grouped], axis=0)):
        if codes not in seen:
            raise DataError(
                f"No fitted row had {name_group(axes, codes)}, so there is no estimate for it."
            )


def on_index_of(at: Any, table: pd.DataFrame, index: bool | None) -> pd.DataFrame:
    """Give the result table the pandas index of `at`, if `index` is True.

    Otherwise the table's rows stay numbered from 0. If `at` has any other index, then
    `at["effect"] = table["estimate"]` would put values on the wrong rows. `index=None` warns of
    that risk, and `index=False` does not.
    """
    if not isinstance(at, pd.DataFrame | pd.Series) or at.index.equals(table.index):
        return table
    if index:
        return table.set_axis(at.index)
    if index is None:
        warnings.warn(
            "This table's index is 0, 1, 2, ..., and that of the rows you gave is not. A column "
            "assigned from it would land on the wrong rows. Pass index=True to keep their index, "
            "or index=False to say that you want a new one.",
            FitWarning,
            stacklevel=3,
        )
    return table
