"""Make the crude comparison, which adjusts for nothing, to show beside a fit's answer.

It uses the rows with a known outcome, and any sampling weights. Each kind is computed from sums
that add up over the partitions of a table.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.rows import Rows, is_in_compared_arms, observed
from fwlearn.nuisances.schedule import EVENT_FREE, schedule_of
from fwlearn.nuisances.timeline import CAUSE, CENSORED, Measure
from fwlearn.nuisances.tuning import TUNING

ARMS = ("control", "treated")


class Crude(Protocol):
    """This protocol is for an estimate that adjusts for nothing, to show beside the fit's answer.

    An example is each arm's plain mean. `sums` is computed on each partition of the rows, and
    `estimates` turns the total into the estimates.
    """

    def sums(self, rows: Rows) -> Array:
        """Compute the sums that the comparison needs, over some of the study's rows."""

    def estimates(self, sums: Array) -> dict[str, float]:
        """Turn the sums over all the rows into named estimates, such as each arm's mean."""


@dataclass(frozen=True)
class CrudeMeans:
    """This computes each arm's unadjusted mean outcome, to show beside the fit's answer."""

    def sums(self, rows: Rows) -> Array:
        """Add up the weighted outcomes and the weights in each arm."""
        arm = rows["a"]
        weights = np.array([rows.weight * observed(rows) * (arm == level) for level in (0, 1)])
        return np.array([weights @ np.nan_to_num(rows["y"]), weights.sum(axis=1)])

    def estimates(self, sums: Array) -> dict[str, float]:
        """Return each arm's mean, or nothing if an arm has no outcomes."""
        totals, weights = sums
        return dict(zip(ARMS, totals / weights, strict=True)) if weights.all() else {}


@dataclass(frozen=True)
class CompleteCaseMean:
    """This computes the plain mean of the observed outcomes, to show beside the fit's answer."""

    def sums(self, rows: Rows) -> Array:
        """Add up the weighted outcomes that are known, and their weights."""
        return np.array([np.nan_to_num(rows["y"]), observed(rows)]) @ rows.weight

    def estimates(self, sums: Array) -> dict[str, float]:
        """Turn the weighted total of the observed outcomes, and their weight, into their mean."""
        total, weight = sums
        return {"mean": total / weight}


@dataclass(frozen=True)
class CrudeFollowers:
    """This is the unadjusted mean outcome of those who kept to each plan, in a study with visits.

    If the outcome is an event that ends follow-up, it is the Kaplan-Meier estimate of the risk. A
    person is then censored when they leave the study, or depart from the plan.
    """

    def sums(self, rows: Rows) -> Array:
        """Total the sampling weights at each step of each plan, in the shape (3, plans, steps).

        The first total is of the people who kept to the plan and stayed through the step, with no
        earlier event. The second is of those among them whose outcome became known there, because
        they had the event or it was the last step. The third is the weighted sum of those outcomes.
        """
        # This is (steps, n): whether the person has had no event by the start of the step.
        is_event_free = rows[EVENT_FREE].T
        # `has_followed` gives (plans, steps + 1, n), and says who reached each step on the plan. To
        # get through a step is to reach the next, so drop the first entry.
        got_through = schedule_of(rows).has_followed(rows)[:, 1:]
        at_risk = got_through & is_event_free
        # The outcome is known at the study's last step, or at an earlier one if the person is no
        # longer free of the event when the next step starts.
        is_outcome_known = np.ones(is_event_free.shape, bool)
        is_outcome_known[:-1] = ~is_event_free[1:]
        ended = at_risk & is_outcome_known
        return np.array([at_risk, ended, ended * np.nan_to_num(rows["y"])]) @ rows.weight

    def estimates(self, sums: Array) -> dict[str, float]:
        """Return each plan's mean outcome, or nothing if a plan has no followers left.

        If an event can end follow-up, the mean is the Kaplan-Meier risk. That is the sum over the
        steps of the chance of reaching the step, times the event rate at the step. Otherwise it is
        the plain mean outcome of the people who followed the plan to the end.
        """
        # Each array is (plans, steps). `at_risk` is the weight of the plan's followers. `ended` is
        # the weight of those whose outcome became known at the step, and `outcome_sums` adds up
        # their weighted outcomes.
        at_risk, ended, outcome_sums = sums
        if not at_risk.all():
            return {}
        # If the outcome is not an event that ends follow-up, `ended` is 0 until the last step. Then
        # every chance is 1, and only the last step adds anything to the mean.
        chance_of_reaching = np.ones(ended.shape)
        chance_of_reaching[:, 1:] = np.cumprod(1 - ended / at_risk, axis=1)[:, :-1]
        means = np.sum(chance_of_reaching * outcome_sums / at_risk, axis=1)
        return dict(zip(ARMS if len(means) > 1 else ["mean"], means, strict=True))


@dataclass(frozen=True)
class CrudeSlope:
    """This computes the unadjusted least-squares slope of the outcome on the treatment.

    The slope is shown beside the fit's answer. If the treatment has two arms, the slope equals the
    difference between the arms' mean outcomes.
    """

    def sums(self, rows: Rows) -> Array:
        """Compute the weighted cross-product matrix (3, 3) of [1, treatment, outcome]."""
        is_compared = (
            is_in_compared_arms(rows, "a") if rows.is_binary("a") else np.ones(len(rows), bool)
        )
        columns = np.array([np.ones(len(rows)), rows["a"], rows["y"]], np.longdouble)
        return (columns * rows.weight * is_compared) @ columns.T

    def estimates(self, sums: Array) -> dict[str, float]:
        """Return the slope, or nothing if the treatment does not vary."""
        # Rows and columns 0, 1 and 2 are the constant, the treatment and the outcome. The slope is
        # the covariance of the last two over the treatment's variance.
        centred = sums - np.outer(sums[0], sums[0]) / sums[0, 0]
        return {"slope": float(centred[1, 2] / centred[1, 1])} if centred[1, 1] > 0 else {}


@dataclass(frozen=True)
class CrudeSurvival:
    """This computes each arm's unadjusted survival or risk, to show beside the fit's answer.

    It uses the Kaplan-Meier estimator or, with competing events, the Aalen-Johansen estimator.

    measure: what is estimated, such as "survival" or "restricted_mean".
    horizon: the time at which the arms are compared.
    """

    measure: Measure
    horizon: float

    def sums(self, rows: Rows) -> Array:
        """Total the sampling weights of the rows whose follow-up ends in each short interval.

        The time up to the horizon is cut into equal intervals. The result has the shape (arms, 3,
        intervals + 2). The middle axis counts the rows in three ways: all whose follow-up ends in
        the interval, those for whom it ends in an event of any kind, and those for whom it ends in
        the event of interest. Along the last axis, the first entry is for time 0 and the last for
        follow-up beyond the horizon.
        """
        interval_count = TUNING.crude_survival_steps
        interval = np.ceil(rows["y"] / self.horizon * interval_count)
        interval = np.minimum(interval, interval_count + 1).astype(int)
        every_row = np.ones(len(rows), bool)
        kinds = (every_row, rows["event"] != CENSORED, rows["event"] == CAUSE)
        by_arm = [rows.weight * (rows["a"] == level) for level in (0, 1)]
        return np.array(
            [
                [np.bincount(interval, weight * kind, interval_count + 2) for kind in kinds]
                for weight in by_arm
            ]
        )

    def estimates(self, sums: Array) -> dict[str, float]:
        """Compute each arm's unadjusted `measure`, such as its survival, at the horizon.

        `sums` (arms, 3, times) holds the weight of the rows whose follow-up ends at each time: for
        any reason, by an event of any type, and by the event of interest. The times are equally
        spaced from 0 to the horizon, and are followed by one entry for all later times.
        """
        estimates = {}
        for arm, (leaving, any_event, event_of_interest) in zip(ARMS, sums, strict=True):
            at_risk = np.cumsum(leaving[::-1])[::-1]
            # Infinity gives a hazard of 0 once nobody is left.
            at_risk = np.where(at_risk > 0, at_risk, np.inf)
            up_to_horizon = slice(None, -1)
            at_risk = at_risk[up_to_horizon]
            survival = np.cumprod(1 - any_event[up_to_horizon] / at_risk)
            survival_just_before = np.r_[1, survival[:-1]]
            risk = np.cumsum(survival_just_before * event_of_interest[up_to_horizon] / at_risk)
            # The last two measures are areas under these curves. Each interval between two times
            # takes the curve's value at its start, so the value at the horizon is left out.
            by_measure = {
                "survival": survival[-1],
                "risk": risk[-1],
                "restricted_mean": self.horizon * survival[:-1].mean(),
                "time_lost": self.horizon * risk[:-1].mean(),
            }
            estimates[arm] = float(by_measure[self.measure])
        return estimates
