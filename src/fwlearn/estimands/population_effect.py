"""What the effects that can be asked for a population have in common."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.rows import Rows
from fwlearn.core.score import Arm, Reliability, Score, residuals_of
from fwlearn.errors import DataError
from fwlearn.estimands.base import BuiltIn, Estimand, Family
from fwlearn.nuisances.base import Nuisance
from fwlearn.nuisances.membership import Membership
from fwlearn.nuisances.probabilities import Propensity, overlap_of, population_terms
from fwlearn.nuisances.ratio import Ratio
from fwlearn.nuisances.truncation import NEGLIGIBLE

Population = Literal["all", "treated", "control", "overlap", "target"]
AMONG = {
    "all": "",
    "treated": " among the treated",
    "control": " among the controls",
    "overlap": " where the arms overlap",
    "target": " in the target",
}
CARRIED = (
    "The effect carries over: the covariates include everything that modifies it and differs "
    "between the study and the target.",
    "Every kind of row in the target could have been in the study.",
)
TO_TARGET = ", carried to the target by its odds against the study (Dahabreh and colleagues 2020)"
NO_TARGET_BOUNDS = "they are not known for an effect that is carried to a target"


class PopulationEffect(BuiltIn):
    """A subclass declares these as its own fields, and gives `_weighted`."""

    population: Population
    treated: object
    propensity_model: Any

    def _weighted(self, rows: Rows, counted: Array | float, tilt: Array | float) -> Score:
        """The effect in the rows `counted`, whose mean given the covariates is `tilt`."""
        raise NotImplementedError

    def _for_target(self) -> Estimand:
        if self.population not in ("all", "target"):
            raise DataError(f"Give target= or population={self.population!r}, but not both.")
        return replace(self, population="target")  # type: ignore[call-arg]

    def _family(self) -> Family | None:
        if not isinstance(self.treated, tuple):
            return None
        return Family("arm", {arm: replace(self, treated=arm) for arm in self.treated})  # type: ignore[call-arg]

    def _nuisances_with(self, outcome: Nuisance, **more: Nuisance) -> dict[str, Nuisance]:
        propensity = Propensity(
            "a", self.propensity_model, self.population, offers_overlap=self.population != "target"
        )
        if self.population == "target":
            more["study"] = Membership()
        if self.population != "all":
            more["first_estimate"] = self._ratio
        return {"outcome": outcome, "propensity": propensity, **more}

    def _in_population(self, rows: Rows, response: Array | float = 1.0) -> Score:
        """`response` is the probability that a row's outcome is seen."""
        if self.population == "all":
            score = self._weighted(rows, 1.0, 1.0)
        else:
            score = self._ratio.score("first_estimate", rows)
        bias_scale = None
        confounding = self._interpretation().confounding
        if confounding is not None:
            squares = residuals_of(score).values ** 2 / response
            bias_scale = confounding.bias_scale(rows, squares)
        reliability = Reliability(overlap=overlap_of(rows), bias_scale=bias_scale)
        return replace(score, reliability=reliability)

    def _tilted(self, rows: Rows, arm: Arm, counted: Array | float, tilt: Array | float) -> Arm:
        """Weight an arm of everyone's effect so that it stands for the population."""
        has_fitted_weights = "response" in rows.values or "study" in rows.values
        weights_are_known = rows.settled.get("propensity") and not has_fitted_weights
        expected = counted * arm.probability / np.maximum(tilt, NEGLIGIBLE)
        return replace(
            arm, weight=arm.weight * tilt, expected_member=None if weights_are_known else expected
        )

    def _terms(self, rows: Rows) -> tuple[Score, Score]:
        counted, tilt = population_terms(self.population, rows)
        return self._weighted(rows, counted, tilt), Score(counted)

    @property
    def _ratio(self) -> Ratio:
        return Ratio(self._terms, f"{self.population} rows")
