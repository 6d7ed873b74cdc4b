"""Name the levels of a covariate that lack an arm. No weight and no correction can reach them."""

from collections.abc import Iterator

import numpy as np

from fwlearn.core.arrays import Array, is_count
from fwlearn.core.findings import Findings
from fwlearn.core.notices import Code
from fwlearn.core.rows import Rows
from fwlearn.core.score import Score
from fwlearn.engine.support.boxes import CLEAR_EXPECTED

NAMED = 5  # levels that the warning lists


def warn_of_lone_levels(rows: Rows, score: Score, findings: Findings) -> None:
    """Warn where the answer counts rows of a level that chance cannot have left without an arm."""
    counted = score.terms[1]
    if not is_count(counted).all():
        return  # such a population, like that of overlap, all but leaves those levels out
    if score.quotient is not None and score.quotient.apart:
        counted = counted * _in_a_level_of_the_study(rows, score)
    places, affected = [], np.zeros(len(rows), bool)
    for arm in score.sides:
        member = arm.member > 0
        for name, level in _levels_without(rows, member):
            if not counted[level].any():
                continue
            expected = len(np.unique(rows.unit[level])) * member.mean()
            if expected >= CLEAR_EXPECTED:
                places.append(f"{name} has no rows with {arm.label}")
                affected |= level
    if not places:
        return
    share = rows.mean(counted * affected) / rows.mean(score.terms[1])
    listed = "; ".join(places[:NAMED])
    if len(places) > NAMED:
        listed += f"; and so on for {len(places) - NAMED:,} more"
    findings.warn(
        Code.LEVELS_WITHOUT_COUNTERPART,
        f"Some levels have no counterpart: {listed}. They are {share:.1%} of the rows that the "
        "answer is for. Their part of it is the outcome model's guess from the other levels, and "
        "the interval does not allow for that. Leave those rows out, or merge levels.",
    )


def _in_a_level_of_the_study(rows: Rows, score: Score) -> Array:
    """Mark the rows all of whose levels occur in some arm. The others have been reported."""
    known = np.ones(len(rows), bool)
    for _, level in _levels_without(rows, np.any([arm.member for arm in score.sides], axis=0)):
        known &= ~level
    return known


def _levels_without(rows: Rows, member: Array) -> Iterator[tuple[str, Array]]:
    """Give the name and the rows of each level that has no member. A `by` column is left to the
    search for places with no information, and a site to the rule for fixed effects."""
    columns = rows.columns
    for j in sorted(set(columns.categorical) - {*rows.modifiers, *columns.idle}):
        codes = np.nan_to_num(rows.x[:, j], nan=-1).astype(int) + 1
        count = len(columns.labels[j]) + 1
        lacking = np.bincount(codes, member, count) == 0
        for code in np.flatnonzero(lacking & (np.bincount(codes, minlength=count) > 0)):
            label = columns.labels[j][code - 1] if code else "(missing)"
            yield f"{columns.names[j]} = {label}", codes == code
