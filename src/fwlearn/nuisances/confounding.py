"""Describe where a hidden confounder could bias an estimand that assumes there is none.

Such bias can arise wherever unobserved outcomes are inferred from other rows, as when the controls
stand in for what the treated would have had without treatment. The sensitivity analyses read these
descriptions.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.rows import Rows, observed
from fwlearn.core.rowwise import Rowwise
from fwlearn.core.score import BiasScale
from fwlearn.nuisances.arm_weights import observed_population_weight, population_weight_of


@dataclass(frozen=True)
class CounterfactualShare(Rowwise):
    """This holds the share of the population whose outcome under one arm must be inferred.

    These are the people who are not in that arm, so their outcome under it is never observed. The
    share is used by the sensitivity analysis that assumes a limit on how far a hidden confounder
    changes the odds of treatment.

    sign: the sign with which the arm's mean enters the estimand.
    share (n,): what each row adds to the share. For an effect on everyone, it is
        1 - P(arm | covariates). In general, it is the row's weight in the estimand's population,
        times P(not in the arm | covariates, in that population).
    robust_share (n,): an estimate of `share` that uses the row's actual assignment, so that errors
        in the probabilities affect its mean only at second order.
    """

    sign: float
    share: Array
    robust_share: Array


@dataclass(frozen=True)
class Confounding:
    """This describes what an estimand assumes to be as good as random, given the covariates.

    The sensitivity analyses use it to bound the bias if that assumption fails. What is assumed
    random is usually the treatment arm. With missing outcomes it is whether the outcome is
    observed, and the observed rows then count as the only arm. The methods that return lists give
    an entry for each arm, the control first. The record holds no model and no rows.

    arm: the key of the column that holds the arm, or None in the case of missing outcomes.
    population: whom the estimand is about, such as "all" or "treated".
    why_no_odds_bounds: if the estimand has no sensitivity bounds based on the odds of treatment,
        the reason to give the user.
    has_numeric_treatment: whether the treatment is a numeric amount, with a slope and no arms. None
        of the methods applies then.
    """

    arm: str | None
    population: str = "all"
    why_no_odds_bounds: str = ""
    has_numeric_treatment: bool = False

    def assigned(self, rows: Rows) -> list[Array]:
        """Mark the rows that are in each arm."""
        if self.arm is None:
            return [observed(rows)]
        return [rows[self.arm] == level for level in (0, 1)]

    def probabilities(self, rows: Rows) -> list[Array]:
        """Return every row's probability of each arm."""
        if self.arm is None:
            return [rows["propensity"]]
        return [rows["control_propensity"], rows["propensity"]]

    def population_weight_at(self, probabilities: Sequence[Array]) -> Array | float:
        """Compute each row's weight in `population`, from its probability of each arm.

        For example, the weight is 1 for "all", and is the row's propensity for "treated".
        """
        return 1.0 if self.arm is None else population_weight_of(self.population, *probabilities)

    def _observed_population_weight(self, rows: Rows) -> Array | float:
        """Return a stand-in for each row's weight in `population` that uses the row's observed arm.

        For example, in the "treated" population a row's weight is its propensity. The stand-in is
        the treatment's 0/1 indicator, whose mean given the covariates is the true propensity. For
        "all", the weight and the stand-in are both 1.
        """
        if self.arm is None:
            return 1.0
        return observed_population_weight(self.population, rows, self.arm)

    def bias_scale(self, rows: Rows, squared_residual: Array) -> BiasScale:
        """Compute each row's squared residual and squared weight, to bound a confounder's bias.

        The weight is the inverse-probability weight by which the score multiplies the residual.
        The means of the two squares set how far a hidden confounder of a given strength can move
        the estimate. The squared weight is returned in two versions, debiased and plug-in.
        """
        probabilities = self.probabilities(rows)  # Its shape is (arms, n).
        # For an effect on the treated, `population_weight` is the propensity, and
        # `observed_weight` is the treatment's 0/1 indicator.
        population_weight = self.population_weight_at(probabilities)
        observed_weight = self._observed_population_weight(rows)
        # In an arm with probability p, a row's inverse-probability weight is population_weight / p.
        # Take that weight in the arm that the row is in, and also its sum over the arms.
        assigned = self.assigned(rows)
        received_weight = population_weight * np.sum(np.divide(assigned, probabilities), axis=0)
        summed_weight = population_weight * np.sum(np.reciprocal(probabilities), axis=0)
        # E[received_weight**2 | x] is the sum over the arms of p * (population_weight / p)**2.
        fitted_square = population_weight * summed_weight
        # This is the debiased form 2 m(alpha) - alpha^2, where the Riesz representer alpha is
        # `received_weight`. Errors in the fitted probabilities affect its mean at second order.
        robust_square = 2 * observed_weight * summed_weight - received_weight**2
        return BiasScale(
            squared_residuals=squared_residual,
            squared_weights=robust_square,
            fitted_squared_weights=fitted_square,
        )

    def counterfactual_shares(self, rows: Rows) -> tuple[CounterfactualShare, ...]:
        """Compute how much each row adds to the share of the population that is outside each arm.

        The outcomes of people outside an arm are never observed under that arm. For an effect on
        everyone, a row adds 1 - P(arm | covariates). For an effect on the treated, the whole
        population is outside the control arm. So a row adds P(treated | covariates) in the control
        arm's record, and 0 in the treated arm's record.

        The result has a record for each arm. `share` is the row's amount. `robust_share` is a
        version that uses the row's observed arm, and is less sensitive to errors in the fitted
        probabilities. `sign` is -1 for the control arm, and otherwise 1.
        """
        probabilities = self.probabilities(rows)
        # For an effect on the treated, `population_weight` is the propensity, and
        # `observed_weight` is the treatment's 0/1 indicator.
        population_weight = self.population_weight_at(probabilities)
        observed_weight = self._observed_population_weight(rows)
        arm_codes = (1,) if self.arm is None else (0, 1)
        shares = []
        for arm, probability, is_in_arm in zip(
            arm_codes, probabilities, self.assigned(rows), strict=True
        ):
            if self.population in ("treated", "control"):
                # The treated, say, are all observed under treatment, and never under control.
                population_arm = 1 if self.population == "treated" else 0
                is_unobserved = np.full(len(rows), arm != population_arm)
                share = is_unobserved * population_weight
                robust_share = is_unobserved * observed_weight
            else:
                share = population_weight * (1 - probability)
                # Add to `share` a first-order correction for each of its two factors:
                #   (observed_weight - population_weight) * (1 - probability), and
                #   -population_weight * (is_in_arm - probability).
                correction = population_weight * (is_in_arm - probability)
                robust_share = observed_weight * (1 - probability) - correction
            sign = 1.0 if arm == 1 else -1.0
            shares.append(CounterfactualShare(sign=sign, share=share, robust_share=robust_share))
        return tuple(shares)
