"""A `CurveMember` is one of the smoothers whose mean is the curve.

There is one smoother if the curve is fitted to all the rows at once, or else one for each fold.

A smoother is a weighted average of least-squares fits with different numbers of basis functions. It
is stored with what intervals need: the covariance of the coefficients, and the matrices that give
degrees of freedom.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

import numpy as np

from fwlearn.core.arrays import Array, quadratic_form, symmetric_root
from fwlearn.core.chunk import Chunk
from fwlearn.core.influence import Influence
from fwlearn.core.parts import total_by_batch
from fwlearn.inference.design import covariance
from fwlearn.inference.pointwise import Pointwise
from fwlearn.inference.satterthwaite import Satterthwaite, satterthwaite
from fwlearn.inference.score_interval import (
    QUADRATIC_COEFFICIENT_COUNT,
    score_interval_matrices_of,
    with_link_columns,
)
from fwlearn.series.smooth import Smooth


@dataclass(frozen=True)
class CurveMember:
    """This holds one smoother of a curve, with its covariance and degrees of freedom.

    A smoother is a weighted average of least-squares fits of several sizes. The curve is the mean
    of its smoothers: one fitted to all the rows, or else one for each fold.

    The intervals come from the *full-data fits*. These are the smoother's least-squares fits,
    except those fitted to a random half of its rows, under the option `size="split"`.

    smooth: the smoother.
    covariance: the joint sandwich covariance of the coefficients of all the full-data fits.
    variance: the variance of y. It is used only for `paper_error`, the standard error of Yang,
        Kuchibhotla and Tchetgen Tchetgen, which takes all rows to be equally noisy.
    satterthwaite_matrices: for each full-data fit, the matrices that give the effective number of
        independent units at any point, and so the degrees of freedom.
    score_interval_matrices: for each full-data fit, the matrices that say how the variance at any
        point changes with the value being tested. A score interval, such as Wilson's, needs that.
        The tuple is empty if the outcome's variance does not depend on its mean.
    link_columns (arms, 2): what a score interval also needs if the curve is a log ratio, or a log
        odds ratio, of two arms' means. The first column is how far the curve moves when the log (or
        log odds) of the arm's mean rises by 1. The second is 1 for log odds, and 0 for logs. The
        array is empty for any other curve.
    """

    smooth: Smooth
    covariance: Array
    variance: float
    satterthwaite_matrices: tuple[Satterthwaite, ...]
    score_interval_matrices: tuple[Array, ...]
    link_columns: Array = field(default_factory=lambda: np.empty((0, 0)))

    @classmethod
    def of(cls, smooth: Smooth, influence: Influence, few_units: bool) -> Self:
        """Compute a smoother's sampling covariance from the rows' influence on its coefficients.

        `few_units` says that there are few enough independent rows or clusters for degrees of
        freedom to matter. Only then are the matrices for Satterthwaite's approximation computed.
        """
        variance = _variance_of_y(smooth, influence)
        if few_units:
            df_matrices = satterthwaite(influence)
        else:
            # An empty record says that the units are too plentiful to limit the degrees of freedom.
            df_matrices = [Satterthwaite()] * len(smooth.full_data_fits)
        # Score intervals need these if the variance depends on the mean, as for a binary outcome.
        score_interval_matrices, link_columns = score_interval_matrices_of(influence)
        member = cls(
            smooth=smooth,
            covariance=covariance(influence),
            variance=variance,
            satterthwaite_matrices=tuple(df_matrices),
            score_interval_matrices=score_interval_matrices,
            link_columns=link_columns,
        )
        # Compute and cache the covariance's square root now, while linear algebra runs on one
        # thread. Later it could start several threads, which costs more time than it saves.
        _ = member._covariance_root
        return member

    @cached_property
    def _covariance_root(self) -> Array:
        """Return the square root of the coefficients' covariance, to simulate their errors."""
        return symmetric_root(self.covariance)

    def at(self, x: Array, bias_aware: bool) -> Pointwise:
        """Evaluate the smoother at each row of x, with what is needed for its standard errors.

        The standard errors are those of a weighted average of the smoother's least-squares fits.
        With `bias_aware`, that average favours fits with more basis functions, which have less
        smoothing bias. Otherwise it weights the fits as the estimate does.

        The result holds three versions of the curve:

        estimate: the Forster-Warmuth estimate, which shrinks least squares.
        least_squares_estimate: the estimate before that shrinkage.
        larger_fit: the average on which the standard errors are based.
        """
        smooth = self.smooth
        positions = smooth.full_data_fits
        fits = [smooth.fits[position] for position in positions]
        # `size_rule_weights` holds the weight that the estimate gives to each fit's basis.
        weights_in_estimate = smooth.size_rule_weights[positions]
        fit_weights = smooth.interval_weights[positions] if bias_aware else weights_in_estimate

        # Each list has an entry for each fit. A basis is (points, basis functions), after the
        # functions are transformed to be orthonormal on the data.
        bases, leverages, fitted_values = [], [], []
        least_squares_estimate = np.zeros(len(x))
        for fit, weight_in_estimate in zip(fits, weights_in_estimate, strict=True):
            basis, leverage = fit.orthonormal_design_and_leverage(x)
            fitted = fit.center + basis @ fit.coef
            bases.append(basis)
            leverages.append(leverage)
            fitted_values.append(fitted)
            least_squares_estimate += weight_in_estimate * fitted

        # This maps all the fits' coefficients to the weighted average of the fits at each point.
        joined_bases = np.hstack(
            [weight * basis for weight, basis in zip(fit_weights, bases, strict=True)]
        )
        # A row's leverage includes its precision, which is proportional to 1 / Var(y | x).
        row_leverage = _weighted_sum(fit_weights, leverages) * smooth.precision(x)
        return Pointwise(
            estimate=smooth.predict(x),
            least_squares_estimate=least_squares_estimate,
            larger_fit=_weighted_sum(fit_weights, fitted_values),
            covariance_root=joined_bases @ self._covariance_root,
            # The degrees of freedom are about 1 / leverage, so the maximum is the cautious choice.
            leverage=np.maximum(row_leverage, self._inverse_effective_units(fit_weights, bases)),
            paper_error=self._paper_error(fit_weights, leverages),
            variance_coefficients=self._variance_coefficients(fit_weights, bases),
            orthonormal_basis=joined_bases,
        )

    def _inverse_effective_units(self, weights: Array, bases: Sequence[Array]) -> Array:
        """Return one over the effective number of independent units that inform each point.

        The result is a weighted average over the full-data fits.

        weights: each full-data fit's weight in that average.
        bases: each full-data fit's orthonormal basis functions at the points.
        """
        total = np.zeros(len(bases[0]))
        for position, weight in enumerate(weights):
            if weight:
                matrices = self.satterthwaite_matrices[position]
                total += weight * matrices.inverse_effective_units(bases[position])
        return total

    def _paper_error(self, weights: Array, leverages: Sequence[Array]) -> Array:
        """Return the paper's standard error at each point, which takes all rows as equally noisy.

        For one least-squares fit it is sqrt(variance of y * leverage). It is averaged over the
        fits, with their `weights`. `leverages` holds each fit's leverage at the points.
        """
        # An infinite leverage is set to 0 only to keep this array finite. `Curve.estimates` later
        # gives that point an infinite standard error.
        finite_leverages = [np.where(np.isinf(leverage), 0, leverage) for leverage in leverages]
        errors = [np.sqrt(self.variance * leverage) for leverage in finite_leverages]
        return _weighted_sum(weights, errors)

    def _variance_coefficients(self, weights: Array, bases: Sequence[Array]) -> Array:
        """Return the coefficients from which each point's score interval is found.

        The curve's value is a sum with one part for each arm. If a part's true value lay d above
        its estimate, the variance of that estimate would be v + s d - q d^2.

        The result is usually (points, arms, 3), and holds v, s and q. For a log ratio or a log odds
        ratio it is (points, arms, 5), because the two `link_columns` are appended. If the outcome's
        variance does not depend on its mean, the result is empty, with the shape (points, 0, 3).

        weights: each least-squares fit's weight, with which v, s and q are averaged over the fits.
        bases: each fit's orthonormal basis functions at the points.
        """
        arm_count = len(self.score_interval_matrices[0]) if self.score_interval_matrices else 0
        total = np.zeros((len(bases[0]), arm_count, QUADRATIC_COEFFICIENT_COUNT))
        for position, matrices in enumerate(self.score_interval_matrices):
            if weights[position]:
                # Each of v, s and q is u' M u, for its matrix M and the basis functions u at a
                # point. The result is (arms, 3, points).
                points_last = quadratic_form(matrices, bases[position])
                total += weights[position] * np.moveaxis(points_last, -1, 0)
        return with_link_columns(total, self.link_columns)


def _weighted_sum(weights: Array, values: Sequence[Array]) -> Array:
    """Add up some arrays of one length, each multiplied by its weight.

    An array with a weight of zero is skipped, since it may hold infinite values.
    """
    total = np.zeros(len(values[0]))
    for weight, array in zip(weights, values, strict=True):
        if weight:
            total += weight * array
    return total


def _variance_of_y(smooth: Smooth, influence: Influence) -> float:
    """Estimate the variance of the pseudo-outcomes y about their mean, for a row of weight 1.

    This is sigma^2 in the model Var(y) = sigma^2 / weight, with the weights that the smoother gave
    the rows. Only the paper's standard error uses it. The rows are read from `influence.parts`.
    """

    def moments(batch: Chunk) -> Array:
        # `center` is the constant that every fit subtracted from y, usually the mean of y.
        # `std_error_factor` widens the intervals, as for a weak instrument.
        y = (batch.y - smooth.fits[0].center) * batch.std_error_factor
        # The precision is proportional to 1 / Var(y | x).
        weight = batch.weight * smooth.precision(batch.x)
        return np.array([len(y), weight.sum(), weight @ y, weight @ y**2])

    row_count, total_weight, sum_of_y, sum_of_squares = total_by_batch(influence.parts, moments)
    centred_squares = max(sum_of_squares - sum_of_y**2 / total_weight, 0)
    # As in weighted least squares, the divisor is the degrees of freedom, not the total weight.
    return float(centred_squares / max(row_count - 1, 1))
