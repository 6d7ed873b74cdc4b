"""Judge how well the predictions from a learned basis rank the held-out effects.

A learned basis is made of models' predictions from many `by` columns. A row's held-out effect is
its pseudo-outcome, a noisy estimate of its effect that the predicting models did not see.

The targeting curve takes the rows with the highest predictions, such as the top 10%, the top 20%
and so on, and gives their mean effect less the overall average.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from fwlearn.core.arrays import Array
from fwlearn.core.bounds import Bounds
from fwlearn.errors import DataError
from fwlearn.inference.estimates import Estimate, Joint, Scalar
from fwlearn.store.records import Ranking, Result


def ranking_of(result: Result) -> Ranking:
    """Return measures of how well a fit's predictions rank the held-out effects.

    Only a fit with a learned basis has these measures. Any other fit raises a DataError.
    """
    if result.learned_basis is None:
        raise DataError(
            "This is for fits with a learned basis, which take four or more `by` columns. "
            "For this fit, see table() and test('constant'). To judge another model's predicted "
            "effects, pass them to targeting() or calibration() as predicted=."
        )
    return result.learned_basis.ranking


def calibration(ranking: Ranking, level: float) -> Estimate:
    """Return the slope of held-out effects on predicted ones, with a one-sided p-value."""
    slope = ranking.calibration
    return replace(slope.at(level), p_value=one_sided_p_value(slope))


def one_sided_p_value(slope: Scalar) -> float:
    """Return the p-value against a slope of zero, where only a positive slope is evidence."""
    return float(special.stdtr(slope.df, -slope.t))


def targeting(ranking: Ranking, level: float, minimize: bool, seed: int) -> pd.DataFrame:
    """Tabulate the targeting curve, which shows the gain from treating top-ranked rows first.

    For each share, such as the 10% of rows with the highest predictions, it gives their mean effect
    less the overall average. The area under the curve is in the table's `attrs`. With `minimize`,
    the lowest predicted effects rank first. `seed` is for simulating the joint confidence band.
    """
    if minimize:
        shares, gains = _targeting_from_lowest(ranking)
        # A fit that was saved in an older format lacks the exact area, so it is approximated.
        area = ranking.area_from_lowest or _summed_area(shares, gains)
    else:
        shares = ranking.shares
        gains = ranking.targeting
        area = ranking.area
    unlimited_range = Bounds()  # The gains and their intervals are not clipped.
    table = gains.as_estimates(unlimited_range, seed).table(level)
    table.insert(0, "share", shares)
    table.attrs["area"] = area.at(level)
    return table


def _targeting_from_lowest(ranking: Ranking) -> tuple[Array, Joint]:
    """Reverse the targeting curve, so that the rows with the lowest predicted effects come first.

    Return the shares of the rows, such as 0.1 for the lowest tenth. Also return estimates, with
    their covariance, of how far each share's mean effect is below the average.

    If the top share s has a mean effect that is g above the average, the other rows have one that
    is g * s / (1 - s) below it. So the new curve is a linear map of the old. Its last point is for
    all rows, and is zero.
    """
    # Leave out the last point, which is for all the rows. With shares of 0.1, 0.2, ..., 1, the
    # first new point (the bottom 0.1) comes from the last remaining old point (the top 0.9), and so
    # on.
    point_count = len(ranking.shares)
    new_points = np.arange(point_count - 1)
    old_points = new_points[::-1]
    top_shares = ranking.shares[old_points]
    bottom_shares = np.r_[1 - top_shares, 1]
    reversal = np.zeros((point_count, point_count))
    reversal[new_points, old_points] = top_shares / bottom_shares[new_points]
    return bottom_shares, ranking.targeting.linear_combinations(reversal)


def _summed_area(shares: Array, gains: Joint) -> Scalar:
    """Approximate the area under a targeting curve by a sum over its points.

    The curve has the height `gains` at each of the `shares` of top-ranked rows.

    This is for a fit that was saved without the exact area.
    """
    widths = np.diff(shares, prepend=0)
    # The area is sum(widths * gains). Its standard error comes from the covariance of the gains.
    area = gains.linear_combinations(widths[None])
    return area.scalar()
