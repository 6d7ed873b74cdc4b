"""This holds `Fit`, which is what `fw.fit` returns for one curve.

The curve is the estimand as a function of the `by` columns, such as a treatment's effect by age.
With four or more `by` columns, models first predict the effect from those columns, and the curve is
a regression on their predictions. The predictions are called a learned basis.

A band is a set of confidence intervals that hold simultaneously.
"""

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
from fwlearn.present.view import RankingView, View, with_level_titles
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
    LabelledEstimates,
    contrast_table,
    curve_table,
    predictions,
    slope_table,
    sorted_effects,
    table_at,
)
from fwlearn.questions.diagnostics import Diagnostics
from fwlearn.questions.event_study import event_table
from fwlearn.questions.holdout import judge_predictions
from fwlearn.questions.importance import importance_of
from fwlearn.questions.per_row import nuisances_of, pseudo_outcomes_of
from fwlearn.questions.rules.policy import Policy, policy_of, value_of
from fwlearn.questions.subgroups.answer import Subgroups, subgroups_of
from fwlearn.questions.tipping.answer import TippingPoint, tipping_point_of
from fwlearn.questions.tipping.search import tipping_for_report
from fwlearn.store.records import FollowUps, Fragility, Ranking, Result, Tipping

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Path = str | os.PathLike[str]


class Fit:
    """A fit holds an estimated curve, with its intervals, tests and diagnostics.

    `print(fit)` shows the question, the answer, the rows used and the warnings.

    With the log link, an effect is returned as a log ratio. With the logit link, it is returned as
    a log odds ratio. The summary, the plot and the report convert these logs to ratios. So does the
    method `marginal`, which compares the arms' overall means.

    Some methods mention a learned basis. A fit has one when `by` names four or more columns: models
    first predict the effect from those columns, and the curve is a regression on their predictions.
    """

    def __init__(
        self, result: Result, rows: Scored | None, follow_ups: FollowUps | None = None
    ) -> None:
        self._result = result
        # A fit that was loaded has no rows. It has the saved answers that needed them instead.
        self._rows = rows
        self._saved_follow_ups = follow_ups
        self._bounder: Bounder | None = None

    def predict(self, at: Any, unseen: str = "error") -> Array:
        """Return the curve's value at each row of `at`, as an array.

        `at` is a table that has the `by` columns, which are matched by name. If the fit has only
        one `by` column, `at` may be a list of that column's values.

        A row has no estimate if it has a level that the fit never saw, or lacks a value that the
        curve needs. That is an error, unless `unseen` is "nan".
        """
        return predictions(self._result, at, unseen)

    def table(
        self,
        at: Any = None,
        level: float = 0.95,
        *,
        variance: str = "bias-aware",
        index: bool | None = None,
    ) -> pd.DataFrame:
        """Tabulate the curve's estimates, with pointwise intervals and a simultaneous band.

        The table has the `by` columns, `estimate`, `std_error`, the interval's limits `lower` and
        `upper`, and the band's limits `band_lower` and `band_upper`. The band holds jointly over
        all the rows of the table. `attrs["scale"]` is "log" if the numbers are logs of ratios.

        at: The points, as in `predict`. The default is a grid over the middle 98% of the data (95%
            with several numeric columns), cut to the range in which every arm has rows. A dose with
            few values is shown at those values. With a learned basis, the default is the table of
            `sorted_effects()`.
        level: The confidence level of the interval and of the band.
        variance: How the standard errors are computed. The default, "bias-aware", allows for the
            bias of smoothing. "sandwich" is the HC3 variance (CR3 with clusters), which ignores
            that bias. "paper" is the variance in the method's paper. It ignores the bias too, and
            assumes that all pseudo-outcomes have the same variance.
        index: If `at` is a pandas frame or series, True gives the table the same index. With False
            or None the rows are numbered from 0. None also warns if the index of `at` is not 0, 1,
            2 and so on.

        With a learned basis, the "bias-aware" interval is for the true effect at a person's `by`
        values. Its coverage is `level` on average over people, and may be lower for some kinds of
        people. The "sandwich" interval is instead for the regression of the true effect on the
        models' predictions.
        """
        table = curve_table(self._result, at, variance).table(level)
        return on_index_of(at, table, index)

    def derivative(
        self, at: Any = None, level: float = 0.95, *, index: bool | None = None
    ) -> pd.DataFrame:
        """Tabulate the curve's slope with respect to the first numeric `by` column.

        The result has the same columns as `table`. If the `by` column is a date, the slope is per
        day.

        at: The points, such as the ages [40, 50, 60]. The default is a grid.
        level: The confidence level of the intervals and of the band.
        index: True gives the result the pandas index of `at`. Otherwise the rows are numbered.
        """
        table = slope_table(self._result, at).table(level)
        return on_index_of(at, table, index)

    def contrast(
        self, at: Any, versus: Any, level: float = 0.95, *, index: bool | None = None
    ) -> pd.DataFrame:
        """Tabulate the curve's value at each point of `at`, minus its value at the point `versus`.

        For a curve in age, `contrast([50, 60], versus=40)` compares ages 50 and 60 with age 40.
        With several `by` columns, `at` and `versus` are tables of those columns, and `versus` has
        one row. The intervals and the band are as in `table`.

        index: True gives the result the pandas index of `at`. Otherwise the rows are numbered.
        """
        table = contrast_table(self._result, at, versus).table(level)
        return on_index_of(at, table, index)

    def marginal(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate each arm's overall mean, and the difference between them.

        If the outcome is of a suitable kind, the table also has the ratio of the two means and
        their odds ratio. These are given as ratios, not as logarithms, whatever the link.
        """
        return marginal_table(self._result, level)

    def arm(self, arm: str) -> "Fit":
        """Return a new `Fit` of the mean outcome under one arm, as a function of the `by` columns.

        `arm` is "treated" or "control". The nuisance models of this fit are reused, not refitted.
        """
        result, rows = arm_curve(self._result, self._rows_for("An arm's curve"), arm)
        return Fit(result, rows)

    def average(self, level: float = 0.95) -> Estimate:
        """Return the overall estimate, such as the average treatment effect, with its interval.

        The result has the attributes `estimate`, `std_error`, `lower`, `upper`, `p_value` and `df`,
        which is the degrees of freedom.
        """
        return self._result.average.at(level)

    def test(self, null: str) -> TestResult:
        """Test that the curve is "zero", "constant", "linear", "increasing" or "decreasing".

        The named shape is the null hypothesis, so a small p-value is evidence against that shape.
        The result has the attributes `statistic` and `p_value`.

        "linear" needs at least one numeric `by` column. "increasing" and "decreasing" need exactly
        one numeric `by` column. For a panel, "parallel" tests for parallel trends: that the effects
        are zero in the periods before treatment starts.
        """
        nulls = (*NULLS, "parallel")
        if null not in nulls:
            raise DataError(f"null must be one of {', '.join(nulls)}, not {null!r}.")
        if null == "parallel" and null not in self._tests:
            raise DataError(
                "Parallel trends can be tested only in a fit of DifferenceInDifferences, with "
                "information on some period before the base period."
            )
        if null not in self._tests:
            raise DataError(
                f"This fit has no test of {null!r}, only of {', '.join(self._tests)}. 'linear' "
                "needs a numeric `by` column, and the monotone tests need exactly one. A column "
                "with few values is taken as groups, unless smoother=FWRegressor('natural') is "
                "given."
            )
        return self._tests[null]

    def projection(self, columns: Any = None, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the coefficients of the best linear approximation of the curve, one to a row.

        `columns` names the covariates to use as the regressors. The default is the `by` columns.
        A term that is collinear with the others gets NaN. Dose-response curves, and effects on the
        treated or on compliers, can be projected only on `by`.
        """
        if columns is None:
            terms = self._projection
        else:
            rows = self._rows_for("A projection on other columns")
            terms = projection_of(self._result, rows, as_names(columns))
        records = [vars(term.at(level)) for term in terms.values()]
        return pd.DataFrame(records, index=list(terms)).rename_axis("term")

    def event_study(self, level: float = 0.95, *, along: str = "event_time") -> pd.DataFrame:
        """Tabulate a panel's effect by `event_time`, the time since treatment began.

        The table has the same estimate, interval and band columns as `table`. It has no row for the
        base period, with which the other periods are compared. `attrs["covariance"]` holds the
        covariance matrix of the estimates, in the order of the rows.

        along: "cohort" gives each cohort's effect instead, and "time" the effect in each period.
            Both combine the same cohort-by-period effects that `average` combines. If an estimate
            rests on a single treated unit, its standard error assumes that this unit is as noisy as
            a typical control.
        """
        return event_table(self._result, level, along)

    def subgroups(self, columns: Any = None, level: float = 0.95) -> Subgroups:
        """Estimate the answer in subgroups of each covariate in turn, with tests of interaction.

        `columns` names the covariates. The default is every numeric covariate, and every
        categorical covariate with at most 20 levels. A numeric covariate is cut into three groups,
        unless it holds whole numbers and has at most 10 distinct values.

        To choose the cut points, pass a mapping, as in `columns={"age": [65], "sex": None}`. None
        keeps the column's default groups. A value equal to a cut point goes in the lower group.

        Columns that are not covariates must have been listed in `fw.fit`'s `describe`.
        """
        return subgroups_of(self._result, self._rows_for("subgroups"), columns, level)

    def baseline(self) -> pd.DataFrame:
        """Tabulate the baseline characteristics of the two arms, as in a paper's "Table 1".

        For each arm it has the mean of each numeric covariate, and the share of each level of a
        categorical one. The columns `before` and `after` have the standardised difference between
        the arms, before and after weighting. In a panel, the treated units and the controls are the
        two arms.
        """
        if self._result.baseline is None:
            # Either the fit has no arms, or it was loaded from a file that lacks the table.
            raise DataError(
                "This fit has no baseline table, which compares two arms or a panel's treated and "
                "controls. A fit from an older file may lack the table, and must be refitted."
            )
        return baseline_table(self._result.baseline)

    def sensitivity(self, odds: float | None = None, r2: Any = None) -> Sensitivity:
        """Compute bounds on the answer, supposing a hidden confounder of a given strength.

        State the strength with exactly one of these arguments.

        odds: The largest factor by which the confounder may change any row's odds of treatment,
            such as 2.
        r2: The shares of variance that the confounder may explain in the outcome and in the
            treatment, out of what the covariates leave unexplained, such as (0.03, 0.03).
        """
        bounder = self._bounder_for("sensitivity")
        bounds = Sensitivity(self._result, bounder, checked_strength(odds, r2))
        if r2 is not None:
            warn_if_understated(self._result, bounder)
        return bounds

    def robustness(self, level: float = 0.95, benchmark: Any = None) -> Robustness:
        """Find how strong a hidden confounder must be to explain away the average effect.

        The strength is given on two scales. `r2` is the share of residual variance that the
        confounder explains, in the outcome and in the treatment alike. `odds` is the factor by
        which the confounder changes the odds of treatment. The result also gives the strength at
        which the confidence interval would include no effect.

        benchmark: Observed covariates whose strength is shown for comparison. Give their names. To
            measure several covariates together, map a label to their names, as in
            {"body size": ["height", "weight"]}.
        """
        bounder = self._bounder_for("robustness")
        # Poor overlap can make the bounds on the average too narrow. If so, this warns.
        warn_if_understated(self._result, bounder)
        return robustness_of(self._result, bounder, level, benchmark)

    def tipping_point(
        self, shifts: Any = None, arm: str = "treated", level: float = 0.95
    ) -> TippingPoint:
        """Find how different the missing outcomes must be to change the overall conclusion.

        The fit assumes that the missing outcomes are like those of similar people who stayed. This
        method shifts them away from that assumption and recomputes the average, with no refitting.

        shifts: The shifts to tabulate, in the outcome's units. For a 0/1 outcome they are log odds
            ratios. The default is a grid around the tipping point.
        arm: Whose missing outcomes to shift, "treated" or "control". An estimand without a
            treatment has no arms, so leave this at its default.
        """
        return tipping_point_of(self._result, self._rows_for("tipping_point"), shifts, arm, level)

    def policy(
        self,
        depth: int | None = 2,
        cost: Any = 0,
        budget: float | None = None,
        minimize: bool = False,
    ) -> Policy:
        """Learn a rule that decides whom to treat from the values of the `by` columns.

        depth: The rule is the best decision tree of this depth. With None, the rule instead ranks
            the rows by their predicted gain, and treats those above a threshold.
        cost: What treating one row costs, in the outcome's units. It is a number, the name of a
            covariate or of a `by` column, or a value for each input row.
        budget: The largest share of rows that may be treated.
        minimize: Whether a lower outcome is better.
        """
        fits = [(self._result, self._rows_for("policy"))]
        return policy_of(fits, depth, cost, budget, minimize)

    def value(
        self, rule: Any, level: float = 0.95, *, cost: Any = 0, minimize: bool = False
    ) -> Estimate:
        """Estimate how much your own treatment rule gains over giving everyone the best single arm.

        `rule` is an array with an arm's label for each input row, such as
        `np.where(data.age > 50, "drug", "placebo")`. It must not have been chosen by looking at
        these rows' outcomes. `cost` and `minimize` are as in `policy`.

        `rule` may also be a `Policy` that was learned from other rows. The policy's own `cost`,
        `budget` and `minimize` then apply. The columns that it reads must have been given to
        `fw.fit`, as covariates, in `by` or in `describe`.
        """
        fits = [(self._result, self._rows_for("value"))]
        return value_of(fits, rule, cost, minimize).at(level)

    def sorted_effects(self, level: float = 0.95) -> pd.DataFrame:
        """Rank the rows by their predicted effect, and tabulate the mean effect in each fifth.

        The fifth with the lowest predictions comes first. This needs a learned basis.
        """
        return sorted_effects(self._result).table(level)

    def calibration(self, level: float = 0.95, *, predicted: Any = None) -> Estimate:
        """Check predicted effects against the data, and return their calibration slope.

        The slope comes from regressing the rows' pseudo-outcomes on their predicted effects. A
        slope of 1 means that the predictions are calibrated. The p-value is one-sided, and its null
        hypothesis is that the predictions say nothing about the effect. With a learned basis, it is
        also the p-value of `test("constant")`.

        level: The confidence level of the slope's interval.
        predicted: Predicted effects, one for each input row, from any model that did not see these
            rows. A fit with a learned basis uses its own predictions by default.
        """
        return ranking.calibration(self._ranking_of(predicted), level)

    def targeting(
        self, level: float = 0.95, *, minimize: bool = False, predicted: Any = None
    ) -> pd.DataFrame:
        """Tabulate how far the mean effect in the highest-ranked rows exceeds the average.

        Each line of the table is for a `share` of the rows: those with the highest predicted
        effects. The line gives their excess over the average effect, with an interval and a band.
        `attrs["area"]` is the area under the curve of excess against share. This area is known as
        the rank-weighted average treatment effect (RATE).

        minimize: Whether a lower outcome is better. The rows with the lowest predicted effects
            are then ranked highest, and a fall in the outcome counts as a gain.
        predicted: Predicted effects, one for each input row, from any model that did not see these
            rows. A fit with a learned basis uses its own predictions by default.
        """
        judged = self._ranking_of(predicted)
        return ranking.targeting(judged, level, minimize, self._result.study.seed)

    def importance(self) -> pd.Series:
        """Return each `by` column's permutation importance, as a share of the total.

        It measures how much shuffling the column moves the predictions. This needs a learned basis.
        It describes the fitted model and not the population, so it has no interval.
        """
        self._require_learned_basis()
        return pd.Series(self._importance, name="importance").sort_values(ascending=False)

    @cached_property
    def pseudo_outcomes(self) -> Any:
        """Give each input row's pseudo-outcome, in the order of the input.

        The pseudo-outcomes are the values that are regressed on the `by` columns to give the curve.
        A row that this regression did not use has NaN.
        """
        return pseudo_outcomes_of(self._rows_for("pseudo_outcomes"))

    @cached_property
    def nuisances(self) -> Any:
        """Give each input row's nuisance predictions, such as its propensity, in the input's order.

        Under cross-fitting, they come from models that were not trained on that row. The result is
        a data frame, with NaN in the rows that the fit did not use.
        """
        return nuisances_of(self._rows_for("nuisances"))

    @property
    def diagnostics(self) -> Diagnostics:
        """Give the checks on the fit, as a mapping from each check's name to its figures.

        Which entries there are depends on the estimand and the data. `print` shows them all, and
        `diagnostics.plot(path=None)` draws each arm's propensities and the covariates' balance.

        adjustments: Each safeguard that acted, with the number of `rows` that it touched, and its
            `effect` in words.
        counts: The numbers of rows, missing outcomes and events in each arm.
        overlap: The distribution of the fitted probabilities, such as the propensity.
        balance: Each covariate's standardised difference, before and after weighting.
        nuisance_fit: How well each nuisance model predicts held-out rows.
        effective_sample_size: The number of equally weighted rows that the weighted rows are worth.
        share_clipped: The share of rows in which a fitted value was truncated.
        sizes: The weight that the curve gives to each number of basis functions.
        extrapolated: The share of rows with no comparable rows in another arm, and the overall
            estimate when those rows are left out.
        crude: The comparison without any adjustment for covariates.
        splits: How much the answer varies between random splits of the rows into folds.
        missing_by: The number of rows that lack a `by` value, and the average estimate among them.
        follow_up, median_follow_up: How long rows were followed, for a time to an event.
        visits: How many people are present, and following each treatment plan, at each visit.
        cells, cells_left_out: A panel's effect for each cohort and period, and the cohorts and
            periods that could not be compared.
        census: The number of rows in `target`, the table of the population to which the answer is
            carried over. It is given only if that table lists the whole population.
        levels_left_out: The rows left out because their site, or other level, has only one arm.
        treatment_variance: For a slope, the share of the treatment's variance left after adjusting.
        instrument_strength, proxy_strength: How informative the instruments or proxies are.
        ill_posedness, moment_error: With proxies or `ShadowVariable`, the nuisances solve moment
            equations. These entries say how hard the equations are, and how well they were solved.
        share_below_quantile: The share of outcomes that lie below their fitted quantile.
        """
        return Diagnostics(self._result, self._adjustments)

    def summary(self, format: str = "text") -> str:
        """Write a summary as "text", "markdown" or "latex".

        It has all that `print(fit)` shows, and adds how the rows were split into folds, which basis
        functions were used, the safeguards that acted and the table of baseline characteristics. It
        ends with a methods paragraph for a paper.
        """
        from fwlearn.present.summary import summary_of

        return summary_of([self._view()], format)

    def plot(
        self, ax: "Axes | Path | None" = None, *, level: float = 0.95, label: str = ""
    ) -> "Axes":
        """Draw the curve, and return the Matplotlib Axes.

        To add another fit to the same plot, pass that Axes as `ax` to the other fit's `plot`, with
        a `label` for the legend. If `ax` is the name of a file, the picture is saved there.
        """
        from fwlearn.present.plot import plot

        return plot([(self._view(level), label)], ax)

    def report(self, path: Path) -> None:
        """Write a report of the fit as one self-contained HTML file, which works offline."""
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
        """Tell pickle how to store the fit.

        Rows that are in memory are pickled with it. Rows on a Dask cluster are not, so the tests
        and other results that need the rows are stored in their place.
        """
        if self._rows is not None and self._rows.is_local:
            return Fit, (self._result, self._rows, self._saved_follow_ups)
        return Fit, (self._result, None, self._follow_ups())

    def _summary_estimates(self) -> dict[str, LabelledEstimates]:
        """Collect the sets of estimates that a summary shows. Each set gets one simultaneous band.

        The result can have these keys.

        "table": the curve on its default grid of points. This key is always present.
        "rounded": the curve on that grid, and then at round values of `by`, such as ages 30, 40 and
            50. It is present for a curve in a numeric column, without a learned basis.
        "average": the overall estimate, for a plot over time. It is present if the fit has a time
            horizon, as in one-year survival, and has no arms' means to plot instead.
        "treated", "control", "difference": each arm's overall mean, and the difference between the
            means. They are present if the fit compares two arms.
        """
        result = self._result
        estimates = {"table": curve_table(result, at=None, variance="bias-aware")}
        has_numeric_column = any(not axis.levels for axis in result.axes)
        if has_numeric_column and not result.learned_basis:
            # Only the round values are printed. The grid makes their band hold over the whole
            # curve.
            x = np.vstack([result.support.grid, round_points(result)])
            estimates["rounded"] = table_at(result, x)
        # The remaining estimates are for the plot of several horizons, which needs their bands.
        # That plot draws the arms' means and their difference, or else the average, but no ratios.
        is_at_horizon = bool(result.wording.time)
        if is_at_horizon and not result.has_arm_means:
            estimates["average"] = LabelledEstimates.of(
                result, result.average.as_estimates(), "average"
            )
        for name, scalar in result.marginal_estimates.items():
            if "ratio" not in name:
                estimates[name] = LabelledEstimates.of(result, scalar.as_estimates(), name)
        return estimates

    def _view(self, level: float = 0.95, tables: Mapping[str, pd.DataFrame] | None = None) -> View:
        """Collect the answers that summaries, plots and reports are made from.

        tables: the tables to show, by name. "table" is the curve on a grid. Some fits also have
            "rounded" (the curve at round values) and a table for each arm's mean. A fit at a time
            horizon with no arms' means has "average" (the overall estimate, with a band).

        By default the tables are computed here. `Fits` passes tables whose bands hold over all its
        fits at once.
        """
        result = self._result
        if not tables:
            tables = {
                name: estimates.table(level)
                for name, estimates in self._summary_estimates().items()
            }
        table = tables["table"]
        at_round_values = table
        if "rounded" in tables:
            # The table "rounded" repeats the rows of `table`, and then gives the curve at round
            # values of `by`, such as ages 30, 40 and 50. Only the round values are wanted here.
            at_round_values = tables["rounded"][len(table) :]
        ranking_view = None
        if result.learned_basis:
            ranking_view = RankingView(
                calibration=self.calibration(level),
                targeting=self.targeting(level),
                importance=self.importance(),
            )
        return View(
            result=result,
            level=level,
            average=self.average(level),
            marginal=self._arm_means_with_bands(level, tables) if result.has_arm_means else None,
            banded_average=tables["average"].iloc[0] if "average" in tables else None,
            table=with_level_titles(result, table),
            at_round_values=with_level_titles(result, at_round_values),
            diagnostics=self.diagnostics,
            tests=self._tests,
            ranking=ranking_view,
            events=self.event_study(level) if result.event_study else None,
        )

    def _arm_means_with_bands(
        self, level: float, tables: Mapping[str, pd.DataFrame]
    ) -> pd.DataFrame:
        """Return the table of `marginal`, with the columns `band_lower` and `band_upper` added.

        The rows are the arms' overall means and their comparisons. When this fit is one of several,
        such as survival at one, two and five years, each row's band holds jointly over those fits.

        `tables` supplies the limits. It has a one-row table for each arm's mean, and one for their
        difference. A ratio of the means has no such table, so its limits are NaN.
        """
        bands = {
            name: tables[name].iloc[0][["band_lower", "band_upper"]]
            for name in self._result.marginal_estimates
            if name in tables
        }
        return self.marginal(level).join(pd.DataFrame(bands).T)

    def _report_views(self) -> list[View]:
        """Collect the answers that a report shows.

        A report takes a list with a `View` for each fit, so this list has one. Unlike a summary's
        view, it also says how much hidden confounding would overturn the average.
        """
        return [self._with_sensitivity(self._view())]

    def _with_sensitivity(self, view: View) -> View:
        """Add the sensitivity analyses to `view`, which holds the answers that a report shows.

        They say how far the average withstands hidden confounding and missing outcomes.
        """
        return replace(view, fragility=self._fragility, tipping=self._tipping)

    def _as_json(self) -> str:
        """Return the text that `save` writes."""
        from fwlearn.store.document import Saved, to_json

        return to_json(Saved({None: (self._result, self._follow_ups())}))

    def _follow_ups(self) -> FollowUps:
        """Compute and cache the results that need the input rows, for a saved fit to keep.

        They are the tests, the linear projection, the columns' importance, the fragility and the
        tipping points. The fragility is how much hidden confounding would overturn the average. A
        tipping point is how different the missing outcomes must be to overturn the average.
        """
        return FollowUps(
            tests=self._tests,
            projection=self._projection,
            importance=self._importance,
            fragility=self._fragility,
            tipping=self._tipping,
        )

    @cached_property
    def _adjustments(self) -> list[Adjustment]:
        """List the safeguards that changed this fit, such as the truncation of a weight."""
        return adjustments_of(self._result)

    @cached_property
    def _tests(self) -> dict[str, TestResult]:
        """Give every test that this fit allows, by the name of its null hypothesis."""
        if self._saved_follow_ups:
            return self._saved_follow_ups.tests
        return tests_of(self._result, self._rows_for_follow_ups())

    @cached_property
    def _projection(self) -> dict[str, Scalar]:
        """Give the coefficients of the curve's best linear approximation in the `by` columns."""
        if self._saved_follow_ups:
            return self._saved_follow_ups.projection
        return projection_of(self._result, self._rows_for_follow_ups(), columns=None)

    @cached_property
    def _importance(self) -> dict[str, float]:
        """Give each `by` column's importance. The dictionary is empty without a learned basis."""
        if self._saved_follow_ups:
            return self._saved_follow_ups.importance
        return importance_of(self._result, self._rows_for_follow_ups())

    @cached_property
    def _fragility(self) -> Fragility | None:
        """Find how much hidden confounding would overturn the average, for the report.

        The result is None if the estimand is not an effect, or cannot be bounded under hidden
        confounding. It is also None if the treatment was randomised.
        """
        if self._saved_follow_ups:
            return self._saved_follow_ups.fragility
        return fragility_of(self._result, self._rows_for_follow_ups())

    @cached_property
    def _tipping(self) -> tuple[Tipping, ...]:
        """Find how different the missing outcomes must be to overturn the result, for a report.

        This is called a tipping point, and there is one for each arm that has missing outcomes.
        """
        if self._saved_follow_ups:
            return self._saved_follow_ups.tipping
        return tipping_for_report(self._result, self._rows_for_follow_ups())

    def _require_learned_basis(self) -> None:
        """Raise a DataError if this fit has no learned basis."""
        # Only a learned basis has a ranking, so asking for the ranking raises that error.
        ranking.ranking_of(self._result)

    def _ranking_of(self, predicted: Any) -> Ranking:
        """Measure how well the user's predicted effects, or by default the fit's, rank the rows."""
        if predicted is None:
            return ranking.ranking_of(self._result)
        return judge_predictions(self._result, self._rows_for("Judging predictions"), predicted)

    def _bounder_for(self, question: str) -> Bounder:
        """Return the object that computes this fit's bounds under hidden confounding.

        It is made once, since it keeps the models that all strengths of confounding share.
        `question` names the caller, for the error if the fit no longer has its rows.
        """
        if self._bounder is None:
            self._bounder = Bounder.of(self._result, self._rows_for(question))
        return self._bounder

    def _rows_for_follow_ups(self) -> Scored:
        """Return the input rows with their pseudo-outcomes, to compute a follow-up such as a test.

        Only a fit that still has its rows calls this. A fit that was loaded from a file reads its
        saved follow-ups instead.
        """
        # `question` is used only in the error about missing rows, which cannot arise here.
        return self._rows_for(question="")

    def _rows_for(self, question: str) -> Scored:
        """Return the input rows with their pseudo-outcomes, or raise an error if they are gone.

        A fit that was loaded from a file has no rows. `question` names what needed them, for the
        error message.
        """
        if self._rows is None:
            raise DataError(
                f"{question} needs the input rows, which a saved fit does not hold. Refit."
            )
        return self._rows
