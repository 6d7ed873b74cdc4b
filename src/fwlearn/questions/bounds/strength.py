"""What the questions about hidden confounding need of the engine."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.inference.curve import Curve
from fwlearn.inference.estimates import Scalar
from fwlearn.nuisances.confounding import Confounding
from fwlearn.series.smooth import Smooth
from fwlearn.store.records import Benchmark


@dataclass(frozen=True)
class Strength:
    """One of the two: a factor on the odds, or shares of the outcome's and treatment's variance."""

    odds: float | None = None
    r2: tuple[float, float] | None = None


class Bounder(Protocol):
    """A `direction` is 1 for the upper bound, and -1 for the lower."""

    @property
    def confounding(self) -> Confounding: ...

    def average(self, strength: Strength, direction: int) -> Scalar: ...

    def distance(self, strength: Strength, direction: int) -> Callable[[Array], Array]: ...

    def smoothed(self, strength: Strength, direction: int) -> tuple[Curve, tuple[Smooth, ...]]:
        """The curve of the bound's own pseudo-outcome, and of each repeat's, for their margins."""

    def benchmarks(self, groups: Sequence[Sequence[str]], names: Sequence[str]) -> list[Benchmark]:
        """For each group of covariates; `names` are all of them."""

    def repeating(self, names: Sequence[str]) -> list[list[str]]:
        """The covariates, in groups that nearly determine each other."""

    def strongest(self, names: Sequence[str]) -> Benchmark | None: ...

    def complement_ratio(self) -> Scalar | None:
        """The log ratio of one less each arm's mean, if neither mean is 1."""

    def adjustments(self, x: Array | None) -> list[str]:
        """Say what the safeguards did to bounds from shares of variance, on any curve at x."""

    def rough_weights(self) -> bool:
        """Whether overlap is so poor that ν² comes from the fitted probabilities alone."""


def strength_of(outcome: float, treatment: float) -> float:
    return float(np.sqrt(outcome * treatment / (1 - treatment)))


def share_at(strength: float) -> float:
    """The one share, of both outcome and treatment, that has this strength."""
    return float(2 / (1 + np.sqrt(1 + 4 / strength**2))) if strength else 0.0
