"""Compute the weights with which least-squares fits of different sizes are averaged.

A size is one candidate basis, and its share is its weight in the average. The share falls as the
size's risk, or estimated prediction error, rises.

The risk is Mallows's Cp, in a form that allows for unequal variances: the residual sum of squares,
plus twice the amount by which fitting noise has lowered that sum. It measures the error at the
observed values of x. Leave-one-out error would instead stress how a fit extrapolates to the few
farthest rows, and in a long tail those rows would outweigh all the others.

"The noise" here is the amount by which one useless basis function lowers the residual sum of
squares. With equal variances and weights, it is the error variance. A size's three scores are its
risk, the noise, and the number of its functions that a single unit determines. A unit is a cluster,
or else a row.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.chunk import Chunk
from fwlearn.core.parts import Parts, total_by_block
from fwlearn.series.cells import CellSums
from fwlearn.series.leave_out import leave_out
from fwlearn.series.overview import Overview
from fwlearn.series.precision import Precision
from fwlearn.series.solve import Solved, whitened_designs
from fwlearn.series.tuning import TUNING


@dataclass(frozen=True)
class Sizing:
    """This estimates the prediction errors of fits of different sizes, in order to weight them.

    parts: the rows.
    precision: the function of x, proportional to 1 / Var(y | x), that multiplies each row's weight.
    total_weight: the sum of the rows' weights, each times its precision.
    """

    parts: Parts[Chunk]
    precision: Precision
    total_weight: float

    def weights(
        self, fits: Sequence[Solved], overview: Overview, cell_sums: CellSums | None
    ) -> tuple[Array, Array]:
        """Compute each fit's weight in the averaged estimate, and its weight in the interval."""
        if overview.sample.clustered:
            cell_sums = None  # Sums by cell know nothing of clusters.
        is_surface = len(overview.low) > 1
        negligible = (
            TUNING.negligible_surface_share if is_surface else TUNING.negligible_curve_share
        )
        if cell_sums is not None:
            risks, noise = _risks_and_noise(self._scores_by_cell(fits, cell_sums))
        elif overview.rows >= TUNING.shortcut_rows:
            risks, noise = self._risks_of_contenders(fits, negligible)
        else:
            risks, noise = _risks_and_noise(self._scores(fits))
        sizes = np.array([fit.size for fit in fits])
        return (
            _size_weights(risks, noise, -TUNING.estimate_prior_decay * sizes, negligible),
            _size_weights(risks, noise, -TUNING.interval_prior_decay * sizes, negligible),
        )

    def _scores(self, fits: Sequence[Solved]) -> Array:
        """Compute the three scores of each fit (see `_score`) in one pass over all the rows."""
        return total_by_block(self.parts, lambda block: self._block_scores(block, fits))

    def _scores_by_cell(self, fits: Sequence[Solved], cell_sums: CellSums) -> Array:
        """Compute each fit's three scores from sums within the intervals between the knots.

        Only the intervals in which leverage is large are scored row by row.
        """
        cell_risks, has_large_leverage = zip(*map(cell_sums.risks, fits), strict=True)
        needs_rows = np.any(has_large_leverage, axis=0)
        trusted_risks = np.array(cell_risks)[:, ~needs_rows]
        noise = trusted_risks @ cell_sums.typical_weight[~needs_rows] / self.total_weight
        scores = np.column_stack([trusted_risks.sum(axis=1), noise, np.zeros(len(fits))])
        if needs_rows.any():
            rows = self.parts.map(lambda chunk: cell_sums.rows_in(chunk, needs_rows))
            scores += total_by_block(rows, lambda block: self._block_scores(block, fits))
        return scores

    def _block_scores(self, block: Chunk, fits: Sequence[Solved]) -> Array:
        """Compute one block of rows' contribution to the three scores of each fit."""
        weight = block.weight * self.precision(block.x)
        designs = whitened_designs(fits, block.x)
        return np.array(
            [
                self._score(block, weight, fit, whitened)
                for fit, whitened in zip(fits, designs, strict=True)
            ]
        )

    def _score(self, block: Chunk, weight: Array, fit: Solved, whitened: Array) -> list[float]:
        """Compute one block of rows' contribution to three totals that judge one fit.

        The first is the fit's risk, or estimated prediction error. The second is the noise, which
        is how much one useless basis function lowers the residual sum of squares. The third is the
        number of functions that a single unit determines. Such a function fits its unit exactly, so
        the residuals cannot show how much it overfits.
        """
        residual = block.y - fit.center - whitened @ fit.coef
        left_out, retention = leave_out(block, whitened, weight, residual[:, None])
        left_out = left_out[:, 0]
        # For one row with residual e and leverage h, this is e^2 plus Mallows's penalty 2 h e^2 /
        # (1 - h), times the weight.
        risks = weight * residual * (2 * left_out - residual)
        row_weight = weight / block.counts
        alone = retention == 0
        unseen_functions = row_weight[alone] @ np.sum(whitened[alone] ** 2, axis=1)
        if block.clustered:
            influence = block.by_unit(whitened * (weight * residual)[:, None])
            left_out_influence = block.by_unit(whitened * (weight * left_out)[:, None])
            noise = _cluster_noise(influence, left_out_influence, fit, self.total_weight)
        else:
            noise = row_weight @ risks / self.total_weight
        return [risks.sum(), noise, unseen_functions]

    def _risks_of_contenders(
        self, fits: Sequence[Solved], negligible: float
    ) -> tuple[Array, float]:
        """Estimate the fits' risks and the noise, skipping fits whose weight would be negligible.

        An exact risk needs a pass over the rows, which is slow in a large table. But a risk is
        roughly the residual sum of squares, which is already known, plus twice the noise for each
        basis function. So the most promising fits are scored first. Another fit is scored only if
        its weight could exceed `negligible` under an optimistic penalty of less than twice the
        noise. The remaining fits get an infinite risk.
        """
        total_squares, reweighted_squares = self._sums_of_squares(fits[0].center)
        residual_squares = np.array([total_squares - fit.coef @ fit.coef for fit in fits])
        sizes = np.array([fit.size for fit in fits])
        least_squares = max(residual_squares.min(), 0)
        rough_noise = reweighted_squares / self.total_weight * least_squares / (total_squares or 1)
        # What depends on the prior has one row for the estimate and one for the interval.
        decays = np.array([[TUNING.estimate_prior_decay], [TUNING.interval_prior_decay]])

        # Start with the likeliest winners, and the second size, which `_risks_and_noise` may need.
        rough_criteria = residual_squares + rough_noise * sizes * (2 + TUNING.temperature * decays)
        to_score = np.isin(np.arange(len(fits)), [1, *np.argmin(rough_criteria, axis=1)])
        scores = np.tile([np.inf, 0.0, 0.0], (len(fits), 1))
        scored = np.zeros(len(fits), bool)
        while to_score.any():
            scores[to_score] = self._scores([fits[k] for k in np.flatnonzero(to_score).tolist()])
            scored |= to_score
            risks, noise = _risks_and_noise(scores)
            prior_penalty = TUNING.temperature * noise * decays * sizes
            best = (risks + prior_penalty).min(axis=1, keepdims=True)
            cutoff = best - np.log(negligible) * TUNING.temperature * noise + 1e-9 * total_squares
            optimistic_cost = min(rough_noise, noise) * sizes * TUNING.optimistic_function_cost
            could_matter = residual_squares + optimistic_cost + prior_penalty <= cutoff
            to_score = ~scored & np.any(could_matter, axis=0)
        return risks, noise

    def _sums_of_squares(self, center: float) -> Array:
        """Sum (y - center)^2 twice: with the rows' weights, and with their squared weights."""

        def sums(block: Chunk) -> Array:
            weight = block.weight * self.precision(block.x)
            return np.array([weight, weight**2 / block.counts]) @ (block.y - center) ** 2

        return total_by_block(self.parts, sums)


def _risks_and_noise(scores: Array) -> tuple[Array, float]:
    """Return each size's final risk, and one estimate of the noise to use for all sizes.

    `scores` has a row for each size, from `Sizing._score`. The noise is taken from the size with
    the lowest risk. A function that a single unit determines fits that unit exactly, so the
    residuals miss its penalty. Twice the noise is added to the risk for each such function.
    """
    risks, noises, unseen_functions = scores.T
    best = int(np.argmin(risks + 2 * noises * unseen_functions))
    # The first size is the constant, which cannot show how much a further function would overfit
    # within clusters. So the noise comes from the second size at the least.
    noise = float(noises[max(best, 1)])
    return risks + 2 * noise * unseen_functions, noise


def _cluster_noise(
    influence: Array, left_out_influence: Array, fit: Solved, total_weight: float
) -> float:
    """Estimate the variance that one basis function fits, when the rows are clustered.

    It is the coefficients' mean sandwich variance, in coordinates in which the Gram matrix is the
    identity. The constant's coefficient is left out, since all sizes share it.
    """
    total_variance = np.sum(influence * left_out_influence)
    constant_variance = (influence @ fit.ones) @ (left_out_influence @ fit.ones) / total_weight
    return float((total_variance - constant_variance) / max(fit.size - 1, 1))


def all_weight_on_best(errors: Array) -> Array:
    """Give weight 1 to the size with the least error, and 0 to the others.

    Of sizes that tie within rounding, the smallest wins.
    """
    return np.eye(len(errors))[np.argmin(_excess(errors))]


def _excess(errors: Array) -> Array:
    """Find how far each error lies above the least, with 0 for a tie within rounding."""
    return np.maximum(errors - errors.min() * (1 + 1e-10), 0)


def _size_weights(risks: Array, noise: float, log_prior: Array, negligible: float) -> Array:
    """Turn the sizes' risks into weights that sum to 1, with more weight on lower risks.

    A weight is proportional to prior * exp(-risk / (temperature * noise)). Weights under
    `negligible` are set to zero. If there is no noise, the best size gets all the weight.
    """
    if not noise > 0:
        return all_weight_on_best(risks)
    evidence = log_prior - _excess(risks) / (TUNING.temperature * noise)
    shares = np.exp(evidence - evidence.max())
    shares[shares < negligible * shares.sum()] = 0
    return shares / shares.sum()
