"""A discrete hazard in each arm, from any learner of probabilities, with nothing rows by times.

At each step the rows that fail are set against a few drawn from those that pass: a nested
case-control sample, whose log odds differ from the hazard's by a constant for each step and arm.
The learner sees that sample, and those constants are then solved for, as Breslow's baseline is.
Without covariates the result is each arm's own share that fails, as in Kaplan and Meier's estimate.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import logit

from fwlearn.core.arrays import Array
from fwlearn.core.training import Training
from fwlearn.learners.choose import learn, learn_arms

MOST_CONTROLS = 6  # for each case; that keeps six sevenths of the information
MOST_RECORDS = 30_000  # or half the rows if that is more; a bound on cost
SETTLING_ROWS = 3_000  # about how many of those at risk settle a step's constant; likewise
LEAST_PROBABILITY = 1e-4  # a forest's 0 or 1 has no log odds
CERTAIN = 1e12  # the odds of a step that everyone fails


@dataclass(frozen=True)
class Hazard:
    """probabilities: from time and covariates to (n, arms) probabilities of being a case; None if
    all alike.
    knots (P,): times.  blend (K, P): each step from those.  odds (arms, K): the constants.
    """

    probabilities: Callable[[Array], Array] | None
    knots: Array
    blend: Array
    odds: Array

    def scores(self, x: Array) -> Array:
        """(arms, P, n): log odds at the knots, up to the constants."""
        scores = np.zeros((len(self.odds), len(self.knots), len(x)))
        if self.probabilities is not None:
            timed = np.column_stack([np.zeros(len(x)), x])
            for p, time in enumerate(self.knots):
                timed[:, 0] = time
                scores[:, p] = logit(
                    np.clip(self.probabilities(timed), LEAST_PROBABILITY, 1 - LEAST_PROBABILITY)
                ).T
        return scores

    def at(self, scores: Array, arm: int, steps: int) -> Array:
        """(steps, n): the hazard at each of the first steps."""
        odds = np.exp(self.blend[:steps] @ scores[arm])
        odds *= self.odds[arm, :steps, None]
        return odds / (1 + odds)


def fit_hazard(
    model: Any,
    train: Training,
    arm: Array,
    passed: Array,
    failed: Array,
    times: Array,
    asked: Sequence[float],
    spare_row: bool = False,
) -> Hazard:
    """passed (n,): how many steps each row got through.  failed (n,): whether it failed the next,
    rather than leaving for another reason.  times (K,): of the steps.  asked: the quantiles of the
    cases' times at which the learner is asked, with straight lines between.

    `spare_row` counts one more row as passing, so that a survival probability can divide.
    """
    rng, members = np.random.default_rng(train.seed), []
    for level in range(arm.max() + 1):
        own = np.flatnonzero(arm == level)
        members.append(own[np.argsort(passed[own], kind="stable")])
    hazard = Hazard(None, times[:1], np.ones((len(times), 1)), np.zeros((len(members), len(times))))
    row, step, case = _case_control(members, passed, failed, rng)
    if train.x.shape[1] and len(row):
        knots = np.unique(np.quantile(step[case], asked, method="lower"))
        blend = [np.interp(np.arange(len(times)), knots, unit) for unit in np.eye(len(knots))]
        # A row can turn up at several steps, and inner folds must keep those together.
        whole = train.cluster is not None and train.whole_clusters
        people = (
            train if whole else replace(train, cluster=np.arange(len(train)), whole_clusters=True)
        )
        name = "time" + "_" * max(map(len, train.columns.names)) * ("time" in train.columns.names)
        records = people.take(row).with_first(name, times[step])
        probabilities = _learn_probabilities(model, records, arm[row], case * 1.0, len(members))
        hazard = replace(
            hazard, probabilities=probabilities, knots=times[knots], blend=np.transpose(blend)
        )
    odds = [
        _constants(hazard, level, train.take(own), passed[own], failed[own], spare_row, rng)
        for level, own in enumerate(members)
    ]
    return replace(hazard, odds=np.array(odds))


def _case_control(
    members: list[Array], passed: Array, failed: Array, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Each record's row, its step, and whether it is a case. `members` are sorted by `passed`."""
    room, total = max(MOST_RECORDS, len(passed) / 2), max(failed.sum(), 1)
    controls = int(np.clip(room / total - 1, 1, MOST_CONTROLS))
    kept = failed & (rng.random(len(failed)) < room / (total * (1 + controls)))
    records = [np.empty((3, 0), int)]
    for own in members:
        cases, ordered = own[kept[own]], passed[own]
        for step in np.unique(passed[cases]):
            failing = cases[passed[cases] == step]
            passing = own[np.searchsorted(ordered, step + 1) :]
            if len(passing):
                drawn = rng.choice(passing, min(controls * len(failing), len(passing)), False)
                rows = np.r_[failing, drawn]
                records.append(
                    np.array([rows, 0 * rows + step, np.arange(len(rows)) < len(failing)])
                )
    row, step, case = np.hstack(records)
    return row, step, case == 1


def _learn_probabilities(
    model: Any, records: Training, arm: Array, case: Array, arms: int
) -> Callable[[Array], Array]:
    """An arm with no cases has no hazard, so any other's probabilities will do for it."""
    present, position = np.unique(arm, return_inverse=True)
    if len(present) == 1:
        alone = learn(model, records, case)
        return lambda x: np.repeat(alone(x)[:, None], arms, axis=1)
    each = learn_arms(model, records, position, case, "logit")
    columns = np.minimum(np.searchsorted(present, np.arange(arms)), len(present) - 1)
    return lambda x: each(x)[:, columns]


def _constants(
    hazard: Hazard,
    level: int,
    train: Training,
    passed: Array,
    failed: Array,
    spare_row: bool,
    rng: np.random.Generator,
) -> Array:
    """(K,): the odds with which one arm's mean hazard at each step is its share that fails."""
    count = len(hazard.blend)
    failing = np.bincount(passed, train.weight * failed, count + 1)[:count]
    passing = np.cumsum(np.bincount(passed, train.weight, count + 1)[::-1])[::-1][1:]
    share = failing / np.maximum(failing + passing + spare_row * train.weight.mean(), 1e-300)
    # The rows that stay longest are at risk at every step, so they are the likeliest to be kept.
    keep = np.minimum(SETTLING_ROWS / np.arange(len(train), 0, -1), 1)
    rows = np.flatnonzero(rng.random(len(train)) < keep)
    at_risk = (passed + failed)[rows] > np.arange(count)[:, None]
    weight = at_risk * (train.weight / keep)[rows]
    weight /= np.maximum(weight.sum(axis=1, keepdims=True), 1e-300)
    relative = np.exp(hazard.blend @ hazard.scores(train.x[rows])[level])
    odds, open_steps = np.where(share < 1, 0.0, CERTAIN), np.flatnonzero((share > 0) & (share < 1))
    while len(open_steps):  # Newton's method, which rises steadily on this concave function
        own, mass = relative[open_steps], weight[open_steps]
        passes = 1 / (1 + odds[open_steps, None] * own)
        shortfall = share[open_steps] - np.sum(mass * (1 - passes), axis=1)
        odds[open_steps] += shortfall / np.sum(mass * own * passes**2, axis=1)
        open_steps = open_steps[shortfall > 1e-4 * share[open_steps] + 1e-12]
    return odds
