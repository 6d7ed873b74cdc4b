"""Measure how strongly an instrument moves the treatment in each group and stretch of `by`.

A *group* is one combination of the levels of the categorical `by` columns, and a *stretch* is an
interval of a numeric one. F is the first-stage F statistic.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.columns import Columns
from fwlearn.core.parts import Parts
from fwlearn.core.scored_chunk import ScoredChunk
from fwlearn.engine.support.gaps import EVERYWHERE, SupportGap
from fwlearn.engine.tuning import TUNING
from fwlearn.inference.tuning import TUNING as INFERENCE_TUNING
from fwlearn.inference.weak_identification import fieller_factor, strength_and_f, strength_sums
from fwlearn.series.features import Surface
from fwlearn.series.overview import Overview
from fwlearn.series.regions import Region, members

SUMS_PER_REGION = 6  # They are the number of rows, and the five of `strength_sums`.


def weak_instrument_gaps(
    parts: Parts[ScoredChunk], columns: Columns, overview: Overview, groups: Surface
) -> tuple[list[SupportGap], Array]:
    """Find the groups and stretches of `by` in which the instrument may well be useless.

    Return two things. The first is a list with a `SupportGap` for each such region, which marks the
    region as unable to support an estimate. The second is a multiplier for each group's standard
    errors. The estimate is a ratio, so its proper confidence interval is Fieller's. The multiplier
    widens the usual symmetric interval to about that width.

    `groups.group_codes` lists the groups, in the order of the multipliers.
    """
    group_regions = [Region(columns.categorical, tuple(codes)) for codes in groups.group_codes]
    _, _, f_ratios = _strengths(parts, [EVERYWHERE, *group_regions])
    overall_f = f_ratios[0]
    group_f_ratios = f_ratios[1:]

    # The regions to test are the groups, the stretches of the whole sample, and the stretches
    # within each group. A larger F allows a cut into more stretches.
    x = overview.sample.x
    regions = _stretches(EVERYWHERE, overall_f, x, columns)
    if columns.categorical:
        regions = group_regions + regions
        for group, f_ratio in zip(group_regions, group_f_ratios, strict=True):
            regions += _stretches(group, f_ratio, x, columns)

    gaps = []
    strengths = _strengths(parts, regions).T
    for region, (row_count, strength, f_ratio) in zip(regions, strengths, strict=True):
        # The multiplier reaches its cap where Fieller's interval is unbounded, or nearly so.
        if row_count and fieller_factor(f_ratio) >= INFERENCE_TUNING.largest_fieller_factor:
            reason = (
                f"a first stage of {strength:.2f} (F = {f_ratio:.1f}) among {row_count:,.0f} rows"
            )
            region = replace(region, reason=reason)
            gap = SupportGap(
                region=region,
                rows=int(row_count),
                is_beyond_chance=True,  # A weak first stage is never dismissed as chance.
                is_left_out=True,  # The curve is fitted without the region's rows.
            )
            gaps.append(gap)
    return gaps, fieller_factor(group_f_ratios)


def _stretches(group: Region, f_ratio: float, x: Array, columns: Columns) -> list[Region]:
    """Cut a group into intervals of each numeric column, in which to test the instrument.

    The larger the group's F statistic, the more intervals there are. They hold about equal numbers
    of the sampled rows `x`. The list is empty if F is too small for two intervals.
    """
    (row_numbers,) = members([group], x)
    count = int(min(f_ratio / TUNING.instrument_f_per_stretch, TUNING.instrument_max_stretches))
    if count < 2 or not len(row_numbers):
        return []
    stretches = []
    for column in columns.numeric:
        quantiles = np.quantile(x[row_numbers, column], np.arange(1, count) / count, method="lower")
        cuts = np.unique(quantiles) + 0.0  # Adding 0 turns -0.0 into 0.0, for messages.
        # A region excludes its ends. So to include its upper cut, a stretch ends just above it.
        lows = np.r_[-np.inf, cuts]
        highs = np.r_[np.nextafter(cuts, np.inf), np.inf]
        for low, high in zip(lows.tolist(), highs.tolist(), strict=True):
            stretches.append(replace(group, ranged_columns=(column,), low=(low,), high=(high,)))
    return stretches


def _strengths(parts: Parts[ScoredChunk], regions: Sequence[Region]) -> Array:
    """Measure the instrument's strength in each region, and return an array (3, regions).

    The strength is the instrument's mean effect on the treatment. The three numbers for a region
    are its count of rows, the strength, and the strength's F statistic (its squared t-ratio).
    """
    totals = parts.total(lambda chunk: _sums_by_region(chunk, regions))
    row_counts = totals[:, 0]
    sums_for_strength = totals[:, 1:]
    # A region may hold few units, so F is reduced as for a t test rather than a z test.
    strength, f_ratio = strength_and_f(sums_for_strength, few_units=True)
    return np.array([row_counts, strength, f_ratio])


def _sums_by_region(chunk: ScoredChunk, regions: Sequence[Region]) -> Array:
    """Take one partition's sums for the instrument's mean effect on the treatment, in each region.

    A region is a group or a stretch. The result is (regions, 6). The first column counts the
    region's rows. The other five are the sums over its units of w, m, w^2, w m and m^2. Here w is a
    unit's weight, and m is w times the unit's pseudo-outcome for that effect.
    """
    # This is each row's pseudo-outcome for the instrument's effect on the treatment.
    effect = chunk.score.reliability.instrument_effect
    assert effect is not None
    terms = np.column_stack([chunk.weight * effect, chunk.weight])
    table = []
    for row_numbers in members(regions, chunk.x):  # This gives the rows in each region in turn.
        # `as_basic_chunk` drops the score, which the sums within units do not need.
        in_region = chunk.as_basic_chunk().take(row_numbers)
        weighted_effects, weights = in_region.summed_by_unit(terms[row_numbers]).T
        table.append([len(row_numbers), *strength_sums(weights, weighted_effects)])
    return np.reshape(table, (-1, SUMS_PER_REGION))
