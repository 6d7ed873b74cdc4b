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
        """Compute each row's doubly robust pseudo-outcome for the dose-response curve.

        The outcome bridge serves as the fitted outcome. The treatment bridge serves as the weight
        on the residual.
        """
        # The nuisance named "bridges" chose one grid of doses for all the folds.
        dose_grid = rows.fixed_choices["bridges"]
        return dose_score(
            rows,
            grid=dose_grid,
            fitted=rows["outcome_bridge"],
            weight=rows["treatment_bridge"],
            # This array has the shape (rows, grid doses). It is the part of the outcome bridge that
            # is due to the proxies. `fitted` already includes that part, at the row's actual dose.
            proxy_part=rows[PROXY_PART],
        )

    def _basis_targets(self, rows: Rows) -> BasisTargets:
        """Give the regression target for learning a basis, when there are many `by` columns.

        The regression is weighted by `dose_weight`, the inverse density of the dose. Those weights
        remove only the measured confounding. To remove the hidden confounding too, the target is

            outcome_bridge + (treatment_bridge / dose_weight) * (y - outcome_bridge).

        In the regression, each residual y - outcome_bridge then has the treatment bridge as its
        weight, as it does in the score.
        """
        # This is the formula above, with outcome_bridge written as y - residual.
        excess_weight = rows["treatment_bridge"] / rows["dose_weight"] - 1
        residual = rows["y"] - rows["outcome_bridge"]
        target = rows["y"] + excess_weight * residual
        return dose_basis_targets(rows, target)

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
