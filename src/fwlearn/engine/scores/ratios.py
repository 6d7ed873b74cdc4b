"""Weight the pseudo-outcomes, or scores, of a target that is a ratio of two conditional means.

The target is E[N | by] / E[D | by], where each row has a numerator N and a denominator D. For the
effect on the treated, for example, D marks the treated rows.

Let t be a first estimate of the target, and d an estimate of E[D | by]. The pseudo-outcome is

    t + (N - t * D) / d.

Dividing by a small d is unstable, so each row is weighted by d. Weighted least squares on basis
functions b then finds the curve that solves this equation, in which nothing is divided by d:

    sum of b * (N - t * D + d * (t - curve)) = 0.

That is one step of Newton's method, starting from t, towards the solution of

    sum of b * (N - curve * D) = 0.

A score's `Quotient` calls t `first_estimate`, and d `expected_denominator`.

A *group* is one combination of the levels of the categorical `by` columns.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fwlearn.core.arrays import Array, is_count
from fwlearn.core.columns import Columns
from fwlearn.core.parts import Parts, total_by_batch
from fwlearn.core.score import Quotient, Score
from fwlearn.core.scored_chunk import ScoredChunk
from fwlearn.series.features import Surface


class _GroupTotals(NamedTuple):
    """These are the weighted sums of a ratio's components over the rows of each group.

    weight: the sum of the weights themselves.
    numerator: the sum of the numerators N.
    denominator: the sum of the denominators D or, in a group where `is_usable` is false, of their
        estimates d.
    fitted_numerator: the sum of t * D, where t is the first estimate of the ratio.
    expected_denominator: the sum of d, the estimate of E[D | by].
    is_usable: whether the sums of D and of d have the same sign, and neither is zero.
    """

    weight: Array
    numerator: Array
    denominator: Array
    fitted_numerator: Array
    expected_denominator: Array
    is_usable: Array


def denominator_weight(chunk: ScoredChunk) -> Array | float:
    """Return the factor by which each row's sampling weight is multiplied in fitting the curve.

    For a ratio it is the absolute value of the row's expected denominator, and otherwise it is 1.
    """
    quotient = chunk.score.quotient
    return 1.0 if quotient is None else np.abs(quotient.expected_denominator)


def sampling_weight(chunk: ScoredChunk) -> Array:
    """Recover the rows' sampling weights, up to a constant, by undoing any weighting for a ratio.

    `weighted_by_denominator` applies that weighting.
    """
    return chunk.weight if chunk.target_weight is None else chunk.weight / denominator_weight(chunk)


def weighted_by_denominator(
    parts: Parts[ScoredChunk], columns: Columns, groups: Surface
) -> Parts[ScoredChunk]:
    """Weight the rows of a ratio's curve by their expected denominators.

    The target is E[N | by] / E[D | by]. Each pseudo-outcome is divided by an estimate of E[D | by],
    and so is noisy where that is small. Weighting by the same estimate cancels the division.

    First, the preliminary estimates of the ratio and of its denominator are adjusted to agree with
    the observed totals in each group, and the pseudo-outcomes are recomputed from them.

    columns: the description of the `by` columns.
    groups: lists the combinations of levels of the categorical `by` columns, and finds each row's.
    """
    totals, denominator_is_count = _totals_by_group(parts, groups)

    def weighted(chunk: ScoredChunk) -> ScoredChunk:
        score = chunk.score
        # A score without residuals comes from an estimand's own formula, and is not recomputed.
        if score.residuals is not None:
            group = groups.group_of(chunk.x)
            score = _exact_in_groups(score, totals, group, has_curve=bool(columns.numeric))
            # Any second-order correction is proportional to the weights on the residuals. Those
            # weights have just changed, so the correction is rescaled to match.
            chunk = chunk.with_correction_for([side.weight for side in score.sides])
        quotient = _quotient_of(score)
        # The factor is scaled so that the total weight stays about the same.
        factor = (
            np.abs(quotient.expected_denominator)
            * totals.weight.sum()
            / np.abs(totals.denominator).sum()
        )
        # This is how much each row belongs to the population that the curve describes. A count,
        # such as an indicator of treatment, says so directly. Any other D may be negative, so the
        # size of its expected value stands in for it.
        population_weight = quotient.denominator if denominator_is_count else factor
        return replace(
            chunk,
            y=score.value,
            weight=chunk.weight * factor,
            target_weight=population_weight,
            score=score,
        )

    return parts.map(weighted)


def _totals_by_group(parts: Parts[ScoredChunk], groups: Surface) -> tuple[_GroupTotals, bool]:
    """Add up a ratio's numerators, denominators and first estimates over the rows of each group.

    Also say whether every row's denominator is a count, as an indicator of treatment is.
    """
    group_count = len(groups.group_codes)

    def sums_by_group(batch: ScoredChunk) -> Array:
        quotient = _quotient_of(batch.score)
        group = groups.group_of(batch.x)
        terms = [
            1,
            quotient.numerator,
            quotient.denominator,
            quotient.first_estimate * quotient.denominator,
            quotient.expected_denominator,
            ~is_count(quotient.denominator),
        ]
        return np.array([np.bincount(group, batch.weight * term, group_count) for term in terms])

    weight, numerator, denominator, fitted_numerator, expected_denominator, weight_of_non_counts = (
        total_by_batch(parts, sums_by_group)
    )
    # A group's observed denominator is usable only if it has the sign of the expected one.
    is_usable = denominator * expected_denominator > 0
    totals = _GroupTotals(
        weight=weight,
        numerator=numerator,
        denominator=np.where(is_usable, denominator, expected_denominator),
        fitted_numerator=fitted_numerator,
        expected_denominator=expected_denominator,
        is_usable=is_usable,
    )
    denominator_is_count = not weight_of_non_counts.any()
    return totals, denominator_is_count


def _exact_in_groups(score: Score, totals: _GroupTotals, group: Array, has_curve: bool) -> Score:
    """Adjust a ratio's first estimates to match each group's totals, and recompute the score.

    The target is a ratio of the means of N and D, and a group is one combination of levels of the
    categorical `by` columns. The first estimates are t, of the ratio, and d, of the denominator.
    After the adjustment, a group's sum of t D equals its sum of the numerator N, and its sum of d
    equals its sum of the denominator D.

    `has_curve` says that t and d vary with a numeric `by` column. Then t is shifted and d is
    rescaled within each group. Otherwise t becomes the group's ratio of sums, and d its mean of D.
    `group` (n,) is each row's group.

    A group is not *usable* if its sums of D and of d differ in sign, or either is 0. Its t is then
    left alone, and `totals.denominator` holds its sum of d in place of its sum of D.
    """
    quotient = _quotient_of(score)
    if has_curve:
        unexplained = totals.numerator - totals.fitted_numerator  # The group's sum of N - t D.
        shift = totals.is_usable * unexplained / totals.denominator  # It is 0 unless usable.
        scale = totals.denominator / totals.expected_denominator
        ratio_estimate = quotient.first_estimate + shift[group]
        denominator_estimate = quotient.expected_denominator * scale[group]
    else:
        group_ratio = totals.numerator / totals.denominator
        mean_denominator = totals.denominator / totals.weight
        ratio_estimate = np.where(
            totals.is_usable[group], group_ratio[group], quotient.first_estimate
        )
        denominator_estimate = mean_denominator[group]
    # The weights on the residuals are divided by d, so they change with it.
    sides = [
        replace(side, weight=side.weight * quotient.expected_denominator / denominator_estimate)
        for side in score.sides
    ]
    residual = quotient.numerator - ratio_estimate * quotient.denominator
    return replace(
        score,
        value=ratio_estimate + residual / denominator_estimate,
        sides=tuple(sides),
        quotient=replace(
            quotient, first_estimate=ratio_estimate, expected_denominator=denominator_estimate
        ),
    )


def _quotient_of(score: Score) -> Quotient:
    """Return the numerator, denominator and first estimates of a score whose target is a ratio."""
    assert score.quotient is not None
    return score.quotient
