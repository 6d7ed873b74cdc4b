"""Draw the event study, which is the effect by time since treatment began."""

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes

from fwlearn.core.arrays import Array
from fwlearn.present.canvas import COLORS, GREY, hide_top_and_right, legend_above, wrapped
from fwlearn.present.event_stretch import readable_times
from fwlearn.present.scales import readable_range
from fwlearn.present.text import NO_INFORMATION
from fwlearn.present.tuning import TUNING
from fwlearn.present.view import View


def draw_events(ax: Axes, view: View) -> Axes:
    """Draw the effect at each time relative to the start of treatment (the event time).

    Times before the start are grey, and the others are in colour. A cross marks a time at which the
    data give no estimate.
    """
    assert view.events is not None and view.result.event_study is not None
    study = view.result.event_study
    base_periods = study.base
    # A long event study is cut down to the times nearest to the start of treatment.
    is_shown = readable_times(study)
    has_information = study.informed[is_shown]
    table = view.events[is_shown].set_index("event_time")
    with_estimates = table[has_information]

    _draw_effects(ax, with_estimates[with_estimates.index < 0], GREY)
    _draw_effects(ax, with_estimates[with_estimates.index >= 0], COLORS[0])
    # These empty lines are only for the legend.
    level = f"{100 * view.level:g}%"
    ax.plot([], color=COLORS[0], linewidth=2.5, label=f"{level} interval")
    ax.plot([], color=COLORS[0], linewidth=0.8, label=f"{level} joint band")
    if len(base_periods) == 1:
        ax.plot(base_periods, [0], "o", color=GREY, markerfacecolor="white", label="base period")
    if not has_information.all():
        times = table.index[~has_information]
        cross_heights = np.full(len(times), 0.03)
        height_as_share_of_axes = ax.get_xaxis_transform()
        ax.plot(
            times,
            cross_heights,
            "x",
            color=GREY,
            transform=height_as_share_of_axes,
            label=NO_INFORMATION,
        )

    xlabel = "Time since treatment began"
    if not is_shown.all():
        xlabel += f" (part of {study.times[0]:g} to {study.times[-1]:g})"
    limits = _axis_limits(with_estimates, study.units[is_shown][has_information])
    if limits:
        low, high = limits
        ax.set_ylim(min(low, 0), max(high, 0))
        xlabel += "\nThe widest bands run off the axis."
    ax.axhline(0, color=GREY, linewidth=0.8, linestyle="--", zorder=1)
    ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=table.index.dtype.kind == "i"))
    ax.set(xlabel=xlabel, ylabel=wrapped(view.result.wording.axis, 40))
    hide_top_and_right(ax)
    legend_above(ax)
    return ax


def _axis_limits(table: pd.DataFrame, units: Array) -> tuple[float, float] | None:
    """Choose limits for the effect axis that cut off the widest bands, or None if not needed.

    `units` is the number of treated units at each event time. Times with few treated units have
    very wide bands, and showing those in full would make the other estimates hard to read. Every
    point estimate stays within the limits.
    """
    if table.empty:
        return None
    estimate, lower, upper = table[["estimate", "band_lower", "band_upper"]].to_numpy().T
    # Only the bands of event times with many treated units decide the limits.
    has_many_units = units >= TUNING.thin_event_share * units.max()
    limits = readable_range(estimate[has_many_units], lower[has_many_units], upper[has_many_units])
    if limits is None:  # None of these bands is so wide that it needs cutting.
        limits = (lower[has_many_units].min(), upper[has_many_units].max())
    low = min(limits[0], estimate.min())
    high = max(limits[1], estimate.max())
    # Leave the axis whole unless cutting it would magnify the estimates enough to matter.
    whole_span = upper.max() - lower.min()
    cut_span = high - low
    min_magnification = TUNING.min_gain_from_cutting
    if whole_span <= min_magnification * cut_span:
        return None
    padding = (high - low) / 20
    return low - padding, high + padding


def _draw_effects(ax: Axes, table: pd.DataFrame, colour: str) -> None:
    """Draw each estimate as a dot, its interval as a thick line and its band as a thin line."""
    ax.vlines(table.index, table["band_lower"], table["band_upper"], color=colour, linewidth=0.8)
    ax.vlines(table.index, table["lower"], table["upper"], color=colour, linewidth=2.5)
    ax.plot(table["estimate"], "o", color=colour, markersize=5.5)
