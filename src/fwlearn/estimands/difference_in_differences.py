"""The effect on the treated in a panel whose units start a treatment at different times."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any, Literal

import numpy as np

from fwlearn.core.panel import NUMERATORS, PanelQuestion, panel_of
from fwlearn.core.rows import Role, Rows
from fwlearn.core.score import Quotient, Reliability, Residuals, Score, Side
from fwlearn.core.wording import Wording
from fwlearn.errors import DataError
from fwlearn.estimands.base import BuiltIn, Guesses, as_several, require_choice
from fwlearn.estimands.hooks import Interpretation, Reading
from fwlearn.nuisances.base import Nuisance
from fwlearn.nuisances.ratio import Ratio
from fwlearn.nuisances.trends import Trends, fitted_trends
from fwlearn.tables import Column

Controls = Literal["not_yet", "never"]
TREATED = "treated units"


@dataclass(frozen=True, kw_only=True)
class DifferenceInDifferences(BuiltIn):
    """The effect on treated units, in their treated periods, given `by`. The table is a long panel.

    unit, time: Together they name each row. Times are numbers or dates.
    first_treated: The time at which the unit's treatment starts. A blank, infinity, or a 0 that is
        not one of the times means never.
    treatment: In its place, a column that is off and then on for good.
    controls: "not_yet" compares with every unit that is still untreated, and "never" with those
        that stay so.
    anticipation: How many periods before its start the treatment may already act.
    event_time, cohort: One or several times since the start, or starts, to pool. All by default.
    outcome_model, propensity_model: For the controls' change, and for being in the cohort.
    """

    unit: str
    time: str
    first_treated: str | None = None
    treatment: str | None = None
    controls: Controls = "not_yet"
    anticipation: int = 0
    event_time: Any = None
    cohort: Any = None
    outcome_model: Any = None
    propensity_model: Any = None
    _name_fields = ("outcome", "unit", "time", "first_treated", "treatment")

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("controls", self.controls, Controls)
        if (self.first_treated is None) == (self.treatment is None):
            raise DataError(
                "Give one of first_treated (--first-treated), the time at which each unit starts, "
                "and treatment (--treatment), a column that is off and then on."
            )
        lead = self.anticipation
        if isinstance(lead, bool) or not isinstance(lead, Integral) or int(lead) < 0:
            raise DataError(f"anticipation must be a whole number of periods, not {lead!r}.")
        if not all(isinstance(time, Real) for time in _listed("event_time", self.event_time) or ()):
            raise DataError(f"event_time must be a number or several, not {self.event_time!r}.")
        if isinstance(self.propensity_model, str | Real | Mapping):
            raise DataError("Each cohort has its own propensity, so give a classifier or nothing.")
        if self.unit in self.covariates:
            raise DataError(
                f"Leave {self.unit!r} out of the covariates: differences remove each unit's level."
            )

    def _reading(self) -> Reading:
        return replace(super()._reading(), layout=self._panel(), derive=self._with_never_blank)

    def _panel(self) -> PanelQuestion:
        narrowed = _listed("event_time", self.event_time), _listed("cohort", self.cohort)
        return PanelQuestion(self.unit, self.controls == "never", int(self.anticipation), *narrowed)

    def roles(self) -> dict[str, Role]:
        roles = {"y": Role(self.outcome, gaps=True), "time": Role(self.time, "time")}
        if self.first_treated is None:
            return roles | {"on": Role(str(self.treatment), argument="treatment")}
        return roles | {"start": Role(self.first_treated, "time", True, argument="first_treated")}

    def _with_never_blank(self, columns: Mapping[str, Column]) -> dict[str, Column]:
        """Read an infinite start as a blank one, since both mean never."""
        if self.first_treated is None:
            return {}
        start = columns[self.first_treated]
        finite = np.where(start.values == np.inf, np.nan, start.values)
        return {self.first_treated: replace(start, values=finite)}

    def nuisances(self) -> dict[str, Nuisance]:
        return {
            "trends": Trends(self.outcome_model, self.propensity_model),
            "first_estimate": Ratio(_terms, TREATED),
        }

    def _score(self, rows: Rows) -> Score:
        """Add up each unit's terms in the pooled cells.

        A unit is a control in some cells and treated in others. For the model of its noise it is on
        the treated side if it ever is, with one weight and one residual for all its cells.
        """
        numerator, treated_cells = (term.value for term in _terms(rows))
        first = rows["first_estimate"]
        share = rows["first_estimate_denominator"]
        sign = np.where(treated_cells > 0, 1, -1)
        weight = np.hypot(treated_cells, rows["control_weight"]) * sign
        residual = (numerator - first * treated_cells) / np.where(weight, weight, 1)
        residual = np.where(weight, residual, 0)
        sides = (
            Side(label="no treatment", member=weight < 0, weight=weight / share),
            Side(label="the treatment", member=weight > 0, weight=weight / share),
        )
        residuals = Residuals(first, outcome=residual, values=residual, means=fitted_trends(rows))
        return replace(
            Score.of_residuals(residuals, sides, "other"),
            quotient=Quotient(numerator, treated_cells, first, share, TREATED),
            reliability=Reliability(limits=(-np.inf, np.inf)),
        )

    def _guesses(self, rows: Rows) -> Guesses:
        share = rows["first_estimate_denominator"]
        return Guesses({"pseudo-outcome": (self.pseudo_outcome(rows), share)})

    def _interpretation(self) -> Interpretation:
        why = "it rests on parallel trends, which event_study() and test('parallel') examine"
        return Interpretation(why_no_bounds=why)

    def _wording(self, rows: Rows) -> Wording:
        outcome, question = rows.title(self.outcome), self._panel()
        what = "treatment" if self.treatment is None else rows.title(self.treatment)
        what = rows.titles.get(self.first_treated or "", what)
        narrowed = "".join(
            f" {words} {', '.join(map(str, values))}"
            for words, values in (
                ("in cohort", question.cohorts),
                ("at event time", question.event_times),
            )
            if values
        )
        controls = "never treated" if question.never_treated else "not yet treated"
        lead = f", but for the {self.anticipation} period(s) just before" * bool(self.anticipation)
        given = ", among units with the same covariates" * bool(rows.x.size)
        return Wording(
            f"effect of {what} on {outcome} among the treated{narrowed}",
            f"Effect on {outcome}",
            (
                f"Parallel trends: without the treatment, each cohort's {outcome} would have "
                f"changed as much as that of the units {controls}{given}.",
                f"No anticipation: the treatment has no effect before it starts{lead}.",
                "Overlap: every kind of treated unit has controls like it.",
                "Whether an outcome is missing does not depend on how it changed.",
                "One unit's treatment does not change another unit's outcome.",
            ),
            reference=0.0,
            units="units",
            among=" among the treated",
            method="doubly robust difference-in-differences (Sant'Anna and Zhao 2020; Callaway and "
            f"Sant'Anna 2021) against units {controls}, with changes measured from "
            f"{self.anticipation + 1} period{'s' * bool(self.anticipation)} before each cohort's "
            "start, and each treated unit counted once in each period",
        )


def _terms(rows: Rows) -> tuple[Score, Score]:
    pooled = panel_of(rows).pooled * 1.0
    return Score(rows[NUMERATORS] @ pooled), Score(panel_of(rows).treated(rows) @ pooled)


def _listed(name: str, value: Any) -> tuple[Any, ...] | None:
    if value is None:
        return None
    return as_several(name, list(value) if isinstance(value, range) else value) or (value,)
