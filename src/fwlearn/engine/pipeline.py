"""The steps of a fit, in order. They are the same in memory and on Dask."""

from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from fwlearn.engine.assess import assess
from fwlearn.engine.average import average_over_repeats
from fwlearn.engine.crossfit import DENOMINATOR, clipped_counts, cross_fit
from fwlearn.engine.dose_average import DoseAverage
from fwlearn.engine.prepare import Prepared, prepare
from fwlearn.engine.request import Request
from fwlearn.engine.row_level import Rowwise, as_scored
from fwlearn.engine.second_stage import slim, with_dose_average
from fwlearn.engine.shapes import direct_shape, learned_shape
from fwlearn.engine.workers import Workers
from fwlearn.nuisance.doses import OnDoseGrid
from fwlearn.nuisance.findings import Findings
from fwlearn.nuisance.rows import Rows
from fwlearn.results.fit import Fit
from fwlearn.results.records import Result, Study
from fwlearn.series.hypotheses import Evidence
from fwlearn.series.parts import Chunk, Parts


def run(
    data: Any,
    request: Request,
    workers: Workers,
    findings: Findings,
    call: str,
    versions: dict[str, str],
) -> Fit:
    prepared = prepare(data, request, findings)
    schema, sample, local = prepared.schema, prepared.sample, prepared.rows.local

    # First stage: pseudo-outcomes.
    fitted = cross_fit(
        request.estimand,
        prepared.nuisances,
        sample,
        prepared.splits,
        prepared.folding.count,
        workers,
    )
    workers.step("Predicting held-out rows")
    scored = prepared.rows.map(partial(fitted.score, run=workers.run if local else None))
    summed = scored.map(lambda part: (slim(part, schema), clipped_counts(part))).keep()
    used, clipped = summed.total(lambda pair: (len(pair[0]), pair[1]))
    assessed = Rows.join(scored.gather()) if local else fitted.score(sample, workers.run)
    assess(assessed, prepared, findings)
    for name, count in clipped.items():
        findings.figure("share_clipped", name, count / used)

    # Second stage: the average and the curve.
    summed.threads = workers.count if local else 1
    workers.step("Smoothing")
    widen = findings.widen
    parts = summed.map(lambda pair: replace(pair[0], widen=widen))
    parts = parts.whole_clusters().keep() if request.cluster else parts
    dose = _dose_average(parts, prepared)
    parts = parts.map(partial(with_dose_average, average=dose)).keep() if dose else parts
    generated = None if schema.learned else dose
    average = average_over_repeats(parts, generated, request.repeats, findings)
    if schema.learned:
        shape = learned_shape(parts, prepared, fitted, average.freedom)
    else:
        shape = direct_shape(parts, prepared, generated, data, findings)

    curve, seen = shape.smoothed.curve, shape.smoothed.seen
    result = Result(
        study=_study(prepared, call, versions),
        wording=request.estimand._wording(sample),
        axes=schema.axes,
        curve=curve,
        splits=shape.smoothed.splits,
        average=average,
        support=shape.support,
        learned=shape.basis,
        tables=findings.tables,
        figures=findings.figures,
        warnings=tuple((kind.__name__, message) for kind, message in findings.warnings),
        notes=tuple(findings.notes),
    )
    index = data.index if isinstance(data, pd.DataFrame) else None
    precision = curve.members[0].smooth.precision
    row_level = Rowwise(
        result,
        scored.map(
            partial(as_scored, index=index, schema=schema, dose=dose, widen=widen), prepared.lengths
        ),
        sample,
        Evidence(parts, schema.by_columns, seen, precision, generated, request.seed, shape.fewest),
        frozenset(request.roles),
        only_by=dose is not None or DENOMINATOR in assessed.values,
    )
    fit = Fit(result, row_level)
    if not local:  # while the cluster is still there
        workers.step("Testing")
        fit._follow_ups()
    return fit


def _dose_average(parts: Parts[Chunk], prepared: Prepared) -> DoseAverage | None:
    grid = next((n.grid for n in prepared.nuisances.values() if isinstance(n, OnDoseGrid)), None)
    if grid is None:
        return None
    modifiers = prepared.schema.by_columns.only(prepared.request.modifiers)
    return DoseAverage.of(parts, grid, modifiers, prepared.schema.learned)


def _study(prepared: Prepared, call: str, versions: dict[str, str]) -> Study:
    request, found = prepared.request, prepared.found
    folds_matter = prepared.nuisances or request.splitting != "pooled"
    return Study(
        estimand=type(request.estimand).__name__,
        rows=found.used,
        dropped=found.rows - found.used - found.weightless,
        weightless=found.weightless,
        clusters=prepared.folding.clusters,
        folds=prepared.folding.count if folds_matter else 0,
        repeats=request.repeats,
        splitting=request.splitting,
        train_rows=prepared.train_rows,
        seed=request.seed,
        call=call,
        versions=versions,
    )
