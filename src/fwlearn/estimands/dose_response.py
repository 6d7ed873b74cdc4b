"""The mean outcome had everyone received each dose (Kennedy et al. 2017)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.rows import Role, Rows
from fwlearn.core.score import Arm, Score, Standardisation
from fwlearn.core.wording import Wording
from fwlearn.estimands.base import UNCONFOUNDED, BuiltIn, Guesses, worded
from fwlearn.estimands.hooks import Interpretation
from fwlearn.nuisances.base import Nuisance
from fwlearn.nuisances.doses import AT_DOSES, DoseGrid, DoseRegression, DoseWeight


@dataclass(frozen=True, kw_only=True)
class DoseResponse(BuiltIn):
    """E[outcome had the treatment been a], for a continuous treatment.

    `treatment_model` is a regressor for the dose's normal score, the centre of its density.
    """

    treatment: str
    outcome_model: Any = None
    treatment_model: Any = None

    def roles(self) -> dict[str, Role]:
        return {"y": Role(self.outcome), "a": Role(self.treatment, "dose")}

    def nuisances(self) -> dict[str, Nuisance]:
        by_default = self.outcome_model is None and self.treatment_model is None
        return {
            "outcome": DoseRegression(model=self.outcome_model),
            "dose_weight": DoseWeight(self.treatment_model, smooth=by_default),
        }

    def _score(self, rows: Rows) -> Score:
        return dose_score(rows, rows.settled["outcome"], rows["outcome"], rows["dose_weight"])

    def _guesses(self, rows: Rows) -> Guesses:
        return Guesses({"weighted outcome": (rows["y"], np.maximum(rows["dose_weight"], 1e-6))})

    def _interpretation(self) -> Interpretation:
        why = "the bounds are for two arms, and a dose has a density in place of a chance"
        return Interpretation(why_no_bounds=why)

    def _wording(self, rows: Rows) -> Wording:
        return dose_wording(
            rows, worded(UNCONFOUNDED, rows), "a doubly robust score (Kennedy and colleagues 2017)"
        )


def dose_score(
    rows: Rows, grid: DoseGrid, fitted: Array, weight: Array, proxy_part: Array | None = None
) -> Score:
    """Everyone's mean fitted outcome at this row's dose, plus its own weighted residual."""
    modifiers = rows.x[:, rows.modifiers]
    everyone = Standardisation(grid, rows[AT_DOSES], rows["a"], weight, modifiers, proxy_part)
    ones = np.ones(len(rows))
    # The plug-in value is a mean over other rows, so it does not move with this row's own mean.
    expected_member = np.zeros(len(rows)) if proxy_part is None else None
    arm = Arm(
        label=f"any {rows.name('a')}",
        member=ones,
        mean=fitted,
        probability=ones,
        weight=weight,
        expected_member=expected_member,
    )
    return Score.of(everyone, rows["y"], arm, target="mean")


def dose_wording(rows: Rows, assumptions: tuple[str, ...], method: str) -> Wording:
    outcome, dose = (rows.title(rows.name(key)) for key in "ya")
    return Wording(
        f"mean of {outcome} had everyone received the same {dose}",
        f"Mean of {outcome}",
        assumptions,
        average="Average over the doses received",
        method=method,
    )
