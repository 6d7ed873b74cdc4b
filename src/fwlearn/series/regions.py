"""Regions mark the places among the `by` columns about which the data say nothing.

The `by` columns, x, are those that the curve is a function of. A region may have a fallback
estimate, which is reported there in place of the curve.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from fwlearn.core.arrays import Array


@dataclass(frozen=True)
class Region:
    """A region is a set of points at which some columns are fixed, and others lie in ranges.

    An example is "sex = f, age above 48". Regions mark where the data cannot support an estimate.

    fixed_columns: the positions in x of the fixed columns, such as sex.
    codes: the code of the level at which each of those columns is fixed.
    ranged_columns: the positions in x of the columns that lie within a range, such as age.
    low, high: the ends of each range, which are not part of it.
    reason: the data that are lacking there, in words, such as "0 rows with treat = 1".
    fallback_estimate: if the region's rows were left out when the curve was fitted, their mean
        pseudo-outcome, and otherwise None. It is only a guess, as it rests on the nuisance models'
        extrapolation.
    """

    fixed_columns: tuple[int, ...]
    codes: tuple[float, ...]
    ranged_columns: tuple[int, ...] = ()
    low: tuple[float, ...] = ()
    high: tuple[float, ...] = ()
    reason: str = ""
    fallback_estimate: float | None = None

    @property
    def is_whole_group(self) -> bool:
        """Say whether the region only fixes some columns, as "sex = f" does, and has no range."""
        return not self.ranged_columns

    @property
    def was_left_out(self) -> bool:
        """Say whether the region's rows were left out when the curve was fitted."""
        return self.fallback_estimate is not None


def members(regions: Sequence[Region], x: Array) -> Iterator[Array]:
    """Yield, for each region, the positions of the rows of x that lie in it.

    A region fixes some columns at given levels, and confines each of some others to an open
    interval.
    """

    @cache  # Many regions lie in the same group.
    def rows_of_group(columns: tuple[int, ...], codes: tuple[float, ...]) -> Array:
        return np.flatnonzero((x[:, columns] == codes).all(axis=1))

    for region in regions:
        rows = rows_of_group(region.fixed_columns, region.codes)
        for column, low, high in zip(region.ranged_columns, region.low, region.high, strict=True):
            rows = rows[(x[rows, column] > low) & (x[rows, column] < high)]
        yield rows


def first_region_containing(regions: Sequence[Region], x: Array) -> Array:
    """Find, for each row of x, the position of the first region that holds it, or -1."""
    position = np.full(len(x), -1)
    for k, rows in enumerate(members(regions, x)):
        unclaimed = rows[position[rows] < 0]
        position[unclaimed] = k
    return position


def with_fallback_estimates(
    regions: Sequence[Region], x: Array, curve: Array
) -> tuple[Array, Array]:
    """Replace the curve's values in the regions whose rows were left out when it was fitted.

    `curve` has a value for each row of x. A row that lies in such a region gets the region's
    `fallback_estimate`, which is the mean pseudo-outcome of the rows that were left out. Return the
    new values, and a mask of those that were replaced.
    """
    left_out = [region for region in regions if region.was_left_out]
    position = first_region_containing(left_out, x)
    # A row in no region has the position -1, which picks the final 0.0. That value is not used.
    fallbacks = np.array([*(region.fallback_estimate for region in left_out), 0.0])
    is_replaced = position >= 0
    return np.where(is_replaced, fallbacks[position], curve), is_replaced
