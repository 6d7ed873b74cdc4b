"""A plug-in value that is a mean over all rows, which no row can work out alone."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fwlearn.core.arrays import Array, row_products
from fwlearn.core.chunk import Chunk
from fwlearn.core.columns import Columns
from fwlearn.core.numeric import Numeric
from fwlearn.core.parts import Parts, total_by_block
from fwlearn.core.score import Standardisation
from fwlearn.core.scored_chunk import ScoredChunk
from fwlearn.series.bases import NaturalSpline
from fwlearn.series.features import Features, Linear
from fwlearn.series.ladder import MAX_TENSOR_COLUMNS, SIZES, Builder
from fwlearn.series.overview import Overview, overview_of

MOST_FUNCTIONS = 100  # a bound on cost: each has a coefficient for every dose of the grid


@dataclass(frozen=True)
class Standardised:
    numeric: Numeric

    def __call__(self, x: Array) -> Array:
        return Linear()(self.numeric(x))


@dataclass(frozen=True)
class StandardisedMean:
    """m(a, v) = E[outcome model at dose a | modifiers v], by regressing the rows' predictions on v.

    Without modifiers that is a plain mean. coef (K, G).  inverse (K, K): of the Gram matrix.
    """

    features: Callable[[Array], Array]
    coef: Array
    inverse: Array
    linear: bool

    @classmethod
    def of(cls, parts: Parts[ScoredChunk], columns: Columns, many: bool) -> Self:
        on_modifiers = parts.map(
            lambda chunk: replace(chunk, x=standardisation_of(chunk).modifiers)
        )
        overview = overview_of(on_modifiers, (0,) * len(columns.labels) if many else columns.levels)
        features: Callable[[Array], Array]
        if many:
            features = Standardised(Numeric.of(overview.sample.x, columns))
        else:
            features = _fine_enough(columns, overview)

        def sums(block: Chunk) -> tuple[Array, Array]:
            design = features(standardisation_of(block).modifiers)
            weighted = design.T * block.weight
            return weighted @ design, weighted @ standardisation_of(block).values

        gram, moments = total_by_block(parts, sums)
        inverse = np.linalg.pinv(gram, rcond=1e-12, hermitian=True)
        return cls(features, inverse @ moments, inverse, many)

    def added_to(self, chunk: ScoredChunk) -> ScoredChunk:
        term = np.concatenate([self._term(standardisation_of(block)) for block in chunk.blocks()])
        quotient = chunk.score.quotient
        if quotient is not None:
            quotient = replace(quotient, numerator=quotient.numerator + term)
        score = replace(chunk.score, value=chunk.score.value + term, quotient=quotient)
        repeats = tuple(repeat.plus(term, term) for repeat in chunk.repeats)
        return replace(chunk, y=chunk.y + term, score=score, repeats=repeats)

    def _term(self, standardisation: Standardisation) -> Array:
        curves = self.features(standardisation.modifiers) @ self.coef
        if self.linear:
            # Among many modifiers m is only linear, and the weights correct what it misses.
            curves += standardisation.weight[:, None] * (standardisation.values - curves)
        return np.einsum("ij,ij->i", curves, standardisation.grid.weights(standardisation.dose))

    def gradient(self, chunk: Chunk) -> Array:
        standardisation = standardisation_of(chunk)
        return row_products(
            self.features(standardisation.modifiers),
            standardisation.grid.weights(standardisation.dose),
        )

    def influence(self, chunk: Chunk) -> Array:
        standardisation = standardisation_of(chunk)
        design = self.features(standardisation.modifiers)
        pull = design @ self.inverse * chunk.weight[:, None]
        return row_products(pull, standardisation.values - design @ self.coef)


def _fine_enough(columns: Columns, overview: Overview) -> Features:
    """A spline in the modifiers that is larger than generalised cross-validation asks for.

    What it smooths away is lost from the curve, and no interval could see that. Its noise costs
    little, because the curve smooths it again.
    """
    builder = Builder(NaturalSpline(), columns, overview, spikes=True)
    if not columns.numeric:
        return builder.surface(1)
    crossed = len(columns.numeric) <= MAX_TENSOR_COLUMNS and len(columns.labels) > 1
    keys = {(s, min(s, t)) for s in SIZES[1:] for t in ((1, 2, 4, s) if crossed else (1,))}
    room = max(min(overview.rows / 10, MOST_FUNCTIONS + len(overview.cells)), builder.width(2))
    keys_by_width = sorted(
        (builder.width(*key), key) for key in keys if builder.width(*key) <= room
    )
    sample = overview.sample
    standardisation, root = standardisation_of(sample), np.sqrt(sample.weight)[:, None]
    values = (standardisation.values - standardisation.values.mean(axis=0)) * root

    def error(width: int, key: tuple[int, int]) -> float:
        design = builder.surface(*key)(standardisation.modifiers) * root
        coef = np.linalg.lstsq(design.T @ design, design.T @ values, rcond=1e-12)[0]
        return np.sum((values - design @ coef) ** 2) / max(1 - width / len(values), 1e-3) ** 2

    size, tensor = min(keys_by_width, key=lambda pair: error(*pair))[1]
    larger = [
        key
        for _, key in keys_by_width
        if size <= key[0] <= 1.5 * size + 2 and tensor <= key[1] <= tensor + 2
    ]
    return builder.surface(*larger[-1])


def standardisation_of(chunk: Chunk) -> Standardisation:
    assert isinstance(chunk, ScoredChunk) and chunk.score.standardisation is not None
    return chunk.score.standardisation
