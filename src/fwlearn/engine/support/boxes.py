"""Stretches of one column, and boxes in several, that have next to no rows of one kind.

A decision tree looks for them. A box that should have held m such rows is empty with probability
exp(-m), and each edge beyond its first was chosen among as many places as the kind has rows. As for
a scan statistic, m must pay for that search.
"""

from collections.abc import Iterator

import numpy as np
from sklearn.tree import DecisionTreeClassifier

from fwlearn.core.arrays import Array
from fwlearn.core.chunk import Chunk
from fwlearn.core.threads import keeping_warning_filters
from fwlearn.series.regions import Region, members

# Even where the kind is only 60% as common as nearby, a box that should have held this many is
# empty once in a hundred. Beside a clear one, half as many will do, to follow a slanted edge.
CLEAR_EXPECTED = 8
FEWEST_UNITS = 2  # of a kind in a group or a box: one gives no variance
LOCAL_ROWS = 30  # of the kind, which give its share around a box to within a fifth
MOST_LEAVES, MOST_CELLS = 48, 2_000_000  # bounds on cost, the second on rows times columns
Limits = dict[int, tuple[float, float]]


def empty_boxes(sample: Chunk, member: Array) -> list[Region]:
    rows = slice(None, None, sample.x.size // MOST_CELLS + 1)
    x, unit, member = sample.x[rows], sample.unit[rows], member[rows]
    if member.sum() < CLEAR_EXPECTED or member.all():
        return []
    # By rank, since the tree works in single precision. A missing value ranks last.
    values, ranks = zip(*(np.unique(column, return_inverse=True) for column in x.T), strict=True)
    least = int(np.ceil(CLEAR_EXPECTED / 2 / member.mean()))
    model = DecisionTreeClassifier(
        criterion="entropy", min_samples_leaf=least, max_leaf_nodes=MOST_LEAVES, random_state=0
    )
    with keeping_warning_filters():
        tree = model.fit(np.transpose(ranks), member).tree_
    own, size = np.round(tree.value[:, 0, 1] * tree.n_node_samples), tree.n_node_samples

    def sparse(node: int, limits: Limits, around: int) -> Iterator[tuple[bool, Region]]:
        around = node if own[node] >= LOCAL_ROWS else around
        if own[node] < FEWEST_UNITS:
            lows, highs = zip(*limits.values(), strict=True)
            box = Region((), (), tuple(limits), lows, highs)
            share = min(member.mean(), own[around] / (size[around] - size[node]))
            expected = share * len(np.unique(unit[next(members([box], x))]))
            surprise = expected - own[node] * np.log1p(expected)
            search = (np.isfinite(box.low + box.high).sum() - 1) * np.log(member.sum())
            clear = surprise >= CLEAR_EXPECTED + search + len(limits) * np.log(x.shape[1])
            if clear or (not own[node] and expected >= CLEAR_EXPECTED / 2):
                yield clear, box
                return
        if tree.children_left[node] >= 0:
            column, last = int(tree.feature[node]), int(tree.threshold[node])
            below, above = values[column][last : last + 2]
            cut = np.inf if np.isnan(above) else float(below + (above - below) / 2)
            low, high = limits.get(column, (-np.inf, np.inf))
            yield from sparse(tree.children_left[node], limits | {column: (low, cut)}, around)
            yield from sparse(tree.children_right[node], limits | {column: (cut, high)}, around)

    found = list(sparse(0, {}, 0))
    slanted = any(clear and len(box.ranged) > 1 for clear, box in found)
    return [box for clear, box in found if clear or slanted]
