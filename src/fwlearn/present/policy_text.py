"""A treatment rule as if-then lines."""

from collections.abc import Iterator

import numpy as np

from fwlearn.core.text import cell, number
from fwlearn.inference.estimates import Scalar
from fwlearn.present.formats import Heading, rendered
from fwlearn.present.text import NO_INFORMATION, percent, printable
from fwlearn.store.rules import Branch, Decision, Lottery, Question, Tree
from fwlearn.tables.axis import as_dates

LEAF_EFFECTS = (
    "Each leaf's effect is against {}, before costs, with a 95% interval. The same rows chose the "
    "leaves, so these effects tend to be exaggerated."
)


def arm_words(decision: Decision, arm: int) -> str:
    return f"{decision.treatment} = {decision.arms[arm]}"


def condition(decision: Decision, question: Question) -> str:
    axis = decision.axes[question.column]
    name = decision.titles.get(axis.name, axis.name)
    if question.threshold == np.inf:
        return f"{name} is not missing"
    if question.threshold is None:
        levels = [axis.levels[int(code)] for code in question.codes]
        return f"{name} is {' or '.join(levels + ['missing'] * bool(question.gaps))}"
    limit = np.format_float_positional(question.threshold, trim="-")
    limit = cell(as_dates(np.array([question.threshold]))[0]) if axis.kind == "date" else limit
    return f"{name} <= {limit}" + " or is missing" * bool(question.gaps)


def rows_words(share: float) -> str:
    return f"{percent(share, 0.1 if share >= 0.1 else 0.01)} of rows"


def by_lot(decision: Decision, arm: int) -> str:
    rule = decision.rule
    return f" to a random {percent(rule.share, 0.1)}" if isinstance(rule, Lottery) and arm else ""


def effect_words(decision: Decision, leaf: int) -> str:
    """Empty for a rule that was saved before leaves had their effects."""
    if not decision.effects:
        return ""
    arm, effect = decision.effects[leaf]
    name = "effect" + f" of {decision.arms[arm]}" * (len(decision.arms) > 2)
    if np.isinf(effect.std_error):
        return f"{name}: {NO_INFORMATION}"
    at = effect.at(0.95)
    texts = (number(value, 2 * at.std_error) for value in (at.estimate, at.lower, at.upper))
    return "{} {} ({} to {})".format(name, *texts)


def _tree_lines(decision: Decision, tree: Tree, leaves: Iterator[int]) -> list[str]:
    if not isinstance(tree, Branch):
        leaf = next(leaves)
        about = filter(None, [rows_words(decision.leaves[leaf]), effect_words(decision, leaf)])
        return [f"give {arm_words(decision, tree)}{by_lot(decision, tree)}  [{'; '.join(about)}]"]
    yes, no = (
        [f"    {line}" for line in _tree_lines(decision, side, leaves)]
        for side in (tree.yes, tree.no)
    )
    return [f"if {condition(decision, tree.question)}:", *yes, "else:", *no]


def rule_lines(decision: Decision) -> list[str]:
    rule, control = decision.rule, arm_words(decision, 0)
    if isinstance(rule, Branch) or decision.tree:
        return _tree_lines(decision, decision.tree or 0, iter(range(len(decision.leaves))))
    if isinstance(rule, int):
        return [f"give everyone {arm_words(decision, rule)}"]
    if isinstance(rule, Lottery):
        return [
            f"give {arm_words(decision, decision.best)} to a random {rows_words(rule.share)}, and "
            f"{control} to the rest"
        ]
    treated = arm_words(decision, 1) if len(decision.arms) == 2 else "the arm that gains most"
    gain = f"the predicted gain{', net of cost,' * decision.terms.has_costs}"
    lines = [f"if {gain} is above {cell(rule.gain)}:", f"    give {treated}"]
    if rule.tied * decision.rows > 1 and np.sum(decision.profile == rule.gain) > 1:
        lines += ["else if it is just that:", f"    give {treated} to a random {rule.tied:.0%}"]
    return [*lines, "else:", f"    give {control}"]


def _gain(value: Scalar) -> str:
    at = value.at(0.95)
    estimate, lower, upper = (number(v, at.std_error) for v in (at.estimate, at.lower, at.upper))
    limits = f"{lower} to {upper}" if np.isfinite(at.upper) else "unbounded"
    return f"{estimate} (95% interval {limits})"


def value_lines(decision: Decision) -> list[str]:
    terms, best = decision.terms, arm_words(decision, decision.best)
    rival = f"giving everyone {best}"
    if terms.budget and decision.best:
        rival = f"giving {best} to a random {rows_words(terms.budget)}"
    units = f"{'a fall' if terms.minimize else 'a rise'} in {decision.outcome} for each row"
    units += ", net of costs" * terms.has_costs
    if decision.tried:
        return [
            f"Beyond what chance could explain, the data show no gain over {rival}, so that is the "
            "rule. On rows that it was not learned from, the best rule found gained "
            f"{_gain(decision.tried)}, as {units}."
        ]
    shares = [
        f"{arm} {percent(s, 0.1)}" for arm, s in zip(decision.arms, decision.shares, strict=True)
    ]
    return [
        f"Gain over {rival}: {_gain(decision.value)}, as {units}. It is judged on rows that the "
        "rule was not learned from.",
        f"Shares of the {decision.rows:,} rows{', by weight' * decision.weighted}: "
        f"{', '.join(shares)}.",
        *[LEAF_EFFECTS.format(arm_words(decision, 0))] * bool(decision.effects),
    ]


def policy_text(decision: Decision) -> str:
    aim = f"{'lower' if decision.terms.minimize else 'raise'} {decision.outcome}"
    budget = (
        f", treating at most {rows_words(decision.terms.budget)}" if decision.terms.budget else ""
    )
    doubts = [f"Warning: {message}" for message in decision.warnings]
    steps = " ".join(adjustment.effect for adjustment in decision.adjustments)
    return "\n\n".join(
        [
            rendered([Heading(f"A rule for {decision.treatment}, to {aim}{budget}")], "text"),
            "\n".join(map(printable, rule_lines(decision))),
            rendered(
                [value_lines(decision), [f"Safeguards: {steps}"] if steps else [], doubts], "text"
            ),
        ]
    )
