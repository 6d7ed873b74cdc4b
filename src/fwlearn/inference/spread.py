"""Estimate variances from how a curve changes between splits, or between folds."""

from collections.abc import Sequence

import numpy as np

from fwlearn.core.arrays import Array, jackknife_variance


def spread_over_splits(curves: Sequence[Array]) -> Array:
    """Give the standard deviation, at each point, of the curves from single splits."""
    return np.std(curves, axis=0, ddof=1)


def variance_from_splits(curves: Sequence[Array]) -> Array:
    """Give the variance that the random splits leave in the mean of their curves."""
    return np.var(curves, axis=0, ddof=1) / len(curves)


def personal_variance(predictions: Array, folds: int, usual: float) -> Array:
    """Give the variance that a learned basis's own error adds to each person's effect.

    The `predictions` (models, n) of the folds' models differ by the jackknife's variance. Five
    folds give that roughly, and give nothing for a model that was dropped, so it is averaged with
    the `usual` variance over all people.
    """
    return (jackknife_variance(predictions, folds) + usual) / 2


def learned_rule_factor(assignments: Array, change: Array) -> float:
    """Give the factor on the standard error of a gain that was judged fold by fold.

    Each fold shapes the others' rules and is judged by them. As far as the rules are noise, every
    pair of rows then counts twice, and the jackknife says how far that is.

    assignments (folds, arms, m): each fold's rule, as the probability of each arm in some rows.
    change (arms, n): how far the held-out rules change those probabilities from the simple rule's.
    """
    noise = jackknife_variance(assignments, len(assignments)).sum(axis=0).mean()
    whole = np.sum(change**2, axis=0).mean()
    return float(1 + min(noise / (whole or 1), 1)) ** 0.5
