"""Send an answer to standard output, and to the folder that --out names."""

import os
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from fwlearn.errors import DataError, FitWarning
from fwlearn.present.text import printable
from fwlearn.store.atomic import check_writable, write_files


def check_folder(folder: str | None, names: Iterable[str]) -> None:
    """Check that the named files could be written in the folder, before a fit that may be long."""
    if folder:
        check_writable(Path(folder, name) for name in names)


def show(text: str, end: str = "\n") -> None:
    """Print text to standard output, and raise a `DataError` if it cannot be written.

    A closed pipe is not an error, since it only means that a reader such as `head` has finished.
    """
    try:
        print(text, end=end, flush=True)
    except OSError as error:
        # At exit Python would try again to write the buffered text, and print a second error.
        # Pointing standard output at the null device prevents that.
        with suppress(OSError), open(os.devnull, "w") as null_device:
            os.dup2(null_device.fileno(), sys.stdout.fileno())
        if not isinstance(error, BrokenPipeError):  # A reader such as `head` has seen enough.
            raise DataError(f"Cannot write to standard output: {error.strerror}.") from error


def print_and_save(
    text: str,
    folder: str | None,
    make_files: Callable[[], Mapping[str, str | bytes]],
    possible_names: Iterable[str] = (),
) -> None:
    """Print the answer and save its files. The files are saved even if the printing fails.

    folder: the value of --out, or None to save nothing.
    make_files: a function that returns each file's contents under its name. It is called only if
        there is a folder.
    possible_names: the names of all the files that any run might write. If the folder has one that
        this run did not write, the user is warned that it is left from an earlier run.
    """
    try:
        show(text)
    finally:
        if folder:
            _save(folder, make_files(), possible_names)


def _save(folder: str, files: Mapping[str, str | bytes], possible_names: Iterable[str]) -> None:
    """Write the files in the folder, and warn if it also holds stale output from an earlier run.

    files: the contents of each file to write, by the file's name.
    possible_names: every file name that the command can write. A file is stale if it has one of
        these names but is not among `files`.
    """
    path = Path(folder).expanduser()
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise DataError(f"Cannot make the folder {folder}: {error.strerror}.") from error
    write_files({path / name: content for name, content in files.items()})
    print("Wrote " + ", ".join(printable(str(path / name)) for name in files), file=sys.stderr)
    stale = [name for name in possible_names if name not in files and (path / name).exists()]
    if stale:
        print(
            f"Warning: left from an earlier run, and not of this fit: {', '.join(stale)}.",
            file=sys.stderr,
        )


@contextmanager
def plain_warnings(with_fit_warnings: bool) -> Iterator[None]:
    """Catch the warnings raised in a block, and print each once, without Python's file and line.

    with_fit_warnings: whether to print those of class `FitWarning` too. Pass False if a summary
        will be printed, because the summary already lists them.
    """
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FitWarning)
        yield
    messages = [
        str(warning.message)
        for warning in caught
        if with_fit_warnings or not issubclass(warning.category, FitWarning)
    ]
    for message in dict.fromkeys(messages):
        print(f"Warning: {printable(message)}", file=sys.stderr)
