"""Average a curve's estimated bias around each point, so that its intervals vary smoothly.

A curve's intervals are widened to allow for its smoothing bias. The estimate of that bias at a
single point is noisy, so an average over the points nearby is used.

The bias is first estimated on a lattice, which is a grid of the numeric columns' quantiles. The
lattice is repeated in each group, which is a combination of the categorical columns' levels.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Self

import numpy as np

from fwlearn.core.arrays import Array, row_products
from fwlearn.core.columns import Columns
from fwlearn.inference.tuning import TUNING
from fwlearn.series.features import group_indicators
from fwlearn.series.overview import Overview


def group_of(x: Array, categorical: tuple[int, ...], group_codes: Array) -> Array:
    """Find the group of each row of x, or -1 if its combination of levels is unknown.

    `categorical` holds the positions of the categorical columns in x. `group_codes` has a row for
    each group, which holds its level codes in those columns. A group is returned as its row number
    in `group_codes`.
    """
    return group_indicators(categorical, group_codes).group_of(x)


@dataclass(frozen=True)
class Nearby:
    """This averages a curve's estimated bias around any point, so that intervals vary smoothly.

    The bias is estimated on a lattice, which is a grid of quantiles of the numeric `by` columns.
    The lattice is repeated in each group, or combination of the categorical columns' levels.

    numeric: the positions of the numeric columns.
    knots: for each of those, the quantiles at which the lattice lies.
    categorical: the positions of the columns that make groups.
    group_codes: the list of groups, with a row for each that holds its level codes in the
        categorical columns.
    """

    numeric: tuple[int, ...]
    knots: tuple[Array, ...]
    categorical: tuple[int, ...]
    group_codes: Array

    @classmethod
    def of(cls, columns: Columns, overview: Overview) -> Self | None:
        """Lay out the grid of quantiles of the `by` columns on which a curve's bias is estimated.

        Return None if no column is numeric, or if too many are.
        """
        # `lattice_points` lists the number of quantiles per column, for 1, 2, ... numeric columns.
        if not 1 <= len(columns.numeric) <= len(TUNING.lattice_points):
            return None
        point_count = TUNING.lattice_points[len(columns.numeric) - 1]
        knots = []
        for column in columns.numeric:
            marginal_distribution = overview.margin(column)
            knot_count = min(point_count, len(marginal_distribution.values))
            knots.append(marginal_distribution.knots(knot_count))
        return cls(
            numeric=columns.numeric,
            knots=tuple(knots),
            categorical=columns.categorical,
            group_codes=overview.group_codes,
        )

    @cached_property
    def lattice(self) -> Array:
        """List the lattice's points as rows of x, one group after another."""
        combinations = np.array(list(product(*self.knots)))
        column_count = len(self.numeric) + len(self.categorical)
        points = np.empty((len(self.group_codes), len(combinations), column_count))
        points[:, :, self.numeric] = combinations
        points[:, :, self.categorical] = self.group_codes[:, None]
        return points.reshape(-1, column_count)

    def mean(self, values: Array, x: Array, bandwidth: float) -> Array:
        """Average `values`, one for each lattice point, around each row of x and within its group.

        The kernel is Gaussian in each column's ranks, which run from 0 to 1. Its standard deviation
        is the `bandwidth`.
        """
        # The kernel is a product over the columns. It ends with the shape (rows, points in a
        # group).
        kernel = np.ones((len(x), 1))
        for column, knots in zip(self.numeric, self.knots, strict=True):
            knot_ranks = np.linspace(0, 1, len(knots))
            ranks = np.interp(x[:, [column]], knots, knot_ranks)
            distances = (ranks - knot_ranks) / bandwidth
            kernel = row_products(kernel, np.exp(-(distances**2) / 2))
        values_by_group = values.reshape(len(self.group_codes), -1)
        values_in_group = values_by_group[group_of(x, self.categorical, self.group_codes)]
        return np.sum(kernel * values_in_group, axis=1) / kernel.sum(axis=1)
