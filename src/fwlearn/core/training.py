"""This module says what a learner is trained on, and what it must return."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol, Self

import numpy as np
from scipy import sparse

from fwlearn.core.arrays import Array
from fwlearn.core.columns import Columns
from fwlearn.core.tree_trials import TreeTrial
from fwlearn.core.tuning import TUNING


@dataclass(frozen=True)
class Training:
    """These are the n rows that a learner is trained on, without their target.

    x (n, p): numbers, or level codes, with NaN for a missing value.
    columns: the names and labels of the columns of x.
    weight (n,): the weight of each row.
    cluster (n,): the code of each row's cluster, or None if there are no clusters.
    seed: the seed for any random step in fitting.
    folds_keep_clusters_whole: whether the folds keep clusters whole, so that the model will predict
        only for clusters that it was not trained on.
    tree_trial: a record that tells the default learner whether to try boosted trees, and in which
        it notes whether they helped. With None, it tries them and notes nothing.
    """

    x: Array
    columns: Columns
    weight: Array
    cluster: Array | None
    seed: int
    folds_keep_clusters_whole: bool = True
    tree_trial: TreeTrial | None = None

    def __len__(self) -> int:
        return len(self.x)

    def take(self, rows: Array) -> Self:
        """Return the rows that a mask or an array of positions picks."""
        cluster = None if self.cluster is None else self.cluster[rows]
        return replace(self, x=self.x[rows], weight=self.weight[rows], cluster=cluster)

    def with_first(self, name: str, values: Array) -> Self:
        """Return a copy of the rows with a numeric column, such as the treatment, put first."""
        labels = ((), *self.columns.labels)
        names = (name, *self.columns.names)
        columns = replace(self.columns, labels=labels, names=names)
        return replace(self, x=np.column_stack([values, self.x]), columns=columns)

    def with_last(self, name: str, values: Array) -> Self:
        """Return a copy of the rows with a numeric column added at the end."""
        labels = (*self.columns.labels, ())
        names = (*self.columns.names, name)
        columns = replace(self.columns, labels=labels, names=names)
        return replace(self, x=np.column_stack([self.x, values]), columns=columns)

    def only(self, kept: Sequence[int] | Array) -> Self:
        """Return a copy of the rows with only the columns at the positions `kept`."""
        labels = tuple(self.columns.labels[j] for j in kept)
        names = tuple(self.columns.names[j] for j in kept) if self.columns.names else ()
        columns = replace(self.columns, labels=labels, names=names)
        return replace(self, x=self.x[:, kept], columns=columns)

    def without_absorbed(self) -> Self:
        """Set the absorbed columns to zero, so that a learner ignores them.

        Those columns identify sites or the like. They get no dummy variables, because they are
        adjusted for in another way.
        """
        if not self.columns.absorbed:
            return self
        x = self.x.copy()
        x[:, self.columns.absorbed_positions] = 0
        return replace(self, x=x)

    def folds(self, count: int) -> Array:
        """Assign each row at random to one of `count` inner folds, for tuning a learner.

        If cross-fitting keeps each cluster within one fold, these folds do the same.
        """
        unit = np.arange(len(self))
        if self.cluster is not None and self.folds_keep_clusters_whole:
            unit = self._units
        shuffled = np.random.default_rng(self.seed).permutation(unit.max() + 1)
        return shuffled[unit] % count

    def sums_by_cluster(self, values: Array, factor: Array | None = None) -> Array:
        """Add up the values (n, k) within each cluster, each times its row's `factor`.

        The clusters come in no particular order. Without clusters, each row is its own sum.
        """
        if self.cluster is None:
            return values if factor is None else (values.T * factor).T
        summing = self._summing
        if factor is not None:
            # The matrix has a single 1 for each row of data, so put that row's factor in its place.
            summing = sparse.csc_array((factor, summing.indices, summing.indptr), summing.shape)
        if values.flags.c_contiguous:
            return summing @ values
        # A sparse product would first copy a matrix that is stored by columns, so take one column
        # at a time.
        return np.array([summing @ column for column in values.T]).T

    @cached_property
    def _units(self) -> Array:
        """Give each row the number of its cluster, counted from 0 in the order of their codes."""
        cluster = np.asarray(self.cluster)
        is_countable = cluster.dtype.kind == "i" and cluster.min(initial=0) >= 0
        if is_countable and cluster.max(initial=0) < TUNING.counted_codes_per_row * len(self):
            # Small codes can be renumbered without sorting.
            is_used = np.bincount(cluster) > 0
            return (np.cumsum(is_used) - 1)[cluster]
        return np.unique(cluster, return_inverse=True)[1]

    @cached_property
    def _summing(self) -> sparse.csc_array:
        """Return the matrix (clusters, n) that adds up the rows of each cluster.

        Column i has a single 1, at the cluster of data row i. The matrix is stored by columns, so
        that `matrix @ values` reads `values` from first to last.
        """
        unit = self._units
        column_starts = np.arange(len(unit) + 1, dtype=np.int32)
        entries = (np.ones(len(unit)), unit.astype(np.int32), column_starts)
        return sparse.csc_array(entries, shape=(unit.max(initial=-1) + 1, len(unit)))


class Predictor(Protocol):
    """A predictor is a fitted model of a conditional mean."""

    def __call__(self, x: Array) -> Array:
        """Return the conditional mean at each row."""

    def at_each_treatment(self, other_columns: Array, first_values: Array) -> Array:
        """Predict each row's mean with its first column set to each of `first_values` in turn.

        For example, this predicts everyone's outcome at every dose of a grid. The result has the
        shape (n, len(first_values)).

        other_columns (n, p - 1): the rows' inputs without the first column.
        """
