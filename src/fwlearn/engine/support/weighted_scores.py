"""Model the variance of each row's pseudo-outcome, and find the regions without enough data.

Every average and every curve starts from the `WeightedScores` that is made here.

A *score* is a row's pseudo-outcome, and its *noise* is its modelled variance. A *gap* is a region
of `by` that the data do not support. A *group* is one combination of the levels of the categorical
`by` columns.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.bounds import Bounds
from fwlearn.core.columns import Columns
from fwlearn.core.findings import Findings
from fwlearn.core.notices import Code
from fwlearn.core.parts import Parts
from fwlearn.core.safeguards import Safeguard
from fwlearn.core.scored_chunk import ScoredChunk
from fwlearn.core.tuning import TUNING as CORE_TUNING
from fwlearn.engine.scores.noise import outcome_bounds
from fwlearn.engine.scores.ratios import weighted_by_denominator
from fwlearn.engine.support.doses import DoseOverlap
from fwlearn.engine.support.gaps import EVERYWHERE, SupportGap, report_gaps
from fwlearn.engine.support.groups import group_indicators
from fwlearn.engine.support.relevance import weak_instrument_gaps
from fwlearn.engine.support.search import find_boxes, find_gaps
from fwlearn.engine.tuning import TUNING
from fwlearn.inference.design import Design
from fwlearn.inference.noise import NoiseModel
from fwlearn.inference.tuning import TUNING as INFERENCE_TUNING
from fwlearn.intake.prepare import CurvePlan
from fwlearn.series.features import Surface
from fwlearn.series.overview import Overview, overview_of
from fwlearn.series.regions import Region, first_region_containing


@dataclass(frozen=True)
class WeightedScores:
    """This holds the scored rows, ready to be averaged and smoothed, and the unsupported regions.

    all_rows: all the rows, with their modelled variances and the weights used to fit the curve.
    overview: a summary and a sample of the rows in which no `by` value is missing.
    curve_rows: the rows that the curve is fitted to.
    test_rows: the rows that its tests may use, or None if there are too few.
    unsupported: the regions in which intervals are unbounded.
    empty_by_chance: the unsupported regions that may be empty merely by chance, such as the values
        just beyond the last row.
    bounds: the range within which the estimates are kept, such as -1 to 1 for a difference of
        risks.
    outcome_bounds: the range of the outcome itself, such as 0 to 1.
    noise: the model of the scores' variances.
    design: the sampling design, from which the degrees of freedom come.
    dose_overlap: for a continuous treatment with proxies, the extra standard errors that allow for
        extrapolating to doses which some kinds of row never receive. Otherwise it is None.
    """

    all_rows: Parts[ScoredChunk]
    overview: Overview
    curve_rows: Parts[ScoredChunk]
    test_rows: Parts[ScoredChunk] | None
    unsupported: tuple[Region, ...]
    empty_by_chance: tuple[Region, ...]
    bounds: Bounds
    outcome_bounds: Bounds
    noise: NoiseModel
    design: Design
    dose_overlap: DoseOverlap | None


def weight_scores(
    parts: Parts[ScoredChunk],
    sample: ScoredChunk,
    plan: CurvePlan,
    findings: Findings,
    dose_overlap: DoseOverlap | None = None,
) -> WeightedScores:
    """Weight the rows, model their scores' variances, and find the unsupported regions of `by`.

    `sample` holds some of the rows, with all of `by` even if the basis is learned.
    """
    score = sample.score
    safeguards = findings.safeguards
    columns = Columns(()) if plan.learns_basis else plan.columns
    overview = overview_of(with_complete_by(parts), columns.levels)
    groups = group_indicators(columns.categorical, overview.group_codes)

    weak_gaps: list[SupportGap] = []
    has_instrument = score.reliability.instrument_effect is not None and not findings.unidentified
    has_by_columns = bool(columns.labels)
    if has_instrument and has_by_columns and Safeguard.WEAK_IDENTIFICATION in safeguards:
        weak_gaps, error_factors = weak_instrument_gaps(
            with_complete_by(parts), columns, overview, groups
        )
        parts = _with_error_factors(parts, groups, error_factors)
        _record_error_factors(error_factors, plan, findings)

    # A ratio of means, such as the effect on the treated, weights rows by their expected
    # denominator.
    is_ratio = score.quotient is not None
    if is_ratio and not plan.learns_basis:
        parts = weighted_by_denominator(parts, columns, groups)
        overview = overview_of(with_complete_by(parts), columns.levels)

    # Model the variance of each row's score.
    bounds = outcome_bounds(parts)
    noise = NoiseModel.of(columns, overview, bounds, Safeguard.SCORE_INTERVAL in safeguards)
    all_rows = parts.map(noise.added_to).cached()
    complete = with_complete_by(all_rows)
    if complete is not all_rows:
        _report_missing_by(all_rows, plan, findings)

    # Gaps are always found and reported, but are acted on only if that safeguard is on.
    ruled_out_doses = dose_overlap.ruled_out if dose_overlap else ()
    found_gaps = _gaps_in_by(complete, sample, plan, overview, groups, weak_gaps)
    found_gaps = _most_serious_first([*found_gaps, *ruled_out_doses])
    gaps = found_gaps if Safeguard.UNSUPPORTED in safeguards else []

    # Choose the rows for the curve and for its tests. Either is None if too few would remain.
    supported_rows = _supported_rows(complete, gaps, overview, is_ratio)
    test_rows = supported_rows
    if supported_rows is not None and not plan.learns_basis:
        untested = _untested_regions(gaps, ruled_out_doses)
        test_rows = _rows_outside(supported_rows, untested, within=None)
    has_supported_rows = supported_rows is not None
    report_gaps(found_gaps, plan, has_supported_rows, score, findings)

    unsupported = _unsupported_regions(complete, gaps, has_supported_rows)
    # If nothing can be estimated, as with a useless instrument, all of `by` is unsupported.
    if findings.unidentified:
        unsupported.append(replace(EVERYWHERE, reason=findings.unidentified))
        test_rows = None
    return WeightedScores(
        all_rows=all_rows,
        overview=overview,
        curve_rows=complete if supported_rows is None else supported_rows,
        test_rows=test_rows,
        unsupported=tuple(unsupported),
        empty_by_chance=tuple(gap.region for gap in gaps if not gap.is_beyond_chance),
        bounds=bounds.of_target(score.estimand_kind) if Safeguard.RANGE in safeguards else Bounds(),
        outcome_bounds=bounds,
        noise=noise,
        design=Design.of(all_rows, Safeguard.SMALL_SAMPLE in safeguards),
        dose_overlap=dose_overlap if Safeguard.EXTRAPOLATION in safeguards else None,
    )


def with_complete_by(parts: Parts[ScoredChunk]) -> Parts[ScoredChunk]:
    """Select the rows that have every value of `by`. If none lacks one, return `parts` itself."""
    if parts.from_first_piece(lambda chunk: chunk.has_by is None):
        return parts
    return parts.map(lambda chunk: chunk.take(cast(Array, chunk.has_by)))


def _with_error_factors(
    parts: Parts[ScoredChunk], groups: Surface, factors: Array
) -> Parts[ScoredChunk]:
    """Record in each row how much to multiply standard errors by, to allow for a weak instrument.

    `factors` has one multiplier for each group. A row gets its group's, unless the `error_factor`
    that it has already is larger.
    """

    def raised(chunk: ScoredChunk) -> ScoredChunk:
        of_group = factors[groups.group_of(chunk.x)]
        return replace(chunk, std_error_factor=np.maximum(chunk.std_error_factor, of_group))

    return parts.map(raised)


def _record_error_factors(factors: Array, plan: CurvePlan, findings: Findings) -> None:
    """Record that the groups' standard errors were widened for a weak instrument (Fieller).

    Standard errors already have one multiplier, `findings.error_factor`, for the instrument's
    strength in the whole sample. `factors` holds the multiplier for its strength in each group. A
    record is made only if some group's is noticeably larger than the whole sample's. Groups whose
    intervals are unbounded are ignored.
    """
    largest = factors[factors < INFERENCE_TUNING.largest_fieller_factor].max(initial=1)
    if largest > CORE_TUNING.noticeable_factor * findings.std_error_factor:
        findings.adjust(
            f"{Safeguard.WEAK_IDENTIFICATION} by group",
            plan.rows,
            f"Each group's standard errors were multiplied by up to {largest:.3g} for the "
            "strength of the instrument in that group (Fieller 1954).",
        )


def _report_missing_by(parts: Parts[ScoredChunk], plan: CurvePlan, findings: Findings) -> None:
    """Warn of the rows that lack a value of `by`, and record their number and their average."""
    incomplete = parts.map(lambda chunk: chunk.take(~cast(Array, chunk.has_by)))
    rows, total_score, total_weight = incomplete.total(
        lambda chunk: (len(chunk), chunk.weight @ chunk.y, chunk.weight.sum())
    )
    if not rows:
        return
    findings.record_number("missing_by", "rows", rows)
    findings.record_number("missing_by", "average", total_score / total_weight)
    names = " or ".join(axis.name for axis in plan.axes)
    findings.warn(
        Code.MISSING_BY,
        f"{rows:,} of {plan.rows:,} rows lack a value of {names}. "
        "They count in the average and in rules, but the curve and its tests are for the other "
        "rows. To leave them out of everything, pass drop_incomplete=True (--drop-incomplete).",
    )


def _gaps_in_by(
    parts: Parts[ScoredChunk],
    sample: ScoredChunk,
    plan: CurvePlan,
    overview: Overview,
    groups: Surface,
    weak_gaps: list[SupportGap],
) -> list[SupportGap]:
    """List the regions of `by` with too few rows of some needed kind, such as the treated.

    parts: all the rows that have every `by` value. `overview` summarises them, and `groups` tells
        which group each is in.
    sample: some of the rows. With a learned basis only these keep their `by` columns, so only these
        are searched.
    weak_gaps: the regions where an instrument is weak. They are added to the list, unless the basis
        is learned.
    """
    if plan.learns_basis:
        # A box is an interval in each of one or more columns. Such a curve leaves out no rows.
        boxes = find_boxes(Parts([sample]), sample, known=[])
        return [replace(gap, is_left_out=False) for gap in boxes]
    if not plan.columns.labels:  # There is no `by` column.
        return []
    gaps = find_gaps(parts, plan.columns, overview, groups) + weak_gaps
    # The basis's size is either a number, or the name of a rule that chooses it from the data.
    has_fixed_size = not isinstance(plan.settings.size, str)
    if has_fixed_size and not sample.score.sides:
        # This is an ordinary regression, with no arms, on a basis whose size the user fixed. It is
        # trusted to extrapolate, so a region that merely has no rows is not a gap.
        return [gap for gap in gaps if gap.rows]
    return gaps


def _most_serious_first(gaps: Sequence[SupportGap]) -> list[SupportGap]:
    """Sort the gaps into three classes, and each class from the most rows to the fewest.

    First come the gaps whose rows the curve leaves out, then the others that are too large to be
    due to chance, and then the rest.
    """
    # False sorts before True.
    return sorted(gaps, key=lambda gap: (not gap.is_left_out, not gap.is_beyond_chance, -gap.rows))


def _supported_rows(
    parts: Parts[ScoredChunk], gaps: Sequence[SupportGap], overview: Overview, is_ratio: bool
) -> Parts[ScoredChunk] | None:
    """Select the rows that the curve is fitted to, or return None if too few would remain.

    The rows of each gap that is marked `is_left_out` are dropped. If the gap was widened, to take
    in the extreme weights just beside it, the rows of the wider region are dropped.

    `is_ratio` says that the curve is a ratio of means, such as the effect on the treated. It then
    describes only some rows, such as the treated, whose range of `by` is in `overview`. If there is
    any gap, the rows beyond that range are dropped too.
    """
    left_out = [gap.widened_region or gap.region for gap in gaps if gap.is_left_out]
    range_to_keep = overview if is_ratio and gaps else None
    return _rows_outside(parts, left_out, within=range_to_keep)


def _unsupported_regions(
    parts: Parts[ScoredChunk], gaps: Sequence[SupportGap], has_supported_rows: bool
) -> list[Region]:
    """List the gaps' regions, starting with those whose rows are to be left out of the curve.

    Each of those is given its rows' mean score, to show in place of the curve. That is not needed
    if `has_supported_rows` is false, since the curve is then fitted to all the rows after all.
    """
    left_out = [gap.region for gap in gaps if gap.is_left_out]
    others = [gap.region for gap in gaps if not gap.is_left_out]
    if has_supported_rows:
        left_out = _with_mean_scores(parts, left_out)
    return left_out + others


def _untested_regions(
    gaps: Sequence[SupportGap], ruled_out_doses: Sequence[SupportGap]
) -> list[Region]:
    """List the regions that the curve's tests omit: unsupported groups and unsupported doses.

    A gap is omitted only if it is too large to be put down to chance.
    """
    return [
        gap.region
        for gap in gaps
        if gap.is_beyond_chance and (gap.region.is_whole_group or gap in ruled_out_doses)
    ]


def _rows_outside(
    parts: Parts[ScoredChunk], regions: Sequence[Region], within: Overview | None
) -> Parts[ScoredChunk] | None:
    """Select the rows that lie in none of the regions, or return None if they are too few.

    `within` is a summary of some rows. If it is given, a row is kept only if each of its `by`
    values lies between the least and the greatest in that summary. With nothing to leave out, the
    result is `parts` itself.
    """
    if not regions and within is None:
        return parts

    def outside(chunk: ScoredChunk) -> ScoredChunk:
        is_kept = first_region_containing(regions, chunk.x) < 0
        if within is not None:
            is_kept &= ((chunk.x >= within.low) & (chunk.x <= within.high)).all(axis=1)
        return chunk if is_kept.all() else chunk.take(is_kept)

    kept = parts.map(outside)
    return kept if kept.total(_count_target_rows) >= TUNING.fewest_supported_rows else None


def _count_target_rows(chunk: ScoredChunk) -> int:
    """Count the rows in the curve's target population, such as the treated, or else all rows."""
    if chunk.target_weight is None:
        return len(chunk)
    return int(np.count_nonzero(chunk.target_weight))


def _with_mean_scores(parts: Parts[ScoredChunk], regions: Sequence[Region]) -> list[Region]:
    """Record in each unsupported region the weighted mean of its rows' pseudo-outcomes.

    This mean is what the region contributes to the overall average. It is stored as the region's
    `fallback_estimate`. It comes mostly from the models and not from observed outcomes.
    """
    if not regions:
        return []

    def sums(chunk: ScoredChunk) -> Array:
        # The first bin takes the rows that lie in no region, and is dropped.
        bin_of_row = first_region_containing(regions, chunk.x) + 1
        bin_count = len(regions) + 1
        scores = np.bincount(bin_of_row, chunk.weight * chunk.y, bin_count)
        weights = np.bincount(bin_of_row, chunk.weight, bin_count)
        return np.column_stack([scores, weights])[1:]

    return [
        replace(
            region, fallback_estimate=float(total_score / total_weight) if total_weight else None
        )
        for region, (total_score, total_weight) in zip(regions, parts.total(sums), strict=True)
    ]
