"""Fit a ridge regression, with a penalty for each group of columns chosen by empirical Bayes.

The penalties maximise the marginal likelihood, with a normal prior on each group's coefficients.

The noise is the residual variance, and P is the number of columns in the design matrix.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from fwlearn.core.arrays import Array, symmetric_root
from fwlearn.learners.tuning import TUNING

UNPENALISED = 0  # the group whose columns get no penalty
# The evidence for a set of columns is maximised over these ratios of its information to its
# penalty. They are three to a decade, from a negligible prior to a flat one.
PRIOR_SIZES = np.logspace(-1, 8, 28)[:, None]
LEAST_INFORMATION = 1e-6  # a column with less is already in the model, but for rounding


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
    kish_factor: the mean squared sampling weight, after scaling the weights to a mean of 1.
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
    design_effect (P,): the factor by which clustering inflates the variance of each entry of X'Wy.
    squares: what is needed to estimate the noise as well, or None to hold it at `noise`.
    """
    scale = np.diag(gram).max()
    group_sizes = np.maximum(np.bincount(groups), 1)
    group_design_effect = np.bincount(groups, design_effect) / group_sizes
    # Each pass solves for the coefficients. Every pass but the last then updates the penalties.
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
            # Kish's factor is how much unequal sampling weights inflate a coefficient's variance.
            noise = squares.kish_factor * residual_squares / max(squares.rows - df.sum(), 1)
        if updates_left:
            squared_length = np.bincount(groups, coef**2) + 1e-100
            group_penalty = noise * group_design_effect * np.bincount(groups, df) / squared_length
            penalty = group_penalty[groups]
    return RidgeFit(
        coef=coef, inverse_gram=inverse_root.T @ inverse_root, df=df, penalty=penalty, noise=noise
    )


def evidence(information: Array, gradient: Array, noises: Array) -> tuple[Array, Array]:
    """Compute the evidence for adding each of m candidates to a model. Each has k columns.

    The evidence is twice the log Bayes factor, at the ridge penalty that makes it largest. It
    depends on the residual variance, so it is computed twice: with the model's usual estimate of
    that variance, and with a robust (sandwich) estimate.

    Return the evidence (m, 2), and each candidate's best penalty (m,) under the robust estimate.

    information (m, k, k): each candidate's Gram matrix, with the model's columns regressed out.
    gradient (m, k): the dot product of each column with the weighted residual.
    noises (m, 2): the model's residual variance, and then each candidate's robust estimate of it.
    """
    if gradient.shape[1] == 1:
        return _evidence_for_one_column(information[:, 0, 0], gradient, noises)
    return _evidence_for_several_columns(information, gradient, noises)


def _evidence_for_one_column(
    information: Array, gradient: Array, noises: Array
) -> tuple[Array, Array]:
    """Compute the evidence for adding each of m single columns to a model.

    The evidence is twice the log Bayes factor, at the ridge penalty that makes it largest. Return
    the evidence (m, 2) under each of two estimates of the residual variance, and the best
    penalty (m,) under the robust (sandwich) estimate.

    information (m,): each column's weighted sum of squares, with the model's columns regressed out.
    gradient (m, 1): the dot product of each column with the weighted residual.
    noises (m, 2): the model's residual variance, and then each candidate's robust estimate of it.
    """
    squared_t = gradient**2 / np.maximum(information, LEAST_INFORMATION)[:, None] / noises
    # The best penalty is information / (t^2 - 1). Keep t^2 a little above 1, so that the penalty is
    # positive and finite.
    squared_t = np.maximum(squared_t, 1.1)
    robust_squared_t = squared_t[:, -1]
    penalty = information / (robust_squared_t - 1)
    twice_log_bayes = squared_t - 1 - np.log(squared_t)  # its value at the best penalty
    is_new_to_model = information[:, None] > LEAST_INFORMATION
    return np.where(is_new_to_model, twice_log_bayes, -np.inf), penalty


def _evidence_for_several_columns(
    information: Array, gradient: Array, noises: Array
) -> tuple[Array, Array]:
    """Compute the evidence for adding each of m sets of k columns to a model.

    The evidence is twice the log Bayes factor, maximised over a grid of g ridge penalties. A
    penalty stands for a normal prior on the coefficients, with variance (residual variance) /
    penalty.

    Return the evidence (m, 2) under each of two estimates of the residual variance, and the best
    penalty (m,) under the robust (sandwich) estimate.

    information (m, k, k): each set's Gram matrix, with the model's columns regressed out.
    gradient (m, k): the dot product of each column with the weighted residual.
    noises (m, 2): the model's residual variance, and then each candidate's robust estimate of it.
    """
    # Along the eigenvectors the columns are independent, so their log Bayes factors add up.
    eigenvalues, eigenvectors = np.linalg.eigh(information)
    largest_information = eigenvalues[:, -1]
    eigenvalues = np.maximum(eigenvalues, 0)[:, None]  # (m, 1, k)
    rotated_gradient = eigenvectors.swapaxes(1, 2) @ gradient[:, :, None]  # (m, k, 1)

    # PRIOR_SIZES (g, 1) is the grid, as values of largest_information / penalty. So
    # `prior_variance` (m, g, 1) is 1 / penalty: the prior's variance, in units of the noise.
    prior_variance = PRIOR_SIZES / np.maximum(largest_information, LEAST_INFORMATION)[:, None, None]
    # Twice the log Bayes factor is the sum of squares that the ridge fit explains, over the noise,
    # less a log determinant that charges for complexity.
    explained = (prior_variance / (1 + prior_variance * eigenvalues)) @ rotated_gradient**2
    complexity = np.log1p(prior_variance * eigenvalues).sum(axis=2, keepdims=True)
    twice_log_bayes_on_grid = explained / noises[:, None] - complexity  # (m, g, 2)

    twice_log_bayes = twice_log_bayes_on_grid.max(axis=1)
    robust_on_grid = twice_log_bayes_on_grid[:, :, -1]
    penalty = largest_information / PRIOR_SIZES[robust_on_grid.argmax(axis=1), 0]
    is_new_to_model = largest_information[:, None] > LEAST_INFORMATION
    return np.where(is_new_to_model, twice_log_bayes, -np.inf), penalty
