"""Warn when a panel's curve may be confounded by the time at which units start the treatment.

A *cohort* is the units that start the treatment in the same period. Suppose that early cohorts have
larger effects, and are also older. The curve then rises with age, even if age makes no difference
within any cohort.
"""

from typing import NamedTuple

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.findings import Findings
from fwlearn.core.notices import Code
from fwlearn.core.numeric import NumericEncoding
from fwlearn.core.panel import NUMERATORS, START_PERIOD, panel_of
from fwlearn.core.rows import Rows
from fwlearn.engine.tuning import TUNING
from fwlearn.inference.classical_tests import ResidualSquares, nested_f_test
from fwlearn.inference.estimates import Scalar

RANK_TOLERANCE = 1e-9  # A singular value below this share of the largest counts as zero.


class _QuadraticFit(NamedTuple):
    """This is a regression of the units' effects on a quadratic in `by`, and perhaps on cohort.

    curve (n,): each unit's fitted value, without any intercept for its cohort.
    residual_squares: a pair for an F test: the weighted residual sum of squares, and the rank of
        the design matrix.
    """

    curve: Array
    residual_squares: ResidualSquares


def warn_of_cohort_mix(rows: Rows, average: Scalar, findings: Findings) -> None:
    """Warn if a panel's curve is distorted because the mix of cohorts changes with `by`.

    Each treated unit's mean effect is regressed on a quadratic in `by`, with and without an
    intercept for each cohort. The warning needs two things. An F test must find that the intercepts
    differ, and adding them must change the quadratic by much more than the standard error of the
    `average`.
    """
    effects, cell_counts, is_treated = _effects_of_treated_units(rows)
    # `only_modifiers` cuts the covariates, x, down to the `by` columns. Other columns are kept.
    treated = rows.only_modifiers().take(is_treated)
    # These are indicators of the cohorts. The first cohort is the reference, and has none.
    later_cohorts = np.unique(treated[START_PERIOD])[1:]
    in_later_cohort = treated[START_PERIOD][:, None] == later_cohorts
    if in_later_cohort.size == 0 or treated.x.size == 0:
        return  # There is only one cohort, or there is no `by` column.

    x = NumericEncoding.of(treated.x, treated.columns)(treated.x)
    quadratic = np.column_stack([np.ones(len(x)), x, x**2])
    # A unit's effect is a mean over its cells, so it is weighted by their number.
    root_weight = np.sqrt(treated.weight * cell_counts)

    def regress_on(design: Array) -> _QuadraticFit:
        coef, _, rank, _ = np.linalg.lstsq(
            design * root_weight[:, None], effects * root_weight, rcond=RANK_TOLERANCE
        )
        residuals = root_weight * (effects - design @ coef)
        curve = quadratic @ coef[: quadratic.shape[1]]
        return _QuadraticFit(curve, ResidualSquares(np.sum(residuals**2), int(rank)))

    ignoring_cohorts = regress_on(quadratic)
    within_cohorts = regress_on(np.hstack([quadratic, in_later_cohort]))
    p_value = nested_f_test(
        ignoring_cohorts.residual_squares, within_cohorts.residual_squares, len(x)
    )
    if p_value is None:
        return

    cohorts_differ = p_value < TUNING.cohort_mix_p_value
    # A constant shift does not change the curve's shape, so only the spread of the change counts.
    change_in_shape = np.ptp(
        np.quantile(ignoring_cohorts.curve - within_cohorts.curve, TUNING.cohort_mix_quantiles)
    )
    if cohorts_differ and change_in_shape > TUNING.cohort_mix_standard_errors * average.std_error:
        names = ", ".join(treated.columns.names)
        findings.warn(
            Code.MIX_OF_COHORTS,
            "The curve may only reflect the mix of cohorts. They differ in their effects, and "
            f"their shares vary with {names}, which alone moves the curve "
            f"by about {change_in_shape:.2g}. If effects grow with time, compare like with like by "
            "event_time= (--event-time). Otherwise take one cohort= at a time.",
        )


def _effects_of_treated_units(rows: Rows) -> tuple[Array, Array, Array]:
    """Estimate each treated unit's effect, as a mean over the cells in which the unit is treated.

    A cell is one cohort in one period. Only the cells that enter the overall average are counted.

    Return three arrays: the treated units' effects, their numbers of cells, and a mask of the
    treated units among `rows`.
    """
    panel = panel_of(rows)
    # Both arrays are (units, cells). `is_pooled` marks the cells that enter the overall average.
    is_treated_in_cell = panel.treated(rows) & panel.is_pooled
    # For a treated unit, this is its change in the outcome, less the change predicted without
    # treatment.
    effect_in_cell = rows[NUMERATORS]
    total_effects = np.sum(effect_in_cell * is_treated_in_cell, axis=1)
    cell_counts = is_treated_in_cell.sum(axis=1)
    is_treated = cell_counts > 0
    effects = total_effects[is_treated] / cell_counts[is_treated]
    return effects, cell_counts[is_treated], is_treated
