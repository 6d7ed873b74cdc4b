"""Partitions on Dask.

Everything is a task with known inputs and nothing is scattered, so whatever a lost worker held is
simply computed again.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import dask
import dask.sizeof
import numpy as np
import pandas as pd
from dask.base import get_scheduler
from dask.delayed import Delayed, delayed

from fwlearn.core.arrays import Array
from fwlearn.core.chunk import Chunk, ChunkT
from fwlearn.core.parts import Parts, add
from fwlearn.core.rowwise import Rowwise, combine
from fwlearn.errors import DataError
from fwlearn.tables import read_table
from fwlearn.tables.spelling import fold

T = TypeVar("T")
U = TypeVar("U")
FAN_IN = 16  # sums added by one task: a thousand partitions take three levels


def _opaque(value: Any) -> Delayed:
    """A node of the graph that Dask neither looks into nor mistakes for a task."""
    return delayed(Box(value), traverse=False, pure=False)


class Box:
    def __init__(self, value: Any) -> None:
        self.value = value


@dataclass(frozen=True)
class Step:
    function: Delayed  # one node, however many partitions use it
    others: Sequence[Sequence[Any]]


def _run(item: Any, arguments: Box, *functions: Box) -> Any:
    item = item.value if isinstance(item, Box) else item
    for function, others in zip(functions, arguments.value, strict=True):
        item = function.value(item, *others)
    return Box(item)


def _together(*boxes: Box) -> Box:
    return Box(tuple(box.value for box in boxes))


def _add_all(*boxes: Box) -> Box:
    total = boxes[0].value
    for box in boxes[1:]:
        total = add(total, box.value)
    return Box(total)


class DaskParts(Parts[T]):
    """Pending steps run as one task for each partition, so its wide table is never held."""

    local = False

    def __init__(self, items: Sequence[Any], steps: Sequence[Step] = ()) -> None:
        super().__init__(items)
        self.steps = steps

    @classmethod
    def of(cls, values: Sequence[Any]) -> "DaskParts[Any]":
        return cls([Box(value) for value in values])

    def map(self, function: Callable[..., U], *others: Sequence[Any]) -> "DaskParts[U]":
        return DaskParts(self.items, [*self.steps, Step(_opaque(function), others)])

    def zip(self, others: Sequence[Any]) -> "DaskParts[Any]":
        each = zip(self._tasks(), *(other._tasks() for other in others), strict=True)
        return DaskParts([delayed(_together)(*tasks) for tasks in each])

    def followed_by(self, other: Any) -> "DaskParts[Any]":
        other = DaskParts.of(other.items) if other.local else other
        return DaskParts([*self._tasks(), *other._tasks()])

    def _tasks(self) -> list[Delayed]:
        functions = [step.function for step in self.steps]
        return [
            delayed(_run)(item, Box([[o[k] for o in s.others] for s in self.steps]), *functions)
            for k, item in enumerate(self.items)
        ]

    def gather(self) -> list[T]:
        tasks = self._tasks()
        try:
            return [box.value for box in dask.compute(*tasks)]
        except DataError:
            raise
        except Exception:
            self._name_unreadable_partition()
            raise

    def first(self, function: Callable[[T], U]) -> U:
        return DaskParts(self.items[:1], self.steps).map(function).gather()[0]

    def _name_unreadable_partition(self) -> None:
        """A Dask frame loads its partitions in tasks of its own, whose errors do not say which."""
        for k, item in enumerate(self.items):
            try:
                if isinstance(item, Delayed):
                    delayed(type)(item).compute()
            except Exception as error:
                raise DataError(f"Cannot read partition {k}: {error}") from error

    def keep(self) -> "DaskParts[T]":
        return DaskParts(dask.persist(*self._tasks()))

    def total(self, function: Callable[[T], Any]) -> Any:
        tasks = self.map(function)._tasks()
        while len(tasks) > 1:
            tasks = [
                delayed(_add_all)(*tasks[k : k + FAN_IN]) for k in range(0, len(tasks), FAN_IN)
            ]
        return tasks[0].compute().value

    def as_frame(self) -> Any:
        import dask.dataframe

        frames = [task.value for task in self._tasks()]
        return dask.dataframe.from_delayed(frames, meta=frames[0].iloc[:0].compute())

    def whole_clusters(self: "DaskParts[ChunkT]", in_order_of: int = 0) -> "DaskParts[ChunkT]":
        """By Dask's shuffle, which takes frames: each array of a chunk goes as columns."""
        import dask.dataframe

        if len(self.items) == 1:
            return self.map(lambda chunk: chunk.sorted_by_unit())
        empty = self.map(lambda chunk: chunk.take(np.arange(0)))._tasks()[0].compute().value
        frames = [task.value for task in self.map(_as_frame, range(len(self.items)))._tasks()]
        table = dask.dataframe.from_delayed(frames, meta=_as_frame(empty, 0), verify_meta=False)
        # The default without a default client is by local disk, which other machines cannot see.
        on_cluster = hasattr(getattr(get_scheduler(), "__self__", None), "scheduler_info")
        method = "p2p" if on_cluster else "tasks"
        if in_order_of:
            edges = np.unique(np.linspace(0, in_order_of, len(frames) + 1).astype(int)).tolist()
            shuffled = table.set_index("unit", drop=False, divisions=edges, shuffle_method=method)
        else:
            shuffled = table.shuffle("unit", ignore_index=True, shuffle_method=method)
        return DaskParts(shuffled.to_delayed()).map(partial(_as_chunk, empty))


def _as_frame(chunk: Chunk, partition: int) -> pd.DataFrame:
    columns = [c for a in chunk.arrays() for c in a.reshape(len(a), math.prod(a.shape[1:])).T]
    keys = {"unit": chunk.unit.astype(np.int64), "order": (partition << 40) + np.arange(len(chunk))}
    return pd.DataFrame(keys | {str(k): column for k, column in enumerate(columns)}, copy=False)


def _as_chunk(empty: ChunkT, frame: pd.DataFrame) -> ChunkT:
    """A shuffle keeps no order, so each cluster's rows are put back in the table's."""
    order, names = np.lexsort((frame["order"], frame["unit"])), map(str, itertools.count())

    def filled(like: Array) -> Array:
        table = np.empty((len(order), math.prod(like.shape[1:])), like.dtype)
        for column, name in zip(table.T, names, strict=False):
            column[:] = frame[name].to_numpy()[order]
        return table.reshape(len(order), *like.shape[1:])

    return combine(filled, empty)


@dask.sizeof.sizeof.register(Box)
def _size(box: Box) -> int:
    """Workers spill to disk by what they think they hold."""
    return _bytes(box.value)


def _bytes(value: Any) -> int:
    if isinstance(value, Rowwise):
        return sum(array.nbytes for array in value.arrays())
    if isinstance(value, list | tuple):
        return sum(map(_bytes, value))
    return dask.sizeof.sizeof(value)


def from_frame(frame: Any, names: Sequence[str]) -> DaskParts[Any]:
    if not hasattr(frame, "to_delayed") or not hasattr(frame, "columns"):
        raise DataError(f"data must be a Dask DataFrame, not a {type(frame).__name__}.")
    read_table({column: [0.0] for column in frame.columns}, names, say=lambda _: None)
    wanted = set(map(fold, names))
    return DaskParts(frame[[c for c in frame.columns if fold(str(c)) in wanted]].to_delayed())
