"""Estimate a panel's effects in each cell, and at each time since the treatment's start.

A *cohort* is the units that start the treatment in the same period, and a *cell* is one cohort in
one period. A cell's *event time* is how long after the cohort's start that period is. The effect at
an event time pools all the cells that have it.

A cell's effect is a ratio of two sums over the units. A unit's *terms* are what it adds to the
numerator and to the denominator.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import Any, cast

import numpy as np
from scipy import sparse

from fwlearn.core.arrays import Array
from fwlearn.core.chunk import Chunk
from fwlearn.core.findings import Findings
from fwlearn.core.panel import CONTROL_WEIGHTS, NUMERATORS, Panel, panel_of
from fwlearn.core.parts import Parts, total_by_batch
from fwlearn.core.safeguards import Safeguard
from fwlearn.core.scored_chunk import ScoredPiece
from fwlearn.engine.stages.cohort_mix import warn_of_cohort_mix
from fwlearn.engine.stages.score import Scores
from fwlearn.engine.support.weighted_scores import WeightedScores
from fwlearn.engine.tuning import TUNING
from fwlearn.inference.design import Design
from fwlearn.inference.estimates import Scalar
from fwlearn.inference.lone_unit import with_lone_treated
from fwlearn.inference.means import RatioRows, ratios_of_means
from fwlearn.inference.noise import equal_noise, y_coefficients_of_difference
from fwlearn.store.records import EventStudy, PooledEffects

LONE_TREATED = (
    "An effect on a single treated unit or cluster takes it to be as noisy as a typical control "
    "(Donald and Lang 2007; Conley and Taber 2011)."
)


@dataclass(frozen=True)
class _CellTerms:
    """This estimates the effect in any set of cells, from each unit's contribution to every cell.

    A cell is the comparison of one cohort with its controls in one period.

    parts: each unit's numerator and denominator in every cell, from `_terms_by_cell`.
    panel: the description of the cells, with their cohorts, periods and numbers of units.
    design: the sampling design.
    checks_support: whether to check for effects with only one treated unit, or only one control,
        whose variance cannot be estimated in the usual way. A single cluster counts as one unit.
    """

    parts: Parts[RatioRows]
    panel: Panel
    design: Design
    checks_support: bool

    def pooled(self, sets: Array, allows_lone: bool) -> tuple[list[Scalar], Array]:
        """Estimate the pooled effect in each set of cells, and the covariance of those effects.

        `sets` is a mask with a row for each set and a column for each cell.

        A variance cannot be estimated from a single unit. So with `checks_support`, the interval is
        unbounded if there is only one control or only one treated unit. `allows_lone` makes an
        exception for one treated unit, whose variance is then taken from the controls.
        """
        pooling = sparse.csc_array(sets.T.astype(float))
        parts = _in_sets(self.parts, lambda by_cell: by_cell @ pooling)
        effects = ratios_of_means(parts, self.design, denominators_are_weights=True)
        scalars = effects.scalars(self.design)
        covariance = effects.covariance()
        if not self.checks_support:
            return scalars, covariance
        scalars = [
            scalar.unbounded() if self.panel.has_side_in_one_cluster(cells) else scalar
            for scalar, cells in zip(scalars, sets, strict=True)
        ]
        is_lone = np.array([self.panel.has_lone_treated(cells) for cells in sets])
        if allows_lone and is_lone.any():
            return with_lone_treated(parts, scalars, covariance, is_lone)
        return scalars, covariance


def fit_event_study(
    scores: Scores, weighted_scores: WeightedScores, average: Scalar, findings: Findings
) -> dict[str, Any]:
    """Estimate the effect at each event time, in each cohort and in each period.

    Each cell's effect is recorded in the findings. The dictionary that is returned holds the event
    study, under "event_study". If only one unit is treated, it also holds a new "average", whose
    standard error comes from the controls.
    """
    panel = panel_of(scores.sample_rows)
    checks_support = Safeguard.UNSUPPORTED in findings.safeguards
    parts = _terms_by_cell(scores, panel, weighted_scores.noise.correlation)
    terms = _CellTerms(
        parts=parts, panel=panel, design=weighted_scores.design, checks_support=checks_support
    )
    _record_cells(parts, panel, weighted_scores.design, checks_support, findings)

    times = np.unique(panel.event_times)
    cells_at_time = panel.event_times == times[:, None]  # It is (times, cells).
    if checks_support:
        cells_at_time = _with_several_controls(panel, cells_at_time, findings)
    has_one_treated = checks_support and panel.has_lone_treated(panel.is_pooled)
    effects, covariance = terms.pooled(cells_at_time, allows_lone=has_one_treated)

    # Each has an entry for every cell. Changes in the outcome are measured from the base period.
    start_period, period, base_period = panel.cell_periods
    base_times = {panel.since(cell.cohort, cell.base) for cell in panel.cells}
    study = EventStudy(
        times=times,
        effects=tuple(effects),
        covariance=covariance,
        units=cells_at_time @ panel.unit_counts[:, 0],  # Column 0 counts each cell's treated units.
        # An event time is a placebo if all its cells come before their base periods.
        placebo=tuple(bool((period < base_period)[cells].all()) for cells in cells_at_time),
        base=tuple(sorted(base_times)),
        along={
            "cohort": _effects_along(terms, start_period),
            "time": _effects_along(terms, period),
        },
        is_windowed=panel.is_windowed,
    )
    if not has_one_treated:
        warn_of_cohort_mix(scores.sample_rows, average, findings)
        return {"event_study": study}
    findings.adjust("one treated unit", 1, LONE_TREATED)
    (lone_average,), _ = terms.pooled(panel.is_pooled[None], allows_lone=True)
    return {"event_study": study, "average": lone_average}


def _effects_along(terms: _CellTerms, period_of_cell: Array) -> PooledEffects:
    """Estimate the effect in each cohort, or in each calendar period, by pooling cells.

    A cell is the comparison of one cohort with its controls in one period. Cells with the same
    `period_of_cell` are pooled. For effects by cohort, pass the period in which each cell's cohort
    started. For effects by calendar period, pass each cell's own period. Only the cells that enter
    the overall average are used.
    """
    panel = terms.panel
    distinct = np.unique(period_of_cell[panel.is_pooled])
    cells_in_period = (period_of_cell == distinct[:, None]) & panel.is_pooled
    effects, covariance = terms.pooled(cells_in_period, allows_lone=True)
    labels = tuple(panel.periods[period] for period in distinct)
    return PooledEffects(labels, tuple(effects), covariance)


def _terms_by_cell(scores: Scores, panel: Panel, correlation: float) -> Parts[RatioRows]:
    """Compute what each unit adds to the numerator and the denominator of every cell's effect.

    Both have a column for each cell, and the numerators include any second-order correction.
    `correlation` is the correlation between two units of one cluster.

    The result must go through `_in_sets` before it is averaged. Until then its field
    `y_coefficients` is borrowed to hold the weight that each unit has as a control in each cell.
    """
    gradients = None
    if scores.sample.correction is not None:
        gradients = total_by_batch(scores.by_cluster, _gradients_of_cells)

    def terms(piece: ScoredPiece) -> RatioRows:
        rows = piece.rows
        correction = piece.chunk.correction
        numerators = rows[NUMERATORS]
        # A unit also moves a cell indirectly, through the coefficients of the correction.
        indirect = np.zeros(numerators.shape)
        if correction is not None and gradients is not None:
            # Each outcome model that is corrected belongs to one comparison of two means. Find its
            # cell, to which several comparisons may add.
            cells = panel.cell_of_comparison[correction.regressions.model_positions]
            numerators = numerators.copy()
            np.add.at(numerators.T, cells, correction.changes().T)
            np.add.at(indirect.T, cells, correction.influence_on_changes(gradients).T)
        noise = equal_noise(len(rows), correlation)
        chunk = replace(piece.chunk.as_basic_chunk(), noise=noise, correction=None)
        return RatioRows(
            **chunk.field_values(),
            numerators=numerators,
            denominators=panel.treated(rows).astype(float),
            y_coefficients=rows[CONTROL_WEIGHTS],
            indirect=indirect,
        )

    parts = scores.in_input_order.map(terms)
    if scores.sample.clustered:
        parts = parts.regrouped_by_cluster()
    return parts.cached()


def _gradients_of_cells(batch: Chunk) -> Array:
    """Compute the gradient of the second-order correction to each cell's total.

    A cell is the comparison of one cohort with its controls in one period. The second-order
    correction makes up for covariates that the weights leave unbalanced. It comes from a
    regression, and the gradient is with respect to that regression's coefficients. It carries their
    sampling error into the cells' standard errors.
    """
    assert batch.correction is not None
    return batch.correction.gradients_of_changes(batch.weight)


def _with_several_controls(panel: Panel, cells_at_time: Array, findings: Findings) -> Array:
    """Drop from each event time the cells whose controls are a single unit or cluster.

    The controls' variance cannot be estimated in such a cell. If all of an event time's cells are
    like that, they are kept. `cells_at_time` and the result are masks, with a row for each event
    time and a column for each cell.
    """
    kept = np.array([panel.with_several_controls(cells) for cells in cells_at_time])
    left_out = (cells_at_time & ~kept).any(axis=0)
    if left_out.any():
        findings.adjust(
            "cells left out of the event study",
            panel.unit_counts[left_out, 0].sum(),
            f"The event study leaves out {left_out.sum():,} cells whose controls are a single "
            "unit or cluster, and so cannot show their variance.",
        )
    return kept


def _in_sets(parts: Parts[RatioRows], pool: Callable[[Array], Array]) -> Parts[RatioRows]:
    """Turn each unit's terms for single cells into its terms for sets of cells.

    A cell is the comparison of one cohort with its controls in one period. A set of them, such as
    all those at one event time, is pooled into one effect.

    `parts` come from `_terms_by_cell`. `pool` turns an array with a column for each cell into one
    with a column for each set, by picking columns or by adding them up. In the result,
    `y_coefficients` is the coefficient of each unit's error in each set's effect.
    """

    def in_sets(by_cell: RatioRows) -> RatioRows:
        # `_terms_by_cell` keeps a unit's weight as a treated unit in `denominators`, and its weight
        # as a control in `y_coefficients`.
        as_treated = pool(by_cell.denominators)
        as_control = pool(cast(Array, by_cell.y_coefficients))
        return replace(
            by_cell,
            numerators=pool(by_cell.numerators),
            denominators=as_treated,
            y_coefficients=y_coefficients_of_difference(as_treated, as_control),
            indirect=pool(cast(Array, by_cell.indirect)),
        )

    return parts.map(in_sets).cached()


def _record_cells(
    parts: Parts[RatioRows], panel: Panel, design: Design, checks_support: bool, findings: Findings
) -> None:
    """Add each cell's effect and standard error to the table of cells in the findings.

    A cell is the comparison of one cohort with its controls in one period. `parts` holds each
    unit's terms in every cell. The cells are taken in batches, to save memory.

    With `checks_support`, the error is infinite if the treated or the controls are one cluster.
    """
    for first in range(0, len(panel.cells), TUNING.panel_cells_at_once):
        batch = slice(first, first + TUNING.panel_cells_at_once)
        pick_columns = itemgetter((slice(None), batch))  # It takes `array[:, batch]`.
        in_batch = _in_sets(parts, pick_columns)
        effects = ratios_of_means(in_batch, design, denominators_are_weights=True)
        with_errors = zip(effects.estimates, effects.std_errors(), strict=True)
        for position, (estimate, std_error) in enumerate(with_errors, start=first):
            cell = panel.cells[position]
            is_unsupported = checks_support and panel.has_side_in_one_cluster(np.array([position]))
            treated_count, control_count = panel.unit_counts[position]
            findings.record(
                "cells",
                cohort=panel.periods[cell.cohort],
                time=panel.periods[cell.period],
                estimate=float(estimate),
                std_error=np.inf if is_unsupported else float(std_error),
                units=int(treated_count),
                controls=int(control_count),
                pooled=bool(panel.is_pooled[position]),
            )
