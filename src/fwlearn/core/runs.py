"""Work with runs of equal labels, such as the clusters of rows that are sorted by cluster."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from fwlearn.core.arrays import Array


def _run_starts(labels: Array) -> Array:
    """Return the position at which each run of equal labels starts."""
    first = np.ones(len(labels), bool)
    np.not_equal(labels[1:], labels[:-1], out=first[1:])
    return np.flatnonzero(first)


def distinct(values: Array) -> Array:
    """Return the distinct values in increasing order. `values` must not contain NaN.

    np.unique does the same, but it hashes whole numbers, which takes several times as long.
    """
    ordered = np.sort(values)
    return ordered[_run_starts(ordered)]


class Runs:
    """These are the runs of consecutive rows that have the same label.

    starts: the first row of each run.
    sizes: the number of rows in each run.
    """

    def __init__(self, labels: Array) -> None:
        """Find the runs of equal values in `labels`, which has an entry for each row."""
        self.starts = _run_starts(labels)
        self._edges = np.append(self.starts, len(labels)).astype(np.int32)
        self.sizes = np.diff(self._edges)

    def sums(self, values: Array, factor: Array | None = None) -> Array:
        """Add up the values within each run, each times its row's `factor` if there is one."""
        if values.ndim == 1 and values.dtype == float and factor is None and len(values):
            return np.add.reduceat(values, self.starts)
        # On many columns a sparse product is several times quicker than reduceat.
        row_count = len(values)
        entries = np.ones(row_count) if factor is None else factor
        # `summing` is (runs, rows). For each run, it has entries in the columns of that run's rows.
        # `_edges` says where each run's entries begin: it is `starts`, followed by the row count.
        columns = np.arange(row_count, dtype=np.int32)
        shape = (len(self.starts), row_count)
        summing = sparse.csr_array((entries, columns, self._edges), shape=shape)
        return summing @ values

    def for_each_row(self, values: Array) -> Array:
        """Give each row the value of its run."""
        # Unlike np.repeat, take lets other threads run.
        return values.take(self._run_of_row, axis=0)

    @cached_property
    def _run_of_row(self) -> Array:
        """Give each row the number of its run, counted from 0."""
        return np.repeat(np.arange(len(self.starts)), self.sizes)

    def by_size(self, among: Array | slice = slice(None)) -> Iterator[Array]:
        """Yield, for each length of run, a matrix of the row numbers of the runs of that length.

        Each row of the matrix is one run. Runs of equal length can then be processed in one array
        operation.

        among: selects the runs to include. The default is all of them.
        """
        starts = self.starts[among]
        sizes = self.sizes[among]
        for size in distinct(sizes):
            yield starts[sizes == size, None] + np.arange(size)
