"""Fit the curve, either on a basis of the `by` columns themselves or on a learned basis.

The curve regresses the rows' pseudo-outcomes, or *scores*, on that basis. A *learned basis* is the
held-out predictions of a few models of the effect, and serves when `by` has many columns.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.columns import Columns
from fwlearn.core.findings import Findings
from fwlearn.core.influence import EstimatedTerm
from fwlearn.core.parts import Parts
from fwlearn.core.safeguards import Safeguard
from fwlearn.core.scored_chunk import ScoredChunk
from fwlearn.engine.curves.candidates import candidates_of, fold_disagreement, useful_candidates
from fwlearn.engine.curves.ranking import judge_ranking
from fwlearn.engine.curves.slope_prior import tested_share, with_slope_prior
from fwlearn.engine.curves.smoothing import Smoothed, smooth_curve
from fwlearn.engine.scores.noise import precision_weights
from fwlearn.engine.stages.crossfit import CrossFit
from fwlearn.engine.support.grid import support_of
from fwlearn.engine.support.groups import check_groups
from fwlearn.engine.support.weighted_scores import WeightedScores, with_complete_by
from fwlearn.inference.dependence import ErrorSource
from fwlearn.inference.estimates import Scalar
from fwlearn.inference.probes import ShapeTestRows
from fwlearn.inference.spread import spread_over_repeats
from fwlearn.intake.prepare import CurvePlan, Prepared
from fwlearn.intake.tuning import TUNING as INTAKE_TUNING
from fwlearn.series.features import Linear
from fwlearn.series.overview import Overview, overview_of
from fwlearn.series.smooth import SmootherSettings
from fwlearn.store.records import LearnedBasis, Support


@dataclass(frozen=True)
class FittedCurve:
    """A fitted curve holds the smoothed scores, with what is needed to show and to test them.

    smoothed: the curve itself.
    support: the default grid, and histograms of where the rows lie.
    test_rows: the rows on which to test the curve's shape, such as whether it is constant, or None
        where nothing can be tested.
    learned_basis: the effect models that serve as the basis, if it was learned.
    sorted_group_influence: the influence values of the sorted groups' average effects. The sorted
        groups are the fifths of the rows, ranked by predicted effect. It is None without a learned
        basis.
    """

    smoothed: Smoothed
    support: Support
    test_rows: ShapeTestRows | None
    learned_basis: LearnedBasis | None = None
    sorted_group_influence: ErrorSource | None = None


def fit_curve(
    weighted_scores: WeightedScores,
    estimated_term: EstimatedTerm | None,
    prepared: Prepared,
    nuisances: CrossFit,
    average: Scalar,
    findings: Findings,
) -> FittedCurve:
    """Fit the curve on a learned basis if the study has one, and otherwise on the `by` columns."""
    if prepared.schema.learns_basis:
        return _fit_learned_curve(weighted_scores, prepared, nuisances, average)
    return fit_direct_curve(weighted_scores, estimated_term, prepared.plan, average, findings)


def fit_direct_curve(
    weighted_scores: WeightedScores,
    estimated_term: EstimatedTerm | None,
    plan: CurvePlan,
    average: Scalar,
    findings: Findings,
) -> FittedCurve:
    """Smooth the scores on a basis of the `by` columns themselves, and check the result.

    weighted_scores: the scored rows, with their weights and the model of their variances.
    estimated_term: any part of the scores that was itself estimated from all the rows, such as the
        mean predicted outcome at each dose. Its sampling error is added to the curve's.
    average: the overall estimate. Only its bounds are used, to note if the curve leaves the
        possible range.
    """
    overview = weighted_scores.overview
    # If `by` has only a few values, each value may get its plain mean, with no smoothing.
    settings = _plain_mean_settings(plan, overview) or plan.smoother
    smoothed = smooth_curve(
        weighted_scores.curve_rows,
        plan.columns,
        settings,
        plan,
        weighted_scores.design,
        estimated_term,
        partial(precision_weights, weighted_scores.noise),
    )
    # The curve's range is that of all the rows, although the fit used only `curve_rows`.
    curve = replace(smoothed.curve, low=overview.low, high=overview.high)
    smoothed = replace(smoothed, curve=curve)
    # Warn of groups with few units, unless a group is already reported as `unsupported`.
    check_groups(
        parts=with_complete_by(weighted_scores.all_rows),
        overview=overview,
        columns=plan.columns,
        axes=plan.axes,
        unsupported=weighted_scores.unsupported,
        findings=findings,
    )

    # Choose the default grid. It avoids regions where, by chance, an arm has no rows.
    support = support_of(
        overview, plan.columns, plan.display_orders, weighted_scores.empty_by_chance
    )
    _record_disagreement_of_repeats(smoothed, support.grid, findings)
    estimates = curve.predict(support.grid)
    has_by_columns = bool(plan.axes)
    if has_by_columns and np.any(average.bounds.clip(estimates) != estimates):
        findings.note("Where the curve would leave the outcome's range, it is held at the edge.")

    test_rows = _rows_for_shape_tests(weighted_scores, smoothed, estimated_term, plan)
    return FittedCurve(smoothed=smoothed, support=support, test_rows=test_rows)


def _record_disagreement_of_repeats(smoothed: Smoothed, grid: Array, findings: Findings) -> None:
    """Record the largest standard deviation between the repeats' curves, over the `grid`'s points.

    Nothing is recorded if the cross-fitting was not repeated.
    """
    if smoothed.repeat_smooths:
        curves_by_repeat = [smooth.predict(grid) for smooth in smoothed.repeat_smooths]
        largest_sd = spread_over_repeats(curves_by_repeat).max()
        findings.record_number("splits", "largest_sd_of_curve", largest_sd)


def _rows_for_shape_tests(
    weighted_scores: WeightedScores,
    smoothed: Smoothed,
    estimated_term: EstimatedTerm | None,
    plan: CurvePlan,
) -> ShapeTestRows | None:
    """Collect the scored rows on which to test the curve's shape, such as whether it is constant.

    The tests leave out regions of `by` where the curve cannot be estimated. The result is None if
    too few rows remain, or if nothing can be estimated, as with a useless instrument.

    `estimated_term` is any part of the scores that was estimated from all the rows, such as the
    mean predicted outcome at each dose. The tests allow for its sampling error.
    """
    tested = weighted_scores.test_rows
    if tested is None:
        return None
    # If the tests use the same rows as the curve, reuse what was prepared for smoothing.
    # An overview is a summary of the rows, with a sample of them.
    if tested is weighted_scores.curve_rows:
        overview = smoothed.overview
        rows = smoothed.parts
    else:
        overview = overview_of(tested, plan.columns.levels)
        rows = tested.map(ScoredChunk.for_smoothing).cached()
    # The tests weight the rows as the curve did. A curve may be the mean of several smoothers, but
    # they all have the same weight function.
    weight_function = smoothed.curve.smoothers[0].smooth.precision
    return ShapeTestRows(
        parts=rows,
        columns=plan.columns,
        overview=overview,
        design=weighted_scores.design,
        weigh=weight_function,
        estimated_term=estimated_term,
        seed=plan.smoother.seed,
        spikes=plan.smoother.spikes,
    )


def _plain_mean_settings(plan: CurvePlan, overview: Overview) -> SmootherSettings | None:
    """Return settings that give each value of `by` its plain mean, or None if it is to be smoothed.

    Plain means are used if every `by` column is categorical. They are also used if `by` is a single
    numeric column with few distinct values, each of which has enough rows. They never replace a
    smoother that the user chose.
    """
    # By default, the basis is chosen automatically and the curve averages over several sizes.
    has_default_smoother = plan.has_automatic_basis and plan.settings.size == "average"
    has_by_columns = bool(plan.axes)
    if not (has_default_smoother and has_by_columns):
        return None
    plain = replace(plan.smoother, shrink=False, reweight=False, spikes=False)
    if not plan.columns.numeric:
        return plain
    # This is the number of rows at each distinct value of the first `by` column.
    counts = overview.margin(0).counts
    has_few_values = (
        len(counts) <= INTAKE_TUNING.few_values and counts.min() >= INTAKE_TUNING.fewest_rows
    )
    if len(plan.axes) == 1 and has_few_values:
        # With one basis function for each value, the curve passes through every value's mean.
        return replace(plain, size=len(counts))
    return None


def _fit_learned_curve(
    weighted_scores: WeightedScores, prepared: Prepared, nuisances: CrossFit, average: Scalar
) -> FittedCurve:
    """Regress the scores on the effect models' held-out predictions, to get a learned curve.

    This also measures how well the predictions rank the rows by their effects. The `average` is
    passed only for its degrees of freedom.
    """
    request = prepared.request
    settings = request.settings
    all_rows = weighted_scores.all_rows
    # The effect models were fitted to these same data. This safeguard allows for that, both in the
    # curve's slopes and in judging the ranking.
    allows_for_learning = Safeguard.LEARNED_MODELS in request.safeguards
    # Overlap weights are functions of the covariates. Unless those are all among `by`, weighting by
    # them would change what the curve estimates.
    is_overlap_weighted = set(request.inputs) <= set(request.by) and settings.reweight
    weighted = _weighted_by_overlap(all_rows) if is_overlap_weighted else all_rows

    # The candidates are the effect models, and `useful` lists the positions of those to keep.
    useful = useful_candidates(weighted)
    smoothed = smooth_curve(
        weighted.map(lambda chunk: replace(chunk, x=chunk.candidates[:, useful])),
        Columns(((),) * len(useful)),  # Each prediction is a numeric column, so it has no levels.
        replace(settings, basis=Linear(), reweight=False),
        prepared.plan,
        weighted_scores.design,
        estimated_term=None,
    )
    # The fitted slopes are noisy, so they are combined with a prior. The prior says that they sum
    # to about 1 if the predictions are real, and to 0 if the predictions are noise.
    # A user who turns off `reweight` (weighting by precision) or `center` (shrinking towards the
    # mean score, not 0) is asking for the paper's plain formula, which has no prior.
    wants_plain_formula = not (settings.reweight and settings.center)
    if allows_for_learning and not wants_plain_formula:
        smoothed = _with_prior_on_slopes(smoothed, all_rows, weighted, useful)

    ranking, sorted_group_influence = judge_ranking(
        all_rows, weighted, weighted_scores.design, average.df, allows_for_learning
    )
    candidates = candidates_of(nuisances.models.values())
    basis = LearnedBasis(
        candidates=tuple(candidates[position] for position in useful),
        overlap_weighted=is_overlap_weighted,
        ranking=ranking,
        # This measures how much the folds' models disagree about a row's effect.
        mean_jackknife_variance=fold_disagreement(
            nuisances.models.values(), prepared.sample, prepared.folding.count
        ),
    )
    return FittedCurve(
        smoothed=smoothed,
        support=_ranges_as_support(prepared),
        test_rows=None,
        learned_basis=basis,
        sorted_group_influence=sorted_group_influence,
    )


def _with_prior_on_slopes(
    smoothed: Smoothed, all_rows: Parts[ScoredChunk], weighted: Parts[ScoredChunk], useful: Array
) -> Smoothed:
    """Rescale a learned curve's slopes, so that their sum equals its posterior mean.

    The curve has one slope for each effect model's prediction. The prior says that the slopes sum
    to about 1 if the predictions are real, and to 0 if they are noise. The prior counts for more
    when overlap is poor, because the scores can then hardly check the predictions.

    all_rows: the rows, before any weighting for overlap.
    weighted: the same rows, with the weights that the curve was fitted with.
    useful: the positions of the effect models that the curve was regressed on.
    """
    prediction_totals, total_weight = weighted.total(
        lambda chunk: (chunk.weight @ chunk.candidates[:, useful], chunk.weight.sum())
    )
    mean_predictions = prediction_totals / total_weight
    # This is the fraction of the predictions' variation that the weighted rows can check.
    checkable_share = tested_share(all_rows, weighted)
    curve = with_slope_prior(smoothed.curve, mean_predictions, checkable_share)
    return replace(smoothed, curve=curve)


def _ranges_as_support(prepared: Prepared) -> Support:
    """Describe where a learned curve's rows lie, by the range of each `by` column alone.

    There are too many columns for a grid or for histograms, so those are left empty.
    """
    summaries = [prepared.table_summary.summaries[name] for name in prepared.request.by]
    ranges = tuple(np.array([summary.low, summary.high]) for summary in summaries)
    return Support(grid=np.empty((0, len(ranges))), edges=ranges, counts=())


def _weighted_by_overlap(parts: Parts[ScoredChunk]) -> Parts[ScoredChunk]:
    """Multiply each row's weight by its overlap weight, and rescale to keep the total weight.

    For two arms with propensity e, the overlap weight is e * (1 - e). It is roughly proportional to
    1 / the variance of the row's score, so the noisiest rows count least.
    """
    total_overlap, total_weight = parts.total(
        lambda chunk: (chunk.weight @ _overlap(chunk), chunk.weight.sum())
    )

    def weighted(chunk: ScoredChunk) -> ScoredChunk:
        return replace(chunk, weight=chunk.weight * _overlap(chunk) * total_weight / total_overlap)

    return parts.map(weighted)


def _overlap(chunk: ScoredChunk) -> Array:
    """Return each row's overlap weight, such as e * (1 - e) for two arms with propensity e.

    If the estimand defines no overlap weights, every row gets 1.
    """
    overlap = chunk.score.reliability.overlap
    return np.ones(len(chunk)) if overlap is None else overlap
