"""A treatment rule as a picture: its tree, or its ranking with the cut."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fwlearn.present.canvas import COLORS, GREY, drawn, wrapped
from fwlearn.present.policy_text import (
    arm_words,
    by_lot,
    condition,
    effect_words,
    rows_words,
    rule_lines,
    value_lines,
)
from fwlearn.present.scales import percent_ticks
from fwlearn.store.rules import Branch, Decision, Threshold, Tree


def plot_policy(decision: Decision, target: Any) -> Axes:
    def draw(where: Axes | Figure) -> Axes:
        if isinstance(where, Figure):
            leaves = len(decision.leaves)
            where.set_size_inches(
                max(6.4, 1.7 * leaves),
                2.5 + 1.2 * np.ceil(np.log2(leaves or 1)) + 1.8 * bool(decision.curves),
            )
        ax = where.add_subplot() if isinstance(where, Figure) else where
        ax.set_title(wrapped(value_lines(decision)[0], 84), fontsize="small", loc="left")
        if isinstance(decision.rule, Threshold):
            return _ranking(ax, decision)
        if decision.tree:
            _tree(ax, decision, decision.tree, 0, iter(enumerate(decision.leaves)))
        else:
            _box(
                ax, 0, 0, wrapped(rule_lines(decision)[0], 40), COLORS[decision.best % len(COLORS)]
            )
        ax.set(xlim=(-0.6, max(len(decision.leaves), 1) - 0.4))
        ax.margins(y=0.25)
        ax.set_axis_off()
        return ax

    return drawn(draw, target)


def _box(ax: Axes, x: float, y: float, text: str, colour: str) -> None:
    frame = {"boxstyle": "round,pad=0.4", "facecolor": "white", "edgecolor": colour, "linewidth": 2}
    ax.text(x, y, text, ha="center", va="center", fontsize="small", bbox=frame)
    ax.plot(x, y, alpha=0)


def _tree(
    ax: Axes, decision: Decision, tree: Tree, depth: int, leaves: Iterator[tuple[int, float]]
) -> float:
    """Returns where, across the picture, it put the root."""
    if not isinstance(tree, Branch):
        place, share = next(leaves)
        width = max(20, 76 // len(decision.leaves))
        given = wrapped(arm_words(decision, tree) + by_lot(decision, tree), width - 2)
        effect = "\n(".join(
            wrapped(part, width) for part in effect_words(decision, place).rsplit(" (", 1)
        )
        text = f"{given}\n{rows_words(share)}\n{effect}".strip()
        _box(ax, place, -depth, text, COLORS[tree % len(COLORS)])
        return place
    children = [_tree(ax, decision, side, depth + 1, leaves) for side in (tree.yes, tree.no)]
    middle = float(np.mean(children))
    for child, answer in zip(children, ("yes", "no"), strict=True):
        ax.plot([middle, child], [-depth, -depth - 1], color=GREY, linewidth=1)
        ax.text(
            (middle + child) / 2, -depth - 0.5, answer, color=GREY, fontsize="small", ha="center",
            va="center", backgroundcolor="white",
        )  # fmt: skip
    _box(
        ax, middle, -depth, wrapped(condition(decision, tree.question).replace("<=", "≤"), 26), GREY
    )
    return middle


def _ranking(ax: Axes, decision: Decision) -> Axes:
    edges, treated = np.linspace(0, 1, len(decision.profile) + 1), 1 - decision.shares[0]
    ax.axvspan(
        0,
        treated,
        color=COLORS[1],
        alpha=0.12,
        linewidth=0,
        label=f"treated: {rows_words(treated)}",
    )
    ax.stairs(decision.profile, edges, baseline=None, color=COLORS[0], linewidth=2)
    ax.axhline(0, color=GREY, linewidth=0.8, linestyle="--")
    percent_ticks(ax.xaxis)
    gain = "Predicted gain" + ", net of cost" * decision.terms.has_costs
    ax.set(xlabel="Rows, from the greatest predicted gain to the least", ylabel=gain, xlim=(0, 1))
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False, fontsize="small")
    return ax
