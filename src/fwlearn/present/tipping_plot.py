"""Draw how a fit's answer moves as one arm's missing outcomes are shifted."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from fwlearn.core.text import number
from fwlearn.present.canvas import (
    COLORS,
    FIGURE_WIDTH,
    GREY,
    PANEL_HEIGHT,
    hide_top_and_right,
    legend_above,
    new_figure,
    wrapped,
)
from fwlearn.present.tipping import tipping_table, whose_outcomes
from fwlearn.store.records import Result, Tipping


def draw_tipping(target: Axes | Figure, result: Result, tipping: Tipping) -> Axes:
    """Draw the answer and its interval against the shift, with the tipping point marked."""
    if isinstance(target, Figure):
        target.set_size_inches(FIGURE_WIDTH, PANEL_HEIGHT)
        target = target.add_subplot()
    wording = result.wording
    table = tipping_table(result, tipping).sort_values("shift").set_index("shift")
    table = table[["estimate", "lower", "upper"]]
    label = wording.axis
    if wording.ratio:
        table = np.exp(table)
        target.set_yscale("log")
        target.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        target.yaxis.set_minor_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    elif wording.percent:
        table = 100 * table
        label = wording.axis_with_unit if wording.in_points else f"{label} (%)"

    interval = f"{100 * tipping.level:g}% interval"
    shading: dict[str, Any] = {"color": COLORS[0], "alpha": 0.2, "linewidth": 0}
    target.fill_between(table.index, table["lower"], table["upper"], label=interval, **shading)
    target.plot(table["estimate"], color=COLORS[0], linewidth=2)
    target.axvline(0, color=GREY, linewidth=0.8, linestyle=":")
    if wording.reference is not None:
        target.axhline(1 if wording.ratio else 0, color=GREY, linewidth=0.8, linestyle="--")
    if table.index.min() <= tipping.shift <= table.index.max():
        point = f"tipping point, {number(tipping.shift, abs(tipping.shift))}"
        target.axvline(tipping.shift, color=COLORS[1], linewidth=1.5, label=point)
    shifted = (
        f"Shift in the {tipping.scale} of the missing outcomes{whose_outcomes(result, tipping)}"
    )
    target.set(xlabel=wrapped(shifted, 40), ylabel=wrapped(label, 36))
    hide_top_and_right(target)
    legend_above(target)
    return target


def tipping_figure(result: Result, tippings: Sequence[Tipping]) -> Figure:
    """Draw the tipping point of each arm side by side, in a figure for the report."""
    figure = new_figure(shown=False)
    figure.set_size_inches(max(FIGURE_WIDTH, 4.2 * len(tippings)), 3.6)
    panels = figure.subplots(1, len(tippings), squeeze=False, sharey=True)[0]
    for panel, tipping in zip(panels, tippings, strict=True):
        draw_tipping(panel, result, tipping)
        panel.label_outer()
    return figure
