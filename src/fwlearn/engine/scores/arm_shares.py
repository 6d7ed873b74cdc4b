"""Find each row's share of the total weight in its arm, for a small-sample variance.

That share is the row's leverage on its arm's mean, which the bias-reduced (CR2) variance needs.
This variance differs noticeably from the usual one in two cases. One is when each arm's mean is a
plain mean of its own rows, without cross-fitting. The other is when an arm consists of a few whole
clusters.
"""

from collections.abc import Callable
from dataclasses import replace
from math import prod

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.parts import Parts
from fwlearn.core.scored_chunk import ScoredChunk
from fwlearn.inference.leverage import ArmWeights

ARM_CODES = 3  # A row is in neither arm, or a control, or treated.


def _arm_code(chunk: ScoredChunk) -> Array:
    """Return 0 for a row in neither arm, 1 for a control, and 2 for a treated row."""
    control, treated = chunk.score.arms
    return (control.indicator > 0) + 2 * (treated.indicator > 0)


def assigned_by_cluster(parts: Parts[ScoredChunk]) -> bool:
    """Say whether every cluster lies wholly in one arm. The rows must be sorted by cluster."""

    def changes_within_clusters(chunk: ScoredChunk) -> int:
        same_cluster = np.diff(chunk.unit) == 0
        other_arm = np.diff(_arm_code(chunk)) != 0
        return int(np.count_nonzero(same_cluster & other_arm))

    return not parts.total(changes_within_clusters)


def arm_share_adjustment(
    parts: Parts[ScoredChunk], level_counts: tuple[int, ...], in_sample: bool
) -> Callable[[ScoredChunk], ScoredChunk]:
    """Build a function that gives each row its share of the sampling weight in its arm's mean.

    Each arm has a mean in each group, which is a combination of levels of the `by` columns. A row's
    share is its leverage on that mean, which a small-sample (CR2) variance needs.

    level_counts: the number of levels of each `by` column within which the means were taken.
    in_sample: whether the rows helped to fit those means, or were held out.
    """
    # Each group has three subsets of rows: those in neither arm, the controls and the treated.
    subset_count = ARM_CODES * prod(level_counts)

    def subset_of(chunk: ScoredChunk) -> Array:
        if not level_counts:
            return _arm_code(chunk)
        group = np.ravel_multi_index(tuple(chunk.x.T.astype(int)), level_counts)
        return ARM_CODES * group + _arm_code(chunk)

    def sums(chunk: ScoredChunk) -> tuple[Array, Array]:
        inverse_probability = sum((arm.indicator > 0) / arm.probability for arm in chunk.score.arms)
        subset = subset_of(chunk)
        return (
            np.bincount(subset, chunk.weight, subset_count),
            np.bincount(subset, chunk.weight * inverse_probability, subset_count),
        )

    # A row's share is of its subset's sampling weight. The inverse-probability totals are stored
    # too, so that the variance can allow for their missing the group's size by chance.
    sampling_weight, inverse_probability_weight = parts.total(sums)
    arm_weights = ArmWeights.of(
        sampling_weight.reshape(-1, ARM_CODES), inverse_probability_weight.reshape(-1, ARM_CODES)
    )

    def with_shares(chunk: ScoredChunk) -> ScoredChunk:
        shares = arm_weights.shares(subset_of(chunk), chunk.weight, in_sample)
        return replace(chunk, arm_shares=shares)

    return with_shares
