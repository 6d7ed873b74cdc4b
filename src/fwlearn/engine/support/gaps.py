"""A gap is a region of `by` that the data do not support. This module records and reports them.

A *group* is one combination of the levels of the categorical `by` columns, and a *stretch* is an
interval of a numeric one. A gap is *beyond chance* if it is an entire group, or is too large to be
empty by chance.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fwlearn.core.findings import Findings
from fwlearn.core.notices import Code
from fwlearn.core.safeguards import Safeguard
from fwlearn.core.score import Score
from fwlearn.engine.tuning import TUNING
from fwlearn.intake.prepare import CurvePlan
from fwlearn.series.places import describe_region
from fwlearn.series.regions import Region

EVERYWHERE = Region((), ())  # This region holds every point.


@dataclass(frozen=True, kw_only=True)
class SupportGap:
    """A gap is a region that lacks something which an estimate needs, such as the rows of an arm.

    region: where it lies, with the reason in words.
    rows: how many rows lie in it.
    is_beyond_chance: whether it is an entire group, or is too large to be put down to chance.
    is_left_out: whether the curve is fitted without its rows.
    widened_region: a slightly wider region, or None. If there is one, the curve leaves out all of
        its rows, and not just those of `region`.
    """

    region: Region
    rows: int
    is_beyond_chance: bool
    is_left_out: bool
    widened_region: Region | None = None


def report_gaps(
    gaps: Sequence[SupportGap],
    plan: CurvePlan,
    has_supported_rows: bool,
    score: Score,
    findings: Findings,
) -> None:
    """Tell the user about the regions of `by` that hold rows but cannot support an estimate.

    Such a gap lacks something, such as the rows of one arm. All the gaps are recorded in the
    findings, with how the curve and its intervals treat them. There is also a warning for any gap
    that is an entire group, or that holds a large share of the rows and cannot be put down to
    chance.

    plan: the `by` columns' names and levels, and the number of rows.
    has_supported_rows: whether enough rows lay outside the gaps for the curve to be fitted.
    score: the pseudo-outcomes. They tell whether the average is over a subpopulation.
    """
    gaps = _worth_naming(gaps)
    if not gaps:
        return
    # `action` is a sentence that says how the fit treats the gaps.
    if Safeguard.UNSUPPORTED in findings.safeguards:
        action = _action_taken(gaps, has_supported_rows)
        explanation = f"The data do not support an estimate for {_listed(gaps, plan)}. {action}"
        affected_rows = min(sum(gap.rows for gap in gaps), plan.rows)
        findings.adjust(Safeguard.UNSUPPORTED, affected_rows, explanation)
    else:
        # The warning will read "No information for age > 80. Without safeguards, its ...".
        action = "Without safeguards, its intervals do not show that."

    fewest_rows = TUNING.warned_stretch_share * plan.rows
    serious = [
        gap
        for gap in gaps
        if gap.is_beyond_chance and (gap.region.is_whole_group or gap.rows >= fewest_rows)
    ]
    if serious:
        _warn_of_no_information(serious, plan, action, score, findings)


def _warn_of_no_information(
    gaps: Sequence[SupportGap], plan: CurvePlan, action: str, score: Score, findings: Findings
) -> None:
    """Warn that the data say nothing about these regions, whose rows are still in the average.

    `action` is a sentence that says how the curve and its intervals treat the regions.
    """
    if score.quotient is None:
        of_average = "The average still counts them, largely by the models' guess."
    else:
        # The average describes a subpopulation, such as the treated. So the message says that a
        # region's rows still count if they belong to that subpopulation.
        of_average = (
            "The average still counts those of them that belong to its population, largely by the "
            "models' guess."
        )
    remedy = "Merge groups, or restrict the study to the rest."
    findings.warn(
        Code.NO_INFORMATION,
        f"No information for {_listed(gaps, plan)}. {action} {of_average} {remedy}",
    )


def _worth_naming(gaps: Sequence[SupportGap]) -> list[SupportGap]:
    """Select the gaps to report: those that contain rows, and do not duplicate another gap.

    If nobody above 80 is treated, then no woman above 80 is treated either. Only the gap that spans
    all the groups is then worth naming.
    """
    # A region with no `fixed_columns` spans all the groups.
    common_gaps = [gap for gap in gaps if gap.is_beyond_chance and not gap.region.fixed_columns]

    def is_duplicate(gap: SupportGap) -> bool:
        is_within_one_group = bool(gap.region.fixed_columns)
        return is_within_one_group and any(_is_echo_of(gap, common) for common in common_gaps)

    return [gap for gap in gaps if gap.rows and not is_duplicate(gap)]


def _is_echo_of(gap: SupportGap, common_gap: SupportGap) -> bool:
    """Say whether one group's `gap` is only that group's part of a gap in all the groups.

    The two gaps' limits seldom agree exactly, since one group has fewer rows near the edges. So it
    is enough that their ranges overlap, and that `gap` holds no more rows than `common_gap`. All
    rows are counted: a gap that lacks the treated may still hold controls.
    """
    region = gap.region
    common_region = common_gap.region
    if region.ranged_columns != common_region.ranged_columns:
        return False
    overlap_starts = np.maximum(region.low, common_region.low)
    overlap_ends = np.minimum(region.high, common_region.high)
    return bool(np.all(overlap_starts < overlap_ends)) and gap.rows <= common_gap.rows


def _action_taken(gaps: Sequence[SupportGap], has_supported_rows: bool) -> str:
    """Write the sentence that tells the user how the intervals and the curve treat these gaps.

    `has_supported_rows` says that enough rows lay outside the gaps for the curve to be fitted.
    If too few did, the curve was fitted to all the rows, and none was left out.
    """
    action = "Intervals there are unbounded"
    left_out = [gap for gap in gaps if gap.is_left_out]
    if has_supported_rows and left_out:
        action += ", and those rows"
        # A gap has a `widened_region` if the rows just beside it are left out too.
        if any(gap.widened_region for gap in left_out):
            action += " (with those beside them)"
        action += " are left out of the rest of the curve and its tests"
    return f"{action}."


def _listed(gaps: Sequence[SupportGap], plan: CurvePlan) -> str:
    """Describe the first few unsupported regions for a message, and count any others."""
    most = TUNING.listed_in_message
    text = "; ".join(describe_region(gap.region, plan.axes) for gap in gaps[:most])
    if len(gaps) > most:
        text += f"; and {len(gaps) - most:,} more"
    return text
