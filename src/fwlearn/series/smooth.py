"""Fit the ladder, weigh its sizes, and predict."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from fwlearn.core.arrays import BLOCK_ROWS, Array, symmetrised
from fwlearn.core.chunk import Chunk
from fwlearn.core.columns import Columns
from fwlearn.core.parts import Parts, total_by_block
from fwlearn.series.cells import FEWEST_ROWS, CellSums, cell_edges
from fwlearn.series.features import Features, Surface
from fwlearn.series.ladder import build_ladder
from fwlearn.series.overview import Overview, overview_of
from fwlearn.series.precision import Precision, fit_precision
from fwlearn.series.sizing import Sizing
from fwlearn.series.solve import (
    NO_PARENT,
    Solved,
    predict_each,
    solve,
    weighted_center,
    whitened_each,
)
from fwlearn.series.validation import HALVINGS, Validation

SIZE_RULES = ("average", "loo", "split")
LARGE, ALIKE = 60, 0.85  # functions; interval fits that large and that near in size are merged


@dataclass(frozen=True)
class Settings:
    basis: Any  # a Basis, or a scikit-learn transformer
    size: Any
    center: bool
    shrink: bool
    reweight: bool
    seed: int
    spikes: bool = False  # whether a value that many rows share gets a function of its own
    benchmark: bool = False  # whether the curve must average to the mean of y


@dataclass(frozen=True)
class Smooth:
    """A weighted average of solved bases.

    shares: each fit's weight in the estimate.  chosen: the same sizes, fitted to all rows (they
    differ only under the paper's split rule).  wider: the larger sizes that give the interval.
    parents: for each fit, the position of the smaller fit that it is shrunk toward, or NO_PARENT.
    offset: over the precision, it is added to the estimate; see `_agreeing_with_mean`.
    """

    fits: tuple[Solved, ...]
    shares: Array
    chosen: Array
    wider: Array
    precision: Precision
    shrink: bool
    label: str
    parents: tuple[int, ...]
    offset: float = 0.0

    def predict(self, x: Array) -> Array:
        needed = self.only(self.with_ancestors(self.shares > 0))
        result = np.zeros(len(x))
        for start in range(0, len(x), BLOCK_ROWS):
            rows = slice(start, start + BLOCK_ROWS)
            weight = self.precision(x[rows])
            each = predict_each(needed.fits, needed.parents, x[rows], weight, self.shrink)
            for share, prediction in zip(needed.shares, each, strict=True):
                result[rows] += share * prediction
            result[rows] += self.offset / weight
        return result

    def with_ancestors(self, marked: Array) -> Array:
        """Mark also every fit that a marked one is shrunk toward, directly or not."""
        marked = marked.copy()
        for position, parent in reversed(list(enumerate(self.parents))):
            if marked[position] and parent != NO_PARENT:
                marked[parent] = True
        return marked

    def only(self, kept: Array) -> Self:
        """Keep the marked fits. One whose parent goes is then shrunk toward the centre."""
        positions = np.flatnonzero(kept).tolist()
        renumbered = {old: new for new, old in enumerate(positions)}
        return replace(
            self,
            fits=tuple(self.fits[k] for k in positions),
            shares=self.shares[positions],
            chosen=self.chosen[positions],
            wider=self.wider[positions],
            parents=tuple(renumbered.get(self.parents[k], NO_PARENT) for k in positions),
        )

    @property
    def whole(self) -> list[int]:
        """The positions of the fits to all rows, from which the intervals come."""
        return np.flatnonzero(self.chosen + self.wider).tolist()

    def sizes(self) -> dict[int, float]:
        """The weight on each number of basis functions."""
        weights: dict[int, float] = {}
        for fit, share in zip(self.fits, self.chosen, strict=True):
            if share:
                weights[fit.size] = weights.get(fit.size, 0.0) + float(share)
        return dict(sorted(weights.items()))


def fit_smooth(
    parts: Parts[Chunk],
    columns: Columns,
    settings: Settings,
    overview: Overview | None = None,
    precision: Precision | None = None,
) -> Smooth:
    """Clustered rows must come with each cluster whole and contiguous in one piece."""
    overview = overview or overview_of(parts, columns.levels)
    ladder = build_ladder(
        settings.basis, settings.size, columns, overview, settings.seed, settings.spikes
    )
    if precision is None:
        precision = fit_precision(columns, overview) if settings.reweight else Precision()
    edges, sums = cell_edges(ladder.rungs, precision, overview), None
    if edges is None:
        center, total = weighted_center(parts, precision, settings.center)
        # Among many rows, the interval's larger fits wait until it is known which are needed.
        now = ladder.choices if overview.rows >= FEWEST_ROWS else None
        fits = solve(parts, ladder.rungs[:now], center, precision)
    else:
        sums = CellSums.of(
            parts, edges, float(overview.sample.y.mean()) * settings.center, precision
        )
        sums = sums.about_mean() if settings.center else sums
        fits, total = [sums.solve(rung) for rung in ladder.rungs], sums.total

    # A fit that is shrunk toward the mean misses every far row of a curve that keeps growing.
    parents = ladder.parents
    if not (settings.center and settings.shrink):
        parents = (NO_PARENT,) * ladder.choices
    validation = Validation(parts, precision, parents, settings.center, settings.shrink)
    choices = fits[: ladder.choices]
    halvings: list[tuple[int, list[Solved]]] = []
    if ladder.choices == 1:
        chosen = cautious = np.ones(1)
    elif settings.size == "split":
        halvings = validation.on_halves(ladder.rungs[: ladder.choices], settings.seed)
        winners = [winner for winner, _ in halvings]
        chosen = cautious = np.bincount(winners, minlength=ladder.choices) / HALVINGS
    elif settings.size == "loo":
        chosen = cautious = validation.leaving_one_out(choices, total)
    else:
        chosen, cautious = Sizing(parts, precision, total).weights(choices, overview, sums)

    count = len(ladder.rungs)
    wider = np.bincount(np.ravel(ladder.wider), np.repeat(cautious, 2) / 2, count)
    chosen = np.pad(chosen, (0, count - ladder.choices))
    wider = _merged(wider, chosen, ladder.rungs, overview.sample.x[:1])
    solved = dict(enumerate(fits))
    if late := [k for k in np.flatnonzero(wider).tolist() if k not in solved]:
        more = solve(parts, [ladder.rungs[k] for k in late], fits[0].center, precision)
        solved |= dict(zip(late, more, strict=True))
    positions = list(solved)
    smooth = Smooth(
        fits=tuple(solved.values()),
        shares=chosen[positions],
        chosen=chosen[positions],
        wider=wider[positions],
        precision=precision,
        shrink=settings.shrink,
        label=ladder.label,
        parents=parents + (NO_PARENT,) * (len(solved) - ladder.choices),
    )
    if halvings:
        smooth = _predicting_from_halves(smooth, halvings)
    smooth = smooth.only(
        smooth.with_ancestors(smooth.shares + smooth.chosen > 0) | (smooth.wider > 0)
    )
    if settings.benchmark and settings.center and ladder.choices > 1:
        smooth = _agreeing_with_mean(smooth, parts, sums)
    return smooth


def refitted(smooth: Smooth, parts: Parts[Chunk], center: bool) -> Smooth:
    """Fit the same sizes, with the same weights, to other outcomes."""
    estimate = replace(smooth, shares=smooth.chosen, wider=smooth.chosen)
    estimate = estimate.only(estimate.with_ancestors(estimate.chosen > 0))
    mean, _ = weighted_center(parts, smooth.precision, center)
    fits = solve(parts, [fit.features for fit in estimate.fits], mean, smooth.precision)
    estimate = replace(estimate, fits=tuple(fits))
    return _agreeing_with_mean(estimate, parts, None) if smooth.offset else estimate


def _agreeing_with_mean(smooth: Smooth, parts: Parts[Chunk], sums: CellSums | None) -> Smooth:
    """Benchmark the curve, so that its mean over the rows is the mean of y.

    Precision weights make a small basis follow the quiet rows. What it then misses of the mean is
    shared among the rows in proportion to their variances, which is the change that weighted least
    squares minds least (Wang, Fuller and Qu 2008). It vanishes where the noise is even, and as the
    basis grows.
    """
    if not any(heights.any() for heights in smooth.precision.heights):
        return smooth
    used = smooth.only(smooth.chosen > 0)

    def unweighted_sums(block: Chunk) -> Array:
        residual = block.y - used.fits[0].center
        each = zip(used.chosen, used.fits, whitened_each(used.fits, block.x), strict=True)
        for share, fit, whitened in each:
            residual = residual - share * (whitened @ fit.coef)
        return np.array([residual, 1 / smooth.precision(block.x)]) @ block.weight

    if sums is None:
        residuals, variances = total_by_block(parts, unweighted_sums)
    else:
        residuals, variances = used.chosen @ [
            sums.unweighted_sums(fit, smooth.precision) for fit in used.fits
        ]
    return replace(smooth, offset=float(residuals / variances))


def _predicting_from_halves(smooth: Smooth, halvings: Sequence[tuple[int, list[Solved]]]) -> Smooth:
    """Make the estimate the mean of each halving's winner, as the paper's Algorithm 1 has it."""
    fits, parents = list(smooth.fits), list(smooth.parents)
    shares = np.zeros(len(fits))
    for winner, half_fits in halvings:
        first = len(fits)
        fits += half_fits
        parents += [k if k == NO_PARENT else first + k for k in smooth.parents[: len(half_fits)]]
        shares = np.r_[shares, np.eye(len(half_fits))[winner] / HALVINGS]
    added = (0, len(fits) - len(smooth.fits))
    return replace(
        smooth,
        fits=tuple(fits),
        shares=shares,
        chosen=np.pad(smooth.chosen, added),
        wider=np.pad(smooth.wider, added),
        parents=tuple(parents),
    )


def _merged(wider: Array, chosen: Array, rungs: Sequence[Features], point: Array) -> Array:
    """Large surfaces that differ by a few functions give the same interval, so one serves."""
    wider, spare = wider.copy(), [k for k in np.flatnonzero(wider).tolist() if not chosen[k]]
    sizes = {k: rungs[k](point).shape[1] for k in spare if isinstance(rungs[k], Surface)}
    order = sorted(sizes, key=lambda k: -sizes[k])
    for k in order:
        near = (j for j in order if wider[j] and LARGE <= ALIKE * sizes[j] <= sizes[k] < sizes[j])
        if (larger := next(near, None)) is not None:
            wider[larger], wider[k] = wider[larger] + wider[k], 0
    return wider


def with_local_weights(parts: Parts[Chunk], smooth: Smooth) -> Smooth:
    """The formula's extra row must weigh as much as its neighbours. With the overall mean weight
    it would swamp an oversampled group, whose weights are small."""
    # A fit to half of the rows (the split rule) is here summed over all of them.
    coverage = np.where(smooth.with_ancestors(smooth.chosen + smooth.wider > 0), 1, 0.5)

    def sums(block: Chunk) -> list[Array]:
        weight = block.weight**2 * smooth.precision(block.x)
        return [(own.T * weight).dot(own) for own in whitened_each(smooth.fits, block.x)]

    each = zip(smooth.fits, total_by_block(parts, sums), coverage, strict=True)
    return replace(
        smooth, fits=tuple(replace(f, local_weight=symmetrised(m) * c) for f, m, c in each)
    )
