"""Find where an arm has no rows, or a ratio no events.

There the pseudo-outcomes are the models' guesses. They barely scatter, so nothing computed from
them can tell that they are unfounded: it has to be counted.
"""

import re
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import cast

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.columns import Columns
from fwlearn.core.parts import Parts
from fwlearn.core.scored_chunk import ScoredChunk
from fwlearn.engine.support.boxes import CLEAR_EXPECTED, FEWEST_UNITS, empty_boxes
from fwlearn.engine.support.groups import count_units
from fwlearn.series.features import Surface
from fwlearn.series.overview import Overview
from fwlearn.series.regions import Region, first_holding, members

# Beyond an end that chance explains, this share of the range still counts as inside, so that a
# round number just past the last row gets its interval.
SLACK = 0.01
# The next row lies beyond its training rows only if all of these share its fold: 1 time in 125.
GUARD_ROWS, GUARDED_FROM = 3, 60


@dataclass(frozen=True)
class Kind:
    """Rows that every point needs. Without `rows_go`, their lack is itself an outcome, and
    leaving out the rows around would select on it."""

    name: str
    fewest: int
    rows_go: bool


@dataclass(frozen=True)
class Spot:
    """`plain` says that chance does not explain it, or that it is a whole group.

    `left_out` says that the curve does without its rows, and without those of `guarded`.
    """

    region: Region
    rows: int
    plain: bool
    left_out: bool
    guarded: Region | None = None


def _kinds(chunk: ScoredChunk) -> dict[Kind, Array]:
    score, kinds = chunk.score, {Kind("rows", FEWEST_UNITS, True): np.ones(len(chunk), bool)}
    if score.standardisation is None:
        kinds |= {
            Kind(f"rows with {a.label}", FEWEST_UNITS, True): a.member > 0 for a in score.sides
        }
    for arm in score.sides:
        if arm.finished is not None:
            kinds[Kind(f"rows with {arm.label} followed to the end", 1, True)] = arm.finished > 0
    apart = score.reliability.relevance is not None or (score.quotient and score.quotient.apart)
    if score.quotient and apart and chunk.target_weight is not None:
        kinds[Kind(score.quotient.who, FEWEST_UNITS, True)] = chunk.target_weight > 0
    if score.residuals is not None and score.target in ("ratio", "odds ratio"):
        outcome = score.residuals.outcome
        sides = {"events": outcome > 0, "non-events": outcome < 1}
        for side in list(sides)[: 1 + (score.target == "odds ratio")]:
            for arm in score.sides:
                kinds[Kind(f"{side} with {arm.label}", 1, False)] = (arm.member > 0) & sides[side]
    return kinds


def _members(chunk: ScoredChunk) -> Array:
    return np.array(list(_kinds(chunk).values()))


def find_spots(
    parts: Parts[ScoredChunk], columns: Columns, overview: Overview, cells: Surface
) -> list[Spot]:
    """Groups that lack a kind of row, whatever lies beyond its range, and empty boxes within."""
    sample = cast(ScoredChunk, overview.sample)
    kinds, grouped = list(_kinds(sample)), columns.categorical
    units, ends = map(
        np.array, zip(*parts.map(partial(_extents, columns, cells)).gather(), strict=True)
    )
    short, ends = units.sum(axis=0) < [[kind.fewest] for kind in kinds], ends.max(axis=0)
    candidates, ranges = [], [(Region((), ()), ends.max(axis=1))]
    for c, codes in enumerate(cells.cells if grouped else ()):
        if short[:, c].any():
            candidates.append((Region(grouped, tuple(codes)), int(short[:, c].argmax())))
        else:
            ranges.append((Region(grouped, tuple(codes)), ends[:, c]))
    for (group, own), k, (j, column) in product(
        ranges, range(len(kinds)), enumerate(columns.numeric)
    ):
        least, most = (own[k, j] * [-1, 1]).tolist()
        for low, high in [(-np.inf, least), (most, np.inf)] * (least <= most):
            candidates.append((replace(group, ranged=(column,), low=(low,), high=(high,)), k))
    spots = _counted(parts, sample, candidates, CLEAR_EXPECTED)
    spots += find_boxes(parts, sample, spots) if columns.numeric else []
    slack = SLACK * (overview.high - overview.low)
    return [spot if spot.plain else _slackened(spot, slack) for spot in spots]


def _extents(columns: Columns, cells: Surface, chunk: ScoredChunk) -> tuple[Array, Array]:
    """For each kind and group: its units, and for each number minus its least and its greatest."""
    cell, members, count = cells.cell_of(chunk.x), _members(chunk), len(cells.cells)
    ends = np.full((len(members), count, len(columns.numeric), 2), -np.inf)
    for (k, member), (j, column), end in product(
        enumerate(members), enumerate(columns.numeric), (0, 1)
    ):
        np.maximum.at(ends[k, :, j, end], cell[member], (2 * end - 1) * chunk.x[member, column])
    return np.array([count_units(chunk, cell, count, member) for member in members]), ends


def find_boxes(parts: Parts[ScoredChunk], sample: ScoredChunk, known: list[Spot]) -> list[Spot]:
    """Among the rows that lie in no place that is known already."""
    rest = sample.take(first_holding([spot.region for spot in known if spot.plain], sample.x) < 0)
    candidates = [
        (box, k) for k, own in enumerate(_members(rest)) for box in empty_boxes(rest, own)
    ]
    return _counted(parts, sample, candidates, 0) if candidates else []


def _counted(
    parts: Parts[ScoredChunk],
    sample: ScoredChunk,
    candidates: list[tuple[Region, int]],
    expected: float,
) -> list[Spot]:
    regions = [r for r, _ in candidates]
    kinds, sampled = zip(*_kinds(sample).items(), strict=True)
    groups = [Region(r.grouped, r.codes) if r.ranged else Region((), ()) for r in regions]

    def counts(chunk: ScoredChunk) -> Array:
        member, table = _members(chunk), np.zeros((len(candidates), 4))
        inside = zip(members(regions, chunk.x), members(groups, chunk.x), candidates, strict=True)
        for line, (rows, around, (_, k)) in zip(table, inside, strict=True):
            line[:] = len(rows), member[k, rows].sum(), len(around), member[k, around].sum()
        return table

    spots = []
    for (region, k), (rows, own, around, own_around) in zip(
        candidates, parts.total(counts), strict=True
    ):
        plain = not region.ranged or rows * own_around >= expected * around
        reason = f"{own:,.0f} {kinds[k].name}" + f" among {rows:,.0f} rows" * bool(k and rows)
        reason += ", all in one cluster" * bool(own >= kinds[k].fewest and not region.ranged)
        reason = re.sub(r"(?<![\d,])1 (row|event)s", r"1 \1", reason)
        left_out = plain and kinds[k].rows_go
        divides = left_out and k and len(region.ranged) == 1 and not sample.score.quotient
        guarded = _guarded(region, sample.x[sampled[k]]) if divides else None
        spots.append(
            Spot(replace(region, reason=reason), int(rows), bool(plain), left_out, guarded)
        )
    return spots


def _guarded(stretch: Region, x: Array) -> Region:
    """The stretch, widened past the nearest rows x of the arm that it lacks, if there are plenty.
    Held out, those lie where their training rows had none, so they get enormous weights."""
    group = Region(stretch.grouped, stretch.codes)
    values = np.sort(x[first_holding([group], x) == 0, stretch.ranged[0]])
    below, above = values[values <= stretch.low[0]], values[values >= stretch.high[0]]
    return replace(
        stretch,
        low=(below[-GUARD_ROWS - 1],) if len(below) > GUARDED_FROM else stretch.low,
        high=(above[GUARD_ROWS],) if len(above) > GUARDED_FROM else stretch.high,
    )


def _slackened(spot: Spot, slack: Array) -> Spot:
    region = spot.region
    low = np.add(region.low, slack[list(region.ranged)])
    high = np.subtract(region.high, slack[list(region.ranged)])
    return replace(spot, region=replace(region, low=tuple(low.tolist()), high=tuple(high.tolist())))
