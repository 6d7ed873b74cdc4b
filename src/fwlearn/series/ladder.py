"""The sequence of ever larger bases among which the size rule chooses."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from sklearn.base import clone

from fwlearn.core.columns import Columns
from fwlearn.errors import DataError
from fwlearn.series.bases import Basis, RandomFeatures
from fwlearn.series.features import Constant, Features, Spiked, Surface, Transformed, as_table
from fwlearn.series.overview import Margin, Overview
from fwlearn.series.solve import NO_PARENT

# Every small size, then steps of about 1.3.
SIZES = (1, 2, 3, 4, 5, 6, 8, 10, 13, 17, 22, 29, 38, 50)
# The same, cut short because each column has its own.
SURFACE_SIZES = (1, 2, 3, 4, 5, 6, 8, 10, 13, 17)
TENSOR_SIZES = (1, 2, 3, 4, 6, 8)  # 8 in each of three numbers is already 512
MAX_TENSOR_COLUMNS = 3  # a fourth would leave room for only 4 functions of each
MAX_FUNCTIONS = 2_000  # a Gram matrix of 32 MB
CHOSEN_FUNCTIONS = 300  # the most that a size rule will consider, beyond one for each group
# The interval's fit is one rung up, so that it can see a bend that the estimate misses. For a curve
# in one number it also has at least n^(1/5) functions, the rate at which a smooth curve's detail
# comes into view, up to this many; set on benchmarks/accuracy.py and benchmarks/field.py.
LEAST_WIDER = 4


@dataclass(frozen=True)
class Ladder:
    """The first `choices` rungs may give the estimate. The two `wider[k]` give k's interval.

    parents: for each choice, the largest earlier choice that is no larger in any respect.
    """

    rungs: list[Features]
    choices: int
    wider: list[tuple[int, int]]
    label: str
    parents: tuple[int, ...] = (NO_PARENT,)


class Builder:
    """Builds one family's functions for these columns, at any size."""

    def __init__(
        self,
        basis: Basis,
        columns: Columns,
        overview: Overview,
        seed: int = 0,
        spikes: bool = False,
    ) -> None:
        self.basis, self.columns, self.overview, self.seed = basis, columns, overview, seed
        self.margins = {j: overview.margin(j) for j in columns.numeric}
        self.spikes = {j: m.spikes() if spikes else np.empty(0) for j, m in self.margins.items()}
        self.margins = {j: m.without(self.spikes[j]) for j, m in self.margins.items()}
        self.curve = cache(self._curve)

    def _curve(self, column: int, size: int) -> Features:
        smooth, spikes = self._smooth(self.margins[column], size), self.spikes[column]
        return Spiked(smooth, spikes) if len(spikes) and size > 1 else smooth

    def _smooth(self, margin: Margin, size: int) -> Features:
        size = min(size, len(margin.values))
        if size == 1:
            return Constant()
        if isinstance(self.basis, RandomFeatures):
            return self.basis._draw([margin], size, self.seed)
        return self.basis._build(margin, size)

    def surface(self, size: int, tensor: int = 1) -> Features:
        """`size` functions of each number, and `tensor` of each in their interactions."""
        numeric, categorical = self.columns.numeric, self.columns.categorical
        if len(numeric) == 1 and not categorical:
            return self.curve(0, size)
        if isinstance(self.basis, RandomFeatures) and numeric and not categorical:
            return self.basis._draw(list(self.margins.values()), size, self.seed)
        main = tuple(self.curve(j, size) for j in numeric)
        inner = tuple(self.curve(j, tensor) for j in numeric) if tensor > 1 else ()
        return Surface(numeric, main, inner, categorical, self.overview.cells)

    def width(self, size: int, tensor: int = 1) -> int:
        """How many functions `surface` gives, at most."""
        cells, distinct = len(self.overview.cells), [len(m.values) for m in self.margins.values()]
        if isinstance(self.basis, RandomFeatures) and cells == 1 and len(distinct) > 1:
            return size
        spikes = np.array([len(values) for values in self.spikes.values()])
        main, inner = (np.minimum(distinct, k) + spikes * (k > 1) for k in (size, tensor))
        return int(cells * np.prod(inner, dtype=float) + np.sum(main - inner))


def build_ladder(
    basis: Any, size: Any, columns: Columns, overview: Overview, seed: int, spikes: bool
) -> Ladder:
    if isinstance(basis, Features):
        return Ladder([basis], 1, [(0, 0)], "learned effect models")
    if not isinstance(basis, Basis):
        return _as_it_comes(basis, columns, overview)
    builder = Builder(basis, columns, overview, seed, spikes)
    if not columns.numeric:
        label = "one value for each group" if columns.categorical else "a constant"
        return Ladder([builder.surface(1)], 1, [(0, 0)], label)

    joint = isinstance(basis, RandomFeatures) and not columns.categorical
    alone = joint or len(columns.labels) == 1
    crossed = not alone and len(columns.numeric) <= MAX_TENSOR_COLUMNS
    sizes = SIZES if alone else SURFACE_SIZES
    tensors = TENSOR_SIZES if crossed else (1,)
    if isinstance(size, str):
        largest = max(6, 1.4 * overview.rows ** (1 / 3)) * (len(columns.labels) if joint else 1)
        room = min(overview.rows / 4, CHOSEN_FUNCTIONS + len(overview.cells))
        keys = [
            (s, t)
            for s in sizes
            for t in tensors
            if t <= s <= largest and (s == 1 or builder.width(s, t) <= room)
        ]
    else:
        keys = [(size, size if crossed else 1)]
        if builder.width(*keys[0]) > MAX_FUNCTIONS:
            raise DataError(
                f"size={size} gives {builder.width(*keys[0]):,} basis functions; the limit is "
                f"{MAX_FUNCTIONS:,}. Choose a smaller size, or size='average'."
            )

    distinct = max(len(m.values) + len(builder.spikes[j]) for j, m in builder.margins.items())
    cap = MAX_FUNCTIONS if joint else distinct
    keys = list(dict.fromkeys((min(s, cap), min(t, cap)) for s, t in keys))
    choices = len(keys)
    least = min(int(overview.effective_rows**0.2), LEAST_WIDER) * alone

    def above(key: tuple[int, int], tensor: int) -> int:
        """The position of the largest step up from `key` for which there is room."""
        size = key[0]
        for larger in (_above(sizes, size), max(_above(sizes, size), least)):
            step = (min(larger, cap), min(tensor, larger, cap))
            if builder.width(*step) <= min(overview.rows / 2, MAX_FUNCTIONS):
                key = step
        if key not in keys:
            keys.append(key)
        return keys.index(key)

    # The first interaction multiplies the size, so it comes in by half: the mean of both steps.
    wider = [
        (
            above((s, t), _above(tensors, t) if t > 1 else 1),
            above((s, t), _above(tensors, t) if crossed else 1),
        )
        for s, t in keys[:choices]
    ]

    shape = "" if alone else ", additive and tensor-product" if crossed else ", additive"
    if crossed and len(columns.numeric) == 1:
        shape = ", shared and for each group"
    if any(map(len, builder.spikes.values())):
        shape += ", with a value of its own where many rows share one"
    rungs = [builder.surface(*key) for key in keys]
    return Ladder(rungs, choices, wider, basis.label + shape, _parents(keys[:choices]))


def _parents(keys: list[tuple[int, int]]) -> tuple[int, ...]:
    """Find each rung's parent. The keys (size, tensor) come in increasing order."""
    parents = []
    for position, (_, tensor) in enumerate(keys):
        smaller = [k for k in range(position) if keys[k][1] <= tensor]
        parents.append(smaller[-1] if smaller else NO_PARENT)
    return tuple(parents)


def _above(sizes: tuple[int, ...], size: int) -> int:
    return next((s for s in sizes if s > size), round(1.3 * size) + 1)


def _as_it_comes(transformer: Any, columns: Columns, overview: Overview) -> Ladder:
    # A sample can miss an extreme or a rare level, which the transformer must have met.
    x = overview.sample.x
    if len(x) < overview.rows and overview.sample.copies is None:
        x = np.vstack([x, overview.low, overview.high, overview.point_in_each_group(columns)])
    table = as_table(x, columns.names, columns.labels)
    y = np.r_[overview.sample.y, np.full(len(x) - len(overview.sample), overview.sample.y.mean())]
    try:
        fitted = clone(transformer).fit(table, y)
    except ValueError as error:
        raise DataError(f"The basis {transformer!r} could not be fitted: {error}") from error
    width = Transformed(fitted, columns.names, columns.labels, 0, False)(x[:2]).shape[1]
    if width > MAX_FUNCTIONS:
        raise DataError(f"The basis gives {width:,} columns; the limit is {MAX_FUNCTIONS:,}.")
    # The interval adds the constant, since the centre is estimated too.
    rungs: list[Features] = [
        Transformed(fitted, columns.names, columns.labels, width, constant)
        for constant in (False, True)
    ]
    return Ladder(rungs, 1, [(1, 1)], f"the columns of {type(transformer).__name__}")
