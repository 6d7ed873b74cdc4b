"""A panel's effects by cell and by time since the start."""

from collections.abc import Callable
from dataclasses import replace
from operator import itemgetter
from typing import cast

import numpy as np
from scipy import stats

from fwlearn.core.arrays import Array
from fwlearn.core.chunk import Chunk, Noise
from fwlearn.core.findings import Findings
from fwlearn.core.notices import Code
from fwlearn.core.numeric import Numeric
from fwlearn.core.panel import CONTROL_WEIGHTS, NUMERATORS, START, Panel, panel_of
from fwlearn.core.parts import Parts, total_by_block
from fwlearn.core.rows import Rows
from fwlearn.core.safeguards import Safeguard
from fwlearn.core.scored_chunk import ScoredPiece
from fwlearn.engine.stages.score import Scores
from fwlearn.engine.support.information import Information
from fwlearn.inference.design import Design
from fwlearn.inference.estimates import Scalar
from fwlearn.inference.linearised import Linearised
from fwlearn.inference.means import RatioRows, ratios_of_means
from fwlearn.store.records import EventStudy

CELLS_AT_ONCE = 200  # a bound on cost: only their own variances are wanted
CLEAR = 0.01  # a p-value


def fit_event_study(
    scores: Scores, information: Information, average: Scalar, findings: Findings
) -> EventStudy:
    panel, design = panel_of(scores.judged), information.design
    guarded = Safeguard.UNSUPPORTED in findings.safeguards
    correlation = information.noise.correlation

    gradients = None
    if scores.sample.correction is not None:
        gradients = total_by_block(scores.parts, _gradients_of_cells)

    def terms(piece: ScoredPiece) -> RatioRows:
        rows, ones, correction = piece.rows, np.ones(len(piece.rows)), piece.chunk.correction
        chunk = replace(piece.chunk.plain(), noise=Noise(ones, ones, correlation), correction=None)
        numerators, indirect = rows[NUMERATORS], np.zeros(rows[NUMERATORS].shape)
        if correction is not None and gradients is not None:
            numerators = numerators.copy()
            numerators[:, correction.regressions.means] += correction.changes()
            indirect[:, correction.regressions.means] = correction.influence_on_changes(gradients)
        return RatioRows(
            **chunk.parts(),
            numerators=numerators,
            denominators=panel.treated(rows) * 1.0,
            noise_factors=rows[CONTROL_WEIGHTS],
            indirect=indirect,
        )

    parts = scores.pieces.map(terms)
    parts = (parts.whole_clusters() if scores.sample.clustered else parts).keep()
    _record_cells(parts, panel, design, guarded, findings)
    times = np.unique(panel.event_times)
    sets = panel.event_times == times[:, None]
    if guarded:
        sets = _with_several_controls(panel, sets, findings)
    effects = _effects(parts, lambda by_cell: by_cell @ (sets.T * 1.0), design)
    scalars = [
        scalar.unbounded() if guarded and panel.rests_on_one(cells) else scalar
        for scalar, cells in zip(effects.scalars(design), sets, strict=True)
    ]
    placebo = np.array([cell.period < cell.base for cell in panel.cells])
    study = EventStudy(
        times=times,
        effects=tuple(scalars),
        covariance=effects.covariance(),
        units=sets @ panel.counts[:, 0],
        placebo=tuple(bool(placebo[cells].all()) for cells in sets),
        base=tuple(sorted({panel.since(cell.cohort, cell.base) for cell in panel.cells})),
    )
    _warn_of_mix(scores.judged, average, findings)
    return study


def _with_several_controls(panel: Panel, sets: Array, findings: Findings) -> Array:
    """Leave the cells with one control out of each event time that has others."""
    kept = np.array([panel.with_several_controls(cells) for cells in sets])
    left_out = (sets & ~kept).any(axis=0)
    if left_out.any():
        findings.adjust(
            "cells left out of the event study",
            panel.counts[left_out, 0].sum(),
            f"The event study leaves out {left_out.sum():,} cells whose controls are a single "
            "unit or cluster, and so cannot show their variance.",
        )
    return kept


def _gradients_of_cells(block: Chunk) -> Array:
    assert block.correction is not None
    return block.correction.gradients_of_changes(block.weight)


def _effects(
    parts: Parts[RatioRows], pooled: Callable[[Array], Array], design: Design
) -> Linearised:
    """Estimate the effects in some sets of cells, whose columns `pooled` picks or adds up.

    The rows have a column for each cell, and hold their weights as controls in `noise_factors`.
    """

    def in_sets(by_cell: RatioRows) -> RatioRows:
        treated = pooled(by_cell.denominators)
        as_control = pooled(cast(Array, by_cell.noise_factors))
        return replace(
            by_cell,
            numerators=pooled(by_cell.numerators),
            denominators=treated,
            noise_factors=np.hypot(treated, as_control) * np.where(treated > 0, 1, -1),
            indirect=pooled(cast(Array, by_cell.indirect)),
        )

    return ratios_of_means(parts.map(in_sets).keep(), design, counted=True)


def _record_cells(
    parts: Parts[RatioRows], panel: Panel, design: Design, guarded: bool, findings: Findings
) -> None:
    for first in range(0, len(panel.cells), CELLS_AT_ONCE):
        some = slice(first, first + CELLS_AT_ONCE)
        effects = _effects(parts, itemgetter((slice(None), some)), design)
        for k, (estimate, error) in enumerate(
            zip(effects.estimates, effects.std_errors(), strict=True), first
        ):
            cell = panel.cells[k]
            findings.record(
                "cells",
                cohort=panel.periods[cell.cohort],
                time=panel.periods[cell.period],
                estimate=float(estimate),
                std_error=np.inf if guarded and panel.rests_on_one(np.array([k])) else float(error),
                units=int(panel.counts[k, 0]),
                controls=int(panel.counts[k, 1]),
                pooled=bool(panel.pooled[k]),
            )


def _warn_of_mix(rows: Rows, average: Scalar, findings: Findings) -> None:
    """If cohorts differ in their effects at the same `by`, and that moves a quadratic in `by`."""
    panel = panel_of(rows)
    treated = panel.treated(rows) & panel.pooled
    count = treated.sum(axis=1)
    effect = np.sum(rows[NUMERATORS] * treated, axis=1)[count > 0] / count[count > 0]
    rows, count = rows.only_modifiers().take(count > 0), count[count > 0]
    cohorts = rows[START][:, None] == np.unique(rows[START])[1:]
    if not (cohorts.size and rows.x.size):
        return
    x, root = Numeric.of(rows.x, rows.columns)(rows.x), np.sqrt(rows.weight * count)
    x = np.column_stack([np.ones(len(x)), x, x**2])

    def fitted(design: Array) -> tuple[Array, float, int]:
        coef, _, rank, _ = np.linalg.lstsq(design * root[:, None], effect * root, rcond=1e-9)
        return x @ coef[: x.shape[1]], np.sum((root * (effect - design @ coef)) ** 2), int(rank)

    (pooled, before, few), (within, after, many) = fitted(x), fitted(np.hstack([x, cohorts]))
    if not few < many < len(x):
        return
    ratio = (before - after) / (many - few) / max(after / (len(x) - many), 1e-300)
    moved = np.ptp(np.quantile(pooled - within, [0.05, 0.95]))
    if stats.f.sf(ratio, many - few, len(x) - many) < CLEAR and moved > 2 * average.std_error:
        findings.warn(
            Code.MIX_OF_COHORTS,
            "The curve may only reflect the mix of cohorts. They differ in their effects, and "
            f"their shares vary with {', '.join(rows.columns.names)}, which alone moves the curve "
            f"by about {moved:.2g}. If effects grow with time, compare like with like by "
            "event_time= (--event-time). Otherwise take one cohort= at a time.",
        )
