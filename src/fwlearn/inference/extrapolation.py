"""An allowance for the part of a dose curve that no row at that dose bears out."""

from dataclasses import dataclass

import numpy as np

from fwlearn.core.arrays import Array


@dataclass(frozen=True)
class Extrapolation:
    """How far the curve is moved by predictions outside the range of those at each dose.

    column: the dose's position among the `by` columns.
    amounts (doses, 2): what predictions above that range add, and what those below it take away.
    Each amount counts as a standard error, since nothing in the data can confirm it.
    """

    column: int
    doses: Array
    amounts: Array

    def at(self, dose: Array) -> Array:
        return np.column_stack([np.interp(dose, self.doses, side) for side in self.amounts.T])

    def variance(self, x: Array, versus: Array | None, slope_in: int | None) -> Array:
        """Give the variance to add to the curve at x, to its difference from the one point
        `versus`, or to its slope in a column."""
        dose = x[:, self.column]
        if slope_in is not None and slope_in != self.column:
            return np.zeros(len(x))
        if slope_in is not None:
            slopes = np.diff(self.amounts, axis=0) / np.diff(self.doses)[:, None]
            amounts = slopes[np.searchsorted(self.doses[1:-1], dose)]
        elif versus is None:
            amounts = self.at(dose)
        else:
            amounts = self.at(dose) - self.at(versus[:, self.column])
        return np.sum(amounts**2, axis=1)
