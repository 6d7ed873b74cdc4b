"""Choose round values of `by`, for tables that people read."""

import math
from itertools import product

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.questions.tuning import TUNING
from fwlearn.store.records import Result


def round_points(result: Result) -> Array:
    """Choose a few round values of `by` at which to print the curve, within each group's range."""
    grid = result.support.grid
    numeric = [j for j, axis in enumerate(result.axes) if not axis.levels]
    categorical = [j for j, axis in enumerate(result.axes) if axis.levels]
    if not numeric:
        return grid
    # Entry k of this tuple is the most values for each column when there are k + 1 numeric columns.
    limit_by_column_count = (
        TUNING.most_round_values_in_groups if categorical else TUNING.most_round_values
    )
    if len(numeric) > len(limit_by_column_count):
        # There are too many numeric columns to combine round values, so thin the default grid.
        stride = len(grid) // TUNING.most_printed_points + 1
        return grid[::stride]

    # The more numeric columns there are, the fewer values each gets.
    most = limit_by_column_count[len(numeric) - 1]
    points = []
    for codes in dict.fromkeys(map(tuple, grid[:, categorical])):
        in_group = (grid[:, categorical] == codes).all(axis=1)
        points.append(_points_in_group(result, grid[in_group], numeric, most))
    return np.vstack(points)


def _points_in_group(result: Result, group_grid: Array, numeric: list[int], most: int) -> Array:
    """Make all combinations of round values of the `numeric` columns, within one group's range.

    group_grid (points, columns): the points of the curve's default grid that are in this group.
    numeric: the positions of the numeric `by` columns.
    most: the largest number of round values for each column.
    """
    values_by_column = [
        _round_values(np.unique(group_grid[:, j]), most, result.axes[j].kind == "date")
        for j in numeric
    ]
    if len(numeric) == 1:
        # A spike is a value that many rows share. It is fitted separately, so it is always shown.
        spikes = np.intersect1d(group_grid[:, numeric], result.curve.spikes())
        values_by_column = [np.union1d(values_by_column[0], spikes)]
    combinations = np.array(list(product(*values_by_column)))
    points = np.repeat(group_grid[:1], len(combinations), axis=0)
    points[:, numeric] = combinations
    return points


def _round_values(values: Array, most: int, are_dates: bool) -> Array:
    """Choose at most `most` round numbers or dates within the range of `values`.

    The `values` are sorted and distinct. If they are already few enough, they are returned as they
    are.
    """
    if len(values) <= most:
        return values
    if are_dates:
        return _round_dates(values, most)
    return _round_numbers(values, most)


def _round_dates(days: Array, most: int) -> Array:
    """Choose at most `most` round dates within the range of these sorted `days`.

    They are the starts of years, or else of months, or else some of the days themselves.
    """
    ends = days[[0, -1]].astype("datetime64[D]")
    for year_or_month in ("Y", "M"):
        # The cast rounds each end down to its year or month. So if the days run from May 2001 to
        # March 2004, the starts are those of 2002, 2003 and 2004.
        first_period, last_period = ends.astype(f"datetime64[{year_or_month}]")
        starts = np.arange(first_period + 1, last_period + 1).astype("datetime64[D]")
        if len(starts) >= min(most, TUNING.fewest_round_dates):
            return _thinned(starts.astype(float), most)
    return _thinned(days, most)


def _thinned(values: Array, most: int) -> Array:
    """Keep evenly spaced values, and at most `most` of them."""
    stride = math.ceil(len(values) / most)
    return values[::stride]


def _round_numbers(values: Array, most: int) -> Array:
    """Choose at most `most` evenly spaced round numbers within the range of the sorted `values`.

    They are the multiples of the smallest round step, such as 2, 2.5 or 10, that gives few enough.
    If all the values are integers, so is the step. If fewer than two multiples lie in the range,
    the least and the greatest value are returned.
    """
    low = values[0]
    high = values[-1]
    # The step cannot be much below range / most, so start from that number's power of ten.
    power = int(np.floor(np.log10((high - low) / most)))
    are_integers = np.all(values == np.round(values))
    # The factors are 1, 2, 2.5, 5 and 10. The last steps exceed range / most, so one will be
    # chosen.
    for exponent, factor in product((power, power + 1), TUNING.round_steps):
        step = factor * 10.0**exponent
        multiples = np.arange(np.ceil(low / step), np.floor(high / step) + 1)
        if len(multiples) <= most and (step % 1 == 0 or not are_integers):
            break
    if len(multiples) <= 1:
        return values[[0, -1]]
    # Remove floating-point error. The step with the most decimals is 2.5 * 10^power.
    decimals = 1 - power
    rounded = np.round(multiples * step, decimals)
    return rounded + 0.0  # Adding zero turns -0.0 into 0.0.
