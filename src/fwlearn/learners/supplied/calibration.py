"""Check whether a model's predictions are means, and if not, find a monotone map that mends them.

Class weights, resampling, a transformed target, heavy shrinkage and overfitting all give
predictions that rank rows well and are not their means. Up to three checks look for this, each
dearer than the last. As soon as one check finds the model well calibrated, the rest are skipped.
The checks use the model's predictions for:

1. Its training rows, which need no further fit.
2. One inner fold, held out from one further fit.
3. All the inner folds. The map is learned from these predictions.

With many rows there is a cheaper way. The model is fitted once with a small share of the rows held
out, and those rows check it. The code calls them spared rows.

The map is called a calibration, and the predictions before it are raw. Inner folds are
cross-validation folds within the training rows.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.optimize import minimize
from scipy.special import logit

from fwlearn.core.arrays import Array
from fwlearn.core.training import Predictor, Training
from fwlearn.errors import DataError
from fwlearn.learners.default.model import constant
from fwlearn.learners.families import GlmFamily, Link
from fwlearn.learners.tuning import TUNING

Fitter = Callable[[Training, Array], Predictor]


@dataclass(frozen=True)
class Calibration:
    """A calibration maps raw predictions to means.

    It is a generalised linear model of the target on the prediction, with no negative slope.

    family: a record of the GLM's link function, and of how the target is standardised.
    coef: the intercept, and the slope on the prediction on the link scale. For a probability there
        is a second slope, on the untransformed prediction.
    gain: the share of the raw predictions' loss that the calibration removes.
    t_ratio: that gain over its standard error.
    unexplained: the raw predictions' loss, divided by the loss of predicting the target's mean for
        every row. It is near 0 if the predictions are almost perfect.
    """

    family: GlmFamily
    coef: Array
    gain: float
    t_ratio: float
    unexplained: float

    @classmethod
    def of(cls, raw: Array, y: Array, train: Training, link: Link) -> Self:
        """Fit the map from the `raw` predictions to y, and measure how much it helps."""
        weight = train.weight / train.weight.sum()
        family = GlmFamily.of(link, y, weight)
        target = family.standardize(y)
        design = _design(family, raw)
        null_intercept = family.intercept_for(float(weight @ target))
        coef = _fit_map(family, design, target, weight, null_intercept)

        # Compare the deviance before and after calibration. Extreme raw log odds are clipped first,
        # so that one confident mistake cannot decide the comparison.
        raw_on_link_scale = design[:, 1]
        clipped_raw = _clip_log_odds(family, raw_on_link_scale, overall_log_odds=null_intercept)
        raw_deviance = _deviance(family, target, clipped_raw)
        deviance_saved = raw_deviance - _deviance(family, target, design @ coef)
        mean_saving = weight @ deviance_saved
        influence = weight * (deviance_saved - mean_saving)
        std_error = np.linalg.norm(train.sums_by_cluster(influence[:, None]))
        raw_loss = weight @ raw_deviance
        constant_loss = weight @ _deviance(family, target, np.full(len(y), null_intercept))
        return cls(
            family=family,
            coef=coef,
            gain=mean_saving / (raw_loss + 1e-9),
            t_ratio=mean_saving / (std_error + 1e-12),
            unexplained=raw_loss / constant_loss,
        )

    def helps(self, least_t_ratio: float) -> bool:
        """Say whether the map cuts the loss materially, with a t-ratio above `least_t_ratio`."""
        is_probability = self.family.link == "logit"
        material = TUNING.material_probability_gain if is_probability else TUNING.material_gain
        return self.gain > material and self.t_ratio > least_t_ratio

    def __call__(self, raw: Array) -> Array:
        """Turn a model's raw predictions into calibrated means."""
        return self.family.restore(_design(self.family, raw) @ self.coef)


def _design(family: GlmFamily, raw: Array) -> Array:
    """Build the design matrix for regressing the target on the `raw` predictions.

    The first column is a constant, and the second is the prediction on the link scale. Under the
    logit link, a third column holds the predicted probability itself.
    """
    raw = family.standardize(raw)  # Under the logit link, this leaves the probabilities unchanged.
    if family.link == "logit":
        # A forest can predict exactly 0 for an event that is merely rare. The log odds alone would
        # treat that as near certainty, so the probability is a column too.
        columns = [logit(np.clip(raw, 1e-6, 1 - 1e-6)), np.clip(raw, 0, 1)]
    elif family.link == "log":
        columns = [np.log(np.maximum(raw, TUNING.calibration_edge))]
    else:
        columns = [raw]
    return np.column_stack([np.ones(len(raw)), *columns])


def _fit_map(
    family: GlmFamily, design: Array, target: Array, weight: Array, null_intercept: float
) -> Array:
    """Fit the GLM that maps a model's predictions to means, and return its coefficients.

    Negative slopes are not allowed, so the map never reverses the order of two predictions.

    design (n, 2 or 3): a constant, and the prediction on the link scale. Under the logit link, a
        third column holds the predicted probability itself.
    null_intercept: the best intercept with no slopes, from which the search starts.
    """
    slope_count = design.shape[1] - 1
    unchanged_coef = np.eye(design.shape[1])[1]  # these leave the predictions as they are
    # A weak ridge penalty pulls the slopes toward `unchanged_coef`. It keeps them finite if a few
    # events are perfectly separated, which is no danger under the identity link.
    strength = 0.0 if family.link == "identity" else TUNING.calibration_prior / len(target)
    penalties = np.r_[0, np.full(slope_count, strength)]

    def loss_and_gradient(coef: Array) -> tuple[float, Array]:
        linear_predictor = design @ coef
        departure = coef - unchanged_coef
        weighted_departure = penalties * departure
        loss = weight @ family.loss(target, linear_predictor) + weighted_departure @ departure
        # `family.loss` is the deviance, with derivative 2 * (mean - target) in `linear_predictor`.
        gradient = (
            2 * (weight * (family.mean(linear_predictor) - target)) @ design
            + 2 * weighted_departure
        )
        return loss, gradient

    bounds = [(None, None)] + [(0, None)] * slope_count
    start = np.r_[null_intercept, np.zeros(slope_count)]
    return minimize(loss_and_gradient, start, jac=True, method="L-BFGS-B", bounds=bounds).x


def _clip_log_odds(family: GlmFamily, linear_predictor: Array, overall_log_odds: float) -> Array:
    """Clip extreme log odds, so that one confident mistake cannot dominate the deviance.

    The range that is kept extends a fixed margin beyond both 0 and `overall_log_odds`, the log odds
    of the target's mean. If the link is not the logit, nothing is clipped.
    """
    if family.link != "logit":
        return linear_predictor
    small_odds_ratio = TUNING.calibration_edge
    margin = -np.log(small_odds_ratio)
    lowest = min(overall_log_odds, 0) - margin
    highest = max(overall_log_odds, 0) + margin
    return np.clip(linear_predictor, lowest, highest)


def _deviance(family: GlmFamily, y: Array, linear_predictor: Array) -> Array:
    """Compute each row's deviance: its loss less the loss of a perfect prediction.

    The loss is the squared error under the identity link, and twice the log loss under the logit.
    Under the log link it is the Poisson loss, 2 * (mean - y * log(mean)). Only the Poisson loss is
    not zero for a perfect prediction.
    """
    perfect_loss: Array | float = 0.0
    if family.link == "log":
        perfect_loss = family.loss(y, np.log(np.maximum(y, 1e-300)))
    return family.loss(y, linear_predictor) - perfect_loss


@dataclass(frozen=True)
class Recalibrated:
    """This predictor corrects a user's model whose predictions were found to be miscalibrated.

    It holds copies of the model, each fitted with some of the training rows held out. It passes
    each copy's predictions through one calibration map, and averages the results. The model is not
    refitted to all the rows, because the map was learned for these copies.

    models: pairs of a copy and a constant that is added to the copy's predictions. The constant is
        0, or the target's overall mean less its mean in the copy's training rows.
    calibration: the map from the copies' predictions to means.
    """

    models: tuple[tuple[Predictor, float], ...]
    calibration: Calibration

    def __call__(self, x: Array) -> Array:
        means = [self.calibration(model(x) + shift) for model, shift in self.models]
        return np.mean(means, axis=0)

    def at_each_treatment(self, other_columns: Array, first_values: Array) -> Array:
        """Predict every row's mean at each of k values of the treatment, as an array (n, k).

        other_columns (n, p - 1): the inputs without their first column, which is the treatment.
        first_values (k,): the treatment values, which are put in that first column in turn.
        """
        means = [
            self.calibration(model.at_each_treatment(other_columns, first_values).ravel() + shift)
            for model, shift in self.models
        ]
        return np.mean(means, axis=0).reshape(len(other_columns), len(first_values))


def fit_calibrated(
    fit: Fitter,
    train: Training,
    y: Array,
    link: Link | None,
    report_unchecked: Callable[[str], None],
) -> Predictor:
    """Fit a model of y with `fit`, and recalibrate it if that clearly improves its predictions.

    link: the scale of the calibration. It is ignored for a y of zeros and ones, which always uses
        the logit. Any other y uses the log scale if `link` is "log", and otherwise y's own scale.
    report_unchecked: a function that is told the reason if the model looks miscalibrated on its
        training rows, but cannot be checked on held-out rows.
    """
    # This is how many rows a check needs. A rare binary outcome needs more.
    rows_needed = TUNING.calibration_rows
    map_link: Link = "log" if link == "log" else "identity"
    if np.all((y == 0) | (y == 1)):
        map_link = "logit"
        rarer_share = min(y.mean(), 1 - y.mean())
        rows_needed = int(max(rows_needed, TUNING.calibration_events / rarer_share))
    check = CalibrationCheck(fit=fit, train=train, y=y, link=map_link)

    # With plenty of rows, fit the model only once, and check it on `rows_needed` held-out rows.
    if len(y) >= rows_needed / TUNING.most_spared_share:
        model = check.on_spared_rows(rows_needed)
        if model is not None:  # None means that the held-out rows could not check it
            return model

    fitted = fit(train, y)
    # Check first on a sample of the training rows, which needs no further fit.
    rng = np.random.default_rng(train.seed)
    sampled = rng.choice(len(y), min(rows_needed, len(y)), replace=False)
    in_sample_calibration = check.calibration_on(sampled, fitted(train.x[sampled]))
    if in_sample_calibration is None:  # y is constant in the sample, so there is nothing to check
        return fitted
    # A model that reproduces its training rows looks calibrated on them, so it must be checked on
    # held-out rows.
    has_memorised = in_sample_calibration.unexplained < TUNING.memorised_share
    looks_miscalibrated = in_sample_calibration.helps(least_t_ratio=TUNING.clear_calibration_t)
    if not (looks_miscalibrated or has_memorised):
        return fitted
    try:
        recalibrated = check.on_inner_folds()
    except DataError as error:
        report_unchecked(str(error))
        return fitted
    if recalibrated is None:  # the held-out rows show no clear need for recalibration
        return fitted
    return recalibrated


@dataclass(frozen=True)
class CalibrationCheck:
    """This checks a model's calibration on training rows that were held out from its fit.

    fit: fits the model to any rows.
    train: all the training rows.
    y: their target.
    link: the link of the calibration.
    """

    fit: Fitter
    train: Training
    y: Array
    link: Link

    def calibration_on(self, rows: Array, raw: Array) -> Calibration | None:
        """Fit a calibration to the `raw` predictions for `rows`, or None if their y is constant."""
        y = self.y[rows]
        if not np.ptp(y):
            return None
        return Calibration.of(raw, y, self.train.take(rows), self.link)

    def _fitted_to(self, rows: Array) -> Predictor:
        """Fit the model to `rows`, or predict a constant if their target does not vary."""
        y = self.y[rows]
        if not np.ptp(y):
            return constant(y[0])
        return self.fit(self.train.take(rows), y)

    def on_spared_rows(self, count: int) -> Predictor | None:
        """Fit the model with about `count` rows held out, and use them to check its calibration.

        The result is the model that was fitted to the other rows, recalibrated if that clearly
        helps. The result is None if the held-out rows have too few clusters, or if predicting them
        raises a DataError.
        """
        fold_count = len(self.y) // count  # Each fold then has about `count` rows.
        spared = self.train.folds(fold_count) == 0  # Hold out the first fold.
        cluster = self.train.cluster
        if cluster is not None and len(np.unique(cluster[spared])) < TUNING.fewest_spared_clusters:
            return None
        model = self._fitted_to(~spared)
        try:
            calibration = self.calibration_on(spared, model(self.train.x[spared]))
        except DataError:  # such as an encoder that meets a rare level for the first time
            return None
        if calibration is not None and calibration.helps(least_t_ratio=TUNING.clear_calibration_t):
            shift = 0.0  # nothing is added to this model's predictions before they are calibrated
            return Recalibrated(models=((model, shift),), calibration=calibration)
        return model

    def on_inner_folds(self) -> Recalibrated | None:
        """Recalibrate the model on its cross-validated predictions.

        The result is the recalibrated model, or None if recalibration does not clearly help. A
        DataError is raised if no inner fold can be fitted and predicted.
        """
        fold = self.train.folds(TUNING.calibration_folds)
        has_only_one_fold = np.all(fold == 0)
        if has_only_one_fold:
            raise DataError("its training rows are a single cluster")
        predictions = np.full(len(self.y), np.nan)
        models: list[tuple[Predictor, float]] = []
        failures = []
        for k in np.unique(fold):
            held_out = fold == k
            # The shift removes chance differences between the folds' training means of y.
            shift = self._shift_to_overall_mean(training_rows=~held_out)
            try:
                model = self._fitted_to(~held_out)
                predictions[held_out] = model(self.train.x[held_out]) + shift
            except DataError as error:
                failures.append(error)
                continue
            is_first_model = not models
            if is_first_model and self._looks_calibrated(held_out, predictions[held_out]):
                return None  # This saves the cost of fitting the other folds.
            models.append((model, shift))
        if not models:
            raise failures[-1]
        predicted = ~np.isnan(predictions)
        calibration = self.calibration_on(predicted, predictions[predicted])
        if calibration is not None and calibration.helps(least_t_ratio=TUNING.clear_calibration_t):
            return Recalibrated(models=tuple(models), calibration=calibration)
        return None

    def _looks_calibrated(self, rows: Array, raw: Array) -> bool:
        """Say whether the `raw` predictions for `rows` show not even a hint of miscalibration.

        The result is False if y is constant in `rows`, because such rows cannot tell.
        """
        calibration = self.calibration_on(rows, raw)
        if calibration is None:
            return False
        # The threshold is low on purpose, so that even weak evidence of a gain counts as a hint.
        low_t_threshold = TUNING.suspect_calibration_t
        return not calibration.helps(least_t_ratio=low_t_threshold)

    def _shift_to_overall_mean(self, training_rows: Array) -> float:
        """Return the mean of y over all the rows, less its mean over one fold's `training_rows`.

        A model's predictions are centred on the mean of y in its training rows. Adding this shift
        centres every fold's model on the overall mean instead. The shift is 0 unless the link is
        the identity.
        """
        if self.link != "identity":
            return 0.0
        # The folds' means differ by chance, and a steep calibration would magnify the differences.
        weight = self.train.weight
        overall_mean = np.average(self.y, weights=weight)
        return overall_mean - np.average(self.y[training_rows], weights=weight[training_rows])
