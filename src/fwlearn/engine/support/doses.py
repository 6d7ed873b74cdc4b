"""Find the doses that a hidden confounder rules out for some rows, or nearly does.

A dose curve averages every row's predicted outcome at each dose. A prediction is borne out only if
it lies within the range of those of the rows that got about that dose: this is overlap in the
prognostic score (Hansen 2008). The predictions hold the proxies, so they show what no weight given
the covariates can.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.findings import NOTICEABLE, Findings
from fwlearn.core.parts import Parts, total_by_block
from fwlearn.core.safeguards import Safeguard
from fwlearn.core.score import ScoredChunk, Standardisation
from fwlearn.engine.scores.standardisation import StandardisedMean, standardisation_of
from fwlearn.engine.support.boxes import CLEAR_EXPECTED
from fwlearn.engine.support.search import Spot
from fwlearn.inference.extrapolation import Extrapolation
from fwlearn.series.overview import overview_of
from fwlearn.series.regions import Region

# Judgement: with this share of the rows extrapolated, the curve is the model's and not the data's.
RULED_OUT_SHARE = 0.25


@dataclass(frozen=True)
class DoseOverlap:
    """What the rows near each dose of the grid leave to extrapolation.

    unmatched: at each dose, the share of all rows that have no counterpart there.
    ruled_out: the stretches of doses about which the data say nothing.
    average_error: the allowance for the average over the doses received, as a standard error.
    """

    extrapolation: Extrapolation
    unmatched: Array
    ruled_out: tuple[Spot, ...]
    average_error: float
    rows: int

    @classmethod
    def of(cls, parts: Parts[ScoredChunk], mean: StandardisedMean, column: int) -> Self:
        """`column` is the dose's position among the `by` columns."""
        overview = overview_of(parts, ())
        sample = standardisation_of(overview.sample)
        doses = sample.grid.doses
        # The window narrows as the units grow in number, and yet holds ever more of them.
        window_share = overview.units ** (-1 / 3)
        first, last = _windows(sample.dose, doses, window_share)

        def prognostic_scores(rows: Standardisation) -> Array:
            """Give (2, n, G): the predictions at each dose, and their mean over the doses. The
            mean tells the rows apart even at a dose where the model has learned no slope."""
            departures = mean.departures(rows)
            return np.array(np.broadcast_arrays(departures, departures.mean(axis=1)[:, None]))

        def ranges(chunk: ScoredChunk) -> Array:
            ends = []
            for block in chunk.blocks():
                rows = standardisation_of(block)
                near = (rows.dose[:, None] >= first) & (rows.dose[:, None] <= last)
                scores = prognostic_scores(rows)
                ends.append(
                    np.max([scores, -scores], 2, where=near, initial=-np.inf, keepdims=True)
                )
            return np.max(ends, axis=0)

        highest, minus_lowest = np.max(parts.map(ranges).gather(), axis=0)

        def sums(block: ScoredChunk) -> Array:
            rows = standardisation_of(block)
            scores = prognostic_scores(rows)
            above = np.maximum(scores - highest, 0)
            below = np.maximum(-minus_lowest - scores, 0)
            terms = above[0], below[0], *(above + below > 0), rows.grid.weights(rows.dose)
            return np.array([block.weight @ term for term in terms])

        totals = total_by_block(parts, sums)
        above, below, *outside, received = totals / totals[-1].sum()
        unmatched = np.max(outside, axis=0)
        # Where the window holds few units, chance alone leaves a large share outside its range.
        clear = unmatched * window_share * overview.units >= CLEAR_EXPECTED
        ruled_out = clear & (unmatched > RULED_OUT_SHARE)
        amounts = np.column_stack([above, below])
        return cls(
            extrapolation=Extrapolation(column, doses, amounts),
            unmatched=unmatched,
            ruled_out=_stretches(parts, column, doses, ruled_out, unmatched),
            average_error=float(np.linalg.norm(received @ amounts)),
            rows=int(overview.rows),
        )

    def widened(self, std_error: float, findings: Findings) -> float:
        """Add the allowance to the average's standard error, and record it."""
        widened = float(np.hypot(std_error, self.average_error))
        largest = np.linalg.norm(self.extrapolation.amounts, axis=1).max()
        if np.hypot(std_error, largest) > NOTICEABLE * std_error:
            findings.adjust(
                Safeguard.EXTRAPOLATION,
                self.unmatched.max() * self.rows,
                f"At some doses, up to {self.unmatched.max():.1%} of the rows had predicted "
                "outcomes outside the range of the rows that got such a dose. What that "
                "extrapolation adds to the answer was counted as a further standard error, of "
                f"{self.average_error:.2g} for the average and up to {largest:.2g} for the curve.",
            )
        return widened


def _windows(received: Array, doses: Array, share: float) -> Array:
    """Give the first and the last dose of the `share` of the rows that are nearest each dose."""
    ordered = np.sort(received)
    count = int(np.ceil(share * len(ordered)))
    middle = (np.searchsorted(ordered, doses) + np.searchsorted(ordered, doses, "right")) // 2
    start = np.clip(middle - count // 2, 0, len(ordered) - count)
    return np.array([ordered[start], ordered[start + count - 1]])


def _stretches(
    parts: Parts[ScoredChunk], column: int, doses: Array, ruled_out: Array, unmatched: Array
) -> tuple[Spot, ...]:
    """Join neighbouring doses that are ruled out. A stretch ends halfway to the next dose."""
    edges = np.r_[-np.inf, (doses[:-1] + doses[1:]) / 2, np.inf]
    spots = []
    for start, stop in np.flatnonzero(np.diff(np.r_[0, ruled_out, 0])).reshape(-1, 2):
        low, high = float(edges[start]), float(edges[stop])

        def count(chunk: ScoredChunk, low: float = low, high: float = high) -> int:
            dose = standardisation_of(chunk).dose
            return int(np.sum((dose > low) & (dose < high)))

        reason = (
            f"up to {unmatched[start:stop].max():.0%} of all rows have proxies or covariates "
            "unlike those of any row there"
        )
        region = Region((), (), (column,), (low,), (high,), reason)
        spots.append(Spot(region, parts.total(count), plain=True, left_out=False))
    return tuple(spots)
