"""A curve is the mean of one or more smoothers, which are called its members.

There is one member if the curve is fitted to all the rows at once, or else one for each fold.

A smoother is a weighted average of least-squares fits with different numbers of basis functions. A
member also stores what intervals need: the covariance of the coefficients, and the matrices that
give degrees of freedom.
"""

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
    PLAIN_COLUMNS,
    score_interval_matrices_of,
    with_link_columns,
)
from fwlearn.series.smooth import Smooth


@dataclass(frozen=True)
class CurveMember:
    """This holds one smoother of a curve, with its covariance and degrees of freedom.

    A smoother is a weighted average of least-squares fits of several sizes. The curve is the mean
    of its members: one smoother fitted to all the rows, or else one for each fold.

    smooth: the smoother. `smooth.full_data_fits` lists those of its least-squares fits that use all
        of its rows.
    covariance: the sandwich covariance of the coefficients of all those fits, side by side.
    variance: the variance of y. It is used only for `paper_error`, the standard error of Yang,
        Kuchibhotla and Tchetgen Tchetgen, which takes all rows to be equally noisy.
    satterthwaite_matrices: for each of those fits, the matrices that give the effective number of
        independent units at any point, and so the degrees of freedom.
    score_interval_matrices: for each of those fits, the matrices that say how the variance at any
        point changes with the value being tested. A score interval, such as Wilson's, needs that.
        The tuple is empty if the outcome's variance does not depend on its mean.
    link_columns: for each arm, how far the curve moves when the log or logit of the arm's mean
        rises by 1, and whether the link is the logit. It is empty without such a link.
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
        df_matrices = (
            satterthwaite(influence)
            if few_units
            else [Satterthwaite()] * len(smooth.full_data_fits)
        )
        # These say how the variance depends on the mean, as it does for a binary outcome.
        forms, link_columns = score_interval_matrices_of(influence)
        member = cls(
            smooth=smooth,
            covariance=covariance(influence),
            variance=variance,
            satterthwaite_matrices=tuple(df_matrices),
            score_interval_matrices=forms,
            link_columns=link_columns,
        )
        # Compute and cache the root now, while linear algebra runs on one thread. Later it could
        # start several threads, which costs more time than it saves.
        _ = member._covariance_root
        return member

    @cached_property
    def _covariance_root(self) -> Array:
        """Return the square root of the coefficients' covariance, to simulate their errors."""
        return symmetric_root(self.covariance)

    def at(self, x: Array, bias_aware: bool) -> Pointwise:
        """Evaluate the smoother at each row of x, with what is needed for its standard errors.

        With `bias_aware`, the sampling errors are those of fits with more basis functions than the
        estimate, which have less smoothing bias. Otherwise they are those of the estimate's own
        bases.
        """
        smooth = self.smooth
        # The smoother is an average of least-squares fits. `smooth.chosen` holds the weights that
        # the rule for choosing a size gave them, and `smooth.wider` holds weights that favour
        # larger bases.
        interval_weights = smooth.interval_weights if bias_aware else smooth.size_rule_weights
        arm_count = len(self.score_interval_matrices[0]) if self.score_interval_matrices else 0

        unshrunk = np.zeros(len(x))
        interval_fit = np.zeros(len(x))
        row_leverage = np.zeros(len(x))
        unit_leverage = np.zeros(len(x))
        paper_error = np.zeros(len(x))
        components = np.zeros((len(x), arm_count, PLAIN_COLUMNS))
        weighted_bases = []
        for position, fit_index in enumerate(smooth.full_data_fits):
            fit = smooth.fits[fit_index]
            fit_weight = interval_weights[fit_index]
            # The basis functions are transformed to be orthonormal on the data.
            basis_values, leverage = fit.orthonormal_design_and_leverage(x)
            weighted_bases.append(fit_weight * basis_values)
            fitted = fit.center + basis_values @ fit.coef
            unshrunk += smooth.size_rule_weights[fit_index] * fitted
            if not fit_weight:
                continue
            interval_fit += fit_weight * fitted
            row_leverage += fit_weight * leverage
            # Like a row's leverage, this is one over the effective number of independent units.
            unit_leverage += fit_weight * self.satterthwaite_matrices[
                position
            ].inverse_effective_units(basis_values)
            finite_leverage = np.where(np.isinf(leverage), 0, leverage)
            paper_error += fit_weight * np.sqrt(self.variance * finite_leverage)
            # If the variance depends on the mean, a score interval's terms are needed too.
            if self.score_interval_matrices:
                fit_components = quadratic_form(
                    self.score_interval_matrices[position], basis_values
                )
                components += fit_weight * np.moveaxis(fit_components, -1, 0)

        joined_bases = np.hstack(weighted_bases)
        return Pointwise(
            estimate=smooth.predict(x),
            least_squares_estimate=unshrunk,
            larger_fit=interval_fit,
            covariance_root=joined_bases @ self._covariance_root,
            # The larger leverage, by rows or by units, gives the fewer degrees of freedom.
            leverage=np.maximum(row_leverage * smooth.precision(x), unit_leverage),
            paper_error=paper_error,
            variance_coefficients=with_link_columns(components, self.link_columns),
            orthonormal_basis=joined_bases,
        )


def _variance_of_y(smooth: Smooth, influence: Influence) -> float:
    """Return the variance of y about its mean, under the weights that the smoother gave it.

    It serves only for the paper's standard error, which takes all rows to be equally noisy. Each y
    is first scaled by `error_factor`, which widens intervals for a weak instrument or the like.
    """

    def moments(block: Chunk) -> Array:
        y = (block.y - smooth.fits[0].center) * block.error_factor
        weight = block.weight * smooth.precision(block.x)
        return np.array([len(y), weight.sum(), weight @ y, weight @ y**2])

    row_count, total_weight, sum_of_y, sum_of_squares = total_by_batch(influence.parts, moments)
    centred_squares = max(sum_of_squares - sum_of_y**2 / total_weight, 0)
    return float(centred_squares / max(row_count - 1, 1))
