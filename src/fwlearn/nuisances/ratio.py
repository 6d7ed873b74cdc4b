"""Make first estimates for a curve of the form t = E[N | by] / E[D | by].

N and D are scores: a numerator and a denominator for each row. The effect among the treated is one
such curve, where D marks the treated. With first estimates of t and of E[D | by], the two scores
combine into one pseudo-outcome whose mean is the curve.
"""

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
from fwlearn.nuisances.truncation import truncation_bound
from fwlearn.nuisances.tuning import TUNING


@dataclass(frozen=True)
class Ratio(Nuisance):
    """This nuisance is a first estimate of a curve E[N | by] / E[D | by], and of its denominator.

    N and D are two scores of each row. For the effect among the treated, say, D marks the treated
    rows. The first estimates let N and D be combined into one pseudo-outcome whose mean is the
    curve.

    Its outputs are `name` and `name`_denominator.

    terms: a function that returns the scores N and D of some rows.
    denominator_label: words for what D counts, such as "treated rows".
    """

    terms: Callable[[Rows], tuple[Score, Score]]
    denominator_label: str

    @property
    def traits(self) -> Traits:
        """Tell the fit to learn this after the nuisances from which its two scores are built."""
        return Traits(stage=1, sees_target=True, needs_blocks=False)

    def fit(self, name: str, train: Rows) -> Fitted:
        """Fit preliminary estimates of E[D | by] and of the ratio t = E[N | by] / E[D | by].

        N and D are each row's numerator and denominator scores. The numerator may come with a
        separate score for each arm's mean outcome. Each of those is then divided by D in the same
        way, to give a first estimate of that arm's curve.
        """
        numerator_score, denominator_score = self.terms(train)
        denominator = denominator_score.value
        inputs = train.only_modifiers().learner_inputs()
        overall_denominator = float(train.mean(denominator))
        sign = np.copysign(1, overall_denominator)
        denominator_model = fit_default(inputs, denominator, _link_for(denominator), trees=False)
        floor = TUNING.negligible * (np.ptp(denominator) or 1.0)
        if Safeguard.TRUNCATION in train.safeguards:
            # A smooth curve in `by` hardly overfits, so the training rows can set its lower bound.
            fitted = sign * denominator_model(inputs.x)
            floor += truncation_bound(fitted, sign * denominator, train.weight, train.unit)

        def truncated_denominator(x: Array) -> Array:
            return sign * np.maximum(sign * denominator_model(x), floor)

        fitted_denominator = truncated_denominator(inputs.x)
        weighted_inputs = replace(inputs, weight=inputs.weight * np.abs(fitted_denominator))

        def learn_curve(numerator: Array) -> Predictor:
            overall_ratio = train.mean(numerator) / (sign * max(abs(overall_denominator), floor))
            # Linearise N / D around the overall ratio, to get a response that can be regressed on
            # `by`.
            residual = numerator - overall_ratio * denominator
            pseudo_outcome = overall_ratio + residual / fitted_denominator
            return fit_default(weighted_inputs, pseudo_outcome, trees=False)

        curve = learn_curve(numerator_score.value)
        arm_curves = [learn_curve(score.value) for score in numerator_score.arm_scores]

        def predict(rows: Rows) -> dict[str, Array]:
            x = rows.x[:, rows.modifiers]
            outputs = {name: curve(x)}
            for level, arm_curve in enumerate(arm_curves):
                outputs[f"_{name} {level}"] = arm_curve(x)
            outputs[f"{name}_denominator"] = truncated_denominator(x)
            outputs[f"{CLIPPED}{name}_denominator"] = sign * denominator_model(x) < floor
            return outputs

        return predict

    def score(self, name: str, rows: Rows) -> Score:
        """Build the pseudo-outcome whose mean is the curve, by correcting the first estimate.

        The score is t + (N - t D) / E[D | by], where t is the first estimate, and N and D are the
        row's numerator and denominator. The result is stored as a plug-in prediction plus
        weighted residuals. Its residuals are those of N, less t times those of D, and their weights
        are divided by E[D | by].
        """
        numerator, denominator = self.terms(rows)
        first_estimate = rows[name]
        fitted_denominator = rows[f"{name}_denominator"]
        # This is t times D's residual, which is the part of N's residual that D's accounts for.
        explained_residual: Array | float = 0.0
        denominator_plug_in = denominator.value
        if denominator.residuals is not None:
            explained_residual = first_estimate * denominator.residuals.values
            denominator_plug_in = denominator.residuals.plug_in

        # Adding that part to each arm's fitted mean takes it out of the arm's residual.
        arms = []
        for level, arm in enumerate(numerator.arms):
            arm = replace(
                arm, mean=arm.mean + explained_residual, weight=arm.weight / fitted_denominator
            )
            if arm.arm_score is not None:
                arm_estimate = rows.values.get(f"_{name} {level}")
                arm = replace(arm, arm_score=replace(arm.arm_score, first_estimate=arm_estimate))
            arms.append(arm)

        numerator_residuals = residuals_of(numerator)
        plug_in_gap = numerator_residuals.plug_in - first_estimate * denominator_plug_in
        residuals = Residuals(
            plug_in=first_estimate + plug_in_gap / fitted_denominator,
            outcome=numerator_residuals.outcome,
            values=numerator_residuals.values - explained_residual * is_on_a_side(arms),
        )
        quotient = Quotient(
            numerator=numerator.value,
            denominator=denominator.value,
            first_estimate=first_estimate,
            expected_denominator=fitted_denominator,
            denominator_label=self.denominator_label,
            population_is_outside_arms=TARGET in rows.values,
        )
        return replace(
            Score.of_residuals(residuals, arms, numerator.estimand_kind), quotient=quotient
        )


def _link_for(denominator: Array) -> Link:
    """Choose the link: logit for an indicator, log for a count, and otherwise the identity."""
    if not is_count(denominator).all():
        return "identity"
    return "logit" if denominator.max() <= 1 else "log"
