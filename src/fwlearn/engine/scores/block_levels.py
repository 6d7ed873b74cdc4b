"""Take the blocks' levels of the outcome out of the scores that are smoothed."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.blocks import Cells
from fwlearn.core.parts import Parts
from fwlearn.core.scored_chunk import ScoredChunk

BLOCK_SHIFT = (
    "For curves and subgroups, each score was cleared of its block's level of the outcome, as the "
    "block's other units show it. That leaves the average as it is."
)


def _correction(chunk: ScoredChunk) -> Array:
    """The part of the score that holds the outcome."""
    return chunk.y - (0 if chunk.score.residuals is None else chunk.score.residuals.plug_in)


def without_block_levels(parts: Parts[ScoredChunk]) -> Callable[[ScoredChunk], ScoredChunk]:
    """For any of these rows, whether or not their clusters are whole. The score stays as it was."""
    table = None
    if parts.first(lambda chunk: chunk.clustered):
        count = 1 + max(parts.map(lambda chunk: int(chunk.unit.max(initial=0))).gather())
        total, weight = parts.total(
            lambda c: [np.bincount(c.unit, c.weight * v, count) for v in (_correction(c), 1)]
        )
        table = total / np.maximum(weight, 1e-300)
    shift_of = Cells.of(parts).shift(
        lambda chunk: _correction(chunk)[:, None],
        lambda chunk: (_correction(chunk) if table is None else table[chunk.unit])[:, None],
    )

    def shifted(chunk: ScoredChunk) -> ScoredChunk:
        shift = shift_of(chunk)[:, 0]
        repeats = tuple(replace(own, value=own.value + shift) for own in chunk.repeats)
        return replace(chunk, y=chunk.y + shift, shift=shift, repeats=repeats)

    return shifted
