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

    The largest number keeps about three significant digits. The others keep at least two, unless
    they are tiny compared with the largest.
    """
    sizes = column.abs()
    # `number` rounds at the second significant digit of the precision that it is given. The cap of
    # 10 means that nothing is rounded more coarsely than to a whole number.
    coarsest = min(np.nan_to_num(sizes.max()) / 20, 10)
    precisions = np.clip(sizes, coarsest / 100, coarsest)
    return [
        "" if np.isnan(value) else number(value, precision)
        for value, precision in zip(column, precisions, strict=True)
    ]
