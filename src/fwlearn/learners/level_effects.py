"""Add an effect for each site, firm or person to any fitted mean, overall and in each arm.

Each site, firm or person is called a level. The levels get random effects, which are shrunk more
when the variance between levels is small compared with the noise. A large level is hardly shrunk,
as if it had its own dummy, yet the cost depends only on the number of rows. Small levels are shrunk
a lot, which alone would leave some confounding. To prevent that, `intake/levels.py` adds each
level's share treated and its means of the covariates as further covariates.

A cell is a group of rows that shares one effect: a whole level, or one arm of a level. The base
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
class LevelCells:
    """This numbers the sets of rows, called cells, that each share one random effect.

    A cell is a whole level, such as a site, or one arm within a level. Calling the object on a
    learner's inputs x gives each row's cell.

    column: the column of x that numbers the levels.
    levels: how many levels training saw.
    arm_columns: how many of the first columns of x say which arm a row is in. With none, each level
        is a single cell.
    arms: the arms that training saw, in increasing order. Each is the number that `_arm_key` makes
        from those first columns.
    """

    column: int
    levels: int
    arm_columns: int
    arms: Array

    @property
    def count(self) -> int:
        """Count the cells, including a last one for levels or arms that training never saw."""
        return self.levels * len(self.arms) + 1

    def __call__(self, x: Array) -> Array:
        """Number each row's cell. Levels or arms that training never saw share one last cell."""
        level = x[:, self.column].astype(int)
        key = _arm_key(x, self.arm_columns)
        arm = np.minimum(np.searchsorted(self.arms, key), len(self.arms) - 1)
        known = (level < self.levels) & (self.arms[arm] == key)
        spare_cell = self.count - 1
        return np.where(known, level * len(self.arms) + arm, spare_cell)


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
    base_columns: the columns of x that it reads, which are all but those that number levels.
    link: the scale on which the effects add.
    effects: a pair for each set of random effects, such as those of the sites. The pair is the
        function that says which effect each row gets, and the array of those effects.
    """

    base: Predictor
    base_columns: Array
    link: Link
    effects: tuple[tuple[LevelCells, Array], ...]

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

        A level is a site, a firm or the like. The base predictor is the model of the mean that does
        not see the levels. Pass a `link` of None if the base predicts something other than a mean,
        such as a quantile. No effects are then added. The first `arm_columns` columns describe the
        treatment.
        """
        base_columns = np.delete(np.arange(train.x.shape[1]), train.columns.id_positions)
        if link is None:
            base = fit(train.only(base_columns), y)
            return cls(base=base, base_columns=base_columns, link="identity", effects=())
        arms = distinct(_arm_key(train.x, arm_columns))
        base_target = y
        is_dose = len(arms) > TUNING.most_arms
        if is_dose and link == "identity":
            # Levels may differ in both their doses and their outcomes. Remove their fixed effects,
            # or the base predictor would mistake those differences for an effect of the dose.
            base_target = y - _fixed_effects(train, y)
        base = fit(train.only(base_columns), base_target)
        linear_predictor = _on_link_scale(link, base(train.x[:, base_columns]))
        groupings = _groupings(train, arm_columns, arms)
        effects = _random_effects(train, y, linear_predictor, link, groupings)
        pairs = zip(groupings, effects, strict=True)
        nonzero = tuple((grouping, effect) for grouping, effect in pairs if effect.any())
        return cls(base=base, base_columns=base_columns, link=link, effects=nonzero)

    def _shifted(self, x: Array, mean: Array) -> Array:
        """Add each row's effects to the base predictor's `mean`, on the scale of the link."""
        if not self.effects:
            return mean
        shift = sum(effect[cell_of(x)] for cell_of, effect in self.effects)
        if self.link == "logit":
            return expit(_on_link_scale("logit", mean) + shift)
        if self.link == "log":
            return mean * np.exp(shift)
        return mean + shift

    def __call__(self, x: Array) -> Array:
        """Predict each row's mean, including the effects of its levels, such as its site."""
        return self._shifted(x, self.base(x[:, self.base_columns]))

    def at_each_treatment(self, other_columns: Array, first_values: Array) -> Array:
        """Predict every row's mean with the first column set to each of `first_values` in turn.

        `other_columns` holds the remaining columns. The result has a column for each value.
        """
        # Subtract 1 from the columns' positions, since `other_columns` lacks the first column.
        means = self.base.at_each_treatment(
            other_columns[:, self.base_columns[1:] - 1], first_values
        )
        x = np.column_stack([np.zeros(len(other_columns)), other_columns])
        for k, value in enumerate(first_values):
            x[:, 0] = value
            means[:, k] = self._shifted(x, means[:, k])
        return means


def _groupings(train: Training, arm_columns: int, arms: Array) -> list[LevelCells]:
    """List the sets of random effects to fit, each as a way of grouping the rows.

    Each column of levels, such as the site, gets an effect for every site. If the treatment has a
    moderate number of arms, it also gets an effect for every arm within every site.
    """
    groupings = []
    for column in train.columns.id_positions:
        level_count = int(train.x[:, column].max()) + 1
        whole_levels = LevelCells(
            column=column, levels=level_count, arm_columns=0, arms=np.zeros(1)
        )
        groupings.append(whole_levels)
        if 1 < len(arms) <= TUNING.most_arms:
            groupings.append(replace(whole_levels, arm_columns=arm_columns, arms=arms))
    return groupings


def _fixed_effects(train: Training, y: Array) -> Array:
    """Give the sum of the fixed effects of each row's levels, centred at zero.

    They come from a regression of y on the levels, the covariates and a cubic in the dose. The dose
    is the first column of `train.x`. The caller subtracts these effects from y, so that the learner
    cannot mistake differences between levels for an effect of the dose.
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
    # table - within holds the levels' means. The effects are those of y, less the part that the
    # dose and covariates explain.
    effects = (table - within) @ np.r_[1, -slopes]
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
    train: Training, y: Array, linear_predictor: Array, link: Link, groupings: list[LevelCells]
) -> list[Array]:
    """Estimate the random effects that are to be added to a fitted `linear_predictor`.

    Each of `groupings` divides the rows into cells, such as the sites, and gets an array with an
    effect for each cell. Newton's method updates the effects of one grouping at a time, and cycles
    through the groupings. Each grouping's ridge penalty is estimated once, in the first cycle.
    """
    # Under the log link, the family's bounds on the linear predictor assume a mean near 1.
    y_scale = np.average(y, weights=train.weight) if link == "log" else 1.0
    y = y / y_scale
    linear_predictor = linear_predictor - np.log(y_scale)
    family = GlmFamily(link, shift=0.0, scale=1.0, max_linear_predictor=LARGEST_LOG)
    weight = train.weight / train.weight.mean()
    if link == "log":
        weight = weight * tweedie_weights(y, family.mean(linear_predictor), weight)

    cells = [grouping(train.x) for grouping in groupings]
    effects = [np.zeros(grouping.count) for grouping in groupings]
    penalties: dict[int, float] = {}
    for _ in range(TUNING.level_steps):
        for k, (cell, effect) in enumerate(zip(cells, effects, strict=True)):
            mean = family.mean(linear_predictor)
            residual = weight * (y - mean)
            working_weight = weight * family.variance(mean)
            if k not in penalties:
                penalties[k] = _penalty(train, cell, residual, working_weight)
            penalty = penalties[k]
            if not np.isfinite(penalty):
                continue
            gradient = np.bincount(cell, residual, len(effect))
            information = np.bincount(cell, working_weight, len(effect))
            step = (gradient - penalty * effect) / (information + penalty)
            if link != "identity":
                step = np.clip(step, -TUNING.largest_level_step, TUNING.largest_level_step)
            effect += step
            linear_predictor = linear_predictor + step[cell]
    return effects


def block_effects(train: Training, arm: Array, y: Array, block: Array) -> Array:
    """Predict the random effect of each row's block in a linear mixed model (Henderson's BLUP).

    A block is a set of rows within which the arms are compared, such as a trial's stratum of
    randomisation. The model regresses y on the covariates and the arm, with a random intercept for
    each block. A shift that a whole block shares cancels from the comparison of the arms. The
    caller therefore subtracts these effects from y, so that such shifts do not mislead the learner.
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

    # Alternate between fitting the slopes, on a subsample to save time, and estimating how much of
    # each block's mean residual to keep as its effect. `shrinkage` is that fraction.
    subsample = slice(None, None, len(y) // CORE_TUNING.batch_rows + 1)
    shrinkage = np.zeros(len(block_weight))
    for _ in range(TUNING.level_steps):
        # Taking away this share of each block's mean leaves uncorrelated errors, so that an
        # ordinary regression then gives generalised least squares.
        share_removed = 1 - np.sqrt(1 - shrinkage)
        demeaned = table[subsample] - (share_removed[:, None] * block_means)[block[subsample]]
        with keeping_warning_filters():
            ridge = RidgeCV(RIDGE_PENALTY_GRID).fit(
                demeaned[:, 1:], demeaned[:, 0], weight[subsample]
            )
        # Multiplying a row of the table by this gives y less the fitted slopes' part.
        to_residual = np.r_[1, -ridge.coef_]
        residual = table @ to_residual
        penalty = _penalty(replace(train, cluster=None), block, weight * residual, weight)
        shrinkage = block_weight / (block_weight + penalty)
    return (shrinkage * (block_means @ to_residual))[block]


def _on_link_scale(link: str, mean: Array) -> Array:
    """Apply the link function to means, after keeping them within its domain."""
    if link == "logit":
        return logit(np.clip(mean, EDGE, 1 - EDGE))
    if link == "log":
        return np.log(np.maximum(mean, 1e-300))
    return mean


def _penalty(train: Training, cell: Array, residual: Array, working_weight: Array) -> float:
    """Estimate the random effects' ridge penalty: the noise variance over the effects' variance.

    A cell is a set of rows that share one effect. The residuals of two rows in a cell have only
    that effect in common, so their products estimate the effects' variance. If the estimate is not
    positive, the penalty is infinite.

    If the folds keep clusters whole, the model will predict for clusters that it has not seen. What
    the rows of one cluster share is of no use there, and must count as noise. The residuals are
    then first summed by cluster within each cell, and the products are taken between different
    clusters.

    residual (n,): each row's weighted residual.
    working_weight (n,): each row's weight times the variance function at its fitted mean.
    """
    if train.cluster is not None and train.folds_keep_clusters_whole:
        cluster_count = train.cluster.max() + 1
        cell_cluster_codes, position = np.unique(
            cell * cluster_count + train.cluster, return_inverse=True
        )
        cell = cell_cluster_codes // cluster_count
        residual = np.bincount(position, residual)
        working_weight = np.bincount(position, working_weight)
    residual_products = _products_within_cells(cell, residual)
    weight_products = _products_within_cells(cell, working_weight)
    weight_squares = working_weight @ working_weight
    if not (residual_products > 0 and weight_products > 1e-9 * weight_squares):
        return np.inf
    # A residual is about its working weight times its cell's effect, plus noise whose variance is
    # proportional to that weight. Match the products and the squares to their expectations.
    effect_variance = residual_products / weight_products
    residual_squares = residual @ residual
    noise_squares = residual_squares - effect_variance * weight_squares
    noise_variance = (
        max(noise_squares, TUNING.least_level_noise * residual_squares) / working_weight.sum()
    )
    return float(noise_variance / effect_variance)


def _products_within_cells(cell: Array, values: Array) -> float:
    """Sum values[i] * values[j] over all ordered pairs i != j that have the same `cell`.

    A cell is a set of rows that share a random effect. Such sums estimate the effects' variance.
    """
    return np.sum(np.bincount(cell, values) ** 2) - values @ values
