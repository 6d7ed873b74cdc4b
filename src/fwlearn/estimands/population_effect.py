"""An effect can be averaged over everyone, or over a population such as the treated.

The effect in a population is a ratio of two means, E[membership * effect] / E[membership]. Two
arrays say which population that is:

- `membership` is how much each row counts in the population. For an effect on the treated, it is
  1 if the row was treated, and otherwise 0.
- `population_weight` reweights the study's rows so that their covariates are distributed as in the
  population. For an effect on the treated, it is the propensity. Without a target table,
  `population_weight` is the mean of `membership` given the covariates.

For the effect on everyone, both arrays are 1.
"""

from dataclasses import replace
from typing import Any, Literal

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.rows import Rows
from fwlearn.core.score import Arm, Reliability, Score, residuals_of
from fwlearn.errors import DataError
from fwlearn.estimands.base import BuiltIn, Estimand, EstimandFamily
from fwlearn.nuisances.arm_weights import overlap_weights, population_terms
from fwlearn.nuisances.base import Nuisance
from fwlearn.nuisances.membership import Membership
from fwlearn.nuisances.propensity import Propensity
from fwlearn.nuisances.ratio import Ratio
from fwlearn.nuisances.tuning import TUNING as NUISANCES_TUNING

Population = Literal["all", "treated", "control", "overlap", "target"]
AMONG = {
    "all": "",
    "treated": " among the treated",
    "control": " among the controls",
    "overlap": " where the arms overlap",
    "target": " in the target",
}
TRANSPORTABLE = (
    "The effect carries over: the covariates include everything that modifies it and differs "
    "between the study and the target.",
    "Every kind of row in the target could have been in the study.",
)
TO_TARGET = ", carried to the target by its odds against the study (Dahabreh and colleagues 2020)"
NO_TARGET_BOUNDS = "they are not known for an effect that is carried to a target"


class PopulationEffect(BuiltIn):
    """This is the base of effects that can be averaged over a `population`, such as the treated.

    A subclass declares `population`, `treated` and `propensity_model` as dataclass fields, and
    defines `_numerator`.
    """

    population: Population
    treated: object
    propensity_model: Any

    def _numerator(
        self, rows: Rows, membership: Array | float, population_weight: Array | float
    ) -> Score:
        """Build the score for the mean of `membership` times the effect.

        `membership` is how much each row counts in the population, such as 1 for a treated row and
        0 for the others. `population_weight` gives the rows that population's distribution of
        covariates.

        The effect in the population is the mean of this score over the mean of `membership`.
        """
        raise NotImplementedError

    def _for_target(self) -> Estimand:
        """Return a copy of the estimand that averages over a separate table's population."""
        if self.population not in ("all", "target"):
            raise DataError(f"Give target= or population={self.population!r}, but not both.")
        return replace(self, population="target")  # type: ignore[call-arg]

    def _family(self) -> EstimandFamily | None:
        """Make one estimand for each treated arm if several are listed, or else return None."""
        if not isinstance(self.treated, tuple):
            return None
        members: dict[Any, Estimand] = {}
        for arm in self.treated:
            members[arm] = replace(self, treated=arm)  # type: ignore[call-arg]
        return EstimandFamily("arm", members)

    def _nuisances_with(self, outcome: Nuisance, **further: Nuisance) -> dict[str, Nuisance]:
        """Collect an effect's nuisances by name: `outcome`, the propensity, and any in `further`.

        If there is a target table, a nuisance named "study" is added. It is the probability that a
        row comes from the study and not from the target table.

        Unless the population is everyone, a nuisance named "first_estimate" is added. It is a
        preliminary estimate of the effect, which the score corrects.
        """
        # A warning of poor overlap may suggest population="overlap", unless there is a target.
        offers_overlap = self.population != "target"
        propensity = Propensity(
            "a", self.propensity_model, self.population, offers_overlap=offers_overlap
        )
        nuisances = {"outcome": outcome, "propensity": propensity, **further}
        if self.population == "target":
            # Here `Membership` means membership of the study, and not of the population.
            nuisances["study"] = Membership()
        if self.population != "all":
            nuisances["first_estimate"] = self._ratio_nuisance
        return nuisances

    def _score_for_population(self, rows: Rows, probability_observed: Array | float = 1.0) -> Score:
        """Build the score for the effect in the chosen population, such as everyone or the treated.

        probability_observed: the probability that a row's outcome is observed. It is used only for
            the bound on the bias from a hidden confounder.
        """
        if self.population == "all":
            score = self._numerator(rows, membership=1.0, population_weight=1.0)
        else:
            # The effect is a ratio: the mean of `_numerator` over the mean of `membership`. The
            # score linearises the ratio around a preliminary estimate, named "first_estimate".
            score = self._ratio_nuisance.score("first_estimate", rows)
        # `bias_scale` holds each row's terms in the bound on the bias from a hidden confounder.
        bias_scale = None
        confounding = self._applicable_analyses().confounding
        if confounding is not None:
            # The bound needs the mean squared residual of all rows. A missing outcome has a
            # residual of 0, so each observed square is weighted by its inverse probability.
            squared_residuals = residuals_of(score).values ** 2 / probability_observed
            bias_scale = confounding.bias_scale(rows, squared_residuals)
        reliability = Reliability(overlap=overlap_weights(rows), bias_scale=bias_scale)
        return replace(score, reliability=reliability)

    def _reweighted(
        self, rows: Rows, arm: Arm, membership: Array | float, population_weight: Array | float
    ) -> Arm:
        """Reweight one arm's residuals so that they represent the chosen population.

        membership: how much each row counts in the population. For an effect on the treated, it is
            1 for a treated row and 0 for the others.
        population_weight: the weight that gives the rows that population's distribution of
            covariates. For the treated, it is the propensity.
        """
        # The second-order correction measures the imbalance that fitted weights leave, as
        # arm.indicator - balance_target. Known weights need no correction.
        balance_target = None
        if not _weights_are_known(rows):
            # `arm.probability` is the fitted chance that `arm.indicator` is 1. If it is right, then
            # the indicator has the same mean, given the covariates, as
            #     balance_target = membership * arm.probability / population_weight.
            # For the effect on everyone, `balance_target` is just `arm.probability`.
            divisor = np.maximum(population_weight, NUISANCES_TUNING.negligible)
            balance_target = membership * arm.probability / divisor
        return replace(arm, weight=arm.weight * population_weight, balance_target=balance_target)

    def _ratio_terms(self, rows: Rows) -> tuple[Score, Score]:
        """Give the scores of the numerator and the denominator of the effect in the population."""
        membership, population_weight = population_terms(self.population, rows)
        return self._numerator(rows, membership, population_weight), Score(membership)

    @property
    def _ratio_nuisance(self) -> Ratio:
        """Build the nuisance that gives a first estimate of the population's effect, given `by`.

        The effect is a ratio of two means. Its pseudo-outcome linearises the ratio around this
        estimate.
        """
        return Ratio(self._ratio_terms, denominator_label=f"{self.population} rows")


def _weights_are_known(rows: Rows) -> bool:
    """Say whether the weights on the residuals are known by design, with no fitted part."""
    # The fit records under this key whether the propensity is known, as in a trial.
    propensity_is_known = bool(rows.fixed_choices.get("propensity"))
    # Two other fitted probabilities may enter the weights: that the outcome is observed
    # ("response"), and that a row comes from the study and not from a target table ("study").
    has_fitted_part = "response" in rows.values or "study" in rows.values
    return propensity_is_known and not has_fitted_part
