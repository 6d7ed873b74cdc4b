"""Find which cohorts of a panel can be compared with controls, and in which periods.

A cohort is the units that start treatment in the same period. A cell is one cohort in one period.
It compares the cohort's change since its base period with that of its controls.

The base period is the last before the treatment can have any effect. Event time is the time since
the cohort's start. The pooled cells are those that enter the average and the curve.
"""

from dataclasses import replace
from functools import partial
from itertools import compress

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.findings import Findings
from fwlearn.core.notices import Code
from fwlearn.core.panel import START_PERIOD, Cell, Panel, PanelOptions
from fwlearn.core.parts import Parts
from fwlearn.core.rows import Rows
from fwlearn.core.safeguards import Safeguard
from fwlearn.core.tuning import TUNING as CORE_TUNING
from fwlearn.errors import DataError
from fwlearn.intake.layouts.panel.calendar import Calendar
from fwlearn.intake.layouts.panel.notes import note_cells_left_out
from fwlearn.intake.tuning import TUNING
from fwlearn.tables.spelling import quote_some


def build_panel(
    rows: Parts[Rows],
    options: PanelOptions,
    calendar: Calendar,
    varying: tuple[int, ...],
    findings: Findings,
    cell_type: type[Cell] = Cell,
) -> Panel:
    """Build a `Panel` of the cells that have both treated units and controls.

    A cell is the difference in differences for one cohort in one period. A cohort is the units that
    start treatment together. The cells that are left out are reported in `findings`.

    rows: one row for each unit, or the rows of cross-sections.
    varying: the positions in x of the covariates that change over time.
    cell_type: `Cell` for a panel, or `SectionsCell` for repeated cross-sections.
    """
    starts = np.unique(
        np.concatenate(rows.map(lambda part: np.unique(part[START_PERIOD])).gather())
    )
    cohorts = _choose_cohorts(starts, options, calendar)
    # This mask (cohorts, periods) marks the cells to compute, within limits of time and memory.
    is_wanted = _affordable_cells(cohorts, options, calendar, rows_held(rows), findings)
    cells = _list_cells(cohorts, is_wanted, options, cell_type)
    if not cells:
        raise _nothing_to_compare(starts, options, calendar)
    # `counts` (cells, 2) holds each cell's numbers of treated and of controls. `cluster_ranges`
    # holds their least and greatest cluster codes, which show if either lies in a single cluster.
    counts, cluster_ranges = _count_members(rows, cells)
    # A comparison sets a cell's treated against one other set of rows. A cell makes one in a panel,
    # and three in cross-sections. This array (cells, comparisons, 2) counts the rows on each side.
    comparison_counts = _count_comparisons(rows, cells, counts)
    period_labels = tuple(calendar.label(time) for time in calendar.times)

    has_treated, has_controls = _has_treated_and_controls(cells, counts, comparison_counts)
    without_controls = list(compress(cells, ~has_controls))
    note_cells_left_out(without_controls, period_labels, "have no controls", findings)
    without_treated = list(compress(cells, has_controls & ~has_treated))
    if options.unit:
        reason = "have no treated unit with both outcomes"
    else:  # The data are repeated cross-sections.
        reason = "have no treated rows in one of their two periods"
    note_cells_left_out(without_treated, period_labels, reason, findings)

    usable = has_treated & has_controls
    cells = list(compress(cells, usable))
    # A cohort is identified by the period in which it starts.
    is_after_start = np.array([cell.period >= cell.cohort for cell in cells], bool)
    if not is_after_start.any():
        raise _nothing_to_compare(starts, options, calendar)
    panel = Panel(
        periods=period_labels,
        clock=calendar.clock,
        starts=tuple(starts.tolist()),
        varying=varying,
        cells=tuple(cells),
        unit_counts=counts[usable],
        cluster_ranges=cluster_ranges[usable],
        # By default, the average pools the cells at or after their cohort's start.
        is_pooled=is_after_start,
        comparison_counts=comparison_counts[usable].reshape(-1, 2),
        is_windowed=options.window is not None,
    )
    return _with_pooled_cells(panel, options, findings)


def _count_comparisons(rows: Parts[Rows], cells: list[Cell], counts: Array) -> Array:
    """Count the rows on the two sides of each comparison that the cells make.

    In a panel, a cell makes one comparison, of the cohort with its controls. In repeated
    cross-sections it makes three. The cohort's rows in the cell's period are compared with its rows
    in the base period, and with the controls' rows in each of the two periods.

    `counts` (cells, 2) holds each cell's numbers of treated and controls. The result has the shape
    (cells, comparisons, 2). Its last axis counts the treated, and the rows they are compared with.
    """
    if len(cells[0].comparisons) == 1:
        return counts[:, None]
    comparisons = [comparison for cell in cells for comparison in cell.comparisons]
    comparison_counts, _ = _count_members(rows, comparisons)
    return comparison_counts.reshape(len(cells), -1, 2)


def _has_treated_and_controls(
    cells: list[Cell], counts: Array, comparison_counts: Array
) -> tuple[Array, Array]:
    """Return two masks of the cells: those that have treated rows, and those that have controls.

    In repeated cross-sections, the first mask requires the cohort to have rows in both the cell's
    period and the base period. The second mask requires controls in both periods.

    counts (cells, 2): the numbers of treated and of controls.
    comparison_counts (cells, comparisons, 2): the numbers of treated, and of the rows with which
        the treated are compared. A panel has one comparison, with the controls. Cross-sections have
        three: with the cohort in the base period, and with the controls in each period.
    """
    # Every cell lists its comparisons in the same order.
    is_within_cohort = np.array([each.is_within_cohort for each in cells[0].comparisons])
    has_rows_to_compare = comparison_counts[..., 1] > 0
    has_treated = counts[:, 0] > 0
    if is_within_cohort.any():  # Only cross-sections compare a cohort with its own base period.
        has_treated &= has_rows_to_compare[:, is_within_cohort].all(axis=1)
    has_controls = np.asarray(has_rows_to_compare[:, ~is_within_cohort].all(axis=1))
    return has_treated, has_controls


def _choose_cohorts(starts: Array, options: PanelOptions, calendar: Calendar) -> list[int]:
    """Return the first treated period of each cohort that the user chose, or else of every cohort.

    A cohort must start within the panel, and late enough to have a base period. That is a period
    before both its start and any periods in which the treatment is anticipated.

    `starts` holds the distinct first treated periods, counted from 0, with infinity for never.
    """
    times = calendar.times
    cohorts = [int(start) for start in starts if options.anticipation < start < len(times)]
    if not cohorts:
        before = "before its anticipation" if options.anticipation else "before"
        raise DataError(
            f"No unit starts treatment within the panel, with an untreated period {before}. The "
            f"times run from {calendar.label(times[0])} to {calendar.label(times[-1])}."
        )
    if not options.cohorts:
        return cohorts
    cohort_at_time = {times[cohort]: cohort for cohort in cohorts}
    requested_cohorts = []
    for label in options.cohorts:
        time = calendar.time_of(label)
        if time not in cohort_at_time:
            listed = quote_some([str(calendar.label(each)) for each in cohort_at_time])
            raise DataError(f"cohort={label!r} is not among the cohorts, which are {listed}.")
        requested_cohorts.append(cohort_at_time[time])
    return sorted(requested_cohorts)


def rows_held(rows: Parts[Rows]) -> int:
    """Return the largest number of `rows` that one process will hold in memory at a time.

    Without Dask, that is all the rows. On Dask, it is the largest partition or the training sample,
    whichever has more rows.
    """
    lengths = rows.map(len).gather()
    if rows.is_local:
        return sum(lengths)
    return max(*lengths, min(sum(lengths), TUNING.dask_train_rows))


def _affordable_cells(
    cohorts: list[int],
    options: PanelOptions,
    calendar: Calendar,
    units_in_memory: int,
    findings: Findings,
) -> Array:
    """Choose the cells to compute, and refuse more of them than time or memory allow.

    A cell is the difference in differences for one cohort in one period. Its event time is the time
    since the cohort started treatment. The result is a mask with a row for each cohort and a column
    for each period.

    `options.window` is the range of event times to compute. `options.event_times` lists those to
    average. If the cells are too many and only that list was given, a symmetric range that covers
    the list is tried before refusing. For example, event times 0 and 3 give the range -3 to 3.
    """
    clock = calendar.clock
    event_times = np.round(clock - clock[cohorts][:, None], CORE_TUNING.event_time_decimals)
    base = np.array(cohorts)[:, None] - 1 - options.anticipation
    # A cohort has a cell in every period but its base period.
    is_cell = np.arange(len(clock)) != base
    cells_fitting_memory = int(
        TUNING.max_panel_bytes / (TUNING.bytes_in_unit_and_cell * units_in_memory)
    )
    most_cells = min(TUNING.max_cells, cells_fitting_memory)

    def within(first: float, last: float) -> Array:
        return is_cell & (first <= event_times) & (event_times <= last)

    is_wanted = within(*options.window or (-np.inf, np.inf))
    if is_wanted.sum() > most_cells and options.event_times and not options.window:
        reach = max(abs(time) for time in options.event_times)
        is_wanted = within(-reach, reach)
        # The note has 0 - reach, because -reach could print as "-0".
        findings.note(
            f"The cells are too many to compute them all, so the event study runs only from "
            f"{0 - reach:g} to {reach:g}. Choose otherwise with window= (--window)."
        )
    if is_wanted.sum() > most_cells:
        gigabytes = is_wanted.sum() * TUNING.bytes_in_unit_and_cell * units_in_memory / 1e9
        cost = f"would need about {gigabytes:,.0f} GB of memory"
        is_limited_by_time = TUNING.max_cells < cells_fitting_memory
        if is_limited_by_time:
            cost = "would take too long"
        raise DataError(
            f"The cohorts and periods make {is_wanted.sum():,} cells, which {cost}. The limit here "
            f"is {most_cells:,}. Bound the event times, as in window=(-6, 12) (--window=-6,12), or "
            "choose some cohorts with cohort=."
        )
    return is_wanted


def _list_cells(
    cohorts: list[int], is_wanted: Array, options: PanelOptions, cell_type: type[Cell]
) -> list[Cell]:
    """List the differences in differences to estimate, one for each wanted cohort and period.

    `cohorts` holds each cohort's first treated period. `is_wanted` is a mask with a row for each
    cohort and a column for each period.
    """
    last_period = is_wanted.shape[1] - 1
    cells = []
    for cohort, wanted_periods in zip(cohorts, is_wanted, strict=True):
        base = cohort - 1 - options.anticipation
        for period in np.flatnonzero(wanted_periods).tolist():
            # A control must be unaffected by the treatment in both of the periods compared. If only
            # the never treated may be controls, it must be unaffected throughout the panel.
            unaffected_until = last_period if options.never_treated else max(period, base)
            # The treatment can affect a unit `anticipation` periods before it starts.
            untreated_until = unaffected_until + options.anticipation
            cells.append(
                cell_type(cohort=cohort, period=period, base=base, untreated_until=untreated_until)
            )
    return cells


def _count_members(rows: Parts[Rows], cells: list[Cell]) -> tuple[Array, Array]:
    """Count each cell's treated units and controls, and find the range of their cluster codes.

    A cell is the difference in differences for one cohort in one period. The range shows cheaply
    whether its treated, or its controls, lie in a single cluster, since their least and greatest
    codes are then equal. Without clusters, the codes are those of the units.

    The counts have the shape (cells, 2), with the treated first. The ranges have the shape (cells,
    2, 2), with the least and the greatest code in the last dimension.
    """
    tallies = np.array(rows.map(partial(_tally_members, cells)).gather())
    counts = tallies[..., 0].sum(axis=0)
    least_cluster = tallies[..., 1].min(axis=0)
    greatest_cluster = tallies[..., 2].max(axis=0)
    return counts, np.stack([least_cluster, greatest_cluster], axis=-1)


def _tally_members(cells: list[Cell], part: Rows) -> Array:
    """Count each cell's treated and controls in one partition, and find their range of clusters.

    A cell is the difference in differences for one cohort in one period. A unit is counted only if
    it has an outcome in both that period and the base period. The range of cluster codes shows
    whether the cell's treated, or its controls, are all in one cluster.

    The shape is (cells, 2, 3). The second axis is the treated and the controls. The third is the
    count, the least cluster code and the greatest.
    """
    tally = np.empty((len(cells), 2, 3))
    for position, cell in enumerate(cells):
        for side, is_member in enumerate(cell.sides_with_change(part)):
            clusters = part.unit[is_member].astype(float)
            least = clusters.min(initial=np.inf)
            greatest = clusters.max(initial=-1)
            tally[position, side] = [len(clusters), least, greatest]
    return tally


def _nothing_to_compare(starts: Array, options: PanelOptions, calendar: Calendar) -> DataError:
    """Return the error for a panel in which no treated unit can be compared with a control.

    A comparison runs from a period before the treated unit's start to one after it. It needs
    controls that are untreated, and have outcomes, in both periods. The message says so, with a
    hint at each likely cause.

    `starts` holds the distinct first treated periods in order, with infinity for never.
    """
    last_period = len(calendar.times) - 1
    # A unit counts as never treated if it starts too late to be affected within the panel.
    has_never_treated = starts[-1] > last_period + options.anticipation
    controls_must_be_never_treated = options.never_treated
    hint = ""
    if controls_must_be_never_treated and not has_never_treated:
        hint = "No unit is never treated: try controls='not_yet'. "
    # Users often write a start of 0 for never treated. That is not understood if 0 is also a time.
    if 0 in calendar.times and np.inf not in starts:
        hint += "0 is one of the times, so a start of 0 does not mean never: leave those blank. "
    if options.window:
        hint += f"Check that window={options.window} holds an event time from 0 on. "
    return DataError(
        "No treated unit can be compared with a control, from the period before its start to one "
        f"after. {hint}A control must be untreated in both periods, and every unit "
        "that is compared needs an outcome in both."
    )


def _with_pooled_cells(panel: Panel, options: PanelOptions, findings: Findings) -> Panel:
    """Mark which of the panel's cells enter the average and the curve, and return the panel.

    A cell is the difference in differences for one cohort in one period. Those pooled are the cells
    at the event times that the user chose, or else all those at or after their cohort's start. A
    cell with only one control, or one cluster of controls, has no estimate of its variance, so a
    safeguard leaves it out.
    """
    pooled = panel.is_pooled  # So far, this marks every cell at or after its cohort's start.
    if options.event_times is not None:
        event_times = panel.event_times
        for time in options.event_times:
            if time not in event_times:
                raise DataError(
                    f"No cell has event_time={time:g}. They run from {event_times.min():g} to "
                    f"{event_times.max():g}, without the base period."
                )
        pooled = np.isin(event_times, options.event_times)
        _warn_of_mixed_times(panel, pooled, findings)
    if Safeguard.UNSUPPORTED not in findings.safeguards:  # The user turned the safeguard off.
        return replace(panel, is_pooled=pooled)
    kept = panel.with_several_controls(pooled)
    has_single_control = pooled & ~kept
    if has_single_control.any():
        cells = list(compress(panel.cells, has_single_control))
        reason = "have a single control or cluster of them, whose variance cannot be known"
        description = note_cells_left_out(cells, panel.periods, reason, findings)
        treated_counts, _control_counts = panel.unit_counts[has_single_control].T
        # The safeguard's record counts the treated units in those cells.
        findings.adjust("cells left out", treated_counts.sum(), description)
    return replace(panel, is_pooled=kept)


def _warn_of_mixed_times(panel: Panel, pooled: Array, findings: Findings) -> None:
    """Warn if the average mixes placebo cells, from before the base period, with later cells.

    `pooled` marks the cells that enter the average. They are mixed if the user's `event_time` lists
    times both before and after the start. The warning suggests `window=` instead, which shows the
    placebo cells without averaging them.
    """
    _, period, base = panel.cell_periods
    is_placebo = (period < base)[pooled]
    if is_placebo.any() and not is_placebo.all():
        times = panel.event_times[pooled]
        findings.warn(
            Code.MIXED_EVENT_TIMES,
            "event_time lists times both before and after the start, so the average mixes placebos "
            "into the effect, and is pulled toward zero. To show those times but pool only the "
            f"treated periods, pass window=({times.min():g}, {times.max():g}) (--window).",
        )
