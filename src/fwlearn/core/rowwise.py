"""Frozen records whose arrays all have one entry for each row."""

from collections.abc import Callable, Sequence
from dataclasses import fields
from typing import Any, Self, TypeVar

import numpy as np

from fwlearn.core.arrays import Array

RecordT = TypeVar("RecordT")


class Rowwise:
    """For dataclasses. A field is such an array, such a record, a tuple of those, or a constant."""

    def take(self, rows: Array | slice) -> Self:
        return combine(lambda array: array[rows], self)

    @staticmethod
    def join(pieces: Sequence[RecordT]) -> RecordT:
        if len(pieces) == 1:
            return pieces[0]
        return combine(lambda *arrays: np.concatenate(arrays), *pieces)

    def parts(self, kind: type | None = None) -> dict[str, Any]:
        """Its fields by name, or only those of the base class `kind`."""
        record: Any = kind or self
        return {field.name: getattr(self, field.name) for field in fields(record)}

    def arrays(self) -> list[Array]:
        collected: list[Array] = []
        combine(collected.append, self)
        return collected


def combine(function: Callable[..., Any], *records: Any) -> Any:
    """The first record, with each array replaced by `function` of that array from all of them."""
    first = records[0]
    if isinstance(first, np.ndarray):
        return function(*records)
    if isinstance(first, tuple):
        return tuple(combine(function, *items) for items in zip(*records, strict=True))
    if not isinstance(first, Rowwise):
        return first
    values = {name: combine(function, *(vars(r)[name] for r in records)) for name in first.parts()}
    return type(first)(**values)
