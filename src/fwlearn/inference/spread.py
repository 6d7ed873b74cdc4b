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

    A learned basis is made of fitted models, so it varies from sample to sample. The jackknife
    estimates the variance that results. With only five or so folds, the jackknife is noisy for any
    one person. So the result is the average of the person's jackknife variance and `mean_variance`.

    predictions (refits, people): each person's effect under each refit of the basis. A refit leaves
        out one fold.
    folds: the number of folds.
    mean_variance: a steadier jackknife variance, which is averaged over a sample of people.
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

    The gain is measured against a reference rule, such as treating everyone. A learned rule differs
    from the reference partly because of noise. The factor is sqrt(1 + noise_share), where

        noise_share = variance of the learned rule / mean squared difference from the reference.

    The share is capped at 1.

    assignments (folds, arms, sampled rows): the probability of each arm under each fold's rule. To
        compare the rules, all of them are applied to one sample of the rows.
    change (arms, all rows): the probability of each arm under the rule that was trained without the
        row, minus its probability under the reference rule.
    """
    # Each fold's rule was trained without that fold, so the rules serve as jackknife replicates.
    variances = jackknife_variance(assignments, len(assignments))
    mean_noise = variances.sum(axis=0).mean()
    mean_squared_change = np.sum(change**2, axis=0).mean()
    noise_share = min(mean_noise / (mean_squared_change or 1), 1)
    return float(1 + noise_share) ** 0.5
