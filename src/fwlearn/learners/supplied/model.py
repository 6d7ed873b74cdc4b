"""A user's scikit-learn estimator as a nuisance learner."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from sklearn import config_context, get_config
from sklearn.base import is_classifier

from fwlearn.core.arrays import Array
from fwlearn.core.threads import keeping_warning_filters
from fwlearn.core.training import Predictor, Training
from fwlearn.errors import DataError
from fwlearn.learners.families import Link
from fwlearn.learners.supplied.calibration import Recalibrated, fit_calibrated
from fwlearn.learners.supplied.layout import Layout, takes_missing
from fwlearn.learners.supplied.members import fresh_copy
from fwlearn.learners.supplied.routing import fit_routed, needs_clusters, takes_weights

MOST_CLASSES = 20  # judgement: a target with more values is an amount


@dataclass
class Record:
    """What the fits of one model had to do. Folds on several threads only ever add to it.

    gains: for each fit, the share of its held-out loss that recalibration removed, or 0.
    unchecked: why a fit that looked miscalibrated could not be judged on held-out rows.
    """

    gains: list[float] = field(default_factory=list)
    unchecked: list[str] = field(default_factory=list)
    imputed: bool = False


@dataclass(frozen=True, eq=False)
class UserModel:
    """An estimator for the length of one call to `fit`.

    argument: what messages call it.
    recalibrates: False for a model of a quantile, and without safeguards.
    config: scikit-learn's settings on the caller's thread, which other threads do not inherit.
    """

    estimator: Any
    argument: str
    recalibrates: bool = True
    config: dict[str, Any] = field(default_factory=get_config)
    record: Record = field(default_factory=Record)

    def __str__(self) -> str:
        return f"{self.argument} ({type(self.estimator).__name__})"

    @contextmanager
    def running(self, failure: str) -> Iterator[None]:
        """Around the user's code, whose errors may be of any class."""
        try:
            with config_context(**self.config), keeping_warning_filters():
                yield
        except DataError:
            raise
        except Exception as error:
            raise DataError(f"{self} {failure}: {type(error).__name__}: {error}") from error

    def check(self, weighted: bool, clustered: bool) -> None:
        """Refuse, before anything is fitted, a model that cannot do the job."""
        model = self.estimator
        if isinstance(model, type) or not (hasattr(model, "fit") and hasattr(model, "get_params")):
            raise DataError(
                f"{self.argument} must be a scikit-learn estimator, such as "
                f"RandomForestRegressor(), not {model!r}."
            )
        with self.running("could not be inspected"):
            if _classifies(model) and not hasattr(model, "predict_proba"):
                raise DataError(
                    f"{self} is a classifier with no predict_proba, and its labels are not means. "
                    "Use one that gives probabilities, or wrap it in CalibratedClassifierCV."
                )
            if weighted and not takes_weights(model):
                raise DataError(
                    f"{self} does not take sample weights, so it would learn the sample and not "
                    "the population. Use a learner that does, or the default one."
                )
            if not clustered and needs_clusters(model):
                raise DataError(
                    f"{self} splits its rows by group, and the fit has no clusters to give it. "
                    "Name them with cluster=, or use a splitter that needs no groups."
                )


@dataclass(frozen=True)
class Supplied:
    source: UserModel
    model: Any
    layout: Layout
    classes: Array | None  # the value that each of a classifier's classes stands for

    def __call__(self, x: Array) -> Array:
        if not len(x):
            return np.empty(0)
        try:
            return self._predict(x, self.layout)
        except DataError:
            if self.layout.fills or not _has_missing(x, self.layout):
                raise
        self.source.record.imputed = (
            True  # it refuses missing values, and its training rows had none
        )
        return self._predict(x, self.layout.filling())

    def _predict(self, x: Array, layout: Layout) -> Array:
        with self.source.running("could not predict"):
            if self.classes is None:
                values = np.asarray(self.model.predict(layout(x)), float).reshape(len(x))
            else:
                values = np.asarray(self.model.predict_proba(layout(x)), float) @ self.classes
        if not np.isfinite(values).all():
            raise DataError(
                f"{self.source} predicted missing or infinite values for "
                f"{np.sum(~np.isfinite(values)):,} of {len(x):,} rows."
            )
        return values

    def at_each(self, rest: Array, first: Array) -> Array:
        return np.column_stack(
            [self(np.column_stack([np.full(len(rest), value), rest])) for value in first]
        )


def fit_supplied(source: UserModel, train: Training, y: Array, link: Link | None) -> Predictor:
    """Fit a copy, and recalibrate it if its predictions are clearly not means."""
    fit, record = partial(_fit, source), source.record
    if source.recalibrates:
        fitted = fit_calibrated(fit, train, y, link, record.unchecked.append)
    else:
        fitted = fit(train, y)
    record.gains.append(fitted.calibration.gain if isinstance(fitted, Recalibrated) else 0.0)
    return fitted


def _fit(source: UserModel, train: Training, y: Array) -> Supplied:
    classes = None
    if _classifies(source.estimator):
        classes, y = np.unique(y, return_inverse=True)
        if len(classes) > MOST_CLASSES:
            raise DataError(
                f"{source} is a classifier, but what it must predict takes {len(classes):,} "
                "different values. Pass a regressor instead."
            )
    names = ", ".join(train.columns.names) or "no columns"
    failure = f"could not be fitted to {len(y):,} rows of {names}"

    def attempt(layout: Layout) -> Supplied:
        with source.running(failure):
            model = fresh_copy(source.estimator, train.seed)
            fit_routed(model, layout(train.x), y, train)
        if layout.fills:
            source.record.imputed = True
        return Supplied(source, model, layout, classes)

    with source.running(failure):
        layout = Layout.of(source.estimator, train, fills=not takes_missing(source.estimator))
    try:
        return attempt(layout)
    except DataError:
        if layout.fills or not _has_missing(train.x, layout):
            raise
    # Its parts seemed to take missing values, but one does not: an imputer may cover only some
    # columns.
    return attempt(Layout.of(source.estimator, train, fills=True))


def _has_missing(x: Array, layout: Layout) -> bool:
    return bool(np.isnan(x[:, layout.columns.numeric]).any())


def _classifies(model: Any) -> bool:
    if hasattr(model, "__sklearn_tags__"):
        return bool(is_classifier(model))
    return hasattr(model, "predict_proba")
