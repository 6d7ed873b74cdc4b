"""This module defines the array type, and small operations on arrays that are used everywhere."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]


def uniform_hash(keys: Array, seed: int) -> Array:
    """Return a uniform draw for each integer key, which depends only on the key and the seed.

    A key therefore gets the same draw however the rows are ordered or partitioned. The constants
    are those of the SplitMix64 generator.
    """
    state = keys.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    state += np.random.SeedSequence(seed).generate_state(1, np.uint64)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        state = (state ^ (state >> np.uint64(shift))) * np.uint64(factor)
    state = state ^ (state >> np.uint64(31))
    # A float holds 53 bits exactly, so this gives a uniform value in [0, 1).
    top_53_bits = state >> np.uint64(11)
    return top_53_bits / 2.0**53


def complete_rows(x: Array) -> Array:
    """Mark the rows of a matrix that have no missing value."""
    return np.asarray(~np.isnan(x).any(axis=1))


def looked_up(table: ArrayLike, places: Array) -> Array:
    """Return the entries of `table` at the positions `places`, and NaN where a position is NaN."""
    # A missing position becomes -1, which picks the NaN that is appended to the table.
    positions = np.nan_to_num(places, nan=-1).astype(int)
    return np.append(table, np.nan)[positions]


def totals_by_unit(unit: Array, terms: Array) -> tuple[Array, Array]:
    """Add up each of k variables over the observations of each unit, such as a cluster.

    Return the distinct units in order, and the totals as an array (k, units).

    unit (n,): the unit of each observation.
    terms (k, n): the values of the k variables.
    """
    units, position = np.unique(unit, return_inverse=True)
    return units, np.array([np.bincount(position, term) for term in terms])


def side_by_side(matrices: list[Array]) -> Array:
    """Join matrices as np.hstack does, but with each column contiguous in memory."""
    return np.concatenate([matrix.T for matrix in matrices]).T


def row_products(left: Array, right: Array) -> Array:
    """Multiply every column of `left` by every column of `right`, to give their interactions."""
    width = left.shape[1] * right.shape[1]
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), width)


def symmetrised(matrices: Array) -> Array:
    """Make nearly symmetric matrices exactly symmetric, so that only half need be saved."""
    return (matrices + matrices.swapaxes(-1, -2)) / 2


def symmetric_root(matrix: Array) -> Array:
    """Return the symmetric square root of a matrix, with negative eigenvalues taken as zero."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T


def quadratic_form(matrix: Array, rows: Array) -> Array:
    """Return u' M u for each row u of `rows`, where M is `matrix`.

    A stack of matrices gives a result with the shape (..., rows).
    """
    return np.sum(rows @ matrix * rows, axis=-1)


def jackknife_variance(estimates: Array, folds: int) -> Array:
    """Return the jackknife variance of an estimate, from refits that each leave out one fold.

    estimates (m, ...): the estimates from m such refits. m need not equal `folds`, as when the rows
        were divided into folds several times.
    folds: the number of folds into which the rows were divided.
    """
    return (folds - 1) * np.var(estimates, axis=0)


def is_count(values: Array) -> Array:
    """Mark the values that are whole numbers and not negative."""
    return (values >= 0) & (values == np.floor(values))
