"""One solver for conditional moment equations, E[g1 f(V) + g2 | V'] = 0.

f is a combination of functions of V, and functions of V' test the equation. With m the mean of the
test functions times the residual, f minimises m' M m plus a penalty: the value of the adversarial
game of Ghassami et al. (2022), and two-stage least squares when nothing is penalised. Only sums
over rows enter, so the cost is linear in them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Literal, Self

import numpy as np

from fwlearn.core.arrays import BLOCK_ROWS, Array
from fwlearn.core.training import Training

INNER_FOLDS = 4  # judgement: three quarters of the rows behave much like all of them
# Many weak test functions pull a solution toward least squares, which is the confounded answer.
# So the few linear ones count this many times more.
LINEAR_EMPHASIS = 50.0  # benchmarks/accuracy.py checks it, on weak_proxies
CLEARLY_NEEDED = 9.0  # the squared t-ratio beyond which an optional column is set free; judgement
CLEAR_GAIN = 4.0  # held-out chi-squared that more flexibility must bring: two standard errors


@dataclass(frozen=True)
class Arguments:
    """The arguments of a function. Its part in `linear` is never penalised; it may be any smooth
    function of `key` (proxies, treatment) and `context` (covariates), all on unit scale.

    The last linear columns are optional: each is shrunk unless it is clearly needed, and
    `optional` has the F statistic at which it keeps half its effect. `treatment` says what the
    first column of `key` is, if it is not a proxy.
    """

    linear: Array
    key: Array
    context: Array
    optional: tuple[float, ...] = ()
    treatment: Literal["arm", "dose"] | None = None

    @property
    def proxies(self) -> Array:
        return self.key if self.treatment is None else self.key[:, 1:]

    def without_optional(self) -> Self:
        required = self.linear.shape[1] - len(self.optional)
        return replace(self, linear=self.linear[:, :required], optional=())

    def take(self, rows: Array | slice) -> Self:
        return replace(
            self, linear=self.linear[rows], key=self.key[rows], context=self.context[rows]
        )


@dataclass(frozen=True)
class Equation:
    """E[k(tests) (g1 f(unknown) + g2)] + sum of E[c k(side)] over `elsewhere` = 0, for every k.

    `elsewhere` evaluates the test function at other treatments than the one received.
    `linear_emphasis` is how many times more the linear test functions count.
    """

    unknown: Arguments
    tests: Arguments
    g1: Array
    g2: Array
    elsewhere: Sequence[tuple[Array, Arguments]] = ()
    linear_emphasis: float = LINEAR_EMPHASIS

    def take(self, rows: Array) -> Self:
        elsewhere = [(factor[rows], side.take(rows)) for factor, side in self.elsewhere]
        sides = self.unknown.take(rows), self.tests.take(rows)
        return type(self)(*sides, self.g1[rows], self.g2[rows], elsewhere, self.linear_emphasis)


@dataclass(frozen=True)
class Space:
    """A side's functions: its linear part made orthonormal, then `flexible`."""

    whitener: Array
    flexible: Callable[[Arguments], Array]

    @classmethod
    def of(cls, side: Arguments, weight: Array, flexible: Callable[[Arguments], Array]) -> Self:
        values, vectors = np.linalg.eigh(side.linear.T @ (side.linear * weight[:, None]))
        kept = values > 1e-11 * values[-1]
        return cls(vectors[:, kept] / np.sqrt(values[kept] / weight.sum()), flexible)

    @property
    def linear_size(self) -> int:
        return self.whitener.shape[1]

    def __call__(self, side: Arguments) -> Array:
        return np.hstack([side.linear @ self.whitener, self.flexible(side)])


@dataclass(frozen=True)
class Tuning:
    """A penalty on each flexible function of either side. Infinity leaves it out."""

    unknown: Array
    tests: Array


@dataclass(frozen=True)
class Solution:
    """moment_error: the held-out squared projected residual, over what noise alone would leave.
    unmet: its excess over that, as a share of the residual's variance.
    """

    space: Space
    coef: Array
    moment_error: float = 0.0
    unmet: float = 0.0

    def __call__(self, side: Arguments) -> Array:
        size = self.space.linear_size
        values = side.linear @ (self.space.whitener @ self.coef[:size])
        if self.coef[size:].any():
            for start in range(0, len(values), BLOCK_ROWS):
                rows = slice(start, start + BLOCK_ROWS)
                values[rows] += self.space.flexible(side.take(rows)) @ self.coef[size:]
        return values


def solve_linear(equation: Equation, train: Training) -> Solution:
    sides, nothing = (equation.unknown, equation.tests), np.empty(0)
    unknown, tests = (Space.of(side, train.weight, lambda s: s.key[:, :0]) for side in sides)
    return solve_equation(equation, train, unknown, tests, [Tuning(nothing, nothing)])


def solve_equation(
    equation: Equation,
    train: Training,
    unknown: Space,
    tests: Space,
    tunings: Sequence[Tuning],
    judged_by: Array | None = None,
) -> Solution:
    """Solve with the simplest of `tunings` that no later one clearly beats on held-out rows.

    `judged_by` is the test functions' penalty in that comparison, if not the last tuning's.
    """
    weight, fold = train.weight / train.weight.sum(), train.folds(INNER_FOLDS)
    folds = [np.flatnonzero(fold == k) for k in np.unique(fold)]
    sums = [_sums(equation, weight, rows, unknown, tests) for rows in folds]
    cross, target, gram = (np.sum(parts, axis=0) for parts in zip(*sums, strict=True))
    strength = float(weight @ equation.g1**2)

    # Rows that penalise the optional columns' coefficients, in their original units.
    first = equation.unknown.linear.shape[1] - len(equation.unknown.optional)
    sizes = weight @ (equation.unknown.linear[:, first:] * equation.g1[:, None]) ** 2
    sizes *= max(equation.linear_emphasis, 1) * (weight @ weight)
    sizes *= np.array(equation.unknown.optional)
    restraint = np.sqrt(sizes)[:, None] * unknown.whitener[first:]
    restraint = np.pad(restraint, ((0, 0), (0, cross.shape[1] - unknown.linear_size)))

    @cache
    def metric_for(penalty: tuple[float, ...]) -> Array:
        return _metric(gram, tests.linear_size, np.array(penalty), equation.linear_emphasis)

    def solver(tuning: Tuning, restraint: Array) -> Callable[[Array, Array], Array]:
        metric = metric_for(tuple(tuning.tests))
        penalty = np.r_[np.zeros(unknown.linear_size), strength * tuning.unknown]
        used = np.isfinite(penalty)
        prior = np.vstack([np.diag(np.sqrt(penalty[used])), restraint[:, used]])

        def coefficients(cross: Array, target: Array) -> Array:
            # The least-squares form keeps the precision that the normal equations would lose.
            system = np.vstack([metric @ cross[:, used], prior])
            coef = np.zeros((len(used), *target.shape[1:]))
            right = np.concatenate([-metric @ target, np.zeros((len(prior), *target.shape[1:]))])
            if (penalty[used] > 0).any():
                normal = system.T @ system + 1e-10 * strength * np.eye(used.sum())
                coef[used] = np.linalg.solve(normal, system.T @ right)
            else:
                coef[used] = np.linalg.lstsq(system, right, rcond=1e-8)[0]
            return coef

        return coefficients

    simplest = solver(tunings[0], restraint)
    pilot = simplest(cross, target)
    covariance = _noise(equation, train, Solution(unknown, pilot), tests)
    if len(restraint):
        # Doubt about a coefficient is no reason to shrink one that the data clearly ask for.
        influence = restraint @ simplest(cross, np.eye(len(target)))
        variance = np.sum((influence @ covariance) * influence, axis=1)
        squared_t = (restraint @ pilot) ** 2 / (variance + 1e-300)
        restraint /= np.maximum(squared_t / CLEARLY_NEEDED, 1)[:, None]

    solvers = [solver(tuning, restraint) for tuning in tunings]
    judge = _metric(gram, tests.linear_size, tunings[-1].tests if judged_by is None else judged_by)
    errors = np.zeros(len(tunings))
    for rows, (own_cross, own_target, _) in zip(folds, sums, strict=True):
        share = weight[rows].sum()
        for k, coefficients in enumerate(solvers if len(folds) > 1 else ()):
            coef = coefficients(
                (cross - own_cross) / (1 - share), (target - own_target) / (1 - share)
            )
            errors[k] += np.sum((judge @ (own_cross @ coef + own_target)) ** 2) / share

    noise = np.sum((judge @ covariance) * judge)
    per_function = noise / np.sum((judge @ gram) * judge)
    best = int(np.flatnonzero(errors <= errors.min() + CLEAR_GAIN * per_function)[0])
    coef = solvers[best](cross, target)
    if noise <= 0 or not errors[best]:
        return Solution(unknown, coef)
    excess = (errors[best] - len(folds) * noise) * (weight @ weight) / per_function
    return Solution(unknown, coef, float(errors[best] / (len(folds) * noise)), float(excess))


def _sums(
    equation: Equation, weight: Array, rows: Array, unknown: Space, tests: Space
) -> tuple[Array, Array, Array]:
    """Over these rows: tests x g1 x unknown, tests x g2, and tests x tests."""
    totals = []
    for block in np.array_split(rows, len(rows) // BLOCK_ROWS + 1):
        plain = tests(equation.tests.take(block))
        weighted = plain * weight[block, None]
        cross = weighted.T @ (unknown(equation.unknown.take(block)) * equation.g1[block, None])
        target = weighted.T @ equation.g2[block]
        for factor, side in equation.elsewhere:
            target += (factor[block] * weight[block]) @ tests(side.take(block))
        totals.append((cross, target, weighted.T @ plain))
    cross, target, gram = (np.sum(parts, axis=0) for parts in zip(*totals, strict=True))
    return cross, target, gram


def _metric(gram: Array, linear: int, penalty: Array, emphasis: float = 0.0) -> Array:
    """R with R'R = (gram + penalty)^-1 + emphasis on the (orthonormal) linear functions."""
    penalty = np.r_[np.zeros(linear), penalty]
    used = np.flatnonzero(np.isfinite(penalty))
    values, vectors = np.linalg.eigh(gram[np.ix_(used, used)] + np.diag(penalty[used]))
    kept = values > 1e-11 * values[-1]
    root = np.zeros((kept.sum(), len(gram)))
    root[:, used] = (vectors[:, kept] / np.sqrt(values[kept])).T
    return np.vstack([root, np.sqrt(emphasis) * np.eye(linear, len(gram))]) if emphasis else root


def moment_terms(equation: Equation, fitted: Array, tests: Callable[[Arguments], Array]) -> Array:
    """(n, k): each row's part of each moment, where the unknown takes the values `fitted`."""
    terms = tests(equation.tests) * (equation.g1 * fitted + equation.g2)[:, None]
    for factor, side in equation.elsewhere:
        terms += factor[:, None] * tests(side)
    return terms


def _noise(equation: Equation, train: Training, solution: Solution, tests: Space) -> Array:
    """The covariance that sampling alone gives the moments, from a block of rows."""
    order = np.random.default_rng(train.seed).permutation(len(train))
    rows = (order if train.cluster is None else np.argsort(train.cluster))[:BLOCK_ROWS]
    block, some = equation.take(rows), train.take(rows)
    terms = moment_terms(block, solution(block.unknown), tests)
    scores = some.unit_sums(terms * some.weight[:, None])
    return scores.T @ scores / (some.weight.sum() * train.weight.sum())
