"""Encode numeric and categorical columns as one matrix of numbers, for linear methods.

An *output* is one column of the encoded matrix. Its *code* says what it holds: the values of a
numeric column, the indicator of one level, or a flag for missing values.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fwlearn.core.arrays import Array, side_by_side
from fwlearn.core.columns import Columns

# An output's code is that of a level, or else one of these.
NUMBER = -1  # The output is the column's number itself.
MISSING = -2  # The output flags the column's missing values.

INDICATOR_SCALE = 0.5  # This is the largest standard deviation that a 0/1 column can have.


@dataclass(frozen=True)
class NumericEncoding:
    """This encodes columns as standardised numbers, level indicators and missing-value flags.

    outputs: for each column of the result, its source column and its code. The code is that of a
        level, or `NUMBER`, or `MISSING`.
    center: what is subtracted from each output.
    scale: what each output is then divided by.
    """

    outputs: tuple[tuple[int, int], ...]
    center: Array
    scale: Array

    @classmethod
    def of(cls, x: Array, columns: Columns, every_level: bool = False) -> Self:
        """Choose, from these rows, how to encode the columns as a standardised numeric matrix.

        A constant column is left out. So is an absorbed column, such as a site's ID, whose fixed
        effects are handled separately.

        every_level: whether a column with more than two levels gets an indicator for every level.
            By default the first level is the reference, and has none.
        """
        outputs = []
        center = []
        scale = []
        absorbed = columns.absorbed_positions
        for position, labels in enumerate(columns.labels):
            if position in absorbed:
                continue
            column = np.ascontiguousarray(x[:, position])
            observed = column[~np.isnan(column)]
            # Each code asks for one output: the number itself, a level's indicator or a missing
            # flag. A constant column gets no code for its values.
            codes = _value_codes(observed, bool(labels), every_level)
            if 0 < len(observed) < len(column):
                codes.append(MISSING)
            for code in codes:
                outputs.append((position, code))
                if code == NUMBER:
                    center.append(observed.mean())
                    scale.append(observed.std())
                else:
                    center.append(_number_or_indicator(column, code).mean())
                    scale.append(INDICATOR_SCALE)
        return cls(tuple(outputs), np.array(center), np.array(scale))

    def __call__(self, x: Array) -> Array:
        """Return the encoded matrix, with each missing number replaced by its column's mean."""
        encoded_columns = [np.empty((len(x), 0))]
        for output, center, scale in zip(self.outputs, self.center, self.scale, strict=True):
            position, code = output
            standardised = (_number_or_indicator(x[:, [position]], code) - center) / scale
            encoded_columns.append(np.nan_to_num(standardised, copy=False))
        return side_by_side(encoded_columns)

    def names(self, columns: Columns) -> list[str]:
        """Name each output, as in "age", "age is missing" or "sex = female"."""
        names = []
        for position, code in self.outputs:
            name = columns.names[position]
            if code == MISSING:
                name += " is missing"
            elif code != NUMBER:
                name += f" = {columns.labels[position][code]}"
            names.append(name)
        return names


def _value_codes(observed: Array, is_categorical: bool, every_level: bool) -> list[int]:
    """List the encoded columns that one input column needs, with an integer code for each.

    A numeric column gives [NUMBER], the code for the number itself. A categorical column gives the
    levels that get an indicator, such as [1, 2] for three levels with 0 as the reference. A
    constant column gives an empty list.

    observed: the column's values, without any that are missing.
    every_level: whether the reference level gets an indicator too. It never does if there are only
        two levels, since one indicator then describes both.
    """
    varies = len(observed) > 0 and observed.min() < observed.max()
    if not varies:
        return []
    if not is_categorical:
        return [NUMBER]
    levels = np.unique(observed).astype(int).tolist()
    if every_level and len(levels) > 2:
        return levels
    return levels[1:]


def _number_or_indicator(column: Array, code: int) -> Array:
    """Return a column's numbers, its missing-value flags or one level's indicator, as `code` says.

    The values are not yet centred or scaled.
    """
    if code == NUMBER:
        return column
    if code == MISSING:
        return np.isnan(column)
    return column == code
