"""Points that lie beyond the data, or where the data say nothing."""

import warnings
from collections.abc import Sequence

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.text import cell
from fwlearn.errors import ExtrapolationWarning
from fwlearn.questions.curve.points import refuse_unseen_groups
from fwlearn.series.places import describe_region
from fwlearn.series.regions import Region, first_holding
from fwlearn.store.records import Result


def _ends(result: Result) -> Array:
    if result.learned:
        return np.array(result.support.edges).T
    return np.array([result.curve.low, result.curve.high])


def beyond_range(result: Result, x: Array) -> Array:
    """(n, d): which values lie outside the data's range."""
    low, high = _ends(result)
    slack = 1e-9 * (high - low)
    if result.learned:
        # Among many columns a new row is often a little outside in one, and that is no harm.
        slack = np.where([bool(axis.levels) for axis in result.axes], np.inf, (high - low) / 4)
    return (x < low - slack) | (x > high + slack)


def check_points(result: Result, x: Array, unsupported: Sequence[Region], stacklevel: int) -> None:
    """Refuse a group that was never seen, and warn of points out of range or in `unsupported`."""
    if not result.learned:
        refuse_unseen_groups(x, result.axes, result.support.grid)
    beyond, ends, messages = beyond_range(result, x), _ends(result), []
    if beyond.any():
        ranges = [
            "{} from {} to {}".format(axis.name, *map(cell, axis.display(ends[:, j])))
            for j, axis in enumerate(result.axes)
            if beyond[:, j].any() and np.isfinite(ends[:, j]).all()
        ]
        messages.append(
            f"{beyond.any(axis=1).sum():,} of {len(x):,} points lie outside the data's range "
            f"({'; '.join(ranges[:5])}). Nothing is known there, and the estimate only falls "
            "back on what was seen. Stay within the range."
        )
    places = first_holding(unsupported, x[~beyond.any(axis=1)])
    if len(places := places[places >= 0]):
        named = (describe_region(unsupported[k], result.axes) for k in np.unique(places)[:5])
        messages.append(
            f"No information for {len(places):,} of {len(x):,} points: {'; '.join(named)}. Their "
            "intervals are unbounded, and their estimates are only the models' guess."
        )
    for message in messages:
        warnings.warn(message, ExtrapolationWarning, stacklevel=stacklevel)
