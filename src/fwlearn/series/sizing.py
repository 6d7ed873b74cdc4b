"""Compute the weights with which least-squares fits of different sizes are averaged.

Each fit uses one candidate basis, whose size is its number of functions. A fit's weight in the
average falls as its risk, or estimated prediction error, rises.

The risk is Mallows's Cp, in a form that allows for unequal variances: the residual sum of squares,
plus twice the amount by which overfitting has lowered that sum. It measures the error at the
observed values of x. Leave-one-out error would instead stress how a fit extrapolates to the few
farthest rows, and in a long tail those rows would outweigh all the others.

"The noise" here is the expected fall in the residual sum of squares from adding one basis function
that has no true effect. With equal variances and weights, it is the error variance.

Each fit is judged by three totals over the rows. The first is its risk, and the second is its
estimate of the noise. The third counts the basis functions that rest on a single unit (a cluster,
or else a row), as the indicator of a level with one row does. These fit their unit exactly, so the
residuals cannot show how much they overfit.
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
        features that the estimate smooths over.

        cell_sums: sums of the rows in each interval between spline knots, or None. The risks can be
            computed faster from these sums than from the rows.
        """
        if overview.sample.clustered:
            cell_sums = None  # Sums between knots know nothing of clusters.
        x_column_count = len(overview.low)
        # A fit is dropped if its share of the total weight would be smaller than this.
        negligible = (
            TUNING.negligible_surface_share if x_column_count > 1 else TUNING.negligible_curve_share
        )
        if cell_sums is not None:
            risks, noise = _risks_and_noise(self._totals_from_sums(fits, cell_sums))
        elif overview.rows >= TUNING.shortcut_rows:
            # With many rows, save time by skipping the fits that would surely be dropped.
            risks, noise = self._risks_of_contenders(fits, negligible)
        else:
            risks, noise = _risks_and_noise(self._totals(fits))
        sizes = np.array([fit.size for fit in fits])
        estimate_log_prior = -TUNING.estimate_prior_decay * sizes
        interval_log_prior = -TUNING.interval_prior_decay * sizes
        return (
            _size_weights(risks, noise, estimate_log_prior, negligible),
            _size_weights(risks, noise, interval_log_prior, negligible),
        )

    def _totals(self, fits: Sequence[Solved]) -> Array:
        """Compute the three totals that judge each fit, in one pass over the rows.

        The result has the shape (fits, 3). Its columns are:

        - the fit's risk, or estimated prediction error;
        - the noise, or how much one useless basis function lowers the residual sum of squares;
        - the number of basis functions that each rest on one unit, as a level with one row does.
        """
        return total_by_batch(self.parts, lambda batch: self._batch_totals(batch, fits))

    def _totals_from_sums(self, fits: Sequence[Solved], segment_sums: CellSums) -> Array:
        """Compute the totals that judge each fit, by a shortcut for when x has a single column.

        The result has the shape (fits, 3). Its columns are:

        - the fit's risk, or estimated prediction error;
        - the noise, or how much one useless basis function lowers the residual sum of squares;
        - the number of basis functions that each rest on one unit, as a level with one row does.

        The spline knots cut the range of x into segments, and `segment_sums` holds sums over the
        rows of each segment. Most segments are handled through those sums. That is too rough where
        leverage is large, so such segments are handled row by row.
        """
        # Both of these have the shape (fits, segments).
        segment_risks, has_large_leverage = zip(*map(segment_sums.risks, fits), strict=True)
        needs_rows = np.any(has_large_leverage, axis=0)
        risks_from_sums = np.array(segment_risks)[:, ~needs_rows]
        # For rows of weight w, the noise is about sum(w^2 * error variance) / sum(w). A row's risk
        # is about w * error variance, so one more factor of w is needed. The segment's typical
        # weight serves as that factor.
        noise = risks_from_sums @ segment_sums.typical_weight[~needs_rows] / self.total_weight
        # A function that a single row determines gives that row a leverage of 1. These segments
        # have only small leverages, so they add no such functions.
        single_unit_functions = np.zeros(len(fits))
        totals = np.column_stack([risks_from_sums.sum(axis=1), noise, single_unit_functions])
        if needs_rows.any():
            rows = self.parts.map(lambda chunk: segment_sums.rows_in(chunk, needs_rows))
            totals += total_by_batch(rows, lambda batch: self._batch_totals(batch, fits))
        return totals

    def _batch_totals(self, batch: Chunk, fits: Sequence[Solved]) -> Array:
        """Compute what one batch of rows adds to the three totals that judge each fit.

        The result has the shape (fits, 3). Its columns are:

        - the fit's risk, or estimated prediction error;
        - the noise, or how much one useless basis function lowers the residual sum of squares;
        - the number of basis functions that each rest on one unit, as a level with one row does.
        """
        weight = batch.weight * self.precision(batch.x)
        designs = whitened_designs(fits, batch.x)
        return np.array(
            [
                self._batch_totals_of_fit(batch, weight, fit, whitened_design)
                for fit, whitened_design in zip(fits, designs, strict=True)
            ]
        )

    def _batch_totals_of_fit(
        self, batch: Chunk, weight: Array, fit: Solved, whitened_design: Array
    ) -> list[float]:
        """Compute what one batch of rows adds to the three totals that judge one fit.

        The first is the fit's risk, or estimated prediction error. The second is the noise, which
        is how much one useless basis function lowers the residual sum of squares. The third is the
        number of basis functions that each rest on one unit alone, as a level with one row does.
        Each such row has a leverage of 1, and adds 1 to the count.

        `weight` is each row's weight times its precision. `whitened_design` is the batch's design
        matrix, transformed so that the fit's weighted Gram matrix is the identity.
        """
        residual = batch.y - fit.center - whitened_design @ fit.coef
        # A row's retention is one minus its leverage, generalised to clusters.
        left_out_residual, retention = leave_out(batch, whitened_design, weight, residual[:, None])
        left_out_residual = left_out_residual[:, 0]
        # For a residual e and a leverage h, the left-out residual is e / (1 - h). So this is
        # Mallows's criterion for the row, weight * e^2 * (1 + h) / (1 - h).
        row_risks = weight * residual * (2 * left_out_residual - residual)
        # With frequency weights, a row stands for several identical copies.
        weight_per_copy = weight / batch.rows_represented
        if batch.clustered:
            influence = batch.summed_by_unit(whitened_design * (weight * residual)[:, None])
            left_out_influence = batch.summed_by_unit(
                whitened_design * (weight * left_out_residual)[:, None]
            )
            noise = _cluster_noise(influence, left_out_influence, fit, self.total_weight)
        else:
            # For rows of weight w, the noise is about sum(w^2 * error variance) / sum(w). A row's
            # risk is about w * error variance, so one more factor of w is needed.
            noise = weight_per_copy @ row_risks / self.total_weight
        single_unit_functions = _single_unit_functions(whitened_design, weight_per_copy, retention)
        return [row_risks.sum(), noise, single_unit_functions]

    def _risks_of_contenders(
        self, fits: Sequence[Solved], negligible: float
    ) -> tuple[Array, float]:
        """Estimate the fits' risks and the noise, skipping fits whose weight would be negligible.

        A risk is a fit's estimated prediction error, and the noise is how much one useless basis
        function lowers the residual sum of squares.

        An exact risk needs a pass over the rows, which is slow in a large table. So exact risks are
        first computed for the fits that look best by a rough rule, and then for any other fit whose
        weight in the average could still exceed `negligible`. The rest get an infinite risk.
        """
        rough = self._rough_risks(fits)
        # The first fit is a constant, and the noise can be estimated only from a fit with more
        # functions than that. So the second fit is always included.
        second_fit = 1
        is_pending = np.isin(np.arange(len(fits)), [second_fit, *rough.likeliest_winners()])
        is_done = np.zeros(len(fits), bool)
        # Each fit has a risk, a noise and a count of the functions that rest on one unit. Until
        # these are computed, the risk is infinite, so that the fit cannot be the best.
        totals = np.tile([np.inf, 0.0, 0.0], (len(fits), 1))
        while is_pending.any():
            pending_fits = [fits[k] for k in np.flatnonzero(is_pending).tolist()]
            totals[is_pending] = self._totals(pending_fits)
            is_done |= is_pending
            # One estimate of the noise serves for all the fits. It comes from the best so far.
            risks, noise = _risks_and_noise(totals)
            is_pending = ~is_done & rough.could_matter(risks, noise, negligible)
        return risks, noise

    def _rough_risks(self, fits: Sequence[Solved]) -> "_RoughRisks":
        """Find what rough risks need: each fit's residual sum of squares, and a rough noise.

        A fit's rough risk is its residual sum of squares, plus twice the noise for each function.
        The noise is how much one useless basis function lowers the residual sum of squares.

        For speed, no residuals are computed. The noise is estimated from the spread of y, scaled
        down by the share of that spread that the closest fit leaves unexplained.
        """
        # With row weights w, these are sum(w (y - center)^2) and sum(w^2 (y - center)^2). All the
        # fits have the same centre.
        total_squares, w_squared_total = self._sums_of_squares(fits[0].center)
        # `coef` is for an orthonormalised basis, so its squared length is the explained sum of
        # squares.
        residual_squares = np.array([total_squares - fit.coef @ fit.coef for fit in fits])
        # With row weights w, the noise is about sum(w^2 error^2) / sum(w). First take y - center as
        # the error. Then scale down by the smallest share of `total_squares` that any fit leaves
        # unexplained.
        noise_about_center = w_squared_total / self.total_weight
        least_residual_squares = max(residual_squares.min(), 0)
        return _RoughRisks(
            total_squares=total_squares,
            residual_squares=residual_squares,
            sizes=np.array([fit.size for fit in fits]),
            rough_noise=noise_about_center * least_residual_squares / (total_squares or 1),
        )

    def _sums_of_squares(self, center: float) -> Array:
        """Return the sums over the rows of w (y - center)^2 and of w^2 (y - center)^2.

        Here w is a row's weight times its precision. The first is the total sum of squares, and the
        second serves for a rough estimate of the noise.
        """

        def sums(batch: Chunk) -> Array:
            weight = batch.weight * self.precision(batch.x)
            # With frequency weights, a row stands for c copies, each of weight w / c. Their squared
            # weights add up to w^2 / c.
            squared_weight = weight**2 / batch.rows_represented
            return np.array([weight, squared_weight]) @ (batch.y - center) ** 2

        return total_by_batch(self.parts, sums)


@dataclass(frozen=True)
class _RoughRisks:
    """This screens the fits by a rough risk, so that only the promising ones need an exact risk.

    A fit's rough risk is its residual sum of squares, plus twice the noise for each basis function.

    A fit's weight in the average is proportional to exp(-criterion / (temperature * noise)). So a
    fit is promising if its criterion is near the lowest. For a fit with J basis functions,

        criterion = risk + temperature * noise * penalty_per_function * J.

    The temperature and the penalty are tuning constants. The estimate and its interval use separate
    averages, with different penalties. For screening, the rough risk stands in for `risk`.

    total_squares: the weighted sum of squares of y about the constant that the fits subtract.
    residual_squares: each fit's weighted residual sum of squares.
    sizes: each fit's number of basis functions.
    rough_noise: a first estimate of the noise.
    """

    total_squares: float
    residual_squares: Array
    sizes: Array
    rough_noise: float

    @property
    def penalties_per_function(self) -> Array:
        """Return the penalty per basis function for the estimate, and the penalty for its interval.

        The interval's penalty is smaller, because an interval must allow for features that the
        estimate smooths over. The result has the shape (2, 1).
        """
        return np.array([[TUNING.estimate_prior_decay], [TUNING.interval_prior_decay]])

    def likeliest_winners(self) -> Array:
        """Find which fit looks best for the estimate, and which for the interval.

        Return their two positions. A fit looks best if it has the smallest criterion, when the
        rough risk is used in place of the exact risk.
        """
        # In multiples of the noise, each function costs 2 in the risk, and then a further penalty.
        # The cost has the shape (2, 1), with a row for the estimate and a row for the interval.
        cost_per_function = 2 + TUNING.temperature * self.penalties_per_function
        criteria = self.residual_squares + self.rough_noise * self.sizes * cost_per_function
        return np.argmin(criteria, axis=1)

    def could_matter(self, risks: Array, noise: float, negligible: float) -> Array:
        """Mark the fits that could get a noticeable weight in the estimate or in its interval.

        risks: the exact risks that are known so far, and infinity for the other fits.
        noise: the estimate of the noise that came with the exact risks.
        negligible: a small fraction. A weight is noticeable if it reaches this fraction of the best
            fit's weight.
        """
        # This has the shape (2, fits), with one row for the estimate and one for the interval.
        prior_penalty = TUNING.temperature * noise * self.penalties_per_function * self.sizes
        best_criterion = (risks + prior_penalty).min(axis=1, keepdims=True)
        # A criterion this far above the best gives `negligible` times the best fit's weight.
        margin = -np.log(negligible) * TUNING.temperature * noise
        rounding_allowance = 1e-9 * self.total_squares
        cutoff = best_criterion + margin + rounding_allowance
        # A risk is about the residual sum of squares plus 2 * noise for each function. To give each
        # fit the benefit of the doubt, use a multiple below 2, and the smaller estimate of noise.
        lesser_noise = min(self.rough_noise, noise)
        optimistic_cost = lesser_noise * self.sizes * TUNING.optimistic_function_cost
        optimistic_criteria = self.residual_squares + optimistic_cost + prior_penalty
        return np.any(optimistic_criteria <= cutoff, axis=0)


def _single_unit_functions(
    whitened_design: Array, weight_per_copy: Array, retention: Array
) -> float:
    """Count the basis functions that a single unit determines.

    An example is the indicator of a level that has only one row. That row is fitted exactly, so its
    leverage is 1. The count is therefore the total leverage of the rows that are fitted in this
    way.

    whitened_design: the design, transformed so that its weighted Gram matrix is the identity.
    weight_per_copy: each row's weight. A row with a frequency weight stands for several identical
        copies, and has the weight of one copy here.
    retention: 0 for each row whose fitted value rests on that row's unit alone. It is used only to
        pick out those rows.
    """
    is_alone = retention == 0
    # A row's leverage is its weight times the squared length of its whitened design.
    return weight_per_copy[is_alone] @ np.sum(whitened_design[is_alone] ** 2, axis=1)


def _risks_and_noise(totals: Array) -> tuple[Array, float]:
    """Return each basis's final risk, and one estimate of the noise to use for all the bases.

    totals (bases, 3): each basis's risk (estimated prediction error), its estimate of the noise,
        and the number of its functions that a single unit determines. The noise is how much one
        useless function lowers the residual sum of squares.

    A function that a single unit determines leaves no residual to show its overfitting. So the
    final risk adds twice the noise for each such function.

    The noise is taken from the basis whose risk is lowest after that addition. The first basis is
    only a constant, so the second basis supplies the noise in its place.
    """
    risks, noises, single_unit_functions = totals.T
    best = int(np.argmin(risks + 2 * noises * single_unit_functions))
    # With clustered rows, the noise is estimated from a basis's functions other than the constant.
    # The first basis has no other functions.
    noise = float(noises[max(best, 1)])
    return risks + 2 * noise * single_unit_functions, noise


def _cluster_noise(
    influence: Array, left_out_influence: Array, fit: Solved, total_weight: float
) -> float:
    """Estimate the noise when the rows are clustered.

    The noise is the expected fall in the residual sum of squares from one useless basis function.
    With a whitened (orthonormal) design, the fall is the function's squared coefficient. A useless
    function's coefficient has mean zero, so the expected fall is that coefficient's variance. This
    returns the mean of those variances over the functions of `fit`, apart from the constant.

    A coefficient's variance is estimated by summing influence * left_out_influence over the
    clusters. Ordinary residuals are too small and left-out residuals too large, so one of each is
    used.

    influence (clusters, functions): each cluster's sum of weight * residual * whitened design.
    left_out_influence (clusters, functions): those sums, with the residuals from a fit that leaves
        the cluster out.
    total_weight: the sum of the rows' weights, which is the constant function's squared length.
    """
    total_variance = np.sum(influence * left_out_influence)
    # `fit.constant_coef` is the constant function 1 in the whitened coordinates. Its squared length
    # is `total_weight`, so dividing by that gives the variance along a direction of length 1.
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
    """Find how far each prediction error lies above the least, with 0 for a tie within rounding."""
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
    weights = np.exp(log_weights - log_weights.max())
    weights[weights < negligible * weights.sum()] = 0
    return weights / weights.sum()
