"""Find the outcome's range, and turn the scores' modelled variances into precision weights.

The model of the variances is in `inference/noise.py`. A *score* is a row's pseudo-outcome. An
*overview* summarises all the rows, and holds a sample of them.
"""

from typing import cast

import numpy as np

from fwlearn.core.bounds import Bounds
from fwlearn.core.parts import Parts
from fwlearn.core.scored_chunk import ScoredChunk
from fwlearn.engine.scores.ratios import denominator_weight
from fwlearn.inference.noise import NoiseModel, outcome_of, residual_mask
from fwlearn.series.overview import Overview
from fwlearn.series.precision import Precision, inverse_mean_weights


def outcome_bounds(parts: Parts[ScoredChunk]) -> Bounds:
    """Find the range that the outcome can take.

    The observed minimum or maximum is taken as a bound if many rows equal it, as when many pupils
    get full marks. Otherwise the lower bound is 0 if no outcome is negative, and the upper bound is
    1 if all lie between 0 and 1. Any other end of the range is infinite.

    Limits that the estimand declares override these rules in only two cases. One is a declaration
    that the outcome is unbounded at both ends. The other is a constant outcome, whose values say
    nothing about its range.
    """

    def extremes(chunk: ScoredChunk) -> tuple[float, float, int, int, int]:
        y = outcome_of(chunk)[residual_mask(chunk)]
        least = y.min(initial=np.inf)
        most = y.max(initial=-np.inf)
        return least, most, np.sum(y == least), np.sum(y == most), len(y)

    by_piece = np.array(parts.map(extremes).gather())
    # Each of these has an entry for every piece of the table.
    minima, maxima, counts_at_minima, counts_at_maxima, row_counts = by_piece.T
    least = minima.min()
    most = maxima.max()
    declared_limits = parts.from_first_piece(lambda chunk: chunk.score.reliability.outcome_range)
    if declared_limits:
        is_constant = least == most
        is_declared_unbounded = np.isinf(declared_limits).all()
        if is_constant or is_declared_unbounded:
            return Bounds(*declared_limits)
    rows_at_minimum = counts_at_minima[minima == least].sum()
    rows_at_maximum = counts_at_maxima[maxima == most].sum()
    return Bounds.of(least, most, rows_at_minimum, rows_at_maximum, row_counts.sum())


def precision_weights(model: NoiseModel, overview: Overview) -> Precision:
    """Return precision weights, so that the less noisy rows count more in fitting the curve.

    Each weight is 1 / the scores' modelled variance, smoothed over the `by` columns. The weights
    are all 1 if `by` has no numeric column, or if the rows have no modelled variance.

    Some estimands are ratios. The effect on the treated, for example, divides by d, the probability
    of treatment given `by`. A ratio's rows are already weighted by d. So the weights returned for a
    ratio are 1 / (variance * d), which makes the overall weight 1 / variance.
    """
    rows = cast(ScoredChunk, overview.sample)
    if not model.columns.numeric or rows.noise is None:
        return Precision()
    existing_weight = denominator_weight(rows)  # This is d for a ratio, and otherwise 1.
    variances = model.score_variances(overview) * existing_weight
    # This smooths the variances, and returns weights of 1 / smoothed variance ** power.
    return inverse_mean_weights(model.columns, overview, rows, variances, power=1)
