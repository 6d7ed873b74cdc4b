"""Where an answer goes: standard output, and the folder of --out."""

import os
import sys
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from pathlib import Path

from fwlearn.errors import DataError
from fwlearn.present.text import printable
from fwlearn.store.atomic import check_writable, write_files


def check_folder(folder: str | None, names: Iterable[str]) -> None:
    """Before the fit, which may be long."""
    if folder:
        check_writable(Path(folder, name) for name in names)


def show(text: str, end: str = "\n") -> None:
    try:
        print(text, end=end, flush=True)
    except OSError as error:
        # Python would try the buffer again on leaving, and print a second complaint.
        with suppress(OSError), open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), sys.stdout.fileno())
        if not isinstance(error, BrokenPipeError):  # a reader such as `head` has seen enough
            raise DataError(f"Cannot write to standard output: {error.strerror}.") from error


def deliver(
    text: str,
    folder: str | None,
    files: Callable[[], Mapping[str, str | bytes]],
    possible: Iterable[str] = (),
) -> None:
    """Print the answer and save it, so that either survives the failure of the other.

    possible: the files that some run might write, which could be taken for this one's.
    """
    try:
        show(text)
    finally:
        if folder:
            _write(folder, files(), possible)


def _write(folder: str, files: Mapping[str, str | bytes], possible: Iterable[str]) -> None:
    path = Path(folder).expanduser()
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise DataError(f"Cannot make the folder {folder}: {error.strerror}.") from error
    write_files({path / name: content for name, content in files.items()})
    print("Wrote " + ", ".join(printable(str(path / name)) for name in files), file=sys.stderr)
    if stale := [name for name in possible if name not in files and (path / name).exists()]:
        print(
            f"Warning: left from an earlier run, and not of this fit: {', '.join(stale)}.",
            file=sys.stderr,
        )
