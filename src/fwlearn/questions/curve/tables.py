"""Give the curve at chosen points: its values, its slopes and its contrasts, with intervals.

With many `by` columns the curve is fitted on a learned basis, which is made of models' predictions
from those columns. A point is one value of each `by` column.
"""

import warnings
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from fwlearn.core.arrays import Array
from fwlearn.errors import DataError, FitWarning
from fwlearn.inference.beyond_smoother import CurvePoints, variance_beyond_smoother
from fwlearn.inference.curve import VARIANCES
from fwlearn.inference.estimates import Estimates
from fwlearn.inference.spread import personal_variance
from fwlearn.questions.curve.points import read_known_points, read_points
from fwlearn.questions.curve.ranges import beyond_range, check_points
from fwlearn.questions.ranking import ranking_of
from fwlearn.series.regions import first_region_containing, with_fallback_estimates
from fwlearn.store.records import Result


@dataclass(frozen=True)
class LabelledEstimates:
    """This holds labelled estimates that can be tabulated at any confidence level.

    labels: the columns that say what each row is, such as the values of `by`.
    estimates: each row's estimate, with its uncertainty.
    kind: what is estimated, such as "curve" or "average". When one call makes several fits, the
        correlation between their estimates of this kind is stored under this name.
    scale: "log" if the estimates are the logarithms of ratios, and otherwise "identity".
    """

    labels: pd.DataFrame
    estimates: Estimates
    kind: str
    scale: str

    @classmethod
    def of(cls, result: Result, estimates: Estimates, kind: str, labels: Any = None) -> Self:
        """Attach labels to some of a fit's estimates, and record whether they are log ratios."""
        scale = "log" if result.wording.ratio else "identity"
        return cls(labels=pd.DataFrame(labels), estimates=estimates, kind=kind, scale=scale)

    def table(self, level: float, band_level: float | None = None) -> pd.DataFrame:
        """Tabulate the estimates with intervals at `level`, and a joint band at `band_level`.

        By default the band is at `level` too.
        """
        table = self.estimates.table(level, band_level)
        if len(self.labels.columns):
            # A `by` column may itself be called "estimate" or "lower".
            labels = self.labels.rename(columns=lambda name: f"{name}_" if name in table else name)
            table = pd.concat([labels, table], axis=1)
        table.attrs["scale"] = self.scale
        return table


def sorted_effects(result: Result) -> LabelledEstimates:
    """Estimate the mean effect in groups of rows that are formed by their predicted effects.

    The groups run from the lowest predictions to the highest. The fit must have a learned basis.
    """
    groups = ranking_of(result).groups.as_estimates(result.average.bounds, result.study.seed)
    numbers = 1 + np.arange(len(groups.df))
    return LabelledEstimates.of(result, groups, "sorted effects", {"group": numbers})


def predictions(result: Result, at: Any, unseen: str) -> Array:
    """Predict the curve at the user's points, and warn of any that the data do not support.

    `unseen` says what to do with a point that has a level that the fit never saw, or a missing
    value that the curve needs. "error" refuses the point, and "nan" predicts NaN for it.
    """
    # x holds only the points that can be predicted, and `is_known` marks them among all the points.
    x, is_known = read_known_points(at, result, unseen)
    if not result.axes:  # The fit has no `by` columns, so every point gets the average.
        return np.full(len(x), result.average.estimate)
    predicted = np.full(len(is_known), np.nan)
    if not len(x):
        return predicted
    # A region that lacks data gets a warning if it is a whole group, or if its rows were left out
    # of the curve's fit. Elsewhere, such as just past an arm's last row, the curve is still a fair
    # prediction.
    warned_regions = [
        region for region in result.unsupported if region.was_left_out or region.is_whole_group
    ]
    check_points(result, x, warned_regions, stacklevel=4)
    predicted[is_known] = values_at(result, x)
    return predicted


def curve_table(result: Result, at: Any, variance: str) -> LabelledEstimates:
    """Estimate the curve at the user's points, or give the default table if `at` is None.

    `variance` says how the standard errors are computed. "bias-aware" allows for smoothing bias.
    "sandwich" is the usual robust variance. "paper" is the original paper's formula, which assumes
    equal noise in all the rows.

    With a learned basis, a "bias-aware" interval is meant to cover the true mean effect at the
    point's values of `by`. If the fit has only one fold, or has the safeguards off, the interval
    omits the error of the basis's models. It then covers only the best prediction from that basis,
    and a warning says so.
    """
    _check_variance(result, variance)
    if not result.axes:
        count = 1 if at is None else len(read_points(at, ()))
        return LabelledEstimates.of(result, result.average.as_estimates(count), "average")
    if result.learned_basis:
        if at is None:
            return sorted_effects(result)
        # To cover the true effect, an interval must include the error of the basis's models. That
        # error is measured by comparing several folds. It is added only if the curve allows for
        # bias, which it does when the safeguards are on.
        has_several_folds = result.learned_basis.mean_jackknife_variance is not None
        includes_model_error = has_several_folds and result.curve.allows_for_bias
        if variance == "bias-aware" and not includes_model_error:
            warnings.warn(
                "These intervals are for the best prediction from the learned basis, and often "
                "miss a person's own effect. For those, refit with several folds and the "
                "safeguards on.",
                FitWarning,
                stacklevel=3,
            )
    return _checked_table(result, at, variance)


def _check_variance(result: Result, variance: str) -> None:
    """Check the `variance` argument of `Fit.table`.

    An unknown name is refused. So is "paper" if the study has clusters, strata or blocks, which
    that variance would ignore.
    """
    if variance not in VARIANCES:
        raise DataError(f"variance must be one of {', '.join(VARIANCES)}, not {variance!r}.")
    study = result.study
    if variance == "paper" and (study.clusters or study.strata or study.blocks):
        raise DataError(
            "The paper's variance ignores clusters, strata and blocks. Use variance='sandwich'."
        )


def slope_table(result: Result, at: Any) -> LabelledEstimates:
    """Estimate the curve's slope in its first numeric column, at the user's points."""
    numeric = [j for j, axis in enumerate(result.axes) if not axis.levels]
    if result.learned_basis or not numeric:
        raise DataError("A slope needs a smooth curve in a numeric `by`, and this is not one.")
    if not all(features.continuous for features in result.curve.functions()):
        raise DataError("Partition and wavelet bases jump, so they have no slope. Use splines.")
    return _checked_table(result, at, "bias-aware", slope_in=numeric[0])


def contrast_table(result: Result, at: Any, versus: Any) -> LabelledEstimates:
    """Estimate the curve at the user's points, less the curve at the one point `versus`."""
    if not result.axes or (at is None and result.learned_basis):
        raise DataError(
            "A contrast compares points of a curve: fit with `by`, and name the points."
        )
    reference = read_points(versus, result.axes)
    if len(reference) != 1:
        raise DataError(f"versus must be one point, and has {len(reference):,}.")
    return _checked_table(result, at, "bias-aware", versus=reference)


def _checked_table(
    result: Result, at: Any, variance: str, slope_in: int | None = None, versus: Array | None = None
) -> LabelledEstimates:
    """Estimate the curve at the user's points, and warn of any that the data do not support.

    Only points that the user named are checked, and not the default grid.

    at: the user's points, or None for the default grid.
    variance: how the standard errors are computed: "bias-aware", "sandwich" or "paper".
    slope_in: a `by` column's position, to estimate the slope in that column instead of the value.
    versus: a reference point. The curve's value there is subtracted from every estimate.
    """
    if at is None:
        x = result.support.grid
        named_points = x[:0]  # The user named none.
    else:
        x = read_points(at, result.axes)
        named_points = x
    if versus is not None:
        named_points = np.vstack([named_points, versus])
    check_points(result, named_points, result.unsupported, stacklevel=5)
    return table_at(result, x, variance, slope_in, versus)


def _curve_points(result: Result, x: Array) -> CurvePoints:
    """Prepare the points x, which are values of `by`, for the evaluation of the curve.

    Usually the smoother takes x as it is. With a learned basis it takes the effect models'
    predictions at x instead. In that case the returned object also holds the variance due to those
    models' error, and marks the points that lie outside the range of the data.
    """
    learned = result.learned_basis
    if learned is None:
        return CurvePoints(
            x=x, inputs=x, model_variance=0.0, is_beyond_basis=np.zeros(len(x), bool)
        )
    is_beyond_basis = np.asarray(beyond_range(result, x).any(axis=1))
    if learned.mean_jackknife_variance is None:
        # There is only one fold, so the models' error cannot be measured.
        return CurvePoints(
            x=x, inputs=learned(x), model_variance=0.0, is_beyond_basis=is_beyond_basis
        )
    # Each fold has its own effect models. How far their curves disagree measures their error.
    bases_by_fold = learned.by_model(x)
    curves_by_fold = np.array([result.curve.predict(basis) for basis in bases_by_fold])
    # `personal_variance` gives one variance for each point. The point's jackknife variance across
    # the folds is noisy, so it is averaged with the mean jackknife variance in a sample of rows.
    model_variance = personal_variance(
        curves_by_fold, result.study.folds, learned.mean_jackknife_variance
    )
    return CurvePoints(
        x=x,
        inputs=bases_by_fold.mean(axis=0),
        model_variance=model_variance,
        is_beyond_basis=is_beyond_basis,
    )


def table_at(
    result: Result,
    x: Array,
    variance: str = "bias-aware",
    slope_in: int | None = None,
    versus: Array | None = None,
) -> LabelledEstimates:
    """Estimate the curve at the values x (n, d) of `by`.

    No warning is given for a point that lies outside the data's range, or where data are lacking.

    variance: how the standard errors are computed: "bias-aware", "sandwich" or "paper", as in
        `Fit.table`.
    slope_in: a `by` column's position, to estimate the slope in that column instead of the value.
    versus (1, d): a reference point. The curve's value there is subtracted from every estimate.
    """
    # `points.inputs` are the smoother's regressors: x itself, or a learned basis evaluated at x.
    points = _curve_points(result, x)
    # `first_region_containing` gives -1 for a point that is in none of the regions that lack data.
    informed = first_region_containing(result.unsupported, x) < 0
    reference = None
    if versus is not None:
        reference = _curve_points(result, versus)
        informed &= first_region_containing(result.unsupported, versus) < 0

    is_bias_aware = variance == "bias-aware"
    # The smoother's own variance omits some errors, such as that of the random choice of folds.
    added_variance = variance_beyond_smoother(
        points,
        reference,
        slope_in=slope_in,
        counts_model_error=is_bias_aware and result.curve.allows_for_bias,
        repeat_curves=result.repeat_smooths,
        extrapolation=result.extrapolation if is_bias_aware else None,
    )
    reference_inputs = None if reference is None else reference.inputs
    estimates = result.curve.estimates(
        points.inputs, variance, slope_in, reference_inputs, informed
    )
    estimates = estimates.with_added_variance(added_variance).unbounded_except(informed)

    if slope_in is not None:
        # Where the data give no information, no slope is reported.
        estimates = replace(estimates, estimate=np.where(informed, estimates.estimate, np.nan))
    else:
        # Replace the smoother's raw values. The reported ones are clipped to the possible range,
        # and in a region left out of the curve's fit they come from the nuisance models.
        values = _reported_values(result, x, points.inputs)
        bounds = result.average.bounds
        if reference is not None:
            values = values - _reported_values(result, reference.x, reference.inputs)
            bounds = bounds.of_target("difference")
        estimates = replace(estimates, estimate=values, bounds=bounds)
        estimates = estimates.no_wider_than(result.widest_margin)
    labels = {axis.name: axis.display(x[:, j]) for j, axis in enumerate(result.axes)}
    return LabelledEstimates.of(result, estimates, "curve", labels)


def values_at(result: Result, x: Array) -> Array:
    """Predict the curve at the values x (n, d) of `by`, without warning of any extrapolation."""
    return _reported_values(result, x, _smoother_inputs(result, x))


def _smoother_inputs(result: Result, x: Array) -> Array:
    """Compute the smoother's regressors at these values of `by`: a learned basis, or x itself."""
    return result.learned_basis(x) if result.learned_basis else x


def _reported_values(result: Result, x: Array, inputs: Array) -> Array:
    """Predict the curve at the points x, clipped to the range that the estimand can take.

    Some regions of `by` lack data, and were left out when the curve was fitted. A point in such a
    region gets the nuisance models' prediction for the region, in place of the curve's value.

    inputs: the smoother's regressors at x, which are x itself or a learned basis evaluated at x.
    """
    values, _ = with_fallback_estimates(result.unsupported, x, result.curve.predict(inputs))
    possible_range = result.average.bounds
    return possible_range.clip(values)
