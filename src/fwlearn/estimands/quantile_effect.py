"""The difference between the arms' conditional quantiles."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from fwlearn.core.rows import Role, Rows
from fwlearn.core.score import Score
from fwlearn.core.wording import Wording
from fwlearn.errors import DataError
from fwlearn.estimands.base import (
    UNCONFOUNDED,
    BuiltIn,
    Family,
    arm_phrases,
    as_several,
    contrast,
    worded,
)
from fwlearn.estimands.hooks import Interpretation
from fwlearn.nuisances.base import Nuisance
from fwlearn.nuisances.probabilities import Propensity, compared_arms
from fwlearn.nuisances.quantile import ABOVE, ConditionalQuantile

CONTINUOUS = ("{y} has values on both sides of this quantile, and close to it.",)


@dataclass(frozen=True, kw_only=True)
class QuantileEffect(BuiltIn):
    """The effect on a quantile of the outcome given the covariates, averaged at each `by`.

    `outcome_model` must predict that quantile. `density_model` is a regressor for the outcome's
    density there. With a list as `quantile`, `fw.fit` returns `Fits`.
    """

    treatment: str
    quantile: Any = 0.5
    treated: object = None
    control: object = None
    outcome_model: Any = None
    propensity_model: Any = None
    density_model: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        several = as_several("quantile", self.quantile)
        object.__setattr__(self, "quantile", several or self.quantile)
        for level in several or [self.quantile]:
            if not (isinstance(level, Real) and 0 < float(level) < 1):
                raise DataError(
                    f"quantile must lie strictly between 0 and 1 (0.5 is the median), not at "
                    f"{level!r}."
                )

    def _family(self) -> Family | None:
        if not isinstance(self.quantile, tuple):
            return None
        if self.outcome_model is not None and len(self.quantile) > 1:
            raise DataError("outcome_model predicts one quantile, so fit each with its own.")
        return Family("quantile", {level: replace(self, quantile=level) for level in self.quantile})

    def roles(self) -> dict[str, Role]:
        arm = Role(self.treatment, "binary", treated=self.treated, control=self.control)
        return {"y": Role(self.outcome), "a": arm}

    def nuisances(self) -> dict[str, Nuisance]:
        models = self.outcome_model, self.density_model
        return {
            "quantile": ConditionalQuantile("y", "a", self.quantile, *models),
            "propensity": Propensity("a", self.propensity_model),
        }

    def _score(self, rows: Rows) -> Score:
        # The residual is q - 1{Y <= Q}. The paper prints its opposite, against its own derivation.
        expected = np.full(len(rows), 1 - self.quantile)
        arms = [
            replace(arm, mean=expected, weight=arm.weight / rows[f"density_{k}"])
            for k, arm in enumerate(compared_arms(rows, "a", "quantile"))
        ]
        score = Score.of(
            rows["quantile_1"] - rows["quantile_0"], rows[ABOVE] * 1.0, *arms, target="other"
        )
        return score.with_arm_scores(
            [rows["quantile_0"], rows["quantile_1"]], [np.abs(arm.weight) for arm in arms]
        )

    def _interpretation(self) -> Interpretation:
        why = "the bounds are for means, and a quantile is not one"
        return Interpretation(why_no_bounds=why)

    def _wording(self, rows: Rows) -> Wording:
        which = "median" if self.quantile == 0.5 else f"{self.quantile:g} quantile"
        outcome = rows.title(self.outcome)
        return Wording(
            f"effect of {contrast(rows)} on the {which} of {outcome}",
            f"Effect on the {which} of {outcome}",
            worded(UNCONFOUNDED + CONTINUOUS, rows),
            reference=0.0,
            arms=arm_phrases(rows),
            measure=f"mean conditional {which} of {outcome}",
            method="the influence function of conditional quantiles (Kallus and Oprescu 2023)",
        )
