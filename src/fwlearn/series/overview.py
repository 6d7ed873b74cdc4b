"""What the bases need to know about the columns that the curve is a function of."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fwlearn.core.arrays import Array, uniform_hash
from fwlearn.core.chunk import Chunk
from fwlearn.core.columns import Columns
from fwlearn.core.parts import Parts

SAMPLE_ROWS = 20_000  # knots and the variance function are learned from this many rows
# A spike has this share of the rows, this many, and this multiple of either neighbour's.
# Judgement: enough to estimate a value of its own, and more than a count's distribution gives.
SPIKE_SHARE, SPIKE_ROWS, SPIKE_HEIGHT = 0.05, 20, 5


@dataclass(frozen=True)
class Margin:
    """The distinct values of one column, in order, and how often each occurs."""

    values: Array
    counts: Array

    @classmethod
    def of(cls, x: Array, counts: Array, low: float, high: float) -> Self:
        values, index = np.unique(np.r_[x, low, high], return_inverse=True)
        return cls(
            values, np.maximum(np.bincount(index[:-2], counts, len(values)), counts.min(initial=1))
        )

    def spikes(self) -> Array:
        """Values that many rows share, and that stand far above their neighbours. Several of them
        inside the range are rounding, and get no function of their own."""
        padded = np.pad(self.counts, 1)
        tall = self.counts >= SPIKE_HEIGHT * np.maximum(padded[:-2], padded[2:])
        common = self.counts >= max(SPIKE_SHARE * self.counts.sum(), SPIKE_ROWS)
        found = tall & common
        if found[1:-1].sum() > 1:
            found[1:-1] = False
        return self.values[found]

    def without(self, values: Array) -> "Margin":
        kept = ~np.isin(self.values, values)
        return Margin(self.values[kept], self.counts[kept])

    def knots(self, count: int) -> Array:
        """Quantiles from the least value to the greatest, kept apart where values are tied."""
        mass = self.counts / self.counts.sum()
        if mass.max() * count > 1:
            # Cap each value's mass so that no two knots land between the same pair of values.
            heaviest = np.sort(mass)[::-1]
            rest = np.cumsum(heaviest[::-1])[::-1][:count]
            mass = np.minimum(mass, np.min(rest / (count - np.arange(len(rest)))))
        position = np.cumsum(mass) - mass / 2
        return np.interp(np.linspace(position[0], position[-1], count), position, self.values)


@dataclass(frozen=True)
class Overview:
    """Totals over all rows, and a bounded sample of them.

    `rows`, `low`, `high` and the sample `present` are of the rows that the curve is about.
    """

    rows: float
    units: float
    low: Array
    high: Array
    sample: Chunk
    present: Chunk
    cells: Array  # each combination of levels that occurs, one to a row
    even_units: float  # Kish's effective number of clusters; 0 without any

    @property
    def effective_rows(self) -> float:
        """How many independent, like-weighted normal rows would tell a variance as well. Uneven
        weights, a small arm and rare events all raise the kurtosis, which for a normal is 3."""
        sample = self.sample
        terms = (
            sample.weight / sample.counts * (sample.y - np.average(sample.y, weights=sample.weight))
        )
        squares = (terms / (np.abs(terms).max() or 1)) ** 2 + 1e-100
        kurtosis = (
            sample.counts.sum() * (sample.counts @ squares**2) / (sample.counts @ squares) ** 2
        )
        rows = self.rows
        if sample.target_weight is not None:
            rows /= max(float(np.mean(sample.target_weight > 0)), 1e-9)
        if sample.clustered and sample.noise:
            rows /= 1 + sample.noise.correlation * max(rows / self.units - 1, 0)
        return float(rows * min(3 / kurtosis, 1))

    @property
    def plentiful(self) -> bool:
        """Whether leverage alone tells the degrees of freedom well enough, which saves a pass."""
        alike = not self.sample.clustered and len(self.cells) == 1
        return alike and self.effective_rows > SAMPLE_ROWS

    def point_in_each_group(self, columns: Columns) -> Array:
        points = np.repeat(self.sample.x[:1], len(self.cells), axis=0)
        points[:, columns.categorical] = self.cells
        return points

    def margin(self, column: int) -> Margin:
        present = self.present
        counts = present.counts if present.target_weight is None else present.target_weight
        return Margin.of(present.x[:, column], counts, self.low[column], self.high[column])


def overview_of(parts: Parts[Chunk], levels: tuple[int, ...]) -> Overview:
    """`levels` gives each column's number of levels, or 0 for a number."""
    categorical = np.flatnonzero(levels)

    def extent(chunk: Chunk) -> tuple[float, float, float, Array, Array, Array, Array]:
        present = _present(chunk)
        rows, all_rows = (len(c) if c.copies is None else c.copies.sum() for c in (present, chunk))
        sizes = chunk.by_unit(chunk.weight) if chunk.clustered else np.empty(0)
        return (
            rows,
            all_rows,
            len(chunk.runs.starts) if chunk.clustered else rows,
            present.x.min(axis=0, initial=np.inf),
            present.x.max(axis=0, initial=-np.inf),
            distinct_rows(chunk.x[:, categorical]),
            np.array([sizes.sum(), sizes @ sizes]),
        )

    rows, all_rows, units, low, high, cells, sums = zip(*parts.map(extent).gather(), strict=True)
    sample = present = _sample(parts, sum(all_rows))
    if sum(rows) < sum(all_rows):
        present = _sample(parts.map(_present), sum(rows))
    every_cell = distinct_rows(np.concatenate(cells))
    ends = np.min(low, 0), np.max(high, 0)
    total, squares = np.sum(sums, axis=0)
    return Overview(
        sum(rows), sum(units), *ends, sample, present, every_cell, total**2 / (squares or 1)
    )


def _present(chunk: Chunk) -> Chunk:
    return chunk if chunk.target_weight is None else chunk.take(chunk.target_weight > 0)


def _sample(parts: Parts[Chunk], rows: float) -> Chunk:
    share = SAMPLE_ROWS / max(rows, 1)

    def draw(chunk: Chunk) -> Chunk:
        # A row's key is its unit and its place within it, whatever piece it lies in.
        key = chunk.unit
        if chunk.clustered:
            place = np.arange(len(key)) - np.searchsorted(key, key)
            key = (key.astype(np.int64) << 32) + place
        probability = share if chunk.copies is None else share * chunk.copies
        return chunk.take(np.flatnonzero(uniform_hash(key, 0) < probability))

    drawn = parts if share >= 1 else parts.map(lambda c: Chunk.join([*map(draw, c.blocks())]))
    return Chunk.join(drawn.gather()).sorted_by_unit()


def distinct_rows(codes: Array) -> Array:
    if not codes.size:
        return codes[:1]
    shape = tuple(codes.max(axis=0).astype(int) + 1)
    keys = np.unique(np.ravel_multi_index(tuple(codes.astype(int).T), shape))
    return np.column_stack(np.unravel_index(keys, shape)).astype(float)
