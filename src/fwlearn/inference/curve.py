"""A fitted curve gives its values, slopes and contrasts, each with its uncertainty.

"Smoothing bias" in docs/methods.md explains the standard errors.

A curve is the mean of one or more smoothers, which are called its members. Each is a weighted
average of least-squares fits, shrunk toward simpler fits where the data are thin.

The "larger fit" is a second fit to the same rows, with more basis functions than the estimate. It
has less smoothing bias, so its distance from the estimate measures that bias. A spike is a value
that many rows share, such as a dose of zero, and that has a basis function of its own.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.bounds import Bounds
from fwlearn.inference.bands import directions_of, in_blocks
from fwlearn.inference.constants import IntervalConstants
from fwlearn.inference.design import Design
from fwlearn.inference.estimates import Estimates
from fwlearn.inference.member import CurveMember
from fwlearn.inference.nearby import Nearby
from fwlearn.inference.pointwise import Pointwise
from fwlearn.inference.score_interval import PLAIN_COLUMNS
from fwlearn.inference.tolerances import RANGE_SLACK
from fwlearn.inference.tuning import TUNING
from fwlearn.series.features import Features, Spiked, Surface, leaves, without_spikes
from fwlearn.series.precision import Precision
from fwlearn.series.smooth import Smooth

VARIANCES = ("bias-aware", "sandwich", "paper")


def bias_weight(smooth: Smooth, point: Array) -> float:
    """Choose the multiplier of the variance that intervals add to allow for smoothing bias.

    The multiplier grows with the number of basis functions that the data chose. A straight line
    loses little to smoothing, but a complex curve may have a corner or a peak that even the larger
    fit rounds off.

    `point` is any one row of x. The bases are evaluated there only to count their functions. With
    several columns, only the functions of the first numeric column are counted.
    """
    sizes = []
    for fit in smooth.fits:
        features = fit.features
        if isinstance(features, Surface):
            design = features.main_effect_bases[0](point[:, features.numeric[:1]])
        else:
            design = features(point)
        sizes.append(design.shape[1])
    weight_of_each_fit = smooth.size_rule_weights
    mean_size = weight_of_each_fit @ sizes
    return float(np.interp(mean_size, TUNING.bias_weight_sizes, TUNING.bias_weights))


@dataclass(frozen=True)
class Curve:
    """A curve is the fitted function of `by`, which gives estimates and their standard errors.

    It is the mean of one or more smoothers, which were fitted to separate rows. Its smoothing bias
    is judged against the *larger fit*, a second fit with more basis functions.

    members: the smoothers. There is one for all rows, or one for each fold.
    low: the least value of each column in the data.
    high: the greatest value of each column in the data.
    design: the sampling design, which sets the degrees of freedom.
    seed: the seed from which bands are simulated.
    nearby: the grid over which the estimated bias is averaged around each point. With None, the
        bias is estimated at each point alone.
    calibration_offset: a constant that is added to the curve. It keeps `added_slopes` from moving
        the curve at the centre of the data.
    offset_precision: a function of x by which that constant is first divided. It is 1, except in
        fits that were saved in file format 2.
    added_slopes: the coefficients of a linear term that is also added, or None. With a learned
        basis, it moves the least-squares slopes to their posterior means under a prior.
    allows_for_bias: whether to allow for smoothing bias. If not, the "bias-aware" variance is the
        plain sandwich.
    bias_weight: the multiplier of the variance that is added for smoothing bias. It is greater for
        a curve that needed more basis functions.
    differences_hold_larger_fit: whether the interval of a slope or a contrast contains that of the
        larger fit; see `estimates`. It is false only in fits that were saved in formats 1 and 2.
    variance_lasts_to_bound: a score interval, like Wilson's, uses the variance that each candidate
        value would imply. This says whether that variance is kept above zero until the value
        reaches the outcome's bound, such as a risk of 0. It is false only in fits that were saved
        in formats 1 to 3.
    constants: the tuning values that its intervals need, as they were when it was made.
    """

    members: tuple[CurveMember, ...]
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
        """List the one-column bases, such as splines, from which the curve's fits are built.

        Callers use them to ask about the curve, such as whether it is continuous or can
        extrapolate.
        """
        return [basis for features in self._features() for basis in leaves(features)]

    def _features(self) -> list[Features]:
        """List the basis of every least-squares fit in every one of the curve's smoothers."""
        return [fit.features for member in self.members for fit in member.smooth.fits]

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
        predictions = [member.smooth.predict(x) for member in self.members]
        return np.mean(predictions, axis=0) + self._calibration(x)

    def _calibration(self, x: Array) -> Array:
        """Compute the term that is added to the smoothers' mean at each row of x.

        It is zero unless the basis was learned. The curve is then linear in some models'
        predictions, and its slopes are pulled toward a prior. The linear term here is that change
        in the slopes. The offset keeps it from moving the curve at the centre of the data.
        """
        # The divisor is 1, except in fits that were saved in file format 2.
        offset = self.calibration_offset / self.offset_precision(x)
        linear_term = 0 if self.added_slopes is None else x @ self.added_slopes
        return offset + linear_term

    def at(self, x: Array, bias_aware: bool = True) -> Pointwise:
        """Evaluate the curve at each row of x, with what is needed for its standard errors there.

        The curve is the mean of its members, which are smoothers that were fitted to separate rows.
        So their errors are combined as independent. With `bias_aware`, the sampling errors are
        those of a second fit that has more basis functions, and so less smoothing bias.
        """
        count = len(self.members)
        by_member = [member.at(x, bias_aware) for member in self.members]
        # Together the members have `count` times as many rows as one, so their mean's variance
        # components are that much smaller. The two columns for a link do not depend on the number
        # of rows.
        components = np.mean([values.variance_coefficients for values in by_member], axis=0)
        components[..., :PLAIN_COLUMNS] /= count
        mean_estimate = np.mean([values.estimate for values in by_member], axis=0)
        paper_errors = [values.paper_error for values in by_member]
        return Pointwise(
            estimate=mean_estimate + self._calibration(x),
            least_squares_estimate=np.mean(
                [values.least_squares_estimate for values in by_member], axis=0
            ),
            larger_fit=np.mean([values.larger_fit for values in by_member], axis=0),
            covariance_root=np.hstack([values.covariance_root for values in by_member]) / count,
            leverage=np.mean([values.leverage for values in by_member], axis=0) / count,
            paper_error=np.linalg.norm(paper_errors, axis=0) / count,
            variance_coefficients=components,
            orthonormal_basis=np.hstack([values.orthonormal_basis for values in by_member]),
        )

    def slope_at(self, x: Array, column: int, bias_aware: bool) -> Pointwise:
        """Evaluate the slope and its errors at each row of x, by a difference quotient.

        `column` must be the position of the first numeric column. With `bias_aware`, the errors are
        those of a second fit that has more basis functions, and so less smoothing bias.
        """
        step = np.zeros(x.shape)
        step[:, column] = self.constants.slope_step * self._bending_distance(x[:, column], column)
        upper_x = x + step
        lower_x = x - step
        # At an end of the range the difference is one-sided.
        inside = ~self.outside(x)
        upper_x[inside] = np.clip(upper_x[inside], self.low, self.high)
        lower_x[inside] = np.clip(lower_x[inside], self.low, self.high)

        # The curve jumps at a spike, a value that many rows share. That must not count as a slope.
        curve = self._without_spikes if len(self.spikes()) else self
        above = curve.at(upper_x, bias_aware)
        below = curve.at(lower_x, bias_aware)
        width = (upper_x - lower_x)[:, column]
        return replace(above.minus(below, 1 / width), leverage=above.leverage)

    def _bending_distance(self, values: Array, column: int) -> Array:
        """Find the spacing of the knots near each value, to scale a numerical derivative's step.

        The step must be small compared with the distance over which the curve can bend. That is
        taken to be the distance to the second nearest knot, in whichever basis makes it shortest.
        Without knots, the column's range is used. The range would not do in general, because a long
        tail makes it far greater than the spacing of most knots.
        """
        shortest = np.full(len(values), self.high[column] - self.low[column])
        for features in self._features():
            basis = leaves(features)[0]
            if isinstance(basis, Spiked):
                basis = basis.smooth
            knots = getattr(basis, "knots", ())
            if len(knots) > 2:
                distances = np.abs(values[:, None] - knots)
                second_nearest = np.partition(distances, 1)[:, 1]
                shortest = np.minimum(shortest, second_nearest)
        return shortest

    @cached_property
    def _without_spikes(self) -> Self:
        """Return a copy of the curve without the jumps at its spikes, for computing slopes.

        The spikes' indicator functions are set to zero. Otherwise a difference quotient with one
        end on a spike would mistake the jump there for a very steep slope.
        """
        members = []
        for member in self.members:
            fits = tuple(
                replace(fit, features=without_spikes(fit.features)) for fit in member.smooth.fits
            )
            members.append(replace(member, smooth=replace(member.smooth, fits=fits)))
        return replace(self, members=tuple(members))

    def estimates(
        self,
        x: Array,
        variance: str = "bias-aware",
        slope_in: int | None = None,
        versus: Array | None = None,
        known: Array | slice = slice(None),
    ) -> Estimates:
        """Estimate the curve, its slope or a contrast at each row of x, with standard errors.

        variance: the kind of standard error, which is "bias-aware", "sandwich" or "paper".
        slope_in: the column in which to take the slope, if a slope is wanted.
        versus: the one point whose value is subtracted, if a contrast is wanted.
        known: an index that selects the rows of x which a simultaneous band must cover. By default
            it selects them all.

        Smoothing flattens a curve toward its overall mean. In an interval for the curve's value,
        the uncertainty of that mean helps to cover this bias. In a slope or a contrast the mean
        cancels, so the interval is widened until it contains that of the *larger fit*. That is a
        second fit with more basis functions, and so less bias.
        """
        bias_aware = variance == "bias-aware" and self.allows_for_bias
        is_difference = versus is not None or slope_in is not None

        def evaluate(points: Array, larger_fit: bool = bias_aware) -> Pointwise:
            if versus is not None:
                return self.at(points, larger_fit).minus(self.at(versus, larger_fit))
            if slope_in is not None:
                return self.slope_at(points, slope_in, larger_fit)
            return self.at(points, larger_fit)

        # The bias is measured once on a lattice of points, and then averaged near each row of x.
        nearby = self.nearby if bias_aware else None
        squared_gaps = np.empty(0) if nearby is None else _squared_gaps(evaluate, nearby.lattice)

        def std_errors(points: Array, values: Pointwise) -> Array:
            if variance == "paper":
                return values.paper_error
            noise = np.linalg.norm(values.covariance_root, axis=1)
            if not bias_aware:
                return noise
            if nearby is None:
                # The bias is estimated by the distance to the larger fit, at this point alone.
                return np.hypot(noise, values.larger_fit - values.estimate)
            squared_gap = nearby.mean(squared_gaps, points, self.constants.nearby_bandwidth)
            if is_difference and self.differences_hold_larger_fit:
                return self._error_holding_larger_fit(values, noise, squared_gap)
            plain_variance = np.sum(evaluate(points, larger_fit=False).covariance_root ** 2, axis=1)
            return self._error_with_bias(values, noise, squared_gap, plain_variance)

        def directions() -> Iterator[Array]:
            """Yield a square root of the estimates' correlation matrix, to simulate a band."""
            for points in in_blocks(x[known]):
                yield directions_of(evaluate(points).covariance_root).astype(np.float32)

        blocks = []
        for points in in_blocks(x):
            values = evaluate(points)
            errors = std_errors(points, values)
            blocks.append((values.estimate, errors, values.leverage, values.variance_coefficients))
        estimate, std_error, leverage, components = map(np.concatenate, zip(*blocks, strict=True))

        # An infinite leverage marks a point about which the data say nothing.
        is_unsupported = np.isinf(leverage)
        if not all(basis.extrapolates for basis in self.functions()):
            is_unsupported |= self.outside(x)
        df = self.design.df_at(np.minimum(leverage, 1))
        if variance == "paper":
            # The paper's interval is a plain normal one.
            df = np.full(len(x), np.inf)
            # Dropping the variance components turns off the score interval.
            components = components[:, :0]
        return Estimates(
            estimate=estimate,
            std_error=np.where(is_unsupported, np.inf, std_error),
            df=df,
            variance_coefficients=components,
            bounds=Bounds(),
            directions=directions,
            seed=self.seed,
            band_draws=self.constants.band_draws,
            variance_lasts_to_bound=self.variance_lasts_to_bound,
        )

    def _error_with_bias(
        self, values: Pointwise, noise: Array, squared_gap: Array, plain_variance: Array
    ) -> Array:
        """Return the standard error of the curve's values, with an allowance for smoothing bias.

        The larger fit is a second fit with more basis functions than the estimate, and so less
        bias.

        The sandwich variance gets three additions: the extra variance of the larger fit, the
        squared bias, and the square of the distance by which shrinkage moved the estimate. The
        first two are multiplied by `bias_weight`.

        noise: the larger fit's standard error.
        squared_gap: the local mean of the squared distance between the larger fit and the unshrunk
            estimate, in units of the larger fit's variance.
        plain_variance: the sandwich variance with the bases that the estimate itself uses.
        """
        shrinkage = np.abs(values.least_squares_estimate - values.estimate)
        squared_bias = (self.constants.bias_allowance * noise) ** 2 * squared_gap
        added_variance = np.maximum(noise**2 - plain_variance, 0) + squared_bias
        return np.sqrt(plain_variance + self.bias_weight * added_variance + shrinkage**2)

    def _error_holding_larger_fit(
        self, values: Pointwise, noise: Array, squared_gap: Array
    ) -> Array:
        """Widen a standard error so that its 95% interval contains the larger fit's interval.

        The larger fit is a second fit with more basis functions than the estimate, and so less
        bias. This rule is for slopes and contrasts, which smoothing flattens.

        noise: the larger fit's standard error.
        squared_gap: the local mean of the squared distance between the larger fit and the unshrunk
            estimate, in units of the larger fit's variance.
        """
        shrinkage = np.abs(values.least_squares_estimate - values.estimate)
        distance_to_larger_fit = noise * np.sqrt(squared_gap) + shrinkage
        return noise + distance_to_larger_fit / self.constants.difference_critical_value


def _squared_gaps(evaluate: Callable[[Array], Pointwise], lattice: Array) -> Array:
    """Measure smoothing bias at each point of a grid, as a squared standardised difference.

    The difference is between a fit with extra basis functions (`interval_fit`) and the estimate
    before shrinkage (`unshrunk`). Its square is divided by the first fit's variance, and is zero
    where the data say nothing. `evaluate` gives both fits at any points of `lattice`.
    """
    by_block = []
    for points in in_blocks(lattice):
        values = evaluate(points)
        variance = np.sum(values.covariance_root**2, axis=1)
        usable = (variance > 0) & np.isfinite(values.leverage)
        squares = usable * (values.larger_fit - values.least_squares_estimate) ** 2
        by_block.append(squares / np.where(usable, variance, 1))
    return np.concatenate(by_block)
