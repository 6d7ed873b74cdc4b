"""The additive learner is a sum of terms, and each term is a product of factors.

A factor is a function of one column, such as a line (the standardised column), a step (an indicator
of one side of a threshold) or waves (a cosine basis for a smooth curve). In the shapes below, n
counts the rows, and k the columns of a design matrix.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from fwlearn.core.arrays import Array, side_by_side
from fwlearn.core.tuning import TUNING as CORE_TUNING

# A saved fit's predictions depend on these two, so they are part of the saved format.
WAVES = 10  # judgement: five full periods; steps and trees take what is finer
WAVE_SIZES = np.arange(1, WAVES + 1) ** -1.5  # they act as a prior that favours smooth curves


@dataclass(frozen=True, eq=False)
class Factor:
    """A factor is a function of one column of x, from which an additive model's terms are built.

    It maps the column's values (n,) to one or more columns (n, k) of a design matrix. A term is a
    product of factors.

    A missing value gives zeros, unless the factor is about missing values.
    """

    column: int

    def __call__(self, values: Array) -> Array:
        """Turn one column's values (n,) into this factor's design columns (n, k)."""
        raise NotImplementedError

    @property
    def key(self) -> tuple:
        """Return a key that identifies the factor, so that duplicates within a fit can be found."""
        return type(self), self.column


def _zero_missing(design_columns: Array, values: Array) -> Array:
    """Set a factor's design columns to zero, in place, where its input `values` are missing."""
    missing = np.isnan(values)
    if missing.any():
        design_columns[missing] = 0
    return design_columns


@dataclass(frozen=True, eq=False)
class Line(Factor):
    """This factor of a model's term is linear in one column: it standardises the column.

    The values are clipped to [low, high], and then `center` is subtracted and the result is divided
    by `scale`.
    """

    center: float
    scale: float
    low: float
    high: float

    def __call__(self, values: Array) -> Array:
        return _standardized(values[:, None], self.center, self.scale, self.low, self.high)


def _standardized(
    values: Array,
    center: Array | float,
    scale: Array | float,
    low: Array | float,
    high: Array | float,
) -> Array:
    """Clip and standardise the columns (n, k), with zero for a missing value."""
    lines = values.clip(low, high)
    lines -= center
    lines /= scale
    # A missing value is still NaN here. This call replaces each NaN in `lines` by zero.
    return _zero_missing(design_columns=lines, values=lines)


def _lines_of(x: Array, lines: Sequence[Line]) -> Array:
    """Evaluate several linear factors on x at once, which is quicker than one at a time."""
    settings = np.array([(line.center, line.scale, line.low, line.high) for line in lines])
    center, scale, low, high = settings.reshape(-1, 4).T
    return _standardized(x[:, [line.column for line in lines]], center, scale, low, high)


@dataclass(frozen=True, eq=False)
class Waves(Factor):
    """This factor is a cosine basis for a smooth curve in one column.

    Each value is mapped to a position u from 0 to 1, by interpolating between the knots. The basis
    functions are cos(pi u), cos(2 pi u) and so on. The faster ones are scaled down, so that a ridge
    penalty favours smooth curves.

    knots: values of the column, in order.
    positions: each knot's position from 0 to 1. It is a weighted average of the knot's rank and its
        value, both rescaled to that range.
    """

    knots: Array
    positions: Array

    def __call__(self, values: Array) -> Array:
        """Evaluate the cosines at each of the column's values, with zeros for a missing value."""
        cosine = np.cos(np.pi * np.interp(values, self.knots, self.positions))
        twice_cosine = 2 * cosine
        waves = np.empty((WAVES + 1, len(values)))
        waves[0] = 1
        waves[1] = cosine
        for k in range(2, WAVES + 1):  # Chebyshev's recurrence gives the cosine of k times an angle
            np.multiply(twice_cosine, waves[k - 1], out=waves[k])
            waves[k] -= waves[k - 2]
        waves[1:] *= WAVE_SIZES[:, None]
        return _zero_missing(waves[1:].T, values)


@dataclass(frozen=True, eq=False)
class Shape(Factor):
    """This factor is a fixed, piecewise linear curve in one column, with `heights` at `knots`.

    It has two uses. It can hold a curve that was already fitted, so that an interaction with the
    curve needs no new coefficients for its shape. Or it can map a skewed column to the normal
    quantiles of its ranks.
    """

    knots: Array
    heights: Array

    def __call__(self, values: Array) -> Array:
        """Evaluate the curve at each of the column's values, with zero for a missing value."""
        return _zero_missing(np.interp(values, self.knots, self.heights)[:, None], values)


@dataclass(frozen=True, eq=False)
class Step(Factor):
    """This factor of a model's term is a step function of one column.

    It is 1 for the values above `threshold` or, if `above` is False, for those up to it. Otherwise
    it is 0.
    """

    threshold: float
    above: bool

    def __call__(self, values: Array) -> Array:
        is_on = values > self.threshold if self.above else values <= self.threshold
        return is_on[:, None].astype(float)

    @property
    def key(self) -> tuple:
        """Return a key that identifies this step function, so that duplicates can be found."""
        return Step, self.column, self.threshold, self.above


@dataclass(frozen=True, eq=False)
class Levels(Factor):
    """This factor of a model's term has a 0/1 indicator for some levels of a categorical column.

    `codes` lists the codes of those levels.
    """

    codes: Array

    def __call__(self, values: Array) -> Array:
        return (values[:, None] == self.codes).astype(float)

    @property
    def key(self) -> tuple:
        """Return a key that identifies these indicators, so that duplicates can be found."""
        return Levels, self.column, *self.codes


@dataclass(frozen=True, eq=False)
class Missing(Factor):
    """This factor indicates the rows in which the column's value is missing."""

    def __call__(self, values: Array) -> Array:
        return np.isnan(values)[:, None].astype(float)


# At most one of a term's factors has several columns. The empty term is the constant.
Term = tuple[Factor, ...]


def term_key(term: Term) -> frozenset:
    """Return a key that identifies a term, whatever the order of its factors."""
    keys = [factor.key for factor in term]
    # Each key is paired with its count, so that a column's square differs from the column.
    return frozenset(zip(keys, map(keys.count, keys), strict=True))


class TermEvaluator:
    """This computes the design columns of an additive model's terms, at the rows of x.

    A term is a product of factors, each a function of one column. Many terms share a factor, so
    each factor's values are cached.
    """

    def __init__(self, x: Array) -> None:
        self.x = x
        self._cache: dict[Factor, Array] = {}

    def factor(self, factor: Factor) -> Array:
        """Evaluate one factor's design columns on the rows, or fetch them from the cache."""
        if factor not in self._cache:
            self._cache[factor] = factor(self.x[:, factor.column])
        return self._cache[factor]

    def lines(self, lines: list[Line]) -> Array:
        """Evaluate several linear factors at once, as a column each, and cache every one."""
        values = np.asfortranarray(_lines_of(self.x, lines))
        self._cache.update(zip(lines, values.T[:, :, None], strict=True))
        return values

    def forget(self, kinds: tuple[type, ...]) -> None:
        """Drop the cached values of the factors whose class is among `kinds`.

        This frees memory. Each search for new terms makes its own factors of those classes, so the
        old values would seldom be used again.
        """
        self._cache = {
            factor: values
            for factor, values in self._cache.items()
            if not isinstance(factor, kinds)
        }

    def __call__(self, term: Term, lines: Sequence[Line] = ()) -> Array:
        """Return a term's columns in the design matrix, which are the product of its factors.

        The empty term is the constant, and gives a column of ones.

        lines: linear factors, each of which multiplies the term to give one column of the result.
            They may be given only for a term with a single design column.
        """
        blocks = [self.factor(factor) for factor in term]
        if lines:
            blocks.append(_lines_of(self.x, lines))
        if not blocks:
            return np.ones((len(self.x), 1))
        return reduce(np.multiply, blocks)


@dataclass(frozen=True)
class TermSum:
    """This is a fitted additive model, which computes each row's linear predictor.

    terms: the model's terms.
    coefs: for each term, the coefficients of its columns.
    """

    terms: tuple[Term, ...]
    coefs: tuple[Array, ...]

    def _grouped_terms(self) -> list[tuple[Term, Sequence[Line], Array]]:
        """Group the terms that differ only in a final linear factor, to evaluate them together.

        Each item of the result is (term, lines, coefficients). For example, the terms age * height
        and age * income become the one item (age, [height, income], their two coefficients). For a
        term that is not grouped, `lines` is empty.

        A linear factor in column 0, which holds any treatment, is never split off into `lines`.
        """
        grouped: list[tuple[Term, Sequence[Line], Array]] = []
        lines_by_parent: dict[Term, list[tuple[Line, Array]]] = {}
        for term, coef in zip(self.terms, self.coefs, strict=True):
            last = term[-1] if term else None
            # `at_each_treatment` varies column 0, and relies on that column not being in `lines`.
            if isinstance(last, Line) and last.column != 0 and len(coef) == 1:
                lines_by_parent.setdefault(term[:-1], []).append((last, coef))
            else:
                grouped.append((term, (), coef))
        for parent, pairs in lines_by_parent.items():
            lines, coefs = zip(*pairs, strict=True)
            grouped.append((parent, lines, np.concatenate(coefs)))
        return grouped

    def __call__(self, x: Array) -> Array:
        """Compute each row's linear predictor, a batch of rows at a time."""
        linear_predictor = np.zeros(len(x))
        # For speed, terms such as age * height and age * income are evaluated together. Below,
        # `term` is then age, and `lines` is [height, income]. For a lone term, `lines` is empty.
        terms = self._grouped_terms()
        for start in range(0, len(x), CORE_TUNING.batch_rows):
            rows = slice(start, start + CORE_TUNING.batch_rows)
            evaluate = TermEvaluator(np.asfortranarray(x[rows]))
            for term, lines, coef in terms:
                linear_predictor[rows] += evaluate(term, lines).dot(coef)
        return linear_predictor

    def at_each_treatment(self, other_columns: Array, first_values: Array) -> Array:
        """Compute every row's linear predictor with the treatment set to each of several values.

        The treatment is the first column of x. The result has the shape (rows, values).

        To save time, each term is split into a function of the treatment times a function of the
        other columns. Each function is then evaluated only once.

        other_columns: x without its first column.
        first_values (values,): the values to give the first column.
        """
        linear_predictors = np.zeros((len(other_columns), len(first_values)))
        on_first = TermEvaluator(first_values[:, None])
        # For speed, terms such as age * height and age * income are evaluated together. Below,
        # `term` is then age, and `lines` is [height, income]. For a lone term, `lines` is empty.
        terms = self._grouped_terms()
        for start in range(0, len(other_columns), CORE_TUNING.batch_rows):
            batch = other_columns[start : start + CORE_TUNING.batch_rows]
            # The zeros stand in for column 0, so that the other columns keep their positions.
            on_rest = TermEvaluator(side_by_side([np.zeros((len(batch), 1)), batch]))
            rest_parts = []
            first_parts = []
            for term, lines, coef in terms:
                # The `lines` are never of column 0, so they belong with the other columns.
                rest_part = on_rest(tuple(factor for factor in term if factor.column != 0), lines)
                first_part = on_first(tuple(factor for factor in term if factor.column == 0))
                # At most one part has several columns. The coefficients reduce that part to one.
                if first_part.shape[1] > 1:
                    first_part = first_part.dot(coef)[:, None]
                else:
                    rest_part = rest_part.dot(coef)[:, None]
                rest_parts.append(rest_part)
                first_parts.append(first_part)
            # Sum over the terms, by the product (rows, terms) @ (terms, values).
            linear_predictors[start : start + CORE_TUNING.batch_rows] = (
                side_by_side(rest_parts) @ np.hstack(first_parts).T
            )
        return linear_predictors
