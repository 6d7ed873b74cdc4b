"""A target E[N | by] / E[D | by] belongs to the rows that D counts.

Its pseudo-outcome is t + (N - t D) / d, for first estimates t and d. Weighted by d, least squares
solves sum b (N - t D + d (t - curve)) = 0, in which nothing is divided by d any more: a step of
Newton's method from t toward the solution of sum b (N - curve x D) = 0.
"""

from dataclasses import replace

import numpy as np

from fwlearn.core.arrays import Array, is_count
from fwlearn.core.columns import Columns
from fwlearn.core.parts import Parts, total_by_block
from fwlearn.core.scored_chunk import ScoredChunk
from fwlearn.series.features import Surface


def mass_of(chunk: ScoredChunk) -> Array | float:
    """The factor on each row's weight in the curve."""
    quotient = chunk.score.quotient
    return 1.0 if quotient is None else np.abs(quotient.share)


def sampling_weight(chunk: ScoredChunk) -> Array:
    """Up to a factor, whether or not `on_their_rows` has been applied."""
    return chunk.weight if chunk.target_weight is None else chunk.weight / mass_of(chunk)


def on_their_rows(
    parts: Parts[ScoredChunk], columns: Columns, cells: Surface
) -> Parts[ScoredChunk]:
    """With t and d made exact in each group, and the rows weighted by d."""
    count = len(cells.cells)

    def sums(block: ScoredChunk) -> Array:
        n, d, first, share = _arrays(block)
        terms = [1, n, d, first * d, share, ~is_count(d)]
        return np.array(
            [np.bincount(cells.cell_of(block.x), block.weight * t, count) for t in terms]
        )

    total, above, below, first_total, share_total, fractional = total_by_block(parts, sums)
    usable = below * share_total > 0
    below = np.where(usable, below, share_total)

    def weighted(chunk: ScoredChunk) -> ScoredChunk:
        (n, d, first, share), score, cell = _arrays(chunk), chunk.score, cells.cell_of(chunk.x)
        assert score.quotient is not None
        if score.residuals is not None:  # a subclass's own formula stays as it is
            if columns.numeric:
                first = first + (usable * (above - first_total) / below)[cell]
                exact = share * (below / share_total)[cell]
            else:
                first = np.where(usable[cell], (above / below)[cell], first)
                exact = (below / total)[cell]
            score = replace(
                score,
                value=first + (n - first * d) / exact,
                sides=tuple(replace(s, weight=s.weight * share / exact) for s in score.sides),
                quotient=replace(score.quotient, first=first, share=exact),
            )
            chunk = chunk.with_correction_for([side.weight for side in score.sides])
            share = exact
        mass = np.abs(share) * total.sum() / np.abs(below).sum()
        target_weight = mass if fractional.any() else d
        return replace(
            chunk,
            y=score.value,
            weight=chunk.weight * mass,
            target_weight=target_weight,
            score=score,
        )

    return parts.map(weighted)


def _arrays(chunk: ScoredChunk) -> tuple[Array, Array, Array, Array]:
    terms = chunk.score.quotient
    assert terms is not None
    return terms.numerator, terms.denominator, terms.first, terms.share
