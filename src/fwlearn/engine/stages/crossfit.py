"""Fit every nuisance on every training fold, and turn held-out rows into pseudo-outcomes.

A *nuisance* is a model that the estimand needs, such as a propensity. A *score* is a row's
pseudo-outcome. A *repeat* is one random division of the rows into folds, and a *split* is one fold
of one repeat: its rows are held out, and the others train the models.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from fwlearn.backends.threads import Workers
from fwlearn.core.arrays import Array, uniform_hash
from fwlearn.core.parts import Parts
from fwlearn.core.rows import FOLDS, POSITION, Rows
from fwlearn.core.rowwise import Rowwise, combine
from fwlearn.core.safeguards import Safeguard
from fwlearn.core.score import RepeatScore, Score
from fwlearn.core.tree_trials import TreeTrial
from fwlearn.core.tuning import TUNING as CORE_TUNING
from fwlearn.engine.curves.candidates import BASIS, Candidates, drop_unbent
from fwlearn.engine.tuning import TUNING
from fwlearn.errors import DataError
from fwlearn.estimands.base import Estimand
from fwlearn.intake.folds import Split, training_mask
from fwlearn.intake.prepare import Prepared
from fwlearn.learners.tuning import TUNING as LEARNERS_TUNING
from fwlearn.nuisances.base import Calibrating, Fitted, Nuisance, Pooling, fitting_order, rows_for
from fwlearn.nuisances.truncation import Truncated, pooled_lower_bounds

# These are, for each split, the models that the fits of a family have in common.
SharedModels = dict[Split, dict[Any, Any]]


@dataclass(frozen=True)
class HeldOut:
    """These are rows that were scored by models that did not see them.

    rows: the rows, with their nuisances' predictions averaged over the repeats.
    score: their score, averaged likewise.
    repeats: the score from each repeat alone. It is empty if there is only one.
    """

    rows: Rows
    score: Score
    repeats: tuple[RepeatScore, ...]


@dataclass(frozen=True)
class Predictions(Rowwise):
    """These are what one split's models predict for some of its held-out rows.

    names: the names of the nuisances' predictions.
    values: the predictions, in the same order.
    score: the score that follows from them.
    """

    names: tuple[str, ...]
    values: tuple[Array, ...]
    score: Score


@dataclass(frozen=True)
class CrossFit:
    """A cross-fit holds the fitted nuisances of every split, and scores held-out rows with them.

    estimand: what gives the score's formula.
    models: for each split, the fitted nuisances in the order in which they must be applied.
    """

    estimand: Estimand
    models: dict[Split, dict[str, Fitted]]

    def score(self, rows: Rows, run: Callable[[Sequence[Any]], list[Any]] | None = None) -> HeldOut:
        """Score each row by the models that did not see it, and average over the repeats.

        If there are several repeats, the result also holds each repeat's score before averaging.
        A row that no split holds out is dropped. `run` carries out a list of tasks in parallel.
        """
        batches = self._batches(rows)
        tasks = [
            partial(self._predict, rows, index, self.models[split]) for split, index in batches
        ]
        predictions = run(tasks) if run else [task() for task in tasks]

        every_index = np.concatenate([index for _, index in batches])
        times_held_out = np.bincount(every_index, minlength=len(rows))
        is_scored = times_held_out > 0
        scored_count = is_scored.sum()
        # This is each row's position once the unscored rows are dropped.
        place_among_scored = np.cumsum(is_scored) - 1

        def mean_over_repeats(*by_batch: Array) -> Array:
            total = np.zeros((scored_count, *by_batch[0].shape[1:]))
            for (_, index), values in zip(batches, by_batch, strict=True):
                total[place_among_scored[index]] += values
            return (total.T / times_held_out[is_scored]).T

        # `combine` applies the function to each array of the predictions, across all the batches.
        averaged = combine(mean_over_repeats, *predictions)
        nuisances = dict(zip(averaged.names, averaged.values, strict=True))
        repeat_count = rows[FOLDS].shape[1]
        repeats: tuple[RepeatScore, ...] = ()
        if repeat_count > 1:
            repeats = tuple(
                _score_of_repeat(repeat, batches, predictions, place_among_scored, scored_count)
                for repeat in range(repeat_count)
            )
        return HeldOut(
            rows=rows.take(is_scored).with_values(nuisances), score=averaged.score, repeats=repeats
        )

    def _batches(self, rows: Rows) -> list[tuple[Split, Array]]:
        """Cut each split's held-out rows into batches that are small enough to predict at once.

        Each batch is a pair: the split, and the positions in `rows` of the batch's rows.
        """
        most_rows = TUNING.batches_predicted_at_once * CORE_TUNING.batch_rows
        batches = []
        for split in self.models:
            repeat, fold = split
            held_out = np.flatnonzero(rows[FOLDS][:, repeat] == fold)
            for index in np.array_split(held_out, len(held_out) // most_rows + 1):
                batches.append((split, index))
        return batches

    def _predict(self, rows: Rows, index: Array, models: Mapping[str, Fitted]) -> Predictions:
        """Apply one split's models to the rows at `index`, and check the score that results."""
        rows = rows.take(index)
        outputs: dict[str, Array] = {}
        # Each model sees the rows together with the predictions of all the models before it.
        for model in models.values():
            outputs |= model(rows.with_values(outputs))
        score = self.estimand._scored(rows.with_values(outputs))
        if score.value.shape != (len(rows),):
            raise DataError(
                f"pseudo_outcome gave shape {score.value.shape} for {len(rows):,} rows."
            )
        if not np.isfinite(score.value).all():
            broken = [name for name, values in outputs.items() if not np.isfinite(values).all()]
            cause = f", because the model of {broken[0]!r} predicted such values" if broken else ""
            raise DataError(
                f"{np.sum(~np.isfinite(score.value)):,} pseudo-outcomes are missing or "
                f"infinite{cause}."
            )
        return Predictions(names=tuple(outputs), values=tuple(outputs.values()), score=score)


def _score_of_repeat(
    repeat: int,
    batches: Sequence[tuple[Split, Array]],
    predictions: Sequence[Predictions],
    place_among_scored: Array,
    scored_count: int,
) -> RepeatScore:
    """Join the scores from one repeat's batches, to give a value for every scored row.

    A row is scored if any repeat holds it out. Other rows are used only for training.

    The result holds the pseudo-outcome and each arm's pseudo-outcome. It also holds a numerator and
    a denominator, since the average may be a ratio. All are NaN for a row that only other repeats
    held out.

    batches: for each batch of every repeat, its split and the positions of its rows.
    predictions: the predictions for each of the `batches`.
    place_among_scored (rows,): each scored row's position in the result. Other entries are unused.
    scored_count: the number of rows in the result.
    """
    value, numerator, denominator = np.full((3, scored_count), np.nan)
    arm_count = len(predictions[0].score.arm_scores)
    arm_values = np.full((arm_count, scored_count), np.nan)
    for (split, index), predicted in zip(batches, predictions, strict=True):
        repeat_of_batch, _ = split
        if repeat_of_batch != repeat:
            continue
        score = predicted.score
        places = place_among_scored[index]
        value[places] = score.value
        numerator[places], denominator[places] = score.numerator_and_denominator
        for arm, arm_score in enumerate(score.arm_scores):
            arm_values[arm, places] = arm_score.value
    return RepeatScore(
        value=value, numerator=numerator, denominator=denominator, arm_values=tuple(arm_values)
    )


@dataclass(frozen=True)
class _FoldTrainer:
    """A fold trainer fits nuisances to the training rows of any split.

    A split is one random division into folds, with one of those folds held out.

    nuisances: the nuisances, by name.
    sample: the rows from which each split's training rows are taken.
    fold_count: how many folds a repeat has.
    uses_all_rows: whether the models are plain means. Those cannot overfit, so no row is held out.
    shared: the models already fitted for related estimands of the same call, such as the same
        effect at another horizon. They can be reused.
    tree_attempts: the default learner tries adding boosted trees to its model. This records whether
        the trees helped, by nuisance and split. Later repeats read it, and skip unhelpful trees.
    """

    nuisances: Mapping[str, Nuisance]
    sample: Rows
    fold_count: int
    uses_all_rows: bool
    shared: SharedModels
    tree_attempts: dict[tuple[str, Split], TreeTrial] = field(default_factory=dict)

    def fit_independent(self, split: Split, name: str) -> Fitted:
        """Fit to one split's training rows a nuisance that does not use any other nuisance."""
        return self._fit(name, split, self._training_rows(split))

    def fit_dependent(self, split: Split, names: Sequence[str], models: dict[str, Fitted]) -> None:
        """Fit these nuisances in turn, and add each to the split's `models`.

        Each one sees the predictions of all the models before it.
        """
        train = self._training_rows(split)
        applied_count = 0
        for name in names:
            # Add the predictions of any models that the training rows do not have yet.
            for model in list(models.values())[applied_count:]:
                train = train.with_values(model(train))
                applied_count += 1
            models[name] = self._fit(name, split, train)

    def _training_rows(self, split: Split) -> Rows:
        """Return a split's training rows, with a seed that is particular to the split."""
        train = self.sample
        if not self.uses_all_rows:
            train = train.take(training_mask(train, *split, self.fold_count))
        seeds = np.random.SeedSequence([self.sample.seed, *split])
        seed = int(seeds.generate_state(1)[0])
        return replace(train, seed=seed, shared_models=self.shared.setdefault(split, {}))

    def _wants_trees(self, name: str, split: Split) -> bool:
        """Say whether the default learner should try boosted trees for a nuisance in this split.

        Every fold of the first repeat tries them. A fold keeps the trees if they improve its
        predictions, which sometimes happens by luck. Later repeats try trees only if the share of
        folds that kept them is more than luck would give. So the first repeat must be fitted before
        the others.
        """
        repeat, _ = split
        if repeat == 0:
            return True
        first_splits = [(0, fold) for fold in range(self.fold_count)]
        attempts = [self.tree_attempts.get((name, first)) for first in first_splits]
        helped = [attempt.helped for attempt in attempts if attempt is not None]
        return sum(helped) > TUNING.chance_tree_share * len(helped)

    def _fit(self, name: str, split: Split, train: Rows) -> Fitted:
        """Fit one nuisance, and raise a clear error if it uses another that it did not declare."""
        nuisance = self.nuisances[name]
        # The learner writes into this record whether boosted trees helped.
        attempt = TreeTrial(is_wanted=self._wants_trees(name, split))
        self.tree_attempts[name, split] = attempt
        train = replace(train, tree_trial=attempt)
        try:
            return nuisance.fit(name, rows_for(nuisance, train))
        except KeyError as error:
            missing_key = error.args[0] if error.args else None
            if missing_key not in list(self.nuisances):
                raise
            raise DataError(
                f"The nuisance {name!r} uses {missing_key!r}: list that in after=."
            ) from error


def cross_fit(prepared: Prepared, workers: Workers, shared: SharedModels) -> CrossFit:
    """Fit every nuisance to the training rows of every split.

    The nuisances that depend on no other are fitted first. Their predictions are then truncated and
    calibrated, using all the folds together. The remaining nuisances are fitted next, and can use
    those predictions.

    `shared` is a cache of the models that related estimands have in common, such as the effects at
    several horizons. This call may add to it.
    """
    estimand = prepared.request.estimand
    splits = prepared.splits
    nuisances = dict(prepared.nuisances)
    if prepared.schema.learns_basis:
        # The models of the effect that form a learned basis are cross-fitted like any nuisance.
        nuisances[BASIS] = Candidates(estimand, prepared.schema.by_columns)
    sample = _with_column_ranges(prepared.sample)
    trainer = _FoldTrainer(
        nuisances=nuisances,
        sample=sample,
        fold_count=prepared.folding.count,
        # A saturated fit's models are just sample means in a few groups, so need no holding out.
        uses_all_rows=prepared.saturated,
        shared=shared,
    )
    if _is_too_large_for_parallel_folds(sample, nuisances):
        workers = workers.one_at_a_time()  # This saves memory.

    independent = [name for name, nuisance in nuisances.items() if not _uses_others(nuisance)]
    dependent = [name for name in fitting_order(nuisances) if name not in independent]
    # For the progress bar, all of a split's dependent nuisances count as one task.
    tasks_per_split = len(independent) + 1 if dependent else len(independent)
    workers.step("Fitting nuisances", tasks_per_split * len(splits))

    # On a small table, threads only slow the independent nuisances down. The dependent ones keep
    # their threads, since they include models that are slow on a table of any size.
    independent_workers = workers
    if _is_too_small_for_threads(sample, nuisances):
        independent_workers = workers.one_at_a_time()

    # The first repeat is fitted before the others. The trainer records whether boosted trees helped
    # in that repeat, and uses the record to decide whether later repeats try trees.
    first_splits = [split for split in splits if split[0] == 0]
    later_splits = [split for split in splits if split[0] > 0]
    models: dict[Split, dict[str, Fitted]] = {split: {} for split in splits}
    for some_splits in (first_splits, later_splits):
        jobs = [(split, name) for name in independent for split in some_splits]
        fitted = independent_workers.run([partial(trainer.fit_independent, *job) for job in jobs])
        for (split, name), model in zip(jobs, fitted, strict=True):
            models[split][name] = model
    for name in independent:
        _adjust_across_folds(name, nuisances[name], models, sample, prepared)
    if dependent:
        for some_splits in (first_splits, later_splits):
            tasks = [
                partial(trainer.fit_dependent, split, dependent, models[split])
                for split in some_splits
            ]
            workers.run(tasks)
    if prepared.schema.learns_basis:
        # One model of the effect is a projection pursuit regression. If it is linear ("unbent") in
        # every fold, it only copies another model, and is dropped.
        drop_unbent(models.values())
    return CrossFit(estimand, models)


def _uses_others(nuisance: Nuisance) -> bool:
    """Say whether fitting this nuisance may need the predictions of other nuisances.

    A nuisance declares that by naming the others in `after`, or by a `stage` above 0, which has it
    fitted after every nuisance of a lower stage.
    """
    return bool(nuisance.traits.stage or nuisance.traits.after)


def _adjust_across_folds(
    name: str,
    nuisance: Nuisance,
    models: dict[Split, dict[str, Fitted]],
    sample: Rows,
    prepared: Prepared,
) -> None:
    """Finish one nuisance's models, with the steps that need all the folds together.

    Where they apply, the steps are to truncate the predictions, to recalibrate them on the held-out
    rows, and to combine the folds' models into one. `models` is updated in place.

    sample: the rows that the models were cross-fitted on, which may be only part of the table.
        Truncating and recalibrating use these rows. Combining reads the whole table.
    """
    # In a saturated fit the models are just sample means in a few groups, and are not truncated.
    if Safeguard.TRUNCATION in sample.safeguards and not prepared.saturated:
        _truncate(name, models, rows_for(nuisance, sample))
    # Every split has the same kind of model, so the first split speaks for them all.
    first_split = prepared.splits[0]
    if isinstance(models[first_split][name], Calibrating):
        _calibrate(name, models, sample)
    if isinstance(models[first_split][name], Pooling):
        _pool(name, models, prepared.rows)


def _is_too_large_for_parallel_folds(sample: Rows, nuisances: Mapping[str, Nuisance]) -> bool:
    """Say whether to save memory by fitting one fold at a time.

    The answer is yes if the table is large and wide, and every nuisance uses the default learner.
    That learner is quick on such a table, so little time is lost.
    """
    is_wide = sample.x.shape[1] > LEARNERS_TUNING.most_table_columns
    is_large = sample.x.size > TUNING.crowded_cells  # This limits rows times columns.
    return is_wide and is_large and _all_use_default_learner(nuisances)


def _is_too_small_for_threads(sample: Rows, nuisances: Mapping[str, Nuisance]) -> bool:
    """Say whether threads would slow the default learner down on this table.

    Threads overlap only during long calls into NumPy or LightGBM. On a small table the calls are
    short, and the threads spend their time waiting for each other.
    """
    is_small = len(sample) < TUNING.fewest_threaded_rows
    return is_small and _all_use_default_learner(nuisances)


def _all_use_default_learner(nuisances: Mapping[str, Nuisance]) -> bool:
    """Say whether the user gave no estimator for any of these nuisances."""
    return not any(nuisance.traits.user_models for nuisance in nuisances.values())


def _with_column_ranges(sample: Rows) -> Rows:
    """Return the rows with each column's range recorded, for the learners to read.

    A model that is trained on one arm must also predict for the other arms, and for any target
    population. So the range is taken over all the rows, to tell the learner how far it will have to
    extrapolate. It leaves out the most extreme few values at each end.
    """
    # A random subsample is enough. Each row's position is hashed to a uniform number between 0 and
    # 1, so the same rows are always drawn.
    wanted_rows = TUNING.span_rows
    drawn = sample.take(uniform_hash(sample[POSITION], 0) < wanted_rows / len(sample))
    # Besides the covariates, take the roles that are stored as a matrix of columns, such as a set
    # of proxies. A learner may be given those as further inputs.
    matrix_roles = [
        key for key in sample.role_labels if key in drawn.values and drawn[key].ndim == 2
    ]
    inputs = drawn.learner_inputs(matrix_roles)
    share_in_each_tail = TUNING.span_tail
    sorted_columns = np.sort(inputs.x.T)
    ranges = {}
    # Names are optional, and a column without a name gets no range.
    for name, values in zip(inputs.columns.names, sorted_columns, strict=False):
        observed = values[~np.isnan(values)]
        if len(observed):
            outliers = int(share_in_each_tail * len(observed))
            ranges[name] = (float(observed[outliers]), float(observed[-1 - outliers]))
    return replace(sample, columns=replace(sample.columns, usual_ranges=ranges))


def _truncate(name: str, models: dict[Split, dict[str, Fitted]], sample: Rows) -> None:
    """Set the same lower bounds on one nuisance's predictions in every split, if it is truncated.

    A prediction below its bound, such as a tiny propensity, is raised to the bound. There is a
    bound for each fitted value that the score divides by, such as each arm's probability. The
    bounds are found from the held-out predictions of all the splits together. `models` is updated
    in place.
    """
    truncated_models = {}
    for split, of_split in models.items():
        model = of_split[name]
        if isinstance(model, Truncated):
            truncated_models[split] = model
    if not truncated_models:
        return
    # A random subsample is enough. Each row's position is hashed to a uniform number between 0 and
    # 1, so the same rows are always drawn.
    fewest_rows = TUNING.truncation_rows
    least_share = TUNING.truncation_share
    share = max(fewest_rows / len(sample), least_share)
    is_drawn = uniform_hash(sample[POSITION], 0) < share
    folds = sample[FOLDS]
    repeat_count = folds.shape[1]
    held_out = (
        sample.take(is_drawn & (folds[:, repeat] == fold)) for repeat, fold in truncated_models
    )
    lower_bounds = pooled_lower_bounds(
        zip(truncated_models.values(), held_out, strict=True), repeat_count
    )
    for split, model in truncated_models.items():
        models[split][name] = model.raised_to(lower_bounds)


def _calibrate(name: str, models: dict[Split, dict[str, Any]], sample: Rows) -> None:
    """Recalibrate the models of one nuisance on their held-out rows, one repeat at a time.

    For example, a model that averages two predictions chooses their weights by how well each
    predicts the held-out outcomes. `models` is updated in place.
    """
    for repeat, fold_of_row in enumerate(sample[FOLDS].T):
        splits = [split for split in models if split[0] == repeat]
        with_held_out = [
            (models[repeat, fold][name], sample.take(fold_of_row == fold)) for _, fold in splits
        ]
        # Any fold's model can make this call, which returns a new model for every fold.
        first_model = models[splits[0]][name]
        for split, model in zip(splits, first_model.calibrated(with_held_out), strict=True):
            models[split][name] = model


def _pool(name: str, models: dict[Split, dict[str, Any]], parts: Parts[Rows]) -> None:
    """Replace the folds' models of one nuisance by a single combined model in each repeat.

    This is for a nuisance whose last step needs all the rows. For example, an outcome model's
    fixed effects are fitted to its held-out residuals from all the folds. `models` is updated in
    place.
    """
    for repeat in sorted({repeat for repeat, _ in models}):
        by_fold = {split[1]: models[split][name] for split in models if split[0] == repeat}
        first_model = next(iter(by_fold.values()))
        pooled = first_model.pooled(by_fold, repeat, parts)
        for fold in by_fold:
            models[repeat, fold][name] = pooled
