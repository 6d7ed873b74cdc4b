"""Read Arrow columns whose meaning lies in their field, and not in their stored type."""

import json
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa


def period_frequency(field: pa.Field) -> str | None:
    """Return the frequency of a column of pandas periods, or None for any other column.

    Arrow knows that type only once pandas has registered it.
    """
    name, details = (
        (field.metadata or {}).get(b"ARROW:extension:" + key) for key in (b"name", b"metadata")
    )
    if getattr(field.type, "extension_name", "") == "pandas.period":
        name, details = b"pandas.period", field.type.__arrow_ext_serialize__()
    return json.loads(details or "{}").get("freq") if name == b"pandas.period" else None


def arrow_cells(field: pa.Field, cells: Any) -> Any:
    """Return a column's cells, with any pandas period turned into its first moment."""
    if (frequency := period_frequency(field)) is None:
        return cells
    cells = cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells
    counts = getattr(cells, "storage", cells).fill_null(np.iinfo(np.int64).min).to_numpy()
    return pd.PeriodIndex.from_ordinals(counts, freq=frequency).to_timestamp().to_numpy()
