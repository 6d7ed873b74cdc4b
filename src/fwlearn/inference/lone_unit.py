"""Give an interval to an effect on a single treated unit, or a single cluster of them.

Its own noise cannot be told from the effect. It is taken to be as noisy as a typical control
(Donald and Lang 2007; Conley and Taber 2011), so the controls' scatter gives the whole variance.
"""

from dataclasses import replace

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.parts import Parts, total_by_block
from fwlearn.inference.estimates import Scalar
from fwlearn.inference.means import RatioRows


def with_lone_treated(
    parts: Parts[RatioRows], scalars: list[Scalar], covariance: Array, is_lone: Array
) -> tuple[list[Scalar], Array]:
    """Replace the standard error of each effect that has only one treated unit.

    `is_lone` marks those effects. Return all the effects, and their covariance matrix. The effects
    keep their correlations, which come from the controls that they share.

    In `parts`, the denominators count the treated, and a control's noise factor is minus its
    weight.
    """
    treated, control_weight, total_squares, mean_squares, controls = total_by_block(parts, _sums)
    # A control's mean residual is put on the scale of the treated's.
    treated_variance = mean_squares / np.maximum(controls, 1) * (control_weight / treated) ** 2
    errors = np.sqrt(treated_variance + total_squares / treated**2)
    scalars = [
        replace(scalar, std_error=float(error), df=float(max(count - 1, 1))) if lone else scalar
        for scalar, lone, error, count in zip(scalars, is_lone, errors, controls, strict=True)
    ]
    old_errors = np.sqrt(np.diag(covariance))
    factors = np.where(is_lone, errors / np.where(old_errors > 0, old_errors, np.inf), 1)
    return scalars, covariance * np.outer(factors, factors)


def _sums(block: RatioRows) -> Array:
    """Add up, over a block of rows, the five sums that give each effect's standard error.

    The first is the treated's weight. The others are over the control units: their weight, their
    squared totals, their squared mean residuals, and their number. The result has a column for each
    effect.
    """
    weight = block.weight[:, None]
    treated = block.by_unit(weight * block.denominators)
    control_weight = block.by_unit(weight * np.maximum(-np.asarray(block.noise_factors), 0))
    is_control = (control_weight > 0) & (treated == 0)
    totals = is_control * block.by_unit(weight * block.numerators)
    mean_residuals = totals / np.where(is_control, control_weight, 1)
    if block.indirect is not None:
        totals = totals + is_control * block.by_unit(block.indirect)
    terms = [treated, is_control * control_weight, totals**2, mean_residuals**2, is_control]
    return np.sum(terms, axis=1)
