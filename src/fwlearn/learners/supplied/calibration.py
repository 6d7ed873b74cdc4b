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

    family: the GLM's link function, with the shift and scale that standardise the target.
    coef: its intercept, and its slope on the prediction on the link scale. For a probability there
        is a second slope, on the untransformed prediction.
    gain: the share of the raw predictions' loss that it removes.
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

        # Column 1 of the design is the raw prediction on the link scale.
        raw_deviance = _deviance(family, target, _bounded(family, design[:, 1], null_intercept))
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

    def helps(self, least_t: float) -> bool:
        """Return whether recalibration cuts the loss materially, with a t-ratio above `least_t`."""
        is_probability = self.family.link == "logit"
        material = TUNING.material_probability_gain if is_probability else TUNING.material_gain
        return self.gain > material and self.t_ratio > least_t

    def __call__(self, raw: Array) -> Array:
        """Turn a model's raw predictions into calibrated means."""
        return self.family.restore(_design(self.family, raw) @ self.coef)


def _design(family: GlmFamily, raw: Array) -> Array:
    """Build the calibration's design matrix: a constant, and the prediction on the link scale.

    A probability also enters untransformed. A forest can predict exactly 0 for an event that is
    merely rare, and the log odds alone would treat that as near certainty.
    """
    raw = family.standardize(raw)
    if family.link == "logit":
        columns = [logit(np.clip(raw, 1e-6, 1 - 1e-6)), np.clip(raw, 0, 1)]
    elif family.link == "log":
        columns = [np.log(np.maximum(raw, TUNING.calibration_edge))]
    else:
        columns = [raw]
    return np.column_stack([np.ones(len(raw)), *columns])


def _fit_map(
    family: GlmFamily, design: Array, target: Array, weight: Array, null_intercept: float
) -> Array:
    """Fit the GLM that maps a model's predictions to means, with no negative slope.

    `design` holds a constant, the prediction on the link scale and, for a probability, the
    prediction itself. The search starts from `null_intercept`, the best intercept with no slopes.
    """
    slope_count = design.shape[1] - 1
    unchanged_coef = np.eye(design.shape[1])[1]  # these leave the predictions as they are
    strength = 0.0 if family.link == "identity" else TUNING.calibration_prior / len(target)
    # A weak ridge penalty pulls the slopes toward those that leave the predictions unchanged.
    penalties = np.r_[0, np.full(slope_count, strength)]

    def loss_and_gradient(coef: Array) -> tuple[float, Array]:
        linear_predictor = design @ coef
        departure = coef - unchanged_coef
        weighted_departure = penalties * departure
        loss = weight @ family.loss(target, linear_predictor) + weighted_departure @ departure
        gradient = (
            2 * (weight * (family.mean(linear_predictor) - target)) @ design
            + 2 * weighted_departure
        )
        return loss, gradient

    bounds = [(None, None)] + [(0, None)] * slope_count
    start = np.r_[null_intercept, np.zeros(slope_count)]
    return minimize(loss_and_gradient, start, jac=True, method="L-BFGS-B", bounds=bounds).x


def _bounded(family: GlmFamily, linear_predictor: Array, null_intercept: float) -> Array:
    """Clip extreme log odds, so that one confident mistake cannot dominate the deviance.

    The limits are widened to take in `null_intercept`, the log odds of the target's overall mean.
    Under any other link than the logit, nothing is clipped.
    """
    if family.link != "logit":
        return linear_predictor
    log_edge = np.log(TUNING.calibration_edge)
    return np.clip(
        linear_predictor, min(null_intercept, 0) + log_edge, max(null_intercept, 0) - log_edge
    )


def _deviance(family: GlmFamily, y: Array, linear_predictor: Array) -> Array:
    """Compute each row's deviance: its loss less the loss of a perfect prediction.

    A perfect prediction has a loss of zero, except under the log link.
    """
    perfect_loss: Array | float = 0.0
    if family.link == "log":
        perfect_loss = family.loss(y, np.log(np.maximum(y, 1e-300)))
    return family.loss(y, linear_predictor) - perfect_loss


@dataclass(frozen=True)
class Recalibrated:
    """This predictor corrects a user's model whose predictions were found to be miscalibrated.

    It holds the copies of the model that were fitted with some of the training rows held out. It
    passes each copy's predictions through one calibration map, and averages them. The map is not
    applied to a model refitted to all the rows, because it would not suit that model. With more
    rows, the same penalty shrinks the predictions less.

    models: each fold's model, paired with a constant that is added to its predictions. The constant
        makes up for any difference between the target's mean in that model's rows and in all the
        rows.
    calibration: the map that they share.
    """

    models: tuple[tuple[Predictor, float], ...]
    calibration: Calibration

    def __call__(self, x: Array) -> Array:
        means = [self.calibration(model(x) + shift) for model, shift in self.models]
        return np.mean(means, axis=0)

    def at_each_treatment(self, other_columns: Array, first_values: Array) -> Array:
        """Predict every row's mean with the first column set to each of `first_values` in turn.

        `other_columns` holds the remaining columns. The result has a column for each value.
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
    """Return the model that `fit` gives, or a `Recalibrated` one where that is clearly better.

    If a model looks miscalibrated and cannot be fitted to any inner fold, `report_unchecked` is
    called with the reason.

    `link` matters only if it is "log", when the calibration is on the log scale. A target of zeros
    and ones is always calibrated on the logit scale.
    """
    # This is how many rows a check needs. A rare binary outcome needs more.
    rows_needed = TUNING.calibration_rows
    map_link: Link = "log" if link == "log" else "identity"
    if np.all((y == 0) | (y == 1)):
        map_link = "logit"
        rarer_share = min(y.mean(), 1 - y.mean())
        rows_needed = int(max(rows_needed, TUNING.calibration_events / rarer_share))
    check = CalibrationCheck(fit=fit, train=train, y=y, link=map_link)

    # With plenty of rows, hold those out, so that a single fit both serves and is checked.
    if len(y) >= rows_needed / TUNING.most_spared_share:
        model = check.on_spared_rows(rows_needed)
        if model is not None:  # None means that the held-out rows could not check it
            return model

    fitted = fit(train, y)
    # Check first on a sample of the training rows, which needs no further fit.
    rng = np.random.default_rng(train.seed)
    sampled = rng.choice(len(y), min(rows_needed, len(y)), replace=False)
    in_sample = check.calibration_on(sampled, fitted(train.x[sampled]))
    if in_sample is None:  # y is constant in the sample, so there is nothing to check
        return fitted
    # A model that reproduces its training rows looks calibrated on them, so it must be checked on
    # held-out rows.
    has_memorised = in_sample.unexplained < TUNING.memorised_share
    if not (in_sample.helps(TUNING.clear_calibration_t) or has_memorised):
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

        The model is recalibrated if that clearly helps. The result is None if the held-out rows
        have too few clusters, or cannot be predicted.
        """
        spared = self.train.folds(len(self.y) // count) == 0
        cluster = self.train.cluster
        if cluster is not None and len(np.unique(cluster[spared])) < TUNING.fewest_spared_clusters:
            return None
        model = self._fitted_to(~spared)
        try:
            calibration = self.calibration_on(spared, model(self.train.x[spared]))
        except DataError:  # such as an encoder that meets a rare level for the first time
            return None
        if calibration is not None and calibration.helps(TUNING.clear_calibration_t):
            shift = 0.0  # nothing is added to this model's predictions before they are calibrated
            return Recalibrated(models=((model, shift),), calibration=calibration)
        return model

    def on_inner_folds(self) -> Recalibrated | None:
        """Recalibrate the model on its cross-validated predictions, or return None if needless.

        It raises a DataError if no inner fold can be fitted and predicted.
        """
        fold = self.train.folds(TUNING.calibration_folds)
        if not fold.any():
            raise DataError("its training rows are a single cluster")
        predictions = np.full(len(self.y), np.nan)
        models: list[tuple[Predictor, float]] = []
        failures = []
        for k in np.unique(fold):
            held_out = fold == k
            # The target's mean differs by chance between this model's rows and all the rows. Adding
            # this shift to its predictions makes up for that.
            shift = self._shift(~held_out)
            try:
                model = self._fitted_to(~held_out)
                predictions[held_out] = model(self.train.x[held_out]) + shift
            except DataError as error:
                failures.append(error)
                continue
            if not models:
                # If the first fold looks well calibrated, save the cost of fitting the rest.
                first_check = self.calibration_on(held_out, predictions[held_out])
                if first_check is not None and not first_check.helps(TUNING.suspect_calibration_t):
                    return None
            models.append((model, shift))
        if not models:
            raise failures[-1]
        predicted = ~np.isnan(predictions)
        calibration = self.calibration_on(predicted, predictions[predicted])
        if calibration is not None and calibration.helps(TUNING.clear_calibration_t):
            return Recalibrated(models=tuple(models), calibration=calibration)
        return None

    def _shift(self, rows: Array) -> float:
        """Return the target's mean over all the training rows, less its mean over `rows`.

        The difference is added to the predictions of a model fitted to `rows`, so that all the
        folds' models have the same mean. A calibration with a large slope would otherwise magnify
        their chance differences. The result is zero unless the link is the identity.
        """
        if self.link != "identity":
            return 0.0
        weight = self.train.weight
        return np.average(self.y, weights=weight) - np.average(self.y[rows], weights=weight[rows])
