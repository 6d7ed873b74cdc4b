"""A panel's periods, and the period in which each treatment starts."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from fwlearn.core.arrays import Array
from fwlearn.errors import DataError
from fwlearn.tables import Column
from fwlearn.tables.axis import SECONDS_PER_DAY, as_dates, labels_of

MOST_PERIODS = 200  # a bound on cost: the cells grow with their square


@dataclass(frozen=True)
class Calendar:
    """times: the periods in order, as numbers or as days since 1970."""

    times: Array
    dated: bool

    @classmethod
    def of(cls, name: str, times: Array, dated: bool) -> Self:
        if not 2 <= len(times) <= MOST_PERIODS:
            raise DataError(
                f"The time {name!r} must have from 2 to {MOST_PERIODS} periods, and has "
                f"{'one' if len(times) < 2 else 'more. Round it, to years or months say'}."
            )
        return cls(times, dated)

    def label(self, time: float) -> Any:
        """A number, or a date as text."""
        if np.isinf(time):
            return "never"
        if self.dated:
            return labels_of(Column("", "date", np.array([time])), np.array([time]))[0]
        return int(time) if float(time).is_integer() else float(time)

    def time_of(self, label: Any) -> float:
        """NaN if it is no such label."""
        try:
            if self.dated:
                return pd.Timestamp(str(label)).timestamp() / SECONDS_PER_DAY
            return float(label)
        except (TypeError, ValueError):
            return np.nan

    @property
    def clock(self) -> Array:
        """Numbers as they are. Dates count their common step, in months if that is what it is."""
        if not self.dated:
            return self.times
        dates = pd.DatetimeIndex(as_dates(self.times))
        ticks = np.round(self.times * SECONDS_PER_DAY).astype(np.int64)
        months = np.asarray(12 * dates.year + dates.month)
        if np.diff(months).all() and (np.ptp(dates.day) == 0 or np.diff(self.times).min() >= 28):
            ticks = months if np.ptp(np.diff(ticks)) else ticks
        return (ticks - ticks[0]) / np.gcd.reduce(np.diff(ticks))

    def never_as_infinite(self, starts: Array) -> Array:
        never = np.isnan(starts) | ((starts == 0) & (not self.dated) & (0 not in self.times))
        return np.where(never, np.inf, starts)

    def period_of(self, starts: Array) -> Array:
        """The first period at or after each. Beyond the last, periods go on at the usual pace."""
        beyond = np.ceil((starts - self.times[-1]) / np.median(np.diff(self.times)) - 0.2)
        inside = np.searchsorted(self.times, starts)
        return np.where(inside < len(self.times), inside, inside - 1 + np.maximum(beyond, 1))
