"""Estimate weighted means, and ratios of them, with their influence values.

Each row has a numerator and a denominator. A ratio of means is sum(weight * numerator) divided by
sum(weight * denominator).

A unit is a cluster, or else a row. An estimated term is a part of the numerators that depends on
parameters estimated from all the rows. The error of those parameters adds to the variance.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.blocks import within_cells
from fwlearn.core.chunk import Chunk
from fwlearn.core.influence import EstimatedTerm, Influence
from fwlearn.core.parts import Parts, total_by_batch
from fwlearn.inference.design import Design
from fwlearn.inference.linearised import Linearised
from fwlearn.inference.tolerances import LEAST_VARIANCE_KEPT


@dataclass(frozen=True, kw_only=True)
class RatioRows(Chunk):
    """These rows carry their terms in the numerators and denominators of k ratios of means.

    numerators (n, k): each row's term in each numerator.
    denominators (n, k): its term in each denominator, which is 1 for a plain mean.
    y_coefficients (n, k): the coefficient of the row's y in each of its numerators. For example, it
        is -1 if the numerator subtracts y. With the modelled variance of y, it gives the
        numerator's variance, from which degrees of freedom and Wilson-type intervals are found.
    indirect (n, k): how much the row changes each numerator's weighted sum through the other rows'
        terms. For example, the row may have helped to fit a regression whose predictions enter
        those terms. This leaves out any influence through an estimated term or the second-order
        correction, which is counted separately.
    repeat_terms: the pair of numerators and denominators from each repeat alone, if there were
        several.
    source: the same rows in their original form, from which any estimated term is computed.
    """

    numerators: Array
    denominators: Array
    y_coefficients: Array | float = 1.0
    indirect: Array | None = None
    repeat_terms: tuple[tuple[Array, Array], ...] = ()
    source: Chunk | None = None


@dataclass(frozen=True)
class _FromSource:
    """This adapter lets an `EstimatedTerm` be evaluated on `RatioRows`.

    An estimated term is a part of the numerators that depends on parameters estimated from all the
    rows, so that their error adds to the variance. It can read the rows only in their original
    form, which `RatioRows` keeps in its field `source`. Each method passes that field on.

    estimated_term: the term that is adapted.
    """

    estimated_term: EstimatedTerm

    def gradient(self, chunk: Any) -> Array:
        """Return the derivative of each row's estimated term with respect to its parameters."""
        return self.estimated_term.gradient(chunk.source)

    def influence(self, chunk: Any) -> Array:
        """Return how each row moves the estimated parameters."""
        return self.estimated_term.influence(chunk.source)


def ratios_of_means(
    parts: Parts[RatioRows],
    design: Design,
    denominators_are_weights: bool = False,
    estimated_term: EstimatedTerm | None = None,
) -> Linearised:
    """Estimate ratios of weighted means, with their influence values.

    A ratio whose denominator sums to zero is NaN.

    Residuals about an estimated mean are too small, so they are scaled up. The correction uses each
    unit's leverage (CR2). In two cases the variance is instead multiplied by n / (n - 1), for n
    units: within each stratum if there are strata, and overall if `design.small_sample` is false.

    denominators_are_weights: whether a row's denominator is its weight in the mean, as the
        treatment indicator is in a mean among the treated. A unit's leverage is then its share of
        the denominators' total.
    estimated_term: any term of the numerators that depends on parameters estimated from all rows.
    """
    # `totals` is (1 + repeats, 2, ratios). Along the first axis, all the repeats together come
    # first, and then each repeat alone. The second axis has numerators and then denominators.
    total_weight, totals = total_by_batch(parts, _weighted_sums)
    numerator_totals = totals[:, 0]
    denominator_totals = totals[:, 1]
    ratios = numerator_totals / np.where(denominator_totals, denominator_totals, np.nan)
    estimates = ratios[0]
    repeat_estimates = ratios[1:]
    # A ratio whose denominator is zero gets influence values of zero.
    centres = np.nan_to_num(estimates)
    divisors = np.where(denominator_totals[0], denominator_totals[0], np.inf)

    def leverages(batch: RatioRows) -> Array:
        shares = batch.denominators / divisors if denominators_are_weights else 1 / total_weight
        return batch.weight[:, None] * shares

    # This function gives the variance of each residual, as a share of that of the true error.
    variance_kept = _variance_kept(parts, leverages, design, denominators_are_weights)
    influence = _direct_influence(parts, centres, divisors, variance_kept)
    if parts.from_first_piece(lambda chunk: chunk.has_trial_blocks):
        # Centre the residuals within each arm of each block, since only that variation counts.
        # With `shifted=False`, the scores are taken still to hold the differences between blocks.
        influence = within_cells(influence, shifted=False)
    influence = _with_indirect_influence(influence, parts, estimated_term, divisors)
    # Degrees of freedom and score intervals depend on the multiplier of each row's score y in its
    # numerator, such as -1 if y is subtracted. The rows hold that multiplier in `y_coefficients`.
    linearised = Linearised.of(
        estimates, influence, y_multipliers=lambda batch: batch.y_coefficients
    )
    return replace(linearised, repeat_estimates=repeat_estimates)


def _with_indirect_influence(
    influence: Influence,
    parts: Parts[RatioRows],
    estimated_term: EstimatedTerm | None,
    denominator_totals: Array,
) -> Influence:
    """Add the influence that each row has on k ratios by changing the other rows' numerators.

    A row can change them by helping to estimate the `estimated_term`. A row may also have helped to
    fit another regression whose predictions enter the numerators. That influence is read from the
    rows' field `indirect`.

    denominator_totals (k,): the weighted sum of each ratio's denominators.
    """
    # Each `RatioRows` keeps the chunk from which it was made, in its field `source`. The estimated
    # term can read only that chunk, so `_FromSource` passes that chunk to the term.
    adapted_term = None if estimated_term is None else _FromSource(estimated_term)
    influence = influence.with_error_of_estimated_terms(adapted_term)
    if parts.from_first_piece(lambda chunk: chunk.indirect is not None):
        influence = influence.plus(lambda batch: batch.indirect / denominator_totals)
    return influence


def _direct_influence(
    parts: Parts[RatioRows],
    ratios: Array,
    denominator_totals: Array,
    variance_kept: Callable[[RatioRows], Array | float],
) -> Influence:
    """Return each row's influence on k ratios of means, through its numerator and denominator.

    The influence is loading * residual, where

        loading = weight / denominator_totals
        residual = (numerator - ratio * denominator) / sqrt(variance_kept).

    Estimating a ratio shrinks the residuals. The function `variance_kept` gives the share of each
    residual's variance that remains, so the division undoes the shrinkage.
    """

    # `Influence` expects these two functions to return lists, here with an array for each ratio.
    def loadings(batch: RatioRows) -> list[Array]:
        return np.hsplit(batch.weight[:, None] / denominator_totals, len(denominator_totals))

    def residuals(batch: RatioRows, _loadings: list[Array]) -> list[Array]:
        errors = batch.numerators - ratios * batch.denominators
        return list((errors / np.sqrt(variance_kept(batch))).T)

    return Influence(parts, loadings, residuals)


def _weighted_sums(batch: RatioRows) -> tuple[float, Array]:
    """Return a batch's total weight, and the weighted sums of its numerators and denominators.

    For k ratios of means, the sums have the shape (1 + repeats, 2, k). Along the first axis, the
    sums for all the repeats together come first, and then the sums for each repeat alone. Along the
    second axis, the numerators come before the denominators.
    """
    totals = [[batch.weight @ batch.numerators, batch.weight @ batch.denominators]]
    for numerators, denominators in batch.repeat_terms:
        # A row that this repeat used only for training holds NaN, and adds nothing to the sums.
        numerator_total = batch.weight @ np.nan_to_num(numerators)
        denominator_total = batch.weight @ np.nan_to_num(denominators)
        totals.append([numerator_total, denominator_total])
    return batch.weight.sum(), np.array(totals)


def _variance_kept(
    parts: Parts[RatioRows],
    leverages: Callable[[RatioRows], Array],
    design: Design,
    is_subset_mean: bool,
) -> Callable[[RatioRows], Array | float]:
    """Build a function that says how much estimating the mean shrinks each residual's variance.

    For a batch of rows, the function returns the variance of each residual divided by the variance
    of the true error. With h for a unit's leverage, the first of these cases that applies is used:

    1. The rows may record each unit's leverage on its arm's mean, in `arm_shares`, as when a few
       whole clusters were assigned to each arm. The ratio is then computed from those leverages.
    2. With strata it is 1, since the covariance itself applies n / (n - 1) in each stratum.
    3. Without small-sample corrections it is (n - 1) / n, for n units.
    4. For clusters in a mean over a subset, it is 1 - 2h + sum(h^2). This is the variance of one
       cluster's error minus the weighted mean of them all, if each error has a variance of 1.
    5. Otherwise it is 1 - h, which equals case 4 if the units have equal weight.

    leverages: a function that gives each row's leverage on each mean.
    is_subset_mean: whether only some rows may enter the mean, as in a mean among the treated.
    """

    def squared_leverages(batch: RatioRows) -> Array:
        return np.sum(batch.summed_by_unit(leverages(batch)) ** 2, axis=0)

    is_subset_of_clusters = (
        is_subset_mean
        and design.small_sample
        and parts.from_first_piece(lambda chunk: chunk.clustered)
    )
    total_squared_leverage = (
        total_by_batch(parts, squared_leverages) if is_subset_of_clusters else 0.0
    )

    def variance_kept(batch: RatioRows) -> Array | float:
        if batch.arm_shares is not None:
            return batch.arm_shares.variance_kept(batch.unit)[:, None]
        if batch.stratum is not None:
            return 1.0
        if not design.small_sample:
            return design.df / (design.df + 1)  # Here df is n - 1.
        leverage = leverages(batch)
        if batch.clustered:
            # Each row is given the total leverage of its cluster.
            leverage = batch.unit_runs.for_each_row(batch.summed_by_unit(leverage))
        if is_subset_of_clusters:
            return np.maximum(1 - 2 * leverage + total_squared_leverage, LEAST_VARIANCE_KEPT)
        return np.maximum(1 - leverage, LEAST_VARIANCE_KEPT)

    return variance_kept
