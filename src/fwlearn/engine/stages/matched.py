"""Report the share of rows whose effect is extrapolated, and the average among the others.

A row is *unmatched* if an arm that the estimate needs has almost no rows with similar covariates.
Its contribution to the average is then extrapolated by the outcome model.
"""

from dataclasses import replace
from typing import cast

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.findings import Findings
from fwlearn.core.parts import total_by_batch
from fwlearn.core.scored_chunk import ScoredChunk
from fwlearn.engine.scores.ratios import sampling_weight
from fwlearn.engine.stages.average import fit_average
from fwlearn.engine.support.weighted_scores import WeightedScores
from fwlearn.engine.tuning import TUNING


def report_matched(weighted_scores: WeightedScores, ratio: bool, findings: Findings) -> None:
    """Record the share of rows that lack overlap, and the average effect among the others.

    A row lacks overlap, or is unmatched, if it has almost no probability of being in an arm that
    the estimate needs. Its effect is then extrapolated. Nothing is recorded if very few rows lack
    overlap, or nearly all do.

    ratio: whether the estimand is a ratio, such as a risk ratio. Its pseudo-outcomes are on the log
        scale, so the average is exponentiated for the note.
    """
    if weighted_scores.all_rows.from_first_piece(lambda chunk: chunk.lacks_overlap is None):
        return  # Overlap was not checked for this estimand.
    unmatched_weight, total_weight = total_by_batch(weighted_scores.all_rows, _unmatched_and_total)
    share = float(np.divide(unmatched_weight, total_weight))
    least_share = TUNING.reported_extrapolated_share
    if not least_share <= share <= 1 - least_share:
        return

    # Overlap depends only on the covariates, so the other rows' pseudo-outcomes need no refitting.
    matched = replace(weighted_scores, all_rows=weighted_scores.all_rows.map(_without_unmatched))
    # This is only a side calculation, so its notes go to findings that are thrown away.
    unrecorded = Findings(findings.safeguards)
    average = fit_average(matched, estimated_term=None, findings=unrecorded).scalar.at(0.95)
    findings.record_number("extrapolated", "share", share)
    for part in ("estimate", "std_error", "lower", "upper"):
        findings.record_number("extrapolated", f"{part}_without", getattr(average, part))

    values = np.array([average.estimate, average.lower, average.upper])
    estimate, lower, upper = _with_same_decimals(np.exp(values) if ratio else values)
    name = "geometric mean" if ratio else "average"
    # `share` is a share of the population that the average describes, such as the treated.
    findings.note(
        f"The average is extrapolated for {share:.0%} of the rows that it describes, since they "
        f"have next to no counterparts. Among the other rows, the {name} is {estimate} (95% "
        f"interval {lower} to {upper})."
    )


def _unmatched_and_total(batch: ScoredChunk) -> Array:
    """Return the weight that the average gives to the rows that lack overlap, and to all rows."""
    _, denominator = batch.score.numerator_and_denominator
    weight = sampling_weight(batch) * denominator
    return np.array([weight @ cast(Array, batch.lacks_overlap), weight.sum()])


def _without_unmatched(chunk: ScoredChunk) -> ScoredChunk:
    """Set to zero the weight of the rows that lack overlap, so that an average omits them.

    The rows are not dropped. Their residuals helped to fit any second-order correction, and so
    still count in the standard error.
    """
    return replace(chunk, weight=chunk.weight * ~cast(Array, chunk.lacks_overlap))


def _with_same_decimals(values: Array) -> list[str]:
    """Write an estimate and its confidence limits with equal numbers of decimals.

    There are enough to show two significant digits of the interval's half-width.
    """
    _, lower, upper = values
    margin = (upper - lower) / 2
    decimals = 3
    if 0 < margin < np.inf:
        leading_place = int(np.floor(np.log10(margin)))
        decimals = max(1 - leading_place, 0)
    return [f"{value:,.{decimals}f}" for value in values]
