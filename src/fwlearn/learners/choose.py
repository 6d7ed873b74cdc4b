"""Learn a conditional mean with the user's estimator if there is one, or else with the default."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.training import Predictor, Training
from fwlearn.errors import DataError
from fwlearn.learners.cell_means import CellMeans
from fwlearn.learners.default.model import constant, fit_default
from fwlearn.learners.families import Link
from fwlearn.learners.level_effects import WithLevelEffects
from fwlearn.learners.supplied.model import fit_supplied

ARMS = np.array([0.0, 1.0])  # the codes of the control arm and the treated arm


def learn(
    model: Any,
    train: Training,
    y: Array,
    link: Link | None = None,
    treatment_column_count: int = 0,
    **options: Any,
) -> Predictor:
    """Learn the mean of y given the columns of `train`.

    If some columns identify sites, firms or people, an effect for each site, firm or person is
    usually added to the fit.

    model: the user's estimator as a `UserModel`, or None for the default learner.
    link: the link function. If none is given, the default learner uses the logit when every y is 0
        or 1, and the identity otherwise.
    treatment_column_count: how many of the first columns describe a treatment. The default learner
        always keeps their linear terms, and does not penalise them.
    options: further arguments of `fit_default`. A user's estimator does not get them.
    """
    if not len(y):
        raise DataError("A nuisance has no training rows. Check what its `where` picks.")
    if y.min() == y.max():
        return constant(float(y[0]))
    # Saturated columns have so few combinations of values that each can have a separate mean.
    if model is None and train.columns.saturated:
        return CellMeans.of(train, y)
    is_binary = np.all((y == 0) | (y == 1))
    natural_link: Link = "logit" if is_binary else "identity"
    chosen_link = link or natural_link

    def fit(inputs: Training, target: Array) -> Predictor:
        if model is None:
            return fit_default(
                inputs,
                target,
                chosen_link,
                treatment_column_count=treatment_column_count,
                **options,
            )
        return fit_supplied(model, inputs, target, link)

    # `id_positions` lists the columns that identify sites, firms or people.
    if not train.columns.id_positions:
        return fit(train, y)
    # The sites' effects are a correction to a predicted mean. A user's estimator must be left
    # uncorrected if it predicts a quantile, or if safeguards are off. `recalibrates` is then False.
    if model is None or model.recalibrates:
        return WithLevelEffects.of(fit, train, y, chosen_link, treatment_column_count)
    no_effects = None  # given this as its link, `WithLevelEffects` only drops the identifiers
    return WithLevelEffects.of(fit, train, y, no_effects, treatment_column_count)


def learn_arms(
    model: Any, train: Training, arm: Array, y: Array, link: Link | None = None
) -> Callable[[Array], Array]:
    """Learn the mean of y in each arm, where the arms are numbered 0, 1, and so on.

    The result is a function of the covariates, which gives a column of means for each arm. `model`
    is the user's estimator, or None for the default learner.

    The default learner usually fits one pooled model to all the arms. Each arm is fitted separately
    in three cases:

    - The user gave an estimator.
    - The covariates have so few combinations of values that the fit is just a mean for each
      combination (`columns.saturated`).
    - Some arm's outcomes are all equal, so that arm is best predicted by a constant.
    """
    arm_count = max(int(arm.max()), 1) + 1
    arm_codes = range(arm_count)
    can_pool = model is None and not train.columns.saturated
    if can_pool and all(np.ptp(y[arm == code]) > 0 for code in arm_codes):
        return _learn_pooled(train, arm, y, link, arm_count)
    # In a pooled model, the identity link makes the arm's effect additive.
    # Separate fits have no term for the arm, so `learn` may choose each arm's link instead.
    if link == "identity":
        link = None
    predictors = [learn(model, train.take(arm == code), y[arm == code], link) for code in arm_codes]
    return lambda x: np.column_stack([predictor(x) for predictor in predictors])


@dataclass(frozen=True)
class Pooled:
    """This predicts each arm's mean outcome from one model that was fitted to all the arms.

    Called on covariates, it returns a row for each of their rows and a column for each arm.

    predictor: the model. Its first input is 1 for a row in any treated arm, and 0 for control. If
        there are several treated arms, a dummy for each comes next. The covariates come last.
    arms: how many arms there are, the control among them.
    """

    predictor: Predictor
    arms: int = 2

    def __call__(self, x: Array) -> Array:
        """Predict each row's mean outcome under every arm, with a column for each arm."""
        if self.arms == 2:
            return self.predictor.at_each_treatment(x, ARMS)
        means = []
        for arm in range(self.arms):
            dummies = np.arange(1, self.arms) == arm
            arm_columns = np.tile([arm > 0, *dummies], (len(x), 1))
            means.append(self.predictor(np.hstack([arm_columns, x])))
        return np.column_stack(means)


def _learn_pooled(
    train: Training, arm: Array, y: Array, link: Link | None, arm_count: int
) -> Pooled:
    """Fit the default learner to all the arms at once, with arm indicators as the first inputs."""
    # Each new column goes in front. The final order is "any treated arm", a dummy for each treated
    # arm if there are several, and then the covariates. No treated arm's dummy is left out as a
    # reference, so that any arm can interact with a covariate.
    arm_column_count = 1
    if arm_count > 2:
        for code in reversed(range(1, arm_count)):
            train = train.with_first(f"arm {code}", arm == code)
            arm_column_count += 1
    train = train.with_first("arm", arm > 0)
    return Pooled(learn(None, train, y, link, treatment_column_count=arm_column_count), arm_count)
