"""Report how many rows stay in a study with several visits, and how many keep to each plan.

A plan says which treatment to give each time, and its followers are the rows that kept to it. A
step is a point at which a person may depart from a plan, or leave. `schedule.py` has the details.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.findings import Findings
from fwlearn.core.notices import Code
from fwlearn.core.rows import Rows
from fwlearn.core.safeguards import Safeguard
from fwlearn.core.text import format_value
from fwlearn.nuisances.schedule import Schedule, schedule_of
from fwlearn.nuisances.tuning import TUNING

PLAN_NAMES = ("control", "treated")
FEW_FOLLOWERS_ADVICE = "Ask about an earlier outcome, or a plan that more people follow."
DEAD_END_ADVICE = (
    "If the outcome's event, such as death, came first, name its column with "
    "Visit(event=), or use terminal=True on a long table. Otherwise ask about a plan that they "
    "could follow."
)


@dataclass(frozen=True)
class VisitTally:
    """A tally counts the rows that remain in the study, and on each plan, at each step.

    Where an array has steps + 1 entries, the last is for the outcome.

    present (steps + 1,): the rows that have not been lost. A row whose follow-up ended in the
        event is not lost.
    following (plans, steps + 1): the rows that reached each step, having kept to each plan.
    truncated (plans,): the rows whose cumulative weight was truncated at any step.
    lacking_overlap (plans, steps): the rows with almost no chance of going on with the plan.
    largest_weight (steps,): the largest cumulative weight.
    least_unit, greatest_unit (plans,): a pair that shows whether at least two independent units
        (clusters, or else rows) followed a plan to the end. They are the smallest and the largest
        identifier among such units, or infinity and -1 if there are none.
    """

    present: Array
    following: Array
    truncated: Array
    lacking_overlap: Array
    largest_weight: Array
    least_unit: Array
    greatest_unit: Array

    @classmethod
    def total(cls, tallies: Sequence[Self]) -> Self:
        """Combine the tallies from separate batches of rows into one."""
        return cls(
            present=np.sum([tally.present for tally in tallies], axis=0),
            following=np.sum([tally.following for tally in tallies], axis=0),
            truncated=np.sum([tally.truncated for tally in tallies], axis=0),
            lacking_overlap=np.sum([tally.lacking_overlap for tally in tallies], axis=0),
            largest_weight=np.max([tally.largest_weight for tally in tallies], axis=0),
            least_unit=np.min([tally.least_unit for tally in tallies], axis=0),
            greatest_unit=np.max([tally.greatest_unit for tally in tallies], axis=0),
        )

    @property
    def compares_plans(self) -> bool:
        """Say whether the study has a treatment, and so compares a control and a treated plan."""
        return len(self.following) > 1


def record_visits(tally: VisitTally, schedule: Schedule, findings: Findings) -> None:
    """Add to `findings` the table of how many people remain, and keep to each plan, at each visit.

    The table has a last line for the outcome, and gives the largest inverse probability weight on
    each line. If any weights were truncated, that is recorded too.
    """
    labels = [*(step.label for step in schedule.steps), schedule.outcome_label]
    for step, label in enumerate(labels):
        # A step with no label has no line in the table. The start, step 0, never has one.
        if not label:
            continue
        counts = {"present": int(tally.present[step])}
        if tally.compares_plans:
            counts["treated"] = int(tally.following[1, step])
            counts["control"] = int(tally.following[0, step])
        # `largest_weight[k]` is for getting through step k, and so for reaching step k + 1.
        previous_step = step - 1
        findings.record(
            "visits",
            visit=label,
            **counts,
            largest_weight=float(tally.largest_weight[previous_step]),
        )
    truncated = tally.truncated.sum()
    if truncated:
        description = (
            f"The product of the chances over visits was truncated in {truncated:,} rows "
            "(Gruber and colleagues 2022)."
        )
        findings.adjust(f"cumulative weight {Safeguard.TRUNCATION}", truncated, description)


def assess_plan(
    tally: VisitTally,
    schedule: Schedule,
    plan: int,
    label: str,
    weight: Array,
    sampling_weight: Array,
    findings: Findings,
) -> None:
    """Record a plan's effective sample size, and warn if followers are few or overlap is poor.

    plan: the plan's position. A plan is a sequence of treatments, and its followers kept to it.
    label: a phrase that names the followers in messages.
    weight (n,): for a sample of the rows, the sampling weight divided by the chance of keeping to
        the plan until the end. It is 0 for a row that left the plan.
    sampling_weight (n,): the same rows' sampling weights alone.
    """
    follower_count = tally.following[plan, -1]
    # A variance needs at least two independent units that followed the plan to the end. There are
    # at least two if the greatest of their identifiers exceeds the least.
    has_two_units = tally.greatest_unit[plan] > tally.least_unit[plan]
    if not has_two_units:
        _report_no_information(label, follower_count, findings)
        return
    if follower_count < TUNING.few_followers:
        message = f"There are only {follower_count} rows with {label}, so the intervals are rough."
        findings.warn(Code.FEW_UNITS, message, subject=label)
    follower = weight > 0
    if follower.any():
        findings.record_effective_size(
            label, weight[follower], sampling_weight[follower], FEW_FOLLOWERS_ADVICE
        )
    # If the data have already been found to give no answer, a warning of poor overlap adds nothing.
    if not findings.unidentified:
        _warn_of_worst_step(tally, schedule, plan, label, findings)


def _report_no_information(label: str, count: int, findings: Findings) -> None:
    """Mark the answer as unidentified, because at most one row or cluster followed a plan.

    label: a phrase for the plan's followers, to complete "rows with ...".
    count: the number of rows that followed the plan. If there are several, they share one cluster.
    """
    reason = f"there are {count:,} rows with {label}"
    if count > 1:
        reason += ", all in one cluster"
    findings.unidentified = reason
    findings.warn(
        Code.NO_INFORMATION, f"No information: {reason}. {FEW_FOLLOWERS_ADVICE}", subject=label
    )


def _warn_of_worst_step(
    tally: VisitTally, schedule: Schedule, plan: int, label: str, findings: Findings
) -> None:
    """Warn if, at some step, many of a plan's followers have almost no chance of continuing it."""
    lacking_counts = tally.lacking_overlap[plan]  # This has an entry for each step.
    reached_counts = tally.following[plan, :-1]  # Drop the last entry, which is for the outcome.
    shares = lacking_counts / np.maximum(reached_counts, 1)
    step = shares.argmax()
    share = shares[step]
    tolerated_share = TUNING.doubtful_clipped_share
    tolerated_count = TUNING.tolerated_scarce_rows
    if share > tolerated_share and lacking_counts[step] > tolerated_count:
        going_on = f"keeping to the {PLAN_NAMES[plan]} plan" if tally.compares_plans else "staying"
        findings.warn(
            Code.POOR_OVERLAP,
            f"Poor overlap: at {schedule.steps[step].place}, {share:.1%} "
            f"of those who got there have almost no chance of {going_on}, so their part of the "
            f"answer rests on the outcome models alone. {FEW_FOLLOWERS_ADVICE}",
            subject=label,
        )


def report_dead_ends(
    rows: Rows,
    step: int,
    is_treatment: bool,
    reached_by_plan: Array,
    went_on_by_plan: Array,
    findings: Findings,
) -> None:
    """Mark the answer as unidentified if, in some subgroup, nobody goes on with a plan.

    For example, the user may pass an indicator of death as a covariate. Nobody with "death = 1" is
    ever treated again, so the data say nothing of what the plan would do to that subgroup.

    Only the first such subgroup is reported. Its description goes in `findings.unidentified`.

    step: the step that is checked.
    is_treatment: True if going on means taking the plan's treatment at this step, and False if it
        means staying in the study.
    reached_by_plan (plans, n): the rows that had kept to each plan until this step.
    went_on_by_plan (plans, n): the rows that went on.
    """
    visit_name = schedule_of(rows).steps[step].place  # This is a phrase such as "visit 2".
    # Ignore a subgroup that is too small to move the average. The threshold is borrowed from the
    # warning about rows with truncated weights.
    negligible_share = TUNING.doubtful_clipped_share
    for plan, (reached, went_on) in enumerate(zip(reached_by_plan, went_on_by_plan, strict=True)):
        already_unidentified = bool(findings.unidentified)
        if already_unidentified or went_on[reached].all():
            continue
        share_going_on = went_on[reached].mean()
        for description, in_subgroup in _subgroups_by_history(rows, step, reached):
            unit_count = len(np.unique(rows.unit[in_subgroup]))
            # That nobody went on is no accident if, at the overall rate, many would have.
            is_beyond_chance = unit_count * share_going_on >= TUNING.dead_end_expected_count
            is_sizeable = in_subgroup.sum() > negligible_share * reached.sum()
            nobody_went_on = not went_on[in_subgroup].any()
            is_dead_end = nobody_went_on and is_beyond_chance and is_sizeable
            if not is_dead_end:
                continue
            action = f"kept to the {PLAN_NAMES[plan]} plan" if is_treatment else "stayed"
            reason = (
                f"at {visit_name}, none of the {in_subgroup.sum():,} people "
                f"with {description} {action}"
            )
            findings.unidentified = reason
            message = f"No information: {reason}. {DEAD_END_ADVICE}"
            findings.warn(Code.NO_INFORMATION, message, subject=description)
            break


def _subgroups_by_history(rows: Rows, step: int, reached: Array) -> Iterator[tuple[str, Array]]:
    """Yield subgroups of the rows, so that the caller can check that someone in each continues.

    Each subgroup is a description, such as "stroke = 1", and a mask of its rows. The subgroups come
    from the covariates measured after the start and up to `step`. Each covariate gives the subgroup
    in which it is missing. A covariate with few distinct values also gives one for each value.

    reached (n,): a mask of the rows that reached `step`. Only these rows are put in subgroups.
    """
    for key in schedule_of(rows).steps[step].history:
        columns = rows.role_labels[key]
        for name, levels, values in zip(columns.names, columns.labels, rows[key].T, strict=True):
            is_missing = np.isnan(values)
            yield f"no {name}", reached & is_missing
            distinct = np.unique(values[reached & ~is_missing])
            if len(distinct) > TUNING.dead_end_most_values:
                continue
            for value in distinct:
                label = levels[int(value)] if levels else format_value(value)
                yield f"{name} = {label}", reached & (values == value)
