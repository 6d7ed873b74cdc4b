"""Evaluate treatment effects that were predicted by an outside model, using a fit's rows.

The outside model must not have been trained on those rows. Its predictions are compared with the
rows' pseudo-outcomes (scores), whose mean in any group of rows estimates that group's effect.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fwlearn.core.arrays import Array
from fwlearn.core.parts import Parts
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
    # Each score must estimate its own row's effect. Two kinds do not. One averages predictions over
    # all the rows, as for a dose. The other is for a quotient of two means, such as an effect on
    # the treated.
    if scored.score.standardisation or scored.score.quotient:
        raise DataError(
            "Predictions are judged against an effect for each row of one table. That needs a "
            "fit for everyone, such as CATE or SurvivalEffect with population='all'."
        )
    if np.isinf(result.average.std_error):
        raise DataError(
            "This fit has no information on the effect, so it can judge no predictions."
        )
    values = _as_numbers(predicted, scored)
    # `judge_ranking` breaks ties by a tiny jitter, in proportion to the scores' standard deviation.
    # So the predictions are rescaled to have that standard deviation.
    score_spread = np.std(scored.scores.sample.y) or 1  # A spread of 0 is replaced by 1.
    prediction_spread = np.nanstd(values) or 1
    scale = score_spread / prediction_spread
    centre = np.nanmean(values)
    parts = _rows_with_predictions(scored, (values - centre) * scale)
    with single_threaded():
        ranking, _ = judge_ranking(
            parts=parts,
            weighted=parts,  # The calibration slope uses the same weights as the other measures.
            design=scored.weighted_scores.design,
            df=result.average.df,
            allows_for_learning=False,  # The outside model was not trained on these rows.
        )
    # Convert the calibration slope back to the units of the user's predictions.
    return replace(ranking, calibration=ranking.calibration.rescaled(float(scale)))


def _rows_with_predictions(scored: Scored, predictions: Array) -> Parts[ScoredChunk]:
    """Attach to each scored row its predicted effect, and the modelled variance of its score.

    `predictions` has a value for each row of the input table, even those that the fit did not use.
    """
    lengths = scored.pieces.map(lambda piece: piece.length).gather()
    by_piece = np.split(predictions, np.cumsum(lengths)[:-1])

    def with_predictions(piece: ScoredPiece, piece_predictions: Array) -> ScoredChunk:
        noise_model = scored.weighted_scores.noise
        chunk = noise_model.added_to(piece.chunk)  # This records the variances. No score changes.
        places_in_piece = piece.rows[ROW]  # These positions restart at 0 in each piece.
        # `judge_ranking` ranks the rows by the predictions in the field `candidates`.
        return replace(chunk, candidates=piece_predictions[places_in_piece, None])

    parts = scored.pieces.map(with_predictions, by_piece)
    if scored.table.sample.clustered:
        parts = parts.regrouped_by_cluster()
    return parts.cached()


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
