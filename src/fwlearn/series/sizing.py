"""Weigh the sizes of a ladder by their estimated risks.

A size's risk is Mallows's criterion, in the form that allows for uneven noise:
its residual sum of squares, plus twice the noise that it has fitted. It judges a size at the rows
that were seen. Leave-out errors would instead judge how it extrapolates to the few farthest rows,
and along a long tail those would outvote all the others.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.chunk import Chunk
from fwlearn.core.parts import Parts, total_by_block
from fwlearn.series.cells import FEWEST_ROWS, CellSums
from fwlearn.series.overview import Overview
from fwlearn.series.precision import Precision
from fwlearn.series.solve import Solved, leave_out, whitened_each

TEMPERATURE = 3.5  # 2 would be Akaike's weights; set on benchmarks/accuracy.py
# Each further function makes a size exp(-decay) times as likely. The interval's prior is the
# flatter one, since it must allow for features that the estimate does best to smooth over.
PRIOR_DECAYS = (0.5, 0.25)  # set on benchmarks/accuracy.py
# For speed and room only: sizes with less weight are not kept. A surface has many more sizes.
NEGLIGIBLE_SHARES = (0.002, 0.01)
HOPED_COST = 1.25  # of a function, in units of the noise, where 2 is expected; speed only


@dataclass(frozen=True)
class Sizing:
    """`total` is the sum of the rows' weights, with their precision."""

    parts: Parts[Chunk]
    precision: Precision
    total: float

    def weights(
        self, fits: Sequence[Solved], overview: Overview, sums: CellSums | None
    ) -> list[Array]:
        """Give each size's share in the estimate, and its share in the interval."""
        sums = None if overview.sample.clustered else sums
        negligible = NEGLIGIBLE_SHARES[len(overview.low) > 1]
        if sums is None and overview.rows >= FEWEST_ROWS:
            risks, noise = self._contenders(fits, negligible)
        else:
            risks, noise = _at_best(self._scores(fits, sums))
        sizes = np.array([fit.size for fit in fits])
        return [_size_weights(risks, noise, -decay * sizes, negligible) for decay in PRIOR_DECAYS]

    def _scores(self, fits: Sequence[Solved], sums: CellSums | None = None) -> Array:
        """Score each size in a row of three numbers, which `_score` describes."""

        def exact(block: Chunk) -> Array:
            weight = block.weight * self.precision(block.x)
            each = zip(fits, whitened_each(fits, block.x), strict=True)
            return np.array([self._score(block, weight, fit, whitened) for fit, whitened in each])

        if sums is None:
            return total_by_block(self.parts, exact)
        risks, large = map(np.array, zip(*map(sums.risks, fits), strict=True))
        hard = large.sum(axis=0) > 0
        easy = risks[:, ~hard]
        noise = easy @ sums.typical[~hard] / self.total
        table = np.column_stack([easy.sum(axis=1), noise, np.zeros(len(fits))])
        if hard.any():
            table += total_by_block(self.parts.map(lambda chunk: sums.rows_in(chunk, hard)), exact)
        return table

    def _score(self, block: Chunk, weight: Array, fit: Solved, whitened: Array) -> list[float]:
        """Give these rows' part of a size's risk, of the noise that one function fits, and of the
        number of functions that rest on a single unit, whose noise no residual can show."""
        residual = block.y - fit.center - whitened @ fit.coef
        left_out, kept = leave_out(block, whitened, weight, residual[:, None])
        left_out = left_out[:, 0]
        risks = weight * residual * (2 * left_out - residual)
        row_weight = weight / block.counts
        alone = kept == 0
        unseen_functions = row_weight[alone] @ np.sum(whitened[alone] ** 2, axis=1)
        if block.clustered:
            scores = block.by_unit(whitened * (weight * residual)[:, None])
            left_out_scores = block.by_unit(whitened * (weight * left_out)[:, None])
            noise = _cluster_noise(scores, left_out_scores, fit, self.total)
        else:
            noise = row_weight @ risks / self.total
        return [risks.sum(), noise, unseen_functions]

    def _contenders(self, fits: Sequence[Solved], negligible: float) -> tuple[Array, float]:
        """Score only the sizes that have a hope, since each costs a pass.

        A size's risk is its residual sum, which is free, plus about twice the noise for
        each function. A size is passed over if its share would be negligible even at a lower cost.
        """

        def squares(block: Chunk) -> Array:
            weight = block.weight * self.precision(block.x)
            return np.array([weight, weight**2 / block.counts]) @ (block.y - fits[0].center) ** 2

        whole, weighted = total_by_block(self.parts, squares)
        residual, sizes = np.array([(whole - fit.coef @ fit.coef, fit.size) for fit in fits]).T
        rough = weighted / self.total * max(residual.min(), 0) / (whole or 1)
        decays = np.array(PRIOR_DECAYS)[:, None]
        table = np.tile([np.inf, 0.0, 0.0], (len(fits), 1))
        scored = np.zeros(len(fits), bool)
        first = np.argmin(residual + rough * sizes * (2 + TEMPERATURE * decays), axis=1)
        wanted = np.isin(np.arange(len(fits)), [1, *first])
        while wanted.any():
            table[wanted], scored = (
                self._scores([fits[k] for k in np.flatnonzero(wanted).tolist()]),
                scored | wanted,
            )
            risks, noise = _at_best(table)
            prior = TEMPERATURE * noise * decays * sizes
            hoped = residual + min(rough, noise) * sizes * HOPED_COST
            reach = (
                (risks + prior).min(axis=1, keepdims=True)
                - np.log(negligible) * TEMPERATURE * noise
                + 1e-9 * whole
            )
            wanted = ~scored & np.any(hoped + prior <= reach, axis=0)
        return risks, noise


def _at_best(table: Array) -> tuple[Array, float]:
    """Give each size's whole risk, and the noise that one function fits at the best size."""
    risks, noises, unseen_functions = table.T
    # The constant alone cannot tell what a further function would cost within clusters.
    noise = float(noises[np.argmin(risks + 2 * noises * unseen_functions) or 1])
    return risks + 2 * noise * unseen_functions, noise


def _cluster_noise(scores: Array, left_out_scores: Array, fit: Solved, total: float) -> float:
    """Give the mean variance of the coefficients but the constant's, which all sizes share."""
    of_constant = (scores @ fit.ones) @ (left_out_scores @ fit.ones) / total
    return float((np.sum(scores * left_out_scores) - of_constant) / max(fit.size - 1, 1))


def best_alone(errors: Array) -> Array:
    """Give the best size all the weight. Of sizes that tie within rounding, the smallest wins."""
    return np.eye(len(errors))[np.argmin(_excess(errors))]


def _excess(errors: Array) -> Array:
    return np.maximum(errors - errors.min() * (1 + 1e-10), 0)


def _size_weights(risks: Array, noise: float, log_prior: Array, negligible: float) -> Array:
    if not noise > 0:
        return best_alone(risks)
    evidence = log_prior - _excess(risks) / (TEMPERATURE * noise)
    shares = np.exp(evidence - evidence.max())
    shares[shares < negligible * shares.sum()] = 0
    return shares / shares.sum()
