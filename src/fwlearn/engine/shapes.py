"""The two kinds of curve: on a basis of `by` itself, and on a learned one."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fwlearn.engine import learned
from fwlearn.engine.crossfit import CrossFit
from fwlearn.engine.groups import check_groups, display_order
from fwlearn.engine.prepare import Prepared
from fwlearn.engine.ranking import rank
from fwlearn.engine.second_stage import Smoothed, smooth_curve
from fwlearn.engine.support import support_of
from fwlearn.nuisance.findings import Findings
from fwlearn.results.records import LearnedBasis, Support
from fwlearn.series.features import Constant, Linear
from fwlearn.series.ladder import Columns
from fwlearn.series.parts import Chunk, Parts
from fwlearn.series.sandwich import Generated


@dataclass(frozen=True)
class Shape:
    smoothed: Smoothed
    support: Support
    fewest: float  # units in the smallest group
    basis: LearnedBasis | None = None


def _separate_folds(prepared: Prepared) -> range:
    return range(prepared.folding.count if prepared.request.splitting == "averaged" else 0)


def direct_shape(
    parts: Parts[Chunk],
    prepared: Prepared,
    generated: Generated | None,
    data: Any,
    findings: Findings,
) -> Shape:
    request, axes, columns = prepared.request, prepared.schema.axes, prepared.schema.by_columns
    settings = request.settings if axes else replace(request.settings, basis=Constant())
    smoothed = smooth_curve(parts, columns, settings, request, _separate_folds(prepared), generated)
    orders = [display_order(a, prepared.found.extents[a.name], data) for a in axes if a.levels]
    support = support_of(smoothed.seen, columns, axes, orders)
    if smoothed.splits:
        curves = [smooth.predict(support.grid) for smooth in smoothed.splits]
        findings.figure("splits", "largest_sd_of_curve", np.std(curves, axis=0, ddof=1).max())
    return Shape(smoothed, support, check_groups(parts, smoothed.seen, columns, axes, findings))


def learned_shape(
    parts: Parts[Chunk], prepared: Prepared, fitted: CrossFit, freedom: float
) -> Shape:
    request, weighted = prepared.request, parts
    # Weights that depend on anything but `by` would change the target.
    overlap = set(request.inputs) <= set(request.by) and request.settings.reweight
    if overlap:
        scale, total = parts.total(lambda c: (c.weight @ c[learned.OVERLAP], c.weight.sum()))
        weighted = parts.map(
            lambda c: replace(c, weight=c.weight * c[learned.OVERLAP] * total / scale)
        )
    useful = learned.useful_candidates(weighted)
    smoothed = smooth_curve(
        weighted.map(lambda chunk: replace(chunk, x=chunk[learned.SCORES][:, useful])),
        Columns(((),) * len(useful)),
        replace(request.settings, basis=Linear(), reweight=False),
        request,
        _separate_folds(prepared),
        None,
    )
    candidates = learned.candidates_of(fitted)
    basis = LearnedBasis(
        tuple(candidates[k] for k in useful), overlap, rank(parts, weighted, freedom)
    )
    extents = [prepared.found.extents[name] for name in request.by]
    ranges = tuple(np.array([extent.low, extent.high]) for extent in extents)
    return Shape(
        smoothed, Support(np.empty((0, len(ranges))), ranges, ()), smoothed.seen.units, basis
    )
