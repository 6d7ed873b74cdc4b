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
from fwlearn.engine.stages.score import score_rows
from fwlearn.engine.support.weighted_scores import weight_scores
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
    averages: the overall estimates by name, with their influence values. They are the average, and
        any arm's mean and comparison of those means.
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
    dependence: for each kind of estimate, how the errors of a family's members are correlated.
    """

    fits: list[FinishedFit]
    family: EstimandFamily | None
    dependence: dict[str, Dependence]


def run(
    data: Any, target: Any, request: Request, workers: Workers, call: str, versions: dict[str, str]
) -> FinishedCall:
    """Fit the estimand, or each member of its family, such as an effect at several horizons.

    `target` is a table of another population for which the effect is wanted, or None. `call` and
    `versions` do not affect the fit, and are only recorded in the result.
    """
    findings = Findings(request.safeguards)
    prepared = prepare(data, target, request, findings)
    # The family is read after `prepare`, since its members may depend on the table, as when every
    # time in it is a horizon.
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
    sources = [_influence_sources(fit) for fit in fits]
    dependence = {name: Dependence.of([of_fit[name] for of_fit in sources]) for name in sources[0]}
    # A mean such as a risk can move only one way over time, so its estimates are put in order.
    if family.trend and Safeguard.RANGE in request.safeguards:
        results = made_monotone([fit.result for fit in fits], list(family.members), family.trend)
        fits = [replace(fit, result=result) for fit, result in zip(fits, results, strict=True)]
    return FinishedCall(fits, family, dependence)


def _second_stage(
    prepared: Prepared, nuisances: CrossFit, workers: Workers, findings: Findings, study: Study
) -> FinishedFit:
    """Finish a fit whose nuisance models are ready: score the rows, then average and smooth.

    The result also keeps the scored rows, from which later questions are answered.
    """
    request = prepared.request
    for comparison in prepared.comparisons:
        comparison.report(findings)
    scores = score_rows(prepared, nuisances, workers, findings)
    # Later estimates reuse these scores, so they must report the safeguards that have acted so far.
    adjustments_to_scores = list(findings.adjustments)

    # Model each score's variance, and find where the data are too thin for an estimate.
    weighted_scores = weight_scores(
        scores.by_cluster, scores.sample, prepared.plan, findings, scores.dose_overlap
    )
    # An estimated term is a part of the scores that came from all the rows, and so adds error.
    average = fit_average(weighted_scores, scores.estimated_term, findings)
    # These are each arm's overall mean, and the difference and ratios of those means.
    marginal = marginal_of(weighted_scores, average, findings)
    # If a comparison of the arms' means is the same quantity as the average, it replaces the
    # average, so that the two are reported alike.
    average = marginal.get(_same_as_average(prepared, scores.sample.score.estimand_kind), average)
    fitted_curve = fit_curve(
        weighted_scores, scores.estimated_term, prepared, nuisances, average.scalar, findings
    )
    wording = request.estimand._wording(prepared.sample)
    # If some rows lack overlap, also report the average effect among the rest.
    report_matched(weighted_scores, wording.ratio, findings)
    extra_fields = further_results(
        request.layout, scores, weighted_scores, average.scalar, findings
    )

    limits_ratio_width = wording.ratio and Safeguard.UNSUPPORTED in findings.safeguards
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
        widest_margin=INFERENCE_TUNING.widest_log_ratio if limits_ratio_width else np.inf,
        tables=findings.tables,
        figures=findings.figures,
        histograms=findings.histograms,
        notices=tuple(findings.warnings),
        notes=tuple(findings.notes),
        adjustments=tuple(findings.adjustments),
        baseline=scores.baseline,
        group_counts=group_counts_of(prepared, fitted_curve.support.grid),
        extrapolation=weighted_scores.dose_overlap.extrapolation
        if weighted_scores.dose_overlap
        else None,
    )
    result = replace(result, **extra_fields)
    scored = Scored(
        scores=scores,
        weighted_scores=weighted_scores,
        plan=prepared.plan,
        test_rows=fitted_curve.test_rows,  # These are for tests of the curve's shape.
        table=input_table_of(prepared),
        applicable_analyses=request.estimand._applicable_analyses(),
        probability_is_known=bool(study.known),
        inherited_findings=replace(
            findings.for_further_estimate(), adjustments=adjustments_to_scores
        ),
        fold_models=fold_models_of(prepared, nuisances),
    )
    return FinishedFit(
        result=result,
        scored=scored,
        averages=marginal | {"average": average},
        fitted_curve=fitted_curve,
    )


def _same_as_average(prepared: Prepared, target: str) -> str:
    """Say which comparison of the two arms' overall means is the same as the average effect.

    The answer is "difference", "ratio" or "odds_ratio", or "" if there is none. A mean of
    conditional differences always equals the difference of the overall means. For ratios, the two
    agree only if there are no covariates or blocks to condition on.

    target: how the score compares the arms in each row, such as "difference" or "odds ratio".
    """
    if target == "difference":
        return target
    if prepared.sample.x.shape[1] or prepared.blocking:
        return ""
    return {"ratio": "ratio", "odds ratio": "odds_ratio"}.get(target, "")


def _influence_sources(fit: FinishedFit) -> dict[str, ErrorSource]:
    """Collect a fit's influence values for each kind of estimate, such as "average" or "curve".

    They give the correlation between the fits of a family, such as the effects at several horizons,
    so that one band can cover them all.
    """
    # A band is found by simulation. A "direction" is a unit vector that turns standard normal draws
    # into one estimate's t-ratio, so for a lone average it is just 1.
    sources = {
        name: ErrorSource(influences=[average.linearised], directions=np.ones((1, 1)))
        for name, average in fit.averages.items()
        if name not in ("ratio", "odds_ratio")  # Summaries give these two no joint band.
    }
    smoothed = fit.fitted_curve.smoothed
    points = _points_for_band(fit)
    directions = np.vstack([*smoothed.curve.estimates(points).directions()])
    sources["curve"] = ErrorSource(smoothed.influences, directions)
    # These are for the mean effects in the sorted groups, which only a learned basis has.
    if fit.fitted_curve.sorted_effects:
        sources["sorted effects"] = fit.fitted_curve.sorted_effects
    return sources


def _points_for_band(fit: FinishedFit) -> Array:
    """Return the points at which a curve's errors are compared with those of other fits.

    They are the default grid. A learned basis has no grid, but its curve is linear in the
    predictions of k models. Its error anywhere is then a combination of its errors at k + 1 points.
    """
    has_learned_basis = fit.fitted_curve.sorted_effects is not None
    if not has_learned_basis:
        return fit.fitted_curve.support.grid
    # Take the k unit vectors, and the point that has each model's lowest prediction.
    lowest_predictions = fit.fitted_curve.smoothed.curve.low
    unit_vectors = np.eye(len(lowest_predictions))
    return np.vstack([unit_vectors, lowest_predictions])
