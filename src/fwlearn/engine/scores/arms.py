"""The score of one arm's own mean."""

from dataclasses import replace
from typing import cast

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.score import Quotient, Score, ScoredChunk, Target


def score_of_arm(score: Score, level: int) -> Score:
    """The score of one arm's mean."""
    arm_score, arm, terms = score.arm_scores[level], score.arms[level], score.quotient
    assert arm_score.weight is not None and score.residual is not None and score.outcome is not None
    value, weight = arm_score.value, arm_score.weight
    if terms is not None:
        assert arm_score.first is not None and terms.share is not None
        value = arm_score.first + (value - arm_score.first * terms.denominator) / terms.share
        weight = weight / terms.share
        terms = replace(terms, numerator=arm_score.value, first=arm_score.first)
    residual, outcome = (np.where(arm.member, v, 0) for v in (score.residual, score.outcome))
    arms, target = (replace(arm, weight=weight),), target_of_arm(score)
    return Score(
        value,
        value - weight * residual,
        residual,
        arms,
        terms,
        outcome=outcome,
        target=target,
        limits=score.limits,
    )


def target_of_arm(score: Score) -> Target:
    return "other" if score.target == "other" else "mean"


def chunk_of_arm(chunk: ScoredChunk, level: int) -> ScoredChunk:
    score, terms = score_of_arm(chunk.score, level), chunk.score.quotient

    def own(repeat: Score) -> Score:
        above, below = repeat.arm_scores[level].value, repeat.terms[1]
        if terms is None or score.quotient is None:
            return Score(above, quotient=Quotient(above, below))
        first = cast(Array, score.quotient.first)
        return Score(first + (above - first * below) / terms.share, quotient=Quotient(above, below))

    repeats = tuple(map(own, chunk.repeats))
    weights = [score.arms[0].weight * (k == level) for k in range(len(chunk.score.arms))]
    chunk = chunk.with_correction_for(weights)
    return replace(chunk.unblocked(), y=score.value, score=score, repeats=repeats)
