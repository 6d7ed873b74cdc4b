"""The hazards of an event and of censoring, and the completed outcome that they give."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from fwlearn.core.arrays import Array
from fwlearn.core.findings import CLIPPED, SCARCE, Findings
from fwlearn.core.notices import Code
from fwlearn.core.rows import COUNTED, EVENT, EVERY_ARM, Rows
from fwlearn.core.safeguards import Safeguard
from fwlearn.errors import DataError
from fwlearn.learners.hazard import Hazard, fit_hazard
from fwlearn.nuisances.base import Fitted, Nuisance, Traits
from fwlearn.nuisances.means import own_arm
from fwlearn.nuisances.timeline import (
    CAUSE,
    CENSORED,
    COMPETING,
    ROUNDING,
    TURNS,
    Measure,
    Timeline,
    look_ahead,
    outcome_of,
)
from fwlearn.nuisances.tiny_levels import warn_of_tiny_levels
from fwlearn.nuisances.truncation import NEGLIGIBLE, Divisor, Truncated

# Judgement: a row with a smaller probability of being followed stands for over ten, and with more
# than this share of such rows the answer leans on them.
THIN_PROBABILITY, THIN_SHARE = 0.1, 0.02
STEPS = 60  # a bound on cost; the bias of a coarse timeline falls with its square
UNADJUSTED_CELLS = 1_000_000  # rows times steps without covariates, so that it is a life table
# Judgement: a survival curve that has fallen this low has run out, so a horizon up to this many
# times the longest follow-up changes next to nothing.
RUN_OUT, OVERSHOOT = 0.03, 1.25
# A curve that ends at zero is known beyond that, unless one more row followed to its end would have
# left it above this; judgement.
EMPTIED = 0.2
EVENT_KNOTS = (0.125, 0.375, 0.625, 0.875)  # quantiles of the cases' times; a bound on cost
CENSORING_KNOTS = (0.02, 0.18, 0.34, 0.5, 0.66, 0.82, 0.98)  # it can hang sharply on the entry date
BY_CHANCE = 1e-4  # a pattern that is less likely than this is no accident
FEW_FOLLOWED = 10  # judgement: one more event among these moves a survival curve by a tenth


@dataclass(frozen=True)
class Hazards(Nuisance):
    """From the roles "y" (time), "event" and "a": the mean of `measure` in each arm, as `name`_0
    and `name`_1, and each row's completed_`name`.

    `horizons` are all that share these models.
    """

    measure: Measure
    horizon: float
    horizons: tuple[float, ...]
    event_model: Any = None
    censoring_model: Any = None
    timeline: Timeline | None = None

    @property
    def traits(self) -> Traits:
        return Traits(models=[self.event_model, self.censoring_model])

    def _snapped(self, rows: Rows) -> Rows:
        time = rows["y"]
        for horizon in self.horizons:
            time = np.where(np.abs(time - horizon) <= ROUNDING * horizon, horizon, time)
        return rows.having({"y": time})

    def marks(self, rows: Rows) -> dict[str, Array]:
        endings = self._endings(rows)
        return {EVENT: endings["events"]} | {COUNTED + name: kind for name, kind in endings.items()}

    def _endings(self, rows: Rows) -> dict[str, Array]:
        """Mark the rows whose follow-up had ended in each way by the horizon."""
        time, status = self._snapped(rows)["y"], rows["event"]
        kinds = {"events": (status == CAUSE) & (time <= self.horizon)}
        if len(rows.about["event"].labels[0]) > COMPETING:
            kinds["competing_events"] = (status == COMPETING) & (time <= self.horizon)
        kinds["censored"] = (status == CENSORED) & (time < self.horizon)
        kinds["followed_to_horizon"] = ~np.any(list(kinds.values()), axis=0)
        return kinds | {"at_risk": time >= self.horizon}

    def prepare(self, name: str, rows: Rows) -> Nuisance:
        rows = self._snapped(rows)
        for level in (0, 1):
            own = rows.take(rows["a"] == level)
            longest, left = own["y"].max(), _left_at_end(own)
            emptied = not left and _left_at_end(own, spare=1) <= EMPTIED
            near = self.horizon <= OVERSHOOT * longest and left <= RUN_OUT
            if longest < self.horizon and not (emptied or near):
                raise DataError(
                    f"The horizon {self.horizon:g} lies beyond the follow-up of the rows with "
                    f"{rows.arm('a', level)}, whose longest {rows.name('y')!r} is {longest:g}. "
                    "Nothing is known after that: choose an earlier horizon, in the same units."
                )
        compared = rows.values.get(EVERY_ARM, rows["a"]) >= 0
        time, status = rows["y"][compared], rows["event"][compared]
        if not np.any(status == CAUSE):
            raise DataError(
                f"None of the {len(time):,} rows has the event at any time. Check censored= and "
                f"cause= against the values of {rows.name('event')!r}."
            )
        steps = STEPS if rows.x.shape[1] else max(STEPS, UNADJUSTED_CELLS // len(rows))
        return replace(self, timeline=Timeline.of(time, status, self.horizons, steps))

    def _fit_every_arm(self, timeline: Timeline, train: Rows) -> list[Hazard]:
        arm = train.values.get(EVERY_ARM, train["a"])
        train, arm = self._snapped(train).take(arm >= 0), arm[arm >= 0].astype(int)
        last, steps = timeline.last_turn(train["y"], train["event"]), len(timeline.times)
        return [
            fit_hazard(
                self.censoring_model if turn == CENSORED else self.event_model,
                train.training(),
                arm,
                np.minimum((last - turn + 2) // 3, steps),
                (last % 3 == turn) & (last < 3 * steps),
                timeline.times,
                CENSORING_KNOTS if turn == CENSORED else EVENT_KNOTS,
                spare_row=turn == CENSORED and Safeguard.TRUNCATION in train.safeguards,
            )
            for turn in TURNS
        ]

    def fit(self, name: str, train: Rows) -> Fitted:
        timeline = self.timeline
        assert timeline is not None
        hazards = train.once(name, partial(self._fit_every_arm, timeline, train))
        treated = int(train.values.get(EVERY_ARM, train["a"])[train["a"] == 1][0])
        steps = timeline.steps_to(self.horizon)
        value = partial(outcome_of, self.measure, self.horizon)
        values = np.array([value(timeline.times[:steps], turn) for turn in TURNS])

        def divisors(rows: Rows) -> list[Divisor]:
            """A row with an event is passed over, which can only lower the level."""
            censoring, rows = hazards[CENSORED], self._snapped(rows)
            scores, followed = censoring.scores(rows.x), rows["y"] >= self.horizon
            seen = np.where(followed | (rows["event"] == CENSORED), followed, np.nan)
            return [
                (
                    np.prod(1 - censoring.at(scores, arm, steps), axis=0),
                    np.where(rows["a"] == k, seen, np.nan),
                )
                for k, arm in enumerate((0, treated))
            ]

        def predict(rows: Rows, levels: Array) -> dict[str, Array]:
            rows, least = self._snapped(rows), np.where(rows["a"] == 1, levels[1], levels[0])
            last = timeline.last_turn(rows["y"], rows["event"])
            outcome = value(rows["y"], rows["event"])
            scores, outputs = [hazard.scores(rows.x) for hazard in hazards], {"_so far": outcome}
            own = np.ones((3, len(rows)))
            for level, arm in enumerate((0, treated)):
                censoring, cause, competing = (
                    hazard.at(score, arm, steps)
                    for hazard, score in zip(hazards, scores, strict=True)
                )
                followed = np.cumprod(1 - censoring, axis=0)
                ahead = look_ahead(
                    values, (cause, competing), np.maximum(followed, levels[level]), last, outcome
                )
                outputs |= {f"{name}_{level}": ahead.mean, f"_inflation_{level}": ahead.inflation}
                own = np.where(
                    rows["a"] == level, [ahead.completed, followed[-1], ahead.event_free], own
                )
            completed, uncensored, event_free = own
            # Where events leave hardly anyone, or nobody is censored, an event ends follow-up too.
            explained = (event_free < np.minimum(uncensored, THIN_PROBABILITY)) | (
                uncensored > 0.99
            )
            ended = (rows["event"] != CENSORED) & explained
            return outputs | {
                f"completed_{name}": np.where(rows["a"] >= 0, completed, 0),
                "uncensored": np.maximum(uncensored, least),
                CLIPPED + "uncensored": (uncensored < least)
                & ((rows["y"] >= self.horizon) | (Safeguard.TRUNCATION in rows.safeguards)),
                SCARCE + "uncensored": uncensored < THIN_PROBABILITY,
                "_finished": (rows["y"] >= self.horizon) | ended,
            }

        return Truncated(divisors, predict, np.full(2, NEGLIGIBLE))

    def assess(self, name: str, rows: Rows, findings: Findings) -> None:
        rows = self._snapped(rows).take(rows["a"] >= 0)
        completed, mean = rows[f"completed_{name}"], own_arm(rows, name, "a")
        findings.held_out_fit(name, completed, mean, rows.weight, rows.unit)
        for level in (1, 0):
            self._follow_up(rows.take(rows["a"] == level), level, findings)
        findings.note(
            f"Follow-up: {rows.name('y')} has a median of {np.median(rows['y']):.4g} and reaches "
            f"{rows['y'].max():.4g}. The chance of staying uncensored until {self.horizon:g} is "
            f"{rows.mean(rows['uncensored']):.2g} on average, and {rows['uncensored'].min():.2g} "
            "at the least."
        )
        _state_coding(rows, findings)
        _warn_of_intervals(rows, findings)
        remedy = "Merge levels, or check that the answer holds at an earlier horizon."
        # Randomising within blocks protects against everything but censoring.
        censored = self._endings(rows)["censored"]
        warn_of_tiny_levels(rows, "a", censored, "censoring", remedy, findings, blocks=True)
        thin = rows.mean(rows[SCARCE + "uncensored"])
        if thin > THIN_SHARE:
            findings.warn(
                Code.THIN_FOLLOW_UP,
                f"Thin follow-up: {thin:.1%} of rows have under a {THIN_PROBABILITY:.0%} chance of "
                f"staying uncensored until {self.horizon:g} (the least is "
                f"{rows['uncensored'].min():.2g}). Their part of the answer rests on a few rows, "
                "or none, and on the event model's guess, for which the average's interval does "
                "not allow. Choose an earlier horizon.",
            )

    def _follow_up(self, rows: Rows, level: int, findings: Findings) -> None:
        arm, time, least = rows.arm("a", level), rows["y"], rows["uncensored"].min()
        findings.record(
            "follow_up",
            arm=arm,
            median_time=np.median(time),
            longest_time=time.max(),
            mean_chance_uncensored=rows.mean(rows["uncensored"]),
            least_chance_uncensored=least,
        )
        if time.max() < self.horizon and not _left_at_end(rows):
            ended = f"Every row with {arm} that was followed had its event by {time.max():g}."
            if (spared := _left_at_end(rows, spare=1)) > max(RUN_OUT, 2 / len(rows)):
                findings.warn(
                    Code.CURVE_ENDS_ON_FEW,
                    f"{ended} That rests on few rows: one more would have left {spared:.0%}.",
                    subject=arm,
                )
            else:
                findings.note(ended)
        elif time.max() < self.horizon:
            findings.warn(
                Code.FOLLOW_UP_ENDS_EARLY,
                f"No row with {arm} is followed beyond {time.max():g}. Only "
                f"{_left_at_end(rows):.1%} had no event by then, and they are taken to have none "
                f"by {self.horizon:g}.",
                subject=arm,
            )
        elif (followed := np.sum(time >= self.horizon)) < FEW_FOLLOWED and (
            lost := np.sum(time < self.horizon) - self._endings(rows)["events"].sum()
        ) > followed:
            findings.warn(
                Code.FEW_STILL_FOLLOWED,
                f"Only {followed:,} rows with {arm} are still followed at {self.horizon:g}, and "
                f"they stand for {lost:,} that were censored, so the intervals are rough. Choose "
                "an earlier horizon.",
                subject=arm,
            )


def _left_at_end(rows: Rows, spare: int = 0) -> float:
    """Kaplan and Meier's share without an event where follow-up ends, with `spare` more rows that
    were followed to then."""
    place = np.unique(rows["y"], return_inverse=True)[1]
    at_risk = np.cumsum(np.bincount(place, rows.weight)[::-1])[::-1] + spare * rows.weight.mean()
    return float(
        np.prod(1 - np.bincount(place, rows.weight * (rows["event"] != CENSORED)) / at_risk)
    )


def _state_coding(rows: Rows, findings: Findings) -> None:
    name, (censored, cause, *competing) = rows.name("event"), rows.about["event"].labels[0]
    coding = [f"{cause} is the event", *(f"{other} competes with it" for other in competing)]
    coding += [f"{censored} is censored" if censored else "no row is censored"]
    stated = f"In {name}, {', '.join(coding)}."
    if not censored and cause == "1 or 2":
        findings.warn(
            Code.EVENT_MAY_BE_REVERSED,
            f"{stated} If 1 means censored, the answer is wrong: say so with censored=.",
        )
    else:
        findings.note(stated)


def _warn_of_intervals(rows: Rows, findings: Findings) -> None:
    """In start-stop data a person's one event is in their last row. Among several people who share
    a cluster it is in any, and seldom in the one that was followed longest."""
    if not rows.clustered:
        return
    table = pd.DataFrame({"time": rows["y"], "event": rows["event"] != CENSORED})
    clusters = table.groupby(rows.unit)
    table = table.assign(
        size=clusters["time"].transform("size"),
        last=clusters.cumcount(ascending=False) == 0,
        longest=clusters["time"].rank(method="min") == clusters["time"].transform("size"),
    )
    events = table[table["event"] & (table["size"] > 1)]
    if (
        np.log(events["size"]).sum() > -np.log(BY_CHANCE)
        and events[["last", "longest"]].all().any()
    ):
        findings.warn(
            Code.START_STOP_ROWS,
            f"In all {len(events):,} clusters with several rows and an event, it is in the last "
            "row, as in start-stop data. Each row counts here as a person followed from time zero, "
            "so survival then comes out too high. Keep one row for each person, with their whole "
            "time and their treatment at the start.",
        )
