"""Describe the covariates in each arm, as a paper's first table has them.

The table has a line for each numeric covariate, and for each level of a categorical one.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.rows import PLAN, Rows
from fwlearn.intake.prepare import Prepared
from fwlearn.nuisances.probabilities import population_weight_of
from fwlearn.store.records import Baseline
from fwlearn.tables.axis import Axis

SUM_COUNT = 5  # `BaselineSums.__call__` lists the sums.
ARM_COUNT = 2
WEIGHTING_COUNT = 3
# The weightings are none, the sampling weights, and those times the inverse-probability weights.
UNWEIGHTED = 0
SAMPLING = 1


class BaselineColumn(NamedTuple):
    """This is one covariate of the table.

    axis: its name, its kind and any levels.
    line_codes: for each line that it has in the table, the code of the level shown there. A numeric
        covariate has just one line.
    origin: a constant subtracted from a numeric covariate, so that its sum of squares loses no
        precision to rounding.
    """

    axis: Axis
    line_codes: Array
    origin: float


@dataclass(frozen=True)
class BaselineSums:
    """This builds the table of covariates by arm, from sums that add up over batches of rows.

    groups: a function of some rows that returns two (2, n) arrays, each with the control arm first.
        One marks the rows of each arm, and the other has the weights that balance the arms.
    columns: the covariates, and then any earlier outcomes.
    earlier_outcomes: a function of some rows that returns their outcomes from before the treatment,
        by name.
    """

    groups: Callable[[Rows], tuple[Array, Array]]
    columns: tuple[BaselineColumn, ...]
    earlier_outcomes: Callable[[Rows], dict[str, Array]]

    @classmethod
    def of(cls, prepared: Prepared) -> Self | None:
        """Choose the baseline table's covariates and arms, or return None without two arms.

        The study must have a single treatment with two arms, or a layout that compares two groups.
        """
        layout = prepared.request.layout
        groups: Callable[[Rows], tuple[Array, Array]] = layout.baseline_groups
        if not layout.compares_groups:
            if prepared.request.propensity is None or PLAN in prepared.sample.values:
                return None
            name, propensity = prepared.request.propensity
            groups = partial(_arms, propensity.arm, name, propensity.population)
        columns = []
        for axis in prepared.described_axes:
            if not axis.levels:
                least = prepared.census.summaries[axis.name].low
                origin = float(np.nan_to_num(least, posinf=0))
                columns.append(BaselineColumn(axis, np.zeros(1, int), origin))
            elif axis in prepared.display_orders:
                columns.append(BaselineColumn(axis, np.argsort(prepared.display_orders[axis]), 0.0))
        for title, values in layout.baseline_outcomes(prepared.sample).items():
            origin = float(np.nan_to_num(np.fmin.reduce(values)))
            columns.append(BaselineColumn(Axis(title, "number"), np.zeros(1, int), origin))
        return cls(groups, tuple(columns), layout.baseline_outcomes)

    def __call__(self, rows: Rows) -> Array:
        """Compute the five sums over these rows from which the baseline table is made.

        The result has the shape (sums, weightings, arms, lines of the table). The three weightings
        are no weights, the sampling weights, and the sampling weights times the balancing weights.

        The first four sums are over the rows in which the covariate is observed. They add up the
        weight, the weighted value, the weighted square of the value, and the squared weight. The
        fifth adds up the weight of the rows in which it is missing.
        """
        in_arm, balancing = self.groups(rows)
        weights = np.vstack([in_arm, in_arm * rows.weight, balancing * rows.weight])
        squared_weights = weights**2

        sums = [np.empty((SUM_COUNT, len(weights), 0))]
        outcomes = self.earlier_outcomes(rows)
        for column in self.columns:
            name = column.axis.name
            values = outcomes[name] if name in outcomes else rows.covariate(name)
            sums.append(_sums_of_column(values, column, weights, squared_weights))
        return np.concatenate(sums, axis=2).reshape(SUM_COUNT, WEIGHTING_COUNT, ARM_COUNT, -1)

    def table(self, sums: Array) -> Baseline:
        """Compute each arm's covariate means and spreads, and the standardised differences.

        `sums` are the totals over all the rows of what calling this object returns.
        """
        names = []
        levels = []
        kinds = []
        origins = []
        for axis, line_codes, origin in self.columns:
            for code in line_codes:
                names.append(axis.name)
                levels.append(axis.levels[code] if axis.levels else "")
                kinds.append("share" if axis.levels else axis.kind)
                origins.append(origin)
        is_share = np.array([kind == "share" for kind in kinds], bool)

        weight, total, total_square, squared_weight, missing = sums
        with np.errstate(divide="ignore", invalid="ignore"):
            means = total / weight
            mean_squares = total_square[SAMPLING] / weight[SAMPLING]
            variances = np.maximum(mean_squares - means[SAMPLING] ** 2, 0)
            # A number has its unbiased variance, and a share p keeps p (1 - p).
            bessel_factor = 1 - squared_weight[SAMPLING] / weight[SAMPLING] ** 2
            variances /= np.where(is_share, 1, bessel_factor)
            # The arms are compared before and after balancing, on the same scale.
            differences = means[SAMPLING:, 1] - means[SAMPLING:, 0]
            standardised_differences = differences / np.sqrt(variances.mean(axis=0))
        row_counts = np.where(is_share, total[UNWEIGHTED], weight[UNWEIGHTED])
        values = np.vstack(
            [
                means[SAMPLING] + origins,
                np.sqrt(variances),
                missing[UNWEIGHTED],
                standardised_differences,
                row_counts,
            ]
        )
        return Baseline(
            columns=tuple(names), levels=tuple(levels), kinds=tuple(kinds), values=values.T
        )


def _arms(arm: str, propensity: str, population: str, rows: Rows) -> tuple[Array, Array]:
    """Mark the control and treated rows, and give each arm's inverse-probability weights.

    The weights make each arm resemble the target `population`. `arm` is the key of the treatment.

    `propensity` names the nuisance that gives the probability of treatment.
    """
    probabilities = (rows[f"control_{propensity}"], rows[propensity])
    in_arm = np.array([rows[arm] == level for level in (0, 1)], float)
    return in_arm, in_arm * population_weight_of(population, *probabilities) / probabilities


def _sums_of_column(
    values: Array, column: BaselineColumn, weights: Array, squared_weights: Array
) -> Array:
    """Compute the five sums that the baseline table needs of one covariate.

    They are the weight, the weighted value, its weighted square, the squared weight, and the weight
    of the missing values. `weights` is (k, rows) for k sets of weights, and the result is (sums, k,
    lines of the table).
    """
    values = values - column.origin
    is_missing = np.isnan(values)
    values[is_missing] = 0
    if column.axis.levels:
        level_count = len(column.line_codes)
        codes = values.astype(int)
        codes[is_missing] = level_count  # No line has this code.
        total = np.array(
            [np.bincount(codes, weight, level_count)[column.line_codes] for weight in weights]
        )
        total_square = total  # An indicator is its own square.
    else:
        total = (weights @ values)[:, None]
        total_square = (weights @ values**2)[:, None]
    # These are sums over the rows with a value, so that an arm with none has exactly 0.
    weight = (weights @ ~is_missing)[:, None]
    squared_weight = (squared_weights @ ~is_missing)[:, None]
    missing = (weights @ is_missing)[:, None]
    return np.stack(np.broadcast_arrays(weight, total, total_square, squared_weight, missing))
