"""Cut each column into a few dozen bins, and list the questions that a tree may ask about them.

A question is a candidate split of a treatment tree, such as "is age at most 40?". A gain is what a
row would get from a treated arm, over the control.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations, pairwise
from typing import Self

import numpy as np
from scipy import sparse

from fwlearn.core.arrays import Array
from fwlearn.questions.tuning import TUNING
from fwlearn.store.rules import Question

# This stands in for zero in a divisor or in a logarithm.
TINY = 1e-300
# A value within this of a limit counts as being at it.
ROUNDING_TOLERANCE = 1e-9
# No floating-point number has a significant digit beyond this decimal place.
MOST_DECIMALS = 330


@dataclass(frozen=True)
class Binned:
    """These are n rows of p columns, with each value replaced by the number of its bin.

    bins (p, n): each row's bin in each column. Missing values have a last bin to themselves.
    bin_counts: how many bins each column has.
    edges: for each column, the thresholds between its bins, or None if its levels have no order.
    incomplete: whether each column has missing values.
    """

    bins: Array
    bin_counts: tuple[int, ...]
    edges: tuple[Array | None, ...]
    incomplete: tuple[bool, ...]

    @classmethod
    def of(cls, x: Array, weight: Array, levels: Sequence[int], tail_step: float = np.inf) -> Self:
        """Cut each column of x (n, p) into bins.

        A categorical column gets a bin for each level. A numeric or ordinal column is cut near its
        weighted quantiles.

        weight (n,): the rows' weights.
        levels: how many levels each categorical column has, and 0 for a numeric or ordinal column.
        tail_step: how finely a column's tails are cut. With 3, say, each further cut has a third as
            many rows beyond it as the one before. If it is infinite, the tails get no extra cuts.
        """
        bins = np.empty(x.shape[::-1], np.intp)
        bin_counts = []
        edges = []
        incomplete = []
        for j, values in enumerate(x.T):
            missing = np.isnan(values)
            if levels[j]:
                cuts = None
                count = levels[j]
                codes = values
            else:
                cuts = _cuts(values[~missing], weight[~missing], tail_step)
                count = len(cuts) + 1
                codes = np.searchsorted(cuts, values)
            bins[j] = np.where(missing, count, codes)
            bin_counts.append(count + int(missing.any()))
            edges.append(cuts)
            incomplete.append(bool(missing.any()))
        return cls(
            bins=bins,
            bin_counts=tuple(bin_counts),
            edges=tuple(edges),
            incomplete=tuple(incomplete),
        )

    def take(self, rows: Array) -> Self:
        """Keep some of the rows, with the same bins."""
        return replace(self, bins=self.bins[:, rows])

    def questions(self, gains: Array, weight: Array) -> tuple[list[Question], sparse.csr_array]:
        """List the candidate splits, with a 0/1 matrix of the bins that answer yes to each.

        The matrix has the shape (questions, bins). The bins of all the `by` columns are laid side
        by side: the first column's, then the second's, and so on.

        gains (treated arms, n): each row's gain times the row's weight.
        weight (n,): the rows' weights.

        A level's mean gain is sum(gains) / sum(weight) over its rows. These means serve only to
        rank a categorical column's levels, if there are too many to try every subset.
        """
        questions = []
        answers_by_column = []
        for column, edges in enumerate(self.edges):
            if edges is None:
                answers = _subsets_of_levels(self._mean_gains(column, gains, weight))
            else:
                answers = _threshold_answers(len(edges), self.incomplete[column])
            questions += [self._question(column, yes_bins) for yes_bins in answers]
            answers_by_column.append(sparse.csr_array(answers.astype(float)))
        return questions, sparse.csr_array(sparse.block_diag(answers_by_column))

    def _mean_gains(self, column: int, gains: Array, weight: Array) -> Array:
        """Return each treated arm's mean gain in each bin of a column, as (treated arms, bins)."""
        bins = self.bins[column]
        count = self.bin_counts[column]
        bin_weights = np.maximum(np.bincount(bins, weight, count), TINY)
        return np.array([np.bincount(bins, of_arm, count) / bin_weights for of_arm in gains])

    def _question(self, column: int, yes_bins: Array) -> Question:
        """Build a yes-or-no split on one column.

        `yes_bins` is a mask over the column's bins, which is True where the answer is yes. For an
        ordered column, it marks all the bins up to some threshold.
        """
        answer_if_missing = None
        if self.incomplete[column]:
            # The missing values are in the last bin.
            answer_if_missing = bool(yes_bins[-1])
            yes_bins = yes_bins[:-1]
        yes_bin_numbers = np.flatnonzero(yes_bins)
        edges = self.edges[column]
        if edges is None:
            return Question(
                column=column,
                threshold=None,
                codes=tuple(map(float, yes_bin_numbers)),
                answer_if_missing=answer_if_missing,
            )
        # The column is ordered, so the threshold is the upper end of the last bin that answers yes.
        upper_ends = np.r_[edges, np.inf]
        return Question(
            column=column,
            threshold=float(upper_ends[yes_bin_numbers[-1]]),
            codes=(),
            answer_if_missing=answer_if_missing,
        )


def _threshold_answers(cut_count: int, has_missing: bool) -> Array:
    """Mark the bins of an ordered column that answer yes to each question "is it at most this?".

    The result has a row for each question, and a column for each bin. There are `cut_count`
    thresholds, and `has_missing` says whether the column has missing values.

    Missing values have an extra, last bin. Each threshold then gives two questions: one sends the
    missing values to "no", and the other to "yes". One more question separates the missing values
    from all the others.
    """
    if not has_missing:
        return np.tri(cut_count, cut_count + 1, dtype=bool)
    # Row k marks bins 0 to k. So the last row marks every bin but that of the missing values.
    missing_says_no = np.tri(cut_count + 1, cut_count + 2, dtype=bool)
    missing_says_yes = missing_says_no[:cut_count].copy()
    missing_says_yes[:, -1] = True
    return np.vstack([missing_says_no, missing_says_yes])


def _subsets_of_levels(mean_gains: Array) -> Array:
    """Choose the subsets of a categorical column's levels on which a tree may split.

    `mean_gains` (treated arms, levels) holds each arm's mean gain over the control at each level.
    The result (subsets, levels) marks the levels that are in each subset.

    With few levels, every division of them into two sets is tried.

    With many levels, only two kinds of subset are tried. The first is each level alone. The second
    is the lowest k levels, for a range of k, when the levels are sorted by the difference between
    two arms' gains. That is done for every pair of arms, including the control, whose gain is 0.
    """
    count = mean_gains.shape[1]
    if count <= TUNING.most_levels_for_all_subsets:
        # The binary digits of each number mark one subset.
        numbers = np.arange(1, 2 ** (count - 1))
        return (numbers[:, None] >> np.arange(count)) % 2 == 1
    sizes = np.unique(np.linspace(2, count - 2, TUNING.bins).astype(int))
    subsets = [np.eye(count, dtype=bool)]
    # The control's gain is 0.
    for first, second in combinations([0, *mean_gains], 2):
        ranks = np.argsort(np.argsort(first - second))
        subsets.append(ranks < sizes[:, None])
    return np.vstack(subsets)


def _cuts(values: Array, weight: Array, tail_step: float) -> Array:
    """Choose the thresholds for a column of numbers, near its quantiles.

    The thresholds are rounded before the search, so the printed rule is exactly the rule that was
    evaluated.

    weight: the rows' weights.
    tail_step: how finely the column's tails are cut. With 3, say, each further cut in a tail has a
        third as many rows beyond it as the cut before.
    """
    distinct, codes = np.unique(values, return_inverse=True)
    if len(distinct) <= TUNING.bins:
        return np.array([_roundest(low, high) for low, high in pairwise(distinct)])
    # Cap the weight of a very common value, so that many quantiles do not fall on that one value.
    mass = _capped_at_one_bin(np.bincount(codes, weight))
    # Each cut gets a window between two nearby quantiles, and takes the roundest number in it.
    probabilities = _quantile_windows(len(values), tail_step)  # (cuts, 2)
    lows, highs = np.quantile(distinct, probabilities, weights=mass, method="inverted_cdf").T
    # `_roundest` excludes a window's upper end. So that end can be raised to the next distinct
    # value, if there is one, which offers more round numbers that split the rows in the same way.
    next_positions = np.minimum(np.searchsorted(distinct, highs, "right"), len(distinct) - 1)
    windows = zip(lows, distinct[next_positions], strict=True)
    cuts = np.unique([_roundest(low, high) for low, high in windows])
    # A cut at the largest value would have no rows above it.
    return cuts[cuts < distinct[-1]]


def _quantile_windows(row_count: int, tail_step: float) -> Array:
    """Choose the range of quantiles within which each of a column's cut points may fall.

    The result has a row for each cut, with the least and the greatest share of the rows below the
    cut. A round number is later chosen in that range.

    Most cuts are evenly spaced, which makes `TUNING.bins` bins of equal size. Such a cut may move
    either way by `TUNING.cut_leeway` of a bin.

    Each tail gets extra cuts. With 32 bins and a `tail_step` of 3, they have 1/96, 1/288, 1/864 and
    so on of the rows beyond them. These small shares may move by a small factor.
    """
    leeway = np.array([-TUNING.cut_leeway, TUNING.cut_leeway])
    even_windows = (np.arange(1, TUNING.bins)[:, None] + leeway) / TUNING.bins

    # A tail is usually the outermost bin, and `tail_size` is its share of the rows. The extra cuts
    # lie inside the tail.
    tail_size, shares_beyond_cuts = _tail_cuts(row_count, tail_step)
    if not len(shares_beyond_cuts):
        return even_windows
    # With a leeway of 0.2, a share may be multiplied or divided by 2^0.2. Cuts that are less than a
    # factor of 2 apart get less room, so that their ranges do not overlap.
    leeway_factors = min(tail_step, 2) ** leeway
    lower_tail = shares_beyond_cuts[:, None] * leeway_factors
    upper_tail = 1 - lower_tail[:, ::-1]
    # Keep only the evenly spaced cuts that are not inside a tail.
    distance_from_median = np.abs(even_windows.mean(axis=1) - 0.5)
    is_between_tails = distance_from_median < 0.5 - tail_size + ROUNDING_TOLERANCE
    return np.vstack([lower_tail, even_windows[is_between_tails], upper_tail])


def _tail_cuts(row_count: int, tail_step: float) -> tuple[float, Array]:
    """Place extra cuts in one tail of a column, beyond its evenly spaced quantile cuts.

    Return the tail's share of the rows, and an array of the share that lies beyond each extra cut.
    Each cut leaves 1 / `tail_step` as many rows beyond it as the last, until too few would be left.

    With 32 bins of equal size and a `tail_step` of 3, the tail is the outermost bin. The result is
    then 1/32 and [1/96, 1/288, ...].
    """
    # A step below 2 gets a tail of more than one bin. The tail starts at the point where a step
    # inward would span one whole bin: bins_in_tail * tail_step - bins_in_tail = 1.
    bins_in_tail = 1 / (tail_step - 1)
    tail_size = max(bins_in_tail, 1) / TUNING.bins
    smallest_share = max(TUNING.tail_rows / row_count, TUNING.tail_share)
    # This solves tail_size / tail_step^step_count = smallest_share.
    step_count = np.log(tail_size / smallest_share) / np.log(tail_step)
    return tail_size, tail_size / tail_step ** np.arange(1, step_count + ROUNDING_TOLERANCE)


def _capped_at_one_bin(mass: Array) -> Array:
    """Cap each distinct value's weight at about one bin's share of the total.

    `mass` holds the total weight of the rows at each distinct value. Cuts are placed at quantiles,
    so without the cap many of them would be wasted on one common value, such as a dose of zero.
    """
    if mass.max() * TUNING.bins > mass.sum():
        # Capping lowers the total, and so lowers the cap. Repeat a fixed number of times, which
        # brings the cap near its limit. It need not be exact.
        for _ in range(TUNING.bins):
            mass = np.minimum(mass, mass.sum() / TUNING.bins)
    return mass


def _roundest(low: float, high: float) -> float:
    """Return the number with the fewest digits that is at least `low` and below `high`."""
    # Between neighbouring whole numbers, such as 3 and 4, only `low` needs no decimals.
    if low.is_integer() and high.is_integer() and high - low < 2:
        return float(low)
    if not high > low:
        return float(low)
    middle = float(low + high) / 2
    # Round the middle ever more finely, until it falls in the range. The search starts at a
    # negative number of decimals: -2, for example, rounds to hundreds.
    fewest_decimals = -int(np.log10(max(abs(low), abs(high), TINY))) - 1
    for decimals in range(fewest_decimals, MOST_DECIMALS):
        number = round(middle, decimals)
        if low <= number < high:
            # Adding zero turns a minus zero into a plain one.
            return number + 0.0
    return float(low)
