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
    """Say whether every cluster lies wholly in one arm.

    The rows must be sorted by cluster, and no cluster may be divided between partitions.
    """

    def count_arm_switches_within_clusters(chunk: ScoredChunk) -> int:
        same_cluster = np.diff(chunk.unit) == 0
        other_arm = np.diff(_arm_code(chunk)) != 0
        return int(np.count_nonzero(same_cluster & other_arm))

    return parts.total(count_arm_switches_within_clusters) == 0


def arm_share_adjustment(
    parts: Parts[ScoredChunk], level_counts: tuple[int, ...], in_sample: bool
) -> Callable[[ScoredChunk], ScoredChunk]:
    """Build a function that records each row's leverage on its arm's mean, for a CR2 variance.

    Each arm has a mean in each group of the `by` columns. A row's leverage, or *share*, is its
    sampling weight divided by the total sampling weight of the rows in that mean.

    The function also records a *weight ratio*, by which the variance divides the row's residual.
    Take a treated woman, in groups by sex. Her ratio is the treated women's total
    inverse-probability weight, divided by all the women's total sampling weight. The ratio differs
    from 1 only by chance.

    level_counts: the number of levels of each `by` column. If it is empty, there is one group.
    in_sample: whether the rows helped to fit the means. It does not change the shares, and is only
        stored with them for the variance to use.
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

    # The first total gives the shares. The second is the numerator of the weight ratios.
    sampling_weight, inverse_probability_weight = parts.total(sums)
    # Both totals are reshaped to (groups, the three subsets).
    arm_weights = ArmWeights.of(
        sampling_weight.reshape(-1, ARM_CODES), inverse_probability_weight.reshape(-1, ARM_CODES)
    )

    def with_shares(chunk: ScoredChunk) -> ScoredChunk:
        shares = arm_weights.shares(subset_of(chunk), chunk.weight, in_sample)
        return replace(chunk, arm_shares=shares)

    return with_shares
