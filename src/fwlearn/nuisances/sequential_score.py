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
        # Rearrange the stored (n, plans, steps) as (plans, steps, n).
        chances = np.moveaxis(rows[CHANCES], 0, -1).copy()
        # The stored chances leave out that of the first treatment, which is the propensity.
        for plan, arm in enumerate(schedule.first_arms):
            chances[plan, 0] *= rows["propensity" if arm else "control_propensity"]
        follower_counts = None
        if Safeguard.TRUNCATION in rows.safeguards:
            # Each plan's followers at each step were counted in the whole study, before fitting.
            follower_counts = rows.fixed_choices["following"]
        return cls(
            followed=schedule.has_followed(rows),
            chances=chances,
            outcome=np.nan_to_num(rows["y"]),
            follower_counts=follower_counts,
        )

    def weights(self, plan: int, step: int = 0) -> tuple[Array, Array]:
        """Compute one plan's cumulative inverse probability weights, and flag the truncated ones.

        Both results have the shape (steps - step, n), with an entry for each step from `step` on.
        Entry k of the weights is 1 over the chance of keeping to the plan at all the steps from
        `step` to `step + k` inclusive. It is 0 for a row that did not keep to it.
        """
        return self._weights_of(plan, step, slice(None))

    def _weights_of(self, plan: int, step: int, index: Array | slice) -> tuple[Array, Array]:
        """Compute one plan's cumulative weights for the rows at `index`, and flag those truncated.

        Both results have the shape (steps - step, chosen rows). Weight k is 1 over the chance of
        keeping to the plan at all the steps from `step` to `step + k` inclusive. It is 0 for a row
        that did not keep to the plan.
        """
        cumulative_chance = np.cumprod(self.chances[plan, step:][:, index], axis=0)
        followed = self.followed[plan, step + 1 :][:, index]
        lower_bounds = self._lower_bounds(plan, step)[:, None]
        floor = np.maximum(lower_bounds, TUNING.min_denominator)
        weights = followed / np.maximum(cumulative_chance, floor)
        is_truncated = followed & (cumulative_chance < lower_bounds)
        return weights, is_truncated

    def _lower_bounds(self, plan: int, step: int) -> Array:
        """Return the lower bounds (steps - step,) at which one plan's chances are truncated.

        Entry k bounds the product of the chances at the steps from `step` to `step + k` inclusive.
        Each bound is a small fraction of that product's typical size. The bounds are all 0 if the
        weights are not to be truncated.
        """
        step_count = self.chances.shape[1]
        lower_bounds = np.zeros(step_count - step)
        if self.follower_counts is None:
            return lower_bounds
        reached_count = self.follower_counts[plan, step]
        # To get through a step is to reach the next one.
        got_through_counts = self.follower_counts[plan, step + 1 :]
        # A product of chances is typically near the share of the followers who got that far.
        typical_products = got_through_counts / max(reached_count, 1)
        # The threshold is proportional to `share`, so share=1.0 gives it as a fraction.
        small_fraction = poor_overlap_threshold(reached_count, share=1.0)
        # The first bound is left at 0. It is for a single chance, which was truncated already.
        lower_bounds[1:] = typical_products[1:] * small_fraction
        return lower_bounds

    def pseudo_outcomes(self, means: Array, step: int) -> Array:
        """Return each row's doubly robust estimate (plans, n) of its outcome, from `step` on.

        The estimate starts from the fitted mean at `step`. It adds each change from one step's mean
        to the next, and lastly to the outcome. A change counts only if the row had kept to the plan
        until then. It is divided by the chance of doing so, having reached `step`.

        means (plans, steps, n): the fitted mean outcomes. Those before `step` are not read.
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
    weights_and_truncated = (adherence.weights(plan) for plan in range(len(means)))
    cumulative_weights = np.array([weights for weights, _ in weights_and_truncated])
    signs = _plan_signs(len(means))
    pseudo_outcomes = signs @ scores_by_plan

    # First build a Score that holds only the last step's weighted residuals.
    arms = _plans_as_arms(rows, adherence, labels, means, cumulative_weights, scores_by_plan)
    no_plug_in = np.zeros(len(rows))
    residual_part = Score.of(no_plug_in, rows["y"], *arms, estimand_kind=estimand_kind)
    plug_in = pseudo_outcomes - residual_part.value

    # The second-order correction needs the residuals of every step's regression.
    derivative = _derivative_in_means(cumulative_weights)
    by_model = _regression_residuals(rows, adherence, means, score_derivative=derivative)

    # Complete the Score. Its `residuals` record also stores the plug-in value.
    residuals = replace(residuals_of(residual_part), plug_in=plug_in, by_model=by_model)
    return replace(residual_part, value=pseudo_outcomes, residuals=residuals)


def _derivative_in_means(cumulative_weights: Array) -> Array:
    """Return the derivative (plans, steps, n) of each row's score in each step's fitted mean.

    A plan's score is mean[0] plus the sum over the steps t of weight[t] * (mean[t+1] - mean[t]).
    Its derivative in mean[t] is -(weight[t] - weight[t-1]), where the weight before step 0 is 1.

    cumulative_weights (plans, steps, n): the inverse probability weights, weight[t] above.
    """
    signs = _plan_signs(len(cumulative_weights))  # A control plan's score is subtracted.
    weight_rises = signs[:, None, None] * np.diff(cumulative_weights, axis=1, prepend=1)
    return -weight_rises


def _plan_signs(plan_count: int) -> Array:
    """Return each plan's sign: +1 for a single plan, or -1 for control and +1 for treated."""
    return np.array([-1.0, 1.0] if plan_count > 1 else [1.0])


def _plans_as_arms(
    rows: Rows,
    adherence: Adherence,
    labels: Sequence[str],
    means: Array,
    cumulative_weights: Array,
    scores_by_plan: Array,
) -> list[Arm]:
    """Describe each plan as an `Arm` of the score, made of the rows that followed it to the end.

    The arms are used to model the score's variance. Each row has a fitted mean and a cumulative
    weight in the arm, and these come from the study's final step.

    The exception is an outcome that can end follow-up early, such as death. The mean then comes
    from the row's last step at risk, and the weight is a blend of the weights at all its steps.

    labels: a phrase for each plan's followers.
    means (plans, steps, n): the fitted mean outcomes.
    cumulative_weights (plans, steps, n): the inverse probability weights.
    scores_by_plan (plans, n): the pseudo-outcomes for the mean under each plan.
    """
    completed_plan = adherence.followed[:, -1]  # This is (plans, n).
    # The variance model needs each row's probability of completing the plan, which is unknown for a
    # row that left. Use the 0/1 indicator of completing it, whose mean is that probability.
    probabilities = completed_plan.astype(float)
    placeholder = 1.0  # A row that left has probability 0, so its weight adds no variance.
    weights = np.where(completed_plan, _weights_for_variance(cumulative_weights, rows), placeholder)
    last_means = at_last_step(means, rows)
    compares_plans = len(means) > 1
    signs = _plan_signs(len(means))
    return [
        Arm(
            label=label,
            indicator=completed_plan[plan],
            mean=last_means[plan],
            probability=probabilities[plan],
            weight=signs[plan] * weights[plan],
            arm_score=ArmScore(scores_by_plan[plan], weights[plan]) if compares_plans else None,
        )
        for plan, label in enumerate(labels)
    ]


def _weights_for_variance(cumulative_weights: Array, rows: Rows) -> Array:
    """Reduce each row's weights at all the steps to one, for modelling the score's variance.

    The result is (plans, n). If the outcome is measured only at the end, it is the last weight.

    If the outcome is an event such as death, it may happen at any step, so every step's weight
    matters. The result is then sqrt(last weight * mean weight). The last weight is from the last
    step at which the row was at risk. The mean is over all the steps, with 0 after the row's event.
    This choice makes the result's mean square match the weights' mean square over the steps.

    cumulative_weights (plans, steps, n): the inverse probability weights at each step.
    """
    last_weights = at_last_step(cumulative_weights, rows)
    if not schedule_of(rows).can_end_early:
        return last_weights
    is_event_free = rows[EVENT_FREE].T  # This is (steps, n).
    mean_weights = np.mean(cumulative_weights * is_event_free, axis=1)
    # The last weight is an earlier weight W times later factors whose mean is 1. So its product
    # with W has the same expectation as W^2.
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
    # This (steps, n) marks the rows that have had no event, such as death, that ends follow-up.
    is_event_free = rows[EVENT_FREE].T
    # This (plans, steps, n) marks who reached the next step, still in the study and on the plan.
    got_through_step = adherence.followed[:, 1:]
    # A step's regression makes predictions only for the event-free rows.
    derivatives = is_event_free * score_derivative
    # It is fitted to those of them that got through the step on the plan.
    has_residual = got_through_step & is_event_free
    # Its regression target is the pseudo-outcome from the next step on.
    targets = np.stack([adherence.pseudo_outcomes(means, step + 1) for step in steps], axis=1)

    # There is one regression for each plan and step. They are listed plan by plan.
    step_of_model = np.tile(steps, plan_count)
    plan_of_model = np.repeat(range(plan_count), step_count)
    models = OutcomeModels(
        inputs=tuple(partial(schedule.history, step=step) for step in steps),
        input_set=step_of_model,  # Each model's covariates are its step's entry of `inputs`.
        arm=plan_of_model,  # Each plan is one arm of the score.
        enters_score=np.ones(plan_count * step_count, bool),  # The score uses every regression.
    )
    # Each array is reshaped from (plans, steps, n) to (n, models).
    return ModelResiduals(
        has_residual=has_residual.reshape(-1, row_count).T,
        residual=(has_residual * (targets - means)).reshape(-1, row_count).T,
        score_derivative=derivatives.reshape(-1, row_count).T,
        models=models,
    )
