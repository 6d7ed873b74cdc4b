"""Read follow-up as clinics record it: dates, durations, blanks, and flags for "no event"."""

import datetime as dt
import re
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from fwlearn.core.arrays import Array
from fwlearn.errors import DataError
from fwlearn.estimands.tuning import TUNING
from fwlearn.tables import Column
from fwlearn.tables.axis import labels_of

BLANK = "(blank)"  # This is the label of an event column's missing values.
_NAME_SAYS_NO_EVENT = re.compile(
    r"cnsr|cens(?!us|e)|alive|living|surviv(?!al\w)|free(?![zd])|^not?_|(^|_)(cen|ltfu)($|_)"
    r"|(^|_)no[nt]?_?(event|dead|death|died)|lost_?to"
)
# Names such as uncensored or survival_event match the pattern above, but mean the opposite.
_NAME_SAYS_EVENT = re.compile(r"(un|no[nt]?_?)(cens|alive)|(survival|free)_.*(event|death|died)$")
_DURATION = re.compile(r"(\d+\.?\d*) ?(h|hours?|d|days?|w|weeks?|months?|y|years?)", re.I)
# A year is the mean Julian year, and a month a twelfth of it, as is usual in trials.
_DAYS_IN_UNIT = {"h": 1 / 24, "d": 1, "w": 7, "m": 365.25 / 12, "y": 365.25}


def name_implies_no_event(name: str) -> bool:
    """Return whether a column's name, such as CNSR or event_free, implies that 1 means no event."""
    split_at_capitals = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name)
    words = re.sub(r"[^a-z0-9]+", "_", split_at_capitals.lower())
    return bool(_NAME_SAYS_NO_EVENT.search(words)) and not _NAME_SAYS_EVENT.search(words)


def is_blank(label: object) -> bool:
    """Return whether a label is missing, or is text with nothing but spaces."""
    return not label.strip() if isinstance(label, str) else bool(pd.isna(label))


class Days(float):
    """This is a number of days, made from a horizon that was given as a duration.

    A horizon that is a plain number is in the units of the column of times, whatever they are. One
    such as "26 weeks" makes sense only if those times are known to be in days. This type keeps the
    two apart, even after `dataclasses.replace` copies the estimand and checks its horizon again.
    """

    def __repr__(self) -> str:
        return repr(as_plain_number(self))


def as_plain_number(horizon: float) -> float:
    """Return a horizon as an ordinary int or float, so that 182.0 days is shown as 182.

    `Days` is a subclass of float, for a horizon that was given with a unit, such as "26 weeks". A
    `Days` becomes an int if it is whole, and otherwise a float. Any other horizon is unchanged.
    """
    if not isinstance(horizon, Days):
        return horizon
    return int(horizon) if horizon.is_integer() else float(horizon)


def days_in(horizon: Any) -> Days | None:
    """Return the days in a duration, or in text such as "26 weeks".

    Return None for anything else, such as a plain number. Raise an error for a numpy duration with
    no fixed length, such as one in months or years.
    """
    if isinstance(horizon, Days):
        return horizon
    if isinstance(horizon, str):
        match = _DURATION.fullmatch(horizon.strip())
        if match is None:
            return None
        amount, unit = match.groups()
        days = float(amount) * _DAYS_IN_UNIT[unit[0].lower()]
    elif isinstance(horizon, dt.timedelta | np.timedelta64):
        if isinstance(horizon, np.timedelta64):
            unit, _ = np.datetime_data(horizon.dtype)
            if unit in ("M", "Y", "generic"):  # These are months, years and no unit.
                raise DataError(f"The horizon {horizon!r} has no fixed length. Give it in days.")
        days = pd.Timedelta(horizon) / pd.Timedelta(days=1)
    else:
        return None
    return Days(days)


def checked_horizon(horizon: Any, time: str) -> float:
    """Return a horizon as a number above 0, in days if it is a duration, or raise an error.

    time: the name of the column of times, for the message.
    """
    days = days_in(horizon)
    value = horizon if days is None else days
    if isinstance(value, bool) or not (isinstance(value, Real) and 0 < float(value) < np.inf):
        raise DataError(
            f"horizon must be a time above 0, in the units of {time!r}, or a duration: "
            f"not {horizon!r}."
        )
    return value.item() if isinstance(value, np.generic) else value  # type: ignore[return-value]


def time_followed(end: Column, start: Column | None, needs_days: bool) -> Column:
    """Return the time for which each row was followed.

    end: the length of follow-up or, if `start` is given, the date on which follow-up ended.
    start: the date on which follow-up began, or None.
    needs_days: whether the horizon was given with a unit, such as "90 days". If so, a column of
        plain numbers is refused, because its unit is not known.
    """
    if start is not None:
        return _days_between(start, end)
    if _is_empty(end):
        return end
    if end.kind == "date":
        raise DataError(
            f"The outcome {end.name!r} holds dates. Name the date on which follow-up began with "
            "start= (--start)."
        )
    if needs_days and not end.is_duration:
        raise DataError(
            f"The horizon is a duration, but {end.name!r} holds plain numbers, whose unit is not "
            "known. Give the horizon as a number in that unit, such as 365.25 for a year of days."
        )
    return end


def _is_empty(column: Column) -> bool:
    """Return whether every value is missing, so that the column could be of any type."""
    return bool(np.isnan(column.values).all())


def _days_between(start: Column, end: Column) -> Column:
    """Return the days from one column of dates to another."""
    for column in (end, start):
        if column.kind != "date" and not _is_empty(column):
            raise DataError(
                f"With start=, {start.name!r} and {end.name!r} must hold dates, and "
                f"{column.name!r} does not. Delayed entry and start-stop rows are not supported: "
                "give one row for each person, with the time since their treatment began."
            )
    title = f"days from {start.title or start.name} to {end.title or end.name}"
    days = _without_clock_changes(end.values - start.values)
    return replace(end, kind="number", values=days, title=title)


def _without_clock_changes(days: Array) -> Array:
    """Round durations to whole days, if daylight saving is the only reason that they are not.

    When the clocks change between two local midnights, the duration is an hour more or less than a
    whole number of days. If any duration is off by some other amount, the times of day are taken to
    be real, and nothing is rounded.
    """
    hours_off = 24 * np.abs(days - np.round(days))
    is_not_whole = hours_off > TUNING.hour_tolerance
    is_not_one_hour = np.abs(hours_off - 1) > TUNING.hour_tolerance
    if np.any(is_not_whole & is_not_one_hour):
        return days
    # A time that would round to no days at all is left as it is.
    return np.where(days > 0.5, np.round(days), days)


def with_blank_level(event: Column) -> Column:
    """Return the event column as labels, with its missing values given the label `BLANK`.

    This is for a table in which a blank means censored, so that such rows are not seen as missing.
    """
    is_missing = np.isnan(event.values)
    distinct, positions = np.unique(event.values[~is_missing], return_inverse=True)
    # The missing values get the position after the last label, which is that of `BLANK`.
    values = np.full(len(is_missing), float(len(distinct)))
    values[~is_missing] = positions
    # An SPSS or Stata file stores a number for each label, such as 1 for "dead". `BLANK` has none.
    stored_codes: tuple[float, ...] = ()
    if event.stored_codes:
        stored_codes = (*(event.stored_codes[int(level)] for level in distinct), np.nan)
    return replace(
        event,
        kind="category",
        values=values,
        levels=(*labels_of(event, distinct), BLANK),
        stored_codes=stored_codes,
        level_amounts=(),  # An event's labels are categories, and do not stand for quantities.
    )
