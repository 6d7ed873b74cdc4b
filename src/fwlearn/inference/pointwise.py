"""A curve's values at some points come with everything that their intervals need."""

from dataclasses import dataclass

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.inference.score_interval import scaled_components
from fwlearn.inference.tolerances import SAME_POINT, TINY


@dataclass(frozen=True)
class Pointwise:
    """This holds a smoother's values at m points, and what is known of their errors.

    estimate (m,): the curve, from the Forster-Warmuth estimator, which shrinks least squares.
    least_squares_estimate (m,): the curve without that shrinkage.
    larger_fit (m,): the least-squares fit on which the standard errors are based. If the intervals
        allow for smoothing bias, this fit has more basis functions than the estimate.
    covariance_root (m, D): a square root of the covariance matrix of `larger_fit`. Multiplying it
        by D independent standard normals simulates that fit's errors.
    leverage (m,): one over the effective number of rows or clusters that inform each point. A
        larger leverage gives fewer degrees of freedom.
    paper_error (m,): the standard error of Yang, Kuchibhotla and Tchetgen Tchetgen, which assumes
        that every row has the same variance.
    variance_coefficients (m, C, 3 or 5): how the variance changes with the value being tested, for
        a score interval. Each estimate is a sum of C components, such as the arms' means. Three
        columns give each component's variance as a quadratic. A log or logit link adds two more.
    orthonormal_basis (m, J): the basis functions at each point, transformed to be orthonormal on
        the data.
    """

    estimate: Array
    least_squares_estimate: Array
    larger_fit: Array
    covariance_root: Array
    leverage: Array
    paper_error: Array
    variance_coefficients: Array
    orthonormal_basis: Array

    def variance(self, position: int) -> float:
        """Return the sampling variance of `larger_fit` at one of the points."""
        return float(self.covariance_root[position] @ self.covariance_root[position])

    def minus(self, other: "Pointwise", scale: Array | float = 1.0) -> "Pointwise":
        """Subtract the curve's values in `other` from these values, and multiply by `scale`.

        `other` has either as many points or just one.

        Each difference gets the degrees of freedom of whichever of its two points has fewer. Its
        `paper_error` is NaN. The result must not be used in a further subtraction.
        """
        scale = scale * np.ones(len(self.estimate))

        # A point minus itself leaves only rounding error. That is set to zero, or a band would
        # treat it as one more estimate to cover.
        covariance_root = self.covariance_root - other.covariance_root
        rounding = SAME_POINT * np.abs(other.covariance_root).max(axis=1)
        is_distinct = np.abs(covariance_root).max(axis=1) > rounding

        least_squares_difference = self.least_squares_estimate - other.least_squares_estimate
        return Pointwise(
            estimate=scale * (self.estimate - other.estimate),
            least_squares_estimate=scale * least_squares_difference,
            larger_fit=scale * (self.larger_fit - other.larger_fit),
            covariance_root=covariance_root * (scale * is_distinct)[:, None],
            leverage=np.maximum(self.leverage, other.leverage),
            paper_error=np.full(len(scale), np.nan),
            variance_coefficients=self._coefficients_of_difference(other, scale),
            # This is a placeholder, since only `minus` needs the basis.
            orthonormal_basis=self.orthonormal_basis,
        )

    def _coefficients_of_difference(self, other: "Pointwise", scale: Array) -> Array:
        """Return the `variance_coefficients` of scale * (self - other), for its score intervals.

        The difference has the components of `self`, followed by the negatives of those of `other`.
        """
        negated = scaled_components(other.variance_coefficients, factor=-1.0)
        coefficients = np.hstack(np.broadcast_arrays(self.variance_coefficients, negated))
        # Close points are estimated from mostly the same rows, so their errors largely cancel. This
        # share of the standard error remains. It is 0 for the same point, and 1 for points that are
        # estimated from separate rows.
        share_not_cancelled = self._relative_distance(other)
        # Each component's standard error is multiplied by the factor.
        return scaled_components(coefficients, factor=scale * share_not_cancelled)

    def _relative_distance(self, other: "Pointwise") -> Array:
        """Measure how far each point is from its counterpart in `other`, as the smoother sees it.

        With u and w for the orthonormal basis functions at the two points, the result is
        sqrt(|u - w|^2 / (|u|^2 + |w|^2)). It is 0 for the same point. It is 1 if u and w are
        orthogonal, as they are for the means of two separate sets of rows.
        """
        u, w = self.orthonormal_basis, other.orthonormal_basis
        squared_lengths = np.sum(u**2, axis=1) + np.sum(w**2, axis=1)
        squared_distance = np.sum((u - w) ** 2, axis=1)
        return np.sqrt(squared_distance / (squared_lengths + TINY))
