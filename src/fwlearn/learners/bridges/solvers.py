"""A bridge function is built either from kernels or from a polynomial sieve.

A bridge function is the unknown f in the moment equation E[g1 f(V) + g2 | V'] = 0, where g1 and g2
are known for each row. A test function is a function of V'. It acts as an instrument: if f is
right, its product with g1 f(V) + g2 has a mean of zero. V and V' each consist of main inputs, which
are the treatment and some proxies, and of covariates.
"""

from dataclasses import dataclass
from itertools import combinations, combinations_with_replacement
from numbers import Integral
from typing import Literal, Self

import numpy as np

from fwlearn.core.arrays import Array, side_by_side
from fwlearn.core.training import Training
from fwlearn.errors import DataError
from fwlearn.learners.bridges.adversarial import (
    EquationSolution,
    FunctionSpace,
    Penalties,
    solve_equation,
)
from fwlearn.learners.bridges.moments import BridgeInputs, Equation
from fwlearn.learners.tuning import TUNING

# A monomial lists the positions of its factors, among the main inputs and then the covariates.
Monomial = tuple[int, ...]


class Bridge:
    """This is the base class of methods that solve a moment equation for its unknown function."""

    @property
    def _is_linear(self) -> bool:
        """Say whether the user asked for textbook linear two-stage least squares.

        Such a bridge is linear in the raw columns. Nothing is added to it, neither interactions nor
        fits of the default learner.
        """
        return False

    def _solve(self, equation: Equation, train: Training) -> EquationSolution:
        """Fit the function f that solves E[g1 f(V) + g2 | V'] = 0 in the training rows."""
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True)
class KernelBridge(Bridge):
    """This fits a bridge function by the adversarial kernel (RKHS) estimator.

    It uses Nystrom features, with an unpenalised linear part.

    landmarks: How many rows are sampled to build the Nystrom approximation to the kernel. The time
        grows as the number of rows times the square of this number.
    penalty: The strength of the ridge penalty. With n rows, the objective gains penalty / n times
        the squared RKHS norm. None chooses it by cross-validation, according to how well the moment
        equation holds in held-out rows.
    bandwidth: The Gaussian kernel's bandwidth, in units of the typical distance between two rows.
    """

    landmarks: int = 100
    penalty: float | None = None
    bandwidth: float = 1.0

    def __post_init__(self) -> None:
        if not isinstance(self.landmarks, Integral) or self.landmarks < 1:
            raise DataError(f"landmarks must be a positive whole number, not {self.landmarks!r}.")
        if not self.bandwidth > 0 or not (self.penalty is None or self.penalty > 0):
            raise DataError("A kernel bridge's bandwidth and penalty must be positive.")

    def _solve(self, equation: Equation, train: Training) -> EquationSolution:
        """Build kernel features for f and for the test functions, and solve the equation."""
        rng = np.random.default_rng(train.seed)
        # f matters only where g1 is not zero, so its landmarks are drawn from those rows.
        unknown_rows = rng.permutation(equation.g1.nonzero()[0])[: self.landmarks]
        test_rows = rng.permutation(np.arange(len(train)))[: self.landmarks]
        unknown_features = Nystrom.of(equation.unknown_inputs.take(unknown_rows), self.bandwidth)
        test_features = Nystrom.of(equation.test_inputs.take(test_rows), self.bandwidth)
        unknown = FunctionSpace.of(equation.unknown_inputs, train.weight, unknown_features)
        tests = FunctionSpace.of(equation.test_inputs, train.weight, test_features)

        # A penalty is given as a multiple of 1 / n, and is the same on every feature.
        unit_penalty_on_f = np.ones(unknown_features.size) / len(train)
        unit_penalty_on_tests = np.ones(test_features.size) / len(train)
        penalties = TUNING.kernel_penalties if self.penalty is None else (self.penalty,)
        choices = [
            Penalties(
                unknown=penalty * unit_penalty_on_f,
                tests=TUNING.kernel_test_penalty * unit_penalty_on_tests,
            )
            for penalty in penalties
        ]
        return solve_equation(equation, train, unknown, tests, choices)


def kernel(left: BridgeInputs, right: BridgeInputs, bandwidth: float) -> Array:
    """Compute the kernel matrix between two sets of rows, as a sum of three kernels.

    1. A Gaussian part allows any smooth function. It averages a Gaussian kernel in all the inputs
       with one that omits the covariates, so that many covariates cannot drown out a proxy.
    2. A quadratic part adds a term in each proxy's square. It allows curvature further into the
       tails, where a Gaussian kernel fades. Extreme squares are capped.
    3. If the treatment is a dose, a last part lets the intercept and each proxy's slope vary
       smoothly with the dose. It is a Gaussian kernel in the dose times (1 + a linear kernel in the
       proxies), following Mastouri and colleagues (2021).
    """
    # A product of Gaussian kernels is a Gaussian kernel in the columns of both.
    values = _gaussian(left.main_inputs, right.main_inputs, bandwidth)
    values *= (1 + _gaussian(left.covariates, right.covariates, bandwidth)) / 2

    proxy_count = max(left.proxies.shape[1], 1)
    left_squares = np.minimum(left.proxies**2, TUNING.largest_proxy_square)
    right_squares = np.minimum(right.proxies**2, TUNING.largest_proxy_square)
    values += left_squares @ (right_squares.T * TUNING.squares_kernel_weight / proxy_count)

    if left.treatment == "dose":
        weight = TUNING.dose_kernel_weight
        dose_bandwidth = TUNING.dose_kernel_bandwidth * bandwidth
        by_dose = _gaussian(left.main_inputs[:, :1], right.main_inputs[:, :1], dose_bandwidth)
        by_dose *= weight + left.proxies @ (right.proxies.T * weight / proxy_count)
        values += by_dose
    return values


def _gaussian(left: Array, right: Array, bandwidth: float) -> Array:
    """Compute the Gaussian kernel matrix between the rows of `left` and those of `right`.

    The bandwidth is multiplied by the square root of the number of columns.
    """
    # These three lines give minus half the squared distance between each pair of rows.
    exponent = left @ right.T
    exponent -= np.einsum("ij,ij->i", left, left)[:, None] / 2
    exponent -= np.einsum("ij,ij->i", right, right) / 2
    exponent /= bandwidth**2 * max(left.shape[1], 1)
    return np.exp(exponent, out=exponent)


@dataclass(frozen=True)
class Nystrom:
    """This computes Nystrom features, whose inner products approximate a kernel.

    The approximation is exact at a chosen set of rows, which are called the landmarks.

    landmarks: the rows that span the features.
    bandwidth: the kernel's bandwidth.
    inverse_root (landmarks, features): a matrix R such that R R' is the pseudo-inverse of the
        landmarks' kernel matrix. If that matrix is singular, features are fewer than landmarks.
    """

    landmarks: BridgeInputs
    bandwidth: float
    inverse_root: Array

    @classmethod
    def of(cls, landmarks: BridgeInputs, bandwidth: float) -> Self:
        """Prepare the features that reproduce the kernel exactly at the rows `landmarks`."""
        eigenvalues, eigenvectors = np.linalg.eigh(kernel(landmarks, landmarks, bandwidth))
        kept = eigenvalues > 1e-11 * eigenvalues[-1]
        inverse_root = eigenvectors[:, kept] / np.sqrt(eigenvalues[kept])
        return cls(landmarks=landmarks, bandwidth=bandwidth, inverse_root=inverse_root)

    @property
    def size(self) -> int:
        """Count the features."""
        return self.inverse_root.shape[1]

    def __call__(self, inputs: BridgeInputs) -> Array:
        """Evaluate the kernel features at each row of `inputs`."""
        return kernel(inputs, self.landmarks, self.bandwidth) @ self.inverse_root


@dataclass(frozen=True, kw_only=True)
class SieveBridge(Bridge):
    """This fits a bridge function by two-stage least squares on a polynomial sieve.

    degree: 1 is textbook linear two-stage least squares in the raw columns. "auto" chooses from 1
        to 3 by cross-validation, according to how well the moment equation holds in held-out rows.
    """

    degree: int | Literal["auto"] = "auto"

    def __post_init__(self) -> None:
        if self.degree != "auto" and self.degree not in range(1, 7):
            raise DataError(f"degree must be 'auto' or from 1 to 6, not {self.degree!r}.")

    @property
    def _is_linear(self) -> bool:
        """Say whether the user asked for textbook linear two-stage least squares."""
        return self.degree == 1

    def _solve(self, equation: Equation, train: Training) -> EquationSolution:
        """Build polynomials for f and for the test functions, and solve the equation."""
        degrees = [1, 2, 3] if self.degree == "auto" else [int(self.degree)]
        # A linear fit always satisfies the linear test functions, so they cannot reveal a misfit.
        # Quadratic ones are added to judge it, but are not used to fit it.
        test_degree = max(degrees[-1], 2)
        unknown_sieve = Monomials.of(equation.unknown_inputs, degrees[-1], len(train))
        test_sieve = Monomials.of(equation.test_inputs, test_degree, len(train))
        unknown = FunctionSpace.of(equation.unknown_inputs, train.weight, unknown_sieve)
        tests = FunctionSpace.of(equation.test_inputs, train.weight, test_sieve)
        # Every degree is fitted on the same basis. `penalties(degree)` shuts out the monomials
        # above that degree, by giving them an infinite penalty.
        choices = [
            Penalties(unknown=unknown_sieve.penalties(degree), tests=test_sieve.penalties(degree))
            for degree in degrees
        ]
        judged_by = test_sieve.penalties(test_degree)
        return solve_equation(equation, train, unknown, tests, choices, judged_by)


@dataclass(frozen=True)
class Monomials:
    """This computes polynomial features: products of the treatment, proxies and covariates."""

    products: tuple[Monomial, ...]

    @classmethod
    def of(cls, inputs: BridgeInputs, degree: int, rows: int) -> Self:
        """Choose the monomials up to `degree`, as many as the number of rows can support.

        With a treatment a, a proxy w and covariates x1 and x2, the monomials come in four sets:

        1. Products of the treatment and proxies, such as a * w.
        2. Powers of one covariate, such as x1 ** 2.
        3. Products that involve one covariate, such as a * w * x1.
        4. Products that involve two covariates, such as w * x1 * x2.

        The first set that is not empty is always taken. Each later set is taken whole if there is
        room, and is otherwise skipped.

        With `degree` 1 no set is taken, because the bridge gets its linear terms separately.
        """
        if degree == 1:
            return cls(())
        most_monomials = min(TUNING.most_monomials, rows // TUNING.rows_per_monomial)
        products: list[Monomial] = []
        for monomial_set in _monomial_sets(
            inputs.main_inputs.shape[1], inputs.covariates.shape[1], degree
        ):
            is_first = not products
            has_room = len(products) + len(monomial_set) <= most_monomials
            if is_first or has_room:
                products += monomial_set
        return cls(tuple(products))

    def penalties(self, degree: int) -> Array:
        """Return a penalty for each monomial: zero to keep it, or infinity to drop it.

        With `degree` 2 or more, the monomials up to that degree are kept. With `degree` 1 none is
        kept, because the bridge gets its linear terms separately.
        """
        needed_degrees = [max(len(product), 2) for product in self.products]
        return np.array([0.0 if degree >= needed else np.inf for needed in needed_degrees])

    def __call__(self, inputs: BridgeInputs) -> Array:
        """Evaluate each monomial at each row of `inputs`, after clipping extreme values."""
        largest = TUNING.largest_bridge_input
        clipped = np.clip(side_by_side([inputs.main_inputs, inputs.covariates]), -largest, largest)
        columns = [clipped[:, product].prod(axis=1, keepdims=True) for product in self.products]
        no_columns = clipped[:, :0]
        return side_by_side([no_columns, *columns])


def _monomial_sets(main_count: int, covariate_count: int, degree: int) -> list[list[Monomial]]:
    """List the monomials up to `degree` in sets, from the set most needed to the least.

    The inputs are `main_count` main inputs, which are the treatment and proxies, and then the
    covariates. A monomial is a tuple of the positions that it multiplies, so (0, 0, 2) is input 0
    squared times input 2. The sets are:

    1. Products of main inputs.
    2. Powers of one covariate.
    3. Products of main inputs, times one covariate.
    4. Products that involve two covariates, if the covariates are few.
    """
    covariates = range(main_count, main_count + covariate_count)

    def main_products(highest_degree: int) -> list[Monomial]:
        products: list[Monomial] = []
        for length in range(1, highest_degree + 1):
            products += combinations_with_replacement(range(main_count), length)
        return products

    powers = [(j,) * power for j in covariates for power in range(1, degree + 1)]
    with_one_covariate = [
        (*product, j) for product in main_products(degree - 1) for j in covariates
    ]
    sets = [main_products(degree), powers, with_one_covariate]
    if covariate_count <= TUNING.most_paired_covariates:
        pairs = list(combinations(covariates, 2))
        multipliers = [(), *main_products(degree - 2)]
        sets.append([(*product, *pair) for product in multipliers for pair in pairs])
    return sets
