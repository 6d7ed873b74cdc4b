"""Estimate the mean outcome had everyone received each dose (Kennedy et al. 2017)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.rows import Role, Rows
from fwlearn.core.score import Arm, Score, Standardisation
from fwlearn.core.wording import Wording
from fwlearn.estimands.base import BuiltIn
from fwlearn.estimands.basis_targets import BasisTargets
from fwlearn.estimands.hooks import ApplicableAnalyses
from fwlearn.estimands.phrases import UNCONFOUNDED, worded
from fwlearn.estimands.tuning import TUNING
from fwlearn.nuisances.base import Nuisance
from fwlearn.nuisances.doses import AT_DOSES, DoseGrid, DoseRegression, DoseWeight


@dataclass(frozen=True, kw_only=True)
class DoseResponse(BuiltIn):
    """Estimate E[outcome had the treatment been a], for each dose a of a continuous treatment.

    outcome_model: A model of the outcome given the dose and the covariates.
    treatment_model: A regressor that predicts the dose's normal score (the dose, transformed to be
        standard normal) from the covariates. Its prediction is the centre of the conditional
        density.
    """

    treatment: str
    outcome_model: Any = None
    treatment_model: Any = None

    def roles(self) -> dict[str, Role]:
        return {"y": Role(self.outcome), "a": Role(self.treatment, "dose")}

    def nuisances(self) -> dict[str, Nuisance]:
        """List the models to fit.

        "outcome" predicts the outcome from the dose and the covariates. "dose_weight" is a weight
        inverse to the dose's density given the covariates, and is fitted with `treatment_model`.
        """
        # A simple, smooth density gives stable weights. The default outcome model is flexible
        # enough to remove the confounding that such a density misses. A user's model may not be.
        has_default_models = self.outcome_model is None and self.treatment_model is None
        return {
            "outcome": DoseRegression(model=self.outcome_model),
            "dose_weight": DoseWeight(self.treatment_model, smooth=has_default_models),
        }

    def _score(self, rows: Rows) -> Score:
        # The grid of doses was chosen by the outcome's model, once for all the folds.
        return dose_score(
            rows,
            grid=rows.fixed_choices["outcome"],
            fitted=rows["outcome"],
            weight=rows["dose_weight"],
        )

    def _basis_targets(self, rows: Rows) -> BasisTargets:
        """Give the target and weights of a regression whose predictions become the curve's basis.

        The regression is fitted only when there are many `by` columns. Its target is the outcome.
        Each row is weighted in inverse proportion to density(dose | covariates), which removes the
        measured confounding.
        """
        return dose_basis_targets(rows, rows["y"])

    def _applicable_analyses(self) -> ApplicableAnalyses:
        """Say that sensitivity bounds for hidden confounding do not apply, and give the reason."""
        why = "the bounds are for two arms, and a dose has a density in place of a chance"
        return ApplicableAnalyses(why_no_bounds=why)

    def _wording(self, rows: Rows) -> Wording:
        method = "a doubly robust score (Kennedy and colleagues 2017)"
        return dose_wording(rows, worded(UNCONFOUNDED, rows), method)


def dose_score(
    rows: Rows, grid: DoseGrid, fitted: Array, weight: Array, proxy_part: Array | None = None
) -> Score:
    """Build the doubly robust score of a dose-response curve.

    A row's score has two terms. The first is the average of all rows' predicted outcomes at the
    dose that this row received. The second is the row's weighted residual.

    rows: the data, and each row's predicted outcome at every dose of `grid`.
    grid: the G doses at which those predictions were made.
    fitted (n,): the fitted outcome at the dose that the row received.
    weight (n,): the weight that makes the rows at one dose representative of all rows.
    proxy_part (n, G): in a proximal analysis, the part of the predictions that is due to the
        proxies of the hidden confounder.
    """
    plug_in = Standardisation(
        grid=grid,
        values=rows[AT_DOSES],
        dose=rows["a"],
        weight=weight,
        modifiers=rows.x[:, rows.modifiers],
        proxy_part=proxy_part,
    )
    # The second-order correction needs the derivative of a row's score with respect to the row's
    # fitted outcome. It computes that derivative as weight * (balance_target - indicator). Here the
    # derivative is -weight, from the weighted residual, so `balance_target` is 0.
    balance_target: Array | None = np.zeros(len(rows))
    if proxy_part is not None:
        # None turns the correction off. It does not apply to a proximal analysis.
        balance_target = None
    # A dose has no separate arms, so every row belongs to a single arm, with probability 1.
    ones = np.ones(len(rows))
    arm = Arm(
        label=f"any {rows.name('a')}",
        indicator=ones,
        mean=fitted,
        probability=ones,
        weight=weight,
        balance_target=balance_target,
    )
    return Score.of(plug_in, rows["y"], arm, estimand_kind="mean")


def dose_basis_targets(rows: Rows, outcome: Array) -> BasisTargets:
    """Pair `outcome`, unchanged, with the weights for a regression on the dose and `by`.

    With many `by` columns, that regression's predictions become the basis of the dose curve. Each
    row is weighted in inverse proportion to density(dose | covariates), which removes the measured
    confounding. Very small weights are raised to a lower bound.
    """
    weight = np.maximum(rows["dose_weight"], TUNING.least_dose_weight)
    return BasisTargets({"weighted outcome": (outcome, weight)})


def dose_wording(rows: Rows, assumptions: tuple[str, ...], method: str) -> Wording:
    """Build the title, axis label and other words that results use for a dose-response curve."""
    outcome = rows.title(rows.name("y"))
    dose = rows.title(rows.name("a"))
    return Wording(
        quantity=f"mean of {outcome} had everyone received the same {dose}",
        axis=f"Mean of {outcome}",
        assumptions=assumptions,
        average="Average over the doses received",
        method=method,
    )
