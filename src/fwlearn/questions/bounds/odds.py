"""Find sharp bounds when a hidden confounder changes the odds of treatment by at most a factor.

The model is Tan's, and the estimator is that of Dorn, Guo and Kallus. Let Y be the outcome, `odds`
that factor, and t = odds / (1 + odds). Consider the mean outcome that the rows outside an arm would
have had in it. Given the covariates, this is at most the arm's mean of

    R = Y / odds + (1 - 1 / odds) (q + (Y - q)+ / (1 - t)),

where q is the t-quantile of Y in that arm, and (Y - q)+ is max(Y - q, 0). Any other q gives a wider
bound, and never a narrower one. So q comes from one model of the outcome's location, scale and
shape, which serves every strength with no refitting. Below, R - Y is called the excess.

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

    counterfactual: a `CounterfactualShare`. Its `share` is, at each row's covariates, the share of
        the population that is outside this arm. Its `sign` is that of this arm's mean in the
        estimand, such as -1 for the control in a difference.
    weight (n,): the weight on the row's observed excess. It is 0 for a row in another arm.
    scale (n,): the fitted scale of the residual in this arm.
    shape (n,): the index of the row's distribution of standardised residuals, among this arm's
        `ResidualModel.shapes`.
    """

    counterfactual: CounterfactualShare
    weight: Array
    scale: Array
    shape: Array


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

    The sharp bounds under hidden confounding need that distribution's quantiles and tail means.

    A residual is a scale, which depends on the covariates, times a standardised residual. The
    latter's distribution is called a shape, and rows with like fitted means share one.

    confounding: what the estimand assumes to be as good as random (the treatment, or whether the
        outcome is observed), and which population it is about.
    bounds: the outcome's range.
    is_binary: whether the outcome has only two values. Its mean then determines its distribution,
        and the fields below are empty.
    scale_models: for each half of the rows, a model of the scale that was learned on the other.
    mean_cuts: for each arm, the cut points that divide the fitted means into bins, each with its
        own shape.
    shapes: for each arm, a matrix with a row for each shape. A shape is stored much like a list of
        quantiles: the standardised residuals are sorted and cut into slices of equal weight, and
        each slice's mean is kept.
    """

    confounding: Confounding
    bounds: Bounds
    is_binary: bool
    scale_models: tuple[Callable[[Array], Array], ...] = ()
    mean_cuts: tuple[Array, ...] = ()
    shapes: tuple[Array, ...] = ()

    @classmethod
    def of(cls, confounding: Confounding, rows: Rows, score: Score, bounds: Bounds) -> Self:
        """Fit the scale and the shape of the outcome's residuals in each arm, from scored rows."""
        residuals = residuals_of(score)
        members = np.array([arm.indicator > 0 for arm in score.arms])
        has_outcome = members.any(axis=0)
        # An outcome that is always at one end of its range is binary, and needs no model.
        if np.isin(residuals.outcome[has_outcome], (bounds.low, bounds.high)).all():
            return cls(confounding, bounds, is_binary=True)

        arm_of_row = members.argmax(axis=0)
        scale_models = []
        # Each half's scale is learned from the other half, so that no row's residual sets its own
        # scale.
        for half in (False, True):
            used = has_outcome & (_random_half(rows) != half)
            sample = TwoArmSample(
                train=rows.take(used).learner_inputs(),
                arm=arm_of_row[used],
                y=residuals.outcome[used],
            )
            scale_models.append(sample.scale_of(residuals.values[used]))
        scales_only = cls(confounding, bounds, is_binary=False, scale_models=tuple(scale_models))
        return scales_only._with_shapes(rows, score, residuals.values)

    def _with_shapes(self, rows: Rows, score: Score, residuals: Array) -> Self:
        """Complete a model that has only its scales, by learning the residuals' shapes in each arm.

        The `residuals` are divided by their fitted scales. A shape is the distribution of these
        standardised residuals among an arm's rows that have similar fitted means.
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
        """Predict each row's residual scale in both arms, with the model that did not see it."""
        scales = np.ones((len(rows), 2))
        for half, model in enumerate(self.scale_models):
            in_half = _random_half(rows) == half
            scales[in_half] = model(rows.x[in_half])
        return scales

    def with_odds_terms(self, piece: ScoredPiece) -> OddsChunk:
        """Add each row's weight, residual scale and shape in each arm to a partition's scored rows.

        The method `shift` needs them to bound the estimate under hidden confounding. A row's shape
        is the index of the distribution that its standardised residual is taken to have.
        """
        scales = self._scales(piece.rows)
        terms = []
        for k, counterfactual in enumerate(self.confounding.counterfactual_shares(piece.rows)):
            arm = piece.chunk.score.arms[k]
            # `share` is the share of the population, at the row's covariates, that is outside this
            # arm. The arm's rows are weighted to stand for those people: for an effect on everyone,
            # the weight is (1 - p) / p, where p is the chance of the arm.
            weight = np.where(arm.indicator > 0, counterfactual.share / arm.probability, 0)
            # The cuts divide the fitted means into bins, and each bin has a shape.
            cuts = self.mean_cuts[k] if self.mean_cuts else np.empty(0)
            arm_terms = ArmOddsTerms(
                counterfactual=counterfactual,
                weight=weight,
                scale=scales[:, k],
                shape=np.searchsorted(cuts, arm.mean),
            )
            terms.append(arm_terms)
        return OddsChunk(**piece.chunk.field_values(), odds_terms=tuple(terms))

    def shift(self, odds: float, direction: int, chunk: ScoredChunk) -> Array:
        """Return each row's doubly robust score for the distance from the estimate to a bound.

        The bound is for a hidden confounder that changes the odds of treatment by a factor of at
        most `odds`. A row's excess is what the worst such confounding adds to its outcome.

        `direction` is 1 for the upper bound, and -1 for the lower. For either bound the scores
        estimate a positive distance, so the caller subtracts them to get the lower bound.
        """
        assert isinstance(chunk, OddsChunk)
        residuals = residuals_of(chunk.score).values
        total = np.zeros(len(chunk))
        for k, (arm, terms) in enumerate(zip(chunk.score.arms, chunk.odds_terms, strict=True)):
            sign_in_estimand = terms.counterfactual.sign  # It is -1 for the control arm.
            # `sign` is 1 if the arm's mean is to be pushed up, and -1 if down. To push it down, the
            # residuals are negated.
            sign = direction * sign_in_estimand
            quantile, expected_excess = self._quantile_and_excess(odds, sign, k, arm.mean, terms)
            observed_excess = _excess(sign * residuals, quantile, odds)
            # Only the people outside this arm have unseen outcomes in it, so the modelled excess
            # counts for their share. The arm's own rows then correct the model's error.
            share_outside_arm = terms.counterfactual.robust_share
            correction = terms.weight * (observed_excess - expected_excess)
            total += share_outside_arm * expected_excess + correction
        return total

    def _quantile_and_excess(
        self, odds: float, sign: float, arm: int, mean: Array, terms: ArmOddsTerms
    ) -> tuple[Array, Array]:
        """Compute the t-quantile and the expected excess of each row's residual times `sign`.

        Here t = odds / (1 + odds), and the residual's distribution is the one modelled for `arm`.
        The excess is what the worst confounding adds to an outcome; see `_excess`.
        """
        outcome_range = np.array([[self.bounds.low], [self.bounds.high]])
        least, most = np.sort(sign * (outcome_range - mean), axis=0)
        if self.is_binary:
            # The residual is either `least` or `most`, and has mean zero. That fixes the chances.
            chance_of_most = np.clip(least / (least - most), 0, 1)
            quantile = np.asarray(np.where(chance_of_most > 1 / (1 + odds), most, least))
            from_most = chance_of_most * _excess(most, quantile, odds)
            from_least = (1 - chance_of_most) * _excess(least, quantile, odds)
            return quantile, from_most + from_least

        # Each shape's slices are equally likely, so its t-quantile is the slice a share t of the
        # way along, and its expected excess is a plain mean.
        slices = np.sort(sign * self.shapes[arm], axis=1)
        slice_count = slices.shape[1]
        position = min(int(slice_count * odds / (1 + odds)), slice_count - 1)
        shape_quantiles = slices[:, [position]]
        shape_excesses = _excess(slices, shape_quantiles, odds).mean(axis=1)
        quantile = np.clip(terms.scale * shape_quantiles[terms.shape, 0], least, most)
        return quantile, terms.scale * shape_excesses[terms.shape]


def _excess(residual: Array, quantile: Array, odds: float) -> Array:
    """Compute each row's excess, which is what the worst confounding adds to its outcome.

    The confounder may change the odds of treatment by a factor of at most `odds`. The worst case
    gives most weight to the residuals above `quantile`, which is their t-quantile for
    t = odds / (1 + odds). The excess is the distance between `residual` and `quantile`, times
    (odds - 1) if the residual is the larger, and otherwise times (1 - 1 / odds).
    """
    return np.where(residual > quantile, odds - 1, 1 / odds - 1) * (residual - quantile)


def _random_half(rows: Rows) -> Array:
    """Mark a random half of the rows, in a way that does not depend on how they are partitioned."""
    return uniform_hash(rows[POSITION], rows.seed) < 0.5


def _learn_shapes(mean: Array, standardised: Array, weight: Array) -> tuple[Array, Array]:
    """Estimate the standardised residuals' distribution within bins of similar fitted means.

    The rows are those of one arm. Return the cut points between the bins, and each bin's
    distribution, which is called its shape and is stored as the means of equally likely slices.
    """
    bin_count = len(mean) // TUNING.rows_per_residual_shape
    bin_count = int(np.clip(bin_count, 1, TUNING.most_residual_shapes))
    cuts = np.unique(np.quantile(mean, np.arange(1, bin_count) / bin_count, method="lower"))
    cuts = cuts[cuts < mean.max()]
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
