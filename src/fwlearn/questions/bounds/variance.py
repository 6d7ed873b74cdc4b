"""Find bounds from the shares of variance that a hidden confounder explains.

The method is that of Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis. Let σ² be the mean of the
outcome's squared residual, and ν² the mean square of the inverse-probability weight that multiplies
the residual in the score. The bias is at most σ ν times a factor that depends on the two shares
alone.

For any k, σ ν is at most (k σ² + ν² / k) / 2, with equality at k = ν / σ. Unlike σ ν, this
expression is linear in σ² and ν², so it can be estimated by averaging one term for each row. An
error in k can only widen the bound, and does so only in the second order.
"""

from dataclasses import dataclass, replace
from typing import Self, cast

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.columns import Columns
from fwlearn.core.parts import total_by_batch
from fwlearn.core.scored_chunk import ScoredChunk
from fwlearn.engine.scores.ratios import sampling_weight
from fwlearn.engine.support.weighted_scores import WeightedScores
from fwlearn.errors import DataError
from fwlearn.questions.tuning import TUNING
from fwlearn.series.overview import overview_of
from fwlearn.series.precision import Precision, inverse_mean_weights

# This keeps k finite for an outcome that is predicted exactly.
LEAST_SQUARED_RESIDUAL = 1e-200


@dataclass(frozen=True)
class VarianceShift:
    """This computes each row's pseudo-outcome for the largest bias from hidden confounding.

    Let σ² be the outcome's mean squared residual, and ν² the mean squared inverse-probability
    weight. The largest bias is σ ν times a factor for the confounder's strength. For any k, σ ν is
    at most (k σ² + ν² / k) / 2, with equality at k = ν / σ. The pseudo-outcome's mean estimates
    that expression.

    k is one constant for bounds on the average, and a function of `by` for bounds on the curve.

    ratio: the constant factor in k. If k does not vary with `by`, this is k itself.
    uses_fitted_weights: whether ν² comes from the fitted probabilities alone, in place of its
        doubly robust estimate.
    inverse_sigma2, inverse_nu2: 1 / σ² and 1 / ν² as functions of `by`, each up to a factor. By
        default they are constant. A row's k is ratio * sqrt(inverse_sigma2 / inverse_nu2).
    """

    ratio: float
    uses_fitted_weights: bool
    inverse_sigma2: Precision = Precision()
    inverse_nu2: Precision = Precision()

    @classmethod
    def overall(cls, weighted_scores: WeightedScores, safeguarded: bool) -> Self:
        """Make a `VarianceShift` whose k = ν / σ is one constant, for bounds on the average.

        σ² is the outcome's mean squared residual, and ν² the mean squared inverse-probability
        weight.

        If `safeguarded`, and the doubly robust estimate of ν² is implausibly small, ν² is taken
        from the fitted probabilities instead.
        """
        # These are weighted totals and not means, but only their ratios matter.
        sigma2, robust_nu2, fitted_nu2 = total_by_batch(
            weighted_scores.all_rows,
            lambda batch: np.array(_row_terms(batch)) @ sampling_weight(batch),
        )
        too_small = safeguarded and robust_nu2 < TUNING.least_squared_weight_share * fitted_nu2
        if too_small:
            nu2 = fitted_nu2
        elif robust_nu2 > 0:
            nu2 = robust_nu2
        else:
            # The doubly robust estimate is a difference, so poor probabilities can make it
            # negative.
            raise DataError(
                "The mean squared weight came out below zero, because the probabilities are too "
                "rough, so there are no bounds from shares of variance. Refit with the safeguards "
                "on, or give odds= instead."
            )
        ratio = float(np.sqrt(nu2 / max(sigma2, LEAST_SQUARED_RESIDUAL)))
        return cls(ratio=ratio, uses_fitted_weights=too_small)

    def varying_with_by(self, weighted_scores: WeightedScores, columns: Columns) -> Self:
        """Estimate k = ν / σ as a function of `by`, for bounds on the curve under confounding.

        σ² is the outcome's mean squared residual, and ν² the mean squared inverse-probability
        weight. Each is regressed on `by`.
        """
        overview = overview_of(weighted_scores.curve_rows, columns.levels)
        sample = cast(ScoredChunk, overview.sample)
        # The regressions need terms that are not negative, so the doubly robust ν² is not used.
        sigma2, _robust_nu2, fitted_nu2 = _row_terms(sample)
        rows = replace(sample.as_basic_chunk(), weight=sampling_weight(sample))
        # Each call estimates 1 / E[magnitude | x]^power, up to an unknown factor. Call the results
        # c / σ²(x) and d / ν²(x).
        inverse_sigma2 = inverse_mean_weights(columns, overview, rows, magnitude=sigma2, power=1)
        inverse_nu2 = inverse_mean_weights(columns, overview, rows, magnitude=fitted_nu2, power=1)
        # Then k(x) = ν(x) / σ(x) = sqrt(d / c) * sqrt(inverse_sigma2(x) / inverse_nu2(x)), so the
        # constant `ratio` is sqrt(d / c).
        # A row's sigma2 has the mean σ²(x), so sigma2 * inverse_sigma2(x) has the mean c. Likewise
        # for d. Sums serve as well as means, because the total weight cancels in d / c.
        c = rows.weight @ (sigma2 * inverse_sigma2(rows.x))
        d = rows.weight @ (fitted_nu2 * inverse_nu2(rows.x))
        ratio = float(np.sqrt(d / max(c, LEAST_SQUARED_RESIDUAL)))
        return replace(self, ratio=ratio, inverse_sigma2=inverse_sigma2, inverse_nu2=inverse_nu2)

    def __call__(self, chunk: ScoredChunk) -> Array:
        """Compute each row's pseudo-outcome for (k σ² + ν² / k) / 2, the upper bound on σ ν."""
        sigma2, robust_nu2, fitted_nu2 = _row_terms(chunk)
        nu2 = fitted_nu2 if self.uses_fitted_weights else robust_nu2
        k = self.ratio * np.sqrt(self.inverse_sigma2(chunk.x) / self.inverse_nu2(chunk.x))
        return (k * sigma2 + nu2 / k) / 2


def _row_terms(chunk: ScoredChunk) -> tuple[Array, Array, Array]:
    """Return each row's terms in σ² and ν², which set the largest bias from hidden confounding.

    σ² is the outcome's mean squared residual, and ν² the mean squared inverse-probability weight.
    The three arrays are for σ², for the doubly robust estimate of ν², and for ν² from the fitted
    probabilities alone.
    """
    bias_scale = chunk.score.reliability.bias_scale
    assert bias_scale is not None
    return (
        bias_scale.squared_residuals,
        bias_scale.squared_weights,
        bias_scale.fitted_squared_weights,
    )
