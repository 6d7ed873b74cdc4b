"""Estimate a dose-response curve under hidden confounding.

It uses proxies of the confounders. The outcome bridge, a function of the outcome proxies, stands in
for the outcome's regression. The treatment bridge, a function of the treatment proxies, stands in
for the inverse density of the dose.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from fwlearn.core.rows import Role, Rows
from fwlearn.core.score import Score
from fwlearn.core.wording import Wording
from fwlearn.estimands.base import BuiltIn
from fwlearn.estimands.basis_targets import BasisTargets
from fwlearn.estimands.dose_response import dose_basis_targets, dose_score, dose_wording
from fwlearn.estimands.hooks import ApplicableAnalyses
from fwlearn.estimands.phrases import fitted_on_proxies, proxy_sentence, worded
from fwlearn.estimands.proximal_cate import PROXIMAL, proxy_roles
from fwlearn.learners.bridges.solvers import Bridge, KernelBridge
from fwlearn.nuisances.base import Nuisance
from fwlearn.nuisances.proximal import PROXY_PART, DoseBridges


@dataclass(frozen=True, kw_only=True)
class ProximalDoseResponse(BuiltIn):
    """Estimate E[outcome had the treatment been a], with proxies for a dose's hidden confounders.

    The two bridges are functions of the proxies. The outcome bridge takes the place of the
    outcome's regression, and the treatment bridge that of the inverse-density weight.

    outcome_model: A model of the outcome given the dose and the covariates. The outcome bridge
        starts from its predictions, and corrects them by using the proxies.
    treatment_model: A model of the dose given the covariates. The treatment bridge starts from the
        inverse-density weights that it implies, and corrects them likewise.
    """

    treatment: str
    treatment_proxies: Sequence[str]
    outcome_proxies: Sequence[str]
    bridge: Bridge = KernelBridge()
    outcome_model: Any = None
    treatment_model: Any = None

    def roles(self) -> dict[str, Role]:
        proxies = proxy_roles(self.treatment_proxies, self.outcome_proxies)
        return {"y": Role(self.outcome), "a": Role(self.treatment, "dose"), **proxies}

    def nuisances(self) -> dict[str, Nuisance]:
        # The None is the grid of doses, which is chosen later from the data.
        return {"bridges": DoseBridges(None, self.bridge, self.outcome_model, self.treatment_model)}

    def _score(self, rows: Rows) -> Score:
        """Compute the dose-response score, with the bridges as fitted outcome and weight."""
        return dose_score(
            rows,
            # This is the grid of doses, which was chosen once for all the folds.
            grid=rows.fixed_choices["bridges"],
            fitted=rows["outcome_bridge"],
            weight=rows["treatment_bridge"],
            proxy_part=rows[PROXY_PART],
        )

    def _basis_targets(self, rows: Rows) -> BasisTargets:
        """Build a rough estimate of the curve, from which a basis for many modifiers is learned.

        The basis comes from a regression that is weighted by `dose_weight`, the inverse density of
        the dose. That removes only the measured confounding. So the outcome is adjusted until

            dose_weight * adjusted = dose_weight * outcome_bridge + treatment_bridge * residual.

        The right side has the form of the proximal doubly robust score, which removes the hidden
        confounding too.
        """
        excess_weight = rows["treatment_bridge"] / rows["dose_weight"] - 1
        residual = rows["y"] - rows["outcome_bridge"]
        adjusted = rows["y"] + excess_weight * residual
        return dose_basis_targets(rows, adjusted)

    def _applicable_analyses(self) -> ApplicableAnalyses:
        """Record that sensitivity bounds do not apply, with the reason to give the user."""
        why = "it allows hidden confounding already, and rests on its proxies instead"
        return ApplicableAnalyses(why_no_bounds=why)

    def _wording(self, rows: Rows) -> Wording:
        """Supply the title, axis label, assumptions and methods text that the results show."""
        method = (
            "proximal bridges (Miao, Geng and Tchetgen Tchetgen 2018) in the dose-response score "
            f"of Kennedy and colleagues (2017){fitted_on_proxies(self.bridge)}"
        )
        proxies = proxy_sentence(rows, self.treatment_proxies, self.outcome_proxies)
        return replace(dose_wording(rows, worded(PROXIMAL, rows), method), details=(proxies,))
