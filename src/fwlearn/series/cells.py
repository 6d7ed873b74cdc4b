"""Fit splines of many sizes in one column, from a single pass over the rows.

The knots of all the splines cut the column into intervals, which are called cells here. Every
spline is a cubic on each cell. Let w be a row's weight, and u its position within its cell. Then
the sums of w u^k, w y u^k and w y^2 in each cell are enough to give the least-squares fit and the
residual sum of squares of every spline.

A fit's risk, which is its estimated squared prediction error, also depends on the rows' leverages.
Where these are small, the cell's mean leverage is used for every row. Elsewhere the risk is
computed exactly, row by row.

Each spline basis that is tried is called a rung. A row's precision is proportional to the inverse
of Var(y | x). It multiplies the row's weight, so that noisy rows count for less.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.chunk import Chunk
from fwlearn.core.parts import Parts, total_by_batch
from fwlearn.series.features import Features
from fwlearn.series.overview import Overview
from fwlearn.series.precision import Precision
from fwlearn.series.solve import Solved
from fwlearn.series.tuning import TUNING

# A cubic on a cell is known by its values at these four positions.
_NODES = np.array([0.0, 0.25, 0.75, 1.0])
# This matrix turns those values into the coefficients of 1, u, u^2 and u^3.
_VALUES_TO_CUBIC = np.linalg.inv(np.vander(_NODES, increasing=True))


def cell_edges(rungs: Sequence[Features], precision: Precision, overview: Overview) -> Array | None:
    """Choose the intervals within which to sum the rows, so as to fit all the splines in one pass.

    The intervals are called cells, and their edges are returned. The edges include the knots of
    every candidate basis in `rungs`. They also include the knots of `precision`.

    precision: the function of x that gives noisy rows less weight. Its log is piecewise linear.
    overview: the number of rows, the range of x and a sample of the rows.

    This shortcut needs a single column, many rows, no frequency weights, and bases that are
    piecewise cubic. Otherwise the result is None, and the bases are fitted row by row.
    """
    sample = overview.sample
    has_frequency_weights = sample.copies is not None
    if sample.x.shape[1] != 1 or has_frequency_weights:
        return None
    if overview.rows < TUNING.shortcut_rows:
        return None
    knots_by_rung = []
    for rung in rungs:
        knots = rung.cubic_knots()
        if knots is None:
            return None
        knots_by_rung.append(knots)
    # Leverage changes fastest in the tails, so they get further cells.
    tails = np.quantile(sample.x, TUNING.cell_tail_quantiles)
    edges = np.unique(
        np.concatenate([overview.low, overview.high, tails, *knots_by_rung, *precision.knots])
    )
    return edges if len(edges) > 1 else None


def _cell_finder(edges: Array) -> Callable[[Array], Array]:
    """Build a function that finds quickly between which two `edges` each value lies.

    Each interval between neighbouring edges is a cell, and the function returns its number.

    The range is divided into many buckets of equal width, so a value's bucket is found by
    arithmetic. Most buckets lie within one cell, which is read from a table. Only the values in a
    bucket that contains an edge need a binary search.
    """
    inner_edges = edges[1:-1]
    buckets_per_length = TUNING.cell_buckets / (edges[-1] - edges[0])

    def bucket(x: Array) -> Array:
        return ((x - edges[0]) * buckets_per_length).astype(np.intp)

    edges_in_bucket = np.bincount(bucket(inner_edges), minlength=TUNING.cell_buckets + 1)
    # A bucket that contains an edge is marked -1.
    cell_of_bucket = np.where(edges_in_bucket, -1, np.cumsum(edges_in_bucket))

    def find_cell(x: Array) -> Array:
        cell = cell_of_bucket[bucket(x)]
        unsettled = np.flatnonzero(cell < 0)
        cell[unsettled] = np.searchsorted(inner_edges, x[unsettled])
        return cell

    return find_cell


@dataclass(frozen=True)
class CellSums:
    """These sums over the rows of each of C cells are enough to fit any piecewise cubic.

    The cells are the intervals into which the knots of all the candidate splines cut one column.
    Once the sums are made, each spline is fitted from them without another pass over the rows.

    A row's weight w includes its precision, and its position u runs from 0 to 1 within its cell.

    edges (C + 1,): the edges of the cells.
    center: the constant that has been subtracted from y.
    powers (C, 4, 4): the sums of w u^(j+k).
    products (C, 4): the sums of w y u^k.
    squares (C,): the sums of w y^2.
    typical_weight (C,): the weight of a typical row in each cell, which is sum(w^2) / sum(w).
    """

    edges: Array
    center: float
    powers: Array
    products: Array
    squares: Array
    typical_weight: Array

    @classmethod
    def of(cls, parts: Parts[Chunk], edges: Array, center: float, precision: Precision) -> Self:
        """Sum each cell's weighted powers of position, and their products with y, in one pass.

        A cell is the interval between two neighbouring `edges`. A row's position u runs from 0 to 1
        within its cell, and its weight w is its sampling weight times its precision.
        """
        cell_count = len(edges) - 1
        widths = np.diff(edges)
        find_cell = _cell_finder(edges)
        # The log precision is linear within each cell, so it is interpolated between the edges.
        # These values are not yet clipped. `from_log` clips each row's value and exponentiates it.
        log_precision = precision.unbounded_log(edges[:, None])
        log_rises = np.diff(log_precision)

        def sums(batch: Chunk) -> Array:
            x = batch.x[:, 0]
            y = batch.y - center
            cell = find_cell(x)
            u = (x - edges[cell]) / widths[cell]
            weight = batch.weight * precision.from_log(log_precision[cell] + log_rises[cell] * u)
            powers = [weight]
            for _ in range(6):
                powers.append(powers[-1] * u)
            products = [power * y for power in powers[:4]]
            terms = [*powers, *products, weight * y * y, weight**2]
            return np.column_stack([np.bincount(cell, term, cell_count) for term in terms])

        # Columns 0 to 6 hold the sums of w u^k, 7 to 10 those of w y u^k, 11 that of w y^2, and 12
        # that of w^2.
        table = total_by_batch(parts, sums)
        cell_weights = table[:, 0]
        squared_weights = table[:, 12]
        # Entry (j, k) of a cell's 4 by 4 matrix `powers` is its sum of w u^(j + k).
        j_plus_k = np.add.outer(np.arange(4), np.arange(4))
        return cls(
            edges=edges,
            center=center,
            powers=table[:, j_plus_k],
            products=table[:, 7:11],
            squares=table[:, 11],
            typical_weight=squared_weights / np.where(cell_weights > 0, cell_weights, 1),
        )

    @property
    def total_weight(self) -> float:
        """Sum the weights of all the rows, each of which includes the row's precision."""
        # Entry (0, 0) of a cell's `powers` is the sum of w u^0, which is the cell's weight.
        return float(self.powers[:, 0, 0].sum())

    def about_mean(self) -> Self:
        """Adjust the cells' sums so that y is measured from its weighted mean."""
        mean_y = self.products[:, 0].sum() / self.total_weight
        # These are each cell's sums of w u^k for k = 0 to 3, where u is the position in the cell.
        sums_of_powers = self.powers[:, 0]
        squares = self.squares - 2 * mean_y * self.products[:, 0] + mean_y**2 * sums_of_powers[:, 0]
        products = self.products - mean_y * sums_of_powers
        return replace(self, center=float(self.center + mean_y), products=products, squares=squares)

    def _at_nodes(self, functions: Callable[[Array], Array]) -> Array:
        """Evaluate some functions at four fixed points, the nodes, in every interval between knots.

        A function that is a cubic on such an interval, or cell, is determined by those four values.

        The result has the shape (cells, 4, functions).
        """
        points = self.edges[:-1, None] + np.diff(self.edges)[:, None] * _NODES
        return functions(points.reshape(-1, 1)).reshape(len(points), 4, -1)

    def _cubics(self, functions: Callable[[Array], Array]) -> Array:
        """Express some functions of x as a cubic in each cell, which is an interval between knots.

        The result has the shape (cells, 4, functions). It holds the coefficients of 1, u, u^2 and
        u^3, where u runs from 0 to 1 within the cell.
        """
        # A cubic is determined by its values at four points, which are called the nodes.
        return _VALUES_TO_CUBIC @ self._at_nodes(functions)

    def solve(self, features: Features) -> Solved:
        """Fit a basis by least squares from the stored sums, without reading the rows.

        Each function of the basis must be a cubic on each cell, which is an interval between knots.
        """
        # This holds each function's four cubic coefficients in each cell, as (cells, 4, functions).
        cubics = self._cubics(features)
        stacked = cubics.reshape(-1, cubics.shape[2])  # (4 * cells, functions)
        # The Gram matrix is the sum over the cells c of cubics[c].T @ powers[c] @ cubics[c].
        gram = stacked.T @ (self.powers @ cubics).reshape(stacked.shape)
        sums_of_powers = self.powers[:, 0]  # These are each cell's sums of w u^k, for k = 0 to 3.
        # Each function's weighted sum with y is in the first column, and with 1 in the second.
        moments = stacked.T @ np.column_stack([self.products.ravel(), sums_of_powers.ravel()])
        return Solved.of(features, self.center, gram, moments)

    def risks(self, fit: Solved) -> tuple[Array, Array]:
        """Estimate a fit's squared prediction error (its risk), summed over the rows of each cell.

        The risk is Mallows's Cp for unequal variances. A row with the weight w, the residual e and
        the leverage h adds w e^2 (1 + h) / (1 - h). Here h is replaced by the mean leverage in the
        row's cell, which is an interval between knots. That is accurate only if h is small.

        Return the cells' risks, and a mask of the cells whose leverage is too high for that. The
        caller must compute the risk of those cells row by row.
        """
        # `inverse_gram_root` makes the design orthonormal, so that a row's leverage is its weight
        # times the squared length of its design vector.
        # The design is evaluated at four fixed points in each cell, which determine a cubic.
        design_at_nodes = self._at_nodes(fit.features) @ fit.inverse_gram_root
        # Within a cell, each function is a cubic in the row's position u. This holds its
        # coefficients, as (cells, 4, functions).
        design_cubics = _VALUES_TO_CUBIC @ design_at_nodes
        leverage = np.minimum(self._mean_leverage(design_cubics), TUNING.small_leverage)
        residual_squares = self._residual_squares(fitted_cubic=design_cubics @ fit.coef)
        risks = np.maximum(residual_squares, 0) * (1 + leverage) / (1 - leverage)
        # This approximates each cell's largest leverage, from a typical weight and the four points.
        largest_leverage = self.typical_weight * (design_at_nodes**2).sum(axis=2).max(axis=1)
        return risks, largest_leverage > TUNING.small_leverage

    def _mean_leverage(self, design_cubics: Array) -> Array:
        """Find the leverage of a typical row in each cell, which is an interval between knots.

        A row's leverage is w |z|^2, where w is its weight and z is its row of the orthonormalised
        design matrix. The result is the cell's typical w times its weighted mean of |z|^2.

        design_cubics (cells, 4, functions): the coefficients of z, as a cubic in each cell.
        """
        cell_weights = self.powers[:, 0, 0]
        # This is each cell's sum of w |z|^2.
        total_leverage = np.einsum("cij,cij->c", design_cubics, self.powers @ design_cubics)
        mean_squared_length = total_leverage / np.where(cell_weights > 0, cell_weights, 1)
        return self.typical_weight * mean_squared_length

    def _residual_squares(self, fitted_cubic: Array) -> Array:
        """Compute the weighted residual sum of squares in each cell (interval between knots).

        fitted_cubic (cells, 4): the coefficients of the fitted curve, as a cubic in each cell.
        """
        # The sum of w (y - fitted)^2 is sum(w y^2) - 2 sum(w y fitted) + sum(w fitted^2).
        y_times_fitted = np.einsum("ci,ci->c", fitted_cubic, self.products)
        fitted_squares = np.einsum("ci,cij,cj->c", fitted_cubic, self.powers, fitted_cubic)
        return self.squares - 2 * y_times_fitted + fitted_squares

    def residual_and_variance_totals(self, fit: Solved, precision: Precision) -> Array:
        """Return sum(s * residual) and sum(s * variance) over the rows, for a fitted spline.

        Here s is a row's sampling weight. The row's variance is 1 / precision. The fit used the
        weights w = s * precision, so sum(s * residual) need not be zero. The caller uses these two
        totals to adjust the curve, so that it averages to the mean of y under the weights s.
        """
        # Since s = w * variance, the totals are sum(w * variance * residual) and
        # sum(w * variance^2). In each cell the variance is very nearly a cubic in the position u,
        # so both follow from the stored sums. The cubic is fixed by four points, called the nodes.
        variance_at_nodes = self._at_nodes(lambda x: 1 / precision(x))[:, :, 0]  # (cells, 4 points)
        variance_cubic = variance_at_nodes @ _VALUES_TO_CUBIC.T  # (cells, 4 coefficients)
        # `coef` is for the orthonormalised basis, which is the basis times `inverse_gram_root`.
        design_cubics = self._cubics(fit.features) @ fit.inverse_gram_root  # (cells, 4, functions)
        fitted_cubic = design_cubics @ fit.coef[:, None]  # (cells, 4, 1)
        # These are each cell's sums of w u^k times the residual, as (cells, 4).
        residual_products = self.products - (self.powers @ fitted_cubic)[:, :, 0]
        residual_sum = np.sum(variance_cubic * residual_products)
        variance_sum = np.einsum("ci,cij,cj->", variance_cubic, self.powers, variance_cubic)
        return np.array([residual_sum, variance_sum])

    def rows_in(self, chunk: Chunk, marked_cells: Array) -> Chunk:
        """Keep the rows of a chunk whose x lies in one of the marked cells (intervals of x)."""
        x = chunk.x[:, 0]
        edges = np.r_[-np.inf, self.edges[1:-1], np.inf]
        # Each run of marked cells is tested as one range.
        run_limits = np.flatnonzero(np.diff(np.r_[0, marked_cells, 0]))
        inside = np.zeros(len(chunk), bool)
        for low, high in edges[run_limits].reshape(-1, 2):
            inside |= (x > low) & (x <= high)
        return chunk.take(np.flatnonzero(inside))
