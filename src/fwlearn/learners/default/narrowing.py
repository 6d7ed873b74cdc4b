"""Find the columns of a very wide table that are associated with a target, without copying it."""

from collections.abc import Sequence

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.training import Training
from fwlearn.learners.tuning import TUNING


def relevance(
    train: Training, residual: Array, weight: Array, interact_with: Sequence[int]
) -> Array:
    """Rate each column by the largest squared t-ratio of its association with the residual.

    The ratings decide which columns of a very wide table a model keeps.

    With z the standardised column, four functions are tried: z, |z|, cos(2z) and an indicator of
    missing values. Each function is tried alone, and in interactions. A fixed handicap is
    subtracted from every squared t-ratio but that of z alone.

    A categorical column with more than two levels is rated infinite, so it is always kept. A column
    of site labels that is adjusted for by other means (an absorbed column) is rated zero.

    residual (n,): y less the model's prediction, or y itself if no model is fitted yet.
    interact_with: the positions of the columns to try interactions with, such as the treatment.
    """
    weighted_residual = weight * (residual - np.average(residual, weights=weight))
    partners = np.nan_to_num(train.x[:, interact_with])
    partners -= partners.mean(axis=0)
    products = [weighted_residual * partner / (partner.std() or 1) for partner in partners.T]
    # The first of these tests a column alone, and each of the others tests an interaction.
    residual_products = np.array([weighted_residual, *products])  # (tests, n)

    largest_squared_t = np.zeros(train.x.shape[1])
    batch_size = max(TUNING.narrowing_batch_cells // len(residual), 1)
    for start in range(0, len(largest_squared_t), batch_size):
        batch = slice(start, start + batch_size)
        linear, *nonlinear = _transforms(train.x[:, batch])
        for transformed in (linear, *nonlinear):
            squared_t = _robust_squared_t(residual_products, transformed)  # (tests, columns)
            # Handicap every test but that of the linear term alone. Many weak linear terms add up,
            # while other weak terms are mostly noise.
            if transformed is linear:
                squared_t[1:] -= TUNING.narrowing_handicap
            else:
                squared_t -= TUNING.narrowing_handicap
            largest_squared_t[batch] = np.maximum(largest_squared_t[batch], squared_t.max(axis=0))
    largest_squared_t[np.array(train.columns.levels) > 2] = np.inf
    largest_squared_t[train.columns.absorbed_positions] = 0
    return largest_squared_t


def _robust_squared_t(residuals: Array, columns: Array) -> Array:
    """Test each of the `columns` (n, k) for correlation with each of the `residuals` (m, n).

    The result (m, k) holds the squared t-ratios, which use the sandwich variance.
    """
    centered = columns - columns.mean(axis=0)
    # The two tiny terms keep the variance positive for a constant column, or a zero residual.
    variance = residuals**2 @ centered**2 + 1e-12 * np.sum(residuals**2) + 1e-300
    return (residuals @ centered) ** 2 / variance


def _transforms(columns: Array) -> tuple[Array, Array, Array, Array]:
    """Transform the columns in four ways, each to detect one kind of association with a target.

    Let z be a column, centred and divided by its mean absolute deviation. The results are:

    - z, for a linear trend;
    - |z|, for a U shape;
    - cos(2z), for a curve that rises and falls several times;
    - an indicator of the column's missing values, at which z is 0.
    """
    missing = np.isnan(columns)
    scaled = np.where(missing, 0, columns)
    scaled -= scaled.sum(axis=0) / np.maximum((~missing).sum(axis=0), 1)
    scaled[missing] = 0
    scaled /= np.maximum(np.abs(scaled).mean(axis=0), 1e-300)
    return scaled, np.abs(scaled), np.cos(2 * scaled), missing * 1.0
