"""Count what each column holds, refuse bad ones, and turn the rest into numbers."""

import logging
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from fwlearn.core.parts import Parts
from fwlearn.core.rows import Rows
from fwlearn.intake.blocks import with_block_input
from fwlearn.intake.census import Census, Table, merge, take_census
from fwlearn.intake.request import Request
from fwlearn.intake.schema import Schema, build_schema, with_amounts


@dataclass(frozen=True, kw_only=True)
class Encoded:
    """This is a table as numbers, before any layout has made units of its rows.

    tables: the columns as they were read.
    lengths: the rows in each partition, usable or not.
    index: a pandas input's own index, or None.
    """

    tables: Parts[Table]
    census: Census
    schema: Schema
    rows: Parts[Rows]
    lengths: list[int]
    index: Any

    @classmethod
    def of(cls, tables: Parts[Table], request: Request, index: Any, notify: bool = True) -> Self:
        """With `notify`, log how any doubtful text was read, before anything is refused."""
        censuses = tables.map(lambda table: take_census(table, request)).gather()
        census = merge(censuses, request)
        if notify:
            for notice in census.notices:
                logging.getLogger("fwlearn").warning(notice)
        schema = build_schema(with_block_input(with_amounts(request, census), census), census)
        starts = np.cumsum([0] + [part.used for part in censuses[:-1]]).tolist()
        return cls(
            tables=tables,
            census=census,
            schema=schema,
            rows=tables.map(schema.rows, starts),
            lengths=[part.rows for part in censuses],
            index=index,
        )
