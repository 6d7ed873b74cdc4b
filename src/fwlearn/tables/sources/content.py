"""Get the bytes behind a path or standard input, and decompress them."""

import bz2
import gzip
import io
import lzma
import sys
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from fwlearn.errors import DataError
from fwlearn.tables.file import File
from fwlearn.tables.limits import check_expansion, check_size
from fwlearn.tables.sources.base import reporting_damage
from fwlearn.tables.sources.zipped import only_table
from fwlearn.tables.tuning import TUNING

_MOST_LAYERS = 2
_HEAD = 264  # bytes; a tar archive names itself from the 257th
# A stream can be read only once, but a caller may ask for its names and then its columns.
_streams: dict[object, bytes] = {}


@dataclass(frozen=True)
class Content:
    """This holds a file's contents, either as a path on disk or as bytes in memory.

    title: the file's name, for messages.
    suffix: its extension, in lower case.
    head: its first bytes, from which the format is detected.
    store: the path, if the file can be read in place. It is the bytes if they had to be loaded, as
        from a pipe or a compressed file.
    catalog: a SAS catalog of value labels that came in the same zip archive.
    notices: messages for the user on how the file was opened.
    """

    title: str
    suffix: str
    head: bytes
    store: Path | bytes
    catalog: bytes | None = None
    notices: tuple[str, ...] = ()

    def read(self) -> bytes:
        """Return all the file's bytes. A file on disk is refused if it is too large to load."""
        if isinstance(self.store, bytes):
            return self.store
        with reporting_damage(self.title, "a file"):
            check_size(self.store.stat().st_size, self.title)
            return self.store.read_bytes()


def open_content(file: File) -> Content:
    """Open a file or standard input, and undo any compression or zip archive around the table."""
    if str(file.path) == "-":
        return _unpacked(_standard_input())
    title = str(file.path)
    try:
        content = _on_disk(Path(file.path).expanduser(), title)
    except FileNotFoundError:
        advice = "Download it first." if "://" in title else "Check the path."
        raise DataError(f"The file {title} does not exist. {advice}") from None
    except DataError:
        raise
    except (OSError, ValueError, RuntimeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise DataError(
            f"Cannot open {title[:200]!r}: {cause}. Check the path and its permissions."
        ) from error
    return _unpacked(content)


def _on_disk(path: Path, title: str) -> Content:
    """Open a path. An ordinary file is left on disk, and a pipe is read into memory."""
    if path.is_dir():
        # A fit can read a whole folder, but it does so file by file, and so never gets here.
        raise DataError(
            f"{title} is a folder (a directory). Name a file in it, since only a fit can read a "
            "whole folder."
        )
    suffix = path.suffix.lower()
    if path.is_file():
        with path.open("rb") as stream:
            return Content(title, suffix, head=stream.read(_HEAD), store=path)
    # A pipe can be read only once, so its bytes are kept, under its device and inode numbers.
    status = path.stat()
    pipe = (status.st_dev, status.st_ino)
    if pipe not in _streams:
        with path.open("rb") as stream:
            _remember(pipe, stream, title)
    return Content(title, suffix, head=_streams[pipe][:_HEAD], store=_streams[pipe])


def _standard_input() -> Content:
    """Return what was piped in. A pipe can be read only once, so its bytes are kept for reuse."""
    stdin, title = sys.stdin, "standard input"
    if stdin not in _streams:
        if stdin is None or stdin.isatty():
            raise DataError("Nothing was piped to standard input. Pipe a table, or name a file.")
        stream = stdin.buffer if hasattr(stdin, "buffer") else io.BytesIO(stdin.read().encode())
        _remember(stdin, stream, title)
    return Content(title, suffix="", head=_streams[stdin][:_HEAD], store=_streams[stdin])


def _remember(key: object, stream: Any, title: str) -> None:
    """Read a pipe to its end, and keep its bytes in `_streams`, since it cannot be read twice."""
    loaded = io.BytesIO()
    while chunk := stream.read(TUNING.read_bytes):
        loaded.write(chunk)
        check_size(loaded.tell(), title)
    _streams[key] = loaded.getvalue()


def _unpacked(content: Content) -> Content:
    """Decompress a file and, if it is a zip archive, take out the one table that it holds.

    A workbook, such as an xlsx file, is itself a zip archive, but is returned whole.
    """
    content = _decompressed(content)
    # A tar archive has its signature at byte 257.
    if content.head[257:263] in (b"ustar\0", b"ustar "):
        raise DataError(
            f"{content.title} is a tar archive. Unpack it, and name the table or folder inside."
        )
    # A zip archive starts with one of these signatures.
    if not content.head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return content
    table = only_table(content.read(), content.title)
    if table is None:  # The archive is a workbook or another office file.
        return content
    title, suffix = f"{content.title}/{table.name}", Path(table.name).suffix.lower()
    inner = _decompressed(Content(title, suffix, head=table.data[:_HEAD], store=table.data))
    # The catalog is a SAS file of value labels, if the archive had one beside the table.
    return replace(inner, catalog=table.catalog, notices=table.notices)


def _codec(head: bytes) -> Any:
    """Return the module (bz2, gzip or lzma) that decompresses a file, or None if none does.

    `head` holds the file's first bytes.
    """
    if head.startswith(b"BZh") and head[4:10] == b"1AY&SY":
        return bz2
    if head.startswith(b"\x1f\x8b"):
        return gzip
    if head.startswith(b"\xfd7zXZ\0"):
        return lzma
    return None


def _decompressed(content: Content) -> Content:
    """Undo up to two layers of gzip, bzip2 or xz compression.

    There may be two, as in data.rds.gz, because an rds file is compressed already. A file that
    expands to too many times its size is refused. Both layers are measured against the size of the
    original file, so that the second gets no fresh allowance.
    """
    size = len(content.read()) if _codec(content.head) else 0
    for _ in range(_MOST_LAYERS):
        content = _expanded(content, size) if _codec(content.head) else content
    if _codec(content.head):
        raise DataError(f"{content.title} is compressed more than twice over. Unpack it first.")
    return content


def _expanded(content: Content, original_size: int) -> Content:
    """Undo one layer of compression, and refuse contents that expand too far.

    The limit is a multiple of `original_size`, the number of bytes in the outermost file.
    """
    codec = _codec(content.head)
    packed, expanded = content.read(), io.BytesIO()
    with reporting_damage(content.title, codec.__name__), codec.open(io.BytesIO(packed)) as stream:
        while portion := stream.read(TUNING.read_bytes):
            expanded.write(portion)
            check_expansion(expanded.tell(), original_size, content.title)
    data = expanded.getvalue()
    inner_suffix = Path(Path(content.title).stem).suffix.lower()
    return Content(content.title, inner_suffix, head=data[:_HEAD], store=data)
