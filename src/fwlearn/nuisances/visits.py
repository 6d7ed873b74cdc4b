"""Learn the chance of keeping to a plan at each step of a study with several visits.

A plan says which treatment to give each time, and a step is a point at which a person may depart
from it or leave the study. `schedule.py` has the details.
"""

import hashlib
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.findings import CLIPPED, LACKS_OVERLAP, Findings
from fwlearn.core.rows import PLAN, Rows
from fwlearn.nuisances.base import Fitted, Nuisance, Traits, poor_overlap_threshold
from fwlearn.nuisances.plan_models import ByPlan, learn_for_each_plan, predict_for_members
from fwlearn.nuisances.schedule import EVENT_FREE, PRESENT, Schedule, schedule_of
from fwlearn.nuisances.sequential_score import (
    CHANCES,
    STAYING,
    Adherence,
    at_last_step,
)
from fwlearn.nuisances.truncation import Divisor, Truncated
from fwlearn.nuisances.tuning import TUNING
from fwlearn.nuisances.visit_report import (
    VisitTally,
    assess_plan,
    record_visits,
    report_dead_ends,
)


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
            chances = predict_for_members(model.predict, x, transition.at_risk, otherwise=1.0)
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
            return learn_for_each_plan(model, history, transition.at_risk, succeeded, "logit")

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
