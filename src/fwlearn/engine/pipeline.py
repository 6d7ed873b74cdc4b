"""The steps of a fit, in order. They are the same in memory and on Dask."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import replace
from functools import partial
from math import prod
from typing import Any

import numpy as np

from fwlearn.backends.threads import Workers
from fwlearn.core.arrays import Array, complete_rows
from fwlearn.core.findings import Findings
from fwlearn.core.rows import BY, POSITION
from fwlearn.core.safeguards import Adjustment, Safeguard
from fwlearn.engine.arm import ArmCurves
from fwlearn.engine.curves.candidates import BASIS, FoldCandidates
from fwlearn.engine.monotone import in_order
from fwlearn.engine.scored import Choice, KeptRows
from fwlearn.engine.scores.counts import count_in_groups
from fwlearn.engine.stages.average import Average, fit_average
from fwlearn.engine.stages.crossfit import CrossFit, cross_fit
from fwlearn.engine.stages.curve import Shape, fit_curve
from fwlearn.engine.stages.event_study import fit_event_study
from fwlearn.engine.stages.marginal import marginal_of
from fwlearn.engine.stages.matched import report_matched
from fwlearn.engine.stages.score import Scores, score_rows
from fwlearn.engine.support.information import Information, weigh_information
from fwlearn.inference.dependence import Dependence, Source
from fwlearn.intake.folds import Split
from fwlearn.intake.prepare import Prepared, for_member, prepare, with_nuisances
from fwlearn.intake.request import Request
from fwlearn.questions.bounds.bounder import FitBounder
from fwlearn.questions.bounds.strength import Bounder
from fwlearn.questions.subgroups.groups import SubgroupFits
from fwlearn.results.fit import Fit
from fwlearn.store.records import WIDEST_RATIO, Result, Study


def run(
    data: Any, target: Any, request: Request, workers: Workers, call: str, versions: dict[str, str]
) -> tuple[list[Fit], dict[str, Dependence]]:
    """One fit, or one for each member of the estimand's family, and how those are correlated."""
    findings, family = Findings(request.safeguards), request.estimand._family()
    prepared = prepare(data, target, request, findings)
    members = [prepared]
    if family is not None:
        members = [for_member(prepared, m, k) for k, m in enumerate(family.members.values())]
    shared: dict[Split, dict[Any, Any]] = {}
    done = [
        _fit(
            own,
            cross_fit(own, workers, shared),
            workers,
            deepcopy(findings),
            _study(own, call, versions),
        )
        for own in list(map(with_nuisances, members))
    ]
    sources = [own() for *_, own in done] if family else [{}]
    dependence = {name: Dependence.of([own[name] for own in sources]) for name in sources[0]}
    results = [result for result, *_ in done]
    if family and family.trend and Safeguard.RANGE in request.safeguards:
        results = in_order(results, list(family.members), family.trend)
    fits = [Fit(result, rows) for result, (_, rows, _) in zip(results, done, strict=True)]
    for fit in fits if not prepared.rows.local else ():  # while the cluster is still there
        workers.step("Testing")
        fit._follow_ups()
    return fits, dependence


def _fit(
    prepared: Prepared, fitted: CrossFit, workers: Workers, findings: Findings, study: Study
) -> tuple[Result, KeptRows, Callable[[], dict[str, Source]]]:
    for comparison in prepared.comparisons:
        comparison.report(findings)
    scores = score_rows(prepared, fitted, workers, findings)
    first_stage = tuple(findings.adjustments)
    information = weigh_information(
        scores.parts, scores.sample, prepared.plan, findings, scores.dose_overlap
    )
    average = fit_average(information, scores.generated, findings)
    marginal = marginal_of(information, average, findings)
    if "difference" in marginal and scores.sample.score.target == "difference":
        average = marginal["difference"]
    elif not prepared.sample.x.shape[1] and not prepared.blocking:
        # With nothing to condition on, the average ratio is the marginal one.
        average = marginal.get(scores.sample.score.target.replace(" ", "_"), average)
    shape = fit_curve(information, scores.generated, prepared, fitted, average.scalar, findings)
    wording, events = prepared.request.estimand._wording(prepared.sample), None
    report_matched(information, wording.ratio, findings)
    if prepared.request.panel:
        events = fit_event_study(scores, information, average.scalar, findings)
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
        widest=WIDEST_RATIO
        if wording.ratio and Safeguard.UNSUPPORTED in findings.safeguards
        else np.inf,
        tables=findings.tables,
        figures=findings.figures,
        histograms=findings.histograms,
        warnings=tuple((kind.__name__, message) for kind, message in findings.warnings),
        notes=tuple(findings.notes),
        adjustments=tuple(findings.adjustments),
        baseline=scores.baseline,
        group_counts=_group_counts(prepared, shape.support.grid),
        events=events,
        extrapolation=information.dose_overlap.extrapolation if information.dose_overlap else None,
    )
    rows = _kept_rows(prepared, fitted, scores, information, shape, findings, first_stage)
    return result, rows, partial(_sources, marginal | {"average": average}, shape)


def _group_counts(prepared: Prepared, grid: Array) -> Array | None:
    axes, key = prepared.schema.axes, prepared.request.arm
    if prepared.schema.learned or not axes or not all(axis.levels for axis in axes):
        return None
    sizes = [len(axis.levels) for axis in axes]

    def group(x: Array) -> Array:
        return np.ravel_multi_index(tuple(x.T.astype(int)), sizes)

    rows = prepared.rows.map(lambda part: part.take(complete_rows(part[BY])))
    counts = rows.total(lambda part: count_in_groups(part, key, group(part[BY]), prod(sizes)))
    return counts[group(grid)]


def _sources(means: dict[str, Average], shape: Shape) -> dict[str, Source]:
    """Of each kind of estimate that a family shows under one band."""
    sources = {
        k: Source([mean.linearised], np.ones((1, 1)))
        for k, mean in means.items()
        if "ratio" not in k
    }
    curve = shape.smoothed.curve
    points = np.vstack([np.eye(len(curve.low)), curve.low]) if shape.groups else shape.support.grid
    sources["curve"] = Source(
        shape.smoothed.influences, np.vstack([*curve.estimates(points).directions()])
    )
    return sources | ({"sorted effects": shape.groups} if shape.groups else {})


def _kept_rows(
    prepared: Prepared,
    fitted: CrossFit,
    scores: Scores,
    information: Information,
    shape: Shape,
    findings: Findings,
    first_stage: tuple[Adjustment, ...],
) -> KeptRows:
    score, roles, arms = scores.sample.score, frozenset(prepared.request.roles), None
    if score.arm_scores and not prepared.schema.learned:
        arms = ArmCurves(scores, prepared.plan, findings.doubts_alone(), first_stage)
    confounding = prepared.request.estimand._confounding()
    bounder: Bounder | str = "a subclass's own formula may not be a weighted mean of the outcome"
    if isinstance(confounding, str):
        bounder = confounding
    elif score.reliability.bias_scale is not None:
        confounding = replace(
            confounding, by_design=any(n.by_design() for n in prepared.nuisances.values())
        )
        bounder = FitBounder(confounding, scores, information, prepared.plan)
    only_by = bool(score.standardisation or score.quotient)
    return KeptRows(
        scores.pieces,
        prepared.index,
        prepared.sample,
        shape.evidence,
        roles,
        only_by,
        information.design,
        arms,
        bounder,
        _choice(prepared, fitted, scores, information),
        SubgroupFits.of(prepared, scores, findings),
    )


def _choice(
    prepared: Prepared, fitted: CrossFit, scores: Scores, information: Information
) -> Choice | str:
    score, rows = scores.sample.score, prepared.sample
    if score.target != "difference" or "a" not in rows.about:
        return "they need a difference between the mean outcomes of two arms, with link='identity'"
    if why := prepared.request.estimand._without_rules():
        return why
    if score.quotient:
        return (
            f"they are for everyone, and this is for the {score.quotient.who}. Use population='all'"
        )
    control, treated = (prepared.arm_values[label] for label in rows.about["a"].labels[0][:2])
    wording = prepared.request.estimand._wording(rows)
    outcome = f"the {wording.measure}" if wording.time else wording.axis.removeprefix("Effect on ")
    names = rows.title(rows.name("a")), outcome
    folds = [models.get(BASIS) for (repeat, _), models in fitted.models.items() if not repeat]
    apart = len(folds) > 1 and rows.whole_clusters
    models = tuple(fold.at for fold in folds if apart and isinstance(fold, FoldCandidates))
    noisy, adverse = information.noise.added_to, prepared.request.estimand._is_adverse()
    return Choice(
        *names, (control, treated), scores.sample, scores.judged[POSITION], noisy, models, adverse
    )


def _study(prepared: Prepared, call: str, versions: dict[str, str]) -> Study:
    request, census = prepared.request, prepared.census
    later = (n for r in request.roles.values() if r.later and r.kind == "columns" for n in r.names)
    return Study(
        estimand=type(request.estimand).__name__,
        rows=prepared.used - census.in_target,
        one_armed=0 if request.panel else census.used - prepared.used,
        strata=len(prepared.strata.units) if prepared.strata and not prepared.blocking else 0,
        blocks=prepared.blocking.count if prepared.blocking else 0,
        dropped=census.rows - census.used - census.weightless,
        weightless=census.weightless,
        clusters=prepared.blocking.clusters if prepared.blocking else prepared.folding.clusters,
        folds=prepared.folding.count
        if prepared.schema.needs_folds and not prepared.saturated
        else 0,
        repeats=prepared.folding.repeats,
        splitting=request.splitting,
        train_rows=prepared.train_rows,
        seed=request.seed,
        weighted=request.weights is not None,
        covariates=(*request.inputs, *later) if prepared.nuisances else (),
        learners=tuple(
            dict.fromkeys(
                type(m.estimator).__name__ for n in prepared.nuisances.values() for m in n.models()
            )
        ),
        known=tuple(name for name, n in prepared.nuisances.items() if n.by_design()),
        size_rule=str(request.settings.size),
        safeguards=bool(request.safeguards),
        call=call,
        versions=versions,
    )
