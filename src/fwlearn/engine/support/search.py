"""Find the regions of `by` where an arm has no rows or, if a ratio is estimated, no events.

In such a region the pseudo-outcomes are little more than the models' predictions. They barely
scatter, so their variance cannot reveal that the data are lacking. The regions have to be found by
counting rows.

A *kind* is a class of rows that an estimate needs, such as the treated or their events. A *gap* is
a region that lacks a kind. It is *beyond chance* if it is an entire group, or is too large to be
empty by chance. A *stretch* is an interval of a numeric `by` column, and a *box* is a product of
such intervals.
"""

import re
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import NamedTuple, cast

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.columns import Columns
from fwlearn.core.parts import Parts
from fwlearn.core.score import Score
from fwlearn.core.scored_chunk import ScoredChunk
from fwlearn.engine.support.boxes import empty_boxes
from fwlearn.engine.support.gaps import EVERYWHERE, SupportGap
from fwlearn.engine.support.groups import count_units
from fwlearn.engine.tuning import TUNING
from fwlearn.series.features import Surface
from fwlearn.series.overview import Overview
from fwlearn.series.regions import Region, first_region_containing, members

ANY_ROW = 0  # This is the position of the first kind of row, which every row is of.


@dataclass(frozen=True)
class NeededKind:
    """This is a kind of row that an estimate needs at every point, such as the treated.

    name: what messages call such rows.
    fewest: how many units of the kind a group needs.
    drops_rows: whether the curve leaves out the rows of a region that lacks this kind. It is false
        for a kind that is defined by the outcome, such as events, because leaving out those regions
        would select on the outcome.
    """

    name: str
    fewest: int
    drops_rows: bool


class _SuspectRegion(NamedTuple):
    """This is a region that seems to lack a needed kind of row, such as the treated.

    It is only a suspect until the rows in it have been counted.

    region: where it lies.
    kind: the position of that kind among those that the score needs.
    """

    region: Region
    kind: int


def find_gaps(
    parts: Parts[ScoredChunk], columns: Columns, overview: Overview, groups: Surface
) -> list[SupportGap]:
    """Find every region of `by` that lacks rows that the estimate needs, such as an arm's.

    A gap may be a whole group, such as a hospital in which nobody was treated. It may
    be a tail of a numeric column, such as the ages above the oldest treated row. Or it may be a box
    inside the range of the data.

    Gaps that chance could explain are returned too, but are first shrunk slightly. So if the oldest
    row is aged 79.9, the curve at age 80 does not count as lying in a gap.

    `groups` is a basis of group indicators, used only to list the groups and find each row's group.
    """
    sample = cast(ScoredChunk, overview.sample)
    suspects = _suspect_groups_and_tails(parts, sample, columns, groups)
    gaps = _judge_suspects(parts, sample, suspects, TUNING.clear_expected_count)
    if columns.numeric:
        gaps += find_boxes(parts, sample, gaps)
    # The slack is how far to shrink a gap. It is a small share of each column's range.
    slack = TUNING.range_slack * (overview.high - overview.low)
    return [gap if gap.is_beyond_chance else _narrowed(gap, slack) for gap in gaps]


def find_boxes(
    parts: Parts[ScoredChunk], sample: ScoredChunk, known: list[SupportGap]
) -> list[SupportGap]:
    """Search for boxes of `by` values that lack a kind of row, such as the treated.

    A box is an interval in each of one or more columns. The search uses the rows of `sample`, and
    each box that it finds is then counted over all the rows, in `parts`.

    `known` lists the gaps found so far. The search skips the rows of each known gap that chance
    cannot explain, so as not to find that gap again.
    """
    skipped_regions = [gap.region for gap in known if gap.is_beyond_chance]
    outside = sample.take(first_region_containing(skipped_regions, sample.x) < 0)
    suspects = [
        _SuspectRegion(box, kind)
        for kind, is_of_kind in enumerate(_memberships(outside))
        for box in empty_boxes(outside, is_of_kind)
    ]
    if not suspects:
        return []
    # A region usually counts as beyond chance only if enough rows of the kind were expected in it.
    # `empty_boxes` has ruled out chance already, so here any number is enough.
    return _judge_suspects(parts, sample, suspects, least_expected=0)


def _needed_kinds(chunk: ScoredChunk) -> dict[NeededKind, Array]:
    """List the kinds of row that the estimate needs at every value of `by`, and mark their rows.

    Examples are the treated, the controls and, for a risk ratio, each arm's rows with an event. A
    region of `by` that lacks any kind cannot support an estimate. The first kind is any row at all.

    A kind's `drops_rows` says whether the curve leaves out the rows of a region without that kind.
    """
    score = chunk.score
    fewest = TUNING.fewest_units_of_a_kind
    kinds = {NeededKind("rows", fewest, drops_rows=True): np.ones(len(chunk), bool)}
    # Each side, such as an arm, is a kind. A dose-response curve has no arms, so it adds none here.
    is_dose_response = score.standardisation is not None
    if not is_dose_response:
        for side in score.sides:
            name = f"rows with {side.label}"
            kinds[NeededKind(name, fewest, drops_rows=True)] = side.indicator > 0
    # In a study over time, some rows of each side must have been followed to the end.
    for side in score.sides:
        if side.finished is not None:
            name = f"rows with {side.label} followed to the end"
            kinds[NeededKind(name, fewest=1, drops_rows=True)] = side.finished > 0

    # An estimand may list further kinds of its own.
    for needed in score.reliability.needed_rows:
        kinds[NeededKind(needed.name, fewest, drops_rows=True)] = needed.member > 0

    # Add any special population, such as the compliers, and any needed outcomes, such as events.
    return kinds | _kinds_of_population(chunk) | _kinds_of_outcome(score)


def _kinds_of_population(chunk: ScoredChunk) -> dict[NeededKind, Array]:
    """Mark the rows of the estimate's population, if they must be counted apart from the arms.

    That is so for an instrument's compliers, and for a separate target table. The result then has
    one entry, and the curve will leave out any region that lacks such rows. For any other
    population, such as everyone or the treated, the result is empty.
    """
    # An estimand for a special population is a quotient, whose denominator counts that population.
    quotient = chunk.score.quotient
    if not quotient or chunk.target_weight is None:
        return {}
    has_instrument = chunk.score.reliability.instrument_effect is not None
    has_target_table = quotient.population_is_outside_arms
    if has_instrument or has_target_table:
        fewest = TUNING.fewest_units_of_a_kind
        kind = NeededKind(quotient.denominator_label, fewest, drops_rows=True)
        # `target_weight` is each row's weight in the population. Compliers cannot be picked out,
        # so with an instrument the weight follows the row's estimated chance of complying.
        return {kind: chunk.target_weight > 0}
    return {}


def _kinds_of_outcome(score: Score) -> dict[NeededKind, Array]:
    """List the outcomes that each arm needs if the effect is on a log scale, and mark their rows.

    A log ratio is infinite unless each arm has an event, and a log odds ratio needs a non-event
    too.

    A region that lacks only events, or only non-events, stays in the curve's fit. Leaving it out
    would select on the outcome.
    """
    if score.residuals is None or score.estimand_kind not in ("ratio", "odds ratio"):
        return {}
    outcomes = {"events": score.residuals.outcome > 0}
    if score.estimand_kind == "odds ratio":
        outcomes["non-events"] = score.residuals.outcome < 1
    kinds = {}
    for outcome, has_outcome in outcomes.items():
        for side in score.sides:
            kind = NeededKind(f"{outcome} with {side.label}", fewest=1, drops_rows=False)
            kinds[kind] = (side.indicator > 0) & has_outcome
    return kinds


def _memberships(chunk: ScoredChunk) -> Array:
    """Mark the rows of each kind that the estimate needs, such as the treated and the controls.

    The result is a mask (kinds, n).
    """
    return np.array(list(_needed_kinds(chunk).values()))


def _suspect_groups_and_tails(
    parts: Parts[ScoredChunk], sample: ScoredChunk, columns: Columns, groups: Surface
) -> list[_SuspectRegion]:
    """List the groups and the tails of `by` that seem to lack rows which the estimate needs.

    A kind is a set of rows that the estimate needs at every value of `by`, such as the treated. A
    group is suspect if it has too few units of some kind. A tail is the part of a numeric column
    beyond the range of a kind's rows, such as the ages above the oldest treated row. The ranges are
    taken over all the rows, and within each group that has enough units.

    sample: some of the rows, used only to list the kinds.
    groups: a basis of group indicators, used only to list the groups and find each row's group.
    """
    by_piece = parts.map(partial(_units_and_extremes, columns, groups)).gather()
    units_by_piece, extremes_by_piece = zip(*by_piece, strict=True)
    units = np.sum(units_by_piece, axis=0)  # (kinds, groups)
    # Each range is stored as the pair (-min, max), so one maximum merges the partitions' ranges.
    extremes = np.max(extremes_by_piece, axis=0)  # (kinds, groups, columns, 2)
    fewest = np.array([kind.fewest for kind in _needed_kinds(sample)])
    has_too_few = units < fewest[:, None]

    lacking_groups = []
    extremes_over_groups = extremes.max(axis=1)
    tails = _empty_tails(EVERYWHERE, extremes_over_groups, columns)
    if columns.categorical:
        for position, codes in enumerate(groups.group_codes):
            group = Region(columns.categorical, tuple(codes))
            lacking_kinds = np.flatnonzero(has_too_few[:, position])
            if len(lacking_kinds):
                first_lacking_kind = int(lacking_kinds[0])
                lacking_groups.append(_SuspectRegion(group, first_lacking_kind))
            else:
                tails += _empty_tails(group, extremes[:, position], columns)
    return lacking_groups + tails


def _units_and_extremes(
    columns: Columns, groups: Surface, chunk: ScoredChunk
) -> tuple[Array, Array]:
    """Count the units of each kind in each group, and find their range in each numeric column.

    A kind is a set of rows that the estimate needs at every value of `by`, such as the treated.

    The counts are (kinds, groups), and the extremes are (kinds, groups, columns, 2). Each range is
    stored as (-min, max), so that one elementwise maximum can merge several partitions' ranges.

    groups: a basis of group indicators, used only to list the groups and find each row's group.
    """
    group = groups.group_of(chunk.x)
    group_count = len(groups.group_codes)
    memberships = _memberships(chunk)
    extremes = np.full((len(memberships), group_count, len(columns.numeric), 2), -np.inf)
    for kind, is_of_kind in enumerate(memberships):
        for position, column in enumerate(columns.numeric):
            values = chunk.x[is_of_kind, column]
            np.maximum.at(extremes[kind, :, position, 0], group[is_of_kind], -values)
            np.maximum.at(extremes[kind, :, position, 1], group[is_of_kind], values)
    units = [count_units(chunk, group, group_count, is_of_kind) for is_of_kind in memberships]
    return np.array(units), extremes


def _empty_tails(group: Region, extremes: Array, columns: Columns) -> list[_SuspectRegion]:
    """List a group's empty tails: the intervals below and above all its rows of each needed kind.

    An example is the ages above the oldest treated row.

    extremes (kinds, columns, 2): the pair (-min, max) of each numeric column, among the group's
        rows of each kind. The minimum is stored negated so that ranges can be merged by a maximum.
    """
    stretches = []
    for kind, (position, column) in product(range(len(extremes)), enumerate(columns.numeric)):
        minus_least, most = extremes[kind, position].tolist()
        least = -minus_least
        if least <= most:  # Otherwise there is no row of the kind.
            for low, high in [(-np.inf, least), (most, np.inf)]:
                stretch = replace(group, ranged_columns=(column,), low=(low,), high=(high,))
                stretches.append(_SuspectRegion(stretch, kind))
    return stretches


def _judge_suspects(
    parts: Parts[ScoredChunk],
    sample: ScoredChunk,
    suspects: list[_SuspectRegion],
    least_expected: float,
) -> list[SupportGap]:
    """Return a gap for every suspect region, with a flag that says whether it is beyond chance.

    Each suspect is a region and the kind of row that it lacks, such as the treated. An entire group
    is always beyond chance. An interval or a box is beyond chance if at least `least_expected` rows
    of the kind were expected in it, going by the kind's share of the whole group.

    A gap is also flagged as left out of the curve's fit, if it is beyond chance and lacks more than
    just events or non-events. If the rows just beside a left-out gap may have huge weights, the gap
    gets a wider region that covers those rows too.
    """
    kinds = list(_needed_kinds(sample))
    kind_in_sample = _memberships(sample)
    counts = parts.total(partial(_rows_inside_and_around, suspects))

    gaps = []
    for suspect, of_suspect in zip(suspects, counts, strict=True):
        region, kind_index = suspect
        # The counts "around" are of the region's whole group, including the region itself.
        rows, of_kind, rows_around, of_kind_around = of_suspect
        kind = kinds[kind_index]
        # The expected count is rows * of_kind_around / rows_around. It is compared without
        # dividing.
        expects_enough = bool(rows * of_kind_around >= least_expected * rows_around)
        is_beyond_chance = region.is_whole_group or expects_enough
        is_left_out = is_beyond_chance and kind.drops_rows

        widened_region = None
        if is_left_out and _has_huge_weights_beside(suspect, sample.score):
            widened_region = _widened(region, sample.x[kind_in_sample[kind_index]])

        gap = SupportGap(
            region=replace(region, reason=_reason(suspect, kind, rows, of_kind)),
            rows=int(rows),
            is_beyond_chance=is_beyond_chance,
            is_left_out=is_left_out,
            widened_region=widened_region,
        )
        gaps.append(gap)
    return gaps


def _has_huge_weights_beside(suspect: _SuspectRegion, score: Score) -> bool:
    """Say whether the rows just outside a gap may have huge weights, and so should be left out too.

    The answer is True for an interval of one column that lacks a kind of row, such as an arm. Just
    outside the interval, the scores divide by that arm's tiny probability.

    The answer is False for any other shape of gap, and for a gap with no rows at all. It is also
    False for an estimand of the form E[numerator] / E[denominator], such as the effect on the
    treated.
    """
    is_interval = len(suspect.region.ranged_columns) == 1
    lacks_particular_kind = suspect.kind != ANY_ROW  # Otherwise the gap has no rows at all.
    # A ratio's scores need not divide by the lacking arm's probability. For example, the effect on
    # the treated never divides by the probability of treatment.
    is_ratio_of_means = score.quotient is not None
    return is_interval and lacks_particular_kind and not is_ratio_of_means


def _reason(suspect: _SuspectRegion, kind: NeededKind, rows: float, of_kind: float) -> str:
    """Say what a region lacks, as in "0 rows with treat = 1, of 52 in all".

    The region has `rows` rows, of which `of_kind` are of the lacking `kind`.
    """
    reason = f"{of_kind:,.0f} {kind.name}"
    if suspect.kind != ANY_ROW and rows:
        reason += f", of {rows:,.0f} in all"
    # A group with enough rows of the kind is suspect only if those rows all lie in one cluster.
    if of_kind >= kind.fewest and suspect.region.is_whole_group:
        reason += ", all in one cluster"
    return _with_singulars(reason)


def _rows_inside_and_around(suspects: list[_SuspectRegion], chunk: ScoredChunk) -> Array:
    """Count all rows, and those of the lacking kind, inside each suspected gap and around it.

    The surroundings of an interval or a box are its whole group. The surroundings of a group are
    all the rows. The result is (suspects, 4), with the two counts inside and then the two in the
    surroundings.
    """
    regions = [suspect.region for suspect in suspects]
    surroundings = [
        Region(region.fixed_columns, region.codes) if region.ranged_columns else EVERYWHERE
        for region in regions
    ]
    memberships = _memberships(chunk)
    counts = np.zeros((len(suspects), 4))
    each = zip(suspects, members(regions, chunk.x), members(surroundings, chunk.x), strict=True)
    for position, (suspect, inside, around) in enumerate(each):
        is_of_kind = memberships[suspect.kind]
        counts[position, :2] = [len(inside), is_of_kind[inside].sum()]
        counts[position, 2:] = [len(around), is_of_kind[around].sum()]
    return counts


def _with_singulars(text: str) -> str:
    """Turn "1 rows" into "1 row", and "1 events" into "1 event"."""
    return re.sub(r"(?<![\d,])1 (row|event)s", r"1 \1", text)


def _widened(stretch: Region, x: Array) -> Region:
    """Widen an interval that lacks an arm, so that it also covers the arm's nearest few rows.

    When one of those nearest rows is held out, the training data have almost no rows of its arm
    nearby. Its fitted probability is then tiny, and its weight enormous.

    An end of the interval is moved only if the arm has plenty of rows beyond that end. The rows
    covered are then a small share of the arm. `x` holds the `by` values of the arm's rows.
    """
    group = Region(stretch.fixed_columns, stretch.codes)
    in_group = first_region_containing([group], x) >= 0  # It is negative for a row outside.
    values = np.sort(x[in_group, stretch.ranged_columns[0]])
    below = values[values <= stretch.low[0]]
    above = values[values >= stretch.high[0]]
    plenty = TUNING.buffer_from_rows
    covered_count = TUNING.buffer_rows  # This is far smaller than `plenty`.
    # A region excludes its ends. So each end moves to the first row that is not to be covered.
    if len(below) > plenty:
        stretch = replace(stretch, low=(below[-covered_count - 1],))
    if len(above) > plenty:
        stretch = replace(stretch, high=(above[covered_count],))
    return stretch


def _narrowed(gap: SupportGap, slack: Array) -> SupportGap:
    """Shrink a gap a little, by moving each of its ends inward.

    A point inside a gap gets an unbounded confidence interval. Shrinking the gap spares a point
    that is only just beyond the data, such as an age of 80 when the oldest is 79.9.

    `slack` has the distance to move, for each `by` column.
    """
    region = gap.region
    slack_of_ranges = slack[list(region.ranged_columns)]
    low = np.add(region.low, slack_of_ranges)
    high = np.subtract(region.high, slack_of_ranges)
    return replace(gap, region=replace(region, low=tuple(low.tolist()), high=tuple(high.tolist())))
