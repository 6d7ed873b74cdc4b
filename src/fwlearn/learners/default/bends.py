"""Learn a target that bends along a sum of columns, which products of single columns fit badly.

`pursuit.py` finds softened hinges of such sums. The hinges that earn their place become further
columns for the default learner.

An effect bends only where an arm's mean does, and that arm's outcomes show the bend with less
noise. So once the effect is seen to bend, the arms' hinges are offered first.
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
    """Bends are softened hinges of weighted sums of some numeric columns.

    columns: the positions of those columns in x.
    center: their means.
    scale: their standard deviations.
    directions (1 + columns, k): each hinge's offset, and then its slopes in standardised units.
    """

    columns: tuple[int, ...]
    center: Array
    scale: Array
    directions: Array

    def inputs(self, x: Array) -> Array:
        """Give the constant and the standardised columns, with zero for a missing value."""
        standardized = np.nan_to_num((x[:, self.columns] - self.center) / self.scale)
        return np.column_stack([np.ones(len(x)), standardized.clip(-LARGEST_INPUT, LARGEST_INPUT)])

    def __call__(self, x: Array) -> Array:
        """Return x with one more column for each hinge."""
        return np.hstack([x, hinge(self.inputs(x) @ self.directions)])


@dataclass(frozen=True)
class Bent:
    """This is a fit of the default learner whose columns are x and the hinges of `bends`."""

    bends: Bends
    model: Learned

    def __call__(self, x: Array) -> Array:
        return self.model(self.bends(x))


def fit_bent(
    train: Training, y: Array, precision: Array, plain: Learned, arm_outcomes: Sequence[Target] = ()
) -> Bent | None:
    """Fit y with hinges, or return None if it has no bend or `plain`'s terms fit it as well.

    precision (n,): 1 / Var(y) for each row, up to a factor.
    plain: the default learner's fit of y without hinges.
    arm_outcomes: if y measures an effect, each arm's outcomes, with a precision of zero for the
        rows that do not count.
    """
    rows = slice(None, None, len(y) // TUNING.most_bend_rows + 1)
    weight = train.weight * precision
    searched = _find_bends(train.x[rows], train.columns, y[rows], weight[rows])
    if searched is None:
        return None
    bends, pursuit = searched

    # The cheap test comes first: what the plain model's terms leave must still follow the hinges.
    plain_residual = y - replace(plain, trees=None)(train.x)
    inputs = bends.inputs(train.x)
    if not _follows_hinges(weight * plain_residual, inputs, bends.directions):
        return None

    arm_pursuits = [
        ProjectionPursuit.of(inputs[rows], outcome[rows], (train.weight * arm_precision)[rows])
        for outcome, arm_precision in arm_outcomes
    ]
    from_arms = _directions_from_arms(pursuit, arm_pursuits)
    if from_arms.size:
        bends = replace(bends, directions=from_arms)

    extended_x = bends(train.x)
    hinge_labels = ((),) * bends.directions.shape[1]  # a number has no labels
    extended = replace(train, x=extended_x, columns=Columns(train.columns.labels + hinge_labels))
    rounds = TUNING.bend_search_rounds
    model = fit_default(extended, y, trees=False, rounds=rounds, precision=precision)
    if weight @ (y - model(extended_x)) ** 2 < weight @ plain_residual**2:
        return Bent(bends, model)
    return None


def _find_bends(
    x: Array, columns: Columns, y: Array, weight: Array
) -> tuple[Bends, ProjectionPursuit] | None:
    """Search for bends in y, and return them with the search itself, or None if there are none."""
    amounts = _amount_columns(x, columns)
    if len(amounts) < 2:
        return None
    center = np.nanmean(x[:, amounts], 0)
    scale = np.nanstd(x[:, amounts], 0)
    unbent = Bends(columns=tuple(amounts), center=center, scale=scale, directions=np.empty(0))
    pursuit = ProjectionPursuit.of(unbent.inputs(x), y, weight)
    if pursuit is None:
        return None
    kept = pursuit.strongest_columns()
    pursuit = replace(pursuit, inputs=pursuit.inputs[:, np.r_[0, kept + 1]])
    directions = _mixing_columns(pursuit.find_directions())
    if not directions.size:
        return None
    bends = Bends(
        columns=tuple(amounts[k] for k in kept),
        center=center[kept],
        scale=scale[kept],
        directions=directions,
    )
    return bends, pursuit


def _amount_columns(x: Array, columns: Columns) -> list[int]:
    """List the numeric columns that take enough different values to be amounts."""
    stride = len(x) // TUNING.amount_sample_rows + 1
    sample = np.sort(x[::stride, columns.numeric], axis=0)
    value_counts = 1 + np.sum(sample[1:] > sample[:-1], axis=0)
    counted = zip(columns.numeric, value_counts, strict=True)
    return [column for column, count in counted if count >= TUNING.fewest_amount_values]


def _follows_hinges(weighted_residual: Array, inputs: Array, directions: Array) -> bool:
    """Return whether a residual moves with any of the hinges, net of a plane, by a score test."""
    hinges = hinge(inputs @ directions)
    hinges = hinges - inputs @ np.linalg.lstsq(inputs, hinges)[0]
    products = hinges * weighted_residual[:, None]
    is_idle = products.sum(axis=0) ** 2 < TUNING.bend_t**2 * np.sum(products**2, axis=0)
    return not is_idle.all()


def _directions_from_arms(
    effect: ProjectionPursuit, arms: Sequence[ProjectionPursuit | None]
) -> Array:
    """Give the arms' directions that the effect needs, and then any others in what those leave.

    The result has no columns if the effect needs none of the arms' directions.
    """
    no_directions = np.empty((effect.inputs.shape[1], 0))
    arm_directions = [arm.find_directions() for arm in arms if arm is not None]
    needed = effect.needed_directions(np.hstack([no_directions, *arm_directions]))
    if not needed.size:
        return needed
    heights, _ = effect.fit(needed)
    remainder = replace(effect, y=effect.y - hinge(effect.inputs @ needed) @ heights)
    return _mixing_columns(np.hstack([needed, remainder.find_directions()]))


def _mixing_columns(directions: Array) -> Array:
    """Keep the directions that mix several columns. The default learner has the others already."""
    shares = directions[1:] ** 2 / np.sum(directions[1:] ** 2, axis=0)
    return directions[:, shares.max(axis=0) < TUNING.one_column_share]
