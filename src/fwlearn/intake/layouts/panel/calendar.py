"""A calendar holds a panel's periods, and finds the period in which each treatment starts.

A start is the time at which a unit is first treated, and event time is the time since then. A step
is the basic interval between periods, such as a month in monthly data.

Some times cannot be subtracted as they are written: 20104 and 20111 (2010 Q4 and 2011 Q1) are
consecutive, but differ by 7. They are converted to ticks, which are a running count of quarters, or
of days for dates such as 20200331. For other times, the ticks are the times themselves.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from fwlearn.core.arrays import Array
from fwlearn.errors import DataError
from fwlearn.intake.layouts.panel.digits import YearAndPart, YearMonthDay, digits_of
from fwlearn.intake.tuning import TUNING
from fwlearn.tables import Column
from fwlearn.tables.axis import SECONDS_PER_DAY, labels_of

# These are the usual steps of dates, in days.
STEP_NAMES = {1: "days", 7: "weeks", 30.4: "months", 91.3: "quarters", 365.25: "years"}
SHORTEST_MONTH_DAYS = 28
# Surveys and registers write "does not apply" with these.
NEGATIVE_CODES = (-99, -999, -9999)
NINES = (9, 99, 999, 9999, 99999, 999999)


@dataclass(frozen=True)
class Calendar:
    """A calendar lists the times at which a panel is observed. A period is a position among them.

    times: the times in order, as numbers or as days since 1970.
    dated: whether they are dates.
    """

    times: Array
    dated: bool

    @classmethod
    def of(cls, name: str, times: Array, dated: bool) -> Self:
        """Make the calendar of the time column `name`, and refuse too few or too many periods."""
        if not 2 <= len(times) <= TUNING.max_periods:
            rule = f"The time {name!r} must have from 2 to {TUNING.max_periods:,} periods"
            if len(times) < 2:
                raise DataError(f"{rule}, and has one.")
            raise DataError(f"{rule}, and has more. Round it, to years or months say.")
        return cls(times, dated)

    def label(self, time: float) -> Any:
        """Return a time as the user would write it: a number, a date as text, or "never"."""
        if np.isinf(time):
            return "never"
        if self.dated:
            days = np.array([time])
            return labels_of(Column("", "date", days), days)[0]
        return int(time) if float(time).is_integer() else float(time)

    def time_of(self, label: Any) -> float:
        """Return the time that a label stands for, or NaN if it cannot be read as one."""
        try:
            if self.dated:
                return pd.Timestamp(str(label)).timestamp() / SECONDS_PER_DAY
            return float(label)
        except (TypeError, ValueError):
            return np.nan

    @cached_property
    def _digit_format(self) -> YearAndPart | YearMonthDay | None:
        """Return the format of times written like 20104 or 20200331, or None for other times."""
        return None if self.dated else digits_of(self.times)

    def _ticks(self, times: Array) -> Array:
        """Convert times to a running count, called ticks, whose differences are lengths of time.

        For example, the quarters 20104 and 20111 become consecutive numbers. Ordinary numbers and
        dates are returned as they are.
        """
        return times if self._digit_format is None else self._digit_format.ticks(times)

    @cached_property
    def _intervals(self) -> Array:
        """Return the length of time from each period to the next.

        Times written like 20104 or 20200331 are first converted to a count of quarters, days or the
        like.
        """
        return np.diff(self._ticks(self.times))

    @cached_property
    def _intervals_in_steps(self) -> Array:
        """Return the interval from each period to the next, in units of the basic interval.

        For monthly dates with one month missing, the result is about [1, 1, 2, 1]. The basic
        interval is the mean of the intervals that are close to the shortest.
        """
        intervals = self._intervals
        is_single_step = intervals < TUNING.single_step_ratio * intervals.min()
        return intervals / intervals[is_single_step].mean()

    def _is_on_a_grid(self, tolerance: float) -> bool:
        """Say whether every interval between periods is a whole number of steps, to `tolerance`.

        A step is the basic interval, such as a month in monthly data.
        """
        return bool(
            np.abs(self._intervals_in_steps - np.round(self._intervals_in_steps)).max() < tolerance
        )

    @property
    def _are_years(self) -> bool:
        """Say whether the times look like calendar years, such as 2004, with no long break."""
        is_year = np.isin(np.floor(self.times), TUNING.plausible_years)
        return bool(is_year.all() and self._intervals.max() <= TUNING.most_missing_years)

    @cached_property
    def _are_days(self) -> bool:
        """Say whether the times are measured in days.

        That is true of dates. It is also true of plain numbers that count days, such as a
        spreadsheet's 43831 for 1 January 2020. Such numbers are recognised by intervals like
        31, 29 and 61. These are at least 28, and are nearly but not exactly multiples of one step.
        """
        if self.dated or isinstance(self._digit_format, YearMonthDay):
            return True
        if isinstance(self._digit_format, YearAndPart):  # such as 20104, for a year and a quarter
            return False
        has_fractions = np.any(self.times % 1)
        shortest = self._intervals.min()
        if has_fractions or shortest < SHORTEST_MONTH_DAYS:
            return False
        # Each interval must be nearly a whole number of steps, but not all of them exactly so.
        are_exact_multiples = np.all(self._intervals % shortest == 0)
        return not are_exact_multiples and self._is_on_a_grid(TUNING.step_tolerance)

    @cached_property
    def _working_days(self) -> Array | None:
        """Count the working days from the first period to each, for daily data without weekends.

        Friday and the next Monday are then one day apart. The result is None for any other times.
        """
        is_date = self.dated or isinstance(self._digit_format, YearMonthDay)
        if not is_date or self._intervals.min() != 1 or np.any(self._intervals % 1):
            return None
        days = np.floor(self._ticks(self.times)).astype("datetime64[D]")
        if not np.is_busday(days).all():
            return None
        return np.busday_count(days[0], days).astype(float)

    @cached_property
    def clock(self) -> Array:
        """Return a number for each period, such that differences between them are event times.

        An event time is the time since the treatment started. Plain numbers, such as years, keep
        their scale. Dates become a count of steps, such as months since the first period. Irregular
        dates have no common step, so they are numbered 0, 1, 2 and event time counts the periods.
        """
        times = self.times
        # Times such as 20104, for a year and a quarter, become a running count of quarters.
        if isinstance(self._digit_format, YearAndPart):
            return self._ticks(times)
        # Daily data without weekends are counted in working days, so Monday follows Friday.
        if self._working_days is not None:
            return self._working_days
        steps_from_first = np.r_[0, np.cumsum(np.round(self._intervals_in_steps))]
        # If the times are dates, or numbers that count days, count the steps between them.
        if self._are_days:
            if self.is_uneven:
                return np.arange(len(times), dtype=float)
            return steps_from_first
        has_fractions = np.any(times % 1)
        if has_fractions and not self.is_uneven:
            # Rounded fractions, such as 2020.08 and 2020.17 for months, are made evenly spaced.
            # One step has the length time_span / step_count, on the scale of the times.
            time_span = np.ptp(times)
            step_count = steps_from_first[-1]
            return steps_from_first * time_span / step_count
        return times

    @property
    def is_uneven(self) -> bool:
        """Say whether the periods are irregularly spaced.

        Plain whole numbers are irregular if their intervals differ, as with 1, 2 and 7. Dates and
        calendar years may skip periods, so 2004, 2005 and 2008 are regular. Months of different
        lengths are regular too.
        """
        # Times such as 20104, for a year and a quarter, always lie a whole number of steps apart.
        if isinstance(self._digit_format, YearAndPart):
            return False
        # Dates may skip periods, if each interval is a whole number of basic steps, such as months.
        if self._are_days:
            return not self._is_on_a_grid(TUNING.step_tolerance)
        # Times with fractions, such as 2020.08 and 2020.17 for months, may have been rounded. Each
        # interval must be roughly one step, or else almost exactly a whole number of steps.
        if np.any(self.times % 1):
            is_roughly_even = np.abs(self._intervals_in_steps - 1).max() < TUNING.step_tolerance
            return not (is_roughly_even or self._is_on_a_grid(TUNING.fine_step_tolerance))
        # Whole numbers other than years must be evenly spaced. Only for years is a difference known
        # to be the time that passed.
        intervals_differ = bool(np.ptp(self._intervals))
        return intervals_differ and not self._are_years

    @property
    def event_time_unit(self) -> str:
        """Name what event time is counted in, such as "months", or return "" for plain numbers."""
        if isinstance(self._digit_format, YearAndPart):  # such as 20104, for a year and a quarter
            return self._digit_format.unit
        if self._working_days is not None:  # The data are daily, without weekends.
            return "working days"
        if not self._are_days:  # The times are neither dates, however written, nor counts of days.
            return ""
        days_spanned = self._intervals.sum()
        steps_spanned = self.clock[-1]  # For dates, `clock` counts steps from the first period.
        days_per_step = days_spanned / steps_spanned
        for usual_days, name in STEP_NAMES.items():
            is_close = abs(days_per_step / usual_days - 1) < TUNING.named_step_tolerance
            if is_close and not self.is_uneven:
                return name
        return f"periods of about {days_per_step:.3g} days"

    def is_code_for_never(self, starts: Array) -> Array:
        """Mark the starts, such as -99, that cannot be times and so must mean never treated.

        A start is the time at which a unit is first treated. The rule depends on the panel's times:

        - If they are as large as years, negative starts are marked. So are 9, 99, 999 and so on,
          when below the panel's earliest time. Among years, 9999 is simply a very late start.
        - If they are smaller, only -99, -999 and -9999 can be marked.
        - If they are dates, or any is negative, nothing is marked.

        A start of 0 is left to `never_as_infinite`.
        """
        first = self.times[0]
        if self.dated or first < 0:
            return np.zeros(len(starts), bool)
        if first >= TUNING.plausible_years[0]:
            # The times are as large as years, so a negative number, 99 or 999 must be a code.
            return (starts < 0) | (np.isin(starts, NINES) & (starts < first))
        # The times are small numbers, such as 0 to 200, so -99 could be a real time. It is taken
        # as a code only if it lies further below 0 than the panel is long.
        panel_length = np.ptp(self.times)
        return np.isin(starts, NEGATIVE_CODES) & (starts < -panel_length)

    def may_mean_never(self, starts: Array) -> Array:
        """Mark the suspiciously early starts, which the user may have meant as "never treated".

        They are negative numbers when no time is negative, or dates many decades before the first
        period. They are still read as real times, but the user is warned.
        """
        if self.dated:
            return starts < self.times[0] - TUNING.most_days_before_panel
        return (starts < 0) & (self.times[0] >= 0) & ~self.is_code_for_never(starts)

    def never_as_infinite(self, starts: Array) -> Array:
        """Replace by infinity each start that means never treated.

        A start means never treated if it is missing, or is a code such as -99. A start of 0 does
        too, provided that the times are numbers and 0 is not one of them.
        """
        is_never = np.isnan(starts) | self.is_code_for_never(starts)
        if not self.dated and 0 not in self.times:
            is_never |= starts == 0
        return np.where(is_never, np.inf, starts)

    def _periods_past_the_end(self, starts: Array) -> Array:
        """Return how far each start lies after the last period, in median intervals.

        With yearly data that end in 2010, a start of 2012 gives 2, and one of 2009 gives -1.
        """
        beyond = self._ticks(starts) - self._ticks(self.times[-1:])
        return beyond / np.median(self._intervals)

    def is_between(self, starts: Array) -> Array:
        """Return a mask of the starts that fall after a period's time, and before the next one's.

        After the last period, the next is imagined to come at the median interval.
        """
        is_before_next = self._periods_past_the_end(starts) < 1 - TUNING.step_tolerance
        return (starts > self.times[0]) & is_before_next & ~np.isin(starts, self.times)

    def period_of(self, starts: Array) -> Array:
        """Convert each time of starting treatment to the first period at or after it.

        For starts after the last period, further periods are imagined at the median interval. With
        the times 2001, 2002 and 2003, a start of 2001.5 gives 1, and a start of 2005 gives 4.
        """
        period = np.searchsorted(self.times, starts)
        last_period = len(self.times) - 1
        # Round up, but with a tolerance, since intervals such as months vary in length. For
        # example, 1.03 periods past the end counts as 1, and 1.5 as 2.
        extra_periods = np.ceil(self._periods_past_the_end(starts) - TUNING.step_tolerance)
        # Any start after the last period is at least one period after it.
        imagined_period = last_period + np.maximum(extra_periods, 1)
        return np.where(period <= last_period, period, imagined_period)
