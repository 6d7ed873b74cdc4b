"""This holds `Fits`, which `fw.fit` returns for several arms, quantiles or horizons."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import date
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from fwlearn.core.text import format_value
from fwlearn.errors import DataError
from fwlearn.estimands.follow_up import days_in
from fwlearn.inference.dependence import Dependence, member_level
from fwlearn.inference.estimates import Estimate
from fwlearn.present.view import View
from fwlearn.questions.curve.tables import LabelledEstimates, curve_table, predictions
from fwlearn.questions.rules.comparison import ArmFits
from fwlearn.questions.rules.policy import Policy, policy_of, value_of
from fwlearn.results.fit import Fit, Path
from fwlearn.store.atomic import write_files
from fwlearn.store.document import Saved, to_json
from fwlearn.store.records import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Fits(Mapping[Any, Fit]):
    """This maps each arm, quantile or horizon to its `Fit`.

    `fw.fit` returns it when the estimand lists several of these. Index it like a dictionary, as in
    `fits[0.5]` for the median, to reach the methods of one `Fit`. The fits share their rows, folds
    and nuisance models.
    """

    def __init__(
        self, varied: str, fits: Mapping[Any, Fit], dependence: dict[str, Dependence]
    ) -> None:
        # This says what the keys are: "arm", "quantile" or "horizon".
        self._varied = varied
        self._fits = dict(fits)
        # For each kind of table, this says how the fits' estimates are correlated.
        self._dependence = dependence

    def __getitem__(self, key: Any) -> Fit:
        # If the keys are dates, a key may be given as text, such as "2020-06-01".
        is_dated = isinstance(next(iter(self._fits)), pd.Timestamp)
        if is_dated and isinstance(key, str | date | np.datetime64):
            with suppress(ValueError):
                key = pd.Timestamp(key)
        # A horizon may be given as a duration, and is stored as a number of days.
        if self._varied == "horizon" and days_in(key) is not None:
            key = days_in(key)
        return self._fits[key]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    # This is hidden from type checkers, so that they still catch a wrong name.
    if not TYPE_CHECKING:

        def __getattr__(self, name):
            """Raise AttributeError. If a single `Fit` has this attribute, say how to reach it."""
            hint = ""
            if not name.startswith("_") and hasattr(Fit, name):
                hint = f" Ask one {self._varied}'s fit: fits[{next(iter(self))!r}].{name}"
            raise AttributeError(f"Fits has no {name!r}.{hint}")

    def predict(self, at: Any, unseen: str = "error") -> pd.DataFrame:
        """Predict as `Fit.predict` does, in a frame with a column for each fit.

        If `at` is a pandas frame or series, the result has its index.
        """
        columns = {key: predictions(fit._result, at, unseen) for key, fit in self.items()}
        index = at.index if isinstance(at, pd.DataFrame | pd.Series) else None
        return pd.DataFrame(columns, index=index).rename_axis(columns=self._varied)

    def table(self, at: Any = None, level: float = 0.95) -> pd.DataFrame:
        """Tabulate the curves of all the fits, one below another, as `Fit.table` does for one.

        The first column names the fit. The band holds simultaneously over the rows of all the fits.
        """
        return self._stacked(lambda result: curve_table(result, at, "bias-aware"), level)

    def averages(self, level: float = 0.95) -> pd.DataFrame:
        """Tabulate every fit's overall estimate, with a band that holds over all the fits at once.

        Each row also has the estimate's interval, its `p_value` and its degrees of freedom, `df`.
        """

        def average_of(result: Result) -> LabelledEstimates:
            return LabelledEstimates.of(result, result.average.as_estimates(), "average")

        table = self._stacked(average_of, level)
        # That table has the intervals and the band, but lacks the p-values and degrees of freedom.
        averages = pd.DataFrame([vars(fit.average(level)) for fit in self.values()])
        table.insert(table.columns.get_loc("upper") + 1, "p_value", averages["p_value"])
        return table.assign(df=averages["df"])

    def policy(
        self,
        depth: int | None = 2,
        cost: Any = 0,
        budget: float | None = None,
        minimize: bool = False,
    ) -> Policy:
        """Learn a rule that chooses among all the arms, as `Fit.policy` does between two.

        `cost` may map each arm to its own cost.
        """
        return policy_of(self._arm_fits("policy"), depth, cost, budget, minimize)

    def value(
        self, rule: Any, level: float = 0.95, *, cost: Any = 0, minimize: bool = False
    ) -> Estimate:
        """Estimate what your own rule gains, as `Fit.value` does, but among all the arms."""
        return value_of(self._arm_fits("value"), rule, cost, minimize).at(level)

    def summary(self, format: str = "text") -> str:
        """Write a summary as "text", "markdown" or "latex".

        It ends with a methods paragraph for a paper.
        """
        from fwlearn.present.summary import summary_of

        return summary_of(self._views(), format)

    def plot(self, ax: "Axes | Path | None" = None, *, level: float = 0.95) -> "Axes":
        """Draw the curves of all the fits together, and return the Matplotlib Axes.

        For horizons, it draws each arm's outcome over time, and the difference between the arms.
        If `ax` is the name of a file, the picture is saved there.
        """
        from fwlearn.present.plot import plot

        return plot([(view, view.fit_name) for view in self._views(level)], ax)

    def report(self, path: Path) -> None:
        """Write a report of all the fits as one self-contained HTML file."""
        from fwlearn.present.report import write_report

        write_report(path, self._report_views())

    def save(self, path: Path) -> None:
        """Write all the fits to one JSON file, which `fw.load` reads."""
        write_files({path: self._as_json()})

    def __str__(self) -> str:
        from fwlearn.present.summary import summary_of

        return summary_of(self._views(), "text", methods=False)

    __repr__ = __str__

    def _repr_html_(self) -> str:
        from fwlearn.present.report import notebook_html

        return notebook_html(self._views())

    def _as_json(self) -> str:
        """Return the text that `save` writes."""
        fits = {key: (fit._result, fit._follow_ups()) for key, fit in self.items()}
        return to_json(Saved(fits, self._varied, self._dependence))

    def _arm_fits(self, question: str) -> ArmFits:
        """Return each arm's result and rows, for a method that chooses among the arms.

        If the fits are for quantiles or horizons instead, raise an error that names the method,
        `question`.
        """
        if self._varied != "arm":
            raise DataError(f"{question} chooses among arms. Ask the fit of one {self._varied}.")
        return [(fit._result, fit._rows_for(question)) for fit in self.values()]

    def _with_joint_band(
        self, estimates_by_fit: Sequence[LabelledEstimates], level: float
    ) -> list[pd.DataFrame]:
        """Make a table for each fit, with bands that hold simultaneously over all the fits.

        Each fit's band is widened, so that all the bands together have the coverage `level`. The
        widening is found by simulation if the correlations between the fits are known. Otherwise
        it is Šidák's correction.
        """
        # All the fits estimate the same kind of quantity, such as "curve" or "average".
        kind = estimates_by_fit[0].kind
        correlations = self._dependence.get(kind)
        unlabelled = [labelled.estimates for labelled in estimates_by_fit]
        # Each fit's band needs this higher confidence level, for all to hold jointly at `level`.
        band_level = member_level(unlabelled, correlations, level)
        return [labelled.table(level, band_level) for labelled in estimates_by_fit]

    def _stacked(
        self, estimates_of: Callable[[Result], LabelledEstimates], level: float
    ) -> pd.DataFrame:
        """Stack the estimates of all the fits in one table, with a band that holds over them all.

        `estimates_of` is a function that computes the estimates from one fit's result. The table's
        first column names the fit.
        """
        estimates_by_fit = [estimates_of(fit._result) for fit in self.values()]
        tables = self._with_joint_band(estimates_by_fit, level)
        for key, table in zip(self, tables, strict=True):
            # A `by` column may itself be called "arm".
            name = f"{self._varied}_" if self._varied in table else self._varied
            table.insert(0, name, key)
        return pd.concat(tables, ignore_index=True)

    def _report_views(self) -> list[View]:
        """Return each fit's `View` for a report, with its robustness to hidden confounding."""
        views = zip(self._views(), self.values(), strict=True)
        return [fit._with_sensitivity(view) for view, fit in views]

    def _views(self, level: float = 0.95) -> list[View]:
        """Collect each fit's answers for summaries and plots, with simultaneous bands.

        A band holds over all the fits at once, with the confidence level `level`.
        """
        estimates_by_fit = [fit._summary_estimates() for fit in self.values()]
        # Each kind of table, such as the curve's, gets one band across all the fits.
        tables_by_name = {}
        for name in estimates_by_fit[0]:
            of_each_fit = [estimates[name] for estimates in estimates_by_fit]
            tables_by_name[name] = self._with_joint_band(of_each_fit, level)

        prefix = "" if self._varied == "arm" else f"{self._varied} "
        views = []
        for position, (key, fit) in enumerate(self.items()):
            tables = {name: by_fit[position] for name, by_fit in tables_by_name.items()}
            horizon = key if self._varied == "horizon" else None
            label = format_value(key) if isinstance(key, pd.Timestamp) else str(key)
            view = fit._view(level, tables)
            views.append(replace(view, fit_name=prefix + label, horizon=horizon))
        return views
