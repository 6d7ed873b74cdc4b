"""Shrink the slopes of a curve on a learned basis, by a prior on their sum.

Regress the held-out pseudo-outcomes on a model's predicted effects. If the model has found real
variation in the effect, the slope is near 1. If it has fitted only noise, the slope is 0. The prior
is a mixture of these two cases.

The basis is the held-out predictions of a few models of the effect, called *candidates*. The *final
fit* regresses the pseudo-outcomes on them, and may weight the rows by their overlap.
"""

from dataclasses import replace

import numpy as np
from scipy.special import expit

from fwlearn.core.arrays import Array
from fwlearn.core.parts import Parts, total_by_batch
from fwlearn.core.scored_chunk import ScoredChunk
from fwlearn.engine.tuning import TUNING
from fwlearn.inference.curve import Curve


def tested_share(parts: Parts[ScoredChunk], weighted: Parts[ScoredChunk]) -> float:
    """Return the fraction of the predicted effects' variation that the data can test.

    A row's predicted effect is the mean of the candidates' predictions. The curve regresses the
    scores on those predictions. It may give little weight to rows with poor overlap, and so cannot
    test the predictions there.

    Let c be the mean predicted effect under the curve's weights, and D = (predicted effect - c)^2.
    The fraction, which is capped at 1, is

        (mean of D under the curve's weights) / (mean of D under the sampling weights).

    So the fraction is small if the most extreme predictions are in rows that get little weight.

    parts: the rows with their sampling weights.
    weighted: the same rows with the weights that are used to fit the curve.
    """
    mean, mean_square = _moments_of_prediction(parts)
    tested_mean, tested_mean_square = _moments_of_prediction(weighted)
    # This is the mean squared distance from `tested_mean`, under the sampling weights.
    around_tested_mean = mean_square - 2 * mean * tested_mean + tested_mean**2
    tested_variance = max(tested_mean_square - tested_mean**2, 0)
    if tested_variance < around_tested_mean:
        return float(tested_variance / around_tested_mean)
    return 1.0


def _moments_of_prediction(parts: Parts[ScoredChunk]) -> Array:
    """Return the weighted mean and mean square of the rows' predicted effects.

    A row's predicted effect is the plain mean of the predictions of the learned basis's models (the
    candidates).
    """

    def sums_of_powers(batch: ScoredChunk) -> Array:
        prediction = batch.candidates.mean(axis=1, keepdims=True)
        powers = prediction ** np.arange(3)  # The columns are 1, prediction and prediction^2.
        return batch.weight @ powers

    sums = total_by_batch(parts, sums_of_powers)
    total_weight = sums[0]
    return sums[1:] / total_weight


def with_slope_prior(curve: Curve, centre: Array, share_tested: float) -> Curve:
    """Multiply the curve's slopes by one factor, so that their sum equals its posterior mean.

    The curve is linear in the predictions of a few models of the effect (the candidates), with one
    slope for each. The sum of the slopes should be near 1 if the candidates have found real
    variation in the effect, and 0 if they have not.

    The curve is returned unchanged unless the estimated sum and its variance are both positive.

    centre (candidates,): each candidate's mean, under the weights that the curve was fitted with.
        The curve's value at this point does not change.
    share_tested: the fraction of the predicted effects' variance that lies in rows with good
        overlap. Only those rows test the slopes, so the prior counts more if the fraction is small.
    """
    candidate_count = len(centre)
    if not candidate_count:
        return curve
    # Read the slopes off the curve. From the origin, it rises by one slope at each unit vector, and
    # by the sum of the slopes at the vector of ones.
    points = np.vstack([np.eye(candidate_count), np.ones(candidate_count)])
    origin = np.zeros((1, candidate_count))
    # `bias_aware=False` asks for the plain variance, with no allowance for smoothing bias.
    rises = curve.at(points, bias_aware=False).minus(curve.at(origin, bias_aware=False))
    # Use the plain least-squares estimate, without the Forster-Warmuth shrinkage.
    last_point = -1  # This is the vector of ones.
    slopes = rises.least_squares_estimate[:last_point]
    total_slope = rises.least_squares_estimate[last_point]
    variance = rises.variance(last_point)
    if not (total_slope > 0 and variance > 0):
        return curve

    posterior_mean = _posterior_mean(total_slope, variance, share_tested)
    slope_changes = slopes * (posterior_mean / total_slope - 1)
    # The curve gains x @ slope_changes + offset, which is 0 where x is the centre.
    offset = -float(centre @ slope_changes)
    return replace(curve, added_slopes=slope_changes, calibration_offset=offset)


def _posterior_mean(slope: float, variance: float, share_tested: float) -> float:
    """Return the posterior mean of a slope, from its estimate and that estimate's variance.

    The slope is that of the scores on some predicted effects. Its prior is a mixture of a point at
    0 (the predictions are noise) and a normal distribution about 1 (they are real).

    The result is P(real | estimate) * E[slope | real, estimate]. The second factor is

        1 + share_tested * (slope - 1) * prior_variance / (variance + prior_variance).

    With a `share_tested` of 1, this factor is the usual posterior mean under a normal prior.

    share_tested: the fraction of the predictions' variance that lies in rows with good overlap.
        Only those rows test the slope. In the other rows, the slope keeps its prior mean of 1.
    """
    prior_variance = TUNING.real_slope_sd**2
    variance_if_real = variance + prior_variance
    squared_z_if_noise = slope**2 / variance
    squared_z_if_real = (slope - 1) ** 2 / variance_if_real
    log_bayes_factor = (
        squared_z_if_noise - squared_z_if_real + np.log(variance / variance_if_real)
    ) / 2
    chance_of_real = expit(log_bayes_factor + np.log(TUNING.real_effect_odds))
    mean_if_real = 1 + share_tested * (slope - 1) * prior_variance / variance_if_real
    return chance_of_real * mean_if_real
