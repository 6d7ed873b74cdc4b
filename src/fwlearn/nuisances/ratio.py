"""First estimates for a curve of the form E[N | by] / E[D | by]."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fwlearn.core.arrays import Array, is_count
from fwlearn.core.findings import CLIPPED
from fwlearn.core.rows import TARGET, Rows
from fwlearn.core.safeguards import Safeguard
from fwlearn.core.score import Quotient, Residuals, Score, is_on_a_side, residuals_of
from fwlearn.core.training import Predictor
from fwlearn.learners.default.model import fit_default
from fwlearn.learners.families import Link
from fwlearn.nuisances.base import Fitted, Nuisance, Traits
from fwlearn.nuisances.truncation import NEGLIGIBLE, truncation_level


@dataclass(frozen=True)
class Ratio(Nuisance):
    """The curve t as `name`, and E[D | by] as `name`_denominator.

    `terms` gives the scores N and D, and `who` says what D counts.
    """

    terms: Callable[[Rows], tuple[Score, Score]]
    who: str

    @property
    def traits(self) -> Traits:
        return Traits(stage=1, sees_target=True, needs_blocks=False)

    def fit(self, name: str, train: Rows) -> Fitted:
        above, counted = self.terms(train)
        denominator = counted.value
        inputs = train.only_modifiers().training()
        overall = float(train.mean(denominator))
        sign, floor = np.copysign(1, overall), NEGLIGIBLE * (np.ptp(denominator) or 1.0)
        link: Link = "logit" if denominator.max() <= 1 else "log"
        below = fit_default(
            inputs, denominator, link if is_count(denominator).all() else "identity", trees=False
        )
        if Safeguard.TRUNCATION in train.safeguards:  # a curve in `by` is too stiff to overfit
            floor += truncation_level(
                sign * below(inputs.x), sign * denominator, train.weight, train.unit
            )

        def bounded(x: Array) -> Array:
            return sign * np.maximum(sign * below(x), floor)

        share = bounded(inputs.x)
        inputs = replace(inputs, weight=inputs.weight * np.abs(share))

        def first_estimate(numerator: Array) -> Predictor:
            level = train.mean(numerator) / (sign * max(abs(overall), floor))
            return fit_default(
                inputs, level + (numerator - level * denominator) / share, trees=False
            )

        curve = first_estimate(above.value)
        arm_scores = [first_estimate(s.value) for s in above.arm_scores]

        def predict(rows: Rows) -> dict[str, Array]:
            x = rows.x[:, rows.modifiers]
            return {
                name: curve(x),
                **{f"_{name} {k}": arm_score(x) for k, arm_score in enumerate(arm_scores)},
                f"{name}_denominator": bounded(x),
                f"{CLIPPED}{name}_denominator": sign * below(x) < floor,
            }

        return predict

    def score(self, name: str, rows: Rows) -> Score:
        """t + (N - t D) / E[D | by]. Its residual is that of N, less t times that of D."""
        above, below = self.terms(rows)
        first = rows[name]
        share = rows[f"{name}_denominator"]
        explained = 0.0 if below.residuals is None else first * below.residuals.values
        arms = []
        for level, arm in enumerate(above.arms):
            arm = replace(arm, mean=arm.mean + explained, weight=arm.weight / share)
            if arm.score is not None:
                arm = replace(
                    arm, score=replace(arm.score, first=rows.values.get(f"_{name} {level}"))
                )
            arms.append(arm)
        of_numerator = residuals_of(above)
        fitted = below.value if below.residuals is None else below.residuals.plug_in
        residuals = Residuals(
            plug_in=first + (of_numerator.plug_in - first * fitted) / share,
            outcome=of_numerator.outcome,
            values=of_numerator.values - explained * is_on_a_side(arms),
        )
        quotient = Quotient(
            numerator=above.value,
            denominator=below.value,
            first=first,
            share=share,
            who=self.who,
            apart=TARGET in rows.values,
        )
        return replace(Score.of_residuals(residuals, arms, above.target), quotient=quotient)
