"""Survey strata: which clusters each one has, counted before any row is left out."""

from dataclasses import replace

import numpy as np
import pandas as pd

from fwlearn.core.arrays import Array
from fwlearn.core.chunk import Strata
from fwlearn.core.findings import Findings
from fwlearn.core.notices import Code
from fwlearn.core.parts import Parts
from fwlearn.core.rows import STRATUM, Rows
from fwlearn.errors import DataError
from fwlearn.intake.census import Table
from fwlearn.intake.schema import Schema
from fwlearn.tables.axis import labels_of
from fwlearn.tables.spelling import quote_some


def stratify(
    tables: Parts[Table], rows: Parts[Rows], schema: Schema, findings: Findings
) -> tuple[Parts[Rows], Strata]:
    """With a cluster label that recurs in several strata told apart, as surveys intend."""
    strata, cluster = schema.strata, schema.cluster
    assert strata is not None
    names = [axis.name for axis in (strata, cluster) if axis]
    sampled = pd.concat(tables.map(lambda table: _sampled(table, names)).gather())
    sampled = sampled.groupby(level=list(range(len(names)))).sum()
    per_stratum = sampled.groupby(level=0).size() if cluster else sampled
    # Strata none of whose rows is used come last.
    order = [*strata.levels, *per_stratum.index.difference(strata.levels)]
    sizes = per_stratum.reindex(order).to_numpy(float)
    _check(sizes, order, strata.name, "cluster" if cluster else "row", findings)
    if cluster is None:
        return rows, Strata(sizes)

    width = len(cluster.levels)

    def pair(part: Rows) -> Array:
        return part[STRATUM].astype(np.int64) * width + part.unit

    pairs = np.unique(np.concatenate(rows.map(lambda part: np.unique(pair(part))).gather()))
    nested = rows.map(lambda p: replace(p, unit=np.searchsorted(pairs, pair(p)).astype(np.uint32)))
    return nested, Strata(sizes)


def _sampled(table: Table, names: list[str]) -> pd.Series:
    """The rows with each combination of labels."""
    columns = [table.columns[name] for name in names]
    values = np.column_stack([column.values for column in columns])
    distinct, counts = np.unique(values[~np.isnan(values).any(axis=1)], axis=0, return_counts=True)
    labels = [labels_of(column, own) for column, own in zip(columns, distinct.T, strict=True)]
    return pd.Series(counts, pd.MultiIndex.from_arrays(labels))


def _check(sizes: Array, labels: list[str], name: str, unit: str, findings: Findings) -> None:
    lone = [label for label, size in zip(labels, sizes, strict=True) if size == 1]
    if len(lone) == len(sizes):
        raise DataError(
            f"Each of the {len(sizes):,} strata of {name!r} has one {unit}, so no variance can be "
            "estimated within them. If that column marks the clusters, pass it as `cluster` alone."
        )
    if lone:
        findings.warn(
            Code.LONE_STRATA,
            f"{len(lone):,} of the {len(sizes):,} strata of {name!r} ({quote_some(lone)}) have one "
            f"{unit}. Each is measured from the overall mean instead of its own, which errs toward "
            "wide intervals. Merge it with a like stratum, as the survey's documentation advises.",
        )
