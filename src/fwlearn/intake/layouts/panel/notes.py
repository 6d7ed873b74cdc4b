"""Tell the user how a panel was read, what was left out of it, and what is doubtful in it.

A start is the time at which a unit is first treated, and a cohort is the units with one start. A
cell compares one cohort with controls, in its change from a base period to one other period.
"""

from collections.abc import Iterable, Sequence
from functools import partial
from itertools import compress
from typing import Any

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.findings import Findings
from fwlearn.core.notices import Code
from fwlearn.core.panel import START_PERIOD, Cell, Panel, PanelOptions
from fwlearn.core.parts import Parts
from fwlearn.core.rows import POSITION, Rows
from fwlearn.core.safeguards import Safeguard
from fwlearn.intake.layouts.panel.calendar import Calendar
from fwlearn.intake.layouts.panel.reshape import STARTS_BETWEEN, UNKNOWN_START
from fwlearn.intake.tuning import TUNING
from fwlearn.tables.axis import Axis

BETWEEN_TIMES = "Starting between two times, so taken to start at the later"
PARTLY_TREATED_BASE = (
    "If a row covers the period that follows its time, their base period is partly treated, which "
    "hides the effect. Then pass anticipation=1, or round the starts down."
)


def members_of_any(cells: Iterable[Cell], rows: Rows) -> Array:
    """Mark the rows that are treated in any of `cells`, and the rows that are controls in any.

    In a panel, a unit counts for a cell only if it has an outcome in both of the cell's periods.
    The result has the shape (2, rows), with the treated first.
    """
    members = np.zeros((2, len(rows)), bool)
    for cell in cells:
        members |= cell.sides_with_change(rows)
    return members


def is_in_some_cell(panel: Panel, rows: Rows) -> Array:
    """Mark the units that are treated, or are controls, in some difference in differences."""
    treated, control = members_of_any(panel.cells, rows)
    return treated | control


def note_cells_left_out(
    cells: Sequence[Cell], labels: Sequence[Any], reason: str, findings: Findings
) -> str:
    """Record that these cells are left out, and return the note that says so, or "" for no cells.

    labels: each period as the user would write it.
    reason: the words that complete "Left out, as they ...", such as "have no controls".
    """
    if not cells:
        return ""
    periods_of_cohort: dict[int, list[int]] = {}
    for cell in cells:
        periods_of_cohort.setdefault(cell.cohort, []).append(cell.period)
        # Add a row to a table of diagnostics, whose columns are "cohort", "time" and "they".
        findings.record(
            "cells_left_out", cohort=labels[cell.cohort], time=labels[cell.period], they=reason
        )
    clauses = [
        f"cohort {labels[cohort]} in {_describe_periods(periods, labels)}"
        for cohort, periods in periods_of_cohort.items()
    ]
    if len(clauses) > TUNING.named_cohorts:
        clauses = [*clauses[: TUNING.named_cohorts], "and those in diagnostics['cells_left_out']"]
    note = f"Left out, as they {reason}: {'; '.join(clauses)}."
    findings.note(note)
    return note


def _describe_periods(periods: list[int], labels: Sequence[Any]) -> str:
    """Return a phrase that lists periods by their runs, such as "2001 to 2003 and 2007"."""
    run_starts = np.flatnonzero(np.diff(periods) > 1) + 1
    phrases = []
    for run in np.split(periods, run_starts):
        first = str(labels[run[0]])
        last = str(labels[run[-1]])
        phrases.append(first if first == last else f"{first} to {last}")
    return " and ".join(phrases)


def warn_of_doubtful_times(
    long_rows: Parts[Rows], panel: Panel, calendar: Calendar, findings: Findings
) -> None:
    """Warn of times and starts that may have been misread.

    The times get a warning if they are unevenly spaced. A start gets a warning if it was read as a
    real time, although the user may have meant "never treated". Examples are a date many decades
    before the panel, and a start of 0 when 0 is also one of the times.

    A start that cannot be a time, such as -99 among years, was read as "never treated". It gets
    only a note.
    """
    if calendar.is_uneven:
        _warn_of_uneven_clock(calendar, findings)

    def distinct_starts(part: Rows) -> Array:
        return np.unique(part.values.get("start", np.empty(0)))

    starts = np.unique(np.concatenate(long_rows.map(distinct_starts).gather()))

    def list_starts(mask: Array) -> str:
        return " or ".join(str(calendar.label(start)) for start in starts[mask][:3])

    is_code = calendar.is_code_for_never(starts)
    if is_code.any():
        findings.note(
            f"A start of {list_starts(is_code)} cannot be a time, and was taken as never."
        )
    is_doubtful = calendar.may_mean_never(starts)
    if is_doubtful.any():
        findings.warn(
            Code.START_MAY_MEAN_NEVER,
            f"A start of {list_starts(is_doubtful)} was taken as a time before the first, so "
            "those were left out as treated from the start. If it means never, leave those starts "
            "blank.",
        )
    if 0 in calendar.times and 0 in starts and np.inf not in panel.starts:
        findings.warn(
            Code.START_OF_ZERO,
            "0 is one of the times, so a start of 0 was taken as that time, and no unit as never "
            "treated. If 0 means never, the answer is wrong: leave those starts blank.",
        )


def _warn_of_uneven_clock(calendar: Calendar, findings: Findings) -> None:
    """Warn that the times are unevenly spaced, and show their longest interval.

    It is called when the times follow no regular calendar, such as months or years. The warning
    says how event time, which is the time since the treatment started, is then measured.
    """
    longest = np.argmax(np.diff(calendar.times))
    before, after = map(calendar.label, calendar.times[longest : longest + 2])
    times_are_plain_numbers = calendar.event_time_unit == ""
    # Plain numbers are subtracted as they are. Uneven dates have no common step, such as a month,
    # so their periods are numbered 0, 1, 2 and so on.
    reading = "is their plain difference" if times_are_plain_numbers else "counts the periods"
    findings.warn(
        Code.UNEVEN_CLOCK,
        f"The times are unevenly spaced, as from {before} to {after}, and fit no calendar. Event "
        f"time {reading}. If that is not the time that passed, the event study compares unlike "
        "periods: give dates, or number the periods yourself.",
    )


def note_design(
    panel: Panel,
    options: PanelOptions,
    calendar: Calendar,
    varying_names: list[str],
    findings: Findings,
) -> None:
    """Add a note that describes the periods, the cohorts and the controls.

    `varying_names` lists the covariates that change over time. A second note tells the user that
    each of these is held at its last known value as of the cohort's base period.
    """
    cohort_count = len({cell.cohort for cell in panel.cells})
    cohort_noun = "cohorts" if cohort_count > 1 else "cohort"
    base = f"{options.anticipation + 1} periods" if options.anticipation else "the period"
    design = "Panel" if options.unit else "Cross-sections"
    control_noun = "units" if options.unit else "groups"
    controls = "never treated" if options.never_treated else "not yet treated, or never"
    note = (
        f"{design}: {len(panel.periods)} periods, {panel.periods[0]} to {panel.periods[-1]}, and "
        f"{cohort_count} {cohort_noun}. Each change is measured from the base period, {base} "
        f"before the cohort starts. The controls are the {control_noun} that are {controls}."
    )
    if calendar.event_time_unit:
        note += f" Event time counts {calendar.event_time_unit}."
    findings.note(note)
    if varying_names:
        findings.note(
            "These columns change over time, so each takes its last known value in a cohort's base "
            f"period: {', '.join(varying_names)}."
        )


def note_unusual_units(
    rows: Parts[Rows], panel: Panel, options: PanelOptions, units: Axis, findings: Findings
) -> None:
    """Report the units that were left out, and the units that start between two observed times.

    A start between two times is taken to be at the later time. Each message gives a count, and
    names a few of the units. `units` holds the units' labels.
    """
    # Each partition gives a dict from a description, such as "Left out, as ...", to units' codes.
    partitions = rows.map(partial(_unusual_units, panel, options)).gather()
    for kind in partitions[0]:
        codes = np.concatenate([partition[kind] for partition in partitions])
        if not len(codes):
            continue
        examples = [units.levels[code] for code in codes[: TUNING.named_units]]
        if len(codes) > TUNING.named_units:
            examples.append("...")
        noun = "units" if len(codes) > 1 else "unit"
        message = f"{kind}: {len(codes):,} {noun} ({', '.join(examples)})."
        # Such a unit's base period may be partly treated, unless anticipation moves it earlier.
        if kind == BETWEEN_TIMES and not options.anticipation:
            findings.warn(Code.START_BETWEEN_TIMES, f"{message} {PARTLY_TREATED_BASE}")
        else:
            findings.note(message)


def _unusual_units(panel: Panel, options: PanelOptions, part: Rows) -> dict[str, Array]:
    """List one partition's units that were left out, or that start between two observed times.

    The result maps each description, in words, to the codes of the units that it fits.
    """
    start = part[START_PERIOD]
    is_unknown = start == UNKNOWN_START
    # Periods count from 0, so these units start too early to have an unaffected base period.
    # `UNKNOWN_START` is negative, so the units with an unknown start are marked here too.
    has_no_base = start <= options.anticipation
    is_in_cohort = np.isin(start, [cell.cohort for cell in panel.cells])
    # This mask (units, cells) marks each cell's cohort, but only the units that have an outcome in
    # both the cell's period and its base period.
    is_treated_in_cell = panel.treated(part)
    lacks_outcomes = is_in_cohort & ~is_treated_in_cell.any(axis=1)
    is_in_no_cell = ~is_in_some_cell(panel, part)
    masks = {
        "Left out, as treated from the start": has_no_base & ~is_unknown,
        "Left out, as a missing row hides when they started": is_unknown,
        "Left out, as they are in no cell": is_in_no_cell & ~has_no_base & ~lacks_outcomes,
        "Not counted as treated, for want of an outcome in the base period or another": (
            lacks_outcomes
        ),
        BETWEEN_TIMES: part[STARTS_BETWEEN] & ~has_no_base,
    }
    unit_codes = part[POSITION]  # each unit's number in the whole table
    return {kind: unit_codes[mask] for kind, mask in masks.items()}


def warn_of_few_units(
    rows: Parts[Rows], panel: Panel, cluster: str | None, findings: Findings
) -> None:
    """Warn if the average uses few treated units or controls, or few clusters of either.

    If the treated or the controls are a single unit or cluster, their variance cannot be estimated.
    A safeguard then makes the intervals infinite.

    There is one exception. With one treated unit and several controls, the average effect keeps a
    finite interval, which assumes that the treated unit is as noisy as a typical control.

    `cluster` names the column of clusters, if there is one.
    """
    cells_in_average = panel.is_pooled  # This is a mask over the panel's cells.
    small_sides = _describe_small_sides(rows, panel)
    counts = " and ".join(small_sides)  # such as "1 treated and 4 control"
    noun = f"clusters of {cluster!r}" if cluster else "units"
    treated_or_controls_are_one = panel.has_side_in_one_cluster(cells_in_average)
    safeguard_is_on = Safeguard.UNSUPPORTED in findings.safeguards  # The user may turn it off.
    if treated_or_controls_are_one and safeguard_is_on:
        # Recording this reason makes the intervals infinite. The exception for one treated unit is
        # applied later, when the average is computed.
        findings.unidentified = f"one side of the comparison is one of the {noun}"
        message = (
            f"No information: there are only {counts} {noun}. What the treatment did to one "
            "cannot be told from what else happened to it."
        )
        if panel.has_lone_treated(cells_in_average):
            message = (
                f"Only one of the {noun} is treated, so its own noise cannot be seen. The "
                "intervals assume that it is as noisy as a typical control, and roughly normal. "
                "If it is smaller or more volatile than they are, the intervals are too narrow."
            )
        findings.warn(Code.SINGLE_UNIT, message)
    elif small_sides:
        findings.warn(
            Code.FEW_UNITS,
            f"There are only {counts} {noun}. With so few, the intervals hold only as far as they "
            "are typical, and their outcomes roughly normal.",
        )


def _describe_small_sides(rows: Parts[Rows], panel: Panel) -> list[str]:
    """Return phrases such as "3 treated" and "4 control", for each side that has few clusters.

    The two sides are the treated and the controls of the cells that enter the average effect.
    Without clusters, the units are counted.
    """

    def first_clusters(part: Rows) -> list[Array]:
        """List just enough treated clusters, and control clusters, to tell if they are few."""
        cells_in_average = compress(panel.cells, panel.is_pooled)
        sides = members_of_any(cells_in_average, part)
        return [np.unique(part.unit[on_side])[: TUNING.few_units] for on_side in sides]

    partitions = rows.map(first_clusters).gather()
    phrases = []
    for side, name in enumerate(("treated", "control")):
        clusters = np.unique(np.concatenate([partition[side] for partition in partitions]))
        if len(clusters) < TUNING.few_units:
            phrases.append(f"{len(clusters)} {name}")
    return phrases
