"""Which cohorts can be compared in which periods, and an account of what cannot."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from fwlearn.core.arrays import Array
from fwlearn.core.findings import Findings
from fwlearn.core.notices import Code
from fwlearn.core.panel import (
    HISTORIES,
    OUTCOMES,
    PANEL,
    START,
    Cell,
    Panel,
    PanelQuestion,
)
from fwlearn.core.parts import Parts
from fwlearn.core.rows import BY, POSITION, Rows
from fwlearn.core.safeguards import Safeguard
from fwlearn.errors import DataError
from fwlearn.intake.census import Census
from fwlearn.intake.encoding import Encoded
from fwlearn.intake.folds import FEW_UNITS, FEWEST_ROWS
from fwlearn.intake.layouts.base import Units
from fwlearn.intake.layouts.panel.calendar import MOST_PERIODS, Calendar
from fwlearn.intake.layouts.panel.reshape import (
    CHANGES,
    MOVED,
    UNKNOWN,
    one_row_each,
    varying_inputs,
)
from fwlearn.intake.levels import Levelled
from fwlearn.intake.schema import Schema
from fwlearn.tables.axis import Axis
from fwlearn.tables.spelling import quote_some

MOST_CELLS = 2_500  # a bound on cost
NAMED = 3  # units or cells that a note gives as examples
BETWEEN = "Starting between two times, so taken to start at the later"


def arrange_panel(encoded: Encoded, question: PanelQuestion, findings: Findings) -> Units:
    """Give one row for each unit that counts in some cell."""
    long = encoded.rows
    schema = encoded.schema
    request = schema.request
    units = cast(Axis, schema.units)
    calendar = _calendar(long, schema, encoded.census)
    rows = one_row_each(long, schema, calendar)
    if not rows.total(lambda part: np.sum(np.sum(~np.isnan(part[OUTCOMES]), axis=1) > 1)):
        raise DataError(
            f"No unit of {units.name!r} has an outcome in two periods: {units.name} = "
            f"{units.levels[0]}, for one, has not. Repeated cross-sections are not supported. "
            "Average them within each place and period, and pass the place as the unit."
        )
    changing = varying_inputs(rows, schema)
    varying = [
        j for j in np.flatnonzero(changing) if request.inputs[j] in request.estimand.covariates
    ]
    panel = _panel(rows, question, calendar, tuple(map(int, varying)), findings)
    _warn_of_zero(long, panel, calendar, findings)
    _state_design(panel, question, calendar.step, [request.inputs[j] for j in varying], findings)
    _check_by(rows, schema, changing, findings)

    def counts(part: Rows) -> Array:
        return np.any([cell.members(part).any(axis=0) for cell in panel.cells], axis=0)

    def narrowed(part: Rows) -> Rows:
        values = {key: own for key, own in part.values.items() if key not in (CHANGES, MOVED)}
        values[HISTORIES] = part[HISTORIES][..., varying]
        x = np.where(part[CHANGES][:, 2] & changing, np.nan, part.x)  # nothing from after the start
        return replace(part, x=x, values=values, settled={PANEL: panel}).take(counts(part))

    _state_units(rows, panel, question, counts, units, findings)
    kept = rows.map(narrowed).keep()
    used, least = kept.total(len), FEWEST_ROWS
    if schema.needs_folds and request.splitting != "none" and isinstance(request.folds, int):
        least = max(least, request.folds)
    if used < least:
        raise DataError(f"Only {used} units of {units.name!r} can be compared; it takes {least}.")
    _warn_if_few(kept, panel, request.cluster, findings)
    labels = pd.Index(units.display(np.arange(len(units.levels), dtype=float)), name=units.name)
    if labels.dtype.kind == "f" and np.all(labels % 1 == 0):
        labels = labels.astype(np.int64)
    lengths = rows.map(len).gather()
    return Units(
        encoded=encoded,
        levelled=Levelled(kept, [], True),
        used=used,
        size=used * len(panel.periods) // 2,  # two periods make one change
        lengths=lengths,
        index=labels if len(lengths) == 1 else None,
    )


def _calendar(long: Parts[Rows], schema: Schema, census: Census) -> Calendar:
    roles = schema.request.roles
    name, dated = roles["time"].names[0], census.extents[roles["time"].names[0]].kind == "date"
    for start in roles["start"].names if "start" in roles else ():
        if census.extents[start].kind and (census.extents[start].kind == "date") != dated:
            raise DataError(f"{start!r} and {name!r} must both hold numbers, or both dates.")
    times = long.map(lambda part: np.unique(part["time"])[: MOST_PERIODS + 1]).gather()
    return Calendar.of(name, np.unique(np.concatenate(times)), dated)


def _panel(
    rows: Parts[Rows],
    question: PanelQuestion,
    calendar: Calendar,
    varying: tuple[int, ...],
    findings: Findings,
) -> Panel:
    starts = np.unique(np.concatenate(rows.map(lambda part: np.unique(part[START])).gather()))
    last, lead = len(calendar.times) - 1, question.anticipation
    cells = [
        Cell(g, t, g - 1 - lead, (last if question.never_treated else max(t, g - 1 - lead)) + lead)
        for g in _cohorts(starts, question, calendar)
        for t in range(last + 1)
        if t != g - 1 - lead
    ]
    if len(cells) > MOST_CELLS:
        raise DataError(
            f"The cohorts and periods make {len(cells):,} cells; the limit is {MOST_CELLS:,}. Use "
            "longer periods, or choose some cohorts with cohort=."
        )

    def tally(part: Rows) -> list[list[tuple[float, ...]]]:
        sides = ([part.unit[own].astype(float) for own in cell.members(part)] for cell in cells)
        return [[(len(u), u.min(initial=np.inf), u.max(initial=-1)) for u in own] for own in sides]

    table = np.array(rows.map(tally).gather())
    counts = table[..., 0].sum(axis=0)
    spans = np.stack([table[..., 1].min(axis=0), table[..., 2].max(axis=0)], axis=-1)
    labels, kept = tuple(map(calendar.label, calendar.times)), counts.all(axis=1)
    for reason, lacking in (
        ("have no controls", counts[:, 1] == 0),
        ("have no treated unit with both outcomes", (counts[:, 0] == 0) & (counts[:, 1] > 0)),
    ):
        _state_cells([cells[k] for k in np.flatnonzero(lacking)], labels, reason, findings)
    cells = [cells[k] for k in np.flatnonzero(kept)]
    after = np.array([cell.period >= cell.cohort for cell in cells], bool)
    if not after.any():
        never = "No unit is never treated: try controls='not_yet'. " * question.never_treated
        raise DataError(
            "No treated unit can be compared with a control, from the period before its start to "
            f"one after. {never * int(starts[-1] <= last + lead)}It takes units that are still "
            "untreated then, with outcomes in both periods."
        )
    given = tuple(starts.tolist()), varying, tuple(cells), counts[kept], spans[kept], after
    return _pooled(Panel(labels, calendar.clock, *given), question, findings)


def _cohorts(starts: Array, question: PanelQuestion, calendar: Calendar) -> list[int]:
    cohorts = [int(g) for g in starts if question.anticipation < g < len(calendar.times)]
    if not cohorts:
        raise DataError(
            "No unit starts treatment within the panel, with an untreated period before"
            f"{' its anticipation' * bool(question.anticipation)}. The times run from "
            f"{calendar.label(calendar.times[0])} to {calendar.label(calendar.times[-1])}."
        )
    known = {calendar.times[g]: g for g in cohorts}
    for label in question.cohorts or ():
        if calendar.time_of(label) not in known:
            listed = quote_some([str(calendar.label(time)) for time in known])
            raise DataError(f"cohort={label!r} is not among the cohorts, which are {listed}.")
    return sorted(known[calendar.time_of(c)] for c in question.cohorts or ()) or cohorts


def _pooled(panel: Panel, question: PanelQuestion, findings: Findings) -> Panel:
    pooled, times = panel.pooled, panel.event_times
    if question.event_times is not None:
        for time in (time for time in question.event_times if time not in times):
            raise DataError(
                f"No cell has event_time={time:g}. They run from {times.min():g} to "
                f"{times.max():g}, without the base period."
            )
        pooled = np.isin(times, question.event_times)
    if Safeguard.UNSUPPORTED not in findings.safeguards:
        return replace(panel, pooled=pooled)
    sound = panel.with_several_controls(pooled)
    if lone := [panel.cells[k] for k in np.flatnonzero(pooled & ~sound)]:
        reason = "have a single control or cluster of them, whose variance cannot be known"
        effect = _state_cells(lone, panel.periods, reason, findings)
        findings.adjust("cells left out", panel.counts[pooled & ~sound, 0].sum(), effect)
    return replace(panel, pooled=sound)


def _state_cells(cells: Sequence[Cell], labels: Sequence[Any], why: str, findings: Findings) -> str:
    if not cells:
        return ""
    for cell in cells:
        findings.record(
            "cells_left_out", cohort=labels[cell.cohort], time=labels[cell.period], they=why
        )
    named = []
    for cohort in dict.fromkeys(cell.cohort for cell in cells):
        own = [cell.period for cell in cells if cell.cohort == cohort]
        runs = np.split(own, np.flatnonzero(np.diff(own) > 1) + 1)
        spans = (" to ".join(dict.fromkeys(str(labels[k]) for k in run[[0, -1]])) for run in runs)
        named.append(f"cohort {labels[cohort]} in {' and '.join(spans)}")
    more = "; and those in diagnostics['cells_left_out']" * (len(named) > 2 * NAMED)
    findings.note(note := f"Left out, as they {why}: {'; '.join(named[: 2 * NAMED])}{more}.")
    return note


def _warn_of_zero(long: Parts[Rows], panel: Panel, calendar: Calendar, findings: Findings) -> None:
    doubtful = 0 in calendar.times and np.inf not in panel.starts
    if doubtful and long.total(lambda part: np.sum(part.values.get("start", 1) == 0)):
        findings.warn(
            Code.START_OF_ZERO,
            "0 is one of the times, so a start of 0 was taken as that time, and no unit as never "
            "treated. If 0 means never, the answer is wrong: leave those starts blank.",
        )


def _state_design(
    panel: Panel, question: PanelQuestion, step: str, varying: list[str], findings: Findings
) -> None:
    cohorts, lead = {cell.cohort for cell in panel.cells}, question.anticipation
    base = f"{lead + 1} periods" if lead else "the period"
    findings.note(
        f"Panel: {len(panel.periods)} periods, {panel.periods[0]} to {panel.periods[-1]}, and "
        f"{len(cohorts)} cohort{'s' * (len(cohorts) > 1)}. Each change is measured from the base "
        f"period, {base} before the cohort starts. The controls are the units that are "
        f"{'never treated' if question.never_treated else 'not yet treated, or never'}."
        + f" Event time counts {step}."
        * bool(step)
    )
    if varying:
        findings.note(f"Taken as last known in each cohort's base period: {', '.join(varying)}.")


def _check_by(rows: Parts[Rows], schema: Schema, changing: Array, findings: Findings) -> None:
    for j, name in enumerate(schema.request.by):
        if changing[schema.request.inputs.index(name)]:
            seen = rows.map(lambda part, j=j: np.unique(part[BY][:, j])[:2]).gather()
            if np.isfinite(np.unique(np.concatenate(seen))).sum() < 2:
                raise DataError(
                    f"The `by` column {name!r} changes over time, and all units start with the "
                    "same value of it. For the effect over time, see event_study()."
                )
            findings.note(
                f"{name} changes over time, so the curve is in each unit's first value of it, from "
                "before any treatment."
            )


def _state_units(
    rows: Parts[Rows],
    panel: Panel,
    question: PanelQuestion,
    counts: Callable[[Rows], Array],
    units: Axis,
    findings: Findings,
) -> None:
    cohorts = [cell.cohort for cell in panel.cells]

    def kinds(part: Rows) -> dict[str, Array]:
        early, idle = part[START] <= question.anticipation, ~counts(part)
        unseen = np.isin(part[START], cohorts) & ~panel.treated(part).any(axis=1)
        return {
            "Left out, as treated from the start": early & (part[START] != UNKNOWN),
            "Left out, as a missing row hides when they started": part[START] == UNKNOWN,
            "Left out, as they are in no cell": idle & ~early & ~unseen,
            "Not counted as treated, for want of an outcome in the base period or another": unseen,
            BETWEEN: part[MOVED] & ~early,
        }

    found = rows.map(lambda p: {k: p[POSITION][own] for k, own in kinds(p).items()}).gather()
    for kind in found[0]:
        if len(own := np.concatenate([piece[kind] for piece in found])):
            some = ", ".join(units.levels[k] for k in own[:NAMED]) + ", ..." * (len(own) > NAMED)
            message = f"{kind}: {len(own):,} unit{'s' * (len(own) > 1)} ({some})."
            if kind == BETWEEN and not question.anticipation:
                findings.warn(
                    Code.START_BETWEEN_TIMES,
                    f"{message} If a row covers the period that follows its time, their base "
                    "period is partly treated, which hides the effect. Then pass anticipation=1, "
                    "or round the starts down.",
                )
            else:
                findings.note(message)


def _warn_if_few(rows: Parts[Rows], panel: Panel, cluster: str | None, findings: Findings) -> None:
    def some(part: Rows) -> list[Array]:
        pooled = (panel.cells[k].members(part) for k in np.flatnonzero(panel.pooled))
        return [np.unique(part.unit[own])[:FEW_UNITS] for own in np.any(list(pooled), axis=0)]

    what = f"clusters of {cluster!r}" if cluster else "units"
    sizes = [
        len(np.unique(np.concatenate(own))) for own in zip(*rows.map(some).gather(), strict=True)
    ]
    sides = zip(sizes, ("treated", "control"), strict=True)
    few = " and ".join(f"{size} {side}" for size, side in sides if size < FEW_UNITS)
    if panel.rests_on_one(panel.pooled) and Safeguard.UNSUPPORTED in findings.safeguards:
        findings.unidentified = f"one side of the comparison is one of the {what}"
        findings.warn(
            Code.SINGLE_UNIT,
            f"No information: the {what} number only {few}. What the treatment did to one cannot "
            "be told from what else befell it.",
        )
    elif few:
        findings.warn(
            Code.FEW_UNITS,
            f"There are only {few} {what}. With so few, the intervals hold only as far as they "
            "are typical, and their outcomes roughly normal.",
        )
