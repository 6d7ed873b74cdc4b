"""Work out one fit's bounds under hidden confounding, at any strength of the confounder.

The strength is a factor on the odds of treatment, or the shares of variance that the confounder
explains. To estimate a bound, an amount called a shift is added to each row's pseudo-outcome, and
the shifted values are averaged or smoothed as usual.

With shares of variance, the largest bias is σ ν times a factor that depends on the shares. Here σ²
is the outcome's mean squared residual, and ν² the mean squared inverse-probability weight. ν² can
be estimated in a doubly robust way, or from the fitted probabilities alone.

Models that do not depend on the strength are fitted once, when they are first needed.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from fwlearn.core.arrays import Array
from fwlearn.core.findings import Findings
from fwlearn.core.parts import Parts
from fwlearn.core.safeguards import Safeguard
from fwlearn.core.scored_chunk import ScoredChunk
from fwlearn.engine.curves.smoothing import smooth_curve
from fwlearn.engine.scored import Scored
from fwlearn.engine.scores.noise import precision_weights
from fwlearn.engine.stages.average import fit_average
from fwlearn.engine.stages.marginal import complement_ratio
from fwlearn.engine.stages.score import Scores
from fwlearn.engine.support.weighted_scores import WeightedScores, weight_scores
from fwlearn.errors import DataError
from fwlearn.inference.curve import Curve
from fwlearn.inference.estimates import Scalar
from fwlearn.intake.prepare import CurvePlan
from fwlearn.nuisances.confounding import Confounding
from fwlearn.questions.arms import ASK_THE_COMPARISON
from fwlearn.questions.bounds.benchmark_rows import BenchmarkRows
from fwlearn.questions.bounds.benchmarks import named_benchmarks, strongest_benchmark
from fwlearn.questions.bounds.odds import ResidualModel
from fwlearn.questions.bounds.redundancy import redundant_groups
from fwlearn.questions.bounds.shifts import Shift, shift_curve, with_shift
from fwlearn.questions.bounds.slope_benchmarks import SlopeRows
from fwlearn.questions.bounds.strength import ConfounderStrength
from fwlearn.questions.bounds.variance import VarianceShift
from fwlearn.questions.tuning import TUNING
from fwlearn.series.smooth import Smooth
from fwlearn.store.records import Benchmark, Result

NU2_WAS_REPLACED = (
    "The mean squared weight was taken from the fitted probabilities alone, because its doubly "
    "robust estimate was under half of that."
)
NU2_WAS_FLOORED = (
    "In part of the curve, the mean squared weight was raised to half of what the fitted "
    "probabilities give."
)


def why_no_bounds(scored: Scored) -> str:
    """Say why a fit has no bounds under hidden confounding, or nothing if it has them."""
    if scored.is_for_one_arm:
        return ASK_THE_COMPARISON  # It tells the user to ask the fit that compares the two arms.
    if scored.applicable_analyses.confounding is None:
        return scored.applicable_analyses.why_no_bounds
    # The bounds hold for a weighted mean of the outcome, and need each row's squared residual and
    # squared weight. A score lacks them if a user's subclass overrides its formula.
    squared_residuals_and_weights = scored.score.reliability.bias_scale
    if squared_residuals_and_weights is None:
        return "a subclass's own formula may not be a weighted mean of the outcome"
    return ""


def no_bounds(estimand: str, why: str) -> DataError:
    """Make the error for an estimand that has no bounds under hidden confounding."""
    return DataError(
        f"This {estimand} has no bounds under hidden confounding: {why}. "
        "They are for CATE differences, MissingAtRandom, SurvivalEffect and PartialEffect."
    )


@dataclass(frozen=True)
class Bounder:
    """A bounder works out the bounds of one fit, at any strength of hidden confounding.

    In its methods, a `direction` is 1 for the upper bound and -1 for the lower. ν² is the mean
    squared inverse-probability weight.

    confounding: what the estimand assumes to be as good as random (the treatment, or whether the
        outcome is observed), and which population it is about.
    scores: the fit's held-out scores.
    weighted_scores: the scores, ready to be averaged and smoothed. Each row has a modelled
        variance, and a weight in the curve's fit.
    plan: how the fit's curve was smoothed.
    """

    confounding: Confounding
    scores: Scores
    weighted_scores: WeightedScores
    plan: CurvePlan

    @classmethod
    def of(cls, result: Result, scored: Scored) -> Self:
        """Prepare to bound a fit under hidden confounding, or refuse one that has no bounds."""
        confounding = scored.applicable_analyses.confounding
        why = why_no_bounds(scored)
        if why or confounding is None:
            raise no_bounds(result.study.estimand, why)
        return cls(
            confounding=confounding,
            scores=scored.scores,
            weighted_scores=scored.weighted_scores,
            plan=scored.plan,
        )

    def average(self, strength: ConfounderStrength, direction: int) -> Scalar:
        """Estimate the upper (`direction` 1) or the lower (-1) bound on the average."""
        rows = self._shifted_rows(strength, direction, for_curve=False)
        findings = Findings(self.plan.safeguards)
        return fit_average(rows, estimated_term=None, findings=findings).scalar

    def distance(self, strength: ConfounderStrength, direction: int) -> Callable[[Array], Array]:
        """Return a function that says how far one bound lies from the fitted curve.

        The function takes values of `by`, and gives a distance of zero or more at each.
        """
        if strength.odds is not None:
            # The strength is a factor on the odds of treatment. `shift` gives each row a
            # pseudo-outcome for the distance to the bound, and these are smoothed over `by`.
            shift = partial(self._residual_model.shift, strength.odds, direction)
            smooth = shift_curve(self._rows_with_odds_terms, self.plan, shift)
            # A distance cannot be negative, so a negative estimate is only noise.
            return lambda x: np.maximum(smooth.predict(x), 0)
        # The strength is in shares of variance, so the distance is σ ν times `bias_factor`. Both of
        # these curves estimate σ ν. The second is less noisy, and only sets a floor for the first.
        robust_curve, plug_in_curve = self._sigma_nu_curves

        def distance_at(x: Array) -> Array:
            floor = self._sigma_nu_floor(plug_in_curve, x)
            sigma_nu = np.maximum(robust_curve.predict(x), floor)
            return strength.bias_factor * sigma_nu.clip(0)

        return distance_at

    def smoothed(
        self, strength: ConfounderStrength, direction: int
    ) -> tuple[Curve, tuple[Smooth, ...]]:
        """Regress one bound's pseudo-outcome on `by`, and return the fitted curves.

        The first result is the bound's curve, from which the caller gets confidence limits. The
        second has a curve for each repeat, if the cross-fitting was repeated.

        direction: 1 for the upper bound under hidden confounding, and -1 for the lower.
        """
        rows = self._shifted_rows(strength, direction, for_curve=True)
        plan = self.plan
        fit = smooth_curve(
            parts=rows.curve_rows,
            columns=plan.columns,
            settings=plan.smoother,
            plan=plan,
            design=rows.design,
            estimated_term=None,  # Only the scores for a dose have one, and they have no bounds.
            find_precision=partial(precision_weights, rows.noise),
        )
        # Give the curve the range of `by` in all the rows, even any that it was fitted without.
        curve = replace(fit.curve, low=rows.overview.low, high=rows.overview.high)
        return curve, fit.repeat_smooths

    def adjustments(self, x: Array | None) -> list[str]:
        """Return a sentence for the user if an implausibly small estimate of ν² was raised.

        ν² is the mean squared inverse-probability weight. Its doubly robust estimate can be too
        small overall, and is then replaced by the estimate from the fitted probabilities alone. Or
        it can be too small only in part of the curve, where the estimate of σ ν is then raised to a
        floor. If neither happened, as when the safeguards are off, the list is empty.

        x: the points at which the curve is shown, or None if there is no curve.
        """
        if self.nu2_was_replaced():
            return [NU2_WAS_REPLACED]
        if x is None or not self._nu2_safeguard_is_on:
            return []
        # Both curves estimate σ ν. The plug-in curve uses the fitted probabilities alone.
        robust_curve, plug_in_curve = self._sigma_nu_curves
        floor = self._sigma_nu_floor(plug_in_curve, x)
        was_floored = np.any(robust_curve.predict(x) < floor)
        return [NU2_WAS_FLOORED] if was_floored else []

    def nu2_was_replaced(self) -> bool:
        """Say whether the doubly robust estimate of ν² was implausibly small, and so was replaced.

        ν² is the mean squared inverse-probability weight, on which the bounds from shares of
        variance depend. The replacement is its estimate from the fitted probabilities alone. This
        happens when overlap is poor.
        """
        return bool(self._r2_shift_for_average.uses_fitted_weights)

    def benchmarks(
        self, groups: Sequence[Sequence[str]], covariates: Sequence[str]
    ) -> list[Benchmark]:
        """Measure how strong a confounder each group of covariates is, in shares of variance.

        groups: lists of covariates. The covariates in one list are left out of the models together.
        covariates: the names of all the fit's covariates.
        """
        return named_benchmarks(self._benchmark_rows(TUNING.refit_rows), groups, covariates)

    def redundant_groups(self, covariates: Sequence[str]) -> list[list[str]]:
        """Sort the covariates into groups whose members nearly determine each other.

        Leaving out just one such covariate would make it look harmless, since the others stand in
        for it. So their strength as confounders must be measured together.
        """
        rows = self._benchmark_rows(TUNING.screen_rows)
        return redundant_groups(rows, covariates, join_dummies=False)

    def strongest(self, covariates: Sequence[str]) -> Benchmark | None:
        """Find the covariate that is the strongest confounder, if any can be measured."""
        return strongest_benchmark(self._benchmark_rows(TUNING.screen_rows), covariates)

    def complement_ratio(self) -> Scalar | None:
        """Estimate the log ratio of the arms' risks, for a fit that compares their survival.

        The E-value needs this ratio. Each arm's risk is one minus its probability of survival. The
        result is None if either probability is 1.
        """
        return complement_ratio(self.weighted_scores, Findings(self.plan.safeguards))

    def _shifted_rows(
        self, strength: ConfounderStrength, direction: int, for_curve: bool
    ) -> WeightedScores:
        """Shift the rows' pseudo-outcomes, so that they estimate one bound under confounding.

        strength: a factor on the odds of treatment (`odds`), or shares of variance (`r2`).
        direction: 1 for the upper bound, and -1 for the lower.
        for_curve: True to bound the curve, and False to bound the average. It matters only with
            shares of variance, where the curve's shift lets σ and ν vary with `by`.
        """
        shift: Shift
        if strength.odds is not None:
            # These are the same rows, with the extra columns that this shift reads.
            weighted_scores = self._rows_with_odds_terms
            factor = float(direction)
            shift = partial(self._residual_model.shift, strength.odds, direction)
        else:
            weighted_scores = self.weighted_scores
            factor = direction * strength.bias_factor
            shift = self._r2_shift_for_curve if for_curve else self._r2_shift_for_average
        # `shift` gives the size of the move for either bound. Its sign comes from `factor`.
        return with_shift(weighted_scores, lambda chunk: factor * shift(chunk))

    def _sigma_nu_floor(self, plug_in_curve: Smooth, x: Array) -> Array:
        """Return the least value allowed for the doubly robust estimate of σ ν, at the points `x`.

        The largest bias from confounding is proportional to σ ν. Here σ² is the outcome's mean
        squared residual, and ν² the mean squared inverse-probability weight.

        The floor is three quarters of `plug_in_curve`. With the safeguards off, it is zero.

        plug_in_curve: a steadier estimate of σ ν, which takes ν² from the fitted probabilities.
        """
        share_of_curve = 0.0
        if self._nu2_safeguard_is_on:
            # ν² may fall to a share s of its plug-in value, so σ ν may fall to a share sqrt(s).
            # The estimate of σ ν is linearised in ν², so use the linear form sqrt(s) ≈ (1 + s) / 2.
            s = TUNING.least_squared_weight_share  # It is 1/2.
            share_of_curve = (1 + s) / 2
        return share_of_curve * plug_in_curve.predict(x)

    def _benchmark_rows(self, most_rows: int) -> BenchmarkRows:
        """Sample up to about `most_rows` rows, on which to measure the covariates' strength."""
        if self.confounding.has_numeric_treatment:
            return SlopeRows.drawn_from(self.confounding, self.scores.sample_rows, most_rows)
        score = self.scores.sample.score
        return BenchmarkRows.of(self.confounding, self.scores.sample_rows, score, most_rows)

    @property
    def _nu2_safeguard_is_on(self) -> bool:
        """Say whether the safeguard is on that replaces an implausibly small estimate of ν².

        ν² is the mean squared inverse-probability weight. Too small a value would make the bounds
        from shares of variance too narrow.
        """
        return Safeguard.TRUNCATION in self.plan.safeguards

    @cached_property
    def _r2_shift_for_average(self) -> VarianceShift:
        """Estimate what to add to each pseudo-outcome to bound the average under confounding.

        This is for a confounder whose strength is given as shares of variance (`r2`). The shift
        must still be multiplied by a factor that depends on those shares.
        """
        return VarianceShift.overall(self.weighted_scores, self._nu2_safeguard_is_on)

    @cached_property
    def _r2_shift_for_curve(self) -> VarianceShift:
        """Estimate what to add to each pseudo-outcome to bound the curve under confounding.

        This is for a confounder whose strength is given as shares of variance (`r2`). Unlike the
        shift for the average, it lets σ² and ν² vary with `by`. Here σ² is the outcome's mean
        squared residual, and ν² the mean squared inverse-probability weight.
        """
        overall = self._r2_shift_for_average
        return overall.varying_with_by(self.weighted_scores, self.plan.columns)

    @cached_property
    def _sigma_nu_curves(self) -> list[Smooth]:
        """Estimate how the largest bias from hidden confounding varies with `by`, in two ways.

        This is for a confounder whose strength is given as shares of variance (`r2`). The bias is
        then at most σ ν times a factor that depends on the shares (`bias_factor`). Here σ² is the
        outcome's mean squared residual, and ν² the mean squared inverse-probability weight.

        Both curves estimate σ ν. The first uses the same estimate of ν² as the bounds do, which is
        usually doubly robust. The second takes ν² from the fitted probabilities alone. Callers
        keep the first curve from falling below three quarters of the second, which is steadier.
        """
        # Each shift gives every row a pseudo-outcome for σ ν alone, without `bias_factor`.
        robust_shift = self._r2_shift_for_curve
        plug_in_shift = replace(robust_shift, uses_fitted_weights=True)
        return [
            shift_curve(self.weighted_scores, self.plan, shift)
            for shift in (robust_shift, plug_in_shift)
        ]

    @cached_property
    def _residual_model(self) -> ResidualModel:
        """Model the whole distribution of the outcome's residuals, given the covariates and arm.

        The bounds need this distribution when the strength is a factor on the odds of treatment.
        """
        scores = self.scores
        bounds = self.weighted_scores.outcome_bounds
        return ResidualModel.of(self.confounding, scores.sample_rows, scores.sample.score, bounds)

    @cached_property
    def _rows_with_odds_terms(self) -> WeightedScores:
        """Return the scored rows, with the terms for bounds based on the odds of treatment.

        For each arm, every row gains a weight, the fitted scale of its residual, and an index that
        picks the distribution of its standardised residual.
        """
        # Only this copy of the rows still has the covariates, which the residual model reads.
        parts: Parts[ScoredChunk] = self.scores.in_input_order.map(
            self._residual_model.with_odds_terms
        )
        if self.scores.sample.clustered:
            parts = parts.regrouped_by_cluster()
        # Prepare these rows for averaging and smoothing, just as the fit did. The fit has already
        # reported any warnings from that step.
        discarded_findings = Findings(self.plan.safeguards)
        return weight_scores(parts.cached(), self.scores.sample, self.plan, discarded_findings)
