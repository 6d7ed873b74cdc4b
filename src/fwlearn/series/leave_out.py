"""Find what a least-squares fit would give without each row's unit, and do so without refitting.

A unit is a cluster, or else a single row. If its block of the hat matrix is H and its residuals
are e, then the fit without it leaves it the residuals (I - H)^-1 e.

The whitened design is the design matrix in coordinates in which its weighted Gram matrix is the
identity. A row's retention generalises one minus its leverage to clusters, and is 0 where the other
units say nothing about the row. A fit's centre is the constant that was subtracted from y.
"""

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.chunk import Chunk
from fwlearn.core.runs import Runs
from fwlearn.series.solve import Solved
from fwlearn.series.tuning import TUNING

# Beyond this leverage, which is 1 but for rounding, the other rows say nothing about a row.
FULL_LEVERAGE = 1 - 1e-7


def leave_out(
    chunk: Chunk, whitened: Array, weight: Array, residuals: Array
) -> tuple[Array, Array]:
    """Turn least-squares residuals into those of a fit without each row's unit.

    `residuals` has a row for each of n rows, and a column for each of k outcomes.

    Return these left-out residuals (n, k), and each row's retention (n,). The retention is
    1 / (1 + l), where l = diag (I - H)^-1 - 1 is the row's leverage among the other units' rows,
    times its weight. It is 1 - h for a single row, and 0 where the other units say nothing.
    """
    if chunk.clustered:
        return _leave_cluster_out(chunk, whitened, weight, residuals)
    retention = 1 - weight / chunk.counts * np.einsum("ij,ij->i", whitened, whitened)
    retention[retention < 1 - FULL_LEVERAGE] = 0
    return residuals / np.where(retention > 0, retention, 1)[:, None], retention


def _leave_cluster_out(
    chunk: Chunk, whitened: Array, weight: Array, residuals: Array
) -> tuple[Array, Array]:
    """Find each row's residual from a fit without its cluster, and the row's retention."""
    root_weight = np.sqrt(weight)[:, None]
    design = whitened * root_weight
    left_out = residuals * root_weight
    retention = np.ones(len(chunk))
    clusters = chunk.runs
    leverage = np.einsum("ij,ij->i", design, design)
    cluster_leverage = chunk.by_unit(leverage)

    # For a cluster of slight leverage, I + H or I + H + H^2 stands in for the inverse of I - H.
    slight = cluster_leverage < TUNING.two_term_leverage
    if slight.any():
        in_slight = clusters.repeated(slight)
        retention -= leverage * in_slight
        needs_square = slight & (cluster_leverage > TUNING.one_term_leverage)
        rows = np.flatnonzero(clusters.repeated(needs_square))
        for column in left_out.T:
            first_term = _hat_times(design, clusters, column * in_slight)
            column += first_term
            if len(rows):
                column[rows] += _hat_times(design[rows], Runs(chunk.unit[rows]), first_term[rows])

    for rows in clusters.by_size(~slight):
        left_out[rows], retention[rows] = _by_inversion(design[rows], left_out[rows])
    retention[retention < 1e-5] = 0
    return left_out / root_weight, retention


def _by_inversion(design: Array, residuals: Array) -> tuple[Array, Array]:
    """Find the exact left-out residuals and the retentions of c clusters of m rows each.

    design (c, m, J): each cluster's whitened design B, times the roots of its weights.
    residuals (c, m, k): its residuals, times the roots of its weights.
    """
    _, cluster_size, functions = design.shape
    transposed = design.swapaxes(1, 2)
    # Whichever of I - BB' and I - B'B is smaller is inverted.
    if cluster_size <= functions:
        inverse = _inverse_of_complement(design @ transposed)
        return inverse @ residuals, 1 / np.einsum("cii->ci", inverse)
    gain = design @ _inverse_of_complement(transposed @ design)
    left_out = residuals + gain @ (transposed @ residuals)
    return left_out, 1 / (1 + np.einsum("cij,cij->ci", gain, design))


def _inverse_of_complement(matrices: Array) -> Array:
    """Invert the identity minus each of a stack of square matrices.

    A tiny ridge keeps the difference invertible when one cluster alone determines a coefficient.
    The rows of such a cluster are then recognised by their retention, which is nearly zero.
    """
    return np.linalg.inv((1 + 1e-12) * np.eye(matrices.shape[1]) - matrices)


def _hat_times(design: Array, clusters: Runs, values: Array) -> Array:
    """Multiply each cluster's values by its block of the hat matrix."""
    return np.einsum("ij,ij->i", design, clusters.repeated(clusters.sums(design, values)))


def left_out_predictions(
    chunk: Chunk,
    fit: Solved,
    whitened: Array,
    weight: Array,
    total_weight: float | None,
    shrink: bool,
    toward: Array | None = None,
) -> tuple[Array, Array]:
    """Predict each row from a fit without its unit, and give its left-out residual.

    The residual is that of plain least squares, even if the prediction is shrunk.

    total_weight: the sum of all weights, if the centre is a mean. The unit is then left out of
        that mean too.
    shrink: whether to predict by the Forster-Warmuth formula.
    toward: the left-out predictions of the fit's parent, if it has one.
    """
    y = chunk.y - fit.center
    # If the basis does not span the constant, a move of the centre changes the residuals. So the
    # constant is then a second target.
    residuals = np.column_stack([y - whitened @ fit.coef, 1 - whitened @ fit.ones])
    spans_constant = np.abs(residuals[:, 1]).max(initial=0) < 1e-9
    if spans_constant:
        residuals = residuals[:, :1]
    left_out, retention = leave_out(chunk, whitened, weight, residuals)
    constant_residual = 0.0 if spans_constant else left_out[:, 1]

    shift = 0.0 if total_weight is None else _shift_of_mean(chunk, y, weight, total_weight)
    fitted = np.where(retention > 0, y - left_out[:, 0] - shift * (1 - constant_residual), 0)
    prediction = fit.center + shift + fitted
    if shrink:
        target = fit.center + shift if toward is None else toward
        prediction = target + (prediction - target) * retention**2
    return prediction, np.where(retention > 0, left_out[:, 0], y)


def _shift_of_mean(chunk: Chunk, centered_y: Array, weight: Array, total_weight: float) -> Array:
    """Find how far the weighted mean of y moves when each row's unit is left out."""
    row_weight = weight / chunk.counts
    unit_sum = chunk.by_unit(row_weight * centered_y)
    unit_weight = chunk.by_unit(row_weight)
    shift = -unit_sum / np.maximum(total_weight - unit_weight, 1e-12 * total_weight)
    return chunk.runs.repeated(shift) if chunk.clustered else shift
