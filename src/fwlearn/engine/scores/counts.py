"""Count the rows, events and lost outcomes in each arm, as a paper's first table has them."""

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.findings import Findings
from fwlearn.core.rows import COUNTED_PREFIX, EVENT, PLAN, Rows, is_in_arm
from fwlearn.intake.request import Request

# For each arm, this holds the number of rows of each kind. Kinds that start with "_" are not shown.
Counts = dict[str, dict[str, int]]


def count_arms(rows: Rows, request: Request) -> Counts:
    """Count the rows in each arm: in all, with a missing outcome, and with outcomes of 1 and 0.

    An estimand may mark further kinds of row to count, such as those that were censored. The result
    is empty if the rows have no outcome column "y", or have several outcomes each.
    """
    assignment = request.assignment_key
    y = rows.values.get("y")
    if y is None or y.ndim > 1:
        return {}
    arms = {"all": np.ones(len(rows), bool)}
    # `assignment` is the key of the column that says which arm each row is in.
    if assignment and rows.is_binary(assignment):
        arms = {rows.arm_label(assignment, level): rows[assignment] == level for level in (1, 0)}
    # A kind that starts with an underscore is an intermediate count, and is not shown to the user.
    kinds = {"rows": True, "outcomes_lost": np.isnan(y), "_ones": y == 1, "_zeros": y == 0}
    # With treatment at several visits, an arm is the rows that kept to one plan of treatment. A row
    # is in both if its follow-up ends before the plans differ.
    if PLAN in rows.values:
        kept_to_plan = rows[PLAN]  # This is a mask (rows, 2 plans).
        arms = {"treated plan": kept_to_plan[:, 1], "control plan": kept_to_plan[:, 0]}
        kinds["_in_both"] = kept_to_plan.all(axis=1)
    for key, is_of_kind in rows.values.items():
        if key.startswith(COUNTED_PREFIX):
            kinds[key.removeprefix(COUNTED_PREFIX)] = is_of_kind
    return {
        arm: {kind: int(np.sum(in_arm & is_of_kind)) for kind, is_of_kind in kinds.items()}
        for arm, in_arm in arms.items()
    }


def record_arms(counts: Counts, findings: Findings) -> None:
    """Add each arm's counts to the findings. If the outcome is binary, its ones are the events.

    counts: for each arm, the number of rows of each kind. Kinds that start with "_" are dropped,
        except that "_ones" may be recorded as "events", and "_in_both" as "in_both".
    """
    is_binary = all(
        arm_counts["rows"]
        == arm_counts["outcomes_lost"] + arm_counts["_ones"] + arm_counts["_zeros"]
        for arm_counts in counts.values()
    )
    for arm, arm_counts in counts.items():
        shown = {kind: count for kind, count in arm_counts.items() if not kind.startswith("_")}
        if is_binary:
            # A survival estimand has already counted its "events", and that count is kept.
            shown.setdefault("events", arm_counts["_ones"])
        # In a study with visits, an arm is the rows that kept to one plan of treatment. A row is in
        # both arms if it left the study before the two plans differ.
        if arm_counts.get("_in_both"):
            shown["in_both"] = arm_counts["_in_both"]
        findings.record("counts", arm=arm, **shown)


def count_in_groups(rows: Rows, arm_key: str | None, group: Array, group_count: int) -> Array:
    """Count the rows and the events in each arm of each group.

    arm_key: the role that gives each row's arm. With None, all the rows make one arm.
    group (n,): the number of each row's group.

    The result is (groups, arms, 2). The treated arm comes first, and the last axis is (rows,
    events). For a binary or survival outcome, rows with a missing outcome are not counted. For any
    other outcome, every row is counted and the events are NaN.
    """
    has_events = EVENT in rows.values
    is_known = ~np.isnan(rows["y"]) if has_events else np.ones(len(rows), bool)
    arms = [is_known]
    if arm_key:
        arms = [is_known & is_in_arm(rows, arm_key, level) for level in (1, 0)]
    table = np.full((group_count, len(arms), 2), np.nan)
    for position, in_arm in enumerate(arms):
        table[:, position, 0] = np.bincount(group, in_arm, group_count)
        if has_events:
            table[:, position, 1] = np.bincount(group, in_arm & rows[EVENT], group_count)
    return table
