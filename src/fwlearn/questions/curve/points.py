"""The `at` of predict and table, as the matrix that the fit works with."""

import os
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from fwlearn.core.arrays import Array
from fwlearn.errors import DataError, FitWarning
from fwlearn.tables import File, column_names, match_level, read_table
from fwlearn.tables.axis import Axis, name_group


def read_points(at: Any, axes: tuple[Axis, ...]) -> Array:
    names = [axis.name for axis in axes]
    if isinstance(at, np.ndarray) and at.dtype.names:
        at = {name: at[name] for name in at.dtype.names}
    if isinstance(at, Mapping):
        lengths = [len(values) for values in at.values() if not _is_single(values)]
        count = max(lengths, default=1)
        at = {name: [v] * count if _is_single(v) else v for name, v in at.items()}
    elif not _is_table(at, axes):
        values = _as_list(at)
        if not axes or not len(values):
            return np.empty((len(values), len(axes)))
        if len(axes) > 1 or not _is_single(next(iter(values))):
            raise DataError(f"`at` must be a table or a dict with the columns {', '.join(names)}.")
        at = {names[0]: values}
    if not axes:
        first = column_names(at)[:1]
        return np.empty((len(read_table(at, first, labels=first)[first[0]].values), 0))
    labels = [axis.name for axis in axes if axis.levels and not axis.numbers]
    columns = read_table(at, names, labels=labels)
    return np.column_stack([axis.encode(columns[axis.name]) for axis in axes])


def on_index_of(at: Any, table: pd.DataFrame, index: bool | None) -> pd.DataFrame:
    """Give the table the index of a pandas `at` if asked to, and warn if it seems to be needed."""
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


def _is_single(value: Any) -> bool:
    return isinstance(value, str) or not hasattr(value, "__len__")


def _as_list(at: Any) -> Any:
    """One value, a list of them, or a one-column matrix, as a flat sequence."""
    if isinstance(at, np.ndarray):
        return at.reshape(-1) if at.ndim == 0 or at.shape[1:] == (1,) else at
    if isinstance(at, str) or not hasattr(at, "__iter__"):
        return [at]
    values = at.to_pylist() if hasattr(at, "to_pylist") else list(at)
    return [v[0] if isinstance(v, list | tuple) and len(v) == 1 else v for v in values]


def refuse_unseen_groups(x: Array, axes: tuple[Axis, ...], grid: Array) -> None:
    """Each level may be known and their combination not. The grid has every one that occurred."""
    grouped = [j for j, axis in enumerate(axes) if axis.levels]
    if not grouped:
        return
    known = set(map(tuple, grid[:, grouped]))
    for codes in map(tuple, np.unique(x[:, grouped], axis=0)):
        if codes not in known:
            raise DataError(
                f"No fitted row had {name_group(axes, codes)}, so there is no estimate for it."
            )


def _is_table(at: Any, axes: tuple[Axis, ...]) -> bool:
    if isinstance(at, str) and len(axes) == 1:
        # One string is a file's name or a single value, such as "north" or "2024-01-31".
        has_suffix = os.path.splitext(at)[1][1:].isalpha()
        is_level = match_level(axes[0].levels, at) is not None
        return not is_level and (at == "-" or os.path.exists(at) or has_suffix)
    framed = hasattr(type(at), "columns") or hasattr(type(at), "column_names")
    return framed or isinstance(at, str | os.PathLike | File)
