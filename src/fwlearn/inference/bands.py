"""Bands and joint tests come from the simulated distribution of the largest t-ratio.

The errors of m estimates are written as `loadings` (m, D) times D independent standard normals.
Scaling each row of the loadings to length 1 gives the estimates' `directions`, which turn the same
normals into t-ratios.
"""

from collections.abc import Iterable
from itertools import chain

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.inference.tuning import TUNING


def in_blocks(rows: Array) -> list[Array]:
    """Split the rows of an array into blocks that are small enough to work on at once."""
    return np.array_split(rows, len(rows) // TUNING.points_at_once + 1)


def directions_of(loadings: Array) -> Array:
    """Turn a square root of some estimates' covariance matrix into one of their correlations.

    Each row of `loadings` belongs to one estimate, and its length is the standard error. Scaled to
    length 1 and multiplied by independent standard normals, it simulates that estimate's t-ratio. A
    row of zeros stays as it is.
    """
    length = np.linalg.norm(loadings, axis=1, keepdims=True)
    return loadings / np.where(length > 0, length, 1)


def largest_ratios(
    directions: Iterable[Array],
    normals: Array | int,
    two_sided: bool = True,
    draws: int | None = None,
) -> Array:
    """Simulate the t-ratios of some correlated estimates, and return the largest in each draw.

    The quantiles of the result are the critical values of a simultaneous band or a joint test.

    directions: a square root of the estimates' correlation matrix, with a row for each estimate, in
        blocks of shape (m, D). A row times D independent standard normals is one t-ratio.
    normals: standard normals (D, draws), or a seed from which to draw them.
    two_sided: whether to take the t-ratios' absolute values.
    draws: how many draws to make from a seed. None stands for `TUNING.band_draws`.
    """
    blocks = iter(directions)
    first_block = next(blocks)
    if not isinstance(normals, np.ndarray):
        if draws is None:
            draws = TUNING.band_draws
        rng = np.random.default_rng(normals)
        normals = rng.standard_normal((first_block.shape[1], draws), first_block.dtype)
    normals = normals.astype(first_block.dtype, copy=False)

    largest = np.full(normals.shape[1], -np.inf)
    for block in chain([first_block], blocks):
        ratios = block @ normals
        if two_sided:
            ratios = np.abs(ratios)
        largest = np.maximum(largest, ratios.max(axis=0, initial=-np.inf))
    return largest


def family_p_value(as_extreme: Array, levels: Array) -> float:
    """Return the p-value of the most significant of several tests, adjusted for multiplicity.

    as_extreme: for each draw simulated under the null hypothesis, whether it is at least as extreme
        as the data. The data count as one more such draw (Davison and Hinkley 1997).
    levels: for each test alone, the null probability of a statistic as extreme as the most extreme
        one observed. These are unadjusted p-values. The adjusted one cannot be less than the
        largest of them, or more than their sum (Bonferroni's bound), so it is clipped to that
        range.
    """
    simulated = (1 + as_extreme.sum()) / (1 + len(as_extreme))
    return float(np.clip(simulated, levels.max(), levels.sum()))
