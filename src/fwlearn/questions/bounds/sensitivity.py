"""Bounds on the answer under hidden confounding of a stated strength."""

import os
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from numbers import Real
from textwrap import fill
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from fwlearn.core.arrays import Array
from fwlearn.core.threads import single_threaded
from fwlearn.errors import DataError, OverlapWarning
from fwlearn.present.confounding import UNDERSTATED, has_poor_overlap
from fwlearn.present.view import BoundsView
from fwlearn.questions.bounds.bounder import Bounder
from fwlearn.questions.bounds.strength import Strength
from fwlearn.questions.curve.points import on_index_of, read_points
from fwlearn.questions.curve.ranges import check_points
from fwlearn.questions.curve.round_points import round_points
from fwlearn.questions.curve.tables import table_at
from fwlearn.store.records import Range, Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_ODDS = 1_000.0  # beyond this the bounds rest on the outcome's most extreme thousandth
DIRECTIONS = (-1, 1)


def warn_if_understated(result: Result, bounder: Bounder) -> None:
    if has_poor_overlap(result) or bounder.rough_weights():
        warnings.warn(UNDERSTATED, OverlapWarning, stacklevel=3)


def checked_strength(odds: Any, r2: Any) -> Strength:
    def within(value: Any, low: float, high: float) -> bool:
        return (
            isinstance(value, Real) and not isinstance(value, bool) and low <= float(value) <= high
        )

    if (odds is None) == (r2 is None):
        raise DataError("Give one strength: odds=2, say, or r2=(0.03, 0.03).")
    if r2 is None:
        if not within(odds, 1, MOST_ODDS):
            raise DataError(
                f"odds must be a number from 1 (no confounding) to {MOST_ODDS:,.0f}, not {odds!r}."
            )
        return Strength(odds=float(odds))
    shares = list(r2) if isinstance(r2, list | tuple | np.ndarray) else [r2, r2]
    if len(shares) != 2 or not all(within(share, 0, 1) for share in shares) or shares[1] == 1:
        raise DataError(
            "r2 must be two shares of variance, the outcome's and the treatment's, from 0 to 1 and "
            f"the second below 1, such as (0.03, 0.03). It is {r2!r}."
        )
    return Strength(r2=(float(shares[0]), float(shares[1])))


class Sensitivity:
    """The least and the most that the answer could be, under hidden confounding of one strength.

    `lower` and `upper` add the sampling error of those two. With no confounding they are the fit's.
    """

    def __init__(self, result: Result, bounder: Bounder, strength: Strength) -> None:
        if strength.odds is not None and bounder.confounding.no_odds:
            raise DataError(
                f"This {result.study.estimand} has no bounds on the odds: "
                f"{bounder.confounding.no_odds}. Give r2=(outcome, treatment) instead."
            )
        self._result, self._bounder, self._strength = result, bounder, strength
        self._idle = strength.odds == 1 or 0 in (strength.r2 or ())
        with single_threaded():  # now, while a cluster is still there
            self._averages = [
                result.average if self._idle else bounder.average(strength, side)
                for side in DIRECTIONS
            ]

    def average(self, level: float = 0.95) -> Range:
        """The bounds on the marginal quantity: `.least`, `.most`, `.lower` and `.upper`."""
        (low, high), centre = self._averages, self._result.average
        least, most = min(low.estimate, centre.estimate), max(high.estimate, centre.estimate)
        below, above = low.margin(level, -1), high.margin(level, 1)
        lower = centre.bounds.around(least, below, 0)[0]
        upper = centre.bounds.around(most, 0, above)[1]
        return Range(*map(float, (*centre.bounds.clip([least, most]), lower, upper)))

    def table(
        self, at: Any = None, level: float = 0.95, *, index: bool | None = None
    ) -> pd.DataFrame:
        """The bounds along `by`, with an interval, and a band that holds jointly over the rows."""
        table = self._table(at, level).drop(columns=["estimate", "std_error"])
        return on_index_of(at, table, index)

    def plot(
        self, ax: "Axes | str | os.PathLike[str] | None" = None, *, level: float = 0.95
    ) -> "Axes":
        """Draw the curve inside the bounds at half this strength, at all of it, and their band."""
        from fwlearn.present.bound_plots import plot_bounds

        return plot_bounds(self._view(level), ax)

    def __str__(self) -> str:
        from fwlearn.present.confounding import sensitivity_text

        text, result = sensitivity_text(self._view(0.95, rounded=True)), self._result
        if self._strength.r2 is None or self._idle:
            return text
        grid = result.support.grid if result.axes and not result.learned else None
        return "\n\n".join([text, *map(fill, self._bounder.adjustments(grid))])

    __repr__ = __str__

    def _view(self, level: float, rounded: bool = False) -> BoundsView:
        """A learned basis has bounds on its average alone."""
        result, strength = self._result, self._strength
        result = replace(result, axes=(), learned=None) if result.learned else result
        x, skipped = result.support.grid, 0
        if rounded and any(not axis.levels for axis in result.axes):
            # With the grid, so that the band holds over the whole curve and not these rows alone.
            x, skipped = np.vstack([x, round_points(result)]), len(x)
        table = self._along(x, level)[skipped:] if result.axes else self._overall(1, level)
        if not rounded:
            table[["inner_lower", "inner_upper"]] = self._halved(
                result, x, table["estimate"].to_numpy()
            )
        response = self._bounder.confounding.arm is None
        return BoundsView(
            result, level, strength.odds, strength.r2, response, self.average(level), table
        )

    def _halved(self, result: Result, x: Array, estimate: Array) -> Array:
        odds, r2 = self._strength.odds, self._strength.r2
        half = Strength(odds and odds**0.5, r2 and (r2[0] / 2, r2[1] / 2))
        with single_threaded():
            ends = [
                estimate + side * self._bounder.distance(half, side)(x)
                if result.axes
                else [self._bounder.average(half, side).estimate]
                for side in DIRECTIONS
            ]
        return result.average.bounds.clip(np.transpose(ends))

    def _table(self, at: Any, level: float) -> pd.DataFrame:
        result = self._result
        if result.learned:
            raise DataError(
                "Bounds along `by` take up to three columns. With a learned basis, see average()."
            )
        if not result.axes:
            return self._overall(1 if at is None else len(read_points(at, ())), level)
        x = result.support.grid if at is None else read_points(at, result.axes)
        check_points(result, x[: 0 if at is None else None], result.unsupported, stacklevel=4)
        return self._along(x, level)

    def _overall(self, count: int, level: float) -> pd.DataFrame:
        centre, ends = self._result.average, self.average(level)
        row = {"estimate": centre.estimate, "std_error": centre.std_error, **vars(ends)}
        return pd.DataFrame([row | {"band_lower": ends.lower, "band_upper": ends.upper}] * count)

    @cached_property
    def _sides(self) -> list[tuple[Callable[[Array], Array], Result]]:
        """For each bound: its distance from the estimate, and a fit that gives its margins."""
        if self._idle:
            return [(lambda x: np.zeros(len(x)), self._result)] * 2
        sides = []
        with single_threaded():
            for side in DIRECTIONS:
                curve, splits = self._bounder.smoothed(self._strength, side)
                own = replace(self._result, curve=curve, splits=splits)
                sides.append((self._bounder.distance(self._strength, side), own))
        return sides

    def _along(self, x: Array, level: float) -> pd.DataFrame:
        """The estimate's own smoothing bias is in each bound, so no margin is below its own."""
        result, bounds = self._result, self._result.average.bounds
        table, ends = table_at(result, x).table(level), {}
        estimate, own = table["estimate"].to_numpy(), _margins(result, x, level)
        names = ("least", "lower"), ("most", "upper")
        for k, (side, (distance, fit), (end, limit)) in enumerate(
            zip(DIRECTIONS, self._sides, names, strict=True)
        ):
            ends[end] = bounds.clip(estimate + side * distance(x))
            margins = np.maximum(own, _margins(fit, x, level))[:, k]
            ends[limit], ends[f"band_{limit}"] = bounds.around(ends[end], margins, margins)[k]
        order = ["least", "most", "lower", "upper", "band_lower", "band_upper"]
        shown = table.iloc[:, :-4].rename(columns=lambda name: name + "_" * (name in order))
        return pd.concat([shown, pd.DataFrame(ends)[order]], axis=1)


def _margins(result: Result, x: Array, level: float) -> Array:
    """(2, 2, m): of the interval and of the band, below and above."""
    estimates = table_at(result, x).estimates
    return np.array([estimates.margins(tail) for tail in estimates.tails(level)])
