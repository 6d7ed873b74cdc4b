"""Judge whether a small arm should share its outcome model with the large one.

A model fitted to both arms applies the large arm's covariate slopes to the small arm, even at
covariate values where the small arm has no rows. The pseudo-outcomes cannot reveal whether this
extrapolation is right. We therefore also fit a model to the small arm alone. The two models are
averaged, with weights that depend on how well each predicts the small arm's held-out outcomes
(pseudo-Bayesian model averaging, Yao and colleagues 2018).
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import expit

from fwlearn.core.arrays import Array
from fwlearn.core.rows import Rows
from fwlearn.core.training import Predictor
from fwlearn.learners.choose import learn
from fwlearn.nuisances.base import Fitted
from fwlearn.nuisances.tuning import TUNING


@dataclass(frozen=True)
class SmallArm:
    """This fitted model blends a small arm's separate model with the one that the arms share.

    It is a model of the outcome, for when one arm has far fewer rows than the other. A shared model
    then mostly reflects the large arm, whereas a separate one is noisy.

    shared: the model of both arms.
    separate: the model of the small arm alone, or None if the fold had too few of its rows.
    prediction_name: the name of the small arm's prediction, such as "outcome_1".
    target: the key under which the rows hold the outcome, such as "y".
    arm: the key under which the rows hold their arm, such as "a".
    small_arm: which arm is the small one, 0 or 1.
    separate_weight: the weight of the separate model in the blend, which `calibrated` sets.
    """

    shared: Fitted
    separate: Predictor | None
    prediction_name: str
    target: str
    arm: str
    small_arm: int
    separate_weight: float = 0.0

    @classmethod
    def of(
        cls, shared: Fitted, name: str, train: Rows, target: str, arm: str, small_arm: int
    ) -> Self:
        """Fit an outcome model to the small arm alone, to be blended with the `shared` model.

        The new model's weight in the blend is 0 until `calibrated` sets it.

        name: the nuisance's name, such as "outcome".
        target, arm: the keys under which the rows hold the outcome and the arm.
        small_arm: which arm is the small one, 0 or 1.
        """
        arm_rows = train.take(train[arm] == small_arm)
        separate = None
        if len(arm_rows) > 1:
            # `model=None` asks for the default learner.
            separate = learn(model=None, train=arm_rows.learner_inputs(), y=arm_rows[target])
        return cls(
            shared=shared,
            separate=separate,
            prediction_name=f"{name}_{small_arm}",
            target=target,
            arm=arm,
            small_arm=small_arm,
        )

    def __call__(self, rows: Rows) -> dict[str, Array]:
        """Predict both arms' mean outcomes, by the model that the two arms share.

        The small arm's prediction is then moved towards that of its own separate model, by the
        share `separate_weight` of the way.
        """
        means = dict(self.shared(rows))
        if self.separate is not None and self.separate_weight > 0:
            difference = self.separate(rows.x) - means[self.prediction_name]
            means[self.prediction_name] = (
                means[self.prediction_name] + self.separate_weight * difference
            )
        return means

    def _predict_with_both(self, rows: Rows) -> Array:
        """Return the small arm's means (2, n) from the shared model and from the separate one."""
        shared = self.shared(rows)[self.prediction_name]
        separate = shared if self.separate is None else self.separate(rows.x)
        return np.array([shared, separate])

    def calibrated(self, pieces: list[tuple[Self, Rows]]) -> list[Fitted]:
        """Choose how to blend the small arm's separate outcome model with the one the arms share.

        The separate model's weight is its posterior probability of being the right one of the two,
        given the small arm's held-out outcomes. `pieces` pairs each fold's model with its held-out
        rows. Return those models, all with that same weight.
        """
        shared, separate = np.hstack([model._predict_with_both(rows) for model, rows in pieces])
        rows = Rows.join([rows for _, rows in pieces])
        in_small_arm = (rows[self.arm] == self.small_arm) & ~np.isnan(rows[self.target])
        difference = separate - shared
        midpoint_residual = np.where(in_small_arm, rows[self.target] - (shared + separate) / 2, 0)
        # The separate model's gain in a row is half the fall in the squared error:
        # ((y - shared)^2 - (y - separate)^2) / 2 = difference * midpoint_residual.
        row_gains = rows.weight * difference * midpoint_residual
        gains = rows.learner_inputs().sums_by_cluster(row_gains[:, None])
        has_evidence = np.sum(gains**2) > 0
        if not has_evidence:
            return [model for model, _ in pieces]
        disagreement_in_arm = (rows.weight * in_small_arm) @ difference**2
        # This is the total gain divided by an estimate of the errors' variance.
        log_likelihood_ratio = _log_likelihood_ratio(gains, disagreement_in_arm)
        # The prior favours the separate model if the models disagree mostly outside the small arm,
        # because the shared model's predictions for that arm cannot be tested there.
        mean_disagreement_in_arm = disagreement_in_arm / (rows.weight @ in_small_arm)
        mean_disagreement_in_all_rows = rows.mean(difference**2)
        prior_odds_of_separate = mean_disagreement_in_all_rows / mean_disagreement_in_arm
        posterior = float(expit(log_likelihood_ratio + np.log(prior_odds_of_separate)))
        return [replace(model, separate_weight=posterior) for model, _ in pieces]


def _log_likelihood_ratio(gains: Array, disagreement: float) -> float:
    """Return the log likelihood ratio of the separate model to the shared one, for normal errors.

    The result is sum(gains) divided by the errors' variance. That variance is estimated as
    sum(gains^2) / disagreement.

    gains (units, 1): half the fall in each unit's squared error, from the shared model to the
        separate one.
    disagreement: the sum over the same units of (separate prediction - shared prediction)^2.
    """
    # A gain equals (the difference of the predictions) * (the residual from their midpoint). So
    # sum(gain^2) / sum(difference^2) is a weighted mean of squared residuals.
    error_variance = np.sum(gains**2) / disagreement
    return gains.sum() / error_variance


def small_arm_of(rows: Rows, target: str, arm: str) -> int | None:
    """Return the code of an arm that is much smaller than the other, or None if neither is.

    Only rows whose outcome is known are counted. The result is also None if the smaller arm has too
    few rows for a model, or if there are no covariates.

    target: the key of the outcome column, such as "y".
    arm: the key of the treatment column, such as "a".
    """
    seen = ~np.isnan(rows[target])
    counts = [np.sum(seen & (rows[arm] == code)) for code in (0, 1)]
    is_small = TUNING.min_small_arm_rows <= min(counts) < TUNING.small_arm_share * max(counts)
    return int(np.argmin(counts)) if is_small and rows.x.size else None
