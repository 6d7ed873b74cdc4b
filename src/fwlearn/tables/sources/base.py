"""Define `Source`, the common interface to every file format and data frame library."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fwlearn.errors import DataError
from fwlearn.tables.file import File
from fwlearn.tables.limits import check_columns


@dataclass(frozen=True)
class RawColumn:
    """This holds a column's cells as the source stored them, before their type is decided.

    cells: a NumPy array, an Arrow array or a list.
    value_labels: the label of each code, as Stata, SPSS and SAS files have them.
    as_displayed: a function that converts the stored numbers to dates, durations or zero-padded
        codes, if the column's display format calls for that. It is applied after missing-value
        codes are removed, and may raise ValueError.
    title: the file's variable label.
    why_unusable: why the column cannot be used, or "" if it can.
    """

    cells: Any
    value_labels: Mapping[Any, str] = field(default_factory=dict)
    as_displayed: Callable[[NDArray[np.float64]], Any] | None = None
    title: str = ""
    why_unusable: str = ""


class Source(ABC):
    """A source is a table whose column names are known and whose cells are fetched on demand.

    There is a subclass for each file format and each kind of data frame.

    title: the table's name in messages.
    format: the name of the file format, or of the data frame's library.
    file: the file with the user's options for reading it, or None for a data frame.
    headers: the column names.
    notices: messages for the user about the guesses that were made in reading it.
    encoding, separator, header_row, sheet: how the file was read, or None where one does not apply.
    header_hint: advice to add to an error about a column name that was not found.
    """

    encoding: str | None = None
    separator: str | None = None
    header_row: int | None = None
    sheet: str | None = None
    header_hint = ""

    def __init__(self, title: str, format: str, file: File | None = None) -> None:
        self.title = title
        self.format = format
        self.file = file
        self.headers: list[str] = []
        self.notices: list[str] = []

    def set_headers(self, headers: Sequence[object]) -> None:
        """Record the column names as text, and refuse a table that has too many columns."""
        check_columns(len(headers), self.title)
        self.headers = [str(header) for header in headers]

    @abstractmethod
    def fetch(self, positions: Sequence[int]) -> list[RawColumn]:
        """Read the columns at these distinct positions. They all have the same length."""

    def release(self) -> None:  # noqa: B027
        """Free the memory that holds the file's contents, once no more columns will be fetched."""

    def locate(self, row: int) -> str:
        """Describe where the row at this position is, for a message, as in "row 3 (line 5)"."""
        return f"row {row + 1} (counting from 1)"

    def sample_columns(self) -> list[list[str]]:
        """Return the first cells of every column as text, as evidence of the file's decimal mark.

        In a file, one column's decimal mark is evidence for the other columns. That is not so in
        a source such as a data frame, so the list is empty by default.
        """
        return []


@contextmanager
def reporting_damage(title: str, format: str, remedy: str = "") -> Iterator[None]:
    """In a `with` block, turn whatever a format's library raises on a bad file into a DataError."""
    try:
        yield
    except (DataError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # A panic in a Rust library is not an Exception.
        detail = str(error).strip().partition("\n")[0][:200] or type(error).__name__
        raise DataError(
            f"Cannot read {title} as {format}: it may be corrupt or truncated ({detail}). "
            f"Copy or export it again.{remedy}"
        ) from error
