"""Estimate the effect of one fixed plan of treatments against another, over several visits."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any

from fwlearn.core.rows import Role, Rows
from fwlearn.core.score import Score
from fwlearn.core.wording import Wording
from fwlearn.errors import DataError
from fwlearn.estimands.base import BuiltIn
from fwlearn.estimands.cate import CATE
from fwlearn.estimands.guesses import Guesses
from fwlearn.estimands.hooks import Interpretation, TableReading
from fwlearn.estimands.missing_at_random import SEQUENTIAL, STAYING_AT_RANDOM
from fwlearn.estimands.phrases import NO_INTERFERENCE, worded
from fwlearn.estimands.plans import PLAN_NAMES, is_same_label, plan_bits
from fwlearn.estimands.visits import (
    Visit,
    check_treatments,
    checked_visits,
    measured_roles,
    schedule_of,
)
from fwlearn.nuisances.base import Nuisance
from fwlearn.nuisances.visits import AdherenceChances, Schedule, SequentialMeans
from fwlearn.tables import Column
from fwlearn.tables.spelling import quote_some, spell

EXCHANGEABLE = (
    "No hidden confounding at any visit: what was measured until then includes every common cause "
    "of that treatment and {y}.",
    "Each visit's covariates were measured before its treatment.",
    "Overlap: at each visit, every kind of person who has kept to a plan could go on with it.",
    NO_INTERFERENCE,
)


@dataclass(frozen=True, kw_only=True)
class LongitudinalEffect(BuiltIn):
    """Estimate the effect on the final outcome of following one plan and not another, given `by`.

    treatment: The first treatment.
    covariates: What was measured before it.
    visits: The later treatments and measurements, each a `Visit`, in order.
    treated, control: The two plans. Each is one label for every treatment, or a tuple with a label
        for each.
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
            plan = getattr(self, name)
            if not isinstance(plan, list | tuple):
                continue
            object.__setattr__(self, name, tuple(plan))
            if len(plan) != len(self._treatments):
                raise DataError(
                    f"{name} must be one label, or one for each of "
                    f"{quote_some(self._treatments)}: not {plan!r}."
                )
        if all(map(is_same_label, *self._plans)):
            raise DataError("treated and control are the same plan.")
        self._first_effect.roles()  # Building it checks the arguments that it shares.

    @property
    def _treatments(self) -> list[str]:
        """Return the names of all the treatments' columns, in order of time."""
        return [self.treatment, *(visit.treatment for visit in self.visits if visit.treatment)]

    @property
    def _plans(self) -> list[tuple[Any, ...]]:
        """Return the control plan and then the treated plan, with a label for each treatment.

        None stands for the label that needs no naming.
        """
        return [
            plan if isinstance(plan, tuple) else (plan,) * len(self._treatments)
            for plan in (self.control, self.treated)
        ]

    @property
    def _plans_start_alike(self) -> bool:
        """Return whether both plans give the same first treatment."""
        control_plan, treated_plan = self._plans
        return is_same_label(control_plan[0], treated_plan[0])

    @property
    def _first_effect(self) -> CATE:
        """Return the estimand for the first treatment alone."""
        control_plan, treated_plan = self._plans
        return CATE(
            outcome=self.outcome,
            covariates=self.covariates,
            treatment=self.treatment,
            treated=treated_plan[0],
            control=None if self._plans_start_alike else control_plan[0],
            attrition=self.attrition,
            outcome_model=self.outcome_model,
            propensity_model=self.propensity_model,
            response_model=self.response_model,
        )

    @property
    def _schedule(self) -> Schedule:
        """Build the schedule of what each visit records, and of each plan's first treatment."""
        first_arms = (1, 1) if self._plans_start_alike else (0, 1)
        return schedule_of(self.visits, first_arms)

    def roles(self) -> dict[str, Role]:
        roles = self._first_effect.roles()
        control_plan, treated_plan = self._plans
        later_labels = zip(control_plan[1:], treated_plan[1:], strict=True)
        for number, visit in enumerate(self.visits, 1):
            if visit.treatment is not None:
                roles[f"treatment {number}"] = Role(
                    visit.treatment,
                    "labels",
                    gaps=True,
                    argument=f"treatment of visit {number}",
                    recode=partial(plan_bits, visit.treatment, next(later_labels)),
                    later=True,
                )
        return roles | measured_roles(self.visits)

    def _reading(self) -> TableReading:
        advice = "If people left, model that with attrition=True (--attrition)."
        return TableReading(derive=self._check_treatments, advice_on_gaps={self.outcome: advice})

    def _check_treatments(self, columns: Mapping[str, Column]) -> dict[str, Column]:
        """Check the later treatments as the table is read. No column is replaced."""
        check_treatments(self.visits, self.outcome, columns)
        return {}

    @property
    def _followers(self) -> tuple[str, ...]:
        """Return what messages call the followers of each plan."""
        ending = f" and {self.outcome} observed" if self.attrition else ""
        return tuple(f"the {plan} plan{ending}" for plan in PLAN_NAMES)

    def nuisances(self) -> dict[str, Nuisance]:
        first_nuisances = self._first_effect.nuisances()
        if not self.visits:
            return first_nuisances
        # A known propensity is that of the first treatment only.
        is_known = isinstance(self.propensity_model, str | Real | Mapping)
        later_model = None if is_known or len(self._treatments) < 2 else self.propensity_model
        propensity = first_nuisances["propensity"]
        schedule = self._schedule
        return {
            "propensity": replace(propensity, offers_overlap=False),  # type: ignore[type-var]
            "following": AdherenceChances(
                schedule, self._followers, later_model, self.response_model
            ),
            "outcome": SequentialMeans(schedule, self.outcome_model),
        }

    def _score(self, rows: Rows) -> Score:
        if not self.visits:
            return self._first_effect._score(rows)
        return self._schedule.score(rows, self._followers, "difference")

    def _interpretation(self) -> Interpretation:
        if not self.visits:
            return self._first_effect._interpretation()
        return Interpretation(
            why_no_bounds="the bounds are for one treatment with nothing measured after it",
            why_no_rules="they are for one treatment with nothing measured after it",
        )

    def _guesses(self, rows: Rows) -> Guesses:
        return super()._guesses(rows) if self.visits else self._first_effect._guesses(rows)

    def _wording(self, rows: Rows) -> Wording:
        wording = self._first_effect._wording(rows)
        if not self.visits:
            return wording
        staying_assumptions = worded(STAYING_AT_RANDOM, rows) if self.attrition else ()
        had_nobody_left = ", had nobody left" if self.attrition else ""
        if len(self._treatments) == 1:
            without_attrition = replace(self._first_effect, attrition=False, response_model=None)
            return replace(
                wording,
                quantity=wording.quantity + had_nobody_left,
                assumptions=without_attrition._wording(rows).assumptions + staying_assumptions,
                method=SEQUENTIAL,
            )
        outcome = rows.title(self.outcome)
        control = self._plan_in_words(rows, 0)
        treated = self._plan_in_words(rows, 1)
        return replace(
            wording,
            quantity=f"effect on {outcome} of {treated}, against {control}{had_nobody_left}",
            assumptions=worded(EXCHANGEABLE, rows) + staying_assumptions,
            arms=(f"with {control}", f"with {treated}"),
            method=SEQUENTIAL,
        )

    def _plan_in_words(self, rows: Rows, plan: int) -> str:
        """Describe plan 0 or 1, as in "a1 and a2 = 1" or "a1 = 1, a2 = 0"."""
        labels = self._plan_labels(rows, plan)
        names = list(map(rows.title, self._treatments))
        if len(set(labels)) == 1:
            conjunction = "and" if len(names) == 2 else "to"
            return f"{names[0]} {conjunction} {names[-1]} = {labels[0]}"
        return ", ".join(f"{name} = {label}" for name, label in zip(names, labels, strict=True))

    def _plan_labels(self, rows: Rows, plan: int) -> list[str]:
        """List the values that a plan gives the treatments, as the table spells them."""
        first_arm = self._schedule.first_arms[plan]
        labels = [rows.about["a"].labels[0][first_arm]]
        later_keys = [key for key in self._schedule.treatment_keys if key]
        for key, named_label in zip(later_keys, self._plans[plan][1:], strict=True):
            # A later treatment's code has the bit `plan` set if that plan gives it.
            in_table = [
                label
                for code, label in enumerate(rows.about[key].labels[0])
                if label and code & (1 << plan)
            ]
            if in_table:
                labels.append(in_table[0])
            else:
                labels.append(spell(plan if named_label is None else named_label))
        return labels
