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
from fwlearn.core.score import Arm, RepeatScore, Score, residuals_of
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
        regressions = Regressions(
            model_positions=imbalance.model_positions,
            models=parts.from_first_piece(lambda chunk: _uncorrected(chunk).by_model.models),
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

        Each model is corrected by adding some share of its estimated error, which is the fitted
        value from a regression of its residuals.
        """
        uncorrected = _uncorrected(chunk)
        score = chunk.score
        shares_applied = self.imbalance.correction_shares
        weights = chunk.weight[:, None] * uncorrected.by_model.has_residual
        tangents = _tangents(uncorrected)
        model_errors, leverage = self._fitted_and_leverage(uncorrected, weights)
        denominator = (
            np.ones(len(chunk)) if score.quotient is None else score.quotient.expected_denominator
        )
        # This record gives the change in each score, and is kept for the variance.
        correction = Correction(
            terms=uncorrected.terms,
            score_derivatives=shares_applied * tangents * uncorrected.by_model.score_derivative,
            residuals=leave_one_out_residuals(
                weights * (uncorrected.by_model.residual - model_errors), leverage
            ),
            arm_factors=np.column_stack([1 / denominator] * len(score.sides)),
            regressions=self.regressions,
        )

        corrected = _with_changed_values(score, correction)
        # Where each arm has one outcome model, its stored predictions are corrected too.
        if score.arms and all(arm.expected_member is not None for arm in score.arms):
            corrected = _with_changed_means(
                corrected, self.regressions.model_positions, shares_applied * model_errors
            )
        if self.term_means is not None:
            # A dose-response curve has a single outcome model, at position 0.
            change = shares_applied[0] * model_errors[:, 0]
            corrected, correction = self._at_every_dose(corrected, correction, change)
        return replace(
            chunk,
            y=corrected.value,
            score=corrected,
            repeats=tuple(_corrected_repeat(repeat, score, corrected) for repeat in chunk.repeats),
            correction=correction,
            correction_inputs=None,
        )

    def _fitted_and_leverage(self, rows: CorrectionInputs, weights: Array) -> tuple[Array, Array]:
        """Return each row's fitted value and leverage in each regression of residuals on the terms.

        A fitted value estimates the outcome model's error at that row, on the outcome's scale. Both
        results are (n, J), as are the rows' `weights` in the regressions.
        """
        fitted_on_link_scale = np.zeros(weights.shape)
        leverage = np.zeros(weights.shape)
        tangents = _tangents(rows)
        working_weights = weights * tangents
        for model, inverse_gram in enumerate(self.regressions.inverse_grams):
            terms = rows.terms_of(model)
            fitted_on_link_scale[:, model] = terms @ self.regressions.coefficients[model]
            leverage[:, model] = regression_leverage(terms, inverse_gram, working_weights[:, model])
        return fitted_on_link_scale * tangents, leverage

    def _at_every_dose(
        self, score: Score, correction: Correction, change: Array
    ) -> tuple[Score, Correction]:
        """Apply the correction to each row's predicted outcomes at all the doses of the grid.

        `change` (n,) is what the correction adds to the outcome model at the dose that the row
        received. The correction is linear in the dose, so its slope gives the change at any other
        dose.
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

        # A score includes the mean prediction of the rows with its modifiers, at its own dose. The
        # variance needs that mean's derivatives with respect to the correction's coefficients. They
        # are the same mean of the covariates' terms, and the row's own dose term.
        terms = correction.terms[:, 0]
        standardised_terms = term_means.mean_given_modifiers(predictions, terms)
        standardised_terms[:, DOSE_TERM] = terms[:, DOSE_TERM]
        return (
            replace(score, standardisation=replace(predictions, values=corrected_values)),
            replace(correction, dose_average_gradient=share_applied * standardised_terms),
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


def _uncorrected(chunk: ScoredChunk) -> CorrectionInputs:
    """Return the residuals and regressors that the rows keep for the second-order correction.

    The correction must not have been applied yet.
    """
    return cast(CorrectionInputs, chunk.correction_inputs)


def _tangents(rows: CorrectionInputs) -> Array | float:
    """Return the derivative of each model's prediction with respect to its linear predictor.

    For a prediction m, it is m with a log link, m * (1 - m) with a logit link, and 1 with no link.
    """
    return 1.0 if rows.by_model.link_derivative is None else rows.by_model.link_derivative


def _normal_equations(batch: ScoredChunk) -> tuple[Array, Array]:
    """Compute these rows' part of the normal equations of the second-order correction.

    There is a regression for each of J outcome models, of its residuals on K terms. The results are
    the Gram matrices (J, K, K) and the right-hand sides (J, K).
    """
    uncorrected = _uncorrected(batch)
    weights = batch.weight[:, None] * uncorrected.by_model.has_residual
    # With a log or logit link, this makes the regression one Newton step on the link's scale.
    working_weights = weights * _tangents(uncorrected)
    weighted_residuals = weights * uncorrected.by_model.residual
    grams = []
    right_sides = []
    for model in range(weights.shape[1]):
        terms = uncorrected.terms_of(model)
        grams.append((terms.T * working_weights[:, model]) @ terms)
        right_sides.append(weighted_residuals[:, model] @ terms)
    return np.array(grams), np.array(right_sides)


def _with_terms_as_values(chunk: ScoredChunk) -> ScoredChunk:
    """Put the correction's regressors where the score keeps its predictions at every dose.

    `StandardisedMean` averages whatever it finds there, given the modifiers. This swap lets it
    average the regressors too.
    """
    rows = replace(standardisation_of(chunk), values=_uncorrected(chunk).terms_of(0))
    return replace(chunk, score=replace(chunk.score, standardisation=rows))


def _with_changed_values(score: Score, correction: Correction) -> Score:
    """Add the second-order correction to the pseudo-outcome, and to the parts that make it up.

    Those parts are the plug-in value, the numerator of a ratio, and each arm's own pseudo-outcome.
    """
    layout = correction.regressions.models
    # Entry (j, s) says whether the correction of outcome model j counts toward side s, such as an
    # arm.
    serves_side = (layout.arm[:, None] == np.arange(len(score.sides))) & layout.enters_score[
        :, None
    ]
    # These two have a column for each side.
    numerator_changes = correction.changes() @ serves_side
    value_changes = numerator_changes * correction.arm_factors

    quotient = score.quotient
    if quotient is not None:
        quotient = replace(quotient, numerator=quotient.numerator + numerator_changes.sum(axis=1))
    sides = []
    for side, change in zip(score.sides, value_changes.T, strict=True):
        if isinstance(side, Arm) and side.arm_score is not None:
            # The change is proportional to the residual's weight, so convert it from the weight in
            # the comparison to that in the arm's own mean. A weight of 0 gives 0.
            weight_ratio = side.arm_score.weight / np.where(side.weight, side.weight, np.inf)
            arm_score = replace(side.arm_score, value=side.arm_score.value + weight_ratio * change)
            side = replace(side, arm_score=arm_score)
        sides.append(side)
    residuals = residuals_of(score)
    total_change = value_changes.sum(axis=1)
    return replace(
        score,
        value=score.value + total_change,
        sides=tuple(sides),
        residuals=replace(residuals, plug_in=residuals.plug_in + total_change),
        quotient=quotient,
    )


def _with_changed_means(score: Score, corrected_arms: Array, changes: Array) -> Score:
    """Add the correction to each arm's fitted outcome, and update the residuals to match.

    The score is a plug-in value plus weighted residuals. Whatever is taken from the weighted
    residuals is added to the plug-in value, so the pseudo-outcome does not change.

    `corrected_arms` (J,) are the arms' positions, and `changes` (n, J) are added to their means.
    """
    residuals = residuals_of(score)
    plug_in = residuals.plug_in
    residual = residuals.values
    arms = list(score.arms)
    for position, change in zip(corrected_arms, changes.T, strict=True):
        arm = arms[position]
        # Under censoring, a residual is stored divided by `inflation`.
        residual_removed = arm.member * change / arm.noise_inflation
        residual = residual - residual_removed
        plug_in = plug_in + arm.weight * residual_removed
        # A ratio's weights divide by the mean, which must stay the one that they were made from.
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
