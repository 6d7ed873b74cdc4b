"""Read named columns from a frame or a clean CSV file."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from fwlearn.errors import DataError
from fwlearn.tables.column import Column
from fwlearn.tables.file import File


def _frame(data: Any) -> pd.DataFrame:
    if isinstance(data, File | str | os.PathLike):
        return pd.read_csv(getattr(data, "path", data), float_precision="round_trip")
    if hasattr(data, "collect"):
        data = data.collect()
    return (data.to_pandas() if hasattr(data, "to_pandas") else pd.DataFrame(data)).rename(
        columns=str
    )


def column_names(data: Any) -> list[str]:
    return list(_frame(data).columns)


def parse_dates(values: Any) -> Any:
    return np.asarray((pd.to_datetime(list(values)) - pd.Timestamp(0)) / pd.Timedelta(days=1))


def match_level(levels: Sequence[str], label: object) -> int | None:
    text = (f"{label:g}" if isinstance(label, float) else str(label)).strip().lower()
    return next((i for i, level in enumerate(levels) if level.lower() == text), None)


def read_table(data: Any, names: Sequence[str], *, labels: Sequence[str] = ()) -> dict[str, Column]:
    frame, columns = _frame(data), {}
    for name in names:
        if name not in frame:
            raise DataError(f"There is no column {name!r}.")
        series = frame[name]
        if series.dtype.kind in "iuf":
            columns[name] = Column(name, "number", series.to_numpy(float, na_value=np.nan))
        elif series.dtype.kind == "M":
            columns[name] = Column(name, "date", parse_dates(series))
        else:
            text = series.astype("string").str.strip()
            if text.dropna().str.lower().isin(["yes", "no", "true", "false"]).all():
                text = text.str.lower()
            codes, levels = pd.factorize(text, sort=True)
            columns[name] = Column(
                name, "category", np.where(codes < 0, np.nan, codes), tuple(levels)
            )
    return columns
