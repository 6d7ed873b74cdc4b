"""Find each row's share of its arm's mean, for the bias-reduced variance of a comparison.

That matters where the arms' means are plain means of the same rows, and where few whole clusters
make up an arm.
"""

from collections.abc import Callable
from dataclasses import replace
from math import prod

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.chunk import ArmShares
from fwlearn.core.parts import Parts
from fwlearn.core.scored_chunk import ScoredChunk

KINDS = 3  # of row in a cell: in neither arm, a control, or treated


def _kind(chunk: ScoredChunk) -> Array:
    control, treated = chunk.score.arms
    return (control.member > 0) + 2 * (treated.member > 0)


def assigned_by_cluster(parts: Parts[ScoredChunk]) -> bool:
    """Say whether every cluster lies wholly in one arm."""

    def mixed_rows(chunk: ScoredChunk) -> int:
        kind = _kind(chunk)
        return int(np.count_nonzero((np.diff(chunk.unit) == 0) & (np.diff(kind) != 0)))

    return not parts.total(mixed_rows)


def with_arm_shares(
    parts: Parts[ScoredChunk], levels: tuple[int, ...], in_sample: bool
) -> Callable[[ScoredChunk], ScoredChunk]:
    """Make the step that gives any rows their shares. `levels` counts those of each `by` column
    within which the means were taken."""
    count = KINDS * prod(levels)

    def group_of(chunk: ScoredChunk) -> Array:
        cell = np.ravel_multi_index(tuple(chunk.x.T.astype(int)), levels) if levels else 0
        return KINDS * cell + _kind(chunk)

    def sums(chunk: ScoredChunk) -> Array:
        inverse = sum((arm.member > 0) / arm.probability for arm in chunk.score.arms)
        group = group_of(chunk)
        return np.array([np.bincount(group, chunk.weight * v, count) for v in (1, inverse)])

    weight, inverse = parts.total(sums)
    of_cell = np.repeat(weight.reshape(-1, KINDS).sum(axis=1), KINDS)
    in_an_arm = inverse > 0
    total_weight = np.divide(inverse, of_cell, out=np.ones(count), where=in_an_arm)
    whole = np.where(in_an_arm, weight, of_cell)

    def step(chunk: ScoredChunk) -> ScoredChunk:
        group = group_of(chunk)
        shares = ArmShares(group, chunk.weight / whole[group], total_weight[group], in_sample)
        return replace(chunk, arm_shares=shares)

    return step
