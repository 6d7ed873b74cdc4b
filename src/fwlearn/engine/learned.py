"""Many modifiers: learn a few effect models on each training fold, and use them as the basis."""

from dataclasses import dataclass, replace
from typing import ClassVar, cast

import numpy as np
from scipy.optimize import nnls

from fwlearn.engine.crossfit import CrossFit
from fwlearn.engine.schema import BY
from fwlearn.estimands.base import Estimand
from fwlearn.nuisance.declared import Nuisance
from fwlearn.nuisance.default import Learned, fit_default
from fwlearn.nuisance.rows import Rows
from fwlearn.results.records import Candidate
from fwlearn.series.features import Linear
from fwlearn.series.ladder import Columns
from fwlearn.series.parts import Array, Chunk, Parts, total_by_block
from fwlearn.series.sandwich import symmetric_root

NAME, SCORES, OVERLAP = "_basis", "_scores", "_overlap"


@dataclass(frozen=True)
class FoldCandidates:
    estimand: Estimand
    models: dict[str, Learned]
    levels: Array

    def __call__(self, rows: Rows) -> dict[str, Array]:
        # A fold's level moves against its own rows' noise, so it is left to the final fit.
        scores = np.column_stack([model(rows[BY]) for model in self.models.values()]) - self.levels
        return {SCORES: scores, OVERLAP: self.estimand._overlap(rows)}


@dataclass(frozen=True)
class Candidates(Nuisance):
    estimand: Estimand
    columns: Columns
    stage: ClassVar[int] = 9

    def fit(self, name: str, train: Rows) -> FoldCandidates:
        inputs = replace(train.training(), x=train[BY], columns=self.columns)
        models = {
            # A target without noise (no precision) would reward further terms without end.
            label: fit_default(inputs, target, trees=False, rounds=3)
            if precision is None
            else fit_default(inputs, target, precision=precision)
            for label, (target, precision) in self.estimand._guesses(train).items()
        }
        levels = np.array([train.mean(model(inputs.x)) for model in models.values()])
        return FoldCandidates(self.estimand, models, levels)


def candidates_of(fitted: CrossFit) -> list[Candidate]:
    folds = [cast(FoldCandidates, models[NAME]) for models in fitted.models.values()]
    return [
        Candidate(
            name, tuple(f.models[name] for f in folds), np.array([f.levels[k] for f in folds])
        )
        for k, name in enumerate(folds[0].models)
    ]


def useful_candidates(parts: Parts[Chunk]) -> Array:
    """Those with a positive coefficient in non-negative least squares. Least squares on them
    alone has those same coefficients, so the Forster-Warmuth step keeps them non-negative."""

    def sums(block: Chunk) -> Array:
        design = Linear()(np.column_stack([block[SCORES], block.y - offset]))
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
