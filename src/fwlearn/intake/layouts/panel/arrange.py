"""Run the steps that turn a panel's checked rows into the units that are scored.

A cohort is the units that start treatment in the same period. Its base period is the last one
before the treatment can have an effect. A cell is the difference in differences for one cohort in
one period: the cohort's change in outcome since the base period, less the controls' change.
"""

from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.findings import Findings
from fwlearn.core.panel import HISTORIES, OUTCOMES, PANEL, WEIGHT_FACTORS, Panel, PanelOptions
from fwlearn.core.parts import Parts
from fwlearn.core.rows import BY, Rows
from fwlearn.errors import DataError
from fwlearn.intake.encoding import Encoded
from fwlearn.intake.layouts.base import Units
from fwlearn.intake.layouts.long_rows import unit_index
from fwlearn.intake.layouts.panel.calendar import Calendar
from fwlearn.intake.layouts.panel.cells import build_panel
from fwlearn.intake.layouts.panel.notes import (
    is_in_some_cell,
    note_design,
    note_unusual_units,
    warn_of_doubtful_times,
    warn_of_few_units,
)
from fwlearn.intake.layouts.panel.reshape import (
    INPUT_TIMING,
    KNOWN_ONLY_AFTER,
    STARTS_BETWEEN,
    changing_inputs,
    one_row_per_unit,
)
from fwlearn.intake.levels import SiteAdjusted
from fwlearn.intake.schema import Schema
from fwlearn.intake.tuning import TUNING
from fwlearn.tables.axis import Axis


def arrange_panel(encoded: Encoded, options: PanelOptions, findings: Findings) -> Units:
    """Reshape a panel to a row for each unit, check it, and plan its differences in differences.

    Each difference in differences, for one cohort in one period, is called a cell. Only the units
    that are treated, or are controls, in some cell are returned.
    """
    schema = encoded.schema
    request = schema.request
    unit_axis = cast(Axis, schema.units)
    calendar = read_calendar(encoded)
    rows = one_row_per_unit(encoded.rows, schema, calendar)
    _refuse_cross_sections(rows, unit_axis)

    # This is a mask of the inputs (covariates and `by` columns) that change over time.
    changing = changing_inputs(rows, schema)
    # These are the positions, among all the inputs, of the covariates that change.
    changing_covariates = tuple(
        column
        for column, name in enumerate(request.inputs)
        if changing[column] and name in request.estimand.covariates
    )
    panel = build_panel(rows, options, calendar, changing_covariates, findings)
    warn_of_doubtful_times(encoded.rows, panel, calendar, findings)
    changing_names = [request.inputs[column] for column in changing_covariates]
    note_design(panel, options, calendar, changing_names, findings)
    _check_changing_modifiers(rows, schema, changing, findings)
    note_unusual_units(rows, panel, options, unit_axis, findings)

    weights_change = request.weights is not None and bool(rows.total(_count_changing_weights))
    if weights_change:
        findings.note(
            f"The weights {request.weights!r} change over time. Each comparison uses those of its "
            "base period."
        )
    # A small panel gets linear models, fitted to all its units without folds.
    if _is_small(rows.total(len), schema):
        panel = replace(panel, is_small=True)
        schema = replace(schema, fits_all_rows=True)
        encoded = replace(encoded, schema=schema)

    kept = rows.map(partial(_units_to_score, panel, changing, weights_change)).cached()
    used = kept.total(len)
    _require_enough_units(used, schema, unit_axis)
    warn_of_few_units(kept, panel, request.cluster, findings)
    partition_lengths = rows.map(len).gather()  # These include the units that were left out.
    # Results for each unit are labelled by a pandas index only if the table is in one partition.
    index = unit_index(unit_axis) if len(partition_lengths) == 1 else None
    return Units(
        encoded=encoded,
        site_adjusted=SiteAdjusted.without_sites(kept),
        used_count=used,
        size=_size_for_choosing_repeats(used, panel),
        lengths=partition_lengths,
        index=index,
    )


def _size_for_choosing_repeats(unit_count: int, panel: Panel) -> int:
    """Return the sample size that is used to choose how many times a panel's folds are drawn.

    A smaller sample gets more draws. The size is units * max(periods / 2, cells / k), where k is
    `TUNING.cells_worth_one_row`. So with two periods, the size is the number of units.

    The size grows with the cells because each cell has separate models, and their noise from the
    folds averages out.
    """
    # The rows per unit are doubled, and the product is then halved, to work in whole numbers.
    twice_rows_per_unit = max(
        len(panel.periods), 2 * len(panel.cells) // TUNING.cells_worth_one_row
    )
    return unit_count * twice_rows_per_unit // 2


def read_calendar(encoded: Encoded) -> Calendar:
    """Build the calendar of the times that occur in the table.

    The times and the starts of treatment must both be numbers, or both dates, or they are refused.
    """
    roles = encoded.schema.request.roles
    summaries = encoded.table_summary.summaries
    time_column = roles["time"].names[0]
    dated = summaries[time_column].kind == "date"
    if "start" in roles:
        start_column = roles["start"].names[0]
        start_kind = summaries[start_column].kind
        # The kind is None if every start is missing, and there is then nothing to check.
        starts_are_dates = start_kind == "date"
        if start_kind is not None and starts_are_dates != dated:
            raise DataError(
                f"{start_column!r} and {time_column!r} must both hold numbers, or both dates."
            )
    # Listing `max_periods` + 1 distinct times is enough to show that there are too many.
    most_times = TUNING.max_periods + 1
    times = encoded.rows.map(lambda part: np.unique(part["time"])[:most_times]).gather()
    return Calendar.of(time_column, np.unique(np.concatenate(times)), dated)


def _count_changing_weights(part: Rows) -> int:
    """Count the unit-periods whose sampling weight differs from the unit's reference weight.

    The reference weight is the unit's weight in its base period. A unit with no weight then, such
    as one that is never treated, uses its first known weight.

    A count above zero shows that the weights change over time.
    """
    factors = part[WEIGHT_FACTORS]
    return np.sum((factors != 1) & ~np.isnan(factors))


def _is_small(unit_count: int, schema: Schema) -> bool:
    """Say whether a panel has so few units that it should get linear models and no folds.

    The answer is always no if the user chose the models or how the rows are split for training, if
    there are no covariates, or if the curve's basis must be learned.
    """
    request = schema.request
    has_user_models = any(nuisance.traits.user_models for nuisance in request.nuisances.values())
    has_default_splitting = request.splitting == "pooled" and (request.repeats or 1) == 1
    if has_user_models or not has_default_splitting or schema.fold or request.train_rows:
        return False
    has_covariates = bool(schema.inputs)
    return has_covariates and not schema.learns_basis and unit_count <= TUNING.small_panel_units


def _refuse_cross_sections(rows: Parts[Rows], unit_axis: Axis) -> None:
    """Raise an error unless some unit has an outcome in two periods."""

    def count_followed_units(part: Rows) -> int:
        outcome_count = np.sum(~np.isnan(part[OUTCOMES]), axis=1)
        return np.sum(outcome_count > 1)

    if not rows.total(count_followed_units):
        raise DataError(
            f"No unit of {unit_axis.name!r} has an outcome in two periods: {unit_axis.name} = "
            f"{unit_axis.levels[0]}, for one, has not. If each row is a different person "
            "(repeated cross-sections), pass unit=None (--cross-sections)."
        )


def _check_changing_modifiers(
    rows: Parts[Rows], schema: Schema, changing: Array, findings: Findings
) -> None:
    """Tell the user that a `by` column which changes over time is taken at each unit's first value.

    If all units have the same first value, no curve can be drawn over it, and an error is raised.
    `changing` is a mask of the inputs that change within a unit.
    """
    request = schema.request
    for position, name in enumerate(request.by):
        if not changing[request.inputs.index(name)]:
            continue
        # Each row is now a unit, and holds its first value of the column. Two distinct values from
        # each partition are enough to show whether those first values differ.
        examples = np.concatenate(rows.map(partial(_two_least_values, position)).gather())
        if np.isfinite(np.unique(examples)).sum() < 2:
            raise DataError(
                f"The `by` column {name!r} changes over time, and all units start with the same "
                "value of it. For the effect over time, see event_study()."
            )
        findings.note(
            f"{name} changes over time, so the curve is in each unit's first value of it, from "
            "before any treatment."
        )


def _two_least_values(position: int, part: Rows) -> Array:
    """Return the two smallest distinct values of the `by` column at `position`, or the only one.

    Two values are enough to show that the column is not constant.
    """
    return np.unique(part[BY][:, position])[:2]


def _units_to_score(panel: Panel, changing: Array, weights_change: bool, part: Rows) -> Rows:
    """Return the units in the partition `part` that are treated, or are controls, in some cell.

    If a covariate changes over time, and a unit has no value of it until after its treatment
    starts, the treatment may have affected that value. It is therefore set to missing.

    changing: a mask of the columns of x (covariates and `by` columns) that change over time.
    weights_change: whether the sampling weights change over time. If not, the weights for each
        period are dropped, along with other arrays that no later step reads.
    """
    # `INPUT_TIMING` holds masks of the shape (units, kinds of timing, columns). Picking one kind
    # gives a mask with the shape of x.
    is_known_only_after_start = part[INPUT_TIMING][:, KNOWN_ONLY_AFTER]
    x = np.where(is_known_only_after_start & changing, np.nan, part.x)

    # No later step reads these two arrays.
    keys_to_drop = [INPUT_TIMING, STARTS_BETWEEN]
    if not weights_change:
        # This array holds each period's weight, relative to the unit's usual one.
        keys_to_drop.append(WEIGHT_FACTORS)
    values = {key: array for key, array in part.values.items() if key not in keys_to_drop}
    # The histories (units, periods, columns) are kept only for the covariates that change.
    # `panel.varying` lists their positions. It omits any `by` column that is not a covariate.
    values[HISTORIES] = part[HISTORIES][..., list(panel.varying)]

    # The panel is stored with the rows, so that the models of every fold use the same cells.
    units = replace(part, x=x, values=values, fixed_choices={PANEL: panel})
    return units.take(is_in_some_cell(panel, part))


def _require_enough_units(used: int, schema: Schema, unit_axis: Axis) -> None:
    """Raise an error if too few units can be compared, or fewer than there are folds.

    `used` is the number of units that can be compared.
    """
    request = schema.request
    # The panel now has one row for each unit, so the limit on rows applies to units.
    units_needed = TUNING.fewest_rows
    if schema.needs_folds and request.splitting != "none" and isinstance(request.folds, int):
        units_needed = max(units_needed, request.folds)
    if used < units_needed:
        raise DataError(
            f"Only {used} units of {unit_axis.name!r} can be compared; it takes {units_needed}."
        )
