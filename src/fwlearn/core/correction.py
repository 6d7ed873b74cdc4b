"""These records carry the second-order correction from a score to the intervals.

The correction regresses the residuals of each fitted mean on a few terms, and adds to the score
what those fitted values would change in it. In the shapes below, n is the number of rows, J the
number of fitted means and K the number of terms.

A *score* is a row's pseudo-outcome, y. A *fitted mean* is one outcome model, such as an arm's. The
*terms* are the regressors: a constant, any dose, and some covariates.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.rows import Rows
from fwlearn.core.rowwise import Rowwise
from fwlearn.core.training import Training


@dataclass(frozen=True)
class MeanLayout:
    """Record the covariates of each of a score's fitted means, and the arm that each belongs to.

    inputs: the sets of covariates, such as the history at each visit.
    input_set (J,): the set that each mean was learned from.
    arm (J,): the arm of the score that it serves.
    counted (J,): whether it enters the pseudo-outcome. A placebo cell of a panel does not.
    """

    inputs: tuple[Callable[[Rows], Training], ...]
    input_set: Array
    arm: Array
    counted: Array

    def only(self, means: Array) -> Self:
        """Keep the fitted means at the positions `means`, and the covariates that they use."""
        used, input_set = np.unique(self.input_set[means], return_inverse=True)
        return replace(
            self,
            inputs=tuple(self.inputs[k] for k in used),
            input_set=input_set,
            arm=self.arm[means],
            counted=self.counted[means],
        )


@dataclass(frozen=True)
class FittedMeans(Rowwise):
    """Hold each row's residual from each outcome model, and the score's derivative in the model.

    There is one model, or fitted mean, for each arm of an effect, each visit of a treatment plan,
    or each cohort and period of a panel.

    member (n, J): whether the row has a residual from that mean.
    residual (n, J): that residual.
    slope (n, J): the derivative of the score, or of its numerator, in the mean. If the weights are
        right, it averages zero given the covariates.
    layout: what each mean was learned from, and what it serves.
    tangent (n, J): the mean's derivative in its linear predictor, or None without a link.
    """

    member: Array
    residual: Array
    slope: Array
    layout: MeanLayout
    tangent: Array | None = None

    def only(self, means: Array) -> Self:
        """Keep only the fitted means at the positions `means`."""
        return replace(
            self,
            member=self.member[:, means],
            residual=self.residual[:, means],
            slope=self.slope[:, means],
            layout=self.layout.only(means),
            tangent=None if self.tangent is None else self.tangent[:, means],
        )


@dataclass(frozen=True)
class Uncorrected(Rowwise):
    """Hold each row's residuals and regressors until the second-order correction is applied.

    means: the fitted means that need the correction.
    terms (n, sets, K): for each set of covariates, the terms to regress the residuals on.
    """

    means: FittedMeans
    terms: Array

    def terms_of(self, mean: int) -> Array:
        """Return the regressors (n, K) for the residuals of the fitted mean at position `mean`."""
        return self.terms[:, self.means.layout.input_set[mean]]


@dataclass(frozen=True)
class Regressions:
    """Hold the regression of each corrected mean's residuals, which all rows share.

    means (J,): their positions among all of the score's fitted means.
    layout: what each of them was learned from, and what it serves.
    coefficients (J, K): those of each regression, with 0 for a term that it has no room for.
    inverse_grams (J, K, K): the inverse of each regression's Gram matrix, with 0 likewise.
    """

    means: Array
    layout: MeanLayout
    coefficients: Array
    inverse_grams: Array


@dataclass(frozen=True)
class Correction(Rowwise):
    """Describe what the second-order correction adds to each score, so as to count its error.

    terms (n, sets, K): the constant and some covariates.
    slopes (n, J): how the score, or its numerator, moves with each regression's fitted value.
    residuals (n, J): each row's weighted residual in that regression, and 0 for other rows.
    arm_factors (n, arms): how y moves with each arm's part of that score or numerator.
    regressions: the fitted regressions, which all rows share.
    standardised (n, K): for a dose, how y also moves with the coefficients through other rows.
    """

    terms: Array
    slopes: Array
    residuals: Array
    arm_factors: Array
    regressions: Regressions
    standardised: Array | None = None

    def _terms_of(self, mean: int) -> Array:
        """Return the regressors (n, K) for the residuals of the fitted mean at position `mean`."""
        return self.terms[:, self.regressions.layout.input_set[mean]]

    def gradients(self, loadings: Array) -> Array:
        """Differentiate some weighted sums of the scores in the correction's coefficients.

        Each of the L columns of `loadings` (n, L) holds the weights of one sum. The result is (J,
        K, L).
        """
        layout = self.regressions.layout
        slopes = self.slopes * self.arm_factors[:, layout.arm] * layout.counted
        gradients = np.array(
            [(self._terms_of(mean).T * slope) @ loadings for mean, slope in enumerate(slopes.T)]
        )
        if self.standardised is not None:
            gradients += self.standardised.T @ loadings
        return gradients

    def influence_on(self, gradients: Array) -> Array:
        """Give each row's influence on some sums of scores, through the correction's coefficients.

        `gradients` (J, K, L) are the derivatives of the L sums in those coefficients. The result is
        (n, L).
        """
        directions = self.regressions.inverse_grams @ gradients
        influence = np.zeros((len(self.terms), gradients.shape[2]))
        for mean, direction in enumerate(directions):
            influence += self._terms_of(mean) @ direction * self.residuals[:, [mean]]
        return influence

    def changes(self) -> Array:
        """Give what correcting each fitted mean adds to each row's score, as an array (n, J).

        If the target is a ratio, the amounts are added to the score's numerator.
        """
        fitted_values = [
            self._terms_of(mean) @ coefficients
            for mean, coefficients in enumerate(self.regressions.coefficients)
        ]
        return self.slopes * np.column_stack(fitted_values)

    def gradients_of_changes(self, weight: Array) -> Array:
        """Differentiate each fitted mean's total correction in its regression's coefficients.

        The total is the sum over the rows of `weight` times what the correction adds to the score.
        The result is (J, K).
        """
        gradients = [
            (weight * slope) @ self._terms_of(mean) for mean, slope in enumerate(self.slopes.T)
        ]
        return np.array(gradients)

    def influence_on_changes(self, gradients: Array) -> Array:
        """Give each row's influence (n, J) on each fitted mean's total correction to the scores.

        The influence acts through the regressions' coefficients. `gradients` (J, K) are the totals'
        derivatives in those coefficients.
        """
        directions = np.einsum("jkl,jl->jk", self.regressions.inverse_grams, gradients)
        per_residual = [
            self._terms_of(mean) @ direction for mean, direction in enumerate(directions)
        ]
        return np.column_stack(per_residual) * self.residuals

    def reweighted(self, old_weights: list[Array], new_weights: list[Array]) -> Self:
        """Rescale the correction for a score that gives each arm's residuals a new weight.

        A single pair of weights serves for every arm.
        """
        old = np.transpose(old_weights)
        # Where the old weight is 0, so is the ratio.
        ratios = np.transpose(new_weights) / np.where(old, old, np.inf)
        return replace(self, arm_factors=self.arm_factors * ratios)
