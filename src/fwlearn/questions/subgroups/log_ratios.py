"""Make scores whose mean in each group is the logarithm of that group's marginal ratio.

The marginal ratio compares the two arms' means in the group, or their odds. Its logarithm is
linearised around those means (the delta method), so it can be averaged like any other score.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.parts import Parts
from fwlearn.core.score import Arm, Reliability, RepeatScore, Score, residuals_of
from fwlearn.core.scored_chunk import ScoredChunk
from fwlearn.inference.ratios import LogRatioExpansion

# A group with no ratio gets this mean in both arms, only so that every logarithm is finite.
PLACEHOLDER_MEAN = 0.5


class _GroupSums(NamedTuple):
    """These are the totals from which each group's log ratio is estimated.

    weights (groups,): the sum of the rows' weights.
    denominators (groups,): the total weight of the rows that the arms' means are for. It equals
        `weights`, unless the estimand is for part of the population, such as the treated.
    numerators (2, groups): the weighted sum of the scores for each arm's mean, control first.
    events (2, groups): the number of rows in each arm whose outcome is positive.
    non_events (2, groups): the number of rows in each arm whose outcome is below 1.

    The two counts serve only to detect an arm whose outcomes are all 0, or all 1.
    """

    weights: Array
    denominators: Array
    numerators: Array
    events: Array
    non_events: Array


def group_codes(chunk: ScoredChunk) -> Array:
    """Return each row's subgroup number, which the chunk holds as the only column of its `x`."""
    return chunk.x[:, 0].astype(int)


def log_ratio_scores(
    parts: Parts[ScoredChunk], is_estimable: Array
) -> tuple[Parts[ScoredChunk], Array]:
    """Replace the rows' scores by ones whose mean in each group is the group's log ratio.

    `is_estimable` marks the groups that have enough rows for an estimate. Return the rescored rows,
    and a mask of the groups among these whose ratio can be estimated.

    A ratio needs an event and a positive mean in each arm. An odds ratio also needs a row without
    the event, and a mean below 1.
    """
    group_count = len(is_estimable)
    of_odds = parts.from_first_piece(lambda chunk: chunk.score.estimand_kind == "odds ratio")
    sums = _GroupSums(*parts.total(lambda chunk: list(_sums_by_group(chunk, group_count))))

    # The arms' means have the shape (2, groups). A group with no positive denominator gets 0.
    means = sums.numerators / np.where(sums.denominators > 0, sums.denominators, np.inf)
    is_arm_usable = (sums.events > 0) & (means > 0)
    if of_odds:
        is_arm_usable &= (sums.non_events > 0) & (means < 1)
    has_ratio = is_estimable & is_arm_usable.all(axis=0)
    # A group with no ratio gets harmless values, so that its logarithms stay finite.
    means = np.where(has_ratio, means, PLACEHOLDER_MEAN)
    denominators = np.where(has_ratio, sums.denominators, 1)
    expansion = LogRatioExpansion.of(means, sums.weights, denominators, of_odds)
    return parts.map(lambda chunk: _rescored(chunk, expansion)), has_ratio


def _sums_by_group(chunk: ScoredChunk, group_count: int) -> _GroupSums:
    """Add up, in each group, the weights, scores and events that its log ratio needs."""
    group = group_codes(chunk)

    def total(values: Array) -> Array:
        return np.bincount(group, values, minlength=group_count)

    score = chunk.score
    # A score keeps the observed outcome together with its residuals.
    outcome = residuals_of(score).outcome
    # An arm's mean is sum(weight * numerator) / sum(weight * denominator). The denominator is 1,
    # unless the estimand is for part of the population, such as the treated.
    arm_numerators = [arm_score.value for arm_score in score.arm_scores]
    _, denominator = score.numerator_and_denominator
    arm_masks = [arm.indicator > 0 for arm in score.arms]
    return _GroupSums(
        weights=total(chunk.weight),
        denominators=total(chunk.weight * denominator),
        numerators=np.array([total(chunk.weight * numerator) for numerator in arm_numerators]),
        events=np.array([total(in_arm & (outcome > 0)) for in_arm in arm_masks]),
        non_events=np.array([total(in_arm & (outcome < 1)) for in_arm in arm_masks]),
    )


def _rescored(chunk: ScoredChunk, expansion: LogRatioExpansion) -> ScoredChunk:
    """Return the rows with pseudo-outcomes whose mean in each subgroup is its log ratio.

    `expansion` holds each subgroup's linear approximation of the log ratio in the two arms' means.
    If the cross-fitting was repeated, each repeat's pseudo-outcomes are converted too.
    """
    group = group_codes(chunk)
    original = chunk.score
    # The model of the scores' variance needs each residual's weight in the new score. That is its
    # old weight times the derivative of the log ratio.
    arms = _arms_for_log_ratio(original, group, expansion)
    # Each arm's mean is mean(numerator) / mean(denominator). The denominator is 1, unless the
    # estimand is for part of the population, such as the treated.
    arm_numerators = [arm_score.value for arm_score in original.arm_scores]
    _, denominator = original.numerator_and_denominator
    score = Score(
        value=expansion.values(group, arm_numerators, denominator),
        estimand_kind=original.estimand_kind,
        sides=tuple(arms),
        residuals=original.residuals,
        # Of the original score's diagnostics, only the outcome's range is carried over.
        reliability=Reliability(outcome_range=original.reliability.outcome_range),
    )
    repeats = []
    for repeat in chunk.repeats:
        values = expansion.values(group, repeat.arm_values, repeat.denominator)
        repeats.append(
            RepeatScore(value=values, numerator=values, denominator=np.ones(len(values)))
        )
    # The second-order correction is proportional to the arms' weights, so it is rescaled with them.
    chunk = chunk.with_correction_for([arm.weight for arm in arms])
    # `block_shift` records what was added to the old `y` in a blocked trial. Nothing has been added
    # to the new `y`, so the record is cleared.
    return replace(chunk, y=score.value, block_shift=None, score=score, repeats=tuple(repeats))


def _arms_for_log_ratio(score: Score, group: Array, expansion: LogRatioExpansion) -> list[Arm]:
    """Return copies of a score's two arms, rescaled for estimating each subgroup's log ratio.

    The copies describe the new score's variance, and do not change its values or residuals. In each
    copy, the `weight` on a residual is multiplied by the derivative of the log ratio with respect
    to the arm's mean. The field `mean` becomes the arm's mean in the row's subgroup.

    group (n,): each row's subgroup number.
    expansion: holds the two arms' means in each subgroup, and the derivatives at those means.
    """
    arms = []
    for k, arm in enumerate(score.arms):
        # This multiplies the residual in the pseudo-outcome for this arm's mean alone.
        weight_in_arm_mean = score.arm_scores[k].weight
        # By the chain rule, multiply by the log ratio's derivative with respect to that mean.
        weight = expansion.slopes[k, group] * weight_in_arm_mean
        # `arm_score` is the pseudo-outcome for the arm's mean, which the new score does not keep.
        arms.append(replace(arm, mean=expansion.means[k, group], weight=weight, arm_score=None))
    return arms
