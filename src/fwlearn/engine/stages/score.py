"""Score every held-out row, judge the first stage, and hand over what the second needs."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from fwlearn.backends.threads import Workers
from fwlearn.core.arrays import Array, complete_rows
from fwlearn.core.chunk import Chunk, Strata
from fwlearn.core.columns import Columns
from fwlearn.core.findings import CLIPPED, SCARCE, Findings
from fwlearn.core.influence import Generated
from fwlearn.core.parts import Parts
from fwlearn.core.rows import BY, FOLDS, STRATUM, Rows
from fwlearn.core.safeguards import Safeguard
from fwlearn.core.score import Score
from fwlearn.core.scored_chunk import ScoredChunk, ScoredPiece
from fwlearn.engine.curves.candidates import BASIS
from fwlearn.engine.scores.arm_shares import assigned_by_cluster, with_arm_shares
from fwlearn.engine.scores.assess import assess, record_truncation
from fwlearn.engine.scores.baseline import BaselineSums
from fwlearn.engine.scores.block_levels import BLOCK_SHIFT, without_block_levels
from fwlearn.engine.scores.counts import Counts, count_arms, record_arms
from fwlearn.engine.scores.imbalance import Imbalance, is_correctable
from fwlearn.engine.scores.second_order import SecondOrder
from fwlearn.engine.scores.standardisation import StandardisedMean
from fwlearn.engine.stages.crossfit import CrossFit, HeldOut
from fwlearn.engine.support.doses import DoseOverlap
from fwlearn.engine.support.lone_levels import warn_of_lone_levels
from fwlearn.errors import DataError
from fwlearn.intake.draw import Draw
from fwlearn.intake.folds import FEW_UNITS
from fwlearn.intake.prepare import DASK_TRAIN_ROWS, Prepared
from fwlearn.intake.schema import Schema
from fwlearn.nuisances.base import Tallying
from fwlearn.store.records import Baseline

BALANCE_ROWS = 50_000  # in which the weights' balance is judged; a bound on cost


@dataclass(frozen=True)
class Scores:
    """parts: the rows, with each cluster whole.  pieces: the same in input order, with nuisances.

    generated: the part of the pseudo-outcomes that came from all rows, which intervals must count.
    """

    parts: Parts[ScoredChunk]
    pieces: Parts[ScoredPiece]
    generated: Generated | None
    sample: ScoredChunk  # the rows by which the first stage was judged, with all of `by`
    judged: Rows  # the same rows, with their covariates and nuisances
    baseline: Baseline | None = None
    dose_overlap: DoseOverlap | None = None


def score_rows(
    prepared: Prepared, fitted: CrossFit, workers: Workers, findings: Findings
) -> Scores:
    schema, strata, local = prepared.schema, prepared.strata, prepared.rows.local
    workers.step("Predicting held-out rows")
    score, request = partial(fitted.score, run=workers.run if local else None), prepared.request
    baseline = BaselineSums.of(prepared)
    nuisances = [each for each in prepared.nuisances.values() if isinstance(each, Tallying)]
    counted = prepared.rows.map(lambda rows: (score(rows), count_arms(rows, request)))
    held_out = counted.map(lambda pair: pair[0])
    judged = held_out.gather() if local else [fitted.score(_rows_to_judge(prepared), workers.run)]
    judged_rows = Rows.join([part.rows for part in judged])
    judged_score = Score.join([part.score for part in judged])
    imbalance = None
    if Safeguard.SECOND_ORDER in request.safeguards and not prepared.saturated:
        imbalance = _imbalance(prepared, fitted, judged_rows, judged_score, workers)
    as_chunk = partial(
        _as_chunk, schema=schema, strata=strata, stand_in=_stand_in(prepared), imbalance=imbalance
    )

    def lean(pair: tuple[HeldOut, Counts]) -> tuple[Any, ...]:
        rows, chunk = pair[0].rows, as_chunk(pair[0])
        sums, tallies = baseline(rows) if baseline else 0, [own.tally(rows) for own in nuisances]
        return chunk, _clipped_counts(rows.of_study()), pair[1], sums, tallies

    kept = counted.map(lean).keep()
    used, clipped, counts, sums = kept.total(lambda piece: (len(piece[0]), *piece[1:4]))
    record_arms(counts, findings)
    for name, count in clipped.items():
        record_truncation(name, count, used, judged_rows, findings)
    assess(judged_rows, prepared, findings)
    warn_of_lone_levels(judged_rows, judged_score, findings)
    tallies = zip(*kept.map(lambda piece: piece[4]).gather(), strict=True)
    for nuisance, own in zip(nuisances, tallies, strict=True):
        nuisance.report(list(own), judged_rows, findings)

    kept.threads = workers.count if local else 1
    workers.step("Smoothing")
    sample = Chunk.join([replace(as_chunk(part), x=part.rows[BY]) for part in judged])
    error_factor, standardised = findings.error_factor, None
    parts = kept.map(lambda pair: replace(pair[0], error_factor=error_factor))
    parts = parts.whole_clusters().keep() if sample.clustered else parts
    # Each step needs sums over all rows, and is then applied to any rows that are asked for.
    steps: list[Callable[[ScoredChunk], ScoredChunk]] = []
    modifiers = schema.by_columns.only(request.modifiers) if request.dose else Columns(())
    dose_overlap = None
    if imbalance is not None:
        second_order = SecondOrder.of(parts, imbalance, modifiers, schema.learned)
        second_order.record(used, findings)
        steps.append(second_order.applied_to)
        parts, sample = parts.map(steps[-1]).keep(), steps[-1](sample)
    if sample.score.standardisation:
        standardised = StandardisedMean.of(parts, modifiers, schema.learned)
        if sample.score.standardisation.proxy_part is not None:
            columns = Columns(()) if schema.learned else schema.by_columns
            dose_overlap = DoseOverlap.of(parts, columns, request.by.index(request.dose))
        steps.append(standardised.added_to)
        parts = parts.map(steps[-1]).keep()
    elif (
        sample.blocked
        and not sample.score.quotient
        and Safeguard.BLOCK_LEVELS in request.safeguards
    ):
        findings.adjust(Safeguard.BLOCK_LEVELS, used, BLOCK_SHIFT)
        steps.append(without_block_levels(parts))
        parts, sample = parts.map(steps[-1]).keep(), steps[-1](sample)
    if prepared.saturated or _is_cluster_trial(prepared, parts, sample):
        levels = schema.by_columns.levels if prepared.saturated else ()
        steps.append(with_arm_shares(parts, levels, in_sample=prepared.saturated))
        parts = parts.map(steps[-1]).keep()

    def piece(part: HeldOut, length: int) -> ScoredPiece:
        chunk = replace(as_chunk(part), error_factor=error_factor)
        for step in steps:
            chunk = step(chunk)
        return ScoredPiece(part.rows, chunk, length)

    return Scores(
        parts,
        held_out.map(piece, prepared.lengths),
        None if schema.learned else standardised,
        sample,
        judged_rows,
        baseline.table(sums) if baseline else None,
        dose_overlap,
    )


def _is_cluster_trial(prepared: Prepared, parts: Parts[ScoredChunk], sample: ScoredChunk) -> bool:
    """Say whether whole clusters make up two arms, whose means the models learned from others."""
    score = sample.score
    compares_two_means = score.target != "other" and len(score.arm_scores) == 2
    is_plain = not score.quotient and sample.stratum is None and prepared.folding.count > 1
    if Safeguard.SMALL_SAMPLE not in prepared.request.safeguards or not sample.clustered:
        return False
    return compares_two_means and is_plain and assigned_by_cluster(parts)


def _imbalance(
    prepared: Prepared, fitted: CrossFit, rows: Rows, score: Score, workers: Workers
) -> Imbalance | None:
    """Judge the balance on the same draw of all rows, in memory and on Dask."""
    if not is_correctable(score):
        return None
    draw = Draw.of(BALANCE_ROWS, prepared.used, prepared.census.in_target, seed=0)
    if prepared.train_rows and not prepared.rows.local:
        held_out = fitted.score(draw.gathered(prepared.rows), workers.run)
        return Imbalance.of(held_out.rows, held_out.score)
    return Imbalance.of(draw(rows), score.take(draw.includes(rows)))


def _rows_to_judge(prepared: Prepared) -> Rows:
    """Give the rows of a Dask table by which the first stage is judged. A small `train_rows` saves
    time in fitting, and must not make the diagnostics rough."""
    if not 0 < prepared.train_rows < DASK_TRAIN_ROWS:
        return prepared.informing(prepared.sample)
    draw = Draw.of(DASK_TRAIN_ROWS, prepared.used, prepared.census.in_target, seed=0)
    return draw.gathered(prepared.rows)


def _stand_in(prepared: Prepared) -> Array | None:
    """One row's `by`, if any row lacks a value that the curve needs."""
    names, x = prepared.request.by, prepared.sample[BY]
    if prepared.schema.learned or not any(prepared.census.extents[name].gaps for name in names):
        return None
    if len(complete := x[complete_rows(x)]) < FEW_UNITS:
        raise DataError(
            f"Only {len(complete)} rows have a value of {' and '.join(map(repr, names))}, too few "
            "for a curve."
        )
    return complete[np.argsort(complete[:, 0])[len(complete) // 2]]


def _as_chunk(
    part: HeldOut,
    schema: Schema,
    strata: Strata | None,
    stand_in: Array | None,
    imbalance: Imbalance | None,
) -> ScoredChunk:
    rows, nothing, located = part.rows, np.empty((len(part.rows), 0)), None
    x = nothing if schema.learned else rows[BY]
    if stand_in is not None:
        located = complete_rows(x)
        x = np.where(located[:, None], x, stand_in)
    return ScoredChunk(
        x,
        part.score.value,
        rows.weight,
        rows.unit,
        rows.clustered,
        stratum=rows.values.get(STRATUM),
        strata=strata,
        score=_without_fitted_means(part.score),
        repeats=part.repeats,
        fold=rows[FOLDS][:, 0],
        candidates=rows.values.get(BASIS, nothing),
        located=located,
        uncorrected=None if imbalance is None else imbalance.uncorrected(rows, part.score),
        unmatched=_unmatched(part),
    )


def _without_fitted_means(score: Score) -> Score:
    """Drop what only the second-order correction reads, and has copied as far as it needs to."""
    if score.residuals is None:
        return score
    return replace(score, residuals=replace(score.residuals, means=None))


def _unmatched(part: HeldOut) -> Array | None:
    """Mark the rows that most splits gave next to no chance of an arm, a response or the study."""
    keys = [SCARCE + name for name in ("propensity", "response", "study", "cohort_odds")]
    flags = [part.rows[key] for key in keys if key in part.rows.values]
    if SCARCE + "following" in part.rows.values:
        # Only the start counts, since later chances depend on what the treatment did.
        flags.extend(part.rows[SCARCE + "following"][..., 0].T)
    return np.max(flags, axis=0) > 0.5 if flags and is_correctable(part.score) else None


def _clipped_counts(rows: Rows) -> dict[str, float]:
    flags = {key: values for key, values in rows.values.items() if key.startswith(CLIPPED)}
    return {key.removeprefix(CLIPPED): float(values.sum()) for key, values in flags.items()}
