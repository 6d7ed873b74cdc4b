"""Weight the pseudo-outcomes, or scores, of an estimand that is a ratio of two conditional means.

The estimand is E[N | by] / E[D | by], where each row has a numerator N and a denominator D. For the
effect on the treated, for example, D marks the treated rows.

Let t be a first estimate of the ratio, and d an estimate of E[D | by]. The pseudo-outcome is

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
    fitted_numerator: the sum of t * D, where t is the first estimate of the ratio. It uses D in
        every group.
    expected_denominator: the sum of d, the estimate of E[D | by].
    is_usable: whether the sums of D and of d have the same sign, and neither is zero. Only in
        such a group is t adjusted to match the observed totals.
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
    An expected denominator can be negative, as when an instrument discourages the treatment.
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
    """Weight the rows by their expected denominators, for fitting a curve that is a ratio.

    The curve is E[N | by] / E[D | by]. Each pseudo-outcome is divided by d, an estimate of
    E[D | by], and so is noisy where d is small. Weighting the row by |d| cancels the division.

    Before the weighting, d and the first estimate t of the curve are adjusted, and the
    pseudo-outcomes are recomputed. In each group, d then adds up to the total of D, and t * D adds
    up to the total of N.

    In the result, `weight` is the row's weight for fitting the curve. `target_weight` is how much
    the row belongs to the population that the curve describes, such as the treated.

    columns: the description of the `by` columns.
    groups: a basis of the `by` columns, used here only to list the groups and find each row's.
    """
    totals, denominator_is_count = _totals_by_group(parts, groups)

    def weighted(chunk: ScoredChunk) -> ScoredChunk:
        score = chunk.score
        # Only a score with residuals can be recomputed. A user's own `pseudo_outcome`, for example,
        # has none.
        if score.residuals is not None:
            group = groups.group_of(chunk.x)
            score = _matched_to_group_totals(
                score, totals, group, has_numeric_by=bool(columns.numeric)
            )
            # Any second-order correction is proportional to the weights on the residuals. Those
            # weights have just changed, so the correction is rescaled to match.
            chunk = chunk.with_correction_for([side.weight for side in score.sides])
        quotient = _quotient_of(score)
        # This is |d|, rescaled so that the total weight stays about the same.
        relative_size = (
            np.abs(quotient.expected_denominator)
            * totals.weight.sum()
            / np.abs(totals.denominator).sum()
        )
        # A D that is a count, such as the indicator of treatment, marks the population directly.
        # Any other D may be negative, so `relative_size` is used in its place.
        target_weight = quotient.denominator if denominator_is_count else relative_size
        return replace(
            chunk,
            y=score.value,
            weight=chunk.weight * relative_size,
            target_weight=target_weight,
            score=score,
        )

    return parts.map(weighted)


def _totals_by_group(parts: Parts[ScoredChunk], groups: Surface) -> tuple[_GroupTotals, bool]:
    """Add up a ratio's components over the rows of each group, using the rows' weights.

    The components are the numerator N, the denominator D, the fitted numerator t * D, and the
    expected denominator d.

    The second result says whether D is a count (0, 1, 2 and so on) in every row.

    groups: a basis of the `by` columns, used here only to list the groups and find each row's.
    """
    group_count = len(groups.group_codes)

    def sums_by_group(batch: ScoredChunk) -> Array:
        quotient = _quotient_of(batch.score)
        group = groups.group_of(batch.x)
        terms = {
            "weight": 1,
            "numerator": quotient.numerator,
            "denominator": quotient.denominator,
            "fitted_numerator": quotient.first_estimate * quotient.denominator,
            "expected_denominator": quotient.expected_denominator,
            "weight_of_non_counts": ~is_count(quotient.denominator),
        }
        return np.array(
            [np.bincount(group, batch.weight * term, group_count) for term in terms.values()]
        )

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


def _matched_to_group_totals(
    score: Score, totals: _GroupTotals, group: Array, has_numeric_by: bool
) -> Score:
    """Recompute a ratio's score, after adjusting its estimates to match each group's totals.

    The score is t + (N - t * D) / d, where t estimates the ratio and d estimates the mean of the
    denominator D. After the adjustment, in each group,

        sum of t * D = sum of N,    and    sum of d = sum of D.

    totals: each group's sums. Where `totals.is_usable` is false, t is not adjusted. There
        `totals.denominator` holds the sum of d and not of D, so the sum of d does not change.
    group (n,): each row's group.
    has_numeric_by: whether t and d vary within a group, with a numeric `by` column. If so, t is
        shifted and d is rescaled. If not, t and d are each replaced by one number for the group.
    """
    quotient = _quotient_of(score)
    old_ratio = quotient.first_estimate  # This is t.
    old_denominator = quotient.expected_denominator  # This is d.
    if has_numeric_by:
        unexplained = totals.numerator - totals.fitted_numerator  # The group's sum of N - t * D.
        shift = totals.is_usable * unexplained / totals.denominator  # It is 0 unless usable.
        scale = totals.denominator / totals.expected_denominator
        new_ratio = old_ratio + shift[group]
        new_denominator = old_denominator * scale[group]
    else:
        group_ratio = totals.numerator / totals.denominator
        mean_denominator = totals.denominator / totals.weight
        new_ratio = np.where(totals.is_usable[group], group_ratio[group], old_ratio)
        new_denominator = mean_denominator[group]
    # The weights on the residuals are divided by d, so they change with it.
    sides = [
        replace(side, weight=side.weight * old_denominator / new_denominator)
        for side in score.sides
    ]
    residual = quotient.numerator - new_ratio * quotient.denominator
    return replace(
        score,
        value=new_ratio + residual / new_denominator,
        sides=tuple(sides),
        quotient=replace(quotient, first_estimate=new_ratio, expected_denominator=new_denominator),
    )


def _quotient_of(score: Score) -> Quotient:
    """Return the record that holds N, D, t and d, for a score whose estimand is a ratio."""
    assert score.quotient is not None
    return score.quotient
