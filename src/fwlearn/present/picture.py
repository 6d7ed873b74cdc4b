"""Hold what is drawn of one fit, with the panels, axes and legend that each kind of plot needs.

The plots themselves are in `curve_plots`, `point_plots` and `surface_plot`.
"""

import math
from typing import Any, NamedTuple, cast
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import ScalarFormatter

from fwlearn.core.arrays import Array
from fwlearn.core.text import format_value
from fwlearn.errors import DataError
from fwlearn.present.canvas import FIGURE_WIDTH, GREY, PANEL_HEIGHT, hide_top_and_right, wrapped
from fwlearn.present.scales import point_ticks, ratio_ticks, readable_range
from fwlearn.present.tuning import TUNING
from fwlearn.present.view import BoundsView, View, by_columns

DRAWN_COLUMNS = ["estimate", "lower", "upper", "band_lower", "band_upper"]

# These ids mark our artists, so that a later fit on the same Axes can find them.
ESTIMATE_ID = "fwlearn estimate"
CUT_NOTE_ID = "fwlearn cut"

# For each Axes, this holds the estimates and the two ends of the bands on it, as (3, points).
_BANDS_ON_AXES: WeakKeyDictionary[Axes, Array] = WeakKeyDictionary()


class IntervalLayer(NamedTuple):
    """A layer is one kind of interval drawn around the estimates, such as the joint band.

    prefix: how its columns are named in the table. "band_" means "band_lower" and "band_upper".
    alpha: its opacity, when it is drawn as a shaded area.
    width: its thickness, when it is drawn as a line.
    label: its name in the legend.
    """

    prefix: str
    alpha: float
    width: float
    label: str

    def limits(self, table: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
        """Return this layer's lower and upper limits from a curve's table."""
        return table[f"{self.prefix}lower"], table[f"{self.prefix}upper"]


class Picture:
    """A picture holds one fit's estimates, ready to be drawn, and the place to draw them.

    label: the fit's name in the legend.
    target: the Axes, Figure or SubFigure to draw on.
    fit_count: how many fits are to share the panel.
    level: the confidence level, such as 0.95.
    result: the fit's stored record.
    ranking: with a learned basis, how well the predicted effects rank the rows. Otherwise None.
    table: the curve's table. Log ratios have been turned into ratios, and points at which the data
        give no estimate are NaN.
    columns: the `Axis` (name, kind and levels) of each `by` column, under its name in the table.
    categorical: the names of the categorical `by` columns.
    numeric: the names of the other `by` columns.
    few_values: whether the numeric `by` column has so few distinct values that each has its own
        estimate. These are then drawn as dots, with no curve between them.
    spikes: the values of a numeric column that many rows share, and that have their own estimates
        separate from the smooth curve.
    size: the width and height that the picture needs, in inches, once it has made its panels.
    """

    def __init__(
        self, view: View | BoundsView, label: str, target: Any, fit_count: int = 1
    ) -> None:
        """Prepare one fit for drawing on `target`, under the name `label`.

        `view` holds the fit's numbers, with either confidence limits or bounds under confounding.
        """
        self.label = label
        self.target = target
        self.fit_count = fit_count
        self.level = view.level
        self.result = view.result
        self.ranking = view.ranking if isinstance(view, View) else None
        self.table = self._on_shown_scale(view.table.copy())
        self.columns = dict(zip(by_columns(self.table), self.result.axes, strict=False))
        self.categorical = [name for name, axis in self.columns.items() if axis.levels]
        self.numeric = [name for name, axis in self.columns.items() if not axis.levels]
        # If the `by` column has few values, the fit's default grid lists each value once. A table
        # of another length was made at other points.
        has_row_for_each_value = len(self.table) == len(self.result.support.grid)
        self.few_values = self.result.few_values and has_row_for_each_value
        self.spikes = self.result.curve.spikes()
        self.size = (0.0, 0.0)

    def _on_shown_scale(self, table: pd.DataFrame) -> pd.DataFrame:
        """Put NaN at the points that have no estimate, and turn any log ratios into ratios."""
        table.loc[np.isinf(table["std_error"]), DRAWN_COLUMNS] = np.nan
        table = table.replace([np.inf, -np.inf], np.nan)
        if self.result.wording.ratio:
            log_ratios = table[DRAWN_COLUMNS].clip(-TUNING.max_log_ratio, TUNING.max_log_ratio)
            table[DRAWN_COLUMNS] = np.exp(log_ratios)
        return table

    @property
    def fits_one_panel(self) -> bool:
        """Say whether the fit can be drawn in a single panel that other fits could share.

        That is so if it is a single curve, or a list of groups, and has no learned basis.
        """
        return not self.ranking and (not self.numeric or len(self.columns) == 1)

    def title(self, name: str) -> str:
        """Return the user's label for a `by` column of the table."""
        return self.result.title(self.columns[name].name)

    def layers(self) -> list[IntervalLayer]:
        """List the intervals to draw around the estimates, with the widest first."""
        level = f"{100 * self.level:g}%"
        return [
            IntervalLayer(prefix="band_", alpha=0.12, width=1, label=f"{level} joint band"),
            IntervalLayer(prefix="", alpha=0.24, width=3, label=f"{level} interval"),
        ]

    def split_by(self, names: list[str]) -> list[tuple[str, pd.DataFrame]]:
        """Split the table into groups of rows with the same values in the columns `names`.

        Return a title, such as "sex = female", and a table for each group.
        """
        if not names:
            return [("", self.table)]
        parts = []
        for values, part in self.table.groupby(names, sort=False):
            conditions = [
                f"{self.title(name)} = {format_value(value)}"
                for name, value in zip(names, values, strict=True)
            ]
            parts.append((", ".join(conditions), part))
        return parts

    def resize(self, width: float, height: float) -> None:
        """Record the picture's size in inches, and resize the target if it is a whole Figure."""
        self.size = (width, height)
        if isinstance(self.target, Figure):
            self.target.set_size_inches(width, height)

    def make_panels(self, count: int, height: float = PANEL_HEIGHT) -> list[Axes]:
        """Make `count` panels in a grid, all sharing one vertical axis.

        `height` is the figure's height in inches, and is used only for a single panel. If the user
        gave an Axes to draw on, that Axes is the only panel available.
        """
        available = 1 if isinstance(self.target, Axes) else TUNING.max_panels
        if count > available:
            raise DataError(
                f"This fit needs {count} panels: plot() draws up to {TUNING.max_panels} if it is "
                "given no Axes. Otherwise draw what you need from table()."
            )
        if isinstance(self.target, Axes):
            return [self.target]
        # A row has up to three panels, but four panels make a square.
        across = 2 if count == 4 else min(count, 3)
        down = math.ceil(count / across)
        if count == 1:
            self.resize(FIGURE_WIDTH, height)
        else:
            self.resize(3.2 * across + 0.6, 3 * down + 0.3)
        panels = [self.target.add_subplot(down, across, 1)]
        for position in range(2, count + 1):
            panels.append(self.target.add_subplot(down, across, position, sharey=panels[0]))
        return panels

    def finish_value_axis(self, ax: Axes, direction: str) -> None:
        """Label the axis that shows the estimates, and draw a dashed line at no effect.

        `direction` says which axis that is, "x" or "y". Ratios get a log scale.
        """
        wording = self.result.wording
        axis = ax.xaxis if direction == "x" else ax.yaxis
        # A grid of panels is wider than the usual figure, but each panel is short. A vertical label
        # on a short panel needs shorter lines.
        width, _ = self.size
        is_grid_of_panels = width > FIGURE_WIDTH
        characters_per_line = 30 if direction == "y" and is_grid_of_panels else 48
        label = wrapped(wording.axis_with_unit, characters_per_line)
        # An earlier fit on this Axes may be of another quantity. The label must then suit both.
        mixes_quantities = estimates_drawn(ax) > 1 and axis.get_label_text() not in ("", label)
        if mixes_quantities:
            if (axis.get_scale() == "log") != wording.ratio:
                raise DataError("A ratio and a difference cannot share one Axes.")
            label = "Ratio" if wording.ratio else "Estimate"
        axis.set_label_text(label)
        # This general label names no unit, so its axis shows plain numbers.
        has_general_label = label == "Estimate"
        if wording.ratio:
            ax.set(**{f"{direction}scale": "log"})
            ratio_ticks(axis)
        elif has_general_label:
            axis.set_major_formatter(ScalarFormatter())
        elif wording.in_percentage_points:
            point_ticks(axis)
        if wording.null_value is not None:
            draw_line = ax.axvline if direction == "x" else ax.axhline
            no_effect = 1 if wording.ratio else wording.null_value
            draw_line(no_effect, color=GREY, linewidth=0.8, linestyle="--", zorder=1)
        hide_top_and_right(ax)

    def cut_widest_bands(self, ax: Axes, direction: str) -> None:
        """Narrow the axis of the estimates, if a few very wide bands make the rest hard to read.

        The bands of all fits on this Axes are considered, and the widest then run off its edge.
        `direction` is "x" or "y".
        """
        wording = self.result.wording
        bands = self.table[["estimate", "band_lower", "band_upper"]].to_numpy().T
        if wording.ratio:
            bands = np.log(bands)
        earlier_bands = _BANDS_ON_AXES.get(ax, np.empty((3, 0)))
        _BANDS_ON_AXES[ax] = np.hstack([earlier_bands, bands])
        readable = readable_range(*_BANDS_ON_AXES[ax])

        # Undo any cut that an earlier fit made.
        earlier_notes = [text for text in ax.texts if text.get_gid() == CUT_NOTE_ID]
        for note in earlier_notes:
            note.remove()
            ax.autoscale(axis=cast(Any, direction))
        if readable is None:
            return

        low, high = readable
        if wording.null_value is not None:
            low = min(low, wording.null_value)
            high = max(high, wording.null_value)
        # Leave a margin at both ends.
        limits = np.array([low, high]) + (high - low) * np.array([-0.14, 0.08])
        if wording.ratio:
            limits = np.exp(limits)
        ax.set(**{f"{direction}lim": limits})
        ax.text(
            1,
            1,
            "The widest bands run off the axis",
            transform=ax.transAxes,
            gid=CUT_NOTE_ID,
            ha="right",
            va="top",
            color=GREY,
            fontsize="x-small",
        )

    def add_legend(self, ax: Axes) -> None:
        """Add a legend that names the labelled curves and explains each kind of interval."""
        # ESTIMATE_ID marks the lines and intervals that fits have drawn on this Axes.
        named_curves = [
            line
            for line in ax.lines
            if line.get_gid() == ESTIMATE_ID and str(line.get_label()).strip()
        ]
        # The first fit's intervals stand for those of all fits, with the narrowest listed first.
        intervals = [artist for artist in ax.collections if artist.get_gid() == ESTIMATE_ID]
        intervals = intervals[: len(self.layers())]
        intervals.reverse()
        handles = [*named_curves, *intervals]
        labels = [str(handle.get_label()).strip() for handle in handles]

        placement: dict[str, Any]
        if ax.get_title():  # The title takes the room above the panel.
            placement = {"ncols": 1, "loc": "best"}
        else:
            placement = {
                "ncols": 2,
                "loc": "lower left",
                "bbox_to_anchor": (0, 1),
                "borderaxespad": 0.2,
            }
        legend = ax.legend(handles, labels, frameon=False, fontsize="small", **placement)

        # Where colour tells the curves apart, the intervals' entries are grey.
        interval_entries = legend.legend_handles[len(named_curves) :]
        for entry, interval in zip(interval_entries, intervals, strict=True):
            if named_curves and entry is not None:
                entry.set(color=GREY, alpha=interval.get_alpha())


def estimates_drawn(ax: Axes) -> int:
    """Count the curves, or sets of points, that fits have drawn on this Axes."""
    return sum(line.get_gid() == ESTIMATE_ID for line in ax.lines)
