"""Fieller's interval is for a ratio whose denominator is uncertain, such as a first stage.

The interval for a ratio N / D holds every value r for which N - r D is not significantly different
from zero (Fieller 1954; Anderson and Rubin 1949). With an instrument, the test of r = 0 is the
intention-to-treat test.

Write the tested value as the estimate plus a distance d. The test's t-ratio is then d / sqrt(V(d)),
where the variance V(d) = v - 2 c d + d^2 / F depends on the distance. Here v is the estimate's
usual variance, and F is the denominator's squared t-ratio. c is the covariance of the estimate with
the denominator's relative error, which is the error of D divided by D.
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

        It is added to the estimate's usual variance, to allow for the error of the denominator, and
        can be negative.
        """
        return distance * (distance / max(self.f_ratio, TINY) - 2 * self.covariance)

    def margin(self, plain_margin: Any, critical: Any, side: int) -> Any:
        """Return the distance from the estimate to one limit of Fieller's interval.

        The limit is the upper one if `side` is 1, and the lower one if it is -1. The distance
        solves the quadratic d^2 = t^2 V(d), where t is the `critical` value and V(d) is the
        variance for testing a value at the distance d. It is infinite unless the denominator's F
        exceeds t^2.

        plain_margin: the distance if the denominator were known, which is t * sqrt(v).
        """
        # The equation is quadratic * d^2 + 2 * half_linear * d = plain_margin^2.
        quadratic = 1 - critical**2 / max(self.f_ratio, TINY)
        half_linear = side * critical**2 * self.covariance
        # The floor avoids dividing by zero where `quadratic` is not positive.
        divisor = np.maximum(quadratic, LEAST_FIELLER_COEFFICIENT)
        root = (np.sqrt(half_linear**2 + divisor * plain_margin**2) - half_linear) / divisor
        return np.where(quadratic > 0, root, np.inf)
