"""Round values of `by`, for tables that people read."""

from itertools import product

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.store.records import Result

STEPS = (1, 2, 2.5, 5, 10)
# Values of each number, by how many numbers there are, alone and with groups: about a screenful.
MOST_VALUES = {1: (9, 5), 2: (4, 3), 3: (3, 2)}


def round_points(result: Result) -> Array:
    """In each group, within its stretch of the default grid."""
    grid, axes = result.support.grid, result.axes
    numeric = [j for j, axis in enumerate(axes) if not axis.levels]
    if len(numeric) not in MOST_VALUES:
        return grid[:: len(grid) // 36 + 1] if numeric else grid
    grouped = [j for j, axis in enumerate(axes) if axis.levels]
    most, pieces = MOST_VALUES[len(numeric)][bool(grouped)], []
    for codes in dict.fromkeys(map(tuple, grid[:, grouped])):
        own = grid[(grid[:, grouped] == codes).all(axis=1)]
        lines = [_round_values(np.unique(own[:, j]), most, axes[j].kind == "date") for j in numeric]
        if len(numeric) == 1:
            lines = [np.union1d(lines[0], np.intersect1d(own[:, numeric], result.curve.spikes()))]
        numbers = np.array(list(product(*lines)))
        pieces.append(np.repeat(own[:1], len(numbers), axis=0))
        pieces[-1][:, numeric] = numbers
    return np.vstack(pieces)


def _round_values(values: Array, most: int, dates: bool) -> Array:
    if len(values) <= most:
        return values
    if dates:
        days = values[[0, -1]].astype("datetime64[D]")
        for unit in "YM":
            starts = np.arange(*(days.astype(f"datetime64[{unit}]") + 1)).astype("datetime64[D]")
            if len(starts) >= min(most, 4):
                return starts.astype(float)[:: -(-len(starts) // most)]
        return values[:: -(-len(values) // most)]
    low, high = values[0], values[-1]
    power, whole = int(np.floor(np.log10((high - low) / most))), np.all(values == np.round(values))
    for step in (s * 10.0**p for p in (power, power + 1) for s in STEPS):
        multiples = np.arange(np.ceil(low / step), np.floor(high / step) + 1)
        if len(multiples) <= most and (step % 1 == 0 or not whole):
            break
    # Adding zero turns a minus zero into a plain one.
    return np.round(multiples * step, 1 - power) + 0.0 if len(multiples) > 1 else values[[0, -1]]
