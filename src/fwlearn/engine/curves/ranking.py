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

import numpy as np

from fwlearn.core.arrays import Array, uniform_hash
from fwlearn.core.chunk import Chunk
from fwlearn.core.parts import Parts, total_by_batch
from fwlearn.core.scored_chunk import ScoredChunk
from fwlearn.engine.support.groups import group_indicators
from fwlearn.engine.tuning import TUNING
from fwlearn.inference.bands import directions_of
from fwlearn.inference.dependence import ErrorSource
from fwlearn.inference.design import Design
from fwlearn.inference.estimates import Scalar
from fwlearn.inference.linearised import Linearised
from fwlearn.inference.rate import area_under_targeting
from fwlearn.inference.spread import learned_ranking_factor
from fwlearn.series.features import Linear
from fwlearn.series.influence import influence_of
from fwlearn.series.overview import overview_of
from fwlearn.series.solve import solve
from fwlearn.store.records import Ranking

# Both of these are shares of the scores' standard deviation.
TIE_BREAK = 1e-7  # Predictions are moved by up to this much, at random, to break their ties.
CONSTANT_TOLERANCE = 1e-6  # Predictions that vary less than this have no calibration slope.


def judge_ranking(
    parts: Parts[ScoredChunk],
    weighted: Parts[ScoredChunk],
    design: Design,
    df: float,
    allows_for_learning: bool,
) -> tuple[Ranking, ErrorSource]:
    """Measure how well the predicted effects rank the held-out rows by their true effects.

    The rows are sorted by predicted effect. The measures are the mean effect in each fifth of them
    (the sorted groups), the targeting curve with its area, and the calibration slope. The second
    result holds the influence values of the sorted groups' effects, for a band over several fits.

    parts: the rows, with their sampling weights.
    weighted: the same rows, with the weights that were used to fit the curve.
    df: the degrees of freedom for the t intervals. They are those of the overall average effect.
    allows_for_learning: whether to widen the standard errors. The folds are not independent,
        because each fold's rows trained the models that rank the other folds.
    """
    error_factor = learned_ranking_factor() if allows_for_learning else 1.0
    with_predictions = parts.map(_with_prediction_as_x)
    overview = overview_of(with_predictions, levels=(0,))  # x is one numeric column.
    sample = overview.sample
    mean_score = float(np.average(sample.y, weights=sample.weight))
    score_sd = float(np.std(sample.y))

    # Cut the ranking into bins, of which a larger study gets more. Every sorted group, and every
    # point of the targeting curve, is a set of these bins.
    bins_per_group = overview.rows // TUNING.ranking_rows_per_step
    bin_count = TUNING.sorted_groups * int(
        np.clip(bins_per_group, 1, TUNING.ranking_max_bins_per_group)
    )
    binned = _in_bins(with_predictions, sample, bin_count, score_sd)
    bin_weights = total_by_batch(
        binned, lambda batch: np.bincount(batch.x[:, 0].astype(int), batch.weight, bin_count)
    )
    bin_codes = np.arange(bin_count, dtype=float)[:, None]
    # Regressing the scores on indicators of the bins gives each bin's mean score. `jacobian` maps
    # the regression's coefficients to those means.
    (fit,) = solve(binned, [group_indicators((0,), bin_codes)], mean_score)
    jacobian = fit.orthonormal_design(bin_codes)
    # `through(None)` adds the error of any second-order correction in the scores.
    influence = influence_of(binned, [fit]).with_error_of_estimated_terms(None)
    bin_means = mean_score + jacobian @ fit.coef
    coefficients = Linearised.of(fit.coef, influence)
    # The bins' means are held in two forms: with each row's influence, and with their covariance.
    linearised_means = coefficients.transformed(bin_means, jacobian)
    joint_means = coefficients.joint(bin_means, jacobian, df)

    to_groups = _sorted_group_weights(bin_weights)
    # These say how each variance changes with the mean, for intervals like Wilson's.
    variance_components = linearised_means.linear_combinations(to_groups).variance_coefficients()
    group_effects = joint_means.linear_combinations(to_groups).with_score_intervals(
        variance_components
    )
    shares_treated, to_targeting = _targeting_weights(bin_weights)
    # Predictions that do not vary have no calibration slope, and get an unbounded interval.
    slope = Scalar(estimate=0.0, std_error=np.inf, df=df)
    if np.std(sample.x) > CONSTANT_TOLERANCE * score_sd:
        slope = _calibration_slope(weighted.map(_with_prediction_as_x), mean_score, design)

    ranking = Ranking(
        groups=group_effects,
        shares=shares_treated,
        targeting=joint_means.linear_combinations(to_targeting, error_factor),
        area=_area(with_predictions, overview.rows, df, sign=1).widened(error_factor),
        calibration=slope.widened(error_factor),
        area_from_lowest=_area(with_predictions, overview.rows, df, sign=-1).widened(error_factor),
    )
    return ranking, ErrorSource([influence], directions_of(group_effects.covariance_root))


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
        return chunk.x[:, 0] + jitter * uniform_hash(chunk.unit, 1)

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

    The curve's first point treats only the bin with the highest predicted effect, its second the
    top two bins, and so on.

    Return the share of the rows treated at each point, and a matrix (points, bins). Multiplying the
    bins' means by the matrix gives the mean effect among the treated rows, less the overall mean.
    """
    bins = np.arange(len(bin_weights))
    # Row k of this matrix marks the top k + 1 bins.
    is_treated = bins >= bins[::-1, None]
    treated_weight = is_treated @ bin_weights
    total_weight = bin_weights.sum()
    shares = treated_weight[treated_weight > 0] / total_weight
    return shares, _averaging_weights(is_treated, bin_weights) - bin_weights / total_weight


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
    """
    (line,) = solve(ranked, [Linear()], mean_score)
    # `through(None)` adds the error of any second-order correction in the scores.
    influence = influence_of(ranked, [line]).with_error_of_estimated_terms(None)
    coefficients = Linearised.of(line.coef, influence)
    # The fit's coefficients are on an orthonormal basis. `line.root` turns them into the intercept
    # (row 0) and the slope (row 1).
    (slope,) = coefficients.linear_combinations(line.inverse_gram_root[1:]).scalars(design)
    return slope


def _area(ranked: Parts[Chunk], row_count: float, df: float, sign: int) -> Scalar:
    """Estimate the area under the targeting curve, which measures how good a ranking is.

    For each fraction, that curve is the mean effect among that fraction of the rows, taken from the
    top of the ranking, less the overall mean effect. The rows' x is their predicted effect.

    With a `sign` of 1, the rows with the highest predicted effects are treated first. With -1, a
    lower effect is better: the lowest are treated first, and the area is negated, so that a good
    ranking still has a positive area.
    """
    signed = ranked.map(lambda chunk: replace(chunk, x=sign * chunk.x))
    estimate, std_error = area_under_targeting(signed, row_count)
    return Scalar(estimate=sign * estimate, std_error=std_error, df=df)
