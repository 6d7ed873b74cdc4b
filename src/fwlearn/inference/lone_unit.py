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

    `is_lone` marks those effects. Return all the effects, and their covariance matrix. The effects
    keep their correlations, which come from the controls that they share.

    Each effect is a ratio of sums over the rows in `parts`, whose denominator is the total weight
    of the treated. Its variance is the treated unit's share, which is borrowed from the controls,
    plus the usual sandwich variance of the controls' share.
    """
    sums = total_by_batch(parts, _lone_unit_sums)
    # Each has an entry for each effect. The squares are those of each control unit's total
    # residual, and of its mean residual, summed over the control units.
    treated_weight, control_weight, squared_totals, squared_means, control_count = sums
    # The treated unit's mean error is assumed to have the variance of a typical control's.
    unit_variance = squared_means / np.maximum(control_count, 1)
    # That error enters the effect with this coefficient. It is 1 if the control units balance the
    # whole treated weight. It is less if a treated cluster holds some of its own controls, since
    # they cancel part of the cluster's error.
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

    They are for effects with a single treated unit, whose variance is taken from the controls. The
    result has a column for each effect, and these rows:

    1. the total weight of the treated;
    2. the total weight of the controls;
    3. the sum, over control units, of the square of each unit's total weighted residual, which
       includes any influence that the unit has on other units' residuals;
    4. the sum, over control units, of the square of each unit's weighted mean residual;
    5. the number of control units.
    """
    weight = batch.weight[:, None]
    # An effect's denominator counts the treated rows. The arrays below are (units, effects).
    treated_weight = batch.summed_by_unit(weight * batch.denominators)
    # An effect subtracts the controls' outcomes. So a control's y has a negative coefficient, whose
    # size is the row's weight as a control.
    weight_as_control = np.maximum(-np.asarray(batch.y_coefficients), 0)
    control_weight = batch.summed_by_unit(weight * weight_as_control)
    is_control = (control_weight > 0) & (treated_weight == 0)
    # A control's term in the numerator is its residual times the coefficient of its y.
    total_residuals = is_control * batch.summed_by_unit(weight * batch.numerators)
    mean_residuals = total_residuals / np.where(is_control, control_weight, 1)
    # `indirect` is a row's influence on the other rows' residuals, through a model it helped to
    # fit.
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
