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
class RateDependence(Rowwise):
    """This says how the mean and variance of a row's score y depend on the event rate in its arm.

    When events are rare, the variance depends strongly on the mean. So an interval must use the
    variance at each candidate value of the mean, and not only at the estimate.

    If the arm's true event rate shifted by d, the mean of y would change by `mean_slope` * d. The
    variance of y would change by `variance_slope` * d - `variance_curvature` * d^2.

    arm (n,): the row's arm, counted from 0, or -1 for a row whose outcome does not enter y.
    mean_slope (n,): the coefficient of d in the mean.
    variance_slope (n,): the coefficient of d in the variance.
    variance_curvature (n,): the coefficient of -d^2 in the variance.
    arm_count: the number of arms.
    link: "log" or "logit" if y compares the arms on that scale. The shift d is then on that scale
        too.
    """

    arm: Array
    mean_slope: Array
    variance_slope: Array
    variance_curvature: Array
    arm_count: int
    link: str = "identity"


@dataclass(frozen=True)
class Noise(Rowwise):
    """This is a working model of the noise in each row's y.

    variance (n,): the variance of y given the covariates, before the row's arm is known. It leaves
        out any variation of the plug-in value.
    scale (n,): the standard deviation of y given both the covariates and the row's actual arm.
    correlation: the correlation between two rows of a cluster.
    rate_dependence: how the variance of y depends on the mean outcome. It is None unless many
        outcomes equal a bound, as the zeros of a binary outcome do.
    """

    variance: Array
    scale: Array
    correlation: float
    rate_dependence: RateDependence | None = None


@dataclass(frozen=True)
class ArmShares(Rowwise):
    """This holds each row's share of the weight in its arm's mean, for a small-sample variance.

    A row with a large share pulls the mean towards itself, so its residual misstates its noise. The
    shares determine how much each residual must be rescaled.

    subgroup (n,): a code for the mean that the row enters. Each arm has one mean for each
        combination of levels of the `by` columns, such as the mean of the treated women.
    share (n,): the row's share of the total weight in that mean.
    weight_ratio (n,): the total inverse-probability weight in that mean, over the size of the
        population that the mean describes. It differs from 1 only by chance. Dividing a residual by
        this ratio normalises the weights.
    in_sample: True if the rows helped to fit their arm's mean, and False if they were held out.
    """

    subgroup: Array
    share: Array
    weight_ratio: Array
    in_sample: bool

    def leverage(self, unit: Array) -> Array:
        """Give each row the leverage of its unit (its cluster, or itself) on the mean of its arm.

        The leverage is the unit's share of the total weight in that mean. It is held just below 1,
        so that one can divide by 1 - leverage.
        """
        # `subgroup` says which mean a row enters. Give each pair of a unit and a mean one code, and
        # add up the shares within each pair.
        unit_and_group = unit.astype(np.int64) * (self.subgroup.max(initial=0) + 1) + self.subgroup
        _, pair = np.unique(unit_and_group, return_inverse=True)
        unit_share = np.bincount(pair, self.share)[pair]
        return np.minimum(unit_share, 1 - TUNING.full_share_tolerance)

    def variance_kept(self, unit: Array) -> Array:
        """Return the factor (n,) by which to divide each squared residual, in a small sample.

        The factor is `weight_ratio`^2 * (1 - leverage) for a row that helped to fit its arm's mean.
        It is `weight_ratio`^2 / (1 - leverage) for a held-out row.

        The term `weight_ratio`^2 normalises the weights. The leverage term removes the squared
        residual's bias, as in the CR2 variance of Bell and McCaffrey (2002). The leverage is the
        share of the weight in the arm's mean that the row's `unit` holds.
        """
        remaining_share = 1 - self.leverage(unit)
        # An in-sample residual understates the noise, and a held-out residual overstates it.
        factor = remaining_share if self.in_sample else 1 / remaining_share
        return self.weight_ratio**2 * factor


@dataclass(frozen=True)
class Strata:
    """These describe the H strata within which a variance is computed.

    In a survey, they are the sampling strata. In a blocked trial, each arm of each block is a
    stratum, so 3 blocks with 2 arms give 6 strata.

    Some blocks, such as matched pairs, are too small for a variance within each arm. These are
    pooled in one last stratum, where each whole block counts as one unit. So 10 pairs give one
    stratum of 10 units.

    units (H,): the number of independent units in each stratum.
    blocks (H,): the number of the block that each stratum lies in, or -1 for the pooled stratum. It
        is None except in a blocked trial.
    """

    units: Array
    blocks: Array | None = None


@dataclass(frozen=True)
class Chunk(Rowwise):
    """A chunk holds n rows for the smoother, which regresses y on x.

    x (n, d): numbers, or level codes.
    y (n,): the regression target.
    weight (n,): the weight of each row.
    unit (n,): the row's independent sampling unit: its cluster, or else its position in the table.
    clustered: whether the units are clusters.
    copies (n,): how many identical rows each one stands for. `weight` is then their total.
    std_error_factor: a multiplier of each row's residual. It widens the intervals for uncertainty
        that the residuals cannot show, such as that from a weak instrument.
    noise: a working model of the noise in y.
    target_weight (n,): each row's weight in the population that the curve describes, or None if all
        rows count equally. A spline's knots are placed by these weights.
    stratum (n,): each row's position among `strata`, in a stratified sample.
    strata: the strata of the whole sample.
    block_shift (n,): in a blocked trial, the amount that was added to y to remove differences
        between the blocks. See `core/blocks.py`.
    correction: the second-order correction, which was added to y to reduce the bias from errors in
        the outcome models. It was estimated from all the rows, so its error must enter the
        variance.
    arm_shares: each row's share of the weight in its arm's mean. In an arm with few units, the
        residuals are rescaled according to these shares, so that the variance is unbiased.
    is_sampled (n,): False for rows that list a whole target population (a census), and so add no
        sampling error. It is None if all the rows were sampled.
    """

    x: Array
    y: Array
    weight: Array
    unit: Array
    clustered: bool = False
    copies: Array | None = None
    std_error_factor: Array | float = 1.0
    noise: Noise | None = None
    target_weight: Array | None = None
    stratum: Array | None = None
    strata: Strata | None = None
    block_shift: Array | None = None
    correction: Correction | None = None
    arm_shares: ArmShares | None = None
    is_sampled: Array | None = None

    def __len__(self) -> int:
        return len(self.y)

    @property
    def rows_represented(self) -> Array:
        """Return how many of the table's rows each row stands for."""
        return np.ones(len(self)) if self.copies is None else self.copies

    @property
    def has_trial_blocks(self) -> bool:
        """Return whether the rows come from a trial that was randomised in blocks."""
        return self.strata is not None and self.strata.blocks is not None

    def without_trial_blocks(self) -> Self:
        """Return the rows without their randomisation blocks, for estimating one arm's mean.

        Differences between blocks cancel from a comparison of arms, but not from a single arm's
        mean.

        The result's `y` still holds the comparison of the arms, with any `block_shift` in it. The
        caller must replace `y` with the arm's own pseudo-outcome.
        """
        if not self.has_trial_blocks:
            return self
        # A trial stores its blocks as strata, with one stratum for each arm of each block.
        return replace(self, stratum=None, strata=None, block_shift=None)

    def sorted_by_unit(self) -> Self:
        """Return the rows in the order of their units, so that each cluster is contiguous."""
        return self.take(np.argsort(self.unit, kind="stable"))

    @cached_property
    def unit_runs(self) -> Runs:
        """Return the span of rows that each unit takes up. The rows must be sorted by unit."""
        return Runs(self.unit)

    def summed_by_unit(self, values: Array) -> Array:
        """Add up the rows' values within each independent unit."""
        return self.unit_runs.sums(values) if self.clustered else values

    def as_basic_chunk(self) -> "Chunk":
        """Return these rows as a basic `Chunk`, without the fields that a subclass adds."""
        return Chunk(**self.field_values(Chunk))

    def batches(self) -> Iterator[Self]:
        """Yield the rows in batches of bounded size that never split a cluster.

        Clustered rows must be sorted by unit. An empty chunk yields itself.
        """
        if len(self) <= TUNING.batch_rows:
            yield self
            return
        cuts = np.arange(TUNING.batch_rows, len(self), TUNING.batch_rows)
        if self.clustered:
            # Move each cut back to the first row of the cluster in which it falls.
            cuts = np.unique(np.searchsorted(self.unit, self.unit[cuts]))
            cuts = cuts[cuts > 0]
        for start, stop in zip([0, *cuts], [*cuts, len(self)], strict=True):
            yield self.take(slice(start, stop))
