"""Fit and apply one model for each plan of treatment, at one step of a study with visits.

A plan says which treatment to give each time, and a step is a point at which a person may depart
from it or leave the study. `schedule.py` has the details.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.training import Training
from fwlearn.learners.choose import learn, learn_arms
from fwlearn.learners.families import Link
from fwlearn.nuisances.tuning import TUNING

# Such a model maps covariates (n, p) to a prediction (plans, n) for each plan.
ByPlan = Callable[[Array], Array]


def learn_for_each_plan(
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


def predict_for_members(model: ByPlan, x: Array, is_member: Array, otherwise: float) -> Array:
    """Predict under each plan for the rows that `is_member` (plans, n) marks for that plan.

    The result has the shape (plans, n). Its unmarked entries hold the value `otherwise`.
    """
    predictions = np.full(is_member.shape, otherwise)
    in_any = is_member.any(axis=0)
    if in_any.any():
        predictions[:, in_any] = model(x[in_any])
    return np.where(is_member, predictions, otherwise)
