"""In repeated cross-sections, each row is a different person, who is seen in one period.

A row's start is the period in which treatment begins for people like it, such as those in its
state, and a cohort is the rows with one start. A cell is the difference in differences for one
cohort in one period. It compares four groups of rows: the cohort and its controls, each in that
period and in a base period before the start.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.findings import Findings
from fwlearn.core.notices import Code
from fwlearn.core.panel import PANEL, PERIOD, START_PERIOD, Panel, SectionsCell, panel_of
from fwlearn.core.parts import Parts
from fwlearn.core.rows import Rows
from fwlearn.intake.encoding import Encoded
from fwlearn.intake.layouts.base import Units
from fwlearn.intake.layouts.panel.arrange import read_calendar
from fwlearn.intake.layouts.panel.calendar import Calendar
from fwlearn.intake.layouts.panel.cells import build_panel
from fwlearn.intake.layouts.panel.layout import PanelLayout
from fwlearn.intake.layouts.panel.notes import (
    BETWEEN_TIMES,
    PARTLY_TREATED_BASE,
    note_design,
    warn_of_doubtful_times,
    warn_of_few_units,
)
from fwlearn.intake.levels import SiteAdjusted
from fwlearn.intake.request import Request


class CrossSectionsLayout(PanelLayout):
    """This layout is for repeated cross-sections, in which each row is a different person.

    It prepares them for a difference in differences. Nobody is followed over time, so the rows are
    not reshaped. Each is given the period in which it was observed, and the period in which
    treatment starts for people like it, such as those in its state.
    """

    def settle(self, request: Request) -> Request:
        """Fill in any sampling design that the table's shape implies, which here is none.

        A panel may be clustered by the people that it follows. Cross-sections see each person only
        once, so the request is returned unchanged.
        """
        return request

    def arrange(self, encoded: Encoded, findings: Findings) -> Units:
        """Decide which differences in differences to compute, and return the rows to be scored.

        Each difference in differences, or cell, uses four sets of rows: one cohort and its
        controls, each in one period and in a base period before the cohort starts treatment.
        """
        request = encoded.schema.request
        calendar = read_calendar(encoded)
        rows = encoded.rows.map(partial(_with_periods, calendar))
        # A `Panel` lists the periods and the cells, and serves for cross-sections too. Each person
        # is seen once, so no covariate varies over time.
        panel = build_panel(
            rows, self.options, calendar, varying=(), findings=findings, cell_type=SectionsCell
        )
        warn_of_doubtful_times(rows, panel, calendar, findings)
        note_design(panel, self.options, calendar, varying_names=[], findings=findings)
        self._note_unusual_rows(rows, panel, calendar, findings)
        if request.cluster is None:
            findings.note(
                "The rows are taken as independent. If whole places started the treatment "
                "together, pass the place as `cluster`."
            )

        def keep_compared_rows(part: Rows) -> Rows:
            """Keep the rows that some cell uses, and attach `panel` for the models to read."""
            # `fixed_choices` carries the settings that are the same in every fold.
            with_panel = replace(part, fixed_choices={PANEL: panel})
            return with_panel.take(_is_compared(panel, part))

        kept = rows.map(keep_compared_rows)
        kept_count = kept.total(len)
        warn_of_few_units(kept, panel, request.cluster, findings)
        return Units(
            encoded=encoded,
            # This field holds the rows to score. Cross-sections get no adjustment for sites.
            site_adjusted=SiteAdjusted.without_sites(kept),
            used_count=kept_count,
            size=kept_count,  # the sample size that sets the default number of repeats
            lengths=encoded.lengths,
            index=encoded.index,
        )

    def fold_groups(self, rows: Rows, request: Request) -> dict[str, Array]:
        """Mark the sets of rows to spread evenly over the folds, by name.

        There is a set for each time of starting treatment, and one for each period of observation.
        """
        periods = range(len(panel_of(rows).periods))
        by_period = {f"period {period}": rows[PERIOD] == period for period in periods}
        return super().fold_groups(rows, request) | by_period

    def baseline_outcomes(self, rows: Rows) -> dict[str, Array]:
        """Return the outcomes from before the treatment, for the table of baseline covariates.

        In cross-sections there are none, since each person is seen only once.
        """
        return {}

    def _note_unusual_rows(
        self, rows: Parts[Rows], panel: Panel, calendar: Calendar, findings: Findings
    ) -> None:
        """Report the rows that were left out, and the rows whose start falls between periods.

        A row is left out if it has no outcome, if its cohort starts too early to have a base
        period, or if no cell uses it.

        A start of treatment between two observed periods is moved to the later period. The earlier
        period is then the base period, and may already be partly treated, so the user is warned.
        If the user's `anticipation` option moves the base period further back, a note is enough.
        """
        anticipation = self.options.anticipation

        def count(part: Rows) -> dict[str, int]:
            lacks_outcome = np.isnan(part["y"])
            # Periods count from 0, so these rows start too early to have an unaffected base period.
            has_no_base = (part[START_PERIOD] <= anticipation) & ~lacks_outcome
            is_unused = ~_is_compared(panel, part) & ~lacks_outcome & ~has_no_base
            start_time = calendar.never_as_infinite(part["start"])
            is_between = calendar.is_between(start_time)
            return {
                "Left out, as they have no outcome": lacks_outcome.sum(),
                "Left out, as treated from the start": has_no_base.sum(),
                "Left out, as they are in no cell": is_unused.sum(),
                BETWEEN_TIMES: np.sum(is_between & ~has_no_base),
            }

        for reason, row_count in rows.total(count).items():
            message = f"{reason}: {row_count:,} of the rows."
            if row_count and reason == BETWEEN_TIMES and not anticipation:
                findings.warn(Code.START_BETWEEN_TIMES, f"{message} {PARTLY_TREATED_BASE}")
            elif row_count:
                findings.note(message)


def _with_periods(calendar: Calendar, part: Rows) -> Rows:
    """Give each row the period in which it was observed, and that in which its treatment starts."""
    start = calendar.period_of(calendar.never_as_infinite(part["start"]))
    return part.with_values(
        {START_PERIOD: start, PERIOD: np.searchsorted(calendar.times, part["time"])}
    )


def _is_compared(panel: Panel, rows: Rows) -> Array:
    """Mark the rows that enter some difference in differences, as treated or as controls."""
    is_compared = np.zeros(len(rows), bool)
    for comparison in panel.comparisons:
        is_compared |= comparison.sides_with_change(rows).any(axis=0)
    return is_compared
