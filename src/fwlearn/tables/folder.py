"""Cut a folder of files into pieces that workers can read on their own."""

import logging
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from urllib.parse import unquote

from fwlearn.errors import DataError
from fwlearn.tables.file import File
from fwlearn.tables.sources.content import open_content
from fwlearn.tables.spelling import quote_some
from fwlearn.tables.tuning import TUNING

_PARQUET_NAME = re.compile(r".*\.(parquet|parq|pq)", re.IGNORECASE)
_TEXT_NAME = re.compile(r".*\.(csv|tsv)(\.(gz|bz2|xz))?", re.IGNORECASE)
_LOGS = {"a Delta": "_delta_log", "a Hudi": ".hoodie", "an Iceberg": "metadata/*.metadata.json"}
_HIVE_MISSING = "__HIVE_DEFAULT_PARTITION__"


@dataclass(frozen=True)
class Piece:
    """A piece is a file, or some row groups of a Parquet file, that a worker can read alone.

    name: its name in messages.
    file: the file, with the options for reading it.
    row_groups: the row groups to read, or None for the whole file.
    keys: the columns that are given by folder names, as Hive and Spark write them. The file
        year=2020/part-0.parquet has the pair ("year", "2020").
    number_columns: the columns that a Parquet file's schema declares to be numbers.
    """

    name: str
    file: File
    row_groups: range | None = None
    keys: tuple[tuple[str, str | None], ...] = ()
    number_columns: frozenset[str] = frozenset()


def pieces(data: str | os.PathLike[str] | File) -> list[Piece]:
    """List the pieces of a table that is in one file, or in a folder of Parquet or CSV files.

    A piece is a file, or part of a large Parquet file, that one worker can read alone. They are
    sorted by name, with part-2 before part-10.
    """
    given = data if isinstance(data, File) else File(data)
    if str(given.path) == "-":
        return [Piece("standard input", given)]
    # Absolute, because a worker may have another working directory.
    root = Path(os.path.abspath(os.path.expanduser(given.path)))
    if not os.path.isdir(root):
        return list(_split(Piece(str(given.path), replace(given, path=root))))
    # The folder may lie within a Delta, Hudi or Iceberg table, whose files cannot be read alone.
    for above in root.resolve().parents:
        _refuse_table_with_change_log(above)
    paths = sorted((path.relative_to(root) for path in _walk(root)), key=_natural_order)
    # A dict serves here as a set that keeps its order.
    tables = {
        path: None for path in paths if _is_parquet(root / path) or _TEXT_NAME.fullmatch(path.name)
    }
    if not tables:
        remedy = "Check the path."
        if paths:
            names = quote_some([path.as_posix() for path in paths], 4)
            remedy = f"It has {names}. If those are CSV or Parquet, end their names in that."
        raise DataError(f"The folder {given.path} holds no Parquet or CSV files. {remedy}")
    if others := [path.as_posix() for path in paths if path not in tables]:
        logging.getLogger("fwlearn").warning(
            f"Skipped {quote_some(others)} in {given.path}, as neither Parquet nor CSV."
        )
    whole_files = (
        Piece(path.as_posix(), replace(given, path=root / path), keys=_folder_keys(path))
        for path in tables
    )
    return [piece for whole in whole_files for piece in _split(whole)]


def _walk(folder: Path, above: tuple[Path, ...] = ()) -> Iterator[Path]:
    """Yield the files in a folder and its subfolders, apart from hidden ones and markers.

    A marker is a file such as _SUCCESS. `above` lists the folders that led here, so that a link
    back to one is not followed. A folder that is a Delta, Hudi or Iceberg table is refused, since
    its files also hold deleted rows.
    """
    if (real := folder.resolve()) in above:  # A link back up the tree.
        return
    try:
        entries = list(folder.iterdir())
    except OSError as error:
        raise DataError(
            f"Cannot list {folder}: {error.strerror}. Check its permissions."
        ) from error
    _refuse_table_with_change_log(folder)
    for entry in entries:
        is_hidden = entry.name.startswith(".")
        # A name such as _year=2020 is not a marker: it is a folder of data with that column value.
        is_marker = entry.name.startswith("_") and "=" not in entry.name
        if is_hidden or is_marker:
            continue
        if entry.is_dir():
            yield from _walk(entry, (*above, real))
        else:
            yield entry


def _refuse_table_with_change_log(folder: Path) -> None:
    """Refuse a folder that is a Delta, Hudi or Iceberg table.

    Such a table keeps replaced rows in its files, and only its log says which those are.
    """
    for kind, log in _LOGS.items():
        if any(folder.glob(log)):
            raise DataError(
                f"{folder} is {kind} table, whose files also hold rows that were deleted or "
                "replaced. Read it with that format's own library, and pass the frame or export it."
            )


def _is_parquet(path: Path) -> bool:
    """Return whether a file is Parquet, by its name or, if it has no suffix, by its first bytes."""
    if _PARQUET_NAME.fullmatch(path.name):
        return True
    # Hive and Athena write their parts without a suffix.
    return not path.suffix and path.is_file() and open_content(File(path)).head.startswith(b"PAR1")


def _natural_order(path: Path) -> tuple[list[list[str | int]], str]:
    """Return a sort key that compares the digits in a path as numbers: part-2 before part-10."""
    runs = [re.split(r"([0-9]+)", part.casefold()) for part in path.parts]
    # The split leaves the runs of digits at the odd positions.
    with_numbers = [[int(run) if at % 2 else run for at, run in enumerate(part)] for part in runs]
    return with_numbers, str(path)


def _folder_keys(path: Path) -> tuple[tuple[str, str | None], ...]:
    """Read a (column, value) pair from each folder in a path that is named like year=2020."""
    pairs = [folder.split("=", 1) for folder in path.parts[:-1] if "=" in folder]
    return tuple(
        (unquote(key), None if value == _HIVE_MISSING else unquote(value)) for key, value in pairs
    )


def _split(whole: Piece) -> Iterator[Piece]:
    """Cut a large Parquet file into pieces between its row groups. Yield any other file whole."""
    if not _is_parquet(Path(whole.file.path)):
        yield whole
        return
    content = open_content(whole.file)
    is_empty_file = not content.head  # The head is the file's first bytes.
    if is_empty_file:
        yield whole
        return
    from fwlearn.tables.sources.parquet import ParquetSource

    source = ParquetSource(content, whole.file)
    row_group_sizes = source.group_sizes
    whole = replace(whole, number_columns=source.number_columns)
    starts = _first_row_groups(row_group_sizes)
    if len(starts) == 1:
        yield whole
        return
    for start, stop in pairwise([*starts, len(row_group_sizes)]):
        name = f"{whole.name} (row groups {start}-{stop - 1})"
        yield replace(whole, name=name, row_groups=range(start, stop))


def _first_row_groups(row_group_sizes: Sequence[int]) -> list[int]:
    """Divide a Parquet file's row groups into pieces, and list the one that starts each piece.

    `row_group_sizes` counts the rows in each. A piece gets about `TUNING.rows_per_piece` rows.
    """
    starts = [0]
    rows_in_piece = 0
    for row_group, size in enumerate(row_group_sizes):
        # Start a new piece if that leaves this one nearer to the target size than going on would.
        if rows_in_piece and rows_in_piece + size / 2 > TUNING.rows_per_piece:
            starts.append(row_group)
            rows_in_piece = 0
        rows_in_piece += size
    return starts
