"""A fitted curve with its uncertainty: intervals, bands and slopes."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from fwlearn.core.arrays import Array, quadratic_form, symmetric_root
from fwlearn.core.bounds import Bounds
from fwlearn.core.chunk import Chunk
from fwlearn.core.influence import Influence
from fwlearn.core.parts import total_by_block
from fwlearn.inference.bands import directions_of, in_blocks
from fwlearn.inference.design import Design, covariance
from fwlearn.inference.estimates import Estimates
from fwlearn.inference.nearby import Nearby
from fwlearn.inference.satterthwaite import Satterthwaite, satterthwaite
from fwlearn.inference.score_interval import (
    PLAIN_COLUMNS,
    component_forms,
    scaled_components,
    with_link_columns,
)
from fwlearn.series.features import Features, Spiked, Surface, leaves, without_spikes
from fwlearn.series.precision import Precision
from fwlearn.series.smooth import Smooth

VARIANCES = ("bias-aware", "sandwich", "paper")
BIAS_ALLOWANCE = 0.8  # of the larger fit's distance; set on benchmarks/accuracy.py
BIAS_WEIGHTS = {2: 0.5, 4: 1.7}  # at so many functions of a number, and beyond; likewise
CRITICAL = 1.96  # the normal quantile of a 95% interval


def bias_weight(smooth: Smooth, point: Array) -> float:
    """Where the data ask for a line, little is smoothed away. Where they ask for several bends,
    there may be a corner or a peak that even the larger fit rounds off."""
    curves = [fit.features for fit in smooth.fits]
    sizes = [
        (f.main[0](point[:, f.numeric[:1]]) if isinstance(f, Surface) else f(point)).shape[1]
        for f in curves
    ]
    return float(np.interp(smooth.chosen @ sizes, [*BIAS_WEIGHTS], [*BIAS_WEIGHTS.values()]))


@dataclass(frozen=True)
class Pointwise:
    """One smoother at m points. `loadings` (m, D) turn standard normals into its errors."""

    estimate: Array
    unshrunk: Array  # least squares at the estimate's own sizes
    anchor: Array  # the least-squares fit whose variance `loadings` gives
    loadings: Array
    leverage: Array  # one over the number of rows, or clusters, that inform the point
    equal_variance: Array  # the paper's standard error
    components: Array  # see `score_interval`
    whitened: Array  # the point's row of the design

    def less(self, other: "Pointwise", scale: Array | float = 1.0) -> "Pointwise":
        """`scale` times its difference from another, with the fewer degrees of freedom."""
        # At the other point itself only rounding is left, which must not count as a direction.
        loadings, scale = self.loadings - other.loadings, scale * np.ones(len(self.estimate))
        apart = np.abs(loadings).max(axis=1) > 1e-9 * np.abs(other.loadings).max(axis=1)
        # Close points share their rows, and one event then moves their difference less.
        squares = np.sum(self.whitened**2, axis=1) + np.sum(other.whitened**2, axis=1)
        factor = scale * np.sqrt(
            np.sum((self.whitened - other.whitened) ** 2, axis=1) / (squares + 1e-300)
        )
        subtracted = scaled_components(other.components, -1.0)
        both = np.hstack(np.broadcast_arrays(self.components, subtracted))
        return Pointwise(
            scale * (self.estimate - other.estimate),
            scale * (self.unshrunk - other.unshrunk),
            scale * (self.anchor - other.anchor),
            loadings * (scale * apart)[:, None],
            np.maximum(self.leverage, other.leverage),
            np.full(len(scale), np.nan),
            scaled_components(both, factor),
            self.whitened,
        )


@dataclass(frozen=True)
class Member:
    """A smoother, and what the intervals need of each of its fits to all rows.

    variance: of y, as the paper's formula needs.  forms, link_columns: see `component_forms`.
    """

    smooth: Smooth
    covariance: Array
    variance: float
    units: tuple[Satterthwaite, ...]
    forms: tuple[Array, ...]
    link_columns: Array = field(default_factory=lambda: np.empty((0, 0)))

    @classmethod
    def of(cls, smooth: Smooth, influence: Influence, few_units: bool) -> Self:
        def moments(block: Chunk) -> Array:
            y, weight = block.y - smooth.fits[0].center, block.weight * smooth.precision(block.x)
            y = y * block.error_factor
            return np.array([len(y), weight.sum(), weight @ y, weight @ y**2])

        rows, total, first, second = total_by_block(influence.parts, moments)
        variance = float(max(second - first**2 / total, 0) / max(rows - 1, 1))
        units = satterthwaite(influence) if few_units else [Satterthwaite()] * len(smooth.whole)
        forms, link_columns = component_forms(influence)
        member = cls(smooth, covariance(influence), variance, tuple(units), forms, link_columns)
        _ = member._root  # now, on one thread: waking several costs more than it saves
        return member

    @cached_property
    def _root(self) -> Array:
        return symmetric_root(self.covariance)

    def at(self, x: Array, bias_aware: bool) -> Pointwise:
        smooth, blocks = self.smooth, []
        unshrunk, anchor, leverage, unit_share, spread = np.zeros((5, len(x)))
        components = np.zeros((len(x), len(self.forms[0]) if self.forms else 0, 3))
        for position, k in enumerate(smooth.whole):
            fit, share = smooth.fits[k], (smooth.wider if bias_aware else smooth.chosen)[k]
            whitened, reach = fit.locate(x)
            blocks.append(share * whitened)
            fitted = fit.center + whitened @ fit.coef
            unshrunk += smooth.chosen[k] * fitted
            if share:
                anchor += share * fitted
                leverage += share * reach
                unit_share += share * self.units[position].share(whitened)
                spread += share * np.sqrt(self.variance * np.where(np.isinf(reach), 0, reach))
            if share and self.forms:
                components += share * np.moveaxis(
                    quadratic_form(self.forms[position], whitened), -1, 0
                )
        leverage = np.maximum(leverage * smooth.precision(x), unit_share)
        whitened = np.hstack(blocks)
        components = with_link_columns(components, self.link_columns)
        estimate, loadings = smooth.predict(x), whitened @ self._root
        return Pointwise(
            estimate, unshrunk, anchor, loadings, leverage, spread, components, whitened
        )


@dataclass(frozen=True)
class Curve:
    """The mean of smoothers fitted to separate rows: one, or one for each fold.

    calibration_offset: over `offset_precision`, it is added to the curve. Only fits that were saved
        in format 2 have such a precision.
    tilt: slopes that are added too, where something is known of them beforehand.
    nearby: over what the allowance for bias is averaged; None takes it at each point alone.
    bias_weight: a factor on the variance that is added for smoothing; see `bias_weight`.
    allows_for_bias: if not, the "bias-aware" variance is the plain sandwich.
    differences_hold_larger_fit: see `estimates`. Only fits saved in formats 1 and 2 lack that.
    """

    members: tuple[Member, ...]
    low: Array
    high: Array
    design: Design
    seed: int
    nearby: Nearby | None = None
    calibration_offset: float = 0.0
    offset_precision: Precision = Precision()
    tilt: Array | None = None
    allows_for_bias: bool = True
    bias_weight: float = 1.0
    differences_hold_larger_fit: bool = True

    def functions(self) -> list[Features]:
        return [f for m in self.members for fit in m.smooth.fits for f in leaves(fit.features)]

    def spikes(self) -> Array:
        """The values that have a function of their own."""
        return np.unique([v for f in self.functions() if isinstance(f, Spiked) for v in f.spikes])

    def outside(self, x: Array) -> Array:
        slack = 1e-9 * (self.high - self.low)
        return ((x < self.low - slack) | (x > self.high + slack)).any(axis=1)

    def predict(self, x: Array) -> Array:
        each = [member.smooth.predict(x) for member in self.members]
        return np.mean(each, axis=0) + self._added(x)

    def _added(self, x: Array) -> Array:
        return self.calibration_offset / self.offset_precision(x) + (
            0 if self.tilt is None else x @ self.tilt
        )

    def at(self, x: Array, bias_aware: bool = True) -> Pointwise:
        each, count = [m.at(x, bias_aware) for m in self.members], len(self.members)
        # The members have as many times the rows of one, which leaves a link's columns as they are.
        components = np.mean([p.components for p in each], axis=0)
        components[..., :PLAIN_COLUMNS] /= count
        return Pointwise(
            np.mean([p.estimate for p in each], axis=0) + self._added(x),
            np.mean([p.unshrunk for p in each], axis=0),
            np.mean([p.anchor for p in each], axis=0),
            np.hstack([p.loadings for p in each]) / count,
            np.mean([p.leverage for p in each], axis=0) / count,
            np.linalg.norm([p.equal_variance for p in each], axis=0) / count,
            components,
            np.hstack([p.whitened for p in each]),
        )

    def slope_at(self, x: Array, column: int, bias_aware: bool) -> Pointwise:
        """By a difference quotient in the first numeric column."""
        step = np.zeros(x.shape)
        step[:, column] = 1e-5 * self._resolution(x[:, column], column)
        up, down = x + step, x - step
        inside = ~self.outside(x)  # at an end of the range the difference is one-sided
        up[inside], down[inside] = (np.clip(v[inside], self.low, self.high) for v in (up, down))
        smooth = self._without_spikes if len(self.spikes()) else self
        above, below = smooth.at(up, bias_aware), smooth.at(down, bias_aware)
        return replace(above.less(below, 1 / (up - down)[:, column]), leverage=above.leverage)

    def _resolution(self, values: Array, column: int) -> Array:
        """Over what distance the curve can bend at each value: that to its second nearest knot.
        With a long tail it is far less than the range."""
        resolution = np.full(len(values), self.high[column] - self.low[column])
        for fit in (fit for member in self.members for fit in member.smooth.fits):
            curve = leaves(fit.features)[0]
            knots = getattr(curve.smooth if isinstance(curve, Spiked) else curve, "knots", ())
            if len(knots) > 2:
                distances = np.partition(np.abs(values[:, None] - knots), 1)
                resolution = np.minimum(resolution, distances[:, 1])
        return resolution

    @cached_property
    def _without_spikes(self) -> Self:
        """A spike has no slope, and a step that landed on one would take its jump for one."""

        def levelled(member: Member) -> Member:
            fits = (replace(f, features=without_spikes(f.features)) for f in member.smooth.fits)
            return replace(member, smooth=replace(member.smooth, fits=tuple(fits)))

        return replace(self, members=tuple(map(levelled, self.members)))

    def _distances(self, locate: Callable[[Array], Pointwise], lattice: Array) -> Array:
        """The larger fit's squared distance from the estimate, over its own variance."""
        distances = []
        for point in map(locate, in_blocks(lattice)):
            variance = np.sum(point.loadings**2, axis=1)
            usable = (variance > 0) & np.isfinite(point.leverage)
            squares = usable * (point.anchor - point.unshrunk) ** 2
            distances.append(squares / np.where(usable, variance, 1))
        return np.concatenate(distances)

    def estimates(
        self,
        x: Array,
        variance: str = "bias-aware",
        slope_in: int | None = None,
        versus: Array | None = None,
        known: Array | slice = slice(None),
    ) -> Estimates:
        """The curve at x, its slope in a column, or its difference from the one point `versus`.
        The band is for the points `known`.

        Smoothing pulls a curve toward its level. A slope or a contrast has no level whose noise
        could hide that, so its interval is made to hold the larger fit's.
        """
        aware = variance == "bias-aware" and self.allows_for_bias

        def locate(points: Array, wider: bool = aware) -> Pointwise:
            if versus is not None:
                return self.at(points, wider).less(self.at(versus, wider))
            if slope_in is None:
                return self.at(points, wider)
            return self.slope_at(points, slope_in, wider)

        def directions() -> Iterator[Array]:
            for point in map(locate, in_blocks(x[known])):
                yield directions_of(point.loadings).astype(np.float32)

        difference = versus is not None or slope_in is not None
        nearby, pieces = self.nearby if aware else None, []
        around = nearby and partial(nearby.mean, self._distances(locate, nearby.lattice))
        for block in in_blocks(x):
            point = locate(block)
            noise = np.linalg.norm(point.loadings, axis=1)
            error = point.equal_variance if variance == "paper" else noise
            shrinkage = np.abs(point.unshrunk - point.estimate)
            if around and difference and self.differences_hold_larger_fit:
                error = noise + (noise * np.sqrt(around(block)) + shrinkage) / CRITICAL
            elif around:
                plain = np.sum(locate(block, wider=False).loadings ** 2, axis=1)
                bias = (BIAS_ALLOWANCE * noise) ** 2 * around(block)
                added = np.maximum(error**2 - plain, 0) + bias
                error = np.sqrt(plain + self.bias_weight * added + shrinkage**2)
            elif aware:
                error = np.hypot(error, point.anchor - point.estimate)
            pieces.append((point.estimate, error, point.leverage, point.components))
        estimate, error, leverage, components = map(np.concatenate, zip(*pieces, strict=True))

        unknown, df = np.isinf(leverage), self.design.df_at(np.minimum(leverage, 1))
        if not all(features.extrapolates for features in self.functions()):
            unknown |= self.outside(x)
        if variance == "paper":
            df, components = np.full(len(x), np.inf), components[:, :0]
        error = np.where(unknown, np.inf, error)
        return Estimates(estimate, error, df, components, Bounds(), directions, self.seed)
