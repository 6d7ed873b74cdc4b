"""Estimate the marginal quantity, such as the average treatment effect.

It is the weighted mean of the rows' pseudo-outcomes, or *scores*, or a ratio of two such means.
"""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.bounds import Bounds
from fwlearn.core.chunk import Chunk
from fwlearn.core.findings import Findings
from fwlearn.core.influence import EstimatedTerm
from fwlearn.core.safeguards import Safeguard
from fwlearn.core.scored_chunk import ScoredChunk
from fwlearn.engine.scores.ratios import denominator_weight, sampling_weight
from fwlearn.engine.support.weighted_scores import WeightedScores
from fwlearn.errors import DataError
from fwlearn.inference.estimates import Scalar
from fwlearn.inference.linearised import Linearised
from fwlearn.inference.means import RatioRows, ratios_of_means
from fwlearn.inference.weak_identification import reported_intervals, with_fieller_interval


@dataclass(frozen=True)
class Average:
    """An average is one marginal estimate, such as the average effect or one arm's mean.

    scalar: the estimate with its interval, as it is reported.
    linearised: the same estimate with its influence values, which are each unit's contribution to
        its error. They give its covariance with other estimates, for joint bands.
    """

    scalar: Scalar
    linearised: Linearised


def fit_average(
    weighted_scores: WeightedScores, estimated_term: EstimatedTerm | None, findings: Findings
) -> Average:
    """Take the weighted mean of the scores, or the ratio of two such means.

    `estimated_term` is any term of the scores that was itself estimated from all the rows, such as
    a dose's mean predicted outcome. Its sampling error is added to the average's.
    """
    sample = cast(ScoredChunk, weighted_scores.overview.sample)
    rows = weighted_scores.all_rows.map(ratio_rows)
    linearised = ratios_of_means(
        rows,
        weighted_scores.design,
        # In an effect on the treated, for example, a row's denominator is its weight in the mean.
        denominators_are_weights=divides_by_population_size(sample),
        estimated_term=estimated_term,
    )
    if np.isnan(linearised.estimates).any():
        raise DataError("The average is a ratio whose denominator is zero: nobody is in its group.")
    # If the cross-fitting was repeated, record how much the repeats' averages disagree.
    if len(linearised.repeat_estimates):
        findings.record_number("splits", "lowest_average", linearised.repeat_estimates.min())
        findings.record_number("splits", "highest_average", linearised.repeat_estimates.max())
        findings.record_number("splits", "sd_of_average", linearised.spread_over_repeats()[0])

    scalar = _with_interval(linearised, weighted_scores, findings)
    # With proxies, some rows' predictions are extrapolated to doses that no similar row received.
    # The error of that extrapolation is added to the standard error.
    if weighted_scores.dose_overlap:
        scalar = weighted_scores.dose_overlap.widened(scalar, findings)
    # If the scores have no sides, such as arms, the average is just a column's mean.
    if sample.stratum is not None and not sample.score.sides:
        # By convention, a survey's mean has the design's degrees of freedom.
        scalar = scalar.with_df_of(weighted_scores.design)

    if weighted_scores.bounds.clip(scalar.estimate) != scalar.estimate:
        message = (
            f"The average came out at {scalar.estimate:.3g}, which the outcome's range does not "
            "allow, and is shown at the nearest value that it does."
        )
        findings.note(message)
        # This only adds an entry to the list of the safeguards that acted.
        findings.adjust(f"{Safeguard.RANGE} of the average", weighted_scores.overview.rows, message)
    return Average(held_within(scalar, weighted_scores.bounds), linearised)


def _with_interval(
    linearised: Linearised, weighted_scores: WeightedScores, findings: Findings
) -> Scalar:
    """Give the average its standard error and confidence interval.

    The interval is usually the ordinary one, which is widened or made unbounded if the findings
    show that the average is poorly identified.

    With an instrument, or with one proxy of each kind, the average divides by an estimated
    strength, such as the instrument's effect on the treatment. The interval is then Fieller's,
    unless the proxies were found to be useless.
    """
    reliability = cast(ScoredChunk, weighted_scores.overview.sample).score.reliability
    has_instrument = reliability.instrument_effect is not None
    # Useless proxies are marked as `unidentified`. A useless instrument still gets Fieller's.
    fieller_is_valid = has_instrument or not findings.unidentified
    # The F statistic is infinite if there is no instrument and there are no proxies.
    has_f_statistic = np.isfinite(findings.f_ratio)
    # `divisor` has a value for each row, whose mean measures the strength.
    divides_by_strength = has_f_statistic and reliability.divisor is not None
    if fieller_is_valid and divides_by_strength:
        return _with_fieller(linearised, weighted_scores, findings, has_instrument)
    (scalar,) = reported_intervals(linearised, weighted_scores.design, findings)
    return scalar


def _with_fieller(
    linearised: Linearised,
    weighted_scores: WeightedScores,
    findings: Findings,
    has_instrument: bool,
) -> Scalar:
    """Give Fieller's interval to an average that is a ratio with an uncertain denominator.

    The denominator is called the strength. If `has_instrument` is true, the strength is the
    instrument's effect on the treatment. Otherwise it measures how informative the proxies are.
    The interval depends on F, the squared t-ratio of the strength. A smaller F makes it wider.
    """
    design = weighted_scores.design
    strength = ratios_of_means(weighted_scores.all_rows.map(_strength_rows), design)
    if has_instrument:
        return with_fieller_interval(linearised, strength, design, largest_f=np.inf)
    # The proxies were also tested within each arm. The interval uses the weaker arm's F, if that is
    # smaller than the overall F.
    f_in_weaker_arm = findings.f_ratio
    return with_fieller_interval(linearised, strength, design, largest_f=f_in_weaker_arm)


def held_within(scalar: Scalar, bounds: Bounds) -> Scalar:
    """Keep an estimate and its limits within the range that the outcome allows."""
    return replace(scalar, estimate=float(bounds.clip(scalar.estimate)), bounds=bounds)


def divides_by_population_size(sample: ScoredChunk) -> bool:
    """Say whether the average is a ratio whose denominator is the size of a population.

    The effect on the treated is such a ratio, since it divides by the share of rows that are
    treated. The answer is no for a ratio that divides by an instrument's effect on the treatment.
    It is also no for a plain mean, which has no estimated denominator.
    """
    return sample.score.quotient is not None and sample.score.reliability.instrument_effect is None


def ratio_rows(chunk: ScoredChunk, arm: int | None = None) -> RatioRows:
    """Return each row's numerator and denominator in the average, or in one arm's mean.

    The average is sum(weight * numerator) / sum(weight * denominator). Usually the numerator is the
    pseudo-outcome, the denominator is 1, and the weight is the sampling weight.

    Some estimands have an estimated denominator, such as the effect on the treated. Let d be that
    denominator's fitted mean given `by`. The rows are then put on the pseudo-outcome's scale:

        numerator = the score's numerator / |d|
        denominator = the score's denominator / |d|
        weight = the sampling weight * |d|

    The average does not change, because |d| cancels.

    `arm` is 0 for the control's mean, 1 for the treated's mean, and None for the average itself.
    """
    # The rows are rescaled because their modelled variances are those of the pseudo-outcome.
    abs_d = denominator_weight(chunk)  # This is 1 if there is no estimated denominator.
    numerator, denominator = chunk.score.numerator_and_denominator
    repeats = [(repeat.numerator, repeat.denominator) for repeat in chunk.repeats]
    if arm is not None:
        numerator = chunk.score.arm_scores[arm].value
        repeats = [(repeat.arm_values[arm], repeat.denominator) for repeat in chunk.repeats]

    def scaled(terms: Array) -> Array:
        return (terms / abs_d)[:, None]

    reweighted = replace(chunk, weight=sampling_weight(chunk) * abs_d)
    # A dose's score includes a mean prediction that was estimated from all the rows. The scored
    # rows are passed along, so that the sampling error of that mean can be computed from them.
    is_dose_response = chunk.score.standardisation is not None
    return RatioRows(
        **reweighted.field_values(Chunk),
        numerators=scaled(numerator),
        denominators=scaled(denominator),
        repeat_terms=tuple(
            (scaled(numerators), scaled(denominators)) for numerators, denominators in repeats
        ),
        source=chunk.for_smoothing() if is_dose_response else None,
    )


def _strength_rows(chunk: ScoredChunk) -> RatioRows:
    """Return a value for each row, whose mean measures how strong the instrument or proxies are.

    For an instrument, that mean is its effect on the treatment. The denominators are all 1, so that
    `ratios_of_means` takes a plain weighted mean.
    """
    # The field is called `divisor` because the average divides by its mean.
    strength = cast(Array, chunk.score.reliability.divisor)
    # The curve weights a ratio's rows by their expected denominators. That weighting is undone.
    with_sampling_weights = replace(chunk, weight=sampling_weight(chunk))
    return RatioRows(
        **with_sampling_weights.field_values(Chunk),  # This copies the basic fields.
        numerators=strength[:, None],
        denominators=np.ones((len(chunk), 1)),
    )
