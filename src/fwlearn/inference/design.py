"""The sampling design says which rows are independent, and so gives the sandwich covariance.

A unit is what was sampled independently: a cluster, or a row if there are no clusters.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, Protocol, Self

import numpy as np

from fwlearn.core.arrays import Array, symmetrised
from fwlearn.core.chunk import Chunk
from fwlearn.core.parts import Parts, add, total_by_batch
from fwlearn.core.runs import distinct
from fwlearn.core.tuning import TUNING as CORE_TUNING
from fwlearn.inference.tolerances import LEAST_LEVERAGE
from fwlearn.inference.tuning import TUNING


@dataclass(frozen=True)
class Design:
    """A design holds what the sample's units and strata imply for degrees of freedom.

    df: the number of units that have rows in the analysis, minus the number of strata that they lie
        in. An analysis of a subpopulation may use only some of a stratum's units. With
        `small_sample`, a stratum with half its units in use then subtracts 0.5, and not 1.
    free_share: the degrees of freedom that each unit is worth, once the strata's means have been
        estimated. With two units in every stratum it is 0.5. It is taken as 1 if there are no
        strata, or if `small_sample` is false.
    small_sample: whether each estimate gets its own degrees of freedom, from the number of units
        that inform it. Otherwise every estimate gets `df`.
    least_df: the fewest degrees of freedom that any estimate gets.
    """

    df: float
    free_share: float = 1.0
    small_sample: bool = True
    least_df: float = field(default_factory=lambda: TUNING.least_df)

    @classmethod
    def of(cls, parts: Parts[Any], small_sample: bool) -> Self:
        """Count the units in each stratum of these rows, and work out the degrees of freedom."""
        # This counts units whether or not they are in the analysis, and is None without strata.
        sampled_in_stratum = _sampled_units(parts)
        strata_count = 1 if sampled_in_stratum is None else len(sampled_in_stratum)

        def count_units(chunk: Chunk) -> Array:
            return np.bincount(_strata_of_units(chunk), minlength=strata_count)

        used_in_stratum = parts.total(count_units)
        if sampled_in_stratum is None or not small_sample:
            df = float(max(used_in_stratum.sum() - np.count_nonzero(used_in_stratum), 1))
            return cls(df=df, free_share=1.0, small_sample=small_sample)
        # Each unit loses 1 / n degrees of freedom, where n units were sampled in its stratum. So a
        # whole stratum loses one, and a stratum that is only partly in the analysis loses less.
        df_per_unit = 1 - 1 / np.maximum(sampled_in_stratum, 1)
        df = float(max(used_in_stratum @ df_per_unit, 1))
        return cls(df=df, free_share=df / used_in_stratum.sum(), small_sample=True)

    def df_at(self, inverse_effective_units: Array) -> Array:
        """Return the degrees of freedom for the t intervals of some estimates.

        `inverse_effective_units` holds 1 / n for each estimate, where n is the effective number of
        independent units that inform it. The estimate gets min(n - 1, n * free_share) degrees of
        freedom. For example, a mean of 20 rows without strata gets 19.

        The result is clipped to lie between `least_df` and the whole sample's `df`. Without
        `small_sample`, every estimate gets `df`.
        """
        if not self.small_sample:
            # Treat n as infinite, so that the result is clipped to `self.df`.
            inverse_effective_units = 0 * inverse_effective_units
        # The tiny floor on 1 / n prevents a division by zero.
        effective_units = 1 / np.maximum(inverse_effective_units, LEAST_LEVERAGE)
        # One degree is lost for the mean. With strata, each unit is worth only `free_share` of a
        # degree, since every stratum's mean is estimated.
        df = np.minimum(effective_units - 1, effective_units * self.free_share)
        return np.clip(df, self.least_df, self.df)


class HasInfluence(Protocol):
    """This is the interface of any estimates whose sandwich covariance can be computed.

    They supply their rows, and each independent unit's influence values in any slice of those rows.
    """

    @property
    def parts(self) -> Parts[Any]:
        """Return the rows from which the estimates were computed, in their partitions."""

    def by_unit(self, batch: Chunk) -> Array:
        """Return the influence values of each independent unit in one batch of rows."""


def covariance(influence: HasInfluence) -> Array:
    """Return the sandwich covariance: the sum of the products of the units' influence values.

    With strata, the influence values are centred at their mean in each stratum.
    """
    # This is the number of units in each stratum, or None without strata.
    sampled = _sampled_units(influence.parts)

    def sums(batch: Chunk) -> tuple[Array, Array | float]:
        return _products_and_totals(
            _sampling_influence(influence, batch), _strata_of_units(batch), sampled
        )

    return _centred_in_strata(total_by_batch(influence.parts, sums), sampled)


def joint_covariance(terms: Sequence[tuple[HasInfluence, Array, slice]]) -> Array:
    """Return the sandwich covariance of estimates that come from different fits to one table.

    The fits need not all use the same rows. Each of the `terms` is a triple:

    - influence: gives the units' influence values on one fit's coefficients.
    - matrix (coefficients, k): turns those values into the influence on k of the estimates.
    - estimate_positions: the positions of those k estimates in the result.

    If several terms name the same estimates, their influence values are added.

    The fits must share the table's partitions, and each unit must lie within one partition.
    """
    first_parts, *other_parts = (influence.parts for influence, _, _ in terms)
    # This is the number of units in each stratum, or None without strata.
    stratum_sizes = _sampled_units(first_parts)
    estimate_count = max(estimate_positions.stop for _, _, estimate_positions in terms)

    def sums_over_units(chunks: Sequence[Chunk], units: Array) -> tuple[Array, Array | float]:
        """Return the sum of these units' outer products of influence, and their totals by stratum.

        `chunks` has one chunk of rows for each term. Without strata, the totals are just 0.0.
        """
        values = np.zeros((len(units), estimate_count))
        stratum = np.zeros(len(units), int)
        for chunk, (influence, matrix, estimate_positions) in zip(chunks, terms, strict=True):
            if not len(units):
                continue
            batch = chunk.take(_rows_of_units(chunk.unit, units))
            if not len(batch):
                continue
            # A unit's rows are adjacent, so its first row can stand for it.
            first_rows = batch.unit_runs.starts
            unit_positions = np.searchsorted(units, batch.unit[first_rows])
            on_estimates = _sampling_influence(influence, batch) @ matrix
            values[unit_positions, estimate_positions] += on_estimates
            stratum[unit_positions] = _strata_of_units(batch)
        return _products_and_totals(values, stratum, stratum_sizes)

    def sums_over_partition(chunks: Sequence[Chunk]) -> Any:
        """Add up the sums over one partition, a few units at a time to save memory."""
        units = distinct(np.concatenate([chunk.unit for chunk in chunks]))
        batch_count = max(map(len, chunks)) // CORE_TUNING.batch_rows + 1
        unit_batches = np.array_split(units, batch_count)
        return reduce(add, (sums_over_units(chunks, some_units) for some_units in unit_batches))

    sums = first_parts.zip(other_parts).total(sums_over_partition)
    # With strata, the totals are used to centre the influence values at each stratum's mean.
    return _centred_in_strata(sums, stratum_sizes)


def _sampling_influence(influence: HasInfluence, batch: Chunk) -> Array:
    """Return each unit's influence values, or zeros for a unit that was not randomly sampled.

    A table may list a whole population. Its units then add no sampling error, so their influence
    values are set to zero. This is the finite-population correction.
    """
    values = influence.by_unit(batch)
    if batch.is_sampled is None:
        return values
    # A cluster's rows are adjacent, and the flag of its first row stands for the cluster.
    is_sampled = batch.is_sampled[batch.unit_runs.starts] if batch.clustered else batch.is_sampled
    return values * is_sampled[:, None]


def _rows_of_units(unit_of_row: Array, units: Array) -> slice:
    """Find the slice of rows that belong to a range of units. Both arrays must be sorted.

    The range runs from the first of `units` to the last.
    """
    start = np.searchsorted(unit_of_row, units[0])
    stop = np.searchsorted(unit_of_row, units[-1], "right")
    return slice(start, stop)


def _sampled_units(parts: Parts[Chunk]) -> Array | None:
    """Return the number of units that were sampled in each stratum, or None without strata.

    A unit counts whether or not any of its rows is used.
    """
    strata = parts.from_first_piece(lambda chunk: chunk.strata)
    return None if strata is None else strata.units


def _strata_of_units(chunk: Chunk) -> Array:
    """Return the stratum of each unit in a chunk, which is 0 if there are no strata."""
    stratum = np.zeros(len(chunk), int) if chunk.stratum is None else chunk.stratum
    return stratum[chunk.unit_runs.starts] if chunk.clustered else stratum


def _products_and_totals(
    values: Array, stratum: Array, sampled: Array | None
) -> tuple[Array, Array | float]:
    """Compute the two sums over units from which a stratified sandwich covariance is found.

    The first is the sum of the outer products of the units' influence `values`, each multiplied by
    n / (n - 1) if its stratum has n sampled units. The second is the total of the values in each
    stratum, or 0 without strata. Both can be added across partitions of the table.

    `stratum` is each unit's stratum. `sampled` holds each stratum's n, or is None without strata.
    """
    if sampled is None:
        return values.T @ values, 0.0
    totals = np.zeros((len(sampled), values.shape[1]))
    np.add.at(totals, stratum, values)
    inflation = sampled / np.maximum(sampled - 1, 1)
    return (values.T * inflation[stratum]) @ values, totals


def _centred_in_strata(sums: Sequence[Array], sampled: Array | None) -> Array:
    """Compute the stratified covariance of estimates, for sampling with replacement.

    A stratum of n units contributes n / (n - 1) times the sum of the outer products of its
    influence values, centred at their mean in the stratum. A stratum with one unit would then
    contribute nothing, so it is left uncentred, and its factor is taken as 1.

    sums: a pair of arrays. The first (estimates, estimates) is the sum of the units' uncentred
        outer products, each already multiplied by its stratum's factor. The second
        (strata, estimates) is the total of the influence values in each stratum.
    sampled: each stratum's n. It is None without strata, and nothing is then centred.
    """
    scaled_products, totals = sums
    if sampled is None:
        return symmetrised(scaled_products)
    # Centring a stratum subtracts the outer product of its total, divided by n. With the factor of
    # n / (n - 1), that divisor becomes n - 1.
    is_centred = sampled > 1
    scaled_totals = totals.T * is_centred / np.maximum(sampled - 1, 1)
    return symmetrised(scaled_products - scaled_totals @ totals)
