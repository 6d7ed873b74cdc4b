"""Provide rough estimates of the curve, from which a basis for many modifiers is learned.

With many `by` columns, a fixed basis would be too large. So models are fitted to *guesses*, which
are noisy or slightly biased estimates of the curve at each row, and the models' predictions serve
as the basis. Each estimand says which guesses to use, and `engine/curves/candidates.py` fits the
models.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.rows import Rows
from fwlearn.estimands.tuning import TUNING

# A guess is a response for each row, and its precision. The precision is None if the response has
# no noise.
Guess = tuple[Array, Array | None]


@dataclass(frozen=True)
class BasisTargets:
    """This holds rough estimates of the curve at each row, from which its basis is learned.

    With many `by` columns, a model of those columns is fitted to each rough estimate, or guess.
    The models' predictions then serve as the curve's basis functions.

    models: the guesses by name, such as "R-learner". Each is a pair: a response for every row, and
        its weight, or precision. The guess that is least open to confounding comes last.
    pursuit_target: the response and precision for projection pursuit, a further model that looks
        for a nonlinear function of a linear combination of the `by` columns. By default it uses the
        last of `models`.
    arm_outcomes: for each arm, the outcomes and their weights. Projection pursuit looks for such
        linear combinations in these too.
    """

    models: dict[str, Guess]
    pursuit_target: tuple[Array, Array] | None = None
    arm_outcomes: Sequence[tuple[Array, Array]] = ()


def effect_basis_targets(
    rows: Rows, effect: Array, fitted_outcome: Array, residual: Array, precision: Array
) -> BasisTargets:
    """Build the responses and weights of the S-, X- and R-learners of a treatment's effect.

    With many `by` columns, a model is fitted to each response, and the models' predictions serve as
    the curve's basis functions.

    effect (n,): the difference between the two arms' fitted means.
    fitted_outcome (n,): the fitted mean of the arm that the row is in.
    residual (n,): the row's outcome less that mean.
    precision (n,): the precision of that residual, which is 0 for a row that has none.
    """
    # With more than two arms, this is the propensity given that the row is in one of the two.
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
    # The search for nonlinear structure uses the R-learner's response. The X-learner's leans on the
    # outcome model, and so shows only part of what that model misses.
    return BasisTargets(models, pursuit_target=r_learner, arm_outcomes=arm_outcomes)
