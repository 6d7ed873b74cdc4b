"""Read the user's data, in any form, as partitions whose columns are numbers, dates or labels.

A table in memory is one partition. A directory of files, or a Dask frame, gives many.
"""

import os
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from fwlearn.core.parts import Parts
from fwlearn.errors import DataError
from fwlearn.intake.derived import crossed, with_coded_labels_read
from fwlearn.intake.request import Request, refuse_two_roles
from fwlearn.intake.table_summary import Table
from fwlearn.intake.tuning import TUNING
from fwlearn.tables import Column, File, pieces
from fwlearn.tables.read import RawTable, fetch_table
from fwlearn.tables.typed.context import AgreedReading
from fwlearn.tables.typed.survey import Survey, agree_on_reading


@dataclass(frozen=True)
class UntypedPartition:
    """An untyped partition has been read, but its text is not yet numbers, dates or labels.

    name: what messages call it. It is empty if the partition is the whole table.
    raw: its columns, as the file or the frame has them.
    notices: sentences that say what was guessed in reading it.
    """

    name: str
    raw: RawTable
    notices: tuple[str, ...]


def open_partitions(data: Any, request: Request, columns: Sequence[str]) -> Parts[Table]:
    """Read the named columns of `data`, and parse any text as numbers, dates or labels.

    Every partition parses a column by the same rule, such as that dates have the day first.
    """
    # A crossed column combines several others, such as sex with region. It is not in the table, so
    # the columns that it combines are read in its place.
    stored_names = [request.crossed.get(name, (name,)) for name in columns]
    columns = list(dict.fromkeys(name for components in stored_names for name in components))
    sources, partition_names, numeric_columns = _split_into_partitions(data, columns)
    # Each partition is read with its entry of `partition_names`.
    untyped = sources.map(partial(_read_partition, request, columns), partition_names)
    agreed_readings: dict[str, AgreedReading] = {}
    notices: list[str] = []
    text_columns = [name for name in columns if name not in numeric_columns]
    # Text such as 01/02/2020 can be read in two ways. A survey records how one partition writes a
    # column, and from the surveys one reading is agreed for all the partitions.
    if len(partition_names) > 1 and text_columns:
        surveys = untyped.map(partial(_survey_text, text_columns)).gather()
        for name in text_columns:
            column_surveys = [survey[name] for survey in surveys if name in survey]
            agreed_reading = agree_on_reading(name, column_surveys, notices.append)
            if agreed_reading:
                agreed_readings[name] = agreed_reading
    return untyped.map(partial(_type_columns, request, agreed_readings, notices))


def _split_into_partitions(
    data: Any, columns: Sequence[str]
) -> tuple[Parts[Any], list[str], frozenset[str]]:
    """Split `data` into partitions, without reading them yet.

    Return the partitions, their names, and the columns that are known to be numeric in every one.
    """
    package = type(data).__module__.partition(".")[0]
    if package in ("dask", "dask_expr"):
        from fwlearn.backends.dask import from_frame

        parts = from_frame(data, columns)
        names = [f"partition {number}" for number in range(len(parts.items))]
        numeric = frozenset(str(name) for name, dtype in data.dtypes.items() if dtype.kind in "iuf")
        return parts, names, numeric
    if isinstance(data, str | os.PathLike | File):
        path = os.path.expanduser(data.path if isinstance(data, File) else data)
        is_standard_input = path == "-"
        # Even a single file is split if there are Dask workers to share the reading.
        if os.path.isdir(path) or (_has_dask_client() and not is_standard_input):
            # A piece is a whole file, or part of a large Parquet file.
            file_pieces = pieces(data)
            names = [piece.name for piece in file_pieces]
            numeric = frozenset.intersection(*(piece.number_columns for piece in file_pieces))
            if not _has_dask_client():
                return Parts(file_pieces), names, numeric
            from fwlearn.backends.dask import DaskParts

            return DaskParts.of(file_pieces), names, numeric
    # Anything else is one partition, whose empty name marks it as the whole table.
    return Parts([data]), [""], frozenset()


def _read_partition(
    request: Request, columns: Sequence[str], data: Any, name: str
) -> UntypedPartition:
    """Read the named columns of one partition, without yet converting their text.

    `name` is what messages call the partition, or "" if the partition is the whole table. A
    partition may have no rows, unless it is the whole table.
    """
    is_whole_table = name == ""
    numeric_columns = request.columns_of_kind("number", "dose")
    if request.weights:
        numeric_columns.append(request.weights)
    notices: list[str] = []
    with _explaining_errors(name, notices):
        raw = fetch_table(
            data,
            columns,
            labels=request.label_columns,
            amounts=numeric_columns,
            notify=notices.append,
            may_be_empty=not is_whole_table,
        )
    return UntypedPartition(name=name, raw=raw, notices=tuple(notices))


def _survey_text(names: list[str], partition: UntypedPartition) -> dict[str, Survey]:
    """Record how one partition writes the numbers and dates in the named columns.

    Text such as 01/02/2020 can be read in two ways. The records of all the partitions are compared,
    so that every partition reads it in the same way.
    """
    with _explaining_errors(partition.name, list(partition.notices)):
        return partition.raw.survey(names, partition.name)


def _type_columns(
    request: Request,
    agreed_readings: Mapping[str, AgreedReading],
    shared_notices: list[str],
    partition: UntypedPartition,
) -> Table:
    """Turn one partition's text into numbers, dates and labels, and add any derived columns.

    A derived column is skipped if the partition lacks its inputs. A target table, for example, has
    no outcome. An error is raised if two spellings of a name, such as "Income" and "income", have
    different roles but equal values.

    agreed_readings: for each column of ambiguous text, the reading that was chosen for all the
        partitions, such as whether 01/02/2020 has the day or the month first.
    shared_notices: sentences that tell the user what was guessed in choosing those readings.
    """
    notices = [*partition.notices, *shared_notices]
    with _explaining_errors(partition.name, notices):
        columns = partition.raw.typed(notices.append, agreed_readings)
    # A crossed column combines the labels of several others, such as sex with region.
    for name, components in request.crossed.items():
        if all(component in columns for component in components):
            columns[name] = crossed(name, [columns[component] for component in components])
    # Where a number is needed, labels such as "0_no" and "1_yes" are read as 0 and 1.
    for name in columns.keys() & request.columns_of_kind("number"):
        columns[name] = with_coded_labels_read(columns[name], notices.append)
    _refuse_column_read_twice(columns, request)
    # The estimand may have a function that derives columns, such as a duration from two dates.
    derive = request.reading.derive
    has_every_role = all(name in columns for name in request.role_columns)
    if has_every_role and derive is not None:
        with _explaining_errors(partition.name, notices):
            columns |= derive(columns)
    # Drop the columns that were read only to be combined into a crossed column.
    all_components = {name for components in request.crossed.values() for name in components}
    only_crossed = all_components - set(request.columns)
    columns = {name: column for name, column in columns.items() if name not in only_crossed}
    return Table(partition.name or "the table", columns, tuple(notices))


def _refuse_column_read_twice(columns: Mapping[str, Column], request: Request) -> None:
    """Raise an error if two names with different roles have found the same column of the table.

    Names are matched loosely, so the outcome "Income" and the covariate "income" may be one column.
    They are taken to be so if their values are equal throughout.
    """

    def are_one_column(first: str, second: str) -> bool:
        """Say whether two columns are equal. With few rows that may be chance, so say no."""
        values = columns[first].values
        if len(values) <= TUNING.coincidence_rows:
            return False
        return np.array_equal(values, columns[second].values, equal_nan=True)

    # These are pairs of a name and its role, such as ("Income", "outcome").
    uses = [(name, use) for name, use in request.exclusive_uses if name in columns]
    refuse_two_roles(uses, are_one_column)


@contextmanager
def _explaining_errors(name: str, notices: list[str]) -> Iterator[None]:
    """Extend any `DataError` with the partition's name, and the guesses made in reading it."""
    try:
        yield
    except DataError as error:
        message = str(error)
        if name and name not in message:
            message = f"In {name}: {message}"
        raise DataError(" ".join([message, *dict.fromkeys(notices)])) from error


def _has_dask_client() -> bool:
    """Say whether a Dask client is running, without importing Dask."""
    if "distributed" not in sys.modules:
        return False
    try:
        sys.modules["distributed"].Client.current()
    except ValueError:
        return False
    return True
