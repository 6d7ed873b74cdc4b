"""Measure how strong a confounder an observed covariate is, in shares of variance.

The outcome and the arm are each modelled with the covariate and without it. This gives two shares.
The outcome's share is the proportion by which its squared residuals rise when the covariate is left
out. The treatment's share is the proportion by which the mean squared inverse-probability weight
falls when the covariate is left out, since the propensities then vary less.

The two shares are called a benchmark, since a hidden confounder can be compared with them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.special import expit

from fwlearn.core.arrays import Array
from fwlearn.core.training import Training
from fwlearn.errors import DataError
from fwlearn.learners.choose import learn, learn_arms
from fwlearn.learners.default.ridge import inverse_of
from fwlearn.learners.families import LARGEST_LINEAR_PREDICTOR, GlmFamily, Link
from fwlearn.questions.bounds.benchmark_rows import BenchmarkRows, covariate_behind
from fwlearn.questions.bounds.redundancy import redundant_groups
from fwlearn.questions.bounds.slope_benchmarks import SlopeRows, slope_benchmarks
from fwlearn.questions.tuning import TUNING
from fwlearn.store.records import Benchmark

# Passed in place of a user's model, this asks for the library's own learner.
DEFAULT_LEARNER = None


class _ModelSquares(NamedTuple):
    """This holds two numbers: one sums up an outcome model, and one a treatment model.

    Comparing the numbers with and without a covariate measures how strong a confounder it is.

    residual_ss: the outcome's residual sum of squares, using the rows' sampling weights.
    mean_squared_weight: the mean squared inverse-probability weight, which is called ν².
    """

    residual_ss: float
    mean_squared_weight: float


def named_benchmarks(
    rows: BenchmarkRows, groups: Sequence[Sequence[str]], covariates: Sequence[str]
) -> list[Benchmark]:
    """Measure how strong a confounder each group of covariates is, by leaving it out of the models.

    The result has a benchmark for each group, with the outcome's share and the treatment's share.
    Each share is measured in two ways: by refitting the default learner, and in additive models.
    The larger value is kept, because either method can miss a real share.

    If one listed group contains another, the larger group's shares are raised, where necessary, to
    those of the smaller group.

    groups: lists of covariates. The covariates in one list are left out together.
    covariates: the names of all the fit's covariates.
    """
    # The slope of a numeric treatment has a separate method, which first removes any fixed effects.
    if isinstance(rows, SlopeRows):
        benchmarks = slope_benchmarks(rows, groups, covariates)
        if not benchmarks:
            raise DataError(
                "Too few rows are left within the fixed effects to measure a benchmark."
            )
        return benchmarks
    full = _refit(rows, left_out=())
    by_either_method = [_benchmark(group, full, _refit(rows, left_out=group)) for group in groups]
    by_either_method += _additive_benchmarks(rows, groups, covariates)
    benchmarks = []
    for group in groups:
        # Take the largest share from either method, for this group or any listed group within it.
        of_subsets = [
            benchmark for benchmark in by_either_method if set(benchmark.columns) <= set(group)
        ]
        outcome_share = max(benchmark.outcome for benchmark in of_subsets)
        treatment_share = max(benchmark.treatment for benchmark in of_subsets)
        benchmarks.append(
            Benchmark(columns=tuple(group), outcome=outcome_share, treatment=treatment_share)
        )
    return benchmarks


def strongest_benchmark(rows: BenchmarkRows, covariates: Sequence[str]) -> Benchmark | None:
    """Find the covariate that confounds most in additive models, and return its benchmark.

    That is the covariate whose two shares of variance would allow the largest bias. Covariates that
    nearly determine each other, such as age and age group, are measured together. The result is
    None if no covariate can be measured.
    """

    def squared_bias_factor(benchmark: Benchmark) -> float:
        """Give the square of the largest bias that these shares allow, up to a constant."""
        return benchmark.outcome * benchmark.treatment / (1 - benchmark.treatment)

    groups = redundant_groups(rows, covariates)
    if isinstance(rows, SlopeRows):
        # The treatment is numeric, so it has a slope and no arms.
        benchmarks = slope_benchmarks(rows, groups, covariates)
    else:
        benchmarks = _additive_benchmarks(rows, groups, covariates)
    return max(benchmarks, key=squared_bias_factor, default=None)


def _benchmark(columns: Sequence[str], full: _ModelSquares, reduced: _ModelSquares) -> Benchmark:
    """Compute the outcome's share and the treatment's share for the covariates in `columns`.

    `full` is from the models with all the covariates, and `reduced` from the models without
    `columns`. Leaving the covariates out usually raises the residual sum of squares, and lowers the
    mean squared inverse-probability weight. Each share is that change, as a proportion of the value
    in `full`. It is kept between 0 and 1.
    """
    outcome_share = reduced.residual_ss / full.residual_ss - 1 if full.residual_ss > 0 else 0.0
    treatment_share = 1 - reduced.mean_squared_weight / full.mean_squared_weight  # It is at most 1.
    return Benchmark(
        columns=tuple(columns),
        outcome=float(np.clip(outcome_share, 0, 1)),
        treatment=float(max(treatment_share, 0)),
    )


def _refit(rows: BenchmarkRows, left_out: Sequence[str]) -> _ModelSquares:
    """Cross-fit the outcome and treatment models without the covariates in `left_out`.

    Return two numbers: the outcome's residual sum of squares, and the mean squared
    inverse-probability weight. Each is averaged over repeats of the cross-fitting. With few rows,
    more repeats are used.

    The default learner is used. A covariate is left out by setting its columns to zero.
    """
    train = rows.train
    is_left_out = [covariate_behind(name, left_out) is not None for name in train.columns.names]
    x = train.x.copy()
    x[:, is_left_out] = 0
    repeat_count = int(np.clip(TUNING.refit_rows // len(x), 1, TUNING.most_refit_repeats))
    by_repeat = [
        _cross_fit(rows, replace(train, x=x, seed=train.seed + repeat))
        for repeat in range(repeat_count)
    ]
    return _ModelSquares(*np.mean(by_repeat, axis=0))


def _cross_fit(rows: BenchmarkRows, train: Training) -> _ModelSquares:
    """Cross-fit the outcome and treatment models once, with the covariates and seed of `train`.

    Return the weighted sum of the outcome's squared residuals, and the mean squared
    inverse-probability weight. `train` holds the same rows as `rows`.
    """
    fold = train.folds(TUNING.refit_folds)
    fitted = np.zeros(len(train))
    arm_count = len(rows.assigned)
    probabilities = np.zeros((arm_count, len(train)))
    for k in range(TUNING.refit_folds):
        held_out = fold == k
        fitted[held_out] = _held_out_means(rows, train, held_out)
        probabilities[:, held_out] = _held_out_probabilities(rows, train, held_out)
    has_outcome = rows.measured
    squared_residuals = has_outcome * (rows.y - fitted) ** 2
    return _ModelSquares(
        residual_ss=float(train.weight @ squared_residuals),
        mean_squared_weight=rows.mean_squared_weight(probabilities),
    )


def _held_out_means(rows: BenchmarkRows, train: Training, held_out: Array) -> Array:
    """Predict each held-out row's outcome in the arm that it is in, from the other rows.

    train: the covariates to use, for the same n rows as `rows`.
    held_out (n,): True for the rows to predict.
    """
    has_outcome = rows.measured
    is_in_arm = rows.assigned  # Its shape is (arms, n).
    used = ~held_out & has_outcome
    if len(is_in_arm) == 1:
        # The estimand is a mean with missing outcomes. Its only "arm" is the observed rows.
        model = learn(DEFAULT_LEARNER, train.take(used), rows.y[used])
        return model(train.x[held_out])
    arm = is_in_arm.argmax(axis=0)
    model_of_arms = learn_arms(DEFAULT_LEARNER, train.take(used), arm[used], rows.y[used])
    means = model_of_arms(train.x[held_out])  # Its shape is (held-out rows, arms).
    return np.choose(arm[held_out], means.T)


def _held_out_probabilities(rows: BenchmarkRows, train: Training, held_out: Array) -> Array:
    """Predict each held-out row's chance of each arm, from models fitted to the other rows.

    The result has the shape (arms, held-out rows). An effect has two arms. A mean with missing
    outcomes (`MissingAtRandom`) has one "arm", which is the rows whose outcome is observed.
    """

    def chance_of(is_in_arm: Array) -> Array:
        model = learn(DEFAULT_LEARNER, train.take(~held_out), is_in_arm[~held_out].astype(float))
        return model(train.x[held_out])

    # A row can be in neither of two arms, if it got a third treatment that is not being compared.
    all_have_an_arm = rows.assigned.any(axis=0).all()
    if len(rows.assigned) == 2 and all_have_an_arm:
        # The two chances sum to 1, so one model is enough.
        chance_of_control = chance_of(rows.assigned[0])
        return np.array([chance_of_control, 1 - chance_of_control])
    return np.array([chance_of(is_in_arm) for is_in_arm in rows.assigned])


def _additive_benchmarks(
    rows: BenchmarkRows, groups: Sequence[Sequence[str]], covariates: Sequence[str]
) -> list[Benchmark]:
    """Measure how strong a confounder each set of covariates in `groups` is, in additive models.

    The outcome and the arms are each modelled once. The effect of leaving a set out is then worked
    out without refitting. A set with no column in the design matrix is skipped. With too few rows,
    the result is empty.
    """
    design, covariate_of_column = rows.additive_design(covariates)
    has_outcome = rows.measured
    has_enough_rows = has_outcome.sum() >= TUNING.fewest_rows_per_screen_column * design.shape[1]
    has_every_arm = rows.assigned.any(axis=1).all()
    if not (len(covariate_of_column) and has_enough_rows and has_every_arm):
        return []

    weight = rows.train.weight / rows.train.weight.mean()
    with_arms = np.column_stack([design, rows.assigned.T])[has_outcome]
    outcome_model = _AdditiveModel.of(
        with_arms, rows.y[has_outcome], weight[has_outcome], "identity"
    )
    with_constant = np.column_stack([design, np.ones(len(design))])
    arm_models = [
        _AdditiveModel.of(with_constant, is_in_arm.astype(float), weight, "logit")
        for is_in_arm in rows.assigned
    ]
    probabilities = expit([model.linear_predictor for model in arm_models])
    full = _ModelSquares(
        residual_ss=weight[has_outcome]
        @ (rows.y[has_outcome] - outcome_model.linear_predictor) ** 2,
        mean_squared_weight=rows.mean_squared_weight(probabilities),
    )

    benchmarks = []
    for left_out in groups:
        columns = np.flatnonzero(np.isin(covariate_of_column, left_out))
        if not len(columns):
            continue
        # A contribution is net of the other columns. So its sum of squares is the rise in the
        # residual sum of squares when these columns are dropped.
        explained = weight[has_outcome] @ outcome_model.contribution_of(columns) ** 2
        # The same number of columns of pure noise would explain this much, so it is subtracted.
        by_chance = full.residual_ss * len(columns) / has_outcome.sum()
        reduced_log_odds = [
            model.linear_predictor - model.contribution_of(columns) for model in arm_models
        ]
        reduced = _ModelSquares(
            residual_ss=full.residual_ss + (explained - by_chance),
            mean_squared_weight=rows.mean_squared_weight(expit(reduced_log_odds)),
        )
        benchmarks.append(_benchmark(left_out, full, reduced))
    return benchmarks


@dataclass(frozen=True)
class _AdditiveModel:
    """This is a lightly penalised linear or logistic regression on p columns.

    It serves to screen many covariates quickly, since the effect of dropping any of them can be
    worked out from this one fit.

    design (n, p): the rows that it was fitted to.
    coef (p,): the coefficients.
    inverse_information (p, p): the inverse of the penalised information matrix.
    """

    design: Array
    coef: Array
    inverse_information: Array

    @classmethod
    def of(cls, design: Array, y: Array, weight: Array, link: Link) -> Self:
        """Fit the model by Newton's method, of which a linear model needs one step."""
        is_linear = link == "identity"
        penalty = TUNING.screen_linear_penalty if is_linear else TUNING.screen_logistic_penalty
        steps = 1 if is_linear else TUNING.screen_newton_steps
        # y is not standardised. `LARGEST_LINEAR_PREDICTOR` caps the log odds of a logistic model.
        family = GlmFamily(
            link=link, shift=0.0, scale=1.0, max_linear_predictor=LARGEST_LINEAR_PREDICTOR
        )
        coef = np.zeros(design.shape[1])
        for _ in range(steps):
            mean = family.mean(design @ coef)
            scaled = design * np.sqrt(weight * family.variance(mean))[:, None]
            inverse_information = inverse_of(scaled.T @ scaled + penalty * np.eye(len(coef)))
            gradient = design.T @ (weight * (y - mean)) - penalty * coef
            coef += inverse_information @ gradient
        return cls(design, coef, inverse_information)

    @cached_property
    def linear_predictor(self) -> Array:
        """Give each row's fitted value on the scale of the link."""
        return self.design @ self.coef

    def contribution_of(self, positions: Array) -> Array:
        """Compute how much the linear predictor falls if some columns of `design` are dropped.

        The result has a value for each row of `design`. The other columns' coefficients are
        adjusted to compensate, by a one-step approximation to refitting.

        positions: the integer positions of the columns to drop.
        """
        inverse = self.inverse_information
        # These are the Lagrange multipliers of the constraint that the dropped slopes be zero.
        multipliers = np.linalg.solve(inverse[np.ix_(positions, positions)], self.coef[positions])
        return self.design @ (inverse[:, positions] @ multipliers)
