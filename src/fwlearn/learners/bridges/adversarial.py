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

A `BridgeInputs` holds the rows' values of either V or V'. Both f and the test functions have linear
basis functions, and flexible ones such as kernel features. An optional column is a linear term
whose coefficient is shrunk unless it is clearly needed. With coefficients `coef` for f, the vector
of moments is `jacobian @ coef + constant`, and a `MomentSums` holds those two arrays.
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
        # The columns of `inputs.linear @ whitener` are orthogonal, with weighted mean squares of 1.
        mean_squares = eigenvalues[kept] / weight.sum()
        whitener = eigenvectors[:, kept] / np.sqrt(mean_squares)
        return cls(whitener=whitener, flexible=flexible)

    @property
    def linear_size(self) -> int:
        """Count the linear basis functions."""
        return self.whitener.shape[1]

    def __call__(self, inputs: BridgeInputs) -> Array:
        """Evaluate every basis function at each row of `inputs`, with the linear ones first."""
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
        """Evaluate the fitted function at each row of `inputs`."""
        linear_coef = self.coef[: self.space.linear_size]
        flexible_coef = self.coef[self.space.linear_size :]
        # The linear basis functions are `inputs.linear @ whitener`, the columns made orthonormal.
        column_slopes = self.space.whitener @ linear_coef
        values = inputs.linear @ column_slopes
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

    With coefficients `coef` for f, the moments are `jacobian @ coef + constant`.

    jacobian (tests, unknowns): the sums of each test function times g1 times each basis function
        of f.
    constant (tests,): the part of each moment that does not involve f. It is the sum of the test
        function times g2, plus any extra terms that the `Equation` lists.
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
    is_penalised: whether any flexible basis function of f is both `used` and penalised.
    penalty_unit: the mean of g1 squared. The penalties are multiplied by it, so that their effect
        does not depend on the scale of g1.
    """

    weight_root: Array
    used: Array
    penalty_rows: Array
    is_penalised: bool
    penalty_unit: float

    def __call__(self, jacobian: Array, constant: Array) -> Array:
        """Find the coefficients of f that bring the moments nearest zero, given the penalties.

        The moments are `jacobian @ coef + constant`. If `constant` is a matrix, each of its columns
        gets a column of coefficients.
        """
        # Stack the weighted moments and the penalties as one least-squares problem.
        system = np.vstack([self.weight_root @ jacobian[:, self.used], self.penalty_rows])
        zeros = np.zeros((len(self.penalty_rows), *constant.shape[1:]))
        right_side = np.concatenate([-self.weight_root @ constant, zeros])
        coef = np.zeros((len(self.used), *constant.shape[1:]))
        if self.is_penalised:
            # Solve the normal equations. The tiny extra ridge keeps their matrix invertible.
            tiny_ridge = 1e-10 * self.penalty_unit * np.eye(self.used.sum())
            normal = system.T @ system + tiny_ridge
            coef[self.used] = np.linalg.solve(normal, system.T @ right_side)
        else:
            # Without penalties, the normal equations would lose too much precision.
            coef[self.used] = np.linalg.lstsq(system, right_side, rcond=1e-8)[0]
        return coef


def solve_linear(equation: Equation, train: Training) -> EquationSolution:
    """Solve the moment equation with f and the test functions both restricted to be linear.

    The equation is E[g1 f(V) + g2 | V'] = 0, and the test functions are functions of V' that act as
    instruments. So this is linear two-stage least squares, in which only optional columns are
    shrunk.
    """

    def no_flexible_functions(inputs: BridgeInputs) -> Array:
        """Return a matrix with a row for each row of `inputs`, and no columns."""
        return inputs.main_inputs[:, :0]

    unknown = FunctionSpace.of(equation.unknown_inputs, train.weight, no_flexible_functions)
    tests = FunctionSpace.of(equation.test_inputs, train.weight, no_flexible_functions)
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
    the mean of its product with the residual g1 f(V) + g2. With m as the vector of moments, the
    error of a fit is m^T W m. The weight matrix W is the inverse of (the test functions' Gram
    matrix + a diagonal matrix of their ridge penalties).

    The result uses the simplest choice whose held-out error is not clearly worse than the best.

    unknown: the basis functions of f.
    tests: the test functions.
    choices: the penalties to choose among, from the simplest fit to the most flexible. Each choice
        has penalties on f and penalties on the test functions.
    judged_by: the ridge penalties in W when the held-out errors are computed. Every choice is
        judged with this same W. The default is the last choice's penalties on the test functions.
    """
    row_weight = train.weight / train.weight.sum()
    fold = train.folds(TUNING.bridge_folds)
    fold_rows = [np.flatnonzero(fold == k) for k in np.unique(fold)]
    fold_shares = [row_weight[rows].sum() for rows in fold_rows]
    # In any set of rows, the moments are `jacobian @ coef + constant`. Sum those two arrays.
    fold_sums = [_sum_over(rows, equation, row_weight, unknown, tests) for rows in fold_rows]
    sums = MomentSums.total(fold_sums)

    # A pilot fit with the simplest choice shows how noisy the moments are. It also shows which of
    # f's optional columns are clearly needed, and the penalty on those is then weakened.
    build_solver = _solver_builder(equation, row_weight, sums.gram, unknown, tests)
    basis_size = sums.jacobian.shape[1]
    optional_root = _optional_penalty_root(equation, row_weight, unknown, basis_size)
    simplest = build_solver(choices[0], optional_root)
    pilot_coef = simplest(sums.jacobian, sums.constant)
    covariance = _moment_covariance(equation, train, EquationSolution(unknown, pilot_coef), tests)
    if len(optional_root):
        optional_root = _loosened(optional_root, simplest, sums, pilot_coef, covariance)
    solvers = [build_solver(choice, optional_root) for choice in choices]

    # Every choice is judged with one weight matrix, whose square root is `judging_root`.
    if judged_by is None:
        judged_by = choices[-1].tests
    judging_root = _weight_root(sums.gram, tests.linear_size, judged_by)
    errors = _held_out_errors(solvers, sums, fold_sums, fold_shares, judging_root)
    # Sampling noise gives even the true f an expected error, `noise`. Errors differ clearly if they
    # differ by more than a multiple of `noise_per_test`, which is that error per test function.
    noise, noise_per_test = _error_from_noise(judging_root, covariance, sums.gram)
    near_best = errors <= errors.min() + TUNING.clear_bridge_gain * noise_per_test
    chosen = int(np.flatnonzero(near_best)[0])

    coef = solvers[chosen](sums.jacobian, sums.constant)
    # Two diagnostics compare the chosen fit's error with the error that noise alone would give.
    ratio, excess = _misfit(errors[chosen], noise, noise_per_test, len(fold_rows), row_weight)
    return EquationSolution(unknown, coef, moment_error=ratio, unmet=excess)


def _solver_builder(
    equation: Equation, row_weight: Array, gram: Array, unknown: FunctionSpace, tests: FunctionSpace
) -> Callable[[Penalties, Array], PenalisedSolver]:
    """Return a function that builds the equation's solver for any one choice of penalties.

    row_weight: the rows' weights, which sum to 1.
    gram: the Gram matrix of the test functions.
    unknown: the basis functions of the unknown function f.
    tests: the test functions.
    """
    # Each choice's penalties on f are multiplied by this, so that the scale of g1 does not matter.
    penalty_unit = float(row_weight @ equation.g1**2)

    # Choices with the same penalties on the test functions share one weight matrix.
    @cache
    def weight_root_for(test_penalties: tuple[float, ...]) -> Array:
        """Compute a square root of the weight matrix on the moments."""
        emphasis = equation.linear_emphasis  # the extra weight on the linear test functions
        return _weight_root(gram, tests.linear_size, np.array(test_penalties), emphasis)

    def build_solver(choice: Penalties, optional_root: Array) -> PenalisedSolver:
        """Build the solver for one choice of penalties on the flexible basis functions.

        `optional_root` is a square root of a further penalty matrix, on f's optional columns. It
        already allows for the scale of g1.
        """
        # The linear basis functions of f come first, and `choice` does not penalise them.
        penalty = np.r_[np.zeros(unknown.linear_size), penalty_unit * choice.unknown]
        # An infinite penalty leaves a basis function out.
        used = np.isfinite(penalty)
        flexible_root = np.diag(np.sqrt(penalty[used]))
        return PenalisedSolver(
            weight_root=weight_root_for(tuple(choice.tests)),
            used=used,
            penalty_rows=np.vstack([flexible_root, optional_root[:, used]]),
            is_penalised=bool((penalty[used] > 0).any()),
            penalty_unit=penalty_unit,
        )

    return build_solver


def _error_from_noise(weight_root: Array, covariance: Array, gram: Array) -> tuple[float, float]:
    """Return the error that sampling noise alone would give a fit, in total and per test function.

    A fit's error is the squared length of R @ moments, where R is `weight_root`. The results are:

    1. trace(R @ covariance @ R.T), which is the expected error if the moments have mean zero.
    2. That total divided by trace(R @ gram @ R.T), which is the effective number of test functions.

    weight_root: a square root of the weight matrix on the moments.
    covariance: the sampling covariance of the moments.
    gram: the Gram matrix of the test functions.
    """
    # The trace of A @ B.T is sum(A * B).
    noise = np.sum((weight_root @ covariance) * weight_root)
    # This is the trace of inverse(gram + penalties) @ gram, the usual degrees of freedom of ridge.
    effective_test_count = np.sum((weight_root @ gram) * weight_root)
    return noise, noise / effective_test_count


def _misfit(
    error: float, noise: float, noise_per_test: float, fold_count: int, row_weight: Array
) -> tuple[float, float]:
    """Compare a fit's cross-validated error with the error that sampling noise alone would give.

    Noise alone would give total_noise = fold_count * noise. Two numbers are returned:

    1. error / total_noise, which is near 1 if the moment equation is met.
    2. (error - total_noise) / the residual's variance, which is near 0 if the equation is met.

    error: the sum over the folds of (the fold's share of the rows) * m^T W m, where m holds the
        fold's moments and W is the weight matrix.
    noise: the expected value of one fold's term in that sum, if the equation is met.
    noise_per_test: `noise` divided by the effective number of test functions. The residual's
        variance is estimated as n * noise_per_test.
    row_weight: the rows' weights, which sum to 1. The effective n is 1 / sum(row_weight ** 2).
    """
    if noise <= 0 or not error:  # there is nothing to compare
        return 0.0, 0.0
    total_noise = fold_count * noise
    one_over_n = row_weight @ row_weight
    excess_share = (error - total_noise) * one_over_n / noise_per_test
    return float(error / total_noise), float(excess_share)


def _sum_over(
    rows: Array, equation: Equation, row_weight: Array, unknown: FunctionSpace, tests: FunctionSpace
) -> MomentSums:
    """Sum over `rows` the products from which the moments of an equation are computed.

    A moment is the weighted sum of a test function times the residual g1 f + g2, plus any extra
    terms that `equation` lists. With coefficients `coef` for f, the moments are `jacobian @ coef +
    constant`. The result holds those two arrays, and the Gram matrix of the test functions.

    rows: the positions of the rows. They are taken a batch at a time, to save memory.
    row_weight: the weights of all the equation's rows.
    unknown: evaluates the basis functions of f.
    tests: evaluates the test functions.
    """
    parts = []
    for batch in np.array_split(rows, len(rows) // CORE_TUNING.batch_rows + 1):
        test_values = tests(equation.test_inputs.take(batch))
        weighted_tests = test_values * row_weight[batch, None]
        jacobian = weighted_tests.T @ (
            unknown(equation.unknown_inputs.take(batch)) * equation.g1[batch, None]
        )
        constant = weighted_tests.T @ equation.g2[batch]
        # Some equations have extra terms, which do not involve f. For example, the equation for
        # inverse-probability weights adds test(V' under control) - test(V' under treatment).
        for multiplier, other_inputs in equation.terms_at_other_treatments:
            constant += (multiplier[batch] * row_weight[batch]) @ tests(other_inputs.take(batch))
        gram = weighted_tests.T @ test_values
        parts.append(MomentSums(jacobian=jacobian, constant=constant, gram=gram))
    return MomentSums.total(parts)


def _optional_penalty_root(
    equation: Equation, row_weight: Array, basis: FunctionSpace, basis_size: int
) -> Array:
    """Build the ridge penalty on f's optional columns, as a square root P of its matrix.

    P has the shape (optional columns, basis_size). With coefficients `coef` for f, the total
    penalty is the squared length of P @ coef. That equals the sum of penalty * slope^2 over the
    optional columns.

    equation: gives the optional columns, and says how strongly each is to be shrunk.
    row_weight: the rows' weights, which sum to 1.
    basis: the basis functions of f. The linear functions are combinations of the original columns,
        so `coef` does not hold the columns' slopes directly.
    """
    penalties = _optional_column_penalties(equation, row_weight)
    # The whitener has the shape (linear columns, linear basis functions). It turns the coefficients
    # of the basis functions into the slopes of the columns. The optional columns come last.
    first_optional = equation.unknown_inputs.required_size
    coef_to_slopes = basis.whitener[first_optional:]
    on_linear = np.sqrt(penalties)[:, None] * coef_to_slopes
    # The flexible basis functions follow the linear ones, and get columns of zeros.
    flexible_size = basis_size - basis.linear_size
    return np.pad(on_linear, ((0, 0), (0, flexible_size)))


def _optional_column_penalties(equation: Equation, row_weight: Array) -> Array:
    """Return the ridge penalty on the slope of each of f's optional columns.

    Each penalty is sized so that the slope shrinks to about F / (F + threshold) of its unpenalised
    value. The column's threshold is given in `shrinkage_thresholds`. F is the first-stage F
    statistic, which measures how well the test functions predict the column.

    `row_weight` holds the rows' weights, which sum to 1.
    """
    inputs = equation.unknown_inputs
    optional_columns = inputs.linear[:, inputs.required_size :]
    # A column enters the residual multiplied by g1.
    mean_squares = row_weight @ (optional_columns * equation.g1[:, None]) ** 2
    one_over_n = row_weight @ row_weight  # n is the effective number of rows
    # This is about the weight that the objective gives each linear test function. It is 1 if they
    # get no extra weight.
    emphasis = max(equation.linear_emphasis, 1)
    # Ridge shrinks a slope by the factor information / (information + penalty), where
    #     information = mean_squares * emphasis / n * F, roughly, and
    #     penalty     = mean_squares * emphasis / n * threshold.
    return mean_squares * (emphasis * one_over_n) * np.array(inputs.shrinkage_thresholds)


def _loosened(
    penalty_root: Array,
    solver: PenalisedSolver,
    sums: MomentSums,
    pilot_coef: Array,
    covariance: Array,
) -> Array:
    """Weaken the ridge penalty on each optional column whose slope is clearly not zero.

    The penalty is there to steady a poorly determined slope. For a slope with a large t-ratio, it
    brings bias and no benefit. The result is `penalty_root`, with the row of each such slope scaled
    down.

    penalty_root (optional columns, basis functions): a square root of the penalty matrix. Entry j
        of `penalty_root @ coef` is a multiple of the slope of optional column j.
    solver: the solver of a preliminary fit.
    sums: the sums over rows that give the moments, which are `jacobian @ coef + constant`.
    pilot_coef: the coefficients of the preliminary fit.
    covariance: the sampling covariance of the moments.
    """
    # The solver's answer is linear in its second argument, `constant`. So passing the identity
    # matrix gives the derivatives of the coefficients with respect to each moment.
    coef_derivatives = solver(sums.jacobian, np.eye(len(sums.constant)))
    # The delta method gives the variance of each scaled slope. The scale cancels in the t-ratio.
    slope_derivatives = penalty_root @ coef_derivatives
    variance = np.sum((slope_derivatives @ covariance) * slope_derivatives, axis=1)
    squared_t = (penalty_root @ pilot_coef) ** 2 / (variance + 1e-300)
    # Up to this threshold a row is unchanged. Above it, the row is divided by t^2 / threshold.
    threshold = TUNING.optional_column_squared_t
    return penalty_root / np.maximum(squared_t / threshold, 1)[:, None]


def _held_out_errors(
    solvers: Sequence[PenalisedSolver],
    sums: MomentSums,
    fold_sums: Sequence[MomentSums],
    fold_shares: Sequence[float],
    judging_root: Array,
) -> Array:
    """Compute each solver's cross-validated error in a moment equation, summed over the folds.

    In any set of rows the moments are `jacobian @ coef + constant`, where those two arrays are sums
    over the rows. `sums` has them for all the rows, and `fold_sums` for each fold. `fold_shares`
    gives each fold's share of the rows' weight.

    Each solver is fitted without one fold. Its error in that fold is share * |judging_root @ m|^2,
    where m holds the fold's moments as means, and `judging_root` is a square root of their weight
    matrix. With a single fold nothing can be held out, and every error is zero.
    """
    errors = np.zeros(len(solvers))
    if len(fold_sums) == 1:
        return errors
    for held_out, share in zip(fold_sums, fold_shares, strict=True):
        # These are the other folds' sums, rescaled so that their rows' weights sum to 1.
        training_jacobian = (sums.jacobian - held_out.jacobian) / (1 - share)
        training_constant = (sums.constant - held_out.constant) / (1 - share)
        for k, solver in enumerate(solvers):
            coef = solver(training_jacobian, training_constant)
            moments = held_out.jacobian @ coef + held_out.constant
            # The means are m = moments / share, which leaves one division by the share.
            errors[k] += np.sum((judging_root @ moments) ** 2) / share
    return errors


def _weight_root(gram: Array, linear_size: int, penalty: Array, emphasis: float = 0.0) -> Array:
    """Compute a square root R of the weight matrix on the moments, which then equals R'R.

    The weight matrix is inverse(gram + diag(the penalties)) + diag(the extra weights).

    gram: the Gram matrix of the test functions, with the linear functions first.
    linear_size: how many of the test functions are linear. They have no penalty.
    penalty: the ridge penalty of each remaining test function.
    emphasis: the extra weight of each linear test function. The other functions get none.
    """
    penalty = np.r_[np.zeros(linear_size), penalty]
    # An infinite penalty leaves a test function out.
    used = np.flatnonzero(np.isfinite(penalty))
    eigenvalues, eigenvectors = np.linalg.eigh(gram[np.ix_(used, used)] + np.diag(penalty[used]))
    # An eigenvalue that is zero but for rounding comes from collinear test functions. Drop it.
    kept = eigenvalues > 1e-11 * eigenvalues[-1]
    root = np.zeros((kept.sum(), len(gram)))
    root[:, used] = (eigenvectors[:, kept] / np.sqrt(eigenvalues[kept])).T
    if not emphasis:
        return root
    # Appending a row sqrt(emphasis) * (unit vector j) to R adds `emphasis` to entry (j, j) of R'R.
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
    unit_totals = sample.sums_by_cluster(row_contributions * sample.weight[:, None])
    # Dividing twice by the subsample's total weight would give the covariance of its own means. The
    # full sample's means vary less, by the factor (subsample's weight) / (full sample's weight).
    return unit_totals.T @ unit_totals / (sample.weight.sum() * train.weight.sum())
