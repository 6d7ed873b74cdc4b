"""How far an instrument moves the treatment."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.findings import CLIPPED, Findings
from fwlearn.core.notices import Code
from fwlearn.core.rows import Rows
from fwlearn.core.safeguards import Safeguard
from fwlearn.core.score import Score
from fwlearn.errors import DataError
from fwlearn.inference.weak_identification import (
    allow_for_weakness,
    strength_and_f,
    strength_sums,
)
from fwlearn.learners.choose import learn_arms
from fwlearn.nuisances.base import DOUBTFUL_CLIPPED_SHARE, Fitted, Nuisance
from fwlearn.nuisances.means import ArmRegression
from fwlearn.nuisances.probabilities import compared_arms
from fwlearn.nuisances.tiny_levels import warn_of_tiny_levels
from fwlearn.nuisances.truncation import NEGLIGIBLE, Divisor, Truncated

UPTAKE = "uptake"  # the name under which an estimand declares it
WEAK_INSTRUMENT_F = 20  # where Fieller's interval is a quarter wider than the usual one


@dataclass(frozen=True)
class FirstStage(Nuisance):
    """Uptake at each value of the instrument, as `name`_0 and `name`_1.

    If it `divides`, their difference is given as first_stage, and kept away from zero by moving
    the second, so that the three stay consistent.
    """

    treatment: str
    instrument: str
    model: Any
    divides: bool

    @property
    def _uptake(self) -> ArmRegression:
        return ArmRegression(self.treatment, self.instrument, self.model)

    def prepare(self, name: str, rows: Rows) -> Nuisance:
        arms = len(rows.about[self.treatment].labels[0])
        if arms > 2:
            raise DataError(
                f"{rows.name(self.treatment)!r} has {arms} arms, and one binary instrument cannot "
                "tell which of them it moves rows between. Recode the treatment as binary, or as "
                "an amount and without treated= or control=."
            )
        return self

    def fit(self, name: str, train: Rows) -> Fitted:
        if not self.divides:
            return self._uptake.fit(name, train)
        # The difference is what divides, so the default learner models it on that scale.
        arm, taken = train[self.instrument], train[self.treatment]
        uptake = learn_arms(self.model, train.training(), arm, taken, "identity")
        sign, invited = np.copysign(1, train.mean(np.diff(uptake(train.x))[:, 0])), train.mean(arm)
        bounded = train.is_binary(self.treatment) and Safeguard.TRUNCATION in train.safeguards
        ends = (0, 1) if bounded else (-np.inf, np.inf)

        def divisors(rows: Rows) -> list[Divisor]:
            low, high = np.clip(uptake(rows.x), *ends).T
            weight = np.where(rows[self.instrument] == 1, 1 / invited, -1 / (1 - invited))
            return [
                (sign * (high - low), sign * weight * (rows[self.treatment] - (low + high) / 2))
            ]

        def predict(rows: Rows, levels: Array) -> dict[str, Array]:
            low, high = np.clip(uptake(rows.x), *ends).T
            weak = np.abs(high - low) < levels[0]
            difference = np.where(weak, sign * levels[0], high - low)
            return {
                f"{name}_0": low,
                f"{name}_1": low + difference,
                "first_stage": difference,
                CLIPPED + "first_stage": weak,
            }

        return Truncated(divisors, predict, np.array([NEGLIGIBLE * (np.ptp(taken) or 1.0)]))

    def assess(self, name: str, rows: Rows, findings: Findings) -> None:
        self._uptake.assess(name, rows, findings)
        share = np.mean(rows.values.get(CLIPPED + "first_stage", 0))
        if self.divides:
            remedy = "population='compliers' needs no first stage for each level."
            warn_of_tiny_levels(
                rows, self.instrument, rows[self.treatment], "uptake", remedy, findings
            )
        if share > DOUBTFUL_CLIPPED_SHARE and _is_unmoved(
            rows, moved(rows, self.treatment, name).value
        ):
            findings.warn(
                Code.LOCALLY_WEAK_INSTRUMENT,
                f"Weak instrument for {share:.1%} of rows: {rows.name(self.instrument)} barely "
                "moves their treatment, so their first stage was bounded and their effect is not "
                "identified. population='compliers' does not need it.",
            )

    def tally(self, rows: Rows) -> Array:
        """Give each cluster's number, its weight, and its weighted score for the first stage."""
        steps = moved(rows, self.treatment, UPTAKE).value
        if not rows.clustered:
            return np.r_[len(rows), strength_sums(rows.weight, rows.weight * steps)]
        clusters, place = np.unique(rows.unit, return_inverse=True)
        return np.array([clusters, *(np.bincount(place, rows.weight * v) for v in (1, steps))])

    def report(self, tallies: list[Any], rows: Rows, findings: Findings) -> None:
        """The strength sets the intervals, so it is measured in all rows."""
        if rows.clustered:  # a cluster may lie in several pieces
            clusters, weights, moments = np.hstack(tallies)
            place = np.unique(clusters, return_inverse=True)[1]
            sums = strength_sums(np.bincount(place, weights), np.bincount(place, moments))
            tallies = [np.r_[len(rows), sums]]
        totals = np.sum(tallies, axis=0)
        strength, f_ratio = strength_and_f(totals[1:], few_units=rows.clustered)
        findings.figure("instrument_strength", "first_stage", strength)
        findings.figure("instrument_strength", "f_statistic", f_ratio)
        what = f"the mean of {rows.name(self.treatment)}"
        if rows.is_binary(self.treatment):
            what = f"the chance of {rows.arm(self.treatment, 1)}"
        findings.note(
            f"First stage: {rows.arm(self.instrument, 1)} changes {what} by {strength:.3f} "
            f"(F = {f_ratio:,.1f})."
        )
        allow_for_weakness(f_ratio, "instrument", int(totals[0]), findings)
        if f_ratio < WEAK_INSTRUMENT_F:
            findings.warn(
                Code.WEAK_INSTRUMENT,
                f"Weak instrument: {rows.name(self.instrument)!r} changes {what} "
                f"by only {strength:.3f} (F = {f_ratio:.1f}). The intervals allow for that, but "
                "the estimate may lean toward the confounded one: report the interval.",
            )


def moved(rows: Rows, role: str, means: str) -> Score:
    """The doubly robust effect of the instrument, z, on a role with these fitted `means`."""
    effect = rows[f"{means}_1"] - rows[f"{means}_0"]
    return Score.of(effect, rows[role], *compared_arms(rows, "z", means), target="difference")


def _is_unmoved(rows: Rows, steps: Array) -> bool:
    """Whether the instrument's effect is in doubt among the rows whose first stage was
    truncated."""
    steps = steps[rows[CLIPPED + "first_stage"] > 0]
    return bool(steps.mean() ** 2 * len(steps) < WEAK_INSTRUMENT_F * steps.var())
