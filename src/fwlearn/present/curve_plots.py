"""Draw a fit as curves with their intervals and bands.

A spike is a value of a numeric `by` column that so many rows share that it gets its own estimate,
separate from the smooth curve. An example is zero cigarettes a day. It is drawn as a dot.
"""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.transforms import offset_copy

from fwlearn.core.arrays import Array
from fwlearn.present.canvas import GREY, literal, nth_colour, wrapped
from fwlearn.present.picture import ESTIMATE_ID, Picture, estimates_drawn
from fwlearn.present.scales import date_ticks
from fwlearn.present.text import NO_INFORMATION
from fwlearn.present.tuning import TUNING
from fwlearn.store.records import Result
from fwlearn.tables.axis import Axis


def draw_curves(picture: Picture) -> Axes:
    """Draw a fit that has one numeric `by` column, with a curve for each group.

    The groups are the combinations of levels of any categorical `by` columns. A few curves share
    one panel, and many get a panel each.
    """
    (name,) = picture.numeric
    groups = picture.split_by(picture.categorical)
    # The picture is drawn on `target`, which is a whole figure or one Matplotlib Axes.
    can_add_panels = not isinstance(picture.target, Axes)
    if len(groups) > TUNING.max_curves_in_panel and can_add_panels:
        panels = picture.make_panels(len(groups))
        for ax, (title, table) in zip(panels, groups, strict=True):
            ax.set_title(wrapped(title, 34), fontsize="medium")
            draw_curve(picture, ax, table[name], table, picture.label)
            _mark_missing_estimates(ax, table[name], table["estimate"])
    else:
        panels = picture.make_panels(1)
        (ax,) = panels
        is_first_fit_on_axes = not estimates_drawn(ax)
        if is_first_fit_on_axes:
            _draw_histogram(ax, picture.result, picture.columns[name])
        for title, table in groups:
            label = ", ".join(text for text in (picture.label, title) if text)
            draw_curve(picture, ax, table[name], table, label)
            if len(groups) == 1:
                _mark_missing_estimates(ax, table[name], table["estimate"])

    for ax in panels:
        picture.finish_value_axis(ax, "y")
        ax.set_xlabel(wrapped(picture.title(name)))
        ax.margins(x=0.08 if picture.few_values else 0.0, y=0.14)
        if picture.columns[name].kind == "date":
            date_ticks(ax.xaxis)
    # The panels share their y axis, so narrowing it in the first panel narrows it in all.
    picture.cut_widest_bands(panels[0], "y")
    picture.add_legend(panels[0])
    return panels[0]


def draw_slices(picture: Picture) -> Axes:
    """Draw a fit that has too many numeric `by` columns for a heat map, with a panel for each.

    Each panel shows the estimate as one column varies and the others stay at their medians. Such a
    fit is additive in its columns, so holding the others elsewhere would only shift the curve.
    """
    panels = picture.make_panels(len(picture.numeric))
    for title, table in picture.split_by(picture.categorical):
        # The table holds one slice after another, all of the same length.
        slices = np.split(np.arange(len(table)), len(panels))
        for ax, name, rows in zip(panels, picture.numeric, slices, strict=True):
            draw_curve(picture, ax, table[name].iloc[rows], table.iloc[rows], title)
            ax.set_xlabel(wrapped(picture.title(name), 36))
    for ax in panels:
        picture.finish_value_axis(ax, "y")
    picture.add_legend(panels[0])
    return panels[0]


def draw_curve(picture: Picture, ax: Axes, x: Any, table: pd.DataFrame, label: str) -> None:
    """Draw one curve: the table's estimates against `x`, with shaded intervals around them.

    The curve takes the first colour that no earlier curve on this Axes has taken.
    """
    colour = nth_colour(estimates_drawn(ax))
    # A spike is a value of `x` that many rows share, and that is estimated apart from the smooth
    # curve. It is drawn as a dot, and left out of the line.
    is_spike = np.zeros(len(x), bool)
    if np.asarray(x).dtype.kind == "f":
        is_spike = np.isin(x, picture.spikes)
    # If the fit has a separate estimate for every value, every point is drawn as a dot.
    is_spike |= picture.few_values
    if is_spike.any():
        _draw_spikes(picture, ax, x[is_spike], table[is_spike], colour)
        table = table.mask(pd.Series(is_spike, table.index), axis=0)
    for layer in picture.layers():
        lower, upper = layer.limits(table)
        ax.fill_between(
            x,
            lower,
            upper,
            color=colour,
            alpha=layer.alpha,
            linewidth=0,
            label=layer.label,
            gid=ESTIMATE_ID,
        )
    # Without the space, Matplotlib would hide a label that starts with an underscore.
    label = " " + literal(label)
    ax.plot(x, table["estimate"], color=colour, linewidth=2, label=label, gid=ESTIMATE_ID)


def _draw_spikes(picture: Picture, ax: Axes, x: Any, table: pd.DataFrame, colour: str) -> None:
    """Draw the points of a curve that have estimates of their own, as dots with intervals.

    Such a point, called a spike, is a value of the `by` column that many rows share, such as zero.
    It is estimated separately from the smooth curve.
    """
    # Each curve's spikes are shifted a little, so that those of several stand side by side.
    earlier_curve_count = estimates_drawn(ax)
    shifted_transform = offset_copy(
        ax.transData, ax.figure.figure, x=5 * earlier_curve_count, units="points"
    )
    style: dict[str, Any] = {"color": colour, "clip_on": False, "transform": shifted_transform}
    # If the column has few values, every value is a spike and no shaded interval is visible. The
    # legend then shows these vertical lines as the intervals.
    has_only_spikes = picture.few_values
    for layer in picture.layers():  # Each layer is one kind of interval, such as the joint band.
        lower, upper = layer.limits(table)
        for_legend: Any = {"label": layer.label, "gid": ESTIMATE_ID} if has_only_spikes else {}
        ax.vlines(x, lower, upper, linewidth=layer.width, **style, **for_legend)
    ax.plot(x, table["estimate"], "o", **style)

    # Matplotlib's autoscaling ignores what is drawn with the shifted transform. So the axis limits
    # are extended here to cover each spike's band.
    band_ends = []
    for value, lower, upper in zip(x, table["band_lower"], table["band_upper"], strict=True):
        band_ends += [(value, end) for end in (lower, upper) if np.isfinite(end)]
    ax.update_datalim(band_ends)


def _draw_histogram(ax: Axes, result: Result, axis: Axis) -> None:
    """Show where the data lie, with a low histogram of one `by` column along the bottom edge."""
    column = result.axes.index(axis)
    counts = result.support.counts[column]
    grid = result.support.grid[:, column]
    # The tallest bar takes up 8% of the panel's height.
    heights = 0.08 * counts / (counts.max() or 1)
    edges = np.clip(result.support.edges[column], grid.min(), grid.max())
    ax.fill_between(
        axis.display(edges),
        np.r_[heights, 0],
        step="post",
        color="#c8c8c8",
        linewidth=0,
        transform=ax.get_xaxis_transform(),
        zorder=0,
    )


def _mark_missing_estimates(ax: Axes, x: pd.Series, estimate: pd.Series) -> None:
    """Shade and label each stretch of `x` in which the curve has no estimate."""
    for start, stop in _true_runs(estimate.isna().to_numpy()):
        left = x.iloc[max(start - 1, 0)]
        right = x.iloc[min(stop, len(x) - 1)]
        ax.axvspan(left, right, color="#f2f2f2", linewidth=0, zorder=-1)
        ax.text(
            left + (right - left) / 2,  # Dates cannot be added to each other.
            0.75,
            NO_INFORMATION,
            color=GREY,
            style="italic",
            fontsize="small",
            rotation=90,
            ha="center",
            va="center",
            transform=ax.get_xaxis_transform(),
        )


def _true_runs(flags: Array) -> Array:
    """Find each run of consecutive true values in `flags`.

    The result has a row for each run, with its first position and the position just past its end.
    """
    # With a zero added at both ends, the changes alternate between a run's start and its end.
    changes = np.diff(np.r_[0, flags, 0])
    return np.flatnonzero(changes).reshape(-1, 2)
