"""Find the doses that a hidden confounder rules out for some rows, or nearly does.

With proxies for a hidden confounder, the outcome's model is a bridge. A dose curve averages every
row's prediction from it at each dose. The part of a prediction that is due to the row's proxies is
a *prognostic score* (Hansen 2008). Each row has two. Its *score at a dose* is that part itself, and
its *mean score* is that part's mean over all the doses. The mean score tells rows apart even at a
dose where the fitted bridge ignores the proxies.

A dose's *window* is the rows of one group that received about that dose. A row is *unmatched* at a
dose if either of its scores lies outside the range seen in the window. Its prediction there is then
extrapolated. Weights that depend only on the covariates could not reveal this lack of overlap.

In the shapes below, G is the number of doses in the grid.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self, cast

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.chunk import Chunk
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

    It is for a dose with proxies of a hidden confounder. A row is unmatched at a dose if what its
    proxies predict lies outside the range seen among the rows that got about that dose.

    extrapolation: two amounts for each group and dose. One is how much the predictions above that
        range raise the curve, compared with capping them at its edge. The other is how much those
        below the range lower the curve.
    unmatched (groups, G): the share of the group's rows that are unmatched at that dose.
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

        Every row's prognostic scores are compared with their range in each dose's window.
        `columns` describes the rows' x, and `dose_column` is the dose's position among `by`.
        """
        overview = overview_of(parts, columns.levels)
        groups = group_indicators(columns.categorical, overview.group_codes)
        group_count = len(overview.group_codes)
        doses = standardisation_of(overview.sample).grid.doses  # These are the grid's G doses.
        units = parts.total(lambda chunk: count_units(chunk, groups.group_of(chunk.x), group_count))

        # The more units a group has, the smaller the share of them that each window holds.
        window_shares = units**TUNING.dose_window_exponent
        windows = _windows_by_group(overview.sample, groups, window_shares)
        ranges = _ranges_in_windows(parts, groups, windows)
        outside = _outside_ranges(parts, groups, ranges)

        clearly_unmatched = _beyond_chance(outside.unmatched, window_units=window_shares * units)
        ruled_out = []
        for codes, shares in zip(overview.group_codes, clearly_unmatched, strict=True):
            group_region = Region(columns.categorical, tuple(codes))
            for interval in _ruled_out_intervals(group_region, dose_column, doses, shares):
                ruled_out.append(_as_gap(parts, interval))

        extrapolation = Extrapolation(
            column=dose_column,
            categorical=columns.categorical,
            group_codes=overview.group_codes,
            doses=doses,
            amounts=outside.mean_excess,
        )
        return cls(
            extrapolation=extrapolation,
            unmatched=outside.unmatched,
            ruled_out=tuple(ruled_out),
            average_error=extrapolation.error_of_average(outside.weight_at_dose),
            rows=int(overview.rows),
        )

    def widened(self, average: Scalar, findings: Findings) -> Scalar:
        """Widen the average's standard error to allow for extrapolation to doses that lack overlap.

        The average always gets the extra standard error `average_error`. The curve gets its own at
        each dose, elsewhere. Both are recorded in the findings if the curve's largest is noticeable
        beside the average's standard error.
        """
        largest_on_curve = self.extrapolation.largest_error()
        error_with_largest = average.with_added_error(largest_on_curve).std_error
        if error_with_largest > CORE_TUNING.noticeable_factor * average.std_error:
            findings.adjust(
                Safeguard.EXTRAPOLATION,
                self.unmatched.max() * self.rows,
                f"At some doses, up to {self.unmatched.max():.1%} of the rows had proxies "
                "outside the range of those of the rows that got such a dose. What that "
                "extrapolation adds to the answer was counted as a further standard error, of "
                f"{self.average_error:.2g} for the average and up to {largest_on_curve:.2g} for "
                "the curve.",
            )
        return average.with_added_error(self.average_error)


class _OutsideRanges(NamedTuple):
    """This says how far, and how often, the rows' prognostic scores lie outside a window's range.

    mean_excess (groups, G, 2): the mean distance by which a row's score at the dose lies above the
        range, and then below it. A row within the range counts as 0.
    unmatched (groups, G): the share of the group's rows that lie outside the range. It is found for
        the score at the dose and for the mean score, and the larger share is kept.
    weight_at_dose (groups, G): the total weight of the group's rows that received each dose.
    """

    mean_excess: Array
    unmatched: Array
    weight_at_dose: Array


def _signed_prognostic_scores(rows: Standardisation) -> Array:
    """Return each row's two prognostic scores, and their negatives, as (rows, sign, score, G).

    Along `score` come the score at each dose, and then the mean score, repeated for every dose.
    Along `sign` come the values, and then their negatives. One maximum over the rows then finds
    both ends of a range, since the minimum of s is minus the maximum of -s.
    """
    at_each_dose = cast(Array, rows.proxy_part)
    mean_over_doses = at_each_dose.mean(axis=1, keepdims=True)
    scores = np.stack(np.broadcast_arrays(at_each_dose, mean_over_doses), axis=1)
    return np.stack([scores, -scores], axis=1)


def _windows_by_group(sample: Chunk, groups: Surface, shares: Array) -> Array:
    """Find the lowest and the highest dose in each window of each group, as (groups, 2, G).

    `groups` tells which group each row of the `sample` is in. `shares` has, for each group, the
    share of its rows that one window holds.
    """
    dose_data = standardisation_of(sample)
    received = dose_data.dose
    grid_doses = dose_data.grid.doses
    group_of_row = groups.group_of(sample.x)
    windows = [
        _windows(received[group_of_row == group], grid_doses, share)
        for group, share in enumerate(shares)
    ]
    return np.array(windows)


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

    groups: tells which group each row is in.
    windows (groups, 2, G): the lowest and the highest dose that count as near each of the G doses.

    The result is (groups, end, score, G). Along `end` come the greatest value, and then minus the
    least. Along `score` come the score at the dose, and then the mean score.
    """
    group_count, _, dose_count = windows.shape

    def of_piece(chunk: ScoredChunk) -> Array:
        largest = np.full((group_count, 2, 2, dose_count), -np.inf)
        for batch in chunk.batches():
            rows = standardisation_of(batch)  # It has their doses, and predictions at every dose.
            group = groups.group_of(batch.x)
            received = rows.dose[:, None]
            lowest, highest = windows[group].swapaxes(0, 1)  # Each is (rows, G).
            in_window = (received >= lowest) & (received <= highest)
            # The scores are (rows, end, score, G). Outside a window, -inf keeps a row from
            # counting.
            scores = np.where(in_window[:, None, None], _signed_prognostic_scores(rows), -np.inf)
            np.maximum.at(largest, group, scores)
        return largest

    return np.max(parts.map(of_piece).gather(), axis=0)


def _outside_ranges(parts: Parts[ScoredChunk], groups: Surface, ranges: Array) -> _OutsideRanges:
    """Measure, by group and dose, how far and how often the prognostic scores lie outside `ranges`.

    `groups` tells which group each row is in. `ranges` has, for each group, the range of the scores
    in each dose's window.
    """

    def sums(batch: ScoredChunk) -> Array:
        group = groups.group_of(batch.x)
        terms = _terms_outside_ranges(standardisation_of(batch), ranges[group])  # (rows, 5, G)
        table = np.zeros((len(ranges), *terms.shape[1:]))
        np.add.at(table, group, terms * batch.weight[:, None, None])
        return table

    # Each of the five totals is (groups, G).
    totals = total_by_batch(parts, sums).swapaxes(0, 1)
    excess_above, excess_below, outside_by_dose_score, outside_by_mean_score, at_dose = totals
    group_weights = at_dose.sum(axis=1, keepdims=True)
    return _OutsideRanges(
        mean_excess=np.stack([excess_above, excess_below], axis=2) / group_weights[:, :, None],
        unmatched=np.maximum(outside_by_dose_score, outside_by_mean_score) / group_weights,
        weight_at_dose=at_dose,
    )


def _terms_outside_ranges(rows: Standardisation, ranges: Array) -> Array:
    """Compare each row's prognostic scores with their ranges, and return five terms at each dose.

    `ranges` (rows, end, score, G) is for each row's group. Along `end` come the greatest value, and
    then minus the least. Along `score` come the score at the dose, and then the mean score.

    The result is (rows, 5, G), with these terms:
    1. How far the score at the dose lies above its range, or else 0.
    2. How far it lies below its range, or else 0.
    3. Whether it lies outside its range.
    4. Whether the mean score lies outside its range.
    5. How much the row counts as having received that dose, by interpolation on the grid.
    """
    # Along `end`, the differences are score - greatest, and then least - score.
    excess = np.maximum(_signed_prognostic_scores(rows) - ranges, 0)
    excess_of_dose_score = excess[:, :, 0]  # (rows, end, G)
    is_outside = (excess > 0).any(axis=1)  # (rows, score, G)
    received = rows.grid.weights(rows.dose)  # (rows, G)
    return np.concatenate([excess_of_dose_score, is_outside, received[:, None]], axis=1)


def _beyond_chance(unmatched: Array, window_units: Array) -> Array:
    """Keep the shares of unmatched rows that are too large to be chance, and set the others to 0.

    A window with few units has a narrow range, so by chance many rows may fall outside it. A share
    is kept only if, with full overlap, the window should have held several units like those rows.

    unmatched (groups, G): the share of each group's rows that are unmatched at each dose.
    window_units (groups,): the number of units in each of a group's windows.
    """
    expected_in_window = unmatched * window_units[:, None]
    # As in Bonferroni's correction, the threshold rises by the log of the number of comparisons.
    comparison_count = 2 * unmatched.size
    threshold = TUNING.clear_expected_count + np.log(comparison_count)
    return unmatched * (expected_in_window >= threshold)


def _ruled_out_intervals(
    group: Region, dose_column: int, doses: Array, unmatched: Array
) -> list[Region]:
    """Find the intervals of dose in which too many of a group's rows are unmatched.

    Each is returned as a copy of the region `group`, with limits on the dose added. An interval
    ends halfway to the next dose of the grid.

    dose_column: the dose's position among the `by` columns.
    unmatched (G,): the share of the group's rows that are unmatched at each of the `doses`.
    """
    midpoints = (doses[:-1] + doses[1:]) / 2
    edges = np.r_[-np.inf, midpoints, np.inf].tolist()
    is_ruled_out = unmatched > TUNING.dose_ruled_out_share
    # After padding with zeros, the changes alternate between the start and the end of a run.
    starts_and_stops = np.flatnonzero(np.diff(np.r_[0, is_ruled_out, 0]))
    intervals = []
    for start, stop in starts_and_stops.reshape(-1, 2):
        share = unmatched[start:stop].max()
        reason = f"up to {share:.0%} of the rows have proxies unlike those of any row at such doses"
        intervals.append(
            replace(
                group,
                ranged_columns=(dose_column,),
                low=(edges[start],),
                high=(edges[stop],),
                reason=reason,
            )
        )
    return intervals


def _as_gap(parts: Parts[ScoredChunk], region: Region) -> SupportGap:
    """Count the rows in a region that lacks overlap, and record the region as unsupported.

    `region` is an interval of doses within one group. Its rows are still used to fit the curve,
    but the curve's value there is an extrapolation.
    """

    def count(chunk: ScoredChunk) -> int:
        dose_received = standardisation_of(chunk).dose
        # The group is defined by the level codes of some categorical columns.
        in_group = (chunk.x[:, region.fixed_columns] == region.codes).all(axis=1)
        in_interval = (dose_received > region.low[0]) & (dose_received < region.high[0])
        return int(np.sum(in_group & in_interval))

    # Chance was already ruled out when the interval was chosen.
    return SupportGap(
        region=region, rows=parts.total(count), is_beyond_chance=True, is_left_out=False
    )
