"""The array type, and small operations on it that every floor uses."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]


BLOCK_ROWS = 16_384  # dense designs are built this many rows at a time: 39 MB at 300 functions


def uniform_hash(keys: Array, seed: int) -> Array:
    """A uniform draw for each integer key that depends on nothing else (SplitMix64)."""
    state = keys.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    state += np.random.SeedSequence(seed).generate_state(1, np.uint64)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        state = (state ^ (state >> np.uint64(shift))) * np.uint64(factor)
    return ((state ^ (state >> np.uint64(31))) >> np.uint64(11)) / 2.0**53


def complete_rows(x: Array) -> Array:
    return np.asarray(~np.isnan(x).any(axis=1))


def looked_up(table: ArrayLike, places: Array) -> Array:
    """The table's entry at each place, and NaN where the place is NaN."""
    return np.append(table, np.nan)[np.nan_to_num(places, nan=-1).astype(int)]


def side_by_side(blocks: list[Array]) -> Array:
    """np.hstack, with each column contiguous."""
    return np.concatenate([block.T for block in blocks]).T


def row_products(left: Array, right: Array) -> Array:
    """Every column of `left` times every column of `right`."""
    width = left.shape[1] * right.shape[1]
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), width)


def symmetrised(matrices: Array) -> Array:
    """Exactly so, which halves their room in a saved fit."""
    return (matrices + matrices.swapaxes(-1, -2)) / 2


def symmetric_root(matrix: Array) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T


def quadratic_form(matrix: Array, rows: Array) -> Array:
    """u' M u for each row u. A stack of matrices gives (..., rows)."""
    return np.sum(rows @ matrix * rows, axis=-1)


def jackknife_variance(each: Array, folds: int) -> Array:
    """Of an estimate, from its values (m, ...) with one of `folds` parts of the rows left out."""
    return (folds - 1) * np.var(each, axis=0)


def is_count(values: Array) -> Array:
    return (values >= 0) & (values == np.floor(values))
