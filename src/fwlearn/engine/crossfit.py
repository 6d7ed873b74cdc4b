"""Fit every nuisance on every training fold, and turn held-out rows into pseudo-outcomes."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from fwlearn.engine.folds import FOLDS, training_mask
from fwlearn.engine.workers import Workers
from fwlearn.errors import DataError
from fwlearn.estimands.base import Estimand
from fwlearn.nuisance.declared import Fitted, Nuisance
from fwlearn.nuisance.findings import CLIPPED
from fwlearn.nuisance.rows import Rows
from fwlearn.series.parts import BLOCK_ROWS, Array

Split = tuple[int, int]  # (repeat, fold)
PSEUDO, NUMERATOR, DENOMINATOR, BY_REPEAT = "_pseudo", "_numerator", "_denominator", "_by repeat"


def splits_of(repeats: int, count: int, splitting: str) -> list[Split]:
    """With a single split the nuisances learn from the first half, and only the second is used."""
    folds = [1] if splitting == "single" else range(count)
    return [(repeat, fold) for repeat in range(repeats) for fold in folds]


def _batches(index: Array) -> list[Array]:
    """Small enough to keep every core busy to the end."""
    return np.array_split(index, len(index) // (2 * BLOCK_ROWS) + 1)


@dataclass(frozen=True)
class CrossFit:
    """For each split, the fitted nuisances in the order in which they must be applied."""

    estimand: Estimand
    models: dict[Split, dict[str, Fitted]]

    def score(self, rows: Rows, run: Callable[[Sequence[Any]], list[Any]] | None = None) -> Rows:
        """The held-out rows, with their nuisances and pseudo-outcomes averaged over repeats."""
        held = [
            (split, index)
            for split in self.models
            for index in _batches(np.flatnonzero(rows[FOLDS][:, split[0]] == split[1]))
        ]
        tasks = [partial(self._outputs, rows, index, self.models[split]) for split, index in held]
        results = run(tasks) if run else [task() for task in tasks]
        repeats, times = rows[FOLDS].shape[1], np.zeros(len(rows))
        totals = {k: np.zeros((len(rows), *v.shape[1:])) for k, v in results[0].items()}
        each = np.full((len(rows), repeats if repeats > 1 else 0, 3), np.nan)
        for ((repeat, _), index), outputs in zip(held, results, strict=True):
            times[index] += 1
            for key, values in outputs.items():
                totals[key][index] += values
            if repeats > 1:
                terms = [outputs.get(NUMERATOR, outputs[PSEUDO]), outputs.get(DENOMINATOR, 1.0)]
                each[index, repeat] = np.column_stack(np.broadcast_arrays(outputs[PSEUDO], *terms))
        if repeats > 1:
            totals = {key: (total.T / np.maximum(times, 1)).T for key, total in totals.items()}
            totals[BY_REPEAT] = each
        return rows.having(totals).take(times > 0)

    def _outputs(self, rows: Rows, index: Array, models: Mapping[str, Fitted]) -> dict[str, Array]:
        rows = rows.take(index)
        outputs: dict[str, Array] = {}
        for fitted in models.values():
            outputs |= fitted(rows.having(outputs))
        rows = rows.having(outputs)
        pseudo = np.asarray(self.estimand.pseudo_outcome(rows), float)
        if pseudo.shape != (len(rows),):
            raise DataError(f"pseudo_outcome gave shape {pseudo.shape} for {len(rows):,} rows.")
        if not np.isfinite(pseudo).all():
            broken = [k for k, v in outputs.items() if not np.isfinite(v).all()]
            raise DataError(
                f"{np.sum(~np.isfinite(pseudo)):,} pseudo-outcomes are missing or infinite"
                + (
                    f", because the model of {broken[0]!r} predicted such values."
                    if broken
                    else "."
                )
            )
        terms = self.estimand._ratio_terms(rows)
        return {
            **outputs,
            PSEUDO: pseudo,
            **dict(zip((NUMERATOR, DENOMINATOR), terms or (), strict=False)),
        }


def cross_fit(
    estimand: Estimand,
    nuisances: Mapping[str, Nuisance],
    sample: Rows,
    splits: list[Split],
    count: int,
    workers: Workers,
) -> CrossFit:
    def training(split: Split) -> Rows:
        seed = int(np.random.SeedSequence([sample.seed, *split]).generate_state(1)[0])
        return replace(sample.take(training_mask(sample, *split, count)), seed=seed)

    def fit_first(split: Split, name: str) -> Fitted:
        return nuisances[name].fit(name, training(split))

    def fit_later(split: Split) -> None:
        train, applied = training(split), 0
        for name in later:
            for fitted in list(models[split].values())[applied:]:
                train, applied = train.having(fitted(train)), applied + 1
            models[split][name] = nuisances[name].fit(name, train)

    first = [name for name, nuisance in nuisances.items() if not nuisance.stage]
    later = sorted(set(nuisances) - set(first), key=lambda name: (nuisances[name].stage, name))
    pairs = [(split, name) for name in first for split in splits]
    workers.step("Fitting nuisances", len(pairs) + len(splits) * bool(later))
    models: dict[Split, dict[str, Fitted]] = {split: {} for split in splits}
    for (split, name), fitted in zip(
        pairs, workers.run([partial(fit_first, *p) for p in pairs]), strict=True
    ):
        models[split][name] = fitted
    if later:
        workers.run([partial(fit_later, split) for split in splits])
    return CrossFit(estimand, models)


def clipped_counts(rows: Rows) -> dict[str, float]:
    flags = {key: values for key, values in rows.values.items() if key.startswith(CLIPPED)}
    return {key.removeprefix(CLIPPED): float(values.sum()) for key, values in flags.items()}
