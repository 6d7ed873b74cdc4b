"""Turn a panel's long rows into one row for each unit, and refuse a table that is no panel.

A long array has an entry for each row of the table. A wide one has the shape (units, periods, ...),
with NaN where a unit has no row.

A unit's start is its first treated period. Its base period is the last before the treatment can
have any effect. The inputs are the covariates and the `by` columns (the effect modifiers).
"""

from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.panel import HISTORIES, OUTCOMES, START_PERIOD, WEIGHT_FACTORS, PanelOptions
from fwlearn.core.parts import Parts
from fwlearn.core.rows import BY, GIVEN_FOLD, POSITION, ROW, STRATUM, Rows
from fwlearn.errors import DataError
from fwlearn.intake.layouts.long_rows import (
    ONE_VALUE,
    LongPartition,
    carry_forward,
    first_known,
    grouped_by_unit,
)
from fwlearn.intake.layouts.panel.calendar import Calendar
from fwlearn.intake.schema import Schema
from fwlearn.intake.tuning import TUNING
from fwlearn.tables.axis import Axis
from fwlearn.tables.spelling import as_text

# This stands for a start that is not known, because the row before the first treated is missing.
UNKNOWN_START = -1.0

# Under this key, a mask says whose start lies between two periods.
STARTS_BETWEEN = "_moved"

# Under this key, a (units, 4, inputs) mask says how each input behaves around the unit's start.
INPUT_TIMING = "_changes"
# These are the four positions on its second axis.
CHANGES_BEFORE = 0
CHANGES_AFTER = 1
KNOWN_ONLY_AFTER = 2
KNOWN_BEFORE_AND_AFTER = 3


def one_row_per_unit(rows: Parts[Rows], schema: Schema, calendar: Calendar) -> Parts[Rows]:
    """Return a row for each unit, in the order of their labels, however the table was split."""
    _refuse_too_wide(rows, schema, calendar)
    template = rows.from_first_piece(lambda part: part.take(np.arange(0)))
    by_unit = grouped_by_unit(rows, schema)
    return by_unit.map(lambda long: Reshaping(long, schema, calendar).unit_rows(template)).cached()


def _refuse_too_wide(rows: Parts[Rows], schema: Schema, calendar: Calendar) -> None:
    """Raise an error if the wide arrays, of every unit in every period, would not fit in memory.

    The limit applies to one partition's share of the arrays.
    """
    unit_count = len(cast(Axis, schema.units).levels)
    partition_count = 1 if rows.is_local else len(rows.map(len).gather())
    column_count = len(schema.request.inputs) + 1  # the inputs and the outcome
    entries = unit_count * len(calendar.times) * column_count / partition_count
    size = entries * TUNING.bytes_in_unit_and_period
    if size > TUNING.max_panel_bytes:
        raise DataError(
            f"{unit_count:,} units over {len(calendar.times):,} periods would need about "
            f"{size / 1e9:,.0f} GB of memory. Use longer periods or fewer covariates, or a Dask "
            "table with more partitions."
        )


class Reshaping(LongPartition):
    """This reshapes one partition of a panel from long to wide, so that each unit has one row.

    On the way, it finds the period in which each unit starts treatment. It also records whether
    each covariate changes before that start, and whether it changes after.
    """

    @property
    def options(self) -> PanelOptions:
        """Return the user's options for the difference in differences.

        They include the column of units, which units may be controls, and for how many periods the
        treatment is anticipated.
        """
        return cast(PanelOptions, self.schema.request.reading.layout)

    def unit_rows(self, template: Rows) -> Rows:
        """Reshape this partition into a `Rows` with one row for each unit.

        `template` is an empty `Rows` from the long table. The result copies its description of the
        columns.
        """
        request = self.schema.request
        self.refuse_repeated_rows(
            "If these are different people in each period (repeated cross-sections), pass "
            f"unit=None (--cross-sections), with cluster={self.options.unit!r}."
        )
        if "start" in self.values:
            start, starts_between = self._start_from_times()
        else:
            start = self._start_from_indicator()
            starts_between = np.zeros(len(start), bool)
        inputs = self.wide(self.long.x)
        outcomes = self.wide(self.long.y)
        first_inputs = first_known(inputs)
        input_timing = self._input_timing(inputs, first_inputs, outcomes, start)
        carry_forward(inputs)
        values = {
            POSITION: self.units.astype(np.int64),  # the unit's number in the whole table
            ROW: np.arange(len(self.units)),  # its row in this partition
            BY: first_known(self.wide(self.values[BY])),  # its first known `by` values
            OUTCOMES: outcomes,  # its outcome in every period
            START_PERIOD: start,  # its first treated period
            HISTORIES: inputs,  # its covariates in every period
            STARTS_BETWEEN: starts_between,  # whether it started between two observed times
            INPUT_TIMING: input_timing,  # whether each covariate changes before or after its start
        }
        # Add the columns that are only shown in tables, and then any strata and user's folds.
        values |= self.described_values()
        for key, name in ((STRATUM, request.strata), (GIVEN_FOLD, request.folds)):
            if key in self.values:
                values[key] = self.constant_within_units(self.values[key], name)
        # The variance treats each unit as independent, unless the user grouped them in clusters.
        independent_unit = self.units
        if template.clustered:
            independent_unit = self.constant_within_units(self.long.cluster, request.cluster)
        weight = self.long.weight[self.first_row]
        if request.weights is not None:
            weight, values[WEIGHT_FACTORS] = self._base_period_weights(start)
        return replace(
            template, values=values, x=first_inputs, weight=weight, unit=independent_unit
        )

    def _base_period_weights(self, start: Array) -> tuple[Array, Array]:
        """Return one sampling weight for each unit, and factors for how it changes over time.

        `start` is each unit's first treated period, or infinity if it is never treated. A treated
        unit gets the weight that it had in its base period. Any other unit gets its first known
        weight.

        The factors (units, periods) are the unit's weight in each period, divided by that one
        weight. They let a control be reweighted to the base period of any cohort.
        """
        weights = self.wide(self.long.weight)
        period_count = weights.shape[1]
        base = start - 1 - self.options.anticipation
        has_base = (base >= 0) & (start < period_count)
        at_base = weights[np.arange(len(start)), np.where(has_base, base, 0).astype(int)]
        first = first_known(weights)
        weight = np.where(has_base & ~np.isnan(at_base), at_base, first)
        return weight, weights / weight[:, None]

    def _input_timing(
        self, inputs: Array, first_inputs: Array, outcomes: Array, start: Array
    ) -> Array:
        """Mark, for each unit and input, how the input behaves before and after the unit's start.

        This shows which inputs (covariates and `by` columns) the treatment may have affected. The
        result is a mask of shape (units, 4, inputs). Its second axis is indexed by the constants
        CHANGES_BEFORE, CHANGES_AFTER, KNOWN_ONLY_AFTER and KNOWN_BEFORE_AND_AFTER. An input changes
        if it differs from the unit's first value, and is known if it is not missing. Periods in
        which the treatment is anticipated count as after the start.
        """
        periods = np.arange(len(self.calendar.times))
        is_after = periods >= start[:, None] - self.options.anticipation
        is_before = ~is_after
        known = ~np.isnan(inputs)
        changed = known & (inputs != first_inputs[:, None])

        def in_any_period(mask: Array, in_periods: Array) -> Array:
            return np.asarray((mask & in_periods[..., None]).any(axis=1))

        known_before = in_any_period(known, is_before)
        known_after = in_any_period(known, is_after)
        # A unit with no outcome before its start enters no comparison. So it is not marked as
        # KNOWN_ONLY_AFTER, which could get the input refused.
        has_outcome_before = (~np.isnan(outcomes) & is_before).any(axis=1, keepdims=True)
        timing = np.empty((len(self.units), 4, inputs.shape[2]), bool)
        timing[:, CHANGES_BEFORE] = in_any_period(changed, is_before)
        timing[:, CHANGES_AFTER] = in_any_period(changed, is_after)
        timing[:, KNOWN_ONLY_AFTER] = known_after & ~known_before & has_outcome_before
        timing[:, KNOWN_BEFORE_AND_AFTER] = known_before & known_after
        return timing

    def _column_name(self, key: str) -> str:
        """Return the name of the column whose role has this key, such as "time"."""
        return self.schema.request.roles[key].names[0]

    def _start_from_times(self) -> tuple[Array, Array]:
        """Return each unit's first treated period, from a column of the times of starting.

        The second result marks the units that start between two periods. They are given the later
        period.
        """
        times = self.calendar.never_as_infinite(self.values["start"])
        if len(times):
            # Blanks are infinite here. A unit's rows from before its treatment may leave the start
            # blank, so fill those rows with the start that its other rows give.
            earliest = np.minimum.reduceat(times, self.first_row)[self.unit_of_row]
            is_blank_before_start = np.isinf(times) & (self.values["time"] < earliest)
            times = np.where(is_blank_before_start, earliest, times)
        advice_if_starts_differ = ONE_VALUE
        unit_times = self.constant_within_units(
            times, self._column_name("start"), advice_if_starts_differ
        )
        return self.calendar.period_of(unit_times), self.calendar.is_between(unit_times)

    def _start_from_indicator(self) -> Array:
        """Return each unit's first treated period, from a column that is 1 while it is treated.

        A unit that is never treated gets infinity. A unit gets `UNKNOWN_START` if it has no row in
        the period just before its first treated row, since it may have started earlier.

        Raise an error if the column is not 0/1, or if a unit's treatment switches off again.
        """
        name = self._column_name("on")
        values = self.values["on"]
        not_binary = np.flatnonzero((values != 0) & (values != 1))
        if len(not_binary):
            row = not_binary[0]
            raise DataError(
                f"The treatment {name!r} must be 0/1, booleans or yes/no, but is "
                f"{as_text(float(values[row]))} for {self.describe_unit(self.unit_of_row[row])}. "
                "If it holds the time at which treatment starts, pass it as first_treated "
                "(--first-treated)."
            )
        indicator = self.wide(values)
        is_treated = indicator == 1
        is_untreated = indicator == 0
        first_treated = np.argmax(is_treated, axis=1)
        start = np.where(is_treated.any(axis=1), first_treated, np.inf)

        periods = np.arange(len(self.calendar.times))
        switched_off = np.argwhere(is_untreated & (periods > start[:, None]))
        if len(switched_off):
            unit, period = switched_off[0]
            raise DataError(
                f"The treatment {name!r} switches off, as for {self.describe_unit(unit)} at "
                f"{self.describe_period(period)}. It must stay on once it starts. For the effect "
                "of ever having been treated, give each unit's first time as first_treated."
            )
        starts_after_first_period = (start > 0) & np.isfinite(start)
        period_before = np.maximum(first_treated - 1, 0)
        untreated_just_before = is_untreated[np.arange(len(start)), period_before]
        is_unknown = starts_after_first_period & ~untreated_just_before
        return np.where(is_unknown, UNKNOWN_START, start)


def changing_inputs(rows: Parts[Rows], schema: Schema) -> Array:
    """Mark the inputs (covariates and `by` columns) that change over time within a unit.

    Raise an error for an input that the treatment may have affected. There are three cases:

    1. A `by` column changes, but only after units start treatment.
    2. A `by` column changes, and for some unit it is first recorded after the start.
    3. An input is first recorded after the start for some unit, and nothing shows that the input is
       fixed. That is, no unit has it recorded both before and after the start.
    """
    request = schema.request
    unit_axis = cast(Axis, schema.units)
    # This array (4, inputs) counts the units in which each input changes before the start, changes
    # after it, is known only after it, or is known both before and after it.
    unit_counts = rows.total(lambda part: part[INPUT_TIMING].sum(axis=0))
    changes = unit_counts[CHANGES_BEFORE] + unit_counts[CHANGES_AFTER] > 0
    for column, name in enumerate(request.inputs):
        counts = unit_counts[:, column]
        is_modifier = name in request.modifiers
        is_changing_modifier = is_modifier and changes[column]
        never_seen_across_start = not counts[KNOWN_BEFORE_AND_AFTER]
        if is_modifier and counts[CHANGES_AFTER] and not counts[CHANGES_BEFORE]:
            # This is case 1.
            timing = CHANGES_AFTER
            reason = "it changes only in treated periods"
        elif counts[KNOWN_ONLY_AFTER] and (is_changing_modifier or never_seen_across_start):
            # These are cases 2 and 3.
            timing = KNOWN_ONLY_AFTER
            reason = "it is first known after the start"
        else:
            continue
        examples = np.concatenate(rows.map(partial(_first_unit_with, timing, column)).gather())
        noun = "`by` column" if is_modifier else "covariate"
        raise DataError(
            f"The treatment could have changed the {noun} {name!r}: {reason}, as for "
            f"{unit_axis.name} = {unit_axis.levels[examples[0]]}. Use a value from before any "
            "treatment. If it is fixed, fill it into the earlier rows."
        )
    return changes


def _first_unit_with(timing: int, column: int, part: Rows) -> Array:
    """Find a unit to name in the error about an input that the treatment may have affected.

    The result is an array with the code of the partition's first such unit, or is empty.

    timing: what to look for. CHANGES_AFTER finds a unit whose input changes after its treatment
        starts. KNOWN_ONLY_AFTER finds a unit whose input is first recorded after the start.
    column: the input's position among the inputs.
    """
    return part[POSITION][part[INPUT_TIMING][:, timing, column]][:1]
