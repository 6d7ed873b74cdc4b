"""The `at` of predict and table, as the matrix that the fit works with."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from fwlearn.errors import DataError
from fwlearn.results.axes import Axis, name_group
from fwlearn.series.parts import Array
from fwlearn.tables import File, column_names, match_level, read_table


def read_points(at: Any, axes: tuple[Axis, ...]) -> Array:
    names = [axis.name for axis in axes]
    if isinstance(at, Mapping):
        at = {name: [values] if np.ndim(values) == 0 else values for name, values in at.items()}
    elif not _is_table(at, axes):
        values = at.to_list() if hasattr(at, "to_list") else at
        values = values.to_pylist() if hasattr(values, "to_pylist") else values
        if np.ndim(values) == 2 and np.shape(values)[1] == 1:
            values = np.ravel(values)
        if not axes:
            return np.empty((np.size(values), 0))
        if len(axes) > 1 or np.ndim(values) > 1:
            raise DataError(f"`at` must be a table or a dict with the columns {', '.join(names)}.")
        at = {names[0]: [values] if np.ndim(values) == 0 else values}
    if not axes:
        first = column_names(at)[:1]
        return np.empty((len(read_table(at, first, labels=first)[first[0]].values), 0))
    columns = read_table(at, names, labels=[axis.name for axis in axes if axis.levels])
    return np.column_stack([axis.encode(columns[axis.name]) for axis in axes])


def refuse_unseen_groups(x: Array, axes: tuple[Axis, ...], grid: Array) -> None:
    """Each level may be known and their combination not. The grid has every one that occurred."""
    grouped = [j for j, axis in enumerate(axes) if axis.levels]
    if len(grouped) < 2:
        return
    known = set(map(tuple, grid[:, grouped]))
    for codes in map(tuple, np.unique(x[:, grouped], axis=0)):
        if codes not in known:
            raise DataError(
                f"No row had {name_group(axes, codes)}, so the fit has no estimate for that group."
            )


def _is_table(at: Any, axes: tuple[Axis, ...]) -> bool:
    if isinstance(at, str) and len(axes) == 1:
        is_value = match_level(axes[0].levels, at) is not None
        return not is_value and (at == "-" or os.path.exists(at) or "." in at)
    framed = hasattr(type(at), "columns") or hasattr(type(at), "column_names")
    return framed or isinstance(at, str | os.PathLike | File)
