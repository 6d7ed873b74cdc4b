"""Estimate the area under the targeting curve, the rank-weighted average treatment effect (RATE).

As in Yadlowsky and colleagues (2025), it is the mean, over all rows, of how far the mean score of
the rows ranked at least as high exceeds everyone's. Rows that tie share their mean score. That is a
mean of the scores, each with a weight that depends on its rank alone.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fwlearn.core.arrays import Array, uniform_hash
from fwlearn.core.chunk import Chunk
from fwlearn.core.influence import Influence
from fwlearn.core.parts import Parts, total_by_block
from fwlearn.inference.design import covariance

RANKED_ROWS = 1_000_000  # a bound on cost: a larger table takes its ranks from a draw of these


@dataclass(frozen=True)
class Ranks:
    """Hold two terms for each distinct priority, lowest first.

    weights: on the score of a row with that priority.
    displacement: how the area changes because the row pushes those below it down the ranking.
    """

    priorities: Array
    weights: Array
    displacement: Array

    @classmethod
    def of(cls, priority: Array, score: Array, weight: Array) -> Self:
        order = np.argsort(priority, kind="stable")
        priorities, tie = np.unique(priority[order], return_inverse=True)
        share = weight[order] / weight.sum()
        tied_share = np.bincount(tie, share)

        def tied_means(values: Array) -> Array:
            return np.bincount(tie, share * values) / tied_share

        centred = tied_means(score[order] - share @ score[order])[tie]
        share = (tied_share / np.bincount(tie))[tie]  # so that the order of tied rows cannot matter
        as_high = np.cumsum(share[::-1])[::-1]
        steps = share / as_high
        weights = tied_means(np.cumsum(steps)) - 1
        return cls(priorities, weights, -tied_means(np.cumsum(steps * centred)))

    def at(self, priority: Array) -> tuple[Array, Array]:
        place = np.minimum(np.searchsorted(self.priorities, priority), len(self.priorities) - 1)
        return self.weights[place], self.displacement[place]


def area_under_targeting(parts: Parts[Chunk], rows: float) -> tuple[float, float]:
    """Give the area and its standard error. The one column of x is each row's priority."""

    def drawn(chunk: Chunk) -> Array:
        kept = uniform_hash(chunk.unit, 2) < RANKED_ROWS / rows
        return np.array([chunk.x[kept, 0], chunk.y[kept], chunk.weight[kept]])

    ranks = Ranks.of(*np.hstack(parts.map(drawn).gather()))

    def sums(block: Chunk) -> Array:
        weights, displacement = ranks.at(block.x[:, 0])
        terms = [np.ones(len(block)), block.y, weights, weights * block.y, displacement]
        return np.array(terms) @ block.weight

    total, *totals = total_by_block(parts, sums)
    mean_score, mean_weight, product, mean_displacement = np.array(totals) / total
    area = product - mean_weight * mean_score

    def loadings(block: Chunk) -> list[Array]:
        weights = ranks.at(block.x[:, 0])[0] - mean_weight
        return [(block.weight * weights / total)[:, None]]

    def through_ranks(block: Chunk) -> Array:
        displacement = ranks.at(block.x[:, 0])[1] - mean_displacement
        return (block.weight * (displacement - area) / total)[:, None]

    def residuals(block: Chunk, _: list[Array]) -> list[Array]:
        return [(block.y - mean_score) * block.error_factor]

    influence = Influence(parts, loadings, residuals, through_ranks).through(None)
    return float(area), float(np.sqrt(max(covariance(influence)[0, 0], 0)))
