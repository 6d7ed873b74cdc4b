"""Learn the nuisances of a study with several visits.

They are the chance of keeping to a plan at each step, and the outcome's mean if one does. A plan
says which treatment to give each time, and a step is a point at which a person may depart from it
or leave the study. `schedule.py` has the details.
"""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.findings import CLIPPED, LACKS_OVERLAP, Findings
from fwlearn.core.rows import PLAN, Rows
from fwlearn.core.training import Training
from fwlearn.errors import DataError
from fwlearn.learners.choose import learn, learn_arms
from fwlearn.learners.families import Link
from fwlearn.nuisances.base import Fitted, Nuisance, Traits, poor_overlap_threshold
from fwlearn.nuisances.schedule import EVENT_FREE, PRESENT, Schedule, schedule_of
from fwlearn.nuisances.sequential_score import (
    CHANCES,
    MEANS,
    STAYING,
    Adherence,
    at_last_step,
    fitted_means_of,
)
from fwlearn.nuisances.truncation import Divisor, Truncated
from fwlearn.nuisances.tuning import TUNING
from fwlearn.nuisances.visit_report import (
    VisitTally,
    assess_plan,
    record_visits,
    report_dead_ends,
)

# Such a model maps covariates (n, p) to a prediction (plans, n) for each plan.
ByPlan = Callable[[Array], Array]


def _learn_for_each_plan(
    model: Any, inputs: Training, is_member: Array, targets: Array, link: Link | None
) -> ByPlan:
    """Regress each plan's `targets` on `inputs`, among the plan's rows in `is_member`.

    `is_member` and `targets` have the shape (plans, n). The result is a function from covariates to
    predictions of that shape.

    Two plans with at least two members each, and no member in common, are fitted as the two arms of
    a treatment (`learn_arms`). In any other case each plan is fitted separately. A plan with fewer
    than two members predicts the mean target over all plans' members.
    """
    has_two_usable_plans = len(is_member) == 2 and is_member.sum(axis=1).min() > 1
    if has_two_usable_plans and not is_member.all(axis=0).any():
        in_either = is_member[0] | is_member[1]
        arm = is_member[1, in_either].astype(int)
        y = np.where(is_member[1], targets[1], targets[0])[in_either]
        by_arm = learn_arms(model, inputs.take(in_either), arm, y, link)
        return lambda x: by_arm(x).T

    overall_mean = float(targets[is_member].mean()) if is_member.any() else TUNING.unknown_mean

    def learn_plan(in_plan: Array, y: Array) -> Callable[[Array], Array]:
        if in_plan.sum() > 1:
            return learn(model, inputs.take(in_plan), y[in_plan], link)
        return lambda x: np.full(len(x), overall_mean)

    predictors = [learn_plan(in_plan, y) for in_plan, y in zip(is_member, targets, strict=True)]
    return lambda x: np.array([predictor(x) for predictor in predictors])


def _predict_for_members(model: ByPlan, x: Array, is_member: Array, otherwise: float) -> Array:
    """Predict under each plan for the rows that `is_member` (plans, n) marks for that plan.

    The result has the shape (plans, n). Its unmarked entries hold the value `otherwise`.
    """
    predictions = np.full(is_member.shape, otherwise)
    in_any = is_member.any(axis=0)
    if in_any.any():
        predictions[:, in_any] = model(x[in_any])
    return np.where(is_member, predictions, otherwise)


class Transition(NamedTuple):
    """A transition is either taking a plan's treatment at one step, or staying in the study.

    A plan is a sequence of treatments. A step is a point in follow-up, such as a visit. A row must
    make every transition to complete a plan.

    step: the step at which the transition happens.
    is_treatment: True for taking the treatment, and False for staying in the study.
    at_risk (plans, n): the rows that have kept to each plan until then, and are still followed.
    succeeded (plans, n): the rows that made the transition. Only rows at risk are read.
    """

    step: int
    is_treatment: bool
    at_risk: Array
    succeeded: Array

    def overlap_thresholds(self) -> Array:
        """Return, for each plan, the fitted chance below which overlap counts as poor.

        The result has the shape (plans, 1). Each threshold depends on the number of rows at risk,
        and on the share of those rows that succeeded.
        """
        at_risk_counts = self.at_risk.sum(axis=1)
        success_counts = (self.at_risk & self.succeeded).sum(axis=1)
        shares = success_counts / np.maximum(at_risk_counts, 1)
        thresholds = [
            poor_overlap_threshold(count, share)
            for count, share in zip(at_risk_counts, shares, strict=True)
        ]
        return np.array(thresholds)[:, None]

    def fingerprint(self) -> bytes:
        """Return a hash of who was at risk and who succeeded, for use in a cache key.

        Fits at several horizons share their early transitions, and so can reuse the same model.
        """
        marks = np.packbits([self.at_risk, self.at_risk & self.succeeded])
        return hashlib.sha256(marks.tobytes()).digest()


def _transitions(rows: Rows) -> list[Transition]:
    """List, in order of time, the yes/no events whose probabilities make up a plan's weights.

    At each step the events are taking the plan's treatment, if the step has one, and then staying
    in the study. The first treatment is left out, since the propensity score models it.
    """
    schedule = schedule_of(rows)
    # This is (plans, steps + 1, n): whether a row kept to the plan up to each step, and to the end.
    followed = schedule.has_followed(rows)
    # This is (plans, steps, n): whether a row's treatment at that one step was the plan's.
    agrees = schedule.agrees(rows)
    transitions = []
    for position, step in enumerate(schedule.steps):
        # A row is no longer at risk after an event that ends follow-up, such as death.
        reached = followed[:, position] & rows[EVENT_FREE][:, position]
        if step.treatment:  # This is None for the study's first treatment.
            transitions.append(
                Transition(
                    step=position, is_treatment=True, at_risk=reached, succeeded=agrees[:, position]
                )
            )
        complied = reached & agrees[:, position]
        transitions.append(
            Transition(
                step=position,
                is_treatment=False,
                at_risk=complied,
                succeeded=followed[:, position + 1],
            )
        )
    return transitions


def _certain(plan_count: int, x: Array) -> Array:
    """Predict a probability of 1 for every plan and every row of x.

    This stands in for a model when every training row took the treatment, or stayed in the study.
    """
    return np.ones((plan_count, len(x)))


@dataclass(frozen=True)
class _TransitionModel:
    """This is the fitted model of one transition.

    A transition is either taking a plan's treatment at a step, or staying in the study after it.

    step: the step at which the transition happens.
    is_treatment: True for taking the treatment, and False for staying in the study.
    predict: maps the rows' history to their chances of making the transition, as (plans, n).
    overlap_thresholds (plans, 1): the chance below which overlap counts as poor.
    """

    step: int
    is_treatment: bool
    predict: ByPlan
    overlap_thresholds: Array


@dataclass(frozen=True)
class _FittedChances:
    """This predicts the chances of keeping to each plan, from models fitted to the training rows.

    A transition is one thing that a plan's followers must do at a step: take the treatment, or stay
    in the study.

    name: the nuisance's name, which goes in the keys of its outputs.
    schedule: the study's steps.
    plan_count: the number of plans.
    models: the model of each transition, in order of time.
    """

    name: str
    schedule: Schedule
    plan_count: int
    models: list[_TransitionModel]

    def divisors(self, rows: Rows) -> list[Divisor]:
        """Pair the fitted chances of each transition with the 0/1 events that they predict.

        The weights divide by these chances, and the engine uses the pairs to choose where to
        truncate them. Each pair is two arrays of shape (n,). The pairs are in the order: first
        transition under each plan, second transition under each plan, and so on.

        A row that had already left the plan, or whose follow-up had ended, gets a chance of 1 and
        an event of NaN.
        """
        pairs: list[Divisor] = []
        for model, transition in zip(self.models, _transitions(rows), strict=True):
            x = self.schedule.history(rows, transition.step).x
            # These two are (plans, n), so zipping them gives a pair for each plan.
            chances = _predict_for_members(model.predict, x, transition.at_risk, otherwise=1.0)
            events = np.where(transition.at_risk, transition.succeeded, np.nan)
            pairs += zip(chances, events, strict=True)
        return pairs

    def predict(self, rows: Rows, lower_bounds: Array) -> dict[str, Array]:
        """Predict each row's chance of getting through each step on each plan, having reached it.

        lower_bounds (transitions * plans,): the least value allowed for each fitted chance. The
            first transition's bounds, one for each plan, come first.

        The result is a dict of four arrays, under these keys:

        CHANCES (n, plans, steps): the chance of both taking the treatment and staying in the study.
        STAYING (n, plans, steps): the chance of staying in the study, having taken the treatment.
        CLIPPED + name (n,): whether a chance was truncated for a transition that the row made.
        LACKS_OVERLAP + name (n, plans, steps): whether a chance is so low that overlap is poor.

        The chance of the study's first treatment is left out, since the propensity score models it.
        """
        # Each of these two is (transitions * plans, n).
        fitted, made_transition = np.swapaxes(self.divisors(rows), 0, 1)
        clipped = (fitted < lower_bounds[:, None]) & (made_transition == 1)
        shape = (len(self.models), self.plan_count, len(rows))  # (transitions, plans, n)
        truncated = np.clip(fitted, lower_bounds[:, None], 1).reshape(shape)
        chances, staying = self._chances_by_step(truncated)
        return {
            CHANCES: chances,
            STAYING: staying,
            CLIPPED + self.name: clipped.any(axis=0),
            LACKS_OVERLAP + self.name: self._lacks_overlap(fitted.reshape(shape)),
        }

    def _chances_by_step(self, by_transition: Array) -> tuple[Array, Array]:
        """Return the chances of getting through each step, and the chances of staying in the study.

        To get through a step, a row must take any treatment that is due and then stay in the study.
        Each result has the shape (n, plans, steps).

        by_transition (transitions, plans, n): each row's chance of making each transition.
        """
        _, plan_count, row_count = by_transition.shape
        getting_through = np.ones((row_count, plan_count, len(self.schedule.steps)))
        staying = np.ones(getting_through.shape)
        for model, chances in zip(self.models, by_transition, strict=True):
            getting_through[..., model.step] *= chances.T
            if not model.is_treatment:
                staying[..., model.step] = chances.T
        return getting_through, staying

    def _lacks_overlap(self, by_transition: Array) -> Array:
        """Mark the steps at which a row's chance of a transition is so low that overlap is poor.

        The result has the shape (n, plans, steps). A row is marked whether or not it made the
        transition.

        by_transition (transitions, plans, n): each row's untruncated chance of each transition.
        """
        _, plan_count, row_count = by_transition.shape
        lacks_overlap = np.zeros((row_count, plan_count, len(self.schedule.steps)), bool)
        for model, chances in zip(self.models, by_transition, strict=True):
            lacks_overlap[..., model.step] |= (chances < model.overlap_thresholds).T
        return lacks_overlap


def _final_weights(adherence: Adherence, plan: int, rows: Rows) -> Array:
    """Return each row's weight (n,) at the end of its follow-up, under one plan.

    This is the inverse probability weight times the sampling weight. It is 0 for a row that did not
    complete the plan. Follow-up ends at the last step, or earlier if an event such as death ends
    it.
    """
    weights_by_step, _is_truncated = adherence.weights(plan)  # Each is (steps, n).
    # `at_last_step` expects a first axis for the plans, so one is added and then removed.
    (last_weight,) = at_last_step(weights_by_step[None], rows)
    completed_plan = adherence.followed[plan, -1]
    return last_weight * completed_plan * rows.weight


@dataclass(frozen=True)
class AdherenceChances(Nuisance):
    """This nuisance is the chance, at each step, of keeping to a plan and staying in the study.

    A plan says which treatment to give each time, and a step is a point in follow-up such as a
    visit. The inverse probability weights divide by the product of these chances.

    The chance of the first treatment is not part of it. That is the nuisance "propensity".

    labels: the words for each plan's followers, in messages.
    treatment_model: the user's estimator of a treatment, or None for the default learner.
    response_model: the user's estimator of staying in the study, or None for the default learner.
    follower_counts (plans, steps + 1): the number of rows that reach each step on each plan. The
        last column counts the rows that reach the outcome. `prepare` fills in this field.
    """

    labels: tuple[str, ...]
    treatment_model: Any = None
    response_model: Any = None
    follower_counts: Any = None

    @property
    def traits(self) -> Traits:
        """Return what the engine must know: the user's estimators, and the counts of followers.

        The counts go in the field `Traits.fixed_choice`. The score reads that field to choose where
        to truncate its weights.
        """
        return Traits(
            user_models=[self.treatment_model, self.response_model],
            fixed_choice=self.follower_counts,
        )

    def prepare(self, name: str, rows: Rows) -> Nuisance:
        """Return a copy of this nuisance with `follower_counts` filled in from the whole study.

        This runs once, before cross-fitting. The counts decide where the weights are truncated.
        """
        return replace(self, follower_counts=schedule_of(rows).has_followed(rows).sum(axis=2))

    def extra_columns(self, rows: Rows) -> dict[str, Array]:
        """Mark which plans each row kept to for as long as the row was in the study.

        The result maps the key `PLAN` to a boolean array of shape (n, plans).

        The result is empty if a row's arm already gives its plan. That happens when treatment is
        given only at the start, and the plans differ there.
        """
        schedule = schedule_of(rows)
        # `first_arms` has each plan's first treatment. A treatment that both share is coded 1.
        plans_start_alike = schedule.first_arms == (1, 1)
        if schedule.has_later_treatments or plans_start_alike:
            return {PLAN: schedule.plans_kept_to(rows)}
        return {}

    def _learn(self, train: Rows, transition: Transition) -> ByPlan:
        """Learn, for each plan, the chance of taking its treatment or of staying in the study.

        transition: names one step, and says whether the treatment or staying is to be modelled.
            It also marks the rows that were at risk, and the rows that succeeded.

        The model is cached, so that fits at several horizons can share it.
        """
        nobody_failed = transition.succeeded[transition.at_risk].all()
        if nobody_failed:  # Predict a chance of 1, with no model.
            return partial(_certain, len(self.labels))
        schedule = schedule_of(train)
        model = self.treatment_model if transition.is_treatment else self.response_model

        def learned() -> ByPlan:
            history = schedule.history(train, transition.step)
            succeeded = transition.succeeded * 1.0
            return _learn_for_each_plan(model, history, transition.at_risk, succeeded, "logit")

        history_keys = schedule.steps[transition.step].history
        cache_key = (transition.is_treatment, history_keys, transition.fingerprint())
        return train.fit_or_reuse(cache_key, learned)

    def fit(self, name: str, train: Rows) -> Fitted:
        """Fit models of the probabilities of taking each plan's later treatments, and of staying.

        There is a model for each transition. A transition is one yes/no event at one step: taking
        the treatment, or staying in the study.

        The result predicts the probabilities for new rows. To truncate large weights, each model's
        probabilities have a lower bound under each plan. The bounds start near zero, and their
        final values are chosen after cross-fitting.
        """
        models = [
            _TransitionModel(
                step=transition.step,
                is_treatment=transition.is_treatment,
                predict=self._learn(train, transition),
                overlap_thresholds=transition.overlap_thresholds(),
            )
            for transition in _transitions(train)
        ]
        plan_count = len(self.labels)
        chances = _FittedChances(
            name=name, schedule=schedule_of(train), plan_count=plan_count, models=models
        )
        return Truncated(
            divisors=chances.divisors,
            predict=chances.predict,
            lower_bounds=np.full(len(models) * plan_count, TUNING.negligible),
        )

    def tally(self, rows: Rows) -> VisitTally:
        """Count the rows of one batch that remain in the study, and on each plan, at each step.

        The tally also describes the weights: how large they get, how many rows had one truncated,
        and how many rows lack overlap.
        """
        adherence = Adherence.of(rows)
        by_plan = [adherence.weights(plan) for plan in range(len(self.labels))]
        # These two are (plans, steps, n).
        weights = np.array([plan_weights for plan_weights, _ in by_plan])
        truncated = np.array([is_truncated for _, is_truncated in by_plan])
        # A weight is ignored after an event that ends the row's follow-up, such as death.
        is_event_free = rows[EVENT_FREE].T  # (steps, n)
        was_ever_truncated = (truncated & is_event_free).any(axis=1)
        # The key ends with this nuisance's name, which is "following".
        lacks_overlap = rows[f"{LACKS_OVERLAP}following"]  # (n, plans, steps)
        followed = adherence.followed  # (plans, steps + 1, n)
        # A plan was finished by at least two independent units if its finishers' least and greatest
        # identifiers differ. That check still works after batches are combined.
        finishers_by_plan = [rows.unit[finished].astype(float) for finished in followed[:, -1]]
        return VisitTally(
            present=rows[PRESENT].sum(axis=0),
            following=followed.sum(axis=2),
            truncated=was_ever_truncated.sum(axis=1),
            lacking_overlap=np.sum(lacks_overlap, axis=0),
            largest_weight=(weights * is_event_free).max(axis=(0, 2), initial=0),
            least_unit=np.array([units.min(initial=np.inf) for units in finishers_by_plan]),
            greatest_unit=np.array([units.max(initial=-1) for units in finishers_by_plan]),
        )

    def report(self, tallies: list[Any], rows: Rows, findings: Findings) -> None:
        """Record the counts at each visit, and check each plan's sample size and overlap.

        tallies: a `VisitTally` of counts for each batch. Together they cover the whole study.
        rows: the study's rows, or a sample of the study's rows.
        """
        schedule = schedule_of(rows)
        tally = VisitTally.total(tallies)
        record_visits(tally, schedule, findings)
        # Look for a dead end: a subgroup that reached a step, but of whom nobody went on with the
        # plan by taking its treatment or by staying in the study.
        for step, is_treatment, at_risk, went_on in _transitions(rows):
            report_dead_ends(rows, step, is_treatment, at_risk, went_on, findings)
        adherence = Adherence.of(rows)
        for plan, label in enumerate(self.labels):
            final_weight = _final_weights(adherence, plan, rows)
            assess_plan(tally, schedule, plan, label, final_weight, rows.weight, findings)


def _means_at_step(model: ByPlan, step: int, rows: Rows, x: Array, reached: Array) -> Array:
    """Predict the outcome under each plan, from what is known of each row at one step.

    The result has the shape (plans, n).

    model: that step's fitted regression.
    x (n, p): the rows' covariates at that step.
    reached (plans, n): whether each row had kept to each plan up to the step.

    If an event such as death has ended a row's follow-up, the row gets its known outcome. Any other
    row gets 0 under a plan that it had already left.
    """
    is_event_free = rows[EVENT_FREE][:, step]  # (n,)
    fitted = _predict_for_members(model, x, reached & is_event_free, otherwise=0.0)
    return np.where(is_event_free, fitted, rows["y"])


@dataclass(frozen=True)
class SequentialMeans(Nuisance):
    """This nuisance is the outcome's mean under each plan, given the history at each step.

    If the nuisance is named "outcome", the rows hold its predictions at the start of the study as
    "outcome_0" and "outcome_1" for the two plans, or as "outcome" if there is one plan.

    has_treatment: whether two plans of treatment are compared.
    model: None for the default learner. Otherwise `model.estimator` is the user's regressor.
    """

    has_treatment: bool
    model: Any = None

    @property
    def traits(self) -> Traits:
        """Return what the engine must know: the user's regressor, and the nuisances to fit first.

        The regression targets here are doubly robust pseudo-outcomes, whose weights need two other
        nuisances. "propensity" is the chance of the first treatment, if the study has a treatment.
        "following" is the chance of keeping to a plan from then on.
        """
        return Traits(
            user_models=[self.model],
            after=("following", "propensity") if self.has_treatment else ("following",),
            needs_blocks=False,  # These regressions need not adjust for a trial's blocks.
        )

    def prepare(self, name: str, rows: Rows) -> Nuisance:
        """Raise an error if the user's outcome model is a classifier.

        Before the last step, the regression targets are built from the next step's predictions.
        These targets are continuous even if the outcome is binary.
        """
        estimator = getattr(self.model, "estimator", None)
        if hasattr(estimator, "predict_proba"):
            raise DataError(
                "With visits, outcome_model must be a regressor even for a binary outcome: before "
                "the last visit it learns the next one's predictions, which are not 0 or 1."
            )
        return self

    def fit(self, name: str, train: Rows) -> Fitted:
        """Model the outcome under each plan, given what is known of a row by each step.

        There is one regression for each step, fitted from the last step back to the first. The last
        step's regression target is the outcome. An earlier step's target is the doubly robust
        pseudo-outcome that the later steps' regressions give.
        """
        schedule = schedule_of(train)
        step_count = len(schedule.steps)
        adherence = Adherence.of(train)
        # This is (plans, steps + 1, n): whether a row kept to the plan up to each step, and to the
        # end.
        followed = adherence.followed
        means = np.zeros((schedule.plan_count, step_count, len(train)))
        models: dict[int, ByPlan] = {}
        for step in reversed(range(step_count)):
            history = schedule.history(train, step)
            targets = adherence.pseudo_outcomes(means, step + 1)  # (plans, n)
            # After an event such as death, a row's outcome is known and needs no regression.
            is_event_free = train[EVENT_FREE][:, step]  # (n,)
            got_through = followed[:, step + 1] & is_event_free  # (plans, n)
            targets_are_binary = np.isin(targets[got_through], (0, 1)).all()
            link: Link = "logit" if targets_are_binary else "identity"
            models[step] = _learn_for_each_plan(self.model, history, got_through, targets, link)
            means[:, step] = _means_at_step(models[step], step, train, history.x, followed[:, step])

        return partial(self._predict, name, schedule, models)

    def _predict(
        self, name: str, schedule: Schedule, models: dict[int, ByPlan], rows: Rows
    ) -> dict[str, Array]:
        """Predict the rows' outcomes under each plan, at every step.

        `name` is the nuisance's name, and `models` maps each step to its fitted regression.

        The result is a dict. Under the key `MEANS` are all the predictions, as (n, plans, steps).
        Under a key such as "outcome_0" are one plan's predictions at the first step, as (n,).
        """
        # reached[plan, step, row] says whether the row had kept to the plan up to that step.
        reached = schedule.has_followed(rows)
        by_step = [  # Each entry is (plans, n).
            _means_at_step(
                models[step], step, rows, schedule.history(rows, step).x, reached[:, step]
            )
            for step in range(len(schedule.steps))
        ]
        keys = (f"{name}_0", f"{name}_1") if self.has_treatment else (name,)
        at_start = dict(zip(keys, by_step[0], strict=True))
        return {MEANS: np.transpose(by_step), **at_start}

    def assess(self, name: str, rows: Rows, findings: Findings) -> None:
        """Record how well the last step's model predicts the outcomes of the plans' followers."""
        completed_plan = schedule_of(rows).has_followed(rows)[:, -1]  # This is (plans, n).
        # If an earlier event, such as death, settled a row's outcome, the last model skips it.
        is_event_free_at_last_step = rows[EVENT_FREE][:, -1]  # (n,)
        is_predicted = completed_plan & is_event_free_at_last_step
        # List the (plan, row) pairs to assess. A row that completed both plans is in two pairs.
        plans, finishers = np.nonzero(is_predicted)
        if len(finishers) > 1:
            means = fitted_means_of(rows)  # (plans, steps, n)
            fitted = means[plans, -1, finishers]
            y = rows["y"][finishers]
            findings.held_out_fit(name, y, fitted, rows.weight[finishers], rows.unit[finishers])
