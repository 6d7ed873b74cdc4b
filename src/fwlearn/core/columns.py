"""What the columns of a matrix are."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import numpy as np

from fwlearn.errors import DataError

LEVEL_CODE = (
    ": level"  # ends the name of an absorbed column that numbers the sites, firms or people
)


@dataclass(frozen=True)
class Columns:
    """Their names, if any, and their levels (none for a number).

    absorbed: the names of columns of labels that are adjusted for without a dummy for each.
    spans: by name, the range of most of the study's rows. A model that is learned from one arm
        must reach that far.
    saturated: whether the columns make so few cells that each can have a mean of its own.
    """

    labels: tuple[tuple[str, ...], ...]
    names: tuple[str, ...] = ()
    absorbed: frozenset[str] = frozenset()
    spans: Mapping[str, tuple[float, float]] = field(default_factory=dict, compare=False)
    saturated: bool = False

    @property
    def idle(self) -> list[int]:
        """The positions of the absorbed columns."""
        return [j for j, name in enumerate(self.names) if name in self.absorbed]

    @property
    def level_codes(self) -> list[int]:
        return [j for j in self.idle if self.names[j].endswith(LEVEL_CODE)]

    def only(self, names: tuple[str, ...]) -> "Columns":
        return Columns(tuple(self.labels[self.names.index(name)] for name in names), names)

    @property
    def levels(self) -> tuple[int, ...]:
        return tuple(map(len, self.labels))

    @property
    def numeric(self) -> tuple[int, ...]:
        return tuple(j for j, levels in enumerate(self.labels) if not levels)

    @property
    def categorical(self) -> tuple[int, ...]:
        return tuple(j for j, levels in enumerate(self.labels) if levels)


def refuse_values(argument: str, given: Any, single: bool = False) -> None:
    """Other libraries take the arrays themselves, so that mistake gets the right call."""
    shape = getattr(given, "shape", (len(given),) if isinstance(given, list) else ())
    if not shape or (hasattr(given, "columns") and not single):  # a frame gives its names
        return
    entries = [] if len(shape) > 1 else list(islice(given, 50))
    is_data = len(shape) > 1 or any(
        isinstance(v, float | np.floating) or np.ndim(v) for v in entries
    )
    repeats = len(entries) > 20 and len(set(map(str, entries))) < len(entries) / 2
    if is_data or repeats or (single and shape[0] > 20):
        raise DataError(
            f"{argument} takes the name{'s of columns' if not single else ' of a column'}, and was "
            f"given {shape[0]:,} rows of values. Put the arrays in one table and name its columns: "
            'fw.fit({"y": y, "a": a, "x1": X[:, 0], "x2": X[:, 1]}, fw.CATE(outcome="y", '
            'treatment="a", covariates=["x1", "x2"]), by="x1").'
        )


def as_names(columns: Any, argument: str = "columns") -> tuple[str, ...]:
    """One column's name or several, without repeats."""
    if columns is None:
        return ()
    refuse_values(argument, columns)
    if isinstance(columns, set | frozenset):
        columns = sorted(columns, key=str)
    single = isinstance(columns, str) or not hasattr(columns, "__iter__")
    return tuple(dict.fromkeys(map(str, [columns] if single else columns)))
