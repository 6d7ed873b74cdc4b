"""Gather what the bases need to know about the columns that the curve is a function of.

The target rows are the rows of the population that the curve describes. A group is a combination of
the categorical columns' levels. A chunk is one partition's rows, and a unit is a cluster or else a
row.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from fwlearn.core.arrays import Array, uniform_hash
from fwlearn.core.chunk import Chunk
from fwlearn.core.columns import Columns
from fwlearn.core.parts import Parts
from fwlearn.series.tuning import TUNING


@dataclass(frozen=True)
class Margin:
    """A margin is the distribution of one column.

    values: its distinct values, in order.
    counts: how often each occurs.
    """

    values: Array
    counts: Array

    @classmethod
    def of(cls, x: Array, counts: Array, low: float, high: float) -> Self:
        """Tabulate the distribution of a column from a sample `x` of its values.

        counts: the weight of each entry of `x`, such as the number of rows that it stands for.
        low, high: the whole column's minimum and maximum. They are added if the sample lacks them.
        """
        values, index = np.unique(np.r_[x, low, high], return_inverse=True)
        index_of_x = index[:-2]  # The last two entries are for `low` and `high`.
        tallies = np.bincount(index_of_x, counts, len(values))
        # An added value has a tally of 0. Raise that tally to min(smallest count, 1).
        least_tally = counts.min(initial=1)
        return cls(values, np.maximum(tallies, least_tally))

    def spikes(self) -> Array:
        """Find the values that are common, and far more common than the values next to them.

        A dose of zero is an example. If several such values lie strictly inside the range, they are
        probably due to rounding, so only those at the ends of the range are returned.
        """
        padded = np.pad(self.counts, 1)
        larger_neighbour = np.maximum(padded[:-2], padded[2:])
        exceeds_neighbours = self.counts >= TUNING.spike_height * larger_neighbour
        is_common = self.counts >= max(TUNING.spike_share * self.counts.sum(), TUNING.spike_rows)
        is_spike = exceeds_neighbours & is_common
        if is_spike[1:-1].sum() > 1:
            is_spike[1:-1] = False
        return self.values[is_spike]

    def without(self, values: Array) -> "Margin":
        """Return the distribution that is left when these values are removed."""
        kept = ~np.isin(self.values, values)
        return Margin(self.values[kept], self.counts[kept])

    def knots(self, count: int) -> Array:
        """Place `count` knots at evenly spaced quantiles, from the least value to the greatest.

        A value that many rows share would attract several equal knots, so its weight is capped
        first.
        """
        mass = self.counts / self.counts.sum()
        if mass.max() * count > 1:
            mass = np.minimum(mass, _highest_cap(mass, count))
        # Each value stands at the middle of its own share of the cumulative distribution.
        mid_ranks = np.cumsum(mass) - mass / 2
        return np.interp(np.linspace(mid_ranks[0], mid_ranks[-1], count), mid_ranks, self.values)


def _highest_cap(mass: Array, knot_count: int) -> float:
    """Find how far to cap a column's commonest values, so that knots do not pile up on them.

    `mass` holds each distinct value's share of the rows. The result is the highest cap that leaves
    no value with more than 1 / knot_count of the total of the capped masses.

    For example, the masses 0.8, 0.1 and 0.1 with two knots get the cap 0.2, which is half of 0.4.
    """
    # Entry k is the mass that is left without the k heaviest values.
    remaining_mass = np.cumsum(np.sort(mass))[::-1][:knot_count]
    # For every k, the capped total is at most k * cap + remaining_mass[k]. The total must be at
    # least knot_count * cap. So cap <= remaining_mass[k] / (knot_count - k).
    remaining_knots = knot_count - np.arange(len(remaining_mass))
    upper_bounds = remaining_mass / remaining_knots
    # The bound is exact when k is the number of capped values, so the least bound is the answer.
    return float(np.min(upper_bounds))


@dataclass(frozen=True)
class Overview:
    """An overview holds totals and a bounded sample of the rows, from which the bases are built.

    The target rows are the rows that the curve is about, such as the treated. They are all the
    rows, unless some have a `target_weight` of zero.

    rows: the number of target rows.
    units: the number of clusters, even those with no target row. Without clusters, it is `rows`.
    low, high (d,): each column's least and greatest value among the target rows.
    sample: a sample of all the rows.
    target_sample: a sample of the target rows.
    group_codes (groups, categorical columns): the level codes of each group, which is a combination
        of the categorical columns' levels that occurs.
    effective_clusters: Kish's effective number of clusters, or 0 without any.
    """

    rows: float
    units: float
    low: Array
    high: Array
    sample: Chunk
    target_sample: Chunk
    group_codes: Array
    effective_clusters: float

    @property
    def effective_rows(self) -> float:
        """Compute the effective sample size for estimating the variance of y, the curve's outcome.

        It is roughly the number of independent, equally weighted normal observations that would
        estimate the variance as precisely as these rows do.

        The number of rows is multiplied by 3 / kurtosis if the kurtosis exceeds the normal's 3, as
        it does with uneven weights, a small arm or rare events. With clusters, it is also divided
        by the design effect.
        """
        sample = self.sample
        mean = np.average(sample.y, weights=sample.weight)
        # With frequency weights, a sampled row stands for several identical copies.
        copies = sample.rows_represented
        weight_per_copy = sample.weight / copies
        deviations = weight_per_copy * (sample.y - mean)
        # The scaling prevents overflow, and the tiny addition prevents 0 / 0.
        squares = (deviations / (np.abs(deviations).max() or 1)) ** 2 + 1e-100
        kurtosis = copies.sum() * (copies @ squares**2) / (copies @ squares) ** 2
        row_count = self.rows
        # `self.rows` counts only the rows that the curve is about, so scale it up to all rows.
        if sample.target_weight is not None:
            target_share = float(np.mean(sample.target_weight > 0))
            row_count /= max(target_share, 1e-9)
        if sample.clustered and sample.noise:
            correlation_in_cluster = sample.noise.correlation
            design_effect = 1 + correlation_in_cluster * max(row_count / self.units - 1, 0)
            row_count /= design_effect
        return float(row_count * min(3 / kurtosis, 1))

    @property
    def has_plentiful_rows(self) -> bool:
        """Say whether the rows are so many that intervals need no small-sample degrees of freedom.

        An interval's t distribution normally gets its degrees of freedom from Satterthwaite's
        approximation, which takes a further pass over the rows. With plentiful rows a cheap
        estimate from the leverage is used instead. Rows in clusters or in several groups never
        count as plentiful.
        """
        if self.sample.clustered or len(self.group_codes) != 1:
            return False
        return self.effective_rows > TUNING.plentiful_rows

    def point_in_each_group(self, columns: Columns) -> Array:
        """Make one example point for each group, as a matrix with a row for each.

        The categorical columns hold the group's levels. The numeric columns are filled in from the
        first sampled row.
        """
        points = np.repeat(self.sample.x[:1], len(self.group_codes), axis=0)
        points[:, columns.categorical] = self.group_codes
        return points

    def margin(self, column: int) -> Margin:
        """Find one column's marginal distribution among the rows that the curve is about."""
        target = self.target_sample
        counts = target.rows_represented if target.target_weight is None else target.target_weight
        return Margin.of(target.x[:, column], counts, self.low[column], self.high[column])


class _ChunkTotals(NamedTuple):
    """These are the counts and ranges of one chunk of rows, which are combined into an `Overview`.

    target_row_count: the number of target rows, which are the rows that the curve is about.
    row_count: the number of all the rows.
    units: the number of clusters, even those with no target row. Without clusters, it is
        `target_row_count`.
    low, high (d,): each column's least and greatest value among the target rows.
    group_codes: the combinations of the categorical columns' levels that occur.
    cluster_weight_sums (2,): the sum of all the clusters' weights, and the sum of their squares.
        They give Kish's effective number of clusters. Without clusters, both sums are 0.
    """

    target_row_count: float
    row_count: float
    units: float
    low: Array
    high: Array
    group_codes: Array
    cluster_weight_sums: Array


def overview_of(parts: Parts[Chunk], levels: tuple[int, ...]) -> Overview:
    """Summarise the rows by their counts, their columns' ranges, their groups and a sample.

    The curve may be about only some rows, such as the treated. These are the target rows, and a
    second sample is drawn from them alone. No cluster may be divided between two chunks.

    `levels` gives each column's number of levels, or 0 for a numeric column.
    """
    categorical = np.flatnonzero(levels)
    by_chunk = parts.map(lambda chunk: _totals_of(chunk, categorical)).gather()
    target_row_count = sum(totals.target_row_count for totals in by_chunk)
    row_count = sum(totals.row_count for totals in by_chunk)
    sample = _sample(parts, row_count)
    target_sample = sample
    if target_row_count < row_count:
        target_sample = _sample(parts.map(_target_rows), target_row_count)
    # Kish's effective number of clusters is sum(w)^2 / sum(w^2), where w is a cluster's weight.
    # Without clusters both sums are 0, and so is the result.
    weight_sums = [totals.cluster_weight_sums for totals in by_chunk]
    total_weight, squared_weights = np.sum(weight_sums, axis=0)
    effective_clusters = total_weight**2 / (squared_weights or 1)
    return Overview(
        rows=target_row_count,
        units=sum(totals.units for totals in by_chunk),
        low=np.min([totals.low for totals in by_chunk], axis=0),
        high=np.max([totals.high for totals in by_chunk], axis=0),
        sample=sample,
        target_sample=target_sample,
        group_codes=distinct_rows(np.concatenate([totals.group_codes for totals in by_chunk])),
        effective_clusters=effective_clusters,
    )


def _totals_of(chunk: Chunk, categorical: Array) -> _ChunkTotals:
    """Count one chunk's rows and units, and find its columns' ranges and its groups.

    The ranges are those of the target rows. The units are all the clusters, even those with no
    target row. Without clusters, the units are the target rows.

    `categorical` holds the positions of the categorical columns.
    """
    target = _target_rows(chunk)
    target_row_count = _row_count(target)
    cluster_weights = chunk.summed_by_unit(chunk.weight) if chunk.clustered else np.empty(0)
    return _ChunkTotals(
        target_row_count=target_row_count,
        row_count=_row_count(chunk),
        units=len(cluster_weights) if chunk.clustered else target_row_count,
        low=target.x.min(axis=0, initial=np.inf),
        high=target.x.max(axis=0, initial=-np.inf),
        group_codes=distinct_rows(chunk.x[:, categorical]),
        # These two sums will give Kish's effective number of clusters.
        cluster_weight_sums=np.array([cluster_weights.sum(), cluster_weights @ cluster_weights]),
    )


def _row_count(chunk: Chunk) -> float:
    """Count a chunk's rows, each as many times as its frequency weight if it has one."""
    return len(chunk) if chunk.copies is None else chunk.copies.sum()


def _target_rows(chunk: Chunk) -> Chunk:
    """Keep the rows in the population that the curve describes, such as the treated rows."""
    return chunk if chunk.target_weight is None else chunk.take(chunk.target_weight > 0)


def _sample(parts: Parts[Chunk], row_count: float) -> Chunk:
    """Draw a sample of bounded size, which does not depend on how the rows are partitioned."""
    share = TUNING.sample_rows / max(row_count, 1)

    def draw(batch: Chunk) -> Chunk:
        # A row is drawn by hashing its unit and its position in that unit. Neither depends on which
        # partition holds the row.
        key = batch.unit
        if batch.clustered:
            # The rows are sorted by unit, so the search finds the first row of each row's unit.
            place_in_unit = np.arange(len(key)) - np.searchsorted(key, key)
            key = (key.astype(np.int64) << 32) + place_in_unit
        # A row with a frequency weight stands for that many `copies`, so it is likelier to be
        # drawn.
        probability = share if batch.copies is None else share * batch.copies
        return batch.take(np.flatnonzero(uniform_hash(key, 0) < probability))

    def draw_by_batch(chunk: Chunk) -> Chunk:
        return Chunk.join([draw(batch) for batch in chunk.batches()])

    drawn = parts if share >= 1 else parts.map(draw_by_batch)
    return Chunk.join(drawn.gather()).sorted_by_unit()


def distinct_rows(codes: Array) -> Array:
    """Find the distinct rows of a table of level codes, in order."""
    if not codes.size:
        return codes[:1]
    shape = tuple(codes.max(axis=0).astype(int) + 1)
    keys = np.unique(np.ravel_multi_index(tuple(codes.astype(int).T), shape))
    return np.column_stack(np.unravel_index(keys, shape)).astype(float)
