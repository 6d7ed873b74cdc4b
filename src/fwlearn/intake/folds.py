"""Folds that are stratified, keep clusters whole, and depend on the rows but not on how the
table is partitioned, nor on any outcome's value."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fwlearn.core.arrays import Array, uniform_hash
from fwlearn.core.findings import Findings
from fwlearn.core.notices import Code
from fwlearn.core.parts import Parts
from fwlearn.core.rows import BLOCK, FOLDS, GIVEN_FOLD, Rows
from fwlearn.core.runs import distinct
from fwlearn.errors import DataError
from fwlearn.intake.blocks import Blocking
from fwlearn.intake.request import MAX_FOLDS, Request
from fwlearn.intake.schema import Schema

Split = tuple[int, int]  # (repeat, fold)
STEADY_ROWS, MOST_SPLITS = 4_000, 8  # set on benchmarks/trials.py
FEW_UNITS = 10  # rows or clusters; a standard error is then itself uncertain by a quarter
FEWEST_ROWS = 5  # one for each of the default folds


def groups(
    rows: Rows, request: Request, only: str | None = None, levels: tuple[int, ...] = ()
) -> dict[str, Array]:
    """The sets of rows that every training fold needs some of; with `only`, of those `levels` of
    that binary role."""
    members: dict[str, Array] = {}
    for key, role in request.roles.items():
        if role.kind == "binary" and only in (None, key) and not role.later:
            members |= {
                f"with {rows.arm(key, level)}": rows[key] == level
                for level in levels or role.levels
            }
    for key, role in request.roles.items():
        if role.kind == "number" and role.gaps and not role.later:
            present, label = ~np.isnan(rows[key]), f"{rows.name(key)} observed"
            within = {f"{name} and {label}": m & present for name, m in members.items()}
            members |= within or {f"with {label}": present}
    return members or {"in the table": np.ones(len(rows), bool)}


def _patterns(rows: Rows, request: Request) -> tuple[Array, Array]:
    """The combinations of groups that occur (P, groups), and which of them each row has."""
    members, pattern = (
        list(request.layout.fold_groups(rows, request).values()),
        np.zeros(len(rows), int),
    )
    for member in members:
        pattern = 2 * pattern + member
        pattern = (np.cumsum(np.bincount(pattern) > 0) - 1)[pattern]
    example = np.zeros(pattern.max(initial=-1) + 1, int)
    example[pattern] = np.arange(len(rows))
    return np.column_stack([member[example] for member in members]), pattern


def deal(rank: Array, count: int, seed: int) -> Array:
    """Each run of `count` ranks takes the folds in an order of its own."""
    blocks, index = np.unique(rank // count, return_inverse=True)
    draws = uniform_hash(blocks[:, None] * count + np.arange(count), seed)
    return np.argsort(draws, axis=1)[index, rank % count].astype(np.int16)


@dataclass(frozen=True)
class FoldCounts:
    """One partition's groups, their `_patterns`, and the rows with each.

    clusters: the codes of those present.  member (clusters, groups): which groups each has rows of.
    given: the distinct pairs of a cluster and a given fold, as one number each.
    """

    names: list[str]
    patterns: Array
    sizes: Array
    clusters: Array
    member: Array
    given: Array

    @classmethod
    def of(cls, rows: Rows, request: Request) -> "FoldCounts":
        (patterns, pattern), count = _patterns(rows, request), len(rows) * rows.clustered
        unit = rows.unit[:count].astype(np.int64)
        clusters = distinct(unit)
        member = [np.bincount(unit, group[pattern[:count]])[clusters] > 0 for group in patterns.T]
        given = distinct(unit * MAX_FOLDS + rows.values.get(GIVEN_FOLD, 0 * unit)[:count])
        names, sizes = list(request.layout.fold_groups(rows, request)), np.bincount(pattern)
        return cls(names, patterns, sizes, clusters, np.transpose(member), given)


@dataclass(frozen=True)
class Folding:
    count: int
    repeats: int
    clusters: int
    assign: Callable[[Rows, Array], Rows]
    offsets: list[Array]


def plan_folds(
    parts: Parts[Rows],
    schema: Schema,
    whole_clusters: bool,
    size: int,
    blocking: Blocking | None,
    findings: Findings,
) -> Folding:
    """Clusters are split only if they hold whole sites, whose levels could not else be learned."""
    request = schema.request
    count = len(schema.fold.levels) if schema.fold else int(request.folds)
    if request.splitting == "single" and schema.fold and count != 2:
        raise DataError(f"splitting='single' needs two fold labels; {request.folds!r} has {count}.")
    count = {"single": 2, "none": 1}.get(request.splitting, count) if schema.needs_folds else 1
    counts = parts.map(lambda rows: FoldCounts.of(rows, request)).gather()
    clusters = distinct(np.concatenate([c.clusters for c in counts]))
    member = np.zeros((clusters.max(initial=-1) + 1, len(counts[0].names)), bool)
    for own in counts:
        member[own.clusters] |= own.member
    whole = bool(len(clusters)) and whole_clusters and count > 1
    units = request.cluster
    if blocking and not blocking.strata and blocking.clusters not in (0, len(clusters)):
        units = request.blocks
    if request.layout.checks_groups:
        _check_groups(counts, member, len(clusters), count, units, findings)
    if units:
        _check_clusters(counts, len(clusters), count * whole, units, request)

    repeats = request.repeats or _enough_splits(schema, size)
    seeds = [int(s) for s in np.random.SeedSequence(request.seed).generate_state(repeats)]
    of_cluster = (
        np.column_stack([_deal_clusters(member, count, s) for s in seeds]) if whole else None
    )
    # Without strata, every block lies within a unit, and the units are dealt.
    by_block = blocking and blocking.small and blocking.strata and blocking.count >= count
    # Rows are ranked by their pattern, and within it by their place in the table.
    sizes = np.concatenate([c.sizes for c in counts])
    order = np.lexsort(np.vstack([c.patterns for c in counts]).T)
    offsets = np.empty(len(sizes), int)
    offsets[order] = np.cumsum(sizes[order]) - sizes[order]

    def assign(rows: Rows, offset: Array) -> Rows:
        if GIVEN_FOLD in rows.values and count > 1:
            return rows.having({FOLDS: rows[GIVEN_FOLD][:, None]})
        if by_block:
            return rows.having(
                {FOLDS: np.column_stack([deal(rows[BLOCK], count, s) for s in seeds])}
            )
        if of_cluster is not None:
            return rows.having({FOLDS: of_cluster[rows.unit]})
        pattern, rank = _patterns(rows, request)[1], np.empty(len(rows), int)
        for k, start in enumerate(offset):
            rank[pattern == k] = start + np.arange(np.sum(pattern == k))
        return rows.having({FOLDS: np.column_stack([deal(rank, count, seed) for seed in seeds])})

    edges = np.cumsum([len(c.sizes) for c in counts])[:-1]
    return Folding(count, repeats, len(clusters), assign, np.split(offsets, edges))


def _enough_splits(schema: Schema, rows: int) -> int:
    """The variance between splits is a share of the sampling variance that falls as 1 / rows."""
    request = schema.request
    random = request.splitting == "pooled" and schema.fold is None and schema.needs_folds
    # A learned basis is refitted in every split, and is costly.
    count = max(STEADY_ROWS // int(rows), 1) if schema.learned else -(-STEADY_ROWS // int(rows))
    return min(count, MOST_SPLITS) if random and request.safeguards else 1


def _deal_clusters(member: Array, count: int, seed: int) -> Array:
    order = np.lexsort((uniform_hash(np.arange(len(member)), seed), *member.T))
    return (np.argsort(order) % count).astype(np.int16)


def _check_groups(
    counts: list[FoldCounts],
    member: Array,
    clusters: int,
    folds: int,
    cluster: str | None,
    findings: Findings,
) -> None:
    sizes, least = sum(c.sizes @ c.patterns for c in counts), max(folds, FEWEST_ROWS)
    small = []
    for name, rows, units in zip(counts[0].names, np.array(sizes), member.sum(axis=0), strict=True):
        if rows < least:
            raise DataError(
                f"There are only {rows} rows {name}{f', too few for {folds} folds' * (folds > 1)}: "
                f"at least {least} are needed. Use more data"
                f"{' or fewer folds' * int(rows >= FEWEST_ROWS)}."
            )
        if cluster and units < 2:
            raise DataError(
                f"All {rows:,} rows {name} lie in 1 cluster of {cluster!r}, so what sets them "
                "apart cannot be told from what sets that cluster apart. It takes several."
            )
        size, what = (units, f"clusters of {cluster!r}") if cluster else (rows, "rows")
        if size < FEW_UNITS:
            small.append(f"{size} {what} {name}")
    if small:
        findings.warn(
            Code.FEW_UNITS,
            f"There are only {' and '.join(small)}. With so few, the intervals hold only as far as "
            "they are typical, and their outcomes roughly normal.",
        )


def _check_clusters(
    counts: list[FoldCounts], clusters: int, folds: int, cluster: str, request: Request
) -> None:
    """`folds` is 0 if clusters need not be whole in them."""
    if clusters < folds:
        raise DataError(
            f"{cluster!r} has {clusters} clusters, too few for {folds} folds. Use fewer."
        )
    if folds and len(distinct(np.concatenate([c.given for c in counts]))) > clusters:
        raise DataError(
            f"The fold column {request.folds!r} splits clusters of {cluster!r}, which would "
            "let related rows train each other's nuisances. Give each cluster one fold."
        )


def splits_of(repeats: int, count: int, splitting: str) -> list[Split]:
    """With a single split the nuisances learn from the first half, and only the second is used."""
    folds = [1] if splitting == "single" else range(count)
    return [(repeat, fold) for repeat in range(repeats) for fold in folds]


def training_mask(rows: Rows, repeat: int, fold: int, count: int) -> Array:
    return rows[FOLDS][:, repeat] != fold if count > 1 else np.ones(len(rows), bool)


def check_training(
    sample: Rows, request: Request, tasks: list[tuple[int, int]], count: int
) -> None:
    members = {"in the table": np.ones(len(sample), bool)}
    if request.layout.checks_groups:
        members = request.layout.fold_groups(sample, request)
    for repeat, fold in tasks:
        train = training_mask(sample, repeat, fold, count)
        for name, member in members.items():
            if np.sum(train & member) < 2:
                raise DataError(
                    f"Without fold {fold + 1}, {np.sum(train & member)} rows {name} are left to "
                    "train on. Use folds that each have some, or a larger train_rows."
                )
