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
    def of(cls, priority: Array, score: Array, sampling_weight: Array) -> Self:
        """Compute the rank weight and the displacement of each distinct priority in a set of rows.

        The area under the targeting curve is the mean of rank weight * score. A row also changes
        the area by pushing the rows below it down the ranking. That change is the row's
        displacement.

        Each argument has an entry for each row.
        """
        # From here on, the rows run from the lowest priority to the highest.
        order = np.argsort(priority, kind="stable")
        row_share = sampling_weight[order] / sampling_weight.sum()
        centred_score = score[order] - row_share @ score[order]

        # A tie is a set of rows with the same priority. `tie` gives each row the number of its tie.
        priorities, tie = np.unique(priority[order], return_inverse=True)
        tie_share = np.bincount(tie, row_share)
        tie_score = np.bincount(tie, row_share * centred_score) / tie_share

        weights, displacement = _weights_and_displacements(tie, tie_share, tie_score)
        return cls(priorities=priorities, weights=weights, displacement=displacement)

    def at(self, priority: Array) -> tuple[Array, Array]:
        """Look up how rows with these priorities contribute to the area under the targeting curve.

        Return the weight on each row's score, and its displacement: the change in the area because
        the row pushes those below it down the ranking.
        """
        position = np.searchsorted(self.priorities, priority)
        position = np.minimum(position, len(self.priorities) - 1)
        return self.weights[position], self.displacement[position]


def _weights_and_displacements(
    tie: Array, tie_share: Array, tie_score: Array
) -> tuple[Array, Array]:
    """Compute each tie's weight in the area under the targeting curve, and its displacement.

    A tie is a set of rows with the same priority. A row pushes the rows below it down the ranking,
    which changes the area. The displacement is the term for that change in the area's influence
    function.

    tie (rows,): the index of each row's tie. The rows run from the lowest priority to the highest.
    tie_share (ties,): each tie's share of the total sampling weight.
    tie_score (ties,): each tie's mean score, less the overall mean.
    """
    # Each tie's share is divided evenly among its rows, so that their order cannot matter.
    row_share = (tie_share / np.bincount(tie))[tie]
    share_at_or_above = np.cumsum(row_share[::-1])[::-1]

    def mean_in_ties(values: Array) -> Array:
        return np.bincount(tie, row_share * values) / tie_share

    # Each row is a cut-off, and the area averages the mean score of the rows at or above it. So
    # each cut-off adds row_share / share_at_or_above to the weight of all those rows. Subtracting
    # the overall mean takes 1 off every weight.
    weight_from_cut_off = row_share / share_at_or_above
    weights = mean_in_ties(np.cumsum(weight_from_cut_off)) - 1
    # The area is sum(row_share * weight * score), where weight is about
    #     -log(share_at_or_above) - 1.
    # A new row raises that share for the rows at or below it. Differentiating the log gives
    #     displacement = -sum(row_share * score / share_at_or_above), over those rows.
    displacement = -mean_in_ties(np.cumsum(weight_from_cut_off * tie_score[tie]))
    return weights, displacement


def area_under_targeting(parts: Parts[Chunk], rows: float) -> tuple[float, float]:
    """Estimate the area under the targeting curve, and its standard error.

    The targeting curve shows how far the mean effect among the top-ranked rows exceeds the overall
    mean.

    parts: the rows. In each chunk, the one column of `x` is the priority by which the rows are
        ranked, and `y` holds their scores.
    rows: the number of rows.
    """
    ranks = _ranks_of(parts, rows)
    if len(ranks.priorities) == 1:  # Equal priorities put nobody first.
        return 0.0, 0.0

    def sums(batch: Chunk) -> Array:
        # A row's displacement is its effect on the area by pushing others down the ranking.
        rank_weights, displacement = ranks.at(batch.x[:, 0])
        terms = [np.ones(len(batch)), batch.y, rank_weights, rank_weights * batch.y, displacement]
        return np.array(terms) @ batch.weight

    total_weight, *totals = total_by_batch(parts, sums)
    mean_score, mean_rank_weight, mean_product, mean_displacement = np.array(totals) / total_weight
    # The area is the covariance of the rows' rank weights and their scores.
    area = mean_product - mean_rank_weight * mean_score

    # Apart from its sampling weight, a row's influence on the area is
    #     (rank_weight - mean_rank_weight) * (y - mean_score) - area
    #     + (displacement - mean_displacement).
    # The product has the mean `area`, so subtracting `area` centres it. `loadings` and `residuals`
    # give the product's two factors, and `remaining_influence` gives the rest.
    def loadings(batch: Chunk) -> list[Array]:
        rank_weights, _ = ranks.at(batch.x[:, 0])
        return [(batch.weight * (rank_weights - mean_rank_weight) / total_weight)[:, None]]

    def residuals(batch: Chunk, _: list[Array]) -> list[Array]:
        # The factor widens the interval for uncertainty that residuals cannot show, such as that
        # from a weak instrument.
        return [(batch.y - mean_score) * batch.std_error_factor]

    def remaining_influence(batch: Chunk) -> Array:
        _, displacement = ranks.at(batch.x[:, 0])
        centred = displacement - mean_displacement
        return (batch.weight * (centred - area) / total_weight)[:, None]

    influence = Influence(parts, loadings, residuals, indirect=remaining_influence)
    # This call always adds the error of the scores' second-order correction, if they have one.
    # `None` says that the scores have no other estimated term.
    influence = influence.with_error_of_estimated_terms(estimated_term=None)
    variance = max(covariance(influence)[0, 0], 0)
    return float(area), float(np.sqrt(variance))


def _ranks_of(parts: Parts[Chunk], row_count: float) -> Ranks:
    """Build the table in which any row's rank weight and displacement are looked up by priority.

    In each chunk of `parts`, the one column of `x` is the priority, and `y` is the score. If there
    are many rows, the table is built from a random sample of the units.
    """
    drawn_share = TUNING.most_ranked_rows / row_count

    def draw(chunk: Chunk) -> Array:
        is_drawn = uniform_hash(chunk.unit, _DRAW_SEED) < drawn_share
        return np.array([chunk.x[is_drawn, 0], chunk.y[is_drawn], chunk.weight[is_drawn]])

    priority, score, weight = np.hstack(parts.map(draw).gather())
    return Ranks.of(priority, score, weight)
