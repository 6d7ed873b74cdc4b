"""Score every held-out row, judge the first stage, and hand over what the second needs."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from fwlearn.core.arrays import Array, complete_rows
from fwlearn.core.chunk import Chunk, Strata
from fwlearn.core.findings import CLIPPED, Findings
from fwlearn.core.influence import Generated
from fwlearn.core.parts import Parts
from fwlearn.core.rows import BY, FOLDS, STRATUM, Rows
from fwlearn.core.score import ScoredChunk
from fwlearn.engine.backends.threads import Workers
from fwlearn.engine.curves.candidates import BASIS
from fwlearn.engine.intake.folds import FEW_UNITS
from fwlearn.engine.intake.prepare import Prepared
from fwlearn.engine.intake.schema import Schema
from fwlearn.engine.scores.assess import assess, record_truncation
from fwlearn.engine.scores.baseline import BaselineSums
from fwlearn.engine.scores.block_levels import without_block_levels
from fwlearn.engine.scores.counts import Counts, count_arms, record_arms
from fwlearn.engine.scores.standardisation import StandardisedMean
from fwlearn.engine.stages.crossfit import CrossFit, HeldOut
from fwlearn.engine.support.doses import DoseOverlap
from fwlearn.errors import DataError
from fwlearn.results.rows import ScoredPiece
from fwlearn.store.records import Baseline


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
    baseline, nuisances = BaselineSums.of(prepared), list(prepared.nuisances.values())
    as_chunk = partial(_as_chunk, schema=schema, strata=strata, stand_in=_stand_in(prepared))
    counted = prepared.rows.map(lambda rows: (score(rows), count_arms(rows, request)))
    held_out = counted.map(lambda pair: pair[0])

    def lean(pair: tuple[HeldOut, Counts]) -> tuple[Any, ...]:
        rows, chunk = pair[0].rows, as_chunk(pair[0])
        sums, tallies = baseline(rows) if baseline else 0, [own.tally(rows) for own in nuisances]
        return chunk, _clipped_counts(rows.of_study()), pair[1], sums, tallies

    kept = counted.map(lean).keep()
    used, clipped, counts, sums = kept.total(lambda piece: (len(piece[0]), *piece[1:4]))
    record_arms(counts, findings)
    judged = (
        held_out.gather()
        if local
        else [fitted.score(prepared.informing(prepared.sample), workers.run)]
    )
    judged_rows = Rows.join([part.rows for part in judged])
    for name, count in clipped.items():
        record_truncation(name, count, used, judged_rows, findings)
    assess(judged_rows, prepared, findings)
    tallies = zip(*kept.map(lambda piece: piece[4]).gather(), strict=True)
    for nuisance, own in zip(nuisances, tallies, strict=True):
        nuisance.report(list(own), judged_rows, findings)

    kept.threads = workers.count if local else 1
    workers.step("Smoothing")
    sample = Chunk.join([replace(as_chunk(part), x=part.rows[BY]) for part in judged])
    error_factor, standardised = findings.error_factor, None
    parts = kept.map(lambda pair: replace(pair[0], error_factor=error_factor))
    parts = parts.whole_clusters().keep() if sample.clustered else parts
    completed: Callable[[ScoredChunk], ScoredChunk] | None = None
    dose_overlap = None
    if sample.score.standardisation:
        modifiers = schema.by_columns.only(prepared.request.modifiers)
        standardised = StandardisedMean.of(parts, modifiers, schema.learned)
        completed = standardised.added_to
        if sample.score.standardisation.from_proxies:
            dose_overlap = DoseOverlap.of(parts, standardised, request.by.index(request.dose))
    elif sample.blocked and not sample.score.quotient:
        completed = without_block_levels(parts)
        sample = completed(sample)
    parts = parts.map(completed).keep() if completed else parts

    def piece(part: HeldOut, length: int) -> ScoredPiece:
        chunk = replace(as_chunk(part), error_factor=error_factor)
        return ScoredPiece(part.rows, completed(chunk) if completed else chunk, length)

    return Scores(
        parts,
        held_out.map(piece, prepared.lengths),
        None if schema.learned else standardised,
        sample,
        judged_rows,
        baseline.table(sums) if baseline else None,
        dose_overlap,
    )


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
    part: HeldOut, schema: Schema, strata: Strata | None, stand_in: Array | None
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
        score=part.score,
        repeats=part.repeats,
        fold=rows[FOLDS][:, 0],
        candidates=rows.values.get(BASIS, nothing),
        located=located,
    )


def _clipped_counts(rows: Rows) -> dict[str, float]:
    flags = {key: values for key, values in rows.values.items() if key.startswith(CLIPPED)}
    return {key.removeprefix(CLIPPED): float(values.sum()) for key, values in flags.items()}
