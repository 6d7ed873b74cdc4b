"""Find the doses that a hidden confounder rules out for some rows, or nearly does.

A dose curve averages every row's outcome bridge at each dose. What a row's proxies add to that
bridge is borne out only if it lies within the range of the rows that got about that dose: this is
overlap in a prognostic score (Hansen 2008). No weight given the covariates could show it.
"""

from dataclasses import dataclass, replace
from typing import Self, cast

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.columns import Columns
from fwlearn.core.findings import NOTICEABLE, Findings
from fwlearn.core.parts import Parts, total_by_block
from fwlearn.core.safeguards import Safeguard
from fwlearn.core.score import Standardisation
from fwlearn.core.scored_chunk import ScoredChunk
from fwlearn.engine.scores.standardisation import standardisation_of
from fwlearn.engine.support.boxes import CLEAR_EXPECTED
from fwlearn.engine.support.groups import count_units
from fwlearn.engine.support.search import Spot
from fwlearn.inference.estimates import Scalar
from fwlearn.inference.extrapolation import Extrapolation
from fwlearn.series.features import Surface
from fwlearn.series.overview import overview_of
from fwlearn.series.regions import Region

# Judgement: with this share of the rows extrapolated, the curve is the model's and not the data's.
RULED_OUT_SHARE = 0.25


@dataclass(frozen=True)
class DoseOverlap:
    """What the rows near each dose of the grid leave to extrapolation, in each group of `by`.

    unmatched (groups, doses): the share of the group's rows that have no counterpart there.
    ruled_out: the stretches of doses about which the data say nothing.
    average_error: the allowance for the average over the doses received, as a standard error.
    """

    extrapolation: Extrapolation
    unmatched: Array
    ruled_out: tuple[Spot, ...]
    average_error: float
    rows: int

    @classmethod
    def of(cls, parts: Parts[ScoredChunk], columns: Columns, dose_column: int) -> Self:
        """`columns` describes the rows' x, and `dose_column` is a position among `by`."""
        overview = overview_of(parts, columns.levels)
        groups = Surface((), (), (), columns.categorical, overview.cells)
        count, sample = len(overview.cells), standardisation_of(overview.sample)
        doses, sample_group = sample.grid.doses, groups.cell_of(overview.sample.x)
        units = parts.total(lambda chunk: count_units(chunk, groups.cell_of(chunk.x), count))
        # A window narrows as the units grow in number, and yet holds ever more of them.
        window_shares = units ** (-1 / 3)
        windows = [
            _windows(sample.dose[sample_group == k], doses, window_shares[k]) for k in range(count)
        ]
        ranges = _ranges(parts, groups, np.array(windows))

        def sums(block: ScoredChunk) -> Array:
            rows, group = standardisation_of(block), groups.cell_of(block.x)
            beyond = np.maximum(_signed_scores(rows) - ranges[group], 0)
            outside = (beyond > 0).any(axis=1)
            received = rows.grid.weights(rows.dose)
            terms = np.concatenate([beyond[:, :, 0], outside, received[:, None]], axis=1)
            table = np.zeros((count, *terms.shape[1:]))
            np.add.at(table, group, terms * block.weight[:, None, None])
            return table

        above, below, *outside, received = total_by_block(parts, sums).swapaxes(0, 1)
        group_weights = received.sum(axis=1, keepdims=True)
        amounts = np.stack([above, below], axis=2) / group_weights[:, :, None]
        unmatched = np.max(outside, axis=0) / group_weights
        average_amounts = np.einsum("gd,gds->s", received, amounts) / received.sum()

        # Chance alone leaves a large share outside the range of a few units, at some of the doses.
        expected = unmatched * (window_shares * units)[:, None]
        clear = expected >= CLEAR_EXPECTED + np.log(2 * unmatched.size)
        regions = [
            replace(stretch, grouped=columns.categorical, codes=tuple(codes))
            for codes, shares, beyond_chance in zip(overview.cells, unmatched, clear, strict=True)
            for stretch in _stretches(dose_column, doses, shares * beyond_chance)
        ]
        return cls(
            extrapolation=Extrapolation(
                dose_column, columns.categorical, overview.cells, doses, amounts
            ),
            unmatched=unmatched,
            ruled_out=tuple(_counted(parts, region) for region in regions),
            average_error=float(np.linalg.norm(average_amounts)),
            rows=int(overview.rows),
        )

    def widened(self, average: Scalar, findings: Findings) -> Scalar:
        """Add the allowance to the average's standard error, and record it."""
        largest = np.linalg.norm(self.extrapolation.amounts, axis=2).max()
        if average.with_added_error(largest).std_error > NOTICEABLE * average.std_error:
            findings.adjust(
                Safeguard.EXTRAPOLATION,
                self.unmatched.max() * self.rows,
                f"At some doses, up to {self.unmatched.max():.1%} of the rows had proxies "
                "outside the range of those of the rows that got such a dose. What that "
                "extrapolation adds to the answer was counted as a further standard error, of "
                f"{self.average_error:.2g} for the average and up to {largest:.2g} for the curve.",
            )
        return average.with_added_error(self.average_error)


def _signed_scores(rows: Standardisation) -> Array:
    """Give (n, signs, scores, G): two scores, and the same negated, so that maxima give ranges.

    The first score is the proxies' part at each dose. The second is its mean over the doses, which
    tells the rows apart even at a dose where the bridge has learned no slope.
    """
    part = cast(Array, rows.proxy_part)
    scores = np.stack(np.broadcast_arrays(part, part.mean(axis=1, keepdims=True)), axis=1)
    return np.stack([scores, -scores], axis=1)


def _windows(received: Array, doses: Array, share: float) -> Array:
    """Give the first and the last dose of the `share` of the rows that are nearest each dose."""
    if not len(received):  # a group so small that the sample missed it
        return np.repeat([[-np.inf], [np.inf]], len(doses), axis=1)
    ordered = np.sort(received)
    count = int(np.ceil(share * len(ordered)))
    middle = (np.searchsorted(ordered, doses) + np.searchsorted(ordered, doses, "right")) // 2
    start = np.clip(middle - count // 2, 0, len(ordered) - count)
    return np.array([ordered[start], ordered[start + count - 1]])


def _ranges(parts: Parts[ScoredChunk], groups: Surface, windows: Array) -> Array:
    """Give each group's largest signed scores, among its rows in the window of each dose."""

    def of_piece(chunk: ScoredChunk) -> Array:
        largest = np.full((len(windows), 2, 2, windows.shape[2]), -np.inf)
        for block in chunk.blocks():
            rows, group = standardisation_of(block), groups.cell_of(block.x)
            first, last = windows[group].swapaxes(0, 1)
            near = (rows.dose[:, None] >= first) & (rows.dose[:, None] <= last)
            scores = np.where(near[:, None, None], _signed_scores(rows), -np.inf)
            np.maximum.at(largest, group, scores)
        return largest

    return np.max(parts.map(of_piece).gather(), axis=0)


def _stretches(column: int, doses: Array, unmatched: Array) -> list[Region]:
    """Join neighbouring doses that are ruled out. A stretch ends halfway to the next dose."""
    edges = np.r_[-np.inf, (doses[:-1] + doses[1:]) / 2, np.inf].tolist()
    changes = np.flatnonzero(np.diff(np.r_[0, unmatched > RULED_OUT_SHARE, 0]))
    stretches = []
    for start, stop in changes.reshape(-1, 2):
        share = unmatched[start:stop].max()
        reason = f"up to {share:.0%} of the rows have proxies unlike those of any row at such doses"
        stretches.append(Region((), (), (column,), (edges[start],), (edges[stop],), reason))
    return stretches


def _counted(parts: Parts[ScoredChunk], region: Region) -> Spot:
    """The rows stay in the curve, whose value there is then the bridge's best guess."""

    def count(chunk: ScoredChunk) -> int:
        dose = standardisation_of(chunk).dose
        in_group = (chunk.x[:, region.grouped] == region.codes).all(axis=1)
        return int(np.sum(in_group & (dose > region.low[0]) & (dose < region.high[0])))

    return Spot(region, parts.total(count), plain=True, left_out=False)
