"""Run the work on each partition of a table as Dask tasks.

Every value is the output of a task whose inputs Dask knows, and no data are sent straight to the
workers with `scatter`. So if a worker is lost, Dask can compute again whatever it held.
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

from fwlearn.backends.tuning import TUNING
from fwlearn.core.arrays import Array
from fwlearn.core.chunk import Chunk, ChunkT
from fwlearn.core.parts import Parts, add
from fwlearn.core.rowwise import Rowwise, combine
from fwlearn.errors import DataError
from fwlearn.tables import read_table
from fwlearn.tables.spelling import casefolded

T = TypeVar("T")
U = TypeVar("U")


def _sealed_node(value: Any) -> Delayed:
    """Wrap a value as one node of Dask's task graph, whose contents Dask does not inspect."""
    return delayed(Sealed(value), traverse=False, pure=False)


class Sealed:
    """This wrapper holds a value so that Dask neither looks into it nor mistakes it for a task."""

    def __init__(self, value: Any) -> None:
        self.value = value


@dataclass(frozen=True)
class PendingStep:
    """A pending step is a function that is still to be applied to every partition.

    function: the function, wrapped as one node of Dask's task graph, which all partitions share.
    arguments: the function's further arguments, each with one entry for each partition.
    """

    function: Delayed
    arguments: Sequence[Sequence[Any]]


def _run(item: Any, arguments: Sealed, *functions: Sealed) -> Any:
    """Apply the functions in turn to `item`, which is one partition, and return the sealed result.

    `Sealed` is a wrapper that stops Dask from looking inside a value.

    arguments: a sealed sequence with one tuple for each function. Each function is called with the
        previous function's result, followed by the values in its tuple.
    """
    if isinstance(item, Sealed):
        item = item.value
    for function, step_arguments in zip(functions, arguments.value, strict=True):
        item = function.value(item, *step_arguments)
    return Sealed(item)


def _as_tuple(*results: Sealed) -> Sealed:
    """Put several wrapped values into one wrapped tuple, as the task that `zip` runs."""
    return Sealed(tuple(sealed.value for sealed in results))


def _add_all(*results: Sealed) -> Sealed:
    """Add up several partitions' results, as one task in a tree of sums."""
    total = results[0].value
    for sealed in results[1:]:
        total = add(total, sealed.value)
    return Sealed(total)


class DaskParts(Parts[T]):
    """This holds a table's partitions, which Dask computes only when a result is asked for.

    All the functions mapped so far run as a single task for each partition. Dask therefore never
    stores the intermediate results, such as the partition with all of its columns.
    """

    is_local = False

    def __init__(self, items: Sequence[Any], steps: Sequence[PendingStep] = ()) -> None:
        super().__init__(items)
        self.steps = steps

    @classmethod
    def of(cls, values: Sequence[Any]) -> "DaskParts[Any]":
        """Wrap values that are already in memory as Dask partitions, one for each value."""
        return cls([Sealed(value) for value in values])

    def map(self, function: Callable[..., U], *others: Sequence[Any]) -> "DaskParts[U]":
        """Arrange to apply `function` to each partition, with its entry of each of `others`.

        Nothing is computed until a result is asked for.
        """
        return DaskParts(self.items, [*self.steps, PendingStep(_sealed_node(function), others)])

    def zip(self, others: Sequence[Any]) -> "DaskParts[Any]":
        """Put each partition in a tuple with the matching partition of each of `others`."""
        by_partition = zip(self._tasks(), *(other._tasks() for other in others), strict=True)
        return DaskParts([delayed(_as_tuple)(*tasks) for tasks in by_partition])

    def followed_by(self, other: Any) -> "DaskParts[Any]":
        """Return a collection that has these partitions first, and then those of `other`."""
        if other.is_local:
            other = DaskParts.of(other.items)
        return DaskParts([*self._tasks(), *other._tasks()])

    def _tasks(self) -> list[Delayed]:
        """Make one Dask task for each partition, which applies all the functions mapped so far."""
        functions = [step.function for step in self.steps]
        tasks = []
        for partition, item in enumerate(self.items):
            arguments = [[values[partition] for values in step.arguments] for step in self.steps]
            tasks.append(delayed(_run)(item, Sealed(arguments), *functions))
        return tasks

    def gather(self) -> list[T]:
        """Compute every partition, and return the results as a list on this machine."""
        tasks = self._tasks()
        try:
            # Each result comes in a `Sealed` wrapper, which stops Dask from looking inside it.
            return [sealed.value for sealed in dask.compute(*tasks)]
        except DataError:
            raise
        except Exception:
            # If a partition cannot be read, this raises a clearer error in place of Dask's.
            self._name_unreadable_partition()
            raise

    def from_first_piece(self, function: Callable[[T], U]) -> U:
        """Apply `function` to the first partition, without computing the others."""
        return DaskParts(self.items[:1], self.steps).map(function).gather()[0]

    def _name_unreadable_partition(self) -> None:
        """Load the partitions one by one, and raise an error that names the first to fail.

        A Dask frame loads its partitions in separate tasks, whose errors do not say which it was.
        """
        for partition, item in enumerate(self.items):
            try:
                if isinstance(item, Delayed):
                    # Asking for its type loads the partition without sending it here.
                    delayed(type)(item).compute()
            except Exception as error:
                raise DataError(f"Cannot read partition {partition}: {error}") from error

    def cached(self) -> "DaskParts[T]":
        """Apply the functions mapped so far, and keep the resulting partitions on the workers."""
        return DaskParts(dask.persist(*self._tasks()))

    def total(self, function: Callable[[T], Any]) -> Any:
        """Add up the function's results over the partitions, in a tree of tasks."""
        tasks = self.map(function)._tasks()
        while len(tasks) > 1:
            starts = range(0, len(tasks), TUNING.fan_in)
            tasks = [delayed(_add_all)(*tasks[start : start + TUNING.fan_in]) for start in starts]
        return tasks[0].compute().value

    def as_frame(self) -> Any:
        """Join partitions that are pandas frames into one Dask frame."""
        import dask.dataframe

        frames = [task.value for task in self._tasks()]
        return dask.dataframe.from_delayed(frames, meta=frames[0].iloc[:0].compute())

    def regrouped_by_cluster(
        self: "DaskParts[ChunkT]", cluster_count: int = 0
    ) -> "DaskParts[ChunkT]":
        """Move rows between partitions so that each cluster lies whole and contiguous in one.

        If `cluster_count` is not 0, it is the number of clusters, and the partitions then hold the
        clusters in numerical order. Dask can shuffle only data frames, so each partition's arrays
        are converted to a frame for the move, and converted back afterwards.
        """
        import dask.dataframe

        if len(self.items) == 1:
            return self.map(lambda chunk: chunk.sorted_by_unit())
        # Each task's result is wrapped, to stop Dask from looking inside it. `.value` unwraps it.
        # A chunk with no rows records the fields, shapes and types, for converting back.
        emptied = self.map(lambda chunk: chunk.take(np.arange(0)))
        template = emptied._tasks()[0].compute().value
        partition_numbers = range(len(self.items))
        framed = self.map(_as_frame, partition_numbers)  # Each call gets one of the numbers.
        frames = [task.value for task in framed._tasks()]
        table = dask.dataframe.from_delayed(frames, meta=_as_frame(template, 0), verify_meta=False)
        # On several machines, Dask's scheduler function is a method of the client. Left to
        # choose, Dask might shuffle through a local disk, which other machines cannot see.
        client = getattr(get_scheduler(), "__self__", None)
        is_distributed = hasattr(client, "scheduler_info")
        method = "p2p" if is_distributed else "tasks"
        if cluster_count:
            edges = np.unique(np.linspace(0, cluster_count, len(frames) + 1).astype(int)).tolist()
            shuffled = table.set_index("unit", drop=False, divisions=edges, shuffle_method=method)
        else:
            shuffled = table.shuffle("unit", ignore_index=True, shuffle_method=method)
        return DaskParts(shuffled.to_delayed()).map(partial(_as_chunk, template))


def _as_frame(chunk: Chunk, partition: int) -> pd.DataFrame:
    """Convert a partition's arrays into one data frame, so that Dask can shuffle its rows.

    The first two columns are each row's cluster and its original position. The rest are numbered.
    """
    columns: list[Array] = []
    for array in chunk.arrays():
        width = math.prod(array.shape[1:])
        columns.extend(array.reshape(len(array), width).T)
    # The high bits of "order" hold the partition's number, and the low bits the row's place in it.
    keys = {"unit": chunk.unit.astype(np.int64), "order": (partition << 40) + np.arange(len(chunk))}
    numbered = {str(number): column for number, column in enumerate(columns)}
    return pd.DataFrame(keys | numbered, copy=False)


def _as_chunk(empty: ChunkT, frame: pd.DataFrame) -> ChunkT:
    """Convert a shuffled data frame back into a chunk, which is a record of arrays.

    This undoes `_as_frame`. A shuffle keeps no order, so each cluster's rows are put back in the
    order of the table.

    empty: a chunk with no rows. It is the template for the result's fields, shapes and types.
    """
    order = np.lexsort((frame["order"], frame["unit"]))
    # The frame's columns are named "0", "1" and so on. Each array takes the next few of them.
    names = map(str, itertools.count())

    def filled(template: Array) -> Array:
        table = np.empty((len(order), math.prod(template.shape[1:])), template.dtype)
        for column in table.T:
            column[:] = frame[next(names)].to_numpy()[order]
        return table.reshape(len(order), *template.shape[1:])

    # `combine` calls `filled` on each array of `empty` in turn, and builds a chunk of the results.
    return combine(filled, empty)


@dask.sizeof.sizeof.register(Sealed)
def _size(sealed: Sealed) -> int:
    """Tell Dask how many bytes a wrapped value takes, so workers know when to spill to disk."""
    return _bytes(sealed.value)


def _bytes(value: Any) -> int:
    """Estimate how many bytes of memory a value takes, including the arrays within it."""
    if isinstance(value, Rowwise):
        return sum(array.nbytes for array in value.arrays())
    if isinstance(value, list | tuple):
        return sum(map(_bytes, value))
    return dask.sizeof.sizeof(value)


def from_frame(frame: Any, names: Sequence[str]) -> DaskParts[Any]:
    """Take the partitions of a Dask frame, keeping only the columns that match `names`.

    A name also matches a column that spells it slightly differently, such as in another case.
    """
    if not hasattr(frame, "to_delayed") or not hasattr(frame, "columns"):
        raise DataError(f"data must be a Dask DataFrame, not a {type(frame).__name__}.")
    # Reading a stand-in with one row refuses an unknown or ambiguous name before any work is done.
    read_table({column: [0.0] for column in frame.columns}, names, say=lambda _: None)
    wanted_names = {casefolded(name) for name in names}
    columns = [column for column in frame.columns if casefolded(str(column)) in wanted_names]
    return DaskParts(frame[columns].to_delayed())
