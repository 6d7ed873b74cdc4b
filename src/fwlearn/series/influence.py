"""The influence values of least-squares coefficients."""

from collections.abc import Sequence

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.blocks import within_cells
from fwlearn.core.chunk import Chunk
from fwlearn.core.influence import Influence
from fwlearn.core.parts import Parts
from fwlearn.series.solve import Solved, Weigh, left_out_predictions, unweighted, whitened_each


def influence_of(
    parts: Parts[Chunk], fits: Sequence[Solved], weigh: Weigh = unweighted
) -> Influence:
    """On the whitened coefficients. Each residual is from the fit without the row's unit, so that
    the sandwich is the jackknife: HC3, or CR3 with clusters. Arms' plain means get CR2."""

    def loadings(block: Chunk) -> list[Array]:
        weight = (block.weight * weigh(block.x))[:, None]
        return [whitened * weight for whitened in whitened_each(fits, block.x)]

    def residuals(block: Chunk, loadings: list[Array]) -> list[Array]:
        weight, each = block.weight * weigh(block.x), []
        for fit, own in zip(fits, loadings, strict=True):
            whitened = own / weight[:, None]
            if block.arm_shares is not None and block.arm_shares.in_sample:
                residual = block.y - fit.center - whitened @ fit.coef
                each.append(residual / np.sqrt(block.arm_shares.variance_kept(block.unit)))
                continue
            residual = left_out_predictions(block, fit, whitened, weight, None, False)[1]
            if block.stratum is not None:  # the strata's n / (n - 1) is half of the jackknife's
                residual = (residual + block.y - fit.center - whitened @ fit.coef) / 2
            each.append(residual * block.error_factor)
        return each

    influence = Influence(parts, loadings, residuals)
    shifted = parts.first(lambda chunk: chunk.shift is not None)
    return within_cells(influence, shifted=True) if shifted else influence
