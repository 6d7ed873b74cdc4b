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
        # `settled["following"]` counts each plan's followers at each step, in the whole study.
        return cls(
            followed=schedule.followed(rows),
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
            counts = self.follower_counts[plan, step:]
            # counts[0] rows reached `step` on the plan, and counts[k + 1] got through `step + k`.
            # The first chance has been truncated already, so only products of two or more get a
            # lower bound. It is in proportion to the share of the rows that got that far.
            shares_got_through = counts[2:] / max(counts[0], 1)
            lower_bounds[1:, 0] = shares_got_through * poor_overlap_threshold(counts[0], 1.0)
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

    A step is a point in follow-up, such as a visit. For most rows this is the study's final step.
    For a row whose follow-up ended in the event, such as death, it is the last step before that
    event. The result has the shape (plans, n).
    """
    last_step = rows[EVENT_FREE].sum(axis=1) - 1
    return values[:, last_step, np.arange(len(rows))]


def sequential_score(rows: Rows, labels: Sequence[str], target: EstimandKind) -> Score:
    """Compute each row's pseudo-outcome for the mean under one plan, or the difference between two.

    The `Score` also records one weighted residual for each row, from which its noise is modelled.
    That is the residual of the last step's regression, for the people who followed a plan until
    their outcome was known.

    labels: a phrase for each plan's followers, for use in messages.
    target: "mean" for one plan, or "difference" for two.
    """
    adherence = Adherence.of(rows)
    means = fitted_means_of(rows)
    completed_plan = adherence.followed[:, -1]
    scores_by_plan = adherence.pseudo_outcomes(means, 0)
    cumulative_weights = np.array([adherence.weights(plan)[0] for plan in range(len(means))])
    # A row that left a plan has no fitted probabilities for the later steps, so it gets weight 1.
    weights = np.where(completed_plan, _typical_weights(cumulative_weights, rows), 1.0)
    last_means = at_last_step(means, rows)
    compares_plans = len(scores_by_plan) > 1
    signs = np.array([-1.0, 1.0] if compares_plans else [1.0])
    arms = [
        Arm(
            label=label,
            member=completed_plan[plan],
            mean=last_means[plan],
            probability=completed_plan[plan] * 1.0,
            weight=signs[plan] * weights[plan],
            arm_score=ArmScore(scores_by_plan[plan], weights[plan]) if compares_plans else None,
        )
        for plan, label in enumerate(labels)
    ]
    # The engine wants each score as a plug-in part plus weighted residuals. This score has a
    # plug-in part of zero, so it is only the last step's weighted residuals.
    residual_score = Score.of(np.zeros(len(rows)), rows["y"], *arms, estimand_kind=target)
    # This is the full score. Whatever it has beyond those residuals counts as its plug-in part.
    value = signs @ scores_by_plan
    # A step's fitted mean enters the score with minus the rise in the weight at that step.
    weight_rises = signs[:, None, None] * np.diff(cumulative_weights, axis=1, prepend=1)
    residuals = replace(
        residuals_of(residual_score),
        plug_in=value - residual_score.value,
        by_model=_regression_residuals(rows, adherence, means, slope=-weight_rises),
    )
    return replace(residual_score, value=value, residuals=residuals)


def _typical_weights(cumulative_weights: Array, rows: Rows) -> Array:
    """Reduce each row's weights at all the steps to a single weight, for modelling its noise.

    The model of a score's variance takes one weight for each plan and row (plans, n), whereas
    `cumulative_weights` (plans, steps, n) has one for each step too. If the outcome is only
    measured at the end, the last step's weight is used.

    If the outcome is an event that ends follow-up, it may happen at any step, and the weights of
    the earlier steps matter too. The result is then the geometric mean of two numbers: the row's
    last weight, and its mean weight over all the steps, with 0 for those after its event.

    The reason is that the variance depends on the sum of squared weights. Each step has its own
    such sum, over the rows then at risk, and this choice gives about the average of those sums.
    """
    last_weights = at_last_step(cumulative_weights, rows)
    if not schedule_of(rows).can_end_early:
        return last_weights
    mean_weights = np.mean(cumulative_weights * rows[EVENT_FREE].T, axis=1)
    return np.sqrt(last_weights * mean_weights)


def _regression_residuals(
    rows: Rows, adherence: Adherence, means: Array, slope: Array
) -> ModelResiduals:
    """Collect the residuals of each step's regression, so that its errors can be corrected.

    The engine uses them to reduce the bias that is left when an outcome model is slightly wrong,
    which is called the second-order correction.

    `slope` (plans, steps, n) is the score's derivative in each of the fitted `means`. It is the
    weight of reaching the step, less the weight of following the plan through it.
    """
    schedule = schedule_of(rows)
    plan_count, step_count, row_count = means.shape
    steps = range(step_count)
    is_event_free = rows[EVENT_FREE].T
    # A step's regression is of the event-free rows that got through the step on the plan. Its
    # response is the pseudo-outcome from the next step on.
    has_residual = adherence.followed[:, 1:] & is_event_free
    responses = np.stack([adherence.pseudo_outcomes(means, step + 1) for step in steps], axis=1)
    # There is one regression for each plan and step. They are listed plan by plan.
    layout = OutcomeModels(
        inputs=tuple(partial(schedule.history, step=step) for step in steps),
        input_set=np.tile(steps, plan_count),
        arm=np.repeat(range(plan_count), step_count),
        enters_score=np.ones(plan_count * step_count, bool),
    )
    return ModelResiduals(
        has_residual=has_residual.reshape(-1, row_count).T,
        residual=(has_residual * (responses - means)).reshape(-1, row_count).T,
        score_derivative=(is_event_free * slope).reshape(-1, row_count).T,
        models=layout,
    )
