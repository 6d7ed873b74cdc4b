"""Make scores whose mean in each group is the logarithm of that group's marginal ratio.

The marginal ratio compares the two arms' means in the group, or their odds. Its logarithm is
linearised around those means (the delta method), so it can be averaged like any other score.
"""

from dataclasses import replace

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.parts import Parts
from fwlearn.core.score import Arm, Reliability, RepeatScore, Score, residuals_of
from fwlearn.core.scored_chunk import ScoredChunk
from fwlearn.inference.ratios import LogRatioExpansion

# A group with no ratio gets this mean in both arms, only so that every logarithm is finite.
PLACEHOLDER_MEAN = 0.5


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
    sums = parts.total(lambda chunk: _sums_by_group(chunk, group_count, of_odds))
    total_weights = sums[0]
    denominators = sums[1]
    arm_totals = sums[2:4]
    event_and_non_event_counts = sums[4:]

    means = arm_totals / np.where(denominators > 0, denominators, np.inf)
    in_range = means > 0
    if of_odds:
        in_range &= means < 1
    has_ratio = is_estimable & event_and_non_event_counts.all(axis=0) & in_range.all(axis=0)
    # A group with no ratio gets harmless values, so that its logarithms stay finite.
    means = np.where(has_ratio, means, PLACEHOLDER_MEAN)
    denominators = np.where(has_ratio, denominators, 1)
    expansion = LogRatioExpansion.of(means, total_weights, denominators, of_odds)
    return parts.map(lambda chunk: _rescored(chunk, expansion)), has_ratio


def _sums_by_group(chunk: ScoredChunk, group_count: int, of_odds: bool) -> Array:
    """Compute the eight totals in each group that its log ratio needs.

    The result has the shape (8, groups). In each pair of rows below, the control comes first.

    Row 0 sums the weights. Row 1 sums the weighted denominators of the scores, which are 1 unless
    the estimand is for part of the population, such as the treated. Rows 2 and 3 sum the weighted
    scores for each arm's mean.

    Rows 4 and 5 count each arm's events. Rows 6 and 7 count its non-events if `of_odds`, and
    otherwise all its rows. A ratio can be estimated only if none of these four counts is zero.
    """
    score = chunk.score
    outcome = residuals_of(score).outcome
    _, denominator = score.numerator_and_denominator
    members = [arm.indicator > 0 for arm in score.arms]
    terms = [chunk.weight, chunk.weight * denominator]
    terms += [chunk.weight * arm_score.value for arm_score in score.arm_scores]
    terms += [member & (outcome > 0) for member in members]
    terms += [member & (outcome < 1) if of_odds else member for member in members]
    return np.array([np.bincount(group_codes(chunk), term, group_count) for term in terms])


def _rescored(chunk: ScoredChunk, expansion: LogRatioExpansion) -> ScoredChunk:
    """Return the rows with pseudo-outcomes whose mean in each subgroup is its log ratio.

    `expansion` holds each subgroup's linear approximation of the log ratio in the two arms' means.
    If the cross-fitting was repeated, each repeat's pseudo-outcomes are converted too.
    """
    group = group_codes(chunk)
    original = chunk.score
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
    # `block_shift` is what was added to the old scores in a blocked trial. The new ones have none.
    return replace(chunk, y=score.value, block_shift=None, score=score, repeats=tuple(repeats))


def _arms_for_log_ratio(score: Score, group: Array, expansion: LogRatioExpansion) -> list[Arm]:
    """Return a score's two arms, with the weight that each gives its residuals in the log ratio.

    `group` is each row's subgroup. Each arm's fitted `mean` becomes its mean in that subgroup.
    """
    arms = []
    for k, arm in enumerate(score.arms):
        # This multiplies the residual in the pseudo-outcome for this arm's mean alone.
        weight_in_arm_mean = score.arm_scores[k].weight
        # By the chain rule, multiply by the log ratio's derivative with respect to that mean.
        weight = expansion.slopes[k, group] * weight_in_arm_mean
        arms.append(replace(arm, mean=expansion.means[k, group], weight=weight, arm_score=None))
    return arms
