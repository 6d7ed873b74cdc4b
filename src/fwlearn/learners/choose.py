"""The user's estimator if there is one, and otherwise the default learner."""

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
from fwlearn.learners.level_effects import WithLevels
from fwlearn.learners.supplied.model import fit_supplied

ARMS = np.array([0.0, 1.0])


def learn(
    model: Any, train: Training, y: Array, link: Link | None = None, focus: int = 0, **options: Any
) -> Predictor:
    """The user's model (a `UserModel`), or for None the default learner with these `options`. That
    is logistic if the target is 0 or 1 and no link is given. Either gains the levels' effects."""
    if not len(y):
        raise DataError("A nuisance has no training rows. Check what its `where` picks.")
    if y.min() == y.max():
        return constant(float(y[0]))
    if model is None and train.columns.saturated:
        return CellMeans.of(train, y)
    binary = np.all((y == 0) | (y == 1))
    own: Link = link or ("logit" if binary else "identity")

    def fit(inputs: Training, target: Array) -> Predictor:
        if model is None:
            return fit_default(inputs, target, own, focus=focus, **options)
        return fit_supplied(model, inputs, target, link)

    if not train.columns.level_codes:
        return fit(train, y)
    return WithLevels.of(fit, train, y, own if model is None or model.recalibrates else None, focus)


def learn_arms(
    model: Any, train: Training, arm: Array, y: Array, link: Link | None = None
) -> Callable[[Array], Array]:
    """x -> (n, arms) means in arms 0, 1, ... The default learner pools them; a user's fits each."""
    levels = range(max(int(arm.max()), 1) + 1)
    pools = model is None and not train.columns.saturated
    if pools and all(np.ptp(y[arm == level]) > 0 for level in levels):
        dummies = levels[1:] if len(levels) > 2 else ()
        for level in reversed(dummies):
            train = train.with_first(f"arm {level}", arm == level)
        pooled = learn(None, train.with_first("arm", arm > 0), y, link, focus=1 + len(dummies))
        return Pooled(pooled, len(levels))
    link = None if link == "identity" else link
    each = [learn(model, train.take(arm == level), y[arm == level], link) for level in levels]
    return lambda x: np.column_stack([predictor(x) for predictor in each])


@dataclass(frozen=True)
class Pooled:
    """Its columns: whether a row is treated, a dummy for each treated arm if several, and x."""

    predictor: Predictor
    arms: int = 2

    def __call__(self, x: Array) -> Array:
        if self.arms == 2:
            return self.predictor.at_each(x, ARMS)
        codes = [[level > 0, *(np.arange(1, self.arms) == level)] for level in range(self.arms)]
        return np.column_stack(
            [self.predictor(np.hstack([np.tile(own, (len(x), 1)), x])) for own in codes]
        )
