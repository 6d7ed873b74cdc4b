"""Command-line strings as the library's arguments."""

from collections.abc import Iterable
from contextlib import suppress
from fnmatch import fnmatchcase
from inspect import Parameter
from itertools import product
from pathlib import Path
from typing import Any

from fwlearn.cli import options
from fwlearn.errors import DataError
from fwlearn.tables import File, column_names


def take(given: dict[str, Any], parameters: Iterable[Parameter]) -> dict[str, Any]:
    return {p.name: given[p.name] for p in parameters if given.get(p.name) is not None}


def file_of(given: dict[str, Any]) -> File:
    reading = take(given, options.READING)
    for field in reading.keys() & {"categorical", "numeric"}:
        reading[field] = names(reading[field], None)
    return File(given["file"], **reading)


def names(values: list[str], file: File | None) -> list[str]:
    """Split at commas, read @files and expand patterns, unless the whole is a column's name."""
    columns: list[str] = []
    if file is not None and any(", " in value or set("*?[@") & set(value) for value in values):
        # If this fails, reading the data will give the reason.
        with suppress(DataError):
            columns = column_names(file)
    parts = [part.strip() for v in values for part in ([v] if v in columns else v.split(","))]
    listed = [name for part in parts for name in ([part] if part in columns else _from_file(part))]
    return [name for pattern in listed if pattern for name in _matching(pattern, columns)]


def _from_file(part: str) -> list[str]:
    """One name or pattern to a line."""
    if not part.startswith("@"):
        return [part]
    try:
        lines = Path(part[1:]).expanduser().read_text(encoding="utf-8-sig").splitlines()
    except (OSError, UnicodeDecodeError) as error:
        raise DataError(f"Cannot read the list of columns {part[1:]}: {error}") from error
    if not any(line.strip() for line in lines):
        raise DataError(f"The list of columns {part[1:]} is empty.")
    return [line.strip() for line in lines]


def _matching(pattern: str, columns: list[str]) -> list[str]:
    if pattern in columns or not columns or not set("*?[") & set(pattern):
        return [pattern]
    matches = [name for name in columns if fnmatchcase(name, pattern)]
    if not matches:
        raise DataError(f"The pattern {pattern!r} matches none of the {len(columns):,} columns.")
    return matches


def labels_of_columns(pairs: list[str]) -> dict[str, str]:
    if odd := [pair for pair in pairs if "=" not in pair]:
        raise DataError(f"--labels takes COLUMN=TEXT, such as 'wt=weight (kg)', not {odd[0]!r}.")
    return dict(pair.split("=", 1) for pair in pairs)


def chances(text: str) -> Any:
    """One number or column, or one for each arm."""
    pairs = [part.rpartition("=") for part in text.split(",")]
    if len(pairs) < 2 or not all(arm for arm, _, _ in pairs):
        return number_or_text(text)
    return {arm.strip(): number_or_text(chance.strip()) for arm, _, chance in pairs}


def points(values: list[str] | None, by: list[str], flag: str) -> Any:
    """Every combination of the values given for each `by` column, or a file of points."""
    if not values:
        return None
    if values[0].startswith("@"):
        return File(values[0][1:])
    axes: dict[str, list[str]] = {}
    for value in values:
        name = next((name for name in by if value.startswith(f"{name}=")), None)
        if name is None and len(by) != 1:
            needed = " ".join(f"{flag} {name}=..." for name in by) or "--by"
            raise DataError(
                f"{flag} {value!r} does not say which column it is for. It needs {needed}."
            )
        own = value if name is None else value[len(name) + 1 :]
        axes.setdefault(name or by[0], []).extend(part.strip() for part in own.split(","))
    if lacking := [name for name in by if name not in axes]:
        raise DataError(f"{flag} needs a value of {lacking[0]!r} too: add {flag} {lacking[0]}=...")
    return dict(zip(axes, map(list, zip(*product(*axes.values()), strict=True)), strict=True))


def number_or_text(text: str, kind: type = float) -> Any:
    try:
        return kind(text)
    except ValueError:
        return text


def whole_or_number(text: str) -> Any:
    return int(text) if text.strip().removeprefix("-").isdecimal() else number_or_text(text)
