"""Sort each column of a table, and find its moments."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.learners.tuning import TUNING


@dataclass(frozen=True)
class RankedColumn:
    """A ranked column holds one column's values in increasing order, without the missing ones.

    order: the rows, by increasing value.
    ordered: their values.
    changes: the positions in that order at which a new value begins, not counting position 0.
    mean: the mean of the values.
    spread: their standard deviation.
    skewness: their third standardised moment.
    """

    order: Array
    ordered: Array
    changes: Array
    mean: float
    spread: float
    skewness: float


def ranked_columns(x: Array) -> Iterator[RankedColumn]:
    """Yield each column of x in turn, sorted and with its moments.

    The work is done on several columns at once.
    """
    batch_size = max(1, TUNING.ranking_batch_cells // len(x))
    for start in range(0, x.shape[1], batch_size):
        yield from _rank_batch(np.ascontiguousarray(x[:, start : start + batch_size].T))


def _rank_batch(values: Array) -> Iterator[RankedColumn]:
    """Sort several columns and find their moments. Each row of `values` holds one column."""
    order = _sorting_order(values)
    # `take` indexes the flattened array, so each row's order is shifted to where that row starts.
    flat_offsets = values.shape[1] * np.arange(len(values))[:, None]
    ordered = values.take(order + flat_offsets)
    missing = np.isnan(ordered)
    rises = ordered[:, 1:] > ordered[:, :-1]
    present_counts = values.shape[1] - np.count_nonzero(missing, axis=1)

    # Standardise in place, with 0 for missing values so that they add nothing to the sums.
    divisor = np.maximum(present_counts, 1)
    scaled = np.where(missing, 0, ordered)
    mean = scaled.sum(axis=1) / divisor
    scaled -= mean[:, None]
    scaled[missing] = 0
    spread = np.sqrt(np.einsum("ij,ij->i", scaled, scaled) / divisor)
    scaled /= np.where(spread > 0, spread, 1)[:, None]
    skewness = np.einsum("ij,ij,ij->i", scaled, scaled, scaled) / divisor
    for j, present in enumerate(present_counts):
        yield RankedColumn(
            order=order[j, :present],
            ordered=ordered[j, :present],
            changes=np.flatnonzero(rises[j]) + 1,
            mean=float(mean[j]),
            spread=float(spread[j]),
            skewness=float(skewness[j]),
        )


def _sorting_order(values: Array) -> Array:
    """Give the order that sorts each row of `values`, with missing values last.

    Small whole numbers, such as codes and counts, sort in linear time.
    """
    with np.errstate(invalid="ignore"):
        as_integers = values.astype(np.int16)
    is_whole = (as_integers == values).all(axis=1)
    order = np.empty(values.shape, np.intp)
    order[is_whole] = np.argsort(as_integers[is_whole], kind="stable")
    order[~is_whole] = np.argsort(values[~is_whole])
    return order
