"""The event study: the effect by time since the start."""

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from fwlearn.present.canvas import COLORS, GREY, wrapped
from fwlearn.present.scales import readable_range
from fwlearn.present.text import NO_INFORMATION
from fwlearn.present.view import View


def draw_events(ax: Axes, view: View) -> Axes:
    assert view.events is not None and view.result.events is not None
    base, known = view.result.events.base, view.result.events.informed
    table = view.events.set_index("event_time")
    shown = table[known]
    for own, colour in ((shown[shown.index < 0], GREY), (shown[shown.index >= 0], COLORS[0])):
        ax.vlines(own.index, own["band_lower"], own["band_upper"], color=colour, linewidth=0.8)
        ax.vlines(own.index, own["lower"], own["upper"], color=colour, linewidth=2.5)
        ax.plot(own["estimate"], "o", color=colour, markersize=5.5)
    level, note = f"{100 * view.level:g}%", ""
    ax.plot([], color=COLORS[0], linewidth=2.5, label=f"{level} interval")
    ax.plot([], color=COLORS[0], linewidth=0.8, label=f"{level} joint band")
    if len(base) == 1:
        ax.plot(base, [0], "o", color=GREY, markerfacecolor="white", label="base period")
    if not known.all():
        place = table.index[~known], np.full(np.sum(~known), 0.03)
        ax.plot(*place, "x", color=GREY, transform=ax.get_xaxis_transform(), label=NO_INFORMATION)
    limits = shown[["estimate", "band_lower", "band_upper"]].to_numpy().T
    if len(shown) and (span := readable_range(*limits)):
        ax.set_ylim(min(span[0], 0), max(span[1], 0))
        note = "\nThe widest bands run off the axis."
    ax.axhline(0, color=GREY, linewidth=0.8, linestyle="--", zorder=1)
    ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=table.index.dtype.kind == "i"))
    ax.set(xlabel=f"Time since treatment began{note}", ylabel=wrapped(view.result.wording.axis, 40))
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False, fontsize="small", ncols=2, loc="lower left", bbox_to_anchor=(0, 1))
    return ax
