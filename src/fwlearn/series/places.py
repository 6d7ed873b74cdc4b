"""Describe a region of the `by` columns in words.

The `by` columns are those that the curve is a function of. A region is a set of their values at
which the data are too few to estimate the curve.
"""

from collections.abc import Sequence

import numpy as np

from fwlearn.core.text import format_value
from fwlearn.series.regions import Region
from fwlearn.tables.axis import Axis

_LEVELS_NAMED = 5  # A longer list of levels ends in "or ...".


def describe_region(region: Region, axes: Sequence[Axis]) -> str:
    """Describe a region in words: the conditions that define it, and the data that it lacks.

    An example is "age above 48 (0 rows with treat = 1 among 2,102 rows)".
    """
    conditions = [
        f"{axes[column].name} = {axes[column].levels[int(code)]}"
        for column, code in zip(region.fixed_columns, region.codes, strict=True)
    ]
    for column, low, high in zip(region.ranged_columns, region.low, region.high, strict=True):
        axis = axes[column]
        if axis.levels:
            conditions.append(_levels_between(axis, low, high))
        elif np.isfinite(low) or np.isfinite(high):
            conditions.append(_numbers_between(axis, low, high))
    place = ", ".join(conditions) or "any row"
    return f"{place} ({region.reason})"


def _levels_between(axis: Axis, low: float, high: float) -> str:
    """Name the levels whose codes lie strictly between `low` and `high`, as in "grade = 3 or 4"."""
    inside = [level for code, level in enumerate(axis.levels) if low < code < high]
    named = " or ".join(inside[:_LEVELS_NAMED])
    if len(inside) > _LEVELS_NAMED:
        named += " or ..."
    return f"{axis.name} = {named}"


def _numbers_between(axis: Axis, low: float, high: float) -> str:
    """Name the finite ends of a range, as in "age above 48 and below 60"."""
    limits = []
    for word, end in (("above", low), ("below", high)):
        if np.isfinite(end):
            # Twelve digits hide the error of floating point, as in 0.30000000000000004.
            rounded = float(f"{end:.12g}")
            shown = axis.display(np.array([rounded]))[0]
            limits.append(f"{word} {format_value(shown)}")
    return f"{axis.name} {' and '.join(limits)}"
