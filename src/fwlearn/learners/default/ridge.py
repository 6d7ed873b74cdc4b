"""Fit a ridge regression, with a penalty for each group of columns chosen by empirical Bayes.

The penalties maximise the evidence, which is the marginal likelihood with a normal prior on each
group's coefficients.

The noise is the residual variance, and P is the number of columns in the design matrix.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from fwlearn.core.arrays import Array, symmetric_root
from fwlearn.learners.tuning import TUNING

UNPENALISED = 0  # the group whose columns get no penalty
# The evidence for a block is maximised over these ratios of its information to its penalty. They
# are three to a decade, from a negligible prior to a flat one.
PRIOR_SIZES = np.logspace(-1, 8, 28)[:, None]
LEAST_INFORMATION = 1e-6  # a block with less is already in the model, but for rounding


@dataclass(frozen=True)
class RidgeFit:
    """This is a ridge regression on P columns, with the penalties that were chosen for it.

    coef (P,): the coefficients.
    inverse_gram (P, P): the inverse of the Gram matrix with the penalties added to its diagonal.
    df (P,): each column's effective degrees of freedom, from 0 if its coefficient is shrunk to
        nothing to 1 if it is not shrunk at all.
    penalty (P,): each column's penalty.
    noise: the residual variance.
    """

    coef: Array
    inverse_gram: Array
    df: Array
    penalty: Array
    noise: float


@dataclass(frozen=True)
class TargetSquares:
    """This holds the sums from which a linear ridge regression estimates its residual variance.

    total: the weighted sum of the squares of y.
    rows: how many rows there are.
    kish_factor: the mean squared sampling weight, where the mean weight is 1.
    """

    total: float
    rows: int
    kish_factor: float


def _inverse_root(matrix: Array) -> Array:
    """Give R such that R'R is the inverse of a symmetric matrix, or else its pseudo-inverse."""
    # The transpose is the same matrix, in the memory order that needs no copy.
    factor, failed = lapack.dpotrf(matrix.T, lower=True)
    if failed:
        return symmetric_root(np.linalg.pinv(matrix, hermitian=True))
    return lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]


def inverse_of(matrix: Array) -> Array:
    """Invert a symmetric matrix, with the pseudo-inverse if it is not positive definite."""
    root = _inverse_root(matrix)
    return root.T @ root


def tune_ridge(
    gram: Array,
    moment: Array,
    groups: Array,
    penalty: Array,
    noise: float,
    design_effect: Array,
    squares: TargetSquares | None,
) -> RidgeFit:
    """Fit a ridge regression, and tune its penalties by MacKay's updates.

    A group here is a set of columns that share one penalty.

    Each update sets a group's penalty to noise * design effect * df / sum(coef^2). Here df is the
    group's effective degrees of freedom, and the design effect is the mean over its columns.

    gram (P, P): X'WX.
    moment (P,): X'Wy.
    groups (P,): the number of each column's group.
    penalty (P,): the penalties to start from.
    noise: the variance of the noise.
    design_effect (P,): how many times clustering inflates the variance of each column's score
        statistic.
    squares: what is needed to estimate the noise as well, or None to hold it at `noise`.
    """
    scale = np.diag(gram).max()
    group_sizes = np.maximum(np.bincount(groups), 1)
    group_design_effect = np.bincount(groups, design_effect) / group_sizes
    for updates_left in range(TUNING.penalty_updates, -1, -1):
        # The bounds, and the tiny penalty on unpenalised columns, keep the matrix invertible.
        bounded = np.clip(penalty, 1e-9 * scale, 1e4 * scale)
        penalty = np.where(groups == UNPENALISED, 1e-10 * scale, bounded)
        inverse_root = _inverse_root(gram + np.diag(penalty))
        coef = inverse_root.T @ (inverse_root @ moment)
        # The einsum gives the diagonal of the penalised Gram matrix's inverse.
        df = np.maximum(1 - penalty * np.einsum("ij,ij->j", inverse_root, inverse_root), 1e-12)
        if squares is not None:
            residual_squares = squares.total - 2 * coef @ moment + coef @ gram @ coef
            residual_squares = max(residual_squares, 1e-12 * squares.total)
            # Kish's factor, the mean squared sampling weight, is how much unequal weights inflate
            # the coefficients' variances.
            noise = squares.kish_factor * residual_squares / max(squares.rows - df.sum(), 1)
        if updates_left:
            squared_length = np.bincount(groups, coef**2) + 1e-100
            group_penalty = noise * group_design_effect * np.bincount(groups, df) / squared_length
            penalty = group_penalty[groups]
    return RidgeFit(
        coef=coef, inverse_gram=inverse_root.T @ inverse_root, df=df, penalty=penalty, noise=noise
    )


def evidence(information: Array, gradient: Array, noises: Array) -> tuple[Array, Array]:
    """Compute the Bayes factor for adding each candidate block of columns to a model.

    There are m blocks, each with k columns. Each block is judged under v different estimates of the
    residual variance.

    The first result (m, v) is twice the log Bayes factor under each estimate, at the ridge penalty
    that maximises it. The second result (m,) is that penalty, under the last estimate.

    information (m, k, k): the blocks' Gram matrices, after the present model's columns have been
        regressed out.
    gradient (m, k): their columns' products with the weighted residual.
    noises (m, v): the estimates of the residual variance for each block.
    """
    if gradient.shape[1] == 1:
        return _evidence_for_one_column(information[:, 0, 0], gradient, noises)
    return _evidence_for_several_columns(information, gradient, noises)


def _evidence_for_one_column(
    information: Array, gradient: Array, noises: Array
) -> tuple[Array, Array]:
    """Compute twice the log Bayes factor for adding each of m single columns to a model.

    With a t-ratio of t, the best ridge penalty is information / (t^2 - 1), and twice the log Bayes
    factor is then t^2 - 1 - log(t^2). The results are that value (m, v) under each estimate of the
    residual variance, and the penalty (m,) under the last estimate.

    information (m,): each column's weighted sum of squares, net of the model's columns.
    gradient (m, 1): its product with the weighted residual.
    noises (m, v): v estimates of the residual variance for each column.
    """
    squared_t = gradient**2 / np.maximum(information, LEAST_INFORMATION)[:, None] / noises
    squared_t = np.maximum(squared_t, 1.1)  # the best penalty is infinite at 1 and below
    twice_log_bayes = squared_t - 1 - np.log(squared_t)
    penalty = information / (squared_t[:, -1] - 1)
    is_new_to_model = information[:, None] > LEAST_INFORMATION
    return np.where(is_new_to_model, twice_log_bayes, -np.inf), penalty


def _evidence_for_several_columns(
    information: Array, gradient: Array, noises: Array
) -> tuple[Array, Array]:
    """Compute twice the log Bayes factor for adding each of m sets of k columns to a model.

    The coefficients get a normal prior, whose variance is the residual variance over a ridge
    penalty. A grid of g penalties is tried. The results are the largest value (m, v) under each
    estimate of the residual variance, and the best penalty (m,) under the last estimate.

    information (m, k, k): each set's Gram matrix, net of the model's columns.
    gradient (m, k): its columns' products with the weighted residual.
    noises (m, v): v estimates of the residual variance for each set.
    """
    # Along the eigenvectors the columns are independent, so their log Bayes factors add up.
    eigenvalues, eigenvectors = np.linalg.eigh(information)
    largest_information = eigenvalues[:, -1]
    eigenvalues = np.maximum(eigenvalues, 0)[:, None]  # (m, 1, k)
    rotated_gradient = eigenvectors.swapaxes(1, 2) @ gradient[:, :, None]  # (m, k, 1)

    # PRIOR_SIZES (g, 1) is the grid, as values of largest_information / penalty. So
    # `prior_variance` (m, g, 1) is 1 / penalty.
    prior_variance = PRIOR_SIZES / np.maximum(largest_information, LEAST_INFORMATION)[:, None, None]
    # Twice the log Bayes factor is the sum of squares that the ridge fit explains, over the noise,
    # less a log determinant that charges for complexity.
    explained = (prior_variance / (1 + prior_variance * eigenvalues)) @ rotated_gradient**2
    complexity = np.log1p(prior_variance * eigenvalues).sum(axis=2, keepdims=True)
    twice_log_bayes_on_grid = explained / noises[:, None] - complexity  # (m, g, v)

    twice_log_bayes = twice_log_bayes_on_grid.max(axis=1)
    best_under_last_noise = twice_log_bayes_on_grid[:, :, -1].argmax(axis=1)
    penalty = largest_information / PRIOR_SIZES[best_under_last_noise, 0]
    is_new_to_model = largest_information[:, None] > LEAST_INFORMATION
    return np.where(is_new_to_model, twice_log_bayes, -np.inf), penalty
