"""Describe the columns of a matrix, and check the arguments that name columns.

An *absorbed* column identifies sites, firms or the like, and gets no dummy variables. It is
adjusted for in another way, such as through each site's means of the covariates.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import numpy as np

from fwlearn.core.tuning import TUNING
from fwlearn.errors import DataError

# This ends the name of an absorbed column that numbers the sites, firms or people.
LEVEL_CODE = ": level"


@dataclass(frozen=True)
class Columns:
    """This describes the columns of a matrix, each of which holds numbers or the codes of levels.

    labels: for each column, the names of its levels, such as ("f", "m"). A numeric column has ().
    names: the name of each column, if they have names.
    absorbed: the names of the columns that identify sites or the like, and that get no dummy
        variables because they are adjusted for in another way.
    usual_ranges: for each named column, a range that holds most of the study's values. A model that
        is fitted to one arm must still predict over this whole range.
    saturated: whether the columns have so few combinations of values that a model can fit a
        separate mean to each combination.
    """

    labels: tuple[tuple[str, ...], ...]
    names: tuple[str, ...] = ()
    absorbed: frozenset[str] = frozenset()
    usual_ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict, compare=False)
    saturated: bool = False

    @property
    def absorbed_positions(self) -> list[int]:
        """Return the positions of the absorbed columns."""
        return [j for j, name in enumerate(self.names) if name in self.absorbed]

    @property
    def id_positions(self) -> list[int]:
        """Return the positions of the ID columns that are used for fixed effects.

        An ID column holds 0, 1, 2 and so on, to say which site, firm or person a row belongs to.
        The library adds it, and names it by appending the literal text ": level" to the name of the
        user's column. The ID columns are among those that `absorbed_positions` lists.
        """
        return [j for j in self.absorbed_positions if self.names[j].endswith(LEVEL_CODE)]

    def only(self, names: tuple[str, ...]) -> "Columns":
        """Return a description of the named columns alone, in the order given."""
        return Columns(tuple(self.labels[self.names.index(name)] for name in names), names)

    @property
    def levels(self) -> tuple[int, ...]:
        """Return the number of levels of each column, which is 0 for a column of numbers."""
        return tuple(map(len, self.labels))

    @property
    def numeric(self) -> tuple[int, ...]:
        """Return the positions of the columns of numbers."""
        return tuple(j for j, levels in enumerate(self.labels) if not levels)

    @property
    def categorical(self) -> tuple[int, ...]:
        """Return the positions of the columns that have levels."""
        return tuple(j for j, levels in enumerate(self.labels) if levels)


def refuse_values(argument: str, value: Any, single: bool = False) -> None:
    """Raise an error if an argument that should name columns holds their values instead.

    Other libraries take the arrays themselves, so the message shows the right call.

    single: whether the argument takes one name, and not a list of them.
    """
    shape = getattr(value, "shape", (len(value),) if isinstance(value, list) else ())
    if not shape:
        return
    if hasattr(value, "columns") and not single:  # A frame stands for the names of its columns.
        return
    is_too_long = single and shape[0] > TUNING.most_plausible_names
    if len(shape) > 1 or _looks_like_data(value) or is_too_long:
        expected = "name of a column" if single else "names of columns"
        raise DataError(
            f"{argument} takes the {expected}, and was "
            f"given {shape[0]:,} rows of values. Put the arrays in one table and name its columns: "
            'fw.fit({"y": y, "a": a, "x1": X[:, 0], "x2": X[:, 1]}, fw.CATE(outcome="y", '
            'treatment="a", covariates=["x1", "x2"]), by="x1").'
        )


def _looks_like_data(sequence: Any) -> bool:
    """Guess whether a sequence holds data values, and not the names of columns.

    It does if its first entries include floats or arrays, or repeat more than names would.
    """
    entries = list(islice(sequence, TUNING.entries_inspected))
    if any(isinstance(entry, float | np.floating) or np.ndim(entry) for entry in entries):
        return True
    if len(entries) <= TUNING.most_plausible_names:
        return False
    return len(set(map(str, entries))) < TUNING.least_distinct_share * len(entries)


def as_names(columns: Any, argument: str = "columns") -> tuple[str, ...]:
    """Turn one column's name, or several, into a tuple of names without repeats.

    None gives an empty tuple. An error is raised if `columns` holds a column's data, and not names.

    argument: what the error message calls `columns`.
    """
    if columns is None:
        return ()
    refuse_values(argument, columns)
    if isinstance(columns, set | frozenset):
        columns = sorted(columns, key=str)
    if isinstance(columns, str) or not hasattr(columns, "__iter__"):
        columns = [columns]
    return tuple(dict.fromkeys(map(str, columns)))
