"""A panel's periods, and the period in which each treatment starts."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from fwlearn.core.arrays import Array
from fwlearn.errors import DataError
from fwlearn.tables import Column
from fwlearn.tables.axis import SECONDS_PER_DAY, labels_of

MOST_PERIODS = 200  # a bound on cost: the cells grow with their square
UNEVEN = 0.2  # of a step; months, quarters and yearly waves stay within it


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

    @cached_property
    def clock(self) -> Array:
        """Numbers keep their unit, and dates count steps. Nearly even steps are made even."""
        times = self.times
        if self._is_year_and_month:
            return times // 100 * 12 + times % 100
        gaps = np.diff(times)
        steps = gaps / gaps[gaps < 1.5 * gaps.min()].mean()
        is_even = np.abs(steps - np.round(steps)).max() < (UNEVEN if self.dated else UNEVEN / 20)
        counted = np.r_[0, np.cumsum(np.round(steps))]
        if self.dated:
            return counted if is_even else np.arange(len(times), dtype=float)
        return counted * np.ptp(times) / counted[-1] if is_even and np.any(times % 1) else times

    @property
    def _is_year_and_month(self) -> bool:
        plausible = np.isin(self.times // 100, range(1900, 2100)) & np.isin(
            self.times % 100, range(1, 13)
        )
        return not self.dated and bool(plausible.all())

    @property
    def step(self) -> str:
        """What event time counts, unless that is the unit of the times themselves."""
        if self.dated:
            return f"periods of about {np.ptp(self.times) / self.clock[-1]:.3g} days"
        return "months" * self._is_year_and_month

    def never_as_infinite(self, starts: Array) -> Array:
        never = np.isnan(starts) | ((starts == 0) & (not self.dated) & (0 not in self.times))
        return np.where(never, np.inf, starts)

    def is_between(self, starts: Array) -> Array:
        """Whether each falls after one period's time, and before the next would be."""
        end = self.times[-1] + (1 - UNEVEN) * np.median(np.diff(self.times))
        return (starts > self.times[0]) & (starts < end) & ~np.isin(starts, self.times)

    def period_of(self, starts: Array) -> Array:
        """The first period at or after each. Beyond the last, periods go on at the usual pace."""
        beyond = np.ceil((starts - self.times[-1]) / np.median(np.diff(self.times)) - UNEVEN)
        inside = np.searchsorted(self.times, starts)
        return np.where(inside < len(self.times), inside, inside - 1 + np.maximum(beyond, 1))
