"""Turn fitted propensities into the weights of an effect's two arms, and of its population.

The population is whom an effect is averaged over: everyone, the treated, the controls, the rows
where the arms overlap, or the rows of a separate target table.
"""

from typing import Any

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.rows import TARGET, Rows
from fwlearn.core.score import Arm
from fwlearn.nuisances.tuning import TUNING


def population_weight_of(population: str, control: Array, treated: Array) -> Array | float:
    """Compute each row's weight in `population` from its chances of control and of treatment."""
    if population == "treated":
        return treated
    if population == "control":
        return control
    if population == "overlap":
        # With two arms this is e (1 - e). With more arms, the two chances add up to less than 1.
        return control * treated / (control + treated)
    return 1.0


def observed_population_weight(population: str, rows: Rows, arm: str) -> Array | float:
    """Estimate each row's weight in the population from the arm that it is actually in.

    A row's weight w in the population depends on its estimated chances of control and of treatment,
    e0 and e1. This stand-in for w uses the observed arm, so that errors in those chances matter
    less. For the treated population, w = e1, and the stand-in is 1 for the treated and 0 for the
    others.

    In general the stand-in is the derivative dw/de0 for a control, and dw/de1 for a treated row.
    Its mean given the covariates is e0 dw/de0 + e1 dw/de1. That equals w, since each w that depends
    on the chances is homogeneous of degree 1 in them. For the population "all", the result is 1.

    `arm` is the key of the treatment column, such as "a".
    """
    if population == "all":
        return 1.0
    e0 = rows["control_propensity"]
    e1 = rows["propensity"]
    total = e0 + e1  # This is below 1 if there are further arms.
    # Each pair is (dw/de0, dw/de1).
    derivatives: dict[str, tuple[Any, Any]] = {
        "treated": (0.0, 1.0),  # w = e1
        "control": (1.0, 0.0),  # w = e0
        "overlap": ((e1 / total) ** 2, (e0 / total) ** 2),  # w = e0 e1 / (e0 + e1)
    }
    if_control, if_treated = derivatives[population]
    return (rows[arm] == 0) * if_control + (rows[arm] == 1) * if_treated


def population_terms(population: str, rows: Rows) -> tuple[Array, Array | float]:
    """Return the two terms by which a score averages an effect over `population`.

    The first, the membership, says how much each row counts as a member of the population. The
    second, the residual factor, multiplies the row's inverse-propensity weight, so that the
    residuals represent that population.

    If the population is the treated, the membership is the 0/1 treatment, and the factor is the
    propensity. If it is a target table, the membership is 1 for that table's rows, and the factor
    is the odds of being in that table and not in the study.
    """
    if population == "target":
        is_in_target = rows[TARGET]
        chance_of_study = rows["study"]  # This is the fitted chance of being in the study.
        target_odds = (1 - chance_of_study) / chance_of_study
        return is_in_target * 1.0, target_odds
    # Both terms are the row's weight in the population. The membership computes it from the
    # observed arm, and the factor from the fitted chances.
    membership = np.asarray(observed_population_weight(population, rows, arm="a"))
    residual_factor = population_weight_of(
        population, rows["control_propensity"], rows["propensity"]
    )
    return membership, residual_factor


def overlap_weights(rows: Rows) -> Array:
    """Return the overlap weights, which are e (1 - e) for two arms with propensity e.

    They are largest where both arms are likely, which is where an effect can be estimated most
    precisely. A tiny constant is added so that no weight is zero.
    """
    overlap_weight = population_weight_of("overlap", rows["control_propensity"], rows["propensity"])
    return overlap_weight + np.full(len(rows), TUNING.overlap_floor)


def signed_weight(rows: Rows, name: str, arm: str) -> Array:
    """Compute each row's inverse-propensity weight, negated for the controls.

    It is 0 for a row in neither arm. `name` is the propensity's key, and `arm` is the treatment's.
    """
    return (rows[arm] == 1) / rows[name] - (rows[arm] == 0) / rows[f"control_{name}"]


def compared_arms(rows: Rows, role: str, means: str) -> tuple[Arm, Arm]:
    """Build the control arm and the treated arm of a doubly robust score.

    Each has its members, its fitted means, and a weight of 1 over its propensity, which is negated
    for the control. `role` is the key of the treatment column, such as "a". `means` is the name of
    the nuisance that predicts each arm's mean.
    """

    def arm(level: int, sign: int, probability: Array) -> Arm:
        return Arm(
            label=rows.arm_label(role, level),
            indicator=rows[role] == level,
            mean=rows[f"{means}_{level}"],
            probability=probability,
            weight=sign / probability,
        )

    control = arm(level=0, sign=-1, probability=rows["control_propensity"])
    treated = arm(level=1, sign=1, probability=rows["propensity"])
    return control, treated
