"""Describe a panel that has one row for each unit, and the comparisons that are made in it.

A *cohort* is the units that start the treatment in the same period. A *cell* compares one
cohort's change between two periods with that of its controls.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.rows import Rows
from fwlearn.core.tuning import TUNING

PANEL = "_panel"  # This is the key of the `Panel` in `Rows.settled`.

# These are the keys of a panel's arrays in `Rows`.
OUTCOMES = "_outcomes"  # It is (n, periods), with NaN where a unit was not seen.
START = "_start"  # It is the first treated period, counted from 0, or infinity for never.
HISTORIES = "_histories"  # It is (n, periods, varying), for the covariates that change.
NUMERATORS = "_numerators"  # It is (n, cells): the unit's term in each effect's numerator.
CONTROL_WEIGHTS = "_control weights"  # It is (n, cells): the unit's weight as a control.


@dataclass(frozen=True)
class PanelQuestion:
    """This is what an estimand asks of a long table, which has a row for each unit and time.

    The estimand's roles are "y", "time", and either "start" or "on".

    unit: the column that names the units.
    never_treated: whether only the units that are never treated serve as controls.
    anticipation: how many periods before its start the treatment may already act.
    event_times: the times since the start that are pooled, or None for all.
    cohorts: the starts that are pooled, or None for all.
    """

    unit: str
    never_treated: bool
    anticipation: int
    event_times: tuple[float, ...] | None
    cohorts: tuple[Any, ...] | None


class Cell(NamedTuple):
    """A cell compares a cohort's change between two periods with that of its controls.

    All four fields count periods from 0.

    cohort: the period in which the cohort starts the treatment.
    period: the period to which the change is measured.
    base: the period from which it is measured.
    untreated_until: the controls are the other units that start after this period.
    """

    cohort: int
    period: int
    base: int
    untreated_until: int

    def sides(self, rows: Rows) -> tuple[Array, Array]:
        """Mark the cohort and its controls, among the units seen in the base period."""
        seen = ~np.isnan(rows[OUTCOMES][:, self.base])
        in_cohort = rows[START] == self.cohort
        is_untreated = rows[START] > self.untreated_until
        return seen & in_cohort, seen & ~in_cohort & is_untreated

    def change(self, rows: Rows) -> Array:
        """Return each unit's change in the outcome, or NaN if it was not seen in both periods."""
        return rows[OUTCOMES][:, self.period] - rows[OUTCOMES][:, self.base]

    def members(self, rows: Rows) -> Array:
        """Mark (2, n) the cohort and its controls, among the units seen in both periods."""
        return self.sides(rows) & ~np.isnan(self.change(rows))


@dataclass(frozen=True)
class Panel:
    """This holds a panel's calendar and its cells, which are the same for every fold.

    periods: the times, as the user would write them.
    clock: the same times, on the scale of event times.
    starts: the first treated periods that occur.
    varying: the positions in x of the covariates that change.
    cells: the comparisons that are made.
    counts (cells, 2): the numbers of each cell's treated and control units.
    spans (cells, 2, 2): the least and the greatest cluster, or unit, among each of those.
    pooled (cells,): whether the cell enters the average and the curve.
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
        """Return each cell's time since its cohort started the treatment."""
        return np.array([self.since(cell.cohort, cell.period) for cell in self.cells])

    def since(self, start: int, period: int) -> float:
        """Return the time from the period `start` to this period."""
        elapsed = float(self.clock[period] - self.clock[start])
        return round(elapsed, TUNING.event_time_decimals)

    def treated(self, rows: Rows) -> Array:
        """Mark (n, cells) the units of each cell's cohort that were seen in both its periods."""
        cohort, period, base, _ = np.transpose(self.cells)
        seen = ~np.isnan(rows[OUTCOMES])
        return (rows[START][:, None] == cohort) & seen[:, period] & seen[:, base]

    def rests_on_one(self, cells: Array) -> bool:
        """Return whether the treated of these cells, or their controls, lie in one cluster."""
        spans = self.spans[cells]
        least_cluster = spans[..., 0].min(axis=0)
        greatest_cluster = spans[..., 1].max(axis=0)
        return bool(np.any(least_cluster == greatest_cluster))

    def with_several_controls(self, cells: Array) -> Array:
        """Narrow a mask of cells to those whose controls lie in more than one cluster.

        Only those can show the controls' variance. If there is none, the mask is kept as it is.
        """
        control_spans = self.spans[:, 1]
        narrowed = cells & (control_spans[:, 0] < control_spans[:, 1])
        return narrowed if narrowed.any() else cells


def panel_of(rows: Rows) -> Panel:
    """Return the calendar and the cells of the panel that these rows come from."""
    return rows.settled[PANEL]
