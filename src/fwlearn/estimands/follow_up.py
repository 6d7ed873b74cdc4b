"""Follow-up as clinics record it: dates, durations, blanks, and flags that mean "no event"."""

import datetime as dt
import re
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from fwlearn.errors import DataError
from fwlearn.tables import Column
from fwlearn.tables.axis import labels_of

BLANK = "(blank)"
NO_EVENT = re.compile(r"^(0|false|no|nein|non)\b|\bnot\b|cens|alive|living|surviv|free", re.I)
_SAYS_NO_EVENT = re.compile(
    r"cnsr|cens(?!us|e)|alive|living|surviv(?!al\w)|free(?![zd])|^not?_|(^|_)(cen|ltfu)($|_)"
    r"|(^|_)no[nt]?_?(event|dead|death|died)|lost_?to"
)
_SAYS_EVENT = re.compile(r"(un|no[nt]?_?)(cens|alive)|(survival|free)_.*(event|death|died)$")
_DURATION = re.compile(r"(\d+\.?\d*) ?(h|hours?|d|days?|w|weeks?)", re.I)
_DAYS = {"h": 1 / 24, "d": 1, "w": 7}


def names_no_event(name: str) -> bool:
    """Whether a column's name, such as CNSR or event_free, says that its 1 is no event."""
    words = re.sub(r"[^a-z0-9]+", "_", re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name).lower())
    return bool(_SAYS_NO_EVENT.search(words)) and not _SAYS_EVENT.search(words)


def is_blank(label: object) -> bool:
    return not label.strip() if isinstance(label, str) else bool(pd.isna(label))


def days_in(horizon: Any) -> float | None:
    """Of a duration, or of text such as "26 weeks"; None for anything else."""
    if isinstance(horizon, str) and (match := _DURATION.fullmatch(horizon.strip())):
        days = float(match[1]) * _DAYS[match[2][0].lower()]
    elif isinstance(horizon, dt.timedelta | np.timedelta64):
        unit = np.datetime_data(horizon.dtype)[0] if isinstance(horizon, np.timedelta64) else "D"
        if unit in ("M", "Y", "generic"):
            raise DataError(f"The horizon {horizon!r} has no fixed length. Give it in days.")
        days = pd.Timedelta(horizon) / pd.Timedelta(days=1)
    else:
        return None
    return int(days) if float(days).is_integer() else days


def checked_horizon(horizon: Any, time: str) -> float:
    days = days_in(horizon)
    value = horizon if days is None else days
    if isinstance(value, str) and re.search(r"month|year", value, re.I):
        raise DataError(f"The horizon {horizon!r} has no fixed length. Give it in days or weeks.")
    if isinstance(value, bool) or not (isinstance(value, Real) and 0 < float(value) < np.inf):
        raise DataError(
            f"horizon must be a time above 0, in the units of {time!r}, or a duration: "
            f"not {horizon!r}."
        )
    return value.item() if isinstance(value, np.generic) else value  # type: ignore[return-value]


def time_followed(end: Column, start: Column | None, needs_days: bool) -> Column:
    """The time since the start. A column that is wholly missing has no kind to check."""
    filled = [own for own in (end, start) if own and not np.isnan(own.values).all()]
    if start is not None:
        for own in filter(lambda own: own.kind != "date", filled):
            raise DataError(
                f"With start=, {start.name!r} and {end.name!r} must hold dates, and {own.name!r} "
                "does not. Delayed entry and start-stop rows are not supported: give one row for "
                "each person, with the time since their treatment began."
            )
        title = f"days from {start.title or start.name} to {end.title or end.name}"
        days = end.values - start.values
        # Between two local midnights, a change of the clocks adds an hour or takes one.
        hours = 24 * np.abs(days - np.round(days))
        if not np.any((np.abs(hours - 1) > 1e-6) & (hours > 1e-6)):
            days = np.where(days > 0.5, np.round(days), days)
        return replace(end, kind="number", values=days, title=title)
    if filled and end.kind == "date":
        raise DataError(
            f"The outcome {end.name!r} holds dates. Name the date on which follow-up began with "
            "start= (--start)."
        )
    if filled and needs_days and not end.is_duration:
        raise DataError(
            f"The horizon is a duration, but {end.name!r} holds plain numbers, whose unit is not "
            "known. Give the horizon as a number in that unit."
        )
    return end


def with_blank_level(event: Column) -> Column:
    """As labels, with the missing values as one more."""
    gaps = np.isnan(event.values)
    distinct, place = np.unique(event.values[~gaps], return_inverse=True)
    values = np.full(len(gaps), float(len(distinct)))
    values[~gaps] = place
    codes = (*(event.codes[int(k)] for k in distinct), np.nan) if event.codes else ()
    levels = (*labels_of(event, distinct), BLANK)
    return replace(event, kind="category", values=values, levels=levels, codes=codes, amounts=())
