"""Read Stata, SPSS and SAS files, with their value labels and missing codes."""

import io
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import pyreadstat

from fwlearn.errors import DataError
from fwlearn.tables.file import File, option
from fwlearn.tables.sources.base import RawColumn, Source, reporting_damage
from fwlearn.tables.sources.content import Content
from fwlearn.tables.sources.display_formats import converter, zero_padding
from fwlearn.tables.sources.frames import pandas_cells

_READERS = {"dta": "read_dta", "sav": "read_sav", "xpt": "read_xport", "sas7bdat": "read_sas7bdat"}
_XPT_RECORD = 80
# As a dict, so that the child need not import pandas.
_TRY_SAV = (
    "import sys, pyreadstat; "
    "pyreadstat.read_sav(sys.argv[1], metadataonly=True, output_format='dict')"
)


class StatisticalSource(Source):
    """This reads a Stata, SPSS or SAS file with pyreadstat, together with its value labels."""

    def __init__(self, content: Content, file: File, format: str) -> None:
        super().__init__(content.title, format, file)
        self._store, self._zipped_catalog = content.store, content.catalog
        # If this is None, pyreadstat uses the encoding that the file declares.
        self._forced_encoding = file.encoding
        if format == "xpt":  # SAS transport
            self._check_whole_records()
        if format == "sav":  # SPSS, where a damaged list of variables can crash Python
            self._check_variable_list_in_subprocess()
        _, self._metadata = self._read(metadataonly=True)
        self.encoding = file.encoding or self._metadata.file_encoding
        self.set_headers(self._metadata.column_names)

    def _check_whole_records(self) -> None:
        """Refuse a SAS transport file whose size is not a whole number of its 80-byte records."""
        # The format stores no row count, so this is the only sign of a cut.
        size = len(self._store) if isinstance(self._store, bytes) else self._store.stat().st_size
        if size % _XPT_RECORD:
            raise DataError(
                f"Cannot read {self.title}: it is truncated, since it stops within a record. "
                "Copy or export it again."
            )

    def _check_variable_list_in_subprocess(self) -> None:
        """Read an SPSS file's list of variables in a child process, and raise an error if it dies.

        A damaged list can crash pyreadstat, which would otherwise end the user's Python session.
        """
        with self._path() as path, suppress(OSError):
            command = [sys.executable, "-P", "-c", _TRY_SAV, str(path)]
            status = subprocess.run(
                command, stdin=subprocess.DEVNULL, capture_output=True
            ).returncode
            # Status 1 is an ordinary exception, which the real reading will report.
            if status not in (0, 1):
                raise DataError(
                    f"Cannot read {self.title} as sav: its list of variables is corrupt. "
                    "Copy or export it again."
                )

    @contextmanager
    def _path(self) -> Iterator[Path]:
        """Provide a path for pyreadstat, using a temporary file if the contents are in memory."""
        if isinstance(self._store, Path):
            yield self._store
            return
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "data")
            path.write_bytes(self._store)
            yield path

    def _read(self, **options: Any) -> tuple[Any, Any]:
        """Read the data and metadata with pyreadstat, trying Windows-1252 if UTF-8 fails."""
        reader = getattr(pyreadstat, _READERS[self.format])
        remedy = f" If the cause is its text, try {option('encoding', 'latin1')}."
        with reporting_damage(self.title, self.format, remedy), self._path() as path:
            try:
                return reader(str(path), encoding=self._forced_encoding, **options)
            except UnicodeDecodeError:
                if self._forced_encoding:
                    raise
                self._forced_encoding = self.encoding = "cp1252"
                self.notices.append(
                    f"Read {self.title} as Windows-1252, since it is not valid UTF-8. If that is "
                    f"wrong, name the encoding, as in {option('encoding', 'cp1251')}."
                )
                return reader(str(path), encoding=self._forced_encoding, **options)

    def fetch(self, positions: Sequence[int]) -> list[RawColumn]:
        """Read the cells of the columns at these positions, with labels and display formats."""
        names = [self.headers[at] for at in positions]
        # By default pyreadstat gives user-defined missing codes as NaN.
        frame, metadata = self._read(usecols=names, disable_datetime_conversion=True)
        declared_rows = self._metadata.number_rows
        if declared_rows and len(frame) < declared_rows:
            raise DataError(
                f"Cannot read {self.title}: it is truncated, with {len(frame):,} of its "
                f"{declared_rows:,} rows. Copy or export it again."
            )
        label_sets = {**metadata.value_labels, **self._sas_catalog()}
        columns = []
        for name in names:
            labels = label_sets.get(metadata.variable_to_label.get(name), {})
            display_format = metadata.original_variable_types.get(name) or ""
            # The display format may show that the numbers are dates, or codes with leading zeros.
            convert = converter(self.format, display_format)
            if convert is None and not labels:
                convert = zero_padding(self.format, display_format)
            title = (metadata.column_names_to_labels.get(name) or "").strip()
            columns.append(
                RawColumn(
                    pandas_cells(frame[name]),
                    value_labels=labels,
                    as_displayed=convert,
                    title=title,
                )
            )
        return columns

    def _sas_catalog(self) -> dict[str, Any]:
        """Read the value labels that SAS keeps in a separate file, called a catalog.

        The catalog is taken from the same zip archive as the data, or else from the same folder.
        The result is empty if there is no catalog.
        """
        if self.format != "sas7bdat":
            return {}
        if self._zipped_catalog:
            with reporting_damage(self.title, "data with a SAS catalog"):
                stream = io.BytesIO(self._zipped_catalog)
                _, catalog = pyreadstat.read_sas7bcat(stream, encoding=self._forced_encoding)
                return catalog.value_labels
        # `_store` is the data file's path, or else its bytes, which give no folder to search.
        if isinstance(self._store, bytes):
            return {}
        for path in (
            self._store.with_suffix(".sas7bcat"),
            self._store.with_name("formats.sas7bcat"),
        ):
            if path.is_file():
                with reporting_damage(str(path), "a SAS catalog"):
                    _, catalog = pyreadstat.read_sas7bcat(str(path), encoding=self._forced_encoding)
                self.notices.append(f"Took the value labels of {self.title} from {path}.")
                return catalog.value_labels
        return {}
