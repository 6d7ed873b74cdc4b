"""These records carry the second-order correction from a score to the intervals.

A *score* is a row's pseudo-outcome, y. It may use several outcome models, such as one for each arm.

The correction reduces the bias that is left when an outcome model is slightly wrong. It regresses
the model's residuals on a few *terms*: a constant, any dose, and some covariates. The regression's
fitted values estimate the model's error. Each score is then changed by as much as it would change
if those values were added to the model's predictions.

In the shapes below, n is the number of rows, J the number of outcome models and K the number of
terms.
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
class OutcomeModels:
    """This says which covariates each of a score's J outcome models uses, and which arm it is for.

    inputs: functions that each extract one set of covariates, such as the history up to one visit.
    input_set (J,): for each model, the position in `inputs` of the covariates that it was fitted
        to.
    arm (J,): for each model, the position of its arm in the score.
    enters_score (J,): whether the model enters the pseudo-outcome. In a panel, the model for a
        placebo comparison before the treatment does not.
    """

    inputs: tuple[Callable[[Rows], Training], ...]
    input_set: Array
    arm: Array
    enters_score: Array

    def only(self, positions: Array) -> Self:
        """Keep only the outcome models at these positions, and the covariates they use."""
        used, input_set = np.unique(self.input_set[positions], return_inverse=True)
        return replace(
            self,
            inputs=tuple(self.inputs[k] for k in used),
            input_set=input_set,
            arm=self.arm[positions],
            enters_score=self.enters_score[positions],
        )


@dataclass(frozen=True)
class ModelResiduals(Rowwise):
    """This holds each row's residual from each outcome model, and how the score depends on each.

    There is one model for each arm of an effect, each visit of a treatment plan, or each cohort and
    period of a panel.

    has_residual (n, J): whether the row has a residual from the model.
    residual (n, J): the row's residual from the model.
    score_derivative (n, J): the derivative of the row's score with respect to the model's
        prediction. For a ratio, it is the derivative of the score's numerator. If the
        inverse-probability weights are right, its mean given the covariates is zero.
    models: the covariates and the arm of each model.
    link_derivative (n, J): the derivative of the prediction with respect to the model's linear
        predictor, or None if the model has no link function.
    """

    has_residual: Array
    residual: Array
    score_derivative: Array
    models: OutcomeModels
    link_derivative: Array | None = None

    def only(self, positions: Array) -> Self:
        """Keep only the outcome models at these positions."""
        return replace(
            self,
            has_residual=self.has_residual[:, positions],
            residual=self.residual[:, positions],
            score_derivative=self.score_derivative[:, positions],
            models=self.models.only(positions),
            link_derivative=None
            if self.link_derivative is None
            else self.link_derivative[:, positions],
        )


@dataclass(frozen=True)
class CorrectionInputs(Rowwise):
    """This holds each row's residuals and regressors until the second-order correction is applied.

    The correction regresses an outcome model's residuals on a few covariates, and adds the fitted
    values to the model.

    by_model: each row's residual from each of the J outcome models that need the correction.
    terms (n, sets, K): the sets of K regressors. Outcome models that use the same covariates share
        one set. `terms_of` picks out a model's set.
    """

    by_model: ModelResiduals
    terms: Array

    def terms_of(self, model: int) -> Array:
        """Return the K regressors (n, K) on which one outcome model's residuals are regressed.

        `model` is that model's position among the models.
        """
        return self.terms[:, self.by_model.models.input_set[model]]


@dataclass(frozen=True)
class Regressions:
    """This holds the J regressions that make up the second-order correction.

    Each regresses one outcome model's residuals on up to K terms, such as covariates, to estimate
    that model's error. They are the same for all rows.

    model_positions (J,): the positions of the corrected models among all of the score's outcome
        models.
    models: the covariates and the arm of each corrected model.
    coefficients (J, K): each regression's coefficients, with 0 for any term that it leaves out.
    inverse_grams (J, K, K): the inverse of each regression's Gram matrix, with zeros in the row and
        column of any term that it leaves out.
    """

    model_positions: Array
    models: OutcomeModels
    coefficients: Array
    inverse_grams: Array


@dataclass(frozen=True)
class Correction(Rowwise):
    """This holds what is needed to include the second-order correction's error in a variance.

    The correction regresses the residuals of each of J outcome models on K terms, and adds the
    fitted values to the model. That changes a row's score y by

        fitted value * score derivative * arm factor.

    The regressions' coefficients are estimated from all n rows, so each row affects every score.

    regressions: the J fitted regressions, which all rows share.
    terms (n, sets, K): the sets of K regressors. Models that use the same covariates share one set.
        Model j uses the set `regressions.models.input_set[j]`.
    score_derivatives (n, J): the derivative of the score with respect to each model's prediction.
        If the estimand is a ratio, it is the derivative of the score's numerator.
    residuals (n, J): the row's weighted residual in each regression, or 0 if it is not in that
        regression.
    arm_factors (n, arms): a multiplier of the correction in each arm, which is usually 1. For a
        ratio it is 1 / the expected denominator. Model j uses the arm `regressions.models.arm[j]`.
    dose_average_gradient (n, K): this is only for a dose-response curve, which has one outcome
        model. There y includes an average of other rows' corrected predictions. These are the
        derivatives of that average with respect to the one regression's K coefficients.
    """

    terms: Array
    score_derivatives: Array
    residuals: Array
    arm_factors: Array
    regressions: Regressions
    dose_average_gradient: Array | None = None

    def _terms_of(self, model: int) -> Array:
        """Return the K regressors (n, K) on which one outcome model's residuals are regressed."""
        return self.terms[:, self.regressions.models.input_set[model]]

    def gradients(self, loadings: Array) -> Array:
        """Differentiate L weighted sums of scores with respect to the correction's coefficients.

        Each column of `loadings` (n, L) holds the weights of one sum. For J outcome models with K
        coefficients each, the result has the shape (J, K, L). Pass the result to `influence_on`,
        which carries the coefficients' error into the sums.
        """
        models = self.regressions.models
        # Each column is the derivative of y with respect to one model's prediction. The mask
        # `enters_score` makes it 0 for a model that is corrected but is not part of y.
        slopes = self.score_derivatives * self.arm_factors[:, models.arm] * models.enters_score
        # A prediction's derivatives with respect to the coefficients are its terms.
        gradients = np.array(
            [(self._terms_of(model).T * slope) @ loadings for model, slope in enumerate(slopes.T)]
        )
        # In a dose-response curve, a score also includes an average of other rows' predictions.
        # Such a curve has one outcome model, so J is 1.
        if self.dose_average_gradient is not None:
            gradients += self.dose_average_gradient.T @ loadings
        return gradients

    def influence_on(self, gradients: Array) -> Array:
        """Give each row's influence on some estimates, by way of the correction's coefficients.

        The L estimates are weighted sums of the scores, such as a curve's coefficients. A row moves
        the correction's coefficients, and they in turn move the estimates. The result is (n, L).

        gradients (J, K, L): the derivatives of the estimates with respect to the K coefficients
            that correct each of the J outcome models.
        """
        # A row moves a regression's coefficients by inverse_gram @ terms * residual.
        sensitivities = self.regressions.inverse_grams @ gradients
        influence = np.zeros((len(self.terms), gradients.shape[2]))
        for model, sensitivity in enumerate(sensitivities):
            influence += self._terms_of(model) @ sensitivity * self.residuals[:, [model]]
        return influence

    def changes(self) -> Array:
        """Return fitted value * score derivative, for each row and each outcome model, as (n, J).

        This is the amount that correcting the model adds to the row's score, before the arm factor
        is applied. If the estimand is a ratio, it is the change in the score's numerator.
        """
        fitted_values = [
            self._terms_of(model) @ coefficients
            for model, coefficients in enumerate(self.regressions.coefficients)
        ]
        return self.score_derivatives * np.column_stack(fitted_values)

    def gradients_of_changes(self, weight: Array) -> Array:
        """Return the gradient (J, K) of each outcome model's total correction.

        A model's total correction is the sum over the rows of

            weight * fitted value * score derivative.

        The fitted values come from the regression that corrects the model. The gradient is with
        respect to that regression's K coefficients.

        weight (n,): each row's weight in the sum.
        """
        gradients = [
            (weight * slope) @ self._terms_of(model)
            for model, slope in enumerate(self.score_derivatives.T)
        ]
        return np.array(gradients)

    def influence_on_changes(self, gradients: Array) -> Array:
        """Give each row's influence (n, J) on each outcome model's total correction.

        Correcting one model changes every row's score. The model's total correction is the weighted
        sum of those changes over all the rows. A row moves the coefficients of the correcting
        regression, and they in turn move the total.

        gradients (J, K): the derivatives of each model's total with respect to the K coefficients,
            as given by `gradients_of_changes`.
        """
        # For one model, a row moves the coefficients by inverse_gram @ terms * residual. So it
        # moves the total by terms @ sensitivity * residual, where
        # sensitivity = inverse_gram @ gradient.
        sensitivities = np.einsum("jkl,jl->jk", self.regressions.inverse_grams, gradients)
        per_residual = [
            self._terms_of(model) @ sensitivity for model, sensitivity in enumerate(sensitivities)
        ]
        return np.column_stack(per_residual) * self.residuals

    def reweighted(self, old_weights: list[Array], new_weights: list[Array]) -> Self:
        """Rescale the correction for a score that gives each arm's residuals a new weight.

        An arm's correction is proportional to the weight on its residuals, so it is multiplied by
        the new weight over the old. Each list has an array of weights for each arm. If the lists
        have only one array each, the same rescaling is applied to every arm.
        """
        old = np.transpose(old_weights)
        # Where the old weight is 0, divide by infinity, which sets the ratio to 0.
        ratios = np.transpose(new_weights) / np.where(old != 0, old, np.inf)
        return replace(self, arm_factors=self.arm_factors * ratios)
