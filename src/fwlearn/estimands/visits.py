"""Later visits, as an estimand declares them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from fwlearn.core.arrays import Array
from fwlearn.core.columns import as_names, refuse_values
from fwlearn.core.rows import Role
from fwlearn.errors import DataError
from fwlearn.nuisances.visits import Schedule
from fwlearn.tables import Column

MOST_VISITS = 100  # catches a mistake, such as a row's values given as visits
BY_CHANCE = 1e-6  # a pattern that is less likely than this is no accident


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
        later, measured = measured, measured | here
        if visit.treatment is not None:
            known = ~np.isnan(columns[visit.treatment].values)
            if len(rows := np.flatnonzero(anything & ~known)):
                raise DataError(
                    f"The treatment {visit.treatment!r} is missing in {len(rows):,} rows that have "
                    f"something recorded after it, such as row {rows[0] + 1:,}. Fill it in for "
                    "those who stayed. For those who had left, blank all their later columns."
                )
            rows = np.flatnonzero(~measured)
            if visit.covariates and _is_filled_in(known, here, later):
                raise DataError(
                    f"The treatment {visit.treatment!r} is recorded in {known[rows].sum():,} rows "
                    f"that had left, with nothing measured at visit {k} or after, such as row "
                    f"{rows[known[rows]][0] + 1:,}. Leave it blank once someone has left."
                )
            here |= known
        anything = anything | here


def _is_filled_in(known: Array, here: Array, later: Array) -> bool:
    """Someone may have been treated without being measured, and then have left. That is believed
    if some who stayed went unmeasured too, unless it is far commoner and few have a blank."""
    table = [[np.sum(known & (later == s) & (here == m)) for m in (0, 1)] for s in (0, 1)]
    if not table[0][0] or not table[1][0]:
        return bool(table[0][0])
    usual = known[~later & ~here].mean() > 0.5
    return bool(usual and stats.fisher_exact(table, "greater").pvalue < BY_CHANCE)
