"""Declare the visits that follow the start of a study, in a table with one row for each person."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fwlearn.core.columns import as_names, refuse_values
from fwlearn.core.rows import Role
from fwlearn.core.visits import VisitKeys
from fwlearn.errors import DataError
from fwlearn.estimands.tuning import TUNING
from fwlearn.tables import Column
from fwlearn.tables.axis import as_numbers


@dataclass(frozen=True)
class Visit:
    """A visit after the start of the study has some measurements, and perhaps a treatment.

    covariates: The columns that are measured at the visit.
    treatment: The column of the treatment that is then given there.
    event: A 0/1 column that says whether the outcome's event, such as death, has happened by the
        visit. If it has, the outcome is 1, and nothing later counts for that person.
    """

    covariates: Sequence[str] = ()
    treatment: str | None = None
    event: str | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "covariates", as_names(self.covariates, "covariates"))
        for argument in ("treatment", "event"):
            name = getattr(self, argument)
            refuse_values(argument, name, single=True)
            if name is not None:
                object.__setattr__(self, argument, str(name))
        if not self.covariates and self.treatment is None and self.event is None:
            raise DataError("A Visit needs some covariates, a treatment or an event.")

    def __repr__(self) -> str:
        arguments = [f"covariates={list(self.covariates)!r}"]
        if self.treatment is not None:
            arguments.append(f"treatment={self.treatment!r}")
        if self.event is not None:
            arguments.append(f"event={self.event!r}")
        return f"fw.Visit({', '.join(arguments)})"


def checked_visits(visits: Any) -> tuple[Visit, ...]:
    """Check that `visits` is one `Visit` or a list of them, and return them as a tuple."""
    listed = tuple(visits) if isinstance(visits, list | tuple) else (visits,)
    if len(listed) > TUNING.most_visits or not all(isinstance(visit, Visit) for visit in listed):
        raise DataError(
            f"visits must list up to {TUNING.most_visits} of fw.Visit(covariates=[...]), in order "
            "of time."
        )
    return listed


def keys_of(visits: Sequence[Visit]) -> tuple[VisitKeys, ...]:
    """Return the keys of the roles that hold each visit's event, covariates and treatment."""
    return tuple(
        VisitKeys(
            event=f"event {number}" if visit.event else None,
            covariates=f"visit {number}" if visit.covariates else None,
            treatment=f"treatment {number}" if visit.treatment else None,
        )
        for number, visit in enumerate(visits, 1)
    )


def measured_roles(visits: Sequence[Visit]) -> dict[str, Role]:
    """Declare each visit's covariates and event as columns that the estimand reads.

    The result maps a key, such as "visit 1" or "event 1", to the `Role` that names those columns.
    Every role has `gaps=True`, which allows missing values, since people leave the study. Every
    role also has `later=True`, which marks its columns as measured after the start.
    """
    roles = {}
    for number, (visit, keys) in enumerate(zip(visits, keys_of(visits), strict=True), 1):
        if keys.covariates:
            argument = f"a covariate of visit {number}"
            roles[keys.covariates] = Role(
                visit.covariates, "columns", gaps=True, argument=argument, later=True
            )
        if keys.event:
            assert visit.event is not None  # The key exists only if the visit names an event.
            argument = f"event of visit {number}"
            roles[keys.event] = Role(visit.event, gaps=True, argument=argument, later=True)
    return roles


def outcome_with_events(
    visits: Sequence[Visit], outcome: str, columns: Mapping[str, Column]
) -> dict[str, Column]:
    """Set the outcome to 1 wherever a visit records the event, and refuse any contradiction.

    The result holds the completed outcome under its name. It is empty if no visit names an event.
    """
    events = [visit.event for visit in visits if visit.event]
    if not events:
        return {}
    for name in (outcome, *events):
        is_known = ~np.isnan(columns[name].values)
        # `as_numbers` turns labels such as yes/no into 1/0, and meaningless labels into NaN.
        is_binary = np.isin(as_numbers(columns[name]), (0, 1))
        bad_rows = np.flatnonzero(is_known & ~is_binary)
        if len(bad_rows):
            raise DataError(
                f"With an event at a visit, {name!r} must be 0/1, booleans or yes/no, but it is "
                f"not in row {bad_rows[0] + 1:,}."
            )
    values = as_numbers(columns[outcome])
    for name in events:
        has_event = as_numbers(columns[name]) == 1
        bad_rows = np.flatnonzero(has_event & (values == 0))
        if len(bad_rows):
            raise DataError(
                f"{name!r} says that the event has happened, but the outcome {outcome!r} is 0, as "
                f"in row {bad_rows[0] + 1:,}. The outcome must be 1 if the event happened at any "
                "time."
            )
        values = np.where(has_event, 1.0, values)
    # The outcome is now a 0/1 number, so clear the fields that describe a categorical column.
    completed = replace(
        columns[outcome], kind="number", values=values, levels=(), stored_codes=(), level_amounts=()
    )
    return {outcome: completed}
