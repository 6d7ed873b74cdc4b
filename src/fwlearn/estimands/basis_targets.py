"""Provide rough estimates of the curve, from which a basis for many modifiers is learned.

With many `by` columns, a fixed basis would be too large. So models are fitted to *regression
targets*, which are noisy or slightly biased estimates of the curve at each row, and the models'
predictions serve as the basis. Each estimand says which targets to use, and
`engine/curves/candidates.py` fits the models.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.rows import Rows
from fwlearn.estimands.tuning import TUNING

# This is a value for each row, and its weight in the regression. The weight is None if the values
# have no noise.
RegressionTarget = tuple[Array, Array | None]


@dataclass(frozen=True)
class BasisTargets:
    """This holds rough estimates of the curve at each row, from which its basis is learned.

    With many `by` columns, each rough estimate is the target of a regression on those columns. The
    regressions' predictions then serve as the curve's basis functions.

    by_learner: the regression targets by name, such as "R-learner". Each is a pair: a value for
        every row, and its weight. The last target is the one least open to confounding. For
        example, the R-learner comes after the X-learner, because the propensity protects it.
    pursuit_target: the values and weights for projection pursuit, a further model that looks for a
        nonlinear function of a linear combination of the `by` columns. If this is None, the
        last target of `by_learner` is used.
    arm_outcomes: for each arm, the outcomes and their weights. Projection pursuit looks for such
        linear combinations in these too.
    """

    by_learner: dict[str, RegressionTarget]
    pursuit_target: tuple[Array, Array] | None = None
    arm_outcomes: Sequence[tuple[Array, Array]] = ()


def effect_basis_targets(
    rows: Rows, effect: Array, fitted_outcome: Array, residual: Array, precision: Array
) -> BasisTargets:
    """Build the regression targets and weights of the S-, X- and R-learners of an effect.

    With many `by` columns, a model is fitted to each target, and the models' predictions serve as
    the curve's basis functions.

    effect (n,): the difference between the two arms' fitted means.
    fitted_outcome (n,): the fitted mean of the arm that the row is in.
    residual (n,): the row's outcome less that mean.
    precision (n,): a weight for that residual, ideally proportional to 1 / its variance. It is 0
        for a row that is in neither arm, or whose outcome is missing.
    """
    # With more than two arms, this is the propensity given that the row is in one of the two.
    propensity = rows["propensity"] / (rows["propensity"] + rows["control_propensity"])
    treatment_residual = np.where(rows["a"] == 1, 1 - propensity, -propensity)
    precision = precision + TUNING.added_precision  # This tiny amount keeps every weight above 0.

    # Each learner has a pair: its regression target, and the weights for that regression.
    x_learner = (
        effect + np.sign(treatment_residual) * residual,
        precision * np.abs(treatment_residual),
    )
    r_learner = (effect + residual / treatment_residual, precision * treatment_residual**2)

    models: dict[str, RegressionTarget] = {}
    if len(rows.modifiers) <= TUNING.s_learner_most_modifiers:
        models["S-learner"] = (effect, None)  # Fitted values have no noise, and need no weights.
    models["X-learner"] = x_learner
    # Covariates that are not modifiers can confound the X-learner. The R-learner is protected by
    # the propensity, so it is added if there are any.
    if len(rows.modifiers) < rows.x.shape[1]:
        models["R-learner"] = r_learner

    # Projection pursuit is a further model, which looks for a nonlinear function of a linear
    # combination of the `by` columns. It looks for that combination in each arm's outcomes, and in
    # the R-learner's target. In that target, `residual / treatment_residual` makes up for all of
    # the error in `effect`, on average. The X-learner's target would make up for only part of it.
    outcome = fitted_outcome + residual
    arm_outcomes = [(outcome, precision * (rows["a"] == arm)) for arm in (0, 1)]
    return BasisTargets(models, pursuit_target=r_learner, arm_outcomes=arm_outcomes)
