"""A target that bends along a sum of columns, which products of single columns fit badly.

This is projection pursuit with one shape, a softened hinge. Each direction starts from a principal
axis of the residual's curvature (Li 1992), and all are then refined together. The hinges that earn
their place become further columns for the default learner.

An effect bends only where an arm's mean does, and an arm's own outcomes show that with less noise.
So once the effect is seen to bend, the arms' hinges are offered first.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fwlearn.core.arrays import Array, row_products, symmetric_root
from fwlearn.core.columns import Columns
from fwlearn.core.training import Training
from fwlearn.learners.default.model import Learned, fit_default
from fwlearn.learners.default.ridge import inverse_of

MOST_COLUMNS, MOST_BENDS, MOST_ROWS = 8, 3, 5_000  # bounds on cost
FEWEST_VALUES = 6  # judgement: a column with fewer is no amount
SHARPNESS = 4.0  # the hinge turns within about half a standard deviation; judgement
COST = 3.0  # in squared standard errors, for each of a hinge's numbers: Akaike's 2, and the search
ONE_COLUMN = 0.9  # of a direction's squared length; the default learner has such curves already
LEFT_T = 2.0  # the t-ratio at which a hinge is worth passing on; the default learner then decides
STEPS = 12  # of Gauss and Newton; a bound on cost
STEP_PLACES, STEP_WIDTH = (-1.0, -0.5, 0.0, 0.5, 1.0), 0.4  # in standard deviations; judgement
FEWEST_ROWS = 100  # judgement
Target = tuple[Array, Array]  # values, and their weights


@dataclass(frozen=True)
class Bends:
    """directions (1 + columns, k): each hinge's offset, then its slopes in standardised units."""

    columns: tuple[int, ...]
    center: Array
    scale: Array
    directions: Array

    def inputs(self, x: Array) -> Array:
        standard = np.nan_to_num((x[:, self.columns] - self.center) / self.scale).clip(-5, 5)
        return np.column_stack([np.ones(len(x)), standard])

    def __call__(self, x: Array) -> Array:
        """x, and then each hinge."""
        return np.hstack([x, _hinge(self.inputs(x) @ self.directions)])


@dataclass(frozen=True)
class Bent:
    bends: Bends
    model: Learned

    def __call__(self, x: Array) -> Array:
        return self.model(self.bends(x))


def fit_bent(
    train: Training, y: Array, precision: Array, plain: Learned, arm_outcomes: Sequence[Target] = ()
) -> Bent | None:
    """None if the target has no such bend, or the `plain` model's terms fit it as well."""
    rows = slice(None, None, len(y) // MOST_ROWS + 1)
    whole, *parts = [
        (v[rows], (train.weight * p)[rows]) for v, p in [(y, precision), *arm_outcomes]
    ]
    found = _find(train.x[rows], train.columns, whole)
    if found is None:
        return None
    # The cheap test first: what the plain model's terms leave must still follow the hinges.
    (bends, pursuit), weight = found, train.weight * precision
    left, plane = y - replace(plain, trees=None)(train.x), bends.inputs(train.x)
    hinges = _hinge(plane @ bends.directions)
    hinges = hinges - plane @ np.linalg.lstsq(plane, hinges)[0]
    pulls = hinges * (weight * left)[:, None]
    if np.all(pulls.sum(axis=0) ** 2 < LEFT_T**2 * np.sum(pulls**2, axis=0)):
        return None
    better = _from_arms(pursuit, [Pursuit.of(plane[rows], *part) for part in parts])
    bends = replace(bends, directions=better) if better.size else bends
    extended = bends(train.x)
    columns = Columns(train.columns.labels + ((),) * bends.directions.shape[1])
    wider = replace(train, x=extended, columns=columns)
    model = fit_default(wider, y, trees=False, rounds=2, precision=precision)
    return Bent(bends, model) if weight @ (y - model(extended)) ** 2 < weight @ left**2 else None


def _hinge(t: Array) -> Array:
    return (t + np.sqrt(t * t + 4 / SHARPNESS**2)) / 2


def _find(x: Array, columns: Columns, whole: Target) -> "tuple[Bends, Pursuit] | None":
    some = np.sort(x[:: len(x) // 300 + 1, columns.numeric], axis=0)
    distinct = 1 + np.sum(some[1:] > some[:-1], axis=0)
    amounts = [
        j for j, count in zip(columns.numeric, distinct, strict=True) if count >= FEWEST_VALUES
    ]
    if len(amounts) < 2:
        return None
    center, scale = np.nanmean(x[:, amounts], 0), np.nanstd(x[:, amounts], 0)
    inputs = Bends(tuple(amounts), center, scale, np.empty(0)).inputs(x)
    if (every := Pursuit.of(inputs, *whole)) is None:
        return None
    kept = every.strongest_columns()
    pursuit = replace(every, z=every.z[:, np.r_[0, kept + 1]])
    directions = _combined(pursuit.grown())
    bends = Bends(tuple(amounts[k] for k in kept), center[kept], scale[kept], directions)
    return (bends, pursuit) if directions.size else None


def _from_arms(whole: "Pursuit", arm_outcomes: Sequence["Pursuit | None"]) -> Array:
    """The arms' hinges that the whole needs, and then its own in what they leave; or none."""
    found = [arm.grown() for arm in arm_outcomes if arm]
    offered = whole.useful(np.hstack([np.empty((whole.z.shape[1], 0)), *found]))
    if not offered.size:
        return offered
    taken = _hinge(whole.z @ offered) @ whole.fitted(offered)[0]
    return _combined(np.hstack([offered, replace(whole, y=whole.y - taken).grown()]))


def _combined(directions: Array) -> Array:
    shares = directions[1:] ** 2 / np.sum(directions[1:] ** 2, axis=0)
    return directions[:, shares.max(axis=0) < ONE_COLUMN]


@dataclass(frozen=True)
class Pursuit:
    """z (n, 1 + columns) begins with the constant."""

    z: Array
    y: Array
    weight: Array

    @classmethod
    def of(cls, z: Array, y: Array, weight: Array) -> Self | None:
        z, y, weight = (v[weight > 0] for v in (z, y, weight))
        if len(y) < FEWEST_ROWS or y.min() == y.max():
            return None
        weight = weight / weight.mean()
        centered = y - weight @ y / len(y)
        return cls(z, centered / np.sqrt(weight @ centered**2 / len(y)), weight)

    def strongest_columns(self) -> Array:
        z, pull = self.z[:, 1:], self.weight * self.y
        moves = sum((pull @ v) ** 2 / (np.var(v, axis=0) + 1e-9) for v in (z, z * z))
        return np.sort(np.argsort(-moves)[:MOST_COLUMNS])

    def _noise(self, residual: Array) -> float:
        """What one idle parameter takes off the loss."""
        return float(np.mean((self.weight * residual) ** 2))

    def grown(self) -> Array:
        """The directions that earn their place, added one at a time."""
        directions = self._step()
        for _ in range(MOST_BENDS - bool(directions.size)):
            residual, loss = self.fitted(directions)[1], self.loss(directions)
            cost = COST * self.z.shape[1] * self._noise(residual) + 1e-6 * len(self.y)
            trial = np.column_stack([directions, self.start(directions, residual)])
            if loss - self.loss(trial) < cost / 3:  # refining seldom triples the gain
                break
            trial = self.refined(trial)
            if loss - self.loss(trial) < cost:
                break
            directions = trial
        return directions

    def _step(self) -> Array:
        """Two hinges that make a step across the plane's own direction, if that is called for.

        A step curves up as much as down, so the axes of curvature never point to it.
        """
        none = np.empty((self.z.shape[1], 0))
        plane = self._solved(self.z, self.y)
        slopes, residual = self._unit(np.r_[0, plane[1:]][:, None])[1:], self.y - self.z @ plane
        pairs = [
            np.vstack([place + np.array([-STEP_WIDTH, STEP_WIDTH]) / 2, np.tile(slopes, 2)])
            for place in STEP_PLACES
        ]
        index = np.column_stack([self.z[:, 0], self.z[:, 1:] @ slopes])
        along, unit = replace(self, z=index), COST * self._noise(residual)
        pair = min(pairs, key=lambda pair: along.loss(np.vstack([pair[0], np.ones(2)])))
        if self.weight @ residual**2 - self.loss(pair) < 4 * unit + 1e-6 * len(self.y):
            return none
        refined = self.refined(pair)
        return refined if self.loss(pair) - self.loss(refined) > unit * pair.size else pair

    def useful(self, directions: Array) -> Array:
        """Of directions found elsewhere, those that this target needs too."""
        while directions.size:
            fewer = [np.delete(directions, k, axis=1) for k in range(directions.shape[1])]
            best, noise = min(fewer, key=self.loss), self._noise(self.fitted(directions)[1])
            if self.loss(best) - self.loss(directions) > LEFT_T**2 * noise:
                break
            directions = best
        return directions

    def _solved(self, design: Array, target: Array) -> Array:
        weighted = design.T * self.weight
        return np.linalg.solve(weighted @ design + 0.5 * np.eye(design.shape[1]), weighted @ target)

    def fitted(self, directions: Array) -> tuple[Array, Array]:
        """The hinges' heights and the residual, with a plane alongside."""
        design = np.hstack([_hinge(self.z @ directions), self.z])
        coef = self._solved(design, self.y)
        return coef[: directions.shape[1]], self.y - design @ coef

    def start(self, directions: Array, residual: Array) -> Array:
        """The better of the axes along which the residual curves most up, and most down."""
        z = self.z[:, 1:]
        whitening = symmetric_root(inverse_of(z.T @ z / len(z) + 0.1 * np.eye(z.shape[1])))
        axes = (
            whitening
            @ np.linalg.eigh(whitening @ (z.T * (self.weight * residual)) @ z @ whitening)[1]
        )
        starts = [self._unit(np.r_[0, axes[:, k]][:, None]) for k in (0, -1)]
        return min(starts, key=lambda start: self.loss(np.hstack([directions, start])))

    def _unit(self, directions: Array) -> Array:
        """With unit spread, and each hinge among the rows."""
        directions = directions / np.maximum(np.std(self.z @ directions, axis=0), 1e-9)
        directions[0] = np.clip(directions[0], -1.5, 1.5)
        return directions

    def loss(self, directions: Array) -> float:
        return float(self.weight @ self.fitted(directions)[1] ** 2)

    def refined(self, directions: Array) -> Array:
        loss = self.loss(directions)
        for _ in range(STEPS):
            (heights, residual), t = self.fitted(directions), self.z @ directions
            slopes = heights * (1 + t / np.sqrt(t * t + 4 / SHARPNESS**2)) / 2
            design = np.hstack([row_products(self.z, slopes), self.z])
            step = self._solved(design, residual)[: directions.size].reshape(directions.shape)
            trials = [self._unit(directions + share * step) for share in (1, 0.3)]
            better, best = min(((self.loss(trial), k) for k, trial in enumerate(trials)))
            if better > loss * (1 - 0.5 / len(t)):
                return trials[best] if better < loss else directions
            loss, directions = better, trials[best]
        return directions
