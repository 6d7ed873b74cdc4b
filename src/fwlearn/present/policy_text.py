"""Write a treatment rule as if-then lines, and say how much following it would gain.

A `Decision` is the record of a learned rule, with its arms, its costs and its estimated gain.
"""

from collections.abc import Iterator

import numpy as np

from fwlearn.core.text import format_value, number
from fwlearn.inference.estimates import Scalar
from fwlearn.present.formats import Heading, rendered
from fwlearn.present.text import NO_INFORMATION, SUMMARY_LEVEL, percent, printable
from fwlearn.store.rules import Branch, Decision, Lottery, Question, Threshold, Tree
from fwlearn.tables.axis import as_dates

LEAF_EFFECTS = (
    "Each leaf's effect is against {}, before costs, with a 95% interval. The same rows chose the "
    "leaves, so these effects tend to be exaggerated."
)


def policy_text(decision: Decision) -> str:
    """Write the printed summary of a treatment rule.

    It has a title, the rule as if-then lines, the estimated gain, and any safeguards and warnings.
    """
    direction = "lower" if decision.objective.minimize else "raise"
    title = f"A rule for {decision.treatment}, to {direction} {decision.outcome}"
    if decision.objective.budget:
        title += f", treating at most {rows_words(decision.objective.budget)}"
    effects = " ".join(adjustment.effect for adjustment in decision.adjustments)
    safeguards = [f"Safeguards: {effects}"] if effects else []
    warnings = [f"Warning: {message}" for message in decision.warnings]
    parts = [
        rendered([Heading(title)], "text"),
        "\n".join(map(printable, rule_lines(decision))),  # Wrapping would spoil the indentation.
        rendered([value_lines(decision), safeguards, warnings], "text"),
    ]
    return "\n\n".join(parts)


def rule_lines(decision: Decision) -> list[str]:
    """Write the rule as indented if-then lines."""
    rule = decision.rule
    # In a tree, each leaf takes the next number from this iterator as it is written.
    leaf_numbers = iter(range(len(decision.leaves)))
    if isinstance(rule, Branch):  # The rule is a decision tree.
        return _tree_lines(decision, rule, leaf_numbers)
    if isinstance(rule, int):  # The rule is the number of one arm.
        return [f"give everyone {arm_words(decision, rule)}"]
    if isinstance(rule, Lottery):
        # A lottery treats a random share, either of the rows that a tree picks or of everyone.
        if isinstance(rule.among, Branch):
            # `_tree_lines` reads the share from `decision`, and writes it in each treated leaf.
            return _tree_lines(decision, rule.among, leaf_numbers)
        return [
            f"give {arm_words(decision, decision.best)} to a random {rows_words(rule.share)}, and "
            f"{arm_words(decision, 0)} to the rest"
        ]
    # The rule treats the rows whose predicted gain is above a threshold.
    return _threshold_lines(decision, rule)


def _tree_lines(decision: Decision, tree: Tree, leaves: Iterator[int]) -> list[str]:
    """Write a decision tree as indented if-then lines.

    `leaves` is an iterator over the numbers of the leaves not yet written. The recursive calls
    share it, so that each leaf can look up its own share of the rows and its own effect.
    """
    if not isinstance(tree, Branch):
        arm = tree  # A leaf is stored as the number of the arm that it assigns.
        leaf_number = next(leaves)
        details = rows_words(decision.leaves[leaf_number])
        effect = effect_words(decision, leaf_number)
        if effect:
            details += f"; {effect}"
        return [f"give {arm_words(decision, arm)}{lottery_words(decision, arm)}  [{details}]"]
    if_yes = [f"    {line}" for line in _tree_lines(decision, tree.yes, leaves)]
    if_no = [f"    {line}" for line in _tree_lines(decision, tree.no, leaves)]
    return [f"if {condition_words(decision, tree.question)}:", *if_yes, "else:", *if_no]


def _threshold_lines(decision: Decision, rule: Threshold) -> list[str]:
    """Write a rule that treats the rows whose predicted gain is above a threshold."""
    treated = arm_words(decision, 1) if len(decision.arms) == 2 else "the arm that gains most"
    gain = (
        "the predicted gain, net of cost," if decision.objective.has_costs else "the predicted gain"
    )
    threshold = rule.gain
    lines = [f"if {gain} is above {format_value(threshold)}:", f"    give {treated}"]
    # A row whose gain equals the threshold is treated with the chance `tied`. That is mentioned
    # only if the chance is not negligible, and if many rows have exactly that gain.
    chance_is_noticeable = rule.tied * decision.rows > 1
    gain_quantiles = decision.profile
    # If two quantiles equal the threshold, so do the gains of all the rows between them.
    many_rows_are_tied = np.sum(gain_quantiles == threshold) > 1
    if chance_is_noticeable and many_rows_are_tied:
        lines += ["else if it is just that:", f"    give {treated} to a random {rule.tied:.0%}"]
    return [*lines, "else:", f"    give {arm_words(decision, 0)}"]


def value_lines(decision: Decision) -> list[str]:
    """Say how much the rule gains over the best rule that ignores the covariates.

    If the gain of the learned rule could be due to chance, that simpler rule has replaced it, and
    the text says so. Otherwise the text also gives the share of the rows assigned to each arm.
    """
    objective = decision.objective
    best_arm = arm_words(decision, decision.best)
    # Arm 0 is the control. Any other arm can be given only to as many rows as a budget allows.
    if objective.budget and decision.best != 0:
        comparator = f"giving {best_arm} to a random {rows_words(objective.budget)}"
    else:
        comparator = f"giving everyone {best_arm}"
    change = "a fall" if objective.minimize else "a rise"
    gain_meaning = f"{change} in {decision.outcome} for each row"
    if objective.has_costs:
        gain_meaning += ", net of costs"
    discarded_rule_gain = decision.learned_rule_gain  # This is None if the learned rule was kept.
    if discarded_rule_gain is not None:
        return [
            f"Beyond what chance could explain, the data show no gain over {comparator}, so that "
            "is the rule. On rows that it was not learned from, the best rule found gained "
            f"{_gain_words(discarded_rule_gain)}, as {gain_meaning}."
        ]

    shares = [
        f"{arm} {percent(share, 0.1)}"
        for arm, share in zip(decision.arms, decision.shares, strict=True)
    ]
    by_weight = ", by weight" if decision.weighted else ""
    lines = [
        f"Gain over {comparator}: {_gain_words(decision.value)}, as {gain_meaning}. "
        "It is judged on rows that the rule was not learned from.",
        f"Shares of the {decision.rows:,} rows{by_weight}: {', '.join(shares)}.",
    ]
    if decision.effects:
        lines.append(LEAF_EFFECTS.format(arm_words(decision, 0)))
    return lines


def arm_words(decision: Decision, arm: int) -> str:
    """Name an arm, as in "drug = 1". Arm 0 is the control."""
    return f"{decision.treatment} = {decision.arms[arm]}"


def condition_words(decision: Decision, question: Question) -> str:
    """Write the condition at one branch point of a decision tree, as in "age <= 40".

    The rows that meet the condition go down the "yes" branch.
    """
    axis = decision.axes[question.column]
    name = decision.titles.get(axis.name, axis.name)
    # Every number is below infinity, so such a split only separates the missing values.
    if question.threshold == np.inf:
        return f"{name} is not missing"
    if question.threshold is None:
        levels = [axis.levels[int(code)] for code in question.codes]
        if question.answer_if_missing:
            levels.append("missing")
        return f"{name} is {' or '.join(levels)}"
    if axis.kind == "date":
        (date,) = as_dates(np.array([question.threshold]))
        limit = format_value(date)
    else:
        limit = np.format_float_positional(question.threshold, trim="-")
    if question.answer_if_missing:
        return f"{name} <= {limit} or is missing"
    return f"{name} <= {limit}"


def rows_words(share: float) -> str:
    """Write a share as in "25% of rows", with a decimal if it is under 10%."""
    precision = 0.1 if share >= 0.1 else 0.01
    return f"{percent(share, precision)} of rows"


def lottery_words(decision: Decision, arm: int) -> str:
    """Write a phrase such as " to a random 40%", to follow "give drug = 1".

    The phrase is empty if the rule uses no lottery. It is also empty for arm 0, the control.
    """
    if isinstance(decision.rule, Lottery) and arm:
        return f" to a random {percent(decision.rule.share, 0.1)}"
    return ""


def effect_words(decision: Decision, leaf: int) -> str:
    """Write the treatment effect among the rows in one leaf of a tree, with its interval.

    The text is empty for a rule saved by an older version, which did not record these effects.
    """
    if not decision.effects:
        return ""
    arm, scalar = decision.effects[leaf]
    name = f"effect of {decision.arms[arm]}" if len(decision.arms) > 2 else "effect"
    if np.isinf(scalar.std_error):
        return f"{name}: {NO_INFORMATION}"
    effect = scalar.at(SUMMARY_LEVEL)
    # The numbers are rounded at the second significant digit of this margin of error.
    margin = 2 * effect.std_error
    interval = f"{number(effect.lower, margin)} to {number(effect.upper, margin)}"
    return f"{name} {number(effect.estimate, margin)} ({interval})"


def _gain_words(value: Scalar) -> str:
    """Write a rule's gain, followed by its interval in brackets."""
    gain = value.at(SUMMARY_LEVEL)
    interval = "unbounded"
    if np.isfinite(gain.upper):
        interval = f"{number(gain.lower, gain.std_error)} to {number(gain.upper, gain.std_error)}"
    return f"{number(gain.estimate, gain.std_error)} (95% interval {interval})"
