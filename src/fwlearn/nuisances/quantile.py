"""A conditional quantile in each arm, and the outcome's density there."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import stats

from fwlearn.core.arrays import Array, uniform_hash
from fwlearn.core.findings import CLIPPED, Findings
from fwlearn.core.notices import Code
from fwlearn.core.rows import POSITION, Rows
from fwlearn.core.safeguards import Safeguard
from fwlearn.core.training import Training
from fwlearn.errors import DataError
from fwlearn.learners.choose import ARMS, Pooled, learn, learn_arms
from fwlearn.learners.families import Link
from fwlearn.nuisances.base import Fitted, Nuisance, Traits
from fwlearn.nuisances.ties import Ties
from fwlearn.nuisances.tiny_levels import warn_of_tiny_levels
from fwlearn.nuisances.truncation import NEGLIGIBLE, Divisor, Truncated

ByArm = Callable[[Array], Array]  # x -> (n, 2)
TROUGH, ABOVE = "_trough", "_above its quantile"
CLEAR_TROUGH = 3.5  # a z-score that chance reaches in one fold of a thousand
DOUBTFUL_TROUGH = 1.3  # judgement: a lesser widening needs no warning
NEWTON_STEPS = 3  # a bound on cost; a step that gains nothing ends them sooner


def _quantile(values: Array, level: float, weight: Array) -> float:
    return float(np.quantile(values, level, weights=weight, method="inverted_cdf"))


@dataclass(frozen=True)
class Sample:
    """The training rows of the two arms."""

    train: Training
    arm: Array
    y: Array

    def own(self, by_arm: ByArm) -> Array:
        return by_arm(self.train.x)[np.arange(len(self.y)), self.arm.astype(int)]

    def learn(self, target: Array, link: Link, trees: bool) -> ByArm:
        inputs = self.train.with_first("arm", self.arm)
        return Pooled(learn(None, inputs, target, link, focus=True, trees=trees))

    def scale_of(self, residual: Array) -> ByArm:
        """E[|residual| | arm, x], with outliers tamed and kept above zero."""
        size = np.abs(residual)
        size = np.minimum(size, 2 * np.quantile(size, 0.99) or np.inf)
        return partial(
            _at_least, self.learn(size, "log", trees=False), 0.02 * size.mean() or 1e-150
        )

    def in_each_arm(self, statistic: Callable[[Array], float]) -> Array:
        return np.array([statistic(self.arm == level) for level in ARMS])

    def kernel(self, standard: Array) -> Array:
        """Each row's contribution to the density at zero of these standardised residuals."""
        return stats.norm.pdf(standard, scale=_bandwidth(standard))


def _bandwidth(standard: Array) -> float:
    spread = min(standard.std(), stats.iqr(standard) / 1.35) or standard.std() or 1.0
    return 1.2 * spread * len(standard) ** -0.2


def _at_least(model: ByArm, floor: float, x: Array) -> Array:
    return np.maximum(model(x), floor)


def _default_quantile(sample: Sample, level: float) -> ByArm:
    """A location-scale model, then Newton steps on the check loss for what that misses."""
    y, weight = sample.y, sample.train.weight
    low, high = np.quantile(y, [min(0.02, level / 2), max(0.98, (1 + level) / 2)])
    tamed = np.clip(y, low - (high - low) / 4, high + (high - low) / 4)
    center = sample.learn(tamed, "identity", trees=True)
    scale = sample.scale_of(tamed - sample.own(center))
    standard = (y - sample.own(center)) / sample.own(scale)
    offset = sample.in_each_arm(lambda rows: _quantile(standard[rows], level, weight[rows]))
    arm = sample.arm.astype(int)
    standard, steps = standard - offset[arm], []

    def loss(residual: Array) -> float:
        return float(weight @ (residual * (level - (residual < 0))))

    for _ in range(NEWTON_STEPS):
        density = np.average(sample.kernel(standard), weights=weight)
        step = sample.learn((level - (standard <= 0)) / density, "identity", trees=False)
        moved = standard - sample.own(step)
        # A step must gain more than fitting noise would.
        if loss(standard) - loss(moved) < 8 * level * (1 - level) / density * weight.mean():
            break
        standard = moved
        steps.append(step)
    return lambda x: center(x) + scale(x) * (offset + sum(step(x) for step in steps))


def _trough(standard: Array, kernel: Array, level: float) -> float:
    """By how much the kernel overstates the density, if it clearly does, as between two modes.

    What matters is how far the quantile moves when its level moves by its own sampling error
    (Woodruff 1952). The farther side counts, since the interval is symmetric.
    """
    reach = min(2 * np.sqrt(level * (1 - level) / len(standard)), level, 1 - level)
    distance = np.diff(np.quantile(standard, [level - reach, level, level + reach])).max()
    excess = kernel.mean() * distance / reach
    # The distance is a sum of that many spacings, so its cube root is nearly normal.
    by_chance = (1 + CLEAR_TROUGH / (3 * np.sqrt(reach * len(standard)))) ** 3
    return float(excess) if excess > by_chance else 1.0


@dataclass(frozen=True)
class ConditionalQuantile(Nuisance):
    """quantile_0, quantile_1, density_0 and density_1 of the role `target`."""

    target: str
    arm: str
    level: float
    model: Any = None
    density_model: Any = None
    ties: Ties | None = None

    @property
    def traits(self) -> Traits:
        return Traits(models=[self.model, self.density_model], quantile_models=[self.model])

    def prepare(self, name: str, rows: Rows) -> Nuisance:
        distinct = len(np.unique(rows[self.target]))
        if distinct <= 2:
            raise DataError(
                f"{rows.name(self.target)!r} takes only {distinct} value(s), so it is all ties and "
                "has no density at any quantile. Use CATE."
            )
        guarded = Safeguard.SPARSITY in rows.safeguards
        return replace(self, ties=Ties.of(rows[self.target])) if guarded else self

    def _scattered(self, rows: Rows) -> Array:
        y = rows[self.target]
        return self.ties.scattered(y, uniform_hash(rows[POSITION], 0)) if self.ties else y

    def _gathered(self, quantile: Array) -> Array:
        return self.ties.gathered(quantile) if self.ties else quantile

    def _steepness(self, quantile: Array, error: Array) -> float:
        """How many times as far the outcome's quantiles move as the scattered ones, when those move
        by two errors. Near the edge of a tie's stretch, that is a whole step."""
        middle = self._gathered(quantile)
        moves = [np.abs(self._gathered(quantile + 2 * side * error) - middle) for side in (1, -1)]
        return float(np.mean(moves, axis=1).max() / (2 * error.mean()))

    def fit(self, name: str, train: Rows) -> Fitted:
        train = train.take(train[self.arm] >= 0)
        sample = Sample(train.training(), train[self.arm], self._scattered(train))
        if self.model is None:
            quantile = _default_quantile(sample, self.level)
            residual = sample.y - sample.own(quantile)
        else:
            quantile = learn_arms(self.model, sample.train, sample.arm, sample.y)
            residual = self._held_out_residuals(sample, quantile)

        scale = sample.scale_of(residual)
        standard = residual / sample.own(scale)
        kernel, bandwidth = sample.kernel(standard), _bandwidth(standard)
        trough = sample.in_each_arm(lambda rows: _trough(standard[rows], kernel[rows], self.level))
        if self.ties:
            spread = np.sqrt(self.level * (1 - self.level)) * sample.own(scale) / train.mean(kernel)
            fitted = sample.own(quantile)
            steps = sample.in_each_arm(
                lambda k: self._steepness(fitted[k], spread[k] / k.sum() ** 0.5)
            )
            trough = np.maximum(trough, np.where(steps > 1.01, steps, 1))
        else:
            trough = np.ones(2)
        if self.density_model is None:
            shape = sample.learn(kernel, "log", trees=False)
        else:
            shape = learn_arms(self.density_model, sample.train, sample.arm, kernel)

        def own(rows: Rows, by_arm: Array) -> Array:
            return np.where(rows[self.arm] == 1, by_arm[:, 1], by_arm[:, 0])

        def divisors(rows: Rows) -> list[Divisor]:
            residual = self._scattered(rows) - own(rows, quantile(rows.x))
            seen = stats.norm.pdf(residual / own(rows, scale(rows.x)), scale=bandwidth)
            return [(own(rows, shape(rows.x)), np.where(rows[self.arm] >= 0, seen, np.nan))]

        def predict(rows: Rows, levels: Array) -> dict[str, Array]:
            quantiles, raw = quantile(rows.x), shape(rows.x)
            density = np.maximum(raw, levels) / scale(rows.x) / trough
            gathered = self._gathered(quantiles)
            return {
                **{f"quantile_{k}": gathered[:, k] for k in (0, 1)},
                **{f"density_{k}": density[:, k] for k in (0, 1)},
                ABOVE: self._scattered(rows) > own(rows, quantiles),
                TROUGH: np.full(len(rows), trough.max()),
                CLIPPED + "density": raw.min(axis=1) < levels,
            }

        return Truncated(divisors, predict, np.array([NEGLIGIBLE]))

    def _held_out_residuals(self, sample: Sample, quantile: ByArm) -> Array:
        """A flexible model's own training residuals crowd at zero and overstate the density."""
        half, residual = sample.train.folds(2) == 0, sample.y - sample.own(quantile)
        for side in (half, ~half):
            if all(np.sum(sample.arm[~side] == level) > 10 for level in ARMS):
                other = sample.train.take(~side), sample.arm[~side], sample.y[~side]
                residual[side] = (sample.y - sample.own(learn_arms(self.model, *other)))[side]
        return residual

    def assess(self, name: str, rows: Rows, findings: Findings) -> None:
        y, remedy = rows[self.target], "Merge levels, or estimate a mean."
        warn_of_tiny_levels(rows, self.arm, y, repr(rows.name(self.target)), remedy, findings)
        if tied := int(np.sum(self._scattered(rows) != y)):
            effect = (
                f"The {tied:,} tied outcomes were jittered, and each fitted quantile was mapped "
                "back to the value that it stands for (Machado and Santos Silva 2005)."
            )
            findings.adjust(f"{Safeguard.SPARSITY}: ties", tied, effect)
        if widened := int(np.sum(rows[TROUGH] > 1)):
            findings.adjust(
                Safeguard.SPARSITY,
                widened,
                f"For {widened:,} rows the outcome's density was lowered up to "
                f"{rows[TROUGH].max():.1f} times, to agree with the spacing of its quantiles "
                "(Woodruff 1952).",
            )
        if rows[TROUGH].mean() > DOUBTFUL_TROUGH:
            findings.warn(
                Code.SPARSE_AT_QUANTILE,
                f"Few values of {rows.name(self.target)!r} lie near its {self.level:g} quantile, "
                "which falls between two modes or between ties. A small change in the data moves "
                f"it far, so the intervals were widened up to {rows[TROUGH].max():.1f} times and "
                "are rough. A quantile within one mode, or a mean, is far better determined.",
            )
        for level in (0, 1):
            member, label = rows[self.arm] == level, rows.arm(self.arm, level)
            weight = rows.weight[member]
            below = 1 - np.average(rows[ABOVE][member], weights=weight)
            findings.figure("share_below_quantile", label, below)
            noise = np.sqrt(self.level * (1 - self.level) * (weight @ weight)) / weight.sum()
            if abs(below - self.level) > 0.05 + 4 * noise:
                findings.warn(
                    Code.MISFITTED_QUANTILE,
                    f"{below:.0%} of the rows with {label} lie below their fitted quantile, not "
                    f"{self.level:.0%}. outcome_model must predict that quantile, not the mean.",
                    subject=label,
                )
