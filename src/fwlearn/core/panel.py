"""A panel with one row for each unit, and the cells that compare its cohorts with controls."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.rows import Rows

PANEL = "_panel"  # the key of the settled `Panel`
OUTCOMES = "_outcomes"  # (n, periods), NaN where unseen
START = "_start"  # the first treated period, counted from 0; infinite for never
HISTORIES = "_histories"  # (n, periods, varying): the covariates that change
NUMERATORS, CONTROL_WEIGHTS = "_numerators", "_control weights"  # (n, cells)


@dataclass(frozen=True)
class PanelQuestion:
    """What an estimand asks of a long table. Its roles are "y", "time", and "start" or "on"."""

    unit: str
    never_treated: bool
    anticipation: int
    event_times: tuple[float, ...] | None
    cohorts: tuple[Any, ...] | None


class Cell(NamedTuple):
    """A cohort's change from the `base` to the `period`, against the other units that start after
    `untreated_until`. All four count periods from 0."""

    cohort: int
    period: int
    base: int
    untreated_until: int

    def sides(self, rows: Rows) -> tuple[Array, Array]:
        """The cohort and its controls, among those seen in the base period."""
        seen, own = ~np.isnan(rows[OUTCOMES][:, self.base]), rows[START] == self.cohort
        return seen & own, seen & ~own & (rows[START] > self.untreated_until)

    def change(self, rows: Rows) -> Array:
        return rows[OUTCOMES][:, self.period] - rows[OUTCOMES][:, self.base]

    def members(self, rows: Rows) -> Array:
        """(2, n): the same, among those seen in both periods."""
        return self.sides(rows) & ~np.isnan(self.change(rows))


@dataclass(frozen=True)
class Panel:
    """periods: as the user would write them.  clock: the same on the scale of event times.
    starts: those that occur.  varying: the positions in x of the covariates that change.
    counts (cells, 2): each cell's treated and control units.
    spans (cells, 2, 2): their least and greatest cluster, or unit.
    pooled (cells,): those in the average and the curve.
    """

    periods: tuple[Any, ...]
    clock: Array
    starts: tuple[float, ...]
    varying: tuple[int, ...]
    cells: tuple[Cell, ...]
    counts: Array
    spans: Array
    pooled: Array

    @property
    def event_times(self) -> Array:
        """Of each cell."""
        return np.array([self.since(cell.cohort, cell.period) for cell in self.cells])

    def since(self, start: int, period: int) -> float:
        return round(float(self.clock[period] - self.clock[start]), 6)

    def treated(self, rows: Rows) -> Array:
        """(n, cells): whether each unit is in the cell's cohort."""
        cohort, period, base, _ = np.transpose(self.cells)
        seen = ~np.isnan(rows[OUTCOMES])
        return (rows[START][:, None] == cohort) & seen[:, period] & seen[:, base]

    def rests_on_one(self, cells: Array) -> bool:
        """Whether the treated of these cells, or their controls, lie in one cluster."""
        spans = self.spans[cells]
        return bool(np.any(spans[..., 0].min(axis=0) == spans[..., 1].max(axis=0)))

    def with_several_controls(self, cells: Array) -> Array:
        """Those of them whose controls show their own variance, or all if none does."""
        sound = cells & (self.spans[:, 1, 0] < self.spans[:, 1, 1])
        return sound if sound.any() else cells


def panel_of(rows: Rows) -> Panel:
    return rows.settled[PANEL]
