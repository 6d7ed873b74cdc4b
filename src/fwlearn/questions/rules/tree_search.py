"""The shallow tree with the greatest total gain, found exactly.

The sums of the gains in every pair of bins give those in all four leaves of every two questions,
so two levels cost one pass over the rows for each pair of columns. A third tries every root.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse

from fwlearn.core.arrays import Array
from fwlearn.questions.rules.questions import Binned
from fwlearn.store.rules import Branch, Question, Tree

DEEPEST = 3  # judgement: eight leaves are as many as a reader can follow
MOST_WORK = 4e9  # additions in one search, which is about ten seconds
CALL_WORK = 3e5  # the overhead of a search of two levels, in additions
MOST_PAIRED_BINS = 5_000  # their table takes 200 MB for each arm
TIE = 1e-9  # of the total absolute gain: a deeper tree must gain more than rounding


def is_searchable(
    binned: Binned, arms: int, depth: int, budgeted: bool, most: float = MOST_WORK
) -> bool:
    (columns, rows), bins = binned.bins.shape, sum(binned.counts)
    if depth < 2:
        return True
    asked = bins + sum(
        count
        for count, incomplete in zip(binned.counts, binned.incomplete, strict=True)
        if incomplete
    )
    passes, pairs = (arms + budgeted) * rows * columns**2 / 2, (arms + budgeted) * 12 * asked**2
    work = passes + pairs if depth == 2 else asked * (passes + 2 * (pairs + CALL_WORK))
    return depth <= DEEPEST - budgeted and work <= most and bins <= MOST_PAIRED_BINS


def best_trees(
    binned: Binned, gains: Array, weight: Array, depth: int, budget: float | None = None
) -> list[Tree]:
    """The best of at most each depth, from 0.

    gains (arms, n): of each treated arm over the control.  budget: the most weight treated.
    """
    gains = gains * weight
    search = Search(binned, *binned.questions(gains, weight), np.vstack([gains, weight]), budget)
    value, tree = search.leaf(search.terms.sum(axis=1))
    trees = [tree]
    for levels in range(1, depth + 1 if search.questions else 0):
        more, deeper = search.best(levels)
        if more > value + TIE * np.abs(gains).sum():
            value, tree = more, deeper
        trees.append(tree)
    return trees


@dataclass(frozen=True)
class Search:
    """yes (S, B): the bins that answer yes to each question.  terms (arms + 1, n): the weighted
    gains, and then the weights."""

    binned: Binned
    questions: list[Question]
    yes: sparse.csr_array
    terms: Array
    budget: float | None

    @cached_property
    def starts(self) -> Array:
        return np.cumsum([0, *self.binned.counts])

    def leaf(self, sums: Array) -> tuple[float, Tree]:
        affordable = self.budget is None or sums[-1] <= self.budget
        values = np.r_[0, sums[:-1] * affordable]
        return float(values.max()), int(values.argmax())

    def best(self, depth: int) -> tuple[float, Tree]:
        if depth > 2:
            return max(map(self._under, range(len(self.questions))), key=lambda pair: pair[0])
        total, counts = self.terms.sum(axis=1), self.binned.counts
        in_bins = [
            [np.bincount(b, t, n) for b, n in zip(self.binned.bins, counts, strict=True)]
            for t in self.terms
        ]
        sums = (self.yes @ np.array([np.concatenate(own) for own in in_bins]).T).T
        if depth == 1:
            options = self._options(sums, total[:, None] - sums)
            choice = int(
                np.where(options[1] <= (self.budget or np.inf), options[0], -np.inf).argmax()
            )
            return float(options[0, choice]), self._stump(choice, sums, total[:, None] - sums)
        pairs = self._pairs()
        best: tuple[float, Tree] = -np.inf, 0
        for start in range(0, len(self.questions), 64):
            roots = slice(start, start + 64)
            both = np.array([(self.yes @ (self.yes[roots] @ table).T).T for table in pairs])
            own, other = sums[: len(pairs), roots, None], sums[: len(pairs), None]
            leaves = (
                both,
                own - both,
                other - both,
                total[: len(pairs), None, None] - own - other + both,
            )
            values, choices = self._paired(leaves)
            if values.max() > best[0]:
                k = int(values.argmax())
                sides = [
                    self._stump(choices[k][s], leaves[2 * s][:, k], leaves[2 * s + 1][:, k])
                    for s in (0, 1)
                ]
                best = float(values[k]), joined(self.questions[start + k], *sides)
        return best

    def _under(self, root: int) -> tuple[float, Tree]:
        question = self.questions[root]
        answers = self.yes[[root]].toarray()[0, self.starts[question.column] :] > 0
        answer = answers[self.binned.bins[question.column]]
        (first, yes), (second, no) = (
            replace(self, binned=self.binned.take(side), terms=self.terms[:, side]).best(2)
            for side in (answer, ~answer)
        )
        return first + second, joined(question, yes, no)

    def _pairs(self) -> Array:
        """(k, B, B): the sums in each pair of bins. The weights count only under a budget."""
        terms, starts = self.terms[: None if self.budget else -1], self.starts
        bins, counts = self.binned.bins, self.binned.counts
        pairs = np.zeros((len(terms), starts[-1], starts[-1]))
        for j, k in combinations_with_replacement(range(len(counts)), 2):
            cell = bins[j] * counts[k] + bins[k]
            down, across = slice(*starts[j : j + 2]), slice(*starts[k : k + 2])
            for table, term in zip(pairs, terms, strict=True):
                table[down, across] = np.bincount(cell, term, counts[j] * counts[k]).reshape(
                    counts[j], -1
                )
                table[across, down] = table[down, across].T
        return pairs

    def _options(self, yes: Array, no: Array) -> Array:
        """(2, ..., 4 S): the gain and the weight of treating neither leaf, yes, no, and both."""
        yes, no = (np.array([leaf[:-1].max(axis=0), leaf[-1]]) for leaf in (yes, no))
        return np.concatenate([0 * yes, yes, no, yes + no], axis=-1)

    def _paired(self, leaves: tuple[Array, ...]) -> tuple[Array, Array]:
        """For each root: the best total of its two sides, and the option that each side takes."""
        if self.budget is None:
            gains = [leaf.max(axis=0) for leaf in leaves]
            values, choices = np.zeros(len(gains[0])), []
            for yes, no in (gains[:2], gains[2:]):
                side = np.maximum(yes, 0) + np.maximum(no, 0)
                at = np.arange(len(side)), side.argmax(axis=1)
                values += side[at]
                choices.append(at[1] + side.shape[1] * ((yes[at] > 0) + 2 * (no[at] > 0)))
            return values, np.transpose(choices)
        firsts, seconds = (self._options(*side).swapaxes(0, 1) for side in (leaves[:2], leaves[2:]))
        each = np.array(
            [_knapsack(a, b, self.budget) for a, b in zip(firsts, seconds, strict=True)]
        )
        return each[:, 0], each[:, 1:].astype(int)

    def _stump(self, option: int, yes: Array, no: Array) -> Tree:
        treated, question = divmod(int(option), len(self.questions))
        arms = len(self.terms) - 1
        leaves = (
            int(leaf[:arms, question].argmax() + 1) * on
            for leaf, on in ((yes, treated % 2), (no, treated // 2))
        )
        return joined(self.questions[question], *leaves)


def _knapsack(first: Array, second: Array, budget: float) -> tuple[float, int, int]:
    """One option (gain, weight) of each, with the most gain within the budget."""
    mine, theirs = (
        np.r_[0, np.flatnonzero((side[0] > 0) & (side[1] <= budget))] for side in (first, second)
    )
    theirs = theirs[np.argsort(second[1, theirs], kind="stable")]
    theirs = theirs[second[0, theirs] >= np.maximum.accumulate(second[0, theirs])]
    partners = theirs[np.searchsorted(second[1, theirs], budget - first[1, mine], "right") - 1]
    totals = first[0, mine] + second[0, partners]
    return totals.max(), mine[totals.argmax()], partners[totals.argmax()]


def joined(question: Question, yes: Tree, no: Tree) -> Tree:
    return yes if yes == no else Branch(question, yes, no)
