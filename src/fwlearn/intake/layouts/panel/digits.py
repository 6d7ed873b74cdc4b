"""Read times whose digits spell a date, such as 20104 for a quarter or 20200331 for a day.

Subtracting two such numbers does not give the time between them. For example, 20104 (the fourth
quarter of 2010) is followed by 20111. So they are first turned into a running count of ticks.

A tick is a day, or one part of a year, such as a quarter, a month or a week.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from fwlearn.core.arrays import Array
from fwlearn.intake.tuning import TUNING

CYCLE_NAMES = {2: "half-years", 3: "thirds of a year", 4: "quarters", 12: "months", 52: "weeks"}
USUAL_YEAR_WEEKS = 52
LONG_YEAR_WEEKS = 53
# A fraction may be this far from a whole number of parts, since single precision rounds it.
PART_TOLERANCE = 0.02


@dataclass(frozen=True)
class YearAndPart:
    """This format writes a time as a year and then a part of it, as in 20104, 201952 or 2019.10.

    multiplier: the power of ten that makes the time a whole number, such as 100 for 2019.10.
    base: the divisor that splits that whole number into the year and the part. It is 10 if the part
        has one digit, as in 20104, or 100 if it has two, as in 201952.
    cycle: the number of parts in a year.
    long_years: the years that have a 53rd week.
    """

    multiplier: int
    base: int
    cycle: int
    long_years: tuple[float, ...] = ()

    @property
    def unit(self) -> str:
        """Name the parts into which the year is divided, such as "quarters"."""
        return CYCLE_NAMES[self.cycle]

    def ticks(self, times: Array) -> Array:
        """Convert each time to a running count of parts of a year, such as quarters."""
        is_finite = np.isfinite(times)
        year, part = np.divmod(np.round(np.where(is_finite, times, 0) * self.multiplier), self.base)
        # Each earlier year with a 53rd week adds one week to the count.
        extra_weeks = np.searchsorted(self.long_years, year)
        return np.where(is_finite, year * self.cycle + part + extra_weeks, times)


class YearMonthDay:
    """This is the format of a panel's times when each date is one number, as in 20200331.

    It converts them to days, so that they can be subtracted.
    """

    def ticks(self, times: Array) -> Array:
        """Convert numbers such as 20200331 to days since 1970.

        A number that is not a date, such as 99999999, becomes infinity, which means never treated.
        """
        return np.nan_to_num(_days_of(times), nan=np.inf, posinf=np.inf)


def digits_of(times: Array) -> YearAndPart | YearMonthDay | None:
    """Return the format in which the times' digits spell dates, or None for plain numbers.

    For example, 20200331 is 31 March 2020. Both 20104 and 2010.4 may be the fourth quarter of 2010.
    `times` must be sorted and distinct.
    """
    if np.all(times % 1 == 0):
        is_plausible = np.isin(times // 10_000, TUNING.plausible_years).all()
        if is_plausible and not np.isnan(_days_of(times)).any():
            return YearMonthDay()
        with_one_digit = _year_and_part(times, multiplier=1, base=10)  # as in 20104
        return with_one_digit or _year_and_part(times, multiplier=1, base=100)  # as in 201004
    # Fractions that are roughly evenly spaced, such as 2010.5, 2010.75 and 2011, are plain numbers.
    # Quarters written as decimals are not evenly spaced, since they jump from 2010.4 to 2011.1.
    intervals = np.diff(times)
    # The intervals may differ by a small multiple of the shortest one.
    tolerated_spread = TUNING.single_step_ratio * intervals.min()
    if np.ptp(intervals) < tolerated_spread:
        return None
    with_one_decimal = _year_and_part(times, multiplier=10, base=10)  # as in 2010.4
    return with_one_decimal or _year_and_part(times, multiplier=100, base=100)  # as in 2010.04


def _days_of(times: Array) -> Array:
    """Read numbers such as 20200331 as days since 1970, with NaN for any that is no date."""
    distinct, position = np.unique(times, return_inverse=True)
    texts = [f"{time:.0f}" for time in distinct]
    dates = pd.to_datetime(texts, format="%Y%m%d", errors="coerce")
    return np.asarray((dates - pd.Timestamp(0)) / pd.Timedelta(days=1))[position]


def _year_and_part(times: Array, multiplier: int, base: int) -> YearAndPart | None:
    """Return the format in which `times` spell a year and a part of that year, or else None.

    A part is a quarter, a month, a week or the like. Both 20104 and 2010.4 may mean the fourth
    quarter of 2010. The format's `cycle` is the number of parts in a year.

    times: the panel's distinct times, in order.
    multiplier: the factor that removes any decimals: 1 for 201952, and 100 for 2019.52.
    base: 10 if the part has one digit, or 100 if it has two.
    """
    scaled = times * multiplier
    if np.abs(scaled - np.round(scaled)).max() > PART_TOLERANCE:
        return None
    year, part = np.divmod(np.round(scaled), base)
    if not np.isin(year, TUNING.plausible_years).all() or part.min() < 1:
        return None
    # Find the parts that are seen to end a year, such as the 4 in 20104 if 20111 comes next.
    is_followed_by_new_year = (np.diff(year) == 1) & (part[1:] == 1)
    year_end_parts = part[:-1][is_followed_by_new_year]
    greatest_part = int(part.max())
    # A year may have 2, 3 or 4 parts, if some year is seen to end on the greatest part. Thirds are
    # accepted only if written 1 to 3. Parts written 01 to 03 are read as months, below.
    short_cycles = (2, 3, 4) if base == 10 else (2, 4)
    if greatest_part in short_cycles and greatest_part in year_end_parts:
        return YearAndPart(multiplier, base, cycle=greatest_part)
    # Otherwise assume quarters for one digit and months for two, and failing that, weeks.
    usual_cycle = 4 if base == 10 else 12
    if greatest_part <= usual_cycle:
        return YearAndPart(multiplier, base, cycle=usual_cycle)
    # A time such as 2019.25 may be an ordinary decimal number. So decimals are read as weeks only
    # if some year is seen to end on week 52 or later.
    has_decimals = multiplier > 1
    may_be_weeks = not has_decimals or np.any(year_end_parts >= USUAL_YEAR_WEEKS)
    if base == 100 and greatest_part <= LONG_YEAR_WEEKS and may_be_weeks:
        long_years = tuple(year[part == LONG_YEAR_WEEKS])
        return YearAndPart(multiplier, base, cycle=USUAL_YEAR_WEEKS, long_years=long_years)
    return None
