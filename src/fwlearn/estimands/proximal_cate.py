"""Estimate a treatment's effect under hidden confounding, from proxies of the confounders.

The outcome bridge, a function of the outcome proxies, stands in for the outcome's regression. The
treatment bridge, a function of the treatment proxies, stands in for the inverse propensity. The
method is in section 4.1 of the paper that this library implements.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fwlearn.core.arm_words import arm_phrases, contrast
from fwlearn.core.rows import Role, Rows
from fwlearn.core.score import Reliability, Score
from fwlearn.core.wording import Wording
from fwlearn.estimands.base import BuiltIn
from fwlearn.estimands.hooks import ApplicableAnalyses
from fwlearn.estimands.phrases import OVERLAP, fitted_on_proxies, is_risk, proxy_sentence, worded
from fwlearn.learners.bridges.solvers import Bridge, KernelBridge
from fwlearn.nuisances.arm_weights import compared_arms
from fwlearn.nuisances.base import Nuisance
from fwlearn.nuisances.crude import CrudeMeans
from fwlearn.nuisances.propensity import Propensity
from fwlearn.nuisances.proximal import PROXY_PRODUCT, ArmBridges

PROXIMAL = (
    "The covariates and some hidden confounders together are every common cause of {a} and {y}.",
    "The treatment proxies ({z}) are related to {y} and to the outcome proxies only through "
    "those confounders, the covariates and {a}.",
    "The outcome proxies ({w}) are not affected by {a}, and are related to it only through those "
    "confounders and the covariates.",
    "Both sets of proxies move with every hidden confounder.",
    OVERLAP,
)


def proxy_roles(
    treatment_proxies: Sequence[str], outcome_proxies: Sequence[str]
) -> dict[str, Role]:
    """Return the roles of the treatment proxies, "z", and of the outcome proxies, "w"."""
    return {
        "z": Role(treatment_proxies, "columns", argument="treatment_proxies"),
        "w": Role(outcome_proxies, "columns", argument="outcome_proxies"),
    }


@dataclass(frozen=True, kw_only=True)
class ProximalCATE(BuiltIn):
    """Estimate the effect of a binary treatment given `by`, with proxies for hidden confounders.

    The two bridges are functions of the proxies. The outcome bridge takes the place of the
    outcome's regression, and the treatment bridge that of the inverse-probability weight.

    outcome_model: A model of the outcome given the treatment and the covariates. The outcome bridge
        starts from its predictions, and corrects them by using the proxies.
    propensity_model: A model of the treatment given the covariates. The treatment bridge starts
        from the inverse of this propensity, and corrects it likewise.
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
        """Compute the proximal doubly robust score of the treatment's effect.

        It has the form of the usual doubly robust score. The outcome bridge takes the place of the
        outcome regression, and the treatment bridge takes the place of the inverse propensity.
        """
        # The noise model needs each row's weight in both arms. In the arm that the row received,
        # the weight is the treatment bridge. In the other arm it stays the inverse propensity.
        treatment_bridge = rows["treatment_bridge"]
        arms = []
        for arm in compared_arms(rows, "a", "outcome_bridge"):
            sign = np.sign(arm.weight)  # It is -1 for the control arm, which is subtracted.
            weight = np.where(arm.indicator, sign * treatment_bridge, arm.weight)
            arms.append(replace(arm, weight=weight))
        if self.bridge._is_linear:
            # The bridges were solved by two-stage least squares, which uses no propensity. The
            # noise model averages a row's squared weights by `probability`. Setting that to the
            # 0/1 indicator makes it use only the weight that the row actually got.
            arms = [replace(arm, probability=arm.indicator) for arm in arms]
        effect = rows["outcome_bridge_1"] - rows["outcome_bridge_0"]
        score = Score.of(effect, rows["y"], *arms, estimand_kind="difference")
        # With one proxy of each kind, the estimate divides by the proxies' partial covariance, as
        # an instrumental estimate divides by its first stage. The interval is widened if that
        # covariance is near 0. It is the mean of `proxy_product`, which is None with more proxies.
        proxy_product = rows.values.get(PROXY_PRODUCT)
        score = replace(score, reliability=Reliability(divisor=proxy_product))
        # Each arm also gets a score for its mean alone. The control arm's weight is negative in the
        # difference, so its sign is reversed here.
        control, treated = arms
        return score.with_arm_scores(
            plug_ins=[control.mean, treated.mean], weights=[-control.weight, treated.weight]
        )

    def _applicable_analyses(self) -> ApplicableAnalyses:
        """Say which further analyses apply after the fit.

        One applies: the unadjusted difference of the arms' means, which is shown beside the answer.
        Sensitivity bounds do not apply, because the estimand already allows for hidden confounding.
        """
        why = "it allows hidden confounding already, and rests on its proxies instead"
        return ApplicableAnalyses(why_no_bounds=why, crude=CrudeMeans())

    def _wording(self, rows: Rows) -> Wording:
        """Supply the title, axis label, assumptions and methods text that the results show."""
        outcome = rows.title(self.outcome)
        is_binary = is_risk(rows)
        measure = "risk" if is_binary else "mean"
        return Wording(
            quantity=f"effect of {contrast(rows)} on {outcome}, allowing for hidden confounding",
            axis=f"Effect on {outcome}",
            assumptions=worded(PROXIMAL, rows),
            null_value=0.0,
            arms=arm_phrases(rows),
            measure=f"{measure} of {outcome}",
            percent=is_binary,
            method="proximal outcome and treatment bridges (Cui and colleagues 2024)"
            + fitted_on_proxies(self.bridge),
            details=(proxy_sentence(rows, self.treatment_proxies, self.outcome_proxies),),
        )
