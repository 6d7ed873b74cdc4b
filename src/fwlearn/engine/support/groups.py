"""Whether the groups of a categorical `by` are large enough."""

from collections.abc import Sequence

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.chunk import Chunk
from fwlearn.core.columns import Columns
from fwlearn.core.findings import Findings
from fwlearn.core.notices import Code
from fwlearn.core.parts import Parts, total_by_block
from fwlearn.core.runs import distinct
from fwlearn.errors import DataError
from fwlearn.intake.folds import FEW_UNITS
from fwlearn.series.features import Surface
from fwlearn.series.overview import Overview
from fwlearn.series.regions import Region, first_holding
from fwlearn.tables.axis import Axis, name_group


def count_units(chunk: Chunk, cell: Array, cells: int, among: Array | slice = slice(None)) -> Array:
    """The clusters, or else the rows, in each cell."""
    if not chunk.clustered:
        return np.bincount(cell[among], minlength=cells)
    pairs = distinct((chunk.unit.astype(np.int64) * cells + cell)[among])
    return np.bincount(pairs % cells, minlength=cells)


def group_sizes(parts: Parts[Chunk], overview: Overview, columns: Columns) -> Array:
    """(2, groups): the rows, and the independent units, in each of `overview.cells`."""
    cells, count = Surface((), (), (), columns.categorical, overview.cells), len(overview.cells)

    def sizes(block: Chunk) -> Array:
        cell = cells.cell_of(block.x)
        return np.array([np.bincount(cell, minlength=count), count_units(block, cell, count)])

    return total_by_block(parts, sizes)


def check_groups(
    parts: Parts[Chunk],
    overview: Overview,
    columns: Columns,
    axes: tuple[Axis, ...],
    regions: Sequence[Region],
    findings: Findings,
) -> None:
    if not columns.categorical:
        return
    units = group_sizes(parts, overview, columns)[1]

    def named(small: Array, sizes: Array) -> str:
        first = np.flatnonzero(small)[:5]
        return "; ".join(f"{name_group(axes, overview.cells[k])} ({sizes[k]})" for k in first)

    if overview.sample.clustered and units.min() < 2:
        raise DataError(
            f"{np.sum(units < 2)} group(s) lie in a single cluster, so their variance cannot be "
            f"estimated: {named(units < 2, units)}. Merge groups, or cluster at a finer level."
        )
    # A group with no information has been reported as that.
    points = overview.point_in_each_group(columns)
    unsupported = first_holding([r for r in regions if not r.ranged], points) >= 0
    if np.any(small := (units < FEW_UNITS) & ~unsupported):
        what = "clusters" if overview.sample.clustered else "rows"
        findings.warn(
            Code.SMALL_GROUPS,
            f"{small.sum()} group(s) have fewer than {FEW_UNITS} {what}: {named(small, units)}. "
            "Their intervals are rough. Merge them.",
        )
    for codes, j in zip(overview.cells.T, columns.categorical, strict=True):
        absent = [level for k, level in enumerate(axes[j].levels) if k not in codes]
        if absent:
            findings.warn(
                Code.ABSENT_GROUPS,
                f"No row that was smoothed has {axes[j].name} = "
                f"{', '.join(absent[:5])}, so there is no information there. Its rows lay in "
                "levels with one arm or, with splitting='single', in the other half.",
            )
