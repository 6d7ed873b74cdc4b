"""The sampling design: which rows are independent, and the covariance that follows."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, Protocol, Self

import numpy as np

from fwlearn.core.arrays import BLOCK_ROWS, Array, symmetrised
from fwlearn.core.chunk import Chunk
from fwlearn.core.parts import Parts, add, total_by_block
from fwlearn.core.runs import distinct

LEAST_DF = 1.5  # t is then 6; with 1 it is 13, which says no more


@dataclass(frozen=True)
class Design:
    """df: the units that have rows in the analysis, less one for each of their strata.
    free: the share of units that is left once each stratum's mean has been estimated.
    small_sample: whether each estimate gets degrees of freedom of its own.
    least_df: the fewest degrees of freedom that any estimate gets.
    """

    df: float
    free: float = 1.0
    small_sample: bool = True
    least_df: float = LEAST_DF

    @classmethod
    def of(cls, parts: Parts[Any], small_sample: bool) -> Self:
        sampled = _sampled(parts)
        count = 1 if sampled is None else len(sampled)
        units = parts.total(lambda chunk: np.bincount(_strata_of_units(chunk), minlength=count))
        df = float(max(units.sum() - np.count_nonzero(units), 1))
        if sampled is None or not small_sample:
            return cls(df, 1.0, small_sample)
        # The same for whole strata. A stratum that is only partly in a subpopulation costs less.
        df = float(max(units @ (1 - 1 / np.maximum(sampled, 1)), 1))
        return cls(df, df / units.sum())

    def df_at(self, share: Array) -> Array:
        """Of estimates that rest on 1 / `share` effective units."""
        units = 1 / np.maximum(share * self.small_sample, 1e-12)
        return np.clip(np.minimum(units - 1, units * self.free), self.least_df, self.df)


class HasInfluence(Protocol):
    """These are any estimates whose influence values can be worked out block by block."""

    @property
    def parts(self) -> Parts[Any]:
        """Give the rows."""

    def by_unit(self, block: Chunk) -> Array:
        """Give the influence values of each independent unit in a block of those rows."""


def covariance(influence: HasInfluence) -> Array:
    """The sandwich: the sum of the products of the units' influence values."""
    sampled = _sampled(influence.parts)

    def sums(block: Chunk) -> tuple[Array, Array | float]:
        return _products(influence.by_unit(block), _strata_of_units(block), sampled)

    return _centred(total_by_block(influence.parts, sums), sampled)


def joint_covariance(terms: Sequence[tuple[HasInfluence, Array, slice]]) -> Array:
    """Of estimates from different fits to one table, which need not all use the same rows.

    Each term adds its influence values, times its matrix, to its slice of the estimates.
    """
    sampled, width = _sampled(terms[0][0].parts), max(place.stop for *_, place in terms)

    def sums(chunks: Sequence[Chunk], units: Array) -> tuple[Array, Array | float]:
        values, stratum = np.zeros((len(units), width)), np.zeros(len(units), int)
        for chunk, (influence, matrix, place) in zip(chunks, terms, strict=True):
            if len(units) and len(own := chunk.take(_within(chunk.unit, units))):
                rows = np.searchsorted(units, own.unit[own.runs.starts])
                values[rows, place] += influence.by_unit(own) @ matrix
                stratum[rows] = _strata_of_units(own)
        return _products(values, stratum, sampled)

    def of_piece(chunks: Sequence[Chunk]) -> Any:
        units = distinct(np.concatenate([chunk.unit for chunk in chunks]))
        blocks = np.array_split(units, max(map(len, chunks)) // BLOCK_ROWS + 1)
        return reduce(add, (sums(chunks, block) for block in blocks))

    first, *others = (influence.parts for influence, *_ in terms)
    return _centred(first.zip(others).total(of_piece), sampled)


def _within(ordered: Array, units: Array) -> slice:
    return slice(np.searchsorted(ordered, units[0]), np.searchsorted(ordered, units[-1], "right"))


def _sampled(parts: Parts[Chunk]) -> Array | None:
    """The units sampled in each stratum, whether or not any of their rows is used."""
    sizes = parts.first(lambda chunk: chunk.strata)
    return None if sizes is None else sizes.units


def _strata_of_units(chunk: Chunk) -> Array:
    stratum = np.zeros(len(chunk), int) if chunk.stratum is None else chunk.stratum
    return stratum[chunk.runs.starts] if chunk.clustered else stratum


def _products(values: Array, stratum: Array, sampled: Array | None) -> tuple[Array, Array | float]:
    """Two sums over units that add across pieces of the table."""
    if sampled is None:
        return values.T @ values, 0.0
    totals = np.zeros((len(sampled), values.shape[1]))
    np.add.at(totals, stratum, values)
    return (values.T * (sampled / np.maximum(sampled - 1, 1))[stratum]) @ values, totals


def _centred(sums: Sequence[Array], sampled: Array | None) -> Array:
    """In each stratum, n / (n - 1) times the products about its mean: sampling with replacement.
    A stratum with one unit is measured from the overall mean, which is zero."""
    products, totals = sums
    if sampled is not None:
        products = products - (totals.T * (sampled > 1) / np.maximum(sampled - 1, 1)) @ totals
    return symmetrised(products)
