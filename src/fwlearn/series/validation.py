"""Choose one size by how well it predicts rows that it was not fitted to."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fwlearn.core.arrays import Array, uniform_hash
from fwlearn.core.chunk import Chunk
from fwlearn.core.parts import Parts, total_by_block
from fwlearn.series.features import Features
from fwlearn.series.precision import Precision
from fwlearn.series.sizing import best_alone
from fwlearn.series.solve import (
    NO_PARENT,
    Solved,
    left_out_predictions,
    predict_each,
    solve,
    weighted_center,
    whitened_each,
)

HALVINGS = 5  # K of the paper's Algorithm 1


@dataclass(frozen=True)
class Validation:
    """The rows, and how each size predicts: `parents` says what each is shrunk toward."""

    parts: Parts[Chunk]
    precision: Precision
    parents: tuple[int, ...]
    center: bool
    shrink: bool

    def leaving_one_out(self, fits: Sequence[Solved], total_weight: float) -> Array:
        """Give all the weight to the size with the least leave-one-out sum of squares."""
        total = total_weight if self.center else None

        def errors(block: Chunk) -> Array:
            weight = block.weight * self.precision(block.x)
            predictions: list[Array] = []
            each = zip(fits, self.parents, whitened_each(fits, block.x), strict=True)
            for fit, parent, whitened in each:
                toward = None if parent == NO_PARENT else predictions[parent]
                prediction, _ = left_out_predictions(
                    block, fit, whitened, weight, total, self.shrink, toward
                )
                predictions.append(prediction)
            return (block.y - np.array(predictions)) ** 2 @ weight

        return best_alone(total_by_block(self.parts, errors))

    def on_halves(self, rungs: Sequence[Features], seed: int) -> list[tuple[int, list[Solved]]]:
        """Fit on a random half, choose on the other, and repeat: the paper's Algorithm 1.

        Each halving gives the position of its best size, and its fits of every size.
        """
        return [self._on_half(rungs, HALVINGS * seed + k) for k in range(HALVINGS)]

    def _on_half(self, rungs: Sequence[Features], seed: int) -> tuple[int, list[Solved]]:
        def half(chunk: Chunk, first: bool) -> Chunk:
            # Neighbouring units are paired and parted, so that the halves are equal in size.
            flip = uniform_hash(chunk.unit // 2, seed) < 0.5
            return chunk.take((flip ^ (chunk.unit % 2 == 0)) == first)

        train = self.parts.map(lambda chunk: half(chunk, True))
        held_out = self.parts.map(lambda chunk: half(chunk, False))
        center, _ = weighted_center(train, self.precision, self.center)
        fits = solve(train, rungs, center, self.precision)

        def errors(block: Chunk) -> Array:
            precision = self.precision(block.x)
            predictions = predict_each(fits, self.parents, block.x, precision, self.shrink)
            return (block.y - np.array(predictions)) ** 2 @ (block.weight * precision)

        return int(np.argmin(total_by_block(held_out, errors))), fits
