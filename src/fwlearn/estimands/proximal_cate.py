"""A treatment's effect under hidden confounding (section 4.1 of the paper)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fwlearn.estimands.base import Estimand, Wording, contrast, worded
from fwlearn.nuisance.bridges import Bridge, KernelBridge
from fwlearn.nuisance.chances import Propensity
from fwlearn.nuisance.declared import Nuisance, own_arm
from fwlearn.nuisance.proximal import ArmBridges
from fwlearn.nuisance.rows import Role, Rows
from fwlearn.series.parts import Array

PROXIMAL = (
    "The covariates and some hidden confounders together are every common cause of {a} and {y}.",
    "The treatment proxies ({z}) are related to {y} and to the outcome proxies only through "
    "those confounders, the covariates and {a}.",
    "The outcome proxies ({w}) are not affected by {a}, and are related to it only through those "
    "confounders and the covariates.",
    "Both sets of proxies move with every hidden confounder.",
    "Overlap: every kind of row could have had each treatment that is compared.",
)


def proxy_roles(
    treatment_proxies: Sequence[str], outcome_proxies: Sequence[str]
) -> dict[str, Role]:
    return {
        "z": Role(treatment_proxies, "columns", argument="treatment_proxies"),
        "w": Role(outcome_proxies, "columns", argument="outcome_proxies"),
    }


@dataclass(frozen=True, kw_only=True)
class ProximalCATE(Estimand):
    """The effect of a binary treatment given `by`, with proxies for what confounds it unseen.

    `outcome_model` and `propensity_model` give the starting points of the two bridges.
    """

    treatment: str
    treatment_proxies: Sequence[str]
    outcome_proxies: Sequence[str]
    treated: object = None
    control: object = None
    bridge: Bridge = KernelBridge()
    outcome_model: Any = None
    propensity_model: Any = None

    def roles(self) -> dict[str, Role]:
        return {
            "y": Role(self.outcome),
            "a": Role(self.treatment, "binary", treated=self.treated, control=self.control),
            **proxy_roles(self.treatment_proxies, self.outcome_proxies),
        }

    def nuisances(self) -> dict[str, Nuisance]:
        return {
            "propensity": Propensity("a", self.propensity_model),
            "bridges": ArmBridges(self.bridge, self.outcome_model),
        }

    def pseudo_outcome(self, rows: Rows) -> Array:
        sign = np.select([rows["a"] == 1, rows["a"] == 0], [1, -1])
        residual = rows["y"] - own_arm(rows, "outcome_bridge", "a")
        effect = rows["outcome_bridge_1"] - rows["outcome_bridge_0"]
        return effect + sign * rows["treatment_bridge"] * residual

    def _wording(self, rows: Rows) -> Wording:
        return Wording(
            f"effect of {contrast(rows)} on {self.outcome}, allowing for hidden confounding",
            f"Effect on {self.outcome}",
            worded(PROXIMAL, rows),
            reference=0.0,
        )
