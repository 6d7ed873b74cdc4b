"""Read Parquet files, whole or by row group."""

from collections.abc import Sequence

import pyarrow as pa
from pyarrow import parquet

from fwlearn.tables.file import File
from fwlearn.tables.sources.arrow_columns import arrow_cells, period_frequency
from fwlearn.tables.sources.base import RawColumn, Source, reporting_damage
from fwlearn.tables.sources.content import Content


class ParquetSource(Source):
    """This reads a Parquet file, which stores its rows in batches that are called row groups."""

    def __init__(self, content: Content, file: File, row_groups: range | None = None) -> None:
        """Read the file's column names and the sizes of its row groups, but none of its cells.

        content: the file's path or bytes.
        file: the user's options for reading it.
        row_groups: the row groups that `fetch` is to read, or None for all of them.
        """
        super().__init__(content.title, "Parquet", file)
        self._store = content.store
        with reporting_damage(self.title, self.format), self._open() as reader:
            self.set_headers(reader.schema_arrow.names)
            # Periods from pandas, such as months, are stored as integers but stand for dates.
            self.number_columns = frozenset(
                field.name
                for field in reader.schema_arrow
                if (pa.types.is_integer(field.type) or pa.types.is_floating(field.type))
                and not period_frequency(field)
            )
            groups = range(reader.num_row_groups)
            self.group_sizes = [reader.metadata.row_group(group).num_rows for group in groups]
        self._groups = groups if row_groups is None else row_groups

    def _open(self) -> parquet.ParquetFile:
        store = pa.BufferReader(self._store) if isinstance(self._store, bytes) else self._store
        return parquet.ParquetFile(store, page_checksum_verification=True)

    def fetch(self, positions: Sequence[int]) -> list[RawColumn]:
        names = [self.headers[at] for at in positions]
        with reporting_damage(self.title, self.format), self._open() as reader:
            table = reader.read_row_groups(self._groups, columns=names)
            table.validate(full=True)
            return [RawColumn(arrow_cells(table.field(name), table[name])) for name in names]

    def locate(self, row: int) -> str:
        """Say where a fetched row is in the whole file, for a message."""
        rows_in_earlier_groups = sum(self.group_sizes[: self._groups.start])
        return super().locate(row + rows_in_earlier_groups)
