"""Find the estimators inside a user's estimator, and make a fresh copy of the whole.

An estimator's children are the estimators that it holds directly, such as a pipeline's steps.
"""

from collections.abc import Iterator
from copy import deepcopy
from typing import Any

from sklearn.base import clone
from sklearn.pipeline import Pipeline

KNOWN_LIBRARIES = ("catboost", "xgboost", "lightgbm", "sklearn")


def children(model: Any) -> Iterator[Any]:
    """Yield the estimators that a model holds directly, including any in its tuning grid."""
    return _estimators_in(model.get_params(deep=False))


def _estimators_in(value: Any) -> Iterator[Any]:
    """Yield the value if it is an estimator, or the estimators in its lists, tuples and dicts."""
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list | tuple):
        for item in value:
            yield from _estimators_in(item)
    elif hasattr(value, "get_params") and hasattr(value, "fit") and not isinstance(value, type):
        yield value


def self_and_nested(model: Any) -> Iterator[Any]:
    """Yield the model itself, and then every estimator inside it at any depth."""
    yield model
    for child in children(model):
        yield from self_and_nested(child)


def predicting_children(model: Any) -> list[Any]:
    """List the children that predict the target, as against those that prepare the columns."""
    if isinstance(model, Pipeline):
        _, last_step = model.steps[-1]
        return [last_step]
    return [child for child in children(model) if hasattr(child, "predict") or _will_predict(child)]


def _will_predict(model: Any) -> bool:
    """Return whether a model will have a `predict` method once it is fitted.

    A stacking estimator hides the method until then.
    """
    return hasattr(type(model), "predict") and all(map(_will_predict, predicting_children(model)))


def library(model: Any) -> str:
    """Name the package that a model comes from, such as "sklearn" or "xgboost".

    If the user has subclassed an estimator of one of `KNOWN_LIBRARIES`, that library is named.
    """
    classes = [parent for parent in type(model).__mro__ if hasattr(parent, "fit")]
    if not classes:
        classes = [type(model)]
    packages = [parent.__module__.partition(".")[0] for parent in classes]
    for package in packages:
        if package in KNOWN_LIBRARIES:
            return package
    return packages[0]


def fresh_copy(model: Any, seed: int) -> Any:
    """Make an unfitted copy of a model, and fill in any unset seeds and thread counts.

    An unset seed becomes `seed`, and an unset thread count becomes 1.
    """
    originals = {id(estimator) for estimator in self_and_nested(model)}
    copy = _unfitted(model)
    if any(id(estimator) in originals for estimator in self_and_nested(copy)):
        copy = deepcopy(copy)  # a frozen model clones to itself, and the user's must not change
    for estimator in self_and_nested(copy):
        _set_seed_and_threads(estimator, seed % 2**31)
    return copy


def _set_seed_and_threads(estimator: Any, seed: int) -> None:
    """Set one estimator's seeds and its thread count, where the user has left them unset."""
    given = estimator.get_params(deep=False)
    for value in given.values():
        is_splitter = hasattr(value, "get_n_splits")
        if is_splitter and getattr(value, "random_state", 0) is None:
            value.random_state = seed  # cloning has copied this splitter
    defaults: dict[str, Any] = {"random_state": seed}
    # In scikit-learn n_jobs=None already means one thread; elsewhere it means every core.
    if library(estimator) != "sklearn":
        defaults["n_jobs"] = 1
    unset = {key: value for key, value in defaults.items() if key in given and given[key] is None}
    if library(estimator) == "catboost":
        # CatBoost lists only the parameters that were set, and the folds would share its log files.
        quiet = {"thread_count": 1, "allow_writing_files": False}
        unset |= {key: value for key, value in quiet.items() if key not in given}
    if unset:
        estimator.set_params(**unset)


def _unfitted(value: Any) -> Any:
    """Clone an estimator or a parameter, or rebuild it from its parts if it cannot be cloned."""
    try:
        return clone(value, safe=False)
    except RuntimeError:  # clone refuses a constructor that copies a list, as CatBoost's does
        if isinstance(value, list | tuple):
            return type(value)(map(_unfitted, value))
        parameters = value.get_params(deep=False)
        return type(value)(**{name: _unfitted(part) for name, part in parameters.items()})
