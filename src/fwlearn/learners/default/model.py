"""The default learner: an additive model, then boosted trees where they help."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.training import Training
from fwlearn.learners.default.additive import PARENTS, fit_additive
from fwlearn.learners.default.boosting import Trees, fit_trees
from fwlearn.learners.default.narrowing import relevance
from fwlearn.learners.default.terms import TermSum
from fwlearn.learners.families import Family, Link

# A table with more columns than the first is narrowed to the second, for memory's sake. Those that
# its residual then clearly moves with are added, up to the first.
WIDE, NARROWED = 500, 400
ROUNDS = 8  # of the search for further terms; a bound on cost
ADDITIVE_ROWS = 40_000  # the first stage needs no more; the trees see every row


@dataclass(frozen=True)
class Learned:
    """columns: those of x that it reads, if not all. Column 0 stays first if it is a treatment."""

    family: Family
    additive: TermSum
    trees: Trees | None
    columns: tuple[int, ...] = ()

    def __call__(self, x: Array) -> Array:
        x = x[:, self.columns] if self.columns else x
        score = self.additive(x)
        return self.family.restore(score + self.trees(x, score) if self.trees else score)

    def at_each(self, rest: Array, first: Array) -> Array:
        rest = rest[:, [j - 1 for j in self.columns[1:]]] if self.columns else rest
        scores = self.additive.at_each(rest, first)
        if self.trees:
            x = np.column_stack([np.zeros(len(rest)), rest])
            for k, value in enumerate(first):
                x[:, 0] = value
                scores[:, k] += self.trees(x, scores[:, k])
        return self.family.restore(scores)


def constant(value: float) -> Learned:
    return Learned(Family("identity", value, 1.0, 0.0), TermSum(((),), (np.zeros(1),)), None)


def fit_default(
    train: Training,
    y: Array,
    link: Link = "identity",
    *,
    focus: int = 0,
    trees: bool = True,
    rounds: int = ROUNDS,
    smooth: bool = False,
    precision: Array | None = None,
    elsewhere: Array | None = None,
) -> Learned:
    """Learn E[y | x]. The first `focus` columns are a treatment whose effect must not be lost.

    `precision` is 1 / Var(y) for each row, up to a factor, where that is known. `rounds`
    bounds the searches for further terms. `smooth` allows only curves and products of two lines.
    `elsewhere` are other rows whose mean is wanted.
    """
    if y.min() == y.max():
        return constant(float(y[0]))
    if train.x.shape[1] > WIDE:
        options: dict[str, Any] = {"trees": trees, "rounds": rounds, "smooth": smooth}
        fit = partial(fit_default, y=y, link=link, focus=focus, precision=precision, **options)
        return _fit_wide(fit, train, y, focus, precision)
    train = train.without_absorbed()
    precision = np.ones(len(y)) if precision is None else precision / precision.mean()
    family = Family.of(link, y, train.weight * precision)
    y, rows = family.standardize(y), np.arange(len(y))
    if len(y) > ADDITIVE_ROWS:
        rows = np.sort(np.random.default_rng(train.seed).permutation(rows)[:ADDITIVE_ROWS])
        if y[rows].min() == y[rows].max():  # an event so rare that the sample has none
            rows = np.union1d(rows, np.flatnonzero(y != y[rows[0]]))
    some = train.take(rows) if len(rows) < len(y) else train
    additive, score = fit_additive(
        some, y[rows], family, focus, precision[rows], rounds, smooth, elsewhere
    )
    if not trees or not train.x.size:
        return Learned(family, additive, None)
    weighted = replace(train, weight=train.weight * precision)
    score = score if some is train else additive(train.x)
    boosted = fit_trees(weighted, y, family, score, sum(map(len, additive.coefs)))
    return Learned(family, additive, boosted)


def _fit_wide(
    fit: Callable[[Training], Learned],
    train: Training,
    y: Array,
    focus: int,
    precision: Array | None,
) -> Learned:
    weight, treatments = train.weight * (1 if precision is None else precision), list(range(focus))
    clear = 2 * np.log(train.x.shape[1]) + 2  # a squared t-ratio that chance seldom reaches
    scores = relevance(train, y, weight, treatments)
    strong = np.argsort(-np.where(np.isinf(scores), 0, scores))[:PARENTS].tolist()
    scores[: focus or 1] = np.inf  # `at_each` varies column 0
    kept = np.argsort(-scores, kind="stable")[:NARROWED]
    for _ in range(3):
        model = replace(fit(train.only(np.sort(kept))), columns=tuple(np.sort(kept).tolist()))
        scores = relevance(train, y - model(train.x), weight, treatments + strong)
        scores[kept] = 0
        if not scores.max() > clear or len(kept) == WIDE:
            break
        kept = np.r_[kept, np.argsort(-scores, kind="stable")[: np.sum(scores > clear / 2)]][:WIDE]
    return model
