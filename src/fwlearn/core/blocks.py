"""Adjust scores and influence values for a trial that treated a set number in each block.

A *cell* is one arm of one block. A block's level of the outcome adds a constant to the scores of
each cell. The constants cancel from the block's mean, so the variance comes from within the cells
(Neyman's). They do not cancel from a curve, so each score is shifted by what the block's other
units show of them. For a cell with n units and the share e of its block, the shift is

    block mean - cell mean + (1 - e) / (n - 1) x (unit mean - cell mean).

The last term takes the unit's own score out of the first two, so that its mean is unchanged.

A *unit* is a cluster, or else a row. A *loading* is an estimate's derivative in one row's score. In
the shapes below, H counts the cells, n the rows, and k the values that each row has.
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
from fwlearn.core.tuning import TUNING

# A function that gives k values for each of a chunk's n rows, as an array (n, k).
Values = Callable[[Any], Array]


@dataclass(frozen=True)
class Cells:
    """These are the H cells of a blocked trial, over which means can be taken.

    parts: the rows.
    strata: the number of units in each cell, and the block that it lies in.
    weight (H,): the total weight of each cell's rows.
    """

    parts: Parts[Any]
    strata: Strata
    weight: Array

    @classmethod
    def of(cls, parts: Parts[Any]) -> Self:
        """Find the trial's cells (each arm of each block), and the total weight of each."""
        strata = parts.first(lambda chunk: chunk.strata)
        count = len(strata.units)
        weight = total_by_block(
            parts, lambda chunk: np.bincount(chunk.stratum, chunk.weight, count)
        )
        return cls(parts, strata, np.maximum(weight, TUNING.least_cell_weight))

    def means(self, values: Values) -> Array:
        """Return the weighted mean of `values` in each cell of the trial, as an array (H, k)."""
        count = len(self.weight)

        def sums(chunk: Chunk) -> Array:
            positions = (chunk.stratum, np.arange(len(chunk)))
            summing = sparse.csr_array((chunk.weight, positions), (count, len(chunk)))
            return summing @ values(chunk)

        return total_by_block(self.parts, sums) / self.weight[:, None]

    def shift(self, values: Values, unit_means: Values) -> Values:
        """Build a function that gives each row the shift that removes its block's outcome level.

        The module's docstring has the formula.

        unit_means: gives each row the mean of the values over its unit.
        """
        block = cast(Array, self.strata.blocks) + 1  # The numbers of the blocks start at -1.
        cell_means = self.means(values)
        share = self.weight / np.bincount(block, self.weight)[block]
        block_means = np.zeros((block.max() + 1, cell_means.shape[1]))
        np.add.at(block_means, block, share[:, None] * cell_means)
        units = self.strata.units
        unit_factor = ((1 - share) * (units > 1) / np.maximum(units - 1, 1))[:, None]
        cell_shift = block_means[block] - (1 + unit_factor) * cell_means

        def shift_of(chunk: Chunk) -> Array:
            return cell_shift[chunk.stratum] + unit_factor[chunk.stratum] * unit_means(chunk)

        return shift_of


def _unit_sums(chunk: Chunk, values: Array) -> Array:
    """Give each row the sum of the values over its unit."""
    if not chunk.clustered:
        return values
    return chunk.runs.repeated(chunk.runs.sums(values))


def _unit_means(chunk: Chunk, values: Array) -> Array:
    """Give each row the weighted mean of the values (n, k) over its unit."""
    weight = chunk.weight[:, None]
    return _unit_sums(chunk, weight * values) / _unit_sums(chunk, weight)


def _share_and_variance(chunk: Chunk, cell_weight: Array) -> tuple[Array, Array]:
    """Give each row its unit's share of the cell's weight, and the variance of the unit's mean.

    The variance is that of a working model, in which rows have variance 1 and those of a cluster
    are equally correlated.
    """
    unit_weight = _unit_sums(chunk, chunk.weight)
    squared_weight = _unit_sums(chunk, chunk.weight**2)
    correlation = chunk.noise.correlation if chunk.noise else 0.0
    share = unit_weight / cell_weight[chunk.stratum]
    variance = correlation + (1 - correlation) * squared_weight / unit_weight**2
    return share, variance


def within_cells(influence: Influence, shifted: bool) -> Influence:
    """Return the influence values with each residual measured from the mean of its cell.

    shifted: whether the scores have been shifted. The residuals are then those of the scores as
        they were before, and the shift acts on the loadings instead.
    """
    cells = Cells.of(influence.parts)
    cell_weight = cells.weight

    def fit_residuals(chunk: Chunk) -> Array:
        return np.transpose(influence.residuals(chunk, influence.loadings(chunk)))

    def unshifted_residuals(chunk: Chunk) -> Array:
        shift = cast(Array, chunk.shift) * chunk.error_factor if shifted else np.zeros(1)
        return fit_residuals(chunk) - shift[:, None]

    def share_times_variance(chunk: Chunk) -> Array:
        share, variance = _share_and_variance(chunk, cell_weight)
        return (share * variance)[:, None]

    cell_means = cells.means(unshifted_residuals)
    variance_of_cell_mean = cells.means(share_times_variance)[:, 0]

    def residuals(chunk: Chunk, _: list[Array]) -> list[Array]:
        share, variance = _share_and_variance(chunk, cell_weight)
        # Centring leaves this share of a unit's variance. It is (n - 1) / n for like units.
        variance_kept = 1 - 2 * share + variance_of_cell_mean[chunk.stratum] / variance
        inflation = np.maximum(variance_kept, TUNING.least_variance_kept) ** -0.5
        centred = unshifted_residuals(chunk) - cell_means[chunk.stratum]
        centred += _unit_means(chunk, centred) * (inflation - 1)[:, None]
        # A unit that is alone in its cell has none to compare with, and is measured from the fit.
        is_alone = share > 1 - TUNING.full_share_tolerance
        if is_alone.any():
            centred[is_alone] = fit_residuals(chunk)[is_alone]
        return list(centred.T)

    without_strata = influence.parts.map(lambda chunk: replace(chunk, strata=None))
    loadings = _through_shift(influence.loadings, cells) if shifted else influence.loadings
    return Influence(without_strata, loadings, residuals)


def _through_shift(
    loadings: Callable[[Any], list[Array]], cells: Cells
) -> Callable[[Any], list[Array]]:
    """Turn loadings on the shifted scores into loadings on the scores before the shift.

    The shift is linear and, under the weights, symmetric, so it acts on loadings as on scores.
    """

    def per_weight(chunk: Chunk) -> Array:
        return np.hstack(loadings(chunk)) / chunk.weight[:, None]

    shift = cells.shift(per_weight, lambda chunk: _unit_means(chunk, per_weight(chunk)))

    def shifted_loadings(chunk: Chunk) -> list[Array]:
        by_fit = loadings(chunk)
        edges = np.cumsum([matrix.shape[1] for matrix in by_fit])[:-1]
        joined = np.hstack(by_fit) + chunk.weight[:, None] * shift(chunk)
        return np.hsplit(joined, edges)

    return shifted_loadings
