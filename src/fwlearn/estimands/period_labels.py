"""Read periods that are written as text, such as 2020Q1, Jan 2020, 2019/20 or FY2020.

A quarter, a month or a week becomes its first day. A financial year, such as FY2020, becomes that
year's number. A *season* spans two years, as 2019/20 does, and becomes the first.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import date, timedelta
from typing import Literal

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.errors import DataError
from fwlearn.tables import Column
from fwlearn.tables.spelling import quote_some

TimeKind = Literal["number", "date"]
# A reader gives a label's time, as a number or in days since 1970, or None if it cannot read it.
Reader = Callable[[str], float | None]

EPOCH = date(1970, 1, 1)
MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july", "august"),
    *("september", "october", "november", "december"),
)
NEVER = ("never", "never treated", "none", "no", "inf", "infinity")
FIRST_YEAR_OF_1900S = 69  # As in POSIX, the year 69 is 1969 and the year 68 is 2068.
YEAR = r"(?P<year>\d{4})"
SEPARATOR = r"[\s\-_/:.,]*"


def _fields(label: str, *patterns: str) -> dict[str, str] | None:
    """Match a label to the first regular expression that fits, and return its named groups."""
    for pattern in patterns:
        match = re.fullmatch(pattern, label.strip(), re.IGNORECASE)
        if match:
            return match.groupdict()
    return None


def _first_day(label: str) -> float | None:
    """Read a day, a week, a month, a quarter or a half-year as its first day.

    The result is in days since 1970, or None if the label is none of these.
    """
    try:
        day = _day(label) or _week(label) or _month(label) or _part_of_year(label)
    except ValueError:  # There is no such date, as in month 13.
        return None
    return None if day is None else float((day - EPOCH).days)


def _day(label: str) -> date | None:
    """Read a date such as 2020-01-31, or return None."""
    return date.fromisoformat(label.strip()) if _fields(label, r"\d{4}-\d\d-\d\d") else None


def _week(label: str) -> date | None:
    """Read an ISO week such as 2020-W05 as its Monday, or return None."""
    fields = _fields(label, rf"{YEAR}{SEPARATOR}W(?P<week>\d\d?)")
    return date.fromisocalendar(int(fields["year"]), int(fields["week"]), 1) if fields else None


def _month(label: str) -> date | None:
    """Read a month such as 2020-01, 2020M1 or Jan 2020 as its first day.

    Return None if the label has none of these forms. Raise ValueError if it has the form but names
    no month, as with 2020-13 or Foo 2020.
    """
    number = r"(?P<month>\d\d?)"
    fields = _fields(label, rf"{YEAR}(?:[-/]|{SEPARATOR}M){number}", rf"{number}[-/]{YEAR}")
    if fields:
        # `date` raises the ValueError for a month such as 13.
        return date(int(fields["year"]), int(fields["month"]), 1)
    name = r"(?P<month>[a-z]{3,9})"
    fields = _fields(label, name + SEPARATOR + YEAR, YEAR + SEPARATOR + name)
    if not fields:
        return None
    is_named_month = [month.startswith(fields["month"].lower()) for month in MONTHS]
    month_number = is_named_month.index(True) + 1  # This raises ValueError if no month matches.
    return date(int(fields["year"]), month_number, 1)


def _part_of_year(label: str) -> date | None:
    """Read a quarter (2020Q1) or half-year (2020H1, 2020S1) as its first day, or return None."""
    part = r"(?P<letter>[QHS])(?P<part>[1-4])"
    fields = _fields(
        label,
        f"(?:FY)?{SEPARATOR}{YEAR}{SEPARATOR}{part}",
        f"{part}{SEPARATOR}(?:FY)?{SEPARATOR}{YEAR}",
    )
    if not fields:
        return None
    months_in_part = 3 if fields["letter"].upper() == "Q" else 6
    return date(int(fields["year"]), (int(fields["part"]) - 1) * months_in_part + 1, 1)


def _financial_year_or_season(label: str) -> float | None:
    """Read a financial year, such as FY2020, or a season, such as 2019/20, as its first year."""
    fields = _fields(label, rf"FY{SEPARATOR}(?P<year>\d\d|\d{{4}})")
    if fields:
        return float(_in_full(float(fields["year"])))
    fields = _fields(label, rf"(?:FY)?\s*{YEAR}[-/\u2013](?P<next>\d\d|\d{{4}})")
    is_season = fields and str(int(fields["year"]) + 1).endswith(fields["next"])
    return float(fields["year"]) if fields and is_season else None


def _in_full(years: Array | float) -> Array:
    """Add the century to any year of two digits, so that FY99 comes before FY00."""
    century = np.where(np.less(years, FIRST_YEAR_OF_1900S), 2000, 1900)
    return np.where(np.less(years, 100), century + years, years)


def _plain_year(label: str) -> float | None:
    """Read a year that is written as a plain number. Return None unless the number is positive.

    A year below 100 is given a century, so "20" is 2020 and "98" is 1998.
    """
    year = _number(label)
    return float(_in_full(year)) if year is not None and year > 0 else None


def _number(label: str) -> float | None:
    try:
        return float(label)
    except ValueError:
        return None


def cohort_as_time(label: object) -> object:
    """Convert a cohort's label, such as 2020Q1 or FY2020, to a date in ISO form or a year.

    Any other value is returned as it is.
    """
    if not isinstance(label, str):
        return label
    days_since_epoch = _first_day(label)
    if days_since_epoch is not None:
        return (EPOCH + timedelta(days_since_epoch)).isoformat()
    year = _financial_year_or_season(label)
    return label if year is None else int(year)


def read_periods(time: Column, start: Column | None) -> dict[str, Column]:
    """Convert any text in the columns of periods and of first treatment to numbers or dates.

    `time` holds each row's period. `start`, if given, holds the period in which the row's unit was
    first treated. The result holds the converted columns under their names.
    """
    # A reader is a function that parses one label. The starts are parsed to match the times.
    kind: TimeKind
    start_readers: list[Reader]
    columns = {}
    if _has_words(time):
        kind, reader = _reader_of(time)
        columns[time.name] = _with_times(time, kind, [reader(label) for label in time.levels])
        start_readers = [reader]
        if reader is _financial_year_or_season:
            # The times are like FY2020, and a start may also be written as a plain 2020.
            start_readers.append(_plain_year)
    elif time.kind == "date":
        kind = "date"
        start_readers = [_first_day]
    else:
        kind = "number"
        start_readers = [_number, _financial_year_or_season]
    if start is not None:
        columns[start.name] = _converted_starts(start, time.name, kind, start_readers)
    return columns


def _converted_starts(
    start: Column, time_name: str, kind: TimeKind, readers: Sequence[Reader]
) -> Column:
    """Convert the column that says when each unit was first treated to the scale of the periods.

    time_name: the name of the column of periods, for an error message.
    kind: whether the periods are numbers or dates.
    readers: the functions that may parse a label, in the order in which to try them.
    """
    if not _has_words(start):
        # An infinite start means never, as a blank one does.
        values = np.where(start.values == np.inf, np.nan, start.values)
        # `_plain_year` is among the readers only if the periods are like FY2020 or 2019/20.
        periods_are_years = _plain_year in readers
        # In a categorical column, `values` are positions among the levels, and are not years.
        is_categorical = bool(start.levels)
        if periods_are_years and not is_categorical:
            # Expand a two-digit year, so that 20 becomes 2020. Leave 0 or less, which means never.
            values = np.where(values > 0, _in_full(values), values)
        return replace(start, values=values)
    starts = [_read_start(label, readers) for label in start.levels]
    unread = [label for label, value in zip(start.levels, starts, strict=True) if value is None]
    if unread:
        raise DataError(
            f"The starts in {start.name!r} must be written as the times in {time_name!r} are, but "
            f"it holds {quote_some(unread)}. Leave a start blank for never."
        )
    return _with_times(start, kind, starts)


def _has_words(column: Column) -> bool:
    """Say whether any of a column's labels cannot be read as a number."""
    if column.level_amounts and not np.isnan(column.level_amounts).any():
        return False
    return any(_number(label) is None for label in column.levels)


def _reader_of(time: Column) -> tuple[TimeKind, Reader]:
    """Choose a parser that reads every label of a time column, or raise an error.

    The result is the kind of time that the parser gives, "date" or "number", and the parser.
    """

    def reads_all(reader: Reader) -> bool:
        return all(reader(label) is not None for label in time.levels)

    # 2011-12 may be December 2011, or a season that spans two years. It is taken as a season only
    # if there are other labels, and they can all be seasons too.
    are_seasons = len(time.levels) > 1 and reads_all(_financial_year_or_season)
    if reads_all(_first_day) and not are_seasons:
        return "date", _first_day
    if reads_all(_financial_year_or_season):
        return "number", _financial_year_or_season
    if time.order:
        # An ordered category's labels are numbered 1, 2, 3 and so on, by looking them up.
        return "number", {label: float(place) for place, label in enumerate(time.order, 1)}.get
    unread = [label for label in time.levels if _first_day(label) is None]
    raise DataError(
        f"The time {time.name!r} must hold numbers or dates, or periods such as 2020Q1, "
        f"2020-01, Jan 2020, 2019/20 or FY2020, but holds {quote_some(unread)}. Rewrite them, or "
        "make the column an ordered category."
    )


def _read_start(label: str, readers: Sequence[Reader]) -> float | None:
    """Parse the label of the period in which a unit's treatment starts.

    The result is the time from the first of `readers` that can parse the label. An infinite time
    becomes NaN, which means never treated.

    If no reader can parse the label, a word such as "never" gives NaN, and so does a number that is
    0 or less. Any other label gives None.
    """
    for reader in readers:
        time = reader(label)
        if time is not None:
            return time if np.isfinite(time) else np.nan
    number = _number(label)
    means_never = label.strip().lower() in NEVER or (number is not None and number <= 0)
    return np.nan if means_never else None


def _with_times(column: Column, kind: TimeKind, times: Sequence[float | None]) -> Column:
    """Convert a column of labels, such as 2020Q1, to a column of numbers or dates.

    `times` holds the time that each of the column's levels stands for, in the same order.
    """
    # A missing value gets the code after the last label, which picks the NaN that is appended.
    codes = np.nan_to_num(column.values, nan=len(times)).astype(int)
    values = np.array([*times, np.nan], float)[codes]
    return Column(column.name, kind, values, made_missing=column.made_missing, title=column.title)
