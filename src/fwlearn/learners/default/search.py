"""A quick screen of the terms that might explain what the additive learner has left.

Residuals are summed within bins of every column, once for each `parent` term. Those sums score
every step, curve and level of every column, times every parent, without building any of them.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from fwlearn.core.arrays import Array, side_by_side
from fwlearn.core.runs import distinct
from fwlearn.core.training import Training
from fwlearn.learners.default.ranked import Ranked, ranked_columns
from fwlearn.learners.default.terms import (
    Evaluator,
    Factor,
    Levels,
    Line,
    Missing,
    Shape,
    Step,
    Term,
    Waves,
)

BINS = 48  # judgement: eight to each half period of the last wave that is screened
SKEWED = 1.5  # judgement: beyond this skewness a column's ranks are offered too
SHORTLIST = 10  # of each kind of term; a bound on the cost of the exact tests
PAIRED_COLUMNS = 120  # a bound on cost: 7,260 products
# The wider the model, the more of a curve it holds, and the more the screen understates the rest.
# So a curve may fall short by this much for each column per row, up to a limit. Both are judgement:
# with no slack, 0.5% of the accepted curves are lost on the tidy designs, and 6% on ACIC.
SLACK, MOST_SLACK = 60, 3


@dataclass(frozen=True)
class Candidate:
    term: Term
    rivals: float  # how many such terms were looked at: the more, the more evidence it needs


def catalogue_of(train: Training) -> "Catalogue":
    """Several targets on the very same rows share one."""
    if "_catalogue" not in vars(train):
        vars(train)["_catalogue"] = Catalogue(train)
    return vars(train)["_catalogue"]


class Catalogue:
    """Each column's factors, and its rows sorted into bins. Constant columns have neither."""

    def __init__(self, train: Training) -> None:
        self.x = np.asfortranarray(train.x)
        self.evaluate = Evaluator(self.x)
        self.lines: dict[int, Line] = {}
        self.waves: dict[int, Waves] = {}
        self.levels: dict[int, Levels] = {}
        self.gaps: dict[int, Missing] = {}
        self.ranks: dict[int, Shape] = {}  # normal scores of the skewed columns
        self.halves: dict[int, tuple[Step, Step]] = {}  # of the columns with two values
        self._order: dict[int, Array] = {}
        self._bounds: dict[int, Array] = {}
        names = train.columns.names
        for column, ranked in enumerate(ranked_columns(self.x)):
            span = train.columns.spans.get(names[column]) if column < len(names) else None
            self._add(column, ranked, bool(train.columns.labels[column]), span)
        self.binned = list(self._order)
        self._membership, self._cosines = self._tables()
        lines = self.evaluate.lines(list(self.lines.values()))
        self._line_values = lines.astype(np.float32)  # it only makes a shortlist
        self._line_squares = self._line_values**2

    def _add(
        self, column: int, ranked: Ranked, categorical: bool, span: tuple[float, float] | None
    ) -> None:
        ordered, changes, present = ranked.ordered, ranked.changes, len(ranked.order)
        if 0 < present < len(self.x):
            self.gaps[column] = Missing(column)
        if not len(changes):
            return
        if len(changes) == 1:
            cut = _between(ordered[0], ordered[-1])
            self.halves[column] = Step(column, cut, True), Step(column, cut, False)
        if categorical and len(changes) > 1:
            self.levels[column] = Levels(column, ordered[np.r_[0, changes]])
        else:
            # A line goes on as far as it will be needed, and then stops short of any outlier.
            reached = [ordered[0], ordered[-1], *(span or ())]
            slack = (max(reached) - min(reached)) / 4
            ends = float(min(reached) - slack), float(max(reached) + slack)
            self.lines[column] = Line(column, ranked.mean, ranked.spread, *ends)
        if len(changes) == 1 or (categorical and len(changes) >= BINS):
            return
        if len(changes) >= BINS:
            wanted = np.searchsorted(changes, np.arange(1, BINS) * present / BINS)
            changes = distinct(changes[np.minimum(wanted, len(changes) - 1)])
        bounds = np.concatenate([[0], changes, [present]])
        self._order[column], self._bounds[column] = ranked.order, bounds
        if not categorical:
            self.waves[column] = waves = _waves(column, ordered, bounds)
            if abs(ranked.skewness) > SKEWED:
                scores = ndtri(_mid_ranks(ordered, waves.knots))
                self.ranks[column] = Shape(column, waves.knots, scores)

    def _tables(self) -> tuple[sparse.csr_array, Array]:
        """Which rows lie in each bin (p * BINS, n), and the first waves there (p, BINS, 6)."""
        sizes = np.zeros((len(self.binned), BINS), int)
        positions = np.zeros((len(self.binned), BINS))
        for k, column in enumerate(self.binned):
            bounds = self._bounds[column]
            sizes[k, : len(bounds) - 1] = bounds[1:] - bounds[:-1]
            if column in self.waves:
                middles = self.x[self._order[column][(bounds[1:] + bounds[:-1]) // 2], column]
                waves = self.waves[column]
                positions[k, : len(middles)] = np.interp(middles, waves.knots, waves.positions)
        cosines = np.cos(np.pi * positions[:, :, None] * np.arange(1, 7))
        rows = np.concatenate([np.empty(0, int), *self._order.values()])
        parts = (np.ones(len(rows), np.float32), rows, np.r_[0, np.cumsum(sizes)])
        return sparse.csr_array(parts, shape=(sizes.size, len(self.x))), cosines

    def screen(
        self, parents: list[Term], rivals: Array, score: Array, variance: Array, width: int
    ) -> list[Candidate]:
        """The most promising products of a parent and one more factor.

        score (n,): each row's weighted residual.  variance (n,): that residual's variance.
        rivals: for each parent, among how many of its kind it stands.  width: the model's columns.
        """
        values = side_by_side([self.evaluate(parent) for parent in parents])
        pulls, spreads = _single(values * score[:, None], values**2 * variance[:, None])
        shortlist = self._lines(parents, rivals, pulls, spreads)
        if not self.binned:
            return shortlist
        shape = (len(self.binned), BINS, len(parents))
        sums = (self._membership @ np.hstack([pulls, spreads])).astype(float)
        raw_pull, spread = (half.reshape(shape) for half in np.hsplit(sums, 2))
        total = spread.sum(axis=1, keepdims=True) + 1e-300
        pull = raw_pull - spread * (raw_pull.sum(axis=1, keepdims=True) / total)
        numeric = np.array([column in self.waves for column in self.binned])[:, None]
        rivals = rivals * len(self.binned)

        def best(statistic: Array, least: float) -> list[tuple[int, int]]:
            return _best(statistic - 1.5 * np.log(rivals), least, parents, self.binned)

        across = self._cosines.swapaxes(1, 2)
        wave_spread = across**2 @ spread - (across @ spread) ** 2 / total
        squares = (across @ pull) ** 2 / np.maximum(wave_spread, 1e-4 * total)
        slack = min(MOST_SLACK, SLACK * width / len(score))
        for k, p in best(np.where(numeric, np.cumsum(squares - 1.5, axis=1).max(1), -99), -slack):
            shortlist.append(Candidate((*parents[p], self.waves[self.binned[k]]), rivals[p]))

        below = np.cumsum(spread, axis=1)
        cuts = np.cumsum(pull, axis=1) ** 2 / np.maximum(below * (1 - below / total), 1e-3 * total)
        for k, p in best(np.where(numeric, cuts.max(axis=1), -99), 3):
            column, after = self.binned[k], int(cuts[k, :, p].argmax())
            by_row, by_bin = (pulls[:, p], spreads[:, p]), (raw_pull[k, :, p], spread[k, :, p])
            cut = self._refine(column, after, by_row, by_bin)
            for above in (True, False) if parents[p] else (True,):
                shortlist.append(Candidate((*parents[p], Step(column, cut, above)), 30 * rivals[p]))

        alone = pull**2 / np.maximum(spread * (1 - spread / total), 1e-3 * total)
        for k, p in best(np.where(numeric, -99, alone.max(axis=1)), 2):
            levels = self.levels[self.binned[k]]
            code = levels.codes[[min(int(alone[k, :, p].argmax()), len(levels.codes) - 1)]]
            shortlist.append(Candidate((*parents[p], Levels(levels.column, code)), 4 * rivals[p]))
            if parents[p]:
                shortlist.append(Candidate((*parents[p], levels), rivals[p]))
        return shortlist

    def _lines(
        self, parents: list[Term], rivals: Array, pulls: Array, spreads: Array
    ) -> list[Candidate]:
        if not self.lines:
            return []
        columns = list(self.lines)
        statistic = _centered_t2(self._line_values, self._line_squares, pulls, spreads)
        statistic -= 1.5 * np.log(rivals * len(columns))
        shortlist = []
        for k, p in _best(statistic, 0, parents, columns):
            factors: list[Factor] = [self.lines[columns[k]]]
            if parents[p]:
                factors += self.halves.get(columns[k], ())
            shortlist += [Candidate((*parents[p], f), rivals[p] * len(columns)) for f in factors]
        return shortlist

    def pairs(self, parent: Term, score: Array, variance: Array) -> list[Candidate]:
        """Products of two lines and the parent: these need have no effect apart."""
        # The parent is the constant or the treatment, whose line comes first.
        kept = slice(len(parent), len(parent) + PAIRED_COLUMNS)
        factors = list(self.lines.values())[kept]
        if not factors:
            return []
        lines = self._line_values[:, kept]
        squares = self._line_squares[:, kept]
        own = self.evaluate(parent)
        pull, spread = _single(own * score[:, None], own**2 * variance[:, None])
        pulls, spreads = lines * pull, squares * spread
        statistic = _centered_t2(lines, squares, pulls, spreads)
        rivals = len(factors) * (len(factors) + 1) / 2
        margin = np.triu(statistic) - 1.5 * np.log(rivals + 1)
        return [
            Candidate((*parent, factors[i], factors[j]), rivals)
            for i, j in _top(margin, 0)
            if i != j or factors[i].column not in self.halves
        ]

    def trends(self, values: Array) -> Array:
        """(n, k): smooth functions of the few columns with which `values` clearly moves."""
        centered = values - values.mean()
        shortlist: list[tuple[float, Factor]] = []
        variance = centered.var() + 1e-300
        if self.binned:
            sums = self._membership @ centered.astype(np.float32)
            pull = sums.reshape(-1, 1, BINS) @ self._cosines[:, :, :2]
            squares = (pull[:, 0] ** 2).sum(axis=1) / (variance * len(values) / 2)
            shortlist += [
                (s, self.waves[c])
                for s, c in zip(squares, self.binned, strict=True)
                if c in self.waves
            ]
        for column in self.halves:
            line = self.evaluate.factor(self.lines[column])[:, 0]
            shortlist.append(
                ((centered @ line) ** 2 / (centered**2 @ line**2 + 1e-300), self.lines[column])
            )
        shortlist.sort(key=lambda pair: -pair[0])
        clear = [f for square, f in shortlist[:4] if square > 20 + 2 * np.log(len(shortlist))]
        return side_by_side(
            [np.ones((len(values), 1)), *(self.evaluate.factor(f)[:, :3] for f in clear)]
        )

    def _refine(
        self, column: int, after: int, by_row: tuple[Array, Array], by_bin: tuple[Array, Array]
    ) -> float:
        """The best cut between two rows, near the end of bin `after`, from (pull, spread)."""
        bounds = self._bounds[column]
        after = min(after, len(bounds) - 3)
        near = self._order[column][bounds[after] : bounds[after + 2]]
        running, below = (
            bins[:after].sum() + rows[near[:-1]].cumsum(dtype=float)
            for rows, bins in zip(by_row, by_bin, strict=True)
        )
        share, ordered = below / (by_bin[1].sum() + 1e-300), self.x[near, column]
        gain = (running - share * by_bin[0].sum()) ** 2 / np.maximum(share * (1 - share), 1e-3)
        last = np.where(ordered[:-1] < ordered[1:], gain, -1).argmax()
        return _between(ordered[last], ordered[last + 1])


def _between(low: float, high: float) -> float:
    # Not the midpoint, where a new value may lie and rounding would pick its side.
    return float(low + 0.487 * (high - low))


def _mid_ranks(ordered: Array, knots: Array) -> Array:
    """The share of the values below each knot, with ties counting half."""
    below, through = np.searchsorted(ordered, knots), np.searchsorted(ordered, knots, "right")
    return (below + through) / (2 * len(ordered))


def _waves(column: int, ordered: Array, bounds: Array) -> Waves:
    tails = (np.array([0.002, 0.005, 0.995, 0.998]) * len(ordered)).astype(int)
    knots = distinct(ordered[np.concatenate([bounds[:-1], tails, [-1]])])
    rank = _mid_ranks(ordered, knots)
    positions = 0.5 * (rank - rank[0]) / (rank[-1] - rank[0])
    return Waves(column, knots, positions + 0.5 * (knots - knots[0]) / (knots[-1] - knots[0]))


def _single(pulls: Array, spreads: Array) -> tuple[Array, Array]:
    """In single precision, and in units in which that cannot underflow."""
    unit = spreads.max() or 1.0
    return (pulls / np.sqrt(unit)).astype(np.float32), (spreads / unit).astype(np.float32)


def _centered_t2(lines: Array, squares: Array, pulls: Array, spreads: Array) -> Array:
    """(lines, parents): the squared t-ratio of each product, net of the parent alone."""
    total = spreads.sum(axis=0, dtype=float) + 1e-300
    mean = lines.T.dot(spreads) / total  # unlike @, dot lets other threads run for a small result
    spread = squares.T.dot(spreads) - mean**2 * total
    return (lines.T.dot(pulls) - mean * pulls.sum(axis=0)) ** 2 / np.maximum(spread, 1e-4 * total)


def _top(margin: Array, least: float) -> list[tuple[int, int]]:
    order = np.argsort(-margin, axis=None, kind="stable")[:SHORTLIST]
    return [divmod(int(k), margin.shape[1]) for k in order if margin.flat[k] > least]


def _best(
    margin: Array, least: float, parents: list[Term], columns: list[int]
) -> list[tuple[int, int]]:
    """The top (column, parent) pairs, leaving out a column that its parent already holds."""
    position = {column: k for k, column in enumerate(columns)}
    for p, parent in enumerate(parents):
        margin[[position[f.column] for f in parent if f.column in position], p] = -np.inf
    return _top(margin, least)
