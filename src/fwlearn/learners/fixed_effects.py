"""Fit fixed effects by least squares, for one or more categorical variables and unbalanced data.

The normal equations need only sums over the rows, so they can be gathered from the partitions of a
table. They are sparse, and are solved by conjugate gradients. In the shapes below, n is the number
of rows, L the total number of levels of all the categorical variables, and k the number of columns
that are fitted.

Each categorical variable, such as the site or the year, gives one set of effects, with an effect
for each of its levels.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg

from fwlearn.core.arrays import Array
from fwlearn.errors import DataError
from fwlearn.learners.tuning import TUNING


def level_dummies(levels: Array, counts: Sequence[int]) -> sparse.csr_array:
    """Build a sparse matrix with an indicator column for each level of each set of effects.

    A set of effects belongs to one categorical variable, such as the site. `levels` (n, sets) has
    each row's level in each set, and `counts` has each set's number of levels.
    """
    row_count, set_count = levels.shape
    first_columns = np.cumsum([0, *counts])[:-1]
    columns = (levels + first_columns).ravel()
    row_starts = np.arange(row_count + 1) * set_count
    entries = (np.ones(len(columns)), columns, row_starts)
    return sparse.csr_array(entries, shape=(row_count, sum(counts)))


@dataclass(frozen=True)
class NormalEquations:
    """These are the normal equations for regressing several columns on the levels' dummies.

    A level is one value of a categorical variable, such as one site. Solving for b gives the fixed
    effect of each of the L levels on each of the k columns.

    With D the dummies, W the weights and Y the columns, they are D'WD b = D'WY. Equations that were
    built from different rows can be added with `+`.

    gram (L, L): D'WD.
    moments (L, k): D'WY, the weighted sum of each column in each level.
    squares (k,): the weighted sum of each column's squares, which sets the solver's tolerance.
    """

    gram: sparse.csr_array
    moments: Array
    squares: Array

    @classmethod
    def of(cls, dummies: sparse.csr_array, weight: Array, columns: Array) -> Self:
        """Build the normal equations for the weighted regression of `columns` on `dummies`."""
        weighted = sparse.csr_array(dummies.T.multiply(weight))
        return cls(gram=weighted @ dummies, moments=weighted @ columns, squares=weight @ columns**2)

    def __add__(self, other: "NormalEquations") -> "NormalEquations":
        return NormalEquations(
            gram=self.gram + other.gram,
            moments=self.moments + other.moments,
            squares=self.squares + other.squares,
        )

    def effects(self) -> Array:
        """Solve the normal equations for each level's fixed effect on each fitted column.

        With several categorical variables, such as site and year, the effects are not unique: a
        constant can move from the sites to the years. The sum of a row's effects is unique.
        """
        effects = np.zeros(self.moments.shape)
        level_weights = self.gram.diagonal()
        if not len(level_weights):
            return effects
        # Scaling every level to a weight of 1 speeds the conjugate gradients. With only one
        # categorical variable, they then finish in a single step.
        scale = 1 / np.sqrt(np.where(level_weights > 0, level_weights, np.inf))
        scaled_gram = sparse.csr_array(self.gram.multiply(scale).multiply(scale[:, None]))
        for position, moments in enumerate(self.moments.T):
            tolerance = TUNING.fixed_effect_tolerance * np.sqrt(self.squares[position])
            solution, failed = cg(
                scaled_gram,
                scale * moments,
                rtol=0,
                atol=tolerance,
                maxiter=TUNING.most_fixed_effect_steps,
            )
            if failed:
                raise DataError(
                    f"The fixed effects did not settle in {TUNING.most_fixed_effect_steps:,} "
                    "steps, because very few rows link the levels of one covariate to those of "
                    "another. Merge some levels, or leave one such covariate out."
                )
            effects[:, position] = scale * solution
        return effects


def within_levels(dummies: sparse.csr_array, weight: Array, columns: Array) -> Array:
    """Subtract from each of `columns` its fixed effects, fitted by weighted least squares."""
    return columns - dummies @ NormalEquations.of(dummies, weight, columns).effects()
