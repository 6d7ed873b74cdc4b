"""A mean with outcomes missing at random (section 3 of the paper)."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fwlearn.core.rows import Role, Rows, observed
from fwlearn.core.score import Arm, Score
from fwlearn.core.wording import Wording
from fwlearn.estimands.base import BuiltIn, worded
from fwlearn.nuisances.base import Nuisance
from fwlearn.nuisances.confounding import Confounding
from fwlearn.nuisances.means import Regression
from fwlearn.nuisances.probabilities import Response

AT_RANDOM = (
    "Missing at random: among rows alike in the covariates, whether {y} is seen does not depend "
    "on its value.",
    "Every kind of row has some chance that {y} is seen.",
)


@dataclass(frozen=True, kw_only=True)
class MissingAtRandom(BuiltIn):
    """E[outcome | by], where a missing value in the outcome is non-response that the covariates
    explain.

    `propensity_model` models the probability that the outcome is observed.
    """

    outcome_model: Any = None
    propensity_model: Any = None

    def roles(self) -> dict[str, Role]:
        return {"y": Role(self.outcome, gaps=True)}

    def nuisances(self) -> dict[str, Nuisance]:
        label = f"{self.outcome} observed"
        return {
            "outcome": Regression("y", model=self.outcome_model),
            "propensity": Response(observed, model=self.propensity_model, label=label),
        }

    def _score(self, rows: Rows) -> Score:
        mean, probability = rows["outcome"], rows["propensity"]
        responders = Arm(
            f"{self.outcome} observed", observed(rows), mean, probability, 1 / probability
        )
        score = Score.of(mean, rows["y"], responders, target="mean")
        squares = np.asarray(score.residual) ** 2
        return replace(score, bias_scale=self._confounding().bias_scale(rows, squares))

    def _confounding(self) -> Confounding:
        return Confounding(None)

    def _wording(self, rows: Rows) -> Wording:
        outcome = rows.title(self.outcome)
        quantity = f"mean of {outcome}, missing values included"
        return Wording(
            quantity,
            f"Mean of {outcome}",
            worded(AT_RANDOM, rows),
            method="augmented inverse probability weighting (Robins, Rotnitzky and Zhao 1994)",
        )
