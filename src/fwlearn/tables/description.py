"""Describe how a table is read, column by column."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fwlearn.errors import DataError
from fwlearn.tables.column import Kind
from fwlearn.tables.names import find_column
from fwlearn.tables.read import empty_error, open_source
from fwlearn.tables.sources.base import RawColumn
from fwlearn.tables.typed.cells import type_column
from fwlearn.tables.typed.context import Context, Reading
from fwlearn.tables.typed.missing import blanked_notice
from fwlearn.tables.uses import uses_of


@dataclass(frozen=True)
class ColumnDescription:
    """This summarises how one column was read: its type, missing values, and levels or range.

    `gaps` counts the missing values. If the column cannot be read, `kind` is None and `problem`
    says why.

    A date's `minimum` and `maximum` are days since 1970-01-01.
    """

    name: str
    kind: Kind | None = None
    gaps: int = 0
    levels: tuple[str, ...] = ()
    minimum: float | None = None
    maximum: float | None = None
    problem: str | None = None


@dataclass(frozen=True)
class Description:
    """This says what was detected in a table. A field that does not apply to its format is None."""

    format: str
    encoding: str | None
    separator: str | None
    decimal: str | None
    header_row: int | None
    sheet: str | None
    rows: int
    columns: tuple[ColumnDescription, ...]
    notices: tuple[str, ...]


def describe(data: Any) -> Description:
    """Read every named column of a file or data frame, and report how each was understood.

    Any guesses that were made, such as of the separator, are returned in `notices` and not logged.
    """
    source = open_source(data)
    if not source.headers:
        raise empty_error(source)
    notices: list[str] = []
    reading = Reading(source, notices.append)
    # If `data` is a `File`, the source carries its reading options, such as missing-value codes.
    # `options_at(position)` gives the options that apply to one column.
    options_at = uses_of(source, notices.append)
    raw = source.fetch(range(len(source.headers)))
    columns = tuple(
        _describe_column(raw[at], Context(name, reading, options_at(at)))
        for at, name in enumerate(source.headers)
        if name
    )
    # Report the decimal mark that the user gave, or else the mark that was found in the cells.
    decimal = source.file.decimal if source.file else None
    if decimal is None and (reading.decimal_marks_used or source.format == "delimited text"):
        decimal = "," if "," in reading.decimal_marks_used else "."
    return Description(
        format=source.format,
        encoding=source.encoding,
        separator=source.separator,
        decimal=decimal,
        header_row=source.header_row,
        sheet=source.sheet,
        rows=len(raw[0].cells),
        columns=columns,
        notices=tuple(dict.fromkeys([*source.notices, *notices])),
    )


def _describe_column(raw: RawColumn, context: Context) -> ColumnDescription:
    """Convert one column to its type and summarise it, or record why it cannot be read."""
    try:
        find_column(context.source, context.name, context.reading.notify)  # Refuses a duplicate.
        column = type_column(raw, context)
    except DataError as error:
        return ColumnDescription(context.name, problem=str(error))
    if column.made_missing:
        # Tell the user how many cells were turned into missing values, and why.
        context.reading.notify(blanked_notice(column.name, column.made_missing))
    present = column.values[~np.isnan(column.values)]
    missing_count = len(column.values) - len(present)
    if column.kind == "category" or not len(present):
        return ColumnDescription(
            column.name, kind=column.kind, gaps=missing_count, levels=column.levels
        )
    return ColumnDescription(
        column.name,
        kind=column.kind,
        gaps=missing_count,
        minimum=float(present.min()),
        maximum=float(present.max()),
    )
