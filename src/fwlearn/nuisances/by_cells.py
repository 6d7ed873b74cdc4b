"""Divide the rows into subgroups by their values of the `by` columns.

The `by` columns are those along which the effect may vary. With sex and age, for example, one
subgroup might be the women aged 40 to 50.
"""

from dataclasses import dataclass
from math import prod
from typing import Self

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.rows import Rows
from fwlearn.nuisances.tuning import TUNING


@dataclass(frozen=True)
class BySubgroups:
    """This divides the rows into subgroups by their values of the `by` columns.

    A subgroup is one level of each categorical `by` column and one bin of each numeric one, such as
    the women aged 40 to 50. Calling the object gives each row's subgroup.

    cuts: a mapping from a column's position among the covariates to its cut points. For example,
        [40, 50] gives three bins: up to 40, up to 50, and above 50. A categorical column is cut at
        its levels' integer codes. An empty mapping puts all the rows in one subgroup.
    """

    cuts: dict[int, Array]

    @classmethod
    def of(cls, rows: Rows, bins: int = 1) -> Self:
        """Define the subgroups, by cutting each numeric `by` column at quantiles into `bins` bins.

        With the default of one bin, such a column is not cut at all. A column that is categorical
        or has few values always gets a bin for each value. If there are too many `by` columns, or
        more subgroups than rows, all the rows form one subgroup.
        """
        if len(rows.modifiers) > TUNING.most_cell_columns:
            return cls(cuts={})
        cuts = {}
        for column in rows.modifiers:
            values = rows.x[:, column]
            values = values[~np.isnan(values)]
            distinct = np.unique(values)
            is_categorical = bool(rows.columns.labels[column])
            if is_categorical or len(distinct) <= TUNING.most_cell_values:
                cuts[column] = distinct[:-1]
            else:
                cuts[column] = np.unique(np.quantile(values, np.arange(1, bins) / bins))
        subgroups = cls(cuts)
        return subgroups if subgroups.count <= len(rows) else cls(cuts={})

    @property
    def count(self) -> int:
        """Count the subgroups, which are all the combinations of the `by` columns' bins."""
        return prod(len(cuts) + 1 for cuts in self.cuts.values())

    def __call__(self, rows: Rows) -> Array:
        """Number each row's subgroup of the `by` columns. A missing value is in the last bin."""
        subgroup = np.zeros(len(rows), int)
        for column, cuts in self.cuts.items():
            # Treat each column's level or bin as one digit of the subgroup's number.
            subgroup = subgroup * (len(cuts) + 1) + np.searchsorted(cuts, rows.x[:, column])
        return subgroup
