"""Learn a mean that is a function of the covariates plus fixed effects, by backfitting."""

from typing import Any

import numpy as np
from scipy import sparse

from fwlearn.core.arrays import Array
from fwlearn.core.numeric import NumericEncoding
from fwlearn.core.training import Predictor, Training
from fwlearn.learners.choose import learn
from fwlearn.learners.fixed_effects import within_levels
from fwlearn.learners.tuning import TUNING

# A column that keeps less of its length than this within the levels is constant within them.
LEAST_LENGTH_WITHIN = 1e-7


def learn_within(
    model: Any, train: Training, y: Array, dummies: sparse.csr_array, focus: int = 0
) -> Predictor:
    """Learn f in E[y] = f(x) + fixed effects. The result predicts f alone.

    The effects are first taken from a linear regression within the levels, and the learner is
    given y less those. So a linear learner gives exactly that regression. A curved f has a part in
    each level's mean, which the first effects took for their own. Refitting them gives it back.

    model: the user's estimator, or None for the default learner.
    dummies (n, levels): the rows' levels, from `level_dummies`.
    focus: as in `learn`.
    """
    if model is not None and model.classifies:
        return learn(model, train, y)  # A classifier needs the target's own few values.
    fitted = _linear_within(train, y, dummies)
    for _ in range(_backfitting_rounds(dummies)):
        residual = within_levels(dummies, train.weight, (y - fitted)[:, None])[:, 0]
        target = fitted + residual
        # With a common centre, the folds' models can be used side by side within one level.
        target -= np.average(target - y, weights=train.weight)
        predictor = learn(model, train, target, focus=focus)
        fitted = predictor(train.x)
    return predictor


def _linear_within(train: Training, y: Array, dummies: sparse.csr_array) -> Array:
    """Return x b, where b are the slopes of a least-squares regression with the fixed effects."""
    design = NumericEncoding.of(train.x, train.columns)(train.x)
    most_columns = min(TUNING.most_within_columns, len(y) // 2)
    design = design[:, :most_columns]
    within = within_levels(dummies, train.weight, np.column_stack([y, design]))
    within *= np.sqrt(train.weight / train.weight.mean())[:, None]
    y_within = within[:, 0]
    design_within = within[:, 1:]
    lengths = np.linalg.norm(design_within, axis=0)
    varies = lengths > LEAST_LENGTH_WITHIN * np.linalg.norm(design, axis=0)
    slopes = np.linalg.lstsq(design_within[:, varies], y_within, rcond=LEAST_LENGTH_WITHIN)[0]
    return design[:, varies] @ slopes


def _backfitting_rounds(dummies: sparse.csr_array) -> int:
    """Count the rounds after which the effects hold little of the curved part of f.

    Each round multiplies what they hold by about the number of levels over the number of rows.
    """
    row_count = dummies.shape[0]
    share = len(np.unique(dummies.indices)) / row_count
    rounds = 1
    while share**rounds > TUNING.backfitting_share and rounds < TUNING.most_backfitting_rounds:
        rounds += 1
    return rounds
