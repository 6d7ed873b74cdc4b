"""The number needed to treat: one over a difference in risks."""

import math

from fwlearn.inference.estimates import Estimate

NIL = 1e-12  # a smaller difference is rounding error


def needed_to_treat(difference: Estimate, of_no_event: bool) -> list[str]:
    """An interval for the difference that holds zero turns into two rays, which meet at infinity
    (Altman 1998). Whether an event is good is not known, so it says "fewer" and "more"."""
    if not math.isfinite(difference.upper - difference.lower):
        return []
    sign = -1 if of_no_event else 1
    estimate = sign * difference.estimate
    near, far = sorted((sign * difference.lower, sign * difference.upper), reverse=estimate > 0)

    def count(risk: float) -> str:
        return f"{math.ceil(1 / abs(risk) - 1e-9):,}" if abs(risk) > NIL else "infinite"

    def side(risk: float) -> str:
        return "more" if risk > 0 else "fewer"

    span = f"{count(near)} to {count(far)}"
    if near * far < 0 and abs(far) > NIL:
        ends = (f"{count(end)} for one {side(end)}" for end in (near, far))
        span = "from {}, through no effect, to {}".format(*ends)
    point = count(estimate) + f" for one {side(estimate)} event" * (abs(estimate) > NIL)
    return [f"Number needed to treat: {point} (95% interval {span})."]
