"""What the rows can tell: the noise to expect of each, and the places that none informs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.bounds import Bounds
from fwlearn.core.columns import Columns
from fwlearn.core.findings import NOTICEABLE, Findings
from fwlearn.core.notices import Code
from fwlearn.core.parts import Parts
from fwlearn.core.safeguards import Safeguard
from fwlearn.core.score import Score
from fwlearn.core.scored_chunk import ScoredChunk
from fwlearn.engine.scores.noise import NoiseModel, outcome_bounds
from fwlearn.engine.scores.ratios import on_their_rows
from fwlearn.engine.support.doses import DoseOverlap
from fwlearn.engine.support.relevance import weak_spots
from fwlearn.engine.support.search import Spot, find_boxes, find_spots
from fwlearn.inference.design import Design
from fwlearn.inference.weak_identification import WIDEST
from fwlearn.intake.prepare import CurvePlan
from fwlearn.series.features import Surface
from fwlearn.series.overview import Overview, overview_of
from fwlearn.series.places import describe_region
from fwlearn.series.regions import Region, first_holding

WARNED_SHARE = 0.005  # of the rows; a smaller stretch lies beyond the default grid's 1%
FEWEST_KEPT = 5  # rows; with fewer informed ones the curve is fitted to all, and unbounded there
NAMED = 5  # places that a warning lists


@dataclass(frozen=True)
class Information:
    """everyone: all rows, with the weights of the curve.  overview: of those.
    fitted: the rows that the curve is fitted to.  tested: those that its tests may use.
    unsupported: where intervals are unbounded.  fringe: those regions that chance explains.
    dose_overlap: where the intervals must allow for extrapolation to a dose, how much.
    """

    everyone: Parts[ScoredChunk]
    overview: Overview
    fitted: Parts[ScoredChunk]
    tested: Parts[ScoredChunk] | None
    unsupported: tuple[Region, ...]
    fringe: tuple[Region, ...]
    bounds: Bounds
    outcome_bounds: Bounds
    noise: NoiseModel
    design: Design
    dose_overlap: DoseOverlap | None


def weigh_information(
    parts: Parts[ScoredChunk],
    sample: ScoredChunk,
    plan: CurvePlan,
    findings: Findings,
    dose_overlap: DoseOverlap | None = None,
) -> Information:
    score = sample.score
    columns = Columns(()) if plan.learned else plan.columns
    overview = overview_of(located(parts), columns.levels)
    cells = Surface((), (), (), columns.categorical, overview.cells)
    spots: list[Spot] = []
    used, weak = (
        findings.safeguards,
        score.reliability.relevance is not None and not findings.unidentified,
    )
    if weak and columns.labels and Safeguard.WEAK_IDENTIFICATION in used:
        spots, factors = weak_spots(located(parts), columns, overview, cells)
        parts = parts.map(
            lambda c: replace(
                c, error_factor=np.maximum(c.error_factor, factors[cells.cell_of(c.x)])
            )
        )
        if (
            largest := factors[factors < WIDEST].max(initial=1)
        ) > NOTICEABLE * findings.error_factor:
            findings.adjust(
                f"{Safeguard.WEAK_IDENTIFICATION} by group",
                plan.rows,
                f"Each group's standard errors were multiplied by up to {largest:.3g} for the "
                "strength of the instrument in that group (Fieller 1954).",
            )
    if score.quotient and not plan.learned:
        parts = on_their_rows(parts, columns, cells)
        overview = overview_of(located(parts), columns.levels)
    bounds = outcome_bounds(parts)
    noise = NoiseModel.of(columns, overview, bounds, Safeguard.SCORE_INTERVAL in used)
    everyone = parts.map(noise.added_to).keep()
    if (parts := located(everyone)) is not everyone:
        _report_unlocated(everyone, plan, findings)

    if plan.learned:
        spots = [replace(spot, left_out=False) for spot in find_boxes(Parts([sample]), sample, [])]
    elif columns.labels:
        spots = find_spots(parts, columns, overview, cells) + spots
        if not (score.sides or isinstance(plan.settings.size, str)):
            # A plain mean with a basis of the user's choosing is a model, and may extrapolate.
            spots = [spot for spot in spots if spot.rows]
    ruled_out = dose_overlap.ruled_out if dose_overlap else ()
    spots += ruled_out
    spots.sort(key=lambda spot: (not spot.left_out, not spot.plain, -spot.rows))
    named, spots = spots, spots * (Safeguard.UNSUPPORTED in used)
    gone = [spot.region for spot in spots if spot.left_out]
    guarded = [spot.guarded or spot.region for spot in spots if spot.left_out]
    fitted = _outside(parts, guarded, overview if score.quotient and spots else None)
    untested = [
        spot.region
        for spot in spots
        if spot.plain and (not spot.region.ranged or spot in ruled_out)
    ]
    tested = fitted and _outside(fitted, [] if plan.learned else untested, None)
    _report(named, plan, fitted is not None, score, findings)

    unsupported = [spot.region for spot in spots]
    if fitted is not None:
        unsupported[: len(gone)] = _with_guesses(parts, gone)
    if findings.unidentified:
        unsupported, tested = [*unsupported, Region((), (), reason=findings.unidentified)], None
    fringe = tuple(spot.region for spot in spots if not spot.plain)
    return Information(
        everyone,
        overview,
        fitted or parts,
        tested,
        tuple(unsupported),
        fringe,
        bounds.of_target(score.target) if Safeguard.RANGE in used else Bounds(),
        bounds,
        noise,
        Design.of(everyone, Safeguard.SMALL_SAMPLE in used),
        dose_overlap if Safeguard.EXTRAPOLATION in used else None,
    )


def located(parts: Parts[ScoredChunk]) -> Parts[ScoredChunk]:
    """The rows that have every value of `by`."""
    if parts.first(lambda chunk: chunk.located is None):
        return parts
    return parts.map(lambda chunk: chunk.take(cast(Array, chunk.located)))


def _report_unlocated(parts: Parts[ScoredChunk], plan: CurvePlan, findings: Findings) -> None:
    rest = parts.map(lambda chunk: chunk.take(~cast(Array, chunk.located)))
    rows, moment, total = rest.total(lambda c: (len(c), c.weight @ c.y, c.weight.sum()))
    if not rows:
        return
    findings.figure("missing_by", "rows", rows)
    findings.figure("missing_by", "average", moment / total)
    findings.warn(
        Code.MISSING_BY,
        f"{rows:,} of {plan.rows:,} rows lack a value of {' or '.join(a.name for a in plan.axes)}. "
        "They count in the average and in rules, but the curve and its tests are for the other "
        "rows. To leave them out of everything, pass drop_incomplete=True (--drop-incomplete).",
    )


def _outside(
    parts: Parts[ScoredChunk], regions: Sequence[Region], within: Overview | None
) -> Parts[ScoredChunk] | None:
    """The rows in none of the regions and in the range of `within`, if there are enough."""
    if not regions and within is None:
        return parts

    def informed(chunk: ScoredChunk) -> ScoredChunk:
        kept = first_holding(regions, chunk.x) < 0
        if within is not None:
            kept &= ((chunk.x >= within.low) & (chunk.x <= within.high)).all(axis=1)
        return chunk if kept.all() else chunk.take(kept)

    kept = parts.map(informed)
    rows = kept.total(
        lambda c: len(c) if c.target_weight is None else np.count_nonzero(c.target_weight)
    )
    return kept if rows >= FEWEST_KEPT else None


def _with_guesses(parts: Parts[ScoredChunk], regions: Sequence[Region]) -> list[Region]:
    """Each region's guess is what the average takes its rows to be."""
    if not regions:
        return []

    def sums(chunk: ScoredChunk) -> Array:
        place, count = first_holding(regions, chunk.x) + 1, len(regions) + 1
        return np.array([np.bincount(place, chunk.weight * v, count)[1:] for v in (chunk.y, 1)])

    return [
        replace(region, guess=float(moment / total) if total else None)
        for region, (moment, total) in zip(regions, parts.total(sums).T, strict=True)
    ]


def _report(
    spots: Sequence[Spot], plan: CurvePlan, rest_fitted: bool, score: Score, findings: Findings
) -> None:
    # A stretch that is empty in all groups together need not be named again in each.
    pooled = {s.region.ranged for s in spots if s.plain and not s.region.grouped}
    spots = [s for s in spots if s.rows and not (s.region.grouped and s.region.ranged in pooled)]
    acted, done = Safeguard.UNSUPPORTED in findings.safeguards, "Intervals there are unbounded"
    if rest_fitted and any(spot.left_out for spot in spots):
        beside = " (with those beside them)" * any(spot.guarded for spot in spots if spot.left_out)
        done += f", and those rows{beside} are left out of the rest of the curve and its tests"

    def places(named: Sequence[Spot]) -> str:
        first = "; ".join(describe_region(spot.region, plan.axes) for spot in named[:NAMED])
        return first + f"; and {len(named) - NAMED:,} more" * (len(named) > NAMED)

    if spots and acted:
        effect = f"The data do not support an estimate for {places(spots)}. {done}."
        findings.adjust(Safeguard.UNSUPPORTED, min(sum(s.rows for s in spots), plan.rows), effect)
    if plain := [
        s for s in spots if s.plain and (not s.region.ranged or s.rows >= WARNED_SHARE * plan.rows)
    ]:
        done = done if acted else "Without safeguards, its intervals do not show that"
        counted = "them" if score.quotient is None else "any of them that it is about"
        findings.warn(
            Code.NO_INFORMATION,
            f"No information for {places(plain)}. {done}. The average still counts {counted}, "
            "largely by the models' guess. Merge groups, or restrict the study to the rest.",
        )
