"""Learn a target that is nonlinear in a weighted sum of columns, such as max(x1 + x2 - x3, 0).

The default learner's curves in single columns, and their products, fit such a target badly.

A hinge is max(t, 0) with its corner rounded, where t is an offset plus a weighted sum of columns.
Its direction is that offset and those weights. A bend is a nonlinearity that a hinge can fit.
`pursuit.py` finds the hinges, and those that improve the fit become further columns for the default
learner.

A treatment effect is a difference between the arms' means, so it can bend only where one of those
means does. An arm's outcomes are less noisy than the effect's pseudo-outcomes, and show the bend
more clearly. So once a bend is found in the effect, hinges fitted to the arms' outcomes are tried
first.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.columns import Columns
from fwlearn.core.training import Training
from fwlearn.learners.default.model import Learned, fit_default
from fwlearn.learners.default.pursuit import ProjectionPursuit, hinge
from fwlearn.learners.tuning import TUNING

# Inputs are clipped at this many standard deviations. A saved fit's predictions depend on it, so it
# is part of the saved format.
LARGEST_INPUT = 5

Target = tuple[Array, Array]  # each row's value, and its precision


@dataclass(frozen=True)
class Bends:
    """This computes hinge features, each a rounded max(t, 0) of a weighted sum t of columns.

    The hinges are added to a regression's inputs, so that the regression can fit a bend such as
    max(x1 + x2 - x3, 0).

    columns: the positions in x of the columns that enter the weighted sums.
    center: their means.
    scale: their standard deviations.
    directions (1 + columns, k): for each hinge, the intercept of t, and then its slopes on the
        standardised columns.
    """

    columns: tuple[int, ...]
    center: Array
    scale: Array
    directions: Array

    def inputs(self, x: Array) -> Array:
        """Build the hinges' inputs: a constant, and the standardised columns, 0 if missing."""
        standardized = np.nan_to_num((x[:, self.columns] - self.center) / self.scale)
        return np.column_stack([np.ones(len(x)), standardized.clip(-LARGEST_INPUT, LARGEST_INPUT)])

    def __call__(self, x: Array) -> Array:
        """Return x with one more column for each hinge."""
        return np.hstack([x, hinge(self.inputs(x) @ self.directions)])


@dataclass(frozen=True)
class Bent:
    """This is a fit of the default learner to the covariates and to added hinge features.

    A hinge is a rounded max(t, 0), where t is a weighted sum of covariates. It fits a bend along
    that sum, which curves in single covariates would miss. `bends` appends the hinges to the
    covariates, and `model` predicts from the result.
    """

    bends: Bends
    model: Learned

    def __call__(self, x: Array) -> Array:
        """Predict each row's mean from its covariates and their hinge features."""
        return self.model(self.bends(x))


def fit_bent(
    train: Training, y: Array, precision: Array, plain: Learned, arm_outcomes: Sequence[Target] = ()
) -> Bent | None:
    """Refit y with hinge features added, or return None if they do not improve the fit.

    A hinge is a rounded max(t, 0), where t is a weighted sum of columns. Its direction is the
    intercept and slopes of t.

    precision (n,): 1 / Var(y) for each row, up to a factor.
    plain: the default learner's fit of y without hinges. It is an additive model, plus any boosted
        trees. The new fit has no trees, and is compared with that additive model alone.
    arm_outcomes: if y is a treatment effect's pseudo-outcome, a pair (outcome, precision) of arrays
        for each arm. Each array covers all n rows, and the precision is zero outside the arm.
    """
    # The search uses evenly spaced rows if there are many.
    rows = slice(None, None, len(y) // TUNING.most_bend_rows + 1)
    weight = train.weight * precision
    searched = _find_bends(train.x[rows], train.columns, y[rows], weight[rows])
    if searched is None:
        return None
    # `pursuit` is the projection pursuit regression of y that found the hinges.
    bends, pursuit = searched

    # Refitting is costly, so first check that the hinges explain some of the additive model's
    # residual.
    additive_model = replace(plain, trees=None)
    plain_residual = y - additive_model(train.x)
    inputs = bends.inputs(train.x)  # a constant and the standardised columns
    if not _follows_hinges(weight * plain_residual, inputs, bends.directions):
        return None

    # An effect can bend only where some arm's mean does, and the arms' outcomes are less noisy than
    # y. So directions that are found in them are preferred.
    arm_pursuits = [
        ProjectionPursuit.of(inputs[rows], outcome[rows], (train.weight * arm_precision)[rows])
        for outcome, arm_precision in arm_outcomes
    ]
    from_arms = _directions_from_arms(pursuit, arm_pursuits)
    if from_arms.size:
        bends = replace(bends, directions=from_arms)

    extended_x = bends(train.x)  # x, with one more column for each hinge
    hinge_labels = ((),) * bends.directions.shape[1]  # a numeric column has no level labels
    extended = replace(train, x=extended_x, columns=Columns(train.columns.labels + hinge_labels))
    rounds = TUNING.bend_search_rounds
    model = fit_default(extended, y, trees=False, rounds=rounds, precision=precision)
    if weight @ (y - model(extended_x)) ** 2 < weight @ plain_residual**2:
        return Bent(bends, model)
    return None


def _find_bends(
    x: Array, columns: Columns, y: Array, weight: Array
) -> tuple[Bends, ProjectionPursuit] | None:
    """Search by projection pursuit for weighted sums of columns in which y is not linear.

    The result is their hinge features and the `ProjectionPursuit` that found them, or None if there
    are none. Only the few continuous columns that are most associated with y are searched.
    """
    continuous = _continuous_columns(x, columns)
    if len(continuous) < 2:
        return None
    center = np.nanmean(x[:, continuous], 0)
    scale = np.nanstd(x[:, continuous], 0)
    # `Bends.inputs` gives a constant and the standardised columns. It needs no directions.
    standardiser = Bends(tuple(continuous), center, scale, directions=np.empty(0))
    pursuit = ProjectionPursuit.of(standardiser.inputs(x), y, weight)
    if pursuit is None:
        return None
    kept = pursuit.strongest_columns()  # positions within `continuous`
    # Input 0 is the constant, which stays, and so the kept columns' positions move up by one.
    pursuit = replace(pursuit, inputs=pursuit.inputs[:, np.r_[0, kept + 1]])
    # A hinge in one column adds nothing, because the default learner fits curves in single columns.
    directions = _without_one_column_hinges(pursuit.find_directions())
    if not directions.size:
        return None
    bends = Bends(
        columns=tuple(continuous[k] for k in kept),
        center=center[kept],
        scale=scale[kept],
        directions=directions,
    )
    return bends, pursuit


def _continuous_columns(x: Array, columns: Columns) -> list[int]:
    """List the numeric columns that have enough distinct values to be treated as continuous."""
    stride = len(x) // TUNING.value_count_sample_rows + 1
    sample = np.sort(x[::stride, columns.numeric], axis=0)
    value_counts = 1 + np.sum(sample[1:] > sample[:-1], axis=0)
    counted = zip(columns.numeric, value_counts, strict=True)
    return [column for column, count in counted if count >= TUNING.fewest_continuous_values]


def _follows_hinges(weighted_residual: Array, inputs: Array, directions: Array) -> bool:
    """Say whether a residual is clearly associated with any hinge, net of the linear terms.

    Each hinge gets a t-test, which it passes if |t| is at least `TUNING.least_hinge_t`.

    inputs (n, 1 + columns): a constant and the standardised columns, which are the linear terms.
    directions (1 + columns, hinges): the hinges are the rounded max(inputs @ directions, 0).
    """
    hinges = hinge(inputs @ directions)
    hinges = hinges - inputs @ np.linalg.lstsq(inputs, hinges)[0]
    products = hinges * weighted_residual[:, None]
    totals = products.sum(axis=0)
    variances = np.sum(products**2, axis=0)
    # A hinge's t-ratio is total / sqrt(variance).
    every_hinge_fails = np.all(totals**2 < TUNING.least_hinge_t**2 * variances)
    return not every_hinge_fails


def _directions_from_arms(
    effect: ProjectionPursuit, arms: Sequence[ProjectionPursuit | None]
) -> Array:
    """Choose hinge directions for a treatment effect, starting from the arms' outcome models.

    The result is a matrix (1 + covariates, k), with a column for each chosen direction.

    First, directions are found in each arm's outcomes, and kept if they improve the fit of the
    effect. If none is kept, k is 0. Otherwise the residual of that fit is searched for new
    directions, which are appended. Last, any direction that is dominated by a single covariate is
    dropped.

    effect: the regression of the effect's pseudo-outcome on the covariates.
    arms: the regression of the outcome in each arm, or None for an arm that cannot be searched.
    """
    no_directions = np.empty((effect.inputs.shape[1], 0))
    arm_directions = [arm.find_directions() for arm in arms if arm is not None]
    useful = effect.needed_directions(np.hstack([no_directions, *arm_directions]))
    if not useful.size:
        return useful
    hinge_coefs, _ = effect.fit(useful)
    remainder = replace(effect, y=effect.y - hinge(effect.inputs @ useful) @ hinge_coefs)
    return _without_one_column_hinges(np.hstack([useful, remainder.find_directions()]))


def _without_one_column_hinges(directions: Array) -> Array:
    """Drop the hinge directions that are dominated by a single column.

    The default learner already fits curves in single columns.
    """
    # Each column of `directions` is one hinge: its intercept, and then a slope for each input.
    shares = directions[1:] ** 2 / np.sum(directions[1:] ** 2, axis=0)
    return directions[:, shares.max(axis=0) < TUNING.one_column_share]
