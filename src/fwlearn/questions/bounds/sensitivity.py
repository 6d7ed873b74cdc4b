"""Bound the answer under hidden confounding of a stated strength."""

import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from textwrap import fill
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from fwlearn.core.arrays import Array
from fwlearn.core.threads import single_threaded
from fwlearn.errors import DataError, OverlapWarning
from fwlearn.inference.bound_margins import interval_and_band_margins, margins_of_bound
from fwlearn.present.confounding import POOR_OVERLAP_CAVEAT, has_poor_overlap
from fwlearn.present.view import BoundsView
from fwlearn.questions.bounds.bounder import Bounder
from fwlearn.questions.bounds.strength import ConfounderStrength
from fwlearn.questions.curve.points import on_index_of, read_points
from fwlearn.questions.curve.ranges import check_points
from fwlearn.questions.curve.round_points import round_points
from fwlearn.questions.curve.tables import table_at
from fwlearn.questions.tuning import TUNING
from fwlearn.store.records import Range, Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# These are the directions of the lower bound and of the upper.
DIRECTIONS = (-1, 1)
CONFIDENCE_LIMIT_COLUMNS = ["lower", "upper", "band_lower", "band_upper"]


def warn_if_understated(result: Result, bounder: Bounder) -> None:
    """Warn if overlap is so poor that the partial R² bounds on confounding may be too narrow.

    Those are the bounds for a confounder that explains given shares of the variance (`r2`).
    """
    if has_poor_overlap(result) or bounder.nu2_was_replaced():
        warnings.warn(POOR_OVERLAP_CAVEAT, OverlapWarning, stacklevel=3)


def checked_strength(odds: Any, r2: Any) -> ConfounderStrength:
    """Check the confounder's strength that the user gave as `odds` or `r2`, and return it.

    A single `r2` stands for both the outcome's and the treatment's share of variance.
    """
    if (odds is None) == (r2 is None):
        raise DataError("Give one strength: odds=2, say, or r2=(0.03, 0.03).")
    if r2 is None:
        if not _is_number_within(odds, 1, TUNING.most_odds):
            raise DataError(
                f"odds must be a number from 1 (no confounding) to {TUNING.most_odds:,.0f}, "
                f"not {odds!r}."
            )
        return ConfounderStrength(odds=float(odds))
    shares = list(r2) if isinstance(r2, list | tuple | np.ndarray) else [r2, r2]
    are_two_shares = len(shares) == 2 and all(_is_number_within(share, 0, 1) for share in shares)
    if not are_two_shares or shares[1] == 1:
        raise DataError(
            "r2 must be two shares of variance, the outcome's and the treatment's, from 0 to 1 and "
            f"the second below 1, such as (0.03, 0.03). It is {r2!r}."
        )
    return ConfounderStrength(r2=(float(shares[0]), float(shares[1])))


def _is_number_within(value: Any, low: float, high: float) -> bool:
    """Say whether this is a number from `low` to `high`. True and False are not numbers here."""
    return isinstance(value, Real) and not isinstance(value, bool) and low <= float(value) <= high


@dataclass(frozen=True)
class _CurveBound:
    """This is the lower or the upper bound on a curve.

    distance_from_curve: a function that takes values of `by`, and returns how far the bound is from
        the curve there.
    regression: a regression of the bound's own pseudo-outcome on `by`. It is used only for its
        sampling error, which sets the bound's confidence limits.
    """

    distance_from_curve: Callable[[Array], Array]
    regression: Result


class Sensitivity:
    """This gives the least and the most that the answer could be, under hidden confounding.

    The confounder has one stated strength. In the results, `least` and `most` are the estimated
    bounds, and `lower` and `upper` are confidence limits that add their sampling error. With no
    confounding, `lower` and `upper` are just the fit's own confidence interval.
    """

    def __init__(self, result: Result, bounder: Bounder, strength: ConfounderStrength) -> None:
        if strength.odds is not None and bounder.confounding.why_no_odds_bounds:
            raise DataError(
                f"This {result.study.estimand} has no bounds on the odds: "
                f"{bounder.confounding.why_no_odds_bounds}. Give r2=(outcome, treatment) instead."
            )
        self._result = result
        self._bounder = bounder
        self._strength = strength
        # The bounds on the average need the rows, which may be on a Dask cluster. They are computed
        # now, because the user may close the cluster before reading them.
        if strength.is_harmless:
            # The confounder can cause no bias, so both bounds are the estimate itself.
            self._average_bounds = [result.average, result.average]
        else:
            with single_threaded():
                self._average_bounds = [
                    bounder.average(strength, direction) for direction in DIRECTIONS
                ]

    def average(self, level: float = 0.95) -> Range:
        """Return the bounds on the overall estimate, such as the average treatment effect.

        The result has the bounds `least` and `most`, and their confidence limits `lower` and
        `upper`.
        """
        lower_bound, upper_bound = self._average_bounds
        average = self._result.average
        # The estimated bounds are made to enclose the estimate itself.
        least = min(lower_bound.estimate, average.estimate)
        most = max(upper_bound.estimate, average.estimate)
        # This is the range that the estimand can take, such as 0 to 1 for a risk.
        possible = average.bounds
        margin_below = lower_bound.margin(level, side=-1)
        margin_above = upper_bound.margin(level, side=1)
        # `around` gives the interval (value - below, value + above), clipped to the possible range.
        lower, _ = possible.around(least, below=margin_below, above=0)
        _, upper = possible.around(most, below=0, above=margin_above)
        least, most = possible.clip([least, most])
        return Range(least=float(least), most=float(most), lower=float(lower), upper=float(upper))

    def table(
        self, at: Any = None, level: float = 0.95, *, index: bool | None = None
    ) -> pd.DataFrame:
        """Tabulate the bounds along `by`, with an interval and a band.

        An interval holds at one point, and the band holds at all the tabulated points at once.

        at: the values of `by` at which to give the bounds. By default they are a grid.
        index: whether the table takes the pandas index of `at`, as in `Fit.table`.
        """
        table = self._checked_table(at, level).drop(columns=["estimate", "std_error"])
        return on_index_of(at, table, index)

    def plot(
        self, ax: "Axes | str | os.PathLike[str] | None" = None, *, level: float = 0.95
    ) -> "Axes":
        """Draw the curve with its bounds at the stated strength of confounding, and at half of it.

        Half the strength means the square root of `odds`, or half of each share in `r2`. A joint
        confidence band surrounds the bounds at the full strength.

        ax: the Matplotlib axes to draw on, or the path of a file to save. None makes a new figure.
        """
        from fwlearn.present.bound_plots import plot_bounds

        return plot_bounds(self._view(level), ax)

    def __str__(self) -> str:
        """Write the bounds as text, with a note on any safeguard that acted in computing them."""
        from fwlearn.present.confounding import sensitivity_text

        text = sensitivity_text(self._view(level=0.95, for_printing=True))
        # These safeguards raise an implausibly small estimate of the mean squared weight. Only
        # bounds from shares of variance (`r2`) use that estimate, and only if no share is zero.
        if self._strength.r2 is None or self._strength.is_harmless:
            return text
        result = self._result
        shows_curve = bool(result.axes) and not result.learned_basis
        grid = result.support.grid if shows_curve else None
        notes = [fill(note) for note in self._bounder.adjustments(grid)]
        return "\n\n".join([text, *notes])

    __repr__ = __str__

    def _view(self, level: float, for_printing: bool = False) -> BoundsView:
        """Collect the estimates and bounds that a plot or a printed table shows.

        A plot gets them on the default grid of `by`, with inner bounds for a confounder of half the
        stated strength. With `for_printing`, they are at a few round values instead, such as ages
        30, 40 and 50, and there are no inner bounds.
        """
        result = self._result
        if result.learned_basis:
            # A learned basis has bounds on its average alone.
            result = replace(result, axes=(), learned_basis=None)
        grid = result.support.grid
        has_numeric_by = any(not axis.levels for axis in result.axes)
        if not result.axes:
            # With no `by` columns, the table's only row is the average.
            table = self._table_of_average(row_count=1, level=level)
        elif for_printing and has_numeric_by:
            # The grid is included so that the band holds over the whole curve, and then dropped.
            x = np.vstack([grid, round_points(result)])
            table = self._table_at(x, level)[len(grid) :]
        else:
            table = self._table_at(grid, level)
        if not for_printing:
            curve = table["estimate"].to_numpy()
            # These two columns are estimated bounds, and not confidence limits.
            table[["inner_lower", "inner_upper"]] = self._bounds_at_half_strength(result, curve)
        # With no treatment, what is confounded is whether the outcome was observed.
        confounds_response = self._bounder.confounding.arm is None
        return BoundsView(
            result=result,
            level=level,
            odds=self._strength.odds,
            r2=self._strength.r2,
            confounds_response=confounds_response,
            average=self.average(level),
            table=table,
        )

    def _bounds_at_half_strength(self, result: Result, curve: Array) -> Array:
        """Compute the bounds around `curve` for a confounder of half the stated strength.

        `curve` (points,) holds the estimates on the default grid of `by`. The returned array
        (points, 2) holds the lower bound and the upper bound at each point. A fit with no `by`
        columns has just one point, which is the average.
        """
        half = self._strength.halved()
        has_by_columns = bool(result.axes)
        lower_and_upper = []
        with single_threaded():
            for direction in DIRECTIONS:
                if has_by_columns:
                    distance_from_curve = self._bounder.distance(half, direction)
                    bound = curve + direction * distance_from_curve(result.support.grid)
                else:
                    bound = np.array([self._bounder.average(half, direction).estimate])
                lower_and_upper.append(bound)
        possible_range = result.average.bounds  # For a risk, say, this is 0 to 1.
        return possible_range.clip(np.transpose(lower_and_upper))

    def _checked_table(self, at: Any, level: float) -> pd.DataFrame:
        """Read and check the user's points, and tabulate the estimate and its bounds there."""
        result = self._result
        if result.learned_basis:
            raise DataError(
                "Bounds along `by` take up to three columns. With a learned basis, see average()."
            )
        if not result.axes:
            # With no `by` columns, the average is repeated for each of the user's points.
            count = 1 if at is None else len(read_points(at, ()))
            return self._table_of_average(count, level)
        if at is None:
            return self._table_at(result.support.grid, level)
        x = read_points(at, result.axes)
        check_points(result, x, result.unsupported, stacklevel=4)
        return self._table_at(x, level)

    def _table_of_average(self, row_count: int, level: float) -> pd.DataFrame:
        """Make a table of `row_count` equal rows, each with the average and its bounds.

        This stands in for the curve's table when the fit has no `by` columns.
        """
        average = self._result.average
        bounds = self.average(level)
        row = {
            "estimate": average.estimate,
            "std_error": average.std_error,
            **vars(bounds),
            "band_lower": bounds.lower,
            "band_upper": bounds.upper,
        }
        return pd.DataFrame([row] * row_count)

    @cached_property
    def _curve_bounds(self) -> list[_CurveBound]:
        """Fit the lower bound on the curve under hidden confounding, and then the upper."""
        if self._strength.is_harmless:
            # The confounder can cause no bias, so both bounds are the curve itself.
            curve_itself = _CurveBound(
                distance_from_curve=lambda x: np.zeros(len(x)), regression=self._result
            )
            return [curve_itself, curve_itself]
        bounds = []
        with single_threaded():
            for direction in DIRECTIONS:
                # Each bound is fitted twice. `distance` gives its reported value, and `regression`
                # gives only its sampling error.
                curve, repeat_smooths = self._bounder.smoothed(self._strength, direction)
                distance = self._bounder.distance(self._strength, direction)
                regression = replace(self._result, curve=curve, repeat_smooths=repeat_smooths)
                bounds.append(_CurveBound(distance_from_curve=distance, regression=regression))
        return bounds

    def _table_at(self, x: Array, level: float) -> pd.DataFrame:
        """Tabulate the curve at the values x of `by`, with its bounds under hidden confounding."""
        curve = table_at(self._result, x)
        table = curve.table(level)
        values = table["estimate"].to_numpy()
        margins = interval_and_band_margins(curve.estimates, level)
        least, lower, band_lower = self._bound_and_limits(x, values, margins, level, direction=-1)
        most, upper, band_upper = self._bound_and_limits(x, values, margins, level, direction=1)
        new_columns = {
            "least": least,
            "most": most,
            "lower": lower,
            "upper": upper,
            "band_lower": band_lower,
            "band_upper": band_upper,
        }

        # Replace the curve's confidence limits by those of the bounds. A `by` column whose name
        # clashes with a new column, such as "least", gets a trailing underscore.
        labels_and_estimates = table.drop(columns=CONFIDENCE_LIMIT_COLUMNS)
        labels_and_estimates = labels_and_estimates.rename(
            columns=lambda name: f"{name}_" if name in new_columns else name
        )
        return pd.concat([labels_and_estimates, pd.DataFrame(new_columns)], axis=1)

    def _bound_and_limits(
        self, x: Array, curve: Array, curve_margins: Array, level: float, direction: int
    ) -> tuple[Array, Array, Array]:
        """Return one bound at the points x, its pointwise confidence limit, and its band's limit.

        `direction` is -1 for the lower bound, whose limits lie below it, and 1 for the upper, whose
        limits lie above it.

        curve (points,): the fitted curve at x.
        curve_margins (2, 2, points): the distances from the curve to its confidence limits. The
            first index is 0 for the interval and 1 for the band. The second is 0 for the limit
            below and 1 for the limit above. The bound's margins are made at least this large.
        """
        end = DIRECTIONS.index(direction)  # This is 0 for the lower end, and 1 for the upper.
        bound = self._curve_bounds[end]
        possible_range = self._result.average.bounds
        values = possible_range.clip(curve + direction * bound.distance_from_curve(x))
        # The sampling error comes from regressing the bound's pseudo-outcome on `by`.
        bound_estimates = table_at(bound.regression, x).estimates
        # Row 0 of these margins is for the pointwise interval, and row 1 is for the band.
        margins = margins_of_bound(bound_estimates, curve_margins, level)[:, end]
        # Compute values ± margins, clipped to the possible range, and keep the outer side.
        limits_below, limits_above = possible_range.around(values, below=margins, above=margins)
        limit, band_limit = limits_above if direction == 1 else limits_below
        return values, limit, band_limit
