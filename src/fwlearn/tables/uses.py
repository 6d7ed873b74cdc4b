"""Work out which columns the user's options `missing`, `categorical` and `numeric` apply to."""

import difflib
from collections.abc import Callable

from fwlearn.errors import DataError
from fwlearn.tables.file import File
from fwlearn.tables.names import find_column
from fwlearn.tables.sources.base import Source
from fwlearn.tables.spelling import casefolded, quote
from fwlearn.tables.typed.context import Use


def uses_of(source: Source, notify: Callable[[str], None]) -> Callable[[int], Use]:
    """Match the user's options `missing`, `categorical` and `numeric` to a source's columns.

    Return a function that takes a column's position, and gives a `Use` with the options that apply
    to it. `notify` is called with a message about each guess at what an option means.
    """
    file = source.file or File("")
    categorical, numeric = (
        {find_column(source, name, notify) for name in names}
        for names in (file.categorical, file.numeric)
    )
    # Each pair is a column's position and a missing-value code, such as "-99". The position is None
    # if the code applies to every column.
    placed_codes = [_place_of_missing_code(source, entry, notify) for entry in file.missing]
    return lambda position: Use(
        listed_as_categorical=position in categorical,
        listed_as_numeric=position in numeric,
        missing_codes=tuple(code for place, code in placed_codes if place in (None, position)),
        named_in_missing=any(place == position for place, _ in placed_codes),
    )


def _place_of_missing_code(
    source: Source, entry: str | tuple[str, str], notify: Callable[[str], None]
) -> tuple[int | None, str]:
    """Parse one entry of the option `missing` into a column's position and a missing-value code.

    The entries "age=99" and ("age", "99") both give the position of age, and "99". An entry that
    names no column, such as "-99", applies to all columns, and its position is None.
    """
    if isinstance(entry, tuple):
        return find_column(source, entry[0], notify), entry[1]
    name, equals, text = entry.partition("=")
    if not equals:
        return None, entry
    headers = {casefolded(header): header for header in source.headers if header}
    if casefolded(name) in headers:
        return find_column(source, name, notify), text
    # No column has that name. The whole entry may be a missing-value code that contains "=", such
    # as "-9=refused". But if it starts with a letter, it may instead be a misspelt column name.
    if name[:1].isalpha():
        if nearest := difflib.get_close_matches(casefolded(name), headers, n=1):
            raise DataError(
                f"The option missing has {quote(entry)}, but there is no column {quote(name)} in "
                f"{source.title}. Did you mean {quote(headers[nearest[0]])}?"
            )
        # "A spelling of a gap" is the messages' term for a missing-value code.
        notify(
            f"Took {quote(entry)} as a spelling of a gap, since no column is called {quote(name)}."
        )
    return None, entry
