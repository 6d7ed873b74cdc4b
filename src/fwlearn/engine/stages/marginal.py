"""Estimate each arm's overall mean, and the comparisons of the two that people report."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self, cast

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.bounds import Bounds
from fwlearn.core.findings import Findings
from fwlearn.core.parts import Parts
from fwlearn.core.safeguards import Safeguard
from fwlearn.core.score import of_rows_side
from fwlearn.core.scored_chunk import ScoredChunk
from fwlearn.engine.scores.arms import target_of_arm
from fwlearn.engine.scores.ratios import mass_of
from fwlearn.engine.stages.average import (
    Average,
    counts_rows,
    held_within,
    ratio_rows,
    with_allowances,
)
from fwlearn.engine.support.information import Information
from fwlearn.inference.estimates import Scalar
from fwlearn.inference.linearised import Linearised
from fwlearn.inference.means import RatioRows, ratios_of_means
from fwlearn.inference.ratios import log_ratio, on_log_scale

CONTRAST = np.array([[-1.0, 1.0]])  # the treated less the control


@dataclass(frozen=True)
class ArmMeans:
    """These are the control's and the treated's means, from which every comparison follows.

    reported: each mean by itself.
    compared: the two together. In a trial with blocks, the blocks' levels cancel from a comparison
        but not from one mean, so the two fields have different variances.
    possible: the range of an arm's mean.
    shown: the same, or no bounds without that safeguard.
    """

    reported: tuple[Average, ...]
    compared: Linearised
    possible: Bounds
    shown: Bounds
    information: Information
    findings: Findings

    @classmethod
    def of(cls, information: Information, findings: Findings) -> Self:
        sample = cast(ScoredChunk, information.overview.sample)
        possible = information.outcome_bounds.of_target(target_of_arm(sample.score))
        shown = possible if Safeguard.RANGE in findings.safeguards else Bounds()

        def means_in(parts: Parts[ScoredChunk]) -> list[Linearised]:
            arms = [parts.map(partial(_rows_of_arm, level=level)) for level in (0, 1)]
            means = [ratios_of_means(arm, information.design, counts_rows(sample)) for arm in arms]
            return [replace(mean, on_link=False) for mean in means]

        alone = means_in(information.everyone.map(ScoredChunk.unblocked))
        reported = []
        for mean in alone:
            (scalar,) = with_allowances(mean, information, findings)
            reported.append(Average(held_within(scalar, shown), mean))
        compared = Linearised.stack(means_in(information.everyone) if sample.blocked else alone)
        return cls(tuple(reported), compared, possible, shown, information, findings)

    @property
    def estimates(self) -> Array:
        return np.array([mean.scalar.estimate for mean in self.reported])

    def difference(self) -> Average:
        """Give the treated's mean less the control's."""
        linearised = self.compared.mapped(CONTRAST)
        (scalar,) = with_allowances(linearised, self.information, self.findings)
        return Average(held_within(scalar, self.shown.of_target("difference")), linearised)

    def log_ratio(
        self, difference: Scalar, odds: bool = False, complements: bool = False
    ) -> Average:
        """Give the log of the means' ratio, or of their odds ratio.

        With `complements`, it is the ratio of one less each, as of the risks from two survivals.
        """
        logs, slopes = on_log_scale(1 - self.estimates if complements else self.estimates, odds)
        jacobian = CONTRAST * (-slopes if complements else slopes)
        linearised = self.compared.transformed(CONTRAST @ logs, jacobian)
        (scalar,) = with_allowances(linearised, self.information, self.findings)
        matched = Safeguard.SCORE_INTERVAL in self.findings.safeguards
        return Average(log_ratio(scalar, difference, odds, matched), linearised)


def marginal_of(
    information: Information, average: Average, findings: Findings
) -> dict[str, Average]:
    """Give the arms' means, their difference, and the log ratios that the outcome's range allows.

    It is empty unless the score compares two arms.
    """
    score = cast(ScoredChunk, information.overview.sample).score
    if not score.arm_scores:
        return {}
    means = ArmMeans.of(information, findings)
    control, treated = means.reported
    is_difference = score.target in ("difference", "other")
    difference = average if is_difference else means.difference()
    difference = _between_arms(difference, means.estimates, information, findings)
    table = {"treated": treated, "control": control, "difference": difference}
    if means.possible.low >= 0 and means.estimates.min() > 0:
        table["ratio"] = means.log_ratio(difference.scalar)
        if means.possible.high <= 1 and means.estimates.max() < 1:
            table["odds_ratio"] = means.log_ratio(difference.scalar, odds=True)
    return table


def complement_ratio(information: Information, findings: Findings) -> Scalar | None:
    """Give the log ratio of one less each arm's mean, or None if either mean is 1."""
    means = ArmMeans.of(information, findings)
    if means.estimates.max() >= 1:
        return None
    return means.log_ratio(means.difference().scalar, complements=True).scalar


def _rows_of_arm(chunk: ScoredChunk, level: int) -> RatioRows:
    """Give the terms of one arm's mean. Only that arm's residuals count in them."""
    arms = chunk.score.arms
    weight = chunk.score.arm_scores[level].weight / mass_of(chunk)
    in_comparison = of_rows_side(arms, "weight")
    in_mean = np.where(arms[level].member, weight, 0)
    factors = in_mean / np.where(in_comparison, in_comparison, 1)
    chunk = chunk.with_correction_for([weight * (k == level) for k in range(len(arms))])
    return replace(ratio_rows(chunk, level), noise_factors=factors[:, None])


def _between_arms(
    difference: Average, arm_means: Array, information: Information, findings: Findings
) -> Average:
    """Keep the difference equal to one arm's mean less the other's, where either was held within
    the outcome's range."""
    scalar = difference.scalar
    bounds = information.outcome_bounds
    between = float(arm_means[1] - arm_means[0])
    was_held = np.isin(arm_means, [bounds.low, bounds.high]).any()
    if not was_held or np.isclose(between, scalar.estimate, rtol=1e-9, atol=1e-12):
        return difference
    effect = (
        "An arm's mean came out beyond the outcome's range and is shown at its edge, which moves "
        f"the difference from {scalar.estimate:,.5g} to {between:,.5g}."
    )
    findings.note(effect)
    findings.adjust(f"{Safeguard.RANGE} of an arm", information.overview.rows, effect)
    return replace(difference, scalar=replace(scalar, estimate=between))
