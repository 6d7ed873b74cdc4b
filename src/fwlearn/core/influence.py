"""Influence values: how far each row moves some estimates."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol, Self

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.chunk import Chunk
from fwlearn.core.parts import Parts, total_by_block


class Generated(Protocol):
    """A part of y that was itself estimated from all the rows, through some parameters."""

    def gradient(self, chunk: Chunk) -> Array:
        """(n, P): how each row's y moves with the parameters."""

    def influence(self, chunk: Chunk) -> Array:
        """(n, P): how each row moves the parameters."""


@dataclass(frozen=True)
class Influence:
    """Of the coefficients of one or more fits that are linear in y. The rows carry the design.

    loadings: for each fit (n, J), the derivatives of its coefficients in each row's y.
    residuals: for each fit (n,), given its loadings. An influence value is the product of the two.
    indirect: (n, sum of J), what a row adds by moving the other rows' y.
    """

    parts: Parts[Any]
    loadings: Callable[[Any], list[Array]]
    residuals: Callable[[Any, list[Array]], list[Array]]
    indirect: Callable[[Any], Array] | None = None

    def by_unit(self, block: Chunk) -> Array:
        """The influence values of each cluster, or of each row if there are no clusters."""
        loadings = self.loadings(block)
        pairs = zip(loadings, self.residuals(block, loadings), strict=True)
        values = np.hstack([own * residual[:, None] for own, residual in pairs])
        return block.by_unit(values if self.indirect is None else values + self.indirect(block))

    def through(self, generated: Generated | None, copies: int = 1) -> Self:
        """Add the errors of the parts of y that were estimated from all rows: `generated`, and any
        correction that the rows carry. `copies` such fits have those parts in common."""
        influence = self
        if generated is not None:
            slopes = copies * self._total(lambda block, by: generated.gradient(block).T @ by)
            influence = influence.plus(lambda block: generated.influence(block) @ slopes)
        if self.parts.first(lambda chunk: chunk.correction is not None):
            gradients = copies * self._total(lambda block, by: block.correction.gradients(by))
            influence = influence.plus(lambda block: block.correction.influence_on(gradients))
        return influence

    def plus(self, indirect: Callable[[Any], Array]) -> Self:
        """Add another way in which each row moves the other rows' y."""
        earlier = self.indirect
        if earlier is None:
            return replace(self, indirect=indirect)
        return replace(self, indirect=lambda block: earlier(block) + indirect(block))

    def _total(self, sums: Callable[[Any, Array], Array]) -> Array:
        """Add up a function of each block of rows and of its loadings."""
        return total_by_block(
            self.parts, lambda block: sums(block, np.hstack(self.loadings(block)))
        )
