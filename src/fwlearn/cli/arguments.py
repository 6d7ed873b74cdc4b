"""Read the strings of a command line as the values that the library takes.

Throughout, `parsed` maps the name of each of a command's options to its value.
"""

import re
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

WILDCARDS = "*?["


def values_of(parsed: dict[str, Any], parameters: Iterable[Parameter]) -> dict[str, Any]:
    """Pick out the values of some of a command's options, as a dictionary by name.

    `parameters` are the options to pick. Any whose value is None is left out.
    """
    names = [parameter.name for parameter in parameters]
    return {name: parsed[name] for name in names if parsed.get(name) is not None}


def file_of(parsed: dict[str, Any]) -> File:
    """Return the command's data file, with the options that say how to read it."""
    reading = values_of(parsed, options.READING)
    for name in ("categorical", "numeric"):
        if name in reading:
            reading[name] = expand_columns(reading[name], None)
    return File(parsed["file"], **reading)


def expand_columns(values: list[str], file: File | None) -> list[str]:
    """Expand the values of an option such as --covariates into a list of column names.

    A value may be a list such as "age,sex", a pattern such as "base_*", or "@FILE" for a text file
    with a name or pattern on each line. Patterns are matched against the columns of the data
    `file`. Text that is itself the name of one of those columns is left as it is.
    """
    columns: list[str] = []
    if file is not None and any(map(_needs_column_names, values)):
        # If this fails, reading the data will give the reason.
        with suppress(DataError):
            columns = column_names(file)

    parts = []
    for value in values:
        parts += [value] if value in columns else value.split(",")
    patterns = []
    for part in map(str.strip, parts):
        if part.startswith("@") and part not in columns:
            patterns += _read_column_list(part[1:])
        else:
            patterns.append(part)
    names = []
    for pattern in patterns:
        if pattern:
            names += _matching_columns(pattern, columns)
    return names


def _needs_column_names(value: str) -> bool:
    """Say whether an option's value can be understood only by knowing the file's column names.

    A wildcard must be matched against the names. An @, or a comma followed by a space, is
    ambiguous: it may have its special meaning, or it may be part of a name such as "weight, kg".
    """
    return ", " in value or "@" in value or _has_wildcard(value)


def _has_wildcard(text: str) -> bool:
    return any(wildcard in text for wildcard in WILDCARDS)


def _read_column_list(path: str) -> list[str]:
    """Read a file that has one name or pattern to a line, and skip any blank lines."""
    try:
        text = Path(path).expanduser().read_text(encoding="utf-8-sig")
    except (OSError, UnicodeDecodeError) as error:
        raise DataError(f"Cannot read the list of columns {path}: {error}") from error
    lines = [line.strip() for line in text.splitlines() if line.strip()]
    if not lines:
        raise DataError(f"The list of columns {path} is empty.")
    return lines


def _matching_columns(pattern: str, columns: list[str]) -> list[str]:
    """Return the columns that match a pattern such as "base_*".

    A name with no wildcard is returned as it is, without checking that such a column exists.
    """
    if pattern in columns or not columns or not _has_wildcard(pattern):
        return [pattern]
    matches = [name for name in columns if fnmatchcase(name, pattern)]
    if not matches:
        raise DataError(f"The pattern {pattern!r} matches none of the {len(columns):,} columns.")
    return matches


def labels_of_columns(pairs: list[str], file: File) -> dict[str, Any]:
    """Read the values of --labels, each of which is COLUMN=TEXT or COLUMN[LEVEL]=TEXT.

    The result is the argument `labels` of `fw.fit`. It maps a column to its text or, if any of its
    levels were labelled, to a pair: its text (or None), and a dictionary of its levels' texts.
    """
    titles = {}
    level_titles: dict[str, dict[str, str]] = {}
    for pair in pairs:
        if "=" not in pair:
            raise DataError(f"--labels takes COLUMN=TEXT, such as 'wt=weight (kg)', not {pair!r}.")
        name, text = pair.split("=", 1)
        of_level = re.fullmatch(r"(.+)\[(.+)\]", name)
        if of_level and name not in column_names(file):
            level_titles.setdefault(of_level[1], {})[of_level[2]] = text
        else:
            titles[name] = text
    return titles | {name: (titles.get(name), levels) for name, levels in level_titles.items()}


def known_probabilities(text: str) -> Any:
    """Parse --propensity-model: one number or column, or a list of ARM=PROBABILITY pairs."""
    pairs = [part.rpartition("=") for part in text.split(",")]
    if len(pairs) < 2 or not all(arm for arm, _, _ in pairs):
        return number_or_text(text)
    return {arm.strip(): number_or_text(probability.strip()) for arm, _, probability in pairs}


def points(values: list[str] | None, by: list[str], flag: str) -> Any:
    """Parse the values of --at or --contrast into the points at which to evaluate the curve.

    The result maps each `by` column to a list, and the lists together hold every combination of the
    values given. So "age=30,45" and "sex=f" give {"age": ["30", "45"], "sex": ["f", "f"]}. The
    result is a `File` for "@FILE", and None if there are no values.

    flag: the option's name, for error messages.
    """
    if not values:
        return None
    if values[0].startswith("@"):
        return File(values[0][1:])
    by_column: dict[str, list[str]] = {}
    for value in values:
        name, text = _column_and_values(value, by, flag)
        by_column.setdefault(name, []).extend(part.strip() for part in text.split(","))
    for name in by:
        if name not in by_column:
            raise DataError(f"{flag} needs a value of {name!r} too: add {flag} {name}=...")
    combinations = list(product(*by_column.values()))
    return {
        name: [combination[position] for combination in combinations]
        for position, name in enumerate(by_column)
    }


def _column_and_values(value: str, by: list[str], flag: str) -> tuple[str, str]:
    """Split "age=30,45" into its column and its values.

    The column need not be named if `by` has only one.
    """
    for name in by:
        if value.startswith(f"{name}="):
            return name, value.removeprefix(f"{name}=")
    if len(by) == 1:
        return by[0], value
    # If `by` is empty, the message asks for --by itself.
    needed = " ".join(f"{flag} {name}=..." for name in by) or "--by"
    raise DataError(f"{flag} {value!r} does not say which column it is for. It needs {needed}.")


def number_or_text(text: str, kind: type = float) -> Any:
    """Read a text as a number of this kind, or return it unchanged if it is not one."""
    try:
        return kind(text)
    except ValueError:
        return text


def integer_number_or_text(text: str) -> Any:
    """Read a text as an integer if it is one, or else as a float, or return it unchanged."""
    digits = text.strip().removeprefix("-")
    return int(text) if digits.isdecimal() else number_or_text(text)
