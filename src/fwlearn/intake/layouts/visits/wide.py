"""In the wide layout of visits, each person is one row, with separate columns for each visit.

The layout lists the steps of follow-up, and marks who is still followed at each. A step is the
start of the study, a visit, or a check for an event, such as death, that comes just before a visit.
"""

from dataclasses import replace

import numpy as np

from fwlearn.core.findings import Findings
from fwlearn.core.parts import Parts
from fwlearn.core.rows import Rows
from fwlearn.core.text import listed
from fwlearn.core.visits import WideVisits
from fwlearn.intake.encoding import Encoded
from fwlearn.intake.layouts.base import Units
from fwlearn.intake.layouts.plain import PlainLayout
from fwlearn.intake.layouts.visits.attendance import Attendance, LaterColumn
from fwlearn.intake.layouts.visits.wide_checks import check_treatments, warn_of_carried_values
from fwlearn.intake.request import Request
from fwlearn.nuisances.schedule import EVENT_FREE, PRESENT, SCHEDULE, Schedule, Step


class WideVisitsLayout(PlainLayout):
    """This layout reads a table with one row for each person, and columns for each visit.

    It infers how long each person stayed in the study from which of their columns are blank.
    """

    def __init__(self, options: WideVisits) -> None:
        self.options = options

    def arrange(self, encoded: Encoded, findings: Findings) -> Units:
        """Attach the schedule of visits to the rows, and mark who is followed at each step."""
        # First treat it as an ordinary table, which adjusts for any sites or blocks.
        units = super().arrange(encoded, findings)
        request = encoded.schema.request
        steps, later_columns = self._steps_and_columns(request)
        # This maps each distinct outcome's text to its number. It is None if there are many.
        distinct_outcomes = encoded.table_summary.summaries[request.estimand.outcome].values
        is_binary = distinct_outcomes is not None and set(distinct_outcomes.values()) <= {0, 1}
        people = units.site_adjusted.rows.cached()
        # Work out which columns' blanks mean that a person had left, or had had the event.
        attendance = Attendance.of(people, later_columns, len(steps), is_binary)
        # Follow-up can end early in an event, such as death. The event may have a column at some
        # visit, or may be inferred from the outcome and the blanks.
        has_event_column = any(visit.event for visit in self.options.visits)
        schedule = Schedule(
            steps=tuple(steps),
            first_arms=self.options.first_arms,  # the first treatment of each plan that is compared
            has_later_treatments=any(step.treatment for step in steps),
            can_end_early=has_event_column or attendance.infers_event_from_blanks,
        )

        def with_schedule_and_attendance(part: Rows) -> Rows:
            masks = {PRESENT: attendance.present(part), EVENT_FREE: attendance.event_free(part)}
            # `fixed_choices` carries the settings that are the same in every fold.
            fixed_choices = {**part.fixed_choices, SCHEDULE: schedule}
            return replace(part, fixed_choices=fixed_choices).with_values(masks)

        rows = people.map(with_schedule_and_attendance)
        check_treatments(rows, attendance)
        warn_of_carried_values(rows, attendance, findings)
        _note_how_blanks_were_read(rows, attendance, findings)
        return replace(units, site_adjusted=replace(units.site_adjusted, rows=rows))

    def _steps_and_columns(self, request: Request) -> tuple[list[Step], list[LaterColumn]]:
        """List the steps of follow-up, and the columns that are recorded after the start.

        A step is a point at which a person may leave the study, or may depart from a plan of
        treatment. The start is one step. Each visit then gives a step for its event column, if it
        has one. It gives a further step for its covariates and treatment, if it has either.
        """
        steps = [Step(place="the start")]
        columns: list[LaterColumn] = []
        history: tuple[str, ...] = ()  # These are the keys of the covariates measured so far.

        def columns_of_role(key: str, kind: str, step: int) -> list[LaterColumn]:
            """List the columns that the role `key` reads. A visit's covariates share one role."""
            column_count = len(request.roles[key].names)
            return [LaterColumn(step, key, position, kind) for position in range(column_count)]

        for number, visit in enumerate(self.options.visits, 1):
            place = f"visit {number}"
            # Each field of `visit` is the key of a role, or None. A column is listed just before
            # its step is added, so `len(steps)` is its step.
            if visit.event:
                columns += columns_of_role(visit.event, kind="event", step=len(steps))
                steps.append(Step(place=place, history=history))
            if visit.covariates:
                history += (visit.covariates,)
                columns += columns_of_role(visit.covariates, kind="covariate", step=len(steps))
            if visit.treatment:
                columns += columns_of_role(visit.treatment, kind="treatment", step=len(steps))
            if visit.covariates or visit.treatment:
                steps.append(Step(place=place, history=history, treatment=visit.treatment))
            # Label the latest step with the visit's number, for the printed table of visits.
            steps[-1] = replace(steps[-1], label=str(number))
        return steps, columns


def _note_how_blanks_were_read(
    rows: Parts[Rows], attendance: Attendance, findings: Findings
) -> None:
    """Add notes to the fit on how the table's blanks were read.

    One note counts the people whose follow-up ended early because they had the event, such as
    death.

    Blanks are also how we tell that a person has left. But a column such as age may be filled in
    even for people who have left, and is then no sign of attendance. A second note names any such
    columns.
    """
    # This has no rows, and serves only to look up the columns' names.
    template = rows.from_first_piece(lambda part: part.take(np.arange(0)))
    ended_count = rows.total(lambda part: np.sum(~part[EVENT_FREE][:, -1]))
    if ended_count:
        note = f"Follow-up ended early in the event for {ended_count:,} people"
        if attendance.infers_event_from_blanks:
            note += f", who have {template.name('y')} = {attendance.event_value} and later blanks"
        findings.note(f"{note}. Each counts toward the plan that they had kept to until then.")

    def count_values_after_leaving(part: Rows) -> list[np.intp]:
        return [
            np.count_nonzero(~part[PRESENT][:, column.step] & ~np.isnan(column.values(part)))
            for column in attendance.columns
        ]

    counts = rows.total(count_values_after_leaving)
    pairs = zip(attendance.columns, counts, strict=True)
    ignored = [column.name(template) for column, count in pairs if count]
    if ignored:
        findings.note(
            f"Those who had left still have values of {listed(ignored)}, which were therefore not "
            "taken as a sign of attendance."
        )
