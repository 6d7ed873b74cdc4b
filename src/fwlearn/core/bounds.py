"""Infer the lower and upper bounds of an outcome, such as 0 and 1, from its observed values."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from fwlearn.core.score import EstimandKind
from fwlearn.core.tuning import TUNING


@dataclass(frozen=True)
class Bounds:
    """A quantity lies between `low` and `high`, either of which may be infinite."""

    low: float = -np.inf
    high: float = np.inf

    @classmethod
    def of(
        cls, least: float, most: float, rows_at_minimum: float, rows_at_maximum: float, rows: float
    ) -> Self:
        """Infer an outcome's bounds from its minimum and maximum, and how often each occurs.

        The minimum or maximum is taken for a bound if many rows equal it, or if the outcome has
        only two values. Otherwise, the lower bound is 0 if no value is negative, and the upper
        bound is 1 if all values lie between 0 and 1.

        least, most: the outcome's minimum and maximum.
        rows_at_minimum, rows_at_maximum: how many rows equal the minimum, and how many the maximum.
        rows: the number of rows in all.
        """
        if least == most:  # There are no events, or nothing but events.
            return cls(0.0, 1.0) if least in (0, 1) else cls()
        # `rows_needed` is how many rows must equal an extreme for it to count as a bound.
        if rows_at_minimum + rows_at_maximum == rows:  # The outcome has only two values.
            rows_needed = 0.0
        else:
            rows_needed = max(TUNING.bound_fewest_rows, TUNING.bound_least_share * rows)

        low = -np.inf
        if rows_at_minimum >= rows_needed:
            low = least
        elif least >= 0:
            low = 0.0

        high = np.inf
        if rows_at_maximum >= rows_needed:
            high = most
        elif 0 <= least < most <= 1:
            high = 1.0
        return cls(float(low), float(high))

    def of_target(self, target: EstimandKind) -> "Bounds":
        """Turn these bounds on an outcome into bounds on the quantity that is estimated.

        `target` names that quantity. For an outcome between 0 and 1, a "mean" lies between 0 and 1,
        and a "difference" of two means between -1 and 1. Anything else, such as a ratio, is left
        unbounded.
        """
        if target == "difference":
            return Bounds(self.low - self.high, self.high - self.low)
        return self if target == "mean" else Bounds()

    def clip(self, values: Any) -> Any:
        """Move any value that is outside the bounds to the nearer one."""
        return np.clip(values, self.low, self.high)

    def around(self, estimate: Any, below: Any, above: Any) -> tuple[Any, Any]:
        """Return the interval from `estimate - below` to `estimate + above`, kept within bounds.

        An estimate outside the bounds is first moved to the nearer bound. An infinite limit of the
        interval is left infinite.
        """
        centre = self.clip(estimate)
        return self._clip_finite(centre - below), self._clip_finite(centre + above)

    def _clip_finite(self, limit: Any) -> Any:
        """Move an interval's limit within the bounds, unless it is infinite."""
        return np.where(np.isinf(limit), limit, self.clip(limit))
