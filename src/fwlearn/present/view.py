"""Hold a fit's answers as plain records, from which all words and pictures are made."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from fwlearn.inference.estimates import Estimate
from fwlearn.inference.shape_tests import TestResult
from fwlearn.store.records import Fragility, Range, Result, Tipping
from fwlearn.tables.spelling import as_text

# A curve's table has its `by` columns, and then these.
VALUE_COLUMNS = ("estimate", "std_error", "lower", "upper", "band_lower", "band_upper")


def by_columns(table: pd.DataFrame) -> list[str]:
    """Return the names of the `by` columns in a curve's table, which come before its estimates."""
    return list(table.columns[: -len(VALUE_COLUMNS)])


def with_level_titles(result: Result, table: pd.DataFrame) -> pd.DataFrame:
    """Put the user's labels in place of the levels in the `by` columns of a curve's table.

    For example, a column `sex` may then show "female" in place of 2.
    """
    if result.learned_basis:
        return table  # This table lists the sorted groups, and has no `by` columns.
    labelled = table.copy()
    # Each axis describes one `by` column. They are matched by position, because the table renames a
    # `by` column whose name clashes with another column, such as "estimate".
    for name, axis in zip(by_columns(table), result.axes, strict=False):
        titles = {level: result.level_title(axis.name, level) for level in axis.levels}
        if any(level != title for level, title in titles.items()):
            # The levels are stored as text, so each value is looked up as text.
            labelled[name] = [titles.get(as_text(value), value) for value in table[name].tolist()]
    return labelled


def rows_in_other_arms(results: Sequence[Result]) -> int:
    """Count the rows that belong to none of the arms that these fits compare.

    For example, a fit that compares arms A and B of a three-arm trial leaves the rows of arm C.

    The result is 0 if the fits have no arms. It is also 0 if there are several fits and any of them
    dropped sites that had only one arm, since the fits then use different rows.
    """
    dropped_some_sites = any(result.study.one_armed_row_count for result in results)
    if len(results) > 1 and dropped_some_sites:
        return 0
    rows_by_arm = {}
    in_both_plans = 0
    for result in results:
        for record in result.tables.get("counts", []):
            rows_by_arm[record["arm"]] = record["rows"]
            in_both_plans = record.get("in_both", 0)  # A fit's two arms record the same count.
    if not rows_by_arm:
        return 0
    # With visits, a row may follow both plans of treatment, and so be counted in both arms.
    return results[0].study.rows - sum(rows_by_arm.values()) + in_both_plans


@dataclass(frozen=True)
class RankingView:
    """This holds the measures of how well a fit's predicted effects rank the rows.

    calibration: the slope of the regression of held-out effects on the predictions. 1 is ideal.
    targeting: a table of how far the mean effect among the rows with the highest predictions
        exceeds the overall average, for several shares of the rows.
    importance: each column's permutation importance as a share of the total, largest first.
    """

    calibration: Estimate
    targeting: pd.DataFrame
    importance: pd.Series


@dataclass(frozen=True)
class View:
    """A view holds all the numbers that the summary, the plot and the report show for one fit.

    result: the fit's stored record, with its curve, its wording and the facts about the study.
    level: the confidence level of every interval and band here.
    average: the average of the curve.
    marginal: each arm's mean and their contrasts, with bands, if the estimand has arms.
    table: the curve on its default grid.
    at_round_values: the curve at round values of `by`, such as ages 30, 40 and 50.
    tests: the test of each null hypothesis about the curve.
    ranking: how well the predicted effects rank the rows. Only a fit with a learned basis has this.
    diagnostics: the entries of `Fit.diagnostics`.
    fragility: how much hidden confounding would overturn the average. Only a report needs this.
    fit_name: the name of this fit within a family of fits, such as "quantile 0.25".
    horizon: the fit's time horizon, if it is one of a family of fits at several horizons.
    events: the event study, for a panel.
    tipping: the tipping point of each arm that has missing outcomes, for a report.
    banded_average: the average, with the limits of a band that holds over all horizons at once.
        Only a fit that has a time horizon and no arms has this.
    """

    result: Result
    level: float
    average: Estimate
    marginal: pd.DataFrame | None
    table: pd.DataFrame
    at_round_values: pd.DataFrame
    tests: Mapping[str, TestResult]
    ranking: RankingView | None
    diagnostics: Mapping[str, Any]
    fragility: Fragility | None = None
    fit_name: str = ""
    horizon: Any = None
    events: pd.DataFrame | None = None
    tipping: tuple[Tipping, ...] = ()
    banded_average: pd.Series | None = None


@dataclass(frozen=True)
class BoundsView:
    """A bounds view holds everything that is shown of a fit's bounds under hidden confounding.

    The confounder's assumed strength is given by either `odds` or `r2`.

    result: the fit's stored record, with its curve, its wording and the facts about the study.
    level: the confidence level of the intervals and bands.
    odds: the largest factor by which the confounder may change a row's odds of treatment.
    r2: the shares of variance that the confounder explains in the outcome and in the weights.
    confounds_response: True if the confounder affects whose outcome is observed, and False if it
        affects who is treated.
    average: the bounds on the average.
    table: the `by` columns, the fit's estimate and standard error, and then the bounds.
    """

    result: Result
    level: float
    odds: float | None
    r2: tuple[float, float] | None
    confounds_response: bool
    average: Range
    table: pd.DataFrame


def marginal_by_horizon(views: Sequence[View], quantity: str) -> pd.DataFrame:
    """Tabulate one overall estimate and its limits, with a row for each time horizon.

    The columns include "estimate", the interval's "lower" and "upper", and the band's "band_lower"
    and "band_upper".

    views: the answers of a family of fits, with one fit for each horizon.
    quantity: "treated" or "control" for that arm's mean, or "difference" for the difference
        between the arms. It is ignored for fits with no arms, whose average is tabulated.
    """
    rows = {}
    for view in views:
        if view.marginal is None:
            # The fit has no arms, so take its average.
            rows[view.horizon] = view.banded_average
        else:
            rows[view.horizon] = view.marginal.loc[quantity]
    return pd.DataFrame(rows).T.sort_index().astype(float)
