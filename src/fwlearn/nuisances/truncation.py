"""Choose where to truncate a divisor: a fitted value in a denominator, such as a propensity.

Dividing by a value near zero makes the score unstable, so such values are raised to a lower bound.
One rule chooses it for probabilities, first stages, densities, and means under a log or logit link.

The rule sorts the held-out rows by their fitted values, and drops any leading rows whose observed
value is 0. For each k, it takes the mean observed value in the first k rows: for a propensity, the
share treated. These means are the candidates. The bound is the smallest candidate that is clearly
above zero.

The rule adapts the lowest value of an isotonic regression of the observed values on the fitted ones
(van der Laan, Lin, Carone and Luedtke 2025). If few rows have very low fitted values, the bound is
cautious. As more such rows are seen, it falls towards the lowest true value, such as the lowest
true propensity.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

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
    predict: a function of the rows and the lower bounds. It raises each divisor to at least its
        bound, and returns the nuisance's outputs.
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
        [(fitted, observed, rows.weight, rows.unit) for fitted, observed in model.divisors(rows)]
        for model, rows in folds
    ]
    pooled: Array = np.concatenate(by_fold, axis=2)  # Its shape is (divisors, 4, rows).
    lower_bounds = [
        truncation_bound(fitted, observed, weight, unit, repeats)
        for fitted, observed, weight, unit in pooled
    ]
    return np.array(lower_bounds)


class _Candidates(NamedTuple):
    """These are the candidates for a lower bound, each the weighted mean observation in some rows.

    Each field has an entry for each candidate. The candidate's value is `total / weight`.

    weight: the sum of the rows' sampling weights.
    total: the sum of sampling weight * observation.
    variance: an estimate of the variance of `total`. It is the sum of (sampling weight *
        observation)^2, with no centring, scaled up if rows are duplicated.
    """

    weight: Array
    total: Array
    variance: Array

    def is_clearly_positive(self) -> Array:
        """Mark the candidates whose total is over `truncation_t_ratio` (2) standard errors."""
        # The tiny tolerance keeps rounding from rejecting a total that is exactly on the threshold.
        least_t_ratio = TUNING.truncation_t_ratio - TUNING.truncation_t_tolerance
        return self.total > least_t_ratio * np.sqrt(self.variance)


def truncation_bound(
    fitted: Array, observed: Array, weight: Array, unit: Array, repeats: int = 1
) -> float:
    """Choose the lower bound at which to truncate a fitted denominator, such as a propensity.

    The bound comes from what was observed where the fitted values are lowest. For a propensity,
    that is the share treated among the rows with the lowest propensities.

    1. Sort the rows by `fitted`. Drop any leading rows whose `observed` is 0, since a run of zeros
       cannot suggest a positive bound.
    2. For every k, take the mean of `observed` over the first k remaining rows. Rows with tied
       fitted values may also count in part, so that a large tie does not make the bound jump.
    3. Keep the means that are clearly positive: more than about two standard errors above zero.
    4. Return the smallest of them, but no more than a fixed share of the overall mean.

    fitted (n,): the fitted values.
    observed (n,): the observations whose mean they estimate, or NaN.
    weight (n,): the rows' sampling weights.
    unit (n,): each row's cluster, or else its position.
    repeats: how many times each row appears, which is once for each repeat of cross-fitting.
    """
    usable = ~np.isnan(observed)
    fitted = fitted[usable]
    observed = observed[usable]
    weight = weight[usable]
    unit = unit[usable]

    # These sums have an entry for each distinct fitted value, from the lowest up. A sum of
    # squares about zero estimates the variance of a sum whose mean is near zero.
    _, rank = np.unique(fitted, return_inverse=True)
    weighted_observed = weight * observed
    weight_sums = np.bincount(rank, weight)
    observed_sums = np.bincount(rank, weighted_observed)
    square_sums: Array = np.bincount(rank, weighted_observed**2)
    if not observed_sums.sum() > 0:
        return 0.0
    cap = TUNING.max_truncation_bound * observed_sums.sum() / weight_sums.sum()
    # A sum of squares is 0 only if every `observed` is 0, whereas a plain sum might cancel.
    first_nonzero = np.argmax(square_sums > 0)
    # Rows that are copies of each other, from clusters or repeats, make a total more variable.
    copy_factor = _variance_factor(observed, weighted_observed, unit, repeats, square_sums.sum())
    variances = square_sums * copy_factor

    candidates = _Candidates(
        weight=np.cumsum(weight_sums[first_nonzero:]),
        total=np.cumsum(observed_sums[first_nonzero:]),
        variance=np.cumsum(variances[first_nonzero:]),
    )
    # Rows with tied fitted values enter all at once. Add candidates that take only part of a tie.
    candidates = _with_fractions_of_tie(candidates)
    is_kept = candidates.is_clearly_positive()
    means = candidates.total[is_kept] / candidates.weight[is_kept]
    return float(np.min(means, initial=cap))


def _variance_factor(
    observed: Array, weighted_observed: Array, unit: Array, repeats: int, sum_of_squares: float
) -> float:
    """Return the factor by which duplicated rows raise the variance of sum(weighted_observed).

    For independent rows, that variance would be `sum_of_squares`. The factor is relative to this.
    Usually the factor is `repeats`, because the arrays hold every row once for each repeat.

    If `observed` is constant within each cluster, all of a cluster's rows count as duplicates. For
    example, with whole villages of 20 treated together, and 2 repeats, the factor is 40.

    observed (n,): the observations, such as the treatment.
    weighted_observed (n,): the observations times their sampling weights.
    unit (n,): each row's cluster, or else its position in the table.
    repeats: the number of times that each row appears in the arrays.
    sum_of_squares: the sum of the squares of `weighted_observed`.
    """
    _, first_row, cluster = np.unique(unit, return_index=True, return_inverse=True)
    observed_in_first_row = observed[first_row]  # This has an entry for each cluster.
    is_constant_in_clusters = np.all(observed == observed_in_first_row[cluster])
    if not is_constant_in_clusters:
        return repeats
    # A row's repeats are in the same cluster, so these totals allow for the repeats too.
    cluster_totals = np.bincount(cluster, weighted_observed)
    variance_with_clusters = cluster_totals @ cluster_totals
    return float(variance_with_clusters / sum_of_squares)


def _with_fractions_of_tie(candidates: _Candidates) -> _Candidates:
    """Add candidates for the lower bound that count only a fraction of some tied rows.

    Each candidate holds the sums over the rows up to some fitted value. Rows with equal fitted
    values enter together, so one candidate may cover far more rows than the one before it. A tiny
    change in the data could then move the bound a long way.

    To prevent this, interpolate the sums between the first clearly positive candidate and the one
    before it. Return the new candidates together with the old.
    """
    first_clear = np.argmax(candidates.is_clearly_positive())
    if first_clear == 0:  # Either the very first candidate is clearly positive, or none is.
        return candidates
    fractions = np.geomspace(TUNING.min_tied_group_fraction, 1, TUNING.tied_group_fractions)

    def extended(sums: Array) -> Array:
        sum_before_tie = sums[first_clear - 1]
        sum_of_tie = sums[first_clear] - sum_before_tie
        # The order does not matter, since the caller only takes a minimum.
        return np.r_[sum_before_tie + sum_of_tie * fractions, sums]

    return _Candidates(
        weight=extended(candidates.weight),
        total=extended(candidates.total),
        variance=extended(candidates.variance),
    )
