"""Find stretches of one column, and boxes in several, that have almost no rows of one kind.

A decision tree looks for them. A box in which m such rows are expected is empty by chance with
probability exp(-m). But the tree tries many boxes, and the more edges a box has, the more ways
there were to place them around a chance hole. So, as with a scan statistic, a box with more edges
needs a larger m before it counts as evidence.

A *stretch* is an interval of one column, and a *box* is a product of such intervals. A *kind* is a
class of rows that an estimate needs, such as the treated. A box is *sparse* if it has far fewer
rows of the kind than expected.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from sklearn.tree import DecisionTreeClassifier

from fwlearn.core.arrays import Array
from fwlearn.core.chunk import Chunk
from fwlearn.core.threads import keeping_warning_filters
from fwlearn.engine.tuning import TUNING
from fwlearn.series.regions import Region, members

Limits = dict[int, tuple[float, float]]  # These are a box's two ends in each column that cuts it.
ROOT_NODE = 0


class _SparseBox(NamedTuple):
    """This is a box of `by` values with almost no rows of a needed kind, such as the treated.

    region: where it lies, as an interval in each of one or more columns.
    is_beyond_chance: whether the lack is too great to be chance, even allowing for the many boxes
        tried.
    """

    region: Region
    is_beyond_chance: bool


def empty_boxes(sample: Chunk, is_of_kind: Array) -> list[Region]:
    """Return the boxes of x that clearly lack the rows marked by `is_of_kind`.

    There is one exception, for an empty region with a diagonal edge, as when nobody with
    x1 + x2 > 1 is treated. If any box that clearly lacks the rows has limits in several columns,
    all the smaller empty boxes that the tree found are returned too. They may trace such an edge.
    """
    # To bound the cost, the tree sees only every `stride`-th row of a large sample.
    most_entries_of_x = TUNING.box_tree_cells
    stride = sample.x.size // most_entries_of_x + 1
    is_of_kind = is_of_kind[::stride]
    if is_of_kind.sum() < TUNING.clear_expected_count or is_of_kind.all():
        return []
    tree = _BoxTree(sample.x[::stride], sample.unit[::stride], is_of_kind)
    # The search starts at the root, whose box has no limits. A `neighbourhood` is an enclosing
    # node. Its share of marked rows gives the number of such rows expected in a box.
    boxes = list(tree.sparse_boxes(ROOT_NODE, limits={}, neighbourhood=ROOT_NODE))
    clear_regions = [box.region for box in boxes if box.is_beyond_chance]
    may_be_slanted = any(len(region.ranged_columns) > 1 for region in clear_regions)
    if may_be_slanted:
        return [box.region for box in boxes]
    return clear_regions


class _BoxTree:
    """This decision tree tells the rows of one kind from the others. Each of its nodes is a box.

    It serves to find the ranges of `by` that lack a kind of row which the estimate needs, such as
    the treated. A box is an interval in each of one or more columns.

    x (n, d), unit (n,), is_of_kind (n,): the rows that it was fitted to.
    least_expected: a box is ignored unless at least this many units of the kind were expected in
        it.
    distinct_values: each column's values in order. The tree's thresholds are positions in them.
    tree: scikit-learn's arrays of the nodes.
    row_counts: the number of rows in each node.
    kind_counts: the number of them that are of the kind.
    """

    def __init__(self, x: Array, unit: Array, is_of_kind: Array) -> None:
        """Fit a tree that predicts from `x` which rows are of a kind, such as the treated.

        `unit` identifies each row's cluster, or the row itself if there are no clusters.
        """
        self.x = x
        self.unit = unit
        self.is_of_kind = is_of_kind
        # An empty box counts as evidence by itself if at least `clear_expected_count` units of the
        # kind were expected in it. Boxes with a fraction of that count are kept too, since a
        # staircase of small boxes can trace the slanted edge of a large empty region.
        self.least_expected = TUNING.clear_expected_count * TUNING.slanted_edge_share
        # The tree gets ranks, since its single precision could merge close values. A missing value
        # ranks last.
        ranked = [np.unique(column, return_inverse=True) for column in x.T]
        self.distinct_values = [values for values, _ in ranked]
        ranks = np.transpose([of_column for _, of_column in ranked])
        # A unit has at least one row, so a smaller leaf could not reach `least_expected`.
        least_leaf_rows = int(np.ceil(self.least_expected / is_of_kind.mean()))
        model = DecisionTreeClassifier(
            criterion="entropy",
            min_samples_leaf=least_leaf_rows,
            max_leaf_nodes=TUNING.box_tree_leaves,
            random_state=0,
        )
        with keeping_warning_filters():  # In threads, scikit-learn can disturb these filters.
            self.tree = model.fit(ranks, is_of_kind).tree_
        self.row_counts = self.tree.n_node_samples
        # `value[:, 0, 1]` is the share of each node's rows that are of the kind.
        self.kind_counts = np.round(self.tree.value[:, 0, 1] * self.row_counts)

    def sparse_boxes(self, node: int, limits: Limits, neighbourhood: int) -> Iterator[_SparseBox]:
        """Yield the largest sparse boxes within a node of the tree.

        The tree looks for one kind of row, such as the treated. A box is sparse if it has at most
        one row of that kind, and many more were expected.

        limits: the lower and upper ends of the node's own box, in each column that bounds it.
        neighbourhood: the smallest enclosing node that has plenty of rows of the kind. It shows how
            common the kind is nearby, and so how many rows of the kind to expect in a box.
        """
        if self.kind_counts[node] >= TUNING.local_share_rows:
            neighbourhood = node
        # Only a node with fewer than two rows of the kind can be sparse.
        if self.kind_counts[node] < TUNING.fewest_units_of_a_kind:
            box = self._if_sparse(node, limits, neighbourhood)
            if box is not None:
                yield box
                return
        left = self.tree.children_left[node]
        right = self.tree.children_right[node]
        if left < 0:  # The node is a leaf.
            return
        column, cut = self._cut(node)
        low, high = limits.get(column, (-np.inf, np.inf))
        yield from self.sparse_boxes(left, limits | {column: (low, cut)}, neighbourhood)
        yield from self.sparse_boxes(right, limits | {column: (cut, high)}, neighbourhood)

    def _if_sparse(self, node: int, limits: Limits, neighbourhood: int) -> _SparseBox | None:
        """Return a node's box if it has far fewer rows of the kind than expected, or else None.

        The kind is the one that the tree looks for, such as the treated. The caller must pass a
        node with at most one row of that kind.

        The box is returned if its lack of rows is beyond chance. An empty box with weaker evidence
        is also returned, if at least `least_expected` units were expected. Such a box is marked as
        not beyond chance, and the caller decides whether to keep it.

        limits: the lower and upper ends of the node's box, in each column that bounds it.
        neighbourhood: an ancestor of the node, which shows how common the kind is nearby.
        """
        lows, highs = zip(*limits.values(), strict=True)
        region = Region(
            fixed_columns=(), codes=(), ranged_columns=tuple(limits), low=lows, high=highs
        )
        expected = self._expected_count(node, region, neighbourhood)
        observed = self.kind_counts[node]
        # For a Poisson count, P(0) = exp(-expected) and P(0 or 1) = exp(-expected)(1 + expected).
        # The evidence is minus the log of the probability of a count as low as `observed`.
        evidence = expected - observed * np.log1p(expected)
        is_beyond_chance = evidence >= self._evidence_needed(region)
        if is_beyond_chance or (observed == 0 and expected >= self.least_expected):
            return _SparseBox(region, is_beyond_chance)
        return None

    def _expected_count(self, node: int, region: Region, neighbourhood: int) -> float:
        """Return how many units of the tree's kind, such as the treated, are expected in a box.

        The count is the box's number of units, times the kind's share of the rows nearby. The
        kind's overall share is used if it is smaller.

        node, region: the box, as a node of the tree and as a region of `x`. The box must have at
            most one row of the kind.
        neighbourhood: the ancestor of the node that holds the rows nearby.
        """
        # Nearly all the neighbourhood's rows of the kind lie around the box, and not in it.
        rows_around = self.row_counts[neighbourhood] - self.row_counts[node]
        share_nearby = self.kind_counts[neighbourhood] / rows_around
        share = min(self.is_of_kind.mean(), share_nearby)
        (rows_inside,) = members([region], self.x)
        return share * len(np.unique(self.unit[rows_inside]))

    def _evidence_needed(self, box: Region) -> float:
        """Return the value that -log(p) must reach for a box's lack of rows to be beyond chance.

        Here p is the probability of so few rows of the kind. The tree tried many boxes. So, as in
        Bonferroni's correction, the log of the number of choices is added to a base threshold.

        An empty box with m rows expected has -log(p) = m. So the base threshold is a count.
        """
        edge_count = np.isfinite([*box.low, *box.high]).sum()
        # Each edge after the first could have been placed at any row of the kind.
        cost_of_edges = (edge_count - 1) * np.log(self.is_of_kind.sum())
        # Each column that bounds the box could have been any column of `x`.
        cost_of_columns = len(box.ranged_columns) * np.log(self.x.shape[1])
        return TUNING.clear_expected_count + cost_of_edges + cost_of_columns

    def _cut(self, node: int) -> tuple[int, float]:
        """Return the column that divides a node's two children, and the value that separates them.

        The tree was fitted to ranks, so its threshold is turned back into the column's own units.
        Missing values are ranked last. If the node separates only the missing values from the rest,
        the value returned is infinity.
        """
        column = int(self.tree.feature[node])
        last_rank_below = int(self.tree.threshold[node])
        below, above = self.distinct_values[column][last_rank_below : last_rank_below + 2]
        if np.isnan(above):
            return column, np.inf
        return column, float(below + (above - below) / 2)
