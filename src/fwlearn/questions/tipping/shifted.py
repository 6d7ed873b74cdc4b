"""Estimate a fit's overall answer if one arm's missing outcomes were shifted by given amounts.

A shift is added to the mean that the fit assumes for a missing outcome. For a 0/1 outcome it is
added to the log odds, and under the log link to the logarithm of the mean. No model is refitted.
"""

from dataclasses import dataclass, replace
from typing import Any, Self, cast

import numpy as np
from scipy.special import expit, logit

from fwlearn.core.arrays import Array
from fwlearn.core.chunk import Chunk
from fwlearn.core.parts import Parts, total_by_batch
from fwlearn.core.rows import EVENT
from fwlearn.core.safeguards import Safeguard
from fwlearn.core.scored_chunk import ScoredChunk, ScoredPiece
from fwlearn.engine.scored import Scored
from fwlearn.engine.scores.ratios import denominator_weight
from fwlearn.engine.stages.average import divides_by_population_size, held_within, ratio_rows
from fwlearn.engine.stages.marginal import rows_of_arm
from fwlearn.inference.estimates import Scalar
from fwlearn.inference.linearised import Linearised
from fwlearn.inference.means import RatioRows, ratios_of_means
from fwlearn.inference.ratios import log_ratio, on_log_scale
from fwlearn.inference.weak_identification import reported_intervals
from fwlearn.nuisances.missing_outcomes import MissingOutcomes, ShiftTerms
from fwlearn.store.records import Result


@dataclass(frozen=True, kw_only=True)
class _WithShiftTerms(Chunk):
    """This holds some rows together with what is needed to shift one arm's missing outcomes.

    shift_terms: what a shift's effect is computed from. That is each row's weighted indicator of a
        missing outcome, fitted mean, weighted residual and weight in the population.
    scored: the same rows as a `ScoredChunk`, with their pseudo-outcomes and modelled variances. It
        is None until `_rows_with_shift_terms` fills it in.
    """

    shift_terms: ShiftTerms
    scored: Any = None


@dataclass(frozen=True, kw_only=True)
class ShiftedAnswers:
    """This estimates a fit's overall answer under any shifts of one arm's missing outcomes.

    The answer is the average or, for a ratio, the logarithm of the ratio of the two arms' means.

    result: what the fit found.
    scored: the fit's scored rows.
    arm: 1 for the treated. It is 0 for the control, and for a study with no treatment.
    scale: what a shift is added to, which is "mean", "log mean" or "log odds".
    directions: the signs that a shift can have, usually (1, -1). It is (1,) if the arm has no
        events, since its risk can then only rise, and (-1,) if all its known outcomes are events.
    parts: the scored rows, with the terms that say how the arm's mean depends on its missing
        outcomes.
    """

    result: Result
    scored: Scored
    arm: int
    scale: str
    directions: tuple[int, ...]
    parts: Parts[_WithShiftTerms]

    @classmethod
    def of(cls, result: Result, scored: Scored, arm: int) -> Self:
        """Prepare to shift the missing outcomes of one arm of a fit.

        This chooses the scale of the shifts, and computes the terms for each row that are the same
        whatever the shift.
        """
        parts = _rows_with_shift_terms(scored, arm)
        scale = "log mean" if result.wording.ratio else "mean"
        directions: tuple[int, ...] = (1, -1)
        # With a 0/1 outcome, the rows have an extra column, `EVENT`, that flags the 1s.
        column_names = scored.scores.sample_rows.values.keys()
        is_binary = EVENT in column_names
        if is_binary:
            scale = "log odds"
            # The table lists the treated arm first. Reversed, it is in the order of arm numbers.
            counts_by_arm = result.tables["counts"][::-1]
            counts = counts_by_arm[arm]
            known_outcomes = counts["rows"] - counts["outcomes_lost"]
            # No multiple of the odds can move a risk of 0 or 1, so the risk itself is shifted.
            if counts["events"] in (0, known_outcomes):
                scale = "mean"
                directions = (-1,) if counts["events"] else (1,)
        return cls(
            result=result,
            scored=scored,
            arm=arm,
            scale=scale,
            directions=directions,
            parts=parts.cached(),
        )

    @property
    def reported(self) -> Scalar:
        """Return the answer that the fit reports, which is the one with no shift."""
        # This is the log of the arms' ratio if the fit reports one, and otherwise the average.
        return self.result.marginal_estimates.get(self.result.headline_ratio, self.result.average)

    def missing_share(self) -> float:
        """Estimate the share of the arm's outcomes that are missing."""

        def sums(batch: _WithShiftTerms) -> Array:
            shift_terms = batch.shift_terms
            # In a survey, `share` is 1 for a missing outcome, and `population` is 1 for every row.
            # With a treatment, they are weighted to represent the whole population under this arm.
            # `share` has a column for each time at which an outcome can go missing.
            missing_at_any_time = shift_terms.share.sum(axis=1)
            return batch.weight @ np.column_stack([missing_at_any_time, shift_terms.population])

        missing, population = total_by_batch(self.parts, sums)
        return float(missing / population)

    def at(self, shifts: Array) -> list[Scalar]:
        """Estimate the answer and its interval under each of these shifts of missing outcomes."""
        with_zero = np.append(0.0, shifts)
        reports_ratio = bool(self.result.headline_ratio)
        if reports_ratio:
            unshifted, *shifted = self._log_ratios(with_zero)
        else:
            # With no arm named, this gives the overall average, such as the arms' difference.
            overall_averages = self._means(of_arm=None, shifts=with_zero)
            unshifted, *shifted = self._scalars(overall_averages)
        # `reported` is the answer that the fit printed. The fit may have adjusted it a little, for
        # example to keep risks from falling over time. Every shifted answer gets that adjustment.
        offset = self.reported.estimate - unshifted.estimate
        moved = [replace(scalar, estimate=scalar.estimate + offset) for scalar in shifted]
        # Keep to the estimand's possible range, such as -1 to 1 for a risk difference.
        return [held_within(scalar, self.reported.bounds) for scalar in moved]

    def _scalars(self, linearised: Linearised) -> list[Scalar]:
        """Turn estimates with influence values into estimates with standard errors.

        The standard errors and degrees of freedom are computed as for the fit's own average.
        """
        return reported_intervals(
            linearised, self.scored.weighted_scores.design, self.scored.inherited_findings
        )

    def _log_ratios(self, shifts: Array) -> list[Scalar]:
        """Estimate the log of the ratio, or odds ratio, of the arms' means under each shift."""
        means = Linearised.stack([self._means(arm, shifts) for arm in (0, 1)])
        is_odds = self.result.headline_ratio == "odds_ratio"
        identity = np.eye(len(shifts))
        # The control's means come first, one for each shift. This takes treated minus control.
        contrasts = np.hstack([-identity, identity])
        logs, log_derivatives = on_log_scale(means.estimates, is_odds)
        # Apply the delta method.
        log_ratios = contrasts @ logs
        jacobian = contrasts * log_derivatives
        ratios = self._scalars(means.transformed(log_ratios, jacobian))
        # Each ratio takes its degrees of freedom from the difference of the same two means.
        differences = self._scalars(means.linear_combinations(contrasts))
        # If score intervals are on, each ratio also takes its p-value from that difference. A ratio
        # of 1 and a difference of 0 are the same null hypothesis.
        shares_p_value = Safeguard.SCORE_INTERVAL in self.scored.inherited_findings.safeguards
        pairs = zip(ratios, differences, strict=True)
        return [
            log_ratio(ratio, difference, is_odds, shares_p_value) for ratio, difference in pairs
        ]

    def _means(self, of_arm: int | None, shifts: Array) -> Linearised:
        """Estimate one arm's mean under each shift of the missing outcomes, with influence values.

        `of_arm` is the arm whose mean is wanted, which need not be the arm that is shifted. With
        None, the fit's overall average, such as the difference between the arms, is estimated
        instead.
        """
        # This is 1, -1 or 0, according to how the shifted arm enters the wanted mean.
        coefficient = self._coefficient_of_shifted_arm(of_arm)
        # This holds how far each shift raises the shifted arm's mean.
        mean_rises = _MeanRises.of(self.parts, self.scale, shifts)

        def shifted_rows(batch: _WithShiftTerms) -> RatioRows:
            # The wanted mean is sum(weight * numerator) / sum(weight * denominator).
            chunk = batch.scored
            rows = ratio_rows(chunk) if of_arm is None else rows_of_arm(chunk, of_arm)
            # Find what to add to each row's numerator, so that the mean rises by the right amount.
            increases = mean_rises.numerator_increases(batch)
            # For a ratio estimand, such as the effect on the treated, the numerators in `rows` were
            # divided by the row's expected denominator. Divide the increases likewise. For any
            # other estimand the divisor is 1.
            divisor = np.reshape(denominator_weight(chunk), (-1, 1))
            increases *= coefficient / divisor
            return _with_numerators_increased(rows, increases)

        weighted_scores = self.scored.weighted_scores
        sample = cast(ScoredChunk, weighted_scores.overview.sample)
        means = ratios_of_means(
            self.parts.map(shifted_rows), weighted_scores.design, divides_by_population_size(sample)
        )
        # Only the overall average takes its interval on the scale of the fit's link.
        return replace(means, on_link=of_arm is None)

    def _coefficient_of_shifted_arm(self, of_arm: int | None) -> float:
        """Return the coefficient of the shifted arm's mean in the quantity that is being estimated.

        If `of_arm` is an arm, the quantity is that arm's mean. The coefficient is 1 if that arm is
        the shifted one, and 0 if it is not.

        If `of_arm` is None, the quantity is the fit's overall average. The coefficient is -1 if the
        shifted arm is the control in a comparison, and 1 otherwise.
        """
        if of_arm is not None:
            return 1.0 if of_arm == self.arm else 0.0
        # With two arms, the overall average is the treated arm's mean minus the control's.
        shifts_control = self.result.has_arm_means and self.arm == 0
        return -1.0 if shifts_control else 1.0


@dataclass(frozen=True, kw_only=True)
class _MeanRises:
    """This holds how far each of several shifts of an arm's missing outcomes raises the arm's mean.

    The fit estimates the arm's mean as sum(weight * numerator) / sum(weight * denominator). A row's
    numerator is its pseudo-outcome, and its denominator is usually 1.

    scale: what a shift is added to, which is "mean", "log mean" or "log odds".
    shifts: the shifts.
    rises (shifts,): how far the arm's mean rises under each shift. A rise is the ratio
        sum(weight * change) / sum(weight * population). A row's `change` is what the shift adds to
        the arm's total outcome through that row. Its `population` is how many people it represents,
        which is usually 1, but is an inverse-probability weight in a study with visits.
    total_population: sum(weight * population), the divisor of a rise.
    total_denominator: sum(weight * denominator), the divisor of the fit's mean. It equals
        `total_population`, except in a study with visits.
    """

    scale: str
    shifts: Array
    rises: Array
    total_population: float
    total_denominator: float

    @classmethod
    def of(cls, parts: Parts[_WithShiftTerms], scale: str, shifts: Array) -> Self:
        """Compute the rise in the arm's mean under each shift, in one pass over the rows."""

        def sums(batch: _WithShiftTerms) -> list[Array]:
            changes = _changes_in_total(scale, shifts, batch.shift_terms)
            _, denominator = batch.scored.score.numerator_and_denominator
            terms = (changes, batch.shift_terms.population, denominator)
            return [batch.weight @ term for term in terms]

        total_changes, total_population, total_denominator = total_by_batch(parts, sums)
        return cls(
            scale=scale,
            shifts=shifts,
            rises=total_changes / total_population,
            total_population=total_population,
            total_denominator=total_denominator,
        )

    def numerator_increases(self, batch: _WithShiftTerms) -> Array:
        """Compute what to add to each row's numerator, so that the arm's mean rises as it should.

        The result has the shape (rows, shifts), and is the sum of two terms. The first is the row's
        denominator times the rise, which moves the mean. The second is the row's influence on the
        estimated rise. It averages zero, and brings the rise's error into the standard error.
        """
        _, denominator = batch.scored.score.numerator_and_denominator
        increases = np.outer(denominator, self.rises)
        # A rise is sum(changes) / sum(population), so this is the usual influence on a ratio.
        changes = _changes_in_total(self.scale, self.shifts, batch.shift_terms)
        influence = changes - np.outer(batch.shift_terms.population, self.rises)
        # The influence needs the divisor `total_population`. All numerators will later be divided
        # by `total_denominator`, so multiply by that now to cancel it.
        increases += influence * self.total_denominator / self.total_population
        return increases


def _rows_with_shift_terms(scored: Scored, arm: int) -> Parts[_WithShiftTerms]:
    """Pair a fit's scored rows with the terms needed to shift one arm's missing outcomes.

    The terms are each row's weighted indicator of a missing outcome, fitted mean, weighted residual
    and weight in the population.
    """
    missing_outcomes = cast(MissingOutcomes, scored.applicable_analyses.missing_outcomes)

    def terms_in(piece: ScoredPiece) -> _WithShiftTerms:
        shift_terms = missing_outcomes.shift_terms(piece.rows, arm)
        # Copy the rows' basic fields, such as their clusters, so that the terms can be regrouped.
        basic_fields = piece.chunk.field_values(Chunk)
        return _WithShiftTerms(**basic_fields, shift_terms=shift_terms)

    def attach_scored_rows(pair: tuple[_WithShiftTerms, ScoredChunk]) -> _WithShiftTerms:
        terms, scored_rows = pair
        return replace(terms, scored=scored_rows)

    # The terms are computed in the input's order. But the rows that the fit averaged were regrouped
    # by cluster, so the terms must be too, for the two to line up row by row.
    all_terms = scored.pieces.map(terms_in)
    if scored.table.sample.clustered:
        all_terms = all_terms.regrouped_by_cluster()
    averaged_rows = scored.weighted_scores.all_rows
    return all_terms.zip([averaged_rows]).map(attach_scored_rows)


def _with_numerators_increased(rows: RatioRows, increases: Array) -> RatioRows:
    """Return a copy of the rows with a column of increased numerators for each shift.

    The answer is sum(weight * numerator) / sum(weight * denominator). `rows` has one column of
    numerators and one of denominators. `increases` (rows, shifts) is added to the numerators, and
    the denominators are the same under every shift.

    If the cross-fitting was repeated, each repeat's numerators are increased too.
    """
    # Multiplying by these ones repeats a single column once for each shift.
    ones = np.ones(increases.shape)
    by_repeat = [
        (numerators + increases, denominators * ones)
        for numerators, denominators in rows.repeat_terms
    ]
    return replace(
        rows,
        numerators=rows.numerators + increases,
        denominators=rows.denominators * ones,
        # This is the coefficient of the row's pseudo-outcome, y, in each numerator. It is used to
        # model the numerator's variance, and no shift changes it.
        y_coefficients=rows.y_coefficients * ones,
        repeat_terms=tuple(by_repeat),
    )


def _changes_in_total(scale: str, shifts: Array, shift_terms: ShiftTerms) -> Array:
    """Compute each row's contribution to the change in its arm's total outcome, under each shift.

    The result has the shape (rows, shifts). `scale` is what a shift is added to: the "mean", the
    "log mean" or the "log odds" of a missing outcome.

    Let f(mean) be the shifted mean, and f' its derivative. A row's contribution is

        share * (f(mean) - mean) + residual * (f'(mean) - 1)

    These arrays come from `shift_terms`. `share` is 1 if the outcome is missing and 0 if not, or a
    weighted version of that. `mean` is the outcome's fitted mean. `residual` is the weighted
    residual, which corrects for the error in `mean`. People may drop out at several visits, so each
    array has a column for each visit, and the columns' contributions are added.
    """
    if scale == "mean":
        return np.outer(shift_terms.share.sum(axis=1), shifts)
    if scale == "log mean":
        total = np.sum(shift_terms.share * shift_terms.mean + shift_terms.residual, axis=1)
        return np.outer(total, np.expm1(shifts))
    # A regression may predict a little outside the range of a probability.
    mean = np.clip(shift_terms.mean, 0, 1)
    # A clipped mean is 0 or 1, which no shift of the log odds can move. So its residual is dropped.
    residual = np.where(mean == shift_terms.mean, shift_terms.residual, 0)
    columns = []
    for shift in shifts:
        shifted = expit(logit(mean) + shift)
        odds_ratio = np.exp(shift)
        # This is the derivative of the shifted risk with respect to the unshifted one.
        derivative = odds_ratio / (1 + mean * (odds_ratio - 1)) ** 2
        changes = shift_terms.share * (shifted - mean) + residual * (derivative - 1)
        columns.append(changes.sum(axis=1))
    return np.column_stack(columns)
