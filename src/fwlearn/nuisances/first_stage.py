"""Learn the first stage, which is how far a binary instrument moves the treatment."""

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
from fwlearn.nuisances.base import Fitted, Nuisance
from fwlearn.nuisances.means import ArmRegression
from fwlearn.nuisances.probabilities import compared_arms
from fwlearn.nuisances.tiny_levels import warn_of_tiny_levels
from fwlearn.nuisances.truncation import Divisor, Truncated
from fwlearn.nuisances.tuning import TUNING

UPTAKE = "uptake"  # An estimand must declare the first stage under this name.


@dataclass(frozen=True)
class FirstStage(Nuisance):
    """This nuisance is the uptake: the treatment's mean at each value of the instrument.

    Its outputs are named after it. Declared with the `name` "uptake", it gives "uptake_0" and
    "uptake_1", for the instrument's values 0 and 1.

    treatment: the key of the treatment's role.
    instrument: the key of the instrument's role.
    model: the user's estimator, or None for the default learner.
    is_divisor: whether the estimand divides by the difference of the two means. If so, the
        difference is a third output, "first_stage". Where it is too near zero to divide by, it is
        replaced by a bound. "uptake_1" is then changed too, so that "first_stage" still equals
        "uptake_1" less "uptake_0".
    """

    treatment: str
    instrument: str
    model: Any
    is_divisor: bool

    @property
    def _uptake(self) -> ArmRegression:
        """Return the regression of the treatment on the covariates, at each instrument value."""
        return ArmRegression(self.treatment, self.instrument, self.model)

    def prepare(self, name: str, rows: Rows) -> Nuisance:
        """Refuse a treatment with more than two arms."""
        arm_count = len(rows.role_labels[self.treatment].labels[0])
        if arm_count > 2:
            raise DataError(
                f"{rows.name(self.treatment)!r} has {arm_count} arms, and one binary instrument "
                "cannot tell which of them it moves rows between. Recode the treatment as binary, "
                "or as an amount and without treated= or control=."
            )
        return self

    def fit(self, name: str, train: Rows) -> Fitted:
        """Learn the treatment's mean at each value of the instrument.

        If the estimand divides by the difference of the two means, the difference is kept away from
        zero. The result is then a `Truncated` model. The engine later chooses a lower bound on the
        difference's size, by calling `divisors` on held-out rows, and passes it to `predict`.
        """
        if not self.is_divisor:
            return self._uptake.fit(name, train)
        instrument = train[self.instrument]
        treatment = train[self.treatment]
        # The score divides by the difference of the means, so model them with the identity link.
        uptake = learn_arms(self.model, train.learner_inputs(), instrument, treatment, "identity")
        mean_difference = train.mean(np.diff(uptake(train.x))[:, 0])
        sign = np.copysign(1, mean_difference)
        share_encouraged = train.mean(instrument)
        clips_to_probability = (
            train.is_binary(self.treatment) and Safeguard.TRUNCATION in train.safeguards
        )
        limits = (0, 1) if clips_to_probability else (-np.inf, np.inf)

        def divisors(rows: Rows) -> list[Divisor]:
            """Pair each row's fitted difference with a noisy observation of that difference."""
            uptake_0, uptake_1 = np.clip(uptake(rows.x), *limits).T
            observed = _observed_difference(
                is_encouraged=rows[self.instrument] == 1,
                centred_treatment=rows[self.treatment] - (uptake_0 + uptake_1) / 2,
                share_encouraged=share_encouraged,
            )
            # The sign makes both positive on average, so that a lower bound applies.
            return [(sign * (uptake_1 - uptake_0), sign * observed)]

        def predict(rows: Rows, lower_bounds: Array) -> dict[str, Array]:
            (bound,) = lower_bounds
            uptake_0, uptake_1 = np.clip(uptake(rows.x), *limits).T
            is_weak = np.abs(uptake_1 - uptake_0) < bound
            difference = np.where(is_weak, sign * bound, uptake_1 - uptake_0)
            return {
                f"{name}_0": uptake_0,
                f"{name}_1": uptake_0 + difference,
                "first_stage": difference,
                CLIPPED + "first_stage": is_weak,
            }

        initial_bound = TUNING.negligible * (np.ptp(treatment) or 1.0)
        return Truncated(divisors, predict, lower_bounds=np.array([initial_bound]))

    def assess(self, name: str, rows: Rows, findings: Findings) -> None:
        """Record how well the treatment is predicted, and warn of an unreliable first stage.

        There are two warnings, both for an estimand that divides by the first stage. One is for
        sites that differ in uptake, but have too few rows each to estimate it. The other is for
        covariate values at which the instrument barely moves the treatment.
        """
        self._uptake.assess(name, rows, findings)
        if self.is_divisor:
            remedy = "population='compliers' needs no first stage for each level."
            treatment = rows[self.treatment]
            warn_of_tiny_levels(rows, self.instrument, treatment, "uptake", remedy, findings)
        # This is the share of rows whose fitted first stage was too near zero to divide by.
        share = np.mean(rows.values.get(CLIPPED + "first_stage", 0))
        if share > TUNING.doubtful_clipped_share and self._is_weak_where_truncated(name, rows):
            findings.warn(
                Code.LOCALLY_WEAK_INSTRUMENT,
                f"Weak instrument for {share:.1%} of rows: {rows.name(self.instrument)} barely "
                "moves their treatment, so their first stage was bounded and their effect is not "
                "identified. population='compliers' does not need it.",
            )

    def _is_weak_where_truncated(self, name: str, rows: Rows) -> bool:
        """Say whether the instrument is weak among the rows whose first stage was truncated.

        These are the rows whose fitted first stage was too near zero to divide by. The test is
        whether the F statistic of the first stage, computed in these rows alone, is low.
        """
        scores = instrument_effect_score(rows, self.treatment, name).value
        scores = scores[rows[CLIPPED + "first_stage"] > 0]
        return bool(scores.mean() ** 2 * len(scores) < TUNING.weak_instrument_f * scores.var())

    def tally(self, rows: Rows) -> Array:
        """Compute the sums that measure the instrument's strength in one batch of rows.

        A row's first-stage score is its pseudo-outcome for the instrument's effect on the
        treatment. Without clusters, the result is a vector: the number of rows, and then the five
        sums from `strength_sums` that give the scores' mean and its F statistic. With clusters it
        is an array (3, clusters), which holds each cluster's identifier, its total weight, and the
        weighted sum of its first-stage scores.
        """
        scores = instrument_effect_score(rows, self.treatment, UPTAKE).value
        weighted_scores = rows.weight * scores
        if not rows.clustered:
            return np.r_[len(rows), strength_sums(rows.weight, weighted_scores)]
        clusters, cluster_of_row = np.unique(rows.unit, return_inverse=True)
        cluster_weights = np.bincount(cluster_of_row, rows.weight)
        cluster_scores = np.bincount(cluster_of_row, weighted_scores)
        return np.array([clusters, cluster_weights, cluster_scores])

    def report(self, tallies: list[Any], rows: Rows, findings: Findings) -> None:
        """Record the instrument's first stage and F statistic, and warn if it is weak.

        The intervals depend on that strength, so it is measured on all the rows.
        """
        if rows.clustered:
            # A cluster may be spread over several batches, so add up its sums first.
            clusters, weights, scores = np.hstack(tallies)
            _, cluster_index = np.unique(clusters, return_inverse=True)
            sums = strength_sums(
                np.bincount(cluster_index, weights), np.bincount(cluster_index, scores)
            )
            tallies = [np.r_[len(rows), sums]]
        # Each tally is now a count of rows, followed by the sums for the mean and its F statistic.
        totals = np.sum(tallies, axis=0)
        row_count = int(totals[0])
        first_stage, f_ratio = strength_and_f(totals[1:], few_units=rows.clustered)
        findings.record_number("instrument_strength", "first_stage", first_stage)
        findings.record_number("instrument_strength", "f_statistic", f_ratio)
        quantity = f"the mean of {rows.name(self.treatment)}"
        if rows.is_binary(self.treatment):
            quantity = f"the chance of {rows.arm_label(self.treatment, 1)}"
        findings.note(
            f"First stage: {rows.arm_label(self.instrument, 1)} changes {quantity} by "
            f"{first_stage:.3f} (F = {f_ratio:,.1f})."
        )
        allow_for_weakness(f_ratio, "instrument", row_count, findings)
        if f_ratio < TUNING.weak_instrument_f:
            findings.warn(
                Code.WEAK_INSTRUMENT,
                f"Weak instrument: {rows.name(self.instrument)!r} changes {quantity} "
                f"by only {first_stage:.3f} (F = {f_ratio:.1f}). "
                f"{weak_instrument_advice(findings)}",
            )


def _observed_difference(
    is_encouraged: Array, centred_treatment: Array, share_encouraged: Array | float
) -> Array:
    """Compute a noisy observation, for each row, of the instrument's effect on the treatment.

    A row is encouraged if its instrument is 1. Each row's value is its term in the mean treatment
    of the encouraged rows less that of the others, written as one weighted mean over all the rows.
    `centred_treatment` is the treatment less the midpoint of its fitted means at the instrument's
    two values. Centring removes the variation that is due to the covariates.
    """
    weight = np.where(is_encouraged, 1 / share_encouraged, -1 / (1 - share_encouraged))
    return weight * centred_treatment


def weak_instrument_advice(findings: Findings) -> str:
    """Say what a weak instrument means for the estimate and its interval."""
    if Safeguard.WEAK_IDENTIFICATION not in findings.safeguards:
        return "Without safeguards the intervals do not allow for that, and may be far too narrow."
    return (
        "The intervals allow for that, but the estimate may lean toward the confounded one: report "
        "the interval."
    )


def instrument_effect_score(rows: Rows, role: str, means: str) -> Score:
    """Compute the doubly robust score for the instrument's effect on the column `role`.

    `role` is the key of the treatment or of the outcome. `means` is the name of the nuisance that
    predicts that column at each value of the instrument, with outputs `means`_0 and `means`_1.
    """
    effect = rows[f"{means}_1"] - rows[f"{means}_0"]
    return Score.of(
        effect, rows[role], *compared_arms(rows, "z", means), estimand_kind="difference"
    )
