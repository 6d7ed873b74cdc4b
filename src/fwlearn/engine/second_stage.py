"""From pseudo-outcomes to the curve."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fwlearn.engine.crossfit import BY_REPEAT, DENOMINATOR, NUMERATOR, PSEUDO
from fwlearn.engine.dose_average import DOSE, MODIFIERS, DoseAverage
from fwlearn.engine.folds import FOLDS
from fwlearn.engine.groups import group_sizes
from fwlearn.engine.learned import OVERLAP, SCORES
from fwlearn.engine.request import Request
from fwlearn.engine.schema import BY, Schema
from fwlearn.errors import DataError
from fwlearn.nuisance.doses import RESIDUAL_WEIGHT, SWEEP
from fwlearn.nuisance.rows import Rows
from fwlearn.series.curve import Curve, Member
from fwlearn.series.ladder import Columns
from fwlearn.series.margins import Overview, overview
from fwlearn.series.parts import Array, Chunk, Parts
from fwlearn.series.sandwich import Generated
from fwlearn.series.smooth import Settings, Smooth, fit_smooth, weighted_center
from fwlearn.series.solve import solve
from fwlearn.series.survey_design import allow_for_design

FOLD = "fold"
FEWEST_UNITS = 5
_CARRIED = (NUMERATOR, DENOMINATOR, BY_REPEAT, SWEEP, RESIDUAL_WEIGHT, SCORES, OVERLAP)


def slim(rows: Rows, schema: Schema) -> Chunk:
    """Only what the second stage needs of scored rows."""
    request = schema.request
    extra = {key: rows[key] for key in _CARRIED if key in rows.values}
    if request.splitting == "averaged":
        extra[FOLD] = rows[FOLDS][:, 0]
    if request.dose is not None:
        column = request.by.index(request.dose)
        extra |= {DOSE: rows[BY][:, column], MODIFIERS: np.delete(rows[BY], column, axis=1)}
    x = rows[BY][:, :0].copy() if schema.learned else rows[BY]
    return Chunk(x, rows[PSEUDO], rows.weight, rows.unit, rows.clustered, extra=extra)


def with_dose_average(chunk: Chunk, average: DoseAverage | None) -> Chunk:
    if average is None:
        return chunk
    term, extra = average.term(chunk), dict(chunk.extra or {})
    if BY_REPEAT in extra:
        extra[BY_REPEAT] = extra[BY_REPEAT] + term[:, None, None] * np.array([1, 1, 0])
    return replace(chunk, y=chunk.y + term, extra=extra)


@dataclass(frozen=True)
class Smoothed:
    curve: Curve
    seen: Overview
    splits: tuple[Smooth, ...]


def smooth_curve(
    parts: Parts[Chunk],
    columns: Columns,
    settings: Settings,
    request: Request,
    folds: Sequence[int],
    generated: Generated | None,
) -> Smoothed:
    """One smoother, or with `folds` the mean of one for each."""
    seen = overview(parts, columns.levels)
    designed = partial(
        allow_for_design,
        weighted=request.weights is not None,
        clustered=request.cluster is not None,
    )
    members = []
    for fold in folds:
        own = parts.map(lambda chunk, fold=fold: chunk.take(chunk[FOLD] == fold))
        within = overview(own, columns.levels)
        _check_fold(own, within, seen, columns, fold)
        smooth = designed(own, fit_smooth(own, columns, settings, within))
        # The dose average is shared by all folds, so each fold's rows move every member.
        members.append(Member.of(own, smooth, generated and Shared(generated, len(folds))))
    if not folds:
        smooth = designed(parts, fit_smooth(parts, columns, settings, seen))
        members.append(Member.of(parts, smooth, generated))
    repeats = range(request.repeats if request.repeats > 1 else 0)
    splits = tuple(
        designed(*_refit(parts, members[0].smooth, settings, repeat)) for repeat in repeats
    )
    return Smoothed(Curve.of(members, seen, settings.seed), seen, splits)


def _check_fold(
    own: Parts[Chunk], within: Overview, seen: Overview, columns: Columns, fold: int
) -> None:
    """A smoother of its own needs enough in the fold to estimate a variance, in every group."""
    if within.units < FEWEST_UNITS or group_sizes(own, seen, columns)[1].min() < 2:
        what = "clusters" if seen.sample.clustered else "rows"
        raise DataError(
            f"splitting='averaged' fits a curve to each fold, but fold {fold + 1} has too few "
            f"{what} ({within.units:,.0f}): it needs {FEWEST_UNITS}, and 2 in every group. Use "
            "fewer folds, or splitting='pooled'."
        )


@dataclass(frozen=True)
class Shared:
    generated: Generated
    members: int

    def gradient(self, chunk: Chunk) -> Array:
        return self.generated.gradient(chunk)

    def influence(self, chunk: Chunk) -> Array:
        return self.members * self.generated.influence(chunk)


def _refit(
    parts: Parts[Chunk], smooth: Smooth, settings: Settings, repeat: int
) -> tuple[Parts[Chunk], Smooth]:
    """The same sizes and weights on one repeat's own pseudo-outcomes."""

    def own(chunk: Chunk) -> Chunk:
        y = chunk[BY_REPEAT][:, repeat, 0]
        return replace(chunk, y=y, extra=None).take(~np.isnan(y))

    rows, used = parts.map(own), np.flatnonzero(smooth.chosen)
    center, _ = weighted_center(rows, smooth.precision, settings.center)
    fits = solve(rows, [smooth.fits[k].features for k in used], center, smooth.precision)
    shares = smooth.chosen[used]
    return rows, replace(smooth, fits=tuple(fits), shares=shares, chosen=shares, wider=shares)
