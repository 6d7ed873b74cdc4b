"""A treatment's effect under hidden confounding (section 4.1 of the paper)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fwlearn.core.rows import Role, Rows
from fwlearn.core.score import Reliability, Score
from fwlearn.core.wording import Wording
from fwlearn.estimands.base import (
    BuiltIn,
    arm_phrases,
    contrast,
    fitted_on_proxies,
    is_risk,
    worded,
)
from fwlearn.estimands.hooks import Interpretation
from fwlearn.learners.bridges.solvers import Bridge, KernelBridge
from fwlearn.nuisances.base import Nuisance
from fwlearn.nuisances.probabilities import Propensity, compared_arms
from fwlearn.nuisances.proximal import PROXY_PRODUCT, ArmBridges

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
class ProximalCATE(BuiltIn):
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

    def _score(self, rows: Rows) -> Score:
        # The treatment bridge is known at the arm received. In the other, 1 / propensity stands in.
        bridge = rows["treatment_bridge"]
        arms = [
            replace(arm, weight=np.where(arm.member, np.sign(arm.weight) * bridge, arm.weight))
            for arm in compared_arms(rows, "a", "outcome_bridge")
        ]
        if self.bridge._plain:  # its weights owe nothing to the propensity
            arms = [replace(arm, probability=arm.member) for arm in arms]
        score = Score.of(
            rows["outcome_bridge_1"] - rows["outcome_bridge_0"],
            rows["y"],
            *arms,
            target="difference",
        )
        score = replace(score, reliability=Reliability(strength=rows.values.get(PROXY_PRODUCT)))
        return score.with_arm_scores([arm.mean for arm in arms], [-arms[0].weight, arms[1].weight])

    def _interpretation(self) -> Interpretation:
        why = "it allows hidden confounding already, and rests on its proxies instead"
        return Interpretation(why_no_bounds=why)

    def _wording(self, rows: Rows) -> Wording:
        outcome, risk = rows.title(self.outcome), is_risk(rows)
        return Wording(
            f"effect of {contrast(rows)} on {outcome}, allowing for hidden confounding",
            f"Effect on {outcome}",
            worded(PROXIMAL, rows),
            reference=0.0,
            arms=arm_phrases(rows),
            measure=f"{'risk' if risk else 'mean'} of {outcome}",
            percent=risk,
            method="proximal outcome and treatment bridges (Cui and colleagues 2024)"
            + fitted_on_proxies(self.bridge),
        )
