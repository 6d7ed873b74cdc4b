"""Estimate variances from how a curve changes between splits, or between folds.

A split is one random division of the rows into the folds that are used for cross-fitting.
"""

from collections.abc import Sequence

import numpy as np

from fwlearn.core.arrays import Array, jackknife_variance
from fwlearn.inference.tuning import TUNING


def spread_over_splits(curves: Sequence[Array]) -> Array:
    """Return the standard deviation, at each point, of the curves from single splits."""
    return np.std(curves, axis=0, ddof=1)


def variance_from_splits(curves: Sequence[Array]) -> Array:
    """Return the variance that the random splits leave in the mean of their curves."""
    return np.var(curves, axis=0, ddof=1) / len(curves)


def mean_jackknife_variance(predictions: Array, folds: int, weights: Array) -> float:
    """Estimate the variance of a model's prediction by the jackknife, and average it over n rows.

    `predictions` (models, n) come from refits that each left out one of the `folds`. The average
    uses the rows' `weights`.
    """
    return float(np.average(jackknife_variance(predictions, folds), weights=weights))


def personal_variance(predictions: Array, folds: int, mean_variance: float) -> Array:
    """Estimate the variance of each person's effect that comes from having learned the basis.

    When the basis functions are themselves fitted models, they vary from sample to sample. The
    jackknife estimates the resulting variance from the `predictions` (models, n) of the folds'
    models. With five folds that estimate is rough, and it misses any model that was dropped. So it
    is averaged with `mean_variance`, the mean of the same variance over all people.
    """
    return (jackknife_variance(predictions, folds) + mean_variance) / 2


def learned_ranking_factor() -> float:
    """Return the factor that widens the standard errors of a cross-fitted ranking's measures.

    Each fold's rows train the models that rank the other folds, so the folds are not independent.
    """
    return TUNING.cross_fit_allowance


def learned_rule_factor(assignments: Array, change: Array) -> float:
    """Compute the factor that widens the standard error of a cross-validated treatment rule's gain.

    Each fold is used to evaluate a rule that was trained on the other folds, and also helps to
    train their rules. This makes the folds' results correlated. If the rules were pure noise, the
    variance would be twice the usual one. So the factor is sqrt(1 + p), where p is the share of the
    rules' squared departure from the simple rule that is noise. The jackknife estimates p.

    assignments (folds, arms, m): the probability with which each fold's rule assigns each arm, in
        the same m rows.
    change (arms, n): for each row, those probabilities under the rule that was trained without it,
        minus those under the simple rule against which the gain is measured.
    """
    variances = jackknife_variance(assignments, len(assignments))
    mean_noise = variances.sum(axis=0).mean()
    mean_squared_change = np.sum(change**2, axis=0).mean()
    noise_share = min(mean_noise / (mean_squared_change or 1), 1)
    return float(1 + noise_share) ** 0.5
