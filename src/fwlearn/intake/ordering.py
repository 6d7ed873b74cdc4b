"""The order of a column's levels."""

import re
from typing import Any

import numpy as np

from fwlearn.intake.census import Extent
from fwlearn.tables import match_level
from fwlearn.tables.axis import Axis


def _natural_order(label: str) -> list[Any]:
    return [int(run) if k % 2 else run for k, run in enumerate(re.split(r"([0-9]{1,30})", label))]


def listed_axis(name: str, extent: Extent, ordered: bool = True, gaps: bool = False) -> Axis:
    """An axis with a level for each value."""
    values, numeric = extent.values or {}, extent.kind != "category"
    levels = list(values)
    if ordered:
        levels.sort(key=(lambda s: values[s]) if numeric else lambda s: (_natural_order(s), s))
    numbers = tuple(values[level] for level in levels) if numeric else ()
    return Axis(name, extent.kind or "number", tuple(levels), numbers, gaps)


def display_order(axis: Axis, extent: Extent) -> list[int]:
    """Each level's place: as an ordered categorical declares, or by the codes behind labels."""
    keys = [(extent.values or {}).get(level, np.nan) for level in axis.levels]
    if extent.order:
        places = {match_level(axis.levels, label): k for k, label in enumerate(extent.order)}
        keys = [places.get(k, np.nan) for k in range(len(axis.levels))]
    return np.argsort(np.argsort(keys, kind="stable")).tolist()
