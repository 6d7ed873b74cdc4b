"""Bridges whose slopes vary with the covariates that matter, however many others are idle.

A kernel in twenty covariates is nearly flat in each, so it cannot learn that a proxy counts in one
group and not in another. The linear part is therefore multiplied by each modifier or covariate
along which the moment conditions clearly fail, and the kernel then sees only those.

A variation too faint for either bridge's search leaves both only slightly wrong, and the answer's
bias is the product of their errors.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from fwlearn.core.arrays import Array
from fwlearn.core.training import Training
from fwlearn.learners.bridges.moments import (
    Arguments,
    Equation,
    Solution,
    moment_terms,
    solve_linear,
)
from fwlearn.learners.bridges.solvers import LARGEST_INPUT, Bridge

Factor = tuple[
    int, int
]  # a column of the context, and 1 for its line or else a count of half-waves
MOST_WAVES = 4  # judgement: two full periods; the kernel takes what is finer
MOST_FACTORS, SEARCH_ROWS = 12, 20_000  # bounds on cost
ROWS_PER_TERM = 25  # judgement: with fewer, a product is mostly noise
HALVING_F = 10.0  # a product that is weakly identified by the usual rule keeps half its effect
# Tail bounds on the probability of finding an idle covariate, and an idle modifier. Taking in every
# modifier unasked cost 6% in error on weak_proxies, in benchmarks/accuracy.py.
FALSE_COVARIATE, FALSE_MODIFIER = 0.01, 0.05
# Once one bridge has passed its search, a misfit this small in the other costs under half a
# standard error. Mending all of them cost 4% in error on weak_proxies.
SECOND_BRIDGE_SHARE = 0.02


@dataclass(frozen=True)
class Variation:
    factors: tuple[Factor, ...] = ()

    def __call__(self, side: Arguments) -> Arguments:
        if not self.factors:
            return side
        products = np.hstack(
            [side.linear * _values(side.context, f)[:, None] for f in self.factors]
        )
        context = side.context[:, sorted({j for j, _ in self.factors})]
        optional = side.optional + (HALVING_F,) * products.shape[1]
        linear = np.hstack([side.linear, products])
        return replace(side, linear=linear, context=context, optional=optional)

    def of(self, equation: Equation) -> Equation:
        elsewhere = [(factor, self(side)) for factor, side in equation.elsewhere]
        unknown, tests = self(equation.unknown), self(equation.tests)
        return replace(equation, unknown=unknown, tests=tests, elsewhere=elsewhere)


@dataclass(frozen=True)
class SolvedBridge:
    variation: Variation
    solution: Solution

    def __call__(self, side: Arguments) -> Array:
        return self.solution(self.variation(side))


def solve_bridge(
    bridge: Bridge,
    equation: Equation,
    train: Training,
    modifiers: Sequence[int],
    partner: SolvedBridge | None = None,
) -> SolvedBridge:
    """`modifiers` are columns of the context. What the `partner` bridge varies with, this one does
    too, so that each can correct the other there."""
    variation = partner.variation if partner else Variation()
    if not bridge._plain:
        least = SECOND_BRIDGE_SHARE if partner else 0.0
        variation = _search(variation, equation, train, modifiers, least)
    return SolvedBridge(variation, bridge._solve(variation.of(equation), train))


def _values(context: Array, factor: Factor) -> Array:
    column, waves = context[:, factor[0]], factor[1]
    if waves == 1:
        return np.clip(column, -LARGEST_INPUT, LARGEST_INPUT)
    return np.cos(waves * np.pi * ndtr(column))


def _search(
    variation: Variation,
    equation: Equation,
    train: Training,
    modifiers: Sequence[int],
    least: float,
) -> Variation:
    """Add, one at a time, the factor with the clearest score test against the linear solution.
    Its moment must also have a squared correlation of `least`."""
    room = np.count_nonzero(equation.g1) // (ROWS_PER_TERM * equation.unknown.linear.shape[1]) - 1
    if room <= 0 or not equation.tests.context.shape[1]:
        return variation
    if len(train) > SEARCH_ROWS:
        rows = np.random.default_rng(train.seed).choice(len(train), SEARCH_ROWS, replace=False)
        equation, train = equation.take(rows), train.take(rows)
    context, weight = equation.tests.context, train.weight / train.weight.sum()
    factors = [(j, 1) for j in range(context.shape[1])]
    for j, column in enumerate(context.T):
        factors += [(j, waves) for waves in range(2, min(len(np.unique(column)), MOST_WAVES + 1))]
    table = np.column_stack([_values(context, factor) for factor in factors])
    table = (table - weight @ table) * weight[:, None]
    asked = np.array([j in modifiers for j, _ in factors])
    rivals = np.where(asked, asked.sum() / FALSE_MODIFIER, len(factors) / FALSE_COVARIATE)
    units = train.unit_sums(weight[:, None])[:, 0]
    threshold = np.maximum(
        2 * np.log(rivals * equation.tests.linear.shape[1]), least / (units @ units)
    )
    while len(variation.factors) < min(room, MOST_FACTORS):
        varied = variation.of(equation)
        fitted = solve_linear(varied, train)(varied.unknown)
        margin = np.zeros(len(factors))
        for term in moment_terms(equation, fitted, lambda side: side.linear).T:
            scores = train.unit_sums(table * term[:, None])
            squared_t = scores.sum(axis=0) ** 2 / (np.einsum("ij,ij->j", scores, scores) + 1e-300)
            margin = np.maximum(margin, squared_t - threshold)
        margin[[factor in variation.factors for factor in factors]] = 0
        if not margin.any():
            break
        variation = Variation((*variation.factors, factors[int(margin.argmax())]))
    return variation
