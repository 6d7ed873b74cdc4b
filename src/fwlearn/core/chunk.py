"""Rows as the smoother takes them."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self, TypeVar

import numpy as np

from fwlearn.core.arrays import BLOCK_ROWS, Array
from fwlearn.core.rowwise import Rowwise
from fwlearn.core.runs import Runs
from fwlearn.core.strata import Strata

ChunkT = TypeVar("ChunkT", bound="Chunk")


@dataclass(frozen=True)
class Noise(Rowwise):
    """The scatter to expect of each row's y, whatever scatter it happens to show.

    variance (n,): over all that could have happened to a row like it.
    tails (n,): its kurtosis. That is 3 for normal noise, and about 1 / p for an event of chance p.
    rarity (n,): how many rows like it go to one event; 0 for an outcome that has no events.
    scale (n,): its standard deviation given what did happen to it, short of its outcome.
    correlation: between two rows of a cluster.
    """

    variance: Array
    tails: Array
    rarity: Array
    scale: Array
    correlation: float


@dataclass(frozen=True)
class Chunk(Rowwise):
    """Rows for the smoother.

    x (n, d): numbers, or level codes.  y, weight (n,).
    unit (n,): what is independent: the cluster, or else the row's position in the table.
    copies (n,): how many identical rows each one stands for; `weight` is their total.
    widen: a factor on each row's error, for doubt that the residuals cannot show.
    stratum (n,): each row's position among `strata`, in a stratified sample.
    presence (n,): how far the curve is about each row, if not all alike. It places the knots.
    """

    x: Array
    y: Array
    weight: Array
    unit: Array
    clustered: bool = False
    copies: Array | None = None
    widen: Array | float = 1.0
    noise: Noise | None = None
    presence: Array | None = None
    stratum: Array | None = None
    strata: Strata | None = None

    def __len__(self) -> int:
        return len(self.y)

    @property
    def counts(self) -> Array:
        return np.ones(len(self)) if self.copies is None else self.copies

    def sorted_by_unit(self) -> Self:
        return self.take(np.argsort(self.unit, kind="stable"))

    @cached_property
    def runs(self) -> Runs:
        """Its units. Needs the rows sorted by unit."""
        return Runs(self.unit)

    def by_unit(self, values: Array) -> Array:
        """Per-row terms summed within each independent unit."""
        return self.runs.sums(values) if self.clustered else values

    def squares(self, scores: Array) -> tuple[Array, Array | float]:
        """Of the units' scores (m, k): what `variance_from` needs, in a form that adds up."""
        if self.strata is None or self.stratum is None:
            return scores.T @ scores, 0.0
        return self.strata.sums(
            scores, self.stratum[self.runs.starts] if self.clustered else self.stratum
        )

    def plain(self) -> "Chunk":
        """Without whatever a subclass carries along."""
        return Chunk(**self.parts(Chunk))

    def blocks(self) -> Iterator[Self]:
        """Slices of bounded size that never split a cluster. An empty chunk gives itself."""
        if len(self) <= BLOCK_ROWS:
            yield self
            return
        cuts = np.arange(BLOCK_ROWS, len(self), BLOCK_ROWS)
        if self.clustered:
            cuts = np.unique(np.searchsorted(self.unit, self.unit[cuts]))
            cuts = cuts[cuts > 0]
        for start, stop in zip([0, *cuts], [*cuts, len(self)], strict=True):
            yield self.take(slice(start, stop))
