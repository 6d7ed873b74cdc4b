"""Make the second-order correction (Robins, Li, Tchetgen Tchetgen and van der Vaart 2008).

Where a weight is truncated, or an arm has no rows, a score is little more than the outcome model's
prediction. Such scores hardly scatter, so an interval made from them would be narrowest where the
data say least.

To mend this, each outcome model's held-out residuals are regressed on the covariates, and the
fitted values are added to the model. The regression's sampling error then enters every interval.
When the correction is applied in full, it balances those covariates exactly, and the standard error
is never below that of least squares on them.

In the shapes below, J is the number of outcome models that are corrected, and K that of the terms.

A *score* is a row's pseudo-outcome, and n counts the rows. The *terms* are the regressors: a
constant, any dose, and some covariates. A *repeat* is one random division of the rows into folds.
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
from fwlearn.core.score import Arm, RepeatScore, Score, Side, residuals_of
from fwlearn.core.scored_chunk import ScoredChunk
from fwlearn.engine.scores.imbalance import DOSE_TERM, Imbalance
from fwlearn.engine.scores.standardisation import StandardisedMean, standardisation_of
from fwlearn.inference.leverage import leave_one_out_residuals, regression_leverage

RANK_TOLERANCE = 1e-9  # An eigenvalue below this share of the largest counts as zero.


@dataclass(frozen=True)
class SecondOrder:
    """This holds the fitted second-order correction, and applies it to any scored rows.

    The correction regresses an outcome model's held-out residuals on a few terms, such as
    covariates, and adds the fitted values to the model. That reduces the bias that is left when the
    weights do not balance the covariates.

    imbalance: which outcome models are corrected, and what fraction of its correction each gets.
    regressions: the regressions of their residuals on the terms.
    term_means: for a dose-response curve, the regressors' means given the `by` columns other than
        the dose. It is None for other estimands.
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

        The last two arguments matter only for a dose-response curve, which needs the regressors'
        means given the modifiers (the `by` columns other than the dose).

        modifiers: the description of those columns.
        many_modifiers: whether they are so many that the means are linear in them, and not splines.
        """
        grams, right_sides = total_by_batch(parts, _normal_equations)
        # A model with few residuals uses only the first terms. Zeroing the others in its Gram
        # matrix gives them coefficients of 0.
        uses_term = np.arange(right_sides.shape[1]) < imbalance.term_counts[:, None]
        grams = grams * uses_term[:, :, None] * uses_term[:, None, :]
        inverse_grams = np.linalg.pinv(grams, rcond=RANK_TOLERANCE, hermitian=True)
        # Every piece of the table describes the outcome models alike: their covariates and arms.
        models = parts.from_first_piece(lambda chunk: _inputs_of(chunk).by_model.models)
        regressions = Regressions(
            model_positions=imbalance.model_positions,
            models=models,
            coefficients=np.einsum("jkl,jl->jk", inverse_grams, right_sides),
            inverse_grams=inverse_grams,
        )
        term_means = None
        if imbalance.dose is not None:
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
        # Only a score with one outcome model for each arm has `balance_target` in its arms. Such a
        # score also stores the models' predictions, which must be updated.
        has_model_per_arm = score.arms and all(arm.balance_target is not None for arm in score.arms)
        if has_model_per_arm:
            corrected = _with_changed_predictions(
                corrected, self.regressions.model_positions, prediction_changes
            )
        if self.term_means is not None:
            # A dose-response curve has a single outcome model, at position 0.
            change = prediction_changes[:, 0]
            corrected, correction = self._at_every_dose(corrected, correction, change)
        return replace(
            chunk,
            y=corrected.value,
            score=corrected,
            repeats=tuple(_corrected_repeat(repeat, score, corrected) for repeat in chunk.repeats),
            correction=correction,
            correction_inputs=None,
        )

    def _correction_of(self, chunk: ScoredChunk) -> tuple[Correction, Array]:
        """Work out how the correction changes these rows' scores, without applying it.

        Return a record that gives the change in each score and its sampling error, and the amounts
        (n, J) to add to each outcome model's predictions.
        """
        inputs = _inputs_of(chunk)
        by_model = inputs.by_model
        score = chunk.score
        shares = self.imbalance.correction_shares
        weights = chunk.weight[:, None] * by_model.has_residual
        model_errors, leverage = self._fitted_and_leverage(inputs, weights)
        # By the chain rule, this is the score's derivative with respect to a regression's fitted
        # value, which is on the scale of the model's link function.
        score_derivatives = shares * _link_derivatives(inputs) * by_model.score_derivative
        regression_residuals = weights * (by_model.residual - model_errors)
        # In a ratio of two means, those derivatives are the numerator's. Dividing by the expected
        # denominator turns a change in the numerator into a change in the score.
        denominator = np.ones(len(chunk))
        if score.quotient is not None:
            denominator = score.quotient.expected_denominator
        correction = Correction(
            terms=inputs.terms,
            score_derivatives=score_derivatives,
            residuals=leave_one_out_residuals(regression_residuals, leverage),
            arm_factors=np.column_stack([1 / denominator] * len(score.sides)),
            regressions=self.regressions,
        )
        return correction, shares * model_errors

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

    def _at_every_dose(
        self, score: Score, correction: Correction, change: Array
    ) -> tuple[Score, Correction]:
        """Apply the correction to each row's predicted outcomes at all the doses of the grid.

        `change` (n,) is what the correction adds to the outcome model at the dose that the row
        received. The correction is linear in the dose, so its slope gives the change at any other
        dose.

        Return the corrected score, and `correction` with the gradient that the variance needs to
        allow for the change in these predictions.
        """
        predictions = score.standardisation
        term_means = self.term_means
        assert (
            predictions is not None and term_means is not None and self.imbalance.dose is not None
        )
        _, dose_sd = self.imbalance.dose
        share_applied = self.imbalance.correction_shares[0]
        slope = share_applied * self.regressions.coefficients[0, DOSE_TERM] / dose_sd
        corrected_values = (
            predictions.values
            + change[:, None]
            + slope * (predictions.grid.doses - predictions.dose[:, None])
        )

        # A row's plug-in value is the mean prediction at its dose, among rows with the same
        # modifiers. The correction adds share_applied * (averaged_terms @ coefficients) to it,
        # where averaged_terms = (1, the row's dose, E[covariates | modifiers]).
        terms = correction.terms[:, 0]  # A dose's model has only one set of terms, (n, K).
        averaged_terms = term_means.mean_given_modifiers(predictions, terms)
        averaged_terms[:, DOSE_TERM] = terms[:, DOSE_TERM]
        return (
            replace(score, standardisation=replace(predictions, values=corrected_values)),
            replace(correction, dose_average_gradient=share_applied * averaged_terms),
        )

    def record(self, row_count: int, findings: Findings) -> None:
        """Record in the findings that the correction was made, and how much of it."""
        findings.adjust(
            Safeguard.SECOND_ORDER,
            row_count,
            "Weights alone do not balance the covariates, so the outcome model's residuals were "
            f"regressed on {self.imbalance.term_counts.max()} terms, up to "
            f"{self.imbalance.correction_shares.max():.0%} of that fit was added to the model, "
            "and its error "
            "was counted in the intervals: a second-order correction (Robins and colleagues 2008).",
        )


def _inputs_of(chunk: ScoredChunk) -> CorrectionInputs:
    """Return the residuals and regressors that the rows keep for the second-order correction.

    The correction must not have been applied yet.
    """
    return cast(CorrectionInputs, chunk.correction_inputs)


def _link_derivatives(rows: CorrectionInputs) -> Array | float:
    """Return the derivative of each model's prediction with respect to its linear predictor.

    For a prediction m, it is m with a log link, m * (1 - m) with a logit link, and 1 with no link.
    """
    return 1.0 if rows.by_model.link_derivative is None else rows.by_model.link_derivative


def _normal_equations(batch: ScoredChunk) -> tuple[Array, Array]:
    """Compute these rows' part of the normal equations of the second-order correction.

    There is a regression for each of J outcome models, of its residuals on K terms. The results are
    the Gram matrices (J, K, K) and the right-hand sides (J, K).
    """
    inputs = _inputs_of(batch)
    # A model's regression uses only the rows that have a residual from it. This is (n, J).
    weights = batch.weight[:, None] * inputs.by_model.has_residual
    # With a log or logit link, these weights make the regression one Newton step on the link's
    # scale. With no link, the derivatives are 1.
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
    """Prepare a dose-response curve's rows for averaging the correction's regressors.

    The curve needs the regressors' means given the modifiers. `StandardisedMean` can estimate such
    means, but only of the field `score.standardisation.values`, which usually holds predicted
    outcomes. So this returns a copy of the rows with the regressors in that field.
    """
    regressors = _inputs_of(chunk).terms_of(0)  # A dose has a single outcome model.
    rows = replace(standardisation_of(chunk), values=regressors)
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
    # These two are (rows, sides). The factors are 1 / the expected denominator for a ratio of two
    # means. Otherwise they are 1, and the numerator is the pseudo-outcome itself.
    numerator_changes = correction.changes() @ changes_side
    value_changes = numerator_changes * correction.arm_factors

    quotient = score.quotient
    if quotient is not None:
        quotient = replace(quotient, numerator=quotient.numerator + numerator_changes.sum(axis=1))
    sides = [
        _with_changed_arm_score(side, change)
        for side, change in zip(score.sides, value_changes.T, strict=True)
    ]
    residuals = residuals_of(score)
    total_change = value_changes.sum(axis=1)
    return replace(
        score,
        value=score.value + total_change,
        sides=tuple(sides),
        residuals=replace(residuals, plug_in=residuals.plug_in + total_change),
        quotient=quotient,
    )


def _with_changed_arm_score(side: Side, change: Array) -> Side:
    """Correct the pseudo-outcome for one arm's mean, if this side is an arm that has one.

    `change` (n,) is what correcting the arm's outcome model adds to the score that compares the
    arms. It is proportional to the weight on the arm's residuals in that score, `side.weight`. The
    pseudo-outcome for the arm's mean has a different weight, so the change is rescaled.
    """
    if not isinstance(side, Arm) or side.arm_score is None:
        return side
    arm_score = side.arm_score
    # Dividing by infinity gives a ratio of 0 where the side's weight is 0.
    weight_ratio = arm_score.weight / np.where(side.weight, side.weight, np.inf)
    corrected_value = arm_score.value + weight_ratio * change
    return replace(side, arm_score=replace(arm_score, value=corrected_value))


def _with_changed_predictions(score: Score, corrected_arms: Array, changes: Array) -> Score:
    """Bring the arms' stored predictions and residuals into line with an already corrected score.

    The pseudo-outcome is a plug-in value plus weighted residuals. It has been corrected already, so
    only its division into those two parts is updated here. Raising a prediction lowers the
    residual, and what the weighted residual loses is added to the plug-in value.

    corrected_arms (J,): the positions of the arms whose outcome models are corrected.
    changes (n, J): the amounts to add to those models' predictions.
    """
    residuals = residuals_of(score)
    plug_in = residuals.plug_in
    residual = residuals.values
    arms = list(score.arms)
    for position, change in zip(corrected_arms, changes.T, strict=True):
        arm = arms[position]
        # A residual is stored divided by `noise_inflation`, which is 1 unless there is censoring.
        residual_removed = arm.indicator * change / arm.noise_inflation
        residual = residual - residual_removed
        plug_in = plug_in + arm.weight * residual_removed
        # The weights of a risk ratio or an odds ratio were computed from the prediction,
        # `arm.mean`. It is then left alone, so that it still agrees with them.
        if score.estimand_kind not in ("ratio", "odds ratio"):
            arms[position] = replace(arm, mean=arm.mean + change)
    residuals = replace(residuals, plug_in=plug_in, values=residual)
    return replace(score, sides=tuple(arms), residuals=residuals)


def _corrected_repeat(repeat: RepeatScore, before: Score, after: Score) -> RepeatScore:
    """Apply the correction to the score from one repeat of cross-fitting.

    The correction was computed for the score averaged over all repeats. `before` and `after` are
    that score without and with it, and their difference is added to `repeat`.
    """
    numerator_before, _ = before.numerator_and_denominator
    numerator_after, _ = after.numerator_and_denominator
    corrected = repeat.plus(after.value - before.value, numerator_after - numerator_before)
    arms = zip(repeat.arm_values, before.arm_scores, after.arm_scores, strict=True)
    arm_values = tuple(value + new.value - old.value for value, old, new in arms)
    return replace(corrected, arm_values=arm_values)
