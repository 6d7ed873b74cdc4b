"""A fit's answers as plain records: all that words and pictures are made from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from fwlearn.inference.estimates import Estimate
from fwlearn.inference.shape_tests import TestResult
from fwlearn.store.records import Fragility, Range, Result


def rows_in_other_arms(results: Sequence[Result]) -> int:
    """The rows in none of the arms that these fits compare."""
    if len(results) > 1 and any(fit.study.one_armed for fit in results):
        return 0  # each comparison then has rows of its own, which its counts give
    arms = {one["arm"]: one["rows"] for fit in results for one in fit.tables.get("counts", [])}
    return results[0].study.rows - sum(arms.values()) if arms else 0


@dataclass(frozen=True)
class RankingView:
    calibration: Estimate
    targeting: pd.DataFrame
    importance: pd.Series


@dataclass(frozen=True)
class View:
    """`table` is the default one, `rounded` has round values of `by`, and all are at `level`.

    member: in a family of fits, what sets this one apart, such as "quantile 0.25".
    horizon: its own, where that is what sets it apart.  marginal: has a band too.
    """

    result: Result
    level: float
    average: Estimate
    marginal: pd.DataFrame | None
    table: pd.DataFrame
    rounded: pd.DataFrame
    tests: Mapping[str, TestResult]
    ranking: RankingView | None
    diagnostics: Mapping[str, Any]
    fragility: Fragility | None = None
    member: str = ""
    horizon: float | None = None
    events: pd.DataFrame | None = None


@dataclass(frozen=True)
class BoundsView:
    """One of `odds` and `r2` is the strength.  response: whether being seen is what is confounded.

    table: the `by` columns, the fit's estimate and error, and then the bounds.
    """

    result: Result
    level: float
    odds: float | None
    r2: tuple[float, float] | None
    response: bool
    average: Range
    table: pd.DataFrame


def over_time(views: Sequence[View], row: str) -> pd.DataFrame:
    """That row of each view's `marginal`, by horizon."""
    rows = {view.horizon: view.marginal.loc[row] for view in views if view.marginal is not None}
    return pd.DataFrame(rows).T.sort_index()
