"""A fitted curve gives its values, slopes and contrasts, each with its uncertainty.

"Smoothing bias" in docs/methods.md explains the standard errors.

A curve is the mean of one or more smoothers. A smoother is a weighted average of least-squares
fits, each on a different basis. It is shrunk toward simpler fits where the data are thin.

The "larger fit" is a second fit to the same rows, with more basis functions than the estimate. It
has less smoothing bias, so its distance from the estimate measures that bias. A "bias-aware"
standard error starts from the larger fit's standard error, and adds an allowance for the bias.

A spike is a value that many rows share, such as a dose of zero, and that has a basis function of
its own.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.bounds import Bounds
from fwlearn.inference.bands import directions_of, in_batches
from fwlearn.inference.constants import IntervalConstants
from fwlearn.inference.design import Design
from fwlearn.inference.estimates import Estimates
from fwlearn.inference.member import CurveMember
from fwlearn.inference.nearby import Nearby
from fwlearn.inference.pointwise import Pointwise
from fwlearn.inference.score_interval import QUADRATIC_COEFFICIENT_COUNT
from fwlearn.inference.tolerances import RANGE_SLACK
from fwlearn.inference.tuning import TUNING
from fwlearn.series.features import Features, Spiked, Surface, one_column_bases, without_spikes
from fwlearn.series.precision import Precision
from fwlearn.series.smooth import Smooth

VARIANCES = ("bias-aware", "sandwich", "paper")


def bias_weight(smooth: Smooth, point: Array) -> float:
    """Choose how strongly a curve's intervals allow for smoothing bias.

    An interval uses the sampling variance plus bias_weight * (an allowance for the bias). The
    result grows with the number of basis functions that the data chose. A straight line loses
    little to smoothing, but a complex curve may have a corner that even the larger fit rounds off.

    The number of functions is averaged over the smoother's fits, and the result is interpolated
    from a table of such numbers. A basis in several columns counts only its functions of the first
    numeric column.

    smooth: the fitted smoother, which is a weighted average of least-squares fits.
    point (1, columns): any row of x. The bases are evaluated there only to count their functions.
    """
    sizes = []
    for fit in smooth.fits:
        features = fit.features
        if isinstance(features, Surface):
            # A surface is a basis in several columns, with a main effect for each numeric one.
            first_basis = features.main_effect_bases[0]
            first_numeric_column = point[:, features.numeric[:1]]
            design = first_basis(first_numeric_column)
        else:
            design = features(point)
        sizes.append(design.shape[1])
    # These shares say how strongly the data favoured each fit's basis.
    share_of_each_fit = smooth.size_rule_weights
    mean_size = share_of_each_fit @ sizes
    return float(np.interp(mean_size, TUNING.bias_weight_sizes, TUNING.bias_weights))


@dataclass(frozen=True)
class Curve:
    """A curve is the fitted function of `by`, which gives estimates and their standard errors.

    It is the mean of one or more smoothers, which were fitted to separate rows. Its smoothing bias
    is judged against the *larger fit*, a second fit with more basis functions.

    smoothers: the smoothers. There is one for all rows, or one for each fold.
    low: the least value of each column in the data.
    high: the greatest value of each column in the data.
    design: the sampling design, which sets the degrees of freedom.
    seed: the seed from which bands are simulated.
    nearby: the grid over which the estimated bias is averaged around each point. With None, the
        bias is estimated at each point alone.
    added_slopes, calibration_offset: a curve on a learned basis has the line
        calibration_offset + x @ added_slopes added to it. The line offsets part of the fitted
        slopes, in case the basis is only noise. It is zero at the mean of x. For any other curve,
        `added_slopes` is None.
    allows_for_bias: whether standard errors may allow for smoothing bias. If not, they are the
        plain sandwich ones.
    bias_weight: the multiplier of the allowance for smoothing bias. It is greater for a curve that
        needed more basis functions.
    constants: the tuning values that its intervals need, as they were when it was made.

    The three fields below differ from their defaults only in a fit that was loaded from an
    older file format. They let that fit give the answers that it gave when it was saved.

    offset_precision: a function of x. The added line has calibration_offset / offset_precision(x)
        as its intercept. By default the function returns 1.
    differences_hold_larger_fit: whether the interval of a slope or a contrast is widened to contain
        the larger fit's interval.
    variance_lasts_to_bound: whether the variance in a score interval is kept above zero at every
        value that could be tested, such as every risk between 0 and 1.
    """

    smoothers: tuple[CurveMember, ...]
    low: Array
    high: Array
    design: Design
    seed: int
    nearby: Nearby | None = None
    calibration_offset: float = 0.0
    offset_precision: Precision = Precision()
    added_slopes: Array | None = None
    allows_for_bias: bool = True
    bias_weight: float = 1.0
    differences_hold_larger_fit: bool = True
    variance_lasts_to_bound: bool = True
    constants: IntervalConstants = field(default_factory=IntervalConstants.current)

    def functions(self) -> list[Features]:
        """List each fit's basis for each numeric `by` column, such as a spline in age.

        Callers use them to ask about the curve, such as whether it is continuous or can
        extrapolate.
        """
        return [basis for features in self._features() for basis in one_column_bases(features)]

    def _features(self) -> list[Features]:
        """List the basis of every least-squares fit in every one of the curve's smoothers."""
        return [fit.features for smoother in self.smoothers for fit in smoother.smooth.fits]

    def spikes(self) -> Array:
        """Return the values that so many rows share that each has a basis function to itself."""
        spiked = [basis for basis in self.functions() if isinstance(basis, Spiked)]
        return np.unique([value for basis in spiked for value in basis.spikes])

    def outside(self, x: Array) -> Array:
        """Mark each row of x that lies outside the data's range in any column."""
        slack = RANGE_SLACK * (self.high - self.low)
        is_beyond = (x < self.low - slack) | (x > self.high + slack)
        return is_beyond.any(axis=1)

    def predict(self, x: Array) -> Array:
        """Evaluate the curve at each row of x."""
        predictions = [smoother.smooth.predict(x) for smoother in self.smoothers]
        return np.mean(predictions, axis=0) + self._slope_adjustment(x)

    def _slope_adjustment(self, x: Array) -> Array:
        """Compute the change that shrinking the slopes makes to the curve, at each row of x.

        The change is zero unless the basis was learned. With a learned basis, the columns of x are
        a few models' predicted effects, and the curve is linear in them. The predictions may be
        only noise, so the fitted slopes are shrunk by adding `added_slopes`. The constant
        `calibration_offset` keeps the curve's value at the mean of x unchanged.
        """
        # Only fits that were saved in file format 2 scale the offset. Otherwise the divisor is 1.
        offset = self.calibration_offset / self.offset_precision(x)
        linear_term = 0 if self.added_slopes is None else x @ self.added_slopes
        return offset + linear_term

    def at(self, x: Array, bias_aware: bool = True) -> Pointwise:
        """Evaluate the curve at each row of x, with what is needed for its standard errors there.

        The curve's smoothers were fitted to separate rows, so their errors count as independent.

        bias_aware: whether the returned covariance is that of the larger fit's values at x.
            Otherwise it is that of the estimates. The estimates are the same either way.
        """
        count = len(self.smoothers)
        by_smoother = [smoother.at(x, bias_aware) for smoother in self.smoothers]
        mean_estimate = np.mean([values.estimate for values in by_smoother], axis=0)
        # A leverage is one over the number of units that inform a point. Together, the smoothers
        # have `count` times as many units as one smoother.
        leverage = np.mean([values.leverage for values in by_smoother], axis=0) / count
        # `paper_error` is the homoskedastic standard error. A mean of independent estimates has the
        # standard error sqrt(sum of their variances) / count.
        paper_errors = [values.paper_error for values in by_smoother]
        paper_error = np.linalg.norm(paper_errors, axis=0) / count
        return Pointwise(
            estimate=mean_estimate + self._slope_adjustment(x),
            least_squares_estimate=np.mean(
                [values.least_squares_estimate for values in by_smoother], axis=0
            ),
            larger_fit=np.mean([values.larger_fit for values in by_smoother], axis=0),
            covariance_root=np.hstack([values.covariance_root for values in by_smoother]) / count,
            leverage=leverage,
            paper_error=paper_error,
            variance_coefficients=_pooled_variance_coefficients(by_smoother),
            orthonormal_basis=np.hstack([values.orthonormal_basis for values in by_smoother]),
        )

    def slope_at(self, x: Array, column: int, bias_aware: bool) -> Pointwise:
        """Evaluate the slope at each row of x, with what is needed for its standard errors there.

        The slope is a difference quotient.

        column: the position in x of the column in which to take the slope. It must be the first
            numeric column.
        bias_aware: whether to return the covariance of the larger fit, and not that of the
            estimate.
        """
        # The increment is a small fraction of the distance between knots, so the curve is almost
        # straight across it.
        fraction = self.constants.slope_step
        increment = np.zeros(x.shape)
        increment[:, column] = fraction * self._knot_spacing(x[:, column], column)
        upper_x = x + increment
        lower_x = x - increment
        # At an end of the range the difference is one-sided.
        inside = ~self.outside(x)
        upper_x[inside] = np.clip(upper_x[inside], self.low, self.high)
        lower_x[inside] = np.clip(lower_x[inside], self.low, self.high)

        # The curve jumps at a spike, a value that many rows share. That must not count as a slope.
        curve = self._without_spikes if len(self.spikes()) else self
        above = curve.at(upper_x, bias_aware)
        below = curve.at(lower_x, bias_aware)
        width = (upper_x - lower_x)[:, column]
        slope = above.minus(below, scale=1 / width)
        # The two points almost coincide, so either one's leverage serves.
        return replace(slope, leverage=above.leverage)

    def _knot_spacing(self, values: Array, column: int) -> Array:
        """Find how far apart the knots are near each of some `values` of the first numeric column.

        The spacing is the distance from the value to its second nearest knot. The curve averages
        fits on several bases, and the smallest spacing among those bases is returned. If no basis
        has three or more knots, the column's range is returned.

        `column` is the position of the first numeric column in x.
        """
        shortest = np.full(len(values), self.high[column] - self.low[column])
        for features in self._features():
            # The bases are listed by numeric column, so this is the first numeric column's basis.
            basis = one_column_bases(features)[0]
            if isinstance(basis, Spiked):
                # The knots belong to the smooth part of the basis, and not to the spikes.
                basis = basis.smooth
            knots = getattr(basis, "knots", ())
            if len(knots) > 2:
                distances = np.abs(values[:, None] - knots)
                # The nearest knot would not do, since a value may lie exactly on it.
                second_nearest = np.partition(distances, 1)[:, 1]
                shortest = np.minimum(shortest, second_nearest)
        return shortest

    @cached_property
    def _without_spikes(self) -> Self:
        """Return a copy of the curve without the jumps at its spikes, for computing slopes.

        The spikes' indicator functions are set to zero. Otherwise a difference quotient with one
        end on a spike would mistake the jump there for a very steep slope.
        """
        smoothers = []
        for smoother in self.smoothers:
            fits = tuple(
                replace(fit, features=without_spikes(fit.features)) for fit in smoother.smooth.fits
            )
            smoothers.append(replace(smoother, smooth=replace(smoother.smooth, fits=fits)))
        return replace(self, smoothers=tuple(smoothers))

    def estimates(
        self,
        x: Array,
        variance: str = "bias-aware",
        slope_in: int | None = None,
        versus: Array | None = None,
        in_band: Array | slice = slice(None),
    ) -> Estimates:
        """Estimate the curve, its slope or a contrast at each row of x, with standard errors.

        variance: the kind of standard error. "sandwich" is for sampling error alone, "bias-aware"
            allows for smoothing bias too. "paper" is the formula of Yang and colleagues, which
            assumes that every row has the same variance.
        slope_in: the column in which to take the slope, if a slope is wanted.
        versus: the one point whose value is subtracted, if a contrast is wanted.
        in_band: an index that selects the rows of x which a simultaneous band must cover. By
            default it selects them all.
        """
        bias_aware = variance == "bias-aware" and self.allows_for_bias
        quantity = _Quantity(self, slope_in, versus)

        def directions() -> Iterator[Array]:
            """Yield a square root of the band's correlation matrix, a batch of rows at a time."""
            # Each row of that root is called a direction, and simulates one point's t-ratio.
            for points in in_batches(x[in_band]):
                covariance_root = quantity.at(points, bias_aware).covariance_root
                yield directions_of(covariance_root).astype(np.float32)

        batches = []
        for points in in_batches(x):
            values = quantity.at(points, bias_aware)
            if variance == "paper":
                errors = values.paper_error
            elif bias_aware:
                errors = self._bias_aware_error(quantity, points, values)
            else:
                errors = np.linalg.norm(values.covariance_root, axis=1)
            batches.append((values.estimate, errors, values.leverage, values.variance_coefficients))
        estimate, std_error, leverage, coefficients = map(
            np.concatenate, zip(*batches, strict=True)
        )

        # The leverage is one over the effective number of units that inform a point.
        df = self.design.df_at(np.minimum(leverage, 1))
        if variance == "paper":
            # The paper's interval is a plain normal one. An empty array of variance coefficients
            # gives a Wald interval, and not a score interval.
            df = np.full(len(x), np.inf)
            coefficients = coefficients[:, :0]
        return Estimates(
            estimate=estimate,
            std_error=np.where(self._is_unsupported(x, leverage), np.inf, std_error),
            df=df,
            variance_coefficients=coefficients,
            bounds=Bounds(),
            directions=directions,
            seed=self.seed,
            band_draws=self.constants.band_draws,
            variance_lasts_to_bound=self.variance_lasts_to_bound,
        )

    def _is_unsupported(self, x: Array, leverage: Array) -> Array:
        """Mark the rows of x about which the data say nothing.

        A row is marked if its `leverage` is infinite. The leverage is one over the effective number
        of units that inform the row. A row outside the data's range is marked too, unless all the
        curve's bases can extrapolate.
        """
        is_unsupported = np.isinf(leverage)
        if not all(basis.extrapolates for basis in self.functions()):
            is_unsupported |= self.outside(x)
        return is_unsupported

    def _bias_aware_error(self, quantity: "_Quantity", points: Array, values: Pointwise) -> Array:
        """Return standard errors that allow for smoothing bias, for a height, slope or contrast.

        The bias is estimated by the distance between the larger fit and the estimate. There are
        three cases:

        - For the curve's height, an allowance for the bias is added to the estimate's variance.
        - For a slope or a contrast, the interval is widened to contain the larger fit's interval.
        - A curve on a learned basis has no `nearby` grid. Whatever the quantity, the squared
          distance is then added to the larger fit's variance.

        values: `quantity` evaluated at `points`, with the larger fit's covariance.
        """
        larger_fit_error = np.linalg.norm(values.covariance_root, axis=1)
        if self.nearby is None:
            # The bias is estimated by the distance to the larger fit, at each point alone.
            return np.hypot(larger_fit_error, values.larger_fit - values.estimate)
        # The distance at one point is noisy. So (distance / larger_fit_error)**2 is computed on a
        # grid, and is averaged over the grid points near each of the `points`.
        bandwidth = self.constants.nearby_bandwidth
        mean_squared_z = self.nearby.mean(quantity.squared_z_on_grid, points, bandwidth)
        # `differences_hold_larger_fit` is false only for a fit from an old file format.
        if quantity.is_difference and self.differences_hold_larger_fit:
            return self._error_covering_larger_fit(values, larger_fit_error, mean_squared_z)
        plain_root = quantity.at(points, bias_aware=False).covariance_root
        plain_variance = np.sum(plain_root**2, axis=1)
        return self._error_with_bias(values, larger_fit_error, mean_squared_z, plain_variance)

    def _error_with_bias(
        self,
        values: Pointwise,
        larger_fit_error: Array,
        mean_squared_z: Array,
        plain_variance: Array,
    ) -> Array:
        """Return the standard error of the curve's values, with an allowance for smoothing bias.

        Its square is

            plain_variance + bias_weight * (extra_variance + squared_bias) + shrinkage**2.

        `extra_variance` is what the larger fit's variance has beyond `plain_variance`.
        `squared_bias` is a fixed multiple of larger_fit_error**2 * mean_squared_z. `shrinkage` is
        how far the estimate was moved toward simpler fits.

        values: the curve's values at some points, before and after shrinkage.
        larger_fit_error: the larger fit's standard error at each point.
        mean_squared_z: the mean of z**2 over the grid points near each point, where
            z = (larger fit - estimate before shrinkage) / larger_fit_error.
        plain_variance: the sandwich variance with the bases that the estimate itself uses.
        """
        before_shrinkage = values.least_squares_estimate
        shrinkage = np.abs(before_shrinkage - values.estimate)
        squared_bias = (self.constants.bias_allowance * larger_fit_error) ** 2 * mean_squared_z
        extra_variance = np.maximum(larger_fit_error**2 - plain_variance, 0)
        added_variance = extra_variance + squared_bias
        return np.sqrt(plain_variance + self.bias_weight * added_variance + shrinkage**2)

    def _error_covering_larger_fit(
        self, values: Pointwise, larger_fit_error: Array, mean_squared_z: Array
    ) -> Array:
        """Return a standard error whose 95% interval roughly contains the larger fit's interval.

        It is larger_fit_error + distance / 1.96. The distance is how far the larger fit typically
        lies from the estimate, and is found from `mean_squared_z`.

        This rule is for slopes and contrasts. The sampling error of the curve's overall mean
        cancels in them, so smoothing bias is a greater part of their error.

        values: the slopes or contrasts at some points, before and after shrinkage.
        larger_fit_error: the larger fit's standard error at each point.
        mean_squared_z: the mean of z**2 over the grid points near each point, where
            z = (larger fit - estimate before shrinkage) / larger_fit_error.
        """
        # This is the typical distance from the larger fit to the estimate before shrinkage.
        typical_distance = larger_fit_error * np.sqrt(mean_squared_z)
        before_shrinkage = values.least_squares_estimate
        shrinkage = np.abs(before_shrinkage - values.estimate)
        # The shrinkage may have moved the estimate further from the larger fit.
        distance = typical_distance + shrinkage
        # Dividing by the critical value, 1.96, makes each half of a 95% interval `distance` longer.
        return larger_fit_error + distance / self.constants.difference_critical_value


def _pooled_variance_coefficients(by_smoother: list[Pointwise]) -> Array:
    """Find the variance coefficients of the mean of several smoothers, for its score intervals.

    A score interval needs the variance at each value being tested. At a distance d from the
    estimate, each treatment arm contributes the variance v + s d - q d^2.

    The result is (points, arms, 3), and holds v, s and q. Each is averaged over the smoothers, and
    then divided by their number. A log ratio or a log odds ratio has two more columns, which are
    only averaged: the multiplier of the arm's log or logit, and a flag for a logit.
    """
    coefficients = np.mean([values.variance_coefficients for values in by_smoother], axis=0)
    # Each of v, s and q is proportional to 1 / rows. Each smoother is fitted to a different fold,
    # so their mean rests on len(by_smoother) times as many rows.
    coefficients[..., :QUADRATIC_COEFFICIENT_COUNT] /= len(by_smoother)
    return coefficients


@dataclass(frozen=True)
class _Quantity:
    """This is what is asked of a curve: its value, its slope, or its contrast with one point.

    slope_in: the column in which to take the slope, if a slope is wanted.
    versus: the one point whose value is subtracted, if a contrast is wanted.
    """

    curve: Curve
    slope_in: int | None
    versus: Array | None

    @property
    def is_difference(self) -> bool:
        """Say whether this is a slope or a contrast, and not the curve's value."""
        return self.versus is not None or self.slope_in is not None

    def at(self, points: Array, bias_aware: bool) -> Pointwise:
        """Evaluate the quantity at each point, with what is needed for its standard errors.

        With `bias_aware`, the covariance comes from a fit with more basis functions, which has less
        smoothing bias. The estimate is the same either way.
        """
        if self.versus is not None:
            return self.curve.at(points, bias_aware).minus(self.curve.at(self.versus, bias_aware))
        if self.slope_in is not None:
            return self.curve.slope_at(points, self.slope_in, bias_aware)
        return self.curve.at(points, bias_aware)

    @cached_property
    def squared_z_on_grid(self) -> Array:
        """Measure the quantity's smoothing bias at each point of a grid over the data.

        The measure is z**2, where

            z = (larger fit - estimate before shrinkage) / (the larger fit's standard error).

        It is zero where the data say nothing.
        """
        assert self.curve.nearby is not None  # Only a curve that has a grid is asked for this.
        grid = self.curve.nearby.lattice
        batches = []
        for points in in_batches(grid):
            # With `bias_aware`, the covariance is that of the larger fit.
            values = self.at(points, bias_aware=True)
            larger_fit_variance = np.sum(values.covariance_root**2, axis=1)
            # An infinite leverage marks a point about which the data say nothing.
            usable = (larger_fit_variance > 0) & np.isfinite(values.leverage)
            squares = usable * (values.larger_fit - values.least_squares_estimate) ** 2
            batches.append(squares / np.where(usable, larger_fit_variance, 1))
        return np.concatenate(batches)
