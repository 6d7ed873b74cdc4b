"""Remove the fixed effects from held-out residuals, and form the two terms of a slope.

Let Y*, A* and Z* be the residuals of the outcome, the treatment and the instruments' index. Each
row has a numerator N, the product of Z* and Y*, and a denominator D, the product of Z* and A*. The
slope is mean(N) / mean(D). Without instruments, Z* is A*.

The rows of one level, such as a firm, may have different values of `by`, and so different slopes.
In a level of T rows, subtracting the level's mean mixes 1 / T of each row into the residuals of the
rest. A row's N and D then partly reflect the other rows' slopes, which blurs the curve. Two
corrections undo this.

First, a large level gets a separate fixed effect for each subgroup of `by`, so that only similar
rows share one. Second, each row's N and D are moved away from their means in the level, to
(T - 1) / (T - 2) times their former distance (Hartley, Rao and Kiefer 1969). This matters in small
levels, and leaves the level's totals as they were.

A level is one value of a categorical covariate, and each such covariate gives a set of levels. A
subgroup of `by` is a combination of values or bins of the `by` columns. The instruments' index is
one fitted number for each row, which says how far the instruments move its treatment.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from fwlearn.core.arrays import Array
from fwlearn.core.fixed_effects import LEVELS, level_sets_of
from fwlearn.core.parts import Parts
from fwlearn.core.rows import FOLDS, Rows
from fwlearn.core.safeguards import Safeguard
from fwlearn.errors import DataError
from fwlearn.learners.fixed_effects import NormalEquations, level_dummies
from fwlearn.nuisances.by_cells import BySubgroups
from fwlearn.nuisances.tuning import TUNING

# These are the keys of the outputs that the score reads.
NUMERATOR = "_numerator"
DENOMINATOR = "_denominator"
INSTRUMENT_RESIDUAL = "_instrument residual"
MOVES_IN_LEVEL = "_moves in level"  # The treatment varies within the row's smallest level.

ONE_SUBGROUP = BySubgroups(cuts={})  # This leaves every level whole.

# Such a function gives some rows' residuals (n, 3): the outcome's, the treatment's and Z*.
ResidualModel = Callable[[Rows], Array]


@dataclass(frozen=True)
class LevelCoding:
    """A level coding builds the dummy variables of each row's fixed effects.

    A level is one value of a categorical covariate, such as one firm.

    counts: for each covariate that has fixed effects, its number of levels, plus 1 for a missing
        value.
    subgroups: for each such covariate, a function that gives each row's subgroup of `by`, such as
        men or women. Each pair of a level and a subgroup gets a fixed effect. If the covariate's
        levels are small, all the rows are in one subgroup.
    separates_slopes: whether to stop the fixed effects from blurring the slopes at different values
        of `by`. If False, no level is divided into subgroups.
    """

    counts: tuple[int, ...]
    subgroups: tuple[BySubgroups, ...]
    separates_slopes: bool

    @classmethod
    def of(cls, rows: Rows) -> Self:
        """Decide which fixed effects to fit.

        Usually each level, such as a firm, gets one fixed effect. If a covariate's levels are large
        on average, each may instead get one for each subgroup of `by`, such as the firm's men and
        its women. That keeps the men's slope from leaking into the women's when the fixed effects
        are subtracted.
        """
        categoricals = level_sets_of(rows)  # These are the covariates that get fixed effects.
        # Slopes are separated only if some covariate has very many levels (sites), such as firms.
        separates = categoricals.has_sites and Safeguard.SEPARATE_SLOPES in rows.safeguards
        subgroups = []
        for code_count in categoricals.counts:
            if separates:
                level_count = code_count - 1  # One code stands for a missing value.
                mean_level_size = len(rows) / level_count
                subgroups.append(_finest_subgroups(rows, mean_level_size))
            else:
                subgroups.append(ONE_SUBGROUP)
        return cls(
            counts=categoricals.counts, subgroups=tuple(subgroups), separates_slopes=separates
        )

    def dummies(self, rows: Rows) -> sparse.csr_array:
        """Build the dummy variables (n, fixed effects) that mark each row's fixed effects.

        There is a column for each level. If a covariate's levels are divided into subgroups of
        `by`, there is a column for each pair of a level and a subgroup.
        """
        codes = rows[LEVELS].astype(np.int64)  # Its shape is (n, covariates with fixed effects).
        counts = []
        for position, subgroup_of in enumerate(self.subgroups):
            subgroup_count = subgroup_of.count
            # Give each pair of a level and a subgroup a code of its own.
            codes[:, position] = codes[:, position] * subgroup_count + subgroup_of(rows)
            counts.append(self.counts[position] * subgroup_count)
        return level_dummies(codes, counts)


def _finest_subgroups(rows: Rows, level_size: float) -> BySubgroups:
    """Choose the finest subgroups of `by` that can each have a fixed effect within a level.

    A level, such as a firm, has `level_size` rows on average. The result is the first of these
    divisions that leaves enough of a level's rows in each subgroup:

    1. By all the `by` columns, with numeric columns cut into bins. The most bins are tried first.
    2. By only the `by` columns that are categorical or have few values.
    3. No division, so that the level is left whole.
    """
    # These are the fewest rows of a level that the average subgroup may have.
    least_rows_with_bins = TUNING.rows_in_binned_level
    least_rows_without_bins = TUNING.rows_in_grouped_level
    most_bins = TUNING.most_cell_bins
    for bins in range(most_bins, 1, -1):
        if level_size < least_rows_with_bins * bins:
            continue  # The level is too small for even one column to be cut into so many bins.
        binned = BySubgroups.of(rows, bins)
        if level_size >= least_rows_with_bins * binned.count:
            return binned
    # With one bin, a column with many values divides nothing.
    unbinned = BySubgroups.of(rows, bins=1)
    if level_size >= least_rows_without_bins * unbinned.count:
        return unbinned
    return ONE_SUBGROUP


@dataclass(frozen=True)
class Absorbed:
    """This fitted model computes held-out residuals, with the fixed effects removed.

    Each row has three residuals: Y* for the outcome, A* for the treatment, and Z* for the
    instruments' index. The index is one fitted number that combines the instruments. The slope is
    mean(N) / mean(D), where N is Z* times Y*, and D is Z* times A*. A level is a firm, a site or
    the like, with a fixed effect of its own.

    models: by fold, the model that was trained without that fold.
    repeat: which of the repeated random divisions into folds the models come from.
    coding: the builder of the fixed effects' dummy variables.
    effects (levels, 3): each level's effect on the three residuals. It is None until `of` has
        estimated the effects, or if there are no fixed effects.
    term_means (levels, 2): each level's means of N and of D.
    spreading (levels,): the s in N + s * (N - the level's mean of N), and likewise for D. Removing
        a fixed effect pulls the rows' slopes toward their level's average, and this moves them
        back. s is 1 / (T - 2) for a level of T rows, or 0 if T is 2 or less.
    treatment_varies: for each level of the first covariate that has fixed effects, whether the
        treatment varies within it.
    """

    models: Mapping[int, ResidualModel]
    repeat: int
    coding: LevelCoding
    effects: Array | None = None
    term_means: Array | None = None
    spreading: Array | None = None
    treatment_varies: Array | None = None

    @classmethod
    def of(
        cls,
        models: Mapping[int, ResidualModel],
        repeat: int,
        coding: LevelCoding,
        parts: Parts[Rows],
    ) -> Self:
        """Fit the fixed effects to the held-out residuals of all the rows.

        The residuals are those of the outcome, the treatment and the instruments' index. The result
        is a model that subtracts the fitted effects from them. An error is raised if the covariates
        and the fixed effects leave the treatment with no variance.
        """
        absorbed = cls(models=models, repeat=repeat, coding=coding)
        has_fixed_effects = bool(coding.counts)
        if has_fixed_effects:
            # Add up the partitions' least-squares equations, and solve them for the fixed effects.
            normal_equations = parts.total(absorbed._equations)
            absorbed = replace(absorbed, effects=normal_equations.effects())
            varies = _treatment_varies_by_level(parts, code_count=coding.counts[0])
            absorbed = replace(absorbed, treatment_varies=varies)
        level_sums, variance_sums = parts.total(absorbed._sums)
        if share_left(variance_sums) < TUNING.least_variance_left:
            raise DataError(parts.from_first_piece(_no_variance_left))
        # Subtracting a level's mean mixes the slopes of rows with different values of `by`. The
        # mixing correction separates those slopes again.
        if coding.separates_slopes:
            return absorbed._with_mixing_correction(level_sums)
        return absorbed

    def _with_mixing_correction(self, level_sums: Array) -> Self:
        """Return a copy that corrects for the blurring caused by subtracting each level's mean.

        The copy will move each row's numerator and denominator away from their means in the level.
        This method stores those means as `term_means`, and how far to move as `spreading`.

        level_sums (levels, 4): each level's number of rows, its total weight, and its weighted sums
            of the numerators and of the denominators.
        """
        row_counts, weights = level_sums[:, :2].T
        term_sums = level_sums[:, 2:]
        # Dividing by infinity gives 0 for a level that is empty, or too small to correct.
        term_means = term_sums / np.where(weights > 0, weights, np.inf)[:, None]
        spreading = 1 / np.where(row_counts > 2, row_counts - 2, np.inf)
        return replace(self, term_means=term_means, spreading=spreading)

    def __call__(self, rows: Rows) -> dict[str, Array]:
        """Return each row's fitted outcome and treatment, and its terms of the slope.

        The slope is the mean of the numerator terms over the mean of the denominator terms. Two
        further outputs are the residual of the instruments' index, and whether the treatment varies
        within the row's level, such as its firm.
        """
        dummies = self.coding.dummies(rows)
        residuals = self._residuals(rows, dummies)
        outcome_residual, treatment_residual, instrument_residual = residuals.T
        terms = _terms(residuals)  # Its two columns are the numerator and the denominator.
        if self.spreading is not None:
            # Removing a level's mean mixes the slopes of its rows. To undo that, each term becomes
            # term + spreading * term - spreading * (its mean in the level). A product with
            # `dummies` adds up these changes over the levels that the row is in.
            row_spreading = dummies @ self.spreading
            scaled_level_means = dummies @ (self.spreading[:, None] * self.term_means)
            terms = terms + row_spreading[:, None] * terms - scaled_level_means
        treatment_varies = np.ones(len(rows), bool)
        if self.treatment_varies is not None:
            treatment_varies = self.treatment_varies[rows[LEVELS][:, 0]]
        return {
            "outcome": rows["y"] - outcome_residual,
            "treatment": rows["a"] - treatment_residual,
            INSTRUMENT_RESIDUAL: instrument_residual,
            NUMERATOR: terms[:, 0],
            DENOMINATOR: terms[:, 1],
            MOVES_IN_LEVEL: treatment_varies,
        }

    def _residuals(self, rows: Rows, dummies: sparse.csr_array) -> Array:
        """Compute each row's three residuals, from the model that was trained without its fold.

        The result (n, 3) has columns for the outcome, the treatment and the instruments' index. The
        fixed effects in `self.effects` are subtracted too, unless that field is still None.

        dummies (n, levels): indicators of the levels, such as firms, that each row is in.
        """
        fold = rows[FOLDS][:, self.repeat]
        if len(self.models) == 1:
            # The user turned cross-fitting off, so a single model serves every row.
            (only_fold,) = self.models
            fold = np.full(len(rows), only_fold)
        residuals = np.empty((len(rows), 3))
        for number, model in self.models.items():
            is_held_out = fold == number
            if is_held_out.any():
                residuals[is_held_out] = model(rows.take(is_held_out))
        if self.effects is not None:
            residuals -= dummies @ self.effects
        return residuals

    def _equations(self, rows: Rows) -> NormalEquations:
        """Compute one partition's contribution to the normal equations of the fixed effects."""
        dummies = self.coding.dummies(rows)
        return NormalEquations.of(dummies, rows.weight, self._residuals(rows, dummies))

    def _sums(self, rows: Rows) -> tuple[Array, Array]:
        """Compute one partition's totals for each level, and its sums for the treatment's variance.

        The first result (levels, 4) holds each level's number of rows, its weight, and its weighted
        sums of the slope's numerator and denominator terms. The second (4,) holds the total weight,
        and the weighted sums of the centred treatment, its square, and its squared residual.
        """
        dummies = self.coding.dummies(rows)
        residuals = self._residuals(rows, dummies)
        weighted_terms = rows.weight[:, None] * _terms(residuals)
        columns = np.column_stack([np.ones(len(rows)), rows.weight, weighted_terms])
        _, treatment_residual, _ = residuals.T
        return dummies.T @ columns, variation_sums(rows, treatment_residual)


def _terms(residuals: Array) -> Array:
    """Compute each row's numerator and denominator, whose means have the slope as their ratio.

    `residuals` (n, 3) holds those of the outcome, the treatment and the instruments' index. The
    numerator is the first times the third, and the denominator is the second times the third.
    """
    return residuals[:, :2] * residuals[:, 2:]


def _treatment_varies_by_level(parts: Parts[Rows], code_count: int) -> Array:
    """Say whether the treatment varies within each level, such as each firm.

    If several covariates have fixed effects, the one with the most levels is used. That covariate
    is column 0 of `rows[LEVELS]`, and its levels are coded from 0 to `code_count` - 1.
    """

    def extremes(rows: Rows) -> Array:
        # The least value is negated, so that a maximum joins the partitions' results.
        table = np.full((2, code_count), -np.inf)
        np.maximum.at(table[0], rows[LEVELS][:, 0], rows["a"])
        np.maximum.at(table[1], rows[LEVELS][:, 0], -rows["a"])
        return table

    greatest, minus_least = np.max(parts.map(extremes).gather(), axis=0)
    return greatest > -minus_least


def variation_sums(rows: Rows, treatment_residual: Array) -> Array:
    """Compute four sums that say how much of the treatment's variance is left after adjustment.

    With a for the treatment less its overall mean, they are the total weight, and the weighted sums
    of a, a^2 and treatment_residual^2. Sums from separate partitions can be added, and then passed
    to `share_left`.

    treatment_residual (n,): the treatment less its prediction from covariates and fixed effects.
    """
    # The nuisance named "residuals" stored the treatment's overall mean before cross-fitting.
    treatment_mean = rows.fixed_choices["residuals"]
    treatment = rows["a"] - treatment_mean  # Otherwise a large mean would swamp the variance.
    terms = [np.ones(len(rows)), treatment, treatment**2, treatment_residual**2]
    return np.array(terms) @ rows.weight


def share_left(sums: Array) -> float:
    """Return the share of the treatment's variance left by the covariates and fixed effects.

    sums (4,): the total weight, and then the weighted sums of the centred treatment, of its square,
        and of its squared residual. They come from `variation_sums`.
    """
    weight, total, squares, residual_squares = sums
    return float(residual_squares / (squares - total**2 / weight))


def _no_variance_left(rows: Rows) -> str:
    """Write the error message for a treatment that has no variance left after adjustment."""
    reason = "The covariates fix it"  # That is, they determine the treatment.
    categoricals = level_sets_of(rows)  # These are the covariates that get fixed effects.
    if categoricals.has_sites:
        column_with_most_levels = categoricals.names[0]
        reason = f"It may never change within a level of {column_with_most_levels!r}"
    return (
        f"The treatment {rows.name('a')!r} has no variance left after adjustment, so it has no "
        f"slope. {reason}. Leave out any covariate that determines it."
    )
