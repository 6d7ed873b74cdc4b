"""Figures of one fit or several, and where they go."""

from collections.abc import Sequence
from functools import partial
from typing import Any, cast
from weakref import WeakKeyDictionary

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fwlearn.present.canvas import drawn, literal, new_figure
from fwlearn.present.event_plot import draw_events
from fwlearn.present.forest import Forest
from fwlearn.present.forest_plot import draw_forest
from fwlearn.present.picture import Picture
from fwlearn.present.time_plots import draw_arms, draw_at_risk, draw_difference
from fwlearn.present.view import View

FORESTS: WeakKeyDictionary[Axes, View] = WeakKeyDictionary()  # to redraw if another fit joins


def plot(labelled: Sequence[tuple[View, str]], target: Any) -> Axes:
    return drawn(partial(_drawn_on, labelled=labelled), target)


def _drawn_on(target: Axes | Figure, labelled: Sequence[tuple[View, str]]) -> Axes:
    if len(labelled) > 1 and labelled[0][0].horizon is not None:
        return _over_time(target, labelled)
    if isinstance(target, Axes) and target in FORESTS:  # its columns have room for one fit
        labelled = [(FORESTS.pop(target), ""), *labelled]
        target.clear()
        target.spines["left"].set_visible(True)
        target.tick_params(reset=True, top=False, right=False)
    view, label = labelled[0]
    if view.events is not None and not label and isinstance(target, Figure):
        return _with_events(target, view)
    grouped = view.result.axes and all(axis.levels for axis in view.result.axes)
    alone = len(labelled) == 1 and not label and isinstance(target, Figure)
    if alone and grouped and not view.result.learned:
        ax = draw_forest(target, Forest.of(view))
        FORESTS[ax] = view
        return ax
    return _together(target, labelled)


def _with_events(figure: Figure, view: View) -> Axes:
    """The event study beside the curve, or above one that takes several panels."""
    if not view.result.axes:
        figure.set_size_inches(6.4, 4.2)
        return draw_events(figure.add_subplot(), view)
    beside = Picture(view, "", figure).fits_one_panel
    first, second = np.ravel(cast(Any, figure.subfigures(*((1, 2) if beside else (2, 1)))))
    draw_events(first.add_subplot(), view)
    ax = (picture := Picture(view, "", second)).draw()
    if beside and picture.numbers and view.result.axes[0].kind != "date":
        ax.locator_params("x", nbins=5)
    width, height = picture.size
    figure.set_size_inches(*((9.6, max(height, 4.2)) if beside else (width, 2 * height)))
    return ax


def _over_time(target: Axes | Figure, labelled: Sequence[tuple[View, str]]) -> Axes:
    """Everyone's curves over time and, below them, the effect along `by` at a few horizons."""
    views = sorted((view for view, _ in labelled), key=lambda view: view.horizon or 0)
    if isinstance(target, Axes):
        return draw_difference(target, views)
    few = [views[k] for k in sorted({len(views) // 2 - (len(views) == 2), len(views) - 1})]
    first = Picture(few[0], "", target)
    along = bool(first.result.axes) and first.fits_one_panel
    heights = [1.2, 0.24, 1, 1.3][: 3 + along]
    target.set_size_inches(6.4, 6.8 + 3.6 * along)
    arms, at_risk, difference, *below = target.subplots(len(heights), height_ratios=heights)
    at_risk.sharex(arms)
    difference.sharex(arms)
    draw_arms(arms, views)
    draw_at_risk(at_risk, views)
    draw_difference(difference, views)
    if along:
        _together(below[0], [(view, view.member) for view in few])
    return arms


def _together(target: Axes | Figure, labelled: Sequence[tuple[View, str]]) -> Axes:
    """Fits that each take one panel share it. Others go one below the other."""
    first = Picture(*labelled[0], target)
    if len(labelled) == 1 or first.fits_one_panel or isinstance(target, Axes):
        if len(labelled) > 1 and isinstance(target, Figure):
            rows = 0 if first.numbers else len(first.table) * len(labelled)
            (target,) = first._panels(1, height=1.7 + 0.22 * rows if rows else 4.4)
        axes = [Picture(view, label, target, len(labelled)).draw() for view, label in labelled]
        return axes[0]
    axes = []
    for (view, label), part in zip(
        labelled, np.ravel(cast(Any, target.subfigures(len(labelled)))), strict=True
    ):
        picture = Picture(view, "", part)
        axes.append(picture.draw())
        note = part.get_suptitle()
        part.suptitle(literal(label) + f". {note}" * bool(note))
    target.set_size_inches(picture.size[0], picture.size[1] * len(labelled))
    return axes[0]


def figure_of(views: Sequence[View]) -> Figure:
    figure = new_figure(shown=False)
    _drawn_on(figure, [(view, view.member) for view in views])
    return figure
