"""Cut follow-up into a few dozen time steps, and use them to correct outcomes for censoring.

At each step a row may leave follow-up in three ways, which are taken in a fixed order and so are
called turns. It may be censored just before the step (turn 0, CENSORED), have the event of interest
during it (turn 1, CAUSE), or have a competing event during it (turn 2, COMPETING). The same three
numbers code a row's status at the end of its follow-up.

A step covers one event time or, if there are many, a short interval. A censored row counts as
surviving a step if it was followed until the mean time of the step's events, as in an actuarial
life table. The error from grouping times is then of second order in the step's length. If an event
and a censoring are tied, the event comes first.

In the shapes below, K is the number of steps.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, Self

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.nuisances.tuning import TUNING

CENSORED = 0
CAUSE = 1  # This is the event of interest.
COMPETING = 2
TURNS = (CENSORED, CAUSE, COMPETING)
TURNS_PER_STEP = len(TURNS)

Measure = Literal["survival", "restricted_mean", "risk", "time_lost"]


@dataclass(frozen=True)
class Timeline:
    """A timeline cuts follow-up into K intervals of time, called steps, for modelling hazards.

    A step ends at each horizon, which is a time at which the estimand is measured.

    ends (K,): each step's last time.
    times (K,): the mean time of each step's events, or its end if it has none.
    """

    ends: Array
    times: Array

    @classmethod
    def of(cls, time: Array, status: Array, horizons: Sequence[float], steps: int) -> Self:
        """Cut follow-up at each event's time or, if those are many, into about `steps` steps.

        time (n,): when each row's follow-up ended.
        status (n,): how it ended: CENSORED, CAUSE or COMPETING.
        """
        event_times = np.sort(time[(status != CENSORED) & (time <= max(horizons))])
        ends = np.unique(event_times)
        if len(ends) > steps:
            ends = _choose_ends(ends, event_times, time, steps)
        # Also end a step just before each horizon, so that events exactly at a horizon are not
        # grouped with earlier ones.
        just_before_horizons = np.nextafter(horizons, 0)
        ends = np.unique(np.r_[ends, horizons, just_before_horizons])
        event_count, mean_times = _event_counts_and_mean_times(event_times, ends)
        # A step with no event is needed only if it ends at a horizon.
        is_kept = (event_count > 0) | np.isin(ends, horizons)
        return cls(ends=ends[is_kept], times=mean_times[is_kept])

    def steps_to(self, horizon: float) -> int:
        """Count the steps that end by the horizon."""
        return int(np.searchsorted(self.ends, horizon, "right"))

    def last_turn(self, time: Array, status: Array) -> Array:
        """Encode when and how each row leaves follow-up as one whole number.

        The number is 3 times the index of the time step, plus the row's status: 0 for censored, 1
        for the event, and 2 for a competing event. It is 3 K for a row that outlasts all K steps.
        """
        # An event belongs to the first step that ends at or after it.
        step_if_event = np.searchsorted(self.ends, time)
        # A censored row survives each step whose mean event time (`times`) it reached. The
        # tolerance keeps rounding from putting a censoring before an event that it ties with.
        slightly_later = time * (1 + TUNING.time_tolerance)
        step_if_censored = np.searchsorted(self.times, slightly_later, "right")
        step = np.where(status == CENSORED, step_if_censored, step_if_event)
        code = TURNS_PER_STEP * step + status.astype(int)
        return np.minimum(code, TURNS_PER_STEP * len(self.ends))


def _event_counts_and_mean_times(event_times: Array, ends: Array) -> tuple[Array, Array]:
    """Return each step's number of events, and their mean time.

    A step with no events gets its end as its mean time.

    event_times: the time of every event, in order.
    ends (K,): each step's last time, in order.
    """
    step_of_event = np.searchsorted(ends, event_times)
    event_count = np.bincount(step_of_event, minlength=len(ends))
    has_event = event_count > 0
    # Times are measured from an origin in each step: its latest event, or else its end. A mean of
    # equal times is then exactly that time, with no rounding error.
    latest_event_index = np.cumsum(event_count) - 1
    origins = ends.copy()
    origins[has_event] = event_times[latest_event_index[has_event]]
    offsets = event_times - origins[step_of_event]
    offset_sums = np.bincount(step_of_event, weights=offsets, minlength=len(ends))
    return event_count, origins + offset_sums / np.maximum(event_count, 1)


def _choose_ends(candidates: Array, event_times: Array, time: Array, steps: int) -> Array:
    """Choose about `steps` of the event times as the ends of steps.

    The ends are evenly spaced in "progress", which is the sum of two fractions. One is the fraction
    of all events that have happened so far. The other is the fraction of the total cumulative
    hazard accrued so far, for leaving for any reason. So no step holds too many of the events, or
    loses too many of the rows at risk.

    The result is unsorted and may have duplicates. The caller tidies it, and adds the final end.

    candidates: the distinct event times, in order.
    event_times: the time of every event, in order.
    time (n,): when each row's follow-up ended.
    """
    still_at_risk = len(time) - np.searchsorted(np.sort(time), candidates, "right")
    # A few imaginary rows that never leave keep the cumulative hazard finite at the end.
    extra_rows = TUNING.timeline_extra_rows
    leaving_hazard = np.log((len(time) + extra_rows) / (still_at_risk + extra_rows))
    event_share = np.searchsorted(event_times, candidates, "right") / len(event_times)
    progress = event_share + leaving_hazard / leaving_hazard[-1]  # It runs from 0 to 2.
    progress_at_ends = np.linspace(0, 2, steps + 1)[1:-1]
    end_positions = np.searchsorted(progress, progress_at_ends)
    # One heavily tied time may make more than a whole step's progress. Keep it apart from earlier
    # times, by also ending a step at the previous candidate.
    jumps = np.diff(progress, prepend=0)[end_positions]
    big_jump_positions = end_positions[jumps > 2 / steps]
    previous_positions = np.maximum(big_jump_positions - 1, 0)
    return candidates[np.r_[end_positions, previous_positions]]


def outcome_of(measure: Measure, horizon: float, time: Any, turn: Any) -> Any:
    """Compute the outcome, such as survival to the horizon, of a row that leaves at `time`.

    The outcome depends on `measure`:

    - "survival": 1 if there was no event by the horizon, and otherwise 0.
    - "restricted_mean": the time without an event, up to the horizon.
    - "risk": 1 if the event of interest came by the horizon, and otherwise 0.
    - "time_lost": the time from the event of interest to the horizon, or 0 if it did not come.

    turn: how the row leaves: CAUSE, COMPETING or CENSORED. A censored row is treated here as if it
        had no event by the horizon.
    """
    happened = (turn != CENSORED) & (time <= horizon)
    if measure == "survival":
        return 1.0 - happened
    if measure == "restricted_mean":
        return np.where(happened, time, horizon)
    had_cause = happened & (turn == CAUSE)
    if measure == "risk":
        return had_cause * 1.0
    return had_cause * (horizon - time)


@dataclass(frozen=True)
class CompletedOutcome:
    """This holds each row's expected outcome in one arm, and its outcome corrected for censoring.

    mean (n,): the outcome's mean given the covariates.
    completed (n,): a stand-in for the outcome that can be computed even for a censored row. It uses
        this arm's models, and among this arm's rows it has the mean that the outcome would have if
        nobody were censored.
    inflation (n,): the factor by which censoring raises the standard deviation of the completed
        outcome.
    event_free (n,): the probability of no event by the horizon.
    """

    mean: Array
    completed: Array
    inflation: Array
    event_free: Array


def complete_outcome(
    values: Array,
    hazards: tuple[Array, Array],
    uncensored: Array,
    last_turn: Array,
    outcome: Array,
) -> CompletedOutcome:
    """Complete each row's censored outcome, doubly robustly, by working back from the horizon.

    Let Q be a row's expected outcome, given what has happened to it before a time step. Before
    the first step, Q is the mean given the covariates. After the last, Q is the actual outcome. So
    the outcome equals that mean plus the changes in Q over all the steps.

    A change is observed only if the row is still uncensored, so each observed change is divided by
    the probability of being uncensored. The sum has the right mean if either model is right. A
    right event model gives the changes a mean of zero, and a right censoring model gives them the
    right weights.

    Besides the completed outcome, the result has each row's mean given the covariates, its chance
    of no event by the horizon, and its `inflation`. That is the factor by which censoring raises
    the standard deviation of the completed outcome.

    values (3, K): the outcome that each way of ending gives. `values[CAUSE, k]` is the outcome if
        the event of interest happens in step k, and `values[COMPETING, k]` if a competing event
        does. Row 0 holds the outcome if there is no event by the horizon, repeated K times.
    hazards: two arrays (K, n). The first is the chance of the event of interest in each step, for a
        row still at risk. The second is the chance of a competing event, for such a row that does
        not have the event of interest in that step.
    uncensored (K, n): the probability of being followed into each step.
    last_turn (n,): when and how each row left follow-up, coded as 3 * step + turn. The turn is 0
        for censoring just before the step, and 1 or 2 for an event during it. The code is at least
        3 * K for a row that was followed through all K steps with no event.
    outcome (n,): the row's outcome, if it had an event.
    """
    cause_hazard, competing_hazard = hazards
    row_count = len(last_turn)
    # `expected` is Q for a row that is still event-free. This first value is Q at the horizon.
    outcome_with_no_event = values[0, 0]
    expected = np.full(row_count, outcome_with_no_event)
    event_free = np.ones(row_count)
    weighted_changes = np.zeros(row_count)
    variance_without_censoring = np.zeros(row_count)
    variance_with_censoring = np.zeros(row_count)
    for step in reversed(range(len(uncensored))):
        # These are the probabilities of the step's three results, and the outcome after each.
        cause = cause_hazard[step]
        competing = (1 - cause) * competing_hazard[step]
        no_event = 1 - cause - competing
        if_cause = values[CAUSE, step]
        if_competing = values[COMPETING, step]
        if_no_event = expected
        expected = cause * if_cause + competing * if_competing + no_event * if_no_event

        was_followed = last_turn > TURNS_PER_STEP * step + CENSORED
        left_by_end_of_step = last_turn <= TURNS_PER_STEP * step + COMPETING
        # After the step, Q is the actual outcome for a row that had an event in it.
        change = np.where(left_by_end_of_step, outcome, if_no_event) - expected
        weighted_changes += change * was_followed / uncensored[step]

        # The variance from this step on is that of this step's change in Q, plus the later variance
        # if there is no event. Censoring divides this step's part by the chance of observing it.
        step_variance = cause * (if_cause - expected) ** 2
        step_variance += no_event * (if_no_event - expected) ** 2
        step_variance += competing * (if_competing - expected) ** 2
        variance_without_censoring = step_variance + no_event * variance_without_censoring
        variance_with_censoring = (
            step_variance / uncensored[step] + no_event * variance_with_censoring
        )
        event_free *= no_event

    # Where no event is expected, the ratio is 0 / 0. There, take all the steps' variances as equal,
    # which makes the ratio the mean of 1 / uncensored.
    variance_ratio = np.divide(
        variance_with_censoring,
        variance_without_censoring,
        out=np.mean(1 / uncensored, axis=0),
        where=variance_without_censoring > TUNING.min_outcome_variance,
    )
    return CompletedOutcome(
        mean=expected,
        completed=expected + weighted_changes,
        inflation=np.sqrt(np.maximum(variance_ratio, 1)),
        event_free=event_free,
    )
