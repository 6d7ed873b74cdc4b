"""Slice and join frozen records whose arrays all have one entry for each row."""

from collections.abc import Callable, Sequence
from dataclasses import fields
from typing import Any, Self, TypeVar

import numpy as np

from fwlearn.core.arrays import Array

RecordT = TypeVar("RecordT")


class Rowwise:
    """A dataclass that inherits from this can be sliced and joined by rows, like one array.

    Each field is an array with an entry for each row, another such record, a tuple of those, or a
    constant.
    """

    def take(self, rows: Array | slice) -> Self:
        """Return a copy of the record, with every array cut down to the selected `rows`."""
        return combine(lambda array: array[rows], self)

    @staticmethod
    def join(pieces: Sequence[RecordT]) -> RecordT:
        """Stack the rows of several records. Fields that are not arrays come from the first."""
        if len(pieces) == 1:
            return pieces[0]
        return combine(lambda *arrays: np.concatenate(arrays), *pieces)

    def field_values(self, kind: type | None = None) -> dict[str, Any]:
        """Return the record's fields as a dictionary by name.

        If a base class is given as `kind`, only the fields that it declares are returned.
        """
        record: Any = kind or self
        return {field.name: getattr(self, field.name) for field in fields(record)}

    def arrays(self) -> list[Array]:
        """Return every array of the record and of those within it, in the order of the fields."""
        collected: list[Array] = []
        combine(collected.append, self)
        return collected


def combine(function: Callable[..., Any], *records: Any) -> Any:
    """Build one record from several of the same type, by applying `function` field by field.

    For each array field, `function` gets that array from every record, and returns the new array.
    For example, a function that concatenates its arguments stacks the records' rows. Nested records
    and tuples are treated likewise. Any other field is taken from the first record.
    """
    first = records[0]
    if isinstance(first, np.ndarray):
        return function(*records)
    if isinstance(first, tuple):
        return tuple(combine(function, *items) for items in zip(*records, strict=True))
    if not isinstance(first, Rowwise):
        return first
    values = {}
    for name in first.field_values():
        values[name] = combine(function, *(vars(record)[name] for record in records))
    return type(first)(**values)
