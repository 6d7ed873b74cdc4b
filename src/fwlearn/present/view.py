"""Hold a fit's answers as plain records, from which all words and pictures are made."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from fwlearn.inference.estimates import Estimate
from fwlearn.inference.shape_tests import TestResult
from fwlearn.store.records import Fragility, Range, Result

# A curve's table has its `by` columns, and then these.
VALUE_COLUMNS = ("estimate", "std_error", "lower", "upper", "band_lower", "band_upper")


def by_columns(table: pd.DataFrame) -> list[str]:
    """Return the names of the `by` columns in a curve's table, which come before its estimates."""
    return list(table.columns[: -len(VALUE_COLUMNS)])


def rows_in_other_arms(results: Sequence[Result]) -> int:
    """Count the rows that are in none of the arms that these fits compare."""
    if len(results) > 1 and any(result.study.one_armed for result in results):
        return 0  # Each comparison then has different rows, which its counts give.
    rows_by_arm = {}
    for result in results:
        for record in result.tables.get("counts", []):
            rows_by_arm[record["arm"]] = record["rows"]
    if not rows_by_arm:
        return 0
    return results[0].study.rows - sum(rows_by_arm.values())


@dataclass(frozen=True)
class RankingView:
    """This holds the measures of how well a fit's predicted effects rank the rows.

    calibration: the slope of held-out effects on the predictions, where 1 is ideal.
    targeting: the gain over the average in each top share of the rows.
    importance: each column's share of the importance, largest first.
    """

    calibration: Estimate
    targeting: pd.DataFrame
    importance: pd.Series


@dataclass(frozen=True)
class View:
    """A view holds everything that is shown of one fit.

    result: what the fit saves.
    level: the confidence level of every interval and band here.
    average: the average of the curve.
    marginal: each arm's mean and their contrasts, with bands, if the estimand has arms.
    table: the curve on its default grid.
    at_round_values: the curve at round values of `by`.
    tests: the test of each null hypothesis about the curve.
    ranking: how well the basis ranks the rows, if it was learned.
    diagnostics: the entries of `Fit.diagnostics`.
    fragility: how much hidden confounding would overturn the average, for a report.
    member: what sets this fit apart in a family of fits, such as "quantile 0.25".
    horizon: the fit's horizon, if that is what sets it apart.
    events: the event study, for a panel.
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
    member: str = ""
    horizon: float | None = None
    events: pd.DataFrame | None = None


@dataclass(frozen=True)
class BoundsView:
    """A bounds view holds everything that is shown of a fit's bounds under hidden confounding.

    result: what the fit saves.
    level: the confidence level of the intervals and bands.
    odds: the most that the confounder multiplies the odds by, if `r2` is not given.
    r2: the shares of variance that it explains in the outcome and in the weights, or None.
    confounds_response: whether it confounds being observed, rather than being treated.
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
    """Tabulate one marginal quantity, such as "difference", with a row for each view's horizon."""
    rows = {
        view.horizon: view.marginal.loc[quantity] for view in views if view.marginal is not None
    }
    return pd.DataFrame(rows).T.sort_index()
