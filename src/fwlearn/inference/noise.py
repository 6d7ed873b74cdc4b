"""Model the variance of each pseudo-outcome, averaging over the arms that its row could be in.

Each arm adds the product of three things: the row's probability of being in that arm, the square of
the weight that its residual would then get, and the outcome's variance. That last is modelled as a
smooth function of `by`.

This working model gives the precision weights, by which noisy rows count less in the curve, and the
degrees of freedom. It also shapes the intervals when events are few.

A *score* is a row's pseudo-outcome, and x holds its `by` columns. A *side* is a set of rows, such
as an arm, whose weighted residuals enter the score. The *plug-in value* is the rest of the score.
An *overview* summarises all the rows, and holds a sample of them. A *precision* is any function of
x that is large where a variance is small. A *dispersion* is the constant factor in a variance.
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

    At x, an outcome with the mean m has the variance V(m) * dispersion / precision(x). With two
    bounds, V(m) = (m - low) * (high - m), as for a binomial outcome. With one bound, V(m) is the
    distance from m to that bound, as for a Poisson count.

    bounds: the outcome's range, from low to high.
    dispersion: the constant factor, which is 1 for a binary outcome. For insurance costs that are
        mostly zero, it is about the cost of one claim.
    precision: the function of x by which the variance is divided. For example, it is small at ages
        where claims are costly. With two bounds it is constant.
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
        if distances.all():  # No distance is zero, so no outcome lies at a bound.
            return None
        # This is V(y), which is the product of the outcome's distances from its bounds.
        v_of_y = distances.prod(axis=0)
        if not v_of_y.any():  # Every outcome is at a bound, as a binary one is.
            return cls(bounds=bounds, dispersion=1.0, precision=Precision())

        # The dispersion is the sum of the squared residuals over the sum of V(m) / precision(x).
        # The rows' true means m are unknown, so that second sum is estimated from V(y).
        residual_squares = residual @ residual
        if len(finite_bounds) == 1:
            # The precision is small where the outcomes that leave the bound lie far from it.
            precision = _inverse_event_size(columns, overview, rows, distance=v_of_y)
            # V is linear, so V(m) = E[V(y)].
            sum_of_v = np.sum(v_of_y / precision(rows.x))
        else:
            precision = Precision()  # This is the same at every x.
            # V is quadratic, so V(m) = E[V(y)] + Var(y). A squared residual estimates Var(y).
            sum_of_v = np.sum(v_of_y / precision(rows.x)) + residual_squares
        return cls(bounds, float(residual_squares / sum_of_v), precision)

    def rate_dependence(self, chunk: ScoredChunk, sides: Sequence[Side]) -> RateDependence:
        """Compute how each score's mean and variance would change with its arm's mean outcome.

        Each row is considered only in the arm that it is actually in. `sides` are the arms.

        Suppose that the mean outcome of every row in an arm rose by d. The mean of a row's score
        would change by mean_slope * d. Its variance would change by
        variance_slope * d - variance_curvature * d^2. The result holds these three coefficients,
        each of shape (rows,).

        For a ratio, d is a rise in the log of the mean. For an odds ratio, it is a rise in the
        logit.
        """
        link = {"ratio": "log", "odds ratio": "logit"}.get(chunk.score.estimand_kind, "identity")
        # A rise of d on the link's scale raises a row's mean outcome m by about mean_per_link * d.
        mean_per_link = _inverse_link_derivative(sides, link)

        # Censoring multiplies a score's standard deviation by `censoring_factor`, but does not
        # change its mean. `inflated_weight` is the weight on the row's outcome, times that factor.
        inflated_weight = pick_by_membership(sides, "weight")
        censoring_factor = np.maximum(pick_by_membership(sides, "noise_inflation"), 1)

        # The score's variance is variance_factor * V(m), and for any change e in the mean,
        # V(m + e) = V(m) + slope * e - curvature * e^2. Here e = mean_per_link * d.
        variance_factor = inflated_weight**2 * self.dispersion / self.precision(chunk.x)
        slope, curvature = self._slope_and_curvature(chunk)

        is_in_arm = [side.indicator > 0 for side in sides]
        arm_of_row = np.select(is_in_arm, list(range(len(sides))), default=-1)
        return RateDependence(
            arm=arm_of_row.astype(np.int8),
            mean_slope=inflated_weight * mean_per_link / censoring_factor,
            variance_slope=variance_factor * mean_per_link * slope,
            variance_curvature=variance_factor * mean_per_link**2 * curvature,
            arm_count=len(sides),
            link=link,
        )

    def _slope_and_curvature(self, chunk: ScoredChunk) -> tuple[Array | int, int]:
        """Return the slope and curvature in V(m + d) = V(m) + slope * d - curvature * d^2.

        Here d is a shift in the outcome's mean m.

        With two bounds, V(m) = (m - low) * (high - m). The slope is low + high - 2 m, and the
        curvature is 1. A row's true mean m is unknown, so the row's outcome is used in place of m.
        The slope is linear in m, so this adds no bias.

        With one bound, V(m) is the distance from that bound. The slope is 1 for a lower bound and
        -1 for an upper bound, and the curvature is 0.
        """
        has_low, has_high = np.isfinite([self.bounds.low, self.bounds.high])
        if has_low and has_high:
            return self.bounds.low + self.bounds.high - 2 * outcome_of(chunk), 1
        slope = 1 if has_low else -1
        return slope, 0


def _inverse_link_derivative(sides: Sequence[Side], link: str) -> Array | float:
    """Return the derivative of each row's mean outcome with respect to that mean's log or logit.

    `sides` are the arms, which hold the rows' fitted means. `link` is "log", "logit" or "identity".
    """
    if link == "identity":
        return 1.0
    mean = pick_by_membership(sides, "mean")
    return mean if link == "log" else mean * (1 - mean)


def _inverse_event_size(
    columns: Columns, overview: Overview, rows: Chunk, distance: Array
) -> Precision:
    """Fit a precision, as a function of x, for an outcome with one bound, such as a cost of 0.

    An event is an outcome that is not at the bound, such as a claim with a cost above 0. Larger
    events make the outcome more variable. So the precision is inversely proportional to the typical
    size of an event at x.

    rows: the sampled rows that have an outcome.
    distance (rows,): each outcome's distance from the bound, which is the size of its event, or 0.
    """
    # With rare events, variance / mean is about E[distance^2] / E[distance]. That ratio is the mean
    # size of the events when each is weighted by its size, so the events are weighted in that way.
    is_event = distance > 0
    events = replace(rows, weight=rows.weight * distance).take(is_event)
    # With a power of 1, the result is proportional to 1 / (the weighted mean size at x).
    return inverse_mean_weights(columns, overview, events, distance[is_event], power=1)


@dataclass(frozen=True)
class NoiseModel:
    """A noise model predicts the variance of each pseudo-outcome, and gives precision weights.

    The outcome's variance at x is modelled as `dispersion` / `outcome_precision(x)`.

    columns: the description of the `by` columns.
    outcome_precision: the function of x in that formula.
    dispersion: the constant in that formula, or 0 if the outcome shows no noise.
    variance_function: a separate model, of how the outcome's variance depends on its mean. Score
        intervals use it. It is None if no outcome lies at an end of its range, as a count of 0
        does.
    side_variances (sides,): for each side, the mean of weight^2 * dispersion over the side's rows.
        Dividing by `outcome_precision(x)` gives the variance of a typical weighted residual at x.
    plug_in_variance: the variance that the plug-in value adds to a score.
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
    def of(
        cls, columns: Columns, overview: Overview, bounds: Bounds, fits_variance_function: bool
    ) -> Self:
        """Fit the working model of the pseudo-outcomes' variance to a sample of the rows.

        `columns` describes the `by` columns, and `bounds` is the outcome's range.
        `fits_variance_function` says whether to model also how the variance depends on the mean, as
        it does for a binary outcome. The intervals for rare events need that model.
        """
        sample = cast(ScoredChunk, overview.sample)
        # Where the outcome's own residuals are not recorded, those of the pseudo-outcome about a
        # rough preliminary curve stand in for them.
        if sample.score.residuals is None:
            all_residuals = pilot_residuals(columns, overview, sample.y)
        else:
            all_residuals = sample.score.residuals.values
        # Only the rows whose outcome enters the pseudo-outcome show its noise.
        member_residuals = all_residuals[residual_mask(sample)]
        plug_in_squares = _plug_in_squares(columns, overview)
        variance_function = None
        if fits_variance_function:
            variance_function = VarianceFunction.of(columns, overview, bounds, member_residuals)
        # The outcome's variance at x is modelled as dispersion / precision(x).
        precision, dispersion = _outcome_variance(columns, overview, member_residuals)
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
        # The correlation is between whole scores, so it needs the residuals of the scores, and not
        # those of the outcomes. It also needs the scores' standard deviations under the model.
        score_residual = pilot_residuals(columns, overview, sample.y)
        score_deviation = model._noise(sample).scale
        correlation = _correlation_in_clusters(sample, score_residual, scale=score_deviation)
        return replace(model, correlation=correlation)

    def added_to(self, chunk: ScoredChunk) -> ScoredChunk:
        """Return the rows with each score's modelled variance attached, in the field `noise`."""
        # The model needs a number in every `by` column, so it is evaluated at 0 where a value is
        # missing. The rows that are returned keep their original x.
        filled = replace(chunk, x=np.nan_to_num(chunk.x))
        return replace(chunk, noise=self._noise(filled))

    def _noise(self, chunk: ScoredChunk) -> Noise:
        """Build the `Noise` record, which describes the modelled spread of each row's score.

        Its field `variance` is the variance of the weighted residual alone. That variance is
        averaged over the sides, such as the arms, that the row could be on.

        Its field `scale` is the standard deviation of the whole score, including the plug-in value.
        It is computed for the side that the row is actually on.
        """
        sides = _sides(chunk)
        precision = self.outcome_precision(chunk.x)
        expected_squared_weight = sum(side.expected_squared_weight for side in sides)
        variance_over_arms = expected_squared_weight * self.dispersion / precision
        variance_given_side = self._weighted_dispersion(sides) / precision
        rate_dependence = None
        if self.variance_function:
            # This says how each score's variance would change with its arm's mean outcome.
            rate_dependence = self.variance_function.rate_dependence(chunk, sides)
        return Noise(
            variance=variance_over_arms,
            scale=np.sqrt(variance_given_side + self.plug_in_variance),
            correlation=self.correlation,
            rate_dependence=rate_dependence,
        )

    def _weighted_dispersion(self, sides: Sequence[Side]) -> Array:
        """Give each row the mean of weight^2 * dispersion over the rows of its side.

        The weight is the one on a row's residual, such as an inverse-probability weight.

        With a continuous treatment, the weights vary too much for a mean to serve. Each row then
        gets weight^2 * dispersion for that row alone.
        """
        if any(side.is_uneven for side in sides):
            # With no arms to average over, a row's expected squared weight is its actual one.
            squared_weight = sum(side.expected_squared_weight for side in sides)
            # An outcome with no noise has a dispersion of 0. Then 1 is used, because degrees of
            # freedom need the ratios of the rows' variances.
            return cast(Array, squared_weight) * (self.dispersion or 1.0)
        return np.dot(self.side_variances, [side.indicator for side in sides])

    def score_variances(self, overview: Overview) -> Array:
        """Return the modelled variance of the score of each row in the overview's sample.

        The variance has two parts. The variance of the weighted residual is read from the rows'
        field `noise`, which the method `NoiseModel.added_to` must already have filled. The variance
        of the plug-in value is estimated by its squared distance from a spline in x.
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
    """Return one weight for each unit's outcome y, in a difference of treated and controls.

    The arguments are each unit's weight as a treated unit and as a control. Usually one of the two
    is 0. The result is then `as_treated` for a treated unit, and minus `as_control` for a control.

    In a panel, a unit can be a control in one period and treated in another. The noise in the two
    periods is taken to be independent. The unit gets sqrt(as_treated^2 + as_control^2), which is
    the single weight that gives the same variance. The sign is positive, as for a treated unit.
    """
    # The sign does not affect a variance, but later steps use it to tell which units are controls.
    sign = np.where(as_treated > 0, 1, -1)
    return np.hypot(as_treated, as_control) * sign


def outcome_of(chunk: ScoredChunk) -> Array:
    """Return each row's outcome, or its pseudo-outcome if the score records no outcome.

    A score records the outcome only if it is a plug-in value plus weighted residuals.
    """
    return chunk.y if chunk.score.residuals is None else chunk.score.residuals.outcome


def _sides(chunk: ScoredChunk) -> tuple[Side, ...]:
    """Return the sets of rows, such as the arms, whose weighted residuals enter the score.

    Each `Side` marks its rows and holds their weights. For a small-sample variance, the chunk may
    record each arm's total weight in `arm_shares`. Each arm's weights are then rescaled, so that
    the arm stands for exactly the whole population.

    Some scores are not recorded as a plug-in value plus weighted residuals. All the rows then form
    one side, with a weight of 1.
    """
    if chunk.score.residuals is None:
        ones = np.ones(len(chunk))
        return (Side(label="", indicator=ones, weight=ones),)
    if chunk.arm_shares is None:
        return chunk.score.sides
    # For each row, this is the total inverse-probability weight of its arm, divided by the size of
    # the population. It differs from 1 by chance.
    weight_ratio = chunk.arm_shares.weight_ratio
    # The weights in an arm's fitted mean add up to exactly the population's size. This chance
    # variation therefore does not affect the estimate, and the division keeps it out of the
    # variance.
    return tuple(
        replace(side, weight=side.weight / np.where(side.indicator, weight_ratio, 1))
        for side in chunk.score.sides
    )


def residual_mask(chunk: ScoredChunk) -> Array:
    """Mark the rows that have a measured outcome whose residual enters the score."""
    return is_on_a_side(_sides(chunk))


def _rows_with_outcomes(overview: Overview) -> tuple[Chunk, Array]:
    """Return the rows of `overview.sample` whose outcomes enter the score, and those outcomes.

    The outcome's variance is modelled from these rows.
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

    Return the precision and the dispersion. The dispersion is 0 if the outcome shows no noise.

    `residual` is the outcome minus its prediction, for each sampled row that has an outcome.
    """
    rows, y = _rows_with_outcomes(overview)
    rounding_error = NOISE_ROUNDING * y.std() if len(y) >= 2 else 0.0
    outcome_varies = rounding_error > 0
    shows_noise = outcome_varies and np.abs(residual).max() > rounding_error
    if not shows_noise:
        return Precision(), 0.0
    # An outcome is sparse if many rows share its least or greatest value, as with rare events.
    sparse = is_sparse(y, rows.rows_represented)
    precision = precision_of(columns, overview, rows, residual, sparse)
    # The dispersion makes the modelled variances add up to the sum of the squared residuals.
    return precision, float(residual @ residual / np.sum(1 / precision(rows.x)))


def _side_variances(
    sample: ScoredChunk, residuals: Array, bounds: Bounds, precision: Precision, dispersion: float
) -> Array:
    """Return, for each side, the mean over its rows of weight^2 * dispersion.

    The weight is the one on a row's residual, such as an inverse-probability weight.

    The outcome's variance at x is modelled as `dispersion` / `precision(x)`. So the result, divided
    by `precision(x)`, is the variance of a typical weighted residual on that side.

    Usually all the sides share the given `dispersion`. But a 0/1 outcome's variance depends on each
    side's mean. So if both of the outcome's `bounds` are finite, each side's dispersion is
    estimated from that side's `residuals` (rows,).
    """
    row_dispersion: Array | float
    if not dispersion:
        # The outcome shows no noise. Degrees of freedom need only the ratios of the rows'
        # variances, so any positive constant will do.
        row_dispersion = 1.0
    elif np.isfinite(bounds.high - bounds.low):
        # A squared residual estimates dispersion / precision, so this estimates the dispersion.
        row_dispersion = residuals**2 * precision(sample.x)
    else:
        # The sides share one dispersion, since a small side alone would give too rough an estimate.
        row_dispersion = dispersion
    return np.array([_mean_in(side, side.weight**2 * row_dispersion) for side in _sides(sample)])


def _plug_in_squares(columns: Columns, overview: Overview) -> Array:
    """Measure how far the plug-in values scatter about a rough preliminary curve in `by`.

    The result is the squared residual of each sampled row. This scatter is part of a score's
    variance, in addition to the noise of the outcome. `columns` describes the `by` columns.
    """
    sample = cast(ScoredChunk, overview.sample)
    if sample.score.residuals is None:
        # There is no separate plug-in value, so all the scatter counts as the outcome's noise.
        return np.zeros(len(sample))
    # The plug-in value is the score, y, less its weighted residual.
    weight = pick_by_membership(sample.score.sides, "weight")
    plug_in = sample.y - weight * sample.score.residuals.values
    if sample.block_shift is not None:
        # In a blocked trial, this amount was added to y to remove the differences between blocks.
        plug_in -= sample.block_shift
    return pilot_residuals(columns, overview, plug_in) ** 2


def _correlation_in_clusters(sample: Chunk, residual: Array, scale: Array) -> float:
    """Estimate the correlation of two rows of a cluster, between 0 and 1.

    The estimate is P(residual) / P(scale). For any values z, multiplied by the rows' weights, P(z)
    is the sum of z_i * z_j over pairs of rows in the same cluster, divided by the sum of z_i^2.
    That division removes the units of z. P(scale) is the value expected under perfect correlation.

    residual (rows,): each row's residual.
    scale (rows,): the modelled standard deviation of each residual.
    """
    weighted = np.column_stack([residual, scale]) * sample.weight[:, None]
    row_squares = np.sum(weighted**2, axis=0)
    cluster_squares = np.sum(sample.summed_by_unit(weighted) ** 2, axis=0)
    # The square of a sum, less the sum of the squares, is the sum of the products of pairs.
    observed, if_perfect = (cluster_squares - row_squares) / np.maximum(row_squares, TINY)
    return float(np.clip(observed / if_perfect, 0, 1)) if if_perfect > NOISE_ROUNDING else 0.0
