"""Ticks, limits and colours that keep the typical estimate readable."""

from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axis import Axis as PlotAxis
from matplotlib.colors import CenteredNorm, Normalize
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from fwlearn.core.arrays import Array

REACH = 2.0  # typical band widths that an axis allows any one band; judgement
WILD = 6.0  # an estimate whose band is this many times the typical one does not set the axis
WORTH_CUTTING = 1.5  # times as much detail that cutting must bring; judgement
MINOR_SIDE = 0.15  # of the range; with less beyond no effect, a diverging scale wastes its colours


class RatioLocator(ticker.Locator):
    """Round ticks on a log axis, however narrow its range."""

    def __call__(self) -> Any:
        assert self.axis is not None
        low, high = sorted(self.axis.get_view_interval())
        if high < 4 * low:
            return [
                t
                for t in ticker.MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(low, high)
                if t > 0
            ]
        return ticker.LogLocator(subs=(1, 2, 5) if high < 500 * low else (1,)).tick_values(
            low, high
        )


def ratio_ticks(axis: PlotAxis) -> None:
    axis.set_major_locator(RatioLocator())
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(ticker.NullLocator())


def percent_ticks(axis: PlotAxis) -> None:
    """With the decimals that a tick has, so that 2.5% is not shown as 2%."""
    axis.set_major_formatter(ticker.FuncFormatter(lambda share, _: f"{100 * share:g}%"))


def date_ticks(axis: PlotAxis) -> None:
    locator = AutoDateLocator(minticks=2, maxticks=6)
    axis.set_major_locator(locator)
    axis.set_major_formatter(ConciseDateFormatter(locator))


def readable_range(estimate: Array, lower: Array, upper: Array) -> tuple[float, float] | None:
    """What to show if a few wide bands would otherwise flatten the rest. None shows everything."""
    known = np.isfinite(estimate + lower + upper)
    estimate, lower, upper = estimate[known], lower[known], upper[known]
    if len(estimate) < 2:
        return None
    typical = np.quantile(upper - lower, 0.5, method="lower")
    calm, reach = upper - lower <= WILD * typical, REACH * typical / 2
    low = np.maximum(lower, estimate - reach)[calm].min()
    high = np.minimum(upper, estimate + reach)[calm].max()
    return (low, high) if 0 < WORTH_CUTTING * (high - low) < upper.max() - lower.min() else None


def colour_scale(values: Array, signed: bool) -> tuple[Normalize, str]:
    """Diverging only where an effect really takes both signs."""
    values = values[np.isfinite(values)]
    low, high = (values.min(), values.max()) if len(values) else (0.0, 1.0)
    if signed and min(-low, high) > MINOR_SIDE * (high - low):
        return CenteredNorm(0, max(-low, high)), "RdBu_r"
    return Normalize(low, high), "viridis"
