"""The result of `Fit.subgroups`."""

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from fwlearn.engine.scored import Scored
from fwlearn.errors import DataError
from fwlearn.inference.estimates import check_level
from fwlearn.present.forest import Forest, Section
from fwlearn.present.formats import rendered
from fwlearn.questions.arms import ASK_THE_COMPARISON
from fwlearn.questions.subgroups.groups import SubgroupFits, Subgrouping
from fwlearn.store.records import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Subgroups:
    """The answer in the groups of each column in turn, with a test that they are alike.

    Under the log and logit links each group has its marginal ratio. `table` gives its logarithm.
    """

    def __init__(self, result: Result, columns: Sequence[Subgrouping], level: float) -> None:
        self._result, self._columns, self._level = result, columns, level

    def table(self) -> pd.DataFrame:
        """A row for each group. One with no information has no estimate and an infinite error."""
        tables = [
            pd.DataFrame({"column": own.column, "level": own.levels, "rows": own.rows})
            .join(self._limits(own))
            .assign(p_interaction=own.p_interaction)
            for own in self._columns
        ]
        table = pd.concat(tables, ignore_index=True)
        table.attrs["scale"] = "log" if self._result.wording.ratio else "identity"
        return table

    def summary(self, format: str = "text") -> str:
        """The forest plot's columns as "text", "markdown" or "latex"."""
        return rendered(self._forest().blocks("  " if format == "text" else "\u00a0" * 3), format)

    def plot(self, path: "str | os.PathLike[str] | None" = None) -> "Axes":
        """Draw the forest plot, and save it if given a file's name."""
        from fwlearn.present.canvas import drawn
        from fwlearn.present.forest_plot import draw_forest

        return drawn(lambda target: draw_forest(target, self._forest()), path)

    def __str__(self) -> str:
        return self.summary()

    __repr__ = __str__

    def _limits(self, own: Subgrouping) -> pd.DataFrame:
        found = own.estimates
        margins = found.margins((1 - self._level) / 2)
        lower, upper = found.bounds.around(np.nan_to_num(found.estimate), *margins)
        columns = {"estimate": found.estimate, "std_error": found.std_error}
        return pd.DataFrame(columns | {"lower": lower, "upper": upper})

    def _forest(self) -> Forest:
        result = self._result
        sections = [
            Section(result.title(c.column), c.levels, self._limits(c), c.counts, c.p_interaction)
            for c in self._columns
        ]
        overall = result.marginal.get(result.headline, result.average)
        return Forest(result, self._level, sections, overall.at(self._level))


def subgroups_of(
    result: Result, scored: Scored, columns: tuple[str, ...], level: float
) -> Subgroups:
    check_level(level)
    if scored.of_one_arm:
        raise DataError(f"This fit has no subgroups: {ASK_THE_COMPARISON}.")
    if scored.score.standardisation:
        raise DataError(
            "This fit has no subgroups: a dose has a whole curve in each group. Refit with the "
            "column in `by`."
        )
    if result.wording.ratio and not result.headline:
        raise DataError("Subgroups of a ratio need the means of both arms, which this fit lacks.")
    return Subgroups(result, SubgroupFits(scored)(result, columns), level)
