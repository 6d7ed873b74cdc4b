"""The arms' adjusted curves over a list of horizons, and their difference."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from fwlearn.present.canvas import COLORS, GREY, literal, wrapped
from fwlearn.present.view import View, over_time


def draw_arms(ax: Axes, views: Sequence[View]) -> Axes:
    wording = views[0].result.wording
    for row, label, colour in zip(("control", "treated"), wording.arms, COLORS, strict=False):
        _line(ax, views, row, colour, " " + literal(label), ("", ""))
    return _dressed(ax, views, wording.timeless_measure)


def draw_at_risk(ax: Axes, views: Sequence[View]) -> None:
    """The rows of each arm that are still followed, at time zero and at horizons that fit."""
    ax.set_axis_off()
    counts = [view.result.tables.get("counts", []) for view in views]
    if not all(own and "at_risk" in own[0] for own in counts):  # as in fits saved by 0.2.0
        return
    times, shown = [view.horizon or 0 for view in views], {0.0: [own["rows"] for own in counts[0]]}
    room = times[-1] * (len(f"{max(shown[0]):,}") + 2) / 60
    for time, own in zip(times[::-1], counts[::-1], strict=True):
        if all(abs(time - other) > room for other in shown):
            shown[time] = [arm["at_risk"] for arm in own]
    style: dict[str, Any] = {"fontsize": "small", "va": "center"}
    ax.set_ylim(2.5, -0.5)
    ax.text(0, 0, "Number at risk", transform=ax.get_yaxis_transform(), weight="bold", **style)
    for time, numbers in shown.items():
        for row, count in zip((2, 1), numbers, strict=True):  # treated first, as the counts are
            ax.text(time, row, f"{count:,}", color=COLORS[row - 1], ha="center", **style)


def draw_difference(ax: Axes, views: Sequence[View]) -> Axes:
    level = f"{100 * views[0].level:g}%"
    _line(ax, views, "difference", COLORS[2], "", (f"{level} joint band", f"{level} interval"))
    ax.axhline(0, color=GREY, linewidth=0.8, linestyle="--", zorder=1)
    return _dressed(ax, views, "difference" + ", in points" * views[0].result.wording.percent)


def _line(
    ax: Axes, views: Sequence[View], row: str, colour: str, label: str, keys: tuple[str, str]
) -> None:
    """A band is drawn if it has a key."""
    table = over_time(views, row).replace([np.inf, -np.inf], np.nan)
    wording = views[0].result.wording
    table.loc[0] = float(wording.of_no_event and row != "difference")
    table = table.sort_index() * (100 if wording.percent else 1)
    for prefix, alpha, key in zip(("band_", ""), (0.12, 0.2), keys, strict=True):
        if key or not prefix:
            limits = table[f"{prefix}lower"], table[f"{prefix}upper"]
            ax.fill_between(table.index, *limits, color=colour, alpha=alpha, linewidth=0, label=key)
    ax.plot(table["estimate"], "o-", color=colour, linewidth=2, markersize=3, label=label)


def _dressed(ax: Axes, views: Sequence[View], quantity: str) -> Axes:
    wording = views[0].result.wording
    quantity += " (%)" * (wording.percent and "points" not in quantity)
    ax.set(xlabel=wrapped(wording.time), ylabel=wrapped(quantity[0].upper() + quantity[1:], 32))
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False, fontsize="small", ncols=2, loc="lower left", bbox_to_anchor=(0, 1))
    return ax
