"""Any `data` as partitions: one in memory, or many on Dask."""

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
from fwlearn.intake.census import Table
from fwlearn.intake.request import Request, refuse_two_roles
from fwlearn.tables import File, pieces
from fwlearn.tables.read import RawTable, fetch_table
from fwlearn.tables.typed.context import Ruling
from fwlearn.tables.typed.survey import Survey, rule


@dataclass(frozen=True)
class Partition:
    """`name` is empty if it is the whole table."""

    name: str
    raw: RawTable
    notices: tuple[str, ...]


def open_partitions(data: Any, request: Request, columns: Sequence[str]) -> Parts[Table]:
    parts, names, number_columns = _split(data, columns)
    fetched = parts.map(partial(_fetch, request, columns), names)
    rulings: dict[str, Ruling] = {}
    notices: list[str] = []
    # What text means can depend on the other partitions, so they compare notes first.
    doubtful = [name for name in columns if name not in number_columns]
    if len(names) > 1 and doubtful:
        surveys = fetched.map(partial(_survey, doubtful)).gather()
        for name in doubtful:
            if ruling := rule(name, [s[name] for s in surveys if name in s], notices.append):
                rulings[name] = ruling
    return fetched.map(partial(_type, request, rulings, notices))


def _split(data: Any, columns: Sequence[str]) -> tuple[Parts[Any], list[str], frozenset[str]]:
    """The partitions, their names, and the columns that are known to be numbers in all."""
    if type(data).__module__.partition(".")[0] in ("dask", "dask_expr"):
        from fwlearn.backends.dask import from_frame

        parts = from_frame(data, columns)
        numbers = frozenset(str(name) for name, kind in data.dtypes.items() if kind.kind in "iuf")
        return parts, [f"partition {k}" for k in range(len(parts.items))], numbers
    if isinstance(data, str | os.PathLike | File):
        path = os.path.expanduser(data.path if isinstance(data, File) else data)
        if os.path.isdir(path) or (_has_client() and path != "-"):
            files = pieces(data)
            names = [piece.name for piece in files]
            numbers = frozenset.intersection(*(piece.number_columns for piece in files))
            if not _has_client():
                return Parts(files), names, numbers
            from fwlearn.backends.dask import DaskParts

            return DaskParts.of(files), names, numbers
    return Parts([data]), [""], frozenset()


def _fetch(request: Request, columns: Sequence[str], data: Any, name: str) -> Partition:
    amounts = [role.names[0] for role in request.roles.values() if role.kind in ("number", "dose")]
    amounts += [request.weights] if request.weights else []
    notices: list[str] = []
    with _explaining(name, notices):
        raw = fetch_table(
            data, columns, request.labels, amounts, notices.append, may_be_empty=bool(name)
        )
    return Partition(name, raw, tuple(notices))


def _survey(names: list[str], partition: Partition) -> dict[str, Survey]:
    with _explaining(partition.name, list(partition.notices)):
        return partition.raw.survey(names, partition.name)


def _type(
    request: Request, rulings: Mapping[str, Ruling], shared: list[str], partition: Partition
) -> Table:
    notices = [*partition.notices, *shared]
    with _explaining(partition.name, notices):
        columns = partition.raw.typed(notices.append, rulings)

    def same(first: str, second: str) -> bool:
        values = columns[first].values, columns[second].values
        return len(values[0]) > 20 and np.array_equal(*values, equal_nan=True)

    # A name in another case may have found the same column.
    refuse_two_roles([use for use in request.uses if use[0] in columns], same)
    has_roles = all(name in columns for role in request.roles.values() for name in role.names)
    if has_roles and request.reading.derive is not None:
        with _explaining(partition.name, notices):
            columns |= request.reading.derive(columns)
    return Table(partition.name or "the table", columns, tuple(notices))


@contextmanager
def _explaining(name: str, notices: list[str]) -> Iterator[None]:
    """Add to an error its partition, and the guesses that may well explain it."""
    try:
        yield
    except DataError as error:
        where = f"In {name}: " if name and name not in str(error) else ""
        raise DataError(" ".join([where + str(error), *dict.fromkeys(notices)])) from error


def _has_client() -> bool:
    if "distributed" not in sys.modules:
        return False
    try:
        sys.modules["distributed"].Client.current()
    except ValueError:
        return False
    return True
