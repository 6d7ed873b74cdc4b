"""Find the column or sheet that the user named, allowing for differences of case and spacing."""

import difflib
from collections.abc import Callable

from fwlearn.errors import DataError
from fwlearn.tables.file import option
from fwlearn.tables.sources.base import Source
from fwlearn.tables.spelling import casefolded, quote, quote_some, tidy


def find_column(source: Source, name: str, notify: Callable[[str], None]) -> int:
    """Return the position of the column called `name`, or raise an error if none or several match.

    Without an exact match, surrounding spaces are ignored, and then case and extra spaces too.
    `notify` is called with a message for the user if the match is not exact.
    """
    headers = source.headers
    if headers.count(name) == 1:
        return headers.index(name)
    for simplify in (tidy, casefolded):
        wanted = simplify(name)
        matches = [at for at, header in enumerate(headers) if simplify(header) == wanted]
        if len(matches) == 1:
            notify(f"Took {quote(name)} to mean the column {quote(headers[matches[0]])}.")
            return matches[0]
        if matches:
            places = " and ".join(f"{quote(headers[at])} (column {at + 1})" for at in matches[:5])
            raise DataError(
                f"The name {quote(name)} fits more than one column of {source.title}: {places}. "
                "Give the exact name, or rename the duplicates."
            )
    raise DataError(_unknown_column(source, name))


def _unknown_column(source: Source, name: str) -> str:
    """Write the error message for a name that matches no column, with any similar names."""
    named = {casefolded(header): header for header in source.headers if header}
    message = f"There is no column {quote(name)} in {source.title}."
    if nearest := difflib.get_close_matches(casefolded(name), named, n=3):
        return f"{message} Did you mean {' or '.join(quote(named[key]) for key in nearest)}?"
    return f"{message} Its columns are {quote_some(list(named.values()), 20)}.{source.header_hint}"


def find_sheet(names: list[str], wanted: str | int, title: str) -> str:
    """Pick the sheet that the user `wanted`, by its name or by its position counting from 1.

    `names` lists the workbook's sheets, and `title` is the workbook's name in an error message.
    """
    if isinstance(wanted, str):
        if wanted in names:
            return wanted
        for name in names:
            if casefolded(name) == casefolded(wanted):
                return name
    if str(wanted).isdecimal() and 1 <= int(wanted) <= len(names):
        return names[int(wanted) - 1]
    raise DataError(
        f"There is no sheet {wanted!r} in {title}. Give one of {quote_some(names)}, or "
        f"a position from 1, as in {option('sheet', 1)}."
    )
