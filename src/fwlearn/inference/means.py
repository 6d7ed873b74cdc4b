"""Estimate weighted means, and ratios of them, with their influence values."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.blocks import within_cells
from fwlearn.core.chunk import Chunk
from fwlearn.core.influence import Generated, Influence
from fwlearn.core.parts import Parts, total_by_block
from fwlearn.inference.design import Design
from fwlearn.inference.linearised import Linearised


@dataclass(frozen=True, kw_only=True)
class RatioRows(Chunk):
    """These are rows with their terms in k ratios of weighted means.

    numerators, denominators (n, k): for a plain mean, the denominators are 1.
    noise_factors (n, k): how many times as much the row's residual counts in each numerator as in
        the y that its noise model describes.
    indirect (n, k): the row's influence on the weighted sum of the numerators by way of other rows,
        if `correction` does not already describe it.
    splits: the numerators and denominators from each split alone, if there were several.
    source: the same rows as a `Generated` part of the numerators reads them, if there is one.
    """

    numerators: Array
    denominators: Array
    noise_factors: Array | float = 1.0
    indirect: Array | None = None
    splits: tuple[tuple[Array, Array], ...] = ()
    source: Chunk | None = None


@dataclass(frozen=True)
class _FromSource:
    """This asks a generated part of the numerators about the rows that they were made from."""

    generated: Generated

    def gradient(self, chunk: Any) -> Array:
        return self.generated.gradient(chunk.source)

    def influence(self, chunk: Any) -> Array:
        return self.generated.influence(chunk.source)


def ratios_of_means(
    parts: Parts[RatioRows],
    design: Design,
    counted: bool = False,
    generated: Generated | None = None,
) -> Linearised:
    """Divide the weighted sum of each numerator by that of its denominator, or give NaN for 0.

    Each residual is scaled up for its unit's leverage (CR2), or else by n / (n - 1), as in strata.
    With equal weights, both give the usual s / sqrt(n).

    counted: whether the denominators say how far each row counts, as among the treated. A unit's
        leverage is then its share of them.
    generated: any part of the numerators that was itself estimated from all rows.
    """

    def sums(block: RatioRows) -> tuple[float, Array]:
        totals = [[block.weight @ block.numerators, block.weight @ block.denominators]]
        for split in block.splits:
            totals.append([block.weight @ np.nan_to_num(terms) for terms in split])
        return block.weight.sum(), np.array(totals)

    total_weight, totals = total_by_block(parts, sums)
    ratios = totals[:, 0] / np.where(totals[:, 1], totals[:, 1], np.nan)
    estimates = ratios[0]
    centres = np.nan_to_num(estimates)
    denominators = np.where(totals[0, 1], totals[0, 1], np.inf)

    def leverages(block: RatioRows) -> Array:
        shares = block.denominators / denominators if counted else 1 / total_weight
        return block.weight[:, None] * shares

    variance_kept = _variance_kept(parts, leverages, design, apart=counted)

    def loadings(block: RatioRows) -> list[Array]:
        return np.hsplit(block.weight[:, None] / denominators, len(denominators))

    def residuals(block: RatioRows, _: list[Array]) -> list[Array]:
        errors = block.numerators - centres * block.denominators
        return list((errors / np.sqrt(variance_kept(block))).T)

    influence = Influence(parts, loadings, residuals)
    if parts.first(lambda chunk: chunk.blocked):
        influence = within_cells(influence, shifted=False)
    influence = influence.through(None if generated is None else _FromSource(generated))
    if parts.first(lambda chunk: chunk.indirect is not None):
        influence = influence.plus(lambda block: block.indirect / denominators)
    linearised = Linearised.of(estimates, influence, lambda block: block.noise_factors)
    return replace(linearised, splits=ratios[1:])


def _variance_kept(
    parts: Parts[RatioRows], leverages: Callable[[RatioRows], Array], design: Design, apart: bool
) -> Callable[[RatioRows], Array | float]:
    """Make the function that says what share of its unit's variance each residual still shows.

    With h the unit's leverage, that is 1 - h. If clusters may lie wholly `apart` from each other,
    as those that took a treatment may, it is 1 - 2h + the sum of h^2: the same for equal clusters.
    """
    apart = apart and design.small_sample and parts.first(lambda chunk: chunk.clustered)
    squares = 0.0
    if apart:
        squares = total_by_block(parts, lambda b: np.sum(b.by_unit(leverages(b)) ** 2, axis=0))

    def variance_kept(block: RatioRows) -> Array | float:
        if block.arm_shares is not None:
            return block.arm_shares.variance_kept(block.unit)[:, None]
        if block.stratum is not None:
            return 1.0
        if not design.small_sample:
            return design.df / (design.df + 1)
        leverage = leverages(block)
        if block.clustered:
            leverage = block.runs.repeated(block.by_unit(leverage))
        return np.maximum(1 - 2 * leverage + squares if apart else 1 - leverage, 1e-9)

    return variance_kept
