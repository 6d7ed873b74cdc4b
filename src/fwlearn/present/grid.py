"""A small table of text."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fwlearn.core.text import cell, number


@dataclass(frozen=True)
class Grid:
    headers: list[str]
    rows: list[list[str]]

    @classmethod
    def of(cls, table: pd.DataFrame, exact: Sequence[str] = ()) -> "Grid":
        """The columns `exact` are not estimates, and are shown as they are."""

        def texts(column: pd.Series) -> list[str]:
            if column.dtype.kind != "f" or column.name in exact:
                return [cell(value) for value in column]
            # Three digits of the largest, but at least two of each.
            precision = min(np.nan_to_num(column.abs().max()) / 20, 10)
            least = np.clip(column.abs(), precision / 100, precision)
            return [
                "" if np.isnan(v) else number(v, own) for v, own in zip(column, least, strict=True)
            ]

        columns = [texts(column) for _, column in table.items()]
        headers = [str(name).replace("_", " ") for name in table.columns]
        return cls(headers, [list(row) for row in zip(*columns, strict=True)])
