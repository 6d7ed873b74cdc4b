"""The difference between the arms' conditional quantiles."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from fwlearn.errors import DataError
from fwlearn.estimands.base import UNCONFOUNDED, Estimand, Wording, contrast, worded
from fwlearn.nuisance.chances import Propensity, signed_weight
from fwlearn.nuisance.declared import Nuisance, own_arm
from fwlearn.nuisance.quantile import ConditionalQuantile
from fwlearn.nuisance.rows import Role, Rows
from fwlearn.series.parts import Array

CONTINUOUS = ("{y} is continuous, without ties, around this quantile.",)


@dataclass(frozen=True, kw_only=True)
class QuantileEffect(Estimand):
    """The effect on a quantile of the outcome given the covariates, averaged at each `by`.

    `outcome_model` must predict that quantile. `density_model` is a regressor for the outcome's
    density there.
    """

    treatment: str
    quantile: float = 0.5
    treated: object = None
    control: object = None
    outcome_model: Any = None
    propensity_model: Any = None
    density_model: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (isinstance(self.quantile, Real) and 0 < self.quantile < 1):
            raise DataError(
                f"quantile must lie strictly between 0 and 1 (0.5 is the median), not at "
                f"{self.quantile!r}."
            )

    def roles(self) -> dict[str, Role]:
        arm = Role(self.treatment, "binary", treated=self.treated, control=self.control)
        return {"y": Role(self.outcome), "a": arm}

    def nuisances(self) -> dict[str, Nuisance]:
        models = self.outcome_model, self.density_model
        return {
            "quantile": ConditionalQuantile("y", "a", self.quantile, *models),
            "propensity": Propensity("a", self.propensity_model),
        }

    def pseudo_outcome(self, rows: Rows) -> Array:
        # The paper prints this correction with the opposite sign, against its own derivation.
        below = rows["y"] <= own_arm(rows, "quantile", "a")
        step = (self.quantile - below) / own_arm(rows, "density", "a")
        return (
            rows["quantile_1"] - rows["quantile_0"] + signed_weight(rows, "propensity", "a") * step
        )

    def _check(self, rows: Rows) -> None:
        distinct = len(np.unique(rows["y"]))
        if distinct <= 2:
            raise DataError(
                f"{self.outcome!r} takes only {distinct} value(s), so it is all ties and has no "
                "density at any quantile. Use CATE."
            )

    def _wording(self, rows: Rows) -> Wording:
        which = "median" if self.quantile == 0.5 else f"{self.quantile:g} quantile"
        return Wording(
            f"effect of {contrast(rows)} on the {which} of {self.outcome}",
            f"Effect on the {which} of {self.outcome}",
            worded(UNCONFOUNDED + CONTINUOUS, rows),
            reference=0.0,
        )
