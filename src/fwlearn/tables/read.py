"""Read named columns from any file or frame."""

import logging
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fwlearn.errors import DataError
from fwlearn.tables.column import Column
from fwlearn.tables.file import File
from fwlearn.tables.folder import Piece
from fwlearn.tables.names import find_column
from fwlearn.tables.sources.base import RawColumn, Source
from fwlearn.tables.sources.formats import open_file
from fwlearn.tables.sources.frames import open_frame
from fwlearn.tables.sources.partition import PartitionSource
from fwlearn.tables.spelling import as_text, quote
from fwlearn.tables.typed.cells import type_column
from fwlearn.tables.typed.context import AgreedReading, Context, Reading, Use
from fwlearn.tables.typed.missing import blanked_notice
from fwlearn.tables.typed.survey import Survey, take_survey
from fwlearn.tables.uses import uses_of


@dataclass(frozen=True)
class RawTable:
    """This holds columns whose cells have been read, but not yet converted to a type.

    source: the file or data frame that they came from.
    columns: a pair for each column's name. The `RawColumn` holds its cells. The `Use` says how it
        is to be read, such as whether it must be numeric and which codes mean a missing value.
    """

    source: Source
    columns: dict[str, tuple[RawColumn, Use]]

    def survey(self, names: Iterable[str], partition: str) -> dict[str, Survey]:
        """Collect example values of these columns, from one partition of a table in several files.

        The examples of all partitions are later pooled, so that a column gets the same type in all
        of them. `partition` is this one's name, for messages. Columns that need no examples are
        left out, such as an empty column or one that is stored as dates.
        """
        # Discard any messages for the user, since the columns are read in earnest only later.
        reading = Reading(self.source, notify=lambda message: None)
        surveys = {}
        for name in names:
            raw, use = self.columns[name]
            if survey := take_survey(raw, Context(name, reading, use), partition):
                surveys[name] = survey
        return surveys

    def typed(
        self, notify: Callable[[str], None], agreed_readings: Mapping[str, AgreedReading]
    ) -> dict[str, Column]:
        """Convert each column to numbers, categories or dates.

        `notify` is called with a message about each guess. `agreed_readings` holds any decisions on
        how to read a column that were made for all the partitions of a table at once.
        """
        reading = Reading(self.source, notify)
        return {
            name: replace(
                type_column(raw, Context(name, reading, use, agreed_readings.get(name))),
                title=raw.title,
            )
            for name, (raw, use) in self.columns.items()
        }


def read_table(
    data: Any,
    names: Iterable[str],
    *,
    labels: Iterable[str] = (),
    amounts: Iterable[str] = (),
    say: Callable[[str], None] | None = None,
    may_be_empty: bool = False,
) -> dict[str, Column]:
    """Read the columns called `names`, and return them typed and keyed by the names as given.

    data: a frame, a dict of arrays, a path, a `File` or a `Piece`. It is never modified, but a
        column of floats may share its memory.
    labels: the columns that hold identifiers, in which numbers and words may mix.
    amounts: the columns that the analysis needs as numbers, such as the outcome.
    say: a function that is called with a message about each guess that is made, such as of a
        decimal comma. By default the messages are logged.
    may_be_empty: whether to accept a table with no rows.
    """
    notify = _once(say or logging.getLogger("fwlearn").warning)
    raw_table = fetch_table(data, names, labels, amounts, notify, may_be_empty=may_be_empty)
    # The table is read alone, so there are no other partitions to agree with on the columns' types.
    columns = raw_table.typed(notify, agreed_readings={})
    for name, column in columns.items():
        if column.made_missing:
            # Tell the user how many cells were turned into missing values, and why.
            notify(blanked_notice(name, column.made_missing))
    return columns


def fetch_table(
    data: Any,
    names: Iterable[str],
    labels: Iterable[str],
    amounts: Iterable[str],
    notify: Callable[[str], None],
    *,
    may_be_empty: bool = False,
) -> RawTable:
    """Read the cells of the columns called `names`, without yet deciding their types.

    `labels` names the columns that hold identifiers, and `amounts` those that are needed as
    numbers. `notify` is called with each message for the user. A table with no rows is an error,
    unless `may_be_empty` is true or the table is one piece of a larger one.
    """
    names, labels, amounts = _distinct(names), _distinct(labels), _distinct(amounts)
    source = open_source(data)
    may_be_empty = may_be_empty or isinstance(data, Piece)
    empty_table = RawTable(source, dict.fromkeys(names, (RawColumn(np.empty(0)), Use())))
    if not source.headers:
        if may_be_empty:
            return empty_table
        raise empty_error(source)
    try:
        positions = {name: find_column(source, name, notify) for name in names}
        # This gives the user's options, such as missing-value codes, for the column at a position.
        use_of = uses_of(source, notify)
        distinct_positions = sorted(set(positions.values()))
        column_at = (
            dict(zip(distinct_positions, source.fetch(distinct_positions), strict=True))
            if distinct_positions
            else {}
        )
    finally:
        # Report the guesses, such as of the separator, even after an error, which they may explain.
        for notice in source.notices:
            notify(notice)
    source.release()
    if any(len(column.cells) == 0 for column in column_at.values()):
        if may_be_empty:
            return empty_table
        raise empty_error(source)
    return RawTable(
        source,
        {
            name: (
                column_at[at],
                replace(use_of(at), is_identifier=name in labels, needs_numbers=name in amounts),
            )
            for name, at in positions.items()
        },
    )


def column_names(data: Any) -> list[str]:
    """List the column names of a file or data frame, leaving out any unnamed columns.

    No warning is logged about guesses at the file's layout, such as which row is the header.
    """
    source = open_source(data)
    # One piece of a larger table may be empty, since the other pieces may hold the rows.
    may_be_empty = isinstance(data, Piece)
    if not source.headers and not may_be_empty:
        raise empty_error(source)
    return [header for header in source.headers if header]


def parse_dates(values: Iterable[Any]) -> NDArray[np.float64]:
    """Convert ISO strings, dates or timestamps to days since 1970-01-01, or NaN if missing."""
    cells = [values] if isinstance(values, str) else list(values)
    if not cells:
        return np.empty(0)
    column = read_table({"dates": cells}, ["dates"])["dates"]
    present = ~np.isnan(column.values)
    if column.kind != "date" and present.any():
        example = quote(as_text(cells[int(np.argmax(present))]))
        raise DataError(f"Expected dates but got values like {example}. Write them as 2024-01-31.")
    return column.values


def open_source(data: Any) -> Source:
    """Open a path, a `File`, a `Piece` or a data frame, so that its columns can be fetched."""
    if isinstance(data, Piece):
        source = open_file(data.file, data.row_groups, title=data.name)
        return PartitionSource(source, data.keys) if data.keys else source
    if isinstance(data, str | os.PathLike):
        data = File(data)
    return open_file(data) if isinstance(data, File) else open_frame(data)


def empty_error(source: Source) -> DataError:
    """Build the error for a table that has no rows of data."""
    lacking = "no rows of data" if source.headers else "no columns and no rows"
    return DataError(
        f"The table is empty: {source.title} has {lacking}. Check the step that produced it."
    )


def _distinct(names: Iterable[str]) -> Sequence[str]:
    """List column names without repeats, in their order. A single string is one name."""
    return [names] if isinstance(names, str) else list(dict.fromkeys(map(str, names)))


def _once(tell: Callable[[str], None]) -> Callable[[str], None]:
    """Wrap a function that reports messages, so that it reports each distinct message once."""
    said: set[str] = set()

    def notify(notice: str) -> None:
        if notice not in said:
            said.add(notice)
            tell(notice)

    return notify
