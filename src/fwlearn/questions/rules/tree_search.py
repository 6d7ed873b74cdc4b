"""Find the shallow treatment tree with the greatest total gain, by exhaustive search.

Each column is cut into bins. For every two columns, the rows' gains are summed in a two-way table
of their bins. That table gives the total gain in all four leaves of any two splits on those
columns. So a tree of depth 2 costs one pass over the rows for each pair of columns. For depth 3,
that search is repeated under every possible first split.

A question is a yes-or-no split on one binned column, and Q is the number of candidates. The root is
a tree's first question, and its two sides are the rows that answer yes and no. A stump is a tree
with one question. The terms are the quantities that are summed over a leaf's rows: one weighted
gain over the control for each treated arm, and lastly the rows' weight.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fwlearn.core.arrays import Array
from fwlearn.questions.rules.questions import Binned
from fwlearn.questions.tuning import TUNING
from fwlearn.store.rules import Branch, Question, Tree

# A deeper tree must improve by more than this share of the total absolute gain. Any less is only
# rounding error.
GAIN_TOLERANCE = 1e-9


def is_searchable(
    binned: Binned, treated_arms: int, depth: int, budgeted: bool, work_share: float = 1.0
) -> bool:
    """Say whether an exhaustive search for a tree of this depth is small and quick enough to run.

    budgeted: whether there is a limit on how many rows may be treated. Such a search goes only to
        the depth `TUNING.deepest_tree` - 1. It is also slower, since each leaf's weight must be
        summed as well as its gains.
    work_share: the fraction of the usual limit on work, `TUNING.most_search_work`, that this search
        may use.
    """
    if depth < 2:
        return True
    column_count, row_count = binned.bins.shape
    bin_count = sum(binned.bin_counts)
    deepest = TUNING.deepest_tree - 1 if budgeted else TUNING.deepest_tree
    if depth > deepest or bin_count > TUNING.most_paired_bins:
        return False

    # A column with missing values has two questions for each bin.
    question_count = sum(
        2 * count if incomplete else count
        for count, incomplete in zip(binned.bin_counts, binned.incomplete, strict=True)
    )
    sums_per_leaf = treated_arms + 1 if budgeted else treated_arms
    # The rows are summed once for each pair of columns, and then each pair of questions is judged.
    work_on_rows = sums_per_leaf * row_count * column_count**2 / 2
    work_on_pairs = sums_per_leaf * TUNING.work_per_question_pair * question_count**2
    if depth == 2:
        work = work_on_rows + work_on_pairs
    else:
        # Every first question needs a search of depth 2 in each of its two branches. The branches
        # divide the rows between them, so the work on the rows is not doubled.
        work = question_count * (work_on_rows + 2 * (work_on_pairs + TUNING.search_overhead))
    return work <= work_share * TUNING.most_search_work


def best_trees(
    binned: Binned, gains: Array, weight: Array, depth: int, budget: float | None = None
) -> list[Tree]:
    """List the best treatment trees of depth 0, of depth at most 1, and so on up to `depth`.

    gains (treated arms, n): what each row gains from each treated arm, over the control.
    budget: the greatest total weight of the rows that may be treated.
    """
    weighted_gains = gains * weight
    questions, yes_bins = binned.questions(weighted_gains, weight)
    search = _TreeSearch(
        binned=binned,
        questions=questions,
        yes_bins=yes_bins,
        terms=np.vstack([weighted_gains, weight]),
        budget=budget,
    )
    best = search.best_leaf()
    trees = [best.tree]
    if not questions:
        return trees
    tolerance = GAIN_TOLERANCE * np.abs(weighted_gains).sum()
    for trial_depth in range(1, depth + 1):
        deeper = search.best(trial_depth)
        if deeper.gain > best.gain + tolerance:
            best = deeper
        trees.append(best.tree)
    return trees


def joined(question: Question, yes: Tree, no: Tree) -> Tree:
    """Join two subtrees under a question, or return just one of them if they are equal."""
    return yes if yes == no else Branch(question, yes, no)


class _ValuedTree(NamedTuple):
    """This is a tree, with its total gain over giving every row the control."""

    gain: float
    tree: Tree


class _LeafSums(NamedTuple):
    """These are the total gains and weights in the yes and the no leaf of each candidate question.

    A question is a yes-or-no split of a treatment tree. Each array has the shape (terms,
    questions). The terms are each treated arm's gain and lastly, where a budget needs it, the rows'
    weight. For a tree's second question there are separate totals under each candidate first
    question, so the shape is (terms, first questions, questions).
    """

    yes: Array
    no: Array

    def of_root(self, root: int) -> "_LeafSums":
        """Select the leaves' totals for the trees whose first question is number `root`."""
        return _LeafSums(self.yes[:, root], self.no[:, root])


@dataclass(frozen=True)
class _TreeSearch:
    """This searches exhaustively for the best treatment tree on n rows, with Q candidate questions.

    A stump is a tree with one question. Each question gives four stumps: (0) treat no one, (1)
    treat the yes leaf, (2) treat the no leaf, (3) treat both leaves. A stump's integer code is its
    question's position plus Q times that number. A leaf that is treated gets its best treated arm.

    binned: the rows' bins.
    questions: the questions that may be asked.
    yes_bins (Q, bins): 1 for the bins, of all columns, that answer yes to each question.
    terms (treated arms + 1, n): what is summed in each leaf. That is each treated arm's weighted
        gain, and last the weight.
    budget: the greatest total weight that may be treated, if there is one.
    """

    binned: Binned
    questions: list[Question]
    yes_bins: sparse.csr_array
    terms: Array
    budget: float | None

    @cached_property
    def first_bins(self) -> Array:
        """Find where each column's bins start, when all columns' bins are numbered in one sequence.

        A last entry gives the total number of bins.
        """
        return np.cumsum([0, *self.binned.bin_counts])

    def best_leaf(self) -> _ValuedTree:
        """Find the best single arm for all rows, or the control if the budget is too small."""
        # The last total is the rows' weight, and the others are the treated arms' gains.
        totals = self.terms.sum(axis=1)
        affordable = self.budget is None or totals[-1] <= self.budget
        gains = np.r_[0, totals[:-1] * affordable]
        return _ValuedTree(float(gains.max()), int(gains.argmax()))

    def best(self, depth: int) -> _ValuedTree:
        """Find the best tree of depth 1, 2 or 3."""
        if depth == 1:
            return self._best_stump()
        if depth == 2:
            return self._best_of_depth_two()
        candidates = map(self._best_of_depth_three, range(len(self.questions)))
        return max(candidates, key=lambda candidate: candidate.gain)

    def _best_stump(self) -> _ValuedTree:
        """Find the best tree with one question that keeps to the budget."""
        totals = self.terms.sum(axis=1)
        yes_sums = self._yes_sums()
        leaves = _LeafSums(yes_sums, totals[:, None] - yes_sums)
        # Each array has an entry for each of the 4 * Q stumps.
        gains, treated_weights = _stump_totals(leaves)
        affordable = treated_weights <= (self.budget or np.inf)
        best = int(np.where(affordable, gains, -np.inf).argmax())
        return _ValuedTree(float(gains[best]), self._stump(best, leaves))

    def _best_of_depth_two(self) -> _ValuedTree:
        """Find the best tree of depth 2, by trying a batch of first questions at a time."""
        pair_sums = self._pair_sums()
        # Without a budget, `pair_sums` omits the last term, the weight. The other sums must match.
        term_count = len(pair_sums)
        totals = self.terms.sum(axis=1)[:term_count]
        yes_sums = self._yes_sums()[:term_count]
        # Start from a placeholder that any tree beats. The tree 0 gives everyone the control.
        best = _ValuedTree(gain=-np.inf, tree=0)
        for start in range(0, len(self.questions), TUNING.roots_at_once):
            # A root is a first question.
            roots = slice(start, start + TUNING.roots_at_once)
            yes_branch, no_branch = self._sums_in_branches(roots, totals, yes_sums, pair_sums)
            # Under each root, choose the best one-question subtree (stump) for each branch.
            if self.budget is None:
                gains, stumps = _best_stumps_without_budget(yes_branch, no_branch)
            else:
                gains, stumps = _best_stumps_within(self.budget, yes_branch, no_branch)
            if gains.max() > best.gain:
                root = int(gains.argmax())
                yes_stump, no_stump = stumps[root]
                if_yes = self._stump(yes_stump, yes_branch.of_root(root))
                if_no = self._stump(no_stump, no_branch.of_root(root))
                tree = joined(self.questions[start + root], if_yes, if_no)
                best = _ValuedTree(float(gains[root]), tree)
        return best

    def _sums_in_branches(
        self, roots: slice, totals: Array, yes_sums: Array, pair_sums: Array
    ) -> tuple[_LeafSums, _LeafSums]:
        """Sum the terms in the four leaves made by each pair of a first and a second question.

        Return the two leaves in the first question's yes branch, and the two in its no branch. Each
        leaf's array has the shape (terms, first questions, second questions).

        roots: which of the Q questions to try as the first.
        totals (terms,): the sums over all the rows.
        yes_sums (terms, Q): the sums over the rows that answer yes to each question.
        pair_sums (terms, bins, bins): the sums over the rows that are in each pair of bins.
        """
        both_yes_by_term = []
        for table in pair_sums:
            # Add up the bins that answer yes to the root, and then those for the second question.
            root_yes_by_bin = self.yes_bins[roots] @ table  # (roots, bins)
            both_yes_by_term.append((self.yes_bins @ root_yes_by_bin.T).T)  # (roots, Q)
        both_yes = np.array(both_yes_by_term)
        root_yes = yes_sums[:, roots, None]
        second_yes = yes_sums[:, None, :]
        # The other three leaves follow by subtraction, as in a two-by-two table.
        both_no = totals[:, None, None] - root_yes - second_yes + both_yes
        yes_branch = _LeafSums(yes=both_yes, no=root_yes - both_yes)
        no_branch = _LeafSums(yes=second_yes - both_yes, no=both_no)
        return yes_branch, no_branch

    def _best_of_depth_three(self, root: int) -> _ValuedTree:
        """Find the best tree of depth 3 whose first question is number `root`.

        The rows that answer yes, and those that answer no, each get their own best tree of depth 2.
        """
        question = self.questions[root]
        # `yes_bins` has the bins of all the columns end to end. Take this question's column.
        start = self.first_bins[question.column]
        stop = self.first_bins[question.column + 1]
        answer_of_bin = self.yes_bins[[root]].toarray()[0, start:stop] > 0
        bin_of_row = self.binned.bins[question.column]
        answers = answer_of_bin[bin_of_row]
        if_yes = self._among(answers).best(2)
        if_no = self._among(~answers).best(2)
        return _ValuedTree(if_yes.gain + if_no.gain, joined(question, if_yes.tree, if_no.tree))

    def _among(self, rows: Array) -> "_TreeSearch":
        """Return a copy of this search that is restricted to the marked rows."""
        return replace(self, binned=self.binned.take(rows), terms=self.terms[:, rows])

    def _yes_sums(self) -> Array:
        """Sum the gains and the weights over the rows that answer yes to each question.

        The result has the shape (treated arms + 1, questions), with the weights last.
        """
        columns = list(zip(self.binned.bins, self.binned.bin_counts, strict=True))
        bin_sums = [
            np.concatenate([np.bincount(bins, term, count) for bins, count in columns])
            for term in self.terms
        ]
        return (self.yes_bins @ np.array(bin_sums).T).T

    def _pair_sums(self) -> Array:
        """Sum the gains over the rows that fall in each pair of bins, for every two columns.

        These tables give the total in each leaf of any tree of depth 2. The result has a table
        (bins, bins) for each treated arm, in which all the columns' bins are numbered in one
        sequence. Under a budget, a last table sums the weights.
        """
        terms = self.terms if self.budget else self.terms[:-1]
        bins = self.binned.bins  # (columns, n): each row's bin, numbered within each column.
        bin_counts = self.binned.bin_counts
        # In the one sequence, column j has the bins from first_bins[j] up to first_bins[j + 1].
        first_bins = self.first_bins
        total_bins = sum(bin_counts)
        pair_sums = np.zeros((len(terms), total_bins, total_bins))
        for j, k in combinations_with_replacement(range(len(bin_counts)), 2):
            # Give each row one number for its pair of bins in columns j and k.
            bin_pair = bins[j] * bin_counts[k] + bins[k]
            bins_of_j = slice(first_bins[j], first_bins[j + 1])
            bins_of_k = slice(first_bins[k], first_bins[k + 1])
            for table, term in zip(pair_sums, terms, strict=True):
                sums = np.bincount(bin_pair, term, minlength=bin_counts[j] * bin_counts[k])
                table[bins_of_j, bins_of_k] = sums.reshape(bin_counts[j], bin_counts[k])
                table[bins_of_k, bins_of_j] = table[bins_of_j, bins_of_k].T
        return pair_sums

    def _stump(self, code: int, leaves: _LeafSums) -> Tree:
        """Build a one-question tree from its code, giving each treated leaf its best treated arm.

        With Q questions, `code % Q` is the question. `code // Q` says which leaves are treated:
        0 for neither, 1 for the yes leaf, 2 for the no leaf and 3 for both. `leaves` holds the
        total gains in each question's two leaves.
        """
        treated_leaves, question = divmod(int(code), len(self.questions))
        treats_no, treats_yes = divmod(treated_leaves, 2)
        treated_arms = len(self.terms) - 1

        def best_arm(sums: Array) -> int:
            return 1 + int(sums[:treated_arms, question].argmax())

        if_yes = best_arm(leaves.yes) if treats_yes else 0
        if_no = best_arm(leaves.no) if treats_no else 0
        # This makes the split, or a single leaf if the two leaves get the same arm.
        return joined(self.questions[question], if_yes, if_no)


def _stump_totals(leaves: _LeafSums) -> Array:
    """Compute each one-question tree's total gain, and the total weight of the rows it treats.

    Each of the Q questions gives four such trees, which treat neither leaf, the yes leaf, the no
    leaf, and both. A leaf that is treated gets its best treated arm.

    `leaves.yes` and `leaves.no` have the shape (terms, Q). The result has the shape (2, 4 * Q): the
    gains, and then the weights.

    The trees may instead be subtrees, under each of R candidate first splits. The shapes are then
    (terms, R, Q) and (2, R, 4 * Q).
    """
    # The last term is the leaf's weight, and the other terms are the treated arms' gains.
    yes = np.array([leaves.yes[:-1].max(axis=0), leaves.yes[-1]])
    no = np.array([leaves.no[:-1].max(axis=0), leaves.no[-1]])
    return np.concatenate([0 * yes, yes, no, yes + no], axis=-1)


def _best_stumps_without_budget(yes_branch: _LeafSums, no_branch: _LeafSums) -> tuple[Array, Array]:
    """For each candidate first split, choose the best one-split subtree for each of its branches.

    This is for a search with no budget, in which the two branches can be optimised separately.

    Return two arrays. The first (first splits,) holds the total gain. The second (first splits, 2)
    holds an integer code for each branch's subtree. A code says which question the subtree asks and
    which leaves it treats, and `_TreeSearch._stump` decodes it.
    """
    yes_gains, yes_subtrees = _best_stump_in_branch(yes_branch)
    no_gains, no_subtrees = _best_stump_in_branch(no_branch)
    return yes_gains + no_gains, np.transpose([yes_subtrees, no_subtrees])


def _best_stump_in_branch(leaves: _LeafSums) -> tuple[Array, Array]:
    """Choose the best stump for one branch of each root, with no limit on the share treated.

    A stump's question divides the branch into two leaves. `leaves.yes` and `leaves.no` hold their
    total gains, each in the shape (treated arms, roots, questions).

    For each root, return the best stump's gain and an integer code for that stump. The code is
    question + Q * treated_leaves, where `treated_leaves` is 0 for neither leaf, 1 for the yes leaf,
    2 for the no leaf and 3 for both.
    """
    _, root_count, question_count = leaves.yes.shape
    # Each leaf takes its best treated arm, and is treated only if that gain is positive.
    yes_gains = leaves.yes.max(axis=0)
    no_gains = leaves.no.max(axis=0)
    gains = np.maximum(yes_gains, 0) + np.maximum(no_gains, 0)
    best_questions = gains.argmax(axis=1)
    best = (np.arange(root_count), best_questions)
    treated_leaves = np.where(yes_gains[best] > 0, 1, 0) + np.where(no_gains[best] > 0, 2, 0)
    return gains[best], best_questions + question_count * treated_leaves


def _best_stumps_within(
    budget: float, yes_branch: _LeafSums, no_branch: _LeafSums
) -> tuple[Array, Array]:
    """For each candidate first split, choose the best two one-split subtrees within the budget.

    `budget` is the greatest total weight of the rows that may be treated. The two branches share
    it, so their subtrees are chosen together.

    Return two arrays. The first (first splits,) holds the total gain. The second (first splits, 2)
    holds an integer code for each branch's subtree. A code says which question the subtree asks and
    which leaves it treats, and `_TreeSearch._stump` decodes it.
    """
    # The next two arrays have the shape (first splits, 2, subtrees). The middle axis holds a
    # subtree's gain, and then the weight of the rows that it treats.
    yes_totals = _stump_totals(yes_branch).swapaxes(0, 1)
    no_totals = _stump_totals(no_branch).swapaxes(0, 1)
    pairs = zip(yes_totals, no_totals, strict=True)
    best = np.array(
        [_best_pair(yes_options, no_options, budget) for yes_options, no_options in pairs]
    )
    gains = best[:, 0]
    codes = best[:, 1:].astype(int)
    return gains, codes


def _best_pair(first: Array, second: Array, budget: float) -> tuple[float, int, int]:
    """Choose one option from each of two sets, for the most gain within the budget.

    An option is a subtree for one branch of a split. Each set has the shape (2, options): the first
    row holds the gains, and the second the weight of the rows treated, which counts against the
    budget. In each set, option 0 treats no one. Return the total gain, and the positions of the two
    options.
    """
    first_gains, first_weights = first
    second_gains, second_weights = second
    # Take the positions of option 0, and of the options that gain something and fit the budget.
    firsts = _worthwhile_options(first_gains, first_weights, budget)
    seconds = _worthwhile_options(second_gains, second_weights, budget)
    # Sort the second options by how much of the budget they use. Keep an option only if it gains at
    # least as much as every earlier one, so that the gains never fall along the list.
    seconds = seconds[np.argsort(second_weights[seconds], kind="stable")]
    seconds = seconds[second_gains[seconds] >= np.maximum.accumulate(second_gains[seconds])]
    # So each first option's best partner is the last in the list that fits in the unspent budget.
    # Option 0 always fits.
    unspent = budget - first_weights[firsts]
    partners = seconds[np.searchsorted(second_weights[seconds], unspent, "right") - 1]
    totals = first_gains[firsts] + second_gains[partners]
    best = totals.argmax()
    return totals[best], firsts[best], partners[best]


def _worthwhile_options(gains: Array, treated_weights: Array, budget: float) -> Array:
    """Return the positions of the subtrees that have a positive gain and fit within the budget.

    Position 0, the subtree that treats no one, is always included.

    gains (subtrees,): each candidate subtree's total gain.
    treated_weights (subtrees,): the total weight of the rows that each subtree treats.
    budget: the greatest total weight that may be treated.
    """
    return np.r_[0, np.flatnonzero((gains > 0) & (treated_weights <= budget))]
