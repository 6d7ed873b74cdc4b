"""Everything that a fit knows once its rows are gone. These records are what is saved."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.notices import Notice
from fwlearn.core.safeguards import Adjustment
from fwlearn.core.wording import ODDS_RATIO, Wording
from fwlearn.inference.curve import Curve
from fwlearn.inference.estimates import Joint, Scalar
from fwlearn.inference.extrapolation import Extrapolation
from fwlearn.inference.shape_tests import TestResult
from fwlearn.learners.default.bends import Bent
from fwlearn.learners.default.model import Learned
from fwlearn.series.regions import Region
from fwlearn.series.smooth import Smooth
from fwlearn.tables.axis import Axis

# Judgement: a ratio that is not known to within a thousandfold is not known.
WIDEST_RATIO = float(np.log(1000))


@dataclass(frozen=True)
class Range:
    """The least and the most that a quantity could be, and an interval around both."""

    least: float
    most: float
    lower: float
    upper: float


@dataclass(frozen=True)
class Study:
    """How the fit was made. `clusters`, `strata`, `blocks` and `train_rows` are 0 where there are
    none. `one_armed` counts the rows left out for being in a level with one arm."""

    estimand: str
    rows: int
    dropped: int
    weightless: int
    one_armed: int
    clusters: int
    strata: int
    blocks: int
    folds: int
    repeats: int
    splitting: str
    train_rows: int
    seed: int
    weighted: bool
    covariates: tuple[str, ...]
    learners: tuple[str, ...]  # the user's own
    known: tuple[str, ...]  # the nuisances that the design gives
    size_rule: str
    safeguards: bool
    call: str
    versions: dict[str, str]


@dataclass(frozen=True)
class Support:
    """The default grid (m, d), and a histogram of each numeric axis (empty for the others).

    With a learned basis there is neither, and `edges` holds each column's range.
    """

    grid: Array
    edges: tuple[Array, ...]
    counts: tuple[Array, ...]


@dataclass(frozen=True)
class Baseline:
    """A line for each number and for each level. kinds: "number", "date" or "share".

    values (lines, 10): for control and treated in turn the mean, the standard deviation and the
    missing values; the standardised difference before and after weighting; and each arm's rows.
    """

    columns: tuple[str, ...]
    levels: tuple[str, ...]
    kinds: tuple[str, ...]
    values: Array


@dataclass(frozen=True)
class EventStudy:
    """A panel's effect at each time since the start.

    units: the treated ones at each.  placebo: whether it lies before the base period.
    base: the base period's own event time, or several where periods are uneven.
    """

    times: Array
    effects: tuple[Scalar, ...]
    covariance: Array
    units: Array
    placebo: tuple[bool, ...]
    base: tuple[float, ...]

    @property
    def informed(self) -> Array:
        return np.isfinite([own.estimate + own.std_error for own in self.effects])


@dataclass(frozen=True)
class Candidate:
    """One learned basis function: the mean of the folds' models, each less its own level."""

    name: str
    models: tuple[Learned | Bent, ...]
    levels: Array

    def each(self, x: Array) -> Array:
        """(models, n)."""
        return np.array([model(x) for model in self.models]) - self.levels[:, None]


@dataclass(frozen=True)
class Ranking:
    """How well held-out effects follow the learned ranking."""

    groups: Joint
    shares: Array  # of rows treated, at each point of the targeting curve
    targeting: Joint
    area: Scalar
    calibration: Scalar
    area_from_lowest: Scalar | None  # where lower is better; None in formats 1 to 3


@dataclass(frozen=True)
class LearnedBasis:
    """spread: the mean over people of the jackknife variance of the plain mean of all candidates,
    kept or not; None without several folds."""

    candidates: tuple[Candidate, ...]
    overlap_weighted: bool
    ranking: Ranking
    spread: float | None

    def each(self, x: Array) -> Array:
        """(models, n, candidates)."""
        if not self.candidates:
            return np.empty((1, len(x), 0))
        return np.stack([candidate.each(x) for candidate in self.candidates], axis=2)

    def __call__(self, x: Array) -> Array:
        return self.each(x).mean(axis=0)


@dataclass(frozen=True)
class Result:
    """`splits` holds the smoother refitted to each repeat's own pseudo-outcomes.

    unsupported: where the data say nothing.  widest: a margin beyond which an interval is
    unbounded.
    The average's `bounds` hold for the curve too.  marginal: its ratios are on the log scale.
    adjustments: those that the other fields do not show; None from before they were recorded.
    group_counts (grid, arms, 2): where `by` makes groups, their rows and events, treated first.
    """

    study: Study
    wording: Wording
    titles: dict[str, str]
    axes: tuple[Axis, ...]
    curve: Curve
    splits: tuple[Smooth, ...]
    average: Scalar
    marginal: dict[str, Scalar]
    support: Support
    learned: LearnedBasis | None
    unsupported: tuple[Region, ...]
    widest: float
    tables: dict[str, list[dict[str, Any]]]
    figures: dict[str, dict[str, float]]
    histograms: dict[str, dict[str, Array]]
    warnings: tuple[Notice, ...]
    notes: tuple[str, ...]
    adjustments: tuple[Adjustment, ...] | None
    baseline: Baseline | None
    group_counts: Array | None
    extrapolation: Extrapolation | None
    events: EventStudy | None = None

    def title(self, column: str) -> str:
        return self.titles.get(column, column)

    @property
    def arm_names(self) -> list[str]:
        """Treated first, as the counts are."""
        named = [arm.removeprefix("with ") for arm in self.wording.arms[::-1]]
        return named or [record["arm"] for record in self.tables.get("counts", [])]

    @property
    def headline(self) -> str:
        """Under a link, the marginal ratio that is reported first, if there is one."""
        name = "odds_ratio" if self.wording.ratio_name == ODDS_RATIO else "ratio"
        return name if self.wording.ratio and name in self.marginal else ""

    @property
    def few_values(self) -> bool:
        """Whether the one number has a mean at each of its values, with nothing known between."""
        if self.learned or [axis.levels for axis in self.axes] != [()]:
            return False
        return list(self.curve.members[0].smooth.sizes()) == [len(self.support.grid)]


@dataclass(frozen=True)
class Benchmark:
    """The shares of variance that a hidden confounder as strong as these covariates would have."""

    columns: tuple[str, ...]
    outcome: float
    treatment: float


@dataclass(frozen=True)
class Fragility:
    """The robustness value of the average and of its 95% interval, and what to compare it with."""

    r2: float
    r2_interval: float
    strongest: Benchmark | None


@dataclass(frozen=True)
class FollowUps:
    """Answers that need the rows again: computed when first asked for, or before saving."""

    tests: dict[str, TestResult]
    projection: dict[str, Scalar]
    importance: dict[str, float]
    fragility: Fragility | None
