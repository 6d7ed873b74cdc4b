"""Estimate each arm's overall mean, and the difference, ratio and odds ratio of the two.

They come from the rows' pseudo-outcomes, or *scores*.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self, cast

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.bounds import Bounds
from fwlearn.core.findings import Findings
from fwlearn.core.parts import Parts
from fwlearn.core.safeguards import Safeguard
from fwlearn.core.score import pick_by_membership
from fwlearn.core.scored_chunk import ScoredChunk
from fwlearn.engine.scores.arms import estimand_kind_of_arm
from fwlearn.engine.scores.ratios import denominator_weight
from fwlearn.engine.stages.average import (
    Average,
    divides_by_population_size,
    held_within,
    ratio_rows,
)
from fwlearn.engine.support.weighted_scores import WeightedScores
from fwlearn.inference.design import Design
from fwlearn.inference.estimates import Scalar
from fwlearn.inference.linearised import Linearised
from fwlearn.inference.means import RatioRows, ratios_of_means
from fwlearn.inference.ratios import log_ratio as set_up_ratio_interval
from fwlearn.inference.ratios import on_log_scale
from fwlearn.inference.weak_identification import reported_intervals

CONTRAST = np.array([[-1.0, 1.0]])  # This takes the control's value from the treated's.
# Two values of the difference that agree within these tolerances differ only by rounding.
RELATIVE_ROUNDING = 1e-9
ABSOLUTE_ROUNDING = 1e-12


@dataclass(frozen=True)
class ArmMeans:
    """These are the control's and the treated's means, from which every comparison follows.

    reported: each arm's mean with its own interval, the control's first.
    compared: the same two means with their influence values, from which a difference or a ratio
        gets its standard error. In a blocked trial these leave out the variation between blocks,
        because it cancels when the arms are compared. The intervals in `reported` include it.
    possible_range: the values that an arm's mean can take.
    enforced_range: the range within which estimates are kept. It is `possible_range`, or unbounded
        if that safeguard is off.
    weighted_scores: the rows that the means were taken from.
    findings: the fit's findings, which say how far the intervals must be widened.
    """

    reported: tuple[Average, ...]
    compared: Linearised
    possible_range: Bounds
    enforced_range: Bounds
    weighted_scores: WeightedScores
    findings: Findings

    @classmethod
    def of(cls, weighted_scores: WeightedScores, findings: Findings) -> Self:
        """Estimate the control and treated means, from scores that compare the two arms."""
        sample = cast(ScoredChunk, weighted_scores.overview.sample)
        # An arm usually estimates a "mean", which must lie within the outcome's bounds.
        arm_estimand_kind = estimand_kind_of_arm(sample.score)
        possible_range = weighted_scores.outcome_bounds.of_target(arm_estimand_kind)
        enforced_range = possible_range if Safeguard.RANGE in findings.safeguards else Bounds()
        all_rows = weighted_scores.all_rows
        design = weighted_scores.design

        # Differences between a trial's blocks cancel when the arms are compared, but not from one
        # arm's mean. So each mean's interval ignores the block labels, which leaves the
        # variation between blocks in its standard error.
        without_blocks = _arm_means(all_rows.map(ScoredChunk.without_trial_blocks), sample, design)
        reported = []
        for mean in without_blocks:
            # This adds the interval, widened if an instrument or proxies are weak.
            (scalar,) = reported_intervals(mean, design, findings)
            reported.append(Average(held_within(scalar, enforced_range), mean))
        for_comparison = (
            _arm_means(all_rows, sample, design) if sample.has_trial_blocks else without_blocks
        )
        return cls(
            reported=tuple(reported),
            compared=Linearised.stack(for_comparison),
            possible_range=possible_range,
            enforced_range=enforced_range,
            weighted_scores=weighted_scores,
            findings=findings,
        )

    @property
    def estimates(self) -> Array:
        """Return the two means as they are reported, the control's first."""
        return np.array([mean.scalar.estimate for mean in self.reported])

    def difference(self) -> Average:
        """Estimate the treated arm's mean minus the control arm's, with its interval."""
        linearised = self.compared.linear_combinations(CONTRAST)
        # This adds the interval, widened if an instrument or proxies are weak.
        (scalar,) = reported_intervals(linearised, self.weighted_scores.design, self.findings)
        bounds = self.enforced_range.of_target("difference")
        return Average(held_within(scalar, bounds), linearised)

    def log_ratio(
        self, difference: Scalar, odds: bool = False, complements: bool = False
    ) -> Average:
        """Estimate the log of the treated mean over the control mean, or the log odds ratio.

        difference: the estimated difference of the means. The ratio uses the difference's degrees
            of freedom. With the score-interval safeguard, the ratio also takes the difference's
            p-value, so that the two agree on whether there is an effect.
        odds: whether to compare the odds, m / (1 - m), of each mean m.
        complements: whether to replace each mean m by 1 - m first. For example, this turns survival
            probabilities into risks.
        """
        means = 1 - self.estimates if complements else self.estimates
        logs, derivatives = on_log_scale(means, odds)
        if complements:
            derivatives = -derivatives
        # This is the delta method. `CONTRAST` subtracts the control's value from the treated's.
        jacobian = CONTRAST * derivatives
        linearised = self.compared.transformed(CONTRAST @ logs, jacobian)
        # This adds the interval, widened if an instrument or proxies are weak.
        (scalar,) = reported_intervals(linearised, self.weighted_scores.design, self.findings)
        copies_p_value = Safeguard.SCORE_INTERVAL in self.findings.safeguards
        return Average(set_up_ratio_interval(scalar, difference, odds, copies_p_value), linearised)


def marginal_of(
    weighted_scores: WeightedScores, average: Average, findings: Findings
) -> dict[str, Average]:
    """Estimate the arms' means, their difference, and their log ratio and log odds ratio.

    The ratio is given only if the outcome cannot be negative and both means are positive. The odds
    ratio also needs an outcome of at most 1, and means below 1. The result is empty unless the
    score compares two arms. `average` is the fit's overall estimate, on the scale of its link.
    """
    score = cast(ScoredChunk, weighted_scores.overview.sample).score
    if not score.arm_scores:
        return {}
    means = ArmMeans.of(weighted_scores, findings)
    control, treated = means.reported
    # The fit's average is already the difference, unless it is a log ratio or a log odds ratio.
    # The kind "other" is a difference too, such as one of quantiles.
    is_difference = score.estimand_kind in ("difference", "other")
    difference = average if is_difference else means.difference()
    # If an arm's mean was clipped to the outcome's range, the difference must move with it.
    difference = _consistent_with_arms(difference, means.estimates, weighted_scores, findings)
    marginal = {"treated": treated, "control": control, "difference": difference}
    if means.possible_range.low >= 0 and means.estimates.min() > 0:
        # The ratio borrows the difference's degrees of freedom, and usually its p-value.
        marginal["ratio"] = means.log_ratio(difference.scalar)
        if means.possible_range.high <= 1 and means.estimates.max() < 1:
            marginal["odds_ratio"] = means.log_ratio(difference.scalar, odds=True)
    return marginal


def complement_ratio(weighted_scores: WeightedScores, findings: Findings) -> Scalar | None:
    """Estimate log((1 - treated mean) / (1 - control mean)), or return None if a mean is 1.

    It turns two survival probabilities into a log risk ratio, for example.
    """
    means = ArmMeans.of(weighted_scores, findings)
    if means.estimates.max() >= 1:
        return None
    return means.log_ratio(means.difference().scalar, complements=True).scalar


def _arm_means(parts: Parts[ScoredChunk], sample: ScoredChunk, design: Design) -> list[Linearised]:
    """Estimate the control's mean and then the treated's, each with its influence values.

    Each row has a numerator and a denominator, and an arm's mean is the ratio of their averages.
    For a mean among everyone, every denominator is 1. For a mean among the treated, the denominator
    marks the treated rows.

    parts: all the scored rows.
    sample: some of those rows, used only to tell whether the mean is among a subset such as the
        treated.
    """
    # This is true for a subset such as the treated, where the denominators say which rows count.
    denominators_are_weights = divides_by_population_size(sample)
    arms = [parts.map(partial(rows_of_arm, level=level)) for level in (0, 1)]
    means = [ratios_of_means(arm, design, denominators_are_weights) for arm in arms]
    # An arm's mean stays on the outcome's own scale, even if the effect is a log ratio.
    return [replace(mean, on_link=False) for mean in means]


def rows_of_arm(chunk: ScoredChunk, level: int) -> RatioRows:
    """Return the rows in the form needed to estimate one arm's mean outcome and its error.

    `level` says which arm: 0 for the control, and 1 for the treated.

    Each row gets a numerator and a denominator. In a mean among everyone, the denominator is 1. In
    a mean among the treated, the denominator marks the treated rows.

    The rows' modelled noise and any second-order correction were made for the comparison of the two
    arms. The result has both converted, so that they describe this arm's mean alone.
    """
    # `ratio_rows` divides each row's numerator by `scale`, so the residual's weight is divided too.
    # `scale` is the row's expected denominator, which is 1 for a mean among everyone.
    scale = denominator_weight(chunk)
    residual_weight = chunk.score.arm_scores[level].weight / scale

    # Keep only this arm's second-order correction. An arm's correction is proportional to the
    # weight on its residuals, so a weight of 0 removes the other arm's.
    weights_by_arm = [0 * residual_weight] * len(chunk.score.arms)
    weights_by_arm[level] = residual_weight
    rows = ratio_rows(chunk.with_correction_for(weights_by_arm), level)

    # `y_coefficients` multiplies the standard deviation that the noise model gives each row.
    relative_noise = _noise_relative_to_comparison(chunk, level, residual_weight)
    return replace(rows, y_coefficients=relative_noise[:, None])


def _noise_relative_to_comparison(chunk: ScoredChunk, level: int, residual_weight: Array) -> Array:
    """Return each row's standard deviation in one arm's mean, relative to that in the comparison.

    The comparison is of the two arms, such as their difference. A row's standard deviation is
    proportional to the weight on its residual, so the result is a ratio of two weights.

    level: the arm, which is 0 for the control and 1 for the treated.
    residual_weight (n,): the weight on each row's residual in that arm's mean. A row outside the
        arm counts as having a weight of 0.
    """
    arms = chunk.score.arms
    weight_in_mean = np.where(arms[level].indicator, residual_weight, 0)
    # Each row takes the weight of the arm that it is in, or 0 if it is in neither. In a difference,
    # for example, a control's weight is minus its weight in the control's mean.
    weight_in_comparison = pick_by_membership(arms, "weight")
    nonzero_divisor = np.where(weight_in_comparison, weight_in_comparison, 1)
    return weight_in_mean / nonzero_divisor


def _consistent_with_arms(
    difference: Average, arm_means: Array, weighted_scores: WeightedScores, findings: Findings
) -> Average:
    """Keep the difference equal to the treated's mean less the control's.

    The estimated difference can disagree with `arm_means` if an arm's mean was clipped to the
    outcome's range. The estimate is then replaced, and a note in the findings says so.
    """
    scalar = difference.scalar
    bounds = weighted_scores.outcome_bounds
    implied = float(arm_means[1] - arm_means[0])
    has_mean_at_bound = np.isin(arm_means, [bounds.low, bounds.high]).any()
    agrees = np.isclose(implied, scalar.estimate, rtol=RELATIVE_ROUNDING, atol=ABSOLUTE_ROUNDING)
    if agrees or not has_mean_at_bound:
        return difference
    message = (
        "An arm's mean came out beyond the outcome's range and is shown at its edge, which moves "
        f"the difference from {scalar.estimate:,.5g} to {implied:,.5g}."
    )
    findings.note(message)
    # List the change among the safeguards that acted on this fit.
    findings.adjust(
        name=f"{Safeguard.RANGE} of an arm", rows=weighted_scores.overview.rows, effect=message
    )
    return replace(difference, scalar=replace(scalar, estimate=implied))
