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
from fwlearn.engine.support.relevance import weak_instrument_gaps
from fwlearn.engine.support.search import find_boxes, find_gaps
from fwlearn.engine.tuning import TUNING
from fwlearn.inference.design import Design
from fwlearn.inference.noise import NoiseModel
from fwlearn.inference.tuning import TUNING as INFERENCE_TUNING
from fwlearn.intake.prepare import CurvePlan
from fwlearn.series.features import Surface, group_indicators
from fwlearn.series.overview import Overview, overview_of
from fwlearn.series.regions import Region, first_region_containing


@dataclass(frozen=True)
class WeightedScores:
    """This holds the scored rows, ready to be averaged and smoothed, and the unsupported regions.

    all_rows: all the rows, with their modelled variances and the weights used to fit the curve.
    overview: a summary and a sample of the rows in which no `by` value is missing.
    curve_rows: the rows that the curve is fitted to.
    test_rows: the rows on which hypotheses about the curve are tested, or None if too few remain.
    unsupported: the regions in which intervals are unbounded.
    empty_by_chance: the unsupported regions that may be empty merely by chance, such as the values
        just beyond the last row.
    bounds: the range within which the estimates are kept, such as -1 to 1 for a difference of
        risks.
    outcome_bounds: the range of the outcome itself, such as 0 to 1.
    noise: the model of the scores' variances.
    design: the sampling design, from which the degrees of freedom come.
    dose_overlap: how much of a dose-response curve is extrapolated to doses that some kinds of row
        never receive. It is None if that was not measured.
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
    """Prepare the scored rows for averaging and smoothing.

    This models the variance of each row's score, and gives each row its weight in the curve's fit.
    It also finds and reports the gaps, which are the regions of `by` that the data do not support.

    parts: all the scored rows. With a learned basis, they hold that basis in place of `by`.
    sample: some of the scored rows, which always hold the original `by` columns.
    plan: the `by` columns, and the settings of the curve.
    dose_overlap: how much of a dose-response curve is extrapolated, if that was measured.
    """
    score = sample.score
    safeguards = findings.safeguards
    # A learned basis has replaced the `by` columns in `parts`, so there are none to describe.
    columns = Columns(()) if plan.learns_basis else plan.columns
    overview = overview_of(with_complete_by(parts), columns.levels)
    groups = group_indicators(columns.categorical, overview.group_codes)

    # Where an instrument is weak, widen the standard errors or declare a gap.
    weak_gaps: list[SupportGap] = []
    has_instrument = score.reliability.instrument_effect is not None and not findings.unidentified
    has_by_columns = bool(columns.labels)
    if has_instrument and has_by_columns and Safeguard.WEAK_IDENTIFICATION in safeguards:
        weak_gaps, std_error_factors = weak_instrument_gaps(
            with_complete_by(parts), columns, overview, groups
        )
        parts = _with_error_factors(parts, groups, std_error_factors)
        _record_error_factors(std_error_factors, plan, findings)

    # If the curve is E[numerator | by] / E[denominator | by], weight each row by that divisor.
    is_ratio = score.quotient is not None
    if is_ratio and not plan.learns_basis:
        parts = weighted_by_denominator(parts, columns, groups)
        overview = overview_of(with_complete_by(parts), columns.levels)

    # Model the variance of each row's score.
    bounds = outcome_bounds(parts)
    noise = NoiseModel.of(columns, overview, bounds, Safeguard.SCORE_INTERVAL in safeguards)
    all_rows = parts.map(noise.added_to).cached()
    complete = with_complete_by(all_rows)  # These rows have no missing value in `by`.
    if complete is not all_rows:
        _report_missing_by(all_rows, plan, findings)

    # Gaps are always found and reported, but are acted on only if that safeguard is on.
    ruled_out_doses = dose_overlap.ruled_out if dose_overlap else ()
    found_gaps = _gaps_in_by(complete, sample, plan, overview, groups, weak_gaps)
    found_gaps = _most_serious_first([*found_gaps, *ruled_out_doses])
    enforced_gaps = found_gaps if Safeguard.UNSUPPORTED in safeguards else []

    curve_rows, test_rows, has_supported_rows = _rows_for_curve_and_tests(
        complete, enforced_gaps, ruled_out_doses, overview, is_ratio, plan.learns_basis
    )
    report_gaps(found_gaps, plan, has_supported_rows, score, findings)

    # Intervals will be unbounded in every gap, even a small one that may be empty merely by chance.
    unsupported = _unsupported_regions(complete, enforced_gaps, has_supported_rows)
    empty_by_chance = tuple(gap.region for gap in enforced_gaps if not gap.is_beyond_chance)
    # If nothing can be estimated, as with a useless instrument, all of `by` is unsupported.
    if findings.unidentified:
        unsupported.append(replace(EVERYWHERE, reason=findings.unidentified))
        test_rows = None
    return WeightedScores(
        all_rows=all_rows,
        overview=overview,
        curve_rows=curve_rows,
        test_rows=test_rows,
        unsupported=tuple(unsupported),
        empty_by_chance=empty_by_chance,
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

    `factors` has one multiplier for each group. A row's `std_error_factor` becomes the larger of
    its current value and its group's multiplier.
    """

    def raised(chunk: ScoredChunk) -> ScoredChunk:
        of_group = factors[groups.group_of(chunk.x)]
        return replace(chunk, std_error_factor=np.maximum(chunk.std_error_factor, of_group))

    return parts.map(raised)


def _record_error_factors(factors: Array, plan: CurvePlan, findings: Findings) -> None:
    """Tell the user if a weak instrument widened some group's standard errors noticeably.

    `factors` holds each group's multiplier of its standard errors. A note is added if the largest
    multiplier is well above the whole sample's multiplier, `findings.std_error_factor`. Groups
    whose intervals are unbounded are ignored.
    """
    has_bounded_interval = factors < INFERENCE_TUNING.largest_fieller_factor
    largest = factors[has_bounded_interval].max(initial=1)
    if largest > CORE_TUNING.noticeable_factor * findings.std_error_factor:
        findings.adjust(
            f"{Safeguard.WEAK_IDENTIFICATION} by group",
            plan.rows,
            f"Each group's standard errors were multiplied by up to {largest:.3g} for the "
            "strength of the instrument in that group (Fieller 1954).",
        )


def _report_missing_by(parts: Parts[ScoredChunk], plan: CurvePlan, findings: Findings) -> None:
    """Warn of the rows that lack a value of `by`, and record their number and their mean score.

    Those rows cannot enter the curve. They still count in the overall average, and in treatment
    rules (which say whom to treat).
    """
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

    Each gap comes with a flag, `is_left_out`, that says whether the curve is to be fitted without
    the gap's rows. With a learned basis, that flag is always False.

    parts: all the rows that have every `by` value.
    sample: some of the rows. With a learned basis, only this sample is searched.
    overview: a summary of `parts`.
    groups: tells which group each row is in.
    weak_gaps: the regions where an instrument is weak. They are added to the list, unless the basis
        is learned.
    """
    if plan.learns_basis:
        # Each gap is a box: an interval in each of one or more `by` columns.
        boxes = find_boxes(Parts([sample]), sample, known=[])
        return [replace(gap, is_left_out=False) for gap in boxes]
    if not plan.columns.labels:  # There is no `by` column.
        return []
    gaps = find_gaps(parts, plan.columns, overview, groups) + weak_gaps
    # The basis's size is either a number, or the name of a rule that chooses it from the data.
    has_fixed_size = not isinstance(plan.settings.size, str)
    is_ordinary_regression = not sample.score.sides  # There are no arms to compare.
    if has_fixed_size and is_ordinary_regression:
        # A regression whose size the user fixed is trusted to extrapolate into empty regions. So
        # keep only the gaps that are not quite empty, such as a group with a single row.
        return [gap for gap in gaps if gap.rows]
    return gaps


def _most_serious_first(gaps: Sequence[SupportGap]) -> list[SupportGap]:
    """Sort the gaps into three classes, and each class from the most rows to the fewest.

    First come the gaps whose rows the curve leaves out, then the others that are too large to be
    due to chance, and then the rest.
    """
    # False sorts before True.
    return sorted(gaps, key=lambda gap: (not gap.is_left_out, not gap.is_beyond_chance, -gap.rows))


def _rows_for_curve_and_tests(
    parts: Parts[ScoredChunk],
    gaps: Sequence[SupportGap],
    ruled_out_doses: Sequence[SupportGap],
    overview: Overview,
    is_ratio: bool,
    learns_basis: bool,
) -> tuple[Parts[ScoredChunk], Parts[ScoredChunk] | None, bool]:
    """Choose the rows to fit the curve to, and the rows on which to test hypotheses about it.

    Return the curve's rows, the tests' rows, and whether enough rows lie outside the gaps. If too
    few do, the curve is fitted to all of `parts`. The tests' rows are None if too few remain.

    ruled_out_doses: the intervals of a continuous treatment about which the data say nothing.
    overview: a summary of the rows that the curve describes, such as the treated.
    is_ratio: whether the curve is E[numerator | by] / E[denominator | by].
    """
    supported_rows = _supported_rows(parts, gaps, overview, is_ratio)
    if supported_rows is None:
        return parts, None, False
    if learns_basis:
        return supported_rows, supported_rows, True
    test_rows = _rows_outside(supported_rows, _untested_regions(gaps, ruled_out_doses))
    return supported_rows, test_rows, True


def _supported_rows(
    parts: Parts[ScoredChunk], gaps: Sequence[SupportGap], overview: Overview, is_ratio: bool
) -> Parts[ScoredChunk] | None:
    """Select the rows that the curve is fitted to, or return None if too few would remain.

    The rows of each gap that is marked `is_left_out` are dropped. If such a gap has a
    `widened_region`, all the rows of that wider region are dropped.

    overview: a summary of the rows that the curve describes, such as the treated.
    is_ratio: whether the curve is E[numerator | by] / E[denominator | by]. If it is, and there is
        any gap, the rows beyond the range of `by` in `overview` are dropped too.
    """
    left_out = [gap.widened_region or gap.region for gap in gaps if gap.is_left_out]
    if is_ratio and gaps:
        return _rows_outside(parts, left_out, within_range_of=overview)
    return _rows_outside(parts, left_out)


def _unsupported_regions(
    parts: Parts[ScoredChunk], gaps: Sequence[SupportGap], has_supported_rows: bool
) -> list[Region]:
    """Turn each gap into a `Region`, with a rough estimate if the curve omits the gap's rows.

    Gaps are of two kinds. The rows of a left-out gap are dropped from the curve's fit, and the rows
    of any other gap are kept. The left-out regions are listed first. Each left-out region records
    the mean score of its rows, to be shown in place of the curve.

    has_supported_rows: whether enough rows remain once the left-out gaps are dropped. If too few
        remain, the curve is fitted to all the rows, and no mean scores are recorded.
    """
    left_out = [gap.region for gap in gaps if gap.is_left_out]
    others = [gap.region for gap in gaps if not gap.is_left_out]
    if has_supported_rows:
        left_out = _with_mean_scores(parts, left_out)
    return left_out + others


def _untested_regions(
    gaps: Sequence[SupportGap], ruled_out_doses: Sequence[SupportGap]
) -> list[Region]:
    """List the regions whose rows are excluded from hypothesis tests about the curve.

    They are the gaps that are whole groups, and the gaps that are among `ruled_out_doses`.

    ruled_out_doses: the intervals of a continuous treatment about which the data say nothing.
    """
    return [
        gap.region
        for gap in gaps
        if gap.is_beyond_chance and (gap.region.is_whole_group or gap in ruled_out_doses)
    ]


def _rows_outside(
    parts: Parts[ScoredChunk], regions: Sequence[Region], within_range_of: Overview | None = None
) -> Parts[ScoredChunk] | None:
    """Select the rows that lie in none of the regions, or return None if too few remain.

    In judging "too few", only the rows that the curve describes are counted. For an effect on the
    treated, those are the treated rows.

    within_range_of: a summary of the rows that the curve describes. If it is given, any row beyond
        their range in some `by` column is dropped too, such as a control older than all the
        treated.
    """
    if not regions and within_range_of is None:
        return parts

    def outside(chunk: ScoredChunk) -> ScoredChunk:
        is_kept = first_region_containing(regions, chunk.x) < 0  # A row in no region gets -1.
        if within_range_of is not None:
            is_in_range = (chunk.x >= within_range_of.low) & (chunk.x <= within_range_of.high)
            is_kept &= is_in_range.all(axis=1)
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

    The mean is stored as the region's `fallback_estimate`. It comes mostly from the models and not
    from observed outcomes.
    """
    if not regions:
        return []

    def sums(chunk: ScoredChunk) -> Array:
        # A row in no region gets -1, and so goes to bin 0. That bin is dropped.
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
