"""Solve a conditional moment equation, E[g1 f(V) + g2 | V'] = 0, for the unknown function f.

V and V' are sets of variables, and g1 and g2 are numbers that are known for each row. Instrumental
variable regression is an example: there g1 = -1, g2 is the outcome, V holds the regressors and V'
the instruments. The residual is g1 f(V) + g2.

If f is right, the residual times any function of V' has a mean of zero. Such a function is called a
test function, and the sample mean of its product with the residual is called a moment. We write f
as a linear combination of basis functions of V. Its coefficients minimise a quadratic form in the
moments, plus a penalty. The matrix of that form is called the weight matrix. The form is the value
of the adversarial game of Ghassami et al. (2022), and it is two-stage least squares when nothing is
penalised. Only sums over rows enter, so the cost is linear in the rows.

In the code, a `inputs` holds the rows' values of either V or V'. Each side has linear basis
functions, and flexible ones such as kernel features. An optional column is a linear one that is
shrunk unless it is clearly needed. The projected residual is the fitted value from a regression of
the residual on the test functions. It is zero, but for noise, if f is right.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.training import Training
from fwlearn.core.tuning import TUNING as CORE_TUNING
from fwlearn.learners.bridges.moments import BridgeInputs, Equation, moment_terms
from fwlearn.learners.tuning import TUNING


@dataclass(frozen=True)
class FunctionSpace:
    """This evaluates a set of basis functions at each row, with the linear functions first.

    Solving E[g1 f(V) + g2 | V'] = 0 takes two such sets. One spans the unknown function f. The
    other holds the test functions, which are functions of V' that act as instruments.

    whitener: the matrix by which the columns of `BridgeInputs.linear` are multiplied to make them
        orthonormal. The products are the linear basis functions.
    flexible: evaluates the other functions, such as kernel features or monomials.
    """

    whitener: Array
    flexible: Callable[[BridgeInputs], Array]

    @classmethod
    def of(
        cls, inputs: BridgeInputs, weight: Array, flexible: Callable[[BridgeInputs], Array]
    ) -> Self:
        """Build the basis for these rows, dropping any collinear part of the linear columns."""
        eigenvalues, eigenvectors = np.linalg.eigh(
            inputs.linear.T @ (inputs.linear * weight[:, None])
        )
        kept = eigenvalues > 1e-11 * eigenvalues[-1]
        # This matrix makes the linear columns orthonormal in the weighted rows.
        return cls(eigenvectors[:, kept] / np.sqrt(eigenvalues[kept] / weight.sum()), flexible)

    @property
    def linear_size(self) -> int:
        """Count the linear basis functions."""
        return self.whitener.shape[1]

    def __call__(self, inputs: BridgeInputs) -> Array:
        """Evaluate every basis function at each row's arguments, with the linear ones first."""
        return np.hstack([inputs.linear @ self.whitener, self.flexible(inputs)])


@dataclass(frozen=True)
class Penalties:
    """These are the ridge penalties for solving E[g1 f(V) + g2 | V'] = 0 for a function f.

    Both f and the test functions, which are functions of V' that act as instruments, have a basis
    with a linear part and a flexible part, such as kernel features. There is one penalty for each
    flexible basis function, and infinity leaves that function out.

    unknown: the penalties on the basis functions of f.
    tests: the penalties on the test functions.
    """

    unknown: Array
    tests: Array


@dataclass(frozen=True)
class EquationSolution:
    """This holds a fitted solution f of E[g1 f(V) + g2 | V'] = 0, and two measures of its misfit.

    The residual is g1 f(V) + g2. The test functions are functions of V', and none of them can
    predict the residual if f is right.

    space: the basis functions of f.
    coef: their coefficients.
    moment_error: a test statistic for misfit. It is the mean square of the part of the residual
        that the test functions predict in held-out rows, divided by what noise alone would give. A
        value near 1 means that the equation is met.
    unmet: the size of the misfit. It is that mean square less what noise alone would give, as a
        share of the residual's variance.
    """

    space: FunctionSpace
    coef: Array
    moment_error: float = 0.0
    unmet: float = 0.0

    def __call__(self, inputs: BridgeInputs) -> Array:
        """Evaluate the fitted function at each row's arguments, which `inputs` holds."""
        linear_coef = self.coef[: self.space.linear_size]
        flexible_coef = self.coef[self.space.linear_size :]
        values = inputs.linear @ (self.space.whitener @ linear_coef)
        if flexible_coef.any():
            for start in range(0, len(values), CORE_TUNING.batch_rows):
                rows = slice(start, start + CORE_TUNING.batch_rows)
                values[rows] += self.space.flexible(inputs.take(rows)) @ flexible_coef
        return values


@dataclass(frozen=True)
class MomentSums:
    """These sums over rows are all the data needed to solve E[g1 f(V) + g2 | V'] = 0 for f.

    A test function is a function of V', and its moment is the weighted sum of its product with the
    residual g1 f(V) + g2. The solver seeks an f that brings every moment near zero.

    With coefficients b for f, the moments are `cross @ b + offset`.

    jacobian (tests, unknowns): the sums of each test function times g1 times each function of f.
    constant (tests,): the sums of each test function times g2, plus any terms that evaluate it at
        other treatments than the one received (`Equation.terms_at_other_treatments`).
    gram (tests, tests): the sums of the products of two test functions.
    """

    jacobian: Array
    constant: Array
    gram: Array

    @classmethod
    def total(cls, parts: Sequence[Self]) -> Self:
        """Add up the sums from several disjoint sets of rows."""
        return cls(
            jacobian=np.sum([part.jacobian for part in parts], axis=0),
            constant=np.sum([part.constant for part in parts], axis=0),
            gram=np.sum([part.gram for part in parts], axis=0),
        )


@dataclass(frozen=True)
class PenalisedSolver:
    """This solves a moment equation for a function f, at one choice of ridge penalties.

    The equation is E[g1 f(V) + g2 | V'] = 0. A moment is the sample mean of that residual times a
    function of V'. The coefficients of f minimise a quadratic form in the moments, plus the
    penalties, as in the generalised method of moments.

    weight_root: R such that R'R is the weight matrix on the moments.
    used: whether each basis function of f is included, which means that its penalty is finite.
    penalty_rows: extra equations, each with a target of zero, which are appended to the
        least-squares problem to impose the ridge penalties.
    is_penalised: whether any flexible function that takes part has a penalty.
    penalty_unit: the mean of g1 squared. The penalties are multiplied by it, so that their effect
        does not depend on the scale of g1.
    """

    weight_root: Array
    used: Array
    penalty_rows: Array
    is_penalised: bool
    penalty_unit: float

    def __call__(self, cross: Array, offset: Array) -> Array:
        """Find the coefficients b of f that minimise the penalised moments `cross @ b + offset`.

        If `offset` is a matrix, each of its columns gets a column of coefficients.
        """
        # Stack the weighted moments and the penalties as one least-squares problem.
        system = np.vstack([self.weight_root @ cross[:, self.used], self.penalty_rows])
        zeros = np.zeros((len(self.penalty_rows), *offset.shape[1:]))
        right_side = np.concatenate([-self.weight_root @ offset, zeros])
        coef = np.zeros((len(self.used), *offset.shape[1:]))
        if self.is_penalised:
            # The penalties keep the normal equations well conditioned.
            normal = system.T @ system + 1e-10 * self.penalty_unit * np.eye(self.used.sum())
            coef[self.used] = np.linalg.solve(normal, system.T @ right_side)
        else:
            # Without them, the normal equations would lose too much precision.
            coef[self.used] = np.linalg.lstsq(system, right_side, rcond=1e-8)[0]
        return coef


def solve_linear(equation: Equation, train: Training) -> EquationSolution:
    """Solve the moment equation with f and the test functions both restricted to be linear.

    The equation is E[g1 f(V) + g2 | V'] = 0, and the test functions are functions of V' that act as
    instruments. So this is linear two-stage least squares, in which only optional columns are
    shrunk.
    """

    def no_functions(inputs: BridgeInputs) -> Array:
        return inputs.main_inputs[:, :0]

    unknown = FunctionSpace.of(equation.unknown_inputs, train.weight, no_functions)
    tests = FunctionSpace.of(equation.test_inputs, train.weight, no_functions)
    no_penalties = Penalties(unknown=np.empty(0), tests=np.empty(0))
    return solve_equation(equation, train, unknown, tests, [no_penalties])


def solve_equation(
    equation: Equation,
    train: Training,
    unknown: FunctionSpace,
    tests: FunctionSpace,
    choices: Sequence[Penalties],
    judged_by: Array | None = None,
) -> EquationSolution:
    """Solve the moment equation for f, choosing the penalties by cross-validation.

    The equation is E[g1 f(V) + g2 | V'] = 0. A test function is a function of V', and its moment is
    the mean of its product with the residual g1 f(V) + g2. The error of a fit is the mean square of
    the part of that residual which the test functions predict.

    The result uses the simplest choice whose held-out error is not clearly worse than the best.

    unknown: the functions that make up f.
    tests: the test functions.
    choices: the penalties to choose among, from the simplest fit to the most flexible.
    judged_by: the penalties on the test functions when the held-out error is measured. The default
        is those of the last choice.
    """
    weight = train.weight / train.weight.sum()
    fold = train.folds(TUNING.bridge_folds)
    fold_rows = [np.flatnonzero(fold == k) for k in np.unique(fold)]
    fold_sums = [_sum_over(rows, equation, weight, unknown, tests) for rows in fold_rows]
    sums = MomentSums.total(fold_sums)
    # The penalties on f are multiplied by this, so that the scale of g1 does not matter.
    penalty_unit = float(weight @ equation.g1**2)

    @cache
    def weight_root_for(penalty: tuple[float, ...]) -> Array:
        emphasis = equation.linear_emphasis
        return _weight_root(sums.gram, tests.linear_size, np.array(penalty), emphasis)

    def solver_for(choice: Penalties, optional_penalties: Array) -> PenalisedSolver:
        penalty = np.r_[np.zeros(unknown.linear_size), penalty_unit * choice.unknown]
        used = np.isfinite(penalty)
        return PenalisedSolver(
            weight_root=weight_root_for(tuple(choice.tests)),
            used=used,
            penalty_rows=np.vstack([np.diag(np.sqrt(penalty[used])), optional_penalties[:, used]]),
            is_penalised=bool((penalty[used] > 0).any()),
            penalty_unit=penalty_unit,
        )

    # Optional columns are linear terms of f that are shrunk unless they are clearly needed. A pilot
    # fit with the simplest choice shows which are, and how noisy the moments are.
    optional_penalties = _optional_penalty_rows(equation, weight, unknown, sums.jacobian.shape[1])
    simplest = solver_for(choices[0], optional_penalties)
    pilot = simplest(sums.jacobian, sums.constant)
    covariance = _moment_covariance(equation, train, EquationSolution(unknown, pilot), tests)
    if len(optional_penalties):
        optional_penalties = _loosened(optional_penalties, simplest, sums, pilot, covariance)

    solvers = [solver_for(choice, optional_penalties) for choice in choices]
    if judged_by is None:
        judged_by = choices[-1].tests
    judging_root = _weight_root(sums.gram, tests.linear_size, judged_by)
    fold_shares = [weight[rows].sum() for rows in fold_rows]
    errors = _held_out_errors(solvers, sums, fold_sums, fold_shares, judging_root)

    # This is the error to expect from noise alone: the trace of R Cov(m) R', where R is
    # `judging_root` and m holds the moments.
    noise = np.sum((judging_root @ covariance) * judging_root)
    # The divisor is the effective number of test functions.
    noise_per_test = noise / np.sum((judging_root @ sums.gram) * judging_root)
    near_best = errors <= errors.min() + TUNING.clear_bridge_gain * noise_per_test
    choice_index = int(np.flatnonzero(near_best)[0])
    coef = solvers[choice_index](sums.jacobian, sums.constant)
    error = errors[choice_index]
    if noise <= 0 or not error:
        return EquationSolution(unknown, coef)
    # The error is a sum over the folds, and noise adds about the same amount in each.
    error_from_noise = len(fold_rows) * noise
    return EquationSolution(
        space=unknown,
        coef=coef,
        moment_error=float(error / error_from_noise),
        # `noise_per_test` is about the residual's variance times the sum of squared weights.
        unmet=float((error - error_from_noise) * (weight @ weight) / noise_per_test),
    )


def _sum_over(
    rows: Array, equation: Equation, weight: Array, unknown: FunctionSpace, tests: FunctionSpace
) -> MomentSums:
    """Sum over `rows` the products from which the moments of an equation are computed.

    A moment is the weighted sum of a test function times the residual g1 f + g2. It is linear in
    f's coefficients b, and equals `cross @ b + offset`. `unknown` evaluates the basis of f, and
    `tests` the test functions. The rows are taken a block at a time, to save memory.
    """
    parts = []
    for block in np.array_split(rows, len(rows) // CORE_TUNING.batch_rows + 1):
        test_values = tests(equation.test_inputs.take(block))
        weighted = test_values * weight[block, None]
        cross = weighted.T @ (
            unknown(equation.unknown_inputs.take(block)) * equation.g1[block, None]
        )
        offset = weighted.T @ equation.g2[block]
        # These terms evaluate the test functions at other treatments than the one received.
        for multiplier, other_arguments in equation.terms_at_other_treatments:
            offset += (multiplier[block] * weight[block]) @ tests(other_arguments.take(block))
        parts.append(MomentSums(jacobian=cross, constant=offset, gram=weighted.T @ test_values))
    return MomentSums.total(parts)


def _optional_penalty_rows(
    equation: Equation, weight: Array, unknown: FunctionSpace, function_count: int
) -> Array:
    """Build a ridge penalty on f's optional columns, as extra equations for least squares.

    An optional column is a linear term that is shrunk unless it is clearly needed. The result has a
    row for each optional column, and a column for each of f's `function_count` basis functions. A
    row times f's coefficients gives that optional column's slope, times the square root of its
    penalty.
    """
    first_optional = equation.unknown_inputs.required_size
    # The penalty is the column's mean square, divided by the effective number of rows, and
    # multiplied by the F statistic at which its coefficient is to be halved. It grows with
    # `linear_emphasis`, to keep its strength relative to the linear moments.
    penalties = (
        weight @ (equation.unknown_inputs.linear[:, first_optional:] * equation.g1[:, None]) ** 2
    )
    penalties *= max(equation.linear_emphasis, 1) * (weight @ weight)
    # `optional` holds those F statistics.
    penalties *= np.array(equation.unknown_inputs.shrinkage_thresholds)
    # The whitener turns the coefficients of the orthonormal basis into slopes of the raw columns.
    on_linear = np.sqrt(penalties)[:, None] * unknown.whitener[first_optional:]
    return np.pad(on_linear, ((0, 0), (0, function_count - unknown.linear_size)))


def _loosened(
    optional_rows: Array, solver: PenalisedSolver, sums: MomentSums, pilot: Array, covariance: Array
) -> Array:
    """Weaken the penalty on each optional column whose `pilot` coefficient is clearly not zero.

    An optional column is a linear term that is shrunk unless it is clearly needed. Each of
    `optional_rows`, times the coefficients, gives one such slope times the root of its penalty. The
    result is those rows, scaled down. `covariance` is that of the moments.

    The penalty is there to steady poorly determined coefficients. It would only bias a coefficient
    whose t-ratio is large. `pilot` holds the coefficients of a preliminary fit.
    """
    # The coefficients are linear in the offset, so solving for the identity matrix gives their
    # derivatives with respect to each moment. The delta method then gives their variances.
    influence = optional_rows @ solver(sums.jacobian, np.eye(len(sums.constant)))
    variance = np.sum((influence @ covariance) * influence, axis=1)
    squared_t = (optional_rows @ pilot) ** 2 / (variance + 1e-300)
    return optional_rows / np.maximum(squared_t / TUNING.optional_column_squared_t, 1)[:, None]


def _held_out_errors(
    solvers: Sequence[PenalisedSolver],
    sums: MomentSums,
    fold_sums: Sequence[MomentSums],
    fold_shares: Sequence[float],
    judging_root: Array,
) -> Array:
    """Compute each solver's cross-validated error in a moment equation, summed over the folds.

    Each solver is fitted without one fold. Its error there is the squared length of that fold's
    moments, after multiplying them by `judging_root`, a square root of their weight matrix. `sums`
    covers all the rows, and `fold_shares` gives each fold's share of their weight.

    With a single fold nothing can be held out, and every error is zero.
    """
    errors = np.zeros(len(solvers))
    if len(fold_sums) == 1:
        return errors
    for held_out, share in zip(fold_sums, fold_shares, strict=True):
        cross = (sums.jacobian - held_out.jacobian) / (1 - share)
        offset = (sums.constant - held_out.constant) / (1 - share)
        for k, solver in enumerate(solvers):
            moments = held_out.jacobian @ solver(cross, offset) + held_out.constant
            errors[k] += np.sum((judging_root @ moments) ** 2) / share
    return errors


def _weight_root(gram: Array, linear_size: int, penalty: Array, emphasis: float = 0.0) -> Array:
    """Compute a square root R of the weight matrix on the moments, which then equals R'R.

    The weight matrix is the inverse of `gram` with the ridge penalties added to its diagonal.
    `gram` is the Gram matrix of the test functions, of which the first `linear_size` are linear and
    unpenalised. Those are then given extra weight, by adding `emphasis` to their diagonal entries
    in the weight matrix.
    """
    penalty = np.r_[np.zeros(linear_size), penalty]
    # An infinite penalty leaves a test function out.
    used = np.flatnonzero(np.isfinite(penalty))
    eigenvalues, eigenvectors = np.linalg.eigh(gram[np.ix_(used, used)] + np.diag(penalty[used]))
    kept = eigenvalues > 1e-11 * eigenvalues[-1]
    root = np.zeros((kept.sum(), len(gram)))
    root[:, used] = (eigenvectors[:, kept] / np.sqrt(eigenvalues[kept])).T
    if not emphasis:
        return root
    return np.vstack([root, np.sqrt(emphasis) * np.eye(linear_size, len(gram))])


def _moment_covariance(
    equation: Equation, train: Training, solution: EquationSolution, tests: FunctionSpace
) -> Array:
    """Estimate the sampling covariance of the moments, from a subsample if there are many rows.

    A moment is the mean of a test function times the residual of `solution`. The covariance says
    how far from zero the moments would lie by chance alone.
    """
    if train.cluster is None:
        order = np.random.default_rng(train.seed).permutation(len(train))
    else:
        # Sorting keeps each cluster's rows together in the subsample.
        order = np.argsort(train.cluster)
    rows = order[: CORE_TUNING.batch_rows]
    sample_equation = equation.take(rows)
    sample = train.take(rows)
    row_contributions = moment_terms(
        sample_equation, solution(sample_equation.unknown_inputs), tests
    )
    unit_totals = sample.unit_sums(row_contributions * sample.weight[:, None])
    return unit_totals.T @ unit_totals / (sample.weight.sum() * train.weight.sum())
