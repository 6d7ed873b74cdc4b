"""With many modifiers, a curve's basis is learned by fitting models to rough guesses at the curve.

Each estimand says which guesses to use, and `engine/curves/candidates.py` fits the models.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.rows import Rows
from fwlearn.estimands.tuning import TUNING

# A guess is a target for each row, with its precision. That is None if the target has no noise.
Guess = tuple[Array, Array | None]


@dataclass(frozen=True)
class Guesses:
    """This holds rough estimates of the curve at each row, from which its basis is learned.

    models: by name, the guesses. A model is fitted to each, and the last is the least open to
        confounding.
    pursuit_target: the guess in which projection pursuit looks for directions that are not linear,
        if not that last one.
    arm_outcomes: the outcomes of each arm, with their weights.
    """

    models: dict[str, Guess]
    pursuit_target: tuple[Array, Array] | None = None
    arm_outcomes: Sequence[tuple[Array, Array]] = ()


def effect_guesses(
    rows: Rows, effect: Array, fitted_outcome: Array, residual: Array, precision: Array
) -> Guesses:
    """Build the responses and weights of the S-, X- and R-learners of a treatment's effect.

    effect (n,): the difference between the two arms' fitted means.
    fitted_outcome (n,): the fitted mean of the arm that the row is in.
    residual (n,): the row's outcome less that mean.
    precision (n,): the precision of that residual, which is 0 for a row that has none.
    """
    propensity = rows["propensity"] / (rows["propensity"] + rows["control_propensity"])
    treatment_residual = np.where(rows["a"] == 1, 1 - propensity, -propensity)
    precision = precision + TUNING.added_precision

    x_learner = (
        effect + np.sign(treatment_residual) * residual,
        precision * np.abs(treatment_residual),
    )
    r_learner = (effect + residual / treatment_residual, precision * treatment_residual**2)

    models: dict[str, Guess] = {}
    if len(rows.modifiers) <= TUNING.s_learner_most_modifiers:
        models["S-learner"] = (effect, None)
    models["X-learner"] = x_learner
    # If some covariates are not modifiers, the X-learner can be confounded.
    if len(rows.modifiers) < rows.x.shape[1]:
        models["R-learner"] = r_learner

    arm_outcomes = [(fitted_outcome + residual, precision * (rows["a"] == arm)) for arm in (0, 1)]
    # The X-learner's target leans on the outcome model, and so shows only part of what that misses.
    return Guesses(models, pursuit_target=r_learner, arm_outcomes=arm_outcomes)
