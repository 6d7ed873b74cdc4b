"""Hold a small table whose cells are already written as text."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fwlearn.core.text import format_value, number


@dataclass(frozen=True)
class TextTable:
    """A text table is ready to be laid out as plain text, Markdown, LaTeX or HTML.

    headers: each column's title.
    rows: each row's cells.
    """

    headers: list[str]
    rows: list[list[str]]

    @classmethod
    def of(cls, table: pd.DataFrame, exact: Sequence[str] = ()) -> "TextTable":
        """Write a data frame as text, with its estimates rounded.

        exact: the columns that are not estimates, and so are shown as they are.
        """
        columns = []
        for name, column in table.items():
            if column.dtype.kind != "f" or name in exact:
                columns.append([format_value(value) for value in column])
            else:
                columns.append(_rounded(column))
        headers = [str(name).replace("_", " ") for name in table.columns]
        return cls(headers, [list(row) for row in zip(*columns, strict=True)])


def _rounded(column: pd.Series) -> list[str]:
    """Write a column of numbers as rounded text.

    The largest number keeps about three significant digits. The others are rounded at the same
    place, except that a small one gets up to two more decimals, to keep two significant digits. So
    4.567, 0.5678 and 0.01234 become "4.57", "0.57" and "0.012". A missing value is left blank.
    """
    sizes = column.abs()
    largest = np.nan_to_num(sizes.max())
    # `number(value, precision)` shows as many decimals as give `precision` two significant digits.
    # So a precision of 0.23 gives two decimals, and a precision of 10 gives none.
    # Dividing by 20 gives the largest three significant digits, as in "4.57", or four if its first
    # digit is 1, as in "1.234".
    precision_of_largest = largest / 20
    coarsest = min(precision_of_largest, 10)
    finest = coarsest / 100  # This gives two more decimals.
    precisions = np.clip(sizes, finest, coarsest)
    return [
        "" if np.isnan(value) else number(value, precision)
        for value, precision in zip(column, precisions, strict=True)
    ]
