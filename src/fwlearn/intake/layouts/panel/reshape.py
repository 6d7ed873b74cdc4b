"""Turn long rows into one for each unit, and refuse a table that is no such panel."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.chunk import Chunk
from fwlearn.core.panel import HISTORIES, OUTCOMES, START, PanelQuestion
from fwlearn.core.parts import Parts
from fwlearn.core.rows import BY, GIVEN_FOLD, POSITION, ROW, STRATUM, UNIT, Rows
from fwlearn.errors import DataError
from fwlearn.intake.layouts.panel.calendar import Calendar
from fwlearn.intake.schema import Schema
from fwlearn.tables.axis import Axis
from fwlearn.tables.spelling import spell

MOVED = "_moved"  # (n,): whether the unit's start lies between two periods
UNKNOWN = -1.0  # as a start: a row is missing before the first that is treated
# (n, 4, p): whether each input changes before the unit's start; changes after it; is known only
# after it; and is known on both sides of it.
CHANGES = "_changes"


@dataclass(frozen=True, kw_only=True)
class LongRows(Chunk):
    """Rows in the form that can be brought together by unit."""

    keys: tuple[str, ...]
    values: tuple[Array, ...]
    cluster: Array


def one_row_each(rows: Parts[Rows], schema: Schema, calendar: Calendar) -> Parts[Rows]:
    """In the order of the units' labels, however the table was partitioned."""

    def packed(part: Rows) -> LongRows:
        keys, values = zip(*part.values.items(), strict=True)
        given = part.x, part["y"], part.weight, part[UNIT]
        return LongRows(*given, keys=keys, values=values, cluster=part.unit)

    units, empty = cast(Axis, schema.units), rows.first(lambda part: part.take(np.arange(0)))
    together = rows.map(packed).whole_clusters(in_order_of=len(units.levels))
    return together.map(lambda long: Reshaping(long, schema, calendar).rows(empty)).keep()


class Reshaping:
    """Of whole units, sorted."""

    def __init__(self, long: LongRows, schema: Schema, calendar: Calendar) -> None:
        self.long, self.schema, self.calendar = long, schema, calendar
        self.values = dict(zip(long.keys, long.values, strict=True))
        self.question = cast(PanelQuestion, schema.request.reading.layout)
        self.units, self.first, self.row = np.unique(long.unit, True, True)
        self.period = np.searchsorted(calendar.times, self.values["time"])

    def rows(self, empty: Rows) -> Rows:
        request, long = self.schema.request, self.long
        self._refuse_repeats()
        start, moved = self._start()
        x, outcomes = self._wide(long.x), self._wide(long.y)
        earliest, known = self._earliest(x), ~np.isnan(x)
        affected = np.arange(outcomes.shape[1]) >= start[:, None] - self.question.anticipation
        (moves_before, moves_after), (before, after) = (
            [(flags & own[..., None]).any(axis=1) for own in (~affected, affected)]
            for flags in (known & (x != earliest[:, None]), known)
        )
        counts = (~np.isnan(outcomes) & ~affected).any(axis=1, keepdims=True)
        changes = np.stack([moves_before, moves_after, after & ~before & counts, before & after], 1)
        values = {
            POSITION: self.units.astype(np.int64),
            ROW: np.arange(len(self.units)),
            BY: self._earliest(self._wide(self.values[BY])),
            OUTCOMES: outcomes,
            START: start,
            HISTORIES: _carried_forward(x),
            MOVED: moved,
            CHANGES: changes,
        }
        for key, name in ((STRATUM, request.strata), (GIVEN_FOLD, request.folds)):
            if key in self.values:
                values[key] = self._fixed(self.values[key], name)
        unit = self._fixed(long.cluster, request.cluster) if empty.clustered else self.units
        weight = self._fixed(long.weight, request.weights)
        return replace(empty, values=values, x=earliest, weight=weight, unit=unit)

    def _wide(self, values: Array) -> Array:
        table = np.full((len(self.units), len(self.calendar.times), *values.shape[1:]), np.nan)
        table[self.row, self.period] = values
        return table

    @staticmethod
    def _earliest(wide: Array) -> Array:
        """Each unit's first known value of each column."""
        return np.take_along_axis(wide, np.argmax(~np.isnan(wide), axis=1)[:, None], axis=1)[:, 0]

    def _name(self, key: str) -> str:
        return self.schema.request.roles[key].names[0]

    def _who(self, row: int) -> str:
        return f"{self.question.unit} = {cast(Axis, self.schema.units).levels[self.units[row]]}"

    def _when(self, period: int) -> str:
        return f"{self._name('time')} = {self.calendar.label(self.calendar.times[period])}"

    def _refuse_repeats(self) -> None:
        place = self.row * len(self.calendar.times) + self.period
        if (counts := np.bincount(place, minlength=1)).max() > 1:
            row, period = divmod(int(counts.argmax()), len(self.calendar.times))
            raise DataError(
                f"{self.question.unit!r} and {self._name('time')!r} must name each row once, but "
                f"{counts.max():,} rows have {self._who(row)} and {self._when(period)}. Remove any "
                "copies. If these are different people in each period (repeated cross-sections), "
                "average them within each unit and period first."
            )

    def _fixed(self, values: Array, name: object) -> Array:
        own = values[self.first]
        if len(odd := np.flatnonzero(values != own[self.row])):
            raise DataError(
                f"{name!r} must be the same in all of a unit's rows, but it changes for "
                f"{self._who(self.row[odd[0]])}. Give each unit one value"
                f"{', such as its first' * (name != self._name(self._timing))}."
            )
        return own

    @property
    def _timing(self) -> str:
        return "start" if "start" in self.values else "on"

    def _start(self) -> tuple[Array, Array]:
        name = self._name(self._timing)
        values = self.values[self._timing]
        times = self.calendar.times
        if self._timing == "start":
            values = self.calendar.never_as_infinite(values)
            least = np.minimum.reduceat(values, self.first)[self.row] if len(values) else values
            # It may be left blank until it has come.
            start = self._fixed(
                np.where(np.isinf(values) & (self.values["time"] < least), least, values), name
            )
            return self.calendar.period_of(start), self.calendar.is_between(start)
        if len(odd := np.flatnonzero((values != 0) & (values != 1))):
            raise DataError(
                f"The treatment {name!r} must be 0/1, booleans or yes/no, but is "
                f"{spell(float(values[odd[0]]))} for {self._who(self.row[odd[0]])}. If it holds "
                "the time at which treatment starts, pass it as first_treated (--first-treated)."
            )
        on = self._wide(values)
        start = np.where((on == 1).any(axis=1), np.argmax(on == 1, axis=1), np.inf)
        if len(off := np.argwhere((on == 0) & (np.arange(len(times)) > start[:, None]))):
            raise DataError(
                f"The treatment {name!r} switches off, as for {self._who(off[0, 0])} at "
                f"{self._when(off[0, 1])}. It must stay on once it starts. For the effect of ever "
                "having been treated, give each unit's first time as first_treated."
            )
        seen_off = (
            np.take_along_axis(on, np.argmax(on == 1, axis=1)[:, None] - 1, axis=1)[:, 0] == 0
        )
        unknown = (start > 0) & np.isfinite(start) & ~seen_off
        return np.where(unknown, UNKNOWN, start), np.zeros(len(start), bool)


def _carried_forward(wide: Array) -> Array:
    """Each period has the last value that was known by then."""
    for period in range(1, wide.shape[1]):
        np.copyto(wide[:, period], wide[:, period - 1], where=np.isnan(wide[:, period]))
    return wide


def varying_inputs(rows: Parts[Rows], schema: Schema) -> Array:
    """Which inputs change within a unit. One that may only show the treatment's work is refused."""
    request, units = schema.request, cast(Axis, schema.units)
    before, after, late, spanning = rows.total(lambda part: part[CHANGES].sum(axis=0))
    for j, name in enumerate(request.inputs):
        changes, is_by = before[j] + after[j] > 0, name in request.modifiers
        if is_by and after[j] and not before[j]:
            kind, why = 1, "it changes only in treated periods"
        elif late[j] and ((is_by and changes) or not spanning[j]):
            kind, why = 2, "it is first known after the start"
        else:
            continue
        some = rows.map(lambda p, at=(kind, j): p[POSITION][p[CHANGES][:, *at]][:1]).gather()
        raise DataError(
            f"The treatment could have changed the {'`by` column' if is_by else 'covariate'} "
            f"{name!r}: {why}, as for {units.name} = {units.levels[np.concatenate(some)[0]]}. Use "
            "a value from before any treatment. If it is fixed, fill it into the earlier rows."
        )
    return before + after > 0
