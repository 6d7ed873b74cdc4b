"""Bounds from shares of variance explained (Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis).

The bias is at most a strength times σ ν. For any k, σ ν is at most (k σ² + ν² / k) / 2, with
equality at k = ν / σ. That is a mean of row terms, and an error in k only widens it, in the
second order.
"""

from dataclasses import dataclass, replace
from typing import Self, cast

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.columns import Columns
from fwlearn.core.parts import total_by_block
from fwlearn.core.scored_chunk import ScoredChunk
from fwlearn.engine.scores.ratios import sampling_weight
from fwlearn.engine.support.information import Information
from fwlearn.errors import DataError
from fwlearn.series.overview import overview_of
from fwlearn.series.precision import Precision, inverse_mean

# Squared weights are noisy where overlap is poor, and can even average below zero. Judgement: an
# estimate of ν² under this share of the fitted probabilities' own is noise, and those are used
# instead.
LEAST_WEIGHTS = 0.5


@dataclass(frozen=True)
class Reach:
    """The shift for a strength of 1. k is `ratio`, times a function of `by` if there are `shapes`.

    fitted: whether ν² comes from the fitted probabilities alone.
    shapes: one over σ², and one over ν², along `by`.
    """

    ratio: float
    fitted: bool
    shapes: tuple[Precision, Precision] = (Precision(), Precision())

    @classmethod
    def overall(cls, information: Information, floored: bool) -> Self:
        noise, weights, fitted = total_by_block(
            information.everyone, lambda block: np.array(_terms(block)) @ sampling_weight(block)
        )
        doubtful = floored and weights < LEAST_WEIGHTS * fitted
        if not (doubtful or weights > 0):
            raise DataError(
                "The mean squared weight came out below zero, because the probabilities are too "
                "rough, so there are no bounds from shares of variance. Refit with the safeguards "
                "on, or give odds= instead."
            )
        return cls(float(np.sqrt((fitted if doubtful else weights) / max(noise, 1e-200))), doubtful)

    def along(self, information: Information, columns: Columns) -> Self:
        overview = overview_of(information.fitted, columns.levels)
        sample = cast(ScoredChunk, overview.sample)
        noise, _, fitted = _terms(sample)
        rows = replace(sample.plain(), weight=sampling_weight(sample))
        shapes = [inverse_mean(columns, overview, rows, size, power=1) for size in (noise, fitted)]
        levels = [
            rows.weight @ (v * s(rows.x)) for v, s in zip((noise, fitted), shapes, strict=True)
        ]
        ratio = float(np.sqrt(levels[1] / max(levels[0], 1e-200)))
        return replace(self, ratio=ratio, shapes=(shapes[0], shapes[1]))

    def __call__(self, chunk: ScoredChunk) -> Array:
        noise, weights, fitted = _terms(chunk)
        k = self.ratio * np.sqrt(self.shapes[0](chunk.x) / self.shapes[1](chunk.x))
        return (k * noise + (fitted if self.fitted else weights) / k) / 2


def _terms(chunk: ScoredChunk) -> tuple[Array, Array, Array]:
    bias_scale = chunk.score.reliability.bias_scale
    assert bias_scale is not None
    return bias_scale.noise, bias_scale.weights, bias_scale.fitted_weights
