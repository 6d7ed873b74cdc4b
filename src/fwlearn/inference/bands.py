"""Bands and joint tests come from the simulated distribution of the largest t-ratio.

The errors of m estimates are written as a square root (m, D) of their covariance matrix, times D
independent standard normals. Scaling each row of that root to length 1 gives the estimates'
`directions`, which turn the same normals into t-ratios.
"""

from collections.abc import Iterable
from itertools import chain

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.inference.tuning import TUNING


def in_batches(rows: Array) -> list[Array]:
    """Split an array, such as the points at which a curve is wanted, into batches of rows."""
    return np.array_split(rows, len(rows) // TUNING.points_at_once + 1)


def directions_of(covariance_root: Array) -> Array:
    """Compute a square root of some estimates' correlation matrix.

    `covariance_root` is a square root of their covariance matrix. Each row belongs to one estimate,
    and its length is the standard error. Scaled to length 1 and multiplied by independent standard
    normals, the row simulates that estimate's t-ratio. A row of zeros stays as it is.
    """
    length = np.linalg.norm(covariance_root, axis=1, keepdims=True)
    return covariance_root / np.where(length > 0, length, 1)


def largest_ratios(
    directions: Iterable[Array],
    normals: Array | int,
    two_sided: bool = True,
    draws: int | None = None,
) -> Array:
    """Simulate the t-ratios of some correlated estimates, and return the largest in each draw.

    The quantiles of the result are the critical values of a simultaneous band or a joint test.

    directions: a square root (m, D) of the estimates' correlation matrix. To save memory, it comes
        as a series of batches of its rows. A row times D standard normals is one t-ratio.
    normals: standard normals (D, draws), or a seed from which to draw them.
    two_sided: whether to take the t-ratios' absolute values.
    draws: how many draws to make from a seed. None stands for `TUNING.band_draws`.
    """
    batches = iter(directions)
    first_batch = next(batches)
    if not isinstance(normals, np.ndarray):
        if draws is None:
            draws = TUNING.band_draws
        rng = np.random.default_rng(normals)
        normals = rng.standard_normal((first_batch.shape[1], draws), first_batch.dtype)
    normals = normals.astype(first_batch.dtype, copy=False)

    largest = np.full(normals.shape[1], -np.inf)
    for batch in chain([first_batch], batches):
        ratios = batch @ normals
        if two_sided:
            ratios = np.abs(ratios)
        largest = np.maximum(largest, ratios.max(axis=0, initial=-np.inf))
    return largest


def family_p_value(as_extreme: Array, tying_p_values: Array) -> float:
    """Return the p-value of the most significant of several tests, adjusted for multiplicity.

    as_extreme: for each draw simulated under the null hypothesis, whether it is at least as extreme
        as the data. The data count as one more such draw (Davison and Hinkley 1997).
    tying_p_values: a threshold for each test. It is the unadjusted p-value at which the test would
        be as significant as the most significant test. Usually every threshold is the least p-value
        observed. If tests are ranked by p-value / weight, a test's threshold is its weight times
        the least such ratio.

    The result is the null probability that at least one test reaches its threshold. The simulated
    probability is clipped to lie between the largest threshold and the sum of the thresholds, which
    is Bonferroni's bound.
    """
    simulated = (1 + as_extreme.sum()) / (1 + len(as_extreme))
    return float(np.clip(simulated, tying_p_values.max(), tying_p_values.sum()))
