"""Deliver sampling weights and clusters to the parts of a user's estimator that need them.

They are passed as ordinary arguments of `fit` where possible, since that is the most widely
supported way. Otherwise scikit-learn's metadata routing is used. It can reach more deeply nested
estimators, but some, such as AdaBoost and CatBoost, do not support it.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from sklearn import config_context, get_config
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import (
    AdaBoostRegressor,
    BaggingClassifier,
    BaggingRegressor,
    VotingClassifier,
    VotingRegressor,
)
from sklearn.metrics import get_scorer
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import get_routing_for_object
from sklearn.utils.validation import has_fit_parameter

from fwlearn.core.arrays import Array
from fwlearn.core.training import Training
from fwlearn.learners.supplied.members import children, predicting_children, self_and_nested

WEIGHT = "sample_weight"
# These wrappers give their children all the rows, in the same order.
PASS_ON_EVERY_ROW = (Pipeline, TransformedTargetRegressor, VotingClassifier, VotingRegressor)
# These wrappers draw rows in proportion to their weights, so their children need no weights.
RESAMPLERS = (AdaBoostRegressor, BaggingClassifier, BaggingRegressor)


def takes_weights(model: Any) -> bool:
    """Return whether sampling weights can reach every part of the model that predicts."""
    return _weight_argument(model) is not None or _can_route_weights(model)


def needs_clusters(model: Any) -> bool:
    """Return whether any part of the model cross-validates by group, as `GroupKFold` does.

    The fit's clusters serve as scikit-learn's `groups`.
    """
    return any(map(_splits_by_group, self_and_nested(model)))


def fit_routed(model: Any, x: Any, y: Array, train: Training) -> None:
    """Fit `model` to x and y, and pass it the sampling weights and clusters of `train`.

    The model and its settings are changed in place, so it must be a copy of the user's estimator.
    """
    groups = np.arange(len(y)) if train.cluster is None else train.cluster
    # Where possible, turn a `cv` splitter such as GroupKFold into fixed folds of whole clusters.
    _replace_splitters_by_folds(model, x, y, groups, has_clusters=train.cluster is not None)

    # scikit-learn's metadata routing is used only if needed or if the user has turned it on, since
    # some estimators do not support it.
    fit_arguments = {}
    uses_routing = needs_clusters(model)  # A splitter that was not replaced still needs the groups.
    if uses_routing:
        fit_arguments["groups"] = groups
    if train.weight.min() != train.weight.max():
        weight_keyword = _weight_argument(model)
        user_wants_routing = get_config()["enable_metadata_routing"] and _can_route_weights(model)
        if uses_routing or user_wants_routing or weight_keyword is None:
            uses_routing = True
            weight_keyword = WEIGHT
        fit_arguments[weight_keyword] = train.weight / train.weight.mean()

    # The setting belongs to this thread, so the other folds do not see it change.
    with config_context(enable_metadata_routing=uses_routing):
        if uses_routing and WEIGHT in fit_arguments:
            _request_weights(model)
        model.fit(x, y, **fit_arguments)


def _replace_splitters_by_folds(
    model: Any, x: Any, y: Array, groups: Array, has_clusters: bool
) -> None:
    """Replace any splitter that needs groups, such as `GroupKFold`, by its list of folds.

    The groups then need not be passed to the model's `fit`. With clusters, a splitter from outside
    scikit-learn is replaced too, in case it reads the groups. The model is changed in place.

    groups (n,): each row's cluster, or its row number if `has_clusters` is False.
    """
    # The folds are lists of row numbers, so they suit only an estimator that is given every row.
    for estimator in _estimators_seeing_every_row(model):
        may_read_clusters = has_clusters and _has_custom_splitter(estimator)
        if _splits_by_group(estimator) or may_read_clusters:
            estimator.set_params(cv=list(estimator.cv.split(x, y, groups)))


def _splits_by_group(model: Any) -> bool:
    """Return whether the model's own `cv` splitter needs `groups`, as `GroupKFold` does."""
    splitter = getattr(model, "cv", None)
    return bool(get_routing_for_object(splitter).consumes("split", ["groups"]))


def _has_custom_splitter(model: Any) -> bool:
    """Return whether a model's cross-validation splitter comes from outside scikit-learn.

    Such a splitter may read the groups without declaring that it does.
    """
    splitter = getattr(model, "cv", None)
    return hasattr(splitter, "get_n_splits") and not type(splitter).__module__.startswith("sklearn")


def _estimators_seeing_every_row(model: Any) -> Iterator[Any]:
    """Yield the model, and the estimators inside it that are fitted to all of its rows.

    We know which rows these will get, so their cross-validation folds can be listed before the fit.
    That is not so for an estimator inside a grid search, say, which gets only some of the rows.
    """
    yield model
    if isinstance(model, PASS_ON_EVERY_ROW):
        for child in children(model):
            yield from _estimators_seeing_every_row(child)


def _weight_argument(model: Any) -> str | None:
    """Name the keyword by which the model's `fit` takes sample weights, or None if there is none.

    That is the plain name "sample_weight" or, for a pipeline, one such as "ridge__sample_weight".
    Weights that only scikit-learn's metadata routing could deliver do not count.
    """
    if type(model).__name__ == "FrozenEstimator":  # Its `fit` accepts and ignores every keyword.
        return WEIGHT
    if isinstance(model, Pipeline):  # Only its last step predicts.
        step_name, last_step = model.steps[-1]
        step_keyword = _weight_argument(last_step)
        return None if step_keyword is None else f"{step_name}__{step_keyword}"
    return _weight_argument_outside_pipeline(model)


def _weight_argument_outside_pipeline(model: Any) -> str | None:
    """Name the keyword by which a model that is not a pipeline takes sample weights, or None.

    The weights must also reach the model's children, which are the predictors that it wraps. A
    simple model, such as a ridge regression, has no children.
    """
    # A child's keyword is WEIGHT ("sample_weight"), one such as "ridge__sample_weight", or None.
    child_keywords = {_weight_argument(child) for child in predicting_children(model)}
    # This is also True for a model with no children.
    children_take_sample_weight = all(keyword == WEIGHT for keyword in child_keywords)
    is_stack_or_vote = hasattr(model, "estimators")
    if is_stack_or_vote:  # It passes weights to its children only as "sample_weight".
        return WEIGHT if children_take_sample_weight else None
    if has_fit_parameter(model, WEIGHT):
        # Any children must take "sample_weight" too, unless the model is a resampler. A resampler,
        # such as bagging, can instead draw rows in proportion to their weights.
        return WEIGHT if children_take_sample_weight or isinstance(model, RESAMPLERS) else None
    # A wrapper such as a grid search forwards any keyword, so its children must agree on one.
    if len(child_keywords) == 1:
        return child_keywords.pop()
    return None  # The children disagree, or this is a simple model that takes no weights.


def _can_route_weights(model: Any) -> bool:
    """Return whether metadata routing can take weights to every part of the model that predicts."""
    if not hasattr(model, "get_metadata_routing") or type(model).__name__.startswith("AdaBoost"):
        return False
    predictors = predicting_children(model)
    if predictors:
        return all(map(_can_route_weights, predictors))
    return has_fit_parameter(model, WEIGHT)


def _request_weights(model: Any, predicts: bool = True) -> None:
    """Tell scikit-learn's metadata routing to send sample weights to the estimators in a model.

    Every estimator that predicts gets the weights, and so does its scoring metric. The function
    calls itself on each estimator inside the model.

    predicts: False if `model` is a transformer, such as a scaler. A transformer gets weights only
        if the user has already asked for that.
    """
    for method in ("fit", "score"):
        _set_request(model, method, predicts)
    scoring = getattr(model, "scoring", None)
    is_parameter_search = hasattr(model, "refit")  # GridSearchCV is an example.
    if is_parameter_search and isinstance(scoring, str):
        # Only a scorer object can request weights, so replace a name such as "r2" by its object.
        model.set_params(scoring=get_scorer(scoring))
    for scorer in _scorers(model):
        _set_request(scorer, "score", predicts)
    predictors = predicting_children(model)
    for child in children(model):
        child_predicts = predicts and any(child is predictor for predictor in predictors)
        _request_weights(child, child_predicts)


def _scorers(model: Any) -> list[Any]:
    scoring = getattr(model, "scoring", None)
    return list(scoring.values()) if isinstance(scoring, dict) else [scoring]


def _set_request(consumer: Any, method: str, wanted: bool) -> None:
    """Tell scikit-learn's routing whether to pass weights to a method of an estimator or scorer.

    scikit-learn calls this setting a request. If `wanted` is True, the weights are passed, whatever
    the user has set. If `wanted` is False, they are withheld, unless the user has set a request.
    """
    setter = f"set_{method}_request"
    if not hasattr(consumer, setter):
        return
    method_routing = getattr(get_routing_for_object(consumer), method, None)
    requests = getattr(method_routing, "requests", {})
    is_unset = requests.get(WEIGHT) is None
    if wanted or is_unset:
        with suppress(TypeError):  # the method takes other metadata, but no weights
            getattr(consumer, setter)(**{WEIGHT: wanted})
