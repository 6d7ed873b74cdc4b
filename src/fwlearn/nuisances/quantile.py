"""Learn a conditional quantile of the outcome in each arm, and the outcome's density there."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import stats

from fwlearn.core.arrays import Array, uniform_hash
from fwlearn.core.findings import CLIPPED, Findings
from fwlearn.core.notices import Code
from fwlearn.core.rows import POSITION, Rows, is_in_compared_arms
from fwlearn.core.safeguards import Safeguard
from fwlearn.core.training import Training
from fwlearn.errors import DataError
from fwlearn.learners.choose import ARMS, Pooled, learn, learn_arms
from fwlearn.learners.families import Link
from fwlearn.nuisances.base import Fitted, Nuisance, Traits
from fwlearn.nuisances.ties import Ties
from fwlearn.nuisances.tiny_levels import warn_of_tiny_levels
from fwlearn.nuisances.truncation import Divisor, Truncated
from fwlearn.nuisances.tuning import TUNING

# Such a model maps covariates (n, p) to a prediction (n, 2) for each arm.
ByArm = Callable[[Array], Array]

# This hidden output says whether the row's outcome is above its arm's fitted quantile.
ABOVE_QUANTILE = "_above its quantile"
# This one is the larger of the factors by which the two arms' densities were lowered.
DENSITY_REDUCTION = "_trough"

NORMAL_IQR = 1.35  # This is the interquartile range of the standard normal distribution.


@dataclass(frozen=True)
class TwoArmSample:
    """This holds the training rows of two arms, and fits the models that a quantile needs.

    train: the covariates and the weights.
    arm (n,): each row's arm, 0 or 1.
    y (n,): the outcome.
    """

    train: Training
    arm: Array
    y: Array

    def fitted(self, model: ByArm) -> Array:
        """Return the model's prediction for each row in the arm that it is in."""
        return model(self.train.x)[np.arange(len(self.y)), self.arm.astype(int)]

    def learn(self, values: Array, link: Link, trees: bool) -> ByArm:
        """Regress `values` on the arm and the covariates, with one model of the default learner.

        The result maps covariates (n, p) to predictions (n, 2), with a column for each arm.

        values (n,): the variable to predict.
        link: the regression's link function, such as "identity" or "log".
        trees: whether boosted trees may be added to the learner's additive model.
        """
        inputs = self.train.with_first("arm", self.arm)
        model = learn(
            model=None,  # This asks for the default learner.
            train=inputs,
            y=values,
            link=link,
            treatment_column_count=1,  # The first input, the arm, is the treatment.
            trees=trees,
        )
        return Pooled(model)  # This calls the model with the arm set to 0, and then to 1.

    def scale_of(self, residual: Array) -> ByArm:
        """Model the mean absolute residual given the covariates and the arm.

        Outliers are capped first, and the predictions are kept above zero.
        """
        size = np.abs(residual)
        cap = TUNING.residual_cap_factor * np.quantile(size, TUNING.residual_cap_quantile)
        if cap != 0:  # The cap is 0 if nearly all the residuals are 0.
            size = np.minimum(size, cap)
        model = self.learn(size, link="log", trees=False)
        floor = TUNING.min_scale_share * size.mean()
        if floor == 0:
            floor = TUNING.min_scale
        return partial(_predict_at_least, model, floor)

    def in_each_arm(self, statistic: Callable[[Array], float]) -> Array:
        """Evaluate `statistic` in each arm, by passing it a mask of the arm's rows."""
        return np.array([statistic(self.arm == arm) for arm in ARMS])


def _predict_at_least(model: ByArm, floor: float, x: Array) -> Array:
    return np.maximum(model(x), floor)


def _bandwidth(standardised: Array) -> float:
    """Return a rule-of-thumb bandwidth for the density of these standardised residuals."""
    robust_spread = min(standardised.std(), stats.iqr(standardised) / NORMAL_IQR)
    spread = robust_spread or standardised.std() or 1.0
    return TUNING.bandwidth_factor * spread * len(standardised) ** -0.2


def _kernel_at_zero(standardised: Array) -> Array:
    """Return a Gaussian kernel term for each of the standardised residuals.

    The mean of these terms estimates the residuals' density at zero.
    """
    return stats.norm.pdf(standardised, scale=_bandwidth(standardised))


def _weighted_quantile(values: Array, tau: float, weight: Array) -> float:
    return float(np.quantile(values, tau, weights=weight, method="inverted_cdf"))


def _winsorised(y: Array, tau: float) -> Array:
    """Winsorise the outliers of `y`, without changing the values near its `tau` quantile."""
    low_share = min(TUNING.outcome_tail_share, tau / 2)
    high_share = max(1 - TUNING.outcome_tail_share, (1 + tau) / 2)
    low, high = np.quantile(y, [low_share, high_share])
    margin = (high - low) * TUNING.outcome_range_margin
    return np.clip(y, low - margin, high + margin)


def _default_quantile(sample: TwoArmSample, tau: float) -> ByArm:
    """Learn the `tau` quantile by a location-scale model, and then correct it by Newton steps.

    The first fit is mean(x) + scale(x) * q, where q is the `tau` quantile of an arm's standardised
    residuals. Each Newton step is a further fitted function of x, which is added to q.
    """
    weight = sample.train.weight
    winsorised = _winsorised(sample.y, tau)
    location = sample.learn(winsorised, link="identity", trees=True)
    scale = sample.scale_of(winsorised - sample.fitted(location))
    # `sample.fitted` gives one value for each row: the prediction for the arm that the row is in.
    standardised = (sample.y - sample.fitted(location)) / sample.fitted(scale)
    q_by_arm = sample.in_each_arm(
        lambda in_arm: _weighted_quantile(standardised[in_arm], tau, weight[in_arm])
    )
    q_by_row = q_by_arm[sample.arm.astype(int)]
    newton_steps = _newton_steps(sample, standardised - q_by_row, tau)

    def predict(x: Array) -> Array:
        # Every model returns (rows, 2), with a column for each arm, and `q_by_arm` is (2,).
        correction = sum(step(x) for step in newton_steps)
        return location(x) + scale(x) * (q_by_arm + correction)

    return predict


def _newton_steps(sample: TwoArmSample, standardised: Array, tau: float) -> list[ByArm]:
    """Fit Newton steps that correct each arm's fitted `tau` quantile.

    `standardised` holds each outcome less its fitted quantile, divided by its fitted scale. Each
    step is a function of the covariates and the arm, to be added to the quantile on that
    standardised scale. Steps are kept while they clearly lower the check loss, which is the loss of
    quantile regression.
    """
    weight = sample.train.weight

    def check_loss(residual: Array) -> float:
        return float(weight @ (residual * (tau - (residual < 0))))

    steps = []
    for _ in range(TUNING.newton_steps):
        density = np.average(_kernel_at_zero(standardised), weights=weight)
        # This is the quantile's influence function, so its regression on the covariates estimates
        # how far the fitted quantile should move.
        influence = (tau - (standardised <= 0)) / density
        step = sample.learn(influence, link="identity", trees=False)  # This is that regression.
        after_step = standardised - sample.fitted(step)
        # A step must lower the loss by much more than a coefficient fitted to pure noise would.
        # That chance gain is of the order of tau * (1 - tau) / density * mean weight.
        least_gain = TUNING.newton_gain_factor * tau * (1 - tau) / density * weight.mean()
        if check_loss(standardised) - check_loss(after_step) < least_gain:
            break
        standardised = after_step
        steps.append(step)
    return steps


def _density_overstatement(standardised: Array, kernel_terms: Array, tau: float) -> float:
    """Estimate the factor by which a kernel estimate overstates the density at the `tau` quantile.

    `standardised` holds the standardised residuals. `kernel_terms` has a term for each residual,
    and the mean of these terms is the kernel estimate.

    A kernel can smooth over a trough between two modes, and the quantile then looks more precise
    than it is. As a check, we move `tau` up and down by a few standard errors, and see how far the
    sample quantile moves (Woodruff 1952). The larger of the two moves is used, since the confidence
    interval is symmetric. The result is that move, divided by the move that the kernel's density
    would imply. If that ratio is below 1, or within chance of 1, then 1 is returned instead.
    """
    row_count = len(standardised)
    tau_error = np.sqrt(tau * (1 - tau) / row_count)
    standard_error_count = TUNING.quantile_move_errors
    tau_shift = min(standard_error_count * tau_error, tau, 1 - tau)
    quantiles = np.quantile(standardised, [tau - tau_shift, tau, tau + tau_shift])
    distance = np.diff(quantiles).max()
    overstatement = kernel_terms.mean() * distance / tau_shift
    spacing_count = tau_shift * row_count
    # `distance` adds up that many spacings between neighbouring residuals, so it is roughly gamma
    # distributed. The limit is the Wilson-Hilferty approximation to an upper quantile of a gamma
    # variable with mean 1.
    critical_z = TUNING.clear_trough_z
    chance_limit = (1 + critical_z / (3 * np.sqrt(spacing_count))) ** 3
    return float(overstatement) if overstatement > chance_limit else 1.0


def _rounding_magnification(ties: Ties, quantile: Array, error: Array) -> float:
    """Return the ratio of a quantile's error after rounding to its error before rounding.

    Ties are broken by adding noise (jitter), and a quantile of the jittered outcome is then rounded
    back to a value that was observed. For a count, a small move from 2.4 to 2.6 thus becomes a jump
    from 2 to 3.

    `quantile` holds fitted quantiles of the jittered outcome, and `error` their standard errors.
    All are moved up by a few standard errors, and the mean move after rounding is divided by the
    mean move before. The same is done downwards, and the larger ratio is returned.
    """
    error_multiple = TUNING.quantile_move_errors
    rounded = ties.unjittered(quantile)
    moves = [
        np.abs(ties.unjittered(quantile + error_multiple * sign * error) - rounded)
        for sign in (1, -1)
    ]
    return float(np.mean(moves, axis=1).max() / (error_multiple * error.mean()))


@dataclass(frozen=True)
class ConditionalQuantile(Nuisance):
    """This nuisance is a quantile given the covariates in each arm, with the density there.

    Its outputs are quantile_0, quantile_1, density_0 and density_1.

    The safeguard `Safeguard.SPARSITY` does two things. It jitters tied outcomes, by adding a little
    noise, so that the outcome has a density. It also widens the intervals if the quantile lies
    between two modes or between tied values. It does so by lowering the estimated density, since a
    quantile's standard error is proportional to 1 / density.

    target: the key of the outcome's role.
    arm: the key of the role that says which arm a row is in.
    level: which quantile is wanted, such as 0.5 for the median.
    model: the user's estimator of the quantile, or None for the default learner.
    density_model: the same for the density.
    ties: the outcome's values that several rows share, and how to jitter them. `prepare` sets it if
        the safeguard is on. Otherwise it is None.
    """

    target: str
    arm: str
    level: float
    model: Any = None
    density_model: Any = None
    ties: Ties | None = None

    @property
    def traits(self) -> Traits:
        """List the user's two estimators, and mark `model` as one that predicts a quantile."""
        return Traits(user_models=[self.model, self.density_model], quantile_models=[self.model])

    def prepare(self, name: str, rows: Rows) -> Nuisance:
        """Refuse an outcome with at most two distinct values, and otherwise find its ties."""
        distinct = len(np.unique(rows[self.target]))
        if distinct <= 2:
            raise DataError(
                f"{rows.name(self.target)!r} takes only {distinct} value(s), so it is all ties and "
                "has no density at any quantile. Use CATE."
            )
        if Safeguard.SPARSITY in rows.safeguards:
            return replace(self, ties=Ties.of(rows[self.target]))
        return self

    def _jittered_outcome(self, rows: Rows) -> Array:
        """Return the outcome with its ties jittered. A row gets the same jitter in every fold."""
        y = rows[self.target]
        return self.ties.jittered(y, uniform_hash(rows[POSITION], 0)) if self.ties else y

    def _at_arm_received(self, rows: Rows, by_arm: Array) -> Array:
        """Take from predictions (n, 2) the one for the arm that each row is in."""
        return np.where(rows[self.arm] == 1, by_arm[:, 1], by_arm[:, 0])

    def fit(self, name: str, train: Rows) -> Fitted:
        """Learn the quantile in each arm, and the outcome's density at that quantile.

        The residuals, outcome minus quantile, are first standardised by a model of their typical
        size, or scale. The outcome's density is then the standardised residuals' density at zero,
        divided by the scale.
        """
        train = train.take(is_in_compared_arms(train, self.arm))
        sample = TwoArmSample(
            train=train.learner_inputs(), arm=train[self.arm], y=self._jittered_outcome(train)
        )
        quantile, residual = self._learn_quantile(sample)
        scale = sample.scale_of(residual)
        standardised = residual / sample.fitted(scale)
        # There is a term for each row, and their mean estimates the density at zero.
        kernel_terms = _kernel_at_zero(standardised)

        # Each arm's density is divided by a factor of at least 1. It exceeds 1 if the quantile is
        # unstable, because it lies in a trough between two modes or jumps between tied values.
        density_reduction = np.ones(2)
        is_safeguard_on = self.ties is not None
        if is_safeguard_on:
            for_troughs = self._reduction_for_troughs(sample, standardised, kernel_terms)
            density_at_zero = train.mean(kernel_terms)
            for_ties = self._reduction_for_ties(sample, quantile, scale, density_at_zero)
            density_reduction = np.maximum(for_troughs, for_ties)

        fitted = _FittedQuantile(
            nuisance=self,
            quantile=quantile,
            scale=scale,
            standardised_density=self._learn_standardised_density(sample, kernel_terms),
            bandwidth=_bandwidth(standardised),
            density_reduction=density_reduction,
        )
        # The score divides by the density, so the density needs a lower bound. The bound starts
        # near zero, and is raised later, in view of the held-out densities from `fitted.divisors`.
        lower_bounds = np.array([TUNING.negligible])
        return Truncated(fitted.divisors, fitted.predict, lower_bounds)

    def _learn_quantile(self, sample: TwoArmSample) -> tuple[ByArm, Array]:
        """Learn the quantile in both arms, and return its model and each row's residual from it."""
        if self.model is None:
            quantile = _default_quantile(sample, self.level)
            return quantile, sample.y - sample.fitted(quantile)
        quantile = learn_arms(self.model, sample.train, sample.arm, sample.y)
        return quantile, self._held_out_residuals(sample, quantile)

    def _learn_standardised_density(self, sample: TwoArmSample, kernel_terms: Array) -> ByArm:
        """Learn the density at zero of (outcome - quantile) / scale, given the covariates.

        The model is a regression of `kernel_terms` on the covariates and the arm.

        kernel_terms (n,): each row's K(r / h) / h, where r is (outcome - quantile) / scale, K is
            the normal density and h is a bandwidth. Their mean estimates the density of r at zero.
        """
        if self.density_model is None:
            return sample.learn(kernel_terms, link="log", trees=False)
        return learn_arms(self.density_model, sample.train, sample.arm, kernel_terms)

    def _reduction_for_troughs(
        self, sample: TwoArmSample, standardised: Array, kernel_terms: Array
    ) -> Array:
        """Return a factor for each arm, by which to divide the density to correct for a trough.

        Kernel smoothing overstates the density in a trough between two modes. The factor is the
        size of that overstatement. It is 1 if there is no clear sign of a trough.

        standardised (n,): each row's (outcome - fitted quantile) / fitted scale.
        kernel_terms (n,): the Gaussian kernel at each of those residuals. The mean of these terms
            is the estimated density at zero.
        """

        def overstatement_in(in_arm: Array) -> float:
            return _density_overstatement(standardised[in_arm], kernel_terms[in_arm], self.level)

        return sample.in_each_arm(overstatement_in)

    def _reduction_for_ties(
        self, sample: TwoArmSample, quantile: ByArm, scale: ByArm, density_at_zero: Array
    ) -> Array:
        """Return the factor, at least 1, by which to divide each arm's density to allow for ties.

        A quantile of the jittered outcome is rounded back to an observed value. Rounding can
        magnify the quantile's error, and the factor is that magnification. A negligible
        magnification counts as 1. The standard error is proportional to 1 / density, so dividing
        the density by the factor widens the intervals to match.

        quantile: the model of the jittered outcome's quantile.
        scale: the model of the typical size of the residuals, outcome minus quantile.
        density_at_zero: the density at zero of residual / scale. It is one number for both arms.
        """
        ties = self.ties
        assert ties is not None
        # A sample quantile of n rows has the standard error indicator_sd / (density * sqrt(n)).
        # The outcome's density is density_at_zero / scale.
        indicator_sd = np.sqrt(self.level * (1 - self.level))
        error_times_root_n = indicator_sd * sample.fitted(scale) / density_at_zero
        fitted_quantile = sample.fitted(quantile)  # Each row gets the prediction for its arm.

        def magnification_in(in_arm: Array) -> float:
            standard_error = error_times_root_n[in_arm] / in_arm.sum() ** 0.5
            return _rounding_magnification(ties, fitted_quantile[in_arm], standard_error)

        magnification = sample.in_each_arm(magnification_in)
        return np.where(magnification > TUNING.negligible_tie_magnification, magnification, 1)

    def _held_out_residuals(self, sample: TwoArmSample, quantile: ByArm) -> Array:
        """Return two-fold cross-validated residuals of the user's model of the quantile.

        Each half's residuals come from the model fitted to the other half. A flexible model's
        in-sample residuals crowd around zero, and would overstate the density.

        quantile: the model fitted to all of `sample`. Its in-sample residuals are the fallback if
            a half has too few rows for a refit.
        """
        in_first_half = sample.train.folds(2) == 0
        residual = sample.y - sample.fitted(quantile)
        for held_out in (in_first_half, ~in_first_half):
            kept = ~held_out
            arm_sizes = [np.sum(sample.arm[kept] == arm) for arm in ARMS]
            if min(arm_sizes) > TUNING.min_refit_arm_rows:
                inputs = sample.train.take(kept)
                refitted = learn_arms(self.model, inputs, sample.arm[kept], sample.y[kept])
                residual[held_out] = (sample.y - sample.fitted(refitted))[held_out]
        return residual

    def assess(self, name: str, rows: Rows, findings: Findings) -> None:
        """Report what the safeguard did, and check the fitted quantiles.

        The share of each arm below its fitted quantile is compared with the share that should be,
        such as a half for the median. There is also a warning if a categorical covariate, such as a
        family's ID, matters but has too few rows in each category to be adjusted for.
        """
        warn_of_tiny_levels(
            rows,
            self.arm,
            values=rows[self.target],
            quantity=repr(rows.name(self.target)),
            remedy="Merge levels, or estimate a mean.",
            findings=findings,
        )
        self._report_jitter(rows, findings)
        self._report_lowered_density(rows, findings)
        for arm in (0, 1):
            self._check_share_below(rows, arm, findings)

    def _report_jitter(self, rows: Rows, findings: Findings) -> None:
        """Record how many outcomes were jittered, if any."""
        tied = int(np.sum(self._jittered_outcome(rows) != rows[self.target]))
        if tied:
            message = (
                f"The {tied:,} tied outcomes were jittered, and each fitted quantile was mapped "
                "back to the value that it stands for (Machado and Santos Silva 2005)."
            )
            # This adds an entry to the fit's list of the safeguards that acted.
            findings.adjust(f"{Safeguard.SPARSITY}: ties", rows=tied, effect=message)

    def _report_lowered_density(self, rows: Rows, findings: Findings) -> None:
        """Record any lowering of the density, and warn if it widens the intervals much."""
        # This is the larger of the factors, each at least 1, that divided the two arms' densities.
        reduction = rows[DENSITY_REDUCTION]
        lowered = int(np.sum(reduction > 1))
        if lowered:
            findings.adjust(
                Safeguard.SPARSITY,
                lowered,
                f"For {lowered:,} rows the outcome's density was lowered up to "
                f"{reduction.max():.1f} times, to agree with the spacing of its quantiles "
                "(Woodruff 1952).",
            )
        if reduction.mean() > TUNING.doubtful_density_reduction:
            findings.warn(
                Code.SPARSE_AT_QUANTILE,
                f"Few values of {rows.name(self.target)!r} lie near its {self.level:g} quantile, "
                "which falls between two modes or between ties. A small change in the data moves "
                f"it far, so the intervals were widened up to {reduction.max():.1f} times and "
                "are rough. A quantile within one mode, or a mean, is far better determined.",
            )

    def _check_share_below(self, rows: Rows, arm: int, findings: Findings) -> None:
        """Record the share of an arm below its fitted quantile, and warn if far from nominal."""
        in_arm = rows[self.arm] == arm
        label = rows.arm_label(self.arm, arm)
        weight = rows.weight[in_arm]
        share_below = 1 - np.average(rows[ABOVE_QUANTILE][in_arm], weights=weight)
        findings.record_number("share_below_quantile", label, share_below)
        standard_error = np.sqrt(self.level * (1 - self.level) * (weight @ weight)) / weight.sum()
        allowed = TUNING.quantile_misfit_margin + TUNING.quantile_misfit_z * standard_error
        if abs(share_below - self.level) > allowed:
            findings.warn(
                Code.MISFITTED_QUANTILE,
                f"{share_below:.0%} of the rows with {label} lie below their fitted quantile, not "
                f"{self.level:.0%}. outcome_model must predict that quantile, not the mean.",
                subject=label,
            )


@dataclass(frozen=True)
class _FittedQuantile:
    """This holds one fold's models of a quantile, and of the outcome's density at that quantile.

    Each model predicts for both arms. A standardised residual is (outcome - quantile) / scale.

    nuisance: the settings from which these models were fitted, such as which quantile is wanted.
    quantile: the model of the quantile, with any tied outcomes jittered.
    scale: the model of the mean absolute residual from the quantile.
    standardised_density: the model of the standardised residuals' density at zero.
    bandwidth: the bandwidth of the Gaussian kernel with which that density was estimated.
    density_reduction (2,): the factor, at least 1, by which each arm's density is divided. A lower
        density gives wider intervals. The factor exceeds 1 if the quantile lies between two modes
        or between tied values.
    """

    nuisance: ConditionalQuantile
    quantile: ByArm
    scale: ByArm
    standardised_density: ByArm
    bandwidth: float
    density_reduction: Array

    def divisors(self, rows: Rows) -> list[Divisor]:
        """Return the data from which the engine chooses a lower bound for the density.

        The score divides by the density, so the density must be kept away from zero. The list holds
        one pair of arrays (n,):

        - The fitted densities. Each is the model's density of r at zero, given the row's
          covariates and arm, where r = (outcome - quantile) / scale.
        - The kernel terms, which that model tries to predict. Each is K(r / bandwidth) / bandwidth,
          where K is the normal density. A row in neither arm gets NaN.
        """
        at_arm_received = partial(self.nuisance._at_arm_received, rows)
        residual = self.nuisance._jittered_outcome(rows) - at_arm_received(self.quantile(rows.x))
        standardised = residual / at_arm_received(self.scale(rows.x))
        kernel_terms = stats.norm.pdf(standardised, scale=self.bandwidth)
        kernel_terms = np.where(is_in_compared_arms(rows, self.nuisance.arm), kernel_terms, np.nan)
        fitted_density = at_arm_received(self.standardised_density(rows.x))
        return [(fitted_density, kernel_terms)]

    def predict(self, rows: Rows, lower_bounds: Array) -> dict[str, Array]:
        """Predict each arm's quantile and the density there, with some values for the diagnostics.

        lower_bounds (1,): the least value allowed for the standardised density. It is an array
            because other nuisances have several quantities to bound.
        """
        nuisance = self.nuisance
        jittered_quantiles = self.quantile(rows.x)  # The shape is (rows, arms).
        quantiles = jittered_quantiles
        if nuisance.ties is not None:
            quantiles = nuisance.ties.unjittered(jittered_quantiles)
        quantile_of_arm_received = nuisance._at_arm_received(rows, jittered_quantiles)
        untruncated = self.standardised_density(rows.x)
        # Dividing by the scale turns the standardised residuals' density into the outcome's.
        density = np.maximum(untruncated, lower_bounds) / self.scale(rows.x)
        density = density / self.density_reduction
        return {
            "quantile_0": quantiles[:, 0],
            "quantile_1": quantiles[:, 1],
            "density_0": density[:, 0],
            "density_1": density[:, 1],
            ABOVE_QUANTILE: nuisance._jittered_outcome(rows) > quantile_of_arm_received,
            DENSITY_REDUCTION: np.full(len(rows), self.density_reduction.max()),
            CLIPPED + "density": untruncated.min(axis=1) < lower_bounds,
        }
