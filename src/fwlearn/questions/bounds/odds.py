"""Sharp bounds when the odds of treatment are off by at most a factor (Tan; Dorn, Guo and Kallus).

With t = odds / (1 + odds), the mean of an arm's outcome among rows not in it is at most the mean of
R = Y / odds + (1 - 1 / odds) (q + (Y - q)+ / (1 - t)), for q the t-quantile. Any other q gives a
wider bound, and never a narrower one. So q comes from one model of the outcome's location, scale
and shape, which serves every strength with no refitting.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fwlearn.core.arrays import Array, uniform_hash
from fwlearn.core.bounds import Bounds
from fwlearn.core.rows import POSITION, Rows
from fwlearn.core.rowwise import Rowwise
from fwlearn.core.score import Score, residuals_of
from fwlearn.core.scored_chunk import ScoredChunk, ScoredPiece
from fwlearn.nuisances.confounding import Confounding, Inferred
from fwlearn.nuisances.quantile import Sample

SHAPE_ROWS, MOST_SHAPES = 400, 8  # rows alike in their fitted mean share a shape; judgement
QUANTILES = 2_000  # kept of each shape; a bound on what is sent to workers


@dataclass(frozen=True)
class Tail(Rowwise):
    """One arm, for each row. weight: on its own residual, if a member.  shape: which it has."""

    inferred: Inferred
    weight: Array
    scale: Array
    shape: Array


@dataclass(frozen=True, kw_only=True)
class TailedChunk(ScoredChunk):
    tails: tuple[Tail, ...]


@dataclass(frozen=True)
class Spread:
    """scales: of the residual, learned on each half of the rows.  cuts: of each arm's fitted mean.
    shapes: for each arm (cuts + 1, QUANTILES), the means of equal slices of standardised residuals.
    two_values: whether the outcome has only two. Then its mean says everything.
    """

    confounding: Confounding
    bounds: Bounds
    two_values: bool
    scales: tuple[Callable[[Array], Array], ...] = ()
    cuts: tuple[Array, ...] = ()
    shapes: tuple[Array, ...] = ()

    @classmethod
    def of(cls, confounding: Confounding, rows: Rows, score: Score, bounds: Bounds) -> Self:
        residuals = residuals_of(score)
        members = np.array([arm.member > 0 for arm in score.arms])
        measured = members.any(axis=0)
        if np.isin(residuals.outcome[measured], (bounds.low, bounds.high)).all():
            return cls(confounding, bounds, True)
        scales = []
        for half in (False, True):
            own = measured & (_half(rows) != half)
            sample = Sample(
                rows.take(own).training(), members.argmax(axis=0)[own], residuals.outcome[own]
            )
            scales.append(sample.scale_of(residuals.values[own]))
        spread, cuts, shapes = cls(confounding, bounds, False, tuple(scales)), [], []
        for arm, member, scale in zip(score.arms, members, spread._scales(rows).T, strict=False):
            count = int(np.clip(member.sum() // SHAPE_ROWS, 1, MOST_SHAPES))
            mean, standard = arm.mean[member], (residuals.values / scale)[member]
            edges = np.unique(np.quantile(mean, np.arange(1, count) / count, method="lower"))
            cuts.append(edges[edges < mean.max()])
            place, weight = np.searchsorted(cuts[-1], mean), rows.weight[member]
            shapes.append(
                np.array(
                    [
                        _slices(standard[place == k], weight[place == k])
                        for k in range(len(cuts[-1]) + 1)
                    ]
                )
            )
        return replace(spread, cuts=tuple(cuts), shapes=tuple(shapes))

    def _scales(self, rows: Rows) -> Array:
        scales = np.ones((len(rows), 2))
        for half, model in enumerate(self.scales):
            own = _half(rows) == half
            scales[own] = model(rows.x[own])
        return scales

    def tailed(self, piece: ScoredPiece) -> TailedChunk:
        rows, arms, tails = piece.rows, piece.chunk.score.arms, []
        for k, (inferred, scale) in enumerate(
            zip(self.confounding.inferred(rows), self._scales(rows).T, strict=False)
        ):
            shape = np.searchsorted(self.cuts[k] if self.cuts else [], arms[k].mean)
            weight = np.where(arms[k].member > 0, inferred.share / arms[k].probability, 0)
            tails.append(Tail(inferred, weight, scale, shape))
        return TailedChunk(**piece.chunk.parts(), tails=tuple(tails))

    def shift(self, odds: float, direction: int, chunk: ScoredChunk) -> Array:
        """How far the bound in `direction`, 1 or -1, lies from the estimate, unsigned."""
        assert isinstance(chunk, TailedChunk)
        total = np.zeros(len(chunk))
        for k, (arm, tail) in enumerate(zip(chunk.score.arms, chunk.tails, strict=True)):
            side = direction * tail.inferred.sign
            cut, expected = self._cut_and_excess(odds, side, k, arm.mean, tail)
            actual = _excess(side * residuals_of(chunk.score).values, cut, odds)
            total += tail.inferred.counted * expected + tail.weight * (actual - expected)
        return total

    def _cut_and_excess(
        self, odds: float, side: float, k: int, mean: Array, tail: Tail
    ) -> tuple[Array, Array]:
        """For the residual times `side`: its t-quantile, and the mean of R less that of Y."""
        below, above = np.sort(side * (np.array([[self.bounds.low], [self.bounds.high]]) - mean), 0)
        if self.two_values:
            probability = np.clip(below / (below - above), 0, 1)
            cut = np.asarray(np.where(probability > 1 / (1 + odds), above, below))
            return cut, probability * _excess(above, cut, odds) + (1 - probability) * _excess(
                below, cut, odds
            )
        slices = np.sort(side * self.shapes[k], axis=1)
        cuts = slices[:, [min(int(QUANTILES * odds / (1 + odds)), QUANTILES - 1)]]
        cut, expected = cuts[tail.shape, 0], _excess(slices, cuts, odds).mean(axis=1)[tail.shape]
        return np.clip(tail.scale * cut, below, above), tail.scale * expected


def _excess(residual: Array, cut: Array, odds: float) -> Array:
    """R - Y, which is a multiple of the quantile's check loss."""
    return np.where(residual > cut, odds - 1, 1 / odds - 1) * (residual - cut)


def _half(rows: Rows) -> Array:
    return uniform_hash(rows[POSITION], rows.seed) < 0.5


def _slices(values: Array, weight: Array) -> Array:
    order = np.argsort(values)
    share, total = (np.r_[0, np.cumsum(v[order])] / weight.sum() for v in (weight, weight * values))
    return np.diff(np.interp(np.linspace(0, 1, QUANTILES + 1), share, total)) * QUANTILES
