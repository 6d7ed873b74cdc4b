"""Estimate the effect of one fixed plan of treatments against another, over several visits."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any

from fwlearn.core.arm_words import contrast
from fwlearn.core.rows import Role, Rows
from fwlearn.core.score import Score
from fwlearn.core.wording import Wording
from fwlearn.errors import DataError
from fwlearn.estimands.basis_targets import BasisTargets
from fwlearn.estimands.cate import CATE
from fwlearn.estimands.followed import STAYING_AT_RANDOM, Followed
from fwlearn.estimands.hooks import ApplicableAnalyses, TableReading
from fwlearn.estimands.phrases import NO_INTERFERENCE, worded
from fwlearn.estimands.plans import PLAN_NAMES, is_same_label, plan_bits
from fwlearn.estimands.visits import Visit, keys_of
from fwlearn.nuisances.base import Nuisance
from fwlearn.nuisances.crude import CrudeFollowers
from fwlearn.nuisances.missing_outcomes import LeavingAtVisits
from fwlearn.nuisances.schedule import schedule_of
from fwlearn.nuisances.sequential_means import SequentialMeans
from fwlearn.nuisances.sequential_score import sequential_score
from fwlearn.nuisances.visits import AdherenceChances
from fwlearn.tables.spelling import as_text, quote_some

EXCHANGEABLE = (
    "No hidden confounding at any visit: what was measured until then includes every common cause "
    "of that treatment and {y}.",
    "Each visit's covariates were measured before its treatment.",
    "Overlap: at each visit, every kind of person who has kept to a plan could go on with it.",
    NO_INTERFERENCE,
)


@dataclass(frozen=True, kw_only=True)
class LongitudinalEffect(Followed):
    """Estimate the effect on a later outcome of following one plan and not another, given `by`.

    A plan fixes the treatment at every visit, as "always treat" and "never treat" do. It is also
    called a static treatment regime.

    For a long table, with a row for each person and time, give `unit` and `time`. Within a row, the
    `varying` columns are taken to be measured before the treatment, and the outcome after it. For a
    wide table, with one row for each person, give `visits`.

    treatment: The treatment's column. In a wide table, name the first treatment's column.
    covariates: What was measured before the first treatment, and does not change.
    unit: The column that names the people.
    time: The column that says which visit a row is, as a number or a date.
    varying: The covariates that are measured at each visit. Earlier outcomes are adjusted for
        without being listed here.
    terminal: If True, the outcome is a 0/1 event that ends follow-up, and the answer is its
        cumulative risk.
    horizon: The time whose outcome is wanted. With a list, `fw.fit` returns `Fits`. The default is
        a list of every time.
    visits: The later treatments and measurements, each a `Visit`, in order.
    treated, control: The two plans. Each is a single value, which is given at every visit, or a
        tuple with a value for each visit that has a treatment, as in (1, 1, 0).
    attrition: If True, people may leave, at random given what was seen until then. The effect is
        estimated as if nobody had left. `response_model` models the probability of staying.
    propensity_model: If you give a classifier, it models the treatment at every visit. If you give
        a known probability, it applies only to the first treatment, and the default learner models
        the later ones.
    """

    treatment: str
    visits: Sequence[Visit] = ()
    unit: str | None = None
    time: str | None = None
    varying: Sequence[str] = ()
    terminal: bool = False
    horizon: Any = None
    treated: object = None
    control: object = None
    attrition: bool = False
    outcome_model: Any = None
    propensity_model: Any = None
    response_model: Any = None

    def __post_init__(self) -> None:
        """Check that the two plans differ, and that each covers every treatment."""
        super().__post_init__()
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
        control_plan, treated_plan = self._plans
        if all(map(is_same_label, control_plan, treated_plan)):
            raise DataError("treated and control are the same plan.")
        # `_first_effect` is a `CATE` that is built from these arguments. Building it and its roles
        # raises an error if the arguments are invalid. The result is not needed.
        self._first_effect.roles()

    @property
    def _treatments(self) -> list[str]:
        """Return the name of the treatment's column for each entry of a plan, in order of time.

        A wide table has a column for each treatment, as in ["a1", "a2", "a3"].

        A long table has a single column, say "a". The plan (1, 1, 0) then gives ["a", "a", "a"].
        Plans that are single values give ["a"].
        """
        if self._is_long:
            plans = (self.control, self.treated)
            lengths = [len(plan) for plan in plans if isinstance(plan, list | tuple)]
            return [self.treatment] * max(lengths, default=1)
        return [self.treatment, *(visit.treatment for visit in self.visits if visit.treatment)]

    @property
    def _plans(self) -> list[tuple[Any, ...]]:
        """Return the control and the treated plan, each as a tuple of the values given in turn.

        With three treatments, `control=0` and `treated=(1, 1, 0)` give [(0, 0, 0), (1, 1, 0)].

        If the user omitted a plan, its entries are None. They get default values, such as 0 for the
        control plan and 1 for the treated plan, when the table is read.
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
        """Build the `CATE` of the first treatment alone, to reuse its roles and nuisances.

        If there are no later visits, it is the whole estimand.
        """
        control_plan, treated_plan = self._plans
        # A `CATE` needs two different arms. If the plans start alike, their shared value is the
        # treated arm. The control arm is left unnamed, and defaults to the column's other value.
        control = None if self._plans_start_alike else control_plan[0]
        return CATE(
            outcome=self.outcome,
            covariates=self.covariates,
            treatment=self.treatment,
            treated=treated_plan[0],
            control=control,
            attrition=self.attrition,
            outcome_model=self.outcome_model,
            propensity_model=self.propensity_model,
            response_model=self.response_model,
        )

    @property
    def _first_arms(self) -> tuple[int, int]:
        """Return the arm, 0 or 1, in which the control plan and the treated plan each start.

        The treated plan's first treatment is always coded 1. So if both plans start with the same
        treatment, both start in arm 1.
        """
        return (1, 1) if self._plans_start_alike else (0, 1)

    @property
    def _treatment_keys(self) -> tuple[str, ...]:
        """Return the keys of the recoded treatment columns, in order of time.

        A recoded column says which of the two plans agree with the treatment that each row got.

        In a wide table, the keys are like ("treatment 1", "treatment 2"). The first treatment is
        left out, because it is the role "a".

        In a long table, there is a key for each time of a plan, counted from 0. A time repeats an
        earlier key if neither plan differs between the two times. For example, the plans (1, 1, 0)
        and (0, 0, 0) give ("_plans 0", "_plans 0", "_plans 2").
        """
        if not self._is_long:
            return tuple(keys.treatment for keys in keys_of(self.visits) if keys.treatment)
        # Each time has a pair of treatments, one from each plan. Its key is numbered by the first
        # time that has the same pair.
        pairs = list(zip(*self._plans, strict=True))
        return tuple(f"_plans {pairs.index(pair)}" for pair in pairs)

    def roles(self) -> dict[str, Role]:
        """Declare the columns to read: the outcome, the treatments and each visit's measurements.

        The outcome is "y", and the first treatment is "a". Further roles hold recoded treatments,
        which say which of the two plans agree with the treatment that each row got.
        """
        # Start from "y" and "a", as a `CATE` of the first treatment alone declares them.
        roles = self._first_effect.roles()
        if self._is_long:
            # This column holds the later treatments too, which are missing for people who left.
            roles["a"] = replace(roles["a"], gaps=True)
        return roles | self._recoded_treatment_roles() | self._visit_roles()

    def _recoded_treatment_roles(self) -> dict[str, Role]:
        """Declare the roles that compare the treatments received with the two plans.

        Each role reads a treatment's column, and recodes it. The code says which of the two plans
        agree with the treatment that the row got.

        A wide table has a role for each treatment after the first. A long table has a role for each
        distinct pair of values that the two plans give at one time.
        """
        control_plan, treated_plan = self._plans
        treatments = list(zip(self._treatments, control_plan, treated_plan, strict=True))
        if not self._is_long:
            treatments = treatments[1:]  # `_treatment_keys` omits the first treatment too.
        roles = {}
        for key, treatment in zip(self._treatment_keys, treatments, strict=True):
            column, control_value, treated_value = treatment
            roles[key] = Role(
                column,
                kind="labels",
                gaps=True,  # People who left have no treatment.
                # For messages, the key "treatment 2" becomes "treatment of visit 2".
                argument="treatment" if self._is_long else key.replace(" ", " of visit "),
                shared=self._is_long,  # In a long table, the role "a" reads this column too.
                recode=partial(plan_bits, column, (control_value, treated_value)),
                later=True,  # This keeps the column from being used as a baseline covariate.
            )
        return roles

    def _table_reading(self) -> TableReading:
        """Return the settings with which the table is read.

        They give the layout of the visits, and a hint to show the user if outcomes are missing.
        """
        reading = TableReading()
        if self._has_visits:
            reading = self._visit_reading(self.attrition, self._first_arms, self._treatment_keys)
        advice = "If people left, model that with attrition=True (--attrition)."
        return replace(reading, advice_on_missing={self.outcome: advice})

    @property
    def _followers(self) -> tuple[str, ...]:
        """Return a phrase for the people who kept to each plan, for use in warnings.

        The control plan comes first. Each phrase completes "rows with ...", as "the treated plan"
        does. With attrition, it ends in "and y observed", where y is the outcome.
        """
        ending = f" and {self.outcome} observed" if self.attrition else ""
        return tuple(f"the {plan} plan{ending}" for plan in PLAN_NAMES)

    def nuisances(self) -> dict[str, Nuisance]:
        """List the models to fit on the training folds.

        "propensity" is the probability of the first treatment. "following" is that of keeping to a
        plan and staying in the study at each later step. "outcome" is the outcome's mean under each
        plan, given the history so far.

        For a wide table with no `visits`, the models are just those of a `CATE`.
        """
        # `_first_effect` is the `CATE` of the first treatment alone.
        first_nuisances = self._first_effect.nuisances()
        if not self._has_visits:
            return first_nuisances
        # A known propensity is that of the first treatment only.
        is_known = isinstance(self.propensity_model, str | Real | Mapping)
        has_later_treatments = self._is_long or len(self._treatments) > 1
        later_model = self.propensity_model if has_later_treatments and not is_known else None
        propensity = first_nuisances["propensity"]
        # Warnings must not suggest population="overlap", which this estimand does not accept.
        propensity = replace(propensity, offers_overlap=False)  # type: ignore[type-var]
        return {
            "propensity": propensity,
            "following": AdherenceChances(
                labels=self._followers,  # Warnings use these names for each plan's followers.
                treatment_model=later_model,
                response_model=self.response_model,
            ),
            "outcome": SequentialMeans(has_treatment=True, model=self.outcome_model),
        }

    def _score(self, rows: Rows) -> Score:
        """Compute each person's doubly robust pseudo-outcome for the two plans' difference."""
        if not self._has_visits:
            return self._first_effect._score(rows)
        return sequential_score(rows, self._followers, "difference")

    def _applicable_analyses(self) -> ApplicableAnalyses:
        """Say which further analyses apply, such as sensitivity bounds, and why others do not."""
        if not self._has_visits:
            # With nothing after the first treatment, this estimand is that treatment's `CATE`.
            return self._first_effect._applicable_analyses()
        return ApplicableAnalyses(
            why_no_bounds="the bounds are for one treatment with nothing measured after it",
            # In this message, "they" are treatment rules, which say whom to treat.
            why_no_rules="they are for one treatment with nothing measured after it",
            # This asks how different the leavers' outcomes must be to overturn the conclusion.
            missing_outcomes=LeavingAtVisits() if self.attrition else None,
            # The unadjusted estimate compares the people who kept to each plan.
            crude=CrudeFollowers(),
        )

    def _basis_targets(self, rows: Rows) -> BasisTargets:
        """Give rough estimates of each row's effect, from which the curve's basis is learned.

        The estimates are used only when there are many `by` columns. They are usually the
        pseudo-outcomes. For a wide table with no `visits`, they are those of an ordinary `CATE`.
        """
        if self._has_visits:
            return super()._basis_targets(rows)  # These are the pseudo-outcomes.
        # `_first_effect` is the `CATE` of the one treatment.
        return self._first_effect._basis_targets(rows)

    def _wording(self, rows: Rows) -> Wording:
        """Supply the title, axis label, assumptions and methods text that the results show."""
        # Start from the wording for the `CATE` of the first treatment alone.
        wording = self._first_effect._wording(rows)
        if not self._has_visits:
            return wording
        outcome = rows.title(self.outcome)
        if self.terminal:
            outcome = f"the risk of {outcome}"
        # Describe the whole plans if there are later treatments, or if the plans start alike.
        compares_plans = schedule_of(rows).has_later_treatments or self._plans_start_alike
        if compares_plans:
            control = self._plan_in_words(rows, plan=0)
            treated = self._plan_in_words(rows, plan=1)
            wording = replace(wording, arms=(f"with {control}", f"with {treated}"))
            effect = f"effect of {treated}, against {control}, on {outcome}"
            assumptions = worded(EXCHANGEABLE, rows)
        else:
            # Only the first treatment is compared, so the assumptions are those of a `CATE`.
            without_attrition = replace(self._first_effect, attrition=False, response_model=None)
            effect = f"effect of {contrast(rows)} on {outcome}"
            assumptions = without_attrition._wording(rows).assumptions

        had_nobody_left = ""
        if self.attrition:
            had_nobody_left = ", had nobody left"
            assumptions += worded(STAYING_AT_RANDOM, rows)
        wording = replace(
            wording,
            quantity=effect + self._at_horizon(rows) + had_nobody_left,
            axis=f"Effect on {outcome}",
            assumptions=assumptions,
            measure=wording.measure + self._at_horizon(rows),
            # These two omit the horizon, for results that cover several horizons.
            timeless_quantity=effect + had_nobody_left,
            timeless_measure=wording.measure,
        )
        # The methods text says what the later measurements helped to model.
        purpose = self._use_of_later_data(compares_plans)
        return self._with_visit_words(wording, rows, purpose)

    def _use_of_later_data(self, compares_plans: bool) -> str:
        """Name what the later measurements helped to model, for the methods text.

        The result fills the blank in "What was measured after the start was used only to model ___,
        and the outcome given the history at each visit."

        compares_plans: whether the effect involves treatments after the first.
        """
        if not compares_plans:
            return "who stayed in the study"
        if self.attrition:
            # These are two items of a list, which the rest of the sentence completes.
            return "the later treatments, who stayed in the study"
        return "the later treatments"

    def _plan_in_words(self, rows: Rows, plan: int) -> str:
        """Describe the control plan (`plan` = 0) or the treated plan (1) in words, for a summary.

        For a long table whose treatment's column is "drug", examples are "drug = 1 throughout" and
        "drug = 1, 1, 0 in turn".

        For a wide table with the treatment columns a1, a2 and so on, an example is
        "a1 = 1, a2 = 0". A plan that always gives 1 is shortened to "a1 and a2 = 1" or
        "a1 to a3 = 1".
        """
        columns_and_values = zip(self._treatments, self._plan_values(rows, plan), strict=True)
        labels = [rows.level_title(column, value) for column, value in columns_and_values]
        names = list(map(rows.title, self._treatments))
        is_constant = len(set(labels)) == 1
        if self._is_long and is_constant:
            return f"{names[0]} = {labels[0]} throughout"
        if self._is_long:
            return f"{names[0]} = {', '.join(labels)} in turn"
        if is_constant:
            conjunction = "and" if len(names) == 2 else "to"
            return f"{names[0]} {conjunction} {names[-1]} = {labels[0]}"
        return ", ".join(f"{name} = {label}" for name, label in zip(names, labels, strict=True))

    def _plan_values(self, rows: Rows, plan: int) -> list[str]:
        """List the value that a plan gives each treatment, in order, as the table spells it.

        `plan` is 0 for the control plan, and 1 for the treated plan.
        """
        # The first treatment is the role "a". It has one column, with a name for each arm.
        arm_names = rows.role_labels["a"].labels[0]
        first_arm = self._first_arms[plan]  # The two plans may start in the same arm.
        values = [arm_names[first_arm]]
        later_keys = self._treatment_keys
        if self._is_long:
            # Here `_treatment_keys` starts with the first treatment, which is already in `values`.
            later_keys = later_keys[1:]
        for key, users_value in zip(later_keys, self._plans[plan][1:], strict=True):
            value = _value_in_table(rows, key, plan)
            if value is None:
                # No row has the plan's value. Use the user's value, or else the default.
                default_value = 0 if plan == 0 else 1
                value = as_text(default_value if users_value is None else users_value)
            values.append(value)
        return values


def _value_in_table(rows: Rows, key: str, plan: int) -> str | None:
    """Find how the table spells a plan's value of one treatment, or return None if no row has it.

    `key` names the treatment's role. `plan` is 0 for the control plan, and 1 for the treated plan.
    """
    # The role codes the value that each row received. The code is 0 for neither plan's value, 1 for
    # the control plan's and 2 for the treated plan's. It is 3 if the two plans give the same value,
    # and the row got it.
    codes_of_plan = (1, 3) if plan == 0 else (2, 3)
    name_of_each_code = rows.role_labels[key].labels[0]  # The role has only one column.
    for code, name in enumerate(name_of_each_code):
        # A code that no row has gets an empty name.
        if name and code in codes_of_plan:
            return name
    return None
