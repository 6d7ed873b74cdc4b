"""Score intervals serve an outcome whose variance depends on its mean (Wilson 1927; Miettinen and
Nurminen 1985).

An arm with no events has no variance at the estimate, but it has one at any value being tested.
An estimate is a sum of components, one for each arm. When a component moves by d, its variance
becomes v + s d - q d^2, where s is about what one event adds to the estimate, and q is one over the
arm's size. The quasi-likelihood that is maximised under the tested value moves each component by t
times its own new variance, for one Lagrange multiplier t. The score statistic is the sum of each
squared move over its variance. Both it and the sum of the moves rise with t.

`components` (m, C, 3) holds v, s and q for each of m estimates. The rest of an estimate's variance
is a further component that does not change.

A log ratio or a log odds ratio is no sum of means, but of their logs or logits. Its components have
two more columns: how far the estimate moves when the arm's log or logit rises by 1, and 1 if it is
a logit. Then d is the move of the linearised estimate, and the link turns it into the true move.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from fwlearn.core.arrays import Array, symmetrised
from fwlearn.core.chunk import Chunk, Events
from fwlearn.core.influence import Influence
from fwlearn.core.parts import Parts, total_by_block

BISECTIONS = 50  # of a range of e^80, which leaves t exact to 13 digits
PLAIN_COLUMNS = 3  # v, s and q
TINY = 1e-300


def score_margin(error: Array, components: Array, critical: Array, side: int) -> Array:
    """Find how far the limit lies above the estimate if `side` is 1, or below if it is -1."""
    if not components.shape[1]:
        return critical * error
    path = _Path.of(error, components, side)
    multiplier = path.solve(lambda _, statistic: statistic < critical**2)
    margin = path.at(multiplier)[0] if path.has_link else critical**2 / multiplier
    return np.where(np.isfinite(error), np.where(path.scale > 0, margin, 0), error)


def tested_variance(error: Array, components: Array, distance: Array) -> Array:
    """Find the variance with which a Wald test equals the score test of a value that lies
    `distance` above the estimate."""
    if not components.shape[1]:
        return error**2
    path = _Path.of(error, components, np.sign(distance))
    multiplier = path.solve(lambda move, _: move < abs(distance))
    variance = abs(distance) / multiplier
    if path.has_link:
        variance = distance**2 / np.maximum(path.at(multiplier)[1], TINY)
    return np.where(np.isfinite(error) & (distance != 0) & (path.scale > 0), variance, error**2)


def with_link(components: Array, moves: Array, odds: bool) -> Array:
    """Add the two columns of a link to plain components. `moves` has one entry for each."""
    moves = np.broadcast_to(moves, components.shape[:-1])
    return np.concatenate([components, np.stack([moves, 0 * moves + odds], axis=-1)], axis=-1)


def scaled_components(components: Array, factor: Array | float) -> Array:
    """Give the components of each estimate times its `factor`."""
    powers = np.array([2, 1, 0, 1, 0])[: components.shape[-1]]
    return components * np.asarray(factor, float)[..., None, None] ** powers


@dataclass(frozen=True)
class _Path:
    """The components of m estimates, as the tested values move away to one side. Each is (C, m).

    rest (m,): the variance that no component holds.  scale (m,): about the size of a margin.
    rise, fall: under a link, a move d multiplies the arm's mean by 1 + rise d, and one less that
        mean by 1 - fall d. The slope is then that of the variance over those two factors.
    """

    variance: Array
    slope: Array
    curvature: Array
    rest: Array
    scale: Array
    rise: Array | None = None
    fall: Array | None = None

    @classmethod
    def of(cls, error: Array, components: Array, side: Array | int) -> Self:
        variance, slope, curvature = components.T[:PLAIN_COLUMNS]
        total = np.where(np.isfinite(error), error, 0) ** 2
        variance = np.maximum(variance, 0)  # a quadratic form can round to just below it
        variance = variance * np.minimum(total / np.maximum(variance.sum(axis=0), TINY), 1)
        rest = total - variance.sum(axis=0)
        scale = np.sqrt(total) + np.abs(slope).sum(axis=0)
        if components.shape[-1] == PLAIN_COLUMNS:
            return cls(variance, side * slope, curvature, rest, scale)

        moves, is_logit = components.T[PLAIN_COLUMNS:]
        moves = np.where(moves != 0, moves, 1)
        # These are the slope and the curvature for each unit by which the log or logit rises.
        per_unit, bend = slope * moves, np.maximum(curvature, 0) * moves**2
        binomial = 2 * bend + np.hypot(per_unit, 2 * bend)
        risk = is_logit * 2 * bend / np.maximum(per_unit + binomial, TINY)
        direction = np.where(side < 0, -1, 1) / moves
        rise, fall = (1 - risk) * direction, risk * direction
        # Covariates may explain part of an arm's variance, but none of that of further events.
        explained = np.maximum(np.where(is_logit, binomial, per_unit + bend) - variance, 0)
        slope = explained * (rise - fall) - (1 - is_logit) * bend * direction
        variance = np.maximum(variance, 1e-9 * binomial)  # so that no move is a jump
        return cls(variance, slope, 0 * curvature, rest, scale, rise, fall)

    @property
    def has_link(self) -> bool:
        return self.rise is not None

    def at(self, multiplier: Array) -> tuple[Array, Array]:
        """Give each estimate's move, and its score statistic."""
        t, curvature = multiplier, np.maximum(self.curvature, 1e-30)
        # The positive root of d = t (v + s d - q d^2), in the form that does not cancel.
        linear = 1 - t * self.slope
        root = np.sqrt(linear**2 + 4 * (t * curvature) * (t * self.variance))
        root += np.abs(linear) + TINY
        moves = np.where(linear > 0, 2 * t * self.variance / root, root / (2 * t * curvature))
        if self.rise is None or self.fall is None:
            move = moves.sum(axis=0) + t * self.rest
            return move, t * move
        up, down = np.maximum(self.rise * moves, -1), np.maximum(-self.fall * moves, -1)
        with np.errstate(divide="ignore"):  # a mean at the edge of its range is infinitely far
            on_link = (np.log1p(up) - np.log1p(down)) / (self.rise + self.fall)
            statistic = moves / ((1 + up) * (1 + down))
        return on_link.sum(axis=0) + t * self.rest, t * (statistic.sum(axis=0) + t * self.rest)

    def solve(self, too_small: Callable[[Array, Array], Array]) -> Array:
        """Find the largest multiplier whose move and statistic are still `too_small`."""
        low = np.exp(-40) / np.where(self.scale > 0, self.scale, 1)
        step = 80.0
        for _ in range(BISECTIONS):
            step /= 2
            multiplier = low * np.exp(step)
            low = np.where(too_small(*self.at(multiplier)), multiplier, low)
        return low


def _events(chunk: Chunk) -> Events | None:
    return chunk.noise.events if chunk.noise else None


def events_layout(parts: Parts[Any]) -> tuple[int, str]:
    """Count the arms whose variance depends on their mean, and name the link that compares them."""

    def of_chunk(chunk: Chunk) -> tuple[int, str]:
        events = _events(chunk)
        return (events.arms, events.link) if events else (0, "identity")

    return parts.first(of_chunk)


def component_sums(block: Chunk, loadings: Array, influence: Array) -> Array:
    """Add up, over a block of rows, what the components of m estimates are made from.

    The rows' `loadings` and `influence` values are (n, m). The rows of an arm that raise an
    estimate and those that lower it are two components.
    """
    events = _events(block)
    assert events is not None
    moved = loadings * events.response[:, None]
    table = []
    for arm in range(events.arms):
        for sign in (1, -1):
            rows = (events.arm == arm)[:, None] & (sign * moved > 0)
            squares = loadings**2 * rows
            variance = np.sum(influence**2 * rows, axis=0)
            move = np.sum(moved * rows, axis=0)
            table.append([move, variance, events.slope @ squares, events.curvature @ squares])
    return np.array(table).transpose(2, 0, 1)


def components_from(sums: Array, link: str) -> Array:
    """Turn the total of `component_sums` into components."""
    moves = sums[..., 0]
    components = sums[..., 1:] * _per_unit_move(moves)
    return components if link == "identity" else with_link(components, moves, link == "logit")


def component_forms(influence: Influence) -> tuple[tuple[Array, ...], Array]:
    """Find what gives a curve's components at any point.

    For each fit there are quadratic forms (arms, 3, J, J). The link's columns (arms, 2) are the
    same at every point, and empty for a difference.
    """
    arms, link = events_layout(influence.parts)
    if not arms:
        return (), np.empty((0, 0))

    def sums(block: Chunk) -> tuple[float, Array, list[Array]]:
        events, loadings = _events(block), influence.loadings(block)
        assert events is not None
        members = [events.arm == arm for arm in range(arms)]
        forms = []
        for of_fit, residual in zip(loadings, influence.residuals(block, loadings), strict=True):
            terms = np.array([residual**2, events.slope, events.curvature])
            pieces = ((of_fit[rows], terms[:, rows]) for rows in members)
            forms.append(np.array([[(x.T * term) @ x for term in each] for x, each in pieces]))
        return block.weight.sum(), np.array(members) @ (block.weight * events.response), forms

    total, moved, forms = total_by_block(influence.parts, sums)
    moves = moved / total
    forms = tuple(symmetrised(form) * _per_unit_move(moves)[..., None, None] for form in forms)
    if link == "identity":
        return forms, np.empty((0, 0))
    return forms, with_link(np.empty((arms, 0)), moves, link == "logit")


def with_link_columns(components: Array, link_columns: Array) -> Array:
    """Join components (m, arms, 3) that came from `component_forms` to their link's columns."""
    if not link_columns.size:
        return components
    return with_link(components, link_columns[:, 0], bool(link_columns[0, 1]))


def _per_unit_move(moved: Array) -> Array:
    """Give the factors on v, s and q, where a shift of 1 in an arm moves the estimate so far."""
    inverse = np.divide(1, moved, out=np.zeros_like(moved), where=moved != 0)
    return np.stack([np.ones_like(moved), inverse, inverse**2], axis=-1)
