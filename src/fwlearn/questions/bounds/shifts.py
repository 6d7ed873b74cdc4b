"""A bound is the estimate plus the mean of a shift, which is a pseudo-outcome like any other."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.bounds import Bounds
from fwlearn.core.parts import Parts, total_by_block
from fwlearn.core.scored_chunk import ScoredChunk
from fwlearn.engine.scores.ratios import sampling_weight
from fwlearn.engine.support.information import Information
from fwlearn.intake.prepare import CurvePlan
from fwlearn.series.smooth import Smooth, fit_smooth

Shift = Callable[[ScoredChunk], Array]  # what each row adds to the numerator of the average


def shifted(chunk: ScoredChunk, shift: Shift, level: float) -> ScoredChunk:
    """`level` is the shift's average."""
    above = shift(chunk)
    along = pseudo_outcome(chunk, above, level)
    quotient = chunk.score.quotient
    if quotient is not None:
        quotient = replace(quotient, numerator=quotient.numerator + above)
    score = replace(chunk.score, value=chunk.score.value + along, quotient=quotient)
    repeats = tuple(repeat.plus(along, above) for repeat in chunk.repeats)
    return replace(chunk, y=chunk.y + along, score=score, repeats=repeats)


def pseudo_outcome(chunk: ScoredChunk, above: Array, level: float) -> Array:
    """Under a quotient, the shift is divided as the numerator is."""
    terms = chunk.score.quotient
    if terms is None:
        return above
    return level + (above - level * terms.denominator) / terms.share


def mean_of(parts: Parts[ScoredChunk], shift: Shift) -> float:
    def sums(block: ScoredChunk) -> Array:
        return np.array([shift(block), block.score.terms[1]]) @ sampling_weight(block)

    return float(np.divide(*total_by_block(parts, sums)))


def with_shift(information: Information, shift: Shift) -> Information:
    """The noise model and the places with no information stay the estimate's."""
    divided = cast(ScoredChunk, information.overview.sample).score.quotient is not None
    move = partial(
        shifted, shift=shift, level=mean_of(information.everyone, shift) if divided else 0.0
    )
    everyone, fitted = information.everyone.map(move), information.fitted.map(move)
    return replace(information, everyone=everyone, fitted=fitted, bounds=Bounds())


def shift_curve(information: Information, plan: CurvePlan, shift: Shift) -> Smooth:
    """By itself, a shift is far less noisy than the estimate, so its own shape can be seen."""
    level = mean_of(information.everyone, shift)
    parts = information.fitted.map(
        lambda c: replace(c.plain(), y=pseudo_outcome(c, shift(c), level), noise=None)
    )
    return fit_smooth(parts.keep(), plan.columns, plan.smoother)
