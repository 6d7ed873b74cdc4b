"""Intervals for an estimate that divides by an uncertain strength, such as a first stage.

For a ratio N / D, a value is kept if the mean of N less that value times D is not clearly off zero
(Fieller 1954; Anderson and Rubin 1949). At 0 that is the intention-to-treat test. In the estimate's
own units, its variance if the truth lay d above it is v - 2 c d + d^2 / F. Here c is its covariance
with the relative error of D, and F is the squared t-ratio of D.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Fieller:
    covariance: float
    f_ratio: float

    def added_variance(self, distance: float) -> float:
        return distance * (distance / max(self.f_ratio, 1e-300) - 2 * self.covariance)

    def margin(self, plain: Any, critical: Any, side: int) -> Any:
        """From the margin that a known strength would give: the root of d^2 = t^2 V(d)."""
        room = 1 - critical**2 / max(self.f_ratio, 1e-300)
        tilt = side * critical**2 * self.covariance
        bounded = np.maximum(room, 1e-12)
        return np.where(room > 0, (np.sqrt(tilt**2 + bounded * plain**2) - tilt) / bounded, np.inf)
