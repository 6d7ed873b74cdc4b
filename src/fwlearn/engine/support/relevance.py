"""How strongly an instrument moves the treatment in each group and stretch of `by`."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.columns import Columns
from fwlearn.core.parts import Parts
from fwlearn.core.scored_chunk import ScoredChunk
from fwlearn.engine.support.search import Spot
from fwlearn.inference.weak_identification import (
    WIDEST,
    fieller_factor,
    strength_and_f,
    strength_sums,
)
from fwlearn.series.features import Surface
from fwlearn.series.overview import Overview
from fwlearn.series.regions import Region, members

STRETCH_F, MOST_STRETCHES = 30, 10  # at an F of 30, one stretch in 5,000 looks weak by chance


def weak_spots(
    parts: Parts[ScoredChunk], columns: Columns, overview: Overview, cells: Surface
) -> tuple[list[Spot], Array]:
    """Where it cannot be told from useless, and each group's own Fieller factor."""
    groups = [Region(columns.categorical, tuple(codes)) for codes in cells.cells]
    overall, *f_ratios = _strengths(parts, [Region((), ()), *groups])[2]
    regions = groups * bool(columns.categorical)
    for group, f_ratio in [(Region((), ()), overall), *zip(regions, f_ratios, strict=False)]:
        (rows,) = members([group], overview.sample.x)
        count = int(min(f_ratio / STRETCH_F, MOST_STRETCHES))
        for column in columns.numeric if count > 1 and len(rows) else ():
            edges = np.quantile(
                overview.sample.x[rows, column], np.arange(1, count) / count, method="lower"
            )
            edges = np.nextafter(np.unique(edges), np.inf)
            regions += [
                replace(group, ranged=(column,), low=(float(low),), high=(float(high),))
                for low, high in zip(
                    np.r_[-np.inf, np.nextafter(edges, -np.inf)], np.r_[edges, np.inf], strict=True
                )
            ]
    spots = []
    for region, (rows, strength, f_ratio) in zip(
        regions, _strengths(parts, regions).T, strict=True
    ):
        if rows and fieller_factor(f_ratio) >= WIDEST:
            reason = f"a first stage of {strength:.2f} (F = {f_ratio:.1f}) among {rows:,.0f} rows"
            spots.append(Spot(replace(region, reason=reason), int(rows), True, True))
    return spots, fieller_factor(np.array(f_ratios))


def _strengths(parts: Parts[ScoredChunk], regions: Sequence[Region]) -> Array:
    """(3, regions): the rows, their mean relevance, and its squared t-ratio."""

    def sums(chunk: ScoredChunk) -> Array:
        assert chunk.score.reliability.relevance is not None
        terms, table = (
            np.column_stack([chunk.weight * chunk.score.reliability.relevance, chunk.weight]),
            [],
        )
        for rows in members(regions, chunk.x):
            moved, weight = chunk.plain().take(rows).by_unit(terms[rows]).T
            table.append([len(rows), *strength_sums(weight, moved)])
        return np.reshape(table, (-1, 6))

    totals = parts.total(sums)
    return np.array([totals[:, 0], *strength_and_f(totals[:, 1:], few_units=True)])
