"""Learn one mean for each combination of some columns' values.

Each combination is called a cell.
"""

from dataclasses import dataclass
from math import prod
from typing import Self

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.training import Training


@dataclass(frozen=True)
class CellMeans:
    """This saturated model has a mean for each cell, which is one combination of column values.

    Use it only to predict for the rows that it was fitted to. It cannot handle a value that it did
    not see in training.

    values: each column's distinct values, in order.
    means: each cell's weighted mean, or NaN for an empty cell.
    """

    values: tuple[Array, ...]
    means: Array

    @classmethod
    def of(cls, train: Training, y: Array) -> Self:
        """Fit the model: the weighted mean of y in each cell, or combination of column values."""
        values = tuple(np.unique(column) for column in train.x.T)
        cell = _cell_of(train.x, values)
        cell_count = prod(map(len, values))
        weight = np.bincount(cell, train.weight, cell_count)
        total = np.bincount(cell, train.weight * y, cell_count)
        return cls(values, total / np.where(weight > 0, weight, np.nan))

    def __call__(self, x: Array) -> Array:
        """Predict each row by the training mean of the rows that have the same values of x."""
        return self.means[_cell_of(x, self.values)]

    def at_each_treatment(self, other_columns: Array, first_values: Array) -> Array:
        """Predict every row's mean with the first column set to each of `first_values` in turn.

        `other_columns` holds the remaining columns. The result has a column for each value.
        """
        return np.column_stack(
            [self(np.insert(other_columns, 0, value, axis=1)) for value in first_values]
        )


def _cell_of(x: Array, values: tuple[Array, ...]) -> Array:
    """Number each row's combination of values, with the last column varying fastest.

    `values` lists each column's distinct values, in order.
    """
    cell = np.zeros(len(x), int)
    for column, distinct in zip(x.T, values, strict=True):
        cell = cell * len(distinct) + np.searchsorted(distinct, column)
    return cell
