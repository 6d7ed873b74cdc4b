"""The result of `fw.fit`."""

import os
import warnings
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from fwlearn.errors import DataError, ExtrapolationWarning
from fwlearn.estimands.base import as_names
from fwlearn.results.diagnostics import Diagnostics
from fwlearn.results.points import read_points, refuse_unseen_groups
from fwlearn.results.records import (
    Estimate,
    FollowUps,
    LearnedBasis,
    Result,
    RowLevel,
    Scalar,
    check_level,
    interval_table,
)
from fwlearn.results.text import cell
from fwlearn.series.curve import VARIANCES
from fwlearn.series.hypotheses import NULLS, TestResult
from fwlearn.series.parts import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Path = str | os.PathLike[str]


class Fit:
    """A fitted curve, with its intervals, tests and diagnostics. `print` it for a summary.

    Under the log and logit links every number here is on the log scale; only the summary, the
    plot and the report show ratios.
    """

    def __init__(
        self, result: Result, rows: RowLevel | None, follow_ups: FollowUps | None = None
    ) -> None:
        self._result, self._rows, self._saved = result, rows, follow_ups

    def predict(self, at: Any) -> Array:
        """The curve at a table matched by column name or, with one `by`, at a list of values."""
        x = read_points(at, self._result.axes)
        if not self._result.axes:
            return np.full(len(x), self._result.average.estimate)
        return self._result.curve.predict(self._inputs(x, stacklevel=3)[0])

    def table(
        self, at: Any = None, level: float = 0.95, *, variance: str = "bias-aware"
    ) -> pd.DataFrame:
        """The estimate, its interval, and a band that holds jointly over these rows.

        `at` defaults to a grid over the data, or with a learned basis to `sorted_effects()`.
        `variance` may be "sandwich", which makes no allowance for smoothing bias, or "paper",
        which also assumes that all pseudo-outcomes have the same variance.
        """
        result = self._result
        if variance not in VARIANCES:
            raise DataError(f"variance must be one of {', '.join(VARIANCES)}, not {variance!r}.")
        if variance == "paper" and result.study.clusters:
            raise DataError("The paper's variance ignores clusters. Use variance='sandwich'.")
        if not result.axes:
            average = self.average(level)
            count = 1 if at is None else len(read_points(at, ()))
            estimate, error = np.full(count, average.estimate), np.full(count, average.std_error)
            return interval_table(estimate, error, *[average.upper - estimate] * 2)
        if at is None and result.learned:
            return self.sorted_effects(level)
        return self._table(at, level, variance, None)

    def derivative(self, at: Any = None, level: float = 0.95) -> pd.DataFrame:
        """The same table for the slope in the first numeric `by` column (per day, for a date)."""
        numeric = [j for j, axis in enumerate(self._result.axes) if not axis.levels]
        if self._result.learned or not numeric:
            raise DataError("A slope needs a smooth curve in a numeric `by`, and this is not one.")
        if not all(features.continuous for features in self._result.curve.functions()):
            raise DataError("Partition and wavelet bases jump, so they have no slope. Use splines.")
        return self._table(at, level, "bias-aware", numeric[0])

    def average(self, level: float = 0.95) -> Estimate:
        """The marginal quantity, such as the average treatment effect."""
        return self._result.average.at(level)

    def test(self, null: str) -> TestResult:
        """Test that the curve is "zero", "constant", "linear", "increasing" or "decreasing".

        A small p-value is evidence that it is not.
        """
        if null not in NULLS:
            raise DataError(f"null must be one of {', '.join(NULLS)}, not {null!r}.")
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
            terms = self._row_level("A projection on other columns").projection(as_names(columns))
        table = pd.DataFrame([vars(term.at(level)) for term in terms.values()], index=list(terms))
        return table.rename_axis("term")

    def sorted_effects(self, level: float = 0.95) -> pd.DataFrame:
        """With a learned basis: the mean effect in each fifth of rows, lowest predicted first."""
        table = self._learned().ranking.groups.table(level, self._result.study.seed)
        table.insert(0, "group", np.arange(1, len(table) + 1))
        return table

    def calibration(self, level: float = 0.95) -> Estimate:
        """With a learned basis: the slope of held-out effects on predicted ones.

        1 is calibrated. The p-value is one-sided, against predictions that say nothing.
        """
        slope = self._learned().ranking.calibration
        one_sided = float(special.stdtr(slope.freedom, -slope.t))
        return Estimate(**{**vars(slope.at(level)), "p_value": one_sided})

    def targeting(self, level: float = 0.95) -> pd.DataFrame:
        """With a learned basis: how far the mean effect in the top `share` of rows exceeds the
        average. `attrs["area"]` is the area under that curve, the rank-weighted effect (RATE)."""
        ranking = self._learned().ranking
        table = ranking.targeting.table(level, self._result.study.seed)
        table.insert(0, "share", ranking.shares)
        table.attrs["area"] = ranking.area.at(level)
        return table

    def importance(self) -> pd.Series:
        """With a learned basis: each column's share of how much shuffling moves the predictions."""
        self._learned()
        return pd.Series(self._importance, name="importance").sort_values(ascending=False)

    @cached_property
    def pseudo_outcomes(self) -> Any:
        """One for each input row, in order; NaN for a row that the smoother did not use."""
        return self._row_level("pseudo_outcomes").pseudo_outcomes()

    @cached_property
    def nuisances(self) -> Any:
        """Each input row's held-out nuisance predictions, in order."""
        return self._row_level("nuisances").nuisances()

    @property
    def diagnostics(self) -> Diagnostics:
        """Overlap, balance, effective sizes, clipping, nuisance fit, basis sizes and strength."""
        return Diagnostics(self._result)

    def plot(self, ax: "Axes | None" = None, *, level: float = 0.95, label: str = "") -> "Axes":
        """Draw the curve. Pass the returned Axes, and a `label`, to add another fit to it."""
        from fwlearn.results.plot import plot

        return plot(self, ax, level, label)

    def report(self, path: Path) -> None:
        """Write one self-contained HTML file."""
        from fwlearn.results.atomic import write_files
        from fwlearn.results.report import report_html

        write_files({path: report_html(self)})

    def save(self, path: Path) -> None:
        """Write the fit as JSON that holds no code and no input rows. `fw.load` reads it."""
        from fwlearn.results.atomic import write_files

        write_files({path: self._as_json()})

    def __str__(self) -> str:
        from fwlearn.results.summary import summary_text

        return summary_text(self)

    __repr__ = __str__

    def _repr_html_(self) -> str:
        from fwlearn.results.report import notebook_html

        return notebook_html(self)

    def __reduce__(self) -> tuple[Any, ...]:
        if self._rows is not None and self._rows.portable():
            return Fit, (self._result, self._rows, self._saved)
        return Fit, (self._result, None, self._follow_ups())

    def _as_json(self) -> str:
        from fwlearn.results.saved import to_json

        return to_json(self._result, self._follow_ups())

    def _follow_ups(self) -> FollowUps:
        return FollowUps(self._tests, self._projection, self._importance)

    @cached_property
    def _tests(self) -> dict[str, TestResult]:
        return self._saved.tests if self._saved else self._row_level("").tests()

    @cached_property
    def _projection(self) -> dict[str, Scalar]:
        return self._saved.projection if self._saved else self._row_level("").projection(None)

    @cached_property
    def _importance(self) -> dict[str, float]:
        return self._saved.importance if self._saved else self._row_level("").importance()

    def _row_level(self, what: str) -> RowLevel:
        if self._rows is None:
            raise DataError(f"{what} needs the input rows, which a saved fit does not hold. Refit.")
        return self._rows

    def _learned(self) -> LearnedBasis:
        if self._result.learned is None:
            raise DataError(
                "This is for fits with a learned basis, which take four or more `by` columns. "
                "For this fit, see table() and test('constant')."
            )
        return self._result.learned

    def _inputs(self, x: Array, stacklevel: int) -> tuple[Array, Array]:
        """What the smoother takes at these values of `by`, and which lie beyond the data."""
        result = self._result
        if result.learned:
            ends = np.array(result.support.edges).T
            # Among many columns a new row is often a little outside in one, and that is no harm.
            slack = np.where(
                [bool(axis.levels) for axis in result.axes], np.inf, (ends[1] - ends[0]) / 4
            )
        else:
            refuse_unseen_groups(x, result.axes, result.support.grid)
            ends = np.array([result.curve.low, result.curve.high])
            slack = 1e-9 * (ends[1] - ends[0])
        beyond = (x < ends[0] - slack) | (x > ends[1] + slack)
        if beyond.any():
            ranges = [
                "{} from {} to {}".format(axis.name, *map(cell, axis.display(ends[:, j])))
                for j, axis in enumerate(result.axes)
                if beyond[:, j].any() and np.isfinite(ends[:, j]).all()
            ]
            warnings.warn(
                f"{beyond.any(axis=1).sum():,} of {len(x):,} points lie outside the data's range "
                f"({'; '.join(ranges[:5])}). Nothing is known there, and the estimate only falls "
                "back on what was seen. Stay within the range.",
                ExtrapolationWarning,
                stacklevel=stacklevel,
            )
        return result.learned(x) if result.learned else x, beyond.any(axis=1)

    def _table(self, at: Any, level: float, variance: str, slope_in: int | None) -> pd.DataFrame:
        check_level(level)
        result = self._result
        x = result.support.grid if at is None else read_points(at, result.axes)
        inputs, beyond = self._inputs(x, stacklevel=4)
        extra = np.where(beyond & bool(result.learned), np.inf, 0)
        if result.splits and slope_in is None:
            curves = [smooth.predict(inputs) for smooth in result.splits]
            extra += np.var(curves, axis=0, ddof=1) / len(curves)
        found = result.curve.intervals(inputs, level, variance, slope_in, extra)
        table = interval_table(found.estimate, found.std_error, found.margin, found.band_margin)
        # A `by` column may itself be called "estimate" or "lower".
        names = [a.name + "_" * (a.name in table.columns) for a in result.axes]
        shown = {
            n: a.display(x[:, j]) for j, (n, a) in enumerate(zip(names, result.axes, strict=True))
        }
        return pd.concat([pd.DataFrame(shown), table], axis=1)


def load(path: Path) -> Fit:
    """Read a fit that `Fit.save` or the command line's `--out` wrote."""
    from fwlearn.results.saved import from_file

    result, follow_ups = from_file(path)
    return Fit(result, None, follow_ups)
