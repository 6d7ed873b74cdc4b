"""Reshape a long table, which has a row for each unit and time, to have a row for each unit.

A long array has an entry for each row of the table. A wide one has the shape (units, periods, ...),
with NaN where a unit has no row. A period is a position among the table's distinct times.
"""

from dataclasses import dataclass
from typing import cast

import numpy as np
import pandas as pd

from fwlearn.core.arrays import Array
from fwlearn.core.chunk import Chunk
from fwlearn.core.parts import Parts
from fwlearn.core.rows import DESCRIBED, UNIT, Rows
from fwlearn.errors import DataError
from fwlearn.intake.layouts.panel.calendar import Calendar
from fwlearn.intake.schema import Schema
from fwlearn.tables.axis import Axis

ONE_VALUE = "Give each unit one value."
FIRST_VALUE = "Give each unit one value, such as its first."


@dataclass(frozen=True, kw_only=True)
class LongRows(Chunk):
    """This `Chunk` holds rows that are each one unit at one time, to be regrouped by unit.

    The chunk's `unit` is the person, firm or place that is followed over time.

    keys: the keys of the original `Rows.values`, such as "time".
    values: the array under each of those keys.
    cluster: each row's cluster for the variance, which may hold several of the units.
    """

    keys: tuple[str, ...]
    values: tuple[Array, ...]
    cluster: Array


def grouped_by_unit(rows: Parts[Rows], schema: Schema) -> Parts[LongRows]:
    """Sort the rows by unit, so that all the rows of a unit lie together in one partition."""

    def as_long_rows(part: Rows) -> LongRows:
        followed_unit = part[UNIT]  # the person or place that is followed over time
        cluster_for_variance = part.unit  # what was sampled independently
        return LongRows(
            x=part.x,
            y=part["y"],
            weight=part.weight,
            unit=followed_unit,
            keys=tuple(part.values),
            values=tuple(part.values.values()),
            cluster=cluster_for_variance,
        )

    unit_count = len(cast(Axis, schema.units).levels)
    # Despite its name, `regrouped_by_cluster` groups the rows by their field `unit`, which now
    # holds the person or place that is followed.
    return rows.map(as_long_rows).regrouped_by_cluster(cluster_count=unit_count)


class LongPartition:
    """This class turns one partition's long arrays into wide ones, and names its rows in errors.

    A long array has an entry for each row of the table, which is one unit at one time. A wide one
    has the shape (units, periods, ...). The partition must be sorted by unit, and must hold all the
    rows of each of its units.

    values: the long arrays, by key.
    units: the codes of the partition's units.
    first_row: the first row of each unit.
    unit_of_row: each row's position among `units`.
    period_of_row: each row's period.
    """

    def __init__(self, long: LongRows, schema: Schema, calendar: Calendar) -> None:
        """Work out the unit and the period of each of the partition's rows."""
        self.long = long
        self.schema = schema
        self.calendar = calendar
        self.unit_axis = cast(Axis, schema.units)
        self.time_column = schema.request.roles["time"].names[0]
        self.values = dict(zip(long.keys, long.values, strict=True))
        self.units, self.first_row, self.unit_of_row = np.unique(
            long.unit, return_index=True, return_inverse=True
        )
        self.period_of_row = np.searchsorted(calendar.times, self.values["time"])

    def wide(self, values: Array) -> Array:
        """Rearrange an array with an entry for each row into the shape (units, periods, ...).

        The result is NaN wherever a unit has no row for a period.
        """
        wide = np.full((len(self.units), len(self.calendar.times), *values.shape[1:]), np.nan)
        wide[self.unit_of_row, self.period_of_row] = values
        return wide

    def described_values(self) -> dict[str, Array]:
        """Return each unit's first non-missing value of each column listed in `describe=`.

        Those columns are kept for tables and subgroups, and enter no model. The result maps each
        one's key to an array with an entry for each unit.
        """
        keys = [DESCRIBED + name for name in self.schema.request.described]
        return {key: first_known(self.wide(self.values[key])) for key in keys}

    def describe_unit(self, unit: int) -> str:
        """Return a phrase such as "state = Ohio" for the partition's unit at position `unit`."""
        return f"{self.unit_axis.name} = {self.unit_axis.levels[self.units[unit]]}"

    def describe_period(self, period: int) -> str:
        """Return a phrase such as "year = 2004" for a period."""
        return f"{self.time_column} = {self.calendar.label(self.calendar.times[period])}"

    def refuse_repeated_rows(self, advice: str) -> None:
        """Raise an error, which ends with `advice`, if a unit has two rows in one period."""
        period_count = len(self.calendar.times)
        counts = np.bincount(self.unit_of_row * period_count + self.period_of_row, minlength=1)
        if counts.max() > 1:
            unit, period = divmod(int(counts.argmax()), period_count)
            raise DataError(
                f"{self.unit_axis.name!r} and {self.time_column!r} must name each row once, but "
                f"{counts.max():,} rows have {self.describe_unit(unit)} and "
                f"{self.describe_period(period)}. Remove any copies. {advice}"
            )

    def constant_within_units(
        self, values: Array, name: object, advice: str = FIRST_VALUE
    ) -> Array:
        """Return each unit's value of the column `name`, and refuse a unit that has several.

        Missing values are passed over. The error ends with `advice`.
        """
        # Take any one known value for each unit, and then check all its other rows against that.
        unit_values = values[self.first_row]
        is_known = ~np.isnan(values)
        unit_values[self.unit_of_row[is_known]] = values[is_known]
        differing_rows = np.flatnonzero(is_known & (values != unit_values[self.unit_of_row]))
        if len(differing_rows):
            unit = self.unit_of_row[differing_rows[0]]
            raise DataError(
                f"{name!r} must be the same in all of a unit's rows, but it changes for "
                f"{self.describe_unit(unit)}. {advice}"
            )
        return unit_values


def first_known(wide: Array) -> Array:
    """Return each unit's earliest non-missing value, from an array (units, periods, ...).

    The result has the shape (units, ...), and is NaN where a unit has no value in any period.
    """
    first_period = np.argmax(~np.isnan(wide), axis=1)
    return np.take_along_axis(wide, first_period[:, None], axis=1)[:, 0]


def carry_forward(wide: Array) -> None:
    """Fill each missing value of a wide array, in place, with the unit's last known value."""
    for period in range(1, wide.shape[1]):
        np.copyto(wide[:, period], wide[:, period - 1], where=np.isnan(wide[:, period]))


def unit_index(unit_axis: Axis) -> pd.Index:
    """Return the units' labels as a pandas index, in which whole numbers are integers."""
    labels = unit_axis.display(np.arange(len(unit_axis.levels), dtype=float))
    index = pd.Index(labels, name=unit_axis.name)
    if index.dtype.kind == "f" and np.all(index % 1 == 0):
        return index.astype(np.int64)
    return index
