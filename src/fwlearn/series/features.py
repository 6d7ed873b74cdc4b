"""Fitted sets of basis functions. Each maps x (n, d) to a design (n, J)."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
from scipy import interpolate, sparse

from fwlearn.core.arrays import Array, side_by_side
from fwlearn.errors import DataError

Piece = tuple[tuple[Any, ...], Callable[[Array], Array]]  # equal keys give equal columns


class Features:
    """The first function is the constant, except for a user's transformer."""

    extrapolates: ClassVar[bool] = True  # if not, x is held at the edge of the data's range
    continuous: ClassVar[bool] = True

    def __call__(self, x: Array) -> Array:
        raise NotImplementedError

    def pieces(self) -> tuple["Piece", ...]:
        """Its columns, in runs that other sets of functions may share."""
        return (((id(self),), self),)

    def cubic_between(self) -> Array | None:
        """Points between which every function is a cubic in one column, if there are such."""
        return None


@dataclass(frozen=True)
class Constant(Features):
    def __call__(self, x: Array) -> Array:
        return np.ones((len(x), 1))

    def cubic_between(self) -> Array:
        return np.empty(0)


@dataclass(frozen=True)
class Linear(Features):
    """The constant and every column."""

    def __call__(self, x: Array) -> Array:
        return np.column_stack([np.ones(len(x)), x])


def _cells(edges: Array, values: Array) -> Array:
    """How many edges each value has reached. With few, counting beats a search's branches."""
    if len(edges) > 64:
        return np.searchsorted(edges, values, "right")
    return (values >= edges[:, None]).view(np.uint8).sum(axis=0, dtype=np.uint8).astype(np.intp)


def _unit(x: Array, low: Array | float, high: Array | float) -> Array:
    return (x - low) / (high - low)


@dataclass(frozen=True)
class NaturalFeatures(Features):
    """1, x, and a cardinal natural cubic spline for each inner knot. Linear beyond the ends."""

    knots: Array

    @cached_property
    def _spline(self) -> interpolate.PPoly:
        knots = _unit(self.knots, self.knots[0], self.knots[-1])
        heights = np.column_stack([np.ones(len(knots)), 2 * knots - 1, np.eye(len(knots))[:, 1:-1]])
        inner = interpolate.CubicSpline(knots, heights, bc_type="natural")
        ends = np.zeros((4, 2, len(knots)))
        ends[2] = inner([0, 1], 1)
        ends[3] = heights[0] - ends[2, 0], heights[-1]
        pieces = np.concatenate([ends[:, :1], inner.c, ends[:, 1:]], axis=1)
        return interpolate.PPoly(pieces, np.r_[-1, knots, 2])

    def __call__(self, x: Array) -> Array:
        t, spline = _unit(x[:, 0], self.knots[0], self.knots[-1]), self._spline
        if len(t) < 1_000:
            return spline(t)
        if len(self.knots) == 2:
            return np.column_stack([np.ones(len(t)), 2 * t - 1])
        # Each row is four powers times its cell's coefficients. That is quicker at length, and
        # unlike PPoly it lets other threads run.
        cell = _cells(spline.x[1:-1], t)
        u, powers = t - spline.x.take(cell), np.ones((len(t), 4))
        powers[:, 2], powers[:, 1] = u, u * u
        powers[:, 0] = powers[:, 1] * u
        places = np.arange(4 * len(spline.x), dtype=np.int32).reshape(-1, 4).take(cell, 0).ravel()
        table = spline.c.swapaxes(0, 1).reshape(-1, len(self.knots))
        starts = np.arange(0, len(places) + 1, 4, dtype=np.int32)
        return sparse.csr_array((powers.ravel(), places, starts), (len(t), len(table))) @ table

    def cubic_between(self) -> Array:
        return self.knots


@dataclass(frozen=True)
class BSplineFeatures(Features):
    knots: Array
    degree: int

    def __call__(self, x: Array) -> Array:
        low, high = self.knots[0], self.knots[-1]
        knots = np.pad(_unit(self.knots, low, high), self.degree, mode="edge")
        coefficients = np.eye(len(knots) - self.degree - 1)
        coefficients[:, 0] = 1
        return interpolate.BSpline(knots, coefficients, self.degree)(_unit(x[:, 0], low, high))

    def cubic_between(self) -> Array | None:
        return self.knots if self.degree <= 3 else None


@dataclass(frozen=True)
class PolynomialFeatures(Features):
    """Polynomials orthonormal on the data, replayed from their Arnoldi recurrence."""

    low: float
    high: float
    recurrence: Array  # (J, J - 1), upper Hessenberg

    def __call__(self, x: Array) -> Array:
        t = 2 * _unit(x[:, 0], self.low, self.high) - 1
        design = np.ones((len(t), len(self.recurrence)), order="F")
        for k, step in enumerate(self.recurrence.T, start=1):
            design[:, k] = (t * design[:, k - 1] - design[:, :k] @ step[:k]) / step[k]
        return design


@dataclass(frozen=True)
class FourierFeatures(Features):
    """Cosines over half periods, which need no match between the two ends, or full periods."""

    low: float
    high: float
    size: int
    periodic: bool
    extrapolates: ClassVar[bool] = False

    def __call__(self, x: Array) -> Array:
        t, k = np.clip(_unit(x, self.low, self.high), 0, 1), np.arange(self.size)
        if self.periodic:
            return np.cos(2 * np.pi * t * ((k + 1) // 2) - np.pi / 2 * (k % 2))
        return np.cos(np.pi * t * k)


@dataclass(frozen=True)
class WaveletFeatures(Features):
    """Shifts of a scaling function at one resolution: the span of all coarser wavelets."""

    knots: Array  # mapped to 0, 1, 2, ..., so that each shift covers as many rows
    support: Array
    heights: Array
    extrapolates: ClassVar[bool] = False
    continuous: ClassVar[bool] = False

    def __call__(self, x: Array) -> Array:
        cells = len(self.knots) - 1
        t = np.minimum(np.interp(x, self.knots, np.arange(cells + 1)), cells - 1e-9)
        shifts = np.arange(1 - round(self.support[-1]), cells)
        design = np.interp(t - shifts, self.support, self.heights, left=0, right=0)
        design[:, 0] = 1  # the shifts sum to one, so the span is unchanged
        return design


@dataclass(frozen=True)
class PartitionFeatures(Features):
    """A separate polynomial on each cell."""

    knots: Array
    degree: int
    extrapolates: ClassVar[bool] = False
    continuous: ClassVar[bool] = False

    def __call__(self, x: Array) -> Array:
        t = np.clip(x[:, 0], self.knots[0], self.knots[-1])
        cell = np.searchsorted(self.knots[1:-1], t)
        local = 2 * _unit(t, self.knots[cell], self.knots[cell + 1]) - 1
        design = np.zeros((len(t), len(self.knots) - 1, self.degree + 1))
        design[np.arange(len(t)), cell] = np.polynomial.legendre.legvander(local, self.degree)
        design[:, 0, 0] = 1
        return design.reshape(len(t), design.shape[1] * design.shape[2])


@dataclass(frozen=True)
class CosineFeatures(Features):
    """Random Fourier features of all the columns at once."""

    center: Array
    frequencies: Array  # (d, J - 1)
    phases: Array
    extrapolates: ClassVar[bool] = False

    def __call__(self, x: Array) -> Array:
        waves = np.cos((x - self.center) @ self.frequencies + self.phases)
        return np.column_stack([np.ones(len(x)), waves])


@dataclass(frozen=True)
class Spiked(Features):
    """A smooth curve, and a value of its own at each of `spikes`, such as a dose of zero."""

    smooth: Features
    spikes: Array

    def __call__(self, x: Array) -> Array:
        # The fitted column may have been single precision.
        at_spike = (x == self.spikes) | (x.astype(np.float32) == self.spikes)
        return np.hstack([self.smooth(x), at_spike])


@dataclass(frozen=True)
class Surface(Features):
    """Group levels, then a curve in each number, then the interactions among all of them.

    `main` and `inner` hold one set of functions for each column of `numeric`: the first for
    its own curve, the second (no larger, or none) for the tensor product.
    `cells` lists the combinations of levels of `categorical`. Any other is out of reach: its
    row of the design is NaN.
    """

    numeric: tuple[int, ...]
    main: tuple[Features, ...]
    inner: tuple[Features, ...]
    categorical: tuple[int, ...]
    cells: Array

    def cell_of(self, x: Array) -> Array:
        """The position in `cells` of each row, or -1."""
        if not self.categorical:
            return np.zeros(len(x), int)
        codes = np.vstack([self.cells, x[:, self.categorical]]).astype(int)
        keys = np.ravel_multi_index(tuple(codes.T), tuple(codes.max(axis=0) + 1))
        known, wanted = keys[: len(self.cells)], keys[len(self.cells) :]
        position = np.minimum(np.searchsorted(known, wanted), len(known) - 1)
        return np.where(known[position] == wanted, position, -1)

    def __call__(self, x: Array) -> Array:
        design = side_by_side([columns(x) for _, columns in self.pieces()])
        design[np.isnan(design[:, 0])] = np.nan
        return design

    def pieces(self) -> tuple[Piece, ...]:
        groups = "groups", self.categorical, self.cells.tobytes()
        pieces: list[Piece] = [(groups, self._groups)]
        pieces += [
            ((id(f), j), partial(_curve, f, j))
            for f, j in zip(self.main, self.numeric, strict=True)
        ]
        if self.inner:
            pieces.append(((*groups, self.numeric, *map(id, self.inner)), self._interactions))
        return tuple(pieces)

    def _groups(self, x: Array) -> Array:
        cell = self.cell_of(x)
        groups = (np.arange(len(self.cells))[:, None] == cell).astype(float)
        groups[0] = np.where(cell < 0, np.nan, 1)
        return groups.T

    def _interactions(self, x: Array) -> Array:
        """Built with each column contiguous, which is several times quicker."""
        product, order = self._groups(x).T, np.minimum(np.arange(len(self.cells)), 1)
        for features, j in zip(self.inner, self.numeric, strict=True):
            factor = np.ascontiguousarray(features(x[:, [j]]).T)
            product = (product[:, None] * factor).reshape(len(product) * len(factor), len(x))
            order = np.add.outer(order, np.arange(len(factor)) > 0).ravel()
        return product[order > 1].T


def _curve(features: Features, column: int, x: Array) -> Array:
    return features(x[:, [column]])[:, 1:]


def as_table(x: Array, names: tuple[str, ...], labels: tuple[tuple[str, ...], ...]) -> Any:
    """x as a user's transformer expects it: with its column names and its levels as text."""
    if not names:
        return x
    import pandas as pd

    table = pd.DataFrame(x, columns=list(names))
    for name, levels in zip(names, labels, strict=False):
        if levels:
            table[name] = np.array(levels, object)[table[name].to_numpy(int)]
    return table


@dataclass(frozen=True)
class Transformed(Features):
    """The columns of a fitted scikit-learn transformer, as they come or after a constant."""

    transformer: Any
    names: tuple[str, ...]
    labels: tuple[tuple[str, ...], ...]
    width: int
    constant: bool

    def __call__(self, x: Array) -> Array:
        if not len(x):
            return np.empty((0, self.width + self.constant))
        try:
            design = self.transformer.transform(as_table(x, self.names, self.labels))
            design = np.asarray(design.toarray() if sparse.issparse(design) else design, float)
        except ValueError as error:
            raise DataError(f"The basis {self.transformer!r} failed: {error}") from error
        design = design.reshape(len(x), -1)
        if not np.isfinite(design).all():
            raise DataError(f"The basis {self.transformer!r} gave values that are not finite.")
        return np.column_stack([np.ones(len(x)), design]) if self.constant else design


def leaves(features: Features) -> tuple[Features, ...]:
    return features.main + features.inner if isinstance(features, Surface) else (features,)


def without_spikes(features: Features) -> Features:
    """The same columns, with those of the spikes at zero everywhere."""
    if isinstance(features, Surface):
        main, inner = (tuple(map(without_spikes, own)) for own in (features.main, features.inner))
        return replace(features, main=main, inner=inner)
    if isinstance(features, Spiked):
        return replace(features, spikes=np.full(len(features.spikes), np.nan))
    return features
