"""Read dates as days since 1970-01-01."""

import datetime as dt
import re
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from fwlearn.tables.file import option
from fwlearn.tables.tuning import TUNING
from fwlearn.tables.typed.context import Context
from fwlearn.tables.typed.spellings import Spellings, matches

_TICKS_PER_DAY = {"s": 86_400, "ms": 86_400 * 10**3, "us": 86_400 * 10**6, "ns": 86_400 * 10**9}
_EPOCH = dt.datetime(1970, 1, 1)
# Not from `calendar`, whose names follow the locale.
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = (
    "jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?"
    "|sep(?:t|tember)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?"
)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_TIME = (
    r"(?:(?:[T:]|,? +)(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?([ap]m)?"
    r" ?(Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)?)?"
)
# Each form has three fields, in the order named beside it; None where the text does not tell.
_FORMS = (
    (r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)", "ymd"),
    (rf"(\d{{4}})[-/ ]({_MONTH})[-/ ](\d\d?)", "ymd"),
    (r"(\d\d?)[-/.](\d\d?)[-/.](\d{4})", None),
    (r"(\d\d?)/(\d\d?)/(\d\d)", None),
    (r"(\d\d)[-.](\d\d)[-.](\d\d)", None),
    (rf"{_WEEKDAY}(\d\d?)(?:st|nd|rd|th|\.)?[-/ ]?({_MONTH})[.,]?[-/ ]?(\d{{4}}|\d\d)", "dmy"),
    (rf"{_WEEKDAY}({_MONTH})\.?[-/ ](\d\d?)(?:st|nd|rd|th)?,?[-/ ](\d{{4}}|\d\d)", "mdy"),
)
_PATTERNS = [(re.compile(form + _TIME, re.IGNORECASE | re.ASCII), order) for form, order in _FORMS]
_ANY_FORM = f"(?i)(?:{'|'.join(form for form, _ in _FORMS)}){_TIME}"
_ORDER_NAMES = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


class _Written(NamedTuple):
    """This is a date that has been cut into its parts, which are still text.

    fields: the day, month and year, in the order in which they were written.
    order: that order, such as "dmy", or None if the form does not show it, as in 01/02/2024.
    time: the hours, minutes, seconds, am or pm, and time zone, with None for any that is absent.
    """

    fields: tuple[str, ...]
    order: str | None
    time: tuple[str | None, ...]


def days_from_arrow(cells: pa.Array) -> NDArray[np.float64]:
    """Convert Arrow dates, timestamps or durations to days. Zoned times count in UTC."""
    if pa.types.is_date(cells.type):
        cells = cells.cast(pa.timestamp("ms"))
    per_day = _TICKS_PER_DAY[cells.type.unit]
    # Whole days are split off first, so that every unit rounds to the same float.
    whole, rest = np.divmod(cells.cast(pa.int64()).fill_null(0).to_numpy(), per_day)
    return np.where(cells.is_null().to_numpy(zero_copy_only=False), np.nan, whole + rest / per_day)


def looks_like_date(texts: pa.Array) -> NDArray[np.bool_]:
    """Return whether each text has the form of a date. It may still be an impossible one."""
    return matches(texts, _ANY_FORM)


def read_dates(spellings: Spellings, context: Context) -> NDArray[np.float64]:
    """Convert each of a column's distinct texts (`spellings`) to days since 1970-01-01.

    Every text must look like a date. The user is told of any guess, such as that 13/02/24 has its
    day first.
    """
    # Arrow reads ISO dates quickly. A failing cast is slow, so a few cells are tried first.
    for iso in (pa.timestamp("us"), pa.timestamp("us", "UTC")):
        try:
            spellings.texts[: TUNING.trial_cells].cast(iso)
            return days_from_arrow(spellings.texts.cast(iso))
        except pa.ArrowInvalid:
            continue
    written = [_take_apart(text) for text in spellings.texts.to_pylist()]
    # An order is a text such as "dmy", for day, month and year.
    days_by_order = {
        order: np.array([_days(date, order) for date in written])
        for order in _orders_to_try(written, spellings, context)
    }
    order = _choose_order(days_by_order, spellings, context)
    context.reading.date_order_used = order
    _report_guesses(written, order, spellings, context)
    return days_by_order[order]


def _report_guesses(
    written: list[_Written], order: str, spellings: Spellings, context: Context
) -> None:
    """Tell the user of any guess at the order of day and month, the century or the time zone.

    written: each of the column's distinct texts (`spellings`), cut into its parts.
    order: the order, such as "dmy", that was used for dates whose form does not show one.
    """
    has_unknown_order = np.array([date.order is None for date in written])
    if has_unknown_order.any() and context.date_order is None:
        example = spellings.cite(has_unknown_order, context)
        context.notice(f"has dates like {example}: read {_ORDER_NAMES[order]}.")
    years = (date.fields[(date.order or order).index("y")] for date in written)
    if any(len(year) == 2 for year in years):
        context.notice(
            f"has two-digit years: read as {TUNING.first_two_digit_year} to "
            f"{TUNING.first_two_digit_year + 99}. Write four digits if that is wrong."
        )
    # The last part of a time is its zone.
    if len({date.time[-1] is None for date in written}) > 1:
        context.notice("has times with and without a time zone: read the latter as UTC.")


def _take_apart(text: str) -> _Written:
    """Cut a text that looks like a date into its parts, by the first pattern that fits it."""
    match, order = next(
        (match, order) for pattern, order in _PATTERNS if (match := pattern.fullmatch(text))
    )
    return _Written(fields=match.groups()[:3], order=order, time=match.groups()[3:])


def _orders_to_try(written: list[_Written], spellings: Spellings, context: Context) -> list[str]:
    """List the orders of day, month and year, such as "dmy", that the dates might be in."""
    if context.date_order:
        return [context.date_order]
    if all(date.order for date in written):
        # Every date shows its own order, so "ymd" is only a placeholder.
        return ["ymd"]
    # A two-digit year may come first only if some date is written like 24-01-02.
    year_may_lead = matches(spellings.texts, r"\d\d-\d\d-\d\d(?:\D.*)?").any()
    return ["dmy", "mdy", "ymd"] if year_may_lead else ["dmy", "mdy"]


def _choose_order(
    readings: dict[str, NDArray[np.float64]], spellings: Spellings, context: Context
) -> str:
    """Choose the order of day, month and year under which every date is valid.

    `readings` holds the dates as read in each order, with NaN for an impossible one. It is an error
    if no order is valid, or if two valid orders give different dates.
    """
    valid = [order for order, days in readings.items() if not np.isnan(days).any()]
    if not valid:
        closest = min(readings, key=lambda order: spellings.counts[np.isnan(readings[order])].sum())
        how = (
            f" when read {_ORDER_NAMES[closest]}" if len(readings) > 1 or context.date_order else ""
        )
        raise context.error(
            f"has {spellings.cite(np.isnan(readings[closest]), context)}, which is not a valid "
            f"date{how}. Correct it or, if these are not dates, {context.categorical_remedy}."
        )
    differs = np.logical_or.reduce([readings[order] != readings[valid[0]] for order in valid])
    if differs.any():
        choices = " or ".join(option("date_order", order) for order in valid)
        remedy = f"Give {choices}." if context.source.file else "Write dates as 2024-01-31."
        raise context.error(
            f"is ambiguous: {spellings.cite(differs, context)} could be "
            f"{' or '.join(_ORDER_NAMES[order] for order in valid)}. {remedy}"
        )
    return valid[0]


def _days(date: _Written, order: str) -> float:
    """Convert one written date to days since 1970-01-01, or to NaN if there is no such date.

    `order`, such as "dmy", is used if the date's own form does not show the order of its parts.
    """
    fields = dict(zip(date.order or order, date.fields, strict=True))
    year = int(fields["y"])
    if len(fields["y"]) == 2:
        year = TUNING.first_two_digit_year + (year - TUNING.first_two_digit_year) % 100
    month = (
        int(fields["m"]) if fields["m"].isdigit() else _MONTHS.index(fields["m"][:3].lower()) + 1
    )
    hours, minutes, seconds, am_or_pm, zone = date.time
    hour, second = int(hours or 0), float((seconds or "0").replace(",", "."))
    if second >= 61 or (am_or_pm and hour > 12):
        return np.nan
    if am_or_pm:
        hour = hour % 12 + 12 * (am_or_pm.lower() == "pm")
    try:
        elapsed = dt.datetime(year, month, int(fields["d"]), hour, int(minutes or 0)) - _EPOCH
    except ValueError:
        return np.nan
    elapsed += dt.timedelta(seconds=second, minutes=-_minutes_east(zone))
    return elapsed.days + elapsed % dt.timedelta(days=1) / dt.timedelta(days=1)


def _minutes_east(zone: str | None) -> int:
    """Return how many minutes a zone such as "+05:30" is ahead of UTC, or 0 if it has no sign."""
    if not zone or zone[0] not in "+-":
        return 0
    minutes = 60 * int(zone[1:3]) + int(zone[3:].lstrip(":") or 0)
    return minutes if zone[0] == "+" else -minutes
