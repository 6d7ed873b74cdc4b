"""Smooth the pseudo-outcomes, or scores, into a curve, and keep what its intervals need.

A *repeat* is one random division of the rows into folds.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fwlearn.core.chunk import Chunk
from fwlearn.core.columns import Columns
from fwlearn.core.influence import EstimatedTerm, Influence
from fwlearn.core.parts import Parts
from fwlearn.core.safeguards import Safeguard
from fwlearn.core.scored_chunk import ScoredChunk
from fwlearn.engine.support.groups import UNITS_FOR_A_VARIANCE, units_in_groups
from fwlearn.engine.tuning import TUNING
from fwlearn.errors import DataError
from fwlearn.inference.curve import Curve, bias_weight
from fwlearn.inference.design import Design
from fwlearn.inference.member import CurveMember
from fwlearn.inference.nearby import Nearby
from fwlearn.intake.prepare import CurvePlan
from fwlearn.series.bases import Basis
from fwlearn.series.influence import influence_of
from fwlearn.series.overview import Overview, overview_of
from fwlearn.series.precision import Precision
from fwlearn.series.smooth import Smooth, SmootherSettings, fit_smooth, refitted, with_local_weights


@dataclass(frozen=True)
class Smoothed:
    """This holds a curve that was fitted to the scores, with its rows and influence values.

    curve: the fitted curve. It is the mean of one or more smoothers. There is either one
        smoother for all the rows, or one for each fold.
    parts: the rows that were smoothed, without the details of their scores that a curve does not
        use.
    overview: a summary of those rows, with their ranges and a sample of them.
    repeat_smooths: the curve refitted to each repeat's scores. It is empty if there is only one
        repeat.
    influences: the rows' influence on each smoother's coefficients.
    """

    curve: Curve
    parts: Parts[ScoredChunk]
    overview: Overview
    repeat_smooths: tuple[Smooth, ...]
    influences: list[Influence]


def smooth_curve(
    parts: Parts[ScoredChunk],
    columns: Columns,
    settings: SmootherSettings,
    plan: CurvePlan,
    design: Design,
    estimated_term: EstimatedTerm | None,
    find_precision: Callable[[Overview], Precision] | None = None,
) -> Smoothed:
    """Fit the curve to all the rows or, if `plan` says so, average a curve fitted to each fold.

    columns: the description of the regressors, which are the columns of the rows' x.
    settings: the options of one smoother, such as its basis and its size.
    plan: the facts of the whole fit, such as its folds, its repeats and its safeguards.
    design: the sampling design, which says which rows are independent.
    estimated_term: any term of the scores that was itself estimated from all the rows. Its sampling
        error is added to the curve's.
    find_precision: a function that takes a summary of the rows, and returns precision weights,
        which favour the less noisy rows. Pass None if, and only if, the basis is learned.
    """
    basis_is_learned = find_precision is None
    overview = overview_of(parts, columns.levels)
    precision = Precision()  # This weights all the rows alike.
    if find_precision and settings.reweight:
        precision = find_precision(overview)
    parts = parts.map(ScoredChunk.for_smoothing).cached()
    has_sampling_weights = plan.weighted or overview.sample.target_weight is not None
    is_small_sample = design.small_sample and not overview.has_plentiful_rows

    # The curve is the mean of its smoothers. Each fold has one, or else one serves all the rows.
    smoothers = []
    influences = []
    smoother_count = max(plan.separate_folds, 1)  # `separate_folds` is the number of folds, or 0.
    for fold in range(smoother_count):
        rows = parts
        overview_of_rows = overview
        if plan.separate_folds:
            rows = _rows_of_fold(parts, fold)
            overview_of_rows = overview_of(rows, columns.levels)
            _check_fold(rows, overview_of_rows, overview, columns, fold)
        smooth = fit_smooth(rows, columns, settings, overview_of_rows, precision)
        if has_sampling_weights:
            # Forster-Warmuth shrinkage acts as an extra row at the point being predicted. Give that
            # row the sampling weight of the real rows near the point.
            smooth = with_local_weights(rows, smooth)
        influence = _influence_on_smoother(rows, smooth, precision, estimated_term, smoother_count)
        influences.append(influence)
        smoothers.append(CurveMember.of(smooth, influence, is_small_sample))

    # Refitting to each repeat's scores shows how much the curve depends on the choice of folds.
    smooths_by_repeat: tuple[Smooth, ...] = ()
    if plan.repeats > 1:
        template = smoothers[0].smooth  # Every refit reuses the bases that this smoother chose.
        smooths_by_repeat = tuple(
            _refit_to_repeat(parts, template, settings, repeat, has_sampling_weights)
            for repeat in range(plan.repeats)
        )

    # The estimate of the smoothing bias at a point is averaged over the points near it. With a
    # learned basis, the bias is estimated at each point alone.
    nearby_points = None if basis_is_learned else Nearby.of(columns, overview)
    curve = Curve(
        smoothers=tuple(smoothers),
        low=overview.low,
        high=overview.high,
        design=design,
        seed=settings.seed,
        nearby=nearby_points,
        allows_for_bias=Safeguard.SMOOTHING_BIAS in plan.safeguards,
    )
    return Smoothed(
        curve=_with_allowance_for_bias(curve, settings, overview),
        parts=parts,
        overview=overview,
        repeat_smooths=smooths_by_repeat,
        influences=influences,
    )


def _influence_on_smoother(
    rows: Parts[ScoredChunk],
    smooth: Smooth,
    precision: Precision,
    estimated_term: EstimatedTerm | None,
    curve_smoother_count: int,
) -> Influence:
    """Return the rows' influence on a smoother's coefficients, which gives their covariance.

    precision: the weights, favouring less noisy rows, with which the smoother was fitted.
    estimated_term: any term of the scores that was itself estimated. Its error is included.
    curve_smoother_count: how many smoothers the curve averages, such as one for each fold. A row
        moves all of them through the estimated term, so that influence is multiplied by this count.
    """
    # A smoother averages least-squares fits of several sizes. Its intervals use only the fits to
    # all the rows, and not any fits to random halves of the rows.
    fits_for_intervals = [smooth.fits[position] for position in smooth.full_data_fits]
    influence = influence_of(rows, fits_for_intervals, precision)
    return influence.with_error_of_estimated_terms(estimated_term, curve_smoother_count)


def _with_allowance_for_bias(curve: Curve, settings: SmootherSettings, overview: Overview) -> Curve:
    """Set the curve's `bias_weight`, which says how much its intervals widen for smoothing bias.

    An interval uses the sampling variance + bias_weight * (an allowance for the bias). The weight
    grows with the number of basis functions that the data chose. It is set only if the smoother
    averages over several sizes of a `Basis`. Any other curve is returned unchanged.
    """
    has_grid_for_bias = bool(curve.nearby)  # A curve on a learned basis has no such grid.
    if has_grid_for_bias and settings.size == "average" and isinstance(settings.basis, Basis):
        one_point = overview.sample.x[:1]  # One point is enough to count the basis functions.
        multipliers = [bias_weight(smoother.smooth, one_point) for smoother in curve.smoothers]
        return replace(curve, bias_weight=float(np.mean(multipliers)))
    return curve


def _rows_of_fold(parts: Parts[ScoredChunk], fold: int) -> Parts[ScoredChunk]:
    """Select the rows that one fold holds out."""
    return parts.map(lambda chunk: chunk.take(chunk.fold == fold))


def _check_fold(
    rows: Parts[Chunk],
    fold_overview: Overview,
    study_overview: Overview,
    columns: Columns,
    fold: int,
) -> None:
    """Raise an error if a fold has too few rows, or clusters, for a curve of its own.

    The fold needs a minimum number in total. It also needs enough to estimate a variance in each
    combination of levels of the categorical `by` columns.
    """
    fewest = TUNING.fewest_units_per_fold
    if (
        fold_overview.units < fewest
        or units_in_groups(rows, study_overview, columns).min() < UNITS_FOR_A_VARIANCE
    ):
        units = "clusters" if study_overview.sample.clustered else "rows"
        raise DataError(
            f"splitting='averaged' fits a curve to each fold, but fold {fold + 1} has too few "
            f"{units} ({fold_overview.units:,.0f}): it needs {fewest}, and {UNITS_FOR_A_VARIANCE} "
            "in every group. Use fewer folds, or splitting='pooled'."
        )


def _refit_to_repeat(
    parts: Parts[ScoredChunk],
    smooth: Smooth,
    settings: SmootherSettings,
    repeat: int,
    has_sampling_weights: bool,
) -> Smooth:
    """Refit a smoother to one repeat's pseudo-outcomes, without choosing its bases again.

    A repeat is one random division of the rows into folds. Comparing the repeats' smoothers shows
    how much the curve depends on that division.

    has_sampling_weights: whether the rows have sampling weights.
    """

    def with_scores_of_this_repeat(chunk: ScoredChunk) -> Chunk:
        y = chunk.repeats[repeat].value  # It is NaN where this repeat only trained on the row.
        return replace(chunk.as_basic_chunk(), y=y).take(~np.isnan(y))

    rows = parts.map(with_scores_of_this_repeat)
    smooth = refitted(smooth, rows, settings.center)
    if has_sampling_weights:
        # As in the original fit, adapt the shrinkage at each point to the nearby sampling weights.
        smooth = with_local_weights(rows, smooth)
    return smooth
