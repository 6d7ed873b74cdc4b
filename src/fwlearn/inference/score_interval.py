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

To test a value, the components are moved until they add up to it. The distance d by which one is
shifted is called its move. The moves are those that maximise the quasi-likelihood. Each component
then moves by t times its new variance, where t is a Lagrange multiplier that they all share. The
score statistic is the sum, over components, of the squared move divided by the variance. The
statistic and the total move both rise with t, so a confidence limit is found by searching over t.

A log ratio or a log odds ratio is a sum of the logs or logits of means. Its components have two
more columns. The first is how far the estimate moves when the arm's log or logit rises by 1. The
second is 1 for a logit, and 0 for a log. In this case d is the move in the linear approximation to
the estimate, and the link function converts it to the true move.
"""

from collections.abc import Callable
from dataclasses import dataclass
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
PLAIN_COLUMNS = 3


def score_margin(error: Array, components: Array, critical: Array, side: int) -> Array:
    """Find the distance from each estimate to one limit of its score interval.

    The limit is the upper one if `side` is 1, and the lower one if it is -1.

    `error` holds the standard errors, and `critical` the critical values of t. `components` says
    how each variance changes with the value being tested. If it is empty, the interval is Wald's.
    """
    if not components.shape[1]:
        return critical * error
    # As a Lagrange multiplier grows, the tested value moves away from the estimate. The limit is
    # where the score statistic reaches the squared critical value.
    path = _ScorePath.of(error, components, side)
    multiplier = path.solve(lambda _, statistic: statistic < critical**2)
    if path.has_link:
        margin, _ = path.at(multiplier)
    else:
        # Without a link, the statistic is the multiplier times the distance moved.
        margin = critical**2 / multiplier
    # An estimate with no variance at any tested value has a margin of zero.
    margin = np.where(path.scale > 0, margin, 0)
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
    multiplier = path.solve(lambda distance_moved, _: distance_moved < abs(distance))
    if path.has_link:
        _, statistic = path.at(multiplier)
        variance = distance**2 / np.maximum(statistic, TINY)
    else:
        # Without a link, the distance is the multiplier times the variance.
        variance = abs(distance) / multiplier
    can_move = np.isfinite(error) & (distance != 0) & (path.scale > 0)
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
    if components.shape[1:] != (1, PLAIN_COLUMNS):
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
    is moved by some distance d, so that they add up to that value. Its variance is then
    v + s d - q d^2. One Lagrange multiplier sets all the moves, so varying it traces a path of
    tested values away from the estimate. "Under a link" means that the arms' means are compared by
    their logs or logits. Without one, `rise` and `fall` are None.

    variance (C, m): v, each component's variance at the estimate.
    slope (C, m): s, the coefficient of d in the variance, where d is a component's move toward the
        tested value. Under a link, the variance is first divided by (1 + rise d) (1 - fall d), and
        this is the coefficient of d in that quotient.
    curvature (C, m): q, the coefficient of -d^2 in the variance.
    fixed_variance (m,): the rest of each estimate's variance, which is the same at every tested
        value.
    scale (m,): the rough distance to a confidence limit, which sets the range of the search.
    rise (C, m): under a link, a move d multiplies the arm's mean by 1 + rise d.
    fall (C, m): under a link, a move d multiplies (1 - the arm's mean) by 1 - fall d.
    """

    variance: Array
    slope: Array
    curvature: Array
    fixed_variance: Array
    scale: Array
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
        variance, slope, curvature = components.T[:PLAIN_COLUMNS]
        total_variance = np.where(np.isfinite(error), error, 0) ** 2
        # A quadratic form can round to just below zero.
        variance = np.maximum(variance, 0)
        # The components together may not hold more than the estimate's whole variance.
        shrinkage = np.minimum(total_variance / np.maximum(variance.sum(axis=0), TINY), 1)
        variance = variance * shrinkage
        fixed_variance = total_variance - variance.sum(axis=0)
        scale = np.sqrt(total_variance) + np.abs(slope).sum(axis=0)
        if components.shape[-1] == PLAIN_COLUMNS:
            return cls(
                variance=variance,
                slope=side * slope,
                curvature=curvature,
                fixed_variance=fixed_variance,
                scale=scale,
            )

        # Under a link, the estimate moves by `move_per_link` when an arm's log or logit rises by 1.
        move_per_link, is_logit = components.T[PLAIN_COLUMNS:]
        # This only prevents a division by zero below.
        move_per_link = np.where(move_per_link != 0, move_per_link, 1)
        # These are the slope and the curvature for each unit by which the log or logit rises.
        link_slope = slope * move_per_link
        link_curvature = np.maximum(curvature, 0) * move_per_link**2
        # For a risk p in n rows, the logit's variance is 1 / (n p (1 - p)). The slope is 1 - 2p
        # times that, and the curvature is 1 / n. These two lines solve for that variance and for p.
        # Under a log, `risk` is set to 0.
        binomial_variance = 2 * link_curvature + np.hypot(link_slope, 2 * link_curvature)
        risk = is_logit * 2 * link_curvature / np.maximum(link_slope + binomial_variance, TINY)
        link_change_per_move = np.where(side < 0, -1, 1) / move_per_link
        # A move d multiplies the arm's mean by 1 + rise d, and (1 - that mean) by 1 - fall d.
        rise = (1 - risk) * link_change_per_move
        fall = risk * link_change_per_move
        # Covariates may explain part of an arm's variance at the estimate. They get no credit for
        # the events that a tested value would add, so the explained part is kept constant.
        unadjusted_variance = np.where(is_logit, binomial_variance, link_slope + link_curvature)
        explained = np.maximum(unadjusted_variance - variance, 0)
        return cls(
            variance=np.maximum(variance, LEAST_BINOMIAL_SHARE * binomial_variance),
            slope=explained * (rise - fall)
            - (1 - is_logit) * link_curvature * link_change_per_move,
            curvature=0 * curvature,
            fixed_variance=fixed_variance,
            scale=scale,
            rise=rise,
            fall=fall,
        )

    @property
    def has_link(self) -> bool:
        """Say whether the estimates are on the scale of a log or a logit."""
        return self.rise is not None

    def at(self, multiplier: Array) -> tuple[Array, Array]:
        """Find the tested value that each Lagrange multiplier implies, and its score statistic.

        The value is returned as its distance from the estimate. That is the sum of the moves of the
        estimate's components, such as the arms' means. Each moves by the multiplier times the
        variance that it has after moving.
        """
        moves = self._component_moves(multiplier)
        fixed_move = multiplier * self.fixed_variance
        # Without a log or logit link, the moves simply add up.
        if self.rise is None or self.fall is None:
            total_move = moves.sum(axis=0) + fixed_move
            return total_move, multiplier * total_move

        # Under a link, `moves` are only linear approximations, and are converted to true moves.
        # These are the relative changes in each arm's mean p, and in 1 - p.
        mean_change = np.maximum(self.rise * moves, -1)
        complement_change = np.maximum(-self.fall * moves, -1)
        # A mean at the edge of its range is infinitely far away.
        with np.errstate(divide="ignore"):
            link_change = np.log1p(mean_change) - np.log1p(complement_change)
            true_moves = link_change / (self.rise + self.fall)
            statistic_terms = moves / ((1 + mean_change) * (1 + complement_change))
        total_move = true_moves.sum(axis=0) + fixed_move
        return total_move, multiplier * (statistic_terms.sum(axis=0) + fixed_move)

    def _component_moves(self, t: Array) -> Array:
        """Find how far each component moves from its estimate at the Lagrange multiplier t.

        A component is a part of an estimate, such as an arm's mean. Its variance after a move d is
        v + s d - q d^2, where v, s and q are `variance`, `slope` and `curvature`. The move is the
        positive root of d = t (v + s d - q d^2). A quadratic's root has two equivalent formulas,
        and the one that avoids subtracting nearly equal numbers is used.
        """
        curvature = np.maximum(self.curvature, LEAST_CURVATURE)
        linear = 1 - t * self.slope
        discriminant = linear**2 + 4 * (t * curvature) * (t * self.variance)
        stable_sum = np.sqrt(discriminant) + (np.abs(linear) + TINY)
        return np.where(
            linear > 0, 2 * t * self.variance / stable_sum, stable_sum / (2 * t * curvature)
        )

    def solve(self, too_small: Callable[[Array, Array], Array]) -> Array:
        """Find each estimate's largest Lagrange multiplier at which `too_small` is still true.

        `too_small` is given the tested value's distance from the estimate, and its score statistic.
        The search is a bisection of the multiplier's logarithm.
        """
        low = np.exp(-LOG_MULTIPLIER_RANGE) / np.where(self.scale > 0, self.scale, 1)
        log_step = 2 * LOG_MULTIPLIER_RANGE
        for _ in range(BISECTIONS):
            log_step /= 2
            multiplier = low * np.exp(log_step)
            move, statistic = self.at(multiplier)
            low = np.where(too_small(move, statistic), multiplier, low)
        return low


def _events(chunk: Chunk) -> RateDependence | None:
    """Return the model of how each row's variance depends on its arm's mean, if there is one."""
    return chunk.noise.rate_dependence if chunk.noise else None


def arm_count_and_link(parts: Parts[Any]) -> tuple[int, str]:
    """Count the arms whose variance depends on their mean, and name the link that compares them."""

    def of_chunk(chunk: Chunk) -> tuple[int, str]:
        events = _events(chunk)
        return (events.arm_count, events.link) if events else (0, "identity")

    return parts.from_first_piece(of_chunk)


def component_sums(batch: Chunk, loadings: Array, influence: Array) -> Array:
    """Add up, over a block of rows, the sums that give the variance components of m estimates.

    A score interval, such as Wilson's, treats an estimate as a sum of components, such as the arms'
    means. If a component's true value lay d above its estimate, its variance would be
    v + s d - q d^2.

    The rows' `loadings` and `influence` values are (n, m). Each arm gives two components: one for
    the rows whose outcomes raise the estimate, and one for those whose outcomes lower it.

    The result (m, C, 4) has four numbers for each component. The first is how far the estimate
    moves when the arm's mean shifts by 1. The others are v, s and q, with d measured as a shift in
    that mean. `components_from` converts them to the estimate's scale.
    """
    # This says how each row's mean and variance depend on its arm's mean outcome.
    events = _events(batch)
    assert events is not None
    row_sensitivities = loadings * events.mean_slope[:, None]
    sums = []
    for arm in range(events.arm_count):
        for sign in (1, -1):
            in_component = (events.arm == arm)[:, None] & (sign * row_sensitivities > 0)
            squared_loadings = loadings**2 * in_component
            move = np.sum(row_sensitivities * in_component, axis=0)
            variance = np.sum(influence**2 * in_component, axis=0)
            slope = events.variance_slope @ squared_loadings
            curvature = events.variance_curvature @ squared_loadings
            sums.append([move, variance, slope, curvature])
    return np.array(sums).transpose(2, 0, 1)


def components_from(sums: Array, link: str) -> Array:
    """Compute the estimates' variance components from sums over all the rows.

    A score interval, such as Wilson's, treats an estimate as a sum of components, such as the arms'
    means. If a component's true value lay d above its estimate, its variance would be
    v + s d - q d^2.

    `sums` is the total of `component_sums`. For each component it holds how far the estimate moves
    when the arm's mean shifts by 1, and then v, s and q on the arm's scale. The result has v, s and
    q on the estimate's scale. A log or logit `link` adds two columns; see `with_link`.
    """
    moves = sums[..., 0]
    components = sums[..., 1:] * _per_unit_move(moves)
    if link == "identity":
        return components
    return with_link(components, moves, link == "logit")


def score_interval_matrices_of(influence: Influence) -> tuple[tuple[Array, ...], Array]:
    """Compute the matrices from which a curve's variance components follow at any point.

    A score interval, such as Wilson's, treats an estimate as a sum of components, such as the arms'
    means. If a component's true value lay d above its estimate, its variance would be
    v + s d - q d^2.

    The first result has an array (arms, 3, J, J) for each fit of J basis functions. It holds three
    matrices M for each arm, one each for v, s and q. The value of v, s or q at a point is u' M u.
    Here u holds the basis functions at that point, after they are transformed to be orthonormal on
    the data.

    The second result (arms, 2) holds the two further columns that a log or logit link needs. They
    are the same at every point. Without such a link it is empty.
    """
    arm_count, link = arm_count_and_link(influence.parts)
    if not arm_count:
        return (), np.empty((0, 0))

    def sums(batch: Chunk) -> tuple[float, Array, list[Array]]:
        events = _events(batch)
        assert events is not None
        arm_masks = [events.arm == arm for arm in range(arm_count)]
        all_loadings = influence.loadings(batch)
        all_residuals = influence.residuals(batch, all_loadings)
        forms: list[Array] = []
        for loadings, residual in zip(all_loadings, all_residuals, strict=True):
            terms = np.array([residual**2, events.variance_slope, events.variance_curvature])
            by_arm = [_weighted_grams(loadings[in_arm], terms[:, in_arm]) for in_arm in arm_masks]
            forms.append(np.array(by_arm))
        weighted_responses = np.array(arm_masks) @ (batch.weight * events.mean_slope)
        return batch.weight.sum(), weighted_responses, forms

    total_weight, weighted_responses, forms = total_by_batch(influence.parts, sums)
    # This is how far the curve moves when an arm's mean shifts by 1. It converts d from a shift in
    # that mean to a move of the curve.
    sensitivities = weighted_responses / total_weight
    factors = _per_unit_move(sensitivities)[..., None, None]
    forms = tuple(symmetrised(form) * factors for form in forms)
    if link == "identity":
        return forms, np.empty((0, 0))
    return forms, with_link(np.empty((arm_count, 0)), sensitivities, link == "logit")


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


def _per_unit_move(moves: Array) -> Array:
    """Compute the factors that convert v, s and q from an arm's scale to the estimate's scale.

    For a score interval, a variance is written as v + s d - q d^2, where d is the distance of the
    tested value from the estimate.

    `moves` says how far the estimate moves when each arm's mean shifts by 1. If that is c, then a
    move d of the estimate is a shift of d / c in the arm. So the factors of v, s and q are 1, 1 / c
    and 1 / c^2.
    """
    inverse = np.divide(1, moves, out=np.zeros_like(moves), where=moves != 0)
    return np.stack([np.ones_like(moves), inverse, inverse**2], axis=-1)
