"""A mean with outcomes missing at random (section 3 of the paper)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fwlearn.errors import AssumptionWarning
from fwlearn.estimands.base import Estimand, Wording, worded
from fwlearn.nuisance.chances import Probability
from fwlearn.nuisance.declared import Nuisance, Regression
from fwlearn.nuisance.findings import Findings
from fwlearn.nuisance.rows import Role, Rows
from fwlearn.nuisance.shadow import observed
from fwlearn.series.parts import Array

AT_RANDOM = (
    "Missing at random: among rows alike in the covariates, whether {y} is seen does not depend "
    "on its value.",
    "Every kind of row has some chance that {y} is seen.",
)


@dataclass(frozen=True, kw_only=True)
class MissingAtRandom(Estimand):
    """E[outcome | by], where a gap in the outcome is non-response that the covariates explain.

    `propensity_model` models the chance that the outcome is observed.
    """

    outcome_model: Any = None
    propensity_model: Any = None

    def roles(self) -> dict[str, Role]:
        return {"y": Role(self.outcome, gaps=True)}

    def nuisances(self) -> dict[str, Nuisance]:
        label = f"{self.outcome} observed"
        return {
            "outcome": Regression("y", model=self.outcome_model),
            "propensity": Probability(observed, model=self.propensity_model, label=label),
        }

    def pseudo_outcome(self, rows: Rows) -> Array:
        residual = np.where(observed(rows), rows["y"] - rows["outcome"], 0)
        return rows["outcome"] + residual / rows["propensity"]

    def _assess(self, rows: Rows, findings: Findings) -> None:
        if observed(rows).all():
            findings.warn(
                AssumptionWarning,
                f"{self.outcome!r} has no gaps in {len(rows):,} rows, so nothing is missing and "
                "this is a plain mean. If a code such as -99 marks non-response, make it a gap.",
            )

    def _wording(self, rows: Rows) -> Wording:
        quantity = f"mean of {self.outcome}, missing values included"
        return Wording(quantity, f"Mean of {self.outcome}", worded(AT_RANDOM, rows))
