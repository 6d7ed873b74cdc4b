"""The density ratio f(dose) / f(dose | x), for doses that are skewed or have point masses.

The ratio is the same on any monotone scale, so doses are replaced by their normal scores, where a
location-scale model with a kernel estimate of its residual fits far better than on the raw scale.
Values that many rows share, such as a dose of zero, get a probability model each.

Where a dose belongs to a place, such as a school, steps and trees learn each place's by heart. That
predicts well, and leaves weights that change with every split. So there are no trees. A `smooth`
model also has only curves and products of two lines in its location, and a log-linear scale (Harvey
1976). It suits the default outcome model, which finds steps and products for itself.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import ndimage, special, stats

from fwlearn.core.arrays import Array
from fwlearn.core.training import Predictor, Training
from fwlearn.learners.choose import learn
from fwlearn.learners.default.model import ROUNDS

ATOM_SHARE = 0.06  # judgement: a kernel smooths over smaller ties well enough
RESIDUALS = np.linspace(-12, 12, 961)  # steps of 0.025, far finer than any bandwidth
SCORES = np.linspace(-5, 5, 161)  # the normal scores of three million rows
MIXED_ROWS = 4_000  # enough for the marginal density to about 2%


def mid_ranks(column: Array, weight: Array) -> tuple[Array, Array]:
    """Give the distinct values, and the share of the weight below each plus half that at it."""
    values, index = np.unique(column, return_inverse=True)
    mass = np.bincount(index, weight) / weight.sum()
    return values, np.cumsum(mass) - mass / 2


@dataclass(frozen=True)
class NormalScores:
    doses: Array
    scores: Array

    @classmethod
    def of(cls, dose: Array, weight: Array) -> Self:
        doses, ranks = mid_ranks(dose, weight)
        scores = special.ndtri(ranks)
        keep = np.unique(np.searchsorted(scores, np.linspace(scores[0], scores[-1], 41)[:-1]))
        keep = np.union1d(keep, [len(doses) - 1])
        return cls(doses[keep], scores[keep])

    def __call__(self, dose: Array) -> Array:
        return np.interp(dose, self.doses, self.scores)


@dataclass(frozen=True)
class LocationScale:
    to_score: NormalScores
    location: Predictor
    scale: Predictor
    least_scale: float
    residual_density: Array  # on RESIDUALS
    marginal_density: Array  # on SCORES

    @classmethod
    def of(cls, model: Any, train: Training, dose: Array, smooth: bool) -> Self:
        to_score = NormalScores.of(dose, train.weight)
        score = to_score(dose)
        location = learn(model, train, score, trees=False, smooth=smooth)
        center = location(train.x)
        if model is not None:  # its training residuals may be far too small
            half = train.folds(2) == 0
            for side in (half, ~half) if 0 < half.sum() < len(half) else ():
                center[side] = learn(model, train.take(~side), score[~side])(train.x[side])
        size = np.abs(score - center)
        scale = learn(None, train, size, "log", trees=False, rounds=0 if smooth else ROUNDS)
        least = max(size.mean() / 3, 1e-3)
        spread = np.maximum(scale(train.x), least)
        density = _kernel_density((score - center) / spread, train.weight)

        # The marginal is the mixture of the fitted conditionals, so that their errors cancel.
        some = np.random.default_rng(train.seed).permutation(len(train))[:MIXED_ROWS]
        standard = (SCORES[:, None] - center[some]) / spread[some]
        each = np.interp(standard, RESIDUALS, density) / spread[some]
        marginal = np.average(each, axis=1, weights=train.weight[some])
        return cls(to_score, location, scale, least, density, marginal)

    def ratio(self, dose: Array, x: Array) -> Array:
        score, spread = self.to_score(dose), np.maximum(self.scale(x), self.least_scale)
        own = np.interp((score - self.location(x)) / spread, RESIDUALS, self.residual_density)
        return np.interp(score, SCORES, self.marginal_density) * spread / own


def _kernel_density(values: Array, weight: Array) -> Array:
    """Binned, and pulled in first so that smoothing leaves the variance as it was."""
    step, bandwidth = RESIDUALS[1] - RESIDUALS[0], 1.5 * len(values) ** -0.2
    spread = values.std() or 1.0
    shrink = 1 / np.hypot(1, bandwidth)
    bins = np.round((np.clip(shrink * values, RESIDUALS[0], RESIDUALS[-1]) - RESIDUALS[0]) / step)
    counts = np.bincount(bins.astype(int), weight, len(RESIDUALS)) / (weight.sum() * step)
    smooth = ndimage.gaussian_filter1d(counts, bandwidth * shrink * spread / step, mode="constant")
    return 0.99 * smooth + 0.01 * stats.t.pdf(RESIDUALS, 3, scale=spread)


@dataclass(frozen=True)
class DensityRatio:
    """`probabilities` and `shares` have one entry for each atom, then one for all other doses."""

    atoms: Array
    probabilities: tuple[Predictor, ...]
    shares: Array
    rest: LocationScale | None

    @classmethod
    def of(cls, model: Any, train: Training, dose: Array, smooth: bool) -> Self:
        values, counts = np.unique(dose, return_counts=True)
        common = (counts >= ATOM_SHARE * len(dose)) & (counts >= 10)
        # Where most rows have other doses, several such inside the range are only rounding.
        if common[1:-1].sum() > 1 and 2 * counts[common].sum() < len(dose):
            common[1:-1] = False
        atoms = values[common]
        kind = _kind(atoms, dose)
        others = kind == len(atoms)
        members = [(kind == k).astype(float) for k in range(len(atoms) + 1)]
        probabilities = tuple(learn(None, train, member, trees=False) for member in members)
        shares = np.array([np.average(member, weights=train.weight) for member in members])
        varied = len(values) - len(atoms) > 2
        rest = LocationScale.of(model, train.take(others), dose[others], smooth) if varied else None
        return cls(atoms, probabilities, shares, rest)

    def __call__(self, dose: Array, x: Array) -> Array:
        kind = _kind(self.atoms, dose)
        probabilities = (
            np.column_stack([probability(x) for probability in self.probabilities]) + 1e-12
        )
        own = probabilities[np.arange(len(x)), kind] / probabilities.sum(axis=1)
        ratio, others = (self.shares[kind] + 1e-12) / own, kind == len(self.atoms)
        if self.rest is not None:
            ratio[others] *= self.rest.ratio(dose[others], x[others])
        return ratio


def _kind(atoms: Array, dose: Array) -> Array:
    return np.where(np.isin(dose, atoms), np.searchsorted(atoms, dose), len(atoms))
