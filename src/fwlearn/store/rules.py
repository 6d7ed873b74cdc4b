"""These records hold a treatment rule, and all that is known of it once the rows are gone."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.safeguards import Adjustment
from fwlearn.inference.estimates import Scalar
from fwlearn.store.records import Result
from fwlearn.tables.axis import Axis


@dataclass(frozen=True)
class Question:
    """A question is what a decision tree asks of a row at one of its nodes.

    It asks whether a column is at most a threshold, or whether it is one of some levels.

    column: the column's position in x.
    threshold: the threshold, or None if the question is about levels.
    codes: the codes of the levels for which the answer is yes.
    answer_if_missing: the answer for a missing value, or None if the column had none.
    """

    column: int
    threshold: float | None
    codes: tuple[float, ...]
    answer_if_missing: bool | None

    def __call__(self, x: Array) -> Array:
        """Answer the question for each row of x."""
        values = x[:, self.column]
        answer = np.isin(values, self.codes) if self.threshold is None else values <= self.threshold
        return np.where(np.isnan(values), bool(self.answer_if_missing), answer)


@dataclass(frozen=True)
class Branch:
    """A branch is a node of a decision tree. A leaf is an arm's number, with 0 for the control.

    question: what is asked of each row.
    yes: the branch or the leaf to which a row goes if the answer is yes.
    no: the one to which it goes otherwise.
    """

    question: Question
    yes: "Branch | int"
    no: "Branch | int"


Tree = Branch | int


def tree_arms(tree: Tree, x: Array) -> Array:
    """Return the arm that a tree gives to each row of x."""
    if isinstance(tree, Branch):
        return np.where(tree.question(x), tree_arms(tree.yes, x), tree_arms(tree.no, x))
    return np.full(len(x), tree)


def leaves_of(tree: Tree, x: Array, among: Array | bool = True) -> list[tuple[int, Array]]:
    """List each leaf's arm and the mask of its rows, from left to right.

    Only the rows that `among` marks are counted.
    """
    if not isinstance(tree, Branch):
        return [(tree, among & np.ones(len(x), bool))]
    is_yes = tree.question(x)
    return leaves_of(tree.yes, x, among & is_yes) + leaves_of(tree.no, x, among & ~is_yes)


def questions_in(tree: Tree) -> list[Question]:
    """List a decision tree's splits (its questions), with parents before their children."""
    if isinstance(tree, Branch):
        return [tree.question, *questions_in(tree.yes), *questions_in(tree.no)]
    return []


@dataclass(frozen=True)
class RuleObjective:
    """These settings give a treatment rule's objective, its costs and its budget.

    costs: the cost of each treated arm.
    minimize: whether a lower outcome is better.
    budget: the largest share of rows that may be treated, if there is a limit.
    cost_columns: if costs vary by row, the name of each arm's cost column, with the control first.
        An arm with no such column has "".
    """

    costs: tuple[float, ...]
    minimize: bool
    budget: float | None
    cost_columns: tuple[str, ...] = ()

    @property
    def has_costs(self) -> bool:
        """Say whether any arm has a cost."""
        return any(self.costs) or bool(self.cost_columns)

    def net_of_costs(self, effects: Array) -> Array:
        """Turn the treated arms' effects into gains, by subtracting each arm's fixed cost.

        `effects` has a row for each treated arm and a column for each person. If a lower outcome is
        better, its sign is reversed first.
        """
        benefits = -effects if self.minimize else effects
        return benefits - np.array(self.costs)[:, None]


@dataclass(frozen=True)
class Threshold:
    """A threshold rule treats a row if the predicted gain from doing so is large enough.

    An arm's net gain is its predicted benefit less its cost. A treated row gets the arm whose net
    gain is highest.

    gain: the threshold. A row is treated if its highest net gain exceeds this.
    tied: the probability of treating a row whose highest net gain is exactly `gain`.
    """

    gain: float
    tied: float


@dataclass(frozen=True)
class Lottery:
    """A lottery treats a random share of the rows that another rule would treat.

    among: that rule, which is a tree or a single arm.
    share: the share of its rows that is treated.
    """

    among: Branch | int
    share: float


@dataclass(frozen=True)
class Decision:
    """A decision is a treatment rule, with its value and all that is needed to show and apply it.

    rule: the rule. A `Branch` is a decision tree. A `Threshold` treats the rows whose predicted
        gain is large enough. A `Lottery` treats a random share of the rows that another rule would
        treat. A whole number gives everyone the arm at that position in `arms`.
    objective: what the rule is to achieve, and at what cost.
    arms: the control's label and then the others', as the data have them.
    treatment: the name of the treatment column.
    outcome: the name of the outcome column.
    axes: the columns that the rule may use.
    titles: the label that the user gave to each column, where there is one.
    curves: for a `Threshold`, each treated arm's fit, from which the gains are predicted.
    value: the gain of `rule`, which is how much better it does than the best single arm for all.
    learned_rule_gain: usually None, because `rule` is the rule that was learned from the data. But
        a learned rule whose gain is not significant is replaced by a `rule` that treats all rows
        alike. This field then holds the gain of the rule that was replaced.
    best: the position in `arms` of the arm that is best if everyone must get the same one.
    shares: the share of the rows that gets each arm.
    leaves: for a tree, the share of the rows in each leaf.
    effects: for each leaf of a tree, the position in `arms` of the leaf's arm, and that arm's
        effect among the leaf's rows. A leaf that assigns the control reports its best treated arm.
    profile: for a `Threshold`, the distribution of the predicted gain from treating a row, as 100
        quantiles from the highest down. The gain is that of the row's best treated arm, net of
        cost.
    rows: the number of rows that the rule was learned from.
    weighted: whether the shares are of the sampling weights, and not of the rows.
    warnings: the texts of the warnings that bear on the rule.
    adjustments: what the safeguards did in learning the rule and judging it.
    """

    rule: Branch | int | Threshold | Lottery
    objective: RuleObjective
    arms: tuple[Any, ...]
    treatment: str
    outcome: str
    axes: tuple[Axis, ...]
    titles: dict[str, str]
    curves: tuple[Result, ...]
    value: Scalar
    learned_rule_gain: Scalar | None
    best: int
    shares: tuple[float, ...]
    leaves: tuple[float, ...]
    effects: tuple[tuple[int, Scalar], ...]
    profile: Array
    rows: int
    weighted: bool
    warnings: tuple[str, ...]
    adjustments: tuple[Adjustment, ...]

    @property
    def tree(self) -> Branch | None:
        """Return the decision tree that the rule uses, or None if it uses none.

        A rule that treats a random share of the rows that a tree selects gives that tree.
        """
        rule = self.rule.among if isinstance(self.rule, Lottery) else self.rule
        return rule if isinstance(rule, Branch) else None
