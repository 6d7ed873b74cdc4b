"""Evaluate treatment effects that were predicted by an outside model, using a fit's rows.

The outside model must not have been trained on those rows. Its predictions are compared with the
rows' pseudo-outcomes (scores), whose mean in any group of rows estimates that group's effect.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fwlearn.core.arrays import Array
from fwlearn.core.rows import ROW
from fwlearn.core.scored_chunk import ScoredChunk, ScoredPiece
from fwlearn.core.threads import single_threaded
from fwlearn.engine.curves.ranking import judge_ranking
from fwlearn.engine.scored import Scored
from fwlearn.errors import DataError
from fwlearn.questions.rules.arguments import one_for_each_row, used_rows_of
from fwlearn.store.records import Ranking, Result


def judge_predictions(result: Result, scored: Scored, predicted: Any) -> Ranking:
    """Estimate how well the `predicted` effects rank the rows, and how well they are calibrated.

    `predicted` has one value for each row of the table that was fitted. `result` and `scored` are
    that fit's results and its rows with their pseudo-outcomes.
    """
    if scored.score.standardisation or scored.score.quotient:
        raise DataError(
            "Predictions are judged against an effect for each row of one table. That takes a fit "
            "for everyone, such as CATE or SurvivalEffect with population='all'."
        )
    if np.isinf(result.average.std_error):
        raise DataError(
            "This fit has no information on the effect, so it can judge no predictions."
        )
    values = _as_numbers(predicted, scored)
    # Ties are broken on the scale of the scores, so the predictions are put on that scale.
    centre = np.nanmean(values)
    scale = (np.std(scored.scores.sample.y) or 1) / (np.nanstd(values) or 1)
    lengths = scored.pieces.map(lambda piece: piece.length).gather()
    by_piece = np.split((values - centre) * scale, np.cumsum(lengths)[:-1])

    def with_predictions(piece: ScoredPiece, piece_predictions: Array) -> ScoredChunk:
        chunk = scored.weighted_scores.noise.added_to(piece.chunk)
        # `judge_ranking` ranks the rows by the predictions in the field `candidates`.
        return replace(chunk, candidates=piece_predictions[piece.rows[ROW], None])

    parts = scored.pieces.map(with_predictions, by_piece)
    if scored.table.sample.clustered:
        parts = parts.regrouped_by_cluster()
    parts = parts.cached()
    design = scored.weighted_scores.design
    with single_threaded():
        ranking, _ = judge_ranking(
            parts, parts, design, result.average.df, allows_for_learning=False
        )
    # Convert the calibration slope back to the units of the user's predictions.
    return replace(ranking, calibration=ranking.calibration.rescaled(float(scale)))


def _as_numbers(predicted: Any, scored: Scored) -> Array:
    """Convert the user's predictions to an array with a number for each row of the input table.

    Rows that the fit did not use get NaN. It is an error if any other row lacks a finite number.
    """
    used = used_rows_of(scored)
    if np.ndim(predicted) == 2 and np.shape(predicted)[1] == 1:
        predicted = predicted.squeeze(1) if hasattr(predicted, "squeeze") else np.ravel(predicted)
    example = "predicted=model.predict(rows)"
    series = one_for_each_row(
        predicted, used.input_length, scored.table.index, "prediction", example
    )
    numbers = pd.to_numeric(series, errors="coerce").to_numpy(float, na_value=np.nan)
    values = np.full(len(numbers), np.nan)
    values[used.input_positions] = numbers[used.input_positions]
    lacking = np.sum(~np.isfinite(values[used.input_positions]))
    if lacking:
        raise DataError(
            f"The prediction is missing, or no number, in {lacking:,} of the rows used."
        )
    return values
