"""Find and count the groups of rows, such as the arms, that are spread evenly over the folds.

In this module, a group is a set of rows by which the folds are stratified, and not a group of the
`by` columns. A row may be in several, such as the treated, and the treated with an observed
outcome. Its pattern is the combination of groups that it is in.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.rows import GIVEN_FOLD, Rows
from fwlearn.core.runs import distinct
from fwlearn.intake.request import Request
from fwlearn.intake.tuning import TUNING


def required_groups(
    rows: Rows, request: Request, only_role: str | None = None, arms: tuple[int, ...] = ()
) -> dict[str, Array]:
    """Return a mask for each group of rows that must be present for the models to be trained.

    The groups are the arms, and within each arm the rows whose outcome is observed. The keys are
    phrases for messages, such as "with treated = 1".

    Arms come from each role of the kind "binary". That is a treatment or an instrument, and
    despite the name a treatment may have more than two arms.

    only_role: the key of the one such role to consider, as "a" for the treatment, or None for all.
    arms: the codes of the arms to consider. By default they all are.
    """
    # A role marked `later` is measured after the treatment starts, and defines no group.
    roles = {key: role for key, role in request.roles.items() if not role.later}
    groups: dict[str, Array] = {}
    for key, role in roles.items():
        if role.kind == "binary" and only_role in (None, key):
            for arm in arms or role.levels:
                groups[f"with {rows.arm_label(key, arm)}"] = rows[key] == arm
    # A numeric role that allows missing values is taken to be an outcome.
    for key, role in roles.items():
        may_be_missing = role.gaps
        if role.kind == "number" and may_be_missing:
            observed = ~np.isnan(rows[key])
            phrase = f"{rows.name(key)} observed"
            if groups:
                # Beside each group so far, add the part of it in which this outcome is observed.
                groups |= {f"{name} and {phrase}": mask & observed for name, mask in groups.items()}
            else:
                groups[f"with {phrase}"] = observed
    return groups or {"in the table": np.ones(len(rows), bool)}


def group_patterns(rows: Rows, request: Request) -> tuple[Array, Array]:
    """Classify the rows by the combination of groups that they are in, which is called a pattern.

    A group here is a set of rows that is spread evenly over the folds, such as an arm. A row may be
    in several. An example of a pattern is "treated, and with an observed outcome". The first result
    is a mask of shape (patterns, groups), which shows the groups in each pattern that occurs. The
    second gives each row's pattern, as an index into that mask.
    """
    masks = list(request.layout.fold_groups(rows, request).values())
    pattern = np.zeros(len(rows), int)
    for mask in masks:
        # Membership of this group is appended as one more binary digit.
        pattern = 2 * pattern + mask
        # The patterns that occur are renumbered from 0, so that the numbers stay small.
        new_number = np.cumsum(np.bincount(pattern) > 0) - 1
        pattern = new_number[pattern]
    # Any one row with a pattern shows which groups make up that pattern.
    example_row = np.zeros(pattern.max(initial=-1) + 1, int)
    example_row[pattern] = np.arange(len(rows))
    return np.column_stack([mask[example_row] for mask in masks]), pattern


@dataclass(frozen=True)
class GroupCounts:
    """This record counts one partition's rows and clusters by group, in order to plan the folds.

    A group here is a set of rows that is spread evenly over the folds, such as an arm. A row may be
    in several.

    names: the groups' names.
    patterns (patterns, groups): for each combination of groups that occurs, which groups it has.
    pattern_sizes: the number of rows with each of those combinations.
    clusters: the codes of the clusters that are present. It is empty if rows are not clustered.
    cluster_groups (clusters, groups): whether each cluster has rows in each group.
    cluster_folds: a number for each distinct pair of a cluster and a fold, where the folds come
        from the user's own column. More pairs than clusters means that those folds split a cluster.
    """

    names: list[str]
    patterns: Array
    pattern_sizes: Array
    clusters: Array
    cluster_groups: Array
    cluster_folds: Array

    @classmethod
    def of(cls, rows: Rows, request: Request) -> Self:
        """Count one partition's rows with each pattern, and find each cluster's groups.

        A group here is a set of rows that is spread evenly over the folds, such as an arm. A row
        may be in several. Its pattern is the combination of groups that it is in.
        """
        patterns, pattern_of_row = group_patterns(rows, request)
        # Without clusters this selects no rows, so the arrays about clusters come out empty.
        clustered_rows = slice(len(rows) if rows.clustered else 0)
        cluster = rows.unit[clustered_rows].astype(np.int64)
        clusters = distinct(cluster)
        cluster_groups = _groups_of_clusters(
            clusters, cluster, patterns, pattern_of_row[clustered_rows]
        )
        fold = rows[GIVEN_FOLD][clustered_rows] if GIVEN_FOLD in rows.values else 0
        return cls(
            names=list(request.layout.fold_groups(rows, request)),
            patterns=patterns,
            pattern_sizes=np.bincount(pattern_of_row),
            clusters=clusters,
            cluster_groups=cluster_groups,
            # Each pair of a cluster and one of the user's folds is written as one number.
            cluster_folds=distinct(cluster * TUNING.max_folds + fold),
        )

    def rows_in_each_group(self) -> Array:
        """Count the rows in each group, by adding the sizes of the patterns that include it."""
        return self.pattern_sizes @ self.patterns


def _groups_of_clusters(
    clusters: Array, cluster_of_row: Array, patterns: Array, pattern_of_row: Array
) -> Array:
    """Return a mask (clusters, groups) of whether each cluster has rows in each group.

    clusters: the distinct codes in `cluster_of_row`.
    cluster_of_row (rows,): the code of each row's cluster.
    patterns (patterns, groups): whether each pattern includes each group.
    pattern_of_row (rows,): each row's pattern, as an index into `patterns`.
    """
    mask_by_group = []
    for group in range(patterns.shape[1]):
        row_is_in_group = patterns[:, group][pattern_of_row]
        count_by_cluster = np.bincount(cluster_of_row, weights=row_is_in_group)
        mask_by_group.append(count_by_cluster[clusters] > 0)
    return np.transpose(mask_by_group)


def merge_cluster_groups(counts: list[GroupCounts]) -> tuple[int, Array]:
    """Count the clusters in all the partitions, and find the groups in which each has rows.

    A group here is a set of rows that is spread evenly over the folds, such as an arm. The second
    result is a mask with a row for each cluster's code, and a column for each group.
    """
    clusters = distinct(np.concatenate([partition.clusters for partition in counts]))
    cluster_groups = np.zeros((clusters.max(initial=-1) + 1, len(counts[0].names)), bool)
    for partition in counts:
        cluster_groups[partition.clusters] |= partition.cluster_groups
    return len(clusters), cluster_groups
