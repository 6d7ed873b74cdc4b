"""Prepare the data of a person-time study for estimating the outcome at one chosen time.

A period is a position among the table's distinct times, and the horizon is the chosen time's
period. A plan says which treatment to give at each visit.

The estimator works through a sequence of steps, each with its own models. Each visit before the
horizon has at most two steps. At the first, the varying covariates are measured and the treatment
is given. At the second, the outcome is seen and the person may leave. A step at which nobody can
depart from a plan, or leave, needs no models, and is left out.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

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


class _TimedStep(NamedTuple):
    """This pairs one step of follow-up with its place in time.

    step: the step, at which a person may leave or depart from a plan.
    visit_period: the period of the visit to which the step belongs.
    outcome_period: the period of the latest outcome that is known at the step. At a step for a
        visit's treatment, that is the period before the visit.
    """

    step: Step
    visit_period: int
    outcome_period: int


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
    revealing_columns: the positions of the varying covariates whose blanks reveal the event,
        such as a laboratory value that tends to be missing in the month of a death.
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
        history = History(self, rows)
        later_steps = self._steps_after_start(horizon, history)
        values = self._values_at_steps(later_steps, horizon, rows)
        if self.options.terminal:  # The outcome is an event that ends follow-up.
            # The results report how many people in each arm have this flag.
            values[COUNTED_PREFIX + "at_risk"] = rows[LAST_PERIOD] >= horizon
        schedule = Schedule(
            steps=(Step(place="the start"), *(timed.step for timed in later_steps)),
            first_arms=self.options.first_arms,
            outcome_label=self.labels[horizon],
            has_later_treatments=self.treatment_changes,
            can_end_early=self.options.terminal,
        )
        # The arrays that cover all periods are no longer needed.
        by_period = (OUTCOMES, VARYING, TREATMENTS)
        kept = {key: array for key, array in rows.values.items() if key not in by_period}
        return replace(
            rows,
            values=kept | values | history.values,
            role_labels={**rows.role_labels, **history.column_labels},
            fixed_choices={**rows.fixed_choices, SCHEDULE: schedule},
        )

    def _steps_after_start(self, horizon: int, history: "History") -> list[_TimedStep]:
        """List the steps after the first treatment and before the outcome in period `horizon`.

        After each period's treatment and outcome, there are up to two steps, in this order:

        1. A dropout step, if anybody leaves the study before the next period.
        2. A treatment step for the next period, if treatments change over time.

        `history` builds and stores the past values that each step's models adjust for.
        """
        steps = []
        for period in range(horizon):
            next_period = period + 1
            has_dropout = self._anyone_leaves_after(period, horizon)
            # The printed table of visits has a line for each period, from the step with its label.
            # The label goes to the first step that follows the period's outcome.
            label = self.labels[period]
            if has_dropout:
                keys = history.keys(covariate_period=period, outcome_period=period)
                dropout = Step(place=self._place(period), label=label, history=keys)
                steps.append(_TimedStep(dropout, visit_period=period, outcome_period=period))
            if self.treatment_changes:
                treatment = Step(
                    place=self._place(next_period),  # a phrase for messages, such as "month = 3"
                    label="" if has_dropout else label,
                    history=history.keys(covariate_period=next_period, outcome_period=period),
                    treatment=f"_treatment {next_period}",
                )
                steps.append(_TimedStep(treatment, visit_period=next_period, outcome_period=period))
        return steps

    def _anyone_leaves_after(self, period: int, horizon: int) -> bool:
        """Say whether anyone drops out of the study between `period` and the next period.

        If the next period is `horizon`, anyone who lacks an outcome there has dropped out.
        """
        next_period = period + 1
        if next_period == horizon:
            staying_count = self.outcome_counts[next_period]
        else:
            staying_count = self.remaining_counts[next_period]
        return bool(staying_count < self.remaining_counts[period])

    def _values_at_steps(
        self, later_steps: list[_TimedStep], horizon: int, rows: Rows
    ) -> dict[str, Array]:
        """Return each person's treatment and status at each step, and their outcome at `horizon`.

        `later_steps` lists the steps after the start. The result has an array of treatments for
        each treatment step. It also has these three entries:

        - "y" holds the outcome at the horizon.
        - `PRESENT` marks who has not dropped out. It has a column for the start, one for each later
          step, and one for the horizon.
        - `EVENT_FREE` marks who has had no event that ends follow-up, at the start and each step.
        """
        outcomes = rows[OUTCOMES]
        has_outcome = ~np.isnan(outcomes[:, horizon])
        # This is false throughout, unless the outcome is an event that ends follow-up (`terminal`).
        # Such an outcome stays at 1 in every period after the event.
        had_event = (outcomes == 1) & self.options.terminal
        everyone = np.ones(len(rows), bool)
        present = [everyone]
        event_free = [everyone]
        treatments = {}
        # A step belongs to the visit in `visit_period`. The latest outcome known at the step is
        # from `outcome_period`, which is one period earlier if the step gives the visit's
        # treatment.
        for step, visit_period, outcome_period in later_steps:
            if visit_period == horizon:
                # This is the horizon's treatment step. Anyone who lacks that outcome is lost.
                present.append(has_outcome)
            else:
                # Someone who has had the event is not lost, since their later outcomes are known.
                present.append((rows[LAST_PERIOD] >= visit_period) | had_event[:, visit_period])
            event_free.append(~had_event[:, outcome_period])
            if step.treatment:
                treatments[step.treatment] = rows[TREATMENTS][:, visit_period]
        return treatments | {
            "y": outcomes[:, horizon],
            PRESENT: np.column_stack([*present, has_outcome]),
            EVENT_FREE: np.column_stack(event_free),
        }

    def _place(self, period: int) -> str:
        """Return a phrase such as "month = 3" for a period."""
        return f"{self.time_column} = {self.labels[period]}"


class History:
    """This builds the summary of each person's past that the models at a later visit adjust for.

    A history holds the varying covariates and outcomes of the latest few visits in full. Of earlier
    visits it holds only the mean of each numeric column. The varying covariates of the first visit
    are not in it, because every model is given those.

    summary: the facts about the whole table, such as which covariates vary.
    rows: the data, with one row for each person.
    values: the matrices (people, columns) that have been built so far, each under a key.
    column_labels: the names and levels of their columns, under the same keys.
    """

    def __init__(self, summary: VisitSummary, rows: Rows) -> None:
        self.summary = summary
        self.rows = rows
        self.values: dict[str, Array] = {}
        self.column_labels: dict[str, Columns] = {}

    def keys(self, covariate_period: int, outcome_period: int) -> tuple[str, ...]:
        """Build the matrices of one step's history, store them in `values`, and return their keys.

        covariate_period: the last period whose varying covariates are known at this step.
        outcome_period: the last period whose outcome is known at this step.
        """
        summary = self.summary
        # Periods from this one on are kept in full, and earlier ones only as means.
        first_recent = max(outcome_period + 1 - TUNING.remembered_visits, 0)
        keys = []
        if summary.varying.names:
            keys += self._add(
                VARYING,
                self.rows[VARYING],
                summary.varying,
                first=1,
                first_recent=first_recent,
                last=covariate_period,
            )
            # Some covariates tend to be blank at the visit of an event, such as death, and so
            # reveal that visit's outcome. Hide them at the latest visit, if its outcome is still to
            # come.
            if summary.revealing_columns and covariate_period > outcome_period:
                latest_visit_key = keys[-1]  # `_add` returns its keys in order of time.
                keys[-1] = self._without_revealing_columns(latest_visit_key)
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
                last=outcome_period,
            )
        return tuple(keys)

    def _without_revealing_columns(self, key: str) -> str:
        """Store a copy of one visit's covariates that hides any whose blanks reveal the outcome.

        For example, a laboratory value may tend to be blank in the month of a death. The model of
        that month's treatment must not see the blank. So the whole column is set to 0 in the copy.

        `key` locates the visit's covariates in `values`. The copy's key is returned.
        """
        hidden_key = f"{key}, before the outcome"
        values = self.values[key].copy()
        values[:, list(self.summary.revealing_columns)] = 0
        self.values[hidden_key] = values
        self.column_labels[hidden_key] = self.column_labels[key]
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
                self.column_labels[key] = Columns(labels=((),) * len(titles), names=titles)
        for period in range(max(first, first_recent), last + 1):
            key = f"{kind} {period}"
            keys.append(key)
            self.values[key] = wide[:, period]
            titles = tuple(f"{name} at {labels[period]}" for name in columns.names)
            self.column_labels[key] = Columns(labels=columns.labels, names=titles)
        return keys
