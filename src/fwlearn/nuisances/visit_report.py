"""Report how many rows stay in a study with several visits, and how many keep to each plan.

A plan says which treatment to give each time, and its followers are the rows that kept to it. Step
0 is the start of the study, and each later step is a visit. `visits.py` has the details.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.findings import Findings
from fwlearn.core.notices import Code
from fwlearn.core.safeguards import Safeguard
from fwlearn.nuisances.tuning import TUNING

PLAN_NAMES = ("control", "treated")
SHORTER_PLAN = "Ask about an earlier outcome, or a plan that more people follow."


@dataclass(frozen=True)
class VisitTally:
    """A tally counts the rows that remain in the study, and on each plan, at each step.

    Where an array has steps + 1 entries, the last is for the outcome.

    present (steps + 1,): the rows that are still in the study.
    following (plans, steps + 1): the rows that got there by way of each plan.
    truncated (plans,): the rows whose cumulative weight was truncated at any step.
    lacking_overlap (plans, steps): the rows with almost no chance of going on with the plan.
    largest_weight (steps,): the largest cumulative weight.
    least_unit (plans,): the least number of a cluster, or row, that followed the plan to the end.
        It is infinite if none did.
    greatest_unit (plans,): the greatest such number, or -1 if none did.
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
        """Say whether there are two plans. Without a treatment there is one, which is to stay."""
        return len(self.following) > 1


def record_visits(tally: VisitTally, findings: Findings) -> None:
    """Record the counts and largest weight at each visit and at the outcome, and any truncation."""
    outcome_step = len(tally.present) - 1
    for step in range(1, outcome_step + 1):
        counts = {"present": int(tally.present[step])}
        if tally.compares_plans:
            counts["treated"] = int(tally.following[1, step])
            counts["control"] = int(tally.following[0, step])
        findings.record(
            "visits",
            visit=str(step) if step < outcome_step else "outcome",
            **counts,
            largest_weight=float(tally.largest_weight[step - 1]),
        )
    truncated = tally.truncated.sum()
    if truncated:
        effect = (
            f"The product of the chances over visits was truncated in {truncated:,} rows "
            "(Gruber and colleagues 2022)."
        )
        findings.adjust(f"cumulative weight {Safeguard.TRUNCATION}", truncated, effect)


def assess_plan(
    tally: VisitTally,
    plan: int,
    label: str,
    weight: Array,
    sampling_weight: Array,
    findings: Findings,
) -> None:
    """Record a plan's effective sample size, and warn if followers are few or overlap is poor.

    label: words for the followers.
    weight (n,): some rows' weights at the end of the plan, which are 0 for those that left it.
    sampling_weight (n,): the same rows' weights before any division by their chances.
    """
    count = tally.following[plan, -1]
    if tally.greatest_unit[plan] <= tally.least_unit[plan]:
        _report_no_information(label, count, findings)
        return
    if count < TUNING.few_followers:
        message = f"There are only {count} rows with {label}, so the intervals are rough."
        findings.warn(Code.FEW_UNITS, message, subject=label)
    follower = weight > 0
    if follower.any():
        findings.effective_size(label, weight[follower], sampling_weight[follower], SHORTER_PLAN)
    _warn_of_worst_step(tally, plan, label, findings)


def _report_no_information(label: str, count: int, findings: Findings) -> None:
    """Mark the answer as unidentified, because at most one row or cluster followed a plan."""
    reason = f"there are {count:,} rows with {label}"
    if count > 1:
        reason += ", all in one cluster"
    findings.unidentified = reason
    findings.warn(Code.NO_INFORMATION, f"No information: {reason}. {SHORTER_PLAN}", subject=label)


def _warn_of_worst_step(tally: VisitTally, plan: int, label: str, findings: Findings) -> None:
    """Warn if, at some step, many of a plan's followers have almost no chance of continuing it."""
    lacking = tally.lacking_overlap[plan]
    shares = lacking / np.maximum(tally.following[plan, :-1], 1)
    step = shares.argmax()
    share = shares[step]
    if share > TUNING.doubtful_clipped_share and lacking[step] > TUNING.tolerated_scarce_rows:
        going_on = f"keeping to the {PLAN_NAMES[plan]} plan" if tally.compares_plans else "staying"
        when = f"visit {step}" if step else "the start"
        findings.warn(
            Code.POOR_OVERLAP,
            f"Poor overlap: at {when}, {share:.1%} "
            f"of those who got there have almost no chance of {going_on}, so their part of the "
            f"answer rests on the outcome models alone. {SHORTER_PLAN}",
            subject=label,
        )
