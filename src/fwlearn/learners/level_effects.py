"""Each site's, firm's or person's own level of a target, overall and in each arm, on top of any
fitted mean.

They are random effects, shrunk by as much as their spread against the noise warrants. So a large
level gets its own mean, as a dummy would give it, at a cost that grows with the rows alone. What
keeps an answer unbiased in small levels is in `engine/intake/levels.py`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import expit, logit
from sklearn.linear_model import RidgeCV

from fwlearn.core.arrays import BLOCK_ROWS, Array
from fwlearn.core.numeric import Numeric
from fwlearn.core.runs import distinct
from fwlearn.core.threads import keeping_warning_filters
from fwlearn.core.training import Predictor, Training
from fwlearn.learners.families import Family, Link, tweedie_weights

STEPS = 3  # of Newton's method, in turn over the effects; the first is exact for one plain mean
TOP = 700.0  # the largest logarithm of a double
EDGE = 1e-6  # how near a fitted mean is taken to lie to a link's edge, at most
ROWS_PER_TERM = 10  # the usual rule of thumb for a regression
SWEEPS = 10  # of taking out crossed levels' means in turn
MOST_ARMS = 50  # a treatment with more values is an amount


@dataclass(frozen=True)
class Cells:
    """The levels in one column of x, each split by the `arms` that the first columns spell."""

    column: int
    levels: int
    focus: int
    arms: Array

    def __call__(self, x: Array) -> Array:
        """A level or an arm that training never saw gets the one spare cell."""
        level, key = x[:, self.column].astype(int), _arm_key(x, self.focus)
        arm = np.minimum(np.searchsorted(self.arms, key), len(self.arms) - 1)
        known = (level < self.levels) & (self.arms[arm] == key)
        return np.where(known, level * len(self.arms) + arm, self.levels * len(self.arms))


def _arm_key(x: Array, focus: int) -> Array:
    return x[:, :focus] @ np.arange(1, focus + 1)


@dataclass(frozen=True)
class WithLevels:
    """`base` reads the columns `kept`. The effects are shifts on the scale of the link."""

    base: Predictor
    kept: Array
    link: Link
    effects: tuple[tuple[Cells, Array], ...]

    @classmethod
    def of(
        cls,
        fit: Callable[[Training, Array], Predictor],
        train: Training,
        y: Array,
        link: Link | None,
        focus: int,
    ) -> Self:
        """With no `link` the target is no mean, and gets no effects."""
        kept = np.delete(np.arange(train.x.shape[1]), train.columns.level_codes)
        if link is None:
            return cls(fit(train.only(kept), y), kept, "identity", ())
        arms, groupings = distinct(_arm_key(train.x, focus)), []
        is_amount = len(arms) > MOST_ARMS and link == "identity"
        base = fit(train.only(kept), y - _unexplained_levels(train, y) if is_amount else y)
        for column in train.columns.level_codes:
            levels = int(train.x[:, column].max()) + 1
            groupings.append(Cells(column, levels, 0, np.zeros(1)))
            groupings += [Cells(column, levels, focus, arms)] * (1 < len(arms) <= MOST_ARMS)
        effects = _effects(train, y, _on_link_scale(link, base(train.x[:, kept])), link, groupings)
        return cls(
            base,
            kept,
            link,
            tuple(pair for pair in zip(groupings, effects, strict=True) if pair[1].any()),
        )

    def _shifted(self, x: Array, mean: Array) -> Array:
        if not self.effects:
            return mean
        shift = sum(effect[cells(x)] for cells, effect in self.effects)
        if self.link == "logit":
            return expit(_on_link_scale("logit", mean) + shift)
        return mean * np.exp(shift) if self.link == "log" else mean + shift

    def __call__(self, x: Array) -> Array:
        return self._shifted(x, self.base(x[:, self.kept]))

    def at_each(self, rest: Array, first: Array) -> Array:
        means = self.base.at_each(rest[:, self.kept[1:] - 1], first)
        x = np.column_stack([np.zeros(len(rest)), rest])
        for k, value in enumerate(first):
            x[:, 0] = value
            means[:, k] = self._shifted(x, means[:, k])
        return means


def _unexplained_levels(train: Training, y: Array) -> Array:
    """Give each row's levels' fixed effects, from a regression within them on a cubic in the dose.

    A learner that is given y less these cannot take differences between levels for the dose's
    effect. The dose is the first column.
    """
    dose = (train.x[:, 0] - train.x[:, 0].mean()) / train.x[:, 0].std()
    covariates = Numeric.of(train.x, train.columns)(train.x)[:, 1 : len(y) // ROWS_PER_TERM]
    table = np.column_stack([y, dose, dose**2, dose**3, covariates])
    within = table.copy()
    levels = [train.x[:, column].astype(int) for column in train.columns.level_codes]
    for level in levels * (1 if len(levels) == 1 else SWEEPS):
        sums = np.array([np.bincount(level, train.weight * column) for column in within.T])
        within -= (sums / np.maximum(np.bincount(level, train.weight), 1e-300)).T[level]
    root = np.sqrt(train.weight)[:, None]
    slopes = np.linalg.lstsq(within[:, 1:] * root, within[:, 0] * root[:, 0], rcond=1e-6)[0]
    effects = (table - within) @ np.r_[1, -slopes]
    return effects - np.average(effects, weights=train.weight)


def _effects(
    train: Training, y: Array, score: Array, link: Link, groupings: list[Cells]
) -> list[Array]:
    # Under the log link the family's bounds on a score assume a mean near 1.
    unit = np.average(y, weights=train.weight) if link == "log" else 1.0
    family, y, score = Family(link, 0.0, 1.0, TOP), y / unit, score - np.log(unit)
    weight, cells = train.weight / train.weight.mean(), [own(train.x) for own in groupings]
    if link == "log":
        weight = weight * tweedie_weights(y, family.mean(score), weight)
    effects, penalties = [np.zeros(own.levels * len(own.arms) + 1) for own in groupings], {}
    for _ in range(STEPS):
        for k, (cell, effect) in enumerate(zip(cells, effects, strict=True)):
            mean = family.mean(score)
            residual, curvature = weight * (y - mean), weight * family.variance(mean)
            if k not in penalties:
                penalties[k] = _penalty(train, cell, residual, curvature)
            if np.isfinite(penalty := penalties[k]):
                pull, information = (
                    np.bincount(cell, v, len(effect)) for v in (residual, curvature)
                )
                step = (pull - penalty * effect) / (information + penalty)
                step = step if link == "identity" else np.clip(step, -1, 1)
                effect += step
                score = score + step[cell]
    return effects


def block_effects(train: Training, arm: Array, y: Array, block: Array) -> Array:
    """Each row's block's effect in a linear mixed model (Henderson's prediction). A learner that
    is given y less these is not thrown by what the comparison within blocks will cancel."""
    x = np.column_stack(
        [Numeric.of(train.x, train.columns)(train.x), arm[:, None] == distinct(arm)]
    )
    weight, block = train.weight / train.weight.mean(), np.unique(block, return_inverse=True)[1]
    size, table = np.bincount(block, weight), np.column_stack([y, x - x.mean(axis=0)])
    table[:, 0] -= np.average(y, weights=weight)
    means = np.transpose([np.bincount(block, weight * v) / size for v in table.T])
    some, shrinkage = slice(None, None, len(y) // BLOCK_ROWS + 1), np.zeros(len(size))
    for _ in range(STEPS):  # generalised least squares, by taking away part of each block's mean
        own = table[some] - ((1 - np.sqrt(1 - shrinkage))[:, None] * means)[block[some]]
        with keeping_warning_filters():
            ridge = RidgeCV(np.logspace(-2, 4, 7)).fit(own[:, 1:], own[:, 0], weight[some])
        residual = table @ np.r_[1, -ridge.coef_]
        penalty = _penalty(replace(train, cluster=None), block, weight * residual, weight)
        shrinkage = size / (size + penalty)
    return (shrinkage * (means @ np.r_[1, -ridge.coef_]))[block]


def _on_link_scale(link: str, mean: Array) -> Array:
    if link == "logit":
        return logit(np.clip(mean, EDGE, 1 - EDGE))
    return np.log(np.maximum(mean, 1e-300)) if link == "log" else mean


def _penalty(train: Training, cell: Array, residual: Array, curvature: Array) -> float:
    """The noise over the cells' variance, which products of two units' residuals estimate. What
    the rows of a cluster share is noise, if the rows to predict lie in other clusters."""
    if train.cluster is not None and train.whole_clusters:
        width = train.cluster.max() + 1
        pairs, unit = np.unique(cell * width + train.cluster, return_inverse=True)
        cell = pairs // width
        residual = np.bincount(unit, residual)
        curvature = np.bincount(unit, curvature)
    shared, full = (np.sum(np.bincount(cell, v) ** 2) - v @ v for v in (residual, curvature))
    if not (shared > 0 and full > 1e-9 * (curvature @ curvature)):
        return np.inf
    spread, squares = shared / full, residual @ residual
    noise = max(squares - spread * (curvature @ curvature), 1e-3 * squares) / curvature.sum()
    return float(noise / spread)
