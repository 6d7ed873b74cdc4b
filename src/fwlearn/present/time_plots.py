"""Draw survival, risk or a like measure against time: in each arm, and as the arms' difference.

Each point in time comes from a separate covariate-adjusted fit, at that horizon.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import ConciseDateFormatter
from matplotlib.ticker import MaxNLocator

from fwlearn.core.text import format_value
from fwlearn.present.canvas import COLORS, GREY, hide_top_and_right, legend_above, literal, wrapped
from fwlearn.present.text import upper_first
from fwlearn.present.tuning import TUNING
from fwlearn.present.view import View, marginal_by_horizon


def draw_arms(ax: Axes, views: Sequence[View]) -> Axes:
    """Draw each arm's mean over time, with its interval."""
    wording = views[0].result.wording
    for arm, label, colour in zip(("control", "treated"), wording.arms, COLORS, strict=False):
        table = _from_time_zero(views, arm)
        _draw_line(ax, table, colour, label=" " + literal(label), interval_label="")
    return _finish_axes(ax, views, wording.timeless_measure)


def draw_difference(ax: Axes, views: Sequence[View]) -> Axes:
    """Draw the difference between the arms over time, with its interval and its band.

    For a fit with no arms, it draws the mean.
    """
    level = f"{100 * views[0].level:g}%"
    table = _from_time_zero(views, "difference")
    ax.fill_between(
        table.index,
        table["band_lower"],
        table["band_upper"],
        color=COLORS[2],
        alpha=0.12,
        linewidth=0,
        label=f"{level} joint band",
    )
    _draw_line(ax, table, COLORS[2], label="", interval_label=f"{level} interval")
    wording = views[0].result.wording
    has_arms = views[0].marginal is not None
    if not has_arms:
        # `timeless_measure` names what is measured, with no mention of a horizon.
        return _finish_axes(ax, views, quantity=wording.timeless_measure)
    ax.axhline(0, color=GREY, linewidth=0.8, linestyle="--", zorder=1)
    quantity = "difference, in points" if wording.percent else "difference"
    return _finish_axes(ax, views, quantity)


def has_numbers_at_risk(views: Sequence[View]) -> bool:
    """Say whether every fit has counted the rows of each arm that are at risk at its horizon."""
    counts = [view.result.tables.get("counts", []) for view in views]
    return all(len(arms) == 2 and "at_risk" in arms[0] for arms in counts)


def draw_at_risk(ax: Axes, views: Sequence[View]) -> None:
    """Draw the table of numbers at risk in each arm, as under a Kaplan-Meier plot.

    `ax` is a strip below the plot of the arms, and shares its time axis. Times whose numbers would
    overlap are skipped, and the axis's ticks are put at the times that are shown.
    """
    wording = views[0].result.wording
    # For each time, this holds [treated, control], which is the order of the "counts" table.
    counts = {
        view.horizon: [arm["at_risk"] for arm in view.result.tables["counts"]] for view in views
    }
    if wording.starts_at_time_zero:
        counts = {0: [arm["rows"] for arm in views[0].result.tables["counts"]]} | counts

    # Keep the first time. Then work back from the last, and skip any that would touch another.
    first_time, *later_times = counts
    widest_count = f"{max(counts[first_time]):,}"
    widest_time = format_value(later_times[-1])
    label_width = max(len(widest_count), len(widest_time)) + 2  # It is in characters.
    min_spacing = (later_times[-1] - first_time) * label_width / TUNING.characters_along_time_axis
    shown = [first_time]
    for time in reversed(later_times):
        if all(abs(time - other) > min_spacing for other in shown):
            shown.append(time)
    shown.sort()

    style: dict[str, Any] = {"fontsize": "small", "va": "center"}
    # The strip has three lines: the title at 0, the control at 1 and the treated at 2.
    ax.set_ylim(2.5, -0.5)
    ax.text(0, 0, "Number at risk", transform=ax.get_yaxis_transform(), weight="bold", **style)
    for time in shown:
        treated, control = counts[time]
        ax.text(time, 2, f"{treated:,}", color=COLORS[1], ha="center", **style)
        ax.text(time, 1, f"{control:,}", color=COLORS[0], ha="center", **style)
    ax.set_xticks(shown, [format_value(time) for time in shown])
    treated_name, control_name = views[0].result.arm_names
    ax.set_yticks([1, 2], [literal(control_name), literal(treated_name)], fontsize="small")
    for tick_label, colour in zip(ax.get_yticklabels(), COLORS, strict=False):
        tick_label.set_color(colour)
    ax.tick_params(length=0, labelbottom=False)
    ax.spines[:].set_visible(False)


def _from_time_zero(views: Sequence[View], quantity: str) -> pd.DataFrame:
    """Tabulate the estimates and limits to plot, with a row for each horizon.

    `quantity` is "control", "treated" or "difference". If its value at time 0 is known, as a
    survival of 1 is, a row is added for that time. Risks and survival probabilities are given as
    percentages.
    """
    wording = views[0].result.wording
    table = marginal_by_horizon(views, quantity).replace([np.inf, -np.inf], np.nan)
    if wording.starts_at_time_zero:
        # Survival starts at 1. Risks, times and differences start at 0.
        is_survival_probability = wording.of_no_event
        starts_at_one = is_survival_probability and quantity != "difference"
        table.loc[0] = 1.0 if starts_at_one else 0.0
    scale = 100 if wording.percent else 1
    return table.sort_index() * scale


def _draw_line(ax: Axes, table: pd.DataFrame, colour: str, label: str, interval_label: str) -> None:
    """Draw the estimates over time, inside their shaded interval."""
    ax.fill_between(
        table.index,
        table["lower"],
        table["upper"],
        color=colour,
        alpha=0.2,
        linewidth=0,
        label=interval_label,
    )
    ax.plot(table["estimate"], "o-", color=colour, linewidth=2, markersize=3, label=label)


def _finish_axes(ax: Axes, views: Sequence[View], quantity: str) -> Axes:
    """Label the axes of a plot of `quantity` against time, and add its legend."""
    wording = views[0].result.wording
    is_in_percentage_points = "points" in quantity  # An example is "difference, in points".
    if wording.percent and not is_in_percentage_points:
        quantity += " (%)"
    ax.set(xlabel=wrapped(wording.time), ylabel=wrapped(upper_first(quantity), 32))
    # If a table of the numbers at risk goes under the plot, that table sets the ticks for time.
    if not has_numbers_at_risk(views):
        if all(isinstance(view.horizon, int) for view in views):
            ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        elif isinstance(views[0].horizon, pd.Timestamp):
            ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    hide_top_and_right(ax)
    legend_above(ax)
    return ax
