"""A mean with outcomes missing not at random (the paper's supplement, on shadow variables)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fwlearn.errors import DataError
from fwlearn.estimands.base import Estimand, Wording, worded
from fwlearn.nuisance.bridges import Bridge, KernelBridge
from fwlearn.nuisance.chances import Probability
from fwlearn.nuisance.declared import Nuisance
from fwlearn.nuisance.rows import Role, Rows
from fwlearn.nuisance.shadow import ShadowBridges, observed
from fwlearn.series.parts import Array

ASSUMPTIONS = (
    "Once {y} and the covariates are known, {w} says nothing more about whether {y} is seen.",
    "{w} moves with {y} among rows alike in the covariates, richly enough to stand in for it.",
    "Every kind of row, at every value of {y}, has some chance that {y} is seen.",
)


@dataclass(frozen=True, kw_only=True)
class ShadowVariable(Estimand):
    """E[outcome | by], where non-response may depend on the unseen outcome itself.

    `shadow` names one or more fully observed stand-ins for the outcome.
    """

    shadow: str | Sequence[str]
    bridge: Bridge = KernelBridge()

    def roles(self) -> dict[str, Role]:
        return {
            "y": Role(self.outcome, gaps=True),
            "w": Role(self.shadow, "columns", argument="shadow"),
        }

    def nuisances(self) -> dict[str, Nuisance]:
        return {
            "response": Probability(observed, label=f"{self.outcome} observed"),
            "bridges": ShadowBridges(self.bridge),
        }

    def pseudo_outcome(self, rows: Rows) -> Array:
        eta = rows["outcome_bridge"]
        return eta + np.where(observed(rows), rows["response_weight"] * (rows["y"] - eta), 0)

    def _check(self, rows: Rows) -> None:
        if observed(rows).all():
            raise DataError(
                f"{self.outcome!r} has no gaps in {len(rows):,} rows: nothing is missing, so there "
                "is no non-response to correct. Use Mean, or turn a missing-value code into gaps."
            )

    def _wording(self, rows: Rows) -> Wording:
        quantity = f"mean of {self.outcome}, with values missing not at random"
        return Wording(quantity, f"Mean of {self.outcome}", worded(ASSUMPTIONS, rows))
