"""Choose one size by how well it predicts rows that it was not fitted to.

A size is one of the candidate bases, and a ladder is the list of them from small to large. The
paper is that of Yang, Kuchibhotla and Tchetgen Tchetgen.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fwlearn.core.arrays import Array, uniform_hash
from fwlearn.core.chunk import Chunk
from fwlearn.core.parts import Parts, total_by_batch
from fwlearn.series.features import Features
from fwlearn.series.leave_out import left_out_predictions
from fwlearn.series.precision import Precision
from fwlearn.series.sizing import all_weight_on_best
from fwlearn.series.solve import (
    NO_PARENT,
    Solved,
    predict_each,
    solve,
    weighted_center,
    whitened_designs,
)
from fwlearn.series.tuning import TUNING


@dataclass(frozen=True)
class Halving:
    """A halving is one random division of the rows into a training half and a test half.

    winner: the position in `fits` of the fit with the least squared error on the test half.
    fits: the fit of each candidate basis to the training half.
    """

    winner: int
    fits: list[Solved]


@dataclass(frozen=True)
class Validation:
    """This chooses among bases by how well each predicts rows that were left out of its fit.

    parts: the rows.
    precision: the function of x, proportional to 1 / Var(y | x), that multiplies each row's weight.
    parents: for each basis, the position of the smaller one that it is shrunk toward, or NO_PARENT.
    center: whether y is measured from its weighted mean, and not from zero.
    shrink: whether predictions use the Forster-Warmuth formula, and not plain least squares.
    """

    parts: Parts[Chunk]
    precision: Precision
    parents: tuple[int, ...]
    center: bool
    shrink: bool

    def leaving_one_out(self, fits: Sequence[Solved], total_weight: float) -> Array:
        """Return the fits' weights: 1 for the least leave-one-out error, and 0 for the others.

        One unit is left out at a time, which is a whole cluster if the rows are clustered.

        `total_weight` is the sum of the rows' weights, each times its precision. If y was centred
        on its weighted mean, this total is needed to recompute that mean without each unit.
        """
        # None says that y was not centred, so that there is no mean to recompute.
        total_weight_if_centred = total_weight if self.center else None

        def squared_errors(batch: Chunk) -> Array:
            weight = batch.weight * self.precision(batch.x)
            predictions: list[Array] = []
            designs = whitened_designs(fits, batch.x)
            for fit, parent, design in zip(fits, self.parents, designs, strict=True):
                shrinkage_target = None if parent == NO_PARENT else predictions[parent]
                prediction, _ = left_out_predictions(
                    batch,
                    fit,
                    design,
                    weight,
                    total_weight_if_centred,
                    self.shrink,
                    shrinkage_target,
                )
                predictions.append(prediction)
            return (batch.y - np.array(predictions)) ** 2 @ weight

        return all_weight_on_best(total_by_batch(self.parts, squared_errors))

    def on_halves(self, bases: Sequence[Features], seed: int) -> list[Halving]:
        """Fit every basis to a random half of the rows, and choose the best on the other half.

        This is repeated for several random halvings, as in the paper's Algorithm 1.
        """
        first_seed = TUNING.halvings * seed
        return [self._on_half(bases, first_seed + k) for k in range(TUNING.halvings)]

    def _on_half(self, bases: Sequence[Features], seed: int) -> Halving:
        """Fit each basis to one random half of the rows, and test the fits on the other half.

        The result holds all the fits, and names the fit that predicts the test half best.
        """

        def half(chunk: Chunk, first: bool) -> Chunk:
            # Units are taken in consecutive pairs, and a coin toss sends one of each pair to each
            # half. This keeps the halves equal in size.
            flip = uniform_hash(chunk.unit // 2, seed) < 0.5
            in_first_half = flip ^ (chunk.unit % 2 == 0)
            return chunk.take(in_first_half == first)

        train = self.parts.map(lambda chunk: half(chunk, first=True))
        held_out = self.parts.map(lambda chunk: half(chunk, first=False))
        center, _ = weighted_center(train, self.precision, self.center)
        fits = solve(train, bases, center, self.precision)

        def squared_errors(batch: Chunk) -> Array:
            precision = self.precision(batch.x)
            predictions = predict_each(fits, self.parents, batch.x, precision, self.shrink)
            return (batch.y - np.array(predictions)) ** 2 @ (batch.weight * precision)

        winner = int(np.argmin(total_by_batch(held_out, squared_errors)))
        return Halving(winner, fits)
