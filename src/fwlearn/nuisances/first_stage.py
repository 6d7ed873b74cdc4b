"""Learn the first stage, which is how far a binary instrument moves the treatment."""

from collections.abc import Callable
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
from fwlearn.nuisances.arm_weights import compared_arms
from fwlearn.nuisances.base import Fitted, Nuisance
from fwlearn.nuisances.means import ArmRegression
from fwlearn.nuisances.tiny_levels import warn_of_tiny_levels
from fwlearn.nuisances.truncation import Divisor, Truncated
from fwlearn.nuisances.tuning import TUNING

UPTAKE = "uptake"  # An estimand must declare the first stage under this name.


@dataclass(frozen=True)
class FirstStage(Nuisance):
    """This nuisance is the uptake: the treatment's mean given the instrument and the covariates.

    An estimand must declare it under the name "uptake". Its outputs are "uptake_0" and "uptake_1",
    for the instrument's values 0 and 1.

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
    def _regression(self) -> ArmRegression:
        """Return the regression of the treatment on the covariates, at each instrument value."""
        return ArmRegression(self.treatment, self.instrument, self.model)

    def prepare(self, name: str, rows: Rows) -> Nuisance:
        """Refuse a treatment with more than two arms."""
        # The treatment is a single column. It has a label for each arm, or none if it is numeric.
        arm_labels = rows.role_labels[self.treatment].labels[0]
        arm_count = len(arm_labels)
        if arm_count > 2:
            raise DataError(
                f"{rows.name(self.treatment)!r} has {arm_count} arms, and one binary instrument "
                "cannot tell which of them it moves rows between. Recode the treatment as binary, "
                "or as an amount and without treated= or control=."
            )
        return self

    def fit(self, name: str, train: Rows) -> Fitted:
        """Learn the treatment's mean at each value of the instrument.

        Some estimands divide by the difference of the two means. For those, this method returns a
        `Truncated` model, which keeps the size of the difference above a lower bound. The bound
        starts near zero, and the engine raises it after seeing the held-out rows.
        """
        if not self.is_divisor:
            return self._regression.fit(name, train)
        instrument = train[self.instrument]
        treatment = train[self.treatment]
        inputs = train.learner_inputs()
        uptake = learn_arms(self.model, inputs, arm=instrument, y=treatment, link="identity")
        differences = np.diff(uptake(train.x))[:, 0]  # the mean at instrument 1, less that at 0
        clips_to_probability = (
            train.is_binary(self.treatment) and Safeguard.TRUNCATION in train.safeguards
        )
        fitted = _FittedFirstStage(
            name=name,
            treatment=self.treatment,
            instrument=self.instrument,
            uptake=uptake,
            limits=(0, 1) if clips_to_probability else (-np.inf, np.inf),
            sign=np.copysign(1, train.mean(differences)),  # A clipped difference gets this sign.
            share_encouraged=train.mean(instrument),
        )
        initial_bound = TUNING.negligible * (np.ptp(treatment) or 1.0)
        # `divisors` gives the values from which the engine chooses the bound. `predict` applies it.
        return Truncated(fitted.divisors, fitted.predict, lower_bounds=np.array([initial_bound]))

    def assess(self, name: str, rows: Rows, findings: Findings) -> None:
        """Record how well the treatment is predicted, and warn of an unreliable first stage.

        There are two warnings, both for an estimand that divides by the first stage. One is for
        levels, such as hospitals, that differ in uptake but have too few rows each to estimate it.
        The other is for covariate values at which the instrument barely moves the treatment.
        """
        self._regression.assess(name, rows, findings)
        if self.is_divisor:
            remedy = "population='compliers' needs no first stage for each level."
            treatment = rows[self.treatment]
            warn_of_tiny_levels(rows, self.instrument, treatment, "uptake", remedy, findings)
        # A row's first stage is clipped to a bound if it is too near zero to divide by.
        share = np.mean(rows.values.get(CLIPPED + "first_stage", 0))
        # A fitted value may be near zero by error, so an F test on the clipped rows must confirm
        # it.
        if share > TUNING.doubtful_clipped_share and self._is_weak_where_clipped(name, rows):
            findings.warn(
                Code.LOCALLY_WEAK_INSTRUMENT,
                f"Weak instrument for {share:.1%} of rows: {rows.name(self.instrument)} barely "
                "moves their treatment, so their first stage was bounded and their effect is not "
                "identified. population='compliers' does not need it.",
            )

    def _is_weak_where_clipped(self, name: str, rows: Rows) -> bool:
        """Say whether the instrument is weak among the rows whose first stage was clipped.

        These are the rows whose fitted first stage was too near zero to divide by. The test is
        whether the F statistic of the first stage, computed in these rows alone, is low.
        """
        # The mean of these scores estimates the instrument's effect on the treatment.
        scores = instrument_effect_score(rows, self.treatment, name).value
        scores = scores[rows[CLIPPED + "first_stage"] > 0]
        # F = n * mean**2 / variance. Both sides are multiplied by the variance, which may be 0.
        return bool(scores.mean() ** 2 * len(scores) < TUNING.weak_instrument_f * scores.var())

    def tally(self, rows: Rows) -> Array:
        """Compute the sums that measure the instrument's strength in one batch of rows.

        The sums later give the instrument's average effect on the treatment, and its F statistic.
        Let w be a row's weight, and m be w times the row's doubly robust score for that effect.

        - Without clusters, the result (6,) is the row count and the sums of w, m, w^2, w m and m^2.
        - With clusters, the result (3, clusters) holds each cluster's identifier, sum of w and sum
          of m. Nothing is squared yet, because a cluster may have rows in other batches.
        """
        # `tally` is not told this nuisance's name, so every estimand must name it UPTAKE.
        scores = instrument_effect_score(rows, self.treatment, means=UPTAKE).value
        weighted_scores = rows.weight * scores
        if not rows.clustered:
            return np.r_[len(rows), strength_sums(rows.weight, weighted_scores)]
        clusters, cluster_of_row = np.unique(rows.unit, return_inverse=True)
        cluster_weights = np.bincount(cluster_of_row, rows.weight)
        cluster_scores = np.bincount(cluster_of_row, weighted_scores)
        return np.array([clusters, cluster_weights, cluster_scores])

    def report(self, tallies: list[Any], rows: Rows, findings: Findings) -> None:
        """Record the instrument's first stage and F statistic, and warn if it is weak.

        tallies: the result of `tally` for each batch of rows. Together they cover all the rows.
        rows: some of the held-out rows.
        """
        if rows.clustered:
            row_count = len(rows)  # The tallies of clusters hold no count of rows.
            sums = _strength_sums_of_clusters(tallies)
        else:
            totals = np.sum(tallies, axis=0)
            row_count = int(totals[0])
            sums = totals[1:]
        # There may be few clusters, so with clusters F gets a small-sample correction.
        first_stage, f_ratio = strength_and_f(sums, few_units=rows.clustered)
        findings.record_number("instrument_strength", "first_stage", first_stage)
        findings.record_number("instrument_strength", "f_statistic", f_ratio)
        quantity = f"the mean of {rows.name(self.treatment)}"
        if rows.is_binary(self.treatment):
            quantity = f"the chance of {rows.arm_label(self.treatment, 1)}"
        findings.note(
            f"First stage: {rows.arm_label(self.instrument, 1)} changes {quantity} by "
            f"{first_stage:.3f} (F = {f_ratio:,.1f})."
        )
        # Widen the fit's intervals if F is low. `row_count` is only reported, as the rows affected.
        allow_for_weakness(f_ratio, "instrument", row_count, findings)
        if f_ratio < TUNING.weak_instrument_f:
            findings.warn(
                Code.WEAK_INSTRUMENT,
                f"Weak instrument: {rows.name(self.instrument)!r} changes {quantity} "
                f"by only {first_stage:.3f} (F = {f_ratio:.1f}). "
                f"{weak_instrument_advice(findings)}",
            )


@dataclass(frozen=True)
class _FittedFirstStage:
    """This is one fold's model of the first stage, for an estimand that divides by it.

    A row's first stage is its mean treatment if the instrument is 1, less its mean if it is 0.

    name: the prefix of the outputs' keys. "uptake" gives the means "uptake_0" and "uptake_1".
    treatment: the key of the treatment's role.
    instrument: the key of the instrument's role.
    uptake: the function that predicts the two means (n, 2) from the covariates.
    limits: the range to which the predicted means are clipped.
    sign: the sign, 1 or -1, of the average first stage.
    share_encouraged: the share of the training rows whose instrument is 1.
    """

    name: str
    treatment: str
    instrument: str
    uptake: Callable[[Array], Array]
    limits: tuple[float, float]
    sign: Array | float
    share_encouraged: Array | float

    def divisors(self, rows: Rows) -> list[Divisor]:
        """Pair each row's fitted first stage with a noisy observation of that first stage.

        The observation is the row's centred treatment, weighted by 1 / p if its instrument is 1 and
        by -1 / (1 - p) if not. Here p is the overall share of rows whose instrument is 1.

        The engine compares the pair to choose how near zero a fitted first stage may be. Both are
        multiplied by `sign`, so that they are positive on average.
        """
        uptake_0, uptake_1 = np.clip(self.uptake(rows.x), *self.limits).T
        # Centring removes the variation in the treatment that is due to the covariates.
        centred_treatment = rows[self.treatment] - (uptake_0 + uptake_1) / 2
        p = self.share_encouraged
        signed_weight = np.where(rows[self.instrument] == 1, 1 / p, -1 / (1 - p))
        observed = signed_weight * centred_treatment
        return [(self.sign * (uptake_1 - uptake_0), self.sign * observed)]

    def predict(self, rows: Rows, lower_bounds: Array) -> dict[str, Array]:
        """Predict the two means and the first stage, and mark where the first stage was clipped.

        lower_bounds (1,): the least absolute first stage allowed. A first stage nearer to zero is
            replaced by `sign` times this bound, and the mean at instrument 1 is moved to match.
        """
        (bound,) = lower_bounds
        uptake_0, uptake_1 = np.clip(self.uptake(rows.x), *self.limits).T
        is_weak = np.abs(uptake_1 - uptake_0) < bound
        difference = np.where(is_weak, self.sign * bound, uptake_1 - uptake_0)
        return {
            f"{self.name}_0": uptake_0,
            f"{self.name}_1": uptake_0 + difference,
            "first_stage": difference,
            CLIPPED + "first_stage": is_weak,
        }


def _strength_sums_of_clusters(tallies: list[Array]) -> Array:
    """Compute the sums that give the first stage and its F statistic, with clusters as the units.

    Each tally (3, clusters) is from one batch of rows. It holds each cluster's identifier, total
    weight w, and weighted sum of scores m. The result (5,) holds the sums over the clusters of w,
    m, w^2, w m and m^2.
    """
    clusters, weights, scores = np.hstack(tallies)
    # A cluster may be spread over several batches, so add up its sums first.
    _, cluster_index = np.unique(clusters, return_inverse=True)
    return strength_sums(np.bincount(cluster_index, weights), np.bincount(cluster_index, scores))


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
    predicts that column at each value of the instrument. For example, "uptake" reads the
    predictions "uptake_0" and "uptake_1".
    """
    plug_in = rows[f"{means}_1"] - rows[f"{means}_0"]
    instrument_arms = compared_arms(rows, "z", means)  # "z" is the key of the instrument.
    return Score.of(plug_in, rows[role], *instrument_arms, estimand_kind="difference")
