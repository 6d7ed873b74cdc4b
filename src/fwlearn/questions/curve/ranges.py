"""Find the points that lie beyond the data, or where the data say nothing, and warn of them."""

import warnings
from collections.abc import Sequence

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.text import format_value
from fwlearn.errors import ExtrapolationWarning
from fwlearn.questions.curve.points import refuse_unseen_groups
from fwlearn.questions.tuning import TUNING
from fwlearn.series.places import describe_region
from fwlearn.series.regions import Region, first_region_containing
from fwlearn.store.records import Result

# A value may be outside by this share of the range through rounding alone.
RANGE_TOLERANCE = 1e-9


def beyond_range(result: Result, x: Array) -> Array:
    """Mark each value of the points x (n, d) that lies outside the data's range in its column.

    Usually only rounding error is tolerated. With a learned basis, only a numeric value can be
    marked, and it must exceed the range by more than a set share of the range's width.
    """
    low, high = _data_range(result)
    if result.learned_basis:
        # Among many columns, a new row is often a little outside in one, and that does no harm.
        is_categorical = [bool(axis.levels) for axis in result.axes]
        slack = np.where(is_categorical, np.inf, (high - low) * TUNING.learned_range_slack)
    else:
        slack = RANGE_TOLERANCE * (high - low)
    return (x < low - slack) | (x > high + slack)


def check_points(result: Result, x: Array, unsupported: Sequence[Region], stacklevel: int) -> None:
    """Check the values of `by` at which the user wants the curve.

    A group that was never seen is refused. A warning is given for points outside the data's range,
    or in the `unsupported` regions, where the data give no information.

    `stacklevel` counts the calls from here up to the user's code, as in `warnings.warn`.
    """
    if not result.learned_basis:
        refuse_unseen_groups(x, result.axes, result.support.grid)
    messages = []
    beyond = beyond_range(result, x)
    if beyond.any():
        messages.append(_out_of_range_message(result, beyond))

    within_range = x[~beyond.any(axis=1)]
    regions = first_region_containing(unsupported, within_range)
    regions = regions[regions >= 0]
    if len(regions):
        named = np.unique(regions)[: TUNING.most_named_places]
        places = "; ".join(describe_region(unsupported[k], result.axes) for k in named)
        messages.append(
            f"No information for {len(regions):,} of {len(x):,} points: {places}. Their "
            "intervals are unbounded, and their estimates are only the models' guess."
        )
    for message in messages:
        warnings.warn(message, ExtrapolationWarning, stacklevel=stacklevel)


def _data_range(result: Result) -> Array:
    """Return the least and the greatest value of each `by` column in the data, as two rows."""
    if result.learned_basis:
        return np.array(result.support.edges).T
    return np.array([result.curve.low, result.curve.high])


def _out_of_range_message(result: Result, beyond: Array) -> str:
    """Write the warning that some points lie outside the data's range.

    beyond (points, columns): whether each value is outside the range of its `by` column.
    """
    ends = _data_range(result)
    ranges = []
    for j, axis in enumerate(result.axes):
        if beyond[:, j].any() and np.isfinite(ends[:, j]).all():
            low, high = axis.display(ends[:, j])
            ranges.append(f"{axis.name} from {format_value(low)} to {format_value(high)}")
    named = "; ".join(ranges[: TUNING.most_named_places])
    return (
        f"{beyond.any(axis=1).sum():,} of {len(beyond):,} points lie outside the data's range "
        f"({named}). Nothing is known there, and the estimate only falls "
        "back on what was seen. Stay within the range."
    )
