"""Find the columns of a very wide table that are associated with a target, without copying it."""

from collections.abc import Sequence

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.training import Training
from fwlearn.learners.tuning import TUNING


def relevance(train: Training, residual: Array, weight: Array, parents: Sequence[int]) -> Array:
    """Score each column by the largest squared t-ratio of its association with the residual.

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
    targets = np.array([weighted_residual, *products])

    greatest = np.zeros(train.x.shape[1])
    batch_size = max(TUNING.narrowing_batch_cells // len(residual), 1)
    for start in range(0, len(greatest), batch_size):
        batch = slice(start, start + batch_size)
        for k, shape in enumerate(_shapes(train.x[:, batch])):
            shape = shape - shape.mean(axis=0)
            variance = targets**2 @ shape**2 + 1e-12 * np.sum(targets**2) + 1e-300
            squared_t = (targets @ shape) ** 2 / variance
            # Favour plain linear terms: many weak ones add up, while weak nonlinear ones are mostly
            # noise. They are row 0 of shape 0, and all other entries are marked down.
            first_handicapped = 1 if k == 0 else 0
            squared_t[first_handicapped:] -= TUNING.narrowing_handicap
            greatest[batch] = np.maximum(greatest[batch], squared_t.max(axis=0))
    greatest[np.array(train.columns.levels) > 2] = np.inf
    greatest[train.columns.absorbed_positions] = 0
    return greatest


def _shapes(columns: Array) -> tuple[Array, Array, Array, Array]:
    """Transform the columns in four ways, to screen them for association with a target.

    The results are the centred and scaled columns, their absolute values, their cosines, and the
    indicators of their missing values.
    """
    missing = np.isnan(columns)
    line = np.where(missing, 0, columns)
    line -= line.sum(axis=0) / np.maximum((~missing).sum(axis=0), 1)
    line[missing] = 0
    line /= np.maximum(np.abs(line).mean(axis=0), 1e-300)
    return line, np.abs(line), np.cos(2 * line), missing * 1.0
