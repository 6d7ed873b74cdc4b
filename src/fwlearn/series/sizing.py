"""Weigh the sizes of a ladder by their leave-out errors."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.chunk import Chunk
from fwlearn.core.parts import Parts, total_by_block
from fwlearn.series.cells import FEWEST_ROWS, CellSums
from fwlearn.series.overview import Overview
from fwlearn.series.precision import Precision
from fwlearn.series.solve import Solved, left_out_predictions, whitened_each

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
    center: bool
    shrink: bool
    rule: str

    def weights(
        self, fits: Sequence[Solved], overview: Overview, sums: CellSums | None
    ) -> list[Array]:
        """For the estimate, and for its interval."""
        sums = None if overview.sample.clustered else sums
        negligible = NEGLIGIBLE_SHARES[len(overview.low) > 1]
        if sums is None and overview.rows >= FEWEST_ROWS and self.center:
            errors, noise = self._contenders(fits, negligible)
        else:
            errors, noise = _at_best(self._scores(fits, sums))
        sizes = np.array([fit.size for fit in fits])
        return [
            _size_weights(errors, noise, -d * sizes, self.rule, negligible) for d in PRIOR_DECAYS
        ]

    def _scores(self, fits: Sequence[Solved], sums: CellSums | None = None) -> Array:
        """(sizes, 2): each leave-out sum of squares, and what a useless function adds to it."""

        def exact(block: Chunk) -> Array:
            weight, scores = block.weight * self.precision(block.x), []
            for fit, whitened in zip(fits, whitened_each(fits, block.x), strict=True):
                prediction, _ = left_out_predictions(
                    block, fit, whitened, weight, self.total if self.center else None, self.shrink
                )
                error = block.y - prediction
                if block.clustered:
                    noise = _cluster_noise(
                        block, fit, whitened * (weight * error)[:, None], self.total
                    )
                else:
                    noise = (weight**2 / block.counts) @ error**2 / self.total
                scores.append((weight @ error**2, noise))
            return np.array(scores)

        if sums is None:
            table = total_by_block(self.parts, exact)
        else:
            errors, large = map(
                np.array, zip(*(sums.leave_one_out(f, self.shrink) for f in fits), strict=True)
            )
            hard = large.sum(axis=0) > 0
            table = (
                errors[:, ~hard]
                @ np.column_stack([np.ones(len(hard)), sums.typical / self.total])[~hard]
            )
            if hard.any():
                table += total_by_block(
                    self.parts.map(lambda chunk: sums.rows_in(chunk, hard)), exact
                )
        return table

    def _contenders(self, fits: Sequence[Solved], negligible: float) -> tuple[Array, float]:
        """Leaving out costs a pass for each size, so only those with a hope get one.

        A size's leave-out error is its residual sum, which is free, plus about twice the noise for
        each function. A size is passed over if its share would be negligible even at a lower cost.
        """

        def squares(block: Chunk) -> Array:
            weight = block.weight * self.precision(block.x)
            return np.array([weight, weight**2 / block.counts]) @ (block.y - fits[0].center) ** 2

        whole, weighted = total_by_block(self.parts, squares)
        residual, sizes = np.array([(whole - fit.coef @ fit.coef, fit.size) for fit in fits]).T
        rough = weighted / self.total * max(residual.min(), 0) / (whole or 1)
        decays = np.array(PRIOR_DECAYS)[:, None] * (self.rule != "loo")
        table, scored = np.full((len(fits), 2), np.inf), np.zeros(len(fits), bool)
        first = np.argmin(residual + rough * sizes * (2 + TEMPERATURE * decays), axis=1)
        wanted = np.isin(np.arange(len(fits)), [1, *first])
        while wanted.any():
            table[wanted], scored = (
                self._scores([fits[k] for k in np.flatnonzero(wanted).tolist()]),
                scored | wanted,
            )
            errors, noise = _at_best(table)
            prior = TEMPERATURE * noise * decays * sizes
            hoped = residual + min(rough, noise) * sizes * HOPED_COST
            reach = (
                (errors + prior).min(axis=1, keepdims=True)
                - np.log(negligible) * TEMPERATURE * noise
                + 1e-9 * whole
            )
            wanted = ~scored & np.any(hoped + prior <= reach, axis=0)
        return errors, noise


def _at_best(table: Array) -> tuple[Array, float]:
    best = int(np.argmin(table[:, 0]))
    # The constant alone cannot tell what a further function would cost within clusters.
    return table[:, 0], float(table[best or 1, 1])


def _cluster_noise(block: Chunk, fit: Solved, scores: Array, total: float) -> float:
    """The mean variance of the coefficients other than the constant's, which all sizes share."""
    scores = block.by_unit(scores)
    beyond_constant = np.sum(scores**2) - np.sum((scores @ fit.ones) ** 2) / total
    return float(beyond_constant / max(fit.size - 1, 1))


def _size_weights(
    errors: Array, noise: float, log_prior: Array, rule: str, negligible: float
) -> Array:
    # Sizes within rounding of the best are ties, and the smallest of them wins.
    excess = np.maximum(errors - errors.min() * (1 + 1e-10), 0)
    if rule == "loo" or not noise > 0:
        return np.eye(len(errors))[np.argmin(excess)]
    evidence = log_prior - excess / (TEMPERATURE * noise)
    shares = np.exp(evidence - evidence.max())
    shares[shares < negligible * shares.sum()] = 0
    return shares / shares.sum()
