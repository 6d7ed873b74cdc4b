"""Means, and other estimates that are linear in y, while the rows are at hand."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from fwlearn.core.arrays import Array, quadratic_form
from fwlearn.core.blocks import within_cells
from fwlearn.core.chunk import Chunk
from fwlearn.core.influence import Influence
from fwlearn.core.parts import Parts, total_by_block
from fwlearn.errors import DataError
from fwlearn.inference.design import LEAST_DF, Design, covariance
from fwlearn.inference.estimates import Scalar
from fwlearn.inference.satterthwaite import satterthwaite, welch_df
from fwlearn.inference.score_interval import components_of


def scalars_of(
    estimates: Array, contrasts: Array, influence: Influence, design: Design
) -> list[Scalar]:
    """For contrasts (m, J) of one fit's coefficients."""
    errors = np.sqrt(np.maximum(quadratic_form(covariance(influence), contrasts), 0))
    df = np.array([_df(influence, contrast, design) for contrast in contrasts])
    components = components_of(influence, contrasts)
    return [
        Scalar(float(estimates[k]), float(errors[k]), float(df[k]), components=components[k])
        for k in range(len(contrasts))
    ]


def _df(influence: Influence, contrast: Array, design: Design) -> float:
    if not design.small_sample:
        return design.df
    alone = replace(influence, loadings=lambda b: [influence.loadings(b)[0] @ contrast[:, None]])
    if influence.parts.first(lambda chunk: chunk.arm_shares is not None):
        return float(np.clip(welch_df(alone), LEAST_DF, design.df))
    return float(design.df_at(satterthwaite(alone)[0].share(np.ones((1, 1))))[0])


def variance_kept(
    parts: Parts[Any], shares: Callable[[Any], Array], design: Design, apart: bool
) -> Callable[[Any], Array | float]:
    """What is left of each row's unit's variance, about a mean in which rows have these `shares`.

    With h the unit's share, that is 1 - h. If clusters may lie wholly `apart` from each other, as
    those that took a treatment may, it is 1 - 2h + the sum of h^2: the same for equal clusters.
    """
    apart = apart and design.small_sample and parts.first(lambda chunk: chunk.clustered)
    squares = apart and total_by_block(parts, lambda b: np.sum(b.by_unit(shares(b)) ** 2, axis=0))

    def kept(block: Chunk) -> Array | float:
        if block.stratum is not None:
            return 1.0
        if not design.small_sample:
            return design.df / (design.df + 1)
        own = (
            block.runs.repeated(block.by_unit(shares(block))) if block.clustered else shares(block)
        )
        return np.maximum(1 - 2 * own + squares if apart else 1 - own, 1e-9)

    return kept


def ratio_of_means(
    parts: Parts[Chunk], design: Design, counted: bool = False
) -> tuple[float, Influence]:
    """The weighted mean of y over that of the one column of x, and its influence values.

    They are scaled up for each unit's leverage (CR2), or else by n / (n - 1), as strata are. With
    equal weights both give s / sqrt(n). If x says how far each row is `counted`, as among the
    treated, a unit's leverage is its share of that.
    """

    def sums(block: Chunk) -> Array:
        return np.array([block.weight.sum(), block.weight @ block.y, block.weight @ block.x[:, 0]])

    total, numerator, denominator = total_by_block(parts, sums)
    if not denominator:
        raise DataError("The average is a ratio whose denominator is zero: nobody is in its group.")
    estimate = float(numerator / denominator)

    def shares(block: Chunk) -> Array:
        return block.weight * (block.x[:, 0] / denominator if counted else 1 / total)

    kept = variance_kept(parts, shares, design, apart=counted)

    def residuals(block: Chunk, _: list[Array]) -> list[Array]:
        by_arm = block.arm_shares
        left = kept(block) if by_arm is None else by_arm.variance_kept(block.unit)
        return [(block.y - estimate * block.x[:, 0]) / np.sqrt(left)]

    influence = Influence(parts, lambda b: [b.weight[:, None] / denominator], residuals)
    blocked = parts.first(lambda chunk: chunk.blocked)
    return estimate, within_cells(influence, shifted=False) if blocked else influence


def mean_of(estimate: float, influence: Influence, design: Design) -> Scalar:
    return scalars_of(np.array([estimate]), np.ones((1, 1)), influence, design)[0]
