"""Convert a column's values to the numeric codes that a fit uses, and back again."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fwlearn.core.arrays import Array, looked_up
from fwlearn.errors import DataError
from fwlearn.tables import Column, match_level
from fwlearn.tables.file import option
from fwlearn.tables.spelling import LARGEST_EXACT_INTEGER, TRUTH_NUMBERS, as_text, quote_some

SECONDS_PER_DAY = 86_400


@dataclass(frozen=True)
class Axis:
    """An axis records how a column was coded for a fit, so that new values can be coded alike.

    If the axis has `levels`, a value is coded as its position among them. Otherwise it is a number
    or a date, and is used as it is.

    name: the column's name.
    kind: "number", "category" or "date".
    levels: the text of each level. A column of numbers or dates may have levels too, if it has few
        distinct values.
    level_values: for such a column, the value of each level.
    allows_missing: whether a value may be missing.
    """

    name: str
    kind: str
    levels: tuple[str, ...] = ()
    level_values: tuple[float, ...] = ()
    allows_missing: bool = False

    def encode(self, column: Column, unseen_as: float | None = None) -> Array:
        """Turn a column's values into the numbers that a fit uses.

        A value that is not among the levels is refused, unless `unseen_as` gives a code for it.
        """
        values, present = column.values, ~np.isnan(column.values)
        if not self.allows_missing and not present.all():
            raise DataError(
                f"{self.name!r} has {np.sum(~present):,} gaps, and the curve needs its value."
            )
        if np.isinf(values).any():
            raise DataError(f"{self.name!r} has {np.isinf(values).sum():,} infinite values.")
        if not self.levels:
            numbers = as_numbers(column)
            wrong_kind = (column.kind == "date") != (self.kind == "date") and present.any()
            if wrong_kind or np.isnan(numbers[present]).any():
                raise DataError(f"{self.name!r} must hold {self.kind}s, as it did when fitted.")
            return numbers
        distinct, index = np.unique(values[present], return_inverse=True)
        result = np.full(len(values), np.nan)
        result[present] = self._positions(column, distinct, unseen_as)[index]
        return result

    def _positions(self, column: Column, distinct: Array, unseen_as: float | None) -> Array:
        """Find the position among the fitted levels of each of a column's `distinct` values.

        A value that matches no level gets `unseen_as`, or raises an error if that is None.
        """
        # If the levels stand for numbers or dates, try first to match by value.
        if self.level_values and column.kind == self.kind:
            matches = self._positions_by_value(distinct)
            if (matches >= 0).all():
                return matches
        # The numbers 0 and 1 may stand for no and yes, and are already their positions.
        if (
            column.kind == "number"
            and self.levels in (("false", "true"), ("no", "yes"))
            and np.isin(distinct, (0, 1)).all()
        ):
            return distinct
        return self._positions_by_text(column, distinct, unseen_as)

    def _positions_by_value(self, distinct: Array) -> Array:
        """Find the position in `level_values` of each value, or -1 if it is not there."""
        level_values = pd.Index(self.level_values)
        matches = level_values.get_indexer(distinct)
        if (matches >= 0).all():
            return matches
        # The fitted column may have been single precision, so try again with the values rounded.
        rounded_matches = level_values.get_indexer(distinct.astype(np.float32))
        return np.where(matches < 0, rounded_matches, matches)

    def _positions_by_text(self, column: Column, distinct: Array, unseen_as: float | None) -> Array:
        """Write a column's `distinct` values as text, and find their positions among the levels.

        The match is exact if possible, and otherwise ignores such things as case. A value that
        matches no level gets `unseen_as`, or raises an error if that is None.
        """
        labels = labels_of(column, distinct)
        position_of_level = {label: k for k, label in enumerate(self.levels)}
        if column.kind == "number" and self.kind == "category":
            # The number 250 is ambiguous if the fit had both the levels "250" and "250.0".
            self._refuse_ambiguous_numbers(distinct)
        positions = [
            position_of_level[label]
            if label in position_of_level
            else match_level(self.levels, label)
            for label in labels
        ]
        if unseen_as is not None:
            return np.array([unseen_as if position is None else position for position in positions])
        unseen = [
            label for label, position in zip(labels, positions, strict=True) if position is None
        ]
        if unseen:
            raise DataError(
                f"{self.name!r} has the value {quote_some(unseen)}, which the fit never saw, so it "
                f"has no estimate there. Its levels are {quote_some(self.levels)}."
            )
        return np.array(positions, float)

    def _refuse_ambiguous_numbers(self, distinct: Array) -> None:
        """Raise an error if a number in `distinct` could stand for more than one fitted level.

        For example, the fit may have had the separate levels "250" and "250.0". They cannot be told
        apart in new data that were read as numbers.
        """
        numbers = pd.to_numeric(pd.Series(self.levels, dtype=object), errors="coerce")
        exact = numbers.abs() < LARGEST_EXACT_INTEGER
        alike = numbers[numbers.duplicated(keep=False) & numbers.isin(distinct) & exact]
        if len(alike):
            raise DataError(
                f"{self.name!r} was read as numbers, which do not tell apart its levels "
                f"{quote_some([self.levels[k] for k in alike.index])}. Give it a categorical "
                f"dtype or, for a file, {option('categorical', self.name)}."
            )

    def display(self, values: Array) -> Any:
        """Turn the codes that a fit uses back into values as the user would write them.

        A level's position becomes its text or its number, and a count of days becomes a date.
        """
        if self.levels and not self.level_values:
            shown_levels = _as_booleans_or_integers_if_possible(self.levels)
            if np.isnan(values).any():
                # A missing value becomes the position -1, which picks the None at the end.
                positions = np.nan_to_num(values, nan=-1).astype(int)
                return np.array([*shown_levels, None], object)[positions]
            return np.array(shown_levels)[values.astype(int)].tolist()
        if self.level_values:
            # A missing value becomes the position -1, which picks the NaN at the end.
            positions = np.nan_to_num(values, nan=-1).astype(int)
            values = np.array([*self.level_values, np.nan])[positions]
        return as_dates(values) if self.kind == "date" else values


def level_numbers(column: Column) -> Array:
    """Return the numeric value of each level of a categorical column, or NaN where it has none.

    A labelled column, as from SPSS or Stata, comes with a number for each level, and those numbers
    are used. Otherwise the level's text is read: "12" gives 12, "no" and "false" give 0, and "yes"
    and "true" give 1.
    """
    if column.level_amounts:
        return np.array(column.level_amounts, float)
    spelt = pd.Series([TRUTH_NUMBERS.get(level, level) for level in column.levels], dtype=object)
    return pd.to_numeric(spelt, errors="coerce").to_numpy(float)


def as_numbers(column: Column) -> Array:
    """Return a column's values as numbers, with NaN for a level that has no numeric meaning."""
    if column.kind != "category":
        return column.values
    return looked_up(level_numbers(column), column.values)


def name_group(axes: Sequence[Axis], codes: Iterable[float]) -> str:
    """Name a group, as in "sex = f, site = 2". `codes` has an entry for each axis with levels."""
    pairs = zip((axis for axis in axes if axis.levels), codes, strict=True)
    return ", ".join(f"{axis.name} = {axis.levels[int(code)]}" for axis, code in pairs)


def as_dates(days: Array) -> Array:
    """Convert days since 1970-01-01 to NumPy dates and times, to the nearest second."""
    return np.round(days * SECONDS_PER_DAY).astype("datetime64[s]")


def labels_of(column: Column, distinct: Array) -> list[str]:
    """Write each of a column's `distinct` values as text: a level, an ISO date or a number."""
    if column.kind == "category":
        return [column.levels[int(code)] for code in distinct]
    if column.kind == "date":
        return [str(date).removesuffix("T00:00:00") for date in as_dates(distinct)]
    return [as_text(float(value)) for value in distinct]


def _as_booleans_or_integers_if_possible(levels: tuple[str, ...]) -> list[Any]:
    """Give levels back the type that the user is likely to expect in a table of results.

    They become booleans if all are "true" or "false", and integers if all are plain whole numbers.
    Otherwise they stay as text.
    """
    if set(levels) <= {"false", "true"}:
        return [level == "true" for level in levels]
    whole = all(s.isascii() and s.isdigit() and len(s) < 16 and str(int(s)) == s for s in levels)
    return [int(level) for level in levels] if whole else list(levels)
