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
from typing import Any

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


@dataclass(frozen=True, kw_only=True)
class _UnitTerms(Chunk):
    """These units carry what each adds to the effect in every cell. The arrays are (units, cells).

    numerators: the unit's term in the numerator of the cell's effect.
    denominators: its term in the denominator, which is 1 if it is treated in the cell, or else 0.
    control_weights: its weight as a control in the cell.
    indirect: how much it changes the other units' numerators in total, by helping to estimate the
        second-order correction.
    """

    numerators: Array
    denominators: Array
    control_weights: Array
    indirect: Array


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

    parts: Parts[_UnitTerms]
    panel: Panel
    design: Design
    checks_support: bool

    def effects_in(self, sets: Array, allows_one_treated: bool) -> tuple[list[Scalar], Array]:
        """Estimate the pooled effect in each set of cells, and the covariance of those effects.

        `sets` is a mask with a row for each set and a column for each cell.

        A variance cannot be estimated from a single unit. So with `checks_support`, the interval is
        unbounded if there is only one control or only one treated unit. `allows_one_treated`
        makes an exception for one treated unit with several controls. Its variance is then taken
        from the controls.
        """
        pooling = sparse.csc_array(sets.T.astype(float))
        parts = _terms_by_set(self.parts, lambda by_cell: by_cell @ pooling)
        effects = ratios_of_means(parts, self.design, denominators_are_weights=True)
        scalars = effects.scalars(self.design)
        covariance = effects.covariance()
        if not self.checks_support:
            return scalars, covariance
        scalars = [
            scalar.unbounded() if self.panel.has_side_in_one_cluster(cells) else scalar
            for scalar, cells in zip(scalars, sets, strict=True)
        ]
        has_one_treated = np.array([self.panel.has_lone_treated(cells) for cells in sets])
        if allows_one_treated and has_one_treated.any():
            # For those sets, replace the infinite standard error by one from the controls.
            return with_lone_treated(parts, scalars, covariance, has_one_treated)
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
    # This safeguard looks for effects with only one treated unit or only one control, whose usual
    # variance is not valid. Without it, such effects get no special handling.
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
    in_average = panel.is_pooled  # This marks the cells that enter the overall average.
    has_one_treated = checks_support and panel.has_lone_treated(in_average)
    study = _event_study(terms, times, cells_at_time, allows_one_treated=has_one_treated)
    if not has_one_treated:
        warn_of_cohort_mix(scores.sample_rows, average, findings)
        return {"event_study": study}
    findings.adjust("one treated unit", 1, LONE_TREATED)
    one_set = in_average[None]  # It is (1, cells).
    (lone_average,), _ = terms.effects_in(one_set, allows_one_treated=True)
    return {"event_study": study, "average": lone_average}


def _event_study(
    terms: _CellTerms, times: Array, cells_at_time: Array, allows_one_treated: bool
) -> EventStudy:
    """Pool the cells' effects by event time, by cohort and by calendar period.

    times: the distinct event times.
    cells_at_time (times, cells): marks the cells to pool at each event time.
    allows_one_treated: whether an event time with one treated unit takes its variance from the
        controls. Otherwise the safeguards, if they are on, make its interval unbounded.
    """
    panel = terms.panel
    effects, covariance = terms.effects_in(cells_at_time, allows_one_treated)
    # Each has an entry for every cell. Changes in the outcome are measured from the base period.
    start_period, period, base_period = panel.cell_periods
    base_times = {panel.since(cell.cohort, cell.base) for cell in panel.cells}
    return EventStudy(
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
    effects, covariance = terms.effects_in(cells_in_period, allows_one_treated=True)
    labels = tuple(panel.periods[period] for period in distinct)
    return PooledEffects(labels, tuple(effects), covariance)


def _terms_by_cell(scores: Scores, panel: Panel, correlation: float) -> Parts[_UnitTerms]:
    """Compute what each unit adds to the numerator and the denominator of every cell's effect.

    Both have a column for each cell, and the numerators include any second-order correction.
    `correlation` is the correlation between two units of one cluster.
    """
    # These carry the sampling error of the correction's coefficients into the cells' effects.
    gradients = None
    if scores.sample.correction is not None:
        gradients = total_by_batch(scores.by_cluster, _correction_gradients)

    def terms(piece: ScoredPiece) -> _UnitTerms:
        rows = piece.rows
        numerators, indirect = _corrected_numerators(piece, panel, gradients)
        noise = equal_noise(len(rows), correlation)
        # The numerators now include the correction, so it must not be counted again.
        chunk = replace(piece.chunk.as_basic_chunk(), noise=noise, correction=None)
        return _UnitTerms(
            **chunk.field_values(),
            numerators=numerators,
            denominators=panel.treated(rows).astype(float),
            control_weights=rows[CONTROL_WEIGHTS],
            indirect=indirect,
        )

    parts = scores.in_input_order.map(terms)
    if scores.sample.clustered:
        parts = parts.regrouped_by_cluster()
    return parts.cached()


def _corrected_numerators(
    piece: ScoredPiece, panel: Panel, gradients: Array | None
) -> tuple[Array, Array]:
    """Add any second-order correction to each unit's numerator in each cell.

    Also return each unit's indirect influence on each cell's sum of numerators: the unit moves the
    correction's coefficients, and they move every unit's numerator. `gradients` are the derivatives
    of those sums with respect to the coefficients. Both results are (units, cells).
    """
    correction = piece.chunk.correction
    numerators = piece.rows[NUMERATORS]
    indirect = np.zeros(numerators.shape)
    if correction is None or gradients is None:
        return numerators, indirect
    # Each outcome model serves one comparison of two means. A cell may be made of several
    # comparisons, so `np.add.at` adds each corrected model's column to the column of its cell.
    cell_of_model = panel.cell_of_comparison[correction.regressions.model_positions]
    numerators = numerators.copy()
    np.add.at(numerators.T, cell_of_model, correction.changes().T)
    np.add.at(indirect.T, cell_of_model, correction.influence_on_changes(gradients).T)
    return numerators, indirect


def _correction_gradients(batch: Chunk) -> Array:
    """Differentiate the second-order correction of the cells' numerators by its coefficients.

    The correction regresses each outcome model's residuals on a few covariates. It then changes
    each unit's numerator in that model's cell, by an amount that is linear in the regression's
    coefficients. This is the gradient of the weighted sum of those changes over the batch's units,
    with the shape (models, coefficients).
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


def _terms_by_set(parts: Parts[_UnitTerms], pool: Callable[[Array], Array]) -> Parts[RatioRows]:
    """Turn each unit's terms for single cells into its terms for sets of cells.

    A cell is the comparison of one cohort with its controls in one period. A set of them, such as
    all those at one event time, is pooled into one effect.

    `pool` turns an array with a column for each cell into one with a column for each set, by
    picking columns or by adding them up.
    """

    def by_set(by_cell: _UnitTerms) -> RatioRows:
        weight_as_treated = pool(by_cell.denominators)
        weight_as_control = pool(by_cell.control_weights)
        return RatioRows(
            **by_cell.field_values(Chunk),
            numerators=pool(by_cell.numerators),
            denominators=weight_as_treated,
            # These multiply the noise in each unit's outcome, and so give the degrees of freedom.
            y_coefficients=y_coefficients_of_difference(weight_as_treated, weight_as_control),
            # This is each unit's influence through the second-order correction's coefficients.
            indirect=pool(by_cell.indirect),
        )

    return parts.map(by_set).cached()


def _record_cells(
    parts: Parts[_UnitTerms], panel: Panel, design: Design, checks_support: bool, findings: Findings
) -> None:
    """Add each cell's effect and standard error to the table of cells in the findings.

    A cell is the comparison of one cohort with its controls in one period. `parts` holds each
    unit's terms in every cell. The cells are taken in batches, to save memory.

    With `checks_support`, the error is infinite if the treated or the controls are one cluster.
    """
    for first in range(0, len(panel.cells), TUNING.panel_cells_at_once):
        batch = slice(first, first + TUNING.panel_cells_at_once)
        pick_columns = itemgetter((slice(None), batch))  # It takes `array[:, batch]`.
        in_batch = _terms_by_set(parts, pick_columns)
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
