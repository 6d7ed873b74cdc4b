"""Read named columns from any file or frame."""

import logging
import os
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fwlearn.errors import DataError
from fwlearn.tables.column import Column
from fwlearn.tables.file import File
from fwlearn.tables.folder import Piece
from fwlearn.tables.names import find_column
from fwlearn.tables.sources.base import Source
from fwlearn.tables.sources.formats import open_file
from fwlearn.tables.sources.frames import open_frame
from fwlearn.tables.sources.partition import PartitionSource
from fwlearn.tables.spelling import quote, spell
from fwlearn.tables.typed.cells import type_column
from fwlearn.tables.typed.context import Context, Reading


def read_table(
    data: Any,
    names: Iterable[str],
    *,
    labels: Iterable[str] = (),
    say: Callable[[str], None] | None = None,
) -> dict[str, Column]:
    """The columns called `names`, typed, and keyed by the names as given.

    `data` is a frame, a dict of arrays, a path, a `File` or a `Piece`. It is never modified,
    but a column of floats may share its memory. `labels` names the columns that hold
    identifiers, in which numbers and words may mix. Each guess goes to `say`, or to the log.
    """
    names, labels = _distinct(names), _distinct(labels)
    source, say = open_source(data), _once(say or logging.getLogger("fwlearn").warning)
    if not source.headers:
        if isinstance(data, Piece):
            return {name: Column(name, "number", np.empty(0)) for name in names}
        raise empty_error(source)
    try:
        positions = {name: find_column(source, name, say) for name in names}
        categorical = categorical_positions(source, say)
        distinct = sorted(set(positions.values()))
        raw = dict(zip(distinct, source.fetch(distinct), strict=True)) if distinct else {}
    finally:
        # A guess about the layout may well explain a failure.
        for notice in source.notices:
            say(notice)
    if not isinstance(data, Piece) and any(len(column.cells) == 0 for column in raw.values()):
        raise empty_error(source)
    reading = Reading(source, say)
    return {
        name: type_column(raw[at], Context(name, reading, name in labels, at in categorical))
        for name, at in positions.items()
    }


def column_names(data: Any) -> list[str]:
    """The names of the columns, less unnamed ones. Says nothing of its guesses."""
    source = open_source(data)
    if not source.headers and not isinstance(data, Piece):
        raise empty_error(source)
    return [header for header in source.headers if header]


def parse_dates(values: Iterable[Any]) -> NDArray[np.float64]:
    """Days since 1970-01-01 for ISO strings, dates or timestamps, with NaN for a gap."""
    cells = [values] if isinstance(values, str) else list(values)
    if not cells:
        return np.empty(0)
    column = read_table({"dates": cells}, ["dates"])["dates"]
    present = ~np.isnan(column.values)
    if column.kind != "date" and present.any():
        example = quote(spell(cells[int(np.argmax(present))]))
        raise DataError(f"Expected dates but got values like {example}. Write them as 2024-01-31.")
    return column.values


def open_source(data: Any) -> Source:
    if isinstance(data, Piece):
        source = open_file(data.file, data.row_groups, title=data.name)
        return PartitionSource(source, data.keys) if data.keys else source
    if isinstance(data, str | os.PathLike):
        data = File(data)
    return open_file(data) if isinstance(data, File) else open_frame(data)


def categorical_positions(source: Source, say: Callable[[str], None]) -> set[int]:
    names = source.file.categorical if source.file else ()
    return {find_column(source, name, say) for name in names}


def empty_error(source: Source) -> DataError:
    lacking = "no rows of data" if source.headers else "no columns and no rows"
    return DataError(
        f"The table is empty: {source.title} has {lacking}. Check the step that produced it."
    )


def _distinct(names: Iterable[str]) -> Sequence[str]:
    return [names] if isinstance(names, str) else list(dict.fromkeys(map(str, names)))


def _once(tell: Callable[[str], None]) -> Callable[[str], None]:
    said: set[str] = set()

    def say(notice: str) -> None:
        if notice not in said:
            said.add(notice)
            tell(notice)

    return say
