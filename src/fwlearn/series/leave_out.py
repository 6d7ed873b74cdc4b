"""Compute leave-one-out residuals and predictions of a least-squares fit, without refitting.

What is left out is a unit, which is a cluster or else a single row. If H is a unit's block of the
hat matrix and e holds its residuals, then its residuals from the fit without it are (I - H)^-1 e.

A row's retention is one minus its leverage, generalised to clusters. It is near 1 if the other
units predict the row well, and 0 if they say nothing about it. The whitened design is the design
matrix, transformed so that its weighted Gram matrix is the identity. A fit's centre is the constant
that was subtracted from y.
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

    A unit is a cluster, or else a single row. `residuals` (n, k) are those of k outcomes.
    `whitened` is the design matrix, transformed so that its weighted Gram matrix is the identity.

    Return these left-out residuals (n, k), and each row's retention (n,). Without clusters, the
    retention is one minus the row's leverage. With clusters, it is one over the row's diagonal
    entry of (I - H)^-1, where H is its cluster's part of the hat matrix. It is 0 for a row about
    which the other units say nothing.

    In both cases the retention equals 1 / (1 + l), with l = w z' G^-1 z. Here w is the row's
    weight, z its row of the design, and G the weighted Gram matrix of the other units.
    """
    if chunk.clustered:
        return _leave_cluster_out(chunk, whitened, weight, residuals)
    # A row with a frequency weight stands for several copies, of which one is left out.
    retention = 1 - weight / chunk.rows_represented * np.einsum("ij,ij->i", whitened, whitened)
    # FULL_LEVERAGE is just under 1, so this zeroes a retention that is only rounding error.
    retention[retention < 1 - FULL_LEVERAGE] = 0
    return residuals / np.where(retention > 0, retention, 1)[:, None], retention


def _leave_cluster_out(
    chunk: Chunk, whitened_design: Array, weight: Array, residuals: Array
) -> tuple[Array, Array]:
    """Find each row's residual from a fit without its cluster, and the row's retention.

    Let H be a cluster's part of the hat matrix, and e its residuals. The left-out residuals are
    (I - H)^-1 e. A row's retention is one over its diagonal entry of (I - H)^-1.

    residuals (n, k): the ordinary residuals of k outcomes that were regressed on the same design.
    """
    root_weight = np.sqrt(weight)[:, None]
    design = whitened_design * root_weight
    # These start as the ordinary residuals, and are turned into left-out ones in place.
    left_out = residuals * root_weight
    retention = np.ones(len(chunk))
    clusters = chunk.unit_runs
    leverage = np.einsum("ij,ij->i", design, design)
    cluster_leverage = chunk.summed_by_unit(leverage)

    # Where a cluster's leverage is slight, a short power series replaces the inverse of I - H.
    is_low_leverage = cluster_leverage < TUNING.quadratic_series_leverage
    if is_low_leverage.any():
        # In these clusters only, the retention is taken as 1 - leverage.
        retention -= leverage * clusters.for_each_row(is_low_leverage)
        _apply_power_series(left_out, design, chunk, cluster_leverage, is_low_leverage)

    # The other clusters get the exact inverse. Those of equal size are done together.
    for rows in clusters.by_size(~is_low_leverage):
        left_out[rows], retention[rows] = _by_inversion(design[rows], left_out[rows])
    # A retention this small means that the other clusters say nothing about the row.
    retention[retention < 1e-5] = 0
    return left_out / root_weight, retention


def _apply_power_series(
    residuals: Array, design: Array, chunk: Chunk, cluster_leverage: Array, is_low_leverage: Array
) -> None:
    """Turn ordinary residuals into left-out residuals, in place, in the clusters of low leverage.

    Let H be a cluster's part of the hat matrix, and e its residuals. The left-out residuals are
    (I - H)^-1 e, which is about e + H e + H^2 e. The last term is skipped if the leverage is tiny.

    residuals (n, outcomes): the residuals, times the square roots of the rows' weights.
    design (n, functions): the whitened design, times the same square roots.
    cluster_leverage (clusters,): the sum of the leverages of each cluster's rows.
    is_low_leverage (clusters,): which clusters to change.
    """
    clusters = chunk.unit_runs
    in_low_leverage = clusters.for_each_row(is_low_leverage)
    needs_h_squared = is_low_leverage & (cluster_leverage > TUNING.linear_series_leverage)
    h_squared_rows = np.flatnonzero(clusters.for_each_row(needs_h_squared))
    for residual in residuals.T:
        h_times_residual = _hat_times(design, clusters, residual * in_low_leverage)
        residual += h_times_residual
        if len(h_squared_rows):
            h_squared_clusters = Runs(chunk.unit[h_squared_rows])
            residual[h_squared_rows] += _hat_times(
                design[h_squared_rows], h_squared_clusters, h_times_residual[h_squared_rows]
            )


def _by_inversion(design: Array, residuals: Array) -> tuple[Array, Array]:
    """Find the exact left-out residuals and the retentions of c clusters of m rows each.

    design (c, m, functions): the whitened design, times the square roots of the rows' weights.
    residuals (c, m, outcomes): the ordinary residuals, times the same square roots.

    Let B be one cluster's `design`, and e its `residuals`. The cluster's part of the hat matrix is
    BB'. Its residuals from the fit without it are (I - BB')^-1 e. A row's retention is one over the
    row's diagonal entry of (I - BB')^-1.
    """
    _, cluster_size, function_count = design.shape
    transposed = design.swapaxes(1, 2)
    # Whichever of I - BB' and I - B'B is smaller is inverted.
    if cluster_size <= function_count:
        inverse = _inverse_of_complement(design @ transposed)
        return inverse @ residuals, 1 / np.einsum("cii->ci", inverse)
    # By the Woodbury identity, the inverse of I - BB' is I + B (I - B'B)^-1 B'.
    design_times_inverse = design @ _inverse_of_complement(transposed @ design)
    left_out = residuals + design_times_inverse @ (transposed @ residuals)
    return left_out, 1 / (1 + np.einsum("cij,cij->ci", design_times_inverse, design))


def _inverse_of_complement(matrices: Array) -> Array:
    """Invert the identity minus each of a stack of square matrices.

    The matrices are clusters' parts of the hat matrix, and the inverses give left-out residuals.

    A tiny ridge keeps the difference invertible when one cluster alone determines a coefficient.
    The inverse is then huge, which is how the caller recognises the rows of such a cluster.
    """
    return np.linalg.inv((1 + 1e-12) * np.eye(matrices.shape[1]) - matrices)


def _hat_times(design: Array, clusters: Runs, values: Array) -> Array:
    """Multiply each cluster's `values` by that cluster's part of the hat matrix.

    `design` is the whitened design, times the square roots of the rows' weights. If B holds one
    cluster's rows of `design`, then the cluster's part of the hat matrix is BB'.
    """
    return np.einsum("ij,ij->i", design, clusters.for_each_row(clusters.sums(design, values)))


def left_out_predictions(
    chunk: Chunk,
    fit: Solved,
    whitened: Array,
    weight: Array,
    total_weight: float | None,
    shrink: bool,
    toward: Array | None = None,
) -> tuple[Array, Array]:
    """Predict each row from a fit without its unit, and return the predictions and residuals.

    The residuals are the plain left-out residuals of least squares, with the centre held fixed.
    `total_weight`, `shrink` and `toward` affect only the predictions, so a residual need not equal
    y minus the prediction. If the other units say nothing about a row, its residual is y minus the
    centre.

    whitened (n, functions): the whitened design.
    weight (n,): the rows' weights in the fit.
    total_weight: the sum of the weights of all the rows. It is needed to leave each unit out of the
        centre, when the centre is the mean of y. Pass None to hold the centre fixed.
    shrink: whether to apply the Forster-Warmuth formula, which pulls the prediction for a row of
        high leverage toward a safer value. The prediction's distance from that value is multiplied
        by the square of the row's retention.
    toward (n,): the safer value for each row, which is a smaller fit's left-out prediction. With
        None, the safer value is the centre.
    """
    y = chunk.y - fit.center
    # Two outcomes are regressed on the design: y, and a column of ones.
    y_residual, ones_residual, retention = _left_out_residuals(chunk, fit, whitened, weight, y)
    # At a retention of 0 the other units say nothing about a row, so the centre alone predicts it.
    is_predictable = retention > 0

    center_change = 0.0 if total_weight is None else _shift_of_mean(chunk, y, weight, total_weight)
    # Without the unit, the outcome to regress is y - center_change. Least squares is linear, so its
    # fitted value is (the fit to y) - center_change * (the fit to a column of ones).
    fit_to_y = y - y_residual
    fit_to_ones = 1 - ones_residual
    fitted = np.where(is_predictable, fit_to_y - center_change * fit_to_ones, 0)
    prediction = fit.center + center_change + fitted
    if shrink:
        safer_value = fit.center + center_change if toward is None else toward
        prediction = safer_value + (prediction - safer_value) * retention**2
    return prediction, np.where(is_predictable, y_residual, y)


def _left_out_residuals(
    chunk: Chunk, fit: Solved, whitened: Array, weight: Array, centered_y: Array
) -> tuple[Array, Array | float, Array]:
    """Find the left-out residuals of two regressions on one design: of y, and of a column of ones.

    A row's left-out residual comes from a fit without the row's unit. Return the residuals of
    `centered_y`, the residuals of the ones, and the rows' retentions.

    The ones are regressed because y is centred at its mean, which moves when a unit is left out.
    Least squares is linear, so adding c to y adds c times the ones' residuals to y's residuals.
    The ones' residuals are 0 if the basis spans the constant, as it usually does.

    `whitened` is the whitened design. Its coefficients are `fit.coef` for y, and
    `fit.constant_coef` for the ones.
    """
    residuals = np.column_stack(
        [centered_y - whitened @ fit.coef, 1 - whitened @ fit.constant_coef]
    )
    spans_constant = np.abs(residuals[:, 1]).max(initial=0) < 1e-9
    if spans_constant:
        left_out, retention = leave_out(chunk, whitened, weight, residuals[:, :1])
        return left_out[:, 0], 0.0, retention
    left_out, retention = leave_out(chunk, whitened, weight, residuals)
    return left_out[:, 0], left_out[:, 1], retention


def _shift_of_mean(chunk: Chunk, centered_y: Array, weight: Array, total_weight: float) -> Array:
    """Find how far the weighted mean of y moves when each row's unit is left out."""
    row_weight = weight / chunk.rows_represented
    unit_sum = chunk.summed_by_unit(row_weight * centered_y)
    unit_weight = chunk.summed_by_unit(row_weight)
    shift = -unit_sum / np.maximum(total_weight - unit_weight, 1e-12 * total_weight)
    return chunk.unit_runs.for_each_row(shift) if chunk.clustered else shift
