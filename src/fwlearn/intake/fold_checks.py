"""Refuse a table whose groups or clusters are too small for its folds.

In this module, a group is a set of rows of which every training fold needs some, such as an arm. It
is not a group of the `by` columns.
"""

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.findings import Findings
from fwlearn.core.notices import Code
from fwlearn.core.runs import distinct
from fwlearn.errors import DataError
from fwlearn.intake.fold_groups import GroupCounts
from fwlearn.intake.request import Request
from fwlearn.intake.tuning import TUNING


def check_group_sizes(
    counts: list[GroupCounts],
    cluster_groups: Array,
    fold_count: int,
    cluster_column: str | None,
    findings: Findings,
) -> None:
    """Refuse a group that has too few rows or a single cluster, and warn of small groups.

    A group here is a set of rows of which the models need some in every training fold, such as an
    arm.

    counts: the counts of each partition.
    cluster_groups (clusters, groups): whether each cluster has rows in each group.
    cluster_column: the column that names the independent units, or None if they are the rows.
    """
    row_counts = np.array(sum(partition.rows_in_each_group() for partition in counts))
    cluster_counts = cluster_groups.sum(axis=0)
    least_rows = max(fold_count, TUNING.fewest_rows)
    small_groups = []
    for name, rows, clusters in zip(counts[0].names, row_counts, cluster_counts, strict=True):
        if rows < least_rows:
            for_folds = f", too few for {fold_count} folds" if fold_count > 1 else ""
            or_fewer_folds = " or fewer folds" if rows >= TUNING.fewest_rows else ""
            raise DataError(
                f"There are only {rows} rows {name}{for_folds}: at least {least_rows} are needed. "
                f"Use more data{or_fewer_folds}."
            )
        if cluster_column and clusters < 2:
            raise DataError(
                f"All {rows:,} rows {name} lie in 1 cluster of {cluster_column!r}, so what sets "
                "them apart cannot be told from what sets that cluster apart. It takes several."
            )
        size = clusters if cluster_column else rows
        if size < TUNING.few_units:
            noun = f"clusters of {cluster_column!r}" if cluster_column else "rows"
            small_groups.append(f"{size} {noun} {name}")
    if small_groups:
        # The intervals then rely on these few rows or clusters being typical of their population.
        findings.warn(
            Code.FEW_UNITS,
            f"There are only {' and '.join(small_groups)}. With so few, the intervals hold only as "
            "far as they are typical, and their outcomes roughly normal.",
        )


def check_clusters_fit_folds(
    counts: list[GroupCounts],
    cluster_count: int,
    fold_count: int,
    cluster_column: str,
    request: Request,
) -> None:
    """Refuse more folds than clusters, or a column of folds that splits a cluster.

    In the first case, the user is told to use fewer folds.
    """
    if cluster_count < fold_count:
        raise DataError(
            f"{cluster_column!r} has {cluster_count} clusters, too few for {fold_count} folds. Use "
            "fewer."
        )
    cluster_folds = distinct(np.concatenate([partition.cluster_folds for partition in counts]))
    # These are the distinct pairs of a cluster and a fold. A split cluster is in several pairs.
    if len(cluster_folds) > cluster_count:
        raise DataError(
            f"The fold column {request.folds!r} splits clusters of {cluster_column!r}, which would "
            "let related rows train each other's nuisances. Give each cluster one fold."
        )
