"""Randomisation within blocks: what is independent, and each block's chance of treatment.

A block with at least two units in each arm shows its own variance, so its arms are strata. One
with a single unit in an arm, such as a pair, cannot. It is then itself a unit, and the variance
comes from how such blocks differ (Pashley and Miratrix 2021).
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from fwlearn.core.arrays import Array
from fwlearn.core.chunk import Strata
from fwlearn.core.findings import Findings
from fwlearn.core.parts import Parts
from fwlearn.core.rows import BLOCK, STRATUM, Rows
from fwlearn.errors import DataError
from fwlearn.intake.census import Census
from fwlearn.intake.request import Request
from fwlearn.nuisances.probabilities import Propensity

LARGE_BLOCK = 10  # rows, on average, from which a model can learn a block's own level; judgement
MOST_BLOCKS = 20_000  # beyond it every block is a unit; a bound on cost


@dataclass(frozen=True)
class Blocking:
    """count: the blocks in use.  clusters: likewise, of those that were declared.

    stratified (all blocks,): whether a block's arms are strata.  small: whether folds keep blocks
    whole, because a held-out row's mates would give away its arm.
    """

    count: int
    clusters: int
    stratified: Array
    strata: Strata | None
    small: bool


def with_block_input(request: Request, census: Census) -> Request:
    """Settle whether the nuisances are given the block."""
    if request.blocks is None:
        return request
    large = census.used >= LARGE_BLOCK * len(census.extents[request.blocks].values or ())
    needed = any(nuisance.traits.needs_blocks for nuisance in request.nuisances.values())
    learned = large or any(own.traits.learns_small_blocks for own in request.nuisances.values())
    return replace(request, fits_blocks=needed and (learned or request.blocks in request.inputs))


def arrange_blocks(
    rows: Parts[Rows], request: Request, count: int, findings: Findings
) -> tuple[Parts[Rows], Blocking]:
    """The rows with their independent units and their strata, among `count` blocks."""
    assert request.propensity is not None
    propensity, clustered = request.propensity[1], request.cluster is not None
    key, width = propensity.arm, len(request.roles[propensity.arm].levels) + 1

    def cell(part: Rows) -> Array:
        return part[BLOCK].astype(np.int64) * width + part[key].astype(int) % width

    def tally(part: Rows) -> pd.Series:
        return pd.DataFrame({"cell": cell(part), "unit": part.unit * clustered}).value_counts()

    table = pd.concat(rows.map(tally).gather()).groupby(["cell", "unit"]).sum().reset_index()
    table = table.assign(block=table["cell"] // width, unit=table["unit"].astype(np.int64))
    blocks = table["block"].nunique()
    small = table["count"].sum() < LARGE_BLOCK * blocks
    if clustered and table.duplicated(["block", "unit"]).any():
        _require_blocks_in_clusters(table, request)
        return rows, Blocking(blocks, table["unit"].nunique(), np.zeros(count, bool), None, small)
    if clustered and table["unit"].duplicated().any():
        findings.note(
            f"Labels of {request.cluster!r} recur in several blocks, and were taken as different "
            "clusters there."
        )
    units = np.bincount(table["cell"], None if clustered else table["count"], count * width)
    listed = units.reshape(count, width)[:, :-1]  # the last is of arms that are not compared
    enough = listed > 1 if propensity.is_given else listed != 1
    stratified = enough.all(axis=1) & (listed[:, 0] > 0) & (blocks <= MOST_BLOCKS)
    whole = np.count_nonzero(listed.any(axis=1) & ~stratified)
    if not stratified.any() and whole < 2:
        raise DataError(
            f"{request.blocks!r} has one block, with a single {'cluster' if clustered else 'row'} "
            "in an arm, so no variance can be estimated."
        )
    cells = np.flatnonzero(np.repeat(stratified, width) * units)
    sizes, owners = np.r_[units[cells], whole], np.r_[cells // width, -1]
    strata = Strata(sizes[: len(cells) + bool(whole)], owners[: len(cells) + bool(whole)])
    span = int(table["unit"].max()) + 1
    pairs = np.unique(table["block"] * span + table["unit"])

    # Blocks with unlike chances confound a model that is not told of them.
    people = np.bincount(table["cell"], table["count"], count * width).reshape(count, width)
    shares = people[:, 1:] / np.maximum(people.sum(axis=1, keepdims=True), 1)
    told = small and any(nuisance.traits.needs_blocks for nuisance in request.nuisances.values())
    varied = np.flatnonzero(np.ptp(shares[people.any(axis=1)], axis=0) * told)

    def arranged(part: Rows) -> Rows:
        block, unit = part[BLOCK].astype(np.int64), part.unit
        for k in varied:
            inputs = part.training().with_last(f"{request.blocks}: share {k + 1}", shares[block, k])
            part = replace(part, x=inputs.x, columns=inputs.columns)
        if clustered:
            unit = np.searchsorted(pairs, block * span + unit)
        if whole:
            unit = np.where(stratified[block], unit + count, block)
        part = replace(part, unit=unit.astype(part.unit.dtype), clustered=bool(clustered or whole))
        stratum = np.where(stratified[block], np.searchsorted(cells, cell(part)), len(cells))
        return part.having({STRATUM: stratum.astype(np.int32)}) if len(cells) else part

    kept = strata if len(cells) else None
    return rows.map(arranged), Blocking(blocks, len(pairs) * clustered, stratified, kept, small)


def _require_blocks_in_clusters(table: pd.DataFrame, request: Request) -> None:
    if table.groupby("block")["unit"].nunique().max() > 1:
        raise DataError(
            f"With blocks, whole clusters were randomised, but some clusters of "
            f"{request.cluster!r} have rows in more than one arm of a block. If rows were "
            "randomised, leave `cluster` out, or give blocks that each lie within one cluster."
        )


def with_block_chances(
    name: str, propensity: Propensity, rows: Parts[Rows], blocking: Blocking
) -> Propensity:
    """Each arm's weights then add up to its block's, so that the block's level cancels exactly.
    If some blocks lack an arm, a chance that was given stays as it is in those that are units."""
    count = len(blocking.stratified)

    def sums(part: Rows) -> Array:
        given = enumerate(propensity.given(name, part))
        terms = [1, *((part[propensity.arm] == level) / chance for level, chance in given)]
        return np.transpose([np.bincount(part[BLOCK], part.weight * v, count) for v in terms])

    totals = rows.total(sums)
    # An arm that a block lacks is only ever divided into nothing.
    factors = np.maximum(totals[:, 1:] / np.maximum(totals[:, :1], 1e-300), 1e-9)
    factors[totals[:, 0] == 0] = 1
    if propensity.is_given and not totals[totals[:, 0] > 0].all():
        factors[~blocking.stratified] = 1
    return replace(propensity, block_factors=factors)
