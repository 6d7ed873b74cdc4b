"""Compute the table of baseline covariates by treatment arm, which is a paper's "Table 1".

The table has a line for each numeric covariate, and for each level of a categorical one. It
describes up to three *sets* of rows: the control arm, the treated arm and any target table, in that
order.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
import pandas as pd

from fwlearn.core.arm_words import arm_phrases
from fwlearn.core.arrays import Array
from fwlearn.core.rows import TARGET, Rows
from fwlearn.engine.scores.baseline_columns import (
    BaselineColumn,
    column_of_levels,
    column_of_numbers,
    weighted_quartiles,
)
from fwlearn.engine.tuning import TUNING
from fwlearn.intake.draw import Draw
from fwlearn.intake.prepare import Prepared
from fwlearn.nuisances.arm_weights import population_weight_of
from fwlearn.store.records import Baseline
from fwlearn.tables.axis import Axis

SUM_COUNT = 5  # `BaselineSums.__call__` lists the sums.
# The weightings are none, the sampling weights, and those times the inverse-probability weights.
WEIGHTING_COUNT = 3
UNWEIGHTED = 0
SAMPLING = 1
BALANCING = 2
ARMS = slice(2)  # These are the positions of the two arms among the sets.


@dataclass(frozen=True)
class BaselineSums:
    """This builds the table of baseline covariates by arm, which is a paper's "Table 1".

    Call it on each batch of rows to get some sums, add those up, and pass the total to `table`.

    sets_and_weights: a function that takes n rows and returns a pair of (sets, n) arrays. The first
        array marks the rows of each set. The second holds the weights that balance the arms.
    columns: the covariates, and then any outcomes from before the treatment.
    earlier_outcomes: a function of some rows that returns their outcomes from before the treatment,
        by name.
    arms: the names of the control arm and the treated arm.
    """

    sets_and_weights: Callable[[Rows], tuple[Array, Array]]
    columns: tuple[BaselineColumn, ...]
    earlier_outcomes: Callable[[Rows], dict[str, Array]]
    arms: tuple[str, ...]

    @classmethod
    def of(cls, prepared: Prepared) -> Self | None:
        """Set up the baseline table for a study, by choosing its covariates and naming its arms.

        The result is None if the study has no two arms to compare. If treatment is given at several
        visits, the arms are those of the first visit.
        """
        layout = prepared.request.layout
        sample = _subsample_if_large(prepared.sample)
        sets_and_weights: Callable[[Rows], tuple[Array, Array]]
        arm_names: tuple[str, ...]
        if layout.defines_baseline_groups:
            # A layout such as a panel chooses the treated, the controls and their weights itself.
            sets_and_weights = layout.baseline_groups
            arm_names = ("control", "treated")
        else:
            # The arms and their balancing weights come from the propensity model.
            if prepared.request.propensity is None:
                return None
            propensity_key, propensity = prepared.request.propensity
            arm_key = propensity.arm  # This is the key of the role that says who is in which arm.
            sets_and_weights = partial(
                _sets_and_weights, arm_key, propensity_key, propensity.population
            )
            arm_names = _arm_names(sample, arm_key)
        columns = []
        # A numeric covariate has no levels. A categorical covariate with too many levels to show,
        # such as a site, has no display order and is left out of the table.
        for axis in prepared.described_axes:
            if not axis.levels:
                columns.append(column_of_numbers(axis, sample.covariate(axis.name), sample.titles))
            elif axis in prepared.display_orders:
                columns.append(column_of_levels(axis, prepared.display_orders[axis]))
        for title, values in layout.baseline_outcomes(sample).items():
            columns.append(column_of_numbers(Axis(title, "number"), values, titles={}))
        return cls(
            sets_and_weights=sets_and_weights,
            columns=tuple(columns),
            earlier_outcomes=layout.baseline_outcomes,
            arms=arm_names,
        )

    def _values(self, rows: Rows) -> list[Array]:
        """Return these rows' values of each covariate, or pre-treatment outcome, in the table."""
        outcomes = self.earlier_outcomes(rows)
        names = [column.name for column in self.columns]
        return [outcomes[name] if name in outcomes else rows.covariate(name) for name in names]

    def __call__(self, rows: Rows) -> Array:
        """Compute the sums over these rows from which the baseline table is made.

        The result has the shape (5 sums, 3 weightings, sets, 1 + lines).

        - A weighting gives each row a weight w: 1, the sampling weight, or the sampling weight
          times the balancing weight.
        - Four sums are over the rows where the covariate x is observed: w, w * x, w * x^2 and w^2.
          The fifth is the sum of w where x is missing.
        - The sets are the control arm, the treated arm and any target table.
        - Entry 0 of the last axis is for counting all the rows. The table's lines follow.
        """
        in_set, balancing_weight = self.sets_and_weights(rows)
        # A balancing weight is already 0 outside its set, so it needs no factor `in_set`.
        # `weights` is (3 weightings * sets, rows). The reshape below separates weightings from
        # sets.
        weights = np.vstack([in_set, in_set * rows.weight, balancing_weight * rows.weight])
        squared_weights = weights**2
        # Entry 0 is for a dummy covariate that is never missing, so its sum of w covers every row.
        dummy = BaselineColumn(name="", kind="number")
        sums = [_sums_of_column(np.zeros(len(rows)), dummy, weights, squared_weights)]
        for column, values in zip(self.columns, self._values(rows), strict=True):
            sums.append(_sums_of_column(values, column, weights, squared_weights))
        return np.concatenate(sums, axis=2).reshape(SUM_COUNT, WEIGHTING_COUNT, len(in_set), -1)

    def table(self, sums: Array, sample: Rows) -> Baseline:
        """Build the baseline table: each arm's means, spreads and quartiles, and their differences.

        sums (5, weightings, sets, 1 + lines): this object's results, added up over the batches.
            The five sums are of w, w * x, w * x^2 and w^2, and of w where the covariate x is
            missing. The weight w is 1 (UNWEIGHTED), the sampling weight (SAMPLING), or that times
            the inverse-probability weight (BALANCING). The sets are the two arms and any target
            table. Entry 0 of the last axis only counts the rows.
        sample: the held-out rows, or a sample of them, from which the quartiles are taken.
        """
        # `column.levels` has a label for each of the covariate's lines. A numeric covariate has one
        # line, whose label is blank.
        column_of_line = [column for column in self.columns for _ in column.levels]
        # A categorical covariate has the kind "share", and each of its lines is for one level.
        is_level = np.array([column.kind == "share" for column in column_of_line], bool)
        rows_in_set = sums[0, UNWEIGHTED, :, 0]
        line_sums = sums[..., 1:]

        # Each of the arrays below has the shape (sets, lines).
        observed_counts, totals, _, _, missing_counts = line_sums[:, UNWEIGHTED]
        means, variances = _means_and_variances(line_sums[:, SAMPLING], is_level)
        balanced_means, _ = _means_and_variances(line_sums[:, BALANCING], is_level)
        # For a level, count the rows with that level. For a numeric covariate, count the rows in
        # which it is observed.
        row_counts = np.where(is_level, totals, observed_counts)
        # For accuracy, a constant (its origin) was subtracted from each number before summing.
        origins = [column.origin for column in column_of_line]
        means_with_origin = means + origins
        sds = np.sqrt(variances)

        # Each entry has the shape (2, lines). The differences are before and after balancing, and
        # every other entry is for the two arms.
        figures = np.vstack(
            [
                means_with_origin[ARMS],
                sds[ARMS],
                missing_counts[ARMS],
                _standardised_differences(means, balanced_means, variances),
                row_counts[ARMS],
            ]
        )
        target_figures = None
        if len(rows_in_set) > len(self.arms):  # The last set is a target table.
            target_figures = np.array([means_with_origin[-1], sds[-1], missing_counts[-1]]).T
        return Baseline(
            columns=tuple(column.name for column in column_of_line),
            levels=tuple(level for column in self.columns for level in column.levels),
            kinds=tuple(column.kind for column in column_of_line),
            values=figures.T,
            counts_of_ones=totals[ARMS].T,  # For a 0/1 column, the total counts the ones.
            quartiles=self._quartiles(_subsample_if_large(sample), len(rows_in_set)),
            target=target_figures,
            arms=self.arms,
            arm_rows=tuple(int(count) for count in rows_in_set[ARMS]),
        )

    def _quartiles(self, rows: Rows, set_count: int) -> Array:
        """Compute the quartiles of the covariates that the table describes by their median.

        The result has the shape (lines of the table, sets of rows, 3). The sets are the two arms
        and any target table. The result is NaN for the lines that show a mean or a percentage.
        """
        in_set, _ = self.sets_and_weights(rows)
        lines = [np.empty((0, set_count, 3))]
        for column, values in zip(self.columns, self._values(rows), strict=True):
            line_count = len(column.levels)  # This is 1 for a numeric covariate.
            quartiles = np.full((line_count, set_count, 3), np.nan)
            if column.kind in ("skewed", "year", "date"):  # These numeric kinds show a median.
                quartiles[0] = weighted_quartiles(values, in_set * rows.weight)
            lines.append(quartiles)
        return np.concatenate(lines)


def _arm_names(sample: Rows, arm_key: str) -> tuple[str, ...]:
    """Name the control arm and the treated arm, as in "smoking = 0" and "smoking = 1".

    arm_key: the key of the column that gives each row's arm, such as "a" for the treatment.
    """
    if arm_key == "a":
        # The treatment's arms may have labels from the user, in phrases such as "with aspirin".
        return tuple(phrase.removeprefix("with ") for phrase in arm_phrases(sample))
    return tuple(sample.arm_label(arm_key, level) for level in (0, 1))


def _means_and_variances(sums: Array, is_level: Array) -> tuple[Array, Array]:
    """Return the weighted means and variances (sets, lines) of the table's covariates.

    The sets of rows are the control arm, the treated arm and any target table.

    sums (5, sets, lines): the sums of w, w * x, w * x^2 and w^2, for a weight w and a value x, and
        then the weight of the missing values, which is not used here.
    is_level (lines,): whether the line is for one level of a categorical covariate. Its variance is
        then p * (1 - p) for a proportion p. Any other line gets the unbiased sample variance.
    """
    weight, total, total_square, squared_weight, _ = sums
    with np.errstate(divide="ignore", invalid="ignore"):  # A set may have no value at all.
        means = total / weight
        variances = np.maximum(total_square / weight - means**2, 0)
        # With n equal weights, this factor is (n - 1) / n.
        bessel_factor = 1 - squared_weight / weight**2
        variances /= np.where(is_level, 1, bessel_factor)
    return means, variances


def _standardised_differences(means: Array, balanced_means: Array, variances: Array) -> Array:
    """Return the treated mean less the control mean, in standard deviations, for each line.

    The result (2, lines) has the differences before balancing, and then after. Both use the same
    standard deviation, which is pooled from the two arms' `variances` before balancing. Each
    argument is (sets, lines), and its first two sets are the controls and the treated.
    """
    control, treated = 0, 1
    with np.errstate(divide="ignore", invalid="ignore"):
        before = means[treated] - means[control]
        after = balanced_means[treated] - balanced_means[control]
        pooled_sd = np.sqrt(variances[[control, treated]].mean(axis=0))
        return np.array([before, after]) / pooled_sd


def _subsample_if_large(rows: Rows) -> Rows:
    """Return all the rows or, if they are very many, a random sample of them.

    The baseline table's quartiles are computed from these rows, which limits the time that they
    take.
    """
    # The study and any target table are sampled separately, so the draw needs the size of each.
    target_row_count = int(np.sum(rows.values.get(TARGET, 0)))
    draw = Draw.of(TUNING.quartile_rows, len(rows), target_row_count, seed=0)
    return rows if draw.takes_all else draw(rows)


def _sets_and_weights(
    arm_key: str, propensity_key: str, population: str, rows: Rows
) -> tuple[Array, Array]:
    """Mark the sets of rows that the baseline table compares, and give their balancing weights.

    Both arrays have the shape (sets, rows). The weights are inverse-probability weights. The sets
    are the control arm, the treated arm and, if the fit has one, the target table, whose rows get a
    weight of 1.

    arm_key: the key under which the rows hold the treatment.
    propensity_key: the key of the fitted probability of treatment. The probability of being a
        control has the same key, prefixed by "control_".
    population: whom the weights make each arm resemble, such as "all" or "treated".
    """
    control_probability = rows[f"control_{propensity_key}"]
    treated_probability = rows[propensity_key]
    in_set = np.array([rows[arm_key] == level for level in (0, 1)], float)
    population_weight = population_weight_of(population, control_probability, treated_probability)
    balancing = in_set * population_weight / np.array([control_probability, treated_probability])
    if TARGET not in rows.values:
        return in_set, balancing
    in_target = rows[TARGET]  # This 0/1 mark is also the target table's weight.
    return np.vstack([in_set, in_target]), np.vstack([balancing, in_target])


def _sums_of_column(
    values: Array, column: BaselineColumn, weights: Array, squared_weights: Array
) -> Array:
    """Compute the five sums that the baseline table needs of one covariate.

    For a weight w and a value x, the first four add up w, w * x, w * x^2 and w^2 over the rows in
    which x is observed. The fifth adds up w where x is missing.

    `weights` is (k, rows) for k weightings of the rows, and the result is (5, k, lines). A
    categorical covariate, whose kind is "share", has a line of the table for each level, and x is
    that level's indicator. Any other covariate has one line, and x is its value less
    `column.origin`. Subtracting that constant keeps the sum of squares from losing precision.
    """
    is_missing = np.isnan(values)
    if column.kind == "share":
        line_count = len(column.codes)
        line = pd.Index(column.codes, float).get_indexer(values)
        line[line < 0] = line_count  # Missing values go to an extra bin, which is cut off below.
        total = np.array(
            [np.bincount(line, weight, minlength=line_count)[:line_count] for weight in weights]
        )
        total_square = total  # An indicator is its own square.
    else:
        values = np.where(is_missing, 0, values - column.origin)
        total = (weights @ values)[:, None]
        total_square = (weights @ values**2)[:, None]
    # These are sums over the rows with a value, so that an arm with none has exactly 0.
    weight_sum = (weights @ ~is_missing)[:, None]
    squared_weight = (squared_weights @ ~is_missing)[:, None]
    missing = (weights @ is_missing)[:, None]
    return np.stack(np.broadcast_arrays(weight_sum, total, total_square, squared_weight, missing))
