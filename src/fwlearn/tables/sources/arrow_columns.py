"""Read pandas periods, such as months, from Arrow, which stores them as integers with metadata."""

import json
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa


def period_frequency(field: pa.Field) -> str | None:
    """Return the frequency, such as "M", of a column of pandas periods, or None for other columns.

    Arrow has a type for periods only once pandas has registered it. Until then the frequency is in
    the field's metadata, so both places are checked.
    """
    metadata = field.metadata or {}
    if getattr(field.type, "extension_name", "") == "pandas.period":
        details = field.type.__arrow_ext_serialize__()
    elif metadata.get(b"ARROW:extension:name") == b"pandas.period":
        details = metadata.get(b"ARROW:extension:metadata")
    else:
        return None
    return json.loads(details or "{}").get("freq")


def arrow_cells(field: pa.Field, cells: Any) -> Any:
    """Return an Arrow column's cells, with any pandas periods converted to their start times."""
    if (frequency := period_frequency(field)) is None:
        return cells
    cells = cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells
    # pandas reads the least 64-bit integer as a missing period.
    counts = getattr(cells, "storage", cells).fill_null(np.iinfo(np.int64).min).to_numpy()
    return pd.PeriodIndex.from_ordinals(counts, freq=frequency).to_timestamp().to_numpy()
