"""Draw the forest plot that journals print."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

from fwlearn.core.arrays import Array
from fwlearn.core.wording import Wording
from fwlearn.errors import DataError
from fwlearn.present.canvas import COLORS, GREY, wrapped
from fwlearn.present.forest import Forest, ForestLine
from fwlearn.present.scales import ratio_ticks, readable_range
from fwlearn.present.tuning import TUNING

# These sizes are in points.
FONT_SIZE = 9
COLUMN_GAP = 14
GROUP_INDENT = 9
LINE_HEIGHT = 15

POINTS_PER_INCH = 72
AXES_WIDTH = 2.8  # inches, without the columns of text on either side
LEFT = 0  # the left edge, as a fraction of the Axes
RIGHT = 1
FIRST_UNSURE_CHARACTER = 0x500  # The font may lack characters from this code point on.


def draw_forest(target: Axes | Figure, forest: Forest) -> Axes:
    """Draw a forest plot, with labels and counts on the left and numbers on the right."""
    lines = forest.lines()
    labels = [wrapped(line.label, 34) for line in lines]
    # Heights and positions are measured in lines of the plot. A wrapped label needs more room.
    heights = np.array([1 + 0.75 * label.count("\n") for label in labels])
    if heights.sum() > TUNING.max_forest_lines:
        raise DataError(f"{len(lines):,} groups are too many to draw. Name fewer columns.")
    # The headings and the overall estimate are bold, and have some space above them.
    is_bold = np.array([line.is_heading for line in lines[:-1]] + [True])
    positions = np.cumsum(heights + 0.35 * is_bold) - heights / 2
    ax = target if isinstance(target, Axes) else target.add_subplot()

    *count_headers, estimate_header, p_header = forest.headers
    # The columns of text are added from the plot outwards. Each call takes the width used so far on
    # its side, in points, and returns the new total.
    left_width = 0.0
    for arm in reversed(range(len(count_headers))):
        counts = [line.counts[arm] for line in lines]
        left_width = _draw_column(ax, count_headers[arm], counts, positions, LEFT, left_width)
    estimates = [line.estimate for line in lines]
    right_width = _draw_column(ax, estimate_header, estimates, positions, RIGHT, 0)
    p_values = [line.p_value for line in lines]
    right_width = _draw_column(ax, p_header, p_values, positions, RIGHT, right_width)
    left_width = _draw_labels(ax, labels, is_bold, positions, left_width)

    ax.set_ylim(positions[-1] + 0.8, 0)
    _draw_intervals(ax, forest, lines, positions)
    if isinstance(target, Figure):
        width = AXES_WIDTH + (left_width + right_width) / POINTS_PER_INCH
        height = 1.8 + positions[-1] * LINE_HEIGHT / POINTS_PER_INCH
        target.set_size_inches(width, height)
    return ax


def _draw_column(
    ax: Axes, header: str, texts: list[str], positions: Array, side: int, start: float
) -> float:
    """Draw a right-aligned column of text, with its header, outside the plotting area.

    positions: the vertical position of each text.
    side: LEFT (0) or RIGHT (1), the x coordinate of the Axes' edge beside which the column goes.
    start: the width, in points, that earlier columns already take up beside that edge.

    Return the width taken up once this column is added, which is the next column's `start`.
    """
    header = "\n".join(wrapped(part, 22) for part in header.split("\n"))
    width = max(_text_width(header, bold=True), *map(_text_width, texts))
    end = start + COLUMN_GAP + width
    # This is the distance from the Axes' edge to the column's right edge, where texts are aligned.
    offset = end if side == RIGHT else -start - COLUMN_GAP
    style: dict[str, Any] = {"textcoords": "offset points", "ha": "right", "fontsize": FONT_SIZE}
    ax.annotate(header, (side, 1), (offset, 3), "axes fraction", weight="bold", **style)
    coordinates = ("axes fraction", "data")
    for position, text in zip(positions, texts, strict=True):
        if text:
            ax.annotate(
                text, (side, position), (offset, 0), coordinates, va="center_baseline", **style
            )
    return end


def _draw_labels(
    ax: Axes, labels: list[str], is_bold: Array, positions: Array, width_used: float
) -> float:
    """Draw the names of the headings and groups, as the leftmost column of the forest plot.

    Return the total width, in points, of everything that is then to the left of the Axes.

    positions: the vertical position of each label.
    width_used: the width, in points, that the columns of counts already take up there.
    """
    indents = [0 if bold else GROUP_INDENT for bold in is_bold]
    width = max(
        _text_width(label, bold) + indent
        for label, bold, indent in zip(labels, is_bold, indents, strict=True)
    )
    end = width_used + (COLUMN_GAP + width)
    ax.set_yticks(positions, labels, ha="left", va="center", fontsize=FONT_SIZE)
    for tick, bold, indent in zip(ax.yaxis.get_major_ticks(), is_bold, indents, strict=False):
        tick.set_pad(end - indent)
        tick.label1.set_fontweight("bold" if bold else "normal")
    return end


def _text_width(text: str, bold: bool = False) -> float:
    """Measure the width of a text's longest line, in points.

    A character that the font may lack is measured as an "M", to leave enough room.
    """
    font = FontProperties(size=FONT_SIZE, weight="bold" if bold else "normal")
    measurable = "".join(
        character if ord(character) < FIRST_UNSURE_CHARACTER else "M" for character in text
    )
    return max(
        text_to_path.get_text_width_height_descent(line, font, False)[0]
        for line in measurable.split("\n")
    )


def _draw_intervals(ax: Axes, forest: Forest, lines: list[ForestLine], positions: Array) -> None:
    """Draw each group's estimate and interval, and a diamond for the overall estimate."""
    limits_by_position = {
        position: line.limits
        for position, line in zip(positions, lines, strict=True)
        if not line.is_heading
    }
    table = pd.DataFrame(limits_by_position).T
    has_band = "band_lower" in table
    # A line's outermost limits are its band if it has one, and otherwise its interval.
    outer_columns = ["band_lower", "band_upper"] if has_band else ["lower", "upper"]
    # The interval's columns are renamed because fillna matches columns by name.
    intervals = table[["lower", "upper"]].set_axis(outer_columns, axis=1)
    outermost = table[outer_columns].fillna(intervals)
    axis_low, axis_high = _axis_limits(table["estimate"], outermost, forest.result.wording)

    colour = COLORS[0]
    # The table's last row is the overall estimate, and the others are the groups.
    groups = table.iloc[:-1].clip(axis_low, axis_high)
    if has_band:
        band_lower, band_upper = groups[outer_columns].T.to_numpy()
        ax.hlines(groups.index, band_lower, band_upper, color=colour, linewidth=0.7)
    ax.hlines(groups.index, groups["lower"], groups["upper"], color=colour, linewidth=2)
    is_on_axis = table["estimate"].between(axis_low, axis_high)
    estimates = table["estimate"].iloc[:-1].where(is_on_axis)
    ax.plot(estimates, groups.index, "s", color=colour, markersize=5.5)
    _draw_arrows(ax, "<", axis_low, table.index[outermost.iloc[:, 0] < axis_low])
    _draw_arrows(ax, ">", axis_high, table.index[outermost.iloc[:, 1] > axis_high])

    overall = table.iloc[-1].clip(axis_low, axis_high)
    # These are the four corners of the overall estimate's diamond.
    corners_across = overall[["lower", "estimate", "upper", "estimate"]]
    corners_down = positions[-1] + np.array([0, 0.35, 0, -0.35])
    ax.fill(corners_across, corners_down, color="black", linewidth=0.5)
    ax.axvline(overall["estimate"], color=GREY, linewidth=0.7, linestyle=":", zorder=1)
    _finish_axis(ax, forest, has_band, axis_low, axis_high)


def _axis_limits(estimate: pd.Series, outermost: pd.DataFrame, wording: Wording) -> Array:
    """Choose the limits of the forest plot's horizontal axis.

    `outermost` has two columns, with the lower and upper ends of what is drawn on each line. The
    axis limits include the value of no effect, if there is one, but may cut off the widest
    intervals.
    """
    values = np.column_stack([estimate, outermost]).T
    if wording.ratio:
        with np.errstate(divide="ignore"):
            values = np.log(values)
    centres, lower_ends, upper_ends = values
    # If a few very wide intervals would squash the others, this is a (low, high) that cuts them
    # off. Otherwise it is None, and every finite value is shown.
    narrowed_range = readable_range(centres, lower_ends, upper_ends)
    must_show = list(narrowed_range or values[np.isfinite(values)])
    # No effect is at 0, since ratios are on the log scale here.
    if wording.null_value is not None or not must_show:
        must_show.append(0.0)
    padding = (np.ptp(must_show) or 1) * np.array([-0.06, 0.06])
    limits = np.array([min(must_show), max(must_show)]) + padding
    return np.exp(limits) if wording.ratio else limits


def _draw_arrows(ax: Axes, marker: str, edge: float, positions: pd.Index) -> None:
    """Put an arrow at one edge of the axis on each line whose interval runs off it."""
    edges = [edge] * len(positions)
    ax.plot(edges, positions, marker, color=COLORS[0], markersize=4, clip_on=False)


def _finish_axis(ax: Axes, forest: Forest, has_band: bool, low: float, high: float) -> None:
    """Give the axis its line of no effect, its scale, its label and its limits."""
    wording = forest.result.wording
    if wording.null_value is not None:
        no_effect = 1 if wording.ratio else wording.null_value
        ax.axvline(no_effect, color=GREY, linewidth=0.9, zorder=1)
    if wording.ratio:
        ax.set_xscale("log")
        ratio_ticks(ax.xaxis)
    else:
        ax.locator_params("x", nbins=5)
    label = wrapped(wording.axis_with_unit, 44)
    if has_band:
        label += f"\nThin lines: {100 * forest.level:g}% joint band"
    label_gap = _draw_direction_labels(ax, forest.sides)
    ax.set_xlabel(label, fontsize=FONT_SIZE, labelpad=4 + label_gap)
    ax.set_xlim(low, high)
    ax.tick_params(left=False, labelsize=FONT_SIZE)
    ax.spines[["left", "top", "right"]].set_visible(False)


def _draw_direction_labels(ax: Axes, labels: tuple[str, ...]) -> float:
    """Write labels such as "← Favours drug" and "Favours placebo →" under the ends of the axis.

    Return the height that they take up, in points.
    """
    if not labels:
        return 0.0
    left, right = (wrapped(label, 19) for label in labels)
    style: dict[str, Any] = {"textcoords": "offset points", "va": "top", "fontsize": FONT_SIZE - 1}
    offset = (0, -2 * FONT_SIZE - 2)
    ax.annotate(f"← {left}", (LEFT, 0), offset, "axes fraction", ha="left", color=GREY, **style)
    ax.annotate(f"{right} →", (RIGHT, 0), offset, "axes fraction", ha="right", color=GREY, **style)
    line_count = 1 + max(left.count("\n"), right.count("\n"))
    return (FONT_SIZE + 2) * line_count + 4
