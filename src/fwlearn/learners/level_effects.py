"""Add an effect for each site, firm or person to any fitted mean, overall and in each arm.

Each site, firm or person is called a level. The levels get random effects, which are shrunk more
when the variance between levels is small compared with the noise. A large level is hardly shrunk,
as if it had its own dummy, yet the cost depends only on the number of rows. Small levels are shrunk
a lot, which alone would leave some confounding. To prevent that, `intake/levels.py` adds each
level's share treated and its means of the covariates as further covariates.

Here a group is a set of rows that shares one effect: a whole level, or one arm of a level. The base
predictor is the fitted mean to which the effects are added.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import expit, logit
from sklearn.linear_model import RidgeCV

from fwlearn.core.arrays import Array
from fwlearn.core.numeric import NumericEncoding
from fwlearn.core.runs import distinct
from fwlearn.core.threads import keeping_warning_filters
from fwlearn.core.training import Predictor, Training
from fwlearn.core.tuning import TUNING as CORE_TUNING
from fwlearn.learners.families import GlmFamily, Link, tweedie_weights
from fwlearn.learners.tuning import TUNING

LARGEST_LOG = 700.0  # about the logarithm of the largest double
EDGE = 1e-6  # a fitted probability is kept this far from 0 and 1, so that it has log odds
RIDGE_PENALTY_GRID = np.logspace(-2, 4, 7)  # cross-validation chooses among these


@dataclass(frozen=True)
class LevelGrouping:
    """This divides the rows into groups that each share one random effect.

    A group is a whole level, such as a site, or one arm within a level. Calling the object on a
    learner's inputs x gives each row's group.

    column: the position in x of the column that identifies each row's level.
    levels: how many levels training saw.
    arm_columns: how many of the first columns of x say which arm a row is in. With none, each level
        is a single group.
    arms: the arms that training saw, in increasing order. Each is a code computed from those first
        columns, such as 0 for the reference arm and k for the arm of the k-th dummy.
    """

    column: int
    levels: int
    arm_columns: int
    arms: Array

    @property
    def count(self) -> int:
        """Count the groups, including a last one for levels or arms that training never saw."""
        return self.levels * len(self.arms) + 1

    def __call__(self, x: Array) -> Array:
        """Number each row's group. Levels or arms that training never saw share one last group."""
        level = x[:, self.column].astype(int)
        key = _arm_key(x, self.arm_columns)
        arm = np.minimum(np.searchsorted(self.arms, key), len(self.arms) - 1)
        known = (level < self.levels) & (self.arms[arm] == key)
        spare_group = self.count - 1
        return np.where(known, level * len(self.arms) + arm, spare_group)


def _arm_key(x: Array, arm_columns: int) -> Array:
    """Combine the first columns of x into one number that tells the arms apart.

    The columns are multiplied by 1, 2, 3 and so on, and added. If they are the arms' dummies, the
    result is 0 for the reference arm and k for the arm of the k-th dummy.
    """
    return x[:, :arm_columns] @ np.arange(1, arm_columns + 1)


@dataclass(frozen=True)
class WithLevelEffects:
    """This predictor adds the effects of each row's levels to a base predictor's means.

    A level is one value of a categorical covariate that has many, such as one site.

    base: the model of the mean without the levels' effects.
    base_columns: the positions of the columns of x that `base` reads. Identifiers of levels, such
        as the site's ID, are left out.
    link: the scale on which the effects add.
    effects: a pair for each set of random effects, such as those of the sites. The pair is the
        function that says which effect each row gets, and the array of those effects.
    """

    base: Predictor
    base_columns: Array
    link: Link
    effects: tuple[tuple[LevelGrouping, Array], ...]

    @classmethod
    def of(
        cls,
        fit: Callable[[Training, Array], Predictor],
        train: Training,
        y: Array,
        link: Link | None,
        arm_columns: int,
    ) -> Self:
        """Learn the base predictor with `fit`, and then the levels' effects from its residuals.

        A level is a site, a firm or the like. The base predictor is a model of y that does not see
        the levels.

        link: the scale on which the effects add. Pass None to add no effects, as for a model of a
            quantile.
        arm_columns: how many of the first columns of `train.x` describe the treatment.
        """
        base_columns = np.delete(np.arange(train.x.shape[1]), train.columns.id_positions)
        if link is None:
            base = fit(train.only(base_columns), y)
            return cls(base=base, base_columns=base_columns, link="identity", effects=())
        arms = distinct(_arm_key(train.x, arm_columns))  # the arms' codes, or the distinct doses
        base_target = y
        is_dose = len(arms) > TUNING.most_arms
        if is_dose and link == "identity":
            # Levels may differ in both their doses and their outcomes. Remove their fixed effects,
            # or the base predictor would mistake those differences for an effect of the dose. With
            # arms, each level's share treated is a covariate, which guards against that mistake.
            base_target = y - _fixed_effects(train, y)
        base = fit(train.only(base_columns), base_target)
        linear_predictor = _on_link_scale(link, base(train.x[:, base_columns]))
        groupings = _groupings(train, arm_columns, arms)
        effects = _random_effects(train, y, linear_predictor, link, groupings)
        pairs = zip(groupings, effects, strict=True)
        nonzero = tuple((grouping, effect) for grouping, effect in pairs if effect.any())
        return cls(base=base, base_columns=base_columns, link=link, effects=nonzero)

    def _with_effects(self, x: Array, mean: Array) -> Array:
        """Add each row's effects to the base predictor's `mean`, on the scale of the link."""
        if not self.effects:
            return mean
        shift = sum(effect[group_of(x)] for group_of, effect in self.effects)
        if self.link == "logit":
            return expit(_on_link_scale("logit", mean) + shift)
        if self.link == "log":
            return mean * np.exp(shift)
        return mean + shift

    def __call__(self, x: Array) -> Array:
        """Predict each row's mean, including the effects of its levels, such as its site."""
        return self._with_effects(x, self.base(x[:, self.base_columns]))

    def at_each_treatment(self, other_columns: Array, first_values: Array) -> Array:
        """Predict every row's mean at each of k values of the treatment, as an array (n, k).

        other_columns (n, p - 1): the inputs without their first column, which is the treatment.
        first_values (k,): the values to give the treatment.
        """
        # The base predictor reads the treatment first, and then these covariates. Their positions
        # are 1 lower in `other_columns`, which lacks the treatment.
        covariate_positions = self.base_columns[1:] - 1
        means = self.base.at_each_treatment(other_columns[:, covariate_positions], first_values)
        # Rebuild the full inputs at each treatment, to look up the levels' effects and add them.
        x = np.column_stack([np.zeros(len(other_columns)), other_columns])
        for k, value in enumerate(first_values):
            x[:, 0] = value
            means[:, k] = self._with_effects(x, means[:, k])
        return means


def _groupings(train: Training, arm_columns: int, arms: Array) -> list[LevelGrouping]:
    """List the sets of random effects to fit, each as a way of grouping the rows.

    Each column of levels, such as the site, gets an effect for every site. If the treatment has a
    moderate number of arms, it also gets an effect for every arm within every site.

    arm_columns: how many of the first columns of `train.x` describe the treatment.
    arms: each arm's code, in increasing order. A code is one number computed from those columns.
    """
    groupings = []
    for column in train.columns.id_positions:
        level_count = int(train.x[:, column].max()) + 1
        # This grouping ignores the treatment, by putting every row in a single arm, numbered 0.
        whole_levels = LevelGrouping(
            column=column, levels=level_count, arm_columns=0, arms=np.zeros(1)
        )
        groupings.append(whole_levels)
        if 1 < len(arms) <= TUNING.most_arms:
            groupings.append(replace(whole_levels, arm_columns=arm_columns, arms=arms))
    return groupings


def _fixed_effects(train: Training, y: Array) -> Array:
    """For a continuous treatment, estimate the fixed effect of each row's level, such as its site.

    The effects come from a regression of y on the levels, the covariates and a cubic in the dose.
    The dose is the first column of `train.x`. The effects are centred at zero. A row with several
    levels, such as a site and a year, gets the sum of their effects.

    The caller subtracts these effects from y, so that the learner cannot mistake differences
    between levels for an effect of the dose.
    """
    dose = (train.x[:, 0] - train.x[:, 0].mean()) / train.x[:, 0].std()
    # The first encoded column is the dose, which gets its cubic instead. If the covariates are too
    # many for the number of rows, the later ones are left out.
    most_terms = len(y) // TUNING.within_rows_per_term
    covariates = NumericEncoding.of(train.x, train.columns)(train.x)[:, 1:most_terms]
    table = np.column_stack([y, dose, dose**2, dose**3, covariates])
    within = _within_levels(train, table)
    root_weight = np.sqrt(train.weight)
    design = within[:, 1:] * root_weight[:, None]
    slopes = np.linalg.lstsq(design, within[:, 0] * root_weight, rcond=1e-6)[0]
    # A level's effect is its mean of y, less its means of the regressors times their slopes.
    level_means = table - within  # Column 0 is for y, and the rest are for the regressors.
    effects = level_means @ np.r_[1, -slopes]
    return effects - np.average(effects, weights=train.weight)


def _within_levels(train: Training, table: Array) -> Array:
    """Subtract each level's weighted mean from every column of the table.

    With several level columns, such as site and year, the means of each are subtracted in turn, and
    this is repeated several times.
    """
    within = table.copy()
    level_columns = [train.x[:, column].astype(int) for column in train.columns.id_positions]
    sweeps = 1 if len(level_columns) == 1 else TUNING.crossed_level_sweeps
    for _ in range(sweeps):
        for level in level_columns:
            sums = np.array([np.bincount(level, train.weight * column) for column in within.T])
            means = sums / np.maximum(np.bincount(level, train.weight), 1e-300)
            within -= means.T[level]
    return within


def _random_effects(
    train: Training, y: Array, linear_predictor: Array, link: Link, groupings: list[LevelGrouping]
) -> list[Array]:
    """Estimate the random effects that are to be added to a fitted `linear_predictor`.

    Each of `groupings` divides the rows into groups, such as the sites, and gets an array with an
    effect for each group. Newton's method updates the effects of one grouping at a time, and cycles
    through the groupings. Each grouping's ridge penalty is estimated once, in the first cycle.
    """
    # Under the log link, scale y to a mean of 1, which `GlmFamily` assumes. Other links keep y.
    y_scale = np.average(y, weights=train.weight) if link == "log" else 1.0
    y = y / y_scale
    linear_predictor = linear_predictor - np.log(y_scale)
    family = GlmFamily(link, shift=0.0, scale=1.0, max_linear_predictor=LARGEST_LOG)
    weight = train.weight / train.weight.mean()
    if link == "log":
        # Poisson weights assume a variance proportional to the mean. Allow it to grow faster.
        weight = weight * tweedie_weights(y, family.mean(linear_predictor), weight)

    groups = [grouping(train.x) for grouping in groupings]
    effects = [np.zeros(grouping.count) for grouping in groupings]
    penalties: dict[int, float] = {}
    for _ in range(TUNING.level_steps):
        for k, (group, effect) in enumerate(zip(groups, effects, strict=True)):
            mean = family.mean(linear_predictor)
            residual = weight * (y - mean)
            working_weight = weight * family.variance(mean)
            if k not in penalties:
                # The penalty is the noise variance over the variance of the groups' effects.
                penalties[k] = _variance_ratio(train, group, residual, working_weight)
            penalty = penalties[k]
            if not np.isfinite(penalty):  # The groups show no variance, so their effects stay 0.
                continue
            # Each group takes a Newton step on its log likelihood less penalty * effect**2 / 2.
            gradient = np.bincount(group, residual, len(effect))
            information = np.bincount(group, working_weight, len(effect))
            step = (gradient - penalty * effect) / (information + penalty)
            if link != "identity":
                step = np.clip(step, -TUNING.largest_level_step, TUNING.largest_level_step)
            effect += step
            linear_predictor = linear_predictor + step[group]
    return effects


def block_effects(train: Training, arm: Array, y: Array, block: Array) -> Array:
    """Predict the random effect of each row's block in a linear mixed model (Henderson's BLUP).

    The model regresses y on the covariates and the arm, with a random intercept for each of a
    trial's blocks. The caller subtracts these effects from y, which removes noise for the learner.
    The result (n,) has a value for each row, which is the same for all the rows of a block.

    arm (n,), block (n,): the codes of each row's arm and block.
    """
    arm_dummies = arm[:, None] == distinct(arm)
    x = np.column_stack([NumericEncoding.of(train.x, train.columns)(train.x), arm_dummies])
    weight = train.weight / train.weight.mean()
    block = np.unique(block, return_inverse=True)[1]
    block_weight = np.bincount(block, weight)
    # Column 0 of the table is y, and the rest are the regressors. All are centred.
    table = np.column_stack([y, x - x.mean(axis=0)])
    table[:, 0] -= np.average(y, weights=weight)
    block_means = np.transpose(
        [np.bincount(block, weight * column) / block_weight for column in table.T]
    )

    # `shrinkage` is the fraction of each block's mean residual that is kept as its effect. Estimate
    # the slopes and that fraction in turn.
    shrinkage = np.zeros(len(block_weight))
    unclustered = replace(train, cluster=None)  # Every pair of rows in a block is to be used.
    for _ in range(TUNING.level_steps):
        slopes = _mixed_model_slopes(table, weight, block, block_means, shrinkage)
        to_residual = np.r_[1, -slopes]  # table @ to_residual is y - regressors @ slopes.
        residual = table @ to_residual
        noise_over_block_variance = _variance_ratio(unclustered, block, weight * residual, weight)
        shrinkage = block_weight / (block_weight + noise_over_block_variance)
    mean_residuals = block_means @ to_residual
    return (shrinkage * mean_residuals)[block]


def _mixed_model_slopes(
    table: Array, weight: Array, block: Array, block_means: Array, shrinkage: Array
) -> Array:
    """Estimate the slopes of a ridge regression that has a random intercept for each block.

    A block is a set of a trial's units within which the treatment was randomised.

    table (n, 1 + p): the outcome, and then the p regressors.
    block (n,): each row's block, numbered from 0.
    block_means (blocks, 1 + p): each block's means of the table's columns.
    shrinkage (blocks,): the share of the variance of a block's mean residual that is due to its
        random intercept.
    """
    subsample = slice(None, None, len(table) // CORE_TUNING.batch_rows + 1)  # This saves time.
    # Generalised least squares is an ordinary regression after this share of each block's mean is
    # subtracted, as in the random-effects estimator for panel data.
    share_removed = 1 - np.sqrt(1 - shrinkage)
    removed_by_block = share_removed[:, None] * block_means
    demeaned = table[subsample] - removed_by_block[block[subsample]]
    with keeping_warning_filters():
        ridge = RidgeCV(RIDGE_PENALTY_GRID).fit(demeaned[:, 1:], demeaned[:, 0], weight[subsample])
    return ridge.coef_


def _on_link_scale(link: str, mean: Array) -> Array:
    """Apply the link function to means, after keeping them within its domain."""
    if link == "logit":
        return logit(np.clip(mean, EDGE, 1 - EDGE))
    if link == "log":
        return np.log(np.maximum(mean, 1e-300))
    return mean


def _variance_ratio(train: Training, group: Array, residual: Array, working_weight: Array) -> float:
    """Estimate the noise variance over the random effects' variance, which is their ridge penalty.

    The residuals of two rows in a group have only the group's effect in common, so their products
    estimate the effects' variance. If that estimate is not positive, the result is infinite.

    If the folds keep clusters whole, the model must predict for new clusters. Anything that only
    one cluster's rows share then counts as noise, so products within a cluster are left out.

    group (n,): each row's group, which is a set of rows that share one effect.
    residual (n,): each row's weight times (y - fitted mean).
    working_weight (n,): that same weight times the variance function at its fitted mean.
    """
    if train.cluster is not None and train.folds_keep_clusters_whole:
        # Merge the rows that have the same group and the same cluster into a single row.
        cluster_count = train.cluster.max() + 1
        group_cluster_codes, position = np.unique(
            group * cluster_count + train.cluster, return_inverse=True
        )
        group = group_cluster_codes // cluster_count
        residual = np.bincount(position, residual)
        working_weight = np.bincount(position, working_weight)
    residual_products = _products_within_groups(group, residual)
    weight_products = _products_within_groups(group, working_weight)
    weight_squares = working_weight @ working_weight
    if not (residual_products > 0 and weight_products > 1e-9 * weight_squares):
        return np.inf
    # Solve two moment equations, where r is `residual` and w is `working_weight`:
    #   E[r_i r_j] = w_i w_j effect_variance, for two rows in one group, and
    #   E[r_i^2] = w_i^2 effect_variance + w_i noise_variance.
    effect_variance = residual_products / weight_products
    residual_squares = residual @ residual
    squares_from_noise = residual_squares - effect_variance * weight_squares
    floor = TUNING.least_level_noise * residual_squares
    noise_variance = max(squares_from_noise, floor) / working_weight.sum()
    return float(noise_variance / effect_variance)


def _products_within_groups(group: Array, values: Array) -> float:
    """Sum values[i] * values[j] over all ordered pairs i != j that have the same `group`.

    A group is a set of rows that share a random effect. Such sums estimate the effects' variance.
    """
    return np.sum(np.bincount(group, values) ** 2) - values @ values
