"""Later visits, as an estimand declares them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fwlearn.core.columns import as_names, refuse_values
from fwlearn.core.rows import Role
from fwlearn.errors import DataError
from fwlearn.nuisances.visits import Schedule
from fwlearn.tables import Column

MOST_VISITS = 100  # catches a mistake, such as a row's values given as visits
FILLED_IN = 3  # rows; judgement: fewer may each have skipped a visit and then left


@dataclass(frozen=True)
class Visit:
    """What is measured at a visit after the start, and the `treatment` that is then given there."""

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
        treatment = f", treatment={self.treatment!r}" * (self.treatment is not None)
        return f"fw.Visit(covariates={list(self.covariates)!r}{treatment})"


def checked_visits(visits: Any) -> tuple[Visit, ...]:
    listed = tuple(visits) if isinstance(visits, list | tuple) else (visits,)
    if len(listed) > MOST_VISITS or not all(isinstance(visit, Visit) for visit in listed):
        raise DataError(
            f"visits must list up to {MOST_VISITS} of fw.Visit(covariates=[...]), in order of time."
        )
    return listed


def schedule_of(visits: Sequence[Visit], first: tuple[int, ...] = ()) -> Schedule:
    numbered = list(enumerate(visits, 1))
    return Schedule(
        tuple(f"visit {k}" if visit.covariates else None for k, visit in numbered),
        tuple(f"treatment {k}" if visit.treatment else None for k, visit in numbered),
        first,
    )


def measured_roles(visits: Sequence[Visit]) -> dict[str, Role]:
    return {
        f"visit {k}": Role(
            visit.covariates, "columns", gaps=True, argument=f"a covariate of visit {k}", later=True
        )
        for k, visit in enumerate(visits, 1)
        if visit.covariates
    }


def check_treatments(visits: Sequence[Visit], outcome: str, columns: Mapping[str, Column]) -> None:
    """Each must be known for those who are seen after it, and blank for those who had left."""
    anything = measured = ~np.isnan(columns[outcome].values)
    for k, visit in reversed(list(enumerate(visits, 1))):
        here = np.any([0 * measured, *(~np.isnan(columns[c].values) for c in visit.covariates)], 0)
        measured = measured | here
        if visit.treatment is not None:
            known = ~np.isnan(columns[visit.treatment].values)
            if len(rows := np.flatnonzero(anything & ~known)):
                raise DataError(
                    f"The treatment {visit.treatment!r} is missing in {len(rows):,} rows that have "
                    f"something recorded after it, such as row {rows[0] + 1:,}. Fill it in for "
                    "those who stayed. For those who had left, blank all their later columns."
                )
            rows = np.flatnonzero(~measured)
            if visit.covariates and len(rows) >= FILLED_IN and known[rows].mean() > 0.5:
                raise DataError(
                    f"The treatment {visit.treatment!r} is recorded in {known[rows].sum():,} rows "
                    f"that had left, with nothing measured at visit {k} or after, such as row "
                    f"{rows[known[rows]][0] + 1:,}. Leave it blank once someone has left."
                )
            here |= known
        anything = anything | here
