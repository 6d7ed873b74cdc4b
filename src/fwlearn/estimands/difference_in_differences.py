"""Estimate the effect on the treated in a panel whose units start at different times.

A cohort is the units that start treatment in one period, and an event time is a time since that
start. A cell compares a cohort's change in the outcome, from a base period to another, with the
change among controls. The pooled cells are those that enter the average and the curve.
`core/panel.py` has the details.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import compress
from numbers import Integral, Real
from typing import Any, Literal

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.panel import NUMERATORS, CrossSectionsOptions, PanelOptions, panel_of
from fwlearn.core.rows import Role, Rows
from fwlearn.core.score import NeededRows, Quotient, Reliability, Residuals, Score, Side
from fwlearn.core.wording import Wording
from fwlearn.errors import DataError
from fwlearn.estimands.arguments import as_several, require_choice
from fwlearn.estimands.base import BuiltIn
from fwlearn.estimands.basis_targets import BasisTargets
from fwlearn.estimands.hooks import ApplicableAnalyses, TableReading
from fwlearn.estimands.period_labels import cohort_as_time, read_periods
from fwlearn.inference.noise import y_coefficients_of_difference
from fwlearn.nuisances.base import Nuisance
from fwlearn.nuisances.fitted_trends import trend_model_residuals
from fwlearn.nuisances.ratio import Ratio
from fwlearn.nuisances.trends import Trends
from fwlearn.tables import Column

Controls = Literal["not_yet", "never"]
TREATED = "treated units"
PANEL_ASSUMPTIONS = (
    "Overlap: every kind of treated unit has controls like it.",
    "Whether an outcome is missing does not depend on how it changed.",
    "One unit's treatment does not change another unit's outcome.",
)
SECTIONS_ASSUMPTIONS = (
    "Overlap: every kind of treated person is seen in the base period, and among the controls.",
    "The treatment does not change who is sampled, beyond what the covariates show.",
    "One group's treatment does not change another group's outcomes.",
)


@dataclass(frozen=True, kw_only=True)
class DifferenceInDifferences(BuiltIn):
    """Estimate the effect on treated units, in their treated periods, given `by`.

    The table is a long panel, with a row for each unit and time, or repeated cross-sections.

    unit: The column that names the units. Give None for repeated cross-sections, in which each row
        is a different person. `first_treated` is then the time at which treatment starts in that
        person's group, such as their state.
    time: Each row's period, as a number, a date, text such as 2020Q1, or an ordered category.
    first_treated: The time at which the unit's treatment starts. A blank, infinity, or a 0 that is
        not one of the times means never.
    treatment: A binary column that stays on once treatment starts, in place of `first_treated`.
    controls: "not_yet" compares with every unit that is still untreated, and "never" with those
        that stay so.
    anticipation: How many periods before its start the treatment may already act.
    window: The first and the last time since the start to compute and show, as in (-4, 6).
    event_time: Average only over this time since the start, or these times. By default the average
        is over all the treated times in `window`.
    cohort: Average only over the units that start at this time, or these times. The default is all.
    outcome_model: A model of the controls' change in the outcome.
    propensity_model: A model of the probability of being in the cohort.
    """

    unit: str | None
    time: str
    first_treated: str | None = None
    treatment: str | None = None
    controls: Controls = "not_yet"
    anticipation: int = 0
    event_time: Any = None
    cohort: Any = None
    outcome_model: Any = None
    propensity_model: Any = None
    window: Any = None

    @property
    def _name_fields(self) -> tuple[str, ...]:  # type: ignore[override]
        """List the fields that each name one column, for `__post_init__` to check."""
        names = ("outcome", "time", "first_treated", "treatment")
        return names if self.unit is None else (*names, "unit")

    def __post_init__(self) -> None:
        """Refuse arguments that are invalid or conflict, and store `window` as a pair."""
        super().__post_init__()
        require_choice("controls", self.controls, Controls)
        if (self.first_treated is None) == (self.treatment is None):
            raise DataError(
                "Give one of first_treated (--first-treated), the time at which each unit starts, "
                "and treatment (--treatment), a column that is off and then on."
            )
        if self.unit is None and self.first_treated is None:
            raise DataError(
                "Cross-sections need first_treated (--first-treated): the time at which each "
                "person's group starts the treatment, or blank for never. A column that is off and "
                "then on cannot show who belongs to a treated group before its start."
            )
        object.__setattr__(self, "window", _checked_window(self.window))
        periods = self.anticipation
        if isinstance(periods, bool) or not isinstance(periods, Integral) or int(periods) < 0:
            raise DataError(f"anticipation must be a whole number of periods, not {periods!r}.")
        event_times = _as_tuple("event_time", self.event_time) or ()
        if not all(isinstance(time, Real) for time in event_times):
            raise DataError(f"event_time must be a number or several, not {self.event_time!r}.")
        if isinstance(self.propensity_model, str | Real | Mapping):
            raise DataError("Each cohort has its own propensity, so give a classifier or nothing.")
        # Taking changes over time already removes each unit's fixed effect.
        if self.unit in self.covariates:
            raise DataError(
                f"Leave {self.unit!r} out of the covariates: differences remove each unit's level."
            )

    def _table_reading(self) -> TableReading:
        """Say how to read the table: as a panel or cross-sections, with periods read as times."""
        return replace(
            super()._table_reading(), layout=self._panel(), derive=self._with_periods_read
        )

    def _panel(self) -> PanelOptions:
        """Collect the arguments that determine which cohorts, periods and controls are compared."""
        options_class = CrossSectionsOptions if self.unit is None else PanelOptions
        cohorts = _as_tuple("cohort", self.cohort)
        if cohorts is not None:
            cohorts = tuple(map(cohort_as_time, cohorts))
        return options_class(
            unit=self.unit,
            never_treated=self.controls == "never",
            anticipation=int(self.anticipation),
            event_times=_as_tuple("event_time", self.event_time),
            cohorts=cohorts,
            window=self.window,
        )

    def roles(self) -> dict[str, Role]:
        roles = {"y": Role(self.outcome, gaps=True), "time": Role(self.time, "time")}
        if self.first_treated is None:
            roles["on"] = Role(str(self.treatment), argument="treatment")
        else:
            roles["start"] = Role(self.first_treated, "time", gaps=True, argument="first_treated")
        return roles

    def _with_periods_read(self, columns: Mapping[str, Column]) -> dict[str, Column]:
        """Convert text such as 2020Q1 to times, in the columns of periods and of starts."""
        start = None if self.first_treated is None else columns[self.first_treated]
        return read_periods(columns[self.time], start)

    def nuisances(self) -> dict[str, Nuisance]:
        """List the models to fit on the training folds.

        "trends" holds two models. One predicts the controls' change in the outcome. The other
        predicts the probability of being in a cohort rather than among its controls.

        "first_estimate" is a preliminary estimate of the effect given `by`, which each unit's
        pseudo-outcome then corrects. It estimates E[N | by] / E[D | by]. N is a unit's summed
        difference-in-differences terms, and D is the number of cells in which the unit is treated.
        """
        return {
            "trends": Trends(self.outcome_model, self.propensity_model),
            "first_estimate": Ratio(_ratio_terms, denominator_label=TREATED),
        }

    def _score(self, rows: Rows) -> Score:
        """Compute each unit's pseudo-outcome for the average effect on the treated.

        The pseudo-outcome corrects a preliminary estimate of the effect, `first_estimate`:

            first_estimate + (numerator - first_estimate * treated_cells) / expected_cells.

        The pooled cells are the (cohort, period) comparisons that enter the average.
        `numerator` sums the unit's doubly robust difference-in-differences terms in those cells.
        `treated_cells` is the number of pooled cells in which the unit is treated.
        `expected_cells` is the fitted mean of `treated_cells`, given `by`.
        """
        numerator_score, denominator_score = _ratio_terms(rows)
        numerator = numerator_score.value
        treated_cells = denominator_score.value
        # The nuisance "first_estimate" also stores the fitted mean of its denominator.
        expected_cells = rows["first_estimate_denominator"]
        quotient = Quotient(
            numerator=numerator,
            denominator=treated_cells,
            first_estimate=rows["first_estimate"],
            expected_denominator=expected_cells,
            denominator_label=TREATED,
        )
        # Rewrite the formula as first_estimate + weight * residual, which the engine expects. With
        # s = sqrt(treated_cells**2 + control_weight**2), negated for a unit that is only a control,
        #     weight = s / expected_cells, which `sides` hold, and
        #     residual = (numerator - first_estimate * treated_cells) / s.
        sides, residual = _as_weighted_residual(quotient, rows["control_weight"])
        residuals = Residuals(
            plug_in=quotient.first_estimate,
            # A unit has no single outcome to put here, so its residual is used again.
            outcome=residual,
            values=residual,
            by_model=trend_model_residuals(rows),
        )
        # The kind "other" means that the outcome's range puts no bounds on the estimate.
        score = Score.of_residuals(residuals, sides, estimand_kind="other")
        # Cross-sections need rows for all four means of the comparison, in every region of `by`.
        needed = _comparison_rows(rows) if self.unit is None else ()
        reliability = Reliability(outcome_range=(-np.inf, np.inf), needed_rows=needed)
        return replace(score, quotient=quotient, reliability=reliability)

    def _basis_targets(self, rows: Rows) -> BasisTargets:
        """Give a rough estimate of each unit's effect, from which the curve's basis is learned.

        The estimate is the pseudo-outcome, and is used only when there are many `by` columns. Its
        weight is the number of pooled cells in which a unit with these `by` values is treated, on
        average. More treated cells tell more about the effect.
        """
        # This is the fitted mean of a unit's number of treated cells, given `by`.
        expected_cells = rows["first_estimate_denominator"]
        values_and_weights = (self.pseudo_outcome(rows), expected_cells)
        return BasisTargets({"pseudo-outcome": values_and_weights})

    def _applicable_analyses(self) -> ApplicableAnalyses:
        """Say that sensitivity bounds for hidden confounding do not apply, and give the reason."""
        why = "it rests on parallel trends, which event_study() and test('parallel') examine"
        return ApplicableAnalyses(why_no_bounds=why)

    def _wording(self, rows: Rows) -> Wording:
        """Supply the title, axis label, assumptions and methods text that the results show."""
        outcome = rows.title(self.outcome)
        members = "groups" if self.unit is None else "units"
        controls = "never treated" if self.controls == "never" else "not yet treated"
        exception = ""
        if self.anticipation:
            exception = f", but for the {self.anticipation} period(s) just before"
        assumptions = [
            f"No anticipation: the treatment has no effect before it starts{exception}.",
            *(SECTIONS_ASSUMPTIONS if self.unit is None else PANEL_ASSUMPTIONS),
        ]
        among_alike = ""
        if rows.x.size:
            among_alike = (
                f", among {'people' if self.unit is None else 'units'} with the same covariates"
            )
        parallel_trends = (
            f"Parallel trends: without the treatment, each cohort's {outcome} would have changed "
            f"as much as that of the {members} {controls}{among_alike}."
        )
        return Wording(
            quantity=self._quantity(rows),
            axis=f"Effect on {outcome}",
            assumptions=(parallel_trends, *assumptions),
            null_value=0.0,
            units="rows" if self.unit is None else "units",
            among=" among the treated",
            method=self._method(rows, f"{members} {controls}"),
        )

    def _method(self, rows: Rows, controls: str) -> str:
        """Describe the estimator for a paper. `controls` says what the controls are."""
        base_period = f"{self.anticipation + 1} periods" if self.anticipation else "1 period"
        design = " for repeated cross-sections" if self.unit is None else ""
        counting = "row counted once" if self.unit is None else "unit counted once in each period"
        method = (
            f"doubly robust difference-in-differences{design} (Sant'Anna and Zhao 2020; Callaway "
            f"and Sant'Anna 2021) against {controls}, with changes measured from {base_period} "
            f"before each cohort's start, and each treated {counting}"
        )
        if panel_of(rows).is_small:
            method += ", with linear and penalised logistic regressions fitted to all the units"
        return method

    def _quantity(self, rows: Rows) -> str:
        """Name the effect, with any cohorts and event times that it is narrowed to."""
        treatment = "treatment" if self.treatment is None else rows.title(self.treatment)
        # If the user gave the `first_treated` column a title, that title names the treatment.
        treatment = rows.titles.get(self.first_treated or "", treatment)
        quantity = f"effect of {treatment} on {rows.title(self.outcome)} among the treated"
        options = self._panel()
        if options.cohorts:
            quantity += " in cohort " + ", ".join(map(str, options.cohorts))
        if options.window and np.isfinite(options.window[1]) and not options.event_times:
            quantity += f" up to event time {options.window[1]:g}"
        if options.event_times:
            quantity += " at event time " + ", ".join(map(str, options.event_times))
        return quantity


def _ratio_terms(rows: Rows) -> tuple[Score, Score]:
    """Return each unit's terms in the numerator and the denominator of the overall effect.

    A cell is the comparison of one cohort with its controls in one period. The overall effect is an
    average over some of the cells, which are called pooled. A unit's numerator term is the sum of
    its doubly robust difference-in-differences terms in the pooled cells. A unit's denominator term
    is the number of pooled cells in which the unit is treated.
    """
    panel = panel_of(rows)
    is_pooled = panel.is_pooled.astype(float)
    return Score(rows[NUMERATORS] @ is_pooled), Score(panel.treated(rows) @ is_pooled)


def _as_weighted_residual(
    quotient: Quotient, control_weight: Array
) -> tuple[tuple[Side, Side], Array]:
    """Factor the correction term of each unit's pseudo-outcome into a weight times a residual.

    The pseudo-outcome is first_estimate + deviation / expected_cells, where
    deviation = numerator - first_estimate * treated_cells. The second term is factored as

        weight = signed_weight / expected_cells,    residual = deviation / signed_weight.

    Here signed_weight = sqrt(treated_cells**2 + control_weight**2). It is negated for a unit that
    is only ever a control.

    Return ((controls, treated), residual). The two sides mark their units and hold the weights. A
    unit is on the treated side if it is treated in any pooled cell, which is a cell in the average.

    quotient: holds each unit's numerator, first_estimate, treated_cells and expected_cells.
    control_weight (n,): each unit's weight as a control, summed over the pooled cells.
    """
    treated_cells = quotient.denominator  # This counts the pooled cells in which a unit is treated.
    expected_cells = quotient.expected_denominator  # This is that count's fitted mean, given `by`.
    deviation = quotient.numerator - quotient.first_estimate * treated_cells

    # A unit has a weight of 1 in each treated cell, so `treated_cells` is its weight as treated.
    # Its variances as treated and as a control add, so the two weights combine as a root sum of
    # squares.
    signed_weight = y_coefficients_of_difference(treated_cells, control_weight)
    # A unit that is in no pooled cell has a weight of 0, and gets a residual of 0.
    is_used = signed_weight != 0
    residual = np.where(is_used, deviation / np.where(is_used, signed_weight, 1), 0)
    weight = signed_weight / expected_cells
    controls = Side(label="no treatment", indicator=signed_weight < 0, weight=weight)
    treated = Side(label="the treatment", indicator=signed_weight > 0, weight=weight)
    return (controls, treated), residual


def _comparison_rows(rows: Rows) -> tuple[NeededRows, ...]:
    """Mark the three sets of rows that repeated cross-sections need besides the treated rows.

    A difference in differences compares four means. One is the cohort's mean in a treated period.
    The other three means come from these sets of rows:

    - the cohort in its base period, before its start;
    - the controls in a treated period;
    - the controls in a base period.

    Only rows in pooled cells are marked. The engine checks that every region of `by` has rows of
    each set.
    """
    panel = panel_of(rows)
    names = (
        "rows of a cohort in its base period",
        "control rows in a treated period",
        "control rows in a base period",
    )
    is_in_set = np.zeros((len(names), len(rows)), bool)
    for cell in compress(panel.cells, panel.is_pooled):
        # A cell has three comparisons, in the order of `names`. Each compares the treated rows,
        # `sides(rows)[0]`, with one of the three sets, `sides(rows)[1]`.
        is_in_set |= [comparison.sides(rows)[1] for comparison in cell.comparisons]
    return tuple(map(NeededRows, names, is_in_set))


def _checked_window(window: Any) -> tuple[float, float] | None:
    """Check that `window` is a first and a last event time, and return it as a pair of numbers."""
    if window is None:
        return None
    ends = tuple(window) if isinstance(window, list | tuple | np.ndarray) else ()
    are_numbers = len(ends) == 2 and all(isinstance(end, Real) for end in ends)
    if not are_numbers or not ends[0] <= ends[1] or ends[1] < 0:
        raise DataError(
            "window must be the first and the last event time, of which the last is 0 or more, as "
            f"in (-4, 6). It is {window!r}."
        )
    first, last = (end.item() if isinstance(end, np.generic) else end for end in ends)
    return first, last


def _as_tuple(name: str, value: Any) -> tuple[Any, ...] | None:
    """Return the one or several values of an argument as a tuple, or None if it was not given."""
    if value is None:
        return None
    if isinstance(value, range):
        value = list(value)
    return as_several(name, value) or (value,)
