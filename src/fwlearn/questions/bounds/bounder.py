"""The bounds of one fit. What all strengths share is learned once, when first needed."""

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
from fwlearn.engine.stages.average import fit_average
from fwlearn.engine.stages.marginal import complement_ratio
from fwlearn.engine.stages.score import Scores
from fwlearn.engine.support.information import Information, weigh_information
from fwlearn.errors import DataError
from fwlearn.inference.curve import Curve
from fwlearn.inference.estimates import Scalar
from fwlearn.intake.prepare import CurvePlan
from fwlearn.nuisances.confounding import Confounding
from fwlearn.questions.arms import ASK_THE_COMPARISON
from fwlearn.questions.bounds.benchmarks import (
    MOST_ROWS,
    SCREEN_ROWS,
    Comparison,
    named_benchmarks,
    redundant_groups,
    strongest,
)
from fwlearn.questions.bounds.odds import Spread
from fwlearn.questions.bounds.shifts import Shift, shift_curve, with_shift
from fwlearn.questions.bounds.strength import Strength, strength_of
from fwlearn.questions.bounds.variance import LEAST_WEIGHTS, Reach
from fwlearn.series.smooth import Smooth
from fwlearn.store.records import Benchmark, Result

ROUGH_WEIGHTS = (
    "The mean squared weight was taken from the fitted probabilities alone, because its doubly "
    "robust estimate was under half of that."
)
FLOORED_WEIGHTS = (
    "In part of the curve, the mean squared weight was raised to half of what the fitted "
    "probabilities give."
)


def why_no_bounds(scored: Scored) -> str:
    """Say why a fit has no bounds under hidden confounding, or nothing if it has them."""
    if scored.of_one_arm:
        return ASK_THE_COMPARISON
    if scored.interpretation.confounding is None:
        return scored.interpretation.why_no_bounds
    if scored.score.reliability.bias_scale is None:
        return "a subclass's own formula may not be a weighted mean of the outcome"
    return ""


def no_bounds(estimand: str, why: str) -> DataError:
    """Make the error for an estimand that has no bounds."""
    return DataError(
        f"This {estimand} has no bounds under hidden confounding: {why}. "
        "They are for CATE differences, MissingAtRandom and SurvivalEffect."
    )


@dataclass(frozen=True)
class Bounder:
    """This works out the bounds of one fit. A `direction` is 1 for the upper, and -1 for the
    lower."""

    confounding: Confounding
    scores: Scores
    information: Information
    plan: CurvePlan

    @classmethod
    def of(cls, result: Result, scored: Scored) -> Self:
        """Refuse a fit that has no bounds."""
        confounding = scored.interpretation.confounding
        why = why_no_bounds(scored)
        if why or confounding is None:
            raise no_bounds(result.study.estimand, why)
        confounding = replace(confounding, by_design=scored.by_design)
        return cls(confounding, scored.scores, scored.information, scored.plan)

    @cached_property
    def _reach(self) -> Reach:
        return Reach.overall(self.information, Safeguard.TRUNCATION in self.plan.safeguards)

    @cached_property
    def _reach_along(self) -> Reach:
        return self._reach.along(self.information, self.plan.columns)

    @cached_property
    def _reach_curves(self) -> list[Smooth]:
        reaches = self._reach_along, replace(self._reach_along, fitted=True)
        return [shift_curve(self.information, self.plan, reach) for reach in reaches]

    @cached_property
    def _spread(self) -> Spread:
        scores, bounds = self.scores, self.information.outcome_bounds
        return Spread.of(self.confounding, scores.judged, scores.sample.score, bounds)

    @cached_property
    def _tailed(self) -> Information:
        parts: Parts[ScoredChunk] = self.scores.pieces.map(self._spread.tailed)
        parts = (parts.whole_clusters() if self.scores.sample.clustered else parts).keep()
        return weigh_information(
            parts, self.scores.sample, self.plan, Findings(self.plan.safeguards)
        )

    def _moved(self, strength: Strength, direction: int, along: bool) -> Information:
        if strength.odds is not None:
            information, factor = self._tailed, float(direction)
            shift: Shift = partial(self._spread.shift, strength.odds, direction)
        else:
            information, factor = self.information, direction * strength_of(*strength.r2 or (0, 0))
            shift = self._reach_along if along else self._reach
        return with_shift(information, lambda chunk: factor * shift(chunk))

    def average(self, strength: Strength, direction: int) -> Scalar:
        moved = self._moved(strength, direction, False)
        return fit_average(moved, None, Findings(self.plan.safeguards)).scalar

    def distance(self, strength: Strength, direction: int) -> Callable[[Array], Array]:
        if strength.odds is not None:
            shift = partial(self._spread.shift, strength.odds, direction)
            smooth = shift_curve(self._tailed, self.plan, shift)
            return lambda x: np.maximum(smooth.predict(x), 0)
        (robust, fitted), factor = self._reach_curves, strength_of(*strength.r2 or (0, 0))
        return lambda x: factor * np.maximum(robust.predict(x), self._floor(fitted, x)).clip(0)

    def _floor(self, fitted: Smooth, x: Array) -> Array:
        """Give the least distance that is believed. Halving ν² takes a quarter off it."""
        share = (1 + LEAST_WEIGHTS) / 2 if Safeguard.TRUNCATION in self.plan.safeguards else 0
        return share * fitted.predict(x)

    def adjustments(self, x: Array | None) -> list[str]:
        """Say what the safeguards did to bounds from shares of variance, on any curve at x."""
        if self._reach.fitted:
            return [ROUGH_WEIGHTS]
        if x is None or Safeguard.TRUNCATION not in self.plan.safeguards:
            return []
        robust, fitted = self._reach_curves
        return [FLOORED_WEIGHTS] if np.any(robust.predict(x) < self._floor(fitted, x)) else []

    def smoothed(self, strength: Strength, direction: int) -> tuple[Curve, tuple[Smooth, ...]]:
        """Smooth the bound's pseudo-outcome, and each split's, for the bound's margins."""
        moved, plan = self._moved(strength, direction, True), self.plan
        fit = smooth_curve(
            moved.fitted,
            plan.columns,
            plan.smoother,
            plan,
            moved.design,
            None,
            moved.noise.precision,
        )
        return replace(fit.curve, low=moved.overview.low, high=moved.overview.high), fit.splits

    def _comparison(self, most: int) -> Comparison:
        rows, score = self.scores.judged, self.scores.sample.score
        return Comparison.of(self.confounding, rows, score, most)

    def benchmarks(self, groups: Sequence[Sequence[str]], names: Sequence[str]) -> list[Benchmark]:
        """Measure the strength of each group of covariates. `names` are all the covariates."""
        return named_benchmarks(self._comparison(MOST_ROWS), groups, names)

    def repeating(self, names: Sequence[str]) -> list[list[str]]:
        """Sort the covariates into groups that nearly determine each other."""
        return redundant_groups(self._comparison(SCREEN_ROWS), names, dummies=False)

    def strongest(self, names: Sequence[str]) -> Benchmark | None:
        return strongest(self._comparison(SCREEN_ROWS), names)

    def complement_ratio(self) -> Scalar | None:
        """Give the log ratio of one less each arm's mean, if neither mean is 1."""
        return complement_ratio(self.information, Findings(self.plan.safeguards))

    def rough_weights(self) -> bool:
        """Say whether overlap is so poor that ν² comes from the fitted probabilities alone."""
        return bool(self._reach.fitted)
