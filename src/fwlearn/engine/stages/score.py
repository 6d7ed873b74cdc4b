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
from fwlearn.engine.stages.adjust import AdjustedScores, ScoreStep, adjust_scores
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
    sample: the scored rows on which the nuisance models were checked. They keep their `by` columns,
        but not their covariates. In memory they are all the rows, and on Dask a sample.
    sample_rows: the covariates and the nuisances' predictions for the rows of `sample`.
    baseline: the table of the covariates in each arm, if there are arms.
    dose_overlap: how far the curve rests on extrapolation. It is measured only in proximal
        inference with a continuous treatment.
    """

    by_cluster: Parts[ScoredChunk]
    in_input_order: Parts[ScoredPiece]
    estimated_term: EstimatedTerm | None
    sample: ScoredChunk
    sample_rows: Rows
    baseline: Baseline | None = None
    dose_overlap: DoseOverlap | None = None


class _Totals(NamedTuple):
    """These are counts and sums over some of the table's rows. They add up over the pieces.

    row_count: the number of scored rows.
    truncated_counts: for each nuisance, in how many rows it was truncated.
    arm_counts: the rows, events and lost outcomes in each arm.
    baseline_sums: the sums for the table of covariates in each arm, or 0 if there is no such table.
    crude_sums: the sums for the unadjusted estimate, or 0 if there is no such estimate.
    """

    row_count: int
    truncated_counts: dict[str, float]
    arm_counts: Counts
    baseline_sums: Any
    crude_sums: Any


class _PieceSummary(NamedTuple):
    """A summary is all that is kept of one piece of the table after its rows are scored.

    chunk: the scored rows, without their covariates.
    totals: the piece's counts and sums, such as its number of rows in each arm.
    tallies: this piece's contribution to the diagnostics that need every row, such as an
        instrument's strength. There is one entry for each nuisance that has such diagnostics.
    """

    chunk: ScoredChunk
    totals: _Totals
    tallies: list[Any]


def score_rows(
    prepared: Prepared, nuisances: CrossFit, workers: Workers, findings: Findings
) -> Scores:
    """Score all the held-out rows, record the nuisances' diagnostics, and adjust the scores.

    An example of an adjustment is the second-order correction.
    """
    workers.step("Predicting held-out rows")
    with_counts = _score_and_count_arms(prepared, nuisances, workers)
    held_out = with_counts.map(lambda pair: pair[0])

    # The models are checked on a sample. In memory, that sample is all the rows.
    sample_pieces = _scored_sample(prepared, nuisances, held_out, workers)
    sample_rows = Rows.join([piece.rows for piece in sample_pieces])
    sample_score = Score.join([piece.score for piece in sample_pieces])
    # This lists the outcome models that need the second-order correction.
    imbalance = _imbalance(prepared, nuisances, sample_rows, sample_score, workers)

    # `as_chunk` will turn a scored piece into a chunk, which has no covariates.
    as_chunk = partial(
        _as_chunk,
        schema=prepared.schema,
        strata=prepared.strata,
        typical_by=_typical_by(prepared),  # These values stand in for missing `by` values.
        imbalance=imbalance,
    )
    # Each piece is reduced to its chunk and a few sums, from which the diagnostics are recorded.
    reduced_pieces, row_count, covariate_table = _summarise_and_check(
        prepared, with_counts, as_chunk, sample_rows, sample_score, findings
    )
    # In memory, later sums over the rows are shared among the workers' threads.
    reduced_pieces.threads = workers.count if prepared.rows.is_local else 1

    # Make the adjustments that need sums over all the rows, such as the second-order correction.
    workers.step("Smoothing")
    sample_chunk = _joined_with_by_columns(sample_pieces, as_chunk)
    std_error_factor = findings.std_error_factor  # It allows for weak instruments or proxies.
    by_cluster = _chunks_for_second_stage(reduced_pieces, std_error_factor, sample_chunk.clustered)
    adjusted = adjust_scores(prepared, by_cluster, sample_chunk, imbalance, row_count, findings)
    # The same adjustments are made to the rows in their input order, which keep their covariates.
    adjust_piece = partial(
        _adjusted_piece, as_chunk=as_chunk, std_error_factor=std_error_factor, steps=adjusted.steps
    )

    return Scores(
        by_cluster=adjusted.parts,
        in_input_order=held_out.map(adjust_piece, prepared.lengths),
        estimated_term=_estimated_term(adjusted, prepared.schema),
        sample=adjusted.sample,
        sample_rows=sample_rows,
        baseline=covariate_table,
        dose_overlap=adjusted.dose_overlap,
    )


def _joined_with_by_columns(
    pieces: Sequence[HeldOut], as_chunk: Callable[[HeldOut], ScoredChunk]
) -> ScoredChunk:
    """Join scored pieces into one chunk, whose `x` holds the rows' original `by` values.

    `as_chunk` turns one piece into a chunk. It may drop the `by` columns or fill in their missing
    values, so the originals are put back here.
    """
    return Chunk.join([replace(as_chunk(piece), x=piece.rows[BY]) for piece in pieces])


def _estimated_term(adjusted: AdjustedScores, schema: Schema) -> EstimatedTerm | None:
    """Return the estimated term whose sampling error is to be added to the intervals, if any.

    Only a dose-response curve has such a term, which is the mean prediction at each dose. With a
    learned basis, the term's error is not added, so the result is None.
    """
    if schema.learns_basis:
        return None
    return adjusted.standardised_mean  # This is None unless the treatment is a dose.


def _score_and_count_arms(
    prepared: Prepared, nuisances: CrossFit, workers: Workers
) -> Parts[tuple[HeldOut, Counts]]:
    """Score each piece's rows, and pair them with counts of the rows and events in each arm."""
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
    # Some nuisances have diagnostics that need sums, or *tallies*, over every row and not just a
    # sample. An example is an instrument's F statistic.
    tallying = [each for each in prepared.nuisances.values() if isinstance(each, Tallying)]
    summarise = partial(
        _summarise, as_chunk=as_chunk, baseline=baseline, crude=crude, tallying=tallying
    )
    # On Dask the scoring is lazy, so this one pass both scores the rows and takes all their sums.
    summaries = with_counts.map(summarise).cached()
    # Adding up the pieces gives a plain list, which is wrapped in `_Totals` again.
    totals = _Totals(*summaries.total(lambda summary: summary.totals))

    record_arms(totals.arm_counts, findings)
    crude_estimates = crude.estimates(totals.crude_sums) if crude else {}
    for name, estimate in crude_estimates.items():
        findings.record_number("crude", name, estimate)
    for name, count in totals.truncated_counts.items():
        record_truncation(name, count, totals.row_count, sample_rows, findings)
    # Record how well each model fits, and warn of covariate levels that have no rows in some arm.
    assess(sample_rows, prepared, findings)
    warn_of_lone_levels(sample_rows, sample_score, findings)
    _report_tallies(tallying, summaries, sample_rows, findings)

    covariate_table = baseline.table(totals.baseline_sums, sample_rows) if baseline else None
    return summaries, totals.row_count, covariate_table


def _chunks_for_second_stage(
    summaries: Parts[_PieceSummary], std_error_factor: float, is_clustered: bool
) -> Parts[ScoredChunk]:
    """Take the chunks of scored rows out of the summaries, ready to be averaged and smoothed.

    std_error_factor: the multiplier of standard errors that allows for weak instruments or proxies.
        It is stored on each chunk.
    is_clustered: whether the rows are in clusters. If so, they are rearranged so that each cluster
        lies within one partition.
    """
    chunks = summaries.map(
        lambda summary: replace(summary.chunk, std_error_factor=std_error_factor)
    )
    return chunks.regrouped_by_cluster().cached() if is_clustered else chunks


def _adjusted_piece(
    piece: HeldOut,
    length: int,
    as_chunk: Callable[[HeldOut], ScoredChunk],
    std_error_factor: float,
    steps: Sequence[ScoreStep],
) -> ScoredPiece:
    """Adjust the scores of one piece of the table, keeping its covariates and its order of rows.

    length: how many rows the piece had in the user's table, before any were dropped. It is only
        stored in the result.
    as_chunk: puts the scored rows in the form that `steps` take.
    std_error_factor: the multiplier of standard errors that allows for weak instruments or proxies.
    steps: the adjustments to make in turn, such as the second-order correction.
    """
    chunk = replace(as_chunk(piece), std_error_factor=std_error_factor)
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
    """Reduce one piece of the table to its scores and a few sums, so its covariates can be freed.

    with_counts: the piece's scored rows, and its counts of the rows and events in each arm.
    as_chunk: puts scored rows in the form that a summary keeps, without their covariates.
    baseline: computes the sums for the table of covariates in each arm, if there is such a table.
    crude: computes the sums for the unadjusted estimate, if there is one.
    tallying: the nuisances whose diagnostics need sums over every row.
    """
    held_out, arm_counts = with_counts
    rows = held_out.rows
    chunk = as_chunk(held_out)
    # A sum that is not wanted is 0, so that the pieces' totals can still be added up.
    totals = _Totals(
        row_count=len(chunk),
        truncated_counts=_truncated_counts(rows.study_rows()),
        arm_counts=arm_counts,
        baseline_sums=baseline(rows) if baseline else 0,
        crude_sums=crude.sums(rows.study_rows()) if crude else 0,
    )
    return _PieceSummary(chunk, totals, tallies=[nuisance.tally(rows) for nuisance in tallying])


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
    The balance is tested on a random draw of the table's rows.

    rows, score: held-out rows and their score. The draw is taken from these if they are the whole
        table. If they are only a sample, as on Dask, rows are drawn from the table and scored here.
    """
    # In a saturated fit the nuisances are plain means in each group, which leave no imbalance.
    if Safeguard.SECOND_ORDER not in prepared.request.safeguards or prepared.saturated:
        return None
    if not is_correctable(score):
        return None
    draw = _draw_of_about(TUNING.balance_rows, prepared)
    train_row_limit = prepared.train_rows  # A limit of 0 means no limit.
    if train_row_limit != 0 and not prepared.rows.is_local:
        # On Dask, the limit also makes `rows` a sample. So draw from the whole table.
        drawn_rows = draw.gathered(prepared.rows)
        held_out = nuisances.score(drawn_rows, workers.run)
        return Imbalance.of(held_out.rows, held_out.score)
    drawn_rows = draw(rows)
    is_drawn = draw.includes(rows)
    return Imbalance.of(drawn_rows, score.take(is_drawn))


def _draw_of_about(row_count: int, prepared: Prepared) -> Draw:
    """Plan a random draw of about `row_count` rows of the study, and as many of any target table.

    The seed is fixed, so the draw is the same in memory and on Dask.
    """
    target_row_count = prepared.table_summary.target_row_count
    return Draw.of(row_count, prepared.used_count, target_row_count, seed=0)


def _dask_sample(prepared: Prepared) -> Rows:
    """Return the sample of a Dask table's rows on which the nuisance models are checked.

    The sample is usually the one that trained the models. If the user limited `train_rows` to fewer
    than the default, a sample of the default size is drawn, so that the checks stay precise.
    """
    default_size = INTAKE_TUNING.dask_train_rows
    has_no_limit = prepared.train_rows == 0  # A limit of 0 means that all rows were trained on.
    if has_no_limit or prepared.train_rows >= default_size:
        # Several treated arms share one training sample. Keep only the rows that this fit's arm
        # can use in its comparison with the control.
        return prepared.rows_of_comparison(prepared.sample)
    draw = _draw_of_about(default_size, prepared)  # This only plans which rows to take.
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
    """Put held-out rows in the form needed for averaging and smoothing, and drop the covariates.

    schema: how the columns were encoded.
    strata: the sizes of any strata of the survey or trial.
    typical_by: stand-in `by` values for any row that has a missing `by` value. They let the noise
        model cover that row. Pass None if no stand-ins are needed.
    imbalance: which outcome models get the second-order correction, or None if none does. What the
        correction needs is copied into the chunk's `correction_inputs`.
    """
    rows = part.rows
    no_columns = np.empty((len(rows), 0))
    # A learned basis smooths on its models' predictions, and so needs no `by` columns.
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
        # This saves memory. Any residuals that are still needed go into `correction_inputs`.
        score=_without_model_residuals(part.score),
        repeats=part.repeats,
        fold=rows[FOLDS][:, 0],  # This is each row's fold in the first repeat.
        candidates=rows.values.get(BASIS, no_columns),  # These are a learned basis's predictions.
        has_by=has_by,
        correction_inputs=None
        if imbalance is None
        else imbalance.correction_inputs(rows, part.score),
        lacks_overlap=_lacks_overlap(part),
        # In a census, the target table lists a whole population, and so adds no sampling error.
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
    """Mark the rows that lack overlap, because a fitted probability is almost zero in most repeats.

    An example is a row's probability of being treated. The marks are used to report how much of the
    average is extrapolated.

    The result is None if no nuisance flags tiny probabilities. It is also None for some kinds of
    score (those that fail `is_correctable`), such as one whose weights are known by design.
    """
    flagged_shares = _shares_of_repeats_flagged(part.rows)
    if not flagged_shares or not is_correctable(part.score):
        return None
    return np.max(flagged_shares, axis=0) > MAJORITY


def _shares_of_repeats_flagged(rows: Rows) -> list[Array]:
    """Return the share of the repeats in which each row's fitted probability was almost zero.

    The list has an array (n,) for each probability that was fitted, such as the propensity. The
    shares are used to decide which rows lack overlap.
    """
    # These give the probabilities of being in an arm, of having an observed outcome, of being in
    # the study rather than the target table, and of being a panel's control.
    nuisance_names = ("propensity", "response", "study", "cohort_odds")
    # Each nuisance stored a 0/1 flag, which has already been averaged over the repeats.
    keys = [LACKS_OVERLAP + name for name in nuisance_names]
    shares = [rows[key] for key in keys if key in rows.values]

    # A study with visits has the probability of following each plan, as (n, plans, steps).
    following_key = LACKS_OVERLAP + "following"
    if following_key in rows.values:
        # Only the first step counts, since later probabilities depend on what the treatment did.
        at_first_step = rows[following_key][..., 0]
        shares.extend(at_first_step.T)  # This adds one array for each plan.
    return shares


def _truncated_counts(rows: Rows) -> dict[str, float]:
    """Count, for each nuisance, the rows in which it was truncated."""
    return {
        key.removeprefix(CLIPPED): float(flags.sum())
        for key, flags in rows.values.items()
        if key.startswith(CLIPPED)
    }
