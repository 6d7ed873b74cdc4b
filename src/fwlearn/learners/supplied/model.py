"""Use a user's scikit-learn estimator as the learner of a nuisance."""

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
from fwlearn.learners.supplied.layout import InputLayout
from fwlearn.learners.supplied.members import fresh_copy
from fwlearn.learners.supplied.preferences import takes_missing
from fwlearn.learners.supplied.routing import fit_routed, needs_clusters, takes_weights
from fwlearn.learners.tuning import TUNING


@dataclass
class RepairRecord:
    """This records any recalibration or imputation that a user's estimator needed, to report it.

    Folds on several threads share it, and only ever add to it.

    gains: for each fit, the share of its held-out loss that recalibration removed, or 0.
    unchecked: a message for each fit that looked miscalibrated on its training rows, but could not
        be checked on held-out rows. It says why the check failed.
    imputed: whether any missing values were filled in for the estimator.
    """

    gains: list[float] = field(default_factory=list)
    unchecked: list[str] = field(default_factory=list)
    imputed: bool = False


@dataclass(frozen=True, eq=False)
class UserModel:
    """This holds a user's estimator for the length of one call to `fwlearn.fit`.

    estimator: the user's object. Only copies of it are fitted.
    argument: the estimator's name in messages, which is the argument that the user passed it as.
    recalibrates: whether its predictions may be recalibrated. That is False for a model of a
        quantile, and without safeguards.
    config: scikit-learn's settings on the caller's thread, which other threads do not inherit.
    record: the recalibration and imputation that its fits needed.
    """

    estimator: Any
    argument: str
    recalibrates: bool = True
    config: dict[str, Any] = field(default_factory=get_config)
    record: RepairRecord = field(default_factory=RepairRecord)

    def __str__(self) -> str:
        return f"{self.argument} ({type(self.estimator).__name__})"

    @contextmanager
    def running(self, failure: str) -> Iterator[None]:
        """Run the user's code with the user's settings, and turn any error into a DataError.

        `failure` says in the message what went wrong, such as "could not predict".
        """
        try:
            with config_context(**self.config), keeping_warning_filters():
                yield
        except DataError:
            raise
        except Exception as error:
            raise DataError(f"{self} {failure}: {type(error).__name__}: {error}") from error

    @property
    def classifies(self) -> bool:
        """Say whether the estimator is a classifier, whose target must take a few values."""
        return _classifies(self.estimator)

    def check(self, weighted: bool, clustered: bool) -> None:
        """Raise an error before fitting if the user's estimator does not suit the data.

        It must be a scikit-learn estimator, and must give probabilities if it is a classifier. If
        the rows are `weighted`, it must take sample weights. If they are not `clustered`, it must
        not cross-validate by group, as `GroupKFold` does.
        """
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
class FittedUserModel:
    """This predicts means with a fitted copy of a user's estimator.

    source: the user's model, of which this is one fit.
    estimator: the fitted copy.
    layout: the function that turns the covariates into the estimator's input, such as a frame with
        one-hot columns.
    classes: for a classifier, the target's value in each class. The predicted mean is the average
        of these, weighted by the classes' probabilities. It is None for a regressor.
    """

    source: UserModel
    estimator: Any
    layout: InputLayout
    classes: Array | None

    def __call__(self, x: Array) -> Array:
        """Predict the means, filling in missing covariates if the estimator refuses them."""
        if not len(x):
            return np.empty(0)
        try:
            return self._predict(x, self.layout)
        except DataError:
            if not _filling_may_help(x, self.layout):
                raise
        # The estimator failed, perhaps on missing values, of which its training rows had none.
        self.source.record.imputed = True
        return self._predict(x, self.layout.filling())

    def _predict(self, x: Array, layout: InputLayout) -> Array:
        """Predict the means with x laid out by `layout`, and refuse any that are not finite."""
        with self.source.running("could not predict"):
            if self.classes is None:
                means = np.asarray(self.estimator.predict(layout(x)), float).reshape(len(x))
            else:
                means = np.asarray(self.estimator.predict_proba(layout(x)), float) @ self.classes
        if not np.isfinite(means).all():
            raise DataError(
                f"{self.source} predicted missing or infinite values for "
                f"{np.sum(~np.isfinite(means)):,} of {len(x):,} rows."
            )
        return means

    def at_each_treatment(self, other_columns: Array, first_values: Array) -> Array:
        """Predict every row's mean at each of k values of the treatment, as an array (n, k).

        other_columns (n, p - 1): the inputs without their first column, which is the treatment.
        first_values (k,): the values to give the treatment.
        """
        means = [
            self(np.column_stack([np.full(len(other_columns), value), other_columns]))
            for value in first_values
        ]
        return np.column_stack(means)


def fit_supplied(source: UserModel, train: Training, y: Array, link: Link | None) -> Predictor:
    """Fit a copy of the user's estimator, and recalibrate it if it is clearly miscalibrated.

    What happened is noted in `source.record`, so that it can be reported to the user later.
    """
    fit = partial(_fit_copy, source)
    if source.recalibrates:
        # If the model looks miscalibrated but cannot be checked on held-out rows, the reason is
        # added to the list `unchecked`.
        fitted = fit_calibrated(
            fit, train, y, link, report_unchecked=source.record.unchecked.append
        )
    else:
        fitted = fit(train, y)
    # The gain is the share of the held-out loss that recalibration removed.
    gain = fitted.calibration.gain if isinstance(fitted, Recalibrated) else 0.0
    source.record.gains.append(gain)
    return fitted


def _fit_copy(source: UserModel, train: Training, y: Array) -> FittedUserModel:
    """Fit a fresh copy of the estimator, with missing values filled in if it cannot take them."""
    classes = None
    if _classifies(source.estimator):
        classes, y = np.unique(y, return_inverse=True)
        if len(classes) > TUNING.most_classes:
            raise DataError(
                f"{source} is a classifier, but what it must predict takes {len(classes):,} "
                "different values. Pass a regressor instead."
            )
    names = ", ".join(train.columns.names) or "no columns"
    failure = f"could not be fitted to {len(y):,} rows of {names}"

    def attempt(layout: InputLayout) -> FittedUserModel:
        with source.running(failure):
            estimator = fresh_copy(source.estimator, train.seed)
            fit_routed(estimator, layout(train.x), y, train)
        if layout.fills:
            source.record.imputed = True
        return FittedUserModel(source=source, estimator=estimator, layout=layout, classes=classes)

    with source.running(failure):
        layout = InputLayout.of(source.estimator, train, fills=not takes_missing(source.estimator))
    try:
        return attempt(layout)
    except DataError:
        if not _filling_may_help(train.x, layout):
            raise
    # The estimator seemed to take missing values, but failed, so try again with them filled in. For
    # example, its imputer may cover only some columns.
    return attempt(InputLayout.of(source.estimator, train, fills=True))


def _filling_may_help(x: Array, layout: InputLayout) -> bool:
    """Return whether x has missing numbers that would reach the estimator without imputation."""
    if layout.fills:
        return False
    return bool(np.isnan(x[:, layout.columns.numeric]).any())


def _classifies(model: Any) -> bool:
    if hasattr(model, "__sklearn_tags__"):
        return bool(is_classifier(model))
    return hasattr(model, "predict_proba")
