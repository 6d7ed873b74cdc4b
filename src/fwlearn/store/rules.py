"""A treatment rule, and all that is known of it once the rows are gone."""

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
    """Whether a column is at most `threshold` or, if that is None, one of `codes`.

    gaps: the answer for a missing value; None if the column had none.
    """

    column: int
    threshold: float | None
    codes: tuple[float, ...]
    gaps: bool | None

    def __call__(self, x: Array) -> Array:
        values = x[:, self.column]
        answer = np.isin(values, self.codes) if self.threshold is None else values <= self.threshold
        return np.where(np.isnan(values), bool(self.gaps), answer)


@dataclass(frozen=True)
class Branch:
    """A leaf is an arm's number, with 0 for the control."""

    question: Question
    yes: "Branch | int"
    no: "Branch | int"


Tree = Branch | int


def tree_arms(tree: Tree, x: Array) -> Array:
    if isinstance(tree, Branch):
        return np.where(tree.question(x), tree_arms(tree.yes, x), tree_arms(tree.no, x))
    return np.full(len(x), tree)


def leaves_of(tree: Tree, x: Array, among: Array | bool = True) -> list[tuple[int, Array]]:
    """Each leaf's arm and its rows, from left to right."""
    if not isinstance(tree, Branch):
        return [(tree, among & np.ones(len(x), bool))]
    yes = tree.question(x)
    return leaves_of(tree.yes, x, among & yes) + leaves_of(tree.no, x, among & ~yes)


def questions_in(tree: Tree) -> list[Question]:
    if isinstance(tree, Branch):
        return [tree.question, *questions_in(tree.yes), *questions_in(tree.no)]
    return []


@dataclass(frozen=True)
class Terms:
    """What a rule is for. costs: of each treated arm.  budget: the largest share treated.

    cost_columns: where costs vary by row, each arm's column if it has one, the control's first.
    """

    costs: tuple[float, ...]
    minimize: bool
    budget: float | None
    cost_columns: tuple[str, ...] = ()

    @property
    def has_costs(self) -> bool:
        return any(self.costs) or bool(self.cost_columns)

    def net(self, effects: Array) -> Array:
        """(treated arms, n): what each effect is worth."""
        return (-effects if self.minimize else effects) - np.array(self.costs)[:, None]


@dataclass(frozen=True)
class Threshold:
    """Treat where the best net gain exceeds `gain`, and a share `tied` where it equals it."""

    gain: float
    tied: float


@dataclass(frozen=True)
class Lottery:
    """Of the rows that `among` would treat, a random share."""

    among: Branch | int
    share: float


@dataclass(frozen=True)
class Decision:
    """arms: the control's label and then the others', as the data have them.
    curves: for a `Threshold`, each treated arm's fit.  value: the gain of `rule`.
    tried: the gain of the rule that was learned, if it was not clear and so `rule` is simple.
    best: the best single arm.  shares: of the rows that get each arm.  leaves: in each of a tree's.
    effects: in each leaf, the arm that it gives or else the best other, and that arm's effect.
    weighted: whether those are shares of the sampling weights.
    profile: for a `Threshold`, the best net gain at each hundredth of the rows.
    adjustments: what the safeguards did in learning the rule and judging it.
    """

    rule: Branch | int | Threshold | Lottery
    terms: Terms
    arms: tuple[Any, ...]
    treatment: str
    outcome: str
    axes: tuple[Axis, ...]
    titles: dict[str, str]
    curves: tuple[Result, ...]
    value: Scalar
    tried: Scalar | None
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
        rule = self.rule.among if isinstance(self.rule, Lottery) else self.rule
        return rule if isinstance(rule, Branch) else None
