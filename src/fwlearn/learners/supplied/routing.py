"""Sampling weights and clusters, delivered to the parts of a user's estimator that need them.

Plain arguments of `fit` serve where they can, since every estimator knows them. scikit-learn's
metadata routing reaches further, but AdaBoost and CatBoost, for two, do not take part in it.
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
from fwlearn.learners.supplied.members import children, members, predicting_children

WEIGHT = "sample_weight"
PASS_ON_EVERY_ROW = (Pipeline, TransformedTargetRegressor, VotingClassifier, VotingRegressor)
RESAMPLERS = (AdaBoostRegressor, BaggingClassifier, BaggingRegressor)


def takes_weights(model: Any) -> bool:
    return _weight_argument(model) is not None or _can_route_weights(model)


def needs_clusters(model: Any) -> bool:
    return any(map(_splits_by_group, members(model)))


def fit_routed(model: Any, x: Any, y: Array, train: Training) -> None:
    """Fit `model`, which is changed on the way and so must be a copy."""
    groups = np.arange(len(y)) if train.cluster is None else train.cluster
    for member in _seeing_every_row(model):
        if _splits_by_group(member) or (train.cluster is not None and _has_own_splitter(member)):
            member.set_params(cv=list(member.cv.split(x, y, groups)))
    options = {"groups": groups} if needs_clusters(model) else {}
    routed = bool(options)
    if train.weight.min() != train.weight.max():
        argument = _weight_argument(model)
        chosen = get_config()["enable_metadata_routing"] and _can_route_weights(model)
        routed = routed or chosen or argument is None
        options[WEIGHT if routed else str(argument)] = train.weight / train.weight.mean()
    # The setting belongs to this thread, so the other folds do not see it change.
    with config_context(enable_metadata_routing=routed):
        if routed and WEIGHT in options:
            _request_weights(model)
        model.fit(x, y, **options)


def _splits_by_group(model: Any) -> bool:
    splitter = getattr(model, "cv", None)
    return bool(get_routing_for_object(splitter).consumes("split", ["groups"]))


def _has_own_splitter(model: Any) -> bool:
    """One written by the user, which may read the groups without declaring so."""
    splitter = getattr(model, "cv", None)
    return hasattr(splitter, "get_n_splits") and not type(splitter).__module__.startswith("sklearn")


def _seeing_every_row(model: Any) -> Iterator[Any]:
    """The members whose splits can be made in advance."""
    yield model
    for child in children(model) if isinstance(model, PASS_ON_EVERY_ROW) else ():
        yield from _seeing_every_row(child)


def _weight_argument(model: Any) -> str | None:
    """The name under which `fit` takes weights without routing, if it does."""
    if type(model).__name__ == "FrozenEstimator":  # it learns nothing, so it loses nothing
        return WEIGHT
    inner = {_weight_argument(child) for child in predicting_children(model)}
    if isinstance(model, Pipeline):
        return None if None in inner else f"{model.steps[-1][0]}__{inner.pop()}"
    if hasattr(model, "estimators"):  # a stack or a vote passes on only the plain name
        return WEIGHT if inner <= {WEIGHT} else None
    if has_fit_parameter(model, WEIGHT):
        # A wrapper passes weights on under the plain name alone, or else drops them with at most a
        # warning. Only those that resample the rows by their weights need not pass them on.
        return WEIGHT if inner <= {WEIGHT} or isinstance(model, RESAMPLERS) else None
    return inner.pop() if len(inner) == 1 else None


def _can_route_weights(model: Any) -> bool:
    if not hasattr(model, "get_metadata_routing") or type(model).__name__.startswith("AdaBoost"):
        return False
    inner = predicting_children(model)
    return all(map(_can_route_weights, inner)) if inner else has_fit_parameter(model, WEIGHT)


def _request_weights(model: Any, predicts: bool = True) -> None:
    """Predictors and scorers ask for them. Transformers do only if the user has said so."""
    for method in ("fit", "score"):
        _request(model, method, predicts)
    scoring = getattr(model, "scoring", None)
    if isinstance(scoring, str) and hasattr(model, "refit"):
        model.set_params(scoring=get_scorer(scoring))
    for scorer in _scorers(model):
        _request(scorer, "score", predicts)
    inner = predicting_children(model)
    for child in children(model):
        _request_weights(child, predicts and any(child is other for other in inner))


def _scorers(model: Any) -> list[Any]:
    scoring = getattr(model, "scoring", None)
    return list(scoring.values()) if isinstance(scoring, dict) else [scoring]


def _request(consumer: Any, method: str, wanted: bool) -> None:
    if not hasattr(consumer, f"set_{method}_request"):
        return
    requests = getattr(getattr(get_routing_for_object(consumer), method, None), "requests", {})
    if wanted or requests.get(WEIGHT) is None:
        with suppress(TypeError):  # the method takes other metadata, but no weights
            getattr(consumer, f"set_{method}_request")(**{WEIGHT: wanted})
