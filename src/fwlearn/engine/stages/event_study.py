"""Estimate a panel's effects in each cell, and at each time since the treatment's start.

A cell is one cohort in one period. An event time pools the cells at the same time since the start.
"""

from collections.abc import Callable
from dataclasses import replace
from operator import itemgetter
from typing import cast

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.chunk import Chunk, Noise
from fwlearn.core.findings import Findings
from fwlearn.core.panel import CONTROL_WEIGHTS, NUMERATORS, Panel, panel_of
from fwlearn.core.parts import Parts, total_by_block
from fwlearn.core.safeguards import Safeguard
from fwlearn.core.scored_chunk import ScoredPiece
from fwlearn.engine.stages.cohort_mix import warn_of_cohort_mix
from fwlearn.engine.stages.score import Scores
from fwlearn.engine.support.information import Information
from fwlearn.engine.tuning import TUNING
from fwlearn.inference.design import Design
from fwlearn.inference.estimates import Scalar
from fwlearn.inference.linearised import Linearised
from fwlearn.inference.means import RatioRows, ratios_of_means
from fwlearn.store.records import EventStudy


def fit_event_study(
    scores: Scores, information: Information, average: Scalar, findings: Findings
) -> EventStudy:
    """Estimate the effect at each event time, and record each cell's effect in the findings."""
    panel = panel_of(scores.sample_rows)
    design = information.design
    checks_support = Safeguard.UNSUPPORTED in findings.safeguards
    parts = _terms_by_cell(scores, panel, information.noise.correlation)
    _record_cells(parts, panel, design, checks_support, findings)

    times = np.unique(panel.event_times)
    cells_at_time = panel.event_times == times[:, None]  # It is (times, cells).
    if checks_support:
        cells_at_time = _with_several_controls(panel, cells_at_time, findings)
    pooling = cells_at_time.T.astype(float)
    effects = _pooled_effects(parts, lambda by_cell: by_cell @ pooling, design)
    scalars = [
        scalar.unbounded() if checks_support and panel.rests_on_one(cells) else scalar
        for scalar, cells in zip(effects.scalars(design), cells_at_time, strict=True)
    ]

    is_placebo = np.array([cell.period < cell.base for cell in panel.cells])
    base_times = {panel.since(cell.cohort, cell.base) for cell in panel.cells}
    study = EventStudy(
        times=times,
        effects=tuple(scalars),
        covariance=effects.covariance(),
        units=cells_at_time @ panel.counts[:, 0],
        placebo=tuple(bool(is_placebo[cells].all()) for cells in cells_at_time),
        base=tuple(sorted(base_times)),
    )
    warn_of_cohort_mix(scores.sample_rows, average, findings)
    return study


def _terms_by_cell(scores: Scores, panel: Panel, correlation: float) -> Parts[RatioRows]:
    """Return each unit's numerator and denominator in every cell, with any correction.

    The terms have a column for each cell. `noise_factors` holds the units' weights as controls,
    until `_pooled_effects` makes true noise factors of them. `correlation` is that within clusters.
    """
    gradients = None
    if scores.sample.correction is not None:
        gradients = total_by_block(scores.parts, _gradients_of_cells)

    def terms(piece: ScoredPiece) -> RatioRows:
        rows = piece.rows
        correction = piece.chunk.correction
        numerators = rows[NUMERATORS]
        indirect = np.zeros(numerators.shape)
        if correction is not None and gradients is not None:
            corrected_cells = correction.regressions.means
            numerators = numerators.copy()
            numerators[:, corrected_cells] += correction.changes()
            indirect[:, corrected_cells] = correction.influence_on_changes(gradients)
        ones = np.ones(len(rows))
        even_noise = Noise(variance=ones, scale=ones, correlation=correlation)
        chunk = replace(piece.chunk.plain(), noise=even_noise, correction=None)
        return RatioRows(
            **chunk.field_values(),
            numerators=numerators,
            denominators=panel.treated(rows).astype(float),
            noise_factors=rows[CONTROL_WEIGHTS],
            indirect=indirect,
        )

    parts = scores.pieces.map(terms)
    if scores.sample.clustered:
        parts = parts.whole_clusters()
    return parts.keep()


def _gradients_of_cells(block: Chunk) -> Array:
    """Return how each corrected cell's total moves with the coefficients of its correction."""
    assert block.correction is not None
    return block.correction.gradients_of_changes(block.weight)


def _with_several_controls(panel: Panel, cells_at_time: Array, findings: Findings) -> Array:
    """Leave the cells with one control out of each event time that has other cells."""
    kept = np.array([panel.with_several_controls(cells) for cells in cells_at_time])
    left_out = (cells_at_time & ~kept).any(axis=0)
    if left_out.any():
        findings.adjust(
            "cells left out of the event study",
            panel.counts[left_out, 0].sum(),
            f"The event study leaves out {left_out.sum():,} cells whose controls are a single "
            "unit or cluster, and so cannot show their variance.",
        )
    return kept


def _pooled_effects(
    parts: Parts[RatioRows], pool: Callable[[Array], Array], design: Design
) -> Linearised:
    """Estimate the effect in each of some sets of cells.

    `parts` come from `_terms_by_cell`. `pool` turns an array with a column for each cell into one
    with a column for each set, by picking columns or by adding them up.
    """

    def in_sets(by_cell: RatioRows) -> RatioRows:
        as_treated = pool(by_cell.denominators)
        as_control = pool(cast(Array, by_cell.noise_factors))
        sign = np.where(as_treated > 0, 1, -1)
        return replace(
            by_cell,
            numerators=pool(by_cell.numerators),
            denominators=as_treated,
            noise_factors=np.hypot(as_treated, as_control) * sign,
            indirect=pool(cast(Array, by_cell.indirect)),
        )

    return ratios_of_means(parts.map(in_sets).keep(), design, denominators_are_weights=True)


def _record_cells(
    parts: Parts[RatioRows], panel: Panel, design: Design, checks_support: bool, findings: Findings
) -> None:
    """Add each cell's effect and standard error to the table of cells in the findings.

    With `checks_support`, the error is infinite if the treated or the controls are one cluster.
    """
    for first in range(0, len(panel.cells), TUNING.panel_cells_at_once):
        batch = slice(first, first + TUNING.panel_cells_at_once)
        pick_columns = itemgetter((slice(None), batch))
        effects = _pooled_effects(parts, pick_columns, design)
        with_errors = zip(effects.estimates, effects.std_errors(), strict=True)
        for position, (estimate, std_error) in enumerate(with_errors, start=first):
            cell = panel.cells[position]
            is_unsupported = checks_support and panel.rests_on_one(np.array([position]))
            treated_count, control_count = panel.counts[position]
            findings.record(
                "cells",
                cohort=panel.periods[cell.cohort],
                time=panel.periods[cell.period],
                estimate=float(estimate),
                std_error=np.inf if is_unsupported else float(std_error),
                units=int(treated_count),
                controls=int(control_count),
                pooled=bool(panel.pooled[position]),
            )
