"""Learn the basis of a curve that has many `by` columns (modifiers).

A few models of the effect are fitted on each training fold. They are called candidates, because
their held-out predictions are the functions from which the curve's basis is chosen.

One candidate is a projection pursuit model, which looks for a nonlinear function of a weighted sum
of the modifiers. The code calls it *bent* if it finds one, and *unbent* if not.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from scipy.optimize import nnls

from fwlearn.core.arrays import Array, symmetric_root, uniform_hash
from fwlearn.core.columns import Columns
from fwlearn.core.parts import Parts, total_by_block
from fwlearn.core.rows import BY, POSITION, Rows
from fwlearn.core.scored_chunk import ScoredChunk
from fwlearn.engine.tuning import TUNING
from fwlearn.estimands.base import Estimand
from fwlearn.inference.spread import mean_jackknife_variance
from fwlearn.learners.default.bends import Bent, fit_bent
from fwlearn.learners.default.model import Learned, fit_default
from fwlearn.nuisances.base import Fitted, Nuisance, Traits
from fwlearn.series.features import Linear
from fwlearn.store.records import Candidate

BASIS = "_basis"  # This names the nuisance, and its predictions (n, candidates).
BENT = "projection pursuit"  # This names the candidate that may bend along a sum of columns.
LAST_STAGE = 9  # This comes after the stage of every nuisance of an estimand.
CONSTANT_TOLERANCE = 1e-6  # With less than this share of the scores' spread, a candidate is flat.


@dataclass(frozen=True)
class FoldCandidates:
    """These are the effect models that were fitted to one training fold.

    models: the models, by name. The same model appears twice if projection pursuit found nothing
        nonlinear, and another candidate stands in for it.
    levels: each model's mean over the training rows.
    """

    models: dict[str, Learned | Bent]
    levels: Array

    def __call__(self, rows: Rows) -> dict[str, Array]:
        """Return the effect models' centred predictions for these rows, under the key `BASIS`."""
        return {BASIS: self.at(rows[BY])}

    def at(self, x: Array) -> Array:
        """Return each effect model's predictions at x, less its mean over the training rows.

        The result is (rows, models). The means are removed because a training fold's mean is
        negatively correlated with the noise in its held-out rows. The intercept is estimated later
        instead, when the pseudo-outcomes are regressed on these predictions.
        """
        distinct = {id(model): model for model in self.models.values()}
        predictions = {key: model(x) for key, model in distinct.items()}
        columns = [predictions[id(model)] for model in self.models.values()]
        return np.column_stack(columns) - self.levels


@dataclass(frozen=True)
class Candidates(Nuisance):
    """This fits the models of the effect. It is a `Nuisance` so that they are cross-fitted too.

    estimand: the estimand. It supplies several rough estimates of each row's effect, such as the
        responses of the S-, X- and R-learners, and one model is fitted to each.
    columns: the `by` columns, which are the models' inputs.
    """

    estimand: Estimand
    columns: Columns

    @property
    def traits(self) -> Traits:
        """Declare that the effect models are fitted last, since they need the other nuisances."""
        return Traits(stage=LAST_STAGE)

    def fit(self, name: str, train: Rows) -> FoldCandidates:
        """Fit the candidate models of the effect to one training fold.

        The estimand supplies several responses, each a rough estimate of every row's effect. One
        model is fitted to each response, and a projection pursuit model is added.
        """
        inputs = replace(train.training(), x=train[BY], columns=self.columns)
        guesses = self.estimand._guesses(train)
        models: dict[str, Learned | Bent] = {}
        for label, (target, precision) in guesses.models.items():
            if precision is None:
                # A target without noise would reward further terms without end.
                rounds = TUNING.noiseless_search_rounds
                models[label] = fit_default(inputs, target, trees=False, rounds=rounds)
            else:
                models[label] = fit_default(inputs, target, precision=precision)

        # If projection pursuit finds nothing nonlinear, the model of the last response is used in
        # its place.
        last_label = list(guesses.models)[-1]
        unbent = cast(Learned, models[last_label])
        target, precision = guesses.pursuit_target or guesses.models[last_label]
        bent = None
        if precision is not None:
            bent = fit_bent(inputs, target, precision, unbent, guesses.arm_outcomes)
        models[BENT] = bent or unbent

        uncentred = FoldCandidates(models, levels=np.zeros(len(models)))
        return FoldCandidates(models, levels=train.mean(uncentred.at(inputs.x)))


def drop_unbent(splits: Iterable[dict[str, Fitted]]) -> None:
    """Remove the projection pursuit candidate from every fold, if no fold found it nonlinear.

    It is then only a copy of another candidate.
    """
    folds = [(models, cast(FoldCandidates, models[BASIS])) for models in splits]
    if any(isinstance(fold.models[BENT], Bent) for _, fold in folds):
        return
    for models, fold in folds:
        kept = {name: model for name, model in fold.models.items() if name != BENT}
        # The projection pursuit candidate is the last, so its mean is the one to drop.
        models[BASIS] = FoldCandidates(kept, fold.levels[:-1])


def fold_disagreement(
    splits: Iterable[Mapping[str, Fitted]], sample: Rows, fold_count: int
) -> float | None:
    """Measure how much the predicted effect varies between folds, as a jackknife variance.

    The predicted effect is the plain mean of the candidates. Its variance is computed at each row
    of a subsample, and averaged over those rows. The result is None if there is only one fold.
    """
    share = TUNING.fold_disagreement_rows / len(sample)
    rows = sample.take(uniform_hash(sample[POSITION], 0) < share)
    folds = [cast(FoldCandidates, models[BASIS]) for models in splits]
    predictions = [fold.at(rows[BY]).mean(axis=1) for fold in folds]
    if len(predictions) < 2:
        return None
    return mean_jackknife_variance(np.array(predictions), fold_count, rows.weight)


def candidates_of(splits: Iterable[Mapping[str, Fitted]]) -> list[Candidate]:
    """Gather each candidate's models from all the folds, for predicting new rows."""
    folds = [cast(FoldCandidates, models[BASIS]) for models in splits]
    return [
        Candidate(
            name=name,
            models=tuple(fold.models[name] for fold in folds),
            levels=np.array([fold.levels[position] for fold in folds]),
        )
        for position, name in enumerate(folds[0].models)
    ]


def useful_candidates(parts: Parts[ScoredChunk]) -> Array:
    """Select the candidates by non-negative least squares of the scores on their predictions.

    Return the positions of the candidates whose coefficients are positive.

    Ordinary least squares on just those candidates gives the same coefficients. So they stay
    non-negative when the Forster-Warmuth smoother refits them without the constraint.
    """
    products = _centred_products(parts)
    spread = np.sqrt(np.maximum(np.diag(products), 0))
    score_spread = spread[-1]
    varying = np.flatnonzero(spread[:-1] > CONSTANT_TOLERANCE * score_spread)
    if not len(varying) or not score_spread:
        return varying[:0]

    # A square root of the correlation matrix has the same cross-products as the standardised rows.
    # So it can replace them in the regression, and the coefficients keep their signs.
    kept = np.r_[varying, -1]
    correlations = products[np.ix_(kept, kept)] / np.outer(spread[kept], spread[kept])
    root = symmetric_root(correlations)
    coefficients, _ = nnls(root[:, :-1], root[:, -1])
    return varying[coefficients > 0]


def _centred_products(parts: Parts[ScoredChunk]) -> Array:
    """Return the weighted sums of products of the candidates and the scores, about their means.

    The scores have the last row and the last column.
    """
    total_score, total_weight = total_by_block(
        parts, lambda block: (block.weight @ block.y, block.weight.sum())
    )
    # The scores are centred first, so that their sum of squares loses no precision to rounding.
    mean_score = total_score / total_weight

    def gram_of(block: ScoredChunk) -> Array:
        design = Linear()(np.column_stack([block.candidates, block.y - mean_score]))
        return (design.T * block.weight) @ design

    gram = total_by_block(parts, gram_of)
    sums = gram[0, 1:]
    return gram[1:, 1:] - np.outer(sums, sums) / gram[0, 0]
