"""Stop a fit whose covariates tell the arms apart perfectly, so that nothing can be compared."""

from typing import Any

import numpy as np
from scipy.special import betaln

from fwlearn.core.arrays import Array
from fwlearn.core.columns import LEVEL_CODE
from fwlearn.core.rows import Rows
from fwlearn.errors import DataError
from fwlearn.nuisances.tuning import TUNING

PANEL_ADVICE = (
    "If units start treatment at different times and stay on it, use DifferenceInDifferences, "
    "which compares their changes."
)


def refuse_separation(rows: Rows, event: Array, label: str) -> None:
    """Raise an error if one covariate perfectly separates, say, the treated rows from the rest.

    A separation that could well arise by chance is allowed.

    event (n,): a mask of the rows to be compared with the rest, such as the treated.
    label: a phrase that completes "rows with ..." in the message. It names the column that defines
        those rows, such as the treatment.
    """
    count = int(event.sum())
    total = len(event)
    if not _is_beyond_chance(rows, count, total):
        return
    # Most columns overlap even in the first few rows with and without the event, which is quick to
    # check.
    first_with = rows.x[np.flatnonzero(event)[: TUNING.separation_screen_rows]]
    first_without = rows.x[np.flatnonzero(~event)[: TUNING.separation_screen_rows]]
    covariates = zip(rows.columns.names, rows.columns.labels, strict=True)
    for column, (name, levels) in enumerate(covariates):
        categorical = bool(levels)
        if not _are_separated(first_with[:, column], first_without[:, column], categorical):
            continue
        separates = _are_separated(rows.x[event, column], rows.x[~event, column], categorical)
        # A covariate with very few rows in each level could separate the arms by chance.
        if separates and len(levels) * TUNING.separation_rows_per_level <= total:
            raise DataError(
                f"The covariate {name!r} separates the {count:,} rows with {label} from the other "
                f"{total - count:,} perfectly, so there is no overlap and nothing to compare. If "
                "it is an identifier, a copy or a consequence of that column, leave it out."
            )


def _are_separated(first: Array, second: Array, categorical: bool) -> bool:
    """Say whether a covariate's values in one set of rows do not overlap with those in another.

    For a categorical covariate, no level may occur in both sets. For a numeric one, all the values
    in one set must be below all those in the other. If both sets have missing values, they overlap.
    """
    first_missing = np.isnan(first)
    second_missing = np.isnan(second)
    if first_missing.any() and second_missing.any():
        return False
    first = first[~first_missing]
    second = second[~second_missing]
    if categorical or not len(first) or not len(second):
        return not np.isin(first, second).any()
    return bool(first.max() < second.min() or second.max() < first.min())


def _is_beyond_chance(rows: Rows, count: Any, total: Any) -> bool:
    """Say whether it would be too great a coincidence for a covariate to separate the arms.

    Of `total` rows, `count` are in one arm. An unrelated covariate puts exactly those rows at one
    end of its range with a chance of 1 in (total choose count). That chance must be tiny, even
    after allowing for the number of covariates.

    `count` and `total` may be arrays, with an entry for each of several sets of rows. The chance is
    then that of a separation within every set at once.
    """
    # Sum log(total choose count) over the sets. With B for the beta function,
    # (n choose k) = 1 / ((n + 1) * B(n - k + 1, k + 1)).
    log_arrangements = np.sum(-betaln(total - count + 1, count + 1) - np.log(total + 1))
    covariate_count = rows.x.shape[1]
    # More covariates give more chances of a coincidence. Adding 1 avoids log(0) if there are none.
    least_arrangements = TUNING.separation_odds * (1 + covariate_count)
    return bool(log_arrangements > np.log(least_arrangements))


def refuse_staggered(rows: Rows, arm: str) -> None:
    """Raise an error if one covariate perfectly predicts treatment within every level of another.

    For example, take a panel in which each state adopts a policy in some year and keeps it. Within
    a state, the year then tells exactly which rows are treated, so there is no overlap.

    `arm` is the key under which the rows hold their arm, such as "a".
    """
    columns = rows.columns
    treated = rows[arm] == 1
    # Try each categorical covariate once. A covariate with many levels, such as a state, is stored
    # as several "absorbed" columns. Of these, use only the column of ID numbers.
    id_columns = columns.id_positions
    other_categorical_columns = [
        column for column in columns.categorical if column not in columns.absorbed_positions
    ]
    for grouping_column in [*id_columns, *other_categorical_columns]:
        # The levels are coded 0, 1, 2 and so on. Add 1, so that 0 can stand for a missing value.
        level = np.nan_to_num(rows.x[:, grouping_column] + 1).astype(int)
        separating_column = _column_separating_within(rows, level, treated)
        if separating_column is not None:
            grouping_name = columns.names[grouping_column].removesuffix(LEVEL_CODE)
            raise DataError(
                f"Within every level of {grouping_name!r}, "
                f"{columns.names[separating_column]!r} separates the rows with "
                f"{rows.arm_label(arm, 1)} from the rest, so there is no overlap anywhere. "
                f"{PANEL_ADVICE}"
            )


def _column_separating_within(rows: Rows, level: Array, treated: Array) -> int | None:
    """Find a covariate that perfectly tells the treated from the untreated within every level.

    That means that in each level of a categorical column, all the treated rows lie above all the
    untreated rows in the covariate, or else that in each they all lie below. Return the covariate's
    position. Return None if there is none, or if such a pattern could well arise by chance.

    level (n,): each row's level of the categorical column, as a whole number.
    treated (n,): whether the row is treated.
    """
    treated_count = np.bincount(level, treated)
    row_count = np.bincount(level)
    has_both_arms = (treated_count > 0) & (treated_count < row_count)
    if has_both_arms.sum() < 2 or not _is_beyond_chance(
        rows, treated_count[has_both_arms], row_count[has_both_arms]
    ):
        return None
    # Most columns overlap within the first level that has both arms, which spares a full look.
    in_first_level = level == has_both_arms.argmax()
    first_treated = rows.x[in_first_level & treated]
    first_untreated = rows.x[in_first_level & ~treated]
    # The treated may lie above the untreated in the covariate, or below them.
    for sign in (1, -1):
        is_candidate = (sign * first_treated).min(axis=0) > (sign * first_untreated).max(axis=0)
        for column in np.flatnonzero(is_candidate):
            values = sign * rows.x[:, column]
            least_treated = np.full(len(row_count), np.inf)
            np.fmin.at(least_treated, level[treated], values[treated])
            if np.all(values[~treated] < least_treated[level[~treated]]):
                return int(column)
    return None


def refuse_no_overlap(rows: Rows, arm: str, probabilities: Array) -> None:
    """Raise an error if hardly any treated row resembles a control, and the reverse holds too.

    A row resembles an arm if its probability of being in that arm is not tiny, compared with the
    arm's share of the rows. For example, if 40% of the rows are treated, a control resembles the
    treated if its propensity is above 4%.

    arm: the key under which the rows hold their arm, such as "a".
    probabilities (n, 2): the held-out probabilities of the control and the treated arm.
    """
    control = rows[arm] == 0
    treated = rows[arm] == 1
    # One tuning value serves for both thresholds.
    tiny_fraction = TUNING.min_overlap
    hardly_any = TUNING.min_overlap
    # These are the shares of each arm's rows that resemble the other arm.
    treated_overlap = np.mean(probabilities[treated, 0] > tiny_fraction * control.mean())
    control_overlap = np.mean(probabilities[control, 1] > tiny_fraction * treated.mean())
    if max(treated_overlap, control_overlap) < hardly_any:
        raise DataError(
            f"The covariates together all but decide {rows.name(arm)!r}: only "
            f"{treated_overlap:.0%} of the treated and {control_overlap:.0%} of the controls could "
            "well have been in the other arm. With no overlap anywhere, any answer would be a "
            "model's guess. Leave out what only records the treatment, or restrict the study to "
            f"rows that overlap. {PANEL_ADVICE}"
        )
