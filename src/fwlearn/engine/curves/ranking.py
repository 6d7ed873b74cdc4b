"""Judge how well the predicted effects rank the held-out rows by their true effects.

The rows are ranked by the plain mean of the *candidates*, which are cross-fitted models of the
effect. A weighted mean would flatter the ranking, if its weights were chosen on the same rows.

The ranked rows are cut into *bins* of about equal weight. A row's *score* is its pseudo-outcome, so
a mean score estimates a mean effect. There are three measures.

The *sorted groups* are the fifths of the ranking, each made of whole bins, with their mean effects.
The *targeting curve* gives, for each fraction q, the mean effect in the top q of the rows less the
overall mean. The *calibration slope* is that of the scores on the predictions, and is ideally 1.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fwlearn.core.arrays import Array, uniform_hash
from fwlearn.core.chunk import Chunk
from fwlearn.core.influence import Influence
from fwlearn.core.parts import Parts, total_by_batch
from fwlearn.core.scored_chunk import ScoredChunk
from fwlearn.engine.tuning import TUNING
from fwlearn.inference.bands import directions_of
from fwlearn.inference.dependence import ErrorSource
from fwlearn.inference.design import Design
from fwlearn.inference.estimates import Joint, Scalar
from fwlearn.inference.linearised import Linearised
from fwlearn.inference.rate import area_under_targeting
from fwlearn.inference.spread import learned_ranking_factor
from fwlearn.series.features import Linear, group_indicators
from fwlearn.series.influence import influence_of
from fwlearn.series.overview import overview_of
from fwlearn.series.solve import Solved, solve
from fwlearn.store.records import Ranking

# Both of these are shares of the scores' standard deviation.
TIE_BREAK = 1e-7  # Predictions are moved by up to this much, at random, to break their ties.
CONSTANT_TOLERANCE = 1e-6  # Predictions that vary less than this have no calibration slope.


class _BinMeans(NamedTuple):
    """This holds each bin's mean score, with its sampling error in three forms for three uses.

    with_influence: the means, with each row's influence on them. Wilson-type intervals need this.
    with_covariance: the means, with their covariance matrix. This gives the standard errors.
    coefficient_influence: each row's influence on the coefficients of the regression of the scores
        on the bins. A band that covers several fits needs this.
    """

    with_influence: Linearised
    with_covariance: Joint
    coefficient_influence: Influence


def judge_ranking(
    parts: Parts[ScoredChunk],
    weighted: Parts[ScoredChunk],
    design: Design,
    df: float,
    allows_for_learning: bool,
) -> tuple[Ranking, ErrorSource]:
    """Measure how well the predicted effects rank the held-out rows by their true effects.

    Return two records. The `Ranking` holds the sorted groups' effects, the targeting curve with its
    area, and the calibration slope. It also holds the area for the reversed ranking, for use when a
    lower effect is better. The `ErrorSource` holds the influence values of the sorted
    groups' effects. They let one band cover all the fits of a family, such as several horizons.

    parts: the rows, with their sampling weights.
    weighted: the same rows, with the weights that were used to fit the curve. Only the
        calibration slope uses these weights.
    design: the sampling design, which says which rows are independent.
    df: the degrees of freedom for the t intervals.
    allows_for_learning: whether to widen the standard errors, because each fold's rows trained the
        models that rank the other folds. The sorted groups' standard errors are not widened.
    """
    error_factor = learned_ranking_factor() if allows_for_learning else 1.0
    with_predictions = parts.map(_with_prediction_as_x)
    level_counts = (0,)  # x has one column. That column is numeric, so it has 0 levels.
    overview = overview_of(with_predictions, level_counts)
    sample = overview.sample
    mean_score = float(np.average(sample.y, weights=sample.weight))
    score_sd = float(np.std(sample.y))

    # Every sorted group, and every point of the targeting curve, is a set of these bins.
    bin_count = _bin_count(overview.rows)
    binned = _in_bins(with_predictions, sample, bin_count, score_sd)
    bin_weights = total_by_batch(
        binned, lambda batch: np.bincount(batch.x[:, 0].astype(int), batch.weight, bin_count)
    )
    bin_means = _bin_means(binned, bin_count, mean_score, df)
    group_effects = _sorted_group_effects(bin_means, bin_weights)
    top_shares, to_targeting = _targeting_weights(bin_weights)
    # Predictions that do not vary have no calibration slope, and get an unbounded interval.
    slope = Scalar(estimate=0.0, std_error=np.inf, df=df)
    if np.std(sample.x) > CONSTANT_TOLERANCE * score_sd:
        slope = _calibration_slope(weighted.map(_with_prediction_as_x), mean_score, design)

    ranking = Ranking(
        groups=group_effects,
        shares=top_shares,
        targeting=bin_means.with_covariance.linear_combinations(to_targeting, error_factor),
        area=_area(with_predictions, overview.rows, df, sign=1).widened(error_factor),
        calibration=slope.widened(error_factor),
        area_from_lowest=_area(with_predictions, overview.rows, df, sign=-1).widened(error_factor),
    )
    # Each row of the covariance's square root is scaled to length 1. The dot product of two such
    # `directions` is the correlation between two groups' effects.
    directions = directions_of(group_effects.covariance_root)
    return ranking, ErrorSource(influences=[bin_means.coefficient_influence], directions=directions)


def _bin_count(row_count: float) -> int:
    """Return how many bins to cut the ranking into. A larger study gets more, up to a limit.

    Every sorted group gets the same number of bins, and at least one.
    """
    rows_for_each_extra_bin = TUNING.ranking_rows_per_step
    bins_per_group = row_count // rows_for_each_extra_bin
    return TUNING.sorted_groups * int(np.clip(bins_per_group, 1, TUNING.ranking_max_bins_per_group))


def _bin_means(binned: Parts[Chunk], bin_count: int, mean_score: float, df: float) -> _BinMeans:
    """Estimate each bin's mean score, by regressing the scores on indicators of the bins.

    The means are returned twice: with their influence values, and with their covariance matrix.

    binned: the rows, whose x is the number of their bin.
    mean_score: the overall mean. It is subtracted before the regression, and added back afterwards.
    df: the degrees of freedom for the means' t intervals.
    """
    bin_codes = np.arange(bin_count, dtype=float)[:, None]
    indicators = group_indicators(categorical=(0,), codes=bin_codes)  # Column 0 of x is the bin.
    (fit,) = solve(binned, [indicators], center=mean_score)
    # `fit.coef` is for an orthonormal version of the indicators. This matrix (bins, coefficients)
    # turns `fit.coef` into each bin's fitted value, so it is also the Jacobian of the means.
    to_means = fit.orthonormal_design(bin_codes)
    influence = _influence_on_coefficients(binned, fit)
    means = mean_score + to_means @ fit.coef
    coefficients = Linearised.of(fit.coef, influence)
    return _BinMeans(
        with_influence=coefficients.transformed(means, jacobian=to_means),
        with_covariance=coefficients.joint(means, jacobian=to_means, df=df),
        coefficient_influence=influence,
    )


def _influence_on_coefficients(parts: Parts[Chunk], fit: Solved) -> Influence:
    """Return the rows' influence on the coefficients of `fit`, a regression of the scores.

    If the scores have a second-order correction, the influence includes its sampling error.
    """
    # This method always counts the correction. `estimated_term` could name one more source of
    # error.
    return influence_of(parts, [fit]).with_error_of_estimated_terms(estimated_term=None)


def _sorted_group_effects(bin_means: _BinMeans, bin_weights: Array) -> Joint:
    """Average the bins' mean effects into the sorted groups' effects, with Wilson-type intervals.

    bin_means: each bin's mean effect, held twice. The copy `with_covariance` gives the standard
        errors. The copy `with_influence` gives the shape of the Wilson-type intervals.
    bin_weights (bins,): each bin's total weight.
    """
    to_groups = _sorted_group_weights(bin_weights)
    # A Wilson-type interval needs to know how each group's variance changes with the group's mean.
    effects_with_influence = bin_means.with_influence.linear_combinations(to_groups)
    variance_coefficients = effects_with_influence.variance_coefficients()
    effects = bin_means.with_covariance.linear_combinations(to_groups)
    return effects.with_score_intervals(variance_coefficients)


def _with_prediction_as_x(chunk: ScoredChunk) -> Chunk:
    """Make each row's predicted effect its only regressor, x, so that the rows can be ranked.

    The predicted effect is the plain mean of the learned basis's models (the candidates).
    """
    return replace(chunk.as_basic_chunk(), x=chunk.candidates.mean(axis=1, keepdims=True))


def _in_bins(ranked: Parts[Chunk], sample: Chunk, bin_count: int, score_sd: float) -> Parts[Chunk]:
    """Replace each row's predicted effect, x, by the number of its bin in the ranking.

    The bins are cut at quantiles, so that they have about equal weight.

    sample: a sample of the rows, whose quantiles are the bins' edges.
    score_sd: the scores' standard deviation. It sets the size of the tiny jitter that breaks ties.
    """
    jitter = TIE_BREAK * (score_sd or 1.0)

    def without_ties(chunk: Chunk) -> Array:
        # All the rows of a cluster get the same random number, so only ties between units break.
        return chunk.x[:, 0] + jitter * uniform_hash(chunk.unit, seed=1)

    edges = np.quantile(
        without_ties(sample),
        np.arange(1, bin_count) / bin_count,
        weights=sample.weight,
        method="inverted_cdf",
    )

    def binned(chunk: Chunk) -> Chunk:
        bins = np.searchsorted(edges, without_ties(chunk))
        return replace(chunk, x=bins[:, None].astype(float))

    return ranked.map(binned)


def _sorted_group_weights(bin_weights: Array) -> Array:
    """Return the matrix that averages the bins' mean effects into the sorted groups' mean effects.

    The study is ranked by predicted effect and cut into bins, and each sorted group is a fifth of
    those bins. The matrix has a row for each group and a column for each bin. `bin_weights` is each
    bin's total weight.
    """
    bin_count = len(bin_weights)
    group_of_bin = np.arange(bin_count) * TUNING.sorted_groups // bin_count
    in_group = group_of_bin == np.arange(TUNING.sorted_groups)[:, None]
    return _averaging_weights(in_group, bin_weights)


def _targeting_weights(bin_weights: Array) -> tuple[Array, Array]:
    """Compute the weights that turn the bins' mean effects into the targeting curve.

    Each point of the curve is for the top few bins: the top bin alone, then the top two, and so on.

    Return the share of the rows in those top bins (points,), and a matrix (points, bins). The
    matrix times the bins' means is the mean effect in the top bins, less the overall mean.

    bin_weights (bins,): each bin's total weight, from the lowest predicted effect to the highest.
    """
    bins = np.arange(len(bin_weights))
    lowest_bin_of_point = bins[::-1, None]
    is_in_top = bins >= lowest_bin_of_point  # (points, bins)
    top_weight = is_in_top @ bin_weights
    total_weight = bin_weights.sum()
    # A point whose bins are all empty is dropped, both from `shares` and from `to_top_means`.
    shares = top_weight[top_weight > 0] / total_weight
    to_top_means = _averaging_weights(is_in_top, bin_weights)
    to_overall_mean = bin_weights / total_weight
    return shares, to_top_means - to_overall_mean


def _averaging_weights(in_set: Array, bin_weights: Array) -> Array:
    """Return the matrix that turns the bins' means into the weighted mean of each set of bins.

    `in_set` (sets, bins) marks the bins of each set. The result has the same shape, except that a
    set with no weight is dropped. Each of its rows adds up to 1.
    """
    weights = in_set * bin_weights
    weights = weights[weights.any(axis=1)]
    return weights / weights.sum(axis=1, keepdims=True)


def _calibration_slope(ranked: Parts[Chunk], mean_score: float, design: Design) -> Scalar:
    """Estimate the slope of the scores on the predicted effects, which are the rows' x.

    It is 1 if the predictions vary by the right amount, and 0 if they are only noise.

    mean_score: the scores' overall mean, at which they are centred before the regression.
    """
    (line,) = solve(ranked, [Linear()], center=mean_score)
    influence = _influence_on_coefficients(ranked, line)
    coefficients = Linearised.of(line.coef, influence)
    # `line.coef` is for an orthonormal version of the regressors (1, x). On the original scale,
    # (intercept, slope) = inverse_gram_root @ line.coef.
    to_slope = line.inverse_gram_root[1:]
    (slope,) = coefficients.linear_combinations(to_slope).scalars(design)
    return slope


def _area(ranked: Parts[Chunk], row_count: float, df: float, sign: int) -> Scalar:
    """Estimate the area under the targeting curve, which measures how good a ranking is.

    At a fraction q, that curve is the mean effect in the top q of the rows, less the overall mean.

    ranked: the rows, whose x is their predicted effect.
    row_count: the number of those rows.
    df: the degrees of freedom for the area's t interval.
    sign: 1 if a higher effect is better, and -1 if a lower effect is better. A good ranking has a
        positive area in either case.
    """
    # A sign of -1 puts the lowest predictions on top. A good ranking then has a curve below zero,
    # so the area is multiplied by the sign too.
    signed = ranked.map(lambda chunk: replace(chunk, x=sign * chunk.x))
    estimate, std_error = area_under_targeting(signed, row_count)
    return Scalar(estimate=sign * estimate, std_error=std_error, df=df)
