"""Choose ticks, limits and colours that keep the typical estimate readable."""

from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axis import Axis as PlotAxis
from matplotlib.colors import CenteredNorm, Normalize
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from fwlearn.core.arrays import Array
from fwlearn.present.tuning import TUNING


class RatioLocator(ticker.Locator):
    """This locator puts ticks at round values on a log axis, however narrow its range."""

    def __call__(self) -> Any:
        """Return the positions of the ticks, for Matplotlib.

        They are evenly spaced on a narrow range. A wider range gets 1, 2 and 5 times the powers of
        ten, and a very wide one gets those powers alone.
        """
        assert self.axis is not None
        low, high = sorted(self.axis.get_view_interval())
        if high < TUNING.narrow_ratio_range * low:
            even_ticks = ticker.MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(low, high)
            return [tick for tick in even_ticks if tick > 0]
        multiples = (1, 2, 5) if high < TUNING.wide_ratio_range * low else (1,)
        return ticker.LogLocator(subs=multiples).tick_values(low, high)


def ratio_ticks(axis: PlotAxis) -> None:
    """Label a log axis with round ratios, written as plain numbers."""
    axis.set_major_locator(RatioLocator())
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(ticker.NullLocator())


def percent_ticks(axis: PlotAxis) -> None:
    """Label an axis of shares as percentages, with decimals so that 2.5% is not shown as 2%."""
    axis.set_major_formatter(ticker.FuncFormatter(lambda share, _: f"{100 * share:g}%"))


def point_ticks(axis: PlotAxis) -> None:
    """Label an axis of differences in risks in percentage points, so that 0.05 is shown as 5."""
    axis.set_major_formatter(lambda value, _: f"{100 * value:g}".replace("-", "\u2212"))


def date_ticks(axis: PlotAxis) -> None:
    """Label an axis with a few dates, written briefly so that they do not collide."""
    locator = AutoDateLocator(minticks=2, maxticks=6)
    axis.set_major_locator(locator)
    axis.set_major_formatter(ConciseDateFormatter(locator))


def readable_range(estimate: Array, lower: Array, upper: Array) -> tuple[float, float] | None:
    """Choose axis limits that cut off a few very wide bands, or return None if there is no need.

    Showing those bands whole would make the other estimates hard to read.

    estimate, lower, upper (points,): the estimate at each point, and the limits of its band.
    """
    is_finite = np.isfinite(estimate + lower + upper)
    estimate = estimate[is_finite]
    lower = lower[is_finite]
    upper = upper[is_finite]
    if len(estimate) < 2:
        return None
    widths = upper - lower
    typical_width = np.quantile(widths, 0.5, method="lower")
    # Far wider bands than the typical one are ignored. Each of the others counts only up to
    # `max_margin` on either side of its estimate.
    sets_axis = widths <= TUNING.outlying_band_width * typical_width
    max_margin = TUNING.max_band_width * typical_width / 2
    low = np.maximum(lower, estimate - max_margin)[sets_axis].min()
    high = np.minimum(upper, estimate + max_margin)[sets_axis].max()
    full_range = upper.max() - lower.min()
    cut_range = high - low
    # Cutting is worthwhile only if it magnifies the plot by more than this factor.
    least_magnification = TUNING.min_gain_from_cutting
    if cut_range > 0 and full_range > least_magnification * cut_range:
        return low, high
    return None


def colour_scale(values: Array, signed: bool) -> tuple[Normalize, str]:
    """Choose a heat map's range of colours, and the name of its colour map.

    signed: whether zero means no effect. If so, and the `values` extend well to both sides of zero,
        the map is red and blue with zero in the middle. In all other cases it is sequential.
    """
    values = values[np.isfinite(values)]
    low = values.min() if len(values) else 0.0
    high = values.max() if len(values) else 1.0
    if signed and min(-low, high) > TUNING.min_minor_side * (high - low):
        return CenteredNorm(0, max(-low, high)), "RdBu_r"
    return Normalize(low, high), "viridis"
