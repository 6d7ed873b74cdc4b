"""Read a file in Hive-style folders, such as year=2020/, adding a column for each folder's key."""

from collections.abc import Sequence

import pyarrow as pa

from fwlearn.tables.sources.base import RawColumn, Source


class PartitionSource(Source):
    """This gives a file's columns, followed by a constant column for each of its folders' keys.

    For example, a file in the folder year=2020/ gains a column "year" that is "2020" in every row.
    """

    def __init__(self, file_source: Source, keys: Sequence[tuple[str, str | None]]) -> None:
        """Wrap the source that reads the file. `keys` has pairs such as ("year", "2020")."""
        super().__init__(file_source.title, file_source.format, file_source.file)
        self._file_source = file_source
        self.notices = file_source.notices
        self.encoding, self.separator = file_source.encoding, file_source.separator
        self.header_row, self.header_hint = file_source.header_row, file_source.header_hint
        # A key is ignored if the file already has a column of that name.
        self._value_of_key = {key: value for key, value in keys if key not in file_source.headers}
        self.set_headers([*file_source.headers, *self._value_of_key] if file_source.headers else [])

    def fetch(self, positions: Sequence[int]) -> list[RawColumn]:
        """Return the columns at these positions, among the file's and then the folders' keys."""
        file_width = len(self._file_source.headers)
        file_positions = [at for at in positions if at < file_width]
        key_positions = {at for at in positions if at >= file_width}
        if not file_positions:
            # Read the file's first column anyway, to learn the number of rows.
            file_positions = [0]
        file_columns = self._file_source.fetch(file_positions)
        row_count = len(file_columns[0].cells)
        columns = dict(zip(file_positions, file_columns, strict=True))
        for at in key_positions:
            value = pa.scalar(self._value_of_key[self.headers[at]], pa.large_string())
            columns[at] = RawColumn(pa.repeat(value, row_count))
        return [columns[at] for at in positions]

    def release(self) -> None:
        self._file_source.release()

    def locate(self, row: int) -> str:
        return self._file_source.locate(row)

    def sample_columns(self) -> list[list[str]]:
        return self._file_source.sample_columns()
