"""Compute score intervals, for an outcome whose variance depends on its mean.

A Wald interval uses the variance at the estimate, which is zero for an arm with no events. A score
interval uses the variance that would hold at each value being tested, as in Wilson (1927) and
Miettinen and Nurminen (1985).

An estimate is written as a sum of components. A risk difference, for example, is the treated arm's
risk plus the negative of the control arm's. If a component's true value lay a distance d above its
estimate, its variance would be v + s d - q d^2. Here v is its estimated variance, s is about what
one event adds to the estimate, and q is one over the arm's size. For a proportion p of n rows,
v = p (1 - p) / n, s = (1 - 2p) / n and q = 1 / n.

The array `components` (m, C, 3) holds v, s and q for each of the C components of m estimates. Any
remaining variance of an estimate is treated as a further component, whose variance does not change.

To test a value, the components are shifted until they add up to it. A component's shift d is called
its move. The moves that maximise the quasi-likelihood satisfy d = t * variance(d), where t is one
Lagrange multiplier for all the components. The score statistic is the sum of d^2 / variance(d). The
statistic and the total move both rise with t, so a confidence limit is found by searching over t.

A component's sensitivity is how far the estimate changes when the arm's mean rises by 1. In a risk
difference, it is +1 for the treated arm and -1 for the control arm.

An estimate is "under a link" if it adds up the logs or logits of the arms' means, as a log risk
ratio does. The sensitivity is then for a rise of 1 in that log or logit. Under a link, `components`
has two more columns: the sensitivity, and `is_logit`, which is 1 for a logit and 0 for a log.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from fwlearn.core.arrays import Array, symmetrised
from fwlearn.core.chunk import Chunk, RateDependence
from fwlearn.core.influence import Influence
from fwlearn.core.parts import Parts, total_by_batch
from fwlearn.inference.tolerances import (
    BISECTIONS,
    LEAST_BINOMIAL_SHARE,
    LEAST_CURVATURE,
    LOG_MULTIPLIER_RANGE,
    TINY,
)

# Without a link, a component has the three columns v, s and q.
QUADRATIC_COEFFICIENT_COUNT = 3


def score_margin(error: Array, components: Array, critical: Array, direction: int) -> Array:
    """Find the distance from each estimate to one limit of its score interval.

    The limit is the upper one if `direction` is 1, and the lower one if it is -1.

    `error` holds the standard errors, and `critical` the critical values, such as 1.96.
    `components` says how each variance changes with the value being tested. If it is empty, the
    interval is Wald's.
    """
    if not components.shape[1]:
        return critical * error
    # Along this path, the tested value moves away from the estimate as a Lagrange multiplier grows.
    path = _ScorePath.of(error, components, direction)
    # The limit is at the largest multiplier whose tested value the score test does not reject.
    multiplier = path.largest_multiplier_where(lambda _distance, statistic: statistic < critical**2)
    if path.has_link:
        margin, _ = path.distance_and_statistic(multiplier)
    else:
        # Here margin = multiplier * variance, and at the limit margin^2 / variance = critical^2.
        margin = critical**2 / multiplier
    # An estimate with no variance at any tested value has a margin of zero.
    margin = np.where(path.has_variance, margin, 0)
    return np.where(np.isfinite(error), margin, error)


def tested_variance(error: Array, components: Array, distance: Array) -> Array:
    """Find the variance that the score test uses for a tested value.

    The tested value lies `distance` above each estimate, and the score statistic is `distance`^2
    divided by the result. `error` holds the estimates' standard errors, and `components` says how
    their variances change with the value being tested.
    """
    if not components.shape[1]:
        return error**2
    # As a Lagrange multiplier grows, the tested value moves away from the estimate. The search
    # finds the multiplier that moves it by `distance`.
    path = _ScorePath.of(error, components, direction=np.sign(distance))
    multiplier = path.largest_multiplier_where(
        lambda distance_moved, _statistic: distance_moved < abs(distance)
    )
    if path.has_link:
        _, statistic = path.distance_and_statistic(multiplier)
        variance = distance**2 / np.maximum(statistic, TINY)
    else:
        # Without a link, the multiplier is defined by distance = multiplier * variance.
        variance = abs(distance) / multiplier
    # The search means nothing at a distance of 0, or if no tested value has a finite, positive
    # variance. The estimated variance is returned in those cases.
    is_valid = np.isfinite(error) & (distance != 0) & path.has_variance
    return np.where(is_valid, variance, error**2)


def with_variance_positive_up_to_bound(components: Array, room: Array, direction: int) -> Array:
    """Keep each mean's variance positive until the tested value reaches the outcome's bound.

    If the true mean lay d above its estimate, the variance would be v + s d - q d^2. This should
    reach zero only at the outcome's bound, such as a risk of 0. An unusually small v makes it reach
    zero sooner, which would cut the score interval short. In that case s and q are scaled down.

    components (m, 1, 3): v, s and q for each of m means. An array of any other shape, as for a
        difference of means, is returned unchanged.
    room (m,): each mean's distance from the outcome's bound.
    direction: 1 for the outcome's greatest possible value, and -1 for its least.
    """
    is_single_mean = components.shape[1:] == (1, QUADRATIC_COEFFICIENT_COUNT)
    if not is_single_mean:
        return components
    variance, slope, curvature = components[:, 0].T
    is_falling = (direction * slope < 0) & np.isfinite(room)
    room = np.where(is_falling, room, 0)
    # The bound is at d = direction * room. On the way there, the variance falls by -s d + q d^2.
    total_fall = -direction * slope * room + curvature * room**2
    greatest_fall = np.maximum(variance, 0)
    is_too_steep = is_falling & (total_fall > greatest_fall)
    factor = np.where(is_too_steep, greatest_fall / np.maximum(total_fall, TINY), 1)
    return np.column_stack([variance, factor * slope, factor * curvature])[:, None]


def with_link(components: Array, sensitivities: Array, odds: bool) -> Array:
    """Append to `components` the two columns that a score interval needs under a log or logit link.

    components (..., C, 3): the variance coefficients v, s and q of each of C components.
    sensitivities (C,) or (..., C): how far the estimate changes when the log or logit of an arm's
        mean rises by 1. In a log ratio it is +1 for the treated arm and -1 for the control arm.
        These become the fourth column.
    odds: True for the logit, and False for the log. This becomes the fifth column, as 1 or 0.
    """
    shape = components.shape[:-1]
    link_columns = np.stack([np.broadcast_to(sensitivities, shape), np.full(shape, odds)], axis=-1)
    return np.concatenate([components, link_columns], axis=-1)


def scaled_components(components: Array, factor: Array | float) -> Array:
    """Rescale the variance components, for estimates that have been multiplied by `factor`.

    A score interval, such as Wilson's, treats an estimate as a sum of components, such as the arms'
    means. If a component's true value lay d above its estimate, its variance would be
    v + s d - q d^2.

    The last axis of `components` holds v, s and q. For a log ratio or log odds ratio, it also holds
    the component's coefficient in the estimate (its sensitivity), and a flag for the logit.
    """
    # A variance grows with factor^2, and d grows with the factor. So v, s and q take the powers 2,
    # 1 and 0. The sensitivity takes the power 1, and the flag is unchanged.
    powers = np.array([2, 1, 0, 1, 0])[: components.shape[-1]]
    return components * np.asarray(factor, float)[..., None, None] ** powers


@dataclass(frozen=True)
class _ScorePath:
    """This finds the score statistics of m estimates at any tested value, for score intervals.

    Each estimate is a sum of C components, such as the arms' means. To test a value, each component
    is moved by some distance d, so that their sum reaches that value. One Lagrange multiplier sets
    all the moves, so varying the multiplier traces a path of tested values.

    Without a link, a component's variance after its move is v + s d - q d^2.

    Under a log or logit link, a move d changes the arm's mean from p to p * (1 + growth_rate * d).
    The component then changes by about d, and its variance becomes g * (v + s d). Here g is the
    factor by which the move multiplies p under a log, or p (1 - p) under a logit.

    variance (C, m): v, each component's variance at the estimate.
    slope (C, m): s.
    curvature (C, m): q.
    fixed_variance (m,): the rest of each estimate's variance, which is the same at every tested
        value.
    rough_margin (m,): the rough distance to a confidence limit, which sets the range of the search.
    growth_rate (C, m): the relative increase in p for each unit of d. It is None without a link.
    decay_rate (C, m): the relative decrease in 1 - p for each unit of d, under a logit. It is 0
        under a log, and None without a link.
    """

    variance: Array
    slope: Array
    curvature: Array
    fixed_variance: Array
    rough_margin: Array
    growth_rate: Array | None = None
    decay_rate: Array | None = None

    @classmethod
    def of(cls, error: Array, components: Array, direction: Array | int) -> Self:
        """Prepare the search for score limits, from the estimates' standard errors and components.

        error (m,): the standard errors.
        components (m, C, 3 or 5): the variance coefficients v, s and q of each component. Under a
            link, they are followed by the component's sensitivity and by `is_logit`.
        direction: 1 where the tested values lie above the estimates, and -1 where they lie below.
        """
        variance, slope, curvature = components.T[:QUADRATIC_COEFFICIENT_COUNT]
        total_variance = np.where(np.isfinite(error), error, 0) ** 2
        # Rounding error can leave a variance just below zero.
        variance = np.maximum(variance, 0)
        # Scale the components down if they exceed error^2, or `fixed_variance` would be negative.
        shrinkage = np.minimum(total_variance / np.maximum(variance.sum(axis=0), TINY), 1)
        variance = variance * shrinkage
        # Each s is about what one event adds, so the margin is positive even with no events.
        rough_margin = np.sqrt(total_variance) + np.abs(slope).sum(axis=0)
        path = cls(
            variance=variance,
            slope=slope,
            curvature=curvature,
            fixed_variance=total_variance - variance.sum(axis=0),
            rough_margin=rough_margin,
        )
        if components.shape[-1] == QUADRATIC_COEFFICIENT_COUNT:
            # The path measures d toward the tested value, so going down reverses the sign of s.
            return replace(path, slope=direction * slope)
        sensitivity, is_logit = components.T[QUADRATIC_COEFFICIENT_COUNT:]
        return path._under_link(sensitivity, is_logit, direction)

    def _under_link(self, sensitivity: Array, is_logit: Array, direction: Array | int) -> Self:
        """Return the path with each component's variance in the form that is used under a link.

        That form is g * (v + s * d), with no q. It mirrors a proportion's variance, p (1 - p) / n.
        The factor g is how much the move d multiplies the arm's mean p under a log, or p (1 - p)
        under a logit. The returned path has the new s, and the two rates that give g.

        sensitivity (C, m): how far the estimate changes when the arm's log or logit rises by 1.
        is_logit (C, m): 1 for a logit, and 0 for a log.
        direction: 1 where the tested values lie above the estimates, and -1 where they lie below.
            A positive move d goes in this direction.
        """
        # This only prevents a division by zero below.
        sensitivity = np.where(sensitivity != 0, sensitivity, 1)
        # This is the model of each arm as a plain proportion, with no covariates. It takes s and q
        # with d measured as a rise in the log or logit.
        arm = _BinomialArm.of(
            slope=self.slope * sensitivity,
            curvature=np.maximum(self.curvature, 0) * sensitivity**2,
            is_logit=is_logit,
            link_change_per_move=np.where(direction < 0, -1, 1) / sensitivity,
        )
        # Covariates lower the variance by `explained`, which is taken to be the same at every d:
        #     g * (v + new_slope * d) = g * (arm.variance - arm.variance_loss * d) - explained.
        # Divide by g, use 1 / g = 1 - (growth_rate - decay_rate) * d to first order, and match the
        # terms in d.
        explained = np.maximum(arm.variance - self.variance, 0)
        new_slope = explained * (arm.growth_rate - arm.decay_rate) - arm.variance_loss
        return replace(
            self,
            # With v = 0, the move would jump as the multiplier grows, so v is kept just above zero.
            variance=np.maximum(self.variance, arm.least_variance),
            slope=new_slope,
            curvature=0 * self.curvature,
            growth_rate=arm.growth_rate,
            decay_rate=arm.decay_rate,
        )

    @property
    def has_link(self) -> bool:
        """Say whether the estimates are on the scale of a log or a logit."""
        return self.growth_rate is not None

    @property
    def has_variance(self) -> Array:
        """Mark the estimates that have a positive variance at some tested value."""
        return self.rough_margin > 0

    def distance_and_statistic(self, multiplier: Array) -> tuple[Array, Array]:
        """Find the tested value that each Lagrange multiplier implies, and its score statistic.

        `multiplier` (m,) has an entry for each estimate. The first result is the tested value's
        distance from the estimate. The second is the statistic, which is the sum over the
        components of move^2 / variance.
        """
        moves = self._component_moves(multiplier)
        # The part of the estimate whose variance never changes moves too.
        fixed_move = multiplier * self.fixed_variance
        if self.growth_rate is None or self.decay_rate is None:
            # Without a link, move = multiplier * variance.
            # So move^2 / variance = multiplier * move.
            total_move = moves.sum(axis=0) + fixed_move
            return total_move, multiplier * total_move

        # Under a link, each move gives the relative changes in the arm's mean p and in 1 - p.
        mean_change = np.maximum(self.growth_rate * moves, -1)
        complement_change = np.maximum(-self.decay_rate * moves, -1)
        # A mean that reaches 0 or 1 is infinitely far away.
        with np.errstate(divide="ignore"):
            link_change = np.log1p(mean_change) - np.log1p(complement_change)
            # Convert that exact change in the log or logit to the units of the estimate.
            link_change_per_move = self.growth_rate + self.decay_rate
            exact_moves = link_change / link_change_per_move
            # The move multiplies p under a log, or p (1 - p) under a logit, by g. Under a link,
            # move = multiplier * variance / g. So move^2 / variance = multiplier * move / g.
            g = (1 + mean_change) * (1 + complement_change)
            moves_over_g = moves / g
        total_move = exact_moves.sum(axis=0) + fixed_move
        return total_move, multiplier * (moves_over_g.sum(axis=0) + fixed_move)

    def _component_moves(self, t: Array) -> Array:
        """Find how far each component moves from its estimate at the Lagrange multiplier t.

        The move is the positive root d of d = t (v + s d - q d^2), where v, s and q are `variance`,
        `slope` and `curvature`. Moves are measured toward the tested value, so they are positive
        for a lower limit too. `t` has the shape (m,), and the result (C, m).
        """
        # Under a link, the equation is d = t * variance / g, with variance = g * (v + s d). So g
        # cancels, and the same formula serves with q = 0.
        curvature = np.maximum(self.curvature, LEAST_CURVATURE)
        # Rearranged, the equation is t q d^2 + linear * d - t v = 0.
        linear = 1 - t * self.slope
        discriminant = linear**2 + 4 * (t * curvature) * (t * self.variance)
        # The root has two equivalent formulas. Use the one in which nothing is subtracted.
        stable_sum = np.sqrt(discriminant) + (np.abs(linear) + TINY)
        return np.where(
            linear > 0, 2 * t * self.variance / stable_sum, stable_sum / (2 * t * curvature)
        )

    def largest_multiplier_where(self, condition: Callable[[Array, Array], Array]) -> Array:
        """Find each estimate's largest Lagrange multiplier at which `condition` is still true.

        `condition` is given the tested value's distance from the estimate, and its score statistic.
        The search is a bisection of the multiplier's logarithm.
        """
        # A move is about multiplier * variance, so a typical multiplier is 1 / rough_margin. The
        # search covers LOG_MULTIPLIER_RANGE on each side of that, on the log scale.
        low = np.exp(-LOG_MULTIPLIER_RANGE) / np.where(self.has_variance, self.rough_margin, 1)
        # The answer always lies between `low` and low * exp(log_step).
        log_step = 2 * LOG_MULTIPLIER_RANGE
        for _ in range(BISECTIONS):
            log_step /= 2
            multiplier = low * np.exp(log_step)
            distance, statistic = self.distance_and_statistic(multiplier)
            low = np.where(condition(distance, statistic), multiplier, low)
        return low


@dataclass(frozen=True)
class _BinomialArm:
    """This describes the log or logit of an arm's risk p, as if p were a proportion of n rows.

    A move d changes the risk to new_p = p * (1 + growth_rate * d). The log or logit is treated as
    linear in the risk, with its derivative fixed at p. Its variance after the move is therefore
    derivative^2 * new_p * (1 - new_p) / n. In terms of the fields, each of shape (C, m), that is

        (variance - variance_loss * d) * (1 + growth_rate * d) * (1 - decay_rate * d).

    variance: the variance before the move. It is (1 - p) / (n p) for a log, and 1 / (n p (1 - p))
        for a logit.
    least_variance: a tiny positive number, for use as a floor on a variance.
    growth_rate: the relative increase in p for each unit of d.
    decay_rate: the relative decrease in 1 - p for each unit of d. It is 0 under a log.
    variance_loss: under a log, the variance lost for each unit of d because 1 - p shrinks. It is 0
        under a logit, where `decay_rate` allows for that.
    """

    variance: Array
    least_variance: Array
    growth_rate: Array
    decay_rate: Array
    variance_loss: Array

    @classmethod
    def of(
        cls, slope: Array, curvature: Array, is_logit: Array, link_change_per_move: Array
    ) -> Self:
        """Recover each arm's variance and rates of change from two of its variance coefficients.

        slope: the coefficient s for the arm's log or logit. It is (1 - 2p) / (n p) for a log, and
            (1 - 2p) / (n p (1 - p)) for a logit.
        curvature: the coefficient q, which is 1 / n.
        is_logit: 1 for a logit, and 0 for a log.
        link_change_per_move: how far the arm's log or logit changes for each unit of the move d. It
            is 1 / sensitivity, with the sign reversed if the tested value is below the estimate.
        """
        variance_of_log = slope + curvature  # This is (1 - p) / (n p).
        variance_of_logit, risk = _logit_variance_and_risk(slope, curvature)
        # A small rise e in the logit multiplies p by 1 + (1 - p) e, and 1 - p by 1 - p e. A small
        # rise e in the log multiplies p by 1 + e.
        growth_per_link = np.where(is_logit, 1 - risk, 1)
        decay_per_link = np.where(is_logit, risk, 0)
        variance_loss_per_link = np.where(is_logit, 0, curvature)
        return cls(
            variance=np.where(is_logit, variance_of_logit, variance_of_log),
            # The floor needs only a rough positive scale, so `variance_of_logit` serves a log too.
            least_variance=LEAST_BINOMIAL_SHARE * variance_of_logit,
            growth_rate=growth_per_link * link_change_per_move,
            decay_rate=decay_per_link * link_change_per_move,
            variance_loss=variance_loss_per_link * link_change_per_move,
        )


def _logit_variance_and_risk(slope: Array, curvature: Array) -> tuple[Array, Array]:
    """Return the variance V of the logit of a proportion p, and then p itself.

    With n rows, V = 1 / (n p (1 - p)). The arguments are `slope` = (1 - 2p) V and
    `curvature` = 1 / n = p (1 - p) V. These two equations are solved for V and p.
    """
    # Since (1 - 2p)^2 = 1 - 4 p (1 - p), it follows that slope^2 = V^2 - 4 * curvature * V. This
    # is the positive root of that quadratic in V.
    variance = 2 * curvature + np.hypot(slope, 2 * curvature)
    # The numerator is 2 p (1 - p) V, and the divisor is 2 (1 - p) V.
    risk = 2 * curvature / np.maximum(slope + variance, TINY)
    return variance, risk


def _rate_dependence(chunk: Chunk) -> RateDependence | None:
    """Return the model of how each row's variance depends on its arm's event rate, or None."""
    return chunk.noise.rate_dependence if chunk.noise else None


def arm_count_and_link(parts: Parts[Any]) -> tuple[int, str]:
    """Count the arms whose variance depends on their mean, and name the scale of the estimate.

    Such arms have a binary or count outcome. For example, the result is (2, "identity") for a risk
    difference, and (2, "log") for a log risk ratio. It is (0, "identity") if the variance does not
    depend on the mean. `parts` holds the scored rows, as a `Chunk` for each partition.
    """

    def of_chunk(chunk: Chunk) -> tuple[int, str]:
        dependence = _rate_dependence(chunk)
        return (dependence.arm_count, dependence.link) if dependence else (0, "identity")

    return parts.from_first_piece(of_chunk)


def component_sums(batch: Chunk, loadings: Array, influence: Array) -> Array:
    """Compute one batch's share of the sums from which m estimates get their score intervals.

    Here each arm is split into two components: the rows whose outcomes raise the estimate, and the
    rows whose outcomes lower it. So C is twice the number of arms.

    Suppose that the arm's mean outcome rose by e. The component would move by c e, and its variance
    would become v + a e - b e^2. The result (m, C, 4) holds the batch's share of c, v, a and b.

    loadings (n, m): each row's weight in each estimate.
    influence (n, m): each row's contribution to the error of each estimate.
    """
    # If the arm's mean rose by e, a row's score would gain mean_slope * e in mean, and
    # variance_slope * e - variance_curvature * e^2 in variance.
    dependence = _rate_dependence(batch)
    assert dependence is not None
    row_sensitivities = loadings * dependence.mean_slope[:, None]
    sums = []
    for arm in range(dependence.arm_count):
        for sign in (1, -1):
            in_component = (dependence.arm == arm)[:, None] & (sign * row_sensitivities > 0)
            squared_loadings = loadings**2 * in_component
            sensitivity = np.sum(row_sensitivities * in_component, axis=0)
            variance = np.sum(influence**2 * in_component, axis=0)
            slope = dependence.variance_slope @ squared_loadings
            curvature = dependence.variance_curvature @ squared_loadings
            sums.append([sensitivity, variance, slope, curvature])
    # The axes go from (C, 4, m) to (m, C, 4).
    return np.array(sums).transpose(2, 0, 1)


def components_from(sums: Array, link: str) -> Array:
    """Compute the array `components`, for score intervals, from sums over all the rows.

    The last axis of `sums` (m, C, 4) holds four numbers for each component: c, v, a and b. If the
    arm's mean rose by e, the component would move by d = c e, and its variance would become
    v + a e - b e^2. Under a log or logit `link`, e is a rise in the log or logit of that mean.

    In terms of d, the variance is v + s d - q d^2, with s = a / c and q = b / c^2. The result holds
    v, s and q. A log or logit `link` adds two columns: the sensitivity c, and `is_logit`.
    """
    sensitivities = sums[..., 0]
    components = sums[..., 1:] * _factors_to_estimate_scale(sensitivities)
    if link == "identity":
        return components
    return with_link(components, sensitivities, odds=link == "logit")


def score_interval_matrices_of(influence: Influence) -> tuple[tuple[Array, ...], Array]:
    """Compute the matrices from which a curve's score interval follows at any point.

    `influence` describes one or more least-squares fits of the curve, each with J basis functions.
    At any point, the curve is a sum of one component for each arm. If a component's true value lay
    d above its estimate, its variance would be v + s d - q d^2.

    The first result has an array (arms, 3, J, J) for each fit. It holds a matrix M for each of v, s
    and q. Their values at a point are u' M u, where u is the point's row of
    `Solved.orthonormal_design`, the fit's design matrix.

    The second result (arms, 2) is for a log or logit link. It holds the coefficient of each arm's
    log or logit in the curve, and a flag that is 1 for a logit. It is empty for the identity link.

    Both results are empty if the outcome's variance does not depend on its mean.
    """
    arm_count, link = arm_count_and_link(influence.parts)
    if not arm_count:
        return (), np.empty((0, 0))

    total_weight, total_sensitivities, all_matrices = total_by_batch(
        influence.parts, lambda batch: _matrix_sums(batch, influence, arm_count)
    )
    # An arm's sensitivity c is how far the curve changes, on average, when its mean rises by 1.
    sensitivities = total_sensitivities / total_weight
    # The three matrices give the variance as a quadratic in the rise of the arm's mean. Multiplying
    # them by 1, 1 / c and 1 / c^2 makes it a quadratic in the change of the curve.
    factors = _factors_to_estimate_scale(sensitivities)[..., None, None]
    rescaled = tuple(symmetrised(matrices) * factors for matrices in all_matrices)
    if link == "identity":
        return rescaled, np.empty((0, 0))
    is_logit = np.full(arm_count, link == "logit")
    return rescaled, np.column_stack([sensitivities, is_logit])


def _matrix_sums(
    batch: Chunk, influence: Influence, arm_count: int
) -> tuple[float, Array, list[Array]]:
    """Compute one batch's share of the sums from which a curve gets its score intervals.

    `influence` describes one or more least-squares fits of the curve, each with J coefficients.
    Three things are returned:

    1. The rows' total weight.
    2. For each arm, the weighted sum of its rows' `mean_slope`. That is how far a row's expected
       pseudo-outcome changes when the arm's mean outcome rises by 1.
    3. For each fit, an array (arms, 3, J, J) that holds three matrices M0, M1 and M2 for each arm.
       M0 is the arm's part of the covariance of the fit's coefficients. If the arm's mean outcome
       rose by e, that part would become M0 + M1 e - M2 e^2.
    """
    # If the arm's mean rose by e, a row's pseudo-outcome would gain mean_slope * e in mean, and
    # variance_slope * e - variance_curvature * e^2 in variance.
    dependence = _rate_dependence(batch)
    assert dependence is not None
    arm_masks = [dependence.arm == arm for arm in range(arm_count)]
    all_loadings = influence.loadings(batch)
    all_residuals = influence.residuals(batch, all_loadings)
    all_matrices: list[Array] = []
    for loadings, residual in zip(all_loadings, all_residuals, strict=True):
        terms = np.array([residual**2, dependence.variance_slope, dependence.variance_curvature])
        # Each matrix is L' diag(term) L, where L holds the loadings of the arm's rows.
        by_arm = [_weighted_grams(loadings[in_arm], terms[:, in_arm]) for in_arm in arm_masks]
        all_matrices.append(np.array(by_arm))
    total_sensitivities = np.array(arm_masks) @ (batch.weight * dependence.mean_slope)
    return batch.weight.sum(), total_sensitivities, all_matrices


def _weighted_grams(loadings: Array, row_weights: Array) -> list[Array]:
    """Return the matrix L' diag(w) L for each of k vectors of weights w.

    L is `loadings` (rows, coefficients), and `row_weights` (k, rows) holds the vectors w.
    """
    return [(loadings.T * weights) @ loadings for weights in row_weights]


def with_link_columns(components: Array, link_columns: Array) -> Array:
    """Append a log or logit link's two columns to a curve's variance components, if it has a link.

    components (m, arms, 3): the variance coefficients v, s and q, at each of m points.
    link_columns (arms, 2): each arm's sensitivity and `is_logit`, or an empty array if the curve
        has no link.
    """
    if not link_columns.size:
        return components
    sensitivities, is_logit = link_columns.T
    # All the arms have the same link, so the first arm speaks for them.
    return with_link(components, sensitivities, odds=bool(is_logit[0]))


def _factors_to_estimate_scale(sensitivities: Array) -> Array:
    """Return the factors 1, 1 / c and 1 / c^2 for each sensitivity c, along a new last axis.

    Suppose that a variance is v + a e - b e^2 when an arm's mean rises by e. The estimate then
    changes by d = c e. In terms of d, that variance is v + (a / c) d - (b / c^2) d^2. So these
    factors convert the three coefficients. Where c is 0, the factors are 1, 0 and 0.
    """
    inverse = np.divide(
        1, sensitivities, out=np.zeros_like(sensitivities), where=sensitivities != 0
    )
    return np.stack([np.ones_like(sensitivities), inverse, inverse**2], axis=-1)
