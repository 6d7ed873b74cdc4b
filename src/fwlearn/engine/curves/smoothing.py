"""From pseudo-outcomes to the curve."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fwlearn.core.chunk import Chunk
from fwlearn.core.columns import Columns
from fwlearn.core.influence import Generated, Influence
from fwlearn.core.parts import Parts
from fwlearn.core.safeguards import Safeguard
from fwlearn.core.scored_chunk import ScoredChunk
from fwlearn.engine.support.groups import group_sizes
from fwlearn.errors import DataError
from fwlearn.inference.curve import Curve, Member, bias_weight
from fwlearn.inference.design import Design
from fwlearn.inference.nearby import Nearby
from fwlearn.intake.prepare import CurvePlan
from fwlearn.series.bases import Basis
from fwlearn.series.influence import influence_of
from fwlearn.series.overview import Overview, overview_of
from fwlearn.series.precision import Precision
from fwlearn.series.smooth import Settings, Smooth, fit_smooth, refitted, with_local_weights

FEWEST_UNITS = 5  # judgement: four degrees of freedom


@dataclass(frozen=True)
class Smoothed:
    curve: Curve
    parts: Parts[ScoredChunk]  # the rows again, with no more than a curve needs
    overview: Overview
    splits: tuple[Smooth, ...]
    influences: list[Influence]  # on each member's coefficients


def smooth_curve(
    parts: Parts[ScoredChunk],
    columns: Columns,
    settings: Settings,
    plan: CurvePlan,
    design: Design,
    generated: Generated | None,
    weigher: Callable[[Overview], Precision] | None = None,
) -> Smoothed:
    """One smoother, or the mean of one for each fold."""
    overview = overview_of(parts, columns.levels)
    precision = weigher(overview) if weigher and settings.reweight else Precision()
    parts = parts.map(ScoredChunk.lean).keep()
    weighted = plan.weighted or overview.sample.target_weight is not None

    def designed(rows: Parts[Chunk], smooth: Smooth) -> Smooth:
        return with_local_weights(rows, smooth) if weighted else smooth

    members, influences, count = [], [], max(plan.separate_folds, 1)
    for fold in range(count):
        own, within = parts, overview
        if plan.separate_folds:
            own = parts.map(lambda chunk, fold=fold: chunk.take(chunk.fold == fold))
            within = overview_of(own, columns.levels)
            _check_fold(own, within, overview, columns, fold)
        smooth = designed(own, fit_smooth(own, columns, settings, within, precision))
        fits = [smooth.fits[k] for k in smooth.whole]
        influences.append(influence_of(own, fits, precision).through(generated, count))
        members.append(
            Member.of(smooth, influences[-1], design.small_sample and not overview.plentiful)
        )
    repeats = range(plan.repeats if plan.repeats > 1 else 0)
    splits = tuple(
        designed(*_refit(parts, members[0].smooth, settings, repeat)) for repeat in repeats
    )
    nearby = Nearby.of(columns, overview) if weigher else None
    curve = Curve(tuple(members), overview.low, overview.high, design, settings.seed, nearby)
    curve = replace(curve, allows_for_bias=Safeguard.SMOOTHING_BIAS in plan.safeguards)
    if nearby and settings.size == "average" and isinstance(settings.basis, Basis):
        weights = [bias_weight(member.smooth, overview.sample.x[:1]) for member in members]
        curve = replace(curve, bias_weight=float(np.mean(weights)))
    return Smoothed(curve, parts, overview, splits, influences)


def _check_fold(
    own: Parts[Chunk], within: Overview, overview: Overview, columns: Columns, fold: int
) -> None:
    """A smoother of its own needs enough in the fold to estimate a variance, in every group."""
    if within.units < FEWEST_UNITS or group_sizes(own, overview, columns)[1].min() < 2:
        what = "clusters" if overview.sample.clustered else "rows"
        raise DataError(
            f"splitting='averaged' fits a curve to each fold, but fold {fold + 1} has too few "
            f"{what} ({within.units:,.0f}): it needs {FEWEST_UNITS}, and 2 in every group. Use "
            "fewer folds, or splitting='pooled'."
        )


def _refit(
    parts: Parts[ScoredChunk], smooth: Smooth, settings: Settings, repeat: int
) -> tuple[Parts[Chunk], Smooth]:
    """The same sizes and weights on one repeat's own pseudo-outcomes."""

    def with_repeats_scores(chunk: ScoredChunk) -> Chunk:
        y = chunk.repeats[repeat].value
        return replace(chunk.plain(), y=y).take(~np.isnan(y))

    rows = parts.map(with_repeats_scores)
    return rows, refitted(smooth, rows, settings.center)
