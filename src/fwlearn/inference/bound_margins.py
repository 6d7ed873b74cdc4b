"""Compute confidence limits for the bounds of a sensitivity analysis for hidden confounding.

The bounds are themselves estimated, so they have sampling error. A margin is the distance from an
estimate to one of its confidence limits.
"""

from collections.abc import Callable, Mapping

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.inference.estimates import Estimates, Scalar


def interval_and_band_margins(estimates: Estimates, level: float) -> Array:
    """Compute the distances from some estimates to the limits of their intervals and their band.

    The result has the shape (2, 2, estimates). The first index chooses the interval or the band,
    and the second chooses below or above.
    """
    return np.array([estimates.margins(tail) for tail in estimates.tails(level)])


def margins_of_bound(bound: Estimates, curve_margins: Array, level: float) -> Array:
    """Compute the distances from a curve's sensitivity bound to that bound's confidence limits.

    They are made at least as large as `curve_margins`, the same distances for the curve itself,
    because those allow for smoothing bias and the bound has that bias too. Both `curve_margins` and
    the result have the shape (2, 2, points). The first index chooses the pointwise interval or the
    joint band, and the second chooses below or above.
    """
    return np.maximum(curve_margins, interval_and_band_margins(bound, level))


def interpolated_margin(
    bounds: Mapping[float, Scalar], level: float, side: int
) -> Callable[[float], float]:
    """Build a function that gives a sensitivity bound's margin at any strength of confounding.

    The margin is the distance from the estimated bound to its confidence limit, at the confidence
    `level`. The limit is above the bound if `side` is 1, and below it if `side` is -1.

    The bound must be linear in the strength, so that its variance is quadratic. `bounds` holds the
    bound at three strengths, which determine that quadratic.
    """
    squared_margins = [bound.margin(level, side) ** 2 for bound in bounds.values()]
    squared_margin_at = np.polynomial.Polynomial.fit(list(bounds), squared_margins, 2)

    def margin_at(strength: float) -> float:
        return max(squared_margin_at(strength), 0) ** 0.5

    return margin_at
