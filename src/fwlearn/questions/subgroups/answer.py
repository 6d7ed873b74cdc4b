"""This holds `Subgroups`, which is what `Fit.subgroups` returns."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from fwlearn.engine.scored import Scored
from fwlearn.errors import DataError
from fwlearn.inference.estimates import check_level
from fwlearn.present.forest import Forest, Section
from fwlearn.present.formats import rendered
from fwlearn.questions.arms import ASK_THE_COMPARISON
from fwlearn.questions.subgroups.groups import Subgrouping, fit_subgroups
from fwlearn.store.records import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Subgroups:
    """This holds the estimate in each subgroup, with a test of interaction for each covariate.

    Under the log link, a group's estimate is the ratio of the two arms' means in that group. Under
    the logit link it is their odds ratio. `table` gives the logarithms of these ratios.
    """

    def __init__(self, result: Result, columns: Sequence[Subgrouping], level: float) -> None:
        self._result = result
        self._subgroupings = columns
        self._level = level

    def table(self) -> pd.DataFrame:
        """Return a table with a row for each group.

        A group with no information has no estimate, and an infinite standard error.
        """
        tables = []
        for groups in self._subgroupings:
            labels = {"column": groups.column, "level": groups.levels, "rows": groups.rows}
            of_column = pd.DataFrame(labels).join(self._intervals(groups))
            tables.append(of_column.assign(p_interaction=groups.p_interaction))
        table = pd.concat(tables, ignore_index=True)
        table.attrs["scale"] = "log" if self._result.wording.ratio else "identity"
        return table

    def summary(self, format: str = "text") -> str:
        """Write a table of each subgroup's counts, estimate and interval.

        The table also has each covariate's p-value for interaction. `format` is "text", "markdown"
        or "latex".
        """
        # Markdown and LaTeX would drop ordinary spaces at the start of a cell.
        indent = "  " if format == "text" else "\u00a0" * 3
        return rendered(self._forest().blocks(indent), format)

    def plot(
        self, path: "str | os.PathLike[str] | None" = None, *, minimize: bool | None = None
    ) -> "Axes":
        """Draw the forest plot, and save it if given a file's name.

        The axis says which arm has the lower outcome on each side. If `minimize` says whether lower
        is better, it says instead which arm each side favours.
        """
        from fwlearn.present.canvas import draw_on_target
        from fwlearn.present.forest_plot import draw_forest

        forest = replace(self._forest(), minimize=minimize)
        return draw_on_target(lambda target: draw_forest(target, forest), path)

    def __str__(self) -> str:
        return self.summary()

    __repr__ = __str__

    def _intervals(self, subgrouping: Subgrouping) -> pd.DataFrame:
        """Tabulate the estimate, the standard error and the limits in each group of one column."""
        estimates = subgrouping.estimates
        # These are the distances from each estimate to its two limits.
        below, above = estimates.margins(tail=(1 - self._level) / 2)
        # A group with no estimate has infinite distances. A centre of 0 gives it infinite limits.
        centres = np.nan_to_num(estimates.estimate)
        # This is centres - below and centres + above, with finite limits kept to possible values.
        lower, upper = estimates.bounds.around(centres, below, above)
        return pd.DataFrame(
            {
                "estimate": estimates.estimate,
                "std_error": estimates.std_error,
                "lower": lower,
                "upper": upper,
            }
        )

    def _forest(self) -> Forest:
        """Collect what the forest plot shows: a section for each column, and the overall answer."""
        result = self._result
        sections = [
            Section(
                title=result.title(groups.column),
                labels=[result.level_title(groups.column, level) for level in groups.levels],
                table=self._intervals(groups),
                counts=groups.counts,
                p_interaction=groups.p_interaction,
            )
            for groups in self._subgroupings
        ]
        # This is the log of the arms' ratio if the fit reports one, and otherwise the average.
        overall = result.marginal_estimates.get(result.headline_ratio, result.average)
        return Forest(result, self._level, sections, overall.at(self._level))


def subgroups_of(result: Result, scored: Scored, columns: Any, level: float) -> Subgroups:
    """Estimate a fit's estimand, such as an effect, in the subgroups of each named column.

    Three kinds of fit are refused: one arm's curve from `Fit.arm`, a dose-response curve, and a
    ratio for which the two arms' means were not estimated.
    """
    check_level(level)
    if scored.is_for_one_arm:
        raise DataError(f"This fit has no subgroups: {ASK_THE_COMPARISON}.")
    is_dose_response = bool(scored.score.standardisation)
    if is_dose_response:
        raise DataError(
            "This fit has no subgroups: a dose has a whole curve in each group. Refit with the "
            "column in `by`."
        )
    has_ratio_of_arm_means = bool(result.headline_ratio)
    if result.wording.ratio and not has_ratio_of_arm_means:
        raise DataError("Subgroups of a ratio need the means of both arms, which this fit lacks.")
    return Subgroups(result, fit_subgroups(result, scored, columns), level)
