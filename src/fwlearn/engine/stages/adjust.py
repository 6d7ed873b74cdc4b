"""Make the adjustments to the pseudo-outcomes, or scores, that depend on all the rows.

Each one first takes sums over all the rows. From those sums it builds a function, called a *step*
here, that takes any chunk of the rows and returns it with its scores adjusted.
"""

from collections.abc import Callable
from dataclasses import dataclass

from fwlearn.core.columns import Columns
from fwlearn.core.findings import Findings
from fwlearn.core.parts import Parts
from fwlearn.core.safeguards import Safeguard
from fwlearn.core.scored_chunk import ScoredChunk
from fwlearn.engine.scores.arm_shares import arm_share_adjustment, assigned_by_cluster
from fwlearn.engine.scores.block_levels import BLOCK_SHIFT, block_shift_adjustment
from fwlearn.engine.scores.imbalance import Imbalance
from fwlearn.engine.scores.second_order import SecondOrder
from fwlearn.engine.scores.standardisation import StandardisedMean, standardisation_of
from fwlearn.engine.support.doses import DoseOverlap
from fwlearn.intake.prepare import Prepared

ScoreStep = Callable[[ScoredChunk], ScoredChunk]


@dataclass(frozen=True)
class AdjustedScores:
    """These are the rows with their adjusted scores, and the functions that adjusted them.

    parts: all the rows, after every step.
    sample: a sample of the rows. Only two steps are ever applied to the sample: the second-order
        correction, and the removal of the differences between a trial's blocks.
    steps: the adjusting functions, in order. They are kept so that the same rows can be adjusted
        again when arranged differently, such as in their input order.
    standardised_mean: for a dose-response curve, the outcome model's prediction at each dose,
        averaged over the covariates. Each score has had this average added, at the row's dose.
    dose_overlap: how far that average rests on extrapolation. It is None unless the dose-response
        curve uses proxies for an unmeasured confounder.
    """

    parts: Parts[ScoredChunk]
    sample: ScoredChunk
    steps: tuple[ScoreStep, ...]
    standardised_mean: StandardisedMean | None
    dose_overlap: DoseOverlap | None


def adjust_scores(
    prepared: Prepared,
    parts: Parts[ScoredChunk],
    sample: ScoredChunk,
    imbalance: Imbalance | None,
    row_count: int,
    findings: Findings,
) -> AdjustedScores:
    """Apply those adjustments to the pseudo-outcomes that need sums over all the rows.

    Each is made only where it applies, in this order:

    1. The second-order correction makes up for weights that leave the covariates unbalanced.
    2. For a numeric treatment, or dose, each score gets its plug-in value. This is the outcome
       model's prediction at the row's dose, averaged over the rows.
    3. In a blocked trial, the differences between blocks are removed from the scores. This is not
       done for a dose, or for a ratio of two means.
    4. Each row's share of its arm's total weight is recorded, for the small-sample variance. This
       is done only in a cluster trial, or if the nuisances are just sample means in a few groups.

    parts: all the scored rows.
    sample: a sample of the scored rows. It is returned with only adjustments 1 and 3 made.
    imbalance: lists the outcome models that need adjustment 1. It is None if no model does.
    """
    request = prepared.request
    schema = prepared.schema
    modifiers = schema.by_columns.only(request.modifiers) if request.dose else Columns(())
    steps: list[ScoreStep] = []

    if imbalance is not None:
        second_order = SecondOrder.of(parts, imbalance, modifiers, schema.learns_basis)
        second_order.record(row_count, findings)
        steps.append(second_order.applied_to)
        parts = parts.map(second_order.applied_to).cached()
        sample = second_order.applied_to(sample)

    standardised_mean = None
    dose_overlap = None
    # Only a dose's score has a `standardisation`, which holds its predictions at every dose.
    is_dose_response = sample.score.standardisation is not None
    is_ratio_of_means = sample.score.quotient is not None
    can_remove_blocks = sample.has_trial_blocks and not is_ratio_of_means
    if is_dose_response:
        standardised_mean = StandardisedMean.of(parts, modifiers, schema.learns_basis)
        dose_overlap = _dose_overlap(prepared, parts, sample)
        steps.append(standardised_mean.added_to)
        parts = parts.map(standardised_mean.added_to).cached()
    elif can_remove_blocks and Safeguard.BLOCK_LEVELS in request.safeguards:
        findings.adjust(Safeguard.BLOCK_LEVELS, row_count, BLOCK_SHIFT)
        remove_block_differences = block_shift_adjustment(parts)
        steps.append(remove_block_differences)
        parts = parts.map(remove_block_differences).cached()
        sample = remove_block_differences(sample)

    # In a saturated fit, the nuisances are just each arm's sample means in a few groups.
    if prepared.saturated or _needs_cluster_trial_correction(prepared, parts, sample):
        level_counts = schema.by_columns.levels if prepared.saturated else ()
        with_arm_shares = arm_share_adjustment(parts, level_counts, in_sample=prepared.saturated)
        steps.append(with_arm_shares)
        parts = parts.map(with_arm_shares).cached()

    return AdjustedScores(
        parts=parts,
        sample=sample,
        steps=tuple(steps),
        standardised_mean=standardised_mean,
        dose_overlap=dose_overlap,
    )


def _dose_overlap(
    prepared: Prepared, parts: Parts[ScoredChunk], sample: ScoredChunk
) -> DoseOverlap | None:
    """Measure how much of a dose-response curve is extrapolated, so that its intervals can widen.

    The result is None unless the analysis uses proxies for an unmeasured confounder. Rows
    with some values of that confounder may never receive certain doses, so their predictions at
    those doses are extrapolated. The inverse-density weights of the dose depend only on the
    covariates, and would not reveal this.
    """
    uses_proxies = standardisation_of(sample).proxy_part is not None
    if not uses_proxies:
        return None
    request = prepared.request
    schema = prepared.schema
    # Overlap is checked within each group that the categorical columns among these define.
    # With a learned basis no columns are given, so all the rows form one group.
    grouping_columns = Columns(()) if schema.learns_basis else schema.by_columns
    # The result stores this position, to find the dose in any point of the curve.
    dose_position_in_by = request.by.index(request.dose)
    return DoseOverlap.of(parts, grouping_columns, dose_position_in_by)


def _needs_cluster_trial_correction(
    prepared: Prepared, parts: Parts[ScoredChunk], sample: ScoredChunk
) -> bool:
    """Say whether this is a cluster trial whose variance needs the small-sample correction.

    That is so if two arms are compared, all the rows of a cluster are in the same arm, and the
    models were cross-fitted. The answer is no if the small-sample safeguard is off, if there are
    strata, or if the average has an estimated denominator, as an effect on the treated has.
    """
    if Safeguard.SMALL_SAMPLE not in prepared.request.safeguards or not sample.clustered:
        return False
    score = sample.score
    is_about_means = score.estimand_kind != "other"  # A quantile, for example, is "other".
    compares_two_means = is_about_means and len(score.arm_scores) == 2
    has_estimated_denominator = score.quotient is not None
    is_plain_average = not has_estimated_denominator and sample.stratum is None
    is_cross_fitted = prepared.folding.count > 1
    if not (compares_two_means and is_plain_average and is_cross_fitted):
        return False
    return assigned_by_cluster(parts)
