"""Every question that a tree may ask of the columns, on a few dozen bins of each."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Self

import numpy as np
from scipy import sparse

from fwlearn.core.arrays import Array
from fwlearn.store.rules import Question

BINS = 32  # in the body of a column; a finer cut gains at most a thirty-second of the rows
# Toward each end the cuts come closer, down to this many rows or this share; a bound on cost.
TAIL_ROWS, TAIL_SHARE = 10, 1 / 4096
ALL_SUBSETS = 6  # levels, up to which every subset is tried: 31 of them


@dataclass(frozen=True)
class Binned:
    """bins (p, n): each row's, with missing values in the last.  counts: of bins in each column.
    edges: each ordered column's thresholds; None for one whose levels have no order.
    """

    bins: Array
    counts: tuple[int, ...]
    edges: tuple[Array | None, ...]
    incomplete: tuple[bool, ...]

    @classmethod
    def of(cls, x: Array, weight: Array, levels: Sequence[int], step: float = np.inf) -> Self:
        """`levels` is 0 for a column that has an order. In its tails, each cut has `step` times as
        many rows beyond it as the next."""
        bins, counts, edges, incomplete = np.empty(x.shape[::-1], np.intp), [], [], []
        for j, values in enumerate(x.T):
            gaps = np.isnan(values)
            cuts = None if levels[j] else _cuts(values[~gaps], weight[~gaps], step)
            count = levels[j] if cuts is None else len(cuts) + 1
            bins[j] = np.where(
                gaps, count, values if cuts is None else np.searchsorted(cuts, values)
            )
            counts.append(count + int(gaps.any()))
            edges.append(cuts)
            incomplete.append(bool(gaps.any()))
        return cls(bins, tuple(counts), tuple(edges), tuple(incomplete))

    def take(self, rows: Array) -> Self:
        return replace(self, bins=self.bins[:, rows])

    def questions(self, gains: Array, weight: Array) -> tuple[list[Question], sparse.csr_array]:
        """Them, and which bins of all columns answer yes to each. gains (arms, n) are weighted."""
        questions, blocks = [], []
        for j, (count, edges, incomplete) in enumerate(
            zip(self.counts, self.edges, self.incomplete, strict=True)
        ):
            if edges is None:
                total = np.maximum(np.bincount(self.bins[j], weight, count), 1e-300)
                yes = _subsets(
                    np.array([np.bincount(self.bins[j], g, count) / total for g in gains])
                )
            else:
                yes = np.tri(len(edges) + incomplete, count, dtype=bool)
                yes = np.vstack(
                    [yes, yes[: len(edges) * incomplete] | (np.arange(count) == count - 1)]
                )
            for row in yes:
                plain = np.flatnonzero(row[: count - incomplete])
                gaps = bool(row[-1]) if incomplete else None
                if edges is None:
                    questions.append(Question(j, None, tuple(map(float, plain)), gaps))
                else:
                    questions.append(Question(j, float(np.r_[edges, np.inf][plain[-1]]), (), gaps))
            blocks.append(sparse.csr_array(yes * 1.0))
        return questions, sparse.csr_array(sparse.block_diag(blocks))


def _cuts(values: Array, weight: Array, step: float) -> Array:
    """Near the quantiles, and round, so that the rule that is printed is the one searched."""
    distinct, place = np.unique(values, return_inverse=True)
    if len(distinct) <= BINS:
        return np.array([_roundest(a, b) for a, b in zip(distinct, distinct[1:], strict=False)])
    places = (np.arange(1, BINS)[:, None] + [-0.2, 0.2]) / BINS
    least, first = max(TAIL_ROWS / len(values), TAIL_SHARE), max(1 / (step - 1), 1) / BINS
    tails = first / step ** np.arange(1, np.log(first / least) / np.log(step) + 1e-9)
    if len(tails):
        tails = tails[:, None] * min(step, 2) ** np.array([-0.2, 0.2])
        body = np.abs(places.mean(axis=1) - 0.5) < 0.5 - first + 1e-9
        places = np.vstack([tails, places[body], 1 - tails[:, ::-1]])
    mass = np.bincount(place, weight)
    for _ in range(BINS if mass.max() * BINS > mass.sum() else 0):  # a heap needs only one bin
        mass = np.minimum(mass, mass.sum() / BINS)
    low, high = np.quantile(distinct, places, weights=mass, method="inverted_cdf").T
    beyond = np.r_[distinct, distinct[-1]][np.searchsorted(distinct, high, "right")]
    cuts = np.unique([_roundest(a, b) for a, b in zip(low, beyond, strict=True)])
    return cuts[cuts < distinct[-1]]


def _roundest(low: float, high: float) -> float:
    """The number with the fewest digits that is at least `low` and below `high`."""
    if low.is_integer() and high.is_integer() and high - low < 2:
        return float(low)
    for digits in range(-int(np.log10(max(abs(low), abs(high), 1e-300))) - 1, 330 * (high > low)):
        if low <= (number := round(float(low + high) / 2, digits)) < high:
            return number + 0.0
    return float(low)


def _subsets(means: Array) -> Array:
    """Of the levels: all if few, or else each alone, and the runs in order of any two arms' gap."""
    count = means.shape[1]
    if count <= ALL_SUBSETS:
        return (np.arange(1, 2 ** (count - 1))[:, None] >> np.arange(count)) % 2 == 1
    gaps = [first - second for first, second in combinations([0, *means], 2)]
    sizes = np.unique(np.linspace(2, count - 2, BINS).astype(int))[:, None]
    return np.vstack(
        [np.eye(count, dtype=bool), *(np.argsort(np.argsort(g)) < sizes for g in gaps)]
    )
