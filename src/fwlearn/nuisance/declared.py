"""Nuisance functions as data: an estimand declares them, and the engine fits them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from fwlearn.nuisance.default import constant, fit_default
from fwlearn.nuisance.families import Link
from fwlearn.nuisance.findings import CLIPPED, Findings
from fwlearn.nuisance.inputs import Predictor, Training
from fwlearn.nuisance.rows import Pick, Role, Rows, pick
from fwlearn.nuisance.supplied import fit_supplied
from fwlearn.series.parts import Array

Fitted = Callable[[Rows], Mapping[str, Array]]
ARMS = np.array([0.0, 1.0])


class Nuisance:
    """Something learned from training rows. Outputs whose names begin with "_" stay hidden."""

    stage: ClassVar[int] = 0  # a later stage sees the predictions of the earlier ones

    def roles(self, name: str) -> dict[str, Role]:
        """Any columns that it reads beyond the estimand's."""
        return {}

    def models(self) -> list[Any]:
        """The user's estimators that it will fit."""
        model = getattr(self, "model", None)
        return [] if model is None else [model]

    def prepare(self, name: str, rows: Rows) -> "Nuisance":
        """Check the design, and settle what every fold must share. Never looks at outcomes."""
        return self

    def fit(self, name: str, train: Rows) -> Fitted:
        raise NotImplementedError

    def assess(self, name: str, rows: Rows, findings: Findings) -> None:
        """Judge the held-out predictions, which `rows` now holds."""


def learn(
    model: Any, train: Training, y: Array, link: Link | None = None, focus: bool = False
) -> Predictor:
    """The user's model, or the default learner, which is logistic if the target is 0 or 1 and
    no link is given."""
    if y.min() == y.max():
        return constant(float(y[0]))
    if model is not None:
        return fit_supplied(model, train, y)
    binary = np.all((y == 0) | (y == 1))
    return fit_default(train, y, link or ("logit" if binary else "identity"), focus=focus)


def learn_arms(
    model: Any, train: Training, arm: Array, y: Array, link: Link | None = None
) -> Callable[[Array], Array]:
    """x -> (n, 2) means in arms 0 and 1. The default learner pools them; a user's fits each."""
    if model is None and all(np.ptp(y[arm == level]) > 0 for level in ARMS):
        pooled = learn(None, train.with_first("arm", arm), y, link, focus=True)
        return Pooled(pooled)
    link = None if link == "identity" else link
    each = [learn(model, train.take(arm == level), y[arm == level], link) for level in ARMS]
    return lambda x: np.column_stack([predictor(x) for predictor in each])


@dataclass(frozen=True)
class Pooled:
    predictor: Predictor

    def __call__(self, x: Array) -> Array:
        return self.predictor.sweep(x, ARMS)


def least_share(train: Rows, share: float) -> float:
    """How small a fitted chance may be when its average is `share`.

    For an even split this is 5 / (sqrt(n) log n) (Gruber et al. 2022), which vanishes with n.
    """
    rows = max(len(train), 3)
    return share * min(10 / (np.sqrt(rows) * np.log(rows)), 0.2)


@dataclass(frozen=True)
class Regression(Nuisance):
    """E[target | covariates], learned from the rows that `where` picks and that have no gap.

    `target` and `where` are the key of a role, or a function of the rows. `model` is a
    scikit-learn estimator, or None for the default learner.
    """

    target: Pick
    where: Pick | None = None
    model: Any = None

    def _usable(self, rows: Rows) -> Rows:
        wanted = True if self.where is None else pick(rows, self.where) == 1
        return rows.take(wanted & ~np.isnan(pick(rows, self.target)))

    def fit(self, name: str, train: Rows) -> Fitted:
        train = self._usable(train)
        predictor = learn(self.model, train.training(), pick(train, self.target).astype(float))
        return lambda rows: {name: predictor(rows.x)}

    def assess(self, name: str, rows: Rows, findings: Findings) -> None:
        rows = self._usable(rows)
        findings.held_out_fit(name, pick(rows, self.target), rows[name], rows.weight)


@dataclass(frozen=True)
class ArmRegression(Nuisance):
    """E[target | arm, covariates], as `name`_0 and `name`_1.

    Under the log and logit links the means divide, so they are kept off the edge of their range.
    """

    target: str
    arm: str
    model: Any = None
    link: Link = "identity"

    def _usable(self, rows: Rows) -> Rows:
        return rows.take((rows[self.arm] >= 0) & ~np.isnan(rows[self.target]))

    def fit(self, name: str, train: Rows) -> Fitted:
        train = self._usable(train)
        arm, y = train[self.arm], train[self.target]
        binary = np.all((y == 0) | (y == 1))
        means = learn_arms(self.model, train.training(), arm, y, "logit" if binary else self.link)
        low, high = np.full(2, -np.inf), np.full(2, np.inf)
        if self.link != "identity":
            for level in (0, 1):
                # One row's worth of the pooled mean keeps the bound positive in an empty arm.
                own = train.take(arm == level)
                mean = (own.mean(own[self.target]) * len(own) + train.mean(y)) / (len(own) + 1)
                low[level] = least_share(train, max(float(mean), 1e-300)) * 2
                if self.link == "logit":
                    high[level] = 1 - least_share(train, max(1 - float(mean), 1e-9)) * 2

        def predict(rows: Rows) -> dict[str, Array]:
            raw = means(rows.x)
            bounded = np.clip(raw, low, high)
            outputs = {f"{name}_0": bounded[:, 0], f"{name}_1": bounded[:, 1]}
            if self.link != "identity":
                outputs[CLIPPED + name] = (raw != bounded).any(axis=1)
            return outputs

        return predict

    def assess(self, name: str, rows: Rows, findings: Findings) -> None:
        usable = (rows[self.arm] >= 0) & ~np.isnan(rows[self.target])
        predicted = own_arm(rows, name, self.arm)[usable]
        findings.held_out_fit(name, rows[self.target][usable], predicted, rows.weight[usable])


def own_arm(rows: Rows, name: str, arm: str) -> Array:
    """Of `name`_0 and `name`_1, the one for the arm that each row is in."""
    return np.where(rows[arm] == 1, rows[f"{name}_1"], rows[f"{name}_0"])
