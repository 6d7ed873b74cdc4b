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

To test a value, the components are shifted until they add up to it. The distance d by which one is
shifted is called its move. At the moves that maximise the quasi-likelihood, each equals t times its
component's new variance, where t is a Lagrange multiplier that they all share. The score statistic
is the sum, over components, of the squared move divided by the variance. The statistic and the
total move both rise with t, so a confidence limit is found by searching over t.

An estimate is "under a link" if it is a sum of the logs or logits of the arms' means, as a log risk
ratio is. `components` then has five columns. The fourth is how far the estimate changes when the
arm's log or logit rises by 1. The fifth is 1 for a logit, and 0 for a log.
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


def score_margin(error: Array, components: Array, critical: Array, side: int) -> Array:
    """Find the distance from each estimate to one limit of its score interval.

    The limit is the upper one if `side` is 1, and the lower one if it is -1.

    `error` holds the standard errors, and `critical` the critical values, such as 1.96.
    `components` says how each variance changes with the value being tested. If it is empty, the
    interval is Wald's.
    """
    if not components.shape[1]:
        return critical * error
    # Along this path, the tested value moves away from the estimate as a Lagrange multiplier grows.
    path = _ScorePath.of(error, components, side)
    # The limit is at the largest multiplier whose tested value the score test does not reject.
    multiplier = path.largest_multiplier_where(lambda _, statistic: statistic < critical**2)
    if path.has_link:
        margin, _ = path.distance_and_statistic(multiplier)
    else:
        # Without a link, statistic = multiplier * distance. At the limit, it equals critical^2.
        margin = critical**2 / multiplier
    # An estimate with no variance at any tested value has a margin of zero.
    has_variance = path.rough_margin > 0
    margin = np.where(has_variance, margin, 0)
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
    path = _ScorePath.of(error, components, np.sign(distance))
    multiplier = path.largest_multiplier_where(
        lambda distance_moved, _: distance_moved < abs(distance)
    )
    if path.has_link:
        _, statistic = path.distance_and_statistic(multiplier)
        variance = distance**2 / np.maximum(statistic, TINY)
    else:
        # Without a link, the distance is the multiplier times the variance.
        variance = abs(distance) / multiplier
    can_move = np.isfinite(error) & (distance != 0) & (path.rough_margin > 0)
    return np.where(can_move, variance, error**2)


def lasting_to_bound(components: Array, room: Array, side: int) -> Array:
    """Adjust the components of a single mean, so that its score interval does not end too soon.

    At a distance d from the estimate, the variance is v + s d - q d^2. It should reach zero only at
    the outcome's bound, such as a risk of 0. But v is observed, while s and q come from a model of
    the outcome. If the rows near a point scatter less than that model expects, the variance reaches
    zero early, and the interval would end there. In that case s and q are scaled down, so that it
    reaches zero at the bound.

    room (m,): each estimate's distance from the upper bound if `side` is 1, or from the lower bound
        if it is -1.
    """
    if components.shape[1:] != (1, QUADRATIC_COEFFICIENT_COUNT):
        return components
    variance, slope, curvature = components[:, 0].T
    is_falling = (side * slope < 0) & np.isfinite(room)
    room = np.where(is_falling, room, 0)
    # The model's variance is zero at the bound, so this is what it has at the estimate.
    model_variance = -side * slope * room + curvature * room**2
    is_too_steep = is_falling & (model_variance > np.maximum(variance, 0))
    factor = np.where(is_too_steep, np.maximum(variance, 0) / np.maximum(model_variance, TINY), 1)
    return np.column_stack([variance, factor * slope, factor * curvature])[:, None]


def with_link(components: Array, moves: Array, odds: bool) -> Array:
    """Append to the variance components what a score interval needs for a log or logit link.

    A score interval, such as Wilson's, treats an estimate as a sum of components, such as the arms'
    means. If a component's true value lay d above its estimate, its variance would be
    v + s d - q d^2. The last axis of `components` holds v, s and q. Two more columns are appended:
    `moves`, and `odds` as 0 or 1.

    moves: for each component, how far the estimate moves when its arm's log or logit rises by 1.
    odds: whether the link is the logit, and not the log.
    """
    moves = np.broadcast_to(moves, components.shape[:-1])
    # This repeats `odds`, as 0 or 1, in the shape of `moves`.
    is_logit = 0 * moves + odds
    return np.concatenate([components, np.stack([moves, is_logit], axis=-1)], axis=-1)


def scaled_components(components: Array, factor: Array | float) -> Array:
    """Rescale the variance components, for estimates that have been multiplied by `factor`.

    A score interval, such as Wilson's, treats an estimate as a sum of components, such as the arms'
    means. If a component's true value lay d above its estimate, its variance would be
    v + s d - q d^2. The last axis holds v, s and q and, under a log or logit link, two more
    columns.
    """
    # The columns v, s and q, and then the link's two, grow with these powers of the factor.
    powers = np.array([2, 1, 0, 1, 0])[: components.shape[-1]]
    return components * np.asarray(factor, float)[..., None, None] ** powers


@dataclass(frozen=True)
class _ScorePath:
    """This finds the score statistics of m estimates at any tested value, for score intervals.

    Each estimate is a sum of C components, such as the arms' means. To test a value, each component
    is moved by some distance d toward it, so that they add up to that value. One Lagrange
    multiplier sets all the moves, so varying it traces a path of tested values.

    Without a link, a component's variance after its move is v + s d - q d^2.

    Under a log or logit link, d is a linear approximation to the move. The arm's mean p becomes
    p (1 + rise d), and 1 - p becomes (1 - p) (1 - fall d). The variance is then
    (1 + rise d) (1 - fall d) (v + s d), and q is 0.

    variance (C, m): v, each component's variance at the estimate.
    slope (C, m): s.
    curvature (C, m): q.
    fixed_variance (m,): the rest of each estimate's variance, which is the same at every tested
        value.
    rough_margin (m,): the rough distance to a confidence limit, which sets the range of the search.
    rise (C, m): as above, or None without a link.
    fall (C, m): as above, or None without a link. Under a log link it is 0.
    """

    variance: Array
    slope: Array
    curvature: Array
    fixed_variance: Array
    rough_margin: Array
    rise: Array | None = None
    fall: Array | None = None

    @classmethod
    def of(cls, error: Array, components: Array, side: Array | int) -> Self:
        """Prepare the search for score limits, from the estimates' standard errors and components.

        The tested values lie above the estimates where `side` is 1, and below them where it is -1.

        A score interval, such as Wilson's, treats an estimate as a sum of components, such as the
        arms' means. If a component's true value lay d above its estimate, its variance would be
        v + s d - q d^2. `components` holds v, s and q and, under a log or logit link, two more
        columns.
        """
        variance, slope, curvature = components.T[:QUADRATIC_COEFFICIENT_COUNT]
        total_variance = np.where(np.isfinite(error), error, 0) ** 2
        # A quadratic form can round to just below zero.
        variance = np.maximum(variance, 0)
        # The components together may not hold more than the estimate's whole variance.
        shrinkage = np.minimum(total_variance / np.maximum(variance.sum(axis=0), TINY), 1)
        variance = variance * shrinkage
        path = cls(
            variance=variance,
            slope=slope,
            curvature=curvature,
            fixed_variance=total_variance - variance.sum(axis=0),
            rough_margin=np.sqrt(total_variance) + np.abs(slope).sum(axis=0),
        )
        if components.shape[-1] == QUADRATIC_COEFFICIENT_COUNT:
            # The path measures d toward the tested value, so going down reverses the sign of s.
            return replace(path, slope=side * slope)
        sensitivity, is_logit = components.T[QUADRATIC_COEFFICIENT_COUNT:]
        return path._under_link(sensitivity, is_logit, side)

    def _under_link(self, sensitivity: Array, is_logit: Array, side: Array | int) -> Self:
        """Rewrite each component's variance in the form that is used under a log or logit link.

        That form is g (v + s d), where g = (1 + rise d) (1 - fall d).

        sensitivity (C, m): how far the estimate changes when the arm's log or logit rises by 1.
        is_logit (C, m): 1 for a logit, and 0 for a log.
        side: 1 where the tested values lie above the estimates, and -1 where they lie below.
        """
        # This only prevents a division by zero below.
        sensitivity = np.where(sensitivity != 0, sensitivity, 1)
        # These are s and q with d measured as a rise in the log or logit.
        link_slope = self.slope * sensitivity
        link_curvature = np.maximum(self.curvature, 0) * sensitivity**2
        binomial_variance, risk = _binomial_variance_and_risk(link_slope, link_curvature, is_logit)
        link_change_per_move = np.where(side < 0, -1, 1) / sensitivity
        rise = (1 - risk) * link_change_per_move
        fall = risk * link_change_per_move

        # Without covariates, the variance would be g (unadjusted_variance - decline * d), which is
        # proportional to the new p (1 - p). Under a logit, g supplies both factors. Under a log it
        # supplies only p, and `decline` allows for the change in 1 - p.
        unadjusted_variance = np.where(is_logit, binomial_variance, link_slope + link_curvature)
        decline = (1 - is_logit) * link_curvature * link_change_per_move
        # Covariates remove the amount `explained`, which is taken to be the same at every d. Inside
        # the bracket it is explained / g, or about explained * (1 - (rise - fall) * d).
        explained = np.maximum(unadjusted_variance - self.variance, 0)
        slope = explained * (rise - fall) - decline
        # With v = 0, the move would jump as the multiplier grows, so v is kept just above zero.
        variance = np.maximum(self.variance, LEAST_BINOMIAL_SHARE * binomial_variance)
        no_curvature = 0 * self.curvature
        return replace(
            self, variance=variance, slope=slope, curvature=no_curvature, rise=rise, fall=fall
        )

    @property
    def has_link(self) -> bool:
        """Say whether the estimates are on the scale of a log or a logit."""
        return self.rise is not None

    def distance_and_statistic(self, multiplier: Array) -> tuple[Array, Array]:
        """Find the tested value that each Lagrange multiplier implies, and its score statistic.

        The value is returned as its distance from the estimate. That is the sum of the moves of the
        estimate's components, such as the arms' means. The statistic is the sum of each move
        squared, divided by its component's variance after that move.
        """
        moves = self._component_moves(multiplier)
        # The part of the estimate whose variance never changes moves too.
        fixed_move = multiplier * self.fixed_variance
        # Without a log or logit link, the moves simply add up.
        if self.rise is None or self.fall is None:
            total_move = moves.sum(axis=0) + fixed_move
            # Each move is multiplier * variance, so move^2 / variance = multiplier * move.
            return total_move, multiplier * total_move

        # Under a link, `moves` are linear approximations. They give the relative changes in each
        # arm's mean p and in 1 - p, from which the exact change in its log or logit follows.
        mean_change = np.maximum(self.rise * moves, -1)
        complement_change = np.maximum(-self.fall * moves, -1)
        # A mean at the edge of its range is infinitely far away.
        with np.errstate(divide="ignore"):
            link_change = np.log1p(mean_change) - np.log1p(complement_change)
            # rise + fall is the change in the log or logit for each unit of move.
            true_moves = link_change / (self.rise + self.fall)
            # A link multiplies the variance by these two factors, so they divide move^2 / variance.
            statistic_terms = moves / ((1 + mean_change) * (1 + complement_change))
        total_move = true_moves.sum(axis=0) + fixed_move
        return total_move, multiplier * (statistic_terms.sum(axis=0) + fixed_move)

    def _component_moves(self, t: Array) -> Array:
        """Find how far each component moves from its estimate at the Lagrange multiplier t.

        A component is a part of an estimate, such as an arm's mean. With or without a link, its
        move is the positive root of d = t (v + s d - q d^2), where v, s and q are `variance`,
        `slope` and `curvature`. A quadratic's root has two equivalent formulas, and the one that
        avoids subtracting nearly equal numbers is used.
        """
        curvature = np.maximum(self.curvature, LEAST_CURVATURE)
        linear = 1 - t * self.slope
        discriminant = linear**2 + 4 * (t * curvature) * (t * self.variance)
        stable_sum = np.sqrt(discriminant) + (np.abs(linear) + TINY)
        return np.where(
            linear > 0, 2 * t * self.variance / stable_sum, stable_sum / (2 * t * curvature)
        )

    def largest_multiplier_where(self, condition: Callable[[Array, Array], Array]) -> Array:
        """Find each estimate's largest Lagrange multiplier at which `condition` is still true.

        `condition` is given the tested value's distance from the estimate, and its score statistic.
        The search is a bisection of the multiplier's logarithm.
        """
        low = np.exp(-LOG_MULTIPLIER_RANGE) / np.where(self.rough_margin > 0, self.rough_margin, 1)
        log_step = 2 * LOG_MULTIPLIER_RANGE
        for _ in range(BISECTIONS):
            log_step /= 2
            multiplier = low * np.exp(log_step)
            distance, statistic = self.distance_and_statistic(multiplier)
            low = np.where(condition(distance, statistic), multiplier, low)
        return low


def _binomial_variance_and_risk(
    slope: Array, curvature: Array, is_logit: Array
) -> tuple[Array, Array]:
    """Recover the variance V of an arm's logit, and its risk p, from how that variance changes.

    For a risk p in n rows, V = 1 / (n p (1 - p)). With d measured as a rise in the logit, the
    coefficients s and q of a score interval are `slope` = (1 - 2p) V and `curvature` = p (1 - p) V.
    These two equations are solved for V and p.

    Where `is_logit` is 0, the link is the log, and the risk is returned as 0.
    """
    # The hypotenuse equals V - 2 * curvature.
    variance = 2 * curvature + np.hypot(slope, 2 * curvature)
    # The divisor, slope + V, equals 2 (1 - p) V.
    risk = is_logit * 2 * curvature / np.maximum(slope + variance, TINY)
    return variance, risk


def _rate_dependence(chunk: Chunk) -> RateDependence | None:
    """Return the model of how each row's variance depends on its arm's mean, if there is one."""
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

    A score interval, such as Wilson's, treats an estimate as a sum of C components. Here the rows
    of each arm are split into two components: those whose outcomes raise the estimate, and those
    whose outcomes lower it. (A point on a curve can give some rows a negative weight.)

    loadings (n, m): each row's weight in each estimate.
    influence (n, m): each row's contribution to the error of each estimate.

    The result (m, C, 4) has four sums for each component. The first is its sensitivity, which is
    how far it changes when its arm's mean rises by 1. The others are v, s and q, such that its
    variance is v + s d - q d^2 when its arm's mean rises by d.
    """
    # This says how each row's mean and variance depend on its arm's mean outcome.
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
    """Compute the estimates' variance components from sums over all the rows.

    A score interval, such as Wilson's, treats an estimate as a sum of components, such as the arms'
    means. If a component's true value lay d above its estimate, its variance would be
    v + s d - q d^2.

    `sums` (m, C, 4) is the total of `component_sums`. For each component it first holds the
    sensitivity c, which is how far the component changes when its arm's mean rises by 1. Then come
    v, s and q, but with d measured as a rise in the arm's mean.

    The result holds v, s / c and q / c^2, so that d is a change in the component itself. A log or
    logit `link` adds two columns: c, and whether the link is the logit.
    """
    sensitivities = sums[..., 0]
    components = sums[..., 1:] * _factors_to_estimate_scale(sensitivities)
    if link == "identity":
        return components
    return with_link(components, sensitivities, odds=link == "logit")


def score_interval_matrices_of(influence: Influence) -> tuple[tuple[Array, ...], Array]:
    """Compute the matrices from which a curve's variance components follow at any point.

    A score interval, such as Wilson's, treats an estimate as a sum of components, such as the arms'
    means. If a component's true value lay d above its estimate, its variance would be
    v + s d - q d^2.

    `influence` describes one or more regressions of the same rows, each on some number J of basis
    functions. The first result has an array (arms, 3, J, J) for each regression. It holds three
    matrices M for each arm, one each for v, s and q. The value of v, s or q at a point is u' M u,
    where u holds the orthonormalised basis functions at that point.

    The second result (arms, 2) holds the two further columns that a log or logit link needs. They
    are the same at every point. Without such a link it is empty.
    """
    arm_count, link = arm_count_and_link(influence.parts)
    if not arm_count:
        return (), np.empty((0, 0))

    total_weight, weighted_mean_slopes, all_matrices = total_by_batch(
        influence.parts, lambda batch: _matrix_sums(batch, influence, arm_count)
    )
    # This is how far the curve changes, on average, when each arm's mean rises by 1.
    sensitivities = weighted_mean_slopes / total_weight
    # So far d is a rise in the arm's mean. These factors make it a change in the curve.
    factors = _factors_to_estimate_scale(sensitivities)[..., None, None]
    rescaled = tuple(symmetrised(matrices) * factors for matrices in all_matrices)
    if link == "identity":
        return rescaled, np.empty((0, 0))
    # Appending the link's two columns to an empty array gives those columns alone.
    link_columns = with_link(np.empty((arm_count, 0)), sensitivities, odds=link == "logit")
    return rescaled, link_columns


def _matrix_sums(
    batch: Chunk, influence: Influence, arm_count: int
) -> tuple[float, Array, list[Array]]:
    """Compute one batch's share of the sums from which a curve gets its score intervals.

    If its arm's mean outcome rose by d, a row's score would gain `mean_slope` * d in mean, and
    `variance_slope` * d - `variance_curvature` * d^2 in variance.

    Three sums are returned. The first is the rows' total weight. The second is each arm's weighted
    sum of `mean_slope`. The third has an array (arms, 3, J, J) for each regression in `influence`.
    It holds L' diag(w) L, where L is the loadings of the arm's rows on the J coefficients, and w is
    in turn the squared residual, `variance_slope` and `variance_curvature`.
    """
    dependence = _rate_dependence(batch)
    assert dependence is not None
    arm_masks = [dependence.arm == arm for arm in range(arm_count)]
    all_loadings = influence.loadings(batch)
    all_residuals = influence.residuals(batch, all_loadings)
    all_matrices: list[Array] = []
    for loadings, residual in zip(all_loadings, all_residuals, strict=True):
        terms = np.array([residual**2, dependence.variance_slope, dependence.variance_curvature])
        by_arm = [_weighted_grams(loadings[in_arm], terms[:, in_arm]) for in_arm in arm_masks]
        all_matrices.append(np.array(by_arm))
    weighted_mean_slopes = np.array(arm_masks) @ (batch.weight * dependence.mean_slope)
    return batch.weight.sum(), weighted_mean_slopes, all_matrices


def _weighted_grams(loadings: Array, row_weights: Array) -> list[Array]:
    """Return L' diag(w) L, where L is the loadings, for each row w of `row_weights`."""
    return [(loadings.T * weights) @ loadings for weights in row_weights]


def with_link_columns(components: Array, link_columns: Array) -> Array:
    """Append a log or logit link's two columns to a curve's variance components, if it has a link.

    The components (m, arms, 3) say how the variance at each of m points changes with the value
    being tested, for a score interval. `link_columns` (arms, 2) holds how far the curve moves when
    each arm's log or logit rises by 1, and whether the link is the logit. It is empty without a
    link.
    """
    if not link_columns.size:
        return components
    return with_link(components, moves=link_columns[:, 0], odds=bool(link_columns[0, 1]))


def _factors_to_estimate_scale(sensitivities: Array) -> Array:
    """Compute the factors for v, s and q that change the units of d in a variance v + s d - q d^2.

    The variance is already that of the estimate, and is not rescaled. Only d is converted, from a
    rise in an arm's mean to the resulting change in the estimate.

    A sensitivity c is how far the estimate changes when the arm's mean rises by 1. Putting d / c in
    place of d multiplies v, s and q by 1, 1 / c and 1 / c^2. Where c is 0, s and q are set to 0.
    """
    inverse = np.divide(
        1, sensitivities, out=np.zeros_like(sensitivities), where=sensitivities != 0
    )
    return np.stack([np.ones_like(sensitivities), inverse, inverse**2], axis=-1)
