"""The second stage of the default learner boosts trees on the residuals of the first.

The first stage is an additive model. The trees add to its linear predictor.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.training import Training
from fwlearn.core.tuning import TUNING as CORE_TUNING
from fwlearn.learners.families import GlmFamily
from fwlearn.learners.tuning import TUNING

OBJECTIVES = {"identity": "regression", "log": "poisson", "logit": "cross_entropy"}
# Unless each call asks for silence, LightGBM 4.4 goes back to printing on standard output.
LINK_SCALE_PREDICTION = {"raw_score": True, "num_threads": 1, "verbose": -1}


@dataclass(frozen=True)
class Trees:
    """These boosted trees correct an additive model's linear predictor.

    They read the rescaled columns of x and that linear predictor, and give what to add to it.

    center (p,): what is subtracted from each column.
    scale (p,): what each column is then divided by.
    text: the LightGBM model, as its text.
    """

    center: Array
    scale: Array
    text: str

    @cached_property
    def _booster(self) -> Any:
        """Rebuild the LightGBM model from its text."""
        import lightgbm

        return lightgbm.Booster(model_str=self.text)

    def __getstate__(self) -> dict[str, Any]:
        """Return the fields to pickle, without the LightGBM model, which the text can rebuild."""
        return {name: value for name, value in vars(self).items() if name != "_booster"}

    def __call__(self, x: Array, linear_predictor: Array) -> Array:
        """Return what the trees add to the additive model's linear predictor, for each row."""
        if not len(x):
            return linear_predictor
        table = _tree_inputs(x, linear_predictor, self.center, self.scale)
        return self._booster.predict(table, **LINK_SCALE_PREDICTION)


def _tree_inputs(x: Array, linear_predictor: Array, center: Array, scale: Array) -> Array:
    """Build the table that the trees read: the rescaled columns of x, and one more column.

    That last column is the linear predictor of the additive model that the trees correct.
    """
    table = np.empty((len(x), x.shape[1] + 1), np.float32)
    for start in range(0, len(x), CORE_TUNING.batch_rows):
        rows = slice(start, start + CORE_TUNING.batch_rows)
        table[rows, :-1] = (x[rows] - center) / scale
    table[:, -1] = linear_predictor
    return table


def fit_trees(
    train: Training, y: Array, family: GlmFamily, linear_predictor: Array, coefficient_count: int
) -> Trees | None:
    """Boost trees to improve on an additive model, which is the first stage.

    Some rows are held out, to decide how many trees to keep. The result is None if the trees do not
    clearly help in the held-out rows.

    linear_predictor (n,): the first stage's fitted values, on the scale of the link.
    coefficient_count: the number of coefficients in the first stage.
    """
    held_out = train.folds(TUNING.stopping_folds) == 0
    if len(y) < TUNING.fewest_tree_rows or held_out.all():
        return None
    if not y[~held_out].any():  # y is 0 in every row on which the trees would be grown
        return None
    import lightgbm

    center, scale = _center_and_scale(train)
    table = _tree_inputs(train.x, linear_predictor, center, scale)
    if not _predictor_is_mostly_signal(y, family, linear_predictor, coefficient_count):
        # The first stage saw the held-out rows too, so trees that split on its noisy predictor
        # could overfit unnoticed. The predictor is the last column. Make it constant, to prevent
        # splits.
        table[:, -1] = 0
    weight = train.weight / train.weight.mean()
    settings = _settings(family.link, len(y), train.seed)

    def new_booster(rows: Array, binned_as: Any = None) -> Any:
        """Set up boosting on these rows, reusing the bins of the data set `binned_as` if given."""
        data = lightgbm.Dataset(
            table[rows],
            y[rows],
            weight=weight[rows],
            init_score=linear_predictor[rows],
            categorical_feature=list(train.columns.categorical),
            params=settings,
            reference=binned_as,
        )
        return lightgbm.Booster(settings, data)

    booster = new_booster(~held_out)
    tree_count, row_gains = _boost_with_early_stopping(
        booster, family, table[held_out], y[held_out], weight[held_out], linear_predictor[held_out]
    )
    gains = train.take(held_out).sums_by_cluster(row_gains[:, None])
    # Keep the trees only if their total held-out gain is large beside its standard error.
    if not tree_count or gains.sum() <= TUNING.tree_gain_t * np.sqrt(len(gains)) * gains.std():
        return None

    # Unless the table is large, grow that many trees again on all the rows.
    if len(y) < TUNING.tree_refit_rows:
        # LightGBM sorts each column's values into bins. Beyond a certain number of rows it places
        # them from a sample, so new bins would be no better, and the old ones are reused.
        fewest_binning_rows, _most_binning_rows = TUNING.tree_binning_rows
        bins_are_sampled = len(y) > fewest_binning_rows
        binned_as = booster.train_set if bins_are_sampled else None
        booster = new_booster(np.ones(len(y), bool), binned_as)
        for _ in range(tree_count):
            booster.update()
    return Trees(center=center, scale=scale, text=booster.model_to_string(num_iteration=tree_count))


def _predictor_is_mostly_signal(
    y: Array, family: GlmFamily, linear_predictor: Array, coefficient_count: int
) -> bool:
    """Say whether only a small part of a linear predictor's variance comes from fitting noise.

    The linear predictor is that of an additive model with `coefficient_count` coefficients, which
    was fitted to y in all these rows. If the answer is True, trees may split on the linear
    predictor. The answer is always False if the model has many coefficients for its rows.
    """
    mean = family.mean(linear_predictor)
    leverage = coefficient_count / len(y)  # the mean over the rows
    # Under a canonical link, the variance function is also d(mean) / d(linear predictor).
    derivative = np.mean(family.variance(mean))
    # This is the residual variance on the scale of the link, by the delta method. Times the
    # leverage, it is about the variance that fitting to noise has put into the linear predictor.
    noise = np.mean((y - mean) ** 2) / derivative**2
    stands_out = linear_predictor.var() > TUNING.predictor_signal_ratio * noise * leverage
    return bool(leverage < TUNING.most_predictor_leverage and stands_out)


def _settings(link: str, rows: int, seed: int) -> dict[str, Any]:
    """Choose LightGBM's parameters from the link function and the number of rows."""
    large_table_rows = TUNING.tree_refit_rows
    is_large = rows >= large_table_rows
    leaves = np.clip(rows**0.5 / TUNING.leaf_count_divisor, *TUNING.leaf_count_range)
    leaf_rows = np.clip(rows / TUNING.leaf_rows_divisor, *TUNING.leaf_rows_range)
    binning_rows = np.clip(rows // TUNING.tree_binning_divisor, *TUNING.tree_binning_rows)
    return {
        "objective": OBJECTIVES[link],
        "metric": "None",  # this string tells LightGBM to compute no metric
        "learning_rate": TUNING.learning_rate,
        "num_leaves": int(leaves),
        "min_data_in_leaf": int(leaf_rows),
        "lambda_l2": TUNING.leaf_penalty,
        "max_bin": TUNING.large_tree_bins if is_large else TUNING.tree_bins,
        "bin_construct_sample_cnt": int(binning_rows),
        "enable_bundle": False,  # looking for columns to merge takes longer than it saves
        "poisson_max_delta_step": TUNING.poisson_damping,
        "max_delta_step": 0.0 if link == "identity" else TUNING.largest_leaf_step,
        "force_col_wise": True,
        "deterministic": True,
        "num_threads": 1,
        "seed": seed % 2**31,
        "verbose": -1,
    }


def _boost_with_early_stopping(
    booster: Any, family: GlmFamily, table: Array, y: Array, weight: Array, linear_predictor: Array
) -> tuple[int, Array]:
    """Grow the booster's trees until they stop helping on the held-out rows that are given.

    `table`, `y` and `weight` describe those rows, and `linear_predictor` is their prediction before
    any tree, on the scale of the link.

    The result is the best number of trees, and how much they take off each row's weighted loss.
    """
    loss_without_trees = weight * family.loss(y, linear_predictor)
    best_loss = loss_without_trees
    best_count = 0
    grown = 0
    while grown < TUNING.most_trees:
        patience = TUNING.tree_patience + best_count // TUNING.tree_patience_divisor
        if grown - best_count >= patience:
            break
        # The held-out loss is checked once every `stride` trees, to save time.
        stride = TUNING.tree_stride + grown // TUNING.tree_stride_divisor
        # An update returns True when it finds nothing left to split.
        if any(booster.update() for _ in range(stride)):
            break
        from_new_trees = booster.predict(
            table, start_iteration=grown, num_iteration=stride, **LINK_SCALE_PREDICTION
        )
        linear_predictor = linear_predictor + from_new_trees
        grown += stride
        loss = weight * family.loss(y, linear_predictor)
        if loss.sum() < best_loss.sum():
            best_loss = loss
            best_count = grown
    return best_count, loss_without_trees - best_loss


def _center_and_scale(train: Training) -> tuple[Array, Array]:
    """Give the center and scale that map each numeric column onto [1, 2].

    The trees are then the same whatever units a column was measured in. A categorical or constant
    column gets a center of 0 and a scale of 1, and so is left as it is.
    """
    low = np.fmin.reduce(train.x, axis=0)
    high = np.fmax.reduce(train.x, axis=0)
    is_numeric = np.array(train.columns.levels) == 0  # a numeric column has no levels
    is_rescaled = is_numeric & (high > low)
    scale = np.where(is_rescaled, high - low, 1)
    # With this center, (x - center) / scale = 1 + (x - low) / (high - low).
    center = np.where(is_rescaled, low - scale, 0)
    return center, scale
