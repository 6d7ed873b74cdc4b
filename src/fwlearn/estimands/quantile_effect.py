"""Estimate the difference between two arms' conditional quantiles."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from fwlearn.core.arm_words import arm_phrases, contrast
from fwlearn.core.rows import Role, Rows
from fwlearn.core.score import Score
from fwlearn.core.wording import Wording
from fwlearn.errors import DataError
from fwlearn.estimands.arguments import as_several
from fwlearn.estimands.base import BuiltIn, EstimandFamily
from fwlearn.estimands.hooks import ApplicableAnalyses
from fwlearn.estimands.phrases import UNCONFOUNDED, worded
from fwlearn.nuisances.arm_weights import compared_arms
from fwlearn.nuisances.base import Nuisance
from fwlearn.nuisances.propensity import Propensity
from fwlearn.nuisances.quantile import ABOVE_QUANTILE, ConditionalQuantile

CONTINUOUS = ("{y} has values on both sides of this quantile, and close to it.",)


@dataclass(frozen=True, kw_only=True)
class QuantileEffect(BuiltIn):
    """Estimate the effect of a treatment on a quantile of the outcome, such as its median.

    The quantile is conditional on the covariates. The difference between the two arms' conditional
    quantiles is then averaged over the rows at each value of `by`.

    quantile: Which quantile, between 0 and 1, such as 0.5 for the median. With a list, `fw.fit`
        returns `Fits`.
    outcome_model: A model that must predict that quantile.
    density_model: A regressor for the outcome's density at that quantile.
    """

    treatment: str
    quantile: Any = 0.5
    treated: object = None
    control: object = None
    outcome_model: Any = None
    propensity_model: Any = None
    density_model: Any = None

    def __post_init__(self) -> None:
        """Check that each quantile lies between 0 and 1, and store a list of them as a tuple."""
        super().__post_init__()
        quantiles = as_several("quantile", self.quantile)
        object.__setattr__(self, "quantile", quantiles or self.quantile)
        for quantile in quantiles or [self.quantile]:
            if not (isinstance(quantile, Real) and 0 < float(quantile) < 1):
                raise DataError(
                    f"quantile must lie strictly between 0 and 1 (0.5 is the median), not at "
                    f"{quantile!r}."
                )

    def _family(self) -> EstimandFamily | None:
        """Make one estimand for each quantile if several are listed, or else return None."""
        if not isinstance(self.quantile, tuple):
            return None
        if self.outcome_model is not None and len(self.quantile) > 1:
            raise DataError("outcome_model predicts one quantile, so fit each with its own.")
        return EstimandFamily(
            "quantile", {quantile: replace(self, quantile=quantile) for quantile in self.quantile}
        )

    def roles(self) -> dict[str, Role]:
        arm = Role(self.treatment, "binary", treated=self.treated, control=self.control)
        return {"y": Role(self.outcome), "a": arm}

    def nuisances(self) -> dict[str, Nuisance]:
        return {
            "quantile": ConditionalQuantile(
                target="y",
                arm="a",
                level=self.quantile,
                model=self.outcome_model,
                density_model=self.density_model,
            ),
            "propensity": Propensity("a", self.propensity_model),
        }

    def _score(self, rows: Rows) -> Score:
        """Return the difference of the fitted quantiles, plus each row's weighted residual.

        With q = `self.quantile` and Q the fitted q-quantile, the residual is q - 1{Y <= Q}. It is
        divided by the outcome's density at Q, which puts it on the outcome's scale.

        The paper that this library implements prints the residual with the opposite sign. The sign
        here is the one that follows from the paper's own derivation.
        """
        # The residual q - 1{Y <= Q} is the same as 1{Y > Q} less its expected value, 1 - q.
        is_above = rows[ABOVE_QUANTILE] * 1.0
        expected_above = np.full(len(rows), 1 - self.quantile)
        # Each arm's weight starts as 1 / its propensity, with a minus sign for the control arm.
        control_and_treated = compared_arms(rows, role="a", means="quantile")
        # `is_above` plays the part of the outcome, so `expected_above` replaces each arm's mean.
        arms = [
            replace(arm, mean=expected_above, weight=arm.weight / rows[f"density_{arm_code}"])
            for arm_code, arm in enumerate(control_and_treated)
        ]
        effect = rows["quantile_1"] - rows["quantile_0"]
        # This is effect + weight * (is_above - expected_above), with the weight of the row's arm.
        # Its kind is "other" because it estimates neither a mean nor a difference of means.
        score = Score.of(effect, is_above, *arms, estimand_kind="other")
        # Each arm also gets a score for its quantile alone, in which the weight has no minus sign.
        return score.with_arm_scores(
            plug_ins=[rows["quantile_0"], rows["quantile_1"]],
            weights=[np.abs(arm.weight) for arm in arms],
        )

    def _applicable_analyses(self) -> ApplicableAnalyses:
        """Record that sensitivity bounds do not apply, with the reason to give the user."""
        why = "the bounds are for means, and a quantile is not one"
        return ApplicableAnalyses(why_no_bounds=why)

    def _wording(self, rows: Rows) -> Wording:
        """Supply the title, axis label, assumptions and methods text that the results show."""
        quantile = "median" if self.quantile == 0.5 else f"{self.quantile:g} quantile"
        outcome = rows.title(self.outcome)
        return Wording(
            quantity=f"effect of {contrast(rows)} on the {quantile} of {outcome}",
            axis=f"Effect on the {quantile} of {outcome}",
            assumptions=worded(UNCONFOUNDED + CONTINUOUS, rows),
            null_value=0.0,
            details=(
                f"The {quantile} is conditional on the covariates, so the overall estimate is a "
                "mean of conditional effects.",
            ),
            arms=arm_phrases(rows),
            measure=f"mean conditional {quantile} of {outcome}",
            method="the influence function of conditional quantiles (Kallus and Oprescu 2023)",
        )
