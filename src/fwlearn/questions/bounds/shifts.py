"""Estimate a bound under hidden confounding by adding a shift to each row's pseudo-outcome.

A shift is a value for each row, whose mean is the distance from the estimate to the bound. The
shifted pseudo-outcomes can therefore be averaged and smoothed just as the original ones are.

Every score has a numerator and a denominator, and the average is the ratio of their weighted sums.
Usually the numerator is the pseudo-outcome and the denominator is 1, but for an effect among the
treated the denominator counts the treated. A shift is stated as what is added to each row's
numerator.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.bounds import Bounds
from fwlearn.core.chunk import Chunk
from fwlearn.core.parts import Parts, total_by_batch
from fwlearn.core.scored_chunk import ScoredChunk
from fwlearn.engine.scores.ratios import sampling_weight
from fwlearn.engine.support.weighted_scores import WeightedScores
from fwlearn.intake.prepare import CurvePlan
from fwlearn.series.smooth import Smooth, fit_smooth

# Such a function gives what each row adds to the numerator of the average.
Shift = Callable[[ScoredChunk], Array]


def with_shift(weighted_scores: WeightedScores, shift: Shift) -> WeightedScores:
    """Add a shift to every row's score, so that they estimate a bound under hidden confounding.

    The model of each row's noise, and the regions in which the data give no information, are kept
    from the original fit.
    """
    sample = cast(ScoredChunk, weighted_scores.overview.sample)
    average_shift = 0.0
    if sample.score.quotient is not None:
        # The estimand is a quotient of two means, as an effect among the treated is. Its
        # pseudo-outcome contains the average itself, so we need how far the average moves.
        average_shift = _average_of(shift, weighted_scores.all_rows)
    add_shift = partial(_shifted_chunk, shift=shift, average_shift=average_shift)
    return replace(
        weighted_scores,
        all_rows=weighted_scores.all_rows.map(add_shift),
        curve_rows=weighted_scores.curve_rows.map(add_shift),
        bounds=Bounds(),  # Estimates from the shifted scores are not clipped to any range.
    )


def shift_curve(weighted_scores: WeightedScores, plan: CurvePlan, shift: Shift) -> Smooth:
    """Regress a shift alone on `by`, to estimate the distance from the curve to a bound.

    A shift is what is added to each row's pseudo-outcome so that it estimates a bound under hidden
    confounding. It is far less noisy than the pseudo-outcome. Smoothing it separately shows how the
    distance varies with `by`, which the pseudo-outcome's noise would hide.
    """
    average_shift = _average_of(shift, weighted_scores.all_rows)

    def with_shift_as_y(chunk: ScoredChunk) -> Chunk:
        y = _as_pseudo_outcome(chunk, shift(chunk), average_shift)
        return replace(chunk.as_basic_chunk(), y=y, noise=None)

    parts = weighted_scores.curve_rows.map(with_shift_as_y)
    return fit_smooth(parts.cached(), plan.columns, plan.smoother)


def _shifted_chunk(chunk: ScoredChunk, shift: Shift, average_shift: float) -> ScoredChunk:
    """Add a shift to these rows' scores, including those from each repeat of the cross-fitting.

    Usually a row's shift is simply added to its pseudo-outcome. If the score has a denominator D,
    as for an effect among the treated, the pseudo-outcome instead gains

        average_shift + (shift - average_shift * D) / E[D].

    `average_shift` is how far the shift moves the average over all the rows.
    """
    added_to_numerator = shift(chunk)
    added_to_pseudo_outcome = _as_pseudo_outcome(chunk, added_to_numerator, average_shift)
    quotient = chunk.score.quotient
    if quotient is not None:
        quotient = replace(quotient, numerator=quotient.numerator + added_to_numerator)
    score = replace(
        chunk.score, value=chunk.score.value + added_to_pseudo_outcome, quotient=quotient
    )
    repeats = tuple(
        repeat.plus(added_to_pseudo_outcome, added_to_numerator) for repeat in chunk.repeats
    )
    # The chunk holds the pseudo-outcome in `y` as well as in its score, so `y` is shifted too.
    return replace(chunk, y=chunk.y + added_to_pseudo_outcome, score=score, repeats=repeats)


def _as_pseudo_outcome(chunk: ScoredChunk, in_numerator: Array, average_shift: float) -> Array:
    """Turn an amount added to each score's numerator into what it adds to the pseudo-outcome.

    If every denominator D is 1, `in_numerator` is returned unchanged.

    Otherwise, as for an effect among the treated, the average moves by the quotient
    `average_shift` = E[in_numerator] / E[D]. The result is that quotient's delta-method
    pseudo-outcome, average_shift + (in_numerator - average_shift * D) / E[D].
    """
    quotient = chunk.score.quotient
    if quotient is None:
        return in_numerator
    residual = in_numerator - average_shift * quotient.denominator
    return average_shift + residual / quotient.expected_denominator


def _average_of(shift: Shift, parts: Parts[ScoredChunk]) -> float:
    """Compute how far a shift moves the average.

    That is the weighted sum of the rows' shifts, divided by the weighted sum of their scores'
    denominators. Usually every denominator is 1, and this is the shift's weighted mean.
    """

    def sums(batch: ScoredChunk) -> Array:
        _, denominator = batch.score.numerator_and_denominator
        return np.array([shift(batch), denominator]) @ sampling_weight(batch)

    shift_total, denominator_total = total_by_batch(parts, sums)
    return float(np.divide(shift_total, denominator_total))
