"""Relate a learner's linear predictor to the mean of its target, as a GLM's family does.

The target is the variable that is being predicted.
"""

from dataclasses import dataclass
from typing import Literal, Self

import numpy as np
from scipy.special import expit, logit

from fwlearn.core.arrays import Array
from fwlearn.learners.tuning import TUNING
from fwlearn.series.precision import log_linear

Link = Literal["identity", "log", "logit"]

# These log odds give a probability within 3e-7 of 1, which keeps the Newton weights above zero. A
# saved fit's predictions depend on it, so it is part of the saved format.
LARGEST_LINEAR_PREDICTOR = 15.0
LARGEST_EXPONENT = 50  # it keeps the Poisson deviance from overflowing


@dataclass(frozen=True)
class GlmFamily:
    """A family is a GLM's link function, with the shift and scale that standardise the target.

    The target is the variable that a learner predicts.

    link: "identity", "log" or "logit".
    shift: what is subtracted from the target before it is learned.
    scale: what the target is then divided by.
    max_linear_predictor: the cap on the linear predictor. Under the log link it allows predictions
        up to a few times the largest target. The identity link does not use it.
    """

    link: str
    shift: float
    scale: float
    max_linear_predictor: float

    @classmethod
    def of(cls, link: Link, y: Array, weight: Array) -> Self:
        """Choose the units in which y is learned, to suit the link.

        Under the log link y gets a mean of 1, under the identity link it is standardised, and under
        the logit link it is left as it is.
        """
        mean = float(np.average(y, weights=weight))
        if link == "logit":
            return cls(link, shift=0.0, scale=1.0, max_linear_predictor=LARGEST_LINEAR_PREDICTOR)
        if link == "log":
            cap = float(np.log(TUNING.log_link_headroom * y.max() / mean))
            return cls(link, shift=0.0, scale=mean, max_linear_predictor=cap)
        variance = np.average((y - mean) ** 2, weights=weight)
        return cls(link, shift=mean, scale=float(np.sqrt(variance)), max_linear_predictor=0.0)

    def standardize(self, y: Array) -> Array:
        """Shift and scale the target into the units in which it is learned."""
        return (y - self.shift) / self.scale

    def restore(self, linear_predictor: Array) -> Array:
        """Turn linear predictors into means in the target's original units."""
        return self.shift + self.scale * self.mean(linear_predictor)

    def intercept_for(self, mean: float) -> float:
        """Give the linear predictor of a model that has only an intercept.

        `mean` is the standardised target's mean. Under the logit link the result is its log odds.
        Under the other links the standardised mean is 0 (identity) or 1 (log), so the result is 0.
        """
        return float(logit(mean)) if self.link == "logit" else 0.0

    def mean(self, linear_predictor: Array) -> Array:
        """Apply the inverse link to linear predictors, to get means in the standardised units."""
        if self.link == "identity":
            return linear_predictor
        linear_predictor = np.clip(
            linear_predictor, -LARGEST_LINEAR_PREDICTOR, self.max_linear_predictor
        )
        return expit(linear_predictor) if self.link == "logit" else np.exp(linear_predictor)

    def variance(self, mean: Array) -> Array:
        """Give the normal, binomial or Poisson variance function at each mean."""
        if self.link == "identity":
            return np.ones(len(mean))
        return mean * (1 - mean) if self.link == "logit" else mean

    def loss(self, y: Array, linear_predictor: Array) -> Array:
        """Give each row's deviance at its linear predictor, up to a term in y alone."""
        if self.link == "identity":
            return (y - linear_predictor) ** 2
        if self.link == "logit":
            log_odds = linear_predictor
            # This is log(1 + exp(log_odds)). np.logaddexp gives the same, but is much slower.
            log_normaliser = np.maximum(log_odds, 0) + np.log1p(np.exp(-np.abs(log_odds)))
            return 2 * (log_normaliser - y * log_odds)
        return 2 * (np.exp(np.minimum(linear_predictor, LARGEST_EXPONENT)) - y * linear_predictor)


def tweedie_weights(y: Array, mean: Array, weight: Array) -> Array:
    """Compute the multipliers that adapt Poisson regression weights to a Tweedie variance.

    The variance is taken to be proportional to mean^p, with a power p from 1 to 2. The power is
    estimated from the squared Pearson residuals, and stays at 1 unless it is clearly larger.
    Poisson regression alone gives almost no weight to rows with a small mean, even when those rows
    have very little noise. The multipliers are proportional to mean^(1 - p), so they give such rows
    more weight.
    """
    pearson_squares = (y - mean) ** 2 / mean
    log_mean = np.log(mean)
    if not (pearson_squares.any() and np.ptp(log_mean) > 1e-6):
        return np.ones(len(y))
    design = np.column_stack([np.ones(len(y)), log_mean - np.average(log_mean, weights=weight)])
    pearson_squares /= np.average(pearson_squares, weights=weight)
    # The squares' mean is proportional to mean^(p - 1), so regress them on log(mean), by a
    # gamma regression with a log link.
    coef, inverse_gram = log_linear(design, pearson_squares, weight)
    slope = coef[1]  # it estimates p - 1
    relative_residual = pearson_squares * np.exp(-design @ coef) - 1
    # The slope's sandwich standard error is the root sum of squares of the rows' influences on it.
    slope_per_residual = (design @ inverse_gram[1]) * weight
    influence = slope_per_residual * relative_residual
    std_error = np.linalg.norm(influence)
    # Keep the share 1 - (least_t / t)^2 of the slope, where t = slope / std_error. None of the
    # slope is kept if |t| is below least_t.
    least_t = TUNING.variance_power_t
    share_kept = max(1 - (least_t * std_error) ** 2 / (slope**2 + 1e-300), 0)
    excess_power = np.clip(slope, 0, 1) * share_kept
    return np.exp(-excess_power * design[:, 1])
