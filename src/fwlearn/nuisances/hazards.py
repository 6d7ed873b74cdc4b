"""Learn the hazards of an event and of censoring, and correct each row's outcome for censoring.

The horizon is the time at which the effect is estimated. Follow-up is cut into steps of time. In
each step a row can leave follow-up in three ways, which are checked in order: censoring, the event,
and a competing event. The code calls each of these opportunities a turn. A completed outcome is a
doubly robust stand-in for a censored one, with the same mean as if nobody were censored.
`timeline.py` has the details.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.findings import CLIPPED, LACKS_OVERLAP, Findings
from fwlearn.core.rows import COUNTED_PREFIX, EVENT, EVERY_ARM, Rows, is_in_compared_arms
from fwlearn.core.safeguards import Safeguard
from fwlearn.errors import DataError
from fwlearn.learners.hazard import Hazard, fit_hazard
from fwlearn.nuisances.base import Fitted, Nuisance, Traits
from fwlearn.nuisances.follow_up import (
    assess_arm_follow_up,
    note_event_coding,
    note_follow_up,
    refuse_late_horizon,
    warn_of_start_stop_rows,
    warn_of_thin_follow_up,
)
from fwlearn.nuisances.means import at_arm_received
from fwlearn.nuisances.timeline import (
    CAUSE,
    CENSORED,
    COMPETING,
    TURNS,
    TURNS_PER_STEP,
    Measure,
    Timeline,
    complete_outcome,
    outcome_of,
)
from fwlearn.nuisances.tiny_levels import warn_of_tiny_levels
from fwlearn.nuisances.truncation import Divisor, Truncated
from fwlearn.nuisances.tuning import TUNING


@dataclass(frozen=True)
class Hazards(Nuisance):
    """This nuisance is the hazards of censoring, of the event, and of any competing event.

    It reads the roles "y" (the time), "event" and "a". The outputs `name`_0 and `name`_1 are the
    predicted measure, such as survival, in each arm. The output completed_`name` is each row's
    outcome corrected for censoring, and "uncensored" is its probability of staying uncensored until
    the horizon.

    measure: what is estimated, such as survival or its restricted mean.
    horizon: the time at which it is estimated.
    horizons: all the horizons that share these models.
    event_model: the user's estimator for both kinds of event, or None for the default learner.
    censoring_model: the same for censoring.
    timeline: the steps of follow-up, which `prepare` chooses for all folds.
    """

    measure: Measure
    horizon: float
    horizons: tuple[float, ...]
    event_model: Any = None
    censoring_model: Any = None
    timeline: Timeline | None = None

    @property
    def traits(self) -> Traits:
        """Tell the fit which of the user's estimators this nuisance will train."""
        return Traits(user_models=[self.event_model, self.censoring_model])

    def extra_columns(self, rows: Rows) -> dict[str, Array]:
        """Flag each row's state at the horizon, such as having had the event or been censored.

        The flags let the results count the events, competing events, censored rows and rows at
        risk.
        """
        endings = self._endings(rows)
        counted = {COUNTED_PREFIX + name: member for name, member in endings.items()}
        return {EVENT: endings["events"]} | counted

    def _endings(self, rows: Rows) -> dict[str, Array]:
        """Flag each row's state at the horizon, with a mask under the name of each state.

        Each row is in just one of "events", "competing_events", "censored" and
        "followed_to_horizon". "at_risk" is like the last, but also has the rows whose event came
        exactly at the horizon.
        """
        time = _snap_to_horizons(rows, self.horizons)["y"]
        status = rows["event"]
        endings = {"events": (status == CAUSE) & (time <= self.horizon)}
        if len(rows.role_labels["event"].labels[0]) > COMPETING:
            endings["competing_events"] = (status == COMPETING) & (time <= self.horizon)
        endings["censored"] = (status == CENSORED) & (time < self.horizon)
        endings["followed_to_horizon"] = ~np.any(list(endings.values()), axis=0)
        endings["at_risk"] = time >= self.horizon
        return endings

    def prepare(self, name: str, rows: Rows) -> Nuisance:
        """Check that there are events and enough follow-up, and cut follow-up into time steps."""
        rows = _snap_to_horizons(rows, self.horizons)
        for level in (0, 1):
            refuse_late_horizon(rows.take(rows["a"] == level), level, self.horizon)
        compared = rows.values.get(EVERY_ARM, rows["a"]) >= 0
        time = rows["y"][compared]
        status = rows["event"][compared]
        if not np.any(status == CAUSE):
            raise DataError(
                f"None of the {len(time):,} rows has the event at any time. Check censored= and "
                f"cause= against the values of {rows.name('event')!r}."
            )
        step_count = TUNING.timeline_steps
        # With no covariates there is no model to fit, so finer steps are affordable.
        if not rows.x.shape[1]:
            step_count = max(step_count, TUNING.life_table_cells // len(rows))
        return replace(self, timeline=Timeline.of(time, status, self.horizons, step_count))

    def _fit_every_arm(self, timeline: Timeline, train: Rows) -> list[Hazard]:
        """Learn the hazards of censoring, of the event and of competing events, in every arm."""
        arm = train.values.get(EVERY_ARM, train["a"])
        compared = arm >= 0
        train = _snap_to_horizons(train, self.horizons).take(compared)
        arm = arm[compared].astype(int)
        # Each time step has three turns, or ways to leave, in order: censoring, the event and a
        # competing event. Turns are numbered on through the steps, and a row leaves at its last.
        last_turn = timeline.last_turn(train["y"], train["event"])
        step_count = len(timeline.times)
        ever_leaves = last_turn < TURNS_PER_STEP * step_count
        hazards = []
        for turn in TURNS:
            is_censoring = turn == CENSORED
            # Count the steps in which the row was at risk of leaving in this way, and did not.
            steps_survived = (last_turn - turn + TURNS_PER_STEP - 1) // TURNS_PER_STEP
            leaves_this_way = (last_turn % TURNS_PER_STEP == turn) & ever_leaves
            hazard = fit_hazard(
                self.censoring_model if is_censoring else self.event_model,
                train.learner_inputs(),
                arm,
                passed=np.minimum(steps_survived, step_count),
                failed=leaves_this_way,
                times=timeline.times,
                knot_quantiles=TUNING.censoring_knots if is_censoring else TUNING.event_knots,
                spare_row=is_censoring and Safeguard.TRUNCATION in train.safeguards,
            )
            hazards.append(hazard)
        return hazards

    def fit(self, name: str, train: Rows) -> Fitted:
        """Learn the hazards on one fold's training rows.

        One fit covers every arm and horizon. So the fits for other horizons, or for other pairs of
        arms, reuse it.
        """
        timeline = self.timeline
        assert timeline is not None
        hazards = train.fit_or_reuse(name, partial(self._fit_every_arm, timeline, train))
        every_arm = train.values.get(EVERY_ARM, train["a"])
        treated_arm = int(every_arm[train["a"] == 1][0])
        fitted = FittedHazards(
            name=name,
            measure=self.measure,
            horizon=self.horizon,
            horizons=self.horizons,
            timeline=timeline,
            hazards=hazards,
            arms=(0, treated_arm),
        )
        return Truncated(
            fitted.divisors, fitted.predict, lower_bounds=np.full(2, TUNING.negligible)
        )

    def assess(self, name: str, rows: Rows, findings: Findings) -> None:
        """Record the hazards' held-out fit and each arm's follow-up, and warn of any problems."""
        rows = _snap_to_horizons(rows, self.horizons).take(is_in_compared_arms(rows, "a"))
        mean = at_arm_received(rows, name, "a")
        findings.held_out_fit(name, rows[f"completed_{name}"], mean, rows.weight, rows.unit)
        for level in (1, 0):
            assess_arm_follow_up(rows.take(rows["a"] == level), level, self.horizon, findings)
        note_follow_up(rows, findings)
        note_event_coding(rows, findings)
        warn_of_start_stop_rows(rows, findings)
        # Randomising within blocks protects against everything but censoring.
        censored = self._endings(rows)["censored"]
        remedy = "Merge levels, or check that the answer holds at an earlier horizon."
        warn_of_tiny_levels(rows, "a", censored, "censoring", remedy, findings, blocks=True)
        warn_of_thin_follow_up(rows, self.horizon, findings)


@dataclass(frozen=True)
class FittedHazards:
    """This holds one fold's fitted hazards, and predicts from them for two arms at one horizon.

    The horizon is the time at which the `measure`, such as survival, is estimated. `horizons` lists
    all those that share these models, and `timeline` holds the time steps of follow-up.

    name: the name under which the nuisance was declared.
    hazards: the fitted hazards of censoring, of the event, and of a competing event.
    arms: the numbers that the control and the treated arm have in those models.
    """

    name: str
    measure: Measure
    horizon: float
    horizons: tuple[float, ...]
    timeline: Timeline
    hazards: list[Hazard]
    arms: tuple[int, int]

    def divisors(self, rows: Rows) -> list[Divisor]:
        """Return the data from which a floor for the chance of staying uncensored is chosen.

        The score divides by this probability, so it must not be too small. For each arm, the result
        pairs the fitted probability at the horizon with an indicator of which rows did stay
        uncensored. The indicator is NaN for rows in another arm. It is also NaN for rows with an
        event before the horizon, and leaving those out can only lower the bound.
        """
        rows = _snap_to_horizons(rows, self.horizons)
        step_count = self.timeline.steps_to(self.horizon)
        censoring = self.hazards[CENSORED]
        log_odds = censoring.log_odds(rows.x)
        followed = rows["y"] >= self.horizon
        stayed_uncensored = np.where(followed | (rows["event"] == CENSORED), followed, np.nan)
        divisors = []
        for level, arm in enumerate(self.arms):
            uncensored = np.prod(1 - censoring.at(log_odds, arm, step_count), axis=0)
            divisors.append((uncensored, np.where(rows["a"] == level, stayed_uncensored, np.nan)))
        return divisors

    def predict(self, rows: Rows, levels: Array) -> dict[str, Array]:
        """Predict each arm's mean outcome, and correct each row's outcome for censoring.

        `levels` holds a lower bound, for each arm, on the chance of staying uncensored.
        """
        rows = _snap_to_horizons(rows, self.horizons)
        step_count = self.timeline.steps_to(self.horizon)
        outcome_at = partial(outcome_of, self.measure, self.horizon)
        # This is the outcome of a row that leaves at each step, in each of the three ways (turns):
        # by censoring, by the event, or by a competing event.
        possible_outcomes = np.array(
            [outcome_at(self.timeline.times[:step_count], turn) for turn in TURNS]
        )
        last_turn = self.timeline.last_turn(rows["y"], rows["event"])
        outcome = outcome_at(rows["y"], rows["event"])
        log_odds_by_hazard = [hazard.log_odds(rows.x) for hazard in self.hazards]

        # "_so far" is the outcome as far as it was observed, before any correction for censoring.
        outputs = {"_so far": outcome}
        # Each row takes these three from the arm that it is in.
        completed = np.ones(len(rows))
        uncensored = np.ones(len(rows))
        event_free = np.ones(len(rows))
        for arm_code, arm_in_model in enumerate(self.arms):
            censoring, cause, competing = (
                hazard.at(log_odds, arm_in_model, step_count)
                for hazard, log_odds in zip(self.hazards, log_odds_by_hazard, strict=True)
            )
            uncensored_by_step = np.cumprod(1 - censoring, axis=0)
            under_arm = complete_outcome(
                values=possible_outcomes,
                hazards=(cause, competing),
                uncensored=np.maximum(uncensored_by_step, levels[arm_code]),
                last_turn=last_turn,
                outcome=outcome,
            )
            outputs[f"{self.name}_{arm_code}"] = under_arm.mean
            outputs[f"_inflation_{arm_code}"] = under_arm.inflation
            member = rows["a"] == arm_code
            completed = np.where(member, under_arm.completed, completed)
            uncensored = np.where(member, uncensored_by_step[-1], uncensored)
            event_free = np.where(member, under_arm.event_free, event_free)
        outputs[f"completed_{self.name}"] = np.where(is_in_compared_arms(rows, "a"), completed, 0)
        return outputs | self._follow_up_outputs(rows, uncensored, event_free, levels)

    def _follow_up_outputs(
        self, rows: Rows, uncensored: Array, event_free: Array, floors: Array
    ) -> dict[str, Array]:
        """Return the truncated chance of staying uncensored, and the flags for the diagnostics.

        `uncensored` is each row's probability of no censoring by the horizon, and `event_free` its
        probability of no event. `floors` holds each arm's lower bound on `uncensored`.

        The flags mark the rows whose chance was raised to the bound, those whose chance is low, and
        those whose follow-up counts as complete, because they reached the horizon or had an event
        where censoring hardly matters.
        """
        floor = np.where(rows["a"] == 1, floors[1], floors[0])
        reached_horizon = rows["y"] >= self.horizon
        truncation_matters = reached_horizon | (Safeguard.TRUNCATION in rows.safeguards)
        # Where events leave hardly anyone, or nobody is censored, an event ends follow-up too.
        few_survive = event_free < np.minimum(uncensored, TUNING.thin_follow_up_probability)
        no_censoring = uncensored > TUNING.sure_follow_up_probability
        finished_by_event = (rows["event"] != CENSORED) & (few_survive | no_censoring)
        return {
            "uncensored": np.maximum(uncensored, floor),
            CLIPPED + "uncensored": (uncensored < floor) & truncation_matters,
            LACKS_OVERLAP + "uncensored": uncensored < TUNING.thin_follow_up_probability,
            "_finished": reached_horizon | finished_by_event,
        }


def _snap_to_horizons(rows: Rows, horizons: tuple[float, ...]) -> Rows:
    """Set each time that differs from a horizon only by rounding to that horizon."""
    time = rows["y"]
    for horizon in horizons:
        is_tied = np.abs(time - horizon) <= TUNING.time_tolerance * horizon
        time = np.where(is_tied, horizon, time)
    return rows.with_values({"y": time})
