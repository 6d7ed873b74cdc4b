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

    curve: the fitted curve. It is the mean of one or more smoothers, called its members. There is
        either one for all the rows, or one for each fold.
    parts: the rows that were smoothed, without the details of their scores that a curve does not
        use.
    overview: a summary of those rows, with their ranges and a sample of them.
    repeat_smooths: the curve refitted to each repeat's scores. It is empty if there is only one
        repeat.
    influences: the rows' influence on each member's coefficients.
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
    estimated_term: any term of the scores that was itself estimated from all the rows. Its sampling
        error is added to the curve's.
    find_precision: a function that takes a summary of the rows, and returns weights that favour the
        less noisy rows. Pass None for a learned basis. The intervals then also estimate the
        smoothing bias at each point alone, instead of averaging it over nearby points.
    """
    overview = overview_of(parts, columns.levels)
    precision = Precision()
    if find_precision and settings.reweight:
        precision = find_precision(overview)
    parts = parts.map(ScoredChunk.for_smoothing).cached()
    is_weighted = plan.weighted or overview.sample.target_weight is not None
    is_small_sample = design.small_sample and not overview.has_plentiful_rows

    # The curve is the mean of its members. A member is a smoother that is fitted to one fold's rows
    # or, if there is only one member, to all the rows.
    members = []
    influences = []
    member_count = max(plan.separate_folds, 1)
    for fold in range(member_count):
        rows = parts
        overview_of_rows = overview
        if plan.separate_folds:
            rows = _rows_of_fold(parts, fold)
            overview_of_rows = overview_of(rows, columns.levels)
            _check_fold(rows, overview_of_rows, overview, columns, fold)
        smooth = fit_smooth(rows, columns, settings, overview_of_rows, precision)
        if is_weighted:
            smooth = with_local_weights(rows, smooth)
        # A smoother averages least-squares fits of several sizes. The rows' influence on their
        # coefficients gives the member's covariance.
        least_squares_fits = [smooth.fits[position] for position in smooth.full_data_fits]
        influence = influence_of(rows, least_squares_fits, precision).with_error_of_estimated_terms(
            estimated_term, member_count
        )
        influences.append(influence)
        members.append(CurveMember.of(smooth, influence, is_small_sample))

    # Refitting to each repeat's scores shows how much the curve depends on the choice of folds.
    smooths_by_repeat: tuple[Smooth, ...] = ()
    if plan.repeats > 1:
        smooths_by_repeat = tuple(
            _refit_to_repeat(parts, members[0].smooth, settings, repeat, is_weighted)
            for repeat in range(plan.repeats)
        )

    curve = Curve(
        members=tuple(members),
        low=overview.low,
        high=overview.high,
        design=design,
        seed=settings.seed,
        nearby=Nearby.of(columns, overview) if find_precision else None,
        allows_for_bias=Safeguard.SMOOTHING_BIAS in plan.safeguards,
    )
    if curve.nearby and settings.size == "average" and isinstance(settings.basis, Basis):
        # The more basis functions the data chose, the more the intervals allow for smoothing bias.
        # One row of x is enough to count those functions.
        bias_weights = [bias_weight(member.smooth, overview.sample.x[:1]) for member in members]
        curve = replace(curve, bias_weight=float(np.mean(bias_weights)))
    return Smoothed(
        curve=curve,
        parts=parts,
        overview=overview,
        repeat_smooths=smooths_by_repeat,
        influences=influences,
    )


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
    is_weighted: bool,
) -> Smooth:
    """Refit a smoother to one repeat's pseudo-outcomes, keeping its basis sizes and weights.

    A repeat is one random division of the rows into folds. Comparing the repeats' smoothers shows
    how much the curve depends on that division.
    """

    def with_repeats_scores(chunk: ScoredChunk) -> Chunk:
        y = chunk.repeats[repeat].value
        return replace(chunk.as_basic_chunk(), y=y).take(~np.isnan(y))

    rows = parts.map(with_repeats_scores)
    smooth = refitted(smooth, rows, settings.center)
    return with_local_weights(rows, smooth) if is_weighted else smooth
