"""Choose the kind of plot that suits one fit or several, and arrange its figure.

Fits that share an Axes are drawn plainly, as estimates and intervals alone. A fit with a figure to
itself may get more: a forest plot with columns of text, or an event study beside its curve.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, cast
from weakref import WeakKeyDictionary

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fwlearn.present.canvas import FIGURE_WIDTH, PANEL_HEIGHT, draw_on_target, literal, new_figure
from fwlearn.present.curve_plots import draw_curves, draw_slices
from fwlearn.present.event_plot import draw_events
from fwlearn.present.forest import Forest
from fwlearn.present.forest_plot import draw_forest
from fwlearn.present.picture import Picture
from fwlearn.present.point_plots import draw_groups, draw_learned
from fwlearn.present.surface_plot import draw_surfaces
from fwlearn.present.time_plots import draw_arms, draw_at_risk, draw_difference, has_numbers_at_risk
from fwlearn.present.tuning import TUNING
from fwlearn.present.view import View

# This holds the fit in each forest plot, so that it can be drawn again if another fit joins it.
_FOREST_ON_AXES: WeakKeyDictionary[Axes, View] = WeakKeyDictionary()


def plot(labelled: Sequence[tuple[View, str]], target: Any) -> Axes:
    """Draw some fits, and return the main Axes.

    labelled: each fit's view, with its name in the legend.
    target: an Axes to draw on, the name of a file to save in, or None for a new figure.
    """
    return draw_on_target(partial(_draw_fits, labelled=labelled), target)


def figure_of(views: Sequence[View]) -> Figure:
    """Draw some fits in a new figure, for saving to a file.

    The figure is not registered with pyplot, so it never appears on screen.
    """
    figure = new_figure(shown=False)
    _draw_fits(figure, [(view, view.fit_name) for view in views])
    return figure


def draw_picture(picture: Picture) -> Axes:
    """Draw one fit in the way that suits its `by` columns, and return the main Axes."""
    # Only a fit with a learned basis has a ranking, which orders the rows by predicted effect.
    if picture.ranking:
        return draw_learned(picture, picture.ranking)
    if not picture.numeric:
        return draw_groups(picture)
    if len(picture.numeric) == 1:
        return draw_curves(picture)
    if len(picture.numeric) <= TUNING.max_surface_columns:
        return draw_surfaces(picture)
    return draw_slices(picture)


def _draw_fits(target: Axes | Figure, labelled: Sequence[tuple[View, str]]) -> Axes:
    """Choose the layout that suits these fits, draw them, and return the main Axes.

    Fits at several horizons are drawn against time. An unlabelled fit that has a whole figure gets
    an event study if it is a difference in differences, or a forest plot if all its `by` columns
    are categorical. Anything else is drawn as plain estimates and intervals.

    `labelled` pairs each fit's view with its name in the legend, which may be empty.
    """
    first_view, _ = labelled[0]
    if len(labelled) > 1 and first_view.horizon is not None:
        return _draw_over_time(target, [view for view, _ in labelled])
    if isinstance(target, Axes) and target in _FOREST_ON_AXES:
        # The Axes already holds another fit's forest plot, whose columns of text have room for only
        # one fit. So clear it, and draw that fit again along with the new ones.
        labelled = [(_FOREST_ON_AXES.pop(target), ""), *labelled]
        target.clear()
        target.spines["left"].set_visible(True)
        target.tick_params(reset=True, top=False, right=False)

    # A label means that other fits may join this one, so it then gets a plain picture.
    view, label = labelled[0]
    if isinstance(target, Figure) and not label:
        if view.events is not None:
            return _draw_with_events(target, view)
        only_groups = view.result.axes and all(axis.levels for axis in view.result.axes)
        if len(labelled) == 1 and only_groups and not view.result.learned_basis:
            ax = draw_forest(target, Forest.of(view))
            _FOREST_ON_AXES[ax] = view
            return ax
    return _draw_together(target, labelled)


def _draw_with_events(figure: Figure, view: View) -> Axes:
    """Draw a difference-in-differences fit: its event study, and its curve if it has one.

    The two go side by side. If the curve needs several panels, the event study goes above it.
    """
    has_by_columns = bool(view.result.axes)
    if not has_by_columns:
        figure.set_size_inches(FIGURE_WIDTH, PANEL_HEIGHT)
        return draw_events(figure.add_subplot(), view)
    side_by_side = Picture(view, label="", target=figure).fits_one_panel
    subfigures = figure.subfigures(1, 2) if side_by_side else figure.subfigures(2, 1)
    events_part, curve_part = np.ravel(cast(Any, subfigures))
    draw_events(events_part.add_subplot(), view)
    picture = Picture(view, label="", target=curve_part)
    ax = draw_picture(picture)
    width, height = picture.size
    if side_by_side:
        if picture.numeric and view.result.axes[0].kind != "date":
            ax.locator_params("x", nbins=5)  # The narrow panel has room for only a few ticks.
        figure.set_size_inches(9.6, max(height, PANEL_HEIGHT))
    else:
        figure.set_size_inches(width, 2 * height)
    return ax


def _draw_over_time(target: Axes | Figure, views: Sequence[View]) -> Axes:
    """Draw fits at several horizons, such as survival at 1, 2 and 5 years, against time.

    From the top, the panels show each arm's mean, the numbers at risk, and the difference between
    the arms. A last panel shows the curves over `by` at the middle horizon and the last horizon.
    That panel is left out if there is no `by` column, or if a curve needs several panels.

    If `target` is a single Axes, only the difference is drawn.
    """
    views = sorted(views, key=lambda view: view.horizon)
    if isinstance(target, Axes):
        return draw_difference(target, views)
    middle = 0 if len(views) == 2 else len(views) // 2
    views_with_curves = [views[middle], views[-1]]
    picture = Picture(views_with_curves[0], label="", target=target)
    has_by_columns = bool(picture.result.axes)
    shows_curves = has_by_columns and picture.fits_one_panel

    has_arm_means = views[0].marginal is not None
    # These are the heights of the panels, in inches.
    heights = {"arms": 3.3, "at risk": 0.7, "difference": 2.8, "curves": 3.6}
    is_drawn = {
        "arms": has_arm_means,
        "at risk": has_numbers_at_risk(views),
        "difference": True,
        "curves": shows_curves,
    }
    heights = {name: height for name, height in heights.items() if is_drawn[name]}
    target.set_size_inches(FIGURE_WIDTH, max(sum(heights.values()), PANEL_HEIGHT))
    axes = target.subplots(len(heights), height_ratios=list(heights.values()), squeeze=False)[:, 0]
    panels = dict(zip(heights, axes, strict=True))
    # These panels share the top panel's time axis.
    for name in panels.keys() & {"at risk", "difference"}:
        if panels[name] is not axes[0]:
            panels[name].sharex(axes[0])
    draw_difference(panels["difference"], views)
    if "arms" in panels:
        draw_arms(panels["arms"], views)
    if "at risk" in panels:
        draw_at_risk(panels["at risk"], views)
    if shows_curves:
        # `fit_name` is a fit's name within its family, and becomes its label in the legend.
        _draw_together(panels["curves"], [(view, view.fit_name) for view in views_with_curves])
    return axes[0]


def _draw_together(target: Axes | Figure, labelled: Sequence[tuple[View, str]]) -> Axes:
    """Draw fits in one shared panel or, if each needs several panels, one below the other.

    Return the first fit's Axes.

    labelled: each fit's answers, with its label in the legend.
    """
    fit_count = len(labelled)
    first_view, first_label = labelled[0]
    first = Picture(first_view, first_label, target)
    canvas = target
    if fit_count > 1 and not isinstance(target, Axes):
        if not first.fits_one_panel:
            return _draw_stacked(target, labelled)
        # A plot with a dot for each group grows taller with each dot. Curves have a fixed height.
        has_curves = bool(first.numeric)  # `numeric` lists the numeric `by` columns.
        dot_count = 0 if has_curves else len(first.table) * fit_count
        height = 1.7 + 0.22 * dot_count if dot_count else 4.4
        canvas = first.make_panels(1, height)[0]  # All the fits share this one panel.
    axes = [draw_picture(Picture(view, label, canvas, fit_count)) for view, label in labelled]
    return axes[0]


def _draw_stacked(figure: Figure, labelled: Sequence[tuple[View, str]]) -> Axes:
    """Draw the fits one below the other, each under its label. Return the top fit's main Axes."""
    subfigures = np.ravel(cast(Any, figure.subfigures(len(labelled))))
    axes = []
    for (view, label), subfigure in zip(labelled, subfigures, strict=True):
        picture = Picture(view, label="", target=subfigure)
        axes.append(draw_picture(picture))
        title = literal(label)  # This escapes Matplotlib's markup.
        # A heat map may already have a note as its title. The note is kept, after the label.
        note = subfigure.get_suptitle()
        if note:
            title += f". {note}"
        subfigure.suptitle(title)
    width, height = picture.size
    figure.set_size_inches(width, height * len(labelled))
    return axes[0]
