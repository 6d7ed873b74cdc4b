"""Jitter an outcome that has ties, so that it has a density (Machado and Santos Silva 2005).

Each tied value owns the interval of points that are nearer to it than to any other value. For a
count, the value 3 owns 2.5 to 3.5. Its rows are scattered uniformly over this interval, but never
farther from the value than the distance to its nearest neighbour.

The smallest and largest values have a neighbour on one side only. Their intervals are extended
outwards by a finite distance, and their rows are scattered over the whole interval.

A quantile of the jittered outcome is afterwards mapped back to the value in whose interval it
falls.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.nuisances.tuning import TUNING


@dataclass(frozen=True)
class Ties:
    """This holds the m tied values of an outcome, and the interval of each.

    values (m,): the tied values, in order.
    low (m,): the lower end of each one's interval.
    high (m,): the upper end.
    max_jitter (m,): how far from each value its rows may be scattered.
    """

    values: Array
    low: Array
    high: Array
    max_jitter: Array

    @classmethod
    def of(cls, y: Array) -> Self:
        """Find the tied values of an outcome, and their intervals."""
        values, counts = np.unique(y, return_counts=True)
        midpoints = (values[1:] + values[:-1]) / 2
        spacings = np.diff(values)
        cumulative_share = np.cumsum(counts) / len(y)
        # A point mass at an end, such as no spending, has no neighbour beyond it. The width of its
        # interval is the distance inward that covers as many other rows as the mass itself holds.
        inward_shares = [
            min(2 * cumulative_share[0], 1 - TUNING.tie_extreme_share),
            max(2 * cumulative_share[-2] - 1, TUNING.tie_extreme_share),
        ]
        inward_values = values[np.searchsorted(cumulative_share, inward_shares)]
        end_widths = np.maximum(np.abs(inward_values - values[[0, -1]]), spacings[[0, -1]])
        edges = np.r_[midpoints[0] - end_widths[0], midpoints, midpoints[-1] + end_widths[1]]
        # Without this limit, one distant value would set the noise in its neighbour's quantile.
        max_jitter = np.r_[np.inf, np.minimum(spacings[1:], spacings[:-1]), np.inf]
        tied = counts > 1
        return cls(
            values=values[tied],
            low=edges[:-1][tied],
            high=edges[1:][tied],
            max_jitter=max_jitter[tied],
        )

    def scattered(self, y: Array, uniform: Array) -> Array:
        """Jitter the tied outcomes. `uniform` holds a number from 0 to 1 for each row."""
        if not len(self.values):
            return y
        tie = np.minimum(np.searchsorted(self.values, y), len(self.values) - 1)
        low, high = np.clip(
            [self.low, self.high], self.values - self.max_jitter, self.values + self.max_jitter
        )
        jittered = low[tie] + uniform * (high - low)[tie]
        return np.where(self.values[tie] == y, jittered, y)

    def gathered(self, quantile: Array) -> Array:
        """Map each quantile that lies in a tied value's interval back to that value."""
        if not len(self.values):
            return quantile
        tie = np.minimum(np.searchsorted(self.high, quantile), len(self.values) - 1)
        is_inside = (self.low[tie] <= quantile) & (quantile <= self.high[tie])
        return np.where(is_inside, self.values[tie], quantile)
