"""What the two simulations share: the design of Kennedy (2023), whose true effect is zero."""

import argparse
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.special import expit, logit
from smoothing_spline import SmoothingSpline

RATES = (0.1, 0.3, 0.5)


@dataclass(frozen=True)
class Sample:
    x: np.ndarray
    treated: np.ndarray
    y: np.ndarray

    @classmethod
    def draw(cls, x, rng):
        treated = rng.random(len(x)) < true_propensity(x)
        return cls(x, treated, rng.normal(true_mean(x), 0.2 - 0.1 * np.cos(2 * np.pi * x)))

    def smooth(self, values, rows):
        return SmoothingSpline(self.x[rows]).fit(values[rows])

    def outcome_curves(self):
        """Estimates of the mean outcome under control and under treatment."""
        return self.smooth(self.y, ~self.treated), self.smooth(self.y, self.treated)

    def pseudo_outcome(self, propensity, control_curve, treated_curve):
        control_mean, treated_mean = control_curve(self.x), treated_curve(self.x)
        residual = self.y - np.where(self.treated, treated_mean, control_mean)
        weight = (self.treated - propensity) / (propensity * (1 - propensity))
        return treated_mean - control_mean + weight * residual


def true_mean(x):
    """The same in both arms."""
    pieces = [0.5 * (x + 2) ** 2, x / 2 + 0.875, 1.075 - 5 * (x - 0.2) ** 2]
    return np.select([x <= -0.5, x <= 0, x <= 0.5], pieces, x + 0.125)


def true_propensity(x):
    return 0.1 + 0.8 * (x > 0)


def noisy_propensity(x, rate, rng):
    """A stand-in for an estimate whose error falls as n ** -rate."""
    error = len(x) ** -rate
    return expit(logit(true_propensity(x)) + rng.normal(error, error, len(x)))


def scaled_error(effects):
    """n times the mean squared distance from the true effect."""
    return float(effects @ effects)


def ratio_of_means(top, bottom):
    """With its Monte Carlo standard error, for errors measured on the same runs."""
    ratio = top.mean() / bottom.mean()
    return ratio, (top - ratio * bottom).sem() / bottom.mean()


def with_error(value, error):
    return f"{value:.2f} ({error:.2f})"


def parse_options(description, picture):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--runs", type=int, default=500, help="simulated studies (default 500)")
    parser.add_argument("--out", type=Path, default=picture, help=f"picture (default {picture})")
    options = parser.parse_args()
    if options.runs < 2:
        parser.error("--runs must be at least 2, to give a Monte Carlo error")
    return options
