"""Compute the weights with which least-squares fits of different sizes are averaged.

A size is one candidate basis, and its share is its weight in the average. The share falls as the
size's risk, or estimated prediction error, rises.

The risk is Mallows's Cp, in a form that allows for unequal variances: the residual sum of squares,
plus twice the amount by which fitting noise has lowered that sum. It measures the error at the
observed values of x. Leave-one-out error would instead stress how a fit extrapolates to the few
farthest rows, and in a long tail those rows would outweigh all the others.

"The noise" here is the expected fall in the residual sum of squares from adding one basis function
that has no true effect. With equal variances and weights, it is the error variance.

Each fit is judged by three totals, which the code calls its scores. They are not pseudo-outcomes.
The first is its risk, and the second is its estimate of the noise. The third counts the basis
functions that rest on a single unit (a cluster, or else a row), as the indicator of a level with
one row does. These fit their unit exactly, so the residuals cannot show how much they overfit.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.chunk import Chunk
from fwlearn.core.parts import Parts, total_by_batch
from fwlearn.series.cells import CellSums
from fwlearn.series.leave_out import leave_out
from fwlearn.series.overview import Overview
from fwlearn.series.precision import Precision
from fwlearn.series.solve import Solved, whitened_designs
from fwlearn.series.tuning import TUNING


@dataclass(frozen=True)
class Sizing:
    """This estimates the prediction error of fits on bases of different sizes, to average them.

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
        """Return two sets of weights on the fits: one for the estimate, and one for its interval.

        Both favour a small basis and a low risk (estimated prediction error). The interval's
        weights favour small bases less than the estimate's do, because an interval must allow for
        features that the estimate smooths over. `cell_sums`, if given, holds sums over the rows
        between spline knots, which are a shortcut to the risks.
        """
        if overview.sample.clustered:
            cell_sums = None  # Sums between knots know nothing of clusters.
        has_several_columns = len(overview.low) > 1
        negligible = (
            TUNING.negligible_surface_share
            if has_several_columns
            else TUNING.negligible_curve_share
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
        """Compute the totals from which each fit's weight is found, in one pass over the rows.

        The result has the shape (fits, 3). The three numbers are the fit's risk (its estimated
        prediction error), its estimate of the noise (how much one useless basis function lowers the
        residual sum of squares), and the number of its basis functions that a single unit
        determines.
        """
        return total_by_batch(self.parts, lambda batch: self._block_scores(batch, fits))

    def _scores_by_cell(self, fits: Sequence[Solved], cell_sums: CellSums) -> Array:
        """Compute the totals from which each fit's weight is found, by a shortcut for one column.

        The result has the shape (fits, 3). The three numbers are the fit's risk (its estimated
        prediction error), its estimate of the noise (how much one useless basis function lowers the
        residual sum of squares), and the number of its basis functions that a single unit
        determines.

        A cell here is the stretch of x between two neighbouring spline knots. Most cells are
        handled through the sums over their rows, in `cell_sums`. That is too rough where leverage
        is large, so those cells are handled row by row.
        """
        cell_risks, has_large_leverage = zip(*map(cell_sums.risks, fits), strict=True)
        needs_rows = np.any(has_large_leverage, axis=0)
        risks_from_sums = np.array(cell_risks)[:, ~needs_rows]
        noise = risks_from_sums @ cell_sums.typical_weight[~needs_rows] / self.total_weight
        scores = np.column_stack([risks_from_sums.sum(axis=1), noise, np.zeros(len(fits))])
        if needs_rows.any():
            rows = self.parts.map(lambda chunk: cell_sums.rows_in(chunk, needs_rows))
            scores += total_by_batch(rows, lambda batch: self._block_scores(batch, fits))
        return scores

    def _block_scores(self, batch: Chunk, fits: Sequence[Solved]) -> Array:
        """Compute what one block of rows adds to the totals from which each fit's weight is found.

        The result has the shape (fits, 3). The three numbers are the fit's risk (its estimated
        prediction error), its estimate of the noise (how much one useless basis function lowers the
        residual sum of squares), and the number of its basis functions that a single unit
        determines.
        """
        weight = batch.weight * self.precision(batch.x)
        designs = whitened_designs(fits, batch.x)
        return np.array(
            [
                self._score(batch, weight, fit, whitened_design)
                for fit, whitened_design in zip(fits, designs, strict=True)
            ]
        )

    def _score(
        self, batch: Chunk, weight: Array, fit: Solved, whitened_design: Array
    ) -> list[float]:
        """Compute one block of rows' contribution to three totals that judge one fit.

        The first is the fit's risk, or estimated prediction error. The second is the noise, which
        is how much one useless basis function lowers the residual sum of squares. The third is the
        number of functions that a single unit determines. Such a function fits its unit exactly, so
        the residuals cannot show how much it overfits.

        `weight` is each row's weight times its precision. `whitened_design` is the block's design
        matrix, in the coordinates in which the fit's Gram matrix is the identity.
        """
        residual = batch.y - fit.center - whitened_design @ fit.coef
        left_out_residual, retention = leave_out(batch, whitened_design, weight, residual[:, None])
        left_out_residual = left_out_residual[:, 0]
        # For one row with residual e and leverage h, this is e^2 plus Mallows's penalty 2 h e^2 /
        # (1 - h), times the weight.
        row_risks = weight * residual * (2 * left_out_residual - residual)
        # A row with a frequency weight stands for `counts` identical copies.
        weight_per_copy = weight / batch.rows_represented
        # Without clusters, a row's retention is one minus its leverage. It is 0 for a row about
        # which no other unit says anything. The leverages of such rows add up to a measure of how
        # many functions rest on one unit.
        alone = retention == 0
        single_unit_functions = weight_per_copy[alone] @ np.sum(whitened_design[alone] ** 2, axis=1)
        if batch.clustered:
            influence = batch.by_unit(whitened_design * (weight * residual)[:, None])
            left_out_influence = batch.by_unit(
                whitened_design * (weight * left_out_residual)[:, None]
            )
            noise = _cluster_noise(influence, left_out_influence, fit, self.total_weight)
        else:
            noise = weight_per_copy @ row_risks / self.total_weight
        return [row_risks.sum(), noise, single_unit_functions]

    def _risks_of_contenders(
        self, fits: Sequence[Solved], negligible: float
    ) -> tuple[Array, float]:
        """Estimate the fits' risks and the noise, skipping fits whose weight would be negligible.

        An exact risk needs a pass over the rows, which is slow in a large table. But a risk is
        roughly the residual sum of squares, which is already known, plus twice the noise for each
        basis function. So exact risks are first computed for the fits that look best by this rough
        rule. Each other fit is given the benefit of the doubt, by charging it less than twice the
        noise per function. If even then its weight would be under `negligible`, it is skipped and
        gets an infinite risk. Otherwise its exact risk is computed too.

        A risk is a fit's estimated prediction error, and the noise is how much one useless basis
        function lowers the residual sum of squares. A fit's weight in the average will be
        proportional to exp(-prior_decay * size - risk / (temperature * noise)).
        """
        total_squares, squares_with_squared_weights = self._sums_of_squares(fits[0].center)
        # In whitened coordinates, the explained sum of squares is the squared length of `coef`.
        residual_squares = np.array([total_squares - fit.coef @ fit.coef for fit in fits])
        sizes = np.array([fit.size for fit in fits])
        least_residual_squares = max(residual_squares.min(), 0)
        rough_noise = (
            squares_with_squared_weights
            / self.total_weight
            * least_residual_squares
            / (total_squares or 1)
        )
        # The estimate and its interval weight the fits with different priors. So the arrays that
        # depend on the prior have the shape (2, fits), and a fit is needed if either prior needs
        # it.
        prior_decays = np.array([[TUNING.estimate_prior_decay], [TUNING.interval_prior_decay]])

        # Start with the likeliest winners, and the second size, which `_risks_and_noise` may need.
        rough_criteria = residual_squares + rough_noise * sizes * (
            2 + TUNING.temperature * prior_decays
        )
        to_score = np.isin(np.arange(len(fits)), [1, *np.argmin(rough_criteria, axis=1)])
        # Each fit has a risk, a noise and a count of the functions that a single unit determines.
        scores = np.tile([np.inf, 0.0, 0.0], (len(fits), 1))
        scored = np.zeros(len(fits), bool)
        while to_score.any():
            scores[to_score] = self._scores([fits[k] for k in np.flatnonzero(to_score).tolist()])
            scored |= to_score
            risks, noise = _risks_and_noise(scores)
            prior_penalty = TUNING.temperature * noise * prior_decays * sizes
            best = (risks + prior_penalty).min(axis=1, keepdims=True)
            # Above this, a fit's weight would be less than `negligible` times the best fit's.
            cutoff = best - np.log(negligible) * TUNING.temperature * noise + 1e-9 * total_squares
            optimistic_cost = min(rough_noise, noise) * sizes * TUNING.optimistic_function_cost
            could_matter = residual_squares + optimistic_cost + prior_penalty <= cutoff
            to_score = ~scored & np.any(could_matter, axis=0)
        return risks, noise

    def _sums_of_squares(self, center: float) -> Array:
        """Return the sums over the rows of w (y - center)^2 and of w^2 (y - center)^2.

        Here w is a row's weight times its precision. The first is the total sum of squares, and the
        second serves for a rough estimate of the noise.
        """

        def sums(batch: Chunk) -> Array:
            weight = batch.weight * self.precision(batch.x)
            return np.array([weight, weight**2 / batch.rows_represented]) @ (batch.y - center) ** 2

        return total_by_batch(self.parts, sums)


def _risks_and_noise(scores: Array) -> tuple[Array, float]:
    """Return each size's final risk, and one estimate of the noise to use for all sizes.

    `scores` has three numbers for each size of basis: its risk (estimated prediction error), its
    noise (how much one useless function lowers the residual sum of squares), and how many of its
    functions a single unit determines. Such a function fits its unit exactly, so the residuals miss
    its penalty, and twice the noise is added to the risk for it. The noise is taken from the size
    with the lowest risk.
    """
    risks, noises, single_unit_functions = scores.T
    best = int(np.argmin(risks + 2 * noises * single_unit_functions))
    # The first size is the constant, which cannot show how much a further function would overfit
    # within clusters. So the noise comes from the second size at the least.
    noise = float(noises[max(best, 1)])
    return risks + 2 * noise * single_unit_functions, noise


def _cluster_noise(
    influence: Array, left_out_influence: Array, fit: Solved, total_weight: float
) -> float:
    """Estimate the noise when the rows are clustered.

    The noise is the expected fall in the residual sum of squares from one useless basis function.
    In coordinates in which the Gram matrix is the identity, that is the variance of its
    coefficient. So this returns the mean of the coefficients' cluster-robust variances. The
    constant's coefficient is left out, since all sizes share it.

    influence (clusters, functions): each cluster's sum of weight * residual * whitened design.
    left_out_influence: the same, with the residuals from a fit that leaves the cluster out.
    """
    total_variance = np.sum(influence * left_out_influence)
    constant_variance = (
        (influence @ fit.constant_coef) @ (left_out_influence @ fit.constant_coef) / total_weight
    )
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

    A weight is proportional to exp(log_prior - risk / (temperature * noise)). A risk is an
    estimated prediction error, and `noise`, the gain in fit from one useless basis function, sets
    its scale. `log_prior` favours the smaller bases. The temperature is a tuning constant, and a
    higher one spreads the weight more evenly. Weights under `negligible` are set to zero. If the
    noise is zero, the size with the least risk gets all the weight.
    """
    if not noise > 0:
        return all_weight_on_best(risks)
    log_weights = log_prior - _excess(risks) / (TUNING.temperature * noise)
    shares = np.exp(log_weights - log_weights.max())
    shares[shares < negligible * shares.sum()] = 0
    return shares / shares.sum()
