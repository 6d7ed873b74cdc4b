"""A column as a few groups: its levels, its few values, or its thirds."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.intake.census import FEW_VALUES
from fwlearn.tables import Column
from fwlearn.tables.axis import Axis, labels_of


@dataclass(frozen=True)
class Grouping:
    """cuts: each group's greatest value, but the last's.  places: where each group is shown."""

    labels: list[str]
    cuts: Array
    places: Array

    @classmethod
    def of(cls, axis: Axis, order: list[int], sample: Array, distinct: Array) -> Self:
        """`distinct` holds the column's values, or more than FEW_VALUES of them."""

        def spelt(values: Array) -> list[str]:
            return labels_of(
                Column(axis.name, "date" if axis.kind == "date" else "number", values), values
            )

        if axis.levels:
            labels = [axis.levels[k] for k in np.argsort(order)]
            return cls(labels, np.arange(len(order) - 1), np.array(order))
        if len(distinct) <= (FEW_VALUES if np.all(distinct % 1 == 0) else 3):  # codes, most likely
            return cls(spelt(distinct), distinct[:-1], np.arange(max(len(distinct), 1)))
        sample = sample[~np.isnan(sample)]
        values = np.union1d(sample, distinct)
        thirds = np.quantile(sample if len(sample) else values, [1 / 3, 2 / 3], method="lower")
        ranks = np.unique(np.minimum(np.searchsorted(values, thirds), len(values) - 2))
        cuts = np.array([_roundest(values[k], values[k + 1]) for k in ranks])
        ends = spelt(cuts)
        middle = [f"over {ends[0]}, up to {ends[-1]}"] * (len(ends) - 1)
        return cls(
            [f"up to {ends[0]}", *middle, f"over {ends[-1]}"], cuts, np.arange(len(cuts) + 1)
        )

    def __call__(self, values: Array) -> Array:
        """Missing values come after the last group."""
        group = self.places[np.searchsorted(self.cuts, values)]
        return np.where(np.isnan(values), len(self.labels), group)


def _roundest(low: float, high: float) -> float:
    """The shortest number that parts the same rows as `low` does."""
    if low.is_integer():
        return low
    shorter = (float(f"{(low + high) / 2:.{digits}g}") for digits in range(1, 17))
    return min([low, *(v for v in shorter if low <= v < high)], key=lambda v: len(repr(float(v))))
