"""Read from a user's estimator whether it takes missing values, and how it wants categories."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.compose import ColumnTransformer, make_column_selector
from sklearn.pipeline import Pipeline
from sklearn.utils import get_tags

from fwlearn.core.columns import Columns
from fwlearn.learners.supplied.members import library, predicting_children, self_and_nested

TEXT_TYPES = ("object", "category", "string", "str")
# This type has strings throughout: CatBoost takes neither a float nor a missing value as a level.
CATBOOST_TEXT = "catboost"
BOOLEAN_LABELS = ("false", "true")


def takes_missing(model: Any) -> bool:
    """Return whether a model accepts missing values, judging by the estimators inside it.

    A pipeline accepts them if they reach an imputer before any step that refuses them, or if no
    step refuses them. We cannot tell what an encoder does with missing values, so we assume that it
    passes them on to the next step.
    """
    if isinstance(model, Pipeline):
        for _, step in model.steps[:-1]:
            if not hasattr(step, "get_params"):  # the step is "passthrough"
                continue
            class_names = (type(estimator).__name__ for estimator in self_and_nested(step))
            if any(name.endswith("Imputer") for name in class_names):
                return True
            if not (is_encoder(step) or _is_tagged_for_missing(step)):
                return False
        # The missing values get through the earlier steps, so the last step decides below.
    is_stack_or_vote = hasattr(model, "estimators")
    # Ask the predictors inside the model: a pipeline's last step, or the members of a stack or
    # vote. Any other wrapper may pass missing values on to its predictors even if its tags do not
    # say so.
    if isinstance(model, Pipeline) or not _is_tagged_for_missing(model) or is_stack_or_vote:
        predictors = _children_reading_covariates(model)
        if predictors:
            return all(map(takes_missing, predictors))
    return _is_tagged_for_missing(model)


def _is_tagged_for_missing(model: Any) -> bool:
    """Return whether an estimator's scikit-learn tags allow missing values.

    An estimator with no tags is assumed to refuse missing values, unless it is from CatBoost.
    """
    if not hasattr(model, "__sklearn_tags__"):
        return library(model) == "catboost"
    tags = get_tags(model)
    # An estimator that does not validate its input has no check that would refuse missing values.
    return bool(tags.input_tags.allow_nan or tags.no_validation)


def _children_reading_covariates(model: Any) -> list[Any]:
    """List the estimators directly inside a model that predict from the covariates.

    The final estimator of a stack is left out, since it is given the others' predictions.
    """
    final = getattr(model, "final_estimator", None)
    return [child for child in predicting_children(model) if child is not final]


def is_encoder(model: Any) -> bool:
    """Return whether an estimator is of a kind that turns categories into numbers."""
    name = type(model).__name__
    return isinstance(model, ColumnTransformer) or name.endswith(("Encoder", "TableVectorizer"))


def declared_categories(model: Any, columns: Columns) -> list[int]:
    """List the columns that an estimator declares as categories, by name, position or mask."""
    given = model.get_params(deep=False)
    declared = given.get("cat_features", given.get("categorical_features"))
    if declared is None or isinstance(declared, str):
        return []
    declared = np.asarray(declared)
    if declared.dtype == bool:
        declared = np.flatnonzero(declared)
    wanted = declared.tolist()
    return [j for j, name in enumerate(columns.names) if j in wanted or name in wanted]


def category_types(model: Any, columns: Columns) -> dict[int, str]:
    """Choose the data type for each categorical column that the model encodes for itself.

    The result maps a column's position to a type such as "category". The categorical columns that
    it leaves out will be one-hot encoded for the model.
    """
    estimators = list(self_and_nested(model))  # These include a pipeline's steps, say.
    # Boolean columns stay as 0 and 1, since the model may use them without encoding them.
    text_columns = [j for j in columns.categorical if columns.labels[j] != BOOLEAN_LABELS]
    has_encoder = any(map(is_encoder, estimators))  # OneHotEncoder is an example.
    if has_encoder:
        return dict.fromkeys(text_columns, _text_type(estimators))
    types: dict[int, str] = {}
    if _reads_pandas_categories(model):
        types = dict.fromkeys(text_columns, "category")
    # Add the columns that the user listed in a setting such as `categorical_features`.
    for estimator in estimators:
        for j in declared_categories(estimator, columns):
            if library(estimator) == "catboost":
                types[j] = CATBOOST_TEXT
            elif j not in types:
                is_numeric = not columns.labels[j]  # The user may list a column of numbers too.
                types[j] = "float" if is_numeric else "category"
    return types


def _reads_pandas_categories(model: Any) -> bool:
    """Return whether a model can be given pandas categorical columns as they are.

    It can if every estimator in it that predicts from the covariates is XGBoost with
    `enable_categorical` set, and no step of a pipeline comes before them.
    """
    if isinstance(model, Pipeline) and len(model.steps) > 1:
        return False
    predictors = _children_reading_covariates(model)
    if predictors:
        return all(map(_reads_pandas_categories, predictors))
    return bool(getattr(model, "enable_categorical", False))


def _text_type(estimators: list[Any]) -> str:
    """Choose the pandas type for text columns, so that the model's column selectors find them.

    For example, `make_column_selector(dtype_include="category")` would skip a text column of type
    "object". `estimators` lists the model and every estimator inside it.
    """
    selectors = [
        selector
        for estimator in estimators
        if isinstance(estimator, ColumnTransformer)
        for *_, selector in estimator.transformers
        if isinstance(selector, make_column_selector) and selector.dtype_include is not None
    ]
    for text_type in TEXT_TYPES:
        example = pd.DataFrame({"text": pd.Series(["level"], dtype=text_type)})
        for selector in selectors:
            selected = example.select_dtypes(selector.dtype_include, selector.dtype_exclude)
            if selected.shape[1]:
                return text_type
    # No selector asks for text. XGBoost with `enable_categorical` set wants the type "category".
    if any(getattr(estimator, "enable_categorical", False) for estimator in estimators):
        return "category"
    return "object"
