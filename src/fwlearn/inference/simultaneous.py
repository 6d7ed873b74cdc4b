"""Give a joint band and a joint test to several estimates whose covariance matrix is known.

An estimate is *informed* if both it and its standard error are finite.
"""

from collections.abc import Sequence
from itertools import compress

import numpy as np
from scipy import special

from fwlearn.core.arrays import Array, symmetric_root
from fwlearn.core.bounds import Bounds
from fwlearn.inference.bands import directions_of, family_p_value, largest_ratios
from fwlearn.inference.estimates import Estimates, Scalar
from fwlearn.inference.score_interval import QUADRATIC_COEFFICIENT_COUNT


def with_joint_band(
    scalars: Sequence[Scalar], covariance: Array, seed: int, band_draws: int
) -> Estimates:
    """Combine separate estimates into one `Estimates`, which can give a simultaneous band.

    Each estimate keeps its standard error and degrees of freedom. Its interval becomes a plain Wald
    interval, even if it had a score interval before. The band's critical value is simulated from
    the `covariance` matrix, with `band_draws` draws and the random `seed`.
    """
    informed = _informed(scalars)

    def correlation_root() -> list[Array]:
        """Return a square root of the correlation matrix, in a list of one, for the band."""
        return _directions(covariance, informed)

    # A score interval would need quadratics that give the variance at each value tested. This array
    # (estimates, quadratics, coefficients) holds none.
    no_coefficients = np.empty((len(scalars), 0, QUADRATIC_COEFFICIENT_COUNT))
    return Estimates(
        estimate=np.array([scalar.estimate for scalar in scalars]),
        std_error=np.array([scalar.std_error for scalar in scalars]),
        df=np.array([scalar.df for scalar in scalars], dtype=float),
        variance_coefficients=no_coefficients,
        bounds=Bounds(),
        directions=correlation_root,
        seed=seed,
        band_draws=band_draws,
    )


def reported_covariance(scalars: Sequence[Scalar], covariance: Array) -> Array:
    """Return the covariance matrix, marked to show which estimates the data do not inform.

    Such an estimate gets an infinite variance, and its covariances are NaN.
    """
    informed = _informed(scalars)
    reported = np.where(np.outer(informed, informed), covariance, np.nan)
    uninformed = np.flatnonzero(~informed)
    reported[uninformed, uninformed] = np.inf  # This sets only diagonal entries.
    return reported


def max_t_test(
    scalars: Sequence[Scalar], covariance: Array, tested: Array, seed: int
) -> tuple[float, float]:
    """Test that the estimates marked as `tested` are all zero, and return a t-ratio and a p-value.

    The statistic is the most significant of their t-ratios, and its null distribution is simulated
    as for a joint confidence band. Unlike a Wald test, this does not invert the covariance matrix,
    so it works with more estimates than clusters.
    """
    tested_scalars = list(compress(scalars, tested))
    # A p-value does not depend on the confidence level, so any level would do here.
    least_p_value, statistic = min((scalar.at(0.95).p_value, scalar.t) for scalar in tested_scalars)
    # The simulated ratios are normal, so the p-value is turned into a normal quantile.
    observed_z = -special.ndtri(least_p_value / 2)
    simulated_maxima = largest_ratios(_directions(covariance, tested), seed)
    as_extreme = simulated_maxima >= observed_z
    # The p-value is the share of extreme draws. It is capped at the sum of this array, which is
    # Bonferroni's bound: the number of tests times the least p-value.
    bonferroni_terms = np.full(len(tested_scalars), least_p_value)
    return statistic, family_p_value(as_extreme, bonferroni_terms)


def _informed(scalars: Sequence[Scalar]) -> Array:
    """Mark the estimates that are finite and have a finite standard error."""
    return np.isfinite([scalar.estimate + scalar.std_error for scalar in scalars])


def _directions(covariance: Array, is_included: Array) -> list[Array]:
    """Factor the correlation matrix of the marked estimates, to simulate their t-ratios.

    The factor is a matrix that turns independent standard normals into the t-ratios. It is returned
    in a list of one, because the simulation accepts a matrix in several pieces.
    """
    return [directions_of(symmetric_root(covariance[np.ix_(is_included, is_included)]))]
