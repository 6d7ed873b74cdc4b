"""A calendar holds a panel's periods, and finds the period in which each treatment starts."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from fwlearn.core.arrays import Array
from fwlearn.errors import DataError
from fwlearn.intake.tuning import TUNING
from fwlearn.tables import Column
from fwlearn.tables.axis import SECONDS_PER_DAY, labels_of

MONTHS_IN_YEAR = 12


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
            count = "one" if len(times) < 2 else "more. Round it, to years or months say"
            raise DataError(
                f"The time {name!r} must have from 2 to {TUNING.max_periods} periods, and has "
                f"{count}."
            )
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
    def clock(self) -> Array:
        """Return each period's place on the scale on which event times are measured.

        Numbers keep their unit, and dates count steps. Steps that are nearly even are made even.
        """
        times = self.times
        if self._is_year_and_month:
            year, month = np.divmod(times, 100)
            return year * MONTHS_IN_YEAR + month
        intervals = np.diff(times)
        is_single_step = intervals < TUNING.single_step_ratio * intervals.min()
        steps = intervals / intervals[is_single_step].mean()
        tolerance = TUNING.uneven_date_steps if self.dated else TUNING.uneven_number_steps
        is_even = np.abs(steps - np.round(steps)).max() < tolerance
        steps_from_first = np.r_[0, np.cumsum(np.round(steps))]
        if self.dated:
            return steps_from_first if is_even else np.arange(len(times), dtype=float)
        if is_even and np.any(times % 1):
            return steps_from_first * np.ptp(times) / steps_from_first[-1]
        return times

    @property
    def _is_year_and_month(self) -> bool:
        """Say whether the times are numbers such as 202004, which means April 2020."""
        if self.dated:
            return False
        year, month = np.divmod(self.times, 100)
        is_year = np.isin(year, TUNING.plausible_years)
        is_month = np.isin(month, range(1, MONTHS_IN_YEAR + 1))
        return bool(np.all(is_year & is_month))

    @property
    def event_time_unit(self) -> str:
        """Return the words for what event time counts, or "" if it is in the times' unit."""
        if self.dated:
            return f"periods of about {np.ptp(self.times) / self.clock[-1]:.3g} days"
        return "months" if self._is_year_and_month else ""

    @property
    def _usual_interval(self) -> float:
        """Return the median time from one period to the next."""
        return np.median(np.diff(self.times))

    def never_as_infinite(self, starts: Array) -> Array:
        """Replace the starts that mean never by infinity: a missing one, and 0 if it is no time."""
        is_never = np.isnan(starts)
        if not self.dated and 0 not in self.times:
            is_never |= starts == 0
        return np.where(is_never, np.inf, starts)

    def is_between(self, starts: Array) -> Array:
        """Return a mask of the starts that fall after a period's time, and before the next one's.

        After the last period, the next would come at the usual interval.
        """
        end = self.times[-1] + (1 - TUNING.uneven_date_steps) * self._usual_interval
        return (starts > self.times[0]) & (starts < end) & ~np.isin(starts, self.times)

    def period_of(self, starts: Array) -> Array:
        """Return the first period at or after each start.

        Beyond the last period, further ones are imagined at the usual interval.
        """
        intervals_beyond = (starts - self.times[-1]) / self._usual_interval
        periods_beyond = np.maximum(np.ceil(intervals_beyond - TUNING.uneven_date_steps), 1)
        period = np.searchsorted(self.times, starts)
        last_period = len(self.times) - 1
        return np.where(period <= last_period, period, last_period + periods_beyond)
