"""Check that a wide table's later columns are filled in for those who came, and for nobody else.

A step is the start of the study, a visit, or a check for an event, such as death, that comes just
before a visit.
"""

from functools import partial

import numpy as np
from scipy import stats

from fwlearn.core.arrays import Array
from fwlearn.core.findings import Findings
from fwlearn.core.notices import Code
from fwlearn.core.parts import Parts
from fwlearn.core.rows import ROW, Rows, observed
from fwlearn.errors import DataError
from fwlearn.intake.layouts.visits.attendance import (
    Attendance,
    LaterColumn,
    is_commoner_in_first,
    two_by_two,
)
from fwlearn.intake.tuning import TUNING
from fwlearn.nuisances.schedule import EVENT_FREE, PRESENT


def check_treatments(rows: Parts[Rows], attendance: Attendance) -> None:
    """Raise an error if a later treatment's column disagrees with who was still in the study.

    One error is a blank treatment for anyone who stayed. The other is a pattern of treatments that
    seem to have been filled in for people who had left.
    """
    # This has no rows, and serves only to look up the columns' names.
    template = rows.from_first_piece(lambda part: part.take(np.arange(0)))
    treatments = [column for column in attendance.columns if column.kind == "treatment"]
    # Check the last visit first. A treatment that was wrongly filled in there makes a person seem
    # to have stayed, and so makes their blanks at earlier visits look like errors.
    for treatment in reversed(treatments):
        _refuse_blank_treatment(rows, treatment, treatment.name(template))
        # A filled-in value can mislead only if this column is taken as a sign of attendance.
        if treatment in attendance.shows_presence:
            _refuse_filled_treatment(rows, attendance, treatment, treatment.name(template))


def _refuse_blank_treatment(rows: Parts[Rows], treatment: LaterColumn, name: str) -> None:
    """Raise an error if someone has a blank in this treatment's column, but was seen later.

    A blank is allowed for someone whose follow-up had already ended in the event, such as death.
    """

    def lacking_rows(part: Rows) -> Array:
        is_present_at_next_step = part[PRESENT][:, treatment.step + 1]
        is_event_free_at_treatment = part[EVENT_FREE][:, treatment.step]
        is_blank = np.isnan(treatment.values(part))
        return part[ROW][is_blank & is_present_at_next_step & is_event_free_at_treatment]

    lacking = np.concatenate(rows.map(lacking_rows).gather())
    if len(lacking):
        raise DataError(
            f"The treatment {name!r} is missing in {len(lacking):,} rows that have something "
            f"recorded after it, such as row {lacking[0] + 1:,}. Fill it in for those who stayed. "
            "If the outcome's event, such as death, came first, name its column with "
            "Visit(event=). If they had left, blank their later columns and their outcome."
        )


def _refuse_filled_treatment(
    rows: Parts[Rows], attendance: Attendance, treatment: LaterColumn, name: str
) -> None:
    """Raise an error if this treatment seems to have been filled in for people who had left.

    The suspect rows have a treatment at this visit, but no covariates there and nothing afterwards.
    They could be real, since someone may be treated without being measured and then leave. So we
    compare how often a treatment comes without covariates among those who then left, and among
    those who stayed. The error is raised if it happens only among those who left, or significantly
    more often among them.
    """
    visit_covariates = [
        column
        for column in attendance.shows_presence
        if column.step == treatment.step and column.kind == "covariate"
    ]
    if not visit_covariates:
        return

    def count_unmeasured(part: Rows) -> Array:
        is_unmeasured = np.all(
            [np.isnan(column.values(part)) for column in visit_covariates], axis=0
        )
        has_treatment_recorded = (
            ~np.isnan(treatment.values(part)) & part[EVENT_FREE][:, treatment.step]
        )
        stayed = part[PRESENT][:, treatment.step + 1]  # seen at the next step or later
        return two_by_two(
            is_unmeasured, has_treatment_recorded & ~stayed, has_treatment_recorded & stayed
        )

    counts = rows.total(count_unmeasured)
    # The table's rows are (left, stayed), and its columns are (unmeasured, measured).
    if is_commoner_in_first(counts):
        raise DataError(
            f"The treatment {name!r} is recorded in {counts[0, 0]:,} rows that had left, with "
            "nothing measured at its visit or after. Leave it blank once someone has left."
        )


def warn_of_carried_values(rows: Parts[Rows], attendance: Attendance, findings: Findings) -> None:
    """Warn if a visit's covariate seems to have been copied forward for people who had left.

    The people who left are those who lack an outcome. The sign of copying is that their value
    repeats one from the previous visit far more often than other people's values do.
    """
    covariates = [column for column in attendance.columns if column.kind == "covariate"]
    # This has no rows, and serves only to look up the columns' names.
    template = rows.from_first_piece(lambda part: part.take(np.arange(0)))
    counts_by_pair = rows.total(partial(_count_repeated_values, covariates))
    for (column, earlier_name), counts in counts_by_pair.items():
        # `counts` is [[lost and equal, lost and unequal], [others equal, others unequal]].
        share_of_lost, share_of_others = counts[:, 0] / np.maximum(counts.sum(axis=1), 1)
        if share_of_lost <= TUNING.carried_forward_ratio * share_of_others:
            continue
        if stats.fisher_exact(counts, "greater").pvalue < TUNING.blank_pattern_p_value:
            name = column.name(template)
            findings.warn(
                Code.CARRIED_FORWARD,
                f"{name!r} seems to have been carried forward for people who had left: it equals "
                f"{earlier_name!r} in {share_of_lost:.0%} of those who lack an outcome, and in "
                f"{share_of_others:.0%} of the others. Copied values count as attendance, which "
                "biases the answer. Leave them blank.",
                subject=name,
            )


def _count_repeated_values(
    covariates: list[LaterColumn], part: Rows
) -> dict[tuple[LaterColumn, str], Array]:
    """Count how often each later covariate equals each covariate of the visit before.

    Many such repeats among people who dropped out suggest that their last values were copied
    forward.

    Each key of the result pairs a later covariate with an earlier one's name. Its value holds the
    counts [[lost and equal, lost and unequal], [others equal, others unequal]], where the lost are
    the people who lack an outcome.

    A person is counted only if their later value is recorded and is neither 0 nor 1. People who
    have already had the event, such as death, are left out.
    """
    is_lost = ~observed(part)
    counts = {}
    for column in covariates:
        values = column.values(part)
        is_evidence = ~np.isnan(values) & part[EVENT_FREE][:, column.step]
        # Values of 0 and 1 repeat for many reasons, and so are no evidence of copying.
        is_evidence &= (values != 0) & (values != 1)
        for name, earlier in _previous_covariates(column, covariates, part).items():
            is_tied = values == earlier
            counts[column, name] = two_by_two(
                is_tied, is_evidence & is_lost, is_evidence & ~is_lost
            )
    return counts


def _previous_covariates(
    column: LaterColumn, covariates: list[LaterColumn], part: Rows
) -> dict[str, Array]:
    """Return, by name, the values of the covariates that were last measured before `column`.

    `covariates` lists those of all the visits. If none is earlier, the baseline ones are returned.
    """
    earlier_steps = [other.step for other in covariates if other.step < column.step]
    if not earlier_steps:
        return dict(zip(part.columns.names, part.x.T, strict=True))
    previous = [other for other in covariates if other.step == max(earlier_steps)]
    return {other.name(part): other.values(part) for other in previous}
