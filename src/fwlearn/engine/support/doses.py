"""Find the doses that a hidden confounder rules out for some rows, or nearly does.

With proxies for a hidden confounder, the outcome's model is a bridge. A dose curve averages every
row's prediction from the bridge at each dose. A row's proxies are summarised by two *prognostic
scores* (Hansen 2008), which are not pseudo-outcomes:

- The *dose score* is the proxies' contribution to the row's prediction at one dose.
- The *mean score* is the mean of the row's dose scores over all the doses. It tells rows apart even
  at a dose where the fitted bridge ignores the proxies.

A dose's *window* is a short interval of doses around it. A row is *unmatched* at a dose if either
of its prognostic scores lies outside the range seen among its group's rows in the window. Its
prediction there is then extrapolated. Weights that depend only on the covariates could not reveal
this lack of overlap.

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
from fwlearn.engine.support.groups import count_units
from fwlearn.engine.tuning import TUNING
from fwlearn.inference.estimates import Scalar
from fwlearn.inference.extrapolation import Extrapolation
from fwlearn.series.features import Surface, group_indicators
from fwlearn.series.overview import overview_of
from fwlearn.series.regions import Region

# These are the positions of a row's two prognostic scores, in an array that holds both.
DOSE_SCORE = 0
MEAN_SCORE = 1


@dataclass(frozen=True)
class DoseOverlap:
    """This measures how much of a dose curve is extrapolated, at each dose and in each group.

    It is for proximal inference with a continuous treatment. Each prediction has a part that is due
    to the row's proxies. A dose's *seen range* is the range of that part among the rows that
    received a similar dose. A row is unmatched at a dose if its part lies outside the seen range.

    extrapolation: holds two amounts for each group and dose, as (groups, G, 2). The first is how
        much the curve would fall if the proxies' parts were capped at the top of the seen range.
        The second is how much it would rise if those parts were floored at the bottom.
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
        `columns` describes the `by` columns, and `dose_column` is the dose's position among them.
        """
        overview = overview_of(parts, columns.levels)
        groups = group_indicators(columns.categorical, overview.group_codes)
        group_count = len(overview.group_codes)
        dose_data = standardisation_of(overview.sample)  # It has the doses, and the predictions.
        doses = dose_data.grid.doses  # (G,)
        unit_counts = parts.total(
            lambda chunk: count_units(chunk, groups.group_of(chunk.x), group_count)
        )

        # The exponent is negative, so a larger group's windows hold a smaller share of its units.
        window_shares = unit_counts**TUNING.dose_window_exponent
        windows = _windows_by_group(overview.sample, groups, window_shares)
        ranges = _ranges_in_windows(parts, groups, windows)
        outside = _outside_ranges(parts, groups, ranges)

        # Rule out the doses at which many rows are unmatched, and chance cannot explain it.
        window_units = window_shares * unit_counts
        unmatched_shares = _shares_beyond_chance(outside.unmatched, window_units)  # (groups, G)
        ruled_out: list[Region] = []
        for codes, shares in zip(overview.group_codes, unmatched_shares, strict=True):
            group_region = Region(columns.categorical, tuple(codes))
            ruled_out += _ruled_out_intervals(group_region, dose_column, doses, shares)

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
            ruled_out=tuple(_gap_with_row_count(parts, interval) for interval in ruled_out),
            average_error=extrapolation.error_of_average(outside.weight_at_dose),
            rows=int(overview.rows),
        )

    def widened(self, average: Scalar, findings: Findings) -> Scalar:
        """Widen the average's standard error to allow for extrapolation to doses that lack overlap.

        Return the average with the extra standard error `average_error` added. Also add a note to
        the findings, if the extrapolation is noticeable anywhere on the dose curve.
        """
        # The curve's largest extra error is added to the average here only to judge its size.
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


class _Ranges(NamedTuple):
    """These are the ranges of the prognostic scores among the rows in each dose's window.

    least, greatest (groups, 2, G): the ends of the ranges. The middle axis has two entries, for the
        dose score and for the mean score.
    """

    least: Array
    greatest: Array


class _OutsideRanges(NamedTuple):
    """This says how far, and how often, the rows' prognostic scores lie outside a window's range.

    The range is taken over a group's rows whose dose lies in the window. All of the group's rows
    are then compared with that range.

    mean_excess (groups, G, 2): the mean distance by which a row's dose score lies outside the
        range. `[..., 0]` is the distance above the range, and `[..., 1]` is the distance below. A
        row within the range counts as 0.
    unmatched (groups, G): the share of the group's rows that lie outside the range. It is found for
        the dose score and for the mean score, and the larger share is kept.
    weight_at_dose (groups, G): the total weight of the group's rows that received each dose.
    """

    mean_excess: Array
    unmatched: Array
    weight_at_dose: Array


def _prognostic_scores(dose_data: Standardisation) -> Array:
    """Return each row's two prognostic scores at every dose, as (rows, 2, G).

    `[:, 0]` holds the dose scores. `[:, 1]` holds the mean scores, repeated for every dose.
    """
    dose_scores = cast(Array, dose_data.proxy_part)  # (rows, G)
    mean_scores = dose_scores.mean(axis=1, keepdims=True)
    return np.stack(np.broadcast_arrays(dose_scores, mean_scores), axis=1)


def _windows_by_group(sample: Chunk, groups: Surface, shares: Array) -> Array:
    """Find, for each group, a window around each of the grid's G doses.

    The result (groups, 2, G) holds the lowest and the highest dose of each window.

    groups: a basis of group indicators, used only to look up each row's group.
    shares (groups,): the share of a group's rows that each of its windows holds.
    """
    dose_data = standardisation_of(sample)  # It has the doses received, and the grid of doses.
    received = dose_data.dose
    grid_doses = dose_data.grid.doses
    group_of_row = groups.group_of(sample.x)
    windows = [
        _windows(received[group_of_row == group], grid_doses, share)
        for group, share in enumerate(shares)
    ]
    return np.array(windows)


def _windows(received: Array, doses: Array, share: float) -> Array:
    """Find a window around each of the grid's `doses`, and return the windows' ends as (2, G).

    Each window holds the fraction `share` of the doses `received`. About half of those lie on
    either side of the grid's dose, where possible.
    """
    if not len(received):  # The group is so small that the sample missed it.
        return np.repeat([[-np.inf], [np.inf]], len(doses), axis=1)
    ordered = np.sort(received)
    count = int(np.ceil(share * len(ordered)))
    # If several rows received exactly the grid's dose, the window is centred among those rows.
    start_of_ties = np.searchsorted(ordered, doses, side="left")
    end_of_ties = np.searchsorted(ordered, doses, side="right")
    middle = (start_of_ties + end_of_ties) // 2
    start = np.clip(middle - count // 2, 0, len(ordered) - count)
    return np.array([ordered[start], ordered[start + count - 1]])


def _ranges_in_windows(parts: Parts[ScoredChunk], groups: Surface, windows: Array) -> _Ranges:
    """Find the range of the prognostic scores among the rows whose dose lies in each window.

    Each group has its own window around each dose. The least and the greatest scores are returned
    for every group and dose.

    groups: a basis of group indicators, used only to look up each row's group.
    windows (groups, 2, G): the lowest and the highest dose that count as near each of the G doses.
    """
    by_piece = parts.map(lambda chunk: _ranges_in_piece(chunk, groups, windows)).gather()
    return _Ranges(
        least=np.min([ranges.least for ranges in by_piece], axis=0),
        greatest=np.max([ranges.greatest for ranges in by_piece], axis=0),
    )


def _ranges_in_piece(chunk: ScoredChunk, groups: Surface, windows: Array) -> _Ranges:
    """Find the range of the prognostic scores in each window, for one partition's rows.

    Each group of rows has its own window around each of the G doses.

    groups: a basis of group indicators, used only to look up each row's group.
    windows (groups, 2, G): the lowest and the highest dose that count as near each of the G doses.
    """
    group_count, _, dose_count = windows.shape
    shape = (group_count, 2, dose_count)  # Here the 2 is for the dose score and the mean score.
    least = np.full(shape, np.inf)
    greatest = np.full(shape, -np.inf)
    for batch in chunk.batches():
        dose_data = standardisation_of(batch)  # It has the doses received, and the predictions.
        group = groups.group_of(batch.x)
        received = dose_data.dose[:, None]
        lowest_dose, highest_dose = windows[group].swapaxes(0, 1)  # Each is (rows, G).
        in_window = (received >= lowest_dose) & (received <= highest_dose)
        scores = _prognostic_scores(dose_data)  # (rows, 2, G)
        # Outside a window, an infinite value keeps a row from counting.
        np.minimum.at(least, group, np.where(in_window[:, None], scores, np.inf))
        np.maximum.at(greatest, group, np.where(in_window[:, None], scores, -np.inf))
    return _Ranges(least, greatest)


def _outside_ranges(parts: Parts[ScoredChunk], groups: Surface, ranges: _Ranges) -> _OutsideRanges:
    """Measure, by group and dose, how far and how often the prognostic scores lie outside `ranges`.

    Three things are returned for each group and dose:

    - The mean distances by which the rows' dose scores lie above and below their range.
    - The share of rows outside the range, for whichever prognostic score has the larger share.
    - The total weight of the rows that received the dose.

    groups: a basis of group indicators, used only to look up each row's group.
    ranges: for each group, the range of the prognostic scores in each dose's window.
    """
    group_count = len(ranges.least)

    def sums(batch: ScoredChunk) -> Array:
        group = groups.group_of(batch.x)
        terms = _terms_outside_ranges(standardisation_of(batch), group, ranges)  # (rows, 5, G)
        table = np.zeros((group_count, *terms.shape[1:]))
        np.add.at(table, group, terms * batch.weight[:, None, None])
        return table

    # Each of the five weighted totals is (groups, G).
    totals = total_by_batch(parts, sums).swapaxes(0, 1)
    excess_above, excess_below, dose_score_outside, mean_score_outside, weight_at_dose = totals
    # Each row's weight is split between its nearest doses, so this sum counts every row once.
    group_weights = weight_at_dose.sum(axis=1, keepdims=True)
    return _OutsideRanges(
        mean_excess=np.stack([excess_above, excess_below], axis=2) / group_weights[:, :, None],
        unmatched=np.maximum(dose_score_outside, mean_score_outside) / group_weights,
        weight_at_dose=weight_at_dose,
    )


def _terms_outside_ranges(dose_data: Standardisation, group: Array, ranges: _Ranges) -> Array:
    """Compare each row's prognostic scores with their ranges in every dose's window.

    dose_data: the rows' doses, and their predictions at each dose of the grid.
    group (rows,): the number of each row's group.
    ranges: for each group, the range of the prognostic scores in each dose's window.

    The result (rows, 5, G) has five terms, which the caller adds up within each group:

    1. How far the dose score lies above its range, or else 0.
    2. How far the dose score lies below its range, or else 0.
    3. Whether the dose score lies outside its range.
    4. Whether the mean score lies outside its range.
    5. The share of the row that counts as having received that dose. A row whose dose lies between
       two doses of the grid is split between the two.
    """
    # These four arrays are (rows, 2, G). The middle axis has the dose score and the mean score.
    scores = _prognostic_scores(dose_data)
    above = np.maximum(scores - ranges.greatest[group], 0)
    below = np.maximum(ranges.least[group] - scores, 0)
    is_outside = (above > 0) | (below > 0)

    share_at_dose = dose_data.grid.weights(dose_data.dose)  # (rows, G)
    terms = [
        above[:, DOSE_SCORE],
        below[:, DOSE_SCORE],
        is_outside[:, DOSE_SCORE],
        is_outside[:, MEAN_SCORE],
        share_at_dose,
    ]
    return np.stack(terms, axis=1)


def _shares_beyond_chance(unmatched: Array, window_units: Array) -> Array:
    """Keep the shares of unmatched rows that are too large to be chance, and set the others to 0.

    A share is kept if share * window_units reaches a threshold. So a window with few units needs a
    larger share, because its range is narrow and many rows fall outside it by chance.

    unmatched (groups, G): the share of each group's rows that are unmatched at each dose.
    window_units (groups,): the number of units in a window. It is the same for all the windows of
        one group.
    """
    # With full overlap, a window would hold about this many units like the unmatched rows. The
    # probability that it holds none is about exp(-expected_in_window).
    expected_in_window = unmatched * window_units[:, None]
    # As in Bonferroni's correction, the threshold rises by the log of the number of comparisons.
    # Two comparisons are counted for each group and dose.
    comparison_count = 2 * unmatched.size
    threshold = TUNING.clear_expected_count + np.log(comparison_count)
    return unmatched * (expected_in_window >= threshold)


def _ruled_out_intervals(
    group: Region, dose_column: int, doses: Array, unmatched: Array
) -> list[Region]:
    """Find the intervals of dose in which too many of a group's rows are unmatched.

    Each is returned as a copy of the region `group`, with limits on the dose added. An interval
    covers a run of the grid's `doses`, and extends halfway to the neighbouring dose on each side.

    group: the region that holds one combination of the levels of the categorical `by` columns.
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


def _gap_with_row_count(parts: Parts[ScoredChunk], region: Region) -> SupportGap:
    """Return a `SupportGap` that describes a region without overlap, and counts the rows in it.

    `region` is an interval of doses within one group. Its rows are still used to fit the curve,
    but the curve's value there is an extrapolation.
    """
    # The dose is the only column in which the region has limits.
    (lowest_dose,) = region.low
    (highest_dose,) = region.high

    def count(chunk: ScoredChunk) -> int:
        dose_data = standardisation_of(chunk)  # It has the doses received, and the predictions.
        # The group is defined by the level codes of some categorical columns.
        in_group = (chunk.x[:, region.fixed_columns] == region.codes).all(axis=1)
        in_interval = (dose_data.dose > lowest_dose) & (dose_data.dose < highest_dose)
        return int(np.sum(in_group & in_interval))

    # The interval was chosen because it has more unmatched rows than chance could explain.
    return SupportGap(
        region=region, rows=parts.total(count), is_beyond_chance=True, is_left_out=False
    )
