"""The effect of one fixed plan of treatments against another, over several visits."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any

from fwlearn.core.rows import Role, Rows
from fwlearn.core.score import Score
from fwlearn.core.wording import Wording
from fwlearn.errors import DataError
from fwlearn.estimands.base import BuiltIn, Guesses, worded
from fwlearn.estimands.cate import CATE
from fwlearn.estimands.hooks import Interpretation, Reading
from fwlearn.estimands.missing_at_random import SEQUENTIAL, STAYING_AT_RANDOM
from fwlearn.estimands.visits import (
    Visit,
    check_treatments,
    checked_visits,
    measured_roles,
    schedule_of,
)
from fwlearn.nuisances.base import Nuisance
from fwlearn.nuisances.visits import Following, Schedule, SequentialMeans
from fwlearn.tables import Column, presumed_treated
from fwlearn.tables.spelling import TRUTH_NUMBERS, match_level_or_code, quote_some, spell

EXCHANGEABLE = (
    "No hidden confounding at any visit: what was measured until then includes every common cause "
    "of that treatment and {y}.",
    "Each visit's covariates were measured before its treatment.",
    "Overlap: at each visit, every kind of person who has kept to a plan could go on with it.",
    "One row's treatment does not change another row's outcome.",
)
_PLAIN = {"0": 0, "1": 1} | TRUTH_NUMBERS


@dataclass(frozen=True, kw_only=True)
class LongitudinalEffect(BuiltIn):
    """The effect on the final outcome of following one plan rather than another, given `by`.

    treatment, covariates: The first treatment, and what was measured before it.
    visits: The later ones, each a `Visit`, in order.
    treated, control: Each plan: one label for every treatment, or a tuple with one for each.
    attrition: People may leave, at random given what was seen until then. The answer is for a
        study that nobody left. `response_model` models the probability of staying.
    propensity_model: A classifier serves every treatment, and a known chance only the first.
    """

    treatment: str
    visits: Sequence[Visit]
    treated: object = None
    control: object = None
    attrition: bool = False
    outcome_model: Any = None
    propensity_model: Any = None
    response_model: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "visits", checked_visits(self.visits))
        for name in ("treated", "control"):
            if isinstance(plan := getattr(self, name), list | tuple):
                object.__setattr__(self, name, tuple(plan))
                if len(plan) != len(self._treatments):
                    raise DataError(
                        f"{name} must be one label, or one for each of "
                        f"{quote_some(self._treatments)}: not {plan!r}."
                    )
        if all(map(_alike, *self._plans)):
            raise DataError("treated and control are the same plan.")
        self._first.roles()

    @property
    def _treatments(self) -> list[str]:
        return [self.treatment, *(visit.treatment for visit in self.visits if visit.treatment)]

    @property
    def _plans(self) -> list[tuple[Any, ...]]:
        """Control, then treated. None stands for the label that needs no naming."""
        plans = self.control, self.treated
        return [own if isinstance(own, tuple) else (own,) * len(self._treatments) for own in plans]

    @property
    def _first(self) -> CATE:
        """The question about the first treatment alone."""
        control, treated = (plan[0] for plan in self._plans)
        shared = ("outcome", "covariates", "treatment", "attrition", "outcome_model")
        given = {k: getattr(self, k) for k in (*shared, "propensity_model", "response_model")}
        return CATE(**given, treated=treated, control=None if _alike(control, treated) else control)

    @property
    def _schedule(self) -> Schedule:
        return schedule_of(self.visits, (int(_alike(*(plan[0] for plan in self._plans))), 1))

    def roles(self) -> dict[str, Role]:
        roles, labels = self._first.roles(), list(zip(*self._plans, strict=True))[1:]
        for k, visit in enumerate(self.visits, 1):
            if (name := visit.treatment) is not None:
                roles[f"treatment {k}"] = Role(
                    name,
                    "labels",
                    gaps=True,
                    argument=f"treatment of visit {k}",
                    recode=partial(_plans_with, name, labels.pop(0)),
                    later=True,
                )
        return roles | measured_roles(self.visits)

    def _reading(self) -> Reading:
        advice = "If people left, model that with attrition=True (--attrition)."
        return Reading(derive=self._check_treatments, advice_on_gaps={self.outcome: advice})

    def _check_treatments(self, columns: Mapping[str, Column]) -> dict[str, Column]:
        check_treatments(self.visits, self.outcome, columns)
        return {}

    @property
    def _followers(self) -> tuple[str, ...]:
        seen = f" and {self.outcome} observed" * self.attrition
        return tuple(f"the {plan} plan{seen}" for plan in ("control", "treated"))

    def nuisances(self) -> dict[str, Nuisance]:
        first, model = self._first.nuisances(), self.propensity_model
        if not self.visits:
            return first
        later = (
            None if isinstance(model, str | Real | Mapping) or len(self._treatments) < 2 else model
        )
        return {
            "propensity": replace(first["propensity"], offers_overlap=False),  # type: ignore[type-var]
            "following": Following(self._schedule, self._followers, later, self.response_model),
            "outcome": SequentialMeans(self._schedule, self.outcome_model),
        }

    def _score(self, rows: Rows) -> Score:
        if not self.visits:
            return self._first._score(rows)
        return self._schedule.score(rows, self._followers, "difference")

    def _interpretation(self) -> Interpretation:
        if not self.visits:
            return self._first._interpretation()
        return Interpretation(
            why_no_bounds="the bounds are for one treatment with nothing measured after it",
            why_no_rules="they are for one treatment with nothing measured after it",
        )

    def _guesses(self, rows: Rows) -> Guesses:
        return super()._guesses(rows) if self.visits else self._first._guesses(rows)

    def _wording(self, rows: Rows) -> Wording:
        wording = self._first._wording(rows)
        if not self.visits:
            return wording
        staying = worded(STAYING_AT_RANDOM * self.attrition, rows)
        stayed = ", had nobody left" * self.attrition
        if len(self._treatments) == 1:
            assumed = replace(self._first, attrition=False, response_model=None)._wording(rows)
            quantity, assumptions = wording.quantity + stayed, assumed.assumptions + staying
            return replace(wording, quantity=quantity, assumptions=assumptions, method=SEQUENTIAL)
        outcome = rows.title(self.outcome)
        control, treated = (self._spelt(rows, plan) for plan in (0, 1))
        return replace(
            wording,
            quantity=f"effect on {outcome} of {treated}, against {control}{stayed}",
            assumptions=worded(EXCHANGEABLE, rows) + staying,
            arms=(f"with {control}", f"with {treated}"),
            method=SEQUENTIAL,
        )

    def _spelt(self, rows: Rows, plan: int) -> str:
        """Such as "a1, a2 = 1" or "a1 = 1, a2 = 0"."""
        labels = [rows.about["a"].labels[0][self._schedule.first[plan]]]
        for key, label in zip(
            filter(None, self._schedule.given), self._plans[plan][1:], strict=True
        ):
            found = [
                s for code, s in enumerate(rows.about[key].labels[0]) if s and code >> plan & 1
            ]
            labels.append(found[0] if found else spell(plan if label is None else label))
        names = list(map(rows.title, self._treatments))
        if len(set(labels)) == 1:
            return f"{names[0]} {'and' if len(names) == 2 else 'to'} {names[-1]} = {labels[0]}"
        return ", ".join(f"{name} = {label}" for name, label in zip(names, labels, strict=True))


def _alike(first: object, second: object) -> bool:
    return first is not None and spell(first) == spell(second)


def _plans_with(
    name: str, labels: Sequence[object], levels: Sequence[str], codes: Sequence[float]
) -> list[int]:
    """For each level of a later treatment, a bit for each plan that gives it. A column with under
    two values may lack a plan's, which then nobody follows."""
    plain = [_PLAIN.get(level, code) for level, code in zip(levels, codes, strict=True)]
    places = [None if s is None else match_level_or_code(levels, plain, s) for s in labels]
    if len(levels) < 2:
        places = [0 if s is None and plain == [k] else places[k] for k, s in enumerate(labels)]
        return [sum(1 << k for k, place in enumerate(places) if place == 0)] * len(levels)
    for plan, label, place in zip(("control", "treated"), labels, places, strict=True):
        if label is not None and place is None:
            raise DataError(
                f"{plan} gives {name!r} the value {label!r}, but it has only {quote_some(levels)}."
            )
    if len(levels) == 2:
        if places == [None, None]:
            places[1] = presumed_treated(levels, codes)
        places = [
            1 - other if own is None and other is not None else own
            for own, other in zip(places, places[::-1], strict=True)
        ]
    if None in places:
        raise DataError(
            f"The treatment {name!r} has the values {quote_some(levels)}. Name each plan's with "
            "treated= and control= (--treated, --control)."
        )
    return [sum(1 << k for k, place in enumerate(places) if place == j) for j in range(len(levels))]
