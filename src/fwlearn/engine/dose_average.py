"""The part of a dose-response pseudo-outcome that averages the outcome model over all rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fwlearn.nuisance.doses import RESIDUAL_WEIGHT, SWEEP, DoseGrid
from fwlearn.nuisance.numeric import Numeric
from fwlearn.series.bases import NaturalSpline
from fwlearn.series.features import Linear, row_products
from fwlearn.series.ladder import Builder, Columns
from fwlearn.series.margins import overview
from fwlearn.series.parts import Array, Chunk, Parts, total_by_block

DOSE, MODIFIERS = "dose", "modifiers"


@dataclass(frozen=True)
class Standardised:
    numeric: Numeric

    def __call__(self, x: Array) -> Array:
        return Linear()(self.numeric(x))


@dataclass(frozen=True)
class DoseAverage:
    """m(a, v) = E[outcome model at dose a | modifiers v], by regressing each row's sweep on v.

    Without modifiers that is a plain mean. coef (K, G).  inverse (K, K): of the Gram matrix.
    """

    grid: DoseGrid
    features: Callable[[Array], Array]
    coef: Array
    inverse: Array
    linear: bool

    @classmethod
    def of(cls, parts: Parts[Chunk], grid: DoseGrid, columns: Columns, many: bool) -> Self:
        on_modifiers = parts.map(lambda chunk: replace(chunk, x=chunk[MODIFIERS], extra=None))
        seen = overview(on_modifiers, (0,) * len(columns.labels) if many else columns.levels)
        features: Callable[[Array], Array]
        if many:
            features = Standardised(Numeric.of(seen.sample.x, columns))
        else:
            builder, size = Builder(NaturalSpline(), columns, seen), round(seen.rows**0.25)
            size = min(max(size, 2), 12)
            tensors = [t for t in (size, 4, 3, 2) if t <= size and builder.width(size, t) <= 60]
            features = builder.surface(
                size, tensors[0] if tensors and len(columns.numeric) <= 3 else 1
            )

        def sums(block: Chunk) -> tuple[Array, Array]:
            design = features(block[MODIFIERS])
            weighted = design.T * block.weight
            return weighted @ design, weighted @ block[SWEEP]

        gram, moments = total_by_block(parts, sums)
        inverse = np.linalg.pinv(gram, rcond=1e-12, hermitian=True)
        return cls(grid, features, inverse @ moments, inverse, many)

    def term(self, chunk: Chunk) -> Array:
        """What each row's pseudo-outcome gains."""
        terms = []
        for block in chunk.blocks():
            curves = self.features(block[MODIFIERS]) @ self.coef
            if self.linear:
                # Among many modifiers m is only linear, and the weights correct what it misses.
                curves += block[RESIDUAL_WEIGHT][:, None] * (block[SWEEP] - curves)
            terms.append(np.einsum("ij,ij->i", curves, self.grid.weights(block[DOSE])))
        return np.concatenate(terms)

    def gradient(self, chunk: Chunk) -> Array:
        return row_products(self.features(chunk[MODIFIERS]), self.grid.weights(chunk[DOSE]))

    def influence(self, chunk: Chunk) -> Array:
        design = self.features(chunk[MODIFIERS])
        pull = design @ self.inverse * chunk.weight[:, None]
        return row_products(pull, chunk[SWEEP] - design @ self.coef)
