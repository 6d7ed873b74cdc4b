"""Take the score of one arm's mean out of a score that compares two arms.

A *score* is each row's pseudo-outcome, with the parts that make it up.
"""

from dataclasses import replace
from typing import cast

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.score import (
    EstimandKind,
    Reliability,
    RepeatScore,
    Residuals,
    Score,
    residuals_of,
)
from fwlearn.core.scored_chunk import ScoredChunk


def score_of_arm(score: Score, level: int) -> Score:
    """Extract the score of one arm's mean: the control's if `level` is 0, the treated's if 1.

    If the arm's mean is a ratio, as a mean among the treated is, the result is that ratio's score.
    """
    arm = score.arms[level]  # This says which rows are in the arm.
    arm_score = score.arm_scores[level]  # This is the pseudo-outcome for the arm's mean.
    value = arm_score.value
    weight = arm_score.weight
    quotient = score.quotient
    if quotient is not None:
        # The arm's score is the numerator N of a ratio whose denominator is D. The pseudo-outcome
        # is t + (N - t * D) / d, where t is a first estimate and d the expected denominator.
        first_estimate = cast(Array, arm_score.first_estimate)
        value = (
            first_estimate
            + (value - first_estimate * quotient.denominator) / quotient.expected_denominator
        )
        weight = weight / quotient.expected_denominator
        quotient = replace(quotient, numerator=arm_score.value, first_estimate=first_estimate)
    residual = np.where(arm.indicator, residuals_of(score).values, 0)
    outcome = np.where(arm.indicator, residuals_of(score).outcome, 0)
    # The new score describes this arm alone, so the arm needs no nested score for its mean.
    only_arm = replace(arm, weight=weight, arm_score=None)
    # Keep the outcome's range. The other measures of reliability describe the comparison.
    reliability = Reliability(outcome_range=score.reliability.outcome_range)
    return Score(
        value=value,
        estimand_kind=estimand_kind_of_arm(score),
        sides=(only_arm,),
        residuals=Residuals(plug_in=value - weight * residual, outcome=outcome, values=residual),
        quotient=quotient,
        reliability=reliability,
    )


def estimand_kind_of_arm(score: Score) -> EstimandKind:
    """Say what one arm's score estimates, given the `score` that compares two arms.

    The result is "mean" if `score` is a difference, ratio or odds ratio of means. It is "other" if
    `score` compares something else, such as two quantiles.
    """
    return "other" if score.estimand_kind == "other" else "mean"


def chunk_of_arm(chunk: ScoredChunk, level: int) -> ScoredChunk:
    """Turn rows that compare two arms into rows whose pseudo-outcomes estimate one arm's mean.

    `level` is 0 for the control arm, and 1 for the treated. Each repeat's pseudo-outcomes, and any
    second-order correction, are converted too.
    """
    one_arm_score = score_of_arm(chunk.score, level)
    quotient = one_arm_score.quotient

    def arm_score_in_repeat(repeat: RepeatScore) -> RepeatScore:
        numerator = repeat.arm_values[level]
        value = numerator
        if quotient is not None:
            # The arm's mean is a ratio, as a mean among the treated is. Its pseudo-outcome is
            # t + (N - t * D) / d, for a first estimate t and an expected denominator d.
            first_estimate = quotient.first_estimate
            value = (
                first_estimate
                + (numerator - first_estimate * repeat.denominator) / quotient.expected_denominator
            )
        return RepeatScore(value=value, numerator=numerator, denominator=repeat.denominator)

    repeats = tuple(map(arm_score_in_repeat, chunk.repeats))
    # Each arm's second-order correction is proportional to the weight on that arm's residuals. Give
    # the dropped arm a weight of 0, so that only the kept arm's correction remains.
    (kept_arm,) = one_arm_score.arms
    is_kept = np.arange(len(chunk.score.arms)) == level
    new_weights = [kept_arm.weight * one_if_kept for one_if_kept in is_kept]
    chunk = chunk.with_correction_for(new_weights)
    # Differences between a trial's blocks cancel from a comparison, but not from one arm's mean.
    chunk = chunk.without_trial_blocks()
    return replace(chunk, y=one_arm_score.value, score=one_arm_score, repeats=repeats)
