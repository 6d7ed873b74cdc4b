"""Count the clusters that a survey sampled in each stratum, before any row is left out."""

from dataclasses import replace

import numpy as np
import pandas as pd

from fwlearn.core.arrays import Array
from fwlearn.core.chunk import Strata
from fwlearn.core.findings import Findings
from fwlearn.core.notices import Code
from fwlearn.core.parts import Parts
from fwlearn.core.rows import STRATUM, Rows
from fwlearn.errors import DataError
from fwlearn.intake.schema import Schema
from fwlearn.intake.table_summary import Table
from fwlearn.tables.axis import labels_of
from fwlearn.tables.spelling import quote_some


def stratify(
    tables: Parts[Table], rows: Parts[Rows], schema: Schema, findings: Findings
) -> tuple[Parts[Rows], Strata]:
    """Nest the rows' clusters within the survey strata, and find the size of each stratum.

    A stratum's size is its number of sampled clusters, or of rows if there are no clusters. The
    sizes describe the survey's design, so they are counted in `tables`, which still includes the
    rows that the fit leaves out.
    """
    strata = schema.strata
    cluster = schema.cluster
    assert strata is not None
    names = [axis.name for axis in (strata, cluster) if axis]
    partition_counts = tables.map(lambda table: _count_combinations(table, names)).gather()
    row_counts = pd.concat(partition_counts).groupby(level=list(range(len(names)))).sum()
    units_by_stratum = row_counts.groupby(level=0).size() if cluster else row_counts
    # Put the strata in the order of their codes. Any that have no used row, and so no code, go
    # last.
    labels = [*strata.levels, *units_by_stratum.index.difference(strata.levels)]
    sizes = units_by_stratum.reindex(labels).to_numpy(float)
    _check_lone_units(sizes, labels, strata.name, "cluster" if cluster else "row", findings)
    if cluster is not None:
        rows = _nest_clusters(rows, len(cluster.levels))
    return rows, Strata(sizes)


def _count_combinations(table: Table, names: list[str]) -> pd.Series:
    """Count the rows that have each combination of the named columns' labels."""
    columns = [table.columns[name] for name in names]
    values = np.column_stack([column.values for column in columns])
    complete = ~np.isnan(values).any(axis=1)
    combinations, counts = np.unique(values[complete], axis=0, return_counts=True)
    labels = [
        labels_of(column, codes) for column, codes in zip(columns, combinations.T, strict=True)
    ]
    return pd.Series(counts, pd.MultiIndex.from_arrays(labels))


def _nest_clusters(rows: Parts[Rows], label_count: int) -> Parts[Rows]:
    """Renumber the clusters, so that no two strata have a cluster number in common.

    Surveys often reuse labels, so cluster 1 of one stratum is not cluster 1 of another.
    `label_count` is the number of distinct labels in the clusters' column.
    """

    def stratum_and_cluster(part: Rows) -> Array:
        return part[STRATUM].astype(np.int64) * label_count + part.unit

    pairs_by_partition = rows.map(lambda part: np.unique(stratum_and_cluster(part))).gather()
    pairs = np.unique(np.concatenate(pairs_by_partition))

    def renumber(part: Rows) -> Rows:
        unit = np.searchsorted(pairs, stratum_and_cluster(part))
        return replace(part, unit=unit.astype(np.uint32))

    return rows.map(renumber)


def _check_lone_units(
    sizes: Array, labels: list[str], name: str, unit_noun: str, findings: Findings
) -> None:
    """Warn of strata that have a single cluster or row, and refuse the table if all of them do.

    The variance uses each unit's deviation from its stratum's mean. For a lone unit that would be
    zero, so the deviation from the overall mean is used instead.

    sizes: the number of units in each stratum.
    labels: each stratum's label.
    name: the name of the column of strata.
    unit_noun: what messages call a unit, which is "cluster" or "row".
    """
    lone = [label for label, size in zip(labels, sizes, strict=True) if size == 1]
    if len(lone) == len(sizes):
        raise DataError(
            f"Each of the {len(sizes):,} strata of {name!r} has one {unit_noun}, so no variance "
            "can be estimated within them. If that column marks the clusters, pass it as `cluster` "
            "alone."
        )
    if lone:
        findings.warn(
            Code.LONE_STRATA,
            f"{len(lone):,} of the {len(sizes):,} strata of {name!r} ({quote_some(lone)}) have one "
            f"{unit_noun}. Each is measured from the overall mean instead of its own, which errs "
            "toward wide intervals. Merge it with a like stratum, as the survey's documentation "
            "advises.",
        )
