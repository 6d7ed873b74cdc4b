"""Compute the sequentially doubly robust score of a study with several visits.

A plan says which treatment to give each time, and a step is a point at which a person may depart
from it or leave the study. `schedule.py` has the details.

At each step a model predicts the person's final outcome under the plan, from their history so far.
The score starts from the first prediction. It then adds each change from one prediction to the
next, and lastly the change to the outcome itself. A change counts only if the person had kept to
the plan until then, and is divided by the chance of that (Díaz and colleagues 2023).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.correction import ModelResiduals, OutcomeModels
from fwlearn.core.rows import Rows
from fwlearn.core.safeguards import Safeguard
from fwlearn.core.score import Arm, ArmScore, EstimandKind, Score, residuals_of
from fwlearn.nuisances.base import poor_overlap_threshold
from fwlearn.nuisances.schedule import EVENT_FREE, schedule_of
from fwlearn.nuisances.tuning import TUNING

# This hidden output (n, plans, steps) is the chance of getting through each step on each plan.
CHANCES = "_chances"
# This one (n, plans, steps) is the part of that chance that is for staying in the study.
STAYING = "_staying"
# This one (n, plans, steps) is the outcome's mean under each plan, given the history at each step.
MEANS = "_means"


@dataclass(frozen=True, kw_only=True)
class Adherence:
    """This holds who kept to each plan at each step, and their fitted chances of doing so.

    A plan says which treatment to give each time. A step is a point, such as a visit, at which a
    person may depart from the plan or leave the study.

    followed (plans, steps + 1, n): whether each row was still in the study, and had kept to each
        plan, on reaching each step. The extra last entry is for reaching the outcome.
    chances (plans, steps, n): the chance of getting through each step on the plan, having reached
        it. The first includes the propensity of the first treatment.
    outcome (n,): the outcome, or 0 where it is missing.
    follower_counts (plans, steps + 1): the number of rows in the whole study for which `followed`
        is true. These counts decide where the weights are truncated. The field is None if the
        weights are not to be truncated.
    """

    followed: Array
    chances: Array
    outcome: Array
    follower_counts: Array | None

    @classmethod
    def of(cls, rows: Rows) -> Self:
        """Build the record from rows with fitted probabilities of treatment and of staying."""
        schedule = schedule_of(rows)
        chances = np.moveaxis(rows[CHANCES], 0, -1).copy()
        # The stored chances leave out that of the first treatment, which is the propensity.
        for plan, arm in enumerate(schedule.first_arms):
            chances[plan, 0] *= rows["propensity" if arm else "control_propensity"]
        truncates_weights = Safeguard.TRUNCATION in rows.safeguards
        # `fixed_choices["following"]` counts each plan's followers at each step, in the whole
        # study.
        return cls(
            followed=schedule.has_followed(rows),
            chances=chances,
            outcome=np.nan_to_num(rows["y"]),
            follower_counts=rows.fixed_choices["following"] if truncates_weights else None,
        )

    def weights(self, plan: int, step: int = 0) -> tuple[Array, Array]:
        """Compute one plan's cumulative inverse probability weights, and flag the truncated ones.

        Both results have the shape (steps - step, n), with an entry for each step from `step` on.
        Entry k of the weights is 1 over the chance of keeping to the plan at all the steps from
        `step` to `step + k` inclusive. It is 0 for a row that did not keep to it.
        """
        return self._weights_of(plan, step, slice(None))

    def _weights_of(self, plan: int, step: int, index: Array | slice) -> tuple[Array, Array]:
        """Compute one plan's cumulative inverse probability weights for the rows at `index` alone.

        The product of the probabilities starts at `step`. Return the weights, and a mask of those
        that were truncated, each with the shape (steps - step, chosen rows).
        """
        cumulative_chance = np.cumprod(self.chances[plan, step:][:, index], axis=0)
        followed = self.followed[plan, step + 1 :][:, index]
        lower_bounds = np.zeros((len(cumulative_chance), 1))
        if self.follower_counts is not None:
            # These count the followers who reached `step`, and who got through each later step.
            reached_count = self.follower_counts[plan, step]
            got_through_counts = self.follower_counts[plan, step + 2 :]
            # A product of chances is truncated at a small fraction of its typical value, which is
            # the share who got that far. The fraction shrinks as the followers grow in number.
            shares_got_through = got_through_counts / max(reached_count, 1)
            small_fraction = poor_overlap_threshold(reached_count, share=1.0)
            # The first entry is a single chance, which has been truncated already.
            lower_bounds[1:, 0] = shares_got_through * small_fraction
        floor = np.maximum(lower_bounds, TUNING.min_denominator)
        weights = followed / np.maximum(cumulative_chance, floor)
        is_truncated = followed & (cumulative_chance < lower_bounds)
        return weights, is_truncated

    def pseudo_outcomes(self, means: Array, step: int) -> Array:
        """Return each plan's doubly robust estimate (plans, n) of the outcome, from this step on.

        It is the fitted mean at this step, plus each later change in that mean times its cumulative
        weight. `means` (plans, steps, n) are the fitted means, of which those before `step` are
        not read.
        """
        # Past the last step, only the outcome itself is left.
        if step == means.shape[1]:
            return np.tile(self.outcome, (len(means), 1))
        values = means[:, step].copy()
        for plan, plan_means in enumerate(means):
            # Only the rows that got through this step on the plan have weights above zero. The rest
            # keep their fitted mean.
            followers = np.flatnonzero(self.followed[plan, step + 1])
            means_then_outcome = np.vstack(
                [plan_means[step:][:, followers], self.outcome[followers]]
            )
            weights, _ = self._weights_of(plan, step, followers)
            values[plan, followers] += np.sum(weights * np.diff(means_then_outcome, axis=0), axis=0)
        return values


def fitted_means_of(rows: Rows) -> Array:
    """Return the fitted mean outcome (plans, steps, n) under each plan at each step."""
    return np.ascontiguousarray(np.moveaxis(rows[MEANS], 0, -1))


def at_last_step(values: Array, rows: Rows) -> Array:
    """Pick each row's entry of `values` (plans, steps, n) at the last step that it was at risk.

    For most rows the last step at risk is the study's final step. If a row's follow-up ended in the
    event, such as death, it is the last step before that event. The result is (plans, n).
    """
    last_step = rows[EVENT_FREE].sum(axis=1) - 1
    return values[:, last_step, np.arange(len(rows))]


def sequential_score(rows: Rows, labels: Sequence[str], estimand_kind: EstimandKind) -> Score:
    """Compute each row's pseudo-outcome for the mean under one plan, or the difference between two.

    The `Score` also splits each pseudo-outcome into a weighted residual, from which its noise is
    modelled, and a plug-in value, which is all the rest. The residual is from the last step's
    regression, and only the people who followed a plan until their outcome was known have one.

    labels: a phrase for each plan's followers, for use in messages.
    estimand_kind: "mean" for one plan, or "difference" for two.
    """
    adherence = Adherence.of(rows)
    means = fitted_means_of(rows)  # This is (plans, steps, n), like the weights below.
    scores_by_plan = adherence.pseudo_outcomes(means, step=0)
    cumulative_weights = np.array([adherence.weights(plan)[0] for plan in range(len(means))])
    signs = _plan_signs(len(means))
    pseudo_outcomes = signs @ scores_by_plan

    # This helper score has a plug-in value of zero, and is built only for its weighted residuals.
    arms = _plans_as_arms(rows, adherence, labels, means, cumulative_weights, scores_by_plan)
    no_plug_in = np.zeros(len(rows))
    helper = Score.of(no_plug_in, rows["y"], *arms, estimand_kind=estimand_kind)

    # A step's fitted mean is added with the previous step's weight (1 at the start), and subtracted
    # with its own step's weight. So the score's derivative in it is minus the rise in the weight.
    weight_rises = signs[:, None, None] * np.diff(cumulative_weights, axis=1, prepend=1)
    residuals = replace(
        residuals_of(helper),
        plug_in=pseudo_outcomes - helper.value,
        by_model=_regression_residuals(rows, adherence, means, score_derivative=-weight_rises),
    )
    return replace(helper, value=pseudo_outcomes, residuals=residuals)


def _plan_signs(plan_count: int) -> Array:
    """Return each plan's sign in the estimand, which is one plan's mean or treated less control."""
    return np.array([-1.0, 1.0] if plan_count > 1 else [1.0])


def _plans_as_arms(
    rows: Rows,
    adherence: Adherence,
    labels: Sequence[str],
    means: Array,
    cumulative_weights: Array,
    scores_by_plan: Array,
) -> list[Arm]:
    """Describe each plan as an `Arm` of the score, whose members followed the plan to the end.

    labels: a phrase for each plan's followers.
    means (plans, steps, n): the fitted mean outcomes. An arm's residuals are from the last step's.
    cumulative_weights (plans, steps, n): the inverse probability weights. They are reduced to one
        weight for each plan and row.
    scores_by_plan (plans, n): the pseudo-outcomes for each plan's own mean.
    """
    completed_plan = adherence.followed[:, -1]
    # A row that left a plan has no fitted probabilities for the later steps. So it gets weight 1,
    # and the 0/1 indicator of completing the plan stands in for every row's probability of that.
    weights = np.where(completed_plan, _typical_weights(cumulative_weights, rows), 1.0)
    last_means = at_last_step(means, rows)
    compares_plans = len(means) > 1
    signs = _plan_signs(len(means))
    return [
        Arm(
            label=label,
            indicator=completed_plan[plan],
            mean=last_means[plan],
            probability=completed_plan[plan].astype(float),
            weight=signs[plan] * weights[plan],
            arm_score=ArmScore(scores_by_plan[plan], weights[plan]) if compares_plans else None,
        )
        for plan, label in enumerate(labels)
    ]


def _typical_weights(cumulative_weights: Array, rows: Rows) -> Array:
    """Reduce each row's weights at all the steps to a single weight, for modelling its noise.

    The model of a score's variance takes one weight for each plan and row (plans, n), whereas
    `cumulative_weights` (plans, steps, n) has one for each step too. If the outcome is only
    measured at the end, the last step's weight is used.

    If the outcome is an event that ends follow-up, it may happen at any step, and the weights of
    the earlier steps matter too. The result is then sqrt(last weight * mean weight), where the
    row's mean weight is over all the steps, with 0 for those after its event.

    This makes the squared result the mean, over the steps, of last weight * step's weight. Later
    factors of a weight average 1, so each such product is on average the step's squared weight,
    which is what the variance depends on.
    """
    last_weights = at_last_step(cumulative_weights, rows)
    if not schedule_of(rows).can_end_early:
        return last_weights
    mean_weights = np.mean(cumulative_weights * rows[EVENT_FREE].T, axis=1)
    return np.sqrt(last_weights * mean_weights)


def _regression_residuals(
    rows: Rows, adherence: Adherence, means: Array, score_derivative: Array
) -> ModelResiduals:
    """Collect the residuals of each step's outcome regression, for the second-order correction.

    means (plans, steps, n): the regressions' fitted values.
    score_derivative (plans, steps, n): the derivative of the score in each of those fitted values.
    """
    schedule = schedule_of(rows)
    plan_count, step_count, row_count = means.shape
    steps = range(step_count)
    is_event_free = rows[EVENT_FREE].T
    # A step's regression is fitted to the event-free rows that got through the step on the plan.
    # Its regression target is the pseudo-outcome from the next step on.
    has_residual = adherence.followed[:, 1:] & is_event_free
    targets = np.stack([adherence.pseudo_outcomes(means, step + 1) for step in steps], axis=1)

    # There is one regression for each plan and step. They are listed plan by plan.
    step_of_model = np.tile(steps, plan_count)
    plan_of_model = np.repeat(range(plan_count), step_count)
    models = OutcomeModels(
        inputs=tuple(partial(schedule.history, step=step) for step in steps),
        input_set=step_of_model,  # Each model's covariates are its step's entry of `inputs`.
        arm=plan_of_model,  # Each plan is one arm of the score.
        enters_score=np.ones(plan_count * step_count, bool),
    )
    # Each array is reshaped from (plans, steps, n) to (n, models).
    return ModelResiduals(
        has_residual=has_residual.reshape(-1, row_count).T,
        residual=(has_residual * (targets - means)).reshape(-1, row_count).T,
        score_derivative=(is_event_free * score_derivative).reshape(-1, row_count).T,
        models=models,
    )
