"""Simultaneous inference, from the simulated distribution of the largest t-ratio."""

from collections.abc import Iterable
from itertools import chain

import numpy as np

from fwlearn.core.arrays import Array

DRAWS = 10_000  # a band's critical value is then simulated to within about 1%
POINTS_AT_ONCE = 500  # a bound on memory


def in_blocks(rows: Array) -> list[Array]:
    return np.array_split(rows, len(rows) // POINTS_AT_ONCE + 1)


def directions_of(loadings: Array) -> Array:
    """Each row scaled to length 1, unless it is zero."""
    length = np.linalg.norm(loadings, axis=1, keepdims=True)
    return loadings / np.where(length > 0, length, 1)


def largest_ratios(
    directions: Iterable[Array], normals: Array | int, two_sided: bool = True, draws: int = DRAWS
) -> Array:
    """In each draw. `directions` are blocks (m, D), which turn standard normals into t-ratios.
    `normals` are those (D, draws), or a seed for them."""
    first = next(blocks := iter(directions))
    if not isinstance(normals, np.ndarray):
        shape = first.shape[1], draws
        normals = np.random.default_rng(normals).standard_normal(shape, first.dtype)
    largest, normals = np.full(normals.shape[1], -np.inf), normals.astype(first.dtype, copy=False)
    for block in chain([first], blocks):
        ratios = np.abs(block @ normals) if two_sided else block @ normals
        largest = np.maximum(largest, ratios.max(axis=0, initial=-np.inf))
    return largest


def family_p_value(beyond: Array, each: Array) -> float:
    """The share of draws `beyond` what was seen, which counts as one more (Davison and Hinkley
    1997). It lies between the largest of the tests' own levels and Bonferroni's sum of them."""
    return float(np.clip((1 + beyond.sum()) / (1 + len(beyond)), each.max(), each.sum()))
