"""These textbook tests guide a fit's choices and warnings.

A unit is what was sampled independently: a cluster, or else a row.
"""

from typing import NamedTuple

import numpy as np
from scipy import special, stats

from fwlearn.core.arrays import Array
from fwlearn.inference.tolerances import HOTELLING_RANK, LEAST_HOTELLING_SCALE, TINY


class HotellingTest(NamedTuple):
    """This holds Hotelling's T^2, and the critical value above which the test rejects."""

    statistic: float
    critical_value: float


def hotelling_test(unit_totals: Array, row_weights: Array, level: float) -> HotellingTest | None:
    """Test that k variables all have a mean of zero, by Hotelling's T^2.

    The result is None if nothing varies, or if there are too few units for a test.

    unit_totals (units, k): each unit's weighted total of each variable.
    row_weights: the rows' sampling weights. They only set a scale: a variance that is tiny beside
        their mean square is taken to be rounding error.
    level: the significance level.
    """
    units = len(unit_totals)
    variances, directions = np.linalg.eigh(np.atleast_2d(np.cov(unit_totals.T)))
    # Principal components that vary only by rounding error are left out of the test.
    scale = max(variances[-1], LEAST_HOTELLING_SCALE * np.mean(row_weights**2))
    varying = variances > HOTELLING_RANK * scale
    rank = int(varying.sum())
    if not 0 < rank < units:
        return None
    means = unit_totals.mean(axis=0) @ directions[:, varying]
    statistic = units * np.sum(means**2 / variances[varying])
    f_quantile = special.fdtri(rank, units - rank, 1 - level)
    critical_value = f_quantile * rank * (units - 1) / (units - rank)
    return HotellingTest(statistic, critical_value)


class ResidualSquares(NamedTuple):
    """This holds a regression's residual sum of squares, and its number of independent terms."""

    total: float
    rank: int


def nested_f_test(smaller: ResidualSquares, larger: ResidualSquares, rows: int) -> float | None:
    """Return the p-value of the F test that a larger regression adds nothing to a smaller one.

    The result is None if the larger has no further terms, or no residual degrees of freedom.
    """
    added_df = larger.rank - smaller.rank
    residual_df = rows - larger.rank
    if added_df <= 0 or residual_df <= 0:
        return None
    explained = (smaller.total - larger.total) / added_df
    f_ratio = explained / max(larger.total / residual_df, TINY)
    return float(stats.f.sf(f_ratio, added_df, residual_df))


def std_error_of_total(unit_totals: Array) -> float:
    """Estimate the standard error of a sum over independent units, from each unit's term in it."""
    # The sum's variance is estimated by the terms' sum of squares about their mean.
    return float(np.linalg.norm(unit_totals - unit_totals.mean()))
