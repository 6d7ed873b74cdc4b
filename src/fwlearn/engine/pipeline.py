"""These are the steps of a fit, in order. They are the same in memory and on Dask."""

from copy import deepcopy
from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np

from fwlearn.backends.threads import Workers
from fwlearn.core.arrays import Array, complete_rows
from fwlearn.core.findings import Findings
from fwlearn.core.rows import BY
from fwlearn.core.safeguards import Safeguard
from fwlearn.engine.curves.candidates import BASIS, FoldCandidates
from fwlearn.engine.further_results import further_results
from fwlearn.engine.monotone import in_order
from fwlearn.engine.scored import InputTable, Scored
from fwlearn.engine.scores.counts import count_in_groups
from fwlearn.engine.stages.average import Average, fit_average
from fwlearn.engine.stages.crossfit import CrossFit, cross_fit
from fwlearn.engine.stages.curve import Shape, fit_curve
from fwlearn.engine.stages.marginal import marginal_of
from fwlearn.engine.stages.matched import report_matched
from fwlearn.engine.stages.score import score_rows
from fwlearn.engine.support.information import weigh_information
from fwlearn.inference.dependence import Dependence, Source
from fwlearn.intake.folds import Split
from fwlearn.intake.prepare import Prepared, for_member, prepare, with_nuisances
from fwlearn.intake.request import Request
from fwlearn.store.records import WIDEST_RATIO, Result, Study


@dataclass(frozen=True)
class Finished:
    """This is the fit of one question.

    averages, shape: its estimates with their influence values, for a band over a whole family.
    """

    result: Result
    scored: Scored
    averages: dict[str, Average]
    shape: Shape


def run(
    data: Any, target: Any, request: Request, workers: Workers, call: str, versions: dict[str, str]
) -> tuple[list[Finished], dict[str, Dependence]]:
    """Fit the estimand, or each member of its family, and find how the members are correlated."""
    findings = Findings(request.safeguards)
    family = request.estimand._family()
    prepared = prepare(data, target, request, findings)
    members = [prepared]
    if family is not None:
        members = [for_member(prepared, m, k) for k, m in enumerate(family.members.values())]
    # Every member is checked before any model is fitted.
    members = [with_nuisances(member) for member in members]

    shared_models: dict[Split, dict[Any, Any]] = {}
    fits = []
    for member in members:
        fitted = cross_fit(member, workers, shared_models)
        study = _study(member, call, versions)
        fits.append(_second_stage(member, fitted, workers, deepcopy(findings), study))
    if family is None:
        return fits, {}

    sources = [_sources(fit) for fit in fits]
    dependence = {name: Dependence.of([of_fit[name] for of_fit in sources]) for name in sources[0]}
    if family.trend and Safeguard.RANGE in request.safeguards:
        results = in_order([fit.result for fit in fits], list(family.members), family.trend)
        fits = [replace(fit, result=result) for fit, result in zip(fits, results, strict=True)]
    return fits, dependence


def _second_stage(
    prepared: Prepared, fitted: CrossFit, workers: Workers, findings: Findings, study: Study
) -> Finished:
    """Score the held-out rows, and then average and smooth their scores."""
    request = prepared.request
    for comparison in prepared.comparisons:
        comparison.report(findings)
    scores = score_rows(prepared, fitted, workers, findings)
    before_smoothing = list(findings.adjustments)
    information = weigh_information(
        scores.parts, scores.sample, prepared.plan, findings, scores.dose_overlap
    )
    average = fit_average(information, scores.generated, findings)
    marginal = marginal_of(information, average, findings)
    average = marginal.get(_same_as_average(prepared, scores.sample.score.target), average)
    shape = fit_curve(information, scores.generated, prepared, fitted, average.scalar, findings)
    wording = request.estimand._wording(prepared.sample)
    report_matched(information, wording.ratio, findings)
    further = further_results(request.layout, scores, information, average.scalar, findings)

    bounds_ratios = wording.ratio and Safeguard.UNSUPPORTED in findings.safeguards
    result = Result(
        study=study,
        wording=wording,
        titles=prepared.schema.titles,
        axes=prepared.schema.axes,
        curve=shape.smoothed.curve,
        splits=shape.smoothed.splits,
        average=average.scalar,
        marginal={name: mean.scalar for name, mean in marginal.items()},
        support=shape.support,
        learned=shape.basis,
        unsupported=information.unsupported,
        widest=WIDEST_RATIO if bounds_ratios else np.inf,
        tables=findings.tables,
        figures=findings.figures,
        histograms=findings.histograms,
        warnings=tuple(findings.warnings),
        notes=tuple(findings.notes),
        adjustments=tuple(findings.adjustments),
        baseline=scores.baseline,
        group_counts=_group_counts(prepared, shape.support.grid),
        extrapolation=information.dose_overlap.extrapolation if information.dose_overlap else None,
        **further,
    )
    scored = Scored(
        scores=scores,
        information=information,
        plan=prepared.plan,
        evidence=shape.evidence,
        table=_input_table(prepared),
        interpretation=request.estimand._interpretation(),
        by_design=bool(study.known),
        first_stage=replace(findings.doubts_alone(), adjustments=before_smoothing),
        fold_models=_fold_models(prepared, fitted),
    )
    return Finished(result, scored, marginal | {"average": average}, shape)


def _same_as_average(prepared: Prepared, target: str) -> str:
    """Name the marginal comparison that is the very same quantity as the average, if one is.

    A mean of ratios is the ratio of the means only if there is nothing to condition on.
    """
    if target == "difference":
        return target
    if prepared.sample.x.shape[1] or prepared.blocking:
        return ""
    return {"ratio": "ratio", "odds ratio": "odds_ratio"}.get(target, "")


def _group_counts(prepared: Prepared, grid: Array) -> Array | None:
    """Count the rows and events in each arm of each group, if `by` makes groups and no curve."""
    axes = prepared.schema.axes
    if prepared.schema.learned or not axes or not all(axis.levels for axis in axes):
        return None
    arm = prepared.request.arm
    sizes = [len(axis.levels) for axis in axes]

    def group(x: Array) -> Array:
        return np.ravel_multi_index(tuple(x.T.astype(int)), sizes)

    rows = prepared.rows.map(lambda part: part.take(complete_rows(part[BY])))
    counts = rows.total(lambda part: count_in_groups(part, arm, group(part[BY]), prod(sizes)))
    return counts[group(grid)]


def _sources(fit: Finished) -> dict[str, Source]:
    """Give the influence values of each kind of estimate that a family shows under one band."""
    sources = {
        name: Source([average.linearised], np.ones((1, 1)))
        for name, average in fit.averages.items()
        if name not in ("ratio", "odds_ratio")
    }
    shape = fit.shape
    curve = shape.smoothed.curve
    points = np.vstack([np.eye(len(curve.low)), curve.low]) if shape.groups else shape.support.grid
    directions = np.vstack([*curve.estimates(points).directions()])
    sources["curve"] = Source(shape.smoothed.influences, directions)
    if shape.groups:
        sources["sorted effects"] = shape.groups
    return sources


def _input_table(prepared: Prepared) -> InputTable:
    return InputTable(
        sample=prepared.sample,
        index=prepared.index,
        roles=frozenset(prepared.request.roles),
        arm=prepared.request.arm,
        arm_values=prepared.arm_values,
        covariates={axis.name: axis for axis in prepared.described},
        blocks=prepared.schema.blocks,
        orders=prepared.orders,
    )


def _fold_models(prepared: Prepared, fitted: CrossFit) -> tuple[Any, ...]:
    """Give the first split's effect models, if each was learned apart from its fold."""
    folds = [models.get(BASIS) for (repeat, _), models in fitted.models.items() if not repeat]
    if len(folds) < 2 or not prepared.sample.whole_clusters:
        return ()
    return tuple(fold.at for fold in folds if isinstance(fold, FoldCandidates))


def _study(prepared: Prepared, call: str, versions: dict[str, str]) -> Study:
    """Record how the fit is made, for its summary and its methods paragraph."""
    request = prepared.request
    census = prepared.census
    blocking = prepared.blocking
    later_roles = [role for role in request.roles.values() if role.later and role.kind == "columns"]
    later_covariates = [name for role in later_roles for name in role.names]
    traits = {name: nuisance.traits for name, nuisance in prepared.nuisances.items()}
    models = [model for of_nuisance in traits.values() for model in of_nuisance.models]
    has_folds = prepared.schema.needs_folds and not prepared.saturated
    return Study(
        estimand=type(request.estimand).__name__,
        rows=prepared.used - census.in_target,
        one_armed=prepared.one_armed,
        strata=len(prepared.strata.units) if prepared.strata and not blocking else 0,
        blocks=blocking.count if blocking else 0,
        dropped=census.rows - census.used - census.weightless,
        weightless=census.weightless,
        clusters=blocking.clusters if blocking else prepared.folding.clusters,
        folds=prepared.folding.count if has_folds else 0,
        repeats=prepared.folding.repeats,
        splitting=request.splitting,
        train_rows=prepared.train_rows,
        seed=request.seed,
        weighted=request.weights is not None,
        covariates=(*request.inputs, *later_covariates) if prepared.nuisances else (),
        learners=tuple(dict.fromkeys(type(model.estimator).__name__ for model in models)),
        known=tuple(name for name, of_nuisance in traits.items() if of_nuisance.known),
        size_rule=str(request.settings.size),
        safeguards=bool(request.safeguards),
        call=call,
        versions=versions,
    )
