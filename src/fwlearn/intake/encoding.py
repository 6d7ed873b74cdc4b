"""Count what each column holds, refuse the bad ones, and turn the others into numbers."""

import logging
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from fwlearn.core.parts import Parts
from fwlearn.core.rows import Rows
from fwlearn.intake.blocks import with_block_input
from fwlearn.intake.census import Census, Table, merge_censuses, take_census
from fwlearn.intake.request import Request
from fwlearn.intake.schema import Schema, build_schema, with_amounts


@dataclass(frozen=True, kw_only=True)
class Encoded:
    """This record holds a checked table as numbers, before its rows are arranged into units.

    tables: the columns as they were read.
    census: the counts of its rows, and the summaries of its columns.
    schema: how each column was encoded.
    rows: the usable rows, as numbers.
    lengths: the number of rows in each partition, usable or not.
    index: the index of a pandas input, or None.
    """

    tables: Parts[Table]
    census: Census
    schema: Schema
    rows: Parts[Rows]
    lengths: list[int]
    index: Any

    @classmethod
    def of(cls, tables: Parts[Table], request: Request, index: Any, notify: bool = True) -> Self:
        """Check and encode the partitions of a table.

        If `notify` is true, any guesses made in reading ambiguous text are logged. That is done
        before the checks, so the user sees the guesses even if the table is then refused.
        """
        censuses = tables.map(lambda table: take_census(table, request)).gather()
        census = merge_censuses(censuses, request)
        if notify:
            for notice in census.notices:
                logging.getLogger("fwlearn").warning(notice)
        # Two choices had to wait for the counts: whether a treatment holds arms or a number, and
        # whether a trial's blocks are a covariate.
        request = with_amounts(request, census)
        request = with_block_input(request, census)
        schema = build_schema(request, census)
        used_by_partition = [partition.used for partition in censuses]
        # Each partition is told how many usable rows come before it in the table.
        starts = np.cumsum([0, *used_by_partition[:-1]]).tolist()
        return cls(
            tables=tables,
            census=census,
            schema=schema,
            rows=tables.map(schema.encode, starts),
            lengths=[partition.rows for partition in censuses],
            index=index,
        )
