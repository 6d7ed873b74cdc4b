"""Estimate the marginal quantity, such as the average treatment effect."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.bounds import Bounds
from fwlearn.core.chunk import Chunk
from fwlearn.core.findings import Findings
from fwlearn.core.influence import Generated
from fwlearn.core.safeguards import Safeguard
from fwlearn.core.scored_chunk import ScoredChunk
from fwlearn.engine.scores.ratios import mass_of, sampling_weight
from fwlearn.engine.support.information import Information
from fwlearn.errors import DataError
from fwlearn.inference.estimates import Scalar
from fwlearn.inference.linearised import Linearised
from fwlearn.inference.means import RatioRows, ratios_of_means
from fwlearn.inference.weak_identification import fieller_of


@dataclass(frozen=True)
class Average:
    """This is one marginal estimate as it is reported, and its influence values for joint bands."""

    scalar: Scalar
    linearised: Linearised


def fit_average(
    information: Information, generated: Generated | None, findings: Findings
) -> Average:
    """Take the weighted mean of the scores, or the ratio of two such means."""
    sample = cast(ScoredChunk, information.overview.sample)
    reliability = sample.score.reliability
    design = information.design
    rows = information.everyone.map(ratio_rows)
    linearised = ratios_of_means(rows, design, counts_rows(sample), generated)
    if np.isnan(linearised.estimates).any():
        raise DataError("The average is a ratio whose denominator is zero: nobody is in its group.")
    if len(linearised.splits):
        findings.figure("splits", "lowest_average", linearised.splits.min())
        findings.figure("splits", "highest_average", linearised.splits.max())
        findings.figure("splits", "sd_of_average", linearised.spread_over_splits()[0])

    # A useless instrument still tests the null. Useless proxies do not.
    has_instrument = reliability.relevance is not None
    is_testable = has_instrument or not findings.unidentified
    if is_testable and np.isfinite(findings.f_ratio) and reliability.strength is not None:
        strength = ratios_of_means(information.everyone.map(_strength_rows), design)
        # Proxies are judged in each arm. An instrument's own F keeps the intention-to-treat test.
        largest_f = np.inf if has_instrument else findings.f_ratio
        (scalar,) = linearised.scalars(design)
        scalar = replace(scalar, fieller=fieller_of(linearised, strength, largest_f))
    else:
        (scalar,) = with_allowances(linearised, information, findings)
    if information.dose_overlap:
        scalar = information.dose_overlap.widened(scalar, findings)
    if sample.stratum is not None and not sample.score.sides:
        scalar = replace(scalar, df=design.df)  # the convention for a survey's mean

    if information.bounds.clip(scalar.estimate) != scalar.estimate:
        effect = (
            f"The average came out at {scalar.estimate:.3g}, which the outcome's range does not "
            "allow, and is shown at the nearest value that it does."
        )
        findings.note(effect)
        findings.adjust(f"{Safeguard.RANGE} of the average", information.overview.rows, effect)
    return Average(held_within(scalar, information.bounds), linearised)


def with_allowances(
    linearised: Linearised, information: Information, findings: Findings
) -> list[Scalar]:
    """Give the estimates' intervals, widened for what the first stage left in doubt."""
    scalars = linearised.scalars(information.design, findings.error_factor)
    if findings.unidentified or findings.no_average:
        return [scalar.unbounded() for scalar in scalars]
    return scalars


def held_within(scalar: Scalar, bounds: Bounds) -> Scalar:
    """Keep an estimate and its limits within the range that the outcome allows."""
    return replace(scalar, estimate=float(bounds.clip(scalar.estimate)), bounds=bounds)


def counts_rows(sample: ScoredChunk) -> bool:
    """Say whether the average's denominator counts the rows that it is for, such as the treated."""
    return sample.score.quotient is not None and sample.score.reliability.relevance is None


def ratio_rows(chunk: ScoredChunk, arm: int | None = None) -> RatioRows:
    """Give the terms of the average, or of one arm's mean, on the pseudo-outcome's scale."""
    mass = mass_of(chunk)
    numerator, denominator = chunk.score.terms
    splits = [(repeat.numerator, repeat.denominator) for repeat in chunk.repeats]
    if arm is not None:
        numerator = chunk.score.arm_scores[arm].value
        splits = [(repeat.arm_values[arm], repeat.denominator) for repeat in chunk.repeats]

    def scaled(terms: Array) -> Array:
        return (terms / mass)[:, None]

    return RatioRows(
        **replace(chunk, weight=sampling_weight(chunk) * mass).parts(Chunk),
        numerators=scaled(numerator),
        denominators=scaled(denominator),
        splits=tuple((scaled(above), scaled(below)) for above, below in splits),
        source=None if chunk.score.standardisation is None else chunk.lean(),
    )


def _strength_rows(chunk: ScoredChunk) -> RatioRows:
    """Give the terms of the mean strength that the average divides by."""
    strength = cast(Array, chunk.score.reliability.strength)
    return RatioRows(
        **replace(chunk, weight=sampling_weight(chunk)).parts(Chunk),
        numerators=strength[:, None],
        denominators=np.ones((len(chunk), 1)),
    )
