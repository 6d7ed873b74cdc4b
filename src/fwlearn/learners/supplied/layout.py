"""Lay out the covariates as a user's estimator expects them.

A layout is the recipe that turns the matrix of covariates into the estimator's input table.
"""

import re
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.pipeline import Pipeline

from fwlearn.core.arrays import Array
from fwlearn.core.columns import Columns
from fwlearn.core.training import Training
from fwlearn.learners.supplied.members import self_and_nested
from fwlearn.learners.supplied.preferences import (
    BOOLEAN_LABELS,
    CATBOOST_TEXT,
    category_types,
    declared_categories,
    is_encoder,
)
from fwlearn.learners.tuning import TUNING

NOT_IN_A_NAME = re.compile(r'[\[\]{}<>":,\s]')  # LightGBM or XGBoost refuses or rewrites each


@dataclass(frozen=True)
class InputLayout:
    """A layout turns the matrix of covariates into the table that one estimator expects.

    columns: the names of the matrix's columns, and the levels of those that are categorical.
    as_frame: whether the estimator gets a frame with the real names, or else an array.
    category_types: the categorical columns that the estimator encodes for itself. It maps each
        one's position to the data type that the estimator wants, such as "category". Any other
        categorical column is one-hot encoded for it.
    medians: each column's training median, which replaces missing numbers if `fills` is true.
    fills: whether missing numbers are filled in.
    flagged: the columns that gain an indicator of their missing values.
    keeps_positions: whether each covariate must stay at its original position, because the
        estimator may refer to columns by number. Extra one-hot columns then go at the end.
    """

    columns: Columns
    as_frame: bool
    category_types: dict[int, str]
    medians: Array
    fills: bool
    flagged: tuple[int, ...]
    keeps_positions: bool

    @classmethod
    def of(cls, model: Any, train: Training, fills: bool) -> Self:
        """Decide how to encode the covariates of `train` for the estimator `model`.

        `fills` says whether to replace missing numbers by their column's median.
        """
        columns = train.columns
        types = category_types(model, columns)
        has_missing: Any = np.isnan(train.x).any(axis=0)
        # One-hot encoding or filling in would hide that a value was missing, so such columns get an
        # indicator of their missing values.
        may_need_indicator = list(columns.categorical)
        if fills:
            may_need_indicator += columns.numeric
        sample = train.x[:: len(train) // TUNING.median_rows + 1]
        estimators = list(self_and_nested(model))  # These include a pipeline's steps, say.
        may_read_names = any(isinstance(part, Pipeline) or is_encoder(part) for part in estimators)
        # A setting such as categorical_features=[2] may refer to a column by its position.
        may_read_positions = any(declared_categories(part, columns) for part in estimators)
        return cls(
            columns=columns,
            as_frame=bool(types) or may_read_names,
            category_types=types,
            medians=np.array([_median(column) for column in sample.T]),
            fills=fills,
            flagged=tuple(j for j in may_need_indicator if has_missing[j] and j not in types),
            keeps_positions=may_read_positions,
        )

    def filling(self) -> Self:
        """Return a copy of the layout that replaces missing numbers by their training medians."""
        return replace(self, fills=True)

    def __call__(self, x: Array) -> Any:
        """Turn the matrix of covariates into the estimator's input, a frame or an array."""
        # An estimator needs at least one column, so with no covariates it gets a constant.
        if not x.shape[1]:
            return np.zeros((len(x), 1))
        needs_filling = self.fills and np.isnan(x).any()
        needs_new_columns = bool(self.columns.categorical or self.flagged)  # dummies or indicators
        needs_conversion = self.as_frame or needs_new_columns or needs_filling
        if not needs_conversion:
            return x
        table = self._table(x)
        if not table:  # Every covariate is categorical with one level, and so has no dummies.
            table = {"constant": np.zeros(len(x))}
        frame = pd.DataFrame(table)
        return frame if self.as_frame else frame.to_numpy()

    def _table(self, x: Array) -> dict[str, Any]:
        """Build the estimator's columns by name, in the order in which it gets them."""
        # `leading` has the columns that stand at their covariate's own position, and `trailing` has
        # the extra columns that go at the end.
        leading: dict[str, Any] = {}
        trailing: dict[str, Any] = {}
        used_names = {NOT_IN_A_NAME.sub("_", name) for name in self.columns.names}
        for j, name in enumerate(self.columns.names):
            values = x[:, j]
            labels = self.columns.labels[j]
            if j in self.category_types:
                leading[name] = _as_category(values, labels, self.category_types[j])
            elif labels == BOOLEAN_LABELS:
                leading[name] = (values == 1) * 1.0
            elif labels:
                # The first level is dropped as the reference. It is kept if it is the only level
                # and positions must be kept, since the later columns would otherwise shift.
                first_code = 0 if self.keeps_positions and len(labels) == 1 else 1
                for code in range(first_code, len(labels)):
                    destination = trailing if self.keeps_positions and code > 1 else leading
                    dummy_name = _claim_name(f"{name}={labels[code]}", used_names)
                    destination[dummy_name] = (values == code) * 1.0
            elif self.fills:
                leading[name] = np.where(np.isnan(values), self.medians[j], values)
            else:
                leading[name] = values
        for j in self.flagged:
            name = _claim_name(f"{self.columns.names[j]} missing", used_names)
            trailing[name] = np.isnan(x[:, j]) * 1.0
        return leading | trailing


def _claim_name(name: str, taken: set[str]) -> str:
    """Make a unique column name that LightGBM and XGBoost accept, and add it to `taken`."""
    name = NOT_IN_A_NAME.sub("_", name)
    while name in taken:
        name += "_"
    taken.add(name)
    return name


def _median(values: Array) -> float:
    """Give the median of the values that are not missing, or 0 if all are."""
    present = values[~np.isnan(values)]
    return float(np.median(present)) if len(present) else 0.0


def _as_category(values: Array, labels: tuple[str, ...], wanted_type: str) -> Any:
    """Convert a column that the estimator treats as categorical to the type that it wants.

    `values` are codes, each a position in `labels`, with NaN for a missing value. If `labels` is
    empty, the column is a numeric one that the estimator declares to be categorical. Its numbers
    then become strings, unless `wanted_type` is "float".
    """
    if wanted_type == "float":
        return values
    if not labels:
        return pd.Series([f"{value:.17g}" for value in values], dtype=object)
    codes = np.nan_to_num(values, nan=-1).astype(int)
    if wanted_type == "category":
        return pd.Categorical.from_codes(codes, labels)
    if wanted_type == CATBOOST_TEXT:
        # CatBoost refuses missing levels, so they get a label. It extends the longest real label,
        # so that it cannot clash with any.
        missing_label = max(labels, key=len) + " (missing)"
        codes = np.where(codes < 0, len(labels), codes)
        return pd.Categorical.from_codes(codes, [*labels, missing_label])
    text_by_code = np.array([*labels, np.nan], object)  # A missing value's code, -1, picks the NaN.
    return pd.Series(text_by_code[codes], dtype=wanted_type)
