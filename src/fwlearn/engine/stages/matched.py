"""Say how much of the average is extrapolated, and what it is among the other rows."""

from dataclasses import replace
from typing import cast

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.findings import Findings
from fwlearn.core.parts import total_by_block
from fwlearn.core.scored_chunk import ScoredChunk
from fwlearn.engine.scores.ratios import sampling_weight
from fwlearn.engine.stages.average import fit_average
from fwlearn.engine.support.information import Information

REPORTED_SHARE = 0.05  # judgement: with fewer rows extrapolated, the two averages barely differ


def report_matched(information: Information, ratio: bool, findings: Findings) -> None:
    """Use the scores as they are: who has a counterpart depends on the covariates alone."""
    if information.everyone.first(lambda chunk: chunk.unmatched is None):
        return

    def sums(block: ScoredChunk) -> Array:
        counted = sampling_weight(block) * block.score.terms[1]
        return np.array([counted @ cast(Array, block.unmatched), counted.sum()])

    share = float(np.divide(*total_by_block(information.everyone, sums)))
    if not REPORTED_SHARE <= share <= 1 - REPORTED_SHARE:
        return
    # The others keep their place with no weight, since they still inform any correction.
    matched = information.everyone.map(
        lambda chunk: replace(chunk, weight=chunk.weight * ~cast(Array, chunk.unmatched))
    )
    unrecorded = Findings(findings.safeguards)
    average = fit_average(replace(information, everyone=matched), None, unrecorded).scalar
    found = average.at(0.95)
    findings.figure("extrapolated", "share", share)
    for part in ("estimate", "std_error", "lower", "upper"):
        findings.figure("extrapolated", f"{part}_without", getattr(found, part))
    values = np.array([found.estimate, found.lower, found.upper])
    estimate, lower, upper = _alike(np.exp(values) if ratio else values)
    name = "geometric mean" if ratio else "average"
    findings.note(
        f"For {share:.0%} of the rows that it is for, the average is extrapolated, since they have "
        f"next to no counterparts. Among the other rows, the {name} is {estimate} (95% interval "
        f"{lower} to {upper})."
    )


def _alike(values: Array) -> list[str]:
    """Write an estimate and its limits with the decimals that show two digits of the margin."""
    margin = (values[2] - values[1]) / 2
    decimals = max(1 - int(np.floor(np.log10(margin))), 0) if 0 < margin < np.inf else 3
    return [f"{value:,.{decimals}f}" for value in values]
