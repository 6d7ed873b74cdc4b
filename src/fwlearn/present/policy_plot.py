"""Draw a treatment rule, which says whom to treat.

A decision tree is drawn as boxes and branches. A rule that treats the rows whose predicted gain is
above a threshold is drawn as a curve of the sorted gains, with the treated rows shaded.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fwlearn.present.canvas import (
    COLORS,
    FIGURE_WIDTH,
    GREY,
    draw_on_target,
    hide_top_and_right,
    nth_colour,
    wrapped,
)
from fwlearn.present.policy_text import (
    arm_words,
    condition_words,
    effect_words,
    lottery_words,
    rows_words,
    rule_lines,
    value_lines,
)
from fwlearn.present.scales import percent_ticks
from fwlearn.store.rules import Branch, Decision, Threshold, Tree


def plot_policy(decision: Decision, target: Any) -> Axes:
    """Draw the rule on an Axes, in a named file, or in a new figure if `target` is None."""
    return draw_on_target(partial(_draw_policy, decision=decision), target)


def _draw_policy(target: Axes | Figure, decision: Decision) -> Axes:
    """Draw a treatment rule, under a title that says how much following it would gain."""
    if isinstance(target, Figure):
        target.set_size_inches(*_figure_size(decision))
        ax = target.add_subplot()
    else:
        ax = target
    gain_sentence = value_lines(decision)[0]
    ax.set_title(wrapped(gain_sentence, 84), fontsize="small", loc="left")
    if isinstance(decision.rule, Threshold):
        return _draw_predicted_gains(ax, decision)
    if decision.tree:
        leaves = iter(range(len(decision.leaves)))
        _draw_tree(ax, decision, decision.tree, depth=0, leaves=leaves)
    else:
        # The rule ignores the covariates, as in "give everyone drug = 1". One box holds it.
        rule_text = wrapped(rule_lines(decision)[0], 40)
        _draw_box(ax, 0, 0, rule_text, nth_colour(decision.best))
    ax.set(xlim=(-0.6, max(len(decision.leaves), 1) - 0.4))
    ax.margins(y=0.25)
    ax.set_axis_off()
    return ax


def _figure_size(decision: Decision) -> tuple[float, float]:
    """Return the width and the height of the figure for a treatment rule, in inches."""
    leaf_count = len(decision.leaves)
    depth = np.ceil(np.log2(leaf_count or 1))
    height = 2.5 + 1.2 * depth
    # Only a threshold rule has curves. It is drawn as a graph, and needs more room.
    if decision.curves:
        height += 1.8
    return max(FIGURE_WIDTH, 1.7 * leaf_count), height


def _draw_box(ax: Axes, x: float, y: float, text: str, colour: str) -> None:
    """Draw a text in a coloured frame."""
    frame = {"boxstyle": "round,pad=0.4", "facecolor": "white", "edgecolor": colour, "linewidth": 2}
    ax.text(x, y, text, ha="center", va="center", fontsize="small", bbox=frame)
    ax.plot(x, y, alpha=0)  # The axes make room for a point, but not for text.


def _draw_tree(
    ax: Axes, decision: Decision, tree: Tree, depth: int, leaves: Iterator[int]
) -> float:
    """Draw a decision tree or a subtree, and return the horizontal position of its root.

    depth: how many levels this root is below the top of the whole tree.
    leaves: an iterator over the numbers of the leaves not yet drawn, from left to right. The
        recursive calls share it, and a leaf's number is also its horizontal position.
    """
    if not isinstance(tree, Branch):
        # A leaf is stored as the number of the arm that it assigns.
        leaf = next(leaves)
        _draw_box(ax, leaf, -depth, _leaf_text(decision, leaf, arm=tree), nth_colour(tree))
        return leaf
    child_positions = [
        _draw_tree(ax, decision, subtree, depth + 1, leaves) for subtree in (tree.yes, tree.no)
    ]
    middle = float(np.mean(child_positions))
    for child, answer in zip(child_positions, ("yes", "no"), strict=True):
        ax.plot([middle, child], [-depth, -depth - 1], color=GREY, linewidth=1)
        ax.text(
            (middle + child) / 2,
            -depth - 0.5,
            answer,
            color=GREY,
            fontsize="small",
            ha="center",
            va="center",
            backgroundcolor="white",
        )
    condition = condition_words(decision, tree.question).replace("<=", "≤")
    _draw_box(ax, middle, -depth, wrapped(condition, 26), GREY)
    return middle


def _leaf_text(decision: Decision, leaf: int, arm: int) -> str:
    """Write the text in the box of one leaf of a decision tree, wrapped to fit.

    It gives the arm that the leaf assigns, the share of the rows in the leaf, and their effect.
    """
    # The leaves share a line of 76 characters, but each leaf gets at least 20.
    width = max(20, 76 // len(decision.leaves))
    # If only some of the leaf's rows are treated, `lottery_words` adds, say, " to a random 40%".
    treatment = wrapped(arm_words(decision, arm) + lottery_words(decision, arm), width - 2)
    share = rows_words(decision.leaves[leaf])
    # The effect's interval, which is in brackets, starts a new line.
    effect_parts = effect_words(decision, leaf).rsplit(" (", 1)
    effect = "\n(".join(wrapped(part, width) for part in effect_parts)
    return f"{treatment}\n{share}\n{effect}".strip()


def _draw_predicted_gains(ax: Axes, decision: Decision) -> Axes:
    """Draw the rows' predicted gains from the greatest down, and shade those that are treated."""
    control_share = decision.shares[0]  # `shares` has each arm's share of the rows, control first.
    treated_share = 1 - control_share
    label = f"treated: {rows_words(treated_share)}"  # For example, "treated: 25% of rows".
    ax.axvspan(0, treated_share, color=COLORS[1], alpha=0.12, linewidth=0, label=label)
    # `profile` holds evenly spaced quantiles of the predicted gain, from the highest down.
    edges = np.linspace(0, 1, len(decision.profile) + 1)
    ax.stairs(decision.profile, edges, baseline=None, color=COLORS[0], linewidth=2)
    ax.axhline(0, color=GREY, linewidth=0.8, linestyle="--")
    percent_ticks(ax.xaxis)
    ylabel = "Predicted gain, net of cost" if decision.objective.has_costs else "Predicted gain"
    ax.set(xlabel="Rows, from the greatest predicted gain to the least", ylabel=ylabel, xlim=(0, 1))
    hide_top_and_right(ax)
    ax.legend(frameon=False, fontsize="small")
    return ax
