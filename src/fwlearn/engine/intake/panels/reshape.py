"""Turn long rows into one for each unit, and refuse a table that is no such panel."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.chunk import Chunk
from fwlearn.core.panel import HISTORIES, OUTCOMES, START, UNIT, PanelQuestion
from fwlearn.core.parts import Parts
from fwlearn.core.rows import BY, GIVEN_FOLD, POSITION, ROW, STRATUM, Rows
from fwlearn.engine.intake.panels.calendar import Calendar
from fwlearn.engine.intake.schema import Schema
from fwlearn.errors import DataError
from fwlearn.tables.axis import Axis
from fwlearn.tables.spelling import spell

MOVED = "_moved"  # (n,): whether the unit's start lies between two periods
CHANGES = "_changes"  # (n, 2, p): whether each input changes before the unit's start, and after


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
        self.question = cast(PanelQuestion, schema.request.panel)
        self.units, self.first, self.row = np.unique(long.unit, True, True)
        self.period = np.searchsorted(calendar.times, self.values["time"])

    def rows(self, empty: Rows) -> Rows:
        request, long = self.schema.request, self.long
        self._refuse_repeats()
        start, moved = self._start()
        x, outcomes = self._wide(long.x), self._wide(long.y)
        earliest, when = self._earliest(x)
        affected = np.arange(outcomes.shape[1]) >= start[:, None] - self.question.anticipation
        differs = (x != earliest[:, None]) & ~np.isnan(x)
        changes = np.stack([(differs & own[..., None]).any(1) for own in (~affected, affected)], 1)
        self._refuse_late_by(when, affected, outcomes, empty)
        values = {
            POSITION: self.units.astype(np.int64),
            ROW: np.arange(len(self.units)),
            BY: self._earliest(self._wide(self.values[BY]))[0],
            OUTCOMES: outcomes,
            START: start,
            HISTORIES: x,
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
    def _earliest(wide: Array) -> tuple[Array, Array]:
        """Each unit's first known value of each column, and its period."""
        when = np.argmax(~np.isnan(wide), axis=1)
        return np.take_along_axis(wide, when[:, None], axis=1)[:, 0], when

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
        name, values, times = (
            self._name(self._timing),
            self.values[self._timing],
            self.calendar.times,
        )
        if self._timing == "start":
            start = self._fixed(self.calendar.never_as_infinite(values), name)
            moved = (start > times[0]) & (start < times[-1]) & ~np.isin(start, times)
            return self.calendar.period_of(start), moved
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
        return start, np.zeros(len(start), bool)

    def _refuse_late_by(self, when: Array, affected: Array, outcomes: Array, empty: Rows) -> None:
        """Among units that were seen before their treatment; the others count in no cell."""
        seen_before = (~np.isnan(outcomes) & ~affected).any(axis=1)
        for j in empty.modifiers:
            late = seen_before & affected[np.arange(len(when)), when[:, j]]
            for row in np.flatnonzero(late)[:1]:
                raise DataError(
                    f"The treatment could have changed the `by` column {empty.columns.names[j]!r}: "
                    f"for {self._who(row)} it is first known at {self._when(when[row, j])}, once "
                    "that had begun. If it is fixed, fill it into the earlier rows."
                )


def varying_inputs(rows: Parts[Rows], schema: Schema) -> Array:
    """Which inputs change within a unit. A `by` that does so only under treatment is refused."""
    request, units = schema.request, cast(Axis, schema.units)
    before, after = rows.total(lambda part: part[CHANGES].sum(axis=0))
    for name in request.modifiers:
        if after[j := request.inputs.index(name)] and not before[j]:
            changed = rows.map(lambda p, j=j: p[POSITION][p[CHANGES][:, 1, j]][:1]).gather()
            raise DataError(
                f"The treatment could have changed the `by` column {name!r}: it changes only in "
                f"treated periods, as for {units.name} = {units.levels[np.concatenate(changed)[0]]}"
                ". Use a column that was fixed before any treatment."
            )
    return before + after > 0
