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
    """Raise an error if one covariate perfectly separates the rows with the event from the rest.

    A separation that could well arise by chance is allowed.
    """
    count = int(event.sum())
    total = len(event)
    if not _is_beyond_chance(rows, count, total):
        return
    # Most columns overlap within the first few rows of each group, so check those first.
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
    # This is the logarithm of the binomial coefficient, total choose count.
    log_arrangements = np.sum(-betaln(total - count + 1, count + 1) - np.log(total + 1))
    covariate_count = rows.x.shape[1]
    return bool(log_arrangements > np.log(TUNING.separation_odds * (1 + covariate_count)))


def refuse_staggered(rows: Rows, arm: str) -> None:
    """Raise an error if one covariate perfectly predicts treatment within every level of another.

    For example, take a panel in which each state adopts a policy in some year and keeps it. Within
    a state, the year then tells exactly which rows are treated, so there is no overlap.
    """
    columns = rows.columns
    treated = rows[arm] == 1
    categories = [
        column for column in columns.categorical if column not in columns.absorbed_positions
    ]
    for grouping in [*columns.level_codes, *categories]:
        level = np.nan_to_num(rows.x[:, grouping] + 1).astype(int)  # Missing values get level 0.
        separating = _column_separating_within(rows, level, treated)
        if separating is not None:
            grouping_name = columns.names[grouping].removesuffix(LEVEL_CODE)
            raise DataError(
                f"Within every level of {grouping_name!r}, "
                f"{columns.names[separating]!r} separates the rows with {rows.arm(arm, 1)} from "
                f"the rest, so there is no overlap anywhere. {PANEL_ADVICE}"
            )


def _column_separating_within(rows: Rows, level: Array, treated: Array) -> int | None:
    """Return the position of a covariate that separates the treated within every level, if any."""
    count = np.bincount(level, treated)
    total = np.bincount(level)
    has_both = (count > 0) & (count < total)
    if has_both.sum() < 2 or not _is_beyond_chance(rows, count[has_both], total[has_both]):
        return None
    # Most columns overlap within the first level that has both arms, which spares a full look.
    in_first_level = level == has_both.argmax()
    first_treated = rows.x[in_first_level & treated]
    first_untreated = rows.x[in_first_level & ~treated]
    # The treated may lie above the untreated in the covariate, or below them.
    for sign in (1, -1):
        is_candidate = (sign * first_treated).min(axis=0) > (sign * first_untreated).max(axis=0)
        for column in np.flatnonzero(is_candidate):
            values = sign * rows.x[:, column]
            least_treated = np.full(len(total), np.inf)
            np.fmin.at(least_treated, level[treated], values[treated])
            if np.all(values[~treated] < least_treated[level[~treated]]):
                return int(column)
    return None


def refuse_no_overlap(rows: Rows, arm: str, probabilities: Array) -> None:
    """Raise an error if, in both arms, hardly any row had a fair chance of being in the other arm.

    `probabilities` (n, 2) are the held-out probabilities of the control and the treated arm.
    """
    control = rows[arm] == 0
    treated = rows[arm] == 1
    treated_overlap = np.mean(probabilities[treated, 0] > TUNING.min_overlap * control.mean())
    control_overlap = np.mean(probabilities[control, 1] > TUNING.min_overlap * treated.mean())
    if max(treated_overlap, control_overlap) < TUNING.min_overlap:
        raise DataError(
            f"The covariates together all but decide {rows.name(arm)!r}: only "
            f"{treated_overlap:.0%} of the treated and {control_overlap:.0%} of the controls could "
            "well have been in the other arm. With no overlap anywhere, any answer would be a "
            "model's guess. Leave out what only records the treatment, or restrict the study to "
            f"rows that overlap. {PANEL_ADVICE}"
        )
