"""These records hold all that a fit knows once its rows are gone. They are what is saved.

The `by` columns are those that the fitted curve is a function of. A learned basis replaces many of
them by a few models' predictions of the effect.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.notices import Notice
from fwlearn.core.safeguards import Adjustment
from fwlearn.core.wording import ODDS_RATIO, Wording, level_key
from fwlearn.inference.curve import Curve
from fwlearn.inference.estimates import Joint, Scalar
from fwlearn.inference.extrapolation import Extrapolation
from fwlearn.inference.shape_tests import TestResult
from fwlearn.learners.default.bends import Bent
from fwlearn.learners.default.model import Learned
from fwlearn.series.regions import Region
from fwlearn.series.smooth import Smooth
from fwlearn.tables.axis import Axis


@dataclass(frozen=True)
class Range:
    """A range holds the bounds on a partly identified quantity, and a confidence interval.

    least: the estimated lower bound, which is the least that the quantity could be.
    most: the estimated upper bound.
    lower: the lower limit of a confidence interval, which widens the bounds for sampling error.
    upper: the upper limit of that interval.
    """

    least: float
    most: float
    lower: float
    upper: float


@dataclass(frozen=True)
class Study:
    """A study records how a fit was made, for its summary and its methods paragraph.

    estimand: the name of the estimand's class.
    rows: the number of rows that were used.
    dropped: the number of rows that were left out, apart from those of weight zero.
    weightless: the number of rows of weight zero.
    one_armed_row_count: the number of rows that were left out because their level of a categorical
        column, such as their site, had only one arm.
    clusters: the number of clusters, or 0 if there are none.
    strata: the number of sampling strata, or 0 if there are none.
    blocks: the number of a trial's blocks, or 0 if there are none.
    folds: the number of cross-fitting folds, or 0 if none were needed.
    repeats: the number of times that the rows were split into folds.
    splitting: the option of that name, which says how the folds are used. With "pooled", one
        smoother is fitted to the held-out pseudo-outcomes of all folds.
    train_rows: if the nuisances were trained on a subsample, about how many rows each fold's models
        got. It is 0 if no subsample was taken.
    seed: the random seed.
    weighted: whether the rows had sampling weights.
    covariates: the columns that the nuisance models could use.
    learners: the class names of any models that the user supplied.
    known: the names of the nuisances that were known and so not estimated, such as a trial's
        propensity.
    size_rule: how the smoother's size was chosen, or that size if it was fixed.
    safeguards: whether the safeguards were on.
    call: the text of the call that made the fit.
    versions: the version of each package that was used.
    """

    estimand: str
    rows: int
    dropped: int
    weightless: int
    one_armed_row_count: int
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
    learners: tuple[str, ...]
    known: tuple[str, ...]
    size_rule: str
    safeguards: bool
    call: str
    versions: dict[str, str]


@dataclass(frozen=True)
class Support:
    """This records where the data lie in the d `by` columns, for default tables and plots.

    grid (m, d): the points at which the curve is shown by default.
    edges: for each column, the edges of its histogram. They are empty unless it is numeric.
    counts: for each column, the count in each bin of that histogram.

    With a learned basis there is no grid and no histogram, and `edges` holds each column's range.
    """

    grid: Array
    edges: tuple[Array, ...]
    counts: tuple[Array, ...]


@dataclass(frozen=True)
class Baseline:
    """A baseline table compares the arms, with a line for each numeric covariate and each level.

    columns: each line's covariate.
    levels: each line's level, if its covariate has levels.
    kinds: how each line is summarised. A "share" line gives the proportion of rows at one level,
        and a "binary" line the proportion of ones in a 0/1 column. A "number" line gives a mean. A
        "skewed", "year" or "date" line gives a median, from `quartiles`.
    values (lines, 10): the figures of each line, in five pairs.
        0-1: the mean in the control arm, and in the treated.
        2-3: the standard deviation in each arm.
        4-5: the number of missing values in each arm.
        6-7: the standardised difference between the arms, before and after weighting.
        8-9: the number of rows in each arm.
    counts_of_ones (lines, 2): for a "binary" line, the number of ones in the control arm and in the
        treated.
    quartiles (lines, sets, 3): the three quartiles in each set of rows. The sets are the control
        arm, the treated arm and, if there is one, the target table.
    target (lines, 3): the mean, the standard deviation and the number of missing values in the
        target table, which is the population that the effect is carried over to. It is None without
        one.
    arms: the names of the control arm and the treated arm.
    arm_rows: the numbers of rows in those arms.

    A fit that was saved in format 3 lacks `counts_of_ones`, `quartiles`, `target`, `arms` and
    `arm_rows`.
    """

    columns: tuple[str, ...]
    levels: tuple[str, ...]
    kinds: tuple[str, ...]
    values: Array
    counts_of_ones: Array | None = None
    quartiles: Array | None = None
    target: Array | None = None
    arms: tuple[str, ...] = ()
    arm_rows: tuple[int, ...] = ()


@dataclass(frozen=True)
class PooledEffects:
    """These are a panel's effects in each cohort, or in each period.

    labels: the cohorts or the periods, as the user would write them.
    effects: the effect in each.
    covariance: the effects' covariance matrix.
    """

    labels: tuple[Any, ...]
    effects: tuple[Scalar, ...]
    covariance: Array


@dataclass(frozen=True)
class EventStudy:
    """An event study holds a panel's effect at each time since treatment began.

    times: those event times.
    effects: the effect at each.
    covariance: the effects' covariance matrix.
    units: the number of treated units at each time.
    placebo: whether each time lies before the base period, so that its true effect should be zero.
    base: the event time of the base period, from which changes in the outcome are measured. If the
        periods are unevenly spaced, it can differ among cohorts, and each value is listed.
    along: the effects pooled in two other ways: by cohort under the key "cohort", and by calendar
        period under "time". It is empty in fits that were saved in formats 1 to 3.
    is_windowed: whether the user chose the event times, so that all of them are to be shown.
    """

    times: Array
    effects: tuple[Scalar, ...]
    covariance: Array
    units: Array
    placebo: tuple[bool, ...]
    base: tuple[float, ...]
    along: dict[str, PooledEffects] = field(default_factory=dict)
    is_windowed: bool = False

    @property
    def informed(self) -> Array:
        """Mark the times whose effect has a finite estimate and standard error."""
        return np.isfinite([effect.estimate + effect.std_error for effect in self.effects])


@dataclass(frozen=True)
class Candidate:
    """A candidate is one function of a learned basis, which predicts the effect from `by`.

    One model is fitted for each fold. The function is the mean of their centred predictions.

    name: the name of the kind of model.
    models: each fold's model.
    mean_predictions: for each model, the constant that is subtracted to centre its predictions.
    """

    name: str
    models: tuple[Learned | Bent, ...]
    mean_predictions: Array

    def by_model(self, x: Array) -> Array:
        """Predict at the n rows of x with each fold's model, and centre the predictions.

        The result has the shape (folds, n).
        """
        return np.array([model(x) for model in self.models]) - self.mean_predictions[:, None]


@dataclass(frozen=True)
class Ranking:
    """A ranking says how well the predicted effects order the effects in held-out rows.

    The rows are sorted by their predicted effects. The targeting curve shows, for each fraction q,
    how far the mean effect in the top fraction q of the rows exceeds the overall average effect.

    groups: the mean effect in each fifth of the sorted rows, from the lowest predicted to the
        highest.
    shares: the fractions q at which the targeting curve is estimated.
    targeting: the curve's height at each of them.
    area: the area under the curve, which is the rank-weighted average treatment effect.
    calibration: the slope of the held-out effects on the predicted ones, which is ideally 1.
    area_from_lowest: that area when the rows with the lowest predictions come first, as suits an
        outcome for which lower is better. It is None in fits that were saved in formats 1 to 3.
    """

    groups: Joint
    shares: Array
    targeting: Joint
    area: Scalar
    calibration: Scalar
    area_from_lowest: Scalar | None


@dataclass(frozen=True)
class LearnedBasis:
    """A learned basis turns many `by` columns into a few predictions, which the smoother combines.

    candidates: the basis functions. Several models of the effect are fitted in each fold, and each
        model that is kept gives one function.
    overlap_weighted: whether the pseudo-outcomes were weighted by overlap, so that a row counts
        less where one arm is rare.
    ranking: a record of checks on held-out rows, which show whether the rows with higher predicted
        effects have higher mean scores.
    mean_jackknife_variance: the jackknife variance, across folds, of a row's predicted effect,
        averaged over rows. A fold's prediction is the mean of all that fold's models, kept or not.
        The field is None with only one fold.
    """

    candidates: tuple[Candidate, ...]
    overlap_weighted: bool
    ranking: Ranking
    mean_jackknife_variance: float | None

    def by_model(self, x: Array) -> Array:
        """Evaluate the basis functions at the n rows of x, separately with each fold's models.

        The result has the shape (folds, n, candidates), where a candidate is one basis function.
        """
        if not self.candidates:
            return np.empty((1, len(x), 0))
        return np.stack([candidate.by_model(x) for candidate in self.candidates], axis=2)

    def __call__(self, x: Array) -> Array:
        """Evaluate each basis function at the rows of x, averaged over the folds' models."""
        return self.by_model(x).mean(axis=0)


@dataclass(frozen=True)
class Result:
    """A result holds all that a finished fit needs for its tables, summaries and plots.

    study: how the fit was made.
    wording: the words that go with the estimand's numbers.
    titles: the label that the user gave to each column, where there is one.
    axes: the `by` columns.
    curve: the fitted curve.
    repeat_smooths: a smoother for each repeat (a random division of the rows into folds), fitted to
        that repeat's pseudo-outcomes alone. It is empty unless there are several repeats.
    average: the overall estimate, such as the average effect. Its `bounds`, the range of values
        that the estimand can take, apply to the curve too.
    marginal_estimates: each arm's overall mean outcome, and comparisons of those means such as
        their ratio, by name. A ratio is stored as its logarithm.
    support: where the data lie in the `by` columns.
    learned_basis: the learned basis, if there is one.
    unsupported: the regions in which the data say nothing.
    widest_margin: a confidence limit farther than this from the curve is shown as unbounded.
    tables: the diagnostic tables by name, each as a list of rows.
    figures: the diagnostic numbers, by topic and then by name.
    histograms: histogram counts of the fitted probabilities. The first key names the probability,
        such as the propensity, and the second the rows that were counted, such as one arm.
    notices: the warnings that were raised.
    notes: the remarks that are shown in a summary, and are not raised.
    adjustments: the safeguards' actions that no other field shows. It is None in a fit from an
        older file that lacks this record.
    baseline: the covariates in each arm, if there are two arms.
    group_counts (grid, arms, 2): if `by` is categorical, the numbers of rows and of events in each
        group and arm, with the treated arm first.
    extrapolation: for a dose-response curve, what widens its intervals at doses where the outcome
        model predicts outside the range of the outcomes seen. Otherwise it is None.
    event_study: a panel's event study.
    """

    study: Study
    wording: Wording
    titles: dict[str, str]
    axes: tuple[Axis, ...]
    curve: Curve
    repeat_smooths: tuple[Smooth, ...]
    average: Scalar
    marginal_estimates: dict[str, Scalar]
    support: Support
    learned_basis: LearnedBasis | None
    unsupported: tuple[Region, ...]
    widest_margin: float
    tables: dict[str, list[dict[str, Any]]]
    figures: dict[str, dict[str, float]]
    histograms: dict[str, dict[str, Array]]
    notices: tuple[Notice, ...]
    notes: tuple[str, ...]
    adjustments: tuple[Adjustment, ...] | None
    baseline: Baseline | None
    group_counts: Array | None
    extrapolation: Extrapolation | None
    event_study: EventStudy | None = None

    def title(self, column: str) -> str:
        """Return a column's label, or its name if it has none."""
        return self.titles.get(column, column)

    def level_title(self, column: str, level: str) -> str:
        """Return the user's label for one level of a column, or the level itself if it has none."""
        return self.titles.get(level_key(column, level), level)

    @property
    def missing_outcomes(self) -> int:
        """Count the rows that were used although their outcome is missing."""
        visits = self.tables.get("visits")
        # In a study with visits, the outcome is missing for all who were absent at the last one.
        # The counts by arm would miss those who followed neither of the treatment plans compared.
        if visits:
            return self.study.rows - visits[-1]["present"]
        return sum(record["outcomes_lost"] for record in self.tables.get("counts", []))

    @property
    def arm_names(self) -> list[str]:
        """List the arms' names with the treated first, as in the tables of rows and events."""
        if self.wording.arms:
            # The wording has the control first, and phrases each arm as in "with treat = 1".
            return [arm.removeprefix("with ") for arm in reversed(self.wording.arms)]
        return [record["arm"] for record in self.tables.get("counts", [])]

    @property
    def has_arm_means(self) -> bool:
        """Say whether the fit compares two arms, and so has an overall mean outcome for each."""
        return bool(self.marginal_estimates)

    @property
    def headline_ratio(self) -> str:
        """Return the key in `marginal_estimates` of the ratio that a summary should lead with.

        It is "odds_ratio" if the curve is an odds ratio, and "ratio" if it is another kind of
        ratio. It is "" if the curve is not a ratio, or if `marginal_estimates` has no such entry.
        """
        name = "odds_ratio" if self.wording.ratio_name == ODDS_RATIO else "ratio"
        return name if self.wording.ratio and name in self.marginal_estimates else ""

    @property
    def few_values(self) -> bool:
        """Say whether the curve is just a separate mean at each value of one numeric `by` column.

        Nothing is then known between those values.
        """
        has_one_numeric_column = len(self.axes) == 1 and not self.axes[0].levels
        if self.learned_basis or not has_one_numeric_column:
            return False
        # A curve usually has one smoother. If it has one for each fold, only the first is checked.
        smooth = self.curve.smoothers[0].smooth
        # A curve of separate means has a single basis, with one function for each value of the
        # column. Those values are also the grid of points at which the curve is shown.
        basis_sizes = list(smooth.sizes())
        return basis_sizes == [len(self.support.grid)]


@dataclass(frozen=True)
class Benchmark:
    """A benchmark says how strong a hidden confounder would be if it were like some observed ones.

    It gives a sensitivity analysis a plausible strength of confounding to compare with.

    columns: the observed covariates that serve as the yardstick.
    outcome: the share of the outcome's remaining variance that such a confounder would explain.
    treatment: the same share for the treatment.
    """

    columns: tuple[str, ...]
    outcome: float
    treatment: float


@dataclass(frozen=True)
class Fragility:
    """This says how strong a hidden confounder must be to explain away the average effect.

    r2: the robustness value. A confounder that explains this share of the remaining variance of
        both outcome and treatment could move the average to no effect.
    r2_interval: the share at which the 95% interval could include no effect.
    strongest: a record of the observed covariate that confounds most, for comparison with `r2`.
    """

    r2: float
    r2_interval: float
    strongest: Benchmark | None


@dataclass(frozen=True)
class Tipping:
    """This is a tipping-point analysis of one arm's missing outcomes.

    It supposes that the missing outcomes differ from those of similar observed rows by some shift.
    It records how the overall estimate changes with that shift.

    arm: 1 for the treated. It is 0 for the control, and for a study with no treatment.
    scale: what a shift is added to: the missing outcomes' "mean", "log mean" or "log odds".
    widest: the size of the largest shift that was tried.
    level: the confidence level at which the conclusion is judged.
    shift: the tipping point, which is the shift nearest to zero that changes the conclusion. It is
        infinite if none was found.
    shifts: the shifts at which the overall estimate was computed.
    answers: the overall estimate at each of them.
    """

    arm: int
    scale: str
    widest: float
    level: float
    shift: float
    shifts: Array
    answers: tuple[Scalar, ...]


@dataclass(frozen=True)
class FollowUps:
    """This holds a fit's tests and other further analyses, which need its rows.

    They are computed when first asked for, or else on saving, since a loaded fit has no rows.

    tests: the test of each hypothesis about the curve.
    projection: the coefficients, by name, of the best linear approximation to the curve.
    importance: with a learned basis, each column's permutation importance, as a share of the total.
    fragility: the robustness to hidden confounding, where that applies.
    tipping: the tipping point of each arm that has missing outcomes.
    """

    tests: dict[str, TestResult]
    projection: dict[str, Scalar]
    importance: dict[str, float]
    fragility: Fragility | None
    tipping: tuple[Tipping, ...]
