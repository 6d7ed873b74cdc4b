"""Find columns of 0 and 1 that are the dummies of a single column of labels."""

import numpy as np
from scipy import sparse

from fwlearn.core.arrays import Array
from fwlearn.core.parts import Parts
from fwlearn.core.rows import Rows
from fwlearn.intake.schema import Schema
from fwlearn.intake.table_summary import TableSummary
from fwlearn.intake.tuning import TUNING


def dummy_sets(
    rows: Parts[Rows], schema: Schema, table_summary: TableSummary, fewest: int
) -> list[tuple[int, ...]]:
    """Find sets of 0/1 covariates that look like the dummies of one categorical variable.

    In such a set, no row has a 1 in more than one column. An example is a column for each hospital.
    A set must have at least `fewest` columns, and enough rows must have a 1 in one of them.

    Each set is returned as the columns' positions in the matrix of covariates.
    """
    columns = np.flatnonzero(
        [_may_be_dummy(name, schema, table_summary) for name in schema.request.inputs]
    )
    if len(columns) < fewest:
        return []

    def cross_products_and_totals(part: Rows) -> tuple[Array, Array]:
        x = sparse.csc_array(part.x[:, columns])
        return (x.T @ x).toarray(), x.sum(axis=0)

    cross_products, totals = rows.total(cross_products_and_totals)
    # Only 0 and 1 equal their squares, so this leaves out a column with values between them.
    remaining = np.flatnonzero(np.diag(cross_products) == totals).tolist()
    sets = []
    while remaining:
        exclusive = _mutually_exclusive(remaining, cross_products)
        covers_enough = (
            totals[exclusive].sum() >= TUNING.least_dummy_cover * table_summary.used_count
        )
        if len(exclusive) >= fewest and covers_enough:
            sets.append(tuple(columns[exclusive].tolist()))
            remaining = [column for column in remaining if column not in exclusive]
        else:
            # The set that starts with the first column is too small, so try again without it.
            remaining = remaining[1:]
    return sets


def _may_be_dummy(name: str, schema: Schema, table_summary: TableSummary) -> bool:
    """Say whether a covariate could be a 0/1 dummy, judging only from its summary.

    A categorical column must have two levels. A numeric column must have minimum 0 and maximum 1.
    A column with missing values is never taken for a dummy, and nor is a `by` column.
    """
    summary = table_summary.summaries[name]
    if summary.missing_count or name in schema.request.by:
        return False
    levels = schema.inputs[name].levels
    if levels:
        return len(levels) == 2
    return summary.low == 0 and summary.high == 1


def _mutually_exclusive(candidates: list[int], cross_products: Array) -> list[int]:
    """Choose from `candidates` a set of 0/1 columns of which no two are 1 in the same row.

    The candidates are tried in order, and each is kept unless it overlaps one already kept.
    `cross_products` counts, for each pair of columns, the rows in which both are 1.
    """
    taken: list[int] = []
    for candidate in candidates:
        if not cross_products[candidate, taken].any():
            taken.append(candidate)
    return taken
