"""Read a file in Hive-style folders, such as year=2020/, adding a column for each folder's key."""

from collections.abc import Sequence

import pyarrow as pa

from fwlearn.tables.sources.base import RawColumn, Source


class PartitionSource(Source):
    def __init__(self, inner: Source, keys: Sequence[tuple[str, str | None]]) -> None:
        super().__init__(inner.title, inner.format, inner.file)
        self._inner = inner
        self.notices = inner.notices
        self.encoding, self.separator = inner.encoding, inner.separator
        self.header_row, self.header_hint = inner.header_row, inner.header_hint
        self._keys = {key: value for key, value in keys if key not in inner.headers}
        self.set_headers([*inner.headers, *self._keys] if inner.headers else [])

    def fetch(self, positions: Sequence[int]) -> list[RawColumn]:
        # Some stored column must be read to learn the number of rows.
        stored = [at for at in positions if at < len(self._inner.headers)] or [0]
        columns = dict(zip(stored, self._inner.fetch(stored), strict=True))
        rows = len(columns[stored[0]].cells)
        for at in set(positions) - set(stored):
            value = pa.scalar(self._keys[self.headers[at]], pa.large_string())
            columns[at] = RawColumn(pa.repeat(value, rows))
        return [columns[at] for at in positions]

    def release(self) -> None:
        self._inner.release()

    def locate(self, row: int) -> str:
        return self._inner.locate(row)

    def sample_columns(self) -> list[list[str]]:
        return self._inner.sample_columns()
