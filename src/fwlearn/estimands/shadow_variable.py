"""Estimate a mean with outcomes missing not at random, from a shadow variable.

A shadow variable is a fully observed stand-in for the outcome. It must be related to the outcome,
but unrelated to whether the outcome is missing once the outcome and the covariates are known.

Missing outcomes are imputed by the *outcome bridge*. This is a function h of the shadow variable
and the covariates. It is fitted so that, among the responders, E[h | outcome, covariates] equals
the outcome.

The method is in the supplement of the paper that this library implements.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fwlearn.core.rows import Role, Rows, observed
from fwlearn.core.score import Arm, Score
from fwlearn.core.text import listed
from fwlearn.core.wording import Wording
from fwlearn.estimands.base import BuiltIn
from fwlearn.estimands.hooks import ApplicableAnalyses
from fwlearn.estimands.phrases import fitted_on_proxies, worded
from fwlearn.learners.bridges.solvers import Bridge, KernelBridge
from fwlearn.nuisances.base import Nuisance
from fwlearn.nuisances.crude import CompleteCaseMean
from fwlearn.nuisances.probabilities import Probability
from fwlearn.nuisances.shadow import ShadowBridges

ASSUMPTIONS = (
    "Once {y} and the covariates are known, {w} says nothing more about whether {y} is seen.",
    "{w} moves with {y} among rows alike in the covariates, richly enough to stand in for it.",
    "Every kind of row, at every value of {y}, has some chance that {y} is seen.",
)


@dataclass(frozen=True, kw_only=True)
class ShadowVariable(BuiltIn):
    """Estimate E[outcome | by], where non-response may depend on the unseen outcome itself.

    shadow: The names of one or more fully observed stand-ins for the outcome. They must be related
        to it, but say nothing about who responds once the outcome and the covariates are known.
    bridge: The solver that fits the outcome bridge and the responders' weights.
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

    def _score(self, rows: Rows) -> Score:
        """Compute each row's pseudo-outcome for the mean, with outcomes missing not at random.

        It is the outcome bridge, which imputes the outcome from the shadow variable and the
        covariates, plus a weighted residual if the outcome was observed.
        """
        outcome_bridge = rows["outcome_bridge"]
        probability = rows["response"]
        is_observed = observed(rows)
        # Only responders' weights enter the score, but the noise model needs a weight for every
        # row. The true weight depends on the outcome, so non-responders get an approximation: the
        # inverse probability of response given the covariates alone.
        weight = np.where(is_observed, rows["response_weight"], 1 / probability)
        # The noise model takes a row's expected squared weight to be probability * weight**2.
        probability_for_noise = probability
        # `self.bridge` is the solver that fitted the outcome bridge and the responders' weights.
        if self.bridge._is_linear:
            # This solver is two-stage least squares. The noise model then uses each row's actual
            # squared weight, is_observed * weight**2, in place of the expected one.
            probability_for_noise = is_observed
        responders = Arm(
            label=f"{self.outcome} observed",
            indicator=is_observed,
            mean=outcome_bridge,
            probability=probability_for_noise,
            weight=weight,
        )
        return Score.of(outcome_bridge, rows["y"], responders, estimand_kind="mean")

    def _applicable_analyses(self) -> ApplicableAnalyses:
        """Say which further analyses apply after the fit.

        One applies: the unadjusted mean of the observed outcomes, which is shown beside the answer.
        Sensitivity bounds do not apply, because non-response may already depend on the outcome.
        """
        why = "it lets non-response depend on the outcome, and rests on its shadow instead"
        return ApplicableAnalyses(why_no_bounds=why, crude=CompleteCaseMean())

    def _wording(self, rows: Rows) -> Wording:
        """Supply the title, axis label, assumptions and methods text that the results show."""
        outcome = rows.title(self.outcome)
        shadows = listed([rows.title(name) for name in self.shadow])
        quantity = f"mean of {outcome}, with values missing not at random"
        how_bridges_were_fitted = fitted_on_proxies(self.bridge)
        return Wording(
            quantity=quantity,
            axis=f"Mean of {outcome}",
            assumptions=worded(ASSUMPTIONS, rows),
            method="bridge functions of a shadow variable (Li, Miao and Tchetgen Tchetgen 2023)"
            + how_bridges_were_fitted,
            details=(
                f"As shadow variables we used {shadows}, "
                "assumed to say nothing of who responds once the outcome and covariates are known.",
            ),
        )
