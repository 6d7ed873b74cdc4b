"""An allowance for the part of a dose curve that no row at that dose bears out."""

from dataclasses import dataclass

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.series.features import Surface


@dataclass(frozen=True)
class Extrapolation:
    """How far the curve is moved by predictions outside the range of those at each dose.

    column: the dose's position among the `by` columns.
    categorical, cells: the `by` columns that make groups, and each group's codes in them.
    amounts (groups, doses, 2): what predictions above that range add, and what those below it take
        away. Each amount counts as a standard error, since nothing in the data can confirm it.
    """

    column: int
    categorical: tuple[int, ...]
    cells: Array
    doses: Array
    amounts: Array

    def variance(self, x: Array, versus: Array | None, slope_in: int | None) -> Array:
        """Give the variance to add to the curve at x, to its difference from the one point
        `versus`, or to its slope in a column."""
        amounts, slopes = self._at(x)
        if slope_in is not None:
            amounts = slopes * (slope_in == self.column)
        elif versus is not None:
            amounts = amounts - self._at(versus)[0]
        return np.sum(amounts**2, axis=1)

    def _at(self, x: Array) -> tuple[Array, Array]:
        """Give the amounts at x, along straight lines between the doses, and their slopes."""
        group = Surface((), (), (), self.categorical, self.cells).cell_of(x)
        dose = np.clip(x[:, self.column], self.doses[0], self.doses[-1])
        step = np.searchsorted(self.doses[1:-1], dose)
        start, end = self.amounts[group, step], self.amounts[group, step + 1]
        slopes = (end - start) / np.diff(self.doses)[step, None]
        return start + slopes * (dose - self.doses[step])[:, None], slopes
