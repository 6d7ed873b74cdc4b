"""Fieller's interval is for a ratio whose denominator is uncertain, such as a first stage.

For a ratio N / D, a value is kept if the mean of N less that value times D is not clearly off zero
(Fieller 1954; Anderson and Rubin 1949). At 0 that is the intention-to-treat test. In the units of
the estimate, its variance if the truth lay d above it is V(d) = v - 2 c d + d^2 / F. Here v is its
usual variance, c is its covariance with the relative error of D, and F is the squared t-ratio of D.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fwlearn.inference.tolerances import LEAST_FIELLER_COEFFICIENT, TINY


@dataclass(frozen=True)
class Fieller:
    """This holds what Fieller's interval needs to know about an estimate's denominator.

    covariance: c, the covariance of the estimate with the denominator's relative error.
    f_ratio: F, the denominator's squared t-ratio.
    """

    covariance: float
    f_ratio: float

    def added_variance(self, distance: float) -> float:
        """Return the variance that Fieller's test adds at a value `distance` above the estimate.

        It is V(d) - v, with d the distance, and can be negative.
        """
        return distance * (distance / max(self.f_ratio, TINY) - 2 * self.covariance)

    def margin(self, plain_margin: Any, critical: Any, side: int) -> Any:
        """Return how far the limit lies above the estimate if `side` is 1, or below if it is -1.

        That is the root of the quadratic d^2 = t^2 V(d), where t is the `critical` value, and is
        infinite unless F exceeds t^2. `plain_margin` is what a known denominator would give.
        """
        quadratic = 1 - critical**2 / max(self.f_ratio, TINY)
        half_linear = side * critical**2 * self.covariance
        divisor = np.maximum(quadratic, LEAST_FIELLER_COEFFICIENT)
        root = (np.sqrt(half_linear**2 + divisor * plain_margin**2) - half_linear) / divisor
        return np.where(quadratic > 0, root, np.inf)
