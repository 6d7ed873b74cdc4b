"""Read a table in the person-time layout, which has a row for each person and time.

The table is reshaped to have one row for each person. A horizon is a time at which the outcome is
to be estimated. A period is a position among the table's distinct times: with visits in months 0, 6
and 12, month 12 is period 2. A plan says which treatment to give at each visit.
"""

from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd

from fwlearn.core.arrays import Array
from fwlearn.core.findings import Findings
from fwlearn.core.notices import Code
from fwlearn.core.parts import Parts
from fwlearn.core.rows import Rows
from fwlearn.core.text import listed
from fwlearn.core.visits import PersonTime
from fwlearn.errors import DataError
from fwlearn.intake.encoding import Encoded
from fwlearn.intake.layouts.base import Units
from fwlearn.intake.layouts.long_rows import grouped_by_unit, unit_index
from fwlearn.intake.layouts.panel.calendar import Calendar
from fwlearn.intake.layouts.plain import PlainLayout
from fwlearn.intake.layouts.visits.event_blanks import columns_that_reveal_events
from fwlearn.intake.layouts.visits.horizon import VisitSummary
from fwlearn.intake.layouts.visits.people import (
    CARRIED,
    CHANGED,
    HAS_ROW,
    LAST_PERIOD,
    NO_LATE_ENTRY,
    OUTCOMES,
    People,
)
from fwlearn.intake.levels import SiteAdjusted
from fwlearn.intake.request import Request
from fwlearn.intake.schema import Schema
from fwlearn.intake.tuning import TUNING
from fwlearn.tables.axis import Axis
from fwlearn.tables.spelling import quote_some

# `Rows.fixed_choices` holds the table's `VisitSummary` and its `Calendar` under these keys.
VISIT_SUMMARY = "_visit summary"
CALENDAR = "_calendar"


class PersonTimeLayout(PlainLayout):
    """This layout reads a table with a row for each person and time, and gives a row per person."""

    absorbs_sites = False

    def __init__(self, options: PersonTime) -> None:
        self.options = options
        self.unit = options.unit

    def settle(self, request: Request) -> Request:
        """Add to the request the clusters that a table of repeated visits implies.

        The people become the clusters if the user gave survey strata but no clusters.

        A survey's variance counts the sampled units in each stratum. Without clusters it would
        count the table's rows, which here are visits and not people.
        """
        if request.strata and not request.cluster:
            return replace(request, cluster=self.unit)
        return request

    def arrange(self, encoded: Encoded, findings: Findings) -> Units:
        """Reshape the table to one row for each person, and check its visits and missing outcomes.

        The result also holds a copy of the estimand whose `horizon` is filled in with the table's
        own times. By default those are all the times at which there are outcomes.
        """
        schema = encoded.schema
        request = schema.request
        calendar = self._calendar(encoded)
        rows = _one_row_per_person(encoded.rows, schema, calendar)
        person_count = rows.total(len)
        summary = self._summarise(rows, schema, calendar)
        horizon_periods = self._horizon_periods(summary, calendar)
        self._check_attrition(summary, horizon_periods, person_count, request)
        self._check_missing_visits(rows, summary, max(horizon_periods), schema, findings)
        self._check_first_treatments(rows, summary, request)
        # Find any covariates whose blanks give away the event, as in the month of a death.
        revealing = columns_that_reveal_events(rows, summary, findings)
        summary = replace(summary, revealing_columns=revealing)

        ready_rows = rows.map(partial(_ready_for_folds, summary, calendar, max(horizon_periods)))
        schema = self._with_horizons(schema, calendar, horizon_periods)
        people_by_partition = rows.map(len).gather()
        # Results for each person are labelled by a pandas index only if there is one partition.
        index = unit_index(cast(Axis, schema.units)) if len(people_by_partition) == 1 else None
        return Units(
            encoded=replace(encoded, schema=schema),
            # This field holds the rows to score. This layout makes no adjustment for sites.
            site_adjusted=SiteAdjusted.without_sites(ready_rows),
            used_count=person_count,
            size=person_count,  # the sample size that sets the default number of repeats
            lengths=people_by_partition,
            index=index,
        )

    def _with_horizons(self, schema: Schema, calendar: Calendar, periods: list[int]) -> Schema:
        """Copy the schema, and set its estimand's `horizon` to the times of `periods`."""
        horizons = [_as_key(calendar, period) for period in periods]
        # Unless the user named a single horizon, the call gives a family of fits, one for each.
        is_family = self.options.horizon is None or isinstance(self.options.horizon, tuple)
        estimand: Any = schema.request.estimand
        estimand = replace(estimand, horizon=horizons if is_family else horizons[0])
        return replace(schema, request=replace(schema.request, estimand=estimand))

    def rows_for(self, request: Request, rows: Rows) -> Rows:
        """Prepare the people's rows for the fit at one horizon, which `request` names.

        The result has the outcome at that time as "y", and the treatments, covariate histories and
        attendance up to then.
        """
        options_of_fit = cast(PersonTime, request.reading.layout)
        horizon = options_of_fit.horizon
        # `arrange` put these two in `fixed_choices`, which holds what is the same in every fold.
        calendar: Calendar = rows.fixed_choices[CALENDAR]
        visits: VisitSummary = rows.fixed_choices[VISIT_SUMMARY]
        horizon_period = _period_at(calendar, horizon)
        return visits.up_to(horizon_period, rows)  # This drops everything after the horizon.

    def _calendar(self, encoded: Encoded) -> Calendar:
        """Collect the table's distinct times, and check that they are visits that people share.

        It is an error if there are too many times, or if people have rows at too few of them, as
        when each person came on their own dates. It is also an error if a treatment plan lists a
        different number of treatments than there are times.
        """
        schema = encoded.schema
        name = schema.request.roles["time"].names[0]
        is_dated = encoded.table_summary.summaries[name].kind == "date"
        times = np.unique(np.concatenate(encoded.rows.map(_distinct_times).gather()))
        calendar = Calendar(times, is_dated)
        if len(times) > TUNING.most_visit_times:
            raise DataError(
                f"The time {name!r} has {len(times):,} different values, and the limit is "
                f"{TUNING.most_visit_times}. {_advice_on_bins(name, is_dated)}"
            )
        # `plan_keys` has one entry for plans that never change, and otherwise one for each time.
        plan_length = len(self.options.plan_keys)
        if plan_length > 1 and plan_length != len(times):
            raise DataError(
                f"A plan must be one label, or one for each of the {len(times)} values of "
                f"{name!r}, and not {plan_length} labels."
            )

        def count_visits(long: Any) -> Array:
            """Count the rows, and the rows that there would be if nobody skipped a visit."""
            periods = np.searchsorted(times, long.values[long.keys.index("time")])
            last_periods = pd.Series(periods).groupby(long.unit).max()
            return np.array([len(periods), np.sum(last_periods + 1)])

        attended, possible = grouped_by_unit(encoded.rows, schema).total(count_visits)
        if attended < TUNING.least_attended_share * possible:
            raise DataError(
                f"People have rows at only {attended / possible:.0%} of the {len(times)} values of "
                f"{name!r} up to their last, so these are not visits that they share. "
                f"{_advice_on_bins(name, is_dated)}"
            )
        return calendar

    def _summarise(self, rows: Parts[Rows], schema: Schema, calendar: Calendar) -> VisitSummary:
        """Count who remains at each time, and find whether any person or plan changes treatment."""
        options = self.options
        periods = np.arange(len(calendar.times))

        def count(part: Rows) -> list[Array]:
            """Count each period's outcomes and remaining people, and all changes of treatment."""
            outcomes = part[OUTCOMES]
            # This is false throughout, unless the outcome is an event that ends follow-up.
            had_event = (outcomes == 1) & options.terminal
            # Someone who has had the event is not lost, since their later outcomes are known.
            remains = (part[LAST_PERIOD][:, None] >= periods) | had_event
            changes = np.sum(part.values.get(CHANGED, 0))  # A study with no treatment has none.
            return [np.sum(~np.isnan(outcomes), axis=0), remains.sum(axis=0), changes]

        outcome_counts, remaining_counts, change_count = rows.total(count)
        # One entry of `plan_keys` stands for what all the plans give at one time. Two entries
        # differ only if a plan changes treatment, as in (1, 1, 0). A person can then depart from
        # that plan just by keeping the same treatment.
        some_plan_changes = len(set(options.plan_keys)) > 1
        return VisitSummary(
            options=options,
            time_column=schema.request.roles["time"].names[0],
            labels=tuple(str(calendar.label(time)) for time in calendar.times),
            varying=schema.input_columns(options.varying),
            treatment_changes=bool(change_count) or some_plan_changes,
            outcome_counts=outcome_counts,
            remaining_counts=remaining_counts,
        )

    def _horizon_periods(self, summary: VisitSummary, calendar: Calendar) -> list[int]:
        """Find the position, among the table's times, of each time at which an estimate is wanted.

        Those times are the horizons. By default they are all the times that have outcomes. It is an
        error to ask for any other time.
        """
        periods_with_outcomes = np.flatnonzero(summary.outcome_counts).tolist()
        asked = self.options.horizon
        if asked is None:
            return periods_with_outcomes
        periods = []
        for horizon in asked if isinstance(asked, tuple) else [asked]:
            periods.append(_period_at(calendar, horizon))
            if periods[-1] not in periods_with_outcomes:
                labels = quote_some([summary.labels[period] for period in periods_with_outcomes])
                raise DataError(
                    f"The horizon {horizon!r} is not a value of {summary.time_column!r} at which "
                    f"there are outcomes. Choose from {labels}."
                )
        return periods

    def _check_attrition(
        self, summary: VisitSummary, periods: list[int], people: int, request: Request
    ) -> None:
        """Raise an error if anyone lacks an outcome at a horizon, unless `attrition` is set.

        `periods` lists the horizons, and `people` is the number of people in the table.
        """
        for period in periods:
            missing = people - summary.outcome_counts[period]
            if missing and not self.options.attrition:
                raise DataError(
                    f"{missing:,} of {people:,} people have no {request.estimand.outcome!r} at "
                    f"{summary.time_column} = {summary.labels[period]}. If they left, model "
                    "that with attrition=True (--attrition). If the outcome is an event that ended "
                    "their follow-up, pass terminal=True (--terminal)."
                )

    def _check_first_treatments(
        self, rows: Parts[Rows], summary: VisitSummary, request: Request
    ) -> None:
        """Raise an error if there is a plan whose first treatment nobody got at the first time.

        The usual cause is a baseline visit at which nobody is treated yet, so that nobody can
        follow the plan "always treat". The check applies only if the treatment changes over time.
        """
        for arm in set(self.options.first_arms):
            if summary.treatment_changes and not rows.total(partial(_count_starting, arm)):
                treatment = request.roles["a"].names[0]
                first_time = f"{summary.time_column} = {summary.labels[0]}"
                raise DataError(
                    f"At the first time, {first_time}, nobody has the value of {treatment!r} with "
                    "which one plan starts. If that visit came before any treatment, drop its rows "
                    "and keep its measurements as covariates. Or list each plan's treatment at "
                    "every time, as in treated=(0, 1, 1) and control=(0, 0, 0)."
                )

    def _check_missing_visits(
        self,
        rows: Parts[Rows],
        summary: VisitSummary,
        horizon: int,
        schema: Schema,
        findings: Findings,
    ) -> None:
        """Tell the user how missing visits up to the period `horizon` were handled.

        One note counts the skipped visits. Another counts the unused rows that come after a
        person's last outcome. A third names any `by` columns that vary over time.

        If the treatment changes over time, an unrecorded treatment is carried forward with a
        warning. An unrecorded first treatment then raises an error.
        """
        periods = np.arange(len(summary.labels))

        def count(part: Rows) -> dict[str, int]:
            # A person is followed up to their last period with an outcome. `LAST_PERIOD` is -1 for
            # someone with no outcome, who is followed in period 0 only.
            last_followed = np.maximum(part[LAST_PERIOD], 0)
            is_followed = periods <= last_followed[:, None]  # It is (people, periods).
            # `CARRIED` marks the periods in which a followed person has no recorded treatment.
            is_unrecorded = part.values.get(CARRIED, np.zeros_like(is_followed))
            return {
                "skipped": np.sum((is_followed & ~part[HAS_ROW])[:, : horizon + 1]),
                "after leaving": np.sum((~is_followed & part[HAS_ROW])[:, : horizon + 1]),
                "carried": np.sum(is_unrecorded[:, 1 : horizon + 1]),
                "no first treatment": np.sum(is_unrecorded[:, 0]),
            }

        counts = rows.total(count)
        request = schema.request
        if counts["skipped"]:
            findings.note(f"Visits skipped by people who were seen later: {counts['skipped']:,}.")
        if counts["after leaving"]:
            findings.note(
                f"Up to {summary.time_column} = {summary.labels[horizon]}, "
                f"{counts['after leaving']:,} rows come after a person's last outcome. Those "
                "people had left, so the rows were not used."
            )
        # If a `by` column changes over time, the curve is a function of its first value.
        varying_by = [name for name in request.by if name in self.options.varying]
        if varying_by:
            findings.note(f"The curve is in each person's first value of {listed(varying_by)}.")
        if not summary.treatment_changes:
            return
        treatment = request.roles["a"].names[0]
        if counts["no first treatment"]:
            raise DataError(
                f"The treatment {treatment!r} changes over time, and is not recorded at the first "
                f"time for {counts['no first treatment']:,} people. {NO_LATE_ENTRY}"
            )
        if counts["carried"]:
            findings.warn(
                Code.CARRIED_FORWARD,
                f"The treatment {treatment!r} is not recorded at {counts['carried']:,} visits of "
                "people who were seen later. It was taken to continue from the visit before. If it "
                "may have changed, add those rows with the treatment that was given.",
                subject=treatment,
            )


def _one_row_per_person(long_rows: Parts[Rows], schema: Schema, calendar: Calendar) -> Parts[Rows]:
    """Reshape a table with a row for each person and time into one with a row for each person."""
    # This has no rows. It only passes the columns' names and levels on to the result.
    template = long_rows.from_first_piece(lambda part: part.take(np.arange(0)))
    by_person = grouped_by_unit(long_rows, schema)
    return by_person.map(lambda long: People(long, schema, calendar).rows(template)).cached()


def _ready_for_folds(
    summary: VisitSummary, calendar: Calendar, last_horizon: int, part: Rows
) -> Rows:
    """Prepare one partition of people for being divided into folds.

    "y" is set to the outcome in the period `last_horizon`. This "y" is a placeholder, which lets
    the folds be balanced on whose outcome is missing.

    `summary` counts who remains at each time, and `calendar` lists the table's times. Both are
    attached to the rows, so that each fit can later truncate people's histories at its horizon.
    """
    needed_only_for_checks = (HAS_ROW, CARRIED, CHANGED)
    values = {key: array for key, array in part.values.items() if key not in needed_only_for_checks}
    values["y"] = part[OUTCOMES][:, last_horizon]
    return replace(part, values=values, fixed_choices={VISIT_SUMMARY: summary, CALENDAR: calendar})


def _count_starting(arm: int, part: Rows) -> int:
    """Count the people whose first treatment is this arm."""
    return int(np.sum(part["a"] == arm))


def _distinct_times(part: Rows) -> Array:
    """Return the distinct times of the visits in one partition, in order."""
    return np.unique(part["time"])


def _period_at(calendar: Calendar, horizon: Any) -> int:
    """Return the position of the time `horizon` among the table's times, or -1 if it is absent."""
    matches = np.flatnonzero(np.isclose(calendar.times, calendar.time_of(horizon), rtol=1e-12))
    return int(matches[0]) if len(matches) else -1


def _as_key(calendar: Calendar, period: int) -> Any:
    """Return a period's time as a number or a pandas timestamp.

    With several horizons, this is the key by which the user picks out the fit at that time.
    """
    label = calendar.label(calendar.times[period])
    return pd.Timestamp(label) if calendar.dated else label


def _advice_on_bins(name: str, is_dated: bool) -> str:
    """Advise how to turn visits on each person's own days into times that everyone shares."""
    days = f"data[{name!r}]"
    if is_dated:
        days = "days_since_their_first_visit"
    return (
        "If each person came on their own days, bin the time since their start into planned "
        f"visits, as in data['month'] = ({days} / 30).round(), and keep one row for each person in "
        "each bin."
    )
