"""Fit plain linear and logistic regressions, for samples too small to learn more from."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

from fwlearn.core.arrays import Array
from fwlearn.core.numeric import NumericEncoding
from fwlearn.core.training import Training
from fwlearn.learners.tuning import TUNING

# This penalty only keeps the equations solvable where columns repeat each other.
TINY_PENALTY = 1e-8


@dataclass(frozen=True)
class LinearMean:
    """This is a weighted least-squares fit, with a ridge penalty if there are too few rows.

    encoding: what turns the covariates into standardised columns.
    centre: those columns' weighted means.
    intercept: the outcome's weighted mean.
    slopes: the columns' coefficients.
    inverse_gram: the inverse of X'WX plus the penalty, where the weights W average 1.
    mean_weight: the training rows' mean weight.
    """

    encoding: NumericEncoding
    centre: Array
    intercept: float
    slopes: Array
    inverse_gram: Array
    mean_weight: float

    @classmethod
    def of(cls, train: Training, y: Array) -> Self:
        """Fit the regression of y on the columns of `train`."""
        encoding = NumericEncoding.of(train.x, train.columns)
        weight = train.weight / train.weight.mean()
        design = encoding(train.x)
        centre = weight @ design / len(y)
        design = design - centre
        slope_count = design.shape[1]
        has_enough_rows = len(y) >= TUNING.rows_per_plain_slope * (slope_count + 1)
        # A penalty of `slope_count` gives each slope the prior variance Var(noise) / slope_count.
        # The columns together are then expected to explain as much variance as the noise has.
        penalty = TINY_PENALTY if has_enough_rows else slope_count
        inverse_gram = np.linalg.inv((design.T * weight) @ design + penalty * np.eye(slope_count))
        return cls(
            encoding=encoding,
            centre=centre,
            intercept=float(weight @ y / len(y)),
            slopes=inverse_gram @ (design.T @ (weight * y)),
            inverse_gram=inverse_gram,
            mean_weight=float(train.weight.mean()),
        )

    def __call__(self, x: Array) -> Array:
        return self.intercept + (self.encoding(x) - self.centre) @ self.slopes

    def residual_factor(self, x: Array, weight: Array) -> Array:
        """Return the factor that corrects each training row's residual for its leverage.

        A regression is pulled toward the rows that it is fitted to, so their residuals understate
        the noise. The factor is 1 / sqrt(1 - leverage), with a cap on the leverage.
        """
        design = self.encoding(x) - self.centre
        leverage = weight / self.mean_weight * np.sum(design @ self.inverse_gram * design, axis=1)
        return 1 / np.sqrt(1 - np.minimum(leverage, TUNING.most_corrected_leverage))


def fit_logistic(train: Training, event: Array) -> Callable[[Array], Array]:
    """Fit the chance of a 0/1 event, with a standard normal prior on each standardised slope."""
    encoding = NumericEncoding.of(train.x, train.columns)
    weight = train.weight / train.weight.mean()
    if not encoding.outputs:  # there are no usable covariates
        share = np.average(event, weights=weight)
        return lambda x: np.full(len(x), share)
    # scikit-learn's default ridge penalty, C=1, is the standard normal prior.
    model = LogisticRegression(solver="newton-cholesky").fit(encoding(train.x), event, weight)
    return lambda x: expit(encoding(x) @ model.coef_[0] + model.intercept_[0])
