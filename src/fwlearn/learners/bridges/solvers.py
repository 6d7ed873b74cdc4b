"""The two forms of the bridge solver: kernels, and polynomial sieves."""

from dataclasses import dataclass
from itertools import combinations_with_replacement
from numbers import Integral
from typing import Literal

import numpy as np

from fwlearn.core.arrays import Array, side_by_side
from fwlearn.core.training import Training
from fwlearn.errors import DataError
from fwlearn.learners.bridges.moments import (
    Arguments,
    Equation,
    Solution,
    Space,
    Tuning,
    solve_equation,
)

# Half-decades, each over the rows. The least suit an outcome with next to no noise.
PENALTIES = (np.inf, 300.0, 100.0, 30.0, 10.0, 3.0, 1.0, 0.3, 0.1, 0.03, 0.01, 0.003, 0.001)
TEST_PENALTY = 10.0  # benchmarks/accuracy.py checks it
# The weights of the kernel's further parts, and the distance in normal scores over which a proxy's
# slope changes with the dose. All three were set on benchmarks/published.py.
SQUARES_WEIGHT, BY_DOSE_WEIGHT, DOSE_BANDWIDTH = 0.3, 3.0, 1.4
LARGEST_SQUARE = 9.0  # a proxy's square stops growing at three standard deviations
MOST_MONOMIALS = 250  # a bound on cost: the solver is cubic in them
LARGEST_INPUT = 3.5  # standard deviations, for a sieve's powers: one normal row in 2,000 is beyond


class Bridge:
    @property
    def _plain(self) -> bool:
        """Whether it is linear in the raw columns, with no help from the default learner."""
        return False

    def _solve(self, equation: Equation, train: Training) -> Solution:
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True)
class KernelBridge(Bridge):
    """The adversarial RKHS estimator on Nystrom features, with an unpenalised linear part.

    landmarks: How many rows span the kernel. The cost is rows times landmarks squared.
    penalty: On the squared RKHS norm, times the number of rows. None chooses it by the held-out
        projected residual.
    bandwidth: Of the Gaussian kernel, in units of the typical distance between two rows.
    """

    landmarks: int = 100
    penalty: float | None = None
    bandwidth: float = 1.0

    def __post_init__(self) -> None:
        if not isinstance(self.landmarks, Integral) or self.landmarks < 1:
            raise DataError(f"landmarks must be a positive whole number, not {self.landmarks!r}.")
        if not self.bandwidth > 0 or not (self.penalty is None or self.penalty > 0):
            raise DataError("A kernel bridge's bandwidth and penalty must be positive.")

    def _solve(self, equation: Equation, train: Training) -> Solution:
        rng = np.random.default_rng(train.seed)
        sides, everyone = (equation.unknown, equation.tests), np.arange(len(train))
        # f matters only where g1 is not zero, so its landmarks are drawn from those rows.
        marks = [rng.permutation(r)[: self.landmarks] for r in (equation.g1.nonzero()[0], everyone)]
        maps = [Nystrom.of(s.take(m), self.bandwidth) for s, m in zip(sides, marks, strict=True)]
        unknown, tests = (Space.of(s, train.weight, m) for s, m in zip(sides, maps, strict=True))
        on_unknown, on_tests = (np.ones(m.root.shape[1]) / len(train) for m in maps)
        penalties = PENALTIES if self.penalty is None else (self.penalty,)
        tunings = [Tuning(p * on_unknown, TEST_PENALTY * on_tests) for p in penalties]
        return solve_equation(equation, train, unknown, tests, tunings)


def kernel(left: Arguments, right: Arguments, bandwidth: float) -> Array:
    """Compare two sets of rows by a sum of three kernels.

    The first allows any smooth function. Half of it ignores the covariates, so that many of them
    cannot drown a proxy. The second lets the bridge bend along a proxy, also in the tails, where a
    Gaussian kernel fades. The third is a kernel in the dose times one in the proxies (Mastouri and
    colleagues 2021), which gives each proxy a slope that varies smoothly with the dose.
    """
    values = _gaussian(left.key, right.key, bandwidth)
    values *= (1 + _gaussian(left.context, right.context, bandwidth)) / 2
    count = max(left.proxies.shape[1], 1)
    left_squares, right_squares = (np.minimum(s.proxies**2, LARGEST_SQUARE) for s in (left, right))
    values += left_squares @ (right_squares.T * SQUARES_WEIGHT / count)
    if left.treatment == "dose":
        by_dose = _gaussian(left.key[:, :1], right.key[:, :1], DOSE_BANDWIDTH * bandwidth)
        by_dose *= BY_DOSE_WEIGHT + left.proxies @ (right.proxies.T * BY_DOSE_WEIGHT / count)
        values += by_dose
    return values


def _gaussian(left: Array, right: Array, bandwidth: float) -> Array:
    """Give the Gaussian kernel, with the bandwidth in units of the root of the column count."""
    exponent = left @ right.T
    exponent -= np.einsum("ij,ij->i", left, left)[:, None] / 2
    exponent -= np.einsum("ij,ij->i", right, right) / 2
    exponent /= bandwidth**2 * max(left.shape[1], 1)
    return np.exp(exponent, out=exponent)


@dataclass(frozen=True)
class Nystrom:
    """Features whose inner product is the kernel, exactly so at the landmarks."""

    marks: Arguments
    bandwidth: float
    root: Array

    @classmethod
    def of(cls, marks: Arguments, bandwidth: float) -> "Nystrom":
        values, vectors = np.linalg.eigh(kernel(marks, marks, bandwidth))
        kept = values > 1e-11 * values[-1]
        return cls(marks, bandwidth, vectors[:, kept] / np.sqrt(values[kept]))

    def __call__(self, side: Arguments) -> Array:
        return kernel(side, self.marks, self.bandwidth) @ self.root


@dataclass(frozen=True, kw_only=True)
class SieveBridge(Bridge):
    """Sieve two-stage least squares on polynomials.

    degree: 1 is textbook linear two-stage least squares in the raw columns. "auto" chooses from
        1 to 3 by the held-out projected residual.
    """

    degree: int | Literal["auto"] = "auto"

    def __post_init__(self) -> None:
        if self.degree != "auto" and self.degree not in range(1, 7):
            raise DataError(f"degree must be 'auto' or from 1 to 6, not {self.degree!r}.")

    @property
    def _plain(self) -> bool:
        return self.degree == 1

    def _solve(self, equation: Equation, train: Training) -> Solution:
        degrees = [1, 2, 3] if self.degree == "auto" else [int(self.degree)]
        sides = equation.unknown, equation.tests
        # A straight line always meets the linear tests, so squares judge it without steering it.
        reach = degrees[-1], max(degrees[-1], 2)
        sieves = [Monomials.of(s, most, len(train)) for s, most in zip(sides, reach, strict=True)]
        unknown, tests = (Space.of(s, train.weight, m) for s, m in zip(sides, sieves, strict=True))
        tunings = [Tuning(*(sieve.up_to(degree) for sieve in sieves)) for degree in degrees]
        return solve_equation(equation, train, unknown, tests, tunings, sieves[1].up_to(reach[1]))


@dataclass(frozen=True)
class Monomials:
    """Products of inputs, each a tuple of their positions in (key, context)."""

    products: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, side: Arguments, degree: int, rows: int) -> "Monomials":
        """Every product up to `degree` if there is room. Otherwise the families that mix most
        covariates go first, which keeps the two sides of an equation alike."""
        keys, context = side.key.shape[1], side.context.shape[1]
        room, others = min(MOST_MONOMIALS, rows // 10), range(keys, keys + context)
        products: list[tuple[int, ...]] = []
        if degree == 1:
            return cls(())

        def of_keys(most: int) -> list[tuple[int, ...]]:
            each = (combinations_with_replacement(range(keys), k) for k in range(1, most + 1))
            return [product for family in each for product in family]

        families = [of_keys(degree), [(j,) * k for j in others for k in range(1, degree + 1)]]
        families.append([(*product, j) for product in of_keys(degree - 1) for j in others])
        if context <= 12:
            pairs = [(i, j) for i in others for j in others if i < j]
            families.append([(*p, *pair) for p in [(), *of_keys(degree - 2)] for pair in pairs])
        for family in families:
            if not products or len(products) + len(family) <= room:
                products += family
        return cls(tuple(products))

    def up_to(self, degree: int) -> Array:
        return np.array([0.0 if degree >= max(len(p), 2) else np.inf for p in self.products])

    def __call__(self, side: Arguments) -> Array:
        inputs = np.clip(side_by_side([side.key, side.context]), -LARGEST_INPUT, LARGEST_INPUT)
        columns = [inputs[:, product].prod(axis=1, keepdims=True) for product in self.products]
        return side_by_side([inputs[:, :0], *columns])
