"""Learn a mean that is a function of the covariates plus fixed effects, by backfitting.

The mean is written f(x) + fixed effects, where x is the covariates. A level is a group of rows,
such as a site, that shares one fixed effect.
"""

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
    """Learn the covariates' part f(x) of a mean that also has fixed effects.

    The result predicts f alone. The effects are first taken from a linear regression within the
    levels, and the learner is given y less the effects. So a linear learner gives exactly that
    regression. A nonlinear f contributes to each level's mean, and the first effects wrongly absorb
    that contribution. Refitting the effects returns it to f.

    model: the user's estimator, or None for the default learner.
    dummies (n, levels): the rows' levels, from `level_dummies`.
    focus: how many of the first columns describe a treatment, whose effect must not be lost.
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
    """Regress y on the covariates and fixed effects, and return the covariates' fitted part."""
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
    """Choose how many rounds of backfitting separate the fixed effects from the covariates' part.

    The first fixed effects absorb some of the covariates' nonlinear effect. Each round multiplies
    that error by about the number of levels over the number of rows.
    """
    row_count = dummies.shape[0]
    share = len(np.unique(dummies.indices)) / row_count
    rounds = 1
    while share**rounds > TUNING.backfitting_share and rounds < TUNING.most_backfitting_rounds:
        rounds += 1
    return rounds
