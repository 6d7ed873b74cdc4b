"""Influence values say how far each row moves some estimates.

Here y is each row's pseudo-outcome, and n is the number of rows. A *loading* is the derivative of
an estimate in one row's y.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol, Self

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.chunk import Chunk
from fwlearn.core.parts import Parts, total_by_batch


class EstimatedTerm(Protocol):
    """This is a part of the pseudo-outcome y that was itself estimated, with P parameters.

    An example is the average prediction at each dose, in a dose-response curve. Like a generated
    regressor, it was estimated from all the rows, so its error must enter the variance.
    """

    def gradient(self, chunk: Chunk) -> Array:
        """Return the derivatives (n, P) of each row's y with respect to the P parameters."""

    def influence(self, chunk: Chunk) -> Array:
        """Return each row's influence (n, P) on the parameters."""


@dataclass(frozen=True)
class Influence:
    """This computes each row's influence on the coefficients of regressions that are linear in y.

    A row's influence is its residual times its loading, which is the derivative of a coefficient
    with respect to the row's y. Each function below takes a batch of n rows. J is the number of
    coefficients of one regression.

    parts: the rows, which carry the sampling design.
    loadings: a function that returns the loadings (n, J) of each regression.
    residuals: a function of the batch and its loadings, which returns the residuals (n,) of each
        regression.
    indirect: a function that returns any further influence that a row has because it helped to
        estimate the other rows' y. Its result has a column for every coefficient of every
        regression.
    """

    parts: Parts[Any]
    loadings: Callable[[Any], list[Array]]
    residuals: Callable[[Any, list[Array]], list[Array]]
    indirect: Callable[[Any], Array] | None = None

    def by_unit(self, batch: Chunk) -> Array:
        """Return the influence values of each cluster, or of each row if there are no clusters."""
        loadings = self.loadings(batch)
        residuals = self.residuals(batch, loadings)
        # In each regression, a row's influence is its loading times its residual.
        by_fit = [
            fit_loadings * fit_residuals[:, None]
            for fit_loadings, fit_residuals in zip(loadings, residuals, strict=True)
        ]
        values = np.hstack(by_fit)
        # A row may also have helped to estimate the other rows' y.
        if self.indirect is not None:
            values = values + self.indirect(batch)
        return batch.summed_by_unit(values)

    def with_error_of_estimated_terms(
        self, estimated_term: EstimatedTerm | None, fit_count: int = 1
    ) -> Self:
        """Extend the influence values to count the error of estimated terms within y.

        Some terms of y are estimated from all the rows, so each row also moves the coefficients by
        changing the other rows' y. One such term is the second-order correction, whose error is
        always counted if the rows carry one.

        estimated_term: any other such term, such as the mean prediction at each dose, or None.
        fit_count: the number of fits that will be averaged, as when a curve is fitted to each fold.
            A row moves every fold's fit through these terms, but appears only in its own fold.
            So that fold stands in for all the folds: the added influence is multiplied by this
            number.
        """
        # By the chain rule, the added influence is a row's influence on a term's parameters, times
        # the derivatives of the coefficients with respect to those parameters. `_total` finds those
        # derivatives, as a sum over all the batches of rows.
        influence = self
        if estimated_term is not None:
            term_gradients = fit_count * self._total(
                lambda batch, loadings: estimated_term.gradient(batch).T @ loadings
            )
            influence = influence.plus(
                lambda batch: estimated_term.influence(batch) @ term_gradients
            )
        if self.parts.from_first_piece(lambda chunk: chunk.correction is not None):
            correction_gradients = fit_count * self._total(
                lambda batch, loadings: batch.correction.gradients(loadings)
            )
            influence = influence.plus(
                lambda batch: batch.correction.influence_on(correction_gradients)
            )
        return influence

    def plus(self, indirect: Callable[[Any], Array]) -> Self:
        """Return a copy with the term `indirect` added to the influence values.

        `indirect` is a function of a batch of rows. It gives the influence that each row has
        because it helped to estimate the other rows' y.
        """
        existing = self.indirect
        if existing is None:
            return replace(self, indirect=indirect)
        return replace(self, indirect=lambda batch: existing(batch) + indirect(batch))

    def _total(self, sums: Callable[[Any, Array], Array]) -> Array:
        """Add up `sums(batch, loadings)` over all the batches of rows.

        A row's loadings are the derivatives of the coefficients with respect to its y. Those of all
        the regressions are passed side by side, as one matrix.
        """
        return total_by_batch(
            self.parts, lambda batch: sums(batch, np.hstack(self.loadings(batch)))
        )
