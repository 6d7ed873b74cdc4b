"""These are the steps of a fit, in order. They are the same in memory and on Dask.

A *family* is a set of related estimands that are fitted together, such as an effect at several
horizons. A *score* is a row's pseudo-outcome.
"""

from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from fwlearn.backends.threads import Workers
from fwlearn.core.arrays import Array
from fwlearn.core.findings import Findings
from fwlearn.core.safeguards import Safeguard
from fwlearn.engine.further_results import further_results
from fwlearn.engine.monotone import made_monotone
from fwlearn.engine.records import fold_models_of, group_counts_of, input_table_of, study_of
from fwlearn.engine.scored import Scored
from fwlearn.engine.stages.average import Average, fit_average
from fwlearn.engine.stages.crossfit import CrossFit, SharedModels, cross_fit
from fwlearn.engine.stages.curve import FittedCurve, fit_curve
from fwlearn.engine.stages.marginal import marginal_of
from fwlearn.engine.stages.matched import report_matched
from fwlearn.engine.stages.score import Scores, score_rows
from fwlearn.engine.support.weighted_scores import WeightedScores, weight_scores
from fwlearn.estimands.base import EstimandFamily
from fwlearn.inference.dependence import Dependence, ErrorSource
from fwlearn.inference.tuning import TUNING as INFERENCE_TUNING
from fwlearn.intake.prepare import (
    Prepared,
    for_member,
    prepare,
    with_layout_applied,
    with_nuisances,
)
from fwlearn.intake.request import Request
from fwlearn.store.records import Result, Study


@dataclass(frozen=True)
class FinishedFit:
    """A finished fit holds all that the engine found for one estimand.

    result: the answers, as they are shown and saved.
    scored: the held-out rows, from which later questions are answered.
    averages: the overall estimates by name, with their influence values. One is the "average".
        With two arms, there are also each arm's mean, and the difference and ratios of the means.
    fitted_curve: the curve, with its influence values.

    The influence values are kept so that a confidence band can cover several related fits at once,
    such as the effects at several horizons.
    """

    result: Result
    scored: Scored
    averages: dict[str, Average]
    fitted_curve: FittedCurve


class FinishedCall(NamedTuple):
    """This holds all the fits that one call of `fw.fit` asked for.

    fits: the one fit, or the fit of each member of the family.
    family: the arms, quantiles or horizons that were fitted, or None for a single fit.
    dependence: how the errors of the family's fits are correlated. There is an entry for each kind
        of estimate, such as "average" or "curve". It is empty for a single fit.
    """

    fits: list[FinishedFit]
    family: EstimandFamily | None
    dependence: dict[str, Dependence]


class _AllEstimates(NamedTuple):
    """This holds everything that is estimated from one fit's scores.

    weighted_scores: the scored rows, with a model of each score's variance.
    average: the overall estimate, such as the average effect.
    marginal: each arm's overall mean, and the difference and ratios of those means, by name.
    fitted_curve: the curve, with its influence values.
    """

    weighted_scores: WeightedScores
    average: Average
    marginal: dict[str, Average]
    fitted_curve: FittedCurve


def run(
    data: Any, target: Any, request: Request, workers: Workers, call: str, versions: dict[str, str]
) -> FinishedCall:
    """Fit the estimand, or each member of its family, such as an effect at several horizons.

    `target` is a table of another population for which the effect is wanted, or None. `call` and
    `versions` do not affect the fit, and are only recorded in the result.
    """
    findings = Findings(request.safeguards)
    prepared = prepare(data, target, request, findings)
    # The family is read after `prepare`, since its members may depend on the table. For example,
    # the horizons may be all the times that occur in the table.
    family = prepared.request.estimand._family()
    members = [prepared]
    if family is not None:
        members = [
            for_member(prepared, estimand, position)
            for position, estimand in enumerate(family.members.values())
        ]
    # Every member is checked before any model is fitted.
    members = [with_nuisances(with_layout_applied(member)) for member in members]

    shared_models: SharedModels = {}
    fits = []
    for member in members:
        nuisances = cross_fit(member, workers, shared_models)
        study = study_of(member, call, versions)
        fits.append(_second_stage(member, nuisances, workers, deepcopy(findings), study))
    if family is None:
        return FinishedCall(fits=fits, family=None, dependence={})

    # Find how the members' errors are correlated, so that one band can cover them all.
    dependence = _dependence_between(fits)
    # `family.trend` is nonzero if the true means must rise or fall with time, as survival must
    # fall. The safeguard that keeps estimates in their possible range also puts them in that order.
    if family.trend and Safeguard.RANGE in request.safeguards:
        results = made_monotone([fit.result for fit in fits], list(family.members), family.trend)
        fits = [replace(fit, result=result) for fit, result in zip(fits, results, strict=True)]
    return FinishedCall(fits, family, dependence)


def _second_stage(
    prepared: Prepared, nuisances: CrossFit, workers: Workers, findings: Findings, study: Study
) -> FinishedFit:
    """Finish a fit whose nuisance models are ready: score the rows, then average and smooth.

    The finished fit also keeps the scored rows, from which later questions are answered.

    study: the record of how the fit is made, which is saved in the result.
    """
    # Each entry of `comparisons` lists the sites or blocks that a comparison of arms leaves out.
    for levels_left_out in prepared.comparisons:
        levels_left_out.report(findings)
    scores = score_rows(prepared, nuisances, workers, findings)
    # Later estimates reuse these scores, so they must report the safeguards that have acted so far.
    adjustments_to_scores = list(findings.adjustments)

    estimates = _average_and_smooth(scores, prepared, nuisances, findings)
    result = _result_of(estimates, scores, prepared, study, findings)
    scored = Scored(
        scores=scores,
        weighted_scores=estimates.weighted_scores,
        plan=prepared.plan,
        test_rows=estimates.fitted_curve.test_rows,  # These are for tests of the curve's shape.
        table=input_table_of(prepared),
        applicable_analyses=prepared.request.estimand._applicable_analyses(),
        # `study.known` names the nuisances that were given, such as a trial's propensity.
        probability_is_known=bool(study.known),
        inherited_findings=replace(
            findings.for_further_estimate(), adjustments=adjustments_to_scores
        ),
        fold_models=fold_models_of(prepared, nuisances),
    )
    arm_means_and_contrasts = estimates.marginal
    return FinishedFit(
        result=result,
        scored=scored,
        averages=arm_means_and_contrasts | {"average": estimates.average},
        fitted_curve=estimates.fitted_curve,
    )


def _average_and_smooth(
    scores: Scores, prepared: Prepared, nuisances: CrossFit, findings: Findings
) -> _AllEstimates:
    """Estimate the overall average, each arm's mean and the curve, from the rows' scores."""
    scored_rows = scores.by_cluster  # These are all the rows, with each cluster in one partition.
    # Model each score's variance, and find where the data are too thin for an estimate.
    weighted_scores = weight_scores(
        scored_rows, scores.sample, prepared.plan, findings, scores.dose_overlap
    )
    average = fit_average(weighted_scores, scores.estimated_term, findings)
    # These are each arm's overall mean, and the difference and ratios of those means.
    marginal = marginal_of(weighted_scores, average, findings)
    # The difference of the arms' means, say, may be the same quantity as the average. It then
    # replaces the average, so that one quantity is not reported with two values.
    equivalent_name = _same_as_average(prepared, scores.sample.score.estimand_kind)
    if equivalent_name in marginal:
        average = marginal[equivalent_name]
    fitted_curve = fit_curve(
        weighted_scores, scores.estimated_term, prepared, nuisances, average.scalar, findings
    )
    return _AllEstimates(weighted_scores, average, marginal, fitted_curve)


def _result_of(
    estimates: _AllEstimates, scores: Scores, prepared: Prepared, study: Study, findings: Findings
) -> Result:
    """Gather all of a fit's answers into the record that is saved.

    Two answers are computed here, where they apply: the average effect among the rows that have
    overlap, and a panel's event study.
    """
    weighted_scores, average, marginal, fitted_curve = estimates
    request = prepared.request
    wording = request.estimand._wording(prepared.sample)
    is_ratio = wording.ratio
    # If some rows lack overlap, also report the average effect among the rows that have overlap.
    report_matched(weighted_scores, is_ratio, findings)
    # Some layouts add fields to the result.
    extra_fields = further_results(
        request.layout, scores, weighted_scores, average.scalar, findings
    )

    # A confidence limit is shown as infinite if it is further than this from its estimate. Only a
    # ratio has such a cut-off. It belongs to the safeguard against answers that the data do not
    # support.
    widest_margin = np.inf
    if is_ratio and Safeguard.UNSUPPORTED in findings.safeguards:
        widest_margin = INFERENCE_TUNING.widest_log_ratio
    dose_overlap = weighted_scores.dose_overlap
    result = Result(
        study=study,
        wording=wording,
        titles=prepared.schema.titles,
        axes=prepared.schema.axes,
        curve=fitted_curve.smoothed.curve,
        repeat_smooths=fitted_curve.smoothed.repeat_smooths,
        average=average.scalar,
        marginal_estimates={name: mean.scalar for name, mean in marginal.items()},
        support=fitted_curve.support,
        learned_basis=fitted_curve.learned_basis,
        unsupported=weighted_scores.unsupported,
        widest_margin=widest_margin,
        tables=findings.tables,
        figures=findings.figures,
        histograms=findings.histograms,
        notices=tuple(findings.warnings),
        notes=tuple(findings.notes),
        adjustments=tuple(findings.adjustments),
        baseline=scores.baseline,
        group_counts=group_counts_of(prepared, fitted_curve.support.grid),
        extrapolation=dose_overlap.extrapolation if dose_overlap else None,
    )
    return replace(result, **extra_fields)


def _same_as_average(prepared: Prepared, estimand_kind: str) -> str:
    """Name the contrast of the two arms' overall means that equals the average effect, if any does.

    The average effect compares the arms given the covariates, and then averages over the rows. An
    average of differences always equals the difference of the overall means. An average of ratios
    equals the ratio of the overall means only if there are no covariates and no blocks.

    The result is "difference", "ratio" or "odds_ratio". It is "" if no contrast is equal.

    estimand_kind: how the score compares the arms, such as "difference" or "odds ratio".
    """
    if estimand_kind == "difference":
        return "difference"
    covariate_count = prepared.sample.x.shape[1]
    if covariate_count or prepared.blocking:
        return ""
    return {"ratio": "ratio", "odds ratio": "odds_ratio"}.get(estimand_kind, "")


def _dependence_between(fits: list[FinishedFit]) -> dict[str, Dependence]:
    """Find how the errors of a family's fits are correlated, for each kind of estimate.

    The result's keys are the kinds of estimate, such as "average" and "curve".
    """
    influences_by_fit = [_influences_by_kind(fit) for fit in fits]
    kinds = list(influences_by_fit[0])  # Every fit has the same kinds.
    return {
        kind: Dependence.of([influences[kind] for influences in influences_by_fit])
        for kind in kinds
    }


def _influences_by_kind(fit: FinishedFit) -> dict[str, ErrorSource]:
    """Collect a fit's influence values for each kind of estimate, such as "average" or "curve".

    They give the correlation between the fits of a family, such as the effects at several horizons,
    so that one band can cover them all.
    """
    # An `ErrorSource` holds influence values and `directions`. The directions have one unit vector
    # for each estimate, and their dot products are the estimates' correlations. An average is a
    # single estimate, so its directions are [[1]].
    sources = {
        name: ErrorSource(influences=[average.linearised], directions=np.ones((1, 1)))
        for name, average in fit.averages.items()
        if name not in ("ratio", "odds_ratio")  # Summaries give these two no joint band.
    }
    smoothed = fit.fitted_curve.smoothed
    curve_at_points = smoothed.curve.estimates(_points_for_band(fit))
    # The directions come a batch of points at a time. Stacked, they have a row for each point.
    directions = np.vstack(list(curve_at_points.directions()))
    sources["curve"] = ErrorSource(smoothed.influences, directions)
    # These are for the mean effects in the sorted groups, which only a learned basis has.
    if fit.fitted_curve.sorted_group_influence:
        sources["sorted effects"] = fit.fitted_curve.sorted_group_influence
    return sources


def _points_for_band(fit: FinishedFit) -> Array:
    """Return the points at which to correlate a curve with other fits' curves, for a joint band.

    Usually they are the curve's default grid.

    A curve on a learned basis has no grid. That curve is linear in the predictions of k models, so
    a point is a vector of k predictions. The result is then k + 1 such points, which are enough to
    determine the curve's intercept and its k slopes.
    """
    # Only a fit with a learned basis has sorted groups.
    has_learned_basis = fit.fitted_curve.sorted_group_influence is not None
    if not has_learned_basis:
        return fit.fitted_curve.support.grid
    # Any k + 1 points will do, unless they lie in one hyperplane. These are the k unit vectors, and
    # the vector of each model's lowest prediction.
    lowest_predictions = fit.fitted_curve.smoothed.curve.low
    unit_vectors = np.eye(len(lowest_predictions))
    return np.vstack([unit_vectors, lowest_predictions])
