"""Make the second-order correction (Robins, Li, Tchetgen Tchetgen and van der Vaart 2008).

Where a weight is truncated, or an arm has no rows, a score is little more than the outcome model's
prediction. Such scores hardly scatter, so an interval made from them would be narrowest where the
data say least.

To mend this, each outcome model's held-out residuals are regressed on the covariates, and the
fitted values are added to the model. The regression's sampling error then enters every interval.
When the correction is applied in full, it balances those covariates exactly, and the standard error
is never below that of least squares on them.

A *score* is a row's pseudo-outcome. The *terms* are the regressors: a constant, any dose, and some
covariates. A *repeat* is one random division of the rows into folds.

In the shapes below, n is the number of rows, J is the number of corrected outcome models, and K is
the number of terms.
"""

from dataclasses import dataclass, replace
from typing import Self, cast

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.columns import Columns
from fwlearn.core.correction import Correction, CorrectionInputs, Regressions
from fwlearn.core.findings import Findings
from fwlearn.core.parts import Parts, total_by_batch
from fwlearn.core.safeguards import Safeguard
from fwlearn.core.score import Arm, RepeatScore, Score, Side, Standardisation, residuals_of
from fwlearn.core.scored_chunk import ScoredChunk
from fwlearn.engine.scores.imbalance import DOSE_TERM, Imbalance
from fwlearn.engine.scores.standardisation import StandardisedMean, standardisation_of
from fwlearn.inference.leverage import leave_one_out_residuals, regression_leverage

RANK_TOLERANCE = 1e-9  # An eigenvalue below this share of the largest counts as zero.
DOSE_MODEL = 0  # A dose-response curve has a single outcome model, at this position.


@dataclass(frozen=True)
class SecondOrder:
    """This holds the fitted second-order correction, and applies it to any scored rows.

    The correction regresses an outcome model's held-out residuals on a few terms, such as
    covariates, and adds the fitted values to the model. That reduces the bias that is left when the
    weights do not balance the covariates.

    imbalance: the result of testing whether the weights balance the covariates. It lists the
        outcome models to correct, and the share of the full correction that each model gets.
    regressions: the regression of each listed model's residuals on the terms.
    term_means: for a dose-response curve, a model of each term's mean given the `by` columns other
        than the dose. It is None for other estimands.
    """

    imbalance: Imbalance
    regressions: Regressions
    term_means: StandardisedMean | None

    @classmethod
    def of(
        cls,
        parts: Parts[ScoredChunk],
        imbalance: Imbalance,
        modifiers: Columns,
        many_modifiers: bool,
    ) -> Self:
        """Fit the correction, by regressing each outcome model's held-out residuals on the terms.

        The last two arguments matter only for a dose-response curve. For that curve, each term is
        also regressed on the modifiers, to estimate the term's conditional mean.

        imbalance: the result of testing the weights' balance. It lists the outcome models to
            correct, each with its number of terms and its share of the full correction.
        modifiers: the description of the `by` columns other than the dose.
        many_modifiers: if true, the regression on the modifiers is linear. If false, it is a
            spline.
        """
        grams, right_sides = total_by_batch(parts, _normal_equations)
        # A model with few residuals uses only the first terms. Zeroing the others in its Gram
        # matrix gives them coefficients of 0.
        uses_term = np.arange(right_sides.shape[1]) < imbalance.term_counts[:, None]
        grams = grams * uses_term[:, :, None] * uses_term[:, None, :]
        inverse_grams = np.linalg.pinv(grams, rcond=RANK_TOLERANCE, hermitian=True)
        # The models' covariates and arms are the same in every partition, so read the first.
        models = parts.from_first_piece(lambda chunk: _inputs_of(chunk).by_model.models)
        regressions = Regressions(
            model_positions=imbalance.model_positions,
            models=models,
            coefficients=np.einsum("jkl,jl->jk", inverse_grams, right_sides),
            inverse_grams=inverse_grams,
        )
        term_means = None
        if imbalance.dose is not None:
            # `StandardisedMean` regresses the rows' `values` on the modifiers.
            with_terms = parts.map(_with_terms_as_values)
            term_means = StandardisedMean.of(with_terms, modifiers, many_modifiers)
        return cls(imbalance=imbalance, regressions=regressions, term_means=term_means)

    def applied_to(self, chunk: ScoredChunk) -> ScoredChunk:
        """Return the rows with the scores that the corrected outcome models would have given.

        A model's error is estimated by the fitted value from a regression of its residuals, and
        some share of that error is added to its prediction. So each model changes a row's score by

            share * estimated error * the score's derivative with respect to the prediction.
        """
        score = chunk.score
        correction, prediction_changes = self._correction_of(chunk)
        corrected = _with_changed_values(score, correction)
        # A score with one outcome model for each arm also stores those models' predictions, which
        # must be updated.
        if _has_model_per_arm(score):
            corrected = _with_changed_predictions(
                corrected, self.regressions.model_positions, prediction_changes
            )
        is_dose_response = self.term_means is not None
        if is_dose_response:
            # A dose's score stores each row's predictions at every dose of a grid. They are
            # corrected too, and the variance needs the gradient of their average.
            at_doses = standardisation_of(chunk)
            gradient = self._dose_average_gradient(at_doses, correction)
            correction = replace(correction, dose_average_gradient=gradient)
            change_at_dose_received = prediction_changes[:, DOSE_MODEL]  # There is only one model.
            at_doses = self._corrected_at_every_dose(at_doses, change_at_dose_received)
            corrected = replace(corrected, standardisation=at_doses)
        return replace(
            chunk,
            y=corrected.value,
            score=corrected,
            repeats=tuple(_corrected_repeat(repeat, score, corrected) for repeat in chunk.repeats),
            correction=correction,
            correction_inputs=None,  # They were kept only for making the correction.
        )

    def _correction_of(self, chunk: ScoredChunk) -> tuple[Correction, Array]:
        """Work out how the correction changes these rows' scores, without applying it.

        Return two things. The first is a record from which the change in each score, and its
        sampling error, can be computed. The second is the amounts (n, J) to add to the outcome
        models' predictions, on the outcome's scale.
        """
        inputs = _inputs_of(chunk)
        # Each of these is (n, J), with a column for each outcome model.
        has_residual = inputs.by_model.has_residual
        model_residuals = inputs.by_model.residual
        derivative_by_prediction = inputs.by_model.score_derivative

        # Each model's residuals were regressed on the terms. The fitted values estimate its error.
        weights = chunk.weight[:, None] * has_residual
        fitted_errors, leverage = self._fitted_and_leverage(inputs, weights)
        regression_residuals = weights * (model_residuals - fitted_errors)

        shares = self.imbalance.correction_shares  # Each model gets this share of its fitted error.
        # The fit, terms @ coefficients, is on the scale of the model's link function, such as a
        # logit. The chain rule gives the score's derivative with respect to that fit.
        score_derivatives = shares * _link_derivatives(inputs) * derivative_by_prediction
        correction = Correction(
            terms=inputs.terms,
            score_derivatives=score_derivatives,
            residuals=leave_one_out_residuals(regression_residuals, leverage),
            arm_factors=_numerator_to_score_factors(chunk.score),
            regressions=self.regressions,
        )
        return correction, shares * fitted_errors

    def _fitted_and_leverage(self, rows: CorrectionInputs, weights: Array) -> tuple[Array, Array]:
        """Return each row's fitted value and leverage in each regression of residuals on the terms.

        A fitted value estimates the outcome model's error at that row, on the outcome's scale. Both
        results are (n, J), as are the rows' `weights` in the regressions.
        """
        fitted_on_link_scale = np.zeros(weights.shape)
        leverage = np.zeros(weights.shape)
        link_derivatives = _link_derivatives(rows)
        working_weights = weights * link_derivatives
        for model, inverse_gram in enumerate(self.regressions.inverse_grams):
            terms = rows.terms_of(model)
            fitted_on_link_scale[:, model] = terms @ self.regressions.coefficients[model]
            leverage[:, model] = regression_leverage(terms, inverse_gram, working_weights[:, model])
        return fitted_on_link_scale * link_derivatives, leverage

    def _corrected_at_every_dose(self, rows: Standardisation, change: Array) -> Standardisation:
        """Add the correction to each row's predicted outcomes at all G doses of the grid.

        The correction is linear in the dose. So the amount added at a dose of the grid is

            change + slope * (that dose - the dose that the row received).

        Here `slope` is the correction's change per unit of dose.

        rows: holds each row's predictions, in `values` (n, G), and the dose that the row received.
        change (n,): what the correction adds at the dose that the row received.
        """
        dose_mean_and_sd = self.imbalance.dose
        assert dose_mean_and_sd is not None
        _, dose_sd = dose_mean_and_sd
        share_applied = self.imbalance.correction_shares[DOSE_MODEL]
        # The dose was standardised for the regression, so its coefficient is per standard
        # deviation.
        slope = share_applied * self.regressions.coefficients[DOSE_MODEL, DOSE_TERM] / dose_sd
        from_dose_received = rows.grid.doses - rows.dose[:, None]
        return replace(rows, values=rows.values + change[:, None] + slope * from_dose_received)

    def _dose_average_gradient(self, rows: Standardisation, correction: Correction) -> Array:
        """Differentiate each row's plug-in value with respect to the correction's coefficients.

        This is for a dose-response curve. A row's plug-in value is the mean prediction at the row's
        dose, among the rows with its modifiers. The correction adds

            share_applied * (averaged_terms @ coefficients).

        Here averaged_terms = (1, the row's dose, E[covariates | modifiers]), since that mean holds
        the dose fixed and averages over the covariates. `share_applied` is the share of the full
        correction that is made. The result is share_applied * averaged_terms, (n, K).

        rows: holds each row's modifiers, which are the `by` columns other than the dose.
        correction: holds the rows' terms.
        """
        assert self.term_means is not None
        # `correction.terms` is (n, J, K). A dose-response curve has one outcome model, so J is 1.
        terms = correction.terms[:, DOSE_MODEL]
        averaged_terms = self.term_means.mean_given_modifiers(rows, terms)
        averaged_terms[:, DOSE_TERM] = terms[:, DOSE_TERM]  # The dose is held fixed, not averaged.
        share_applied = self.imbalance.correction_shares[DOSE_MODEL]
        return share_applied * averaged_terms

    def record(self, row_count: int, findings: Findings) -> None:
        """Record in the findings that the correction was made, and how much of it."""
        most_terms = self.imbalance.term_counts.max()
        largest_share = self.imbalance.correction_shares.max()
        description = (
            "Weights alone do not balance the covariates, "
            f"so the outcome model's residuals were regressed on {most_terms} terms, "
            f"up to {largest_share:.0%} of that fit was added to the model, "
            "and its error was counted in the intervals: "
            "a second-order correction (Robins and colleagues 2008)."
        )
        # This only adds an entry to the list of the safeguards that acted.
        findings.adjust(Safeguard.SECOND_ORDER, row_count, description)


def _inputs_of(chunk: ScoredChunk) -> CorrectionInputs:
    """Return the residuals and regressors that the rows keep for the second-order correction.

    The correction must not have been applied yet.
    """
    return cast(CorrectionInputs, chunk.correction_inputs)


def _has_model_per_arm(score: Score) -> bool:
    """Say whether the score has arms, each with a single outcome model."""
    # The field `balance_target` is filled in only for the arms of this kind of score.
    return bool(score.arms) and all(arm.balance_target is not None for arm in score.arms)


def _link_derivatives(rows: CorrectionInputs) -> Array | float:
    """Return the derivative of each model's prediction with respect to its linear predictor.

    For a prediction m, it is m with a log link, m * (1 - m) with a logit link, and 1 with no link.
    """
    return 1.0 if rows.by_model.link_derivative is None else rows.by_model.link_derivative


def _numerator_to_score_factors(score: Score) -> Array:
    """Return 1 / each row's expected denominator if the score is a ratio, and otherwise 1.

    Some estimands are a ratio of two means, such as an effect found with an instrument. The
    correction changes the ratio's numerator, and this factor turns that into a change in the score.
    The expected denominator is the denominator's fitted mean given `by`.

    The result is (n, sides), with the same factor in each column. A side is a set of rows whose
    weighted residuals enter the score, such as an arm.
    """
    denominator = np.ones(len(score.value))
    if score.quotient is not None:
        denominator = score.quotient.expected_denominator
    return np.column_stack([1 / denominator] * len(score.sides))


def _normal_equations(batch: ScoredChunk) -> tuple[Array, Array]:
    """Compute these rows' part of the normal equations of the second-order correction.

    There is a regression for each of J outcome models, of its residuals on K terms. The results are
    the Gram matrices (J, K, K) and the right-hand sides (J, K). Each regression solves

        sum of weight * terms * (residual - derivative * (terms @ coefficients)) = 0.

    The sum is over the rows that have a residual from the model. `weight` is the row's weight in
    the data, and not an inverse probability of treatment. `derivative` is that of the model's
    prediction with respect to its linear predictor, or 1 if the model has no link function.
    """
    inputs = _inputs_of(batch)
    # A model's regression uses only the rows that have a residual from it. This is (n, J).
    weights = batch.weight[:, None] * inputs.by_model.has_residual
    working_weights = weights * _link_derivatives(inputs)
    weighted_residuals = weights * inputs.by_model.residual
    grams = []
    right_sides = []
    for model in range(weights.shape[1]):
        terms = inputs.terms_of(model)
        grams.append((terms.T * working_weights[:, model]) @ terms)
        right_sides.append(weighted_residuals[:, model] @ terms)
    return np.array(grams), np.array(right_sides)


def _with_terms_as_values(chunk: ScoredChunk) -> ScoredChunk:
    """Return a copy of the rows that holds the correction's terms in place of the predictions.

    This is for a dose-response curve, whose standard error needs each term's mean given the
    modifiers. `StandardisedMean` estimates those means when it is given this copy, because it
    regresses the field `score.standardisation.values` on the modifiers.
    """
    terms = _inputs_of(chunk).terms_of(model=DOSE_MODEL)
    rows = replace(standardisation_of(chunk), values=terms)
    return replace(chunk, score=replace(chunk.score, standardisation=rows))


def _with_changed_values(score: Score, correction: Correction) -> Score:
    """Add the second-order correction to the pseudo-outcome, and to the parts that make it up.

    Those parts are the plug-in value, the numerator of a ratio, and each arm's own pseudo-outcome.
    """
    models = correction.regressions.models
    # Entry (j, s) says whether outcome model j changes side s of the score. A model that is only
    # for a panel's placebo comparison does not enter the score, and so changes no side.
    is_for_side = models.arm[:, None] == np.arange(len(score.sides))
    changes_side = is_for_side & models.enters_score[:, None]
    numerator_changes = correction.changes() @ changes_side  # This is (rows, sides).
    # `arm_factors` is (rows, sides) too. For a ratio of two means, every column is 1 / the row's
    # expected denominator. Any other score is its own numerator, and the factors are 1.
    value_changes = numerator_changes * correction.arm_factors

    quotient = score.quotient
    if quotient is not None:
        quotient = replace(quotient, numerator=quotient.numerator + numerator_changes.sum(axis=1))
    sides = [
        _with_changed_arm_score(side, change)
        for side, change in zip(score.sides, value_changes.T, strict=True)
    ]
    residuals = residuals_of(score)  # This record also holds the plug-in value.
    total_change = value_changes.sum(axis=1)
    return replace(
        score,
        value=score.value + total_change,
        sides=tuple(sides),
        residuals=replace(residuals, plug_in=residuals.plug_in + total_change),
        quotient=quotient,
    )


def _with_changed_arm_score(side: Side, change: Array) -> Side:
    """Add the second-order correction to the pseudo-outcome for one arm's mean, `side.arm_score`.

    A side without an `arm_score` is returned unchanged.

    `change` (n,) is what correcting this arm's outcome model adds to the main score, which compares
    the arms. The arm's residuals have the weight `side.weight` in the main score, and the weight
    `arm_score.weight` in the arm's mean. A correction is proportional to the residuals' weight, so
    `arm_score` gains change * arm_score.weight / side.weight.
    """
    if not isinstance(side, Arm) or side.arm_score is None:
        return side
    arm_score = side.arm_score
    # Dividing by infinity gives a ratio of 0 where the side's weight is 0.
    weight_ratio = arm_score.weight / np.where(side.weight, side.weight, np.inf)
    corrected_value = arm_score.value + weight_ratio * change
    return replace(side, arm_score=replace(arm_score, value=corrected_value))


def _with_changed_predictions(score: Score, corrected_arms: Array, changes: Array) -> Score:
    """Update the predictions and residuals that a score stores, after the score was corrected.

    The pseudo-outcome, plug_in + weight * residual, already includes the correction and does not
    change here. Only its parts do. If the model of a row's arm gains `change`, then

        the prediction gains change, the residual loses change, and plug_in gains weight * change.

    corrected_arms (J,): the positions of the arms whose outcome models are corrected.
    changes (n, J): the amounts to add to those models' predictions.
    """
    residuals = residuals_of(score)
    plug_in = residuals.plug_in
    residual = residuals.values
    arms = list(score.arms)
    for position, change in zip(corrected_arms, changes.T, strict=True):
        arm = arms[position]
        # Only the rows in this arm have a residual from its model. With censoring, residuals are
        # stored divided by `noise_inflation`, so the change is too. Otherwise that factor is 1.
        residual_removed = arm.indicator * change / arm.noise_inflation
        residual = residual - residual_removed
        plug_in = plug_in + arm.weight * residual_removed
        # The weights of a risk ratio or an odds ratio were computed from the prediction,
        # `arm.mean`. For those estimands the prediction is kept, to agree with the weights.
        if score.estimand_kind not in ("ratio", "odds ratio"):
            arms[position] = replace(arm, mean=arm.mean + change)
    residuals = replace(residuals, plug_in=plug_in, values=residual)
    return replace(score, sides=tuple(arms), residuals=residuals)


def _corrected_repeat(repeat: RepeatScore, before: Score, after: Score) -> RepeatScore:
    """Apply the correction to the score from one repeat of cross-fitting.

    The correction was computed for the score averaged over all repeats. `before` and `after` are
    that score without and with it, and their difference is added to `repeat`.

    A repeat also stores the score's numerator and each arm's pseudo-outcome, which are updated in
    the same way. The correction never changes the score's denominator.
    """
    numerator_before, _ = before.numerator_and_denominator
    numerator_after, _ = after.numerator_and_denominator
    corrected = repeat.plus(
        in_value=after.value - before.value, in_numerator=numerator_after - numerator_before
    )
    arms = zip(repeat.arm_values, before.arm_scores, after.arm_scores, strict=True)
    arm_values = tuple(value + new.value - old.value for value, old, new in arms)
    return replace(corrected, arm_values=arm_values)
