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

    It reads the roles "y" (the time), "event" and "a". If it is declared under the name "outcome",
    its main outputs are:

    - "outcome_0" and "outcome_1", the predicted measure, such as survival, in each arm;
    - "completed_outcome", each row's outcome corrected for censoring;
    - "uncensored", each row's probability of staying uncensored until the horizon.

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

        The result maps a key for each new column to its mask of rows.
        """
        endings = self._endings(rows)
        # For each key with this prefix, the results report each arm's number of such rows.
        counted = {COUNTED_PREFIX + state: mask for state, mask in endings.items()}
        # Store the events under `EVENT` too, so that they can be counted in each group of `by`.
        return {EVENT: endings["events"]} | counted

    def _endings(self, rows: Rows) -> dict[str, Array]:
        """Flag each row's state at the horizon, with a mask under the name of each state.

        Each row is in just one of "events", "competing_events", "censored" and
        "followed_to_horizon". An extra mask, "at_risk", overlaps these states. It marks the rows in
        "followed_to_horizon", and also the rows whose event came exactly at the horizon.
        """
        time = _round_to_horizons(rows, self.horizons)["y"]
        status = rows["event"]
        endings = {"events": (status == CAUSE) & (time <= self.horizon)}
        # There is a label for censoring, one for the event, and a third if any event competes.
        status_labels = rows.role_labels["event"].labels[0]  # The role has just one column.
        has_competing_event = len(status_labels) > 2
        if has_competing_event:
            endings["competing_events"] = (status == COMPETING) & (time <= self.horizon)
        endings["censored"] = (status == CENSORED) & (time < self.horizon)
        endings["followed_to_horizon"] = ~np.any(list(endings.values()), axis=0)
        endings["at_risk"] = time >= self.horizon
        return endings

    def prepare(self, name: str, rows: Rows) -> Nuisance:
        """Check that there are events and enough follow-up, and cut follow-up into time steps."""
        rows = _round_to_horizons(rows, self.horizons)  # This undoes floating-point error.
        for arm_code in (0, 1):
            refuse_late_horizon(rows.take(rows["a"] == arm_code), arm_code, self.horizon)
        arm = _arm_among_all(rows)  # Unlike rows["a"], this covers arms outside the comparison.
        is_in_an_arm = arm >= 0  # A treatment that is not being studied has code -1.
        time = rows["y"][is_in_an_arm]
        status = rows["event"][is_in_an_arm]
        if not np.any(status == CAUSE):  # `CAUSE` is the code of the event of interest.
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
        arm = _arm_among_all(train)
        is_in_an_arm = arm >= 0  # A treatment that is not being studied has code -1.
        # A time that equals a horizon up to floating-point error is set to that horizon.
        train = _round_to_horizons(train, self.horizons).take(is_in_an_arm)
        arm = arm[is_in_an_arm].astype(int)
        last_turn = timeline.last_turn(train["y"], train["event"])
        hazards = []
        for status in (CENSORED, CAUSE, COMPETING):
            steps_survived, leaves_this_way = _exposure_to(status, last_turn, len(timeline.times))
            is_censoring = status == CENSORED
            # The score divides by the chance of staying uncensored. One imaginary row that is never
            # censored keeps that chance above zero.
            adds_imaginary_row = is_censoring and Safeguard.TRUNCATION in train.safeguards
            hazard = fit_hazard(
                self.censoring_model if is_censoring else self.event_model,
                train.learner_inputs(),
                arm,
                passed=steps_survived,
                failed=leaves_this_way,
                times=timeline.times,
                # The model is evaluated at these quantiles of time, and interpolated between them.
                knot_quantiles=TUNING.censoring_knots if is_censoring else TUNING.event_knots,
                spare_row=adds_imaginary_row,
            )
            hazards.append(hazard)
        return hazards

    def fit(self, name: str, train: Rows) -> Fitted:
        """Learn the hazards on one fold's training rows.

        The hazard models cover every arm and horizon. So the analyses of other horizons, or of
        other pairs of arms, reuse these models.
        """
        timeline = self.timeline
        assert timeline is not None
        hazards = train.fit_or_reuse(name, partial(self._fit_every_arm, timeline, train))
        # The models number all the study's arms, with 0 for the control. Any one treated row gives
        # the number of the treated arm in this comparison.
        is_treated = train["a"] == 1
        treated_arm = int(_arm_among_all(train)[is_treated][0])
        fitted = FittedHazards(
            name=name,
            measure=self.measure,
            horizon=self.horizon,
            horizons=self.horizons,
            timeline=timeline,
            hazards=hazards,
            arms=(0, treated_arm),
        )
        # The score divides by the chance of staying uncensored, so each arm has a lower bound on
        # that chance. The bounds start near zero. Once all folds are fitted, the engine chooses
        # better ones from `fitted.divisors`, which gives the untruncated chances. `Truncated`
        # predicts by calling `fitted.predict(rows, lower_bounds)`.
        initial_bounds = np.full(len(fitted.arms), TUNING.negligible)
        return Truncated(fitted.divisors, fitted.predict, lower_bounds=initial_bounds)

    def assess(self, name: str, rows: Rows, findings: Findings) -> None:
        """Record the hazards' held-out fit and each arm's follow-up, and warn of any problems."""
        rows = _round_to_horizons(rows, self.horizons).take(is_in_compared_arms(rows, "a"))
        predicted = at_arm_received(rows, name, arm="a")
        findings.held_out_fit(name, rows[f"completed_{name}"], predicted, rows.weight, rows.unit)
        for arm_code in (1, 0):
            assess_arm_follow_up(rows.take(rows["a"] == arm_code), arm_code, self.horizon, findings)
        note_follow_up(rows, findings)
        note_event_coding(rows, findings)
        # Each row must be a person. Warn if the rows look like intervals of one person's time.
        warn_of_start_stop_rows(rows, findings)
        # Warn of sites, or a trial's blocks, that differ in censoring but are too small to model.
        warn_of_tiny_levels(
            rows,
            arm="a",
            values=self._endings(rows)["censored"],
            quantity="censoring",
            remedy="Merge levels, or check that the answer holds at an earlier horizon.",
            findings=findings,
            blocks=True,  # Check the blocks as well as the sites.
        )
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
        """Pair each arm's fitted chances of staying uncensored with whether each row did stay so.

        The score divides by these chances, so the engine uses the pairs to choose a lower bound for
        each arm. Each pair is two arrays (n,). The first is the fitted chance of no censoring by
        the horizon. The second is 1 if the row reached the horizon, and 0 if it was censored first.
        The second array is NaN for a row in another arm, and for a row with an earlier event.
        """
        rows = _round_to_horizons(rows, self.horizons)
        step_count = self.timeline.steps_to(self.horizon)
        censoring = self.hazards[CENSORED]
        log_odds = censoring.log_odds(rows.x)
        reached_horizon = rows["y"] >= self.horizon
        had_earlier_event = ~reached_horizon & (rows["event"] != CENSORED)
        # Omitting the rows with an earlier event understates the share left uncensored. The lower
        # bound is then smaller, so it truncates fewer chances.
        stayed_uncensored = np.where(had_earlier_event, np.nan, reached_horizon)
        divisors = []
        for arm_code, arm_in_model in enumerate(self.arms):
            fitted_chance = np.prod(1 - censoring.at(log_odds, arm_in_model, step_count), axis=0)
            indicator = np.where(rows["a"] == arm_code, stayed_uncensored, np.nan)
            divisors.append((fitted_chance, indicator))
        return divisors

    def predict(self, rows: Rows, lower_bounds: Array) -> dict[str, Array]:
        """Predict each arm's mean outcome, and correct each row's outcome for censoring.

        The correction divides by the chance of staying uncensored. A chance that is below its arm's
        entry in `lower_bounds` is first raised to that bound.

        The result maps each output's key to an array (n,). A key that starts with an underscore,
        such as "_so far", is for internal use.
        """
        rows = _round_to_horizons(rows, self.horizons)  # This undoes floating-point error.
        # The outcome is, say, 1 for survival to the horizon. Until it is corrected, a censored row
        # has the outcome of a row with no event.
        uncorrected_outcome = outcome_of(self.measure, self.horizon, rows["y"], rows["event"])
        step_count = self.timeline.steps_to(self.horizon)
        # This is (3, steps): the outcome for each way of leaving follow-up, at each step.
        possible_outcomes = self._possible_outcomes(step_count)
        last_turn = self.timeline.last_turn(rows["y"], rows["event"])
        log_odds_by_hazard = [hazard.log_odds(rows.x) for hazard in self.hazards]

        outputs = {"_so far": uncorrected_outcome}  # This is the outcome before any correction.
        # Each row takes these from the arm that it is in: its corrected outcome, and its chances of
        # no censoring and of no event by the horizon.
        completed = np.ones(len(rows))
        uncensored = np.ones(len(rows))
        event_free = np.ones(len(rows))
        for arm_code, arm_in_model in enumerate(self.arms):
            # Each hazard is (steps, n).
            censoring_hazard, event_hazard, competing_hazard = (
                hazard.at(log_odds, arm_in_model, step_count)
                for hazard, log_odds in zip(self.hazards, log_odds_by_hazard, strict=True)
            )
            uncensored_by_step = np.cumprod(1 - censoring_hazard, axis=0)
            under_arm = complete_outcome(
                values=possible_outcomes,
                hazards=(event_hazard, competing_hazard),
                uncensored=np.maximum(uncensored_by_step, lower_bounds[arm_code]),
                last_turn=last_turn,
                outcome=uncorrected_outcome,
            )
            outputs[f"{self.name}_{arm_code}"] = under_arm.mean
            # Censoring multiplies the corrected outcome's standard deviation by this factor.
            outputs[f"_inflation_{arm_code}"] = under_arm.inflation
            is_in_arm = rows["a"] == arm_code
            completed = np.where(is_in_arm, under_arm.completed, completed)
            uncensored = np.where(is_in_arm, uncensored_by_step[-1], uncensored)
            event_free = np.where(is_in_arm, under_arm.event_free, event_free)
        outputs[f"completed_{self.name}"] = np.where(is_in_compared_arms(rows, "a"), completed, 0)
        return outputs | self._follow_up_outputs(rows, uncensored, event_free, lower_bounds)

    def _possible_outcomes(self, step_count: int) -> Array:
        """Return the outcome (3, steps) that a row would have if it left follow-up at each step.

        The first axis is the way of leaving: censoring, the event, or a competing event. Censoring
        hides the outcome, so its entries hold the outcome of reaching the horizon with no event,
        such as 1 for survival.
        """
        times = self.timeline.times[:step_count]
        return np.array([outcome_of(self.measure, self.horizon, times, turn) for turn in TURNS])

    def _follow_up_outputs(
        self, rows: Rows, uncensored: Array, event_free: Array, lower_bounds: Array
    ) -> dict[str, Array]:
        """Return the truncated chance of staying uncensored, and three flags for each row.

        The flags say:

        - whether the chance was truncated;
        - whether the chance is so small that the row lacks overlap;
        - whether the row's follow-up is complete. It is complete if the row reached the horizon. It
          is also complete if the row had an event, and similar rows are almost never censored or
          almost all have an event.

        uncensored (n,): each row's fitted chance of no censoring by the horizon.
        event_free (n,): each row's fitted chance of no event by the horizon.
        lower_bounds (2,): the lower bound on `uncensored` in the control and the treated arm.
        """
        bound = np.where(rows["a"] == 1, lower_bounds[1], lower_bounds[0])
        reached_horizon = rows["y"] >= self.horizon
        was_truncated = uncensored < bound
        if Safeguard.TRUNCATION not in rows.safeguards:
            # With truncation off, a tiny bound remains to prevent division by zero. Flag only the
            # rows that reached the horizon, since only their scores divide by `uncensored`.
            was_truncated = was_truncated & reached_horizon
        # An event shows that follow-up is long enough, unless many similar rows are censored while
        # still event-free. The two fitted chances say whether that is so.
        finished_by_event = _is_finished_by_event(rows, uncensored, event_free)
        return {
            "uncensored": np.maximum(uncensored, bound),
            CLIPPED + "uncensored": was_truncated,
            LACKS_OVERLAP + "uncensored": uncensored < TUNING.thin_follow_up_probability,
            # The engine searches for regions in which an arm has no row followed to the end.
            "_finished": reached_horizon | finished_by_event,
        }


def _is_finished_by_event(rows: Rows, uncensored: Array, event_free: Array) -> Array:
    """Mark the rows with an event that count as fully followed up, as if they reached the horizon.

    The mark is for a check that looks for regions of the covariates with no fully followed row. An
    event alone is not enough, since similar rows that last longer may all be censored. So one of
    two conditions must also hold:

    - `uncensored` is near 1, so similar rows are almost never censored.
    - `event_free` is near 0 and below `uncensored`, so almost all similar rows have an event.

    uncensored (n,): each row's fitted chance of no censoring by the horizon.
    event_free (n,): each row's fitted chance of no event by the horizon.
    """
    had_event = rows["event"] != CENSORED
    almost_never_censored = uncensored > TUNING.sure_follow_up_probability
    small_chance = TUNING.thin_follow_up_probability
    almost_all_have_event = event_free < small_chance
    event_likelier_than_censoring = event_free < uncensored
    ended_by_events = almost_all_have_event & event_likelier_than_censoring
    return had_event & (almost_never_censored | ended_by_events)


def _arm_among_all(rows: Rows) -> Array:
    """Return each row's arm among all those in the study, and not only the two being compared.

    The code is 0 for the control, 1, 2, ... for the treated arms, and -1 for a treatment that is
    not being studied.
    """
    # With several treated arms, the codes are stored under `EVERY_ARM`. With one, "a" holds them.
    return rows.values.get(EVERY_ARM, rows["a"])


def _exposure_to(status: int, last_turn: Array, step_count: int) -> tuple[Array, Array]:
    """Count the steps in which each row escaped one way of leaving, and flag who left that way.

    status: the way of leaving, which is 0 for censoring, 1 for the event and 2 for a competing one.
    last_turn (n,): when and how each row left. A row that left in step k with status s has the turn
        3 k + s. A row that never left has a turn beyond all `step_count` steps.
    """
    # Count the steps k whose turn, 3 k + status, came before the row's last turn. That is
    # (last_turn - status) / 3, rounded up.
    steps_survived = (last_turn - status + TURNS_PER_STEP - 1) // TURNS_PER_STEP
    ever_leaves = last_turn < TURNS_PER_STEP * step_count
    leaves_this_way = (last_turn % TURNS_PER_STEP == status) & ever_leaves
    return np.minimum(steps_survived, step_count), leaves_this_way


def _round_to_horizons(rows: Rows, horizons: tuple[float, ...]) -> Rows:
    """If a time equals a horizon up to floating-point error, set the time to that horizon."""
    time = rows["y"]
    for horizon in horizons:
        is_tied = np.abs(time - horizon) <= TUNING.time_tolerance * horizon
        time = np.where(is_tied, horizon, time)
    return rows.with_values({"y": time})
