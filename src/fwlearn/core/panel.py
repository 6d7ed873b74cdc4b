"""Describe a panel, or repeated cross-sections, for a difference-in-differences analysis.

A *cohort* is the units that start the treatment in the same period. A *cell* is one difference in
differences: a cohort's change in the outcome between two periods, less the change among its
controls. The change runs from the cell's *base period*, before the treatment, to the cell's own
period.

A *comparison* sets a cell's treated rows against one other group. In a panel, each unit is one row
that holds all its periods, so a cell is a single comparison of changes. In cross-sections each
person is seen once, so a cell has four groups (cohort and controls, in each of the two periods),
and makes three comparisons.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.rows import Rows
from fwlearn.core.tuning import TUNING

PANEL = "_panel"  # This is the key of the `Panel` in `Rows.settled`.

# These are the keys of a panel's arrays in `Rows`.
OUTCOMES = "_outcomes"  # It is (n, periods), with NaN where a unit was not seen.
START = "_start"  # It is the first treated period, counted from 0, or infinity for never.
HISTORIES = "_histories"  # It is (n, periods, varying), for the covariates that change.
PERIOD = "_period"  # In cross-sections, it is the period in which the row was seen.
# If a panel's weights change over time, this is (n, periods): the unit's weight in each period,
# divided by its weight in `Rows.weight`.
WEIGHT_FACTORS = "_weight factors"
NUMERATORS = "_numerators"  # It is (n, cells): the unit's term in each effect's numerator.
CONTROL_WEIGHTS = "_control weights"  # It is (n, cells): the unit's weight as a control.


@dataclass(frozen=True)
class PanelQuestion:
    """These are the options of a difference-in-differences analysis of a panel.

    The user's table has a row for each unit and time. Its columns are found under these keys: "y"
    for the outcome, "time" for the period, and either "start" for the time at which the unit's
    treatment starts or "on" for an indicator of being treated.

    unit: the column that names the units, or None if each row is a different one.
    never_treated: whether only the units that are never treated serve as controls.
    anticipation: how many periods before its start the treatment may already act.
    event_times: the times since the start of treatment that enter the average, or None for all.
    cohorts: the cohorts that enter the average, each given by its starting time, or None for all.
    window: the least and the greatest event time that is computed, or None for all.
    """

    unit: str | None
    never_treated: bool
    anticipation: int
    event_times: tuple[float, ...] | None
    cohorts: tuple[Any, ...] | None
    window: tuple[float, float] | None = None


@dataclass(frozen=True)
class CrossSectionsQuestion(PanelQuestion):
    """These are the options of a difference-in-differences analysis of repeated cross-sections.

    The rows are all different people.
    """


@dataclass(frozen=True)
class Cell:
    """A cell compares a cohort's change between two periods with that of its controls.

    All four fields count periods from 0.

    cohort: the period in which the cohort starts the treatment.
    period: the period to which the change is measured.
    base: the period from which it is measured.
    untreated_until: the last period in which a control must still be untreated. The controls are
        the units outside the cohort that start later than this, or never.
    """

    cohort: int
    period: int
    base: int
    untreated_until: int

    def sides(self, rows: Rows) -> tuple[Array, Array]:
        """Return masks of the cohort and of its controls, among units seen in the base period."""
        seen = ~np.isnan(rows[OUTCOMES][:, self.base])
        in_cohort = rows[START] == self.cohort
        is_untreated = rows[START] > self.untreated_until
        return seen & in_cohort, seen & ~in_cohort & is_untreated

    def change(self, rows: Rows) -> Array:
        """Return each unit's change in the outcome, or NaN if it was not seen in both periods."""
        return rows[OUTCOMES][:, self.period] - rows[OUTCOMES][:, self.base]

    def members(self, rows: Rows) -> Array:
        """Return masks (2, n) of the cohort and its controls, among units seen in both periods."""
        return self.sides(rows) & ~np.isnan(self.change(rows))

    def weight_factor(self, rows: Rows) -> Array:
        """Return each unit's sampling weight in the base period, as a multiple of `rows.weight`.

        It is 1 unless the sampling weights change over time.
        """
        if WEIGHT_FACTORS not in rows.values:
            return np.ones(len(rows))
        return np.nan_to_num(rows[WEIGHT_FACTORS][:, self.base])

    @property
    def comparisons(self) -> tuple["Cell", ...]:
        """Return the two-group comparisons whose signed sum is the cell's effect.

        In a panel, the only one is the cell itself.
        """
        return (self,)

    @property
    def sign(self) -> int:
        """Return 1 if this comparison is added in its cell's effect, and -1 if it is subtracted."""
        return 1

    @property
    def is_within_cohort(self) -> bool:
        """Say whether this comparison's second group is the cohort itself, in another period."""
        return False

    def propensity_key(self, starts: Sequence[float]) -> Hashable:
        """Return a key that identifies the two groups compared, so that propensities can be reused.

        Comparisons with equal keys share their propensity model. `starts` lists the period in which
        each of the panel's cohorts starts the treatment.
        """
        # The controls are the cohorts that start late enough, so the number of cohorts that start
        # too early identifies them.
        too_early = [start <= self.untreated_until and start != self.cohort for start in starts]
        return self.cohort, sum(too_early)

    def trend_key(self, starts: Sequence[float]) -> Hashable:
        """Return a key that is the same for comparisons that share their model of the outcome."""
        return self


@dataclass(frozen=True)
class SectionsCell(Cell):
    """This is one difference in differences, estimated from repeated cross-sections.

    Four groups of rows are involved: the cohort and the controls, each in the cell's period
    ("after") and in the base period ("before"). The treated group is the cohort after. With T for
    its mean, the difference in differences is written as three comparisons:

        (T - cohort before) + (T - controls after) - (T - controls before).
    """

    def sides(self, rows: Rows) -> tuple[Array, Array]:
        """Mark the cohort's rows in the cell's period, and the controls' rows in either period."""
        in_either = (rows[PERIOD] == self.period) | (rows[PERIOD] == self.base)
        return self._is_treated(rows), in_either & self._is_control(rows)

    def change(self, rows: Rows) -> Array:
        """Return each row's outcome in place of a change, since each row is seen only once."""
        return rows["y"]

    @property
    def comparisons(self) -> tuple[Cell, ...]:
        cell = (self.cohort, self.period, self.base, self.untreated_until)
        return (
            GroupComparison(*cell, group_period=self.base, group_is_cohort=True),
            GroupComparison(*cell, group_period=self.period, group_is_cohort=False),
            GroupComparison(*cell, group_period=self.base, group_is_cohort=False),
        )

    def _is_treated(self, rows: Rows) -> Array:
        return (rows[START] == self.cohort) & (rows[PERIOD] == self.period)

    def _is_control(self, rows: Rows) -> Array:
        return (rows[START] != self.cohort) & (rows[START] > self.untreated_until)


@dataclass(frozen=True)
class GroupComparison(SectionsCell):
    """This compares the treated rows of a cell of cross-sections with one other group.

    group_period: the period in which that group was seen.
    group_is_cohort: whether it is the cohort itself, and not the controls.
    """

    group_period: int
    group_is_cohort: bool

    def sides(self, rows: Rows) -> tuple[Array, Array]:
        """Mark the cohort's rows in the cell's period, and the rows of the other group."""
        in_group = (rows[START] == self.cohort) if self.group_is_cohort else self._is_control(rows)
        return self._is_treated(rows), in_group & (rows[PERIOD] == self.group_period)

    @property
    def sign(self) -> int:
        is_controls_base = not self.group_is_cohort and self.group_period == self.base
        return -1 if is_controls_base else 1

    @property
    def is_within_cohort(self) -> bool:
        return self.group_is_cohort

    def propensity_key(self, starts: Sequence[float]) -> Hashable:
        return self

    def trend_key(self, starts: Sequence[float]) -> Hashable:
        """Return a key that identifies the comparison group by its period and its cohorts.

        A group's mean outcome does not depend on which cell uses it, so comparisons with equal keys
        share one outcome model.
        """
        if self.group_is_cohort:
            return self.group_period, (self.cohort,)
        is_control = [start != self.cohort and start > self.untreated_until for start in starts]
        return self.group_period, tuple(np.compress(is_control, starts))


@dataclass(frozen=True)
class Panel:
    """This holds a panel's calendar and its cells, which are the same for every fold.

    periods: the times, as the user would write them.
    clock: the same times as numbers, whose differences are the event times.
    starts: the distinct periods, counted from 0, in which units start the treatment. Infinity
        stands for never.
    varying: the positions, among the covariates, of those that change over time.
    cells: the differences in differences that are estimated, each for one cohort and period.
    counts (cells, 2): the numbers of each cell's treated and control units.
    spans (cells, 2, 2): the smallest and the largest cluster number (last axis) among each cell's
        treated units and among its controls (middle axis). They serve to detect a group that lies
        in a single cluster, for which the two are equal. Without clusters, units are numbered.
    pooled (cells,): whether the cell enters the average and the curve.
    comparison_counts (comparisons, 2): the numbers of treated and of other rows in each of
        `comparisons`. It is None if each cell is a single comparison.
    is_windowed: whether the user chose the event times that are computed.
    is_small: whether the units are so few that the models are linear, and are fitted to them all.
    """

    periods: tuple[Any, ...]
    clock: Array
    starts: tuple[float, ...]
    varying: tuple[int, ...]
    cells: tuple[Cell, ...]
    counts: Array
    spans: Array
    pooled: Array
    comparison_counts: Array | None = None
    is_windowed: bool = False
    is_small: bool = False

    @cached_property
    def comparisons(self) -> tuple[Cell, ...]:
        """List the two-group comparisons: one for a panel's cell, and three in cross-sections."""
        return tuple(comparison for cell in self.cells for comparison in cell.comparisons)

    @cached_property
    def cell_of_comparison(self) -> Array:
        """Return the position of each comparison's cell."""
        return np.repeat(np.arange(len(self.cells)), len(self.comparisons) // len(self.cells))

    @property
    def side_counts(self) -> Array:
        """Count the rows in the treated group and in the other group of each comparison.

        The other group is a panel's controls. In cross-sections it is the cohort before its start,
        or the controls before or after it. The result has the shape (comparisons, 2).
        """
        return self.counts if self.comparison_counts is None else self.comparison_counts

    @cached_property
    def cell_periods(self) -> Array:
        """Return each cell's cohort, period and base period, as (3, cells)."""
        return np.transpose([(cell.cohort, cell.period, cell.base) for cell in self.cells])

    @cached_property
    def event_times(self) -> Array:
        """Return each cell's time since its cohort started the treatment."""
        return np.array([self.since(cell.cohort, cell.period) for cell in self.cells])

    def since(self, start: int, period: int) -> float:
        """Return the time that elapses from the period `start` to the period `period`."""
        elapsed = float(self.clock[period] - self.clock[start])
        return round(elapsed, TUNING.event_time_decimals)

    def treated(self, rows: Rows) -> Array:
        """Mark each cell's treated units: those of its cohort that were seen in both its periods.

        The result has the shape (units, cells).

        In cross-sections, they are the cohort's rows in the cell's period.
        """
        cohort, period, base = self.cell_periods
        if PERIOD in rows.values:
            return (rows[START][:, None] == cohort) & (rows[PERIOD][:, None] == period)
        seen = ~np.isnan(rows[OUTCOMES])
        return (rows[START][:, None] == cohort) & seen[:, period] & seen[:, base]

    def rests_on_one(self, cells: Array) -> bool:
        """Return whether the treated units of `cells`, or their controls, are all in one cluster.

        A single cluster gives no estimate of that group's variance.
        """
        return bool(self._lone_sides(cells).any())

    def has_lone_treated(self, cells: Array) -> bool:
        """Return whether `cells` have one treated cluster, but several clusters of controls."""
        treated_are_lone, controls_are_lone = self._lone_sides(cells)
        return bool(treated_are_lone and not controls_are_lone)

    def _lone_sides(self, cells: Array) -> Array:
        """Return two flags that say whether a group of units in `cells` lies in a single cluster.

        The first flag is for the treated units, and the second for the controls.
        """
        spans = self.spans[cells]
        least_cluster = spans[..., 0].min(axis=0)
        greatest_cluster = spans[..., 1].max(axis=0)
        return least_cluster == greatest_cluster

    def with_several_controls(self, cells: Array) -> Array:
        """Narrow a mask of cells to those whose controls lie in more than one cluster.

        The controls' variance can be estimated only in such cells. If no cell qualifies, the mask
        is returned unchanged.
        """
        control_spans = self.spans[:, 1]
        narrowed = cells & (control_spans[:, 0] < control_spans[:, 1])
        return narrowed if narrowed.any() else cells


def panel_of(rows: Rows) -> Panel:
    """Return the calendar and the cells of the panel that these rows come from."""
    return rows.settled[PANEL]
