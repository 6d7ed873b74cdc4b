"""The second-order correction (Robins, Li, Tchetgen Tchetgen and van der Vaart 2008).

Where a weight is truncated, or an arm has no rows, a score is the outcome model's guess. It has no
scatter, so an interval made from the scores is narrowest where the data say least. Each outcome
model's held-out residuals are therefore regressed on the covariates, the fit is added to the model,
and its influence values enter every interval. In full, that balances those covariates exactly, and
the error is never below that of least squares on them.
"""

from dataclasses import dataclass, replace
from typing import Self, cast

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.columns import Columns
from fwlearn.core.correction import Correction, Regressions, Uncorrected
from fwlearn.core.findings import Findings
from fwlearn.core.parts import Parts, total_by_block
from fwlearn.core.safeguards import Safeguard
from fwlearn.core.score import Arm, Score, SplitScore, residuals_of
from fwlearn.core.scored_chunk import ScoredChunk
from fwlearn.engine.scores.imbalance import Imbalance
from fwlearn.engine.scores.standardisation import StandardisedMean, standardisation_of

LEAST_KEPT = 0.1  # one less a row's leverage counts as at least this, so that it can divide


@dataclass(frozen=True)
class SecondOrder:
    """Hold the fitted correction, and apply it to any scored rows.

    term_means: for a dose, the mean of the terms among the rows that share their modifiers.
    """

    imbalance: Imbalance
    regressions: Regressions
    term_means: StandardisedMean | None

    @classmethod
    def of(
        cls, parts: Parts[ScoredChunk], imbalance: Imbalance, modifiers: Columns, many: bool
    ) -> Self:
        """Fit it. The last two arguments describe a dose's modifiers, as for `StandardisedMean`."""

        def sums(block: ScoredChunk) -> tuple[Array, Array]:
            rows = _uncorrected(block)
            weights = block.weight[:, None] * rows.means.member
            curvatures, pulls = weights * _tangents(rows), weights * rows.means.residual
            terms = [rows.terms_of(mean) for mean in range(weights.shape[1])]
            grams = [(x.T * curvatures[:, mean]) @ x for mean, x in enumerate(terms)]
            moments = [pulls[:, mean] @ x for mean, x in enumerate(terms)]
            return np.array(grams), np.array(moments)

        grams, moments = total_by_block(parts, sums)
        taken = np.arange(moments.shape[1]) < imbalance.widths[:, None]
        grams = grams * taken[:, :, None] * taken[:, None, :]
        inverse_grams = np.linalg.pinv(grams, rcond=1e-9, hermitian=True)
        regressions = Regressions(
            means=imbalance.means,
            layout=parts.first(lambda chunk: _uncorrected(chunk).means.layout),
            coefficients=np.einsum("jkl,jl->jk", inverse_grams, moments),
            inverse_grams=inverse_grams,
        )
        term_means = None
        if imbalance.dose is not None:
            term_means = StandardisedMean.of(parts.map(_with_terms_as_values), modifiers, many)
        return cls(imbalance, regressions, term_means)

    def applied_to(self, chunk: ScoredChunk) -> ScoredChunk:
        """Give the scores that the corrected outcome models would have given."""
        rows, score, shares = _uncorrected(chunk), chunk.score, self.imbalance.shares
        weights, tangents = chunk.weight[:, None] * rows.means.member, _tangents(rows)
        fitted, leverage = np.zeros((2, *weights.shape))
        for mean, inverse_gram in enumerate(self.regressions.inverse_grams):
            terms = rows.terms_of(mean)
            fitted[:, mean] = terms @ self.regressions.coefficients[mean]
            leverage[:, mean] = np.sum(terms @ inverse_gram * terms, axis=1)
        fitted *= tangents
        kept = np.maximum(1 - leverage * weights * tangents, LEAST_KEPT)
        scale = np.ones(len(chunk)) if score.quotient is None else score.quotient.share
        correction = Correction(
            terms=rows.terms,
            slopes=shares * tangents * rows.means.slope,
            residuals=weights * (rows.means.residual - fitted) / kept,
            arm_factors=np.column_stack([1 / scale] * len(score.sides)),
            regressions=self.regressions,
        )
        corrected = _with_changed_values(score, correction)
        if score.arms and all(arm.expected_member is not None for arm in score.arms):
            corrected = _with_changed_means(corrected, self.regressions.means, shares * fitted)
        if self.term_means is not None:
            change = shares[0] * fitted[:, 0]
            corrected, correction = self._at_every_dose(corrected, correction, change)
        return replace(
            chunk,
            y=corrected.value,
            score=corrected,
            repeats=tuple(_moved_alike(repeat, score, corrected) for repeat in chunk.repeats),
            correction=correction,
            uncorrected=None,
        )

    def _at_every_dose(
        self, score: Score, correction: Correction, change: Array
    ) -> tuple[Score, Correction]:
        """Carry the correction from each row's own dose to every dose of the grid."""
        rows, means, dose = score.standardisation, self.term_means, self.imbalance.dose
        assert rows is not None and means is not None and dose is not None
        share, terms = self.imbalance.shares[0], correction.terms[:, 0]
        slope = share * self.regressions.coefficients[0, 1] / dose[1]
        values = rows.values + change[:, None] + slope * (rows.grid.doses - rows.dose[:, None])
        standardised = means.features(rows.modifiers) @ means.coef
        if means.linear:
            standardised += rows.weight[:, None] * (terms - standardised)
        standardised[:, 1] = terms[:, 1]
        return (
            replace(score, standardisation=replace(rows, values=values)),
            replace(correction, standardised=share * standardised),
        )

    def record(self, rows: int, findings: Findings) -> None:
        findings.adjust(
            Safeguard.SECOND_ORDER,
            rows,
            "Weights alone do not balance the covariates, so the outcome model's residuals were "
            f"regressed on {self.imbalance.widths.max()} terms, up to "
            f"{self.imbalance.shares.max():.0%} of that fit was added to the model, and its error "
            "was counted in the intervals: a second-order correction (Robins and colleagues 2008).",
        )


def _uncorrected(chunk: ScoredChunk) -> Uncorrected:
    return cast(Uncorrected, chunk.uncorrected)


def _tangents(rows: Uncorrected) -> Array | float:
    return 1.0 if rows.means.tangent is None else rows.means.tangent


def _with_terms_as_values(chunk: ScoredChunk) -> ScoredChunk:
    rows = replace(standardisation_of(chunk), values=_uncorrected(chunk).terms_of(0))
    return replace(chunk, score=replace(chunk.score, standardisation=rows))


def _with_changed_values(score: Score, correction: Correction) -> Score:
    """Add the correction to the score's value, to its numerator, and to each arm's own score."""
    layout = correction.regressions.layout
    serves = (layout.arm[:, None] == np.arange(len(score.sides))) & layout.counted[:, None]
    in_numerator = correction.changes() @ serves
    in_value = in_numerator * correction.arm_factors
    quotient = score.quotient
    if quotient is not None:
        quotient = replace(quotient, numerator=quotient.numerator + in_numerator.sum(axis=1))
    sides = []
    for side, change in zip(score.sides, in_value.T, strict=True):
        if isinstance(side, Arm) and side.score is not None:
            factor = side.score.weight / np.where(side.weight, side.weight, np.inf)
            side = replace(
                side, score=replace(side.score, value=side.score.value + factor * change)
            )
        sides.append(side)
    residuals = residuals_of(score)
    return replace(
        score,
        value=score.value + in_value.sum(axis=1),
        sides=tuple(sides),
        residuals=replace(residuals, plug_in=residuals.plug_in + in_value.sum(axis=1)),
        quotient=quotient,
    )


def _with_changed_means(score: Score, corrected_arms: Array, changes: Array) -> Score:
    """Move each corrected arm's fitted mean, and so its residuals, without moving the value."""
    residuals = residuals_of(score)
    plug_in = residuals.plug_in
    residual = residuals.values
    arms = list(score.arms)
    for position, change in zip(corrected_arms, changes.T, strict=True):
        arm = arms[position]
        explained = arm.member * change / arm.inflation
        residual = residual - explained
        plug_in = plug_in + arm.weight * explained
        # A ratio's weights divide by the mean, which must stay the one that they were made from.
        if score.target not in ("ratio", "odds ratio"):
            arms[position] = replace(arm, mean=arm.mean + change)
    residuals = replace(residuals, plug_in=plug_in, values=residual)
    return replace(score, sides=tuple(arms), residuals=residuals)


def _moved_alike(repeat: SplitScore, before: Score, after: Score) -> SplitScore:
    """Move one split's score as far as the mean of the splits' scores has moved."""
    arms = zip(repeat.arm_values, before.arm_scores, after.arm_scores, strict=True)
    moved = repeat.plus(after.value - before.value, after.terms[0] - before.terms[0])
    return replace(
        moved, arm_values=tuple(value + new.value - old.value for value, old, new in arms)
    )
