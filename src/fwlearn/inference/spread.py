"""Estimate variances from how a curve changes between splits, or between folds.

A split is one random division of the rows into the folds that are used for cross-fitting.
"""

from collections.abc import Sequence

import numpy as np

from fwlearn.core.arrays import Array, jackknife_variance


def spread_over_splits(curves: Sequence[Array]) -> Array:
    """Return the standard deviation, at each point, of the curves from single splits."""
    return np.std(curves, axis=0, ddof=1)


def variance_from_splits(curves: Sequence[Array]) -> Array:
    """Return the variance that the random splits leave in the mean of their curves."""
    return np.var(curves, axis=0, ddof=1) / len(curves)


def personal_variance(predictions: Array, folds: int, mean_variance: float) -> Array:
    """Return the variance that the error of a learned basis adds to each person's effect.

    The jackknife estimates it from the `predictions` (models, n) of the folds' models. Five folds
    give that only roughly, and give nothing for a model that was dropped. So it is averaged with
    `mean_variance`, the mean of that variance over all people.
    """
    return (jackknife_variance(predictions, folds) + mean_variance) / 2


def learned_rule_factor(assignments: Array, change: Array) -> float:
    """Compute the factor that widens the standard error of a cross-validated treatment rule's gain.

    Each fold helps to train the other folds' rules, and is also used to evaluate a rule that they
    trained. To the extent that the rules are noise, every pair of rows then counts twice in the
    variance. The jackknife estimates that extent.

    assignments (folds, arms, m): each fold's rule, as the probability of each arm in some rows.
    change (arms, n): how far the held-out rules change those probabilities from the simple rule's.
    """
    variances = jackknife_variance(assignments, len(assignments))
    mean_noise = variances.sum(axis=0).mean()
    mean_squared_change = np.sum(change**2, axis=0).mean()
    noise_share = min(mean_noise / (mean_squared_change or 1), 1)
    return float(1 + noise_share) ** 0.5
