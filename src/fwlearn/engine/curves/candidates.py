"""Many modifiers: learn a few effect models on each training fold, and use them as the basis."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from scipy.optimize import nnls
from scipy.special import expit

from fwlearn.core.arrays import Array, jackknife_variance, symmetric_root, uniform_hash
from fwlearn.core.columns import Columns
from fwlearn.core.parts import Parts, total_by_block
from fwlearn.core.rows import BY, POSITION, Rows
from fwlearn.core.scored_chunk import ScoredChunk
from fwlearn.estimands.base import Estimand
from fwlearn.inference.curve import Curve
from fwlearn.learners.default.bends import Bent, fit_bent
from fwlearn.learners.default.model import Learned, fit_default
from fwlearn.nuisances.base import Fitted, Nuisance, Traits
from fwlearn.series.features import Linear
from fwlearn.store.records import Candidate

BENT = "projection pursuit"
SPREAD_ROWS = 500  # the people over whom the folds' disagreement is averaged; a bound on cost
REAL_ODDS, REAL_SLOPE_SD = 3.0, 0.3  # set on benchmarks/individual.py and benchmarks/survival.py
BASIS = "_basis"  # the name of this nuisance, and of its predictions (n, k)


@dataclass(frozen=True)
class FoldCandidates:
    models: dict[str, Learned | Bent]
    levels: Array

    def __call__(self, rows: Rows) -> dict[str, Array]:
        return {BASIS: self.at(rows[BY])}

    def at(self, x: Array) -> Array:
        # A fold's level moves against its own rows' noise, so it is left to the final fit.
        distinct = {id(model): model for model in self.models.values()}
        once = {key: model(x) for key, model in distinct.items()}
        return np.column_stack([once[id(model)] for model in self.models.values()]) - self.levels


@dataclass(frozen=True)
class Candidates(Nuisance):
    estimand: Estimand
    columns: Columns

    @property
    def traits(self) -> Traits:
        return Traits(stage=9)  # after every nuisance of the estimand

    def fit(self, name: str, train: Rows) -> FoldCandidates:
        inputs = replace(train.training(), x=train[BY], columns=self.columns)
        guesses = self.estimand._guesses(train)
        models: dict[str, Learned | Bent] = {
            # A target without noise (no precision) would reward further terms without end.
            label: fit_default(inputs, target, trees=False, rounds=3)
            if precision is None
            else fit_default(inputs, target, precision=precision)
            for label, (target, precision) in guesses.models.items()
        }
        # Without a bend, the last guess's own model stands.
        label, last = list(guesses.models.items())[-1]
        plain, (target, precision) = cast(Learned, models[label]), guesses.bending or last
        bent = (
            None
            if precision is None
            else fit_bent(inputs, target, precision, plain, guesses.arm_outcomes)
        )
        models[BENT] = bent or plain
        levels = train.mean(FoldCandidates(models, np.zeros(len(models))).at(inputs.x))
        return FoldCandidates(models, levels)


def drop_unbent(splits: Iterable[dict[str, Fitted]]) -> None:
    """If no fold found a bend, that candidate is only a copy of another."""
    folds = [(models, cast(FoldCandidates, models[BASIS])) for models in splits]
    if not any(isinstance(fold.models[BENT], Bent) for _, fold in folds):
        for models, fold in folds:
            kept = {name: model for name, model in fold.models.items() if name != BENT}
            models[BASIS] = FoldCandidates(kept, fold.levels[:-1])


def spread_of(splits: Iterable[Mapping[str, Fitted]], sample: Rows, folds: int) -> float | None:
    rows = sample.take(uniform_hash(sample[POSITION], 0) < SPREAD_ROWS / len(sample))
    each = [cast(FoldCandidates, models[BASIS]).at(rows[BY]).mean(axis=1) for models in splits]
    return float(rows.mean(jackknife_variance(np.array(each), folds))) if len(each) > 1 else None


def candidates_of(splits: Iterable[Mapping[str, Fitted]]) -> list[Candidate]:
    folds = [cast(FoldCandidates, models[BASIS]) for models in splits]
    return [
        Candidate(
            name, tuple(f.models[name] for f in folds), np.array([f.levels[k] for f in folds])
        )
        for k, name in enumerate(folds[0].models)
    ]


def useful_candidates(parts: Parts[ScoredChunk]) -> Array:
    """Those with a positive coefficient in non-negative least squares. Least squares on them
    alone has those same coefficients, so the Forster-Warmuth step keeps them non-negative."""

    def sums(block: ScoredChunk) -> Array:
        design = Linear()(np.column_stack([block.candidates, block.y - offset]))
        return (design.T * block.weight) @ design

    moment, total = total_by_block(parts, lambda b: (b.weight @ b.y, b.weight.sum()))
    offset = moment / total
    gram = total_by_block(parts, sums)
    centered = gram[1:, 1:] - np.outer(gram[0, 1:], gram[0, 1:]) / gram[0, 0]
    spread = np.sqrt(np.maximum(np.diag(centered), 0))
    varying = np.flatnonzero(spread[:-1] > 1e-6 * spread[-1])
    if not len(varying) or not spread[-1]:
        return varying[:0]
    kept = np.r_[varying, -1]
    root = symmetric_root(centered[np.ix_(kept, kept)] / np.outer(spread[kept], spread[kept]))
    return varying[nnls(root[:, :-1], root[:, -1])[0] > 0]


def tested_share(parts: Parts[ScoredChunk], weighted: Parts[ScoredChunk]) -> float:
    """Give the share of the candidates' variance that lies where the final fit puts its weight."""

    def moments(block: ScoredChunk) -> Array:
        return block.weight @ block.candidates.mean(axis=1, keepdims=True) ** np.arange(3)

    everywhere, tested = total_by_block(parts, moments), total_by_block(weighted, moments)
    everywhere, tested = everywhere / everywhere[0], tested / tested[0]
    around_tested_mean = everywhere[2] - 2 * everywhere[1] * tested[1] + tested[1] ** 2
    variance = max(tested[2] - tested[1] ** 2, 0)
    return float(variance / around_tested_mean) if variance < around_tested_mean else 1.0


def with_slope_prior(curve: Curve, centre: Array, tested: float) -> Curve:
    """A model that has found something real has a held-out slope near 1, and one that has not, 0.

    So the sum of the slopes, which few rows give only roughly, becomes its posterior mean.
    Pseudo-outcomes show the slope only for the `tested` share of a real model's variance. The rest
    lies where one arm's outcomes alone support the model, and keeps a slope of 1. The fit turns
    about the `centre` of the candidates under its weights, where its level is best known.
    """
    count = len(centre)
    if not count:
        return curve
    point = curve.at(np.vstack([np.eye(count), np.ones(count)]), False).less(
        curve.at(np.zeros((1, count)), False)
    )
    slope, noise = point.unshrunk[-1], point.loadings[-1] @ point.loadings[-1]
    if not (slope > 0 and noise > 0):
        return curve
    spread = noise + REAL_SLOPE_SD**2
    evidence = (slope**2 / noise - (slope - 1) ** 2 / spread + np.log(noise / spread)) / 2
    if_real = 1 + tested * (slope - 1) * REAL_SLOPE_SD**2 / spread
    mean = expit(evidence + np.log(REAL_ODDS)) * if_real
    tilt = point.unshrunk[:-1] * (mean / slope - 1)
    return replace(curve, tilt=tilt, calibration_offset=-float(centre @ tilt))
