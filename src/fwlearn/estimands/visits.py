"""Declare the visits that follow the start of a study, and check what was recorded at them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from fwlearn.core.arrays import Array
from fwlearn.core.columns import as_names, refuse_values
from fwlearn.core.rows import Role
from fwlearn.errors import DataError
from fwlearn.estimands.tuning import TUNING
from fwlearn.nuisances.visits import Schedule
from fwlearn.tables import Column


@dataclass(frozen=True)
class Visit:
    """A visit after the start of the study has some measurements, and perhaps a treatment.

    covariates: The columns that are measured at the visit.
    treatment: The column of the treatment that is then given there.
    """

    covariates: Sequence[str] = ()
    treatment: str | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "covariates", as_names(self.covariates, "covariates"))
        refuse_values("treatment", self.treatment, single=True)
        if self.treatment is not None:
            object.__setattr__(self, "treatment", str(self.treatment))
        if not self.covariates and self.treatment is None:
            raise DataError("A Visit needs some covariates, or a treatment.")

    def __repr__(self) -> str:
        treatment = "" if self.treatment is None else f", treatment={self.treatment!r}"
        return f"fw.Visit(covariates={list(self.covariates)!r}{treatment})"


def checked_visits(visits: Any) -> tuple[Visit, ...]:
    """Check that `visits` is one `Visit` or a list of them, and return them as a tuple."""
    listed = tuple(visits) if isinstance(visits, list | tuple) else (visits,)
    if len(listed) > TUNING.most_visits or not all(isinstance(visit, Visit) for visit in listed):
        raise DataError(
            f"visits must list up to {TUNING.most_visits} of fw.Visit(covariates=[...]), in order "
            "of time."
        )
    return listed


def schedule_of(visits: Sequence[Visit], first_arms: tuple[int, ...] = ()) -> Schedule:
    """Return the keys under which the nuisances find each visit's covariates and treatment.

    first_arms: the arm of the first treatment that each plan gives, if there are plans.
    """
    covariate_keys = []
    treatment_keys = []
    for number, visit in enumerate(visits, 1):
        covariate_keys.append(f"visit {number}" if visit.covariates else None)
        treatment_keys.append(f"treatment {number}" if visit.treatment else None)
    return Schedule(tuple(covariate_keys), tuple(treatment_keys), first_arms)


def measured_roles(visits: Sequence[Visit]) -> dict[str, Role]:
    """Return a role for the covariates of each visit that has some."""
    return {
        f"visit {number}": Role(
            visit.covariates,
            "columns",
            gaps=True,
            argument=f"a covariate of visit {number}",
            later=True,
        )
        for number, visit in enumerate(visits, 1)
        if visit.covariates
    }


def check_treatments(visits: Sequence[Visit], outcome: str, columns: Mapping[str, Column]) -> None:
    """Check that each treatment is known for those seen after it, and blank for those who had left.

    The visits are taken from the last to the first. A person is *measured* where they have a
    covariate or the outcome, and *recorded* where they have one of those or a treatment.
    """
    measured_later = ~np.isnan(columns[outcome].values)
    recorded_later = measured_later
    for number, visit in reversed(list(enumerate(visits, 1))):
        measured_now = np.zeros(len(measured_later), bool)
        for name in visit.covariates:
            measured_now |= ~np.isnan(columns[name].values)
        recorded_now = measured_now
        if visit.treatment is not None:
            has_treatment = ~np.isnan(columns[visit.treatment].values)
            lacking = np.flatnonzero(recorded_later & ~has_treatment)
            if len(lacking):
                raise DataError(
                    f"The treatment {visit.treatment!r} is missing in {len(lacking):,} rows that "
                    f"have something recorded after it, such as row {lacking[0] + 1:,}. Fill it in "
                    "for those who stayed. For those who had left, blank all their later columns."
                )
            if visit.covariates and _is_filled_in(has_treatment, measured_now, measured_later):
                surplus = np.flatnonzero(has_treatment & ~measured_now & ~measured_later)
                raise DataError(
                    f"The treatment {visit.treatment!r} is recorded in {len(surplus):,} rows "
                    f"that had left, with nothing measured at visit {number} or after, such as row "
                    f"{surplus[0] + 1:,}. Leave it blank once someone has left."
                )
            recorded_now = measured_now | has_treatment
        measured_later = measured_later | measured_now
        recorded_later = recorded_later | recorded_now


def _is_filled_in(has_treatment: Array, measured_now: Array, measured_later: Array) -> bool:
    """Return whether a visit's treatment seems to have been filled in for people who had left.

    Someone may have been treated without being measured, and then have left. That is believed if
    some who stayed went unmeasured too, unless it is far commoner among those who left and few of
    those have a blank.
    """
    left = has_treatment & ~measured_later
    stayed = has_treatment & measured_later
    left_unmeasured = np.sum(left & ~measured_now)
    stayed_unmeasured = np.sum(stayed & ~measured_now)
    if not left_unmeasured:
        return False
    if not stayed_unmeasured:
        return True
    share_with_treatment = has_treatment[~measured_later & ~measured_now].mean()
    if share_with_treatment <= TUNING.filled_in_share:
        return False
    counts = [
        [left_unmeasured, np.sum(left & measured_now)],
        [stayed_unmeasured, np.sum(stayed & measured_now)],
    ]
    return bool(stats.fisher_exact(counts, "greater").pvalue < TUNING.filled_in_p_value)
