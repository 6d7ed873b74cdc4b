"""The default learner fits an additive model, and then boosted trees where they help."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.training import Training
from fwlearn.core.tree_trials import TreeTrial
from fwlearn.learners.default.additive import fit_additive
from fwlearn.learners.default.boosting import Trees, fit_trees
from fwlearn.learners.default.narrowing import relevance
from fwlearn.learners.default.terms import TermSum
from fwlearn.learners.families import GlmFamily, Link
from fwlearn.learners.tuning import TUNING


@dataclass(frozen=True)
class Learned:
    """This is a conditional mean that the default learner has fitted.

    family: the link, and the units in which the target was learned.
    additive: the first stage, which gives a linear predictor.
    trees: the second stage, which adds to that linear predictor, or None if trees did not help.
    columns: the positions of the columns of x that were kept from a very wide table, or () if all
        are used. Column 0 is always kept, because it holds the treatment, if there is one.
    """

    family: GlmFamily
    additive: TermSum
    trees: Trees | None
    columns: tuple[int, ...] = ()

    def __call__(self, x: Array) -> Array:
        """Predict each row's mean, in the target's own units."""
        if self.columns:
            x = x[:, self.columns]
        linear_predictor = self.additive(x)
        if self.trees:
            linear_predictor = linear_predictor + self.trees(x, linear_predictor)
        return self.family.restore(linear_predictor)

    def at_each_treatment(self, other_columns: Array, first_values: Array) -> Array:
        """Predict every row's mean with the treatment set to each of several values in turn.

        The treatment is the first column of x. The result has the shape (rows, values).

        other_columns: x without its first column.
        first_values (values,): the values to give the first column.
        """
        if self.columns:
            # `self.columns` holds positions in the whole of x. `other_columns` lacks x's column 0,
            # so column j of x is its column j - 1.
            other_columns = other_columns[:, [j - 1 for j in self.columns[1:]]]
        linear_predictors = self.additive.at_each_treatment(other_columns, first_values)
        if self.trees:
            # The trees read x and the additive model's prediction, and return a correction to it.
            x = np.column_stack([np.zeros(len(other_columns)), other_columns])
            for k, value in enumerate(first_values):
                x[:, 0] = value
                linear_predictors[:, k] += self.trees(x, linear_predictors[:, k])
        # Apply the inverse link, and go back to the target's original units.
        return self.family.restore(linear_predictors)


def constant(value: float) -> Learned:
    """Make a model that predicts `value` for every row."""
    family = GlmFamily("identity", shift=value, scale=1.0, max_linear_predictor=0.0)
    zero = TermSum(terms=((),), coefs=(np.zeros(1),))
    return Learned(family, zero, trees=None)


def fit_default(
    train: Training,
    y: Array,
    link: Link = "identity",
    *,
    treatment_column_count: int = 0,
    trees: bool = True,
    rounds: int | None = None,
    smooth: bool = False,
    precision: Array | None = None,
    prediction_rows: Array | None = None,
) -> Learned:
    """Learn E[y | x] by an additive model with ridge penalties, and then by boosted trees.

    With very many rows, the additive model is fitted to a random sample. If the trees help, that is
    recorded in `train.tree_trial`.

    treatment_column_count: how many of the first columns describe a treatment. Their linear terms
        are always kept, and are not penalised.
    trees: whether boosted trees may follow the additive model.
    rounds: the maximum number of times that the additive model searches for new terms. None stands
        for `TUNING.search_rounds`.
    smooth: whether the search may add only smooth terms, such as curves and products of two linear
        terms, and no step functions.
    precision (n,): 1 / Var(y) for each row, up to a factor, where that is known.
    prediction_rows: the covariates of other rows, if the aim is to estimate the mean of y in those
        rows. The ridge penalties are weakened if they clearly bias that estimate.
    """
    if y.min() == y.max():
        return constant(float(y[0]))
    if rounds is None:
        rounds = TUNING.search_rounds
    if train.x.shape[1] > TUNING.most_table_columns:
        # The table is too wide to fit whole. `_fit_wide` calls this function on fewer columns.
        fit = partial(
            fit_default,
            y=y,
            link=link,
            treatment_column_count=treatment_column_count,
            trees=trees,
            rounds=rounds,
            smooth=smooth,
            precision=precision,
        )
        return _fit_wide(fit, train, y, treatment_column_count, precision, prediction_rows)

    # Absorbed columns hold site labels, which are adjusted for outside this learner.
    train = train.without_absorbed()
    precision = np.ones(len(y)) if precision is None else precision / precision.mean()
    # The family holds the link, and the standardised units in which y is learned.
    family = GlmFamily.of(link, y, train.weight * precision)
    y = family.standardize(y)
    rows = _additive_rows(y, train.seed)
    is_sampled = len(rows) < len(y)
    sample = train.take(rows) if is_sampled else train
    additive, linear_predictor = fit_additive(
        sample,
        y[rows],
        family,
        treatment_column_count,
        precision[rows],
        rounds,
        smooth,
        prediction_rows,
    )
    # The caller uses this record to say whether to try trees, and to learn whether they helped.
    tree_record = train.tree_trial or TreeTrial()
    if not trees or not tree_record.is_wanted or not train.x.size:
        return Learned(family, additive, trees=None)

    if is_sampled:
        linear_predictor = additive(train.x)
    weighted = replace(train, weight=train.weight * precision)
    coefficient_count = sum(map(len, additive.coefs))
    boosted = fit_trees(weighted, y, family, linear_predictor, coefficient_count)
    if boosted is not None:
        tree_record.helped = True
    return Learned(family, additive, boosted)


def _additive_rows(y: Array, seed: int) -> Array:
    """Choose the rows to fit the additive model to: all, or a random sample if there are many."""
    rows = np.arange(len(y))
    if len(y) <= TUNING.additive_rows:
        return rows
    rows = np.sort(np.random.default_rng(seed).permutation(rows)[: TUNING.additive_rows])
    if y[rows].min() == y[rows].max():  # an event is so rare that the sample has none
        rows = np.union1d(rows, np.flatnonzero(y != y[rows[0]]))
    return rows


def _fit_wide(
    fit: Callable[..., Learned],
    train: Training,
    y: Array,
    treatment_column_count: int,
    precision: Array | None,
    prediction_rows: Array | None,
) -> Learned:
    """Fit the default learner to only the most relevant columns of a wide table, to save memory.

    The first fit uses the columns that have the largest t-ratios against y. Columns that are
    clearly associated with its residual are then added, and the model is refitted.

    fit: `fit_default`, with y and the options already filled in.
    treatment_column_count: how many of the first columns describe a treatment. They are always
        kept.
    precision (n,): 1 / Var(y) for each row, up to a factor, or None if that is not known.
    prediction_rows: the covariates of the rows that the model will predict for, or None. They are
        passed on to `fit`.
    """
    weight = train.weight if precision is None else train.weight * precision
    treatment_columns = list(range(treatment_column_count))
    # By chance alone, the largest of p squared t-ratios is about 2 log p. Require more than that.
    threshold = 2 * np.log(train.x.shape[1]) + TUNING.narrowing_margin

    # Test each column against y, both alone and in interaction with the treatment.
    squared_t = relevance(train, y, weight, interact_with=treatment_columns)
    # The residuals will also be tested for interactions with the columns that are strongest here.
    interacting_columns = treatment_columns + _strongest_columns(squared_t)
    kept = _first_kept_columns(squared_t, treatment_column_count)
    for _ in range(TUNING.narrowing_rounds):
        columns = np.sort(kept)
        narrowed_rows = None if prediction_rows is None else prediction_rows[:, columns]
        narrowed = fit(train.only(columns), prediction_rows=narrowed_rows)
        model = replace(narrowed, columns=tuple(columns.tolist()))
        squared_t = relevance(train, y - model(train.x), weight, interact_with=interacting_columns)
        squared_t[kept] = 0
        has_missed_a_column = squared_t.max() > threshold
        if not has_missed_a_column or len(kept) == TUNING.most_table_columns:
            break
        # Add the strongest of the other columns, including those somewhat short of the threshold.
        added_count = np.sum(squared_t > threshold * TUNING.narrowing_added_share)
        added = np.argsort(-squared_t, kind="stable")[:added_count]
        kept = np.r_[kept, added][: TUNING.most_table_columns]
    return model


def _strongest_columns(squared_t: Array) -> list[int]:
    """List the few columns with the largest squared t-ratios, to test for interactions with them.

    A categorical column has infinity in place of a squared t-ratio, which counts as zero here.
    """
    finite_squared_t = np.where(np.isinf(squared_t), 0, squared_t)
    count = TUNING.most_parents
    return np.argsort(-finite_squared_t)[:count].tolist()


def _first_kept_columns(squared_t: Array, treatment_column_count: int) -> Array:
    """Choose the columns of a wide table that have the largest squared t-ratios against y.

    The result holds their positions. The model is first fitted to these columns alone.

    treatment_column_count: how many of the table's first columns describe a treatment. Those
        columns are always chosen.
    """
    priority = squared_t.copy()
    # `Learned` assumes that column 0 is kept, even if there is no treatment.
    priority[: max(treatment_column_count, 1)] = np.inf
    return np.argsort(-priority, kind="stable")[: TUNING.narrowed_columns]
