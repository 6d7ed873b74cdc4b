"""Hold a table's rows in pieces, or partitions, in memory or on Dask.

Every computation reaches the rows in one way: it maps a function over the pieces, and then adds up
the results.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, Generic, TypeVar

import joblib

from fwlearn.core.chunk import Chunk, ChunkT
from fwlearn.core.tuning import TUNING

T = TypeVar("T", covariant=True)
U = TypeVar("U")


def add(first: Any, second: Any) -> Any:
    """Add two numbers or arrays, or add two lists or dicts of them entry by entry.

    The lists and dicts may be nested. For example, {"a": [1, 2]} and {"a": [3, 4]} give {"a": [4,
    6]}.
    """
    if isinstance(first, dict):
        return {key: add(value, second[key]) for key, value in first.items()}
    if isinstance(first, list | tuple):
        return [add(left, right) for left, right in zip(first, second, strict=True)]
    return first + second


class Parts(Generic[T]):
    """This holds the pieces (partitions) of a table in this machine's memory.

    The Dask backend overrides the methods, so that the same calls work on pieces that are spread
    over several machines.

    is_local: whether the pieces are on this machine.
    items: the pieces.
    threads: how many threads a sum over one piece may use.
    """

    is_local = True

    def __init__(self, items: Sequence[Any], threads: int = 1) -> None:
        self.items = list(items)
        self.threads = threads

    def map(self, function: Callable[..., U], *others: Sequence[Any]) -> "Parts[U]":
        """Apply `function` to each piece, with the matching entry of each of `others`."""
        mapped = [function(*args) for args in zip(self.items, *others, strict=True)]
        return Parts(mapped, self.threads)

    def zip(self, others: Sequence["Parts[Any]"]) -> "Parts[Any]":
        """Put each piece in a tuple with the matching piece of each of `others`."""
        return Parts(list(zip(self.items, *(other.items for other in others), strict=True)))

    def followed_by(self, other: "Parts[Any]") -> "Parts[Any]":
        """Return a collection that has these pieces first, and then the pieces of `other`.

        The result is held on Dask if `other` is, and otherwise on this machine.
        """
        if other.is_local:
            return Parts([*self.items, *other.items], self.threads)
        return type(other).of(self.items).followed_by(other)

    @classmethod
    def of(cls, values: Sequence[Any]) -> "Parts[Any]":
        """Build a collection in which each of the `values` is one piece."""
        return cls(values)

    def gather(self) -> list[T]:
        """Return the pieces as a list on this machine."""
        return self.items

    def from_first_piece(self, function: Callable[[T], U]) -> U:
        """Apply `function` to the first piece, to learn something that all have in common."""
        return function(self.items[0])

    def cached(self) -> "Parts[T]":
        """Keep the computed pieces in memory, so that later passes do not compute them again.

        This matters only on Dask. Pieces on this machine are in memory already.
        """
        return self

    def total(self, function: Callable[[T], Any]) -> Any:
        """Apply `function` to each piece, and add up the results."""
        return reduce(add, self.map(function).gather())

    def as_frame(self) -> Any:
        """Join pieces that are pandas frames into one frame."""
        import pandas as pd

        return self.items[0] if len(self.items) == 1 else pd.concat(self.items, ignore_index=True)

    def regrouped_by_cluster(self: "Parts[ChunkT]", cluster_count: int = 0) -> "Parts[ChunkT]":
        """Return the same rows, with each cluster contiguous within one piece.

        cluster_count: the number of clusters, or 0. Given the number, the Dask backend also keeps
            the clusters in order from one piece to the next. In memory they always are.
        """
        return Parts([Chunk.join(self.items).sorted_by_unit()], self.threads)


def total_by_batch(parts: Parts[ChunkT], function: Callable[[ChunkT], Any]) -> Any:
    """Apply `function` to every batch of rows in every piece, and add up the results.

    The batches are added in order, so the sum is the same on any number of threads.
    """
    threads = parts.threads

    def total_of_chunk(chunk: ChunkT) -> Any:
        if threads == 1 or len(chunk) < TUNING.threaded_from_batches * TUNING.batch_rows:
            return reduce(add, map(function, chunk.batches()))
        pool = joblib.Parallel(threads, backend="threading", batch_size=1, return_as="generator")
        tasks = map(joblib.delayed(function), chunk.batches())
        return reduce(add, pool(tasks))

    return parts.total(total_of_chunk)
