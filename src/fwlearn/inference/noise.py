"""Model the variance of each pseudo-outcome, averaging over the arms that its row could be in.

Each arm adds the product of three things: the row's probability of being in that arm, the square of
the weight that its residual would then get, and the outcome's variance. That last is modelled as a
smooth function of `by`.

This working model gives the precision weights, by which noisy rows count less in the curve, and the
degrees of freedom. It also shapes the intervals when events are few.

A *score* is a row's pseudo-outcome, and x holds its `by` columns. A *side* is a set of rows, such
as an arm, whose weighted residuals enter the score. The *plug-in value* is the rest of the score.
An *overview* summarises all the rows, and holds a sample of them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self, cast

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.bounds import Bounds
from fwlearn.core.chunk import Chunk, Noise, RateDependence
from fwlearn.core.columns import Columns
from fwlearn.core.score import Side, is_on_a_side, pick_by_membership
from fwlearn.core.scored_chunk import ScoredChunk
from fwlearn.inference.tolerances import NOISE_ROUNDING, TINY
from fwlearn.series.overview import Overview
from fwlearn.series.precision import (
    Precision,
    inverse_mean_weights,
    is_sparse,
    pilot_residuals,
    precision_of,
)


@dataclass(frozen=True)
class VarianceFunction:
    """A variance function says how the variance of a bounded outcome depends on its mean.

    With two bounds, the variance at a mean m is dispersion * (m - low) * (high - m), as for a
    binomial outcome. With only a lower bound it is dispersion * (m - low), as for a Poisson count.
    An upper bound alone is treated likewise.

    bounds: the outcome's range.
    dispersion: the multiplier in those formulas, which is 1 for a binary outcome. With one bound,
        it reflects the size of an event. For insurance costs that are mostly zero, it is about the
        cost of one claim.
    precision: a function of `by` that divides the dispersion, since the size of an event may vary
        with `by`.
    """

    bounds: Bounds
    dispersion: float
    precision: Precision

    @classmethod
    def of(
        cls, columns: Columns, overview: Overview, bounds: Bounds, residual: Array
    ) -> Self | None:
        """Fit the outcome's variance as a function of its mean, if some outcomes lie at a bound.

        If no outcome lies at a bound, return None.

        `residual` is the outcome minus its prediction, for each row of the overview's sample whose
        outcome enters the score.
        """
        rows, y = _rows_with_outcomes(overview)
        finite_bounds = [bound for bound in (bounds.low, bounds.high) if np.isfinite(bound)]
        distances = np.abs([y - bound for bound in finite_bounds])
        # No distance is zero, so no outcome lies at a bound.
        if distances.all():
            return None
        # The variance is proportional to this product, taken at the mean. With one bound it is just
        # the distance from that bound, such as the cost of a claim.
        distance_product = distances.prod(axis=0)
        if not distance_product.any():  # Every outcome is at a bound, as a binary one is.
            return cls(bounds=bounds, dispersion=1.0, precision=Precision())

        precision = Precision()
        if len(finite_bounds) == 1:
            precision = _inverse_event_size(columns, overview, rows, distance=distance_product)
        residual_squares = residual @ residual
        # This is the sum of squares expected with a dispersion of 1.
        expected_squares = np.sum(distance_product / precision(rows.x))
        if len(finite_bounds) == 2:
            # This is because (m - low) (high - m) = E[(y - low) (high - y)] + Var(y) at the mean m.
            expected_squares = expected_squares + residual_squares
        return cls(bounds, float(residual_squares / expected_squares), precision)

    def rate_dependence(self, chunk: ScoredChunk, sides: Sequence[Side]) -> RateDependence:
        """Compute how each score's mean and variance would change with its arm's mean outcome.

        A score interval tests hypothesised values of each arm's mean. It reaches such a value by
        shifting the mean of every row in that arm by the same amount d. The shift is on the link
        scale: the log for a ratio, the logit for an odds ratio, and otherwise the outcome's own.

        The mean of a row's score then changes by mean_slope * d, and its variance changes by
        variance_slope * d - variance_curvature * d^2. The result holds these three coefficients for
        each row of `chunk`. `sides` are the arms.
        """
        link = {"ratio": "log", "odds ratio": "logit"}.get(chunk.score.estimand_kind, "identity")
        # A shift of d on the link scale moves the row's mean outcome by about mean_per_link * d.
        mean_per_link: Array | float = 1.0
        if link != "identity":
            mean = pick_by_membership(sides, "mean")
            mean_per_link = mean if link == "log" else mean * (1 - mean)

        # The score holds the outcome times the weight of the row's own arm. With censoring, the
        # stored weight includes a factor for the added noise, which does not affect the mean.
        weight = pick_by_membership(sides, "weight")
        censoring_factor = np.maximum(pick_by_membership(sides, "noise_inflation"), 1)
        # The score's variance is this factor times V(m), the variance function at the mean m.
        variance_factor = weight**2 * self.dispersion / self.precision(chunk.x)
        slope, curvature = self._slope_and_curvature(chunk)

        is_member = [side.indicator > 0 for side in sides]
        arm_of_row = np.select(is_member, list(range(len(sides))), default=-1)
        return RateDependence(
            arm=arm_of_row.astype(np.int8),
            mean_slope=weight * mean_per_link / censoring_factor,
            variance_slope=variance_factor * mean_per_link * slope,
            variance_curvature=variance_factor * mean_per_link**2 * curvature,
            arm_count=len(sides),
            link=link,
        )

    def _slope_and_curvature(self, chunk: ScoredChunk) -> tuple[Array | int, int]:
        """Return the slope and curvature for which V(m + d) = V(m) + slope d - curvature d^2.

        V(m) is the variance at the mean m, with a dispersion of 1. It is (m - low) (high - m) with
        two bounds, and with one bound it is the distance from that bound. Where the slope depends
        on m, each row's outcome stands in for its mean.
        """
        has_low, has_high = np.isfinite([self.bounds.low, self.bounds.high])
        if has_low and has_high:
            return self.bounds.low + self.bounds.high - 2 * outcome_of(chunk), 1
        slope = 1 if has_low else -1
        return slope, 0


def _inverse_event_size(
    columns: Columns, overview: Overview, rows: Chunk, distance: Array
) -> Precision:
    """Fit a function of x that is inversely proportional to the typical size of an event.

    An event is an outcome that is not at its bound, such as a claim with a cost above zero. Its
    size d is its `distance` from the bound. When events are rare, the outcome's variance divided by
    its mean distance is about E[d^2] / E[d]. That is the mean of d when each event is weighted by
    its own size, so it is this weighted mean that is modelled.
    """
    is_event = distance > 0
    events = replace(rows, weight=rows.weight * distance).take(is_event)
    # With a power of 1, the result is proportional to 1 / (the weighted mean of d at x).
    return inverse_mean_weights(columns, overview, events, distance[is_event], power=1)


@dataclass(frozen=True)
class NoiseModel:
    """A noise model predicts the variance of each pseudo-outcome, and gives precision weights.

    columns: the description of the `by` columns.
    outcome_precision: a function of the `by` columns, which is large where the outcome varies
        little. The outcome's variance at x is `dispersion` / `outcome_precision(x)`.
    dispersion: the constant in that formula, or 0 if the outcome shows no noise.
    variance_function: how that variance depends on the mean, if some outcomes lie at a bound.
    side_variances: for each arm or other side, the mean variance that its rows' weighted residuals
        would have where `outcome_precision` is 1.
    plug_in_variance: the variance that the plug-in value adds.
    correlation: the correlation between the scores of two rows in the same cluster.
    """

    columns: Columns
    outcome_precision: Precision
    dispersion: float
    variance_function: VarianceFunction | None
    side_variances: Array
    plug_in_variance: float
    correlation: float = 0.0

    @classmethod
    def of(cls, columns: Columns, overview: Overview, bounds: Bounds, models_events: bool) -> Self:
        """Fit the working model of the pseudo-outcomes' variance to a sample of the rows.

        `columns` describes the `by` columns, and `bounds` is the outcome's range. `models_events`
        says whether to model also how the variance depends on the mean, as it does for a binary
        outcome. The intervals for rare events need that.
        """
        sample = cast(ScoredChunk, overview.sample)
        # Where the outcome's own residuals are not recorded, those of the pseudo-outcome about a
        # rough preliminary curve stand in for them.
        if sample.score.residuals is None:
            all_residuals = pilot_residuals(columns, overview, sample.y)
        else:
            all_residuals = sample.score.residuals.values
        # Only the rows whose outcome enters the pseudo-outcome show its noise.
        residual = all_residuals[residual_mask(sample)]
        plug_in_squares = _plug_in_squares(columns, overview)
        variance_function = None
        if models_events:
            variance_function = VarianceFunction.of(columns, overview, bounds, residual)
        # The outcome's variance at x is modelled as dispersion / precision(x).
        precision, dispersion = _outcome_variance(columns, overview, residual)
        side_variances = _side_variances(sample, all_residuals, bounds, precision, dispersion)

        model = cls(
            columns=columns,
            outcome_precision=precision,
            dispersion=dispersion,
            variance_function=variance_function,
            side_variances=side_variances,
            plug_in_variance=float(np.average(plug_in_squares, weights=sample.weight)),
        )
        if not sample.clustered:
            return model
        score_residual = pilot_residuals(columns, overview, sample.y)
        correlation = _correlation_in_clusters(sample, score_residual, model._noise(sample).scale)
        return replace(model, correlation=correlation)

    def added_to(self, chunk: ScoredChunk) -> ScoredChunk:
        """Attach to each row its pseudo-outcome's modelled variance, in the field `noise`.

        A missing value of a `by` column is taken as 0.
        """
        filled = replace(chunk, x=np.nan_to_num(chunk.x))
        return replace(chunk, noise=self._noise(filled))

    def _noise(self, chunk: ScoredChunk) -> Noise:
        """Build the `Noise` record, which holds each score's modelled variance in two forms.

        Its field `variance` is conditional on the covariates only, so it averages over the arms
        that the row could be in. Its field `scale` is a standard deviation that is also conditional
        on the row's actual arm. If the outcome's variance depends on its mean, the field
        `rate_dependence` says how.
        """
        sides = _sides(chunk)
        precision = self.outcome_precision(chunk.x)
        expected_squared_weight = sum(side.expected_squared_weight for side in sides)
        # `unscaled_variance` is the variance of the row's weighted residual at a precision of 1.
        if any(side.is_uneven for side in sides):
            # The weights vary so greatly that a side's average says little about any one row. An
            # outcome with no noise gets a dispersion of 1, so that the rows' scales can still be
            # compared, as degrees of freedom require.
            unscaled_variance = expected_squared_weight * (self.dispersion or 1.0)
        else:
            # Each row gets the average of the side that it is on.
            unscaled_variance = np.dot(self.side_variances, [side.indicator for side in sides])
        rate_dependence = None
        if self.variance_function:
            rate_dependence = self.variance_function.rate_dependence(chunk, sides)
        return Noise(
            variance=expected_squared_weight * self.dispersion / precision,
            scale=np.sqrt(unscaled_variance / precision + self.plug_in_variance),
            correlation=self.correlation,
            rate_dependence=rate_dependence,
        )

    def score_variances(self, overview: Overview) -> Array:
        """Return the modelled variance of the pseudo-outcome of each row in the overview's sample.

        It is the variance from the outcome's noise, plus the squared residual of the plug-in value
        about a rough curve in `by`. The rows must already carry their noise, which the method
        `NoiseModel.added_to` attaches.
        """
        noise = cast(Noise, overview.sample.noise)
        return noise.variance + _plug_in_squares(self.columns, overview)


def equal_noise(row_count: int, correlation: float) -> Noise:
    """Return the working model in which all rows are equally noisy.

    `correlation` is that between two rows of a cluster. Degrees of freedom depend only on the
    ratios of the rows' variances, so each is taken to be 1.
    """
    ones = np.ones(row_count)
    return Noise(variance=ones, scale=ones, correlation=correlation)


def y_coefficients_of_difference(as_treated: Array, as_control: Array) -> Array:
    """Return the coefficient of each unit's error in a weighted difference of treated and controls.

    The arguments are each unit's weight as a treated unit and as a control. In a panel a unit can
    be both, in different periods. The two variances then add, so the coefficient is the root of the
    sum of the squared weights.

    The coefficient is made negative for a unit that is only a control. Its sign does not affect a
    variance, but later steps use it to tell the controls from the treated.
    """
    sign = np.where(as_treated > 0, 1, -1)
    return np.hypot(as_treated, as_control) * sign


def outcome_of(chunk: ScoredChunk) -> Array:
    """Return each row's outcome, or its pseudo-outcome if the score records no outcome.

    A score records the outcome only if it is a plug-in value plus weighted residuals.
    """
    return chunk.y if chunk.score.residuals is None else chunk.score.residuals.outcome


def _sides(chunk: ScoredChunk) -> tuple[Side, ...]:
    """Return the sets of rows, such as the arms, whose weighted residuals enter the pseudo-outcome.

    Each `Side` marks its rows and holds their weights. Some pseudo-outcomes are not recorded as a
    plug-in value plus weighted residuals. Such a one is treated as a plain outcome, and all the
    rows form one set with a weight of 1.
    """
    if chunk.score.residuals is None:
        ones = np.ones(len(chunk))
        return (Side(label="", indicator=ones, weight=ones),)
    if chunk.arm_shares is None:
        return chunk.score.sides
    # For each row, this is the total inverse-probability weight of its arm, divided by the total
    # that the arm should have. It differs from 1 by chance.
    weight_ratio = chunk.arm_shares.weight_ratio
    # The outcome model fits a mean to each arm, so the estimate behaves as if each arm's weights
    # had the right total. The weights are rescaled to that total, so that the variance matches.
    return tuple(
        replace(side, weight=side.weight / np.where(side.indicator, weight_ratio, 1))
        for side in chunk.score.sides
    )


def residual_mask(chunk: ScoredChunk) -> Array:
    """Mark the rows whose outcome was measured, and counts in the score."""
    return is_on_a_side(_sides(chunk))


def _rows_with_outcomes(overview: Overview) -> tuple[Chunk, Array]:
    """Return the sampled rows from which the outcome's variance is modelled, and their outcomes.

    They are the rows of `overview.sample` whose outcome was measured and enters the pseudo-outcome.
    """
    sample = cast(ScoredChunk, overview.sample)
    has_residual = residual_mask(sample)
    return sample.as_basic_chunk().take(has_residual), outcome_of(sample)[has_residual]


def _mean_in(side: Side, values: Array) -> float:
    """Average `values` over the rows of one side, such as an arm, or return 0 if it has none."""
    return np.sum(values, where=side.indicator > 0) / max(side.indicator.sum(), 1)


def _outcome_variance(
    columns: Columns, overview: Overview, residual: Array
) -> tuple[Precision, float]:
    """Estimate the outcome's variance at x as dispersion / precision(x).

    Return the precision and the dispersion, which is 0 if the outcome shows no noise.
    """
    rows, y = _rows_with_outcomes(overview)
    shows_noise = len(y) >= 2 and np.abs(residual).max() > NOISE_ROUNDING * y.std() > 0
    if not shows_noise:
        return Precision(), 0.0
    precision = precision_of(columns, overview, rows, residual, is_sparse(y, rows.rows_represented))
    # The dispersion makes the modelled variances add up to the sum of the squared residuals.
    return precision, float(residual @ residual / np.sum(1 / precision(rows.x)))


def _side_variances(
    sample: ScoredChunk, residuals: Array, bounds: Bounds, precision: Precision, dispersion: float
) -> Array:
    """Estimate the mean variance of each side's weighted residuals, at a precision of 1.

    The outcome's variance at x is modelled as `dispersion` / `precision(x)`. So a side's result is
    the mean, over its rows, of the squared weight times the dispersion. `residuals` has an entry
    for each row of `sample`, and `bounds` is the outcome's range.
    """
    row_dispersion: Array | float
    if not dispersion:
        # The outcome shows no noise. Degrees of freedom need only the ratios of the rows'
        # variances, so any positive constant will do.
        row_dispersion = 1.0
    elif np.isfinite(bounds.high - bounds.low):
        # Between two bounds an arm's variance depends on its mean, so each arm's dispersion is
        # estimated from its own residuals.
        row_dispersion = residuals**2 * precision(sample.x)
    else:
        # The arms share one dispersion, since a small arm would estimate its own too roughly.
        row_dispersion = dispersion
    return np.array([_mean_in(side, side.weight**2 * row_dispersion) for side in _sides(sample)])


def _plug_in_squares(columns: Columns, overview: Overview) -> Array:
    """Measure how far the plug-in values scatter about a rough preliminary curve in `by`.

    The result is the squared residual of each sampled row. This scatter is part of a score's
    variance, in addition to the noise of the outcome.
    """
    sample = cast(ScoredChunk, overview.sample)
    if sample.score.residuals is None:
        return np.zeros(len(sample))
    # The plug-in value is the score less its weighted residual, and less any shift for blocks.
    plug_in = (
        sample.y - pick_by_membership(sample.score.sides, "weight") * sample.score.residuals.values
    )
    if sample.block_shift is not None:
        plug_in -= sample.block_shift
    return pilot_residuals(columns, overview, plug_in) ** 2


def _correlation_in_clusters(sample: Chunk, residual: Array, scale: Array) -> float:
    """Estimate the correlation of two rows of a cluster, between 0 and 1.

    The products of the residuals are summed over all pairs of rows in the same cluster. The sum is
    divided by the value expected under perfect correlation. `scale` is each row's standard
    deviation.
    """
    weighted = np.column_stack([residual, scale]) * sample.weight[:, None]
    row_squares = np.sum(weighted**2, axis=0)
    cluster_squares = np.sum(sample.summed_by_unit(weighted) ** 2, axis=0)
    # The square of a sum, less the sum of the squares, is the sum of the products of pairs.
    observed, if_perfect = (cluster_squares - row_squares) / np.maximum(row_squares, TINY)
    return float(np.clip(observed / if_perfect, 0, 1)) if if_perfect > NOISE_ROUNDING else 0.0
