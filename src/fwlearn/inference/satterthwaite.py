"""Each estimate's effective number of units (Satterthwaite 1946; Bell and McCaffrey 2002).

Under a working model, unit g adds a matrix B to the covariance of a fit's coefficients: (1 - r)
times the sum of its rows' squared loadings, plus r times their squared sum, where each loading is
scaled by the row's expected noise and r is the correlation within clusters.

A contrast u has the variance u' W u, with W the sum of the B. The sum of the units' squared shares
of it is one over their effective number. With S the sum of B W^-1 B, that is u' S u / u' W u:
exactly for a mean or a group, and a little less for a point on a curve.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fwlearn.core.arrays import Array, quadratic_form, symmetric_root, symmetrised
from fwlearn.core.chunk import Chunk
from fwlearn.core.influence import Influence
from fwlearn.core.parts import Parts, total_by_block
from fwlearn.inference.design import Design


@dataclass(frozen=True)
class Satterthwaite:
    """working: W, or None for the identity.  squares: S, or None where units are plentiful."""

    working: Array | None = None
    squares: Array | None = None

    def share(self, contrasts: Array) -> Array:
        """One over the effective number of units that inform each contrast."""
        if self.squares is None:
            return np.zeros(len(contrasts))
        working = np.eye(len(self.squares)) if self.working is None else self.working
        return quadratic_form(self.squares, contrasts) / (
            quadratic_form(working, contrasts) + 1e-300
        )


def satterthwaite(influence: Influence) -> list[Satterthwaite]:
    """One for each fit."""

    def scaled(block: Chunk) -> list[Array]:
        scale = 1.0 if block.noise is None else block.noise.scale[:, None]
        return [loadings * scale for loadings in influence.loadings(block)]

    working = total_by_block(influence.parts, lambda b: [_working(b, own) for own in scaled(b)])
    roots = [symmetric_root(np.linalg.pinv(matrix, 1e-12, True)) for matrix in working]

    def sums(block: Chunk) -> list[Array]:
        clusters = list(block.runs.by_size()) if block.clustered else []
        pairs = zip(scaled(block), roots, strict=True)
        return [_squares(block, clusters, own @ root) for own, root in pairs]

    each = zip(working, roots, total_by_block(influence.parts, sums), strict=True)
    return [
        Satterthwaite(symmetrised(own), symmetrised(own @ root @ squares @ root @ own))
        for own, root, squares in each
    ]


def degrees_of_freedom(
    parts: Parts[Any], loadings_of: Callable[[Any], Array], design: Design
) -> Array:
    """Find the degrees of freedom of k single estimates, from their loadings (n, k).

    Where the rows carry their shares of their arms, each arm's mean costs one, as in Welch's test.
    """

    def sums(block: Chunk) -> Array:
        loadings = loadings_of(block)
        if block.noise is not None:
            loadings = loadings * block.noise.scale[:, None]
        variances = inflated = _unit_variances(block, loadings)
        if block.arm_shares is not None:
            kept = 1 - block.arm_shares.leverage(block.unit)
            inflated = _unit_variances(block, loadings / kept[:, None] ** 0.25)
        return np.array([variances.sum(axis=0), np.sum(inflated**2, axis=0)])

    variance, squares = total_by_block(parts, sums)
    share = np.divide(np.sqrt(squares), variance, out=0 * variance, where=variance > 0) ** 2
    if parts.first(lambda chunk: chunk.arm_shares is None):
        return design.df_at(share)
    return np.clip(1 / np.maximum(share, 1e-300), design.least_df, design.df)


def _unit_variances(block: Chunk, loadings: Array) -> Array:
    """Give what each unit adds to each estimate's variance under the working model."""
    r = _correlation(block)
    return (1 - r) * block.by_unit(loadings**2) + r * block.by_unit(loadings) ** 2


def _correlation(chunk: Chunk) -> float:
    return chunk.noise.correlation if chunk.noise else 0.0


def _working(chunk: Chunk, loadings: Array) -> Array:
    apart, r = loadings.T.dot(loadings), _correlation(chunk)
    if not r:
        return apart
    together = chunk.by_unit(loadings)
    return (1 - r) * apart + r * together.T.dot(together)


def _squares(chunk: Chunk, clusters: list[Array], loadings: Array) -> Array:
    """The sum of the units' squared B. `clusters` has the rows of the clusters of each size."""

    def rank_one(rows: Array) -> Array:
        return (rows.T * np.einsum("ij,ij->i", rows, rows)).dot(rows)

    if not chunk.clustered:
        return rank_one(loadings)
    apart, r = np.zeros((loadings.shape[1], loadings.shape[1])), _correlation(chunk)
    for rows in clusters:
        own = loadings.take(rows, axis=0)
        across, small = own.swapaxes(1, 2), own.shape[1] <= len(apart)
        twice = (own @ across) @ own if small else own @ (across @ own)
        apart += own.reshape(-1, len(apart)).T.dot(twice.reshape(-1, len(apart)))
    if not r:
        return apart
    sums = chunk.runs.sums(loadings)
    along = np.einsum("ij,ij->i", loadings, chunk.runs.repeated(sums))
    mixed = chunk.runs.sums(loadings, along).T.dot(sums)
    return (1 - r) ** 2 * apart + r * (1 - r) * (mixed + mixed.T) + r**2 * rank_one(sums)
