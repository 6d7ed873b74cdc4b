"""Remove the differences between a trial's blocks from the pseudo-outcomes that are smoothed.

Some blocks have higher outcomes than others. Here a block's *level* means how high its outcomes
are, and not a value of a categorical column. These differences cancel from the average effect, but
would add noise to a curve. A *score* is a row's pseudo-outcome.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.blocks import TrialCells
from fwlearn.core.parts import Parts
from fwlearn.core.scored_chunk import ScoredChunk

BLOCK_SHIFT = (
    "For curves and subgroups, differences in the outcome between blocks were removed from each "
    "score, using the other units in its block. That does not change the average."
)
TINY = 1e-300  # A divisor is at least this, so that it is never zero.


def block_shift_adjustment(parts: Parts[ScoredChunk]) -> Callable[[ScoredChunk], ScoredChunk]:
    """Build a function that removes the differences between a trial's blocks from the scores.

    Some blocks have higher outcomes than the model predicts, and others lower. That cancels from
    the average effect, but would add noise to a curve.

    The function adds a shift to the rows' `y`, to which the curve is fitted, and to each repeat's
    pseudo-outcomes. It does not change their `score`, from which the average is taken. It can be
    applied to any subset of the rows, even one that divides a cluster.
    """
    cluster_means = None
    if parts.from_first_piece(lambda chunk: chunk.clustered):
        cluster_means = _cluster_means(parts)

    # These two functions return one column, (rows, 1), as `TrialCells.shift` requires.
    def row_residuals(chunk: ScoredChunk) -> Array:
        return _weighted_residual(chunk)[:, None]

    def unit_residuals(chunk: ScoredChunk) -> Array:
        if cluster_means is None:
            return row_residuals(chunk)
        cluster_codes = chunk.unit  # These number the clusters across the whole table.
        return cluster_means[cluster_codes][:, None]

    # The residuals are weighted, and negated for the controls. So a block with high outcomes raises
    # its treated rows' residuals and lowers its controls', and the two cancel in the block's mean.
    # To remove those offsets, each row gets
    #     shift = (mean residual of its block) - (mean residual of its arm within the block).
    # The row's unit is left out of both means. Leaving out one of an arm's m units lowers the arm's
    # mean by (unit's mean - arm's mean) / (m - 1), so `shift` also takes the units' means.
    arms_within_blocks = TrialCells.of(parts)
    shift_of = arms_within_blocks.shift(values=row_residuals, unit_means=unit_residuals)

    def shifted(chunk: ScoredChunk) -> ScoredChunk:
        shift = shift_of(chunk)[:, 0]
        repeats = tuple(replace(repeat, value=repeat.value + shift) for repeat in chunk.repeats)
        return replace(chunk, y=chunk.y + shift, block_shift=shift, repeats=repeats)

    return shifted


def _weighted_residual(chunk: ScoredChunk) -> Array:
    """Return each pseudo-outcome less its plug-in value, which leaves the weighted residual.

    A pseudo-outcome that is not split in that way is returned whole.
    """
    if chunk.score.residuals is None:
        return chunk.y
    return chunk.y - chunk.score.residuals.plug_in


def _cluster_means(parts: Parts[ScoredChunk]) -> Array:
    """Return each cluster's mean residual, as an array indexed by the cluster's code.

    Here a row's residual is its pseudo-outcome less its plug-in value. The mean uses the sampling
    weights.
    """
    highest_codes = parts.map(lambda chunk: int(chunk.unit.max(initial=0))).gather()
    cluster_count = 1 + max(highest_codes)

    def sums(chunk: ScoredChunk) -> tuple[Array, Array]:
        # The residual includes the inverse-propensity weight. `chunk.weight` is the sampling
        # weight.
        residual = _weighted_residual(chunk)
        return (
            np.bincount(chunk.unit, chunk.weight * residual, cluster_count),
            np.bincount(chunk.unit, chunk.weight, cluster_count),
        )

    totals, weights = parts.total(sums)
    return totals / np.maximum(weights, TINY)
