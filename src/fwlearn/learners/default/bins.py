"""Divide a sorted column into bins, and choose the knots for a smooth curve in it.

A bin groups rows with neighbouring values, so that new terms can be screened quickly. A knot is a
value at which a smooth curve in the column may change its slope. Both are placed by rank, so they
depend only on the number of rows and on which of them have equal values.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.runs import distinct
from fwlearn.learners.default.ranked import RankedColumn
from fwlearn.learners.tuning import TUNING


@dataclass(frozen=True)
class Bins:
    """This says where a column's bins and knots lie, as positions among its sorted values.

    A bin holds rows with neighbouring values, whose residuals are summed to screen new terms
    quickly. A knot is a value at which a smooth curve in the column may change its slope.

    bounds: where each bin begins, and then where the last one ends.
    middles: the middle of each bin.
    knots: the position of each knot. There is a knot at the start of each bin, at a few extreme
        quantiles, and at the largest value.
    knot_ranks: the share of the values that lie below each knot, with ties counting half.
    scaled_knot_ranks: those shares, rescaled to run from 0 at the first knot to 1 at the last.
    """

    bounds: Array
    middles: Array
    knots: Array
    knot_ranks: Array
    scaled_knot_ranks: Array


def bins_of(ranked: RankedColumn) -> Bins:
    """Give a column a bin for each value or, if it has many, bins of about equal counts."""
    row_count = len(ranked.order)
    has_ties = len(ranked.changes) < row_count - 1
    return _place_bins(ranked.changes, row_count) if has_ties else _untied_bins(row_count)


@lru_cache(maxsize=16)
def _untied_bins(row_count: int) -> Bins:
    """Place the bins of a column without ties. All such columns of one length share them."""
    return _place_bins(np.arange(1, row_count), row_count)


def _place_bins(changes: Array, row_count: int) -> Bins:
    """Place a column's bins and knots, as positions in the sorted column.

    `changes` holds the positions at which the sorted column's value changes. For the column
    [3, 3, 5, 8, 8], it is [2, 3].

    Each distinct value gets a bin if there are few. Otherwise the bins have about equal counts, and
    never divide tied values.

    There is a knot at the start of each bin, at a few extreme quantiles, and at the largest value.
    """
    bin_count = TUNING.screen_bins
    starts = changes
    if len(starts) >= bin_count:
        # Move each equal-count boundary up to the next position at which the value changes.
        next_change = np.searchsorted(starts, np.arange(1, bin_count) * row_count / bin_count)
        starts = distinct(starts[np.minimum(next_change, len(starts) - 1)])
    bounds = np.concatenate([[0], starts, [row_count]])

    tails = (np.array(TUNING.tail_knot_quantiles) * row_count).astype(int)
    wanted_knots = np.concatenate([bounds[:-1], tails, [row_count - 1]])
    # Find which distinct value each knot falls on. Knots that fall on the same value become one.
    knot_value_indices = distinct(np.searchsorted(changes, wanted_knots, "right"))
    value_bounds = np.concatenate([[0], changes, [row_count]])
    rows_below = value_bounds[knot_value_indices]
    rows_at_or_below = value_bounds[knot_value_indices + 1]
    # A knot's mid-rank is the share of the rows below its value, with ties counting half.
    mid_ranks = (rows_below + rows_at_or_below) / (2 * row_count)
    return Bins(
        bounds=bounds,
        middles=(bounds[1:] + bounds[:-1]) // 2,
        knots=rows_below,  # this is the position of the first row with each knot's value
        knot_ranks=mid_ranks,
        scaled_knot_ranks=(mid_ranks - mid_ranks[0]) / (mid_ranks[-1] - mid_ranks[0]),
    )
