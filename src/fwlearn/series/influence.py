"""Find the influence values of least-squares coefficients.

A design matrix is whitened by a linear map that makes its weighted Gram matrix the identity. The
whitened coefficients are those of the whitened design. A unit is a cluster, or else a single row.
"""

from collections.abc import Sequence

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.blocks import within_cells
from fwlearn.core.chunk import Chunk
from fwlearn.core.influence import Influence
from fwlearn.core.parts import Parts
from fwlearn.series.leave_out import left_out_predictions
from fwlearn.series.solve import Solved, Weigh, unweighted, whitened_designs


def influence_of(
    parts: Parts[Chunk], fits: Sequence[Solved], weigh: Weigh = unweighted
) -> Influence:
    """Find the rows' influence values, which give the variance of each fit's coefficients.

    The coefficients are those of the whitened design matrix, which is the design transformed so
    that its weighted Gram matrix is the identity.

    A row's influence is w z e, where w is its weight, z its row of the whitened design matrix, and
    e its residual. The factor w z is the row's loading: the derivative of the coefficients with
    respect to the row's y.

    fits: least-squares fits to the rows in `parts`.
    weigh: a function of x that gives a further factor on each row's weight.
    """

    def loadings(batch: Chunk) -> list[Array]:
        weight = (batch.weight * weigh(batch.x))[:, None]
        return [design * weight for design in whitened_designs(fits, batch.x)]

    def residuals(batch: Chunk, loadings: list[Array]) -> list[Array]:
        weight = batch.weight * weigh(batch.x)
        residuals_by_fit = []
        for fit, fit_loadings in zip(fits, loadings, strict=True):
            whitened_design = fit_loadings / weight[:, None]
            residuals_by_fit.append(_sandwich_residuals(batch, fit, whitened_design, weight))
        return residuals_by_fit

    influence = Influence(parts, loadings, residuals)
    is_blocked_trial = parts.from_first_piece(lambda chunk: chunk.block_shift is not None)
    if not is_blocked_trial:
        return influence
    # If treatment was randomised within blocks, only the variation within each arm of each block
    # counts. A "cell" here is one arm of one block. `shifted` says that y was adjusted before the
    # fit, to remove the differences between blocks.
    return within_cells(influence, shifted=True)


def _sandwich_residuals(batch: Chunk, fit: Solved, whitened_design: Array, weight: Array) -> Array:
    """Return the residuals that go into the sandwich variance of one fit.

    Ordinary residuals are too small in small samples. So each row's residual is taken from a fit
    without its unit, which makes the sandwich a jackknife: HC3, or CR3 with clusters. When the
    estimate just compares the arms' sample means, the milder CR2 correction is used instead.

    In a stratified sample, the left-out residual is averaged with the ordinary residual. With weak
    instruments or proxies, the residuals are enlarged so as to widen the intervals.

    `whitened_design` is the rows' design matrix, in the coordinates of `fit.coef`.
    """
    if batch.arm_shares is not None and batch.arm_shares.in_sample:
        # The estimate just compares the arms' sample means, so use CR2.
        residual = batch.y - fit.center - whitened_design @ fit.coef
        return residual / np.sqrt(batch.arm_shares.variance_kept(batch.unit))
    # The predictions are discarded, and `total_weight` and `shrink` affect only the predictions.
    _, residual = left_out_predictions(
        batch, fit, whitened_design, weight, total_weight=None, shrink=False
    )
    if batch.stratum is not None:
        # A stratified sample gets another small-sample correction later: the covariance in a
        # stratum of n units is multiplied by n / (n - 1). So the residual is corrected only
        # halfway, by averaging the left-out residual with the ordinary y - center - fitted.
        fitted = whitened_design @ fit.coef
        residual = (residual + batch.y - fit.center - fitted) / 2
    # This factor widens the intervals for weak instruments or proxies. A comparison of sample means
    # uses neither, so the CR2 residuals above need no factor.
    return residual * batch.std_error_factor
