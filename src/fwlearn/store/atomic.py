"""Write files so that each appears whole or not at all.

Each is first written to a draft, a temporary file in the same folder, which is then renamed.
"""

import os
import shutil
import stat
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from fwlearn.errors import DataError


def write_files(contents: Mapping[str | os.PathLike[str], str | bytes]) -> None:
    """Write each text, or each bytes object, to its path.

    Every file is first written as a draft beside its target, and only then are they moved into
    place. So a failure while writing leaves the old files as they were.
    """
    drafts: dict[Path, Path] = {}
    try:
        for path, content in contents.items():
            data = content.encode() if isinstance(content, str) else content
            requested = Path(path).expanduser()
            with _reporting(requested):
                if _is_stream(requested):  # A stream must be written to, and not replaced.
                    requested.write_bytes(data)
                    continue
                target = requested.resolve()
                drafts[target] = _draft_in(target.parent)
                with _open_like(drafts[target], target) as file:
                    file.write(data)
                    file.flush()
                    os.fsync(file.fileno())
        for target, draft in drafts.items():
            with _reporting(target):
                draft.replace(target)
    finally:
        for draft in drafts.values():
            _remove_if_present(draft)


def check_writable(paths: Iterable[Path]) -> None:
    """Raise a DataError now if writing to any of these paths would fail later.

    The check does not create missing folders. It tests the nearest folder that exists.
    """
    for path in paths:
        with _reporting(path):
            target = path.expanduser().resolve()
            if target.is_dir():
                raise DataError(f"Cannot write {path}: it is a folder.")
            if _is_stream(target):
                continue
            folder = next(parent for parent in target.parents if parent.exists())
            if not folder.is_dir():
                raise DataError(f"Cannot write {path}: {folder} is a file, not a folder.")
            # Permission bits do not show a read-only or full disk, so try it.
            draft = _draft_in(folder)
            try:
                draft.write_bytes(b"\n")
            finally:
                _remove_if_present(draft)


def _draft_in(folder: Path) -> Path:
    """Make up a name for a hidden temporary file in a folder."""
    return folder / f".{uuid.uuid4().hex}.tmp"


def _remove_if_present(draft: Path) -> None:
    """Delete a draft, unless it was never made or has been moved into place."""
    if os.path.lexists(draft):
        draft.unlink()


def _is_stream(path: Path) -> bool:
    """Say whether a path is a device or a pipe, such as /dev/stdout."""
    return path.is_char_device() or path.is_fifo()


@contextmanager
def _open_like(draft: Path, target: Path) -> Iterator[BinaryIO]:
    """Create and open `draft`, a temporary file that will replace `target` once it is written.

    If the target exists, the draft never has wider permissions than the target.
    """
    target_exists = target.is_file()
    mode = 0o600 if target_exists else 0o666
    with open(draft, "xb", opener=lambda path, flags: os.open(path, flags, mode)) as file:
        if target_exists:
            _copy_access(target, draft)
        yield file


def _copy_access(source: Path, draft: Path) -> None:
    """Give a draft the owner, the group and the permissions of another file, as far as allowed."""
    original = source.stat()
    if hasattr(os, "chown"):
        # Only root may give a file away, so the group is first set without the owner.
        for owner in (-1, original.st_uid):
            with suppress(OSError):
                os.chown(draft, owner, original.st_gid)
    # Some network drives have no modes to set. The draft then stays private.
    with suppress(OSError):
        shutil.copystat(source, draft)
        # Another group must not get the access that the original's group had.
        if draft.stat().st_gid != original.st_gid:
            draft.chmod(stat.S_IMODE(original.st_mode) & ~stat.S_IRWXG)


@contextmanager
def _reporting(path: Path) -> Iterator[None]:
    """Turn any error of the operating system into a DataError that names the path."""
    try:
        yield
    except OSError as error:
        raise DataError(f"Cannot write {path}: {error.strerror}.") from error
