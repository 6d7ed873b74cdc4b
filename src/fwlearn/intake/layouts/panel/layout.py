"""A panel has a row for each unit and period, and becomes one row for each unit.

A cohort is the units that start treatment in the same period. A cell compares one cohort with
controls, in its change from a base period before the start to one other period.
"""

from dataclasses import replace

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.findings import Findings
from fwlearn.core.panel import CONTROL_WEIGHTS, OUTCOMES, START_PERIOD, PanelOptions, panel_of
from fwlearn.core.rows import Rows
from fwlearn.errors import DataError
from fwlearn.intake.encoding import Encoded
from fwlearn.intake.layouts.base import Units
from fwlearn.intake.layouts.panel.arrange import arrange_panel
from fwlearn.intake.layouts.plain import PlainLayout
from fwlearn.intake.request import Request


class PanelLayout(PlainLayout):
    """This layout reshapes a panel from long to wide, so that each unit has a single row.

    A cohort is the units that start treatment in the same period. Each cohort is spread evenly over
    the folds. A cohort may be of any size, even a single unit.
    """

    absorbs_sites = False
    checks_groups = False
    has_plain_means = True
    defines_baseline_groups = True

    def __init__(self, options: PanelOptions) -> None:
        """Keep the options of the difference in differences, such as the column of units."""
        self.options = options
        self.unit = options.unit

    def check(self, request: Request) -> None:
        """Refuse two requests that a panel cannot serve.

        The start of treatment cannot be a covariate or a `by` column. A cohort's controls all start
        at other times, so adjusting for the start would leave nothing to compare.

        splitting="single", which splits the units once in two, would halve each cohort.
        """
        start_role = request.roles.get("start")
        if start_role is not None and start_role.column in request.inputs:
            raise DataError(
                "The start of treatment cannot be in `by` or the covariates, because a cohort has "
                "no controls with the same start. For one cohort's effect, pass cohort= (--cohort)."
            )
        if request.splitting == "single":
            raise DataError("splitting='single' would halve each cohort. Use 'pooled' or 'none'.")

    def settle(self, request: Request) -> Request:
        """Make the panel's units the clusters, if the user gave survey strata but no clusters.

        A survey samples each unit whole, with all its periods.
        """
        if request.strata and not request.cluster:
            return replace(request, cluster=self.unit)
        return request

    def arrange(self, encoded: Encoded, findings: Findings) -> Units:
        """Reshape the panel to one row for each unit, ready for scoring.

        Only the units that are treated, or are controls, in some difference in differences are
        kept.
        """
        return arrange_panel(encoded, self.options, findings)

    def fold_groups(self, rows: Rows, request: Request) -> dict[str, Array]:
        """Mark the sets of units to spread evenly over the folds, by name.

        There is a set for each period in which units start treatment, and one for the never
        treated.
        """
        return {str(start): rows[START_PERIOD] == start for start in panel_of(rows).starts}

    def baseline_groups(self, rows: Rows) -> tuple[Array, Array]:
        """Return masks and weights of the controls and the treated, for comparing their covariates.

        Each of the two arrays has the shape (2, units), with the controls first. A unit's weight is
        summed over the cells that enter the average effect. A unit that serves as a control before
        its treatment starts is marked both as a control and as treated.
        """
        panel = panel_of(rows)
        weights = np.zeros((2, len(rows)))
        cells_in_average = np.flatnonzero(panel.is_pooled)
        for position in cells_in_average:
            # These masks omit any unit that lacks an outcome in one of the cell's two periods.
            is_treated, is_control = panel.cells[position].sides_with_change(rows)
            control_weights = is_control * rows[CONTROL_WEIGHTS][:, position]
            weights += [control_weights, is_treated]  # A treated unit has a weight of 1 in a cell.
        return weights > 0, weights

    def baseline_outcomes(self, rows: Rows) -> dict[str, Array]:
        """Return an outcome from before the treatment, for the table of baseline covariates.

        The result has one entry, under a title such as "earnings in 2003". The entry holds each
        unit's outcome in the base period of the earliest cohort.
        """
        panel = panel_of(rows)
        base = min(cell.base for cell in panel.cells)
        title = f"{rows.title(rows.name('y'))} in {panel.periods[base]}"
        return {title: rows[OUTCOMES][:, base]}
