"""Convert numbers in Stata, SPSS and SAS files to the dates, durations or codes they stand for.

These programs store a date as a plain number, and only its display format, such as %td, says so.
"""

import re
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from fwlearn.tables.spelling import as_text

Numbers = NDArray[np.float64]
Converter = Callable[[Numbers], Any]

DAY = 86_400
_YEAR = 366 * DAY
_MICROSECONDS = 10**6
_CALENDAR = np.array(["0001-01-01", "10000-01-01"], "M8[s]").astype(np.int64)

# The formats of each family, from the manuals' lists by category, less their widths.
_SAS_DATETIME = re.compile(
    r"DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC|WEEKV)|NLDATM[A-Z]*"
    r"|([BE]|IS)8601(D[NTXZ]|LX)|[A-Z]{3}DFDT"
)
_SAS_DATE = re.compile(
    r"DATE|DAY|DOWNAME|JULDAY|JULIAN|PDJUL[GI]|MONNAME|MONTH|MONYY|QTRR?|YEAR|YYMON|WEEKDAY"
    r"|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|YYQZ|(WEEK|WORD)DAT[EX]|(YY)?WEEK[UVW]"
    r"|NLDATE[A-Z]*|([BE]|IS)8601DA|[A-Z]{3}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)|H(EB)?DATE|MINGUO|NENGO"
)
_SAS_DURATION = re.compile(r"TIME|HHMM|HOUR|MMSS|([BE]|IS)8601(T[MXZ]|LZ)")
_SAS_CLOCK = re.compile(r"TOD|TIMEAMPM|NLTIME|NLTIMAP")
# WKDAY and MONTH are not here: in SPSS they show the numbers 1 to 7 and 1 to 12.
_SPSS_DATE = re.compile(r"[AEJS]?DATE|QYR|MOYR|WKYR|DATETIME|YMDHMS")
_SPSS_DURATION = re.compile(r"[DM]?TIME")
_STATA_CALENDAR_CODES = re.compile(r"CC|cc|YY|yy|JJJ|jjj|[Mm]on|NN|nn|DD|dd|DAY|[Dd]a|WW|ww")
# Each of these months began after a leap second (IERS Bulletin C).
_LEAPS = (
    "1972-07 1973-01 1974-01 1975-01 1976-01 1977-01 1978-01 1979-01 1980-01 1981-07 1982-07 "
    "1983-07 1985-07 1988-01 1990-01 1991-01 1992-07 1993-07 1994-07 1996-01 1997-07 1999-01 "
    "2006-01 2009-01 2012-07 2015-07 2017-01"
)


def converter(format: str, display: str) -> Converter | None:
    """Return a function that converts stored numbers to dates or durations, if they are such.

    `format` is the file's type, such as "dta", and `display` is the column's display format, such
    as "%td". The result is None if that format shows neither a date nor a duration.
    """
    if format == "dta":
        return _stata(display)
    # Drop the width and the decimals, so that DATETIME20.3 becomes DATETIME.
    name = re.sub(r"\d*(\.\d*)?$", "", display.upper())
    if format == "sav":
        patterns_and_converters = [
            (_SPSS_DATE, dates_since("1582-10-14", 1)),
            (_SPSS_DURATION, durations_in(1)),
        ]
    else:
        patterns_and_converters = [
            (_SAS_DATETIME, dates_since("1960", 1)),
            (_SAS_DATE, dates_since("1960", DAY)),
            (_SAS_DURATION, durations_in(1)),
            (_SAS_CLOCK, partial(_clock, 1)),
        ]
    return next(
        (convert for pattern, convert in patterns_and_converters if pattern.fullmatch(name)), None
    )


def zero_padding(file_type: str, display_format: str) -> Converter | None:
    """Return a converter that writes 42 as "00042", if a column is displayed so, or else None.

    file_type: "dta" for Stata, or "sav" for SPSS. Any other type is taken to be SAS.
    display_format: the column's display format, such as Stata's "%05.0f".
    """
    pattern = {"dta": r"%0(\d+)\.0f", "sav": r"N(\d+)"}.get(file_type, r"Z(\d+)(?:\.0?)?")
    padded = re.fullmatch(pattern, display_format, re.IGNORECASE)
    return partial(_with_zeros, int(padded[1])) if padded else None


def _stata(display: str) -> Converter | None:
    """Return the converter for a Stata date or time format, such as %td, or None for any other."""
    # Before Stata 10, %td was written %d.
    match = re.fullmatch(r"%-?(?:t([cCdwmqhb])|d)(.*)", display)
    if match is None:
        return None
    unit, details = match[1] or "d", match[2]
    seconds_per_millisecond = 0.001
    # The units c and C are milliseconds. Without a day, month or year, the format shows only a
    # time.
    if unit in "cC" and details and not _STATA_CALENDAR_CODES.search(details):
        return partial(_clock, seconds_per_millisecond)
    # `_periods` takes the number of weeks, months, quarters or half-years in a year.
    converters: dict[str, Converter] = {
        "c": dates_since("1960", seconds_per_millisecond),
        "C": _without_leap_seconds,
        "d": dates_since("1960", DAY),
        "w": partial(_periods, 52),
        "m": partial(_periods, 12),
        "q": partial(_periods, 4),
        "h": partial(_periods, 2),
        "b": _business_days,
    }
    return converters[unit]


def dates_since(epoch: str, seconds_per_unit: float) -> Converter:
    """Return a function that converts counts of a unit of time since `epoch` to timestamps."""
    start = np.datetime64(epoch, "s").astype(np.int64)
    return lambda values: _to_arrow_times(
        values * seconds_per_unit + start, values, pa.timestamp("us")
    )


def durations_in(seconds_per_unit: float) -> Converter:
    """Return a function that converts counts of a unit of time to Arrow durations."""
    return lambda values: _to_arrow_times(values * seconds_per_unit, values, pa.duration("us"))


def _to_arrow_times(seconds: Numbers, stored: Numbers, kind: pa.DataType) -> pa.Array:
    """Convert seconds to an Arrow array of timestamps or durations, as `kind` says.

    Timestamps count from 1970. A value beyond the years 1 to 9999 raises ValueError(phrase, row),
    and so does a duration of that many seconds. The phrase is part of a sentence for a caller to
    complete. It quotes the number as the file has it, from `stored`.
    """
    if (beyond := (seconds < _CALENDAR[0]) | (seconds >= _CALENDAR[1])).any():
        row = int(np.argmax(beyond))
        raise ValueError(f"{as_text(stored[row])}, which is beyond any date,", row)
    whole, fraction = np.divmod(np.nan_to_num(seconds), 1)
    ticks = whole.astype(np.int64) * _MICROSECONDS + np.rint(fraction * _MICROSECONDS).astype(int)
    return pa.array(ticks, mask=np.isnan(seconds)).cast(kind)


def _clock(seconds_per_unit: float, values: Numbers) -> pa.Array:
    """Convert numbers whose display format is a time of day, to durations or else to dates.

    A format such as HH:MM shows only the time, though the number may hold a full date as well. So
    if any value is longer than a year, all are read as dates and times, counted from 1960.
    """
    if (np.abs(values) * seconds_per_unit > _YEAR).any():
        return dates_since("1960", seconds_per_unit)(values)
    return durations_in(seconds_per_unit)(values)


def _without_leap_seconds(values: Numbers) -> pa.Array:
    """Convert Stata's %tC times to ordinary timestamps, by removing the leap seconds.

    A %tC time is a count of milliseconds since 1960, with leap seconds included.
    """
    leap_times = (np.array(_LEAPS.split(), "M8[ms]") - np.datetime64("1960", "ms")).astype(float)
    # On Stata's clock, the k-th leap second ends k seconds later than on a clock without them.
    leaps_passed = np.searchsorted(
        leap_times + 1000 * np.arange(1, len(leap_times) + 1), values, side="right"
    )
    return dates_since("1960", 0.001)(values - 1000 * leaps_passed)


def _periods(per_year: int, values: Numbers) -> pa.Array:
    """Convert Stata's counts of weeks, months, quarters or half-years since 1960 to dates.

    `per_year` is 52, 12, 4 or 2. Each period becomes its first day. In Stata, the first week of
    every year starts on 1 January.
    """
    # The clip prevents overflow. A clipped value is still beyond any date, so the last line refuses
    # it, with an error that quotes the original number from `values`.
    periods = np.nan_to_num(values).clip(-1e7, 1e7).astype(np.int64)
    years, period_in_year = np.divmod(periods, per_year)
    if per_year == 52:
        months, days = np.zeros_like(years), 7 * period_in_year
    else:
        months, days = period_in_year * 12 // per_year, np.zeros_like(years)
    month = np.datetime64("1960-01") + (12 * years + months).astype("m8[M]")
    start = month.astype("M8[D]") + days.astype("m8[D]")
    seconds = np.where(np.isnan(values), np.nan, start.astype(np.int64) * DAY)
    return _to_arrow_times(seconds, stored=values, kind=pa.timestamp("us"))


def _business_days(values: Numbers) -> pa.Array:
    """Refuse Stata's business dates, since the calendar that defines them is in another file."""
    row = int(np.argmax(~np.isnan(values)))
    raise ValueError(
        f"{as_text(values[row])}, a day of a business calendar that the file lacks,", row
    )


def _with_zeros(width: int, values: Numbers) -> Any:
    """Pad whole numbers into codes such as 02134, as a text export would write them."""
    present = values[~np.isnan(values)]
    if not np.isfinite(present).all() or (present % 1).any() or (present < 0).any():
        return values
    return [None if np.isnan(value) else as_text(value).zfill(width) for value in values.tolist()]
