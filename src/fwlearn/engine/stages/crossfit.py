"""Fit every nuisance on every training fold, and turn held-out rows into pseudo-outcomes."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from fwlearn.backends.threads import Workers
from fwlearn.core.arrays import BLOCK_ROWS, Array, uniform_hash
from fwlearn.core.rows import FOLDS, POSITION, Rows
from fwlearn.core.rowwise import Rowwise, combine
from fwlearn.core.safeguards import Safeguard
from fwlearn.core.score import Score, SplitScore
from fwlearn.engine.curves.candidates import BASIS, Candidates, drop_unbent
from fwlearn.errors import DataError
from fwlearn.estimands.base import Estimand
from fwlearn.intake.folds import Split, training_mask
from fwlearn.intake.prepare import Prepared
from fwlearn.learners.default.model import WIDE
from fwlearn.nuisances.base import Calibrating, Fitted, in_order, seen_by
from fwlearn.nuisances.truncation import Truncated, pooled_levels

# Each fold copies the table twice. With this many cells in so wide a one, the default learner needs
# little else, and is quick, so the folds take turns.
CROWDED_CELLS = 10_000_000
LEVEL_ROWS, LEVEL_SHARE = 50_000, 0.1  # the larger sets the truncation levels; a bound on cost
SPAN_ROWS, SPAN_TAIL = 2_000, 0.02  # a column's span is found in so many rows, less each tail


def _batches(index: Array) -> list[Array]:
    """Small enough to keep every core busy to the end."""
    return np.array_split(index, len(index) // (2 * BLOCK_ROWS) + 1)


@dataclass(frozen=True)
class HeldOut:
    """Rows with their nuisances' predictions, their score, and with repeats each one's own."""

    rows: Rows
    score: Score
    repeats: tuple[SplitScore, ...]


@dataclass(frozen=True)
class Predictions(Rowwise):
    """What one split's models make of its held-out rows."""

    names: tuple[str, ...]
    values: tuple[Array, ...]
    score: Score


@dataclass(frozen=True)
class CrossFit:
    """For each split, the fitted nuisances in the order in which they must be applied."""

    estimand: Estimand
    models: dict[Split, dict[str, Fitted]]

    def score(self, rows: Rows, run: Callable[[Sequence[Any]], list[Any]] | None = None) -> HeldOut:
        """The held-out rows, with their nuisances and scores averaged over repeats."""
        held = [
            (split, index)
            for split in self.models
            for index in _batches(np.flatnonzero(rows[FOLDS][:, split[0]] == split[1]))
        ]
        tasks = [partial(self._predict, rows, index, self.models[split]) for split, index in held]
        results = run(tasks) if run else [task() for task in tasks]
        times = np.bincount(np.concatenate([index for _, index in held]), minlength=len(rows))
        used, place = times > 0, np.cumsum(times > 0) - 1

        def mean(*pieces: Array) -> Array:
            total = np.zeros((used.sum(), *pieces[0].shape[1:]))
            for (_, index), piece in zip(held, pieces, strict=True):
                total[place[index]] += piece
            return (total.T / times[used]).T

        def score_in(repeat: int) -> SplitScore:
            table = np.full((3 + len(results[0].score.arm_scores), used.sum()), np.nan)
            for (split, index), result in zip(held, results, strict=True):
                if split[0] == repeat:
                    arm_scores = (arm_score.value for arm_score in result.score.arm_scores)
                    table[:, place[index]] = result.score.value, *result.score.terms, *arm_scores
            return SplitScore(table[0], table[1], table[2], tuple(table[3:]))

        averaged, repeats = combine(mean, *results), rows[FOLDS].shape[1]
        return HeldOut(
            rows.take(used).having(dict(zip(averaged.names, averaged.values, strict=True))),
            averaged.score,
            tuple(map(score_in, range(repeats if repeats > 1 else 0))),
        )

    def _predict(self, rows: Rows, index: Array, models: Mapping[str, Fitted]) -> Predictions:
        rows = rows.take(index)
        outputs: dict[str, Array] = {}
        for fitted in models.values():
            outputs |= fitted(rows.having(outputs))
        score = self.estimand._scored(rows.having(outputs))
        if score.value.shape != (len(rows),):
            raise DataError(
                f"pseudo_outcome gave shape {score.value.shape} for {len(rows):,} rows."
            )
        if not np.isfinite(score.value).all():
            broken = [k for k, v in outputs.items() if not np.isfinite(v).all()]
            cause = f", because the model of {broken[0]!r} predicted such values" if broken else ""
            raise DataError(
                f"{np.sum(~np.isfinite(score.value)):,} pseudo-outcomes are missing or "
                f"infinite{cause}."
            )
        return Predictions(tuple(outputs), tuple(outputs.values()), score)


def cross_fit(
    prepared: Prepared, workers: Workers, shared: dict[Split, dict[Any, Any]]
) -> CrossFit:
    """`shared` keeps, for each split, the models that a family's members have in common."""
    estimand, nuisances = prepared.request.estimand, dict(prepared.nuisances)
    sample, splits, count = prepared.sample, prepared.splits, prepared.folding.count
    if prepared.schema.learned:
        nuisances[BASIS] = Candidates(estimand, prepared.schema.by_columns)

    sample = _with_spans(sample)

    def training(split: Split) -> Rows:
        seed = int(np.random.SeedSequence([sample.seed, *split]).generate_state(1)[0])
        return replace(
            sample if prepared.saturated else sample.take(training_mask(sample, *split, count)),
            seed=seed,
            shared=shared.setdefault(split, {}),
        )

    def fitted_to(name: str, train: Rows) -> Fitted:
        try:
            return nuisances[name].fit(name, seen_by(nuisances[name], train))
        except KeyError as error:
            if (other := next(iter(error.args), None)) not in list(nuisances):
                raise
            raise DataError(
                f"The nuisance {name!r} uses {other!r}: list that in after=."
            ) from error

    def fit_first(split: Split, name: str) -> Fitted:
        return fitted_to(name, training(split))

    def fit_later(split: Split) -> None:
        train, applied = training(split), 0
        for name in later:
            for fitted in list(models[split].values())[applied:]:
                train, applied = train.having(fitted(train)), applied + 1
            models[split][name] = fitted_to(name, train)

    if sample.x.shape[1] > WIDE and sample.x.size > CROWDED_CELLS:
        workers = (
            workers if any(n.traits.models for n in nuisances.values()) else workers.one_at_a_time()
        )
    first = [name for name, own in nuisances.items() if not (own.traits.stage or own.traits.after)]
    later = [name for name in in_order(nuisances) if name not in first]
    pairs = [(split, name) for name in first for split in splits]
    workers.step("Fitting nuisances", len(pairs) + len(splits) * bool(later))
    models: dict[Split, dict[str, Fitted]] = {split: {} for split in splits}
    for (split, name), fitted in zip(
        pairs, workers.run([partial(fit_first, *p) for p in pairs]), strict=True
    ):
        models[split][name] = fitted
    for name in first:
        if Safeguard.TRUNCATION in sample.safeguards and not prepared.saturated:
            _truncate(name, models, seen_by(nuisances[name], sample))
        if isinstance(models[splits[0]][name], Calibrating):
            _calibrate(name, models, sample)
    if later:
        workers.run([partial(fit_later, split) for split in splits])
    if prepared.schema.learned:
        drop_unbent(models.values())
    return CrossFit(estimand, models)


def _with_spans(sample: Rows) -> Rows:
    """Tell the learners how far each column reaches in all arms, and in any target."""
    some = sample.take(uniform_hash(sample[POSITION], 0) < SPAN_ROWS / len(sample))
    later = [key for key in sample.about if key in some.values and some[key].ndim == 2]
    inputs = some.training(later)
    spans = {}
    for name, values in zip(inputs.columns.names, np.sort(inputs.x.T), strict=False):
        seen = values[~np.isnan(values)]
        if len(seen):
            outliers = int(SPAN_TAIL * len(seen))
            spans[name] = float(seen[outliers]), float(seen[-1 - outliers])
    return replace(sample, columns=replace(sample.columns, spans=spans))


def _truncate(name: str, models: dict[Split, dict[str, Fitted]], sample: Rows) -> None:
    folds = {split: own for split in models if isinstance(own := models[split][name], Truncated)}
    if folds:
        drawn = uniform_hash(sample[POSITION], 0) < max(LEVEL_ROWS / len(sample), LEVEL_SHARE)
        held = (sample.take(drawn & (sample[FOLDS][:, r] == k)) for r, k in folds)
        levels = pooled_levels(zip(folds.values(), held, strict=True), sample[FOLDS].shape[1])
        for split, model in folds.items():
            models[split][name] = model.raised_to(levels)


def _calibrate(name: str, models: dict[Split, dict[str, Any]], sample: Rows) -> None:
    for repeat, folds in enumerate(sample[FOLDS].T):
        splits = [split for split in models if split[0] == repeat]
        pieces = [(models[split][name], sample.take(folds == split[1])) for split in splits]
        for split, model in zip(splits, pieces[0][0].calibrated(pieces), strict=True):
            models[split][name] = model
