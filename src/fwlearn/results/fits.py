"""The result of `fw.fit` for an estimand that lists several arms, quantiles or horizons."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from fwlearn.errors import DataError
from fwlearn.inference.dependence import Dependence, member_level
from fwlearn.inference.estimates import Estimate
from fwlearn.present.view import View
from fwlearn.questions.curve.tables import Labelled, curve_table
from fwlearn.questions.rules.comparison import Compared
from fwlearn.questions.rules.policy import Policy, policy_of
from fwlearn.questions.rules.value import value_of_rule
from fwlearn.results.fit import Fit, Path
from fwlearn.store.atomic import write_files
from fwlearn.store.document import Saved, to_json
from fwlearn.store.records import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Fits(Mapping[Any, Fit]):
    """Each arm, quantile or horizon, and its `Fit`. They share their rows, folds and nuisances."""

    def __init__(
        self, varied: str, fits: Mapping[Any, Fit], dependence: dict[str, Dependence]
    ) -> None:
        self._varied, self._fits, self._dependence = varied, dict(fits), dependence

    def __getitem__(self, key: Any) -> Fit:
        return self._fits[key]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    if not TYPE_CHECKING:  # which should still catch a wrong name

        def __getattr__(self, name):
            hint = ""
            if not name.startswith("_") and hasattr(Fit, name):
                hint = f" Ask one {self._varied}'s fit: fits[{next(iter(self))!r}].{name}"
            raise AttributeError(f"Fits has no {name!r}.{hint}")

    def table(self, at: Any = None, level: float = 0.95) -> pd.DataFrame:
        """Every fit's table, with a column that names it, and a band that holds over them all."""
        return self._stacked(lambda result: curve_table(result, at, "bias-aware"), level)

    def averages(self, level: float = 0.95) -> pd.DataFrame:
        """Every fit's `average`, with a band that holds over them all."""
        table = self._stacked(
            lambda own: Labelled.of(own, own.average.repeated(), "average"), level
        )
        each = pd.DataFrame([vars(fit.average(level)) for fit in self.values()])
        table.insert(5, "p_value", each["p_value"])
        return table.assign(df=each["df"])

    def policy(
        self,
        depth: int | None = 2,
        cost: Any = 0,
        budget: float | None = None,
        minimize: bool = False,
    ) -> Policy:
        """As `Fit.policy`, among all the arms. `cost` may map each arm to its own."""
        return policy_of(self._arms("policy"), depth, cost, budget, minimize)

    def value(
        self, rule: Any, level: float = 0.95, *, cost: Any = 0, minimize: bool = False
    ) -> Estimate:
        """As `Fit.value`, among all the arms."""
        return value_of_rule(self._arms("value"), rule, cost, minimize).at(level)

    def summary(self, format: str = "text") -> str:
        """As "text", "markdown" or "latex", ending with a methods paragraph for a paper."""
        from fwlearn.present.summary import summary_of

        return summary_of(self._views(), format)

    def plot(self, ax: "Axes | Path | None" = None, *, level: float = 0.95) -> "Axes":
        """Draw the curves together or, for horizons, each arm over time and their difference.

        Given a file's name, it saves the picture there.
        """
        from fwlearn.present.plot import plot

        return plot([(view, view.member) for view in self._views(level)], ax)

    def report(self, path: Path) -> None:
        """Write one self-contained HTML file."""
        from fwlearn.present.report import write_report

        write_report(path, self._report_views())

    def save(self, path: Path) -> None:
        """Write them all to one JSON file, which `fw.load` reads."""
        write_files({path: self._as_json()})

    def __str__(self) -> str:
        from fwlearn.present.summary import summary_of

        return summary_of(self._views(), "text", methods=False)

    __repr__ = __str__

    def _repr_html_(self) -> str:
        from fwlearn.present.report import notebook_html

        return notebook_html(self._views())

    def _as_json(self) -> str:
        fits = {key: (fit._result, fit._follow_ups()) for key, fit in self.items()}
        return to_json(Saved(fits, self._varied, self._dependence))

    def _arms(self, what: str) -> Compared:
        if self._varied != "arm":
            raise DataError(f"{what} chooses among arms. Ask the fit of one {self._varied}.")
        return [(fit._result, fit._kept(what)) for fit in self.values()]

    def _together(self, members: Sequence[Labelled], level: float) -> list[pd.DataFrame]:
        """Each member's table, with bands that hold over them all."""
        dependence = self._dependence.get(members[0].kind)
        band_level = member_level([own.estimates for own in members], dependence, level)
        return [own.table(level, band_level) for own in members]

    def _stacked(self, rows: Callable[[Result], Labelled], level: float) -> pd.DataFrame:
        tables = self._together([rows(fit._result) for fit in self.values()], level)
        for key, own in zip(self, tables, strict=True):
            own.insert(0, self._varied + "_" * (self._varied in own), key)
        return pd.concat(tables, ignore_index=True)

    def _report_views(self) -> list[View]:
        views = zip(self._views(), self.values(), strict=True)
        return [replace(view, fragility=fit._fragility) for view, fit in views]

    def _views(self, level: float = 0.95) -> list[View]:
        prefix = "" if self._varied == "arm" else f"{self._varied} "
        shown = [fit._shown() for fit in self.values()]
        tables = {name: self._together([own[name] for own in shown], level) for name in shown[0]}
        return [
            replace(
                fit._view(level, {name: each[k] for name, each in tables.items()}),
                member=f"{prefix}{key}",
                horizon=key if self._varied == "horizon" else None,
            )
            for k, (key, fit) in enumerate(self.items())
        ]
