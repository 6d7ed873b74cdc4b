"""Learn a discrete hazard in each arm, with any learner of probabilities.

The usual method builds a table with a record for every row at every time. To avoid its cost, the
rows that fail at each time are compared with a few rows drawn from those that survive it. This is a
nested case-control sample. The log odds of being a case in it differ from the log odds of the
hazard only by a constant for each time and arm.

The learner is fitted to the sample, and the constants are then solved for, much like Breslow's
baseline hazard. Without covariates, the hazard is the share of an arm's rows at risk that fail, as
in the Kaplan-Meier estimate.

A step is one of the K discrete times, and n is the number of rows. A case is a row that fails at a
step. The knots are the few times at which the learner predicts, with the log odds interpolated
between them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import logit

from fwlearn.core.arrays import Array
from fwlearn.core.training import Training
from fwlearn.learners.choose import learn, learn_arms
from fwlearn.learners.tuning import TUNING

CERTAIN_ODDS = 1e12  # these stand for the infinite odds of a step that everyone fails


@dataclass(frozen=True)
class Hazard:
    """A hazard is the probability of failing at each of K steps, given the arm and the covariates.

    The hazard's odds are the product of two numbers: a baseline for the arm and time step, and the
    odds of being a case in the case-control sample. The learner predicts the second at only P
    times, called knots. Between the knots, the log odds are interpolated linearly.

    probabilities: maps the time and the covariates to probabilities (n, arms) of being a case. It
        is None if there are no covariates, or no cases to compare with survivors. The hazard is
        then the baseline's alone.
    knots (P,): the times at which the learner predicts.
    interpolation (K, P): the matrix that turns values at the knots into values at every step.
    baseline_odds (arms, K): the baseline odds of each arm at each step.
    """

    probabilities: Callable[[Array], Array] | None
    knots: Array
    interpolation: Array
    baseline_odds: Array

    def log_odds(self, x: Array) -> Array:
        """Predict each row's log odds of being a case, in each arm and at each knot.

        The result has the shape (arms, knots, rows), and leaves out the baseline odds.
        """
        log_odds = np.zeros((len(self.baseline_odds), len(self.knots), len(x)))
        if self.probabilities is None:
            return log_odds
        least = TUNING.least_case_probability
        time_and_x = np.column_stack([np.zeros(len(x)), x])
        for knot, time in enumerate(self.knots):
            time_and_x[:, 0] = time
            probabilities = np.clip(self.probabilities(time_and_x), least, 1 - least)
            log_odds[:, knot] = logit(probabilities).T
        return log_odds

    def at(self, log_odds: Array, arm: int, steps: int) -> Array:
        """Compute each row's hazard in one arm, at each of the first `steps` times.

        `log_odds` (arms, knots, rows) is what `Hazard.log_odds` returns for the rows. The result
        has the shape (steps, rows).
        """
        odds = np.exp(self.interpolation[:steps] @ log_odds[arm])
        odds *= self.baseline_odds[arm, :steps, None]
        return odds / (1 + odds)


def fit_hazard(
    model: Any,
    train: Training,
    arm: Array,
    passed: Array,
    failed: Array,
    times: Array,
    knot_quantiles: Sequence[float],
    spare_row: bool = False,
) -> Hazard:
    """Learn each arm's hazard: the chance of failing at each time step, given the covariates.

    A learner is fitted to a nested case-control sample, which compares the rows that fail at a step
    with a few that survive it. The hazard's odds are the learner's odds times a baseline for each
    arm and step. For speed, the learner predicts only at a few times, called knots. The log odds
    are interpolated between the knots.

    model: the user's learner, or None for the default.
    arm (n,): each row's arm, numbered from 0.
    passed (n,): how many steps each row survived before it failed or left.
    failed (n,): whether the row failed the next step, rather than leaving for another reason.
    times (K,): the time of each step.
    knot_quantiles: the quantiles of the failure times at which to put the knots. For example,
        (0.5,) puts one knot at the median failure time.
    spare_row: whether to add one imaginary row that survives every step. A survival probability is
        then never zero, so it is safe to divide by.
    """
    rng = np.random.default_rng(train.seed)
    # Sort each arm's rows by `passed`, so that the survivors of any step are at the end of
    # the list.
    rows_by_arm = []
    for level in range(arm.max() + 1):
        rows = np.flatnonzero(arm == level)
        rows_by_arm.append(rows[np.argsort(passed[rows], kind="stable")])
    arm_count = len(rows_by_arm)

    # Start from a hazard that ignores the covariates. Its baseline odds are filled in at the end.
    hazard = Hazard(
        probabilities=None,
        knots=times[:1],
        interpolation=np.ones((len(times), 1)),
        baseline_odds=np.zeros((arm_count, len(times))),
    )
    record_row, record_step, is_case = _case_control_sample(rows_by_arm, passed, failed, rng)
    if train.x.shape[1] and len(record_row):
        knot_steps = np.unique(np.quantile(record_step[is_case], knot_quantiles, method="lower"))
        records = _records(train, record_row, times[record_step])
        hazard = replace(
            hazard,
            probabilities=_learn_probabilities(
                model, records, arm[record_row], is_case * 1.0, arm_count
            ),
            knots=times[knot_steps],
            interpolation=_interpolation(knot_steps, len(times)),
        )
    baseline_odds = [
        _baseline_odds(hazard, level, train.take(rows), passed[rows], failed[rows], spare_row, rng)
        for level, rows in enumerate(rows_by_arm)
    ]
    return replace(hazard, baseline_odds=np.array(baseline_odds))


def _interpolation(knot_steps: Array, step_count: int) -> Array:
    """Build the matrix that linearly interpolates values at the knots to every step."""
    steps = np.arange(step_count)
    return np.transpose(
        [np.interp(steps, knot_steps, indicator) for indicator in np.eye(len(knot_steps))]
    )


def _records(train: Training, row: Array, time: Array) -> Training:
    """Lay out the case-control sample for a learner, with each record's time as column 0.

    row (records,): the row of `train` that each record comes from.
    time (records,): each record's time.
    """
    # One row can give several records, which the learner's cross-validation must keep in one fold.
    # Folds that keep clusters whole do that already. Otherwise, make each row a cluster.
    if train.cluster is None or not train.folds_keep_clusters_whole:
        train = replace(train, cluster=np.arange(len(train)), folds_keep_clusters_whole=True)
    name = "time"
    if name in train.columns.names:
        name += "_" * max(map(len, train.columns.names))  # no column's name is this long
    return train.take(row).with_first(name, time)


def _case_control_sample(
    rows_by_arm: list[Array], steps_survived: Array, failed: Array, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Draw a nested case-control sample, from which the hazard can be learned cheaply.

    Within each arm and time step, the cases are the rows that fail, and the controls are drawn from
    those that survive the step. A record is one such row at one step. The result is each record's
    row, its step, and whether it is a case.

    `steps_survived` is how many steps each row survived, and `failed` is whether it failed the
    next. `rows_by_arm` lists the positions of each arm's rows, sorted by `steps_survived`.
    """
    most_records = max(TUNING.most_hazard_records, len(steps_survived) * TUNING.hazard_record_share)
    case_count = max(failed.sum(), 1)
    controls_per_case = int(np.clip(most_records / case_count - 1, 1, TUNING.most_controls))
    # Usually this is at least 1, and every case is kept. It is below 1 if even one control for each
    # case would give too many records.
    chance_kept = most_records / (case_count * (1 + controls_per_case))
    is_kept_case = failed & (rng.random(len(failed)) < chance_kept)

    records = [np.empty((3, 0), int)]
    for arm_rows in rows_by_arm:
        cases = arm_rows[is_kept_case[arm_rows]]
        sorted_steps = steps_survived[arm_rows]
        for step in np.unique(steps_survived[cases]):
            failing = cases[steps_survived[cases] == step]
            survivors = arm_rows[np.searchsorted(sorted_steps, step + 1) :]
            if not len(survivors):
                continue
            control_count = min(controls_per_case * len(failing), len(survivors))
            rows = np.r_[failing, rng.choice(survivors, control_count, replace=False)]
            is_case = np.arange(len(rows)) < len(failing)
            records.append(np.array([rows, np.full(len(rows), step), is_case]))
    row, step, case = np.hstack(records)
    return row, step, case == 1


def _learn_probabilities(
    model: Any, records: Training, arm: Array, case: Array, arm_count: int
) -> Callable[[Array], Array]:
    """Learn the probability that a record of the case-control sample is a case, in each arm.

    The result is a function that returns a column of probabilities for each arm.

    An arm in which no row fails has no records, so its column is a copy of another arm's. That does
    no harm, because the arm's odds are later multiplied by a baseline of zero.

    arm (records,): each record's arm, numbered from 0.
    case (records,): 1 for a row that fails at the step, and 0 for a sampled survivor.
    """
    present, position = np.unique(arm, return_inverse=True)
    if len(present) == 1:
        only_arm = learn(model, records, case)
        return lambda x: np.repeat(only_arm(x)[:, None], arm_count, axis=1)
    by_arm = learn_arms(model, records, position, case, "logit")
    # `by_arm` has a column for each arm in `present`. An absent arm borrows the column of the next
    # arm that is present or, if there is no next one, the last column.
    same_or_next = np.searchsorted(present, np.arange(arm_count))
    columns = np.minimum(same_or_next, len(present) - 1)
    return lambda x: by_arm(x)[:, columns]


def _baseline_odds(
    hazard: Hazard,
    arm: int,
    train: Training,
    steps_survived: Array,
    failed: Array,
    spare_row: bool,
    rng: np.random.Generator,
) -> Array:
    """Find one arm's baseline odds at each step.

    The odds make the mean hazard of the rows at risk equal to the share of those rows that fail.

    train: the arm's rows alone, sorted by `steps_survived`.
    steps_survived (n,): how many steps each row survived.
    failed (n,): whether each row failed the next step.
    spare_row: whether to add an imaginary row that survives every step, to keep the hazard below 1.
    rng: draws the subsample of rows over which the mean hazard is taken.
    """
    step_count = len(hazard.interpolation)
    # These are the total weights of the rows that fail at each step, that end their follow-up there
    # for any reason, and that survive it.
    failed_weight = train.weight * failed
    failing = np.bincount(steps_survived, weights=failed_weight, minlength=step_count + 1)
    failing = failing[:step_count]
    leaving = np.bincount(steps_survived, weights=train.weight, minlength=step_count + 1)
    surviving = np.cumsum(leaving[::-1])[::-1][1:]  # surviving[k] is the sum of leaving[k + 1:]
    spare_weight = train.weight.mean() if spare_row else 0.0
    failing_share = failing / np.maximum(failing + surviving + spare_weight, 1e-300)

    # Subsample the rows to save time, and weight them by the inverse chance of being kept. Rows
    # that stay longest are kept most often, because few others are at risk at the late steps.
    chance_kept = np.minimum(TUNING.baseline_rows / np.arange(len(train), 0, -1), 1)
    kept = np.flatnonzero(rng.random(len(train)) < chance_kept)
    # A row is at risk at every step that it survived, and at the step that it failed, if any.
    steps_at_risk = steps_survived + failed
    # The arrays below have the shape (steps, kept rows).
    at_risk = steps_at_risk[kept] > np.arange(step_count)[:, None]
    weight = at_risk * (train.weight / chance_kept)[kept]
    weight /= np.maximum(weight.sum(axis=1, keepdims=True), 1e-300)
    # Interpolate the learner's log odds, which omit the baseline, from the knots to every step.
    relative_odds = np.exp(hazard.interpolation @ hazard.log_odds(train.x[kept])[arm])
    return _solve_for_odds(failing_share, relative_odds, weight)


def _solve_for_odds(failing_share: Array, relative_odds: Array, weight: Array) -> Array:
    """Solve at each step for the baseline odds that give a mean hazard of `failing_share`.

    `failing_share` (K,) is the observed share of the rows at risk that fail at each step. The mean
    hazard is an increasing, concave function of the baseline odds. So Newton's method, started at
    zero, approaches the solution from below and never overshoots.

    relative_odds (K, n): each row's odds at each step, without the baseline.
    weight (K, n): each row's share of the weight at risk at each step.
    """
    odds = np.where(failing_share < 1, 0.0, CERTAIN_ODDS)
    unsolved = np.flatnonzero((failing_share > 0) & (failing_share < 1))
    while len(unsolved):
        relative = relative_odds[unsolved]
        row_share = weight[unsolved]
        chance_of_passing = 1 / (1 + odds[unsolved, None] * relative)
        shortfall = failing_share[unsolved] - np.sum(row_share * (1 - chance_of_passing), axis=1)
        odds[unsolved] += shortfall / np.sum(row_share * relative * chance_of_passing**2, axis=1)
        tolerance = TUNING.baseline_tolerance * failing_share[unsolved] + 1e-12
        unsolved = unsolved[shortfall > tolerance]
    return odds
