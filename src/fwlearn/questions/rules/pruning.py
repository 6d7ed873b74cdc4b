"""Take from a tree the questions that gain no more than chance explains."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from fwlearn.core.arrays import Array
from fwlearn.core.training import Training
from fwlearn.questions.rules.tree_search import joined
from fwlearn.store.rules import Branch, Lottery, Tree, questions_in, tree_arms

LEVEL = 0.05  # of the test that a question gains nothing, shared among the columns
# The predictions' gain counts this often beside the scores'. They seldom favour a question about
# noise, and the scores alone miss true ones; set on benchmarks/policy.py.
PREDICTED = 2.0


def reached(tree: Tree, x: Array) -> Tree:
    """Without the questions that all of these rows, on reaching them, answer alike."""
    if not isinstance(tree, Branch):
        return tree
    answer = tree.question(x)
    if answer.all() or not answer.any():
        return reached(tree.yes if answer.all() else tree.no, x)
    return joined(tree.question, reached(tree.yes, x[answer]), reached(tree.no, x[~answer]))


def _simpler(tree: Tree) -> Iterator[Tree]:
    """With one question replaced by one of its two sides."""
    if isinstance(tree, Branch):
        yield from (tree.yes, tree.no)
        yield from (joined(tree.question, side, tree.no) for side in _simpler(tree.yes))
        yield from (joined(tree.question, tree.yes, side) for side in _simpler(tree.no))


@dataclass(frozen=True)
class Pruner:
    """scores (arms, n): each arm's net gain in each of the rows, with the control's 0 first.
    predicted: the same from the effect models."""

    rows: Training
    scores: Array
    predicted: Array
    budget: float | None

    def __call__(self, rule: Tree | Lottery, shallower: Sequence[Tree]) -> Tree | Lottery:
        """Again and again, the best of the simpler trees that are not clearly worse. The last
        question stays: whether any rule gains is judged on other rows."""
        critical = -special.ndtri(LEVEL / 2 / self.rows.x.shape[1])
        while True:
            tree, gains = rule.among if isinstance(rule, Lottery) else rule, self._gains(rule)
            options = (reached(own, self.rows.x) for own in (*_simpler(tree), *shallower))
            rivals = []
            for option in dict.fromkeys(options):
                if 0 < len(questions_in(option)) < len(questions_in(tree)):
                    lost = gains - self._gains(rival := self._afforded(option))
                    loss, foreseen = self.rows.unit_sums(lost).T
                    total = loss.sum() + PREDICTED * foreseen.sum()
                    if total <= critical * np.linalg.norm(loss - loss.mean()):
                        rivals.append((total, rival))
            if not rivals:
                return rule
            rule = min(rivals, key=lambda pair: pair[0])[1]

    def _afforded(self, tree: Tree) -> Tree | Lottery:
        """A lottery keeps to a budget as well as a question about noise does, and says so."""
        treated = np.average(tree_arms(tree, self.rows.x) > 0, weights=self.rows.weight)
        if self.budget is None or treated <= self.budget * (1 + 1e-12):
            return tree
        return Lottery(tree, float(self.budget / treated))

    def _gains(self, rule: Tree | Lottery) -> Array:
        """(n, 2): by the scores, and by the predictions."""
        tree, share = (rule.among, rule.share) if isinstance(rule, Lottery) else (rule, 1.0)
        given = tree_arms(tree, self.rows.x), np.arange(len(self.rows))
        return (share * self.rows.weight * [self.scores[given], self.predicted[given]]).T
