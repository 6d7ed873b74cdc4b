"""Describe where the data lie, by the default grid of points and by histograms for plots.

The grid holds the values of the `by` columns at which the curve is shown. A *group* is one
combination of the levels of the categorical ones.
"""

from collections.abc import Sequence
from itertools import product
from typing import cast

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.columns import Columns
from fwlearn.core.scored_chunk import ScoredChunk
from fwlearn.engine.scores.ratios import sampling_weight
from fwlearn.engine.tuning import TUNING
from fwlearn.intake.tuning import TUNING as INTAKE_TUNING
from fwlearn.series.overview import Overview
from fwlearn.series.regions import Region, first_region_containing
from fwlearn.store.records import Support


def support_of(
    overview: Overview,
    columns: Columns,
    orders: Sequence[Sequence[int]],
    empty_by_chance: Sequence[Region],
) -> Support:
    """Choose the points at which the curve is shown by default, and make histograms of `by`.

    Each group's grid spans the middle 98% of its rows, or 95% with several numeric columns.

    overview: a summary and a sample of the rows.
    orders: the order in which to show each categorical column's levels. `orders[j][code]` is the
        rank of the level with that code in the j-th such column.
    empty_by_chance: the regions where by chance an arm has no rows. With one to three numeric
        columns, the rows in those regions are ignored in setting the grid's outer limits.
    """
    rows = overview.target_sample
    x = rows.x
    target_weight = np.ones(len(rows)) if rows.target_weight is None else rows.target_weight
    # `first_region_containing` is negative for a row that lies in none of the regions.
    is_supported = first_region_containing(empty_by_chance, x) < 0

    def place_shown(codes: Array) -> list[int]:
        return [order[int(code)] for order, code in zip(orders, codes, strict=True)]

    # `grid_points` has one entry for each number of numeric columns that gets a full grid. With
    # more columns than that, the columns are varied one at a time.
    most_crossed_columns = len(TUNING.grid_points)
    is_fully_crossed = 1 <= len(columns.numeric) <= most_crossed_columns
    grids = []
    for codes in sorted(overview.group_codes, key=place_shown):
        in_group = (x[:, columns.categorical] == codes).all(axis=1)
        if not in_group.any():  # The sample missed the group, so all the rows stand in for it.
            in_group = np.ones(len(x), bool)
        weight = target_weight[in_group]
        if is_fully_crossed:
            points = _crossed_points(x[in_group], weight, is_supported[in_group], columns, overview)
        else:
            points = _profile_points(x[in_group], weight, columns)
        of_group = np.empty((len(points), x.shape[1]))
        of_group[:, columns.numeric] = points
        of_group[:, columns.categorical] = codes
        grids.append(of_group)
    grid = np.vstack(grids)

    histogram_weight = sampling_weight(cast(ScoredChunk, rows)) * target_weight
    edges, counts = _histograms(x, histogram_weight, grid, columns)
    return Support(grid=grid, edges=tuple(edges), counts=tuple(counts))


def _histograms(
    x: Array, weight: Array, grid: Array, columns: Columns
) -> tuple[list[Array], list[Array]]:
    """Return the bars' edges and weighted counts, for a histogram of each column of `x`.

    Each histogram spans that column's range in `grid`. A categorical column gets empty arrays.
    """
    edges = [np.empty(0) for _ in range(x.shape[1])]
    counts = [np.empty(0) for _ in range(x.shape[1])]
    for column in columns.numeric:
        edges[column] = _bar_edges(x[:, column], grid[:, column].min(), grid[:, column].max())
        counts[column], _ = np.histogram(x[:, column], edges[column], weights=weight)
    return edges, counts


def _crossed_points(
    x: Array, weight: Array, is_supported: Array, columns: Columns, overview: Overview
) -> Array:
    """Choose the points at which one group's curve is shown by default.

    They are every combination of some values of each numeric `by` column. A column's values run
    between two weighted quantiles, such as the 1st and 99th percentiles.

    x (n, d), weight (n,): the group's rows, and their weights.
    is_supported (n,): marks the rows whose range the values must stay within.
    overview: a summary of the rows. It lists any values that many rows share, which are shown too.
    """
    numeric = columns.numeric
    tail = TUNING.grid_curve_tail if len(numeric) == 1 else TUNING.grid_surface_tail
    point_counts = TUNING.grid_points[len(numeric) - 1]
    supported = x[is_supported] if is_supported.any() else x
    values_by_column = []
    for column, count in zip(numeric, point_counts, strict=True):
        middle = _middle_range(x[:, column], tail, weight)
        low, high = np.clip(middle, supported[:, column].min(), supported[:, column].max())
        # Spikes are values that many rows share, such as a dose of zero.
        spikes = overview.margin(column).spikes()
        values_by_column.append(_points_along(x[:, column], low, high, count, spikes))
    return np.array(list(product(*values_by_column)))


def _profile_points(x: Array, weight: Array, columns: Columns) -> Array:
    """Return points that vary one numeric column at a time, with the others at their medians.

    They are where a curve is shown by default if it has too many numeric columns for a full grid.
    Each column runs between its weighted 2.5th and 97.5th percentiles.

    With no numeric column there is a single point, which has no coordinates.
    """
    count = TUNING.grid_profile_points
    medians = np.median(x[:, columns.numeric], axis=0)
    points = np.repeat(medians[None], max(count * len(columns.numeric), 1), axis=0)
    for position, column in enumerate(columns.numeric):
        low, high = _middle_range(x[:, column], TUNING.grid_surface_tail, weight)
        start = count * position
        points[start : start + count, position] = np.linspace(low, high, count)
    return points


def _middle_range(values: Array, tail: float, weight: Array) -> tuple[float, float]:
    """Return the weighted quantiles of the values at `tail` and 1 - `tail`.

    If the two quantiles are equal, as when nearly all the values are tied, return the least and the
    greatest value instead.
    """
    low, high = np.quantile(values, [tail, 1 - tail], weights=weight, method="inverted_cdf")
    return (low, high) if low < high else (values.min(), values.max())


def _points_along(values: Array, low: float, high: float, count: int, spikes: Array) -> Array:
    """Choose about `count` values of one column, from `low` to `high`, at which to show the curve.

    A discrete column, with three or more distinct values but not many, is shown at those values.
    Any other is shown at evenly spaced points, which are rounded if its values are whole numbers.
    The `spikes`, which are values that many rows share, are added to those points.
    """
    distinct = np.unique(values)
    # To count as discrete, a column needs few values, and several rows for each of them.
    very_few = INTAKE_TUNING.few_values
    most_discrete_values = min(count, very_few * TUNING.grid_discrete_multiple)
    has_few_values = 3 <= len(distinct) <= most_discrete_values
    has_repeated_values = len(distinct) <= len(values) / TUNING.grid_rows_per_value
    if has_few_values and has_repeated_values:
        # With very few values all are shown, even those outside `low` to `high`.
        if len(distinct) <= very_few:
            return distinct
        return distinct[(distinct >= low) & (distinct <= high)]
    points = np.linspace(low, high, count)
    if _are_integers(distinct):
        points = np.round(points)
    return np.union1d(points, spikes[(spikes >= low) & (spikes <= high)])


def _bar_edges(values: Array, low: float, high: float) -> Array:
    """Return the edges of a histogram's bars, from `low` to `high`."""
    if low == high:
        return np.array([low - 0.5, high + 0.5])
    if _are_integers(values):
        # Whole numbers are allowed somewhat more bars than usual.
        most_bars = TUNING.histogram_integer_multiple * TUNING.histogram_bars
        # The width is a whole number, since bars with unequal numbers of integers look ragged.
        width = np.ceil((high - low + 1) / most_bars)
        return np.arange(low - 0.5, high + width, width)
    return np.linspace(low, high, TUNING.histogram_bars + 1)


def _are_integers(values: Array) -> bool:
    """Say whether every value is a whole number."""
    return bool(np.all(values == np.round(values)))
