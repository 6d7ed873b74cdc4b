"""Read tables that are already in memory."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from fwlearn.errors import DataError
from fwlearn.tables.sources.arrow_columns import arrow_cells
from fwlearn.tables.sources.base import RawColumn, Source
from fwlearn.tables.spelling import as_text, quote


def open_frame(data: Any) -> Source:
    """Wrap a data frame, a dict of arrays or a structured NumPy array as a `Source`."""
    if isinstance(data, pd.DataFrame):
        return PandasSource(data)
    if isinstance(data, pa.Table | pa.RecordBatch):
        columns = list(map(arrow_cells, data.schema, data.columns))
        return MappingSource(data.schema.names, columns, "PyArrow")
    if isinstance(data, Mapping):
        return MappingSource(list(data), list(data.values()), "dict")
    if isinstance(data, np.ndarray) and (fields := data.dtype.names):
        return MappingSource(fields, [data[field] for field in fields], "NumPy")
    import narwhals as nw

    frame = nw.from_native(data, pass_through=True)
    if isinstance(frame, nw.DataFrame | nw.LazyFrame):
        return NarwhalsSource(frame)
    raise DataError(
        f"The data is a {type(data).__name__}, which has no named columns. Give a pandas, Polars "
        "or PyArrow table, a dict of arrays, or the path of a file."
    )


class PandasSource(Source):
    """This reads the columns of a pandas DataFrame."""

    def __init__(self, frame: pd.DataFrame) -> None:
        super().__init__("the data", "pandas")
        self._frame = frame
        self.set_headers(list(frame.columns))

    def fetch(self, positions: Sequence[int]) -> list[RawColumn]:
        return [RawColumn(pandas_cells(self._frame.iloc[:, at])) for at in positions]


class NarwhalsSource(Source):
    """This reads any other data frame, such as one from Polars, through the Narwhals library."""

    def __init__(self, frame: Any) -> None:
        super().__init__("the data", str(frame.implementation))
        self._frame = frame
        self.set_headers(self._run(lambda: frame.collect_schema().names()))

    def fetch(self, positions: Sequence[int]) -> list[RawColumn]:
        """Read the cells of the columns at these positions. A lazy frame computes only those."""
        import narwhals as nw

        frame = self._frame
        if isinstance(frame, nw.LazyFrame):
            frame = self._run(lambda: self._frame.select(nw.nth(*positions)).collect())
        columns = [frame.get_column(self.headers[at]) for at in positions]
        return [
            RawColumn(
                column.to_list() if column.dtype in (nw.Object, nw.Int128) else column.to_arrow()
            )
            for column in columns
        ]

    @staticmethod
    def _run(query: Any) -> Any:
        """Call `query`, which may evaluate a lazy frame, and report any failure as a DataError."""
        try:
            return query()
        except Exception as error:
            raise DataError(f"The query behind the lazy frame failed: {error}") from error


class MappingSource(Source):
    """This reads columns that are given as separate arrays or lists, as in a dict of arrays."""

    def __init__(self, names: Sequence[object], columns: Sequence[Any], format: str) -> None:
        super().__init__("the data", format)
        self._columns = columns
        self.set_headers(names)

    def fetch(self, positions: Sequence[int]) -> list[RawColumn]:
        """Read the cells of the columns at these positions, and check that their lengths agree."""
        given = self._aligned({at: self._columns[at] for at in positions})
        columns = [self._cells(at, given[at]) for at in positions]
        for at, cells in zip(positions, columns, strict=True):
            if len(cells) != len(columns[0]):
                raise DataError(
                    f"Column {quote(self.headers[at])} has {len(cells):,} values but "
                    f"{quote(self.headers[positions[0]])} has {len(columns[0]):,}. "
                    "Give every column the same length, with None for a gap."
                )
        return [RawColumn(cells) for cells in columns]

    def _aligned(self, columns: dict[int, Any]) -> dict[int, Any]:
        """Reorder any pandas Series among the columns to match the index of the first Series.

        It is an error if their indexes differ and cannot be matched one to one.
        """
        series = {at: values for at, values in columns.items() if isinstance(values, pd.Series)}
        first = min(series, default=0)
        for at, values in series.items():
            index = series[first].index
            if values.index.equals(index):
                continue
            if len(series) < len(columns):
                cause = "other columns have no index, so their order is unknown"
            elif not (index.is_unique and values.index.is_unique):
                cause = "labels repeat in them"
            elif len(index) != len(values) or (order := values.index.get_indexer(index)).min() < 0:
                cause = "not every label is in both"
            else:
                columns[at] = values.iloc[order]
                continue
            raise DataError(
                f"The Series {quote(self.headers[first])} and {quote(self.headers[at])} have "
                f"different indexes, and cannot be paired by them: {cause}. Join them in a "
                "DataFrame or, to pair them by position, give each one's .to_numpy()."
            )
        return columns

    def _cells(self, position: int, values: Any) -> Any:
        """Convert one column to a NumPy array, an Arrow array or a list, with one value a row."""
        if isinstance(values, pa.Array | pa.ChunkedArray):
            return values
        if isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
            return pandas_cells(pd.Series(values, copy=False))
        if hasattr(values, "to_arrow"):
            return values.to_arrow()
        if isinstance(values, np.ma.MaskedArray) and values.ndim == 1:
            return values.tolist()
        if isinstance(values, Sequence) and not isinstance(values, str | bytes):
            return list(values)
        array = np.asarray(values)
        if array.ndim == 0 or array.shape[1:] not in ((), (1,)):
            raise DataError(
                f"Column {quote(self.headers[position])} is a {type(values).__name__} of shape "
                f"{array.shape}. Give a one-dimensional array or a list, with one value a row."
            )
        return array.reshape(-1)


def pandas_cells(series: pd.Series) -> Any:
    """Convert a pandas Series to a NumPy array, an Arrow array or, failing those, a list."""
    dtype = series.dtype
    if isinstance(dtype, np.dtype | pd.SparseDtype):
        return np.asarray(series)
    if isinstance(dtype, pd.CategoricalDtype):
        # Turn the levels into text, because Arrow has no type for mixed or interval categories.
        levels = pa.array([as_text(level) for level in dtype.categories], pa.string())
        codes = series.cat.codes.to_numpy()
        return pa.DictionaryArray.from_arrays(
            pa.array(codes, mask=codes < 0), levels, ordered=bool(dtype.ordered)
        )
    if isinstance(dtype, pd.PeriodDtype):
        return series.dt.to_timestamp().to_numpy()
    if isinstance(dtype, pd.IntervalDtype):
        return pandas_cells(series.astype("category"))
    try:
        return pa.array(series.array)
    except (pa.ArrowException, TypeError):
        return series.tolist()
