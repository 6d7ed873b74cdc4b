"""How strong a confounder an observed covariate is, on the scale of shares of variance."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np
from scipy import stats
from scipy.sparse.csgraph import connected_components
from scipy.special import expit

from fwlearn.core.arrays import Array, uniform_hash
from fwlearn.core.numeric import Numeric
from fwlearn.core.rows import POSITION, Rows
from fwlearn.core.score import Score, of_rows_side, residuals_of
from fwlearn.core.training import Training
from fwlearn.learners.choose import learn, learn_arms
from fwlearn.learners.default.ridge import inverse_of
from fwlearn.learners.families import LARGEST_SCORE, Family, Link
from fwlearn.nuisances.base import least_share
from fwlearn.nuisances.confounding import Confounding
from fwlearn.store.records import Benchmark

MOST_ROWS, SCREEN_ROWS = 30_000, 5_000  # bounds on cost, for refitting and for the quick screen
SCREEN_COLUMNS = 240  # likewise; a wider table loses its curves, then its weakest columns
REDUNDANT = 0.9  # a partial correlation; beyond it, each of two columns hides four fifths of both
MOST_BANDS = 20  # values; a column with more is a number
EXPECTED_TOGETHER = 7  # rows; flags that are independent then never coincide 1 time in 1,000
FOLDS_OF_REFIT = 3  # judgement: the comparison is paired, so few folds do
MOST_SPLITS = 4  # of a small table, whose refits are noisy; their rows stay within MOST_ROWS


@dataclass(frozen=True)
class Comparison:
    """Some rows, with the outcome of those `measured`, and each one's place among the arms."""

    confounding: Confounding
    train: Training
    assigned: Array
    measured: Array
    y: Array

    @classmethod
    def of(cls, confounding: Confounding, rows: Rows, score: Score, most: int) -> Self:
        kept = uniform_hash(rows[POSITION], rows.seed) < most / len(rows)
        rows, score = rows.take(kept), score.take(kept)
        measured = np.any([arm.member > 0 for arm in score.arms], axis=0)
        residuals = residuals_of(score)
        y = of_rows_side(score.arms, "mean") + residuals.values
        y = np.where(np.isclose(y, residuals.outcome, 0, 1e-9), residuals.outcome, y)
        return cls(confounding, rows.training(), np.array(confounding.assigned(rows)), measured, y)

    def weights(self, probabilities: Array) -> float:
        """ν², with these probabilities (arms, n) of being assigned."""
        shares = self.assigned @ self.train.weight / self.train.weight.sum()
        least = [[least_share(len(self.train), share)] for share in shares]
        probabilities = np.maximum(probabilities, least)
        tilt = self.confounding.tilt(list(probabilities)) * np.ones(len(self.train))
        mean = partial(np.average, weights=self.train.weight)
        return float(mean(tilt**2 * np.sum(1 / probabilities, axis=0)) / mean(tilt) ** 2)

    def refitted(self, without: Sequence[str]) -> tuple[float, float]:
        """σ² and ν², cross-fitted with the default learner, and these columns held constant."""
        x = self.train.x.copy()
        x[:, [_source(name, without) is not None for name in self.train.columns.names]] = 0
        splits = range(int(np.clip(MOST_ROWS // len(x), 1, MOST_SPLITS)))
        trains = [replace(self.train, x=x, seed=self.train.seed + split) for split in splits]
        noise, weights = np.mean([self._cross_fitted(train) for train in trains], axis=0)
        return noise, weights

    def _cross_fitted(self, train: Training) -> tuple[float, float]:
        x, fold, arm = train.x, train.folds(FOLDS_OF_REFIT), self.assigned.argmax(axis=0)
        fitted, probabilities = np.zeros(len(x)), np.zeros(self.assigned.shape)
        for k in range(FOLDS_OF_REFIT):
            held, known = fold == k, (fold != k) & self.measured
            if len(self.assigned) > 1:
                means = learn_arms(None, train.take(known), arm[known], self.y[known])(x[held])
                fitted[held] = np.choose(arm[held], means.T)
            else:
                fitted[held] = learn(None, train.take(known), self.y[known])(x[held])
            for level, member in enumerate(self.assigned):
                if level and self.assigned.any(axis=0).all():
                    probabilities[level, held] = 1 - probabilities[0, held]
                else:
                    probabilities[level, held] = learn(
                        None, train.take(~held), member[~held] * 1.0
                    )(x[held])
        return float(train.weight @ (self.measured * (self.y - fitted) ** 2)), self.weights(
            probabilities
        )


def _source(column: str, names: Sequence[str]) -> str | None:
    """Which of `names` it is, or stands in for, as a site's means do for the site. Those of a set
    of dummies are named after its first and last."""
    label = column.partition(": ")[0].partition(" to ")[0] if ": " in column else column
    return next((s for s in names if s in (column, label) or column.startswith(f"{s}: ")), None)


def _gains(long: tuple[float, float], short: tuple[float, float]) -> tuple[float, float]:
    outcome = short[0] / long[0] - 1 if long[0] > 0 else 0.0
    return float(np.clip(outcome, 0, 1)), float(max(1 - short[1] / long[1], 0))


def named_benchmarks(
    comparison: Comparison, groups: Sequence[Sequence[str]], names: Sequence[str]
) -> list[Benchmark]:
    """Each share is the largest that any model finds in the group, or in a part of it.

    An additive model misses interactions, and a refit's own noise can hide a real share. Either
    would make a covariate look harmless, which is the error to avoid.
    """
    long = comparison.refitted(())
    found = [Benchmark(tuple(g), *_gains(long, comparison.refitted(g))) for g in groups]
    found += _additive_benchmarks(comparison, groups, names)
    parts = [[one for one in found if set(one.columns) <= set(group)] for group in groups]
    return [
        Benchmark(tuple(group), max(p.outcome for p in own), max(p.treatment for p in own))
        for group, own in zip(groups, parts, strict=True)
    ]


def strongest(comparison: Comparison, names: Sequence[str]) -> Benchmark | None:
    return max(
        _additive_benchmarks(comparison, redundant_groups(comparison, names), names),
        key=lambda one: one.outcome * one.treatment / (1 - one.treatment),
        default=None,
    )


def redundant_groups(
    comparison: Comparison, names: Sequence[str], dummies: bool = True
) -> list[list[str]]:
    """A covariate that the others nearly determine loses nothing by being left out, so it goes
    with them. So do `dummies` that exclude each other, each of which is only part of a label."""
    design, source = _design(comparison, names)
    links, place = np.zeros((len(names), len(names)), bool), {s: k for k, s in enumerate(names)}
    design, owner = design[:, np.isin(source, names)], [place[s] for s in source if s in place]
    if owner:
        correlation = np.atleast_2d(np.corrcoef(design.T))
        inverse = inverse_of(correlation + 1e-6 * np.eye(len(owner)))
        partial_correlation = inverse / np.sqrt(np.outer(np.diag(inverse), np.diag(inverse)))
        np.logical_or.at(links, np.ix_(owner, owner), np.abs(partial_correlation) > REDUNDANT)
    x, columns = comparison.train.x, comparison.train.columns.names
    flags = [j for j, s in enumerate(columns) if s in place and np.isin(x[:, j], (0, 1)).all()]
    if dummies and flags:
        together, own = x[:, flags].T @ x[:, flags], [place[columns[j]] for j in flags]
        expected = np.outer(np.diag(together), np.diag(together)) / len(x)
        # Many rare dummies are seldom expected together, but then no two of them ever are.
        unmet = np.sum(expected * (together == 0), axis=1, keepdims=True)
        apart = (together == 0) & (expected > 0) & (np.minimum(unmet, unmet.T) > EXPECTED_TOGETHER)
        links[np.ix_(own, own)] |= apart & (apart @ apart | (expected > EXPECTED_TOGETHER))
    screened = set(source) & set(names)
    for number, band in _bands(x, [j for j, s in enumerate(columns) if s in screened]):
        links[place[columns[number]], place[columns[band]]] = True
    count, group = connected_components(links, directed=False)
    return [[names[j] for j in np.flatnonzero(group == k).tolist()] for k in range(count)]


def _bands(x: Array, among: list[int]) -> Iterator[tuple[int, int]]:
    """Each number, with any column that was cut from it: along the number, no level comes back."""
    x = np.nan_to_num(x[:SCREEN_ROWS, among], nan=np.inf)
    counts = [np.unique(own, return_counts=True)[1] for own in x.T]
    levels = np.array([len(own) for own in counts], int)
    rarest = np.array([own.min() for own in counts])
    few = np.flatnonzero((levels > 1) & (levels <= MOST_BANDS) & (rarest > 2))
    for j in np.flatnonzero(levels > MOST_BANDS) if len(few) else ():
        # Ties are put in an order of their own, since the table may be sorted by a level.
        ordered = x[np.lexsort((uniform_hash(np.arange(len(x)), 0), x[:, j]))[:, None], few]
        steps = np.sum(ordered[1:] != ordered[:-1], axis=0)
        yield from ((among[j], among[k]) for k in few[steps < levels[few]])


def _additive_benchmarks(
    comparison: Comparison, groups: Sequence[Sequence[str]], names: Sequence[str]
) -> list[Benchmark]:
    """Leaving covariates out of an additive model needs no refitting."""
    train, measured, assigned = comparison.train, comparison.measured, comparison.assigned
    design, source = _design(comparison, names)
    if not len(source) or measured.sum() < 2 * design.shape[1] or not assigned.any(axis=1).all():
        return []
    weight = train.weight / train.weight.mean()
    with_arms = np.column_stack([design, assigned.T])[measured]
    outcome = Additive.of(with_arms, comparison.y[measured], weight[measured], "identity")
    with_constant = np.column_stack([design, np.ones(len(design))])
    arms = [Additive.of(with_constant, member * 1.0, weight, "logit") for member in assigned]
    squares = weight[measured] @ (comparison.y[measured] - outcome.score) ** 2
    long = squares, comparison.weights(expit([arm.score for arm in arms]))
    benchmarks = []
    for group in groups:
        block = np.flatnonzero(np.isin(source, group))
        if not len(block):
            continue
        lost = (
            weight[measured] @ outcome.part_of(block) ** 2 - squares * len(block) / measured.sum()
        )
        probabilities = expit([arm.score - arm.part_of(block) for arm in arms])
        benchmarks.append(
            Benchmark(
                tuple(group), *_gains(long, (squares + lost, comparison.weights(probabilities)))
            )
        )
    return benchmarks


def _design(comparison: Comparison, names: Sequence[str]) -> tuple[Array, Array]:
    """Dummies, and for a number a line and two waves of its rank; and each one's covariate."""
    train = comparison.train
    numeric = Numeric.of(train.x, train.columns)
    design, columns = numeric(train.x), np.array([j for j, _ in numeric.outputs], int)
    room = min(SCREEN_COLUMNS, comparison.measured.sum() // 10)
    curved = [k for k, v in enumerate(design.T[:room]) if len(np.unique(v[:200])) > 4]
    if curved and design.shape[1] + 2 * len(curved) <= room:
        rank = np.pi * stats.rankdata(design[:, curved], axis=0) / len(design)
        design = np.hstack([design, np.cos(rank), np.cos(2 * rank)])
        columns = np.r_[columns, columns[curved], columns[curved]]
    targets = np.array([comparison.y * comparison.measured, comparison.assigned[-1]])
    moves = np.abs((targets - targets.mean(axis=1, keepdims=True)) @ design).prod(axis=0)
    kept = np.sort(np.argsort(-moves, kind="stable")[:room])
    known, labels = set(names), train.columns.names
    sources = [
        labels[j] if labels[j] in known else _source(labels[j], names) for j in columns[kept]
    ]
    return design[:, kept], np.array(sources)


@dataclass(frozen=True)
class Additive:
    """A lightly penalised generalised linear model. inverse: of its information."""

    design: Array
    coef: Array
    inverse: Array

    @classmethod
    def of(cls, design: Array, y: Array, weight: Array, link: Link) -> Self:
        family, coef = Family(link, 0.0, 1.0, LARGEST_SCORE), np.zeros(design.shape[1])
        penalty = 1e-6 if link == "identity" else 1.0
        for _ in range(1 if link == "identity" else 6):
            mean = family.mean(design @ coef)
            scaled = design * np.sqrt(weight * family.variance(mean))[:, None]
            inverse = inverse_of(scaled.T @ scaled + penalty * np.eye(len(coef)))
            coef += inverse @ (design.T @ (weight * (y - mean)) - penalty * coef)
        return cls(design, coef, inverse)

    @cached_property
    def score(self) -> Array:
        return self.design @ self.coef

    def part_of(self, block: Array) -> Array:
        """What the score loses without these columns, once the others make up what they can."""
        pull = np.linalg.solve(self.inverse[np.ix_(block, block)], self.coef[block])
        return self.design @ (self.inverse[:, block] @ pull)
