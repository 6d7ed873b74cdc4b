"""A curve is saved with the tuning values that its intervals need.

A saved fit then gives the same intervals, even if a later version changes those values.
"""

from dataclasses import dataclass, fields
from typing import Self

from fwlearn.inference.tuning import TUNING


@dataclass(frozen=True)
class IntervalConstants:
    """These are the tuning values that were in force when a curve was made. They are saved with it.

    Each is a copy of the field of `InferenceTuning` that has the same name, and is explained there.
    Code that a loaded fit can reach must read them from here, and never from `TUNING`.

    bias_allowance: smoothing bias is taken to be this share of the distance between the estimate
        and a second fit with more basis functions.
    difference_critical_value: the critical value of a 95% interval, 1.96. It is used for
        differences, which are slopes and contrasts. Their standard error is raised by bias / 1.96,
        so the interval, estimate ± 1.96 * standard error, grows by the bias on each side.
    nearby_bandwidth: the width of the kernel over which the allowance for bias is averaged.
    slope_step: the relative step of the difference quotient that gives a slope.
    band_draws: the number of draws from which a band is simulated.
    widest_log_ratio: a confidence limit of a log ratio counts as infinite if it lies further than
        this from the estimate.
    """

    bias_allowance: float
    difference_critical_value: float
    nearby_bandwidth: float
    slope_step: float
    band_draws: int
    widest_log_ratio: float

    @classmethod
    def current(cls) -> Self:
        """Copy the library's current tuning values for intervals, to be saved with a new curve."""
        return cls(**{field.name: getattr(TUNING, field.name) for field in fields(cls)})
