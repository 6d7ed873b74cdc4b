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
    """Plot the overall estimate and its interval against a shift in the missing outcomes.

    The shift is how far one arm's missing outcomes are supposed to differ from similar observed
    ones. A vertical line marks the tipping point, the least shift that changes the conclusion.
    """
    if isinstance(target, Figure):
        target.set_size_inches(FIGURE_WIDTH, PANEL_HEIGHT)
        target = target.add_subplot()
    wording = result.wording
    table = tipping_table(result, tipping).sort_values("shift").set_index("shift")
    table = table[["estimate", "lower", "upper"]]
    ylabel = wording.axis
    if wording.ratio:
        table = np.exp(table)
        target.set_yscale("log")
        target.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        target.yaxis.set_minor_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    elif wording.percent:
        table = 100 * table
        ylabel = wording.axis_with_unit if wording.in_percentage_points else f"{ylabel} (%)"

    interval = f"{100 * tipping.level:g}% interval"
    shading: dict[str, Any] = {"color": COLORS[0], "alpha": 0.2, "linewidth": 0}
    target.fill_between(table.index, table["lower"], table["upper"], label=interval, **shading)
    target.plot(table["estimate"], color=COLORS[0], linewidth=2)
    target.axvline(0, color=GREY, linewidth=0.8, linestyle=":")
    if wording.null_value is not None:
        target.axhline(1 if wording.ratio else 0, color=GREY, linewidth=0.8, linestyle="--")
    if table.index.min() <= tipping.shift <= table.index.max():
        tipping_label = f"tipping point, {number(tipping.shift, abs(tipping.shift))}"
        target.axvline(tipping.shift, color=COLORS[1], linewidth=1.5, label=tipping_label)
    xlabel = (
        f"Shift in the {tipping.scale} of the missing outcomes{whose_outcomes(result, tipping)}"
    )
    target.set(xlabel=wrapped(xlabel, 40), ylabel=wrapped(ylabel, 36))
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
