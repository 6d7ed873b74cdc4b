"""Follow-up as a few dozen steps, and a censored outcome completed along them.

Each step has three turns: being censored before it, having the event in it, and having a competing
one. A step holds one time or, where there are many, a short stretch. A censored row gets through it
if it was followed to its events' mean time, as in an actuarial life table, so the error of a
stretch is of second order. Events come before censoring at a tie.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, Self

import numpy as np

from fwlearn.core.arrays import Array

CENSORED, CAUSE, COMPETING = TURNS = 0, 1, 2
# Times this near are tied. Single precision, as in Stata's floats, turns 0.3 into 0.30000001.
ROUNDING = 2.0**-23
Measure = Literal["survival", "restricted_mean", "risk", "time_lost"]


@dataclass(frozen=True)
class Timeline:
    """ends (K,): each step's last time.  times (K,): its typical one. Each horizon is a step."""

    ends: Array
    times: Array

    @classmethod
    def of(cls, time: Array, status: Array, horizons: Sequence[float], steps: int) -> Self:
        events = np.sort(time[(status != CENSORED) & (time <= max(horizons))])
        ends = np.unique(events)
        if len(ends) > steps:
            # Evenly in the events and in the hazard of leaving, so that neither crowds a step.
            left = len(time) - np.searchsorted(np.sort(time), ends, "right")
            leaving = np.log((len(time) + 30) / (left + 30))
            place = np.searchsorted(events, ends, "right") / len(events) + leaving / leaving[-1]
            last = np.searchsorted(place, np.linspace(0, 2, steps + 1)[1:-1])
            heaps = last[np.diff(place, prepend=0)[last] > 2 / steps]  # get a step to themselves
            ends = ends[np.r_[last, np.maximum(heaps - 1, 0)]]
        ends = np.unique(np.r_[ends, horizons, np.nextafter(horizons, 0)])
        step = np.searchsorted(ends, events)
        count = np.bincount(step, minlength=len(ends))
        used = (count > 0) | np.isin(ends, horizons)
        # A mean of equal times must be that time, and no rounding above it.
        latest = np.where(count > 0, np.r_[0, events][np.searchsorted(events, ends, "right")], ends)
        total = np.bincount(step, events - latest[step], len(ends))
        return cls(ends[used], (latest + total / np.maximum(count, 1))[used])

    def steps_to(self, horizon: float) -> int:
        return int(np.searchsorted(self.ends, horizon, "right"))

    def last_turn(self, time: Array, status: Array) -> Array:
        """Where each row leaves, counting three turns to a step; 3 K if it never does."""
        step = np.where(
            status == CENSORED,
            np.searchsorted(self.times, time * (1 + ROUNDING), "right"),
            np.searchsorted(self.ends, time),
        )
        return np.minimum(3 * step + status.astype(int), 3 * len(self.ends))


def outcome_of(measure: Measure, horizon: float, time: Any, turn: Any) -> Any:
    """The measure for a row with this event at this time. CENSORED stands for no event."""
    happened = (turn != CENSORED) & (time <= horizon)
    if measure == "survival":
        return 1.0 - happened
    if measure == "restricted_mean":
        return np.where(happened, time, horizon)
    return (happened & (turn == CAUSE)) * (1.0 if measure == "risk" else horizon - time)


@dataclass(frozen=True)
class Outlook:
    """One arm's view of each row.

    mean: of the outcome.  completed: its own outcome, were it in this arm, with the same mean as
    if nobody were censored.  inflation: the completed outcome's standard deviation over the whole
    one's.  event_free: its probability of no event by the horizon.
    """

    mean: Array
    completed: Array
    inflation: Array
    event_free: Array


def look_ahead(
    values: Array,
    hazards: tuple[Array, Array],
    uncensored: Array,
    last_turn: Array,
    outcome: Array,
) -> Outlook:
    """values (3, K): the outcome with no event at all, and with either event in each step.
    hazards, uncensored (K, n): of the cause, of a competing event given none of the cause, and the
    probability of being followed into each step.  outcome (n,): a row's own, if it had an event.

    With Q the outcome expected on entering a step, the outcome is its mean plus each step's change
    in Q. A change is seen only in rows still followed, so it is divided by that chance. The sum is
    right if the changes have mean zero (the event model) or if the probabilities are (the censoring
    one).
    """
    rows = len(last_turn)
    expected, event_free = np.full(rows, values[CENSORED, 0]), np.ones(rows)
    changes, whole, censored = np.zeros((3, rows))
    for step in reversed(range(len(uncensored))):
        cause, after = hazards[0][step], expected
        competing = (1 - cause) * hazards[1][step]
        onward = 1 - cause - competing
        expected = (
            cause * values[CAUSE, step] + competing * values[COMPETING, step] + onward * after
        )
        change = np.where(last_turn < 3 * (step + 1), outcome, after) - expected
        changes += change * (last_turn > 3 * step) / uncensored[step]
        variance = cause * (values[CAUSE, step] - expected) ** 2 + onward * (after - expected) ** 2
        variance += competing * (values[COMPETING, step] - expected) ** 2
        whole, censored = variance + onward * whole, variance / uncensored[step] + onward * censored
        event_free *= onward
    # Where no event is expected, it is the limit for a slight hazard at every step.
    ratio = np.divide(censored, whole, out=np.mean(1 / uncensored, axis=0), where=whole > 1e-14)
    return Outlook(expected, expected + changes, np.sqrt(np.maximum(ratio, 1)), event_free)
