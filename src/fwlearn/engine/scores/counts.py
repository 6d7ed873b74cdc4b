"""The rows, events and lost outcomes in each arm, as a paper's first table has them."""

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.findings import Findings
from fwlearn.core.rows import COUNTED, EVENT, PLAN, Rows
from fwlearn.intake.request import Request

Counts = dict[str, dict[str, int]]


def count_arms(rows: Rows, request: Request) -> Counts:
    """For each arm, how many rows it has of each kind."""
    key, y = request.assignment, rows.values.get("y")
    if y is None or y.ndim > 1:
        return {}
    arms = {"all": np.ones(len(rows), bool)}
    if key and rows.is_binary(key):
        arms = {rows.arm(key, level): rows[key] == level for level in (1, 0)}
    if PLAN in rows.values:
        arms = {"treated plan": rows[PLAN] == 1, "control plan": rows[PLAN] == 0}
    kinds = {"rows": True, "outcomes_lost": np.isnan(y), "_ones": y == 1, "_zeros": y == 0}
    for name, kind in rows.values.items():
        if name.startswith(COUNTED):
            kinds[name.removeprefix(COUNTED)] = kind
    return {
        arm: {name: int(np.sum(member & kind)) for name, kind in kinds.items()}
        for arm, member in arms.items()
    }


def record_arms(counts: Counts, findings: Findings) -> None:
    binary = all(
        c["rows"] == c["outcomes_lost"] + c["_ones"] + c["_zeros"] for c in counts.values()
    )
    for arm, own in counts.items():
        shown = {name: count for name, count in own.items() if not name.startswith("_")}
        if binary:
            shown.setdefault("events", own["_ones"])
        findings.record("counts", arm=arm, **shown)


def count_in_groups(rows: Rows, key: str | None, group: Array, groups: int) -> Array:
    """(groups, arms, 2): the rows with a known outcome, and their events or else NaN. The arms are
    those of the role `key`, treated first, or everyone."""
    known = ~np.isnan(rows["y"]) if EVENT in rows.values else np.ones(len(rows), bool)
    arms = [known & (rows.values.get(PLAN, rows[key]) == k) for k in (1, 0)] if key else [known]
    table = np.full((groups, len(arms), 2), np.nan)
    for k, member in enumerate(arms):
        table[:, k, 0] = np.bincount(group, member, groups)
        if EVENT in rows.values:
            table[:, k, 1] = np.bincount(group, member & rows[EVENT], groups)
    return table
