"""How well a learned ranking sorts held-out effects: groups, targeting and calibration.

The ranking is the plain mean of the candidates, fixed in advance, because weights chosen on the
held-out rows would flatter it.
"""

from dataclasses import replace

import numpy as np

from fwlearn.engine.learned import SCORES
from fwlearn.results.records import Joint, Ranking, Scalar
from fwlearn.series.features import Linear, Surface
from fwlearn.series.margins import overview
from fwlearn.series.parts import Array, Chunk, Parts, total_by_block, uniform_hash
from fwlearn.series.sandwich import covariance, symmetric_root
from fwlearn.series.solve import solve, unweighted

GROUPS = 5
# Each fold both trains the others' rankings and is judged by them. Where nothing modifies the
# effect, every pair of rows therefore counts twice, which doubles the variance of a contrast.
CROSS_FIT_ALLOWANCE = np.sqrt(2)


def rank(parts: Parts[Chunk], weighted: Parts[Chunk], freedom: float) -> Ranking:
    """`weighted` is the same rows with the weights of the final fit."""

    def scored(chunk: Chunk) -> Chunk:
        return replace(chunk, x=chunk[SCORES].mean(axis=1, keepdims=True), extra=None)

    seen = overview(parts.map(scored), (0,))
    center = float(np.average(seen.sample.y, weights=seen.sample.weight))
    noise = float(np.std(seen.sample.y))
    bins = GROUPS * int(np.clip(seen.rows // 150, 1, 4))

    def untied(chunk: Chunk) -> Array:
        return chunk.x[:, 0] + 1e-7 * (noise or 1.0) * uniform_hash(chunk.unit, 1)

    cuts = np.quantile(
        untied(seen.sample),
        np.arange(1, bins) / bins,
        weights=seen.sample.weight,
        method="inverted_cdf",
    )
    binned = parts.map(scored).map(
        lambda chunk: replace(chunk, x=np.searchsorted(cuts, untied(chunk))[:, None].astype(float))
    )
    mass = total_by_block(binned, lambda b: np.bincount(b.x[:, 0].astype(int), b.weight, bins))
    points = np.arange(bins, dtype=float)[:, None]
    (fit,) = solve(binned, [Surface((), (), (), (0,), points)], center)
    white = fit.whiten(points)
    loadings = white @ symmetric_root(covariance(binned, [fit], unweighted, None))
    means = center + white @ fit.coef

    def averaging(member: Array) -> Array:
        weights = member * mass
        weights = weights[weights.any(axis=1)]
        return weights / weights.sum(axis=1, keepdims=True)

    order = np.arange(bins)
    groups = averaging(order * GROUPS // bins == np.arange(GROUPS)[:, None])
    tops = order >= order[::-1, None]
    shares = (tops @ mass / mass.sum())[tops @ mass > 0]
    gains = averaging(tops) - mass / mass.sum()
    area = np.diff(shares, prepend=0) @ gains
    spread = CROSS_FIT_ALLOWANCE * loadings
    return Ranking(
        Joint(groups @ means, groups @ loadings, freedom),
        shares,
        Joint(gains @ means, gains @ spread, freedom),
        Scalar(float(area @ means), float(np.linalg.norm(area @ spread)), freedom),
        _calibration(
            weighted.map(scored), center, float(np.std(seen.sample.x)) > 1e-6 * noise, freedom
        ),
    )


def _calibration(parts: Parts[Chunk], center: float, varies: bool, freedom: float) -> Scalar:
    if not varies:
        return Scalar(0.0, np.inf, freedom)
    (fit,) = solve(parts, [Linear()], center)
    variance = fit.root[1] @ covariance(parts, [fit], unweighted, None) @ fit.root[1]
    return Scalar(
        float(fit.root[1] @ fit.coef), float(CROSS_FIT_ALLOWANCE * np.sqrt(variance)), freedom
    )
