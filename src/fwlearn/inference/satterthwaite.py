"""Find degrees of freedom from the effective number of units on which each estimate rests.

The method is that of Satterthwaite (1946) and Bell and McCaffrey (2002). A unit is a cluster, or a
row if there are no clusters. If the units contribute the shares p of an estimate's variance, their
effective number is 1 / sum(p^2). With n equal shares it is n.

The shares come from a working model, in which two rows of a cluster have the correlation r. A row's
loadings are the derivatives of a fit's coefficients with respect to its outcome, here multiplied by
the row's expected standard deviation. If L holds the loadings of a unit's rows and s is their sum,
the unit adds the matrix B = (1 - r) L' L + r s s' to the covariance of the coefficients.

Let W be the sum of B over the units, and S the sum of B W^-1 B. With one coefficient, p = B / W, so
sum(p^2) = S / W. With several, the sum(p^2) of a contrast u is taken to be u' S u / u' W u. That is
exact for an overall mean or a group's mean. For a point on a curve the true sum is a little less.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fwlearn.core.arrays import Array, quadratic_form, symmetric_root, symmetrised
from fwlearn.core.chunk import Chunk
from fwlearn.core.influence import Influence
from fwlearn.core.parts import Parts, total_by_batch
from fwlearn.inference.design import Design
from fwlearn.inference.tolerances import TINY, WORKING_COVARIANCE_RANK


@dataclass(frozen=True)
class Satterthwaite:
    """This holds two matrices that give the effective number of units behind a fit's contrasts.

    Degrees of freedom are found from a working model, in which two rows of a cluster have the
    correlation r. A contrast u rests on about u' W u / u' S u independent units.

    working: W, the coefficients' covariance matrix under the working model. None stands for the
        identity matrix.
    squares: S, the sum of B W^-1 B, where B is one unit's contribution to W. It is None where units
        are so plentiful that they were not counted.
    """

    working: Array | None = None
    squares: Array | None = None

    def inverse_effective_units(self, contrasts: Array) -> Array:
        """Return one over the effective number of units that inform each row of `contrasts`.

        This sets each contrast's degrees of freedom. If the units contribute the shares p of its
        variance, the result is about sum(p^2). It is 0 if units are so plentiful that they were not
        counted.
        """
        if self.squares is None:
            return np.zeros(len(contrasts))
        working = np.eye(len(self.squares)) if self.working is None else self.working
        variance = quadratic_form(working, contrasts)
        return quadratic_form(self.squares, contrasts) / (variance + TINY)


def satterthwaite(influence: Influence) -> list[Satterthwaite]:
    """Compute, for each fit, the two matrices that give its contrasts' effective numbers of units.

    Those numbers set the degrees of freedom. The first matrix, W, is the coefficients' covariance
    under a working model of the rows' noise. The second, S, is the sum over units of B W^-1 B,
    where B is one unit's contribution to W.
    """

    def scaled_loadings(batch: Chunk) -> list[Array]:
        scale = 1.0 if batch.noise is None else batch.noise.scale[:, None]
        return [loadings * scale for loadings in influence.loadings(batch)]

    def working_sums(batch: Chunk) -> list[Array]:
        return [_working_covariance(batch, loadings) for loadings in scaled_loadings(batch)]

    covariances = total_by_batch(influence.parts, working_sums)
    inverse_roots = [
        symmetric_root(np.linalg.pinv(working, rcond=WORKING_COVARIANCE_RANK, hermitian=True))
        for working in covariances
    ]

    # In coordinates in which W is the identity, S is just the sum of the squares of the B.
    def standardised_sums(batch: Chunk) -> list[Array]:
        clusters_by_size = list(batch.unit_runs.by_size()) if batch.clustered else []
        return [
            _sum_of_squared_covariances(batch, clusters_by_size, loadings @ inverse_root)
            for loadings, inverse_root in zip(scaled_loadings(batch), inverse_roots, strict=True)
        ]

    all_standardised = total_by_batch(influence.parts, standardised_sums)
    results = []
    for working, inverse_root, standardised in zip(
        covariances, inverse_roots, all_standardised, strict=True
    ):
        # W @ W^(-1/2) is W^(1/2). Multiplying by it on each side restores the original coordinates.
        squares = working @ inverse_root @ standardised @ inverse_root @ working
        results.append(Satterthwaite(working=symmetrised(working), squares=symmetrised(squares)))
    return results


def degrees_of_freedom(
    parts: Parts[Any], loadings_of: Callable[[Any], Array], design: Design
) -> Array:
    """Compute Satterthwaite's degrees of freedom for each of several estimates.

    If the units contribute the shares p of an estimate's variance, its degrees of freedom are about
    1 / sum(p^2) - 1. The 1 is lost by estimating a mean.

    In a small-sample comparison of arms, the rows carry `arm_shares`, which give each unit's
    leverage h on the mean of its arm. The formula is then 1 / sum(p^2 / (1 - h)), which loses one
    degree for each arm, as Welch's test does. For example, two arms of n equal units have
    p = 1 / (2n) and h = 1 / n, which gives 2n - 2.

    `loadings_of` takes a batch of rows, and returns their loadings (rows, estimates).
    """
    variance, sum_of_squares = total_by_batch(
        parts, lambda batch: _variance_and_sum_of_squares(batch, loadings_of(batch))
    )
    # This is sum(p^2 / (1 - h)) if the rows carry leverages, and sum(p^2) otherwise.
    inverse_unit_count = _sum_of_squared_shares(variance, sum_of_squares)
    has_leverages = parts.from_first_piece(lambda chunk: chunk.arm_shares is not None)
    if has_leverages:
        df = 1 / np.maximum(inverse_unit_count, TINY)
        # The sampling design sets the least and the most degrees of freedom allowed.
        return np.clip(df, design.least_df, design.df)
    # This takes the reciprocal, and subtracts for the mean, or for the means of any strata.
    return design.df_at(inverse_unit_count)


def _sum_of_squared_shares(total: Array, sum_of_squares: Array) -> Array:
    """Return sum_of_squares / total^2, or 0 where the total is 0.

    Given the total of some amounts and the sum of their squares, this is the sum of their squared
    shares of the total.
    """
    root = np.divide(np.sqrt(sum_of_squares), total, out=0 * total, where=total > 0)
    return root**2


def _variance_and_sum_of_squares(batch: Chunk, loadings: Array) -> Array:
    """Compute a batch's part of the two sums that give Satterthwaite's degrees of freedom.

    Each unit adds some amount to each estimate's variance. The result (2, estimates) holds the sum
    of these amounts, and then the sum of their squares.

    A batch has `arm_shares` only in a small-sample comparison of arms. Each square is then divided
    by 1 - h, where h is the unit's leverage on the mean of its arm. In an arm of n equal units,
    h = 1 / n, so the arm's degrees of freedom fall from n to n - 1.
    """
    if batch.noise is not None:
        # `scale` is each row's expected standard deviation.
        loadings = loadings * batch.noise.scale[:, None]
    variances = _unit_variances(batch, loadings)
    inflated = variances
    if batch.arm_shares is not None:
        # This is a small-sample comparison of arms, whose `arm_shares` give the leverages h.
        # A squared variance goes as the fourth power of the loadings. So to divide it by 1 - h,
        # the loadings are divided by the fourth root of 1 - h.
        leverage = batch.arm_shares.leverage(batch.unit)
        inflated = _unit_variances(batch, loadings / (1 - leverage)[:, None] ** 0.25)
    return np.array([variances.sum(axis=0), np.sum(inflated**2, axis=0)])


def _unit_variances(batch: Chunk, loadings: Array) -> Array:
    """Return what each unit adds to each estimate's variance under the working model.

    In that model, two rows of a cluster have the correlation r. `loadings` (rows, estimates) have
    already been multiplied by each row's standard deviation.
    """
    r = _cluster_correlation(batch)
    return (1 - r) * batch.summed_by_unit(loadings**2) + r * batch.summed_by_unit(loadings) ** 2


def _cluster_correlation(chunk: Chunk) -> float:
    """Return r, the working model's correlation between two rows of a cluster."""
    return chunk.noise.correlation if chunk.noise else 0.0


def _working_covariance(chunk: Chunk, loadings: Array) -> Array:
    """Sum each unit's contribution, B, to the coefficients' covariance under the working model.

    B = (1 - r) L' L + r s s', where L holds the `loadings` of the unit's rows, s is their sum, and
    r is the correlation within a cluster. `loadings` (rows, coefficients) have already been
    multiplied by each row's standard deviation.
    """
    r = _cluster_correlation(chunk)
    if_independent = loadings.T.dot(loadings)
    if not r:
        return if_independent
    cluster_sums = chunk.summed_by_unit(loadings)
    return (1 - r) * if_independent + r * cluster_sums.T.dot(cluster_sums)


def _sum_of_squared_covariances(
    chunk: Chunk, clusters_by_size: list[Array], loadings: Array
) -> Array:
    """Sum the matrix square of each unit's contribution, B, to the working covariance.

    B = (1 - r) L' L + r s s', where L holds the `loadings` of the unit's rows, s is their sum, and
    r is the correlation within a cluster. The caller has transformed the loadings so that the
    working covariance W is the identity. The result is therefore S, the sum of B W^-1 B.

    `clusters_by_size` has one array for each size of cluster. Its shape is (clusters, size), and it
    holds the row numbers of the clusters of that size.
    """
    if not chunk.clustered:
        return _sum_of_squared_outer_products(loadings)
    if_independent = _sum_of_squared_grams(clusters_by_size, loadings)
    r = _cluster_correlation(chunk)
    if not r:
        return if_independent

    # B^2 = (1 - r)^2 (L' L)^2 + r (1 - r) (L' L s s' + s s' L' L) + r^2 (s s')^2.
    cluster_sums = chunk.unit_runs.sums(loadings)
    cross_term = _sum_of_cross_terms(chunk, loadings, cluster_sums)
    if_identical = _sum_of_squared_outer_products(cluster_sums)
    return (
        (1 - r) ** 2 * if_independent
        + r * (1 - r) * (cross_term + cross_term.T)
        + r**2 * if_identical
    )


def _sum_of_cross_terms(chunk: Chunk, loadings: Array, cluster_sums: Array) -> Array:
    """Sum L' L s s' over the clusters, where L holds a cluster's loadings and s is their sum.

    This is the cross term in the square of (1 - r) L' L + r s s', without its factor r (1 - r).

    loadings (rows, coefficients): the L of every cluster, one below another.
    cluster_sums (clusters, coefficients): the s of every cluster.
    """
    clusters = chunk.unit_runs
    # L s has one number for each row: the dot product of its loadings with its cluster's sum.
    l_s = np.einsum("ij,ij->i", loadings, clusters.for_each_row(cluster_sums))
    # L' (L s) adds up a cluster's loadings, each multiplied by that number.
    gram_s = clusters.sums(loadings, factor=l_s)
    return gram_s.T.dot(cluster_sums)


def _sum_of_squared_outer_products(rows: Array) -> Array:
    """Sum the matrix square of each row's outer product with itself.

    That is the sum of (u u')^2 over the rows u, which Satterthwaite's degrees of freedom need.
    """
    squared_lengths = np.einsum("ij,ij->i", rows, rows)
    return (rows.T * squared_lengths).dot(rows)


def _sum_of_squared_grams(clusters_by_size: list[Array], loadings: Array) -> Array:
    """Sum the matrix square of each cluster's Gram matrix of loadings.

    That is the sum of (L' L)^2, where L holds the loadings of one cluster's rows. Satterthwaite's
    degrees of freedom need it. `clusters_by_size` has an array (clusters, size) of row numbers for
    each size of cluster.
    """
    width = loadings.shape[1]
    total = np.zeros((width, width))
    for rows in clusters_by_size:
        stacked = loadings.take(rows, axis=0)
        transposed = stacked.swapaxes(1, 2)
        # Both orders give L L' L. The one with the smaller matrix in the middle is quicker.
        if stacked.shape[1] <= width:
            triple = (stacked @ transposed) @ stacked
        else:
            triple = stacked @ (transposed @ stacked)
        # Multiplying by L' gives (L' L)^2. Stacking the rows also sums over the clusters.
        total += stacked.reshape(-1, width).T.dot(triple.reshape(-1, width))
    return total
