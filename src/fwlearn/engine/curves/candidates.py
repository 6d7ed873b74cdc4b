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
from fwlearn.core.parts import Parts, total_by_batch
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
        nonlinear, because one of the other models then stands in for it.
    mean_predictions: each model's mean prediction over the training rows, which is subtracted from
        its predictions.
    """

    models: dict[str, Learned | Bent]
    mean_predictions: Array

    def __call__(self, rows: Rows) -> dict[str, Array]:
        """Return the effect models' centred predictions for these rows, under the key `BASIS`."""
        return {BASIS: self.at(rows[BY])}

    def at(self, x: Array) -> Array:
        """Return each effect model's predictions at x, less its mean over the training rows.

        The result is (rows, models). The means are removed because, given the whole sample, a
        higher mean in the training rows implies a lower mean in the held-out rows. The intercept is
        estimated later instead, when the pseudo-outcomes are regressed on these predictions.
        """
        # A model may appear under two names. Keying by id() makes each model predict only once.
        distinct = {id(model): model for model in self.models.values()}
        predictions = {key: model(x) for key, model in distinct.items()}
        columns = [predictions[id(model)] for model in self.models.values()]
        return np.column_stack(columns) - self.mean_predictions


@dataclass(frozen=True)
class Candidates(Nuisance):
    """This fits the models of the effect. It is a `Nuisance` so that they are cross-fitted too.

    estimand: the estimand. It supplies several regression targets, such as the R-learner's. Each
        target is a rough estimate of every row's effect, and one model is fitted to each.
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

        The estimand supplies several regression targets, each a rough estimate of every row's
        effect. One model is fitted to each target. A projection pursuit model is added, which
        looks for nonlinear functions of linear combinations of the `by` columns.
        """
        inputs = replace(train.learner_inputs(), x=train[BY], columns=self.columns)
        rough_effects = self.estimand._basis_targets(train)
        targets_by_label = rough_effects.by_learner
        models: dict[str, Learned | Bent] = {}
        for label, (target, precision) in targets_by_label.items():
            # `precision` is 1 / each row's variance, or None if the target has no noise.
            if precision is None:
                # Without noise, every further term would improve the fit, so the search for terms
                # is cut short.
                rounds = TUNING.noiseless_search_rounds
                models[label] = fit_default(inputs, target, trees=False, rounds=rounds)
            else:
                models[label] = fit_default(inputs, target, precision=precision)

        # The estimand lists its targets so that the one least open to confounding comes last.
        last_label = list(targets_by_label)[-1]
        last_model = cast(Learned, models[last_label])
        # Projection pursuit uses that last target, unless the estimand supplies one specially.
        target, precision = rough_effects.pursuit_target or targets_by_label[last_label]
        pursuit_model = None
        if precision is not None:
            # This is None if it does not improve on `last_model`. Each arm's outcomes serve as
            # further places to look for the linear combinations.
            pursuit_model = fit_bent(
                inputs, target, precision, plain=last_model, arm_outcomes=rough_effects.arm_outcomes
            )
        models[BENT] = pursuit_model or last_model

        # Find each model's mean prediction, by which its later predictions will be centred.
        uncentred = FoldCandidates(models, mean_predictions=np.zeros(len(models)))
        training_predictions = uncentred.at(inputs.x)
        return FoldCandidates(models, mean_predictions=train.mean(training_predictions))


def drop_unbent(splits: Iterable[dict[str, Fitted]]) -> None:
    """Remove the projection pursuit model from all the folds, unless it is bent in some fold.

    The model is bent if it found something nonlinear. An unbent model is only a copy of another
    candidate, and so adds nothing to the basis.

    splits: for each fold of each repeat, its fitted nuisance models by name. These dictionaries are
        changed in place.
    """
    folds = [(nuisances, cast(FoldCandidates, nuisances[BASIS])) for nuisances in splits]
    if any(isinstance(candidates.models[BENT], Bent) for _, candidates in folds):
        return
    for nuisances, candidates in folds:
        kept = {name: model for name, model in candidates.models.items() if name != BENT}
        # Projection pursuit is the last model, so its mean prediction is the last too.
        nuisances[BASIS] = FoldCandidates(kept, candidates.mean_predictions[:-1])


def fold_disagreement(
    splits: Iterable[Mapping[str, Fitted]], sample: Rows, fold_count: int
) -> float | None:
    """Measure how much the predicted effect varies between folds, as a jackknife variance.

    Each fold's models predict the effect at a random subsample of rows. The jackknife variance of
    those predictions is computed at each row, and averaged over the rows. The result is None if
    only one fold has models.

    splits: for each fold of each repeat, its fitted nuisance models by name.
    sample: the rows from which the subsample is drawn.
    fold_count: the number of folds in one repeat.
    """
    share_drawn = TUNING.fold_disagreement_rows / len(sample)
    # Each row's random draw depends only on its position among all the usable rows.
    draws = uniform_hash(sample[POSITION], seed=0)
    subsample = sample.take(draws < share_drawn)
    modifiers = subsample[BY]
    folds = [cast(FoldCandidates, models[BASIS]) for models in splits]
    # `at` gives (rows, candidates). A fold's predicted effect is the mean over its candidates.
    predictions = [fold.at(modifiers).mean(axis=1) for fold in folds]
    if len(predictions) < 2:
        return None
    return mean_jackknife_variance(np.array(predictions), fold_count, subsample.weight)


def candidates_of(splits: Iterable[Mapping[str, Fitted]]) -> list[Candidate]:
    """Gather each candidate's models from all the folds, for predicting new rows.

    A candidate is one of the fitted models of the effect that make up a learned basis. Every fold
    has its own fit of that model. Each fit's mean prediction is kept too, because it is subtracted
    to centre that fit's predictions.

    splits: for each fold of each repeat, its fitted nuisance models by name.
    """
    folds = [cast(FoldCandidates, models[BASIS]) for models in splits]
    return [
        Candidate(
            name=name,
            models=tuple(fold.models[name] for fold in folds),
            mean_predictions=np.array([fold.mean_predictions[position] for fold in folds]),
        )
        for position, name in enumerate(folds[0].models)
    ]


def useful_candidates(parts: Parts[ScoredChunk]) -> Array:
    """Choose which candidates the curve uses, by non-negative least squares.

    A candidate is one of the fitted models of the effect that make up a learned basis. The scores
    are regressed on the candidates' held-out predictions, and the positions of those with positive
    coefficients are returned.

    The chosen candidates can later be refitted without the constraint. Ordinary least squares on
    just those candidates gives the same positive coefficients.
    """
    # This is proportional to the covariance matrix of the candidates and, last, the scores.
    products = _centred_products(parts)
    spread = np.sqrt(np.maximum(np.diag(products), 0))
    score_spread = spread[-1]
    varying = np.flatnonzero(spread[:-1] > CONSTANT_TOLERANCE * score_spread)
    if not len(varying) or not score_spread:
        return varying[:0]  # No candidate is chosen.

    # Least squares depends on the rows only through their cross-products. Since
    # root.T @ root = correlations, `root` can stand in for the standardised rows. Standardising
    # does not change the coefficients' signs.
    kept = np.r_[varying, -1]  # These are the candidates that vary, and the scores.
    correlations = products[np.ix_(kept, kept)] / np.outer(spread[kept], spread[kept])
    root = symmetric_root(correlations)
    coefficients, _ = nnls(root[:, :-1], root[:, -1])
    return varying[coefficients > 0]


def _centred_products(parts: Parts[ScoredChunk]) -> Array:
    """Compute the covariance matrix of the candidates and the scores, times the total weight.

    A candidate is one of the fitted models of the effect that make up a learned basis. This matrix
    is all that is needed to regress the scores on the candidates' predictions. The last row and the
    last column are for the scores.
    """
    total_score, total_weight = total_by_batch(
        parts, lambda batch: (batch.weight @ batch.y, batch.weight.sum())
    )
    # The scores are centred first, so that their sum of squares loses no precision to rounding.
    mean_score = total_score / total_weight

    def gram_of(batch: ScoredChunk) -> Array:
        design = Linear()(np.column_stack([batch.candidates, batch.y - mean_score]))
        return (design.T * batch.weight) @ design

    # `Linear` puts a constant first, so row 0 holds the total weight and then each column's sum.
    gram = total_by_batch(parts, gram_of)
    column_sums = gram[0, 1:]
    return gram[1:, 1:] - np.outer(column_sums, column_sums) / gram[0, 0]
