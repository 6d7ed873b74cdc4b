"""Make preliminary, or first, estimates for a curve of the form t = E[N | by] / E[D | by].

N and D are scores: a numerator and a denominator for each row. The effect among the treated is one
such curve, where D marks the treated. With first estimates of t and of E[D | by], the two scores
combine into one pseudo-outcome whose mean is the curve.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fwlearn.core.arrays import Array, is_count
from fwlearn.core.findings import CLIPPED
from fwlearn.core.rows import TARGET, Rows
from fwlearn.core.safeguards import Safeguard
from fwlearn.core.score import Arm, Quotient, Residuals, Score, is_on_a_side, residuals_of
from fwlearn.core.training import Predictor, Training
from fwlearn.learners.default.model import fit_default
from fwlearn.learners.families import Link
from fwlearn.nuisances.base import Fitted, Nuisance, Traits
from fwlearn.nuisances.truncation import truncation_bound
from fwlearn.nuisances.tuning import TUNING


@dataclass(frozen=True)
class Ratio(Nuisance):
    """This nuisance is a preliminary estimate of a curve E[N | by] / E[D | by], and of E[D | by].

    N and D are two scores of each row. For the effect among the treated, say, D marks the treated
    rows. The preliminary estimates let N and D be combined into one pseudo-outcome whose mean is
    the curve.

    If the nuisance is named "ratio", say, its outputs are "ratio" and "ratio_denominator".

    terms: a function that returns the scores N and D of some rows.
    denominator_label: words for what D counts, such as "treated rows".
    """

    terms: Callable[[Rows], tuple[Score, Score]]
    denominator_label: str

    @property
    def traits(self) -> Traits:
        """Return the settings that say when, and on which rows, this nuisance is fitted.

        It is fitted after the nuisances from which N and D are built. It also learns from the rows
        of any target table.
        """
        return Traits(stage=1, sees_target=True, needs_blocks=False)

    def fit(self, name: str, train: Rows) -> Fitted:
        """Fit preliminary estimates of E[D | by] and of the ratio t = E[N | by] / E[D | by].

        N and D are each row's numerator and denominator scores.

        If N compares two arms, its `Score` record may include a score for each arm's mean outcome.
        A ratio is then fitted for each arm too, with the arm's score in place of N.
        """
        numerator_score, denominator_score = self.terms(train)
        denominator = denominator_score.value
        inputs = train.only_modifiers().learner_inputs()
        overall_denominator = float(train.mean(denominator))
        denominator_model = _DenominatorModel.of(train, inputs, denominator, overall_denominator)
        fitted_denominator = denominator_model(inputs.x)  # The model keeps this away from zero.
        # The regression target below divides by `fitted_denominator`. Weighting by its size cancels
        # that division, so rows with a small denominator do not dominate the fit.
        weighted_inputs = replace(inputs, weight=inputs.weight * np.abs(fitted_denominator))

        def learn_curve(numerator: Array) -> Predictor:
            divisor = denominator_model.away_from_zero(overall_denominator)
            overall_ratio = train.mean(numerator) / divisor
            # Linearise N / D around the overall ratio, to get a target to regress on `by`.
            residual = numerator - overall_ratio * denominator
            pseudo_outcome = overall_ratio + residual / fitted_denominator
            return fit_default(weighted_inputs, pseudo_outcome, trees=False)

        curve = learn_curve(numerator_score.value)
        arm_curves = [learn_curve(score.value) for score in numerator_score.arm_scores]

        def predict(rows: Rows) -> dict[str, Array]:
            x = rows.x[:, rows.modifiers]
            outputs = {name: curve(x)}
            for arm_code, arm_curve in enumerate(arm_curves):
                outputs[_arm_curve_key(name, arm_code)] = arm_curve(x)
            outputs[f"{name}_denominator"] = denominator_model(x)
            outputs[f"{CLIPPED}{name}_denominator"] = denominator_model.is_truncated(x)
            return outputs

        return predict

    def score(self, name: str, rows: Rows) -> Score:
        """Build the pseudo-outcome whose mean is the curve, by correcting the first estimate.

        The score is t + (N - t D) / E[D | by], where t is the first estimate. N and D are the row's
        numerator and denominator scores.

        Like any score, the result is stored as a plug-in value plus a weighted residual:

            plug-in value = t + (N's plug-in value - t * D's plug-in value) / E[D | by]
            residual = N's residual - t * D's residual
            weight = N's weight / E[D | by]

        This assumes that any residual of D has the same weight as N's residual.
        """
        numerator, denominator = self.terms(rows)
        first_estimate = rows[name]
        fitted_denominator = rows[f"{name}_denominator"]
        if denominator.residuals is None:  # D is simply observed, as is an indicator of treatment.
            denominator_plug_in = denominator.value
            t_times_d_residual: Array | float = 0.0
        else:
            denominator_plug_in = denominator.residuals.plug_in
            t_times_d_residual = first_estimate * denominator.residuals.values

        # This copies N's arms, and divides their weights by E[D | by].
        arms = _arms_of_ratio(name, rows, numerator, t_times_d_residual)
        is_in_an_arm = is_on_a_side(arms)  # A row in neither arm has no residual in N or in D.
        numerator_residuals = residuals_of(numerator)
        plug_in_difference = numerator_residuals.plug_in - first_estimate * denominator_plug_in
        residuals = Residuals(
            plug_in=first_estimate + plug_in_difference / fitted_denominator,
            outcome=numerator_residuals.outcome,
            values=numerator_residuals.values - t_times_d_residual * is_in_an_arm,
        )
        # With a target table, D counts that table's rows, and those rows are in neither arm.
        has_target_table = TARGET in rows.values
        quotient = Quotient(
            numerator=numerator.value,
            denominator=denominator.value,
            first_estimate=first_estimate,
            expected_denominator=fitted_denominator,
            denominator_label=self.denominator_label,
            population_is_outside_arms=has_target_table,
        )
        return replace(
            Score.of_residuals(residuals, arms, numerator.estimand_kind), quotient=quotient
        )


@dataclass(frozen=True)
class _DenominatorModel:
    """This predicts E[D | by], kept away from zero so that a score can divide by it.

    D may be negative on average, as when it is the effect of an instrument that discourages
    treatment. The predictions are kept on the same side of zero as D's overall mean.

    regression: the regression of D on the `by` columns.
    sign: the sign of D's overall mean, 1 or -1.
    lower_bound: the least value allowed for `sign` times a prediction.
    """

    regression: Predictor
    sign: float
    lower_bound: float

    @classmethod
    def of(cls, train: Rows, inputs: Training, denominator: Array, overall_mean: float) -> Self:
        """Regress D, the `denominator`, on the `by` columns in `inputs`, and choose the bound."""
        sign = np.copysign(1, overall_mean)
        regression = fit_default(inputs, denominator, _link_for(denominator), trees=False)
        lower_bound = TUNING.negligible * (np.ptp(denominator) or 1.0)
        if Safeguard.TRUNCATION in train.safeguards:
            # The bound is roughly the observed mean of D in the rows with the fitted values nearest
            # zero. Such a bound is usually chosen from held-out rows. The training rows will do
            # here, because a smooth curve in `by` hardly overfits.
            fitted = sign * regression(inputs.x)
            observed = sign * denominator
            lower_bound += truncation_bound(fitted, observed, train.weight, train.unit)
        return cls(regression, sign, lower_bound)

    def __call__(self, x: Array) -> Array:
        """Predict E[D | by] from the `by` columns `x`, kept away from zero."""
        return self.away_from_zero(self.regression(x))

    def away_from_zero(self, values: Array | float) -> Array:
        """Move to the bound any estimate of D's mean that is too near zero or of the wrong sign."""
        return self.sign * np.maximum(self.sign * values, self.lower_bound)

    def is_truncated(self, x: Array) -> Array:
        """Mark the rows of the `by` columns `x` whose prediction is moved to the bound."""
        return self.sign * self.regression(x) < self.lower_bound


def _arm_curve_key(name: str, arm_code: int) -> str:
    """Return the key under which the rows hold the first estimate of one arm's mean outcome.

    If the curve compares two arms, each arm's mean is estimated too. For the effect among the
    treated, say, arm 0 has the mean E[Y(0) | treated, by].

    name: the key of the first estimate of the curve itself.
    """
    return f"_{name} {arm_code}"


def _arms_of_ratio(
    name: str, rows: Rows, numerator: Score, t_times_d_residual: Array | float
) -> list[Arm]:
    """Build the weights and fitted means of the ratio's score, t + (N - t D) / E[D | by].

    The result is a copy of the numerator N's `Arm` records, with new weights and fitted means. In
    each arm, N has the term weight * (outcome - mean). The ratio's score needs the term

        (weight / E[D | by]) * (outcome - mean - t * D's residual).

    So the new weight is weight / E[D | by], and the new mean is mean + t * D's residual.

    name: the key under which the rows hold the first estimate t.
    t_times_d_residual (n,): t * D's residual. With an instrument, for example, D's residual is the
        treatment less its fitted mean. It is 0 if D involves no fitted model.
    """
    fitted_denominator = rows[f"{name}_denominator"]
    arms = []
    for arm_code, arm in enumerate(numerator.arms):
        arm = replace(
            arm, mean=arm.mean + t_times_d_residual, weight=arm.weight / fitted_denominator
        )
        # `arm_score` is an optional score for this arm's mean outcome, such as E[Y(0) | treated].
        # Attach the first estimate of that mean.
        if arm.arm_score is not None:
            arm_estimate = rows.values.get(_arm_curve_key(name, arm_code))
            arm = replace(arm, arm_score=replace(arm.arm_score, first_estimate=arm_estimate))
        arms.append(arm)
    return arms


def _link_for(denominator: Array) -> Link:
    """Choose the link: logit for an indicator, log for a count, and otherwise the identity."""
    if not is_count(denominator).all():
        return "identity"
    return "logit" if denominator.max() <= 1 else "log"
