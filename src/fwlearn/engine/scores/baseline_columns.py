"""Decide how the baseline table describes each covariate: by shares, by a mean, or by a median."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import stats

from fwlearn.core.arrays import Array
from fwlearn.core.wording import level_key
from fwlearn.engine.tuning import TUNING
from fwlearn.tables.axis import Axis
from fwlearn.tables.spelling import as_text


class BaselineColumn(NamedTuple):
    """This is one covariate of the baseline table.

    name: the covariate's name.
    kind: how it is summarised. A "share" shows a percentage for each level. A "binary" shows the
        percentage of ones. A "number" shows a mean. A "skewed", "year" or "date" shows a median.
    levels: for the kind "share", the level that each of its lines shows. Other kinds have one line.
    codes: the value that the rows hold for each of those levels.
    origin: a constant subtracted from a number, so that its sum of squares loses no precision.
    """

    name: str
    kind: str
    levels: tuple[str, ...] = ("",)
    codes: tuple[float, ...] = ()
    origin: float = 0.0


def column_of_levels(axis: Axis, display_order: list[int]) -> BaselineColumn:
    """Describe a categorical covariate by the share of each level, in their order of display.

    display_order: each level's rank in the display. So [2, 0, 1] shows the level with code 0 last.
    """
    codes = np.argsort(display_order).tolist()  # These are the codes in the order of display.
    return BaselineColumn(
        axis.name,
        kind="share",
        levels=tuple(axis.levels[code] for code in codes),
        codes=tuple(codes),
    )


def column_of_numbers(axis: Axis, sample: Array, titles: Mapping[str, str]) -> BaselineColumn:
    """Choose how the baseline table summarises a numeric or date covariate, from a sample of it.

    A 0/1 covariate gets the kind "binary", which shows a count and a percentage. The kinds "date",
    "year" and "skewed" show a median and quartiles. The kind "number" shows a mean and an SD.

    If the user labelled every value in the sample, as in 1 = "male" and 2 = "female", the covariate
    gets the kind "share". The table then shows each value's share of the rows, as for a categorical
    covariate.

    titles: the user's labels. The label of one value has a key such as "sex[1]".
    """
    known = sample[~np.isnan(sample)]
    # This is subtracted before summing, so that a sum of squares loses no precision.
    origin = float(known.min()) if len(known) else 0.0
    distinct = np.unique(known)
    if axis.kind == "date" or not len(known):
        return BaselineColumn(axis.name, axis.kind, origin=origin)
    # Any third distinct value rules out a 0/1 column, so three are enough to look at.
    if set(distinct[:3]) <= {0, 1}:
        return BaselineColumn(axis.name, "binary")
    label_keys = (level_key(axis.name, as_text(float(value))) for value in distinct)
    if all(key in titles for key in label_keys):
        levels = tuple(as_text(float(value)) for value in distinct)
        return BaselineColumn(axis.name, kind="share", levels=levels, codes=tuple(distinct))
    first_year, last_year = TUNING.plausible_years
    kind = "number"
    if first_year <= distinct[0] and distinct[-1] <= last_year and not np.any(distinct % 1):
        kind = "year"
    elif len(distinct) > 2 and abs(stats.skew(known - origin)) > TUNING.skewness_for_median:
        kind = "skewed"
    return BaselineColumn(axis.name, kind, origin=origin)


def weighted_quartiles(values: Array, weights: Array) -> Array:
    """Return the three quartiles of the known values under each set of `weights` (sets, n).

    With equal weights they are interpolated, as R and NumPy do by default.
    """
    quartiles = np.full((len(weights), 3), np.nan)
    probabilities = [0.25, 0.5, 0.75]
    for position, weight in enumerate(weights):
        is_counted = (weight > 0) & ~np.isnan(values)
        counted_values, weight = values[is_counted], weight[is_counted]
        if len(counted_values) and np.ptp(weight):  # The weights are not all equal.
            quartiles[position] = np.quantile(
                counted_values, probabilities, weights=weight, method="inverted_cdf"
            )
        elif len(counted_values):
            quartiles[position] = np.quantile(counted_values, probabilities)
    return quartiles
