"""Compute every held-out row's pseudo-outcome, or score, and check the nuisance models.

Fitting those models and scoring the rows is the *first stage*. The *second stage* averages and
smooths the scores. A *piece* is one partition of the table, and a *repeat* is one random division
of the rows into folds.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fwlearn.backends.threads import Workers
from fwlearn.core.arrays import Array, complete_rows
from fwlearn.core.chunk import Chunk, Strata
from fwlearn.core.findings import CLIPPED, LACKS_OVERLAP, Findings
from fwlearn.core.influence import EstimatedTerm
from fwlearn.core.parts import Parts
from fwlearn.core.rows import BY, FOLDS, STRATUM, TARGET, Rows
from fwlearn.core.safeguards import Safeguard
from fwlearn.core.score import Score
from fwlearn.core.scored_chunk import ScoredChunk, ScoredPiece
from fwlearn.engine.curves.candidates import BASIS
from fwlearn.engine.scores.assess import assess, record_truncation
from fwlearn.engine.scores.baseline import BaselineSums
from fwlearn.engine.scores.counts import Counts, count_arms, record_arms
from fwlearn.engine.scores.imbalance import Imbalance, is_correctable
from fwlearn.engine.stages.adjust import ScoreStep, adjust_scores
from fwlearn.engine.stages.crossfit import CrossFit, HeldOut
from fwlearn.engine.support.doses import DoseOverlap
from fwlearn.engine.support.lone_levels import warn_of_lone_levels
from fwlearn.engine.tuning import TUNING
from fwlearn.errors import DataError
from fwlearn.intake.draw import Draw
from fwlearn.intake.prepare import Prepared
from fwlearn.intake.schema import Schema
from fwlearn.intake.tuning import TUNING as INTAKE_TUNING
from fwlearn.nuisances.base import Tallying
from fwlearn.nuisances.crude import Crude
from fwlearn.store.records import Baseline

MAJORITY = 0.5  # A flag whose mean over the repeats is above this was raised by most of them.


@dataclass(frozen=True)
class Scores:
    """These are the rows with their pseudo-outcomes, ready to be averaged and smoothed.

    by_cluster: all the rows, without their covariates, and arranged so that no cluster is divided
        between two partitions.
    in_input_order: the same rows in their input order, with their covariates and nuisances.
    estimated_term: the part of the pseudo-outcomes that was estimated from all the rows, such as a
        dose's mean predicted outcome. The intervals must allow for its error.
    sample: the rows on which the nuisance models were checked, with all their `by` columns. In
        memory they are all the rows, and on Dask a sample.
    sample_rows: the same rows as `sample`, with their covariates and nuisances.
    baseline: the table of the covariates in each arm, if there are arms.
    dose_overlap: for a dose with proxies, how far the curve rests on extrapolation.
    """

    by_cluster: Parts[ScoredChunk]
    in_input_order: Parts[ScoredPiece]
    estimated_term: EstimatedTerm | None
    sample: ScoredChunk
    sample_rows: Rows
    baseline: Baseline | None = None
    dose_overlap: DoseOverlap | None = None


class _PieceSummary(NamedTuple):
    """A summary is all that is kept of one piece of the table after its rows are scored.

    chunk: the scored rows, without their covariates.
    truncated_counts: for each nuisance, in how many rows it was truncated.
    arm_counts: the rows, events and lost outcomes in each arm.
    baseline_sums: the sums for the table of covariates, or 0 if there is no such table.
    crude_sums: the sums for the unadjusted comparison, or 0 if there is none.
    tallies: this piece's contribution to the diagnostics that need every row, and not just a
        sample. There is one entry for each nuisance that has such diagnostics.
    """

    chunk: ScoredChunk
    truncated_counts: dict[str, float]
    arm_counts: Counts
    baseline_sums: Array | int
    crude_sums: Array | int
    tallies: list[Any]


def score_rows(
    prepared: Prepared, nuisances: CrossFit, workers: Workers, findings: Findings
) -> Scores:
    """Score all the held-out rows, record the nuisances' diagnostics, and adjust the scores."""
    workers.step("Predicting held-out rows")
    with_counts = _score_and_count_arms(prepared, nuisances, workers)
    held_out = with_counts.map(lambda pair: pair[0])

    # The models are checked on a sample. In memory, that sample is all the rows.
    sample_pieces = _scored_sample(prepared, nuisances, held_out, workers)
    sample_rows = Rows.join([piece.rows for piece in sample_pieces])
    sample_score = Score.join([piece.score for piece in sample_pieces])
    imbalance = _imbalance(prepared, nuisances, sample_rows, sample_score, workers)

    # Drop the rows' covariates, once every diagnostic that needs them has been recorded.
    as_chunk = partial(
        _as_chunk,
        schema=prepared.schema,
        strata=prepared.strata,
        typical_by=_typical_by(prepared),
        imbalance=imbalance,
    )
    summaries, row_count, baseline = _summarise_and_check(
        prepared, with_counts, as_chunk, sample_rows, sample_score, findings
    )
    summaries.threads = workers.count if prepared.rows.is_local else 1

    # Make the adjustments that need sums over all the rows, such as the second-order correction.
    workers.step("Smoothing")
    sample = Chunk.join([replace(as_chunk(piece), x=piece.rows[BY]) for piece in sample_pieces])
    error_factor = findings.std_error_factor  # It widens intervals for weak instruments or proxies.
    by_cluster = _chunks_by_cluster(summaries, error_factor, sample.clustered)
    adjusted = adjust_scores(prepared, by_cluster, sample, imbalance, row_count, findings)
    # The same adjustments are made to the rows in their input order, which keep their covariates.
    adjust_piece = partial(
        _adjusted_piece, as_chunk=as_chunk, error_factor=error_factor, steps=adjusted.steps
    )

    # Only a dose's scores have an estimated term, which is the mean prediction at that dose.
    estimated_term = None if prepared.schema.learns_basis else adjusted.standardised_mean
    return Scores(
        by_cluster=adjusted.parts,
        in_input_order=held_out.map(adjust_piece, prepared.lengths),
        estimated_term=estimated_term,
        sample=adjusted.sample,
        sample_rows=sample_rows,
        baseline=baseline,
        dose_overlap=adjusted.dose_overlap,
    )


def _score_and_count_arms(
    prepared: Prepared, nuisances: CrossFit, workers: Workers
) -> Parts[tuple[HeldOut, Counts]]:
    """Pair each piece's scored rows with its counts of the rows and events in each arm."""
    request = prepared.request
    score = partial(nuisances.score, run=workers.run if prepared.rows.is_local else None)
    # The counts come from the unscored rows, since scoring drops any that were only trained on.
    return prepared.rows.map(lambda rows: (score(rows), count_arms(rows, request)))


def _scored_sample(
    prepared: Prepared, nuisances: CrossFit, held_out: Parts[HeldOut], workers: Workers
) -> list[HeldOut]:
    """Return the scored rows on which the nuisance models are checked.

    In memory they are all of `held_out`. On Dask they are a sample, which is scored here.
    """
    if prepared.rows.is_local:
        return held_out.gather()
    return [nuisances.score(_dask_sample(prepared), workers.run)]


def _summarise_and_check(
    prepared: Prepared,
    with_counts: Parts[tuple[HeldOut, Counts]],
    as_chunk: Callable[[HeldOut], ScoredChunk],
    sample_rows: Rows,
    sample_score: Score,
    findings: Findings,
) -> tuple[Parts[_PieceSummary], int, Baseline | None]:
    """Summarise each piece of the table, and record the diagnostics of the data and the models.

    Return the summaries, the number of rows, and any table of the covariates in each arm.

    with_counts: each piece's scored rows, and its counts of the rows and events in each arm.
    as_chunk: puts scored rows in the form that a summary keeps, without their covariates.
    sample_rows, sample_score: the rows on which the models are checked, and their scores.
    """
    baseline = BaselineSums.of(prepared)
    crude = prepared.request.estimand._applicable_analyses().crude  # The unadjusted estimator.
    # These nuisances have diagnostics that must count every row, and not just a sample.
    tallying = [each for each in prepared.nuisances.values() if isinstance(each, Tallying)]
    summarise = partial(
        _summarise, as_chunk=as_chunk, baseline=baseline, crude=crude, tallying=tallying
    )
    # On Dask, this one pass over the table predicts the rows and takes every sum of them.
    summaries = with_counts.map(summarise).cached()
    row_count, truncated_counts, arm_counts, baseline_sums, crude_sums = summaries.total(
        _additive_parts
    )

    record_arms(arm_counts, findings)
    crude_estimates = crude.estimates(crude_sums) if crude else {}
    for name, estimate in crude_estimates.items():
        findings.record_number("crude", name, estimate)
    for name, count in truncated_counts.items():
        record_truncation(name, count, row_count, sample_rows, findings)
    # Record how well each model fits, and warn of covariate levels that have no rows in some arm.
    assess(sample_rows, prepared, findings)
    warn_of_lone_levels(sample_rows, sample_score, findings)
    _report_tallies(tallying, summaries, sample_rows, findings)

    covariate_table = baseline.table(baseline_sums, sample_rows) if baseline else None
    return summaries, row_count, covariate_table


def _chunks_by_cluster(
    summaries: Parts[_PieceSummary], error_factor: float, is_clustered: bool
) -> Parts[ScoredChunk]:
    """Take the scored rows out of the summaries, with no cluster divided between two partitions.

    The rows are given `error_factor`, which widens standard errors for weak instruments or proxies.
    """
    chunks = summaries.map(lambda summary: replace(summary.chunk, std_error_factor=error_factor))
    return chunks.regrouped_by_cluster().cached() if is_clustered else chunks


def _adjusted_piece(
    piece: HeldOut,
    length: int,
    as_chunk: Callable[[HeldOut], ScoredChunk],
    error_factor: float,
    steps: Sequence[ScoreStep],
) -> ScoredPiece:
    """Adjust the scores of one piece of the table, keeping its covariates and its order of rows.

    length: how many rows the piece had in the user's table.
    as_chunk: puts the scored rows in the form that `steps` take.
    error_factor: the multiplier of standard errors that allows for weak instruments or proxies.
    steps: the adjustments to make in turn, such as the second-order correction.
    """
    chunk = replace(as_chunk(piece), std_error_factor=error_factor)
    for step in steps:
        chunk = step(chunk)
    return ScoredPiece(piece.rows, chunk, length)


def _summarise(
    with_counts: tuple[HeldOut, Counts],
    as_chunk: Callable[[HeldOut], ScoredChunk],
    baseline: BaselineSums | None,
    crude: Crude | None,
    tallying: Sequence[Tallying],
) -> _PieceSummary:
    """Compute every count and sum that needs one piece's covariates, so that they can be freed."""
    held_out, arm_counts = with_counts
    rows = held_out.rows
    return _PieceSummary(
        chunk=as_chunk(held_out),
        truncated_counts=_truncated_counts(rows.study_rows()),
        arm_counts=arm_counts,
        baseline_sums=baseline(rows) if baseline else 0,
        crude_sums=crude.sums(rows.study_rows()) if crude else 0,
        tallies=[nuisance.tally(rows) for nuisance in tallying],
    )


def _additive_parts(summary: _PieceSummary) -> tuple[Any, ...]:
    """Return a piece's number of rows, and the parts of its summary that add up over pieces."""
    return (
        len(summary.chunk),
        summary.truncated_counts,
        summary.arm_counts,
        summary.baseline_sums,
        summary.crude_sums,
    )


def _report_tallies(
    tallying: Sequence[Tallying], summaries: Parts[_PieceSummary], rows: Rows, findings: Findings
) -> None:
    """Report the nuisances' diagnostics that need every row, and not just a sample.

    `tallying` lists the nuisances that have such diagnostics. Each is handed the counts, or
    *tallies*, that it took from every piece of the table.
    """
    by_piece = summaries.map(lambda summary: summary.tallies).gather()
    for position, nuisance in enumerate(tallying):
        nuisance.report([tallies[position] for tallies in by_piece], rows, findings)


def _imbalance(
    prepared: Prepared, nuisances: CrossFit, rows: Rows, score: Score, workers: Workers
) -> Imbalance | None:
    """Find which outcome models need the second-order correction, or return None if none does.

    That correction removes the bias that is left where the weights fail to balance the covariates.
    The balance is tested on a random draw of the table's rows, which is the same in memory and on
    Dask. `rows` are the held-out rows that have been scored so far, and `score` is their score.
    """
    # In a saturated fit the nuisances are plain means in each group, which leave no imbalance.
    if Safeguard.SECOND_ORDER not in prepared.request.safeguards or prepared.saturated:
        return None
    if not is_correctable(score):
        return None
    draw = Draw.of(
        TUNING.balance_rows, prepared.used_count, prepared.table_summary.target_row_count, seed=0
    )
    is_subsampled = prepared.train_rows != 0  # A limit of 0 means that all rows were trained on.
    if is_subsampled and not prepared.rows.is_local:
        # On Dask, `rows` is then only a sample. So the draw is made from the table, and scored.
        held_out = nuisances.score(draw.gathered(prepared.rows), workers.run)
        return Imbalance.of(held_out.rows, held_out.score)
    return Imbalance.of(draw(rows), score.take(draw.includes(rows)))


def _dask_sample(prepared: Prepared) -> Rows:
    """Return the sample of a Dask table's rows on which the nuisance models are checked.

    They are usually the training sample. But a small `train_rows` is meant to save time in
    fitting, and must not make the diagnostics rough, so a larger sample is then drawn.
    """
    has_no_limit = prepared.train_rows == 0
    if has_no_limit or prepared.train_rows >= INTAKE_TUNING.dask_train_rows:
        # With several treated arms, the training sample is shared. It may include sites that this
        # fit's arm cannot use, which `prepared.rows` already leaves out.
        return prepared.rows_of_comparison(prepared.sample)
    draw = Draw.of(
        INTAKE_TUNING.dask_train_rows,
        prepared.used_count,
        prepared.table_summary.target_row_count,
        seed=0,
    )
    return draw.gathered(prepared.rows)


def _typical_by(prepared: Prepared) -> Array | None:
    """Choose typical `by` values, to model the score's variance in rows where `by` is missing.

    The rows that have every `by` value are sorted by the first `by` column, and the middle row's
    values are returned.

    The result is None if no `by` value is missing, or if the curve has a learned basis.
    """
    names = prepared.request.by
    if prepared.schema.learns_basis or not any(
        prepared.table_summary.summaries[name].missing_count for name in names
    ):
        return None
    x = prepared.sample[BY]
    complete = x[complete_rows(x)]
    if len(complete) < INTAKE_TUNING.few_units:
        raise DataError(
            f"Only {len(complete)} rows have a value of {' and '.join(map(repr, names))}, too few "
            "for a curve."
        )
    order = np.argsort(complete[:, 0])
    return complete[order[len(complete) // 2]]


def _as_chunk(
    part: HeldOut,
    schema: Schema,
    strata: Strata | None,
    typical_by: Array | None,
    imbalance: Imbalance | None,
) -> ScoredChunk:
    """Put held-out rows in the form needed for averaging and smoothing, without covariates.

    schema: how the columns were encoded.
    strata: the sizes of any strata of the survey or trial.
    typical_by: a typical row's `by` values, or None if the curve needs no such substitute. They
        replace all the `by` values of a row in which one or more is missing, so that its variance
        can be modelled.
    imbalance: which outcome models get the second-order correction for unbalanced covariates, or
        None if none does. Their residuals and regressors are kept, to be corrected later.
    """
    rows = part.rows
    no_columns = np.empty((len(rows), 0))
    x = no_columns if schema.learns_basis else rows[BY]
    has_by = None
    if typical_by is not None:
        has_by = complete_rows(x)
        x = np.where(has_by[:, None], x, typical_by)
    return ScoredChunk(
        x=x,
        y=part.score.value,
        weight=rows.weight,
        unit=rows.unit,
        clustered=rows.clustered,
        stratum=rows.values.get(STRATUM),
        strata=strata,
        score=_without_model_residuals(part.score),
        repeats=part.repeats,
        fold=rows[FOLDS][:, 0],
        candidates=rows.values.get(BASIS, no_columns),
        has_by=has_by,
        correction_inputs=None if imbalance is None else imbalance.uncorrected(rows, part.score),
        lacks_overlap=_lacks_overlap(part),
        is_sampled=~rows[TARGET] if schema.request.census else None,
    )


def _without_model_residuals(score: Score) -> Score:
    """Drop `score.residuals.by_model`, the record of each outcome model, to save memory.

    Only the second-order correction reads that record, and it has already copied what it needs.
    """
    if score.residuals is None:
        return score
    return replace(score, residuals=replace(score.residuals, by_model=None))


def _lacks_overlap(part: HeldOut) -> Array | None:
    """Mark the rows that lack overlap, or return None if the estimand has no such notion.

    A row lacks overlap if one of its fitted probabilities is almost zero in most repeats. That may
    be its probability of being in a needed arm, of having its outcome observed, or of being in the
    study.
    """
    rows = part.rows
    # Under a key that starts with `LACKS_OVERLAP`, a nuisance flags where its probability is almost
    # zero.
    keys = [LACKS_OVERLAP + name for name in ("propensity", "response", "study", "cohort_odds")]
    flags = [rows[key] for key in keys if key in rows.values]
    if LACKS_OVERLAP + "following" in rows.values:
        # Only the first visit counts, since later chances depend on what the treatment did.
        at_first_visit = rows[LACKS_OVERLAP + "following"][..., 0]
        flags.extend(at_first_visit.T)
    if not flags or not is_correctable(part.score):
        return None
    return np.max(flags, axis=0) > MAJORITY


def _truncated_counts(rows: Rows) -> dict[str, float]:
    """Count, for each nuisance, the rows in which it was truncated."""
    return {
        key.removeprefix(CLIPPED): float(flags.sum())
        for key, flags in rows.values.items()
        if key.startswith(CLIPPED)
    }
