"""Where the data are: the default grid, and histograms for plots."""

from collections.abc import Sequence
from itertools import product
from typing import cast

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.columns import Columns
from fwlearn.core.scored_chunk import ScoredChunk
from fwlearn.engine.scores.ratios import sampling_weight
from fwlearn.intake.census import FEW_VALUES
from fwlearn.series.overview import Overview
from fwlearn.series.regions import Region, first_holding
from fwlearn.store.records import Support

POINTS = {1: (50,), 2: (15, 15), 3: (10, 10, 3)}  # along each number, by how many there are
BARS = 40  # about what a plot's width can show


def _span(values: Array, tail: float, mass: Array) -> tuple[float, float]:
    low, high = np.quantile(values, [tail, 1 - tail], weights=mass, method="inverted_cdf")
    return (low, high) if low < high else (values.min(), values.max())


def support_of(
    overview: Overview, columns: Columns, orders: Sequence[Sequence[int]], fringe: Sequence[Region]
) -> Support:
    """Each group's grid spans the middle 98% of its own rows (95% with several numbers).

    `orders` gives, for each column with levels, the place at which to show each level. The grid
    stops short of the `fringe`, where by chance an arm has no rows.
    """
    present, numeric = overview.present, columns.numeric
    x = present.x
    mass = np.ones(len(present)) if present.target_weight is None else present.target_weight
    informed = first_holding(fringe, x) < 0
    grids = []
    for cell in sorted(
        overview.cells, key=lambda c: [o[int(k)] for o, k in zip(orders, c, strict=True)]
    ):
        rows = (x[:, columns.categorical] == cell).all(axis=1)
        rows = rows if rows.any() else ~rows
        own, inner = x[rows], x[rows & informed] if np.any(rows & informed) else x[rows]
        if len(numeric) in POINTS:
            tail = 0.01 if len(numeric) == 1 else 0.025
            spans = [
                np.clip(_span(own[:, j], tail, mass[rows]), inner[:, j].min(), inner[:, j].max())
                for j in numeric
            ]
            lines = [
                _line(span, count, own[:, j], overview.margin(j).spikes())
                for j, span, count in zip(numeric, spans, POINTS[len(numeric)], strict=True)
            ]
            numbers = np.array(list(product(*lines)))
        else:  # one column at a time, with the others at their medians
            numbers = np.repeat(
                np.median(own[:, numeric], axis=0)[None], max(10 * len(numeric), 1), 0
            )
            for k, j in enumerate(numeric):
                numbers[10 * k : 10 * k + 10, k] = np.linspace(
                    *_span(own[:, j], 0.025, mass[rows]), 10
                )
        grid = np.empty((len(numbers), x.shape[1]))
        grid[:, numeric], grid[:, columns.categorical] = numbers, cell
        grids.append(grid)
    grid, edges, counts = np.vstack(grids), [], []
    heights = sampling_weight(cast(ScoredChunk, present)) * mass
    for j in range(x.shape[1]):
        bars, ends = np.empty(0), np.empty(0)
        if j in numeric:
            ends = _bar_edges(x[:, j], grid[:, j].min(), grid[:, j].max())
            bars = np.histogram(x[:, j], ends, weights=heights)[0]
        edges.append(ends)
        counts.append(bars)
    return Support(grid, tuple(edges), tuple(counts))


def _line(span: Array, count: int, values: Array, spikes: Array) -> Array:
    """A few values are shown as they are, whole numbers stay whole, and no spike is missed."""
    (low, high), distinct = span, np.unique(values)
    if 2 < len(distinct) <= min(count, FEW_VALUES * 2, len(values) / 5):
        return (
            distinct[(distinct >= low) & (distinct <= high)]
            if len(distinct) > FEW_VALUES
            else distinct
        )
    line = np.linspace(low, high, count)
    line = np.round(line) if np.all(distinct == np.round(distinct)) else line
    return np.union1d(line, spikes[(spikes >= low) & (spikes <= high)])


def _bar_edges(values: Array, low: float, high: float) -> Array:
    if low == high:
        return np.array([low - 0.5, high + 0.5])
    if np.all(values == np.round(values)):  # bars of unequal numbers of integers look ragged
        width = np.ceil((high - low + 1) / (1.5 * BARS))
        return np.arange(low - 0.5, high + width, width)
    return np.linspace(low, high, BARS + 1)
