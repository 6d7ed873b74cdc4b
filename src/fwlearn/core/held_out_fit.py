"""Measure how well held-out predictions match their target, and whether they clearly fail."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.tuning import TUNING


@dataclass(frozen=True)
class HeldOutFit:
    """This says how well a model predicts rows that it was not trained on.

    rmse: the root of the mean squared error.
    r_squared: the share of the target's variance that it explains, which may be negative.
    mean_error: the mean of the prediction less the target.
    slope: the calibration slope, from regressing the target on the prediction. It is ideally 1.
    fault: what is clearly wrong with the model, in words, or "".
    """

    rmse: float
    r_squared: float
    mean_error: float
    slope: float
    fault: str

    @classmethod
    def of(cls, target: Array, predicted: Array, weight: Array, unit: Array | None) -> Self:
        """Compare predictions with their target. `unit` is each row's cluster, if it has one."""
        weight = weight / weight.sum()
        errors = _PredictionErrors.of(target, predicted, weight, unit)
        rmse = np.sqrt(errors.mean_square)
        if target.min() == target.max():
            return cls(rmse, r_squared=np.nan, mean_error=errors.mean, slope=np.nan, fault="")

        centred_target = target - weight @ target
        centred_prediction = predicted - weight @ predicted
        target_variance = weight @ centred_target**2
        prediction_variance = weight @ centred_prediction**2
        slope = np.nan
        if prediction_variance > TUNING.negligible_variance_share * target_variance:
            slope = weight @ (centred_target * centred_prediction) / prediction_variance
        r_squared = 1 - errors.mean_square / target_variance

        if errors.is_worse_than_constant(centred_target, r_squared):
            fault = f"predicts held-out rows worse than a constant does (R² = {r_squared:.2f})"
        else:
            fault = errors.miscalibration(centred_target, centred_prediction, slope)
        return cls(rmse, r_squared=r_squared, mean_error=errors.mean, slope=slope, fault=fault)


@dataclass(frozen=True)
class _PredictionErrors:
    """These are a model's errors on n held-out rows, to be compared with those of simple rivals.

    squares (n,): the squared error in each row.
    weight (n,): the rows' weights, which add up to 1.
    unit (n,): each row's cluster, or else its position, numbered from 0.
    mean: the mean of the prediction less the target.
    mean_square: the mean of the squared errors.
    """

    squares: Array
    weight: Array
    unit: Array
    mean: float
    mean_square: float

    @classmethod
    def of(cls, target: Array, predicted: Array, weight: Array, unit: Array | None) -> Self:
        """Find the errors of these predictions, under weights that add up to 1."""
        squares = (target - predicted) ** 2
        codes = np.arange(len(weight)) if unit is None else np.unique(unit, return_inverse=True)[1]
        return cls(
            squares=squares,
            weight=weight,
            unit=codes,
            mean=weight @ (predicted - target),
            mean_square=weight @ squares,
        )

    def is_worse_than_constant(self, centred_target: Array, r_squared: float) -> bool:
        """Return whether the target's mean predicts clearly better than the model does.

        centred_target (n,): the target less its mean.
        r_squared: the model's held-out R², which is negative if the mean predicts better.
        """
        shortfall = -r_squared
        # Chance alone can put R² below 0, by an amount that shrinks with the effective sample size.
        # These two allowances are in units of R². One counts clusters, and one counts rows.
        allowance_by_clusters = _chance_shortfall(np.bincount(self.unit, self.weight))
        allowance_by_rows = _chance_shortfall(self.weight)

        # A huge shortfall needs no t test. A few wild predictions would inflate the test's standard
        # error, and so hide the failure.
        if shortfall > TUNING.wild_shortfall + allowance_by_clusters:
            return True
        # A smaller shortfall must also pass a t test. The test itself allows for the clusters, so
        # the allowance by rows is enough.
        least_shortfall = TUNING.large_shortfall + allowance_by_rows
        target_variance = self.weight @ centred_target**2
        margin = least_shortfall * target_variance  # This is in units of mean squared error.
        return self._is_clearly_beaten_by(rival_squares=centred_target**2, margin=margin)

    def miscalibration(self, centred_target: Array, centred_prediction: Array, slope: float) -> str:
        """Describe the miscalibration in words, if a linear recalibration predicts clearly better.

        Otherwise return "".

        centred_target (n,): the target less its mean.
        centred_prediction (n,): the held-out prediction less its mean.
        slope: the slope from regressing the target on the prediction.
        """
        slope = np.nan_to_num(slope)
        # A negative slope counts as 0. Cross-fitting gives a negative slope even to a model with
        # nothing to learn, because a fold with a high mean is predicted from folds with a lower
        # one.
        recalibrated_squares = (centred_target - max(slope, 0) * centred_prediction) ** 2
        target_variance = self.weight @ centred_target**2
        # The line must cut the mean squared error by a set share, plus an allowance for chance. The
        # floor on the error keeps a nearly perfect model from being faulted.
        error_scale = max(self.mean_square, TUNING.least_error_share * target_variance)
        chance_allowance = _chance_shortfall(self.weight)
        least_gain = (TUNING.miscalibrated_share + chance_allowance) * error_scale
        if not self._is_clearly_beaten_by(recalibrated_squares, least_gain):
            return ""
        gain = self.mean_square - self.weight @ recalibrated_squares
        # Removing the bias alone would lower the mean squared error by the bias squared.
        squared_bias = self.mean**2
        is_mostly_bias = 2 * squared_bias > gain  # The bias accounts for over half the gain.
        if is_mostly_bias:
            cause = f"it is off by {self.mean:.3g} on average"
        else:
            cause = f"the truth moves {slope:.2f} times as far as it predicts"
        return f"is miscalibrated on held-out rows: {cause}"

    def _is_clearly_beaten_by(self, rival_squares: Array, margin: float) -> bool:
        """Return whether a rival predictor has a clearly lower mean squared error than the model.

        It must be lower by `margin`, and by more than chance explains. `rival_squares` are the
        rival's squared errors.
        """
        differences = self.squares - rival_squares
        excess = self.weight @ differences
        influence = np.bincount(self.unit, self.weight * (differences - excess))
        std_error = np.linalg.norm(influence)
        return bool(excess > max(margin, TUNING.clear_t_ratio * std_error))


def _chance_shortfall(weight: Array) -> float:
    """Return how far below zero a model's held-out R² may fall by chance alone.

    The allowance is inversely proportional to the effective sample size. The weights must add up to
    1.
    """
    return TUNING.chance_shortfall * (weight @ weight)
