"""Find the doses that a hidden confounder rules out for some rows, or nearly does.

A dose curve averages every row's outcome bridge at each dose. The part of the bridge that is due to
the row's proxies predicts its outcome, so it is a *prognostic score* (Hansen 2008). A row has a
*counterpart* at a dose if its prognostic score lies within the range seen among the rows that
received about that dose. Otherwise its prediction there is extrapolated. Weights that depend only
on the covariates could not reveal this lack of overlap.

In the shapes below, G is the number of doses in the grid.

The *outcome bridge* is the outcome model of proximal inference, in which proxies stand in for the
confounder. A *group* is one combination of the levels of the categorical `by` columns.
"""

from dataclasses import dataclass, replace
from typing import Self, cast

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.columns import Columns
from fwlearn.core.findings import Findings
from fwlearn.core.parts import Parts, total_by_batch
from fwlearn.core.safeguards import Safeguard
from fwlearn.core.score import Standardisation
from fwlearn.core.scored_chunk import ScoredChunk
from fwlearn.core.tuning import TUNING as CORE_TUNING
from fwlearn.engine.scores.standardisation import standardisation_of
from fwlearn.engine.support.gaps import SupportGap
from fwlearn.engine.support.groups import count_units, group_indicators
from fwlearn.engine.tuning import TUNING
from fwlearn.inference.estimates import Scalar
from fwlearn.inference.extrapolation import Extrapolation
from fwlearn.series.features import Surface
from fwlearn.series.overview import overview_of
from fwlearn.series.regions import Region


@dataclass(frozen=True)
class DoseOverlap:
    """This measures how much of a dose curve is extrapolated, at each dose and in each group.

    It is for a dose with proxies of a hidden confounder. A row has no counterpart at a dose if what
    its proxies predict lies outside the range seen among the rows that got about that dose. Its
    outcome there is then extrapolated.

    extrapolation: how far the extrapolated predictions move the curve.
    unmatched (groups, doses): the share of the group's rows that have no counterpart at that dose.
    ruled_out: the intervals of doses about which the data say nothing.
    average_error: the extra standard error that extrapolation adds to the average over the doses
        received.
    rows: the number of rows in the study.
    """

    extrapolation: Extrapolation
    unmatched: Array
    ruled_out: tuple[SupportGap, ...]
    average_error: float
    rows: int

    @classmethod
    def of(cls, parts: Parts[ScoredChunk], columns: Columns, dose_column: int) -> Self:
        """Measure how much of the dose curve is extrapolated, at each dose and in each group.

        A row's prognostic score is the part of its fitted outcome that is due to its proxies. At
        each dose, it is compared with the range of the scores in a window: the rows of its group
        that got about that dose. A row outside that range is unmatched, and its outcome there is
        extrapolated.

        `columns` describes the rows' x, and `dose_column` is the dose's position among `by`.
        """
        overview = overview_of(parts, columns.levels)
        groups = group_indicators(columns.categorical, overview.group_codes)
        group_count = len(overview.group_codes)
        sample = standardisation_of(overview.sample)
        doses = sample.grid.doses
        units = parts.total(lambda chunk: count_units(chunk, groups.group_of(chunk.x), group_count))

        # The more units a group has, the smaller the share of them that each window holds.
        window_shares = units**TUNING.dose_window_exponent
        group_in_sample = groups.group_of(overview.sample.x)
        windows = [
            _windows(sample.dose[group_in_sample == group], doses, share)
            for group, share in enumerate(window_shares)
        ]
        ranges = _ranges_in_windows(parts, groups, np.array(windows))

        # Each total is (groups, doses). `weight_outside` has one for each of two versions of the
        # prognostic score.
        excess_above, excess_below, *weight_outside, weight_at_dose = _totals_beyond(
            parts, groups, ranges
        )
        group_weights = weight_at_dose.sum(axis=1, keepdims=True)
        mean_excess = np.stack([excess_above, excess_below], axis=2) / group_weights[:, :, None]
        unmatched = np.max(weight_outside, axis=0) / group_weights

        # A window with few units has a narrow range, so by chance many rows fall outside it at some
        # doses. A share counts only if enough such units were expected in the window, allowing for
        # the number of comparisons.
        expected = unmatched * (window_shares * units)[:, None]
        is_clear = expected >= TUNING.clear_expected_count + np.log(2 * unmatched.size)
        clearly_unmatched = unmatched * is_clear
        ruled_out = []
        for codes, shares in zip(overview.group_codes, clearly_unmatched, strict=True):
            group_region = Region(columns.categorical, tuple(codes))
            for stretch in _ruled_out_stretches(group_region, dose_column, doses, shares):
                ruled_out.append(_as_gap(parts, stretch))

        extrapolation = Extrapolation(
            column=dose_column,
            categorical=columns.categorical,
            group_codes=overview.group_codes,
            doses=doses,
            amounts=mean_excess,
        )
        return cls(
            extrapolation=extrapolation,
            unmatched=unmatched,
            ruled_out=tuple(ruled_out),
            average_error=extrapolation.error_of_average(weight_at_dose),
            rows=int(overview.rows),
        )

    def widened(self, average: Scalar, findings: Findings) -> Scalar:
        """Widen the average's standard error to allow for extrapolation to doses that lack overlap.

        The allowance is recorded in the findings if it is large enough to be noticed.
        """
        largest = self.extrapolation.largest_error()
        if (
            average.with_added_error(largest).std_error
            > CORE_TUNING.noticeable_factor * average.std_error
        ):
            findings.adjust(
                Safeguard.EXTRAPOLATION,
                self.unmatched.max() * self.rows,
                f"At some doses, up to {self.unmatched.max():.1%} of the rows had proxies "
                "outside the range of those of the rows that got such a dose. What that "
                "extrapolation adds to the answer was counted as a further standard error, of "
                f"{self.average_error:.2g} for the average and up to {largest:.2g} for the curve.",
            )
        return average.with_added_error(self.average_error)


def _signed_prognostic_scores(rows: Standardisation) -> Array:
    """Return two prognostic scores for each row at each dose, along with their negatives.

    The result has the shape (rows, 2, 2, G). The second index is 0 for a score and 1 for its
    negative, and the third index says which of the two scores it is.

    The first score is the term that the row's proxies add to the outcome bridge at each dose. The
    second is that term's mean over the doses. It distinguishes the rows even at a dose where the
    fitted bridge does not depend on the proxies.

    The negatives are included so that taking maxima finds both ends of a range, since the minimum
    of s is minus the maximum of -s.
    """
    at_each_dose = cast(Array, rows.proxy_part)
    mean_over_doses = at_each_dose.mean(axis=1, keepdims=True)
    scores = np.stack(np.broadcast_arrays(at_each_dose, mean_over_doses), axis=1)
    return np.stack([scores, -scores], axis=1)


def _windows(received: Array, doses: Array, share: float) -> Array:
    """Find an interval around each dose of the grid, within which a dose counts as near it.

    Each interval, or window, holds the fraction `share` of the doses `received`, with about half on
    either side where possible. The result (2, G) has each window's first and last dose.
    """
    if not len(received):  # The group is so small that the sample missed it.
        return np.repeat([[-np.inf], [np.inf]], len(doses), axis=1)
    ordered = np.sort(received)
    count = int(np.ceil(share * len(ordered)))
    middle = (np.searchsorted(ordered, doses) + np.searchsorted(ordered, doses, "right")) // 2
    start = np.clip(middle - count // 2, 0, len(ordered) - count)
    return np.array([ordered[start], ordered[start + count - 1]])


def _ranges_in_windows(parts: Parts[ScoredChunk], groups: Surface, windows: Array) -> Array:
    """Find the range of the prognostic scores among each group's rows that got about each dose.

    A prognostic score is the part of a row's fitted outcome that is due to its proxies. Any row
    whose score lies outside the range at a dose has an extrapolated prediction there.

    `windows` (groups, 2, G) has the first and last dose that count as near each of the G doses.

    The result has the shape (groups, 2, 2, G). The second index is 0 for the greatest value, and 1
    for minus the least. The third index says which of a row's two prognostic scores it is: the
    proxies' part of the bridge at that dose, or that part's mean over the doses.
    """
    group_count, _, dose_count = windows.shape

    def of_piece(chunk: ScoredChunk) -> Array:
        largest = np.full((group_count, 2, 2, dose_count), -np.inf)
        for batch in chunk.batches():
            rows = standardisation_of(batch)
            group = groups.group_of(batch.x)
            first, last = windows[group].swapaxes(0, 1)
            in_window = (rows.dose[:, None] >= first) & (rows.dose[:, None] <= last)
            scores = np.where(in_window[:, None, None], _signed_prognostic_scores(rows), -np.inf)
            np.maximum.at(largest, group, scores)
        return largest

    return np.max(parts.map(of_piece).gather(), axis=0)


def _totals_beyond(parts: Parts[ScoredChunk], groups: Surface, ranges: Array) -> Array:
    """Add up, by group and dose, how far and how often the prognostic scores lie outside `ranges`.

    Each row has two prognostic scores at each dose: the term that its proxies add to the outcome
    bridge, and that term's mean over the doses. `ranges` holds the range of each score among the
    rows that received about that dose. A score outside its range is an extrapolation.

    The result holds five weighted totals for each group and dose. The first two say how far the
    first score lies above its range, and how far below. The next two count the rows outside the
    range of each score. The last counts the rows that received the dose.
    """

    def sums(batch: ScoredChunk) -> Array:
        rows = standardisation_of(batch)
        group = groups.group_of(batch.x)
        excess = np.maximum(_signed_prognostic_scores(rows) - ranges[group], 0)
        is_outside = (excess > 0).any(axis=1)
        received = rows.grid.weights(rows.dose)
        # These are the five totals' terms, in the docstring's order: two, two and one.
        terms = np.concatenate([excess[:, :, 0], is_outside, received[:, None]], axis=1)
        table = np.zeros((len(ranges), *terms.shape[1:]))
        np.add.at(table, group, terms * batch.weight[:, None, None])
        return table

    return total_by_batch(parts, sums).swapaxes(0, 1)


def _ruled_out_stretches(
    group: Region, column: int, doses: Array, unmatched: Array
) -> list[Region]:
    """Find the intervals of dose in which too many of a group's rows have no counterpart.

    `unmatched` is the share of such rows at each of the `doses`. An interval ends halfway to the
    next dose.
    """
    midpoints = (doses[:-1] + doses[1:]) / 2
    edges = np.r_[-np.inf, midpoints, np.inf].tolist()
    is_ruled_out = unmatched > TUNING.dose_ruled_out_share
    # After padding with zeros, the changes alternate between the start and the end of a run.
    starts_and_stops = np.flatnonzero(np.diff(np.r_[0, is_ruled_out, 0]))
    stretches = []
    for start, stop in starts_and_stops.reshape(-1, 2):
        share = unmatched[start:stop].max()
        reason = f"up to {share:.0%} of the rows have proxies unlike those of any row at such doses"
        stretches.append(
            replace(
                group,
                ranged_columns=(column,),
                low=(edges[start],),
                high=(edges[stop],),
                reason=reason,
            )
        )
    return stretches


def _as_gap(parts: Parts[ScoredChunk], stretch: Region) -> SupportGap:
    """Count the rows in an interval of doses that lacks overlap, and record it as unsupported.

    The rows stay in the curve, whose value there is then the bridge's best guess.
    """

    def count(chunk: ScoredChunk) -> int:
        dose = standardisation_of(chunk).dose
        in_group = (chunk.x[:, stretch.fixed_columns] == stretch.codes).all(axis=1)
        return int(np.sum(in_group & (dose > stretch.low[0]) & (dose < stretch.high[0])))

    return SupportGap(
        region=stretch, rows=parts.total(count), is_beyond_chance=True, is_left_out=False
    )
