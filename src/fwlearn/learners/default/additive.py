"""The first stage of the default learner: ridge on linear terms, grown by smooth terms, steps
and products for as long as the evidence supports them."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from fwlearn.core.arrays import Array, side_by_side
from fwlearn.core.training import Training
from fwlearn.learners.default.ridge import FREE, RidgeFit, inverse_of, tune_ridge
from fwlearn.learners.default.search import catalogue_of
from fwlearn.learners.default.selection import Standing, select
from fwlearn.learners.default.terms import (
    Evaluator,
    Factor,
    Levels,
    Shape,
    Step,
    Term,
    TermSum,
    Waves,
)
from fwlearn.learners.families import Family, tweedie_weights
from fwlearn.series.precision import log_linear

PARENTS = 12  # a bound on cost: each is screened against every column
SCALE_RANGE = 4.0  # judgement: no row's noise counts as over 4 times, or a quarter of, the usual
MAX_LINEAR = 400  # wider tables start from their strongest columns; the search adds others
MAX_COLUMNS = 900  # a bound on cost: each refit is cubic in them
# Undersmoothing: how many lines make a dense signal, the t-ratio that calls for it, and the factor
# on their penalties. Set on 500 rows with 200 small confounders.
MANY_LINES, HAUSMAN_T, LIGHT = 20, 2.0, 0.05
MAIN, MODIFYING, OWN = 1, 2, 3  # terms of the first two kinds share a penalty


@dataclass(eq=False)
class Entry:
    term: Term
    kind: int
    block: Array
    penalty: float
    coef: Array
    strength: float = 0.0  # its squared t-ratio, roughly


def fit_additive(
    train: Training,
    y: Array,
    family: Family,
    focus: int,
    precision: Array,
    rounds: int,
    smooth: bool,
    elsewhere: Array | None = None,
) -> tuple[TermSum, Array]:
    """The model, and its score for each row. The first `focus` columns, a treatment, are
    unpenalised and may modify every term. `elsewhere` are rows whose mean it will be asked for."""
    model = Growing(train, y, family, focus, precision)
    model.refit(passes=3)
    for _ in range(rounds):
        if model.reweight():
            model.refit(passes=1)
        if not model.grow(smooth):
            break
        model.refit(passes=1 if family.link == "identity" else 2)
    model.refit(passes=1)
    if model.focus or elsewhere is not None:
        model.undersmooth(elsewhere)
    terms, coefs = zip(*((entry.term, entry.coef) for entry in model.entries), strict=True)
    return TermSum(terms, coefs), model.score


class Growing:
    fit: RidgeFit
    _last_gram: tuple[Array, Array, dict[Entry, range]] | None = None

    def __init__(
        self, train: Training, y: Array, family: Family, focus: int, precision: Array
    ) -> None:
        self.train, self.y, self.family = train, y, family
        self.sampling, self.precision = train.weight / train.weight.mean(), precision
        self.weight = self.sampling * precision / np.mean(self.sampling * precision)
        self.kish = float(np.mean(self.sampling**2))
        self.reweighted = False
        self.catalogue = catalogue_of(train)
        self.focus = self.catalogue.lines.get(0) if focus else None
        self.arms = [self.catalogue.lines[j] for j in range(1, focus) if j in self.catalogue.lines]
        self.entries: list[Entry] = []
        first = list(self._first_terms())
        penalty = 0.02 * len(y) + len(first)  # with many terms, a light one would interpolate
        self._add((term, kind, penalty) for term, kind in first)
        self.entries[0].coef[0] = family.start(float(self.weight @ y / len(y)))
        self.score = np.full(len(y), self.entries[0].coef[0])
        self.noise = self.kish

    def _first_terms(self) -> Iterator[tuple[Term, int]]:
        catalogue, focus = self.catalogue, self.focus
        yield (), FREE
        kinds = catalogue.lines, catalogue.gaps, catalogue.ranks
        singles: list[Factor] = [
            f
            for kind in kinds
            for f in kind.values()
            if f is not focus and f not in self.arms and (f.column or not focus)
        ]
        if len(singles) > MAX_LINEAR:
            centered = self.weight * (self.y - self.y.mean())
            singles.sort(key=lambda f: -abs(centered @ catalogue.evaluate.factor(f)[:, 0]))
        yield from (((factor,), MAIN) for factor in singles[:MAX_LINEAR])
        yield from (((levels,), OWN) for levels in catalogue.levels.values())
        if focus:
            yield (focus,), FREE
            if 0 in catalogue.waves:
                yield (catalogue.waves[0],), OWN
            # Times a raw dose with a long tail, a small slope would be huge where no row ever lies.
            modified = catalogue.ranks.get(0, focus)
            yield from (((modified, factor), MODIFYING) for factor in singles[: MAX_LINEAR // 4])
        for arm in self.arms[1:]:  # the first is what column 0 leaves
            yield (arm,), FREE
            most = MAX_LINEAR // 4 // len(self.arms)
            yield from (((arm, factor), MODIFYING) for factor in singles[:most])

    def _add(self, terms: Iterable[tuple[Term, int, float]]) -> None:
        for term, kind, penalty in terms:
            block = self.catalogue.evaluate(term)
            self.entries.append(Entry(term, kind, block, penalty, np.zeros(block.shape[1])))
        self.design = side_by_side([entry.block for entry in self.entries])

    def _working(self) -> tuple[Array, Array]:
        """Each row's weight in the quadratic approximation, and its weighted residual."""
        mean = self.family.mean(self.score)
        return self.weight * self.family.variance(mean), self.weight * (self.y - mean)

    def refit(self, passes: int) -> None:
        """Newton steps on the coefficients, each with the penalties tuned anew."""
        design = self.design
        widths = [len(entry.coef) for entry in self.entries]
        coef = np.concatenate([entry.coef for entry in self.entries])
        penalty = np.repeat([entry.penalty for entry in self.entries], widths)
        starts, linear, gram = np.cumsum([0, *widths[:-1]]), self.family.link == "identity", None
        for _ in range(passes):
            kinds = [OWN + k if e.kind == OWN else e.kind for k, e in enumerate(self.entries)]
            self.curvature, residual = self._working()
            if gram is None or not linear:
                gram = self._gram(design, widths)
                moment = design.T.dot(self.curvature * self.score + residual)
            inflation = self._inflation(design, residual)
            squares = (self.weight @ self.y**2, len(self.y), self.kish) if linear else None
            groups = np.repeat(kinds, widths)
            self.fit = fit = tune_ridge(
                gram, moment, groups, penalty, self.noise, inflation, squares
            )
            penalty = fit.penalty.copy()
            coef = fit.coef if linear else self._descend(coef, fit.coef, penalty)
            self.score = design @ coef
            self.noise = fit.noise if linear else self._dispersion(fit)
            squared_t = coef**2 / (np.diag(self.fit.inverse) * self.noise * inflation)
            strengths, sharing = np.add.reduceat(squared_t, starts).tolist(), Counter(kinds)
            for entry, start, width, strength in zip(
                self.entries, starts, widths, strengths, strict=True
            ):
                entry.coef, entry.penalty = coef[start : start + width], penalty[start]
                entry.strength = strength
                # A column that stands out would loosen the penalty of all that share it.
                if entry.kind in (MAIN, MODIFYING):
                    unshrunk = entry.strength / fit.df[start]
                    if unshrunk > 3 + 1.5 * math.log(sharing[entry.kind]):
                        entry.kind, entry.penalty = OWN, min(entry.penalty, self._loose(start))
                        penalty[start] = entry.penalty

    def undersmooth(self, elsewhere: Array | None) -> None:
        """Lighten the lines' penalties if they clearly move the treatment's effect, or the mean
        `elsewhere`: a Hausman test. Penalties that suit prediction shrink many small confounders
        alike in every model, and the product of those errors is a bias."""
        entries, penalty = self.entries, self.fit.penalty
        widths = [len(entry.coef) for entry in entries]
        lines = np.repeat(
            [len(e.term) == len(e.coef) == 1 and e.kind != FREE for e in entries], widths
        )
        if lines.sum() < MANY_LINES:
            return
        if elsewhere is None:
            contrast = np.repeat([entry.term == (self.focus,) for entry in entries], widths) * 1.0
        else:
            evaluate = Evaluator(elsewhere)
            contrast = np.concatenate([evaluate(entry.term).mean(axis=0) for entry in entries])
        (self.curvature, residual), light = self._working(), np.where(lines, LIGHT, 1) * penalty
        gram = self._gram(self.design, widths)
        moment = self.design.T @ (self.curvature * self.score + residual)
        heavier, lighter = (inverse_of(gram + np.diag(own)) for own in (penalty, light))
        apart = (lighter - heavier) @ contrast
        inflation = self._inflation(self.design @ apart[:, None], residual)[0]
        if (apart @ moment) ** 2 > HAUSMAN_T**2 * self.noise * inflation * (apart @ gram @ apart):
            coef = lighter @ moment
            self.score = self.design @ coef
            for entry, own in zip(entries, np.split(coef, np.cumsum(widths)[:-1]), strict=True):
                entry.coef = own

    def _gram(self, design: Array, widths: list[int]) -> Array:
        """While the weights stay the same, only the new columns' products are needed."""
        starts, known, gram = np.cumsum([0, *widths]), [], np.empty((design.shape[1],) * 2)
        if self._last_gram is not None and np.array_equal(self._last_gram[0], self.curvature):
            _, old, places = self._last_gram
            known = [k for entry in self.entries for k in places.get(entry, ())]
            gram[: len(known), : len(known)] = old[np.ix_(known, known)]
        if known:  # new terms always come last
            gram[len(known) :] = (design[:, len(known) :].T * self.curvature).dot(design)
            gram[:, len(known) :] = gram[len(known) :].T
        else:
            scaled = design * np.sqrt(self.curvature)[:, None]
            gram = scaled.T.dot(scaled)
        spans = map(range, starts, starts[1:])
        self._last_gram = (
            self.curvature,
            gram,
            dict(zip(self.entries, spans, strict=True)),
        )
        return gram

    def reweight(self) -> bool:
        """Weight down the rows where the noise is clearly larger. False if nothing changed."""
        if self.family.link == "log":
            factor = tweedie_weights(self.y, self.family.mean(self.score), self.sampling)
            return self._weigh_by(factor, bool(np.ptp(factor)))
        size = np.abs(self.y - self.score) * np.sqrt(self.precision)
        if self.family.link != "identity" or not size.mean() > 1e-6:
            return False
        size = np.minimum(size / size.mean(), 10)
        design = self.catalogue.trends(size)
        if design.shape[1] == 1 and not self.reweighted:
            return False
        log_size = design @ log_linear(design, size, self.sampling)[0]
        log_size = np.clip(
            log_size - np.median(log_size), -np.log(SCALE_RANGE), np.log(SCALE_RANGE)
        )
        return self._weigh_by(np.exp(-2 * log_size), design.shape[1] > 1)

    def _weigh_by(self, factor: Array, uneven: bool) -> bool:
        changed, weight = uneven or self.reweighted, self.sampling * self.precision * factor
        self.weight, self.reweighted = weight / weight.mean(), uneven
        return changed

    def _loose(self, column: int) -> float:
        """A penalty that leaves this column about nine tenths of its effect."""
        return 0.1 * self.fit.df[column] / self.fit.inverse[column, column]

    def _descend(self, old: Array, new: Array, penalty: Array) -> Array:
        """Where events are told apart perfectly the penalties swing, and a step that pleases the
        new ones can ruin the fit. So the loss itself may rise only a little."""

        def loss(coef: Array) -> float:
            return self.weight @ self.family.loss(self.y, self.design @ coef)

        before = loss(old)
        most = before + 0.1 * abs(before) + len(old) * self.noise
        for _ in range(8):
            if loss(new) <= min(before + penalty @ (old**2 - new**2), most):
                return new
            new = (old + new) / 2
        return old

    def _dispersion(self, fit: RidgeFit) -> float:
        curvature, residual = self._working()
        if self.family.link == "logit" and np.all((self.y == 0) | (self.y == 1)):
            return self.kish
        rows = len(self.y)
        spread = residual @ residual / curvature.sum() * rows / max(rows - fit.df.sum(), 1)
        return max(float(spread), 1e-9)

    def _inflation(self, design: Array, residual: Array) -> Array:
        """Each column's design effect: its score's variance by cluster over that by row."""
        if self.train.cluster is None:
            return np.ones(design.shape[1])
        by_cluster = np.square(self.train.unit_sums(design, residual)).sum(axis=0)
        by_row = np.einsum("ij,ij,i->j", design, design, residual**2)
        return np.maximum(by_cluster / (by_row + 1e-300), 1)

    def grow(self, smooth: bool) -> bool:
        """Add the screened terms that survive an exact test. False if there are none."""
        if self.design.shape[1] > min(MAX_COLUMNS, 0.6 * len(self.y)) + len(self.catalogue.lines):
            return False
        _, residual = self._working()
        variance = (residual**2 + self.noise * self.curvature) / 2
        parents, rivals = self._parents(smooth)
        screened = self.catalogue.screen(parents, rivals, residual, variance, self.design.shape[1])
        for parent in [(), (self.focus,)] if self.focus else [()]:
            screened += self.catalogue.pairs(parent, residual, variance)
        screened = [c for c in screened if not (smooth and isinstance(c.term[-1], Step))]
        present = {_identity(entry.term) for entry in self.entries}
        fresh = {_identity(c.term): c for c in screened if _identity(c.term) not in present}
        standing = Standing(
            self.train, self.design, self.fit.inverse, self.curvature, residual, self.noise
        )
        accepted = select(list(fresh.values()), self.catalogue.evaluate, standing)
        self.catalogue.evaluate.forget((Step, Levels, Shape))
        if accepted:
            self.entries = [entry for entry in self.entries if not self._is_idle(entry)]
            self._add((candidate.term, OWN, penalty) for candidate, penalty in accepted.items())
        return bool(accepted)

    def _is_idle(self, entry: Entry) -> bool:
        """Where events are told apart perfectly, the terms that do it have tiny t-ratios too."""
        if entry.kind != OWN or entry.strength > 0.05:
            return False
        return self.family.link == "identity" or bool(np.ptp(entry.block @ entry.coef) < 0.2)

    def _parents(self, smooth: bool) -> tuple[list[Term], Array]:
        """Terms of one column that others may multiply: the constant, the treatment, then the
        strongest in the model. A `smooth` model has the constant alone."""
        if smooth:
            return [()], np.ones(1)
        catalogue = self.catalogue
        treatments: list[Term] = []
        if self.focus:
            treatments = [(f,) for f in (self.focus, *catalogue.halves.get(0, ()))]
        treatments += [(catalogue.halves[arm.column][0],) for arm in self.arms]
        strong: dict[frozenset, Term] = {}
        for entry in sorted(self.entries, key=lambda entry: -entry.strength):
            if entry.kind != OWN or entry.strength < 8 or len(strong) >= PARENTS:
                continue
            for term in self._as_parents(entry):
                if sum(f.column > len(self.arms) or not self.focus for f in term) <= 2:
                    strong.setdefault(_identity(term), term)
        rivals = [1] + [len(treatments)] * len(treatments) + [len(strong)] * len(strong)
        return [(), *treatments, *strong.values()], np.array(rivals, float)

    def _as_parents(self, entry: Entry) -> list[Term]:
        *rest, last = entry.term
        if isinstance(last, Waves):
            heights = last(last.knots) @ entry.coef
            line = self.catalogue.lines[last.column]
            for other in self.entries:
                if other.term == (*rest, line):
                    heights = heights + line(last.knots) @ other.coef
            heights = (heights - heights.mean()) / (heights.std() + 1e-300)
            return [(*rest, Shape(last.column, last.knots, heights))]
        if isinstance(last, Levels) and len(last.codes) > 1:
            return []
        if not rest and last.column in self.catalogue.halves:
            return [(side,) for side in self.catalogue.halves[last.column]]
        return [entry.term]


def _identity(term: Term) -> frozenset:
    """Equal for terms that are the same function, whatever the order of their factors."""
    keys = [factor.key for factor in term]
    return frozenset((key, keys.count(key)) for key in keys)
