"""Widen a dose-response curve's intervals where its outcome model extrapolates.

The model extrapolates when it predicts an outcome outside the range of the outcomes seen near that
dose. Two amounts are measured at each dose: how much the predictions above that range raise the
curve, and how much the predictions below it lower the curve. The data cannot confirm either amount,
so the square of each is added to the curve's variance.
"""

from dataclasses import dataclass

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.inference.nearby import group_of


@dataclass(frozen=True)
class Extrapolation:
    """This records how much of a dose curve comes from predictions beyond the observed outcomes.

    column: the dose's position among the `by` columns.
    categorical: the positions of the categorical `by` columns. A group is one combination of their
        levels, and has its own dose curve.
    group_codes: the list of groups. Each row holds one group's level codes in those columns.
    doses: the doses at which the amounts were measured, in rising order.
    amounts (groups, doses, 2): how much the curve is raised by predictions above the outcomes seen
        near each dose, and how much it is lowered by predictions below them. Each amount counts as
        a standard error, since nothing in the data can confirm it.
    """

    column: int
    categorical: tuple[int, ...]
    group_codes: Array
    doses: Array
    amounts: Array

    def variance(self, x: Array, versus: Array | None, slope_in: int | None) -> Array:
        """Return the variance that extrapolation adds to an estimate, at each row of x.

        By default the estimate is the curve's value.

        versus: a reference point, if the estimate is the curve's difference from its value there.
        slope_in: a column's position, if the estimate is the curve's slope in that column. `versus`
            is then ignored.
        """
        amounts, slopes = self._interpolate(x)
        if slope_in is not None:
            amounts = slopes if slope_in == self.column else np.zeros_like(slopes)
        elif versus is not None:
            reference_amounts, _ = self._interpolate(versus)
            amounts = amounts - reference_amounts
        return np.sum(amounts**2, axis=1)

    def largest_error(self) -> float:
        """Return the largest standard error that extrapolation adds, at any dose in any group."""
        return float(np.linalg.norm(self.amounts, axis=2).max())

    def error_of_average(self, received: Array) -> float:
        """Return the standard error that extrapolation adds to the average of the curve.

        The curve is averaged over the doses that the rows received. `received` (groups, doses) is
        the total weight of the rows that got each dose.
        """
        mean_amounts = np.einsum("gd,gds->s", received, self.amounts) / received.sum()
        return float(np.linalg.norm(mean_amounts))

    def _interpolate(self, x: Array) -> tuple[Array, Array]:
        """Interpolate the amounts of extrapolation linearly in the dose, at each row of x.

        There are two amounts at each dose: how much the curve is raised by predictions above the
        outcomes seen there, and how much it is lowered by predictions below them. Return the
        amounts (rows, 2), and their slopes in the dose.
        """
        group = group_of(x, self.categorical, self.group_codes)
        dose = np.clip(x[:, self.column], self.doses[0], self.doses[-1])
        # Each dose lies between the measured doses at the positions `segment` and `segment + 1`.
        segment = np.searchsorted(self.doses[1:-1], dose)
        at_start = self.amounts[group, segment]
        at_end = self.amounts[group, segment + 1]
        slopes = (at_end - at_start) / np.diff(self.doses)[segment, None]
        past_start = dose - self.doses[segment]
        return at_start + slopes * past_start[:, None], slopes
