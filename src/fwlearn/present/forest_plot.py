"""The forest plot that journals print."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

from fwlearn.errors import DataError
from fwlearn.present.canvas import COLORS, GREY, wrapped
from fwlearn.present.forest import Forest, Line
from fwlearn.present.scales import ratio_ticks, readable_range

FONT, GAP, INDENT, LINE = 9, 14, 9, 15  # points
WHISKERS = 2.8  # inches
MOST_LINES = 1_200  # of text; a taller picture is more than Matplotlib can draw


def draw_forest(target: Axes | Figure, forest: Forest) -> Axes:
    lines, (*counted, estimate, p) = forest.lines(), forest.headers
    labels = [wrapped(line.label, 34) for line in lines]
    heights = np.array([1 + 0.75 * label.count("\n") for label in labels])
    if heights.sum() > MOST_LINES:
        raise DataError(f"{len(lines):,} groups are too many to draw. Name fewer columns.")
    bold = np.array([line.limits is None for line in lines[:-1]] + [True])
    y = np.cumsum(heights + 0.35 * bold) - heights / 2
    ax = target if isinstance(target, Axes) else target.add_subplot()

    def column(header: str, texts: list[str], side: int, start: float) -> float:
        """Aligned on its right, and `start` points from that side of the axes. Gives its end."""
        header = "\n".join(wrapped(part, 20) for part in header.split("\n"))
        end = start + GAP + max(_width(header, True), *map(_width, texts))
        place: dict[str, Any] = {"textcoords": "offset points", "ha": "right", "fontsize": FONT}
        offset = end if side else -start - GAP
        ax.annotate(header, (side, 1), (offset, 3), "axes fraction", weight="bold", **place)
        for row, text in zip(y, texts, strict=True):
            if text:
                where = ("axes fraction", "data")
                ax.annotate(text, (side, row), (offset, 0), where, va="center_baseline", **place)
        return end

    left = 0.0
    for k in reversed(range(len(counted))):
        left = column(counted[k], [line.counts[k] for line in lines], 0, left)
    right = column(estimate, [line.estimate for line in lines], 1, 0)
    right = column(p, [line.p_value for line in lines], 1, right)
    left += GAP + max(_width(t, b) + INDENT * (not b) for t, b in zip(labels, bold, strict=True))
    ax.set_yticks(y, labels, ha="left", va="center", fontsize=FONT)
    for tick, heading in zip(ax.yaxis.get_major_ticks(), bold, strict=False):
        tick.set_pad(left - INDENT * (not heading))
        tick.label1.set_fontweight("bold" if heading else "normal")
    ax.set_ylim(y[-1] + 0.8, 0)
    _whiskers(ax, forest, lines, y)
    if isinstance(target, Figure):
        target.set_size_inches(WHISKERS + (left + right) / 72, 1.4 + y[-1] * LINE / 72)
    return ax


def _width(text: str, bold: bool = False) -> float:
    """In points, of its longest line. A character that the font may lack counts as a wide one."""
    font = FontProperties(size=FONT, weight="bold" if bold else "normal")
    plain = "".join(c if ord(c) < 0x500 else "M" for c in text).split("\n")
    return max(text_to_path.get_text_width_height_descent(s, font, False)[0] for s in plain)


def _whiskers(ax: Axes, forest: Forest, lines: list[Line], y: np.ndarray) -> None:
    """An interval that runs off the axis ends in an arrow."""
    wording, colour = forest.result.wording, COLORS[0]
    table = pd.DataFrame(
        {row: line.limits for row, line in zip(y, lines, strict=True) if line.limits is not None}
    ).T
    outer = ["band_lower", "band_upper"] if "band_lower" in table else ["lower", "upper"]
    ends = table[outer].fillna(table[["lower", "upper"]].set_axis(outer, axis=1))
    with np.errstate(divide="ignore"):
        values = np.column_stack([table["estimate"], ends]).T
        values = np.log(values) if wording.ratio else values
    shown = readable_range(*values) or values[np.isfinite(values)]
    shown = [*shown, *[0.0] * (wording.reference is not None or not len(shown))]
    span = np.array([min(shown), max(shown)]) + (np.ptp(shown) or 1) * np.array([-0.06, 0.06])
    low, high = np.exp(span) if wording.ratio else span
    groups = table.iloc[:-1].clip(low, high)
    row, overall = (y[-1], table.iloc[-1].clip(low, high))
    if "band_lower" in table:
        ax.hlines(groups.index, *groups[outer].T.to_numpy(), color=colour, linewidth=0.7)
    ax.hlines(groups.index, groups["lower"], groups["upper"], color=colour, linewidth=2)
    inside = table["estimate"].iloc[:-1].where(table["estimate"].between(low, high))
    ax.plot(inside, groups.index, "s", color=colour, markersize=5.5)
    for end, marker, beyond in (
        (low, "<", ends[outer[0]] < low),
        (high, ">", ends[outer[1]] > high),
    ):
        rows = table.index[beyond]
        ax.plot([end] * len(rows), rows, marker, color=colour, markersize=4, clip_on=False)
    corners = overall[["lower", "estimate", "upper", "estimate"]]
    ax.fill(corners, row + np.array([0, 0.35, 0, -0.35]), color="black", linewidth=0.5)
    ax.axvline(overall["estimate"], color=GREY, linewidth=0.7, linestyle=":", zorder=1)
    if wording.reference is not None:
        ax.axvline(1 if wording.ratio else wording.reference, color=GREY, linewidth=0.9, zorder=1)
    if wording.ratio:
        ax.set_xscale("log")
        ratio_ticks(ax.xaxis)
    else:
        ax.locator_params("x", nbins=5)
    key = f"\nThin lines: {100 * forest.level:g}% joint band" * ("band_lower" in table)
    ax.set_xlabel(wrapped(wording.axis, 44) + key, fontsize=FONT)
    ax.set_xlim(low, high)
    ax.tick_params(left=False, labelsize=FONT)
    ax.spines[["left", "top", "right"]].set_visible(False)
