"""Jitter an outcome that has ties, so that it has a density (Machado and Santos Silva 2005).

Each tied value owns the interval of points that are nearer to it than to any other value. For a
count, the value 3 owns 2.5 to 3.5. The tied rows are scattered uniformly over this interval.
They move no farther than the distance to the nearest other value: with values 2, 3 and 100, the
rows at 3 are scattered over 2.5 to 4.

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
    """This says how to jitter an outcome's m tied values, so that the outcome has a density.

    A tied value is one that several rows share. Each owns an interval, of the points nearer to it
    than to any other value: for a count, 3 owns 2.5 to 3.5. Its rows are scattered within that
    interval before quantiles are estimated.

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
        """Find an outcome's tied values, and the interval over which to jitter each one's rows.

        An interval runs between the midpoints to the neighbouring values.
        """
        values, counts = np.unique(y, return_counts=True)
        midpoints = (values[1:] + values[:-1]) / 2
        spacings = np.diff(values)
        # The smallest and the largest value have a midpoint on one side only.
        end_widths = _end_widths(values, counts)
        edges = np.r_[midpoints[0] - end_widths[0], midpoints, midpoints[-1] + end_widths[1]]
        # A value's rows move no farther than the distance to its nearest neighbour. Otherwise one
        # distant value would add much noise to a quantile that falls at the value next to it.
        max_jitter = np.r_[np.inf, np.minimum(spacings[1:], spacings[:-1]), np.inf]
        tied = counts > 1
        return cls(
            values=values[tied],
            low=edges[:-1][tied],
            high=edges[1:][tied],
            max_jitter=max_jitter[tied],
        )

    def jittered(self, y: Array, uniform: Array) -> Array:
        """Spread each tied outcome evenly around its value, so that the outcome has a density.

        `uniform` holds a random number from 0 to 1 for each row. Untied outcomes are left alone.
        """
        if not len(self.values):
            return y
        tie = np.minimum(np.searchsorted(self.values, y), len(self.values) - 1)
        low, high = np.clip(
            [self.low, self.high], self.values - self.max_jitter, self.values + self.max_jitter
        )
        jittered = low[tie] + uniform * (high - low)[tie]
        return np.where(self.values[tie] == y, jittered, y)

    def unjittered(self, quantile: Array) -> Array:
        """Undo the jittering of tied outcomes, in quantiles that were estimated after it.

        A quantile that lies between a tied value's `low` and `high` becomes that value. For a
        count, a quantile of 3.2 becomes 3. Any other quantile is left alone.
        """
        if not len(self.values):
            return quantile
        next_tie = np.minimum(np.searchsorted(self.high, quantile), len(self.values) - 1)
        is_inside = (self.low[next_tie] <= quantile) & (quantile <= self.high[next_tie])
        return np.where(is_inside, self.values[next_tie], quantile)


def _end_widths(values: Array, counts: Array) -> Array:
    """Choose the widths of the intervals over which the smallest and largest values are jittered.

    Return the two widths. An end value's interval extends outwards, away from the other values. Its
    width is the range covered by an equal number of the nearest other rows.

    For example, suppose that 20% of people spend nothing, and the next 20% spend up to $50. The
    zeros are then spread over an interval of width $50, which extends below 0.

    `values` holds the outcome's distinct values in order, and `counts` their numbers of rows.
    """
    cumulative_share = np.cumsum(counts) / counts.sum()
    share_at_smallest = cumulative_share[0]
    share_below_largest = cumulative_share[-2]
    # Neither quantile may come very near the opposite end, where it might be an outlier.
    margin = TUNING.tie_extreme_share
    quantile_levels = [
        min(2 * share_at_smallest, 1 - margin),
        max(2 * share_below_largest - 1, margin),  # This is 1 - 2 * (the share at the largest).
    ]
    quantiles = values[np.searchsorted(cumulative_share, quantile_levels)]
    # A width is at least the distance to the neighbouring value.
    end_spacings = np.diff(values)[[0, -1]]
    return np.maximum(np.abs(quantiles - values[[0, -1]]), end_spacings)
