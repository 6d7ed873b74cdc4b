"""Estimate a treatment's effect on a time to an event, with censoring and competing risks."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from fwlearn.core.arm_words import arm_phrases, contrast
from fwlearn.core.arrays import Array
from fwlearn.core.columns import refuse_values
from fwlearn.core.rows import Role, Rows, is_in_compared_arms
from fwlearn.core.score import Residuals, Score
from fwlearn.core.wording import Wording
from fwlearn.errors import DataError
from fwlearn.estimands.arguments import as_several, require_choice, several_arms
from fwlearn.estimands.base import Estimand, EstimandFamily
from fwlearn.estimands.basis_targets import BasisTargets, effect_basis_targets
from fwlearn.estimands.event_codes import EventCoding
from fwlearn.estimands.follow_up import (
    Days,
    as_plain_number,
    checked_horizon,
    name_implies_no_event,
    time_followed,
    with_blank_level,
)
from fwlearn.estimands.hooks import ApplicableAnalyses, TableReading
from fwlearn.estimands.phrases import UNCONFOUNDED, worded
from fwlearn.estimands.population_effect import (
    AMONG,
    NO_TARGET_BOUNDS,
    TO_TARGET,
    TRANSPORTABLE,
    Population,
    PopulationEffect,
)
from fwlearn.nuisances.arm_weights import compared_arms
from fwlearn.nuisances.base import Nuisance
from fwlearn.nuisances.confounding import Confounding
from fwlearn.nuisances.crude import CrudeSurvival
from fwlearn.nuisances.hazards import Hazards
from fwlearn.nuisances.means import at_arm_received
from fwlearn.nuisances.timeline import CAUSE, COMPETING, Measure
from fwlearn.tables import Column

UNINFORMATIVE = (
    "Among rows alike in the covariates and {a}, being censored says nothing of when or how "
    "follow-up would have ended.",
    "Every kind of row has some chance of being followed until the horizon.",
)


@dataclass(frozen=True, kw_only=True)
class SurvivalEffect(PopulationEffect):
    """Estimate a treatment's effect on a time to an event, such as on survival, given `by`.

    outcome: The time at which follow-up ended.
    event: How follow-up ended.
    start: The date on which follow-up began. If it is given, `outcome` must be a date too, and
        times are in days.
    horizon: The time at which the difference between the arms is taken. It is a number in the units
        of `outcome`. If `outcome` holds durations or dates, it may be a duration such as "26
        weeks". With a list, `fw.fit` returns `Fits`.
    measure: "survival" is the probability of no event by the horizon, and "restricted_mean" the
        mean time without one until then. "risk" is the probability of `cause` by then, and
        "time_lost" the mean time from that event to the horizon, counting 0 for those who do not
        have it by then.
    cause: The value of `event` that counts, for "risk" and "time_lost". The other causes compete
        with it. By default every event counts.
    censored: The value, or values, of `event` that mean no event. It can be omitted if `event` is
        0/1, boolean or yes/no. Give "" if a blank means no event.
    population, treated, control: These are as for `CATE`.
    event_model, censoring_model: Classifiers for the hazards. Each is given the time and then the
        covariates.
    """

    event: str
    treatment: str
    horizon: Any
    start: str | None = None
    measure: Measure = "survival"
    population: Population = "all"
    cause: object = None
    censored: object = None
    treated: object = None
    control: object = None
    event_model: Any = None
    censoring_model: Any = None
    propensity_model: Any = None
    # These are all the horizons that were asked for, so that their fits can share the hazards.
    _horizons: tuple[float, ...] = field(default=(), init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        """Check the options, and store each horizon as a number, in days if it is a duration."""
        super().__post_init__()
        require_choice("measure", self.measure, Measure)
        require_choice("population", self.population, Population)
        # `start` must be the name of a column, and not an array of dates.
        refuse_values("start", self.start, single=True)
        is_list = isinstance(self.horizon, list | tuple | range | np.ndarray | pd.Index | pd.Series)
        as_written = list(self.horizon) if is_list else [self.horizon]
        times = [checked_horizon(horizon, self.outcome) for horizon in as_written]
        # `several_horizons` and `several_treated` are tuples if a list was given, or else None.
        several_horizons = as_several("horizon", times) if is_list else None
        if self.cause is not None and self.measure not in ("risk", "time_lost"):
            raise DataError(
                f"measure={self.measure!r} counts every event. For one cause, ask for "
                "measure='risk' or 'time_lost'."
            )
        several_treated = several_arms(self.treated, self.control)
        if several_horizons and several_treated:
            raise DataError("List several horizons or several treated arms, but not both at once.")
        object.__setattr__(self, "start", None if self.start is None else str(self.start))
        object.__setattr__(self, "horizon", several_horizons or times[0])
        object.__setattr__(self, "treated", several_treated or self.treated)
        object.__setattr__(self, "_horizons", tuple(times))

    def _family(self) -> EstimandFamily | None:
        """Make one estimand for each horizon or treated arm if several are listed, or else None."""
        if not isinstance(self.horizon, tuple):
            # There is one horizon. The parent class deals with a list of treated arms.
            return super()._family()
        members: dict[Any, Estimand] = {}
        for horizon in self.horizon:
            member = replace(self, horizon=horizon)
            # `replace` reruns `__post_init__`, which sets the member's `_horizons` to one horizon.
            # Restore the whole list, so that all the members can share their hazard models.
            object.__setattr__(member, "_horizons", self._horizons)
            members[as_plain_number(horizon)] = member
        # Survival cannot rise with the horizon, and the other measures cannot fall.
        return EstimandFamily("horizon", members, trend=-1 if self.measure == "survival" else 1)

    @property
    def _event_coding(self) -> EventCoding:
        """Collect what the user said about which values of the event column mean what."""
        return EventCoding(column=self.event, censored=self.censored, cause=self.cause)

    def roles(self) -> dict[str, Role]:
        return {
            "y": Role(self.outcome, between=(0, np.inf), reason="it is a time since the start"),
            "a": Role(self.treatment, "binary", treated=self.treated, control=self.control),
            "event": Role(self.event, "labels", recode=self._event_coding.statuses),
        }

    def _table_reading(self) -> TableReading:
        """Give the instructions for reading the user's table.

        They say how to derive the follow-up times. They also hold the advice that the user is shown
        if the event or the time has missing values.
        """
        advice = {
            self.event: 'If a blank means censored, list "" in censored= (--censored ""), as in '
            'censored="" or censored=[0, ""]: '
            "without the censored rows, survival comes out far too low.",
            self.outcome: "A censored row needs a time too, the last at which it was known to have "
            "no event. Fill those in: without the censored rows, survival comes out far too low.",
        }
        # `_follow_up` needs the column of start dates, which no role names.
        sources = () if self.start is None else (self.start,)
        return TableReading(sources=sources, derive=self._follow_up, advice_on_missing=advice)

    def _follow_up(self, columns: Mapping[str, Column]) -> dict[str, Column]:
        """Compute the column of follow-up times, from dates if a `start` was given.

        If blanks mean censored, this also returns the event column with its blanks as a label.
        """
        start = None if self.start is None else columns[self.start]
        needs_days = any(isinstance(horizon, Days) for horizon in self._horizons)
        derived = {self.outcome: time_followed(columns[self.outcome], start, needs_days)}
        if self._event_coding.blank_is_censored:
            derived[self.event] = with_blank_level(columns[self.event])
        return derived

    def nuisances(self) -> dict[str, Nuisance]:
        """List the models to fit: the hazards, the propensity, and any that `population` needs."""
        # A list of horizons is stored as a tuple. The hazards must then reach the last horizon.
        horizon = max(self.horizon) if isinstance(self.horizon, tuple) else self.horizon
        hazards = Hazards(
            measure=self.measure,
            horizon=horizon,
            horizons=self._horizons,
            event_model=self.event_model,
            censoring_model=self.censoring_model,
        )
        return self._nuisances_with(hazards)

    def _score(self, rows: Rows) -> Score:
        """Compute each row's doubly robust pseudo-outcome, and record the measure's range.

        Survival and risk lie in [0, 1]. The restricted mean and the time lost lie in [0, horizon].
        """
        upper_limit = 1.0 if self.measure in ("survival", "risk") else float(self.horizon)
        score = self._score_for_population(rows)
        reliability = replace(score.reliability, outcome_range=(0.0, upper_limit))
        return replace(score, reliability=reliability)

    def _numerator(
        self, rows: Rows, membership: Array | float, population_weight: Array | float
    ) -> Score:
        """Build the doubly robust score for the mean of `membership` times the effect.

        The score is `membership` times the fitted effect, plus the row's weighted residual. The
        residual is corrected for censoring.

        membership: how much a row counts in the population. It is 1 if the population is everyone.
            It is the 0/1 treatment if the population is the treated.
        population_weight: the weight that makes each arm's residuals represent the population. It
            is 1 if the population is everyone. It is the propensity if the population is the
            treated.
        """
        was_followed_to_end = rows["_finished"]
        arms = []
        for arm_code, arm in enumerate(compared_arms(rows, role="a", means="outcome")):
            reweighted = self._reweighted(rows, arm, membership, population_weight)
            # This is the factor by which censoring raises a residual's standard deviation. Each
            # weight is multiplied by it and each residual divided by it, so the score is unchanged.
            # The noise model then learns of the censoring from the weights.
            inflation = rows[f"_inflation_{arm_code}"]
            inflated = replace(
                reweighted,
                weight=reweighted.weight * inflation,
                finished=arm.indicator & was_followed_to_end,
                noise_inflation=inflation,
            )
            arms.append(inflated)
        # This is the outcome as far as it was observed, with no correction for censoring.
        uncorrected_outcome = rows["_so far"]
        residuals = Residuals(
            plug_in=membership * self._effect(rows),
            outcome=np.where(is_in_compared_arms(rows, "a"), uncorrected_outcome, 0),
            values=self._residual(rows) / at_arm_received(rows, "_inflation", "a"),
        )
        score = Score.of_residuals(residuals, arms, "difference")
        # Each arm also gets a score for its mean alone. There the control arm's weight, which is
        # negative in the difference, loses its sign.
        return score.with_arm_scores(
            plug_ins=[membership * arm.mean for arm in arms],
            weights=[np.abs(arm.weight) for arm in arms],
        )

    def _applicable_analyses(self) -> ApplicableAnalyses:
        """Say which sensitivity analyses apply, and which unadjusted estimate to show.

        It also says whether the measure is adverse, which means that lower values are better.
        """
        adverse = self.measure in ("risk", "time_lost")
        last_horizon = float(np.max(self.horizon))  # `horizon` may still be a list of several.
        crude = CrudeSurvival(self.measure, last_horizon)
        if self.population == "target":
            return ApplicableAnalyses(why_no_bounds=NO_TARGET_BOUNDS, adverse=adverse, crude=crude)
        # One kind of bound limits how far a confounder changes the odds of treatment. This tells
        # the user why bounds of that kind are not offered.
        why_no_odds_bounds = "they need quantiles of an outcome that censoring hides"
        confounding = Confounding("a", self.population, why_no_odds_bounds=why_no_odds_bounds)
        return ApplicableAnalyses(confounding=confounding, adverse=adverse, crude=crude)

    def _effect(self, rows: Rows) -> Array:
        """Compute the difference between the arms' fitted survival, risk or other `measure`."""
        return rows["outcome_1"] - rows["outcome_0"]

    def _residual(self, rows: Rows) -> Array:
        """Return each row's censoring-corrected outcome, less the fitted mean for its arm.

        Rows in neither of the compared arms get 0.
        """
        residual = rows["completed_outcome"] - at_arm_received(rows, "outcome", "a")
        return np.where(is_in_compared_arms(rows, "a"), residual, 0)

    def _basis_targets(self, rows: Rows) -> BasisTargets:
        """Give rough estimates of each row's effect, from which the curve's basis is learned.

        A basis is learned only when there are many `by` columns. There are up to three estimates.
        The S-learner's is the difference of the arms' fitted values. The X-learner and the
        R-learner each add a multiple of the row's residual to that difference.
        """
        # The inflation is the factor by which censoring raises a residual's standard deviation.
        inflation = at_arm_received(rows, "_inflation", "a")
        # The regressions weight each residual by this. A row in neither compared arm gets 0.
        precision = is_in_compared_arms(rows, "a") / inflation**2
        return effect_basis_targets(
            rows,
            effect=self._effect(rows),
            fitted_outcome=at_arm_received(rows, "outcome", "a"),
            residual=self._residual(rows),
            precision=precision,
        )

    def _event_in_words(self, rows: Rows) -> str:
        """Return the words by which summaries and plots refer to the event.

        For a 0/1 column this is just its title, such as "death". Otherwise the value that counts is
        added, as in "status (relapse)", or "event (CNSR = 0)" for a column that flags censoring.
        """
        # The role "event" has one column. Its labels are indexed by status: 0 for censored, 1 for
        # CAUSE, and 2 for COMPETING. The last label exists only if there are competing causes.
        labels = rows.role_labels["event"].labels[0]
        cause_label = labels[CAUSE]
        has_competing_causes = len(labels) > COMPETING
        title = rows.title(self.event)
        column_flags_censoring = name_implies_no_event(self.event)
        if column_flags_censoring:
            return f"event ({title} = {cause_label})"
        if has_competing_causes or cause_label not in ("1", "true", "yes"):
            return f"{title} ({cause_label})"
        return title

    def _wording(self, rows: Rows) -> Wording:
        """Supply the title, axis label, assumptions and methods text that the results show."""
        event = self._event_in_words(rows)
        measure, preposition = {
            "survival": (f"chance of no {event}", "at"),
            "restricted_mean": (f"mean time without {event}", "up to"),
            "risk": (f"risk of {event}", "at"),
            "time_lost": (f"mean time lost to {event}", "up to"),
        }[self.measure]
        time = rows.title(self.outcome)
        at_horizon = f"{preposition} {time} = {self.horizon:g}"
        among = AMONG[self.population]
        effect = f"effect of {contrast(rows)}{among} on the {measure}"

        method = (
            "augmented inverse probability weighting for treatment and censoring (Robins "
            "and Rotnitzky 1992), with discrete-time hazards"
        )
        assumptions = [*UNCONFOUNDED, *UNINFORMATIVE]
        if self.population == "target":
            method += TO_TARGET
            assumptions += TRANSPORTABLE

        return Wording(
            quantity=f"{effect} {at_horizon}",
            axis=f"Effect on the {measure}",
            assumptions=worded(assumptions, rows),
            null_value=0.0,
            arms=arm_phrases(rows),
            measure=f"{measure} {at_horizon}",
            percent=self.measure in ("survival", "risk"),
            among=among,
            method=method,
            of_no_event=self.measure == "survival",
            time=time,
            timeless_quantity=effect,
            timeless_measure=measure,
        )
