"""These records say how a table holds a study with several visits.

A wide table has one row for each person, and separate columns for each visit. A long table, also
called person-time, has one row for each person and visit.
"""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class VisitKeys:
    """These are the keys under which the rows hold what a wide table records at one visit.

    Each is None if the visit has no such column.

    event: the 0/1 column that says whether the outcome's event had happened by the visit.
    covariates: what was measured at the visit.
    treatment: the treatment that was then given.
    """

    event: str | None
    covariates: str | None
    treatment: str | None


@dataclass(frozen=True, kw_only=True)
class WideVisits:
    """This asks for a table with one row for each person, and separate columns for each visit.

    visits: the keys of each visit's columns, in order of time.
    first_arms: the first treatment of the control plan and of the treated plan, as codes of the
        role "a". It is empty if the study has no treatment.
    """

    visits: tuple[VisitKeys, ...]
    first_arms: tuple[int, ...] = ()


@dataclass(frozen=True, kw_only=True)
class PersonTime:
    """This asks for a table with one row for each person and time.

    unit: the column that names the people.
    varying: the covariates that are measured again at each visit.
    horizon: the time of the outcome, a tuple of such times, or None for every time.
    terminal: whether the outcome is an event that ends follow-up, such as death.
    attrition: whether people may leave the study.
    first_arms: as in `WideVisits`.
    plan_keys: the keys of the roles that say which plans agree with a row's treatment. There is a
        single key if each plan gives one treatment throughout, and otherwise one for each time.
    """

    unit: str
    varying: tuple[str, ...]
    horizon: Any
    terminal: bool
    attrition: bool
    first_arms: tuple[int, ...] = ()
    plan_keys: tuple[str, ...] = ()
