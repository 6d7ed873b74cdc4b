"""The estimators inside a user's estimator, and a fresh copy of the whole."""

from collections.abc import Iterator
from copy import deepcopy
from typing import Any

from sklearn.base import clone
from sklearn.pipeline import Pipeline


def children(model: Any) -> Iterator[Any]:
    """The estimators that it holds directly, those of a search's grid among them."""

    def within(value: Any) -> Iterator[Any]:
        if isinstance(value, list | tuple | dict):
            for item in value.values() if isinstance(value, dict) else value:
                yield from within(item)
        elif hasattr(value, "get_params") and hasattr(value, "fit") and not isinstance(value, type):
            yield value

    return within(model.get_params(deep=False))


def members(model: Any) -> Iterator[Any]:
    yield model
    for child in children(model):
        yield from members(child)


def predicting_children(model: Any) -> list[Any]:
    """Those that predict the target, as against those that prepare the columns."""
    if isinstance(model, Pipeline):
        return [model.steps[-1][1]]
    return [child for child in children(model) if hasattr(child, "predict") or _ends(child)]


def _ends(model: Any) -> bool:
    """Whether it will predict once fitted: until then a stack hides its `predict`."""
    return hasattr(type(model), "predict") and all(map(_ends, predicting_children(model)))


def library(model: Any) -> str:
    """The package of its class, or of the nearest parent class that is not the user's own."""
    models = [kind for kind in type(model).__mro__ if hasattr(kind, "fit")] or [type(model)]
    packages = [kind.__module__.partition(".")[0] for kind in models]
    known = ("catboost", "xgboost", "lightgbm", "sklearn")
    return next((package for package in packages if package in known), packages[0])


def fresh_copy(model: Any, seed: int) -> Any:
    """Unfitted. Seeds left unset are drawn from the fit's, and it keeps to one thread."""
    originals = {id(member) for member in members(model)}
    model = _unfitted(model)
    if any(id(member) in originals for member in members(model)):
        model = deepcopy(model)  # a frozen model is its own clone, and the user's must not change
    for member in members(model):
        given = member.get_params(deep=False)
        for value in given.values():
            if hasattr(value, "get_n_splits") and getattr(value, "random_state", 0) is None:
                value.random_state = seed % 2**31  # cloning has copied this splitter
        defaults: dict[str, Any] = {"random_state": seed % 2**31}
        # In scikit-learn n_jobs=None already means one thread; elsewhere it means every core.
        if library(member) != "sklearn":
            defaults["n_jobs"] = 1
        unset = {key: value for key, value in defaults.items() if given.get(key, 0) is None}
        if library(member) == "catboost":  # it lists only what was set; folds would share its logs
            quiet = {"thread_count": 1, "allow_writing_files": False}
            unset |= {key: value for key, value in quiet.items() if key not in given}
        if unset:
            member.set_params(**unset)
    return model


def _unfitted(value: Any) -> Any:
    try:
        return clone(value, safe=False)
    except RuntimeError:  # clone refuses a constructor that copies a list, as CatBoost's does
        if isinstance(value, list | tuple):
            return type(value)(map(_unfitted, value))
        return type(value)(**{k: _unfitted(v) for k, v in value.get_params(deep=False).items()})
