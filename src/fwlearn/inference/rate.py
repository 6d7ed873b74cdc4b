"""Estimate the area under the targeting curve, the rank-weighted average treatment effect (RATE).

It measures how well a ranking puts first the rows that gain most from treatment (Yadlowsky and
colleagues 2025). A row's priority is the number by which it is ranked, highest first. Its score is
its pseudo-outcome for the treatment effect.

For each row, take the mean score of the rows ranked at least as high, and subtract the mean score
of all rows. The area is the mean of these differences. Rows that tie are each given their mean
score. The area can also be written as a mean of the scores, each multiplied by a weight that
depends only on its rank, and it is computed in that form.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fwlearn.core.arrays import Array, uniform_hash
from fwlearn.core.chunk import Chunk
from fwlearn.core.influence import Influence
from fwlearn.core.parts import Parts, total_by_batch
from fwlearn.inference.design import covariance
from fwlearn.inference.tuning import TUNING

# This seeds the draw of the rows from which a large table takes its ranks.
_DRAW_SEED = 2


@dataclass(frozen=True)
class Ranks:
    """This table says what a row of each priority adds to the area under the targeting curve.

    Rows are ranked by priority, highest first. The curve shows how far the mean score of the top
    rows exceeds the overall mean. Its area is a mean of the scores, each weighted by its rank.

    priorities: the distinct priorities, lowest first.
    weights: the weight on the score of a row with that priority.
    displacement: the change in the area that such a row causes by pushing the rows below it down
        the ranking. The standard error needs it.
    """

    priorities: Array
    weights: Array
    displacement: Array

    @classmethod
    def of(cls, priority: Array, score: Array, weight: Array) -> Self:
        """Compute the weight and the displacement of each distinct priority in a set of rows.

        The area under the targeting curve is a weighted mean of the scores, whose weights depend
        only on rank. A row's displacement is the change in that area because the row pushes those
        below it down the ranking. The arguments hold each row's priority, score and sampling
        weight.
        """
        order = np.argsort(priority, kind="stable")
        # `tie` numbers the sets of rows that have the same priority.
        priorities, tie = np.unique(priority[order], return_inverse=True)
        # These are each row's share of the total weight, and each set of tied rows' share.
        row_share = weight[order] / weight.sum()
        tie_share = np.bincount(tie, row_share)

        def mean_in_ties(values: Array, shares: Array) -> Array:
            return np.bincount(tie, shares * values) / tie_share

        centred_score = score[order] - row_share @ score[order]
        tied_score = mean_in_ties(centred_score, row_share)[tie]
        # Each tie's share is divided evenly among its rows, so that their order cannot matter.
        even_share = (tie_share / np.bincount(tie))[tie]
        share_at_or_above = np.cumsum(even_share[::-1])[::-1]
        # A row's score enters the mean of the top rows at every cut-off at or below its own rank,
        # each time divided by the share of rows that make the cut. So its weight is a cumulative
        # sum of these steps, less 1 for the overall mean.
        steps = even_share / share_at_or_above
        weights = mean_in_ties(np.cumsum(steps), even_share) - 1
        # That weight is about -log(share_at_or_above) - 1. A new row raises `share_at_or_above` for
        # every row below it, and so lowers each one's weight in proportion to 1 /
        # share_at_or_above. The area therefore falls by the sum of steps * tied_score over those
        # rows.
        displacement = -mean_in_ties(np.cumsum(steps * tied_score), even_share)
        return cls(priorities=priorities, weights=weights, displacement=displacement)

    def at(self, priority: Array) -> tuple[Array, Array]:
        """Look up how rows with these priorities contribute to the area under the targeting curve.

        Return the weight on each row's score, and its displacement: the change in the area because
        the row pushes those below it down the ranking.
        """
        position = np.searchsorted(self.priorities, priority)
        position = np.minimum(position, len(self.priorities) - 1)
        return self.weights[position], self.displacement[position]


def area_under_targeting(parts: Parts[Chunk], rows: float) -> tuple[float, float]:
    """Estimate the area under the targeting curve, and its standard error.

    The targeting curve shows how far the mean effect among the top-ranked rows exceeds the overall
    mean. The one column of x is the priority by which a row is ranked, and y is its pseudo-outcome,
    or score. `rows` is the number of rows.
    """
    ranks = _ranks_of(parts, rows)
    if len(ranks.priorities) == 1:  # Equal priorities put nobody first.
        return 0.0, 0.0

    def sums(batch: Chunk) -> Array:
        rank_weights, displacement = ranks.at(batch.x[:, 0])
        # A row's displacement is its effect on the area by pushing others down the ranking.
        terms = [np.ones(len(batch)), batch.y, rank_weights, rank_weights * batch.y, displacement]
        return np.array(terms) @ batch.weight

    total_weight, *totals = total_by_batch(parts, sums)
    mean_score, mean_rank_weight, mean_product, mean_displacement = np.array(totals) / total_weight
    # The area is the covariance of the rows' rank weights and their scores.
    area = mean_product - mean_rank_weight * mean_score

    def loadings(batch: Chunk) -> list[Array]:
        rank_weights, _ = ranks.at(batch.x[:, 0])
        return [(batch.weight * (rank_weights - mean_rank_weight) / total_weight)[:, None]]

    def residuals(batch: Chunk, _: list[Array]) -> list[Array]:
        # `error_factor` widens the interval for uncertainty that residuals cannot show, such as
        # that from a weak instrument.
        return [(batch.y - mean_score) * batch.std_error_factor]

    def influence_through_ranks(batch: Chunk) -> Array:
        """Return the influence that each row has by changing the other rows' ranks."""
        _, displacement = ranks.at(batch.x[:, 0])
        centred = displacement - mean_displacement
        return (batch.weight * (centred - area) / total_weight)[:, None]

    influence = Influence(parts, loadings, residuals, indirect=influence_through_ranks)
    # This call always adds the error of any second-order correction that the scores carry. They
    # have no other estimated term.
    influence = influence.with_error_of_estimated_terms(estimated_term=None)
    variance = max(covariance(influence)[0, 0], 0)
    return float(area), float(np.sqrt(variance))


def _ranks_of(parts: Parts[Chunk], row_count: float) -> Ranks:
    """Rank the rows by priority, using a random sample of clusters or rows in a large table."""
    drawn_share = TUNING.most_ranked_rows / row_count

    def draw(chunk: Chunk) -> Array:
        is_drawn = uniform_hash(chunk.unit, _DRAW_SEED) < drawn_share
        return np.array([chunk.x[is_drawn, 0], chunk.y[is_drawn], chunk.weight[is_drawn]])

    priority, score, weight = np.hstack(parts.map(draw).gather())
    return Ranks.of(priority, score, weight)
