"""Folds that are stratified, keep clusters whole, and depend on the rows but not on how the
table is partitioned, nor on any outcome's value."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fwlearn.core.arrays import Array, uniform_hash
from fwlearn.core.findings import Findings
from fwlearn.core.parts import Parts
from fwlearn.core.rows import FOLDS, GIVEN_FOLD, Rows
from fwlearn.core.runs import distinct
from fwlearn.engine.intake.request import Request
from fwlearn.engine.intake.schema import Schema
from fwlearn.errors import DataError, SmallSampleWarning

Split = tuple[int, int]  # (repeat, fold)
FEWEST_ROWS = 5  # one for each of the default folds
FEW_ROWS = 40  # judgement: below this, a t interval leans on normal outcomes
FEW_CLUSTERS = 40  # the usual rule of thumb for clustered errors, 30 to 50


def groups(rows: Rows, request: Request, only: str | None = None) -> dict[str, Array]:
    """The sets of rows that every training fold needs some of; with `only`, of that binary role."""
    members: dict[str, Array] = {}
    for key, role in request.roles.items():
        if role.kind == "binary" and only in (None, key):
            members |= {f"with {rows.arm(key, level)}": rows[key] == level for level in role.levels}
    for key, role in request.roles.items():
        if role.kind == "number" and role.gaps:
            present, label = ~np.isnan(rows[key]), f"{rows.name(key)} observed"
            within = {f"{name} and {label}": m & present for name, m in members.items()}
            members |= within or {f"with {label}": present}
    return members or {"in the table": np.ones(len(rows), bool)}


def _strata(rows: Rows, request: Request) -> Array:
    """A bit for each group that the row is in."""
    members = groups(rows, request).values()
    return np.sum([member.astype(np.int64) << k for k, member in enumerate(members)], axis=0)


def deal(rank: Array, count: int, seed: int) -> Array:
    """Each run of `count` ranks takes the folds in an order of its own."""
    blocks, index = np.unique(rank // count, return_inverse=True)
    draws = uniform_hash(blocks[:, None] * count + np.arange(count), seed)
    return np.argsort(draws, axis=1)[index, rank % count].astype(np.int16)


@dataclass(frozen=True)
class FoldCounts:
    """One partition: rows in each stratum, and the distinct (cluster, stratum, given fold)."""

    names: list[str]
    sizes: Array
    combinations: Array


@dataclass(frozen=True)
class Folding:
    count: int
    clusters: int
    assign: Callable[[Rows, Array], Rows]
    offsets: list[Array]


def plan_folds(
    parts: Parts[Rows], schema: Schema, whole_clusters: bool, findings: Findings
) -> Folding:
    """Clusters are split only if they hold whole sites, whose levels could not else be learned."""
    request = schema.request
    count = len(schema.fold.levels) if schema.fold else int(request.folds)
    if request.splitting == "single" and schema.fold and count != 2:
        raise DataError(f"splitting='single' needs two fold labels; {request.folds!r} has {count}.")
    count = {"single": 2, "none": 1}.get(request.splitting, count)

    def count_rows(rows: Rows) -> FoldCounts:
        names, stratum = list(groups(rows, request)), _strata(rows, request)
        combinations = np.empty((0, 3), int)
        if rows.clustered:
            given = rows.values.get(GIVEN_FOLD, 0)
            keys = distinct((rows.unit.astype(np.int64) << 28) + (stratum << 10) + given)
            combinations = np.column_stack([keys >> 28, (keys >> 10) % 2**18, keys % 2**10])
        return FoldCounts(names, np.bincount(stratum, minlength=2 ** len(names)), combinations)

    counts = parts.map(count_rows).gather()
    sizes = np.array([c.sizes for c in counts])
    combinations = np.concatenate([c.combinations for c in counts])
    _check_sizes(
        counts[0].names, sizes.sum(axis=0), combinations, count, schema, whole_clusters, findings
    )

    seeds = [int(s) for s in np.random.SeedSequence(request.seed).generate_state(request.repeats)]
    clusters, of_cluster = len(distinct(combinations[:, 0])), None
    if clusters and whole_clusters:
        stratum = np.zeros(combinations[:, 0].max() + 1, int)
        np.bitwise_or.at(stratum, combinations[:, 0], combinations[:, 1])
        of_cluster = np.column_stack([_deal_clusters(stratum, count, seed) for seed in seeds])
    totals = sizes.sum(axis=0)
    offsets = np.cumsum(totals) - totals + np.cumsum(sizes, axis=0) - sizes

    def assign(rows: Rows, offset: Array) -> Rows:
        if GIVEN_FOLD in rows.values and count > 1:
            return rows.having({FOLDS: rows[GIVEN_FOLD][:, None]})
        if of_cluster is not None:
            return rows.having({FOLDS: of_cluster[rows.unit]})
        stratum, rank = _strata(rows, request), np.empty(len(rows), int)
        for value in np.flatnonzero(np.bincount(stratum)):
            member = stratum == value
            rank[member] = offset[value] + np.arange(member.sum())
        return rows.having({FOLDS: np.column_stack([deal(rank, count, seed) for seed in seeds])})

    return Folding(count, clusters, assign, list(offsets))


def _deal_clusters(stratum: Array, count: int, seed: int) -> Array:
    order = np.lexsort((uniform_hash(np.arange(len(stratum)), seed), stratum))
    return (np.argsort(order) % count).astype(np.int16)


def _check_sizes(
    names: list[str],
    sizes: Array,
    combinations: Array,
    count: int,
    schema: Schema,
    whole_clusters: bool,
    findings: Findings,
) -> None:
    cluster, least = schema.request.cluster, max(count, FEWEST_ROWS)
    for k, name in enumerate(names):
        rows = int(sizes[(np.arange(len(sizes)) >> k) % 2 == 1].sum())
        if rows < least:
            raise DataError(
                f"There are only {rows} rows {name}, too few for {count} folds: at least {least} "
                "are needed. Use more data" + (" or fewer folds." if rows >= FEWEST_ROWS else ".")
            )
        units = len(distinct(combinations[(combinations[:, 1] >> k) % 2 == 1, 0]))
        if cluster and units < 2:
            raise DataError(
                f"All {rows:,} rows {name} lie in 1 cluster of {cluster!r}, so what sets them "
                "apart cannot be told from what sets that cluster apart. It takes several."
            )
        if rows < FEW_ROWS:
            findings.warn(
                SmallSampleWarning,
                f"There are only {rows} rows {name}. The intervals rest on large-sample theory "
                "and may be too narrow: treat the answer as a rough one.",
            )
        elif cluster and units < min(10, len(distinct(combinations[:, 0]))):
            findings.warn(
                SmallSampleWarning,
                f"The rows {name} lie in only {units} clusters of {cluster!r}. The intervals may "
                "be too narrow: treat the answer as a rough one.",
            )
    if not cluster:
        return
    clusters = len(np.unique(combinations[:, 0]))
    if clusters < count and whole_clusters:
        raise DataError(
            f"{cluster!r} has {clusters} clusters, too few for {count} folds. Use fewer."
        )
    if (
        whole_clusters
        and len(np.unique(combinations[:, 0] * 2**10 + combinations[:, 2])) > clusters
    ):
        raise DataError(
            f"The fold column {schema.request.folds!r} splits clusters of {cluster!r}, which would "
            "let related rows train each other's nuisances. Give each cluster one fold."
        )
    if clusters < FEW_CLUSTERS:
        findings.warn(
            SmallSampleWarning,
            f"{cluster!r} has only {clusters} clusters. Intervals use the jackknife and t "
            "quantiles to allow for that, but with so few they are still approximate.",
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
    members = groups(sample, request)
    for repeat, fold in tasks:
        train = training_mask(sample, repeat, fold, count)
        for name, member in members.items():
            if np.sum(train & member) < 2:
                raise DataError(
                    f"Without fold {fold + 1}, {np.sum(train & member)} rows {name} are left to "
                    "train on. Use folds that each have some, or a larger train_rows."
                )
