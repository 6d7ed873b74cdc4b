"""Draw a fit as a list of points with intervals, one for each group of rows.

The groups are usually the levels of the categorical `by` columns. A fit with many `by` columns has
a learned basis, which means that it regresses on models' predictions. Its groups are fifths of the
rows, ranked by their predicted effect.
"""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from fwlearn.present.canvas import COLORS, GREY, hide_top_and_right, literal, nth_colour, wrapped
from fwlearn.present.curve_plots import draw_curve
from fwlearn.present.picture import ESTIMATE_ID, Picture, estimates_drawn
from fwlearn.present.scales import percent_ticks, point_ticks
from fwlearn.present.text import NO_INFORMATION
from fwlearn.present.tuning import TUNING
from fwlearn.present.view import RankingView


def draw_groups(picture: Picture) -> Axes:
    """Draw a fit that has no numeric `by` column, as a dot with intervals for each group.

    A fit with no `by` column at all has a single dot, for its average.
    """
    (ax,) = picture.make_panels(1, height=1.5 + 0.32 * len(picture.table))
    names = [name for name, _ in picture.split_by(picture.categorical)]
    return _draw_points(picture, ax, names)


def draw_learned(picture: Picture, ranking: RankingView) -> Axes:
    """Draw a fit with a learned basis, as the estimate in each fifth of the rows.

    The fifths are formed by ranking the rows on their predictions. Given a whole figure, also draw
    the importance of each column, and the targeting curve. That curve shows how far the mean effect
    among the top-ranked rows exceeds the average, as more and more of the rows are included.
    """
    names = [f"Fifth {fifth}" for fifth in picture.table["group"]]
    names[0] = "Lowest predicted fifth"
    names[-1] = "Highest predicted fifth"
    if isinstance(picture.target, Axes):
        return _draw_points(picture, picture.target, names)
    picture.resize(7.2, 6)
    panels = picture.target.subplot_mosaic([["groups", "groups"], ["targeting", "columns"]])
    _draw_targeting(picture, panels["targeting"], ranking.targeting)
    _draw_importance(picture, panels["columns"], ranking.importance)
    for ax in panels.values():
        hide_top_and_right(ax)
    return _draw_points(picture, panels["groups"], names)


def _draw_targeting(picture: Picture, ax: Axes, gains: pd.DataFrame) -> None:
    """Draw the targeting curve, which shows how well the predictions pick out large effects.

    At 20%, for example, the curve is the mean effect among the 20% of rows with the highest
    predictions, minus the mean effect among all rows.
    """
    draw_curve(picture, ax, gains["share"], gains, "")
    ax.axhline(0, color=GREY, linewidth=0.8, linestyle="--")
    percent_ticks(ax.xaxis)
    ylabel = "Gain over the average"
    if picture.result.wording.ratio:
        ylabel += " (log)"
    elif picture.result.wording.in_percentage_points:
        ylabel += ", in points"
        point_ticks(ax.yaxis)
    ax.set(xlabel="Top share, by prediction", ylabel=ylabel)


def _draw_importance(picture: Picture, ax: Axes, importance: pd.Series) -> None:
    """Draw a bar for each of the most important columns, with the longest on top."""
    shares = importance[: TUNING.important_columns_drawn][::-1]
    labels = [wrapped(picture.result.title(name), 24) for name in shares.index]
    ax.barh(labels, shares, color=COLORS[0])
    percent_ticks(ax.xaxis)
    ax.set(xlabel="Importance", xlim=(0, None))


def _write_no_information(ax: Axes, position: float) -> None:
    """Write at the panel's left edge, at the height `position`, that a group has no estimate."""
    ax.text(
        0.02,
        position,
        NO_INFORMATION,
        color=GREY,
        style="italic",
        transform=ax.get_yaxis_transform(),
        va="center",
        fontsize="small",
    )


def _draw_points(picture: Picture, ax: Axes, names: list[str]) -> Axes:
    """Draw each row of the picture's table as a dot with horizontal intervals, beside its name.

    If an earlier fit on this Axes has a row of the same name, the new dot goes just below that
    fit's dot, so that the two are easy to compare.
    """
    table = picture.table
    earlier_fit_count = estimates_drawn(ax)
    names = [wrapped(name or picture.result.wording.average, 40) for name in names]
    row_labels = [tick.get_text() for tick in ax.get_yticklabels()] if earlier_fit_count else []
    row_labels += [name for name in names if name not in row_labels]
    # Each fit sits a little below the one before it.
    offset = min(0.2, 0.7 / picture.fit_count) * earlier_fit_count
    positions = np.array([row_labels.index(name) for name in names]) + offset

    colour = nth_colour(earlier_fit_count)
    for layer in picture.layers():
        lower, upper = layer.limits(table)
        ax.hlines(
            positions,
            lower,
            upper,
            color=colour,
            linewidth=layer.width,
            label=layer.label,
            gid=ESTIMATE_ID,
        )
    # `literal` escapes Matplotlib's markup. Without the space, a label that starts with an
    # underscore would be left out of the legend.
    label = " " + literal(picture.label)
    ax.plot(table["estimate"], positions, "o", color=colour, label=label, gid=ESTIMATE_ID)
    for position in positions[table["estimate"].isna()]:
        _write_no_information(ax, position)

    ax.set_yticks(range(len(row_labels)), row_labels)
    # Put row 0 at the top, and leave a margin of 0.6 rows at each end.
    ax.set_ylim(bottom=len(row_labels) - 0.4 + offset, top=-0.6)
    picture.finish_value_axis(ax, "x")
    picture.cut_widest_bands(ax, "x")
    picture.add_legend(ax)
    return ax
