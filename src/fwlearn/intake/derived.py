"""Derive new columns from the columns of the user's table.

One function combines several columns into one categorical column, such as sex by region. The other
reads labels such as "0_no" and "1_yes" as the numbers 0 and 1.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from fwlearn.tables import Column
from fwlearn.tables.axis import labels_of, level_numbers
from fwlearn.tables.typed.meanings import yes_or_no

# This matches a label that starts with a code, such as "1_yes" or "0: alive".
CODED_LABEL = re.compile(r"(?P<code>\d)[\s_.:=)-]+(?P<words>\D.*)")


def crossed(name: str, columns: Sequence[Column]) -> Column:
    """Return a column with a level for each combination of these columns' values that occurs.

    It is missing wherever any of them is.
    """
    values = np.column_stack([column.values for column in columns])
    is_known = ~np.isnan(values).any(axis=1)
    combinations, positions = np.unique(values[is_known], axis=0, return_inverse=True)
    labels = [
        labels_of(column, distinct)
        for column, distinct in zip(columns, combinations.T, strict=True)
    ]
    # A comma within a label is doubled, so that two different combinations cannot read alike.
    levels = [
        ", ".join(part.replace(",", ",,") for part in parts) for parts in zip(*labels, strict=True)
    ]
    codes = np.full(len(values), np.nan)
    codes[is_known] = positions.ravel()
    return Column(name, "category", codes, tuple(levels))


def with_coded_labels_read(column: Column, notify: Callable[[str], None]) -> Column:
    """Return the column with labels such as "0_no" and "1_yes" given the numeric values 0 and 1.

    The column must have at most two labels, each a digit followed by words. If the words mean yes
    or no, they decide the value, so "2_no" is 0. Otherwise the digit decides, and must be 0 or 1.
    Any other column is returned unchanged.

    `notify` is called with a note for the user on how each label was read.
    """
    if len(column.levels) not in (1, 2):
        return column
    is_already_number = ~np.isnan(level_numbers(column))
    if is_already_number.any():
        return column
    numbers = []
    for label in column.levels:
        match = CODED_LABEL.fullmatch(label)
        if match is None:
            return column
        # The words alone are read, so no numeric code is passed. The answer is None if they mean
        # neither yes nor no.
        answer = yes_or_no(match["words"], code=np.nan)
        numbers.append(float(match["code"]) if answer is None else float(answer))
    if not set(numbers) <= {0, 1} or len(set(numbers)) < len(numbers):
        return column
    for label, number in zip(column.levels, numbers, strict=True):
        notify(f"In {column.name!r}, {label!r} was read as {number:.0f}.")
    return replace(column, level_amounts=tuple(numbers))
