"""Every file format and frame library is reduced to the `Source` that is defined here."""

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
    """A raw column holds cells as they were stored: in a NumPy array, an Arrow array or a list.

    `as_displayed` turns stored numbers into the dates, durations or codes that their display
    format makes of them. It runs once missing codes are gone, and may raise ValueError.
    `refusal` says why the column cannot be used, if so.
    """

    cells: Any
    value_labels: Mapping[Any, str] = field(default_factory=dict)
    as_displayed: Callable[[NDArray[np.float64]], Any] | None = None
    title: str = ""
    refusal: str = ""


class Source(ABC):
    """A source is a table whose column names are known and whose cells are fetched on demand."""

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
        check_columns(len(headers), self.title)
        self.headers = [str(header) for header in headers]

    @abstractmethod
    def fetch(self, positions: Sequence[int]) -> list[RawColumn]:
        """Read the columns at these distinct positions. They all have the same length."""

    def release(self) -> None:  # noqa: B027
        """Free what only `fetch` needs."""

    def locate(self, row: int) -> str:
        """Say in words where a user finds the row at this position."""
        return f"row {row + 1} (counting from 1)"

    def sample_columns(self) -> list[list[str]]:
        """Return the first cells of every column, if all were written in the same locale."""
        return []


@contextmanager
def reporting_damage(title: str, format: str, remedy: str = "") -> Iterator[None]:
    """Turn whatever a format's library raises on a bad file into a DataError."""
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
