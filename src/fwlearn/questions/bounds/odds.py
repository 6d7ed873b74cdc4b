"""Find sharp bounds when a hidden confounder changes the odds of treatment by at most a factor.

The model is Tan's, and the estimator is that of Dorn, Guo and Kallus. Let Y be the outcome, `odds`
that factor, and t = odds / (1 + odds). Consider the mean outcome that the rows outside an arm would
have had in it. Given the covariates, this is at most the arm's mean of

    R = Y / odds + (1 - 1 / odds) (q + (Y - q)+ / (1 - t)),

where q is the t-quantile of Y in that arm, and (Y - q)+ is max(Y - q, 0). Any other q gives a wider
bound, so a rough q is safe. It comes from one model of the outcome's location, scale and shape,
which serves every value of `odds`. Below, R - Y is called the excess.

A residual is modelled as a scale times a standardised residual, whose distribution is called a
shape.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fwlearn.core.arrays import Array, uniform_hash
from fwlearn.core.bounds import Bounds
from fwlearn.core.rows import POSITION, Rows
from fwlearn.core.rowwise import Rowwise
from fwlearn.core.score import Score, residuals_of
from fwlearn.core.scored_chunk import ScoredChunk, ScoredPiece
from fwlearn.nuisances.confounding import Confounding, CounterfactualShare
from fwlearn.nuisances.quantile import TwoArmSample
from fwlearn.questions.tuning import TUNING


@dataclass(frozen=True)
class ArmOddsTerms(Rowwise):
    """This holds, for each of n rows, the terms that are needed to bound one arm's mean outcome.

    The bounds are for a hidden confounder that changes the odds of treatment by at most a factor.
    None of the terms depends on that factor. A row's excess is what the worst such confounding adds
    to its outcome.

    outside_arm: a record of the people who are not in this arm. For an effect on everyone, its
        `share` (n,) is 1 - p, where p is the row's chance of this arm. Its `sign` is -1 for the
        control arm, and otherwise 1.
    weight (n,): the weight that makes this arm's rows stand for the people outside the arm. For an
        effect on everyone it is (1 - p) / p. It is 0 for a row in another arm.
    scale (n,): the fitted scale of the residual in this arm.
    shape_index (n,): which of this arm's `ResidualModel.shapes` applies to the row.
    """

    outside_arm: CounterfactualShare
    weight: Array
    scale: Array
    shape_index: Array

    def doubly_robust_excess(self, expected: Array, observed: Array) -> Array:
        """Return each row's score for how far the worst confounding moves this arm's mean.

        Only the people outside the arm have unseen outcomes under it, so the excess counts only for
        them. For an effect on everyone, with p the row's chance of the arm, a row outside the arm
        scores `expected`. A row inside the arm scores `(1 - p) / p * (observed - expected)`.

        expected (n,): the mean excess that the model predicts from the row's covariates.
        observed (n,): the excess of the row's actual outcome.
        """
        # This estimates the share outside the arm from the row's actual arm. For an effect on
        # everyone, it is 1 for a row outside the arm, and 0 for a row inside.
        is_outside = self.outside_arm.robust_share
        correction = self.weight * (observed - expected)
        return is_outside * expected + correction


@dataclass(frozen=True, kw_only=True)
class OddsChunk(ScoredChunk):
    """These are scored rows, with what is needed to bound each arm's mean under confounding.

    The confounder changes the odds of treatment by at most some factor.

    odds_terms: for each arm, the rows' weights and the modelled distributions of their residuals.
        They do not depend on the factor, so they are computed once and reused for every factor.
    """

    odds_terms: tuple[ArmOddsTerms, ...]


@dataclass(frozen=True)
class ResidualModel:
    """This models the outcome's distribution around its fitted mean, in each arm.

    The bounds under hidden confounding need that distribution's quantiles and tail means.

    A residual is a scale times a standardised residual. The scale depends on the covariates. The
    distribution of the standardised residual is called a shape. Rows with similar fitted means
    share a shape.

    confounding: what the estimand assumes to be as good as random (the treatment, or whether the
        outcome is observed), and which population it is about.
    outcome_range: the least and greatest values of the outcome.
    is_binary: whether the outcome has only two values. Its mean then determines its distribution,
        and the fields below are empty.
    scale_models: two models of the scale. The rows are split at random into two halves. Model k
        predicts for half k, and was learned on the other half.
    mean_cuts: for each arm, the cut points that divide the fitted means into bins. Each bin has a
        shape.
    shapes: for each arm, a matrix (bins, slices). A bin's standardised residuals are cut into
        slices at equally spaced quantiles, and the matrix holds each slice's mean.
    """

    confounding: Confounding
    outcome_range: Bounds
    is_binary: bool
    scale_models: tuple[Callable[[Array], Array], ...] = ()
    mean_cuts: tuple[Array, ...] = ()
    shapes: tuple[Array, ...] = ()

    @classmethod
    def of(cls, confounding: Confounding, rows: Rows, score: Score, outcome_range: Bounds) -> Self:
        """Fit the scale and the shape of the outcome's residuals in each arm, from scored rows."""
        residuals = residuals_of(score)
        is_in_arm = np.array([arm.indicator > 0 for arm in score.arms])  # Its shape is (arms, n).
        has_outcome = is_in_arm.any(axis=0)  # A row with a missing outcome is in no arm here.
        outcome = residuals.outcome
        # An outcome that is always at one end of its range is binary, and needs no model.
        if np.isin(outcome[has_outcome], (outcome_range.low, outcome_range.high)).all():
            return cls(confounding, outcome_range, is_binary=True)

        arm_of_row = is_in_arm.argmax(axis=0)
        half_of_row = _random_half(rows)
        scale_models = []
        # Each half's scale is learned from the other half, so that no row's residual sets its own
        # scale.
        for half in (False, True):
            used = has_outcome & (half_of_row != half)
            sample = TwoArmSample(
                train=rows.take(used).learner_inputs(),
                arm=arm_of_row[used],
                y=outcome[used],
            )
            scale_models.append(sample.scale_of(residuals.values[used]))
        without_shapes = cls(
            confounding, outcome_range, is_binary=False, scale_models=tuple(scale_models)
        )
        return without_shapes._with_shapes(rows, score, residuals.values)

    def _with_shapes(self, rows: Rows, score: Score, residuals: Array) -> Self:
        """Learn the residuals' shapes in each arm, and return a copy of this model that holds them.

        This method divides each residual by its fitted scale, so `scale_models` must already be
        set. A shape is the distribution of these ratios among an arm's rows with similar fitted
        means.

        score: the rows' score, which gives each row's arm and fitted means.
        residuals (n,): each row's outcome less the fitted mean of the arm that the row is in.
        """
        scales = self._scales(rows)  # This has a column for each arm.
        mean_cuts = []
        shapes = []
        for k, arm in enumerate(score.arms):
            in_arm = arm.indicator > 0
            standardised = (residuals / scales[:, k])[in_arm]
            cuts, arm_shapes = _learn_shapes(arm.mean[in_arm], standardised, rows.weight[in_arm])
            mean_cuts.append(cuts)
            shapes.append(arm_shapes)
        return replace(self, mean_cuts=tuple(mean_cuts), shapes=tuple(shapes))

    def _scales(self, rows: Rows) -> Array:
        """Predict the scale of each row's residual in each arm, as an array (n, 2).

        Each row's prediction comes from the model that was learned on the other half of the rows.
        """
        scales = np.ones((len(rows), 2))
        for half, model in enumerate(self.scale_models):
            in_half = _random_half(rows) == half
            scales[in_half] = model(rows.x[in_half])
        return scales

    def with_odds_terms(self, piece: ScoredPiece) -> OddsChunk:
        """Return a partition's scored rows, with what is needed to bound them at any `odds`.

        For each arm, a row gets:

        - a weight, which makes the arm's rows stand for the people outside the arm;
        - the fitted scale of its residual;
        - the index of its shape, which is the distribution of its standardised residual.
        """
        scales = self._scales(piece.rows)
        terms = []
        # For an effect on everyone, an arm's `share` is 1 - p, where p is P(arm | covariates).
        outside_each_arm = self.confounding.counterfactual_shares(piece.rows)
        for k, outside_arm in enumerate(outside_each_arm):
            arm = piece.chunk.score.arms[k]
            # The weight is then (1 - p) / p.
            weight = np.where(arm.indicator > 0, outside_arm.share / arm.probability, 0)
            # The cuts divide the fitted means into bins, and each bin has a shape.
            cuts = self.mean_cuts[k] if self.mean_cuts else np.empty(0)
            arm_terms = ArmOddsTerms(
                outside_arm=outside_arm,
                weight=weight,
                scale=scales[:, k],
                shape_index=np.searchsorted(cuts, arm.mean),
            )
            terms.append(arm_terms)
        return OddsChunk(**piece.chunk.field_values(), odds_terms=tuple(terms))

    def shift(self, odds: float, direction: int, chunk: ScoredChunk) -> Array:
        """Return each row's doubly robust score for the distance from the estimate to a bound.

        The distance is positive for either bound, so the caller subtracts it for the lower bound.

        odds: the largest factor by which the hidden confounder may change the odds of treatment.
        direction: 1 for the upper bound, and -1 for the lower.
        chunk: scored rows that have been through `with_odds_terms`.
        """
        assert isinstance(chunk, OddsChunk)
        residuals = residuals_of(chunk.score).values
        total = np.zeros(len(chunk))
        for k, (arm, terms) in enumerate(zip(chunk.score.arms, chunk.odds_terms, strict=True)):
            arm_sign = terms.outside_arm.sign  # It is -1 for the control arm, and otherwise 1.
            # `sign` is 1 if the bound needs this arm's mean pushed up, and -1 if down. Pushing Y
            # down is pushing -Y up, so the residuals change sign, and the excess is always added.
            sign = direction * arm_sign
            quantile, expected_excess = self._quantile_and_excess(odds, sign, k, arm.mean, terms)
            observed_excess = _excess(sign * residuals, quantile, odds)
            total += terms.doubly_robust_excess(expected_excess, observed_excess)
        return total

    def _quantile_and_excess(
        self, odds: float, sign: float, arm: int, mean: Array, terms: ArmOddsTerms
    ) -> tuple[Array, Array]:
        """Compute the t-quantile and the expected excess of `sign * residual`, for each row.

        Here t = odds / (1 + odds). The excess is what the worst confounding adds to an outcome.

        sign: 1 if the confounding is to push the arm's mean up, and -1 if down.
        arm: the position of the arm whose model of the residuals is used.
        mean (n,): each row's fitted mean in that arm.
        terms: each row's residual scale and shape in that arm.
        """
        ends_of_range = np.array([[self.outcome_range.low], [self.outcome_range.high]])
        # These are the least and greatest values that `sign * residual` can take in each row.
        low, high = np.sort(sign * (ends_of_range - mean), axis=0)
        if self.is_binary:
            return _binary_quantile_and_excess(low, high, odds)

        # A shape is stored as equally likely values, called slices. So its t-quantile is the slice
        # at position t * slice_count, and its expected excess is a plain mean over the slices.
        slices = np.sort(sign * self.shapes[arm], axis=1)  # The axes are (shapes, slices).
        slice_count = slices.shape[1]
        position = min(int(slice_count * odds / (1 + odds)), slice_count - 1)
        shape_quantiles = slices[:, position]
        shape_excesses = _excess(slices, shape_quantiles[:, None], odds).mean(axis=1)
        quantile = np.clip(terms.scale * shape_quantiles[terms.shape_index], low, high)
        return quantile, terms.scale * shape_excesses[terms.shape_index]


def _binary_quantile_and_excess(low: Array, high: Array, odds: float) -> tuple[Array, Array]:
    """Compute the t-quantile and the expected excess of a residual that has only two values.

    Here t = odds / (1 + odds). The excess is what the worst confounding adds to an outcome.

    low, high (n,): the lower and the higher value that each row's residual can take. Their
        probabilities follow from the residual's mean being zero.
    """
    # Solve chance_of_high * high + (1 - chance_of_high) * low = 0.
    chance_of_high = np.clip(low / (low - high), 0, 1)
    chance_above_quantile = 1 / (1 + odds)  # This is 1 - t.
    quantile = np.asarray(np.where(chance_of_high > chance_above_quantile, high, low))
    from_high = chance_of_high * _excess(high, quantile, odds)
    from_low = (1 - chance_of_high) * _excess(low, quantile, odds)
    return quantile, from_high + from_low


def _excess(residual: Array, quantile: Array, odds: float) -> Array:
    """Compute each row's excess, which is what the worst confounding adds to its outcome.

    The worst confounding multiplies a row's weight by `odds` if its residual is above `quantile`,
    and otherwise by 1 / odds. The excess is (that multiplier - 1) * (residual - quantile).

    quantile: the residual's t-quantile, for t = odds / (1 + odds).
    """
    # In the formula for R, Y - q is residual - quantile, and 1 / (1 - t) is 1 + odds. So R - Y is
    # (odds - 1) (Y - q) above q, and (1 / odds - 1) (Y - q) below q.
    multiplier = np.where(residual > quantile, odds, 1 / odds)
    return (multiplier - 1) * (residual - quantile)


def _random_half(rows: Rows) -> Array:
    """Mark a random half of the rows, in a way that does not depend on how they are partitioned."""
    return uniform_hash(rows[POSITION], rows.seed) < 0.5


def _learn_shapes(mean: Array, standardised: Array, weight: Array) -> tuple[Array, Array]:
    """Estimate the standardised residuals' distribution within bins of similar fitted means.

    The rows are first put into bins by their fitted means. Each bin's standardised residuals are
    then sorted, and cut into slices of equal weight.

    Return the cut points between the bins, and a matrix (bins, slices) of each slice's mean.

    mean, standardised, weight (n,): the fitted mean, the standardised residual and the sampling
        weight of each row in one arm.
    """
    bin_count = len(mean) // TUNING.rows_per_residual_shape
    bin_count = int(np.clip(bin_count, 1, TUNING.most_residual_shapes))
    cuts = np.unique(np.quantile(mean, np.arange(1, bin_count) / bin_count, method="lower"))
    cuts = cuts[cuts < mean.max()]  # A cut at the largest mean would leave the last bin empty.
    bin_of_row = np.searchsorted(cuts, mean)
    shapes = [
        _slice_means(standardised[bin_of_row == k], weight[bin_of_row == k])
        for k in range(len(cuts) + 1)
    ]
    return cuts, np.array(shapes)


def _slice_means(values: Array, weight: Array) -> Array:
    """Sort the values, cut them into slices of equal weight, and return each slice's mean.

    The means summarise the distribution much as quantiles would, but keep its mean exactly.
    """
    order = np.argsort(values)
    cumulative_share = np.r_[0, np.cumsum(weight[order])] / weight.sum()
    cumulative_total = np.r_[0, np.cumsum((weight * values)[order])] / weight.sum()
    edges = np.linspace(0, 1, TUNING.residual_slices + 1)
    total_at_edges = np.interp(edges, cumulative_share, cumulative_total)
    return np.diff(total_at_edges) * TUNING.residual_slices
