"""Compute the extra variance of a fitted curve that the smoother's standard error leaves out.

The smoother is the final regression of the pseudo-outcomes on the `by` columns. There are three
sources of extra variance. With many `by` columns, the regressors are the predictions of fitted
models (a *learned basis*), which have errors too. The curve varies between repeats, which are
random divisions of the rows into folds. And a dose-response curve may rest on extrapolation.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.inference.extrapolation import Extrapolation
from fwlearn.inference.spread import variance_from_splits
from fwlearn.series.smooth import Smooth


@dataclass(frozen=True)
class CurvePoints:
    """These are n points at which the curve is wanted.

    x (n, d): their values of `by`.
    inputs: what the smoother takes there. That is x itself, or the values of a learned basis.
    model_variance (n,): the extra variance of the estimate at each point, due to the error of the
        models that make up a learned basis. It is 0 where there is no such basis, or no estimate of
        its error.
    is_beyond_basis (n,): whether the point lies outside the data from which a basis was learned.
    """

    x: Array
    inputs: Array
    model_variance: Array | float
    is_beyond_basis: Array


def variance_beyond_smoother(
    points: CurvePoints,
    reference: CurvePoints | None,
    *,
    slope_in: int | None,
    counts_model_error: bool,
    repeat_curves: Sequence[Smooth],
    extrapolation: Extrapolation | None,
) -> Array:
    """Sum, at each point, the variances that the smoother's standard error leaves out.

    There are three: the error of the models in a learned basis, the randomness of the division into
    folds, and extrapolation to doses that lack overlap.

    reference: one point whose value is subtracted from the others, if contrasts are wanted.
    slope_in: the position of a column, if the curve's slope in it is wanted.
    counts_model_error: whether to include the points' `model_variance`.
    repeat_curves: the curve from each repeat alone, if there were several. The variance between
        these curves is added to values and contrasts, but not to slopes.
    extrapolation: how much of a dose-response curve is extrapolated, if that is to be included.
    """
    total = _variance_of_learned_basis(points, reference, counts_model_error)
    if repeat_curves and slope_in is None:
        total += _variance_between_repeats(points, reference, repeat_curves=repeat_curves)
    if extrapolation:
        versus = None if reference is None else reference.x
        total += extrapolation.variance(points.x, versus, slope_in)
    return total


def _variance_between_repeats(
    points: CurvePoints, reference: CurvePoints | None, repeat_curves: Sequence[Smooth]
) -> Array:
    """Compute the variance that the random division into folds adds to the estimate at each point.

    reference: one point whose value is subtracted from the others, if contrasts are wanted.
    repeat_curves: the curve from each repeat alone.
    """
    estimates_by_repeat = []
    for curve in repeat_curves:
        estimates = curve.predict(points.inputs)
        if reference is not None:
            estimates = estimates - curve.predict(reference.inputs)
        estimates_by_repeat.append(estimates)
    return variance_from_splits(estimates_by_repeat)


def _variance_of_learned_basis(
    points: CurvePoints, reference: CurvePoints | None, counts_model_error: bool
) -> Array:
    """Compute the variance that the error of a learned basis adds to the estimate at each point.

    A learned basis is made of fitted models, which vary from sample to sample. A point's
    `model_variance` is the jackknife estimate of the variance that results. A contrast gets the sum
    of its two points' variances. The variance is infinite at a point that lies outside the data
    from which the basis was learned.

    reference: one point whose value is subtracted from the others, if contrasts are wanted.
    counts_model_error: whether to include `model_variance`. It is false when plain sandwich
        standard errors are wanted. The infinite variances are returned in either case.
    """
    total = np.where(points.is_beyond_basis, np.inf, 0)
    if counts_model_error:
        total += points.model_variance
    if reference is None:
        return total

    if counts_model_error:
        total += reference.model_variance
    # A point's contrast with itself is exactly zero, whatever the models' error.
    both_missing = np.isnan(points.x) & np.isnan(reference.x)
    is_reference = ((points.x == reference.x) | both_missing).all(axis=1)
    total = np.where(is_reference, 0, total)
    if reference.is_beyond_basis.any():
        total += np.inf
    return total
