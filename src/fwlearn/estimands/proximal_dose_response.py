"""A dose-response curve under hidden confounding."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fwlearn.core.rows import Role, Rows
from fwlearn.core.score import Score
from fwlearn.core.wording import Wording
from fwlearn.estimands.base import BuiltIn, Guesses, fitted_on_proxies, worded
from fwlearn.estimands.dose_response import dose_score, dose_wording
from fwlearn.estimands.hooks import Interpretation
from fwlearn.estimands.proximal_cate import PROXIMAL, proxy_roles
from fwlearn.learners.bridges.solvers import Bridge, KernelBridge
from fwlearn.nuisances.base import Nuisance
from fwlearn.nuisances.proximal import PROXY_PART, DoseBridges


@dataclass(frozen=True, kw_only=True)
class ProximalDoseResponse(BuiltIn):
    """E[outcome had the treatment been a], with proxies for what confounds the dose unseen.

    `outcome_model` and `treatment_model` give the starting points of the two bridges.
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
        return {"bridges": DoseBridges(None, self.bridge, self.outcome_model, self.treatment_model)}

    def _score(self, rows: Rows) -> Score:
        grid = rows.settled["bridges"]
        fitted, weight = rows["outcome_bridge"], rows["treatment_bridge"]
        return dose_score(rows, grid, fitted, weight, rows[PROXY_PART])

    def _guesses(self, rows: Rows) -> Guesses:
        correction = (rows["treatment_bridge"] / rows["dose_weight"] - 1) * (
            rows["y"] - rows["outcome_bridge"]
        )
        weight = np.maximum(rows["dose_weight"], 1e-6)
        return Guesses({"weighted outcome": (rows["y"] + correction, weight)})

    def _interpretation(self) -> Interpretation:
        why = "it allows hidden confounding already, and rests on its proxies instead"
        return Interpretation(why_no_bounds=why)

    def _wording(self, rows: Rows) -> Wording:
        method = (
            "proximal bridges (Miao, Geng and Tchetgen Tchetgen 2018) in the dose-response score "
            f"of Kennedy and colleagues (2017){fitted_on_proxies(self.bridge)}"
        )
        return dose_wording(rows, worded(PROXIMAL, rows), method)
