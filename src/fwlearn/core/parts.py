"""Rows held in pieces, and the one way that the numerics reach them: map, then add up."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, Generic, TypeVar

import joblib

from fwlearn.core.arrays import BLOCK_ROWS
from fwlearn.core.chunk import Chunk, ChunkT

T = TypeVar("T", covariant=True)
U = TypeVar("U")


def add(first: Any, second: Any) -> Any:
    """Add two results of the same nested shape, leaf by leaf."""
    if isinstance(first, dict):
        return {key: add(value, second[key]) for key, value in first.items()}
    if isinstance(first, list | tuple):
        return [add(a, b) for a, b in zip(first, second, strict=True)]
    return first + second


class Parts(Generic[T]):
    """Pieces of a table on this machine. The Dask backend overrides these few methods."""

    local = True

    def __init__(self, items: Sequence[Any], threads: int = 1) -> None:
        self.items, self.threads = list(items), threads

    def map(self, function: Callable[..., U], *others: Sequence[Any]) -> "Parts[U]":
        """Apply `function` to each piece, with the matching entry of each of `others`."""
        mapped = [function(*args) for args in zip(self.items, *others, strict=True)]
        return Parts(mapped, self.threads)

    def zip(self, others: Sequence["Parts[Any]"]) -> "Parts[Any]":
        """Each piece in a tuple with the matching piece of each of `others`."""
        return Parts(list(zip(self.items, *(other.items for other in others), strict=True)))

    def followed_by(self, other: "Parts[Any]") -> "Parts[Any]":
        if other.local:
            return Parts([*self.items, *other.items], self.threads)
        return type(other).of(self.items).followed_by(other)

    @classmethod
    def of(cls, values: Sequence[Any]) -> "Parts[Any]":
        return cls(values)

    def gather(self) -> list[T]:
        return self.items

    def first(self, function: Callable[[T], U]) -> U:
        """Something that all the pieces have in common."""
        return function(self.items[0])

    def keep(self) -> "Parts[T]":
        """Hold the pieces ready for several passes."""
        return self

    def total(self, function: Callable[[T], Any]) -> Any:
        return reduce(add, self.map(function).gather())

    def as_frame(self) -> Any:
        """Pieces that are pandas frames, as one."""
        import pandas as pd

        return self.items[0] if len(self.items) == 1 else pd.concat(self.items, ignore_index=True)

    def whole_clusters(self: "Parts[ChunkT]", in_order_of: int = 0) -> "Parts[ChunkT]":
        """The same rows, with each cluster contiguous within one piece. Given the number of
        clusters, the pieces are in their order too."""
        return Parts([Chunk.join(self.items).sorted_by_unit()], self.threads)


def total_by_block(parts: Parts[ChunkT], function: Callable[[ChunkT], Any]) -> Any:
    """Blocks are added in order, so the sum is the same on any number of threads."""

    def of_chunk(chunk: ChunkT) -> Any:
        if threads == 1 or len(chunk) < 4 * BLOCK_ROWS:
            return reduce(add, map(function, chunk.blocks()))
        pool = joblib.Parallel(threads, backend="threading", batch_size=1, return_as="generator")
        return reduce(add, pool(map(joblib.delayed(function), chunk.blocks())))

    threads = parts.threads
    return parts.total(of_chunk)
