"""The result of `fw.fit`."""

import os
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from fwlearn.core.arrays import Array
from fwlearn.core.columns import as_names
from fwlearn.core.safeguards import Adjustment
from fwlearn.engine.scored import Scored
from fwlearn.errors import DataError
from fwlearn.inference.estimates import Estimate, Scalar
from fwlearn.inference.shape_tests import NULLS, TestResult
from fwlearn.present.baseline import baseline_table
from fwlearn.present.view import RankingView, View
from fwlearn.questions import ranking
from fwlearn.questions.adjustments import adjustments_of
from fwlearn.questions.arms import arm_curve, marginal_table
from fwlearn.questions.bounds.bounder import Bounder
from fwlearn.questions.bounds.robustness import Robustness, fragility_of, robustness_of
from fwlearn.questions.bounds.sensitivity import (
    Sensitivity,
    checked_strength,
    warn_if_understated,
)
from fwlearn.questions.curve.hypotheses import tests_of
from fwlearn.questions.curve.points import on_index_of
from fwlearn.questions.curve.projection import projection_of
from fwlearn.questions.curve.round_points import round_points
from fwlearn.questions.curve.tables import (
    Labelled,
    contrast_table,
    curve_table,
    predictions,
    slope_table,
    sorted_effects,
    table_at,
)
from fwlearn.questions.diagnostics import Diagnostics
from fwlearn.questions.event_study import event_table
from fwlearn.questions.importance import importance_of
from fwlearn.questions.per_row import nuisances_of, pseudo_outcomes_of
from fwlearn.questions.rules.policy import Policy, policy_of
from fwlearn.questions.rules.value import value_of_rule
from fwlearn.questions.subgroups.answer import Subgroups, subgroups_of
from fwlearn.store.records import FollowUps, Fragility, Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Path = str | os.PathLike[str]


class Fit:
    """A fitted curve, with its intervals, tests and diagnostics. `print` it for a summary.

    Under the log and logit links every number here is on the log scale; only `marginal`, the
    summary, the plot and the report show ratios.
    """

    def __init__(
        self, result: Result, rows: Scored | None, follow_ups: FollowUps | None = None
    ) -> None:
        self._result = result
        self._rows = rows
        self._saved = follow_ups
        self._bounder: Bounder | None = None

    def predict(self, at: Any) -> Array:
        """The curve at a table matched by column name or, with one `by`, at a list of values."""
        return predictions(self._result, at)

    def table(
        self,
        at: Any = None,
        level: float = 0.95,
        *,
        variance: str = "bias-aware",
        index: bool | None = None,
    ) -> pd.DataFrame:
        """The estimate, its interval, and a band that holds jointly over these rows.

        `at` defaults to a grid over the data, or with a learned basis to `sorted_effects()`.
        `variance` may be "sandwich", which is HC3 or CR3 alone, or "paper",
        which also assumes that all pseudo-outcomes have the same variance.
        With a learned basis the default interval holds people's own effects, on average over
        people, and "sandwich" gives the one for the best prediction from that basis.
        `index=True` keeps the index of a pandas `at`. Otherwise the rows are numbered from 0.
        """
        return on_index_of(at, curve_table(self._result, at, variance).table(level), index)

    def derivative(
        self, at: Any = None, level: float = 0.95, *, index: bool | None = None
    ) -> pd.DataFrame:
        """The same table for the slope in the first numeric `by` column (per day, for a date)."""
        return on_index_of(at, slope_table(self._result, at).table(level), index)

    def contrast(
        self, at: Any, versus: Any, level: float = 0.95, *, index: bool | None = None
    ) -> pd.DataFrame:
        """The same table for the curve at `at` less the curve at the one point `versus`."""
        return on_index_of(at, contrast_table(self._result, at, versus).table(level), index)

    def marginal(self, level: float = 0.95) -> pd.DataFrame:
        """Each arm's overall mean, their difference and, where the outcome allows, their ratio
        and odds ratio. These are ratios, not their logarithms, whatever the link."""
        return marginal_table(self._result, level)

    def arm(self, arm: str) -> "Fit":
        """The mean curve of the "treated" or the "control" arm. No nuisance is refitted."""
        return Fit(*arm_curve(self._result, self._kept("An arm's curve"), arm))

    def average(self, level: float = 0.95) -> Estimate:
        """The marginal quantity, such as the average treatment effect."""
        return self._result.average.at(level)

    def test(self, null: str) -> TestResult:
        """Test that the curve is "zero", "constant", "linear", "increasing" or "decreasing".

        A small p-value is evidence that it is not. For a panel, "parallel" tests that the effects
        before the start are zero.
        """
        if null not in (nulls := (*NULLS, "parallel")):
            raise DataError(f"null must be one of {', '.join(nulls)}, not {null!r}.")
        if null == "parallel" and null not in self._tests:
            raise DataError(
                "Parallel trends can be tested only in a fit of DifferenceInDifferences, with "
                "information on some period before the base period."
            )
        if null not in self._tests:
            raise DataError(
                f"This fit has no test of {null!r}, only of {', '.join(self._tests)}. 'linear' "
                "needs a curve in a number, and the monotone tests in exactly one. A number with "
                "few values is taken as groups, unless smoother=FWRegressor('natural') is given."
            )
        return self._tests[null]

    def projection(self, columns: Any = None, level: float = 0.95) -> pd.DataFrame:
        """The best linear approximation in these covariates (default: `by`), one row a term."""
        if columns is None:
            terms = self._projection
        else:
            terms = projection_of(
                self._result, self._kept("A projection on other columns"), as_names(columns)
            )
        table = pd.DataFrame([vars(term.at(level)) for term in terms.values()], index=list(terms))
        return table.rename_axis("term")

    def event_study(self, level: float = 0.95) -> pd.DataFrame:
        """For a panel: the same table by `event_time`, the time since treatment began, without the
        base period. `attrs["covariance"]` is in the same order."""
        return event_table(self._result, level)

    def subgroups(self, columns: Any = None, level: float = 0.95) -> Subgroups:
        """The answer by each of these covariates in turn, with tests of interaction. The default
        is all that have at most 20 levels. A number is cut in three, unless it is whole and has
        at most 10 values."""
        return subgroups_of(self._result, self._kept("subgroups"), as_names(columns), level)

    def baseline(self) -> pd.DataFrame:
        """A paper's first table: each covariate's mean, or each level's share, in both arms, and
        their standardised difference `before` and `after` weighting."""
        if self._result.baseline is None:
            raise DataError(
                "This fit has no baseline table. That takes one treatment with two arms, and a "
                "fit by version 0.3.0 or later."
            )
        return baseline_table(self._result.baseline)

    def sensitivity(self, odds: float | None = None, r2: Any = None) -> Sensitivity:
        """Bounds on the answer if a confounder of the stated strength were hidden. Give one of:

        odds: The factor by which it may change any row's odds of treatment, such as 2.
        r2: The shares of variance, left in the outcome and in the treatment, that it may explain.
        """
        bounder = self._bounder_for("sensitivity")
        bounds = Sensitivity(self._result, bounder, checked_strength(odds, r2))
        if r2 is not None:
            warn_if_understated(self._result, bounder)
        return bounds

    def robustness(self, level: float = 0.95, benchmark: Any = None) -> Robustness:
        """The strength of hidden confounding at which the average, and its interval, reach no
        effect. `benchmark` names covariates to compare that with, or maps names to groups of them,
        as in {"region": ["north", "south"]}."""
        bounder = self._bounder_for("robustness")
        warn_if_understated(self._result, bounder)
        return robustness_of(self._result, bounder, level, benchmark)

    def policy(
        self,
        depth: int | None = 2,
        cost: Any = 0,
        budget: float | None = None,
        minimize: bool = False,
    ) -> Policy:
        """Whom to treat: the best tree of this depth in the `by` columns, or for None a ranking.

        cost: Of treating one row, in the outcome's units: a number, the name of a covariate or
            of a `by` column, or a value for each input row.
        budget: The largest share of rows that may be treated.
        minimize: Whether a lower outcome is better.
        """
        return policy_of([(self._result, self._kept("policy"))], depth, cost, budget, minimize)

    def value(
        self, rule: Any, level: float = 0.95, *, cost: Any = 0, minimize: bool = False
    ) -> Estimate:
        """What your own rule gains over the best single arm. `rule` is an arm for each input row,
        and must not have been chosen by looking at these rows' outcomes."""
        return value_of_rule([(self._result, self._kept("value"))], rule, cost, minimize).at(level)

    def sorted_effects(self, level: float = 0.95) -> pd.DataFrame:
        """With a learned basis: the mean effect in each fifth of rows, lowest predicted first."""
        return sorted_effects(self._result).table(level)

    def calibration(self, level: float = 0.95) -> Estimate:
        """With a learned basis: the slope of held-out effects on predicted ones.

        1 is calibrated. The p-value is one-sided, against predictions that say nothing.
        """
        return ranking.calibration(self._result, level)

    def targeting(self, level: float = 0.95, *, minimize: bool = False) -> pd.DataFrame:
        """With a learned basis: how far the mean effect in the top `share` of rows exceeds the
        average. `attrs["area"]` is the area under that curve, the rank-weighted effect (RATE).

        With `minimize`, the top rows are those with the lowest effects, and a gain is a fall.
        """
        return ranking.targeting(self._result, level, minimize)

    def importance(self) -> pd.Series:
        """With a learned basis: each column's share of how much shuffling moves the predictions."""
        ranking.ranking_of(self._result)
        return pd.Series(self._importance, name="importance").sort_values(ascending=False)

    @cached_property
    def pseudo_outcomes(self) -> Any:
        """One for each input row, in order; NaN for a row that the smoother did not use."""
        return pseudo_outcomes_of(self._kept("pseudo_outcomes"))

    @cached_property
    def nuisances(self) -> Any:
        """Each input row's held-out nuisance predictions, in order."""
        return nuisances_of(self._kept("nuisances"))

    @property
    def diagnostics(self) -> Diagnostics:
        """The safeguards that acted, overlap, balance, nuisance fit, basis sizes and strength."""
        return Diagnostics(self._result, self._adjustments)

    def summary(self, format: str = "text") -> str:
        """As "text", "markdown" or "latex", ending with a methods paragraph for a paper."""
        from fwlearn.present.summary import summary_of

        return summary_of([self._view()], format)

    def plot(
        self, ax: "Axes | Path | None" = None, *, level: float = 0.95, label: str = ""
    ) -> "Axes":
        """Draw the curve. Pass the returned Axes, and a `label`, to add another fit to it.

        Given a file's name instead, it saves the picture there.
        """
        from fwlearn.present.plot import plot

        return plot([(self._view(level), label)], ax)

    def report(self, path: Path) -> None:
        """Write one self-contained HTML file."""
        from fwlearn.present.report import write_report

        write_report(path, self._report_views())

    def save(self, path: Path) -> None:
        """Write the fit as JSON that holds no code and no input rows. `fw.load` reads it."""
        from fwlearn.store.atomic import write_files

        write_files({path: self._as_json()})

    def __str__(self) -> str:
        from fwlearn.present.summary import summary_of

        return summary_of([self._view()], "text", methods=False)

    __repr__ = __str__

    def _repr_html_(self) -> str:
        from fwlearn.present.report import notebook_html

        return notebook_html([self._view()])

    def __reduce__(self) -> tuple[Any, ...]:
        if self._rows is not None and self._rows.portable:
            return Fit, (self._result, self._rows, self._saved)
        return Fit, (self._result, None, self._follow_ups())

    def _shown(self) -> dict[str, Labelled]:
        """What a summary shows under each band."""
        result = self._result
        shown = {"table": curve_table(result, None, "bias-aware")}
        if not result.learned and any(not axis.levels for axis in result.axes):
            # With the grid, so that the band holds over the whole curve and not these rows alone.
            shown["rounded"] = table_at(
                result, np.vstack([result.support.grid, round_points(result)])
            )
        means = (name for name in result.marginal if "ratio" not in name)
        return shown | {k: Labelled.of(result, result.marginal[k].repeated(), k) for k in means}

    def _view(self, level: float = 0.95, tables: Mapping[str, pd.DataFrame] | None = None) -> View:
        """A family gives the `tables` of `_shown`, with its own bands."""
        result, ranked, marginal = self._result, None, None
        tables = tables or {name: own.table(level) for name, own in self._shown().items()}
        table = tables["table"]
        rounded = tables["rounded"][len(table) :] if "rounded" in tables else table
        if result.learned:
            ranked = RankingView(self.calibration(level), self.targeting(level), self.importance())
        if result.marginal:
            bands = {k: tables[k].iloc[0, -2:] for k in result.marginal if k in tables}
            marginal = self.marginal(level).join(pd.DataFrame(bands).T)
        average, diagnostics = self.average(level), self.diagnostics
        shown = average, marginal, table, rounded, self._tests, ranked, diagnostics
        return View(result, level, *shown, events=result.events and self.event_study(level))

    def _as_json(self) -> str:
        from fwlearn.store.document import Saved, to_json

        return to_json(Saved({None: (self._result, self._follow_ups())}))

    def _follow_ups(self) -> FollowUps:
        return FollowUps(self._tests, self._projection, self._importance, self._fragility)

    @cached_property
    def _adjustments(self) -> list[Adjustment]:
        return adjustments_of(self._result)

    @cached_property
    def _tests(self) -> dict[str, TestResult]:
        return self._saved.tests if self._saved else tests_of(self._result, self._kept(""))

    @cached_property
    def _projection(self) -> dict[str, Scalar]:
        return (
            self._saved.projection
            if self._saved
            else projection_of(self._result, self._kept(""), None)
        )

    @cached_property
    def _importance(self) -> dict[str, float]:
        return (
            self._saved.importance if self._saved else importance_of(self._result, self._kept(""))
        )

    @cached_property
    def _fragility(self) -> Fragility | None:
        if self._saved:
            return self._saved.fragility
        return fragility_of(self._result, self._kept(""))

    def _report_views(self) -> list[View]:
        return [replace(self._view(), fragility=self._fragility)]

    def _bounder_for(self, question: str) -> Bounder:
        """Make it once, since it keeps what the bounds at every strength share."""
        if self._bounder is None:
            self._bounder = Bounder.of(self._result, self._kept(question))
        return self._bounder

    def _kept(self, what: str) -> Scored:
        if self._rows is None:
            raise DataError(f"{what} needs the input rows, which a saved fit does not hold. Refit.")
        return self._rows
