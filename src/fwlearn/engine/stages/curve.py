"""The two kinds of curve: on a basis of `by` itself, and on a learned one."""

from dataclasses import dataclass, replace

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.columns import Columns
from fwlearn.core.findings import Findings
from fwlearn.core.influence import Generated
from fwlearn.core.safeguards import Safeguard
from fwlearn.core.scored_chunk import ScoredChunk
from fwlearn.engine.curves.candidates import (
    candidates_of,
    spread_of,
    tested_share,
    useful_candidates,
    with_slope_prior,
)
from fwlearn.engine.curves.ranking import rank
from fwlearn.engine.curves.smoothing import Smoothed, smooth_curve
from fwlearn.engine.stages.crossfit import CrossFit
from fwlearn.engine.support.grid import support_of
from fwlearn.engine.support.groups import check_groups
from fwlearn.engine.support.information import Information, located
from fwlearn.inference.dependence import Source
from fwlearn.inference.estimates import Scalar
from fwlearn.inference.shape_tests import Evidence
from fwlearn.inference.spread import spread_over_splits
from fwlearn.intake.census import FEW_VALUES
from fwlearn.intake.folds import FEWEST_ROWS
from fwlearn.intake.prepare import CurvePlan, Prepared
from fwlearn.series.features import Linear
from fwlearn.series.overview import Overview, overview_of
from fwlearn.series.smooth import Settings
from fwlearn.store.records import LearnedBasis, Support


@dataclass(frozen=True)
class Shape:
    """`evidence` is None where nothing can be tested."""

    smoothed: Smoothed
    support: Support
    evidence: Evidence | None
    basis: LearnedBasis | None = None
    groups: Source | None = None  # of the sorted effects


def _overlap(chunk: ScoredChunk) -> Array:
    return (
        np.ones(len(chunk))
        if chunk.score.reliability.overlap is None
        else chunk.score.reliability.overlap
    )


def fit_curve(
    information: Information,
    generated: Generated | None,
    prepared: Prepared,
    fitted: CrossFit,
    average: Scalar,
    findings: Findings,
) -> Shape:
    if prepared.schema.learned:
        return _learned_shape(information, prepared, fitted, average, findings)
    return direct_shape(information, generated, prepared.plan, average, findings)


def direct_shape(
    information: Information,
    generated: Generated | None,
    plan: CurvePlan,
    average: Scalar,
    findings: Findings,
) -> Shape:
    axes, columns = plan.axes, plan.columns
    settings, parts = _saturated(plan, information.overview) or plan.smoother, information.fitted
    smoothed = smooth_curve(
        parts, columns, settings, plan, information.design, generated, information.noise.precision
    )
    low, high = information.overview.low, information.overview.high
    smoothed = replace(smoothed, curve=replace(smoothed.curve, low=low, high=high))
    precision = smoothed.curve.members[0].smooth.precision
    check_groups(
        located(information.everyone),
        information.overview,
        columns,
        axes,
        information.unsupported,
        findings,
    )
    support = support_of(information.overview, columns, plan.orders, information.fringe)
    if smoothed.splits:
        curves = [smooth.predict(support.grid) for smooth in smoothed.splits]
        findings.figure("splits", "largest_sd_of_curve", spread_over_splits(curves).max())
    estimates = smoothed.curve.predict(support.grid)
    if axes and np.any(average.bounds.clip(estimates) != estimates):
        findings.note("Where the curve would leave the outcome's range, it is held at the edge.")

    tested, evidence = information.tested, None
    if tested is not None:
        overview = smoothed.overview if tested is parts else overview_of(tested, columns.levels)
        rows = smoothed.parts if tested is parts else tested.map(ScoredChunk.lean).keep()
        evidence = Evidence(
            rows,
            columns,
            overview,
            information.design,
            precision,
            generated,
            settings.seed,
            plan.smoother.spikes,
        )
    return Shape(smoothed, support, evidence)


def _saturated(plan: CurvePlan, overview: Overview) -> Settings | None:
    """Groups, and a few doses with some rows each, get their plain means."""
    if not (plan.automatic and plan.settings.size == "average" and plan.axes):
        return None
    plain = replace(plan.smoother, shrink=False, reweight=False, spikes=False)
    if not plan.columns.numeric:
        return plain
    counts = overview.margin(0).counts
    few = len(plan.axes) == 1 and len(counts) <= FEW_VALUES and counts.min() >= FEWEST_ROWS
    return replace(plain, size=len(counts)) if few else None


def _learned_shape(
    information: Information,
    prepared: Prepared,
    fitted: CrossFit,
    average: Scalar,
    findings: Findings,
) -> Shape:
    request, parts, design = prepared.request, information.everyone, information.design
    weighted, allowed = parts, Safeguard.LEARNED_MODELS in request.safeguards
    # Weights that depend on anything but `by` would change the target.
    overlap = set(request.inputs) <= set(request.by) and request.settings.reweight
    if overlap:
        scale, total = parts.total(lambda c: (c.weight @ _overlap(c), c.weight.sum()))
        weighted = parts.map(lambda c: replace(c, weight=c.weight * _overlap(c) * total / scale))
    useful = useful_candidates(weighted)
    smoothed = smooth_curve(
        weighted.map(lambda chunk: replace(chunk, x=chunk.candidates[:, useful])),
        Columns(((),) * len(useful)),
        replace(request.settings, basis=Linear(), reweight=False),
        prepared.plan,
        design,
        None,
    )
    if allowed and request.settings.reweight and request.settings.center:
        sums, total = weighted.total(lambda c: (c.weight @ c.candidates[:, useful], c.weight.sum()))
        curve = with_slope_prior(smoothed.curve, sums / total, tested_share(parts, weighted))
        smoothed = replace(smoothed, curve=curve)
    ranking, groups = rank(parts, weighted, design, average.df, allowed)
    candidates = candidates_of(fitted.models.values())
    basis = LearnedBasis(
        tuple(candidates[k] for k in useful),
        overlap,
        ranking,
        spread_of(fitted.models.values(), prepared.sample, prepared.folding.count),
    )
    extents = [prepared.census.extents[name] for name in request.by]
    ranges = tuple(np.array([extent.low, extent.high]) for extent in extents)
    return Shape(smoothed, Support(np.empty((0, len(ranges))), ranges, ()), None, basis, groups)
