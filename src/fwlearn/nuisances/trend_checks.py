"""Assess the nuisances of a panel: the controls' balance, their number, and their fitted trends.

A cohort is the units that start treatment in one period. A cell compares a cohort's change in the
outcome, from a base period to another, with the change among controls. The trend is the controls'
mean change given the covariates. A cell is called pooled if its effect is one of those from which
the average and the curve are estimated. `fitted_trends.py` has the details.
"""

from dataclasses import replace

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.balance import record_differences
from fwlearn.core.findings import Findings
from fwlearn.core.notices import Code
from fwlearn.core.panel import CONTROL_WEIGHTS, NUMERATORS, panel_of
from fwlearn.core.rows import Rows
from fwlearn.core.tuning import TUNING as CORE_TUNING
from fwlearn.inference.leverage import small_sample_inflation
from fwlearn.nuisances.panel_inputs import base_period_inputs
from fwlearn.nuisances.tuning import TUNING

# This hidden output (n, cells) holds, for each control, `FittedTrends.inflation` times the sign of
# its comparison. It is 1 for other units, and is stored only if there are covariates.
INFLATION = "_inflation"


def record_cohort_balance(rows: Rows, findings: Findings) -> str:
    """Record a panel's covariate balance, and return a phrase on the least balanced covariate.

    Only the base periods of the few largest cohorts are used. A base period is the period from
    which changes are measured. The treated units and the controls of those periods are stacked, and
    their covariates are compared.
    """
    panel = panel_of(rows)
    base_of_cell = np.array([cell.base for cell in panel.cells])
    treated_counts, _ = panel.unit_counts.T
    # Rank the base periods by their treated units, counting a unit once for each pooled cell.
    treated_by_base = np.bincount(base_of_cell, weights=treated_counts * panel.is_pooled)
    base_count = min(np.count_nonzero(treated_by_base), TUNING.balanced_cohorts)
    rows_by_base = []
    for base in np.argsort(-treated_by_base, kind="stable")[:base_count]:
        # Each unit has three weights: treated, unadjusted control, and adjusted control.
        weights = _balance_weights(rows, cells=panel.is_pooled & (base_of_cell == base))
        # The inputs hold the covariates' values in this base period. Drop the extra columns at the
        # end, which are copies of any `by` columns that change over time.
        covariate_count = rows.x.shape[1]
        x = base_period_inputs(rows, base).x[:, :covariate_count]
        in_base_period = replace(rows, x=x, values={"balance_weights": weights})
        rows_by_base.append(in_base_period.take(weights.sum(axis=1) > 0))
    stacked = Rows.join(rows_by_base)
    treated_weight, unadjusted_weight, adjusted_weight = stacked["balance_weights"].T
    # Each pair holds the unadjusted and the adjusted weights. Only the controls' are adjusted.
    treated = (treated_weight, treated_weight)
    controls = (unadjusted_weight, adjusted_weight)
    return record_differences(stacked, "treated against controls", treated, controls, findings)


def _balance_weights(rows: Rows, cells: Array) -> Array:
    """Sum each unit's weights over the chosen `cells`, for a table of covariate balance.

    The result has three columns. The first is the unit's weight as a treated unit. The second is
    its weight as a control before adjustment, scaled to the same total as the first. The third is
    its weight as a control after weighting by the odds of being in the cohort.
    """
    control_weights = rows[CONTROL_WEIGHTS][:, cells]
    as_treated = panel_of(rows).treated(rows)[:, cells].sum(axis=1)
    as_control = (control_weights > 0).sum(axis=1)
    weights = np.column_stack([as_treated, as_control, control_weights.sum(axis=1)])
    weights *= rows.weight[:, None]
    weights[:, 1] *= weights[:, 0].sum() / (weights[:, 1].sum() or 1)
    return weights


def record_trend_fit(rows: Rows, findings: Findings) -> None:
    """Record how well the covariates predict the controls' changes in a panel's outcome.

    The model of those changes is called the trend. There is one for each cell, which is a
    comparison of a cohort with its controls. Only an evenly spaced sample of the cells that enter
    the average (the pooled cells) is used. Changes and predictions are centred within each cell, so
    that the models get credit only for what the covariates explain.
    """
    panel = panel_of(rows)
    pooled = np.flatnonzero(panel.is_pooled)
    stride = len(pooled) // TUNING.assessed_cells + 1
    by_cell = []
    for position in pooled[::stride]:
        control = rows[CONTROL_WEIGHTS][:, position] > 0
        if not control.any():
            continue
        weight = rows.weight[control]
        change = panel.cells[position].change(rows)[control]
        fitted = change - _control_residuals(rows, control, position)
        centred_change = change - np.average(change, weights=weight)
        centred_fitted = fitted - np.average(fitted, weights=weight)
        by_cell.append((centred_change, centred_fitted, weight, rows.unit[control]))
    has_covariates = rows.x.size > 0
    if by_cell and has_covariates:
        change, fitted, weight, unit = map(np.concatenate, zip(*by_cell, strict=True))
        findings.held_out_fit("trend", change, fitted, weight, unit)


def _control_residuals(rows: Rows, control: Array, cell: int) -> Array:
    """Return each control's residual (change - trend) in one cell, by undoing its weighting.

    The rows do not store the residuals. They store each control's term in the cell's effect:

        numerator = -(control_weight * inflation * residual)

    The inflation is a small-sample factor. It is stored only if there are covariates. Without
    covariates, the result is therefore inflation * residual.

    control (n,): a mask of the cell's controls.
    cell: the cell's position in the panel.
    """
    residual = -rows[NUMERATORS][control, cell] / rows[CONTROL_WEIGHTS][control, cell]
    if INFLATION in rows.values:
        residual = residual / rows[INFLATION][control, cell]
    return residual


def record_inflation(rows: Rows, findings: Findings) -> None:
    """Record how far the controls' residuals were scaled up because the controls are few.

    Residuals that are measured from their own mean are too small, so each cell's are multiplied by
    a factor above 1. The largest factor is recorded as a safeguard, unless it is very close to 1.
    """
    # Sum the control weights within each cluster, if there are clusters. The sums are (units,
    # cells). No learner is fitted: `learner_inputs` only provides the method that sums.
    unit_weights = rows.learner_inputs().sums_by_cluster(rows[CONTROL_WEIGHTS], rows.weight)
    factors = [
        small_sample_inflation(cell_weights / cell_weights.sum())
        for cell_weights in unit_weights.T
        if cell_weights.any()
    ]
    largest = max(factors, default=1)
    if largest > CORE_TUNING.noticeable_factor:
        findings.adjust(
            "few controls",
            len(rows),
            f"The controls' residuals were multiplied by up to {largest:.3g} in the variance, "
            "because they are measured from their own mean.",
        )


def report_unmodelled_cells(rows: Rows, findings: Findings) -> None:
    """Report where a panel has too few treated units, or too few controls, to fit a model.

    A cell compares one cohort with its controls in one period. Only the pooled cells, which are
    those that enter the average and the curve, are checked.
    """
    panel = panel_of(rows)
    # These are the sizes of each comparison's two sides, as (cells, comparisons in a cell, 2). A
    # panel's cell has one comparison, and a cell of repeated cross-sections has three.
    counts_by_comparison = panel.side_counts.reshape(len(panel.cells), -1, 2)
    # Take each cell's smallest treated side and its smallest control side.
    unit_counts = counts_by_comparison.min(axis=1)
    has_few_treated, has_few_controls = (unit_counts < TUNING.min_modelled_units).T
    cells_with_few_treated = np.flatnonzero(panel.is_pooled & has_few_treated)
    small_cohorts = sorted({panel.cells[position].cohort for position in cells_with_few_treated})
    # A panel with few units in all (`is_small`) uses plain logistic regression. That is simple
    # enough to fit for a cohort of any size, so no cohort there goes without a propensity.
    if small_cohorts and not panel.is_small:
        findings.note(
            "Too small for a propensity, so adjusted by the model of the trend alone: cohort "
            f"{', '.join(str(panel.periods[cohort]) for cohort in small_cohorts)}."
        )
    unadjusted_count = np.sum(panel.is_pooled & has_few_controls)
    if unadjusted_count:
        findings.warn(
            Code.FEW_CONTROLS,
            f"{unadjusted_count} of the {panel.is_pooled.sum()} pooled cells have under "
            f"{TUNING.min_modelled_units} "
            "controls, too few to adjust for the covariates, so they are not adjusted. "
            "event_time= and cohort= can leave them out.",
        )
