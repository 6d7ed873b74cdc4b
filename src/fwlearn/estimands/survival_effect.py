"""A treatment's effect on a time to an event, with censoring and competing risks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from fwlearn.core.arrays import Array
from fwlearn.core.columns import refuse_values
from fwlearn.core.rows import Role, Rows
from fwlearn.core.score import Residuals, Score
from fwlearn.core.wording import Wording
from fwlearn.errors import DataError
from fwlearn.estimands.base import (
    UNCONFOUNDED,
    Estimand,
    Family,
    Guesses,
    arm_phrases,
    as_several,
    contrast,
    effect_guesses,
    require_choice,
    several_arms,
    worded,
)
from fwlearn.estimands.follow_up import (
    BLANK,
    NO_EVENT,
    checked_horizon,
    days_in,
    is_blank,
    names_no_event,
    time_followed,
    with_blank_level,
)
from fwlearn.estimands.hooks import Interpretation, Reading
from fwlearn.estimands.population_effect import (
    AMONG,
    CARRIED,
    NO_TARGET_BOUNDS,
    TO_TARGET,
    Population,
    PopulationEffect,
)
from fwlearn.nuisances.base import Nuisance
from fwlearn.nuisances.confounding import Confounding
from fwlearn.nuisances.hazards import Hazards
from fwlearn.nuisances.means import own_arm
from fwlearn.nuisances.probabilities import (
    compared_arms,
)
from fwlearn.nuisances.timeline import CAUSE, CENSORED, COMPETING, Measure
from fwlearn.tables import Column, presumed_treated
from fwlearn.tables.spelling import fold, match_level_or_code, quote_some, spell

UNINFORMATIVE = (
    "Among rows alike in the covariates and {a}, being censored says nothing of when or how "
    "follow-up would have ended.",
    "Every kind of row has some chance of being followed until the horizon.",
)


@dataclass(frozen=True, kw_only=True)
class SurvivalEffect(PopulationEffect):
    """The effect of a treatment on a censored time, as a difference at `horizon`, given `by`.

    outcome, event: The time at which follow-up ended, and how.
    start: The date on which it began. `outcome` is then a date too, and times are in days.
    horizon: In the units of the time or, where that is a duration or a date, a duration. With a
        list, `fw.fit` returns `Fits`.
    measure: "survival" is the probability of no event by the horizon, and "restricted_mean" the
        time without one until then. "risk" is the probability of `cause` by then, and "time_lost"
        the time between it and the horizon.
    cause: The value of `event` that counts, for "risk" and "time_lost". The other causes compete
        with it. By default every event counts.
    censored: The value, or values, of `event` for no event, unless it is 0/1, booleans or yes/no.
        "" names the blanks.
    population, treated, control: As for `CATE`.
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
    _horizons: tuple[float, ...] = field(default=(), init=False, repr=False, compare=False)
    _in_days: bool = field(default=False, init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("measure", self.measure, Measure)
        require_choice("population", self.population, Population)
        refuse_values("start", self.start, single=True)
        listed = isinstance(self.horizon, list | tuple | range | np.ndarray | pd.Index | pd.Series)
        given = list(self.horizon) if listed else [self.horizon]
        times = [checked_horizon(horizon, self.outcome) for horizon in given]
        horizons = as_several("horizon", times) if listed else None
        if self.cause is not None and self.measure not in ("risk", "time_lost"):
            raise DataError(
                f"measure={self.measure!r} counts every event. For one cause, ask for "
                "measure='risk' or 'time_lost'."
            )
        treated = several_arms(self.treated, self.control)
        if horizons and treated:
            raise DataError("List several horizons or several treated arms, but not both at once.")
        for name, value in {
            "start": None if self.start is None else str(self.start),
            "horizon": horizons or times[0],
            "treated": treated or self.treated,
            "_horizons": tuple(times),
            "_in_days": any(days_in(horizon) is not None for horizon in given),
        }.items():
            object.__setattr__(self, name, value)

    def _family(self) -> Family | None:
        if not isinstance(self.horizon, tuple):
            return super()._family()
        members: dict[Any, Estimand] = {h: replace(self, horizon=h) for h in self.horizon}
        for member in members.values():
            object.__setattr__(member, "_horizons", self._horizons)
        return Family("horizon", members, -1 if self.measure == "survival" else 1)

    def roles(self) -> dict[str, Role]:
        return {
            "y": Role(self.outcome, between=(0, np.inf), reason="it is a time since the start"),
            "a": Role(self.treatment, "binary", treated=self.treated, control=self.control),
            "event": Role(self.event, "labels", recode=self._statuses),
        }

    def _reading(self) -> Reading:
        advice = {
            self.event: 'If a blank means censored, list "" in censored= (--censored ""), as in '
            'censored="" or censored=[0, ""]: '
            "without the censored rows, survival comes out far too low.",
            self.outcome: "A censored row needs a time too, the last at which it was known to have "
            "no event. Fill those in: without the censored rows, survival comes out far too low.",
        }
        sources = () if self.start is None else (self.start,)
        return Reading(sources=sources, derive=self._follow_up, advice_on_gaps=advice)

    @property
    def _censored_labels(self) -> tuple[object, ...]:
        return as_several("censored", self.censored) or (self.censored,) * (
            self.censored is not None
        )

    def _follow_up(self, columns: Mapping[str, Column]) -> dict[str, Column]:
        """Give the time that each row was followed, and its event with any blank as a level."""
        start = None if self.start is None else columns[self.start]
        derived = {self.outcome: time_followed(columns[self.outcome], start, self._in_days)}
        if any(map(is_blank, self._censored_labels)):
            derived[self.event] = with_blank_level(columns[self.event])
        return derived

    def _statuses(self, levels: Sequence[str], codes: Sequence[float]) -> list[int]:
        def position(option: str, label: object) -> int:
            if (place := match_level_or_code(levels, codes, label)) is None:
                raise DataError(
                    f"{option}={label!r} is not a value of {self.event!r}, which has "
                    f"{quote_some(levels)}."
                )
            return place

        if self.censored is None:
            censored = self._plainly_censored(levels, codes)
        elif spell(self.censored) == "0" and np.all(np.array(codes) > 0):
            censored = []  # numbered causes, and everyone had one
        else:
            censored = [position("censored", s) for s in self._censored_labels if not is_blank(s)]
            censored += [levels.index(BLANK)] if BLANK in levels else []
            self._refuse_half_named([s for k, s in enumerate(levels) if k not in censored])
        cause = None if self.cause is None else position("cause", self.cause)
        if cause in censored:
            raise DataError(f"cause={self.cause!r} is the value of {self.event!r} for censored.")
        return [
            CENSORED if k in censored else CAUSE if cause in (None, k) else COMPETING
            for k in range(len(levels))
        ]

    def _refuse_half_named(self, events: list[str]) -> None:
        """Beside blanks, or in a flag such as CNSR, a plain "no" is not one of several events."""
        doubtful = names_no_event(self.event) or any(map(is_blank, self._censored_labels))
        noes = [s for s in events if fold(s) in ("0", "false", "no", "n")]
        if doubtful and noes and len(events) > 1 and self.cause is None:
            more = [s for s in events if s not in noes] if names_no_event(self.event) else noes
            raise DataError(
                f"With censored={self.censored!r}, {quote_some(events)} in {self.event!r} would "
                "all be events. List every value that means censored, as in "
                f"censored={[*self._censored_labels, *more]!r} (repeat --censored)."
            )

    def _plainly_censored(self, levels: Sequence[str], codes: Sequence[float]) -> list[int]:
        flags = all(s in ("false", "true", "no", "yes") or s.isdigit() for s in levels)
        if flags and names_no_event(self.event):
            raise DataError(
                f"The name {self.event!r} suggests that {levels[-1]} means no event, where an "
                "event column has it the other way round. Say which value means censored: "
                "censored=1 (--censored 1) for a flag such as CNSR, with any further codes for "
                "censoring in a list; or else censored=0."
            )
        if len(levels) == 1 and codes[0] in (0, 1):
            return [] if codes[0] else [0]
        event = presumed_treated(levels, codes) if len(levels) == 2 else None
        # Value labels outrank the codes 0 and 1, so they must agree with them.
        if event is None or [bool(NO_EVENT.search(s)) for s in levels] != [event == 1, event == 0]:
            raise DataError(
                f"The event {self.event!r} has the values {quote_some(levels)}, and which of them "
                "means censored is never guessed. Name it with censored= (--censored). In R's "
                "coding of 1 and 2, it is 1."
            )
        return [1 - event]

    def nuisances(self) -> dict[str, Nuisance]:
        horizon = max(self.horizon) if isinstance(self.horizon, tuple) else self.horizon
        models = self.event_model, self.censoring_model
        return self._nuisances_with(Hazards(self.measure, horizon, self._horizons, *models))

    def _score(self, rows: Rows) -> Score:
        most = 1.0 if self.measure in ("survival", "risk") else float(self.horizon)
        score = self._in_population(rows)
        return replace(score, reliability=replace(score.reliability, limits=(0.0, most)))

    def _weighted(self, rows: Rows, counted: Array | float, tilt: Array | float) -> Score:
        # The noise that censoring adds moves from the residual to its weight, where it is expected
        # of every such row, and not only seen in the few that were followed.
        arms = tuple(
            replace(
                self._tilted(rows, arm, counted, tilt),
                weight=arm.weight * tilt * rows[f"_inflation_{k}"],
                finished=arm.member & rows["_finished"],
                inflation=rows[f"_inflation_{k}"],
            )
            for k, arm in enumerate(compared_arms(rows, "a", "outcome"))
        )
        effect = counted * self._effect(rows)
        residual = self._residual(rows) / own_arm(rows, "_inflation", "a")
        outcome = np.where(rows["a"] >= 0, rows["_so far"], 0)
        score = Score.of_residuals(Residuals(effect, outcome, residual), arms, "difference")
        return score.with_arm_scores(
            [counted * arm.mean for arm in arms], [np.abs(arm.weight) for arm in arms]
        )

    def _interpretation(self) -> Interpretation:
        adverse = self.measure in ("risk", "time_lost")
        if self.population == "target":
            return Interpretation(why_no_bounds=NO_TARGET_BOUNDS, adverse=adverse)
        why = "they need quantiles of an outcome that censoring hides"
        confounding = Confounding("a", self.population, no_odds=why)
        return Interpretation(confounding=confounding, adverse=adverse)

    def _effect(self, rows: Rows) -> Array:
        return rows["outcome_1"] - rows["outcome_0"]

    def _residual(self, rows: Rows) -> Array:
        return np.where(
            rows["a"] >= 0, rows["completed_outcome"] - own_arm(rows, "outcome", "a"), 0
        )

    def _guesses(self, rows: Rows) -> Guesses:
        precision = (rows["a"] >= 0) / own_arm(rows, "_inflation", "a") ** 2
        own = own_arm(rows, "outcome", "a")
        return effect_guesses(rows, self._effect(rows), own, self._residual(rows), precision)

    def _wording(self, rows: Rows) -> Wording:
        labels, event = rows.about["event"].labels[0], rows.title(self.event)
        plain = len(labels) <= COMPETING and labels[CAUSE] in ("1", "true", "yes")
        if names_no_event(self.event):
            event = f"event ({rows.title(self.event)} = {labels[CAUSE]})"
        elif not plain:
            event += f" ({labels[CAUSE]})"
        when = f"{rows.title(self.outcome)} = {self.horizon:g}"
        what, link = {
            "survival": (f"chance of no {event}", "at"),
            "restricted_mean": (f"mean time without {event}", "up to"),
            "risk": (f"risk of {event}", "at"),
            "time_lost": (f"mean time lost to {event}", "up to"),
        }[self.measure]
        effect = f"effect of {contrast(rows)}{AMONG[self.population]} on the {what}"
        return Wording(
            f"{effect} {link} {when}",
            f"Effect on the {what}",
            worded(UNCONFOUNDED + UNINFORMATIVE + CARRIED * (self.population == "target"), rows),
            reference=0.0,
            arms=arm_phrases(rows),
            measure=f"{what} {link} {when}",
            percent=self.measure in ("survival", "risk"),
            among=AMONG[self.population],
            method="augmented inverse probability weighting for treatment and censoring (Robins "
            "and Rotnitzky 1992), with discrete-time hazards"
            + TO_TARGET
            * (self.population == "target"),
            of_no_event=self.measure == "survival",
            time=rows.title(self.outcome),
            timeless_quantity=effect,
            timeless_measure=what,
        )
