"""The covariates in each arm, as a paper's first table has them."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.rows import PLAN, Rows
from fwlearn.intake.prepare import Prepared
from fwlearn.nuisances.probabilities import tilt_of
from fwlearn.store.records import Baseline
from fwlearn.tables.axis import Axis


@dataclass(frozen=True)
class BaselineSums:
    """columns: each one's axis, the order of any levels, and what a number is measured from, so
    that its square keeps its digits."""

    arm: str
    propensity: str
    population: str
    columns: tuple[tuple[Axis, Array, float], ...]

    @classmethod
    def of(cls, prepared: Prepared) -> Self | None:
        request, orders = prepared.request, prepared.orders
        if request.propensity is None or PLAN in prepared.sample.values:
            return None
        lows = {name: extent.low for name, extent in prepared.census.extents.items()}
        columns = tuple(
            (axis, np.argsort(orders[axis]), 0.0)
            if axis.levels
            else (axis, np.zeros(1, int), float(np.nan_to_num(lows[axis.name], posinf=0)))
            for axis in prepared.described
            if axis in orders or not axis.levels
        )
        name, propensity = request.propensity
        return cls(propensity.arm, name, propensity.population, columns)

    def __call__(self, rows: Rows) -> Array:
        """(5, 3, 2, lines): sums of 1, the value and its square over the rows that have it, under
        each weighting and in each arm; then of the squared weight; then the missing values."""
        chances = rows[f"control_{self.propensity}"], rows[self.propensity]
        member = np.array([rows[self.arm] == k for k in (0, 1)], float)
        after = member * rows.weight * tilt_of(self.population, *chances) / chances
        weights = np.vstack([member, member * rows.weight, after])
        squared = weights**2
        lines = [np.empty((5, 6, 0))]
        for axis, order, origin in self.columns:
            values = rows.covariate(axis.name) - origin
            gaps = np.isnan(values)
            values[gaps] = 0
            if axis.levels:
                codes = values.astype(int)
                codes[gaps] = len(order)
                first = second = np.array(
                    [np.bincount(codes, w, len(order))[order] for w in weights]
                )
            else:
                first, second = (weights @ values)[:, None], (weights @ values**2)[:, None]
            # These are sums over the rows with a value, so that an arm with none has exactly 0.
            rest = np.array([weights @ ~gaps, squared @ ~gaps, weights @ gaps])[..., None]
            lines.append(np.stack(np.broadcast_arrays(rest[0], first, second, *rest[1:])))
        return np.concatenate(lines, axis=2).reshape(5, 3, 2, -1)

    def table(self, sums: Array) -> Baseline:
        lines = [
            (axis.name, *((axis.levels[k], "share") if axis.levels else ("", axis.kind)), origin)
            for axis, order, origin in self.columns
            for k in order
        ]
        names, levels, kinds, origins = zip(*lines, strict=True) if lines else [()] * 4
        shares, (total, first, second, squares, lost) = np.isin(kinds, "share"), sums
        with np.errstate(divide="ignore", invalid="ignore"):
            means = first / total
            variance = np.maximum(second[1] / total[1] - means[1] ** 2, 0)
            variance /= np.where(shares, 1, 1 - squares[1] / total[1] ** 2)
            differences = (means[1:, 1] - means[1:, 0]) / np.sqrt(variance.mean(axis=0))
        counts = np.where(shares, first[0], total[0])
        values = np.vstack([means[1] + origins, np.sqrt(variance), lost[0], differences, counts])
        return Baseline(names, levels, kinds, values.T)
