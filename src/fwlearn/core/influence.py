"""Influence values say how far each row moves some estimates.

Here y is each row's pseudo-outcome, and n is the number of rows. A *loading* is the derivative of
an estimate in one row's y. A *block* is a batch of rows.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol, Self

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.chunk import Chunk
from fwlearn.core.parts import Parts, total_by_block


class Generated(Protocol):
    """This is a part of y that was itself estimated from all the rows, through P parameters."""

    def gradient(self, chunk: Chunk) -> Array:
        """Return the derivatives (n, P) of each row's y in the parameters."""

    def influence(self, chunk: Chunk) -> Array:
        """Return each row's influence (n, P) on the parameters."""


@dataclass(frozen=True)
class Influence:
    """This gives the rows' influence on the coefficients of one or more fits that are linear in y.

    An influence value is a loading times a residual. Each function takes a block of n rows, and J
    is the number of coefficients of a fit.

    parts: the rows, which carry the sampling design.
    loadings: gives for each fit the derivatives (n, J) of its coefficients in each row's y.
    residuals: gives for each fit its residuals (n,), from the block and those loadings.
    indirect: gives what each row adds (n, sum of J) by moving the other rows' y.
    """

    parts: Parts[Any]
    loadings: Callable[[Any], list[Array]]
    residuals: Callable[[Any, list[Array]], list[Array]]
    indirect: Callable[[Any], Array] | None = None

    def by_unit(self, block: Chunk) -> Array:
        """Return the influence values of each cluster, or of each row if there are no clusters."""
        loadings = self.loadings(block)
        residuals = self.residuals(block, loadings)
        by_fit = [
            fit_loadings * fit_residuals[:, None]
            for fit_loadings, fit_residuals in zip(loadings, residuals, strict=True)
        ]
        values = np.hstack(by_fit)
        if self.indirect is not None:
            values = values + self.indirect(block)
        return block.by_unit(values)

    def through(self, generated: Generated | None, copies: int = 1) -> Self:
        """Add the errors of the parts of y that were estimated from all rows.

        Those parts are `generated`, and any second-order correction that the rows carry.

        copies: how many such fits have those parts in common.
        """
        influence = self
        if generated is not None:
            slopes = copies * self._total(
                lambda block, loadings: generated.gradient(block).T @ loadings
            )
            influence = influence.plus(lambda block: generated.influence(block) @ slopes)
        if self.parts.first(lambda chunk: chunk.correction is not None):
            gradients = copies * self._total(
                lambda block, loadings: block.correction.gradients(loadings)
            )
            influence = influence.plus(lambda block: block.correction.influence_on(gradients))
        return influence

    def plus(self, indirect: Callable[[Any], Array]) -> Self:
        """Add to the influence values a term for each row's effect on the other rows' y.

        `indirect` gives that term for any block of rows.
        """
        earlier = self.indirect
        if earlier is None:
            return replace(self, indirect=indirect)
        return replace(self, indirect=lambda block: earlier(block) + indirect(block))

    def _total(self, sums: Callable[[Any, Array], Array]) -> Array:
        """Apply `sums` to each batch of rows and its loadings, and add up the results."""
        return total_by_block(
            self.parts, lambda block: sums(block, np.hstack(self.loadings(block)))
        )
