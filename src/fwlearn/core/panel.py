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

PANEL = "_panel"  # This is the key of the `Panel` in `Rows.fixed_choices`.

# These are the keys of a panel's arrays in `Rows`.
OUTCOMES = "_outcomes"  # It is (n, periods), with NaN where a unit was not seen.
START_PERIOD = "_start"  # It is the first treated period, counted from 0, or infinity for never.
HISTORIES = "_histories"  # It is (n, periods, varying), for the covariates that change.
PERIOD = "_period"  # In cross-sections, it is the period in which the row was seen.
# If a panel's weights change over time, this is (n, periods): the unit's weight in each period,
# divided by its weight in `Rows.weight`.
WEIGHT_FACTORS = "_weight factors"
NUMERATORS = "_numerators"  # It is (n, cells): the unit's term in each effect's numerator.
CONTROL_WEIGHTS = "_control weights"  # It is (n, cells): the unit's weight as a control.


@dataclass(frozen=True)
class PanelOptions:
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
class CrossSectionsOptions(PanelOptions):
    """These are the options of a difference-in-differences analysis of repeated cross-sections.

    The rows are all different people.
    """


@dataclass(frozen=True)
class Cell:
    """A cell compares a cohort's change between two periods with that of its controls.

    In a panel, a cell needs just one comparison of two groups, so the same object represents the
    cell and that comparison. In cross-sections a cell needs three, and each is a `GroupComparison`.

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
        """Return masks of the cohort and of its controls, among units seen in the base period.

        The masks include units that have no outcome in the cell's own period. `sides_with_change`
        leaves those units out. The subclasses for cross-sections override this method.
        """
        seen = ~np.isnan(rows[OUTCOMES][:, self.base])
        in_cohort = rows[START_PERIOD] == self.cohort
        is_untreated = rows[START_PERIOD] > self.untreated_until
        return seen & in_cohort, seen & ~in_cohort & is_untreated

    def change(self, rows: Rows) -> Array:
        """Return each unit's change in the outcome, or NaN if it was not seen in both periods."""
        return rows[OUTCOMES][:, self.period] - rows[OUTCOMES][:, self.base]

    def sides_with_change(self, rows: Rows) -> Array:
        """Return masks (2, n) of the cohort and its controls, among units whose change is known.

        A unit's change in outcome is known if the unit was seen in both periods.
        """
        return self.sides(rows) & ~np.isnan(self.change(rows))

    def base_weight_ratio(self, rows: Rows) -> Array:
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
        """Return the sign with which this comparison of two groups enters its cell's effect.

        In a panel, the cell is itself the only comparison (the cohort against its controls), so the
        sign is 1. A subclass for repeated cross-sections overrides this.
        """
        return 1

    @property
    def is_within_cohort(self) -> bool:
        """Say whether the treated rows are compared with their own cohort, in another period.

        In a panel this is always False, since they are compared with controls. `GroupComparison`
        overrides it for cross-sections.
        """
        return False

    def propensity_key(self, starts: Sequence[float]) -> Hashable:
        """Return a key that identifies the two groups compared, so that propensities can be reused.

        Comparisons with equal keys share their propensity model. `starts` lists the period in which
        each of the panel's cohorts starts the treatment.
        """
        # Cohorts cease to be controls in the order in which they start. So the number that start
        # too early is enough to say which cohorts remain as controls.
        too_early = [start <= self.untreated_until and start != self.cohort for start in starts]
        return self.cohort, sum(too_early)

    def trend_key(self, starts: Sequence[float]) -> Hashable:
        """Return a key that is the same for comparisons that can share a model of the outcome.

        Only cross-sections share such models. In a panel, each cell has its own model of the trend,
        which is its controls' change in outcome. So this method returns the cell itself.

        starts: the period in which each cohort starts the treatment. Only the override in
            `GroupComparison` uses it.
        """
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
        """Mark the cohort's rows in the cell's period, and the controls' rows in either period.

        The first mask is the treated rows, and the second the controls. The cohort's rows in the
        base period are in neither, because they are not yet treated and are not controls.
        """
        in_either = (rows[PERIOD] == self.period) | (rows[PERIOD] == self.base)
        return self._is_treated(rows), in_either & self._is_control(rows)

    def change(self, rows: Rows) -> Array:
        """Return the rows' outcomes, which in cross-sections take the place of a panel's changes.

        Each person is seen only once, so nobody has a change between two periods.
        """
        return rows["y"]

    @property
    def comparisons(self) -> tuple[Cell, ...]:
        """Return the three comparisons whose signed sum is the difference in differences.

        The cohort's rows in the cell's period are compared with its rows in the base period, with
        the controls in the cell's period, and with the controls in the base period.
        """
        cell = (self.cohort, self.period, self.base, self.untreated_until)
        return (
            GroupComparison(*cell, group_period=self.base, group_is_cohort=True),
            GroupComparison(*cell, group_period=self.period, group_is_cohort=False),
            GroupComparison(*cell, group_period=self.base, group_is_cohort=False),
        )

    def _is_treated(self, rows: Rows) -> Array:
        """Mark the cohort's rows in the cell's period."""
        return (rows[START_PERIOD] == self.cohort) & (rows[PERIOD] == self.period)

    def _is_control(self, rows: Rows) -> Array:
        """Mark the rows, of any period, whose cohorts start late enough to serve as controls."""
        return (rows[START_PERIOD] != self.cohort) & (rows[START_PERIOD] > self.untreated_until)


@dataclass(frozen=True)
class GroupComparison(SectionsCell):
    """This is one of the three comparisons in a difference in differences of cross-sections.

    It compares the treated rows, which are a cohort's rows in one period, with one other set of
    rows.

    group_period: the period in which that other set was seen.
    group_is_cohort: True if that set comes from the same cohort, and False if from the controls.

    Two inherited fields say who is compared. `cohort` is the period in which the cohort starts the
    treatment. `untreated_until` is the last period in which a control must still be untreated.
    """

    group_period: int
    group_is_cohort: bool

    def sides(self, rows: Rows) -> tuple[Array, Array]:
        """Mark the treated rows (the cohort in the cell's period), and those compared with them."""
        in_group = (
            (rows[START_PERIOD] == self.cohort) if self.group_is_cohort else self._is_control(rows)
        )
        return self._is_treated(rows), in_group & (rows[PERIOD] == self.group_period)

    @property
    def sign(self) -> int:
        """Return the sign with which this comparison enters the difference in differences.

        Let T and T0 be the cohort's means in the period and in the base period. Let C and C0 be the
        controls' means. Then

            (T - T0) - (C - C0) = (T - T0) + (T - C) - (T - C0).

        So the sign is -1 for the comparison with C0, and 1 for the other two.
        """
        is_controls_base = not self.group_is_cohort and self.group_period == self.base
        return -1 if is_controls_base else 1

    @property
    def is_within_cohort(self) -> bool:
        """Say whether the treated rows are compared with their own cohort, and not controls."""
        return self.group_is_cohort

    def propensity_key(self, starts: Sequence[float]) -> Hashable:
        """Return a key that is the same for comparisons that can share a propensity model.

        In cross-sections each comparison has its own model, so the key is the comparison itself.
        """
        return self

    def trend_key(self, starts: Sequence[float]) -> Hashable:
        """Return a key that is the same for comparisons that can share a model of the outcome.

        The model is fitted to the rows that the treated are compared with, so the key is those
        rows' period and cohorts. `starts` lists the period in which each cohort starts the
        treatment.
        """
        if self.group_is_cohort:
            return self.group_period, (self.cohort,)
        # A cohort is identified by its start period. The controls are the other cohorts that are
        # still untreated in the period `untreated_until`.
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
    unit_counts (cells, 2): the numbers of each cell's treated and control units.
    cluster_ranges (cells, 2, 2): the range of the cluster numbers on each side of each cell. Entry
        [cell, 0] is (smallest, largest) for the treated units, and [cell, 1] is for the controls.
        If smallest equals largest, the side lies in one cluster. Without clusters, each unit counts
        as a cluster.
    is_pooled (cells,): whether the cell enters the average and the curve.
    comparison_counts (comparisons, 2): the numbers of treated and of other rows in each of
        `comparisons`. It is None if each cell is a single comparison.
    is_windowed: whether the user chose the event times that are computed.
    is_small: whether the units are so few that linear models are used, without cross-fitting.
    """

    periods: tuple[Any, ...]
    clock: Array
    starts: tuple[float, ...]
    varying: tuple[int, ...]
    cells: tuple[Cell, ...]
    unit_counts: Array
    cluster_ranges: Array
    is_pooled: Array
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
        """Count the treated rows of each comparison, and the rows that they are compared with.

        In a panel, the second count is of the controls. In cross-sections it is of the cohort in
        the base period, or of the controls in one of the two periods. The result has the shape
        (comparisons, 2).
        """
        return self.unit_counts if self.comparison_counts is None else self.comparison_counts

    @cached_property
    def cell_periods(self) -> Array:
        """Return each cell's cohort, period and base period, as (3, cells).

        A cohort is given as the period in which it starts the treatment. All three are positions
        in `periods`, counted from 0.
        """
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

        In cross-sections, a cell's treated units are the cohort's rows in the cell's period.

        The result has the shape (units, cells).
        """
        cohort, period, base = self.cell_periods
        if PERIOD in rows.values:  # Only cross-sections have this column.
            return (rows[START_PERIOD][:, None] == cohort) & (rows[PERIOD][:, None] == period)
        seen = ~np.isnan(rows[OUTCOMES])
        return (rows[START_PERIOD][:, None] == cohort) & seen[:, period] & seen[:, base]

    def has_side_in_one_cluster(self, cells: Array) -> bool:
        """Return whether the treated units all lie in one cluster, or the controls all do.

        A side with a single cluster gives no estimate of its variance.

        cells: a mask that chooses some of the panel's cells. Their units are taken together.
        """
        return bool(self._lone_sides(cells).any())

    def has_lone_treated(self, cells: Array) -> bool:
        """Return whether the treated units lie in one cluster, while the controls span several.

        cells: a mask that chooses some of the panel's cells. Their units are taken together.
        """
        treated_are_lone, controls_are_lone = self._lone_sides(cells)
        return bool(treated_are_lone and not controls_are_lone)

    def _lone_sides(self, cells: Array) -> Array:
        """Return two flags: whether the treated units lie in one cluster, and whether controls do.

        cells: a mask that chooses some of the panel's cells. Their units are taken together.
        """
        # `cluster_ranges` holds the least and the greatest cluster number, for each cell and each
        # side.
        spans = self.cluster_ranges[cells]
        least_cluster = spans[..., 0].min(axis=0)
        greatest_cluster = spans[..., 1].max(axis=0)
        return least_cluster == greatest_cluster

    def with_several_controls(self, cells: Array) -> Array:
        """Narrow a mask of cells to those whose controls lie in more than one cluster.

        The controls' variance can be estimated only in such cells. If no cell qualifies, the mask
        is returned unchanged.
        """
        # These are the least and the greatest cluster number among each cell's controls.
        control_spans = self.cluster_ranges[:, 1]
        narrowed = cells & (control_spans[:, 0] < control_spans[:, 1])
        return narrowed if narrowed.any() else cells


def panel_of(rows: Rows) -> Panel:
    """Return the calendar and the cells of the panel that these rows come from."""
    return rows.fixed_choices[PANEL]
