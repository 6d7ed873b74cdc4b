"""Adjust scores and influence values for a trial that treated a set number in each block.

A *cell* is one arm of one block, and a *unit* is a cluster, or else a row. A *score* is a row's
pseudo-outcome.

If a block's outcomes are all higher than the model predicts, the scores in each of its cells are
offset by a constant. The number treated is fixed, so these offsets cancel from the block's mean.
The variance of an average therefore comes only from within the cells, as in Neyman's formula.

The offsets do not cancel from a curve, which weights a block's units unequally. So we estimate each
unit's offset from the other units in its block, and *shift* its scores to remove the offset. The
shift is the block's mean score less the cell's, with an adjustment so that the unit's own score is
not used. `TrialCells.shift` gives the formula.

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
    strata: a record of the cells, since the variance treats each cell as a stratum. It gives each
        cell's number of units, and the block that the cell belongs to.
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
        """Return the weighted mean of `values` in each cell of the trial, as an array (H, k).

        `values` is a function that gives k numbers for each row of a batch.
        """
        cell_count = len(self.weight)

        def sums_by_cell(batch: Chunk) -> Array:
            cell_of_row = batch.stratum  # In a blocked trial, the strata are the cells.
            # This matrix (cells, rows) has each row's weight in that row's cell, and 0 elsewhere.
            positions = (cell_of_row, np.arange(len(batch)))
            summing = sparse.csr_array((batch.weight, positions), shape=(cell_count, len(batch)))
            return summing @ values(batch)

        return total_by_batch(self.parts, sums_by_cell) / self.weight[:, None]

    def shift(self, values: Values, unit_means: Values) -> Values:
        """Build a function that gives the amount to add to each row, to remove its block's offset.

        If a block's outcomes are all high, its treated rows' scores are raised, and its control
        rows' scores are lowered. Adding block mean - cell mean removes that offset. A further
        term keeps the row's own unit out of the estimated offset. The whole amount is

            block mean - cell mean + (1 - e) / (m - 1) * (unit mean - cell mean),

        where m is the cell's number of units, and e is the cell's share of the block's weight.

        values: a function that gives each row's values, such as its score.
        unit_means: a function that gives each row the mean of those values over its cluster, or the
            row's own values if there are no clusters.
        """
        # Block numbers start at -1, which is a pool of all the very small blocks. Add 1, since
        # bincount needs numbers that start at 0.
        block_of_cell = cast(Array, self.strata.blocks) + 1
        cell_means = self.means(values)
        share_of_block = self.weight / np.bincount(block_of_cell, self.weight)[block_of_cell]
        block_means = np.zeros((block_of_cell.max() + 1, cell_means.shape[1]))
        np.add.at(block_means, block_of_cell, share_of_block[:, None] * cell_means)
        units_in_cell = self.strata.units
        # With equal weights, leaving a unit out lowers the cell mean by
        # d = (unit mean - cell mean) / (m - 1), and so lowers the block mean by e * d. So
        # block mean - cell mean rises by (1 - e) * d, which is the formula's last term.
        other_units = np.maximum(units_in_cell - 1, 1)
        has_other_units = units_in_cell > 1
        unit_factor = np.where(has_other_units, (1 - share_of_block) / other_units, 0.0)[:, None]
        # Regrouped, the formula is
        #     block mean - (1 + unit_factor) * cell mean + unit_factor * unit mean.
        # Only the last term differs between the rows of a cell.
        cell_shift = block_means[block_of_cell] - (1 + unit_factor) * cell_means

        def shift_of(chunk: Chunk) -> Array:
            cell_of_row = chunk.stratum
            return cell_shift[cell_of_row] + unit_factor[cell_of_row] * unit_means(chunk)

        return shift_of


def _unit_sums(chunk: Chunk, values: Array) -> Array:
    """Give each row the sum of the values over its cluster.

    If the rows are not clustered, the values are returned unchanged.
    """
    if not chunk.clustered:
        return values
    return chunk.unit_runs.for_each_row(chunk.unit_runs.sums(values))


def _unit_means(chunk: Chunk, values: Array) -> Array:
    """Give each row the weighted mean of the values (n, k) over its cluster.

    If the rows are not clustered, each row keeps its own values.
    """
    weight = chunk.weight[:, None]
    return _unit_sums(chunk, weight * values) / _unit_sums(chunk, weight)


def _share_and_variance(chunk: Chunk, cell_weight: Array) -> tuple[Array, Array]:
    """Return each unit's share of its cell's total weight, and the variance of the unit's mean.

    A unit is a cluster, or else a row. A cell is one arm of one block. Both results are (n,): each
    row gets its unit's value.

    The variance comes from a working model. In that model every row has variance 1, and any two
    rows of a cluster have the same correlation.

    cell_weight (H,): the total weight of each cell.
    """
    unit_weight = _unit_sums(chunk, chunk.weight)
    squared_weight = _unit_sums(chunk, chunk.weight**2)
    correlation = chunk.noise.correlation if chunk.noise else 0.0
    cell_of_row = chunk.stratum  # In a blocked trial, the strata are the cells.
    share = unit_weight / cell_weight[cell_of_row]
    variance = correlation + (1 - correlation) * squared_weight / unit_weight**2
    return share, variance


def _variance_of_cell_means(cells: TrialCells) -> Array:
    """Return the variance (H,) of each cell's weighted mean, if every row has variance 1.

    It is the sum of s^2 * v over the cell's units. Here s is the unit's share of the cell's weight,
    and v is the variance of the unit's mean. So v is 1 for a single row, and less for a cluster.
    """
    cell_weight = cells.weight

    # `cells.means` weights each unit by its share s, so the mean of s * v is the sum of s^2 * v.
    def share_times_variance(chunk: Chunk) -> Array:
        unit_share, unit_variance = _share_and_variance(chunk, cell_weight)
        return (unit_share * unit_variance)[:, None]

    return cells.means(share_times_variance)[:, 0]


def _with_variance_restored(
    chunk: Chunk, centred: Array, unit_share: Array, unit_variance: Array, cell_variance: Array
) -> Array:
    """Scale up residuals that were centred on their cell's mean, since centring shrinks them.

    Each unit's mean residual gets back the variance that it had before centring. It is divided by
    the square root of 1 - 2 * unit_share + cell_variance / unit_variance. In a cell of m similar
    units, that multiplies it by sqrt(m / (m - 1)).

    centred (n, k): the centred residuals of the chunk's rows. They are changed in place.
    unit_share (n,): for each row, its unit's share of the cell's weight.
    unit_variance (n,): for each row, Var(unit mean) before centring.
    cell_variance (n,): for each row, Var(cell mean) before centring.
    """
    # This is Var(unit mean - cell mean) / Var(unit mean), since the two means have the covariance
    # unit_share * unit_variance. For m units of equal weight and variance, it is (m - 1) / m.
    variance_kept = 1 - 2 * unit_share + cell_variance / unit_variance
    inflation = np.maximum(variance_kept, TUNING.least_variance_kept) ** -0.5
    # Only each unit's mean residual is scaled up, and not the spread of its rows about that mean.
    centred += _unit_means(chunk, centred) * (inflation - 1)[:, None]
    return centred


def _residual_matrix(influence: Influence, chunk: Chunk) -> Array:
    """Return the chunk's residuals, with a column for each regression in `influence`."""
    return np.transpose(influence.residuals(chunk, influence.loadings(chunk)))


def _shift_in_residuals(chunk: Chunk) -> Array:
    """Return the shift that was added to each row's score, on the scale of the residuals.

    The residuals have been multiplied by `chunk.std_error_factor`, which widens the intervals for
    such things as a weak instrument. So the shift is multiplied by that factor too.
    """
    return cast(Array, chunk.block_shift) * chunk.std_error_factor


def within_cells(influence: Influence, shifted: bool) -> Influence:
    """Recompute influence values so that they count only variation within each arm of each block.

    This is for a trial that treated a set number in each block. Each residual is centred on the
    mean of its cell (its arm of its block). Centring makes the residuals too small, so they are
    then scaled up to restore their variance.

    influence: the influence values of some regressions. Each is a row's loading times its residual.
    shifted: whether the regressions were fitted to scores with `Chunk.block_shift` added.

    A row's shift is a linear function of the other scores in its block, so shifted scores are not
    independent. The result therefore uses the residuals of the unshifted scores. Each row's loading
    gains a term for the row's effect on the other rows' shifts.
    """
    cells = TrialCells.of(influence.parts)
    cell_weight = cells.weight

    def uncentred_residuals(chunk: Chunk) -> Array:
        shift = _shift_in_residuals(chunk) if shifted else np.zeros(1)
        return _residual_matrix(influence, chunk) - shift[:, None]

    cell_means = cells.means(uncentred_residuals)
    variance_of_cell_means = _variance_of_cell_means(cells)

    def residuals(chunk: Chunk, _loadings: list[Array]) -> list[Array]:
        cell_of_row = chunk.stratum
        centred = uncentred_residuals(chunk) - cell_means[cell_of_row]
        # These are each unit's share of its cell's weight, and the variance of the unit's mean.
        unit_share, unit_variance = _share_and_variance(chunk, cell_weight)
        centred = _with_variance_restored(
            chunk, centred, unit_share, unit_variance, variance_of_cell_means[cell_of_row]
        )
        # Centring would give 0 for a cell's only unit. Such a unit keeps the residuals that it has
        # in `influence`, including any shift.
        is_alone = unit_share > 1 - TUNING.full_share_tolerance
        if is_alone.any():
            centred[is_alone] = _residual_matrix(influence, chunk)[is_alone]
        return list(centred.T)

    # The centring has allowed for the cells, so the variance must not stratify by them again.
    without_strata = influence.parts.map(lambda chunk: replace(chunk, strata=None))
    loadings = influence.loadings
    if shifted:
        loadings = _loadings_on_original_scores(loadings, cells)
    return Influence(parts=without_strata, loadings=loadings, residuals=residuals)


def _loadings_on_original_scores(
    loadings: Callable[[Chunk], list[Array]], cells: TrialCells
) -> Callable[[Chunk], list[Array]]:
    """Re-express some regressions' loadings in terms of the scores before they were shifted.

    The regressions were fitted to scores that were shifted to remove the blocks' offsets.

    loadings: a function that takes a chunk, and gives a matrix (rows, coefficients) for each
        regression. The matrix holds the coefficients' derivatives with respect to shifted scores.

    The returned function is like `loadings`, but its derivatives are for the original scores.
    """
    # The shifted scores are y + S @ y for some matrix S. By the chain rule, the new loadings are
    # loadings + S.T @ loadings. For row weights w, S.T @ loadings = w * (S @ (loadings / w)), since
    # w[i] * S[i, j] is symmetric in i and j.
    # Below, `shift(chunk)` gives the chunk's rows of S @ (loadings / w). Building it takes the
    # values to multiply by S, and their mean in each unit.

    def loadings_per_weight(chunk: Chunk) -> Array:
        return np.hstack(loadings(chunk)) / chunk.weight[:, None]

    def unit_means(chunk: Chunk) -> Array:
        return _unit_means(chunk, loadings_per_weight(chunk))

    shift = cells.shift(values=loadings_per_weight, unit_means=unit_means)

    def original_loadings(chunk: Chunk) -> list[Array]:
        by_regression = loadings(chunk)
        # The matrices are shifted side by side, and then cut apart at these columns.
        first_columns = np.cumsum([matrix.shape[1] for matrix in by_regression])[:-1]
        joined = np.hstack(by_regression) + chunk.weight[:, None] * shift(chunk)
        return np.hsplit(joined, first_columns)

    return original_loadings
