"""How well a learned ranking sorts held-out effects: groups, targeting and calibration.

The ranking is the plain mean of the candidates, fixed in advance, because weights chosen on the
held-out rows would flatter it.
"""

from dataclasses import replace

import numpy as np

from fwlearn.core.arrays import Array, symmetric_root, uniform_hash
from fwlearn.core.chunk import Chunk
from fwlearn.core.parts import Parts, total_by_block
from fwlearn.core.scored_chunk import ScoredChunk
from fwlearn.inference.bands import directions_of
from fwlearn.inference.dependence import Source
from fwlearn.inference.design import Design, covariance
from fwlearn.inference.estimates import Joint, Scalar
from fwlearn.inference.linearised import Linearised
from fwlearn.inference.rate import area_under_targeting
from fwlearn.series.features import Linear, Surface
from fwlearn.series.influence import influence_of
from fwlearn.series.overview import overview_of
from fwlearn.series.solve import solve
from fwlearn.store.records import Ranking

GROUPS = 5  # fifths, as in Chernozhukov, Demirer, Duflo and Fernández-Val's sorted effects
# Each fold both trains the others' rankings and is judged by them. Where nothing modifies the
# effect, every pair of rows therefore counts twice, which doubles the variance of a contrast.
CROSS_FIT_ALLOWANCE = np.sqrt(2)


def rank(
    parts: Parts[ScoredChunk],
    weighted: Parts[ScoredChunk],
    design: Design,
    df: float,
    allowed: bool,
) -> tuple[Ranking, Source]:
    """`weighted` is the same rows with the weights of the final fit. Gives the groups' source
    too."""
    allowance = CROSS_FIT_ALLOWANCE if allowed else 1.0

    def scored(chunk: ScoredChunk) -> Chunk:
        return replace(chunk.plain(), x=chunk.candidates.mean(axis=1, keepdims=True))

    overview = overview_of(parts.map(scored), (0,))
    center = float(np.average(overview.sample.y, weights=overview.sample.weight))
    noise = float(np.std(overview.sample.y))
    bins = GROUPS * int(np.clip(overview.rows // 150, 1, 4))

    def untied(chunk: Chunk) -> Array:
        return chunk.x[:, 0] + 1e-7 * (noise or 1.0) * uniform_hash(chunk.unit, 1)

    cuts = np.quantile(
        untied(overview.sample),
        np.arange(1, bins) / bins,
        weights=overview.sample.weight,
        method="inverted_cdf",
    )
    binned = parts.map(scored).map(
        lambda chunk: replace(chunk, x=np.searchsorted(cuts, untied(chunk))[:, None].astype(float))
    )
    mass = total_by_block(binned, lambda b: np.bincount(b.x[:, 0].astype(int), b.weight, bins))
    points = np.arange(bins, dtype=float)[:, None]
    (fit,) = solve(binned, [Surface((), (), (), (0,), points)], center)
    whitened, influence = fit.whiten(points), influence_of(binned, [fit]).through(None)
    means = center + whitened @ fit.coef
    in_bins = Linearised.of(fit.coef, influence).transformed(means, whitened)
    joint = Joint(means, whitened @ symmetric_root(covariance(influence)), df)

    def averaging(member: Array) -> Array:
        weights = member * mass
        weights = weights[weights.any(axis=1)]
        return weights / weights.sum(axis=1, keepdims=True)

    order = np.arange(bins)
    groups = averaging(order * GROUPS // bins == np.arange(GROUPS)[:, None])
    tops = order >= order[::-1, None]
    shares = (tops @ mass / mass.sum())[tops @ mass > 0]
    gains = averaging(tops) - mass / mass.sum()
    slope = Scalar(0.0, np.inf, df)
    if np.std(overview.sample.x) > 1e-6 * noise:
        (line,) = solve(rows := weighted.map(scored), [Linear()], center)
        on_line = influence_of(rows, [line]).through(None)
        (slope,) = Linearised.of(line.coef, on_line).mapped(line.root[1:]).scalars(design)

    def area(sign: int) -> Scalar:
        """With a sign of -1, lower effects are better and come first."""
        signed = parts.map(scored).map(lambda c: replace(c, x=sign * c.x))
        estimate, error = area_under_targeting(signed, overview.rows)
        return Scalar(sign * estimate, error, df).widened(allowance)

    ranking = Ranking(
        groups=replace(joint.mapped(groups), components=in_bins.mapped(groups).components()),
        shares=shares,
        targeting=joint.mapped(gains, allowance),
        area=area(1),
        calibration=slope.widened(allowance),
        area_from_lowest=area(-1),
    )
    return ranking, Source([influence], directions_of(ranking.groups.loadings))
