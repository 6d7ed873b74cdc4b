"""Divide the values of one column into a few groups.

A categorical column gets a group for each level. A numeric column with few distinct values gets a
group for each value, and any other is cut into thirds.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.intake.tuning import TUNING
from fwlearn.tables import Column
from fwlearn.tables.axis import Axis, labels_of

# A double holds about this many significant digits.
DOUBLE_DIGITS = 16


@dataclass(frozen=True)
class Grouping:
    """A grouping cuts one column into a few subgroups, such as thirds by age.

    Call it with the column's values to get each one's group.

    labels: the groups' names, in the order in which they are shown.
    cuts: the greatest value in each group but the last, in increasing order.
    display_positions: for each group, from the lowest values to the highest, the position of its
        name in `labels`. It is usually 0, 1, 2 and so on. If levels are stored in the order high,
        low, mid but shown as low, mid, high, it is [2, 0, 1].
    """

    labels: list[str]
    cuts: Array
    display_positions: Array

    @classmethod
    def of(cls, axis: Axis, order: list[int], sample: Array, distinct: Array) -> Self:
        """Choose the subgroups into which one column is divided.

        Each level gets its own, and so does each number if there are few. Any other column is cut
        into thirds.

        order: the position at which each level is shown, if the column has levels.
        sample: the column's values in a sample of the rows, used to find the tertiles.
        distinct: the column's distinct values, sorted. The list may be incomplete, provided that it
            has more than `TUNING.few_values` entries.
        """
        if axis.levels:
            # Levels are coded 0, 1, 2 and so on, so a cut at each code gives each its own group.
            labels = [axis.levels[level] for level in np.argsort(order)]
            return cls(
                labels=labels, cuts=np.arange(len(order) - 1), display_positions=np.array(order)
            )

        # Whole numbers are likely to be codes for categories, so they are allowed more groups.
        are_integers = np.all(distinct % 1 == 0)
        most_groups = TUNING.few_values if are_integers else TUNING.few_fractional_values
        if len(distinct) <= most_groups:
            return cls(
                labels=_spell(axis, distinct),
                cuts=distinct[:-1],
                display_positions=np.arange(max(len(distinct), 1)),
            )

        return cls.at_cuts(axis, _cuts_at_thirds(sample, distinct))

    @classmethod
    def at_cuts(cls, axis: Axis, cuts: Array) -> Self:
        """Cut a column of numbers or dates at increasing points. A value at a cut goes below it."""
        cut_labels = _spell(axis, cuts)
        labels = [f"up to {cut_labels[0]}"]
        labels += [f"over {low}, up to {high}" for low, high in pairwise(cut_labels)]
        labels.append(f"over {cut_labels[-1]}")
        return cls(labels=labels, cuts=cuts, display_positions=np.arange(len(cuts) + 1))

    def __call__(self, values: Array) -> Array:
        """Return the position in `labels` of each value's group.

        Missing values get the position len(labels), and so form a group of their own.
        """
        group = self.display_positions[np.searchsorted(self.cuts, values)]
        return np.where(np.isnan(values), len(self.labels), group)


def _spell(axis: Axis, values: Array) -> list[str]:
    """Format a column's numbers or dates as text, for the labels of its groups."""
    column = Column(axis.name, "date" if axis.kind == "date" else "number", values)
    return labels_of(column, values)


def _cuts_at_thirds(sample: Array, distinct: Array) -> Array:
    """Return the two points that cut a column into thirds, or one point if the tertiles coincide.

    Each cut is a number with few digits. It lies at a tertile, or between the tertile and the next
    value above.

    sample: the column's values in a sample of the rows.
    distinct: further values that the column is known to take. They help to find the next value
        above a tertile, which the sample may have missed.
    """
    sample = sample[~np.isnan(sample)]
    values = np.union1d(sample, distinct)
    thirds = np.quantile(sample if len(sample) else values, [1 / 3, 2 / 3], method="lower")
    # No cut is at the greatest value, which would leave the last group empty.
    positions = np.unique(np.minimum(np.searchsorted(values, thirds), len(values) - 2))
    return np.array(
        [_roundest_cut(values[position], values[position + 1]) for position in positions]
    )


def _roundest_cut(low: float, high: float) -> float:
    """Return a cut point with few digits that is at least `low` and below `high`."""
    if low.is_integer():
        return low
    middle = (low + high) / 2
    rounded = [float(f"{middle:.{digits}g}") for digits in range(1, DOUBLE_DIGITS + 1)]
    candidates = [low, *(cut for cut in rounded if low <= cut < high)]
    return min(candidates, key=lambda cut: len(repr(float(cut))))
