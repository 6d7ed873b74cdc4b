"""Estimates with their uncertainty, and the intervals, bands and p-values that follow."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special

from fwlearn.core.arrays import Array
from fwlearn.core.bounds import Bounds
from fwlearn.errors import DataError
from fwlearn.inference.bands import directions_of, largest_ratios
from fwlearn.inference.fieller import Fieller
from fwlearn.inference.score_interval import score_margin, tested_variance


@dataclass(frozen=True)
class Estimate:
    """One number with its interval. `p_value` is two-sided, against zero, unless stated. `df` is
    the degrees of freedom of the t distribution behind both."""

    estimate: float
    std_error: float
    lower: float
    upper: float
    p_value: float
    df: float = np.inf


def check_level(level: float) -> None:
    if not isinstance(level, float | np.floating) or not 0 < level < 1:
        raise DataError(f"level must lie between 0 and 1, such as 0.95, not at {level!r}.")


@dataclass(frozen=True)
class Estimates:
    """Several, each an entry of these arrays. An infinite `std_error` means no information.

    components: see `score_interval`.  directions: see `bands`; for those with information.
    widest: a margin beyond which an interval counts as unbounded.  null_t: see `Scalar`.
    """

    estimate: Array
    std_error: Array
    df: Array
    components: Array
    bounds: Bounds
    directions: Callable[[], Iterable[Array]]
    seed: int = 0
    widest: float = np.inf
    fieller: Fieller | None = None
    null_t: float | None = None

    @property
    def varied(self) -> bool:
        """Whether a band has more than one estimate to hold."""
        return self.directions is not _one_direction and np.isfinite(self.std_error).sum() > 1

    def with_added_variance(self, variance: Array) -> Self:
        """Add an independent error to each estimate."""
        return replace(self, std_error=np.sqrt(self.std_error**2 + variance))

    def known_only(self, known: Array) -> Self:
        """Take the information from every estimate that is not `known`."""
        return replace(self, std_error=np.where(known, self.std_error, np.inf))

    def no_wider_than(self, widest: float) -> Self:
        """Count an interval as unbounded where its margin would exceed `widest`."""
        return replace(self.known_only(~(2 * self.std_error > widest)), widest=widest)

    def margins(self, tail: float) -> Array:
        """(2, m): below and above, with this probability beyond each limit."""
        critical = -special.stdtrit(self.df, tail)
        margins = np.array([self._margin(critical, side) for side in (-1, 1)])
        if self.fieller:
            margins = np.array(
                [self.fieller.margin(m, critical, s) for m, s in zip(margins, (-1, 1), strict=True)]
            )
        return np.where(margins > self.widest, np.inf, margins)

    def _margin(self, critical: Array, side: int) -> Array:
        if self.null_t and side * self.estimate[0] < 0:
            variance = tested_variance(self.std_error, self.components, -self.estimate)
            plain_t = np.abs(self.estimate) / np.sqrt(np.maximum(variance, 1e-300))
            critical = _matched(critical, plain_t, abs(self.null_t))
        return score_margin(self.std_error, self.components, critical, side)

    def tails(self, level: float, band_level: float | None = None) -> tuple[float, float]:
        """Beyond each limit of an interval, and of a band that holds over all the estimates."""
        check_level(level)
        band_level = band_level or level
        band = (1 - band_level) / 2
        if self.varied:
            largest = largest_ratios(self.directions(), self.seed)
            band = min(band, special.ndtr(-np.quantile(largest, band_level)))
        return (1 - level) / 2, band

    def table(self, level: float, band_level: float | None = None) -> pd.DataFrame:
        table = {"estimate": self.bounds.clip(self.estimate), "std_error": self.std_error}
        for prefix, tail in zip(("", "band_"), self.tails(level, band_level), strict=True):
            limits = self.bounds.around(self.estimate, *self.margins(tail))
            table |= dict(zip((f"{prefix}lower", f"{prefix}upper"), limits, strict=True))
        return pd.DataFrame(table)


def _matched(critical: Array, plain_t: Array, null_t: float) -> Array:
    """Bend a critical value so that it reaches `plain_t` just when it would have reached `null_t`.

    The limit then crosses zero when the other test says so. Far from that the change fades.
    """
    closeness = np.minimum(critical / null_t, null_t / critical)
    bent = critical * (plain_t / null_t) ** closeness
    crossing = plain_t * np.sqrt(critical / null_t)
    return np.where(critical < null_t, np.minimum(bent, crossing), np.maximum(bent, crossing))


@dataclass(frozen=True)
class Scalar:
    """One estimate.

    components (C, 3 or 5): see `score_interval`.
    null_t: the statistic against zero, where that comes from another estimate. A ratio of two
        means takes their difference's, so that the two agree on whether there is an effect.
    """

    estimate: float
    std_error: float
    df: float
    bounds: Bounds = Bounds()
    components: Array = field(default_factory=lambda: np.empty((0, 3)))
    fieller: Fieller | None = None
    null_t: float | None = None

    def unbounded(self) -> Self:
        """Give the same estimate with no information."""
        return replace(self, std_error=np.inf)

    def widened(self, factor: float) -> Self:
        """Multiply the standard error by a factor."""
        return replace(self, std_error=self.std_error * factor)

    def with_added_error(self, error: float) -> Self:
        """Add an independent error, of this standard deviation."""
        return replace(self, std_error=float(np.hypot(self.std_error, error)))

    def repeated(self, count: int = 1) -> Estimates:
        each: list[Any] = [self.estimate, self.std_error, self.df, self.components]
        estimate, error, df, components = (np.repeat([v], count, axis=0) for v in each)
        return Estimates(
            estimate,
            error,
            df,
            components,
            self.bounds,
            _one_direction,
            fieller=self.fieller,
            null_t=self.null_t,
        )

    @property
    def t(self) -> float:
        """Against zero, with the variance that it would have there."""
        if self.null_t is not None:
            return self.null_t
        error, distance = np.array([self.std_error]), np.array([-self.estimate])
        variance = tested_variance(error, self.components[None], distance)[0]
        if self.fieller:
            variance += self.fieller.added_variance(-self.estimate)
        if variance <= 0:
            return float(np.copysign(np.inf, self.estimate)) if self.estimate else 0.0
        return float(self.estimate / np.sqrt(variance))

    def margin(self, level: float, side: int) -> float:
        """Of the upper limit if `side` is 1, and of the lower if it is -1."""
        check_level(level)
        return float(self.repeated().margins((1 - level) / 2)[int(side > 0), 0])

    def at(self, level: float) -> Estimate:
        check_level(level)
        margins = self.repeated().margins((1 - level) / 2)[:, 0]
        lower, upper = map(float, self.bounds.around(self.estimate, *margins))
        p_value = float(2 * special.stdtr(self.df, -abs(self.t)))
        return Estimate(self.estimate, self.std_error, lower, upper, p_value, float(self.df))


def _one_direction() -> list[Array]:
    return [np.ones((1, 1))]


@dataclass(frozen=True)
class Joint:
    """Several estimates, and a square root (m, D) of their covariance."""

    estimates: Array
    loadings: Array
    df: float
    components: Array | None = None

    def mapped(self, matrix: Array, factor: float = 1.0) -> "Joint":
        """Give some linear combinations, with their errors multiplied by `factor`."""
        return Joint(matrix @ self.estimates, matrix @ (factor * self.loadings), self.df)

    def scalar(self, position: int = 0) -> Scalar:
        """Give one of the estimates by itself."""
        error = float(np.linalg.norm(self.loadings[position]))
        return Scalar(float(self.estimates[position]), error, self.df)

    def within(self, bounds: Bounds, seed: int) -> Estimates:
        error, count = np.linalg.norm(self.loadings, axis=1), len(self.estimates)
        components = np.empty((count, 0, 3)) if self.components is None else self.components
        df, directions = np.full(count, self.df), [directions_of(self.loadings)]
        return Estimates(self.estimates, error, df, components, bounds, lambda: directions, seed)
