"""Decide which of the screened terms enter the additive learner.

Each gets an exact test, net of the model and of the terms that were taken before it.

A candidate is a screened term, and its block is its columns in the design matrix. Its evidence is
twice its log Bayes factor, and its cost is the evidence that it needs to enter. A column's gradient
is its dot product with the weighted residual. A term that enters gets the ridge penalty (a normal
prior on its coefficients) that maximises its evidence.

The noise is the residual variance, which is estimated in two ways. The common noise is the model's
own estimate, and is the same for every candidate. The robust noise is the larger of that and the
candidate's own sandwich estimate.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.training import Training
from fwlearn.learners.default.ridge import evidence
from fwlearn.learners.default.search import CandidateTerm
from fwlearn.learners.default.terms import TermEvaluator
from fwlearn.learners.tuning import TUNING

# Each candidate is judged at two variances of the noise, which are these columns of `noises`.
COMMON_NOISE = 0  # the model's estimate
ROBUST_NOISE = 1  # the candidate's sandwich estimate, if that is larger


@dataclass(frozen=True)
class CurrentModel:
    """This describes an additive model as fitted so far, for testing which new terms to add.

    train: its training rows.
    design (n, P): its columns.
    inverse_gram (P, P): the inverse of its penalised Gram matrix.
    working_weight (n,): each row's weight in the quadratic approximation to the loss.
    residual (n,): each row's weighted residual.
    noise: the variance of the noise.
    """

    train: Training
    design: Array
    inverse_gram: Array
    working_weight: Array
    residual: Array
    noise: float


def select(
    candidates: list[CandidateTerm], evaluate: TermEvaluator, model: CurrentModel
) -> dict[CandidateTerm, float]:
    """Choose the candidate terms that enter the model, each with its initial ridge penalty.

    All the candidates are first tested in single precision, for speed. The few that pass are then
    tested again in double precision.
    """
    likely = _entering(candidates, evaluate, model, np.float32)
    return _entering(list(likely), evaluate, model, np.float64)


@dataclass(frozen=True)
class CandidateBlocks:
    """This records which design columns belong to each candidate term, and its cost of entry.

    A candidate is a term that might be added to an additive model. It enters if its evidence, which
    is twice its log Bayes factor, exceeds its cost.

    There are m candidates, and their blocks of columns lie one after another.

    widths (m,): how many columns each has.
    costs (m,): the evidence that each needs to enter.
    """

    widths: Array
    costs: Array

    @cached_property
    def starts(self) -> Array:
        """Return the position of each candidate's first column."""
        return np.cumsum(self.widths) - self.widths

    def margins(
        self, information: Array, gradient: Array, noises: Array, among: Array
    ) -> tuple[Array, Array]:
        """Compute each candidate's margin, which is its evidence less its cost of entry.

        The evidence depends on the ridge penalty on the candidate's coefficients, which acts as the
        precision of their prior. The penalty that maximises the evidence is used.

        Return the margins (m, 2) and the ridge penalties (m,). The margins' first column uses the
        model's common residual variance, and the second uses a robust (sandwich) variance. The
        penalties use the robust variance.

        information: the Gram matrix of the candidates' columns, with the model's regressed out.
        gradient: each column's dot product with the weighted residual.
        noises (m, 2): each candidate's common and robust estimates of the residual variance.
        among (m,): whether to judge each candidate. The others get a margin of minus infinity, and
            a meaningless penalty.
        """
        evidences = np.full(noises.shape, -np.inf)
        penalty = np.empty(len(noises))
        # Candidates with the same number of columns are judged together, in one array operation.
        for width in set(self.widths[among].tolist()):
            same_width = among & (self.widths == width)
            first_columns = self.starts[same_width, None]
            columns = first_columns + np.arange(width)  # (candidates, width)
            # Cut out each candidate's square of the Gram matrix: (candidates, width, width).
            block_information = information[columns[:, :, None], columns[:, None]]
            evidences[same_width], penalty[same_width] = evidence(
                block_information, gradient[columns], noises[same_width]
            )
        return evidences - self.costs[:, None], penalty


def _entering(
    candidates: list[CandidateTerm], evaluate: TermEvaluator, model: CurrentModel, dtype: type
) -> dict[CandidateTerm, float]:
    """Test the candidate terms, and return those that enter, with their ridge penalties.

    `dtype` is the floating-point type in which the large products are computed.
    """
    if not candidates:
        return {}
    # Scaling each row by this turns weighted least squares into ordinary least squares.
    root_working_weight = np.sqrt(model.working_weight)
    columns, gradient, widths = _weighted_columns(
        candidates, evaluate, root_working_weight, model.residual, dtype
    )
    # A candidate needs more evidence, the more terms like it were screened.
    rivals = [candidate.rivals for candidate in candidates]
    costs = TUNING.entry_cost + TUNING.rival_cost * np.log(rivals)
    blocks = CandidateBlocks(widths=widths, costs=costs)

    # The candidates have K columns in all, and the model has P. `columns` (K, n) and `design`
    # (P, n) are both transposed: a design column is stored as a row.
    design: Array = np.empty(model.design.T.shape, dtype)
    np.multiply(model.design.T, root_working_weight, out=design, casting="same_kind")
    # These are the coefficients (K, P) of `columns` on `design`, and the residuals' Gram matrix.
    coefs_on_design, information = _regress_on_model(columns, design, model.inverse_gram)

    # Each candidate is judged at two residual variances: the model's common one, and its own robust
    # (sandwich) one. Both start as the model's. A margin is evidence less cost.
    noises = np.full((len(candidates), 2), model.noise)
    every_candidate = np.ones(len(candidates), bool)
    margins, _ = blocks.margins(information, gradient, noises, among=every_candidate)
    passed = margins[:, COMMON_NOISE] > 0
    if not passed.any():
        return {}

    # The sandwich variance is computed only for candidates that pass with the model's variance.
    # `net` is their columns' fitted values less the columns. Its sign does not affect a variance.
    passed_columns = np.repeat(passed, widths)
    net = coefs_on_design[passed_columns].astype(dtype).dot(design)
    net -= columns if passed.all() else columns[passed_columns]
    sandwich_noises = _sandwich_noises(net, widths[passed], root_working_weight, model)
    noises[passed, ROBUST_NOISE] = np.maximum(model.noise, sandwich_noises)
    taken = _take_greedily(blocks, information, gradient, noises, passed)
    return {candidates[k]: penalty for k, penalty in taken}


def _regress_on_model(columns: Array, design: Array, inverse_gram: Array) -> tuple[Array, Array]:
    """Regress the candidates' K columns on the model's P columns, to find what they would add.

    Return the coefficients (K, P), and the candidates' Gram matrix (K, K) net of the model.

    columns (K, n): the candidates' weighted columns, transposed.
    design (P, n): the model's weighted columns, transposed.
    inverse_gram (P, P): the inverse of the model's penalised Gram matrix.
    """
    cross_products = columns.dot(design.T).astype(float)
    coefs = cross_products @ inverse_gram
    return coefs, columns.dot(columns.T) - coefs @ cross_products.T


def _weighted_columns(
    candidates: list[CandidateTerm],
    evaluate: TermEvaluator,
    root_working_weight: Array,
    residual: Array,
    dtype: type,
) -> tuple[Array, Array, Array]:
    """Build the candidate terms' design columns, of which there are K in all.

    The result is three arrays:

    columns (K, n): the columns, each times `root_working_weight`.
    gradient (K,): the dot product of each unweighted column with `residual`.
    widths (candidates,): how many columns each candidate has.

    `root_working_weight` (n,) is the square root of each row's weight in iteratively reweighted
    least squares. `residual` (n,) is each row's weighted residual.
    """
    # A term is a product of factors, of which at most one has several columns. Split each term into
    # its widest factor and a multiplier, which is the product of its other factors.
    multipliers = []
    widest_factors = []  # each has the shape (width, n)
    for candidate in candidates:
        by_width = sorted(candidate.term, key=lambda factor: evaluate.factor(factor).shape[1])
        multipliers.append(tuple(by_width[:-1]))
        widest_factors.append(evaluate.factor(by_width[-1]).T)
    widths = np.array([len(widest) for widest in widest_factors])
    stops = np.cumsum(widths)

    columns: Array = np.empty((widths.sum(), len(residual)), dtype)
    gradient = np.empty(widths.sum())
    weighted_multipliers = {}  # many terms share a multiplier, so each is weighted only once
    for multiplier, widest, stop in zip(multipliers, widest_factors, stops, strict=True):
        if multiplier not in weighted_multipliers:
            values = evaluate(multiplier)[:, 0]
            weighted_multipliers[multiplier] = values * root_working_weight, values * residual
        times_root_weight, times_residual = weighted_multipliers[multiplier]
        span = slice(stop - len(widest), stop)
        np.multiply(widest, times_root_weight, out=columns[span], casting="same_kind")
        gradient[span] = widest.dot(times_residual)
    return columns, gradient, widths


def _sandwich_noises(
    net: Array, widths: Array, root_working_weight: Array, model: CurrentModel
) -> Array:
    """Estimate a robust residual variance for each candidate term, by the sandwich formula.

    For a column x and Pearson residuals r, the estimate is sum((x r)^2) / sum(x^2). With clusters,
    x r is summed within each cluster before it is squared. For a candidate with several columns,
    both sums run over all its columns.

    net (K, n): the candidates' K columns, times `root_working_weight`, with the model's columns
        regressed out.
    widths (candidates,): how many of those columns each candidate has.
    root_working_weight (n,): the square root of each row's weight in iteratively reweighted least
        squares.
    """
    sums_of_squares = np.einsum("ij,ij->i", net, net)
    # `model.residual` is weight * residual, and the Pearson residual is sqrt(weight) * residual.
    pearson_residual = np.zeros(len(root_working_weight), net.dtype)
    np.divide(
        model.residual, root_working_weight, out=pearson_residual, where=root_working_weight > 0
    )
    # Multiply each column by the Pearson residual, and sum within clusters: (units, K).
    contributions = model.train.sums_by_cluster(net.T, factor=pearson_residual)
    sandwich_variances = np.einsum("ij,ij->j", contributions, contributions)

    # Add up both sums over each candidate's columns.
    by_column = np.array([sums_of_squares, sandwich_variances], float)
    starts = np.cumsum(widths) - widths
    total_squares, total_variances = np.add.reduceat(by_column, starts, axis=1)
    return total_variances / (total_squares + 1e-300)


def _take_greedily(
    blocks: CandidateBlocks, information: Array, gradient: Array, noises: Array, waiting: Array
) -> Iterator[tuple[int, float]]:
    """Select candidates one at a time, testing each net of those that were selected before.

    For each one that is selected, it yields the candidate's position, and the ridge penalty with
    which its coefficients will start in the model.

    A candidate's margin is its evidence less its cost of entry. It may enter only if its margin is
    positive under the robust (sandwich) residual variance. Among those that may enter, the next is
    the one with the largest margin under the model's common residual variance.

    blocks: which columns belong to each candidate, and each candidate's cost of entry.
    information (K, K): the Gram matrix of all the candidates' K columns, net of the model.
    gradient (K,): each column's dot product with the weighted residual.
    noises (m, 2): the common and the robust residual variance, for each of the m candidates.
    waiting (m,): whether each candidate may still be selected.
    """
    while True:
        # A candidate that is no longer waiting gets a margin of minus infinity.
        margins, penalty = blocks.margins(information, gradient, noises, among=waiting)
        waiting = margins[:, ROBUST_NOISE] > 0  # a candidate that fails once is dropped for good
        if not waiting.any():
            return
        # Rank by the common variance, because a strong term's signal inflates its robust variance.
        best = int(np.where(waiting, margins[:, COMMON_NOISE], -np.inf).argmax())
        waiting[best] = False
        yield best, float(penalty[best])

        # Take out of every other column what this block explains.
        width = blocks.widths[best]
        span = slice(blocks.starts[best], blocks.starts[best] + width)
        penalised = information[span, span] + penalty[best] * np.eye(width)
        projection = np.linalg.solve(penalised, information[span])
        gradient = gradient - projection.T @ gradient[span]
        information = information - information[:, span] @ projection
