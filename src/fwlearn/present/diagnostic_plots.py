"""Pictures of the first stage: each arm's propensities, and the covariates' balance."""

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
from fwlearn.core.findings import CARRYING
from fwlearn.errors import DataError
from fwlearn.present.canvas import COLORS, GREY, literal, new_figure, save_figure, wrapped
from fwlearn.present.diagnostics import LONGEST_TABLE
from fwlearn.present.scales import percent_ticks
from fwlearn.store.records import Result

BALANCED = 0.1  # the standardised difference that is commonly called balanced


def plot_diagnostics(result: Result, path: str | os.PathLike[str] | None) -> Figure:
    figure = diagnostics_figure(result, shown=path is None, asked=True)
    if figure is None:
        raise DataError("This fit has no propensities or weights to draw.")
    if path is not None:
        save_figure(figure, path)
    return figure


def diagnostics_figure(result: Result, shown: bool = False, asked: bool = False) -> Figure | None:
    balance = pd.DataFrame(result.tables.get("balance", []))
    if len(balance):  # The first comparison is of the arms, where there are any.
        names = list(balance["comparison"])
        balance = balance[balance["comparison"] == (CARRYING if CARRYING in names else names[0])]
    # A known chance that all rows share has no distribution, and is drawn only for want of more.
    varied = {k: v for k, v in result.histograms.items() if np.count_nonzero(sum(v.values())) > 2}
    histograms = varied if result.study.known and (len(balance) or not asked) else result.histograms
    heights = [2.3] * len(histograms)
    heights += [1.1 + 0.22 * min(len(balance), LONGEST_TABLE)] * bool(len(balance))
    if not heights:
        return None
    figure = new_figure(shown)
    figure.set_size_inches(6.4, sum(heights))
    parts = figure.subfigures(len(heights), height_ratios=heights, squeeze=False)[:, 0]
    panels = [part.add_subplot() for part in parts]
    for ax, (probability, counts) in zip(panels, histograms.items(), strict=False):
        _probabilities(
            ax, _titled(probability, result), {_titled(k, result): v for k, v in counts.items()}
        )
    if len(balance):
        _balance(panels[-1], balance, result)
    for ax in panels:
        ax.spines[["top", "right"]].set_visible(False)
        ax.legend(frameon=False, fontsize="small", ncols=2, loc="lower left", bbox_to_anchor=(0, 1))
    return figure


def _titled(text: str, result: Result) -> str:
    """With the column that it speaks of, as in "qsmk = 1" or "y observed", under its label."""
    names = "|".join(map(re.escape, result.titles)) or "(?!)"
    pattern = rf"(^|(?<=Chance of )|(?<=correlation with ))({names})(?= = | observed| is missing|$)"
    return re.sub(pattern, lambda match: result.title(match[2]), text, count=1)


def _probabilities(ax: Axes, probability: str, counts: Mapping[str, Array]) -> None:
    for colour, (among, own) in zip(COLORS, counts.items(), strict=False):
        shares, edges = own / max(own.sum(), 1), np.linspace(0, 1, len(own) + 1)
        label = literal(f"{among} ({own.sum():,.0f} rows)")
        ax.stairs(shares, edges, color=colour, fill=True, alpha=0.2)
        ax.stairs(shares, edges, color=colour, linewidth=1.5, label=f" {label}")
    ax.set(
        xlabel=literal(f"{probability}, given the covariates"), ylabel="Share of rows", xlim=(0, 1)
    )
    percent_ticks(ax.yaxis)


def _balance(ax: Axes, table: pd.DataFrame, result: Result) -> None:
    table = table[np.isfinite(table["before"])] if np.isfinite(table["before"]).any() else table
    worst = table[["before", "after"]].abs().max(axis=1).nlargest(LONGEST_TABLE).index
    shown = table.loc[worst].sort_values("before", key=abs)
    rows, comparison = np.arange(len(shown)), _titled(table["comparison"].iloc[0], result)
    ax.axvspan(-BALANCED, BALANCED, color="#eeeeee", linewidth=0)
    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.hlines(rows, shown["before"], shown["after"], color="#bbbbbb", linewidth=1)
    ax.plot(
        shown["before"],
        rows,
        "o",
        color=COLORS[1],
        markerfacecolor="white",
        label="before weighting",
    )
    ax.plot(shown["after"], rows, "o", color=COLORS[0], label="after")
    titles = [textwrap.shorten(_titled(n, result), 40, placeholder="…") for n in shown["covariate"]]
    ax.set_yticks(rows, list(map(literal, titles)), fontsize="small")
    label = (
        comparison
        if comparison.startswith(CORRELATION)
        else f"Standardised difference, {comparison}"
    )
    label += f" (the {len(shown)} least balanced of {len(table):,})" * (len(shown) < len(table))
    ax.set(xlabel=wrapped(label[0].upper() + label[1:], 56), ylim=(-0.7, len(shown) - 0.3))
