"""The whole spline ladder from one pass of per-cell sums.

Every spline of the ladder is a cubic on each cell of the union of the knots. So the sums of
w u^k, w y u^k and w y^2 within each cell, with u the position in it, give every Gram matrix and
every residual sum. A size's risk then takes the cell's mean leverage for each row's own; rows in
cells where leverage is not small are still scored exactly.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.chunk import Chunk
from fwlearn.core.parts import Parts, total_by_block
from fwlearn.series.features import Features
from fwlearn.series.overview import Overview
from fwlearn.series.precision import Precision
from fwlearn.series.solve import Solved

FEWEST_ROWS = 8_000  # below this, the dense pass is about as quick
BUCKETS = 8_192  # speed only: far more than the cells, so few buckets hold an edge
SMALL_LEVERAGE = 0.02  # a row's risk is then within about 4% of exact
_NODES = np.array([0.0, 0.25, 0.75, 1.0])
_TO_POWERS = np.linalg.inv(np.vander(_NODES, increasing=True))
_HANKEL = np.add.outer(np.arange(4), np.arange(4))


def cell_edges(rungs: Sequence[Features], precision: Precision, overview: Overview) -> Array | None:
    """The union of the knots, or None where per-cell sums cannot serve."""
    sample = overview.sample
    knots = [k for rung in rungs if (k := rung.cubic_between()) is not None]
    plain = sample.x.shape[1] == 1 and sample.copies is None
    if not plain or overview.rows < FEWEST_ROWS or len(knots) < len(rungs):
        return None
    # Leverage changes fastest in the tails, so they get cells of their own.
    tails = np.quantile(sample.x, [0.001, 0.005, 0.995, 0.999])
    edges = np.unique(
        np.concatenate([overview.low, overview.high, tails, *knots, *precision.knots])
    )
    return edges if len(edges) > 1 else None


def _locator(edges: Array) -> Callable[[Array], Array]:
    """Each value's cell. A table of even buckets settles most; a search does the rest."""
    inner, scale = edges[1:-1], BUCKETS / (edges[-1] - edges[0])

    def bucket(x: Array) -> Array:
        return ((x - edges[0]) * scale).astype(np.intp)

    edges_within = np.bincount(bucket(inner), minlength=BUCKETS + 1)
    table = np.where(edges_within, -1, np.cumsum(edges_within))

    def locate(x: Array) -> Array:
        cell = table[bucket(x)]
        unsettled = np.flatnonzero(cell < 0)
        cell[unsettled] = np.searchsorted(inner, x[unsettled])
        return cell

    return locate


@dataclass(frozen=True)
class CellSums:
    """powers (C, 4, 4): sums of w u^(j+k).  products (C, 4): of w y u^k.  squares (C,): of w y^2.

    typical (C,): the weight of a typical row, sum w^2 / sum w.
    """

    edges: Array
    center: float
    powers: Array
    products: Array
    squares: Array
    typical: Array

    @classmethod
    def of(cls, parts: Parts[Chunk], edges: Array, center: float, precision: Precision) -> Self:
        count, widths, locate = len(edges) - 1, np.diff(edges), _locator(edges)
        log_weights = precision.unbounded_log(edges[:, None])  # linear within each cell
        rises = np.diff(log_weights)

        def sums(block: Chunk) -> Array:
            x, y = block.x[:, 0], block.y - center
            cell = locate(x)
            u = (x - edges[cell]) / widths[cell]
            terms = [block.weight * precision.from_log(log_weights[cell] + rises[cell] * u)]
            for _ in range(6):
                terms.append(terms[-1] * u)
            terms += [*(term * y for term in terms[:4]), terms[0] * y * y, terms[0] ** 2]
            return np.column_stack([np.bincount(cell, term, count) for term in terms])

        table = total_by_block(parts, sums)
        typical = table[:, 12] / np.where(table[:, 0] > 0, table[:, 0], 1)
        return cls(edges, center, table[:, _HANKEL], table[:, 7:11], table[:, 11], typical)

    @property
    def total(self) -> float:
        return float(self.powers[:, 0, 0].sum())

    def about_mean(self) -> Self:
        """The same sums with y measured from its weighted mean."""
        shift, plain = self.products[:, 0].sum() / self.total, self.powers[:, 0]
        squares = self.squares - 2 * shift * self.products[:, 0] + shift**2 * plain[:, 0]
        products = self.products - shift * plain
        return replace(self, center=float(self.center + shift), products=products, squares=squares)

    def _at_nodes(self, features: Callable[[Array], Array]) -> Array:
        points = self.edges[:-1, None] + np.diff(self.edges)[:, None] * _NODES
        return features(points.reshape(-1, 1)).reshape(len(points), 4, -1)

    def solve(self, features: Features) -> Solved:
        cubics = _TO_POWERS @ self._at_nodes(features)
        flat = cubics.reshape(-1, cubics.shape[2])
        gram = flat.T @ (self.powers @ cubics).reshape(flat.shape)
        moments = flat.T @ np.column_stack([self.products.ravel(), self.powers[:, 0].ravel()])
        return Solved.of(features, self.center, gram, moments)

    def risks(self, fit: Solved) -> tuple[Array, Array]:
        """Give each cell's weighted risk, and whether its leverage is too large to trust that.

        A row with the residual e and the leverage h has the risk e^2 (1 + h) / (1 - h).
        """
        nodes = self._at_nodes(fit.features) @ fit.root
        cubics, mass = _TO_POWERS @ nodes, self.powers[:, 0, 0]
        mean = np.einsum("cij,cij->c", cubics, self.powers @ cubics) / np.where(mass > 0, mass, 1)
        leverage = np.minimum(self.typical * mean, SMALL_LEVERAGE)
        curve = cubics @ fit.coef
        residual_squares = (
            self.squares
            - 2 * np.einsum("ci,ci->c", curve, self.products)
            + np.einsum("ci,cij,cj->c", curve, self.powers, curve)
        )
        risks = np.maximum(residual_squares, 0) * (1 + leverage) / (1 - leverage)
        return risks, self.typical * (nodes**2).sum(axis=2).max(axis=1) > SMALL_LEVERAGE

    def unweighted_sums(self, fit: Solved, precision: Precision) -> Array:
        """Sum the fit's residuals, and the variances 1 / precision, without precision weights.

        Within a cell, the variance is as good as a cubic, so the weighted sums give both.
        """
        variance = self._at_nodes(lambda x: 1 / precision(x))[:, :, 0] @ _TO_POWERS.T
        curve = _TO_POWERS @ self._at_nodes(fit.features) @ fit.root @ fit.coef[:, None]
        residuals = self.products - (self.powers @ curve)[:, :, 0]
        variances = np.einsum("ci,cij,cj->", variance, self.powers, variance)
        return np.array([np.sum(variance * residuals), variances])

    def rows_in(self, chunk: Chunk, cells: Array) -> Chunk:
        x, inside = chunk.x[:, 0], np.zeros(len(chunk), bool)
        edges = np.r_[-np.inf, self.edges[1:-1], np.inf]
        for low, high in edges[np.flatnonzero(np.diff(np.r_[0, cells, 0]))].reshape(-1, 2):
            inside |= (x > low) & (x <= high)
        return chunk.take(np.flatnonzero(inside))
