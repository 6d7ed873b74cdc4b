"""These records hold estimates with their uncertainty, and give intervals, bands and p-values.

A margin is the distance from an estimate to one limit of its interval.

A band is a set of intervals that hold simultaneously. Its critical value is simulated by drawing
vectors z of independent standard normals. An estimate's simulated t-ratio is the dot product of z
with a unit vector, which is called the estimate's direction.

A score interval, such as Wilson's, tests each value with the variance that would hold if that value
were true. It suits an outcome whose variance depends on its mean, such as a rare event.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd
from scipy import special

from fwlearn.core.arrays import Array
from fwlearn.core.bounds import Bounds
from fwlearn.errors import DataError
from fwlearn.inference.bands import directions_of, largest_ratios
from fwlearn.inference.design import Design
from fwlearn.inference.fieller import Fieller
from fwlearn.inference.score_interval import (
    QUADRATIC_COEFFICIENT_COUNT,
    score_margin,
    tested_variance,
    with_variance_positive_up_to_bound,
)
from fwlearn.inference.tolerances import TINY
from fwlearn.inference.tuning import TUNING


@dataclass(frozen=True)
class Estimate:
    """An estimate is one number with its interval and its test.

    estimate: the number.
    std_error: its standard error.
    lower: the lower limit of its interval.
    upper: the upper limit of its interval.
    p_value: the two-sided p-value against zero, unless another test is stated.
    df: the degrees of freedom of the t distribution behind the interval and the p-value.
    """

    estimate: float
    std_error: float
    lower: float
    upper: float
    p_value: float
    df: float = np.inf


def check_level(level: float) -> None:
    """Raise a DataError unless the confidence level is a number between 0 and 1."""
    if not isinstance(level, float | np.floating) or not 0 < level < 1:
        raise DataError(f"level must lie between 0 and 1, such as 0.95, not at {level!r}.")


@dataclass(frozen=True)
class Estimates:
    """These are m estimates, from which intervals and a band can be had at any level.

    estimate (m,): the estimates.
    std_error (m,): their standard errors. An infinite one means that there is no information.
    df (m,): their degrees of freedom.
    variance_coefficients (m, parts, 3 or 5): what a score interval needs. An estimate is a sum of
        parts, such as the arms' means. If a part's true value lay d above its estimate, its
        variance would be v + s d - q d^2. The first three columns hold v, s and q. A part that is
        the log or logit of a mean also has its multiplier, and a flag for a logit.
    bounds: the range that the estimates and their limits are held within.
    directions: a function that returns a vector of norm 1 for each estimate that the data inform,
        as the rows of one or more matrices. The band is simulated from them: a vector's dot product
        with independent standard normals is a draw of that estimate's t-ratio.
    seed: the seed from which the band is simulated.
    widest_margin: a limit that lies further than this from its estimate counts as infinite.
    fieller: what Fieller's interval needs, if the estimate is a ratio with an uncertain
        denominator, such as an instrument's first stage.
    null_t: a t statistic to use in the test against zero, or None to use the estimate's own. A
        ratio of two means uses that of their difference, so that the two tests agree.
    band_draws: the number of draws from which the band is simulated.
    variance_lasts_to_bound: whether a part's variance is kept above zero at every tested value
        within the `bounds`. A variance of zero would cut the score interval short.
    """

    estimate: Array
    std_error: Array
    df: Array
    variance_coefficients: Array
    bounds: Bounds
    directions: Callable[[], Iterable[Array]]
    seed: int = 0
    widest_margin: float = np.inf
    fieller: Fieller | None = None
    null_t: float | None = None
    band_draws: int = field(default_factory=lambda: TUNING.band_draws)
    variance_lasts_to_bound: bool = False

    @property
    def needs_band(self) -> bool:
        """Say whether there are several distinct estimates, so that a band must be simulated."""
        # Copies of one estimate, from `Scalar.as_estimates`, are recognised by their `directions`.
        return self.directions is not _one_direction and np.isfinite(self.std_error).sum() > 1

    def with_added_variance(self, variance: Array) -> Self:
        """Add an independent error, of this variance, to each estimate."""
        return replace(self, std_error=np.sqrt(self.std_error**2 + variance))

    def unbounded_except(self, known: Array) -> Self:
        """Give an infinite standard error to each estimate about which the data say nothing.

        known (m,): True for each estimate that the data inform, which keeps its standard error.
        """
        return replace(self, std_error=np.where(known, self.std_error, np.inf))

    def no_wider_than(self, widest: float) -> Self:
        """Make an interval unbounded wherever a limit would lie over `widest` from the estimate."""
        # A 95% margin is about two standard errors.
        too_wide = 2 * self.std_error > widest
        return replace(self.unbounded_except(~too_wide), widest_margin=widest)

    def margins(self, tail: float) -> Array:
        """Find each estimate's distances to its two limits, with probability `tail` beyond each.

        The result has the shape (2, m): the distances down to the lower limits, and then up to the
        upper limits. A distance that exceeds `widest_margin` is made infinite.
        """
        critical = -special.stdtrit(self.df, tail)
        margins = np.array([self._margin(critical, sign) for sign in (-1, 1)])
        return np.where(margins > self.widest_margin, np.inf, margins)

    def _margin(self, critical: Array, side: int) -> Array:
        """Return the distance from each estimate to one limit of its interval.

        The limit is the upper one if `side` is 1, and the lower one if it is -1. `critical` holds
        the critical values of t. The interval is a score interval. If the variance does not depend
        on the tested value, that is the usual Wald interval.
        """
        coefficients = self.variance_coefficients
        # A modelled variance that reached zero before the bound would cut the interval short.
        if self.variance_lasts_to_bound:
            bound = self.bounds.high if side > 0 else self.bounds.low
            distance_to_bound = np.maximum(side * (bound - self.estimate), 0)
            coefficients = with_variance_positive_up_to_bound(coefficients, distance_to_bound, side)
        # If the test against zero uses `null_t`, make the interval agree with that test.
        adjusted_critical = self._critical_agreeing_with_null_t(critical, side)
        margin = score_margin(self.std_error, coefficients, adjusted_critical, side)
        # If the estimate is a ratio with an uncertain denominator, Fieller's method adjusts the
        # margin. It judges the denominator by the ordinary critical value.
        if self.fieller:
            margin = self.fieller.margin(margin, critical, side)
        return margin

    def _critical_agreeing_with_null_t(self, critical: Array, side: int) -> Array:
        """Adjust the critical values, so that an interval excludes zero just when `null_t` rejects.

        For example, a log risk ratio's `null_t` is the t statistic of the risk difference. Only the
        limit that faces zero is adjusted. Without a `null_t`, `critical` is returned unchanged.

        `side` is 1 for the upper limit, and -1 for the lower one.
        """
        if not self.null_t:
            return critical
        # With a `null_t` there is only one estimate, which may be repeated to form a flat curve.
        estimate = self.estimate[0]
        limit_faces_zero = side * estimate < 0
        if not limit_faces_zero:
            return critical
        return _critical_matching_test(
            critical, estimate_t=self._score_t_against_zero(), other_t=abs(self.null_t)
        )

    def _score_t_against_zero(self) -> Array:
        """Return each absolute t statistic, with the variance that would hold if zero were true."""
        distance_to_zero = -self.estimate
        variance = tested_variance(self.std_error, self.variance_coefficients, distance_to_zero)
        return np.abs(self.estimate) / np.sqrt(np.maximum(variance, TINY))

    def tails(self, level: float, band_level: float | None = None) -> tuple[float, float]:
        """Return the one-sided tail probabilities for the pointwise intervals and for the band.

        At a `level` of 0.95 the first is 0.025. The second is small enough that all the estimates
        are covered at once with probability `band_level`, which defaults to `level`.
        """
        check_level(level)
        band_level = band_level or level
        band_tail = (1 - band_level) / 2
        if self.needs_band:
            largest = largest_ratios(self.directions(), self.seed, draws=self.band_draws)
            critical = np.quantile(largest, band_level)
            band_tail = min(band_tail, special.ndtr(-critical))
        return (1 - level) / 2, band_tail

    def table(self, level: float, band_level: float | None = None) -> pd.DataFrame:
        """Tabulate each estimate with its standard error, its interval and its band.

        `level` is the intervals' confidence level. `band_level` is the band's, and defaults to
        `level`.
        """
        # A tail is the probability beyond one limit, such as 0.025 for a 95% interval. The band is
        # a set of intervals with a smaller tail, which is found by simulation.
        interval_tail, band_tail = self.tails(level, band_level)
        lower, upper = self.bounds.around(self.estimate, *self.margins(interval_tail))
        band_lower, band_upper = self.bounds.around(self.estimate, *self.margins(band_tail))
        return pd.DataFrame(
            {
                "estimate": self.bounds.clip(self.estimate),
                "std_error": self.std_error,
                "lower": lower,
                "upper": upper,
                "band_lower": band_lower,
                "band_upper": band_upper,
            }
        )


def _critical_matching_test(critical: Array, estimate_t: Array, other_t: float) -> Array:
    """Adjust a critical value, so that an interval excludes zero just when another test rejects.

    For example, a risk ratio's interval should agree with the test of the risk difference. The
    interval excludes zero if `estimate_t` exceeds the returned value, `adjusted`. So the rule is:

        estimate_t > adjusted  if and only if  other_t > critical.

    critical: the usual critical value of t.
    estimate_t: the absolute t statistic against zero of the estimate that has the interval.
    other_t: the other test's absolute t statistic.
    """
    # `closeness` is 1 when the other test is borderline (other_t = critical), and otherwise less.
    closeness = np.minimum(critical / other_t, other_t / critical)
    # At a closeness of 1, `critical` and `other_t` cancel and leave `estimate_t`, so the interval
    # just touches zero. As the closeness falls to 0, this tends to the usual `critical`.
    blended = critical * (estimate_t / other_t) ** closeness
    # `blended` may break the rule, so it is limited by a value that always obeys the rule. If the
    # other test rejects, then critical / other_t < 1, and so limit < estimate_t.
    limit = estimate_t * np.sqrt(critical / other_t)
    other_test_rejects = critical < other_t
    return np.where(other_test_rejects, np.minimum(blended, limit), np.maximum(blended, limit))


@dataclass(frozen=True)
class Scalar:
    """A scalar is one estimate, from which an interval can be had at any level.

    estimate: the estimate.
    std_error: its standard error. An infinite one means that there is no information.
    df: its degrees of freedom.
    bounds: the range that its limits are held within.
    variance_coefficients (parts, 3 or 5): the coefficients that give its variance at any value
        being tested, for a score interval. The estimate is a sum of parts, such as the arms' means.
        With 0 parts, the interval is Wald's. `score_interval` describes the columns.
    fieller: what Fieller's interval needs, if the estimate is a ratio with an uncertain
        denominator, such as an instrument's first stage.
    null_t: a t statistic to use in place of its own in the test against zero. A ratio of two means
        uses the t statistic of their difference, so that the ratio and the difference agree on
        whether there is an effect.
    """

    estimate: float
    std_error: float
    df: float
    bounds: Bounds = Bounds()
    variance_coefficients: Array = field(
        default_factory=lambda: np.empty((0, QUADRATIC_COEFFICIENT_COUNT))
    )
    fieller: Fieller | None = None
    null_t: float | None = None

    def unbounded(self) -> Self:
        """Return a copy with an infinite standard error, meaning no information. `bounds` stays."""
        return replace(self, std_error=np.inf)

    def widened(self, factor: float) -> Self:
        """Multiply the standard error by a factor."""
        return replace(self, std_error=self.std_error * factor)

    def with_df_of(self, design: Design) -> Self:
        """Return a copy with the sampling design's degrees of freedom: units minus strata."""
        return replace(self, df=design.df)

    def rescaled(self, factor: float) -> Self:
        """Express the estimate in other units, by multiplying it by a positive factor."""
        # The score interval's terms are in the old units, so they are not carried over.
        return type(self)(self.estimate * factor, self.std_error * factor, self.df)

    def with_added_error(self, error: float) -> Self:
        """Widen the standard error to include an independent error whose SD is `error`."""
        return replace(self, std_error=float(np.hypot(self.std_error, error)))

    def as_estimates(self, count: int = 1) -> Estimates:
        """Return `count` copies of this estimate, as for a curve that is constant.

        The copies are perfectly correlated, so their band is the same as their interval.
        """
        return Estimates(
            estimate=np.repeat([self.estimate], count),
            std_error=np.repeat([self.std_error], count),
            df=np.repeat([self.df], count),
            variance_coefficients=np.repeat([self.variance_coefficients], count, axis=0),
            bounds=self.bounds,
            directions=_one_direction,
            fieller=self.fieller,
            null_t=self.null_t,
        )

    @property
    def t(self) -> float:
        """Return the t statistic against zero, with the variance that holds if zero is true."""
        if self.null_t is not None:
            return self.null_t
        std_error = np.array([self.std_error])
        distance_to_zero = np.array([-self.estimate])
        variance = tested_variance(std_error, self.variance_coefficients[None], distance_to_zero)[0]
        if self.fieller:
            # A ratio's variance also depends on the tested value, through the denominator's error.
            variance += self.fieller.added_variance(distance=-self.estimate)
        if variance <= 0:
            return float(np.copysign(np.inf, self.estimate)) if self.estimate else 0.0
        return float(self.estimate / np.sqrt(variance))

    def margin(self, level: float, side: int) -> float:
        """Return the distance from the estimate to one limit of its interval at this `level`.

        The limit is the upper one if `side` is 1, and the lower one if it is -1.
        """
        below, above = self._margins(level)
        return float(above if side > 0 else below)

    def at(self, level: float) -> Estimate:
        """Return the estimate with its interval at this confidence level, and its p-value."""
        lower, upper = self.bounds.around(self.estimate, *self._margins(level))
        return Estimate(
            estimate=self.estimate,
            std_error=self.std_error,
            lower=float(lower),
            upper=float(upper),
            p_value=float(2 * special.stdtr(self.df, -abs(self.t))),
            df=float(self.df),
        )

    def _margins(self, level: float) -> Array:
        """Return the distances from the estimate to its lower and upper confidence limits."""
        check_level(level)
        return self.as_estimates().margins((1 - level) / 2)[:, 0]


def _one_direction() -> list[Array]:
    """Return the direction vector for simulating one estimate, whose t-ratio is a single normal."""
    return [np.ones((1, 1))]


@dataclass(frozen=True)
class Joint:
    """These are m estimates with their joint covariance.

    estimates (m,): the estimates.
    covariance_root (m, D): a matrix L such that L L' is their covariance matrix. Multiplying it by
        D independent standard normals simulates their errors.
    df: the degrees of freedom that they all have.
    variance_coefficients: the coefficients that give each estimate's variance at any value being
        tested, for a score interval (see `score_interval`). With None, the intervals are Wald's.
    band_draws: the number of draws from which their band is simulated.
    """

    estimates: Array
    covariance_root: Array
    df: float
    variance_coefficients: Array | None = None
    band_draws: int = field(default_factory=lambda: TUNING.band_draws)

    def linear_combinations(self, matrix: Array, factor: float = 1.0) -> "Joint":
        """Form linear combinations of the estimates, one for each row of `matrix`.

        Their standard errors are multiplied by `factor`.
        """
        return replace(
            self,
            estimates=matrix @ self.estimates,
            covariance_root=matrix @ (factor * self.covariance_root),
            variance_coefficients=None,
        )

    def with_score_intervals(self, variance_coefficients: Array) -> Self:
        """Return a copy that gives score intervals, such as Wilson's, in place of Wald intervals.

        `variance_coefficients` holds the coefficients that give each estimate's variance at any
        tested value.
        """
        return replace(self, variance_coefficients=variance_coefficients)

    def scalar(self, position: int = 0) -> Scalar:
        """Extract the estimate at `position`, with its standard error and degrees of freedom."""
        std_error = float(np.linalg.norm(self.covariance_root[position]))
        return Scalar(estimate=float(self.estimates[position]), std_error=std_error, df=self.df)

    def as_estimates(self, bounds: Bounds, seed: int) -> Estimates:
        """Convert to `Estimates`, which give intervals and a band, clipped to `bounds`."""
        count = len(self.estimates)
        coefficients = self.variance_coefficients
        if coefficients is None:
            # The shape is (estimates, parts, coefficients). A part is a term, such as an arm's
            # risk, whose variance depends on its mean. With 0 parts, the intervals are Wald's.
            coefficients = np.empty((count, 0, QUADRATIC_COEFFICIENT_COUNT))
        directions = [directions_of(self.covariance_root)]
        return Estimates(
            estimate=self.estimates,
            std_error=np.linalg.norm(self.covariance_root, axis=1),
            df=np.full(count, self.df),
            variance_coefficients=coefficients,
            bounds=bounds,
            directions=lambda: directions,
            seed=seed,
            band_draws=self.band_draws,
        )
