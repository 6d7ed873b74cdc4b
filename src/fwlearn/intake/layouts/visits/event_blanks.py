"""Keep a covariate that is blank in the row of an event from revealing that event to the models.

In a person-time table, a row's covariates come before its treatment and its outcome. Yet a
laboratory value is often blank in the month of a death. A model of that month's treatment would
read the blank as an ordinary covariate, and so would adjust for the outcome itself.

The blank is harmless if nobody's treatment ever changes in a row that has both the blank and the
event. Those people presumably died before the visit, and the blank rightly tells the model that
they had no chance to depart from their plan.
"""

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.findings import Findings
from fwlearn.core.notices import Code
from fwlearn.core.parts import Parts
from fwlearn.core.rows import Rows
from fwlearn.errors import DataError
from fwlearn.intake.layouts.visits.attendance import is_significantly_commoner, two_by_two
from fwlearn.intake.layouts.visits.horizon import VisitSummary
from fwlearn.intake.layouts.visits.people import CHANGED, HAS_ROW, LAST_PERIOD, OUTCOMES, VARYING


def columns_that_reveal_events(
    rows: Parts[Rows], summary: VisitSummary, findings: Findings
) -> tuple[int, ...]:
    """Find the time-varying covariates whose blanks give away the event, and warn of each.

    Return their positions among the varying covariates. The caller uses these to hide each visit's
    value of such a covariate from the model of that visit's treatment, for everyone. Filling in the
    blanks would not be enough, because a model could learn to recognise the filled-in values.

    At the study's first visit such blanks raise an error instead, because the values there are
    baseline covariates, which every model reads.
    """
    event_ends_follow_up = summary.options.terminal
    if not event_ends_follow_up or not summary.varying.names:
        return ()
    # For each covariate, `at_first` and `later` hold a 2 x 2 table of blanks against the event, at
    # the first time and at later times. The tests ask if blanks are commoner with the event.
    at_first, later, changed_counts = rows.total(_count_blanks)
    revealing = []
    for column, name in enumerate(summary.varying.names):
        if is_significantly_commoner(at_first[column]):
            raise DataError(
                f"At the first time, {summary.time_column} = {summary.labels[0]}, "
                f"{_comparison(name, at_first[column])}. The models would read the outcome from "
                "those blanks. Fill them with the value at entry, or leave the column out."
            )
        # The blanks are harmless if nobody's treatment changed in a row with a blank and the event.
        # Those people presumably had the event before the visit.
        if changed_counts[column] and is_significantly_commoner(later[column]):
            revealing.append(column)
            findings.warn(
                Code.REVEALING_BLANKS,
                f"After the first time, {_comparison(name, later[column])}. The models would read "
                "the outcome from those blanks, so each treatment is adjusted only for earlier "
                f"values of {name!r}. If it depended on the value at the same visit, some "
                "confounding remains: fill in those blanks if you can.",
                subject=name,
            )
    return tuple(revealing)


def _count_blanks(rows: Rows) -> list[Array]:
    """Cross-tabulate each varying covariate's blanks against the event in the same row.

    The counts show whether a blank gives away an event such as death, as when a laboratory value is
    missing in the month in which someone died.

    Return three arrays:

    1. The counts at the first time, whose values serve as baseline covariates. Each covariate has
       the table [[event and blank, event and filled], [no event and blank, no event and filled]].
    2. The same tables for all later times together.
    3. For each covariate, the number of rows that have the event, a blank and a change of
       treatment.
    """
    periods = np.arange(rows[OUTCOMES].shape[1])
    is_used = rows[HAS_ROW] & (periods <= rows[LAST_PERIOD][:, None])
    has_event = is_used & (rows[OUTCOMES] == 1)
    has_no_event = is_used & (rows[OUTCOMES] == 0)
    has_changed = rows.values.get(CHANGED, np.zeros_like(is_used))
    # This has the shape (covariates, people, periods).
    blanks = np.moveaxis(np.isnan(rows[VARYING]), -1, 0)

    def cross_tabulate(in_periods: Array) -> Array:
        return np.array(
            [
                two_by_two(is_blank, has_event & in_periods, has_no_event & in_periods)
                for is_blank in blanks
            ]
        )

    changed_counts = np.sum(blanks & has_event & has_changed, axis=(1, 2))
    return [cross_tabulate(periods == 0), cross_tabulate(periods > 0), changed_counts]


def _comparison(name: str, table: Array) -> str:
    """Word, for a message, how often a column is blank in rows with the event and in the rest.

    `table` has a row for each of those two kinds, with its counts of blank and of filled values.
    """
    with_event, without_event = table[:, 0] / table.sum(axis=1)
    return (
        f"{name!r} is blank in {with_event:.0%} of the rows with the event, but in "
        f"{without_event:.0%} of the others"
    )
