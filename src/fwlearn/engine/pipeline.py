"""The steps of a fit, in order. They are the same in memory and on Dask."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fwlearn.engine import learned
from fwlearn.engine.average import average_by_repeat, average_of
from fwlearn.engine.crossfit import DENOMINATOR, CrossFit, clipped_counts, cross_fit, splits_of
from fwlearn.engine.dose_average import DoseAverage
from fwlearn.engine.folds import Folding, check_training, plan_folds
from fwlearn.engine.groups import check_groups, display_order
from fwlearn.engine.ranking import rank
from fwlearn.engine.request import Request
from fwlearn.engine.row_level import Rowwise, as_scored
from fwlearn.engine.schema import POSITION, Schema, build_schema
from fwlearn.engine.second_stage import Smoothed, slim, smooth_curve, with_dose_average
from fwlearn.engine.sources import open_partitions
from fwlearn.engine.support import support_of
from fwlearn.engine.survey import Survey, merge, survey
from fwlearn.engine.workers import Workers
from fwlearn.errors import AssumptionWarning, FitWarning
from fwlearn.nuisance.declared import Nuisance
from fwlearn.nuisance.doses import OnDoseGrid
from fwlearn.nuisance.findings import Findings
from fwlearn.nuisance.rows import Rows
from fwlearn.nuisance.supplied import takes_gaps
from fwlearn.results.fit import Fit
from fwlearn.results.records import LearnedBasis, Result, Scalar, Study, Support
from fwlearn.series.features import Constant, Linear
from fwlearn.series.hypotheses import Evidence
from fwlearn.series.ladder import Columns
from fwlearn.series.parts import Chunk, Parts, uniform_hash

DASK_TRAIN_ROWS = 200_000


def run(
    data: Any, request: Request, workers: Workers, call: str, versions: dict[str, str]
) -> tuple[Fit, list[tuple[type[FitWarning], str]]]:
    findings, estimand = Findings(), request.estimand

    # Read and check. Nothing is fitted until all of this has passed.
    tables = open_partitions(data, request)
    local = type(tables) is Parts
    surveys = tables.map(lambda table: survey(table, request)).gather()
    found = merge(surveys, request)
    for notice in found.notices:
        logging.getLogger("fwlearn").warning(notice)
    schema = build_schema(request, found)
    rows = tables.map(schema.rows, np.cumsum([0] + [s.used for s in surveys[:-1]]).tolist())
    folding = plan_folds(rows, schema, findings)
    rows = rows.map(folding.assign, folding.offsets)
    sample, train_rows = _training_sample(rows, request, folding, found.used, local)
    splits = splits_of(request.repeats, folding.count, request.splitting)
    check_training(sample, request, splits, folding.count)
    estimand._check(sample)
    nuisances = {name: n.prepare(name, sample) for name, n in request.nuisances.items()}
    columns = Columns(tuple(axis.levels for axis in schema.axes), request.by)
    if schema.learned:
        nuisances[learned.NAME] = learned.Candidates(estimand, columns)

    # First stage.
    fitted = cross_fit(estimand, nuisances, sample, splits, folding.count, workers)
    workers.step("Predicting held-out rows")
    scored = (
        rows.map(lambda part: fitted.score(part, workers.run)) if local else rows.map(fitted.score)
    )
    summed = scored.map(lambda part: (slim(part, schema), clipped_counts(part))).keep()
    used, clipped = summed.total(lambda pair: (len(pair[0]), pair[1]))
    assessed = Rows.join(scored.gather()) if local else fitted.score(sample, workers.run)
    _assess(assessed, nuisances, request, found, findings)
    for name, count in clipped.items():
        findings.figure("share_clipped", name, count / used)

    # Second stage.
    workers.step("Smoothing")
    widen = findings.widen
    parts = summed.map(lambda pair: replace(pair[0], widen=widen))
    parts = parts.whole_clusters().keep() if request.cluster else parts
    dose = _dose_average(parts, nuisances, schema, columns)
    parts = parts.map(lambda chunk: with_dose_average(chunk, dose)).keep() if dose else parts
    generated = None if schema.learned else dose
    average = _average(parts, generated, request, findings)
    folds = range(folding.count if request.splitting == "averaged" else 0)
    if schema.learned:
        smoothed, basis = _learned_curve(parts, fitted, request, folds, average)
        ranges = [
            np.array([found.extents[a.name].low, found.extents[a.name].high]) for a in schema.axes
        ]
        support, fewest = (
            Support(np.empty((0, len(ranges))), tuple(ranges), ()),
            smoothed.seen.units,
        )
    else:
        settings = request.settings if request.by else replace(request.settings, basis=Constant())
        smoothed, basis = smooth_curve(parts, columns, settings, request, folds, generated), None
        orders = [display_order(a, found.extents[a.name], data) for a in schema.axes if a.levels]
        support = support_of(smoothed.seen, columns, schema.axes, orders)
        fewest = check_groups(parts, smoothed.seen, columns, schema.axes, findings)
    if smoothed.splits and len(support.grid):
        curves = [smooth.predict(support.grid) for smooth in smoothed.splits]
        findings.figure("splits", "largest_sd_of_curve", np.std(curves, axis=0, ddof=1).max())

    study = Study(
        estimand=type(estimand).__name__,
        rows=found.used,
        dropped=found.rows - found.used - found.weightless,
        weightless=found.weightless,
        clusters=folding.clusters,
        folds=folding.count if nuisances or request.splitting != "pooled" else 0,
        repeats=request.repeats,
        splitting=request.splitting,
        train_rows=train_rows,
        seed=request.seed,
        call=call,
        versions=versions,
    )
    result = Result(
        study,
        estimand._wording(sample),
        schema.axes,
        smoothed.curve,
        smoothed.splits,
        average,
        support,
        basis,
        findings.tables,
        findings.figures,
        tuple((kind.__name__, message) for kind, message in findings.warnings),
        tuple(findings.notes),
    )
    precision = smoothed.curve.members[0].smooth.precision
    index = data.index if isinstance(data, pd.DataFrame) else None
    row_level = Rowwise(
        result,
        scored.map(
            lambda part, s: as_scored(part, s, index, schema, dose, widen),
            [s.rows for s in surveys],
        ),
        sample,
        Evidence(parts, columns, smoothed.seen, precision, generated, request.seed, fewest),
        frozenset(request.roles),
        only_by=dose is not None or DENOMINATOR in assessed.values,
    )
    fit = Fit(result, row_level)
    if not local:  # while the cluster is still there
        workers.step("Testing")
        fit._follow_ups()
    return fit, findings.warnings


def _training_sample(
    rows: Parts[Rows], request: Request, folding: Folding, used: int, local: bool
) -> tuple[Rows, int]:
    """The rows that nuisances may learn from, and the bound for each fold (0 if none applied)."""
    bound = request.train_rows or (used if local else DASK_TRAIN_ROWS)
    share = bound / (used * (1 - 1 / folding.count if folding.count > 1 else 1))
    if share >= 1:
        return Rows.join(rows.gather()), 0
    seed = request.seed + 1
    drawn = rows.map(lambda part: part.take(uniform_hash(part[POSITION], seed) < share))
    return Rows.join(drawn.gather()), bound


def _assess(
    rows: Rows, nuisances: dict[str, Nuisance], request: Request, found: Survey, findings: Findings
) -> None:
    outcome = found.extents[request.estimand.outcome]
    if outcome.low == outcome.high and len(outcome.values or ()) == 1:
        findings.warn(
            AssumptionWarning,
            f"The outcome {request.estimand.outcome!r} is constant, so the curve is flat and its "
            f"interval has no width. Check why all {len(rows):,} rows have the same value.",
        )
    if request.weights is not None:
        findings.effective_size("sampling weights", rows.weight, rows.weight)
    gapped = [name for name in request.inputs if found.extents[name].gaps]
    for name, nuisance in nuisances.items():
        nuisance.assess(name, rows, findings)
        for model in nuisance.models() if gapped else ():
            if not takes_gaps(model):
                findings.note(
                    f"{type(model).__name__} does not take gaps, so those in {', '.join(gapped)} "
                    "were filled with the training median and flagged in a column of their own."
                )
    request.estimand._assess(rows, findings)


def _dose_average(
    parts: Parts[Chunk], nuisances: dict[str, Nuisance], schema: Schema, columns: Columns
) -> DoseAverage | None:
    grid = next((n.grid for n in nuisances.values() if isinstance(n, OnDoseGrid)), None)
    if grid is None:
        return None
    modifiers = schema.request.modifiers
    labels = tuple(columns.labels[columns.names.index(name)] for name in modifiers)
    return DoseAverage.of(parts, grid, Columns(labels, modifiers), schema.learned)


def _average(
    parts: Parts[Chunk], dose: DoseAverage | None, request: Request, findings: Findings
) -> Scalar:
    average = average_of(parts, dose)
    if request.repeats == 1:
        return average
    each = average_by_repeat(parts)
    spread = float(np.std(each, ddof=1))
    for name, value in (("lowest", each.min()), ("highest", each.max()), ("sd_of", spread)):
        findings.figure("splits", f"{name}_average", value)
    return replace(average, std_error=float(np.hypot(average.std_error, spread / len(each) ** 0.5)))


def _learned_curve(
    parts: Parts[Chunk], fitted: CrossFit, request: Request, folds: range, average: Scalar
) -> tuple[Smoothed, LearnedBasis]:
    # Weights that depend on anything but `by` would change the target.
    overlap = set(request.inputs) <= set(request.by) and request.settings.reweight
    scale, total = parts.total(lambda c: (c.weight @ c[learned.OVERLAP], c.weight.sum()))
    weighted = parts
    if overlap:
        weighted = parts.map(
            lambda c: replace(c, weight=c.weight * c[learned.OVERLAP] * total / scale)
        )
    useful = learned.useful_candidates(weighted)
    smoothed = smooth_curve(
        weighted.map(lambda chunk: replace(chunk, x=chunk[learned.SCORES][:, useful])),
        Columns(((),) * len(useful)),
        replace(request.settings, basis=Linear(), reweight=False),
        request,
        folds,
        None,
    )
    candidates = learned.candidates_of(fitted)
    ranking = rank(parts, weighted, average.freedom)
    return smoothed, LearnedBasis(tuple(candidates[k] for k in useful), overlap, ranking)
