"""The marginal quantity, each arm's mean, and the comparisons of the two that people report."""

from dataclasses import replace
from typing import cast

import numpy as np
from scipy.special import logit

from fwlearn.core.arrays import Array
from fwlearn.core.bounds import Bounds
from fwlearn.core.chunk import Noise
from fwlearn.core.findings import Findings
from fwlearn.core.influence import Generated, Influence
from fwlearn.core.parts import Parts, total_by_block
from fwlearn.core.safeguards import Safeguard
from fwlearn.core.score import Score, ScoredChunk, own
from fwlearn.engine.scores.arms import target_of_arm
from fwlearn.engine.scores.ratios import mass_of, sampling_weight
from fwlearn.engine.support.information import Information
from fwlearn.inference.estimates import Scalar
from fwlearn.inference.fieller import Fieller
from fwlearn.inference.linear import mean_of, ratio_of_means
from fwlearn.inference.score_interval import with_link

Average = tuple[Scalar, Influence]


def fit_average(
    information: Information,
    generated: Generated | None,
    repeats: int,
    findings: Findings,
    inverted: bool = True,
) -> Average:
    """A weighted mean of the scores, or a ratio of two. If not `inverted`, the scores are not those
    that the strength is for, and `fieller_factor` stands in for the inverted test."""
    parts, bounds, design = information.everyone, information.bounds, information.design
    score = (sample := cast(ScoredChunk, information.overview.sample)).score
    counted = score.quotient is not None and score.relevance is None
    estimate, influence = ratio_of_means(parts.map(_as_ratio), design, counted)
    influence = influence.through(generated)
    average = mean_of(estimate, influence, design)
    error = average.std_error
    # A useless instrument still tests the null. Useless proxies do not.
    testable = score.relevance is not None or not findings.unidentified
    if inverted and testable and np.isfinite(findings.f_ratio) and score.strength is not None:
        strength = ratio_of_means(parts.map(_as_strength), design)
        # Proxies are judged in each arm. An instrument's own F keeps the intention-to-treat test.
        most = findings.f_ratio if score.relevance is None else np.inf
        average = replace(average, fieller=Fieller.of(influence, *strength, most))
    else:
        error = (
            np.inf
            if findings.unidentified or findings.no_average
            else error * findings.error_factor
        )
    if repeats > 1:
        error = np.hypot(error, _spread_over_splits(parts, findings) / repeats**0.5)
    if information.dose_overlap:
        error = information.dose_overlap.widened(error, findings)
    if sample.stratum is not None and not score.arms:
        average = replace(average, df=design.df)  # the convention for a survey's mean
    if bounds.clip(estimate) != estimate:
        effect = (
            f"The average came out at {estimate:.3g}, which the outcome's range does not allow, "
            "and is shown at the nearest value that it does."
        )
        findings.note(effect)
        findings.adjust(f"{Safeguard.RANGE} of the average", information.overview.rows, effect)
    estimate = float(bounds.clip(estimate))
    return replace(average, estimate=estimate, std_error=float(error), bounds=bounds), influence


def _as_ratio(chunk: ScoredChunk) -> ScoredChunk:
    """With y the numerator and x the denominator, both on the pseudo-outcome's scale."""
    (above, below), mass = chunk.score.terms, mass_of(chunk)
    weight = sampling_weight(chunk) * mass
    return replace(chunk, x=(below / mass)[:, None], y=above / mass, weight=weight)


def _as_strength(chunk: ScoredChunk) -> ScoredChunk:
    y = cast(Array, chunk.score.strength)
    return replace(chunk, x=np.ones((len(y), 1)), y=y, weight=sampling_weight(chunk))


def _spread_over_splits(parts: Parts[ScoredChunk], findings: Findings) -> float:
    def sums(block: ScoredChunk) -> Array:
        return np.nan_to_num([own.terms for own in block.repeats]) @ sampling_weight(block)

    each = np.divide(*total_by_block(parts, sums).T)
    spread = float(np.std(each, ddof=1))
    for name, value in (("lowest", each.min()), ("highest", each.max()), ("sd_of", spread)):
        findings.figure("splits", f"{name}_average", value)
    return spread


def marginal_of(
    information: Information, average: Average | None, repeats: int, findings: Findings
) -> dict[str, Average]:
    """The ratios are on the log scale, with the delta method's errors. Without the `average`, the
    one ratio is that of the complements, as of the risks from two survivals."""
    score = cast(ScoredChunk, information.overview.sample).score
    if not score.arm_scores:
        return {}
    means = information.outcome_bounds.of_target(target_of_arm(score))
    shown = means if Safeguard.RANGE in findings.safeguards else Bounds()

    def summed(on_control: float, on_treated: float, bounds: Bounds) -> Average:
        parts = information.everyone.map(lambda chunk: _combined(chunk, (on_control, on_treated)))
        unrecorded = findings.doubts_alone()
        own = replace(information, everyone=parts, bounds=bounds)
        return fit_average(own, None, repeats, unrecorded, inverted=False)

    def on_log_scale(estimate: float, slopes: Array, difference: Scalar, odds: bool) -> Average:
        """`slopes` are those of the log, or the logit, in each arm's mean."""
        linear, influence = summed(-slopes[0], slopes[1], Bounds())
        # Each arm has two components, of which the control's lower the ratio.
        moves = np.array([-1, -1, 1, 1])[: len(linear.components)]
        is_tested = Safeguard.SCORE_INTERVAL in findings.safeguards and np.isfinite(
            linear.std_error
        )
        ratio = Scalar(
            float(estimate),
            linear.std_error,
            difference.df,
            components=with_link(linear.components, moves, odds),
            null_t=float(np.copysign(difference.t, estimate)) if is_tested else None,
        )
        return ratio, influence

    table = {"treated": summed(0, 1, shown), "control": summed(1, 0, shown)}
    both = np.array([table[arm][0].estimate for arm in ("control", "treated")])
    if average is None:
        if both.max() >= 1:
            return {}
        difference = summed(-1, 1, shown.of_target("difference"))[0]
        log_ratio = np.diff(np.log(1 - both))[0]
        return {"ratio": on_log_scale(log_ratio, 1 / (both - 1), difference, odds=False)}
    plain = score.target in ("difference", "other")
    table["difference"] = average if plain else summed(-1, 1, shown.of_target("difference"))
    table["difference"] = _between_arms(table["difference"], both, information, findings)
    difference = table["difference"][0]
    if means.low >= 0 and both.min() > 0:
        table["ratio"] = on_log_scale(np.diff(np.log(both))[0], 1 / both, difference, odds=False)
        if means.high <= 1 and both.max() < 1:
            slopes = 1 / (both * (1 - both))
            log_ratio = np.diff(logit(both))[0]
            table["odds_ratio"] = on_log_scale(log_ratio, slopes, difference, odds=True)
    return table


def _between_arms(
    difference: Average, arm_means: Array, information: Information, findings: Findings
) -> Average:
    """Keep the difference equal to one arm's mean less the other's, where either was held within
    the outcome's range."""
    scalar, influence = difference
    bounds, between = information.outcome_bounds, float(arm_means[1] - arm_means[0])
    held = np.isin(arm_means, [bounds.low, bounds.high]).any()
    if not held or np.isclose(between, scalar.estimate, rtol=1e-9, atol=1e-12):
        return difference
    effect = (
        "An arm's mean came out beyond the outcome's range and is shown at its edge, which moves "
        f"the difference from {scalar.estimate:,.5g} to {between:,.5g}."
    )
    findings.note(effect)
    findings.adjust(f"{Safeguard.RANGE} of an arm", information.overview.rows, effect)
    return replace(scalar, estimate=between), influence


def _combined(chunk: ScoredChunk, factors: tuple[float, float]) -> ScoredChunk:
    """As much of the score of a sum of the arms' means as its average needs."""

    def summed(score: Score) -> Score:
        value = factors[0] * score.arm_scores[0].value + factors[1] * score.arm_scores[1].value
        terms = score.quotient and replace(score.quotient, numerator=value)
        return replace(score, value=value, quotient=terms)

    arms = [
        replace(arm, weight=factor * cast(Array, arm_score.weight) / mass_of(chunk))
        for arm, arm_score, factor in zip(
            chunk.score.arms, chunk.score.arm_scores, factors, strict=True
        )
    ]
    before = own(chunk.score.arms, "weight")
    noise = cast(Noise, chunk.noise).times(own(arms, "weight") / np.where(before, before, 1))
    repeats = tuple(map(summed, chunk.repeats))
    chunk = chunk.with_correction_for([arm.weight for arm in arms])
    chunk = chunk if all(factors) else chunk.unblocked()
    return replace(chunk, score=summed(chunk.score), repeats=repeats, noise=noise)
