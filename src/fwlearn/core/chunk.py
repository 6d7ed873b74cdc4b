"""A chunk holds rows in the form that the smoother takes, with what is known of their noise.

The smoother regresses y, usually a pseudo-outcome, on x. A *unit* is what is sampled independently:
a cluster, or else a row. In the shapes below, n is the number of rows.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self, TypeVar

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.correction import Correction
from fwlearn.core.rowwise import Rowwise
from fwlearn.core.runs import Runs
from fwlearn.core.tuning import TUNING

ChunkT = TypeVar("ChunkT", bound="Chunk")


@dataclass(frozen=True)
class Events(Rowwise):
    """These coefficients say how each row's y would change if its arm's mean outcome shifted.

    They shape the intervals for an outcome with few events. Let d be the size of the shift.

    The mean of y would move by response x d, and its variance by slope x d - curvature x d^2.

    arm (n,): a number below `arms`, or -1 for a row whose outcome does not count.
    response (n,): the coefficient of d in the mean.
    slope (n,): the coefficient of d in the variance.
    curvature (n,): the coefficient of -d^2 in the variance.
    arms: the number of arms.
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
    """This is a working model of the noise in each row's y.

    variance (n,): the variance of y given the covariates.
    scale (n,): the standard deviation of y given the row's arm too.
    correlation: the correlation between two rows of a cluster.
    events: how the variance follows the mean. It is None unless many outcomes sit at a bound.
    """

    variance: Array
    scale: Array
    correlation: float
    events: Events | None = None


@dataclass(frozen=True)
class ArmShares(Rowwise):
    """These give each row's share of the weight in its arm's mean, for a small-sample variance.

    The larger a row's share, the more its residual misstates the row's noise, and the more the
    residual must be rescaled.

    group (n,): a number for the row's arm and cell.
    share (n,): the row's share of that group's weight.
    total_weight (n,): the group's inverse probabilities add up to this times the rows that they
        stand for. An outcome model with a mean for each arm undoes any excess.
    in_sample: whether the row helped to fit that mean, or was held out.
    """

    group: Array
    share: Array
    total_weight: Array
    in_sample: bool

    def leverage(self, unit: Array) -> Array:
        """Give each row the leverage of its unit on the mean of its arm.

        The leverage is the unit's share of the weight of the rows that make up that mean.
        """
        unit_and_group = unit.astype(np.int64) * (self.group.max(initial=0) + 1) + self.group
        _, pair = np.unique(unit_and_group, return_inverse=True)
        unit_share = np.bincount(pair, self.share)[pair]
        return np.minimum(unit_share, 1 - TUNING.full_share_tolerance)

    def variance_kept(self, unit: Array) -> Array:
        """Give the divisor of each squared residual in the bias-reduced (CR2) variance.

        That variance is Bell and McCaffrey's (2002), and without clusters it is Neyman's.
        """
        remaining_share = 1 - self.leverage(unit)
        factor = remaining_share if self.in_sample else 1 / remaining_share
        return self.total_weight**2 * factor


@dataclass(frozen=True)
class Strata:
    """These describe the H strata of a sample, or of a blocked trial.

    units (H,): the number of clusters, or rows, that were sampled in each stratum.
    blocks (H,): in a trial, whose strata are the arms of its blocks, the block of each. The one
        stratum whose units are whole blocks has -1.
    """

    units: Array
    blocks: Array | None = None


@dataclass(frozen=True)
class Chunk(Rowwise):
    """A chunk holds n rows for the smoother, which regresses y on x.

    x (n, d): numbers, or level codes.
    y (n,): the response.
    weight (n,): the weight of each row.
    unit (n,): what is independent: the cluster, or else the row's position in the table.
    clustered: whether the units are clusters.
    copies (n,): how many identical rows each one stands for. `weight` is then their total.
    error_factor: a factor on each row's error, for uncertainty that the residuals cannot show.
    noise: a working model of the noise in y.
    target_weight (n,): how far the curve is about each row, if not all alike. It places the knots.
    stratum (n,): each row's position among `strata`, in a stratified sample.
    strata: the strata of the whole sample.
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
        """Return how many of the table's rows each row stands for."""
        return np.ones(len(self)) if self.copies is None else self.copies

    @property
    def blocked(self) -> bool:
        """Return whether the rows come from a trial that was randomised in blocks."""
        return self.strata is not None and self.strata.blocks is not None

    def unblocked(self) -> Self:
        """Return the rows without their randomisation blocks, for estimating one arm's mean.

        Differences between blocks cancel from a comparison of arms, but not from a single arm's
        mean.
        """
        return replace(self, stratum=None, strata=None, shift=None) if self.blocked else self

    def sorted_by_unit(self) -> Self:
        """Return the rows in the order of their units, so that each cluster is contiguous."""
        return self.take(np.argsort(self.unit, kind="stable"))

    @cached_property
    def runs(self) -> Runs:
        """Return the span of rows that each unit takes up. The rows must be sorted by unit."""
        return Runs(self.unit)

    def by_unit(self, values: Array) -> Array:
        """Add up the rows' values within each independent unit."""
        return self.runs.sums(values) if self.clustered else values

    def plain(self) -> "Chunk":
        """Return these rows as a basic `Chunk`, without the fields that a subclass adds."""
        return Chunk(**self.field_values(Chunk))

    def blocks(self) -> Iterator[Self]:
        """Yield the rows in batches of bounded size that never split a cluster.

        An empty chunk yields itself.
        """
        if len(self) <= TUNING.block_rows:
            yield self
            return
        cuts = np.arange(TUNING.block_rows, len(self), TUNING.block_rows)
        if self.clustered:
            cuts = np.unique(np.searchsorted(self.unit, self.unit[cuts]))
            cuts = cuts[cuts > 0]
        for start, stop in zip([0, *cuts], [*cuts, len(self)], strict=True):
            yield self.take(slice(start, stop))
