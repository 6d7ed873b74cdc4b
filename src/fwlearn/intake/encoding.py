"""Count what each column holds, refuse the bad ones, and turn the others into numbers."""

import logging
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from fwlearn.core.parts import Parts
from fwlearn.core.rows import Rows
from fwlearn.intake.blocks import with_block_input
from fwlearn.intake.request import Request
from fwlearn.intake.schema import Schema, build_schema, with_amounts
from fwlearn.intake.table_summary import Table, TableSummary, merge_table_summaries, summarise_table


@dataclass(frozen=True, kw_only=True)
class Encoded:
    """This record holds a checked table as numbers, before its rows are arranged into units.

    tables: the columns as they were read.
    table_summary: the counts of its rows, and the summaries of its columns.
    schema: how each column was encoded.
    rows: the usable rows, as numbers.
    lengths: the number of rows in each partition, usable or not.
    index: the index of a pandas input, or None.
    """

    tables: Parts[Table]
    table_summary: TableSummary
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
        partition_summaries = tables.map(lambda table: summarise_table(table, request)).gather()
        table_summary = merge_table_summaries(partition_summaries, request)
        if notify:
            for notice in table_summary.notices:
                logging.getLogger("fwlearn").warning(notice)
        # The counts now show whether the treatment holds arms, or is a numeric amount.
        request = with_amounts(request, table_summary)
        # They also decide whether a trial's blocks are used as a covariate.
        request = with_block_input(request, table_summary)
        schema = build_schema(request, table_summary)
        used_by_partition = [partition.used_count for partition in partition_summaries]
        # Each partition is told how many usable rows come before it in the table.
        starts = np.cumsum([0, *used_by_partition[:-1]]).tolist()
        return cls(
            tables=tables,
            table_summary=table_summary,
            schema=schema,
            rows=tables.map(schema.encode, starts),
            lengths=[partition.rows for partition in partition_summaries],
            index=index,
        )
