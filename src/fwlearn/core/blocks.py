"""Scores and influence values in a trial that treated a set number in each block.

A *cell* is one arm of one block. A block's level of the outcome adds a constant to the scores of
each cell. The constants cancel from the block's mean, so the variance comes from within the cells
(Neyman's). They do not cancel from a curve, so each score is shifted by what the block's other
units show of them. For a cell with n units and the share e of its block, the shift is

    block mean - cell mean + (1 - e) / (n - 1) x (unit mean - cell mean).

The last term takes the unit's own score out of the first two, so that its mean is unchanged.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self, cast

import numpy as np
from scipy import sparse

from fwlearn.core.arrays import Array
from fwlearn.core.chunk import Chunk, Strata
from fwlearn.core.influence import Influence
from fwlearn.core.parts import Parts, total_by_block

Values = Callable[[Any], Array]  # a chunk -> (n, k)


@dataclass(frozen=True)
class Cells:
    """weight (H,): of each cell's rows among the `parts`."""

    parts: Parts[Any]
    strata: Strata
    weight: Array

    @classmethod
    def of(cls, parts: Parts[Any]) -> Self:
        strata = parts.first(lambda chunk: chunk.strata)
        count = len(strata.units)
        weight = total_by_block(parts, lambda c: np.bincount(c.stratum, c.weight, count))
        return cls(parts, strata, np.maximum(weight, 1e-300))

    def means(self, values: Values) -> Array:
        count = len(self.weight)

        def sums(chunk: Chunk) -> Array:
            entries = chunk.weight, (chunk.stratum, np.arange(len(chunk)))
            return sparse.csr_array(entries, (count, len(chunk))) @ values(chunk)

        return total_by_block(self.parts, sums) / self.weight[:, None]

    def shift(self, values: Values, unit_means: Values) -> Values:
        block, means = cast(Array, self.strata.blocks) + 1, self.means(values)
        share, units = self.weight / np.bincount(block, self.weight)[block], self.strata.units
        of_block = np.zeros((block.max() + 1, means.shape[1]))
        np.add.at(of_block, block, share[:, None] * means)
        own = ((1 - share) * (units > 1) / np.maximum(units - 1, 1))[:, None]
        shared = of_block[block] - (1 + own) * means
        return lambda chunk: shared[chunk.stratum] + own[chunk.stratum] * unit_means(chunk)


def _of_unit(chunk: Chunk, values: Array) -> Array:
    """Each row's unit's sum."""
    return chunk.runs.repeated(chunk.runs.sums(values)) if chunk.clustered else values


def _unit_means(chunk: Chunk, values: Array) -> Array:
    weight = chunk.weight[:, None]
    return _of_unit(chunk, weight * values) / _of_unit(chunk, weight)


def within_cells(influence: Influence, shifted: bool) -> Influence:
    """On the scores as they were before any shift, each measured from its cell's mean."""
    cells = Cells.of(influence.parts)

    def unshifted(chunk: Chunk) -> Array:
        residuals = np.transpose(influence.residuals(chunk, influence.loadings(chunk)))
        shift = cast(Array, chunk.shift) * chunk.error_factor if shifted else np.zeros(1)
        return residuals - shift[:, None]

    weight = cells.weight

    def share_and_variance(chunk: Chunk) -> tuple[Array, Array]:
        """Of each row's unit: its share of the cell, and the working variance of its mean."""
        total, squares = (_of_unit(chunk, chunk.weight**power) for power in (1, 2))
        r = chunk.noise.correlation if chunk.noise else 0.0
        return total / weight[chunk.stratum], r + (1 - r) * squares / total**2

    means = cells.means(unshifted)
    of_mean = cells.means(lambda chunk: np.prod(share_and_variance(chunk), axis=0)[:, None])[:, 0]

    def residuals(chunk: Chunk, _: list[Array]) -> list[Array]:
        share, variance = share_and_variance(chunk)
        kept = 1 - 2 * share + of_mean[chunk.stratum] / variance  # (n - 1) / n for like units
        own = unshifted(chunk) - means[chunk.stratum]
        own += _unit_means(chunk, own) * (np.maximum(kept, 1e-12) ** -0.5 - 1)[:, None]
        if (alone := share > 1 - 1e-9).any():  # measured from the fit, for want of a mate
            own[alone] = np.transpose(influence.residuals(chunk, influence.loadings(chunk)))[alone]
        return list(own.T)

    centred = influence.parts.map(lambda chunk: replace(chunk, strata=None))
    loadings = _through_shift(influence.loadings, cells) if shifted else influence.loadings
    return Influence(centred, loadings, residuals)


def _through_shift(
    loadings: Callable[[Any], list[Array]], cells: Cells
) -> Callable[[Any], list[Array]]:
    """The shift is linear and, under the weights, symmetric, so it acts on loadings alike."""

    def per_weight(chunk: Chunk) -> Array:
        return np.hstack(loadings(chunk)) / chunk.weight[:, None]

    shift = cells.shift(per_weight, lambda chunk: _unit_means(chunk, per_weight(chunk)))

    def moved(chunk: Chunk) -> list[Array]:
        own = loadings(chunk)
        edges = np.cumsum([each.shape[1] for each in own])[:-1]
        return np.hsplit(np.hstack(own) + chunk.weight[:, None] * shift(chunk), edges)

    return moved
