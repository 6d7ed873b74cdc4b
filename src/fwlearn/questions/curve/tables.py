"""The curve at chosen points: its value, its table and its slope."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from fwlearn.core.arrays import Array
from fwlearn.errors import DataError, FitWarning
from fwlearn.inference.curve import VARIANCES
from fwlearn.inference.estimates import Estimates
from fwlearn.inference.spread import personal_variance, variance_from_splits
from fwlearn.questions.curve.points import read_points
from fwlearn.questions.curve.ranges import beyond_range, check_points
from fwlearn.questions.ranking import ranking_of
from fwlearn.series.regions import first_holding, with_guesses
from fwlearn.store.records import Result


@dataclass(frozen=True)
class Labelled:
    """The rows of a table, at any level. `kind` names their `Dependence` in a family."""

    labels: pd.DataFrame
    estimates: Estimates
    kind: str
    scale: str

    @classmethod
    def of(cls, result: Result, estimates: Estimates, kind: str, labels: Any = None) -> "Labelled":
        return cls(
            pd.DataFrame(labels), estimates, kind, "log" if result.wording.ratio else "identity"
        )

    def table(self, level: float, band_level: float | None = None) -> pd.DataFrame:
        table = self.estimates.table(level, band_level)
        if len(self.labels.columns):  # a `by` column may itself be called "estimate" or "lower"
            labels = self.labels.rename(columns=lambda name: name + "_" * (name in table))
            table = pd.concat([labels, table], axis=1)
        table.attrs["scale"] = self.scale
        return table


def sorted_effects(result: Result) -> Labelled:
    groups = ranking_of(result).groups.within(result.average.bounds, result.study.seed)
    return Labelled.of(result, groups, "sorted effects", {"group": 1 + np.arange(len(groups.df))})


def predictions(result: Result, at: Any) -> Array:
    x = read_points(at, result.axes)
    if not result.axes:
        return np.full(len(x), result.average.estimate)
    # Just past an arm's last row the curve is still a fair prediction, though it has no interval.
    plain = [r for r in result.unsupported if r.guess is not None or not r.ranged]
    check_points(result, x, plain, stacklevel=4)
    return values_at(result, x)


def curve_table(result: Result, at: Any, variance: str) -> Labelled:
    if variance not in VARIANCES:
        raise DataError(f"variance must be one of {', '.join(VARIANCES)}, not {variance!r}.")
    if variance == "paper" and (
        result.study.clusters or result.study.strata or result.study.blocks
    ):
        raise DataError(
            "The paper's variance ignores clusters, strata and blocks. Use variance='sandwich'."
        )
    if not result.axes:
        count = 1 if at is None else len(read_points(at, ()))
        return Labelled.of(result, result.average.repeated(count), "average")
    if at is None and result.learned:
        return sorted_effects(result)
    if (
        result.learned
        and variance == "bias-aware"
        and (result.learned.spread is None or not result.curve.allows_for_bias)
    ):
        warnings.warn(
            "These intervals are for the best prediction from the learned basis, and often miss a "
            "person's own effect. For those, refit with several folds and the safeguards on.",
            FitWarning,
            stacklevel=3,
        )
    return _table(result, at, variance, None)


def slope_table(result: Result, at: Any) -> Labelled:
    numeric = [j for j, axis in enumerate(result.axes) if not axis.levels]
    if result.learned or not numeric:
        raise DataError("A slope needs a smooth curve in a numeric `by`, and this is not one.")
    if not all(features.continuous for features in result.curve.functions()):
        raise DataError("Partition and wavelet bases jump, so they have no slope. Use splines.")
    return _table(result, at, "bias-aware", numeric[0])


def contrast_table(result: Result, at: Any, versus: Any) -> Labelled:
    if not result.axes or (at is None and result.learned):
        raise DataError(
            "A contrast compares points of a curve: fit with `by`, and name the points."
        )
    reference = read_points(versus, result.axes)
    if len(reference) != 1:
        raise DataError(f"versus must be one point, and has {len(reference):,}.")
    return _table(result, at, "bias-aware", None, reference)


def _table(
    result: Result, at: Any, variance: str, slope_in: int | None, versus: Array | None = None
) -> Labelled:
    x = result.support.grid if at is None else read_points(at, result.axes)
    asked = np.vstack([x[: 0 if at is None else None], x[:0] if versus is None else versus])
    check_points(result, asked, result.unsupported, stacklevel=5)
    return table_at(result, x, variance, slope_in, versus)


def table_at(
    result: Result,
    x: Array,
    variance: str = "bias-aware",
    slope_in: int | None = None,
    versus: Array | None = None,
) -> Labelled:
    """At these values of `by`, with no warning about them."""
    (inputs, personal), reference = _with_personal(result, x), None
    known = first_holding(result.unsupported, x) < 0
    extra = np.where(beyond_range(result, x).any(axis=1) & bool(result.learned), np.inf, 0)
    aware = variance == "bias-aware" and result.curve.allows_for_bias
    extra += personal * aware
    if versus is not None:
        reference, others = _with_personal(result, versus)
        same = ((x == versus) | (np.isnan(x) & np.isnan(versus))).all(axis=1)
        extra = np.where(same, 0, extra + aware * others)
        known &= first_holding(result.unsupported, versus) < 0
        extra += np.inf if result.learned and beyond_range(result, versus).any() else 0
    if result.splits and slope_in is None:
        curves = [
            s.predict(inputs) - (0 if reference is None else s.predict(reference))
            for s in result.splits
        ]
        extra += variance_from_splits(curves)
    if result.extrapolation and variance == "bias-aware":
        extra += result.extrapolation.variance(x, versus, slope_in)
    found = result.curve.estimates(inputs, variance, slope_in, reference, known)
    found = found.with_added_variance(extra).known_only(known)
    if slope_in is not None:
        found = replace(found, estimate=np.where(known, found.estimate, np.nan))
    else:
        estimate, bounds = _values(result, x, inputs), result.average.bounds
        if versus is not None and reference is not None:
            estimate = estimate - _values(result, versus, reference)
            bounds = bounds.of_target("difference")
        found = replace(found, estimate=estimate, bounds=bounds).no_wider_than(result.widest)
    shown = {axis.name: axis.display(x[:, j]) for j, axis in enumerate(result.axes)}
    return Labelled.of(result, found, "curve", shown)


def _inputs(result: Result, x: Array) -> Array:
    """What the smoother takes at these values of `by`."""
    return result.learned(x) if result.learned else x


def _with_personal(result: Result, x: Array) -> tuple[Array, Array | float]:
    """Give what the smoother takes, and the variance that a learned basis adds for each person."""
    if result.learned is None or result.learned.spread is None:
        return _inputs(result, x), 0.0
    each = result.learned.each(x)
    by_fold = np.array([result.curve.predict(basis) for basis in each])
    return each.mean(axis=0), personal_variance(by_fold, result.study.folds, result.learned.spread)


def values_at(result: Result, x: Array) -> Array:
    """The curve at these values of `by`, without a word about them."""
    return _values(result, x, _inputs(result, x))


def _values(result: Result, x: Array, inputs: Array) -> Array:
    curve = with_guesses(result.unsupported, x, result.curve.predict(inputs))[0]
    return result.average.bounds.clip(curve)
