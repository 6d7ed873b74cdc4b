"""The noise to expect of each pseudo-outcome, whichever arm its row fell in.

It is the sum over arms of probability x weight^2 x Var(outcome), with that variance a smooth
function of `by`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self, cast

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.bounds import Bounds
from fwlearn.core.chunk import Chunk, Events, Noise
from fwlearn.core.columns import Columns
from fwlearn.core.parts import Parts
from fwlearn.core.score import Side, is_on_a_side, of_rows_side
from fwlearn.core.scored_chunk import ScoredChunk
from fwlearn.engine.scores.ratios import mass_of
from fwlearn.series.overview import Overview
from fwlearn.series.precision import (
    Precision,
    inverse_mean,
    is_sparse,
    pilot_residuals,
    precision_of,
)


def outcome_bounds(parts: Parts[ScoredChunk]) -> Bounds:
    def ends(chunk: ScoredChunk) -> tuple[float, float, int, int, int]:
        y = _outcome(chunk)[_measured(chunk)]
        least, most = y.min(initial=np.inf), y.max(initial=-np.inf)
        return least, most, np.sum(y == least), np.sum(y == most), len(y)

    least, most, at_least, at_most, rows = np.array(parts.map(ends).gather()).T
    heaps = at_least[least == least.min()].sum(), at_most[most == most.max()].sum()
    limits = parts.first(lambda chunk: chunk.score.reliability.limits)
    if limits and (least.min() == most.max() or np.isinf(limits).all()):
        return Bounds(*limits)
    return Bounds.of(least.min(), most.max(), *heaps, rows.sum())


def _outcome(chunk: ScoredChunk) -> Array:
    return chunk.y if chunk.score.residuals is None else chunk.score.residuals.outcome


def _sides(chunk: ScoredChunk) -> tuple[Side, ...]:
    """Give the sets of rows whose residuals count. A pseudo-outcome that is not split into
    residuals is taken as its own outcome, on a single side."""
    if chunk.score.residuals is None:
        ones = np.ones(len(chunk))
        return (Side(label="", member=ones, weight=ones),)
    if chunk.arm_shares is None:
        return chunk.score.sides
    excess = chunk.arm_shares.total_weight
    return tuple(
        replace(side, weight=side.weight / np.where(side.member, excess, 1))
        for side in chunk.score.sides
    )


def _measured(chunk: ScoredChunk) -> Array:
    return is_on_a_side(_sides(chunk))


def _mean_in(side: Side, values: Array) -> float:
    return np.sum(values, where=side.member > 0) / max(side.member.sum(), 1)


def _outcome_noise(
    columns: Columns, overview: Overview, residual: Array
) -> tuple[Precision, float]:
    """The outcome's variance is the second over the first."""
    sample = cast(ScoredChunk, overview.sample)
    rows, y = sample.plain().take(_measured(sample)), _outcome(sample)[_measured(sample)]
    if len(y) < 2 or not np.abs(residual).max() > 1e-9 * y.std() > 0:
        return Precision(), 0.0
    precision = precision_of(columns, overview, rows, residual, is_sparse(y, rows.counts))
    return precision, float(residual @ residual / np.sum(1 / precision(rows.x)))


@dataclass(frozen=True)
class VarianceFunction:
    """The outcome's variance as `dispersion` times the product of its mean's distances from the
    bounds: binomial between two, and Poisson beside one. There the dispersion is the size of an
    event, which may vary with `by` as one over `precision`."""

    bounds: Bounds
    dispersion: float
    precision: Precision

    @classmethod
    def of(
        cls, columns: Columns, overview: Overview, bounds: Bounds, residual: Array
    ) -> Self | None:
        """None unless some outcomes lie at a bound."""
        sample = cast(ScoredChunk, overview.sample)
        rows, y = sample.plain().take(_measured(sample)), _outcome(sample)[_measured(sample)]
        distances = np.abs([y - end for end in (bounds.low, bounds.high) if np.isfinite(end)])
        if distances.all():
            return None
        size, squares, precision = distances.prod(axis=0), residual @ residual, Precision()
        if len(distances) == 1 and size.any():
            events = replace(rows, weight=rows.weight * size).take(size > 0)
            precision = inverse_mean(columns, overview, events, size[size > 0], power=1)
        expected = np.sum(size / precision(rows.x)) + squares * (len(distances) == 2)
        return cls(bounds, float(squares / expected) if size.any() else 1.0, precision)

    def events(self, chunk: ScoredChunk, arms: Sequence[Side]) -> Events:
        """A shift of an arm's mean is the same for every row on the scale of the link."""
        low, high = np.isfinite([self.bounds.low, self.bounds.high])
        rise = (
            self.bounds.low + self.bounds.high - 2 * _outcome(chunk) if low & high else 2 * low - 1
        )
        weight = of_rows_side(arms, "weight")
        link = {"ratio": "log", "odds ratio": "logit"}.get(chunk.score.target, "identity")
        shift: Array | float = 1.0
        if link != "identity":
            mean = of_rows_side(arms, "mean")
            shift = mean if link == "log" else mean * (1 - mean)
        variance = weight**2 * self.dispersion / self.precision(chunk.x)
        arm = np.select([a.member > 0 for a in arms], list(range(len(arms))), -1).astype(np.int8)
        return Events(
            arm,
            weight * shift / np.maximum(of_rows_side(arms, "inflation"), 1),
            variance * shift * rise,
            variance * shift**2 * (low & high),
            len(arms),
            link,
        )


@dataclass(frozen=True)
class NoiseModel:
    """It gives rows their `noise`, and any of those their precision weights.

    dispersion, outcome_precision: the outcome's variance is the first over the second.
    levels: the mean variance of each arm's own rows.  scatter: what the plug-in value adds.
    """

    columns: Columns
    outcome_precision: Precision
    dispersion: float
    variance_function: VarianceFunction | None
    levels: Array
    scatter: float
    correlation: float = 0.0

    @classmethod
    def of(cls, columns: Columns, overview: Overview, bounds: Bounds, events: bool) -> Self:
        sample = cast(ScoredChunk, overview.sample)
        if sample.score.residuals is None:
            residual = pilot_residuals(columns, overview, sample.y)
        else:
            residual = sample.score.residuals.values
        squares, residual = residual**2, residual[_measured(sample)]
        scatter = float(np.average(_scatter(columns, overview), weights=sample.weight))
        function = VarianceFunction.of(columns, overview, bounds, residual) if events else None
        precision, dispersion = _outcome_noise(columns, overview, residual)
        # Between two bounds an arm's mean sets its variance. Otherwise a small arm would show its
        # own too roughly. Where no outcome varies, the weights alone say how many rows count.
        bounded = dispersion and np.isfinite(bounds.high - bounds.low)
        variance = squares * precision(sample.x) if bounded else dispersion or 1.0
        levels = np.array([_mean_in(arm, arm.weight**2 * variance) for arm in _sides(sample)])
        model = cls(columns, precision, dispersion, function, levels, scatter)
        if not sample.clustered:
            return model
        residual = pilot_residuals(columns, overview, sample.y)
        return replace(
            model, correlation=_correlation(sample, residual, model._noise(sample).scale)
        )

    def added_to(self, chunk: ScoredChunk) -> ScoredChunk:
        return replace(chunk, noise=self._noise(replace(chunk, x=np.nan_to_num(chunk.x))))

    def _noise(self, chunk: ScoredChunk) -> Noise:
        arms, function = _sides(chunk), self.variance_function
        precision = self.outcome_precision(chunk.x)
        expected = sum(a.expected_squared_weight for a in arms) * self.dispersion / precision
        level = np.dot(self.levels, [arm.member for arm in arms])
        scale = np.sqrt(level / precision + self.scatter)
        events = function.events(chunk, arms) if function else None
        return Noise(expected, scale, self.correlation, events)

    def precision(self, overview: Overview) -> Precision:
        rows = cast(ScoredChunk, overview.sample)
        if not self.columns.numeric or rows.noise is None:
            return Precision()
        variance = (rows.noise.variance + _scatter(self.columns, overview)) * mass_of(rows)
        return inverse_mean(self.columns, overview, rows, variance, power=1)


def _scatter(columns: Columns, overview: Overview) -> Array:
    """The squared distance of each sampled row's plug-in value from their curve."""
    sample = cast(ScoredChunk, overview.sample)
    if sample.score.residuals is None:
        return np.zeros(len(sample))
    plug_in = sample.y - of_rows_side(sample.score.sides, "weight") * sample.score.residuals.values
    plug_in -= 0 if sample.shift is None else sample.shift
    return pilot_residuals(columns, overview, plug_in) ** 2


def _correlation(sample: Chunk, residual: Array, scale: Array) -> float:
    """Products of two rows of a cluster, over what they would be if the two moved as one."""
    pair = np.column_stack([residual, scale]) * sample.weight[:, None]
    alone = np.sum(pair**2, axis=0)
    actual, full = (np.sum(sample.by_unit(pair) ** 2, axis=0) - alone) / np.maximum(alone, 1e-300)
    return float(np.clip(actual / full, 0, 1)) if full > 1e-9 else 0.0
