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

LONE_TREATED_MESSAGE = (
    "An effect on a single treated unit or cluster takes it to be as noisy as a typical control "
    "(Donald and Lang 2007; Conley and Taber 2011)."
)


@dataclass(frozen=True, kw_only=True)
class _UnitTerms(Chunk):
    """This holds each unit's contribution to each cell's effect. The arrays are (units, cells).

    numerators: the unit's term in the numerator of the cell's effect.
    denominators: its term in the denominator, which is 1 if it is treated in the cell, or else 0.
    control_weights: its weight as a control in the cell.
    indirect: its influence through the second-order correction. The unit helps to fit that
        correction, which is added to the other units' numerators.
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
    checks_lone_units: whether to check for effects with only one treated unit, or only one control,
        whose variance cannot be estimated in the usual way. A single cluster counts as one unit.
    """

    parts: Parts[_UnitTerms]
    panel: Panel
    design: Design
    checks_lone_units: bool

    def effects_in(self, sets: Array, allows_one_treated: bool) -> tuple[list[Scalar], Array]:
        """Estimate the pooled effect in each set of cells, and the covariance of those effects.

        `sets` is a mask with a row for each set and a column for each cell.

        A variance cannot be estimated from a single unit. So with `checks_lone_units`, the interval
        is unbounded if there is only one control or only one treated unit. `allows_one_treated`
        makes an exception for one treated unit with several controls. Its variance is then taken
        from the controls.
        """
        pooling = sparse.csc_array(sets.T.astype(float))
        parts = _terms_by_set(self.parts, lambda by_cell: by_cell @ pooling)
        effects = ratios_of_means(parts, self.design, denominators_are_weights=True)
        scalars = effects.scalars(self.design)
        covariance = effects.covariance()
        if not self.checks_lone_units:
            return scalars, covariance
        # First, every set with only one treated unit, or only one control, is made unbounded.
        scalars = [
            scalar.unbounded() if self.panel.has_side_in_one_cluster(cells) else scalar
            for scalar, cells in zip(scalars, sets, strict=True)
        ]
        # Then the exception is made. `has_lone_treated` means one treated unit and several
        # controls.
        is_exception = np.array([self.panel.has_lone_treated(cells) for cells in sets])
        if allows_one_treated and is_exception.any():
            return with_lone_treated(parts, scalars, covariance, is_exception)
        return scalars, covariance


def fit_event_study(
    scores: Scores, weighted_scores: WeightedScores, average: Scalar, findings: Findings
) -> dict[str, Any]:
    """Estimate the effect at each event time, in each cohort and in each period.

    Return a dictionary that holds these effects under "event_study". They are pooled from the
    cells' effects, which are recorded in the findings.

    If only one unit is treated, the standard error of `average` is not valid. The dictionary then
    also holds a replacement under "average", whose standard error comes from the controls.

    scores: the scored units, which hold their contributions to each cell's effect.
    weighted_scores: supplies only the sampling design and the correlation within clusters.
    average: the overall effect, as first estimated.
    """
    panel = panel_of(scores.sample_rows)
    # `findings.safeguards` holds the safeguards that are switched on. This one handles effects with
    # only one treated unit or only one control, whose usual variance is not valid.
    checks_lone_units = Safeguard.UNSUPPORTED in findings.safeguards
    parts = _terms_by_cell(scores, panel, weighted_scores.noise.correlation)
    terms = _CellTerms(
        parts=parts, panel=panel, design=weighted_scores.design, checks_lone_units=checks_lone_units
    )
    _record_cells(parts, panel, weighted_scores.design, checks_lone_units, findings)

    times = np.unique(panel.event_times)
    cells_at_time = panel.event_times == times[:, None]  # It is (times, cells).
    if checks_lone_units:
        cells_at_time = _without_single_control_cells(panel, cells_at_time, findings)
    in_average = panel.is_pooled  # This marks the cells that enter the overall average.
    has_one_treated = checks_lone_units and panel.has_lone_treated(in_average)
    study = _event_study(terms, times, cells_at_time, allows_one_treated=has_one_treated)
    if not has_one_treated:
        warn_of_cohort_mix(scores.sample_rows, average, findings)
        return {"event_study": study}
    # Record, among the safeguards that acted, that the variance is borrowed from the controls.
    findings.adjust("one treated unit", rows=1, effect=LONE_TREATED_MESSAGE)
    one_set = in_average[None]  # It is (1, cells).
    (lone_average,), _covariance = terms.effects_in(one_set, allows_one_treated=True)
    return {"event_study": study, "average": lone_average}


def _event_study(
    terms: _CellTerms, times: Array, cells_at_time: Array, allows_one_treated: bool
) -> EventStudy:
    """Pool the cells' effects by event time, by cohort and by calendar period.

    times: the distinct event times.
    cells_at_time (times, cells): marks the cells to pool at each event time.
    allows_one_treated: if true, an event time with only one treated unit takes its variance from
        the controls. If false, that event time gets an unbounded interval. This argument is ignored
        if the check for lone units, `terms.checks_lone_units`, is off.
    """
    panel = terms.panel
    effects, covariance = terms.effects_in(cells_at_time, allows_one_treated)
    # These three arrays have an entry for each cell. A cell's effect compares changes in the
    # outcome between two periods: the cell's `period`, and an untreated period that is called its
    # base.
    start_period, period, base_period = panel.cell_periods
    # These are the base periods' event times, such as -1.
    base_times = {panel.since(cell.cohort, cell.base) for cell in panel.cells}
    treated_counts, _ = panel.unit_counts.T  # The second column counts each cell's controls.
    return EventStudy(
        times=times,
        effects=tuple(effects),
        covariance=covariance,
        units=cells_at_time @ treated_counts,
        # An event time is a placebo if all its cells come before their base periods.
        placebo=tuple(bool((period < base_period)[cells].all()) for cells in cells_at_time),
        base=tuple(sorted(base_times)),
        along={
            "cohort": _effects_along(terms, pool_by=start_period),
            "time": _effects_along(terms, pool_by=period),
        },
        is_windowed=panel.is_windowed,  # This is true if the user chose the event times.
    )


def _effects_along(terms: _CellTerms, pool_by: Array) -> PooledEffects:
    """Estimate the effect in each cohort, or in each calendar period, by pooling cells.

    Only the cells that enter the overall average are used.

    pool_by (cells,): a period for each cell. Cells with the same value are pooled. For effects by
        cohort, pass the period in which each cell's cohort started. For effects by calendar period,
        pass the period in which each cell's effect is measured.
    """
    panel = terms.panel
    in_average = panel.is_pooled
    distinct = np.unique(pool_by[in_average])
    cells_in_pool = (pool_by == distinct[:, None]) & in_average  # It is (pools, cells).
    # A pool with only one treated unit, such as a cohort of one, takes its variance from the
    # controls.
    effects, covariance = terms.effects_in(cells_in_pool, allows_one_treated=True)
    labels = tuple(panel.periods[period] for period in distinct)
    return PooledEffects(labels, tuple(effects), covariance)


def _terms_by_cell(scores: Scores, panel: Panel, correlation: float) -> Parts[_UnitTerms]:
    """Compute what each unit adds to the numerator and the denominator of every cell's effect.

    Both have a column for each cell, and the numerators include any second-order correction. The
    result also holds each unit's weight as a control, and its influence through that correction.

    correlation: the correlation between the scores of two units in the same cluster. It goes into
        the noise model, which sets the degrees of freedom of the cells' intervals.
    """
    # These are the derivatives of the total correction with respect to its coefficients. They carry
    # the coefficients' sampling error into the cells' effects.
    gradients = None
    if scores.sample.correction is not None:
        gradients = total_by_batch(scores.by_cluster, _correction_gradients)

    def terms(piece: ScoredPiece) -> _UnitTerms:
        rows = piece.rows
        # `indirect` is how much a unit moves the other units' numerators, by helping to fit the
        # correction.
        numerators, indirect = _corrected_numerators(piece, panel, gradients)
        # For the degrees of freedom, all the units' outcomes are taken to be equally noisy.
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

    Also return each unit's indirect influence on each cell's sum of numerators. A unit has this
    influence because it moves the correction's coefficients, which move every unit's numerator.
    Both results are (units, cells).

    gradients (models, coefficients): for each corrected outcome model, the derivatives of its total
        correction with respect to its coefficients. It is None if there is no correction.
    """
    correction = piece.chunk.correction
    numerators = piece.rows[NUMERATORS]
    indirect = np.zeros(numerators.shape)
    if correction is None or gradients is None:
        return numerators, indirect
    # In a panel, a cell is one comparison of two groups. In repeated cross-sections it is three.
    # Comparison k has outcome model k.
    corrected_comparisons = correction.regressions.model_positions
    cell_of_model = panel.cell_of_comparison[corrected_comparisons]
    # Both of these are (units, models).
    changes = correction.changes()
    influences = correction.influence_on_changes(gradients)
    numerators = numerators.copy()
    for model, cell in enumerate(cell_of_model):
        numerators[:, cell] += changes[:, model]
        indirect[:, cell] += influences[:, model]
    return numerators, indirect


def _correction_gradients(batch: Chunk) -> Array:
    """Differentiate a batch's total second-order correction with respect to its coefficients.

    Correcting an outcome model changes each unit's numerator in one cell. The model's total is
    sum(sampling weight * change in the numerator), over the units of the batch. The result has a
    gradient for each model, so its shape is (models, coefficients).
    """
    assert batch.correction is not None
    return batch.correction.gradients_of_changes(batch.weight)


def _without_single_control_cells(panel: Panel, cells_at_time: Array, findings: Findings) -> Array:
    """Drop from each event time the cells whose controls are a single unit or cluster.

    The controls' variance cannot be estimated in such a cell. If all of an event time's cells are
    like that, they are kept. `cells_at_time` and the result are masks, with a row for each event
    time and a column for each cell.
    """
    # `with_several_controls` narrows one mask, but returns it whole if no cell would be left.
    kept = np.array([panel.with_several_controls(cells) for cells in cells_at_time])
    left_out = (cells_at_time & ~kept).any(axis=0)
    if left_out.any():
        treated_counts, _ = panel.unit_counts.T  # The second column counts each cell's controls.
        findings.adjust(
            "cells left out of the event study",
            treated_counts[left_out].sum(),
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
            **by_cell.field_values(Chunk),  # This copies the basic fields, such as the weights.
            numerators=pool(by_cell.numerators),
            denominators=weight_as_treated,
            # These are the coefficients of each unit's outcome, y, in the treated-minus-controls
            # difference. They are used to find the degrees of freedom.
            y_coefficients=y_coefficients_of_difference(weight_as_treated, weight_as_control),
            # A unit helps to fit any second-order correction, and so moves the other units'
            # numerators. This is the total of those moves.
            indirect=pool(by_cell.indirect),
        )

    return parts.map(by_set).cached()


def _record_cells(
    parts: Parts[_UnitTerms],
    panel: Panel,
    design: Design,
    checks_lone_units: bool,
    findings: Findings,
) -> None:
    """Add each cell's effect and standard error to the table of cells in the findings.

    A cell is the comparison of one cohort with its controls in one period. `parts` holds each
    unit's terms in every cell. The cells are taken in batches, to save memory.

    checks_lone_units: if true, a cell gets an infinite standard error when its treated units are a
        single cluster, or its controls are.
    """
    for first in range(0, len(panel.cells), TUNING.panel_cells_at_once):
        batch = slice(first, first + TUNING.panel_cells_at_once)
        pick_columns = itemgetter((slice(None), batch))  # It takes `array[:, batch]`.
        # Picking columns keeps this batch's cells separate, so that each gets an estimate.
        in_batch = _terms_by_set(parts, pick_columns)
        effects = ratios_of_means(in_batch, design, denominators_are_weights=True)
        with_errors = zip(effects.estimates, effects.std_errors(), strict=True)
        for position, (estimate, std_error) in enumerate(with_errors, start=first):
            cell = panel.cells[position]
            is_unsupported = checks_lone_units and panel.has_side_in_one_cluster(
                np.array([position])
            )
            treated_count, control_count = panel.unit_counts[position]
            findings.record(
                "cells",
                cohort=panel.periods[cell.cohort],
                time=panel.periods[cell.period],
                estimate=float(estimate),
                std_error=np.inf if is_unsupported else float(std_error),
                units=int(treated_count),
                controls=int(control_count),
                pooled=bool(panel.is_pooled[position]),  # Whether it enters the overall average.
            )
