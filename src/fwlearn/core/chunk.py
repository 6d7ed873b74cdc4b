"""Rows as the smoother takes them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self, TypeVar

import numpy as np

from fwlearn.core.arrays import BLOCK_ROWS, Array
from fwlearn.core.correction import Correction
from fwlearn.core.rowwise import Rowwise
from fwlearn.core.runs import Runs

ChunkT = TypeVar("ChunkT", bound="Chunk")


@dataclass(frozen=True)
class Events(Rowwise):
    """How each row's y would change if its arm's mean outcome shifted by d.

    Its mean would move by response x d, and its variance by slope x d - curvature x d^2.
    arm (n,): a number below `arms`, or -1 for a row whose outcome does not count.
    link: "log" or "logit" if y compares the arms on that scale, on which d then lies too.
    """

    arm: Array
    response: Array
    slope: Array
    curvature: Array
    arms: int
    link: str = "identity"


@dataclass(frozen=True)
class Noise(Rowwise):
    """A working model of the noise in each row's y.

    variance (n,): given the covariates.  scale (n,): the standard deviation given its arm too.
    correlation: between two rows of a cluster.  events: None unless the outcome heaps at a bound.
    """

    variance: Array
    scale: Array
    correlation: float
    events: Events | None = None


@dataclass(frozen=True)
class ArmShares(Rowwise):
    """Each row's part in the mean of its arm, which sets how much of its noise its residual shows.

    group (n,): a number for the row's arm and cell.  share (n,): of that group's weight.
    total_weight (n,): the group's inverse probabilities add up to this times the rows that they
        stand for. An outcome model with a mean for each arm undoes any excess.
    in_sample: whether the row helped to fit that mean, or was held out.
    """

    group: Array
    share: Array
    total_weight: Array
    in_sample: bool

    def leverage(self, unit: Array) -> Array:
        """Give each row its unit's share of its group."""
        pair = unit.astype(np.int64) * (self.group.max(initial=0) + 1) + self.group
        place = np.unique(pair, return_inverse=True)[1]
        return np.minimum(np.bincount(place, self.share)[place], 1 - 1e-9)

    def variance_kept(self, unit: Array) -> Array:
        """Give what a squared residual must be divided by for the CR2 variance (Bell and McCaffrey
        2002), which without clusters is Neyman's."""
        left = 1 - self.leverage(unit)
        return self.total_weight**2 * (left if self.in_sample else 1 / left)


@dataclass(frozen=True)
class Strata:
    """units (H,): the clusters, or rows, that were sampled in each stratum.

    blocks (H,): in a trial, whose strata are the arms of its blocks, the block of each. The one
    stratum whose units are whole blocks has -1.
    """

    units: Array
    blocks: Array | None = None


@dataclass(frozen=True)
class Chunk(Rowwise):
    """Rows for the smoother.

    x (n, d): numbers, or level codes.  y, weight (n,).
    unit (n,): what is independent: the cluster, or else the row's position in the table.
    copies (n,): how many identical rows each one stands for; `weight` is their total.
    error_factor: a factor on each row's error, for doubt that the residuals cannot show.
    stratum (n,): each row's position among `strata`, in a stratified sample.
    target_weight (n,): how far the curve is about each row, if not all alike. It places the knots.
    shift (n,): the part of y that takes away its block's level; see `core/blocks.py`.
    correction: the part of y that the second-order correction estimated from all rows.
    arm_shares: where few units may make up an arm's mean, what its variance needs.
    """

    x: Array
    y: Array
    weight: Array
    unit: Array
    clustered: bool = False
    copies: Array | None = None
    error_factor: Array | float = 1.0
    noise: Noise | None = None
    target_weight: Array | None = None
    stratum: Array | None = None
    strata: Strata | None = None
    shift: Array | None = None
    correction: Correction | None = None
    arm_shares: ArmShares | None = None

    def __len__(self) -> int:
        return len(self.y)

    @property
    def counts(self) -> Array:
        return np.ones(len(self)) if self.copies is None else self.copies

    @property
    def blocked(self) -> bool:
        return self.strata is not None and self.strata.blocks is not None

    def unblocked(self) -> Self:
        """For one arm's own mean, from which the blocks' levels do not cancel."""
        return replace(self, stratum=None, strata=None, shift=None) if self.blocked else self

    def sorted_by_unit(self) -> Self:
        return self.take(np.argsort(self.unit, kind="stable"))

    @cached_property
    def runs(self) -> Runs:
        """Its units. Needs the rows sorted by unit."""
        return Runs(self.unit)

    def by_unit(self, values: Array) -> Array:
        """Per-row terms summed within each independent unit."""
        return self.runs.sums(values) if self.clustered else values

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
