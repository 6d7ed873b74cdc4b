"""Draw the diagnostics of the nuisances: each arm's propensities, and the covariates' balance."""

import os
import re
import textwrap
from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fwlearn.core.arrays import Array
from fwlearn.core.balance import CORRELATION
from fwlearn.core.findings import TARGET_COMPARISON
from fwlearn.errors import DataError
from fwlearn.present.canvas import (
    COLORS,
    FIGURE_WIDTH,
    GREY,
    hide_top_and_right,
    legend_above,
    literal,
    new_figure,
    save_figure,
    wrapped,
)
from fwlearn.present.diagnostics import least_balanced
from fwlearn.present.scales import percent_ticks
from fwlearn.present.text import upper_first
from fwlearn.present.tuning import TUNING
from fwlearn.store.records import Result


def plot_diagnostics(result: Result, path: str | os.PathLike[str] | None) -> Figure:
    """Draw the diagnostics for the user, and save the figure if a path is given."""
    figure = diagnostics_figure(result, shown=path is None, asked=True)
    if figure is None:
        raise DataError("This fit has no propensities or weights to draw.")
    if path is not None:
        save_figure(figure, path)
    return figure


def diagnostics_figure(result: Result, shown: bool = False, asked: bool = False) -> Figure | None:
    """Draw a histogram of each fitted probability, and a panel of the covariates' balance.

    Return None if there is nothing to draw.

    shown: True to register the figure with pyplot for display. False if it will only be saved.
    asked: whether the user asked for this figure. The histogram of a known probability that is the
        same for all rows is usually left out. It is kept if the user asked and there is no balance
        panel to show.
    """
    balance = _main_comparison(result)  # These are the rows of the balance table to plot.
    has_balance = len(balance) > 0
    histograms = result.histograms
    if result.study.known and (has_balance or not asked):
        # A known chance that all rows share has no distribution to show.
        histograms = {name: counts for name, counts in histograms.items() if _varies(counts)}

    # These are the heights of the panels, in inches.
    heights = [2.3] * len(histograms)
    if has_balance:
        heights.append(1.1 + 0.22 * min(len(balance), TUNING.max_balance_rows))
    if not heights:
        return None
    figure = new_figure(shown)
    figure.set_size_inches(FIGURE_WIDTH, sum(heights))
    subfigures = figure.subfigures(len(heights), height_ratios=heights, squeeze=False)[:, 0]
    panels = [subfigure.add_subplot() for subfigure in subfigures]

    # Each probability has bin counts for several groups of rows, such as the two arms.
    # `_with_title` replaces a column's name by the user's label for that column.
    for ax, (probability_name, by_group) in zip(panels, histograms.items(), strict=False):
        titled_counts = {_with_title(group, result): bins for group, bins in by_group.items()}
        _draw_histograms(ax, _with_title(probability_name, result), titled_counts)
    if has_balance:
        _draw_balance(panels[-1], balance, result)
    for ax in panels:
        hide_top_and_right(ax)
        legend_above(ax)
    return figure


def _main_comparison(result: Result) -> pd.DataFrame:
    """Select the rows of the covariate balance table that the balance plot shows.

    The table can hold several comparisons, and the plot shows only one. If the fit has a target
    population, the plot compares the study with that population. Otherwise it shows the table's
    first comparison, which is between the arms if the estimand has arms.
    """
    balance = pd.DataFrame(result.tables.get("balance", []))
    if not len(balance):
        return balance
    comparisons = list(balance["comparison"])
    chosen = TARGET_COMPARISON if TARGET_COMPARISON in comparisons else comparisons[0]
    return balance[balance["comparison"] == chosen]


def _varies(counts: Mapping[str, Array]) -> bool:
    """Say whether a probability differs among the rows, given its histogram in each arm."""
    filled_bins = np.count_nonzero(sum(counts.values()))
    return bool(filled_bins > TUNING.max_bins_of_constant)


def _with_title(text: str, result: Result) -> str:
    """Replace the column's name in a phrase like "qsmk = 1" or "y observed" by the user's label."""
    names = "|".join(map(re.escape, result.titles)) or "(?!)"  # The last matches nothing.
    # Match a column's name only where these phrases have one, and not inside other words.
    pattern = rf"(^|(?<=Chance of )|(?<=correlation with ))({names})(?= = | observed| is missing|$)"
    return re.sub(pattern, lambda match: result.title(match[2]), text, count=1)


def _draw_histograms(ax: Axes, probability: str, counts: Mapping[str, Array]) -> None:
    """Draw overlaid histograms of a fitted probability, one for each set of rows, such as an arm.

    probability: the name of the probability, for the axis label.
    counts: each set's numbers of rows in equal bins from 0 to 1, under the set's name.
    """
    for colour, (rows_name, bin_counts) in zip(COLORS, counts.items(), strict=False):
        shares = bin_counts / max(bin_counts.sum(), 1)
        edges = np.linspace(0, 1, len(bin_counts) + 1)
        label = literal(f"{rows_name} ({bin_counts.sum():,.0f} rows)")
        ax.stairs(shares, edges, color=colour, fill=True, alpha=0.2)
        ax.stairs(shares, edges, color=colour, linewidth=1.5, label=f" {label}")
    xlabel = literal(f"{probability}, given the covariates")
    ax.set(xlabel=xlabel, ylabel="Share of rows", xlim=(0, 1))
    percent_ticks(ax.yaxis)


def _draw_balance(ax: Axes, table: pd.DataFrame, result: Result) -> None:
    """Draw each covariate's standardised difference before and after weighting (a Love plot).

    For a dose, `table` holds each covariate's correlation with the dose, which is drawn instead. If
    there are many covariates, only the least balanced are shown.
    """
    # Values that are not finite are dropped, unless that would leave the table empty.
    is_finite = np.isfinite(table["before"])
    if is_finite.any():
        table = table[is_finite]
    shown = table.loc[least_balanced(table)].sort_values("before", key=abs)
    positions = np.arange(len(shown))

    max_balanced_difference = TUNING.balanced_difference
    ax.axvspan(-max_balanced_difference, max_balanced_difference, color="#eeeeee", linewidth=0)
    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.hlines(positions, shown["before"], shown["after"], color="#bbbbbb", linewidth=1)
    ax.plot(
        shown["before"],
        positions,
        "o",
        color=COLORS[1],
        markerfacecolor="white",
        label="before weighting",
    )
    ax.plot(shown["after"], positions, "o", color=COLORS[0], label="after")

    titles = [_with_title(name, result) for name in shown["covariate"]]
    tick_labels = [literal(textwrap.shorten(title, 40, placeholder="…")) for title in titles]
    ax.set_yticks(positions, tick_labels, fontsize="small")

    ax.set(xlabel=_balance_axis_label(table, len(shown), result), ylim=(-0.7, len(shown) - 0.3))


def _balance_axis_label(table: pd.DataFrame, shown_count: int, result: Result) -> str:
    """Write the label of the balance plot's horizontal axis, which says what is compared.

    table: the balance table of one comparison, with a row for each covariate.
    shown_count: how many of those covariates are drawn.
    """
    label = _with_title(table["comparison"].iloc[0], result)
    # A dose's comparison is named "correlation with ...", which already says what is measured.
    if not label.startswith(CORRELATION):
        label = f"Standardised difference, {label}"
    if shown_count < len(table):
        label += f" (the {shown_count} least balanced of {len(table):,})"
    return wrapped(upper_first(label), 56)
