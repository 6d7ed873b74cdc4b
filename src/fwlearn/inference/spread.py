"""Estimate variances from how a curve changes between repeats, or between folds.

A repeat is one random division of the rows into the folds that are used for cross-fitting. In the
name `variance_from_splits`, a split means a repeat.
"""

from collections.abc import Sequence

import numpy as np

from fwlearn.core.arrays import Array, jackknife_variance
from fwlearn.inference.tuning import TUNING


def spread_over_repeats(curves: Sequence[Array]) -> Array:
    """Return the standard deviation of a curve over the random draws of the folds, at each point.

    `curves` has the curve from each draw, which is called a repeat.
    """
    return np.std(curves, axis=0, ddof=1)


def variance_from_splits(curves: Sequence[Array]) -> Array:
    """Return the variance that the random choice of folds adds to the mean of the repeats' curves.

    `curves` has one curve for each repeat. The result is their variance divided by their number.
    """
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
    models. With only five or so folds, one person's estimate is rough.

    So it is averaged with `mean_variance`, which is steadier. That is the jackknife variance of the
    plain mean of the basis's models, averaged over people. It counts every model, even one to which
    the fitted curve gives no weight.
    """
    return (jackknife_variance(predictions, folds) + mean_variance) / 2


def learned_ranking_factor() -> float:
    """Return the factor that widens standard errors when rows are ranked by a learned effect.

    It applies to the estimates that judge the ranking. Each fold's rows train the models that rank
    the other folds, so the folds are not independent, and the usual standard errors are too small.
    """
    return TUNING.cross_fit_allowance


def learned_rule_factor(assignments: Array, change: Array) -> float:
    """Compute the factor that widens the standard error of a cross-validated treatment rule's gain.

    Each fold is used to evaluate a rule that was trained on the other folds, and also helps to
    train their rules. This makes the folds' results correlated. If the rules were pure noise, the
    variance would be twice the usual one.

    The gain is measured against a simple rule, such as treating everyone. The factor is
    sqrt(1 + p), where p is the fraction of the learned rules' squared difference from that rule
    that is due to noise. The jackknife estimates p.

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
