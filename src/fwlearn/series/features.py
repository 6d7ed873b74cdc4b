"""These sets of basis functions have been fitted to the data's knots and ranges.

Calling one maps the points x (n, d) to a design matrix (n, J), with a column for each function.

There are n points, d columns of x and J functions. A surface is a basis for several columns. A
spike is a value that many rows share, and that has an indicator function of its own.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
from scipy import interpolate, sparse

from fwlearn.core.arrays import Array, side_by_side
from fwlearn.errors import DataError
from fwlearn.series.tuning import TUNING

# A piece of a design is a key, and a function that maps x to some neighbouring columns. Pieces
# with equal keys give equal columns.
DesignPiece = tuple[tuple[Any, ...], Callable[[Array], Array]]


class Features:
    """A set of features maps points to the values of its basis functions there.

    The first function is the constant, unless the basis is a user's transformer.

    extrapolates: whether the functions go on beyond the data. If not, x is held at the edge of the
        data's range.
    continuous: whether the functions have no jumps.
    """

    extrapolates: ClassVar[bool] = True
    continuous: ClassVar[bool] = True

    def __call__(self, x: Array) -> Array:
        """Evaluate the J basis functions at the points x (n, d), as a design matrix (n, J)."""
        raise NotImplementedError

    def pieces(self) -> tuple[DesignPiece, ...]:
        """Divide the design's columns into parts, so that bases can share the parts they both have.

        Two bases may have the same curve in age, say, and differ only in their interactions. Each
        part is returned as a pair: a key, and a function that computes the part's columns from x.
        Parts with equal keys have equal columns. By default the whole design is one part.
        """
        key = (id(self),)
        return ((key, self),)

    def cubic_knots(self) -> Array | None:
        """Return the knots if this basis is piecewise cubic in one column, and otherwise None.

        Such a basis can be fitted quickly from sums between its knots; see `CellSums`.
        """
        return None


@dataclass(frozen=True)
class Constant(Features):
    """This basis is the constant function alone."""

    def __call__(self, x: Array) -> Array:
        return np.ones((len(x), 1))

    def cubic_knots(self) -> Array:
        """Return the knots at which polynomial pieces join. A constant has none."""
        return np.empty(0)


@dataclass(frozen=True)
class Linear(Features):
    """This basis is the constant and every column as it is."""

    def __call__(self, x: Array) -> Array:
        return np.column_stack([np.ones(len(x)), x])


def _edges_reached(edges: Array, values: Array) -> Array:
    """Count the edges that lie at or below each value."""
    if len(edges) > TUNING.most_counted_edges:
        return np.searchsorted(edges, values, "right")
    # With few edges, comparing with all of them is quicker than a search, which branches.
    reached = (values >= edges[:, None]).view(np.uint8)
    return reached.sum(axis=0, dtype=np.uint8).astype(np.intp)


def _sparse_powers(u: Array, interval: Array, interval_count: int) -> sparse.csr_array:
    """Build a sparse matrix with a row for each point, and four columns for each knot interval.

    A point's row has u^3, u^2, u and 1 in the four columns of its interval, and zeros elsewhere.

    u (n,): each point's distance from the start of its interval.
    interval (n,): the number of each point's interval.
    """
    powers = np.ones((len(u), 4))
    powers[:, 2] = u
    powers[:, 1] = u * u
    powers[:, 0] = powers[:, 1] * u
    columns_by_interval = np.arange(4 * interval_count, dtype=np.int32).reshape(-1, 4)
    # SciPy takes the non-zero values, the column of each value, and where each row's values start.
    columns = columns_by_interval.take(interval, axis=0).ravel()
    row_starts = np.arange(0, len(columns) + 1, 4, dtype=np.int32)
    shape = (len(u), 4 * interval_count)
    return sparse.csr_array((powers.ravel(), columns, row_starts), shape)


def _to_unit_range(x: Array, low: Array | float, high: Array | float) -> Array:
    """Rescale x so that `low` becomes 0 and `high` becomes 1."""
    return (x - low) / (high - low)


@dataclass(frozen=True)
class NaturalFeatures(Features):
    """This basis spans the natural cubic splines on `knots`, with as many functions as knots.

    The first two functions are 1 and x. Each inner knot then adds a spline that is 1 at that knot,
    and 0 at all the other knots. Every function is linear beyond the outer knots.
    """

    knots: Array

    @cached_property
    def _spline(self) -> interpolate.PPoly:
        """Build all the functions as one piecewise cubic, with the knots rescaled to [0, 1]."""
        knots = _to_unit_range(self.knots, self.knots[0], self.knots[-1])
        # Each function has a column: the constant, a line, and then for each inner knot a spline
        # that is 1 there and 0 at the other knots.
        values_at_knots = np.column_stack(
            [np.ones(len(knots)), 2 * knots - 1, np.eye(len(knots))[:, 1:-1]]
        )
        between_knots = interpolate.CubicSpline(knots, values_at_knots, bc_type="natural")
        # Beyond the knots the functions are straight, so a line is added on [-1, 0] and on [1, 2].
        left_slopes, right_slopes = between_knots([0, 1], nu=1)
        # A piece is stored as its coefficients of u^3, u^2, u and 1, where u is the distance from
        # the piece's left end. Each line has the shape (4 coefficients, functions).
        zeros = np.zeros(len(knots))
        left_line = np.array([zeros, zeros, left_slopes, values_at_knots[0] - left_slopes])
        right_line = np.array([zeros, zeros, right_slopes, values_at_knots[-1]])
        # The result is (4 coefficients, pieces, functions).
        coefficients = np.concatenate(
            [left_line[:, None], between_knots.c, right_line[:, None]], axis=1
        )
        return interpolate.PPoly(coefficients, np.r_[-1, knots, 2])

    def __call__(self, x: Array) -> Array:
        """Evaluate the natural splines at x.

        For a few points this uses SciPy's piecewise polynomial. For many it uses a sparse matrix
        product, which gives the same values more quickly.
        """
        scaled = _to_unit_range(x[:, 0], self.knots[0], self.knots[-1])
        if len(scaled) < TUNING.sparse_spline_rows:
            return self._spline(scaled)
        if len(self.knots) == 2:
            # With no inner knots, the basis is just the constant and a line.
            return np.column_stack([np.ones(len(scaled)), 2 * scaled - 1])
        return self._by_sparse_product(scaled)

    def _by_sparse_product(self, scaled: Array) -> Array:
        """Evaluate the splines at points rescaled to the knots' range, by a sparse matrix product.

        Let u be a point's distance from the start of its knot interval. The sparse matrix has a row
        for each point, with u^3, u^2, u and 1 in that interval's four columns. It multiplies the
        splines' cubic coefficients. For many rows that is quicker than SciPy's PPoly, and unlike
        PPoly it lets other threads run.
        """
        spline = self._spline
        breakpoints = spline.x
        # A point's interval is numbered by how many inner breakpoints lie at or below the point.
        interval = _edges_reached(breakpoints[1:-1], scaled)
        u = scaled - breakpoints.take(interval)
        function_count = len(self.knots)  # There are 1, x and a spline for each inner knot.
        # `spline.c` is (4 powers, intervals, functions). This is (4 * intervals, functions).
        coefficients = spline.c.swapaxes(0, 1).reshape(-1, function_count)
        return _sparse_powers(u, interval, interval_count=len(breakpoints) - 1) @ coefficients

    def cubic_knots(self) -> Array:
        """Return the knots, between which every function of this basis is a cubic."""
        return self.knots


@dataclass(frozen=True)
class BSplineFeatures(Features):
    """This basis is the B-splines on `knots`, except that the first function is the constant."""

    knots: Array
    degree: int

    def __call__(self, x: Array) -> Array:
        """Evaluate the B-splines at x, as columns. The constant replaces the first B-spline."""
        low = self.knots[0]
        high = self.knots[-1]
        knots = np.pad(_to_unit_range(self.knots, low, high), self.degree, mode="edge")
        # Column j of these coefficients picks out spline j. The splines sum to 1, so a column of
        # ones gives the constant.
        coefficients = np.eye(len(knots) - self.degree - 1)
        coefficients[:, 0] = 1
        splines = interpolate.BSpline(knots, coefficients, self.degree)
        return splines(_to_unit_range(x[:, 0], low, high))

    def cubic_knots(self) -> Array | None:
        """Return the knots if the pieces between them are at most cubic, and otherwise None."""
        return self.knots if self.degree <= 3 else None


@dataclass(frozen=True)
class PolynomialFeatures(Features):
    """This basis is the polynomials that are orthonormal on the data.

    low, high: the range of the data.
    recurrence (J, J - 1): the upper Hessenberg matrix of Arnoldi's iteration, from which each
        polynomial is worked out from those before it.
    """

    low: float
    high: float
    recurrence: Array

    def __call__(self, x: Array) -> Array:
        """Evaluate the orthonormal polynomials at x, in order of degree."""
        scaled = 2 * _to_unit_range(x[:, 0], self.low, self.high) - 1
        design = np.ones((len(scaled), len(self.recurrence)), order="F")
        for k, coefficients in enumerate(self.recurrence.T, start=1):
            # Polynomial k is x times polynomial k - 1, less a combination of all those of lower
            # degree, and then normalised.
            design[:, k] = (
                scaled * design[:, k - 1] - design[:, :k] @ coefficients[:k]
            ) / coefficients[k]
        return design


@dataclass(frozen=True)
class FourierFeatures(Features):
    """This basis is a Fourier series on the range from `low` to `high`.

    With x rescaled to u in [0, 1], the functions are cos(k π u) for k = 0, 1, 2, ..., so the curve
    may have different values at the two ends. With `periodic`, they are the sines and cosines of 2
    k π u, so the curve ends where it began.
    """

    low: float
    high: float
    size: int
    periodic: bool
    extrapolates: ClassVar[bool] = False

    def __call__(self, x: Array) -> Array:
        """Evaluate the Fourier functions at x, which is first clipped to the data's range."""
        scaled = np.clip(_to_unit_range(x, self.low, self.high), 0, 1)
        k = np.arange(self.size)
        if self.periodic:
            # After the constant, each frequency has two columns. The phase shift turns the first of
            # them into a sine.
            return np.cos(2 * np.pi * scaled * ((k + 1) // 2) - np.pi / 2 * (k % 2))
        return np.cos(np.pi * scaled * k)


@dataclass(frozen=True)
class WaveletFeatures(Features):
    """This basis is the shifted copies of a wavelet's scaling function at one resolution.

    They span the wavelets of all coarser resolutions too.

    knots: quantiles of x. Before the scaling function is applied, x is stretched so that these fall
        at 0, 1, 2, and so on. So each copy covers about the same number of rows.
    support: the points at which the scaling function is tabulated.
    heights: its values there.
    """

    knots: Array
    support: Array
    heights: Array
    extrapolates: ClassVar[bool] = False
    continuous: ClassVar[bool] = False

    def __call__(self, x: Array) -> Array:
        """Evaluate the shifted copies of the wavelet's scaling function at x, one to a column."""
        interval_count = len(self.knots) - 1
        # Stretch x so that the knots fall at 0, 1, 2 and so on, and keep it just below the last.
        stretched = np.minimum(
            np.interp(x, self.knots, np.arange(interval_count + 1)), interval_count - 1e-9
        )
        # There is a copy for each whole shift at which the function overlaps the knots' range.
        shifts = np.arange(1 - round(self.support[-1]), interval_count)
        # The scaling function is tabulated: it has the values `heights` at the points `support`.
        design = np.interp(stretched - shifts, self.support, self.heights, left=0, right=0)
        # The copies sum to one, so the constant can replace the first without changing the span.
        design[:, 0] = 1
        return design


@dataclass(frozen=True)
class PartitionFeatures(Features):
    """This basis has a separate polynomial on each interval between two neighbouring knots."""

    knots: Array
    degree: int
    extrapolates: ClassVar[bool] = False
    continuous: ClassVar[bool] = False

    def __call__(self, x: Array) -> Array:
        """Evaluate the basis at x, which is first clipped to the range of the knots.

        Each interval between knots has Legendre polynomials, which are 0 in the other intervals.
        """
        values = np.clip(x[:, 0], self.knots[0], self.knots[-1])
        interval = np.searchsorted(self.knots[1:-1], values)
        # This runs from -1 to 1 between two neighbouring knots.
        within_interval = (
            2 * _to_unit_range(values, self.knots[interval], self.knots[interval + 1]) - 1
        )
        design = np.zeros((len(x), len(self.knots) - 1, self.degree + 1))
        polynomials = np.polynomial.legendre.legvander(within_interval, self.degree)
        design[np.arange(len(x)), interval] = polynomials
        # The overall constant replaces the first interval's indicator, which keeps the same span.
        design[:, 0, 0] = 1
        return design.reshape(len(x), design.shape[1] * design.shape[2])


@dataclass(frozen=True)
class CosineFeatures(Features):
    """This basis is the constant and random Fourier features of all the columns at once.

    center (d,): the columns' means.
    frequencies (d, J - 1): each cosine's frequency along each column.
    phases (J - 1,): each cosine's phase at the centre.
    """

    center: Array
    frequencies: Array
    phases: Array
    extrapolates: ClassVar[bool] = False

    def __call__(self, x: Array) -> Array:
        """Evaluate the constant and the random cosines at the points x."""
        waves = np.cos((x - self.center) @ self.frequencies + self.phases)
        return np.column_stack([np.ones(len(x)), waves])


@dataclass(frozen=True)
class Spiked(Features):
    """This basis is a smooth basis, plus an indicator function for each value in `spikes`.

    A spike is a value that many rows share, such as a dose of zero.
    """

    smooth: Features
    spikes: Array

    def __call__(self, x: Array) -> Array:
        """Evaluate the smooth basis at x, and add a 0/1 column for each spike that x may equal."""
        # The fitted column may have been single precision.
        at_spike = (x == self.spikes) | (x.astype(np.float32) == self.spikes)
        return np.hstack([self.smooth(x), at_spike])


@dataclass(frozen=True)
class Surface(Features):
    """A surface is a basis of functions of several columns, which may be numeric or categorical.

    A group is one combination of the categorical columns' levels. The functions are an intercept
    for each group, then a curve in each numeric column, and then any interactions among the groups
    and the numeric columns.

    numeric: the positions of the numeric columns.
    main_effect_bases: for each numeric column, the basis of its main effect.
    interaction_bases: for each numeric column, the basis from which its interactions are made, by
        multiplying with the other columns' bases and the groups' indicators. It is no larger than
        the column's basis in `main_effect_bases`. The tuple is empty if there are no interactions.
    categorical: the positions of the categorical columns.
    group_codes (groups, categorical columns): the level codes of each group that occurs in the
        data. At a point with any other combination of levels, every function is NaN.
    """

    numeric: tuple[int, ...]
    main_effect_bases: tuple[Features, ...]
    interaction_bases: tuple[Features, ...]
    categorical: tuple[int, ...]
    group_codes: Array

    def group_of(self, x: Array) -> Array:
        """Find each row's group, which is its combination of the categorical columns' levels.

        `group_codes` lists the combinations that occur in the data. The result is the position in
        that list, or -1 for a combination that was never seen.
        """
        if not self.categorical:
            return np.zeros(len(x), int)
        # Give each combination of levels one integer key. The keys of `group_codes` are in order.
        codes = np.vstack([self.group_codes, x[:, self.categorical]]).astype(int)
        keys = np.ravel_multi_index(tuple(codes.T), tuple(codes.max(axis=0) + 1))
        seen_keys = keys[: len(self.group_codes)]
        row_keys = keys[len(self.group_codes) :]
        position = np.minimum(np.searchsorted(seen_keys, row_keys), len(seen_keys) - 1)
        return np.where(seen_keys[position] == row_keys, position, -1)

    def __call__(self, x: Array) -> Array:
        """Return the design matrix at the points x. It is NaN at a point whose group is unknown."""
        design = side_by_side([columns(x) for _, columns in self.pieces()])
        # The first column, the constant, is NaN for a combination of levels that was never seen.
        design[np.isnan(design[:, 0])] = np.nan
        return design

    def pieces(self) -> tuple[DesignPiece, ...]:
        """Divide the design into the groups' intercepts, each curve, and the interactions.

        Each part is returned as a key and a function that computes its columns from x. Parts with
        equal keys have equal columns, so bases that share a part need compute it only once.
        """
        groups_key = ("groups", self.categorical, self.group_codes.tobytes())
        pieces: list[DesignPiece] = [(groups_key, self._groups)]
        for features, column in zip(self.main_effect_bases, self.numeric, strict=True):
            curve_key = (id(features), column)
            pieces.append((curve_key, partial(_without_constant, features, column)))
        if self.interaction_bases:
            interactions_key = (*groups_key, self.numeric, *map(id, self.interaction_bases))
            pieces.append((interactions_key, self._interactions))
        return tuple(pieces)

    def _groups(self, x: Array) -> Array:
        """Compute the design's columns that give each group (combination of levels) an intercept.

        They are the constant, and an indicator for every group but the first. The constant is NaN
        at a point whose group was never seen.
        """
        group = self.group_of(x)
        indicators = (np.arange(len(self.group_codes))[:, None] == group).astype(float)
        indicators[0] = np.where(group < 0, np.nan, 1)
        return indicators.T

    def _interactions(self, x: Array) -> Array:
        """Compute the interaction columns of the design matrix at x.

        The tensor product holds every product of one function of the groups and one function of
        each numeric column. A product with at most one non-constant factor is the intercept or a
        main effect, which the design already has. Only the other products are returned.
        """
        # The product is built transposed, so that each function's values are contiguous. That is
        # several times quicker.
        product = self._groups(x).T
        # `varying_factors` counts the non-constant factors in each product so far. In every basis,
        # only function 0 is constant. That holds for the groups too, whose functions are the
        # constant and then indicators. So the counts start as 0, 1, 1 and so on.
        varying_factors = np.minimum(np.arange(len(self.group_codes)), 1)
        for features, column in zip(self.interaction_bases, self.numeric, strict=True):
            factor = np.ascontiguousarray(features(x[:, [column]]).T)
            product = (product[:, None] * factor).reshape(len(product) * len(factor), len(x))
            varying_factors = np.add.outer(varying_factors, np.arange(len(factor)) > 0).ravel()
        return product[varying_factors > 1].T


def _without_constant(features: Features, column: int, x: Array) -> Array:
    """Evaluate the features on one column of x, and leave out their constant."""
    return features(x[:, [column]])[:, 1:]


def as_table(x: Array, names: tuple[str, ...], labels: tuple[tuple[str, ...], ...]) -> Any:
    """Return x as a user's transformer expects it, with column names and with levels as text.

    names: the names of the columns. If there are none, the array x is returned unchanged.
    labels: for each column, the names of its levels. A numeric column has an empty tuple.
    """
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
    """This basis is the columns of a fitted scikit-learn transformer.

    names: the names of the columns of x, if they have any.
    labels: the names of each column's levels. A numeric column has an empty tuple.
    width: how many columns the transformer gives.
    constant: whether a column of ones is put before the transformer's columns.
    """

    transformer: Any
    names: tuple[str, ...]
    labels: tuple[tuple[str, ...], ...]
    width: int
    constant: bool

    def __call__(self, x: Array) -> Array:
        """Apply the user's transformer to x, and return its columns as a dense, finite matrix."""
        if not len(x):
            return np.empty((0, self.width + self.constant))
        try:
            design = self.transformer.transform(as_table(x, self.names, self.labels))
            if sparse.issparse(design):
                design = design.toarray()
            design = np.asarray(design, float)
        except ValueError as error:
            raise DataError(f"The basis {self.transformer!r} failed: {error}") from error
        design = design.reshape(len(x), -1)
        if not np.isfinite(design).all():
            raise DataError(f"The basis {self.transformer!r} gave values that are not finite.")
        return np.column_stack([np.ones(len(x)), design]) if self.constant else design


def group_indicators(categorical: tuple[int, ...], codes: Array) -> Surface:
    """Build the basis with one indicator for each group, to look up which group a row is in.

    In the result, `group_codes` lists the groups, and `group_of(x)` gives each row's position in
    that list.

    categorical: the positions of the categorical columns that define the groups.
    codes (groups, columns): each group's level in each of those columns, as a code.
    """
    return Surface(
        numeric=(),
        main_effect_bases=(),
        interaction_bases=(),
        categorical=categorical,
        group_codes=codes,
    )


def one_column_bases(features: Features) -> tuple[Features, ...]:
    """List the one-column bases that make up a `Surface`. Any other basis is returned alone."""
    return (
        features.main_effect_bases + features.interaction_bases
        if isinstance(features, Surface)
        else (features,)
    )


def without_spikes(features: Features) -> Features:
    """Return a copy of a basis without its jumps at spikes, so that slopes can be computed.

    A spike is a value that many rows share, such as a dose of zero, and has an indicator function
    of its own. The copy has the same columns, but those indicators are always zero.
    """
    if isinstance(features, Surface):
        main = tuple(map(without_spikes, features.main_effect_bases))
        interactions = tuple(map(without_spikes, features.interaction_bases))
        return replace(features, main_effect_bases=main, interaction_bases=interactions)
    if isinstance(features, Spiked):
        # No value equals NaN, so no row is ever at such a spike.
        return replace(features, spikes=np.full(len(features.spikes), np.nan))
    return features
