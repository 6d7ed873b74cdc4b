"""Columns of 0 and 1 that together spell out one column of labels."""

import numpy as np
from scipy import sparse

from fwlearn.core.arrays import Array
from fwlearn.core.parts import Parts
from fwlearn.core.rows import Rows
from fwlearn.intake.census import Census
from fwlearn.intake.schema import Schema

LEAST_COVER = 0.3  # of the rows; judgement: rare flags that merely never coincide cover less


def dummy_sets(
    rows: Parts[Rows], schema: Schema, census: Census, fewest: int
) -> list[tuple[int, ...]]:
    """The positions in x of each set of at least `fewest` that exclude each other."""

    def may_be_dummy(name: str) -> bool:
        extent, levels = census.extents[name], schema.inputs[name].levels
        two = len(levels) == 2 if levels else (extent.low, extent.high) == (0, 1)
        return two and not extent.gaps and name not in schema.request.by

    columns = np.flatnonzero([may_be_dummy(name) for name in schema.request.inputs])
    if len(columns) < fewest:
        return []

    def sums(part: Rows) -> tuple[Array, Array]:
        x = sparse.csc_array(part.x[:, columns])
        return (x.T @ x).toarray(), x.sum(axis=0)

    together, totals = rows.total(sums)
    left, sets = np.flatnonzero(np.diag(together) == totals).tolist(), []  # x^2 = x for 0 and 1
    while left:
        own: list[int] = []
        for k in left:
            if not together[k, own].any():
                own.append(k)
        if len(own) >= fewest and totals[own].sum() >= LEAST_COVER * census.used:
            sets.append(tuple(columns[own].tolist()))
        else:
            own = own[:1]
        left = [k for k in left if k not in own]
    return sets
