"""Choose where to truncate a divisor: a fitted value in a denominator, such as a propensity.

Dividing by a value near zero makes the score unstable, so such values are raised to a lower bound.
One rule chooses it for probabilities, first stages, densities, and means under a log or logit link.

The rule takes the held-out rows, and fits an isotonic regression of the observed values on the
fitted ones: for a propensity, of the treatment on the fitted propensity. The bound is the lowest
value of that regression (van der Laan, Lin, Carone and Luedtke 2025). If few rows have very low
fitted values, the bound is cautious. As more such rows are seen, it falls towards the lowest true
value, such as the lowest true propensity.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.rows import Rows
from fwlearn.nuisances.tuning import TUNING

# A divisor is a pair: fitted values, and the observations whose mean they estimate (NaN if unseen).
Divisor = tuple[Array, Array]


@dataclass(frozen=True)
class Truncated:
    """This is a fitted nuisance whose divisors, such as propensities, are bounded below.

    divisors: a function that returns each divisor of some rows, before truncation.
    predict: a function that returns the nuisance's outputs, given the rows and the lower bounds.
    lower_bounds: the lower bound of each divisor. The bounds start near zero, and the engine raises
        them once the held-out rows of all folds have been seen.
    """

    divisors: Callable[[Rows], list[Divisor]]
    predict: Callable[[Rows, Array], Mapping[str, Array]]
    lower_bounds: Array

    def __call__(self, rows: Rows) -> Mapping[str, Array]:
        """Predict the nuisance for these rows, with each divisor kept above its lower bound."""
        return self.predict(rows, self.lower_bounds)

    def raised_to(self, lower_bounds: Array) -> Self:
        """Return a copy whose divisors, such as propensities, are truncated at higher bounds.

        `lower_bounds` has a new lower bound for each divisor. A bound that is higher already is
        kept.
        """
        return replace(self, lower_bounds=np.maximum(self.lower_bounds, lower_bounds))


def pooled_lower_bounds(folds: Iterable[tuple[Truncated, Rows]], repeats: int) -> Array:
    """Choose where to truncate each divisor, from every fold's model and held-out rows.

    A divisor is a fitted value in a score's denominator, such as a propensity. The result has a
    lower bound for each, which all the folds share.

    `repeats` is the number of times that the rows were divided into folds. Each row therefore
    appears that many times in `folds`.
    """
    by_fold = [
        [(fitted, seen, rows.weight, rows.unit) for fitted, seen in model.divisors(rows)]
        for model, rows in folds
    ]
    pooled: Array = np.concatenate(by_fold, axis=2)  # Its shape is (divisors, 4, rows).
    lower_bounds = [
        truncation_bound(fitted, seen, weight, unit, repeats)
        for fitted, seen, weight, unit in pooled
    ]
    return np.array(lower_bounds)


def truncation_bound(
    fitted: Array, seen: Array, weight: Array, unit: Array, repeats: int = 1
) -> float:
    """Choose the lower bound at which to truncate a fitted denominator, such as a propensity.

    The bound comes from what was observed where the fitted values are lowest. For a propensity,
    that is the share treated among the rows with the lowest propensities.

    1. Sort the rows by `fitted`. Skip any before the first nonzero `seen`, since a run of zeros
       cannot suggest a positive bound.
    2. For every k, take the mean of `seen` over the first k remaining rows.
    3. Keep the means that are clearly positive, which is to say enough standard errors above zero.
    4. Return the smallest of them, but no more than a fixed share of the overall mean.

    fitted (n,): the fitted values.
    seen (n,): the observations whose mean they estimate, or NaN.
    weight (n,): the rows' sampling weights.
    unit (n,): each row's cluster, or else its position.
    repeats: how many times each row appears.
    """
    usable = ~np.isnan(seen)
    fitted = fitted[usable]
    seen = seen[usable]
    weight = weight[usable]
    unit = unit[usable]

    # These sums have an entry for each distinct fitted value, from the lowest up. The squares are
    # for the standard errors.
    _, rank = np.unique(fitted, return_inverse=True)
    weighted_seen = weight * seen
    weight_sums = np.bincount(rank, weight)
    seen_sums = np.bincount(rank, weighted_seen)
    square_sums: Array = np.bincount(rank, weighted_seen**2)
    if not seen_sums.sum() > 0:
        return 0.0
    cap = TUNING.max_truncation_bound * seen_sums.sum() / weight_sums.sum()
    first_nonzero = np.argmax(square_sums > 0)
    square_sums *= _variance_factor(seen, weighted_seen, unit, repeats, square_sums.sum())

    # Each column is one candidate for the bound: the three sums over the first k fitted values.
    sums = np.cumsum(
        [weight_sums[first_nonzero:], seen_sums[first_nonzero:], square_sums[first_nonzero:]],
        axis=1,
    )
    # Rows with tied fitted values enter all at once. Add candidates that take only part of a tie.
    sums = _with_fractions_of_tie(sums)
    total_weights, total_seen, _ = sums[:, _is_clearly_positive(sums)]
    return float(np.min(total_seen / total_weights, initial=cap))


def _variance_factor(
    seen: Array, weighted_seen: Array, unit: Array, repeats: int, sum_of_squares: float
) -> float:
    """Return the factor by which copies of one observation raise the variance of a weighted total.

    If `seen` is constant within each cluster, a cluster's rows are all copies. The factor is then
    the sum of the clusters' squared totals, divided by that of the rows' squares. Otherwise the
    only copies are from holding each row out `repeats` times.

    seen (n,): the observations.
    weighted_seen (n,): the observations times their sampling weights.
    unit (n,): each row's cluster, or else its position.
    sum_of_squares: the sum of the squares of `weighted_seen`.
    """
    _, first_row, cluster = np.unique(unit, return_index=True, return_inverse=True)
    is_constant_in_clusters = np.all(seen == seen[first_row][cluster])
    if not is_constant_in_clusters:
        return repeats
    cluster_totals = np.bincount(cluster, weighted_seen)
    return float(cluster_totals @ cluster_totals / sum_of_squares)


def _with_fractions_of_tie(sums: Array) -> Array:
    """Add more candidates for the lower bound, so that ties do not make it jump.

    A candidate is the mean observation, such as the share treated, among the k rows with the lowest
    fitted values. `sums` (3, candidates) holds those rows' weight, weighted total and sum of
    squares. The bound will be the smallest candidate that is clearly positive, which is to say
    enough standard errors above zero.

    Rows with the same fitted value enter together. So if one candidate just fails that test, the
    next may have far more rows, and a very different mean. To fill in between those two, add
    candidates that count only a fraction of each of the tied rows.
    """
    first_clear = np.argmax(_is_clearly_positive(sums))
    # Either the very first candidate is clearly positive, or none is.
    if not first_clear:
        return sums
    sums_of_tie = sums[:, first_clear] - sums[:, first_clear - 1]
    fractions = np.geomspace(TUNING.min_tied_group_fraction, 1, TUNING.tied_group_fractions)
    partial_sums = sums[:, [first_clear - 1]] + np.outer(sums_of_tie, fractions)
    return np.hstack([partial_sums, sums])


def _is_clearly_positive(sums: Array) -> Array:
    """Mark the sets of rows whose total is enough standard errors above zero.

    Only the mean of such a set may serve as a lower bound for truncation.

    `sums` (3, sets) holds each set's weight, its weighted total, and its sum of squares.
    """
    _, total, squares = sums
    least_t_ratio = TUNING.truncation_t_ratio - TUNING.truncation_t_tolerance
    return total > least_t_ratio * np.sqrt(squares)
