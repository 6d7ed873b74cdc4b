"""Find which cohorts of a panel can be compared with controls, and in which periods.

A cohort is the units that start treatment in the same period. A cell is one cohort in one period.
It compares the cohort's change since its base period with that of its controls.
"""

from dataclasses import replace
from functools import partial
from itertools import compress

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.findings import Findings
from fwlearn.core.panel import START, Cell, Panel, PanelQuestion
from fwlearn.core.parts import Parts
from fwlearn.core.rows import Rows
from fwlearn.core.safeguards import Safeguard
from fwlearn.errors import DataError
from fwlearn.intake.layouts.panel.calendar import Calendar
from fwlearn.intake.layouts.panel.notes import note_cells_left_out
from fwlearn.intake.tuning import TUNING
from fwlearn.tables.spelling import quote_some


def build_panel(
    rows: Parts[Rows],
    question: PanelQuestion,
    calendar: Calendar,
    varying: tuple[int, ...],
    findings: Findings,
) -> Panel:
    """Return the cells that have both treated units and controls, and note those that do not.

    rows: one row for each unit.
    varying: the positions in x of the covariates that change over time.
    """
    starts = np.unique(np.concatenate(rows.map(lambda part: np.unique(part[START])).gather()))
    cells = _list_cells(_choose_cohorts(starts, question, calendar), question, calendar)
    counts, spans = _count_members(rows, cells)
    labels = tuple(calendar.label(time) for time in calendar.times)

    has_treated = counts[:, 0] > 0
    has_controls = counts[:, 1] > 0
    without_controls = list(compress(cells, ~has_controls))
    note_cells_left_out(without_controls, labels, "have no controls", findings)
    without_treated = list(compress(cells, has_controls & ~has_treated))
    note_cells_left_out(
        without_treated, labels, "have no treated unit with both outcomes", findings
    )

    usable = has_treated & has_controls
    cells = list(compress(cells, usable))
    is_after_start = np.array([cell.period >= cell.cohort for cell in cells], bool)
    if not is_after_start.any():
        raise _nothing_to_compare(starts, question, calendar)
    panel = Panel(
        periods=labels,
        clock=calendar.clock,
        starts=tuple(starts.tolist()),
        varying=varying,
        cells=tuple(cells),
        counts=counts[usable],
        spans=spans[usable],
        pooled=is_after_start,
    )
    return _with_pooled_cells(panel, question, findings)


def _choose_cohorts(starts: Array, question: PanelQuestion, calendar: Calendar) -> list[int]:
    """Return the first treated period of each cohort that the user chose, or else of every cohort.

    A cohort must start within the panel, and have a period before it that is unaffected.
    """
    times = calendar.times
    cohorts = [int(start) for start in starts if question.anticipation < start < len(times)]
    if not cohorts:
        before = "before its anticipation" if question.anticipation else "before"
        raise DataError(
            f"No unit starts treatment within the panel, with an untreated period {before}. The "
            f"times run from {calendar.label(times[0])} to {calendar.label(times[-1])}."
        )
    if not question.cohorts:
        return cohorts
    cohort_at_time = {times[cohort]: cohort for cohort in cohorts}
    chosen = []
    for label in question.cohorts:
        time = calendar.time_of(label)
        if time not in cohort_at_time:
            listed = quote_some([str(calendar.label(start)) for start in cohort_at_time])
            raise DataError(f"cohort={label!r} is not among the cohorts, which are {listed}.")
        chosen.append(cohort_at_time[time])
    return sorted(chosen)


def _list_cells(cohorts: list[int], question: PanelQuestion, calendar: Calendar) -> list[Cell]:
    """Return a cell for each cohort in each period but its base, and refuse too many."""
    last_period = len(calendar.times) - 1
    cells = []
    for cohort in cohorts:
        base = cohort - 1 - question.anticipation
        for period in range(last_period + 1):
            if period == base:
                continue
            unaffected_until = last_period if question.never_treated else max(period, base)
            cells.append(Cell(cohort, period, base, unaffected_until + question.anticipation))
    if len(cells) > TUNING.max_cells:
        raise DataError(
            f"The cohorts and periods make {len(cells):,} cells; the limit is "
            f"{TUNING.max_cells:,}. Use longer periods, or choose some cohorts with cohort=."
        )
    return cells


def _count_members(rows: Parts[Rows], cells: list[Cell]) -> tuple[Array, Array]:
    """Count each cell's treated units and controls, and find their least and greatest cluster.

    The counts have the shape (cells, 2), and the clusters (cells, 2, 2). Without clusters, the
    units take their place.
    """
    tallies = np.array(rows.map(partial(_tally_members, cells)).gather())
    counts = tallies[..., 0].sum(axis=0)
    least_cluster = tallies[..., 1].min(axis=0)
    greatest_cluster = tallies[..., 2].max(axis=0)
    return counts, np.stack([least_cluster, greatest_cluster], axis=-1)


def _tally_members(cells: list[Cell], part: Rows) -> Array:
    """Return one partition's count, least cluster and greatest cluster, as (cells, 2, 3)."""
    tally = np.empty((len(cells), 2, 3))
    for position, cell in enumerate(cells):
        for side, is_member in enumerate(cell.members(part)):
            clusters = part.unit[is_member].astype(float)
            least = clusters.min(initial=np.inf)
            greatest = clusters.max(initial=-1)
            tally[position, side] = [len(clusters), least, greatest]
    return tally


def _nothing_to_compare(starts: Array, question: PanelQuestion, calendar: Calendar) -> DataError:
    """Return the error for a panel that has no usable cell at or after its cohort's start."""
    last_period = len(calendar.times) - 1
    hint = ""
    if question.never_treated and starts[-1] <= last_period + question.anticipation:
        hint = "No unit is never treated: try controls='not_yet'. "
    return DataError(
        "No treated unit can be compared with a control, from the period before its start to one "
        f"after. {hint}It takes units that are still untreated then, with outcomes in both periods."
    )


def _with_pooled_cells(panel: Panel, question: PanelQuestion, findings: Findings) -> Panel:
    """Return the panel, having settled which of its cells enter the average and the curve.

    Those are the cells at the event times that the user chose, or else all from the start on. A
    safeguard leaves out any that rest on a single control.
    """
    pooled = panel.pooled
    if question.event_times is not None:
        event_times = panel.event_times
        for time in question.event_times:
            if time not in event_times:
                raise DataError(
                    f"No cell has event_time={time:g}. They run from {event_times.min():g} to "
                    f"{event_times.max():g}, without the base period."
                )
        pooled = np.isin(event_times, question.event_times)
    if Safeguard.UNSUPPORTED not in findings.safeguards:
        return replace(panel, pooled=pooled)
    kept = panel.with_several_controls(pooled)
    has_single_control = pooled & ~kept
    if has_single_control.any():
        cells = list(compress(panel.cells, has_single_control))
        reason = "have a single control or cluster of them, whose variance cannot be known"
        effect = note_cells_left_out(cells, panel.periods, reason, findings)
        findings.adjust("cells left out", panel.counts[has_single_control, 0].sum(), effect)
    return replace(panel, pooled=kept)
