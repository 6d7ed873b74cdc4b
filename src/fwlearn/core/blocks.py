"""Adjust scores and influence values for a trial that treated a set number in each block.

A *cell* is one arm of one block, and a *unit* is a cluster, or else a row. A *score* is a row's
pseudo-outcome.

If a block's outcomes are all higher than the model predicts, the scores in each of its cells are
offset by a constant. The number treated is fixed, so these offsets cancel from the block's mean.
The variance of an average therefore comes only from within the cells, as in Neyman's formula.

The offsets do not cancel from a curve, which weights a block's units unequally. So we estimate each
unit's offset from the other units in its block, and *shift* its scores to remove the offset. Say
that the unit's cell has m units, and holds the fraction e of its block's weight. The shift is then

    block mean - cell mean + (1 - e) / (m - 1) * (unit mean - cell mean).

The last term takes the unit's own score back out of the block mean and the cell mean. The shift
then leaves the unit's expected score unchanged.

A *loading* is the derivative of an estimate with respect to one row's score. In the shapes below, H
counts the cells, n the rows, and k the values that each row has.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self, cast

import numpy as np
from scipy import sparse

from fwlearn.core.arrays import Array
from fwlearn.core.chunk import Chunk, Strata
from fwlearn.core.influence import Influence
from fwlearn.core.parts import Parts, total_by_batch
from fwlearn.core.tuning import TUNING

# A function that gives k values for each of a chunk's n rows, as an array (n, k).
Values = Callable[[Any], Array]


@dataclass(frozen=True)
class TrialCells:
    """This computes means within the H cells of a blocked trial. A cell is one arm of one block.

    parts: the trial's rows, in partitions.
    strata: the number of units in each cell, and the block that it lies in.
    weight (H,): the total weight of each cell's rows.
    """

    parts: Parts[Any]
    strata: Strata
    weight: Array

    @classmethod
    def of(cls, parts: Parts[Any]) -> Self:
        """Find the trial's cells (each arm of each block), and the total weight of each."""
        strata = parts.from_first_piece(lambda chunk: chunk.strata)
        count = len(strata.units)
        weight = total_by_batch(
            parts, lambda chunk: np.bincount(chunk.stratum, chunk.weight, count)
        )
        return cls(parts=parts, strata=strata, weight=np.maximum(weight, TUNING.least_cell_weight))

    def means(self, values: Values) -> Array:
        """Return the weighted mean of `values` in each cell of the trial, as an array (H, k)."""
        count = len(self.weight)

        def sums(chunk: Chunk) -> Array:
            positions = (chunk.stratum, np.arange(len(chunk)))
            summing = sparse.csr_array((chunk.weight, positions), (count, len(chunk)))
            return summing @ values(chunk)

        return total_by_batch(self.parts, sums) / self.weight[:, None]

    def shift(self, values: Values, unit_means: Values) -> Values:
        """Build a function that gives the amount to add to each row, to remove its block's offset.

        If a block's outcomes are all high or all low, the values in each of its cells (arms) are
        offset by a constant. The amount to add is the block's mean less the cell's mean, adjusted
        to leave the row's own unit out of both. A unit is a cluster, or else a row. If its cell has
        m units and the share e of the block's weight, the amount is

            block mean - cell mean + (1 - e) / (m - 1) * (unit mean - cell mean).

        values: a function that gives each row's values, such as its score.
        unit_means: a function that gives each row the mean of those values over its cluster, or the
            row's own values if there are no clusters.
        """
        # The numbers of the blocks start at -1, and bincount needs them to start at 0.
        block_of_cell = cast(Array, self.strata.blocks) + 1
        cell_means = self.means(values)
        share_of_block = self.weight / np.bincount(block_of_cell, self.weight)[block_of_cell]
        block_means = np.zeros((block_of_cell.max() + 1, cell_means.shape[1]))
        np.add.at(block_means, block_of_cell, share_of_block[:, None] * cell_means)
        units_in_cell = self.strata.units
        # This is (1 - e) / (m - 1) in the formula. It is 0 for a cell with a single unit.
        unit_factor = (
            (1 - share_of_block) * (units_in_cell > 1) / np.maximum(units_in_cell - 1, 1)
        )[:, None]
        cell_shift = block_means[block_of_cell] - (1 + unit_factor) * cell_means

        def shift_of(chunk: Chunk) -> Array:
            return cell_shift[chunk.stratum] + unit_factor[chunk.stratum] * unit_means(chunk)

        return shift_of


def _unit_sums(chunk: Chunk, values: Array) -> Array:
    """Give each row the sum of the values over its cluster, or its own value if it has none."""
    if not chunk.clustered:
        return values
    return chunk.unit_runs.for_each_row(chunk.unit_runs.sums(values))


def _unit_means(chunk: Chunk, values: Array) -> Array:
    """Give each row the weighted mean of the values (n, k) over its cluster, if it has one."""
    weight = chunk.weight[:, None]
    return _unit_sums(chunk, weight * values) / _unit_sums(chunk, weight)


def _share_and_variance(chunk: Chunk, cell_weight: Array) -> tuple[Array, Array]:
    """Return, for each row, its unit's share of the weight and its unit's variance.

    A unit is a cluster, or else a row. The two numbers determine how much a unit's residual shrinks
    when it is centred within its arm of its block.

    The share is of the total weight in that arm of that block. The variance is that of the unit's
    weighted mean, and comes from a working model, in which every row has variance 1 and any two
    rows of a cluster have the same correlation.
    """
    unit_weight = _unit_sums(chunk, chunk.weight)
    squared_weight = _unit_sums(chunk, chunk.weight**2)
    correlation = chunk.noise.correlation if chunk.noise else 0.0
    share = unit_weight / cell_weight[chunk.stratum]
    variance = correlation + (1 - correlation) * squared_weight / unit_weight**2
    return share, variance


def within_cells(influence: Influence, shifted: bool) -> Influence:
    """Recompute influence values so that they count only variation within each arm of each block.

    This is for a trial that treated a set number in each block. A unit is a cluster, or else a row.
    Each residual is centred on the mean of its cell (its arm of its block). Centring makes the
    residuals too small, so they are then scaled up to restore their variance.

    shifted: whether an amount (`Chunk.block_shift`) was added to the scores to remove the
        differences between the blocks. If so, the result is stated in terms of the original scores:
        the residuals have that amount subtracted, and the loadings become derivatives with respect
        to those scores.
    """
    cells = TrialCells.of(influence.parts)
    cell_weight = cells.weight

    def residuals_from_fit(chunk: Chunk) -> Array:
        return np.transpose(influence.residuals(chunk, influence.loadings(chunk)))

    def unshifted_residuals(chunk: Chunk) -> Array:
        shift = cast(Array, chunk.block_shift) * chunk.error_factor if shifted else np.zeros(1)
        return residuals_from_fit(chunk) - shift[:, None]

    def share_times_variance(chunk: Chunk) -> Array:
        unit_share, unit_variance = _share_and_variance(chunk, cell_weight)
        return (unit_share * unit_variance)[:, None]

    cell_means = cells.means(unshifted_residuals)
    # A weighted mean of share * variance is the sum of share^2 * variance over the cell's units.
    variance_of_cell_mean = cells.means(share_times_variance)[:, 0]

    def residuals(chunk: Chunk, _: list[Array]) -> list[Array]:
        unit_share, unit_variance = _share_and_variance(chunk, cell_weight)
        # Centring leaves this share of a unit's variance. For n units of equal weight and variance,
        # it is (n - 1) / n.
        variance_kept = 1 - 2 * unit_share + variance_of_cell_mean[chunk.stratum] / unit_variance
        inflation = np.maximum(variance_kept, TUNING.least_variance_kept) ** -0.5
        centred = unshifted_residuals(chunk) - cell_means[chunk.stratum]
        # Only each unit's mean residual is scaled up, and not the spread of its rows about it.
        centred += _unit_means(chunk, centred) * (inflation - 1)[:, None]
        # Centring would give 0 for a cell's only unit, so it keeps its residual from the fit.
        is_alone = unit_share > 1 - TUNING.full_share_tolerance
        if is_alone.any():
            centred[is_alone] = residuals_from_fit(chunk)[is_alone]
        return list(centred.T)

    # The centring has allowed for the cells, so the variance must not stratify by them again.
    without_strata = influence.parts.map(lambda chunk: replace(chunk, strata=None))
    loadings = _through_shift(influence.loadings, cells) if shifted else influence.loadings
    return Influence(parts=without_strata, loadings=loadings, residuals=residuals)


def _through_shift(
    loadings: Callable[[Any], list[Array]], cells: TrialCells
) -> Callable[[Any], list[Array]]:
    """Re-express an estimate's loadings in terms of the scores before they were shifted.

    The estimate was computed from scores that were shifted to remove the blocks' offsets, so
    `loadings` gives its derivatives with respect to those. The returned function gives its
    derivatives with respect to the original scores.

    The shift is a linear map of the scores, and is symmetric in the weighted inner product. So the
    chain rule amounts to dividing the loadings by the weights, shifting them as if they were
    scores, and multiplying the weights back in.
    """

    def loadings_per_weight(chunk: Chunk) -> Array:
        return np.hstack(loadings(chunk)) / chunk.weight[:, None]

    shift = cells.shift(
        loadings_per_weight, lambda chunk: _unit_means(chunk, loadings_per_weight(chunk))
    )

    def shifted_loadings(chunk: Chunk) -> list[Array]:
        by_fit = loadings(chunk)
        # The fits' loadings are shifted as one matrix, which is then cut apart at these columns.
        first_columns = np.cumsum([matrix.shape[1] for matrix in by_fit])[:-1]
        joined = np.hstack(by_fit) + chunk.weight[:, None] * shift(chunk)
        return np.hsplit(joined, first_columns)

    return shifted_loadings
