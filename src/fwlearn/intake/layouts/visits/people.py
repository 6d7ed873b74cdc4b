"""Reshape a person-time table to one row for each person, and check that it is consistent.

A period is a position among the table's distinct times. At each time, the varying covariates are
measured first, then the treatment is given, and then the outcome is seen. Someone has left after
their last row with an outcome.
"""

from dataclasses import replace
from typing import cast

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.rows import BLOCK, BY, GIVEN_FOLD, POSITION, ROW, STRATUM, Rows
from fwlearn.core.visits import PersonTime
from fwlearn.errors import DataError
from fwlearn.intake.layouts.long_rows import LongPartition, carry_forward, first_known
from fwlearn.tables.spelling import as_text

# This array (people, periods) holds the outcomes. An event that ends follow-up stays 1 thereafter.
OUTCOMES = "_outcomes"
# This array (people, periods, columns) holds the varying covariates.
VARYING = "_varying"
# This array (people, periods) has bit k set where the treatment is the one that plan k gives.
TREATMENTS = "_treatments"
# This array holds each person's last period with an outcome, or -1 if they have none.
LAST_PERIOD = "_last period"
# This array (people, periods) marks where a person has a row.
HAS_ROW = "_has row"
# This array (people, periods) marks where an unrecorded treatment was taken from the visit before.
CARRIED = "_carried"
# This array (people, periods) marks where the treatment differs from that of the visit before.
CHANGED = "_changed"

NO_LATE_ENTRY = (
    "Late entry is not supported: count the time from each person's own start, so that all have a "
    "row at the first time."
)


class People(LongPartition):
    """This class reshapes one partition of a person-time table into a row for each person."""

    @property
    def options(self) -> PersonTime:
        """Return the `PersonTime` record, in which the estimand describes its table of visits.

        It names the column of people, the covariates that vary over time, the time of the outcome
        and the plans of treatment. It also says whether people may leave, and whether the outcome
        ends follow-up.
        """
        return cast(PersonTime, self.schema.request.reading.layout)

    def rows(self, template: Rows) -> Rows:
        """Return the partition's data with one row for each person.

        `template` is an empty `Rows`, from which the result takes its columns' names and levels and
        its other settings.
        """
        request = self.schema.request
        self.refuse_repeated_rows("If two visits fell at one time, keep one of them.")
        people = self.units  # These are the people's numbers in the whole table.
        # `self.long` holds the partition's original rows, and `self.values` their columns by key.
        # `wide` turns a column into a matrix (people, periods), with NaN where there is no row.
        has_row = ~np.isnan(self.wide(self.values["time"]))
        outcomes = self.wide(self.long.y)
        periods = np.arange(outcomes.shape[1])
        # This is each person's last period with an outcome, or -1 if they have none.
        last_period = np.max(np.where(np.isnan(outcomes), -1, periods), axis=1, initial=-1)
        if self.options.terminal:  # The outcome is an event that ends follow-up, such as death.
            self._refuse_late_entry(~has_row[:, 0])
            outcomes = self._cumulative_events(outcomes, last_period)

        varying_columns = [request.inputs.index(name) for name in self.options.varying]
        varying = self.wide(self.long.x[:, varying_columns])
        values = (
            self._design_values()  # any blocks, strata, user's folds and known propensities
            | self.described_values()  # the columns that are only shown in tables
            | {
                POSITION: people.astype(np.int64),  # each person's position in the whole table
                ROW: np.arange(len(people)),  # each person's row in this partition
                BY: self._baseline_values(self.values[BY], request.by),
                OUTCOMES: outcomes,
                VARYING: varying,
                LAST_PERIOD: last_period,
                HAS_ROW: has_row,
            }
        )
        has_treatment = bool(self.options.first_arms)  # These are the plans' first treatments.
        if has_treatment:
            values |= self._treatment_values(last_period)

        # The independent units are the clusters, if there are any, and otherwise the people.
        independent_unit = people
        if template.clustered:
            independent_unit = self.constant_within_units(self.long.cluster, request.cluster)
        return replace(
            template,
            values=values,
            x=self._baseline_values(self.long.x, request.inputs),
            weight=self.constant_within_units(self.long.weight, request.weights),
            unit=independent_unit,
        )

    def _baseline_values(self, matrix: Array, names: tuple[str, ...]) -> Array:
        """Return each person's baseline value of every column of `matrix`.

        `matrix` has a row for each person and time, and `names` names its columns. A varying
        covariate gives its value at the first time. Any other column must be the same in all of a
        person's rows in which it is not blank, or an error is raised.
        """
        at_start = np.empty((len(self.units), len(names)))
        for column, name in enumerate(names):
            values = matrix[:, column]
            if name in self.options.varying:
                at_start[:, column] = self.wide(values)[:, 0]
            else:
                advice = "If it is measured at each visit, list it in varying= (--varying)."
                at_start[:, column] = self.constant_within_units(values, name, advice)
        return at_start

    def _design_values(self) -> dict[str, Array]:
        """Return each person's values of the columns that describe the study's design, by key.

        They are the randomisation block, the survey stratum, the user's own fold and the
        probability of the first treatment. Only those that the user gave are returned.
        """
        request = self.schema.request
        values = {}
        design = {BLOCK: request.blocks, STRATUM: request.strata, GIVEN_FOLD: request.folds}
        for key, name in design.items():
            if key in self.values:
                values[key] = self.constant_within_units(self.values[key], name)
        # A person-time table has roles for the outcome, the treatment, the time, and the
        # treatment's agreement with the plans (`plan_keys`). Any other role is a probability of
        # treatment.
        usual_roles = {"y", "a", "time", *self.options.plan_keys}
        for key in request.roles.keys() - usual_roles:
            probabilities = self.wide(self.values[key])  # It is (people, periods).
            values[key] = first_known(probabilities)  # each person's earliest non-missing value
        return values

    def _refuse_late_entry(self, is_late: Array) -> None:
        """Raise an error if `is_late` marks anyone, as having no row at the first time."""
        if is_late.any():
            raise DataError(
                f"{self.describe_unit(int(is_late.argmax()))} has no row at the first time, "
                f"{self.describe_period(0)}. {NO_LATE_ENTRY}"
            )

    def _cumulative_events(self, outcomes: Array, last_period: Array) -> Array:
        """Say whether each person has had the event by each time, or give NaN once they have left.

        An error is raised for an outcome other than 0 or 1, or for any outcome after the event.

        outcomes (people, periods): the recorded outcomes, with NaN where there is none.
        last_period (people,): each person's last period with an outcome.
        """
        name = self.schema.request.estimand.outcome
        is_invalid = ~np.isnan(outcomes) & ~np.isin(outcomes, (0, 1))
        if is_invalid.any():
            person, period = np.argwhere(is_invalid)[0]
            raise DataError(
                f"With terminal=True the outcome {name!r} must be 0 or 1, but it is "
                f"{as_text(float(outcomes[person, period]))} for {self.describe_unit(person)} at "
                f"{self.describe_period(period)}."
            )
        periods = np.arange(outcomes.shape[1])
        is_event = outcomes == 1
        is_event_with_later_outcome = is_event & (periods < last_period[:, None])
        if is_event_with_later_outcome.any():
            person, period = np.argwhere(is_event_with_later_outcome)[0]
            raise DataError(
                f"The event ends follow-up, but {self.describe_unit(person)} has {name} = 1 at "
                f"{self.describe_period(period)} and then another row, at "
                f"{self.describe_period(last_period[person])}. The outcome must be 1 only in the "
                "row where the event happens, and any later rows must be removed."
            )
        has_had_event = np.logical_or.accumulate(is_event, axis=1)
        is_known = has_had_event | (periods <= last_period[:, None])
        return np.where(is_known, has_had_event, np.nan)

    def _treatment_values(self, last_period: Array) -> dict[str, Array]:
        """Return the arrays that describe each person's treatments over time.

        `last_period` is each person's last period with an outcome, or -1 if they have none. The
        result has these entries:

        - "a" holds each person's first treatment.
        - `TREATMENTS` compares each period's treatment with the two plans, such as "never treat"
          and "always treat". The code is 1 for a match with the control plan, 2 for the treated
          plan, 3 for both plans and 0 for neither.
        - `CARRIED` marks the periods with no treatment recorded. The previous treatment is taken to
          have continued in them.
        - `CHANGED` marks the periods in which the treatment differs from the previous one.
        """
        name = self.schema.request.roles["a"].names[0]
        periods = np.arange(len(self.calendar.times))
        # Someone with no outcome is followed in period 0 only.
        is_followed = periods <= np.maximum(last_period, 0)[:, None]
        arms = self.wide(self.values["a"])
        first_arm = first_known(arms)
        if np.isnan(first_arm).any():
            person = self.describe_unit(int(np.isnan(first_arm).argmax()))
            raise DataError(
                f"The treatment {name!r} is missing in every row of {person}. Fill it in, or leave "
                "that person out."
            )

        treatments, changed = self._agreement_with_plans(is_followed)
        return {
            "a": first_arm,
            TREATMENTS: treatments,
            CARRIED: is_followed & np.isnan(arms),
            CHANGED: changed,
        }

    def _agreement_with_plans(self, is_followed: Array) -> tuple[Array, Array]:
        """Return which plans each treatment agrees with, and a mask of where the treatment changed.

        A plan says which treatment to give in each period. Agreement is coded 1 for the control
        plan, 2 for the treated plan, 3 for both and 0 for neither. For example, let the control
        plan be (0, 0) and the treated plan (0, 1). The treatments (0, 1) then get the codes (3, 2).

        An unrecorded treatment is taken to continue from the period before. An unrecorded first
        treatment is taken to be the earliest recorded one.

        `is_followed` marks the periods up to each person's last outcome. It and both results have
        the shape (people, periods).
        """
        # Each period has a pair of planned treatments, such as (control 0, treated 1). For each
        # distinct pair, `self.values` has a column that codes all the rows against that pair.
        # `plan_keys` names each period's column. If the plans never change, it has only one key.
        key_of_period = np.broadcast_to(self.options.plan_keys, len(self.calendar.times))
        agreement = np.empty(is_followed.shape)
        changed = np.zeros(is_followed.shape, bool)
        for key in set(self.options.plan_keys):
            codes = self.wide(self.values[key])
            codes[:, 0] = first_known(codes)
            carry_forward(codes)
            uses_key = key_of_period == key
            agreement[:, uses_key] = codes[:, uses_key]
            # Against the pair (0, 0), treatments 1 and 2 both get the code 0. So a change of
            # treatment may show in only some columns, and every column is searched.
            changed[:, 1:] |= is_followed[:, 1:] & (codes[:, 1:] != codes[:, :-1])
        return agreement, changed
