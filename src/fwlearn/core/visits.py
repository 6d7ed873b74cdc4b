"""These records say how a table holds a study with several visits.

A wide table has one row for each person, and separate columns for each visit. A long table, also
called person-time, has one row for each person and visit.
"""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class VisitKeys:
    """This says where to find one visit's event, covariates and treatment in a `Rows` object.

    Each field is a key, such as "visit 2", so that `rows[key]` gives the values. It is None if
    the visit has no such column.

    event: the 0/1 column that says whether the outcome's event had happened by the visit.
    covariates: what was measured at the visit.
    treatment: the treatment that was then given.
    """

    event: str | None
    covariates: str | None
    treatment: str | None


@dataclass(frozen=True, kw_only=True)
class WideVisits:
    """An estimand gives this record to say that its table of visits is in wide format.

    The table has one row for each person, and separate columns for each visit. A plan says which
    treatment to give at each visit, and a control plan is compared with a treated plan.

    visits: the keys of each visit's columns, in order of time.
    first_arms: the treatment that each plan gives at the first visit (0 for control, 1 for
        treated), with the control plan first. "Never" against "always" gives (0, 1). It is empty if
        the study has no treatment.
    """

    visits: tuple[VisitKeys, ...]
    first_arms: tuple[int, ...] = ()


@dataclass(frozen=True, kw_only=True)
class PersonTime:
    """An estimand gives this record to say that its table has one row for each person and time.

    A plan says which treatment to give at each time, and a control plan is compared with a treated
    plan.

    unit: the column that names the people.
    varying: the covariates that are measured again at each visit.
    horizon: the time of the outcome, a tuple of such times, or None for every time.
    terminal: whether the outcome is an event that ends follow-up, such as death.
    attrition: whether people may leave the study.
    first_arms: the treatment that each plan gives at the first visit (0 for control, 1 for
        treated), with the control plan first. "Never" against "always" gives (0, 1). It is empty if
        the study has no treatment.
    plan_keys: the names of arrays of codes in `Rows`. A code says which plans a row's treatment
        agrees with: 0 for neither, 1 for the control plan, 2 for the treated plan and 3 for both.
        Plans that change over time have a key for each time. "Never" against "always" has a single
        key, because a treatment has the same code at every time.
    """

    unit: str
    varying: tuple[str, ...]
    horizon: Any
    terminal: bool
    attrition: bool
    first_arms: tuple[int, ...] = ()
    plan_keys: tuple[str, ...] = ()
