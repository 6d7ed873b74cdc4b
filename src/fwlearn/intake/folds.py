"""Assign the rows to folds for cross-fitting.

The folds are stratified by arm, and usually keep each cluster whole. They depend on the rows, but
not on how the table is partitioned, nor on any outcome's value.

A repeat is one random draw of the folds. In this module, a group is a set of rows that is spread
evenly over the folds, such as an arm, and not a group of the `by` columns. A row's pattern is the
combination of groups that it is in. A row's rank is its place when the table is sorted by pattern,
and then by position.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fwlearn.core.arrays import Array, uniform_hash
from fwlearn.core.findings import Findings
from fwlearn.core.parts import Parts
from fwlearn.core.rows import BLOCK, FOLDS, GIVEN_FOLD, Rows
from fwlearn.errors import DataError
from fwlearn.intake.blocks import Blocking
from fwlearn.intake.fold_checks import check_clusters_fit_folds, check_group_sizes
from fwlearn.intake.fold_groups import GroupCounts, group_patterns, merge_cluster_groups
from fwlearn.intake.request import Request
from fwlearn.intake.schema import Schema
from fwlearn.intake.tuning import TUNING

# A split is a repeat, and the fold that is held out in it.
Split = tuple[int, int]


@dataclass(frozen=True)
class Folding:
    """A folding is the plan by which every partition assigns its rows to folds.

    Folds are dealt out in order of rank, which is a row's place when the whole table is sorted by
    pattern. A pattern is a kind of row that is spread evenly over the folds, such as "treated, with
    an observed outcome".

    count: the number of folds. It is 1 if the rows are not split.
    repeats: how many times the folds are drawn.
    clusters: the number of clusters, or 0 if the rows are not clustered.
    assign: a function that takes a partition and the partition's entry of `offsets`. It returns the
        partition with each row's folds added.
    offsets: for each partition, the rank of its first row with each pattern. With these, a
        partition can work out its rows' ranks, and so their folds, without seeing the other
        partitions.
    """

    count: int
    repeats: int
    clusters: int
    assign: Callable[[Rows, Array], Rows]
    offsets: list[Array]


def plan_folds(
    parts: Parts[Rows],
    schema: Schema,
    whole_clusters: bool,
    sample_size: int,
    blocking: Blocking | None,
    findings: Findings,
) -> Folding:
    """Check that there are enough rows for the folds, and plan how to assign rows to folds.

    If the user gave a column of folds, it is used. Otherwise the folds are dealt to a trial's small
    blocks, or failing that to clusters, or failing that to single rows.

    whole_clusters: whether each cluster must lie in one fold. It is usually true. It may be
        false if sites lie within clusters, such as wards within hospitals. Holding out a whole
        hospital would leave no rows from which to learn its wards' effects.
    sample_size: the size that sets the default number of repeats, which is usually the number of
        rows. A smaller sample gets more repeats.
    blocking: how a trial's blocks enter the variance and the folds, or None if there are no blocks.
    """
    request = schema.request
    fold_count = _count_folds(schema)
    # A group here is a set of rows to be spread evenly over the folds, such as an arm.
    counts = parts.map(lambda rows: GroupCounts.of(rows, request)).gather()
    cluster_count, cluster_groups = merge_cluster_groups(counts)
    assigns_clusters = cluster_count > 0 and whole_clusters and fold_count > 1

    cluster_column = _column_of_clusters(request, blocking, cluster_count)
    if request.layout.checks_groups:
        check_group_sizes(counts, cluster_groups, fold_count, cluster_column, findings)
    if cluster_column and assigns_clusters:
        check_clusters_fit_folds(counts, cluster_count, fold_count, cluster_column, request)

    repeats = request.repeats or _default_repeats(schema, sample_size)
    seeds = [int(seed) for seed in np.random.SeedSequence(request.seed).generate_state(repeats)]
    folds_of_cluster = None
    if assigns_clusters:
        folds_of_cluster = np.column_stack(
            [_folds_of_clusters(cluster_groups, fold_count, seed) for seed in seeds]
        )
    assigns_blocks = _assigns_whole_blocks(blocking, fold_count)

    def folds_by_rank(rank: Array) -> Array:
        """Spread the ranks evenly over the folds. The result has the shape (rows, repeats)."""
        return np.column_stack([_folds_of_ranks(rank, fold_count, seed) for seed in seeds])

    def assign(rows: Rows, offsets: Array) -> Rows:
        """Give each row of one partition its fold in every repeat.

        `offsets` holds the rank of the partition's first row with each pattern.
        """
        if GIVEN_FOLD in rows.values and fold_count > 1:
            folds = rows[GIVEN_FOLD][:, None]
        elif assigns_blocks:
            # A block's number serves as the rank of all its rows, so they share a fold.
            folds = folds_by_rank(rows[BLOCK])
        elif folds_of_cluster is not None:
            folds = folds_of_cluster[rows.unit]
        else:
            folds = folds_by_rank(_rank_rows(rows, request, offsets))
        return rows.with_values({FOLDS: folds})

    return Folding(
        count=fold_count,
        repeats=repeats,
        clusters=cluster_count,
        assign=assign,
        offsets=_rank_offsets(counts),
    )


def _column_of_clusters(request: Request, blocking: Blocking | None, unit_count: int) -> str | None:
    """Name the column that defines the clusters, for use in checks and their messages.

    It is usually the user's `cluster` column, or None if the user gave no clusters. In a trial such
    as one of matched pairs of clusters, each block is a single independent unit. The column of
    blocks is then named instead.

    blocking: how a trial's blocks enter the variance, or None if there are no blocks.
    unit_count: the number of independent units that the variance uses. It differs from the number
        of the user's clusters if blocks have replaced the clusters.
    """
    if blocking is None or request.cluster is None:
        return request.cluster
    # There are strata if some blocks are large enough to keep their clusters as separate units.
    if blocking.strata:
        return request.cluster
    # The clusters may still be the units, as when each school holds several pairs of pupils.
    user_cluster_count = blocking.cluster_count
    blocks_replaced_clusters = unit_count != user_cluster_count
    return request.blocks if blocks_replaced_clusters else request.cluster


def _assigns_whole_blocks(blocking: Blocking | None, fold_count: int) -> bool:
    """Say whether the folds are assigned to a trial's blocks, and not to rows or clusters.

    Small blocks should be kept whole in one fold. Otherwise a model could infer a held-out row's
    arm from the rest of its block. The answer is no if there are fewer blocks than folds.

    `blocking` is None if there are no blocks.
    """
    if blocking is None or not blocking.blocks_are_small:
        return False
    # The standard errors may treat the blocks as strata. If they do not, each block is a cluster or
    # lies within one. The folds then go by cluster, which already keeps every block whole.
    if not blocking.strata:
        return False
    return blocking.block_count >= fold_count


def _count_folds(schema: Schema) -> int:
    """Return the number of folds, which is 1 if the rows are not to be split."""
    request = schema.request
    user_fold_column = schema.fold
    count = len(user_fold_column.levels) if user_fold_column else int(request.folds)
    # With splitting="single", one fold trains the models and the other is scored.
    if request.splitting == "single" and user_fold_column and count != 2:
        raise DataError(f"splitting='single' needs two fold labels; {request.folds!r} has {count}.")
    if not schema.needs_folds or request.splitting == "none":
        return 1
    return 2 if request.splitting == "single" else count


def _default_repeats(schema: Schema, sample_size: int) -> int:
    """Return how many times to draw the folds, so that the answer hardly depends on the seed.

    Random folds add variance to the estimate. Relative to the sampling variance, that extra
    variance falls as 1 / rows, so small samples get more draws.

    The folds are drawn only once if the user gave a column of folds, changed `splitting` from its
    default of "pooled", or turned the safeguards off.
    """
    request = schema.request
    may_redraw = request.splitting == "pooled" and schema.fold is None and schema.needs_folds
    if not may_redraw or not request.safeguards:
        return 1
    # The aim is for repeats * sample_size to reach this number.
    rows_in_all_repeats = TUNING.steady_rows
    repeats, remainder = divmod(rows_in_all_repeats, int(sample_size))
    # Round up as a rule. With a learned basis round down, because the basis is costly to refit.
    if remainder and not schema.learns_basis:
        repeats += 1
    most_repeats = TUNING.most_splits
    return min(max(repeats, 1), most_repeats)


def _rank_offsets(counts: list[GroupCounts]) -> list[Array]:
    """Find where each partition's rows begin when the whole table is sorted by pattern.

    A pattern is a kind of row that is spread evenly over the folds, such as "treated, with an
    observed outcome". Rows with the same pattern keep their order in the table. For each
    partition, the result gives the rank of its first row with each pattern. A partition can then
    rank its own rows without seeing the others.
    """
    sizes = np.concatenate([partition.pattern_sizes for partition in counts])
    patterns = np.vstack([partition.patterns for partition in counts])
    # The sort is stable, so the partitions keep their order within each pattern.
    order = np.lexsort(patterns.T)
    offsets = np.empty(len(sizes), int)
    offsets[order] = np.cumsum(sizes[order]) - sizes[order]
    partition_ends = np.cumsum([len(partition.pattern_sizes) for partition in counts])
    return np.split(offsets, partition_ends[:-1])


def _rank_rows(rows: Rows, request: Request, offsets: Array) -> Array:
    """Rank one partition's rows within the whole table, by pattern and then by position.

    A pattern is a kind of row, such as "treated, with an observed outcome". Folds are dealt out in
    order of rank, so each pattern is spread evenly over the folds.

    `offsets` holds the rank of the partition's first row with each pattern.
    """
    _, pattern = group_patterns(rows, request)
    rank = np.empty(len(rows), int)
    for number, offset in enumerate(offsets):
        has_pattern = pattern == number
        rank[has_pattern] = offset + np.arange(np.sum(has_pattern))
    return rank


def _folds_of_ranks(rank: Array, fold_count: int, seed: int) -> Array:
    """Assign rows to folds by their rank, in the manner of permuted-block randomisation.

    With 5 folds, ranks 0 to 4 get the five folds in a random order, ranks 5 to 9 get them in
    another random order, and so on. Rows of one arm have adjacent ranks, so each arm is spread
    evenly over the folds.
    """
    runs, run_index = np.unique(rank // fold_count, return_inverse=True)
    draws = uniform_hash(runs[:, None] * fold_count + np.arange(fold_count), seed)
    shuffled_folds = np.argsort(draws, axis=1)
    return shuffled_folds[run_index, rank % fold_count].astype(np.int16)


def _folds_of_clusters(cluster_groups: Array, fold_count: int, seed: int) -> Array:
    """Assign each cluster to a random fold, so that each arm's clusters are spread evenly.

    `cluster_groups` (clusters, groups) says whether each cluster has rows in each of the groups by
    which the folds are stratified, such as the arms.
    """
    draws = uniform_hash(np.arange(len(cluster_groups)), seed)
    # Sort the clusters by those groups, with ties in random order, and deal the folds in turn.
    order = np.lexsort((draws, *cluster_groups.T))
    rank = np.argsort(order)
    return (rank % fold_count).astype(np.int16)


def splits_of(repeats: int, fold_count: int, splitting: str) -> list[Split]:
    """List every pair of a repeat and a held-out fold.

    With splitting="single", there are two folds, and only fold 1 is held out. The nuisances are
    trained on fold 0, whose rows get no pseudo-outcomes.
    """
    folds = [1] if splitting == "single" else range(fold_count)
    return [(repeat, fold) for repeat in range(repeats) for fold in folds]


def training_mask(rows: Rows, repeat: int, fold: int, count: int) -> Array:
    """Mark the rows to train on when `fold` is held out, which is all of them if `count` is 1.

    `count` is the number of folds.
    """
    if count > 1:
        return rows[FOLDS][:, repeat] != fold
    return np.ones(len(rows), bool)


def check_training(sample: Rows, request: Request, splits: list[Split], fold_count: int) -> None:
    """Raise an error if holding out a fold leaves too few rows to train on.

    At least two rows of `sample` must remain in each set of rows that the models need, such as an
    arm. `splits` lists the pairs of a repeat and a held-out fold.
    """
    # Each set's key is a phrase for the message, such as "with treated = 1".
    if request.layout.checks_groups:
        needed_sets = request.layout.fold_groups(sample, request)
    else:
        # Some layouts, such as a panel's, allow small groups. Only the total is then checked.
        needed_sets = {"in the table": np.ones(len(sample), bool)}
    for repeat, fold in splits:
        in_training = training_mask(sample, repeat, fold, fold_count)
        for name, in_set in needed_sets.items():
            count = np.sum(in_training & in_set)
            if count < 2:
                raise DataError(
                    f"Without fold {fold + 1}, {count} rows {name} are left to train on. Use folds "
                    "that each have some, or a larger train_rows."
                )
