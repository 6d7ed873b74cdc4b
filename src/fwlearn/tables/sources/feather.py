"""Read Feather files, which are Arrow's native format, and Arrow streams."""

from collections.abc import Sequence

import pyarrow as pa
from pyarrow import feather

from fwlearn.tables.file import File
from fwlearn.tables.sources.arrow_columns import arrow_cells
from fwlearn.tables.sources.base import RawColumn, Source, reporting_damage
from fwlearn.tables.sources.content import Content


class FeatherSource(Source):
    def __init__(self, content: Content, file: File) -> None:
        super().__init__(content.title, "Feather", file)
        self._content = content
        with reporting_damage(self.title, self.format), self._open() as stream:
            if content.head.startswith(b"ARROW1"):
                self.set_headers(pa.ipc.open_file(stream).schema.names)
            else:
                self.set_headers(self._read(None).schema.names)

    def _open(self) -> pa.NativeFile:
        store = self._content.store
        return pa.BufferReader(store) if isinstance(store, bytes) else pa.OSFile(str(store))

    def _read(self, positions: list[int] | None) -> pa.Table:
        with self._open() as stream:
            if not self._content.head.startswith(b"\xff\xff\xff\xff"):
                return feather.read_table(stream, columns=positions)
            table = pa.ipc.open_stream(stream).read_all()
            return table if positions is None else table.select(positions)

    def fetch(self, positions: Sequence[int]) -> list[RawColumn]:
        stored = sorted(positions)
        with reporting_damage(self.title, self.format):
            table = self._read(stored)
            table.validate(full=True)
            columns = dict(zip(stored, map(arrow_cells, table.schema, table.columns), strict=True))
        return [RawColumn(columns[at]) for at in positions]
