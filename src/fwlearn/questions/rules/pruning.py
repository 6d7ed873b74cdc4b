"""Prune from a treatment tree the splits that gain no more than chance explains.

Each split is a yes-or-no question about one column. A lottery treats a random share of the rows
that a tree picks, so as to keep to a budget.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from fwlearn.core.arrays import Array
from fwlearn.core.training import Training
from fwlearn.inference.classical_tests import std_error_of_total
from fwlearn.questions.rules.assignment import BUDGET_TOLERANCE
from fwlearn.questions.rules.tree_search import joined
from fwlearn.questions.tuning import TUNING
from fwlearn.store.rules import Branch, Lottery, Tree, questions_in, tree_arms


def without_needless_questions(tree: Tree, x: Array) -> Tree:
    """Remove each split of a tree that sends all the rows that reach it down the same branch.

    `x` (rows, columns) holds the rows that enter the tree.
    """
    if not isinstance(tree, Branch):
        return tree
    answers = tree.question(x)
    if answers.all():
        return without_needless_questions(tree.yes, x)
    if not answers.any():
        return without_needless_questions(tree.no, x)
    if_yes = without_needless_questions(tree.yes, x[answers])
    if_no = without_needless_questions(tree.no, x[~answers])
    # This rebuilds the split, or drops it if its two subtrees are now equal.
    return joined(tree.question, if_yes, if_no)


def _tree_of(rule: Tree | Lottery) -> Tree:
    """Return the rule if it is a tree. For a lottery, return the tree that picks who may enter."""
    return rule.among if isinstance(rule, Lottery) else rule


def _simpler_trees(tree: Tree) -> Iterator[Tree]:
    """Yield each tree made by replacing one split of `tree` with one of its two subtrees."""
    if not isinstance(tree, Branch):
        return
    yield tree.yes
    yield tree.no
    for simpler in _simpler_trees(tree.yes):
        yield joined(tree.question, simpler, tree.no)
    for simpler in _simpler_trees(tree.no):
        yield joined(tree.question, tree.yes, simpler)


@dataclass(frozen=True)
class Pruner:
    """A pruner removes a treatment tree's weak splits, judging by the n rows it was learned from.

    rows: their `by` columns, weights and clusters.
    scores (arms, n): what each row gains from each arm over the control, net of costs, as estimated
        by its held-out score. The first arm is the control, whose gains are zero.
    predicted (arms, n): the same gains, as predicted by models of the effect.
    budget: the largest share of the rows that may be treated, if there is one.
    """

    rows: Training
    scores: Array
    predicted: Array
    budget: float | None

    def __call__(self, rule: Tree | Lottery, shallower: Sequence[Tree]) -> Tree | Lottery:
        """Replace the rule, again and again, by the best simpler one that is not clearly worse.

        The candidates are all the trees made by removing one split from the rule, and the trees in
        `shallower`, which are the best ones found at smaller depths. At least one split is always
        kept.
        """
        while True:
            simpler = self._best_simpler_rule(rule, shallower)
            if simpler is None:
                return rule
            rule = simpler

    def _best_simpler_rule(
        self, rule: Tree | Lottery, shallower: Sequence[Tree]
    ) -> Tree | Lottery | None:
        """Find the best rule with fewer splits that does not gain significantly less than `rule`.

        The candidates are all the trees made by removing one split, and the trees in `shallower`.
        A candidate must keep at least one split. Return None if no candidate qualifies.
        """
        # This is Bonferroni's correction, since a split could have been on any of the columns.
        critical_z = -special.ndtri(TUNING.pruning_level / 2 / self.rows.x.shape[1])
        tree = _tree_of(rule)
        split_count = len(questions_in(tree))
        gains = self._row_gains(rule)
        candidates = dict.fromkeys(
            without_needless_questions(candidate, self.rows.x)
            for candidate in (*_simpler_trees(tree), *shallower)
        )
        acceptable = []
        for candidate in candidates:
            splits_left = len(questions_in(candidate))
            # One split is kept, since whether the rule gains at all is tested on held-out rows.
            if splits_left == 0 or splits_left >= split_count:
                continue
            simpler = self._within_budget(candidate)
            loss, std_error = self._total_loss(gains - self._row_gains(simpler))
            if loss <= critical_z * std_error:
                acceptable.append((loss, simpler))
        if not acceptable:
            return None
        _, best = min(acceptable, key=lambda loss_and_rule: loss_and_rule[0])
        return best

    def _total_loss(self, row_losses: Array) -> tuple[float, float]:
        """Return the total gain that is lost by simplifying a rule, and a standard error for it.

        `row_losses` (n, 2) holds two estimates of each row's weighted loss: from the held-out
        scores, and from the effect models' predictions. The total is the first column's sum, plus a
        fixed multiple of the second's. The standard error is that of the first column's sum.
        """
        by_scores, by_predictions = self.rows.sums_by_cluster(row_losses).T
        # The scores alone are too noisy to detect some real splits. So a multiple of the predicted
        # loss is added, since predictions seldom favour a split on pure noise.
        loss = by_scores.sum() + TUNING.pruning_prediction_weight * by_predictions.sum()
        return loss, std_error_of_total(by_scores)

    def _within_budget(self, tree: Tree) -> Tree | Lottery:
        """Return the tree or, if it treats too many rows, a lottery among them.

        A tree sometimes splits on an irrelevant column just to stay within the budget. Once that
        split is pruned, the tree treats too many rows. A lottery meets the budget again, without
        suggesting that the column matters.
        """
        treated_share = np.average(tree_arms(tree, self.rows.x) > 0, weights=self.rows.weight)
        if self.budget is None or treated_share <= self.budget * (1 + BUDGET_TOLERANCE):
            return tree
        return Lottery(among=tree, share=float(self.budget / treated_share))

    def _row_gains(self, rule: Tree | Lottery) -> Array:
        """Compute each row's weighted gain under a rule, in two ways.

        The first column is from the held-out scores, and the second from the effect models'
        predictions.
        """
        tree = _tree_of(rule)
        chance = rule.share if isinstance(rule, Lottery) else 1.0
        assigned = (tree_arms(tree, self.rows.x), np.arange(len(self.rows)))
        gains = np.array([self.scores[assigned], self.predicted[assigned]])
        return (chance * self.rows.weight * gains).T
