"""Put a column's levels in order.

An axis is the encoding of one column: its name, its kind and its levels.
"""

import re
from typing import Any

import numpy as np

from fwlearn.intake.table_summary import ColumnSummary
from fwlearn.tables import match_level
from fwlearn.tables.axis import Axis


def _natural_sort_key(label: str) -> list[Any]:
    """Return a key that compares runs of digits as numbers, so "site 2" precedes "site 10"."""
    runs = re.split(r"([0-9]{1,30})", label)
    # The runs alternate between other text and digits.
    return [int(run) if position % 2 else run for position, run in enumerate(runs)]


def listed_axis(
    name: str, summary: ColumnSummary, ordered: bool = True, gaps: bool = False
) -> Axis:
    """Return an axis that has a level for each of the column's values, even if they are numbers.

    ordered: whether to sort the levels. Otherwise they are in order of appearance.
    gaps: whether the axis accepts a missing value.
    """
    # This maps each value's text to its number, as in {"1.5": 1.5}.
    number_by_label = summary.values or {}
    is_numeric = summary.kind != "category"
    levels = list(number_by_label)
    if ordered and is_numeric:
        levels.sort(key=lambda level: number_by_label[level])
    elif ordered:
        levels.sort(key=lambda level: (_natural_sort_key(level), level))
    numbers = tuple(number_by_label[level] for level in levels) if is_numeric else ()
    return Axis(name, summary.kind or "number", tuple(levels), numbers, gaps)


def display_order(axis: Axis, summary: ColumnSummary) -> list[int]:
    """Return the position at which each of the axis's levels is shown.

    An ordered categorical is shown in its declared order. Otherwise the levels are sorted by the
    numbers that they stand for, as when a file stores 1 for "low" and 2 for "high". Levels with no
    such number keep their order, and come last.
    """
    if summary.order:
        # `match_level` gives a label's index among the axis's levels.
        position_by_index = {
            match_level(axis.levels, label): position
            for position, label in enumerate(summary.order)
        }
        sort_keys = [position_by_index.get(index, np.nan) for index in range(len(axis.levels))]
    else:
        number_by_label = summary.values or {}  # An example is {"low": 1.0, "high": 2.0}.
        sort_keys = [number_by_label.get(label, np.nan) for label in axis.levels]
    # Sorting twice turns the keys into ranks.
    return np.argsort(np.argsort(sort_keys, kind="stable")).tolist()
