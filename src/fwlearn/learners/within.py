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

# A column counts as redundant if adjustment leaves less than this share of its norm.
RELATIVE_TOLERANCE = 1e-7


def learn_within(
    model: Any,
    train: Training,
    y: Array,
    dummies: sparse.csr_array,
    treatment_column_count: int = 0,
) -> Predictor:
    """Learn the covariates' part f(x) of a mean that also has fixed effects.

    The result predicts f alone. A regression within the levels gives first estimates of the fixed
    effects, and the learner is fitted to y minus those effects. If the regression misses part of f,
    such as an interaction, some of that part ends up in the estimated effects. So the effects and
    the learner may be refitted in turn, each to what the other leaves. Each round moves more of
    that part from the effects to f.

    For the default learner, the first regression has a spline in each numeric covariate. For a
    user's estimator it is linear, so that a linear estimator gives exactly the least-squares fit.

    model: the user's estimator, or None for the default learner. A classifier is fitted to y with
        no fixed effects.
    dummies (n, levels): the rows' levels, from `level_dummies`.
    treatment_column_count: how many of the first columns describe a treatment. The default learner
        always keeps their linear terms, and does not penalise them.
    """
    if model is not None and model.classifies:
        # Ignore the fixed effects: y less those effects would no longer be a class label.
        return learn(model, train, y)
    fitted = _regression_within(train, y, dummies, with_splines=model is None)
    for _ in range(_backfitting_rounds(dummies, has_splines=model is None)):
        residual = within_levels(dummies, train.weight, (y - fitted)[:, None])[:, 0]
        # residual = y - fitted - fixed effects, so the target is y - fixed effects.
        target = fitted + residual
        # Give the target the same mean as y. Otherwise each fold's model would have an arbitrary
        # constant, and rows of one level in different folds could not be compared.
        target -= np.average(target - y, weights=train.weight)
        predictor = learn(model, train, target, treatment_column_count=treatment_column_count)
        fitted = predictor(train.x)
    return predictor


def _regression_within(
    train: Training, y: Array, dummies: sparse.csr_array, with_splines: bool
) -> Array:
    """Regress y on the covariates and fixed effects, and return the covariates' fitted part.

    `dummies` (n, levels) marks each row's levels. With `with_splines`, each numeric covariate gets
    a linear spline. The number of regressors is capped, for speed and to leave enough rows per
    coefficient. Covariates beyond the cap are left out.
    """
    design = NumericEncoding.of(train.x, train.columns)(train.x)
    design = design[:, : min(TUNING.most_within_columns, len(y) // 2)]
    if with_splines:
        degrees_of_freedom = len(y) - _count_levels(dummies)
        most_columns = min(
            TUNING.most_within_columns, degrees_of_freedom // TUNING.within_rows_per_term
        )
        design = _with_linear_splines(design, most_columns)
    # Remove the fixed effects from y and the design, and scale the rows for weighted least squares.
    within = within_levels(dummies, train.weight, np.column_stack([y, design]))
    within *= np.sqrt(train.weight / train.weight.mean())[:, None]
    y_within = within[:, 0]
    design_within = within[:, 1:]
    # Drop any column that hardly varies within the levels, since the fixed effects absorb it.
    norms_within = np.linalg.norm(design_within, axis=0)
    varies = norms_within > RELATIVE_TOLERANCE * np.linalg.norm(design, axis=0)
    slopes = np.linalg.lstsq(design_within[:, varies], y_within, rcond=RELATIVE_TOLERANCE)[0]
    return design[:, varies] @ slopes


def _count_levels(dummies: sparse.csr_array) -> int:
    """Count the levels that have at least one row. `dummies` has a column for each level."""
    columns_of_nonzeros = dummies.indices
    return len(np.unique(columns_of_nonzeros))


def _with_linear_splines(design: Array, most_columns: int) -> Array:
    """Add a linear spline in each column that has more than two values.

    The knots lie at quantiles. Fewer are used, or none, if the design would otherwise have more
    than `most_columns` columns.
    """
    splined_columns = [column for column in design.T if _has_middle_values(column)]
    knot_count = min(
        TUNING.within_knots, (most_columns - design.shape[1]) // max(len(splined_columns), 1)
    )
    if knot_count < 1:
        return design
    knot_quantiles = np.arange(1, knot_count + 1) / (knot_count + 1)
    hinges = [
        np.maximum(column[:, None] - np.quantile(column, knot_quantiles), 0)
        for column in splined_columns
    ]
    return np.hstack([design, *hinges])


def _has_middle_values(column: Array) -> bool:
    """Say whether any of a column's values lies strictly between its least and greatest."""
    return bool(np.any((column > column.min()) & (column < column.max())))


def _backfitting_rounds(dummies: sparse.csr_array, has_splines: bool) -> int:
    """Choose how many rounds of backfitting separate the fixed effects from the covariates' part.

    The first estimates of the fixed effects wrongly include some of the covariates' nonlinear
    effect. Each round multiplies that error by about the number of levels over the number of rows.
    There are enough rounds to make the remaining share of the error tolerable, up to a limit.

    dummies (n, levels): the indicators of each row's levels.
    has_splines: whether the first estimates were adjusted for splines in the covariates.
    """
    row_count = dummies.shape[0]
    error_factor_per_round = _count_levels(dummies) / row_count
    if has_splines:
        # The splines made the first error small, so a fixed share of it may remain.
        tolerated_error_share = TUNING.backfitting_share
    else:
        # A treatment effect is later estimated from this mean's residuals. Its bias is of order
        # error**2, and its standard error of order 1 / sqrt(n).
        # So require that error**2 <= tolerated_bias_in_std_errors / sqrt(n).
        tolerated_bias_in_std_errors = TUNING.backfitting_bias
        tolerated_error_share = np.sqrt(tolerated_bias_in_std_errors / np.sqrt(row_count))
    rounds = 1
    while (
        error_factor_per_round**rounds > tolerated_error_share
        and rounds < TUNING.most_backfitting_rounds
    ):
        rounds += 1
    return rounds
