"""The mean outcome had everyone received each dose (Kennedy et al. 2017)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fwlearn.estimands.base import UNCONFOUNDED, Estimand, Guesses, Wording, worded
from fwlearn.nuisance.declared import Nuisance
from fwlearn.nuisance.doses import DoseRegression, DoseWeight
from fwlearn.nuisance.rows import Role, Rows
from fwlearn.series.parts import Array


@dataclass(frozen=True, kw_only=True)
class DoseResponse(Estimand):
    """E[outcome had the treatment been a], for a continuous treatment.

    `treatment_model` is a regressor for the dose's normal score, the centre of its density.
    """

    treatment: str
    outcome_model: Any = None
    treatment_model: Any = None

    def roles(self) -> dict[str, Role]:
        return {"y": Role(self.outcome), "a": Role(self.treatment, "dose")}

    def nuisances(self) -> dict[str, Nuisance]:
        return {
            "outcome": DoseRegression(model=self.outcome_model),
            "dose_weight": DoseWeight(self.treatment_model),
        }

    def pseudo_outcome(self, rows: Rows) -> Array:
        """The engine adds the outcome model's average over the covariates at this row's dose."""
        return rows["dose_weight"] * (rows["y"] - rows["outcome"])

    def _guesses(self, rows: Rows) -> Guesses:
        return {"weighted outcome": (rows["y"], np.maximum(rows["dose_weight"], 1e-6))}

    def _wording(self, rows: Rows) -> Wording:
        return dose_wording(rows, worded(UNCONFOUNDED, rows))


def dose_wording(rows: Rows, assumptions: tuple[str, ...]) -> Wording:
    return Wording(
        f"mean of {rows.name('y')} had everyone received the same {rows.name('a')}",
        f"Mean of {rows.name('y')}",
        assumptions,
        average="Average over the doses received",
    )
