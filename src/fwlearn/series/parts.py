"""Rows held in pieces, and the one way that the numerics reach them: map, then add up."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, Generic, Self, TypeVar

import joblib
import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
T = TypeVar("T")
U = TypeVar("U")

BLOCK_ROWS = 16_384  # dense designs are built this many rows at a time


def add(first: Any, second: Any) -> Any:
    """Add two results of the same nested shape, leaf by leaf."""
    if isinstance(first, dict):
        return {key: add(value, second[key]) for key, value in first.items()}
    if isinstance(first, list | tuple):
        return [add(a, b) for a, b in zip(first, second, strict=True)]
    return first + second


def uniform_hash(keys: Array, seed: int) -> Array:
    """A uniform draw for each integer key that depends on nothing else (SplitMix64)."""
    state = keys.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    state += np.random.SeedSequence(seed).generate_state(1, np.uint64)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        state = (state ^ (state >> np.uint64(shift))) * np.uint64(factor)
    return ((state ^ (state >> np.uint64(31))) >> np.uint64(11)) / 2.0**53


class Parts(Generic[T]):
    """Pieces of a table on this machine. The Dask backend overrides these few methods."""

    local = True

    def __init__(self, items: Sequence[Any], threads: int = 1) -> None:
        self.items, self.threads = list(items), threads

    def map(self, function: Callable[..., U], *others: Sequence[Any]) -> "Parts[U]":
        """Apply `function` to each piece, with the matching entry of each of `others`."""
        mapped = [function(*args) for args in zip(self.items, *others, strict=True)]
        return Parts(mapped, self.threads)

    def gather(self) -> list[T]:
        return self.items

    def keep(self) -> "Parts[T]":
        """Hold the pieces ready for several passes."""
        return self

    def total(self, function: Callable[[T], Any]) -> Any:
        return reduce(add, self.map(function).gather())

    def as_frame(self) -> Any:
        """Pieces that are pandas frames, as one."""
        import pandas as pd

        return self.items[0] if len(self.items) == 1 else pd.concat(self.items, ignore_index=True)

    def whole_clusters(self: "Parts[Chunk]") -> "Parts[Chunk]":
        """The same rows, with each cluster contiguous within one piece."""
        return Parts([Chunk.join(self.items).sorted_by_unit()], self.threads)


@dataclass(frozen=True)
class Chunk:
    """Rows for the smoother.

    x (n, d): numbers, or level codes.  y, weight (n,).
    unit (n,): what is independent: the cluster, or else the row's position in the table.
    copies (n,): how many identical rows each one stands for; `weight` is their total.
    widen: a factor on every standard error, for doubt that the residuals cannot show.
    extra: further per-row arrays, carried along for the caller.
    """

    x: Array
    y: Array
    weight: Array
    unit: Array
    clustered: bool = False
    copies: Array | None = None
    extra: dict[str, Array] | None = None
    widen: float = 1.0

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, name: str) -> Array:
        assert self.extra is not None
        return self.extra[name]

    @property
    def counts(self) -> Array:
        return np.ones(len(self)) if self.copies is None else self.copies

    def take(self, rows: Array | slice) -> Self:
        return replace(
            self,
            x=self.x[rows],
            y=self.y[rows],
            weight=self.weight[rows],
            unit=self.unit[rows],
            copies=None if self.copies is None else self.copies[rows],
            extra=self.extra and {name: values[rows] for name, values in self.extra.items()},
        )

    @staticmethod
    def join(chunks: Sequence["Chunk"]) -> "Chunk":
        first = chunks[0]
        if len(chunks) == 1:
            return first
        return replace(
            first,
            x=np.concatenate([c.x for c in chunks]),
            y=np.concatenate([c.y for c in chunks]),
            weight=np.concatenate([c.weight for c in chunks]),
            unit=np.concatenate([c.unit for c in chunks]),
            copies=None if first.copies is None else np.concatenate([c.counts for c in chunks]),
            extra=first.extra and {k: np.concatenate([c[k] for c in chunks]) for k in first.extra},
        )

    def sorted_by_unit(self) -> Self:
        return self.take(np.argsort(self.unit, kind="stable"))

    def starts(self) -> Array:
        """Where each unit begins. Needs the rows sorted by unit."""
        return np.flatnonzero(np.r_[True, self.unit[1:] != self.unit[:-1]][: len(self)])

    def clusters_by_size(self) -> Iterator[Array]:
        """For each size m of cluster, the rows (clusters, m) of all that have it."""
        starts = self.starts()
        sizes = np.diff(np.r_[starts, len(self)])
        for size in np.unique(sizes):
            yield starts[sizes == size, None] + np.arange(size)

    def by_unit(self, values: Array) -> Array:
        """Per-row terms summed within each independent unit."""
        if not self.clustered or not len(self):
            return values
        return np.add.reduceat(values, self.starts(), axis=0)

    def blocks(self) -> Iterator[Self]:
        """Slices of bounded size that never split a cluster. An empty chunk gives itself."""
        cuts = np.arange(BLOCK_ROWS, len(self), BLOCK_ROWS)
        if self.clustered:
            cuts = np.unique(np.searchsorted(self.unit, self.unit[cuts]))
            cuts = cuts[cuts > 0]
        for start, stop in zip([0, *cuts], [*cuts, len(self)], strict=True):
            yield self.take(slice(start, stop))


def total_by_block(parts: Parts[Chunk], function: Callable[[Chunk], Any]) -> Any:
    """Blocks are added in order, so the sum is the same on any number of threads."""

    def of_chunk(chunk: Chunk) -> Any:
        if threads == 1 or len(chunk) < 4 * BLOCK_ROWS:
            return reduce(add, map(function, chunk.blocks()))
        pool = joblib.Parallel(threads, backend="threading", batch_size=1, return_as="generator")
        return reduce(add, pool(map(joblib.delayed(function), chunk.blocks())))

    threads = parts.threads
    return parts.total(of_chunk)
