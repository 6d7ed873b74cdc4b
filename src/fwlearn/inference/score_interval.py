"""Score intervals, for an outcome whose variance depends on its mean (Wilson 1927; Miettinen and
Nurminen 1985).

An arm with no events has no variance at the estimate, but it has one at any value being tested.
An estimate is a sum of components, one for each arm. When a component moves by d, its variance
becomes v + s d - q d^2, where s is about what one event adds to the estimate, and q is one over the
arm's size. The quasi-likelihood that is maximised under the tested value moves each component by t
times its own new variance, for one Lagrange multiplier t. With D the sum of the moves, the variance
at the tested value is D / t, and the score statistic is t D. Both D and t D rise with t.

`components` (m, C, 3) holds v, s and q for each of m estimates. The rest of an estimate's variance
is a further component that does not change.
"""

from collections.abc import Callable

import numpy as np

from fwlearn.core.arrays import Array, symmetrised
from fwlearn.core.chunk import Chunk, Events
from fwlearn.core.influence import Influence
from fwlearn.core.parts import total_by_block

BISECTIONS = 50  # of a range of e^80, which leaves t exact to 13 digits


def score_margin(error: Array, components: Array, critical: Array, side: int) -> Array:
    """How far the limit lies above the estimate if `side` is 1, or below if it is -1."""
    if not components.shape[1]:
        return critical * error
    t = _multiplier(error, components, side, lambda t, moved: t * moved < critical**2)
    return np.where(np.isfinite(error), critical**2 / t, error)


def tested_variance(error: Array, components: Array, distance: Array) -> Array:
    """The variance if the truth lay `distance` above the estimate."""
    if not components.shape[1]:
        return error**2
    t = _multiplier(error, components, np.sign(distance), lambda _, moved: moved < abs(distance))
    return np.where(np.isfinite(error) & (distance != 0), abs(distance) / t, error**2)


def _multiplier(
    error: Array, components: Array, side: Array | int, too_small: Callable[[Array, Array], Array]
) -> Array:
    variance, slope, curvature = components.T
    total, slope = np.where(np.isfinite(error), error, 0) ** 2, side * slope
    variance = np.maximum(variance, 0)  # a quadratic form can round to just below it
    variance = variance * np.minimum(total / np.maximum(variance.sum(axis=0), 1e-300), 1)
    rest, curvature = total - variance.sum(axis=0), np.maximum(curvature, 1e-30)
    scale = np.sqrt(total) + np.abs(slope).sum(axis=0)
    low, step = np.exp(-40) / np.where(scale > 0, scale, 1e250), 80.0
    for _ in range(BISECTIONS):
        step /= 2
        t = low * np.exp(step)
        # The positive root of d = t (v + s d - q d^2), in the form that does not cancel.
        linear = 1 - t * slope
        root = np.sqrt(linear**2 + 4 * (t * curvature) * (t * variance)) + np.abs(linear) + 1e-300
        moves = np.where(linear > 0, 2 * t * variance / root, root / (2 * t * curvature))
        low = np.where(too_small(t, moves.sum(axis=0) + t * rest), t, low)
    return np.where(scale > 0, low, np.inf)


def _events(chunk: Chunk) -> Events | None:
    return chunk.noise.events if chunk.noise else None


def _arms(influence: Influence) -> int:
    return influence.parts.first(lambda c: events.arms if (events := _events(c)) else 0)


def components_of(influence: Influence, contrasts: Array) -> Array:
    """For contrasts (m, J) of one fit. Rows that raise one and rows that lower it move apart."""
    arms = _arms(influence)
    if not arms:
        return np.empty((len(contrasts), 0, 3))

    def sums(block: Chunk) -> Array:
        events, loadings = _events(block), influence.loadings(block)
        assert events is not None
        own, (residual,) = loadings[0] @ contrasts.T, influence.residuals(block, loadings)
        moved, table = own * events.response[:, None], []
        terms = np.array([residual**2, events.slope, events.curvature])
        for arm in range(arms):
            for sign in (1, -1):
                rows = (events.arm == arm)[:, None] & (sign * moved > 0)
                table.append([np.sum(moved * rows, axis=0), *(terms @ (own**2 * rows))])
        return np.array(table).transpose(2, 0, 1)

    table = total_by_block(influence.parts, sums)
    return table[..., 1:] * _per_unit_move(table[..., 0])


def component_forms(influence: Influence) -> tuple[Array, ...]:
    """For each fit (arms, 3, J, J): the quadratic forms that give the components at any point."""
    arms = _arms(influence)
    if not arms:
        return ()

    def sums(block: Chunk) -> tuple[float, Array, list[Array]]:
        events, loadings, forms = _events(block), influence.loadings(block), []
        assert events is not None
        members = [events.arm == arm for arm in range(arms)]
        for own, residual in zip(loadings, influence.residuals(block, loadings), strict=True):
            terms = np.array([residual**2, events.slope, events.curvature])
            pieces = ((own[rows], terms[:, rows]) for rows in members)
            forms.append(np.array([[(x.T * term) @ x for term in each] for x, each in pieces]))
        return block.weight.sum(), np.array(members) @ (block.weight * events.response), forms

    total, moved, forms = total_by_block(influence.parts, sums)
    return tuple(symmetrised(own) * _per_unit_move(moved / total)[..., None, None] for own in forms)


def _per_unit_move(moved: Array) -> Array:
    """Factors on v, s and q, where a shift of 1 in an arm's mean moves the estimate by `moved`."""
    inverse = np.divide(1, moved, out=np.zeros_like(moved), where=moved != 0)
    return np.stack([np.ones_like(moved), inverse, inverse**2], axis=-1)
