"""The second stage of the default learner: boosted trees on what the first stage left."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fwlearn.core.arrays import BLOCK_ROWS, Array
from fwlearn.core.training import Training
from fwlearn.learners.families import Family

OBJECTIVES = {"identity": "regression", "log": "poisson", "logit": "cross_entropy"}
FEWEST_ROWS = 100  # judgement: the fifth that is held out could not tell a gain from chance
REFIT_ROWS = 50_000  # above this, the rows held out for stopping are not worth a second fit
BINNING_ROWS = 2_000  # to place 63 bins, about 30 rows each; speed only
MOST_TREES = 600  # a bound on cost; early stopping nearly always comes first
PATIENCE = 8  # judgement: trees without a gain before stopping, plus a fifth of those grown


@dataclass(frozen=True)
class Trees:
    """A LightGBM model, as its text, of the standardised columns and the first stage's score."""

    center: Array
    scale: Array
    text: str

    @cached_property
    def _booster(self) -> Any:
        import lightgbm

        return lightgbm.Booster(model_str=self.text)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_booster"}

    def __call__(self, x: Array, score: Array) -> Array:
        table = _table(x, score, self.center, self.scale)
        return self._booster.predict(table, raw_score=True, num_threads=1) if len(x) else score


def _table(x: Array, score: Array, center: Array, scale: Array) -> Array:
    table = np.empty((len(x), x.shape[1] + 1), np.float32)
    for start in range(0, len(x), BLOCK_ROWS):
        rows = slice(start, start + BLOCK_ROWS)
        table[rows, :-1] = (x[rows] - center) / scale
    table[:, -1] = score
    return table


def _mostly_signal(y: Array, family: Family, score: Array, coefficients: int) -> bool:
    """The score was fitted to these rows, the held-out ones too, so it carries a trace of each
    one's own y. Trees may split on it only where that trace is a small part of its spread."""
    mean, share = family.mean(score), coefficients / len(y)
    noise = np.mean((y - mean) ** 2) / np.mean(family.variance(mean)) ** 2
    return bool(share < 1 / 3 and score.var() > 30 * noise * share)


def fit_trees(
    train: Training, y: Array, family: Family, score: Array, coefficients: int
) -> Trees | None:
    """Boost from `score`. None unless the trees clearly help on rows held out from them."""
    held = train.folds(5) == 0
    if len(y) < FEWEST_ROWS or held.all() or not y[~held].any():
        return None
    import lightgbm

    center, scale = _units(train)
    table, weight = _table(train.x, score, center, scale), train.weight / train.weight.mean()
    table[:, -1] *= _mostly_signal(y, family, score, coefficients)
    settings = {
        "objective": OBJECTIVES[family.link],
        "metric": "None",
        "learning_rate": 0.1,
        "num_leaves": int(np.clip(len(y) ** 0.5 / 10, 6, 48)),
        "min_data_in_leaf": int(np.clip(len(y) / 100, 8, 40)),
        "lambda_l2": 5.0,
        "max_bin": 63 if len(y) < REFIT_ROWS else 255,
        "enable_bundle": False,  # looking for columns to merge takes longer than it saves
        "poisson_max_delta_step": 1e-3,
        "max_delta_step": 0.0 if family.link == "identity" else 2.0,
        "force_col_wise": True,
        "deterministic": True,
        "num_threads": 1,
        "seed": train.seed % 2**31,
        "verbose": -1,
    }

    if len(y) < REFIT_ROWS:
        settings["bin_construct_sample_cnt"] = max(BINNING_ROWS, len(y) // 5)

    def start(rows: Array, binned_as: Any = None) -> Any:
        data = lightgbm.Dataset(
            table[rows],
            y[rows],
            weight=weight[rows],
            init_score=score[rows],
            categorical_feature=list(train.columns.categorical),
            params=settings,
            reference=binned_as,
        )
        return lightgbm.Booster(settings, data)

    booster, check, truth = start(~held), table[held], y[held]

    def added(first: int, count: int) -> Array:
        return booster.predict(check, first, count, raw_score=True, num_threads=1)

    running, grown, trees = score[held], 0, 0
    before = best = weight[held] * family.loss(truth, running)
    while grown < MOST_TREES and grown - trees < PATIENCE + trees // 5:
        stride = 2 + grown // 8  # asking for predictions costs more than growing a small tree
        if any(booster.update() for _ in range(stride)):
            break
        running, grown = running + added(grown, stride), grown + stride
        loss = weight[held] * family.loss(truth, running)
        if loss.sum() < best.sum():
            best, trees = loss, grown
    gains = train.take(held).unit_sums((before - best)[:, None])
    if not trees or gains.sum() <= np.sqrt(len(gains)) * gains.std():
        return None
    if len(y) < REFIT_ROWS:
        sampled = len(y) > BINNING_ROWS  # so new bins would be no better than those in hand
        booster = start(np.ones(len(y), bool), booster.train_set if sampled else None)
        for _ in range(trees):
            booster.update()
    return Trees(center, scale, booster.model_to_string(num_iteration=trees))


def _units(train: Training) -> tuple[Array, Array]:
    """Each number's least value and range, so that a change of units changes no split."""
    low, high = np.fmin.reduce(train.x, axis=0), np.fmax.reduce(train.x, axis=0)
    usable = (np.array(train.columns.levels) == 0) & (high > low)
    scale = np.where(usable, high - low, 1)
    return np.where(usable, low - scale, 0), scale
