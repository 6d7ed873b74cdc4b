"""This is the base of the estimands that follow people over several visits.

Their table may be wide, with one row for each person and a `Visit` for each set of later columns.
Or it may be long, with a row for each person and time. A horizon is a time, in a long table, whose
outcome is wanted.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from fwlearn.core.columns import as_names
from fwlearn.core.rows import Role, Rows
from fwlearn.core.text import format_value, listed
from fwlearn.core.visits import PersonTime, WideVisits
from fwlearn.core.wording import Wording
from fwlearn.errors import DataError
from fwlearn.estimands.arguments import as_several
from fwlearn.estimands.base import BuiltIn, Estimand, EstimandFamily
from fwlearn.estimands.follow_up import Days, days_in
from fwlearn.estimands.hooks import TableReading
from fwlearn.estimands.period_labels import cohort_as_time, read_periods
from fwlearn.estimands.visits import (
    Visit,
    checked_visits,
    keys_of,
    measured_roles,
    outcome_with_events,
)
from fwlearn.nuisances.schedule import EVENT_FREE, schedule_of
from fwlearn.tables import Column

STAYING_AT_RANDOM = (
    "Leaving at random: among people alike in all that was measured until then, whether someone "
    "leaves does not depend on what {y} would have been.",
    "At each visit, every kind of person has some chance of staying.",
)
SEQUENTIAL = (
    "sequentially doubly robust regression on the history at each visit (Díaz and colleagues 2023)"
)


class Followed(BuiltIn):
    """This is the base of the estimands that follow people over several visits.

    It reads either a wide table, with one row for each person, or a long one, with a row for each
    person and time. A subclass declares `visits`, `unit`, `time`, `varying`, `terminal` and
    `horizon` as its dataclass fields. `LongitudinalEffect` explains them.
    """

    visits: Sequence[Visit]
    unit: str | None
    time: str | None
    varying: Sequence[str]
    terminal: bool
    horizon: Any
    _name_fields: ClassVar[tuple[str, ...]] = ("outcome", "treatment", "unit", "time")

    def __post_init__(self) -> None:
        """Store the visits and horizons in a standard form, and refuse a mix of wide and long.

        A wide table is described by `visits`, and a long one by `unit` and `time`.
        """
        super().__post_init__()
        object.__setattr__(self, "visits", checked_visits(self.visits))
        object.__setattr__(self, "varying", as_names(self.varying, "varying"))
        if isinstance(self.horizon, range | pd.Index | pd.Series):
            object.__setattr__(self, "horizon", list(self.horizon))
        is_list = isinstance(self.horizon, list | tuple | np.ndarray)
        as_written = self.horizon if is_list else [self.horizon]
        # A horizon may be a duration, such as "8 weeks", or a period's label, such as "2020Q1".
        horizons = [_as_time(horizon) for horizon in as_written]
        object.__setattr__(
            self, "horizon", as_several("horizon", horizons) if is_list else horizons[0]
        )

        if (self.unit is None) != (self.time is None):
            raise DataError("A table with a row for each visit needs both unit= and time=.")
        if self._is_long and self.visits:
            raise DataError(
                "Give visits= for a table with one row for each person, or unit= and time= for one "
                "with a row for each visit, but not both."
            )
        if not self._is_long and (self.varying or self.terminal or self.horizon is not None):
            raise DataError(
                "varying, terminal and horizon are for a table with a row for each visit. Name its "
                "unit= and time=. In a wide table, name an event with Visit(event=)."
            )

    @property
    def _is_long(self) -> bool:
        """Say whether the table has a row for each person and time."""
        return self.unit is not None

    @property
    def _has_visits(self) -> bool:
        """Say whether the study has visits: the table is long, or the user listed `visits`."""
        return self._is_long or bool(self.visits)

    def _family(self) -> EstimandFamily | None:
        """Return one estimand for each horizon, or None if only a single fit is needed.

        A single fit is needed for a wide table, or when `horizon` is one time.

        A long table with `horizon=None` gives a family with no members yet. Once the table is read,
        the engine sets `horizon` to all its times, and calls this method again.
        """
        if not self._is_long or not isinstance(self.horizon, tuple | None):
            return None
        members: dict[Any, Estimand] = {}
        for horizon in self.horizon or ():
            members[horizon] = replace(self, horizon=horizon)  # type: ignore[call-arg]
        # The risk of a terminal event, such as death, cannot fall as the horizon grows: its trend
        # is 1. Any other outcome may move either way: its trend is 0.
        trend = 1 if self.terminal else 0
        return EstimandFamily("horizon", members, trend=trend)

    def _visit_roles(self) -> dict[str, Role]:
        """Declare the columns that the visits add to the estimand, each as a `Role` under its key.

        A wide table adds each visit's covariates. It also adds any column that says whether the
        outcome's event, such as death, has happened by that visit.

        A long table adds the time. It also declares the outcome, "y", as a column that may have
        missing values. The `unit` and `varying` columns are named in `_visit_reading` instead.
        """
        if self.time is None:  # The table is wide.
            return measured_roles(self.visits)
        return {"y": Role(self.outcome, gaps=True), "time": Role(self.time, "time")}

    def _visit_reading(
        self, attrition: bool, first_arms: tuple[int, ...] = (), plan_keys: tuple[str, ...] = ()
    ) -> TableReading:
        """Return the settings with which the visits are read from a wide or a long table.

        The last two arguments are for an estimand that compares two plans of treatment, such as
        "never treat" (the control plan) and "always treat" (the treated plan).

        attrition: whether people may leave the study.
        first_arms: the first treatment, 0 or 1, of the control plan and of the treated plan.
        plan_keys: for a long table, a role's key for each time. The role says which plans agree
            with the treatment that a row got. If the plans never change, one key serves all times.
        """
        if self.unit is None:  # The table is wide.
            # `derive` edits the columns once read. Here it sets the outcome to 1 for anyone whose
            # event, such as death, is recorded at a visit.
            return TableReading(
                layout=WideVisits(visits=keys_of(self.visits), first_arms=first_arms),
                derive=partial(outcome_with_events, self.visits, self.outcome),
            )
        layout = PersonTime(
            unit=self.unit,
            varying=tuple(self.varying),
            horizon=self.horizon,
            terminal=self.terminal,
            attrition=attrition,
            first_arms=first_arms,
            plan_keys=plan_keys,
        )
        return TableReading(layout=layout, varying=layout.varying, derive=self._read_times)

    def _read_times(self, columns: Mapping[str, Column]) -> dict[str, Column]:
        """Convert times that are written as text, such as "2020Q1", to numbers or dates.

        A horizon such as "8 weeks" is refused unless the times are durations too.
        """
        times = columns[str(self.time)]
        horizons = self.horizon if isinstance(self.horizon, tuple) else [self.horizon]
        has_days = any(isinstance(horizon, Days) for horizon in horizons)
        if has_days and len(times.values) and not times.is_duration:
            raise DataError(
                f"The horizon is a duration, but {times.name!r} is not, so its unit is not known. "
                "Give the horizon as one of that column's values."
            )
        return read_periods(times, None)

    def _at_horizon(self, rows: Rows) -> str:
        """Write the words that say when the outcome is taken, such as " at month = 6".

        They end the estimand's name in summaries. A wide table has no horizon, and gets "".
        """
        if self.time is None:
            return ""
        # An event that ends follow-up, such as death, is counted if it happens "by" the horizon.
        preposition = "by" if self.terminal else "at"
        return f" {preposition} {rows.title(self.time)} = {format_value(self.horizon)}"

    def _with_visit_words(self, wording: Wording, rows: Rows, purpose: str) -> Wording:
        """Return a copy of `wording` with the methods text for a study with several visits.

        The text names the sequentially doubly robust estimator, and says how the later measurements
        were used.

        purpose: what the later measurements helped to model. For example, "who stayed in the study"
            gives "What was measured after the start (weight) was used only to model who stayed in
            the study, and the outcome given the history at each visit."
        """
        later = [rows.title(name) for visit in self.visits for name in visit.covariates]
        if self._is_long:
            later = [f"later values of {rows.title(name)}" for name in self.varying]
            # Earlier outcomes are covariates too, unless the outcome is an event such as death.
            if not self.terminal:
                later.append(f"earlier values of {rows.title(self.outcome)}")
        details = []
        has_later_steps = len(schedule_of(rows).steps) > 1
        if later and has_later_steps:
            details.append(
                f"What was measured after the start ({listed(later)}) was used only to model "
                f"{purpose}, and the outcome given the history at each visit."
            )
        someone_had_event = not rows[EVENT_FREE].all()
        if someone_had_event:
            details.append("People who had the event counted as having it at all later times.")
        return replace(
            wording,
            method=SEQUENTIAL,
            details=tuple(details),
            units="people" if self._is_long else wording.units,
            time=rows.title(self.time or ""),
            # Plots over time must not begin at a known value at time 0, as survival curves do.
            starts_at_time_zero=False,
        )


def _as_time(horizon: Any) -> Any:
    """Read a horizon as a number of days if it is a duration, and otherwise as a number or date."""
    days = days_in(horizon)
    return cohort_as_time(horizon) if days is None else days
