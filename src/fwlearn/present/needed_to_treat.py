"""State the number needed to treat, which is one over a difference in risks."""

import math

from fwlearn.inference.estimates import Estimate

NEGLIGIBLE_DIFFERENCE = 1e-12  # A smaller difference in risks is rounding error.
COUNT_TOLERANCE = 1e-9  # A count that is this little above a whole number is not rounded up.


def needed_to_treat(difference: Estimate, of_no_event: bool) -> list[str]:
    """Write a sentence on the number needed to treat, which is one over the risk `difference`.

    The result is a list of that sentence, or an empty list if the difference's interval is
    unbounded or has no width.

    If the difference's interval includes zero, the interval of its reciprocal passes through
    infinity (Altman 1998). It is then written as "from 12 for one fewer, through no effect, to 40
    for one more". The words "fewer" and "more" stand in for the usual "benefit" and "harm", because
    we do not know whether the event is good or bad.

    of_no_event: whether the difference is in the chance of having no event, as it is for survival.
    """
    if not NEGLIGIBLE_DIFFERENCE < difference.upper - difference.lower < math.inf:
        return []
    # Turn the difference into one in the risk of the event.
    sign = -1 if of_no_event else 1
    estimate = sign * difference.estimate
    # The strong end is the limit that lies furthest in the estimate's direction.
    limits = (sign * difference.lower, sign * difference.upper)
    strong_end, weak_end = sorted(limits, reverse=estimate > 0)

    # Limits of opposite signs mean that the interval includes zero.
    if strong_end * weak_end < 0 and abs(weak_end) > NEGLIGIBLE_DIFFERENCE:
        interval = f"from {_for_one(strong_end)}, through no effect, to {_for_one(weak_end)}"
    else:
        interval = f"{_count(strong_end)} to {_count(weak_end)}"
    if abs(estimate) > NEGLIGIBLE_DIFFERENCE:
        point = f"{_for_one(estimate)} event"  # An example is "12 for one fewer event".
    else:
        point = _count(estimate)  # This is the word "infinite".
    return [f"Number needed to treat: {point} (95% interval {interval})."]


def _count(risk_difference: float) -> str:
    """Write the number needed to treat, rounded up."""
    if abs(risk_difference) > NEGLIGIBLE_DIFFERENCE:
        return f"{math.ceil(1 / abs(risk_difference) - COUNT_TOLERANCE):,}"
    return "infinite"


def _for_one(risk_difference: float) -> str:
    """Write the number needed to treat with its direction, as in "12 for one fewer".

    That example means that treating 12 people leads to one fewer event.
    """
    direction = "more" if risk_difference > 0 else "fewer"
    return f"{_count(risk_difference)} for one {direction}"
