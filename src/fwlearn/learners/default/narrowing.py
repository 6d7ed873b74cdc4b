"""Find the columns of a very wide table that are associated with a target, without copying it."""

from collections.abc import Sequence

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.training import Training
from fwlearn.learners.tuning import TUNING


def relevance(train: Training, residual: Array, weight: Array, parents: Sequence[int]) -> Array:
    """Score each column by the largest squared t-ratio of its association with the residual.

    The scores decide which columns of a very wide table a model keeps.

    Four functions of each column are tried: its centred values, their absolute value, their cosine,
    and an indicator of missing values. Each is tried alone, and multiplied by each of the columns
    whose positions are in `parents`, such as the treatment, so that interactions are found too.

    A categorical column with more than two levels scores infinity, so it is always kept. A column
    of site labels that is adjusted for by other means (an absorbed column) scores zero.
    """
    weighted_residual = weight * (residual - np.average(residual, weights=weight))
    parent_values = np.nan_to_num(train.x[:, parents])
    parent_values -= parent_values.mean(axis=0)
    products = [weighted_residual * parent / (parent.std() or 1) for parent in parent_values.T]
    residual_products = np.array([weighted_residual, *products])

    largest_squared_t = np.zeros(train.x.shape[1])
    batch_size = max(TUNING.narrowing_batch_cells // len(residual), 1)
    for start in range(0, len(largest_squared_t), batch_size):
        batch = slice(start, start + batch_size)
        for transform_index, transformed in enumerate(_transforms(train.x[:, batch])):
            transformed = transformed - transformed.mean(axis=0)
            variance = (
                residual_products**2 @ transformed**2
                + 1e-12 * np.sum(residual_products**2)
                + 1e-300
            )
            squared_t = (residual_products @ transformed) ** 2 / variance
            # Favour plain linear terms: many weak ones add up, while weak nonlinear ones are mostly
            # noise. So mark down all but the first transform's row 0, which involves no parent.
            first_handicapped = 1 if transform_index == 0 else 0
            squared_t[first_handicapped:] -= TUNING.narrowing_handicap
            largest_squared_t[batch] = np.maximum(largest_squared_t[batch], squared_t.max(axis=0))
    largest_squared_t[np.array(train.columns.levels) > 2] = np.inf
    largest_squared_t[train.columns.absorbed_positions] = 0
    return largest_squared_t


def _transforms(columns: Array) -> tuple[Array, Array, Array, Array]:
    """Transform the columns in four ways, to screen them for association with a target.

    The results are the centred and scaled columns, their absolute values, their cosines, and the
    indicators of their missing values.
    """
    missing = np.isnan(columns)
    scaled = np.where(missing, 0, columns)
    scaled -= scaled.sum(axis=0) / np.maximum((~missing).sum(axis=0), 1)
    scaled[missing] = 0
    scaled /= np.maximum(np.abs(scaled).mean(axis=0), 1e-300)
    return scaled, np.abs(scaled), np.cos(2 * scaled), missing * 1.0
