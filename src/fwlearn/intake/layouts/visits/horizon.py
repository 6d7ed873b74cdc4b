"""Prepare the data of a person-time study for estimating the outcome at one chosen time.

That time is called the horizon, and a period is a position among the table's distinct times. A plan
says which treatment to give at each visit.

The estimator works through a sequence of steps, each with its own models. Each visit before the
horizon gives up to two steps. At the first, the varying covariates are measured and the treatment
is given. At the second, the outcome is seen and the person may leave. A step at which nobody can
depart from a plan, or leave, needs no models, and is left out.
"""

from dataclasses import dataclass, replace

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.columns import Columns
from fwlearn.core.rows import COUNTED_PREFIX, Rows
from fwlearn.core.visits import PersonTime
from fwlearn.intake.layouts.visits.people import (
    LAST_PERIOD,
    OUTCOMES,
    TREATMENTS,
    VARYING,
)
from fwlearn.intake.tuning import TUNING
from fwlearn.nuisances.schedule import EVENT_FREE, PRESENT, SCHEDULE, Schedule, Step


@dataclass(frozen=True, kw_only=True)
class VisitSummary:
    """This summarises a whole person-time table: its times, and how many people remain at each.

    Such a table has a row for each person and time. A period is a position among its distinct
    times. A plan says which treatment to give at each time.

    options: the estimand's settings for the table, such as its horizon and varying covariates.
    time_column: the name of the column of times.
    labels: each period's time, as text.
    varying: the names and levels of the varying covariates.
    treatment_changes: whether the treatment varies over time, in the data or in a plan. If it does
        not, someone who starts on a plan can never depart from it.
    outcome_counts (periods,): how many people have a known outcome in each period.
    remaining_counts (periods,): how many people have not been lost by each period.
    revealing_columns: the positions of the varying covariates whose blanks reveal the event in the
        same row. `event_blanks.py` explains them.
    """

    options: PersonTime
    time_column: str
    labels: tuple[str, ...]
    varying: Columns
    treatment_changes: bool
    outcome_counts: Array
    remaining_counts: Array
    revealing_columns: tuple[int, ...] = ()

    def up_to(self, horizon: int, rows: Rows) -> Rows:
        """Return the rows in the form that the estimator needs for the outcome in period `horizon`.

        `rows` has one row for each person, with arrays that cover all periods. In the result, "y"
        is the outcome at the horizon. The result also holds the `Schedule` of steps up to then and,
        for each step, the treatment, the covariate history, and marks of who is still in the study
        and who is still free of the event.
        """
        outcomes = rows[OUTCOMES]
        has_outcome = ~np.isnan(outcomes[:, horizon])
        everyone = np.ones(len(rows), bool)
        had_event = (outcomes == 1) & self.options.terminal
        history = History(self, rows)

        def is_not_lost(period: int) -> Array:
            if period == horizon:
                return has_outcome
            return (rows[LAST_PERIOD] >= period) | had_event[:, period]

        # These three lists have an entry for each step.
        steps = [Step(place="the start")]
        present = [everyone]
        event_free = [everyone]
        treatments = {}
        for period in range(horizon):
            label = self.labels[period]
            # At the horizon a person needs an outcome. Before it, they need only not be lost.
            counts_needed = self.outcome_counts if period + 1 == horizon else self.remaining_counts
            can_leave = counts_needed[period + 1] < self.remaining_counts[period]
            # A step for dropout after this period's outcome, if anybody is lost there.
            if can_leave:
                keys = history.keys(measured=period, outcomes=period)
                steps.append(Step(place=self._place(period), label=label, history=keys))
                present.append(is_not_lost(period))
                event_free.append(~had_event[:, period])
            # A step for the next period's treatment, at which a person may depart from a plan.
            if self.treatment_changes:
                treatment_key = f"_treatment {period + 1}"
                treatments[treatment_key] = rows[TREATMENTS][:, period + 1]
                step = Step(
                    place=self._place(period + 1),
                    # The period's label goes on only the first of its steps.
                    label="" if can_leave else label,
                    history=history.keys(measured=period + 1, outcomes=period),
                    treatment=treatment_key,
                )
                steps.append(step)
                present.append(is_not_lost(period + 1))
                event_free.append(~had_event[:, period])

        values = treatments | {
            "y": outcomes[:, horizon],
            PRESENT: np.column_stack([*present, has_outcome]),
            EVENT_FREE: np.column_stack(event_free),
        }
        if self.options.terminal:
            values[COUNTED_PREFIX + "at_risk"] = rows[LAST_PERIOD] >= horizon
        schedule = Schedule(
            steps=tuple(steps),
            first_arms=self.options.first_arms,
            outcome_label=self.labels[horizon],
            has_later_treatments=self.treatment_changes,
            can_end_early=self.options.terminal,
        )
        by_period = (OUTCOMES, VARYING, TREATMENTS)
        kept = {key: array for key, array in rows.values.items() if key not in by_period}
        return replace(
            rows,
            values=kept | values | history.values,
            role_labels={**rows.role_labels, **history.about},
            fixed_choices={**rows.fixed_choices, SCHEDULE: schedule},
        )

    def _place(self, period: int) -> str:
        """Return a phrase such as "month = 3" for a period."""
        return f"{self.time_column} = {self.labels[period]}"


class History:
    """This builds the summary of each person's past that the models at a later visit adjust for.

    A history holds the varying covariates and outcomes of the latest few visits in full. Of earlier
    visits it holds only the mean of each numeric column. The varying covariates of the first visit
    are not in it, because every model is given those.

    values: the matrices (people, columns) that have been built so far, each under a key.
    about: the names and levels of their columns, under the same keys.
    """

    def __init__(self, summary: VisitSummary, rows: Rows) -> None:
        self.summary = summary
        self.rows = rows
        self.values: dict[str, Array] = {}
        self.about: dict[str, Columns] = {}

    def keys(self, measured: int, outcomes: int) -> tuple[str, ...]:
        """Build the matrices of one step's history, store them in `values`, and return their keys.

        measured: the last period whose varying covariates are known at this step.
        outcomes: the last period whose outcome is known at this step.
        """
        summary = self.summary
        first_recent = max(outcomes + 1 - TUNING.remembered_visits, 0)
        keys = []
        if summary.varying.names:
            keys += self._add(
                VARYING,
                self.rows[VARYING],
                summary.varying,
                first=1,
                first_recent=first_recent,
                last=measured,
            )
            # A revealing column tends to be blank at the visit of an event. Hide it at the latest
            # visit if that visit's outcome is still to come.
            if summary.revealing_columns and measured > outcomes:
                keys[-1] = self._without_revealing_columns(keys[-1])
        # Past outcomes are left out if the outcome is an event that ends follow-up, because they
        # are 0 for everyone who is still followed.
        if not summary.options.terminal:
            past_outcomes = self.rows[OUTCOMES][:, :, None]
            keys += self._add(
                OUTCOMES,
                past_outcomes,
                self.rows.role_labels["y"],
                first=0,
                first_recent=first_recent,
                last=outcomes,
            )
        return tuple(keys)

    def _without_revealing_columns(self, key: str) -> str:
        """Store a copy of one visit's covariates that cannot give away its outcome; return its key.

        A revealing covariate is one that tends to be blank at the visit of an event such as death.
        The copy has 0 throughout each such column.
        """
        hidden_key = f"{key}, before the outcome"
        values = self.values[key].copy()
        values[:, list(self.summary.revealing_columns)] = 0
        self.values[hidden_key] = values
        self.about[hidden_key] = self.about[key]
        return hidden_key

    def _add(
        self, kind: str, wide: Array, columns: Columns, first: int, first_recent: int, last: int
    ) -> list[str]:
        """Store the covariates or outcomes of periods `first` to `last`, and return their keys.

        Each period from `first_recent` on gets a matrix of its own. The earlier periods share one
        matrix, which holds each person's mean of each numeric column.

        kind: `VARYING` or `OUTCOMES`, which is used as the prefix of the keys.
        wide (people, periods, columns): the values to add.
        columns: the names and levels of those columns.
        """
        labels = self.summary.labels
        keys = []
        if first_recent > first and columns.numeric:
            key = f"{kind} before {first_recent}"
            keys.append(key)
            if key not in self.values:
                earlier = wide[:, first:first_recent][:, :, list(columns.numeric)]
                counts = np.sum(~np.isnan(earlier), axis=1)
                self.values[key] = np.nansum(earlier, axis=1) / np.where(counts, counts, np.nan)
                names = [columns.names[column] for column in columns.numeric]
                titles = tuple(f"mean {name} before {labels[first_recent]}" for name in names)
                self.about[key] = Columns(labels=((),) * len(titles), names=titles)
        for period in range(max(first, first_recent), last + 1):
            key = f"{kind} {period}"
            keys.append(key)
            self.values[key] = wide[:, period]
            titles = tuple(f"{name} at {labels[period]}" for name in columns.names)
            self.about[key] = Columns(labels=columns.labels, names=titles)
        return keys
