"""Give an interval to an effect on a single treated unit, or a single cluster of them.

With only one treated unit, its random error cannot be separated from the treatment effect, so its
variance cannot be estimated. It is assumed to be as noisy as a typical control (Donald and Lang
2007; Conley and Taber 2011). The whole variance then comes from the controls' residuals.
"""

from dataclasses import replace

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.parts import Parts, total_by_batch
from fwlearn.inference.estimates import Scalar
from fwlearn.inference.means import RatioRows


def with_lone_treated(
    parts: Parts[RatioRows], scalars: list[Scalar], covariance: Array, is_lone: Array
) -> tuple[list[Scalar], Array]:
    """Replace the standard error of each effect that has only one treated unit.

    Return all the effects, and their covariance matrix. The new variance is the treated unit's
    variance plus the controls' usual sandwich variance. The treated unit is assumed to be as noisy
    as a typical control. The effects keep their correlations.

    parts: the rows. Each effect is a sum over these rows, divided by the total treated weight.
    scalars: the effects, with their usual standard errors.
    covariance (effects, effects): their usual covariance matrix.
    is_lone (effects,): whether each effect has only one treated unit.
    """
    sums = total_by_batch(parts, _lone_unit_sums)
    # Each has an entry for each effect. The squares are those of each control unit's total
    # residual, and of its mean residual, summed over the control units.
    treated_weight, control_weight, squared_totals, squared_means, control_count = sums
    # The treated unit's mean error is assumed to have the variance of a typical control's.
    unit_variance = squared_means / np.maximum(control_count, 1)
    # That error's coefficient in the effect is usually near 1. It equals
    #     (treated_weight - weight of any control rows in the treated cluster) / treated_weight.
    # The weights of all the control rows add up to about `treated_weight`. So the numerator is
    # about `control_weight`, the weight of the control rows outside the treated cluster.
    coefficient = control_weight / treated_weight
    variance_from_treated = unit_variance * coefficient**2
    variance_from_controls = squared_totals / treated_weight**2
    errors = np.sqrt(variance_from_treated + variance_from_controls)
    scalars = [
        replace(scalar, std_error=float(error), df=float(max(count - 1, 1))) if lone else scalar
        for scalar, lone, error, count in zip(scalars, is_lone, errors, control_count, strict=True)
    ]
    # Rescaling the matrix's rows and columns changes the variances, and keeps the correlations.
    old_errors = np.sqrt(np.diag(covariance))
    factors = np.where(is_lone, errors / np.where(old_errors > 0, old_errors, np.inf), 1)
    return scalars, covariance * np.outer(factors, factors)


def _lone_unit_sums(batch: RatioRows) -> Array:
    """Add up, over a batch of rows, the five sums that give each effect's standard error.

    Each effect compares a single treated unit with the control units. A control unit is a unit with
    control rows and no treated rows.

    The result (5, effects) has these rows:

    1. The total weight of the treated rows.
    2. The total weight of the control units.
    3. The sum over control units of (the unit's total weighted residual)^2. This gives the
       controls' sandwich variance.
    4. The sum over control units of (the unit's weighted mean residual)^2. This gives a typical
       control's variance, which the treated unit borrows.
    5. The number of control units.
    """
    weight = batch.weight[:, None]
    # Each sum by unit is (units, effects). `denominators` holds each row's weight as a treated row.
    treated_weight = batch.summed_by_unit(weight * batch.denominators)
    # `y_coefficients` multiplies each row's outcome in the effect. The controls' outcomes are
    # subtracted, so a control row's coefficient is minus its weight as a control.
    weight_as_control = np.maximum(-np.asarray(batch.y_coefficients), 0)
    control_weight = batch.summed_by_unit(weight * weight_as_control)
    is_control = (control_weight > 0) & (treated_weight == 0)
    # For a control row, `numerators` holds its residual times its entry in `y_coefficients`.
    total_residuals = is_control * batch.summed_by_unit(weight * batch.numerators)
    mean_residuals = total_residuals / np.where(is_control, control_weight, 1)
    # A control also moves the effect through any model that it helped to fit. `indirect` holds that
    # influence, which belongs in the sandwich variance (sum 3) but is not a residual (sum 4).
    # It is already on the scale of a weighted sum, so it is not multiplied by `weight`.
    if batch.indirect is not None:
        total_residuals = total_residuals + is_control * batch.summed_by_unit(batch.indirect)
    terms = [
        treated_weight,
        is_control * control_weight,
        total_residuals**2,
        mean_residuals**2,
        is_control,
    ]
    return np.sum(terms, axis=1)
