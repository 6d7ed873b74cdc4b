"""Draw a fit in two or three numeric columns as heat maps."""

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes

from fwlearn.present.canvas import wrapped
from fwlearn.present.picture import Picture
from fwlearn.present.scales import colour_scale, date_ticks, point_ticks


def draw_surfaces(picture: Picture) -> Axes:
    """Draw heat maps of the estimate over the first two numeric `by` columns.

    There is a panel for each combination of values of the other `by` columns. Dots mark the points
    at which the band excludes 0, or 1 for a ratio.
    """
    x_name, y_name, *other_names = picture.numeric
    facets = picture.split_by([*picture.categorical, *other_names])
    panels = picture.make_panels(len(facets), height=4.8)
    wording = picture.result.wording
    # A quantity such as a plain mean has no value that stands for no effect.
    is_effect = wording.null_value is not None
    no_effect = 1 if wording.ratio else 0
    values = picture.table["estimate"]
    if wording.ratio:
        values = np.log(values)
    norm, colour_map = colour_scale(values.to_numpy(), signed=is_effect)

    for ax, (title, table) in zip(panels, facets, strict=True):
        by_point = values[table.index].groupby([table[y_name], table[x_name]])
        grid = by_point.first().unstack()
        mesh = ax.pcolormesh(
            grid.columns,
            grid.index,
            grid,
            norm=norm,
            cmap=colour_map,
            shading="nearest",
            rasterized=True,
        )
        ax.set_facecolor("#bbbbbb")  # This shows through where there is no information.
        if is_effect:
            significant = _significant_points(table, no_effect)
            ax.scatter(
                significant[x_name],
                significant[y_name],
                s=9,
                color="black",
                edgecolor="white",
                linewidth=0.4,
            )
        for name, axis in ((x_name, ax.xaxis), (y_name, ax.yaxis)):
            axis.set_label_text(wrapped(picture.title(name), 36))
            if picture.columns[name].kind == "date":
                date_ticks(axis)
        ax.set_title(wrapped(title, 34), fontsize="medium")

    figure = panels[0].figure
    tick_format = None
    if wording.ratio:
        tick_format = ticker.FuncFormatter(lambda log_ratio, _: f"{np.exp(log_ratio):.2g}")
    label = wrapped(wording.axis_with_unit, 40)
    colour_bar = figure.colorbar(mesh, ax=panels, label=label, format=tick_format)
    if wording.in_percentage_points:
        point_ticks(colour_bar.ax.yaxis)
    if is_effect:
        band_label = picture.layers()[0].label  # An example is "95% joint band".
        note = f"Dots: the {band_label} excludes {no_effect}"
        if len(panels) == 1:
            panels[0].set_title(note, fontsize="small", loc="left")
        else:
            figure.suptitle(note, fontsize="small")
    return panels[0]


def _significant_points(table: pd.DataFrame, no_effect: float) -> pd.DataFrame:
    """Return the rows of the table whose confidence band excludes the value `no_effect`."""
    is_above = table["band_lower"] > no_effect
    is_below = table["band_upper"] < no_effect
    return table[is_above | is_below]
