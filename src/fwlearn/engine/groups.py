"""The groups of a categorical `by`: how large they are, and in what order they are shown."""

from typing import Any

import numpy as np
import pandas as pd

from fwlearn.engine.survey import Extent
from fwlearn.errors import DataError, SmallSampleWarning
from fwlearn.nuisance.findings import Findings
from fwlearn.results.axes import Axis, name_group
from fwlearn.series.features import Surface
from fwlearn.series.ladder import Columns
from fwlearn.series.margins import Overview
from fwlearn.series.parts import Array, Chunk, Parts, total_by_block
from fwlearn.tables import match_level

FEW_ROWS = 20
FEW_CLUSTERS = 10


def group_sizes(parts: Parts[Chunk], seen: Overview, columns: Columns) -> Array:
    """(2, groups): the rows, and the independent units, in each of `seen.cells`."""
    cells, count = Surface((), (), (), columns.categorical, seen.cells), len(seen.cells)

    def sizes(block: Chunk) -> Array:
        cell = cells.cell_of(block.x)
        once = (
            np.unique(block.unit.astype(np.int64) * count + cell) % count
            if block.clustered
            else cell
        )
        return np.array([np.bincount(codes, minlength=count) for codes in (cell, once)])

    return total_by_block(parts, sizes)


def check_groups(
    parts: Parts[Chunk],
    seen: Overview,
    columns: Columns,
    axes: tuple[Axis, ...],
    findings: Findings,
) -> float:
    """Returns the number of units in the smallest group."""
    if not columns.categorical:
        return seen.units
    rows, units = group_sizes(parts, seen, columns)

    def named(small: Array, sizes: Array) -> str:
        first = np.flatnonzero(small)[:5]
        return "; ".join(f"{name_group(axes, seen.cells[k])} ({sizes[k]})" for k in first)

    if seen.sample.clustered and units.min() < 2:
        raise DataError(
            f"{np.sum(units < 2)} group(s) lie in a single cluster, so their variance cannot be "
            f"estimated: {named(units < 2, units)}. Merge groups, or cluster at a finer level."
        )
    checks = [(rows, FEW_ROWS, "rows"), (units, FEW_CLUSTERS * seen.sample.clustered, "clusters")]
    for sizes, least, what in checks:
        if sizes.min() < least:
            findings.warn(
                SmallSampleWarning,
                f"{np.sum(sizes < least)} group(s) have fewer than {least} {what}: "
                f"{named(sizes < least, sizes)}. Their intervals are rough. Merge them.",
            )
    for codes, j in zip(seen.cells.T, columns.categorical, strict=True):
        absent = [level for k, level in enumerate(axes[j].levels) if k not in codes]
        if absent:
            findings.warn(
                SmallSampleWarning,
                f"The half of the rows that was smoothed has no {axes[j].name} = "
                f"{', '.join(absent[:5])}, so there is no estimate there. Use splitting='pooled'.",
            )
    return float(units.min())


def display_order(axis: Axis, extent: Extent, data: Any) -> list[int]:
    """Each level's place: as an ordered categorical declares, or by the codes behind labels."""
    keys = [(extent.values or {}).get(level, np.nan) for level in axis.levels]
    dtype = data.dtypes.get(axis.name) if hasattr(data, "loc") else None
    if isinstance(dtype, pd.CategoricalDtype) and dtype.ordered:
        places = {match_level(axis.levels, label): k for k, label in enumerate(dtype.categories)}
        keys = [places.get(k, np.nan) for k in range(len(axis.levels))]
    return np.argsort(np.argsort(keys, kind="stable")).tolist()
