"""Count the units in the groups of a categorical `by`, and check that they are enough.

A *unit* is a cluster, or else a row. A *group* is one combination of the levels of the categorical
`by` columns.
"""

from collections.abc import Sequence

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.chunk import Chunk
from fwlearn.core.columns import Columns
from fwlearn.core.findings import Findings
from fwlearn.core.notices import Code
from fwlearn.core.parts import Parts, total_by_batch
from fwlearn.core.runs import distinct
from fwlearn.engine.tuning import TUNING
from fwlearn.errors import DataError
from fwlearn.intake.tuning import TUNING as INTAKE_TUNING
from fwlearn.series.features import group_indicators
from fwlearn.series.overview import Overview
from fwlearn.series.regions import Region, first_region_containing
from fwlearn.tables.axis import Axis, name_group

UNITS_FOR_A_VARIANCE = 2


def count_units(
    chunk: Chunk, group: Array, group_count: int, among: Array | slice = slice(None)
) -> Array:
    """Count the clusters, or else the rows, in each group.

    `group` (n,) is the number of each row's group, and `among` selects the rows that count.
    """
    if not chunk.clustered:
        return np.bincount(group[among], minlength=group_count)
    # One number stands for each pair of a cluster and a group.
    pair_of_row = chunk.unit.astype(np.int64) * group_count + group
    pairs = distinct(pair_of_row[among])
    return np.bincount(pairs % group_count, minlength=group_count)


def units_in_groups(parts: Parts[Chunk], overview: Overview, columns: Columns) -> Array:
    """Count the clusters, or else the rows, of `parts` in each group that `overview` lists."""
    groups = group_indicators(columns.categorical, overview.group_codes)
    group_count = len(overview.group_codes)
    return total_by_batch(
        parts, lambda batch: count_units(batch, groups.group_of(batch.x), group_count)
    )


def check_groups(
    parts: Parts[Chunk],
    overview: Overview,
    columns: Columns,
    axes: tuple[Axis, ...],
    unsupported: Sequence[Region],
    findings: Findings,
) -> None:
    """Check that each group of the categorical `by` columns has enough units.

    Raise an error if all of a group's rows are in one cluster, since its variance cannot then be
    estimated. Warn of groups with few units, unless they are already reported as `unsupported`, and
    of levels that no row has.
    """
    if not columns.categorical:
        return
    # `overview.group_codes` lists the groups, and this has the number of units in each.
    units = units_in_groups(parts, overview, columns)

    def listed(is_listed: Array) -> str:
        first = np.flatnonzero(is_listed)[: TUNING.listed_in_message]
        return "; ".join(f"{name_group(axes, overview.group_codes[k])} ({units[k]})" for k in first)

    has_no_variance = units < UNITS_FOR_A_VARIANCE
    if overview.sample.clustered and has_no_variance.any():
        raise DataError(
            f"{has_no_variance.sum()} group(s) lie in a single cluster, so their variance cannot "
            f"be estimated: {listed(has_no_variance)}. Merge groups, or cluster at a finer level."
        )

    # A group that is entirely unsupported has its own warning, so it is not also called small.
    entire_groups = [region for region in unsupported if region.is_whole_group]
    is_unsupported = (
        first_region_containing(entire_groups, overview.point_in_each_group(columns)) >= 0
    )
    is_small = (units < INTAKE_TUNING.few_units) & ~is_unsupported
    if is_small.any():
        noun = "clusters" if overview.sample.clustered else "rows"
        findings.warn(
            Code.SMALL_GROUPS,
            f"{is_small.sum()} group(s) have fewer than {INTAKE_TUNING.few_units} {noun}: "
            f"{listed(is_small)}. Their intervals are rough. Merge them.",
        )
    for codes, column in zip(overview.group_codes.T, columns.categorical, strict=True):
        _warn_of_absent_levels(axes[column], codes, findings)


def _warn_of_absent_levels(axis: Axis, present_codes: Array, findings: Findings) -> None:
    """Warn if a level of a `by` column occurs in none of the rows that the curve was fitted to.

    This can happen in two ways. All its rows may lie in sites or blocks that have only one arm. Or,
    with the option `splitting="single"`, all its rows may lie in the half of the table that only
    trains the nuisance models.

    `present_codes` holds the codes of the column's levels that do occur.
    """
    absent = [level for code, level in enumerate(axis.levels) if code not in present_codes]
    if absent:
        listed = ", ".join(absent[: TUNING.listed_in_message])
        # In the message, "levels with one arm" means sites or blocks, and not levels of `by`.
        findings.warn(
            Code.ABSENT_GROUPS,
            f"No row that was smoothed has {axis.name} = {listed}, so there is no information "
            "there. Its rows lay in levels with one arm or, with splitting='single', in the other "
            "half.",
        )
